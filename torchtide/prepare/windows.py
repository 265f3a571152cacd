"""Measurements that are means over the time before their row, as daily flows and composite samples are.

A run keeps each at its row. All engines but rollouts get it at the middle of its window, and average about that.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchtide.data.limits import limit_names
from torchtide.data.records import Dataset, Record, tidy
from torchtide.errors import InputError, shorten
from torchtide.prepare.error_bars import state_called

MOST_OF_A_RECORD = 0.25  # that a window may cover
_SAME_TIME = 1e-6  # of the usual step


def window_of(column: str) -> str:
    """The annotation with the length of the window that each of its values is a mean over."""
    return f"window of {column}"


def _moved(record: Record, columns: list[int], values_in: list[int], earlier: float, step: float) -> Record:
    """With these columns of its table at earlier times: in a row that is there already, or else in a new one.

    Only the rows that have one of the columns `values_in` are kept.
    """
    table, rows = record.table, record.table[:, values_in].isfinite().any(1)
    times, values = record.times[rows] - earlier, table[rows][:, columns]
    table[:, columns] = torch.nan
    places = torch.searchsorted(record.times, times - _SAME_TIME * step).clamp_max(len(table) - 1)
    is_new = (record.times[places] - times).abs() > _SAME_TIME * step
    places[is_new] = len(table) + torch.arange(int(is_new.sum()), device=places.device)
    table = torch.cat([table, table.new_full((int(is_new.sum()), table.shape[1]), torch.nan)])
    table[places[:, None], columns] = values
    sizes = [part.shape[1] for part in (record.states, record.inputs, record.annotations)]
    return tidy(Record(torch.cat([record.times, times[is_new]]), *table.split(sizes, 1)))


def windows_of(data: Dataset, windows: Mapping[str, float]) -> list[float]:
    """Of each state, from the setting. Zero for one that is read at an instant."""
    found = {state_called(data, wanted, "window"): length for wanted, length in windows.items()}
    return [found.get(state, 0.0) for state in data.states]


def moved(data: Dataset, state: str, earlier: float) -> Dataset:
    """With the values of that state, and all that is known of them, at earlier times."""
    own = [k for k, name in enumerate(data.columns) if name == state or name.endswith(f" of {state}")]
    values_in = [k for k in own if data.columns[k] in (state, *limit_names(state))]
    return replace(data, records=tuple(_moved(record, own, values_in, earlier, data.step) for record in data.records))


def _over(record: Record, start: float, end: float, step: float) -> Record:
    """With empty rows at whole steps, so that a path covers all windows."""

    def empty(edge: Tensor, beyond: float) -> Record:
        steps = edge.new_tensor(range(1, math.ceil(abs(beyond) / step - _SAME_TIME) + 1))
        times = (edge + math.copysign(step, beyond) * steps).sort().values
        return Record(
            times,
            *(
                part.new_full((len(times), part.shape[1]), torch.nan)
                for part in (record.states, record.inputs, record.annotations)
            ),
        )

    first, last = record.times[0], record.times[-1]
    return empty(first, min(start - float(first), 0.0)).joined(record).joined(empty(last, max(end - float(last), 0.0)))


def at_the_middles(data: Dataset, windows: Sequence[float]) -> Dataset:
    """There each mean is the level itself, but for the path's curvature."""
    if not any(windows):
        return data
    spans = [(float(record.times[0]) - max(windows), float(record.times[-1])) for record in data.records]
    for state, length in (pair for pair in zip(data.states, windows, strict=True) if pair[1]):
        if length > MOST_OF_A_RECORD * data.longest_span:
            raise InputError(f"The window of {shorten(state)} is {length:g}, over a quarter of the record's length.")
        data = moved(data.with_column(window_of(state), 0 * data.column(state) + length), state, length / 2)
    return replace(data, records=tuple(_over(r, *span, data.step) for r, span in zip(data.records, spans, strict=True)))


def window_length(data: Dataset, column: str) -> float:
    """Zero for a column that is read at an instant."""
    lengths = data.column(window_of(column)) if window_of(column) in data.annotations else data.like.new_zeros(1)
    return float(lengths.nanmedian())
