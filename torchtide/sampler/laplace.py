"""A check of Laplace's approximation, and Metropolis chains that take over where it fails.

Places are in units in which the approximation is a standard normal. The chains make preconditioned Crank-Nicolson
proposals (Cotter and others, 2013) about a Student density, which is first fitted to the posterior. Where the two agree
the draws are independent, and elsewhere the steps shorten. A chain sticks in a tail that this density lacks, so it is
fitted again to all the places visited so far, which changes it less and less (Haario and others, 2001).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchtide.sampler import random
from torchtide.sampler.diagnostics import RHAT_LIMIT, diagnose, effective_sample_size, effective_size

# From places (draws, unknowns) to their log density, and what has been integrated out there, (draws, any). The second
# argument has the log density that each needs. One that is seen to stay under it need not be worked out to the end.
LogJoint = Callable[[Tensor, Tensor | float], tuple[Tensor, Tensor]]

_CHECKED, _REACH = 16, 1.5  # places, and their sd: what matters is the density at the ends of the intervals
ROUGH = 1.0  # nats: the largest error with which a log density still counts as worked out
_END = 2.0  # of an interval, in sds
_TOLERANCE = 0.5  # the variance of the log density's error there, if one mean is half an sd off or one sd a third
_ROUNDS, _WARM_UP, _BLOCK = 5, 4, 8  # of fitting the proposal; then sweeps that are dropped, and between two diagnoses
_ACCEPTANCE = 0.35
_ENOUGH = 200  # effective draws


@dataclass(frozen=True)
class Effort:
    chains: int
    sweeps: int  # that are always kept
    may_go_on: Callable[[float], bool] = lambda rhat: False  # whether more can be afforded


@dataclass(frozen=True)
class Chains:
    places: Tensor  # (sweeps, chains, unknowns)
    integrated: Tensor  # (sweeps, chains, any)


@dataclass(frozen=True)
class _Student:
    centre: Tensor
    root: Tensor  # R, of the scale matrix R R'

    @property
    def dof(self) -> float:
        return 8.0 + len(self.centre)

    def whitened(self, places: Tensor) -> Tensor:
        return torch.linalg.solve(self.root, (places - self.centre).T).T

    def log_density(self, places: Tensor) -> Tensor:
        """Up to a constant that depends on the number of unknowns alone."""
        distance = self.whitened(places).square().sum(1) / self.dof
        return -(self.dof + len(self.centre)) / 2 * distance.log1p() - self.root.slogdet().logabsdet

    def draw(self, rng: Generator, count: int) -> Tensor:
        shocks = random.normal(rng, self.centre, count, len(self.centre))
        stretch = (self.dof / 2 / random.gamma(rng, shocks.new_full((count, 1), self.dof / 2))).sqrt()
        return self.centre + stretch * shocks @ self.root.T

    def proposal(self, rng: Generator, places: Tensor, step: float) -> Tensor:
        """It leaves this density as it is. With a `step` of one it forgets most of the places."""
        white = self.whitened(places)
        shape = white.new_full((len(white), 1), (self.dof + len(self.centre)) / 2)
        stretch = ((self.dof + white.square().sum(1, True)) / 2 / random.gamma(rng, shape)).sqrt()
        moved = math.sqrt(1 - step**2) * white + step * stretch * random.normal(rng, white)
        return self.centre + moved @ self.root.T


def _by_regression(last: _Student, places: Tensor, log_joint: Tensor) -> _Student:
    """With the slope and curvature of a quadratic through the log densities, which needs few of them.

    What they leave open stays as it was. Places far under the highest count for little, and no sd more than doubles.
    """
    white, values = last.whitened(places[log_joint.isfinite()]), log_joint[log_joint.isfinite()]
    if len(values) < 2:
        return _Student(last.centre, last.root / 2)
    below = (values.max() - values - white.shape[1] / 2).clamp_min(0)
    products, errors = white @ white.T, values - values.max() + white.square().sum(1) / 2
    kernel = 1e4 + products + products.square() / 2 + torch.diag(0.1 + (below / 3).square())
    shares = torch.linalg.solve(kernel, errors)
    bends, axes = torch.linalg.eigh(white.T * shares @ white)
    precisions = (1 - bends).clamp_min(1 / 4)
    shift = (shares @ white @ axes / precisions).clamp(-2, 2)
    return _Student(last.centre + last.root @ axes @ shift, last.root @ axes * precisions.rsqrt())


def _by_moments(last: _Student, places: Tensor, log_weights: Tensor, count: float) -> _Student:
    """Moved toward the weighted mean and covariance, as far as `count` effective draws tell them.

    These also see bounds and skewness.
    """
    weights, white, size = log_weights.softmax(0).nan_to_num(0), last.whitened(places), places.shape[1]
    share, mean = count / (count + size**2 / 2), weights @ white
    covariance = torch.eye(size, dtype=white.dtype, device=white.device).lerp(
        (white - mean).T * weights @ (white - mean), share
    )
    return _Student(last.centre + share * last.root @ mean, last.root @ torch.linalg.cholesky(covariance))


def normal_through(places: Tensor, log_joint: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the covariance of the normal density that best follows these log densities."""
    standard = _Student(
        torch.zeros_like(places[0]), torch.eye(places.shape[1], dtype=places.dtype, device=places.device)
    )
    found = _by_regression(standard, places, log_joint)
    return found.centre, found.root @ found.root.T


def trial_places(rng: Generator, like: Tensor, size: int) -> Tensor:
    """Where the approximation is checked."""
    return _REACH * random.normal(rng, like, _CHECKED, size)


def log_trial_density(places: Tensor) -> Tensor:
    return -(places / _REACH).square().sum(1) / 2


def is_normal(places: Tensor, log_joint: Tensor) -> bool:
    """Whether a posterior with these log densities at the trial places is as good as a standard normal."""
    return bool((log_joint + places.square().sum(1) / 2).var() < _TOLERANCE)


def has_normal_margins(log_joint: Callable[[Tensor], Tensor], watched: Tensor, places: Tensor, values: Tensor) -> bool:
    """Whether each `watched` quantity has the normal interval, though the `values` at the trial places are not normal.

    Among many unknowns, slight bends add up to a large error at a trial place, and yet move no interval. So if each
    unknown's share of the usual error is small, the density is judged at the ends of each quantity's own interval,
    with the others where they are expected then (Bates and Watts, 1988).

    A NaN is a density that could not be worked out. The others are then rough too, and one end must do.
    """
    errors = values + places.square().sum(1) / 2
    if errors.isinf().any() or not (errors - errors.nanmedian()).square().nanmedian() < places.shape[1]:
        return False
    ends = _END * torch.nn.functional.normalize(watched, dim=1)
    found = log_joint(torch.cat([0 * ends[:1], ends, -ends]))
    worst = torch.fmax(*(found[1:] - found[0] + _END**2 / 2).abs().chunk(2))
    return bool((worst < _TOLERANCE + ROUGH * values.isnan().any()).all())


def sample(
    rng: Generator, log_joint: LogJoint, watched: Tensor, effort: Effort, report: Callable[[Tensor], None] | None = None
) -> Chains:
    """`watched` is (quantities, unknowns): the combinations of the unknowns in which the chains must mix.

    `report` hears the places after every sweep.
    """
    size = watched.shape[1]
    student, sources = (
        _Student(watched.new_zeros(size), torch.eye(size, dtype=watched.dtype, device=watched.device)),
        list[_Student](),
    )
    rounds = [(student.centre[None], *log_joint(student.centre[None], -math.inf))]  # so that some place has a density
    # With many unknowns, all the rounds would cost far more than the chains themselves.
    batch = 2 * effort.chains + size
    for _ in range(min(_ROUNDS, 1 + effort.chains * (_WARM_UP + effort.sweeps) // batch)):
        sources.append(student)
        rounds.append((new := student.draw(rng, batch), *log_joint(new, -math.inf)))
        if (rounds[-1][1] + student.whitened(new).square().sum(1) / 2).var() < _TOLERANCE / _REACH**2:
            break
        student = _by_regression(student, *(torch.cat([found[k] for found in rounds]) for k in (0, 1)))
    places, joint, integrated = map(torch.cat, zip(*rounds, strict=True))
    log_weights = joint - torch.stack([source.log_density(places) for source in sources]).logsumexp(0)
    student = first = _by_moments(student, places[1:], log_weights[1:], effective_size(log_weights[1:]))
    # The chains start apart, at places that are drawn by their weights without replacement.
    order = (log_weights - (-random.uniform(rng, joint).log()).log()).argsort(descending=True)
    rows = order[torch.arange(effort.chains, device=order.device) % max(int(joint.isfinite().sum()), 1)]
    places, joint, integrated = places[rows], joint[rows], integrated[rows]

    step, kept = 1.0, list[tuple[Tensor, Tensor]]()
    for sweep in range(-_WARM_UP, 100 * effort.sweeps):
        trial = student.proposal(rng, places, step)
        level = joint - student.log_density(places) + student.log_density(trial)
        needed = level + random.uniform(rng, joint).log()
        trial_joint, trial_integrated = log_joint(trial, needed if sweep >= 0 else -math.inf)
        log_ratio, taken = trial_joint - level, trial_joint > needed
        places, integrated = trial.where(taken[:, None], places), trial_integrated.where(taken[:, None], integrated)
        joint = trial_joint.where(taken, joint)
        if sweep < 0:
            chance = float(log_ratio.exp().nan_to_num(0).clamp_max(1).mean())
            step = min(step * math.exp(chance - _ACCEPTANCE), 1.0)
            continue
        kept.append((places, integrated))
        if report:
            report(places)
        if len(kept) < min(effort.sweeps, _BLOCK) or (len(kept) - effort.sweeps) % _BLOCK:
            continue
        visited = torch.stack([found for found, _ in kept])
        if len(kept) >= effort.sweeps:
            mixing = diagnose(visited @ watched.T)
            if (mixing["rhat"] < RHAT_LIMIT and mixing["ess"] > _ENOUGH) or not effort.may_go_on(mixing["rhat"]):
                break
        count, visited = float(effective_sample_size(visited).mean()), visited.flatten(0, 1)
        student = _by_moments(first, visited, torch.zeros_like(visited[:, 0]), count)
    return Chains(*map(torch.stack, zip(*kept, strict=True)))
