"""Adaptive importance sampling from a mixture of Student densities that starts at the modes.

All rounds are pooled, each draw weighed against all the densities so far (Cornuet and others, 2012).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchtide.sampler import random
from torchtide.sampler.diagnostics import effective_size

_CLUSTERS = 6
_STEADY, _FLATTENING = 1.02, 0.75
_DOF = 6.0
_WALKERS, _MOVES = 400, 160
_PER_UNKNOWN = 12  # effective draws that a refit of the mixture needs; weights are flattened until it has them

# From places (draws, unknowns) to their log joint density, and a draw (draws, any) of what that has integrated out.
LogJoint = Callable[[Tensor], tuple[Tensor, Tensor]]
# From places to all that have the same likelihood, (copies, draws, unknowns), the place itself among them; and the log
# factors (copies, draws) by which the proposal's densities there add up to that of the whole set.
Copies = Callable[[Tensor], tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class Effort:
    batch: int  # draws in a round
    rounds: int
    enough: float  # effective draws


@dataclass(frozen=True)
class Sample:
    places: Tensor  # (draws, unknowns)
    integrated: Tensor  # (draws, any): see `LogJoint`
    log_weights: Tensor  # (draws,): their mean is the marginal likelihood
    distinct: float = math.inf  # where draws repeat: the effective number of those that differ

    @property
    def log_marginal(self) -> float:
        return float(self.log_weights.logsumexp(0)) - math.log(len(self.log_weights))

    @property
    def effective(self) -> float:
        return min(effective_size(self.log_weights), self.distinct)

    def truncated(self) -> "Sample":
        """With no weight over the root of their number times their mean, which steadies that (Ionides, 2008)."""
        most = self.log_marginal + math.log(len(self.log_weights)) / 2
        return Sample(self.places, self.integrated, self.log_weights.clamp_max(most))

    @property
    def spread(self) -> Tensor:
        weights = self.log_weights.softmax(0)
        return (weights @ (self.places - weights @ self.places).square()).sqrt()


@dataclass(frozen=True)
class Mixture:
    shares: Tensor  # (parts,)
    centres: Tensor  # (parts, unknowns)
    roots: Tensor  # (parts, unknowns, unknowns): lower Cholesky factors of the scale matrices

    @staticmethod
    def of(shares: Tensor, centres: Tensor, scales: Tensor) -> "Mixture":
        ridge = torch.diag_embed(1e-10 * scales.diagonal(dim1=1, dim2=2) + 1e-24)
        roots, failed = torch.linalg.cholesky_ex(scales + ridge)
        sound = (failed == 0) & roots.isfinite().flatten(1).all(1) & (shares > 0)
        return Mixture(shares[sound] / shares[sound].sum(), centres[sound], roots[sound])

    def draw(self, rng: Generator, count: int) -> Tensor:
        parts = torch.repeat_interleave(
            self.shares.new_tensor(random.shares(rng, self.shares, count), dtype=torch.long)
        )
        shocks = random.normal(rng, self.centres, count, self.centres.shape[1], 1)
        stretch = (_DOF / 2 / random.gamma(rng, shocks.new_full((count, 1), _DOF / 2))).sqrt()
        return self.centres[parts] + stretch * (self.roots[parts] @ shocks)[..., 0]

    def marginal(self, block: list[int]) -> "Mixture":
        return Mixture.of(self.shares, self.centres[:, block], self.roots[:, block] @ self.roots[:, block].mT)

    def beside(self, other: "Mixture") -> "Mixture":
        shares, centres, roots = map(torch.cat, zip(vars(self).values(), vars(other).values(), strict=True))
        return Mixture(shares / 2, centres, roots)

    def log_parts(self, places: Tensor) -> Tensor:
        """(parts, draws): each part's density, times its share."""
        (parts, size), identity = self.centres.shape, places.new_ones(places.shape[1]).diag()
        inverse = torch.linalg.solve_triangular(self.roots, identity, upper=False)  # one product then serves all
        white = (inverse @ self.centres[..., None]).view(-1, 1).addmm(inverse.flatten(0, 1), places.T, alpha=-1)
        distance = white.square_().view(parts, size, len(places)).sum(1)
        constant = math.lgamma((_DOF + size) / 2) - math.lgamma(_DOF / 2) - size / 2 * math.log(_DOF * math.pi)
        log_heights = self.shares.log() - self.roots.diagonal(dim1=1, dim2=2).log().sum(1) + constant
        return log_heights[:, None].sub(distance.div_(_DOF).log1p_(), alpha=(_DOF + size) / 2)


def _refitted(rng: Generator, first: Mixture, places: Tensor, log_weights: Tensor) -> Mixture:
    """By a few steps of weighted EM. The modes' own parts stay, and more are added to follow curves and tails."""
    size = places.shape[1]
    places, log_weights = places[log_weights.isfinite()], log_weights[log_weights.isfinite()]
    while effective_size(log_weights) < min(_PER_UNKNOWN * (size + 2), len(places) / 2):
        log_weights = 0.8 * log_weights
    weights = log_weights.softmax(0)
    seeds = places[torch.multinomial(weights, _CLUSTERS, True, generator=rng)]
    roots = torch.cat([first.roots, first.roots[first.log_parts(seeds).argmax(0)]])
    mixture = Mixture(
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
        mixture = Mixture.of(shares.masked_fill(shares < 1e-6, 0), centres, scales)
    return Mixture(mixture.shares.sqrt() / mixture.shares.sqrt().sum(), mixture.centres, mixture.roots)


def rejuvenated(
    rng: Generator, log_joint: LogJoint, found: Sample, report: Callable[[Tensor], None] | None = None
) -> tuple[Tensor, Tensor]:
    """Places and what was integrated out, (sweeps, walkers, each), where the weights have collapsed onto a few draws.

    Walkers start from the best draws. Each half moves by differences within the other (ter Braak, 2006).
    """
    places = found.places[found.log_weights.topk(_WALKERS).indices]
    places = places[torch.randperm(_WALKERS, generator=rng, device=places.device)]
    (joint, scales), kept, half = log_joint(places), [], _WALKERS // 2
    for step in range(_MOVES):
        if step in (_MOVES // 8, _MOVES // 4):  # stragglers join the others while all are still burning in
            behind, ahead = joint.argsort()[: half // 2], joint.argsort()[-half // 2 :]
            places[behind], joint[behind], scales[behind] = places[ahead], joint[ahead], scales[ahead]
        moving, others = (slice(half), slice(half, None))[:: 1 - 2 * (step % 2)]
        first, second = (places[others][torch.randperm(half, generator=rng, device=places.device)] for _ in range(2))
        length = 2.4 / (2 * places.shape[1]) ** 0.5 * (-2 * random.uniform(rng, places, half, 1)).exp()
        trial = places[moving] + length * (first - second)
        trial_joint, trial_scales = log_joint(trial)
        taken = random.uniform(rng, trial_joint).log() < trial_joint - joint[moving]
        for old, new in ((places, trial), (joint, trial_joint), (scales, trial_scales)):
            old[moving][taken] = new[taken]
        if step >= _MOVES // 2 and step % 10 == 9:
            kept.append((places.clone(), scales.clone()))
            if report:
                report(places)
    return torch.stack([walkers for walkers, _ in kept]), torch.stack([noise for _, noise in kept])


def moved_in_blocks(
    rng: Generator, log_joint: LogJoint, first: Mixture, found: Sample, blocks: list[list[int]], effort: Effort
) -> Sample:
    """Draws of equal weight: the ends of Metropolis chains that start from a resample, and move one block at a time.

    The efficiencies of importance sampling multiply over blocks of unknowns that are nearly independent. Chains that
    propose each block from its own marginal do not suffer from that.
    """
    places = found.places[random.resampled(rng, found.log_weights, effort.batch)]
    (joint, integrated), distinct = log_joint(places), 0.0
    for _ in range(effort.rounds):
        for block in blocks:
            wide, trial = first.marginal(block), places.clone()  # it reaches tails that the sample has missed
            marginal = _refitted(rng, wide, places[:, block], torch.zeros_like(joint)).beside(wide)
            order = torch.randperm(len(places), generator=rng, device=places.device)
            trial[:, block] = marginal.draw(rng, len(places))[order]
            (trial_joint, trial_integrated), back = log_joint(trial), marginal.log_parts(places[:, block]).logsumexp(0)
            ratio = trial_joint - joint + back - marginal.log_parts(trial[:, block]).logsumexp(0)
            taken = random.uniform(rng, ratio).log() < ratio
            places, integrated = trial.where(taken[:, None], places), trial_integrated.where(taken[:, None], integrated)
            joint = trial_joint.where(taken, joint)
        copies = (places[:, block[0]].unique(return_counts=True)[1] for block in blocks)
        if (distinct := min(effective_size(counts.to(joint).log()) for counts in copies)) >= effort.enough:
            break
    return Sample(places, integrated, torch.full_like(joint, found.log_marginal), distinct)


def _log_proposal(mixtures: list[Mixture], places: Tensor, copies: Copies | None) -> Tensor:
    """Of the sum of their densities."""
    alike, factors = copies(places) if copies else (places[None], places.new_zeros(1, 1))
    densities = torch.cat([mixture.log_parts(alike.flatten(0, 1)) for mixture in mixtures]).logsumexp(0)
    return (densities.view(alike.shape[:2]) + factors).logsumexp(0)


def sample(
    rng: Generator,
    log_joint: LogJoint,
    first: Mixture,
    effort: Effort,
    report: Callable[[Sample], None] | None = None,
    copies: Copies | None = None,
) -> Sample:
    """`first` lies at the modes. `report` hears of every round. With `copies`, a draw stands for all of its own."""
    size = first.centres.shape[1]
    if not size:
        places = first.centres.new_zeros(effort.batch, 0)
        return Sample(places, *log_joint(places)[::-1])
    mixtures, rounds, spread = [first], list[tuple[Tensor, Tensor, Tensor]](), first.centres.new_zeros(size)
    proposed = spread[:0]
    while True:
        new = mixtures[-1].draw(rng, effort.batch)
        rounds.append((new, *log_joint(new)))
        places, joint, integrated = map(torch.cat, zip(*rounds, strict=True))
        if len(proposed):
            proposed = proposed.logaddexp(_log_proposal(mixtures[-1:], places[: len(proposed)], copies))
        proposed = torch.cat([proposed, _log_proposal(mixtures, new, copies)])
        log_weights = joint - proposed + math.log(len(mixtures))
        found = Sample(places, integrated, log_weights.nan_to_num(-math.inf, None, -math.inf))
        if report:
            report(found)
        # Weights look even until a tail is first reached, so the spread must have stopped growing too.
        before, spread = spread, found.spread
        settled = found.effective >= effort.enough and bool((spread < _STEADY * before).all())
        if settled or len(rounds) == effort.rounds or not found.log_weights.isfinite().any():
            return found
        # Every other mixture follows a flattened posterior, whose parts reach further along a curved ridge.
        flattening = min(_FLATTENING, 1.5 / math.sqrt(size)) * (len(mixtures) % 2)
        mixtures.append(_refitted(rng, first, places, found.log_weights - flattening * joint.nan_to_num(0, 0, 0)))
