"""The leading equation near its steady states: where they are, and its derivatives there, for a batch of draws."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchtide.posterior.run import Run
from torchtide.terms import tree
from torchtide.terms.evaluate import Evaluator
from torchtide.terms.library import Entry
from torchtide.terms.tree import Node

_TIMES = 48  # over which forcing in t is averaged
_STARTS, _STEPS = 24, 30
_NEAR = 0.5  # of a state's range: how far beyond it a steady state still counts
_SINGULAR, _SAME, _SOLVED = 1e-9, 1e-5, 1e-9


@dataclass(frozen=True)
class Linear:
    """x' = sum over slots of slopes[slot] x(t - delays[slot]). Slot 0 is the present."""

    slopes: Tensor  # (members, slots, states, states)
    delays: Tensor  # (members, slots)
    spreads: Tensor  # (members, slots)

    def take(self, rows: Any) -> "Linear":
        return Linear(self.slopes[rows], self.delays[rows], self.spreads[rows])

    def at_delay(self, delays: Tensor) -> "Linear":
        """With the first delay replaced, and all else held."""
        return Linear(
            self.slopes, torch.cat([self.delays[:, :1], delays[:, None], self.delays[:, 2:]], 1), self.spreads
        )


class Equation:
    """Member 0 has the estimates; the others are draws of the same terms at the same mode of the delays."""

    def __init__(self, run: Run, count: int) -> None:
        self.run, self.library, draws, selected = run, run.library, run.draws, run.selected()
        self.states, self.slots = list(run.result["equations"]), len(run.result["delays"]) + 1
        own = [*map(run.library.states.index, self.states)]
        rows = self._leading(list(selected), own)[:count]

        def with_centre(values: Tensor) -> Tensor:
            return torch.cat([values[rows].nanmedian(0, True).values, values[rows]]).nan_to_num(1)

        self.weights = {(own.index(s), k): with_centre(draws.weights[:, s, k]) for s, k in selected}
        constants = dict(zip(run.model.constant_names, with_centre(draws.constants).T, strict=True))
        for name, values in run.coefficients(rows).items():
            constants[name] = torch.cat([values.mean(0, True), values])
        self.constants = run.model.in_record(constants, len(run.data.records) - 1)
        self.delays, self.spreads = (with_centre(own)[:, : self.slots - 1] for own in (draws.delays, draws.spreads))
        self.members, path = len(rows) + 1, run.state_path[:, own]
        self.path, self.size = path, (path.amax(0) - path.amin(0)).maximum(1e-6 * path.abs().amax(0)).clamp_min(1e-100)
        self.inputs = {name: run.data.column(name).nanmean() for name in run.data.inputs}
        self.timed = any((tree.TIME, 0) in self.library.variables[term] for _, term in selected)
        # The golden ratio keeps these times from falling in step with any period.
        shares = (
            (0.618034 * torch.arange(_TIMES, dtype=path.dtype, device=path.device)) % 1
            if self.timed
            else path.new_zeros(1)
        )
        self.times = run.path.times[0] + shares * (run.path.times[-1] - run.path.times[0])

    def _leading(self, entries: list[Entry], states: list[int]) -> Tensor:
        draws, wanted = self.run.draws, torch.zeros_like(self.run.draws.weights[0], dtype=torch.bool)
        for entry in entries:
            wanted[entry] = True
        near = ((draws.weights != 0) | ~wanted).flatten(1).all(1)
        rows = self.run.result["delays"].values()
        for delay, spread, row in zip(draws.delays.T, draws.spreads.T, rows, strict=False):
            width = row["hi"] - row["lo"] + 1e-9 * row["hi"]
            near &= (delay >= row["lo"] - width) & (delay <= row["hi"] + width) & ((spread > 0) == ("spread" in row))
        # Only the equation's states count: a baseline's own terms are no part of it.
        exact = near & ((draws.weights != 0) == wanted)[:, states].flatten(1).all(1)
        return (exact if exact.sum() >= 5 else near if near.any() else ~near).nonzero()[:, 0]

    def evaluator(self, levels: Tensor, members: Any) -> Evaluator:
        """With every state and input standing still. `levels` is (rows, states); tensors are (rows, times)."""
        still = dict(zip(self.states, levels[..., None].unbind(1), strict=True)) | self.inputs | {tree.TIME: self.times}
        still = dict.fromkeys(self.library.hidden, levels.new_zeros(())) | still  # a baseline is taken at zero
        values: dict[Any, Any] = {(name, slot): own for name, own in still.items() for slot in range(self.slots)}
        values |= {name: own[members, None] for name, own in self.constants.items()}
        return Evaluator(values, levels.new_zeros(len(levels), len(self.times)), self.library.functions)

    def derivatives(self, evaluator: Evaluator, node: Node, like: Tensor) -> Tensor:
        """(rows, slots, states and inputs)."""
        names = [*self.states, *self.inputs]
        found = like.new_zeros(len(like), self.slots, len(names))
        for (name, slot), slope in evaluator.slopes(node).items():
            if name in names:
                found[:, slot, names.index(name)] = (slope + 0 * self.times).mean(-1)
        return found

    def rates(self, levels: Tensor, members: Any) -> tuple[Tensor, Tensor]:
        """(rows, states), and its derivatives (rows, slots, states, states and inputs)."""
        evaluator, rates = self.evaluator(levels, members), torch.zeros_like(levels)
        slopes = levels.new_zeros(len(levels), self.slots, len(self.states), len(self.states) + len(self.inputs))
        for (state, term), weight in self.weights.items():
            node, weight = self.library.terms[term], weight[members]
            rates[:, state] += weight * evaluator.column(node).mean(1)
            slopes[:, :, state] += weight[:, None, None] * self.derivatives(evaluator, node, levels)
        return rates, slopes.nan_to_num(0, 0, 0)

    def settle(self, levels: Tensor, members: Any) -> tuple[Tensor, Tensor, Tensor]:
        """Newton's method: the levels, whether each is steady, and whether it is one of a continuum."""
        for _ in range(_STEPS):
            rates, slopes = self.rates(levels, members)
            matrix = slopes.sum(1)[..., : len(self.states)] * self.size
            scale = (slopes[..., : len(self.states)].abs().sum(1) * self.size).amax(2).clamp_min(1e-300)
            matrix, rates = matrix / scale[..., None], (rates / scale).nan_to_num(1e6, 1e6, -1e6).clamp(-1e6, 1e6)
            if (solved := rates.abs().amax(1) < _SOLVED).all():
                break
            ridge = 1e-14 * torch.eye(len(self.states), dtype=levels.dtype, device=levels.device)
            step = torch.linalg.solve_ex(matrix.mT @ matrix + ridge, (matrix.mT @ rates[..., None])[..., 0]).result
            levels = (
                levels - self.size * step.nan_to_num(0) / step.abs().amax(1, True).nan_to_num(1).clamp_min(0.3) * 0.3
            )
        return levels, solved, torch.linalg.svdvals(matrix)[:, -1] < _SINGULAR**0.5

    def steady_levels(self) -> tuple[list[Tensor], bool]:
        """Those of the estimates in or near the range of the data, nearest first; and whether there is a continuum."""
        path, low, high = self.path, self.path.amin(0) - _NEAR * self.size, self.path.amax(0) + _NEAR * self.size
        line = torch.lerp(low, high, torch.linspace(0, 1, _STARTS // 2, dtype=path.dtype, device=path.device)[:, None])
        starts = torch.cat([path.mean(0, True), path[:: len(path) // (_STARTS // 2) + 1], line, 0 * path[:1]])
        levels, solved, singular = self.settle(starts, torch.zeros_like(starts[:, 0], dtype=torch.long))
        solved &= ((levels >= low) & (levels <= high)).all(1)
        found = list[Tensor]()
        for level in sorted(
            levels[solved & ~singular], key=lambda own: float(((own - path.mean(0)) / self.size).norm())
        ):
            found += [level] * all(((level - other) / self.size).abs().max() > _SAME for other in found)
        many = levels[solved & singular] / self.size
        return found, len(many) > 1 and bool((many - many[0]).abs().max() > 0.01)

    def linear(self, levels: Tensor, members: Any) -> tuple[Linear, Tensor]:
        """And the derivatives by the inputs. A delay that varies has its value at these levels."""
        slopes, delays, like = self.rates(levels, members)[1], self.delays[members].clone(), levels[:, 0]
        for slot, lag in enumerate(self.run.model.lags):
            if tree.variables(lag.mean):
                delays[:, slot] = self.evaluator(levels, members).column(lag.mean).mean(1).clamp_min(0)
        padded = (torch.cat([0 * like[:, None], own], 1) for own in (delays, self.spreads[members]))
        return Linear(slopes[..., : len(self.states)], *padded), slopes[..., len(self.states) :]
