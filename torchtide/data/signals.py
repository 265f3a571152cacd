"""Sampled signals as functions of time."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

_AT_ONCE = 1e-8  # of a signal's span
_SPLINE_STEPS = 30  # each halves the error of the slopes


def _segment(times: Tensor, at: Tensor) -> Tensor:
    return (torch.searchsorted(times, at.contiguous(), right=True) - 1).clamp(0, len(times) - 2)


def interpolate(times: Tensor, values: Tensor, at: Tensor) -> Tensor:
    """Linear between samples, constant outside them."""
    if len(times) == 1:
        return values[0].expand(at.shape)
    left = _segment(times, at)
    share = ((at - times[left]) / (times[left + 1] - times[left])).nan_to_num(0).clamp(0, 1)
    return torch.lerp(values[left], values[left + 1], share)


@dataclass(frozen=True)
class Signal:
    """Held from each sample to the next, or a cubic spline through them. Constant outside its times."""

    times: Tensor  # (samples,), strictly rising, at least two
    values: (
        Tensor  # (samples,); or (samples, batch), and then the last axis of the times is the batch's or has one entry
    )
    held: bool

    def __call__(self, at: Tensor, width: Tensor | float = 0.0) -> Tensor:
        """A held signal is averaged over `width`, which makes its steps continuous in a delay."""
        if not self.held:
            return self._cubic(at)
        if isinstance(width, float) and width == 0:
            return self._pick(self.values, self._holding(at))
        return (self._integral(at + width / 2) - self._integral(at - width / 2)) / width

    @cached_property
    def first_step(self) -> float:
        """The size of a step that was made at the very start, which tells what came before; else zero."""
        at_once = self.times[1] - self.times[0] < _AT_ONCE * (self.times[-1] - self.times[0])
        return float((self.values[1] - self.values[0]) * at_once)

    @property
    def jumps(self) -> Tensor | None:
        return self.times[1:][self.values.diff(dim=0).view(len(self.times) - 1, -1).any(1)] if self.held else None

    # What is kept must enter autograd later, whatever the mode of the first call.
    @cached_property
    @torch.inference_mode(False)
    def _areas(self) -> Tensor:
        return pad((self.values[:-1].movedim(0, -1) * self.times.diff()).cumsum(-1), (1, 0)).movedim(-1, 0)

    @cached_property
    @torch.inference_mode(False)
    def _slopes(self) -> Tensor:
        """Of the natural cubic spline, by Jacobi's iteration. Differences would damp a signal's fast part."""
        gaps, values = self.times.diff(), self.values.movedim(0, -1)
        weights = gaps.reciprocal() * (gaps > _AT_ONCE * gaps.sum())  # a step at the very start is no slope
        pulls = 3 * values.diff() * weights.square()
        pulls, before, after = pad(pulls, (1, 0)) + pad(pulls, (0, 1)), pad(weights, (1, 0)), pad(weights, (0, 1))
        slopes, diagonal = torch.zeros_like(pulls), (2 * (before + after)).where(before + after > 0, 1.0)
        for _ in range(_SPLINE_STEPS):
            slopes = (pulls - before * slopes.roll(1, -1) - after * slopes.roll(-1, -1)) / diagonal
        return slopes.movedim(-1, 0)

    def _pick(self, table: Tensor, rows: Tensor) -> Tensor:
        return table[rows] if table.dim() == 1 else table[rows, torch.arange(table.shape[1], device=table.device)]

    def _holding(self, at: Tensor) -> Tensor:
        return (torch.searchsorted(self.times, at.contiguous(), right=True) - 1).clamp_min(0)

    def _integral(self, at: Tensor) -> Tensor:
        left = self._holding(at)
        return self._pick(self._areas, left) + self._pick(self.values, left) * (at - self.times[left])

    def _cubic(self, at: Tensor) -> Tensor:
        left = _segment(self.times, at)
        width = self.times[left + 1] - self.times[left]
        s = ((at - self.times[left]) / width).clamp(0, 1)
        start, end = self._pick(self._slopes, left) * width, self._pick(self._slopes, left + 1) * width
        level = self._pick(self.values, left)
        rise = self._pick(self.values, left + 1) - level
        square, cube = 3 * rise - 2 * start - end, start + end - 2 * rise
        return level + s * (start + s * (square + s * cube))


@dataclass(frozen=True)
class SharedBatch(Signal):
    """A batch whose trajectories are each read by several members."""

    trajectories: Tensor  # (members,)

    def _pick(self, table: Tensor, rows: Tensor) -> Tensor:
        return table[rows, self.trajectories]


def keeps_its_levels(jumps: Tensor) -> bool:
    return bool(jumps.count_nonzero() < 0.7 * len(jumps))


def looks_held(values: Tensor) -> bool:
    """Whether a signal is a sequence of settings, and not a smooth one read with coarse resolution."""
    jumps = values.diff()
    moves = jumps[jumps != 0]
    if len(values.unique()) <= 5:
        return True
    return keeps_its_levels(jumps) and bool(moves.square().mean().sqrt() > 0.15 * values.std())


def from_samples(times: Tensor, values: Tensor, held: bool | None = None) -> Signal:
    """Empty cells are skipped. Of several values at one time the last counts: that is how steps are logged."""
    times, values = times[~values.isnan()], values[~values.isnan()]
    last = pad(times.diff() > 0, (0, 1), value=True)
    kept_times, kept = times[last], values[last]
    if values[0] != kept[0] or len(kept) == 1:  # the level before a step at the very start
        before = kept_times[:1] - 1e-9 * (float(times[-1] - times[0]) or 1e9)
        kept_times, kept = torch.cat([before, kept_times]), torch.cat([values[:1], kept])
    return Signal(kept_times, kept, looks_held(values) if held is None else held)
