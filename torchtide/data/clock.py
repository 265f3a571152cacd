"""Dates and clock times to seconds."""

import re
import warnings
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np
from dateutil import parser

from torchtide.data.cells import MISSING, Floats
from torchtide.errors import InputError, shorten

DAY = 86400.0
_CLOCK = re.compile(r"(\d{1,4}):(\d\d)(?::(\d\d))?([.,]\d+)?\s*([ap]m)?", re.IGNORECASE)
_NUMERIC_DATE = re.compile(r"(\d\d?)([/.-])(\d\d?)\2(\d{4}|\d\d)(?![\d.]\d*\.?\d)")
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"\d{{4}}([/.-])\d\d?\1\d\d?|\d{{4}}-\d\d$|\d\d?/\d{{4}}$|\d{{8}}T\d+"
    rf"|([a-z]+,? )?(\d\d?(st|nd|rd|th|\.)?[ -])?{_MONTH}[ .,-]+\d",
    re.IGNORECASE,
)


def is_clock(cell: str) -> bool:
    return bool(_CLOCK.fullmatch(cell))


def is_moment(cell: str) -> bool:
    return len(cell) < 60 and bool(is_clock(cell) or _DATE.match(cell) or _NUMERIC_DATE.match(cell))


def _clock_seconds(cells: Sequence[str]) -> Floats:
    found = [_CLOCK.fullmatch(cell) for cell in cells]
    # Two fields are hours and minutes, unless a fraction shows that the second is seconds.
    from_minutes = any(m and m[3] is None and m[4] for m in found)
    seconds = np.full(len(cells), np.nan)
    for index, m in enumerate(found):
        if m:
            first = int(m[1]) % 12 + 12 * (m[5].lower() == "pm") if m[5] else int(m[1])
            total = (
                60 * first + int(m[2])
                if from_minutes and m[3] is None
                else 3600 * first + 60 * int(m[2]) + int(m[3] or 0)
            )
            seconds[index] = total + float((m[4] or "0").replace(",", "."))
    known = ~np.isnan(seconds)
    steps = np.diff(seconds[known], prepend=seconds[known][0])
    if np.mean(steps < 0) < 0.3:  # in order, so a fall of more than half a day is midnight
        seconds[known] += DAY * np.cumsum(steps < -DAY / 2)
    return seconds


def _day_first(cells: Sequence[str], order: str | None, label: str) -> bool:
    found = [m for cell in cells if (m := _NUMERIC_DATE.match(cell))]
    day_first, month_first = any(int(m[1]) > 12 for m in found), any(int(m[3]) > 12 for m in found)
    if (day_first or order == "dmy") and (month_first or order == "mdy"):
        raise InputError(
            f"The dates in column {label} do not all have day and month in one order, or in that of --date-order."
        )
    if order or day_first or month_first or len({m[0] for m in found}) <= 1:
        return order == "dmy" or day_first
    if found[0][2] == ".":
        return True
    raise InputError(
        f"The date {shorten(found[-1][0])} in column {label} is ambiguous: give --date-order dmy or --date-order mdy."
    )


def to_seconds(cells: Sequence[str], order: str | None, label: str) -> Floats:
    """Seconds since 1970, or since midnight. NaN for a cell that is no date or time."""
    if all(is_clock(cell) or not is_moment(cell) for cell in cells):
        return _clock_seconds(cells)
    day_first, seconds = _day_first(cells, order, label), np.full(len(cells), np.nan)
    for index, cell in enumerate(cells):
        if cell.lower() in MISSING or not is_moment(cell):
            continue
        try:
            try:
                moment = datetime.fromisoformat(cell)
            except ValueError:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    moment = parser.parse(
                        cell, default=datetime(2000, 1, 1), dayfirst=day_first and bool(_NUMERIC_DATE.match(cell))
                    )
            seconds[index] = (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
        except (ValueError, OverflowError):
            raise InputError(f"Column {label} holds {shorten(cell)}, which is not a valid date.") from None
    return seconds
