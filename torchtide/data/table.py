"""A table of typed columns, which every file and frame becomes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from torchtide.config import Settings
from torchtide.data import cells
from torchtide.data.cells import Floats
from torchtide.data.dates import SECOND, is_moment
from torchtide.data.names import is_time_label, make_names
from torchtide.errors import MAX_COLUMNS, MAX_ROWS, Caution, InputError, shorten

_SAMPLE = 2000  # cells of a column that settle what it holds


@dataclass(frozen=True, eq=False)
class Column:
    label: str
    values: Floats | None  # None for text and dates
    cells: Any = None  # a pandas index of the texts or timestamps, if it came as such
    is_moment: bool = False
    fault: str = ""  # why the column cannot be used; it matters only if it is chosen
    name: str = ""
    sides: Floats | None = None  # of cells such as <0.3: see `cells.limit_side`

    @cached_property
    def keys(self) -> Floats:
        """Its numbers, or else a number for each distinct text. NaN where it is empty."""
        return np.where(self.cells.isna(), np.nan, self.cells.factorize()[0]) if self.values is None else self.values

    def written(self, row: int) -> str:
        """A whole number keeps its spelling, so that the record 07 is not called 7."""
        text = "" if self.cells is None else str(self.cells[[row]].fillna("")[0])
        return text if self.values is None or text.isalnum() else f"{self.values[row]:.12g}"

    def rows(self, keep: np.ndarray) -> "Column":
        values, texts, sides = (None if part is None else part[keep] for part in (self.values, self.cells, self.sides))
        return replace(self, values=values, cells=texts, sides=sides)


@dataclass(frozen=True)
class Table:
    source: str
    columns: list[Column]
    has_header: bool
    notes: list[str]
    lines: Any  # the number of each row in its file or frame
    line_word: str = "row"
    given_states: tuple[str, ...] = ()  # of arrays, whose caller has said what the time, the states and the records are

    def named(self) -> "Table":
        names = make_names([column.label for column in self.columns])
        return replace(self, columns=[replace(c, name=name) for c, name in zip(self.columns, names, strict=True)])

    def place(self, row: int) -> str:
        return f"{self.line_word} {self.lines[row]} of {self.source}"

    def rows(self, keep: np.ndarray, *notes: str) -> "Table":
        columns = [column.rows(keep) for column in self.columns]
        return replace(self, columns=columns, notes=[*self.notes, *notes], lines=np.asarray(self.lines)[keep])

    def called(self, *names: str) -> Column | None:
        """The first column that has one of these upper-case names, in any case."""
        return next((column for column in self.columns if column.name.upper() in names), None)

    def find(self, wanted: str) -> Column:
        """By name, by heading, by heading in any case, or by position as c1, c2, ..."""
        for key in (lambda c: c.name, lambda c: c.label, lambda c: c.label.lower()):
            for column in self.columns:
                if key(column) in (wanted, wanted.strip()) or key(column) == wanted.lower() == column.label.lower():
                    return column
        for number, column in enumerate(self.columns, 1):
            if column.name.lower() == make_names([wanted])[0].lower() or wanted == f"c{number}":
                return column
        names = ", ".join(column.name for column in self.columns[:30])
        raise InputError(f"There is no column {shorten(wanted)} in {self.source} (its columns are {names}).")

    def numbers(self, column: Column) -> Floats:
        if column.values is None or column.fault:
            cause = column.fault or f"holds {'dates' if column.is_moment else 'text'}, not numbers"
            raise InputError(f"Column {column.name} of {self.source} {cause}{'' if cause[-1] in '.,' else '.'}")
        return column.values


def _decimal_mark(sample: Sequence[str], proven: set[str]) -> tuple[str, str]:
    """The mark, and a cell that leaves it open. `proven` holds the marks that the file as a whole has shown."""
    own = cells.decimal_marks(sample)
    if len(marks := own or proven) == 1:
        return min(marks), ""
    whole = max((len(cell.lstrip("-")) for cell in sample if "." not in cell), default=0)  # as in 950 beside 1.200
    doubtful = [cell for cell in sample if "," in cell or ("." in cell and whole > (0 if cell.endswith("0") else 2))]
    return max(".,", key=lambda mark: sum(mark in cell for cell in sample)), doubtful[0] if doubtful and not own else ""


def _from_texts(label: str, texts: Any, table: Table, proven: set[str], settings: Settings) -> Column:
    def number(cell: str, unit: str = "") -> str:
        cell = cells.tidy(cell)
        cell = cell.lstrip("<>=≤≥ ") if cells.limit_side(cell) else cell
        return cells.split_unit(cell)[0] if unit and cells.split_unit(cell)[1] == unit else cell

    filled = texts.dropna() if texts.hasnans else texts
    sample = [number(cell) for cell in filled[:: 1 + len(filled) // _SAMPLE]]
    sample = [cell for cell in sample if cell.lower() not in cells.MISSING and cell not in settings.missing]
    if sum(map(is_moment, sample)) > len(sample) / 2:
        return Column(label, None, texts.where(~texts.isin(settings.missing)) if settings.missing else texts, True)
    if sum(map(cells.is_quantity, sample)) < len(sample) / 2:
        return Column(label, None, texts)
    units = [unit for _, unit in map(cells.split_unit, sample) if unit]
    unit = units[0] if len(set(units)) == 1 and len(units) > len(sample) / 2 else ""
    sample = [number(cell, unit) for cell in sample]
    if sum(map(cells.is_number, sample)) < len(sample) / 2:  # labels such as 1a and 2b, or a mixture of units
        return Column(label, None, texts, fault="holds numbers in several units")
    mark, doubtful = (settings.decimal, "") if settings.decimal else _decimal_mark(sample, proven)
    codes, distinct = texts.fillna("").factorize()
    numbers = [number(cell, unit) for cell in distinct]
    found = [cells.to_number(cell, mark, settings.missing) for cell in numbers]
    sides, fault = np.array([cells.limit_side(cells.tidy(cell)) for cell in distinct], float)[codes], ""
    groups = [] if settings.decimal else cells.unexplained_groups(numbers, mark)
    if doubtful:
        fault = f"holds {shorten(doubtful)}, which could have a decimal or a thousands mark: "
        fault += "give --decimal . or --decimal ,"
    elif groups and any(mark in cell for cell in numbers):
        fault = f"holds {shorten(groups[0])}, though its other numbers have the decimal mark {mark!r}: "
        fault += f"write all with one mark, or if this one parts thousands, give --decimal {mark}"
    elif None in found:
        row = int(np.argmax(codes == found.index(None)))
        fault = f"holds {shorten(texts[row])} in {table.line_word} {table.lines[row]}, which is "
        fault += "not a number: correct it, or name it with --missing"
    elif groups:
        note = f"Took the point in {groups[0]} of column {label} for a thousands mark, as others have decimal commas."
        table.notes.append(Caution(f"{note} If it is a decimal point, write all numbers with one mark."))
    return Column(label, np.array(found, float)[codes], texts, fault=fault, sides=sides)


def _typed(label: str, array: Any, table: Table, proven: set[str], settings: Settings) -> Column:
    if array.dtype.kind in "biuf":
        array = array.astype(float).filled(np.nan) if np.ma.is_masked(array) else array
        column = Column(label, np.asarray(array, float))
    elif array.dtype.kind == "m":
        column = Column(label, np.asarray(array) / SECOND)
    else:
        import pandas as pd

        if array.dtype.kind == "M":
            return Column(label, None, pd.Index(array), is_moment=True)
        texts = pd.Index(array).astype("str").str.removeprefix('="').str.strip(cells.PADDING)
        column = _from_texts(label, texts.where(texts != ""), table, proven, settings)
    if not settings.missing or column.values is None:
        return column
    codes = np.array([cells.to_number(cells.tidy(c), settings.decimal or ".", ()) for c in settings.missing], float)
    coded = np.isin(column.values, [codes, codes.astype(np.float32)])  # a frame may hold them in single precision
    coded &= (column.values != 0) | (not is_time_label(label))  # zero is a time, whatever it means elsewhere
    return replace(column, values=np.where(coded, np.nan, column.values))


def check_size(source: str, rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(f"{source} has more than the limit of {MAX_COLUMNS} columns: put one sample in each row.")
    if rows > MAX_ROWS:
        raise InputError(f"{source} has more than the limit of {MAX_ROWS:,} rows.")


def with_columns(table: Table, arrays: Iterable[tuple[str, Any]], proven: set[str], settings: Settings) -> Table:
    """The arrays are NumPy's or pandas's. `proven` holds the decimal marks that the source is known to use."""
    columns = [_typed(label, array, table, proven, settings) for label, array in arrays]
    return replace(table, columns=table.columns + columns).named()
