"""Split R-hat and effective sample size (Gelman et al., Bayesian Data Analysis, chapter 11)."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchtide.data.spectrum import autocovariance

CHAINS = ("gibbs", "metropolis")  # the samplers that have an R-hat
_ENOUGH = 20  # effective draws: with fewer, not even one lies outside a 95% interval
RHAT_LIMIT, NOT_MIXED = 1.1, 1.2  # a split R-hat to aim for, and one that many short chains stay under if they mix
BEYOND_CHANCE = 3.0  # standard errors of an autocorrelation


def _split(draws: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Half chains, the variance within them and the pooled variance. `draws` is (sweeps, chains, quantities)."""
    half = len(draws) // 2
    halves = torch.cat([draws[:half], draws[half : 2 * half]], 1)
    halves = halves - halves[0, 0]  # a quantity that never moves is then exactly zero
    within = halves.var(0).mean(0)
    return halves, within, within * (half - 1) / half + halves.mean(0).var(0)


def split_rhat(draws: Tensor) -> Tensor:
    _, within, pooled = _split(draws)
    return (pooled / within).sqrt().nan_to_num(1.0).clamp_max(1e6)


def effective_sample_size(draws: Tensor) -> Tensor:
    """Autocorrelations are summed in pairs until a pair turns negative (Geyer's rule)."""
    halves, within, pooled = _split(draws)
    length, count = halves.shape[0], halves.shape[0] * halves.shape[1]
    covariance = autocovariance(halves)[: length - length % 2].mean(1) / length
    pairs = (1 - (within - covariance) / pooled).unflatten(0, (-1, 2)).sum(1)
    time = 2 * (pairs * (pairs > 0).cumprod(0)).sum(0) - 1
    return count / time.nan_to_num(1.0).clamp_min(1.0)


def effective_size(log_weights: Tensor) -> float:
    """Of independent draws with these weights."""
    return float(log_weights.softmax(0).square().sum().reciprocal().nan_to_num(0))


def evenly_thinned(total: int, chains: int, count: int, like: Tensor) -> Tensor:
    """`count` rows of `total` draws that come sweep by sweep: whole sweeps at even steps, which repeat if they are too
    few.
    """
    sweeps = torch.linspace(0, total // chains - 1, -(-count // chains), device=like.device).round().long()
    return (sweeps[:, None] * chains + torch.arange(chains, device=like.device)).flatten()[:count]


def diagnose(*traces: Tensor) -> dict[str, Any]:
    """The worst of each figure over all the quantities."""
    return {
        "rhat": max(float(split_rhat(trace).max()) for trace in traces),
        "ess": min(float(effective_sample_size(trace).min()) for trace in traces),
    }


def has_not_converged(diagnostics: Mapping[str, Any], draws: int) -> bool:
    if diagnostics["sampler"] in CHAINS:
        return diagnostics.get("rhat", 1.0) > NOT_MIXED or diagnostics["ess"] < min(_ENOUGH, draws / 2)
    return diagnostics["ess"] < min(_ENOUGH, draws / 10)
