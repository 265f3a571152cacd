"""Plants climb to their Laplace evidence: damped Gauss-Newton steps, with the linear parameters solved for at each."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchtide.engine import importance
from torchtide.engine.ascent import Quadratic, ascend
from torchtide.engine.path.grid import Grid
from torchtide.engine.plant.disturbance import Noise, errors_of
from torchtide.engine.plant.pairings import copies, pairings
from torchtide.engine.plant.plant import Plant
from torchtide.engine.plant.response import CACHED_CELLS
from torchtide.lockstep import gathered, in_groups
from torchtide.model.form import Form
from torchtide.model.priors import EDGE, log_noise_volume

_NUDGE = 1e-5
_CELLS = 300_000  # members x rows in one batch
_MAX_STEPS = 30
_MOST_LINEARISATIONS = 5  # of a nonlinear sensor. Beside a disturbance, the data are a poor first guess of the state
_FORESIGHT = 10  # steps as good as the next, that a climb is trusted to make
_HOPELESS = 6.0  # nats behind the rival after those: a share of 0.002
_MOST_PAIRINGS = 90  # of six poles; several outputs with so many each keep to the pairing of their mode


@dataclass(frozen=True)
class Solved:
    """One output at some standard values, with its linear parameters at their best."""

    linear: Tensor  # (members, linear parameters)
    root: Tensor  # (members, linear parameters, linear parameters): the Cholesky factor of their precision
    columns: Tensor  # (members, linear parameters, samples), whitened
    white: Tensor  # (members, samples): the residual, whitened
    errors: Noise
    weights: Tensor  # (members, samples): from the independent terms of a residual to white
    log_noise: Tensor  # (members,)
    log_density: Tensor  # (members,): with the linear parameters and the noise integrated out


def _sampled_design(plant: Plant, standard: Tensor, output: int, nudged: bool = False) -> Tensor:
    design = torch.cat(plant.experiment.sampled(output, plant.design(standard, output, None, nudged)), -1)
    return design.nan_to_num_(0, 0, 0).clamp_(-1e8, 1e8)


class _LeastSquares(NamedTuple):
    rows: Tensor  # (members, linear parameters + 1, samples), whitened but for the noise, with the target last
    log_noise: Tensor  # (members,): a first guess
    least_log_noise: Tensor  # (members,)


def _least_squares(rows: Tensor, log_noise: Tensor, least: Tensor) -> tuple[Tensor, ...]:
    """The linear parameters, the root of their precision and whether it failed, the errors, and the log noise that
    these are for; then a better one."""
    gram = rows @ rows.mT
    identity = torch.ones_like(gram[0, 0, 1:]).diag()
    for _ in range(2):
        precision = (-2 * log_noise).exp()[:, None, None]
        root, failed = torch.linalg.cholesky_ex(gram[:, :-1, :-1] * precision * (1 + 1e-12 * identity) + identity)
        linear = torch.cholesky_solve(gram[:, :-1, -1:] * precision, root)[..., 0].nan_to_num(0, 0, 0)
        errors = rows[:, -1] - (linear[:, None] @ rows[:, :-1])[:, 0]
        used, log_noise = log_noise, (errors.square().mean(1).log() / 2).maximum(least)
    return linear, root, failed, errors, used, log_noise


def _solve_together(requests: list[_LeastSquares]) -> list[tuple[Tensor, ...]]:
    found = list[tuple[Tensor, ...]]()
    for group in in_groups(requests, (one.rows.numel() for one in requests), CACHED_CELLS):
        parts = _least_squares(*(map(torch.cat, zip(*group, strict=True)) if group[1:] else group[0]))
        found += zip(*(part.split([len(one.rows) for one in group]) for part in parts), strict=True)
    return found


def solve(plant: Plant, standard: Tensor, output: int, design: Tensor | None = None) -> Solved:
    design = _sampled_design(plant, standard, output) if design is None else design
    values, law = torch.cat(plant.experiment.samples(output)), errors_of(plant, standard, output)
    shape, sds, count = (-law.log_variances / 2).exp(), plant.experiment.noise_shapes[output], len(values)
    states = values.expand(len(design), -1)  # a nonlinear sensor is linearised about the data, then about the fit
    log_noise = least = standard.new_full(standard.shape[:1], plant.experiment.least_log_noise[output])
    shown, slope = plant.sense(standard, output, states)
    for _ in range(_MOST_LINEARISATIONS):
        target, columns = values - shown + slope * states, design * slope[:, None] if plant.bends else design
        rows = law.independent(torch.cat([columns, target[:, None]], 1) / sds).mul_(shape[:, None])
        solution = gathered(_solve_together, lambda one: one.rows.shape[1:], _LeastSquares(rows, log_noise, least))
        linear, root, failed, errors, used, log_noise = solution
        if not plant.bends:
            break
        moved = (linear[:, None] @ design)[:, 0]
        predicted, states = shown + slope * (moved - states), moved
        shown, slope = plant.sense(standard, output, states)
        if not ((shown - predicted).norm(dim=1) > log_noise.exp()).any():  # on all samples together
            break
    scale = (-used).exp()[:, None]
    cost = (errors * scale).square().sum(1) + linear.square().sum(1) + law.log_variances.sum(1)
    log_density = -cost / 2 - count * used - root.diagonal(dim1=1, dim2=2).log().sum(1)
    log_density += log_noise_volume(count) - count * (math.log(2 * math.pi) / 2 + plant.experiment.spread[output].log())
    log_density += plant.experiment.log_constants[output]
    log_density = log_density.masked_fill(failed != 0, -math.inf).nan_to_num(-math.inf, -math.inf, -math.inf)
    return Solved(linear, root, rows[:, :-1] * scale[..., None], errors * scale, law, shape * scale, used, log_density)


def log_posterior(plant: Plant, standard: Tensor) -> Tensor:
    parts = standard.split(max(_CELLS // plant.experiment.data.row_count, 1))
    each = [torch.cat([solve(plant, part, output).log_density for part in parts]) for output in range(plant.outputs)]
    return torch.stack(each).sum(0) - standard.square().sum(1) / 2


def _expand(plant: Plant, standard: Tensor) -> Quadratic:
    """With the linear parameters free to follow."""
    members, size = standard.shape
    identity = torch.eye(size + 1, dtype=standard.dtype, device=standard.device)
    moving, nudged = plant.moving, standard[:, None] + _NUDGE * identity[:, 1:]
    value, gradient, information = -standard.square().sum(1) / 2, -standard, standard.new_zeros(members, size, size)
    for output in range(plant.outputs):
        many = nudged[:, : moving + 1].flatten(0, 1)
        design = _sampled_design(plant, many, output, nudged=True).unflatten(0, (members, -1))
        solution = solve(plant, standard, output, design[:, 0])
        shown = plant.sense(many, output, (solution.linear[:, None, None] @ design).flatten(0, 2))[0].unflatten(
            0, (members, -1)
        )
        sds = plant.experiment.noise_shapes[output]
        slopes = solution.errors.independent((shown - shown[:, :1]) / sds)[:, 1:]
        if moving < size:  # the disturbance's parameters move the variances, and a filter's predictions too
            laws = errors_of(plant, nudged[:, [0, *range(moving + 1, size + 1)]].flatten(0, 1), output)
            left = (torch.cat(plant.experiment.samples(output)) - shown[:, :1]) / sds
            terms = laws.independent(left.repeat_interleave(1 + size - moving, 0)).view(members, -1, len(sds))
            slopes, logs = torch.cat([slopes, terms[:, :1] - terms[:, 1:]], 1), laws.log_variances.view_as(terms)
            spreads = (logs[:, 1:] - logs[:, :1]) / _NUDGE
            leverage = torch.linalg.solve_triangular(solution.root, solution.columns, upper=False).square().sum(1)
            # A noise that is free follows, and takes up what all the terms share.
            free = solution.log_noise > plant.experiment.least_log_noise[output]
            spreads = spreads - spreads.mean(2, True) * free[:, None, None]
            gradient[:, moving:] += (spreads * (solution.white.square() + leverage - 1)[:, None]).sum(2) / 2
            information[:, moving:, moving:] += spreads @ spreads.mT / 2
        slopes = slopes * (solution.weights[:, None] / _NUDGE)
        taken = torch.linalg.solve_triangular(solution.root, solution.columns @ slopes.mT, upper=False)
        value, gradient = value + solution.log_density, gradient + (slopes * solution.white[:, None]).sum(2)
        information += slopes @ slopes.mT * (1 + 1e-10 * identity[:size, :size]) - taken.mT @ taken
    return Quadratic(standard, value, gradient.nan_to_num(0, 0, 0), information.nan_to_num(0, 0, 0))


@dataclass(frozen=True, eq=False)
class PlantFit:
    plant: Plant
    standard: Tensor  # (size,)
    precision: Tensor  # (size, size)
    log_evidence: float  # with the prior of the form
    sample: importance.Sample | None = None  # of the standard values; its weights then give the evidence

    @property
    def form(self) -> Form:
        return self.plant.form

    @property
    def exact(self) -> bool:
        return not self.form.baseline

    @cached_property
    def lengths(self) -> list[float]:
        return sorted(self.plant.dead_times(self.standard[None])[0, list(self.form.dead_times)].tolist())

    @cached_property
    def _white(self) -> list[Tensor]:
        """(samples,) for each output, in the order of time."""
        solutions = (solve(self.plant, self.standard[None], output) for output in range(self.plant.outputs))
        return [solution.errors.in_time(solution.white[0]) for solution in solutions]

    @cached_property
    def responses(self) -> list[Tensor]:
        """(samples,) for each output, standardised: what the sensor would show with no noise and no disturbance."""
        plant, standard, found = self.plant, self.standard[None], []
        for output in range(plant.outputs):
            design = _sampled_design(plant, standard, output)
            found.append(plant.sense(standard, output, solve(plant, standard, output, design).linear @ design[0])[0][0])
        return found

    def errors(self, output: int) -> Tensor:
        """(samples,): what the response leaves, weighed as the noise is."""
        experiment = self.plant.experiment
        return (torch.cat(experiment.samples(output)) - self.responses[output]) / experiment.noise_shapes[output]

    def levels(self, output: int) -> Tensor:
        """(rows,): the response to the inputs, but no lower than the lowest sample. NaN where there is no sample.

        Errors on the log scale are weighed by it. Weights from the samples themselves would hide the errors.
        """
        experiment = self.plant.experiment
        values = torch.cat(experiment.values)[:, output]
        seen = values.isfinite()
        levels = values.masked_scatter(seen, self.responses[output].clamp_min(values[seen].min()))
        return levels * experiment.spread[output] + experiment.centre[output]

    def last_errors(self, output: int) -> Tensor:
        """The whitened errors of a plant with a disturbance, along the last record."""
        return self._white[output].split([*map(len, self.plant.experiment.samples(output))])[-1]

    def squared_errors(self, grid: Grid) -> Tensor:
        """(nodes,): the squared whitened residuals, each at its nearest node."""
        experiment, total = self.plant.experiment, self.standard.new_zeros(grid.size)
        for output in range(self.plant.outputs):
            white = self._white[output].split([*map(len, experiment.samples(output))])
            for record, first, values, errors in zip(
                experiment.data.records, grid.starts, experiment.values, white, strict=True
            ):
                nodes = first + ((record.times - record.times[0]) / grid.step).long()[values[:, output].isfinite()]
                total.index_add_(0, nodes, errors**2)
        return total


def climb(plant: Plant, starts: Tensor, rival: float) -> PlantFit | None:
    """The best of the modes that the starts lead to. Those that cannot come near the `rival` evidence stop early."""
    log_odds = plant.log_odds + plant.log_orderings

    def prune(number: int, here: Quadratic, promise: Tensor, running: Tensor) -> Tensor:
        if number <= 2:
            return running
        evidence = here.log_mass
        hope = evidence + _FORESIGHT * promise
        return running & (hope + log_odds > rival - _HOPELESS) & (hope >= evidence.max())

    here = ascend(partial(_expand, plant), starts, _MAX_STEPS, prune)
    best, member = here.log_mass.max(0)
    if not best.isfinite():
        return None
    return PlantFit(plant, here.standard[member], here.precision[member], float(best) + log_odds)


def _log_joint(plant: Plant, standard: Tensor) -> tuple[Tensor, Tensor]:
    joint = log_posterior(plant, standard) - plant.size * math.log(2 * math.pi) / 2
    return joint.masked_fill((standard.abs() > EDGE).any(1), -math.inf), standard[:, :0]


def _at_the_mode(fit: PlantFit) -> importance.Mixture:
    covariance = torch.linalg.inv_ex(fit.precision).inverse
    return importance.Mixture.of(fit.precision.new_ones(1), fit.standard[None], (covariance + covariance.T)[None] / 2)


def with_enough_draws(rng: Generator, fit: PlantFit, effort: importance.Effort) -> PlantFit:
    """Where the weights of its sample have fallen on a few draws, chains take over."""
    plant, first = fit.plant, _at_the_mode(fit)
    if not (fit.sample and plant.size and len(first.shares)) or fit.sample.effective >= effort.enough:
        return fit
    moved = importance.moved_in_blocks(rng, partial(_log_joint, plant), first, fit.sample, plant.groups, effort)
    return replace(fit, sample=moved) if moved.effective > fit.sample.effective else fit


def sampled(rng: Generator, fit: PlantFit, effort: importance.Effort) -> PlantFit:
    """With weighted draws, and their evidence in the place of Laplace's.

    To first order a zero or a fast pole is a change of the dead time, so the posterior is a curved ridge, and the
    curvature at the mode can be far too flat.
    """
    plant, first, log_joint = fit.plant, _at_the_mode(fit), partial(_log_joint, fit.plant)
    ways = math.prod(len(pairings(len(mean))) for _, mean, _ in plant.pole_groups)
    alike = partial(copies, groups=plant.pole_groups) if 1 < ways <= _MOST_PAIRINGS else None
    found = importance.sample(rng, log_joint, first, effort, copies=alike) if len(first.shares) else None
    if found is None or not math.isfinite(found.log_marginal):
        mode = fit.standard[None]
        return replace(fit, sample=importance.Sample(mode, mode[:, :0], mode.new_zeros(1)))
    found = found.truncated()
    return replace(
        fit, sample=found, log_evidence=found.log_marginal + plant.log_odds + plant.log_orderings * (not alike)
    )
