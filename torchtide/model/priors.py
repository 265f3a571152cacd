"""Priors as changes of variable: every parameter is a function of a standard normal, so no step can leave its prior."""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

EDGE = 6.0  # standard deviations beyond which a prior is taken to hold nothing


@dataclass(frozen=True)
class Prior:
    """The value, or log(value + shift), is centre + width * u. If `bounded`, u is squeezed into (-1, 1) evenly."""

    centre: float
    width: float  # zero for a known value
    log: bool = False
    bounded: bool = False
    shift: float = 0.0
    starts: tuple[float, ...] = (0.0,)  # standard values that a search tries
    signed: bool = False  # the value is exp(centre) sinh(width * u): any sign, and any size around that one

    @staticmethod
    def between(low: float, high: float, shift: float = 0.0) -> "Prior":
        """Log-uniform if `low + shift` is positive, else uniform."""
        if low + shift <= 0:
            return Prior((low + high) / 2, (high - low) / 2, bounded=True)
        first, last = math.log(low + shift), math.log(high + shift)
        return Prior((first + last) / 2, (last - first) / 2, True, True, shift)

    @property
    def is_positive(self) -> bool:
        return self.log or (not self.signed and (self.bounded or not self.width) and self.at(-1.0) >= 0 < self.centre)

    def value(self, standard: Any) -> Any:
        """Of a number or a tensor."""
        tensor = isinstance(standard, Tensor)
        standard = standard.clamp(-EDGE, EDGE) if tensor else min(max(standard, -EDGE), EDGE)
        if self.bounded:
            standard = (standard * 0.5**0.5).erf() if tensor else math.erf(standard * 0.5**0.5)
        return self.at(standard)

    def at(self, place: Any) -> Any:
        """The value at a place, which is the standard value after any squeeze."""
        functions = torch if isinstance(place, Tensor) else math
        if self.signed:
            return math.exp(self.centre) * functions.sinh(place * self.width)
        level = place * self.width + self.centre
        return functions.exp(level) - self.shift if self.log else level

    def place(self, values: Tensor) -> Tensor:
        """The inverse of `at`."""
        if self.signed:
            return (values / math.exp(self.centre)).asinh() / self.width
        return (((values + self.shift).log() if self.log else values) - self.centre) / self.width

    def __str__(self) -> str:
        if not self.width:
            return f"{self.value(0):.4g}, known"
        if self.bounded:
            return f"{'log-uniform' if self.log else 'uniform'} from {self.at(-1):.4g} to {self.at(1):.4g}"
        if self.signed:
            return f"either sign, 95% within {self.at(1.96):.3g} of zero"
        return f"{'lognormal' if self.log else 'normal'}, 95% from {self.at(-1.96):.4g} to {self.at(1.96):.4g}"

    def standard(self, value: float) -> float:
        """The inverse of `value`. A value at or past a bound comes to lie just inside it."""
        if not self.width:
            return 0.0
        if self.signed:
            return math.asinh(value / math.exp(self.centre)) / self.width
        level = ((math.log(max(value + self.shift, 1e-300)) if self.log else value) - self.centre) / self.width
        return NormalDist().inv_cdf(min(max((level + 1) / 2, 1e-4), 1 - 1e-4)) if self.bounded else level

    def slope(self, standard: Any) -> Any:
        """d(value)/d(standard), of a number or a tensor."""
        functions = torch if isinstance(standard, Tensor) else math
        if self.signed:
            return math.exp(self.centre) * self.width * functions.cosh(self.width * standard)
        slope = self.width * (self.value(standard) + self.shift) if self.log else self.width
        return slope * functions.exp(standard * standard / -2) * math.sqrt(2 / math.pi) if self.bounded else slope


FORCING_RANGE = 5.0  # e-folds over which the log-uniform prior of a forcing that shows at all is spread
NOISE_RANGE = (1e-3, 3.0)  # of a noise's log-uniform sd, in standard deviations of its column


def log_noise_volume(count: float) -> float:
    """The share of that prior that `count` samples leave: their log sd is known to 1/sqrt(2 count)."""
    return math.log(math.sqrt(math.pi / max(count, 1)) / math.log(NOISE_RANGE[1] / NOISE_RANGE[0]))


def log_forcing_volume(dof: Tensor) -> Tensor:
    """The share of its prior that a forcing's size keeps, where it fits so many numbers. With none it keeps all."""
    return -(dof * FORCING_RANGE**2 / (2 * math.pi)).log1p() / 2
