"""From records and a library to a `Problem`: one grid for all states, scales, and priors free of units."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchtide.data.records import Dataset, Record
from torchtide.errors import InputError
from torchtide.methods.auto.forcing import Forcing
from torchtide.methods.auto.grid import Grid
from torchtide.methods.auto.inputs import input_signals
from torchtide.methods.auto.model import Model, Problem
from torchtide.methods.auto.observations import Observations, Scale, sample_stencil
from torchtide.methods.auto.smooth import Smooth, motion, smooth, smooth_on, wild_values
from torchtide.terms import screen, tree
from torchtide.terms.evaluate import Evaluator
from torchtide.terms.library import Library

_SLAB_WIDTH = 3.0  # a term may be this many times as large as the rate of change itself


@dataclass(frozen=True)
class Smoothed:
    """Records with their smooth path. `problem` still lacks a library."""

    records: Sequence[Record]
    problem: Problem
    outliers: Tensor  # (samples, states)


def _state_scale(scale: Scale, state: int) -> Scale:
    return Scale(*(field[state : state + 1] for field in (scale.centre, scale.spread, scale.is_log, scale.offset)))


def smooth_states(data: Dataset, records: Sequence[Record], scale_choice: str) -> Smoothed:
    """Choose each state's scale and outliers, and put all states on the finest grid that any needs."""
    values = torch.cat([record.states for record in records])
    for name, column in zip(data.states, values.T, strict=True):
        if scale_choice == "log" and (column < 0).any():
            raise InputError(f"Column {name} has negative values, so it cannot be fitted on the log scale.")
    parts = [smooth(records, column, data.step, scale_choice) for column in values.T]
    grid = min((part.grid for part in parts), key=lambda grid: grid.step)
    parts = [
        part if part.grid.step == grid.step else smooth_on(records, column, grid, part.scale, part.outliers)
        for part, column in zip(parts, values.T, strict=True)
    ]
    return _join(data, records, parts)


def smooth_like(data: Dataset, records: Sequence[Record], other: Problem, step: float) -> Smoothed:
    """Smooth on the scales of `other`, with nodes `step` apart."""
    grid, parts = Grid(records, step), []
    for state, column in enumerate(torch.cat([record.states for record in records]).T):
        own, smooth_model = slice(state, state + 1), other.smooth
        forcing = Forcing(smooth_model.forcing.log_sd[own], smooth_model.forcing.memory[own])
        start = replace(smooth_model, log_noise=smooth_model.log_noise[own], forcing=forcing)
        wild = wild_values(column) if column.isfinite().sum() > 3 else column.isinf()
        scale = _state_scale(other.scale, state)
        parts.append(smooth_on(records, column, grid, scale, wild, start if step == other.grid.step else None))
    joined = _join(data, records, parts)
    fixed = {
        name: getattr(other, name) for name in ("library", "slab", "constant_priors", "delay_range", "known_delays")
    }
    return replace(joined, problem=replace(joined.problem, **fixed))


def _join(data: Dataset, records: Sequence[Record], parts: list[Smooth]) -> Smoothed:
    def join(field: Callable[[Smooth], Tensor], axis: int = 0) -> Tensor:
        return torch.cat([field(part) for part in parts], axis)

    grid, path = parts[0].grid, join(lambda p: p.fit.model.path, 1)
    scale = Scale(*(torch.cat([getattr(p.scale, f) for p in parts]) for f in ("centre", "spread", "is_log", "offset")))
    forcing = Forcing(join(lambda p: p.fit.model.forcing.log_sd), join(lambda p: p.fit.model.forcing.memory))
    model = Model(path, join(lambda p: p.fit.model.log_noise), forcing, torch.zeros_like(path), coloured=True)
    outliers, dof = join(lambda p: p.outliers[:, None], 1), join(lambda p: p.fit.fitted_dof)
    values = scale.standardise(torch.cat([record.states for record in records])).masked_fill(outliers, torch.nan)
    problem = Problem(
        grid,
        scale,
        Observations(grid, sample_stencil(grid, records), values),
        model,
        dof,
        motion(grid, path),
        Library(data.states, data.inputs, (), {}),
        input_signals(records, data.step),
        window=min(max(round(grid.size / max(float(dof.max()), 1)), 1), 5),
    )
    return Smoothed(records, problem, outliers)


def attach_library(
    smoothed: Smoothed, library: Library, ranges: dict[str, tuple[float, float]]
) -> tuple[Problem, list[str]]:
    """Set aside the terms that cannot be evaluated, and give weights and constants their priors."""
    problem, grid = smoothed.problem, smoothed.problem.grid
    margin = 2 * problem.smooth.log_noise.exp() * (problem.smooth_dof / problem.observations.count).sqrt()
    inputs = [u[:, 0] for u in problem.inputs_at(grid.first, grid.local[:, None].to(margin.dtype), 0.0)]
    probes = []
    for side in (0, -1, 1):
        columns = [*problem.scale.restore(problem.smooth.path + side * margin).T, *inputs]
        probes.append(
            screen.probe_values(dict(zip(library.states + library.inputs, columns, strict=True)), library.delay_count)
        )
    priors = screen.constant_priors(library, probes[0], ranges)
    centres: dict[Any, Any] = {name: math.exp(prior.centre) for name, prior in priors.items()}
    probes = [probe | centres for probe in probes]
    library, warnings = screen.set_aside(library, screen.unusable_terms(library, probes))
    slab = _slab_widths(problem, library, probes[0])
    return replace(problem, library=library, slab=slab, constant_priors=priors), warnings


def _slab_widths(problem: Problem, library: Library, probe: dict[Any, Any]) -> list[list[float]]:
    path = problem.scale.restore(problem.smooth.path)
    gain = problem.scale.gain(path).expand(path.shape).square().mean(0).sqrt()
    speed = gain * problem.motion.sqrt() / problem.grid.step
    evaluator = Evaluator(probe, next(iter(probe.values())), library.functions)
    columns = torch.stack([evaluator.column(term) for term in library.terms]).nan_to_num(1, 1, 1)
    size = columns.square().mean(1).sqrt()
    # Far from zero, a term's mean must be cancelled by others, so the intercept may have to be huge.
    offset = float((path.mean(0).abs() / path.std(0).clamp_min(1e-3 * gain)).max())
    spread = torch.maximum(columns.std(1), size / max(10.0, 2 * offset)).clamp(1e-150, 1e150)
    leeway = spread.new_tensor([2.0 if tree.constants(term) else 1.0 for term in library.terms])
    return (_SLAB_WIDTH * speed[:, None] * leeway / spread).tolist()
