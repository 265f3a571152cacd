"""Adaptive importance sampling from a mixture of Student densities that starts at the modes.

All rounds are pooled, each draw weighed against all the densities so far (Cornuet and others, 2012). It works on
the places of the priors, in which a ridge such as a * b = c is straight.
"""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchtide.engine.outcome import Monitor
from torchtide.engine.rollouts.likelihood import Law
from torchtide.engine.rollouts.modes import Modes
from torchtide.engine.rollouts.target import Target
from torchtide.model.priors import EDGE
from torchtide.sampler import random
from torchtide.sampler.diagnostics import effective_size

ENOUGH = 1500  # effective draws
_BATCH, _MAX_ROUNDS, _MAX_MODES, _CLUSTERS = 900, 18, 12, 6
_STEADY, _FLATTENING = 1.02, 0.75
_DOF = 6.0
_WALKERS, _MOVES = 400, 160
_PER_UNKNOWN = 12  # effective draws that a refit of the mixture needs; weights are flattened until it has them


@dataclass(frozen=True)
class Sample:
    places: Tensor  # (draws, unknowns)
    scales: Tensor  # (draws, columns): of the noise
    log_weights: Tensor  # (draws,): their mean is the marginal likelihood

    @property
    def log_marginal(self) -> float:
        return float(self.log_weights.logsumexp(0)) - math.log(len(self.log_weights))

    @property
    def spread(self) -> Tensor:
        weights = self.log_weights.softmax(0)
        return (weights @ (self.places - weights @ self.places).square()).sqrt()


@dataclass(frozen=True)
class _Mixture:
    shares: Tensor  # (parts,)
    centres: Tensor  # (parts, unknowns)
    roots: Tensor  # (parts, unknowns, unknowns): lower Cholesky factors of the scale matrices

    @staticmethod
    def of(shares: Tensor, centres: Tensor, scales: Tensor) -> "_Mixture":
        ridge = torch.diag_embed(1e-10 * scales.diagonal(dim1=1, dim2=2) + 1e-24)
        roots, failed = torch.linalg.cholesky_ex(scales + ridge)
        sound = (failed == 0) & roots.isfinite().flatten(1).all(1) & (shares > 0)
        return _Mixture(shares[sound] / shares[sound].sum(), centres[sound], roots[sound])

    def draw(self, rng: Generator, count: int) -> Tensor:
        parts = torch.repeat_interleave(
            self.shares.new_tensor(random.shares(rng, self.shares, count), dtype=torch.long)
        )
        shocks = random.normal(rng, self.centres, count, self.centres.shape[1], 1)
        stretch = (_DOF / 2 / random.gamma(rng, shocks.new_full((count, 1), _DOF / 2))).sqrt()
        return self.centres[parts] + stretch * (self.roots[parts] @ shocks)[..., 0]

    def log_parts(self, places: Tensor) -> Tensor:
        """(parts, draws): each part's density, times its share."""
        size, apart = places.shape[1], (places - self.centres[:, None]).mT
        distance = torch.linalg.solve_triangular(self.roots, apart, upper=False).square().sum(1)
        constant = math.lgamma((_DOF + size) / 2) - math.lgamma(_DOF / 2) - size / 2 * math.log(_DOF * math.pi)
        log_heights = self.shares.log() - self.roots.diagonal(dim1=1, dim2=2).log().sum(1) + constant
        return log_heights[:, None] - (_DOF + size) / 2 * (distance / _DOF).log1p()


def _at_modes(target: Target, modes: Modes) -> _Mixture:
    modes = modes.take(torch.arange(min(len(modes.standard), _MAX_MODES), device=modes.standard.device))
    slopes = torch.where(target.bounded, (2 / math.pi) ** 0.5 * (-modes.standard.square() / 2).exp(), 1.0)
    prior = torch.diag(torch.where(target.bounded, 3.0, 1.0)).to(slopes)
    scales = torch.linalg.inv_ex(modes.information / slopes[:, None] / slopes[..., None] + prior).inverse
    return _Mixture.of((modes.log_mass / 2).softmax(0) + 0.01, target.places(modes.standard), (scales + scales.mT) / 2)


def _refitted(rng: Generator, first: _Mixture, places: Tensor, log_weights: Tensor) -> _Mixture:
    """By a few steps of weighted EM. The modes' own parts stay, and more are added to follow curves and tails."""
    size = places.shape[1]
    places, log_weights = places[log_weights.isfinite()], log_weights[log_weights.isfinite()]
    while effective_size(log_weights) < min(_PER_UNKNOWN * (size + 2), len(places) / 2):
        log_weights = 0.8 * log_weights
    weights = log_weights.softmax(0)
    seeds = places[torch.multinomial(weights, _CLUSTERS, True, generator=rng)]
    roots = torch.cat([first.roots, first.roots[first.log_parts(seeds).argmax(0)]])
    mixture = _Mixture(
        torch.cat([first.shares, first.shares.new_full((_CLUSTERS,), 0.3)]), torch.cat([first.centres, seeds]), roots
    )
    for _ in range(5):
        memberships = mixture.log_parts(places).softmax(0) * weights
        shares = memberships.sum(1)
        memberships = memberships / shares[:, None].clamp_min(1e-300)
        centres, count = memberships @ places, memberships.square().sum(1).reciprocal().nan_to_num(0, 0)[:, None, None]
        apart = places - centres[:, None]
        # Few draws cannot fix a whole matrix, so the last one counts for as many as it has rows.
        scales = (count * (apart.mT * memberships[:, None]) @ apart + size * mixture.roots @ mixture.roots.mT) / (
            count + size
        )
        mixture = _Mixture.of(shares.masked_fill(shares < 1e-6, 0), centres, scales)
    return _Mixture(mixture.shares.sqrt() / mixture.shares.sqrt().sum(), mixture.centres, mixture.roots)


def _log_joint(rng: Generator, target: Target, laws: list[Law], places: Tensor) -> tuple[Tensor, Tensor]:
    """And a draw of the noise scales."""
    inside = (places.abs() < torch.where(target.bounded, 1.0, EDGE)).all(1)
    log_prior = torch.where(target.bounded, -math.log(2), -(places.square() + math.log(2 * math.pi)) / 2).sum(1)
    joint, scales = torch.full_like(log_prior, -math.inf), places.new_zeros(len(places), len(laws))
    if inside.any():
        columns = zip(target.likelihoods, laws, target.means(places[inside]), strict=True)
        totals, drawn = map(
            torch.stack, zip(*(likelihood.integrate(rng, law, m) for likelihood, law, m in columns), strict=True)
        )
        joint[inside], scales[inside] = log_prior[inside] + totals.sum(0), drawn.T
    return joint, scales


def rejuvenated(rng: Generator, target: Target, laws: list[Law], found: Sample) -> tuple[Tensor, Tensor]:
    """Places and scales of equal weight, (sweeps, walkers, each), where the weights have collapsed onto a few draws.

    Walkers start from the best draws. Each half moves by differences within the other (ter Braak, 2006).
    """
    places = found.places[found.log_weights.topk(_WALKERS).indices]
    places = places[torch.randperm(_WALKERS, generator=rng, device=places.device)]
    (joint, scales), kept, half = _log_joint(rng, target, laws, places), [], _WALKERS // 2
    for step in range(_MOVES):
        if step in (_MOVES // 8, _MOVES // 4):  # stragglers join the others while all are still burning in
            behind, ahead = joint.argsort()[: half // 2], joint.argsort()[-half // 2 :]
            places[behind], joint[behind], scales[behind] = places[ahead], joint[ahead], scales[ahead]
        moving, others = (slice(half), slice(half, None))[:: 1 - 2 * (step % 2)]
        first, second = (places[others][torch.randperm(half, generator=rng, device=places.device)] for _ in range(2))
        length = 2.4 / (2 * places.shape[1]) ** 0.5 * (-2 * random.uniform(rng, places, half, 1)).exp()
        trial = places[moving] + length * (first - second)
        trial_joint, trial_scales = _log_joint(rng, target, laws, trial)
        taken = random.uniform(rng, trial_joint).log() < trial_joint - joint[moving]
        for old, new in ((places, trial), (joint, trial_joint), (scales, trial_scales)):
            old[moving][taken] = new[taken]
        if step >= _MOVES // 2 and step % 10 == 9:
            kept.append((places.clone(), scales.clone()))
    return torch.stack([walkers for walkers, _ in kept]), torch.stack([noise for _, noise in kept])


def sample(rng: Generator, target: Target, modes: Modes, laws: list[Law], monitor: Monitor) -> Sample:
    size, like = modes.standard.shape[1], modes.standard
    mixtures = [_at_modes(target, modes)] if size else []
    places, scales, joint = like.new_zeros(0, size), like.new_zeros(0, len(laws)), like.new_zeros(0)
    spread = like.new_zeros(size)
    for _ in range(_MAX_ROUNDS):
        new = mixtures[-1].draw(rng, _BATCH) if size else like.new_zeros(_BATCH, 0)
        own_joint, own_scales = _log_joint(rng, target, laws, new)
        places, scales, joint = torch.cat([places, new]), torch.cat([scales, own_scales]), torch.cat([joint, own_joint])
        if not size:
            return Sample(places, scales, joint)
        proposed = torch.cat([mixture.log_parts(places) for mixture in mixtures]).logsumexp(0) - math.log(len(mixtures))
        found = Sample(places, scales, (joint - proposed).nan_to_num(-math.inf, None, -math.inf))
        monitor.fitted(found.log_marginal, [], size)
        # Weights look even until a tail is first reached, so the spread must have stopped growing too.
        before, spread = spread, found.spread
        settled = effective_size(found.log_weights) >= ENOUGH and bool((spread < _STEADY * before).all())
        if settled or not found.log_weights.isfinite().any():
            break
        # Every other mixture follows a flattened posterior, whose parts reach further along a curved ridge.
        flattening = min(_FLATTENING, 1.5 / math.sqrt(size)) * (len(mixtures) % 2)
        mixtures.append(_refitted(rng, mixtures[0], places, found.log_weights - flattening * joint.nan_to_num(0, 0, 0)))
    return found
