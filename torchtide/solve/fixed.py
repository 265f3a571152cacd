"""Classical Runge-Kutta of order four, with cubic Hermite dense output.

Each member's mesh is an even grid plus its own kinks. The past that a run of steps needs is
already known before the run, so it is looked up for all of them at once.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtide.errors import MAX_STEPS, InputError
from torchtide.solve.equation import Equation, Stages
from torchtide.solve.pieces import Pieces

_OVERLAP_PASSES = 3  # over a step that reads its own past, from a straight line: each gains one order
_RUN_CELLS = 1 << 15
_STABLE = 2.785  # the largest decay rate, times the step, that the method damps


@dataclass(frozen=True)
class Affine:
    """Stages whose rate is `drive + slope * x`, (stages, *shape) each. A whole step is then one such map too."""

    drive: Tensor
    slope: Tensor

    def __call__(self, stage: int, x: Tensor) -> Tensor:
        return self.drive[stage].addcmul(self.slope[stage], x)


def _mesh(equation: Equation, step: float, depth: int) -> Tensor:
    """(members, nodes). It depends smoothly on the delays, so gradients see the kinks move."""
    if equation.length / step > MAX_STEPS:
        raise InputError(
            f"The integration needs more than the limit of {MAX_STEPS:,} steps: shorten it or lengthen the step."
        )
    even = step * torch.arange(
        math.ceil(equation.length / step - 1e-9) + 1, dtype=torch.float64, device=equation.start.device
    )
    kinks = equation.kinks(depth).clamp(even[0], even[-1]).sort().values
    # Both parts are in order, so merging them is far cheaper than sorting.
    places = torch.searchsorted(even, kinks.detach().contiguous(), right=True) + torch.arange(
        kinks.shape[1], device=even.device
    )
    is_even = places.new_ones(len(kinks), len(even) + kinks.shape[1], dtype=torch.bool).scatter_(1, places, False)
    return even.new_empty(is_even.shape).masked_scatter_(is_even, even.repeat(len(kinks))).scatter(1, places, kinks)


def _affine_steps(rate: Affine, x: Tensor, widths: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    (b1, b2, b4), (a1, a2, a4) = (part.unflatten(0, (-1, 3)).unbind(1) for part in (rate.drive, rate.slope))
    ha2, ha4 = a2 * (widths / 2), a4 * widths
    p2, q2 = a2.addcmul(ha2, a1), b2.addcmul(ha2, b1)
    p3, q3 = a2.addcmul(ha2, p2), b2.addcmul(ha2, q2)
    p4, q4 = a4.addcmul(ha4, p3), b4.addcmul(ha4, q3)
    sixth = widths / 6
    gains, shifts = (a1 + p4).add(p2 + p3, alpha=2) * sixth + 1, (b1 + q4).add(q2 + q3, alpha=2) * sixth
    states = [x]
    for gain, shift in zip(gains.unbind(), shifts.unbind(), strict=True):
        states.append(shift.addcmul(gain, states[-1]))
    path = torch.stack(states)
    return path, b1.addcmul(a1, path[:-1]), q4.addcmul(p4, path[:-1]), -ha4


def _steps(rate: Stages, x: Tensor, widths: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The states, the first and last stage of each step, and a decay rate times the step."""
    if isinstance(rate, Affine):
        return _affine_steps(rate, x, widths)
    states, first, last, widest = [x], [], [], int(widths.reshape(len(widths), -1).amin(1).argmax())
    for index, width in enumerate(widths.unbind()):
        k1 = rate(3 * index, x)
        k2 = rate(3 * index + 1, x.addcmul(width, k1, value=0.5))
        k3 = rate(3 * index + 1, x.addcmul(width, k2, value=0.5))
        k4 = rate(3 * index + 2, x.addcmul(width, k3))
        x = x.addcmul(width, (k1 + k4).add(k2 + k3, alpha=2), value=1 / 6)
        states.append(x)
        first.append(k1)
        last.append(k4)
        if index == widest:
            probed = k1.detach(), k2.detach(), k3.detach()
    path = torch.stack(states)
    if k1.shape != x.shape:
        first, last = ([k.expand(x.shape) for k in stages] for stages in (first, last))
    before, after = probed[1] - probed[0], probed[2] - probed[1]
    decay = -2 * (before * after).sum() / (before * before + (1e-6 * probed[0]).square() + 1e-30).sum()
    return path, torch.stack(first), torch.stack(last), decay


class _Run:
    """Some consecutive steps of every member."""

    def __init__(self, equation: Equation, nodes: Tensor) -> None:
        self.equation, self.lefts, widths = equation, nodes[:, :-1].contiguous(), nodes.diff()
        self.scales = torch.where(widths > 0, widths, 1.0).reciprocal()
        # The ends lie a hair inside the step, on its own side of any jump.
        self.times = (
            self.lefts[..., None].addcmul(widths[..., None], nodes.new_tensor([1e-10, 0.5, 1 - 1e-10])).flatten(1)
        )
        self.told = equation.clock(self.times, nodes.new_tensor([1, 0, -1]).repeat(widths.shape[1]))
        self.widths = widths.T.to(equation.history.dtype).reshape(
            -1, *equation.history.time_shape or [1] * len(equation.history.shape)
        )

    def take(self, x: Tensor, pieces: Pieces | None) -> tuple[Tensor, Tensor, Pieces, Tensor]:
        """The last state, the last rate, the run's pieces, and how stiff its end was."""
        path, first, last, decay = _steps(self.equation.stages(pieces, self.times, self.told), x, self.widths)
        rise, start, end = path.diff(dim=0), first * self.widths, last * self.widths
        cube = (start + end).sub(rise, alpha=2)
        return path[-1], last[-1], self.pieces(path[:-1], start, rise - start - cube, cube), decay

    def pieces(self, *powers: Tensor) -> Pieces:
        flat = [power.reshape(len(power), len(self.lefts), -1).transpose(0, 1) for power in powers]
        return Pieces(self.lefts, self.scales, torch.stack(flat, 2))


def solve_fixed(equation: Equation, times: Tensor, step: float, quick: bool = False) -> tuple[Tensor, bool]:
    """(members, times, features), and whether a step was too long to be stable.

    A member that blows up turns to NaN and costs the others nothing. `quick` gives up an order of accuracy.
    """
    mesh, x = _mesh(equation, step, 2 if quick else 3), equation.initial().reshape(equation.history.shape)
    plain, total, members = mesh.detach(), mesh.shape[1] - 1, len(mesh)
    shortest, rate = equation.shortest[:, None] * (1 + 1e-9), torch.zeros_like(x)
    most = max(_RUN_CELLS // (x.numel() * max(len(equation.delays), 1)), 8)
    passes = _OVERLAP_PASSES if not quick else 2 if equation.constant.shape[1] or equation.varying else 1
    pieces, done, written, outputs, decays = None, 0, 1, [x.reshape(members, 1, -1)], []
    while done < total:
        count = int((plain[:, done + 1 : done + 1 + most] - plain[:, done, None] <= shortest).all(0).sum())
        run, drop = _Run(equation, mesh[:, done : done + max(count, 1) + 1]), 0
        if pieces is not None:  # keep the steps that the longest delay, or an output still to come, can reach
            oldest = torch.minimum(plain[:, done] - equation.longest, times[min(written, len(times) - 1)].detach())
            drop = max(int((pieces.lefts.detach() < oldest[:, None]).sum(1).min()) - 1, 0)
        if count:
            x, rate, new, decay = run.take(x, pieces)
        else:
            new, start = run.pieces(x[None], rate * run.widths, 0 * x[None], 0 * x[None]), x
            for _ in range(passes + (pieces is None)):
                x, rate, new, decay = run.take(start, pieces.joined(new, drop) if pieces else new)
        pieces, done = pieces.joined(new, drop) if pieces else new, done + max(count, 1)
        decays.append(decay.detach().nan_to_num(0, 0, 0).max())
        if equation.varying and not quick:
            equation.check_delays(plain[:, done], x)
        ready = (
            len(times) if done == total else int(torch.searchsorted(times.detach(), plain[:, done].min(), right=True))
        )
        if ready > written:
            outputs.append(pieces(times[written:ready].expand(members, -1)))
            written = ready
    return torch.cat(outputs, 1), bool(torch.stack(decays).max() > _STABLE)
