"""From records to a `Problem`: one grid for all states, their scales and outliers."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor
from torch.nn.functional import conv1d, pad

from torchtide.data.records import Dataset, Record
from torchtide.engine.outcome import Draws
from torchtide.engine.path.counts import Working
from torchtide.engine.path.forcing import Forcing
from torchtide.engine.path.grid import Grid
from torchtide.engine.path.inputs import input_signals
from torchtide.engine.path.observations import Observations, sample_stencil
from torchtide.engine.path.problem import Point, Problem
from torchtide.engine.path.smooth import (
    Smooth,
    as_counts,
    guess_forcing,
    may_be_counts,
    motion,
    smooth,
    smooth_on,
)
from torchtide.lockstep import in_lockstep
from torchtide.model.form import Form, role_of
from torchtide.model.model import Model
from torchtide.prepare.measuring import Measuring
from torchtide.prepare.outliers import table_of, wild_values
from torchtide.prepare.scales import Scale, check_scale, make_scale, offset_for_logs
from torchtide.terms.library import Library

_BASELINE_START = 0.1  # of its state's sd
_LOG_RANGE = 2.0  # over a smaller ratio of the largest value to the least, the two scales hardly differ
_COUNT_ODDS = 3.0  # log prior odds that whole numbers with about Poisson's scatter are counts


@dataclass(frozen=True)
class Smoothed:
    """Records with their smooth path. `problem` still lacks a library."""

    records: Sequence[Record]
    problem: Problem
    outliers: Tensor  # (samples, states)
    log_constant: float  # what turns an evidence into the log density of the measurements, in their own units
    counts: Sequence[Working | None]  # for each state that is read as counts

    outlier_cost: float  # what `log_constant` pays for the outliers
    floors: bool = False  # whether a log scale may have its zero under the least value

    @cached_property
    def laws(self) -> list[str]:
        pairs = zip(self.counts, self.problem.scale.is_log.tolist(), strict=True)
        return [counts.law if counts else "lognormal" if log else "normal" for counts, log in pairs]

    @cached_property
    def offsets(self) -> list[float]:
        """Of each state's log scale."""
        return self.problem.scale.offset.tolist()


def with_count_noise(draws: Draws, counts: Sequence[Working | None]) -> Draws:
    """The noise of the columns that are `counts` is stated as their excess over Poisson's."""
    noise = draws.noise.clone()
    for column, working in enumerate(counts):
        noise[:, column] = working.excess if working else noise[:, column]
    return replace(draws, noise=noise)


def _state_scale(scale: Scale, state: int) -> Scale:
    return Scale(*(field[state : state + 1] for field in (scale.centre, scale.spread, scale.is_log, scale.offset)))


def _measuring(data: Dataset, records: Sequence[Record]) -> list[Measuring]:
    return [Measuring.of(replace(data, records=tuple(records)), state) for state in data.states]


def smooth_states(
    data: Dataset,
    records: Sequence[Record],
    scale_choice: str | Sequence[str],
    counts: bool = False,
    floors: bool = False,
    longest_step: float = math.inf,
) -> Smoothed:
    """Choose each state's scale and outliers, and put all states on the finest grid that any needs.

    With `floors`, a log scale may have its zero under the least value, wherever that is.
    """
    values = torch.cat([record.states for record in records])
    choices = [scale_choice] * len(data.states) if isinstance(scale_choice, str) else scale_choice
    for name, column, choice in zip(data.states, values.T, choices, strict=True):
        check_scale(name, column, choice)
    first = ("auto" if choice == "counts" else choice for choice in choices)
    columns = zip(values.T, first, known := _measuring(data, records), strict=True)
    parts = in_lockstep([partial(smooth, records, v, data.step, choice, floors, how) for v, choice, how in columns])
    grid = min((part.grid for part in parts), key=lambda grid: grid.step)
    grid = Grid(records, longest_step) if longest_step < grid.step else grid
    for state, (part, column, how) in enumerate(zip(parts, values.T, known, strict=True)):
        if part.grid.step != grid.step:
            start = part if grid.step == longest_step else None  # a fresh start there can end where all is noise
            part = parts[state] = smooth_on(records, column, grid, part.scale, part.outliers, how, start)
        if choices[state] == "counts":
            parts[state] = as_counts(records, column, part)
        elif counts and choices[state] == "auto" and may_be_counts(column, part):
            counted = as_counts(records, column, part)
            parts[state] = counted if counted.log_evidence + _COUNT_ODDS > part.log_evidence else part
    return replace(_join(data, records, parts), floors=floors)


def smooth_like(data: Dataset, records: Sequence[Record], other: Problem, step: float) -> Smoothed:
    """Smooth on the scales of `other`, with nodes `step` apart."""
    grid, parts, known = Grid(records, step), [], _measuring(data, records)
    for state, column in enumerate(torch.cat([record.states for record in records]).T):
        state_slice, smooth_model = slice(state, state + 1), other.smooth
        forcing = Forcing(smooth_model.forcing.log_sd[state_slice], smooth_model.forcing.memory[state_slice])
        start = replace(smooth_model, log_noise=smooth_model.log_noise[state_slice], forcing=forcing)
        wild = wild_values(column, table_of(records)) if column.isfinite().sum() > 3 else column.isinf()
        scale = _state_scale(other.scale, state)
        parts.append(
            smooth_on(records, column, grid, scale, wild, known[state], start if step == other.grid.step else None)
        )
    return _join(data, records, parts)


def _join(data: Dataset, records: Sequence[Record], parts: list[Smooth]) -> Smoothed:
    def join(field: Callable[[Smooth], Tensor], axis: int = 0) -> Tensor:
        return torch.cat([field(part) for part in parts], axis)

    grid, path = parts[0].grid, join(lambda p: p.fit.point.path, 1)
    scale = Scale.joined([part.scale for part in parts])
    forcing = Forcing(join(lambda p: p.fit.point.forcing.log_sd), join(lambda p: p.fit.point.forcing.memory))
    point = Point(path, join(lambda p: p.fit.point.log_noise), forcing, torch.zeros_like(path), coloured=True)
    outliers, dof = join(lambda p: p.outliers[:, None], 1), join(lambda p: p.fit.fitted_dof)
    values = join(lambda p: p.fit.problem.observations.values, 1)
    weights = join(lambda p: p.fit.problem.observations.weights * torch.ones_like(values[:, :1]), 1)
    windows = [part.fit.problem.observations.windows[0] for part in parts]
    problem = Problem(
        grid,
        scale,
        Observations(grid, sample_stencil(grid, records), values, weights, windows=windows),
        point,
        dof,
        motion(grid, path),
        Model(Library(data.states, data.inputs, (), {})),
        input_signals(records, data.step, data.raw_inputs, data.controlled),
        least_log_noise=tuple(part.fit.problem.least_log_noise[0] for part in parts),
        window=min(max(round(grid.size / max(float(dof.max()), 1)), 1), 5),
    )
    constant, cost = sum(part.log_constant for part in parts), sum(part.outlier_cost for part in parts)
    return Smoothed(records, problem, outliers, constant, [part.counts for part in parts], cost)


def with_hidden(problem: Problem, levels: Tensor, log: Sequence[bool], dof: Tensor) -> Problem:
    """More states, which no column measures. `levels` (nodes, hidden) is a first guess of them, in the user's units."""
    grid, smooth, old, count = problem.grid, problem.smooth, problem.observations, levels.shape[1]
    is_log = levels.new_tensor(log, dtype=torch.bool)
    levels = torch.where(is_log, levels.log(), levels)
    hidden_scale = Scale(
        levels.mean(0), levels.std(0).maximum(1e-3 * levels.abs().mean(0)).clamp_min(1e-100), is_log, 0 * levels[0]
    )
    scale = Scale.joined([problem.scale, hidden_scale])
    path = torch.cat([smooth.path, (levels - hidden_scale.centre) / hidden_scale.spread], 1)
    guesses = [smooth.forcing, *(guess_forcing(grid, column[:, None]) for column in path.T[-count:])]
    forcing = Forcing(torch.cat([guess.log_sd for guess in guesses]), torch.cat([guess.memory for guess in guesses]))
    point = Point(
        path, pad(smooth.log_noise, (0, count), value=float(smooth.log_noise.max())), forcing, 0 * path, coloured=True
    )
    weights = pad(old.weights * torch.ones_like(old.values), (0, count))
    observations = Observations(
        grid, old.stencil, pad(old.values, (0, count), value=torch.nan), weights, windows=old.windows
    )
    return replace(
        problem,
        scale=scale,
        observations=observations,
        smooth=point,
        smooth_dof=torch.cat([problem.smooth_dof, dof]),
        motion=motion(grid, path),
    )


def _lagged(levels: Tensor, steps: float) -> Tensor:
    """(nodes, states) behind a first-order lag of this many steps, from rest."""
    back = torch.arange(min(math.ceil(12 * steps) + 2, len(levels)), dtype=levels.dtype, device=levels.device)
    kernel = (-back / steps).exp() * (1 - 0.5 * (back == 0))
    padded = pad(levels.T[:, None], (len(back) - 1, 0), mode="replicate")
    return conv1d(padded, (kernel / kernel.sum()).flip(0)[None, None])[:, 0].T


def hidden_levels(grid: Grid, levels: Tensor, form: Form) -> Tensor:
    """(nodes, hidden): the derivatives, filters and baselines that go with the measured `levels`."""
    parts, slopes, lagged = [levels[:, :0]], levels.split(grid.counts), levels.split(grid.counts)
    counts = form.derivative_counts(levels.shape[1])
    for order in range(form.derivatives):
        slopes = tuple(torch.gradient(part, spacing=grid.step, dim=0, edge_order=2)[0] for part in slopes)
        parts.append(torch.cat(slopes)[:, [state for state, count in enumerate(counts) if order < count]])
    for _ in range(form.filters):
        lagged = tuple(_lagged(part, form.filter_time / grid.step) for part in lagged)
        parts.append(torch.cat(lagged))
    return torch.cat(parts + [0 * levels] * form.drifts, 1)


def envelope(grid: Grid, levels: Tensor) -> Tensor:
    """(nodes, states): the exponential trend in the size of the motion along each record, as a factor about one."""
    place, parts = grid.local.to(levels.dtype) / grid.count - 0.5, []
    for record_levels in levels.split(grid.counts):
        early, late = (half.diff(dim=0).square().mean(0) for half in record_levels.chunk(2))
        parts.append((late / early).log().nan_to_num(0, 0, 0).expand_as(record_levels))
    return (torch.cat(parts) * place[:, None]).exp()


def with_parts(problem: Problem, form: Form) -> Problem:
    """A problem of measured states alone, with the hidden states and the noise of a form."""
    grid, levels = problem.grid, problem.levels
    if form.gain_drift:
        levels = levels / (gain := envelope(grid, levels))
        problem = replace(problem, smooth=replace(problem.smooth, path=problem.scale.standardise(levels)))
    hidden, count = hidden_levels(grid, levels, form), levels.shape[1]
    if not hidden.shape[1]:
        return with_slow_sensor(problem, form.noise_memory)
    first = hidden.shape[1] - form.drifts * count
    if form.baseline:  # only to give it a scale
        hidden[:, first : first + count] = _BASELINE_START * (levels - levels.mean(0))
    if form.gain_drift:
        hidden[:, -count:] = gain - 1
    names = problem.library.measured
    owners = [role_of(name, names)[1] for rows in form.hidden(names, ()).values() for row in rows for name in row]
    wider = with_hidden(problem, hidden, [False] * len(owners), problem.smooth_dof[owners])
    smooth, drifting = wider.smooth, slice(count + first, None)
    smooth.forcing.memory[drifting] = levels.new_tensor([1.5, 0.0])
    smooth.forcing.log_sd[drifting] = wider.motion[drifting].log() / 2
    if form.baseline:
        smooth.path[:, count + first : 2 * count + first] = 0
    if form.derivatives and problem.scale.any_log:
        # On the log scale the forcing of a first-order equation is relative. So it must be here, or the evidence would
        # choose between two laws of forcing, and not between two mechanisms.
        slope, unit = (
            problem.scale.gain(levels)[grid.nodes - (grid.local > 0).long()],
            torch.ones_like(wider.smooth.path),
        )
        relative = (slope / slope.square().mean(0).sqrt()).masked_fill(grid.local[:, None] == 0, 1)
        for state, last in enumerate(problem.library.driven):
            if last != state:
                unit[:, last] = relative[:, state]
        wider = replace(wider, forcing_unit=unit)
    return with_slow_sensor(wider, form.noise_memory)


def with_slow_sensor(problem: Problem, memory: float) -> Problem:
    """With noise that is correlated by `memory` from one sample to the next."""
    old = problem.observations
    if memory == old.memory:
        return problem
    return replace(
        problem, observations=Observations(problem.grid, old.stencil, old.values, old.weights, memory, old.windows)
    )


def as_model(data: Dataset, smoothed: Smoothed, other: Problem) -> Problem:
    """Freshly smoothed records, under the model of `other`."""
    problem = with_parts(replace(smoothed.problem, model=other.model), form := other.model.form)
    if form.raw_inputs:
        problem = replace(problem, signals=input_signals(smoothed.records, data.step, form.raw_inputs, data.controlled))
    problem = replace(problem, fades=other.fades)
    return problem.rough if other.grid.is_rough else problem


def _other_scale_of(values: Tensor, fitted: Tensor, scale: Scale, dof: float, floors: bool) -> Scale | None:
    """Of one column. Far from zero or below it, the log scale is about a floor under the values, if they show one."""
    seen = values[values.isfinite()]
    if seen.min() > 0 and seen.max() > _LOG_RANGE * seen.min():
        return make_scale(values, not scale.any_log)
    if scale.any_log:
        return make_scale(values, False) if scale.offset else None
    offset = offset_for_logs(seen, fitted[values.isfinite()], dof) if floors else None
    return None if offset is None else make_scale(values, True, offset)


def on_other_scale(data: Dataset, smoothed: Smoothed) -> Smoothed | None:
    """With the log scale and the linear one exchanged, in each column that allows both; None if none does."""
    if any(smoothed.counts):
        return None
    problem, values = smoothed.problem, torch.cat([record.states for record in smoothed.records])
    kept = values.masked_fill(smoothed.outliers, torch.nan)
    fitted = problem.scale.restore(problem.observations.stencil(problem.smooth.path))
    scales = [_state_scale(problem.scale, state) for state in range(values.shape[1])]
    dofs = problem.smooth_dof.tolist()
    others = [_other_scale_of(*column, smoothed.floors) for column in zip(kept.T, fitted.T, scales, dofs, strict=True)]
    if not any(others):
        return None
    columns = zip(values.T, scales, others, smoothed.outliers.T, _measuring(data, smoothed.records), strict=True)
    parts = [
        smooth_on(smoothed.records, v, problem.grid, other or scale, out, how) for v, scale, other, out, how in columns
    ]
    return _join(data, smoothed.records, parts)
