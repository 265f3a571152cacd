"""A given model fitted with a latent path, which can follow chaos, many cycles and random forcing.

Its starts come from rollouts that are pulled toward the smoothed data, so that no error can grow in them.
"""

import itertools
import math
from dataclasses import replace

import torch
from torch import Generator, Tensor

from torchtide.config import Settings
from torchtide.data.records import Dataset, Record
from torchtide.data.signals import Signal
from torchtide.engine.outcome import Monitor
from torchtide.engine.path import family, prepare, stretches
from torchtide.engine.path.forcing import is_too_smooth_to_fade
from torchtide.engine.path.linearised import Linearised
from torchtide.engine.path.pool import MOST_NODES, Pool, settles_between_nodes
from torchtide.engine.path.problem import Coefficients, Point, Problem
from torchtide.engine.path.residuals import holds_a_pattern
from torchtide.engine.path.starts import inflate_forcing, rough_starts
from torchtide.engine.rollouts import shapes
from torchtide.engine.rollouts.modes import climb, prior_starts
from torchtide.engine.rollouts.target import Target
from torchtide.errors import MAX_BAND
from torchtide.methods.bounds import with_bounds
from torchtide.methods.given.fitted import Fitted, forcing_misfits
from torchtide.methods.given.pairing import Pairing, partners
from torchtide.model.model import HISTORY, Model, Reading
from torchtide.posterior.means import path_of_means
from torchtide.prepare.windows import MOST_OF_A_RECORD, at_the_middles
from torchtide.terms import tree
from torchtide.terms.tree import Node

_SCALES = {"": "auto", "normal": "linear", "student": "linear", "lognormal": "log"}
_ROUGH_STEPS, _ROUGH_STARTS = 14, 32  # with an unknown function; the path engine finds its details far faster
_PULLED_NODES, _STARTS = 500, 8


def suits(target: Target) -> bool:
    """Whether each column reads a state of its own, plainly, and the parameters and delays are the same throughout."""
    model = target.model
    plain = all(r.sd is None and not r.summed and r.law != "combined" for r in model.readings)
    plain &= not (model.doses or model.stiff or model.has_varying_delay) and model.start is None
    plain &= model.window <= MOST_OF_A_RECORD * target.data.longest_span
    same = all(name.startswith(HISTORY) for name in model.per_record)
    return plain and same and partners(model) is not None


def _gap(reading: Reading, state: str, guide: str) -> Node:
    """How far the state must move for its column to meet the guide, by one step of Newton's method."""
    gap, level = Node("-", (tree.variable(guide), reading.mean)), tree.variable(state)
    if not reading.mean.args:
        return gap
    nudge = Node("+", (Node("*", (Node("number", number=1e-4), level)), Node("number", number=1e-9)))
    moved = tree.rewrite(reading.mean, lambda node: Node("+", (level, nudge)) if node == level else node)
    return Node("/", (Node("*", (gap, nudge)), Node("-", (moved, reading.mean))))


def _pulled(target: Target, problem: Problem) -> Target:
    """The model with a pull toward the smooth path, which also stands for its data."""
    model, grid, library = target.model, problem.grid, target.model.library
    levels, time = problem.scale.restore(problem.smooth.path).split(grid.counts), problem.window * grid.step
    terms, entries, guides = list(library.terms), set(library.fixed), [f"guide of {s}" for s in target.data.states]
    for reading, state, guide in zip(model.readings, partners(model) or [], guides, strict=True):
        entries.add((library.states.index(state), len(terms)))
        terms.append(Node("/", (_gap(reading, state, guide), Node("number", number=2 * time))))
    records, inputs = [], []
    for number, level in enumerate(levels):
        times, rows = grid.times(number), slice(0, _PULLED_NODES, problem.window)
        records.append(Record(times[rows], level[rows], level[rows, :0]))
        inputs.append(
            {**target.inputs[number], **{g: Signal(times, c, False) for g, c in zip(guides, level.T, strict=True)}}
        )
    readings = tuple(replace(reading, law="student") for reading in model.readings)
    model = replace(model, library=replace(library, terms=tuple(terms), fixed=frozenset(entries)), readings=readings)
    step = min(max(time / 2, grid.step), 2 * target.step)
    return Target(model, Dataset(tuple(records), target.data.states), inputs, step)


def _varied(pulled: Target, modes: Tensor) -> Tensor:
    """The best modes, and first the best at each length of delay: a very short one can follow any guide."""
    places, start = pulled.places(modes), pulled.data.records[0].times[:1]
    simulation = pulled.at(places, 0)
    lengths = simulation.lengths(start, simulation.states(start, float(start), pulled.step))[0]
    octaves = [tuple(row) for row in lengths.clamp_min(pulled.step).log2().round().tolist()]
    return modes[sorted(range(len(modes)), key=lambda row: octaves[:row].count(octaves[row]))[:_STARTS]]


def _starts(pulled: Target, model: Model, problem: Problem, standard: Tensor) -> tuple[Pairing, Problem, list[Point]]:
    grid, count, places = problem.grid, len(model.readings), pulled.places(standard)
    paths = (
        pulled.at(places, k).states(grid.times(k), origin, pulled.step, True) for k, origin in enumerate(grid.origins)
    )
    states, levels = torch.cat([*paths]).nan_to_num(0, 0, 0), problem.levels
    pairing = Pairing.of(model, levels, states[:, 0], problem.scale.is_log)
    states, direct = pairing.inward(states), levels.new_tensor([not r.mean.args for r in model.readings]).bool()
    if (hidden := states[..., count:]).shape[-1]:
        logs = (hidden > 0).all(0).all(0) & (hidden[:, 0].amax(0) > 30 * hidden[:, 0].amin(0))
        problem = prepare.with_hidden(problem, hidden[:, 0], logs.tolist(), problem.smooth_dof.max().expand(len(logs)))
    problem, points, constants = replace(problem, model=pairing.inner()), [], pulled.constants(places)
    drawn = shapes.coefficients(model, constants)
    for k, (row, start_states) in enumerate(zip(standard.tolist(), states.unbind(1), strict=True)):
        path = problem.scale.standardise(
            torch.cat([levels.where(direct, start_states[:, :count]), start_states[:, count:]], 1)
        )
        functions = {n: Coefficients(drawn[n][k], math.log(constants[f"{n}, shape scale"][k])) for n in drawn}
        start = replace(problem.smooth, path=path.where(path.isfinite(), problem.smooth.path), functions=functions)
        for free_past in (True, False) if model.lags else (False,):
            point = problem.with_equation(start, {}, dict(zip(model.unknowns, row, strict=True)), free_past)
            if grid.rows_without_past(problem.delays(point).values()) * len(model.library.states) <= MAX_BAND:
                points.append(inflate_forcing(problem, point, False))
    return pairing, problem, points


def _of_levels(
    rng: Generator, target: Target, count: int, monitor: Monitor, settings: Settings, longest_step: float = math.inf
) -> Fitted | None:
    """`longest_step` is that between the nodes."""
    model, data = target.model, target.data
    parts, laws = stretches.Stretches(data, math.inf, longest_step), [reading.law for reading in model.readings]
    scales = [_SCALES.get(law, "counts") for law in laws]
    smoothed = prepare.smooth_states(data, data.records, scales, counts=True, longest_step=longest_step)
    pulled = _pulled(target, smoothed.problem)
    starts = prior_starts(rng, pulled)
    if model.amplitudes:  # the first ones are spread over the range of the delay
        modes = climb(pulled, starts[:_ROUGH_STARTS], monitor, math.inf, _ROUGH_STEPS)
    else:
        modes = climb(pulled, starts, monitor, math.inf)
    if not len(modes.standard):
        return None
    pairing, problem, points = _starts(pulled, model, smoothed.problem, _varied(pulled, modes.standard))
    pool = Pool(lambda fit: monitor.fitted(fit.log_evidence, list(fit.delays.values()), len(model.unknowns)))
    pool.fit(problem, points)
    pool.fit(problem, [inflate_forcing(problem, fit.point, True) for fit in pool.fits if not pool.leader.exact])
    pool.fit(problem, [fit.point for fit in pool.fits[:_STARTS] if not fit.finished])
    pool.fit(problem.rough, [start for fit in pool.fits[:2] for start in rough_starts(fit)])
    if not pool.fits:
        return None
    if settles_between_nodes(pool.leader):  # where finer nodes are too many, rollouts take over
        is_finest = round(data.step / problem.grid.step, 2) >= MOST_NODES
        return None if is_finest else _of_levels(rng, target, count, monitor, settings, problem.grid.step / 2)
    fits = pool.under_every_forcing(family.NEGLIGIBLE)
    near = [fit for fit in fits if fit.log_evidence > fits[0].log_evidence - family.NEGLIGIBLE]
    families = [family.Family(Linearised(fit, rivals=False), {(): family.log_weight(fit)}) for fit in near]
    families = family.checked(
        rng, families, 2 * settings.effort * pool.work.spent, settings.chains, settings.sweeps, monitor
    )
    parts.gather(parts.main, smoothed.outliers, families[:1])
    # The path's start takes the place of the history.
    used = model.names(())
    priors = {name: prior for name, prior in model.priors.items() if name in used}
    readings = tuple(replace(reading, law=law) for reading, law in zip(model.readings, smoothed.laws, strict=True))
    library = problem.library
    draws = family.draw(rng, families, count, lambda member, share: member.draws(rng, share, library, list(priors)))
    mass = family.log_mass(families)
    missed = itertools.compress((*data.states, *library.hidden), holds_a_pattern(near[0]).tolist())
    unexplained, states = [parts.unexplained(library.states)[k] for k in pairing.back], model.library.states
    misfits = [f"the residuals of {state} hold a pattern" for state in missed]
    too_smooth = is_too_smooth_to_fade(draws.forcing_sd, draws.forcing_memory)[pairing.back].tolist()
    misfits += forcing_misfits(states, unexplained, too_smooth)
    return Fitted(
        "path",
        replace(model, priors=priors, readings=readings, per_record=()),
        pairing.draws(prepare.with_count_noise(draws, smoothed.counts), problem.scale.is_log),
        pairing.path(parts.path(library.states)),
        problem.signals[-1],
        parts.noise(),
        unexplained,
        family.mixing(families, rng, count) | {"log_marginal": mass + smoothed.log_constant},
        misfits,
        outliers=sorted(parts.outliers),
    )


def posterior(rng: Generator, target: Target, count: int, monitor: Monitor, settings: Settings) -> Fitted | None:
    """The engine reads limits as sites, and each mean at the middle of its window."""
    windows = [reading.window for reading in target.model.readings]
    model = target.model.with_windows([0.0] * len(windows))
    found = with_bounds(
        at_the_middles(target.data, windows),
        lambda read: _of_levels(rng, replace(target, model=model, data=read), count, monitor, settings),
    )
    if found is None or not any(windows):
        return found
    return replace(found, model=found.model.with_windows(windows), path=path_of_means(found.path, windows))
