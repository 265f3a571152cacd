"""The residual of a batch of equations on every interval, r[j] = z[j] - z[j - 1] - integral of the rate."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from torchtide.engine.path import kinks
from torchtide.engine.path.batch import Batch
from torchtide.engine.path.grid import POINTS, Kernel, windows
from torchtide.engine.path.sensor import Sensor
from torchtide.terms import tree
from torchtide.terms.evaluate import Evaluator, Value

# Error constants of integrating a causal interpolant through 2, 3, ... 6 nodes (Adams-Moulton),
# and a centred one through 6.
_CAUSAL_ERROR = (1 / 12, 1 / 24, 19 / 720, 3 / 160, 863 / 60480)
_CENTRED_ERROR = 191 / 60480
_MAX_ROUNDING = 0.02  # of the motion
_HUGE = 1e100  # stands for a value that is not finite, so that it spoils only the members that have the term


def _over_points(values: Tensor) -> Tensor:
    """The sum over the two Gauss points. `sum` takes many times as long on so short an axis."""
    return torch.add(*values.unbind(2))


class Flow:
    """Tensors at the Gauss points have the shape (members, nodes, 2, ...). Slot 0 is the present."""

    def __init__(self, batch: Batch) -> None:
        self.batch, self.problem = batch, batch.problem
        grid, library, path = self.problem.grid, self.problem.library, batch.path
        self.nodes = [library.terms[term] for term in batch.layout.terms]
        members, nodes, self.states = path.shape
        self.shape = (members, nodes, 2)
        self.like = path.new_zeros(()).expand(self.shape)
        self.values: dict[Any, Value] = dict(batch.constants)
        self.evaluator = Evaluator(self.values, self.like, batch.functions)
        self.kernels: dict[int, Kernel] = {}
        self.gains: dict[int, Tensor] = {}  # d(level)/d(what the kernel reads)
        self.node_gains: dict[int, Tensor] = {}  # d(what it reads)/dz, where that is not z
        self.delays: dict[int, Tensor] = {}  # (members, 1)
        self.part_means: dict[tree.Variable, Tensor] = {}  # of each held input: see kinks.py
        read = {variable for term in batch.layout.terms for variable in library.variables[term]}
        for slot in sorted({0} | {slot for _, slot in read}):
            self._look_back(slot, {name for name, read_slot in read if read_slot == slot})
        if self.part_means:
            self._average_drives()
            self._restore_kinks()
        self.point_weights = batch.quadrature / self.gains[0]  # what a rate at each Gauss point adds to the residual
        self.columns = self._stacked([self.evaluator.value(node) for node in self.nodes])
        self.rates = self._weighed(self.columns, batch.weights)
        steps = path.addcmul(path.roll(1, 1), grid.follows, value=-1)
        self.residual = steps.add_(_over_points(self.rates * self.point_weights)) if self.nodes else steps

    def passed_to(self, batch: Batch) -> "Flow | None":
        """That of a trial, for the batch that has come to the same place. None if a delay went beyond its kernel."""
        for slot in self.kernels.keys() - {0}:
            if (width := self.problem.grid.width_for(batch.longest[slot])) > self.kernels[slot].width:
                return None
            self.kernels[slot] = self.kernels[slot].narrowed(width)
            if slot in self.node_gains:
                self.node_gains[slot] = self.node_gains[slot][:, :, -width:]
        self.batch = batch
        vars(self).pop("sensor", None)
        return self

    @cached_property
    def sensor(self) -> Sensor | None:
        return None if self.problem.model.reads_states else Sensor(self.batch)

    @property
    def measured(self) -> Tensor:
        """What the columns show at the nodes."""
        return self.sensor.values if self.sensor else self.batch.path

    def _look_back(self, slot: int, names: set[str]) -> None:
        problem, grid, path, library = self.problem, self.problem.grid, self.batch.path, self.problem.library
        delays, shares = self.like, None
        if slot:
            self.delays[slot], delays, shares = self.batch.lags[slot]
        if not slot or names & set(library.states):
            kernel = self.kernels[slot] = (
                grid.kernel(delays, shares, self.batch.longest.get(slot)) if slot else grid.now
            )
            if shares is not None and problem.scale.any_log:  # the mean of the state, not of its logarithm
                levels = problem.scale.restore(path[:, :, None])
                self.node_gains[slot] = windows(problem.scale.gain(levels)[:, :, 0], kernel.width)
                level = kernel(levels[:, :, 0])
                self.gains[slot] = torch.ones_like(problem.scale.spread)
            else:
                level = problem.scale.restore(kernel(path)) if self.nodes else path[:, :, None]
                self.gains[slot] = problem.scale.gain(level)
            self.values.update(
                ((name, slot), column) for name, column in zip(library.states, level.unbind(-1), strict=True)
            )
        for name in names - set(library.states):
            held = name != tree.TIME and problem.signals[0][library.inputs.index(name)].held
            position = (kinks.part_centres(grid) if held else grid.points)[None, None]
            position = position - (delays / grid.spacing)[..., None, None] if slot else position
            found = problem.outside_at(grid.first, position, grid.step / kinks.PARTS, name)
            found = found[:, 0] if shares is None else (found * shares[..., None, None]).sum(1)
            if held:
                self.part_means[name, slot] = found
                found = kinks.half_means(found)
            self.values[name, slot] = found

    def _average_drives(self) -> None:
        """What a term makes of held inputs alone is held too, and its mean is not that function of their means."""
        held, like = frozenset(self.part_means), self.batch.path.new_empty(()).expand(*self.shape[:2], kinks.PARTS)
        on_parts = Evaluator(self.batch.constants | self.part_means, like, self.batch.functions)
        for place, node in enumerate(self.nodes):
            self.nodes[place], drives = kinks.split_drives(node, held)
            for key, drive in drives.items():
                self.part_means[key] = on_parts.value(drive)
                self.values[key] = kinks.half_means(self.part_means[key])

    def _restore_kinks(self) -> None:
        """Adds to the states at the Gauss points what their interpolation lacks. The Jacobian ignores so little."""
        library, weights = self.problem.library, self.batch.weights
        rough = Evaluator(self.values, self.like, self.batch.functions)
        slopes = {k: rough.slopes(self.nodes[k]) for k in self.batch.layout.used}
        if not (inputs := [key for key in self.part_means if any(key in own for own in slopes.values())]):
            return

        def change_of_rates(moves: dict[tree.Variable, Tensor]) -> dict[tree.Variable, Tensor]:
            terms = [k for k, own in slopes.items() if own.keys() & moves.keys()]
            by_term = [sum(slope * moves[key] for key, slope in slopes[k].items() if key in moves) for k in terms]
            changes = self._weighed(self._stacked(by_term), weights[..., terms]).unbind(-1)
            return {(name, 0): change for name, change in zip(library.states, changes, strict=True)}

        errors = {key: kinks.interpolation_errors(self.problem.grid, self.part_means[key]) for key in inputs}
        first, second = ({key: pair[order] for key, pair in errors.items()} for order in (0, 1))
        for key, shift in change_of_rates(first | change_of_rates(second)).items():
            self.values[key] = self.values[key] + shift

    def _stacked(self, values: list[Value]) -> Tensor:
        """(members, values, nodes x 2)."""
        if not values:
            return self.like.new_zeros(self.shape[0], 0, 2 * self.shape[1])
        tensors = (value if isinstance(value, Tensor) else self.like.new_full((), value) for value in values)
        stack = torch.stack(torch.broadcast_tensors(self.like, *tensors)[1:], 1)
        return stack.flatten(2).nan_to_num_(_HUGE, _HUGE, -_HUGE)

    def _weighed(self, stack: Tensor, weights: Tensor) -> Tensor:
        return weights.bmm(stack).mT.unflatten(1, self.shape[1:])

    def _weights_of(self, terms: list[int]) -> Tensor:
        return self.batch.weights if len(terms) == len(self.nodes) else self.batch.weights[..., terms]

    def weight_columns(self, cells: Tensor) -> Tensor:
        """(members, nodes, states, cells): dr/d(standard weight)."""
        layout, (members, nodes, _) = self.batch.layout, self.shape
        if not cells.shape[1]:
            return self.like.new_zeros(members, nodes, self.states, 0)
        values = self.columns.gather(1, (cells % len(self.nodes))[..., None].expand(-1, -1, 2 * nodes))
        values = values.unflatten(2, (nodes, 2))
        # For each state, the units of the cells of the vector that are its weights; zero for all others.
        units = (
            layout.slab[..., None, :, :] * torch.eye(self.states, dtype=values.dtype, device=values.device)[..., None]
        )
        units = pad(units.flatten(-2), (0, layout.spare + 1 - layout.weight_count))
        rows = units.expand(members, -1, -1).gather(2, cells[:, None].expand(-1, self.states, -1))[:, None]
        if self.point_weights.shape[2] == 1:
            return torch.add(*values.permute(3, 0, 2, 1).unbind())[:, :, None] * (self.point_weights.mT * rows)
        return (self.point_weights.mT @ values.permute(0, 2, 3, 1)).mul_(rows)

    def coefficient_columns(self) -> list[Tensor]:
        """(members, nodes, states, size) for each unknown function: dr/d(standard coefficient)."""
        layout, found = self.batch.layout, []
        for (name, size), log_scale in zip(layout.functions.items(), self.batch.log_scales.T, strict=True):
            total = self.residual.new_zeros(*self.residual.shape, size)
            for state, term in self.problem.library.fixed:
                if name in tree.unknowns(node := self.problem.library.terms[term]):
                    columns = self.evaluator.by_coefficients(node, name)
                    total[:, :, state] += (self.point_weights[..., state, None] * columns).sum(2)
            found.append(total * log_scale.exp()[:, None, None, None])
        return found

    @cached_property
    def slopes(self) -> dict[tuple[int, int], tuple[list[int], Tensor]]:
        """For each slot and state that is read: the terms that read it, and their derivatives in the user's units."""
        found: dict[tuple[int, int], dict[int, Value]] = {}
        states = self.problem.library.states
        for index, node in enumerate(self.nodes):
            for key, slope in self.evaluator.slopes(node).items():
                if key[0] in states:
                    found.setdefault((key[1], states.index(key[0])), {})[index] = slope
        return {key: (list(by_state), self._stacked(list(by_state.values()))) for key, by_state in found.items()}

    def chain(self, slot: int) -> Tensor:
        """(members, nodes, 2, equation, state read): from a derivative in the user's units to dr/dz."""
        return self.point_weights[..., None] * self.gains[slot][..., None, :]

    @cached_property
    def log_slope(self) -> Tensor:
        """On the log scale a rate is divided by its own state: the derivative that this adds for a unit rate."""
        scale = self.problem.scale
        return -scale.spread * scale.is_log / self.gains[0]

    @cached_property
    def sensitivities(self) -> dict[int, Tensor]:
        """For each slot, dr/dz at the Gauss points: (members, nodes, 2, equation, state read)."""
        total = {slot: self.like.new_zeros(*self.shape, self.states, self.states) for slot in self.kernels}
        for (slot, read), (terms, slopes) in self.slopes.items():
            total[slot][..., read] = self._weighed(slopes, self._weights_of(terms))
        if self.problem.scale.any_log:
            total[0].diagonal(dim1=3, dim2=4).addcmul_(self.rates, self.log_slope)
        return {slot: slope.mul_(self.chain(slot)) for slot, slope in total.items()}

    @property
    def reach(self) -> int:
        """How many nodes back a whitened row can read."""
        return max(kernel.width for kernel in self.kernels.values()) + 1

    def jacobian(self, width: int) -> Tensor:
        """dr/dz as a band (members, nodes, equation, width, state read), whose last column is the row's own node."""
        band = self.like.new_zeros(*self.shape[:2], self.states, width, self.states)
        own = band.diagonal(dim1=2, dim2=4)
        own.select(2, -1).fill_(1)
        own.select(2, -2).sub_(self.problem.grid.follows)
        for slot, sensitivity in self.sensitivities.items() if self.nodes else ():
            kernel = self.kernels[slot]
            # A delay's band is wide, and mostly empty for all states but one.
            for read in [state for own, state in self.slopes if own == slot] if slot else range(self.states):
                cells, points = band[..., -kernel.width :, read], kernel.band.unsqueeze(3)
                points = (
                    points * self.node_gains[slot][:, :, None, None, :, read] if slot in self.node_gains else points
                )
                for slope, weights in zip(sensitivity[..., read, None].unbind(2), points.unbind(2), strict=True):
                    cells.addcmul_(slope, weights)
        return band

    def pull_back(self, band: Tensor) -> dict[int, Tensor]:
        """For each slot, the derivative of sum(band * jacobian) with respect to its sensitivities."""
        pulled = {}
        for slot, kernel in self.kernels.items():
            cells = band[:, :, :, -kernel.width :]
            cells = cells * self.node_gains[slot][:, :, None] if slot in self.node_gains else cells
            pulled[slot] = (kernel.band @ cells.transpose(2, 3).flatten(3)).unflatten(3, (cells.shape[2], -1))
        return pulled

    def rounding(self) -> Tensor:
        """(members, nodes, states): a generous variance for each row's discretisation error, from high differences."""
        grid, path = self.problem.grid, self.batch.path
        differences = [path.diff(dim=1)]
        for _ in range(POINTS - 1):
            differences.append(differences[-1].diff(dim=1))
        rough = max_pool1d(differences[-1].abs().gather(1, grid.last_differences.expand_as(path)).mT, 3, 1, 1).mT
        errors = {0: rough * _CAUSAL_ERROR[-1]}
        # The first rows of a record have shorter stencils, whose errors go with lower differences.
        firsts = torch.stack([grid.starts, grid.starts + 1])
        sizes = torch.stack([lower[:, firsts] for lower in differences[1:-1]], 3).abs_().amax(1)
        rows = grid.starts[:, None] + grid.nodes[1 : POINTS - 1]
        errors[0][:, rows] = sizes * path.new_tensor(_CAUSAL_ERROR[:-1])[:, None]
        for slot in self.kernels.keys() - {0}:
            back = self.delays[slot] / grid.spacing
            read = grid.first + (grid.local - back.long().sub_(2).clamp_min_(0)).clamp_min_(0)
            errors[slot] = rough.gather(1, read[..., None].expand_as(path)).mul_(_CENTRED_ERROR)
            # With uneven times, the state may have left its constant past a moment before the first sample. All the
            # rows that read that past share this error, so each is allowed the root of their number times as much.
            if isinstance(jitter := self.problem.observations.jitter, Tensor) or jitter:
                moved, back = differences[0][:, grid.first].abs() * jitter, back[..., None]
                errors[slot] = errors[slot] + 2 * moved * back.sqrt() * (grid.places <= back)
        total = sum(
            (_over_points(s.abs()) * errors[slot][:, :, None]).sum(-1) for slot, s in self.sensitivities.items()
        )
        # Without noise, a term could earn its place by fitting this error, unless it is allowed for many times over.
        margin = (0.7 + 3.3e-3 / self.problem.smooth.log_noise.exp()).clamp_max(4)
        allowed = torch.minimum((margin * (total + rough / 2000)).square(), _MAX_ROUNDING * self.problem.motion)
        return allowed.nan_to_num_(0) * pad(self.batch.weights, (0, 1)).any(2)[:, None]
