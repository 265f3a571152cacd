"""Points of one problem as tensors, so that different equations take their steps together."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torchtide.engine.path.forcing import Forcing, Whitener
from torchtide.engine.path.problem import Coefficients, Point, Problem
from torchtide.engine.path.stack import Stack, kind_of
from torchtide.host import to_lists
from torchtide.model.priors import EDGE, Prior

_LONGEST_STEP = 1.0  # of a constant, in prior standard deviations
_LONGEST_LOG_STEP = 0.5
_LONGEST_DELAY_STEP = 1.4  # in resolutions; further off, the delayed path is no longer nearly linear in the delay


def _of_each_member(problem: Problem, count: int) -> Sequence[Problem]:
    return problem.members if isinstance(problem, Stack) else [problem] * count


@dataclass(frozen=True)
class Layout:
    """A parameter vector holds a weight for each state and each of `terms`, then `names`, then the coefficients of
    `functions`, then a spare cell.

    All are in units in which their prior is N(0, 1). In a stack of problems, `slab` and `priors` have an axis of
    members first.
    """

    terms: list[int]
    names: list[str]
    slab: Tensor  # (states, terms)
    priors: Tensor  # (names, 3): the centre, width and shift of each
    kinds: list[tuple[Prior, int]]  # of the names' priors in turn, and how many names have each
    fixed: Tensor  # (states, terms): one where a weight is not inferred
    functions: dict[str, int]  # how many coefficients each has

    @property
    def weight_count(self) -> int:
        return self.fixed.numel()

    @property
    def first_coefficient(self) -> int:
        return self.weight_count + len(self.names)

    @property
    def spare(self) -> int:
        return self.first_coefficient + sum(self.functions.values())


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
        problems = _of_each_member(problem, len(points))
        entries = {entry for point in points for entry in point.weights} | model.library.fixed
        terms = sorted({term for _, term in entries} | set(more_terms))
        names = sorted(
            {name for point in points for name in point.standard}, key=lambda n: (kind_of(model.priors[n]), n)
        )
        kinds = [[*group] for _, group in itertools.groupby(map(model.priors.__getitem__, names), kind_of)]
        models = [member.model for member in problems] if isinstance(problem, Stack) else [model]
        slab = like.new_tensor([[[own.slab[s][k] for k in terms] for s in states] for own in models])
        priors = like.new_tensor(
            [[(p.centre, p.width, p.shift) for p in map(m.priors.__getitem__, names)] for m in models]
        )
        slab, priors = (slab, priors) if isinstance(problem, Stack) else (slab[0], priors[0])
        fixed = like.new_tensor([[(s, k) in model.library.fixed for k in terms] for s in states])
        sizes = {name: len(function.values) for name, function in points[0].functions.items()}
        layout = Layout(terms, names, slab, priors, [(group[0], len(group)) for group in kinds], fixed, sizes)
        place = {term: index for index, term in enumerate(terms)}
        vectors, weights, constants = [[0.0] * (layout.spare + 1) for _ in points], [], []
        for vector, point, model in zip(vectors, points, (member.model for member in problems), strict=True):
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
            torch.stack([p.path for p in points]),
            like.new_tensor([*map(Problem.warm_ups, problems, points)], dtype=torch.long),
        )
        cells, functions = like.new_tensor(vectors), [[*point.functions.values()] for point in points]
        for row, parts in zip(cells, functions, strict=True) if layout.functions else ():
            row[layout.first_coefficient : -1] = torch.cat([values / math.exp(scale) for values, scale in parts])
        log_scales = like.new_tensor([[part.log_scale for part in parts] for parts in functions])
        return Batch(problem, layout, cells, padded(weights), padded(constants), path, warm_up, log_scales)

    @cached_property
    def free_cells(self) -> Tensor:
        """(members, parameters)."""
        shared = torch.arange(self.layout.first_coefficient, self.layout.spare, device=self.vector.device)
        return torch.cat([self.own_weights, self.own_names, shared.expand(len(self.vector), -1)], 1)

    @cached_property
    def standard(self) -> Tensor:
        return self.vector.gather(1, self.free_cells)

    @cached_property
    def weights(self) -> Tensor:
        """(members, states, terms), in the user's units."""
        layout = self.layout
        cells = self.vector[:, : layout.weight_count].view(len(self.vector), *layout.fixed.shape)
        return layout.fixed.addcmul(cells, layout.slab)

    @cached_property
    def constants(self) -> dict[str, Tensor]:
        """Each as (members, 1, 1); the coefficients of a function as (members, 1, 1, size)."""
        layout, first, columns = self.layout, 0, list[Tensor]()
        for prior, count in layout.kinds:
            centre, width, shift = layout.priors[..., first : first + count, :].unbind(-1)
            numbers: dict[str, Any] = {
                "centre": prior.centre if prior.signed else centre,
                "width": width,
                "shift": shift,
            }
            values = replace(prior, **numbers).value(self.vector.narrow(1, layout.weight_count + first, count))
            columns += values[..., None, None].unbind(1)
            first += count
        named = dict(zip(layout.names, columns, strict=True))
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
            problem, layout = problem.take(rows), replace(layout, slab=layout.slab[rows], priors=layout.priors[rows])
        return Batch(problem, layout, *(part.index_select(0, rows) for part in parts))

    def moved(self, step: Tensor, path: Tensor) -> "Batch":
        vector = self.vector.scatter_add(1, self.free_cells, step)
        vector[:, -1] = 0
        return replace(self, vector=vector, path=path)

    def limits(self) -> tuple[Tensor, Tensor]:
        """How far each parameter may move in one step, down and up: to where the linearisation fails."""
        first, delays = self.layout.weight_count, {lag.mean.name for lag in self.problem.model.lags}

        def reach(problem: Problem, cell: int, standard: float) -> float:
            if cell == self.layout.spare:
                return 0.0
            prior = problem.model.priors[name := self.layout.names[cell - first]]
            if name in delays:
                return min(_LONGEST_DELAY_STEP * problem.resolution / prior.slope(standard), _LONGEST_STEP)
            return min(_LONGEST_LOG_STEP / prior.width if prior.log else math.inf, _LONGEST_STEP)

        count = self.own_weights.shape[1]
        named, shared = self.vector.gather(1, self.own_names), self.layout.spare - self.layout.first_coefficient
        rows = zip(_of_each_member(self.problem, len(named)), *to_lists(self.own_names, named), strict=True)
        most = named.new_tensor([[*map(partial(reach, problem), *row)] for problem, *row in rows])
        ends = torch.maximum(-most, 0.01 - EDGE - named), torch.minimum(most, EDGE - 0.01 - named)
        down, up = (
            torch.nn.functional.pad(end, (count, shared), value=v)
            for end, v in zip(ends, (-math.inf, math.inf), strict=True)
        )
        return down, up

    def points(self, like: Sequence[Point], log_scales: Tensor) -> list[Point]:
        """The points that the batch was made of, where it has moved them, under new priors of their functions."""
        functions = self._own_coefficients()
        scales, *values = to_lists(log_scales, self.weights, self.vector[:, self.layout.weight_count :])
        layout, place = self.layout, {term: index for index, term in enumerate(self.layout.terms)}
        rows = zip(like, *values, self.path, strict=True)
        return [
            replace(
                point,
                path=path,
                weights={(s, k): weights[s][place[k]] for s, k in point.weights},
                standard={name: named[layout.names.index(name)] for name in point.standard},
                functions={
                    n: Coefficients(coefficients[row], scales[row][k])
                    for k, (n, coefficients) in enumerate(functions.items())
                },
            )
            for row, (point, weights, named, path) in enumerate(rows)
        ]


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
        return Variances(values, torch.stack([point.rounding for point in points]), points[0].coloured)

    @property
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
        rows = zip(points, self.log_noise, self.forcing.log_sd, self.forcing.memory, self.rounding, strict=True)
        return [replace(p, log_noise=n, forcing=Forcing(sd, memory), rounding=r) for p, n, sd, memory, r in rows]
