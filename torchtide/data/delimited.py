"""Delimited text to a table. pandas reads the rows, from a stream that leaves out all that stands around them."""

import csv
import io
import itertools
import re
import warnings
from collections.abc import Iterator
from typing import IO

import numpy as np

from torchtide.config import Settings
from torchtide.data import cells
from torchtide.data.layout import Layout, find_layout, notes_on_skipped, without_comment
from torchtide.data.table import Table, check_size, with_columns
from torchtide.errors import MAX_FILE_BYTES, MAX_ROWS, Caution, InputError, shorten
from torchtide.textfiles import HEAD

_HEAD_LINES = 2000
_TIMESTAMP = re.compile(r"\d{4}-\d\d-\d\d[ T][\d:.]+Z?")


def _line_with_stray_cell(block: str, layout: Layout) -> str:
    """pandas reads one surplus column. What lies further right follows an empty cell, and most blocks have none."""
    is_gap, gap = np.frombuffer(block.encode(), np.uint8) == ord(layout.delimiter), re.escape(layout.delimiter)
    if not np.any(is_gap[1:] & is_gap[:-1]):
        return ""
    lines = re.findall(rf"^(?:[^{gap}\n]*+{gap}){{{layout.width}}}{gap}++.+", block, re.MULTILINE)
    return next((line for line in lines if "".join(layout.split(line)[layout.width :]).strip()), "")


class _Body(io.TextIOBase):
    """The lines of the table, with comments and repeated headers made blank. What follows it stays in `footer`."""

    def __init__(self, text: IO[str], layout: Layout) -> None:
        self.text, self.layout, self.footer = text, layout, list[str]()
        self.stray = ""  # the first line with a cell that stands apart, to the right of the table
        self._blocks = self._read_blocks()

    def read(self, size: int | None = -1) -> str:
        return next(self._blocks, "")

    def _read_blocks(self) -> Iterator[str]:
        layout, size = self.layout, 0
        self.text.seek(0)
        for _ in range(layout.start):
            self.text.readline()
        yield layout.delimiter.join(map(str, range(layout.width + 1))) + "\n"  # the last catches a surplus cell
        while block := self.text.read(HEAD) + self.text.readline(HEAD):
            if (size := size + len(block)) > MAX_FILE_BYTES:
                raise InputError(f"unpacks to more than the limit of {MAX_FILE_BYTES >> 20} MB")
            block = block.rstrip("\x1a\x00").removesuffix("\n")
            if any(mark[:1] in block and mark in block for mark in ("#", "%", "//", *layout.head_lines)):
                lines = (line.lstrip("\ufeff") for line in block.split("\n"))
                block = "\n".join("" if line in layout.head_lines else without_comment(line) for line in lines)
            self.stray = self.stray or _line_with_stray_cell(block, layout)
            end, tail = len(block), []
            while end >= 0:  # back to the last row of data, or to a line that ends a quoted cell
                line = block[block.rfind("\n", 0, end) + 1 : end]
                if line.count('"') % 2 or layout.is_data(layout.split(line)):
                    yield "\n".join([*self.footer, block[:end], ""])
                    self.footer = []
                    break
                tail.append(line)
                end -= len(line) + 1
            self.footer += reversed(tail)


def _is_plain(column: list[str], mark: str, is_sure: bool) -> bool:
    """Whether pandas can read it as numbers. Leading zeros, and a mark that may part thousands, need the text."""
    present = [cell.strip() for cell in column if cell.strip().lower() not in cells.MISSING]
    plain = all(re.fullmatch(rf"[+-]?(?!0\d+$)\d*\{mark}?\d*([eE][+-]?\d+)?", cell) for cell in present)
    return plain and (is_sure or len({mark in cell for cell in present}) < 2)


def _read(text: IO[str], source: str, settings: Settings, notes: list[str]) -> Table:
    import pandas as pd

    head = (text.read(HEAD) + text.readline(HEAD)).lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in head:
        raise InputError("is not text: export its series as CSV, xlsx or Parquet")
    layout = find_layout(head.split("\n")[:_HEAD_LINES], settings.decimal)
    check_size(source, 0, layout.width)
    samples = [[row[column] for row in layout.sample if column < len(row)] for column in range(layout.width)]
    proven = cells.decimal_marks([cells.split_unit(cells.tidy(cell))[0] for cell in itertools.chain(*samples)])
    mark, is_sure = settings.decimal or ("," if proven == {","} else "."), bool(settings.decimal) or len(proven) == 1
    plain = [_is_plain(sample, mark, is_sure) for sample in samples]
    numeric = [any(map(cells.is_quantity, sample)) for sample in samples]
    words = (code for code in settings.missing if not cells.is_number(code))
    missing = ["NaN", *cells.MISSING, *map(str.upper, cells.MISSING), *words]
    with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
        frame = pd.read_csv(
            body := _Body(text, layout),
            sep=r"\s+" if layout.delimiter == " " else layout.delimiter,
            decimal=mark,
            usecols=range(layout.width + 1),
            dtype={str(column): "str" for column in range(layout.width) if not plain[column] and numeric[column]},
            parse_dates=[str(k) for k, sample in enumerate(samples) if all(map(_TIMESTAMP.fullmatch, sample or [""]))],
            date_format="ISO8601",
            na_values={str(k): missing if is_plain else [""] for k, is_plain in enumerate([*plain, False])},
            keep_default_na=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            index_col=False,
            nrows=2 * MAX_ROWS + 2,
        )
    frame.index += layout.start + 1
    surplus = frame.pop(str(layout.width)).dropna().astype("str").str.strip()
    for line in surplus.index[surplus != ""][:1]:
        raise InputError(f"has {layout.width + 1} cells in line {line} or more, where other lines have {layout.width}")
    notes = [*notes, *layout.notes]
    if body.stray:
        notes.append(Caution(f"Left out what stands to the right of the table, as in the line {shorten(body.stray)}."))
    notes += notes_on_skipped(enumerate(map(layout.split, body.footer), layout.start + len(frame) + 1), "below")
    if empty := {*frame.index[frame.isna().all(axis=1)]}:  # a row of NA is a sample, and a blank one is none
        lines = (line for block in iter(_Body(text, layout).read, "") for line in block[:-1].split("\n"))
        numbered = enumerate(lines, layout.start)
        frame = frame.drop([n for n, line in numbered if n in empty and not line.strip(f' \t"{layout.delimiter}')])
    if frame.empty:
        raise InputError("holds no rows of numbers")
    check_size(source, len(frame), layout.width)
    arrays = (
        array.map(lambda cell: str(cell).replace(".", mark) if isinstance(cell, float) else cell, na_action="ignore")
        if array.dtype == np.object_  # pandas has read some stretches as numbers
        else array
        for _, array in frame.items()
    )
    labels = layout.header or [f"c{number}" for number in range(1, layout.width + 1)]
    table = Table(source, [], bool(layout.header), notes, frame.index, "line")
    return with_columns(table, zip(labels, arrays, strict=True), proven, settings)


def read_delimited(text: IO[str], source: str, settings: Settings, notes: list[str]) -> Table:
    try:
        return _read(text, source, settings, notes)
    except (csv.Error, ValueError) as error:
        cause = error if isinstance(error, InputError) else f"is not a readable table ({str(error).strip()})"
        raise InputError(f"The file {source} {cause}.") from None
