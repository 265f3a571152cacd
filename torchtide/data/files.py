"""Files and frames of every kind to a table."""

import io
import os
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import IO, Any
from warnings import catch_warnings

import numpy as np

from torchtide.config import Settings
from torchtide.data import cells
from torchtide.data.delimited import read_delimited
from torchtide.data.names import is_time_label
from torchtide.data.table import Table, check_size, with_columns
from torchtide.errors import MAX_FILE_BYTES, InputError, shorten
from torchtide.textfiles import as_text, opened

_UNSTORED = "9e999"  # holds the place of a formula whose value was never stored; no sheet has an infinity


def _from_xarray(value: Any, settings: Settings) -> Any:
    """The second axis of an array holds its states, unless it names the records."""
    import xarray as xr

    decoded = xr.decode_cf(value if hasattr(value, "data_vars") else value.to_dataset(name=""), decode_times=False)
    value = decoded if hasattr(value, "data_vars") else decoded[""].rename(value.name)  # without its fill values
    times = [name for name, axis in value.coords.items() if axis.ndim == 1 and _holds_time(name, axis)]
    if times and not {*times} & {*value.dims}:
        value = value.swap_dims({value[times[0]].dims[0]: times[0]})
    if hasattr(value, "data_vars"):
        return value.reset_coords(drop=True).to_dataframe()
    value = value.transpose(*sorted(value.dims, key=lambda dim: not _holds_time(dim, value[dim])))
    is_wide = value.ndim == 2 and not {settings.record, *(settings.long or ())} & {*value.dims}
    return value.to_pandas() if is_wide else value.to_series()


def _holds_time(name: Any, array: Any) -> bool:
    return array.dtype.kind in "Mm" or is_time_label(str(name))


def is_series(value: Any) -> bool:
    return hasattr(value, "to_frame") and hasattr(value, "index")


def _period_starts(array: Any) -> Any:
    """Years stay numbers."""
    if not hasattr(array.dtype, "freq"):
        return array
    return array.array.year if array.array.freqstr.startswith("Y") else array.array.to_timestamp()


def columns_of(value: Any, settings: Settings, with_index: bool = True) -> list[tuple[str, Any]]:
    """Headings and arrays. A mapping of arrays needs no pandas; any frame becomes one of pandas's."""
    if hasattr(value, "coords"):
        value = _from_xarray(value, settings)
    elif isinstance(value, Mapping) and not all(is_series(s) and not _holds_time(n, s) for n, s in value.items()):
        arrays = (item.numpy(force=True) if hasattr(item, "detach") else item for item in value.values())
        return [(str(label), np.asanyarray(array)) for label, array in zip(value, arrays, strict=True)]
    import pandas as pd

    if isinstance(value, pd.Series):
        value = value.to_frame(value.name or "x")
    value = value.collect() if hasattr(type(value), "collect") else value
    try:
        frame = pd.DataFrame(value) if isinstance(value, pd.DataFrame | Mapping) else pd.DataFrame.from_arrow(value)
    except TypeError:
        raise InputError(f"A {type(value).__name__} cannot be read as a table: convert it to a pandas frame.") from None
    index, columns = frame.index, list(frame.items())
    counts_rows = index.name is None and index.equals(pd.RangeIndex(len(index))) and index.dtype.kind in "iu"
    for level in map(index.get_level_values, reversed(range(index.nlevels)) if with_index and not counts_rows else ()):
        if level.name not in frame.columns:
            is_time = level.dtype.kind in "fMm" or isinstance(level, pd.PeriodIndex)
            columns.insert(0, (level.name or ("time" if is_time else "index"), level))
    return [(str(label), _period_starts(array)) for label, array in columns]


def _from_frame(source: str, value: Any, settings: Settings, has_header: bool = True) -> Table:
    columns = columns_of(value, settings)
    if not columns or not columns[0][1].size:
        raise InputError(f"There is nothing in {source}.")
    for label in (label for label, array in columns if array.shape != (columns[0][1].size,)):
        raise InputError(f"Column {shorten(label)} of {source} must be one row of values, as long as the others.")
    check_size(source, rows := columns[0][1].size, len(columns))
    return with_columns(Table(source, [], has_header, [], range(1, rows + 1)), columns, {"."}, settings)


def _numpy_columns(file: IO[bytes], source: str) -> dict[str, Any]:
    loaded, columns = np.load(file, allow_pickle=False), dict[str, Any]()
    for key, array in ({"": loaded} if isinstance(loaded, np.ndarray) else loaded).items():
        if array.dtype.names:
            columns |= {name: array[name] for name in array.dtype.names}
        elif array.ndim in (1, 2):
            matrix, unnamed = min(np.atleast_2d(array), np.atleast_2d(array).T, key=len), key[:4] in ("", "arr_")
            check_size(source, 0, len(matrix))
            for number, column in enumerate(matrix, 1):
                columns[f"c{len(columns) + 1}" if unnamed else key if len(matrix) == 1 else f"{key}{number}"] = column
    return columns


def _spelled(column: Any, epoch: datetime) -> Any:
    """A sheet counts time in days. Openpyxl gives those under one as clock times, and later ones as dates."""
    from openpyxl.utils.datetime import to_excel

    has_clock = any(isinstance(value, time) for value in column)

    def spell(value: Any) -> str:
        if isinstance(value, datetime) and has_clock and value.year <= epoch.year + 2:
            value = timedelta(days=to_excel(value, epoch))
        if not isinstance(value, timedelta):
            return " ".join(str(value).split())
        minutes, seconds = divmod(round(abs(value.total_seconds()), 3), 60)
        return f"{'-' * (value.days < 0)}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"

    return column.map(spell)


def _sheet_as_text(file: IO[bytes], source: str, wanted: str | None) -> tuple[str, str]:
    """The sheet that is named, or the only one that holds a table; and its name."""
    import pandas as pd

    book, raw = pd.ExcelFile(file, "openpyxl"), dict[str, Any](header=None, dtype=object, na_filter=False)
    sheets = pd.read_excel(book, [name for name in book.sheet_names if wanted in (None, name)] or None, **raw)
    numbers = {name: sheet[:200].map(lambda cell: cells.is_quantity(str(cell))) for name, sheet in sheets.items()}
    names = [name for name in sheets if numbers[name].any(axis=1).sum() > 5] or list(sheets)[:1]
    if len(names) > 1 or wanted not in (None, *names):
        raise InputError(f"Choose a sheet of {source} with --sheet: it has {', '.join(map(shorten, sheets))}.")
    sheet = sheets[name := names[0]]
    written = pd.read_excel(file, name, engine="openpyxl", engine_kwargs={"data_only": False}, **raw)
    sheet = sheet.reindex_like(written).fillna("")
    unstored = (sheet == "") & (written != "") & written.notna()
    for column in unstored.columns[unstored.any()]:  # a formula that came to empty text is stored as text
        if book.book[name].cell(int(unstored[column].argmax()) + 1, column + 1).data_type == "n":
            sheet.loc[unstored[column], column] = _UNSTORED
    return "sep=\t\n" + sheet.apply(_spelled, epoch=book.book.epoch).to_csv(sep="\t", header=False, index=False), name


def _read_file(path: Path, file: IO[bytes], settings: Settings, member: str = "") -> Table:
    """`member` is the name of the file inside an archive."""
    import pandas as pd
    from pandas.io.common import get_handle, infer_compression

    parts = zipfile.ZipFile(file).infolist() if file.read(4) == b"PK\x03\x04" else []
    if sum(part.file_size for part in parts) > MAX_FILE_BYTES:
        raise InputError(f"The file {path} unpacks to more than the limit of {MAX_FILE_BYTES >> 20} MB.")
    file.seek(0)
    start, inside = file.read(6), {Path(part.filename).suffix for part in parts}
    file.seek(0)
    if start == b"\x93NUMPY" or ".npy" in inside:
        columns = _numpy_columns(file, path.name)
        return _from_frame(path.name, columns, settings, has_header="c1" not in columns)
    if start == b"ARROW1":
        return _from_frame(path.name, pd.read_feather(file), settings)
    if start.startswith(b"PAR1\x15"):
        from pyarrow.parquet import read_metadata

        check_size(path.name, (size := read_metadata(file)).num_rows, size.num_columns)
        return _from_frame(path.name, pd.read_parquet(file), settings)
    if ".xml" in inside:
        text, name = _sheet_as_text(file, path.name, settings.sheet)
        table = read_delimited(io.StringIO(text), path.name, settings, [f"Read the sheet {shorten(name)}."])
        cause = "holds formulas with no stored value: open the workbook in a spreadsheet program and save it"
        faulty = [c for c in table.columns if _UNSTORED in text and np.isinf(c.keys).any()]
        return replace(table, columns=[replace(c, fault=cause) if c in faulty else c for c in table.columns])
    names = [part.filename for part in parts if not part.is_dir() and not Path(part.filename).name.startswith(".")]
    if len(names) > 1:
        raise InputError(f"The archive {path} holds {len(names)} files: unpack it, and name those to read.")
    if names:
        return _read_file(path, zipfile.ZipFile(file).open(names[0]), settings, names[0])
    unpacked = get_handle(file, "rb", compression=infer_compression(member or path, "infer"), is_text=False)
    with unpacked, as_text(unpacked.handle, settings.encoding) as stream:
        note = f"{path.name} is not UTF-8 and was read as Windows-1252; if names look wrong, give --encoding."
        return read_delimited(stream, path.name, settings, [note] * (stream.encoding == "cp1252" != settings.encoding))


def is_frame(value: Any) -> bool:
    return hasattr(value, "lazy") or hasattr(value, "columns")  # a lazy frame warns when asked for its columns


def is_table(value: Any) -> bool:
    """An xarray is one if it has coordinates."""
    is_labelled = is_frame(value) or is_series(value) or bool(getattr(value, "coords", ()))
    return is_labelled or isinstance(value, str | os.PathLike | Mapping)


def as_table(value: Any, settings: Settings) -> Table:
    if not isinstance(value, str | os.PathLike):
        return _from_frame("the table", value, settings)
    with opened(Path(value)) as file, catch_warnings(action="ignore", category=UserWarning):
        try:
            return _read_file(Path(value), file, settings)
        except InputError:
            raise
        except Exception as error:  # each library raises several kinds for a damaged file
            raise InputError(f"The file {value} is damaged, or is no table of plain numbers ({error}).") from None
