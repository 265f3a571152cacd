"""A mixture of linearised fits, as the components and joint draws of an outcome."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Protocol

import torch
from scipy.special import logsumexp
from torch import Generator, Tensor

from torchtide.engine.outcome import Component, Draws, Path
from torchtide.engine.path.draws import draw_columns, draw_ends, fitted_path
from torchtide.engine.path.laplace_check import effective_share
from torchtide.engine.path.linearised import Linearised, Structure
from torchtide.engine.path.observations import noise_in_user_units
from torchtide.engine.path.refine import Fit
from torchtide.sampler import random
from torchtide.terms.library import Library

NEGLIGIBLE = 8.0  # nats behind the leader: a probability of 0.0003


class Member(Protocol):
    """One fit's share of a mixture."""

    @property
    def log_mass(self) -> float: ...

    def used(self) -> Library:
        """Its states, and the terms and functions that its equations have."""

    def components(self, library: Library, total: float) -> list[Component]: ...

    def draws(self, rng: Generator, count: int, library: Library, names: list[str]) -> Draws:
        """`names` are those of the constants to keep."""


@dataclass(frozen=True)
class Family:
    """Structures that one linearised model describes, with their log weights."""

    sampler: ClassVar[str] = "laplace"
    linear: Linearised
    members: dict[Structure, float]
    end: Linearised | None = None  # the same on the last stretch of long data

    @property
    def log_mass(self) -> float:
        return float(self.linear.moment.new_tensor(list(self.members.values())).logsumexp(0))

    @property
    def states(self) -> tuple[str, ...]:
        return self.linear.problem.library.states

    @property
    def noise(self) -> Tensor:
        problem, point = self.linear.problem, self.linear.fit.point
        return noise_in_user_units(problem.scale, point.log_noise, point.path)[: len(problem.library.measured)]

    @property
    def unexplained(self) -> dict[str, float]:
        problem, fit = self.linear.problem, self.linear.fit
        shares = (fit.point.forcing.variance() / problem.motion).clamp_max(1) * problem.motion.new_tensor(fit.forced)
        shares[problem.library.baseline_states] = 0
        return dict(zip(self.states, shares.tolist(), strict=True))

    def effective_draws(self, rng: Generator, count: int) -> float:
        return count * effective_share(rng, self.linear)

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
        return self.linear.components([*self.members], [math.exp(v - total) for v in self.members.values()], library)

    def draws(self, rng: Generator, count: int, library: Library, names: list[str]) -> Draws:
        shares = random.shares(rng, self.linear.moment.new_tensor([*self.members.values()]).softmax(0), count)
        counts = {structure: share for structure, share in zip(self.members, shares, strict=True) if share}
        values = draw_columns(rng, self.linear, [*counts], [*counts.values()])
        return draw_ends(rng, self.linear, self.end or self.linear, values, library, names)


def log_weight(fit: Fit) -> float:
    """Each kind of past has half of the prior."""
    return fit.log_evidence - math.log(2) if fit.delays else fit.log_evidence


def log_mass(mixture: Sequence[Member]) -> float:
    return float(logsumexp([member.log_mass for member in mixture]))


def components(mixture: Sequence[Member], library: Library) -> list[Component]:
    total = log_mass(mixture)
    return [component for member in mixture for component in member.components(library, total)]


def draw(rng: Generator, mixture: Sequence[Member], count: int, library: Library, names: list[str]) -> Draws:
    masses = torch.tensor([member.log_mass for member in mixture], dtype=torch.float64, device=rng.device)
    shares = zip(mixture, random.shares(rng, masses.softmax(0), count), strict=True)
    parts = [member.draws(rng, share, library, names) for member, share in shares if share]
    return Draws.joined(parts, torch.randperm(count, generator=rng, device=rng.device))
