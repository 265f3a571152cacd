"""The Gibbs sampler on a linearised model. It looks for equations that the search has missed, and reports no draws."""

import torch
from torch import Generator

from torchtide.engine.path.linearised import Linearised, Structure
from torchtide.sampler import gibbs


def visited_structures(rng: Generator, linear: Linearised, starts: list[Structure], sweeps: int) -> set[Structure]:
    """Every set of terms that the chains visit. Each start has a chain."""
    if not len(linear.moment):
        return set()
    included, problem, visited = linear.masks(starts), linear.regression(1), set[Structure]()
    state = gibbs.start_from(rng, linear.prior, included.new_zeros(len(starts), dtype=torch.long), included)
    for _ in range(sweeps):
        state, _ = gibbs.sweep(rng, problem, linear.prior, state)
        masks = state.included[:, 0, : len(linear.candidates)].tolist()
        visited |= {tuple(column for column, inside in enumerate(mask) if inside) for mask in masks}
    return visited
