"""What each member does in the long run, from its orbit and from the roots of the steady state inside it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchtide.data.spectrum import lagged_products
from torchtide.scan.members import Members
from torchtide.scan.orbits import DIVERGING, STILL, Orbits

REGIMES = ("steady", "cycle", "chaos", "unbounded")
STEADY, CYCLE, CHAOS, UNBOUNDED = range(len(REGIMES))
_DYING = 0.3  # of the rate of its leading root, at which a swing must die out to count as doing so
_KEEPS_GOING = 0.7  # of the first half's way
_REPEATS = 0.004  # the mean squared difference over one period, in variances
_AT_ONCE = 500


@dataclass(frozen=True)
class LongRun:
    """Each is (members,), and NaN where it has no meaning."""

    regime: Tensor
    low: Tensor
    high: Tensor
    period: Tensor
    lyapunov: Tensor


def _periods(samples: Tensor) -> Tensor:
    """In steps: the shortest shift after which a member repeats itself (the difference function of YIN)."""
    samples, half = samples - samples.mean(0), len(samples) // 2
    energy = torch.nn.functional.pad(samples.T.square().cumsum(1), (1, 0))
    both = energy[:, half, None] + energy[:, half : 2 * half] - energy[:, :half]
    misfit = 1 - 2 * lagged_products(samples, samples[:half])[:half].T / both
    before, middle, after = misfit[:, :-2], misfit[:, 1:-1], misfit[:, 2:]
    shift = (before - after) / (2 * (before + after - 2 * middle))
    repeats = (middle < before) & (middle <= after) & (middle - (before - after) * shift / 4 < _REPEATS)
    first = repeats.byte().argmax(1, True)
    return (first + 1 + shift.gather(1, first))[:, 0].where(repeats.any(1), torch.nan)


def long_run(members: Members, orbits: Orbits) -> LongRun:
    system, size = members.system, members.system.domain.size
    swings = ((orbits.highs - orbits.lows) / size).amax(2)
    still, shrinking = swings[1] < STILL, (swings[1] / swings[0]).log()
    chaotic = (orbits.peak_growth > DIVERGING) & (orbits.growth > 2 * DIVERGING)
    levels, roots = orbits.means * torch.nan, torch.full_like(system.like, torch.nan) + 0j
    if not system.reads_time:  # under forcing in time there is no steady state, and the exponent alone decides
        rows = (~orbits.ran_away & (still | (shrinking < 0) & ~chaotic | system.is_linear)).nonzero()[:, 0]
        levels[rows], roots[rows] = members.steady(rows, orbits.means[rows])
    rate = roots.real
    settles = (rate < 0) & (still | (shrinking < _DYING * rate * orbits.duration))
    rises = orbits.samples.diff(dim=0)
    one_way = ((rises >= 0).all(0) | (rises <= 0).all(0)) & (swings[1] >= STILL)
    drifts = one_way & (swings[1] > _KEEPS_GOING * swings[0]) & ~settles
    grows = system.is_linear & (rate.where(rate.isfinite(), orbits.peak_growth - DIVERGING) > 0)
    regime = torch.full_like(system.like, CYCLE, dtype=torch.long)
    regime[chaotic] = CHAOS
    regime[settles | still | one_way & (rises[-1] != 0)] = STEADY
    regime[orbits.ran_away | drifts | grows] = UNBOUNDED

    def bounded(values: Tensor, at_rest: Tensor) -> Tensor:
        return at_rest.where((regime == STEADY) & at_rest.isfinite(), values).masked_fill(
            regime == UNBOUNDED, torch.nan
        )

    periods = torch.cat([*map(_periods, orbits.samples.split(_AT_ONCE, 1))]) * orbits.step
    return LongRun(
        regime=regime,
        low=bounded(orbits.lows[1, :, 0], levels[:, 0]),
        high=bounded(orbits.highs[1, :, 0], levels[:, 0]),
        period=periods.masked_fill(regime != CYCLE, torch.nan),
        lyapunov=bounded(orbits.peak_growth.where(regime == CYCLE, orbits.growth / 2) / orbits.duration, rate),
    )
