"""Classical Runge-Kutta of order four, with cubic Hermite dense output.

Each member's mesh is an even grid plus its own kinks. The past that a run of steps needs is
already known before the run, so it is looked up for all of them at once.
"""

import math

import torch
from torch import Tensor

from torchtide.errors import MAX_STEPS, InputError
from torchtide.solve.equation import Equation

_OVERLAP_PASSES = 4  # each pass over a step that reads its own past gains one order
_RUN_CELLS = 1 << 17


def _mesh(equation: Equation, step: float) -> Tensor:
    """(members, nodes). It depends smoothly on the delays, so gradients see the kinks move."""
    span = float((equation.end - equation.start).detach())
    if span / step > MAX_STEPS:
        raise InputError(
            f"The integration needs more than the limit of {MAX_STEPS:,} steps: shorten it or lengthen the step."
        )
    even = torch.arange(math.ceil(span / step - 1e-9) + 1, dtype=equation.start.dtype, device=equation.start.device)
    even = equation.start + step * even
    kinks = equation.kinks(3).clamp_max(even[-1])
    return torch.cat([even.expand(len(kinks), -1), kinks], 1).sort(stable=True).values


class _Steps:
    """The latest steps: their end nodes, and the cubic of each as (members, steps, 4, features)."""

    def __init__(self, mesh: Tensor, first: int, cubics: Tensor) -> None:
        self.first, self.cubics = first, cubics
        self.nodes = mesh[:, first : first + cubics.shape[1] + 1].contiguous()

    def __call__(self, times: Tensor) -> Tensor:
        members, count = self.cubics.shape[:2]
        index = (torch.searchsorted(self.nodes.detach(), times.detach().contiguous()) - 1).clamp_(0, count - 1)
        left = self.nodes.gather(1, index)
        width = self.nodes.gather(1, index + 1) - left
        share = ((times - left) / torch.where(width > 0, width, 1.0)).clamp(0, 1)[..., None]
        flat = index + torch.arange(members, device=index.device)[:, None] * count
        a, b, c, d = self.cubics.flatten(0, 1).index_select(0, flat.flatten()).view(*index.shape, 4, -1).unbind(2)
        return a.addcmul(share, b.addcmul(share, c.addcmul(share, d)))


def _cubics(states: Tensor, first: Tensor, last: Tensor, widths: Tensor) -> Tensor:
    """From the state at the nodes, and the first and last stage of each step."""
    rise, start, end = states.diff(dim=1), first * widths, last * widths
    cube = start + end - 2 * rise
    return torch.stack([states[:, :-1], start, rise - start - cube, cube], 2)


def _stage_times(nodes: Tensor) -> Tensor:
    """(members, steps, 3). The ends lie a hair inside the step, on its own side of any jump."""
    hair = torch.finfo(nodes.dtype).eps ** 0.65
    return torch.lerp(nodes[:, :-1, None], nodes[:, 1:, None], nodes.new_tensor([hair, 0.5, 1 - hair]))


def _look_back(equation: Equation, steps: _Steps | None, times: Tensor) -> Tensor:
    """The past for stage `times`, as (steps, 3, delays, members, features)."""
    asked = (times[..., None] - equation.delays[:, None, None]).flatten(1)
    before = asked <= equation.start
    if steps is None or before.all():
        values = equation.history(asked.clamp_max(equation.start))
    else:
        values = steps(asked)
        if before.any():
            values = torch.where(before[..., None], equation.history(asked.clamp_max(equation.start)), values)
    return values.view(*times.shape, equation.delays.shape[1], values.shape[-1]).permute(1, 2, 3, 0, 4).contiguous()


def _advance(
    equation: Equation, x: Tensor, nodes: Tensor, steps: _Steps | None, zero: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Step through `nodes`; returns the last state and the cubics. Where a delay is `zero`, the past is the stage."""
    times, widths = _stage_times(nodes), nodes.diff()[..., None]
    pasts = _look_back(equation, steps, times).flatten(0, 1).unbind()
    stages = times.flatten(1).T.contiguous().unbind()

    def rate(stage: int, state: Tensor) -> Tensor:
        return equation.rate(
            stages[stage], state, pasts[stage] if zero is None else torch.where(zero, state, pasts[stage])
        )

    states, first, last = [x], [], []
    for index, width in enumerate(widths.transpose(0, 1).contiguous()):
        k1 = rate(3 * index, x)
        k2 = rate(3 * index + 1, x.addcmul(width, k1, value=0.5))
        k3 = rate(3 * index + 1, x.addcmul(width, k2, value=0.5))
        k4 = rate(3 * index + 2, x.addcmul(width, k3))
        x = x.addcmul(width, (k1 + k4).add(k2 + k3, alpha=2), value=1 / 6)
        states.append(x)
        first.append(k1)
        last.append(k4)
    return x, _cubics(torch.stack(states, 1), torch.stack(first, 1), torch.stack(last, 1), widths)


def solve_fixed(equation: Equation, times: Tensor, step: float) -> Tensor:
    """(members, times, features). A member that blows up turns to NaN and costs the others nothing."""
    mesh, x, delays = _mesh(equation, step), equation.initial(), equation.delays.detach()
    plain, total = mesh.detach(), mesh.shape[1] - 1
    zero = (delays == 0).T[..., None] if (delays == 0).any() else None
    padded = torch.nn.functional.pad(delays, (0, 1))
    shortest, longest = padded.masked_fill(padded == 0, torch.inf).amin(1, True), padded.amax(1, True)
    most = max(_RUN_CELLS // (x.numel() * max(delays.shape[1], 1)), 1)
    steps, done, written, outputs = None, 0, 1, [x[:, None]]
    while done < total:
        ahead = plain[:, done + 1 : done + 1 + most]
        count = int((ahead - plain[:, done, None] <= shortest * (1 + 1e-9)).all(0).sum())
        nodes = mesh[:, done : done + max(count, 1) + 1]
        # Keep the steps that the longest delay, or an output still to come, can reach.
        first, kept = done, x.new_zeros(len(x), 0, 4, x.shape[1])
        if steps is not None:
            oldest = torch.minimum(plain[:, done, None] - longest, times[min(written, len(times) - 1)].detach())
            drop = max(int((steps.nodes.detach() < oldest).sum(1).min()) - 1, 0)
            first, kept = steps.first + drop, steps.cubics[:, drop:]
        if count:
            after, cubics = _advance(equation, x, nodes, steps, zero)
        else:
            after, cubics = x, torch.nn.functional.pad(x[:, None, None], (0, 0, 0, 3))
            for _ in range(_OVERLAP_PASSES):
                after, cubics = _advance(equation, x, nodes, _Steps(mesh, first, torch.cat([kept, cubics], 1)), zero)
        x, steps, done = after, _Steps(mesh, first, torch.cat([kept, cubics], 1)), done + cubics.shape[1]
        ready = (
            len(times) if done == total else int(torch.searchsorted(times.detach(), plain[:, done].min(), right=True))
        )
        if ready > written:
            outputs.append(steps(times[written:ready].expand(len(x), -1)))
            written = ready
    return torch.cat(outputs, 1)
