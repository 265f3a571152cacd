"""What an equation misses over long spans, found by forecasting inside the record, and the noise of a measurement.

The fitted forcing describes errors from one step to the next. A level that wanders slowly hardly shows there.
"""

import math

import torch
from torch import Generator, Tensor

from torchtide.engine.outcome import DRIFT_TIMES, UNSEEN_ERROR
from torchtide.forecast.drive import drive_of
from torchtide.forecast.rollout import Rollout
from torchtide.forecast.start import Start
from torchtide.model import noise
from torchtide.posterior.run import Run
from torchtide.sampler import random
from torchtide.system.build import drawn_system
from torchtide.system.fitted import FittedSystem

_ORIGINS = (0.33, 0.66)  # shares of the record from which it is forecast
_DRAWS, _MAX_NODES = 60, 1500
_DRIFT_DOF = 3.0  # a record holds only a few independent looks at its drift, so its size is Student's


def free_run(
    rng: Generator, run: Run, share: float, count: int, forced: bool, early: bool = False
) -> tuple[Tensor, Tensor]:
    """Times, and (times, draws, states): the last record forecast from its own fitted path, that far into it.

    Of a long record it takes the end, or if `early` the start.
    """
    nodes = (run.path.record == run.path.record[-1]).nonzero()[:, 0]
    nodes = nodes[:_MAX_NODES] if early else nodes[-_MAX_NODES:]
    times, path = run.path.times[nodes], run.state_path[nodes]
    reach = max([row["mean"] for row in run.result["delays"].values()], default=0.0)
    first = min(max(math.ceil(reach / run.path.step) + 1, int(share * len(nodes))), len(nodes) - 2)
    rows = torch.arange(count, device=times.device) % len(run.draws.weights)
    past = times[: first + 1], path[: first + 1, None].expand(-1, count, -1)
    start = Start(float(times[first]), lambda members: (past[0], past[1][:, members]))
    drive = drive_of(run, None, run.data, run.signals, start.time, run.end)[0]
    rollout = Rollout(drawn_system(run, len(run.data.records) - 1, rows), start, drive, rough=True)
    return times[first:], rollout(rng, times[first:], forced)[..., : len(run.data.states)]


def measure_drift(run: Run) -> dict[str, dict[str, float]]:
    """For each state whose forecasts inside the record miss by more than their spread: that excess, and its time."""
    forced = run.draws.forcing_sd.any() and any(run.result["unexplained"].values())
    if not forced or run.is_given or run.result["is_plant"] or run.result["is_network"]:
        return run.result["drift"]
    rng, columns, errors, spreads = random.seeded(0, run.data.like), len(run.data.states), [], []
    log, offset = run.path.is_log[:columns], run.path.offset[:columns]

    def even(values: Tensor) -> Tensor:
        return torch.where(log, (values + offset).clamp_min(1e-300).log(), values)

    for share in _ORIGINS:
        times, paths = free_run(rng, run, share, _DRAWS, True)
        low, middle, high = even(paths).nanquantile(times.new_tensor([0.16, 0.5, 0.84]), 1)
        errors.append((even(run.path.mean[-len(times) :, :columns]) - middle).square().nanmean(0))
        spreads.append(((high - low) / 2).square().nanmean(0))
    worst, usual = torch.stack(errors).amax(0), torch.stack(spreads).mean(0)
    excess = UNSEEN_ERROR * (worst - usual).nan_to_num(0, 0, 0).clamp_min(0).sqrt()
    excess = torch.minimum(excess, even(run.path.mean[:, :columns]).std(0))
    time = min(run.data.records[-1].span, _MAX_NODES * run.path.step) / DRIFT_TIMES
    return {state: {"sd": sd, "time": time} for state, sd in zip(run.data.states, excess.tolist(), strict=True) if sd}


def add_drift(rng: Generator, run: Run, ahead: Tensor, paths: Tensor) -> Tensor:
    """Each draw gets an offset that grows like an Ornstein-Uhlenbeck process, so far `ahead` of what is known.

    Pairs of draws mirror it.
    """
    ahead, paths = ahead.clamp_min(0)[:, None], paths.clone()
    for state, drift in run.result.get("drift", {}).items():
        column, half = run.data.states.index(state), random.normal(rng, paths, (paths.shape[1] + 1) // 2)
        half = half * (_DRIFT_DOF / 2 / random.gamma(rng, torch.full_like(half, _DRIFT_DOF / 2))).sqrt()
        shift = (
            drift["sd"] * (-(-2 * ahead / drift["time"]).expm1()).sqrt() * torch.cat([half, -half])[: paths.shape[1]]
        )
        level, offset = paths[..., column], run.path.offset[column]
        paths[..., column] = (level + offset) * shift.exp() - offset if run.path.is_log[column] else level + shift
    return paths


def measurements(rng: Generator, system: FittedSystem, paths: Tensor) -> Tensor:
    """New measurements of `paths`, (times, members, columns)."""
    columns = zip(system.model.readings, paths.unbind(-1), system.noise.unbind(-1), system.noise_offset, strict=True)
    return torch.stack(
        [noise.sample(rng, r.law, mean + offset, scale, r.floor) - offset for r, mean, scale, offset in columns], -1
    )
