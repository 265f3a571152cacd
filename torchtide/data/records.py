"""Checked measurements, as the methods take them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.errors import MAX_ROWS, MAX_SERIES, MIN_SAMPLES, InputError


@dataclass(frozen=True)
class Record:
    """One run of the system, sorted by time. NaN marks a value that was not measured."""

    times: Tensor  # (samples,)
    states: Tensor  # (samples, states)
    inputs: Tensor  # (samples, inputs)
    annotations: Tensor = None  # type: ignore[assignment]  # (samples, annotations)

    def __post_init__(self) -> None:
        if self.annotations is None:
            object.__setattr__(self, "annotations", self.inputs[:, :0])

    @property
    def table(self) -> Tensor:
        return torch.cat([self.states, self.inputs, self.annotations], 1)

    def from_time(self, start: float) -> "Record":
        """With an empty row at `start`, if it begins later."""
        if self.times[0] <= start:
            return self
        parts = (pad(part, (0, 0, 1, 0), value=torch.nan) for part in (self.states, self.inputs, self.annotations))
        return Record(pad(self.times, (1, 0), value=start), *parts)

    @property
    def span(self) -> float:
        return float(self.times[-1] - self.times[0])

    def joined(self, later: "Record") -> "Record":
        return Record(*(torch.cat(pair) for pair in zip(vars(self).values(), vars(later).values(), strict=True)))

    def annotated(self, own: Sequence[str], names: Sequence[str]) -> "Record":
        """With the annotations `names` in the place of its `own`. Those that it lacks are empty."""
        columns = dict(zip(own, self.annotations.T, strict=True))
        table = torch.stack([self.times, *(columns.get(name, self.times * torch.nan) for name in names)], 1)
        return replace(self, annotations=table[:, 1:])

    def rows(self, keep: Tensor | slice) -> "Record":
        return Record(self.times[keep], self.states[keep], self.inputs[keep], self.annotations[keep])


@dataclass(frozen=True)
class Dataset:
    records: tuple[Record, ...]
    states: tuple[str, ...]
    inputs: tuple[str, ...] = ()
    labels: dict[str, str] = field(default_factory=dict)  # name in terms -> heading in the file
    time_label: str = "t"
    notes: tuple[str, ...] = ()  # what was read, and what was left out
    dates: tuple[float, float] | None = None  # for dates: the origin and the unit of time, in seconds
    annotations: tuple[str, ...] = ()  # what else is known of a row: limits, sds, windows, doses and covariates
    record_labels: tuple[str, ...] = ()  # what --record calls them
    controlled: tuple[int, ...] = ()  # the inputs that answer an output, and are therefore held and taken as they are
    raw_inputs: int = 0  # which of their readings the inputs get: see `engine/path/inputs.py`

    @property
    def columns(self) -> tuple[str, ...]:
        return self.states + self.inputs + self.annotations

    @property
    def record_names(self) -> list[str]:
        named = len(set(self.record_labels)) == len(self.records)
        return list(self.record_labels) if named else [str(k + 1) for k in range(len(self.records))]

    @cached_property
    def step(self) -> float:
        """The usual time between samples."""
        gaps = torch.cat([record.times.diff() for record in self.records])
        gaps = gaps if (gaps > 0).all() else gaps[gaps > 0]
        if len(gaps) < 2:
            return float(gaps.sum())
        if gaps.std() > 0.2 * gaps.mean():
            return float(gaps[gaps < 5 * gaps.mean()].mean())
        middle = gaps.median()
        near = gaps if gaps.max() - gaps.min() < 0.2 * middle else gaps[(gaps - middle).abs() < 0.2 * middle]
        return float(near.mean() if near.max() - near.min() > 0.03 * middle else middle)  # months have 28 to 31 days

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
        return torch.cat(self.by_record(name))

    def by_record(self, name: str) -> list[Tensor]:
        return [record.table[:, self.columns.index(name)] for record in self.records]

    def with_column(self, name: str, values: Tensor) -> "Dataset":
        """In the place of the one of that name, or else as a further annotation."""
        names = self.annotations + (name,) * (name not in self.columns)
        place, sizes = (*self.columns, name).index(name), [len(self.states), len(self.inputs), len(names)]
        parts = zip(self.records, values[:, None].split([len(r.times) for r in self.records]), strict=True)
        tables = ((r.times, torch.cat([r.table[:, :place], v, r.table[:, place + 1 :]], 1)) for r, v in parts)
        return replace(self, records=tuple(Record(t, *table.split(sizes, 1)) for t, table in tables), annotations=names)

    def of_states(self, places: list[int]) -> "Dataset":
        """With all its rows."""
        records = tuple(replace(record, states=record.states[:, places]) for record in self.records)
        return replace(self, records=records, states=tuple(self.states[place] for place in places))

    def with_roles(
        self, states: Sequence[str], inputs: Sequence[str], annotations: Sequence[str], keep_empty: bool = False
    ) -> "Dataset":
        """Only these columns. Each record keeps its first time."""
        places, sizes = [*map(self.columns.index, (*states, *inputs, *annotations))], [len(states), len(inputs)]
        records = (Record(r.times, *r.table[:, places].split([*sizes, len(annotations)], 1)) for r in self.records)
        roles: dict[str, Any] = {"states": tuple(states), "inputs": tuple(inputs), "annotations": tuple(annotations)}
        return replace(self, records=tuple(tidy(record, True, keep_empty) for record in records), **roles)


def known_sd(column: str) -> str:
    """The annotation with the known error of each of its values."""
    return f"sd of {column}"


def turn_of(column: str) -> str:
    """The annotation with the period of an angle that was unwrapped."""
    return f"turn of {column}"


def looseness_of(column: str) -> str:
    """The annotation with the sd of each pseudo-measurement that stands for a limit, over that of the noise."""
    return f"looseness of {column}"


def tidy(record: Record, keep_start: bool = False, keep_empty: bool = False) -> Record:
    """Sort by time, and drop rows with no time or no value."""
    if not (record.times[1:] >= record.times[:-1]).all() or record.times[:1].isnan().any():
        record = record.rows(~record.times.isnan())
        record = record.rows(record.times.argsort(stable=True))
    if keep_empty or record.states.shape[1] and not record.states[:, 0].isnan().any():
        return record
    keep = ~record.table.isnan().all(1)
    keep[: int(keep_start and bool(keep.any()))] = True
    return record.rows(keep)


def check(data: Dataset, least_rows: int = 3) -> Dataset:
    """Refuse data that no fit can use."""
    if not data.states:
        raise InputError("The data have no state column: name one with --states.")
    if len(data.states) + len(data.inputs) > MAX_SERIES:
        raise InputError(f"The data have more than the limit of {MAX_SERIES} columns: choose some with --states.")
    if data.row_count > MAX_ROWS:
        raise InputError(f"The data have {data.row_count:,} rows, more than the limit of {MAX_ROWS:,}.")
    if 0 < data.row_count < min(least_rows, len(data.states) / 2):
        raise InputError(f"The data have {data.row_count} row(s) of {len(data.states)} series: put each in a column.")
    if data.row_count < least_rows:
        raise too_few("The data have", data.row_count)
    for number, record in zip(data.record_names, data.records, strict=True):
        if not len(record.times) or (record.span <= 0 and least_rows > 1):
            raise InputError(f"Record {number} has fewer than two different times.")
        for name, missing in zip(data.inputs, record.inputs.isnan().all(0).tolist(), strict=True):
            if missing:
                raise InputError(f"The input {name} has no value in record {number}.")
        for name, column in zip(data.states + data.inputs, (*record.states.T, *record.inputs.T), strict=True):
            if (huge := column.abs() > 1e100).any():
                raise InputError(
                    f"Column {name} is infinite or above 1e100 at time {float(record.times[huge][0]):g}: "
                    "empty that cell if it was not measured."
                )
    return data


def too_few(what: str, count: int) -> InputError:
    return InputError(
        f"{what} too few samples: {count}, where a discovery needs {MIN_SAMPLES}, "
        "and a model of your own two more than its unknowns."
    )
