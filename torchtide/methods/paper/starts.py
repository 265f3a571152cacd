"""Where the chains begin: at the paper's least squares, or at the best sparse equation of every delay."""

import itertools
import math
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from torchtide.methods.paper.regression import Reduced
from torchtide.sampler import gibbs, random
from torchtide.sampler.beam import grow
from torchtide.sampler.evidence import Conditional, Prior, Regression, log_evidence_of_delays

_DEPTH, _WIDTH = 6, 8
_MUST = 1e6
_CLEAN = 1e-7  # of the targets' variance: the error of the stencil
_TIE = 2.0  # times the root of the rows: how far chance alone moves the log evidence between two aliases
_DIFFERENCE = 0.7  # how near to 1/tau and -1/tau the slopes by x and x_tau are, in a finite difference


def least_squares_start(rng: Generator, problem: Regression, prior: Prior, chains: int) -> gibbs.State:
    """Least squares, less the weights under 1% of the largest, at a delay drawn under the whole library."""
    everything, slab = (prior.log_odds > -torch.inf)[None], torch.full_like(problem.energy, problem.rows)[None]
    delay = random.categorical(rng, log_evidence_of_delays(problem, prior, everything, slab).expand(chains, -1))
    local, allowed = problem.at(delay), prior.log_odds > -torch.inf
    ridge = torch.diag_embed(torch.ones_like(local.moment)) * 1e-9 * problem.rows
    gram = local.gram * (allowed[:, :, None] & allowed[:, None, :]) + ridge
    weights = torch.linalg.solve_ex(gram, local.moment * allowed).result
    included = ((weights.abs() >= 0.01 * weights.abs().amax(-1, True)) & allowed) | (prior.log_odds == torch.inf)
    return _state(problem, delay, included, weights * included, 0.5)


def _state(problem: Regression, delay: Tensor, included: Tensor, weights: Tensor, slab: float) -> gibbs.State:
    noise = (problem.energy - (weights * problem.moment[delay]).sum(-1)).clamp_min(1e-12) / problem.rows
    flat, ones = noise.new_zeros(len(delay), len(problem.gram)), torch.ones_like(noise)
    return gibbs.State(delay, flat, included, weights, noise, slab * ones, math.log(0.1 / 0.9) * ones)


def _least_noise(problem: Regression) -> Tensor:
    """(delays, equations): the variance that the whole library leaves."""
    ridge = torch.diag_embed(torch.ones_like(problem.moment)) * 1e-9 * problem.rows
    explained = (torch.linalg.solve_ex(problem.gram + ridge, problem.moment).result * problem.moment).sum(-1)
    return (problem.energy - explained).clamp_min(_CLEAN * problem.energy) / problem.rows


def wide_slab(problem: Regression) -> float:
    """A slab is in units of the noise. Under this one, weights of the targets' size cost little, however clean."""
    return 10 * max(problem.rows, 1 / float(_least_noise(problem).amin(0).median()))


@dataclass(frozen=True)
class Sparse:
    """At each delay, the best small set of terms by a beam, under a slab as wide as the data can bear."""

    problem: Regression
    score: Tensor  # (delays,)
    included: Tensor  # (delays, equations, terms)
    weights: Tensor

    @staticmethod
    def of(problem: Regression, prior: Prior) -> "Sparse":
        (count, equations, terms), slab = problem.moment.shape, wide_slab(problem)
        precision = (
            problem.gram + torch.eye(terms, dtype=problem.gram.dtype, device=problem.gram.device) / slab
        ).flatten(0, 1)
        odds, energy = prior.log_odds.repeat(count, 1), problem.energy.repeat(count)[:, None]
        required, groups = (odds == math.inf).sum(1), torch.arange(terms, device=odds.device)
        best, included = torch.full_like(odds[:, 0], -math.inf), odds == math.inf
        # The beam ranks by a known noise. That of the whole library is the nearest guess.
        least, moment = _least_noise(problem).flatten(), problem.moment.flatten(0, 1)
        levels = grow(precision, moment / least[:, None].sqrt(), odds.nan_to_num(0, _MUST, -math.inf), groups, _WIDTH)
        for size, level in enumerate(itertools.islice(levels, _DEPTH + int(required.max())), 1):
            score = prior.misfit(energy[:, 0] - level.explained[:, 0] * least, problem.rows)
            score = score - size * (math.log(slab * problem.rows) / 2 + math.log(terms) / 2)
            better = (score > best) & level.score[:, 0].isfinite() & (size >= required)
            best = torch.where(better, score, best)
            included = torch.where(
                better[:, None], torch.zeros_like(included).scatter_(1, level.chosen[:, 0], True), included
            )
        included = included.view(count, equations, terms)
        weights = Conditional(problem, prior, included, torch.full_like(problem.moment[..., 0], slab)).weights()
        return Sparse(problem, best.view(count, equations).sum(1), included, weights)

    def start(self, rng: Generator, chains: int) -> gibbs.State:
        delay = random.categorical(rng, self.score.expand(chains, -1))
        state = _state(self.problem, delay, self.included[delay], self.weights[delay], 1.0)
        return replace(state, slab=(state.weights.square().amax(-1) / state.noise).clamp_min(0.5))

    def differences(self, reduced: Reduced) -> Tensor:
        """(delays,): where the best equation only says that x - x_tau is tau times the derivative."""
        slopes = ((self.weights[..., :-1] * reduced.unit)[..., None] * reduced.slopes).sum(2)
        offsets = slopes * reduced.delays[:, None, None] - slopes.new_tensor([1, -1])
        found = (offsets.abs() < _DIFFERENCE).all(2).any(1)
        return found & ~found.all()


def aliases(problem: Regression, prior: Prior, included: Tensor, slab: Tensor, allowed: Tensor) -> list[int]:
    """The delays, rising, at which these terms fit as well as at the best, with a deep valley between each two."""
    scores = log_evidence_of_delays(problem, prior, included[None], slab[None])[0].masked_fill(~allowed, -math.inf)
    margin = _TIE * math.sqrt(problem.rows)
    hills = (scores < scores.max() - 1.5 * margin).cumsum(0)
    tops = (
        int(scores.masked_fill(hills != hill, -math.inf).argmax())
        for hill in hills[scores >= scores.max() - margin].unique()
    )
    return list(tops)
