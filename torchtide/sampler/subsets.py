"""Collapsed Gibbs chains over a delay and sets of terms, on a batch of Gram matrices. Their visits are proposals.

The noise and the priors of the weights are standard normal, and the weights are integrated out. A set has a few places,
each with a term or empty, so to redraw one place is to add, drop or swap a term. One factorisation gives the
conditionals of all places. Most draws would change nothing, so a chain goes straight to the next that does, and how
often it visits a set says nothing.
"""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import normalize, pad

from torchtide.sampler import random
from torchtide.sampler.beam import grow

_FIRST = 1e6  # the bonus that puts a term before all others
_STEPS = 4  # among the terms, between two draws of the delay


class Visits(NamedTuple):
    score: Tensor  # (..., visits): log evidence and prior, against the empty set
    chosen: Tensor  # (..., visits, places): columns. The one after the last marks an empty place

    def by(self, states: int) -> "Visits":
        """With the first axis divided into cells and states."""
        return Visits(*(part.unflatten(0, (-1, states)) for part in self))

    def best(self) -> Tensor:
        """(..., places)."""
        return self.chosen.take_along_dim(self.score.argmax(-1)[..., None, None], -2)[..., 0, :]


def _drawn(log_weights: Tensor, uniform: Tensor) -> Tensor:
    """An index along the last axis. The Gumbel maximum would need a random number for each."""
    totals = log_weights.softmax(-1).nan_to_num_(0).cumsum_(-1)
    return torch.searchsorted(totals, uniform[..., None] * totals[..., -1:])[..., 0]


class Subsets:
    """`gram` is (regressions, terms, terms), and `moment` and `log_odds` are (regressions, terms).

    Odds of +inf require a term, and -inf bar it. A set takes at most one term from each of the `groups`.
    """

    def __init__(self, gram: Tensor, moment: Tensor, log_odds: Tensor, groups: Tensor) -> None:
        self.empty = moment.shape[1]  # a blank column, which changes no score
        self.gram, self.moment = pad(gram, (0, 1, 0, 1)), pad(moment, (0, 1))
        self.required, self.odds = pad(log_odds == math.inf, (0, 1)), pad(log_odds.nan_to_num(0, 0, -math.inf), (0, 1))
        self.groups, self.kin = groups, pad(groups[:, None] == groups, (0, 1, 0, 1))
        self.squares = self.gram.diagonal(0, 1, 2).contiguous()

    def greedy(self, ranks: Tensor, places: int) -> Visits:
        """Forward selections, (regressions, starts): the sets of each size, from the first term that has this rank.

        Terms that help only together are missed from some first terms, and found from others.
        """
        required, odds, moment = (part[:, :-1] for part in (self.required, self.odds, self.moment))
        alone = (odds + moment.square() / (2 + 2 * self.squares[:, :-1])).masked_fill_(required, -math.inf)
        first = alone.argsort(dim=1, descending=True).gather(1, ranks % self.empty)
        bonus = odds[:, None].add(required[:, None], alpha=2 * _FIRST).repeat(1, ranks.shape[1], 1)
        bonus.scatter_add_(2, first[..., None], (ranks > 0)[..., None].to(bonus.dtype) * _FIRST)
        moments, gram = moment.repeat_interleave(ranks.shape[1], 0), self.gram[:, :-1, :-1]
        levels = [*itertools.islice(grow(gram, moments, bonus.flatten(0, 1), self.groups, 1, 1.0), places)]
        order, score = levels[-1].chosen.view(*ranks.shape, -1), torch.cat([level.score for level in levels], 1)
        lifts = (bonus - odds[:, None]).gather(2, order).cumsum(2)
        score = pad((score.view_as(order) - lifts).nan_to_num_(-math.inf, None, -math.inf), (1, 0))
        # The required terms come first, and no set ends among them.
        goes_on = required.gather(1, order.flatten(1)).view_as(order) & score[..., 1:].isfinite()
        sizes = torch.arange(places + 1, device=order.device)
        chosen = order[:, :, None].where(sizes[:, None] > sizes[:-1], self.empty)
        return Visits(score.masked_fill_(pad(goes_on, (0, 1)), -math.inf), chosen)

    def _factored(self, rows: Tensor, chosen: Tensor, block: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The scores, the inverse of the precision's Cholesky factor C, and C^-1 times the moments."""
        identity = torch.eye(chosen.shape[-1], dtype=block.dtype, device=block.device)
        root, failed = torch.linalg.cholesky_ex(block + identity)
        inverse = torch.linalg.solve_triangular(root, identity, upper=False)
        white = (inverse * self.moment[rows[..., None], chosen][..., None, :]).sum(-1)
        parts = self.odds[rows[..., None], chosen].addcmul_(white, white, value=0.5) - root.diagonal(0, -2, -1).log()
        return (
            parts.sum(-1).masked_fill_(failed != 0, -math.inf).nan_to_num_(-math.inf, None, -math.inf),
            inverse,
            white,
        )

    def scores(self, rows: Tensor, chosen: Tensor) -> Tensor:
        """Of the sets `chosen`, (..., places), in the regressions that `rows` name."""
        block = self.gram[rows[..., None, None], chosen[..., None], chosen[..., None, :]]
        return self._factored(rows, chosen, block)[0]

    def conditionals(self, rows: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor]:
        """The scores (chains,), and the log probability of each column in each place, given the other places."""
        cross, places = self.gram[rows[:, None], chosen], chosen.shape[1]
        score, inverse, white = self._factored(rows, chosen, cross.gather(2, chosen[:, None].expand(-1, places, -1)))
        cross = torch.cat([inverse @ cross, white[..., None]], 2)
        taken = (cross[..., :-1] * cross[..., :-1]).sum(1), (cross[..., :-1] * white[..., None]).sum(1)
        pivot, left = (self.squares[rows] - taken[0]).clamp_min_(0).add_(1), self.moment[rows] - taken[1]
        # What each column regains when the term in a place is taken out.
        freed, weights = (normalize(inverse, dim=1, eps=0).mT @ cross).split(self.empty + 1, 2)
        pivot, left = pivot[:, None].addcmul(freed, freed), left[:, None].addcmul(freed, weights)
        gains = left.square_().div_(pivot).sub_(pivot.log_()).mul_(0.5).add_(self.odds[rows][:, None])
        # A set can lie in its places in several ways, which must not count as evidence.
        vacant = chosen == self.empty
        gains[..., -1] = (vacant.sum(1, True, dtype=gains.dtype) + ~vacant).log_()
        kin, required = self.kin[chosen], self.required[rows]
        barred = torch.where(required.gather(1, chosen)[..., None], ~(kin & required[:, None]), kin.any(1, True) ^ kin)
        return score, gains.masked_fill_(barred, -math.inf).log_softmax(2)

    def walk(self, rows: Tensor, chosen: Tensor, uniform: Tensor) -> Visits:
        """Each chain's start, and its set after a step for each of its `uniform` numbers, (chains, steps)."""
        scores, sets, stay = [], [chosen], torch.finfo(uniform.dtype).min  # which is left only if nothing can move
        for number in uniform.unbind(1):
            score, chances = self.conditionals(rows, chosen)
            chances = chances.nan_to_num_(-math.inf, None, -math.inf).scatter_(2, chosen[..., None], stay)
            move = _drawn(chances.flatten(1), number)[:, None]
            chosen = chosen.scatter(1, move // (self.empty + 1), move % (self.empty + 1))
            scores.append(score)
            sets.append(chosen)
        return Visits(torch.stack([*scores, self.scores(rows, chosen)], 1), torch.stack(sets, 1))


def over_delays(
    rng: Generator, subsets: Subsets, base: Tensor, span: int, starts: int, places: int, rounds: int
) -> tuple[Visits, Tensor]:
    """The sets that were scored in each cell, (cells, states, visits), and the cells in which the chains end.

    A cell is a delay, with a regression for each state, and `base` (cells, states) has the scores of their empty sets.
    So many chains start in each cell. In each of the `rounds` a chain draws a cell, and steps among the terms there.
    It goes on from the best set that it has met, and at last draws a cell once more. Each chain keeps to its own `span`
    of cells, or all would gather at one peak.
    """
    (cells, states), size, spans = base.shape, span * starts, -(-len(base) // span)
    chains, each = (torch.arange(count, device=base.device) for count in (spans * size, states))
    near = (chains[:, None] // size * span + chains[:span]).clamp_max(cells - 1)  # (chains, span)
    ranks = (chains[: cells * starts] % size).view(cells, starts).repeat_interleave(states, 0)
    grown = subsets.greedy(ranks, places).by(states)
    home = (chains // starts).clamp_max(cells - 1)
    chosen = grown.best()[home, :, chains % starts]  # (chains, states, places)
    found = [Visits(grown.score.flatten(2), grown.chosen.flatten(2, 3))]

    def note(score: Tensor, sets: Tensor) -> None:
        """From (chains, span, states, visits) and (chains, states, visits, places)."""
        score = score.unflatten(0, (spans, size)).permute(0, 2, 3, 1, 4).flatten(3).flatten(0, 1)
        sets = sets.unflatten(0, (spans, size)).transpose(1, 2).flatten(2, 3).repeat_interleave(span, 0)
        found.append(Visits(score[:cells], sets[:cells]))

    # The numbers are drawn chain by chain, so that a long table gives the same in parts as whole.
    for number, uniform in enumerate(random.uniform(rng, base, len(chains), rounds + 1, states, _STEPS + 1).unbind(1)):
        scores = subsets.scores(near[..., None] * states + each, chosen[:, None])
        note(scores[..., None], chosen[:, :, None])
        place = _drawn((scores + base[near]).sum(2), uniform[:, 0, 0])[:, None]
        home = near.gather(1, place)[:, 0]
        if number < rounds:
            rows = (home[:, None] * states + each).flatten()
            walked = subsets.walk(rows, chosen.flatten(0, 1), uniform[..., 1:].flatten(0, 1)).by(states)
            note(walked.score[:, None].where((chains[:span] == place)[..., None, None], -math.inf), walked.chosen)
            chosen = walked.best()
    return Visits(torch.cat([part.score for part in found], 2), torch.cat([part.chosen for part in found], 2)), home
