"""A forecast of data that the fit never saw, beside naive ones."""

import math
from typing import Any

import torch
from torch import Tensor

from torchtide.data.signals import interpolate
from torchtide.forecast.bands import MAX_CELLS, Forecast, predict
from torchtide.posterior.run import Run, once_per_run

_MAX_POINTS = 5000


@once_per_run
def forecast_held_out(run: Run) -> tuple[Forecast, Tensor]:
    """The forecast, and the measurements at its times."""
    held = run.held_out
    assert held is not None
    held = held.rows(torch.nn.functional.pad(held.times.diff() > 0, (0, 1), value=True))
    inputs = {name: (held.times, values) for name, values in zip(run.data.inputs, held.inputs.T, strict=True)}
    held = held.rows(slice(None, None, 1 + len(held.times) // _MAX_POINTS))
    draws = min(len(run.draws.weights), MAX_CELLS // (4 * held.states.numel()))
    return predict(run, held.times, None, inputs or None, draws, 0.95, True, 0), held.states


def _repeat_cycle(times: Tensor, path: Tensor, ahead: Tensor) -> Tensor:
    """Repeat the last period, which is the highest peak of the autocorrelation after its first zero."""
    centred = path - path.mean()
    correlation = torch.fft.irfft(torch.fft.rfft(centred, 2 * len(path)).abs().square())[: len(path) // 2 + 1]
    lag = int(correlation.masked_fill((correlation < 0).cumsum(0) == 0, -math.inf).argmax())
    period = times[max(lag, 1)] - times[0]
    return interpolate(times, path, times[-1] - period + (ahead - times[-1]) % period)


def score(run: Run) -> dict[str, Any] | None:
    if (held := run.held_out) is None:
        return None
    forecast, measured = forecast_held_out(run)
    assert forecast.measured_lo is not None and forecast.measured_hi is not None
    record, last, scores = run.data.records[-1], run.path.record == run.path.record[-1], {}
    for index, state in enumerate(run.data.states):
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
        }
    return {"from": float(held.times[0]), "rows": len(held.times), "states": scores}
