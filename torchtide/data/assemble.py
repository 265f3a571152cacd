"""From tables to a checked dataset. Rows go one way: chosen, read as events, widened, given roles, parted."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchtide.config import Settings
from torchtide.data import rows as row_rules
from torchtide.data.cells import Floats
from torchtide.data.events import Events, in_order_of_the_file, read_events
from torchtide.data.names import is_index_label, is_time_label
from torchtide.data.records import Dataset, Record, check, far_limit, limit_side, tidy
from torchtide.data.table import Column, Table, widened, without_sentinels
from torchtide.data.timing import Clock, find_time, is_counter, is_even, numbers, read_time
from torchtide.data.wanted import Wanted
from torchtide.errors import Caution, InputError, shorten


@dataclass(frozen=True)
class _Roles:
    """Of the columns of one table."""

    time: list[Column]
    states: list[Column]
    inputs: list[Column]
    group: Column | None  # tells the records apart
    records: list[np.ndarray]  # the rows of each
    taken: set[str]  # the names of all columns that have a role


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


def _no_time_note(table: Table) -> str:
    for column in table.columns:
        if column.is_moment or is_time_label(column.label):
            return Caution(
                f"Column {column.name} looks like time but could not be read as such, so delays count rows. "
                f"Give --time {column.name} to see why, or --dt for the time between rows."
            )
    return "Found no time column, so delays count rows: give --time or --dt for your own units."


def refuse_timeless_doses(times: Floats, columns: Iterable[tuple[str, Floats]], wanted: Wanted) -> None:
    """A measurement that is left out only widens the answer. A dose would change it."""
    for name, values in columns:
        if name in wanted.amounts and len(amounts := values[np.isnan(times) & (np.nan_to_num(values) != 0)]):
            raise InputError(
                f"A dose of {amounts[0]:g} in column {name} has no time: give its time, or empty the cell."
            )


def _is_steady(column: Column, records: list[np.ndarray]) -> bool:
    """Whether it has one value in each record."""
    return all(len(np.unique(column.keys[rows][column.filled[rows]])) == 1 for rows in records)


def _roles(
    table: Table, settings: Settings, wanted: Wanted, events: Events, named: Sequence[str], notes: list[str]
) -> _Roles:
    """`named` are the states, if they are settled already."""
    time, inputs = find_time(table, settings), [table.find(name) for name in settings.inputs]
    group = row_rules.with_every_label(table.find(settings.record), notes) if settings.record else None
    others = [*time, *inputs, *map(table.find, settings.where), *([group] if group else [])]
    taken = {column.name for column in others} | events.used | events.amounts.keys()
    states = [table.find(name) for name in named if name not in taken or name in settings.states]
    states = states or _default_states(table, taken, bool(time), notes)
    if not states:
        raise InputError(f"{table.source} has no column of numbers to fit: name one with --states.")
    names = [column.name for column in time + states + inputs]
    for name in {name for name in names if names.count(name) > 1}:
        raise InputError(f"Column {name} is chosen twice: a column is the time, a state or an input.")
    records, taken = row_rules.record_rows(group, table.row_count), taken | set(names)
    for column in table.columns:  # what the model reads, and changes within a record, drives it
        is_read = column.name in wanted.names - wanted.defined - wanted.observed - wanted.sds - taken
        if is_read and column.values is not None and not _is_steady(column, records):
            inputs.append(column)
            notes.append(f"The model reads {column.name} as an input.")
    return _Roles(time, states, inputs, group, records, taken | {column.name for column in inputs})


def _annotations(table: Table, roles: _Roles, wanted: Wanted, events: Events) -> dict[str, Floats]:
    """What a model file needs beyond states and inputs: limits, doses, known sds, and any covariate that it names."""
    found = {**events.amounts, **events.annotations}
    for state in roles.states:
        found[limit_side(state.name)] = events.sides + (0 if state.sides is None else state.sides * (events.sides == 0))
        if np.isfinite(events.far_limits).any():
            found[far_limit(state.name)] = events.far_limits
    # A name in another case is kept too, so that the slip can be pointed out.
    of_numbers = {name.lower() for name in wanted.amounts | wanted.sds}
    covariates = {name.lower() for name in wanted.names}
    for column in table.columns:
        if column.name in roles.taken:
            continue
        if column.name.lower() in of_numbers:
            lenient = column.values is not None and column.name not in wanted.amounts  # PEtab names an unknown sd
            found[column.name] = numbers(replace(column, fault="") if lenient else column, table.source)
        elif column.values is None and column.name in wanted.defined:
            continue  # a column of text that only shares its name with a parameter
        elif column.name.lower() in covariates and _is_steady(column, roles.records):
            found[column.name] = numbers(column, table.source)
    return found


def _measurements(table: Table, roles: _Roles, notes: list[str]) -> Floats:
    """(rows, states and inputs)."""
    series = []
    for column in roles.states + roles.inputs:
        values, codes = without_sentinels(numbers(column, table.source))
        notes += [f"Took {code:g} in column {column.name} to mean a missing value." for code in codes]
        series.append(values)
    return np.column_stack(series)


def _with_measurements_only(table: Table, events: Events, names: set[str]) -> Table:
    """With these columns empty in the rows that measure nothing."""
    columns = [
        replace(column, values=np.where(events.measures, column.values, np.nan))
        if column.name in names and column.values is not None
        else column
        for column in table.columns
    ]
    return replace(table, columns=columns)


def _prepared(table: Table, settings: Settings, wanted: Wanted) -> tuple[Table, Events, list[str]]:
    """The rows that count, with a column for each thing measured; their events; and the names of new columns."""
    if wanted.amounts:
        table = row_rules.without_comment_rows(table)
    table = row_rules.filtered(table, settings.where, wanted, settings.record)
    chosen = {table.find(name).name for name in (*settings.inputs, *settings.time, *filter(None, [settings.record]))}
    events = read_events(table, wanted, chosen, bool(settings.long))
    if events.amounts and not settings.record:
        row_rules.refuse_merged_subjects(table)
    if not settings.long:
        covariates = (wanted.names - wanted.defined - wanted.observed) | wanted.sds | chosen
        roles = covariates | {column.name for column in find_time(table, settings)} | {*map(str, settings.where)}
        measured = {column.name for column in table.columns if column.name.upper() != "ID"} - roles - events.used
        return _with_measurements_only(table, events, measured), events, []
    table = _with_measurements_only(table, events, {table.find(settings.long[1]).name})
    table, new = widened(table, *settings.long, wanted.observed | wanted.defined)
    return table, events, new


def _times(
    table: Table, roles: _Roles, settings: Settings, clock: Clock | None, own_origin: bool
) -> tuple[Floats, str, Clock | None]:
    """Of every row; where they are counted, from the start of each record."""
    if roles.time and not settings.dt:
        times, label, clock = read_time(table, roles.time, settings, clock, own_origin)
        if np.isinf(times).any():
            raise InputError(f"The time column of {table.source} holds an infinite value.")
        return times, label, clock
    times = np.zeros(table.row_count)
    for rows in roles.records:
        times[rows] = np.arange(len(rows)) * (settings.dt or 1.0)
    return times, "t", clock


def _notes_on_time(table: Table, roles: _Roles, settings: Settings) -> list[str]:
    if settings.dt and roles.time:
        return [f"Left out {', '.join(sorted(column.name for column in roles.time))}: --dt sets the time."]
    return [] if settings.dt or roles.time else [_no_time_note(table)]


def _notes_on_order(times: Floats, acts: np.ndarray) -> list[str]:
    notes = ["Sorted the rows by time."] if np.any(np.diff(times) < 0) else []
    if shared := np.count_nonzero(~acts) - len(np.unique(times[~acts])):
        notes.append(f"{shared} row(s) share a time with another; each counts as a measurement.")
    return notes


def _refuse_several_series(
    table: Table, roles: _Roles, times: Floats, values: Floats, long: bool, notes: list[str]
) -> None:
    names = {column.name for column in roles.time}
    if not long:
        row_rules.refuse_stacked(table, times, values, names, None)
        return
    for state in values.T[: len(roles.states)]:
        row_rules.refuse_stacked(table, np.where(np.isnan(state), np.nan, times), state, names, notes)


def _with_a_span(record: Record, span: float) -> Record:
    """A subject may have a dose and nothing else."""
    if not len(record.times) or record.span > 0:
        return record
    last = record.rows(slice(-1, None))
    return record.joined(Record(last.times + span, last.states * torch.nan, last.inputs, last.annotations * torch.nan))


def assemble(
    tables: Sequence[Table], settings: Settings, device: torch.device, least_rows: int = 3, clock: Clock | None = None
) -> Dataset:
    """With a `clock`, dates count from its origin; otherwise from each table's first."""
    own_origin = clock is None
    wanted, is_model = Wanted.of(settings.model), settings.model is not None
    notes, records, record_labels, annotations = list[str](), list[Record](), list[str](), list[str]()
    first: _Roles | None = None
    for table in tables:
        table, events, measured = _prepared(table, settings, wanted)
        notes += table.notes + events.notes
        named = [column.name for column in first.states] if first else settings.states or measured
        roles = _roles(table, settings, wanted, events, named, notes)
        aside = _annotations(table, roles, wanted, events) if is_model else {}
        first, annotations = first or roles, annotations if first else list(aside)
        uneven = {*aside} ^ {*annotations} | {c.name for c in roles.inputs} ^ {c.name for c in first.inputs}
        for name in uneven - {limit_side(column.name) for column in roles.states + first.states} if is_model else ():
            raise InputError(f"The model reads the column {name}, which only some of the files have.")
        values = _measurements(table, roles, notes)
        times, time_label, clock = _times(table, roles, settings, clock, own_origin)
        notes += _notes_on_time(table, roles, settings)
        refuse_timeless_doses(times, events.amounts.items(), wanted)
        if not roles.group and not events.restarts.any():
            _refuse_several_series(table, roles, times, values, bool(settings.long), notes)
        values = np.column_stack([values, *(aside.get(name, np.zeros(len(times))) for name in annotations)])
        for rows in roles.records:
            keep = row_rules.rows_to_keep(table, rows, times[rows], events.acts[rows], notes)
            if not len(rows := rows[keep]) and roles.group:  # such as a row of totals
                continue
            ordered = times[rows]
            if events.amounts:
                ordered = in_order_of_the_file(ordered, events.acts[rows], events.restarts[rows], notes)
            if not settings.long:
                notes += _notes_on_order(ordered, events.acts[rows])
            parts = torch.as_tensor(values[rows], device=device).split(
                [len(roles.states), len(roles.inputs), len(annotations)], 1
            )
            record = tidy(Record(torch.as_tensor(ordered, device=device), *parts), keep_empty=is_model)
            if events.amounts:
                record = _with_a_span(record, float(np.nanmax(times) - np.nanmin(times)))
            records.append(record)
            if roles.group:
                record_labels.append(row_rules.label_of(roles.group, rows[0]))
    assert first is not None
    # `t` is the time column of every table that torchtide writes.
    columns = {"t_" if column.name == "t" else column.name: column for column in first.states + first.inputs}
    data = Dataset(
        records=tuple(records),
        states=tuple(columns)[: len(first.states)],
        inputs=tuple(columns)[len(first.states) :],
        labels={name: column.label or name for name, column in columns.items()},
        time_label=time_label,
        dates=(clock.origin, clock.unit) if clock else None,
        annotations=tuple(annotations),
        record_labels=tuple(record_labels),
    )
    return describe(check(data, least_rows), ", ".join(table.source for table in tables), notes)


def describe(data: Dataset, source: str, notes: Sequence[str] = ()) -> Dataset:
    """Put what was read at the head of the notes."""

    def listed(names: Sequence[str]) -> str:
        return ", ".join(n if data.labels.get(n, n) == n else f"{n} ({shorten(data.labels[n])})" for n in names)

    parts = [f"time {data.time_label}" + (f", step {data.step:.6g}" if data.longest_span else "")]
    parts.append(f"states {listed(data.states)}")
    parts += [f"inputs {listed(data.inputs)}"] if data.inputs else []
    empty = sum(int(record.states.isnan().sum()) for record in data.records)
    parts += [f"{empty} empty cell(s)"] if empty else []
    records = f" in {len(data.records)} records" if len(data.records) > 1 else ""
    return replace(
        data, notes=(f"Read {data.row_count} rows{records} from {source}: {'; '.join(parts)}.", *dict.fromkeys(notes))
    )
