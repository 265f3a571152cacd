"""Functions of plain numbers. SciPy has them too, but takes a third as long to import as torch does."""

import itertools
from collections.abc import Iterable
from functools import cache

import numpy as np
import torch


def log_sum(logs: Iterable[float]) -> float:
    """The logarithm of a sum, from those of its terms."""
    return float(np.logaddexp.reduce([*logs]))


def chi_square_tail(dof: float, value: float) -> float:
    halves = torch.tensor([dof, value], dtype=torch.float64) / 2
    return float(torch.special.gammaincc(*halves))


@cache
def fast_length(least: int) -> int:
    """For a Fourier transform: the next whole number with no prime factor over five."""
    powers = itertools.product(range(least.bit_length() + 1), repeat=2)
    odd_parts = (3**threes * 5**fives for threes, fives in powers)
    return min(odd << (-(-least // odd) - 1).bit_length() for odd in odd_parts)
