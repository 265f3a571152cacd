"""The paper's priors, start and schedule for the Gibbs sampler."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from torchtide.methods.paper.regression import Reduced
from torchtide.sampler import gibbs, random
from torchtide.sampler.evidence import Prior, Regression, log_evidence_of_delays

_LOG_NEGLIGIBLE = math.log(1e-100)
_JOINT_EVERY = 10
_REPORT_EVERY = 50


@dataclass(frozen=True)
class Sweeps:
    delay: Tensor  # (sweeps, chains): index of the candidate delay
    weights: Tensor  # (sweeps, chains, equations, terms)
    noise: Tensor  # (sweeps, chains, equations)


def paper_prior(log_odds: Tensor) -> Prior:
    return Prior(inclusion=(0.1, 0.1), slab=(0.1, 0.1), noise=(1e-4, 1e-4), log_odds=log_odds)


def initial_state(rng: Generator, problem: Regression, prior: Prior, chains: int) -> gibbs.State:
    """Least squares, less the weights under 1% of the largest, at a delay drawn under the whole library."""
    everything, slab = (prior.log_odds > -torch.inf)[None], torch.full_like(problem.energy, problem.rows)[None]
    delay = random.categorical(rng, log_evidence_of_delays(problem, prior, everything, slab).expand(chains, -1))
    local, allowed = problem.at(delay), prior.log_odds > -torch.inf
    ridge = torch.diag_embed(torch.ones_like(local.moment)) * 1e-9 * problem.rows
    gram = local.gram * (allowed[:, :, None] & allowed[:, None, :]) + ridge
    weights = torch.linalg.solve_ex(gram, local.moment * allowed).result
    included = ((weights.abs() >= 0.01 * weights.abs().amax(-1, True)) & allowed) | (prior.log_odds == torch.inf)
    noise = (problem.energy - (weights * local.moment).sum(-1)).clamp_min(1e-12) / problem.rows
    flat = noise.new_zeros(chains, len(problem.gram))
    return gibbs.State(
        delay,
        flat,
        included,
        weights * included,
        noise,
        torch.full_like(noise, 0.5),
        torch.full_like(noise, math.log(0.1 / 0.9)),
    )


def run_schedule(
    rng: Generator,
    reduced: Reduced,
    prior: Prior,
    chains: int,
    sweeps: int,
    shrink: bool,
    report: Callable[[int, Sweeps], None],
) -> Sweeps:
    """A quarter of burn-in, a quarter to estimate the delay, and half with the delay held at its mode."""
    window, current = torch.arange(len(reduced.delays), device=reduced.delays.device), reduced.regression
    state, kept = initial_state(rng, current, prior, chains), list[tuple[Tensor, Tensor, Tensor]]()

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
    return stack(0)
