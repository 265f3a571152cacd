"""Embedded Runge-Kutta methods with torchdiffeq's tableaus. Each member has its own steps, and ends them on its kinks.

A step that reads its own past is repeated until it agrees with itself. Kinks and jumps that are not known
beforehand are found by the error estimate.
"""

import warnings
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.errors import MAX_STEPS, InputError
from torchtide.solve.equation import Equation
from torchtide.solve.pieces import Pieces
from torchtide.solve.tolerance import Tolerance

with torch.device("cpu"):  # it builds its tableaus on the default device when it is imported
    from torchdiffeq._impl.odeint import SOLVERS

_SAFETY = 0.25  # of the tolerance for one step, since errors add up
_MAX_PASSES = 6
_FORCED_STEPS = 12  # of the least width in a row: more than a jump needs, so a blow-up
_BLOWN_UP = 1e100
_REVIEW_EVERY, _STIFF_STEPS = 500, 30_000


@dataclass(frozen=True)
class _Method:
    """The last stage is the rate at the step's end, and so the first of the next."""

    order: int
    places: Tensor  # (stages,)
    rows: Tensor  # (stages, stages): of the earlier stages in each
    summary: Tensor  # (5, stages): four powers of the dense output, and the error


@cache
def _method(name: str) -> _Method:
    solver = SOLVERS[name]
    tableau = solver.tableau
    places, rows, weights, error = tableau.alpha.tolist(), list(tableau.beta), tableau.c_sol, tableau.c_error
    if weights[-1] != 0 or not torch.equal(weights[:-1], rows[-1]):
        places, rows = [*places, 1.0], [*rows, weights]
    count = len(rows) + 1
    weights, error, middle = (pad(part, (0, count - len(part))) for part in (weights, error, solver.mid))
    first, last = torch.eye(count, dtype=weights.dtype, device="cpu")[[0, -1]]
    cube = first + last - 2 * weights
    # Where the method has a good midpoint, a quartic goes through it too.
    bulge = 16 * (middle - weights / 2 - (first - last) / 8) * (solver.order > 3)
    summary = torch.stack([first, weights - first - cube + bulge, cube - 2 * bulge, bulge, error])
    table = torch.stack([0 * first, *(pad(row, (0, count - len(row))) for row in rows)])
    return _Method(solver.order, weights.new_tensor([0, *places]), table, summary)


class _Solver:
    def __init__(self, equation: Equation, method: str, rtol: float, atol: float | None) -> None:
        self.equation, self.method, self.x = equation, _method(method), equation.initial()
        x, device = self.x, self.x.device
        self.tolerance = Tolerance(_SAFETY * rtol, atol and _SAFETY * atol, x.detach())
        self.places = self.method.places.to(device).clamp(1e-12, 1 - 1e-12)
        self.inward = (self.places < 1e-11).double() - (self.places > 1 - 1e-11).double()
        self.rows = [[(k, w) for k, w in enumerate(row) if w] for row in self.method.rows.tolist()]
        self.summary = self.method.summary.to(x)
        self.now, self.count = equation.start.new_zeros(len(x)).detach(), torch.zeros_like(x[:, 0], dtype=torch.long)
        lefts = self.now.new_full((len(x), 64), torch.inf)
        self.pieces = Pieces(lefts, torch.zeros_like(lefts), x.new_zeros(len(x), 64, 5, x.shape[1]))
        self.members, self.rate = torch.arange(len(x), device=device), torch.zeros_like(x)
        self.stale = True  # whether `rate` is from the other side of a kink

    def _store(self, width: Tensor, powers: Tensor, keep: Tensor) -> None:
        """As each member's next piece, which the next attempt overwrites unless the count has moved on."""
        place = self.members, self.count
        self.pieces.scales[place] = torch.where(width > 0, width, 1.0).reciprocal_()
        self.pieces.lefts[place] = self.now.masked_fill(~keep, torch.inf)
        self.pieces.powers[place] = powers

    def make_room(self) -> None:
        lefts, scales, powers = vars(self.pieces).values()
        self.pieces = self.pieces.joined(Pieces(torch.full_like(lefts, torch.inf), scales, torch.zeros_like(powers)))

    def _pass(self, width: Tensor, times: Tensor, told: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        shape, flat = self.equation.history.shape, self.x.shape
        stages = self.equation.stages(self.pieces, times, told)
        x, rates = self.x.view(shape), list[Tensor]()
        wide = width.view(self.equation.history.time_shape)
        for stage, row in enumerate(self.rows):
            if not stage and not self.stale:
                rates.append(self.rate.view(shape))
                continue
            state = x
            for earlier, weight in row:
                state = state.addcmul(wide, rates[earlier], value=weight)
            rate = stages(stage, state)
            rates.append(rate if rate.shape == shape else rate.expand(shape))
        stack = torch.stack(rates).view(len(rates), -1)
        summary = (self.summary @ stack).view(5, *flat) * width[:, None]
        powers = torch.cat([self.x[None], summary[:4]]).transpose(0, 1)
        return state.view(flat), stack[-1].view(flat), powers, summary[4].detach()

    def attempt(self, width: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The state and the rate at the step's end, its polynomial, and each member's error in tolerances."""
        times = self.now[:, None].addcmul(width[:, None], self.places)
        told, own, x = self.equation.clock(times, self.inward), width.to(self.x.dtype), self.x.detach()
        overlaps = bool((width > self.equation.shortest * (1 + 1e-9)).any())
        powers, before, change = (
            pad(torch.stack([self.x, self.rate * own[:, None]], 1), (0, 0, 0, 3)) if overlaps else None,
            None,
            None,
        )
        for _ in range(_MAX_PASSES):
            if powers is not None:
                self._store(width, powers.nan_to_num(0, 0, 0), width >= 0)
            after, rate, powers, error = self._pass(own, times, told)
            if not overlaps:
                break
            if before is not None:
                change = (after - before).detach().abs()
                if not (change > 0.3 * self.tolerance.rtol * after.detach().abs() + 0.3 * error.abs()).any():
                    break
            before = after
        assert powers is not None
        if self.method.order > 5:  # its steps outrun a quartic, whose next term is estimated from the last two
            bulge, rise = powers[:, 4].detach().abs() / 16, powers[:, 1:4].detach().abs().sum(1)
            error = error.abs() + bulge * (bulge / rise).nan_to_num(0) ** (1 / 3)
        error = error if change is None else error.abs() + change
        return after, rate, powers, self.tolerance.ratio(error, x, after.detach(), own[:, None])

    def advance(self, accepted: Tensor, width: Tensor, after: Tensor, rate: Tensor, powers: Tensor) -> None:
        if not accepted.all():
            after, rate = (
                torch.where(accepted[:, None], new, old) for new, old in ((after, self.x), (rate, self.rate))
            )
            powers, width = powers.masked_fill(~accepted[:, None, None], 0.0), width * accepted
        self._store(width, powers, accepted)
        self.x, self.rate, self.now, self.count = after, rate, self.now + width, self.count + accepted

    def stiffness(self, width: Tensor) -> Tensor:
        """(members,): the step times the rate's largest derivative in the state, by power iteration."""
        times, shape, x = self.now[:, None], self.equation.history.shape, self.x.detach()
        stages = self.equation.stages(self.pieces, times, self.equation.clock(times, 0 * times))
        direction, size = (
            torch.linspace(1, 2, x.shape[1], device=x.device).to(x).expand_as(x),
            x.abs().amax(1, True) + 1e-30,
        )
        nudge = torch.finfo(x.dtype).eps ** 0.5 * size
        for _ in range(4):
            moved = x + nudge * direction / direction.abs().amax(1, True).clamp_min(1e-30)
            direction = (stages(0, moved.view(shape)) - stages(0, x.view(shape))).detach().expand(shape).reshape(
                x.shape
            ) / nudge
        return width * direction.abs().amax(1)


def _report(failures: dict[int, str], members: int) -> None:
    if len(failures) == members:
        raise InputError(next(iter(failures.values())))
    if failures:
        first = next(iter(failures.values()))
        warnings.warn(
            f"{len(failures)} of {members} members are NaN from where they failed. {first}", RuntimeWarning, 4
        )


def solve_adaptive(equation: Equation, times: Tensor, method: str, rtol: float, atol: float | None) -> Tensor:
    """(members, times, features). A member that blows up or fails is NaN from there on, and the others go on."""
    solver, length, failures = _Solver(equation, method, rtol, atol), equation.length, dict[int, str]()
    stops = pad(equation.kinks(min(solver.method.order, 6)).detach(), (0, 1), value=length).clamp(0, length)
    least, floor = 32 * torch.finfo(stops.dtype).eps * length, solver.tolerance.floor
    blown_up = min(_BLOWN_UP, 1e-5 * torch.finfo(solver.x.dtype).max)
    alive, forced = solver.x.isfinite().all(1), torch.zeros_like(solver.count)
    solver.x, held = solver.x.nan_to_num(0, 0, 0), None
    wish, reviewed, stop = torch.full_like(solver.now, length / 1000), solver.now, solver.now

    def fail(members: Tensor, cause: str) -> None:
        for member in (members & alive).nonzero()[:, 0].tolist():
            failures[member], alive[member] = cause.format(float(equation.start.detach() + solver.now[member])), False

    for number in range(1, 2 * MAX_STEPS):
        if (landed := stop - solver.now <= least).any() and (solver.stale or (landed & (stop < length)).any()):
            stop, solver.stale = stops.masked_fill(stops - solver.now[:, None] <= least, length).amin(1), True
        if not (moving := alive & (length - solver.now > least)).any():
            break
        if number + 1 >= solver.pieces.lefts.shape[1] and solver.count.max() + 2 >= solver.pieces.lefts.shape[1]:
            solver.make_room()
        # Repeating a step costs more than a second step, so only a much longer one is worth it.
        reach = torch.where(wish > 3 * equation.shortest, wish, torch.minimum(wish, equation.shortest))
        width = torch.where(stop - solver.now <= 1.0001 * reach, stop - solver.now, reach) * moving
        after, rate, powers, error = solver.attempt(width)
        accepted, size = moving & (error <= 1), after.detach().abs()
        if wish.min() <= least or not size.max() < blown_up:  # the least step is taken whatever its error, past a jump
            cornered = moving & (wish <= least)
            forced = torch.where(cornered, forced + 1, forced * (wish < 1e3 * least))
            alive &= (forced < _FORCED_STEPS) & ~((cornered | accepted) & ~(size < blown_up).all(1))
            accepted = alive & (accepted | cornered)
        if not atol and size.min() < 1e3 * floor:
            # A state is held just above underflow. If it grows again in proportion to itself, its true size is lost.
            sunk = (size < 1e3 * floor) & (solver.x != 0) & accepted[:, None]
            after, held = torch.where(sunk, 1e3 * floor * solver.x.sign(), after), sunk if held is None else held | sunk
            solver.stale |= bool(sunk.any())
        if held is not None:
            rising = held & accepted[:, None] & (size > 2e3 * floor)
            fail(
                (rising & (size < 1e6 * floor)).any(1),
                "A state underflowed, and grows again at time {:g}: solve for its logarithm.",
            )
            held = held & ~rising
        was_stale, solver.stale = solver.stale, False
        solver.advance(accepted & alive, width, after, rate, powers)
        solver.stale = was_stale and (held is not None or bool((moving & ~accepted).any()))
        growth = error.double().clamp_min_(1e-9).pow_(-1 / solver.method.order).mul_(0.9).clamp_(0.1, 6.0)
        wish = (
            torch.where(accepted & (width < wish), wish, width * growth)
            .clamp_(least, length)
            .masked_fill_(~moving, length)
        )
        if equation.varying:
            equation.check_delays(solver.now, solver.x)
        if number % _REVIEW_EVERY == 0:
            needed, reviewed = _REVIEW_EVERY * (length - solver.now) / (solver.now - reviewed), solver.now
            stiff = (needed > _STIFF_STEPS) & (solver.stiffness(wish) > 1.5)
            fail(
                moving & stiff,
                "The equation is stiff near time {:g}: no explicit method can solve it in reasonable time.",
            )
            endless = (needed > 100 * MAX_STEPS) & (number >= 6 * _REVIEW_EVERY) | (number >= MAX_STEPS)
            fail(
                moving & endless, f"From time {{:g}} the tolerance needs over {MAX_STEPS:,} steps: loosen rtol or atol."
            )
    _report(failures, len(alive))
    values = solver.pieces(times[1:].expand(len(alive), -1))
    values = values.masked_fill((~alive[:, None] & (times[1:] > solver.now[:, None]))[..., None], torch.nan)
    return torch.cat([equation.initial()[:, None], values], 1)
