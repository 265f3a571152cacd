"""The cells of an xlsx workbook, as text."""

import io
import warnings
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Any

from torchtide.data import cells
from torchtide.data.layout import Row
from torchtide.errors import InputError, shorten


@dataclass(frozen=True)
class Sheet:
    name: str
    rows: list[Row]
    formulas: set[tuple[int, int]]  # line and column of each formula whose value was never stored


def _elapsed(span: timedelta) -> str:
    seconds, milliseconds = divmod(round(abs(span.total_seconds()) * 1000), 1000)
    clock = f"{seconds // 3600}:{seconds // 60 % 60:02d}:{seconds % 60:02d}"
    if milliseconds:
        clock += f".{milliseconds:03d}"
    return f"-{clock}" if span < timedelta(0) else clock


def _spell(rows: list[list[Any]], epoch: datetime) -> list[list[str]]:
    """A sheet counts time in days. Openpyxl gives those under one as clock times, and later ones as dates."""
    from openpyxl.utils.datetime import to_excel

    clocks = {column for row in rows for column, value in enumerate(row) if isinstance(value, time)}

    def spell(column: int, value: Any) -> str:
        if isinstance(value, datetime) and column in clocks and value.year <= epoch.year + 2:
            value = timedelta(days=to_excel(value, epoch))
        return "" if value is None else _elapsed(value) if isinstance(value, timedelta) else str(value)

    return [[spell(*cell) for cell in enumerate(row)] for row in rows]


def _open(raw: bytes, values: bool) -> Any:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=values)
    for page in book.worksheets:
        page.reset_dimensions()  # the stored size may be stale
    return book


def _read(raw: bytes, page: Any) -> Sheet:
    rows, blank = [], set[tuple[int, int]]()
    for line, row in enumerate(page.iter_rows(), 1):
        rows.append([cell.value for cell in row])
        # A formula that came to empty text is stored as text, and a cell that is not stored has no row.
        blank |= {(line, k) for k, c in enumerate(row) if c.value is None and c.data_type == "n" and hasattr(c, "row")}
    written = enumerate(_open(raw, False)[page.title].iter_rows(), 1) if blank else ()
    formulas = blank & {(line, k) for line, row in written for k, cell in enumerate(row) if cell.data_type == "f"}
    for line, column in formulas:
        rows[line - 1][column] = 0  # holds the cell's place in the table
    width = max(map(len, rows), default=0)
    texts = _spell([row + [None] * (width - len(row)) for row in rows], page.parent.epoch)
    return Sheet(page.title, list(enumerate(texts, 1)), formulas)


def read_sheet(path: Path, raw: bytes, wanted: str | None) -> Sheet:
    """The sheet that is named, or the only one that holds a table."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            book = _open(raw, True)
            sheets = [_read(raw, page) for page in book.worksheets if wanted in (None, page.title)]
    except Exception as error:  # openpyxl raises many kinds for a damaged file
        raise InputError(f"The file {path} is not a readable xlsx workbook ({type(error).__name__}).") from None
    tables = [s for s in sheets if sum(any(map(cells.is_quantity, row)) for _, row in s.rows[:200]) > 5] or sheets[:1]
    if len(tables) != 1:
        names = ", ".join(map(shorten, [sheet.name for sheet in tables] or book.sheetnames))
        raise InputError(f"Choose a sheet of {path.name} with --sheet: it has {names}.")
    return tables[0]
