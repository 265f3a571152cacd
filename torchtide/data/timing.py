"""Which columns of a table hold its time, and what that time is."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchtide.config import Settings
from torchtide.data.cells import Floats
from torchtide.data.dates import CLOCK, DAY, EPOCH, SECOND, parsed, to_moments
from torchtide.data.names import is_index_label, is_time_label
from torchtide.data.table import Column, Table
from torchtide.errors import MIN_SAMPLES, Caution, InputError

_UNITS = {1.0: "seconds", 3600.0: "hours", 86400.0: "days"}
_MONTHS, _YEARS = ("M", "MO", "MN", "MON", "MONTH", "MONTHS", "MM"), ("YR", "YEAR", "YEARS", "YY", "YYYY")


@dataclass(frozen=True)
class Clock:
    """How dates became numbers: (seconds since 1970 - origin) / unit."""

    origin: float
    unit: float


def is_counter(column: Column) -> bool:
    values = column.keys
    return column.values is not None and len(values) > 2 and values[0] in (0, 1) and bool(np.all(np.diff(values) == 1))


def is_even(column: Column) -> bool:
    """Whether its distinct values are mostly evenly spaced, and many."""
    gaps = np.diff(np.unique(column.keys[np.isfinite(column.keys)]))
    return len(gaps) > 0.6 * len(column.keys) and bool(np.mean(np.abs(gaps / np.median(gaps) - 1) < 0.1) > 0.6)


def steps_of(column: Column) -> tuple[int, int, int]:
    """How many steps go up, how many go down, and how many there are."""
    values = column.keys[np.isfinite(column.keys)]
    return int(np.sum(values[1:] > values[:-1])), int(np.sum(values[1:] < values[:-1])), len(values) - 1


def _rises(column: Column) -> bool:
    up, down, count = steps_of(column)
    return up > count / 2 and down < 0.01 * count + 1.5


def _varies(column: Column) -> bool:
    if column.values is None:
        return bool((column.cells[:: 1 + len(column.cells) // 1000]).nunique() > 1)
    return bool(column.fault or np.nanmax(column.values) > np.nanmin(column.values))


def _is_clock(column: Column) -> bool:
    return column.is_moment and bool(CLOCK.fullmatch(str(column.cells.dropna()[0])))


def _is_time_of_day(time: Column, date: Column, same_record: Any, has_doses: bool) -> bool:
    """Whether TIME counts the hours within each DATE, as in NONMEM, or runs on through the days."""
    if time.values is None or np.nanmin(time.values) < 0 or np.nanmax(time.values) > 24:
        return _is_clock(time)
    new_day = (np.diff(date.keys) > 0) & same_record
    return bool(np.any(new_day & ((np.diff(time.values) < 0) | (has_doses and not date.is_moment))))


def find_time(
    table: Table, settings: Settings, taken: set[str], same_record: Any = True, has_doses: bool = False
) -> list[Column]:
    """`taken` names the columns that have another role. `same_record` says of each step whether it stays in one."""
    if settings.time:
        return [table.find(name) for name in settings.time]
    free = [c for c in table.columns if c.name not in taken]
    free = [c for c in free if c.is_moment or (c.values is not None and np.isfinite(c.values).any())]
    timed = [c for c in free if c.is_moment or is_time_label(c.label)]
    varying = [*filter(_varies, timed)] or timed * (has_doses or len(table.lines) == 1)
    named, moments = [c for c in varying if not c.is_moment], [c for c in varying if c.is_moment]
    year, month = (
        next((c.name for c in some if c.name.upper() in names), "")
        for some, names in ((named, _YEARS), (free, _MONTHS))
    )
    if year and month and not settings.dt:
        raise InputError(f"The time in {table.source} is split over two columns: give --time {year} {month}.")
    date, time = (next((c for c in timed if c.name.upper() == name), None) for name in ("DATE", "TIME"))
    if date and time and not month and not _is_clock(date) and _is_time_of_day(time, date, same_record, has_doses):
        return [date, time]
    steady = [c for c in named if _rises(c) or is_even(c)]
    if named and (not moments or steady and steady[0] is named[0]):
        return [time] if time and date in named and time in named else (steady or named)[:1]
    if moments:
        return [c for c in [*moments, *timed] if c.is_moment and not _is_clock(c)][:1] + [*filter(_is_clock, moments)][
            :1
        ]
    free = [c for c in free if not c.is_moment]
    if len(free) + len(taken) < 2:
        return []
    if len(free) > 1 and is_counter(free[0]) and _rises(free[1]) and is_even(free[1]):
        return [free[1]]
    leading = [c for c in free if not (table.has_header and is_index_label(c.label))][:1] + free[:1]
    for column in leading:
        may_be_uneven = not (table.has_header or settings.dt) or column.label == "T" or is_index_label(column.label)
        if is_even(column) or may_be_uneven and _rises(column):
            return [column]
    for column in leading[:1] if not settings.dt and len(table.lines) >= MIN_SAMPLES else ():
        if _rises(column) and not np.any((np.diff(column.keys) < 0) & same_record):
            note = (
                f"Took the first column, {column.name}, for the time, since it only rises. If it is a state, give --dt."
            )
            table.notes.append(Caution(note))
            return [column]
    return []


def _compact_dates(values: Floats) -> np.ndarray | None:
    """Whole numbers such as 20200131, 202001 or 202001311200, if every one is a date."""
    low, high = (f"{end:.0f}" for end in (np.nanmin(values), np.nanmax(values)))
    if len(low) != len(high) or len(low) not in range(6, 15, 2) or not "1800" <= low <= high < "2100":
        return None
    known = ~np.isnan(values)
    if np.any(values[known] % 1):
        return None
    texts = np.where(known, values, 0).astype(np.int64).astype(str)
    moments = parsed(texts, "%Y%m%d%H%M%S"[: len(low) - 2])
    return (
        moments if np.array_equal(known, ~np.isnat(moments)) and np.all(moments[known] < EPOCH + 48000 * DAY) else None
    )


def _past_midnight(clocks: np.ndarray) -> np.ndarray:
    """Where clock times are mostly in order, a fall of more than half a day is midnight."""
    known = ~np.isnat(clocks)
    steps, days = np.diff(clocks[known], prepend=clocks[known][:1]) / DAY, np.zeros(len(clocks), int)
    days[known] = np.cumsum(steps < -0.5) * (np.mean(steps < 0) < 0.3)
    return clocks + days * DAY


def _moments(table: Table, columns: list[Column], order: str | None) -> np.ndarray | None:
    """None if the time is a plain number."""
    first, last = columns[0], columns[-1]
    days = to_moments(first.cells, order, first.name) if first.is_moment else _compact_dates(table.numbers(first))
    if len(columns) == 1:
        return _past_midnight(days) if days is not None and _is_clock(first) else days
    if len(columns) == 2 and (days is not None or first.name.upper() in ("DATE", "DAY")):
        days = EPOCH + (first.keys * 86400).astype("m8[s]") if days is None else days
        if np.nanmax(days - days.astype("M8[D]")) > 0 * SECOND and len(np.unique(days - days.astype("M8[D]"))) > 3:
            return days  # they have their own time of day
        days = days[np.maximum.accumulate(np.arange(len(days)) * ~np.isnat(days))]  # a date may be written only once
        if not last.is_moment:
            return days + np.round(table.numbers(last) * 3.6e9).astype("m8[us]")
        moments = days + (to_moments(last.cells, order, last.name) - EPOCH)
        return moments if _varies(first) else _past_midnight(moments)
    parts = [*map(table.numbers, columns)]
    if len(parts) > 3 or not np.isin(parts[1][~np.isnan(parts[1])], range(1, 13)).all():
        raise InputError("Several time columns must be year and month, year, month and day, or a date and a time.")
    if len(parts) == 2:
        return None
    import pandas as pd

    texts = [
        "{:04.0f}-{:02.0f}-{:02.0f}".format(*row) if np.isfinite(row).all() else "" for row in zip(*parts, strict=True)
    ]
    return to_moments(pd.Index(texts), order, " ".join(column.name for column in columns))


def read_time(
    table: Table, columns: list[Column], order: str | None, known: Clock | None, own_origin: bool, in_hours: bool
) -> tuple[Floats, str, Clock | None]:
    """The times, their label, and how dates were converted, which `known` fixes but for an `own_origin`.

    `in_hours` says that the table also has intervals or rates, which NONMEM takes in hours beside clock times.
    """
    if (moments := _moments(table, columns, order)) is None:
        if len(columns) == 2:
            return columns[0].keys + (columns[1].keys - 1) / 12, "years", known
        return columns[0].keys, columns[0].label or columns[0].name, known
    if np.isnat(moments).all():
        raise InputError(f"No row of {table.source} has a time.")
    origin = np.nanmin(moments)
    first = " ".join(column.written(int(np.argmax(moments == origin))) for column in columns)
    gaps = np.diff(np.sort(moments, kind="stable")) / DAY
    unit = 86400.0 if np.any(gaps > 0) and np.median(gaps[gaps > 0]) > 0.9 else 1.0
    unit = known.unit if known else 3600.0 if in_hours or len(columns) == 2 and not columns[1].is_moment else unit
    if in_hours and (
        unit != 3600 or not known and len(columns) == 1 and np.nanmax(moments - moments.astype("M8[D]")) == 0 * SECOND
    ):
        raise InputError(
            f"The time in {table.source} is written as dates, so the unit of II, RATE and DUR is open: "
            "give the time as a number in their unit, or give each dose a row."
        )
    if known and not own_origin:
        origin = np.datetime64(round(known.origin * 1e6), "us")
    clock = known if known and not own_origin else Clock(float((origin - EPOCH) / SECOND), unit)
    return (moments - origin) / (int(unit) * SECOND), f"{_UNITS[unit]} from {first}", clock
