"""One unmeasured driver with a memory, which reaches each series after a lag of its own and through that series' poles.

At each frequency the series are a factor model: y_i = H_i (b_i exp(-i w tau_i) z + forcing_i) + noise_i. Whittle's
likelihood fits it, and Wiener's filter then gives the driver's path from any of the series. That path is only a
regressor, so what the frequencies miss of uneven times may lose evidence, but cannot invent any.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.engine.linear.series import Series, lagged

_NUDGE = 1e-5  # of a parameter, for a derivative
_MOST_STEPS, _SETTLED = 30, 0.5  # nats that a step must gain
_LENGTHS = (0.1, 0.3, 1.0, 2.0)  # of a step, that are tried
_SIZE, _SHARE, _LAG, _DRIVER = 2, 4, 5, 6  # places in a row of parameters


class Arrival(NamedTuple):
    """Of the driver at one series."""

    lag: float
    loading: float  # only its sign counts


def _memory_of(series: Series) -> Tensor:
    """The correlation of neighbouring nodes."""
    return (series.moments[0, 1] / series.moments[0, 0]).clamp(1e-3, 0.999) ** (1 / round(series.gap))


def transform(series: Series, path: Tensor, doubt: Tensor) -> Tensor:
    """(2, frequencies): of a path on the nodes, and of its variance. Records fade in and out, so as not to leak."""
    inside, memory = series.nodes.inside, _memory_of(series)
    later, whitening = inside & inside.roll(1), 1 - memory * (-1j * _angles(series)).exp()
    steps = torch.fft.rfft((path - memory * lagged(path, 1)) * later)
    steps += torch.fft.rfft(path * (inside & ~later)) * (1 - memory.square()) / whitening.conj()
    return torch.stack([steps / whitening, torch.fft.rfft(doubt)])


def _angles(series: Series) -> Tensor:
    count = len(series.nodes)
    return series.nodes.numbers[: count // 2 + 1] * (2 * math.pi / count)


def _kept(series: Series) -> Tensor:
    """(frequencies,): the share of a wave that straight lines between its samples keep, by Fejér's kernel."""
    gaps, counts = series.times.gaps[~series.times.starts].round().clamp_min(1).unique(return_counts=True)
    turns = _angles(series) / (2 * math.pi)
    return ((gaps * counts) @ ((gaps[:, None] * turns).sinc() / turns.sinc()).square() / (gaps * counts).sum()) + 1e-3


def _polynomial(parameters: Tensor, angles: Tensor) -> tuple[Tensor, Tensor]:
    """(..., frequencies): the real and the imaginary part of 1 / H."""
    first, second = parameters[..., :2, None].tanh().unbind(-2)
    first = first * (1 - second)
    return 1 - first * angles.cos() - second * (2 * angles).cos(), first * angles.sin() + second * (2 * angles).sin()


def _negative_pole(row: Tensor) -> Tensor:
    """Of H, or zero. Sampling gives one to a response that starts between two samples."""
    first, second = row[:2].tanh()
    half = first * (1 - second) / 2
    return (half - (half.square() + second.relu()).sqrt()).clamp_max(0)


def _spectrum(parameters: Tensor, angles: Tensor) -> Tensor:
    """Of the driver, whose variance is one."""
    real, imaginary = _polynomial(memory := parameters[..., _DRIVER:], angles)
    return (1 - memory.tanh().square()).prod(-1, True) / (real.square() + imaginary.square())


def _spectra(parameters: Tensor, angles: Tensor, kept: Tensor) -> tuple[Tensor, Tensor]:
    """The loadings on the driver and the variances of the rest, each (..., series, frequencies).

    A row of parameters has two partial autocorrelations by their inverse tanh, the log sds of all forcing and of the
    noise, the angle that divides that forcing between the driver and the rest, the lag, and the driver's two.
    """
    real, imaginary = _polynomial(parameters, angles)
    size, noise, share, lag = parameters[..., _SIZE:_DRIVER, None].unbind(-2)
    power = (2 * size).exp() / (real.square() + imaginary.square())
    shared, phases = share.sin() * (power * _spectrum(parameters, angles)).sqrt(), -lag * angles - imaginary.atan2(real)
    own = power * share.cos().square() + (2 * noise).exp() + (1 - kept).relu() * shared.square()
    return torch.complex(kept * shared * phases.cos(), kept * shared * phases.sin()), kept * own


def _terms(transforms: Tensor, loadings: Tensor, own: Tensor) -> Tensor:
    """(4, ..., series, frequencies): the likelihood depends only on their sums over the series."""
    pull = loadings.conj() * transforms / own
    misfit = own.log() + (transforms.real.square() + transforms.imag.square()) / own
    return torch.stack([misfit, (loadings.real.square() + loadings.imag.square()) / own, pull.real, pull.imag])


def _log_densities(sums: Tensor) -> Tensor:
    misfit, precision, real, imaginary = sums
    return (real.square() + imaginary.square()) / (1 + precision) - precision.log1p() - misfit


def _climbed(parameters: Tensor, free: Tensor, transforms: Tensor, angles: Tensor, kept: Tensor) -> Tensor:
    """The outer products of the frequencies' scores stand for the curvature (Berndt, Hall, Hall and Hausman, 1974)."""

    def terms_at(points: Tensor) -> Tensor:
        return _terms(transforms, *_spectra(points, angles, kept))[..., 1:]  # the mean was taken out

    nudges = _NUDGE * torch.ones_like(parameters[0]).diag(-1)[:, None, :-1]
    for _ in range(_MOST_STEPS):
        terms = terms_at(parameters + nudges)
        here = _log_densities(sums := terms[:, :1].sum(2, True))
        scores = (_log_densities(sums + terms[:, 1:] - terms[:, :1]) - here) * free.T[..., None] / _NUDGE
        scores = torch.cat([scores[:_DRIVER].flatten(0, 1), scores[_DRIVER:].sum(1)])  # all share the driver
        step = torch.linalg.solve(scores @ scores.T + torch.ones_like(scores[:, 0]).diag(), scores.sum(1))
        step = torch.cat([step[:-2], step[-2:].repeat_interleave(len(parameters))]).view(-1, len(parameters)).T
        trials = parameters + step.new_tensor(_LENGTHS)[:, None, None] * step
        gain, best = (_log_densities(terms_at(trials).sum(2)).sum(1) - here.sum()).nan_to_num(-math.inf).max(0)
        parameters = trials[best] if gain > 0 else parameters
        if gain < _SETTLED:
            break
    return parameters


@dataclass(frozen=True)
class Wiener:
    """Times are in nodes, and the driver's are those of the first series that it reaches."""

    states: list[int]  # that it was fitted to
    parameters: Tensor  # (those states, parameters)
    transforms: Tensor  # (those states, frequencies): the data
    kept: Tensor  # (those states, frequencies)
    angles: Tensor  # (frequencies,)
    inside: float  # the share of the nodes that lie in a record

    @staticmethod
    def fitted(series: Sequence[Series], transforms: Tensor, starts: Mapping[int, Arrival]) -> "Wiener":
        """To the states that have `starts`."""
        angles, kept = _angles(series[0]), torch.stack([_kept(series[state]) for state in starts])
        inside, rows = series[0].nodes.inside.to(angles), []
        transforms = transforms[[*starts], 0] / inside.sum().sqrt()
        for one, (state, (lag, sign)) in zip(transforms, starts.items(), strict=True):
            memory = _memory_of(series[state])
            size = float((one * (1 - memory * (-1j * angles).exp())).abs().square().mean().log()) / 2
            rows.append([math.atanh(memory), 0, size, size - 1, math.copysign(math.pi / 4, sign), lag, 0.5, 0])
        parameters = _climbed(start := angles.new_tensor(rows), torch.ones_like(start), transforms, angles, kept)
        parameters[:, _LAG] -= parameters[:, _LAG].min()
        return Wiener([*starts], parameters, transforms, kept, angles, float(inside.mean()))

    def gains(self) -> list[float]:
        """In nats, over unrelated series with the same spectra: without each of the states, and last with all."""
        loadings, own = _spectra(self.parameters, self.angles, self.kept)
        terms, apart = (_terms(self.transforms, loadings, rest) for rest in (own, own + loadings.abs().square()))
        members = 1 - pad(torch.ones_like(own[:, 0]).diag(), (0, 0, 0, 1))
        return ((_log_densities(members @ terms) + members @ apart[0])[:, 1:].sum(1) * self.inside).tolist()

    def lead_over_a_series(self) -> float:
        """In nats, over a driver that is all the forcing of the series that shows it best."""
        loadings, own = _spectra(self.parameters, self.angles, self.kept)
        best = (loadings.abs().square() / own).log1p().sum(1).argmax()
        start, free = self.parameters.clone(), torch.ones_like(self.parameters)
        start[best, _SHARE], free[best, _SHARE] = start[best, _SHARE].sin().sign() * math.pi / 2, 0
        both = torch.stack([self.parameters, _climbed(start, free, self.transforms, self.angles, self.kept)])
        ours, other = _log_densities(_terms(self.transforms, *_spectra(both, self.angles, self.kept)).sum(2))[:, 1:]
        return float((ours - other).sum()) * self.inside

    @cached_property
    def arrivals(self) -> dict[int, Arrival]:
        pairs = zip(self.parameters[:, _LAG].tolist(), self.parameters[:, _SHARE].sin().tolist(), strict=True)
        return dict(zip(self.states, itertools.starmap(Arrival, pairs), strict=True))

    def path(self, transforms: Tensor, readers: Tensor, target: int, nodes: int) -> tuple[Tensor, Tensor, float]:
        """(nodes,): as the `readers` show it. Then the variance that their gaps leave in the target's response to it,
        and how much of that is new in each node.

        It is moved by the fraction of a node in the target's lag, since reading it between nodes would blur it.
        It passes the target's negative pole, which no equation in continuous time has.
        """
        angles, row = self.angles, self.parameters[self.states.index(target) if target in self.states else 0]
        loadings, own = _spectra(self.parameters, angles, torch.ones_like(angles))
        weights = readers[self.states, None] * loadings.conj() / own
        shift = (-1j * angles * (row[_LAG] - row[_LAG].round())).exp()
        shift = shift / (1 - _negative_pole(row) * (-1j * angles).exp())
        weights = weights / (1 + (weights * loadings).real.sum(0)) * _spectrum(row, angles).sqrt() * shift
        squares = torch.fft.irfft(weights / torch.complex(*_polynomial(row, angles)), nodes).square()
        spectra = torch.stack([weights, torch.fft.rfft(squares)], 1) * transforms[self.states]
        path, doubt = torch.fft.irfft(spectra.sum(0), nodes)
        return path, doubt.relu(), float(squares.sum(1) @ (2 * self.parameters[:, _SIZE]).exp())
