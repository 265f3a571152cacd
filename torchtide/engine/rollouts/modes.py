"""The modes of a posterior: many draws from the prior, then damped Fisher scoring from the best, all in one batch."""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Generator, Tensor

from torchtide.engine.ascent import Quadratic, ascend
from torchtide.engine.outcome import Monitor
from torchtide.engine.rollouts.shapes import is_shape
from torchtide.engine.rollouts.target import Target
from torchtide.model.model import HISTORY
from torchtide.model.priors import EDGE
from torchtide.sampler import random

_DRAWS, _STARTS, _MAX_STEPS = 2000, 64, 50
_NUDGE = 1e-6
_HOPELESS = 15.0  # nats behind the leader, after what the next steps promise
_SAME_MODE = 2.0  # posterior standard deviations
_SAME_START = 0.3  # prior standard deviations; a poor fit has so wide a posterior that it would swallow all others
_THINNING = 6  # steps after which the worse half of those still climbing stops


@dataclass
class Modes(Quadratic):
    laws: Tensor  # (modes, columns)

    def repeats(self, reach: float = math.inf) -> Tensor:
        """(modes,): which lie within the posterior of a better one, and within `reach` of it in the prior's sds."""
        apart = self.standard[None] - self.standard[:, None]
        near = ((apart @ self.precision) * apart).sum(-1) < _SAME_MODE**2
        near &= apart.norm(dim=-1) < reach
        rank = self.log_posterior.argsort(descending=True, stable=True).argsort()
        return (near & (rank[:, None] < rank)).any(0)


def means_and_slopes(target: Target, standard: Tensor, nudge: float = _NUDGE) -> list[tuple[Tensor, Tensor]]:
    """For each column its means (points, samples), and their derivatives (points, unknowns, samples)."""
    count, size = standard.shape
    nudged = standard[:, None] + nudge * torch.eye(size + 1, dtype=standard.dtype, device=standard.device)[:, 1:]
    columns = (means.unflatten(0, (count, size + 1)) for means in target.means(target.places(nudged.flatten(0, 1))))
    return [(means[:, 0], (means[:, 1:] - means[:, :1]) / nudge) for means in columns]


def expand(target: Target, standard: Tensor) -> Modes:
    count, size = standard.shape
    total, gradient = -standard.square().sum(1) / 2, -standard
    information, laws = standard.new_zeros(count, size, size), list[Tensor]()
    for likelihood, (means, slopes) in zip(target.likelihoods, means_and_slopes(target, standard), strict=True):
        scored = likelihood.score(means)
        slopes = (slopes * scored.root[:, None]).nan_to_num(0, 0, 0).clamp(-1e12, 1e12)
        gradient = gradient + (slopes @ scored.residual.nan_to_num(0, 0, 0)[..., None])[..., 0]
        total, information, laws = total + scored.log_likelihood, information + slopes @ slopes.mT, [*laws, scored.law]
    information.diagonal(dim1=1, dim2=2).mul_(1 + 1e-12)
    return Modes(standard, total, gradient, information, torch.stack(laws, 1))


def climb(target: Target, starts: Tensor, monitor: Monitor, reach: float = _HOPELESS, steps: int = _MAX_STEPS) -> Modes:
    """The distinct modes that the starts lead to, by falling mass. Those more than `reach` nats behind are left out."""

    def prune(number: int, here: Modes, promise: Tensor, running: Tensor) -> Tensor:
        best, leader = here.log_mass.max(0, True)
        evidence, *place = torch.cat([best, here.standard[leader][0]]).tolist()  # only to be shown
        monitor.fitted(evidence, target.delays_at(place), starts.shape[1])
        outlook, running = here.log_posterior + 4 * promise, running & ~here.repeats(_SAME_START)
        if number > _THINNING:
            running &= outlook + reach > here.log_posterior.max()
        if number % _THINNING == 0:
            running &= (outlook >= outlook.where(running, math.nan).nanmedian()) | (running.sum() <= 8)
        return running

    here = ascend(partial(expand, target), starts, steps, prune)
    here = here.take(~here.repeats() & (here.log_mass > here.log_mass.max() - reach))
    return here.take(here.log_mass.argsort(descending=True))


def prior_starts(rng: Generator, target: Target, effort: int = 1) -> Tensor:
    """The best of many draws. Each part of the first delay's range keeps some, since its modes are narrow."""
    model = target.model
    draws = random.normal(rng, target.data.like, effort * _DRAWS, len(model.unknowns))
    if guessed := {name: guess for name, guess in model.guesses.items() if name in model.unknowns}:
        draws = draws[: len(next(iter(guessed.values())))] * 0.02
        for name, values in guessed.items():
            draws[:, model.unknowns.index(name)] = draws.new_tensor([*map(model.priors[name].standard, values)])
        return draws.clamp(1 - EDGE, EDGE - 1)
    measured = [HISTORY + state for state in model.library.measured]
    for index, name in enumerate(model.unknowns):  # a history's wide prior is centred on its first measurement
        if not model.priors[name].bounded and (name.partition("[")[0] in measured or ", wave" in name):
            draws[:, index] *= 0.1
        if model.priors[name].signed:  # people mostly write the sign into the equation
            draws[len(draws) // 4 :, index].abs_()
        if is_shape(name):  # the climb finds them from a flat curve
            draws[:, index] *= 0.02
    delays = [name for lag in model.lags for name in lag.constants if name in model.unknowns]
    if delays:  # short delays slow a batch down, so they go together
        draws = draws[draws[:, model.unknowns.index(delays[0])].argsort()]
    scores = target.log_likelihood(target.places(draws)) - draws.square().sum(1) / 2
    parts = effort * _STARTS // 8
    scattered = (
        scores.view(parts, -1).topk(4).indices
        + len(scores) // parts * torch.arange(parts, device=scores.device)[:, None]
    )
    return draws[scores.index_fill(0, scattered.flatten(), math.inf).topk(effort * _STARTS).indices]
