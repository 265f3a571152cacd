"""A given model fitted to many records that have unknowns of their own."""

import math
from dataclasses import replace

import torch
from torch import Generator, Tensor

from torchtide.engine.outcome import Monitor
from torchtide.engine.rollouts import metropolis, modes, records
from torchtide.engine.rollouts.records import Mode, Records
from torchtide.engine.rollouts.target import Target
from torchtide.methods.given import by_rollouts
from torchtide.methods.given.fitted import Fitted
from torchtide.model.model import BETWEEN, Model, record_name
from torchtide.sampler.diagnostics import evenly_thinned

_FEW_OWN = 8  # unknowns of all records together, which importance sampling takes with the rest
_POOLED, _POOLED_STARTS = 8, 16  # records that give the first guess, and its starts
_STEP_ERROR = 0.05  # of the noise, in the root mean square over the measurements
_FAR, _FAR_ERROR = 1.5, 1.0  # scatters from the mode, where the solver need only be stable; and its error there
_STEPS_AGAIN = 10


def suits(model: Model) -> bool:
    return bool(model.population) or sum("[" in name for name in model.unknowns) > _FEW_OWN


def _pooled_start(rng: Generator, whole: Records, monitor: Monitor) -> tuple[Tensor, Tensor]:
    """From a few records, fitted as if their own unknowns were all at one place in their priors."""
    target, model, count = whole.target, whole.target.model, min(whole.count, _POOLED)
    priors = {n: p for n, p in model.priors.items() if not n.startswith(BETWEEN) and ("[" not in n or not p.width)}
    priors = {name: model.priors[record_name(name, 0)] for name in whole.own_names} | priors
    known = tuple(name for name in model.per_record if name not in whole.own_names)
    # Records differ by more than their noise, so a law with a sharp edge would only slow the climb.
    readings = tuple(replace(reading, law="normal", sd=None) for reading in model.readings)
    model = replace(model, priors=priors, per_record=known, population=(), readings=readings)
    pooled = replace(target, model=model, data=replace(target.data, records=target.data.records[:count]))
    starts = modes.prior_starts(rng, pooled)
    found = modes.climb(pooled, starts[:: max(len(starts) // _POOLED_STARTS, 1)], monitor).standard
    best = dict(zip(model.unknowns, (found[0] if len(found) else 0 * starts[0]).tolist(), strict=True))
    individual = [
        target.model.priors[record_name(name, 0)].standard(priors[name].value(best.get(name, 0.0)))
        for name in whole.own_names
    ]
    shared = starts.new_tensor([[best[name] for name in whole.shared_names]])
    return shared, starts.new_tensor(individual).clamp(-4, 4).expand(1, whole.count, -1)


def _is_fine(whole: Records, mode: Mode) -> bool:
    """Of the solver's step. Judged beside the mode too, since draws of a fast rate may lie far above it."""
    aside, finer = torch.zeros_like(mode.scatter), Records(replace(whole.target, step=whole.target.step / 2))
    aside[..., whole.scattered] = _FAR * mode.scatter[..., whole.scattered]
    point = mode.shared.expand(3, -1), torch.cat([mode.individual, mode.individual + aside, mode.individual - aside])
    columns = zip(whole.target.likelihoods, whole.means(*point), finer.means(*point), strict=True)
    errors = [(likelihood.score(b[:1]).root * (a - b)).where(b.isfinite(), 0.0) for likelihood, a, b in columns]
    sizes = torch.cat(errors, 1).square().mean(1).sqrt()
    return bool(sizes[0] < _STEP_ERROR and sizes.max() < _FAR_ERROR)


def _log_marginal(whole: Records, mode: Mode, constants: dict[str, Tensor], scales: Tensor) -> float:
    """Laplace's value at the mode, with the share of their priors that the population and the noise keep."""
    model, total = whole.target.model, float(mode.log_mass)
    for name in (
        key for typical in model.population for key in (typical, BETWEEN + typical) if model.priors[key].width
    ):
        prior, places = model.priors[name], model.priors[name].place(constants[name])
        density = math.log(math.pi / 2) / 2 if prior.bounded else -(float(places.mean()) ** 2) / 2
        total += min(density + math.log(float(places.std()) + 1e-300), 0.0)
    for likelihood, law, scale in zip(whole.target.likelihoods, mode.laws, scales.T, strict=True):
        (low, high), total = likelihood.bounds(law), total + likelihood.log_odds[likelihood.laws.index(law)]
        total += (
            0 if likelihood.is_fixed(law) else math.log((2 * math.pi) ** 0.5 * float(scale.log().std()) / (high - low))
        )
    return total


def posterior(rng: Generator, target: Target, count: int, monitor: Monitor) -> Fitted:
    whole = Records(target)
    monitor.stage("fitting the records")
    shared, individual = _pooled_start(rng, whole, monitor)
    mode = records.climb(rng, whole, shared, individual, monitor)
    for _ in range(by_rollouts.MAX_HALVINGS):  # a long step holds fast rates back, so each new mode is judged again
        if _is_fine(whole, mode):
            break
        whole = Records(replace(whole.target, step=whole.target.step / 2))
        mode = records.climb(rng, whole, mode.shared, mode.individual, monitor, _STEPS_AGAIN)
    by_rollouts.check_finite(float(mode.log_mass) > -1e20)
    monitor.stage("sampling")
    model, (constants, scales, diagnostics) = target.model, metropolis.sample(rng, whole, mode, monitor)
    diagnostics |= {"sampler": "metropolis", "log_marginal": _log_marginal(whole, mode, constants, scales)}
    rows = evenly_thinned(len(scales), diagnostics["chains"], count, scales)
    places = torch.stack([model.priors[name].place(constants[name][rows]) for name in model.unknowns], 1)
    means = whole.means(mode.shared, mode.individual)
    return by_rollouts.fitted(whole.target, mode.laws, places, scales[rows], means, diagnostics, [])
