"""The model that a discovery searches: its library, with priors that are free of units."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchtide.config import Settings
from torchtide.data.records import Dataset
from torchtide.engine.path.prepare import hidden_levels
from torchtide.engine.path.problem import Problem
from torchtide.engine.path.starts import regressor_error
from torchtide.errors import MAX_BAND, InputError
from torchtide.methods.auto.floors import with_curves_above_floors
from torchtide.methods.auto.scan import Scan
from torchtide.methods.auto.seasons import with_seasons
from torchtide.methods.auto.survey import Survey
from torchtide.methods.auto.tuning import (
    COARSE_DELAYS,
    IN_REACH,
    LEAST_FEEDBACK,
    MANY_RADIANS,
    USUAL_BAND,
    WIDEST_RANGE,
)
from torchtide.methods.ranges import default_range
from torchtide.model import screen
from torchtide.model.form import Form, derivative_names
from torchtide.model.model import Lag, Model
from torchtide.model.priors import Prior
from torchtide.sampler import random
from torchtide.terms import tree
from torchtide.terms.evaluate import Evaluator
from torchtide.terms.library import Library
from torchtide.terms.unknown import Curve

_SLAB_WIDTH = 3.0  # a term may be this many times as large as the rate of change itself


def _derivatives(problem: Problem, library: Library, path: Tensor) -> dict[str, Tensor]:
    """Along a path, for the terms that wait for a form of higher order."""
    if len(library.readable) == len(library.terms):
        return {}
    measured, rows = library.measured, derivative_names(library.measured, library.measured + library.inputs)
    levels = hidden_levels(problem.grid, path[:, : len(measured)], Form(derivatives=len(rows)))
    return dict(zip(itertools.chain(*rows), levels.T, strict=True))


def probes(problem: Problem, library: Library) -> list[dict[Any, Any]]:
    """The variables along the smooth path, then along that path moved down and up by its uncertainty."""
    grid, smooth = problem.grid, problem.smooth
    margin = 2 * smooth.log_noise.exp() * (problem.smooth_dof / problem.observations.count).sqrt().nan_to_num(0, 0)
    position = grid.local[:, None].to(margin.dtype)
    outside = {name: problem.outside_at(grid.first, position, 0.0, name)[:, 0] for name in (*library.inputs, tree.TIME)}
    before = {name: problem.outside_at(grid.first, position - grid.size, 0.0, name)[:, 0] for name in library.inputs}
    paths = (problem.scale.restore(smooth.path + side * margin) for side in (0, -1, 1))
    columns = (
        _derivatives(problem, library, path) | dict(zip(library.states, path.T, strict=True)) | outside
        for path in paths
    )
    return [
        screen.probe_values(columns_by_name, library.delay_count, grid.counts, before) for columns_by_name in columns
    ]


def _slab_widths(problem: Problem, library: Library, probe: dict[Any, Any]) -> list[list[float]]:
    path = problem.scale.restore(problem.smooth.path)
    gain = problem.scale.gain(path).expand(path.shape).square().mean(0).sqrt()
    evaluator = Evaluator(probe, probe[tree.TIME, 0], library.functions)
    columns = torch.stack([evaluator.column(term) for term in library.terms]).nan_to_num(1, 1, 1)
    size = columns.square().mean(1).sqrt()
    # Far from zero, a term's mean must be cancelled by others, so the intercept may have to be huge.
    offset = float((path.mean(0).abs() / path.std(0).clamp_min(1e-3 * gain)).max())
    spread = torch.maximum(columns.std(1), size / max(10.0, 2 * offset)).clamp(1e-150, 1e150)
    leeway = spread.new_tensor([2.0 if tree.constants(term) else 1.0 for term in library.terms])
    return (_SLAB_WIDTH * problem.speed[:, None] * leeway / spread).tolist()


def with_library(
    problem: Problem, library: Library, ranges: Mapping[str, tuple[float, float]], given: Mapping[str, Prior]
) -> tuple[Problem, list[str]]:
    """Set aside the terms that cannot be evaluated or repeat another, and give weights and constants their priors."""
    along = probes(problem, library)
    priors = screen.constant_priors(library, along[0], ranges, given)
    values = {name: prior.value(0) for name, prior in priors.items()}
    functions: Any = library.functions  # one mapping for all forms, so that a name is the same function in each
    at_centre = Evaluator(along[0] | values, along[0][tree.TIME, 0], functions)
    for node in (node for term in library.terms for node in reversed([*tree.walk(term)]) if node.op == "unknown"):
        if node.name not in functions:
            points = torch.stack([*map(at_centre.column, node.args)], 1)[: problem.grid.size]
            functions[node.name] = Curve.over(points, by_ratios=problem.scale.any_log and len(node.args) == 1)
        values[node.name] = problem.motion.new_ones(functions[node.name].size)
    along = [probe | values for probe in along]
    library, warnings = screen.set_aside(library, screen.unusable_terms(library, along))
    library, collinear = screen.merge_collinear(library, along[0])
    model = replace(problem.model, library=library, priors=priors, slab=_slab_widths(problem, library, along[0]))
    return replace(problem, model=model), warnings + collinear


def _with_delays(problem: Problem, known: tuple[float, ...], delay_range: tuple[float, float]) -> Problem:
    """The first slots hold the known delays. The others are log-uniform, with a density that is finite at zero.

    A dead time may be far shorter than the motion is slow, but is no likelier to be: there its density is even.
    """
    lags = tuple(Lag.named(tree.delay_name(slot)) for slot in range(1, problem.library.delay_count + 1))
    free = Prior.between(*delay_range, shift=problem.radian if problem.library.inputs else problem.grid.step / 4)
    priors = {lag.name: Prior(known[k], 0.0) if k < len(known) else free for k, lag in enumerate(lags)}
    return replace(problem, model=replace(problem.model, lags=lags, priors={**problem.model.priors, **priors}))


def _reaches_further(wide: Problem, usual: float, budget_bytes: float) -> float | None:
    """The delay beyond the `usual` range at which a survey does far better than inside it, if there is one."""
    rng = random.seeded(0, wide.motion)  # with no rounds, the scores do not depend on it
    survey = Survey(rng, Scan(wide, wide.smooth, regressor_error(wide)), budget_bytes)
    delays: Tensor = survey.delay_grid(1)
    delays = delays[:: math.ceil(len(delays) / COARSE_DELAYS)]
    # A free past lets a long delay skip the start of the record. A late response must explain that too.
    scores = survey.scanned({1: delays}, [1], rounds=0).scores[:, bool(wide.library.inputs) :].amax(1)
    inside = float(scores[delays <= usual].max())
    return float(delays[scores.argmax()]) if scores.max() > inside + IN_REACH else None


def plain(
    problem: Problem, data: Dataset, library: Library, settings: Settings
) -> tuple[Problem, tuple[float, float], list[str]]:
    """The first-order model, the range of its delays, and warnings."""
    free = {term for term, node in enumerate(library.terms) if tree.unknowns(node)}  # they join as parts of a form
    required = frozenset(entry for entry in library.required if entry[1] not in free)
    library = replace(library.without(free), required=required, functions=dict(library.functions))
    library = with_curves_above_floors(problem, library)
    library, seasons = with_seasons(problem, library, settings.weighs("seasons"), settings.weighs("trend"))
    problem = replace(problem, model=Model(library, constant_costs=seasons.costs))
    problem, warnings = with_library(problem, library, settings.constants, seasons.priors)
    longest = MAX_BAND * problem.grid.step / len(data.states)
    if max(*(settings.delay_range or (0,)), *settings.delays, 0) > longest:
        raise InputError(
            f"These data move too fast for delays beyond the limit of {longest:.4g}: give a shorter range."
        )
    low, high = settings.delay_range or default_range(data, problem.grid.step)
    if not settings.delay_range:
        if library.inputs:  # the samples after an input's change show even a fraction of one step
            low = 0.0
        elif problem.grid.step < 1.01 * data.step:
            low = min(LEAST_FEEDBACK * data.step, high / 2)
        high, widest = (
            min(high, USUAL_BAND * longest),
            min(WIDEST_RANGE * data.longest_span, USUAL_BAND * longest, 3 * high),
        )
        few_cycles = high < MANY_RADIANS * problem.radian
        sought = (
            library.delay_count
            and any(problem.library.slots[k] for _, k in problem.library.allowed)
            and not settings.delays
        )
        if sought and widest > high and (few_cycles or library.inputs):
            beyond = _reaches_further(_with_delays(problem, (), (low, widest)), high, settings.memory_mb * 2**20)
            high = min(1.5 * beyond, widest) if beyond else high
    return _with_delays(problem, settings.delays, (low, high)), (low, high), warnings
