"""Whether the measurements' errors about a fitted path are more than noise."""

import torch
from torch import Tensor

from torchtide.engine.path.batch import Batch
from torchtide.engine.path.flow import Flow
from torchtide.engine.path.pool import misses_signal
from torchtide.engine.path.refine import Fit
from torchtide.sampler.diagnostics import BEYOND_CHANCE


def holds_a_pattern(fit: Fit) -> Tensor:
    """(states,). A smoother can take chance for signal, so what it saw must show as autocorrelation too.

    The lags are those over which the smooth path stays alike.
    """
    suspect, observations = misses_signal(fit), fit.problem.observations
    if not suspect.any():
        return suspect
    errors = observations.values - observations.read(Flow(Batch.of(fit.problem, [fit.point])).measured[0])
    errors = (errors * observations.weights**0.5).T
    for state in suspect.nonzero()[:, 0].tolist():
        own = errors[state, errors[state].isfinite()]
        lags = range(1, max(int(len(own) / fit.problem.smooth_dof[state].clamp_min(4) / 2), 1) + 1)
        total = torch.stack([own[lag:] @ own[:-lag] for lag in lags]).sum() / (own @ own)
        suspect[state] = total * (len(own) / len(lags)) ** 0.5 > BEYOND_CHANCE
    return suspect
