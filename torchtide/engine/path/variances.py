"""Newton steps on the evidence for the noise, the forcing and its memory.

The gradient is exact, from the band of H^-1. The curvature is the average information of
Gilmour, Thompson and Cullis (1995), which costs one more solve.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.engine.path.batch import Batch, of_each_member
from torchtide.engine.path.forcing import Forcing, transform_length
from torchtide.engine.path.grid import windows
from torchtide.engine.path.newton import box_newton
from torchtide.engine.path.problem import Problem
from torchtide.engine.path.system import Projection, System
from torchtide.model.priors import FORCING_RANGE, NOISE_RANGE, log_forcing_volume

_LONG_MEMORY_SD = 0.4
# The centres and sds of the memory of forcing that fades. The first spans correlation times from nothing to some fifty
# intervals. The second is what integrating such forcing over an interval gives it, whatever that time.
_FADING = (1.0, -0.15), (0.7, 0.05)
_SCALE_SD = 1.5  # e-folds by which an unknown function may be larger or smaller than its first guess
_NUDGE = 1e-6


@dataclass(frozen=True)
class VarianceStep:
    change: Tensor  # (members, states, 4): log noise, log forcing, two of memory
    gain: Tensor  # (members,): the rise of the log evidence that it promises
    log_prior: Tensor  # (members,): the prior of the forcing and its memory, times the volume of their posterior


def memory_law(problem: Problem) -> tuple[Tensor, Tensor]:
    """(states, 2) twice: the centres and the sds of the memory's normal prior."""
    floor, ceiling = (bounds[..., 2:] for bounds in problem.variance_bounds)
    centre, sd = torch.zeros_like(floor), torch.full_like(floor, problem.memory_sd)
    if problem.fades:
        states = [s for s in range(floor.shape[-2]) if s not in problem.library.baseline_states]
        centre[..., states, :], sd[..., states, :] = floor.new_tensor(_FADING)
    return centre.clamp(floor, ceiling), sd


def memory_prior(system: System) -> tuple[Tensor, Tensor, Tensor]:
    """Minus the log density of the memory, (members, states), with its gradient and its curvature.

    The forcing's correlation time is exp(2 (u1 + u2)) intervals. Beside an equation, one that
    outlasts a cycle of the motion is unlikely, since such a drift would stand in for the decay terms. A shorter one
    is free: a price on it would be paid by less decay and a shorter delay, which also make a path smooth.
    A driven process has no cycle of its own, so there the price starts at once.
    """
    problem, memory = system.problem, system.variances.forcing.memory
    has_terms = system.batch.weights.flatten(1).any(1)[:, None].repeat(1, system.states)
    has_terms[:, problem.library.baseline_states] = False
    cycle = 2 * math.pi * problem.motion.view(-1, system.states).rsqrt()
    excess = memory.sum(-1) - (0.0 if problem.library.inputs else cycle.log() / 2)
    (centre, sd), steep = memory_law(problem), ((excess > 0) & has_terms).to(memory.dtype) / _LONG_MEMORY_SD**2
    standard = (memory - centre) / sd
    return (
        (standard.square().sum(-1) + steep * excess.square()) / 2,
        standard / sd + (steep * excess)[..., None],
        torch.diag_embed(sd**-2) + steep[..., None, None],
    )


def _memory_taps(system: System) -> Tensor:
    """(2, members, nodes, states, 3): the derivative of the whitening taps by each of the two memory parameters."""
    forcing = system.variances.forcing
    nudges = forcing.memory.new_tensor([[_NUDGE, 0], [0, _NUDGE]])[:, None, None]
    moved = Forcing(forcing.log_sd.expand(2, -1, -1), forcing.memory + nudges)
    return system.whiten.taps_under(moved)[0].sub_(system.whiten.taps).div_(_NUDGE)


def _memory_gradient(system: System, white: Tensor, residual: Tensor) -> Tensor:
    traces = windows(residual, 3).flip(2).mT * white[..., None]
    traces[..., 0].add_((system.leverage * system.raw).sum((3, 4))).sub_(system.whiten.taps[..., 0].reciprocal())
    for lag in (1, 2):
        traces[:, lag:, :, lag].add_((system.leverage[:, lag:, :, :-lag] * system.raw[:, :-lag, :, lag:]).sum((3, 4)))
    return (_memory_taps(system) * traces).sum((2, 4)).neg_().permute(1, 2, 0)


def _memory_variates(forcing: Forcing, white: Tensor) -> Tensor:
    """(members, nodes, states, 2): the innovations, filtered by d log(spectrum) / d(memory)."""
    length = transform_length(white.shape[1])
    turn = torch.exp(-2j * math.pi * torch.fft.rfftfreq(length, dtype=white.dtype, device=white.device))[:, None]
    first, second = forcing.memory[:, None].tanh().unbind(-1)
    response = 1 - first * (1 - second) * turn - second * turn**2
    slopes = torch.stack([(1 - first**2) * (1 - second) * turn, (1 - second**2) * (turn - first) * turn], -1)
    spectrum = torch.fft.rfft(white, length, 1)[..., None] * 2 * (slopes / response[..., None]).real
    return torch.fft.irfft(spectrum, length, 1)[:, : white.shape[1]]


def _variates(system: System, white: Tensor, misfit: tuple[Tensor, Tensor]) -> Projection:
    """Half their Gram matrix is the average information on each state's noise, forcing and any memory."""
    states, coloured, share = system.states, system.variances.coloured, system.whiten.share
    count = 4 if coloured else 2
    variates, size = white.new_zeros(*white.shape, count), count * states
    variates[..., 1] = 2 * share * white
    if coloured:
        variates[..., 2:] = _memory_variates(system.variances.forcing, share * white) * system.whiten.active[..., None]
    identity = torch.eye(states, dtype=white.dtype, device=white.device)
    mix = white.new_zeros(states, size)
    mix[:, ::count] = 2 * identity
    return system.project((variates[..., None, :] * identity[..., None]).flatten(3), misfit, mix)


def _curvature(
    system: System,
    white: Tensor,
    misfit: tuple[Tensor, Tensor],
    parameters: Projection,
    covariance: Tensor,
    prior: Tensor | None,
) -> Tensor:
    """(members, states, 4, 4), with the parameters free to follow.

    `covariance` is the parameters', and `prior` the precision of the memory where that is inferred.
    """
    states, coloured, projected = system.states, system.variances.coloured, _variates(system, white, misfit)
    count = 4 if coloured else 2

    def blocks(matrix: Tensor) -> Tensor:
        return matrix.reshape(-1, states, count, states, count).diagonal(dim1=1, dim2=3).permute(0, 3, 1, 2)

    held = torch.diag_embed(torch.full_like(system.variances.values, 1e-9))
    if prior is not None:
        held[..., 2:, 2:] = prior
    held[..., :count, :count].add_(blocks(projected.gram), alpha=0.5)
    if not coloured or parameters.gram.shape[-1] == 1:
        return held
    # Weights and memory trade off, which flattens the evidence. Only chance could take all of its curvature.
    cross = parameters.products(projected)
    taken = blocks(cross.mT @ covariance @ cross)
    shares = torch.linalg.solve_ex(held, taken).result
    largest = torch.linalg.matrix_power(shares, 8).diagonal(dim1=2, dim2=3).sum(2).abs() ** (1 / 8)  # eigenvalue
    return held - taken * (0.9 / largest).nan_to_num(0).clamp_max(0.8)[..., None, None]


def joint_precision(system: System, white: Tensor, misfit: tuple[Tensor, Tensor], parameters: Projection) -> Tensor:
    """Of one member's parameters and then its `_variates`, with their priors. Chance can leave it indefinite."""
    projected, own = _variates(system, white, misfit), parameters.gram[0, :-1, :-1]
    cross, prior = -parameters.products(projected)[0, :-1], pad(memory_prior(system)[2][0], (2, 0, 2, 0))
    prior[:, 1, 1], count = 12 / FORCING_RANGE**2, cross.shape[1] // system.states
    priors = torch.block_diag(own.new_ones(len(own)).diag(), *prior[:, :count, :count])
    return torch.cat([torch.cat([own, cross], 1), torch.cat([cross.T, projected.gram[0] / 2], 1)]) + priors


def _log_memory_volume(curvature: Tensor, memory_sd: Tensor) -> Tensor:
    """(members, states): the share of its prior that the memory keeps, with the noise and the forcing's size free."""
    curvature = curvature + curvature.new_tensor([1, 1, 0, 0]).diag() * (12 / FORCING_RANGE**2)  # of an even prior
    return (curvature[..., :2, :2].logdet() - curvature.logdet()).nan_to_num(0) / 2 - memory_sd.log().sum(-1)


def _parameter_dof(parameters: Projection, covariance: Tensor) -> Tensor:
    """(members, states): the degrees of freedom that the parameters take from the measurements.

    Those that they take from the forcing are left out: they slow its fall, and exact equations are then overlooked.
    """
    return ((parameters.moved.flatten(1, 2) @ covariance).view(parameters.pulled.shape) * parameters.pulled).sum((1, 3))


def _log_noise_widening(system: System) -> Tensor:
    """(members,): by how much more of its prior the noise keeps than if every sample had told its size.

    Only the samples that the path does not follow tell it. Where a rough path follows nearly all, any small noise fits
    as well, which is about the lower half of the prior's range.
    """
    count = system.problem.observations.count.clamp_min(1)
    least = (math.pi * count).sqrt() / (math.log(NOISE_RANGE[1] / NOISE_RANGE[0]) / 2)
    return (count / (count - system.fitted_dof).maximum(least)).clamp_min(1).log().sum(1)


def variance_step(
    system: System,
    white: Tensor,
    residual: Tensor,
    misfit: tuple[Tensor, Tensor],
    parameters: Projection,
    precision: Tensor,
    caution: Tensor,
) -> VarianceStep:
    """`white`, `residual` and `misfit` belong to the path after its Gauss-Newton step.

    `parameters` has the columns of the parameters, which will move too, and then the residual's; `precision` is theirs.
    `caution` scales each step down.
    """
    problem, values, coloured, dof = (
        system.problem,
        system.variances.values,
        system.variances.coloured,
        system.forcing_dof,
    )
    # A forcing's posterior is about 1/sqrt(dof) e-folds wide; one that fits nothing keeps the prior's whole mass.
    narrowing = dof * FORCING_RANGE**2 / (2 * math.pi)
    gradient, log_prior = torch.zeros_like(values), log_forcing_volume(dof).sum(1) + _log_noise_widening(system)
    covariance = pad(torch.linalg.inv_ex(precision).inverse, (0, 1, 0, 1))
    fitted_dof = system.fitted_dof + _parameter_dof(parameters, covariance)
    gradient[..., 0] = misfit[0] * system.noise_precision + fitted_dof - problem.observations.count
    gradient[..., 1] = (system.whiten.share * white.square()).sum(1) - dof - 0.5 * narrowing / (1 + narrowing)
    cost, pull, prior = memory_prior(system) if coloured else (None, None, None)
    curvature = _curvature(system, white, misfit, parameters, covariance, prior)
    if cost is not None and pull is not None:
        gradient[..., 2:] = _memory_gradient(system, white, residual) - pull
        log_prior += (_log_memory_volume(curvature, memory_law(problem)[1]) - cost).sum(1)

    floor, ceiling = problem.variance_bounds
    room_down, room_up = (floor - values).clamp_max(0), (ceiling - values).clamp_min(0)
    limit = white.new_tensor([0.5, 0.5, 0.6 * coloured, 0.6 * coloured]) * caution
    low, high = torch.maximum(-limit, room_down), torch.minimum(limit, room_up)
    step = box_newton(curvature, gradient, low, high, 4 if coloured else 2)
    left = gradient - (curvature @ step[..., None])[..., 0]
    gain = (step * (gradient + left)).sum((1, 2)) / 2
    # A variance that presses against its box goes on alone, by the rule that is exact for a pure scale.
    wanted = (step + left / curvature.diagonal(dim1=2, dim2=3) * (step.abs() >= limit))[..., :2]
    scaled, log_sd_step, care = -0.5 * (1 - 2 * wanted.clamp_max(0.45)).log(), step[..., :2], caution[..., :2]
    if coloured:
        step[..., :2] = torch.where(
            log_sd_step <= -limit[..., :2], torch.minimum(scaled.clamp_min(-care), log_sd_step), log_sd_step
        )
    else:
        step[..., :2] = scaled.clamp(-1.6 * care, care)
    return VarianceStep(step.nan_to_num(0).clamp(room_down, room_up), gain.nan_to_num(0), log_prior)


def scale_step(batch: Batch, root: Tensor, after: Tensor) -> VarianceStep:
    """For the scale of each unknown function's prior, by MacKay's rule.

    `root` is the Cholesky factor of the parameters' precision, and `after` their standard values after the step.
    """
    sizes, problems = list(batch.layout.functions.values()), of_each_member(batch.problem, len(root))
    usual = [[math.log(problem.model.amplitudes[name]) for name in batch.layout.functions] for problem in problems]
    log_scales = batch.log_scales - root.new_tensor(usual)
    identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
    variances = torch.linalg.solve_triangular(root, identity, upper=False).square().sum(1)
    energy, dof = (
        torch.stack([part.sum(1) for part in cells[:, -sum(sizes) :].split(sizes, 1)], 1)
        for cells in (after.square(), 1 - variances)
    )
    gradient, curvature = energy - dof - log_scales / _SCALE_SD**2, energy + dof + _SCALE_SD**-2
    log_prior = -((log_scales / _SCALE_SD).square() + (dof.clamp_min(0) * _SCALE_SD**2).log1p()).sum(1) / 2
    change = (gradient / curvature).nan_to_num(0).clamp(-1, 1)
    return VarianceStep(change, (change * gradient).sum(1).nan_to_num(0) / 2, log_prior)


def memory_columns(system: System) -> Tensor:
    """(members, nodes, states, 2 states): d(whitened residual)/d(memory), in units of its prior."""
    residual = windows(system.flow.residual, 3).flip(2).mT
    columns = (_memory_taps(system) * residual).sum(-1).permute(1, 2, 3, 0) * memory_law(system.problem)[1]
    identity = torch.eye(system.states, dtype=residual.dtype, device=residual.device)
    return (columns[..., None, :] * identity[..., None]).flatten(3)
