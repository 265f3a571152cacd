"""Gauss-Newton on the path and the parameters of one equation, ending in its Laplace evidence."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtide.methods.auto.flow import Flow
from torchtide.methods.auto.model import Model, Problem
from torchtide.methods.auto.newton import box_newton
from torchtide.methods.auto.parameters import Parameters
from torchtide.methods.auto.system import System
from torchtide.methods.auto.variances import apply_change, memory_cost, variance_step

_EXACT_DOF = 6.0  # a forcing that fits fewer numbers than this is within chance of none
_EXACT_SHARE = 1e-5  # of the motion; less is the error of a solver
_MAX_ITERATIONS, _PATIENCE = 25, 5
_HOPELESS = 15.0  # nats behind the leader, beyond what further steps could make up


@dataclass(frozen=True)
class Fit:
    model: Model
    log_evidence: float  # includes the prior of the structure
    covariance: Tensor  # of the standardised parameters
    forced: Tensor  # (states,): whether the data demand any forcing
    fitted_dof: Tensor  # (states,)
    settled: bool
    steps: int = 0

    @property
    def exact(self) -> bool:
        return not self.forced.any()


@dataclass(frozen=True)
class _Point:
    flow: Flow
    white: Tensor  # (nodes, states)
    misfit: tuple[Tensor, Tensor]
    cost: float  # minus the log joint density, without its normalising constants


def _evaluate(system: System, flow: Flow, standard: Tensor, misfit: tuple[Tensor, Tensor] | None = None) -> _Point:
    white = system.whiten(flow.residual[..., None])[..., 0]
    misfit = misfit or system.problem.observations.misfit(flow.model.path)
    cost = float(white.square().sum() + misfit[0] @ system.noise_precision + standard @ standard) / 2
    return _Point(flow, white, misfit, cost if math.isfinite(cost) else math.inf)


def _line_search(
    system: System, parameters: Parameters, start: _Point, step: Tensor, shift: Tensor, tilt: Tensor, predicted: Tensor
) -> tuple[_Point, float]:
    """The first of the shrinking steps that lowers the cost, and its share of the full step."""
    share = 1.0
    for attempt in range(6):
        path, standard = system.model.path + share * shift, parameters.standard + share * step
        bar = start.cost + share * float(tilt @ step) + 1e-3
        point = _evaluate(system, Flow(system.problem, parameters.moved(share * step, path)), standard)
        if bar < point.cost < math.inf and attempt < 3:
            # With little forcing, a good step still leaves the equation at second order: pull it back.
            excess = (point.white - torch.lerp(start.white, predicted, share))[..., None]
            path = path - system.solve(excess, torch.zeros_like(excess))[0][..., 0]
            point = _evaluate(system, Flow(system.problem, parameters.moved(share * step, path)), standard)
        if point.cost <= bar:
            return point, share
        share /= 3
    return start, 0.0


def refine(
    problem: Problem, model: Model, rival: float = -math.inf, tolerance: float = 0.03, hold_parameters: bool = False
) -> Fit | None:
    """Climb from `model` until the evidence settles, or clearly cannot reach `rival`. None if it breaks down."""
    flow, misfit, best = Flow(problem, model), None, None
    caution, last_change = model.path.new_ones(len(model.log_noise), 4), model.path.new_zeros(())
    previous, log_occam, shrinking, stalls = -math.inf, 0.0, True, 0
    last_step, last_rise = None, 0
    for iteration in range(_MAX_ITERATIONS):
        if model.weights and shrinking:
            model = replace(model, rounding=flow.rounding())
        flow.model = model
        system, parameters = System(flow), Parameters(problem, model)
        here = _evaluate(system, flow, parameters.standard, misfit)
        if not math.isfinite(here.cost + system.factor.log_det):
            break
        columns = system.whiten(parameters.columns(flow))
        count = columns.shape[-1]
        mix = columns.new_zeros(system.states, count + 1)
        mix[:, -1] = 1
        projection = system.project(torch.cat([columns, here.white[..., None]], -1), here.misfit, mix)
        precision = projection.gram[:-1, :-1] + torch.eye(count, dtype=mix.dtype, device=mix.device)
        root, failed = torch.linalg.cholesky_ex(precision)
        if failed or not projection.gram.isfinite().all():
            break
        forced = (system.forcing_dof > _EXACT_DOF) & (model.forcing.variance() > _EXACT_SHARE * problem.motion)
        tilt = torch.zeros_like(parameters.standard)
        if forced.any() and not hold_parameters:
            tilt = parameters.volume_gradient(system)
        gradient = tilt - projection.gram[:-1, -1] - parameters.standard
        step = torch.zeros_like(gradient)
        if count and not hold_parameters:
            step = box_newton(precision[None], gradient[None], *(limit[None] for limit in parameters.limits()))[0]
        if last_step is not None and forced.any() and step @ precision @ last_step < 0:
            step = step / 2  # the volume's slope lags a step behind, which makes loose fits swing
        last_step = step
        prior_cost = float(parameters.standard.square().sum()) / 2
        path_gain = max(here.cost - prior_cost - float(projection.gram[-1, -1]) / 2, 0.0)
        promise = path_gain + max(float((gradient - precision @ step / 2) @ step), 0.0)

        full = torch.cat([step, step.new_ones(1)])
        shift, predicted = -(projection.shifts @ full), projection.left @ full
        point, share = _line_search(system, parameters, here, step, shift, tilt, predicted)
        change, gain = torch.zeros_like(caution), 0.0
        if share > 0.9 or promise < 3 or iteration % 3 == 2:
            white = predicted if share == 1 else point.white
            variances = variance_step(system, white, point.flow.residual, point.misfit, columns, caution)
            change, gain, log_occam = variances.change, variances.gain, variances.log_occam
            caution = torch.where(change * last_change < -1e-3, caution / 2, (caution * 1.3).clamp_max(1))
            last_change = change

        evidence = system.log_volume() - here.cost - float(root.diagonal().log().sum())
        evidence += problem.log_prior(model.weights) + log_occam - memory_cost(problem, model)
        outlook = evidence + (promise if share == 1 and point.cost < here.cost - promise / 2 else 0.0)
        stalls = stalls + 1 if share < 0.2 or abs(evidence - previous) < tolerance else 0
        # With forcing the evidence is only roughly Laplace's, so its last digits are not worth the steps.
        settled = promise + gain < tolerance + 0.15 * bool(forced.any()) or (stalls >= 2 and promise + gain < 1)
        if best is None or evidence > best.log_evidence + 0.15:
            last_rise = iteration
        elif iteration - last_rise >= _PATIENCE and not settled:
            best = replace(best, settled=promise + gain < 5)
            break
        if settled or best is None or evidence > best.log_evidence:
            best = Fit(model, evidence, torch.cholesky_inverse(root), forced, system.fitted_dof, settled)
        hope = outlook + 8 * gain + 2 * promise + 2 * max(outlook - previous, 0.0) + _HOPELESS
        if settled or stalls >= 4 or hope < rival:
            break
        previous, shrinking = evidence, iteration < 2 or float(change[:, 1].min()) < -0.7
        flow, misfit, model = point.flow, point.misfit, apply_change(point.flow.model, change)
        if model.lead and (needed := problem.grid.rows_without_past(model.delays)) > model.lead:
            model = replace(model, lead=needed)
            flow = Flow(problem, model)
    return best and replace(best, steps=iteration + 1)
