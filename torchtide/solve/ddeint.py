"""The public integrator."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchtide.errors import InputError, shorten
from torchtide.solve.equation import Equation, Rate
from torchtide.solve.fixed import solve_fixed
from torchtide.solve.history import History, HistoryLike

_ADAPTIVE = ("dopri5", "dopri8", "bosh3", "fehlberg2", "adaptive_heun")


def ddeint(
    f: Rate,
    history: HistoryLike,
    times: Tensor | Sequence[float],
    delays: Tensor | float | Sequence[Any],
    *,
    method: str | None = None,
    rtol: float = 1e-7,
    atol: float = 1e-9,
    step: float | None = None,
    options: dict[str, float] | None = None,
) -> Tensor:
    """Solve dx/dt = f(t, x, past), where past[i] is x(t - delays[i]), from times[0].

    `history` is the state up to times[0]: a tensor, a function of t, or samples (times, values).
    Each delay is a number, or a tensor whose shape begins the shape of x: then every member of the
    batch has its own, and `t` is a tensor that broadcasts against x. Delays may be zero.

    `method` is an adaptive solver of torchdiffeq ("dopri5" by default), or "rk4" with a fixed `step`,
    which is much faster for large batches. `options={"step_size": h}` means `step=h`, as in odeint.

    Returns (len(times), *x.shape), differentiable in the delays, the history and whatever `f` uses.
    A member that blows up is not finite from there on; the others are unaffected.
    """
    options = dict(options or {})
    step = options.pop("step_size", step)
    method = method or ("dopri5" if step is None else "rk4")
    if options:
        raise InputError(f"ddeint has no option {shorten(next(iter(options)))}.")
    if method not in (*_ADAPTIVE, "rk4"):
        raise InputError(f"The method must be rk4 or one of {', '.join(_ADAPTIVE)}, not {shorten(method)}.")
    if step is not None and (method != "rk4" or not step > 0):
        raise InputError("A step must be positive, and belongs to method='rk4'.")
    parts = list(delays) if isinstance(delays, list | tuple) or getattr(delays, "ndim", 0) else [delays]  # type: ignore[arg-type]
    given = [history, *(history if isinstance(history, tuple) else ()), times, *parts]
    device = next((value.device for value in given if isinstance(value, Tensor)), None)
    grid = torch.as_tensor(times, dtype=torch.float64, device=device)
    if grid.dim() != 1 or not len(grid) or not grid.isfinite().all() or not (grid.diff() > 0).all():
        raise InputError("The times must be one row of finite, strictly rising numbers.")
    try:
        lags = torch.broadcast_tensors(*(torch.as_tensor(part, dtype=grid.dtype, device=grid.device) for part in parts))
    except RuntimeError:
        raise InputError("The delays must be numbers, or tensors of one shape.") from None
    stacked = torch.stack(list(lags), -1) if parts else grid.new_zeros(0)
    if not (stacked.isfinite() & (stacked >= 0)).all():
        raise InputError("Delays must be finite and not negative.")
    batch = stacked.shape[:-1]
    while batch and batch[-1] == 1:
        batch = batch[:-1]
    past = History(history, grid[0], batch)
    grid = grid.to(past.dtype).contiguous()
    equation = Equation(f, past, stacked.to(past.dtype).reshape(past.members, len(parts)), grid[0], grid[-1])
    if len(grid) == 1:
        path = equation.initial()[:, None]
    elif method == "rk4":
        path = solve_fixed(equation, grid, float(step or grid.detach().diff().mean()))
    else:
        from torchtide.solve.adaptive import solve_adaptive  # torchdiffeq takes most of a second to import

        floor = 100 * torch.finfo(past.dtype).eps
        path = solve_adaptive(
            equation, grid, method, max(rtol, floor), atol if rtol >= floor else max(atol, floor / 100)
        )
    return path.transpose(0, 1).reshape(len(grid), *past.shape)
