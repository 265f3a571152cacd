"""From tables to a checked dataset. A row goes one way: `rows` reads it, its cells get roles, it joins a record."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from torchtide.config import Settings
from torchtide.data.cells import MISSING, Floats
from torchtide.data.events import Event, in_order_of_the_file
from torchtide.data.limits import limit_names, limits_of
from torchtide.data.names import is_error_of, is_index_label, is_time_label
from torchtide.data.records import Dataset, Record, check, tidy
from torchtide.data.rows import Rows, read_rows, refuse_stacked, rows_to_keep
from torchtide.data.table import Column, Table
from torchtide.data.timing import Clock, is_counter, is_even, steps_of
from torchtide.data.wanted import Wanted
from torchtide.errors import MAX_SERIES, Caution, InputError, shorten

_SENTINELS = (-99.0, -999.0, -9999.0, -99999.0, -99.99, -99.9, -999.9, -999.99, 9999.0, 99999.0)


def _with_measurements_only(rows: Rows, settings: Settings, wanted: Wanted, notes: list[str]) -> Table:
    """With the measured columns empty in the rows that measure nothing."""
    columns, missing = list(rows.table.columns), rows.table.called("MDV")
    others = rows.used | wanted.sds | (wanted.names - wanted.defined - wanted.observed)
    value = rows.table.find(settings.long[1]) if settings.long else None
    for place, column in enumerate(columns):
        is_measured = column is value if value else column.name not in others and column.name.upper() != "ID"
        if is_measured and column.values is not None:
            columns[place] = replace(column, values=np.where(rows.events.measures, column.values, np.nan))
            lost = np.count_nonzero(np.nan_to_num(column.values)[rows.events.acts & (not missing or missing.keys != 1)])
            if lost and (value or column.name in wanted.observed | wanted.defined) and not _is_steady(column, rows):
                note = f"Left out {lost} value(s) of {column.name}, since the row of a dose measures nothing."
                notes.append(Caution(f"{note} To use one, give it a row of its own."))
    return replace(rows.table, columns=columns)


def _widened(table: Table, name: str, value: str, expected: set[str], notes: list[str]) -> tuple[Table, list[str]]:
    """A table with one measurement in a row, with a column for each thing measured; and the names of those."""
    kinds, column = table.find(name), table.find(value)
    values, labels = table.numbers(column), dict[float, str]()
    measured = np.flatnonzero(~np.isnan(values + kinds.keys))
    for row in np.sort(measured[np.unique(kinds.keys[measured], return_index=True)[1]])[: MAX_SERIES + 20]:
        label = kinds.written(row) if kinds.values is None else f"{value}{kinds.values[row]:g}"
        if label.lower() not in MISSING or label in expected or (len(label) == 2 and label.istitle()):  # Na is sodium
            labels[kinds.keys[row]] = label
    if not labels:
        raise InputError(f"Column {kinds.name} of {table.source} is empty, so it cannot say what each row measures.")
    if len(labels) > MAX_SERIES:
        raise InputError(f"Column {kinds.name} names more than {MAX_SERIES} things: --long takes NAME, then VALUE.")
    letters = {label: "".join(filter(str.isalnum, label.lower())) for label in labels.values()}
    if near := [shorten(label) for label in letters if [*letters.values()].count(letters[label]) > 1]:
        notes.append(Caution(f"Column {kinds.name} names {' and '.join(near)}, which were taken for different things."))
    if nameless := np.count_nonzero(np.nan_to_num(values[~np.isin(kinds.keys, [*labels])])):  # a dose often has a zero
        notes.append(Caution(f"Left out {nameless} value(s) of {column.name} with no {kinds.name}."))
    new = [Column(labels[key], np.where(kinds.keys == key, values, np.nan), sides=column.sides) for key in labels]
    wide = replace(table, columns=[c for c in table.columns if c not in (kinds, column)] + new).named()
    return wide, [column.name for column in wide.columns[-len(new) :]]


def is_row_index(column: Column) -> bool:
    """By its heading and its whole numbers. That of joined frames starts again, so it need not be even."""
    is_named = is_index_label(column.label) and (column.label in ("", "index") or is_even(column))
    return is_named and not np.nansum(column.keys % 1)


def _why_not_a_state(column: Column, rows: Rows) -> str:
    if column.values is None:
        return "dates" if column.is_moment else "several units" if column.fault else "text"
    if column.fault:
        return ""
    if column.sides is not None and column.sides.any() and np.isnan(column.values[column.sides == 0]).all():
        return "only limits"
    low, high = np.fmin.reduce(column.values), np.fmax.reduce(column.values)
    if not low < high:
        return "empty" if np.isnan(low) else "constant"
    if rows.table.has_header and not column.label and np.isnan(column.values).mean() > 0.5:
        return "a few cells with no heading"
    if is_counter(column) or (rows.table.has_header and is_row_index(column)):
        return "a row index"
    if rows.time and is_time_label(column.label):  # hours of sunshine are a state, and fall as often as they rise
        up, down, _ = steps_of(column)
        return "another time" if down < len(rows.records) + up / 5 or is_even(column) else ""
    return ""


def _default_states(rows: Rows, notes: list[str]) -> list[Column]:
    free = [(c, _why_not_a_state(c, rows)) for c in rows.table.columns if c.name not in rows.used]
    states = [column for column, reason in free if not reason]
    shown = [f"{c.name} ({why})" for c, why in free if why and (why != "empty" or (rows.table.has_header and c.label))]
    notes += [f"Left out: {', '.join(shown)}."] if shown and states else []
    if states := states or [column for column, reason in free if reason == "constant"][:1]:  # to say what is wrong
        return states
    raise InputError(f"{rows.table.source} has no column of numbers to fit: {', '.join(shown) or 'only the time'}.")


def _is_steady(column: Column, rows: Rows) -> bool:
    """Whether it has one value in each record."""
    return all(np.fmin.reduce(column.keys[record]) == np.fmax.reduce(column.keys[record]) for record in rows.records)


def _roles(
    rows: Rows, settings: Settings, wanted: Wanted, named: Sequence[str], notes: list[str]
) -> tuple[list[Column], list[Column]]:
    """The states and the inputs. `named` are the states, if they are settled already."""
    table, inputs = rows.table, [rows.table.find(name) for name in settings.inputs]
    states = [table.find(name) for name in named if name not in rows.used or name in settings.states]
    states = states or _default_states(rows, notes)
    names = [column.name for column in rows.time + states + inputs]
    for name in {name for name in names if names.count(name) > 1}:
        raise InputError(f"Column {name} is chosen twice: a column is the time, a state or an input.")
    for column in table.columns:  # what the model reads, and changes within a record, drives it
        is_read = column.name in wanted.names - wanted.defined - wanted.observed - wanted.sds - rows.used - {*names}
        if is_read and column.values is not None and not _is_steady(column, rows):
            inputs.append(column)
            notes.append(f"The model reads {column.name} as an input.")
    return states, inputs


def _limits(rows: Rows, state: Column, values: Floats) -> dict[str, Floats]:
    """The annotations of those of its `values` that are written as limits."""
    events = rows.events
    sides = np.where(events.sides, events.sides, 0 if state.sides is None else state.sides) * np.isfinite(values)
    if not sides.any():
        return {}
    near = np.where(abs(sides) > 1, np.nextafter(values, np.copysign(np.inf, sides)), values)
    ends = (np.select([side * sides > 0, sides != 0], [near, events.far_limits], np.nan) for side in (1, -1))
    return {name: end for name, end in zip(limit_names(state.name), ends, strict=True) if np.isfinite(end).any()}


def _annotations(rows: Rows, free: list[Column], wanted: Wanted) -> dict[str, Floats]:
    """What a model file needs beyond states and inputs: doses, known sds, and any covariate that it names."""
    found = dict(rows.events.annotations)
    for column in free:  # a name in another case is kept too, so that the slip can be pointed out
        if column.name.lower() in map(str.lower, wanted.amounts | wanted.sds):
            lenient = column.values is not None and column.name not in wanted.amounts  # PEtab names an unknown sd
            found[column.name] = rows.table.numbers(replace(column, fault="") if lenient else column)
        elif column.values is None and column.name in wanted.defined:
            continue  # a column of text that only shares its name with a parameter
        elif column.name.lower() in map(str.lower, wanted.names) and _is_steady(column, rows):
            found[column.name] = rows.table.numbers(column)
    return found


def _error_bars(table: Table, states: list[Column], free: list[Column], settings: Settings) -> dict[str, Floats]:
    """Columns of known errors are read even where --states leaves them out."""
    named = {table.find(sd).name for sd in settings.sd.values() if isinstance(sd, str)}
    numeric = (column for column in free if column.values is not None and not column.fault)
    named |= {column.name for column in numeric if any(is_error_of(column.name, state.name) for state in states)}
    return {column.name: table.numbers(column) for column in free if column.name in named}


def _without_sentinels(table: Table, column: Column, notes: list[str]) -> Floats:
    """Codes such as -999 are missing values, if they lie far outside everything else."""
    values = table.numbers(column)
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    coded = np.isin(values, [code for code in _SENTINELS if low <= code <= high])
    if not coded.any() or len(rest := values[~coded & np.isfinite(values)]) < 2:
        return values
    far = coded & ((values < rest.min() - np.ptp(rest)) | (values > rest.max() + 3 * np.ptp(rest)))
    notes += [f"Took {code:g} in column {column.name} to mean a missing value." for code in np.unique(values[far])]
    return np.where(far, np.nan, values)


def _notes_on_time(rows: Rows, settings: Settings) -> list[str]:
    if settings.dt or rows.time:
        names = ", ".join(sorted(column.name for column in rows.time))
        return [f"Left out {names}: --dt sets the time."] if settings.dt and names else []
    for name in (column.name for column in rows.table.columns if column.is_moment or is_time_label(column.label)):
        note = f"Column {name} looks like time but could not be read as such, so delays count rows."
        return [Caution(f"{note} Give --time {name} to see why, or --dt for the time between rows.")]
    return ["Found no time column, so delays count rows: give --time or --dt for your own units."]


def _notes_on_order(times: Floats, acts: np.ndarray) -> list[str]:
    if np.all(times[1:] > times[:-1]):
        return []
    notes = ["Sorted the rows by time."] if np.any(np.diff(times) < 0) else []
    if shared := np.count_nonzero(~acts) - len(np.unique(times[~acts])):
        notes.append(f"{shared} row(s) share a time with another; each counts as a measurement.")
    return notes


def _record(rows: Rows, kept: np.ndarray, parts: list[Floats], settings: Settings, notes: list[str]) -> Record:
    """`parts` are the states, the inputs and the annotations of all rows."""
    has_doses, is_whole = bool(rows.events.annotations), len(kept) == len(rows.times)
    times = in_order_of_the_file(rows.times, kept, rows.events, notes) if has_doses else rows.times[kept]
    notes += [] if settings.long else _notes_on_order(times, rows.events.acts[kept])
    record = Record(*map(torch.from_numpy, [times, *(part if is_whole else part[kept] for part in parts)]))
    record = tidy(record, keep_empty=settings.model is not None)
    if has_doses and len(kept) and not record.span:  # a subject may have a dose and nothing else
        last, span = record.rows(slice(-1, None)), float(np.nanmax(rows.times) - np.nanmin(rows.times))
        return record.joined(
            Record(last.times + span, last.states * torch.nan, last.inputs, last.annotations * torch.nan)
        )
    return record


def _with_a_column_for_each_thing(
    rows: Rows, settings: Settings, wanted: Wanted, notes: list[str]
) -> tuple[Rows, list[str]]:
    """And the names of the states, if arrays or a long table settle them."""
    table = _with_measurements_only(rows, settings, wanted, notes) if rows.events.annotations else rows.table
    new = [*table.given_states]
    if settings.long:
        table, new = _widened(table, *settings.long, wanted.observed | wanted.defined, notes)
    return replace(rows, table=table), new


def _refuse_several_series(rows: Rows, states: Floats, inputs: Floats, long: bool, notes: list[str]) -> None:
    if rows.group or rows.table.given_states or np.any(rows.events.annotations.get(Event.RESET)):
        return
    if not long:
        refuse_stacked(rows, ~np.isnan(rows.times), [states, inputs], None)
    for values in states.T if long else ():
        refuse_stacked(rows, ~np.isnan(rows.times + values), [values], notes)


def _in_terms(column: Column) -> str:
    """`t` is the time column of every table that torchtide writes."""
    return "t_" if column.name == "t" else column.name


def assemble(
    tables: Sequence[Table], settings: Settings, device: torch.device, least_rows: int = 3, clock: Clock | None = None
) -> Dataset:
    """With a `clock`, dates count from its origin; otherwise from each table's first."""
    wanted, own_origin, notes = Wanted.of(settings.model), clock is None, list[str]()
    records, record_labels = list[tuple[Record, list[str]]](), list[str]()
    first_states, first_inputs, first_aside = list[Column](), list[Column](), list[str]()
    for table in tables:
        rows = read_rows(table, settings, wanted, clock, own_origin)
        notes += rows.table.notes + _notes_on_time(rows, settings)
        rows, measured = _with_a_column_for_each_thing(rows, settings, wanted, notes)
        table, clock, named = rows.table, rows.clock, [c.name for c in first_states] or settings.states or measured
        states, inputs = _roles(rows, settings, wanted, named, notes)
        free = [c for c in table.columns if c.name not in rows.used | {other.name for other in states + inputs}]
        needed = _annotations(rows, free, wanted) if settings.model else {}
        aside = _error_bars(table, states, free, settings) | needed
        if not first_states:
            first_states, first_inputs, first_aside = states, inputs, list(needed)
        uneven = {*needed} ^ {*first_aside} | {c.name for c in inputs} ^ {c.name for c in first_inputs}
        for name in uneven if settings.model else ():
            raise InputError(f"The model reads the column {name}, which only some of the files have.")
        groups = [[_without_sentinels(table, column, notes) for column in role] for role in (states, inputs)]
        for state, first, values in zip(states, first_states, groups[0], strict=True):
            if limits := _limits(rows, replace(state, name=_in_terms(first)), values):
                aside |= limits
                groups[0][states.index(state)] = np.where(np.isnan([*limits.values()]).all(0), values, np.nan)
        for column in (column for column in inputs if column.sides is not None and column.sides.any()):
            notes.append(Caution(f"The input {column.name} has cells that are limits. Each was read as its number."))
        groups.append([*aside.values()])
        parts = [np.column_stack(group) if group else np.empty((len(rows.times), 0)) for group in groups]
        _refuse_several_series(rows, parts[0], parts[1], bool(settings.long), notes)
        for record in rows.records:
            if len(kept := rows_to_keep(rows, record, notes)) or not rows.group:  # a row of totals is no record
                records.append((_record(rows, kept, parts, settings, notes), [*aside]))
                record_labels += [rows.group.written(kept[0])] if rows.group else []
    columns = {_in_terms(column): column for column in first_states + first_inputs}
    annotations = [*dict.fromkeys(name for _, own in records for name in own)]
    alike = (record if own == annotations else record.annotated(own, annotations) for record, own in records)
    data = Dataset(
        records=tuple(Record(*(part.to(device) for part in vars(record).values())) for record in alike),
        states=tuple(columns)[: len(first_states)],
        inputs=tuple(columns)[len(first_states) :],
        labels={name: column.label or name for name, column in columns.items()},
        time_label=rows.time_label,
        dates=(clock.origin, clock.unit) if clock else None,
        annotations=tuple(annotations),
        record_labels=tuple(record_labels),
    )
    return _described(check(data, least_rows), ", ".join(dict.fromkeys(table.source for table in tables)), notes)


def _described(data: Dataset, source: str, notes: Sequence[str]) -> Dataset:
    """Put what was read at the head of the notes."""

    def listed(names: Sequence[str]) -> str:
        return ", ".join(n if data.labels.get(n, n) == n else f"{n} ({shorten(data.labels[n])})" for n in names)

    parts = [f"time {data.time_label}" + (f", step {data.step:.6g}" if data.longest_span else "")]
    parts.append(f"states {listed(data.states)}")
    parts += [f"inputs {listed(data.inputs)}"] if data.inputs else []
    limits = sum(int(limits_of(data, state).rows.sum()) for state in data.states) if data.annotations else 0
    empty = sum(int(record.states.isnan().count_nonzero()) for record in data.records) - limits
    parts += [f"{count} {what}" for count, what in ((empty, "empty cell(s)"), (limits, "limit(s)")) if count]
    records = f" in {len(data.records)} records" if len(data.records) > 1 else ""
    return replace(
        data, notes=(f"Read {data.row_count} rows{records} from {source}: {'; '.join(parts)}.", *dict.fromkeys(notes))
    )
