"""Evenly spaced nodes that carry the unknown path of all records, and interpolation between them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.data.records import Record

POINTS = 6  # nodes in a Lagrange stencil
MIN_NODES = POINTS + 1
_CENTRE = (POINTS - 1) / 2


@cache
def _lagrange_table() -> np.ndarray:
    """(nodes used, power, node): polynomial coefficients about the stencil's centre."""
    table = np.zeros((POINTS + 1, POINTS, POINTS))
    for order in range(1, POINTS + 1):
        table[order, :order, :order] = np.linalg.inv(np.vander(np.arange(order) - _CENTRE, increasing=True))
    return table


@dataclass(frozen=True)
class Stencil:
    index: Tensor  # (..., POINTS): nodes
    weights: Tensor  # (..., POINTS)

    def __call__(self, path: Tensor) -> Tensor:
        """(nodes, states) -> (..., states)."""
        values = path.index_select(0, self.index.flatten()).view(*self.index.shape, -1)
        return (values * self.weights[..., None]).sum(-2)


@dataclass(frozen=True)
class Kernel:
    """Weights of the last `width` nodes that give the path before each Gauss point."""

    columns: Tensor  # (members, width + 1, 2, cells): the places of the weights; all later rows are like the last
    weights: Tensor
    rows: Tensor  # (nodes,): which of those each node has

    @property
    def width(self) -> int:
        return self.columns.shape[1] - 1

    @cached_property
    def band(self) -> Tensor:
        """(members, nodes, 2, width)."""
        head = self.weights.new_zeros(*self.weights.shape[:3], self.width)
        return head.scatter_add_(3, self.columns, self.weights).index_select(1, self.rows)

    def __call__(self, path: Tensor) -> Tensor:
        """(members, nodes, states) -> (members, nodes, 2, states). Most of a long delay's band is zero."""
        if self.width < 2 * self.columns.shape[3]:
            return self.band @ windows(path, self.width)
        columns = self.columns.index_select(1, self.rows).flatten(2)[..., None].expand(-1, -1, -1, path.shape[2])
        values = windows(path, self.width).gather(2, columns).unflatten(2, (2, -1))
        return (values * self.weights.index_select(1, self.rows)[..., None]).sum(3)


class Grid:
    """Records lie one after another. Row j of the dynamics covers the interval that ends at node j."""

    def __init__(self, records: Sequence[Record], step: float) -> None:
        self.like, self.step = records[0].times, step
        self.origins = [float(record.times[0]) for record in records]
        self.counts = [max(math.ceil(record.span / step - 1e-6) + 1, MIN_NODES) for record in records]
        self.size = sum(self.counts)
        counts = torch.tensor(self.counts, device=self.like.device)
        self.nodes = torch.arange(self.size, device=self.like.device)
        self.record = torch.repeat_interleave(counts)
        self.starts = counts.cumsum(0) - counts
        self.first, self.count = self.starts[self.record], counts[self.record]  # of each node's record
        self.local = self.nodes - self.first
        self._offsets = torch.arange(POINTS, device=self.like.device)
        self._table = self.like.new_tensor(_lagrange_table())
        # Two Gauss points in each interval, in steps from the start of the record.
        self._gauss = self.like.new_tensor([-0.5, 0.5]) / math.sqrt(3) - 0.5
        self.points = self.local[:, None] + self._gauss
        self.longest_span = step * max(self.counts)

    def _powers(self, offset: Tensor) -> Tensor:
        powers = (offset - _CENTRE)[..., None].repeat_interleave(POINTS, -1)
        powers[..., 0] = 1
        return powers.cumprod_(-1)

    def centred(self, first: Tensor, position: Tensor) -> Stencil:
        """Interpolation at `position` steps into the records that begin at the nodes `first`."""
        start = torch.minimum((position.long() - 2).clamp_min(0), self.count[first] - POINTS)
        return Stencil((first + start)[..., None] + self._offsets, self.weights_at(position - start))

    def weights_at(self, offset: Tensor) -> Tensor:
        """Of a stencil's nodes, for a place `offset` steps after the first of them."""
        return self._powers(offset) @ self._table[POINTS]

    def times(self, record: int) -> Tensor:
        return self.origins[record] + self.step * self.nodes[: self.counts[record]].to(self.like.dtype)

    def kernel(self, delays: Tensor, shares: Tensor | None = None) -> Kernel:
        """`delays` is (members, parts), and the parts are mixed by `shares`. The path is constant before the record.

        Row j reads no node after j, so the Jacobian of the dynamics is triangular and its determinant exact and cheap.
        """
        steps = (delays / self.step).clamp_max(max(self.counts))
        width = max(math.ceil(float(steps.max())) + 4, POINTS)
        rows = torch.arange(width + 1, device=delays.device)[:, None]
        position = (rows + self._gauss - steps[..., None, None]).clamp_min_(0)
        start = torch.minimum(position.long() - 2, rows + 1 - POINTS).clamp_min_(0)
        weights = self._powers(position - start) @ self._table[(rows[:, 0] + 1).clamp_max(POINTS)]
        weights = weights if shares is None else weights * shares[..., None, None, None]
        columns = ((start - rows + width - 1)[..., None] + self._offsets).clamp_(0, width - 1)
        columns, weights = (part.permute(0, 2, 3, 1, 4).flatten(3) for part in (columns, weights))
        return Kernel(columns, weights, self.local.clamp_max(width))

    @cached_property
    def now(self) -> Kernel:
        return self.kernel(self.like.new_zeros(1, 1))

    def rows_without_past(self, delays: Iterable[float]) -> int:
        return math.ceil(max(delays, default=0.0) / self.step - 1e-6)


def windows(path: Tensor, width: int) -> Tensor:
    """(members, nodes, width, states): the nodes up to each one."""
    return pad(path, (0, 0, width - 1, 0)).unfold(1, width, 1).mT
