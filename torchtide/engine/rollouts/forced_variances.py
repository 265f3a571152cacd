"""The doubt about the noise, the size of the forcing and its correlation time, in a fit on knots.

That fit holds them at their best values. They trade off against decay rates, so a posterior must integrate them out.
Near its best knots a model is linear in them, and then other variances cost one factorisation and no rollout.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchtide.engine import importance
from torchtide.engine.rollouts.forced import ForcedFit, whitened
from torchtide.engine.rollouts.modes import means_and_slopes
from torchtide.model.noise import COUNTS
from torchtide.model.priors import FORCING_RANGE
from torchtide.sampler import random

_TIMES = 0.1, 30.0  # in knots: the range of the log-uniform correlation time, from white forcing to a drift
_SETTINGS, _KNOTS = 48, 120  # over which each density is averaged; fewer beyond so many knots, where each costs more
_EFFORT = importance.Effort(batch=64, rounds=4, enough=40)


class _Sums(NamedTuple):
    """Of a linear model, under the fit's own noise: (places, columns, ...)."""

    gram: Tensor
    moment: Tensor
    squares: Tensor


class OtherVariances:
    """A setting has the log factors of each noise and of each forcing, and the log correlation time."""

    def __init__(self, rng: Generator, fit: ForcedFit, places: Tensor, log_weights: Tensor) -> None:
        """The weighted `places` are some draws under the fit's own variances, with their best knots."""
        self.target, self.knots, place = fit.target, fit.knots, fit.mode.standard
        self.size, states = len(fit.target.model.unknowns), len(fit.knots.states)
        self.counts = place.new_tensor([float(likelihood.exact.sum()) for likelihood in fit.target.likelihoods])
        free, ranges = [], []
        for likelihood, (law, scale) in zip(fit.target.likelihoods, fit.target.noise, strict=True):
            free.append(law.name not in COUNTS and likelihood.sd is None)
            ranges += [[end - math.log(scale) for end in likelihood.bounds(law)]] if free[-1] else []
        self.free = place.new_tensor(free).bool()
        ranges += [[-FORCING_RANGE / 2, FORCING_RANGE / 2]] * states + [[*map(math.log, _TIMES)]]
        low, high = place.new_tensor(ranges).T
        own = torch.zeros_like(low)
        own[-1] = -math.log(-math.log(max(fit.knots.memory, 1e-300)))

        sums = self._sums(places)
        log_weights = (log_weights - self._log_evidence(sums, own)).nan_to_num(-math.inf, -math.inf, -math.inf)

        def log_joint(settings: Tensor) -> tuple[Tensor, Tensor]:
            each = torch.stack([self._log_evidence(sums, one) for one in settings.clamp(low, high)])
            found = (each + log_weights).logsumexp(1)
            prior = settings[:, : sum(free)].sum(1) / 2  # flat in the root of the noise, as for a latent path
            return (found + prior).where(((settings > low) & (settings < high)).all(1), -math.inf), found[:, None]

        # A long correlation time with a fast decay can be a second mode, so that range is covered from the start.
        centre, spread = own.clamp(low + 1, high - 1), torch.full_like(own, 0.5)
        centre[-1], spread[-1] = (low[-1] + high[-1]) / 2, (high[-1] - low[-1]) ** 2 / 12
        first = importance.Mixture.of(own.new_ones(1), centre[None], spread.diag()[None])
        sample = importance.sample(rng, log_joint, first, _EFFORT)
        self.own, self.settings, self.log_evidences = own, own[None], own[:1] * 0
        if sample.effective:
            rows = random.resampled(rng, sample.log_weights, _SETTINGS * _KNOTS // max(fit.knots.size, _KNOTS))
            self.settings, self.log_evidences = sample.places[rows], sample.integrated[rows, 0]

    def _sums(self, places: Tensor) -> _Sums:
        """Its unknowns are the values of the knots in units of their sds, and not the shocks."""
        values = (self.knots.values(places[:, self.size :]) / self.knots.sds[:, None, None]).flatten(1)
        target, found = replace(self.target, knots=replace(self.knots, memory=0.0)), []
        plain = torch.cat([places[:, : self.size], values], 1)
        for likelihood, (means, slopes) in zip(target.likelihoods, means_and_slopes(target, plain), strict=True):
            root, residual = whitened([likelihood], [means])
            design = slopes[:, self.size :].nan_to_num(0, 0, 0) * root[:, None]
            observed = residual[..., None] + design.mT @ values[..., None]
            found.append((design @ design.mT, (design @ observed)[..., 0], observed.square().sum((1, 2))))
        return _Sums(*(torch.stack(parts, 1) for parts in zip(*found, strict=True)))

    def _log_evidence(self, sums: _Sums, setting: Tensor) -> Tensor:
        """(places,), up to a constant."""
        knots, noise = self.knots, torch.zeros_like(self.counts).masked_scatter(self.free, setting)
        sizes, memory = setting[-1 - len(knots.states) : -1], (-(-setting[-1]).exp()).exp()
        cells = torch.eye(knots.count, dtype=setting.dtype, device=setting.device)
        shocks = torch.cat([cells[:1], (cells[1:] - memory * cells[:-1]) / (1 - memory**2).sqrt()])
        blocks = [shocks.T @ shocks * (-2 * size).exp() for size in sizes for _ in range(knots.records)]
        gram, moment, squares = (part.movedim(1, -1) @ (-2 * noise).exp() for part in sums)
        root = torch.linalg.cholesky_ex(gram + torch.block_diag(*blocks)).L
        explained = torch.linalg.solve_triangular(root, moment[..., None], upper=False).square().sum((1, 2))
        volume = knots.records * (shocks.diagonal().log().sum() - knots.count * sizes).sum() - self.counts @ noise
        found = volume - root.diagonal(dim1=1, dim2=2).log().sum(1) - (squares - explained) / 2
        return found.nan_to_num(-math.inf, -math.inf, -math.inf)

    def log_factor(self, places: Tensor) -> Tensor:
        """Of the parameters' density, if the variances are not held. The `places` have the best knots for them."""
        sums = self._sums(places)
        others = torch.stack([self._log_evidence(sums, setting) for setting in self.settings], 1) - self.log_evidences
        return (others.logsumexp(1) - self._log_evidence(sums, self.own)).nan_to_num(-math.inf, -math.inf, -math.inf)
