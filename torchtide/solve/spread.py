"""Delays that are spread under a gamma density."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

_EVEN_NODES = 20
_EVEN_REACH = 4.0  # standard deviations
_CAREFUL, _QUICK = (64, 6.5), (14, 4.6)  # Gauss nodes, and the standard deviations that they span


@dataclass(frozen=True)
class Spread:
    """A delay for `ddeint`: the past is averaged under the gamma density of this mean and standard deviation."""

    mean: Tensor | float
    sd: Tensor | float


def gamma_nodes(mean: Tensor, sd: Tensor) -> tuple[Tensor, Tensor]:
    """Delays and shares, (..., nodes), that stand for the density to about a thousandth.

    The cube root of a gamma variable is nearly normal (Wilson and Hilferty), so there the midpoint rule is very good.
    """
    shape = (mean / sd).square().nan_to_num(1e12).clamp(0.2, 1e12)[..., None]
    centre, width = 1 - 1 / (9 * shape), _EVEN_REACH / (3 * shape.sqrt())
    places = (torch.arange(_EVEN_NODES, dtype=mean.dtype, device=mean.device) + 0.5) / _EVEN_NODES
    roots = torch.lerp((centre - width).clamp_min(0), centre + width, places)
    shares = ((3 * shape - 1) * roots.log() - shape * (roots**3 - 1)).softmax(-1)
    return mean[..., None] * roots**3 / (shares * roots**3).sum(-1, keepdim=True), shares


@cache
def _legendre(count: int) -> tuple[list[float], list[float]]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return ((nodes + 1) / 2).tolist(), (weights / 2).tolist()


class Gamma:
    """Gauss quadrature under each member's density, in a root of the delay that takes away the pole at zero."""

    def __init__(self, mean: Tensor, sd: Tensor, quick: bool) -> None:
        self.mean = mean[:, None, None]
        self.shape = (mean / sd.clamp_min(1e-5 * mean + 1e-300)).square().clamp_min(1e-3)[:, None, None]
        self.power, (count, reach) = 3 / self.shape.clamp_max(1), _QUICK if quick else _CAREFUL
        centre, width = 1 - 1 / (9 * self.shape.clamp_min(1)), reach / (3 * self.shape.clamp_min(1).sqrt())
        self.low = (centre - width).clamp_min(0)
        self.high = ((centre + width) ** 3 / self.shape.clamp_max(1)) ** (1 / self.power)
        self.longest = (self.mean * self.high**self.power)[:, 0, 0]
        self.places, self.weights = map(mean.new_tensor, _legendre(count))
        self.total = torch.ones_like(self.mean)
        self.total = self._between(self.low, self.high)[1].sum(-1, True)
        self.whole = self._between(self.low, self.high)

    def _between(self, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        logs = torch.lerp(low, high, self.places).clamp_min(1e-300).log()
        ratios = (self.power * logs).exp()
        density = ((self.power * self.shape - 1) * logs - self.shape * (ratios - 1)).exp()
        return self.mean * ratios, density * self.weights * (high - low) / self.total

    def side(self, elapsed: Tensor, recent: bool) -> tuple[Tensor, Tensor]:
        """Delays and shares (members, times, nodes), shorter or longer than `elapsed`: the path has a kink there."""
        split = ((elapsed[..., None] / self.mean.clamp_min(1e-300)).clamp_min(1e-300) ** (1 / self.power)).clamp(
            self.low, self.high
        )
        return self._between(self.low, split) if recent else self._between(split, self.high)
