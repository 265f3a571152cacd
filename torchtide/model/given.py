"""A model file and the data, joined into a `Model`: which columns are measured or drive it, and every prior."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchtide.data.limits import Limits, filled, limits_of
from torchtide.data.records import Dataset
from torchtide.errors import MAX_UNKNOWNS, InputError
from torchtide.model import noise
from torchtide.model.file import ModelFile
from torchtide.model.model import BETWEEN, HISTORY, Model, Reading, record_name
from torchtide.model.priors import Prior
from torchtide.model.scales import FACTOR, Scales
from torchtide.solve.rates import proportional_states
from torchtide.terms import tree
from torchtide.terms.evaluate import Evaluator
from torchtide.terms.library import Library
from torchtide.terms.tree import Node
from torchtide.terms.unknown import Curve

_WAVES = 4  # of a free past
_PROBES = 400
_USUAL_SCATTER = 0.3  # between records; its prior holds 0.04 to 2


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
        empty = state not in file.history and any(dose.state == state for dose in file.doses)
        level = Node("number") if empty else file.history.get(state) or Node("constant", name=HISTORY + state)
        return level, *(Node("constant", name=f"{HISTORY}{state}, wave {k}") for k in waves)

    slab = [[1.0] * len(terms)] * len(states)
    parts: dict[str, Any] = {"readings": readings, "start": file.start, "doses": file.doses}
    return Model(library, {}, file.lags, slab, history=tuple(map(past, states)), **parts)


def _check_law(reading: Reading, values: Tensor) -> None:
    if not noise.suits(reading.law, values):
        value = float(values.min() if values.min() < 0 or reading.law == "lognormal" else values[values.frac() != 0][0])
        cause = "the value" if reading.law == "lognormal" else f"a {'negative' if value < 0 else 'fractional'} count,"
        raise InputError(
            f"In the model, observe.{reading.column}.noise is {reading.law}, but the column holds {cause} {value:g}."
        )


def scatter_prior(typical: Prior, unit: float) -> Prior:
    """Only the scale on which one record's value is drawn and shown: its prior is the population."""
    return Prior(math.log(typical.value(0)), 1.0, log=True) if typical.is_positive else Prior(typical.value(0), unit)


def _start_prior(values: Tensor, size: float, positive: bool) -> Prior:
    """Of a history that is left out: wide around the first of the measured `values`, if there are any."""
    if not len(values):
        return Prior(math.log(size), math.log(FACTOR), log=True) if positive else Prior(0.0, 2 * size)
    if positive and values.min() >= 0 < values.max() or positive and values.median() > 0:
        return Prior(math.log(values[values > 0][0]), math.log(FACTOR), log=True)
    return Prior(float(values[0]), 2 * max(float(values.std().nan_to_num(0)), 0.1 * size))


def _curve(call: Node, seen: Mapping[str, Tensor], guess: Callable[[str], float], like: Tensor, bend: bool) -> Curve:
    """Over the measured range of its arguments. What is not measured is guessed to run from zero to twice its size."""
    rows, values = torch.arange(_PROBES, dtype=like.dtype, device=like.device), dict[Any, Any]()
    for turn, (name, slot) in enumerate(tree.variables(call), 2):
        shares = (rows * (turn + 0.5) ** 0.5) % 1
        values[name, slot] = seen[name].quantile(shares) if name in seen else 2 * guess(name) * shares
    values |= {name: guess(name) for name in tree.constants(call)}
    if any(map(tree.unknowns, call.args)):
        raise InputError(f"In the model, an argument of {call.name} holds another unknown function.")
    points = torch.stack([*map(Evaluator(values, rows, {}).column, call.args)], 1).nan_to_num(0, 0, 0)
    curve = Curve.over(points, bend_only=bend, by_ratios=not bend)
    with torch.inference_mode(False):  # it enters autograd
        return replace(curve, basis=curve.basis.flip(1)) if bend else curve  # with its broadest shapes last


def given_model(file: ModelFile, data: Dataset, functions: Mapping[str, Curve] | None = None) -> Model:
    """Names that the file leaves out get their priors from the data. So do the functions that are not given."""
    model = assemble_model(file, data.states, data.inputs)
    library, seen = (
        model.library,
        {name: (column := filled(data, name))[column.isfinite()] for name in data.columns},
    )
    for reading in model.readings:
        values, upper = data.column(reading.column), limits_of(data, reading.column).upper
        _check_law(reading, torch.cat([values[values.isfinite()], upper[upper <= 0]]))
    seen |= {dose.amount: (column := seen[dose.amount])[column != 0] for dose in file.doses}
    sizes = {name: float(values.square().mean().sqrt().nan_to_num(0)) for name, values in seen.items()}
    scales = Scales(file, sizes, data.step, data.longest_span)
    proportional = proportional_states(library, list(library.fixed))
    never_negative = all(values.min() >= 0 for name, values in seen.items() if name in data.states)
    # A hidden state of a model whose measurements are amounts is an amount too, unless it is another's whole rate.
    counted = {r.mean.name for r in model.readings if r.law in (*noise.COUNTS, "lognormal") and not r.mean.args}
    amounts = [
        is_proportional or s in counted or (never_negative and s in library.hidden and s not in library.names)
        for s, is_proportional in zip(library.states, proportional, strict=True)
    ]

    covariates = {name: data.by_record(name) for name in data.annotations if name in file.constants}

    def prior(name: str, record: int) -> Prior:
        if name in covariates:
            return Prior(float(covariates[name][record].nanmean()), 0.0)
        if name in file.priors or not name.startswith(HISTORY):
            return file.priors.get(name) or scales.prior(name)
        state, _, wave = name.removeprefix(HISTORY).partition(", wave ")
        values, rows = data.like[:0], data.records[record]
        if state in library.measured:
            values = Limits.of(rows, data.annotations, state).filled(rows.states[:, library.states.index(state)])
        values = values[values.isfinite()]
        if wave:
            return Prior(0.0, float(seen[state].std() if len(values) else scales.size(state)) / int(wave))
        return _start_prior(values, scales.size(state), amounts[library.states.index(state)])

    pasts = [node.name for history in model.history for node in history if node.name.startswith(HISTORY)]
    names = list(dict.fromkeys([*file.constants, *pasts]))
    own_names = (*file.per_record, *file.population, *pasts, *covariates)
    repeated = tuple(name for name in names if len(data.records) > 1 and name in own_names)
    priors = {
        record_name(name, record) if name in repeated else name: prior(name, record)
        for name in names
        for record in range(len(data.records) if name in repeated else 1)
    }
    if file.population and len(data.records) < 2:
        raise InputError("In the model, population needs several records: name their column with --record.")
    for name in file.population:
        typical = priors[name] = prior(name, 0)
        unit = 1.0 if typical.is_positive else typical.slope(0) or abs(typical.value(0)) or 1.0
        priors[BETWEEN + name] = Prior(math.log(_USUAL_SCATTER * unit), 1.0, log=True)
        priors |= {record_name(name, k): scatter_prior(typical, unit) for k in range(len(data.records))}

    def guess(name: str) -> float:
        return file.priors[name].value(0) if name in file.priors else scales.size(name)

    # A state that its column shows through a bend has about that column's range.
    bent = [r.column for r in model.readings if r.column in file.rates and {*tree.unknowns(r.mean)} & {*file.bends}]
    direct = {name: seen[name] for name in (*library.measured, *data.inputs, *bent)}
    curves = {name: _curve(call, direct, guess, data.like, name in file.bends) for name, call in file.calls.items()}
    curves |= functions or {}
    model = replace(model, step=data.step, priors=priors, per_record=repeated, population=file.population)
    model = replace(model, record_names=data.record_names)
    model = replace(model, library=replace(library, functions=curves), amplitudes={n: scales.size(n) for n in curves})
    # The unknowns of many records are so many small problems, and a population's scatter holds its members.
    unknowns = sum("[" not in name or name.endswith("[1]") for name in model.unknowns)
    fitted = sum(name.partition("[")[0] not in file.population or "[" not in name for name in model.unknowns)
    count = sum(len(seen[name]) for name in data.states)
    if unknowns > MAX_UNKNOWNS:
        raise InputError(
            f"The model has {unknowns} unknowns, histories included: more than the limit of {MAX_UNKNOWNS}."
        )
    if count < fitted + 2:
        raise InputError(
            f"The data have too few samples: {count}, where the model's {fitted} unknowns need {fitted + 2}."
        )
    return model
