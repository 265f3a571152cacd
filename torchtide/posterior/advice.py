"""The warnings of a result: what is doubtful, and what to do about it."""

import math
import re
from collections.abc import Mapping, Sequence

from torchtide.methods.excitation import Shape
from torchtide.posterior.explanations import NO_MECHANISM
from torchtide.posterior.result import Result
from torchtide.posterior.spelling import derivatives_in, primed, selected_rates
from torchtide.posterior.summary import SURE
from torchtide.posterior.verdict import NEXT_EXPERIMENT, only_weak_terms_are_in_doubt
from torchtide.prepare.outliers import NAMED
from torchtide.sampler.diagnostics import CHAINS, has_not_converged

MUCH_UNEXPLAINED = 1e-3  # share of the squared rate of change
_MOSTLY_UNEXPLAINED, _LITTLE_GAIN = 0.25, 0.1  # half of the rate; and nats for each sample, a tenth off its error
_MOSTLY_DISTURBED = 0.5  # of the variance of a plant's output
_STRONG_EVIDENCE = 10.0  # nats over the equation with no terms
MISSES = 0.8  # the coverage of a 95% band, under which chance is no excuse even for correlated errors
_CLEARLY = 1.05
_MANY_TERMS = 6
_FEW_SAMPLES = 25
_RICHER = "Record several swings with a transient, a step, or several frequencies."
_FASTER = "Sample faster, or measure another state."


def explains_little(result: Result) -> bool:
    """Whether a discovery is hardly better than the equation with no terms."""
    gain = result.diagnostics.get("log_evidence", math.inf) / result.data["rows"]
    forced = max(result.unexplained.values(), default=0.0) > _MOSTLY_UNEXPLAINED
    return result.explanation == NO_MECHANISM or (forced and gain < _LITTLE_GAIN and not result.model)


def _of_an_equation(result: Result, state: str, terms: list[str], autocorrelated: bool, too_smooth: bool) -> list[str]:
    """Forcing is no fault unless it is `too_smooth` to be plainly random. A disturbance is a usual part of a plant."""
    share = result.unexplained.get(state, 0.0)
    amount = f"about {math.sqrt(share):.0%} of its {'swings' if result.is_plant else 'rate of change'}"
    state = primed(state, derivatives_in(selected_rates(result)))
    if set(terms) <= {"1"}:
        return [
            f"Nothing in the library explains the changes of {state} better than noise does, so they stay unexplained "
            "and the equation says nothing about them. Try other terms, a wider --delay-range, or a longer record."
        ]
    # Under random forcing even the true equation gains little on each sample, so there its whole gain counts.
    is_supported = result.diagnostics.get("log_evidence", 0.0) > _STRONG_EVIDENCE
    if share > _MOSTLY_UNEXPLAINED and explains_little(result) and not is_supported:
        return [
            f"The fit of {state} is poor: it leaves {amount} unexplained, and is little better than smooth noise. "
            "Do not rely on its terms. Add any input that may drive it, or try other terms."
        ]
    if share > _MOSTLY_DISTURBED and result.is_plant:
        return [
            f"A disturbance moves {state} more than the inputs do: {amount} stay unexplained. The intervals allow for "
            "that, but a long forecast will be vague. Add any other input that was recorded, or move the inputs more."
        ]
    if share > MUCH_UNEXPLAINED and too_smooth and not result.is_plant:
        return [
            f"The equation for {state} leaves {amount} unexplained. That may be random forcing, which the intervals "
            "allow for. If instead a term, an input or a delay is missing, the terms only describe the record: try "
            "other terms, --inputs or --max-delays 2."
        ]
    if autocorrelated:
        return [
            f"The residuals of {state} still hold an unexplained pattern, so the equation is not exact and its "
            "intervals may be too narrow. Try more terms, or --max-delays 2."
        ]
    if len(terms) >= _MANY_TERMS and not result.is_plant:
        return [
            f"The equation for {state} needs {len(terms)} terms, which may together imitate one that is not in the "
            "library and so leave the mechanism unexplained. Try other families of terms."
        ]
    return []


def of_the_holdout(result: Result, ranges: Mapping[str, float]) -> list[str]:
    """`ranges` are those of the fitted measurements."""
    holdout, warnings = result.holdout, []
    if holdout and any(not model["stable"] for model in result.process):
        warnings.append(
            "The model is unstable about its steady state, so a simulation that no controller holds drifts away from "
            "the held-out data. Judge it by its forecasts a few samples ahead."
        )
    for state, score in holdout["states"].items() if holdout else ():
        errors = {name: math.inf if error is None else error for name, error in score["rmse"].items()}
        if score["coverage"] < MISSES:
            warnings.append(
                f"The 95% band of {state} covers only {score['coverage']:.0%} of the held-out data, so it is too "
                "narrow. Do not rely on it that far ahead."
            )
        if score["width"] is None or score["width"] > ranges[state]:
            warnings.append(
                f"The 95% band of {state} is wider than the range of its record, so the forecast says little. "
                "Forecast a shorter time ahead."
            )
        if errors["model"] > _CLEARLY * errors[best := min(errors, key=errors.__getitem__)]:
            warnings.append(
                f"On the held-out data, the forecast of {state} loses to a naive one, the {best.replace('_', ' ')}. "
                "Use the equation only for shorter forecasts."
            )
    return _merged(warnings, result.states)


def _of_a_discovery(result: Result, autocorrelated: list[str], too_smooth: list[str]) -> list[str]:
    selected = {state: list(weights) for state, weights in selected_rates(result).items()}
    warnings = []
    if result.explanation == NO_MECHANISM and any(set(terms) - {"1"} for terms in selected.values()):
        warnings.append(
            f"{result.no_mechanism} Many equations give such a record, with a delay or without, so the data do not "
            "decide among them and cannot show a delay, a gain or a time constant: the mechanism stays unexplained. "
            + (_FASTER if result.no_mechanism == Shape.FEW_SAMPLES else _RICHER)
        )
    if result.data["rows"] < _FEW_SAMPLES:
        warnings.append(
            f"With {result.data['rows']} rows the data show little: a term that is missing from the equation is not "
            "ruled out, and the intervals are rough. Record more samples if you can."
        )
    for state, terms in selected.items():
        warnings += _of_an_equation(result, state, terms, state in autocorrelated, state in too_smooth)
    leader = result.alternatives[0]
    is_split = leader["probability"] < SURE and not only_weak_terms_are_in_doubt(result)
    if is_split and result.has_formula and not result.is_plant:
        warnings.append(
            f"The data do not decide on one equation: the printed one has the probability {leader['probability']:.0%}. "
            f"Rely only on the terms whose own probability is high. {NEXT_EXPERIMENT}"
        )
    low, high = result.delay_range
    for name, delay in result.delays.items():
        if (
            low < high
            and delay["sd"] > 0
            and min(delay["lo"] - low if low else math.inf, high - delay["hi"])
            < 0.5 * delay["sd"] + 1e-3 * delay["mean"]
        ):
            warnings.append(
                f"The delay {name} reaches an end of the range searched ({low:.4g} to "
                f"{high:.4g}) and may lie beyond it. Widen --delay-range."
            )
    return warnings


def _of_the_draws(result: Result, count: int) -> list[str]:
    if not has_not_converged(diagnostics := result.diagnostics, count):
        return []
    size = f"effective sample size {diagnostics['ess']:.0f}"
    simpler = "narrower ranges" if result.model else "fewer series" if result.is_network else "fewer terms"
    if diagnostics["sampler"] in CHAINS:
        return [
            f"The chains have not mixed (R-hat {diagnostics['rhat']:.2f}, which should be near 1; {size}), so the "
            f"intervals are unreliable, and no probability is given as certain. Try --sweeps 2000, or {simpler}."
        ]
    return [
        f"The sampler did not converge ({size} of {count}), so the intervals are unreliable, and no probability is "
        f"given as certain. Try {simpler}."
    ]


def _merged(warnings: Sequence[str], states: Sequence[str]) -> list[str]:
    """Of many that differ only in their state and their numbers, the first, and the names of the others."""
    alike = dict[str, list[tuple[str, str]]]()
    for warning in warnings:
        named = [word for word in re.findall(r"\w+", warning) if word in states][:1]
        pattern = re.sub(r"\d+", "", re.sub(rf"\b{named[0]}\b", "", warning)) if named else warning
        alike.setdefault(pattern, []).append((warning, "".join(named)))
    merged = []
    for (first, _), *others in alike.values():
        if len(others) > 1:
            merged.append(f"{first} The same holds for {', '.join(state for _, state in others)}.")
        else:
            merged += [first, *(warning for warning, _ in others)]
    return merged


def warnings_for(result: Result, autocorrelated: list[str], too_smooth: list[str], draws: int) -> list[str]:
    """`autocorrelated` names the states with such residuals, and `too_smooth` those with such forcing."""
    warnings = [] if result.model or result.is_network else _of_a_discovery(result, autocorrelated, too_smooth)
    warnings = _merged(warnings, list(result.equations)) + _of_the_draws(result, draws)
    if result.model and len(modes := result.alternatives) > 1 and modes[0]["probability"] < SURE:
        warnings.append(
            f"The model has {len(modes)} separate solutions, and the data do not decide among them. The table "
            "describes only the most probable. Narrow the ranges of the parameters to rule out those that cannot be."
        )
    if outliers := result.outliers:
        several = result.data["records"] > 1
        named = ", ".join(
            f"{o['state']} at {o['time']:.10g}" + (f" in record {o['record']}" if several else "")
            for o in outliers[:NAMED]
        )
        more = ", and more in result.json" if len(outliers) > NAMED else ""
        warnings.append(
            f"Left out {len(outliers)} outlier(s), which the fit therefore ignores: {named}{more}. "
            "Check those measurements."
        )
    return warnings
