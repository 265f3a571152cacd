"""Long data are searched on one stretch. The others then add their Gram matrices, in linear time and fixed memory."""

import math
from dataclasses import dataclass, replace

import torch

from torchtide.data.records import Dataset, Record
from torchtide.methods.auto.flow import Flow
from torchtide.methods.auto.linearised import Linearised
from torchtide.methods.auto.model import Model, Problem
from torchtide.methods.auto.refine import Fit, refine
from torchtide.methods.auto.scan import loosen
from torchtide.methods.auto.smooth import guess_step
from torchtide.methods.auto.system import System

_NODES = 1500
_DELAYS_PER_STRETCH = 8


@dataclass(frozen=True)
class Stretch:
    records: list[Record]
    numbers: list[int]  # which record of the data each is part of
    whole: bool  # whether all of them start where their record does

    def liveliness(self) -> float:
        """How much the least active state moves."""
        values = torch.cat([record.states for record in self.records])
        spread = (values - values.nanmedian(0).values).abs().nanmedian(0).values.nan_to_num(0)
        return float((spread + 1e-300).log().mean())


def split(data: Dataset, longest_delay: float) -> list[Stretch]:
    columns = torch.cat([record.states for record in data.records]).T
    step = min(guess_step(data.records, column, data.step) for column in columns)
    length = max(_NODES * step, _DELAYS_PER_STRETCH * longest_delay)
    if sum(record.span for record in data.records) < 2 * length:
        return [Stretch(list(data.records), list(range(len(data.records))), True)]
    stretches: list[Stretch] = []
    filled = math.inf
    for number, record in enumerate(data.records):
        parts = max(round(record.span / length), 1)
        index = ((record.times - record.times[0]) / record.span * parts).long().clamp_max(parts - 1)
        sizes = index.unique_consecutive(return_counts=True)[1].tolist()
        start = 0
        for size in sizes:
            part, start = record.rows(slice(start, start + size)), start + size
            if parts > 1 and (part.span <= 0 or part.inputs.isnan().all(0).any()):
                continue
            if filled >= 0.7 * length:
                stretches.append(Stretch([], [], True))
                filled = 0
            last = stretches[-1]
            stretches[-1] = Stretch([*last.records, part], [*last.numbers, number], last.whole and start == size)
            filled += part.span
    return stretches


def choose_main(stretches: list[Stretch]) -> int:
    """The first stretch that is about as lively as any."""
    scores = [stretch.liveliness() for stretch in stretches]
    return next(index for index, score in enumerate(scores) if score >= max(scores) - 0.5)


def _step_path(problem: Problem, model: Model) -> Model:
    """One Gauss-Newton step on the path alone."""
    flow = Flow(problem, model)
    flow.model = model = replace(model, rounding=flow.rounding())
    system = System(flow)
    pull = problem.observations.misfit(model.path)[1] * system.noise_precision
    shift = system.solve(system.whiten(flow.residual[..., None]), pull[..., None])[0][..., 0]
    return replace(model, path=model.path - shift) if shift.abs().max() < 1 else model


def carry_over(fit: Fit, problem: Problem, stretch: Stretch) -> Linearised | None:
    """Fit the path of another stretch under the same parameters."""
    smooth, model = problem.smooth, fit.model
    lead = model.lead if stretch.whole else problem.grid.rows_without_past(model.delays)
    start = loose = loosen(
        problem, replace(model, path=smooth.path, rounding=smooth.rounding, lead=lead), model.coloured
    )
    # The forcing is known already, so the path is led down to it without estimating anything on the way.
    for share in (0.0, 0.4, 0.8) if fit.exact else ():
        log_sd = torch.lerp(start.forcing.log_sd, model.forcing.log_sd, share)
        tight = _step_path(problem, replace(start, forcing=replace(start.forcing, log_sd=log_sd)))
        start = replace(start, path=tight.path)
    if fit.exact:
        start = replace(start, forcing=model.forcing)
    carried = refine(problem, start, tolerance=1.0, hold_parameters=True)
    if fit.exact and not (carried and carried.settled):  # this stretch is not so exact: start loose after all
        carried = refine(problem, loose, tolerance=1.0, hold_parameters=True)
    return Linearised(problem, carried) if carried else None
