"""A batch of equations, linearised in their paths: H = B'B / sigma^2 + J'J, and what integrating the path out gives."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.engine.path.batch import Variances
from torchtide.engine.path.blocks import BlockCholesky, pair_matrices, with_zero_blocks
from torchtide.engine.path.flow import Flow
from torchtide.terms import tree
from torchtide.terms.evaluate import Evaluator

_MIN_SIDE = 12  # smaller blocks only add levels to the reduction
_NUDGE = 1e-6  # of a constant, in prior standard deviations


@dataclass(frozen=True)
class Projection:
    """Columns after the path has taken up what it can of them."""

    shifts: Tensor  # (members, nodes, states, columns): X = H^-1 J'A
    left: Tensor  # (members, nodes, states, columns): A - J X
    moved: Tensor  # (members, nodes, states, columns): by how much less the sensors then show
    pulled: Tensor  # (members, nodes, states, columns): B' of the measurements' errors after that, over sigma^2
    gram: Tensor  # (members, columns, columns)

    def products(self, other: "Projection") -> Tensor:
        """(members, own columns, the other's): their Gram matrix. It holds for own columns with no measurement rows."""
        return _inner(self.left, other.left) + _inner(self.moved, other.pulled)


def _inner(first: Tensor, second: Tensor) -> Tensor:
    return first.flatten(1, 2).mT @ second.flatten(1, 2)


def _previous(blocks: Tensor) -> Tensor:
    return with_zero_blocks(blocks, 1, -1)


class System:
    """A banded matrix is stored as panels: block row k, in the columns of blocks k - 1 and k."""

    def __init__(self, flow: Flow, variances: Variances) -> None:
        problem, batch = flow.problem, flow.batch
        self.flow, self.problem, self.batch, self.variances = flow, problem, batch, variances
        self.members, self.nodes, self.states = batch.path.shape
        self._width = problem.observations.width
        # A nudged delay may read one node further.
        self.block = max(flow.reach + 1, self._width - 1, _MIN_SIDE // self.states)
        self.blocks, self.side = -(-self.nodes // self.block), self.block * self.states
        self.whiten = variances.whitener(batch)
        self.noise_precision = (-2 * variances.log_noise).exp()
        self.raw = flow.jacobian(self.block + 1)
        self.band = self.raw * self.whiten.taps[..., :1, None]
        for lag in (1, 2):
            taps = self.whiten.taps[:, lag:, :, lag, None, None]
            self.band[:, lag:, :, :-lag].addcmul_(taps, self.raw[:, :-lag, :, lag:])
        self.panels = self._to_panels(self.band)
        left, right = self.panels.chunk(2, 3)
        hessian = right.mT @ self.panels
        below, diagonal = hessian.chunk(2, 3)
        diagonal[:, :-1].add_((left.mT @ left)[:, 1:])
        if flow.sensor:
            cells = pad(flow.sensor.band(self.noise_precision), (0, 0, 0, 0, 0, 0, 0, self._spare))
            self._band_view(hessian)[..., -self._width :, :] += cells.unflatten(1, (self.blocks, self.block))
        else:
            cells = pad(problem.observations.band * self.noise_precision[:, None, None], (0, 0, 0, 0, 0, self._spare))
            self._own_state(hessian).add_(cells.unflatten(1, (self.blocks, self.block)))
        self.factor = BlockCholesky(diagonal, with_zero_blocks(below, -1, 1))

    @property
    def _spare(self) -> int:
        return self.blocks * self.block - self.nodes

    def _band_view(self, panels: Tensor) -> Tensor:
        states, row = self.states, 2 * self.side
        shape = (self.members, self.blocks, self.block, states, self.block + 1, states)
        return panels.as_strided(shape, (*panels.stride()[:2], states * row + states, row, states, 1))

    def _own_state(self, panels: Tensor) -> Tensor:
        """The cells where B'B lives: (members, blocks, block, width, states)."""
        return self._band_view(panels)[..., -self._width :, :].diagonal(dim1=3, dim2=5)

    def _to_panels(self, band: Tensor) -> Tensor:
        panels = band.new_zeros(self.members, self.blocks, self.side, 2 * self.side)
        view, whole = self._band_view(panels), (self.blocks - 1) * self.block
        view[:, :-1] = band[:, :whole].unflatten(1, (self.blocks - 1, self.block))
        view[:, -1, : self.nodes - whole] = band[:, whole:]
        view[:, -1, self.nodes - whole :, :, -1].diagonal(dim1=2, dim2=3).fill_(1)
        return panels

    def _to_blocks(self, columns: Tensor) -> Tensor:
        columns = with_zero_blocks(columns, 0, self._spare) if self._spare else columns
        return columns.reshape(self.members, self.blocks, self.side, -1)

    def _to_nodes(self, blocks: Tensor) -> Tensor:
        return blocks.reshape(self.members, self.blocks * self.block, self.states, -1).narrow(1, 0, self.nodes)

    def shifts(self, columns: Tensor, extra: Tensor | None = None) -> Tensor:
        """X = H^-1 (J' columns - extra)."""
        earlier, right = (self._to_blocks(columns).mT @ self.panels).mT.chunk(2, 2)
        right[:, :-1].add_(earlier[:, 1:])
        return self._to_nodes(self.factor.solve(right if extra is None else right.sub_(self._to_blocks(extra))))

    def times_jacobian(self, shifts: Tensor) -> Tensor:
        cells = with_zero_blocks(shifts, self.block, self._spare).flatten(1, 2)
        return self._to_nodes(self.panels @ cells.unfold(1, 2 * self.side, self.side).mT)

    def project(
        self, columns: Tensor, misfit: tuple[Tensor, Tensor], mix: Tensor, after: int | None = None
    ) -> Projection:
        """The Gram matrix of whitened `columns` with the path integrated out.

        In the rows of the measurements, column c holds mix[s, c] times the residual of state s,
        whose `misfit` is given. The sum of squares is formed after the subtraction: that stays
        accurate when the forcing is tiny, where A'A - A'J H^-1 J'A would not.
        The constants and coefficients, which may move a sensor too, are followed by `after` more columns.
        """
        energy, pull = misfit
        pulls = (pull * self.noise_precision[:, None])[..., None] * mix
        times, precision = self.problem.observations.times, self.noise_precision[:, None, :, None]
        if sensor := self.flow.sensor:
            sensor_columns = pulls[..., :0] if after is None else self._sensor_columns
            sensor_columns = pad(
                sensor_columns, (columns.shape[-1] - sensor_columns.shape[-1] - (after or 0), after or 0)
            )
            shifts = self.shifts(columns, sensor.slopes.mT @ (pulls - times(sensor_columns) * precision))
            moved = sensor.slopes @ shifts - sensor_columns
        else:
            moved = shifts = self.shifts(columns, pulls)
        left, pulled = columns - self.times_jacobian(shifts), torch.addcmul(pulls, times(moved), precision)
        gram = _inner(left, left) + _inner(moved, pulled + pulls)
        gram += mix.T @ (mix * (energy * self.noise_precision)[..., None])
        return Projection(shifts, left, moved, pulled, (gram + gram.mT) / 2)

    def with_residual(
        self, columns: Tensor, white: Tensor, misfit: tuple[Tensor, Tensor], after: int = 0
    ) -> Projection:
        """`project`, with the whitened residual as the last column."""
        mix = columns.new_zeros(self.states, columns.shape[-1] + 1)
        mix[:, -1] = 1
        return self.project(torch.cat([columns, white[..., None]], -1), misfit, mix, after + 1)

    @cached_property
    def _nudged(self) -> Flow:
        """The batch once for each of a member's constants, with that one moved a little."""
        count, first = self.batch.own_names.shape[1], self.batch.own_weights.shape[1]
        many = self.batch if count == 1 else self.batch.take([row // count for row in range(self.members * count)])
        standard = many.standard.clone()
        standard.view(self.members, count, -1).diagonal(first, 1, 2).add_(_NUDGE)
        return Flow(many.changed(standard=standard))

    def constant_columns(self) -> Tensor:
        """(members, nodes, states, parameters): dr/d(standard value) of delays, constants and coefficients."""
        return torch.cat([self._by_constants("residual"), *self.flow.coefficient_columns()], -1)

    def _by_constants(self, field: str) -> Tensor:
        if not self.batch.own_names.shape[1]:
            return self.raw.new_zeros(*self.batch.path.shape, 0)
        moved = getattr(self._nudged, field).unflatten(0, (self.members, -1)).permute(0, 2, 3, 1)
        return (moved - getattr(self.flow, field)[..., None]) / _NUDGE

    @cached_property
    def _sensor_columns(self) -> Tensor:
        assert self.flow.sensor
        if self.flow.sensor.reads_constants:
            by_constants = self._by_constants("measured")
        else:
            by_constants = self.raw.new_zeros(*self.batch.path.shape, self.batch.own_names.shape[1])
        return torch.cat([by_constants, *self.flow.sensor.coefficient_columns()], -1)

    def log_volume(self) -> Tensor:
        """The normalising constants of data and path, and the volume of the path's posterior."""
        present_slopes = self.raw[:, :, :, -1]
        jacobian = (
            present_slopes[..., 0, 0].abs().log()
            if self.states == 1
            else torch.linalg.slogdet(present_slopes).logabsdet
        )
        observations = self.problem.observations
        noise = (self.variances.log_noise * observations.count).sum(1) - observations.log_jacobian
        return jacobian.sum(1) + self.whiten.log_det() - noise - self.factor.log_det / 2

    @cached_property
    def covariance(self) -> Tensor:
        """H^-1 on the nodes of each panel: (members, blocks, 2 side, 2 side)."""
        diagonal, below = self.factor.selected_inverse()
        return pair_matrices(_previous(diagonal), _previous(below), diagonal)

    def path_variance(self, shown: bool = False) -> Tensor:
        """(members, nodes, states): of the states, or of what the sensors show."""
        if shown and (sensor := self.flow.sensor):
            node_covariance = self._band_view(self.covariance[:, :, self.side :])[..., -1, :].flatten(1, 2)[
                :, : self.nodes
            ]
            return ((sensor.slopes @ node_covariance) * sensor.slopes).sum(-1).clamp_min(0)
        diagonal = self.covariance.diagonal(dim1=2, dim2=3)[..., self.side :]
        return diagonal.reshape(self.members, -1, self.states)[:, : self.nodes].clamp_min(0)

    @cached_property
    def leverage(self) -> Tensor:
        """J H^-1, on the band of J."""
        return self._band_view(self.panels @ self.covariance).flatten(1, 2)[:, : self.nodes]

    @cached_property
    def _sensor_leverage(self) -> Tensor:
        assert self.flow.sensor
        cells = self._band_view(self.covariance[:, :, self.side :])[..., -self._width :, :].flatten(1, 2)[
            :, : self.nodes
        ]
        return self.flow.sensor.leverage(cells, self.noise_precision)

    @cached_property
    def fitted_dof(self) -> Tensor:
        """(members, states): the degrees of freedom that the path takes from the measurements."""
        if sensor := self.flow.sensor:
            return (self._sensor_leverage * sensor.slopes).sum((1, 3))
        cells = self._own_state(self.covariance[:, :, self.side :]).flatten(1, 2)[:, : self.nodes]
        products = (cells * self.problem.observations.band).sum(1)
        return (2 * products.sum(1) - products[:, -1]) * self.noise_precision

    @cached_property
    def row_freedom(self) -> Tensor:
        """(members, nodes, states): the share of each row's variance that the data, not the prior, determine."""
        return 1 - (self.leverage * self.band).sum((3, 4))

    @cached_property
    def forcing_dof(self) -> Tensor:
        """(members, states): how many numbers the forcing really fits. Near zero, the equation is exact."""
        return (self.row_freedom * self.whiten.share).sum(1).clamp_min(0)

    @cached_property
    def _volume_slope(self) -> Tensor:
        """d(log_volume)/d(raw Jacobian), as a band."""
        taps = self.whiten.taps
        slope = -self.leverage * taps[..., :1, None]
        for lag in (1, 2):
            slope[:, :-lag, :, lag:].addcmul_(
                taps[:, lag:, :, lag, None, None], self.leverage[:, lag:, :, :-lag], value=-1
            )
        present_slopes = self.raw[:, :, :, -1]
        slope[:, :, :, -1] += 1 / present_slopes if self.states == 1 else torch.linalg.inv_ex(present_slopes).inverse.mT
        return slope

    @cached_property
    def _pulled(self) -> dict[int, Tensor]:
        """For each slot, (members, nodes, 2, equation, state read): d(log_volume)/d(a rate's slope)."""
        return {
            slot: pulled * self.flow.chain(slot) for slot, pulled in self.flow.pull_back(self._volume_slope).items()
        }

    def _volume_by_coefficients(self) -> Tensor:
        """(members, coefficients), through the slopes that the unknown functions give to rates and sensors."""
        flow, library = self.flow, self.problem.library
        parts = []  # what is evaluated, where, the volume's slope by its slopes, and by its value
        for state, term in library.fixed:
            if tree.unknowns(library.terms[term]):
                by_slope = {
                    (n, k): pulled[..., state, s]
                    for k, pulled in self._pulled.items()
                    for s, n in enumerate(library.states)
                }
                by_value = (self._pulled[0][..., state, state] * flow.log_slope[..., state]).nan_to_num(0)
                parts.append((library.terms[term], flow.values, by_slope, by_value))
        parts += flow.sensor.volume_parts(self._sensor_leverage) if flow.sensor else []
        with torch.inference_mode(False), torch.enable_grad():
            leaves = {name: flow.values[name].clone().requires_grad_() for name in self.batch.layout.functions}
            total = sum(0 * leaf.sum() for leaf in leaves.values())
            for node, values, by_slope, by_value in parts:
                arguments = {key: values[key].clone() for key in (*tree.variables(node), *tree.constants(node))}
                evaluator = Evaluator(arguments | leaves, by_value.clone(), self.batch.functions)
                slopes = (by_slope[key].clone() * s for key, s in evaluator.slopes(node).items() if key in by_slope)
                total = total + sum(part.sum() for part in slopes)
                total = (
                    total + (by_value.clone() * evaluator.value(node)).sum() if self.problem.scale.any_log else total
                )
            found = torch.autograd.grad(total, list(leaves.values()))  # type: ignore[arg-type]
        return torch.cat(
            [
                gradient[:, 0, 0] * scale[:, None]
                for gradient, scale in zip(found, self.batch.log_scales.exp().T, strict=True)
            ],
            1,
        )

    def volume_by_weights(self) -> Tensor:
        """(members, cells of the vector): d(log_volume)/d(standard weight), for every term of the layout.

        Gauss-Newton alone ignores it, which biases fits with large forcing.
        """
        flow, layout = self.flow, self.batch.layout
        pulled = {slot: pulled.flatten(1, 2) for slot, pulled in self._pulled.items()}
        total = self.raw.new_zeros(self.members, len(layout.terms), self.states)
        for (slot, read), (terms, slopes) in flow.slopes.items():
            total[:, terms] += slopes @ pulled[slot][..., read]
        if self.problem.scale.any_log:
            total += flow.columns @ (pulled[0].diagonal(dim1=2, dim2=3) * flow.log_slope.flatten(1, 2))
        return pad((total.mT * layout.slab).flatten(1), (0, layout.spare - layout.weight_count + 1))

    def volume_gradient(self) -> Tensor:
        """(members, parameters)."""
        parts = [self.volume_by_weights().gather(1, self.batch.own_weights)]
        if self.batch.own_names.shape[1]:
            moved = self._nudged.jacobian(self.block + 1).unflatten(0, (self.members, -1)).sub_(self.raw[:, None])
            parts.append((moved.flatten(2) @ self._volume_slope.flatten(1)[..., None])[..., 0] / _NUDGE)
            if self.flow.sensor and self.flow.sensor.reads_constants and self._nudged.sensor:
                moved = self._nudged.sensor.slopes.unflatten(0, (self.members, -1)) - self.flow.sensor.slopes[:, None]
                parts[-1] -= (moved * self._sensor_leverage[:, None]).sum((2, 3, 4)) / _NUDGE
        return torch.cat(parts + [self._volume_by_coefficients()] if self.batch.layout.functions else parts, 1)

    def volume_curvature(self) -> Tensor:
        """(states, terms, terms) of the first member: a bound, from what the path's uncertainty does to each column."""
        flow, terms = self.flow, len(self.batch.layout.terms)
        rows = self.whiten.taps[0, ..., 0] * self.row_freedom[0].clamp(0, 1).sqrt()
        spread, total = self.path_variance()[0].sqrt(), self.raw.new_zeros(self.states, terms, terms)
        for (slot, read), (states, slopes) in flow.slopes.items():
            unit = flow.chain(slot)[0, ..., read] * (rows * spread[:, read, None])[:, None]
            exposure = self.raw.new_zeros(self.states, terms, self.nodes)
            exposure[:, states] = (slopes[0].unflatten(1, (-1, 2)) * unit.permute(2, 0, 1)[:, None]).sum(-1)
            total += exposure @ exposure.mT
        return total * self.batch.layout.slab[:, None] * self.batch.layout.slab[..., None]
