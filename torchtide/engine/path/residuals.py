"""Whether the measurements' errors about a fitted path are more than noise, or its forcing more than chance."""

import torch
from torch import Tensor

from torchtide.data.spectrum import lagged_products
from torchtide.engine.path.batch import Batch
from torchtide.engine.path.flow import Flow
from torchtide.engine.path.pool import misses_signal
from torchtide.engine.path.refine import Fit
from torchtide.sampler.diagnostics import BEYOND_CHANCE

_FEW_VALUES = 10  # independent ones, of a forcing over the whole record


def holds_a_pattern(fit: Fit) -> Tensor:
    """(states,): in the errors of its samples or in its forcing."""
    return _in_the_errors(fit) | _in_the_forcing(fit)


def _in_the_forcing(fit: Fit) -> Tensor:
    """Smooth forcing is a pattern if it is one slow drift, or if it repeats itself after it has faded."""
    problem, suspect = fit.problem, fit.fitted_dof.new_tensor(fit.forced).bool() & fit.point.coloured
    suspect[problem.library.baseline_states] = False
    if not suspect.any():
        return suspect
    rows = Flow(Batch.of(problem, [fit.point])).residual[0, problem.grid.local > fit.point.warm_up]
    sums = lagged_products(rows, rows)
    correlations = sums / sums[0]
    early = (correlations > 0).cumprod(0)
    error = ((2 * (correlations * early).square().sum(0) - 1) / len(rows)).sqrt()  # by Bartlett's formula
    repeats = (correlations * (1 - early)).amax(0) > (BEYOND_CHANCE + 1) * error  # more, as many lags are tried
    return suspect & (repeats | (_FEW_VALUES * (2 * fit.point.forcing.memory.sum(1)).exp() > len(rows)))


def _in_the_errors(fit: Fit) -> Tensor:
    """A smoother can take chance for signal, so what it saw must show as autocorrelation too.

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
