"""Dates and clock times to seconds."""

import re
from collections.abc import Sequence

import numpy as np

from torchtide.data.cells import Floats
from torchtide.data.dates import MONTH, NUMERIC_DATE, to_moments

DAY = 86400.0
_CLOCK = re.compile(r"-?(\d{1,6}):(\d\d)(?::(\d\d))?([.,]\d+)?\s*([ap]m)?", re.IGNORECASE)
_DATE = re.compile(
    rf"\d{{4}}([/.-])\d\d?\1\d\d?|\d{{4}}-\d\d$|\d\d?/\d{{4}}$|\d{{8}}T\d+|\d\d?/\d\d?($| \d\d?:)|\d\d?\.\d\d?\.($| )"
    rf"|([a-z]+,? )?({MONTH}[ .,/'-]+\d|\d\d?(st|nd|rd|th|\.)?[ /-]?{MONTH}\.?($|[ ,/-]*\d))",
    re.IGNORECASE,
)


def is_clock(cell: str) -> bool:
    return bool(_CLOCK.fullmatch(cell))


def is_moment(cell: str) -> bool:
    with_year = (numeric := NUMERIC_DATE.match(cell)) and numeric[4]
    return len(cell) < 100 and bool(with_year or is_clock(cell) or _DATE.match(cell))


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
            seconds[index] = (total + float((m[4] or "0").replace(",", "."))) * (-1 if m[0][0] == "-" else 1)
    known = ~np.isnan(seconds)
    steps = np.diff(seconds[known], prepend=seconds[known][0])
    if np.mean(steps < 0) < 0.3:  # in order, so a fall of more than half a day is midnight
        seconds[known] += DAY * np.cumsum(steps < -DAY / 2)
    return seconds


def to_seconds(cells: Sequence[str], order: str | None, label: str) -> Floats:
    """Seconds since 1970, or since midnight. NaN for a cell that is no date or time."""
    dated = [index for index, cell in enumerate(cells) if is_moment(cell)]
    if all(is_clock(cells[index]) for index in dated):
        return _clock_seconds(cells)
    seconds = np.full(len(cells), np.nan)
    seconds[dated] = [moment.timestamp() for moment in to_moments([cells[index] for index in dated], order, label)]
    return seconds
