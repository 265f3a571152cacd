"""Random forcing as rollouts take it: straight lines between knots, whose values are an AR(1) process."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchtide.model.model import record_name

_NAME = "knots of the forcing"


@dataclass(frozen=True)
class _Lines:
    values: Tensor  # (members, knots)
    start: float
    spacing: float

    def __call__(self, t: Tensor) -> Tensor:
        members, count = self.values.shape
        place = ((t + t.new_zeros(members) - self.start) / self.spacing).clamp(0, count - 1 - 1e-9)
        cells = place.long() + count * torch.arange(members, device=t.device)
        return torch.lerp(self.values.take(cells), self.values.take(cells + 1), place.frac())


@dataclass(frozen=True)
class Knots:
    """Their unknowns are standard normal shocks, (members, states x records x count)."""

    states: tuple[int, ...]  # that are forced
    is_relative: tuple[bool, ...]  # for each, whether its forcing is a multiple of itself
    sds: Tensor  # (states,)
    memory: float  # the correlation of one knot with the next
    records: int
    count: int  # in each record, from its start on
    spacing: float

    @property
    def size(self) -> int:
        return len(self.states) * self.records * self.count

    @cached_property
    def _root(self) -> Tensor:
        """The Cholesky factor of one record's correlations."""
        places = torch.arange(self.count, dtype=self.sds.dtype, device=self.sds.device)
        return torch.linalg.cholesky(self.memory ** (places[:, None] - places).abs())

    def grouped(self, cells: Tensor) -> Tensor:
        return cells.unflatten(-1, (len(self.states), self.records, self.count))

    def values(self, shocks: Tensor) -> Tensor:
        """(members, states, records, count)."""
        return self.grouped(shocks) @ self._root.T * self.sds[:, None, None]

    def shocks(self, values: Tensor) -> Tensor:
        """The inverse of `values`."""
        scaled = values / self.sds[:, None, None]
        return torch.linalg.solve_triangular(self._root.T, scaled, upper=True, left=False).flatten(-3)

    def by_shocks(self, slopes: Tensor) -> Tensor:
        """Derivatives by the values, along the last axis, as derivatives by the shocks."""
        return (self.grouped(slopes) @ self._root * self.sds[:, None, None]).flatten(-3)

    def constants(self, shocks: Tensor) -> dict[str, Tensor]:
        return {record_name(_NAME, k): values for k, values in enumerate(self.values(shocks).unbind(2))}

    def pushes(self, constants: Mapping[str, Tensor], records: Sequence[int], start: float) -> list[_Lines]:
        """For each forced state, an input whose members are those of `constants` for each record in turn."""
        values = torch.cat([constants[record_name(_NAME, k)] for k in records])
        return [_Lines(part.contiguous(), start, self.spacing) for part in values.unbind(1)]

    def memory_over(self, step: float) -> float:
        """Of the AR(1) process, held over each `step`, that has the same variance and the same slow power."""
        ratio = max(self.spacing / step * (1 + self.memory) / (1 - self.memory), 1.0)
        return (ratio - 1) / (ratio + 1)
