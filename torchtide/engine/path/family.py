"""A mixture of linearised fits, as the components and joint draws of an outcome."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

import torch
from scipy.special import logsumexp
from torch import Generator, Tensor

from torchtide.engine.outcome import OTHER_PRIORS, Bell, Component, Draws, Monitor, Path
from torchtide.engine.path.draws import draw_columns, draw_ends, fitted_path
from torchtide.engine.path.linearised import Linearised, Structure
from torchtide.engine.path.marginal import Sampled, sampled
from torchtide.engine.path.observations import noise_in_user_units
from torchtide.engine.path.problem import SHORT
from torchtide.engine.path.refine import Fit
from torchtide.engine.path.starts import difference_share
from torchtide.sampler import random
from torchtide.terms.library import OWN_STATE_COST, Library
from torchtide.terms.tree import variable

NEGLIGIBLE = 8.0  # nats behind the leader: a probability of 0.0003
_WORTH_CHECKING = 0.2  # of the posterior; a smaller share hardly moves an interval


class Member(Protocol):
    """One fit's share of a mixture."""

    @property
    def log_mass(self) -> float: ...

    def used(self) -> Library:
        """Its states, and the terms and functions that its equations have."""

    def components(self, library: Library, total: float) -> list[Component]: ...

    def draws(self, rng: Generator, count: int, library: Library, names: list[str]) -> Draws:
        """`names` are those of the constants to keep."""


_Member = TypeVar("_Member", bound=Member)


@dataclass(frozen=True)
class Family:
    """Structures that one linearised model describes, with their log weights."""

    linear: Linearised
    members: dict[Structure, float]
    end: Linearised | None = None  # the same on the last stretch of long data
    sample: Sampled | None = None  # of the fitted structure, where Laplace's approximation fails

    @property
    def log_mass(self) -> float:
        return float(self.linear.moment.new_tensor(list(self.members.values())).logsumexp(0))

    @property
    def states(self) -> tuple[str, ...]:
        return self.linear.problem.library.states

    @property
    def noise(self) -> Tensor:
        problem, point = self.linear.problem, self.linear.fit.point
        log_noise = self.sample.variances[..., 0].median(0).values if self.sample else point.log_noise
        return noise_in_user_units(problem.scale, log_noise, point.path)[: len(problem.library.measured)]

    @property
    def unexplained(self) -> dict[str, float]:
        problem, fit = self.linear.problem, self.linear.fit
        shares = (fit.point.forcing.variance() / problem.motion).clamp_max(1) * problem.motion.new_tensor(fit.forced)
        shares[problem.library.baseline_states] = 0
        return dict(zip(self.states, shares.tolist(), strict=True))

    @property
    def sampler(self) -> str:
        return "metropolis" if self.sample else "laplace"

    def effective_draws(self, rng: Generator, count: int) -> float:
        return min(self.sample.mixing["ess"], count) if self.sample else count

    def path(self, numbers: list[int]) -> Path:
        return fitted_path(self.linear, numbers)

    def used(self) -> Library:
        problem, fitted_library = self.linear.problem, self.linear.problem.library
        entries = {entry for structure in self.members for entry in self.linear.entries(structure)}
        terms = sorted(
            {term for _, term in problem.by_length(self.linear.fit.point, entries | fitted_library.fixed).values()}
        )
        functions = {name: fitted_library.functions[name] for name in problem.model.unknown_functions}
        return replace(fitted_library, terms=tuple(fitted_library.terms[term] for term in terms), functions=functions)

    def components(self, library: Library, total: float) -> list[Component]:
        structures = [*self.members]
        found = self.linear.components(structures, [math.exp(v - total) for v in self.members.values()], library)
        factors = zip(found, _prior_factors(self.linear, structures), strict=True)
        found = [replace(component, prior_factors=row) for component, row in factors]
        if self.sample:
            fitted = structures.index(self.linear.anchor)
            found[fitted] = _with_intervals(found[fitted], *self.linear.in_user_units(self.sample.values, library))
        return found

    def draws(self, rng: Generator, count: int, library: Library, names: list[str]) -> Draws:
        shares = random.shares(rng, self.linear.moment.new_tensor([*self.members.values()]).softmax(0), count)
        counts = {structure: share for structure, share in zip(self.members, shares, strict=True) if share}
        drawn = list[Tensor | Sampled]()
        if self.sample and (share := counts.pop(self.linear.anchor, 0)):
            drawn.append(self.sample.take(random.resampled(rng, torch.zeros_like(self.sample.values[:, 0]), share)))
        if counts:
            drawn.append(draw_columns(rng, self.linear, [*counts], [*counts.values()]))
        parts = [draw_ends(rng, self.linear, self.end or self.linear, part, library, names) for part in drawn]
        return Draws.joined(parts, torch.arange(count, device=rng.device))


def _prior_factors(linear: Linearised, structures: list[Structure]) -> list[list[float]]:
    """For each structure and each of the other priors: the posterior mean of that prior over the usual one."""
    model, (means, roots) = linear.problem.model, linear.posteriors(structures)
    means, roots = means[:, : len(linear.candidates)], roots[:, : len(linear.candidates)] / linear.widening
    by_width, identity = {}, torch.eye(roots.shape[2], dtype=roots.dtype, device=roots.device)
    for width in {width for _, width in OTHER_PRIORS}:
        extra, pull = width**-2 - 1, (means[:, None] @ roots).mT
        precision = identity + extra * roots.mT @ roots
        squares = means.square().sum(1) - extra * (pull * torch.linalg.solve(precision, pull)).sum((1, 2))
        by_width[width] = (-(extra * squares + precision.logdet()) / 2).tolist()
    found = []
    for row, entries in enumerate(map(linear.entries, structures)):
        counts = sum(entry not in model.library.required for entry in entries), len(model.slots(entries))
        sizes = {more: model.log_size_prior(*counts, more) - model.log_size_prior(*counts) for more, _ in OTHER_PRIORS}
        found.append([sizes[more] + by_width[wide][row] - len(entries) * math.log(wide) for more, wide in OTHER_PRIORS])
    return found


def _with_intervals(
    component: Component, weights: Tensor, delays: Tensor, spreads: Tensor, constants: dict[str, Tensor]
) -> Component:
    """Those of these draws.

    An exact fit keeps its mode, which lies on any curved ridge. Under forcing the mode may lie far out, at no noise.
    """

    def around(bell: Bell, draws: Tensor) -> Bell:
        return Bell.around(bell.centre if component.exact else float(draws.median()), draws)

    return replace(
        component,
        weights={(s, k): around(bell, weights[:, s, k]) for (s, k), bell in component.weights.items()},
        delays=tuple(map(around, component.delays, delays.T)),
        spreads=tuple(map(around, component.spreads, spreads.T[spreads.any(0)])),
        constants={name: around(bell, constants[name]) for name, bell in component.constants.items()},
    )


def checked(
    rng: Generator, mixture: Sequence[_Member], work: float, chains: int, sweeps: int | None, monitor: Monitor
) -> list[_Member | Family]:
    """With a sample in the place of Laplace's approximation, wherever that carries weight and fails its check.

    The samplers share so much `work`. A fit to long data has its intervals widened as those of its main stretch are.
    """
    total, found = log_mass(mixture), list[_Member | Family]()
    for member in mixture:
        found.append(member)
        if not isinstance(member, Family) or (linear := member.linear).anchor not in member.members:
            continue
        share = math.exp(member.members[linear.anchor] - total)
        if share < _WORTH_CHECKING and member is not mixture[0]:
            continue
        if not linear.absorbed:
            watcher = monitor if member is mixture[0] else None
            found[-1] = replace(member, sample=sampled(rng, linear, share * work, chains, sweeps, watcher))
        elif sample := sampled(rng, main := Linearised(linear.fit, rivals=False), share * work, chains, sweeps):
            sds = main.posteriors([main.anchor])[1][0].norm(dim=1)
            linear.widening *= max(float((sample.values.std(0) / sds)[main.own_columns].square().mean().sqrt()), 1.0)
    return found


def mixing(mixture: Sequence[Any], rng: Generator, count: int) -> dict[str, Any]:
    """The `sampler`, `ess` and `rhat` of the leader's draws. Independent ones have an R-hat of one."""
    leader = mixture[0]
    chains = leader.sample.mixing if isinstance(leader, Family) and leader.sample else {"rhat": 1.0}
    return chains | {"sampler": leader.sampler, "ess": max(leader.effective_draws(rng, count), 1.0)}


def log_weight(fit: Fit) -> float:
    """Each kind of past has half of the prior.

    A forced state needs some decay, and where that is left out a delay makes up for it and comes out too short. So it
    has the same good odds among the user's terms as among the default ones. Growth that partly cancels a short delay is
    no decay but a way to make white forcing smooth, and loses those odds as far as it does so.
    """
    library, allowed = fit.problem.library, set(fit.problem.library.allowed) - fit.point.weights.keys()
    decays = ((s, library.index.get(variable(name), -1)) for s, name in enumerate(library.states) if fit.forced[s])
    lacking: float = sum(entry in allowed and library.cost(entry) > OWN_STATE_COST for entry in decays)
    short = SHORT * fit.problem.radian
    if min(fit.lengths, default=short) < short and not fit.exact and library.allowed:
        lacking += difference_share(fit.problem, fit.point, short)
    return fit.log_evidence + lacking * OWN_STATE_COST - math.log(2) * bool(fit.delays)


def log_mass(mixture: Sequence[Member]) -> float:
    return float(logsumexp([member.log_mass for member in mixture]))


def components(mixture: Sequence[Member], library: Library) -> list[Component]:
    total = log_mass(mixture)
    return [component for member in mixture for component in member.components(library, total)]


def draw(rng: Generator, mixture: Sequence[_Member], count: int, of_one: Callable[[_Member, int], Draws]) -> Draws:
    masses = torch.tensor([member.log_mass for member in mixture], dtype=torch.float64, device=rng.device)
    shares = zip(mixture, random.shares(rng, masses.softmax(0), count), strict=True)
    parts = [of_one(member, share) for member, share in shares if share]
    return Draws.joined(parts, torch.randperm(count, generator=rng, device=rng.device))
