"""Columns that were computed from others: copies, sums and running totals.

Such a column repeats the others' noise to the last digit, so it holds no measurement of its own.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchtide.data.records import Dataset

_SLIGHT = 0.3  # of a column's noise: rounding that is coarser than this proves nothing
_ROUGH = 1.2  # the ratio of the fourth differences to the third, which is 1.87 for noise and small for a smooth curve
_FEWEST = 10  # rows that show a running total
_SELDOM = 0.2  # resets of a total for each of its rises
_EXACT = 1e-7  # of a column's sd


class Derived(NamedTuple):
    name: str
    relation: str  # in words, with the columns that it comes from


def _rounding(values: Tensor) -> Tensor:
    """(columns,): a bound on the sd of what was lost when each column was written."""
    gaps = values.sort(0).values.diff(dim=0)
    return gaps.where(gaps > _EXACT * values.std(0), math.inf).amin(0) / 2 + _EXACT * values.std(0)


def _noise(values: Tensor) -> Tensor:
    """(columns,). Zero for a smooth simulation, whose exact relations are laws and no mere arithmetic."""
    third, fourth = (values.diff(n=order, dim=0).square().mean(0).sqrt() for order in (3, 4))
    return third / math.sqrt(20) * (fourth > _ROUGH * third)


def _copy_or_sum(table: Tensor, names: list[str], inputs: int) -> Derived | None:
    """The first that there is. The `inputs` come first in the table, and are never the derived ones."""
    centred, rounding, noise = table - table.mean(0), _rounding(table), _noise(table)
    triangle = torch.linalg.qr(centred, mode="r").R
    left = triangle.diagonal().abs() / math.sqrt(len(table))
    for column in (left < _SLIGHT * noise + _EXACT * table.std(0)).nonzero()[:, 0].tolist():
        weights = torch.linalg.pinv(triangle[:column, :column], rtol=_EXACT) @ triangle[:column, column]
        parts = (weights.abs() * table.std(0)[:column] > 10 * left[column] + _EXACT * table.std(0)[column]).nonzero()[
            :, 0
        ]
        rounded = left[column] < torch.hypot((weights * rounding[:column]).norm(), rounding[column])
        if column < inputs or not rounded or not len(parts) or (len(parts) > 1 and not noise[column]):
            continue
        if len(parts) == 1:
            return Derived(names[column], f"a copy of {names[parts[0]]}")
        # The computed column has the noise of all the others, wherever it stands in the file.
        noises = {k: float(weights[k].abs() * noise[k]) for k in parts.tolist() if k >= inputs}
        total = max(noises := {column: float(noise[column]), **noises}, key=noises.__getitem__)
        others = (names[k] for k in (*parts.tolist(), column) if k != total)
        return Derived(names[total], f"a sum or difference of {', '.join(others)}")
    return None


def _running_total(times: Tensor, table: Tensor, names: list[str], inputs: int) -> Derived | None:
    """Its rises are another column, or that times the time step: at this row, at the last, or at their mean.

    Each pair is judged on the rows that both have. A total that seldom falls was reset where it does.
    """
    columns = [column[column.isfinite(), None] for column in table.T]
    rounding, noise = (
        torch.cat([of(c) if len(c) > _FEWEST else c.new_zeros(1) for c in columns]) for of in (_rounding, _noise)
    )
    rises = table.diff(dim=0)
    rises = rises.masked_fill((rises < 0) & ((rises < 0).sum(0) < _SELDOM * (rises > 0).sum(0)), math.nan)
    has_rise, rises = rises.isfinite().to(table), (rises - rises.nanmean(0)).nan_to_num(0)
    for rates in (table[1:], table[:-1], (table[1:] + table[:-1]) / 2):
        for amounts in (rates, rates * times.diff()[:, None]):
            has_rate, amounts = amounts.isfinite().to(table).T, (amounts - amounts.nanmean(0)).nan_to_num(0).T
            counts = has_rate @ has_rise  # (rates, totals)
            amount, rise = amounts @ has_rise / counts, has_rate @ rises / counts
            variance = amounts.square() @ has_rise / counts - amount.square()
            gains = (amounts @ rises / counts - amount * rise) / variance
            left = (has_rate @ rises.square() / counts - rise.square() - gains.square() * variance).clamp_min(0).sqrt()
            exact = (left < 2 * rounding + gains.abs() * rounding[:, None]) & (counts >= _FEWEST)
            exact &= (left < _SLIGHT * gains.abs() * noise[:, None] / 10).fill_diagonal_(False)
            for rate, total in exact[:, inputs:].nonzero().tolist():
                return Derived(names[inputs + total], f"the running total of {names[rate]}")
    return None


def derived_columns(data: Dataset) -> list[Derived]:
    """Among the states, of which at least one is left. Of two copies, the one with more values stays."""
    found, inputs = list[Derived](), len(data.inputs)
    states = sorted(data.states, key=lambda name: int(data.column(name).isnan().sum()))
    longest = max(data.records, key=lambda record: len(record.times))
    while len(states) > 1:
        names = [*data.inputs, *states]
        table = torch.stack([data.column(name) for name in names], 1)
        complete = table.isfinite().cummin(1).values  # in each column and those before it
        width = sum(rows >= 2 * count + 5 for count, rows in enumerate(complete.sum(0).tolist(), 1))
        derived = _copy_or_sum(table[complete[:, width - 1], :width], names, inputs) if width > 1 else None
        own = longest.table[:, [*map(data.columns.index, names)]]
        if (derived := derived or _running_total(longest.times, own, names, inputs)) is None:
            break
        found.append(derived)
        states.remove(derived.name)
    return found
