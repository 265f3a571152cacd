"""The equation's residual on every interval, r[j] = z[j] - z[j - 1] - integral of the rate, and its derivatives."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from torchtide.methods.auto.grid import POINTS
from torchtide.methods.auto.model import Model, Problem
from torchtide.terms.evaluate import Evaluator, Value
from torchtide.terms.tree import Node

# Error constants of integrating a causal interpolant through 2, 3, ... 6 nodes (Adams-Moulton),
# and a centred one through 6.
_CAUSAL_ERROR = (1 / 12, 1 / 24, 19 / 720, 3 / 160, 863 / 60480)
_CENTRED_ERROR = 191 / 60480
_MAX_ROUNDING = 0.02  # of the motion


class Flow:
    """Tensors at the Gauss points have the shape (nodes, 2, ...)."""

    def __init__(self, problem: Problem, model: Model) -> None:
        self.problem, self.model, grid = problem, model, problem.grid
        self.states = {name: index for index, name in enumerate(problem.library.states)}
        self.quadrature = (grid.local > model.lead).to(model.path.dtype)[:, None] * (-grid.step / 2)
        self.stencils = [grid.now, *map(grid.causal, model.delays)]
        self.levels = [problem.scale.restore(stencil(model.path)) for stencil in self.stencils]
        self.gains = [problem.scale.gain(level) for level in self.levels]
        self.values: dict[Any, Value] = {name: math.exp(value) for name, value in model.constants.items()}
        for slot, level in enumerate(self.levels):
            columns = [*level.unbind(-1), *self._inputs(slot)]
            names = problem.library.states + problem.library.inputs
            self.values.update(((name, slot), column) for name, column in zip(names, columns, strict=True))
        self.evaluator = self.evaluator_with({})
        self.terms = [(state, problem.library.terms[term], w) for (state, term), w in model.weights.items()]

    def evaluator_with(self, values: dict[Any, Value]) -> Evaluator:
        return Evaluator(self.values | values, self.problem.grid.points, self.problem.library.functions)

    def _inputs(self, slot: int, slope: bool = False) -> list[Tensor]:
        if not self.problem.library.inputs:
            return []
        grid, delay = self.problem.grid, self.model.delays[slot - 1] if slot else 0.0
        held = [signal.held for signal in self.problem.signals[0]]
        # A held input is averaged over each half of the interval, which integrates its steps exactly.
        halves = grid.local[:, None] - grid.points.new_tensor([0.75, 0.25])
        found = {
            kind: self.problem.inputs_at(
                grid.first, (halves if kind else grid.points) - delay / grid.step, grid.step / 2, slope
            )
            for kind in set(held)
        }
        return [found[kind][index] for index, kind in enumerate(held)]

    def _integrate(self, rates: Tensor) -> Tensor:
        """The share of the residual, (nodes, states), that comes from rates in the user's units."""
        return (rates / self.gains[0]).sum(1) * self.quadrature

    def _sum_over_terms(self, parts: Iterator[tuple[int, Value, float]]) -> Tensor:
        total = torch.zeros_like(self.levels[0])
        for state, value, weight in parts:
            total[..., state].add_(value, alpha=weight)
        return total

    @cached_property
    def residual(self) -> Tensor:
        path, grid = self.model.path, self.problem.grid
        rates = self._sum_over_terms((s, self.evaluator.value(node), w) for s, node, w in self.terms)
        return path - path.roll(1, 0) * (grid.local > 0)[:, None] + self._integrate(rates)

    @cached_property
    def point_weights(self) -> Tensor:
        """(nodes, 2, states): what a rate at each Gauss point adds to the residual."""
        return (self.quadrature[..., None] / self.gains[0]).expand(self.levels[0].shape)

    def weight_column(self, state: int, node: Node, evaluator: Evaluator) -> Tensor:
        """(nodes,): dr/d(weight), in the rows of its own state."""
        return (evaluator.value(node) * self.point_weights[..., state]).sum(1)

    def constant_column(self, name: str) -> Tensor:
        """(nodes, states): dr/d(log constant)."""
        slopes = ((s, self.evaluator.slopes(node).get(name), w) for s, node, w in self.terms)
        return self._integrate(self._sum_over_terms(p for p in slopes if p[1] is not None)) * self.values[name]

    def delay_column(self, slot: int) -> Tensor:
        """(nodes, states): dr/d(delay)."""
        grid, library = self.problem.grid, self.problem.library
        speed = grid.causal(self.model.delays[slot - 1], slope=True)(self.model.path) * self.gains[slot] / grid.step
        speeds = dict(zip(library.states + library.inputs, [*speed.unbind(-1), *self._inputs(slot, True)], strict=True))
        parts = (
            (state, slope * speeds[key[0]], -weight)
            for state, node, weight in self.terms
            for key, slope in self.evaluator.slopes(node).items()
            if isinstance(key, tuple) and key[1] == slot
        )
        return self._integrate(self._sum_over_terms(parts))

    def term_slopes(self, state: int, node: Node, evaluator: Evaluator) -> Iterator[tuple[int, int, Value]]:
        """(slot, state read, derivative in the user's units), including the log scale's own share."""
        for key, slope in evaluator.slopes(node).items():
            if isinstance(key, tuple) and key[0] in self.states:
                yield key[1], self.states[key[0]], slope
        scale = self.problem.scale
        if scale.any_log and scale.is_log[state]:
            yield 0, state, -evaluator.value(node) / (self.levels[0][..., state] + scale.offset[state])

    def chain(self, slot: int) -> Tensor:
        """(nodes, 2, equation, state read): from a derivative in the user's units to dr/dz."""
        return self.point_weights[..., None] * self.gains[slot][..., None, :]

    @cached_property
    def sensitivities(self) -> list[Tensor]:
        """For each slot, dr/dz at the Gauss points: (nodes, 2, equation, state read)."""
        shape = (*self.levels[0].shape, len(self.states))
        slopes = [self.levels[0].new_zeros(shape) for _ in self.stencils]
        for state, node, weight in self.terms:
            for slot, read, slope in self.term_slopes(state, node, self.evaluator):
                slopes[slot][:, :, state, read].add_(slope, alpha=weight)
        return [slope * self.chain(slot) for slot, slope in enumerate(slopes)]

    @cached_property
    def reach(self) -> int:
        """How many nodes back a whitened row can read."""
        grid = self.problem.grid
        return min(max(grid.rows_without_past(self.model.delays) + 6, POINTS + 2), max(grid.counts) + 2)

    def _band_columns(self, slot: int, width: int) -> Tensor:
        grid, states = self.problem.grid, len(self.states)
        columns = self.stencils[slot].index - (grid.nodes[:, None, None] - width + 1)
        return columns.view(grid.size, 1, -1, 1).expand(-1, states, -1, states)

    def jacobian(self, width: int) -> Tensor:
        """dr/dz as a band (nodes, equation, width, state read), whose last column is the row's own node."""
        grid, states = self.problem.grid, len(self.states)
        band = self.model.path.new_zeros(grid.size, states, width, states)
        band[:, :, -1].diagonal(dim1=1, dim2=2).fill_(1)
        band[:, :, -2].diagonal(dim1=1, dim2=2).sub_((grid.local > 0)[:, None].to(band.dtype))
        for slot, sensitivity in enumerate(self.sensitivities if self.terms else ()):
            cells = sensitivity.transpose(1, 2)[:, :, :, None] * self.stencils[slot].weights[:, None, :, :, None]
            band.scatter_add_(2, self._band_columns(slot, width), cells.flatten(2, 3))
        return band

    def pull_back(self, band: Tensor) -> list[Tensor]:
        """For each slot, the derivative of sum(band * jacobian) with respect to its sensitivities."""
        cells = (band.gather(2, self._band_columns(slot, band.shape[2])) for slot in range(len(self.stencils)))
        return [
            (cell.unflatten(2, (2, POINTS)) * stencil.weights[:, None, :, :, None]).sum(3).transpose(1, 2)
            for cell, stencil in zip(cells, self.stencils, strict=True)
        ]

    def rounding(self) -> Tensor:
        """(nodes, states): a generous variance for each row's discretisation error, from high differences."""
        grid, path = self.problem.grid, self.model.path
        window = grid.first + torch.minimum((grid.local - POINTS).clamp_min(0), grid.count - POINTS - 1)
        rough = max_pool1d(path.diff(n=POINTS, dim=0).abs()[window].T, 3, 1, 1).T
        errors = [rough * _CAUSAL_ERROR[-1]]
        for order in range(2, POINTS):
            size = path.diff(n=order, dim=0).abs()
            errors[0][grid.starts + order - 1] = (
                torch.maximum(size[grid.starts], size[grid.starts + 1]) * _CAUSAL_ERROR[order - 2]
            )
        errors += [rough[stencil.index[:, 1, -1]] * _CENTRED_ERROR for stencil in self.stencils[1:]]
        total = sum((s.abs().sum(1) * e[:, None]).sum(-1) for s, e in zip(self.sensitivities, errors, strict=True))
        # Without noise, a term could earn its place by fitting this error, unless it is allowed for many times over.
        margin = (0.7 + 3.3e-3 / self.problem.smooth.log_noise.exp()).clamp_max(4)
        return torch.minimum((margin * (total + rough / 2000)).square(), _MAX_ROUNDING * self.problem.motion)
