"""The roles that a model file gives the columns of the data: measured, driving, or saying more of a row."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch

from torchtide.data.events import Event
from torchtide.data.limits import filled, limit_names
from torchtide.data.records import Dataset, Record, check, known_sd
from torchtide.errors import Caution, InputError
from torchtide.model.file import ModelFile, likely, parse_model
from torchtide.model.model import NO_STATE, Dose
from torchtide.model.noise import WITH_KNOWN_ERRORS
from torchtide.prepare.error_bars import state_called, with_error_bars, without_placeholders


def _is_constant(data: Dataset, name: str) -> bool:
    return all(len(values[values.isfinite()].unique()) == 1 for values in data.by_record(name))


def _renamed(file: ModelFile, data: Dataset) -> Dataset:
    """The only column goes with the only state, whatever their names."""
    wanted, spare = list(file.readings or file.rates), [n for n in data.states if n not in file.constants]
    if not len(wanted) == len(spare) == 1 or {*wanted, *file.inputs, *file.rates} & {*spare}:
        return data
    new = dict(zip((spare[0], *limit_names(spare[0])), (wanted[0], *limit_names(wanted[0])), strict=True))
    return replace(
        data,
        states=tuple(new.get(name, name) for name in data.states),
        annotations=tuple(new.get(name, name) for name in data.annotations),
        labels=data.labels | {wanted[0]: data.labels.get(spare[0], spare[0])},
        notes=(*data.notes, f"Took the column {spare[0]} for {wanted[0]}."),
    )


def _annotations(file: ModelFile, data: Dataset, columns: list[str]) -> list[str]:
    needed = {dose.amount: f"doses.{dose.state}.amount" for dose in file.doses}
    needed |= {
        reading.sd: f"observe.{reading.column}.sd" for reading in file.readings.values() if isinstance(reading.sd, str)
    }
    for name in needed.keys() - set(data.columns):
        known = [column for column in data.columns if " " not in column]
        raise InputError(f"In the model, {needed[name]} is {name}, which is no column{likely(name, known)}.")
    limits = [name for column in columns for name in limit_names(column) if name in data.annotations]
    events = [str(name) for name in Event if name in data.annotations]
    covariates = [n for n in data.columns if n in file.constants and n not in file.priors and _is_constant(data, n)]
    return list(dict.fromkeys([*needed, *limits, *events, *covariates]))


def as_measured(doses: Sequence[Dose], start: float | None, window: float, data: Dataset) -> Dataset:
    """Each record from the model's start, or else its first window's. A row with a dose measures nothing."""
    records, ends = [], {name for state in data.states for name in limit_names(state)}
    is_limit = data.like.new_tensor([name in ends for name in data.annotations], dtype=torch.bool)
    for record in data.records:
        dosed = record.table[:, [data.columns.index(dose.amount) for dose in doses]].nan_to_num(0).any(1)
        if start is not None and len(early := record.times[dosed & (record.times < start)]):
            raise InputError(
                f"The dose at time {float(early[0]):g} comes before the model's start, {start:g}: start earlier."
            )
        states = record.states.masked_fill(dosed[:, None], torch.nan)
        annotations = record.annotations.masked_fill(dosed[:, None] & is_limit, torch.nan)
        record, known = Record(record.times, states, record.inputs, annotations), [states, annotations[:, is_limit]]
        if window and start is None and len(measured := record.times[torch.cat(known, 1).isfinite().any(1)]):
            record = record.from_time(float(measured[0]) - window)
        records.append(record if start is None else record.from_time(start))
    return replace(data, records=tuple(records))


def _check_readings(file: ModelFile, data: Dataset) -> None:
    for reading in file.readings.values():
        key, seen = f"In the model, observe.{reading.column}", filled(data, reading.column).isfinite()
        if isinstance(reading.sd, str) and not (data.column(reading.sd)[seen] > 0).all():
            raise InputError(f"{key}.sd is {reading.sd}, which is empty or not positive in a row that is measured.")
        by_record = seen.split([len(record.times) for record in data.records])
        if reading.summed and any(rows[0] for rows in by_record):
            raise InputError(f"{key}.sum needs a start that is before the first value: give the key start.")


def _with_error_bars(
    file: ModelFile, data: Dataset, sds: Mapping[str, str | float], columns: list[str], taken: list[str]
) -> tuple[Dataset, set[str]]:
    """As in a discovery, for the columns of which the model itself does not say how large their noise is."""
    closed = {r.column for r in file.readings.values() if r.sd or r.law not in ("", *WITH_KNOWN_ERRORS)}
    for column in closed & {state_called(data, name, "sd") for name in sds}:
        raise InputError(
            f"The setting sd of {column} goes only with normal, lognormal or student noise, and not with the model's "
            f"own observe.{column}.sd."
        )
    for reading in file.readings.values():
        data = without_placeholders(data, reading.column, reading.sd) if isinstance(reading.sd, str) else data
    spare = [name for name in data.columns if name not in taken and " " not in name]
    return with_error_bars(data, sds, [column for column in columns if column not in closed], spare)


def choose_columns(
    content: Mapping[str, Any], data: Dataset, sds: Mapping[str, str | float]
) -> tuple[ModelFile, Dataset]:
    """The parsed file, and the data in their roles. A column that is constant in each record is a covariate."""
    text, observed = str(content), str(content.get("observe"))
    steady = [n for n in data.states if _is_constant(data, n) and not re.search(rf"\b{n}_tau|'{n}':", text + observed)]
    file = parse_model(content, [name for name in data.states + data.inputs if name not in steady])
    data = _renamed(file, data)
    for column in file.readings.keys() - set(data.states):
        raise InputError(f"In the model, observe.{column} is no column of the data{likely(column, data.states)}.")
    for name in file.rates.keys() & set(data.inputs):
        raise InputError(f"In the model, equations.{name} is a state, but that column was given as an input.")
    columns = [name for name in data.states if name in file.rates or name in file.readings]
    if not columns:
        raise InputError(
            f"No column ({', '.join(data.states)}) is a state of the model "
            f"({', '.join(name for name in file.rates if name != NO_STATE)}): say under observe what each one measures."
        )
    inputs, aside = [n for n in data.states + data.inputs if n in file.inputs], _annotations(file, data, columns)
    data, bars = _with_error_bars(file, data, sds, columns, columns + inputs + aside)
    aside += [known_sd(column) for column in columns if known_sd(column) in data.annotations]
    unused = [name for name in data.states + data.inputs if name not in (*columns, *inputs, *aside, *bars)]
    notes = [f"The model does not use: {', '.join(unused)}."] if unused else []
    notes += [f"The model reads {name} as an input." for name in inputs if name in data.states]
    notes += [f"The model reads {name} as a covariate." for name in aside if name in file.constants]
    twice = (name for name in data.columns if name in file.priors and name not in aside)
    notes += [Caution(f"{name} is a column too, but the model lists it as a parameter.") for name in twice]
    spare = {name.lower(): name for name in data.columns if name not in columns + inputs + aside}
    slips = (name for name in file.constants if name.lower() in spare and name not in (*file.priors, *aside))
    notes += [Caution(f"{name} is taken for an unknown: did you mean {spare[name.lower()]}?") for name in slips]
    summed = any(reading.looks_back for reading in file.readings.values())  # then an empty row still ends an interval
    data = data.with_roles(columns, inputs, aside, keep_empty=summed or bool(file.doses))
    data = as_measured(file.doses, file.start, file.window, replace(data, notes=(*data.notes, *notes)))
    _check_readings(file, check(data))
    return file, data
