"""One model, linearised in its path: H = B'B / sigma^2 + J'J, and what integrating the path out gives."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.methods.auto.blocks import BlockCholesky, pair_matrices
from torchtide.methods.auto.flow import Flow
from torchtide.methods.auto.forcing import Whitener
from torchtide.methods.auto.grid import POINTS
from torchtide.terms.evaluate import Evaluator
from torchtide.terms.tree import Node

_MIN_BLOCK = 16  # smaller blocks only add levels to the reduction


@dataclass(frozen=True)
class Projection:
    """Columns after the path has taken up what it can of them."""

    shifts: Tensor  # (nodes, states, columns): X = H^-1 J'A
    left: Tensor  # (nodes, states, columns): A - J X
    gram: Tensor  # (columns, columns)


def _previous(blocks: Tensor) -> Tensor:
    return pad(blocks[:-1], (0, 0, 0, 0, 1, 0))


class System:
    """A banded matrix is stored as panels: block row k, in the columns of blocks k - 1 and k."""

    def __init__(self, flow: Flow) -> None:
        problem, model = flow.problem, flow.model
        self.flow, self.problem, self.model = flow, problem, model
        self.nodes, self.states = model.path.shape
        self.block = max(flow.reach, _MIN_BLOCK // self.states)
        self.blocks, self.side = -(-self.nodes // self.block), self.block * self.states
        self.whiten = Whitener(problem.grid, model.lead, problem.smooth.forcing, model.forcing, model.rounding)
        self.noise_precision = (-2 * model.log_noise).exp()
        self.raw = flow.jacobian(self.block + 1)
        self.band = self.raw * self.whiten.taps[:, :, :1, None]
        for lag in self.whiten.lags:
            self.band[lag:, :, :-lag].addcmul_(self.whiten.taps[lag:, :, lag, None, None], self.raw[:-lag, :, lag:])
        self.panels = self._to_panels(self.band, padding=1.0)
        left, right = self.panels[..., : self.side], self.panels[..., self.side :]
        hessian = right.mT @ self.panels
        hessian[:-1, :, self.side :] += left[1:].mT @ left[1:]
        measured = pad(problem.observations.band * self.noise_precision, (0, 0, 0, 0, 0, self._spare))
        self._own_state(hessian).add_(measured.view(self.blocks, self.block, POINTS, self.states))
        below = pad(hessian[1:, :, : self.side], (0, 0, 0, 0, 0, 1))
        self.factor = BlockCholesky(hessian[..., self.side :], below)

    @property
    def _spare(self) -> int:
        return self.blocks * self.block - self.nodes

    def _band_view(self, panels: Tensor) -> Tensor:
        states, row = self.states, 2 * self.side
        shape = (self.blocks, self.block, states, self.block + 1, states)
        return panels.as_strided(shape, (self.side * row, states * row + states, row, states, 1))

    def _own_state(self, panels: Tensor) -> Tensor:
        """The cells where B'B lives: (blocks, block, POINTS, states)."""
        return self._band_view(panels)[:, :, :, -POINTS:].diagonal(dim1=2, dim2=4)

    def _to_panels(self, band: Tensor, padding: float) -> Tensor:
        panels = band.new_zeros(self.blocks, self.side, 2 * self.side)
        view, whole = self._band_view(panels), (self.blocks - 1) * self.block
        view[:-1] = band[:whole].unflatten(0, (self.blocks - 1, self.block))
        view[-1, : self.nodes - whole] = band[whole:]
        view[-1, self.nodes - whole :, :, -1].diagonal(dim1=1, dim2=2).fill_(padding)
        return panels

    def _to_blocks(self, columns: Tensor) -> Tensor:
        return pad(columns, (0, 0, 0, 0, 0, self._spare)).reshape(self.blocks, self.side, -1)

    def _to_nodes(self, blocks: Tensor) -> Tensor:
        return blocks.view(self.blocks * self.block, self.states, -1)[: self.nodes]

    def solve(self, columns: Tensor, extra: Tensor) -> tuple[Tensor, Tensor]:
        """X = H^-1 (J' columns - extra), and J X."""
        spread = self.panels.mT @ self._to_blocks(columns)
        right = spread[:, self.side :] - self._to_blocks(extra)
        right[:-1] += spread[1:, : self.side]
        shifts = self.factor.solve(right)
        return self._to_nodes(shifts), self._to_nodes(self.panels @ torch.cat([_previous(shifts), shifts], 1))

    def project(self, columns: Tensor, misfit: tuple[Tensor, Tensor], mix: Tensor) -> Projection:
        """The Gram matrix of whitened `columns` with the path integrated out.

        In the rows of the measurements, column c holds mix[s, c] times the residual of state s,
        whose `misfit` is given. The sum of squares is formed after the subtraction: that stays
        accurate when the forcing is tiny, where A'A - A'J H^-1 J'A would not.
        """
        energy, pull = misfit
        pulls = (pull * self.noise_precision)[..., None] * mix
        shifts, moved = self.solve(columns, pulls)
        left = columns - moved
        seen = self.problem.observations.times(shifts) * self.noise_precision[:, None]
        flat = shifts.flatten(0, 1).T
        gram = left.flatten(0, 1).T @ left.flatten(0, 1) + flat @ (seen + 2 * pulls).flatten(0, 1)
        gram += mix.T @ (mix * (energy * self.noise_precision)[:, None])
        return Projection(shifts, left, (gram + gram.T) / 2)

    def log_volume(self) -> float:
        """The normalising constants of data and path, and the volume of the path's posterior."""
        own = self.raw[:, :, -1]
        jacobian = own.abs().log().sum() if self.states == 1 else torch.linalg.slogdet(own).logabsdet.sum()
        noise = (self.problem.observations.count * self.model.log_noise).sum()
        return float(jacobian + self.whiten.log_det() - noise) - self.factor.log_det / 2

    @cached_property
    def covariance(self) -> Tensor:
        """H^-1 on the nodes of each panel: (blocks, 2 side, 2 side)."""
        diagonal, below = self.factor.selected_inverse()
        return pair_matrices(_previous(diagonal), _previous(below), diagonal)

    def path_variance(self) -> Tensor:
        return self.covariance.diagonal(dim1=1, dim2=2)[:, self.side :].reshape(-1, self.states)[: self.nodes]

    @cached_property
    def leverage(self) -> Tensor:
        """J H^-1, on the band of J."""
        return self._band_view(self.panels @ self.covariance).flatten(0, 1)[: self.nodes]

    @cached_property
    def fitted_dof(self) -> Tensor:
        """(states,): the degrees of freedom that the path takes from the measurements."""
        cells = self._own_state(self.covariance[:, self.side :].contiguous()).flatten(0, 1)[: self.nodes]
        products = (cells * self.problem.observations.band).sum(0)
        return (2 * products.sum(0) - products[-1]) * self.noise_precision

    @cached_property
    def row_freedom(self) -> Tensor:
        """(nodes, states): the share of each row's variance that the data, not the prior, determine."""
        return 1 - (self.leverage * self.band).sum((2, 3))

    @cached_property
    def forcing_dof(self) -> Tensor:
        """(states,): how many numbers the forcing really fits. Near zero, the equation is exact."""
        return (self.row_freedom * self.whiten.share).sum(0).clamp_min(0)

    @cached_property
    def _volume_slope(self) -> Tensor:
        """d(log_volume)/d(raw Jacobian), as a band."""
        taps = self.whiten.taps
        slope = -self.leverage * taps[:, :, :1, None]
        for lag in self.whiten.lags:
            slope[:-lag, :, lag:].addcmul_(taps[lag:, :, lag, None, None], self.leverage[lag:, :, :-lag], value=-1)
        own = self.raw[:, :, -1]
        slope[:, :, -1] += 1 / own if self.states == 1 else torch.linalg.inv_ex(own).inverse.mT
        return slope

    @cached_property
    def _pulled(self) -> list[Tensor]:
        return [p * self.flow.chain(slot) for slot, p in enumerate(self.flow.pull_back(self._volume_slope))]

    def volume_by_weight(self, state: int, node: Node, evaluator: Evaluator) -> Tensor:
        """d(log_volume)/d(weight). Gauss-Newton alone ignores it, which biases fits with large forcing."""
        total = self.raw.new_zeros(())
        for slot, read, slope in self.flow.term_slopes(state, node, evaluator):
            total = total + (self._pulled[slot][:, :, state, read] * slope).sum((-2, -1))
        return total

    @cached_property
    def _exposure(self) -> list[Tensor]:
        """For each slot, the sd that a unit derivative adds to a whitened row through the path's uncertainty."""
        rows = self.whiten.taps[..., 0] * self.row_freedom.clamp(0, 1).sqrt()
        spread = rows[:, None, :, None] * self.path_variance().clamp_min(0).sqrt()[:, None, None]
        return [self.flow.chain(slot) * spread for slot in range(len(self.flow.stencils))]

    def exposure(self, state: int, node: Node, evaluator: Evaluator) -> Tensor:
        """(nodes, slots, states): the uncertainty of a term's column. Its squares bound the curvature of log_volume."""
        total = self.raw.new_zeros(self.nodes, len(self._exposure), self.states)
        for slot, read, slope in self.flow.term_slopes(state, node, evaluator):
            total[:, slot, read] += (self._exposure[slot][:, :, state, read] * slope).sum(1)
        return total

    def volume_change(self, delays: tuple[float, ...]) -> Tensor:
        """The first-order change of log_volume when the delays move a little."""
        moved = Flow(self.problem, replace(self.model, delays=delays))
        return (self._volume_slope * (moved.jacobian(self.block + 1) - self.raw)).sum()
