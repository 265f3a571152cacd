"""One Gauss-Newton step on the paths and parameters of a batch, and the Laplace evidence where it began."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.engine.path.batch import Batch, Variances
from torchtide.engine.path.flow import Flow
from torchtide.engine.path.newton import box_newton
from torchtide.engine.path.problem import Point, Problem
from torchtide.engine.path.system import System
from torchtide.engine.path.variances import scale_step, variance_step

_EXACT_DOF = 6.0  # a forcing that fits fewer numbers than this is within chance of none
_EXACT_SHARE = 1e-5  # of the motion; less is the error of a solver
_SHARES = (1.0, 1 / 3, 1 / 9, 1 / 40)  # of the step, tried in turn
_NEAR_OPTIMUM = 3.0  # nats; further off, a failed step says nothing of the variances


@dataclass(frozen=True)
class StepMemory:
    """What a member remembers of its last step, to damp swings."""

    number: int = 0
    caution_and_change: Sequence[float] = ()  # of the variances: (2, states, 4), flattened
    step: dict[int, float] = field(default_factory=dict)  # by place: weights from the front, constants from the back
    tightening: bool = True  # whether the forcing is still falling fast, so that rounding must be judged again


@dataclass(frozen=True)
class Report:
    point: Point  # where the evidence is that of
    log_evidence: float  # without the prior of the terms; -inf if the step broke down
    promise: float  # what the step on path and parameters was to gain
    kept: bool  # whether it gained about that
    gain: float  # what the step on the variances promises
    share: float  # of the step, that could be taken
    forced: list[bool]  # for each state, whether the data demand any forcing
    fitted_dof: Tensor  # (states,)
    after: Point
    step_memory: StepMemory


class _Place(NamedTuple):
    vector: Tensor
    path: Tensor
    residual: Tensor
    white: Tensor
    energy: Tensor
    pull: Tensor
    cost: Tensor  # (members,): minus the log joint density, without its normalising constants

    @staticmethod
    def of(system: System, batch: Batch, residual: Tensor, measured: Tensor) -> "_Place":
        white = system.whiten(residual.unsqueeze(3)).squeeze(3)
        energy, pull = system.problem.observations.misfit(measured)
        cost = torch.cat([white.flatten(1), batch.vector], 1).square_().sum(1) + torch.linalg.vecdot(
            energy, system.noise_precision
        )
        return _Place(
            batch.vector, batch.path, residual, white, energy, pull, cost.div_(2).nan_to_num_(math.inf, math.inf)
        )

    def where(self, mask: Tensor, other: "_Place") -> "_Place":
        """These values for the members in `mask`, and the other's for the rest."""
        masks = mask, mask[:, None], mask[:, None, None]
        return _Place(*(own.where(masks[own.dim() - 1], others) for own, others in zip(self, other, strict=True)))


def _trial(system: System, batch: Batch, searching: list[bool]) -> _Place:
    """Only the members that are still searching have their residuals worked out anew."""
    if all(searching):
        flow = Flow(batch)
        return _Place.of(system, batch, flow.residual, flow.measured)
    rows = batch.own_weights.new_tensor([row for row, flag in enumerate(searching) if flag])
    flow, here = Flow(batch.take(rows)), system.flow
    return _Place.of(
        system,
        batch,
        here.residual.index_copy(0, rows, flow.residual),
        here.measured.index_copy(0, rows, flow.measured),
    )


def _line_search(
    system: System, start: _Place, step: Tensor, shift: Tensor, tilt: Tensor, predicted: Tensor, sound: Tensor
) -> tuple[_Place, Tensor]:
    """For each member the first of the shrinking steps that lowers the cost, and its share of the full step.

    Masks decide. The host reads them once a trial, only to spare the work of the members that have finished.
    """
    best, shares, pending, searching = start, torch.zeros_like(start.cost), sound, [True] * len(sound)
    slope, level = (tilt * step).sum(1), start.cost + 1e-3
    for share in _SHARES:
        threshold, path = level.add(slope, alpha=share), start.path.add(shift, alpha=share)
        for corrected in (False, True):
            trial = _trial(system, system.batch.moved(share * step, path), searching)
            accepted = pending & (trial.cost <= threshold)
            shares, pending = shares.masked_fill(accepted, share), pending ^ accepted
            taken, searching = torch.stack([accepted, pending]).tolist()
            best = trial if all(taken) else trial.where(accepted, best) if any(taken) else best
            if not any(searching):
                return best, shares
            if not corrected:
                # With little forcing, a good step still leaves the equation at second order: pull it back.
                excess = (trial.white - torch.lerp(start.white, predicted, share)).nan_to_num(0, 0, 0)
                path = path - system.shifts(excess[..., None])[..., 0]
    return best, shares


def take_step(
    problem: Problem,
    points: Sequence[Point],
    step_memories: Sequence[StepMemory],
    hold_parameters: bool,
    hold_variances: bool,
) -> list[Report]:
    """All points have white forcing, or all coloured. `problem` may be a stack, with a problem for each point."""
    batch, variances = Batch.of(problem, points), Variances.of(points)
    flow, like = Flow(batch), batch.path
    if flow.nodes and any(again := [step_memory.tightening for step_memory in step_memories]):
        rounding = flow.rounding()
        if not all(again):
            rounding = rounding.where(like.new_tensor(again, dtype=torch.bool)[:, None, None], variances.rounding)
        variances = replace(variances, rounding=rounding)
        points = variances.applied(points)
    system = System(flow, variances)
    here = _Place.of(system, batch, flow.residual, flow.measured)
    columns = system.whiten(torch.cat([flow.weight_columns(batch.own_weights), system.constant_columns()], -1))
    projection = system.with_residual(columns, here.white, (here.energy, here.pull))
    count, weights = columns.shape[-1], batch.own_weights.shape[1]
    precision = projection.gram[:, :-1, :-1] + torch.eye(count, dtype=like.dtype, device=like.device)
    root, failed = torch.linalg.cholesky_ex(precision)
    evidence = system.log_volume() - here.cost - root.diagonal(dim1=1, dim2=2).log().sum(1)
    sound = evidence.isfinite() & (failed == 0) & projection.gram.isfinite().all(1).all(1)

    forced, fitted_dof = torch.zeros_like(here.energy, dtype=torch.bool), here.energy * 0
    if not hold_variances:
        motion = problem.motion.view(-1, system.states)
        forced = (system.forcing_dof > _EXACT_DOF) & (variances.forcing.variance() > _EXACT_SHARE * motion)
        fitted_dof = system.fitted_dof
    tilt = step = torch.zeros_like(batch.standard)
    loose, moves = forced.any(1, True), bool(count) and not hold_parameters
    if moves and loose.any():
        tilt = torch.where(loose, system.volume_gradient().nan_to_num(0, 0, 0), 0.0)
    gradient = tilt - projection.gram[:, :-1, -1] - batch.standard
    places = [*range(weights), *range(-1, weights - count - 1, -1)]
    if moves:
        step = box_newton(precision, gradient, *batch.limits(points), batch.own_names.shape[1] + 1)
        last = like.new_tensor(
            [[step_memory.step.get(place, 0.0) for place in places] for step_memory in step_memories]
        )
        # The volume's slope lags a step behind, which makes loose fits swing.
        step = torch.where(loose & ((step[:, None] @ precision @ last[..., None])[:, 0] < 0), step / 2, step)
    path_gain = (here.cost - batch.standard.square().sum(1) / 2 - projection.gram[:, -1, -1] / 2).clamp_min(0)
    promise = path_gain + ((gradient - (precision @ step[..., None])[..., 0] / 2) * step).sum(1).clamp_min(0)
    full = pad(step, (0, 1), value=1.0).unsqueeze(2)
    shift, predicted = (
        part.flatten(1, 2).bmm(full).view_as(like) for part in (projection.shifts.neg(), projection.left)
    )
    there, shares = _line_search(system, here, step, shift, tilt, predicted, sound)

    size = 4 * system.states
    memories = like.new_tensor(
        [step_memory.caution_and_change or [1.0] * size + [0.0] * size for step_memory in step_memories]
    )
    caution, before = memories.view(len(step_memories), 2, -1, 4).unbind(1)
    change = before
    gain, applied = torch.zeros_like(promise), variances
    if not hold_variances:
        white = torch.where((shares == 1)[:, None, None], predicted, there.white)
        update = variance_step(
            system, white, there.residual, (there.energy, there.pull), projection, precision, caution
        )
        due = (
            (shares > 0.9)
            | (promise < _NEAR_OPTIMUM)
            | shares.new_tensor([p.number % 3 == 2 for p in step_memories]).bool()
        )
        change, gain, evidence = update.change * due[:, None, None], update.gain * due, evidence + update.log_prior
        caution = torch.where(change * before < -1e-3, caution / 2, (caution * 1.3).clamp_max(1))
        applied = replace(variances, values=variances.values + change)
    log_scales = batch.log_scales
    if batch.layout.functions and not hold_variances and not hold_parameters:
        update = scale_step(batch, root, there.vector.gather(1, batch.free_cells))
        log_scales = log_scales + update.change * due[:, None]
        gain, evidence = gain + update.gain * due, evidence + update.log_prior
    after = applied.applied(replace(batch, vector=there.vector, path=there.path).points(points, log_scales))
    evidence = evidence.where(sound, -math.inf).nan_to_num_(-math.inf, -math.inf, -math.inf)
    kept = (shares == 1) & (there.cost < here.cost.sub(promise, alpha=0.5))
    numbers = torch.stack([evidence, promise, kept, gain, shares], 1)
    rows = torch.cat([caution.flatten(1), change.flatten(1), numbers, forced, step], 1).tolist()
    reports = []
    for point, step_memory, row, dof, moved in zip(
        points, step_memories, rows, fitted_dof.unbind(), after, strict=True
    ):
        memory, (value, promised, was_kept, gained, share, *rest) = row[: 2 * size], row[2 * size :]
        is_forced, steps = [*map(bool, rest[: system.states])], dict(zip(places, rest[system.states :], strict=True))
        tightening = step_memory.number < 2 or min(memory[size + 1 :: 4]) < -0.7
        next_memory = StepMemory(step_memory.number + 1, memory, steps, tightening)
        reports.append(
            Report(point, value, promised, bool(was_kept), gained, share, is_forced, dof, moved, next_memory)
        )
    return reports
