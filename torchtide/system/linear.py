"""A fitted system with its states and inputs standing still: its rates, its readings and their derivatives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchtide.system.fitted import FittedSystem
from torchtide.terms import tree
from torchtide.terms.evaluate import Evaluator

_TIMES = 48  # over which forcing in t is averaged


@dataclass(frozen=True)
class Linear:
    """x' = sum over slots of slopes[slot] x(t - delays[slot]). Slot 0 is the present."""

    slopes: Tensor  # (members, slots, states, states)
    delays: Tensor  # (members, slots)
    spreads: Tensor  # (members, slots)

    def take(self, rows: Any) -> "Linear":
        return Linear(self.slopes[rows], self.delays[rows], self.spreads[rows])

    def characteristic(self, s: Tensor) -> tuple[Tensor, Tensor]:
        """The matrix at complex `s`, (..., points): (members, points, states, states). And each slot's factor in it."""
        delays, spreads, s = self.delays[:, None], self.spreads[:, None], s[..., None]
        exponent = s * delays
        if self.spreads.any():  # the Laplace transform of the gamma density
            scale = spreads.square() / delays.clamp_min(1e-100)
            exponent = torch.where(spreads > 0, delays / scale.clamp_min(1e-300) * (s * scale).log1p(), exponent)
        matrix = -torch.einsum("mrk,mkij->mrij", late := (-exponent).exp(), self.slopes.to(s.dtype))
        matrix.diagonal(dim1=2, dim2=3).add_(s)
        return matrix, late

    def at_delay(self, delays: Tensor) -> "Linear":
        """With the first delay replaced, and all else held."""
        return Linear(
            self.slopes, torch.cat([self.delays[:, :1], delays[:, None], self.delays[:, 2:]], 1), self.spreads
        )


@dataclass(frozen=True)
class Expansion:
    """To first order. Its rows are the rates of the states, and then the readings of the columns."""

    values: Tensor  # (..., rows)
    slopes: dict[tuple[int, str, int], Tensor]  # by row, variable and slot; each (...)
    delays: Tensor  # (..., slots); a delay that varies has its value here
    spreads: Tensor

    def slots(self, rows: Sequence[int], names: Sequence[str]) -> list[int]:
        """The present, and the delays at which these rows read these variables."""
        wanted, read = set(rows), set(names)
        return sorted({0, *(slot for row, name, slot in self.slopes if row in wanted and name in read)})

    def matrices(self, rows: Sequence[int], names: Sequence[str], slots: Sequence[int] | None) -> Tensor:
        """(..., slots, rows, names). With no `slots`, one matrix that is the sum over all."""
        places = [{key: place for place, key in enumerate(keys)} for keys in (rows, names, slots or ())]
        found = self.values.new_zeros(*self.values.shape[:-1], len(slots or [0]), len(rows), len(names))
        for (row, name, slot), slope in self.slopes.items():
            if row in places[0] and name in places[1] and (slots is None or slot in places[2]):
                found[..., places[2].get(slot, 0), places[0][row], places[1][name]] += slope.detach()
        return found

    def linear(self, system: FittedSystem, states: Sequence[int], slots: Sequence[int] | None = None) -> Linear:
        """Of these states, with the others held."""
        names = [system.states[state] for state in states]
        slots = list(self.slots(states, names) if slots is None else slots)
        return Linear(self.matrices(states, names, slots), self.delays[..., slots], self.spreads[..., slots])


def _spanning_times(system: FittedSystem) -> Tensor:
    """The golden ratio keeps them from falling in step with any period."""
    times = system.domain.times
    shares = (0.618034 * torch.arange(_TIMES if system.reads_time else 1, dtype=times.dtype, device=times.device)) % 1
    return times[0] + shares * (times[-1] - times[0])


def expand(
    system: FittedSystem, levels: Tensor, inputs: Mapping[str, Tensor] | None = None, time: Tensor | None = None
) -> Expansion:
    """About `levels`, (..., states), whose last other axis is the members'.

    By default the inputs are at their means, and what depends on the time is averaged over the record.
    """
    library, zero = system.library, torch.zeros_like(levels[..., 0] + system.like)
    times = (_spanning_times(system).view(-1, *[1] * zero.dim()) if time is None else time + zero[None]).to(levels)
    still = dict(zip(system.states, levels.unbind(-1), strict=True)) | {tree.TIME: times}
    still |= {name: value.to(levels) for name, value in (system.domain.inputs if inputs is None else inputs).items()}
    lags = [node for lag in system.model.lags for node in (lag.mean, lag.spread) if node]
    read = {variable for node in (*system.nodes, *lags) for variable in tree.variables(node)}
    values: dict[Any, Any] = {**system.constants, **{variable: still[variable[0]] for variable in read}}
    no_time = 0 * times
    evaluator = Evaluator(values, zero + no_time, library.functions)

    def weighted(weight: Tensor, value: Any) -> Tensor:
        """A term with no finite value must not spoil the members that lack it."""
        return torch.where(weight == 0, zero, weight * (value + no_time).mean(0))

    rows, slopes = [zero] * (len(system.states) + len(system.columns)), dict[tuple[int, str, int], Tensor]()
    parts = [(state, library.terms[term], weight) for (state, term), weight in system.weights.items()]
    for row, reading in enumerate(system.model.readings, len(system.states)):
        parts.append((row, reading.mean, zero + system.model.gain_of(row - len(system.states))))
    for row, node, weight in parts:
        rows[row] = rows[row] + weighted(weight, evaluator.value(node))
        for (name, slot), slope in evaluator.slopes(node).items():
            slopes[row, name, slot] = slopes.get((row, name, slot), 0) + weighted(weight, slope).nan_to_num(0, 0, 0)
    delays, spreads = (
        torch.stack([zero, *(evaluator.column(node).mean(0).clamp_min(0) if node else zero for node in nodes)], -1)
        for nodes in ([lag.mean for lag in system.model.lags], [lag.spread for lag in system.model.lags])
    )
    return Expansion(torch.stack(rows, -1), slopes, delays.detach(), spreads.detach())


def fastest_rate(system: FittedSystem, levels: Tensor) -> float:
    """The largest eigenvalue of the rates' derivative in the present state, over the members and these `levels`."""
    matrices = expand(system, levels).matrices(range(len(system.states)), system.states, [0])
    return float(torch.linalg.eigvals(matrices.nan_to_num(0, 0, 0)).abs().max())
