"""The warnings of a result: what is doubtful, and what to do about it."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from torchtide.posterior.explanations import NO_MECHANISM
from torchtide.posterior.summary import SURE
from torchtide.posterior.verdict import NEXT_EXPERIMENT
from torchtide.sampler.diagnostics import NOT_MIXED

_MUCH_UNEXPLAINED = 1e-3  # share of the squared rate of change
_MOSTLY_UNEXPLAINED, _LITTLE_GAIN = 0.25, 0.1  # half of the rate; and nats for each sample, a tenth off its error
_MOSTLY_DISTURBED = 0.5  # of the variance of a plant's output
_STRONG_EVIDENCE = 10.0  # nats over the equation with no terms
_MISSES = 0.8  # the coverage of a 95% band, under which chance is no excuse even for correlated errors
_CLEARLY = 1.05
_MANY_TERMS = 6
_FEW_SAMPLES = 25
_CHAINS = ("gibbs", "metropolis")
_ROUGHLY_SURE = 0.99
_ENOUGH = 20  # effective draws: with fewer, not even one lies outside a 95% interval


def explains_little(result: Mapping[str, Any]) -> bool:
    """Whether a discovery is hardly better than the equation with no terms."""
    gain = result["diagnostics"].get("log_evidence", math.inf) / result["data"]["rows"]
    forced = max(result["unexplained"].values(), default=0.0) > _MOSTLY_UNEXPLAINED
    return result["explanation"] == NO_MECHANISM or (forced and gain < _LITTLE_GAIN and not result["model"])


def _of_an_equation(result: Mapping[str, Any], state: str, terms: list[str], misshapen: bool, white: bool) -> list[str]:
    """No missing term leaves `white` forcing, and a disturbance is a usual part of a plant, so neither is a fault."""
    share = result["unexplained"].get(state, 0.0)
    amount = f"about {math.sqrt(share):.0%} of its {'swings' if result['is_plant'] else 'rate of change'}"
    if set(terms) <= {"1"}:
        return [
            f"Nothing in the library explains the changes of {state} better than noise does: they stay unexplained. "
            "Try other terms, a wider delay range, or a longer record."
        ]
    # Under white forcing even the true equation gains little on each sample, so there its whole gain counts.
    is_supported = white and result["diagnostics"].get("log_evidence", 0.0) > _STRONG_EVIDENCE
    if share > _MOSTLY_UNEXPLAINED and explains_little(result) and not is_supported:
        return [
            f"The fit of {state} is poor: it leaves {amount} unexplained, and is little better than smooth noise. "
            "Do not rely on its terms; an input may be missing."
        ]
    if share > _MOSTLY_DISTURBED and result["is_plant"]:
        return [
            f"A disturbance moves {state} more than the inputs do: {amount} stay unexplained. The intervals allow for "
            "that, but an input or a nonlinear term may be missing, and a long forecast will be vague."
        ]
    if share > _MUCH_UNEXPLAINED and not (white or result["is_plant"]):
        return [
            f"The equation for {state} leaves {amount} unexplained. That may be random forcing, which the intervals "
            "allow for, or a missing term, input or delay."
        ]
    if misshapen:
        return [f"The residuals of {state} still hold an unexplained pattern: try a wider library or --max-delays 2."]
    if len(terms) >= _MANY_TERMS and not result["is_plant"]:
        return [
            f"The equation for {state} needs {len(terms)} terms, which may together imitate one that is not in the "
            "library and so leave the mechanism unexplained. Try other families of terms."
        ]
    return []


def of_the_holdout(result: Mapping[str, Any], ranges: Mapping[str, float]) -> list[str]:
    """`ranges` are those of the fitted measurements."""
    holdout, warnings = result["holdout"], []
    if holdout and any(not model["stable"] for model in result["process"]):
        warnings.append(
            "The plant is unstable, so without its controller a free run must leave the held-out data. "
            "Judge it by the short leads."
        )
    for state, score in holdout["states"].items() if holdout else ():
        errors = {name: math.inf if error is None else error for name, error in score["rmse"].items()}
        if score["coverage"] < _MISSES:
            warnings.append(
                f"The band of {state} covers only {score['coverage']:.0%} of the held-out data: it is too narrow."
            )
        if score["width"] is None or score["width"] > ranges[state]:
            warnings.append(f"The band of {state} is wider than the range of its record, so it says little.")
        if errors["model"] > _CLEARLY * errors[best := min(errors, key=errors.__getitem__)]:
            warnings.append(f"The forecast of {state} loses to a naive one, the {best.replace('_', ' ')}.")
    return _merged(warnings, result["states"])


def _of_a_discovery(result: dict[str, Any], misshapen: list[str], white: list[str]) -> list[str]:
    selected = {state: [row["term"] for row in rows if row["selected"]] for state, rows in result["equations"].items()}
    warnings = []
    if result["explanation"] == NO_MECHANISM and any(set(terms) - {"1"} for terms in selected.values()):
        warnings.append(
            f"{result['no_mechanism']} Many equations give that, with a delay or without, so the data do not decide "
            "among them and cannot show a delay, a gain or a time constant: the mechanism stays unexplained. Several "
            "swings with a transient, a step, or several frequencies could show it."
        )
    if result["data"]["rows"] < _FEW_SAMPLES:
        warnings.append(
            f"With {result['data']['rows']} rows the data show little: a term that is missing from the equation is not "
            "ruled out, and the intervals are rough."
        )
    for state, terms in selected.items():
        warnings += _of_an_equation(result, state, terms, state in misshapen, state in white)
    leader = result["alternatives"][0]
    if leader["probability"] < SURE and result["has_formula"] and not result["is_plant"]:
        warnings.append(
            f"The data do not decide on one equation: the leading one has probability {leader['probability']:.0%}. "
            + NEXT_EXPERIMENT
        )
    low, high = result["delay_range"]
    for name, delay in result["delays"].items():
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


def _has_not_converged(diagnostics: Mapping[str, Any], count: int) -> bool:
    if diagnostics["sampler"] in _CHAINS:
        return diagnostics.get("rhat", 1.0) > NOT_MIXED or diagnostics["ess"] < min(_ENOUGH, count / 2)
    return diagnostics["ess"] < min(_ENOUGH, count / 10)


def _of_the_draws(diagnostics: Mapping[str, Any], count: int) -> list[str]:
    if not _has_not_converged(diagnostics, count):
        return []
    size = f"effective sample size {diagnostics['ess']:.0f}"
    if diagnostics["sampler"] in _CHAINS:
        return [
            f"The chains have not mixed (R-hat {diagnostics['rhat']:.2f}, {size}), so the intervals are unreliable, "
            "and no probability is given as certain. Try --sweeps 1000, fewer terms, or narrower priors."
        ]
    return [
        f"The sampler did not converge ({size}), so the intervals are unreliable, and no probability is given as "
        "certain. Try fewer terms, or narrower priors."
    ]


def limit_certainty(result: dict[str, Any], draws: int) -> float | None:
    """Lowers the probabilities that a sampler which has not converged cannot support, and returns their limit.

    Gibbs chains count them, so the most is that of a success in every effective draw (Laplace's rule of succession).
    Otherwise they come from the evidence, which holds but roughly then.
    """
    diagnostics = result["diagnostics"]
    if result["model"] or not _has_not_converged(diagnostics, draws):
        return None
    counted = (diagnostics["ess"] + 1) / (diagnostics["ess"] + 2) if diagnostics["sampler"] == "gibbs" else 1.0
    most = min(counted, _ROUGHLY_SURE)
    result["probability_of_delay"] = min(max(result["probability_of_delay"], 1 - most), most)
    for row in (*result["links"], *result["delays"].values(), *result["alternatives"]):
        row["probability"] = min(row["probability"], most)
    for row in (row for rows in result["equations"].values() for row in rows):
        row["pip"] = min(row["pip"], most)
    ranges = result["sensitivity"]
    ranges["probability_of_delay"] = [min(max(end, 1 - most), most) for end in ranges["probability_of_delay"]]
    for ends in (ends for terms in ranges["pip"].values() for ends in terms.values()):
        ends[:] = [min(end, most) for end in ends]
    return most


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
            merged.append(f"{first} The like holds for {', '.join(state for _, state in others)}.")
        else:
            merged += [first, *(warning for warning, _ in others)]
    return merged


def warnings_for(result: dict[str, Any], misshapen: list[str], white: list[str], draws: int) -> list[str]:
    """`misshapen` names the states whose residuals still hold signal, and `white` those whose forcing has no memory."""
    warnings = [] if result["model"] or result["is_network"] else _of_a_discovery(result, misshapen, white)
    warnings = _merged(warnings, list(result["equations"])) + _of_the_draws(result["diagnostics"], draws)
    if result["model"] and len(modes := result["alternatives"]) > 1 and modes[0]["probability"] < SURE:
        warnings.append(f"The posterior has {len(modes)} separate modes, and the data do not decide among them.")
    if outliers := result["outliers"]:
        several = result["data"]["records"] > 1
        named = ", ".join(
            f"{o['state']} at {o['time']:.10g}" + (f" in record {o['record']}" if several else "") for o in outliers[:8]
        )
        more = ", and more in result.json" if len(outliers) > 8 else ""
        warnings.append(f"Left out {len(outliers)} outlier(s): {named}{more}. Check those measurements.")
    return warnings
