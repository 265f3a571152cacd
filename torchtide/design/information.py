"""The mutual information between an experiment's measurements and a question, from simulations of that experiment.

Each rival's simulations are reduced to a few principal components, and described there by their mean and covariance.
Each simulation is then judged by the others. That is exact where the measurements are linear in Gaussian parameters,
and otherwise errs on the low side (Barber and Agakov, 2003). So it cannot exceed the entropy of the rivals.
"""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchtide.sampler import random

_FEATURES, _DRAWS_PER_FEATURE = 16, 4
_REPEATS = 4  # measurements of each simulation


class Nats(NamedTuple):
    value: float
    error: float  # its standard error


def features(paths: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    """The principal components (rivals, draws, features), and the covariance of their noise for each rival.

    The `paths` and the `variances` of their noise are (rivals, draws, measurements).
    """
    usual = variances.flatten(0, 1).median(0).values
    centred = ((paths - paths.mean((0, 1))) / usual.sqrt()).flatten(0, 1)
    count = min(max(paths.shape[1] // _DRAWS_PER_FEATURE, 1), _FEATURES, paths.shape[2])
    axes = centred[:: len(centred) // min(2 * count, len(centred))].T
    for _ in range(2):  # the power method
        axes = torch.linalg.qr(centred.T @ (centred @ axes)).Q
    axes = axes @ torch.linalg.svd(centred @ axes, full_matrices=False).Vh[:count].T
    return (centred @ axes).unflatten(0, paths.shape[:2]), axes.T @ ((variances.mean(1) / usual)[..., None] * axes)


def about_the_equation(rng: Generator, values: Tensor, noise: Tensor, probabilities: Tensor) -> Nats:
    """The entropy of the rivals, less the expected surprise at the true one once the measurements are known."""
    rivals, draws, size = values.shape
    if rivals == 1:
        return Nats(0.0, 0.0)
    means = values.mean(1, True)
    apart = values - means
    roots = torch.linalg.cholesky(apart.mT @ apart / (draws - 1) + noise)
    shocks = random.normal(rng, values, _REPEATS, rivals, draws, size) @ torch.linalg.cholesky(noise).mT

    def log_density(squares: Tensor, log_det: Tensor) -> Tensor:
        """Student's, since each covariance is an estimate."""
        return -(log_det + draws * (squares / (draws - size)).log1p()) / 2

    log_dets, inverses = 2 * roots.diagonal(0, 1, 2).log().sum(1), torch.linalg.inv(roots).mT
    standard = ((values + shocks)[:, :, None] - means) @ inverses  # (repeats, true rival, rival, draws, features)
    scores = log_density(standard.square().sum(-1), log_dets[:, None])
    # Its own rival judges a simulation without it, by the formula of Sherman and Morrison.
    own, errors = apart @ inverses / math.sqrt(draws - 1), (apart * draws / (draws - 1) + shocks) @ inverses
    kept = (1 - own.square().sum(-1) * draws / (draws - 1)).clamp_min(1e-12)
    squares = errors.square().sum(-1) + (errors * own).sum(-1).square() / kept
    scores.diagonal(0, 1, 2).copy_(log_density(squares, log_dets[:, None] + kept.log()).mT)
    posterior = (scores + probabilities.log()[:, None]).log_softmax(2).diagonal(0, 1, 2).mean(0)
    gains = posterior - probabilities.log()
    error = (gains.var(0) @ probabilities.square() / draws).sqrt()
    return Nats(max(float(gains.mean(0) @ probabilities), 0.0), float(error))


def about_the_delays(values: Tensor, noise: Tensor, probabilities: Tensor, delays: Tensor) -> Nats:
    """Given the equation, and summed over the `delays`, which are (rivals, draws, delays) and NaN where absent.

    It is half the log of a delay's variance over the error of its best linear prediction.
    """
    draws, values = values.shape[1], values - values.mean(1, True)
    shares, delays = delays.isfinite().to(values).mean(1), (delays - delays.nanmedian(1, True).values).nan_to_num(0)
    delays = delays - delays.mean(1, True)
    gains = torch.linalg.solve(values.mT @ values + draws * noise, values.mT)
    weights, leverages = gains @ delays, (values * gains.mT).sum(2, True) + 1 / draws
    after = ((delays - values @ weights) / (1 - leverages)).square() + (weights * (noise @ weights)).sum(1, True)
    before = (delays / (1 - 1 / draws)).square()
    nats = (before.mean(1) / after.mean(1)).log().nan_to_num(0).clamp_min(0) / 2
    errors = (before / before.mean(1, True) - after / after.mean(1, True)).nan_to_num(0).std(1) / 2 / math.sqrt(draws)
    shares = shares * probabilities[:, None]
    return Nats(float((shares * nats).sum()), float((shares * errors).norm()))
