"""Which columns of a table hold its time, and what that time is."""

import re
from dataclasses import dataclass

import numpy as np

from torchtide.config import Settings
from torchtide.data import clock
from torchtide.data.cells import MISSING, Floats
from torchtide.data.names import is_index_label, is_time_label
from torchtide.data.table import Column, Table
from torchtide.errors import InputError, shorten

_MONTH = re.compile(r"mo?n?|months?|mm", re.IGNORECASE)
_YEAR = re.compile(r"yr|years?|yy(yy)?", re.IGNORECASE)


@dataclass(frozen=True)
class Clock:
    """How dates became numbers: (seconds since 1970 - origin) / unit."""

    origin: float
    unit: float


def numbers(column: Column, source: str) -> Floats:
    if column.values is None:
        held = column.fault or f"holds {'dates' if column.is_moment else 'text'}, not numbers"
        raise InputError(f"Column {column.name} of {source} {held}.")
    if column.fault:
        raise InputError(
            f"Column {column.name} of {source} {column.fault}" + ("" if column.fault.endswith(",") else ".")
        )
    return column.values


def is_counter(column: Column) -> bool:
    values = column.values
    if values is None or len(values) < 3 or values[0] not in (0, 1):
        return False
    return np.array_equal(values, values[0] + np.arange(len(values)))


def is_even(column: Column) -> bool:
    """Whether its distinct values are mostly evenly spaced, and many."""
    if column.values is None:
        return False
    with np.errstate(all="ignore"):
        gaps = np.diff(np.unique(column.values[np.isfinite(column.values)]))
        return len(gaps) > 0.6 * len(column.values) and bool(np.mean(np.abs(gaps / np.median(gaps) - 1) < 0.1) > 0.6)


def _rises(column: Column) -> bool:
    if column.values is None:
        return False
    with np.errstate(all="ignore"):
        steps = np.diff(column.values[np.isfinite(column.values)])
    return len(steps) > 0 and bool(np.mean(steps > 0) > 0.5 and np.mean(steps < 0) < 0.01 + 1.5 / len(steps))


def find_time(table: Table, settings: Settings) -> list[Column]:
    if settings.time:
        return [table.find(name) for name in settings.time]
    taken = {table.find(name).name for name in (*settings.states, *settings.inputs, *filter(None, [settings.record]))}
    free = [
        c
        for c in table.columns
        if c.name not in taken and (c.is_moment or (c.values is not None and np.isfinite(c.values).any()))
    ]
    named = [
        c
        for c in free
        if is_time_label(c.label) and c.values is not None and (c.fault or np.nanmax(c.values) > np.nanmin(c.values))
    ]
    moments = [c for c in free if c.is_moment and len(set(c.cells)) > 1]
    for column in named:
        if (
            _YEAR.fullmatch(column.name)
            and (month := next((c for c in free if _MONTH.fullmatch(c.name)), None))
            and not settings.dt
        ):
            raise InputError(
                f"The time in {table.source} is split over two columns: give --time {column.name} {month.name}."
            )
    if named and not (moments and not _rises(named[0]) and not is_even(named[0])):
        return [next((c for c in named if _rises(c) or is_even(c)), named[0])]
    if moments:
        clocks = [c for c in moments if clock.is_clock(c.cells[0])]
        dates = [c for c in moments if not clock.is_clock(c.cells[0])]
        return [dates[0], clocks[0]] if clocks and dates and ":" not in dates[0].cells[0] else (dates or clocks)[:1]
    if len(free) + len(taken) < 2:
        return []
    if len(free) > 1 and is_counter(free[0]) and _rises(free[1]) and is_even(free[1]):
        return [free[1]]
    leading = [c for c in free if not (table.has_header and is_index_label(c.label))][:1] + free[:1]
    unlabelled = not table.has_header and not settings.dt
    return [
        c for c in leading if is_even(c) or (_rises(c) and (unlabelled or c.label == "T" or is_index_label(c.label)))
    ][:1]


def read_time(
    table: Table, columns: list[Column], settings: Settings, known: Clock | None, own_origin: bool = False
) -> tuple[Floats, str, Clock | None]:
    """The times, their label, and how dates were converted, which `known` fixes but for an `own_origin`."""
    label = " ".join(column.label or column.name for column in columns)
    if all(column.is_moment for column in columns):
        texts = [" ".join(parts) for parts in zip(*(column.cells for column in columns), strict=True)]
    else:
        parts = [numbers(column, table.source) for column in columns]
        if len(parts) == 1:
            return parts[0], label, known
        if len(parts) > 3 or not np.isin(parts[1][~np.isnan(parts[1])], range(1, 13)).all():
            raise InputError(
                "Several time columns must be year and month, year, month and day, or a date and a clock time."
            )
        if len(parts) == 2:
            return parts[0] + (parts[1] - 1) / 12, "years", known
        texts = [
            "" if not np.isfinite(row).all() else "{:04.0f}-{:02.0f}-{:02.0f}".format(*row)
            for row in zip(*parts, strict=True)
        ]
    seconds = clock.to_seconds(texts, settings.date_order, label)
    for text, value in zip(texts, seconds, strict=True):
        if np.isnan(value) and not all(part.lower() in MISSING for part in text.split()):
            raise InputError(f"Column {label} of {table.source} holds {shorten(text)}, which is not a date or a time.")
    gaps = np.diff(np.unique(seconds[~np.isnan(seconds)]))
    if known is None or own_origin:
        natural = clock.DAY if len(gaps) and np.median(gaps) > 0.9 * clock.DAY else 1.0
        known = Clock(float(np.nanmin(seconds)), known.unit if known else natural)
    unit = "days" if known.unit == clock.DAY else "seconds"
    return np.round(seconds - known.origin, 6) / known.unit, f"{unit} from {texts[int(np.nanargmin(seconds))]}", known
