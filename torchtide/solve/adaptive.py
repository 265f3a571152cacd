"""Adaptive steps. Each member has its own, and ends them on its kinks and switches.

A step that reads its own past is repeated until it agrees with itself. Kinks and jumps that are not known
beforehand are found by the error estimate.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.errors import MAX_STEPS, InputError
from torchtide.solve import sensitivity
from torchtide.solve.checkpoint import solve_in_stretches
from torchtide.solve.equation import Equation, Solution
from torchtide.solve.jumps import Switches, undeclared_jump
from torchtide.solve.pieces import Pieces
from torchtide.solve.steppers import Explicit, Implicit, Step, Stepper
from torchtide.solve.tolerance import Tolerance

_SAFETY = 0.25  # of the tolerance for one step, since errors add up
_MAX_PASSES = 6
_FORCED_STEPS = 12  # of the least width in a row: more than a jump needs, so a blow-up
_BLOWN_UP = 1e100
_STRETCH = 100  # attempts; the progress is reviewed after each stretch
_STIFF_STEPS = 30_000  # still to go, beyond which an explicit method gives up a stiff equation
_CHATTER, _CHATTER_STEPS, _PATIENCE = 0.2, 100_000, 3  # a share of refused attempts, steps to go, and stretches
_QUIET = 1e-3  # of the tolerance: a step with less error than this was not limited by the state
_RECHECK, _RECHECK_QUIET = 20, 4  # attempts after which the bound for the gradients is found again
_FINEST_FORCING = 1e-5  # of the whole span: a jump in a parameter's effect would shorten the steps without end
_SLIDES = 20  # crossings of a switch with no time between them
_SWITCH_ECHOES = 3  # delays after a crossing, up to which its kinks end steps
_SMOOTH = 0.1  # of the rate: its change over a step
_SLIGHT_JUMP = 1e-6  # of the rate


@dataclass(frozen=True)
class Method:
    name: str
    rtol: float
    atol: float | None
    longest: float = math.inf  # step; that of every step for rk4


class _Solver:
    def __init__(self, equation: Equation, times: Tensor, method: Method) -> None:
        self.equation, self.times, self.method, x = equation, times, method, equation.initial()
        history, length, self.implicit = equation.history, equation.length, method.name == "stiff"
        self.stepper: Stepper = Implicit(history, method.rtol) if self.implicit else Explicit(method.name, history, x)
        self.tolerance = Tolerance.of(_SAFETY * method.rtol, method.atol and _SAFETY * method.atol, x.detach())
        self.places = equation.start.new_tensor(self.stepper.places)
        self.inward = (self.places == 0).double() - (self.places == 1).double()
        self.alive, self.x, self.rate = x.isfinite().all(1), x.nan_to_num(0, 0, 0), torch.zeros_like(x)
        self.now = self.stop = self.reviewed = equation.start.new_zeros(len(x)).detach()
        self.wish = torch.full_like(self.now, method.longest if method.name == "rk4" else length / 1000)
        self.stops = pad(
            equation.kinks(min(self.stepper.order + self.implicit, 6)).detach(), (0, 1), value=length
        ).clamp(0, length)
        self.least, self.moving_jumps = 32 * torch.finfo(self.now.dtype).eps * length, equation.rate_jumps()
        tiny = max(1e-10 * length, 8 * torch.finfo(x.dtype).eps * (length + abs(float(equation.start.detach()))))
        self.switches = Switches.at_start(equation, x, tiny) if equation.switches else None
        self.pieces = Pieces(self.now[:, None][:, :0], self.now[:, None][:, :0], x.new_zeros(len(x), 0, 5, x.shape[1]))
        self.stale = True  # whether `rate` is from the other side of a kink
        self.forced = self.refused = self.stalls = self.slides = torch.zeros_like(self.alive, dtype=torch.long)
        self.held: Tensor | None = None  # states that are kept from underflow
        self.crossings, self.failures = self.now[:, None][:, :0], dict[int, str]()
        self.attempts, self.written, self.finished, self.record = 0, 1, False, tuple[Pieces, ...]()
        self.for_gradients = torch.full_like(self.now, math.inf)  # the longest step that keeps them right
        self.jacobian: Tensor | None = None  # of the last implicit step
        self.last_kink, self.checked, self.quiet = self.now, -_RECHECK, True

    @property
    def carried(self) -> Sequence[Tensor]:
        return self.x, self.rate, self.pieces.powers, *([self.switches.values] if self.switches else [])

    def carry(self, tensors: Sequence[Tensor]) -> None:
        self.x, self.rate, powers, *values = tensors
        self.pieces, self.switches = (
            replace(self.pieces, powers=powers),
            self.switches and replace(self.switches, values=values[0]),
        )

    def _store(self, slot: int, width: Tensor, powers: Tensor) -> None:
        """An attempt that is refused is stored with no width, as a constant."""
        self.pieces.lefts[:, slot], self.pieces.scales[:, slot] = self.now, width.reciprocal().nan_to_num_(0, 0)
        self.pieces.powers[:, slot] = powers

    def _attempt(self, slot: int, width: Tensor) -> tuple[Step, Tensor]:
        """And each member's error, in tolerances."""
        times = self.equation.inside(self.now[:, None].addcmul(width[:, None], self.places), self.inward)
        told, widths, x = self.equation.clock(times, self.inward), width.to(self.x.dtype), self.x
        overlaps, before, change = bool((width > self.equation.shortest * (1 + 1e-9)).any()), None, x.new_zeros(())
        powers = (
            pad(torch.stack([x, self.rate * widths[:, None] * (not self.implicit)], 1), (0, 0, 0, 3)) if overlaps else x
        )
        for _ in range(_MAX_PASSES):
            if overlaps:
                self._store(slot, width, powers.nan_to_num(0, 0, 0))
            step = self.stepper(
                self.equation.stages(self.pieces, times, told), x, None if self.stale else self.rate, widths
            )
            if not overlaps:
                break
            if before is not None:
                change = (step.after - before).detach().abs()
                if not (change > 0.3 * self.tolerance.rtol * step.after.detach().abs() + 0.3 * step.error.abs()).any():
                    break
            before, powers = step.after, step.powers
        if self.method.name == "rk4":
            return step, torch.zeros_like(widths)
        error = step.error.abs() + change
        if self.equation.clock_resolution > self.least:  # no step is short enough for a rate that reads a coarse clock
            rate_change = (step.rate - step.powers[:, 1] / widths[:, None]).detach().abs().nan_to_num(0, 0, 0)
            rate_change = rate_change * (rate_change < _SMOOTH * step.rate.detach().abs())  # a jump is no rounding
            error = (error - rate_change * self.equation.clock_resolution).clamp_min(0)
        return step, self.tolerance.ratio(error, x.detach(), step.after.detach(), widths[:, None])

    def _fail(self, members: Tensor, cause: str) -> None:
        failed = (members & self.alive).nonzero()[:, 0].tolist()
        self.failures = self.failures | {
            k: cause.format(float(self.equation.start.detach() + self.now[k])) for k in failed
        }
        self.alive = self.alive & ~members

    def _rate_now(self, x: Tensor) -> Tensor:
        """Just after the present time."""
        times, shape = self.equation.inside(self.now[:, None], self.inward[:1]), self.equation.history.shape
        stages = self.equation.stages(self.pieces, times, self.equation.clock(times, self.inward[:1]))
        return stages(0, x.view(shape)).expand(shape).reshape(x.shape)

    def _pass_kinks(self) -> None:
        landed = self.stop - self.now <= self.least
        if not landed.any() or not (self.stale or (landed & (self.stop < self.equation.length)).any()):
            return
        if self.moving_jumps.requires_grad and self.attempts:
            here = (self.moving_jumps.detach() - self.now[:, None]).abs() <= self.least
            here &= (landed & (self.stop > 0) & (self.stop < self.equation.length))[:, None]
            shift = ((self.moving_jumps - self.moving_jumps.detach()) * here).sum(1) / here.sum(1).clamp_min(1)
            jump = (self.rate - self._rate_now(self.x)).detach().nan_to_num(0, 0, 0)
            self.x = self.x + jump * shift[:, None].to(jump.dtype)
        ahead = self.stops.masked_fill(self.stops - self.now[:, None] <= self.least, self.equation.length)
        self.stop, self.stale, self.last_kink = ahead.amin(1), True, self.now.where(landed, self.last_kink)

    def _wants_gradients(self) -> bool:
        if not torch.is_grad_enabled() or self.method.name == "rk4":
            return False
        return self.x.requires_grad or (not self.attempts and self._rate_now(self.x).requires_grad)

    def _bound_for_gradients(self) -> None:
        wait = _RECHECK_QUIET if self.quiet or self.implicit else _RECHECK
        if self.attempts < self.checked + wait or not self._wants_gradients():
            return
        equation, place, self.checked = self.equation, (self.pieces, self.now, self.x.detach()), self.attempts
        resolution = sensitivity.resolution(self.tolerance.rtol, self.stepper.order)
        signs = (0.5, -0.5) if equation.delays else (0.0,)  # the present and the past may cancel under one
        fastest = torch.stack([sensitivity.fastest_response(equation, *place, sign) for sign in signs]).amax(0)
        bound = resolution / fastest
        if self.implicit:  # its fast modes die out after each kink, but a feedback and a swing go on
            slow = (self.now - self.last_kink).minimum(equation.shortest.where(equation.shortest > 0, math.inf))
            bound = bound.maximum(resolution * slow.minimum(1 / sensitivity.fastest_swing(self.jacobian, self.now)))
        if self.quiet:  # the forcing is looked at over all the steps until the next check
            span, finest = (_RECHECK_QUIET * self.wish.minimum(bound)), _FINEST_FORCING * equation.length
            while (radians := sensitivity.forcing_frequency(equation, *place, span)) > 2 and span.max() > finest:
                span = span / 4
            bound = bound.minimum((span * min(resolution / (radians + 1e-9), 1.0)).clamp_min(finest))
        self.for_gradients = bound

    def _width(self) -> Tensor:
        # Repeating a step costs more than a second step, so only a much longer one is worth it.
        wish, shortest = self.wish.clamp_max(self.method.longest), self.equation.shortest
        if self.checked >= 0:  # where the state's own error asks for about as much, that is left to decide
            wish = wish.where(wish < 2 * self.for_gradients, self.for_gradients)
        reach = torch.where(wish > 3 * shortest, wish, torch.minimum(wish, shortest))
        longest = (1.0001 * reach).clamp_max(self.method.longest * (1 + 1e-12))
        width = torch.where(self.stop - self.now <= longest, self.stop - self.now, reach)
        if self.switches:  # the step that crosses is too short for a kink to matter
            switch_reach = self.switches.reach()
            width = torch.where(switch_reach == 2 * self.switches.tiny, switch_reach, width.minimum(switch_reach))
        return width

    def _cross(self, switches: Switches, step: Step, width: Tensor, accepted: Tensor) -> tuple[Step, Tensor, Tensor]:
        """The step, whether it is taken, and whether it is refused for a switch. Only a tiny one may cross."""
        values = torch.cat(self.equation.switch_values(self.pieces, self.now + width, step.after), 1)
        crosses, tiny = switches.crossed(values).any(1) & self.alive, width <= 4 * switches.tiny
        taken, accepted = crosses & tiny, torch.where(crosses, tiny, accepted)
        if taken.any():
            self.now, before = self.now + width, self.now
            rate, self.now = self._rate_now(step.after), before
            jump = (self.rate - rate).detach().nan_to_num(0, 0, 0) * taken[:, None]
            step, self.stale = step._replace(after=step.after + jump * switches.moved(values, width)), True
            time = (self.now + width).masked_fill(~taken, -math.inf)[:, None]
            again = pad(self.crossings, (0, 1), value=-math.inf).amax(1) > self.now - 1e4 * switches.tiny
            # Where the rate does not jump, a switch that is only touched may be crossed often by rounding.
            jumps = (jump.abs() > _SLIGHT_JUMP * (rate.detach().abs() + self.rate.detach().abs())).any(1)
            self.slides = torch.where(taken, (self.slides + jumps) * again, self.slides)
            self._fail(self.slides > _SLIDES, "From time {:g} the solution slides along a switch: smooth that switch.")
            self.crossings = torch.cat([self.crossings, time], 1)
            # The crossing step's polynomial has no meaningful slope, so its echo gets a step of its own too.
            echoes = [time - width[:, None] + self.equation.constant, time + self.equation.echoes(_SWITCH_ECHOES)]
            self.stops = torch.cat([self.stops, torch.cat(echoes, 1).detach().clamp(0, self.equation.length)], 1)
            self.stop = (
                self.stops.masked_fill(self.stops <= self.now[:, None] + self.least, math.inf)
                .amin(1)
                .minimum(self.stop)
            )
            step = step._replace(rate=torch.where(taken[:, None], rate, step.rate))
        self.switches = switches.after(values, width, accepted)
        return step, accepted, crosses & ~tiny

    def _guard_sizes(self, step: Step, accepted: Tensor, moving: Tensor) -> tuple[Step, Tensor]:
        """Against blow-ups and underflow. The least step is taken whatever its error, to pass a jump."""
        size, floor, after = step.after.detach().abs(), self.tolerance.floor, step.after
        blown_up = min(_BLOWN_UP, 1e-5 * torch.finfo(size.dtype).max)
        if self.wish.min() <= self.least or not size.max() < blown_up:
            cornered = moving & (self.wish <= self.least)
            self.forced = torch.where(cornered, self.forced + 1, self.forced * (self.wish < 1e3 * self.least))
            self.alive = (
                self.alive & (self.forced < _FORCED_STEPS) & ~((cornered | accepted) & ~(size < blown_up).all(1))
            )
            accepted = self.alive & (accepted | cornered)
        if not self.method.atol and size.min() < 1e3 * floor:
            # A state is held just above underflow. If it grows again in proportion to itself, its true size is lost.
            sunk = (size < 1e3 * floor) & (self.x != 0) & accepted[:, None]
            after, self.held = (
                torch.where(sunk, 1e3 * floor * self.x.sign(), after),
                sunk if self.held is None else self.held | sunk,
            )
            self.stale |= bool(sunk.any())
        if self.held is not None:
            rising = self.held & accepted[:, None] & (size > 2e3 * floor)
            cause = "A state underflowed, and grows again at time {:g}: solve for its logarithm."
            self._fail((rising & (size < 1e6 * floor)).any(1), cause)
            self.held = self.held & ~rising
        return step._replace(after=after), accepted

    def _advance(self, slot: int) -> bool:
        """One attempt, unless all members have ended."""
        self._pass_kinks()
        if not (moving := self.alive & (self.equation.length - self.now > self.least)).any():
            return False
        self._bound_for_gradients()
        step, error = self._attempt(slot, width := self._width() * moving)
        if step.after.requires_grad:
            self.quiet = bool((moving & (error < _QUIET) & (width < self.stop - self.now)).any())
        accepted, for_a_switch, was_stale, self.stale = moving & (error <= 1), None, self.stale, False
        if self.switches:
            step, accepted, for_a_switch = self._cross(self.switches, step, width, accepted)
        step, accepted = self._guard_sizes(step, accepted, moving)
        accepted, (after, rate, powers, _, self.jacobian), taken = accepted & self.alive, step, width
        if not accepted.all():
            after, rate = (torch.where(accepted[:, None], *pair) for pair in ((after, self.x), (rate, self.rate)))
            powers, taken = (
                torch.where(accepted[:, None, None], powers, pad(self.x[:, None], (0, 0, 0, 4))),
                width * accepted,
            )
            self.refused, self.stale = (
                self.refused + (moving & ~accepted),
                self.stale or (was_stale and bool((moving & ~accepted).any())),
            )
        self._store(slot, taken, powers)
        self.x, self.rate, self.now, self.attempts = after, rate, self.now + taken, self.attempts + 1
        if self.method.name != "rk4":
            growth = error.double().clamp_min_(1e-9).pow_(-1 / self.stepper.order).mul_(0.9).clamp_(0.1, 6.0)
            kept = accepted & (width < self.wish)  # a step that was cut short says little of the wish
            if self.checked >= 0:
                kept &= width != self.for_gradients
            if for_a_switch is not None:
                kept |= for_a_switch
            self.wish = torch.where(kept | ~moving, self.wish, width * growth).clamp_(self.least, self.equation.length)
        if self.equation.varying:
            self.equation.check_delays(self.now, self.x)
        return True

    def _stiffness(self) -> Tensor:
        """(members,): the step times the rate's largest derivative in the state."""
        return self.wish * sensitivity.fastest_response(self.equation, self.pieces, self.now, self.x.detach(), 0.0)

    def _review(self, attempts: int) -> None:
        """End the members that would never arrive at their present speed."""
        needed = (attempts * (self.equation.length - self.now) / (self.now - self.reviewed)).nan_to_num(0)
        slow = needed > _STIFF_STEPS
        stiff = slow & (self._stiffness() > 1.5) if slow.any() and not self.implicit else slow & False
        chatters = (needed > _CHATTER_STEPS) & (self.refused > _CHATTER * attempts)
        self.stalls, self.reviewed, self.refused = (self.stalls + 1) * (stiff | chatters), self.now, 0 * self.refused
        stuck = self.stalls >= _PATIENCE
        self._fail(stuck & stiff, "The equation is stiff near time {:g}: give method='stiff'.")
        self._fail(stuck, "From time {:g} the solution slides along a jump of its rate or its past: smooth that jump.")
        endless = ((needed > 100 * MAX_STEPS) & (self.attempts >= 30 * _STRETCH)) | (self.attempts >= MAX_STEPS)
        self._fail(endless, f"From time {{:g}} the tolerance needs over {MAX_STEPS:,} steps: loosen rtol or atol.")

    def stretch(self) -> Tensor:
        first, count = self.pieces.lefts.shape[1], 0
        self.tolerance, blank = replace(self.tolerance), self.now.new_zeros(len(self.now), _STRETCH)
        self.pieces = self.pieces.joined(
            Pieces(blank + math.inf, blank, self.x.new_zeros(*blank.shape, 5, self.x.shape[1]))
        )
        while count < _STRETCH and self._advance(first + count):
            count += 1
        if self.pieces.powers.requires_grad:
            self.record = (*self.record, self.pieces.part(first, first + count).end_rates())
        self.finished = count < _STRETCH
        if not self.finished:
            self._review(count)
        reached = self.now.masked_fill(~self.alive, math.inf).min()
        ready = (
            len(self.times)
            if self.finished
            else max(int(torch.searchsorted(self.times.detach(), reached)), self.written)
        )
        outputs, self.written = self.pieces(self.times[self.written : ready].expand(len(self.x), -1)), ready
        oldest = torch.minimum(self.now - self.equation.longest, self.times[min(ready, len(self.times) - 1)].detach())
        self.pieces = self.pieces.part(self.pieces.needless(oldest), first + count)
        return outputs


def _report(failures: dict[int, str], members: int) -> None:
    if len(failures) == members:
        raise InputError(next(iter(failures.values())))
    if failures:
        first = next(iter(failures.values()))
        warnings.warn(
            f"{len(failures)} of {members} members are NaN from where they failed. {first}", RuntimeWarning, 5
        )


def solve_adaptive(equation: Equation, times: Tensor, method: Method, checkpoint: bool = False) -> Solution:
    """A member that blows up or fails is NaN from there on, and the others go on."""
    solver, values = solve_in_stretches(_Solver(equation, times, method), checkpoint)
    _report(solver.failures, len(values))
    values = values.masked_fill((~solver.alive[:, None] & (times[1:] > solver.now[:, None]))[..., None], torch.nan)
    if solver.held is not None:  # the level at which a state is held is not its value
        values = values.masked_fill((values.abs() < 2e3 * solver.tolerance.floor) & (values != 0), 0.0)
    declared = torch.cat([solver.moving_jumps.detach(), solver.crossings], 1)
    jump = undeclared_jump(equation, Pieces.of(solver.record), declared, not solver.implicit) if solver.record else None
    return Solution(torch.cat([equation.initial()[:, None], values], 1), undeclared_jump=jump)
