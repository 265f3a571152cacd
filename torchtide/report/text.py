"""A result as plain text."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from torchtide.engine.outcome import DELAY, NO_DELAY, Z95
from torchtide.model.form import FILTER, order_of_derivative, role_of
from torchtide.model.model import BETWEEN
from torchtide.posterior.advice import MUCH_UNEXPLAINED, explains_little
from torchtide.posterior.explanations import NO_MECHANISM
from torchtide.posterior.result import Result
from torchtide.posterior.spelling import (
    derivatives_in,
    equation_lines,
    equation_text,
    interval,
    primed,
    rounded,
    selected_rates,
    table,
    with_interval,
    wrapped,
)
from torchtide.posterior.summary import SURE
from torchtide.report import plants

Estimated = tuple[str, Mapping[str, Any], float | None]  # a name, its estimate, and its probability if it has one
BASELINES = {"model": "this model", "last_value": "last value", "mean": "mean", "last_cycle": "last cycle repeated"}
_SIGNS = {1: "+", -1: "-", 0: "both"}
_LINK_COLUMNS = (
    "The delay passes before the target starts to respond to its source. After a pulse of one sample in the source, "
    "the response is largest at the peak and centred on the mean lag. The strength is the share of the target's "
    "one-step error variance that the link removes."
)
_PRINTED_LINKS, _FEW_SERIES = 20, 6
NOTABLE = 0.2  # the probability from which a link, or a term that is not selected, is listed
_FEW_RECORDS = 4  # with more, only the report lists the parameters of each
_NEARLY_ALL = 0.9  # of the squared rate of change


def _is_uncertain(row: Mapping[str, Any]) -> bool:
    """Draws that are all the same may differ by rounding."""
    return row["sd"] is None or row["sd"] > 1e-12 * abs(row["mean"])


def estimate_cells(row: Mapping[str, Any]) -> list[str]:
    if not _is_uncertain(row):
        return [f"{row['mean']:.6g}", "given"]
    return [rounded(row["mean"], row["sd"]), interval(row)]


def link_rows(result: Result, most: int | None = None) -> list[list[str]]:
    rows = [["link", "probability", "delay", "95% interval", "peak", "mean lag", "strength", "sign"]]
    for link in [link for link in result.links if link["probability"] > NOTABLE][:most]:
        delay, peak = link["delay"], "" if link["peak"] is None else rounded(link["peak"], link["peak"] / 30)
        timing = [rounded(delay["mean"], delay["sd"]), interval(delay)]
        if delay["lo"] == delay["hi"]:
            timing = [f"{delay['mean']:.4g}", "the same" if delay["hi"] else "at once"]
        # Feedback on itself comes round again and again, so its response has no telling centre.
        lag = link.get("mean_lag") if link["source"] != link["target"] else None
        centre = rounded(lag["mean"], lag["sd"] or lag["mean"] / 30) if lag else ""
        cells = [f"{link['probability']:.3f}", *timing, peak, centre, f"{link['strength']:.2f}", _SIGNS[link["sign"]]]
        rows.append([f"{link['source']} -> {link['target']}", *cells])
    return rows if len(rows) > 1 else [["No series drives another, or itself after a delay."]]


def network_lines(result: Result) -> list[str]:
    lines = [
        f"Something unmeasured moves {', '.join(group)} together, or they act on each other faster than the samples "
        "can show."
        for group in result.common_drivers
    ]
    likely = [link for link in result.links if link["probability"] > NOTABLE]
    if likely and (alone := [s for s in result.states if all(s not in (k["source"], k["target"]) for k in likely)]):
        lines.append(f"No link was found for {', '.join(alone)}.")
    if any(link["probability"] < SURE for link in likely):
        lines.append(f"A link with a probability under {SURE} may be chance.")
    if (more := len(link_rows(result)) - 1 - _PRINTED_LINKS) > 0:
        lines.append(f"Another {more} weaker link(s) are in links.csv.")
    return lines


def _equation_name(result: Result, state: str, derivatives: Sequence[str]) -> str:
    """What stands before a term in the table: the state in whose equation it is, if there are several."""
    if len(result.equations) - len(derivatives) == 1:
        return ""
    return f"{order_of_derivative(state)[0] if state in derivatives else state}: "


def _delay_estimates(result: Result) -> list[Estimated]:
    rows: list[Estimated] = []
    for name, row in result.delays.items():
        is_in_doubt = _is_uncertain(row) and (not result.model or len(result.alternatives) > 1)
        rows.append((f"mean of {name}" if "range" in row else name, row, row["probability"] if is_in_doubt else None))
        rows += [(f"spread of {name}", row["spread"], None)] if "spread" in row else []
    return rows


def _given_estimates(result: Result) -> list[Estimated]:
    named = result.parameters | {f"history of {state}": row for state, row in result.history.items()}
    named |= {BETWEEN + name: row for name, row in result.between.items()}
    rows: list[Estimated] = [(name, row, None) for name, row in named.items() if name not in result.delays]
    return [row for row in _delay_estimates(result) + rows if _is_uncertain(row[1])]


def _plant_estimates(result: Result) -> list[Estimated]:
    """The weights of a plant's hidden states mean little to anyone, so its gains and times stand in their place."""
    several = len(result.process) > 1
    rows: list[Estimated] = [
        (f"{path['input']} -> {path['state']}: " * several + name, {**row, "mean": row["value"], "sd": sd}, None)
        for path in result.process
        for name, row in plants.estimates_of(path)
        if (sd := ((row["hi"] or 0) - (row["lo"] or 0)) / (2 * Z95)) and (several or name != "dead time")
    ]
    return rows if several else _delay_estimates(result) + rows


def estimates(result: Result) -> list[Estimated]:
    """The name, estimate and probability of everything that was inferred."""
    if result.is_network:  # its table of links has them
        return []
    if result.model:
        return _given_estimates(result)
    if result.is_plant and result.process:
        return _plant_estimates(result)
    rows = _delay_estimates(result) + [(name, row, None) for name, row in result.constants.items()]
    derivatives = derivatives_in(selected_rates(result))
    for state, terms in result.equations.items():
        for row in terms:
            if (row["selected"] or row["pip"] >= NOTABLE) and (row["sd"] or row["mean"] != 1):
                term = "constant" if row["term"] == "1" else primed(row["term"], derivatives)
                name = _equation_name(result, state, derivatives) + term
                rows.append((name if row["selected"] else f"{name}  (not selected)", row, row["pip"]))
    return rows


def verdict(result: Result) -> list[str]:
    """The answer, and then its grounds: the best model that says otherwise, and the checks that acted."""
    if result.model:
        evidence = result.diagnostics["log_marginal"]
        return [
            f"Your model was fitted. Its log evidence, which `torchtide compare` weighs, is {evidence:.1f}.",
            *result.checks,
        ]
    answer = {DELAY: "a delay", NO_DELAY: "no delay"}.get(result.verdict, "undecided")
    sentence = f"Verdict: {answer}. The probability of a delay is {result.probability_of_delay:.3f}."
    if result.explanation == NO_MECHANISM:
        sentence += " The data do not tell whether there is one, since the best model only describes their shape."
    return [sentence, result.verdict_note, *result.checks]


def _delay_lines(result: Result) -> list[str]:
    word, lines = "dead time" if result.is_plant else "delay", []
    for name, row in result.delays.items():
        value, doubt = estimate_cells(row)
        doubt = f"95% interval {doubt}" if _is_uncertain(row) else doubt
        lines.append(f"The {word} {name} is {value}{' on average' * ('range' in row)} ({doubt}).")
    return lines


def _is_linear(rates: Mapping[str, Mapping[str, float]], result: Result) -> bool:
    plain = all(term == "1" or term.isidentifier() for weights in rates.values() for term in weights)
    return plain and not result.has_bent_sensor


def _with_constants(line: str, constants: Mapping[str, Any]) -> str:
    def value(name: re.Match[str]) -> str:
        mean = constants[name[0]]["mean"] if name[0] in constants else None
        return name[0] if mean is None else f"{mean:.4g}" if mean >= 0 else f"({mean:.4g})"

    return re.sub(r"\w+", value, line)


def _model_lines(result: Result) -> list[str]:
    """The equations; for a linear plant its transfer functions too, and only those where its paths have own states."""
    rates, lines = selected_rates(result), equation_lines(result)
    if result.model:
        return lines
    if not (result.is_plant or _is_linear(rates, result)):
        return [_with_constants(line, result.constants) for line in lines]
    transfers = [line for path in result.process if (line := plants.transfer_function(path))]
    has_own_states = len(rates) - len(derivatives_in(rates)) > len(result.states)
    return transfers if has_own_states and len(transfers) == len(result.process) > 0 else lines + transfers


def _notation(result: Result, printed: str) -> list[str]:
    """A sentence for each kind of symbol in the `printed` equations that is not the user's own."""
    if result.model:
        return []
    sentences = []
    if late := re.search(r"([\w']+)_(tau\d*)\b", printed):
        sentences.append(f"{late[0]} is {late[1]} at the time t - {late[2]}.")
    if "'" in printed:
        sentences.append("A prime is a derivative by time.")
    if free := dict.fromkeys(re.findall(r"\b(curve|bend)\d*\(", printed)):
        sentences += [f"The function {name}() has no formula: the report draws it." for name in free]
    if "G(s)" in printed:
        about = "" if _is_linear(selected_rates(result), result) else " for small changes about the mean"
        sentences.append(f"G(s) is the transfer function{about}.")
    for name in (name for name in result.hidden if name in printed):
        role, owner = role_of(name, result.states)
        if role == FILTER:
            sentences.append(f"{name} is not measured: it follows {result.states[owner]} with a lag.")
    return sentences


def _standing(result: Result) -> list[str]:
    if result.model or not result.alternatives:
        return []
    kind = f" ({result.explanation})" if result.explanation not in (None, NO_MECHANISM) else ""
    chance = result.alternatives[0]["probability"]
    return [f"Among the models that were weighed, this one{kind} has the probability {chance:.3f}."]


def description(result: Result) -> str:
    if not (written := result.description):
        return ""
    return (
        "The leading model has no formula. Of those with a formula and the same answer on the delay, the best is "
        f"{written['text']}. It fits less well, so take it as a description."
    )


def varying_lines(result: Result) -> list[str]:
    ranges = ((name, row["range"]) for name, row in result.delays.items() if "range" in row)
    return [f"The delay {name} varies from {low:.3g} to {high:.3g} along the record." for name, (low, high) in ranges]


def formula_lines(result: Result) -> list[str]:
    named = ((name, band["formula"]) for name, band in result.curves.items() if band.get("formula"))
    return [f"One formula that stays within the 95% band of {name} is {formula}." for name, formula in named]


def holdout_line(state: str, score: Mapping[str, Any]) -> str:
    errors = (f"{BASELINES[name]} {math.inf if error is None else error:.3g}" for name, error in score["rmse"].items())
    band = f"covers {score['coverage']:.0%}" + (f" and is {score['width']:.3g} wide" if score["width"] else "")
    return f"On the held-out {state}, the RMS errors are: {', '.join(errors)}. The 95% band {band}."


def noise_lines(result: Result) -> list[str]:
    memory = f" (correlated {result.noise_memory:g} from one sample to the next)" if result.noise_memory else ""
    laws = {"normal": "", "lognormal": " (on average; it is lognormal, so it grows with the level)"}
    return [
        f"{sd:.3g} in {state}{laws.get(law := result.noise_law[state], f' ({law})')}{memory}"
        for state, sd in result.noise.items()
    ]


def forcing_lines(result: Result) -> list[str]:
    hidden = [] if result.model else derivatives_in(selected_rates(result))
    what, whole = ("A disturbance", "swings") if result.is_plant else ("Random forcing", "rate of change")
    forced = ((primed(state, hidden), share) for state, share in result.unexplained.items() if share > MUCH_UNEXPLAINED)
    shares = [f"{share**0.5:.0%} of the {whole} of {state}" for state, share in forced]
    caveat = "" if result.is_plant else " A missing term or input can pass for such forcing."
    return [f"{what} makes up {', '.join(shares)}. The intervals allow for it.{caveat}"] if shares else []


def _steady_state(entry: Mapping[str, Any], result: Result) -> str:
    shown = {name: row for name, row in entry["state"].items() if row and (name in result.states or result.model)}
    where = ", ".join(f"{name} = {row['mean']:.4g}" for name, row in shown.items())
    chance, period, critical = entry["probability_stable"], entry["period"], entry["critical_delay"]
    if not entry["growth_rate"] or entry["growth_rate"]["lo"] == entry["growth_rate"]["hi"] == 0:
        sentence = f"The steady state {where} is neutral"
    elif 0.05 < chance < 0.95:
        sentence = f"The steady state {where} may be stable (probability {chance:.2f})"
    else:
        sentence = f"The steady state {where} is {'stable' if chance > 0.5 else 'unstable'}"
    sentence += (
        f", and small swings about it have the period {with_interval(period['mean'], period)}." if period else "."
    )
    if not critical:
        return sentence
    name, delay = next(iter(result.delays.items()))
    limit, stable = with_interval(critical["mean"], critical), entry["growth_rate"]["mean"] < 0
    if stable and delay["mean"] > critical["mean"]:
        return f"{sentence} Its stability first changes at {name} = {limit}."
    side = "just over" if delay["mean"] < critical["mean"] else "under"
    other = "unstable" if stable else "stable"
    return f"{sentence} It would be {other} with {name} {side} {limit}."


def stability_lines(result: Result) -> list[str]:
    """Of the two steady states nearest to the data, unless the equation explains too little for them to mean much."""
    all_forcing = max(result.unexplained.values(), default=0.0) > _NEARLY_ALL
    if all_forcing or explains_little(result) or result.is_plant:  # a plant's line has its poles
        return []
    if result.is_network:
        chances = [entry["probability_stable"] for entry in result.steady_states or []]
        return [f"The steady state nearest to the data is stable with probability {chances[0]:.2f}."] if chances else []
    lines = [_steady_state(entry, result) for entry in (result.steady_states or [])[:2]]
    return lines + [note for note in [result.steady_note] if note]


def estimate_rows(result: Result, by_record: bool = True) -> list[list[str]]:
    """With their heading. The column of probabilities is left out where nothing has one."""
    rows = [
        [name, *estimate_cells(row), "" if chance is None else f"{chance:.3f}"]
        for name, row, chance in estimates(result)
        if by_record or "[" not in name
    ]
    width = 4 if any(row[-1] for row in rows) else 3
    return [row[:width] for row in (["", "estimate", "95% interval", "probability"], *rows)]


def _rival_lines(result: Result) -> list[str]:
    rivals = [rival for rival in result.alternatives[1:3] if rival["probability"] > plants.WORTH_PRINTING]
    if not rivals or not result.has_formula or result.is_plant:
        return []
    lines = (f"{rival['probability']:.3f}  {equation_text(rival, bool(result.model))}" for rival in rivals)
    return [
        f"Other {'solutions' if result.model else 'equations'} that fit, with their probabilities:",
        *wrapped(lines, "  "),
    ]


def noise_sentence(result: Result) -> str:
    return f"The standard deviation of the measurement noise is {', '.join(noise_lines(result))}."


def path_lines(result: Result) -> list[str]:
    """A plant's own estimates are in the table already."""
    return [" ".join(plants.remarks_on(p)) if result.is_plant else plants.process_line(p) for p in result.process]


def _of_a_network(result: Result) -> list[list[str]]:
    answer, *grounds = verdict(result)
    rows = link_rows(result, _PRINTED_LINKS)
    rough = "These are rough, since noise is hard to tell from the random forcing that every series has too."
    noise = [f"{noise_sentence(result)} {rough}"] * (len(result.states) <= _FEW_SERIES)
    notes = [_LINK_COLUMNS * (len(rows) > 1), *network_lines(result), *grounds, *noise]
    return [wrapped([answer]), table(rows), wrapped([*notes, *stability_lines(result)])]


def _of_equations(result: Result) -> list[list[str]]:
    (answer, *grounds), model = verdict(result), _model_lines(result)
    notes = [*grounds, description(result), noise_sentence(result), *forcing_lines(result), *path_lines(result)]
    rows = estimate_rows(result, by_record=result.data["records"] <= _FEW_RECORDS)
    notes += [*varying_lines(result), *formula_lines(result), *stability_lines(result)]
    return [
        wrapped([answer, *_delay_lines(result)]),
        wrapped(model, "  "),
        wrapped([" ".join([*_notation(result, " ".join(model)), *_standing(result)])]),
        table(rows) if len(rows) > 1 else [],
        wrapped([*notes, result.library_note if result.model else ""]) + _rival_lines(result),
    ]


def _remarks_on_priors(result: Result) -> list[str]:
    """Where the priors decide whether a probability is sure either way, or a term likelier in than out."""
    if not (found := result.sensitivity):
        return []

    def spans(ends: Sequence[float], *levels: float) -> bool:
        return any(ends[0] < level < ends[1] for level in levels)

    parts = []
    if spans(ends := found["probability_of_delay"], SURE, 1 - SURE):
        parts.append(f"a delay from {ends[0]:.2f} to {ends[1]:.2f}")
    derivatives = derivatives_in(selected_rates(result))
    # The table of a plant or a network has no terms.
    for state, terms in found["pip"].items() if not (result.is_network or result.is_plant) else ():
        for term, ends in terms.items():
            name = "the constant" if term == "1" else primed(term, derivatives)
            name += f" in the equation of {order_of_derivative(state)[0]}" * (len(result.states) > 1)
            parts += [f"{name} from {ends[0]:.2f} to {ends[1]:.2f}"] * spans(ends, SURE, 0.5)
    if not parts:
        return []
    return [
        "The result rests on the priors. If the expected number of terms and the prior sd of the weights are halved or "
        f"doubled, these probabilities run: {'; '.join(dict.fromkeys(parts))}."
    ]


def describe(result: Result) -> str:
    """The answers first, then their grounds, then the warnings. The report has the rest."""
    blocks = _of_a_network(result) if result.is_network else _of_equations(result)
    blocks.append(wrapped(holdout_line(*pair) for pair in (result.holdout or {"states": {}})["states"].items()))
    blocks.append(wrapped(_remarks_on_priors(result)))
    blocks.append(wrapped(f"Warning: {text}" for text in result.warnings))
    return "\n\n".join("\n".join(block) for block in blocks if block)
