"""Evenly spaced nodes that carry the unknown path of all records, and interpolation between them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import torch
from torch import Tensor

from torchtide.data.records import Record

POINTS = 6  # nodes in a Lagrange stencil
MIN_NODES = POINTS + 1
_CENTRE = (POINTS - 1) / 2


@cache
def _lagrange_table(device: torch.device) -> Tensor:
    """(nodes used, power, node): polynomial coefficients about the stencil's centre."""
    table = torch.zeros(POINTS + 1, POINTS, POINTS, dtype=torch.float64, device=device)
    for order in range(1, POINTS + 1):
        nodes = torch.arange(order, dtype=torch.float64, device=device) - _CENTRE
        table[order, :order, :order] = torch.linalg.inv(torch.vander(nodes, increasing=True))
    return table


@dataclass(frozen=True)
class Stencil:
    index: Tensor  # (..., POINTS): nodes
    weights: Tensor  # (..., POINTS)

    def __call__(self, path: Tensor) -> Tensor:
        """(nodes, states) -> (..., states)."""
        values = path.index_select(0, self.index.flatten()).view(*self.index.shape, -1)
        return (values * self.weights[..., None]).sum(-2)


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
        self._head = (self.local < POINTS - 1).nonzero()[:, 0]
        self._table = _lagrange_table(self.like.device)
        # Two Gauss points in each interval, in steps from the start of the record.
        self.points = self.local[:, None] - 0.5 + self.like.new_tensor([-0.5, 0.5]) / math.sqrt(3)

    def _powers(self, offset: Tensor) -> Tensor:
        powers = (offset - _CENTRE)[..., None].repeat_interleave(POINTS, -1)
        powers[..., 0] = 1
        return powers.cumprod_(-1)

    def centred(self, first: Tensor, position: Tensor) -> Stencil:
        """Interpolation at `position` steps into the records that begin at the nodes `first`."""
        start = torch.minimum((position.long() - 2).clamp_min(0), self.count[first] - POINTS)
        return Stencil((first + start)[..., None] + self._offsets, self._powers(position - start) @ self._table[POINTS])

    def times(self, record: int) -> Tensor:
        return self.origins[record] + self.step * self.nodes[: self.counts[record]].to(self.like.dtype)

    def causal(self, delay: float, slope: bool = False) -> Stencil:
        """The path (or its slope per step) `delay` before each Gauss point; constant before the record.

        Row j reads no node after j, so the Jacobian of the dynamics is triangular and its
        determinant is exact and cheap.
        """
        position = (self.points - delay / self.step).clamp_min(0)
        start = torch.minimum(position.long() - 2, self.local[:, None] + 1 - POINTS).clamp_min(0)
        powers = self._powers(position - start)
        if slope:
            powers = powers.roll(1, -1) * self._offsets * (position > 0)[..., None]
        weights = powers @ self._table[POINTS]
        weights[self._head] = powers[self._head] @ self._table[self.local[self._head] + 1]
        index = torch.minimum((self.first[:, None] + start)[..., None] + self._offsets, self.nodes[:, None, None])
        return Stencil(index, weights)

    @cached_property
    def now(self) -> Stencil:
        return self.causal(0.0)

    def rows_without_past(self, delays: Sequence[float]) -> int:
        return math.ceil(max(delays, default=0.0) / self.step - 1e-6)
