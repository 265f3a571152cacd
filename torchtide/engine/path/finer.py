"""The same fit on nodes half as far apart, which shows what the error of its own nodes does to it.

Unlike noise, that error does not average out over the rows, so it can bias an estimate however noisy the samples are.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch

from torchtide.data.records import Record
from torchtide.engine.path.forcing import Forcing
from torchtide.engine.path.grid import Grid
from torchtide.engine.path.linearised import Linearised
from torchtide.engine.path.observations import Observations, sample_stencil
from torchtide.engine.path.pool import AS_GOOD
from torchtide.engine.path.problem import Problem
from torchtide.engine.path.refine import Fit, refine
from torchtide.engine.path.smooth import WIDEST_WINDOW, guess_forcing, resampled

_FAIR_SHIFT = 0.5  # in posterior sds: a 95% interval that is off by this still holds 92%
_ACCUMULATION = 5.0  # the most that a shift exceeds the `node_error` by, as the equation carries errors along
_MOST_HALVINGS = 3  # each divides the error by about thirty


def node_error(fit: Fit) -> float:
    """The length of the discretisation error over all nodes, in units of the noise and the forcing."""
    point = fit.point
    return float((point.rounding / ((2 * point.log_noise).exp() + point.forcing.variance())).sum().sqrt())


def _on_grid(problem: Problem, grid: Grid, records: Sequence[Record]) -> Problem:
    old, unit, path = problem.observations, problem.forcing_unit, resampled(problem.grid, grid, problem.smooth.path)
    guesses = [guess_forcing(grid, column[:, None]) for column in path.T]
    forcing = Forcing(torch.cat([guess.log_sd for guess in guesses]), torch.cat([guess.memory for guess in guesses]))
    return replace(
        problem,
        grid=grid.for_rough_paths() if problem.grid.is_rough else grid,
        observations=Observations(grid, sample_stencil(grid, records), old.values, old.weights, windows=old.windows),
        smooth=replace(problem.smooth, path=path, forcing=forcing, rounding=0 * path),
        motion=problem.motion / 4,
        forcing_unit=None if unit is None else resampled(problem.grid, grid, unit),
        window=2 * problem.window,
    )


def halved(fit: Fit, records: Sequence[Record], gain: float = -AS_GOOD) -> Fit | None:
    """None if one sample would read too many of the finer nodes, or if the fit does not `gain` so much there.

    It can lose, since other nodes are also another law of the forcing.
    """
    old, point, grid = fit.problem, fit.point, Grid(records, fit.problem.grid.step / 2)
    if old.observations.memory or max(old.observations.windows) > WIDEST_WINDOW * grid.step:
        return None
    problem, path = _on_grid(old, grid, records), resampled(old.grid, grid, point.path)
    # What was allowed for the error may have been forcing, which could not grow again from near zero.
    growth = (1 + point.rounding.mean(0) / point.forcing.variance()).sqrt() / 2
    forcing = problem.bounded(replace(point.forcing, log_sd=point.forcing.log_sd + growth.log()))
    start = replace(point, path=path, rounding=0 * path, forcing=forcing, skip=2 * point.skip)
    start, floor = problem.with_equation(start, point.weights, point.standard, point.warm_up > 0), fit.log_evidence
    (finer,) = refine(problem, [start], floor + max(gain, 0))
    return finer if finer and finer.log_evidence > floor + gain else None


def shift(fit: Fit, finer: Fit) -> float:
    """The largest move of a weight, a delay or a constant, in posterior sds.

    A climb under forcing stops short, most of all along the ridges of the weights. So there the delays speak for all,
    and that much of a move does not count.
    """
    before, after = Linearised(fit, rivals=False), Linearised(finer, rivals=False)
    moves = ((after.origin - before.origin).abs() / before.posteriors([before.anchor])[1][0].norm(dim=1)).tolist()
    count, lags = len(before.candidates), {lag.mean.name for lag in fit.problem.model.lags}
    every = moves[: count + len(before.names)]
    of_delays = [moves[count + k] for k, name in enumerate(before.names) if name in lags]
    return max(every, default=0.0) if finer.exact else max(of_delays or every, default=0.0) - _FAIR_SHIFT


def on_nodes_that_suffice(weights: dict[Fit, float], records: Sequence[Record], share: float) -> dict[Fit, float]:
    """The fits of a mixture, best first, with their nodes halved for as long as that moves the leader's estimates.

    The `records` are this `share` of the data, all of which will narrow the intervals.
    """
    fair = _FAIR_SHIFT * math.sqrt(share)
    for _ in range(_MOST_HALVINGS):
        leader, *others = weights
        finer = halved(leader, records) if _ACCUMULATION * node_error(leader) > fair else None
        if not (finer and finer.settled) or shift(leader, finer) < fair:
            break
        found = {finer: weights[leader]}
        for fit in others:
            if again := halved(fit, records):
                found[again] = weights[fit]
            elif weights[fit] > weights[leader] - AS_GOOD:
                return weights
        weights = found
    return weights
