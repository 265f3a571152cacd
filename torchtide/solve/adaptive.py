"""The method of steps on torchdiffeq's adaptive solvers.

Each member advances over its own span, mapped to [0, 1], so one call of `odeint` serves the batch
and every member ends its spans on its own kinks. A span's solution is kept as a Chebyshev series.
If the last coefficients exceed the tolerance, that member tries again on a shorter span.
"""

import math

import torch
from torch import Tensor

from torchtide.errors import InputError
from torchtide.solve.equation import Equation

with torch.device("cpu"):  # it builds its tableaus on the default device when it is imported
    from torchdiffeq import odeint

_DEGREE = 12
_MAX_SPANS = 200_000
_MAX_PASSES = 10
_LONG_SPAN = 3.0  # in shortest delays: only a span this long repays iterating on its own past
_GENTLE_BEND = 2e-3  # third against first coefficient of a sine over half a radian
_RUNAWAY = 50.0  # growth within one span beyond which the rate is capped and the span refused
_BLOWN_UP = 1e100


class _Pieces:
    """Edges (members, pieces + 1) and series (members, pieces, degree + 1, features). A refused span has no width."""

    def __init__(self, edges: Tensor, series: Tensor) -> None:
        self.edges, self.series = edges, series
        self._rows = torch.arange(len(edges), device=edges.device)[:, None]

    def extended(self, edge: Tensor, series: Tensor) -> "_Pieces":
        return _Pieces(torch.cat([self.edges, edge[:, None]], 1), torch.cat([self.series, series[:, None]], 1))

    def since(self, time: Tensor) -> "_Pieces":
        drop = max(int((self.edges < time[:, None]).sum(1).min()) - 1, 0)
        return _Pieces(self.edges[:, drop:].contiguous(), self.series[:, drop:])

    def __call__(self, times: Tensor) -> Tensor:
        inside = torch.minimum(times, self.edges[:, -1:]).detach().contiguous()
        index = (torch.searchsorted(self.edges.detach(), inside) - 1).clamp_(0, self.series.shape[1] - 1)
        left = self.edges.gather(1, index)
        width = self.edges.gather(1, index + 1) - left
        place = (2 * (times - left) / torch.where(width > 0, width, 1.0) - 1).clamp(-1.001, 1.001)
        return (_chebyshev(place)[..., None, :] @ self.series[self._rows, index])[..., 0, :]


def _chebyshev(place: Tensor) -> Tensor:
    if not place.requires_grad:
        degrees = torch.arange(_DEGREE + 1, dtype=place.dtype, device=place.device)
        return (place.clamp(-1, 1).acos()[..., None] * degrees).cos()
    terms = [torch.ones_like(place), place]  # acos has no derivative at the ends
    for _ in range(_DEGREE - 1):
        terms.append(2 * place * terms[-1] - terms[-2])
    return torch.stack(terms, -1)


class _Solver:
    def __init__(self, equation: Equation, method: str, rtol: float, atol: float) -> None:
        self.equation, self.method, self.rtol, self.atol = equation, method, rtol, atol
        start = equation.start
        places = -torch.linspace(0, math.pi, _DEGREE + 1, dtype=start.dtype, device=start.device).cos()
        self.shares, self.to_series = (places + 1) / 2, torch.linalg.inv(_chebyshev(places))
        self.hair = torch.finfo(start.dtype).eps ** 0.8
        self.zero = (equation.delays == 0).T[..., None]

    def span(self, pieces: _Pieces, x: Tensor, now: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
        """The solution at the Chebyshev points, (members, points, features), and who ran away."""
        equation, cap = self.equation, _RUNAWAY * (x.detach().abs().amax(1, True) + 1)
        # Spans end on kinks, so each delay reads either the history or the solution throughout.
        early = ((now + width / 2)[:, None] - equation.delays < equation.start)[..., None]
        any_early, any_zero, runaway = bool(early.any()), bool(self.zero.any()), torch.zeros_like(cap, dtype=torch.bool)

        def rate(share: Tensor, state: Tensor) -> Tensor:
            time = now + width * share.clamp(self.hair, 1 - self.hair)
            asked = time[:, None] - equation.delays
            past = pieces(asked)
            if any_early:
                past = torch.where(early, equation.history(asked.clamp_max(equation.start)), past)
            past = past.transpose(0, 1).contiguous()
            value = width[:, None] * equation.rate(
                time, state, torch.where(self.zero, state, past) if any_zero else past
            )
            tame = value.abs() <= cap
            runaway.logical_or_(~tame.all(1, True) & (width[:, None] > 0))
            return torch.where(tame & ~runaway, value, 0.0)

        options = {
            "norm": lambda error: error.abs().max(),
            "first_step": 0.25,
            "step_t": self.shares[-1:],
            "dtype": x.dtype,
        }
        path = odeint(
            rate, x, self.shares, rtol=self.rtol / 10, atol=self.atol / 10, method=self.method, options=options
        )
        return path.transpose(0, 1), runaway[:, 0]

    def attempt(
        self, pieces: _Pieces, x: Tensor, now: Tensor, width: Tensor, overlaps: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The end state, the series, and each member's error in tolerances."""
        path, before = x[:, None].expand(-1, _DEGREE + 1, -1), x.new_tensor(torch.inf)
        for _ in range(_MAX_PASSES):
            guess = path
            path, runaway = self.span(
                pieces.extended(now + width, self.to_series @ guess) if overlaps else pieces, x, now, width
            )
            tolerance = self.atol + self.rtol * path.detach().abs().amin(1)
            tolerance = torch.maximum(tolerance, 0.05 * self.rtol * path.detach().abs().amax(1))
            change = ((path - guess).detach().abs().amax(1) / tolerance).amax(1) * overlaps
            if not ((change > 1) & (change < before / 2)).any():  # each member has settled, or will not
                break
            before = change
        series = self.to_series @ path
        error = torch.maximum((series[:, -2:].detach().abs().sum(1) / tolerance).amax(1), change)
        return path[:, -1], series, error.nan_to_num(1e6).masked_fill(runaway, 1e6)


def _next_wish(wish: Tensor, width: Tensor, error: Tensor, series: Tensor, shortest: Tensor) -> Tensor:
    """The next span's length. It outgrows the shortest delay only where the solution is nearly straight."""
    growth = torch.where(error < 0.2, 1.5, (0.8 * error ** (-1 / 6)).clamp(0.2, 1.0))
    wanted = torch.where(growth >= 1, torch.maximum(wish, width), width) * growth
    bend = series[:, 3].abs().amax(1) / (series[:, 1:3].abs().sum(1).amax(1) + 1e-30)
    return torch.minimum(
        wanted, torch.maximum(shortest, width * (_GENTLE_BEND / bend).sqrt().nan_to_num(1).clamp_max(8))
    )


def solve_adaptive(equation: Equation, times: Tensor, method: str, rtol: float, atol: float) -> Tensor:
    """(members, times, features). A member that blows up is NaN from there on, and the others go on."""
    solver, x = _Solver(equation, method, rtol, atol), equation.initial()
    padded = torch.nn.functional.pad(equation.delays.detach(), (0, 1))
    shortest, longest = padded.masked_fill(padded == 0, torch.inf).amin(1), padded.amax(1)
    stops = torch.cat([equation.kinks(6), equation.end.expand(len(x), 1)], 1).clamp_max(equation.end)
    length = float((equation.end - equation.start).detach())
    least = 64 * torch.finfo(x.dtype).eps * max(length, abs(float(equation.end.detach())))
    now, wish = equation.start.expand(len(x)), shortest.clamp_max(length)
    alive = x.isfinite().all(1)
    x = x.nan_to_num(0, 0, 0)
    recent = _Pieces(torch.stack([now, now], 1), torch.nn.functional.pad(x[:, None, None], (0, 0, 0, _DEGREE)))
    edges, series = [now, now], [recent.series[:, 0]]
    while (moving := alive & (equation.end - now > least)).any():
        if len(series) > _MAX_SPANS:
            raise InputError(
                f"The integration needs more than the limit of {_MAX_SPANS:,} spans: loosen rtol or shorten it."
            )
        reach = torch.where(wish > _LONG_SPAN * shortest, wish, torch.minimum(wish, shortest))
        gap = (stops - now[:, None]).masked_fill(stops - now[:, None] <= least, 2 * length).amin(1)
        width = torch.where(gap <= reach * (1 + 1e-4), gap, reach) * moving
        after, piece, error = solver.attempt(recent, x, now, width, bool((width > shortest * (1 + 1e-9)).any()))
        accept = moving & (error <= 1)
        x, now = torch.where(accept[:, None], after, x), torch.where(accept, now + width, now)
        wish = torch.where(moving, _next_wish(wish, width.detach(), error, piece.detach(), shortest), wish).clamp_max(
            length
        )
        alive = alive & ~(moving & ((wish < least) | (x.abs().amax(1) > _BLOWN_UP)))
        if accept.any():
            edges.append(now)
            series.append(torch.where(accept[:, None, None], piece, 0.0))
            recent = recent.extended(now, series[-1]).since(
                torch.where(moving, now.detach() - longest, torch.inf).clamp_max(now.detach())
            )
    values = _Pieces(torch.stack(edges, 1), torch.stack(series, 1))(times[1:].expand(len(x), -1))
    values = values.masked_fill((~alive[:, None] & (times[1:] > now[:, None]))[..., None], torch.nan)
    return torch.cat([equation.initial()[:, None], values], 1)
