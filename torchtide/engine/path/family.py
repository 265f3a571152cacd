"""A mixture of linearised fits, as the components and joint draws of an outcome."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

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


class Trial(NamedTuple):
    """Draws of one structure that have run free: see `methods/auto/runaways.py`."""

    picks: Tensor  # as `Family.picks` gives them
    stayed: Tensor  # (draws,): whether each kept within bounds

    @property
    def share(self) -> float:
        return float(self.stayed.double().mean())


@dataclass(frozen=True)
class Family:
    """Structures that one linearised model describes, with their log weights."""

    linear: Linearised
    members: dict[Structure, float]
    end: Linearised | None = None  # the same on the last stretch of long data
    sample: Sampled | None = None  # of the fitted structure, where Laplace's approximation fails
    trials: dict[Structure, Trial] = field(default_factory=dict)

    @property
    def log_weights(self) -> dict[Structure, float]:
        """Of the members, each without the share of its draws that ran away."""
        shares = {structure: trial.share for structure, trial in self.trials.items()}
        return {s: value + math.log(share) for s, value in self.members.items() if (share := shares.get(s, 1.0))}

    @property
    def log_mass(self) -> float:
        return float(self.linear.moment.new_tensor([*self.log_weights.values()]).logsumexp(0))

    def _truncated(self, structure: Structure) -> Trial | None:
        trial = self.trials.get(structure)
        return trial if trial and trial.share < 1 else None

    def is_sampled(self, structure: Structure) -> bool:
        return bool(self.sample) and structure == self.linear.anchor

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
        if any(map(self._truncated, self.trials)):
            count = min(sum(int(trial.stayed.sum()) for trial in self.trials.values()), count)
        return min(self.sample.mixing["ess"] if self.sample else self.linear.effective_draws, count)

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
        structures, chances = zip(*((s, math.exp(value - total)) for s, value in self.log_weights.items()), strict=True)
        plain, found = self.linear.components([*structures], [*chances], library), []
        for structure, component, row in zip(
            structures, plain, _prior_factors(self.linear, [*structures]), strict=True
        ):
            sample = self.sample if self.is_sampled(structure) else None
            if sample:
                bell_of = partial(_around, component.exact)
                component = _changed(component, bell_of, *self.linear.in_user_units(sample.values, library))
            if trial := self._truncated(structure):
                values = self.linear.in_user_units(sample.values[trial.picks] if sample else trial.picks, library)
                component = _changed(component, partial(_narrowed, trial.stayed), *values)
            found.append(replace(component, prior_factors=row))
        return found

    def picks(self, rng: Generator, counts: dict[Structure, int]) -> dict[Structure, Tensor]:
        """So many draws of each structure, before any has run: rows of the sample, or else values of the columns."""
        found, others = {}, {s: count for s, count in counts.items() if not self.is_sampled(s)}
        if self.sample and (count := counts.get(self.linear.anchor)):
            found[self.linear.anchor] = random.resampled(rng, torch.zeros_like(self.sample.values[:, 0]), count)
        if others:
            values = draw_columns(rng, self.linear, [*others], [*others.values()])
            found |= zip(others, values.split([*others.values()]), strict=True)
        return found

    def draws_at(self, rng: Generator, picks: dict[Structure, Tensor], library: Library, names: list[str]) -> Draws:
        """In the order of the `picks`."""
        parts = []
        for of_the_sample, group in itertools.groupby(picks, self.is_sampled):
            rows = torch.cat([picks[structure] for structure in group])
            drawn = self.sample.take(rows) if self.sample and of_the_sample else rows
            parts.append(draw_ends(rng, self.linear, self.end or self.linear, drawn, library, names))
        return Draws.joined(parts, torch.arange(sum(map(len, picks.values())), device=rng.device))

    def draws(self, rng: Generator, count: int, library: Library, names: list[str]) -> Draws:
        weights, kept = self.log_weights, {}
        shares = random.shares(rng, self.linear.moment.new_tensor([*weights.values()]).softmax(0), count)
        counts = {structure: share for structure, share in zip(weights, shares, strict=True) if share}
        for structure, trial in ((s, trial) for s in [*counts] if (trial := self._truncated(s))):
            kept[structure] = trial.picks[random.resampled(rng, trial.stayed.double().log(), counts.pop(structure))]
        return self.draws_at(rng, self.picks(rng, counts) | kept, library, names)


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


def _around(exact: bool, bell: Bell, draws: Tensor) -> Bell:
    """An exact fit keeps its mode, which lies on any curved ridge. Under forcing that may lie far out, at no noise."""
    return Bell.around(bell.centre if exact else float(draws.median()), draws)


def _narrowed(stayed: Tensor, bell: Bell, draws: Tensor) -> Bell:
    """Moved and scaled as the draws are by keeping those that `stayed`. Their own quantiles would be far noisier."""
    kept = draws[stayed]
    factor = float((kept.std() / draws.std()).nan_to_num(1, 1)) if len(kept) > 1 else 1.0
    return Bell(bell.centre + float(kept.median() - draws.median()), bell.below * factor, bell.above * factor)


def _changed(
    component: Component,
    change: Callable[[Bell, Tensor], Bell],
    weights: Tensor,
    delays: Tensor,
    spreads: Tensor,
    constants: dict[str, Tensor],
) -> Component:
    """Each of its intervals, by the draws of that quantity."""
    return replace(
        component,
        weights={(s, k): change(bell, weights[:, s, k]) for (s, k), bell in component.weights.items()},
        delays=tuple(map(change, component.delays, delays.T)),
        spreads=tuple(map(change, component.spreads, spreads.T[spreads.any(0)])),
        constants={name: change(bell, constants[name]) for name, bell in component.constants.items()},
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
        if not isinstance(member, Family) or (linear := member.linear).anchor not in member.log_weights:
            continue
        share = math.exp(member.log_weights[linear.anchor] - total)
        if share < _WORTH_CHECKING and member is not mixture[0]:
            continue
        if not linear.absorbed:
            watcher = monitor if member is mixture[0] else None
            if sample := sampled(rng, linear, share * work, chains, sweeps, watcher):
                trials = {structure: trial for structure, trial in member.trials.items() if structure != linear.anchor}
                found[-1] = replace(member, sample=sample, trials=trials)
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
