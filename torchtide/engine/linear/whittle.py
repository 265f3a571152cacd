"""Unmeasured drivers and links in one likelihood, which is Whittle's. At each frequency the series are a factor model:

    y_i = H_i (sum_l c_l u_l + sum_k b_ik exp(-i w tau_ik) z_k + forcing_i) + noise_i

`H_i` has two poles, `u_l` is what a link brings, and each driver `z_k` has a memory of second order. A driver moves on
thirds of a node, so that two lags may differ by less than a sample. Each frequency then has two aliases, which are
further factors.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

BANDS = 3  # parts of a node, in which a driver moves
_MOST_STEPS, _STEPS_OF_A_CURVATURE = 60, 5
_SETTLED = 7e-4  # nats that a step must promise, for each parameter
_LONGEST_STEP, _SHARES = 0.3, (1.0, 0.3, 0.1, 0.02)  # in sds of a prior; and the shares of it that are tried
_SDS_OF_A_SERIES = (1.5, 0.7, 0.8, 2.0, 0.7)
_LOADING_SD, LAG_SD, _MEMORY_SD = 2.0, 2.0, 2.0
_EVEN = 0.9  # the share of every wave that is kept
_NUDGE = 1e-6  # of a driver's memory, for a derivative


@dataclass(frozen=True)
class Transforms:
    """The data, without the frequency zero. Each series is scaled so that its one-step errors have an sd near one."""

    series: Tensor  # (series, frequencies)
    kept: Tensor  # (series, frequencies): the share of a wave that is left by the gaps between its samples
    angles: Tensor  # (frequencies,), in radians a node
    rows: float  # of a usual series
    gap: float  # the usual time between samples, in nodes
    inside: float  # the share of the nodes that lie in a record
    is_sharp: Tensor  # (series,): false for overlapping means, which hide when a series moved
    is_twin: Tensor  # (series,): whether it is a second sensor of another, and so no driver's
    worth: float  # of a row, which is less than one where the errors come in bursts

    @property
    def share(self) -> float:
        """How much a frequency counts."""
        return self.inside * self.worth

    @property
    def is_even(self) -> bool:
        """Whether no series has gaps that matter."""
        return bool(self.kept.min() > _EVEN)

    @cached_property
    def bands(self) -> Tensor:
        """(BANDS, frequencies): each and its aliases."""
        return self.angles + 2 * math.pi * self.angles.new_tensor([0, -1, 1])[:, None]

    @cached_property
    def steps_back(self) -> Tensor:
        """(2, frequencies): by one node and by two."""
        return (-1j * torch.stack([self.angles, 2 * self.angles])).exp()


class Links(NamedTuple):
    """What each would bring to its target, before that one's poles."""

    pushes: Tensor  # (links, frequencies)
    sources: Tensor  # (links,)
    targets: Tensor
    direct: Tensor  # whether it passes no pole
    delays: Tensor  # in nodes; zero if it acts within a sample
    log_odds: Tensor  # before the data

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return [*zip(self.sources.tolist(), self.targets.tolist(), strict=True)]

    def take(self, rows: Tensor) -> "Links":
        return Links(*(part[rows] for part in self))


class Parameters(NamedTuple):
    # (series, 5): two partial autocorrelations, the log sds of the forcing and the noise, and the forcing's memory.
    # The correlations are given by their inverse tanh.
    own: Tensor
    loadings: Tensor  # (series, drivers)
    lags: Tensor  # (series, drivers), in nodes
    memories: Tensor  # (drivers, 2): the logarithms of a time constant and of the inverse of a natural frequency
    links: Tensor  # (links, 2): a factor on each, and how much later it acts

    def flat(self) -> Tensor:
        return torch.cat([part.flatten() for part in self])

    def clone(self) -> "Parameters":
        return self.like(self.flat())

    def like(self, flat: Tensor) -> "Parameters":
        parts = flat.split([part.numel() for part in self])
        return Parameters(*(new.view(old.shape) for new, old in zip(parts, self, strict=True)))

    def filled(self, values: Sequence[float | Sequence[float] | Tensor]) -> "Parameters":
        pairs = zip(values, self, strict=True)
        return Parameters(*(torch.as_tensor(new).to(old).expand_as(old) for new, old in pairs))


def _turned(phases: Tensor) -> Tensor:
    return torch.complex(phases.cos(), phases.sin())


def _power(values: Tensor) -> Tensor:
    return values.real.square() + values.imag.square()


def _amplitudes(memories: Tensor, bands: Tensor) -> Tensor:
    """(..., drivers, BANDS, frequencies): of drivers with a variance of one, each summed over the parts of a node."""
    first, second = (memories[..., None, None].exp() * bands).square().unbind(-3)
    powers = ((bands / (2 * math.pi)).sinc() / (bands / (2 * math.pi * BANDS)).sinc()).square() / (
        (1 - second).square() + first
    )
    return (powers / powers.sum(-2, True).mean(-1, True)).sqrt()


@dataclass(frozen=True)
class FactorModel:
    data: Transforms
    links: Links
    parameters: Parameters
    at_once: tuple[bool, ...] = ()  # whether each driver is held to reach all series at the same time

    @property
    def count(self) -> int:
        """Of its drivers."""
        return len(self.parameters.memories)

    def having(self, **parts: Tensor) -> "FactorModel":
        return replace(self, parameters=self.parameters._replace(**parts))

    @cached_property
    def autoregression(self) -> Tensor:
        """(series, 2): the weights of the last two nodes."""
        first, second = self.parameters.own[:, :2].tanh().T
        return torch.stack([first * (1 - second), second], 1)

    @cached_property
    def responses(self) -> Tensor:
        """(series, frequencies): H."""
        return 1 / (1 - (self.autoregression + 0j) @ self.data.steps_back)

    @cached_property
    def arrivals(self) -> Tensor:
        """(series, drivers, BANDS, frequencies): of each driver at each series, but for its loading."""
        phases = -self.parameters.lags[..., None, None] * self.data.bands
        return _turned(phases) * _amplitudes(self.parameters.memories, self.data.bands)

    @cached_property
    def _units(self) -> Tensor:
        return self.arrivals * (self.data.kept * self.responses)[:, None, None]

    @cached_property
    def factors(self) -> Tensor:
        """(series, BANDS drivers, frequencies): the loadings on standard normal factors."""
        return (self._units * self.parameters.loadings[..., None, None]).flatten(1, 2)

    @cached_property
    def _colours(self) -> Tensor:
        """(series, frequencies): the spectrum of each forcing."""
        memory = self.parameters.own[:, 4:].tanh()
        return 1 / (1 + memory * (memory - 2 * self.data.steps_back[0].real))

    @cached_property
    def _variances(self) -> Tensor:
        """(2, series, frequencies): of the forcing's effect and of the noise."""
        forcing, noise = (2 * self.parameters.own[:, 2:4].T[..., None]).exp()
        return torch.stack([forcing * self._colours * _power(self.responses) * self.data.kept, noise * self.data.kept])

    @cached_property
    def _leak(self) -> Tensor:
        """What gaps take from a wave comes back as noise."""
        return (1 / self.data.kept - 1).relu()

    @cached_property
    def own(self) -> Tensor:
        """(series, frequencies): the variance beside the factors."""
        return self._variances.sum(0) + self._leak * _power(self.factors).sum(1)

    def _through_poles(self, links: Links) -> Tensor:
        return links.pushes * self.responses[links.targets].masked_fill(links.direct[:, None], 1)

    @cached_property
    def brought(self) -> Tensor:
        """(links, frequencies): by each, with a factor of one."""
        return self._through_poles(self.links) * _turned(-self.parameters.links[:, 1:] * self.data.angles)

    @cached_property
    def residuals(self) -> Tensor:
        """(series, frequencies): without the links."""
        return self.data.series.index_add(0, self.links.targets, self.brought * self.parameters.links[:, :1], alpha=-1)

    def gains(self, readers: Tensor | float = 1.0) -> tuple[Tensor, Tensor]:
        """(series, factors, frequencies): from residuals to the factors' means. Then the log determinant of the
        factors' precision. Only the `readers`, (series, 1), are given."""
        weighted = (self.factors.conj() * (readers / self.own)[:, None]).permute(2, 1, 0)
        precision = weighted @ self.factors.permute(2, 0, 1)
        precision.diagonal(dim1=1, dim2=2).add_(1)
        root = torch.linalg.cholesky_ex(precision).L
        return torch.cholesky_solve(weighted, root).permute(2, 1, 0), 2 * root.diagonal(0, 1, 2).real.log().sum()

    @cached_property
    def _given_all(self) -> tuple[Tensor, Tensor]:
        return self.gains()

    @cached_property
    def means(self) -> Tensor:
        """(factors, frequencies): given all series."""
        return (self._given_all[0] * self.residuals[:, None]).sum(0)

    @cached_property
    def pulls(self) -> Tensor:
        """(series, frequencies): the precision of the series, times their residuals."""
        return (self.residuals - (self.factors * self.means).sum(1)) / self.own

    @cached_property
    def precisions(self) -> Tensor:
        """(series, frequencies): of each, given all others."""
        return (1 - (self.factors * self._given_all[0]).real.sum(1)) / self.own

    def surplus_with(self, series: int) -> Tensor:
        """(series, frequencies): the products of the `pulls` with those of this one, less what the model expects."""
        expected = (self.factors * self._given_all[0][series]).sum(1) / self.own
        return self.pulls * self.pulls[series].conj() + expected

    @cached_property
    def log_likelihood(self) -> Tensor:
        misfit = (self.pulls.conj() * self.residuals).real.sum()
        return -self.data.share * (misfit + self.own.log().sum() + self._given_all[1])

    @cached_property
    def _pole_slopes(self) -> Tensor:
        """(2, series, frequencies): of log H, by each of its parameters."""
        first, second = self.parameters.own[:, :2].tanh().T[..., None]
        one, two = self.responses * self.data.steps_back[:, None]
        return torch.stack([one * (1 - second) * (1 - first.square()), (two - first * one) * (1 - second.square())])

    def slopes_of_links(self) -> Tensor:
        """(links, 2): of the size of what each brings, by one prior sd of each parameter of its target's poles."""
        targets = self.links.targets
        weights = _power(self.brought) * self.precisions[targets] * ~self.links.direct[:, None]
        slopes = (weights * self._pole_slopes.real[:, targets]).sum(2) / weights.sum(1).clamp_min(1e-100)
        return slopes.T * self.parameters.links[:, :1] * slopes.new_tensor(_SDS_OF_A_SERIES[:2])

    def scores_of(self, links: Links) -> Tensor:
        """(links, frequencies): as `scores`, for the factors on links that it does not have."""
        return 2 * (self.pulls[links.targets].conj() * self._through_poles(links)).real

    def scores(self) -> Tensor:
        """(parameters, frequencies): the gradient of each frequency's term of the log likelihood."""
        data, links, parameters, (gains, _) = self.data, self.links, self.parameters, self._given_all
        of_own = _power(self.pulls) - self.precisions
        of_factors = (
            self.pulls.conj()[:, None] * self.means - gains + (of_own * self._leak)[:, None] * self.factors.conj()
        )
        of_loadings = 2 * of_factors.unflatten(1, (self.count, BANDS)) * self._units
        of_logs = of_loadings * parameters.loadings[..., None, None]
        of_weights = 2 * self.pulls[links.targets].conj() * self.brought
        of_links, of_sds = of_weights * parameters.links[:, :1], 2 * of_own * self._variances
        of_responses = (of_logs.sum((1, 2)) + of_sds[0]).index_add(0, links.targets, of_links * ~links.direct[:, None])
        memory = parameters.own[:, 4:].tanh()
        of_memory = of_sds[0] * self._colours * (data.steps_back[0].real - memory) * (1 - memory.square())
        nudges = _NUDGE * parameters.own.new_tensor([[0, 0], [1, 0], [0, 1]])[:, None]
        logs = _amplitudes(parameters.memories + nudges, data.bands).log()
        parts = (
            torch.stack([*(of_responses * self._pole_slopes).real, *of_sds, of_memory], 1),
            of_loadings.real.sum(2),
            (of_logs.imag * data.bands).sum(2),
            ((logs[1:] - logs[0]) / _NUDGE * of_logs.real.sum(0)).sum(2).transpose(0, 1),
            torch.stack([of_weights.real, of_links.imag * data.angles], 1),
        )
        return torch.cat([part.flatten(0, 1) for part in parts])


class Mode(NamedTuple):
    model: FactorModel
    log_posterior: float
    scores: Tensor  # (flat parameters, frequencies), for one sd of each prior
    precision: Tensor  # in the same units
    standard: Tensor


def climbed(model: FactorModel, held: Parameters | None = None) -> Mode:
    """Parameters stay where `held` is one. The priors are broad; those of lags lie about the start.

    The outer products of the frequencies' scores stand for the curvature (Berndt, Hall, Hall and Hausman, 1974). They
    cannot show how more parameters than frequencies go together, so then only those of one series are taken to.
    """
    data, start, links = model.data, model.parameters, model.links
    sds = start.filled([_SDS_OF_A_SERIES, _LOADING_SD, LAG_SD, _MEMORY_SD, (1.0, LAG_SD)]).flat()
    is_held = start.filled([*(held or [0.0] * len(start))[:-1], pad(links.delays[:, None] == 0, (1, 0))]).flat()
    is_held = is_held.maximum(start.filled([0.0, data.is_twin[:, None], [*model.at_once], 0.0, 0.0]).flat())
    centre = start.filled([(1.0, 0.0, -0.7, 0.0, 0.0), 0.0, start.lags, 0.0, 0.0]).flat().lerp(start.flat(), is_held)
    series, moves = torch.arange(len(start.own), device=sds.device)[:, None], sds * (1 - is_held)
    owners = start.filled([series, series, series, -1.0, links.targets[:, None]]).flat()
    trusted = (owners == owners[:, None]).to(sds).clamp_min(1 - (len(sds) / len(data.angles)) ** 4) * data.share

    def at(standard: Tensor) -> tuple[FactorModel, float]:
        here = replace(model, parameters=start.like(centre + moves * standard))
        return here, float((here.log_likelihood - standard.square().sum() / 2).nan_to_num(-math.inf))

    def precision_of(scores: Tensor) -> Tensor:
        return scores @ scores.T * trusted + torch.ones_like(sds).diag()

    model, value = at(standard := (start.flat() - centre) / sds)
    gradient = data.share * (scores := model.scores() * moves[:, None]).sum(1) - standard
    for number in range(_MOST_STEPS):
        if number % _STEPS_OF_A_CURVATURE == 0:
            precision = precision_of(scores)
        step = _short_step(precision, gradient)
        trials = (
            (share, *at(standard + share * step)) for share in _SHARES if step @ gradient > 2 * _SETTLED * len(step)
        )
        if not (better := next((trial for trial in trials if trial[2] > value), None)):
            break
        share, model, value = better
        standard, before = standard + (step := share * step), gradient
        gradient = data.share * (scores := model.scores() * moves[:, None]).sum(1) - standard
        if (bend := (change := before - gradient) @ step) > 0:  # Broyden, Fletcher, Goldfarb and Shanno
            expected = precision @ step
            precision = precision + change.outer(change) / bend - expected.outer(expected) / (expected @ step)
    return Mode(model, value, scores, precision_of(scores), standard)


def _short_step(precision: Tensor, gradient: Tensor) -> Tensor:
    """Only the parameters that would go too far are damped, so that a flat direction holds back no other."""
    covariance = torch.linalg.inv_ex(precision).inverse
    damping = ((covariance @ gradient).abs() / _LONGEST_STEP - 1).relu() / covariance.diagonal()
    step = torch.linalg.solve_ex(precision + damping.diag(), gradient).result.nan_to_num(0, 0, 0)
    return step * (_LONGEST_STEP / step.abs().max()).clamp_max(1)
