"""Dates and clock times. pandas parses them; what a cell leaves open is settled by its column, never by the machine."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchtide.data.cells import MISSING, tidy
from torchtide.errors import InputError, shorten

EPOCH, SECOND, DAY = np.datetime64(0, "s"), np.timedelta64(1, "s"), np.timedelta64(1, "D")
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
# Of other languages. They cannot be parsed, but their rows must not be taken for a title or a footer.
_OTHER_MONTH = "gen|ene|f[eé]v|mär|mr[zt]|a[bv]r|ma[gij]|mei|giu|jui|lug|ago|ao[uû]|set|o[ktu]t|d[eéi][cz]"
CLOCK = re.compile(r"(?:\d+ days?,? )?-?\d{1,6}(?::\d\d){1,2}(?:[.,]\d+)?\s*(?:[AaPp][Mm])?")
_DATE = re.compile(
    r"\d{4}([/.-])\d\d?\1\d\d?|\d\d?([/.-])\d\d?\2(\d{4}|\d\d)(?![\d.]\d*\.?\d)"
    rf"|\d\d?\.?[ -]({_OTHER_MONTH})\w*\.?[ -]\d\d|Q[1-4][ /-]\d{{4}}$"
    r"|\d{4}[ -]?Q[1-4]$|\d{4}[/-]\d\d$|\d\d?[/-]\d{4}$|\d{8}(T\d+| \d\d?:)|\d\d?/\d\d?($| \d\d?:)|\d\d?\.\d\d?\.($| )"
    rf"|\d{{4}}[ -]{_MONTH}|([a-z]+,? )?({_MONTH}[ .,/'-]+\d|\d\d?(st|nd|rd|th|\.)?[ /-]?{_MONTH}\.?($|[ ,/-]*\d))",
    re.IGNORECASE,
)
_PARTS = (
    r"^(?P<date>.*?)(?:[ ,T_:-]+(?P<clock>\d\d?(?::\d\d)+(?:[.,]\d+)?(?: ?[AaPp][Mm])?|\d\d? ?[AaPp][Mm])"
    r" ?(?P<zone>[A-Z]{1,5}\b)? ?(?P<offset>[+-]\d[\d:]*)?.*?(?P<year> \d{4})?)?$"
)
_DAY_AND_MONTH = re.compile(r"(\d\d?)([/.-])(\d\d?)(?!\d)")
_MONTH_AND_NUMBER = re.compile(rf"({_MONTH})[ ./'-]+(\d\d?)|(\d\d?)[ ./-]+({_MONTH})", re.IGNORECASE)
_LEAP_YEAR = 2004  # stands in for a year that is not written, so that 29 February parses
_LAST_SHORT_YEAR = 2068  # as in POSIX
_HOURS_EAST = {
    "Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2,
    "EEST": 3, "AST": -4, "ADT": -3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8,
    "PDT": -7, "AKST": -9, "AKDT": -8, "AEST": 10, "AEDT": 11, "ACST": 9.5, "ACDT": 10.5, "NZST": 12, "NZDT": 13,
}  # fmt: skip


def is_moment(cell: str) -> bool:
    return len(cell) < 100 and bool(CLOCK.fullmatch(cell) or _DATE.match(cell))


def parsed(texts: Any, form: str = "mixed", day_first: bool = False) -> np.ndarray:
    """In UTC, which is also the zone of a text that names none. NaT where a text is no date."""
    import pandas as pd

    found = pd.to_datetime(pd.Index(texts), format=form, dayfirst=day_first, utc=True, errors="coerce", cache=False)
    return found.tz_localize(None).to_numpy()


def _day_first(dates: Sequence[str], order: str | None, label: str) -> bool:
    found = [match for date in dates if (match := _DAY_AND_MONTH.match(date))]
    day_first, month_first = any(int(m[1]) > 12 for m in found), any(int(m[3]) > 12 for m in found)
    if (day_first or order == "dmy") and (month_first or order == "mdy"):
        raise InputError(
            f"The dates in column {label} do not all have day and month in one order, or in that of --date-order."
        )
    if order or day_first or month_first or len(found) <= 1:
        return bool(found) and (order == "dmy" or day_first)
    if found[0][2] == ".":
        return True
    raise InputError(
        f"The date {shorten(found[-1].string)} in column {label} is ambiguous: "
        "give --date-order dmy or --date-order mdy."
    )


def _start_of_period(date: str) -> str:
    """Of a quarter such as 2020Q3, or of a week as pandas writes it."""
    if quarter := re.fullmatch(r"(\d{4})[ -]?[Qq]([1-4])", re.sub(r"^([Qq]\d).(.*)", r"\2\1", date)):
        return f"{quarter[1]}-{3 * int(quarter[2]) - 2:02d}-01"
    return re.sub(r"/\d{4}-\d\d-\d\d$", "", date)


def _spell_months(dates: Sequence[str]) -> Sequence[str]:
    """Jan-10 is a month of 2010 if the number cannot be a day, or mostly stays while the month moves on."""
    pairs = [(m[1] or m[4], int(m[2] or m[3])) for m in map(_MONTH_AND_NUMBER.fullmatch, dates) if m]
    stays = [a[1] == b[1] for a, b in itertools.pairwise(pairs)]
    if len(pairs) < len(dates) or all(1 <= number <= 31 for _, number in pairs) and sum(stays) <= len(stays) / 3:
        return dates
    return [f"1 {month} {number:02d}" for month, number in pairs]


def _in_years(days: np.ndarray, years: np.ndarray) -> np.ndarray:
    """NaT for 29 February in a year that lacks it."""
    old = days.astype("M8[M]")
    months = (years - 1970).astype("M8[Y]") + (old - days.astype("M8[Y]"))
    moved = months + (days - old)
    return np.where(moved.astype("M8[M]") == months, moved, np.datetime64("NaT", "s"))


def _with_centuries(days: np.ndarray, way: int) -> np.ndarray:
    """Those that keep the rows in order, if they are so as written; else those that lie closest together."""
    short = (days.astype("M8[Y]").astype(int) + 1970) % 100
    steps = way * np.diff(short, prepend=short[0])
    if (steps[steps < 0] % 100 <= 3 * max(steps.max(), 1)).all():  # every fall is a small step into a new century
        years = short + way * 100 * np.cumsum(steps < 0)
    else:
        used = np.unique(short)
        first = used[np.argmax(np.diff(used, prepend=used[-1] - 100))]
        years = first + (short - first) % 100
    return _in_years(days, years + (_LAST_SHORT_YEAR - years.max()) // 100 * 100)


def _with_years(days: np.ndarray, way: int) -> np.ndarray:
    """A step back of over half a year is a new year. Leap years fall where they make the steps most even."""
    passed = way * np.cumsum(way * np.diff(days, prepend=days[0]) < -183 * DAY)
    readings = [_in_years(days, first + passed) for first in range(_LEAP_YEAR - 3, _LEAP_YEAR + 1)]
    return min(readings, key=lambda reading: np.nan_to_num(np.var(np.diff(reading) / DAY), nan=np.inf))


def _days(cells: Any, order: str | None, label: str) -> np.ndarray:
    codes, distinct = cells.factorize()
    dates = _spell_months([_start_of_period(tidy(date)) for date in distinct])
    day_first, is_short = _day_first(dates, order, label), not any(re.search(r"\d{4}", date) for date in dates)
    fields = [re.findall(rf"\d+|\b{_MONTH}", date, re.IGNORECASE) for date in dates]
    yearless = np.array([len(parts) < 3 and all(len(p) < 4 or p.isalpha() for p in parts) for parts in fields])
    if yearless.all():
        dates = ["/".join([*parts, str(_LEAP_YEAR)]) for parts in fields]
    days = np.where(yearless & ~yearless.all(), np.datetime64("NaT", "s"), parsed(dates, day_first=day_first))[codes]
    if np.isnat(days).any() or not is_short:
        return days
    way = 1 if np.sign(np.diff(days) / DAY).sum() >= 0 else -1
    return _with_years(days, way) if yearless.all() else _with_centuries(days, way)


def _spelled_out(cells: Any, order: str | None, label: str) -> np.ndarray:
    parts = cells.astype("utf8[pyarrow]").to_series().str.extract(_PARTS).astype("str")  # Arrow's search is faster
    zones = parts["zone"].where(parts["offset"] == "", "UTC").replace("", "UTC")
    for zone in sorted({*zones.unique()} - _HOURS_EAST.keys()) if zones.nunique() > 1 else ():
        raise InputError(f"Column {label} changes to the time zone {zone}, which is ambiguous: write it like +0100.")
    east = (3600 * zones.map(_HOURS_EAST).fillna(0).to_numpy()).astype("m8[s]")
    codes, distinct = (parts["clock"] + " " + parts["offset"]).factorize()
    clocks = parsed(("1970-01-01 " + distinct).str.replace("01 24:", "02 00:"))[codes] - EPOCH
    return _days(parts["date"] + parts["year"], order, label) + clocks - east


def _clock_times(cells: Any) -> np.ndarray:
    """Two fields are hours and minutes, unless a fraction shows that the second is seconds."""
    import pandas as pd

    cells = cells.str.replace(",", ".")
    if cells.str.contains("[Mm]").any():
        return parsed("1970-01-01 " + cells)
    short = cells.str.count(":") == 1
    from_minutes = cells[short].str.contains(".", regex=False).any()
    whole = cells.str.replace("^(-?)", r"\g<1>0:", regex=True) if from_minutes else cells + ":00"
    return EPOCH + pd.to_timedelta(cells.where(~short, whole), errors="coerce").to_numpy()


def to_moments(cells: Any, order: str | None, label: str) -> np.ndarray:
    """From a pandas index of texts or timestamps. Clock times fall on the first day of 1970, and NaT is missing."""
    moments = parsed(cells, "ISO8601")
    if cells.dtype.kind == "M" or not np.isnat(moments).any():
        return moments
    texts = cells[present := cells.notna() & ~cells.str.lower().isin(MISSING)]
    if not np.isnat(moments[present]).any():
        return moments
    texts = texts.str.replace("[\\s\u00a0\u2009\u202f]+", " ", regex=True)
    found = _clock_times(texts) if texts.str.fullmatch(CLOCK).all() else _spelled_out(texts, order, label)
    for cell in texts[np.isnat(found)][:1]:
        raise InputError(f"Column {label} holds {shorten(cell)}, which is not a valid date like the rest.")
    return np.where(present, found[np.cumsum(present) - 1], np.datetime64("NaT", "s"))
