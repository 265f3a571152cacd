"""A given model is fitted under each reading of its inputs, held or smooth, and the evidence weighs them."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Generator

from torchtide.engine.outcome import Draws, Monitor
from torchtide.engine.path.inputs import readings_of
from torchtide.engine.rollouts.modes import prior_starts
from torchtide.engine.rollouts.shapes import is_shape
from torchtide.engine.rollouts.target import Target
from torchtide.errors import InputError
from torchtide.methods.checks import restated
from torchtide.methods.given import by_records, by_rollouts
from torchtide.methods.given.fitted import Fitted
from torchtide.model.model import Model
from torchtide.sampler import random
from torchtide.solve.history import lagrange
from torchtide.terms import tree

_STARTS = 8


def _started_from(fitted: Fitted, target: Target) -> Target:
    """From the shortest delay to the longest, so that each mode is started again."""
    order = fitted.draws.delays.sum(1).argsort()
    rows = fitted.draws.constants[order[[k * (len(order) - 1) // (_STARTS - 1) for k in range(_STARTS)]]]
    pairs = zip(fitted.model.constant_names, rows.T.tolist(), strict=True)
    return replace(target, model=replace(target.model, guesses={n: guess for n, guess in pairs if not is_shape(n)}))


def _mixed(rng: Generator, step: float, best: Fitted, other: Fitted) -> Fitted:
    total = math.log1p(math.exp(other.log_marginal - best.log_marginal)) + best.log_marginal
    share, best = (
        math.exp(other.log_marginal - total),
        replace(best, diagnostics=best.diagnostics | {"log_marginal": total}),
    )
    kinds = {(one.engine, one.model.readings, *one.model.constant_names, len(one.draws.noise)) for one in (best, other)}
    if len(kinds) > 1 or (other.path.step != best.path.step and other.draws.forcing_sd.any()):
        note = "The inputs fit about as well held as smooth, so their delays may be off by half a sample."
        return replace(best, warnings=best.warnings + [note] * (share > 0.025))
    tail, count = other.draws.tail, len(best.draws.noise)
    own, wanted = (
        one.path.step * torch.arange(1 - one.draws.tail.shape[1], 1, dtype=tail.dtype, device=tail.device)
        for one in (other, best)
    )
    others = replace(other.draws, tail=lagrange(own, tail, wanted.expand(count, -1)))
    others = restated(best.model, others, other.signals, best.signals, step)
    rows = torch.arange(count, device=tail.device) + count * (random.uniform(rng, tail, count) < share)
    return replace(best, draws=Draws.joined([best.draws, others], rows))


def _delays_every_input(model: Model) -> bool:
    """By an unknown time. Otherwise the data can show when a lone step came."""
    free = [slot for slot, lag in enumerate(model.lags, 1) if {*lag.constants} & {*model.unknowns}]
    nodes = (*model.library.terms, *(reading.mean for reading in model.readings))
    return all(slot in free for node in nodes for name, slot in tree.variables(node) if name in model.library.inputs)


def under_each(rng: Generator, target: Target, fit: Callable[[Target], Fitted], monitor: Monitor) -> Fitted:
    best, data, likeliest = fit(target), target.data, [[*inputs.values()] for inputs in target.inputs]
    readings = readings_of(data.records, data.step, likeliest, last=2 if _delays_every_input(target.model) else 3)
    for raw, signals in [*readings.items()][1:]:
        inputs = [dict(zip(data.inputs, own, strict=True)) for own in signals]
        other = replace(target, data=replace(data, raw_inputs=raw), inputs=inputs, step=min(target.step, data.step))
        other = _started_from(best, other)
        if best.engine == "rollouts" and not (best.misfits or any(best.unexplained) or by_records.suits(best.model)):
            # One climb shows whether it is worth a single draw.
            found = by_rollouts.settle(other, prior_starts(rng, other), monitor)
            if found.log_mass < best.log_marginal - math.log(len(best.draws.noise)):
                continue
        with suppress(InputError):  # no solution is finite under that reading
            best = _mixed(rng, data.step, *sorted([best, fit(other)], key=lambda one: -one.log_marginal))
    return replace(best, diagnostics=best.diagnostics | {"log_marginal": best.log_marginal - math.log(len(readings))})
