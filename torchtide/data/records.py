"""Checked measurements, as the methods take them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from torchtide.errors import MAX_ROWS, MAX_STATES, MIN_SAMPLES, Caution, InputError


@dataclass(frozen=True)
class Record:
    """One run of the system, sorted by time. NaN marks a value that was not measured."""

    times: Tensor  # (samples,)
    states: Tensor  # (samples, states)
    inputs: Tensor  # (samples, inputs)

    @property
    def span(self) -> float:
        return float(self.times[-1] - self.times[0])

    def rows(self, keep: Tensor | slice) -> "Record":
        return Record(self.times[keep], self.states[keep], self.inputs[keep])


@dataclass(frozen=True)
class Dataset:
    records: tuple[Record, ...]
    states: tuple[str, ...]
    inputs: tuple[str, ...] = ()
    labels: dict[str, str] = field(default_factory=dict)  # name in terms -> heading in the file
    time_label: str = "t"
    notes: tuple[str, ...] = ()  # what was read, and what was left out
    dates: tuple[float, float] | None = None  # for dates: the origin and the unit of time, in seconds

    @cached_property
    def step(self) -> float:
        """The usual time between samples."""
        gaps = torch.cat([record.times.diff() for record in self.records])
        gaps = gaps[gaps > 0]
        return float(gaps[gaps < 5 * gaps.mean()].mean() if gaps.std() > 0.2 * gaps.mean() else gaps.median())

    @property
    def longest_span(self) -> float:
        return max(record.span for record in self.records)

    @property
    def row_count(self) -> int:
        return sum(len(record.times) for record in self.records)

    @property
    def like(self) -> Tensor:
        """A tensor with the dtype and device of the data."""
        return self.records[0].times

    def column(self, name: str) -> Tensor:
        """Of all records, one after another."""
        index = (self.states + self.inputs).index(name)
        return torch.cat([torch.cat([record.states, record.inputs], 1)[:, index] for record in self.records])

    def with_roles(self, states: Sequence[str], inputs: Sequence[str]) -> "Dataset":
        """Only these columns."""
        places, count = [(self.states + self.inputs).index(name) for name in (*states, *inputs)], len(states)
        tables = (torch.cat([record.states, record.inputs], 1)[:, places] for record in self.records)
        records = (Record(r.times, t[:, :count], t[:, count:]) for r, t in zip(self.records, tables, strict=True))
        return replace(self, records=tuple(map(tidy, records)), states=tuple(states), inputs=tuple(inputs))


def tidy(record: Record) -> Record:
    """Drop rows with no time or no value, and sort by time."""
    record = record.rows(~record.times.isnan() & ~torch.cat([record.states, record.inputs], 1).isnan().all(1))
    return record.rows(record.times.argsort(stable=True))


def check(data: Dataset) -> Dataset:
    """Refuse data that no fit can use."""
    if not data.states:
        raise InputError("The data have no state column: name one with --states.")
    if len(data.states) + len(data.inputs) > MAX_STATES:
        raise InputError(f"The data have more than the limit of {MAX_STATES} columns: choose some with --states.")
    if data.row_count > MAX_ROWS:
        raise InputError(f"The data have {data.row_count:,} rows, more than the limit of {MAX_ROWS:,}.")
    if data.row_count < 3:
        raise _too_few("The data have", data.row_count)
    for number, record in enumerate(data.records, 1):
        if record.times.isinf().any():
            raise InputError("The time column holds an infinite value.")
        if len(record.times) < 2 or record.span <= 0:
            raise InputError(f"Record {number} has fewer than two different times.")
        for name, missing in zip(data.inputs, record.inputs.isnan().all(0).tolist(), strict=True):
            if missing:
                raise InputError(f"The input {name} has no value in record {number}.")
    times = torch.cat([record.times for record in data.records])
    table = torch.cat([torch.cat([record.states, record.inputs], 1) for record in data.records])
    for name, column in zip(data.states + data.inputs, table.T, strict=True):
        if (huge := column.abs() > 1e100).any():
            raise InputError(
                f"Column {name} is infinite or above 1e100 at time {float(times[huge][0]):g}: "
                "empty that cell if it was not measured."
            )
    return data


def _too_few(what: str, count: int) -> InputError:
    return InputError(
        f"{what} too few samples: {count}, where a discovery needs {MIN_SAMPLES}, "
        "and a model of your own two more than its unknowns."
    )


def check_states(data: Dataset, least: int) -> None:
    """Once the roles of the columns are settled: each state must move, and have `least` samples."""
    for name in data.states:
        values = (column := data.column(name))[~column.isnan()]
        if len(values) < least:
            raise _too_few(f"Column {name} has", len(values))
        if values.std() <= 1e-13 * values.abs().max() + 1e-100:
            raise InputError(f"Column {name} is constant, so it has no dynamics: leave it out with --states.")


def split_at_voids(data: Dataset) -> Dataset:
    """No path can be carried across a gap that is most of the record, so each side becomes a record."""
    records, waiting, notes = [], list(data.records), []
    while waiting:
        record = waiting.pop(0)
        gaps = record.times.diff()
        if len(gaps) < MIN_SAMPLES or gaps.max() < max(record.span / 2, 200 * float(gaps[gaps > 0].median())):
            records.append(record)
            continue
        cut = int(gaps.argmax()) + 1
        sides = [record.rows(slice(cut)), record.rows(slice(cut, None))]
        usable = [side for side in sides if side.span > 0 and side.inputs.isfinite().any(0).all()]
        outcome = "split the record there" if len(usable) == 2 else "left out the stray time"
        notes.append(
            f"Found no sample between times {float(sides[0].times[-1]):.10g} "
            f"and {float(sides[1].times[0]):.10g}, and {outcome}."
        )
        waiting = usable + waiting
    return check(replace(data, records=tuple(records), notes=(*data.notes, *notes))) if notes else data


def with_first_steps(data: Dataset) -> Dataset:
    """An input that never changes in a single record can only have been switched on at its start."""
    record, low = data.records[0], data.records[0].inputs.nan_to_num(torch.inf).amin(0)
    steady = (low == record.inputs.nan_to_num(-torch.inf).amax(0)) & (low != 0)
    if len(data.records) > 1 or not steady.any():
        return data
    inputs = torch.cat([record.inputs[:1].masked_fill(steady, 0.0), torch.where(steady, low, record.inputs)])
    before = Record(
        torch.cat([record.times[:1], record.times]), torch.cat([record.states[:1] * torch.nan, record.states]), inputs
    )
    notes = [
        Caution(f"The input {name} is constant, so it was read as a step from 0 to {level:g} at the first row.")
        for name, level, flag in zip(data.inputs, low.tolist(), steady.tolist(), strict=True)
        if flag
    ]
    return replace(data, records=(before,), notes=(*data.notes, *notes))


def hold_out(data: Dataset, share: float) -> tuple[Dataset, Record]:
    """The last `share` of the last record is held out."""
    last = data.records[-1]
    early = last.times <= last.times[-1] - share * last.span
    held = last.rows(~early)
    if not held.states.isfinite().any(0).all():
        raise InputError("The held-out part has no sample of some state: raise --holdout.")
    note = f"Held out the last {len(held.times)} rows, from time {float(held.times[0]):g}."
    return check(replace(data, records=(*data.records[:-1], last.rows(early)), notes=(*data.notes, note))), held
