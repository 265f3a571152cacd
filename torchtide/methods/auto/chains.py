"""Gibbs chains over the terms of a fit's linearised model. The sets that they visit are the fit's rivals."""

import math
from collections.abc import Sequence

import torch
from torch import Generator, Tensor

from torchtide.engine.outcome import Monitor
from torchtide.engine.path.linearised import Linearised, Structure
from torchtide.methods.auto.tuning import CHAINS, FEW, MOST_TERMS, SCREENED
from torchtide.sampler import random
from torchtide.sampler.subsets import Subsets, Visits


def _subsets(linear: Linearised, odds: Tensor) -> Subsets:
    """One regression for each row of `odds`. The delays, the constants and the memory are integrated out."""
    count, given = len(linear.candidates), linear.conditional(linear.masks([()]))
    cross = (given.inverse_factor @ given.cross)[0, 0, :, :count]
    gram = (linear.gram[:count, :count] - cross.T @ cross).expand(len(odds), -1, -1)
    moment = (linear.moment[:count] - given.whitened[0, 0, :, 0] @ cross).expand_as(odds)
    price = math.log(max(count / linear.system.states / 2, 2))  # of a term, in a sparse equation
    return Subsets(gram, moment, odds - price, torch.arange(count, device=odds.device))


def _structures(chosen: Tensor, empty: int) -> list[Structure]:
    return [tuple(column for column in row if column < empty) for row in chosen.sort().values.tolist()]


def _regrown(linear: Linearised) -> list[Structure]:
    """For each state, forward selections of its equation while the other states keep theirs."""
    entries, names, rows = linear.candidates, linear.problem.library.names, []
    kept = [math.inf if column in linear.anchor else -math.inf for column in range(len(entries))]
    for state in sorted({state for state, _ in entries}):
        row = [own if s == state else other for (s, _), own, other in zip(entries, linear.log_odds, kept, strict=True)]
        level = [(s, names[k]) == (state, "1") for s, k in entries]  # far from zero, no other term helps without it
        rows += [row, [math.inf if is_level else own for is_level, own in zip(level, row, strict=True)]]
    subsets = _subsets(linear, odds := linear.moment.new_tensor(rows))
    places = max(min(row.count(math.inf) for row in rows) + MOST_TERMS, len(linear.anchor))
    grown = subsets.greedy(torch.arange(CHAINS, device=odds.device).expand(len(rows), -1), min(places, len(entries)))
    return _structures(grown.best().flatten(0, 1), subsets.empty)


def _walks(rng: Generator, linear: Linearised, starts: Sequence[Structure], steps: int) -> Visits:
    subsets, longest = _subsets(linear, linear.prior.log_odds[:, : len(linear.candidates)]), max(map(len, starts))
    places = max(min(longest + FEW, MOST_TERMS * linear.system.states, subsets.empty), longest)
    chosen = subsets.groups.new_tensor([[*start, *[subsets.empty] * (places - len(start))] for start in starts])
    return subsets.walk(torch.zeros_like(chosen[:, 0]), chosen, random.uniform(rng, linear.moment, len(starts), steps))


def _predicted(linear: Linearised, starts: Sequence[Structure], visits: Visits) -> dict[Structure, float]:
    """The starts and the best visits with their log evidence, best first."""
    ranked = visits.chosen.flatten(0, 1)[visits.score.flatten().argsort(descending=True)]
    best = [*dict.fromkeys(_structures(ranked, len(linear.candidates)))][:SCREENED]
    found = [*dict.fromkeys([*starts, *best])]
    return dict(sorted(zip(found, linear.log_evidences(found), strict=True), key=lambda item: -item[1]))


def visited_structures(rng: Generator, linear: Linearised) -> dict[Structure, float]:
    """Chains start at the fit's own terms, at those less one, and at each state's equation grown anew."""
    if not linear.candidates:
        return {linear.anchor: linear.fit.log_evidence}
    droppable = [column for column in linear.anchor if linear.log_odds[column] < math.inf]
    shorter = [tuple(column for column in linear.anchor if column != out) for out in droppable]
    starts = [linear.anchor] * CHAINS * FEW + shorter + [*dict.fromkeys(_regrown(linear))]
    return _predicted(linear, starts, _walks(rng, linear, starts, MOST_TERMS))


def visited_from(
    rng: Generator, linear: Linearised, starts: list[Structure], chains: int, sweeps: int, monitor: Monitor
) -> dict[Structure, float]:
    """By longer chains, which the `monitor` follows."""
    if not linear.candidates:
        return {}
    visits = _walks(rng, linear, (starts * chains)[:chains], sweeps)
    for sizes in (visits.chosen[:, 1:] < len(linear.candidates)).sum(2).T.tolist():
        monitor.swept({"model_size": sizes})
    return _predicted(linear, [], visits)
