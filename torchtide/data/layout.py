"""Finds the table in the first lines of a text: its delimiter, its header, and what its rows look like."""

import csv
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from torchtide.data import cells
from torchtide.data.dates import is_moment
from torchtide.data.names import is_time_label
from torchtide.errors import Caution, InputError

Row = list[str]
_SINGLE_COLUMN = "\x1f"  # a delimiter that no text has
_SAMPLE = 60  # rows
_UNIT = re.compile(
    r"[(\[].*[)\]]|\S*[/°%µμ^]\S*|-+|[kmnu]?(s|m|g|l|v|a|w|pa|hz|mol)|sec(ond)?s?|min(ute)?s?|h(ou)?rs?|[hdkcf]|days?|years?|yr"
    r"|a\.?u\.?|units?|counts?|bar|cm|rad|deg ?[cf]?|ppm|rpm|text|",
    re.IGNORECASE,
)


@lru_cache(4096)
def _is_value(cell: str) -> bool:
    return cells.is_quantity(cells.tidy(cell)) or is_moment(cells.tidy(cell))


def _is_text(cell: str) -> bool:
    return not _is_value(cell) and cells.tidy(cell).lower() not in cells.MISSING


def _filled(row: Row) -> int:
    return sum(bool(cell.strip()) for cell in row)


def without_comment(line: str) -> str:
    start = line.lstrip().lstrip('"')
    if (
        start.startswith(("%", "//"))
        or start[:1] == "#"
        and re.split("[,;|\t ]", start)[0].lower() not in cells.MISSING
    ):
        return ""
    return line if '"' in line or "#" not in line else re.sub(r"\s+#\s.*", "", line)


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    lines = (line.replace("\t", " ").strip() for line in lines) if delimiter == " " else lines
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


@dataclass(frozen=True)
class Layout:
    delimiter: str
    width: int = 0
    valued: tuple[int, ...] = ()  # the columns that mostly hold numbers or dates
    header: Row | None = None
    start: int = 0  # lines before the first row
    head_lines: tuple[str, ...] = ()  # the header and its units, which may be repeated further down
    sample: tuple[Row, ...] = ()
    notes: tuple[str, ...] = ()

    def split(self, line: str) -> Row:
        return next(_reader([line], self.delimiter), [])

    def is_data(self, row: Row) -> bool:
        valued = [row[column] for column in self.valued if column < len(row)]
        return any(map(_is_value, valued)) and not _is_text(valued[0]) and 2 * sum(map(_is_text, valued)) <= len(valued)


def _choose_delimiter(lines: list[str], decimal: str | None) -> str:
    """The one that yields the most rows of values and the least text."""
    sample = lines[len(lines) // 3 :][:_SAMPLE]

    def merit(delimiter: str) -> float:
        rows = [*map(Layout(delimiter).split, sample)]
        if delimiter != _SINGLE_COLUMN and sum(len(row) > 1 for row in rows) <= len(rows) / 2:
            return -1.0
        # Text that is mostly digits is the sign of a wrong cut, unlike a real column of text.
        torn = sum(_is_text(cell) and sum(map(str.isdigit, cell)) > len(cell) / 2 for row in rows for cell in row)
        return sum(any(map(_is_value, row)) for row in rows) - torn / (2 * max(map(len, rows), default=1))

    best = max(("\t", ";", "|", ",", " ", _SINGLE_COLUMN), key=merit)
    if best in ", " and merit(_SINGLE_COLUMN) >= merit(best) - 0.1 * len(sample):
        # 0,5 or 1 234 or a date with its time: one cell, unless the header says two.
        above = lines[: min(len(lines) // 3, _SAMPLE)]
        named = [line for line in above if _is_text(line) and not any(map(_is_value, line.split(best)))]
        return best if (best in named[-1].strip() if named else decimal != best) else _SINGLE_COLUMN
    return best


def _first_row(layout: Layout, rows: list[Row]) -> int:
    start = next((i for i in range(len(rows)) if all(map(layout.is_data, rows[i : i + 3]))), None)
    if start is None:
        raise InputError("holds no rows of numbers")
    while start and layout.is_data(rows[start - 1]) and len(rows[start - 1]) >= layout.width:
        start -= 1
    under_time = (i for i in range(1, start) if layout.is_data(rows[i]) and any(map(is_time_label, rows[i - 1])))
    start = next((i for i in under_time if _filled(rows[i]) > 1), start)
    if [cell.strip() for cell in rows[start]] == ["", *map(str, range(layout.width - 1))] and rows[start + 1 :]:
        return start + 1  # pandas numbers its columns
    # A row of numbers with one spoilt cell, right under the header, is data and not a second header.
    if start >= 2 and any(map(_is_value, rows[start - 1])) and all(map(_is_text, rows[start - 2])):
        return start - (len(rows[start - 1]) == len(rows[start - 2]) == layout.width)
    return start


def _find_header(above: list[Row], layout: Layout) -> tuple[Row | None, int]:
    """The header among the rows above the data, and how many rows it and its units take."""
    rows, width, valued, fitting = [[*map(cells.tidy, row)] for row in above], layout.width, layout.valued, []
    for row in rows:
        if layout.delimiter in "\t;|" and row is rows[-1] and all(map(_is_text, row)):
            width = max(width, len(row))  # the rows need not reach a last column of remarks
        elif any(row[width:]):  # spaces part `Temp (C)`
            row[:] = re.findall(r"\S+(?: [(\[][^)\]]*[)\]])?", " ".join(row))
        elif 1 < len(row) == width - 1 <= len(valued) and {0, width - 1} <= {*valued} and all(row):
            row.insert(0, "")  # R writes no heading over the row names
        named = sum(bool(row[column]) for column in valued if column < len(row))
        if row and not any(row[width:]) and named >= max(len(valued) - 1, min(len(valued), 2) - (not row[0])):
            fitting.append(row)
    if not fitting and rows and 1 < _filled(rows[-1]) != width > 1 and any(map(is_time_label, rows[-1])):
        raise InputError(
            f"has {_filled(rows[-1])} names in its header but {width} cells in its rows: "
            "separate the columns by tabs or semicolons"
        )
    if len(fitting) > 1:
        names, last = fitting[-2:]
        only_first_has_time = any(map(is_time_label, names)) and not any(map(is_time_label, last))
        if all(map(_UNIT.fullmatch, last)) or (only_first_has_time and all(names) and not any(map(_is_value, names))):
            return names, 2
    return (fitting[-1], 1) if fitting else (None, 0)


def _header_in_comment(above: list[str], layout: Layout, width: int) -> Row | None:
    """As NumPy writes it. A lone # is no comment mark, but the heading of the rows' numbers."""
    last = next(filter(str.strip, reversed(above)), "").strip()
    names = layout.split(last)
    if names[:1] != ["#"] or layout.delimiter == " ":
        names = layout.split(last.lstrip("#%/ "))
        if without_comment(last) or any(len(name.split()) > 3 for name in names):
            return None
    return [*map(cells.tidy, names)] if len(names) == width and not any(map(_is_value, names)) else None


def notes_on_skipped(rows: Iterable[tuple[int, Row]], side: str) -> list[str]:
    """The rows come with the numbers of their lines."""
    if not (rows := [(line, row) for line, row in rows if _filled(row)]):
        return []
    note = f"Skipped {len(rows)} line(s) {side} the table, from line {rows[0][0]}"
    for line in (line for line, row in rows if 2 * sum(map(_is_value, row)) >= _filled(row)):
        return [Caution(f"{note}, though line {line} holds numbers. If it is data, write it like the other rows.")]
    return [f"{note}."]


def find_layout(lines: list[str], decimal: str | None) -> Layout:
    declared = re.fullmatch(r'"?sep=(.)"?[,;]*', lines[0].strip(" "), re.IGNORECASE)
    kept = [""] * bool(declared) + [*map(without_comment, lines[bool(declared) :])]
    unbroken = re.sub('"[^"]*"', lambda cell: cell[0].replace("\n", " "), "\n".join(filter(str.strip, kept)))
    layout = Layout(declared[1] if declared else _choose_delimiter(unbroken.splitlines(), decimal))
    reader, rows, starts, used = _reader(kept, layout.delimiter), list[Row](), list[int](), 0
    for row in reader:
        if "".join(row).strip():
            rows.append(row)
            starts.append(used)
        used = reader.line_num
    sample = [row for row in rows[len(rows) // 3 :: 1 + len(rows) // (2 * _SAMPLE)] if any(map(_is_value, row))]
    width = max(Counter(map(len, sample)).items(), key=lambda pair: pair[1], default=(0,))[0]
    valued = (c for c in range(width) if sum(_is_value(r[c]) - _is_text(r[c]) for r in sample if c < len(r)) > 0)
    layout = replace(layout, width=width, valued=tuple(valued))
    first = _first_row(layout, rows)
    header, taken = _find_header(rows[:first], layout)
    if header is None:
        header = _header_in_comment(lines[bool(declared) : starts[first]], layout, len(rows[first]))
    notes = notes_on_skipped(((starts[i] + 1, rows[i]) for i in range(first - taken)), "above")
    return replace(
        layout,
        width=max(width, len(header or ())),
        header=header and header + [""] * (width - len(header)),
        start=starts[first],
        head_lines=tuple(kept[start] for start in starts[first - taken : first]),
        sample=(*rows[first : first + _SAMPLE], *rows[first + _SAMPLE :: 1 + len(rows) // _SAMPLE]),
        notes=(*notes, *["Skipped a row of units."] * (taken == 2)),
    )
