"""Newton steps on the evidence for the noise, the forcing and its memory.

The gradient is exact, from the band of H^-1. The curvature is the average information of
Gilmour, Thompson and Cullis (1995), which costs one more solve.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtide.methods.auto.forcing import Forcing, Whitener, apply_taps
from torchtide.methods.auto.model import Model, Problem
from torchtide.methods.auto.newton import box_newton
from torchtide.methods.auto.system import System

# Data without noise are treated as having this much, in standard deviations of the state.
# Below it, the errors of whatever solver made the data would pass for terms.
MIN_LOG_NOISE = math.log(1e-3)
MIN_FORCING = 1e-8  # of the motion
_EXACTNESS = 0.5  # prior pull, in nats per e-fold, towards an equation with no forcing
_LONG_MEMORY_SD = 0.4
_NUDGE = 1e-6


@dataclass(frozen=True)
class VarianceStep:
    change: Tensor  # (states, 4): log noise, log forcing, two of memory
    gain: float  # the rise of the log evidence that it promises
    log_occam: float  # the price of having inferred the memory


def _stack(model: Model) -> Tensor:
    return torch.cat([model.log_noise[:, None], model.forcing.log_sd[:, None], model.forcing.memory], 1)


def apply_change(model: Model, change: Tensor) -> Model:
    values = _stack(model) + change
    return replace(model, log_noise=values[:, 0], forcing=Forcing(values[:, 1], values[:, 2:]))


def memory_precision(problem: Problem, model: Model) -> Tensor:
    """(states, 2, 2): of the memory's normal prior about zero.

    The forcing's correlation time is exp(2 (u1 + u2)) intervals. Beside an equation a long one is
    unlikely a priori, or a slow drift would stand in for the decay terms. Smoothness alone is free.
    """
    memory = model.forcing.memory
    precision = torch.diag_embed(torch.full_like(memory, problem.memory_sd**-2))
    return precision + ((memory.sum(1) > 0) * bool(model.weights))[:, None, None] * _LONG_MEMORY_SD**-2


def memory_cost(problem: Problem, model: Model) -> float:
    memory = model.forcing.memory[..., None]
    return float((memory * (memory_precision(problem, model) @ memory)).sum()) / 2


def memory_taps(system: System) -> list[Tensor]:
    """The derivative of the whitening taps by each of the two memory parameters."""
    model, problem, taps = system.model, system.problem, []
    for nudge in _NUDGE * torch.eye(2, dtype=model.path.dtype, device=model.path.device):
        forcing = replace(model.forcing, memory=model.forcing.memory + nudge)
        moved = Whitener(problem.grid, model.lead, problem.smooth.forcing, forcing, model.rounding)
        taps.append((moved.taps - system.whiten.taps) / _NUDGE)
    return taps


def _memory_gradient(system: System, white: Tensor, residual: Tensor) -> Tensor:
    traces = torch.zeros_like(system.whiten.taps)
    traces[..., 0] = (system.leverage * system.raw).sum((2, 3)) + white * residual - 1 / system.whiten.taps[..., 0]
    for lag in (1, 2):
        products = (system.leverage[lag:, :, :-lag] * system.raw[:-lag, :, lag:]).sum((2, 3))
        traces[lag:, :, lag] = products + white[lag:] * residual[:-lag]
    return torch.stack([-(taps * traces).sum((0, 2)) for taps in memory_taps(system)], 1)


def _memory_variates(forcing: Forcing, white: Tensor) -> Tensor:
    """(nodes, states, 2): the innovations, filtered by d log(spectrum) / d(memory)."""
    length = 1 << (len(white) + 32).bit_length()
    turn = torch.exp(-2j * math.pi * torch.fft.rfftfreq(length, dtype=white.dtype, device=white.device))[:, None]
    first, second = forcing.memory.tanh().unbind(-1)
    response = 1 - first * (1 - second) * turn - second * turn**2
    slopes = torch.stack([(1 - first**2) * (1 - second) * turn, (1 - second**2) * (turn - first) * turn], -1)
    spectrum = torch.fft.rfft(white, length, 0)[..., None] * 2 * (slopes / response[..., None]).real
    return torch.fft.irfft(spectrum, length, 0)[: len(white)]


def variance_step(
    system: System, white: Tensor, residual: Tensor, misfit: tuple[Tensor, Tensor], columns: Tensor, caution: Tensor
) -> VarianceStep:
    """`white`, `residual` and `misfit` belong to the path after its Gauss-Newton step.

    `columns` are those of the parameters, which will move too. `caution` scales each step down.
    """
    model, problem, states = system.model, system.problem, system.states
    count, share = 4 if model.coloured else 2, system.whiten.share
    gradient, prior = white.new_zeros(states, 4), memory_precision(problem, model)
    gradient[:, 0] = misfit[0] * system.noise_precision + system.fitted_dof - problem.observations.count
    gradient[:, 1] = (share * white.square()).sum(0) - system.forcing_dof - _EXACTNESS * system.forcing_dof.clamp_max(1)
    variates = white.new_zeros(*white.shape, count)
    variates[..., 1] = 2 * share * white
    if model.coloured:
        gradient[:, 2:] = _memory_gradient(system, white, residual) - (prior @ model.forcing.memory[..., None])[..., 0]
        variates[..., 2:] = _memory_variates(model.forcing, share * white) * system.whiten.active[..., None]

    own = torch.eye(states, dtype=white.dtype, device=white.device)
    mix = white.new_zeros(states, count * states + columns.shape[-1])
    mix[:, : count * states : count] = 2 * own
    gram = system.project(
        torch.cat([(variates[:, :, None] * own[..., None]).flatten(2), columns], -1), misfit, mix
    ).gram
    size = count * states
    information, cross = gram[:size, :size] / 2, gram[size:, :size]
    curvature = torch.diag_embed(torch.full_like(gradient, 1e-9))
    curvature[:, 2:, 2:] = prior

    def blocks(matrix: Tensor) -> Tensor:
        return matrix.view(states, count, states, count).diagonal(dim1=0, dim2=2).permute(2, 0, 1)

    curvature[:, :count, :count] += blocks(information)
    log_occam = -0.5 * float((curvature[:, 2:, 2:].logdet() - prior.logdet()).nan_to_num(0).sum())
    if model.coloured and len(cross):  # weights and memory trade off, which flattens the evidence
        precision = gram[size:, size:] + torch.eye(len(cross), dtype=white.dtype, device=white.device)
        flatter = curvature - 0.8 * blocks(cross.T @ torch.linalg.solve_ex(precision, cross).result)
        curvature = torch.where(
            (torch.linalg.cholesky_ex(flatter - 0.1 * curvature).info == 0)[:, None, None], flatter, curvature
        )

    values = _stack(model)
    floor, ceiling = (
        values.new_tensor([math.inf, math.inf, *ends]).repeat(states, 1) for ends in problem.memory_bounds
    )
    floor[:, 0], floor[:, 1] = MIN_LOG_NOISE, (MIN_FORCING * problem.motion).log() / 2
    room_down, room_up = (floor - values).clamp_max(0), (ceiling - values).clamp_min(0)
    limit = white.new_tensor([0.5, 0.5, 0.6 * model.coloured, 0.6 * model.coloured]) * caution
    step = box_newton(curvature, gradient, torch.maximum(-limit, room_down), torch.minimum(limit, room_up))
    left = gradient - (curvature @ step[..., None])[..., 0]
    gain = float((step * (gradient + left)).sum()) / 2
    # A variance that presses against its box goes on alone, by the rule that is exact for a pure scale.
    wanted = (step + left / curvature.diagonal(dim1=1, dim2=2) * (step.abs() >= limit))[:, :2]
    scaled = -0.5 * (1 - 2 * wanted.clamp_max(0.45)).log()
    if not model.coloured:
        step[:, :2] = scaled.clamp(-1.6 * caution[:, :2], caution[:, :2])
    else:
        step[:, :2] = torch.where(
            step[:, :2] <= -limit[:, :2], torch.minimum(scaled.clamp_min(-caution[:, :2]), step[:, :2]), step[:, :2]
        )
    return VarianceStep(torch.maximum(step, room_down), gain, log_occam)


def memory_columns(system: System) -> Tensor:
    """(nodes, states, 2 states): d(whitened residual)/d(memory), in units of its prior."""
    residual = system.flow.residual[..., None]
    columns = torch.cat([apply_taps(taps, residual) for taps in memory_taps(system)], -1) * system.problem.memory_sd
    own = torch.eye(system.states, dtype=residual.dtype, device=residual.device)
    return (columns[:, :, None] * own[..., None]).flatten(2)
