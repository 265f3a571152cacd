"""Counts as measurements of a path on the log scale.

Their likelihood is expanded to second order about the smooth path, as in a generalised linear model: each count
becomes a Gaussian working value with a weight of its own.
"""

import math
from dataclasses import dataclass

from torch import Tensor

from torchtide.model import noise


@dataclass(frozen=True)
class Working:
    mean: Tensor  # (samples,): about which the likelihood is expanded
    logs: Tensor  # (samples,): working values of the log mean; NaN where there is no count
    weights: Tensor  # (samples,), of mean one
    excess: float  # the coefficient of variation beyond Poisson's
    log_constant: float  # from the Gaussian density of the working values to the probability of the counts

    @property
    def law(self) -> str:
        return "negative-binomial" if self.excess else "poisson"


def working_values(counts: Tensor, mean: Tensor, dof: float) -> Working:
    """`mean` is a smooth path that took `dof` degrees of freedom from the counts."""
    seen = counts.isfinite()
    mean = mean.clamp_min(0.05)
    values, level = counts[seen], mean[seen]
    left, squares = max(len(values) - dof, 0.2 * len(values)), (values - level).square()
    # Under Poisson's law, Pearson's statistic is near the degrees of freedom that are left.
    overdispersed = (squares / level).sum() > left + 2 * math.sqrt(2 * left)
    excess = noise.excess_of_counts(squares * len(values) / left, level)[0] * overdispersed
    law = "negative-binomial" if overdispersed else "poisson"
    weights, errors = mean.square() / noise.variance(law, mean, excess), (counts - mean) / mean
    gaussian = noise.log_density("normal", errors[seen], 0 * level, weights[seen].rsqrt())
    gap = float((noise.log_density(law, values, level, excess) - gaussian).sum())
    weights = weights / weights[seen].mean()
    return Working(mean, mean.log() + errors, weights, float(excess), gap + float(weights[seen].log().sum()) / 2)
