"""The record forecast from its own start."""

import math

import torch
from torch import Generator, Tensor

from torchtide.forecast.drive import drive_of
from torchtide.forecast.rollout import Rollout
from torchtide.forecast.start import Start
from torchtide.posterior.run import Run
from torchtide.system.build import drawn_system

_MAX_NODES = 1500


def free_run(rng: Generator, run: Run, count: int) -> tuple[Tensor, Tensor]:
    """Times, and (times, draws, columns): the start of the last record as the equation alone gives it."""
    nodes = (run.path.record == run.path.record[-1]).nonzero()[:_MAX_NODES, 0]
    times, path = run.path.times[nodes], run.state_path[nodes]
    reach = max([row["mean"] for row in run.result.delays.values()], default=0.0)
    first = min(math.ceil(reach / run.path.step) + 1, len(nodes) - 2)
    rows = torch.arange(count, device=times.device) % len(run.draws.weights)
    past = times[: first + 1], path[: first + 1, None].expand(-1, count, -1)
    start = Start(float(times[first]), lambda members: (past[0], past[1][:, members]))
    drive = drive_of(run, None, run.data, run.signals, start.time, run.end)[0]
    rollout = Rollout(drawn_system(run, len(run.data.records) - 1, rows), start, drive, rough=True)
    return times[first:], rollout(rng, times[first:], forced=False)[..., : len(run.data.states)]
