"""The likelihood of one column's means, with its noise scale, and if need be its law, inferred along the way."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchtide.data.limits import limits_of
from torchtide.data.records import Dataset
from torchtide.model import censoring, noise
from torchtide.model.model import Model, Reading
from torchtide.model.priors import NOISE_RANGE
from torchtide.prepare.error_bars import all_known_errors, usual_error
from torchtide.sampler import random

_LAW_ODDS = {"normal": 4.0, "lognormal": 2.0, "student": 1.0, "combined": 2.0, "poisson": 2.0, "negative-binomial": 1.0}
_FLOORS = (0.003, 0.01, 0.025, 0.06, 0.15, 0.35, 0.8)  # of combined noise, as shares of the largest value
_NUDGE = 0.01  # of the noise
_NODES, _REACH = 12, 6.0  # of the midpoint rule over the log scale, and the posterior sds that it spans each way


@dataclass(frozen=True)
class Scored:
    """Near the means, the log likelihood is about -|residual - root * change of the means|^2 / 2."""

    log_likelihood: Tensor  # (members,), with the scale integrated out by Laplace's method
    root: Tensor  # (members, samples)
    residual: Tensor  # (members, samples)
    law: Tensor  # (members,): its place in `Likelihood.laws`


class Law(NamedTuple):
    name: str
    floor: float = 0.0  # see `Reading`


class Likelihood:
    def __init__(self, data: Dataset, reading: Reading, usual: float | None = None) -> None:
        """Of the rows that have a value or limits. `usual` is the usual known error, if other data have set it."""
        values, limits, law = data.column(reading.column), limits_of(data, reading.column), reading.law
        self.rows = values.isfinite() | limits.rows
        measured, values, limits = values[values.isfinite()], limits.filled(values)[self.rows], limits.take(self.rows)
        self._known = dict[str, tuple[Tensor, float]]()  # by law: each row's known error, and the usual one
        for name in noise.WITH_KNOWN_ERRORS:
            errors = all_known_errors(data, data.states.index(reading.column), replace(reading, law=name))[self.rows]
            if errors.isfinite().any():
                self._known[name] = errors, usual_error(errors, reading) if usual is None else usual
        self.values, self.count = values, len(values)
        self.sd = self._known["normal"][0] if reading.sd else None  # where the known errors are all the noise
        self.exact, self._censored = ~limits.rows, limits.rows.nonzero()[:, 0]
        self._limits = limits.take(self._censored) if len(self._censored) else None
        every = noise.WITH_KNOWN_ERRORS if self._known else noise.LAWS
        possible = (name for name in every if noise.suits(name, measured if name in noise.COUNTS else values))
        names = [law] if law else [*possible]
        floors = [share * max(values.abs().tolist(), default=0.0) for share in _FLOORS]
        self.laws = [Law(name, floor) for name in names for floor in (floors if name == "combined" else [0.0])]
        odds = [_LAW_ODDS[candidate.name] / (len(floors) if candidate.floor else 1) for candidate in self.laws]
        self.log_odds = [math.log(law_odds / sum(odds)) for law_odds in odds]
        self.held_scale: float | None = None

    def held_at(self, law: Law, scale: float) -> "Likelihood":
        """With its law and its scale taken as known."""
        held = copy.copy(self)
        held.laws, held.log_odds, held.held_scale = [law], [self.log_odds[self.laws.index(law)]], scale
        return held

    def is_fixed(self, law: Law) -> bool:
        return law.name == "poisson" or self.sd is not None or self.held_scale is not None

    def bounds(self, law: Law) -> tuple[float, float]:
        """Of the log scale."""
        unit = 1.0 if law.floor else float((self.values.log() if law.name == "lognormal" else self.values).std())
        low, high = noise.EXCESS_RANGE if law.name in noise.COUNTS else (end * unit for end in NOISE_RANGE)
        usual = self._known[law.name][1] if law.name in self._known and self.sd is None else 0.0
        return math.log(math.hypot(low, usual)), math.log(math.hypot(high, usual))

    def _of_each(self, law: Law, scale: Tensor) -> Tensor:
        """The scale in each row."""
        return noise.with_known_errors(scale, *self._known[law.name]) if law.name in self._known else scale

    def _errors(self, law: Law, means: Tensor) -> Tensor:
        """A limit has one only where the mean is on its wrong side."""
        values = self.values
        if self._limits is not None:
            values = values.expand_as(means).clone()
            values[:, self._censored] = means[:, self._censored].clamp(*self._limits)
        if law.name == "lognormal":
            return values.clamp_min(1e-300).log() - means.clamp_min(1e-300).log()
        return values - means

    def best_scale(self, law: Law, means: Tensor, dof: float = 0.0) -> tuple[Tensor, Tensor]:
        """(members, 1) twice: about the most likely scale, and the information on its logarithm.

        The `means` took so many degrees of freedom from the values.
        """
        if self.is_fixed(law):
            known = float(self.sd is not None) if self.held_scale is None else self.held_scale
            return torch.full_like(means[:, :1], known), torch.zeros_like(means[:, :1])
        squares, (low, high) = self._errors(law, means).square(), map(math.exp, self.bounds(law))
        squares = squares * self.count / max(self.count - dof, 1) if dof else squares
        if law.name in noise.COUNTS:
            scale = noise.excess_of_counts(squares[:, self.exact], means := means[:, self.exact])
            ratios = scale.square() * means.clamp_min(0)  # of the excess variance to Poisson's
            return scale, 2 * (ratios / (1 + ratios)).square().sum(1, True)
        share = noise.STUDENT_DOF / (noise.STUDENT_DOF + 3) if law.name == "student" else 1.0
        if law.name in self._known:
            errors, usual = self._known[law.name]
            variances = errors.nan_to_num(usual)[self.exact].square()
            further = noise.further_variance(squares[:, self.exact], variances, law.name)[0]
            scale = (further + usual**2).sqrt().nan_to_num(high).clamp(low, high)
            return scale, 2 * share * (scale / self._of_each(law, scale))[:, self.exact].pow(4).sum(1, True)
        squares, count = (
            squares / (means.square() + law.floor**2) if law.floor else squares,
            self.exact.sum(dtype=means.dtype),
        )
        variance = squares.sum(1, True) / count
        for _ in range(6 * (law.name == "student")):
            variance = (squares * noise.student_weights(squares / variance)).sum(1, True) / count
        return variance.sqrt().nan_to_num(high).clamp(low, high), 2 * share * count.expand_as(variance)

    def log_densities(self, law: Law, means: Tensor, scale: Tensor) -> Tensor:
        """(members, samples), for a `scale` that is (members, 1)."""
        scale = self._of_each(law, scale)
        found = noise.log_density(law.name, self.values, means, scale, law.floor)
        if self._limits is not None:
            mean, scale = (part.expand_as(found)[:, self._censored] for part in (means, scale))
            found = found.index_copy(
                1, self._censored, censoring.log_probability(law.name, self._limits, mean, scale, law.floor)
            )
        return found.nan_to_num(-math.inf, -math.inf, -math.inf)

    def _total(self, law: Law, means: Tensor, scales: Tensor) -> Tensor:
        """(members, scales), for `scales` of that shape."""
        if law.name not in ("normal", "lognormal") or self._limits is not None or self._known:
            return torch.stack([self.log_densities(law, means, scale[:, None]).sum(1) for scale in scales.T], 1)
        constant = self.count * math.log(2 * math.pi) / 2 + (self.values.log().sum() if law.name == "lognormal" else 0)
        total = -self._errors(law, means).square().sum(1, True) / (2 * scales**2) - self.count * scales.log() - constant
        return total.nan_to_num(-math.inf, -math.inf, -math.inf)

    def linearised(self, law: Law, means: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        """The root and the residual of `Scored`."""
        errors, level = self._errors(law, means), means.clamp_min(1e-12 if law.name in noise.COUNTS else 1e-300)
        noise_scale, counts = self._of_each(law, scale), law.name in noise.COUNTS
        variance = (
            noise.variance(law.name, level if counts else means, noise_scale, law.floor)
            if counts or law.floor
            else noise_scale**2
        )
        weights = (
            noise.student_weights(errors.square() / variance) if law.name == "student" else torch.ones_like(errors)
        )
        root = (weights / variance).sqrt()
        root, residual = root / level if law.name == "lognormal" else root, root * errors
        if law.floor:  # the variance tells of the mean too
            growth = noise_scale.square() * means / variance
            wider = (root.square() + 2 * growth.square()).sqrt()
            root, residual = wider, (root * residual + (residual.square() - 1) * growth) / wider
        if self._limits is not None:
            below, at, above = (self.log_densities(law, means + side * _NUDGE / root, scale) for side in (-1, 0, 1))
            share = ((2 * at - below - above) / _NUDGE**2).nan_to_num(1, 1, 1).clamp(1e-8, 1).sqrt()
            pull = ((above - below) / (2 * _NUDGE) / share).nan_to_num(0, 0, 0)
            root, residual = root.where(self.exact, root * share), residual.where(self.exact, pull)
        return root, residual

    def score(self, means: Tensor) -> Scored:
        """Each member under the law that suits it best."""
        totals, scales = list[Tensor](), list[Tensor]()
        for law, log_odds in zip(self.laws, self.log_odds, strict=True):
            (scale, information), (low, high) = self.best_scale(law, means), self.bounds(law)
            volume = ((2 * math.pi / information).sqrt() / (high - low)).nan_to_num(1, 1).clamp_max(1).log()
            totals, scales = [*totals, (self._total(law, means, scale) + volume)[:, 0] + log_odds], [*scales, scale]
        (best, law_of), root, residual = torch.stack(totals).max(0), torch.empty_like(means), torch.empty_like(means)
        for index in law_of.unique().tolist():
            rows = law_of == index
            root[rows], residual[rows] = self.linearised(self.laws[index], means[rows], scales[index][rows])
        return Scored(best, root, residual, law_of)

    def integrate(self, rng: Generator, law: Law, means: Tensor) -> tuple[Tensor, Tensor]:
        """(members,) twice: the log likelihood with the scale integrated over its prior, and a draw of the scale."""
        (scale, information), (low, high) = self.best_scale(law, means), self.bounds(law)
        if self.is_fixed(law):
            return self._total(law, means, scale)[:, 0], scale[:, 0] * (0 if self.sd is None else self.sd.median())
        reach = (_REACH * information.rsqrt()).nan_to_num(math.inf)
        first, last = (scale.log() - reach).clamp_min(low), (scale.log() + reach).clamp_max(high)
        cell, nodes = (last - first) / _NODES, torch.arange(_NODES, dtype=means.dtype, device=means.device) + 0.5
        totals = self._total(law, means, (first + cell * nodes).exp())
        drawn = first + cell * (random.categorical(rng, totals)[:, None] + random.uniform(rng, cell))
        return totals.logsumexp(1) + (cell[:, 0] / (high - low)).log(), drawn[:, 0].exp()


def all_held_at(likelihoods: Sequence[Likelihood], noise: Sequence[tuple[Law, float]]) -> list[Likelihood]:
    """With each column's law and scale held."""
    return [likelihood.held_at(*held) for likelihood, held in zip(likelihoods, noise, strict=True)]


def likelihoods_of(model: Model, data: Dataset, usual_errors: Sequence[float] = ()) -> list[Likelihood]:
    """One for each column, over the samples of all records."""
    return [Likelihood(data, *pair) for pair in zip_longest(model.readings, usual_errors)]
