"""Points of one problem as tensors, so that different equations take their steps together."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchtide.engine.path.forcing import Forcing, Whitener
from torchtide.engine.path.problem import Coefficients, Point, Problem
from torchtide.engine.path.stack import Stack, kind_of, stacked
from torchtide.model.priors import EDGE, Prior
from torchtide.terms.evaluate import Functions
from torchtide.terms.tree import Node

_LONGEST_STEP = 1.0  # of a constant, in prior standard deviations
_LONGEST_LOG_STEP = 0.5
_LONGEST_DELAY_STEP = 1.4  # in resolutions; further off, the delayed path is no longer nearly linear in the delay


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


@dataclass(frozen=True)
class Layout:
    """A parameter vector holds a weight for each state and each of `terms`, then `names`, then the coefficients of
    `functions`, then a spare cell.

    All are in units in which their prior is N(0, 1). In a stack of problems, `slab` has an axis of members first.
    """

    terms: list[int]
    places: list[dict[int, int]]  # for each member: where the terms of its own library stand in `terms`
    names: list[str]
    slab: Tensor  # (states, terms)
    priors: Tensor  # (members or 1, names, 3): the centre, width and shift of each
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
            centre, width, shift = self.priors.narrow(-2, first, count).unbind(-1)
            numbers: dict[str, Any] = {"width": width, "shift": shift} | ({} if prior.signed else {"centre": centre})
            found.append((replace(prior, **numbers), self.weight_count + first, count))
            first += count
        return found


@dataclass(frozen=True)
class Batch:
    problem: Problem
    layout: Layout
    vector: Tensor  # (members, cells)
    own_weights: Tensor  # (members, most weights): the cells that each member infers, padded with the spare one
    own_names: Tensor  # (members, most constants)
    path: Tensor  # (members, nodes, states)
    warm_up: Tensor  # (members, states)
    log_scales: Tensor  # (members, functions): of the priors of their coefficients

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
                priors.append([(own.model if name in point.standard else model).priors[name] for name in names])
        else:
            places, slabs = [place] * len(points), [[[model.slab[s][k] for k in terms] for s in states]]
            fixed = [[[(s, k) in model.library.fixed for k in terms] for s in states]]
            priors = [[model.priors[name] for name in names]]
        layout = Layout(
            terms,
            places,
            names,
            like.new_tensor(slabs if is_stack else slabs[0]),
            like.new_tensor([[(prior.centre, prior.width, prior.shift) for prior in own] for own in priors]),
            [(group[0], len(group)) for group in kinds],
            like.new_tensor(fixed),
            {name: len(function.values) for name, function in points[0].functions.items()},
        )
        vectors, weights, constants = [[0.0] * (layout.spare + 1) for _ in points], [], []
        for vector, point, place, model in zip(vectors, points, places, (own.model for own in problems), strict=True):
            standard_weights = {s * len(terms) + place[k]: w / model.slab[s][k] for (s, k), w in point.weights.items()}
            named = {
                layout.weight_count + names.index(n): u for n, u in point.standard.items() if model.priors[n].width
            }
            for cell, value in (standard_weights | named).items():
                vector[cell] = value
            weights.append(list(standard_weights))
            constants.append(list(named))

        def padded(rows: list[list[int]]) -> Tensor:
            width = max(map(len, rows))
            return like.new_tensor([row + [layout.spare] * (width - len(row)) for row in rows], dtype=torch.long)

        path, warm_up = (
            stacked([p.path for p in points]),
            like.new_tensor([*map(Problem.warm_ups, problems, points)], dtype=torch.long),
        )
        cells, functions = like.new_tensor(vectors), [[*point.functions.values()] for point in points]
        for row, parts in zip(cells, functions, strict=True) if layout.functions else ():
            row[layout.first_coefficient : -1] = torch.cat([values / math.exp(scale) for values, scale in parts])
        log_scales = like.new_tensor([[part.log_scale for part in parts] for parts in functions])
        return Batch(problem, layout, cells, padded(weights), padded(constants), path, warm_up, log_scales)

    @property
    def functions(self) -> Functions:
        return self.problem.functions if isinstance(self.problem, Stack) else self.problem.library.functions

    @cached_property
    def free_cells(self) -> Tensor:
        """(members, parameters)."""
        parts = [self.own_weights, self.own_names]
        if self.layout.functions:
            shared = torch.arange(self.layout.first_coefficient, self.layout.spare, device=self.vector.device)
            parts.append(shared.expand(len(self.vector), -1))
        return torch.cat(parts, 1)

    @cached_property
    def quadrature(self) -> Tensor:
        """(members, nodes, 1, states): what a standardised rate at a Gauss point adds to the residual."""
        grid = self.problem.grid
        return ((grid.places > self.warm_up[:, None]) * (grid.spacing / -2)[..., None])[:, :, None]

    @cached_property
    def standard(self) -> Tensor:
        return self.vector.gather(1, self.free_cells)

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

    def _own_coefficients(self) -> dict[str, Tensor]:
        return self.coefficients(self.vector[:, :-1]) if self.layout.functions else {}

    def coefficients(self, cells: Tensor) -> dict[str, Tensor]:
        """From the standard values that end the last axis of `cells`."""
        sizes = list(self.layout.functions.values())
        parts = cells.split([cells.shape[-1] - sum(sizes), *sizes], -1)[1:]
        scales = self.log_scales.exp().T[..., None]
        return {name: part * scale for name, part, scale in zip(self.layout.functions, parts, scales, strict=True)}

    def take(self, rows: Tensor) -> "Batch":
        parts = (self.vector, self.own_weights, self.own_names, self.path, self.warm_up, self.log_scales)
        problem, layout = self.problem, self.layout
        if isinstance(problem, Stack):
            problem, layout = (
                problem.take(rows),
                replace(layout, slab=layout.slab[rows], priors=layout.priors[rows], fixed=layout.fixed[rows]),
            )
        return Batch(problem, layout, *(part.index_select(0, rows) for part in parts))

    def moved(self, step: Tensor, path: Tensor) -> "Batch":
        vector = self.vector.scatter_add(1, self.free_cells, step)
        vector.select(1, -1).zero_()
        batch = Batch(
            self.problem, self.layout, vector, self.own_weights, self.own_names, path, self.warm_up, self.log_scales
        )
        vars(batch).update({name: vars(self)[name] for name in ("free_cells", "quadrature") if name in vars(self)})
        return batch

    def limits(self, points: Sequence[Point]) -> tuple[Tensor, Tensor]:
        """How far each parameter may move in one step, down and up: to where the linearisation fails.

        `points` are those that the batch was made of.
        """
        delays, rows = {lag.mean.name for lag in self.problem.model.lags}, []
        free, still = (-math.inf, math.inf), (0.0, 0.0)
        weights, names = self.own_weights.shape[1], self.own_names.shape[1]
        for problem, point in zip(of_each_member(self.problem, len(points)), points, strict=True):
            ends = []
            for name, standard in point.standard.items():
                if not (prior := problem.model.priors[name]).width:
                    continue
                if name in delays:
                    most = min(_LONGEST_DELAY_STEP * problem.resolution / prior.slope(standard), _LONGEST_STEP)
                else:
                    most = min(_LONGEST_LOG_STEP / prior.width if prior.log else math.inf, _LONGEST_STEP)
                ends.append((max(-most, 0.01 - EDGE - standard), min(most, EDGE - 0.01 - standard)))
            shared = self.layout.spare - self.layout.first_coefficient
            rows.append([free] * weights + ends + [still] * (names - len(ends)) + [free] * shared)
        down, up = self.vector.new_tensor(rows).view(len(rows), len(rows[0]), 2).unbind(-1)
        return down, up

    def points(self, like: Sequence[Point], log_scales: Tensor) -> list[Point]:
        """The points that the batch was made of, where it has moved them, under new priors of their functions."""
        functions = self._own_coefficients()
        layout = self.layout
        cells = torch.cat(
            [self.weights.flatten(1), self.vector[:, layout.weight_count : layout.first_coefficient], log_scales], 1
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
