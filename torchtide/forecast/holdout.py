"""A forecast of data that the fit never saw, beside naive ones."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchtide.data.records import Record
from torchtide.data.signals import interpolate
from torchtide.data.spectrum import autocovariance
from torchtide.errors import InputError
from torchtide.forecast import skill
from torchtide.forecast.bands import MAX_CELLS, Forecast, predict
from torchtide.forecast.origins import hindcast
from torchtide.posterior.run import Run, once_per_run
from torchtide.sampler import random

_MAX_POINTS = 5000
_LEADS = (1, 2, 3, 5, 10, 20, 50)
_RUN_IN, _MOST_ORIGINS = (
    60,
    1000,
)  # rows before the held-out ones and the longest delay; and held-out rows that are scored


@once_per_run
def forecast_held_out(run: Run) -> tuple[Forecast, Tensor]:
    """The forecast, and the measurements at its times."""
    held = run.held_out
    assert held is not None
    held = held.rows(torch.nn.functional.pad(held.times.diff() > 0, (0, 1), value=True))
    inputs = {name: (held.times, values) for name, values in zip(run.data.inputs, held.inputs.T, strict=True)}
    held = held.rows(slice(None, None, 1 + len(held.times) // _MAX_POINTS))
    draws = min(len(run.draws.weights), MAX_CELLS // (4 * held.states.numel()))
    ahead = predict(run, held.times, inputs=inputs or None, draws=draws, measurement=True, held_out=run.held_out)
    return ahead, held.states


def _repeat_cycle(times: Tensor, path: Tensor, ahead: Tensor) -> Tensor:
    """Repeat the last period, which is the highest peak of the autocorrelation after its first zero."""
    correlation = autocovariance(path)[: len(path) // 2 + 1]
    lag = int(correlation.masked_fill((correlation < 0).cumsum(0) == 0, -math.inf).argmax())
    period = times[max(lag, 1)] - times[0]
    return interpolate(times, path, times[-1] - period + (ahead - times[-1]) % period)


def _by_lead(run: Run, held: Record) -> list[dict[str, Any]]:
    """For each column, the scores from every origin in the held-out part, and the last before it."""
    fitted, held = run.data.records[-1], held.rows(slice(_MOST_ORIGINS))
    if not run.is_given:  # a model file may need the whole record, with its start and its doses
        lengths = (run.draws.delays + 4 * run.draws.spreads).flatten()
        reach = float(torch.nn.functional.pad(lengths.nan_to_num(0), (0, 1)).max())
        fitted = fitted.rows(fitted.times >= fitted.times[-_RUN_IN:][0] - reach)
    data, leads = (
        replace(run.data, records=(fitted.joined(held),)),
        [k for k in _LEADS if k <= max(len(held.times) // 2, 1)],
    )
    try:
        part = hindcast(random.seeded(0, data.like), run, data, 0, leads, len(fitted.times) - 1)
    except InputError as error:
        run.result.warnings.append(f"The held-out part was not scored by lead. {error}")
        return [{} for _ in data.states]
    return [
        {str(lead): skill.lead_scores([part], column, lead) for lead in leads} for column in range(len(data.states))
    ]


def score(run: Run) -> dict[str, Any] | None:
    if (held := run.held_out) is None:
        return None
    forecast, measured = forecast_held_out(run)
    assert forecast.measured_lo is not None and forecast.measured_hi is not None
    record, last, scores = run.data.records[-1], run.path.record == run.path.record[-1], {}
    for index, (state, leads) in enumerate(zip(run.data.states, _by_lead(run, held), strict=True)):
        seen, path = measured[:, index].isfinite(), run.path.mean[last, index]
        truth, past = measured[seen, index], record.states[:, index]
        past = past[past.isfinite()] if past.isfinite().any() else path
        guesses = {
            "model": forecast.median[seen, index],
            "last_value": past[-1],
            "mean": past.mean(),
            "last_cycle": _repeat_cycle(run.path.times[last], path, forecast.times[seen]),
        }
        errors = {name: float((guess - truth).square().mean().sqrt()) for name, guess in guesses.items()}
        inside = (forecast.measured_lo[seen, index] <= truth) & (truth <= forecast.measured_hi[seen, index])
        width = float((forecast.measured_hi - forecast.measured_lo)[seen, index].mean())
        scores[state] = {
            "rmse": {n: e if math.isfinite(e) else None for n, e in errors.items()},
            "coverage": float(inside.sum() / max(len(inside), 1)),
            "width": width if math.isfinite(width) else None,
            "leads": leads,
        }
    return {"from": float(held.times[0]), "rows": len(held.times), "states": scores}
