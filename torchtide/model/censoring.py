"""The probability that a measurement lies within its limits, and the Gaussian measurement that says the same."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtide.data.limits import Limits
from torchtide.model import noise

_FAR = 30.0  # sds, beyond which a limit acts as a measurement, and rounding would hide that


def _log_count_tail(limits: Tensor, sides: Tensor, mean: Tensor, scale: Tensor) -> Tensor:
    """An incomplete beta function, by its continued fraction (DLMF 8.17.22) on the side where that converges."""
    first = torch.where(sides > 0, limits.ceil(), limits.floor() + 1)  # the least count of the upper tail
    count, mean, size = first.clamp_min(1), mean.clamp_min(noise.LEAST_MEAN), scale.clamp_min(1e-4) ** -2
    is_upper = mean / (mean + size) < (count + 1) / (count + size + 2)
    a, b, x = count.where(is_upper, size), size.where(is_upper, count), mean.where(is_upper, size) / (mean + size)
    fraction = torch.ones_like(x)
    for m in range(math.ceil(4 * float(count.max()) ** (1 / 3)) + 8, 0, -1):
        fraction = 1 + m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m) * fraction)
        fraction = 1 - (a + m - 1) * (a + b + m - 1) * x / ((a + 2 * m - 2) * (a + 2 * m - 1) * fraction)
    tail = (noise.log_density("negative-binomial", count, mean, scale) + (count / a / fraction).log()).clamp_max(-1e-16)
    tail = tail.where(is_upper == (sides > 0), (-tail.expm1()).log())
    return tail.where(first > 0, (sides > 0).to(tail.dtype).log())


def _log_tail(law: str, limits: Tensor, sides: Tensor, mean: Tensor, scale: Tensor, floor: Any) -> Tensor:
    """Of a value at or under its limit where `sides` is -1, and at or over it where that is 1."""
    if law in noise.COUNTS:
        return _log_count_tail(limits, sides, mean, scale * (law != "poisson"))
    gap = mean.clamp_min(1e-300).log() - limits.clamp_min(0).log() if law == "lognormal" else mean - limits
    z = sides * gap / (noise.variance(law, mean, scale, floor).sqrt() if law == "combined" else scale)
    if law != "student":
        return torch.special.log_ndtr(z)
    sine = z / (z.square() + noise.STUDENT_DOF).sqrt()  # the closed form for four degrees of freedom
    return 2 * sine.log1p() + (2 - sine).log() - math.log(4)


def log_probability(law: str, limits: Limits, mean: Tensor, scale: Tensor, floor: Any = 0.0) -> Tensor:
    """A closed range is the difference of two tails, on the side where those are small."""
    lower, upper = limits
    rises = upper.isinf() | (mean < lower)
    sides, near, far = 2 * rises.to(mean.dtype) - 1, lower.where(rises, upper), upper.where(rises, lower)
    tail, is_closed = _log_tail(law, near, sides, mean, scale, floor), far.isfinite()
    if not is_closed.any():
        return tail
    beyond = _log_tail(law, far.nextafter(sides * math.inf).where(is_closed, near), sides, mean, scale, floor)
    return tail + (-(beyond - tail).where(is_closed, -math.inf).clamp_max(-1e-300).expm1()).log()


def evened(law: str, limits: Limits, offset: Tensor) -> Limits:
    """On the scale where a normal law stands for this one: the logarithm, or counts with a half at each end."""
    if law == "lognormal":
        return Limits(*((end + offset).clamp_min(0).log() for end in limits))
    return Limits(limits.lower.ceil() - 0.5, limits.upper.floor() + 0.5) if law in noise.COUNTS else limits


class Site(NamedTuple):
    """What its limits tell of a normal variable. A measurement with the error `pull` / `shrink` tells as much, if its
    noise raises the variable's variance by the factor 1 / `shrink`."""

    log_probability: Tensor
    pull: Tensor  # by which they move its mean
    shrink: Tensor  # the share of its variance that they take away

    @staticmethod
    def of(limits: Limits, mean: Tensor, sd: Tensor) -> "Site":
        total, (a, b) = log_probability("normal", limits, mean, sd), ((end - mean) / sd for end in limits)
        at_a, at_b = ((-end.square() / 2 - total).exp() / math.sqrt(2 * math.pi) for end in (a, b))
        pull = at_a - at_b
        shrink = pull.square() - a.nan_to_num(0, 0, 0) * at_a + b.nan_to_num(0, 0, 0) * at_b
        return Site(total, sd * pull, shrink.clamp(1e-12, 1).masked_fill(pull.abs() > _FAR, 1))


def drawn_error(limits: Limits, mean: Tensor, sd: Tensor, uniform: Tensor) -> Tensor:
    """Of a normal variable within its limits. It has the law of a measurement's (Dunn and Smyth, 1996)."""
    low, high = (end - mean for end in limits)
    share = torch.lerp(torch.special.ndtr(low / sd), torch.special.ndtr(high / sd), uniform)
    return (sd * torch.special.ndtri(share.clamp(1e-15, 1 - 1e-15))).clamp(low, high)
