"""A given model that no latent path can take, fitted by rollouts under random forcing."""

import math
from dataclasses import replace

from torch import Generator, Tensor

from torchtide.engine.outcome import Path, StateForcing
from torchtide.engine.rollouts.forced import ForcedFit
from torchtide.engine.rollouts.forced_draws import draw
from torchtide.methods.given import by_rollouts
from torchtide.methods.given.fitted import Fitted, forcing_misfits
from torchtide.sampler import random
from torchtide.sampler.diagnostics import BEYOND_CHANCE

_SMOOTH_SHARE = 0.95  # of a path's slopes that count as its motion; the others may be doses
_LEAST_DOF = 4.0  # with fewer, the draws of a standard deviation have no finite variance of their own


def _places_in_the_path(fit: ForcedFit) -> list[int]:
    """Of the forced states. The path has the columns, then the hidden states."""
    library, columns = fit.target.model.library, fit.target.data.states
    return [(*columns, *library.hidden).index(library.states[state]) for state in fit.knots.states]


def _unexplained(fit: ForcedFit, path: Path) -> list[float]:
    shares = [0.0] * len(fit.target.model.library.states)
    levels, knots = path.mean[path.record == path.record[-1]][:, _places_in_the_path(fit)].T, fit.knots
    for state, is_relative, sd, level in zip(knots.states, knots.is_relative, knots.sds, levels, strict=True):
        squares = (level.diff() / path.step).square()
        motion = squares.clamp_max(squares.quantile(_SMOOTH_SHARE)).mean()
        shares[state] = min(float((sd**2 * (level.square().mean() if is_relative else 1) / motion).nan_to_num(0)), 1.0)
    return shares


def _too_smooth(fit: ForcedFit, standard: Tensor) -> list[bool]:
    """For each state. Where the forcing is of the kind that the knots have, a draw of their shocks is white noise."""
    knots, states = fit.knots, range(len(fit.target.model.library.states))
    shocks = knots.grouped(standard[:, -knots.size :])
    correlations = (shocks[..., 1:] * shocks[..., :-1]).mean((0, 2, 3)) / shocks.square().mean((0, 2, 3))
    beyond = dict(zip(knots.states, correlations * math.sqrt(knots.records * knots.count) > BEYOND_CHANCE, strict=True))
    return [bool(beyond.get(state)) for state in states]


def _forcing(rng: Generator, fit: ForcedFit, places: Tensor) -> dict[int, StateForcing]:
    """The knots of each draw, as the process on the path's nodes that forecasts carry on."""
    target, knots, step = fit.target, fit.knots, by_rollouts.path_step(fit.target)
    memory = knots.memory_over(step)
    sds = random.scattered_sds(rng, knots.sds, fit.forcing_dof.clamp_min(_LEAST_DOF), len(places))
    pushes = knots.pushes(target.constants(places), [knots.records - 1], target.start(-1))
    latest = target.data.records[-1].times[-1] - places.new_tensor([[0.0], [step]])
    return {
        state: StateForcing(sd * math.sqrt(1 - memory**2), places.new_tensor([memory, 0.0]), push(latest).T)
        for state, sd, push in zip(knots.states, sds.T, pushes, strict=True)
    }


def posterior(rng: Generator, fit: ForcedFit, count: int) -> Fitted:
    target, knots, (standard, mixing) = fit.target, fit.knots, draw(rng, fit, count)
    places, laws = target.places(standard), [law for law, _ in target.noise]
    best_scales, noise_dof = places.new_tensor([s for _, s in target.noise]), places.new_tensor(fit.noise_dof)
    scales = random.scattered_sds(rng, best_scales, noise_dof.clamp_min(_LEAST_DOF), count)
    for column, likelihood in enumerate(target.likelihoods):
        if likelihood.sd is not None:
            scales[:, column] = likelihood.sd.median()
    diagnostics = mixing | {"log_marginal": fit.log_mass}
    means = target.means(target.places(fit.mode.standard))
    found = by_rollouts.fitted(target, laws, places, scales, means, diagnostics, [], _forcing(rng, fit, places))

    path, is_log = found.path, found.path.is_log.clone()
    is_log[_places_in_the_path(fit)] = is_log.new_tensor(knots.is_relative)
    unexplained = _unexplained(fit, path)
    misfits = found.misfits + forcing_misfits(target.model.library.states, unexplained, _too_smooth(fit, standard))
    return replace(found, path=replace(path, is_log=is_log), unexplained=unexplained, misfits=misfits)
