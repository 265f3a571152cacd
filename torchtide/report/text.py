"""A result as plain text."""

import math
from collections.abc import Mapping
from typing import Any

from torchtide.engine.outcome import DELAY, NO_DELAY
from torchtide.model.form import FILTER, role_of
from torchtide.model.model import BETWEEN
from torchtide.posterior.advice import explains_little
from torchtide.posterior.explanations import NO_MECHANISM
from torchtide.posterior.spelling import equation_lines, equation_text, interval, rounded, table, with_interval, wrapped

BASELINES = {"model": "this model", "last_value": "last value", "mean": "mean", "last_cycle": "last cycle repeated"}
_SIGNS = {1: "+", -1: "-", 0: "both"}
_PRINTED_LINKS, _FEW_EQUATIONS = 20, 6
_FEW_RECORDS = 4  # with more, only the report lists the parameters of each
_NEARLY_ALL = 0.9  # of the squared rate of change
_WORTH_PRINTING = 0.05  # a rival's probability


def _with_intervals(rows: Mapping[str, Any]) -> str:
    estimates = (
        (key, estimate) for key, estimate in rows.items() if isinstance(estimate, dict) and "value" in estimate
    )
    return ", ".join(
        f"{key.replace('_', ' ')} {with_interval(estimate['value'], estimate)}" for key, estimate in estimates
    )


def process_line(model: Mapping[str, Any]) -> str:
    line = f"{model['input']} -> {model['state']}: {_with_intervals(model)}."
    if not model.get("stable", True):
        line += " It is unstable by itself, so it does not settle at that gain."
    if len(model.get("poles", ())) < 2:
        return line
    orders = ", ".join(
        f"{order} ({chance:.0%})" for order, chance in model["order"].items() if chance > _WORTH_PRINTING
    )
    return f"{line} Order {orders}." + (
        f" As one lag: {_with_intervals(apparent)}." if (apparent := model["apparent"]) else ""
    )


def _is_uncertain(row: Mapping[str, Any]) -> bool:
    """Draws that are all the same may differ by rounding."""
    return row["sd"] is None or row["sd"] > 1e-12 * abs(row["mean"])


def estimate_cells(row: Mapping[str, Any]) -> list[str]:
    if not _is_uncertain(row):
        return [f"{row['mean']:.6g}", "given"]
    return [rounded(row["mean"], row["sd"]), interval(row)]


def link_rows(result: Mapping[str, Any], most: int | None = None) -> list[list[str]]:
    rows = [["link", "probability", "delay", "95% interval", "peak", "strength", "sign"]]
    for link in [link for link in result["links"] if link["probability"] > _WORTH_PRINTING * 4][:most]:
        delay, peak = link["delay"], "" if link["peak"] is None else rounded(link["peak"], link["peak"] / 30)
        timing = [rounded(delay["mean"], delay["sd"]), interval(delay)]
        if delay["lo"] == delay["hi"]:
            timing = [f"{delay['mean']:.4g}", "the same" if delay["hi"] else "at once"]
        cells = [f"{link['probability']:.3f}", *timing, peak, f"{link['strength']:.2f}", _SIGNS[link["sign"]]]
        rows.append([f"{link['source']} -> {link['target']}", *cells])
    return rows if len(rows) > 1 else [["No series drives another, or itself after a delay."]]


def network_lines(result: Mapping[str, Any]) -> list[str]:
    lines = [
        f"Something unmeasured moves {', '.join(group)} together, or they act on each other too fast to tell how."
        for group in result["common_drivers"]
    ]
    if (more := len(link_rows(result)) - 1 - _PRINTED_LINKS) > 0:
        lines.append(f"{more} weaker link(s) are in links.csv.")
    return lines


def hidden_lines(result: Mapping[str, Any]) -> list[str]:
    """What a discovery's hidden states are."""
    if result["model"] or len(result["states"]) > _FEW_EQUATIONS:
        return []
    roles = {name: role_of(name, result["states"]) for name in result["hidden"]}
    lags = [f"{name} follows {result['states'][owner]}" for name, (role, owner) in roles.items() if role == FILTER]
    return [f"Not measured: {', '.join(lags)} with a lag, and stands for a memory of it."] if lags else []


def estimates(result: Mapping[str, Any]) -> list[tuple[str, Mapping[str, Any], float | None]]:
    """The name, estimate and probability of everything that was inferred."""
    rows: list[tuple[str, Mapping[str, Any], float | None]] = []
    if result["is_network"]:  # its table of links has them
        return rows
    for name, row in result["delays"].items():
        rows += [
            (f"mean of {name}" if "range" in row else name, row, row["probability"] if _is_uncertain(row) else None),
            *([(f"spread of {name}", row["spread"], None)] if "spread" in row else []),
        ]
    if result["model"]:
        named = result["parameters"] | {f"history of {state}": row for state, row in result["history"].items()}
        named |= {BETWEEN + name: row for name, row in result.get("between", {}).items()}
        rows += [(name, row, None) for name, row in named.items() if name not in result["delays"]]
        return [row for row in rows if _is_uncertain(row[1])]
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


def forcing_lines(result: Mapping[str, Any]) -> list[str]:
    what, whole = ("A disturbance", "swings") if result["is_plant"] else ("Random forcing", "rate of change")
    shares = [f"{share**0.5:.0%} of the {whole} of {s}" for s, share in result["unexplained"].items() if share > 1e-3]
    return [f"{what} makes up {', '.join(shares)}. The intervals allow for it."] if shares else []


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
    if result["is_network"]:
        chances = [entry["probability_stable"] for entry in result["steady_states"] or []]
        return [f"The steady state nearest to the data is stable with probability {chances[0]:.2f}."] if chances else []
    lines = [_steady_state(entry, result) for entry in (result["steady_states"] or [])[:2]]
    return lines + [note for note in [result.get("steady_note")] if note]


def describe(result: Mapping[str, Any]) -> str:
    """What a person needs first. The report has the rest."""
    lines = [*wrapped(verdict(result)), ""]
    if result["is_network"]:
        lines += [*table(link_rows(result, _PRINTED_LINKS)), *wrapped(network_lines(result)), ""]
    equations = wrapped(equation_lines(result))
    if result["is_network"] and "\n".join(equations).count("\n") >= 2 * _FEW_EQUATIONS:
        equations = ["The equations are in the report."]
    lines += [*equations, ""]
    rows = [
        [name, *estimate_cells(row), "" if chance is None else f"{chance:.3f}"]
        for name, row, chance in estimates(result)
        if "[" not in name or result["data"]["records"] <= _FEW_RECORDS
    ]
    lines += [*table([["", "estimate", "95% interval", "probability"], *rows]), ""] if rows else []
    notes = [description(result), *hidden_lines(result)]
    if len(result["states"]) <= _FEW_EQUATIONS or not result["is_network"]:
        notes.append("Noise sd: " + ", ".join(noise_lines(result)))
    notes += forcing_lines(result) if not result["is_network"] else []
    notes += [*map(process_line, result["process"])]
    notes += [*varying_lines(result), *formula_lines(result)]
    notes += [holdout_line(*pair) for pair in (result["holdout"] or {"states": {}})["states"].items()]
    lines += wrapped([*notes, *stability_lines(result)])
    rivals = [rival for rival in result["alternatives"][1:3] if rival["probability"] > _WORTH_PRINTING]
    if rivals and result["has_formula"] and not result["is_plant"] and not result["is_network"]:
        lines.append("Other modes:" if result["model"] else "Rival equations:")
        lines += wrapped(f"  {rival['probability']:.3f}  {equation_text(rival)}" for rival in rivals)
    notes = [result["library_note"] if result["model"] else "", *(f"Warning: {text}" for text in result["warnings"])]
    return "\n".join(lines + wrapped(notes))
