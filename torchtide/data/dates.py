"""Written dates to moments. What a cell leaves open is settled by its column, never by the machine or the day."""

import itertools
import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
from dateutil import parser

from torchtide.errors import InputError, shorten

MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
NUMERIC_DATE = re.compile(r"(\d\d?)([/.-])(\d\d?)(?:\2(\d{4}|\d\d)(?![\d.]\d*\.?\d)|(?<!\d\d\d)\.?(?=$| \d\d?:))")
_MONTH_AND_NUMBER = re.compile(rf"({MONTH})[ ./'-]+(\d\d?)|(\d\d?)[ ./-]+({MONTH})", re.IGNORECASE)
_NO_YEAR = 4  # a leap year that no record has, so that 29 February parses
_LAST_SHORT_YEAR = 2068  # as in POSIX
_HOURS_EAST = {
    "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3,
    "AST": -4, "ADT": -3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7,
    "AKST": -9, "AKDT": -8, "AEST": 10, "AEDT": 11, "ACST": 9.5, "ACDT": 10.5, "NZST": 12, "NZDT": 13,
}  # fmt: skip


class _Reader(parser.parserinfo):
    """Dateutil, noting short years and names of zones, which it would otherwise take from the machine."""

    def __init__(self) -> None:
        super().__init__()
        self.short_years, self.zones = False, set[str]()
        self._parser = parser.parser(self)

    def convertyear(self, year: int, century_specified: bool = False) -> int:
        if year >= 100 or century_specified:
            return year
        self.short_years = True
        return _LAST_SHORT_YEAR - (_LAST_SHORT_YEAR - year) % 100

    def _zone(self, name: str | None, offset: int | None) -> timezone:
        self.zones.add(name if name and offset is None else "UTC")
        return timezone(timedelta(seconds=3600 * _HOURS_EAST.get(name or "", 0) if offset is None else offset))

    def read(self, cell: str, day_first: bool) -> datetime:
        try:
            moment = datetime.fromisoformat(cell)
            return moment if moment.tzinfo else moment.replace(tzinfo=UTC)
        except ValueError:
            # Dateutil reads GMT+1 as POSIX does, with the sign reversed.
            cell = re.sub(r"\s*(?:GMT|UTC)(?=[+-]\d)", " ", re.sub(r"\s*\([^)]*\)$", "", cell))
        if (numeric := NUMERIC_DATE.match(cell)) and not numeric[4]:
            day, month = (numeric[1], numeric[3]) if day_first else (numeric[3], numeric[1])
            cell = f"{day} {self.MONTHS[(int(month) - 1) % 12][0]}{cell[numeric.end() :]}"
        return self._parser.parse(
            cell, datetime(_NO_YEAR, 1, 1), tzinfos=self._zone, dayfirst=day_first and bool(numeric)
        )


def _day_first(cells: Sequence[str], order: str | None, label: str) -> bool:
    found = [m for cell in cells if (m := NUMERIC_DATE.match(cell))]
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


def _spell_months(cells: Sequence[str]) -> Sequence[str]:
    """Jan-10 is a month of 2010 if the number cannot be a day, or mostly stays while the month moves on."""
    found = [_MONTH_AND_NUMBER.fullmatch(cell) for cell in cells]
    pairs = [(m[1] or m[4], int(m[2] or m[3])) for m in found if m]
    if len(pairs) < len(cells):
        return cells
    stays = [a[1] == b[1] for a, b in itertools.pairwise(pairs) if a != b]
    if all(1 <= number <= 31 for _, number in pairs) and sum(stays) <= len(stays) / 3:
        return cells
    return [f"1 {month} {number:02d}" for month, number in pairs]


def _direction(moments: Sequence[datetime]) -> int:
    """1 if most rows rise, else -1."""
    return 1 if sum((b > a) - (b < a) for a, b in itertools.pairwise(moments)) >= 0 else -1


def _with_centuries(moments: list[datetime]) -> np.ndarray:
    """The years, if rows that are in order as written stay so; else those that lie closest together."""
    short, way = np.array([moment.year % 100 for moment in moments]), _direction(moments)
    steps = way * np.diff(short, prepend=short[0])
    if (steps[steps < 0] % 100 <= 3 * max(steps.max(), 1)).all():  # every fall is a small step into a new century
        years = short + way * 100 * np.cumsum(steps < 0)
    else:
        used = np.unique(short)
        first = used[np.argmax(np.diff(used, prepend=used[-1] - 100))]
        years = first + (short - first) % 100
    return years + (_LAST_SHORT_YEAR - years.max()) // 100 * 100


def _with_years(moments: list[datetime]) -> list[datetime]:
    """A step back of over half a year is a new year. Leap years fall where they make the steps most even."""
    way = _direction(moments)
    turns = [way * (b - a).days < -183 for a, b in itertools.pairwise(moments)]
    passed, readings = (way * np.cumsum([0, *turns])).tolist(), []
    for first in (2001, 2002, 2003, 2004):
        if all((first + k) % 4 == 0 for m, k in zip(moments, passed, strict=True) if (m.month, m.day) == (2, 29)):
            readings.append([m.replace(year=first + k) for m, k in zip(moments, passed, strict=True)])
    if not readings:
        raise ValueError
    return min(readings, key=lambda reading: float(np.var(np.diff([m.timestamp() for m in reading]))))


def to_moments(cells: Sequence[str], order: str | None, label: str) -> list[datetime]:
    """Each has a zone: UTC, where none is written."""
    day_first, reader, moments = _day_first(cells, order, label), _Reader(), []
    for cell, spelt in zip(cells, _spell_months(cells), strict=True):
        try:
            moments.append(reader.read(spelt, day_first))
        except (ValueError, OverflowError):
            raise InputError(f"Column {label} holds {shorten(cell)}, which is not a valid date.") from None
    for zone in sorted(reader.zones - {"UTC", *_HOURS_EAST}) if len(reader.zones) > 1 else ():
        raise InputError(f"Column {label} changes to the time zone {zone}, which is ambiguous: write it like +0100.")
    yearless = [moment.year == _NO_YEAR for moment in moments]
    try:
        if all(yearless):
            return _with_years(moments)
        if any(yearless):
            raise InputError(
                f"Column {label} holds {shorten(cells[yearless.index(True)])}, with no year like the rest."
            )
        if reader.short_years:
            return [m.replace(year=year) for m, year in zip(moments, _with_centuries(moments).tolist(), strict=True)]
    except InputError:
        raise
    except ValueError:
        raise InputError(f"The leap days in column {label} fit no calendar: write the years in full.") from None
    return moments
