"""Data that a run was not fitted to, read as its own data were."""

import re
from dataclasses import replace
from typing import Any

from torchtide.config import READING_SETTINGS, Settings, make_settings
from torchtide.data.assemble import assemble
from torchtide.data.events import Event
from torchtide.data.limits import limit_names
from torchtide.data.records import Dataset, check, known_sd, tidy, turn_of
from torchtide.data.sources import as_table, is_records, is_table, load_data
from torchtide.data.table import Table
from torchtide.data.timing import Clock
from torchtide.errors import Caution, InputError, shorten
from torchtide.forecast.screening import screened
from torchtide.model.columns import as_measured
from torchtide.posterior.run import Run
from torchtide.prepare.error_bars import with_error_bars

_OTHER_UNITS, _OTHER_STEP = 8.0, 1.5  # ratios of the steps: one that is refused, and one that gets a warning


def _settings(run: Run) -> Settings:
    values = {key: value for key, value in run.config.items() if key in (*READING_SETTINGS, "model")}
    return make_settings(values | {"device": run.data.like.device})


def _tables(sources: list[Any], settings: Settings) -> list[Table]:
    try:
        return [as_table(source, settings) for source in sources]
    except InputError:
        if not settings.sheet:
            raise
        return _tables(sources, replace(settings, sheet=None))  # a new workbook need not have that sheet


def _from_tables(run: Run, sources: list[Any], settings: Settings) -> Dataset:
    tables, data = _tables(sources, settings), run.data
    headings = {text.lower() for column in tables[0].columns for text in (column.name, column.label)}

    def heading(name: str) -> str:
        """A run that was fitted to arrays has no headings, and then a single state is whichever column there is."""
        return name if name.lower() in headings else data.labels.get(name, name)

    states = tuple(map(heading, data.states))
    if not settings.long and len(states) == 1 == len(tables[0].columns) - len(data.inputs) - (not settings.dt):
        states = states if states[0].lower() in headings or data.labels.get(data.states[0]) != "x" else ()
    # What chose rows of the fitted file may be absent here.
    where = {name: value for name, value in settings.where.items() if name.lower() in headings}
    record = settings.record if (settings.record or "").lower() in headings else None
    settings = replace(settings, states=states, inputs=tuple(map(heading, data.inputs)), where=where, record=record)
    return assemble(tables, settings, data.like.device, least_rows=1, clock=data.dates and Clock(*data.dates))


def _unit(label: str) -> str | None:
    found = re.search(r"[(\[](.*?)[)\]]", label)
    return found[1].strip().lower() if found else None


def _notes_on_the_clock(run: Run, new: Dataset, regular: bool) -> list[str]:
    old, units = run.data, (_unit(run.data.time_label), _unit(new.time_label))
    if all(units) and units[0] != units[1]:
        raise InputError(
            f"The new record's time is {shorten(new.time_label)}, but the fit's was {shorten(old.time_label)}."
        )
    if new.dates and not old.dates:
        raise InputError("The new record has dates, but the fit's time was a number: give the time in the same units.")
    if not regular or new.longest_span <= 0:
        return []
    ratio = max(new.step / old.step, old.step / new.step)
    steps = f"The new record has the step {new.step:.4g}, and the fitted one {old.step:.4g}"
    if ratio > _OTHER_UNITS:
        raise InputError(f"{steps}, so its time seems to have other units: convert it to those of the fit.")
    return [Caution(f"{steps}: check that their times have the same unit.")] if ratio > _OTHER_STEP else []


def read_new(run: Run, source: Any) -> Dataset:
    """`source` is a table or a list of them, or arrays: x, (t, x) or (t, x, inputs)."""
    settings, old = _settings(run), run.data
    sources = list(source) if is_records(source) and isinstance(source, list) else [source]
    if all(map(is_table, sources)):
        new = _from_tables(run, sources, settings)
    else:
        t, x, inputs = (
            (*source, None)[:3] if isinstance(source, tuple) and len(source) in (2, 3) else (None, source, None)
        )
        if old.inputs and inputs is None:
            raise InputError(f"The new record lacks the input {old.inputs[0]}: give a table, or (t, x, inputs).")
        chosen = replace(settings, states=old.states, inputs=old.inputs, time=(), dt=old.step if t is None else None)
        new = load_data(t, x, inputs, chosen, least_rows=1)
    names = dict(zip(new.states, old.states, strict=True))
    names |= {a: b for pair in names.items() for a, b in zip(*map(limit_names, pair), strict=True)}
    annotations = tuple(names.get(name, name) for name in new.annotations)
    new = replace(new, states=old.states, inputs=old.inputs + new.inputs[len(old.inputs) :], annotations=annotations)
    given = {name: sd for name, sd in run.config.get("sd", {}).items() if not isinstance(sd, str) or sd in new.columns}
    spare = [name for name in new.annotations if " " not in name and name not in old.annotations]
    new, bars = with_error_bars(new, given, [name for name in old.states if known_sd(name) in old.annotations], spare)
    unread = bars.union(spare) if not run.is_given else bars
    annotations = tuple(name for name in new.annotations if name not in unread)
    optional = {*Event, *(name for state in old.states for name in (known_sd(state), *limit_names(state)))}
    optional |= {*map(turn_of, old.columns)}
    for name in (name for name in old.annotations if name not in new.annotations and name not in optional):
        raise InputError(f"The new record lacks the column {name}, or it changes within a record.")
    new = as_measured(
        run.model.doses, run.model.start, run.model.window, new.with_roles(old.states, old.inputs, annotations, True)
    )
    is_regular = not (run.model.doses or run.model.population)
    sampled = replace(check(new, least_rows=1), records=tuple(map(tidy, new.records)))  # without a model's start
    notes = _notes_on_the_clock(run, sampled if is_regular else new, is_regular)
    return screened(run, replace(new, notes=(*new.notes, *notes)))
