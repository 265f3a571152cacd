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
    precision: Tensor, moment: Tensor, bonus: Tensor, groups: Tensor, width: int, ridge: float = 0.0
) -> Iterator[Level]:
    """Yield the sets of size 1, 2, ... for as long as the caller asks.

    `precision` is (batch, terms, terms) with the prior on its diagonal, or else in `ridge`. `moment` and `bonus` are
    (batch, terms). A bonus of -inf bars a term. A set takes at most one term from each group.
    """
    batch, terms = moment.shape
    diagonal, rows = precision.diagonal(0, 1, 2) + ridge, torch.arange(batch, device=moment.device)[:, None]
    floor, precision, beams = 1e-13 * diagonal[:, None], precision.flatten(0, 1), 1
    # For each beam and term: its pivot and its moment given the chosen terms, its bonus, then the Cholesky factor.
    state = torch.stack([diagonal, moment, bonus], 1)[:, None]
    chosen, explained, score = rows.new_zeros(batch, 1, 0), moment.new_zeros(batch, 1), moment.new_zeros(batch, 1)
    pivot, left, bonus = state.unbind(2)
    for size in range(terms):
        gain = left.square().div_(pivot.clamp_min_(floor))
        totals = bonus.add(pivot.log().sub_(gain), alpha=-0.5).add_(score.unsqueeze(2))
        totals = totals.flatten(1).nan_to_num_(-torch.inf, None, -torch.inf)
        score, index = _distinct_best(totals, kept := min(width, beams * terms))
        parent, term = index.floor_divide(terms).add_(rows, alpha=beams).flatten(), index.remainder(terms)
        explained = gain.add_(explained.unsqueeze(2)).flatten(1).gather(1, index)
        chosen = torch.cat([chosen.flatten(0, 1).index_select(0, parent).view(batch, kept, size), term.unsqueeze(2)], 2)
        yield Level(chosen, explained, score)

        state, beams = state.flatten(0, 1).index_select(0, parent).view(batch, kept, 3 + size, terms), kept
        pivots, moments, _, column = state.gather(3, term[..., None, None].expand(-1, -1, 3 + size, 1)).split(
            [1, 1, 1, size], 2
        )
        row = precision.index_select(0, term.add(rows, alpha=terms).flatten()).view(batch, kept, 1, terms)
        if size:
            row.sub_((column * state.narrow(2, 3, size)).sum(2, True))
        state = torch.cat([state, row.mul_(root := pivots.rsqrt())], 2)
        pivot, left, bonus, *_, row = state.unbind(2)
        pivot.addcmul_(row, row, value=-1)
        left.addcmul_(row, (moments * root).squeeze(3), value=-1)
        bonus.masked_fill_(groups == groups[term].unsqueeze(2), -torch.inf)


def levels(gram: Tensor, moment: Tensor, bonus: Tensor, groups: list[int], width: int, depth: int) -> list[Level]:
    """The first `depth` of `grow`, where each weight has a standard normal prior."""
    grown = grow(gram, moment, bonus, moment.new_tensor(groups, dtype=torch.long), width, 1.0)
    return [*itertools.islice(grown, depth)]
