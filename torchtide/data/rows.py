"""What each row of a table is: kept or not, its record, its time and its event. None is lost in silence."""

from dataclasses import dataclass

import numpy as np

from torchtide.config import Settings
from torchtide.data.cells import Floats, tidy, to_number
from torchtide.data.events import Codes, Event, Events, read_events
from torchtide.data.table import Column, Table
from torchtide.data.timing import Clock, find_time, read_time
from torchtide.data.wanted import Wanted
from torchtide.errors import Caution, InputError, shorten

_SHORTEST_RUN = 5  # rows in rising order that look like a series of their own


@dataclass(frozen=True)
class Rows:
    table: Table
    records: list[np.ndarray]  # the rows of each
    group: Column | None  # tells them apart
    time: list[Column]
    times: Floats
    time_label: str
    clock: Clock | None
    events: Events
    used: set[str]  # the columns that said all this, and the inputs


def filtered(table: Table, settings: Settings, wanted: Wanted) -> Table:
    first = table.columns[0]
    if wanted.amounts and first.name.upper() == "C" and first.values is None:  # NONMEM's column for comments
        marked = np.asarray(first.cells.str.startswith(("C", "c"), na=False))
        table = table.rows(~marked, f"Skipped {marked.sum()} row(s) that column {first.name} marks as comments.")
    for name, value in settings.where.items():
        column = table.find(name)
        keep = column.cells == value if column.values is None else column.values == to_number(tidy(value), ".", ())
        if not keep.any():
            raise InputError(f"No row of {table.source} has {name} = {shorten(value)}.")
        subjects = table.find(settings.record) if settings.record else table.called("ID")
        stays = np.isin(subjects.keys, subjects.keys[keep]) if subjects else True
        amounts = [c.values for c in table.columns if c.name in wanted.amounts and c.values is not None]
        lost = sum(np.count_nonzero(np.nan_to_num(amount)[stays & ~keep]) for amount in amounts)
        note = f"Kept the rows with {name} = {value}."
        table = table.rows(
            keep, Caution(f"{note} That leaves out {lost} dose(s) of the records that stay.") if lost else note
        )
    return table


def with_every_label(group: Column, notes: list[str]) -> Column:
    """Spreadsheets often name a record in its first row only."""
    if (empty := np.isnan(group.keys)).all():
        raise InputError(f"Column {group.name} is empty, so it cannot tell records apart.")
    if not empty.any():
        return group
    if empty[0] or len(np.unique(named := group.keys[~empty])) < len(named):
        notes.append(Caution(f"Took the {empty.sum()} row(s) with no {group.name} for a record of their own."))
        return group
    notes.append(f"Took each row with no {group.name} to belong to the record above.")
    return group.rows(np.maximum.accumulate(np.arange(len(empty)) * ~empty))


def record_rows(group: Column) -> list[np.ndarray]:
    """In the order in which the records first appear."""
    order = np.argsort(keys := np.nan_to_num(group.keys, nan=np.inf), kind="stable")
    records = np.split(order, np.flatnonzero(keys[order][1:] != keys[order][:-1]) + 1)
    if len(records) > max(len(keys) / 2, 1):
        raise InputError(f"Column {group.name} differs in nearly every row, so it cannot tell records apart.")
    return sorted(records, key=lambda rows: rows[0])


def _stacked(table: Table, column: Column, row: int) -> InputError:
    return InputError(
        f"{table.source} stacks several series: give --record {column.name} to fit them together, "
        f"or --where {column.name}={column.written(row)} to fit one."
    )


def _refuse_merged_subjects(rows: Rows) -> None:
    """The doses of several subjects, or of occasions whose time starts again, would add up."""
    table, events, occasion = rows.table, rows.events, rows.table.called("OCC")
    if not rows.group and (subjects := table.called("ID")) and len(np.unique(subjects.keys)) > 1:
        raise _stacked(table, subjects, 0)
    for record in rows.records:
        breaks = (np.diff(record) > 1) | (occasion is not None and np.diff(occasion.keys[record]) > 0)
        parts = [
            p for p in np.split(record, np.flatnonzero(breaks) + 1) if events.acts[p].any() and events.measures[p].any()
        ]
        for earlier, (row, *_) in zip(parts, parts[1:], strict=False):
            if rows.times[row] < rows.times[earlier[-1]] and not events.annotations[Event.RESET][row]:
                raise InputError(
                    f"In {table.place(row)}, an earlier ID or a new OCC starts its time again. Give another subject "
                    "an ID of its own, or begin another occasion with an EVID of 3 or 4."
                )


def read_rows(table: Table, settings: Settings, wanted: Wanted, clock: Clock | None, own_origin: bool = False) -> Rows:
    """With a `clock`, dates count in its unit, and from its origin unless the table has its `own_origin`."""
    table = filtered(table, settings, wanted)
    group = with_every_label(table.find(settings.record), table.notes) if settings.record else None
    records = record_rows(group) if group else [np.arange(len(table.lines))]
    used = {table.find(name).name for name in (*settings.inputs, *filter(None, [settings.record]))}
    codes = Codes(table, wanted, used | {table.find(name).name for name in settings.time})
    used |= {column.name for column in codes.columns.values()} | codes.amounts.keys()
    measured = {table.find(name).name for name in settings.long or settings.states} | wanted.observed
    same_record = np.diff(group.keys) == 0 if group else True
    time = find_time(table, settings, used | measured, same_record, bool(codes.amounts))
    if time and not settings.dt:
        times, label, clock = read_time(table, time, settings.date_order, clock, own_origin, codes.involve_time)
    else:
        times, label = np.zeros(len(table.lines)), "t"
        for record in records:
            times[record] = np.arange(len(record)) * (settings.dt or 1.0)
    if np.isinf(times).any():
        raise InputError(f"The time column of {table.source} holds an infinite value.")
    events = read_events(codes, times, records, bool(settings.long), table.notes)
    used |= {column.name for column in (*time, *map(table.find, settings.where))}
    rows = Rows(table, records, group, time, times, label, clock, events, used)
    if codes.amounts:
        _refuse_merged_subjects(rows)
    return rows


def refuse_stacked(rows: Rows, known: np.ndarray, values: list[Floats], notes: list[str] | None) -> None:
    """Sorting several series into one would be a silent misreading. Only the `known` rows count.

    With `notes`, for a long table, rows that share a time and never go back are replicates, and get a note there.
    """
    table, times = rows.table, rows.times[known]
    if np.all(times[1:] > times[:-1]):
        return
    distinct = np.unique(np.nan_to_num(np.column_stack([rows.times, *values])[known]), axis=0)
    falls = np.flatnonzero(np.diff(times) < 0) + 1
    runs = [run for run in np.split(times, falls) if len(run) >= _SHORTEST_RUN]
    overlap = [np.mean((b >= a[0]) & (b <= a[-1])) for a, b in zip(runs, runs[1:], strict=False)]
    is_no_copy = notes is not None or len(distinct) > 0.9 * len(times)  # a long table may well have equal values
    restarts = len(falls) < 0.2 * len(times) and max(overlap, default=0) > 0.3 and is_no_copy
    if not restarts and len(np.unique(distinct[:, 0])) > 0.7 * len(distinct):
        return
    for column in (column for column in table.columns if column.name not in rows.used):
        labels, first, codes = np.unique(column.keys[known], return_index=True, return_inverse=True)
        if 1 < len(labels) <= len(codes) / _SHORTEST_RUN:
            parted = len(np.unique(np.column_stack([codes, times]), axis=0)) > 0.98 * len(codes)
            if parted and (not restarts or np.all(codes[falls] != codes[falls - 1])):
                if notes is None or (restarts and column is table.called("ID")):
                    raise _stacked(table, column, int(np.flatnonzero(known)[first[-1]]))
                note = f"Rows that differ in {column.name} were taken for replicates of one record."
                notes.append(Caution(f"{note} If each is a record of its own, give --record {column.name}."))
                return
    if restarts and notes is None:
        raise InputError(
            f"The time in {table.source} starts over, as if several series were stacked: name "
            "a column that tells them apart with --record, or split the file."
        )


def rows_to_keep(rows: Rows, record: np.ndarray, notes: list[str]) -> np.ndarray:
    """Of one record's rows: all but those with no time, and copies of another.

    A copy is the same in every column of the file. It is kept in arrays, and beside doses or replicates.
    """
    if timeless := np.count_nonzero(np.isnan(times := rows.times[record])):
        notes.append(Caution(f"Left out {timeless} row(s) with no time."))
        record, times = record[~np.isnan(times)], times[~np.isnan(times)]
    may_repeat = rows.table.given_states or rows.events.acts[record].any()
    if may_repeat or np.all(times[1:] > times[:-1]) or len(np.unique(times)) == len(times):
        return record
    keys = np.column_stack([column.keys[record] for column in rows.table.columns])
    originals = np.sort(np.unique(np.nan_to_num(keys, nan=np.inf), axis=0, return_index=True)[1])
    kinds = np.unique(np.column_stack([times, np.isnan(keys)])[originals], axis=0)
    if len(originals) == len(record) or len(kinds) < 0.8 * len(originals):
        return record
    notes.append(Caution(f"Left out {len(record) - len(originals)} row(s) that repeat another."))
    return record[originals]
