"""The paper's priors, start and schedule for the Gibbs sampler."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from torchtide.config import Settings
from torchtide.methods.paper.regression import Reduced
from torchtide.methods.paper.starts import Sparse, aliases, least_squares_start, wide_slab
from torchtide.sampler import gibbs, random
from torchtide.sampler.evidence import Conditional, Prior, Regression, log_evidence_of_delays

_LOG_NEGLIGIBLE = math.log(1e-100)
_JOINT_EVERY = 10
_WINDOW = 0.4  # of the leading delay, on each side of it
_NEAR = 0.04  # and in the narrow band
_REPORT_EVERY = 50


@dataclass(frozen=True)
class Sweeps:
    delay: Tensor  # (sweeps, chains): index of the candidate delay
    weights: Tensor  # (sweeps, chains, equations, terms)
    noise: Tensor  # (sweeps, chains, equations)


def paper_prior(log_odds: Tensor) -> Prior:
    return Prior(inclusion=(0.1, 0.1), slab=(0.1, 0.1), noise=(1e-4, 1e-4), log_odds=log_odds)


def _opening(
    rng: Generator, reduced: Reduced, prior: Prior, chains: int
) -> tuple[Tensor, Regression, gibbs.State, list[int]]:
    """The window, its regression, the start, and the aliases that tie. The window is about the shortest of those."""
    sparse, delays = Sparse.of(reduced.regression, prior), reduced.delays
    allowed = ~sparse.differences(reduced)
    best = int(sparse.score.masked_fill(~allowed, -math.inf).argmax())
    slab = torch.full_like(reduced.regression.energy, wide_slab(reduced.regression))
    tied = aliases(reduced.regression, prior, sparse.included[best], slab, allowed)
    reach = min([_WINDOW * float(delays[tied[0]]), *(float(delays[k] - delays[tied[0]]) / 2 for k in tied[1:2])])
    window = (((delays - delays[tied[0]]).abs() <= reach) & allowed).nonzero()[:, 0]
    current = reduced.narrowed(window)
    return window, current, Sparse.of(current, prior).start(rng, chains), tied


def _redraw(rng: Generator, problem: Regression, prior: Prior, window: Tensor, held: Sweeps) -> None:
    """In place: the delay within `window` and then the weights, given each sweep's terms."""
    included = held.weights.flatten(0, 1) != 0
    slab = problem.energy.new_full(included.shape[:2], wide_slab(problem))
    delay = random.categorical(rng, log_evidence_of_delays(problem, prior, included, slab))
    conditional = Conditional(problem.at(delay), prior, included, slab)
    held.weights.view_as(included).copy_(
        gibbs.draw_weights(rng, conditional, gibbs.draw_noise(rng, prior, conditional))
    )
    held.delay.view_as(delay).copy_(window[delay])


def run_schedule(
    rng: Generator,
    reduced: Reduced,
    prior: Prior,
    settings: Settings,
    sweeps: int,
    report: Callable[[int, Sweeps], None],
) -> tuple[Sweeps, list[int]]:
    """A quarter of burn-in, a quarter to estimate the delay, and half with the delay held at its mode.

    Also returns the longer delays that tie with it.
    """
    window, current = torch.arange(len(reduced.delays), device=reduced.delays.device), reduced.regression
    kept, shrink, tied = list[tuple[Tensor, Tensor, Tensor]](), settings.shrink_window, list[int]()
    if settings.as_published:
        state = least_squares_start(rng, current, prior, settings.chains)
    elif shrink:
        window, current, state, tied = _opening(rng, reduced, prior, settings.chains)
    else:
        state = Sparse.of(current, prior).start(rng, settings.chains)

    def stack(first: int) -> Sweeps:
        return Sweeps(*(torch.stack(parts) for parts in zip(*kept[first:], strict=True)))

    for sweep in range(sweeps):
        if sweep == sweeps // 2:
            window = stack(sweeps // 4).delay.flatten().bincount().argmax()[None]
            current, state = reduced.narrowed(window), replace(state, delay=torch.zeros_like(state.delay))
        state, log_probability = gibbs.sweep(rng, current, prior, state, joint=sweep % _JOINT_EVERY == 1)
        kept.append((window[state.delay], state.weights, state.noise))
        if shrink and log_probability is not None and not (alive := log_probability.amax(0) > _LOG_NEGLIGIBLE).all():
            window, current = window[alive], current.at(alive)
            state = replace(
                state, delay=(alive.cumsum(0) - 1)[state.delay], delay_log_prior=state.delay_log_prior[:, alive]
            )
        if (sweep + 1) % _REPORT_EVERY == 0 or sweep + 1 == sweeps:
            first = sweep - sweep % _REPORT_EVERY
            report(first, stack(first))
    drawn = stack(0)
    if reduced.for_weights:
        near = (reduced.delays - reduced.delays[window]).abs() <= _NEAR * reduced.delays[window]
        near = near.nonzero()[:, 0]
        _redraw(
            rng,
            reduced.for_weights(near),
            prior,
            near,
            Sweeps(*(values[sweeps // 2 :] for values in vars(drawn).values())),
        )
    return drawn, tied[1:]
