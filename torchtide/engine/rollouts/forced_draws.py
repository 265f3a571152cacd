"""Draws of a model that was fitted by rollouts under random forcing.

The knots are integrated out by Laplace's method, which is exact for a model that is linear in its states, and the
variances by draws. The parameters are drawn by importance sampling, since a decay rate's posterior is seldom normal.
"""

import math
from functools import partial
from typing import Any

import torch
from torch import Generator, Tensor

from torchtide.engine import importance
from torchtide.engine.ascent import ascend
from torchtide.engine.rollouts.forced import ForcedFit, precision_root, whitened
from torchtide.engine.rollouts.forced_variances import OtherVariances
from torchtide.engine.rollouts.modes import Modes, expand, means_and_slopes
from torchtide.engine.rollouts.target import Target
from torchtide.model.priors import EDGE
from torchtide.sampler import laplace, random

_CHORD_STEPS, _FULL_STEPS = 3, 8
_ROLLOUTS = 8000  # in one batch; a density takes one for each knot
_EFFORT = importance.Effort(batch=64, rounds=6, enough=100)


def _in_the_knots(target: Target, standard: Tensor) -> Modes:
    """With the parameters held."""
    here, size = expand(target, standard), len(target.model.unknowns)
    here.gradient[:, :size] = here.information[:, :size] = here.information[..., :size] = 0
    return here


class _Knots:
    """Those that go with other values of the parameters."""

    def __init__(self, fit: ForcedFit) -> None:
        self.target, self.mode, self.size = fit.target, fit.mode.standard, len(fit.target.model.unknowns)
        covariance = torch.linalg.inv_ex(fit.mode.precision[0]).inverse[: self.size]
        self.root = torch.linalg.cholesky_ex(covariance[:, : self.size]).L
        self.following = torch.linalg.solve_triangular(self.root, covariance, upper=False)
        means, slopes = zip(*means_and_slopes(self.target, self.mode), strict=True)
        weights = whitened(self.target.likelihoods, [*means])[0]
        self.design = (torch.cat(slopes, 2)[0, self.size :].nan_to_num(0, 0, 0) * weights).T
        self.factor = precision_root(self.design)

    def expected(self, shocks: Tensor) -> Tensor:
        """Parameters and knots, for `shocks` in whose units the normal approximation is a standard one."""
        return (self.mode + shocks @ self.following).clamp(1 - EDGE, EDGE - 1)

    def moved(self, places: Tensor, centres: Tensor | float = 0.0, errors: Tensor | float = 0.0) -> Tensor:
        """Toward the knots that best follow the data moved by `errors`, under a prior about `centres`.

        With random errors and centres, that is a draw of them (Oliver, He and Reynolds, 1996).
        """
        target, size = self.target, self.size

        def misfit(standard: Tensor) -> tuple[Tensor, Tensor]:
            columns = target.means(target.places(standard))
            residual, apart = whitened(target.likelihoods, columns)[1] + errors, standard[:, size:] - centres
            cost = residual.square().sum(1) + apart.square().sum(1)
            return cost.masked_fill(~torch.cat(columns, 1).isfinite().all(1), math.inf), residual @ self.design - apart

        (cost, gradient), shares = misfit(places), torch.ones_like(places[:, :1])
        for _ in range(_CHORD_STEPS):
            step = torch.nn.functional.pad(torch.cholesky_solve(gradient.T, self.factor).T, (size, 0))
            trial_cost, trial_gradient = misfit(trial := places + shares * step)
            lower = (trial_cost < cost)[:, None]
            places, gradient = trial.where(lower, places), trial_gradient.where(lower, gradient)
            cost, shares = trial_cost.minimum(cost), shares.where(lower, shares / 3)
        return places

    def integrated_out(self, variances: OtherVariances | None, shocks: Tensor) -> tuple[Tensor, Tensor]:
        """The log posterior density of the parameters, and they with their best knots. The `variances` may be held."""
        starts, parts = self.moved(self.expected(shocks)), []
        for some in starts.split(max(_ROLLOUTS // starts.shape[1], 1)):
            best = ascend(partial(_in_the_knots, self.target), some, _FULL_STEPS)
            parts.append((best.log_mass + (variances.log_factor(best.standard) if variances else 0), best.standard))
        joint, places = map(torch.cat, zip(*parts, strict=True))
        outside = ((self.mode[:, : self.size] + shocks @ self.root.T).abs() > EDGE - 1).any(1)
        return joint.masked_fill(outside, -math.inf), places


def draw(rng: Generator, fit: ForcedFit, count: int) -> tuple[Tensor, dict[str, Any]]:
    """Standard values of the parameters and the knots; and the `sampler` with its `ess`."""
    knots, like = _Knots(fit), fit.mode.standard
    places, effective = knots.expected(random.normal(rng, like, count, knots.size)), float(count)
    if knots.size:
        joint, best = knots.integrated_out(None, trials := laplace.trial_places(rng, like, knots.size))
        variances = OtherVariances(rng, fit, best, joint - laplace.log_trial_density(trials))
        centre, covariance = laplace.normal_through(trials, joint + variances.log_factor(best))
        first = importance.Mixture.of(like.new_ones(1), centre[None], covariance[None])
        sample = importance.sample(rng, partial(knots.integrated_out, variances), first, _EFFORT)
        if effective := sample.effective:
            places = sample.integrated[random.resampled(rng, sample.log_weights, count)]
    centres, errors = (random.normal(rng, like, count, width) for width in reversed(knots.design.shape))
    return knots.moved(places, centres, errors), {"sampler": "importance", "ess": effective}
