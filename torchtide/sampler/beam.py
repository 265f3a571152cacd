"""Forward selection with a beam, on a batch of Gram matrices. It gives searches and chains their starts."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Level:
    """The best sets of one size, best first."""

    chosen: Tensor  # (batch, beams, size)
    explained: Tensor  # (batch, beams): y'L P^-1 L'y
    score: Tensor  # (batch, beams): explained/2 - log det(P)/2 + bonuses; -inf where the beam is empty


def grow(precision: Tensor, moment: Tensor, bonus: Tensor, groups: Tensor, width: int) -> Iterator[Level]:
    """Yield the sets of size 1, 2, ... for as long as the caller asks.

    `precision` is (batch, terms, terms) with the prior on its diagonal, `moment` and `bonus` are
    (batch, terms). A bonus of -inf bars a term. A set takes at most one term from each group.
    """
    batch, terms = moment.shape
    rows = torch.arange(batch, device=moment.device)[:, None]
    floor = 1e-13 * precision.diagonal(dim1=-2, dim2=-1)[:, None]
    pivot, score_vector, bonus = precision.diagonal(dim1=-2, dim2=-1)[:, None], moment[:, None], bonus[:, None]
    factor = moment.new_zeros(batch, 1, 0, terms)
    chosen = rows.new_zeros(batch, 1, 0)
    explained, score = moment.new_zeros(batch, 1), moment.new_zeros(batch, 1)
    for _ in range(terms):
        pivot = torch.maximum(pivot, floor)
        gain = score_vector.square() / pivot
        totals = (
            (score[..., None] + 0.5 * (gain - pivot.log()) + bonus).flatten(1).nan_to_num(-torch.inf, None, -torch.inf)
        )
        best, index = totals.topk(min(3 * width, totals.shape[1]))
        # The same set reached in another order has the same score.
        repeated = (best[:, :-1] - best[:, 1:]) < 1e-7 + 1e-11 * best[:, 1:].abs()
        best[:, 1:].masked_fill_(repeated, -torch.inf)
        score, keep = best.topk(min(width, best.shape[1]))
        index = index.gather(1, keep)
        parent, term = index // terms, index % terms
        explained = explained[rows, parent] + gain[rows, parent, term]
        chosen = torch.cat([chosen[rows, parent], term[..., None]], -1)
        yield Level(chosen, explained, score)

        factor, root = factor[rows, parent], pivot[rows, parent, term].sqrt()[..., None]
        column = factor.gather(-1, term[..., None, None].expand(-1, -1, factor.shape[2], 1))
        row = (precision[rows, term] - (column * factor).sum(2)) / root
        score_vector = score_vector[rows, parent] - row * score_vector[rows, parent, term][..., None] / root
        pivot = pivot[rows, parent] - row.square()
        bonus = bonus[rows, parent].masked_fill(groups == groups[term][..., None], -torch.inf)
        factor = torch.cat([factor, row[:, :, None]], 2)
