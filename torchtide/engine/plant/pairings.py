"""The same poles, paired into other second-order sections.

Each pairing is a mode of its own, far from the others. A sampler that stays in one would miss most of the evidence of
a high order, and take lags for dead time.
"""

import itertools
from collections.abc import Sequence
from functools import cache

import torch
from torch import Tensor

from torchtide.engine.plant.response import section_poles

_REAL = 1e-9  # an imaginary part over this share of the size makes a section impossible


@cache
def pairings(order: int) -> list[tuple[int, ...]]:
    """Of the poles into sections that come in order; an odd one is last."""
    pairs = range(0, order - 1, 2)
    return [way for way in itertools.permutations(range(order)) if all(way[k] < way[k + 1] for k in pairs)]


def repaired(logs: Tensor) -> tuple[Tensor, Tensor]:
    """From what `section_poles` takes, (draws, order), to that of every pairing, (pairings, draws, order).

    Then each one's log density against a measure that all share; minus infinity if it parts two conjugate poles.
    """
    order, end = logs.shape[1], logs.shape[1] // 2 * 2
    rates = -section_poles(logs, 0.0)[:, logs.new_tensor(pairings(order), dtype=torch.long)].transpose(0, 1)
    first, second, odd = rates[..., :end:2], rates[..., 1:end:2], rates[..., end:]
    parts = torch.cat([first * second, first + second, odd], -1)
    possible = (parts.imag.abs() <= _REAL * parts.abs()).all(-1)
    frequency = (first * second).abs().sqrt()
    damping = (first + second).abs() / (2 * frequency)
    found = torch.cat([torch.stack([frequency, damping], -1).flatten(-2), odd.abs()], -1).log()
    log_slopes = (1 - damping**-2).abs().clamp_min(1e-30).log().sum(-1) / 2
    return found.nan_to_num(0, 0, 0), log_slopes.masked_fill(~possible, -torch.inf)


def copies(standard: Tensor, groups: Sequence[tuple[slice, Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    """As `importance.Copies`. Each group of poles has its cells among the standard values, and its prior's moments."""
    found, log_slopes = standard[None], torch.zeros_like(standard[None, :, 0])
    for cells, mean, sd in groups:
        logs, slopes = repaired(mean + sd * standard[:, cells])
        found = found[:, None].repeat(1, len(logs), 1, 1)
        found[..., cells] = (logs - mean) / sd
        found, log_slopes = found.flatten(0, 1), (log_slopes[:, None] + slopes).flatten(0, 1)
    log_priors = (log_slopes - found.square().sum(2) / 2).logsumexp(0)
    return found, log_slopes - standard.square().sum(1) / 2 - log_priors
