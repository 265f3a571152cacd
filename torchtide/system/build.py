"""From a run of any engine and any format to its fitted system."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from numbers import Integral

import torch
from torch import Tensor

from torchtide.engine.outcome import Draws
from torchtide.errors import InputError, shorten
from torchtide.methods.given.factors import scaling_factors
from torchtide.model.model import Lag, Model, bend_of
from torchtide.posterior.result import Estimate, Term
from torchtide.posterior.run import Run, once_per_run
from torchtide.prepare.error_bars import all_known_errors, usual_error
from torchtide.system.fitted import Domain, FittedSystem, Forcing, places_in
from torchtide.terms import tree
from torchtide.terms.library import Entry
from torchtide.terms.tree import Node

_FEW_DRAWS = 5


def _of_one_record(model: Model, constants: dict[str, Tensor], record: int, typical: bool) -> dict[str, Tensor]:
    values = model.in_record(constants, record) | {name: constants[name] for name in model.population if typical}
    return {name: value for name, value in values.items() if "[" not in name}


def _domain(run: Run) -> Domain:
    places = run.state_columns
    inputs = {name: run.data.column(name).nanmean() for name in run.data.inputs}
    return Domain(run.path.times, run.state_path, inputs, run.path.is_log[places], run.path.offset[places])


@once_per_run
def _usual_errors(run: Run) -> tuple[float, ...]:
    columns = enumerate(zip(run.model.readings, run.path.offset, strict=False))
    return tuple(usual_error(all_known_errors(run.data, k, r, offset), r) for k, (r, offset) in columns)


def system_of(
    model: Model, draws: Draws, rows: Tensor | slice, constants: dict[str, Tensor], step: float, domain: Domain
) -> FittedSystem:
    """A member for each of these `rows`. Their `constants` include the coefficients of the unknown functions."""
    weights, delays, spreads = draws.weights[rows], draws.delays[rows], draws.spreads[rows]
    # A draw that lacks a delay may have any; a long one does not shorten the solver's runs.
    longest = float(torch.nn.functional.pad(draws.delays.nan_to_num(0), (0, 1), value=step).max())
    lags, constants, columns = list(model.lags), dict(constants), len(model.readings)
    for name, slot in model.drawn_lags.items():
        lags[slot] = Lag.named(name, bool(spreads[:, slot].any()))
        constants |= zip(lags[slot].constants, (delays[:, slot].nan_to_num(longest), spreads[:, slot]), strict=False)
    for slot in draws.shifts.any(0).nonzero()[:, 0].tolist():
        if (name := lags[slot].mean.name) in constants:
            constants[name] = constants[name] + draws.shifts[rows, slot]
    return FittedSystem(
        model=replace(model, lags=tuple(lags)),
        weights={(s, k): weights[:, s, k].contiguous() for s, k in (weights != 0).any(0).nonzero().tolist()},
        constants=constants,
        forcing=Forcing(step, draws.forcing_sd[rows], draws.forcing_memory[rows]),
        noise=draws.noise[rows],
        noise_offset=domain.offset[:columns],
        column_sds=domain.path[:, :columns].std(0),
        domain=domain,
    )


def drawn_system(run: Run, record: int | None = None, rows: Tensor | slice = slice(None)) -> FittedSystem:
    """A member for each draw, with the parameters of that record.

    With no `record` they are a population's typical ones, and otherwise the last record's.
    """
    draws, model, path, columns = run.draws, run.model, run.path, len(run.data.states)
    constants = dict(zip(model.constant_names, draws.constants[rows].nan_to_num(1).unbind(1), strict=True))
    last = len(run.data.records) - 1
    constants = _of_one_record(model, constants, last if record is None else record, record is None)
    return replace(
        system_of(model, draws, rows, constants | run.coefficients(rows), path.step, _domain(run)),
        noise_offset=path.offset[:columns],  # the columns need not be states
        column_sds=path.mean[:, :columns].std(0),
        usual_errors=_usual_errors(run),
    )


def _rows_with(run: Run, selected: Collection[Entry], states: Sequence[str], delays: Collection[str]) -> Tensor:
    """The draws that have the `selected` terms and the leading sensors of these states, at the mode of these delays."""
    draws, result, wanted = run.draws, run.result, torch.zeros_like(run.draws.weights[0], dtype=torch.bool)
    for entry in selected:
        wanted[entry] = True
    # Only the equation's states count: a baseline's own terms are no part of it.
    places = places_in(run.library.states, [state for state in states if state in result.equations])
    present, wanted = draws.weights[:, places] != 0, wanted[places]
    near = present[:, wanted].all(1)
    for name, row in ((name, row) for name, row in result.delays.items() if name in delays):
        slot, width = run.library.delay_names.index(name), row["hi"] - row["lo"] + 1e-9 * row["hi"]
        near &= (draws.delays[:, slot] >= row["lo"] - width) & (draws.delays[:, slot] <= row["hi"] + width)
        near &= (draws.spreads[:, slot] > 0) == ("spread" in row)
    exact = near & (present == wanted).flatten(1).all(1)
    # The same terms have other weights behind a nonlinear sensor than behind a straight one.
    coefficients = run.coefficients(slice(None))
    for column in (column for column in states if bend_of(column).name in coefficients):
        exact &= coefficients[bend_of(column).name].any(1) == (column in result.bent_sensors)
    return (exact if exact.sum() >= _FEW_DRAWS else near if near.any() else ~near).nonzero()[:, 0]


@once_per_run
def leading_rows(run: Run) -> Tensor:
    """The draws that have the whole leading equation."""
    return _rows_with(run, run.selected(), run.library.states, run.result.delays)


def _with_leading_draws(run: Run, selected: Mapping[Entry, Term]) -> Run:
    """Among many series hardly a draw has the whole leading equation, so each independent group takes its own."""
    draws, library, names, picks = run.draws, run.library, run.library.delay_names, []
    for group in run.model.independent or [library.states]:
        places = places_in(library.states, group)
        nodes = [library.terms[term] for state, term in selected if state in places]
        slots = [slot - 1 for node in nodes for slot in tree.slots(node)]
        others = {names[slot - 1] for state, term in selected if state not in places for slot in library.slots[term]}
        picks.append((_rows_with(run, selected, group, run.result.delays.keys() - others), places, slots, nodes))
    count = min(math.prod(len(rows) for rows, *_ in picks), len(draws.weights))  # of the ways to combine them
    turns, (first, *_) = torch.arange(count, device=draws.weights.device), picks[0]
    leading = replace(run, draws=draws.take(first[turns % len(first)]))
    coefficients, own = run.coefficients(slice(None)), leading.coefficients(slice(None))  # views of the draws
    for rows, places, slots, nodes in picks[1:]:
        rows = rows[turns % len(rows)]
        leading.draws.weights[:, places] = draws.weights[:, places][rows]
        leading.draws.delays[:, slots] = draws.delays[:, slots][rows]
        for name in (name for node in nodes for name in tree.unknowns(node)):
            own[name].copy_(coefficients[name][rows])
    return leading


def _without(mean: Node, names: Collection[str]) -> Node:
    """A reading is a state, to which the parts of its sensor are added in turn. Those with these names are dropped."""
    if mean.op != "+":
        return mean
    rest, part = _without(mean.args[0], names), mean.args[1]
    return rest if any(node.name in names for node in tree.walk(part)) else mean._replace(args=(rest, part))


def _leading_model(run: Run) -> Model:
    """Without the states, delays and parts of the sensors that only rivals have."""
    result, model, states = run.result, run.model, tuple(run.result.equations)
    unused = {*run.library.states} - {*states}
    unused |= {direct.name for direct in run.library.direct} - {*result.constants}
    unused |= {bend_of(column).name for column in run.data.states if column not in result.bent_sensors}
    library = replace(
        run.library,
        states=states,
        hidden=tuple(state for state in states if state in run.library.hidden),
        direct=tuple(direct for direct in run.library.direct if direct.name not in unused),
    )
    last = max([len(result.delays), *(slot for _, term in run.selected() for slot in run.library.slots[term])])
    lags = tuple(
        Lag.named(lag.name, "spread" in result.delays.get(lag.name, ())) if lag.name in model.drawn_lags else lag
        for lag in model.lags[:last]
    )
    readings = tuple(replace(reading, mean=_without(reading.mean, unused)) for reading in model.readings)
    roles = {name: model.roles[name] for name in states if name in model.roles}
    return replace(model, library=library, lags=lags, readings=readings, roles=roles)


def _central_draw(run: Run) -> Tensor | None:
    """Where a parameter merely scales a function, the draw that is nearest to the medians; else None."""
    if not scaling_factors(run.model):
        return None
    values = run.draws.constants
    ranks = values.argsort(0).argsort(0)[:, values.std(0) > 0]
    return (ranks - len(values) / 2).square().sum(1).argmin(0, True)


def leading_system(run: Run, count: int = 0) -> FittedSystem:
    """The printed equation. Member 0 has the printed estimates, and up to `count` more are draws of that equation."""
    return _leading_system(run).take(slice(count + 1))


def estimates_and_draws(run: Run, draws: int | None) -> FittedSystem:
    """With just so many draws of the printed equation as a user has asked for. They repeat if they are too few."""
    if draws is not None and (not isinstance(draws, int | Integral) or isinstance(draws, bool) or draws < 1):
        raise InputError(f"The number of draws must be a whole number from 1, not {shorten(draws)}.")
    system = leading_system(run, draws or 0)
    return system.take(run.data.like.new_tensor([0, *(1 + k % (system.members - 1) for k in range(draws or 0))]).long())


@once_per_run
@torch.inference_mode(False)  # what is kept may enter autograd later
def _leading_system(run: Run) -> FittedSystem:
    model, result, selected = _leading_model(run), run.result, run.selected()
    run = _with_leading_draws(run, selected)
    drawn, places = drawn_system(run), places_in(run.library.states, model.library.states)
    estimates: dict[str, Estimate] = {**result.constants, **result.delays}
    estimates |= {f"spread of {name}": row["spread"] for name, row in result.delays.items() if "spread" in row}
    if (central := _central_draw(run)) is not None:
        estimates = {}  # the printed medians are of each value alone, and on a ridge they need not go together

    def with_estimate(values: Tensor, row: Estimate | None = None) -> Tensor:
        """Where the result has none, the mean stands in, since medians of correlated values do not go together."""
        if row is not None:
            return torch.cat([values.new_tensor([row["mean"]]), values])
        if central is not None:
            return torch.cat([values[central], values])
        return torch.cat([values.mean(0, True) if values.dim() > 1 else values.median(0, True).values, values])

    weights = {}
    for (state, term), row in selected.items():
        values = drawn.weights.get((state, term), drawn.like)
        weights[places.index(state), term] = with_estimate(values.where(values != 0, row["mean"]), row)
    constants = {}
    for name, values in drawn.constants.items():
        if name in run.result.functions and values.any():
            values = values[values.any(1)][torch.arange(len(values), device=values.device) % int(values.any(1).sum())]
        elif name in result.delays and name in model.drawn_lags:
            values = (run.draws.delays + run.draws.shifts)[:, model.drawn_lags[name]].nan_to_num(
                result.delays[name]["mean"]
            )
        constants[name] = with_estimate(values, estimates.get(name))
    sd, memory = (with_estimate(part[:, places]) for part in (drawn.forcing.sd, drawn.forcing.memory))
    domain = drawn.domain
    domain = replace(domain, path=domain.path[:, places], is_log=domain.is_log[places], offset=domain.offset[places])
    return replace(
        drawn,
        model=model,
        weights=weights,
        constants=constants,
        forcing=Forcing(run.path.step, sd, memory),
        noise=with_estimate(drawn.noise),
        domain=domain,
    )
