"""The Gibbs sampler on a linearised model."""

import torch
from torch import Generator, Tensor

from torchtide.methods.auto.linearised import Linearised, Structure
from torchtide.methods.auto.observations import noise_in_user_units
from torchtide.methods.outcome import Monitor, Trace
from torchtide.sampler import gibbs, random

_REPORT_EVERY = 20


def run_chains(
    rng: Generator, linear: Linearised, starts: list[Structure], chains: int, sweeps: int, monitor: Monitor
) -> tuple[set[Structure], Trace]:
    """Every set of terms that the chains visit, and their trace. They start from different `starts`."""
    included = linear.masks(starts[chain % len(starts)] for chain in range(chains))
    ones, problem = linear.moment.new_ones(chains, 1), linear.regression(1)
    log_odds = gibbs.draw_log_odds(rng, linear.prior, included)
    state = gibbs.State(
        ones.new_zeros(chains, dtype=torch.long), ones, included, included * 0.0 * ones[..., None], ones, ones, log_odds
    )
    masks, parts = [], []
    for first in range(0, sweeps, _REPORT_EVERY):
        values = []
        for _ in range(min(_REPORT_EVERY, sweeps - first)):
            if len(linear.moment):
                state, _ = gibbs.sweep(rng, problem, linear.prior, state)
            values.append(state.weights[:, 0])
            masks.append(state.included[:, 0, : len(linear.candidates)])
        parts.append(_trace(rng, linear, torch.stack(values)))
        monitor.sampled(first, parts[-1], linear.problem.library)
    visited = {tuple(c for c, inside in enumerate(row) if inside) for row in torch.cat(masks).tolist()}
    return visited, Trace(
        *(torch.cat([getattr(part, name) for part in parts]) for name in ("delays", "weights", "noise"))
    )


def _trace(rng: Generator, linear: Linearised, values: Tensor) -> Trace:
    weights, delays, _ = linear.in_user_units(values)
    problem, model = linear.problem, linear.fit.model
    # Given the path's degrees of freedom, the noise variance has a scaled inverse chi-squared posterior.
    shape = ((problem.observations.count - linear.fit.fitted_dof).clamp_min(2) / 2).expand(*values.shape[:2], -1)
    noise = noise_in_user_units(problem.scale, model.log_noise, model.path) * (shape / random.gamma(rng, shape)).sqrt()
    return Trace(delays, weights, noise)
