"""Which columns of a table hold its time, and what that time is."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchtide.config import Settings
from torchtide.data.cells import Floats
from torchtide.data.dates import CLOCK, DAY, EPOCH, SECOND, parsed, to_moments
from torchtide.data.names import is_index_label, is_time_label
from torchtide.data.table import Column, Table
from torchtide.errors import MIN_SAMPLES, Caution, InputError

_HOUR = 3600 * SECOND
_UNITS = {1.0: "seconds", 3600.0: "hours", 86400.0: "days"}
_OTHER_COMPACT_FORMS = {
    6: ("%y%m%d", "%d%m%y", "%m%d%y", "%Y%S"),
    7: ("%Y%j",),
    8: ("%d%m%Y", "%m%d%Y"),
}  # %S is a week
_MONTHS, _YEARS = ("M", "MO", "MN", "MON", "MONTH", "MONTHS", "MM"), ("YR", "YEAR", "YEARS")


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


def _time_by_name_or_kind(timed: list[Column], same_record: Any, has_doses: bool) -> list[Column]:
    """Of the columns that hold dates or have a name like time."""
    date, time = (next((c for c in timed if c.name.upper() == name), None) for name in ("DATE", "TIME"))
    if date and time and not _is_clock(date) and _is_time_of_day(time, date, same_record, has_doses):
        return [date, time]
    named, moments = ([c for c in timed if c.is_moment == kind and _varies(c)] for kind in (False, True))
    steady = [c for c in named if _rises(c) or is_even(c)]
    if named and (not moments or named[0] in steady):
        return [time] if time and date in named and time in named else (steady or named)[:1]
    if moments:
        days = [c for c in [*moments, *timed] if c.is_moment and not _is_clock(c)]
        return days[:1] + [*filter(_is_clock, moments)][:1]
    return timed[:1] if has_doses or len(timed[0].keys) == 1 else []


def find_time(
    table: Table, settings: Settings, taken: set[str], same_record: Any = True, has_doses: bool = False
) -> list[Column]:
    """`taken` names the columns that have another role. `same_record` says of each step whether it stays in one."""
    if settings.time:
        return [table.find(name) for name in settings.time]
    free = [c for c in table.columns if c.name not in taken]
    free = [c for c in free if c.is_moment or (c.values is not None and np.isfinite(c.values).any())]
    year, month = table.called(*_YEARS), table.called(*_MONTHS)
    if year and month and {year, month} <= {*free} and _varies(year) and not settings.dt:
        raise InputError(f"The time in {table.source} is split over two columns: give --time {year.name} {month.name}.")
    timed = [c for c in free if c.is_moment or is_time_label(c.label)]
    if timed and (found := _time_by_name_or_kind(timed, same_record, has_doses)):
        return found
    if not (free := [c for c in free if not c.is_moment]) or len(free) + len(taken) < 2:
        return []
    if len(free) > 1 and is_counter(free[0]) and _rises(free[1]) and is_even(free[1]):
        return [free[1]]
    first = next((c for c in free if not (table.has_header and is_index_label(c.label))), free[0])
    for column in (first, free[0]):
        may_be_uneven = not (table.has_header or settings.dt) or column.label == "T" or is_index_label(column.label)
        if is_even(column) or (may_be_uneven and _rises(column)):
            return [column]
    only_rises = _rises(first) and not np.any((np.diff(first.keys) < 0) & same_record)
    return (
        _time_or_total(first, table.notes) if only_rises and not settings.dt and len(first.keys) >= MIN_SAMPLES else []
    )


def _time_or_total(column: Column, notes: list[str]) -> list[Column]:
    """The steps of a growing state change smoothly, and those between the times of samples do not."""
    steps, name = np.diff(column.keys[np.isfinite(column.keys)]), column.name
    is_long = steps > np.median(steps)
    if np.mean(is_long[1:] == is_long[:-1]) > 0.8:
        notes.append(Caution(f"Took {name} for a state, though it only rises. If it is the time, give --time {name}."))
        return []
    notes.append(Caution(f"Took {name} for the time, since it only rises. If it is a state, give --dt."))
    return [column]


def _all_dates(wholes: np.ndarray, form: str) -> bool:
    """The first few are tried first, since most columns hold no dates."""
    width = len(str(wholes.max()))
    parts = (parsed(np.char.zfill(part.astype(str), width), form) for part in (wholes[:100], wholes))
    return not any(np.isnat(part).any() for part in parts)


def _compact_dates(name: str, values: Floats) -> np.ndarray | None:
    """Whole numbers such as 20200131, 202001 or 202001311200, if every one is a date; or months such as 2020.01."""
    if 1800 < np.fmax.reduce(values) < 2100 and {*np.unique(np.round(values % 1 * 100, 6))} == {*range(1, 13)}:
        values = np.round(100 * values)
    if not 1e5 <= (high := np.fmax.reduce(values)) < 1e14 or np.any(values > np.floor(values)):
        return None
    wholes, last = np.where(np.isnan(values), high, values).astype(np.int64), f"{high:.0f}"
    if len(last) % 2 == 0 and "18" <= last < "21" and _all_dates(wholes, form := "%Y%m%d%H%M%S"[: len(last) - 2]):
        return np.where(np.isnan(values), np.datetime64("NaT", "s"), parsed(wholes.astype(str), form))
    is_dated = re.search("date|datum|fecha|week", name.lower()) and len({*np.diff(np.unique(wholes))}) > 1
    if is_dated and any(_all_dates(wholes, form) for form in _OTHER_COMPACT_FORMS.get(len(last), ())):
        raise InputError(f"Column {name} holds dates such as {last}: write them like 2020-01-31.")
    return None


def _unwrapped(clocks: np.ndarray, turn: np.timedelta64 = DAY) -> np.ndarray:
    """Where clock times are mostly in order, a fall of more than half a turn of the clock begins the next turn."""
    known = ~np.isnat(clocks)
    steps, turns = np.diff(clocks[known], prepend=clocks[known][:1]) / turn, np.zeros(len(clocks), int)
    turns[known] = np.cumsum(steps < -0.5) * (np.mean(steps < 0) < 0.3)
    return clocks + turns * turn


def _times_of_day(moments: np.ndarray) -> np.ndarray:
    return np.unique((moments - moments.astype("M8[D]"))[~np.isnat(moments)])


def _with_time_of_day(days: np.ndarray, time: Column, table: Table, order: str | None) -> np.ndarray:
    """A date may be written in its first row only. A number counts hours."""
    if len(_times_of_day(days)) > 3:  # more than a change of zone explains, so the dates have their own
        return days
    days = days[np.maximum.accumulate(np.arange(len(days)) * ~np.isnat(days))]
    if not time.is_moment:
        return days + np.round(table.numbers(time) * 3.6e9).astype("m8[us]")
    moments = days + (to_moments(time.cells, order, time.name) - EPOCH)
    return moments if np.nanmax(days) > np.nanmin(days) else _unwrapped(moments)


def _moments(table: Table, columns: list[Column], order: str | None) -> np.ndarray | None:
    """None if the time is a plain number, or a year and a month."""
    if table.given_states:
        return None
    first = columns[0]
    days = (
        to_moments(first.cells, order, first.name)
        if first.is_moment
        else _compact_dates(first.name, table.numbers(first))
    )
    if len(columns) == 1 and days is not None and _is_clock(first):  # a spreadsheet saves timestamps as 59:30.0
        lacks_hours = re.fullmatch(r"\d\d:\d\d[.,]\d+", first.cells.dropna()[0]) and np.nanmax(days) < EPOCH + _HOUR
        return _unwrapped(days, _HOUR if lacks_hours else DAY)
    if len(columns) == 1:
        return days
    if len(columns) == 2 and (days is not None or first.name.upper() in ("DATE", "DAY")):
        days = EPOCH + (first.keys * 86400).astype("m8[s]") if days is None else days
        return _with_time_of_day(days, columns[1], table, order)
    year, month, *rest = map(table.numbers, columns)
    if len(rest) > 1 or not np.isin(month[~np.isnan(month)], range(1, 13)).all():
        raise InputError("Several time columns must be year and month, year, month and day, or a date and a time.")
    if not rest:
        return None
    import pandas as pd

    rows = np.column_stack([year, month, *rest])
    texts = ["{:04.0f}-{:02.0f}-{:02.0f}".format(*row) if np.isfinite(row).all() else "" for row in rows]
    return to_moments(pd.Index(texts), order, " ".join(column.name for column in columns))


def _natural_unit(moments: np.ndarray) -> float:
    """In seconds: a day if most samples are about a day or more apart."""
    gaps = np.diff(np.sort(moments, kind="stable"))
    return 86400.0 if 2 * np.sum(gaps > np.timedelta64(22, "h")) > np.sum(gaps > 0 * SECOND) else 1.0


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
    if np.isnat(origin := np.fmin.reduce(moments)):
        raise InputError(f"No row of {table.source} has a time.")
    first = " ".join(column.written(int(np.argmax(moments == origin))) for column in columns)
    counts_hours = in_hours or (len(columns) == 2 and not columns[1].is_moment)
    unit = known.unit if known else 3600.0 if counts_hours else _natural_unit(moments)
    if in_hours and (unit != 3600 or not (known or len(columns) == 2 or _times_of_day(moments).any())):
        raise InputError(
            f"The time in {table.source} is written as dates, so the unit of II, RATE and DUR is open: "
            "give the time as a number in their unit, or give each dose a row."
        )
    if known and not own_origin:
        origin = np.datetime64(round(known.origin * 1e6), "us")
    else:
        known = Clock(float((origin - EPOCH) / SECOND), unit)
    return (moments - origin) / (int(unit) * SECOND), f"{_UNITS[unit]} from {first}", known
