"""How good Laplace's approximation is: a few of its draws are weighed under the model itself."""

import math

import torch
from torch import Generator

from torchtide.engine.path.linearised import Linearised
from torchtide.engine.path.refine import refine
from torchtide.sampler import diagnostics, random

_DRAWS = 8  # each costs a step of a whole fit


def effective_share(rng: Generator, linear: Linearised) -> float:
    """The share of its draws that would be effective under their importance weights, if those are log-normal.

    At each draw the path is fitted again and integrated out, with the variances held.
    """
    if not len(linear.moment):
        return 1.0
    mean, root = (part[0] for part in linear.posteriors([linear.anchor]))
    root = root[:, root.any(0)] / linear.widening
    # The forcing's memory is held too, so the draws are those of the parameters given it.
    held = root[linear.parameter_count :]
    shocks = random.normal(rng, mean, _DRAWS, root.shape[1])
    shocks = shocks - shocks @ torch.linalg.pinv(held) @ held
    points = [point for point, _ in linear.points_at(mean + shocks @ root.T, [linear.anchor] * _DRAWS)]
    fits = refine(linear.problem, points, hold_parameters=True, hold_variances=True, steps=1)
    log_weights = mean.new_tensor([fit.log_evidence if fit else -math.inf for fit in fits]) + shocks.square().sum(1) / 2
    return diagnostics.effective_share(log_weights)
