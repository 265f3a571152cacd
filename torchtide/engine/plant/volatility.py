"""How large a disturbance will be after its record, in which that size may have wandered.

The log variance of the errors is taken to walk at random from one block of the record to the next, and each block
measures it with a known error, as in a local level model. Half of the prior is on a size that stays as it is.
"""

import torch
from torch import Generator, Tensor

from torchtide.sampler import random

_BLOCKS = 8
_AHEAD = 2  # blocks: the middle of a forecast that is half as long as the record
_STEP_SDS = (0.0, 0.0, 0.0, 0.2, 0.4, 0.8)  # of the log variance, all equally likely


def later_sizes(rng: Generator, white: Tensor, count: int) -> Tensor:
    """(count,): draws of the sd to come over that of the record, whose whitened errors these are.

    A quiet end does not promise a quiet future, so the draws are never centred under the record's own size.
    """
    if len(white) < 2 * _BLOCKS:
        return white.new_ones(count)
    levels = (
        torch.stack([block.square().mean() for block in white.tensor_split(_BLOCKS)]) / white.square().mean()
    ).log()
    error, steps = white.new_tensor(len(white) / _BLOCKS / 2).polygamma(1), white.new_tensor(_STEP_SDS).square()
    mean, variance, log_evidence = levels[0] + 0 * steps, error + 0 * steps, 0 * steps
    for level in levels[1:]:
        total = variance + steps + error
        log_evidence -= ((level - mean).square() / total + total.log()) / 2
        mean, variance = level + (mean - level) * error / total, (variance + steps) * error / total
    rows = random.resampled(rng, log_evidence.nan_to_num(0, 0, 0), count)
    later = mean.relu()[rows] + (variance + _AHEAD * steps).sqrt()[rows] * random.normal(rng, white, count)
    return (later.nan_to_num(0, 0, 0) / 2).exp().where(steps[rows] > 0, 1.0)
