"""The mutual information between an experiment's measurements and a question, from simulations of that experiment.

Each rival's simulations are reduced to a few principal components, and described there by their mean and covariance.
Each simulation is then judged by the others. That is exact where the measurements are linear in Gaussian parameters,
and otherwise errs on the low side (Barber and Agakov, 2003). So it cannot exceed the entropy of the rivals.
"""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchtide.sampler import random

_FEATURES, _DRAWS_PER_FEATURE = 16, 4
_ORDER = 4  # of the autoregression that describes forcing and noise together
_DOUBTS = (1e-9, 0.02, 0.1, 0.3, 0.6, 1.0)
_REPEATS = 4  # measurements of each simulation


class Nats(NamedTuple):
    value: float
    error: float  # its standard error


def _principal_axes(centred: Tensor, draws: int) -> Tensor:
    """(measurements, features), for so many `draws` of each rival."""
    count = min(max(draws // _DRAWS_PER_FEATURE, 1), _FEATURES, centred.shape[1])
    axes = centred[:: len(centred) // min(2 * count, len(centred))].T
    for _ in range(2):  # the power method
        axes = torch.linalg.qr(centred.T @ (centred @ axes)).Q
    return axes @ torch.linalg.svd(centred @ axes, full_matrices=False).Vh[:count].T


def features(paths: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    """The principal components (rivals, draws, features), and the covariance of their noise for each rival.

    The `paths` and the `variances` of their noise are (rivals, draws, times, columns).
    """
    paths, variances = paths.flatten(2), variances.flatten(2)
    usual = variances.flatten(0, 1)[:: max(paths.shape[1] // _DRAWS_PER_FEATURE, 1)].median(0).values
    centred = (paths - paths.mean((0, 1))) / usual.sqrt()
    axes = _principal_axes(centred.flatten(0, 1), paths.shape[1])
    return centred @ axes, axes.T @ ((variances.mean(1) / usual)[..., None] * axes)


def _whitened(paths: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
    """Both are (..., times, columns), and pass the autoregression that makes each column of the `errors` white."""
    order = min(_ORDER, paths.shape[-2] - 1)

    def with_its_past(values: Tensor) -> Tensor:
        return pad(values, (0, 0, order, 0)).unfold(-2, order + 1, 1)

    rows = with_its_past(errors).flatten(0, -3).transpose(0, 1)  # (columns, rows, the past and the present)
    gram = rows.mT @ rows
    taps = pad(-torch.linalg.solve(gram[:, :-1, :-1], gram[:, :-1, -1]), (0, 1), value=1.0)
    taps = taps / (rows @ taps[..., None]).square().mean(1).sqrt()
    return (with_its_past(paths) * taps).sum(-1), (with_its_past(errors) * taps).sum(-1)


def forced_features(paths: Tensor, measured: Tensor) -> tuple[Tensor, Tensor]:
    """As `features`, where random forcing counts as noise that is correlated in time.

    The `paths` have no forcing. The first draws of each rival were also `measured` under forcing, with their noise.
    """
    paired = slice(measured.shape[1])
    centred, errors = _whitened(paths - paths.mean((0, 1)), measured - paths[:, paired])
    axes = _principal_axes(centred.flatten(2).flatten(0, 1), paths.shape[1])
    values, errors = centred.flatten(2) @ axes, errors.flatten(2).flatten(0, 1) @ axes
    # Forcing can erase what the unforced paths show, such as the phase of a cycle.
    own, errors = (part - part.mean(0) for part in (values[:, paired].flatten(0, 1), errors))
    correlations = torch.cosine_similarity(own, errors, 0, 1e-100)
    slopes = (correlations * errors.norm(dim=0) / own.norm(dim=0)).where(correlations < -2 / len(own) ** 0.5, 0.0)
    errors = errors - (slopes := slopes.clamp_min(-1)) * own
    noise = errors.T @ errors / max(len(errors) - axes.shape[1] - 2, 1)  # so that its inverse has no bias
    return values * (1 + slopes), noise.expand(len(paths), -1, -1)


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
    posterior = (scores + probabilities.log()[:, None]).softmax(2).diagonal(0, 1, 2)
    # Any posterior gives a lower bound. Where rivals are far from normal, one mixed with the prior gives a closer one.
    doubts = values.new_tensor(_DOUBTS)[:, None, None, None]
    gains = ((1 - doubts) * posterior / probabilities + doubts).log().mean(1)
    gains = gains[(gains.mean(1) @ probabilities).argmax()]
    return Nats(float(gains.mean(0) @ probabilities), float((gains.var(0) @ probabilities.square() / draws).sqrt()))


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
    shares = shares * probabilities[:, None] * (nats > 0)
    return Nats(float((shares * nats).sum()), float((shares * errors).norm()))
