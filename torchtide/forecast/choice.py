"""Which of two models makes the forecasts: the one that runs free better from origins inside the record."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchtide.data.signals import interpolate
from torchtide.forecast.drift import free_run
from torchtide.posterior.run import Run
from torchtide.sampler import random
from torchtide.sampler.diagnostics import autocorrelation_time

_ORIGINS = (0.0, 1 / 3)  # shares of the record
_DRAWS = 255  # with few, the scatter of their median would count as an error of the less certain model
_MEMORIES = (
    2.0  # autocorrelation times of the rival's error: within them, the latest samples count more than a free run
)


def _errors(run: Run, judge: Run) -> list[Tensor]:
    """(times, columns) from each origin: by how much the median misses the path that the `judge` has fitted."""
    last, found = judge.path.record == judge.path.record[-1], []
    for share in _ORIGINS:
        times, paths = free_run(random.seeded(0, run.data.like), run, share, _DRAWS, False)
        levels = [interpolate(judge.path.times[last], judge.path.mean[last, k], times) for k in range(paths.shape[2])]
        found.append((paths.nanmedian(1).values - torch.stack(levels, 1)).nan_to_num(1e100, 1e100, -1e100))
    return found


def with_the_better_forecaster(run: Run, rival: Run) -> Run:
    """The `rival` was fitted to just such errors, so by Akaike's rule it must gain a nat for each of its parameters."""
    errors = [_errors(one, run) for one in (run, rival)]
    noise = run.data.like.new_tensor([*run.result["noise"].values()])
    own, other = ((torch.cat(parts).square().mean(0) + noise.square()).sqrt().tolist() for parts in errors)
    independent = [len(series) / autocorrelation_time(series) for series in errors[1][0].T]
    gain = sum(count * math.log(a / b) for count, a, b in zip(independent, own, other, strict=True))
    chosen = gain > rival.result["diagnostics"]["parameters"]
    run.result["free_runs"] = {
        "rival": rival.result["explanation"],
        "error": dict(zip(run.data.states, own, strict=True)),
        "rival_error": dict(zip(run.data.states, other, strict=True)),
        "rival_forecasts": chosen,
        "beyond": _MEMORIES * len(errors[1][0]) / min(independent) * rival.path.step,
    }
    if not chosen:
        return run
    run.result["forecaster"] = rival.result
    scores = ", ".join(f"{b:.3g} against {a:.3g} for {s}" for s, a, b in zip(run.data.states, own, other, strict=True))
    run.result["warnings"].append(
        f"Forecasts of more than {run.result['free_runs']['beyond']:.3g} time units come from another model than the "
        f"printed one, which runs free better inside the record (errors of {scores}): {rival.result['explanation']}. "
        "It is posterior.forecaster. The module, the exports, scans and set values keep the printed equation."
    )
    return replace(run, forecaster=rival)
