"""The Gibbs sampler on a linearised model. It looks for equations that the search has missed, and reports no draws."""

import itertools
from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchtide.engine.outcome import Monitor
from torchtide.engine.path.linearised import Linearised, Structure
from torchtide.lockstep import gathered
from torchtide.sampler import gibbs
from torchtide.sampler.evidence import Regression

_TOLD_AFTER = 15  # sweeps


class _Request(NamedTuple):
    """For some sweeps of the chains of one fit."""

    rng: Generator
    linear: Linearised
    included: Tensor  # (chains, 1, columns)
    sweeps: int


def _kind_of(request: _Request) -> Hashable:
    return request.included.shape, request.sweeps, request.linear.prior.inclusion


def _sweep_together(requests: list[_Request]) -> list[Tensor]:
    """(sweeps, chains, 1, columns) for each: the terms that are included. The requests differ only in numbers."""
    rngs, linears, starts, (sweeps, *_) = map(list, zip(*requests, strict=True))
    chains, included, visited = len(starts[0]), torch.cat(starts), []
    gram, moment, odds = (
        torch.stack(parts).repeat_interleave(chains, 0)
        for parts in zip(*((own.gram[None], own.moment[None], own.prior.log_odds) for own in linears), strict=True)
    )
    problem, prior = Regression(gram, moment, moment.new_zeros(1), 0), replace(linears[0].prior, log_odds=odds)
    state = gibbs.start_from(rngs, prior, included.new_zeros(len(included), dtype=torch.long), included)
    for _ in range(sweeps):
        state = gibbs.sweep_terms(rngs, problem, prior, state)
        visited.append(state.included)
    return [*torch.stack(visited).split(chains, 1)]


def visited_structures(
    rng: Generator, linear: Linearised, starts: list[Structure], sweeps: int, monitor: Monitor
) -> set[Structure]:
    """Every set of terms that the chains visit. Each start has a chain."""
    if not (size := len(linear.moment)):
        return set()
    included, visited = linear.masks(starts), set[Structure]()
    for done in range(0, sweeps, _TOLD_AFTER):
        count = min(_TOLD_AFTER, sweeps - done)
        masks = gathered(_sweep_together, _kind_of, _Request(rng, linear, included, count))
        included = masks[-1]
        for chains in masks[:, :, 0, : len(linear.candidates)].tolist():
            visited |= {tuple(itertools.compress(range(size), mask)) for mask in chains}
            monitor.swept({"model_size": [*map(sum, chains)]})
    return visited
