"""Each path of a plant with one output, as a table of links describes it."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchtide.engine.plant.family import Members
from torchtide.engine.plant.fit import solve
from torchtide.engine.plant.plant import GAIN_SD, Plant

_TIMES = 1024  # at which the response to a pulse is found


class Timing(NamedTuple):
    input: int
    lags: Tensor  # (members,): from the end of the dead time to the centre of the response; NaN where it has none
    rise: float  # and to its peak, after a pulse of one sample that is timed from its middle
    strength: float  # the share of the one-step error variance that it removes
    sign: int


def timings(plant: Plant, members: Members) -> Iterator[Timing]:
    solved, step, span, taken = (
        solve(plant, members.standard[:1], 0),
        plant.experiment.step,
        plant.experiment.data.longest_span,
        1,
    )
    covariance, left = torch.cholesky_inverse(solved.root[0]), solved.white.square().sum()
    for block in plant.blocks:
        poles, residues, _ = plant.modes(members.standard, 0, block)
        for k in block.inputs:
            own, taken = slice(taken, taken + block.zeros + 1), taken + block.zeros + 1
            numerator, best = members.linear[0][:, own], solved.linear[0, own]
            weights, direct = (numerator[..., None] * residues).sum(1) / poles, GAIN_SD * numerator[:, -1]
            gains = direct * (block.zeros == block.order) - weights.sum(1).real
            lags = (weights / poles).sum(1).real / gains
            longest = min(3 / float(poles[0].abs().min()), span) + 2 * step
            times = torch.linspace(0, longest, _TIMES, dtype=lags.dtype, device=lags.device)
            on, off = (
                (weights[0] * (poles[0] * t[:, None]).expm1()).sum(1).real for t in (times, (times - step).relu())
            )
            removed = best @ torch.linalg.solve(covariance[own, own], best)
            yield Timing(
                k,
                lags.where(lags.abs() < span, torch.nan),
                max(float(times[(on - off).abs().argmax()]) - step / 2, 0.0),
                float(removed / (removed + left)),
                int(gains[0].sign()),
            )
