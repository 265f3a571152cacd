"""What an equation leaves unexplained: an AR(2) process on the intervals, and its whitening."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchtide.engine.path.grid import Grid

_START_SD = 3.0  # of a record's first node, in standard deviations of the data
_NEARLY_ALL = 0.9


def transform_length(nodes: int) -> int:
    """Of a Fourier transform that filters so many rows, with room for the filter to fade."""
    return 1 << (nodes + 32).bit_length()


@dataclass(frozen=True)
class Forcing:
    log_sd: Tensor  # (..., states): of the innovations
    memory: Tensor  # (..., states, 2): atanh of the partial autocorrelations, so any value is stationary

    def coefficients(self) -> Tensor:
        """(states, 2): r[j] = a1 r[j - 1] + a2 r[j - 2] + innovation."""
        first, second = self.memory.tanh().unbind(-1)
        return torch.stack([first * (1 - second), second], -1)

    def variance(self) -> Tensor:
        return (2 * self.log_sd).exp() * self.memory.cosh().square().prod(-1)

    def moments(self) -> tuple[Tensor, ...]:
        """The innovation variances given no, one or two earlier rows, and minus the two partial autocorrelations."""
        one, two = self.memory.cosh().square_().unbind(-1)
        after_one = (steady := self.log_sd.exp().square_()) * two
        return after_one * one, after_one, steady, *self.memory.tanh().neg_().unbind(-1)

    @cached_property
    def autocovariances(self) -> Tensor:
        return _autocovariances(*self.moments())


def is_too_smooth_to_fade(sds: Tensor, coefficients: Tensor) -> Tensor:
    """(states,), from draws of the forcing: whether nearly all swing or bend as no forcing that only fades does.

    A missing term leaves such forcing, since it is as smooth as the path. However slowly random forcing fades, the
    second coefficient of its integrals over the intervals stays above -1/4.
    """
    return ((coefficients[..., 1] < -1 / 4) & (sds > 0)).sum(0) > _NEARLY_ALL * (sds > 0).sum(0)


def _autocovariances(variance: Tensor, after_one: Tensor, _: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """(..., states, 3): with the values no, one and two intervals earlier; the last two with the opposite sign."""
    near = variance * first
    return torch.stack([variance, near, (after_one * second).addcmul_(near, first, value=-1)], -1)


def _moments(autocovariances: Tensor) -> tuple[Tensor, ...]:
    """Of the process that has them (Levinson and Durbin)."""
    variance, near, far = autocovariances.unbind(-1)
    after_one = variance.addcmul(near, first := near / variance, value=-1)
    second = (left := far.addcmul(first, near)) / after_one
    return variance, after_one, after_one.addcmul(left, second, value=-1), first, second


def _predictors(zero: Tensor, variance: Tensor, after_one: Tensor, steady: Tensor, *partial: Tensor) -> list[Tensor]:
    """The innovation variance and two filter taps, given no, one and two earlier rows."""
    first, second = partial
    return [variance, zero, zero, after_one, first, zero, steady, first.addcmul(first, second), second]


class Whitener:
    """Turns the rows' residuals into independent standard normals.

    A record's first row is the prior of its first node. The next `warm_up` rows follow `null`, the
    forcing of the empty equation, plus `forcing`, which roughens the path. Were they smoother, their
    roughness would have to be noise, and so would that of the whole record. The rest follow `forcing`, plus
    `rounding`: the variance allowed for the error of the discretisation.
    `unit` is the size of each row's forcing beside the others.
    """

    def __init__(
        self, grid: Grid, warm_up: Tensor, null: Forcing, forcing: Forcing, rounding: Tensor, unit: Tensor | None
    ) -> None:
        since = grid.places - warm_up[:, None]
        self.active = since > 0
        self._kinds = torch.where(self.active, since.clamp_max(3).add_(3), grid.places.clamp_max(3))[..., None]
        self._null, self._unit, self._rounding = null, unit, rounding * self.active
        self.taps, share = self.taps_under(forcing)  # (members, nodes, states, 3)
        self.share = share * self.active  # of each row's variance that is forcing

    def taps_under(self, forcing: Forcing) -> tuple[Tensor, Tensor]:
        """And the share of the forcing in each row's variance. `forcing` may have more axes before the members'."""
        own = forcing.moments()
        early, zero = _moments(self._null.autocovariances + _autocovariances(*own)), torch.zeros_like(own[0])
        cells = [zero + _START_SD**2, zero, zero, *_predictors(zero, *early), *_predictors(zero, *own)]
        table = torch.stack(cells, -1).unflatten(-1, (-1, 3))
        rows = table.transpose(-3, -2).gather(-3, self._kinds.expand(*zero.shape[:-2], -1, -1, -1, 3))
        first = rows[..., 0]
        forced = first if self._unit is None else first * self._unit.square()
        share = forced / (variance := forced + self._rounding)
        first.fill_(1)
        return rows.mul_(variance.rsqrt_()[..., None]), share

    def __call__(self, columns: Tensor) -> Tensor:
        now, *earlier = self._by_lag
        out = now * columns
        for lag, taps in enumerate(earlier, 1):
            out[:, lag:].addcmul_(taps, columns[:, :-lag])
        return out

    @cached_property
    def _by_lag(self) -> list[Tensor]:
        return [taps[:, lag:] for lag, taps in enumerate(self.taps.split(1, -1))]

    def log_det(self) -> Tensor:
        return self._by_lag[0].log().sum((1, 2, 3))
