"""The likelihood of one column's means, with its noise scale, and if need be its law, inferred along the way."""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchtide.model import noise
from torchtide.model.priors import NOISE_RANGE
from torchtide.sampler import random

_LAW_ODDS = {"normal": 4.0, "lognormal": 2.0, "student": 1.0, "poisson": 2.0, "negative-binomial": 1.0}
_EXCESS_RANGE = (0.02, 3.0)  # of a negative binomial's log-uniform scale
_NODES, _REACH = 12, 6.0  # of the midpoint rule over the log scale, and the posterior sds that it spans each way


@dataclass(frozen=True)
class Scored:
    """Near the means, the log likelihood is about -|residual - root * change of the means|^2 / 2."""

    log_likelihood: Tensor  # (members,), with the scale integrated out by Laplace's method
    root: Tensor  # (members, samples)
    residual: Tensor  # (members, samples)
    law: Tensor  # (members,): its place in `Likelihood.laws`


class Likelihood:
    def __init__(self, values: Tensor, law: str) -> None:
        self.values, self.count = values, len(values)
        self.laws = [law] if law else [law for law in noise.LAWS if noise.suits(law, values)]
        self.log_odds = [math.log(_LAW_ODDS[law] / sum(map(_LAW_ODDS.__getitem__, self.laws))) for law in self.laws]

    def _bounds(self, law: str) -> tuple[float, float]:
        """Of the log scale."""
        unit = float((self.values.log() if law == "lognormal" else self.values).std())
        low, high = _EXCESS_RANGE if law in noise.COUNTS else (end * unit for end in NOISE_RANGE)
        return math.log(low), math.log(high)

    def _errors(self, law: str, means: Tensor) -> Tensor:
        return self.values.log() - means.clamp_min(1e-300).log() if law == "lognormal" else self.values - means

    def _best_scale(self, law: str, means: Tensor) -> tuple[Tensor, Tensor]:
        """(members, 1) twice: about the most likely scale, and the information on its logarithm."""
        squares, (low, high) = self._errors(law, means).square(), map(math.exp, self._bounds(law))
        if law in noise.COUNTS:
            level, excess = means.clamp_min(1e-12), torch.full_like(means[:, :1], 0.1 * (law != "poisson"))
            for _ in range(3 * (law != "poisson")):
                weights = (1 + excess * level) ** -2
                excess = (weights * (squares - level)).sum(1, True) / (weights * level.square()).sum(1, True)
                excess = excess.nan_to_num(1).clamp(low**2, high**2)
            return excess.sqrt(), 2 * (excess * level / (1 + excess * level)).square().sum(1, True)
        variance = squares.mean(1, True)
        for _ in range(6 * (law == "student")):
            variance = (squares * noise.student_weights(squares / variance)).mean(1, True)
        share = noise.STUDENT_DOF / (noise.STUDENT_DOF + 3) if law == "student" else 1.0
        return variance.sqrt().nan_to_num(high).clamp(low, high), torch.full_like(variance, 2 * share * self.count)

    def _total(self, law: str, means: Tensor, scales: Tensor) -> Tensor:
        """(members, scales), for `scales` of that shape."""
        if law in ("normal", "lognormal"):
            constant = self.count * math.log(2 * math.pi) / 2 + (self.values.log().sum() if law == "lognormal" else 0)
            total = (
                -self._errors(law, means).square().sum(1, True) / (2 * scales**2) - self.count * scales.log() - constant
            )
        else:
            total = torch.stack([noise.log_density(law, self.values, means, s[:, None]).sum(1) for s in scales.T], 1)
        return total.nan_to_num(-math.inf, -math.inf, -math.inf)

    def score(self, means: Tensor) -> Scored:
        """Each member under the law that suits it best."""
        parts = []
        for law, log_odds in zip(self.laws, self.log_odds, strict=True):
            (scale, information), (low, high) = self._best_scale(law, means), self._bounds(law)
            volume = ((2 * math.pi / information).sqrt() / (high - low)).nan_to_num(1, 1).clamp_max(1).log()
            errors, level = self._errors(law, means), means.clamp_min(1e-12 if law in noise.COUNTS else 1e-300)
            weights = (noise.variance(law, level, scale) if law in noise.COUNTS else scale.square()).reciprocal()
            root = (weights * noise.student_weights(errors.square() * weights) if law == "student" else weights).sqrt()
            slope = root / level if law == "lognormal" else root.expand_as(means)
            parts.append(((self._total(law, means, scale) + volume)[:, 0] + log_odds, slope, root * errors))
        totals, roots, residuals = map(torch.stack, zip(*parts, strict=True))
        (best, law_of), members = totals.max(0), torch.arange(len(means), device=means.device)
        return Scored(best, roots[law_of, members], residuals[law_of, members], law_of)

    def integrate(self, rng: Generator, law: str, means: Tensor) -> tuple[Tensor, Tensor]:
        """(members,) twice: the log likelihood with the scale integrated over its prior, and a draw of the scale."""
        if law == "poisson":
            return self._total(law, means, 0 * means[:, :1])[:, 0], torch.zeros_like(means[:, 0])
        (scale, information), (low, high) = self._best_scale(law, means), self._bounds(law)
        reach = (_REACH * information.rsqrt()).nan_to_num(math.inf)
        first, last = (scale.log() - reach).clamp_min(low), (scale.log() + reach).clamp_max(high)
        cell = (last - first) / _NODES
        totals = self._total(
            law, means, (first + cell * (torch.arange(_NODES, dtype=means.dtype, device=means.device) + 0.5)).exp()
        )
        drawn = first + cell * (random.categorical(rng, totals)[:, None] + random.uniform(rng, cell))
        return totals.logsumexp(1) + (cell[:, 0] / (high - low)).log(), drawn[:, 0].exp()
