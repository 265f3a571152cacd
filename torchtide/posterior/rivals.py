"""One of a run's alternatives as a run of its own, made of the draws that have its equation."""

import copy
from dataclasses import replace
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from torchtide.engine.outcome import DELAY, NO_DELAY, Trace, estimate_from
from torchtide.errors import InputError, shorten
from torchtide.posterior import parameters
from torchtide.posterior.run import Run
from torchtide.system.fitted import places_in

_FEW_DRAWS = 40  # with fewer, not even one lies beyond each end of a 95% interval
_OF_ITS_KIND = ("explanation", "is_plant", "has_bent_sensor", "bent_sensors", "has_formula")


def _named_draws(run: Run) -> dict[str, Tensor]:
    named = {run.model.label(name): values for name, values in run.named_constants().items()}
    return named | dict(zip(run.library.delay_names, run.draws.delays.T, strict=False))


def _distances(run: Run, alternative: dict[str, Any]) -> Tensor:
    """(draws,): from its delays and constants, in their sds. Infinite for a draw that has other terms."""
    library, present = run.library, run.draws.weights != 0
    wanted = torch.zeros_like(present[0])
    for state, terms in alternative["equations"].items():
        wanted[library.states.index(state), places_in(library.names, list(terms))] = True
    # A disturbance is no part of an equation, even where another output passes it on.
    listed = {state for other in run.result.alternatives for state in other["equations"]}
    terms = [
        k for k, read in enumerate(library.variables) if all(n in listed or n not in library.states for n, _ in read)
    ]
    same = (present == wanted)[:, places_in(library.states, sorted(listed))][..., terms].flatten(1).all(1)
    total, named = torch.zeros_like(run.draws.noise[:, 0]), _named_draws(run)
    for name, centre in (alternative["constants"] | alternative["delays"]).items():
        if name in named:
            total += ((named[name] - centre) / named[name].nan_to_num(centre).std()).nan_to_num(0, 0, 0).square()
    return total.masked_fill(~same, torch.inf)


def _estimate(centre: float, draws: Tensor) -> dict[str, float]:
    found = estimate_from(draws.nan_to_num(centre))
    return found | {"mean": centre, "lo": min(found["lo"], centre), "hi": max(found["hi"], centre)}


def _equations(run: Run, alternative: dict[str, Any]) -> dict[str, list[dict[str, Any]]]:
    library, found = run.library, dict[str, list[dict[str, Any]]]()
    for state, terms in alternative["equations"].items():
        weights = run.draws.weights[:, library.states.index(state)].T
        absent = {"pip": 0.0, "selected": False} | dict.fromkeys(("mean", "sd", "lo", "hi"))
        found[state] = [
            {"term": name}
            | ({"pip": 1.0, "selected": True} | _estimate(terms[name], values) if name in terms else absent)
            for name, values in zip(library.names, weights, strict=True)
        ]
    return found


def _estimates(run: Run, alternative: dict[str, Any]) -> dict[str, Any]:
    """The fields of the result that describe the printed equation."""
    named, delays = _named_draws(run), dict[str, dict[str, Any]]()
    for name, centre in alternative["delays"].items():
        delays[name] = _estimate(centre, named[name]) | {"probability": 1.0}
        if spread := alternative.get("spreads", {}).get(name):  # which format 1 lacks
            delays[name]["spread"] = _estimate(spread, run.draws.spreads[:, run.library.delay_names.index(name)])
    if run.is_given:  # its solutions differ only in their parameters
        columns = run.named_constants().items()
        return {"delays": delays, "constants": {name: estimate_from(values) for name, values in columns}}
    hidden = [state for state in alternative["equations"] if state in run.library.hidden]
    return {key: alternative[key] for key in _OF_ITS_KIND if key in alternative} | {
        "delays": delays,
        "constants": {name: _estimate(centre, named[name]) for name, centre in alternative["constants"].items()},
        "equations": _equations(run, alternative),
        "hidden": hidden,
        "unexplained": {state: run.result.unexplained.get(state, 0.0) for state in alternative["equations"]},
        "probability_of_delay": float(bool(delays)),
        "verdict": DELAY if delays else NO_DELAY,
    }


def rival_of(run: Run, number: Any) -> Run:
    """It still lacks what is derived from its draws. The fitted path and the noise are those of the whole fit."""
    alternatives = run.result.alternatives
    if not isinstance(number, Integral) or isinstance(number, bool) or not 0 <= int(number) < len(alternatives):
        raise InputError(
            f"There is no rival {shorten(number)}: the alternatives run from 0 to {len(alternatives) - 1}."
        )
    if run.model.independent:  # its equations are too many to list, so the one alternative stands for them all
        return replace(run, result=copy.deepcopy(run.result))
    alternative = alternatives[int(number)]
    nearest = torch.stack([_distances(run, other) for other in alternatives]).min(0)
    rows = ((nearest.indices == number) & nearest.values.isfinite()).nonzero()[:, 0]
    more = f"Fit again with draws={int(5 * _FEW_DRAWS / max(alternative['probability'], 2e-3))}."
    if not len(rows):
        raise InputError(f"None of the {len(run.draws.noise)} draws has the equation of rival {number}. {more}")
    draws = run.draws.take(rows[torch.arange(len(run.draws.noise), device=rows.device) % len(rows)])
    rival = replace(run, draws=draws, trace=Trace.of(draws))
    rival = replace(rival, result=replace(copy.deepcopy(run.result), **_estimates(rival, alternative)))
    rival = parameters.with_parameters(rival)
    result = rival.result
    result.alternatives = [alternative | {"probability": 1.0}]
    result.links = [link for link in result.links if link["target"] in run.data.inputs]  # the others are derived anew
    result.sensitivity, result.description, result.verdict_note = None, None, ""
    result.warnings = [
        f"This is alternative {number} of a fit, in which it has the probability {alternative['probability']:.3f}. "
        "Its own probabilities and intervals take its equation as given."
    ]
    if len(rows) < _FEW_DRAWS:
        result.warnings.append(f"Only {len(rows)} draws have this equation, so its intervals are too narrow. {more}")
    return rival
