"""The laws by which a measurement scatters around its mean. Each has one scale, which is zero for Poisson counts."""

import math
from typing import Any

import torch
from torch import Generator, Tensor

from torchtide.sampler import random

LAWS = ("normal", "lognormal", "student", "combined", "poisson", "negative-binomial")
COUNTS = LAWS[4:]
WITH_KNOWN_ERRORS = LAWS[:3]  # the others tie their variance to the mean
STUDENT_DOF = 4.0
EXCESS_RANGE = (0.02, 3.0)  # of a negative binomial's scale
_SCORINGS = 8  # steps of Fisher's
LEAST_MEAN = 1e-12  # of a count or a log-normal value; a path below it is wrong but still comparable


def suits(law: str, values: Tensor) -> bool:
    """Whether the law can give these values."""
    if law in COUNTS:
        return bool(((values >= 0) & (values == values.round())).all())
    return law != "lognormal" or bool((values > 0).all())


def log_density(law: str, values: Tensor, mean: Tensor, scale: Tensor, floor: Any = 0.0) -> Tensor:
    """The scale is an sd, an sd of the logarithm, Student's scale, or a coefficient of variation (beyond Poisson's)."""
    if law == "combined":
        return log_density("normal", values, mean, variance(law, mean, scale, floor).sqrt())
    if law == "normal":
        return -0.5 * ((values - mean) / scale).square() - scale.log() - 0.5 * math.log(2 * math.pi)
    if law == "student":
        constant = (
            math.lgamma((STUDENT_DOF + 1) / 2) - math.lgamma(STUDENT_DOF / 2) - math.log(STUDENT_DOF * math.pi) / 2
        )
        return (
            constant - scale.log() - (STUDENT_DOF + 1) / 2 * (((values - mean) / scale).square() / STUDENT_DOF).log1p()
        )
    if law == "lognormal":
        return log_density("normal", values.log(), mean.clamp_min(1e-300).log(), scale) - values.log()
    mean = mean.clamp_min(LEAST_MEAN)
    if law == "poisson":
        return values * mean.log() - mean - (values + 1).lgamma()
    size = scale.clamp_min(1e-4) ** -2
    choices = (values + size).lgamma() - size.lgamma() - (values + 1).lgamma()
    return choices + values * (mean / size).log() - (values + size) * (mean / size).log1p()


def excess_of_counts(squares: Tensor, mean: Tensor) -> Tensor:
    """(..., 1): the scale of a negative binomial, from squared errors along the last axis, by weighted moments."""
    mean, variance = mean.clamp_min(LEAST_MEAN), torch.full_like(squares[..., :1], 0.1)
    for _ in range(3):
        weights = (1 + variance * mean) ** -2
        variance = (weights * (squares - mean)).sum(-1, True) / (weights * mean.square()).sum(-1, True)
        variance = variance.nan_to_num(1).clamp(EXCESS_RANGE[0] ** 2, EXCESS_RANGE[1] ** 2)
    return variance.sqrt()


def with_known_errors(scale: Tensor, known: Tensor, usual: Tensor | float) -> Tensor:
    """The scale of each value: its `known` error and the further noise, in quadrature. It is `scale` where that is NaN.

    A fit states its noise as the `scale` of a value with the `usual` known error, so that is the least it can be.
    Where the known errors are all the noise, `usual` is infinite.
    """
    return ((scale.square() - usual**2).relu() + known.square()).sqrt().where(known.isfinite(), scale)


def further_variance(squares: Tensor, known: Tensor, law: str = "normal") -> tuple[Tensor, Tensor]:
    """(..., 1) twice: what squared errors along the last axis show beyond their `known` variances, and its sd."""
    further = squares.mean(-1, True)
    for _ in range(_SCORINGS):
        variances = (known + further).clamp_min(1e-12 * known.mean())
        counted = squares * student_weights(squares / variances) if law == "student" else squares
        further = ((counted - known) / variances.square()).sum(-1, True) / (
            information := variances.pow(-2).sum(-1, True)
        )
        further = further.relu()
    return further, (2 / information).sqrt()


def student_weights(squares: Tensor) -> Tensor:
    """How much each of these squared standard errors counts, beside a Gaussian one."""
    return (STUDENT_DOF + 1) / (STUDENT_DOF + squares)


def variance(law: str, mean: Tensor, scale: Tensor, floor: Any = 0.0) -> Tensor:
    if law == "combined":
        return scale.square() * (mean.square() + floor**2)
    if law in COUNTS:
        return mean.clamp_min(0) + (mean * scale).square()
    return (scale * mean if law == "lognormal" else scale.expand_as(mean)).square() * (2 if law == "student" else 1)


def sample(rng: Generator, law: str, mean: Tensor, scale: Tensor, floor: float = 0.0) -> Tensor:
    if law == "combined":
        return mean + variance(law, mean, scale, floor).sqrt() * random.normal(rng, mean)
    if law in COUNTS:
        size = (scale.clamp_min(1e-4) ** -2).expand_as(mean).contiguous()
        rate = (mean.clamp_min(0) * random.gamma(rng, size) / size).nan_to_num(0).clamp_max(1e15)
        return torch.poisson(rate, rng).masked_fill(mean.isnan(), torch.nan)
    shocks = scale * random.normal(rng, mean)
    if law == "student":
        shocks *= (STUDENT_DOF / 2 / random.gamma(rng, torch.full_like(mean, STUDENT_DOF / 2))).sqrt()
    return mean * shocks.exp() if law == "lognormal" else mean + shocks
