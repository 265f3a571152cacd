"""Files and frames as tables of typed columns."""

import io
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torchtide.data import cells, clock
from torchtide.data.cells import Floats
from torchtide.data.layout import Layout, find_table, split_text
from torchtide.data.names import make_names
from torchtide.data.workbook import Sheet, read_sheet
from torchtide.errors import MAX_FILE_BYTES, MAX_ROWS, MAX_SERIES, Caution, InputError, shorten
from torchtide.textfiles import decode, read_bytes

if TYPE_CHECKING:
    from torchtide.config import Settings

_MAX_COLUMNS = 1000
_NO_NUMBER = "not a number: correct it, or name it with --missing"
_OTHER_FORMATS = {
    b"CDF\x01": "a NetCDF file",
    b"CDF\x02": "a NetCDF file",
    b"CDF\x05": "a NetCDF file",
    b"\x89HDF": "an HDF5 or NetCDF file",
    b"PAR1\x15": "a Parquet file",
    b"MATLAB 5.0 MAT": "a MATLAB file",
    b"MATLAB 7.3 MAT": "a MATLAB file",
    b"SQLite format 3": "an SQLite database",
}
_SENTINELS = (-999.0, -9999.0, -99999.0, -99.99, -99.9, -999.9, -999.99, 9999.0, 99999.0)


@dataclass(frozen=True)
class Column:
    label: str
    values: Floats | None  # None for text and dates
    cells: Sequence[str] = ()
    is_moment: bool = False
    fault: str = ""  # why the column cannot be used; it matters only if it is chosen
    name: str = ""
    sides: Floats | None = None  # -1 for a cell such as <0.3, and 1 for >500

    @cached_property
    def keys(self) -> np.ndarray:
        """Its numbers, or else its texts."""
        return np.array(self.cells) if self.values is None else self.values

    @property
    def filled(self) -> np.ndarray:
        return self.keys != "" if self.values is None else ~np.isnan(self.values)

    def rows(self, keep: np.ndarray) -> "Column":
        values, sides = (None if array is None else array[keep] for array in (self.values, self.sides))
        return replace(self, values=values, sides=sides, cells=[self.cells[i] for i in keep] if self.cells else ())


@dataclass(frozen=True)
class Table:
    source: str
    columns: list[Column]
    has_header: bool
    notes: list[str]
    lines: Sequence[int] = ()  # of each row in its file

    @property
    def row_count(self) -> int:
        return len(self.columns[0].keys)

    def place(self, row: int) -> str:
        """For a message."""
        return f"line {self.lines[row]} of {self.source}" if self.lines else f"row {row + 1} of {self.source}"

    def rows(self, keep: np.ndarray, note: str) -> "Table":
        kept = np.flatnonzero(keep)
        lines = [self.lines[row] for row in kept.tolist()] if self.lines else ()
        return replace(self, columns=[c.rows(kept) for c in self.columns], notes=[*self.notes, note], lines=lines)

    def find(self, wanted: str) -> Column:
        """By name, by heading, by heading in any case, or by position as c1, c2, ..."""
        for key in (lambda c: c.name, lambda c: c.label, lambda c: c.label.lower()):
            for column in self.columns:
                if key(column) in (wanted, wanted.strip()) or key(column) == wanted.lower() == column.label.lower():
                    return column
        for column in self.columns:
            if column.name.lower() == make_names([wanted])[0].lower() or wanted == f"c{self.position(column) + 1}":
                return column
        names = ", ".join(column.name for column in self.columns[:30])
        raise InputError(f"There is no column {shorten(wanted)} in {self.source} (its columns are {names}).")

    def position(self, column: Column) -> int:
        return [c.name for c in self.columns].index(column.name)


def _make_table(source: str, columns: list[Column], has_header: bool, notes: list[str]) -> Table:
    if len(columns) > _MAX_COLUMNS:
        raise InputError(f"{source} has more than the limit of {_MAX_COLUMNS} columns: put one sample in each row.")
    names = make_names([column.label for column in columns])
    return Table(
        source, [replace(column, name=name) for column, name in zip(columns, names, strict=True)], has_header, notes
    )


def _without(unit: str, cell: str) -> str:
    number, cell_unit = cells.split_unit(cell)
    return number if cell_unit == unit else cell


def _type_column(
    label: str, raw: Sequence[str], lines: Sequence[int], proven: set[str], settings: "Settings"
) -> Column:
    """`proven` holds the decimal marks that the file as a whole has shown."""
    plain = "," not in proven and settings.decimal != "," and not settings.missing
    dots = {"." in cell for cell in raw[:2000]}  # 950 beside 1.200 may be a thousands mark
    if plain and (proven or len(dots) == 1) and (values := cells.plain_numbers(raw)) is not None:
        return Column(label, values, raw)
    texts = [cells.tidy(cell) for cell in raw]
    if settings.model is not None and any(sides := [*map(cells.limit_side, texts)]):
        bare = [cell.lstrip("<>=≤≥ ") if side else cell for cell, side in zip(texts, sides, strict=True)]
        return replace(_type_column(label, bare, lines, proven, settings), sides=np.array(sides, dtype=np.float64))
    present = [
        cell
        for cell in texts[:: 1 + len(texts) // 2000]
        if cell.lower() not in cells.MISSING and cell not in settings.missing
    ]
    if sum(map(clock.is_moment, present)) > len(present) / 2:
        return Column(label, None, texts, is_moment=True)
    if len({unit for _, unit in map(cells.split_unit, present) if unit}) == 1:
        unit = next(unit for _, unit in map(cells.split_unit, present) if unit)
        if sum(cells.split_unit(cell)[1] == unit for cell in present) > len(present) / 2:
            present, texts = ([_without(unit, cell) for cell in part] for part in (present, texts))
    if sum(map(cells.is_quantity, present)) < len(present) / 2:
        return Column(label, None, texts)
    if sum(map(cells.is_number, present)) < len(present) / 2:  # labels such as 1a and 2b, or a mixture of units
        return Column(label, None, texts, fault="holds numbers in several units")
    marks = {settings.decimal} if settings.decimal else cells.decimal_marks(present) or proven
    if len(marks) != 1:
        doubtful = [
            c
            for c in present
            if "," in c or ("." in c and c.endswith("0") and any("." not in o for o in present[:200]))
        ]
        if doubtful and (not marks or not cells.decimal_marks(present)):
            fault = (
                f"holds {shorten(doubtful[0])}, which could have a decimal or "
                "a thousands mark: give --decimal . or --decimal ,"
            )
            return Column(label, np.zeros(len(texts)), texts, fault=fault)
        marks = {"," if sum("," in c for c in present) > sum("." in c for c in present) else "."}
    decimal = next(iter(marks))
    numbers = [cells.to_number(cell, decimal, settings.missing) for cell in texts]
    bad = next((index for index, number in enumerate(numbers) if number is None), None)
    fault = (
        ""
        if bad is None
        else (
            f"holds {shorten(texts[bad])} in line {lines[bad]}, which is "
            + ("a limit: only a --model file can use that" if cells.limit_side(texts[bad]) else _NO_NUMBER)
        )
    )
    return Column(label, np.array(numbers, dtype=np.float64), texts, fault=fault)


def _from_layout(source: str, layout: Layout, settings: "Settings", notes: list[str]) -> Table:
    if len(layout.lines) > MAX_ROWS:
        raise InputError(f"{source} has more than the limit of {MAX_ROWS:,} rows.")
    if len(layout.columns) > _MAX_COLUMNS:
        raise InputError(f"{source} has more than the limit of {_MAX_COLUMNS} columns: put one sample in each row.")
    labels = layout.header or [f"c{number}" for number in range(1, len(layout.columns) + 1)]
    sample = [cells.tidy(cell) for raw in layout.columns for cell in raw[:: 1 + len(raw) // 300]]
    proven = cells.decimal_marks([cells.split_unit(cell)[0] for cell in sample])
    columns = [
        _type_column(label, raw, layout.lines, proven, settings)
        for label, raw in zip(labels, layout.columns, strict=True)
    ]
    return replace(_make_table(source, columns, layout.header is not None, notes + layout.notes), lines=layout.lines)


def _names_nothing(label: str, expected: set[str]) -> bool:
    """Na is sodium, and NA is a missing name, unless the model expects it."""
    return label.lower() in cells.MISSING and label not in expected and not (len(label) == 2 and label.istitle())


def _notes_on_near_labels(column: str, labels: Sequence[str]) -> list[str]:
    by_letters = dict[str, list[str]]()
    for label in labels:
        by_letters.setdefault("".join(filter(str.isalnum, label.lower())), []).append(label)
    return [
        Caution(f"Column {column} names {' and '.join(map(shorten, near))}, which were taken for different things.")
        for near in by_letters.values()
        if len(near) > 1
    ]


def widened(table: Table, name: str, value: str, expected: set[str]) -> tuple[Table, list[str]]:
    """A table with one measurement in a row, with a column for each thing measured; and the names of those."""
    kinds, values = table.find(name), table.find(value)
    if values.values is None or values.fault:
        raise InputError(f"Column {values.name} of {table.source} {values.fault or 'holds no numbers'}.")
    if kinds.values is None:
        keys = kinds.keys
        empty = np.isin(keys, [label for label in np.unique(keys) if _names_nothing(str(label), expected)])
    else:
        keys, empty = np.array([f"{value}{key:g}" for key in kinds.values]), np.isnan(kinds.values)
    if not (labels := [str(label) for label in dict.fromkeys(keys[~empty & values.filled])]):
        raise InputError(f"Column {kinds.name} of {table.source} is empty, so it cannot say what each row measures.")
    if len(labels) > MAX_SERIES:
        raise InputError(f"Column {kinds.name} names more than {MAX_SERIES} things: --long takes NAME, then VALUE.")
    notes = _notes_on_near_labels(kinds.name, labels)
    if nameless := np.count_nonzero(np.nan_to_num(values.values[empty])):  # a row of a dose often holds a zero
        notes.append(Caution(f"Left out {nameless} value(s) of {values.name} with no {kinds.name}."))
    new = [Column(label, np.where(keys == label, values.values, np.nan), sides=values.sides) for label in labels]
    rest = [column for column in table.columns if column.name not in (kinds.name, values.name)]
    wide = replace(_make_table(table.source, rest + new, table.has_header, table.notes + notes), lines=table.lines)
    return wide, [column.name for column in wide.columns[len(rest) :]]


def without_sentinels(values: Floats) -> tuple[Floats, list[float]]:
    """Codes such as -999 are missing values, if they lie far outside everything else."""
    coded = np.isin(values, _SENTINELS)
    rest = values[~coded & np.isfinite(values)]
    if not coded.any() or len(rest) < 2:
        return values, []
    width = rest.max() - rest.min()
    far = coded & ((values < rest.min() - width) | (values > rest.max() + 3 * width))
    return np.where(far, np.nan, values), np.unique(values[far]).tolist()


def from_columns(source: str, columns: Mapping[Any, Any], settings: "Settings", has_header: bool = True) -> Table:
    """From a mapping of one-dimensional arrays, which a pandas frame is too."""
    typed, index = list[Column](), getattr(columns, "index", None)
    items = list(columns.items())
    if index is not None and type(index).__name__ != "RangeIndex" and index.nlevels == 1 and index.name not in columns:
        items.insert(0, (index.name or ("index" if index.dtype.kind in "iuO" else "time"), index))
    for label, given in items:
        array = np.asarray(given.detach().cpu() if hasattr(given, "detach") else given)
        if array.ndim != 1 or (
            typed and len(array) != len(typed[0].cells if typed[0].values is None else typed[0].values)
        ):
            raise InputError(f"Column {shorten(label)} of {source} must be one row of values, as long as the others.")
        if array.dtype.kind in "biuf":
            typed.append(Column(str(label), array.astype(np.float64)))
        elif array.dtype.kind == "m":
            typed.append(Column(str(label), array / np.timedelta64(1, "s")))
        else:
            typed.append(
                _type_column(str(label), [str(value) for value in array], range(1, len(array) + 1), {"."}, settings)
            )
    return _make_table(source, typed, has_header, [])


def _numpy_table(path: Path, raw: bytes, settings: "Settings") -> Table:
    try:
        loaded = np.load(io.BytesIO(raw), allow_pickle=False)
        arrays = {"": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    except Exception as error:  # NumPy, zipfile and zlib each raise several kinds for a damaged file
        raise InputError(
            f"The file {path} is not a NumPy file of plain numbers ({str(error).split('.')[0]})."
        ) from None
    columns: dict[str, Any] = {}
    for key, array in arrays.items():
        if array.dtype.names:
            columns |= {name: array[name] for name in array.dtype.names}
        elif array.ndim in (1, 2):
            matrix = array[None] if array.ndim == 1 else min(array, array.T, key=len)
            if len(matrix) > _MAX_COLUMNS:
                raise InputError(f"{path.name} has more than the limit of {_MAX_COLUMNS} columns.")
            unnamed = not key or key.startswith("arr_")
            for number, column in enumerate(matrix, 1):
                columns[f"c{len(columns) + 1}" if unnamed else key if len(matrix) == 1 else f"{key}{number}"] = column
    if not columns:
        raise InputError(f"The file {path} holds no array with one or two axes.")
    return from_columns(path.name, columns, settings, has_header="c1" not in columns)


def _flag_formulas(table: Table, sheet: Sheet, lines: Sequence[int]) -> Table:
    columns, inside = list(table.columns), set(lines)
    for line, index in sorted(sheet.formulas, reverse=True):
        if line in inside and index < len(columns):
            fault = (
                f"holds formulas with no stored value, first in line {line}: "
                "open the workbook in a spreadsheet program and save it, or paste them as values"
            )
            columns[index] = Column(columns[index].label, np.zeros(len(lines)), fault=fault, name=columns[index].name)
    return replace(table, columns=columns)


def read_table(path: str | Path, settings: "Settings") -> Table:
    path = Path(path)
    raw = read_bytes(path)
    for start, kind in _OTHER_FORMATS.items():
        if raw.startswith(start):
            raise InputError(f"The file {path} is {kind}, which torchtide cannot read: export its series as CSV.")
    parts = _archive_parts(raw)
    if sum(part.file_size for part in parts) > MAX_FILE_BYTES:
        raise InputError(f"The file {path} unpacks to more than the limit of {MAX_FILE_BYTES >> 20} MB.")
    if raw.startswith(b"\x93NUMPY") or any(part.filename.endswith(".npy") for part in parts):
        return _numpy_table(path, raw, settings)
    sheet = read_sheet(path, raw, settings.sheet) if parts else None
    text, notes = ("", [f"Read the sheet {shorten(sheet.name)}."]) if sheet else decode(path, raw, settings.encoding)
    try:
        layout = find_table(sheet.rows if sheet else split_text(text, settings.decimal))
    except InputError as error:
        raise InputError(f"The file {path} {error}.") from None
    table = _from_layout(path.name, layout, settings, notes)
    return _flag_formulas(table, sheet, layout.lines) if sheet else table


def _archive_parts(raw: bytes) -> list[zipfile.ZipInfo]:
    """Empty for anything but a zip archive."""
    try:
        return zipfile.ZipFile(io.BytesIO(raw)).infolist() if raw.startswith(b"PK") else []
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        return []
