"""The errors of a series' difference equation, A(q) y = links + error: its forcing, and its noise through A.

Their spectrum is `ratio |A|^2 + K / |1 - memory q|^2`, where K is that of white forcing over one sample.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtide.engine.network.series import Series

_LOG_RATIOS = (-6.0, 9.0, 21)  # the first, the last, and how many
_MEMORIES = (-0.5, -0.25, 0.0, 0.2, 0.4, 0.6, 0.75, 0.87, 0.95)
_LOG_ODDS_OF_MEMORY = -3.0  # for each of them: the forcing is mostly white
_SMOOTH = ((0.9,), (1.7, -0.75))  # weights of the last samples from which each point of the grid starts, by order
_PASSES = 5
_LONGEST_SMOOTHER, _SLIGHT_TAP = 30, 0.1  # samples on each side; and the share of the middle tap at which it is cut
_MOSTLY_NOISE = 0.4  # of a series' variance
_BANDS = 128  # of frequencies, narrow at the low end, over which the periodogram is summed
_DEGREES_OF_FREEDOM = (2.5, 4.0, 7.0, 15.0)
_LOG_ODDS_OF_BURSTS = -3.0


def _difference(autoregression: Tensor, frequencies: Tensor) -> Tensor:
    """(..., frequencies), from the weights of the last samples, (..., order)."""
    lags = torch.arange(1, autoregression.shape[-1] + 1, dtype=autoregression.dtype, device=autoregression.device)
    return 1 - (autoregression + 0j) @ (-1j * lags[:, None] * frequencies).exp()


@dataclass(frozen=True)
class Noise:
    order: int
    in_steps: bool  # whether the series moves in discrete steps, and not in continuous time
    autoregression: tuple[float, ...]  # the weights of its last samples
    ratio: float = 0.0  # of the measurement noise's variance to the forcing's
    memory: float = 0.0

    def difference(self, frequencies: Tensor) -> Tensor:
        """A, complex."""
        return _difference(frequencies.new_tensor(self.autoregression), frequencies)

    def forcing_spectrum(self, frequencies: Tensor, memory: Tensor | float) -> Tensor:
        overlaps = self.order == 2 and not self.in_steps  # then the forcing of two neighbouring samples does
        return (1 + frequencies.cos() / 2 * overlaps) / (1 + memory**2 - 2 * memory * frequencies.cos())

    def noise_spectrum(self, frequencies: Tensor) -> Tensor:
        return self.ratio * self.difference(frequencies).abs().square()

    def spectrum(self, frequencies: Tensor) -> Tensor:
        return self.noise_spectrum(frequencies) + self.forcing_spectrum(frequencies, self.memory)

    def whitening(self, series: Series) -> tuple[Tensor, float]:
        """The response of the causal filter that whitens the errors, by the cepstrum; and the innovations' variance."""
        cepstrum = torch.fft.irfft(self.spectrum(series.frequencies).log(), series.length)
        level, cepstrum[0], cepstrum[(series.length + 1) // 2 :] = float(cepstrum[0]), 0, 0
        return (-torch.fft.rfft(cepstrum)).exp(), math.exp(level)

    @property
    def log_prior(self) -> float:
        return (_LOG_ODDS_OF_MEMORY if self.memory else 0.0) - math.log(_LOG_RATIOS[2]) / 2


def smoother_of(noise: Noise, series: Series) -> Tensor:
    """The symmetric taps of Wiener's filter for a series with no links, as far as they matter. They sum to one."""
    taps = torch.fft.irfft(
        1 - noise.noise_spectrum(series.frequencies) / noise.spectrum(series.frequencies), series.length
    )
    whole = noise.spectrum(series.frequencies) / noise.difference(series.frequencies).abs().square().clamp_min(1e-12)
    if noise.ratio > _MOSTLY_NOISE * whole.mean():  # then what looks like noise may well be what drives others
        return torch.ones_like(taps[:1])
    reach = int((taps[: _LONGEST_SMOOTHER + 1].abs() > _SLIGHT_TAP * taps[0]).nonzero().max())
    taps = torch.cat([taps[1 : reach + 1].flip(0), taps[: reach + 1]])
    return taps / taps.sum() if taps.sum() > 0.5 * taps.abs().sum() else torch.ones_like(taps[:1])


def refitted(noise: Noise, series: Series, columns: Tensor, count: float) -> Noise:
    """By Whittle's likelihood on a grid, with the regression solved at each point.

    `columns` are the last samples, any other signals, and at last the series itself.
    """
    spectra, frequencies = torch.fft.rfft(columns, series.length), series.frequencies
    bands = ((frequencies / math.pi).sqrt() * (_BANDS - 1e-6)).long().unique(return_inverse=True)[1]
    products = (spectra[:, None] * spectra.conj()).real.flatten(0, 1).T
    table = torch.cat([products, frequencies[:, None], torch.ones_like(frequencies)[:, None]], 1)
    table = table.new_zeros(int(bands[-1]) + 1, table.shape[1]).index_add_(0, bands, table)
    products, centres, shares = table[:, :-2], table[:, -2] / table[:, -1], table[:, -1] / len(frequencies)
    grid = torch.cartesian_prod(
        torch.linspace(*_LOG_RATIOS, dtype=columns.dtype, device=columns.device).exp(), columns.new_tensor(_MEMORIES)
    )
    # Where the data cannot tell noise from forcing, as in a series with no memory, it is forcing.
    log_prior = _LOG_ODDS_OF_MEMORY * (grid[:, 1] != 0) - 0.05 * grid[:, 0].log()
    ridge = 1e-10 * torch.eye(len(columns) - 1, dtype=columns.dtype, device=columns.device)
    forcing = noise.forcing_spectrum(centres, grid[:, 1:])
    autoregression = columns.new_tensor(_SMOOTH[noise.order - 1]).expand(len(grid), -1)
    for _ in range(_PASSES):  # the spectrum depends on the weights of the last samples (Steiglitz and McBride)
        difference = _difference(autoregression, centres)
        spectrum = forcing.addcmul(grid[:, :1], difference.real.square() + difference.imag.square())
        gram = (spectrum.reciprocal() @ products).view(-1, len(columns), len(columns))
        square = gram[:, :-1, :-1]
        weights = torch.linalg.solve_ex(square + ridge * (square + square[:, :1, :1]), gram[:, :-1, -1]).result
        autoregression = weights[:, : noise.order].nan_to_num(0, 0, 0)
    left = (gram[:, -1, -1] - (weights * gram[:, :-1, -1]).sum(1)).clamp_min(1e-14 * gram[:, -1, -1])
    best = (log_prior - count / 2 * (left.log() + spectrum.log() @ shares)).nan_to_num(-math.inf).argmax()
    return Noise(noise.order, noise.in_steps, tuple(autoregression[best].tolist()), *grid[best].tolist())


def burst_weights(errors: Tensor, counted: Tensor) -> tuple[Tensor, float, float]:
    """Under Student's law, or the normal one if likelier: how much each squared error counts beside a normal one,
    the scale, and the log density of the `counted` errors. The others add only their squares.
    """
    squares, count = errors.square(), float(counted.sum())
    variance = float(squares.sum()) / count + 1e-300
    best = torch.ones_like(errors), math.sqrt(variance), -count / 2 * (math.log(2 * math.pi * variance) + 1)
    dofs, scales = (
        errors.new_tensor(_DEGREES_OF_FREEDOM)[:, None],
        errors.new_full((len(_DEGREES_OF_FREEDOM), 1), variance),
    )
    for _ in range(12):
        weights = (dofs + 1) / (dofs + squares / scales)
        scales = ((weights * squares).sum(1, True) / count).clamp_min(1e-4 * variance)  # a value may repeat exactly
    constant = ((dofs + 1) / 2).lgamma() - (dofs / 2).lgamma() - (math.pi * dofs * scales).log() / 2
    densities = count * constant - (dofs + 1) / 2 * (squares / scales / dofs).log1p().sum(1, True) + _LOG_ODDS_OF_BURSTS
    density, row = densities[:, 0].max(0)
    return (weights[row], float(scales[row].sqrt()), float(density)) if density > best[2] else best
