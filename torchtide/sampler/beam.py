"""Forward selection with a beam, on a batch of Gram matrices. It gives searches and chains their starts."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor


class Level(NamedTuple):
    """The best sets of one size, best first."""

    chosen: Tensor  # (batch, beams, size)
    explained: Tensor  # (batch, beams): y'L P^-1 L'y
    score: Tensor  # (batch, beams): explained/2 - log det(P)/2 + bonuses; -inf where the beam is empty


def _distinct_best(totals: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The same set reached in another order has the same score, and counts once."""
    if count == 1:
        return totals.max(1, True)
    best, index = totals.topk(min(3 * count, totals.shape[1]))
    later = best[:, 1:]
    later.masked_fill_(best.diff().add_(later.abs(), alpha=1e-11) > -1e-7, -torch.inf)
    score, keep = best.topk(count)
    return score, index.gather(1, keep)


def grow(
    precision: Tensor, moment: Tensor, bonus: Tensor, groups: Tensor, width: int, ridge: float = 0.0, *given: Tensor
) -> Iterator[Level]:
    """Yield the sets of size 1, 2, ... for as long as the caller asks.

    `precision` is (batch, terms, terms) with the prior on its diagonal, or else in `ridge`. `moment` and `bonus` are
    (batch, terms). A bonus of -inf bars a term. A set takes at most one term from each group.

    Terms that every set has already are `given` by their rows of the Cholesky factor, (batch, terms) each, and must
    have been taken out of `moment`. One `precision` may then serve several members of the batch in turn.
    """
    batch, terms = moment.shape
    diagonal = (precision.diagonal(0, 1, 2) + ridge).repeat_interleave(batch // len(precision), 0)
    floor, beams, rows = 1e-13 * diagonal[:, None], 1, torch.arange(batch, device=moment.device)[:, None]
    # For each beam and term: its pivot and its moment given the chosen terms, its bonus, then the Cholesky factor.
    state = torch.stack([diagonal - sum(row.square() for row in given), moment, bonus, *given]).unsqueeze(2)
    chosen, explained, score = rows.new_zeros(batch, 1, 0), moment.new_zeros(batch, 1), moment.new_zeros(batch, 1, 1)
    pivot, left, bonus, *_ = state.unbind()
    for size in range(len(state), len(state) + terms):
        gain = left.square().div_(pivot.clamp_min_(floor))
        totals = torch.add(bonus, pivot.log().sub_(gain), alpha=-0.5).add_(score)
        totals = totals.view(batch, -1).nan_to_num_(-torch.inf, None, -torch.inf)
        best, index = _distinct_best(totals, kept := min(width, beams * terms))
        parent, term = index.floor_divide(terms), index.remainder(terms)
        explained = explained.gather(1, parent).add_(gain.view(batch, -1).gather(1, index))
        chosen = torch.cat([chosen[rows, parent], picked := term.unsqueeze(2)], 2)
        yield Level(chosen, explained, best)

        # The state is large, so it is copied once, into a place that has room for the next row.
        grown = state.new_empty(size + 1, batch, kept, terms)
        earlier = grown.view(size + 1, -1, terms)[:-1]
        torch.index_select(state.flatten(1, 2), 1, parent.add_(rows, alpha=beams).view(-1), out=earlier)
        state, beams, score = grown, kept, best.unsqueeze(2)
        pivot, left, bonus, *factor, row = state.unbind()
        pivots, moments, _, *column = state[:-1].gather(3, picked.expand(size, -1, -1, -1)).unbind()
        places = term.view(len(precision), -1, 1).expand(-1, -1, terms)
        torch.gather(precision, 1, places, out=row.view(places.shape))
        for entry, other in zip(column, factor, strict=True):
            row.addcmul_(entry, other, value=-1)
        row.mul_(root := pivots.rsqrt())
        pivot.addcmul_(row, row, value=-1)
        left.addcmul_(row, moments * root, value=-1)
        bonus.masked_fill_(groups == groups[picked], -torch.inf)


def levels(
    gram: Tensor, moment: Tensor, bonus: Tensor, groups: list[int], width: int, depth: int, *given: Tensor
) -> list[Level]:
    """The first `depth` of `grow`, where each weight has a standard normal prior."""
    grown = grow(gram, moment, bonus, moment.new_tensor(groups, dtype=torch.long), width, 1.0, *given)
    return [*itertools.islice(grown, depth)]
