"""Equations regressed on a path that is held still: a start for their fits, and a rough rank among them."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.engine.path.batch import Batch
from torchtide.engine.path.flow import Flow
from torchtide.engine.path.problem import Point, Problem

_ROUNDS = 3  # of estimating the residual's variance
_DRIFT_SHARE = 8  # a drift is what changes little in this part of the record
_CELLS = 2_000_000  # members x nodes x the nodes in a delay, in one batch


def _without_drift(rows: Tensor) -> Tensor:
    """(members, nodes, ...), less a moving mean."""
    series, reach = rows.flatten(2).mT, max(rows.shape[1] // _DRIFT_SHARE // 2, 1)
    sums = pad(series, (reach + 1, reach)).cumsum(2)
    return rows - (sums[..., 2 * reach + 1 :] - sums[..., : -2 * reach - 1]).mT.reshape(rows.shape) / (2 * reach + 1)


def _regress(problem: Problem, points: Sequence[Point], drifting: bool) -> tuple[list[Point], Tensor]:
    batch = Batch.of(problem, points)
    flow, count = Flow(batch), batch.own_weights.shape[1]
    linear = [*range(count), *range(count + batch.own_names.shape[1], batch.free_cells.shape[1])]
    driven = sorted({state for state, _ in problem.library.allowed})
    rows = (problem.grid.local[:, None] > batch.warm_up[:, None].clamp_min(2))[..., driven]
    columns = torch.cat([flow.weight_columns(batch.own_weights), *flow.coefficient_columns()], -1)
    columns, residual = columns[:, :, driven] * rows[..., None], flow.residual[..., driven] * rows
    target = (columns @ batch.standard[:, None, linear, None])[..., 0] - residual
    if drifting:  # the mean over all rows stays, so that the level is still fitted
        both = torch.cat([columns, target[..., None]], -1)
        level = both.sum(1, True) / rows.sum(1, True).clamp_min(1)[..., None] * rows[..., None]
        both = _without_drift(both - level) * rows[..., None] + level
        columns, target = both[..., :-1], both[..., -1]
    # Residuals of a smooth path are correlated over a window, so each row counts for that much less.
    gram, moment = torch.einsum("mnsa,mnsb->msab", columns, columns), torch.einsum("mnsa,mns->msa", columns, target)
    sizes, energy = rows.sum(1).clamp_min(1), target.square().sum(1).clamp_min(1e-300)
    variance, identity = energy / sizes, torch.eye(len(linear), dtype=energy.dtype, device=energy.device)
    for _ in range(_ROUNDS):
        weight = 1 / (variance * problem.window)
        root, failed = torch.linalg.cholesky_ex((gram * weight[..., None, None]).sum(1) + identity)
        means = torch.cholesky_solve((moment * weight[..., None]).sum(1)[..., None], root)[..., 0].nan_to_num(0, 0, 0)
        variance = ((target - (columns @ means[:, None, :, None])[..., 0]).square().sum(1) / sizes).maximum(
            1e-8 * energy / sizes
        )
    gain = (sizes / problem.window * (energy / sizes / variance).log()).sum(1) - means.square().sum(1)
    score = gain / 2 - root.diagonal(dim1=1, dim2=2).log().sum(1)
    step = torch.zeros_like(batch.standard)
    step[:, linear] = means - batch.standard[:, linear]
    moved = batch.moved(step, batch.path).points(points)
    return moved, score.masked_fill(failed != 0, -torch.inf).nan_to_num(-torch.inf)


def regress(problem: Problem, points: Sequence[Point], drifting: bool = False) -> tuple[list[Point], Tensor]:
    """The points with their weights and coefficients at the ridge estimates, and about the nats that these gain.

    If the level may be `drifting`, what is slow is left out of that gain.
    """
    size = max(_CELLS // (points[0].path.numel() * (max(point.warm_up for point in points) + 20)), 1)
    parts = [_regress(problem, points[first : first + size], drifting) for first in range(0, len(points), size)]
    return [point for moved, _ in parts for point in moved], torch.cat([scores for _, scores in parts])
