"""Drivers that were not measured: common factors of the series' one-step errors, each series at its own lag.

A driver is a source like any other. A target reads its path as the *other* series show it, so that the target's
equation is a conditional density given their errors.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.engine.linear.priors import SHAPES, LinkPrior
from torchtide.engine.linear.series import Source, lagged, smoothed

SIDE_BY_SIDE = 10  # targets that are fitted as one batch. It is fixed, so the number of processes changes no result.
_MOST_DRIVERS = 5
_BEYOND_CHANCE = 1.1  # times the largest eigenvalue of a correlation matrix of noise (Marchenko and Pastur)
_SLOW = 3.0  # samples on each side, over which a slow driver shows in the one-step errors
_LEAST_OWN = 0.05  # the share of a series' errors that no driver explains
_SHOWN = 3.0  # sds of a loading
_SURE_PEAK = 5.5  # sds of a cross-correlation, from which its peak gives a lag


def _both_ways(values: Tensor, memory: float) -> Tensor:
    if not memory:
        return values
    return values / memory**0.5 + smoothed(values, memory) + smoothed(values.flip(-1), memory).flip(-1)


def _shifted(values: Tensor, delays: Sequence[int]) -> Tensor:
    """Each row by its own delay, which may be negative."""
    return torch.stack([pad(row, (delay, -delay)) for row, delay in zip(values, delays, strict=True)])


def _aligned(values: Tensor, lags: Sequence[int]) -> Tensor:
    return _shifted(values, [-lag for lag in lags]) if any(lags) else values


@dataclass(frozen=True)
class Drivers:
    """Times are in nodes."""

    errors: Tensor  # (states, nodes), standardised
    levels: Tensor  # (states, nodes): the last sample before each node, standardised
    lags: Sequence[int]  # of each state behind the first that a driver reaches
    loadings: Tensor  # (states, drivers)
    memory: float  # zero for a fast driver, which shows within a sample
    gap: float  # the usual time between samples
    moved: Sequence[int]  # the states whose loadings are more than chance
    in_turn: bool = False  # whether a target reads only the series before it, so that the densities multiply
    echoes: bool = False  # whether each is a second source too, which comes later
    _paths: dict[int, list[Source]] = field(default_factory=dict, init=False, repr=False)

    def __len__(self) -> int:
        return self.loadings.shape[1]

    @property
    def source_count(self) -> int:
        return len(self) * (1 + self.echoes)

    @cached_property
    def turns(self) -> list[int]:
        """The states that a driver reaches first come first, and among those the ones that show it best."""
        shares = self.loadings.square().sum(1).tolist()
        return sorted(range(len(shares)), key=lambda state: (self.lags[state], -shares[state]))

    def _readers(self, target: int) -> Tensor:
        """(states,): those from which this target knows the drivers."""
        others = self.turns[: self.turns.index(target)] if self.in_turn else {*self.turns} - {target}
        return self.errors.new_tensor([state in others for state in range(len(self.turns))])

    def seen_by(self, target: int) -> list[Source]:
        if target not in self._paths:
            weighted = self.loadings * (self._readers(target) / (1 - self.loadings.square().sum(1)))[:, None]
            precision = self.loadings.T @ weighted + torch.ones_like(weighted[0]).diag()
            scores = torch.linalg.solve(precision, weighted.T @ _aligned(self.errors, self.lags))
            if len(self._paths) >= SIDE_BY_SIDE:
                del self._paths[next(iter(self._paths))]
            self._paths[target] = [self._as_a_source(score, target) for score in scores] * (1 + self.echoes)
        return self._paths[target]

    @property
    def is_sudden(self) -> bool:
        """Whether it moves all series within one sample. What follows later is then left to links."""
        return not self.memory and not any(self.lags)

    def _as_a_source(self, score: Tensor, target: int) -> Source:
        """Its features let a response depend on the levels, as that of a river to rain does, and be spread in time."""
        own = _shifted(self.levels[target, None], [-self.lags[target]])[0]
        others = self._readers(target) * self.loadings[:, 0] @ _aligned(self.levels, self.lags)
        first = _both_ways(score, self.memory)
        scaled = [first * level.clamp(-3 * level.std(), 3 * level.std()) for level in (own, others)]
        soon, later, last = (smoothed(score, samples * self.gap) for samples in (1, 5, 30))
        if self.memory:
            features, sizes = [first, score, later, soon, last, *scaled], [0.6, 0.4, 0.4, 0.5, 0.4, 0.3, 0.3]
        elif self.is_sudden:
            features, sizes = [first, *scaled, first * first.abs().clamp_max(3)], [1.2, 0.7, 1.4, 1.0]
        else:
            features, sizes = [first, soon, later, lagged(score, round(self.gap)), *scaled], [1.2, 1, 0.7, 1.5, 2, 2]
        table = torch.stack(
            [row * (size / row.std().clamp_min(1e-12)) for row, size in zip(features, sizes, strict=True)]
        )
        return Source(pad(table, (0, 0, 0, SHAPES[-1] - len(table))), 0 * score, 0.0, 0.0, 0.0)


def partial_correlations(errors: Tensor) -> Tensor:
    precision = torch.linalg.pinv(torch.corrcoef(errors).nan_to_num(0), hermitian=True)
    return (-precision * (precision.diagonal()[:, None] * precision.diagonal()).rsqrt()).clamp(-0.999, 0.999)


def _cost(correlations: Tensor, loadings: Tensor, count: float) -> float:
    """By Schwarz's criterion: what these factors leave of the correlations, and the price of their loadings."""
    size, number = loadings.shape
    ratio = torch.linalg.solve((loadings @ loadings.T).fill_diagonal_(1), correlations)
    misfit = count / 2 * float(ratio.trace() - size - ratio.slogdet()[1])
    return misfit + math.log(count) / 2 * (size * number - math.comb(number, 2))


def log_odds_against_pairs(drivers: Drivers, count: float) -> float:
    """That these drivers make the errors' correlations, and not links between some pairs."""
    errors = drivers.errors
    losses = -count / 2 * (-partial_correlations(errors).triu(1).square()).log1p()
    of_pairs = float(losses.clamp_max(math.log(count) / 2 + math.log(len(errors) / 2 / LinkPrior.at_once)).sum())
    return of_pairs - _cost(torch.corrcoef(errors).nan_to_num(0), drivers.loadings, count)


def lags_among(errors: Tensor, longest: int, count: float) -> list[int]:
    """Of each series behind the first, by the peaks of their cross-correlations with the best connected one."""
    spectra, length = torch.fft.rfft(errors, 2 * errors.shape[1]), 2 * errors.shape[1]
    shifts = torch.arange(-longest, longest + 1, device=errors.device)
    peaks = [torch.fft.irfft(spectra * one.conj(), length)[:, shifts].abs().max(1) for one in spectra]
    heights = torch.stack([peak.values for peak in peaks]) / errors.square().sum(1).mean()
    hub = int(heights.square().sum(1).argmax())
    is_sure = heights[hub] > _SURE_PEAK / count**0.5
    lags = shifts[peaks[hub].indices] * is_sure
    return ((lags - lags.min()) * is_sure).clamp_max(longest).tolist()


def _loadings(correlations: Tensor, count: int) -> Tensor:
    """(states, count): by maximum likelihood (Lawley and Maxwell, 1971)."""
    own = torch.full_like(correlations[0], 0.5)
    for _ in range(20):
        variances, axes = torch.linalg.eigh(correlations * (own[:, None] * own).rsqrt())
        loadings = own.sqrt()[:, None] * axes[:, -count:] * (variances[-count:] - 1).clamp_min(1e-3).sqrt()
        own = (1 - loadings.square().sum(1)).clamp_min(_LEAST_OWN)
    return (loadings * ((1 - own) / loadings.square().sum(1).clamp_min(1e-12)).sqrt()[:, None]).flip(1)


def drivers_of(errors: Tensor, levels: Tensor, lags: Sequence[int], count: float, gap: float) -> Drivers | None:
    """From `count` samples of the standardised one-step errors. None if they are as correlated as chance makes them."""
    found, size = [], len(errors)
    most = max(int(size + 0.5 - math.sqrt(2 * size + 0.25)), 1)  # that the correlations can identify (Ledermann)
    for memory in (0.0, _SLOW):
        correlations = torch.corrcoef(_both_ways(_aligned(errors, lags), memory * gap)).nan_to_num(0)
        variances, effective = torch.linalg.eigvalsh(correlations), count / (2 * memory or 1)
        # Each is judged beside the mean of itself and the smaller ones, since a strong driver leaves little to the
        # rest.
        counts = torch.arange(1, len(variances) + 1, device=variances.device)
        edges = _BEYOND_CHANCE * (1 + (counts / effective).sqrt()).square() * variances.cumsum(0) / counts
        if number := min(int((variances > edges).flip(0).cumprod(0).sum()), _MOST_DRIVERS, most):
            information = -effective * float(variances.clamp_min(1e-9).log().sum())
            # Unequal loadings spread the smaller eigenvalues too, so fewer drivers may do.
            fewer = (_loadings(correlations, kept) for kept in range(1, number + 1))
            loadings = min(fewer, key=partial(_cost, correlations, count=effective))
            moved = (loadings.square().sum(1) > _SHOWN**2 / effective).nonzero()[:, 0].tolist()
            if len(moved) > 2 or (memory and not any(lags)):  # for two, a fast one is a link in a direction unknown
                found.append((information, Drivers(errors, levels, lags, loadings, memory * gap, gap, moved)))
    return max(found, key=lambda pair: pair[0])[1] if found else None
