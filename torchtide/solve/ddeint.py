"""The public integrator."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchtide.errors import MAX_STEPS, InputError, shorten
from torchtide.solve.complex_states import as_pairs, is_complex
from torchtide.solve.equation import Delay, Equation, Noise, Rate, Solution
from torchtide.solve.fixed import solve_fixed
from torchtide.solve.history import History, HistoryLike
from torchtide.solve.spread import Gamma, Spread

_ADAPTIVE = ("dopri5", "dopri8", "bosh3", "fehlberg2", "adaptive_heun", "stiff")


def _broadcast(*shapes: torch.Size) -> torch.Size:
    """As `torch.broadcast_shapes`, whose first call spends over a second on importing SymPy."""
    return torch.broadcast_tensors(*(torch.empty(()).expand(shape) for shape in shapes))[0].shape


def _numbers(value: Any, like: Tensor) -> Tensor:
    try:
        numbers = torch.as_tensor(value, dtype=like.dtype, device=like.device)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"A delay must be a number, a tensor, a function or a Spread, not {shorten(value)}.") from None
    if not (numbers.isfinite() & (numbers >= 0)).all():
        raise InputError("Delays and their spreads must be finite and not negative.")
    while numbers.dim() and numbers.shape[-1] == 1:
        numbers = numbers[..., 0]
    return numbers


def make_equation(
    f: Rate, history: HistoryLike, times: Tensor, delays: list[Any], jumps: Any, quick: bool = False
) -> Equation:
    """A member is one combination of delays and jumps."""
    parts = [
        [_numbers(v, times) for v in ((d.mean, d.sd) if isinstance(d, Spread) else () if callable(d) else (d,))]
        for d in delays
    ]
    steps = torch.as_tensor([] if jumps is None else jumps, dtype=times.dtype, device=times.device)
    steps = torch.atleast_1d(steps) - times[0]
    try:
        batch = _broadcast(steps.shape[:-1], *(part.shape for delay_parts in parts for part in delay_parts))
        past = History(history, times[0], batch)
        if functions := list(filter(callable, delays)):
            x = past(times[:1].expand(past.members, 1)).reshape(past.shape)
            t = times[0].to(past.dtype).expand(past.time_shape)
            values = [torch.as_tensor(function(t, x)).detach() for function in functions]
            shapes = [_numbers(value.masked_fill(value > -1e-6, 0), times).shape for value in values]
            batch = _broadcast(batch, *shapes)
            past = History(history, times[0], batch)
    except RuntimeError as error:
        raise InputError(
            f"The delays must be numbers, or tensors of one shape that begins the state's ({error})."
        ) from None
    flat = [[part.expand(batch).reshape(-1) for part in delay_parts] for delay_parts in parts]
    kinds: list[Delay] = [
        d if not numbers else numbers[0] if len(numbers) == 1 else Gamma(numbers[0], numbers[1], quick)
        for d, numbers in zip(delays, flat, strict=True)
    ]
    return Equation(f, past, kinds, times[0], float((times[-1] - times[0]).detach()), steps)


def _look_backs_at_jumps(equation: Equation) -> list[Rate]:
    """A delay that varies meets a jump of the past at no time that is known beforehand, so that is a switch.

    So is the start, where the slope jumps, and with it the rate's derivative in the delay.
    """
    times, batch = [*equation.jumps, 0.0], equation.history.batch

    def switch(delay: Any, time: Any) -> Rate:
        return lambda t, x, past: (t.reshape(-1) - equation.lag(delay, t, x) - equation.start - time).view(batch)

    return [switch(delay, time) for delay in equation.delays if callable(delay) for time in times]


def ddeint(
    f: Rate,
    history: HistoryLike,
    times: Tensor | Sequence[float],
    delays: Any,
    *,
    method: str | None = None,
    rtol: float = 1e-7,
    atol: float | None = None,
    step: float | None = None,
    jump_t: Tensor | Sequence[float] | None = None,
    switches: Sequence[Rate] | Rate = (),
    max_step: float | None = None,
    checkpoint: bool = False,
    options: dict[str, Any] | None = None,
    noise: Rate | None = None,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Solve dx/dt = f(t, x, past), where past[i] is x(t - delays[i]), from times[0].

    `history` is the state up to times[0]: a tensor, a function of t, or samples (times, values).
    Each delay is a number, a function delay(t, x), a `Spread`, or a tensor whose shape begins the shape of x:
    then every member of the batch has its own, and `t` is a tensor that broadcasts against x. Delays may be zero.

    `method` names an adaptive method of torchdiffeq ("dopri5" by default), "stiff" for an implicit one, or "rk4" with
    a fixed `step`, which is faster for large batches. Without `atol` the error is relative, however small a state
    becomes. No adaptive step is longer than `max_step`. `options` takes "step_size" and "jump_t", as in odeint.

    `jump_t` lists times at which `f` or the history jumps, and each of `switches`, g(t, x, past), changes its sign
    where `f` jumps. Steps end there, and gradients count how those times move. With `checkpoint`, the backward pass
    solves stretches again and keeps no graphs; `f` must then give the same values twice.

    With a fixed `step`, `noise` adds noise(t, x, past) dW in Ito's sense, with one Wiener process for each element of
    x, drawn from `generator`.

    Returns (len(times), *x.shape), differentiable in the delays, the history and whatever `f` uses.
    A member that blows up is not finite from there on; the others are unaffected.
    """
    if torch.compiler.is_compiling():  # its steps depend on the data, so it runs as it is inside compiled code
        return torch.compiler.disable(ddeint)(
            f, history, times, delays, method=method, rtol=rtol, atol=atol, step=step, jump_t=jump_t, switches=switches,
            max_step=max_step, checkpoint=checkpoint, options=options, noise=noise, generator=generator,
        )  # fmt: skip
    options = dict(options or {})
    step, jump_t = options.pop("step_size", step), options.pop("jump_t", jump_t)
    method = method or ("dopri5" if step is None else "rk4")
    if options:
        raise InputError(f"ddeint has no option {shorten(next(iter(options)))}.")
    if method not in (*_ADAPTIVE, "rk4"):
        raise InputError(f"The method must be rk4 or one of {', '.join(_ADAPTIVE)}, not {shorten(method)}.")
    if step is not None and (method != "rk4" or not step > 0):
        raise InputError("A step must be positive, and belongs to method='rk4'.")
    if not (rtol >= 0 and (atol or 0) >= 0):
        raise InputError("The tolerances rtol and atol must not be negative.")
    switches = [switches] if callable(switches) else list(switches or ())
    if not all(map(callable, switches)):
        raise InputError("Each of the switches must be a function g(t, x, past).")
    if max_step is not None and not max_step > 0:
        raise InputError("The max_step must be positive.")
    parts = list(delays) if isinstance(delays, list | tuple) or getattr(delays, "ndim", False) else [delays]
    given = [history, *(history if isinstance(history, tuple) else ()), times, *parts]
    device = next((value.device for value in given if isinstance(value, Tensor)), None)
    grid = torch.as_tensor(times, dtype=torch.float64, device=device)
    if grid.dim() != 1 or not len(grid) or not grid.isfinite().all() or not (grid.diff() > 0).all():
        raise InputError("The times must be one row of finite, strictly rising numbers.")
    if noise is not None and (method != "rk4" or switches or not callable(noise)):
        raise InputError("The noise must be a function g(t, x, past). It needs a fixed step, and no switches.")
    if noise is not None and not isinstance(generator, torch.Generator):
        raise InputError("With noise, give a torch.Generator as generator, so that the path can be drawn again.")
    try:
        if in_pairs := is_complex(history, grid[0]):
            f, history, parts, switches, noise = as_pairs(f, history, parts, switches, noise)
        equation = make_equation(f, history, grid, parts, jump_t)
        if noise is not None and generator is not None:
            equation = replace(equation, noise=Noise(noise, generator))
        else:
            look_backs = _look_backs_at_jumps(equation)
            equation = replace(equation, switches=[*switches, *look_backs], look_backs=len(look_backs))
        path = _solve(equation, grid, method, rtol, atol, step, max_step, checkpoint)
    except (RuntimeError, InputError) as error:
        if "vmap" not in f"{error} {error.__context__}":
            raise
        raise InputError(
            "ddeint cannot run under vmap, since its steps depend on the data. It takes a batch itself: give the "
            "history a leading axis, and each delay that differs the shape of that axis."
        ) from None
    return torch.view_as_complex(path.contiguous()) if in_pairs else path


def _solve(
    equation: Equation,
    grid: Tensor,
    method: str,
    rtol: float,
    atol: float | None,
    step: float | None,
    max_step: float | None,
    checkpoint: bool,
) -> Tensor:
    elapsed = grid - grid[0]
    if equation.jumps.dim() > 1 or not equation.jumps.isfinite().all():
        raise InputError("jump_t must be one row of finite times.")
    if max_step is not None and equation.length / max_step > MAX_STEPS:
        raise InputError(f"That max_step needs more than the limit of {MAX_STEPS:,} steps.")
    longest = min(max_step or math.inf, float(step or grid.detach().diff().mean()) if method == "rk4" else math.inf)
    if len(grid) == 1:
        solution = Solution(equation.initial()[:, None])
    elif method == "rk4" and not equation.switches:
        solution = solve_fixed(equation, elapsed, longest, checkpoint=checkpoint, watches=True)
    else:
        from torchtide.solve.adaptive import Method, solve_adaptive  # torchdiffeq takes most of a second to import

        solution = solve_adaptive(equation, elapsed, Method(method, rtol, atol, longest), checkpoint)
    if solution.unstable:
        cause = "The step is too long for how fast a state decays, so the path is wrong"
        warnings.warn(f"{cause}: shorten it, or give method='stiff'.", RuntimeWarning, 3)
    if solution.undeclared_jump is not None:
        cause = f"The rate jumps near time {solution.undeclared_jump:g}, and gradients do not count how that time moves"
        warnings.warn(f"{cause}: declare it in switches, or in jump_t if it is fixed.", RuntimeWarning, 3)
    return solution.path.transpose(0, 1).reshape(len(grid), *equation.history.shape)
