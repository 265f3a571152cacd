"""A result as plain text."""

import math
import textwrap
from collections.abc import Mapping
from typing import Any

from torchtide.posterior.explanations import NO_MECHANISM

BASELINES = {"model": "this model", "last_value": "last value", "mean": "mean", "last_cycle": "last cycle repeated"}


def _known(value: float | None) -> bool:
    """A stored run has null for what was not finite."""
    return value is not None and math.isfinite(value)


def rounded(value: float, sd: float) -> str:
    """With the digits that its uncertainty supports."""
    if not _known(value) or not _known(sd):
        return f"{value:.3g}" if _known(value) else "unknown"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(sd)) + 2 if value and sd > 0 else 6
    whole = math.floor(math.log10(abs(value))) + 1 if 1 <= abs(value) < 1e6 else 0
    return f"{value:.{max(min(digits, 15), 2, whole)}g}"


def interval(row: Mapping[str, Any]) -> str:
    """With enough digits for its ends to differ."""
    if not _known(row["lo"]) or not _known(row["hi"]):
        return "no finite interval"
    sd = min(row.get("sd") or math.inf, (row["hi"] - row["lo"]) / 3)
    return f"{rounded(row['lo'], sd)} to {rounded(row['hi'], sd)}"


def with_interval(value: float, row: Mapping[str, Any]) -> str:
    if not _known(row["lo"]) or not _known(row["hi"]):
        return f"{rounded(value, math.inf)} ({interval(row)})"
    return (
        f"{rounded(value, (row['hi'] - row['lo']) / 4)} ({interval(row)})" if row["hi"] > row["lo"] else f"{value:.6g}"
    )


def _product(weight: float, term: str) -> str:
    if term == "1" or weight == 1:
        return f"{weight:.4g}" if term == "1" else term
    depth, bare = 0, term.startswith("-")
    for before, character in zip(" " + term, term, strict=False):
        depth += (character == "(") - (character == ")")
        bare |= depth == 0 and character in "+-" and before not in "*/"
    if bare:
        return f"{weight:.4g}*({term})"
    return f"{weight:.4g}{term[1:]}" if term.startswith("1/") else f"{weight:.4g}*{term}"


def right_side(weights: Mapping[str, float]) -> str:
    return " + ".join(_product(weight, term) for term, weight in weights.items()).replace(" + -", " - ") or "0"


def equation_text(alternative: Mapping[str, Any]) -> str:
    spreads = {f"spread of {name}": value for name, value in alternative.get("spreads", {}).items()}
    values = alternative["delays"] | spreads | alternative["constants"]
    parts = [f"d{state}/dt = {right_side(weights)}" for state, weights in alternative["equations"].items()]
    return ", ".join([*parts, *(f"{name} = {value:.4g}" for name, value in values.items() if ", wave" not in name)])


def equation_lines(result: Mapping[str, Any]) -> list[str]:
    return [
        f"d{state}/dt = " + right_side({row["term"]: row["mean"] for row in rows if row["selected"]})
        for state, rows in result["equations"].items()
    ]


def process_line(model: Mapping[str, Any]) -> str:
    parts = [
        f"{key.replace('_', ' ')} {with_interval(own['value'], own)}"
        for key, own in model.items()
        if isinstance(own, dict)
    ]
    return f"{model['input']} -> {model['state']}: {', '.join(parts)}"


def table(rows: list[list[str]]) -> list[str]:
    widths = [max(len(row[column]) for row in rows) for column in range(len(rows[0]))]
    return [
        "  " + "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows
    ]


def estimates(result: Mapping[str, Any]) -> list[tuple[str, Mapping[str, Any], float | None]]:
    """The name, estimate and probability of everything that was inferred."""
    rows: list[tuple[str, Mapping[str, Any], float | None]] = []
    for name, row in result["delays"].items():
        rows += [
            (name, row, row["probability"]),
            *([(f"spread of {name}", row["spread"], None)] if "spread" in row else []),
        ]
    if result["model"]:
        named = result["parameters"] | {f"history of {state}": row for state, row in result["history"].items()}
        rows += [(name, row, None) for name, row in named.items() if name not in result["delays"]]
        return [row for row in rows if row[1]["sd"]]
    rows += [(name, row, None) for name, row in result["constants"].items()]
    for state, terms in result["equations"].items():
        for row in terms:
            if (row["selected"] or row["pip"] >= 0.2) and (row["sd"] or row["mean"] != 1):
                name = f"{state}: {row['term']}" if len(result["equations"]) > 1 else row["term"]
                rows.append((name if row["selected"] else f"{name}  (not selected)", row, row["pip"]))
    return rows


def verdict(result: Mapping[str, Any]) -> str:
    """What kind of explanation leads, and what that says of a delay."""
    kind, chance = result["explanation"], result["probability_of_delay"]
    if result["model"]:
        return f"Log marginal likelihood: {result['diagnostics']['log_marginal']:.1f}."
    if kind == NO_MECHANISM:
        return "The data do not tell whether there is a delay: no mechanism explains them better than none."
    named = f"Leading explanation: {kind}. " if kind else ""
    if result["delays"]:
        return f"{named}The probability of a delay is {chance:.3f}."
    return (
        f"{named}No delay (probability {1 - chance:.3f})."
        if chance < 0.5
        else f"{named}But a delay has probability {chance:.3f}."
    )


def noise_lines(result: Mapping[str, Any]) -> list[str]:
    memory = (
        f" (correlated {result['noise_memory']:g} from one sample to the next)" if result.get("noise_memory") else ""
    )
    laws = {"normal": "", "lognormal": " (grows with the level: fitted on the log scale)"}
    return [
        f"{state} {sd:.3g}{laws.get(law := result['noise_law'][state], f' ({law})')}{memory}"
        for state, sd in result["noise"].items()
    ]


def _steady_state(entry: Mapping[str, Any], result: Mapping[str, Any]) -> str:
    shown = {name: row for name, row in entry["state"].items() if row and (name in result["states"] or result["model"])}
    where = ", ".join(f"{name} = {row['mean']:.4g}" for name, row in shown.items())
    chance, period, critical = entry["probability_stable"], entry["period"], entry["critical_delay"]
    if not entry["growth_rate"] or entry["growth_rate"]["lo"] == entry["growth_rate"]["hi"] == 0:
        sentence = f"The level {where} is neutral"
    elif 0.05 < chance < 0.95:
        sentence = f"The level {where} may be stable (probability {chance:.2f})"
    else:
        sentence = f"The level {where} is {'stable' if chance > 0.5 else 'unstable'}"
    sentence += f", and swings about it have the period {with_interval(period['mean'], period)}." if period else "."
    if not critical:
        return sentence
    name, delay = next(iter(result["delays"].items()))
    limit, stable = with_interval(critical["mean"], critical), entry["growth_rate"]["mean"] < 0
    if stable and delay["mean"] > critical["mean"]:
        return f"{sentence} Its stability first changes at {name} = {limit}, and yours is {delay['mean']:.4g}."
    side = "just over" if delay["mean"] < critical["mean"] else "under"
    other = "unstable" if stable else "stable"
    return f"{sentence} It would be {other} with {name} {side} {limit}, and yours is {delay['mean']:.4g}."


def stability_lines(result: Mapping[str, Any]) -> list[str]:
    """Of the two steady states nearest to the data."""
    if result["explanation"] == NO_MECHANISM:
        return []
    lines = [_steady_state(entry, result) for entry in (result["steady_states"] or [])[:2]]
    return lines + [note for note in [result.get("steady_note")] if note]


def describe(result: Mapping[str, Any]) -> str:
    lines = [*equation_lines(result), ""]
    rows = [
        [name, rounded(row["mean"], row["sd"]), interval(row), "" if p is None else f"{p:.3f}"]
        for name, row, p in estimates(result)
    ]
    lines += [*table([["", "estimate", "95% interval", "probability"], *rows]), ""] if rows else []
    lines += [verdict(result), "Noise sd: " + ", ".join(noise_lines(result)), *map(process_line, result["process"])]
    if result["alternatives"][0]["probability"] < 0.95:
        lines.append("Leading modes:" if result["model"] else "Leading equations:")
        lines += [f"  {rival['probability']:.3f}  {equation_text(rival)}" for rival in result["alternatives"][:4]]
    for state, score in (result["holdout"] or {"states": {}})["states"].items():
        errors = (
            f"{BASELINES[name]} {math.inf if error is None else error:.3g}" for name, error in score["rmse"].items()
        )
        lines.append(
            f"Held-out {state}: RMS error of {', '.join(errors)}; the 95% band covers {score['coverage']:.0%}."
        )
    notes = [
        *stability_lines(result),
        result["library_note"],
        *(f"Warning: {warning}" for warning in result["warnings"]),
    ]
    wrapper = textwrap.TextWrapper(100, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)
    return "\n".join(lines + [wrapper.fill(note) for note in notes if note])
