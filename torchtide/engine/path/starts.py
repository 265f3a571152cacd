"""Variances with which a fit can start from a poor guess."""

from dataclasses import replace

import torch
from torch import Tensor

from torchtide.engine.path.batch import Batch
from torchtide.engine.path.flow import Flow
from torchtide.engine.path.forcing import Forcing
from torchtide.engine.path.problem import Point, Problem
from torchtide.engine.path.refine import Fit

_DIFFERENCE = 0.4  # the slope of a rate by its own state, times the delay; it is 1 in a finite difference
_FADING_START = 0.3, 2.0  # of its first memory
_ROUGH = 1 / 3  # of the samples; a smooth path has no more degrees of freedom


def regressor_error(problem: Problem) -> Tensor:
    """(states,): the forcing that the smooth path's own error puts on the true equation, as a variance.

    That error is the noise of one node's worth of samples, and a rate changes by about its own size over the path's.
    """
    count = problem.observations.count
    error = (2 * problem.doubted_noise).exp() * problem.grid.size / count.clamp_min(1)
    return problem.motion * torch.where(count > 0, error, error[count > 0].max()).clamp(1e-5, 1)


def inflate_forcing(problem: Problem, point: Point, coloured: bool, gently: bool = False) -> Point:
    """Give a point the forcing that its residual shows. Done `gently`, it is never tightened, and keeps its memory."""
    residual = Flow(Batch.of(problem, [point])).residual[0, problem.grid.local > point.warm_up]
    variance = residual.square().mean(0).nan_to_num(1, 1).clamp_min(1e-5 * problem.motion)
    if gently:
        wanted = torch.minimum(variance, torch.maximum(10 * regressor_error(problem), variance / 100))
        rise = (wanted / point.forcing.variance()).clamp_min(1).log() / 2
        rise[problem.library.baseline_states] = 0
        return replace(point, forcing=problem.bounded(replace(point.forcing, log_sd=point.forcing.log_sd + rise)))
    memory = torch.zeros_like(point.forcing.memory)
    if coloured:
        memory[:, 0] = (0.8 * (residual[1:] * residual[:-1]).mean(0) / variance).nan_to_num(0).clamp(-0.8, 0.8).atanh()
    log_sd, kept = (variance.sqrt() / memory[:, 0].cosh()).log(), problem.library.baseline_states
    log_sd[kept], memory[kept] = point.forcing.log_sd[kept], point.forcing.memory[kept]
    forcing = problem.bounded(Forcing(log_sd, memory))
    log_noise = problem.doubted_noise.clamp_min(-5.0 if coloured else -7.0)
    return replace(point, forcing=forcing, coloured=coloured, log_noise=log_noise)


def rough_starts(fit: Fit) -> list[Point]:
    """For `problem.rough`; none unless the path follows so many samples that it might follow all.

    Noise, smooth forcing and a decay term can stand in for each other. The evidence then has a long flat ridge, on
    which a climb stops early. So one start lies at its other end, where the forcing has taken over the noise.
    """
    problem, point, count = fit.problem, fit.point, fit.problem.observations.count
    rough = (fit.fitted_dof > _ROUGH * count) & (count > 0) & (count <= problem.grid.size)
    if fit.exact or not rough.any():
        return []
    variance = point.forcing.variance() + 2 * (2 * point.log_noise).exp() * rough
    forcing = problem.bounded(Forcing(variance.log() / 2, torch.zeros_like(point.forcing.memory)))
    log_noise = torch.where(rough, problem.variance_bounds[0][:, 0], point.log_noise)
    return [replace(point, forcing=forcing, log_noise=log_noise, coloured=False), point]


def fading_start(fit: Fit) -> Point:
    """With forcing of the same size that lasts a little, and with some noise, which would never grow from near zero."""
    problem, point = fit.problem, fit.point
    memory, kept = torch.zeros_like(point.forcing.memory), problem.library.baseline_states
    memory[:, 0], memory[kept] = point.forcing.memory[:, 0].clamp(*_FADING_START), point.forcing.memory[kept]
    forcing = problem.bounded(Forcing(point.forcing.variance().log() / 2 - memory.cosh().log().sum(1), memory))
    return replace(point, forcing=forcing, log_noise=point.log_noise.maximum(problem.doubted_noise - 1), coloured=True)


def difference_share(problem: Problem, point: Point, short: float) -> float:
    """From zero to one: how far an equation only says that x - x_tau is tau times the derivative.

    The delay must be under `short`. It shows where the state moves, so a rest between spikes does not count.
    """
    flow, judged = Flow(Batch.of(problem, [point])), problem.grid.local > point.warm_up
    delays = [delay for slot, delay in problem.delays(point).items() if slot in flow.kernels and delay < short]
    motion = (point.path - point.path.roll(1, 0))[judged].square()
    slopes = -flow.sensitivities[0][0].sum(1).diagonal(dim1=1, dim2=2)[judged]
    slopes = (slopes * motion).sum(0) / motion.sum(0).clamp_min(1e-300)
    return min(max(float(slopes.max()) * max(delays, default=0.0) / problem.grid.step / _DIFFERENCE, 0.0), 1.0)


def is_difference(problem: Problem, point: Point, short: float) -> bool:
    return difference_share(problem, point, short) == 1
