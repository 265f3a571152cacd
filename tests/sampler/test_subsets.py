"""The chains that propose equations, against sums over all sets of terms."""

import itertools
import math

import pytest
import torch

from helpers import normal, tensor
from torchtide.sampler import random
from torchtide.sampler.subsets import Subsets, over_delays

LIBRARY, TARGET, ODDS = normal(2, 12, 6), normal(3, 12), normal(4, 6)


def score(library, target, odds, chosen):
    columns = library[:, chosen := [k for k in chosen if k < library.shape[1]]]
    precision, moment = columns.T @ columns + torch.eye(len(chosen)), columns.T @ target
    prior = odds[chosen].nan_to_num(0, 0).sum()
    return float((moment @ torch.linalg.solve(precision, moment) - precision.logdet()) / 2 + prior)


def subsets_of(libraries, target, odds, groups):
    return Subsets(libraries.mT @ libraries, libraries.mT @ target, odds.expand(len(libraries), -1), groups)


def test_draws_from_the_conditionals_leave_the_posterior_of_the_sets_as_it_is():
    placed = [row for row in itertools.product(range(7), repeat=3) if all(row.count(k) < 2 for k in range(6))]
    chosen, subsets = torch.tensor(placed), subsets_of(LIBRARY[None], TARGET, ODDS, torch.arange(6))
    scores, chances = subsets.conditionals(0 * chosen[:, 0], chosen)
    exact = tensor([score(LIBRARY, TARGET, ODDS, row) for row in placed])
    torch.testing.assert_close(scores, exact)
    before = (exact - tensor([math.log(math.perm(3, 3 - row.count(6))) for row in placed])).softmax(0)
    after = dict.fromkeys(placed, 0.0)
    for row, flows in zip(placed, (before[:, None, None] * chances.exp() / 3).tolist(), strict=True):
        for place, column in itertools.product(range(3), range(7)):
            if flows[place][column]:
                after[*row[:place], column, *row[place + 1 :]] += flows[place][column]
    assert [*after.values()] == pytest.approx(before.tolist())


def test_chains_keep_to_required_barred_and_rival_terms():
    odds, groups = tensor([math.inf, math.inf, -math.inf, 0, 0, 0]), torch.tensor([0, 0, 1, 2, 2, 3])
    subsets = subsets_of(LIBRARY[None], TARGET, odds, groups)
    (scores, sets), _ = over_delays(random.seeded(0, TARGET), subsets, tensor([[0.0]]), 1, 8, 5, 3)
    found = {
        frozenset(row) - {6}: value
        for row, value in zip(sets[0, 0].tolist(), scores[0, 0].tolist(), strict=True)
        if value > -math.inf
    }
    assert found.keys() == {frozenset(row) - {6} for row in itertools.product((0, 1), (3, 4, 6), (5, 6))}
    assert [*found.values()] == pytest.approx([score(LIBRARY, TARGET, odds, [*row]) for row in found])


def test_chains_find_the_delay_and_the_terms_that_forward_selection_misses():
    libraries = normal(5, 7, 40, 8)
    target = 5 * (libraries[3, :, 0] + libraries[3, :, 1])
    libraries[3, :, 2] = target / 5 + 0.5 * normal(6, 40)  # which is the best first term, and belongs to no good set
    subsets, base = subsets_of(libraries, target, tensor([-2.0] * 8), torch.arange(8)), 0 * libraries[:, 0, :1]
    assert 2 in subsets.greedy(torch.zeros(7, 1, dtype=torch.long), 2).best()[3, 0]
    (visits, ends), (again, _) = (over_delays(random.seeded(0, base), subsets, base, 3, 1, 2, 2) for _ in range(2))
    assert sorted(visits.best()[3, 0].tolist()) == [0, 1] and ends[3] == 3
    assert (ends // 3).tolist() == [0, 0, 0, 1, 1, 1, 2, 2, 2]
    assert torch.equal(visits.chosen, again.chosen)
