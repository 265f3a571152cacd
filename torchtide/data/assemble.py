"""From tables to a checked dataset: choose the columns, part the records, and say what was read."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchtide.config import Settings
from torchtide.data.cells import Floats
from torchtide.data.names import is_index_label, is_time_label
from torchtide.data.records import Dataset, Record, check, limit_side, tidy
from torchtide.data.table import Column, Table, widened, without_sentinels
from torchtide.data.timing import Clock, find_time, is_counter, is_even, numbers, read_time
from torchtide.errors import Caution, InputError, shorten


def _keys(column: Column) -> np.ndarray:
    return np.array(column.cells) if column.values is None else column.values


def _filter_rows(table: Table, where: dict[str, str]) -> Table:
    for name, wanted in where.items():
        keys = _keys(table.find(name))
        try:
            keep = keys == (float(wanted) if keys.dtype.kind == "f" else wanted)
        except ValueError:
            keep = np.zeros(len(keys), bool)
        if not keep.any():
            raise InputError(f"No row of {table.source} has {name} = {shorten(wanted)}.")
        columns = [column.rows(np.flatnonzero(keep)) for column in table.columns]
        table = replace(table, columns=columns, notes=[*table.notes, f"Kept the rows with {name} = {wanted}."])
    return table


def _why_not_a_state(column: Column, table: Table, has_time: bool) -> str:
    if column.values is None:
        return "dates" if column.is_moment else "several units" if column.fault else "text"
    seen = column.values[~np.isnan(column.values)]
    if column.fault:
        return ""
    if not len(seen):
        return "empty"
    if seen.min() == seen.max():
        return "constant"
    if is_counter(column) or (
        table.has_header and is_index_label(column.label) and is_even(column) and np.all(seen == seen.round())
    ):
        return "a row index"
    return "another time" if has_time and is_time_label(column.label) and is_even(column) else ""


def _default_states(table: Table, taken: set[str], has_time: bool, notes: list[str]) -> list[Column]:
    reasons = {c.name: _why_not_a_state(c, table, has_time) for c in table.columns if c.name not in taken}
    states = [c for c in table.columns if reasons.get(c.name) == ""]
    if not states:  # then say what is wrong with the likeliest
        return [c for c in table.columns if reasons.get(c.name) == "constant"][:1]
    left_out = [
        f"{name} ({reason})"
        for name, reason in reasons.items()
        if reason and (reason != "empty" or (table.has_header and table.find(name).label))
    ]
    notes += [f"Left out: {', '.join(left_out)}."] if left_out else []
    return states


def _refuse_stacked(table: Table, times: Floats, values: Floats, time_names: set[str]) -> None:
    """Sorting several series into one would be a silent misreading."""
    known = ~np.isnan(times)
    distinct = (
        np.unique(np.nan_to_num(np.column_stack([times, values])[known]), axis=0)
        if np.any(np.diff(times[known]) <= 0)
        else times[known, None]
    )
    falls = np.flatnonzero(np.diff(times[known]) < 0) + 1
    runs = [run for run in np.split(times[known], falls) if len(run) >= 5]
    overlap = [np.mean((b >= a[0]) & (b <= a[-1])) for a, b in zip(runs, runs[1:], strict=False)]
    restarts = len(falls) < 0.2 * len(times) and max(overlap, default=0) > 0.3 and len(distinct) > 0.9 * known.sum()
    if not restarts and len(np.unique(distinct[:, 0])) > 0.7 * len(distinct):
        return
    for column in table.columns:
        labels, codes = np.unique(_keys(column)[known], return_inverse=True)
        if column.name not in time_names and 1 < len(labels) <= len(codes) / 5:
            parted = len(np.unique(np.column_stack([codes, times[known]]), axis=0)) > 0.98 * len(codes)
            if parted and (not restarts or np.all(codes[falls] != codes[falls - 1])):
                example = f"{labels[-1]:g}" if labels.dtype.kind == "f" else labels[-1]
                raise InputError(
                    f"{table.source} stacks several series: give --record {column.name} to fit them together, "
                    f"or --where {column.name}={example} to fit one."
                )
    if restarts:
        raise InputError(
            f"The time in {table.source} starts over, as if several series were stacked: name "
            "a column that tells them apart with --record, or split the file."
        )


def _drop_repeats(rows: Floats, notes: list[str]) -> Floats:
    timeless = np.isnan(rows[:, 0])
    notes += [Caution(f"Left out {timeless.sum()} row(s) with no time.")] if timeless.any() else []
    rows = rows[~timeless]
    if np.all(np.diff(rows[:, 0]) > 0):
        return rows
    notes += ["Sorted the rows by time."] if np.any(np.diff(rows[:, 0]) < 0) else []
    first = np.sort(np.unique(np.nan_to_num(rows, nan=-1e300), axis=0, return_index=True)[1])
    notes += [Caution(f"Left out {len(rows) - len(first)} row(s) that repeat another.")] * (len(first) < len(rows))
    shared = len(first) - len(np.unique(rows[:, 0]))
    notes += [f"{shared} row(s) share a time with another; each counts as a measurement."] if shared else []
    return rows[first]


def _no_time_note(table: Table) -> str:
    for column in table.columns:
        if column.is_moment or is_time_label(column.label):
            return Caution(
                f"Column {column.name} looks like time but could not be read as such, so delays count rows. "
                f"Give --time {column.name} to see why, or --dt for the time between rows."
            )
    return "Found no time column, so delays count rows: give --time or --dt for your own units."


def _with_every_label(group: Column, notes: list[str]) -> Column:
    """Spreadsheets often name a record in its first row only."""
    empty = _keys(group) == "" if group.values is None else np.isnan(group.values)
    if empty.all():
        raise InputError(f"Column {group.name} is empty, so it cannot tell records apart.")
    if not empty.any():
        return group
    if empty[0] or len(np.unique(named := _keys(group)[~empty])) < len(named):
        notes.append(Caution(f"Took the {empty.sum()} row(s) with no {group.name} for a record of their own."))
        return group
    notes.append(f"Took each row with no {group.name} to belong to the record above.")
    return group.rows(np.maximum.accumulate(np.arange(len(empty)) * ~empty))


def _record_rows(group: Column | None, count: int) -> list[np.ndarray]:
    """The rows of each record, in the order in which the records first appear."""
    if group is None:
        return [np.arange(count)]
    _, first, codes, sizes = np.unique(_keys(group), return_index=True, return_inverse=True, return_counts=True)
    if len(sizes) > count / 2:
        raise InputError(f"Column {group.name} differs in nearly every row, so it cannot tell records apart.")
    parts = np.split(np.argsort(codes, kind="stable"), np.cumsum(sizes)[:-1])
    return [parts[index] for index in np.argsort(first)]


def _label(key: Any) -> str:
    return key if isinstance(key, str) else f"{key:.12g}"


def _columns_under(settings: Settings, section: str, key: str) -> set[str]:
    """What the entries of a section of the model file give for this key, in lower case."""
    entries = (settings.model or {}).get(section)
    entries = entries.values() if isinstance(entries, dict) else ()
    return {str(entry.get(key)).lower() for entry in entries if isinstance(entry, dict)}


def refuse_timeless_doses(times: Floats, columns: Iterable[tuple[str, Floats]], settings: Settings) -> None:
    """A measurement that is left out only widens the answer. A dose would change it."""
    dosed = _columns_under(settings, "doses", "amount")
    for name, values in columns:
        if name.lower() in dosed and len(amounts := values[np.isnan(times) & (np.nan_to_num(values) != 0)]):
            raise InputError(
                f"A dose of {amounts[0]:g} in column {name} has no time: give its time, or empty the cell."
            )


def _annotations(
    table: Table, settings: Settings, states: list[Column], taken: set[str], groups: list[np.ndarray]
) -> dict[str, Floats]:
    """What a model file needs beyond states and inputs: limits, its doses and sds, and any covariate that it names."""
    if (model := settings.model) is None:
        return {}
    found = {limit_side(c.name): np.zeros(len(_keys(c))) if c.sides is None else c.sides for c in states}
    named, own = {*re.findall(r"\w+", str(model).lower())}, model.get("parameters")
    amounts, sds = _columns_under(settings, "doses", "amount"), _columns_under(settings, "observe", "sd")
    # A name in another case is kept too, so that the slip can be pointed out.
    for column in (own for own in table.columns if (name := own.name.lower()) in named and own.name not in taken):
        keys = _keys(column)
        constant = all(len({*keys[rows][keys[rows] == keys[rows]].tolist()}) == 1 for rows in groups)
        if name in amounts | sds or (constant and (column.values is not None or column.name not in (own or ()))):
            lenient = name in sds and column.values is not None  # PEtab names an sd in rows where it is unknown
            found[column.name] = numbers(replace(column, fault="") if lenient else column, table.source)
    return found


def assemble(tables: Sequence[Table], settings: Settings, device: torch.device) -> Dataset:
    notes: list[str] = []
    records, chosen, time_label = list[Record](), list[Column](), "t"
    known: Clock | None = None
    annotations, record_labels = list[str](), list[str]()
    for table in tables:
        table = _filter_rows(table, settings.where)
        table, measured = widened(table, *settings.long) if settings.long else (table, [])
        notes += table.notes
        time_columns = find_time(table, settings)
        time_names = {column.name for column in time_columns}
        inputs = [table.find(name) for name in settings.inputs]
        group = _with_every_label(table.find(settings.record), notes) if settings.record else None
        taken = time_names | {c.name for c in [*inputs, *map(table.find, settings.where), *([group] if group else [])]}
        wanted = [column.name for column in chosen[: len(chosen) - len(inputs)]] or settings.states
        wanted = wanted or [name for name in measured if name not in taken]
        states = [table.find(name) for name in wanted] or _default_states(table, taken, bool(time_columns), notes)
        if not states:
            raise InputError(f"{table.source} has no column of numbers to fit: name one with --states.")
        names = [*time_names, *(column.name for column in states + inputs)]
        for name in {name for name in names if names.count(name) > 1}:
            raise InputError(f"Column {name} is chosen twice: a column is the time, a state or an input.")
        chosen, series, groups = chosen or states + inputs, [], _record_rows(group, len(_keys(states[0])))
        for column in states + inputs:
            values, codes = without_sentinels(numbers(column, table.source))
            notes += [f"Took {code:g} in column {column.name} to mean a missing value." for code in codes]
            series.append(values)
        aside = _annotations(table, settings, states, taken | {column.name for column in states}, groups)
        annotations = annotations if records else list(aside)
        for name in {*aside} ^ {*annotations}:
            if not name.startswith(limit_side("")):
                raise InputError(f"The model reads the column {name}, which only some of the files have.")
        values = np.column_stack(series + [aside.get(name, 0 * series[0]) for name in annotations])
        if time_columns and not settings.dt:
            times, time_label, known = read_time(table, time_columns, settings, known, own_origin=True)
            if np.isinf(times).any():
                raise InputError(f"The time column of {table.source} holds an infinite value.")
            refuse_timeless_doses(times, zip([c.name for c in chosen] + annotations, values.T, strict=True), settings)
            if not group and not settings.long:
                _refuse_stacked(table, times, values, time_names)
        else:
            times = np.arange(len(values), dtype=np.float64)
            notes += [f"Left out {', '.join(sorted(time_names))}: --dt sets the time."] if time_columns else []
            notes += [] if settings.dt else [_no_time_note(table)]
        for own in groups:
            own_times = (
                times[own] if time_columns and not settings.dt else np.arange(len(times[own])) * (settings.dt or 1.0)
            )
            rows = torch.as_tensor(_drop_repeats(np.column_stack([own_times, values[own]]), notes), device=device)
            parts = rows[:, 1:].split([len(states), len(inputs), len(annotations)], 1)
            records.append(tidy(Record(rows[:, 0], *parts), settings.model is not None))
            record_labels += [_label(_keys(group)[own[0]])] if group else []
    notes = [
        note
        for note in notes
        if not (settings.long and note.startswith("Sorted") or settings.long and "share a time" in note)
    ]
    # `t` is the time column of every table that torchtide writes.
    names = ["t_" if column.name == "t" else column.name for column in chosen]
    count = len(names) - len(settings.inputs)
    labels = {name: column.label or name for name, column in zip(names, chosen, strict=True)}
    data = Dataset(
        tuple(records),
        tuple(names[:count]),
        tuple(names[count:]),
        labels,
        time_label,
        dates=(known.origin, known.unit) if known else None,
        annotations=tuple(annotations),
        record_labels=tuple(record_labels),
    )
    return describe(check(data), ", ".join(table.source for table in tables), notes)


def describe(data: Dataset, source: str, notes: Sequence[str] = ()) -> Dataset:
    """Put what was read at the head of the notes."""

    def listed(names: Sequence[str]) -> str:
        return ", ".join(n if data.labels.get(n, n) == n else f"{n} ({shorten(data.labels[n])})" for n in names)

    parts = [f"time {data.time_label}, step {data.step:.6g}", f"states {listed(data.states)}"]
    parts += [f"inputs {listed(data.inputs)}"] if data.inputs else []
    empty = sum(int(record.states.isnan().sum()) for record in data.records)
    parts += [f"{empty} empty cell(s)"] if empty else []
    records = f" in {len(data.records)} records" if len(data.records) > 1 else ""
    return replace(
        data, notes=(f"Read {data.row_count} rows{records} from {source}: {'; '.join(parts)}.", *dict.fromkeys(notes))
    )
