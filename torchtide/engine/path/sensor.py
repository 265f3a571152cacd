"""What the columns show of a batch of paths, where that is not each state as it is."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchtide.engine.path.batch import Batch
from torchtide.engine.path.grid import windows
from torchtide.terms import tree
from torchtide.terms.evaluate import Evaluator


class Sensor:
    """Column c is standardised like state c. D is the derivative of the columns by the path, node by node."""

    def __init__(self, batch: Batch) -> None:
        problem = self.problem = batch.problem
        self.batch, self.nodes, scale = batch, [reading.mean for reading in problem.model.readings], problem.scale
        levels = scale.restore(batch.path)
        self.variables: dict[Any, Any] = dict(batch.constants)
        self.variables |= {(name, 0): levels[..., s, None] for s, name in enumerate(problem.library.states)}
        self.evaluator = Evaluator(self.variables, levels[..., :1], problem.library.functions)
        shown = torch.cat([*map(self.evaluator.column, self.nodes), levels[..., len(self.nodes) :]], -1)
        self.values = scale.standardise(shown)
        self._state_gain, self._column_gain = (scale.gain(path).expand(path.shape) for path in (levels, shown))

    @cached_property
    def reads_constants(self) -> bool:
        return any(map(tree.constants, self.nodes))

    @cached_property
    def slopes(self) -> Tensor:
        """D: (members, nodes, columns, states)."""
        states, found = self.problem.library.states, self.values.new_zeros(*self.values.shape, self.values.shape[2])
        for column, node in enumerate(self.nodes):
            for (name, _), slope in self.evaluator.slopes(node).items():
                found[:, :, column, states.index(name), None] = slope
        found.diagonal(dim1=2, dim2=3)[..., len(self.nodes) :] = 1  # hidden states stand for themselves
        return found * self._state_gain[:, :, None] / self._column_gain[..., None]

    @cached_property
    def _earlier(self) -> Tensor:
        """(members, nodes, width, columns, states): D at the nodes up to each one."""
        return windows(self.slopes.flatten(2), self.problem.observations.width).unflatten(3, self.slopes.shape[2:])

    def band(self, precision: Tensor) -> Tensor:
        """D'B'BD / sigma^2 as (members, nodes, states, width, states)."""
        weights = self.problem.observations.band * precision[:, None, None]
        return torch.einsum("mncs,mnkct->mnskt", self.slopes, self._earlier * weights[..., None])

    def leverage(self, covariance: Tensor, precision: Tensor) -> Tensor:
        """B'BD H^-1 / sigma^2 where D has its cells, which is minus the log volume's slope in D.

        `covariance` is H^-1 in the layout of `band`.
        """
        weights = (self.problem.observations.band * precision[:, None, None])[..., None]
        total = torch.einsum("mnskt,mnkct->mncs", covariance, self._earlier * weights)
        later = torch.einsum("mnskt,mncs->mnkct", covariance, self.slopes) * weights
        for back in range(1, self.problem.observations.width):
            total[:, :-back] += later[:, back:, -1 - back]
        return total

    def coefficient_columns(self) -> list[Tensor]:
        """(members, nodes, columns, size) for each unknown function: by its standard coefficients."""
        found = []
        for (name, size), log_scale in zip(self.batch.layout.functions.items(), self.batch.log_scales.T, strict=True):
            total = self.values.new_zeros(*self.values.shape, size)
            for column, node in enumerate(self.nodes):
                if name in tree.unknowns(node):
                    total[:, :, column, None] = self.evaluator.by_coefficients(node, name)
            found.append(total * log_scale.exp()[:, None, None, None] / self._column_gain[..., None])
        return found

    def volume_parts(self, leverage: Tensor) -> list[tuple[tree.Node, dict[Any, Any], dict[Any, Tensor], Tensor]]:
        """Each reading with an unknown function, its variables, and the volume's slope by its slopes and its value."""
        scale, states = self.problem.scale, self.problem.library.states
        by_slope = -leverage * self._state_gain[:, :, None] / self._column_gain[..., None]
        by_value = (leverage * self.slopes).sum(3) * scale.spread * scale.is_log / self._column_gain
        return [
            (
                node,
                self.variables,
                {(n, 0): by_slope[:, :, c, s, None] for s, n in enumerate(states)},
                by_value[..., c, None],
            )
            for c, node in enumerate(self.nodes)
            if tree.unknowns(node)
        ]
