"""From a run of any engine and any format to its fitted system."""

from dataclasses import replace

import torch
from torch import Tensor

from torchtide.methods.given.factors import scaling_factors
from torchtide.model.model import Lag, Model, bend_of, shown
from torchtide.posterior.result import Estimate
from torchtide.posterior.run import Run, once_per_run
from torchtide.system.fitted import Domain, FittedSystem, Forcing, places_in
from torchtide.terms import tree

_FEW_DRAWS = 5


def _of_one_record(model: Model, constants: dict[str, Tensor], record: int, typical: bool) -> dict[str, Tensor]:
    values = model.in_record(constants, record) | {name: constants[name] for name in model.population if typical}
    return {name: value for name, value in values.items() if "[" not in name}


def _domain(run: Run) -> Domain:
    places = run.state_columns
    inputs = {name: run.data.column(name).nanmean() for name in run.data.inputs}
    return Domain(run.path.times, run.state_path, inputs, run.path.is_log[places], run.path.offset[places])


def drawn_system(run: Run, record: int | None = None, rows: Tensor | slice = slice(None)) -> FittedSystem:
    """A member for each draw, with the parameters of that record.

    With no `record` they are a population's typical ones, and otherwise the last record's.
    """
    draws, model = run.draws, run.model
    weights, delays, spreads = draws.weights[rows], draws.delays[rows], draws.spreads[rows]
    constants = dict(zip(model.constant_names, draws.constants[rows].nan_to_num(1).unbind(1), strict=True))
    last = len(run.data.records) - 1
    constants = _of_one_record(model, constants, last if record is None else record, record is None)
    if not run.is_given:
        # A draw that lacks a delay may have any; a long one does not shorten the solver's runs.
        longest = torch.nn.functional.pad(draws.delays.nan_to_num(0), (0, 1), value=run.path.step).max()
        lags = tuple(Lag.named(lag.name, bool(sd.any())) for lag, sd in zip(model.lags, spreads.T, strict=True))
        for lag, mean, sd in zip(lags, delays.nan_to_num(float(longest)).T, spreads.T, strict=True):
            constants |= zip(lag.constants, (mean, sd), strict=False)
        model = replace(model, lags=lags)
    return FittedSystem(
        model=model,
        weights={(s, k): weights[:, s, k].contiguous() for s, k in (weights != 0).any(0).nonzero().tolist()},
        constants=constants | run.coefficients(rows),
        forcing=Forcing(run.path.step, draws.forcing_sd[rows], draws.forcing_memory[rows]),
        noise=draws.noise[rows],
        noise_offset=run.path.offset[: len(run.data.states)],
        column_sds=run.path.mean[:, : len(run.data.states)].std(0),
        domain=_domain(run),
    )


def _with_leading_draws(run: Run) -> Run:
    """Hardly a draw of a network has the leading equation for every series.

    They are independent, so each takes its own.
    """
    draws, library, selected = run.draws, run.library, run.selected()
    weights, delays, coefficients = draws.weights.clone(), draws.delays.clone(), run.coefficients(slice(None))
    for state in range(len(library.states)):
        terms, wanted = (
            [k for row_state, k in selected if row_state == state],
            torch.zeros_like(weights[0, 0], dtype=torch.bool),
        )
        wanted[terms] = True
        rows = ((draws.weights[:, state] != 0) == wanted).all(1).nonzero()[:, 0]
        rows = rows[torch.arange(len(weights), device=rows.device) % len(rows)]
        slots = [slot - 1 for term in terms for slot in library.slots[term]]
        weights[:, state], delays[:, slots] = draws.weights[rows, state], draws.delays[:, slots][rows]
        coefficients |= {name: coefficients[name][rows] for k in terms for name in tree.unknowns(library.terms[k])}
    joined = torch.cat([draws.coefficients[:, :0], *coefficients.values()], 1)
    return replace(run, draws=replace(draws, weights=weights, delays=delays, coefficients=joined))


@once_per_run
def leading_rows(run: Run) -> Tensor:
    """The draws that have the leading equation's terms and sensors, at its mode of the delays."""
    draws, wanted = run.draws, torch.zeros_like(run.draws.weights[0], dtype=torch.bool)
    for entry in run.selected():
        wanted[entry] = True
    present = draws.weights != 0
    near = present[:, wanted].all(1)
    for name, row in run.result.delays.items():
        slot, width = run.library.delay_names.index(name), row["hi"] - row["lo"] + 1e-9 * row["hi"]
        near &= (draws.delays[:, slot] >= row["lo"] - width) & (draws.delays[:, slot] <= row["hi"] + width)
        near &= (draws.spreads[:, slot] > 0) == ("spread" in row)
    # Only the equation's states count: a baseline's own terms are no part of it.
    exact = near & (present == wanted)[:, places_in(run.library.states, list(run.result.equations))].flatten(1).all(1)
    # The same terms have other weights behind a nonlinear sensor than behind a straight one.
    coefficients = {} if run.is_given else run.coefficients(slice(None))
    for column in (column for column in run.data.states if bend_of(column).name in coefficients):
        exact &= coefficients[bend_of(column).name].any(1) == (column in run.result.bent_sensors)
    return (exact if exact.sum() >= _FEW_DRAWS else near if near.any() else ~near).nonzero()[:, 0]


def _leading_model(run: Run) -> Model:
    """Without the states, delays and parts of the sensors that only rivals have."""
    result, model = run.result, run.model
    if run.is_given:
        return model
    states = tuple(result.equations)
    library = replace(
        run.library,
        states=states,
        hidden=states[len(run.data.states) :],
        direct=tuple(direct for direct in run.library.direct if direct.name in result.constants),
    )
    names = library.delay_names if result.is_network else result.delays  # there each link keeps its slot
    lags = tuple(Lag.named(name, "spread" in result.delays.get(name, ())) for name in names)
    readings = tuple(replace(r, mean=shown(library, r.column, r.column in result.bent_sensors)) for r in model.readings)
    return replace(model, library=library, lags=lags, readings=readings)


def _central_draw(run: Run, rows: Tensor) -> Tensor | None:
    """Where a parameter merely scales a function, the draw that is nearest to the medians; else None."""
    if not scaling_factors(run.model):
        return None
    values = run.draws.constants[rows]
    ranks = values.argsort(0).argsort(0)[:, values.std(0) > 0]
    return (ranks - len(values) / 2).square().sum(1).argmin(0, True)


def leading_system(run: Run, count: int = 0) -> FittedSystem:
    """The printed equation. Member 0 has the printed estimates, and up to `count` more are draws of that equation."""
    return _leading_system(run).take(slice(count + 1))


@once_per_run
@torch.inference_mode(False)  # what is kept may enter autograd later
def _leading_system(run: Run) -> FittedSystem:
    model, result = _leading_model(run), run.result
    if result.is_network:
        run = _with_leading_draws(run)
        rows = torch.arange(len(run.draws.weights), device=run.draws.weights.device)
    else:
        rows = leading_rows(run).clone()
    drawn, places = drawn_system(run, rows=rows), places_in(run.library.states, model.library.states)
    estimates: dict[str, Estimate] = {**result.constants, **result.delays}
    estimates |= {f"spread of {name}": row["spread"] for name, row in result.delays.items() if "spread" in row}

    if run.is_given:  # the printed medians are of each value alone, and on a ridge they need not go together
        estimates = {} if (central := _central_draw(run, rows)) is not None else estimates

    def with_estimate(values: Tensor, row: Estimate | None = None) -> Tensor:
        """Where the result has none, the mean stands in, since medians of correlated values do not go together."""
        if row is not None:
            return torch.cat([values.new_tensor([row["mean"]]), values])
        if run.is_given and central is not None:
            return torch.cat([values[central], values])
        return torch.cat([values.mean(0, True) if values.dim() > 1 else values.median(0, True).values, values])

    weights = {}
    for (state, term), row in run.selected().items():
        values = drawn.weights.get((state, term), drawn.like)
        weights[places.index(state), term] = with_estimate(values.where(values != 0, row["mean"]), row)
    constants = {}
    for name, values in drawn.constants.items():
        if name in run.result.functions and values.any():
            values = values[values.any(1)][torch.arange(len(values), device=values.device) % int(values.any(1).sum())]
        elif name in result.delays and not run.is_given:
            values = run.draws.delays[rows, run.library.delay_names.index(name)].nan_to_num(estimates[name]["mean"])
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
