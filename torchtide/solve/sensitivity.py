"""How long a step may be for its gradients to be right.

The error estimate sees the state alone. While that rests it allows any step, but the derivatives of the state by the
history and the parameters still move. They follow the linearised equation, so its time scales bound the step.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchtide.solve.checkpoint import leaves_of
from torchtide.solve.equation import Equation
from torchtide.solve.pieces import Pieces

_POWER_STEPS = 4
_LONGEST = 0.4  # time constants: no method's dense output holds for longer
_FOURTH_DIFFERENCE = (1.0, -4.0, 6.0, -4.0, 1.0)


def resolution(rtol: float, order: int) -> float:
    """The step, in time constants, at which a method whose error estimate has this order has gradients within
    about a hundred times the tolerance."""
    return min((100 * math.factorial(order + 1) * rtol) ** (1 / order), _LONGEST)


def _rate(equation: Equation, pieces: Pieces, now: Tensor, x: Tensor) -> Tensor:
    forward, shape = now.new_ones(1), equation.history.shape
    times = equation.inside(now[:, None], forward)
    return (
        equation.stages(pieces, times, equation.clock(times, forward))(0, x.view(shape)).expand(shape).reshape(x.shape)
    )


@torch.no_grad()
def fastest_response(
    equation: Equation, pieces: Pieces, now: Tensor, x: Tensor, past_weight: float, steps: int = _POWER_STEPS
) -> Tensor:
    """(members,): the spectral radius of the rate's Jacobian in the state, plus `past_weight` times that in the past.

    By power iteration on differences. The later steps are averaged, since a swing alternates between its states.
    """
    shape, rate = equation.history.shape, _rate(equation, pieces, now, x)
    # Unequal weights, so that the derivatives by two delays do not cancel.
    weights = past_weight * torch.linspace(1, 1.7, len(equation.delays), dtype=x.dtype, device=x.device)
    size = x.abs().amax(1, True)
    nudge = torch.finfo(x.dtype).eps ** 0.5 * size.where(size > torch.finfo(x.dtype).tiny ** 0.5, 1.0)
    direction, growths = torch.linspace(1, 2, x.shape[1], dtype=x.dtype, device=x.device).expand_as(x), []
    for _ in range(steps if x.shape[1] > 1 else 1):
        move = nudge * direction / direction.abs().amax(1, True).clamp_min(1e-30)
        of_the_past = (weights[:, None, None] * move).view(len(weights), *shape)
        moved = replace(equation, f=lambda t, y, past, shift=of_the_past: equation.f(t, y, past + shift))  # type: ignore[misc]
        direction = ((_rate(moved, pieces, now, x + move) - rate) / nudge).nan_to_num(0, 0, 0)
        growths.append(direction.abs().amax(1))
    return torch.stack(growths[len(growths) // 2 :]).double().log().mean(0).exp()


def fastest_swing(jacobian: Tensor | None, like: Tensor) -> Tensor:
    """(members,): the largest frequency among the modes of `jacobian` that swing faster than they decay."""
    if jacobian is None:
        return torch.zeros_like(like)
    modes = torch.linalg.eigvals(jacobian).flatten(1)
    return (modes.abs() * (modes.imag.abs() > -modes.real)).amax(1).to(like)


def forcing_frequency(equation: Equation, pieces: Pieces, now: Tensor, x: Tensor, width: Tensor) -> float:
    """How fast the rate's derivative by some parameter changes over the next step, in radians for each step.

    A weight of zero on a fast input leaves the state at rest, and its gradient still follows that input.
    """
    places, shape = torch.linspace(0, 1, 5, dtype=now.dtype, device=now.device), equation.history.shape
    times, still = now[:, None] + width[:, None] * places, torch.zeros_like(places)
    with torch.no_grad():
        past = equation.look_back(pieces, now[:, None])[0]
        told = equation.clock(times, still).reshape(len(places), *equation.history.time_shape)
    state, past = x.detach().view(shape), past.view(len(past), *shape)
    rates = torch.stack([equation.f(time, state, past).expand(shape).flatten() for time in told])
    if not rates.requires_grad or not (leaves := leaves_of([rates])):
        return 0.0
    features = torch.linspace(1, 2, rates.shape[1], dtype=x.dtype, device=x.device)

    def slopes(weights: Tensor) -> Tensor:
        found = torch.autograd.grad(rates, leaves, weights[:, None] * features, True, materialize_grads=True)
        return torch.stack([slope.abs().max().double() for slope in found])

    if not (wiggles := slopes(x.new_tensor(_FOURTH_DIFFERENCE))).any():
        return 0.0
    levels = slopes(x.new_tensor([0.2] * 5)).maximum(slopes(x.new_tensor([-1.0, 0, 0, 0, 1])))
    shares = ((wiggles - 100 * torch.finfo(x.dtype).eps * levels).clamp_min(0) / levels).nan_to_num(0, 16)
    return 4 * float(shares.max()) ** 0.25
