"""Points of one problem as tensors, so that different equations take their steps together."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchtide.engine.path.forcing import Forcing, Whitener
from torchtide.engine.path.problem import Coefficients, Point, Problem
from torchtide.host import to_lists
from torchtide.model.priors import EDGE

_LONGEST_STEP = 1.0  # of a constant, in prior standard deviations
_LONGEST_LOG_STEP = 0.5
_LONGEST_DELAY_STEP = 1.4  # in resolutions; further off, the delayed path is no longer nearly linear in the delay


@dataclass(frozen=True)
class Layout:
    """A parameter vector holds a weight for each state and each of `terms`, then `names`, then the coefficients of
    `functions`, then a spare cell.

    All are in units in which their prior is N(0, 1).
    """

    terms: list[int]
    names: list[str]
    slab: Tensor  # (states, terms)
    fixed: Tensor  # (states, terms): one where a weight is not inferred
    functions: dict[str, int]  # how many coefficients each has

    @property
    def weight_count(self) -> int:
        return self.slab.numel()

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
        entries = {entry for point in points for entry in point.weights} | model.library.fixed
        terms = sorted({term for _, term in entries} | set(more_terms))
        names = sorted({name for point in points for name in point.standard})
        slab = like.new_tensor([[model.slab[s][k] for k in terms] for s in states])
        fixed = like.new_tensor([[(s, k) in model.library.fixed for k in terms] for s in states])
        layout = Layout(
            terms, names, slab, fixed, {name: len(function.values) for name, function in points[0].functions.items()}
        )
        place = {term: index for index, term in enumerate(terms)}
        vectors, weights, constants = [[0.0] * (layout.spare + 1) for _ in points], [], []
        for vector, point in zip(vectors, points, strict=True):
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
            like.new_tensor([*map(problem.warm_ups, points)], dtype=torch.long),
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
        cells = self.vector[:, : layout.weight_count].view(len(self.vector), *layout.slab.shape)
        return layout.fixed.addcmul(cells, layout.slab)

    @cached_property
    def constants(self) -> dict[str, Tensor]:
        """Each as (members, 1, 1); the coefficients of a function as (members, 1, 1, size)."""
        layout, priors = self.layout, self.problem.model.priors
        columns = self.vector[:, layout.weight_count : layout.first_coefficient, None, None]
        named = {name: priors[name].value(u) for name, u in zip(layout.names, columns.unbind(1), strict=True)}
        return named | {name: values[:, None, None] for name, values in self.coefficients(self.vector[:, :-1]).items()}

    def coefficients(self, cells: Tensor) -> dict[str, Tensor]:
        """From the standard values that end the last axis of `cells`."""
        sizes = list(self.layout.functions.values())
        parts = cells.split([cells.shape[-1] - sum(sizes), *sizes], -1)[1:]
        scales = self.log_scales.exp().T[..., None]
        return {name: part * scale for name, part, scale in zip(self.layout.functions, parts, scales, strict=True)}

    def take(self, rows: Tensor) -> "Batch":
        parts = (self.vector, self.own_weights, self.own_names, self.path, self.warm_up, self.log_scales)
        return Batch(self.problem, self.layout, *(part.index_select(0, rows) for part in parts))

    def moved(self, step: Tensor, path: Tensor) -> "Batch":
        vector = self.vector.scatter_add(1, self.free_cells, step)
        vector[:, -1] = 0
        return replace(self, vector=vector, path=path)

    def limits(self) -> tuple[Tensor, Tensor]:
        """How far each parameter may move in one step, down and up: to where the linearisation fails."""
        model, first = self.problem.model, self.layout.weight_count
        delays = {lag.mean.name for lag in model.lags}

        def reach(cell: int, standard: float) -> float:
            if cell == self.layout.spare:
                return 0.0
            prior = model.priors[name := self.layout.names[cell - first]]
            if name in delays:
                return min(_LONGEST_DELAY_STEP * self.problem.resolution / prior.slope(standard), _LONGEST_STEP)
            return min(_LONGEST_LOG_STEP / prior.width if prior.log else math.inf, _LONGEST_STEP)

        count = self.own_weights.shape[1]
        named, shared = self.vector.gather(1, self.own_names), self.layout.spare - self.layout.first_coefficient
        rows = zip(*to_lists(self.own_names, named), strict=True)
        most = named.new_tensor([[*map(reach, *row)] for row in rows])
        ends = torch.maximum(-most, 0.01 - EDGE - named), torch.minimum(most, EDGE - 0.01 - named)
        down, up = (
            torch.nn.functional.pad(end, (count, shared), value=v)
            for end, v in zip(ends, (-math.inf, math.inf), strict=True)
        )
        return down, up

    def points(self, like: Sequence[Point], log_scales: Tensor) -> list[Point]:
        """The points that the batch was made of, where it has moved them, under new priors of their functions."""
        functions = self.coefficients(self.vector[:, :-1])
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
