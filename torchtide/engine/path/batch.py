"""Points of one problem as tensors, so that different equations take their steps together."""

import copy
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.engine.path.forcing import Forcing, Whitener
from torchtide.engine.path.problem import Coefficients, Point, Problem
from torchtide.engine.path.stack import Stack, kind_of, stacked
from torchtide.model.priors import EDGE, Prior
from torchtide.solve.spread import gamma_nodes
from torchtide.terms.evaluate import Evaluator, Functions
from torchtide.terms.tree import Node

_LONGEST_STEP = 1.0  # of a constant, in prior standard deviations
_LONGEST_LOG_STEP = 0.5
_LONGEST_DELAY_STEP = 1.4  # in resolutions; further off, the delayed path is no longer nearly linear in the delay
_READS = {  # for each cached property of a batch, those of its fields that it depends on and a climb changes
    "free_cells": set(),
    "quadrature": {"warm_up"},
    **dict.fromkeys(("vector", "weights", "lags"), {"standard"}),
    "constants": {"standard", "log_scales"},
}


def of_each_member(problem: Problem, count: int) -> Sequence[Problem]:
    return problem.members if isinstance(problem, Stack) else [problem] * count


def _on_terms(problem: Problem, terms: Sequence[Node]) -> tuple[dict[int, int], list[list[float]], list[list[bool]]]:
    """Where the terms of its own library stand among those of a stack; there, its slabs and what it holds fixed."""
    library, slab, states = problem.library, problem.model.slab, range(len(problem.library.states))
    numbers = [library.index.get(term) for term in terms]
    return (
        {own: place for place, own in enumerate(numbers) if own is not None},
        [[slab[s][k] if k is not None and math.isfinite(slab[s][k]) else 1.0 for k in numbers] for s in states],
        [[(s, own) in library.fixed for own in numbers] for s in states],
    )


def _numbers_of(problem: Problem, name: str, prior: Prior) -> tuple[float, ...]:
    """Its prior's centre, width and shift; then the longest step of its standard value, and of its value."""
    if any(name == lag.mean.name for lag in problem.model.lags):
        return prior.centre, prior.width, prior.shift, _LONGEST_STEP, _LONGEST_DELAY_STEP * problem.resolution
    most = min(_LONGEST_LOG_STEP / prior.width if prior.log and prior.width else math.inf, _LONGEST_STEP)
    return prior.centre, prior.width, prior.shift, most, math.inf


class Lag(NamedTuple):
    """The delay of a slot, for each member."""

    mean: Tensor  # (members, 1)
    parts: Tensor  # (members, parts): the delays that stand for it if it is spread, and else the mean
    shares: Tensor | None


@dataclass(frozen=True)
class Layout:
    """A parameter vector holds a weight for each state and each of `terms`, then `names`, then the coefficients of
    `functions`, then a spare cell.

    All are in units in which their prior is N(0, 1). In a stack of problems, `slab` has an axis of members first.
    """

    terms: list[int]
    used: list[int]  # the places in `terms` of those that any member has
    places: list[dict[int, int]]  # for each member: where the terms of its own library stand in `terms`
    names: list[str]
    slab: Tensor  # (states, terms)
    priors: Tensor  # (members or 1, names, 5): see `_numbers_of`
    kinds: list[tuple[Prior, int]]  # of the names' priors in turn, and how many names have each
    fixed: Tensor  # (members or 1, states, terms): one where a weight is not inferred
    functions: dict[str, int]  # how many coefficients each has

    @cached_property
    def weight_count(self) -> int:
        return self.fixed.shape[1:].numel()

    @cached_property
    def first_coefficient(self) -> int:
        return self.weight_count + len(self.names)

    @cached_property
    def spare(self) -> int:
        return self.first_coefficient + sum(self.functions.values())

    @cached_property
    def joint_priors(self) -> list[tuple[Prior, int, int]]:
        """For the names of each kind: one prior whose numbers are tensors, their first cell, and their count."""
        found, first = [], 0
        for prior, count in self.kinds:
            centre, width, shift, *_ = self.priors.narrow(-2, first, count).unbind(-1)
            numbers: dict[str, Any] = {"width": width, "shift": shift} | ({} if prior.signed else {"centre": centre})
            found.append((replace(prior, **numbers), self.weight_count + first, count))
            first += count
        return found


@dataclass(frozen=True)
class Batch:
    problem: Problem
    layout: Layout
    standard: Tensor  # (members, parameters): the values of the `free_cells`
    own_weights: Tensor  # (members, most weights): the cells that each member infers, padded with the spare one
    own_names: Tensor  # (members, most constants)
    path: Tensor  # (members, nodes, states)
    warm_up: Tensor  # (members, states)
    log_scales: Tensor  # (members, functions): of the priors of their coefficients
    # For each slot, how many nodes back any member reads, where the host knows it. Finding out would take a read.
    longest: Mapping[int, float] = field(default_factory=dict)

    @staticmethod
    def of(problem: Problem, points: Sequence[Point], more_terms: Sequence[int] = ()) -> "Batch":
        model, like, states = problem.model, points[0].path, range(len(problem.library.states))
        problems, is_stack = of_each_member(problem, len(points)), isinstance(problem, Stack)
        used = {term for entries in (model.library.fixed, *(point.weights for point in points)) for _, term in entries}
        terms = [*range(len(model.library.terms))] if is_stack else sorted(used.union(more_terms))
        place = {term: index for index, term in enumerate(terms)}
        names = sorted(
            {name for point in points for name in point.standard}, key=lambda n: (kind_of(model.priors[n]), n)
        )
        kinds = [[*group] for _, group in itertools.groupby(map(model.priors.__getitem__, names), kind_of)]
        places, slabs, fixed, priors = [], [], [], []
        if is_stack:
            # The members of one record share their tables.
            tables = {key: _on_terms(own, model.library.terms) for key, own in {id(p): p for p in problems}.items()}
            places, slabs, fixed = map(list, zip(*(tables[id(own)] for own in problems), strict=True))
            for own, point in zip(problems, points, strict=True):
                priors.append(
                    [_numbers_of(own, n, (own.model if n in point.standard else model).priors[n]) for n in names]
                )
        else:
            places, slabs = [place] * len(points), [[[model.slab[s][k] for k in terms] for s in states]]
            fixed = [[[(s, k) in model.library.fixed for k in terms] for s in states]]
            priors = [[_numbers_of(problem, name, model.priors[name]) for name in names]]
        layout = Layout(
            terms,
            [index for index, term in enumerate(terms) if is_stack or term in used],
            places,
            names,
            like.new_tensor(slabs if is_stack else slabs[0]),
            like.new_tensor(priors),
            [(group[0], len(group)) for group in kinds],
            like.new_tensor(fixed),
            {name: len(function.values) for name, function in points[0].functions.items()},
        )
        weights, constants = list[dict[int, float]](), list[dict[int, float]]()
        for point, place, model in zip(points, places, (own.model for own in problems), strict=True):
            weights.append({s * len(terms) + place[k]: w / model.slab[s][k] for (s, k), w in point.weights.items()})
            constants.append(
                {layout.weight_count + names.index(n): u for n, u in point.standard.items() if model.priors[n].width}
            )

        def padded(rows: list[dict[int, float]]) -> tuple[Tensor, Tensor]:
            spare = [max(map(len, rows)) - length for length in map(len, rows)]
            cells = [[*row, *[layout.spare] * count] for row, count in zip(rows, spare, strict=True)]
            values = [[*row.values(), *[0.0] * count] for row, count in zip(rows, spare, strict=True)]
            return like.new_tensor(cells, dtype=torch.long), like.new_tensor(values)

        (own_weights, own_names), (*standard,) = zip(padded(weights), padded(constants), strict=True)
        functions = [[*point.functions.values()] for point in points]
        if layout.functions:
            standard.append(torch.stack([torch.cat([v / math.exp(scale) for v, scale in own]) for own in functions]))
        path, warm_up = (
            stacked([p.path for p in points]),
            own_names.new_tensor([*map(Problem.warm_ups, problems, points)]),
        )
        log_scales = like.new_tensor([[part.log_scale for part in parts] for parts in functions])
        return Batch(problem, layout, torch.cat(standard, 1), own_weights, own_names, path, warm_up, log_scales)

    @property
    def functions(self) -> Functions:
        return self.problem.functions if isinstance(self.problem, Stack) else self.problem.library.functions

    @cached_property
    def free_cells(self) -> Tensor:
        """(members, parameters)."""
        parts = [self.own_weights, self.own_names]
        if self.layout.functions:
            shared = torch.arange(self.layout.first_coefficient, self.layout.spare, device=self.path.device)
            parts.append(shared.expand(len(self.path), -1))
        return torch.cat(parts, 1)

    @cached_property
    def quadrature(self) -> Tensor:
        """(members, nodes, 1, states): what a standardised rate at a Gauss point adds to the residual."""
        grid = self.problem.grid
        return ((grid.places > self.warm_up[:, None]) * (grid.spacing / -2)[..., None])[:, :, None]

    @cached_property
    def vector(self) -> Tensor:
        """(members, cells)."""
        return self.standard.new_zeros(len(self.path), self.layout.spare + 1).scatter_(
            1, self.free_cells, self.standard
        )

    @cached_property
    def weights(self) -> Tensor:
        """(members, states, terms), in the user's units."""
        layout = self.layout
        cells = self.vector.narrow(1, 0, layout.weight_count).unflatten(1, layout.fixed.shape[1:])
        return layout.fixed.addcmul(cells, layout.slab)

    @cached_property
    def constants(self) -> dict[str, Tensor]:
        """Each as (members, 1, 1); the coefficients of a function as (members, 1, 1, size)."""
        columns = list[Tensor]()
        for prior, first, count in self.layout.joint_priors:
            columns += prior.value(self.vector.narrow(1, first, count))[..., None, None].unbind(1)
        named = dict(zip(self.layout.names, columns, strict=True))
        return named | {name: values[:, None, None] for name, values in self._own_coefficients().items()}

    @cached_property
    def lags(self) -> dict[int, Lag]:
        """For each slot that a term reads."""
        problem, found = self.problem, {}
        for slot in sorted({slot for term in self.layout.terms for slot in problem.library.slots[term]}):
            evaluator, lag = Evaluator(self.constants, self.path[:, :1, :1], {}), problem.model.lags[slot - 1]
            mean, *spread = (
                evaluator.column(node).nan_to_num(0).clamp_(0, problem.grid.longest_span).squeeze(2)
                for node in filter(None, (lag.mean, lag.spread))
            )
            found[slot] = Lag(mean, *gamma_nodes(mean[:, 0], spread[0][:, 0])) if spread else Lag(mean, mean, None)
        return found

    def _own_coefficients(self) -> dict[str, Tensor]:
        return self.coefficients(self.standard) if self.layout.functions else {}

    def coefficients(self, cells: Tensor) -> dict[str, Tensor]:
        """From the standard values that end the last axis of `cells`."""
        sizes = list(self.layout.functions.values())
        parts = cells.split([cells.shape[-1] - sum(sizes), *sizes], -1)[1:]
        scales = self.log_scales.exp().T[..., None]
        return {name: part * scale for name, part, scale in zip(self.layout.functions, parts, scales, strict=True)}

    def rescaled(self, standard: Tensor, rise: Tensor) -> Tensor:
        """The standard values of the same coefficients, after the `log_scales` have risen."""
        sizes = list(self.layout.functions.values())
        others, *parts = standard.split([standard.shape[1] - sum(sizes), *sizes], 1)
        return torch.cat([others, *map(torch.div, parts, rise.exp().split(1, 1))], 1)

    def take(self, rows: Tensor | list[int]) -> "Batch":
        names = "standard", "own_weights", "own_names", "path", "warm_up", "log_scales"
        problem, layout, index = self.problem, self.layout, torch.as_tensor(rows, device=self.path.device)
        if isinstance(problem, Stack):
            problem = problem.take(rows if isinstance(rows, list) else rows.tolist(), index)
            layout = replace(layout, slab=layout.slab[index], priors=layout.priors[index], fixed=layout.fixed[index])
        return Batch(
            problem, layout, longest=self.longest, **{n: getattr(self, n).index_select(0, index) for n in names}
        )

    def changed(self, **fields: Any) -> "Batch":
        """Like `replace`, but what has been worked out stays wherever it still holds."""
        batch, new = copy.copy(self), {name for name, value in fields.items() if value is not getattr(self, name)}
        vars(batch).update(fields)
        for name in [name for name in vars(batch) if new & _READS.get(name, set())]:
            del vars(batch)[name]
        return batch

    def moved(self, step: Tensor, path: Tensor) -> "Batch":
        return self.changed(standard=self.standard + step, path=path)

    def with_room_to_move(self) -> "Batch":
        """For a step within the `limits`. Those follow a prior's slope, so a delay may go several times as far."""
        room = 4 * _LONGEST_DELAY_STEP * self.problem.resolution / self.problem.grid.step
        spread = {slot: 1 + (self.problem.model.lags[slot - 1].spread is not None) for slot in self.longest}
        return self.changed(longest={slot: nodes * spread[slot] + room for slot, nodes in self.longest.items()})

    def limits(self) -> tuple[Tensor, Tensor]:
        """How far each parameter may move in one step, down and up: to where the linearisation fails."""
        layout, (members, names) = self.layout, self.own_names.shape
        ends = self.standard.new_zeros(2, members, 0)
        if names:
            slopes = [prior.slope(self.vector.narrow(1, first, count)) for prior, first, count in layout.joint_priors]
            *_, longest, stride = layout.priors.unbind(-1)
            most = pad((stride / torch.cat([slope.expand(members, -1) for slope in slopes], 1)).fmin(longest), (0, 1))
            most = most.gather(1, (self.own_names - layout.weight_count).clamp_max_(len(layout.names)))
            standard = self.standard.narrow(1, self.own_weights.shape[1], names)
            ends = torch.stack([standard, -standard]).add_(EDGE - 0.01).minimum(most)
        down, up = pad(ends, (self.own_weights.shape[1], layout.spare - layout.first_coefficient), value=math.inf)
        return -down, up

    def points(self, like: Sequence[Point]) -> list[Point]:
        """The points that the batch was made of, where it has moved them."""
        functions = self._own_coefficients()
        layout = self.layout
        cells = torch.cat(
            [self.weights.flatten(1), self.vector[:, layout.weight_count : layout.first_coefficient], self.log_scales],
            1,
        )
        named = {name: cell for cell, name in enumerate(layout.names, layout.weight_count)}
        rows = zip(like, layout.places, cells.tolist(), _of_their_lengths(self.path, like), strict=True)
        return [
            replace(
                point,
                path=path,
                weights={(s, k): values[s * len(layout.terms) + place[k]] for s, k in point.weights},
                standard={name: values[named[name]] for name in point.standard},
                functions={
                    name: Coefficients(coefficients[row], values[cell])
                    for cell, (name, coefficients) in enumerate(functions.items(), layout.first_coefficient)
                },
            )
            for row, (point, place, values, path) in enumerate(rows)
        ]


def _of_their_lengths(cells: Tensor, points: Sequence[Point]) -> list[Tensor]:
    """Each member's rows of (members, nodes, ...), without the nodes that filled up a stack."""
    nodes, rows = cells.shape[1], zip(cells.unbind(), points, strict=True)
    return [row if (own := point.path.shape[0]) == nodes else row[:own] for row, point in rows]


@dataclass(frozen=True)
class Variances:
    """The noise and the forcing of a batch."""

    values: Tensor  # (members, states, 4): log noise, log forcing, two of memory
    rounding: Tensor  # (members, nodes, states)
    coloured: bool

    @staticmethod
    def of(points: Sequence[Point]) -> "Variances":
        parts = ([p.log_noise for p in points], [p.forcing.log_sd for p in points], [p.forcing.memory for p in points])
        noise, forcing, memory = map(torch.stack, parts)
        values = torch.cat([noise[..., None], forcing[..., None], memory], -1)
        return Variances(values, stacked([point.rounding for point in points]), points[0].coloured)

    @cached_property
    def log_noise(self) -> Tensor:
        return self.values[..., 0]

    @cached_property
    def forcing(self) -> Forcing:
        return Forcing(self.values[..., 1], self.values[..., 2:])

    def whitener(self, batch: Batch) -> Whitener:
        problem = batch.problem
        return Whitener(
            problem.grid, batch.warm_up, problem.smooth.forcing, self.forcing, self.rounding, problem.forcing_unit
        )

    def applied(self, points: Sequence[Point]) -> list[Point]:
        parts = (part.unbind() for part in (self.log_noise, self.forcing.log_sd, self.forcing.memory))
        rows = zip(points, *parts, _of_their_lengths(self.rounding, points), strict=True)
        return [replace(p, log_noise=n, forcing=Forcing(sd, memory), rounding=r) for p, n, sd, memory, r in rows]
