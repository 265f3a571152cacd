"""Classical Runge-Kutta of order four with cubic Hermite dense output, or Radau's method, on a fixed mesh.

Each member's mesh is an even grid plus its own kinks. The past that a run of steps needs is
already known before the run, so it is looked up for all of them at once.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtide.errors import MAX_STEPS, InputError
from torchtide.solve.checkpoint import solve_in_stretches
from torchtide.solve.equation import Equation, Solution, Stages
from torchtide.solve.jumps import undeclared_jump
from torchtide.solve.pieces import Pieces
from torchtide.solve.radau import NODES, Radau
from torchtide.solve.sensitivity import fastest_response

_OVERLAP_PASSES = 3  # over a step that reads its own past, from a straight line: each gains one order
_STRETCH = 100  # steps
_LAYER = (1 / 1000, 1 / 100, 1 / 12, 1 / 3)  # of a step: further nodes where a stiff solution starts anew
_APART = 1e-4  # of a step
_RUN_CELLS = 1 << 15
_CAREFUL = 24  # steps of a power iteration
_STABLE = 2.785  # the largest decay rate, times the step, that the method damps


@dataclass(frozen=True)
class Affine:
    """Stages whose rate is `drive + slope * x`, (stages, *shape) each. A whole step is then one such map too."""

    drive: Tensor
    slope: Tensor

    def __call__(self, stage: int, x: Tensor) -> Tensor:
        return self.drive[stage].addcmul(self.slope[stage], x)


def _mesh(equation: Equation, times: Tensor, step: float, depth: int, stiff: bool) -> Tensor:
    """(members, nodes). It depends smoothly on the delays, so gradients see the kinks move."""
    if equation.length / step > MAX_STEPS:
        raise InputError(
            f"The integration needs more than the limit of {MAX_STEPS:,} steps: shorten it or lengthen the step."
        )
    even = step * torch.arange(
        math.ceil(equation.length / step - 1e-9) + 1, dtype=torch.float64, device=equation.start.device
    )
    kinks = equation.kinks(0 if equation.noise else depth)  # a rough path has a kink everywhere
    if equation.noise:  # between two nodes it would be too smooth, so a step ends on every time that is asked for
        asked = times.detach().to(even)
        between = asked[(asked / step - (asked / step).round()).abs() > _APART]
        kinks = torch.cat([kinks, between.expand(len(kinks), -1)], 1)
    if stiff:
        starts = torch.nn.functional.pad(equation.jumps.expand(len(kinks), -1), (1, 0))
        kinks = torch.cat([kinks, (starts[..., None] + step * even.new_tensor(_LAYER)).flatten(1)], 1)
    kinks = kinks.clamp(even[0], even[-1]).sort().values
    if kinks.requires_grad:  # a step of no width has no side of its kink, and its gradient needs one
        nearest = (kinks.detach() / step).round().long()
        ties = ((kinks.detach() - even[nearest]).abs() < _APART * step / 2) & (nearest > 0) & (nearest < len(even) - 1)
        even = even.index_add(0, (tied := nearest[ties].unique()), even.new_full(tied.shape, -_APART * step))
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


def runge_kutta_step(rate: Stages, stage: int, x: Tensor, width: Tensor) -> tuple[Tensor, ...]:
    """The state at its end, and the four slopes. The rates at its start, middle and end are those from `stage` on."""
    k1 = rate(stage, x)
    k2 = rate(stage + 1, x.addcmul(width, k1, value=0.5))
    k3 = rate(stage + 1, x.addcmul(width, k2, value=0.5))
    k4 = rate(stage + 2, x.addcmul(width, k3))
    return x.addcmul(width, (k1 + k4).add(k2 + k3, alpha=2), value=1 / 6), k1, k2, k3, k4


def _steps(rate: Stages, x: Tensor, widths: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The states, the first and last stage of each step, and a decay rate times the step."""
    if isinstance(rate, Affine):
        return _affine_steps(rate, x, widths)
    states, first, last, widest = [x], [], [], int(widths.reshape(len(widths), -1).amin(1).argmax())
    for index, width in enumerate(widths.unbind()):
        x, k1, k2, k3, k4 = runge_kutta_step(rate, 3 * index, x, width)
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


def _with_noise(rate: Stages, size: Stages, pushes: Tensor) -> Stages:
    """Each step's increment of the Wiener process, times the noise's size at its start, acts as an even push."""
    held = dict[int, Tensor]()

    def forced(stage: int, x: Tensor) -> Tensor:
        if stage % 3 == 0:
            held[0] = size(stage, x) * pushes[stage // 3]
        return rate(stage, x) + held[0]

    return forced


class _Run:
    """Some consecutive steps of every member."""

    def __init__(self, equation: Equation, nodes: Tensor, radau: Radau | None, shocks: Tensor | None) -> None:
        """`shocks` are (steps, *shape), standard normal."""
        self.shocks = shocks
        self.equation, self.radau, self.lefts, widths = equation, radau, nodes[:, :-1].contiguous(), nodes.diff()
        self.scales = torch.where(widths > 0, widths, torch.inf).reciprocal()
        places, inward = nodes.new_tensor(NODES if radau else [0, 0.5, 1]), nodes.new_tensor([not radau, 0, -1])
        self.times = equation.inside(self.lefts[..., None].addcmul(widths[..., None], places), inward).flatten(1)
        self.told = equation.clock(self.times, inward.repeat(widths.shape[1]))
        self.widths = widths.T.to(equation.history.dtype).reshape(
            -1, *equation.history.time_shape or [1] * len(equation.history.shape)
        )

    def take(self, x: Tensor, pieces: Pieces | None) -> tuple[Tensor, Tensor, Pieces, Tensor]:
        """The last state, the last rate, the run's pieces, and how stiff its end was."""
        stages = self.equation.stages(pieces, self.times, self.told)
        if self.radau:
            powers, flat = [], x.reshape(len(self.lefts), -1)
            for index, width in enumerate(self.widths.reshape(len(self.widths), -1)):
                step = self.radau.step(stages, 3 * index, flat, width)
                powers.append(torch.cat([flat[:, None], step.powers], 1))
                flat = (flat + step.powers.sum(1)).masked_fill(~step.converged[:, None], torch.nan)
            return flat.view(x.shape), 0 * x, Pieces(self.lefts, self.scales, torch.stack(powers, 1)), x.new_zeros(())
        if self.equation.noise and self.shocks is not None:
            size = replace(self.equation, f=self.equation.noise.size).stages(pieces, self.times, self.told)
            stages = _with_noise(stages, size, self.shocks * self.widths.where(self.widths > 0, torch.inf).rsqrt())
        path, first, last, decay = _steps(stages, x, self.widths)
        rise, start, end = path.diff(dim=0), first * self.widths, last * self.widths
        cube = (start + end).sub(rise, alpha=2)
        return path[-1], last[-1], self.pieces(path[:-1], start, rise - start - cube, cube), decay

    def pieces(self, *powers: Tensor) -> Pieces:
        flat = [power.reshape(len(power), len(self.lefts), -1).transpose(0, 1) for power in powers]
        return Pieces(self.lefts, self.scales, torch.stack(flat, 2))


class _Solver:
    def __init__(self, equation: Equation, times: Tensor, step: float, quick: bool, stiff: bool, watches: bool) -> None:
        self.equation, self.times, self.quick = equation, times, quick
        self.mesh, self.x = (
            _mesh(equation, times, step, 2 if quick else 3, stiff),
            equation.initial().reshape(equation.history.shape),
        )
        self.radau = Radau(self.x.shape, max(1e-9, 100 * torch.finfo(self.x.dtype).eps)) if stiff else None
        self.rate, self.watches, self.unstable = torch.zeros_like(self.x), watches, False
        self.most = min(max(_RUN_CELLS // (self.x.numel() * max(len(equation.delays), 1)), 8), _STRETCH)
        self.passes = _OVERLAP_PASSES if not quick else 2 if equation.constant.shape[1] or equation.varying else 1
        self.pieces: Pieces | None = None
        self.done, self.written, self.record = 0, 1, tuple[Pieces, ...]()
        # Each step draws from a seed of its own, so that a checkpoint can draw the same again.
        generator = equation.noise and equation.noise.generator
        self.seed = (
            None if generator is None else int(torch.randint(2**62, (), generator=generator, device=generator.device))
        )

    @property
    def finished(self) -> bool:
        return self.done == self.mesh.shape[1] - 1

    @property
    def carried(self) -> Sequence[Tensor]:
        return self.x, self.rate, *(vars(self.pieces).values() if self.pieces else ())

    def carry(self, tensors: Sequence[Tensor]) -> None:
        self.x, self.rate, *parts = tensors
        self.pieces = Pieces(*parts) if parts else None

    def _in_reach(self) -> Pieces | None:
        """The steps that the longest delay, or an output still to come, can read."""
        waiting = self.times[min(self.written, len(self.times) - 1)].detach()
        oldest = torch.minimum(self.mesh.detach()[:, self.done] - self.equation.longest, waiting)
        return self.pieces and self.pieces.part(self.pieces.needless(oldest))

    def _shocks(self, steps: int) -> Tensor | None:
        if self.seed is None:
            return None
        generators = (torch.Generator(self.x.device).manual_seed(self.seed + self.done + k) for k in range(steps))
        return torch.stack([torch.empty_like(self.x).normal_(generator=generator) for generator in generators])

    def _run(self) -> None:
        equation, plain, done, pieces = self.equation, self.mesh.detach(), self.done, self._in_reach()
        reach = plain[:, done + 1 : done + 1 + self.most] - plain[:, done, None]
        count = int((reach <= equation.shortest[:, None] * (1 + 1e-9)).all(0).sum())
        run = _Run(equation, self.mesh[:, done : done + max(count, 1) + 1], self.radau, self._shocks(max(count, 1)))
        before = self.x
        if count:
            self.x, self.rate, new, decay = run.take(self.x, pieces)
        else:
            new, start = run.pieces(self.x[None], self.rate * run.widths, 0 * self.x[None], 0 * self.x[None]), self.x
            for _ in range(self.passes + (pieces is None)):
                self.x, self.rate, new, decay = run.take(start, pieces.joined(new) if pieces else new)
        self.pieces, self.done = pieces.joined(new) if pieces else new, done + max(count, 1)
        if self.watches and not self.unstable and decay.detach().nan_to_num(0, 0, 0).max() > _STABLE:
            # States of unlike sizes can make that rough rate far too large, so it is checked.
            x, now = before.detach().reshape(len(plain), -1), plain[:, done]
            fastest = fastest_response(equation, self.pieces, now, x, 0.0, _CAREFUL)
            self.unstable = bool((fastest * run.widths.detach().max() > _STABLE).any())
        self.record = (*self.record, new.end_rates()) if new.powers.requires_grad else self.record
        if equation.varying and not self.quick:
            equation.check_delays(plain[:, self.done], self.x)

    def stretch(self) -> Tensor:
        outputs, stop, times = [self.x.reshape(len(self.mesh), 1, -1)[:, :0]], self.done + _STRETCH, self.times
        while not self.finished and self.done < stop:
            self._run()
            reached = self.mesh.detach()[:, self.done].min()
            ready = len(times) if self.finished else int(torch.searchsorted(times.detach(), reached, right=True))
            if ready > self.written and self.pieces:
                outputs.append(self.pieces(times[self.written : ready].expand(len(self.mesh), -1)))
                self.written = ready
        if self.record and (pieces := self._in_reach()):  # a checkpoint would keep all that a view is part of
            self.pieces = Pieces.of([pieces])
        return torch.cat(outputs, 1)


def solve_fixed(
    equation: Equation,
    times: Tensor,
    step: float,
    quick: bool = False,
    stiff: bool = False,
    checkpoint: bool = False,
    watches: bool = False,
) -> Solution:
    """A member that blows up turns to NaN and costs the others nothing. `quick` gives up an order of accuracy.

    If it `watches`, the solution says whether the step was unstable.
    """
    solver, values = solve_in_stretches(_Solver(equation, times, step, quick, stiff, watches), checkpoint)
    declared = equation.rate_jumps().detach()
    smooth = solver.record and not equation.noise
    jump = undeclared_jump(equation, Pieces.of(solver.record), declared, not stiff) if smooth else None
    return Solution(torch.cat([equation.initial()[:, None], values], 1), solver.unstable, jump)
