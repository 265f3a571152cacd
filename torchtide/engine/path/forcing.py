"""What an equation leaves unexplained: an AR(2) process on the intervals, and its whitening."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchtide.engine.path.grid import Grid

_START_SD = 3.0  # of a record's first node, in standard deviations of the data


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

    def correlations(self) -> Tensor:
        """(..., states, 2): with the values one and two intervals earlier."""
        first, second = self.memory.tanh().unbind(-1)
        return torch.stack([first, first.square() + second * (1 - first.square())], -1)

    def plus(self, other: "Forcing") -> "Forcing":
        """The process that has the first three autocovariances of their sum (Yule and Walker)."""
        variance = self.variance() + (added := other.variance())
        first, second = torch.lerp(self.correlations(), other.correlations(), (added / variance)[..., None]).unbind(-1)
        memory = torch.stack([first, (second - first.square()) / (1 - first.square())], -1).atanh()
        return Forcing((variance.sqrt() / memory.cosh().prod(-1)).log(), memory)

    def predictors(self) -> Tensor:
        """(..., 3, states, 3): innovation variance and two filter taps, given no, one or two earlier rows."""
        first, second = self.memory.tanh().unbind(-1)
        steady, zero = (2 * self.log_sd).exp(), torch.zeros_like(first)
        after_one = steady / (1 - second.square())
        cells = [after_one / (1 - first.square()), zero, zero, after_one, -first, zero]
        return torch.stack([*cells, steady, first * (second - 1), -second], -1).unflatten(-1, (3, 3)).transpose(-3, -2)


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
        local, (members, states) = grid.local[:, None], warm_up.shape
        since = local - warm_up[:, None]
        self.active = since > 0
        kind = torch.where(self.active, 3 + since.clamp_max(3), local.clamp_max(3))
        start = rounding.new_tensor([_START_SD**2, 0, 0]).expand(members, 1, states, 3)
        early = null.plus(forcing) if (has_warm_up := bool(warm_up.any())) else forcing
        table = torch.cat([start, early.predictors(), forcing.predictors()], 1)
        rows = table.gather(1, kind[..., None].expand(-1, -1, -1, 3))
        if unit is not None:
            rows[..., 0] *= unit.square()
        variance = rows[..., 0] + rounding * self.active
        self.share = rows[..., 0] / variance * self.active  # of each row's variance that is forcing
        rows[..., 0] = 1
        self.taps = rows * variance.rsqrt()[..., None]  # (members, nodes, states, 3)
        self.lags = (1, 2) if has_warm_up or forcing.memory.any() else ()

    def __call__(self, columns: Tensor, members: Tensor | slice = slice(None)) -> Tensor:
        return apply_taps(self.taps[members], columns, self.lags)

    def log_det(self) -> Tensor:
        return self.taps[..., 0].log().sum((1, 2))


def apply_taps(taps: Tensor, columns: Tensor, lags: tuple[int, ...] = (1, 2)) -> Tensor:
    """Filter (members, nodes, states, columns) along the nodes."""
    out = taps[..., :1] * columns
    for lag in lags:
        out[:, lag:].addcmul_(taps[:, lag:, :, lag, None], columns[:, :-lag])
    return out
