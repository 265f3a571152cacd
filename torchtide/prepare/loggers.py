"""The marks that a logger or a sensor leaves in one column: repeats, a limit, coarse steps and a wrap.

Each function takes the measured values in order, with no NaN. Values are compared by their rank among the column's
distinct levels, so that one step of the sensor counts as one at any size of the value.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.prepare.outliers import BY_CHANCE

_FEWEST = 5  # distinct levels, runs or repeats that make a pattern
_OFTEN = 0.3  # the share of the rows that repeat, in a column that is held or coarse
_LONG_HOLD = 10  # rows; levels that last longer and do not follow from each other are settings
_PERIODS = (2 * math.pi, 360.0)


def _ranks(values: Tensor) -> Tensor:
    return values.unique(return_inverse=True)[1].to(values)


def repeats(values: Tensor) -> Tensor:
    """Which values equal the one before."""
    return pad(values.diff() == 0, (1, 0))


def _is_nothing(values: Tensor) -> Tensor:
    """Zeros that the column reaches in the ordinary way, as rain and counts do. They are measurements."""
    others = values[values != 0].abs()
    return (values == 0) & (len(others.unique()) <= _FEWEST or bool(others.min() <= 3 * others.std()))


def _is_stepwise(values: Tensor) -> bool:
    """Whether it often stands still and then jumps over several levels, or jumps at regular times."""
    repeated, (levels, lengths) = repeats(values), _ranks(values).unique_consecutive(return_counts=True)
    if (repeated & ~_is_nothing(values)).double().mean() < _OFTEN or len(levels) < _FEWEST:
        return False
    regular = (lengths == lengths.median()).double().mean() > 1 - _OFTEN
    after_a_hold = levels.diff().abs()[lengths[:-1] > 1]
    is_usual = (lengths > 1).double().mean() > _OFTEN
    return bool(is_usual and (regular or after_a_hold.median() >= min(_FEWEST - 1, len(levels.unique()) / _FEWEST)))


def _levels_follow_each_other(levels: Tensor) -> bool:
    return bool(torch.corrcoef(torch.stack([levels[1:], levels[:-1]]))[0, 1] > 2 / math.sqrt(len(levels)))


def is_setting(values: Tensor) -> bool:
    """Whether a column is a setpoint or a switch: it has no noise, and keeps each level for some time."""
    levels, lengths = values.unique_consecutive(return_counts=True)
    if len(levels.unique()) <= _FEWEST:  # an event lasts one row, and a coarse sensor flickers between two levels
        return bool((lengths > 1).double().mean() > 1 - _OFTEN)
    return _is_stepwise(values) and bool(lengths.median() > _LONG_HOLD) and not _levels_follow_each_other(levels)


def is_held(values: Tensor) -> bool:
    """Whether a logger repeats the last measurement until there is a new one."""
    return len(values.unique()) > _FEWEST and _is_stepwise(values) and not is_setting(values)


def interpolated(times: Tensor, values: Tensor) -> Tensor:
    """Those on the line through their neighbours, if they are many and the others lie far from theirs."""
    levels, spans = values.unique(), times[2:] - times[:-2]
    if len(levels) <= _FEWEST:
        return torch.zeros_like(values, dtype=torch.bool)
    bends = (values[:-2].lerp(values[2:], times.diff()[:-1] / spans) - values[1:-1]).abs()
    # A file has a number of decimals or of digits, so the rounding is at most that of its largest values.
    top, size = levels.abs().max(), levels.abs().max().log10().floor()
    units = 10 ** (size - values.new_tensor(range(13)))
    is_whole = ((levels[levels.abs() > 10**size] / units[:, None] + 0.5) % 1 - 0.5).abs().le(1e-3).all(1)
    rounding = 1.01 * (units * is_whole).max().maximum(1e-12 * top)
    moves = (values.diff()[:-1] != 0) | (values.diff()[1:] != 0)
    straight, is_corner = pad(moves & (bends <= rounding), (1, 1)), bends > rounding
    if straight.double().mean() < _OFTEN or is_corner.sum() < _FEWEST:
        return torch.zeros_like(straight)
    # A series that is merely calm at times has its bends in runs, or hardly over the rounding.
    end_a_line = (straight[:-2] | straight[2:])[is_corner].double().mean() > 1 - _OFTEN
    return straight & end_a_line & (bends[is_corner].median() > _FEWEST * rounding)


def frozen(values: Tensor) -> Tensor:
    """The repeats of runs that are too long for chance, given how much the column moves on both sides of them."""
    ranks = _ranks(values)
    lengths = ranks.unique_consecutive(return_counts=True)[1]
    ends, reach = lengths.cumsum(0), _FEWEST
    # A ramp that stops is no fault, so it is the second differences that count. A record may begin at rest.
    bends = pad(pad(ranks.diff(n=2).abs(), (reach + 1, 0)), (0, reach + 2), value=math.inf)
    usual = bends.unfold(0, reach, 1).median(1).values
    motion = usual[ends - lengths].minimum(usual[ends + reach]).clamp_min(1)
    chance = motion.reciprocal().maximum((lengths > 1).double().mean().sqrt())  # of one more repeat
    is_frozen = ((lengths - 1) * chance.log() < math.log(BY_CHANCE / len(values))) & (lengths >= _FEWEST)
    return is_frozen.repeat_interleave(lengths) & repeats(values) & ~_is_nothing(values)


def at_a_limit(values: Tensor) -> Tensor:
    """The highest or the lowest values, if the column comes back to them far more often than to their neighbours.

    A column may really rest at one end for most of the time, but not for longer than its own motion allows.
    """
    levels, counts = values.unique(return_counts=True)
    found = torch.zeros_like(values, dtype=torch.bool)
    for end, inner in ((0, slice(1, _FEWEST + 1)), (-1, slice(-_FEWEST - 1, -1))) if len(levels) > 2 * _FEWEST else ():
        there = values == levels[end]
        if _FEWEST * counts[inner].double().mean() < counts[end] and (there & ~repeats(values))[1:].sum() > 1:
            found |= there & (counts[end] < len(values) / 2 or (frozen(values) & there).any())
    return found & ~_is_nothing(values)


def resolution(values: Tensor) -> float:
    """The step of a sensor that is so coarse that its readings often repeat; zero for any other."""
    levels = values.unique()
    if len(levels) <= _FEWEST or (repeats(values) & ~_is_nothing(values)).double().mean() < _OFTEN:
        return 0.0
    jumps = _ranks(values).diff().abs()
    return float(levels.diff().median()) if jumps[jumps > 0].median() == 1 else 0.0


def period_of_angle(values: Tensor, records: Tensor) -> float:
    """That of an angle that leaves its range at one end and comes back at the other; zero for any other column.

    `records` has the number of each value's record, since a jump from one record to the next shows nothing.
    """
    for period in _PERIODS:
        jumps = values.diff().abs()[records.diff() == 0] / period
        fills_a_turn = 0.9 < (values.max() - values.min()) / period < 1.1
        is_centred = min(abs(float(values.min()) / period), abs(float(values.min()) / period + 0.5)) < 0.05
        # A series that merely has this range makes fewer jumps the longer they are.
        wraps, over_half, over_a_quarter = (int((jumps > share).sum()) for share in (0.75, 0.5, 0.25))
        if fills_a_turn and is_centred and wraps > max(3 * (over_half - wraps), over_a_quarter - wraps):
            return (
                period if len(values.unique()) > 2 * _FEWEST and values.diff().ne(0).double().mean() > _OFTEN else 0.0
            )
    return 0.0


def unwrapped(values: Tensor, period: float) -> Tensor:
    return values - period * pad((values.diff() / period).round().cumsum(0), (1, 0))
