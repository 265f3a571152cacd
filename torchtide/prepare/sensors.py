"""Columns that show one quantity, each with noise of its own.

A weighted difference of two such is that noise alone. Nothing foretells it, and nothing responds to it.
"""

import torch
from scipy.special import fdtrc, ndtr
from torch import Tensor

from torchtide.data.records import Dataset
from torchtide.data.spectrum import lagged_products
from torchtide.prepare.outliers import BY_CHANCE, table_of

ALIKE = 0.9  # a correlation
_NEIGHBOURS = 3  # rows on each side
_FEWEST = 50  # rows that both have


def _has_an_answer(noise: Tensor, others: Tensor) -> bool:
    """Whether the changes of any of the `others`, (rows, columns), correlate with this white noise at any lag."""
    if not others.shape[1]:
        return False
    changes = torch.nn.functional.normalize(others.diff(dim=0).nan_to_num(0), dim=0)
    scores = lagged_products(changes, noise[:, None] / noise.std())[1 : len(noise) // 4].abs()
    return bool(scores.numel() and 2 * ndtr(-float(scores.max())) * scores.numel() < BY_CHANCE)


def _noises(table: Tensor, pair: list[int]) -> Tensor | None:
    """(2,): the variance of each one's noise in the units of the second, if they differ by nothing else."""
    table = table[table[:, pair].isfinite().all(1)]
    if len(table) < _FEWEST:
        return None
    near = table[:, pair].unfold(0, 2 * _NEIGHBOURS + 1, 1)
    near = near - near.mean(0)
    own, near = near[..., _NEIGHBOURS], torch.cat([near[..., :_NEIGHBOURS], near[..., _NEIGHBOURS + 1 :]], 2).flatten(1)
    # The neighbouring rows share the quantity but not the noise, so they are instruments for the ratio of the gains.
    foretold = near @ (torch.linalg.pinv(near) @ own)
    if (foretold.square().sum(0) < own.square().sum(0) / 2).any():
        return None
    weights = torch.stack([-(foretold[:, 0] @ own[:, 1]) / (foretold[:, 0] @ own[:, 0]), own.new_ones(())])
    noise, explained, free = own @ weights, (foretold @ weights).square().sum(), len(near) - near.shape[1]
    ratio = float(explained / near.shape[1] / ((noise.square().sum() - explained) / free))
    others = table[_NEIGHBOURS:-_NEIGHBOURS, [k for k in range(table.shape[1]) if k not in pair]]
    if not fdtrc(near.shape[1], free, ratio) > BY_CHANCE or _has_an_answer(noise, others):
        return None
    return noise @ own * weights / len(own)


def second_sensors(data: Dataset) -> list[tuple[int, int]]:
    """Pairs of places among the states. The second of each tells less of their quantity than the first."""
    table = table_of(data.records)[:, : len(data.states)]
    seen, values = table.isfinite().to(table), (table - table.nanmean(0)).nan_to_num(0)
    squares = values.square().T @ seen
    likeness = (values.T @ values / (squares * squares.T).sqrt()).abs().nan_to_num(0).fill_diagonal_(0)
    firsts = dict[int, int]()
    for column in range(len(likeness)):
        likeness[:, [*firsts]] = 0
        best, other = likeness[column].max(0)
        if (
            column not in firsts
            and best > ALIKE
            and (noises := _noises(table, pair := [column, int(other)])) is not None
        ):
            first, second = (pair[k] for k in (noises / seen.sum(0)[pair]).argsort().tolist())
            firsts = {k: first if its == second else its for k, its in firsts.items()} | {second: first}
    return [(first, second) for second, first in firsts.items()]
