"""Filters and correlations of evenly sampled series."""

import math

import torch
from torch import Tensor


def _spectrum(values: Tensor) -> tuple[Tensor, Tensor]:
    """Of the series followed by its mirror image, which has no jump at the ends; and its frequencies."""
    spectrum = torch.fft.rfft(torch.cat([values, values.flip(0)]), dim=0)
    return spectrum, torch.linspace(0, math.pi, len(spectrum), dtype=values.dtype, device=values.device)


def lagged_products(later: Tensor, earlier: Tensor) -> Tensor:
    """(lags, ...): the sums of `later[t + lag] * earlier[t]` over the first axis, at each lag from zero."""
    length = 2 * max(len(later), len(earlier))
    spectrum = torch.fft.rfft(later, length, 0) * torch.fft.rfft(earlier, length, 0).conj()
    return torch.fft.irfft(spectrum, length, 0)[: len(later)]


def autocovariance(values: Tensor) -> Tensor:
    """(lags, ...), summed and not averaged."""
    return lagged_products(centred := values - values.mean(0), centred)


def ar_roots(coefficients: Tensor) -> Tensor:
    """(..., 2), complex: of the AR(2) processes with these coefficients, (..., 2)."""
    half, second = coefficients[..., :1] / 2, coefficients[..., 1:]
    gap = (half.square() + second + 0j).sqrt()
    return half + torch.cat([gap, -gap], -1)


def whittaker(values: Tensor) -> tuple[Tensor, float]:
    """Smooth by a penalty on third differences, chosen by generalised cross-validation.

    Returns the smooth series and its degrees of freedom.
    """
    count = len(values)
    spectrum, frequencies = _spectrum(values)
    power, roughness = spectrum.abs().square()[:count], (2 * (frequencies / 2).sin()) ** 6
    cutoffs = [2.5 / 1.25**k for k in range(math.ceil(math.log(1.25 * count, 1.25)))]
    # In place: small results kept between long temporaries stop the heap from reusing those.
    sums, removed = values.new_empty(len(cutoffs), 2), torch.empty_like(power)
    for row, cutoff in zip(sums, cutoffs, strict=True):
        torch.add(roughness[:count], cutoff**6, out=removed).reciprocal_().mul_(roughness[:count])
        row[1] = removed.sum()
        row[0] = power @ removed.square_()
    # Counting each degree of freedom a little more than once curbs the criterion's undersmoothing.
    _, cutoff, dof = min(
        (error / max(spare - 0.2 * min(count - spare, spare), 1e-9) ** 2, cutoff, count - spare)
        for (error, spare), cutoff in zip(sums.tolist(), cutoffs, strict=True)
    )
    return torch.fft.irfft(spectrum / (1 + roughness / cutoff**6), 2 * count)[:count], dof


def butterworth(values: Tensor, cutoff: float, order: int = 4) -> Tensor:
    """A Butterworth low-pass run forwards and backwards. `cutoff` is a fraction of the Nyquist frequency.

    The series is extended by point reflection about its ends, which keeps its slope there.
    """
    count = len(values)
    line = torch.lerp(values[0], values[-1], torch.linspace(0, 1, count, dtype=values.dtype, device=values.device))
    rest = values - line
    spectrum = torch.fft.rfft(torch.cat([rest, -rest.flip(0)[1:-1]]))
    half_angles = torch.linspace(0, math.pi / 2, count, dtype=values.dtype, device=values.device)
    response = 1 / (1 + (half_angles.tan() / math.tan(cutoff * math.pi / 2)) ** (2 * order))
    return line + torch.fft.irfft(spectrum * response, 2 * count - 2)[:count]
