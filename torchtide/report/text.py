"""A result as plain text."""

import math
import textwrap
from collections.abc import Iterable, Mapping
from typing import Any

from torchtide.model.model import BETWEEN
from torchtide.posterior.advice import explains_little
from torchtide.posterior.explanations import NO_MECHANISM
from torchtide.posterior.spelling import equation_lines, equation_text, interval, rounded, table, with_interval
from torchtide.posterior.verdict import DELAY, NO_DELAY

BASELINES = {"model": "this model", "last_value": "last value", "mean": "mean", "last_cycle": "last cycle repeated"}
_FEW_RECORDS = 4  # with more, only the report lists the parameters of each
_NEARLY_ALL = 0.9  # of the squared rate of change
_WORTH_PRINTING = 0.05  # a rival's probability


def _with_intervals(rows: Mapping[str, Any]) -> str:
    estimates = ((key, own) for key, own in rows.items() if isinstance(own, dict) and "value" in own)
    return ", ".join(f"{key.replace('_', ' ')} {with_interval(own['value'], own)}" for key, own in estimates)


def process_line(model: Mapping[str, Any]) -> str:
    line = f"{model['input']} -> {model['state']}: {_with_intervals(model)}."
    if len(model.get("poles", ())) < 2:
        return line
    orders = ", ".join(
        f"{order} ({chance:.0%})" for order, chance in model["order"].items() if chance > _WORTH_PRINTING
    )
    return f"{line} Order {orders}." + (f" As one lag: {_with_intervals(own)}." if (own := model["apparent"]) else "")


def estimates(result: Mapping[str, Any]) -> list[tuple[str, Mapping[str, Any], float | None]]:
    """The name, estimate and probability of everything that was inferred."""
    rows: list[tuple[str, Mapping[str, Any], float | None]] = []
    for name, row in result["delays"].items():
        rows += [
            (f"mean of {name}" if "range" in row else name, row, row["probability"]),
            *([(f"spread of {name}", row["spread"], None)] if "spread" in row else []),
        ]
    if result["model"]:
        named = result["parameters"] | {f"history of {state}": row for state, row in result["history"].items()}
        named |= {BETWEEN + name: row for name, row in result.get("between", {}).items()}
        rows += [(name, row, None) for name, row in named.items() if name not in result["delays"]]
        return [row for row in rows if row[1]["sd"]]
    rows += [(name, row, None) for name, row in result["constants"].items()]
    for state, terms in result["equations"].items():
        for row in terms:
            if (row["selected"] or (row["pip"] >= 0.2 and not result["is_plant"])) and (row["sd"] or row["mean"] != 1):
                name = f"{state}: {row['term']}" if len(result["equations"]) > 1 else row["term"]
                rows.append((name if row["selected"] else f"{name}  (not selected)", row, row["pip"]))
    return rows


def verdict(result: Mapping[str, Any]) -> list[str]:
    """The answer, the kind of explanation that leads, and the other side."""
    kind, chance = result["explanation"], result["probability_of_delay"]
    if result["model"]:
        return [f"The given model has the log marginal likelihood {result['diagnostics']['log_marginal']:.1f}."]
    answer = {DELAY: "a delay", NO_DELAY: "no delay"}.get(result["verdict"], "undecided")
    leading = f" Leading explanation: {kind}." if kind else ""
    if kind == NO_MECHANISM:
        leading = " The data do not tell whether there is one: no mechanism explains them better than none."
    return [f"Verdict: {answer}. The probability of a delay is {chance:.3f}.{leading}", result["verdict_note"]]


def description(result: Mapping[str, Any]) -> str:
    if not (written := result["description"]):
        return ""
    return f"The leading model has no formula. The best one on its side only describes the record: {written['text']}."


def varying_lines(result: Mapping[str, Any]) -> list[str]:
    ranges = ((name, row["range"]) for name, row in result["delays"].items() if "range" in row)
    return [f"The delay {name} varies from {low:.3g} to {high:.3g} along the record." for name, (low, high) in ranges]


def formula_lines(result: Mapping[str, Any]) -> list[str]:
    named = ((name, band["formula"]) for name, band in result["curves"].items() if band.get("formula"))
    return [f"Within its band, {name} could be {formula}." for name, formula in named]


def holdout_line(state: str, score: Mapping[str, Any]) -> str:
    errors = (f"{BASELINES[name]} {math.inf if error is None else error:.3g}" for name, error in score["rmse"].items())
    band = f"covers {score['coverage']:.0%} and is {math.inf if score['width'] is None else score['width']:.3g} wide"
    return f"Held-out {state}: RMS error of {', '.join(errors)}; the 95% band {band}."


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
    """Of the two steady states nearest to the data, unless the equation explains too little for them to mean much."""
    all_forcing = max(result["unexplained"].values(), default=0.0) > _NEARLY_ALL
    if all_forcing or explains_little(result) or result["is_plant"]:  # a plant's line has its poles
        return []
    lines = [_steady_state(entry, result) for entry in (result["steady_states"] or [])[:2]]
    return lines + [note for note in [result.get("steady_note")] if note]


def describe(result: Mapping[str, Any]) -> str:
    """What a person needs first. The report has the rest."""
    wrapper = textwrap.TextWrapper(100, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)

    def wrapped(notes: Iterable[str]) -> list[str]:
        return [wrapper.fill(note) for note in notes if note]

    lines = [*wrapped(verdict(result)), "", *wrapped(equation_lines(result)), ""]
    rows = [
        [name, rounded(row["mean"], row["sd"]), interval(row), "" if p is None else f"{p:.3f}"]
        for name, row, p in estimates(result)
        if "[" not in name or result["data"]["records"] <= _FEW_RECORDS
    ]
    lines += [*table([["", "estimate", "95% interval", "probability"], *rows]), ""] if rows else []
    notes = [description(result), "Noise sd: " + ", ".join(noise_lines(result)), *map(process_line, result["process"])]
    notes += [*varying_lines(result), *formula_lines(result)]
    notes += [holdout_line(*pair) for pair in (result["holdout"] or {"states": {}})["states"].items()]
    lines += wrapped([*notes, *stability_lines(result)])
    rivals = [rival for rival in result["alternatives"][1:3] if rival["probability"] > _WORTH_PRINTING]
    if rivals and result["has_formula"] and not result["is_plant"]:
        lines.append("Other modes:" if result["model"] else "Rival equations:")
        lines += wrapped(f"  {rival['probability']:.3f}  {equation_text(rival)}" for rival in rivals)
    notes = [result["library_note"] if result["model"] else "", *(f"Warning: {text}" for text in result["warnings"])]
    return "\n".join(lines + wrapped(notes))
