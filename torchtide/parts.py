"""Many records, parted so that each is read and fitted alone, and a fault in one spoils no other."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchtide.config import Settings
from torchtide.data.assemble import assemble, is_row_index
from torchtide.data.names import is_error_of
from torchtide.data.records import Dataset
from torchtide.data.rows import filtered, record_rows, with_every_label
from torchtide.data.sources import as_table, choose_device, is_records, is_table, load_data
from torchtide.data.table import Column, Table
from torchtide.data.timing import find_time, is_counter
from torchtide.data.wanted import Wanted
from torchtide.errors import InputError, shorten


@dataclass(frozen=True)
class Part:
    name: str
    settings: Settings  # with which `fit` would read this record alone
    read: Callable[[], Dataset]


def _assembled(table: Table, settings: Settings, rows: np.ndarray | None = None) -> Dataset:
    if rows is not None:
        columns = [column.rows(rows) for column in table.columns]
        table = replace(table, columns=columns, lines=np.asarray(table.lines)[rows])
    return assemble([replace(table, notes=[*table.notes])], settings, choose_device(settings.device))


def _by_rows(table: Table, column: str, settings: Settings) -> list[Part]:
    """A record that `where` leaves no row of is left out."""
    group = with_every_label(table.find(column), [])
    table = replace(table, columns=[group if other.name == group.name else other for other in table.columns])
    kept = filtered(replace(table, notes=[]), settings, Wanted.of(settings.model)).find(group.name)
    names, parts = {kept.written(rows[0]) for rows in record_rows(kept)}, []
    for rows in (rows for rows in record_rows(group) if group.written(rows[0]) in names):
        if np.isnan(group.keys[rows[0]]):
            parts.append(Part("", settings, partial(_unnamed, group.name, len(rows))))
        else:
            own = replace(settings, where=settings.where | {group.name: (name := group.written(rows[0]))})
            parts.append(Part(name, own, partial(_assembled, table, own, rows)))
    return parts


def _unnamed(column: str, count: int) -> Dataset:
    raise InputError(f"{count} row(s) have no {column}, so they belong to no record.")


def _by_columns(table: Table, settings: Settings) -> list[Part]:
    """Each is called x, so that one library or model file serves all.

    A column that is constant or spoilt is a record too, so that the table says what became of it.
    """
    others = [*settings.inputs, *settings.where, *filter(None, [settings.record])]
    taken = {table.find(name).name for name in others}
    taken |= {column.name for column in find_time(table, settings, taken | {*settings.states})}
    columns = [*map(table.find, settings.states)] or [
        column
        for column in table.columns
        if column.name not in taken
        and column.values is not None
        and (np.isfinite(column.values).any() or column.label)
        and not any(is_error_of(column.name, other.name) for other in table.columns)
        and not (is_row_index(column) if table.has_header else is_counter(column))
    ]
    labels = [column.label for column in columns]
    state = next(name for name in ("x", "y", "z", "state") if name not in taken)

    def part(column: Column) -> Part:
        names = {other.name: f"{state}_sd" for other in table.columns if is_error_of(other.name, column.name)}
        names[column.name] = state
        kept = (other for other in table.columns if other.name in names or other.name not in names.values())
        renamed = [replace(other, name=names.get(other.name, other.name)) for other in kept]
        read = partial(_assembled, replace(table, columns=renamed), replace(settings, states=(state,)))
        name = column.label if column.label and labels.count(column.label) == 1 else column.name
        return Part(name, replace(settings, states=(column.name,)), read)

    return [*map(part, columns)]


def _of_tables(sources: list[Any], each: str | bool | None, settings: Settings) -> list[Part]:
    names = [Path(source).stem if isinstance(source, str | Path) else str(k) for k, source in enumerate(sources, 1)]
    if len(sources) > 1 and not isinstance(each, str):
        names = names if len(set(names)) == len(names) else [*map(str, sources)]
        files = ((str(source),) if isinstance(source, str | Path) else () for source in sources)
        return [
            Part(name, own, partial(load_data, source, None, None, own))
            for name, source, own in zip(names, sources, (replace(settings, data=file) for file in files), strict=True)
        ]
    if not each:
        raise InputError(
            "For one table, say what a record is: each=COLUMN for the rows that share a value of that column, "
            "or each=True for every state alone."
        )
    parts = []
    for name, source in zip(names, sources, strict=True):
        own = replace(settings, data=(str(source),) if isinstance(source, str | Path) else ())
        table, column = as_table(source, own), each if isinstance(each, str) else own.long and own.long[0]
        found = _by_rows(table, column, own) if column else _by_columns(table, own)
        parts += [replace(part, name=f"{name}: {part.name}") for part in found] if len(sources) > 1 else found
    return parts


def _one_for_each(value: Any, what: str, records: list[Any]) -> list[Any]:
    """Times or inputs: shared by all records, or with an entry for each."""
    if isinstance(value, Mapping):
        columns = {name: _one_for_each(column, what, records) for name, column in value.items()}
        return [{name: column[k] for name, column in columns.items()} for k in range(len(records))]
    shape = tuple(getattr(value, "shape", ()))
    is_nested = isinstance(value, list | tuple) and any(isinstance(part, list | tuple) for part in value[:1])
    if not (is_records(value) or is_nested or len(shape) == 3 or shape == (len(records), len(records[0]))):
        return [value] * len(records)
    if len(value) != len(records):
        raise InputError(
            f"There are {len(records)} records, but {what} has {len(value)}: give one for all, or for each."
        )
    return list(value)


def _of_arrays(t: Any, x: Any, inputs: Any, each: str | bool | None, settings: Settings) -> list[Part]:
    shape = tuple(getattr(x, "shape", ()))
    if isinstance(each, str):
        raise InputError(f"each={shorten(each)} names a column, but the data are arrays and not a table.")
    if is_table(x):
        names, records = [str(name) for name, _ in x.items()], [column for _, column in x.items()]
    elif each and len(shape) == 2:
        names, records = [*settings.states], list(x.T)
        settings = replace(settings, states=())
    elif len(shape) == 2 and getattr(t, "ndim", 0) == 1 and len(t) != shape[1]:
        raise InputError(
            f"x has the shape {shape}, which is not (records, samples) for {len(t)} times. "
            "If each column is a record, give each=True."
        )
    else:
        names, records = [], list(x) if len(shape) > 1 or isinstance(x, list | tuple) else []
    if not any(map(np.iterable, records)):
        raise InputError(
            "x must have the shape (records, samples, states), or be a list with an array for each record."
        )
    records = [record if np.iterable(record) else np.empty(0) for record in records]  # such as None, for a lost one
    names = names if len(names) == len(records) else [str(k + 1) for k in range(len(records))]
    rows = zip(names, _one_for_each(t, "t", records), records, _one_for_each(inputs, "inputs", records), strict=True)
    return [Part(name, settings, partial(load_data, times, states, u, settings)) for name, times, states, u in rows]


def parted(t: Any, x: Any, inputs: Any, each: str | bool | None, settings: Settings) -> list[Part]:
    """The arguments are those of `fit_each`."""
    if not isinstance(each, str | bool | None):
        raise InputError(f"each must be the name of a column, or True, not {shorten(each)}.")
    if settings.time and settings.dt:
        raise InputError("Give either --time or --dt, not both.")
    sources = [*settings.data] if t is None else list(t) if isinstance(t, list | tuple) else [t]
    if x is not None or not all(map(is_table, sources)):
        times, states = (None, t) if x is None else (t, x)
        return _of_arrays(times, states, inputs, each, settings)
    if not sources:
        raise InputError("No data were given: name a file, or pass times and states.")
    if inputs is not None:
        raise InputError("With a table, inputs must be the names of columns.")
    if not (parts := _of_tables(sources, each, settings)):
        raise InputError("The table has no column of numbers to fit: name some with --states.")
    return parts
