"""Evenly spaced nodes that carry the unknown path of all records, and interpolation between them."""

import copy
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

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
    width: int

    def narrowed(self, width: int) -> "Kernel":
        """Where its earlier columns are empty."""
        return replace(self, columns=(self.columns - (self.width - width)).clamp_min_(0), width=width)

    @cached_property
    def band(self) -> Tensor:
        """(members, nodes, 2, width)."""
        head = self.weights.new_zeros(*self.weights.shape[:3], self.width)
        return head.scatter_add_(3, self.columns, self.weights).index_select(1, self.rows)

    def __call__(self, path: Tensor) -> Tensor:
        """(members, nodes, states) -> (members, nodes, 2, states). Most of a long delay's band is zero."""
        if self.columns.shape[0] == 1 < path.shape[0]:  # one product for each node serves all members
            values = self.band[0] @ windows(path, self.width).permute(1, 2, 0, 3).flatten(2)
            return values.unflatten(2, (path.shape[0], -1)).permute(2, 0, 1, 3).contiguous()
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
        self.is_rough = False
        self._by_width: dict[int, tuple[Tensor, ...]] = {}
        # These have an axis of members first, along which the grids of different records can be stacked.
        self.spacing = self.like.new_full((1, 1), step)
        self.places = self.local[None, :, None]
        self.follows = (self.places > 0).to(self.like.dtype)  # whether a node has one before it
        self.last_differences = (
            self.first + torch.minimum((self.local - POINTS).clamp_min(0), self.count - POINTS - 1)
        )[None, :, None]  # the first of the POINTS + 1 nodes that tell how rough the path is at each

    @staticmethod
    def stacked(grids: Sequence["Grid"]) -> "Grid":
        """With a member for each. They have the same counts, or one record each.

        A short one is filled up with nodes that are each a record's first. Nothing measures or reads them, so they
        are integrated out to exactly one.
        """
        whole = copy.copy(max(grids, key=lambda grid: grid.size))
        whole.spacing = torch.cat([grid.spacing for grid in grids])
        whole.places = pad_sequence([grid.places[0] for grid in grids], batch_first=True)
        whole.follows = (whole.places > 0).to(whole.like.dtype)
        last = whole.nodes.new_tensor([grid.size - POINTS - 1 for grid in grids])
        whole.last_differences = whole.last_differences.minimum(last[:, None, None])
        return whole

    def take(self, members: Tensor) -> "Grid":
        """Of stacked grids."""
        part = copy.copy(self)
        for name in ("spacing", "places", "follows", "last_differences"):
            setattr(part, name, getattr(self, name).index_select(0, members))
        return part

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

    def kernel(self, delays: Tensor, shares: Tensor | None = None, longest: float | None = None) -> Kernel:
        """`delays` is (members, parts), and the parts are mixed by `shares`. The path is constant before the record.

        Row j reads no node after j, so the Jacobian of the dynamics is triangular and its determinant exact and cheap.
        No delay reaches much further than the `longest`, in nodes. It is read from the device unless it is given.
        """
        steps = delays / self.spacing[: len(delays)]
        width = self.width_for(float(steps.max()) if longest is None else longest)
        steps = steps.clamp_max_(min(width - 3.8, max(self.counts)))
        points, latest, tables, offsets, rows = self._of_a_width(width)
        position = (points - steps[:, None, None]).clamp_min_(0)  # (members, rows, 2, parts)
        start = torch.minimum(position.long().sub_(2), latest).clamp_min_(0)
        weights = (self._powers(position.sub_(start)).flatten(2, 3) @ tables).view(*start.shape, POINTS)
        weights = weights if shares is None else weights * shares[:, None, None, :, None]
        columns = (start[..., None] + offsets).clamp_(0, width - 1)
        return Kernel(columns.flatten(3), weights.flatten(3), rows, width)

    def width_for(self, steps: float) -> int:
        return max(math.ceil(min(steps, max(self.counts))) + 4, POINTS)

    def _of_a_width(self, width: int) -> tuple[Tensor, ...]:
        """For the rows of a kernel: their Gauss points, their latest stencil, its table, and from its first node to
        the kernel's columns. Then the row of each node.
        """
        if width not in self._by_width:
            rows = torch.arange(width + 1, device=self.like.device)[:, None, None]
            self._by_width[width] = (
                rows + self._gauss[:, None],
                rows + 1 - POINTS,
                self._table[(rows[:, 0, 0] + 1).clamp_max(POINTS)],
                (width - 1 - rows)[..., None] + self._offsets,
                self.local.clamp_max(width),
            )
        return self._by_width[width]

    @cached_property
    def now(self) -> Kernel:
        kernel = self.kernel(self.like.new_zeros(1, 1), None, 0.0)
        if not self.is_rough:
            return kernel
        weights = torch.zeros_like(kernel.weights)
        weights[..., -1], weights[:, 1:, :, -2] = 1 + self._gauss, -self._gauss
        weights[:, 0, :, -1] = 1
        return replace(kernel, columns=self._offsets.expand_as(kernel.columns).contiguous(), weights=weights)

    def for_rough_paths(self) -> "Grid":
        """With straight lines between the nodes, which is what a path under white forcing is expected to follow.

        A polynomial through earlier nodes passes their kicks on as an error of the state, which weakens every decay.
        It does so too under forcing that lasts for a few nodes.
        """
        rough = copy.copy(self)
        rough.is_rough = True
        vars(rough).pop("now", None)
        return rough

    def rows_without_past(self, delays: Iterable[float]) -> int:
        return math.ceil(max(delays, default=0.0) / self.step - 1e-6)


def windows(path: Tensor, width: int) -> Tensor:
    """(members, nodes, width, states): the nodes up to each one."""
    return torch.constant_pad_nd(path, (0, 0, width - 1, 0)).unfold(1, width, 1).mT
