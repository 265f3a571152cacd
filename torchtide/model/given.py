"""A model file and the data, joined into a `Model`: which columns are measured or drive it, and every prior."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchtide.data.records import Dataset, check
from torchtide.errors import MAX_UNKNOWNS, InputError
from torchtide.model import noise
from torchtide.model.file import ModelFile, likely, parse_model
from torchtide.model.model import GIVEN, HISTORY, Model, Reading, record_name
from torchtide.model.priors import Prior
from torchtide.model.scales import FACTOR, Scales
from torchtide.solve.rates import proportional_states
from torchtide.terms.library import Library
from torchtide.terms.tree import Node

_WAVES = 4  # of a free past


def assemble_model(file: ModelFile, columns: Sequence[str], inputs: Sequence[str]) -> Model:
    """Without priors. The states that columns measure as they are come first, in their order."""
    readings = tuple(file.readings.get(name, Reading(name, Node("variable", name=name), "")) for name in columns)
    measured = [r.column for r in readings if r.column in file.rates and r.mean == Node("variable", name=r.column)]
    hidden = tuple(state for state in file.rates if state not in measured)
    states, terms = (*measured, *hidden), tuple(dict.fromkeys(file.rates.values()))
    fixed = frozenset((index, terms.index(file.rates[state])) for index, state in enumerate(states))
    others = frozenset((s, k) for s in range(len(states)) for k in range(len(terms))) - fixed
    names = tuple(lag.name for lag in file.lags)
    library = Library(
        states, tuple(inputs), terms, {}, forbidden=others, fixed=fixed, hidden=hidden, own_delay_names=names
    )

    def past(state: str) -> tuple[Node, ...]:
        waves = range(1, _WAVES + 1) if file.lags and file.history.get(state, True) is None else ()
        level = file.history.get(state) or Node("constant", name=HISTORY + state)
        return level, *(Node("constant", name=f"{HISTORY}{state}, wave {k}") for k in waves)

    slab = [[1.0] * len(terms)] * len(states)
    return Model(library, {}, file.lags, slab, GIVEN, readings=readings, history=tuple(map(past, states)))


def choose_columns(content: Mapping[str, Any], data: Dataset) -> tuple[ModelFile, Dataset]:
    """The parsed file, and the data in the roles that it gives their columns."""
    file = parse_model(content, data.states + data.inputs)
    wanted = list(file.readings or file.rates)
    if (
        len(wanted) == len(data.states) == 1
        and not {*wanted, *file.inputs} & {*data.states}
        and not file.rates.keys() & {*data.states}
    ):
        note, heading = (
            f"Took the column {data.states[0]} for {wanted[0]}.",
            data.labels.get(data.states[0], data.states[0]),
        )
        data = replace(data, states=(wanted[0],), labels=data.labels | {wanted[0]: heading}, notes=(*data.notes, note))
    for column in file.readings.keys() - set(data.states):
        raise InputError(f"In the model, observe.{column} is no column of the data{likely(column, data.states)}.")
    for name in file.rates.keys() & set(data.inputs):
        raise InputError(f"In the model, equations.{name} is a state, but that column was given as an input.")
    columns = [name for name in data.states if name in file.rates or name in file.readings]
    if not columns:
        raise InputError(
            f"No column ({', '.join(data.states)}) is a state of the model ({', '.join(file.rates)}): "
            "say under observe what each one measures."
        )
    inputs = [name for name in data.states + data.inputs if name in file.inputs]
    unused = [name for name in data.states + data.inputs if name not in columns + inputs]
    notes = [f"The model does not use: {', '.join(unused)}."] * bool(unused)
    notes += [f"The model reads {name} as an input." for name in inputs if name in data.states]
    return file, check(replace(data.with_roles(columns, inputs), notes=(*data.notes, *notes)))


def _check_law(reading: Reading, values: Tensor) -> None:
    if not noise.suits(reading.law, values):
        value = float(values.min() if values.min() < 0 or reading.law == "lognormal" else values[values.frac() != 0][0])
        cause = "the value" if reading.law == "lognormal" else f"a {'negative' if value < 0 else 'fractional'} count,"
        raise InputError(
            f"In the model, observe.{reading.column}.noise is {reading.law}, but the column holds {cause} {value:g}."
        )


def _start_prior(values: Tensor, size: float, positive: bool) -> Prior:
    """Of a history that is left out: wide around the first of the measured `values`, if there are any."""
    if not len(values):
        return Prior(math.log(size), math.log(FACTOR), log=True) if positive else Prior(0.0, 2 * size)
    if positive and values.median() > 0:
        return Prior(math.log(values[values > 0][0]), math.log(FACTOR), log=True)
    return Prior(float(values[0]), 2 * max(float(values.std().nan_to_num(0)), 0.1 * size))


def given_model(file: ModelFile, data: Dataset) -> Model:
    """Names that the file leaves out get their priors from the data."""
    model = assemble_model(file, data.states, data.inputs)
    library, seen = (
        model.library,
        {name: (own := data.column(name))[own.isfinite()] for name in data.states + data.inputs},
    )
    for reading in model.readings:
        _check_law(reading, seen[reading.column])
    sizes = {name: float(values.square().mean().sqrt()) for name, values in seen.items()}
    scales = Scales(file, sizes, data.step, data.longest_span)
    proportional = proportional_states(library, list(library.fixed))
    never_negative = all(values.min() >= 0 for name, values in seen.items() if name in data.states)
    # A hidden state of a model whose measurements are amounts is an amount too, unless it is another's whole rate.
    amounts = [
        own or (never_negative and s in library.hidden and s not in library.names)
        for s, own in zip(library.states, proportional, strict=True)
    ]

    def prior(name: str, record: int) -> Prior:
        if name in file.priors or not name.startswith(HISTORY):
            return file.priors.get(name) or scales.prior(name)
        state, _, wave = name.removeprefix(HISTORY).partition(", wave ")
        values = data.records[record].states[:, library.states.index(state)] if state in library.measured else None
        values = data.like[:0] if values is None else values[values.isfinite()]
        if wave:
            return Prior(0.0, float(seen[state].std() if len(values) else scales.size(state)) / int(wave))
        return _start_prior(values, scales.size(state), amounts[library.states.index(state)])

    pasts = [node.name for own in model.history for node in own if node.name.startswith(HISTORY)]
    names = list(dict.fromkeys([*file.constants, *pasts]))
    repeated = tuple(name for name in names if len(data.records) > 1 and name in (*file.per_record, *pasts))
    priors = {
        record_name(name, record) if name in repeated else name: prior(name, record)
        for name in names
        for record in range(len(data.records) if name in repeated else 1)
    }
    model = replace(model, priors=priors, per_record=repeated)
    unknowns, count = len(model.unknowns), sum(len(seen[name]) for name in data.states)
    if unknowns > MAX_UNKNOWNS:
        raise InputError(
            f"The model has {unknowns} unknowns, histories included: more than the limit of {MAX_UNKNOWNS}."
        )
    if count < unknowns + 2:
        raise InputError(
            f"The data have too few samples: {count}, where the model's {unknowns} unknowns need {unknowns + 2}."
        )
    return model
