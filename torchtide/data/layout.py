"""Finds the table in a text or a sheet: its delimiter, its header, and where its rows begin and end."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from torchtide.data import cells
from torchtide.data.clock import is_moment
from torchtide.data.names import is_time_label
from torchtide.errors import Caution, InputError, shorten

Row = tuple[int, list[str]]  # line number and cells
_COMMENTS = ("#", "%", "//")
_UNIT = re.compile(
    r"[(\[].*[)\]]|\S*[/°%µμ^]\S*|-+|[kmnu]?(s|m|g|l|v|a|w|pa|hz|mol)|sec(ond)?s?|min(ute)?s?|h(ou)?rs?|[hdkcf]|days?|years?|yr"
    r"|a\.?u\.?|units?|counts?|bar|cm|rad|deg ?[cf]?|ppm|rpm|text|",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Layout:
    header: list[str] | None
    lines: list[int]
    columns: list[Sequence[str]]
    notes: list[str]


def _is_value(cell: str) -> bool:
    cell = cells.tidy(cell)
    return cells.is_quantity(cell) or is_moment(cell)


def _is_text(cell: str) -> bool:
    return cells.tidy(cell).lower() not in cells.MISSING and not _is_value(cell)


def _is_comment(line: str) -> bool:
    line = line.lstrip().lstrip('"')
    return line.startswith(_COMMENTS) and not (line[0] == "#" and re.split("[,;\t ]", line)[0].lower() in cells.MISSING)


def _split(lines: Iterable[str], delimiter: str) -> Iterable[list[str]]:
    if not delimiter:
        return ([line] for line in lines)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _choose_delimiter(lines: list[str], decimal: str | None) -> str:
    """The one that yields the most rows of values and the least text; "" for a single column."""
    body = [line for line in lines[:2000] if line.strip() and not _is_comment(line)]
    sample = body[len(body) // 3 :][:60]

    def merit(delimiter: str) -> float:
        rows = [next(iter(_split([line], delimiter)), []) for line in sample]
        if delimiter and sum(len(row) > 1 for row in rows) <= len(rows) / 2:
            return -1.0
        # Text that is mostly digits is the sign of a wrong cut, unlike a real column of text.
        torn = sum(_is_text(cell) and sum(map(str.isdigit, cell)) > len(cell) / 2 for row in rows for cell in row)
        return sum(any(map(_is_value, row)) for row in rows) - torn / (2 * max(map(len, rows), default=1))

    best = max(("\t", ";", "|", ",", " ", ""), key=merit)
    if best in (",", " ") and merit("") >= merit(best) - 0.1 * len(sample):
        # 0,5 or 1 234 or a date with its time: one cell, unless the header says two.
        named = [
            line for line in body[: len(body) // 3] if _is_text(line) and not any(map(_is_value, line.split(best)))
        ]
        if named:
            return best if best in named[-1].strip() else ""
        return "" if decimal == best else best
    return best


def split_text(text: str, decimal: str | None) -> list[Row]:
    """All rows that are not blank. Of the comments, only one that names the columns is kept."""
    lines = text.split("\n")
    declared = re.fullmatch(r'"?sep=(.)"?[,;]*', lines[0].strip(" "), re.IGNORECASE)
    try:
        delimiter = declared[1] if declared else _choose_delimiter(lines, decimal)
        numbers = [
            n for n, line in enumerate(lines, 1) if line.strip() and not _is_comment(line) and not (declared and n == 1)
        ]
        kept = [lines[n - 1] for n in numbers]
        if "#" in text:
            kept = [line if '"' in line else re.sub(r"\s+#\s.*", "", line) for line in kept]
        reader, rows, used = _split(kept, delimiter), [], 0
        for row in reader:
            rows.append((numbers[used], row))
            used = getattr(reader, "line_num", used + 1)
        if rows and any(map(_is_value, rows[0][1])):
            above = [line for line in lines[: rows[0][0] - 1] if line.strip() and _is_comment(line)][-1:]
            for line in above:
                names = next(
                    iter(
                        _split(
                            [line.strip() if line.strip()[1:2] == delimiter != " " else line.lstrip("#%/ ")], delimiter
                        )
                    ),
                    [],
                )
                if len(names) == len(rows[0][1]) and all(
                    len(name.split()) <= 3 and not _is_value(name) for name in names
                ):
                    rows.insert(0, (0, names))
    except (csv.Error, TypeError, ValueError) as error:
        raise InputError(f"is not a readable table ({error})") from None
    return rows


def _filled(row: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _find_header(above: list[Row], valued: list[int], width: int) -> tuple[list[str] | None, int]:
    """The header among the rows above the data, and how many rows it and its units take."""
    rows = [[cells.tidy(cell) for cell in row] for _, row in above]
    for row in rows:
        if len(row) > width and any(row[width:]):  # spaces part `Temp (C)`
            row[:] = re.findall(r"\S+(?: [(\[][^)\]]*[)\]])?", " ".join(row))
        elif (
            len(row) == width - 1
            and len(valued) > len(row) - 1
            and 0 in valued
            and width - 1 in valued
            and all(row)
            and width > 2
        ):
            row.insert(0, "")  # R writes no heading over the row names
    fitting = [
        row
        for row in rows
        if not any(row[width:])
        and sum(bool(row[c]) for c in valued if c < len(row))
        >= max(len(valued) - 1, min(len(valued), 2) - (not row[0]))
    ]
    if not fitting:
        if rows and _filled(rows[-1]) > width > 1 and any(map(is_time_label, rows[-1])):
            raise InputError(
                f"has {_filled(rows[-1])} names in its header but {width} cells "
                "in its rows: separate the columns by commas or tabs"
            )
        return None, 0
    if len(fitting) > 1:
        names, last = fitting[-2:]
        if all(map(_UNIT.fullmatch, last)) or (
            any(map(is_time_label, names))
            and all(names)
            and not any(map(is_time_label, last))
            and not any(map(_is_value, names))
        ):
            return names, 2
    return fitting[-1], 1


def _skipped(rows: list[Row], side: str) -> list[str]:
    if not rows:
        return []
    note = f"Skipped {len(rows)} line(s) {side} the table, from line {rows[0][0]}"
    for line, row in rows:
        if 2 * sum(map(_is_value, row)) >= _filled(row):
            return [Caution(f"{note}, though line {line} holds numbers. If it is data, write it like the other rows.")]
    return [f"{note}."]


def find_table(rows: list[Row]) -> Layout:
    rows = [row for row in rows if "".join(row[1]).strip()]
    sample = [row for _, row in rows[len(rows) // 3 :: 1 + len(rows) // 300] if any(map(_is_value, row))]
    if not sample:
        raise InputError("holds no rows of numbers")
    width = Counter(map(len, sample)).most_common(1)[0][0]
    counts = [
        Counter("value" if _is_value(r[c]) else "text" if _is_text(r[c]) else "" for r in sample if c < len(r))
        for c in range(width)
    ]
    valued = [c for c in range(width) if counts[c]["value"] > counts[c]["text"]]

    def is_data(row: list[str]) -> bool:
        valued_cells = [row[c] for c in valued if c < len(row)]
        return (
            any(map(_is_value, valued_cells))
            and not _is_text(valued_cells[0])
            and sum(map(_is_text, valued_cells)) <= len(valued_cells) / 2
        )

    start = next((i for i in range(len(rows)) if all(is_data(row) for _, row in rows[i : i + 3])), len(rows))
    while start and is_data(rows[start - 1][1]) and len(rows[start - 1][1]) >= width:
        start -= 1
    first_data = next(
        (i for i in range(start) if is_data(rows[i][1]) and i and any(map(is_time_label, rows[i - 1][1]))), start
    )
    start = first_data if _filled(rows[min(first_data, len(rows) - 1)][1]) > 1 else start
    if start < len(rows) and [cell.strip() for cell in rows[start][1]] == ["", *map(str, range(width - 1))]:
        start += 1  # pandas numbers its columns
    # A row of numbers with one spoilt cell, right under the header, is data and not a second header.
    if 2 <= start < len(rows) and any(map(_is_value, rows[start - 1][1])) and len(rows[start - 1][1]) == width:
        names = rows[start - 2][1]
        start -= len(names) == width and all(map(_is_text, names))
    end = len(rows)
    while end > start and not is_data(rows[end - 1][1]):
        end -= 1
    if end <= start:
        raise InputError("holds no rows of numbers")
    header, taken = _find_header(rows[:start], valued, width)
    notes = _skipped(rows[: start - taken], "above")
    if taken == 2:
        notes.append("Skipped a row of units.")
    notes += _skipped(rows[end:], "below")
    repeats = [row for _, row in rows[start - taken : start]]
    body = [row for row in rows[start:end] if row[1] not in repeats]
    if not body:
        raise InputError("holds no rows of numbers")
    width = max(width, len(header or ()))
    for line, row in body:
        if len(row) != width:
            if _filled(row[width:]):
                raise InputError(
                    f"has {len(row)} cells in line {line} ({shorten(' '.join(row))}), "
                    f"where the other lines have {width}"
                )
            row[:] = (row + [""] * width)[:width]
    header = (header + [""] * width)[:width] if header else None
    return Layout(header, [line for line, _ in body], list(zip(*(row for _, row in body), strict=True)), notes)
