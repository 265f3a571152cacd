"""The problems of several records as one, whose tensors have an axis of members, so that they share a step."""

import copy
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import torch
from torch import Tensor

from torchtide.engine.path.forcing import Forcing
from torchtide.engine.path.problem import Problem
from torchtide.model.priors import Prior
from torchtide.terms import tree
from torchtide.terms.custom import Pointwise

_OF_THE_SAMPLES = ("band", "moment", "energy", "count", "_full")  # the tensors of `Observations` that a step reads


def kind_of(prior: Prior) -> tuple[bool, bool, bool, float]:
    """Priors of one kind differ only in numbers that may be tensors."""
    return prior.log, prior.bounded, prior.signed, prior.centre * prior.signed


def shape_of(problem: Problem) -> Hashable:
    """Problems of the same shape can be stacked: they have the same nodes and terms, and differ in their numbers.

    Inputs, sensors, free curves and spread delays are read from one problem, so a problem with any stays alone.
    """
    model, library, grid, observations = problem.model, problem.library, problem.grid, problem.observations
    if library.inputs or model.unknown_functions or not model.reads_states or any(lag.spread for lag in model.lags):
        return id(problem)
    reads_time = any((tree.TIME, 0) in variables for variables in library.variables)
    return (
        (*grid.counts, grid.step, *(grid.origins if reads_time else ())),
        (library.states, library.terms, library.fixed, model.lags, *library.baseline_states),
        tuple(id(term.function) for term in library.functions.values() if isinstance(term, Pointwise)),
        tuple((name, kind_of(prior)) for name, prior in model.priors.items()),
        (*problem.scale.is_log.tolist(), problem.memory_sd, problem.forcing_unit is None),
        (observations.jitter, *observations._diagonals),
    )


@dataclass(frozen=True)
class Stack(Problem):
    """The model and the grid are those of the first of `members`. The tensors broadcast against a batch's."""

    members: Sequence[Problem] = ()

    @staticmethod
    def of(members: Sequence[Problem]) -> Problem:
        """`members` has a problem for each member of the batch, all of one shape."""
        first = members[0]
        if all(member is first for member in members):
            return first

        def stacked(part: Callable[[Problem], Tensor]) -> Tensor:
            return torch.stack([*map(part, members)])

        observations = copy.copy(first.observations)
        for name in _OF_THE_SAMPLES:
            setattr(observations, name, torch.stack([getattr(member.observations, name) for member in members]))
        observations._diagonals = {k: observations._full[..., k, None] for k in observations._diagonals}
        observations.log_jacobian = first.motion.new_tensor([m.observations.log_jacobian for m in members])  # type: ignore[assignment]
        scale = replace(
            first.scale,
            centre=stacked(lambda p: p.scale.centre)[:, None, None],
            spread=stacked(lambda p: p.scale.spread)[:, None, None],
            offset=stacked(lambda p: p.scale.offset)[:, None, None],
        )
        smooth = replace(
            first.smooth,
            log_noise=stacked(lambda p: p.smooth.log_noise)[:, None],
            forcing=Forcing(stacked(lambda p: p.smooth.forcing.log_sd), stacked(lambda p: p.smooth.forcing.memory)),
        )
        units = [member.forcing_unit for member in members if member.forcing_unit is not None]
        shared = Stack(**{field.name: getattr(first, field.name) for field in fields(Problem)}, members=members)
        return replace(
            shared,
            scale=scale,
            observations=observations,
            smooth=smooth,
            motion=stacked(lambda p: p.motion)[:, None],
            forcing_unit=torch.stack(units) if units else None,
        )

    @cached_property
    def variance_bounds(self) -> tuple[Tensor, Tensor]:
        floors, ceilings = zip(*(member.variance_bounds for member in self.members), strict=True)
        return torch.stack(floors), torch.stack(ceilings)

    def take(self, rows: Tensor) -> "Stack":
        """For the residuals of some members, which read nothing but the scales."""
        scale = self.scale
        return replace(
            self, scale=replace(scale, centre=scale.centre[rows], spread=scale.spread[rows], offset=scale.offset[rows])
        )
