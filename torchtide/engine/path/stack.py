"""The problems of several records as one, whose tensors have an axis of members, so that they share a step."""

import copy
import itertools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchtide.engine.path.forcing import Forcing, transform_length
from torchtide.engine.path.grid import Grid
from torchtide.engine.path.problem import Point, Problem
from torchtide.model.model import Model
from torchtide.model.priors import Prior
from torchtide.terms.custom import Pointwise
from torchtide.terms.evaluate import Functions
from torchtide.terms.tree import Node, unknowns
from torchtide.terms.unknown import Unknown

_OF_THE_SAMPLES = ("band", "moment", "energy", "count", "_full")  # the tensors of `Observations` that a step reads


def kind_of(prior: Prior) -> tuple[bool, bool, bool, float]:
    """Priors of one kind differ only in numbers that may be tensors."""
    return prior.log, prior.bounded, prior.signed, prior.centre * prior.signed


def shape_of(problem: Problem) -> Hashable:
    """Problems of the same shape can be stacked: they have the same states and about as many nodes.

    What a sensor shows is worked out for one problem, so a problem that has one stays alone.
    """
    model, library, grid = problem.model, problem.library, problem.grid
    if not model.reads_states:
        return id(problem)
    delays = {lag.mean.name for lag in model.lags}
    held = tuple(signal.held for record in problem.signals[:1] for signal in record)
    return (
        (transform_length(grid.size), len(grid.counts) > 1 and tuple(grid.counts), grid.is_rough),
        (library.states, library.inputs, held, model.lags, *library.baseline_states),
        frozenset((state, library.terms[term]) for state, term in library.fixed if unknowns(library.terms[term])),
        tuple(id(term.function) for term in library.functions.values() if isinstance(term, Pointwise)),
        tuple((name, library.functions[name].size) for name in model.unknown_functions),
        frozenset((name, kind_of(prior)) for name, prior in model.priors.items() if prior.signed or name in delays),
        (*problem.scale.logs, problem.fades, problem.memory_sd, problem.forcing_unit is None),
        (problem.observations.width, len(problem.observations._diagonals) > 1),
    )


def _joint_model(members: Sequence[Problem], points: Sequence[Point]) -> Model:
    """With the terms and constants that any of the points has."""
    first, terms, priors = members[0].model, dict[Node, int](), dict[str, Prior]()
    for member, point in zip(members, points, strict=True):
        for _, term in (*member.library.fixed, *point.weights):
            terms.setdefault(member.library.terms[term], len(terms))
        for name in point.standard:
            if kind_of(priors.setdefault(name, own := member.model.priors[name])) != kind_of(own):
                raise ValueError(f"The priors of {name} are of different kinds, so these fits must step alone.")
    fixed = frozenset((state, terms[first.library.terms[term]]) for state, term in first.library.fixed)
    library = replace(first.library, terms=tuple(terms), fixed=fixed, required=frozenset(), forbidden=frozenset())
    return replace(first, library=library, priors=priors, slab=())


def stacked(parts: Sequence[Tensor], filling: float = 0.0) -> Tensor:
    """Along a new first axis. Those with fewer nodes are filled up."""
    return torch.stack([*parts]) if len({part.shape for part in parts}) == 1 else pad_sequence([*parts], True, filling)


@dataclass(frozen=True)
class _OwnFunctions:
    """An unknown function of which each run of members has its own, such as a curve over its record's range."""

    runs: list[tuple[Unknown, int]]

    @property
    def size(self) -> int:
        return self.runs[0][0].size

    def _of_each(self, method: str, coefficients: Tensor, args: Sequence[Tensor]) -> Tensor:
        functions, counts = zip(*self.runs, strict=True)
        parts = zip(functions, *(part.split(counts) for part in (coefficients, *args)), strict=True)
        return torch.cat([getattr(function, method)(own, own_args) for function, own, *own_args in parts])

    def value(self, coefficients: Tensor, args: Sequence[Tensor]) -> Tensor:
        return self._of_each("value", coefficients, args)

    def slopes(self, coefficients: Tensor, args: Sequence[Tensor]) -> Tensor:
        return self._of_each("slopes", coefficients, args)

    def columns(self, coefficients: Tensor, args: Sequence[Tensor]) -> Tensor:
        return self._of_each("columns", coefficients, args)


@dataclass(frozen=True)
class Stack(Problem):
    """Its library has the terms that the members use, and its tensors broadcast against a batch's."""

    members: Sequence[Problem] = ()

    @staticmethod
    def of(members: Sequence[Problem], points: Sequence[Point]) -> Problem:
        """`members` has the problem of each point. All have one shape."""
        first = members[0]
        if all(member is first for member in members):
            return first

        distinct = {id(member): member for member in members}
        rows = first.grid.nodes.new_tensor([*map([*distinct].index, map(id, members))])

        def of_all(part: Callable[[Problem], Tensor]) -> Tensor:
            return stacked([*map(part, distinct.values())])[rows]

        observations: Any = copy.copy(first.observations)
        for name in _OF_THE_SAMPLES:
            setattr(observations, name, of_all(attrgetter(f"observations.{name}")))
        diagonals = sorted({k for member in members for k in member.observations._diagonals})
        observations._diagonals = {k: observations._full[..., k, None] for k in diagonals}
        observations.log_jacobian = first.motion.new_tensor([m.observations.log_jacobian for m in members])
        jitters = [member.observations.jitter for member in members]
        observations.jitter = first.motion.new_tensor(jitters)[:, None, None] if any(jitters) else 0.0
        scale = replace(
            first.scale,
            centre=of_all(lambda p: p.scale.centre)[:, None, None],
            spread=of_all(lambda p: p.scale.spread)[:, None, None],
            offset=of_all(lambda p: p.scale.offset)[:, None, None],
        )
        smooth = replace(
            first.smooth,
            log_noise=of_all(lambda p: p.smooth.log_noise)[:, None],
            forcing=Forcing(of_all(lambda p: p.smooth.forcing.log_sd), of_all(lambda p: p.smooth.forcing.memory)),
        )
        units = [member.forcing_unit for member in members if member.forcing_unit is not None]
        shared = Stack(**{field.name: getattr(first, field.name) for field in fields(Problem)}, members=members)
        return replace(
            shared,
            grid=Grid.stacked([member.grid for member in distinct.values()]).take(rows),
            model=_joint_model(members, points),
            scale=scale,
            observations=observations,
            smooth=smooth,
            motion=of_all(lambda p: p.motion)[:, None],
            forcing_unit=stacked(units, 1.0) if units else None,
        )

    @cached_property
    def _runs(self) -> list[tuple[Problem, int]]:
        """Each problem, and how many members in turn have it."""
        return [(run[0], len(run)) for run in ([*group] for _, group in itertools.groupby(self.members, id))]

    @cached_property
    def functions(self) -> Functions:
        return {**self.library.functions} | {
            name: _OwnFunctions([(problem.library.functions[name], count) for problem, count in self._runs])
            for name in self.model.unknown_functions
        }

    @cached_property
    def variance_bounds(self) -> tuple[Tensor, Tensor]:
        floors, ceilings = zip(*(member.variance_bounds for member in self.members), strict=True)
        return torch.stack(floors), torch.stack(ceilings)

    def outside_at(self, first: Tensor, position: Tensor, width: Tensor | float, name: str) -> Tensor:
        """Each member reads its own inputs and its own clock. `width` is for this grid's step."""
        found = position.new_zeros(len(self.members), *position.shape[1:])
        counts = [count for _, count in self._runs]
        for (problem, _), places, own in zip(
            self._runs, position.expand_as(found).split(counts), found.split(counts), strict=True
        ):
            grid = problem.grid
            own[..., : grid.size, :] = problem.outside_at(
                grid.first, places[..., : grid.size, :], width * grid.step / self.grid.step, name
            )
        return found

    def take(self, rows: list[int], index: Tensor) -> "Stack":
        """For the residuals of some members, which read neither their samples nor their variances."""
        scale = copy.copy(self.scale)
        vars(scale).update({name: getattr(scale, name)[index] for name in ("centre", "spread", "offset")})
        return replace(self, grid=self.grid.take(index), scale=scale, members=[self.members[row] for row in rows])
