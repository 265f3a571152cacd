"""One Gauss-Newton step on the paths and parameters of a batch, and the Laplace evidence where it began."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.engine.path.batch import Batch, Variances
from torchtide.engine.path.flow import Flow
from torchtide.engine.path.newton import box_newton
from torchtide.engine.path.system import System
from torchtide.engine.path.variances import scale_step, variance_step

_EXACT_DOF = 6.0  # a forcing that fits fewer numbers than this is within chance of none
_EXACT_SHARE = 1e-5  # of the motion; less is the error of a solver
_SHARES = (1.0, 1 / 3, 1 / 9, 1 / 40)  # of the step, tried in turn
_NEAR_OPTIMUM = 3.0  # nats; further off, a failed step says nothing of the variances


class Plan(NamedTuple):
    """What the host knows of a step. The last two only spare work that a mask would discard."""

    hold_parameters: bool = False
    hold_variances: bool = False
    number: int = 0
    coloured: bool = False  # whether the forcing of all members is; else that of all is white
    any_tightening: bool = True
    any_loose: bool = True


class State(NamedTuple):
    """Of a climb, with an axis of members first: where each is, what it remembers, and what its last step found."""

    standard: Tensor  # these four as a `Batch` has them
    log_scales: Tensor
    path: Tensor
    warm_up: Tensor
    variances: Tensor  # (members, states, 4)
    rounding: Tensor
    caution: Tensor  # scales down the step of each variance that has swung
    change: Tensor  # the last step of the variances
    step: Tensor  # and that of the parameters
    tightening: Tensor  # whether the forcing is still falling fast, so that rounding must be judged again
    loose: Tensor  # whether the data may demand forcing: they did, or it has just risen
    # The log evidence where the step began, without the prior of the terms and -inf if it broke down; what the step on
    # path and parameters was to gain; whether it gained about that; what that on the variances promises; and the share
    # of the step that could be taken.
    report: Tensor  # (members, 5)
    forced: Tensor  # (members, states): whether the data demand any forcing
    fitted_dof: Tensor  # (members, states)

    @staticmethod
    def first(batch: Batch, variances: Variances, plan: Plan) -> "State":
        values, dof = variances.values, torch.zeros_like(variances.log_noise)
        everyone, report = dof[:, 0] == 0, dof.new_zeros(len(dof), 5)
        place = batch.standard, batch.log_scales, batch.path, batch.warm_up, values, variances.rounding
        memory = torch.ones_like(values), torch.zeros_like(values), torch.zeros_like(batch.standard)
        return State(*place, *memory, everyone, everyone ^ plan.hold_variances, report, dof.bool(), dof)


def by_member(mask: Tensor, parts: Sequence[Tensor], others: Sequence[Tensor]) -> list[Tensor]:
    """The `parts` for the members in `mask`, and the `others` for the rest."""
    masks = mask, mask.view(-1, 1), mask.view(-1, 1, 1)
    return [a if a is b else a.where(masks[a.dim() - 1], b) for a, b in zip(parts, others, strict=True)]


class _Place(NamedTuple):
    standard: Tensor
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
        cost = torch.cat(
            [torch.cat([white.flatten(1), batch.standard], 1).square_(), energy * system.noise_precision], 1
        )
        return _Place(
            batch.standard,
            batch.path,
            residual,
            white,
            energy,
            pull,
            cost.sum(1).div_(2).nan_to_num_(math.inf, math.inf),
        )


def _trial(system: System, batch: Batch, searching: list[bool]) -> tuple[_Place, Flow | None]:
    """Only the members that are still searching have their residuals worked out anew. The flow is that of all."""
    if all(searching):
        flow = Flow(batch)
        return _Place.of(system, batch, flow.residual, flow.measured), flow
    rows = [row for row, flag in enumerate(searching) if flag]
    flow, here, index = Flow(batch.take(rows)), system.flow, batch.warm_up.new_tensor(rows)
    residual = here.residual.index_copy(0, index, flow.residual)
    return _Place.of(system, batch, residual, here.measured.index_copy(0, index, flow.measured)), None


def _line_search(
    system: System, start: _Place, step: Tensor, shift: Tensor, slope: Tensor | None, predicted: Tensor, sound: Tensor
) -> tuple[_Place, Tensor, Flow | None]:
    """For each member the first of the shrinking steps that lowers the cost, and its share of the full step.

    Masks decide. The host reads them once a trial, only to end the loop and spare those that have finished.
    The flow there comes too, if one trial has served all.
    """
    best, shares, pending, searching = start, torch.zeros_like(start.cost), sound, [True] * len(sound)
    level, batch = start.cost + 1e-3, system.batch.with_room_to_move()
    for share in _SHARES:
        threshold = level if slope is None else level.add(slope, alpha=share)
        path, standard = start.path.sub(shift, alpha=share), start.standard.add(step, alpha=share)
        for corrected in (False, True):
            trial, flow = _trial(system, batch := batch.changed(standard=standard, path=path), searching)
            accepted = pending & (trial.cost <= threshold)
            shares, pending = shares.masked_fill_(accepted, share), pending ^ accepted
            taken, searching = torch.stack([accepted, pending]).tolist()
            if all(taken):
                return trial, shares, flow
            best = _Place(*by_member(accepted, trial, best)) if any(taken) else best
            if not any(searching):
                return best, shares, None
            if not corrected:
                # With little forcing, a good step still leaves the equation at second order: pull it back.
                excess = (trial.white - torch.lerp(start.white, predicted, share)).nan_to_num(0, 0, 0)
                path = path - system.shifts(excess[..., None])[..., 0]
    return best, shares, None


def take_step(flow: Flow, state: State, plan: Plan) -> tuple[State, Flow | None]:
    """`flow` is that of the batch at this state. The one at the next state is returned too, if it is at hand."""
    batch, rounding = flow.batch, state.rounding
    if flow.nodes and plan.any_tightening:
        rounding = flow.rounding().where(state.tightening.view(-1, 1, 1), rounding)
    system = System(flow, variances := Variances(state.variances, rounding, plan.coloured))
    here = _Place.of(system, batch, flow.residual, flow.measured)
    columns = system.whiten(torch.cat([flow.weight_columns(batch.own_weights), system.constant_columns()], -1))
    projection = system.with_residual(columns, here.white, (here.energy, here.pull))
    count, gram = columns.shape[-1], projection.gram
    precision = gram[:, :-1, :-1] + torch.eye(count, dtype=gram.dtype, device=gram.device)
    root, failed = torch.linalg.cholesky_ex(precision)
    evidence = system.log_volume() - here.cost - root.diagonal(dim1=1, dim2=2).log().sum(1)
    sound = (gram.sum((1, 2)).add_(evidence).abs_() < math.inf) & (failed == 0)

    forced, fitted_dof = state.forced, state.fitted_dof
    if not plan.hold_variances:
        motion = flow.problem.motion.view(-1, system.states)
        forced = (system.forcing_dof > _EXACT_DOF) & (variances.forcing.variance() > _EXACT_SHARE * motion)
        fitted_dof = system.fitted_dof
    step, slope, loose = state.step, None, forced.any(1)
    promise = here.cost.sub(batch.standard.square().sum(1).add_(gram[:, -1, -1]), alpha=0.5).clamp_min_(0)
    if count and not plan.hold_parameters:
        gradient = (gram[:, :-1, -1] + batch.standard).neg_()
        if plan.any_loose:
            tilted = (loose & state.loose).view(-1, 1)
            gradient += (tilt := system.volume_gradient().nan_to_num_(0, 0, 0).mul_(tilted))
        step = box_newton(precision, gradient, *batch.limits(), batch.own_names.shape[1] + 1)
        bend = precision.bmm(step.unsqueeze(2)).squeeze(2)
        if plan.any_loose:  # the volume's slope lags a step behind, which makes loose fits swing
            halved = torch.where(tilted & ((bend * state.step).sum(1, True) < 0), 2, 1)
            step, bend = step / halved, bend / halved
            slope = (tilt * step).sum(1)
        promise += gradient.sub_(bend, alpha=0.5).mul_(step).sum(1).clamp_min_(0)
    full = pad(step, (0, 1), value=1.0).unsqueeze(2)
    shift, predicted = (
        part.flatten(1, 2).bmm(full).view_as(batch.path) for part in (projection.shifts, projection.left)
    )
    there, shares, landed = _line_search(system, here, step, shift, slope, predicted, sound)

    whole, gain = shares == 1, torch.zeros_like(promise)
    after = state._replace(standard=there.standard, path=there.path, rounding=rounding, step=step)
    if not plan.hold_variances:
        white = predicted.where(whole.view(-1, 1, 1), there.white)
        update = variance_step(
            system, white, there.residual, (there.energy, there.pull), projection, precision, state.caution
        )
        due = whole | (promise < _NEAR_OPTIMUM) | (plan.number % 3 == 2)
        change, gain, evidence = update.change * due.view(-1, 1, 1), update.gain * due, evidence + update.log_prior
        caution = torch.where(change * state.change < -1e-3, state.caution / 2, (state.caution * 1.3).clamp_max_(1))
        after = after._replace(variances=state.variances + change, caution=caution, change=change)
        if batch.layout.functions and not plan.hold_parameters:
            update = scale_step(batch, root, there.standard)
            gain, evidence, rise = gain + update.gain * due, evidence + update.log_prior, update.change * due[:, None]
            after = after._replace(standard=batch.rescaled(there.standard, rise), log_scales=state.log_scales + rise)
    evidence = evidence.where(sound, -math.inf).nan_to_num_(-math.inf, -math.inf, -math.inf)
    kept = whole & (there.cost < here.cost.sub(promise, alpha=0.5))
    fall, rise = after.change.select(2, 1).aminmax(dim=1)
    return after._replace(
        tightening=fall < (-0.7 if plan.number >= 2 else math.inf),
        loose=loose | (rise > 0),
        report=torch.stack([evidence, promise, kept, gain, shares], 1),
        forced=forced,
        fitted_dof=fitted_dof,
    ), landed
