"""The peaks of the scan's score, over one more delay or over two at once."""

import itertools
import math
from collections.abc import Iterable

import torch
from torch import Tensor

from torchtide.methods.auto.scan import Scanner, Start

_KEPT = 8
_MAX_PAIRED = 100  # delays on each axis of the grid of pairs


def _ranked(scores: Tensor, style: int) -> list[tuple[int, int, int]]:
    """Indices of the best finite scores of a style."""
    values, order = scores[..., style].flatten().sort(descending=True)
    return [(i // 2, i % 2, style) for i in order[values.isfinite()][: 4 * _KEPT].tolist()]


def _apart(scanner: Scanner, starts: Iterable[Start]) -> list[Start]:
    near, kept = 0.6 * scanner.problem.window * scanner.problem.grid.step, list[Start]()
    for start in starts:
        if all(max(abs(a - b) for a, b in zip(start.delays, other.delays, strict=True)) > near for other in kept):
            kept.append(start)
    return kept[:_KEPT]


def single_peaks(scanner: Scanner, fixed: tuple[float, ...]) -> list[Start]:
    """Starts at the best peaks of one more delay beside `fixed`. The two styles take turns."""
    score, start = scanner.survey(fixed, scanner.candidate_delays()[:, None])
    edged = torch.nn.functional.pad(score, (0, 0, 0, 0, 1, 1), value=-torch.inf)
    peaks = score.masked_fill((score < edged[:-2]) | (score <= edged[2:]), -torch.inf)
    ranked = itertools.chain(*itertools.zip_longest(_ranked(peaks, 0), _ranked(peaks, 1)))
    return _apart(scanner, (start(*index) for index in ranked if index))


def pair_peaks(scanner: Scanner, fixed: tuple[float, ...], shortest: float) -> list[Start]:
    """Starts at the best thrifty peaks of two more delays. There are none if the grid would be too coarse for them."""
    delays = scanner.candidate_delays()
    delays = delays[delays > shortest]
    if not 1 < len(delays) <= 2 * _MAX_PAIRED:
        return []
    delays = delays[:: math.ceil(len(delays) / _MAX_PAIRED)]
    first, second = torch.triu_indices(len(delays), len(delays), 1, device=delays.device)
    score, start = scanner.survey(fixed, torch.stack([delays[first], delays[second]], 1))
    plane = score.new_full((2, 2, len(delays), len(delays)), -torch.inf)
    plane[..., first, second] = score.permute(1, 2, 0)
    around = torch.nn.functional.max_pool2d(plane, 3, 1, 1)[..., first, second].permute(2, 0, 1)
    return _apart(scanner, (start(*index) for index in _ranked(score.masked_fill(score < around, -torch.inf), 0)))
