"""Long runs of a batch, each member beside a perturbed copy.

Their distance gives the largest Lyapunov exponent (Benettin and others, 1980).
"""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchtide.data.signals import interpolate
from torchtide.errors import MAX_SCAN_CELLS, InputError
from torchtide.sampler import random
from torchtide.scan.members import Members
from torchtide.system.linear import expand
from torchtide.system.stepping import Stepper, nodes_needed, reach_of

_NUDGE, _GAP = 0.01, 1e-7  # of each state's size: by which a start is moved, and at which a perturbed copy is kept
_DEEPEST = 1e-6  # sizes: among several states, a gap scaled to a smaller one would be lost in the others' rounding
_RUNAWAY = 1e8  # sizes
_RESCALED_EVERY = 10  # steps
_PILOTS, _PILOT_STEPS, _PILOT_DELAYS, _HALVINGS, _AGREEMENT = 8, 60, 5, 6, 0.003
_BLOCK, _FEWEST_BLOCKS, _MOST_BLOCKS = 100, 4, 50  # steps; and the length of the transient in those
_SWINGS, _DELAYS = 20, 15  # that the transient lasts at least
_MEASURED = 4  # transients
DIVERGING = 2.0  # nats of a perturbed copy's growth, from which an orbit may be chaotic: on a cycle it only wavers
_KEPT_CELLS, _KEPT_STEPS = 10_000_000, 3000  # of the first state's last samples
STILL = 1e-6  # of a state's size: a smaller swing is rounding


@dataclass(frozen=True)
class Orbits:
    """After the transient, in two halves."""

    step: float
    duration: float  # of one half
    is_cut_short: bool
    ran_away: Tensor  # (members,)
    growth: Tensor  # (members,): the log of the factor by which the perturbed copy moved away
    peak_growth: Tensor  # the same, from its furthest in the first half to its furthest in the second
    lows: Tensor  # (2, members, states)
    highs: Tensor
    means: Tensor  # (members, states): of the second half
    samples: Tensor  # (steps, members): the first state at the end


def _start(members: Members, step: float, nudges: Tensor) -> Stepper:
    """From the end of the record. `nudges`, (members, states), keep it from sitting on an unstable steady state."""
    system, domain = members.system, members.system.domain
    nodes = nodes_needed(system, members.inputs, step)
    if 2 * nodes * nudges.numel() > MAX_SCAN_CELLS:
        raise InputError(
            f"The scan needs {2 * nodes * nudges.numel():,} values of the past, more than the limit of "
            f"{MAX_SCAN_CELLS:,}: give fewer values or draws, or a narrower range."
        )
    last = domain.times.diff().le(0).nonzero()[-1:, 0].sum() + domain.times.diff().le(0).any()  # record
    times = domain.times[-1] + step * torch.arange(1 - nodes, 1, dtype=nudges.dtype, device=nudges.device)
    past = torch.stack([interpolate(domain.times[last:], state[last:], times) for state in domain.path.T], 1)[:, None]
    past = past + nudges * domain.size.minimum(past.abs()).where(past != 0, domain.size)
    return Stepper(system, members.inputs, step, past, system.like + domain.times[-1])


def _step_for(members: Members, nudges: Tensor) -> float:
    """From the size of the rates' derivatives, halved until a few members agree with themselves at half of it."""
    rows = torch.linspace(0, len(nudges) - 1, _PILOTS, device=nudges.device).long()
    pilots, path = members.take(rows), members.system.domain.path
    system, count = pilots.system, len(members.system.states)
    here = expand(system, path[:: 1 + len(path) // 20, None], pilots.levels)
    slopes = here.matrices(range(count), system.states, here.slots(range(count), system.states)).abs().sum(-3)
    fastest = float(torch.linalg.eigvals(slopes.nan_to_num(0, 0, 0)).abs().max())
    reach = reach_of(system, pilots.inputs)
    step = 1 / fastest if fastest else system.forcing.step
    step = min(step, reach / 4) if reach > 4 * step / 2**_HALVINGS else step
    steps = max(_PILOT_STEPS, min(math.ceil(_PILOT_DELAYS * reach / step), 10 * _PILOT_STEPS))

    def solved(halvings: int) -> Tensor:
        stepper, states = _start(pilots, step / 2**halvings, nudges[rows]), []
        for number in range(steps * 2**halvings):
            stepper.advance()
            if (number + 1) % 2**halvings == 0:
                states.append(stepper.states().clone())
        return torch.stack(states)

    coarse = solved(0)
    for halvings in range(_HALVINGS):
        fine = solved(halvings + 1)
        tame = (fine.abs() < _RUNAWAY * system.domain.size).all(2).all(0)
        swings = (fine.amax(0) - fine.amin(0)).maximum(_NUDGE * system.domain.size)
        # What blows up at one step may not at a shorter one.
        if ((coarse - fine).abs().mean(0) <= _AGREEMENT * swings)[tame].all() and (tame.all() or halvings >= 2):
            return step / 2**halvings
        coarse = fine
    return step / 2**_HALVINGS


class _OrbitPairs:
    def __init__(self, rng: Generator, members: Members, step: float, nudges: Tensor) -> None:
        self.count, self.size = len(nudges), members.system.domain.size
        both = members.take(torch.arange(self.count, device=nudges.device).repeat(2))
        self.stepper = _start(both, step, nudges.repeat(2, 1))
        self.first = self.stepper.past[-1, : self.count].clone()
        self.stepper.past[:, self.count :] += _GAP * self.size * random.normal(rng, nudges)
        self.ran_away = torch.zeros_like(nudges[:, 0], dtype=torch.bool)
        self.distance = torch.full_like(nudges[:, 0], _GAP)  # as it was last left
        self.growth = torch.zeros_like(self.distance)  # the log of the factor by which it would have grown

    def _rescale(self) -> None:
        """The gap stays small beside the state itself, which may sink to a tiny part of its size and return."""
        orbit, perturbed = self.stepper.past.split(self.count, 1)
        self.ran_away |= ~((orbit[-1] - self.first).abs() < _RUNAWAY * self.size).all(1)
        if self.ran_away.any():  # they are kept finite, and no longer looked at
            orbit[:, self.ran_away] = perturbed[:, self.ran_away] = self.first[self.ran_away]
        gaps = (perturbed - orbit).nan_to_num_(0, 0, 0)
        widest, floor = gaps.abs().amax(0), _DEEPEST if len(self.size) > 1 else 1e-200
        factor = (widest / orbit.abs().amax(0).clamp(floor * self.size, self.size)).amax(1).clamp_min(
            1e-9 * _GAP
        ) / _GAP
        distance = (widest / self.size).amax(1).maximum(1e-9 * self.distance)
        self.growth, self.distance = (
            self.growth + (distance / self.distance).log(),
            (distance / factor).clamp_min(1e-280),
        )
        torch.addcdiv(orbit, gaps, factor[:, None], out=perturbed)

    def block(self) -> tuple[Tensor, Tensor]:
        """(steps, members, states), and the largest growth in them."""
        states, peak = self.first.new_empty(_BLOCK, *self.first.shape), self.growth
        for number in range(_BLOCK):
            self.stepper.advance()
            states[number] = self.stepper.states()[: self.count]
            if (number + 1) % _RESCALED_EVERY == 0:
                self._rescale()
                peak = peak.maximum(self.growth)
        return states, peak


def _transient(pairs: _OrbitPairs, fewest: int) -> int:
    """Runs until the usual swinging member has swung often enough, and gives the blocks that this took."""
    turns = torch.zeros_like(pairs.first[:, 0])
    for blocks in range(1, _MOST_BLOCKS + 1):
        first = pairs.block()[0][..., 0]
        turns += (first.diff(dim=0).sign().diff(dim=0) != 0).sum(0)
        swinging = (first.amax(0) - first.amin(0) > STILL * pairs.size[0]) & ~pairs.ran_away
        if blocks >= fewest and (not swinging.any() or turns[swinging].median() >= 2 * _SWINGS):
            break
    return blocks


def orbits_of(rng: Generator, members: Members) -> Orbits:
    system = members.system
    nudges = _NUDGE * (1 + random.uniform(rng, system.like, system.members, len(system.states)))
    pairs = _OrbitPairs(rng, members, step := _step_for(members, nudges), nudges)
    fewest = max(_FEWEST_BLOCKS, math.ceil(_DELAYS * reach_of(system, members.inputs) / step / _BLOCK))
    blocks = _transient(pairs, fewest) * _MEASURED // 2
    orbits = _measured(pairs, blocks, step, fewest > _MOST_BLOCKS)
    # Chaos reaches its attractor slowly, and its exponent scatters. So all that was a transient too.
    if ((orbits.growth > DIVERGING) & ~orbits.ran_away).any():
        return _measured(pairs, 2 * blocks, step, orbits.is_cut_short)
    return orbits


def _measured(pairs: _OrbitPairs, blocks: int, step: float, is_cut_short: bool) -> Orbits:
    """Over two halves of so many `blocks`."""
    kept = max(min(_KEPT_STEPS, _KEPT_CELLS // pairs.count) // _BLOCK, 2)
    before, peaks, lows, highs, samples = pairs.growth, [], [], [], list[Tensor]()
    for _ in range(2):
        peak, total, low, high = pairs.growth, 0 * pairs.first, pairs.first + math.inf, pairs.first - math.inf
        for _ in range(blocks):
            states, more = pairs.block()
            peak, total = peak.maximum(more), total + states.mean(0)
            low, high = low.minimum(states.amin(0)), high.maximum(states.amax(0))
            samples = [*samples[1 - kept :], states[..., 0].clone()]
        peaks.append(peak)
        lows.append(low)
        highs.append(high)
    return Orbits(
        step=step,
        duration=blocks * _BLOCK * step,
        is_cut_short=is_cut_short,
        ran_away=pairs.ran_away,
        growth=pairs.growth - before,
        peak_growth=peaks[1] - peaks[0],
        lows=torch.stack(lows),
        highs=torch.stack(highs),
        means=total / blocks,
        samples=torch.cat(samples[-blocks:]).nan_to_num(0, 0, 0),
    )
