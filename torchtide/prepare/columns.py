"""From the columns as they were logged to the measurements that they hold. This is done once, before any fit."""

import re
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.config import Settings
from torchtide.data.feedback import controllers_in
from torchtide.data.limits import limits_of, with_limits
from torchtide.data.records import Dataset, Record, turn_of
from torchtide.errors import MIN_SAMPLES, Caution, InputError
from torchtide.prepare import loggers
from torchtide.prepare.derived import derived_columns
from torchtide.prepare.error_bars import with_error_bars
from torchtide.prepare.wild_inputs import without_wild_inputs


def _with_notes(data: Dataset, *notes: str) -> Dataset:
    return replace(data, notes=(*data.notes, *notes))


def _named_by_the_user(data: Dataset, settings: Settings) -> set[str]:
    """The states that a setting speaks of. They keep their role."""
    rules = [
        text for rule in (settings.require, settings.forbid) for item in rule.items() for text in (item[0], *item[1])
    ]
    text = " ".join(map(str, (*settings.terms, *rules)))
    if settings.states or settings.model is not None:
        return set(data.states)
    return {name for name in data.states if re.search(rf"\b{re.escape(name)}(_tau\d*|_d+ot\w*)?\b", text)}


def _without_derived(data: Dataset, kept: set[str]) -> Dataset:
    for name, relation in derived_columns(data):
        if name in kept:
            note = f"Column {name} is {relation}, so it holds no measurement of its own."
            data = data if note in data.notes else _with_notes(data, note)
        else:
            data = data.with_roles([state for state in data.states if state != name], data.inputs, data.annotations)
            note = f"Left out {name}: it is {relation}, and holds no measurement of its own."
            data = _with_notes(data, Caution(f"{note} To fit it all the same, name it with --states."))
    return data


def _with_settings_as_inputs(data: Dataset, kept: set[str]) -> Dataset:
    """A setpoint or a switch follows no differential equation, but it may drive the columns that do."""
    names = [
        name
        for name in data.states
        if name not in kept
        and all(len(values) > values.isnan().sum() for values in data.by_record(name))
        and loggers.is_setting((column := data.column(name))[column.isfinite()])
    ]
    if not names or len(names) == len(data.states):
        return data
    data = data.with_roles([n for n in data.states if n not in names], [*data.inputs, *names], data.annotations)
    note = f"Took {', '.join(names)} as input(s): they keep exact levels between steps, as setpoints do."
    return _with_notes(data, f"{note} To find an equation for such a column, name it with --states.")


def _with_controllers_as_inputs(data: Dataset, kept: set[str]) -> Dataset:
    """A controller's output is held between samples and has no noise. Read from a smooth path it would lose its steps,
    and the setpoint would stand in for them."""
    for name, (output, setpoint) in controllers_in(data).items() if set(data.states) - kept else ():
        if name not in kept and output in data.states and all(own.isfinite().any() for own in data.by_record(name)):
            data = data.with_roles([n for n in data.states if n != name], [*data.inputs, name], data.annotations)
            note = f"Took {name} as an input: it is computed from {setpoint} less {output}, as by a PID controller."
            data = _with_notes(data, f"{note} To find an equation for it, name it with --states.")
    return data


class _Measured(NamedTuple):
    column: Tensor  # with NaN where it holds no measurement
    stuck: Tensor  # the rows in which it was frozen
    sides: Tensor  # 1 in the rows where it stopped at its top, -1 at its bottom, and else 0
    period: float  # of an angle that was unwrapped, and else 0
    notes: list[str]


def _measurements(name: str, times: Tensor, column: Tensor, records: Tensor, is_state: bool) -> _Measured:
    """An input that repeats or rests at a limit may really do so, as a valve does."""
    sides = torch.zeros_like(column)
    column, stuck, notes = column.clone(), torch.zeros_like(column, dtype=torch.bool), list[str]()
    if len(rows := column.isfinite().nonzero()[:, 0]) < 2 * MIN_SAMPLES:
        return _Measured(column, stuck, sides, 0.0, notes)

    def leave_out(marked: Tensor, why: str, fate: str = "were left out") -> Tensor:
        if not marked.any() or (~marked).sum() < MIN_SAMPLES:
            return rows
        column[rows[marked]] = torch.nan
        notes.append(Caution(f"Column {name} {why}, so {int(marked.sum())} of its values {fate}."))
        return rows[~marked]

    if is_state:
        if loggers.is_held(column[rows]):
            rows = leave_out(loggers.repeats(column[rows]), "repeats its last value between measurements")
        rows = leave_out(loggers.interpolated(times[rows], column[rows]), "is interpolated between measurements")
        limited = loggers.at_a_limit(column[rows])
        limits = " and ".join(f"{level:g}" for level in column[rows[limited]].unique().tolist())
        sides[rows] = limited * (1 - 2.0 * (column[rows] == column[rows].min())).to(sides)
        rows = leave_out(limited, f"stops at {limits}, as a sensor does at its limit", "count only as bounds")
        sides[rows] = 0
        stuck[rows] = loggers.frozen(column[rows])
        rows = leave_out(stuck[rows], "is at times frozen at one value")
        if step := loggers.resolution(column[rows]):
            notes.append(f"Column {name} is read in coarse steps of {step:.3g}, which count as noise.")
    if period := loggers.period_of_angle(column[rows], records[rows]):
        column[rows], sides[:] = loggers.unwrapped(column[rows], period), 0
        notes.append(
            Caution(f"Column {name} wraps around as an angle does, so whole turns of {period:.4g} were added.")
        )
    return _Measured(column, stuck, sides, period, notes)


def _around_outages(record: Record, stuck: Tensor) -> list[Record]:
    """If an input jumps just as frozen states come back, it was frozen too, and its past is unknown from there on."""
    moved = pad(record.inputs.diff(dim=0).nan_to_num(0).ne(0).any(1), (1, 0))
    out = stuck & ~moved
    cuts = (moved & ~stuck & pad(out[:-1] & pad(out[:-2], (1, 0)), (1, 0))).nonzero()[:, 0].tolist()
    parts = []
    for first, end in zip([0, *cuts], [*cuts, len(out)], strict=True):
        sound = (~out[first:end]).nonzero()[:, 0]
        parts.append(record.rows(slice(first, first + int(sound[-1]) + 1 if end in cuts else end)))
    return [part for part in parts if len(part.times) >= MIN_SAMPLES] or [record] if cuts else [record]


def as_measured(data: Dataset, to_search: bool = False) -> Dataset:
    """Without repeated and frozen values, with clipped ones as limits, and with angles unwrapped.

    Every column keeps its role. Data `to_search` are split where the logger was out.
    """
    sizes, count = [len(record.times) for record in data.records], len(data.states)
    owners = torch.repeat_interleave(data.like.new_tensor(sizes).long())
    names, times = data.states + data.inputs, torch.cat([record.times for record in data.records])
    found = [_measurements(name, times, data.column(name), owners, name in data.states) for name in names]
    if not (notes := [note for *_, said in found for note in said]):
        return data
    for name, one in zip(data.states, found, strict=False):
        data = with_limits(data, name, one.sides > 0, one.sides < 0)
    for name, one in zip(names, found, strict=True):
        data = data.with_column(turn_of(name), torch.full_like(times, one.period)) if one.period else data
    tables = torch.stack([column for column, *_ in found], 1).split(sizes)
    stuck = torch.stack([one.stuck for one in found[:count]]).all(0).split(sizes)
    records = [replace(r, states=t[:, :count], inputs=t[:, count:]) for r, t in zip(data.records, tables, strict=True)]
    if to_search and data.inputs:
        records = [part for pair in zip(records, stuck, strict=True) for part in _around_outages(*pair)]
    if len(records) != len(sizes):
        notes.append("The inputs were frozen too, so the record was split where the logger came back.")
    return _with_notes(replace(data, records=tuple(records)), *notes)


def _with_its_error_bars(data: Dataset, settings: Settings) -> Dataset:
    """States that the user has named are not taken for error bars. A discovery reads no other annotation of a file."""
    spare = [name for name in data.annotations if " " not in name]  # those that were prepared here have a space
    is_named = bool(settings.states) or settings.method == "paper"
    data, bars = with_error_bars(data, settings.sd, data.states, spare + [*data.states] * (not is_named))
    if not (bars or spare):
        return data
    states, annotations = [n for n in data.states if n not in bars], [n for n in data.annotations if n not in spare]
    return data.with_roles(states, data.inputs, annotations)


def prepared(data: Dataset, settings: Settings) -> Dataset:
    """The paper's method takes the data as they are, since it needs every row."""
    if settings.method == "paper" and (settings.sd or settings.window):
        raise InputError("The settings sd and window do not go with the paper's method.")
    for state in data.states if settings.method == "paper" else ():
        if limits_of(data, state).rows.any():
            raise InputError(f"Column {state} has cells that are limits, which the paper's method cannot use.")
    if settings.model is None:
        data = _with_its_error_bars(data, settings)
    if settings.method == "paper":
        return data
    kept = _named_by_the_user(data, settings)
    data = _with_controllers_as_inputs(_with_settings_as_inputs(_without_derived(data, kept), kept), kept)
    data = as_measured(data, to_search=settings.model is None)
    for name in data.inputs:
        data = without_wild_inputs(data, name)
    # A copy that was held or clipped shows only now.
    return _without_derived(data, kept)
