"""A model under random forcing, fitted by rollouts: the knots of the forcing are unknowns beside its parameters.

Climbs alternate with estimates of the noise and the forcing, which maximise the evidence of the linearised model
(MacKay, 1992). The slope of the knots' posterior volume tilts each climb, or decay rates would come out too slow.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter

import torch
from torch import Tensor

from torchtide.engine.ascent import ascend
from torchtide.engine.rollouts.knots import Knots
from torchtide.engine.rollouts.likelihood import Law, Likelihood, all_held_at
from torchtide.engine.rollouts.modes import Modes, expand, means_and_slopes
from torchtide.engine.rollouts.target import Target
from torchtide.model.model import NO_STATE
from torchtide.model.priors import EDGE, log_forcing_volume, log_noise_volume

MOST_KNOTS, FEWEST_KNOTS = 360, 8  # of all states and records together; and of one state in one record
_MEMORIES = (0.0, 0.6, 0.9)
_ROUNDS, _VARIANCE_STEPS = 8, 12
_CLIMBING_STEPS = 30  # a step moves one prior sd at most, and the knots lie up to the root of their number away
_SETTLED = 0.2  # posterior sds by which the parameters moved in a round
_LEAST_DOF = 0.5  # that a state's forcing must take, to be kept
_NUDGE = 1e-4  # for second differences


@dataclass(frozen=True)
class _Linear:
    """The means of all columns near some parameters, as a linear function of those and of the knots' values."""

    likelihoods: list[Likelihood]
    means: list[Tensor]  # (1, samples) for each column
    by_parameters: Tensor  # (samples, parameters)
    by_values: Tensor  # (samples, knots)
    part: Tensor  # (samples,): what both contribute to the means

    @staticmethod
    def of(target: Target, knots: Knots, parameters: Tensor, values: Tensor) -> "_Linear":
        plain = replace(knots, memory=0.0)
        place = torch.cat([parameters, plain.shocks(values)])
        means, slopes = zip(*means_and_slopes(replace(target, knots=plain), place[None]), strict=True)
        by_shocks, count = torch.cat(slopes, 2)[0].T.nan_to_num(0, 0, 0), len(parameters)
        by_values = replace(plain, sds=1 / plain.sds).by_shocks(by_shocks[:, count:])
        return _Linear(target.likelihoods, list(means), by_shocks[:, :count], by_values, by_shocks @ place)


@dataclass(frozen=True)
class _Variances:
    knots: Knots
    noise: list[tuple[Law, float]]
    forcing_dof: Tensor  # (states,)
    noise_dof: list[float]  # that each column has left
    log_evidence: float


def whitened(likelihoods: list[Likelihood], means: list[Tensor]) -> tuple[Tensor, Tensor]:
    """(points, samples) twice: the root and the residual of all columns."""
    scored = [likelihood.score(column) for likelihood, column in zip(likelihoods, means, strict=True)]
    root, residual = (torch.cat([getattr(one, part) for one in scored], 1) for part in ("root", "residual"))
    return root.nan_to_num(0, 0, 0), residual.nan_to_num(0, 0, 0)


def precision_root(design: Tensor) -> Tensor:
    """Of the precision that a whitened design, (..., samples, unknowns), gives under standard priors."""
    gram = design.mT @ design
    gram.diagonal(dim1=-2, dim2=-1).mul_(1 + 1e-12).add_(1)
    return torch.linalg.cholesky_ex(gram).L


def _best_variances(linear: _Linear, knots: Knots, noise: list[tuple[Law, float]]) -> _Variances:
    count, sizes = linear.by_parameters.shape[1], [likelihood.count for likelihood in linear.likelihoods]
    for _ in range(_VARIANCE_STEPS):
        held = all_held_at(linear.likelihoods, noise)
        root, residual = (part[0] for part in whitened(held, linear.means))
        slopes = torch.cat([linear.by_parameters, knots.by_shocks(linear.by_values)], 1)
        design = slopes * root[:, None]
        factor = precision_root(design)
        covariance, observed = torch.cholesky_inverse(factor), residual + root * linear.part
        best = covariance @ (design.T @ observed)
        dof, energy = (
            cells[count:].view(len(knots.states), -1).sum(1) for cells in (1 - covariance.diagonal(), best.square())
        )
        taken = [float(rows.sum()) for rows in ((design @ covariance) * design).sum(1).split(sizes)]
        left = [max(size - used, 1.0) for size, used in zip(sizes, taken, strict=True)]
        pairs = list(zip(held, linear.means, strict=True))
        evidence = sum(float(likelihood.score(means).log_likelihood) for likelihood, means in pairs)
        cost = (observed - design @ best).square().sum() - residual.square().sum() + best.square().sum()
        evidence += float(log_forcing_volume(dof).sum() - cost / 2 - factor.diagonal().log().sum())
        found = _Variances(knots, noise, dof, left, evidence if math.isfinite(evidence) else -math.inf)

        changes, noise = (slopes @ best - linear.part).split(sizes), []
        for likelihood, means, change, (law, _), used in zip(
            linear.likelihoods, linear.means, changes, found.noise, taken, strict=True
        ):
            # A mean that must stay positive moves on the log scale.
            moved = means * (change / means).clamp(-3, 3).exp() if law.name == "lognormal" else means + change
            noise.append((law, float(likelihood.best_scale(law, moved, used)[0])))
        knots = replace(knots, sds=knots.sds * (energy / dof).nan_to_num(1, 1, 1).clamp(1 / 16, 16).sqrt())
    return found


def _knot_count(target: Target) -> int:
    """For each state in each record."""
    records, states = target.data.records, sum(name != NO_STATE for name in target.model.library.states)
    return min(MOST_KNOTS // max(states * len(records), 1), max(len(record.times) for record in records))


def why_not_forced(target: Target) -> str | None:
    """The reason for which this engine refuses a model, if it does."""
    if set(target.model.library.states) <= {NO_STATE}:
        return "it has no state that could be forced"
    if max(len(record.times) for record in target.data.records) < FEWEST_KNOTS:
        return f"no record has {FEWEST_KNOTS} rows"
    return "it has too many states or records" if _knot_count(target) < FEWEST_KNOTS else None


def _first_knots(target: Target, parameters: Tensor) -> Iterator[Knots]:
    """With forcing that adds to every rate; and that is relative to each state which is never negative."""
    records, library = target.data.records, target.model.library
    states = tuple(k for k, name in enumerate(library.states) if name != NO_STATE)
    span = max(float(record.times[-1]) - target.start(k) for k, record in enumerate(records))
    count = _knot_count(target)
    times = torch.linspace(
        target.start(-1), float(records[-1].times[-1]), count, dtype=parameters.dtype, device=parameters.device
    )
    simulation = target.at(target.places(parameters[None]), len(records) - 1)
    path = simulation.states(times, target.start(-1), target.step, True)[:, 0, list(states)].nan_to_num(0, 0, 0)
    sizes = path.std(0).maximum(1e-3 * path.abs().amax(0))
    # A state that only the forcing moves from zero starts with the size of the samples.
    sizes = sizes.where(sizes > 0, max(float(one.values.std().nan_to_num(0)) for one in target.likelihoods) or 1.0)
    for is_relative in dict.fromkeys([(False,) * len(states), tuple((path >= 0).all(0).tolist())]):
        sds = sizes.masked_fill(sizes.new_tensor(is_relative).bool(), 1.0) / span
        yield Knots(states, is_relative, sds, 0.0, len(records), count, span / (count - 1))


def _laws(likelihood: Likelihood) -> list[Law]:
    """Unless the model names one of them, wild values and a floor under the noise are left to the forcing."""
    return [law for law in likelihood.laws if law.name not in ("student", "combined")] or likelihood.laws


def _best_of_all(linear: _Linear, knots: Knots, laws: list[Law], taken: list[float]) -> _Variances:
    """Over the memories, and then over each column's laws. The means have `taken` so many degrees of freedom."""

    def trial(knots: Knots, laws: list[Law]) -> _Variances:
        rows = zip(linear.likelihoods, laws, linear.means, taken, strict=True)
        noise = [(law, float(likelihood.best_scale(law, means, dof)[0])) for likelihood, law, means, dof in rows]
        return _best_variances(linear, knots, noise)

    best = max((trial(replace(knots, memory=memory), laws) for memory in _MEMORIES), key=attrgetter("log_evidence"))
    for column, likelihood in enumerate(linear.likelihoods):
        laws = [law for law, _ in best.noise]
        others = ([*laws[:column], law, *laws[column + 1 :]] for law in _laws(likelihood) if law != laws[column])
        best = max([best, *(trial(best.knots, other) for other in others)], key=attrgetter("log_evidence"))
    return best


def _volume_slope(target: Target, place: Tensor) -> Tensor:
    """Of the log volume of the knots' posterior, in each parameter. The knots follow that to their new optimum."""
    count, precision = len(target.model.unknowns), expand(target, place[None]).precision[0]
    following = -torch.linalg.solve_ex(precision[count:, count:], precision[count:, :count]).result
    directions = torch.cat([torch.eye(count, dtype=place.dtype, device=place.device), following]).T
    lengths = _NUDGE * 10 / directions.norm(dim=1, keepdim=True)
    places = torch.cat([place[None], place + lengths * directions])
    means, slopes = zip(*means_and_slopes(target, places, _NUDGE), strict=True)
    design = torch.cat(slopes, 2)[:, count:].nan_to_num(0, 0, 0) * whitened(target.likelihoods, [*means])[0][:, None]
    volumes = -precision_root(design.mT).diagonal(dim1=1, dim2=2).log().sum(1)
    slope = ((volumes[1:] - volumes[0]) / lengths[:, 0]).nan_to_num(0, 0, 0)
    return torch.nn.functional.pad(slope, (0, len(place) - count))


def _tilted(target: Target, tilt: Tensor, origin: Tensor, standard: Tensor) -> Modes:
    here = expand(target, standard)
    return replace(here, log_posterior=here.log_posterior + (standard - origin) @ tilt, gradient=here.gradient + tilt)


@dataclass(frozen=True)
class ForcedFit:
    target: Target  # with its knots, and its noise held
    mode: Modes
    forcing_dof: Tensor  # (forced states,)
    noise_dof: list[float]  # that each column has left
    log_mass: float

    @property
    def knots(self) -> Knots:
        assert self.target.knots
        return self.target.knots


def _round(exact: Target, parameters: Tensor, values: Tensor, variances: _Variances) -> ForcedFit:
    knots, dof, kept = variances.knots, variances.forcing_dof, variances.forcing_dof > _LEAST_DOF
    kept[dof.argmax()] = True
    rows = kept.nonzero()[:, 0].tolist()
    states, is_relative = (tuple(part[row] for row in rows) for part in (knots.states, knots.is_relative))
    knots = replace(knots, states=states, is_relative=is_relative, sds=knots.sds[kept])  # type: ignore[arg-type]
    target = replace(exact, knots=knots, noise=variances.noise)
    place = torch.cat([parameters, knots.shocks(values[kept])]).clamp(1 - EDGE, EDGE - 1)
    tilt = _volume_slope(target, place)
    mode = ascend(partial(_tilted, target, tilt, place), place[None], _CLIMBING_STEPS)
    columns = zip(exact.likelihoods, variances.noise, variances.noise_dof, strict=True)
    volumes = float(log_forcing_volume(dof[kept]).sum()) - math.log(len(_MEMORIES))
    volumes += math.fsum(log_noise_volume(left) for one, (law, _), left in columns if not one.is_fixed(law))
    log_mass = float(mode.log_mass[0] - (mode.standard[0] - place) @ tilt) + volumes
    return ForcedFit(target, mode, dof[kept], variances.noise_dof, log_mass)


def fit_forced(exact: Target, parameters: Tensor) -> ForcedFit | None:
    """From the standard `parameters` of the best fit without forcing. None if nothing finite is found."""
    kinds, count, fit = list(_first_knots(exact, parameters)), len(parameters), None
    exact = replace(exact, step=min(exact.step, kinds[0].spacing))
    values = parameters.new_zeros(len(kinds[0].states), kinds[0].records, kinds[0].count)
    laws, taken = [_laws(likelihood)[0] for likelihood in exact.likelihoods], [0.0] * len(exact.likelihoods)
    for _ in range(_ROUNDS):
        trials = (_best_of_all(_Linear.of(exact, knots, parameters, values), knots, laws, taken) for knots in kinds)
        latest = _round(exact, parameters, values, max(trials, key=attrgetter("log_evidence")))
        if not math.isfinite(latest.log_mass):
            break
        fit, place = latest, latest.mode.standard[0]
        sds = torch.linalg.inv_ex(fit.mode.precision[0]).inverse.diagonal()[:count].sqrt()
        if values.any() and ((place[:count] - parameters).abs() < _SETTLED * sds).all():
            break
        parameters, values, kinds = place[:count], fit.knots.values(place[count:]), [fit.knots]
        laws = [law for law, _ in fit.target.noise]
        taken = [likelihood.count - left for likelihood, left in zip(exact.likelihoods, fit.noise_dof, strict=True)]
    return fit
