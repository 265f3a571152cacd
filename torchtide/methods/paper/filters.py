"""The paper's filter and stencil, and the second filter that the library and the derivative share."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.config import Settings
from torchtide.data.records import Dataset
from torchtide.data.spectrum import butterworth, whittaker

_STENCILS = {3: (1 / 2,), 5: (8 / 12, -1 / 12), 7: (45 / 60, -9 / 60, 1 / 60)}
# Default cutoffs, in units of the band in which cross-validation finds the signal.
_PUBLISHED_CUTOFF, _LIGHT_CUTOFF, _BAND, _NARROW_BAND = 1.2, 1.3, 1.4, 0.5
_WORTH_FILTERING = 0.6  # of half the sampling rate; a higher cutoff removes little noise, and rings at the ends
_REACH = 1.5  # periods of its cutoff that the shared filter reads on each side
_LEAST_ROWS = 40  # that thinning leaves, if there are as many


@dataclass(frozen=True)
class Filters:
    states: list[Tensor]  # for each record, (samples, states)
    rates: Tensor  # (samples of all records, states)
    kernel: Tensor  # of the shared filter
    stride: int  # half a period of its cutoff, in samples

    def shared(self, values: Tensor) -> Tensor:
        """Filter and thin consecutive rows, along the last axis. Any linear filter keeps the equation true."""
        if len(self.kernel) == 1:
            return values
        places = torch.arange(values.shape[-1], dtype=values.dtype, device=values.device)
        ramp = (2 * torch.minimum(places, places.flip(0)) / self.stride).clamp_max(1)
        values = values * (ramp * math.pi / 2).sin().square()  # an abrupt end would let the derivative's noise in
        # Only the kept rows are computed: each is a sum over a few blocks of `stride` samples.
        taps = pad(self.kernel, (0, -len(self.kernel) % self.stride)).view(-1, self.stride)
        count, before = -(-values.shape[-1] // self.stride), len(self.kernel) // 2
        padded = pad(values, (before, (count + len(taps)) * self.stride - values.shape[-1] - before))
        blocks = padded.unflatten(-1, (-1, self.stride)) @ taps.T
        return torch.stack([blocks[..., k : k + count, k] for k in range(len(taps))]).sum(0)


def _shared_filter(states: list[Tensor], rates: Tensor, band: float, order: int) -> Filters:
    if band >= 0.8:
        return Filters(states, rates, rates.new_ones(1), 1)
    reach = min(math.ceil(2 * _REACH / band), len(rates))
    pulse = rates.new_zeros(8 * reach + 1).index_fill_(0, rates.new_tensor([4 * reach]).long(), 1.0)
    return Filters(states, rates, butterworth(pulse, band, order)[3 * reach : 5 * reach + 1], max(round(1 / band), 1))


def make_filters(data: Dataset, settings: Settings) -> tuple[Filters, Filters]:
    """One for choosing terms and delay, and one for their weights. Cutoffs are shares of half the sampling rate.

    Terms differ most in their harmonics, but there the derivative is also noisiest. So weights get a narrower band.
    """
    order, signal = settings.filter_order or 4, [[whittaker(c)[1] / len(c) for c in r.states.T] for r in data.records]
    factor, states = _PUBLISHED_CUTOFF if settings.as_published else _LIGHT_CUTOFF, []
    for record, record_signal in zip(data.records, signal, strict=True):
        shares = [2 * settings.cutoff * data.step if settings.cutoff else factor * share for share in record_signal]
        columns = zip(record.states.T, shares, strict=True)
        states.append(
            torch.stack([butterworth(c, share, order) if share < _WORTH_FILTERING else c for c, share in columns], 1)
        )
    whole, taps = torch.cat(states), enumerate(_STENCILS[settings.stencil or 5], 1)
    rates = torch.stack([tap * (whole.roll(-k, 0) - whole.roll(k, 0)) for k, tap in taps]).sum(0) / data.step
    if settings.as_published or settings.band:
        band = 2 * settings.band * data.step if settings.band and not settings.as_published else 1.0
        return (only := _shared_filter(states, rates, band, order)), only
    widest, least = min(map(max, zip(*signal, strict=True))), _LEAST_ROWS / data.row_count
    wide, narrow = (_shared_filter(states, rates, max(band * widest, least), order) for band in (_BAND, _NARROW_BAND))
    return wide, narrow
