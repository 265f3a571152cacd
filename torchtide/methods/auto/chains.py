"""The Gibbs sampler on a linearised model."""

import torch
from torch import Generator, Tensor

from torchtide.engine.outcome import Monitor, Trace
from torchtide.engine.path.draws import noise_factors
from torchtide.engine.path.linearised import Linearised, Structure
from torchtide.engine.path.observations import noise_in_user_units
from torchtide.sampler import gibbs
from torchtide.terms.library import Library

_REPORT_EVERY = 50


def run_chains(
    rng: Generator, linear: Linearised, starts: list[Structure], sweeps: int, library: Library, monitor: Monitor
) -> tuple[set[Structure], Trace]:
    """Every set of terms that the chains visit, and their trace in the terms of `library`. Each start has a chain."""
    included, problem = linear.masks(starts), linear.regression(1)
    state = gibbs.start_from(rng, linear.prior, included.new_zeros(len(starts), dtype=torch.long), included)
    masks, parts = [], []
    for first in range(0, sweeps, _REPORT_EVERY):
        values = []
        for _ in range(min(_REPORT_EVERY, sweeps - first)):
            if len(linear.moment):
                state, _ = gibbs.sweep(rng, problem, linear.prior, state)
            values.append(state.weights[:, 0])
            masks.append(state.included[:, 0, : len(linear.candidates)])
        parts.append(trace_of(rng, linear, torch.stack(values), library))
        monitor.sampled(first, parts[-1], library)
    visited = {tuple(c for c, inside in enumerate(row) if inside) for row in torch.cat(masks).tolist()}
    return visited, Trace(*(torch.cat(field) for field in zip(*(vars(part).values() for part in parts), strict=True)))


def trace_of(rng: Generator, linear: Linearised, values: Tensor, library: Library) -> Trace:
    weights, delays, _, _ = linear.in_user_units(values, library)
    problem, point = linear.problem, linear.fit.point
    noise = noise_in_user_units(problem.scale, point.log_noise, point.path) * noise_factors(
        rng, linear, *values.shape[:2]
    )
    return Trace(delays, weights, noise[..., : len(library.measured)])
