"""Values of which only a range is known: a cell such as <0.5, or a sensor that stopped at its limit.

Such a row is empty in its column, so nothing can take it for a measurement. Two annotations hold the ends of its range.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtide.data.records import Dataset, Record


def limit_names(column: str) -> tuple[str, str]:
    """Those annotations. Each is NaN where its end is open."""
    return f"lower limit of {column}", f"upper limit of {column}"


class Limits(NamedTuple):
    """The ends belong to the range, so <5 has the greatest number under 5. Both are infinite in a row with no limit."""

    lower: Tensor
    upper: Tensor

    @staticmethod
    def of(record: Record, annotations: Sequence[str], column: str) -> "Limits":
        lower, upper = (
            record.annotations[:, annotations.index(name)] if name in annotations else record.times * math.nan
            for name in limit_names(column)
        )
        return Limits(lower.where(lower.isfinite(), -math.inf), upper.where(upper.isfinite(), math.inf))

    @property
    def rows(self) -> Tensor:
        return self.lower.isfinite() | self.upper.isfinite()

    def take(self, rows: Tensor | int) -> "Limits":
        return Limits(self.lower[rows], self.upper[rows])

    def filled(self, values: Tensor) -> Tensor:
        """With an end in the place of each range. That is good for a scale or a first guess, and for no more."""
        return self.upper.where(self.upper.isfinite(), self.lower).where(self.rows, values)


def limits_of(data: Dataset, column: str) -> Limits:
    parts = (Limits.of(record, data.annotations, column) for record in data.records)
    return Limits(*map(torch.cat, zip(*parts, strict=True)))


def filled(data: Dataset, column: str) -> Tensor:
    """NaN only where nothing at all is known of it."""
    return limits_of(data, column).filled(data.column(column))


def with_limits(data: Dataset, column: str, at_least: Tensor, at_most: Tensor) -> Dataset:
    """Its values in these rows become lower limits, and upper ones."""
    values = data.column(column)
    for name, rows in zip(limit_names(column), (at_least, at_most), strict=True):
        if rows.any():
            data = data.with_column(name, values.where(rows, data.column(name) if name in data.columns else math.nan))
            data = data.with_column(column, data.column(column).masked_fill(rows, math.nan))
    return data
