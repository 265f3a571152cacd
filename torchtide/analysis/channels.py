"""The linear response of one column to one input, or to another column's state."""

import heapq
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchtide.analysis.roots import leading_roots
from torchtide.system.fitted import FittedSystem
from torchtide.system.linear import Expansion, Linear

_MAIN_PATH = 0.8  # of an input's effect, for its delay to be the dead time
_CANCELLED = 1e-7  # of the largest residue: a smaller one is rounding


@dataclass(frozen=True)
class Channel:
    """Of the states that lie between the two. Member 0 has the estimates, and the first slot is the present."""

    output: str
    input: str
    slots: list[int]  # as the system numbers them
    slopes: Tensor  # (members, slots, states, states)
    pushes: Tensor  # (members, slots, states)
    reading: Tensor  # (members, slots, states)
    direct: Tensor  # (members, slots)
    delays: Tensor  # (members, slots)
    spreads: Tensor

    @cached_property
    def has_feedback(self) -> bool:
        """Whether a delay lies inside a loop, and not merely between two parts."""
        edges = [(source, state) for _, state, source in self.slopes[0].nonzero().tolist()]
        return any(source in _reached(edges, {state}) for _, state, source in self.slopes[0, 1:].nonzero().tolist())

    @cached_property
    def poles(self) -> Tensor:
        """(members, states), slowest first. Delayed feedback is taken as prompt."""
        poles = torch.linalg.eigvals(self.slopes.sum(1))
        return poles.gather(1, poles.abs().argsort(dim=1, stable=True))

    @cached_property
    def visible_poles(self) -> Tensor:
        """Without those that only other inputs stir: its zeros cancel them. Slowest first."""
        if self.slopes[:, 1:].any() or self.poles.shape[1] < 2:
            return self.poles
        poles, vectors = torch.linalg.eig(self.slopes[:, 0])
        pushes = torch.linalg.solve_ex(vectors, self.pushes.sum(1)[..., None] + 0j).result[..., 0]
        sizes = (((self.reading.sum(1, True) + 0j) @ vectors)[:, 0] * pushes).abs().nan_to_num(math.inf)
        count = int((sizes[0] > _CANCELLED * sizes[0].max()).sum()) or len(sizes[0])
        poles = poles.gather(1, sizes.topk(count).indices)
        return poles.gather(1, poles.abs().argsort(dim=1, stable=True))

    def take(self, member: int) -> "Channel":
        batched: dict[str, Any] = {
            name: value[member, None]
            for name in self.__dataclass_fields__
            if isinstance(value := getattr(self, name), Tensor)
        }
        return replace(self, **batched)

    def is_stable(self, integrators: int) -> bool:
        if self.has_feedback and not integrators:
            return bool(leading_roots(Linear(self.slopes, self.delays, self.spreads).take(slice(1))).real < 0)
        return bool((self.poles[0, integrators:].real < 0).all())

    def transfer(self, s: Tensor) -> Tensor:
        """(members, points), at complex `s`."""
        matrix, late = Linear(self.slopes, self.delays, self.spreads).characteristic(s)
        states = torch.linalg.solve_ex(matrix, (late @ (self.pushes + 0j))[..., None]).result[..., 0]
        return (states * (late @ (self.reading + 0j))).sum(-1) + (late * self.direct[:, None]).sum(-1)

    def response(self, frequencies: Tensor) -> Tensor:
        """(members, frequencies), complex; in radians for each unit of time."""
        return self.transfer(1j * frequencies)

    def pulse(self, step: float, count: int) -> Tensor:
        """(members, count): the response at even times to an input of one over the first `step`.

        By the inverse Fourier transform along a line to the right of every pole, so that nothing wraps around.
        """
        times = step * torch.arange(4 * count, dtype=self.delays.dtype, device=self.delays.device)
        damping = 8 / float(times[-1]) + max([0.0, *self.poles[0].real.tolist()])
        s = damping + 2j * torch.pi * torch.fft.rfftfreq(len(times), step, dtype=times.dtype, device=times.device)
        window = torch.hann_window(2 * len(s), dtype=times.dtype, device=times.device)[len(s) :]
        spectrum = self.transfer(s) * -(-s * step).expm1() / (s * step) * window
        return torch.fft.irfft(spectrum, len(times))[:, :count] * (damping * times[:count]).exp()

    def step(self, times: Tensor) -> Tensor:
        """(members, times): the response to a unit step. The times are even, from zero."""
        if self.slopes[:, 1:].any() or self.reading[:, 1:].any() or self.spreads.any() or not self.slopes.shape[-1]:
            return self.pulse(float(times[1]), len(times)).cumsum(1)
        poles, vectors = torch.linalg.eig(self.slopes[:, 0])
        residues = ((self.reading[:, :1] + 0j) @ vectors) * torch.linalg.solve_ex(
            vectors, self.pushes.mT + 0j
        ).result.mT
        poles = torch.where(poles.abs() * times[-1] < 1e-9, -1e-9 / times[-1], poles)[:, None, :, None]
        elapsed = (times - self.delays[..., None]).clamp_min(0)[:, :, None]
        at_once = (self.direct[..., None] * (times >= self.delays[..., None])).sum(1)
        return (residues[..., None] * (poles * elapsed).expm1() / poles).sum((1, 2)).real + at_once

    def main_delays(self) -> list[int] | None:
        """The system's slots along the quickest way to the output; None if the input acts at several delays alike."""
        sizes = self.pushes[0].abs() / self.pushes[0].abs().sum(0).clamp_min(1e-300)
        if (sizes.any(0) & (sizes.amax(0) < _MAIN_PATH)).any():
            return None
        lengths, end = self.delays[0].tolist(), self.slopes.shape[-1]
        edges = [(-1, state, slot) for slot, state in (sizes >= _MAIN_PATH).nonzero().tolist()]
        edges += [(source, state, slot) for slot, state, source in self.slopes[0].nonzero().tolist()]
        edges += [(state, end, slot) for slot, state in self.reading[0].nonzero().tolist()]
        edges += [(-1, end, slot) for slot in self.direct[0].nonzero()[:, 0].tolist()]
        waiting, seen = [(0.0, -1, list[int]())], set[int]()
        while waiting:
            length, place, slots = heapq.heappop(waiting)
            if place == end:
                return [self.slots[slot] for slot in slots if slot]
            seen.add(place)
            for _, state, slot in (edge for edge in edges if edge[0] == place and edge[1] not in seen):
                heapq.heappush(waiting, (length + lengths[slot], state, [*slots, slot]))
        return None


def _reached(edges: Collection[tuple[int, int]], start: set[int]) -> set[int]:
    while more := {last for first, last in edges if first in start} - start:
        start = start | more
    return start


def channel_of(
    system: FittedSystem, here: Expansion, source: str, target: str, through: Collection[int]
) -> Channel | None:
    """By way of the states `through`; None if there is no such way."""
    row, places = len(system.states) + system.columns.index(target), {system.states[k]: k for k in through}
    rows = {*through, row}
    acting = [(r, name) for (r, name, _), slope in here.slopes.items() if r in rows and slope.any()]
    edges = {(-1 if name == source else places[name], r) for r, name in acting if name == source or name in places}
    if row not in (reached := _reached(edges, {-1})):
        return None
    kept = sorted(reached & _reached({edge[::-1] for edge in edges}, {row}) - {-1, row})
    names = [*(system.states[state] for state in kept), source]
    slots = here.slots([*kept, row], names)
    table = here.matrices([*kept, row], names, slots)
    parts = table[..., :-1, :-1], table[..., :-1, -1], table[..., -1, :-1], table[..., -1, -1]
    return Channel(target, source, slots, *parts, here.delays[:, slots], here.spreads[:, slots])


def channels_of(system: FittedSystem, here: Expansion, pairs: Sequence[tuple[str, str]]) -> list[Channel]:
    found = (channel_of(system, here, source, target, range(len(system.states))) for source, target in pairs)
    return [channel for channel in found if channel is not None]
