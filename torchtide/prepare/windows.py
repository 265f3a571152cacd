"""Measurements that are means over the time before their row, as daily flows and composite samples are."""

from collections.abc import Mapping
from dataclasses import replace

import torch

from torchtide.data.limits import limit_names
from torchtide.data.records import Dataset, Record, tidy
from torchtide.errors import InputError, shorten
from torchtide.prepare.error_bars import state_called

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


def with_windows(data: Dataset, windows: Mapping[str, float]) -> Dataset:
    """Each mean is put at the middle of its window, where it is the level itself but for the path's curvature."""
    for wanted, length in windows.items():
        if window_of(state := state_called(data, wanted, "window")) in data.annotations:
            continue
        if length > data.longest_span / 4:
            raise InputError(f"The window of {shorten(wanted)} is {length:g}, over a quarter of the record's length.")
        place = data.states.index(state)
        lengths = (0 * record.states[:, place, None] + length for record in data.records)
        records = (
            replace(r, annotations=torch.cat([r.annotations, k], 1)) for r, k in zip(data.records, lengths, strict=True)
        )
        data = replace(data, records=tuple(records), annotations=(*data.annotations, window_of(state)))
        own = [k for k, name in enumerate(data.columns) if name == state or name.endswith(f" of {state}")]
        note = f"Took {state} as the mean over the {length:g} before each time, and put it at the middle of that."
        values_in = [k for k in own if data.columns[k] in (state, *limit_names(state))]
        records = (_moved(record, own, values_in, length / 2, data.step) for record in data.records)
        data = replace(data, records=tuple(records), notes=(*data.notes, note))
    return data


def window_length(data: Dataset, column: str) -> float:
    """Zero for a column that is read at an instant."""
    lengths = data.column(window_of(column)) if window_of(column) in data.annotations else data.like.new_zeros(1)
    return float(lengths.nanmedian())
