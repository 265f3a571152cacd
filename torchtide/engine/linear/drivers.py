"""Drivers that were not measured: common factors of what the series' equations leave unexplained.

A driver is a source like any other. A target reads its path as the *other* series show it, so that the target's
equation is a conditional density given them.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.engine.linear.priors import SHAPES, LinkPrior
from torchtide.engine.linear.series import Source, smoothed
from torchtide.engine.linear.wiener import Arrival, Wiener

SIDE_BY_SIDE = 10  # targets that are fitted as one batch. It is fixed, so the number of processes changes no result.
_MOST_DRIVERS = 5
_BEYOND_CHANCE = 1.1  # times the largest eigenvalue of a correlation matrix of noise (Marchenko and Pastur)
_SLOW = 3.0  # samples on each side, over which a slow driver shows in the one-step errors
_LEAST_OWN = 0.05  # the share of a series' errors that no driver explains
_SHOWN = 3.0  # sds of a loading
_SURE_PEAK = 4.0  # sds of a cross-correlation, from which its peak gives a lag


def _both_ways(values: Tensor, memory: float) -> Tensor:
    if not memory:
        return values
    return values / memory**0.5 + smoothed(values, memory) + smoothed(values.flip(-1), memory).flip(-1)


def _features(rows: Sequence[Tensor], sds: Sequence[float]) -> Tensor:
    table = torch.stack([row * (sd / row.std().clamp_min(1e-12)) for row, sd in zip(rows, sds, strict=True)])
    return pad(table, (0, 0, 0, SHAPES[-1] - len(table)))


def _times_level(path: Tensor, level: Tensor) -> Tensor:
    """It lets a response depend on that level, as that of a river to rain does."""
    return path * level.clamp(-3 * level.std(), 3 * level.std())


@dataclass(frozen=True, kw_only=True)
class Drivers(ABC):
    """Times are in nodes."""

    errors: Tensor  # (states, ...): what each series shows of them
    levels: Tensor  # (states, nodes): the last sample before each node, standardised
    lags: Mapping[int, int]  # of each state that they move, behind the first
    gap: float  # the usual time between samples
    in_turn: bool = False  # whether a target reads only the series before it, so that the densities multiply
    echoes: bool = False  # whether each is a second source too, which comes later
    _paths: dict[int, list[Source]] = field(default_factory=dict, init=False, repr=False)

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def _rank(self, state: int) -> float: ...

    @abstractmethod
    def _sources(self, target: int, readers: Tensor) -> list[Source]: ...

    @property
    def source_count(self) -> int:
        return len(self) * (1 + self.echoes)

    @cached_property
    def turns(self) -> list[int]:
        return sorted(range(len(self.levels)), key=self._rank)

    def seen_by(self, target: int) -> list[Source]:
        if target not in self._paths:
            others = self.turns[: self.turns.index(target)] if self.in_turn else {*self.turns} - {target}
            readers = self.levels.new_tensor([state in others for state in range(len(self.turns))])
            if len(self._paths) >= SIDE_BY_SIDE:
                del self._paths[next(iter(self._paths))]
            self._paths[target] = self._sources(target, readers) * (1 + self.echoes)
        return self._paths[target]


@dataclass(frozen=True, kw_only=True)
class AtOnce(Drivers):
    """They reach all series at the same time. Their `errors` are the standardised one-step errors on the nodes."""

    loadings: Tensor  # (states, drivers)
    memory: float  # zero for sudden ones, which show within a sample. What follows later is then left to links.

    def __len__(self) -> int:
        return self.loadings.shape[1]

    def _rank(self, state: int) -> float:
        """Those that show them best come first."""
        return -float(self.loadings[state].square().sum())

    def _sources(self, target: int, readers: Tensor) -> list[Source]:
        weighted = self.loadings * (readers / (1 - self.loadings.square().sum(1)))[:, None]
        precision = self.loadings.T @ weighted + torch.ones_like(weighted[0]).diag()
        levels = self.levels[target], readers * self.loadings[:, 0] @ self.levels
        return [self._as_a_source(score, levels) for score in torch.linalg.solve(precision, weighted.T @ self.errors)]

    def _as_a_source(self, score: Tensor, levels: Sequence[Tensor]) -> Source:
        first = _both_ways(score, self.memory)
        scaled = [_times_level(first, level) for level in levels]
        if self.memory:
            soon, later, last = (smoothed(score, samples * self.gap) for samples in (1, 5, 30))
            table = _features([first, score, later, soon, last, *scaled], [0.6, 0.4, 0.4, 0.5, 0.4, 0.3, 0.3])
        else:
            table = _features([first, *scaled, first * first.abs().clamp_max(3)], [1.2, 0.7, 1.4, 1.0])
        return Source(table, 0 * score, 0.0, 0.0, 0.0)


@dataclass(frozen=True, kw_only=True)
class Staggered(Drivers):
    """One that has a lag of its own to each series. Its `errors` are those of `wiener.transform`."""

    wiener: Wiener

    def __len__(self) -> int:
        return 1

    def _rank(self, state: int) -> float:
        return self.lags.get(state, math.inf)

    def _sources(self, target: int, readers: Tensor) -> list[Source]:
        """Its further features let a response be spread in time, or grow with a burst or with the level."""
        path, doubt, change = self.wiener.path(self.errors, readers, target, self.levels.shape[1])
        sd, level = float(path.std().clamp_min(1e-12)), self.levels[target].roll(-self.lags.get(target, 0))
        rows = [path, _both_ways(path, self.gap), path * (path / sd).abs().clamp_max(3)]
        table = _features([*rows, smoothed(path, _SLOW * self.gap), _times_level(path, level)], [1, 0.7, 1, 0.7, 0.7])
        return [Source(table, doubt / sd**2, 0.0, change / sd**2, 0.0, of_the_response=True)]


def partial_correlations(errors: Tensor) -> Tensor:
    precision = torch.linalg.pinv(torch.corrcoef(errors).nan_to_num(0), hermitian=True)
    return (-precision * (precision.diagonal()[:, None] * precision.diagonal()).rsqrt()).clamp(-0.999, 0.999)


def _cost(correlations: Tensor, loadings: Tensor, count: float) -> float:
    """By Schwarz's criterion: what these factors leave of the correlations, and the price of their loadings."""
    size, number = loadings.shape
    ratio = torch.linalg.solve((loadings @ loadings.T).fill_diagonal_(1), correlations)
    misfit = count / 2 * float(ratio.trace() - size - ratio.slogdet()[1])
    return misfit + math.log(count) / 2 * (size * number - math.comb(number, 2))


def log_odds_against_pairs(drivers: AtOnce, count: float) -> float:
    """That these drivers make the errors' correlations, and not links between some pairs."""
    errors = drivers.errors
    losses = -count / 2 * (-partial_correlations(errors).triu(1).square()).log1p()
    of_pairs = float(losses.clamp_max(math.log(count) / 2 + math.log(len(errors) / 2 / LinkPrior.at_once)).sum())
    return of_pairs - _cost(torch.corrcoef(errors).nan_to_num(0), drivers.loadings, count)


def arrivals_in(errors: Tensor, longest: int, gap: float) -> dict[int, Arrival]:
    """At the best connected series, and at those whose cross-correlation with it has a sure peak.

    A slow driver shows only once the one-step `errors` are smoothed, so they are tried both ways.
    """
    length, shifts = 2 * errors.shape[1], torch.arange(-longest, longest + 1, device=errors.device)
    spectra = torch.fft.rfft(torch.stack([errors, _both_ways(errors, _SLOW * gap)], 1), length)
    powers = spectra.abs().square()

    def peaks_with(state: int) -> tuple[Tensor, Tensor]:
        sds = (2 * (powers * powers[state]).sum(2, True)).sqrt() / length  # by chance, after Bartlett
        scores = (torch.fft.irfft(spectra * spectra[state].conj(), length)[..., shifts] / sds).flatten(1).nan_to_num(0)
        places = scores.abs().argmax(1, True)
        return shifts[places[:, 0] % len(shifts)], scores.gather(1, places)[:, 0]

    peaks = [*map(peaks_with, range(len(errors)))]
    lags, heights = peaks[int(torch.stack([one for _, one in peaks]).fill_diagonal_(0).square().sum(1).argmax())]
    arrivals = map(Arrival, lags.tolist(), heights.tolist())
    return {state: arrival for state, arrival in enumerate(arrivals) if abs(arrival.loading) > _SURE_PEAK}


def _loadings(correlations: Tensor, count: int) -> Tensor:
    """(states, count): by maximum likelihood (Lawley and Maxwell, 1971)."""
    own = torch.full_like(correlations[0], 0.5)
    for _ in range(20):
        variances, axes = torch.linalg.eigh(correlations * (own[:, None] * own).rsqrt())
        loadings = own.sqrt()[:, None] * axes[:, -count:] * (variances[-count:] - 1).clamp_min(1e-3).sqrt()
        own = (1 - loadings.square().sum(1)).clamp_min(_LEAST_OWN)
    return (loadings * ((1 - own) / loadings.square().sum(1).clamp_min(1e-12)).sqrt()[:, None]).flip(1)


def drivers_of(errors: Tensor, levels: Tensor, count: float, gap: float) -> AtOnce | None:
    """From `count` samples of the standardised one-step errors. None if they are as correlated as chance makes them."""
    found, size = [], len(errors)
    most = max(int(size + 0.5 - math.sqrt(2 * size + 0.25)), 1)  # that the correlations can identify (Ledermann)
    for memory in (0.0, _SLOW):
        correlations = torch.corrcoef(_both_ways(errors, memory * gap)).nan_to_num(0)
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
            if len(moved) > 2 or memory:  # for two, a fast one is a link in a direction unknown
                lags = dict.fromkeys(moved, 0)
                drivers = AtOnce(
                    errors=errors, levels=levels, lags=lags, gap=gap, loadings=loadings, memory=memory * gap
                )
                found.append((information, drivers))
    return max(found, key=lambda pair: pair[0])[1] if found else None
