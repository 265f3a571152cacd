"""The most probable parameters and delays of a batch of equations, and their evidence.

Each step is one of Fisher scoring, for the weights, the delays and the parameters at once. The evidence is Laplace's.
Every decision is a mask. The host is read only to drop the equations that have settled, and to see whether a filter
needs a state for the gaps of a source.
"""

import itertools
import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchtide.engine.linear.batch import Batch, Point, Posed, Stacked, in_batches
from torchtide.engine.linear.conditional import cholesky
from torchtide.engine.linear.dynamics import PRIOR_SD
from torchtide.engine.linear.equation import Context, Equation
from torchtide.engine.linear.regression import Regression
from torchtide.engine.linear.regressions import Regressions, errors_of
from torchtide.host import to_lists
from torchtide.lockstep import gathered

MOST_STEPS = 8
DELAY_SD = 2.0  # usual gaps: the widest peak of a delay that is summed, and its longest step
_SETTLED = 0.8  # nats that the next step would gain. They are counted, and the tangents stand in for that step.
_DEGREES_OF_FREEDOM = (2.5, 4.0, 7.0, 15.0)
_LOG_ODDS_OF_BURSTS = -3.0
_LEAST_SCALE = 0.7  # of the innovations: what is known of the noise may not be scaled away


def _burst_weights(squares: Tensor, counts: Tensor, has_ties: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Under Student's law, or the normal one if likelier: how much each squared error counts beside a normal one,
    the scale, and the log density. Student's law would make a spike of density at a value that `has_ties`.
    """
    variance = squares.sum(1) / counts + 1e-300
    normal = -counts / 2 * ((2 * math.pi * variance).log() + 1)
    dofs, squares, counts = squares.new_tensor(_DEGREES_OF_FREEDOM)[:, None], squares[:, None], counts[:, None, None]
    scales, least = variance[:, None, None], variance[:, None, None] / 100
    for _ in range(8):  # a row that only pads has no error, and so the largest weight
        inverse = torch.addcdiv(dofs, squares, scales).reciprocal_()
        total = inverse.sum(2, True) - (squares.shape[2] - counts) / dofs
        scales = (inverse @ squares.mT / total).maximum(least)
    constant = ((dofs + 1) / 2).lgamma() - (dofs / 2).lgamma() - (math.pi * dofs * scales).log() / 2
    density, law = (counts * constant - (dofs + 1) / 2 * (squares / (scales * dofs)).log1p().sum(2, True)).max(1, True)
    density = density.flatten() + _LOG_ODDS_OF_BURSTS
    bursts, weights = (density > normal) & ~has_ties, (inverse * (dofs + 1)).take_along_dim(law, 1)[:, 0]
    scale = scales.gather(1, law).flatten().where(bursts, variance).sqrt()
    return weights.where(bursts[:, None], 1.0), scale, density.where(bursts, normal)


@dataclass(frozen=True)
class _Step(Stacked):
    """Where it starts, with the weights of the rows and the sizes of the links there; and where it would go."""

    parameters: Tensor
    delays: Tensor
    sizes: Tensor
    weights: Tensor
    log_evidence: Tensor  # but for the prior of the structure
    delay_sds: Tensor
    gain: Tensor
    changes: Tensor  # of the parameters
    shifts: Tensor  # of the delays
    scale: Tensor  # of the innovations, which the step takes up

    def taken(self, batch: Batch, share: Tensor) -> Point:
        delays = self.delays.addcmul(share[:, None], self.shifts).clamp(batch.shortest, batch.longest)
        parameters, weights = self.parameters.addcmul(share[:, None], self.changes), self.weights * self.scale[:, None]
        return Point(parameters, delays.where(batch.free, self.delays), self.sizes, weights)


def _step(fitted: Regressions) -> _Step:
    batch, point, dynamics, coefficients = fitted.batch, fitted.point, fitted.batch.dynamics, fitted.coefficients
    errors, measured = errors_of(fitted.innovations, coefficients) * fitted.inverse_sds, batch.rows.measured
    counts, longest = measured.sum(1).to(errors), DELAY_SD * dynamics.gap
    bursts, scale, density = _burst_weights(squares := errors.square(), counts, batch.has_ties)
    weights, (by_the_filter, of_variances) = bursts.sqrt() / scale[:, None], fitted.filter_tangents()
    spreads = torch.cat([of_variances.delays * longest, of_variances.parameters], 1)
    columns = fitted.innovations[:, :-1], (fitted.tangents.delays + by_the_filter) * (longest * batch.free[..., None])
    design = torch.cat([*columns, fitted.tangents.parameters], 1) * (fitted.inverse_sds * weights)[:, None]
    standard = (point.parameters - dynamics.prior_mean(errors)) / PRIOR_SD
    place, errors = torch.cat([coefficients, torch.zeros_like(point.delays), standard], 1), errors * weights
    last, middle = slice(-standard.shape[1], None), slice(coefficients.shape[1], -standard.shape[1])
    gram, gradient = design @ design.mT, design @ errors[..., None] - place[..., None]
    # The variances tell of the delays and parameters too. Their common scale is taken by its logarithm, which is exact.
    both = slice(middle.start, None)
    gram[:, both, both] += spreads @ spreads.mT / 2
    gradient[:, both] += spreads @ (errors.square() - 1 + 2 * scale.log()[:, None])[..., None] / 2
    root = cholesky(gram)
    step = torch.cholesky_solve(gradient, root)[..., 0].nan_to_num(0)
    density += fitted.inverse_sds.where(measured, 1.0).log().sum(1) - place.square().sum(1) / 2
    density -= root.diagonal(dim1=1, dim2=2).log().sum(1) + counts * (_LEAST_SCALE / scale).log().relu()
    # Errors that are all smaller than that allows cost less than those of its own size.
    density += (counts - squares.sum(1) / _LEAST_SCALE**2).relu() / 2
    moved = dynamics.bounded(point.parameters + PRIOR_SD * step[:, last].clamp(-1, 1))
    step[:, last] = (moved - point.parameters) / PRIOR_SD
    return _Step(
        parameters=point.parameters,
        delays=point.delays,
        sizes=(fitted.by_block[:, 1:] * (fitted.units * batch.slabs)[:, None]).square().sum(2),
        weights=weights,
        log_evidence=density.nan_to_num(-math.inf, -math.inf, -math.inf),
        delay_sds=torch.cholesky_inverse(root).diagonal(dim1=1, dim2=2)[:, middle].sqrt() * longest,
        # The doubt about a new source's path is not counted until its link has a size.
        gain=(step * gradient[..., 0]).sum(1).abs() / 2 + ((point.sizes == 0) & batch.linked).any(1),
        changes=moved - point.parameters,
        shifts=step[:, middle].clamp(-1, 1) * longest,
        scale=scale,
    )


class _Request(NamedTuple):
    posed: Posed
    steps: int


def _kind_of(request: _Request) -> Hashable:
    return request.posed.kind


def _climb(all_posed: list[Posed], steps: list[int]) -> list[Regression]:
    batch = running = Batch.of(all_posed)
    best = _step(trial := Regressions(batch, Point.of([posed.equation for posed in all_posed])))
    best, share = best.take(rows := torch.arange(len(steps), device=best.gain.device)), torch.ones_like(best.gain)
    limits, better = share.new_tensor(steps), rows >= 0
    numbers, ends = [*range(len(steps))], dict[int, tuple[Regressions, int]]()
    while True:
        limits -= 1
        were_better, go_on = to_lists(better, ((best.gain * share >= _SETTLED) & (limits > 0))[rows])
        ends |= {number: (trial, place) for place, number in enumerate(numbers) if were_better[place]}
        if not (numbers := [number for number, flag in zip(numbers, go_on, strict=True) if flag]):
            break
        if not all(go_on):
            running = batch.take(rows := rows.new_tensor(numbers))
        here, shares = best.take(rows), share[rows]
        step = _step(trial := Regressions(running, here.taken(running, shares)))
        better = step.log_evidence > here.log_evidence - _SETTLED / 2
        for name, part in vars(step).items():
            getattr(best, name)[rows] = part.where(better.view(-1, *[1] * (part.dim() - 1)), getattr(here, name))
        share[rows] = (2 * shares).clamp_max(1).where(better, shares / 3)
    evidences = best.log_evidence + (best.gain * share).nan_to_num(0).clamp_max(_SETTLED)
    found = zip(all_posed, *to_lists(evidences, best.delays, best.sizes, best.delay_sds), strict=True)
    regressions = []
    for number, (posed, evidence, delays, sizes, sds) in enumerate(found):
        links, rows_of_it = posed.equation.links, len(posed.equation.weights)
        equation = replace(
            posed.equation,
            parameters=best.parameters[number],
            weights=best.weights[number, :rows_of_it],
            links=tuple(link._replace(delay=delay) for link, delay in zip(links, delays, strict=False)),
            sizes={link.source: size for link, size in zip(links, sizes, strict=False)},
            delay_sds={link.source: sd for link, sd in zip(links, sds, strict=False) if posed.is_free(link)},
            log_evidence=evidence,
            dispersion=1.0,
        )
        regressions.append(Regression(Posed(posed.context, equation), *ends[number]))
    return regressions


def _climb_together(requests: list[_Request]) -> list[Regression]:
    steps, batches = (request.steps for request in requests), in_batches([request.posed for request in requests])
    return [fit for batch in batches for fit in _climb(batch, [*itertools.islice(steps, len(batch))])]


def climbed(context: Context, equation: Equation, steps: int) -> Regression:
    """Its evidence lacks the prior of its structure."""
    return gathered(_climb_together, _kind_of, _Request(Posed(context, equation), steps))
