"""Exact responses of linear blocks to sampled inputs, as sums of modes. Dead times need not be whole samples."""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import pad

from torchtide.data.signals import Signal
from torchtide.lockstep import gathered, in_groups

CACHED_CELLS = 60_000  # in one batch: more would only outgrow the caches
_FASTEST = 4.0  # poles per sample; a faster one changes no sample, and would only make forecasts stiff


def section_poles(logs: Tensor, step: float) -> Tensor:
    """(..., order), from the log frequency and log damping of each second-order section, then one log rate."""
    if logs.shape[-1] == 1:  # the commonest case needs far fewer tensor calls
        return -(logs.exp().pow(-4) + (step / _FASTEST) ** 4).pow(-0.25) + 0j
    pairs = logs.shape[-1] // 2
    frequency, damping = logs[..., : 2 * pairs : 2].exp(), logs[..., 1 : 2 * pairs : 2].exp()
    fast = damping + (damping.square() - 1 + 0j).sqrt()
    poles = -torch.cat([frequency * fast, frequency / fast, logs[..., 2 * pairs :].exp() + 0j], -1)
    return poles / (1 + (poles.abs() * step / _FASTEST) ** 4) ** 0.25


def section_logs(poles: Sequence[complex]) -> list[float]:
    """The inverse of `section_poles`, but for its limit. Real poles are paired by size, and kept a little apart."""
    swings = [pole for pole in poles if pole.imag > 1e-9 * abs(pole)]
    rates = sorted(abs(pole) for pole in poles if abs(pole.imag) <= 1e-9 * abs(pole))
    rates = [rate * 1.01**k for k, rate in enumerate(rates)]
    pairs = [(abs(pole), -pole.real / abs(pole)) for pole in swings]
    pairs += [(math.sqrt(a * b), (a + b) / 2 / math.sqrt(a * b)) for a, b in zip(rates[::2], rates[1::2], strict=False)]
    return [math.log(value) for value in (*(part for pair in pairs for part in pair), *rates[len(rates) // 2 * 2 :])]


def characteristic(poles: Tensor) -> Tensor:
    """(..., order): the coefficients of s^0, s^1, ... of the monic polynomial with these roots."""
    coefficients = torch.ones_like(poles[..., :1])
    for pole in poles.unbind(-1):
        coefficients = pad(coefficients, (1, 0)) - pole[..., None] * pad(coefficients, (0, 1))
    return coefficients[..., :-1].real


def arx_poles(output: Tensor, inputs: Tensor, order: int, step: float) -> list[complex]:
    """The continuous poles of the least-squares ARX model, made stable; none if there are too few samples."""
    count = min(len(output), inputs.shape[1])
    if count < 4 * (order + 1) * (len(inputs) + 1):
        return []
    lags = torch.cat([output[None, :count], inputs[:, :count]]).unfold(1, order + 1, 1).transpose(0, 1).flatten(1)
    lags = lags - lags.mean(0)
    others = torch.cat([lags[:, :order], lags[:, order + 1 :]], 1)
    weights = torch.linalg.pinv(others, rtol=1e-10) @ lags[:, order]
    roots = np.roots([1, *(-weights[:order].flip(0)).tolist()])
    poles = np.log(np.where(roots.imag == 0, np.abs(roots) + 1e-3, roots) + 0j) / step
    return [complex(-max(abs(pole.real), 1e-3 * abs(pole), 1e-9 / step), pole.imag) for pole in poles]


def _expm1(exponent: Tensor) -> Tensor:
    """From real functions, which torch vectorises."""
    rise, half = exponent.real.contiguous().expm1(), exponent.imag / 2
    sine = half.sin()
    size = 2 * sine * (rise + 1)
    return torch.complex(rise - size * sine, size * half.cos())


def mode_sums(poles: Tensor, weights: Tensor, first: Tensor, step: float, count: int) -> Tensor:
    """(members, blocks, count): the real part of the sum of weights * expm1(poles * t), at even times from `first`.

    Each time is a coarse one plus a fine one, so a matrix product takes the place of nearly all exponentials.
    """
    places = step * torch.arange(size := math.isqrt(count) + 1, dtype=first.dtype, device=first.device)
    times = torch.cat([first[:, None] + places, size * places.expand(len(first), -1)], 1)
    fine, coarse = _expm1(poles[..., None] * times[:, None]).chunk(2, 2)
    left = (weights[:, :, None] * (coarse.mT + 1)[:, None]).flatten(1, 2)
    sums = torch.cat([left.real, -left.imag], 2) @ torch.cat([fine.real, fine.imag], 1)
    return (sums + (weights @ coarse).real.flatten(1)[..., None]).view(*weights.shape[:2], -1)[..., :count]


class Drive:
    """One input on the even times of one record. `levels[0]` is its level before them."""

    def __init__(self, signal: Signal, times: Tensor, step: float) -> None:
        self.held, self.step, self.elapsed = signal.held, step, times - times[0]
        before = signal(times[:1] - step)
        self.levels = torch.cat([before, signal(times + step / 2, step) if signal.held else signal(times)])
        chords = (self.levels[1:-1] + self.levels[2:]) / 2
        # A curve misses the middle of its chord by an eighth of its second difference, and straight lines do not.
        self.is_curved = bool(16 * (signal(times[1:] - step / 2) - chords).norm() > self.levels[1:].diff(n=2).norm())
        self.length = next_fast_len(2 * len(times), real=True)
        self.spectrum = self.spectrum_of(self.levels[None])

    def spectrum_of(self, levels: Tensor) -> Tensor:
        """(members, frequencies): of the steps of `levels`, (members, times + 1); or unless held, of their bends."""
        changes = levels.diff(dim=1)
        if not self.held:  # straight lines, through values that give them the spectrum of the smooth signal
            corners = levels[:, 1:] - self.is_curved * pad(changes[:, 1:].diff(dim=1), (1, 1)) / 12
            changes = pad(corners.diff(dim=1), (1, 1)).diff(dim=1) / self.step
        return torch.fft.rfft(changes, self.length)


class Passage(NamedTuple):
    """Of the changes of a drive through some linear blocks that share their poles."""

    drive: Drive
    spectrum: Tensor  # (members or 1, frequencies)
    poles: Tensor  # (members, order)
    residues: Tensor  # (members, blocks, order)
    dead_time: Tensor  # (members,)

    @property
    def kind(self) -> Hashable:
        return self.drive.held, self.drive.step, len(self.drive.elapsed), self.residues.shape[1]


def _joined(passages: list[Passage]) -> Passage:
    """A lower order is padded with poles that have no residue."""
    if len(passages) == 1:
        return passages[0]
    order = max(one.poles.shape[1] for one in passages)
    parts = (
        (
            spectrum.expand(len(poles), -1),
            pad(poles, (0, order - poles.shape[1]), value=-1.0),
            pad(residues, (0, order - poles.shape[1])),
            dead_time,
        )
        for _, spectrum, poles, residues, dead_time in passages
    )
    return Passage(passages[0].drive, *map(torch.cat, zip(*parts, strict=True)))


def _response(drive: Drive, spectrum: Tensor, poles: Tensor, residues: Tensor, dead_time: Tensor) -> Tensor:
    count, step = len(drive.elapsed), drive.step
    waited, weights = (dead_time / step).ceil(), residues / poles[:, None]
    first = waited * step - dead_time
    if drive.held:
        response = mode_sums(poles, weights, first, step, count)
    else:
        response = mode_sums(poles, weights / poles[:, None], first, step, count)
        response = response - weights.sum(2, True).real * (first[:, None, None] + drive.elapsed)
    rows = (torch.arange(1, count + 1, device=first.device) - waited.nan_to_num(0).long()[:, None]).clamp_min(0)
    response = pad(response, (1, 0)).gather(2, rows[:, None].expand_as(response))
    return torch.fft.irfft(torch.fft.rfft(response, drive.length).mul_(spectrum[:, None]), drive.length)[..., :count]


def _respond_together(requests: list[list[Passage]]) -> list[list[Tensor]]:
    passages, found = [one for request in requests for one in request], list[Tensor]()
    cells = (one.residues[..., 0].numel() * len(one.drive.elapsed) for one in passages)
    for group in in_groups(passages, cells, CACHED_CELLS):
        found += _response(*_joined(group)).split([len(one.poles) for one in group])
    responses = iter(found)
    return [[next(responses) for _ in request] for request in requests]


def responses_to(passages: Sequence[Passage]) -> list[Tensor]:
    """(members, blocks, times) for each. Those of all paths, outputs and fits that are alike form one batch."""
    found = dict[int, Tensor]()
    for kind in dict.fromkeys(one.kind for one in passages):
        alike = {number: one for number, one in enumerate(passages) if one.kind == kind}
        found |= zip(alike, gathered(_respond_together, _kind_of, [*alike.values()]), strict=True)
    return [found[number] for number in range(len(passages))]


def _kind_of(request: list[Passage]) -> Hashable:
    return request[0].kind


def cosine_transform(series: Tensor) -> Tensor:
    """The orthonormal DCT-II of the last axis, which makes stationary noise nearly independent (Makhoul, 1980)."""
    count = series.shape[-1]
    spectrum = torch.fft.rfft(torch.cat([series[..., ::2], series[..., 1::2].flip(-1)], -1))
    turns = torch.arange(spectrum.shape[-1], dtype=series.dtype, device=series.device) * (-math.pi / 2 / count)
    spectrum = spectrum.mul_(torch.polar(torch.full_like(turns, math.sqrt(2 / count)), turns))
    upper = -spectrum.imag[..., 1 : (count + 1) // 2].flip(-1)
    return torch.cat([spectrum.real[..., :1] / math.sqrt(2), spectrum.real[..., 1:], upper], -1)


def inverse_cosine_transform(spectrum: Tensor) -> Tensor:
    count = spectrum.shape[-1]
    turns = torch.arange(count, dtype=spectrum.dtype, device=spectrum.device) * (math.pi / 2 / count)
    weights = torch.polar(torch.full_like(turns, math.sqrt(2 * count)), turns)
    weights[0] *= math.sqrt(2)
    return torch.fft.irfft(spectrum * weights, 2 * count)[..., :count]
