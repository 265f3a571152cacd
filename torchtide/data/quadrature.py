"""The mean of a signal over a window. Every engine takes it by the one rule here."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

_GAUSS = ((0.5 - 0.15**0.5, 5 / 18), (0.5, 8 / 18), (0.5 + 0.15**0.5, 5 / 18))  # exact up to the fifth degree


def window_rule(width: float) -> list[tuple[float, float]]:
    """Places from -1/2 to 1/2 of a window that is `width` steps long, each with its weight. The weights sum to one."""
    panels = max(math.ceil(width - 1e-9), 1)
    return [((panel + at) / panels - 0.5, share / panels) for panel in range(panels) for at, share in _GAUSS]


class Integrals:
    """From each of `starts` to its end. Windows that overlap share their panels, which are at most `step` long."""

    def __init__(self, starts: Tensor, ends: Tensor, step: float) -> None:
        edges, places = torch.stack([starts, ends]).unique(return_inverse=True)
        opened, closed = (part.bincount(minlength=len(edges)).cumsum(0)[:-1] for part in places)
        panels = (edges.diff() / step - 1e-9).ceil().long() * (opened > closed)
        before, gap = pad(panels.cumsum(0), (1, 0)), torch.repeat_interleave(panels)
        widths, (at, shares) = (edges.diff() / panels)[gap, None], edges.new_tensor(_GAUSS).T
        within = torch.arange(len(gap), device=gap.device) - before[gap]
        self.times = (edges[gap, None] + widths * (within[:, None] + at)).flatten()  # at which the signal is read
        self._weights, (self._first, self._last) = widths * shares, before[places]

    def of(self, values: Tensor) -> Tensor:
        """(..., windows), from the `values`, (..., times).

        Each is summed from runs of 1, 2, 4, ... panels. A difference of running sums would lose the small values that
        follow a large one.
        """
        runs, counts = (values.unflatten(-1, self._weights.shape) * self._weights).sum(-1), self._last - self._first
        total = values.new_zeros(*values.shape[:-1], len(counts))
        for length in (2**power for power in range(int(counts.max()).bit_length())):
            has_one = counts & length > 0
            total = total + runs[..., (self._first + counts % length) * has_one].where(has_one, 0)
            runs = runs[..., :-length] + runs[..., length:]
        return total


def moving_mean(series: Tensor, width: float) -> Tensor:
    """(..., nodes): over `width` steps about each of its even nodes, of the cubics through the four nearest.

    Past its ends a series is mirrored through its end point, so a straight line stays as it is.
    """
    if not width:
        return series
    reach, last = math.floor(width / 2) + 2, series.shape[-1] - 1
    taps = [0.0] * (2 * reach + 1)
    for at, share in window_rule(width):
        first = math.floor(place := reach + at * width) - 1
        for k in range(4):
            taps[first + k] += share * math.prod((place - first - j) / (k - j) for j in range(4) if j != k)
    back = torch.arange(1, reach + 1, device=series.device).clamp_max(last)
    before, after = 2 * series[..., :1] - series[..., back.flip(0)], 2 * series[..., -1:] - series[..., last - back]
    wide, total = torch.cat([before, series, after], -1), torch.zeros_like(series)
    for shift, tap in enumerate(taps):
        total.add_(wide.narrow(-1, shift, last + 1), alpha=tap)
    return total
