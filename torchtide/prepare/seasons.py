"""Lines in the spectra of the series. A season would imitate a delay, or a link between the series that it moves."""

import math

import torch
from scipy.special import chdtrc
from torch import Tensor
from torch.nn.functional import pad

_MOST_LINES = 10
_CHANCE = 0.02  # of finding any line in a record that has none
_FEWEST_CYCLES, _NEIGHBOURS = 2.5, 20  # in the record; and frequencies on each side that give the background
_FINE = 32  # frequencies between two of the periodogram


def spectral_lines(values: Tensor, shortest_period: float = 2.0) -> list[float]:
    """Of even `values`, (series, times), in radians from one to the next. The strongest is first.

    A line stands out of its neighbourhood in one series, or in all of them together. Each is sought in what the
    stronger ones leave, whose side lobes would hide it.
    """
    count, neighbours = values.shape[1], min(_NEIGHBOURS, values.shape[1] // 4)
    if count <= 4 * _FEWEST_CYCLES:
        return []
    slope = torch.linspace(-1, 1, count, dtype=values.dtype, device=values.device)
    values = values - values.mean(1, True) - (values @ slope)[:, None] * slope / (slope @ slope)
    # One step of whitening keeps the strong low frequencies from leaking into the rest.
    memory = (values[:, 1:] * values[:, :-1]).sum(1, True) / values.square().sum(1, True)
    values = values[:, 1:] - memory * values[:, :-1]
    lines, places = list[float](), torch.arange(count - 1, dtype=values.dtype, device=values.device)
    for _ in range(_MOST_LINES):
        power = torch.fft.rfft(values, count).abs().square()
        around = pad(power[None], (neighbours, neighbours), "reflect")[0].unfold(1, 2 * neighbours + 1, 1)
        background = torch.stack([windows.median(1).values for windows in around]).clamp_min(1e-300) / math.log(2)
        # A background from so few neighbours is itself uncertain, which lengthens the tail of the ratio.
        ratios = torch.fft.rfft(values, 2 * count).abs().square()[:, : 2 * len(power[0]) - 1]
        ratios = ratios / background.repeat_interleave(2, 1)[:, : ratios.shape[1]]
        ratios = neighbours * (ratios / neighbours).log1p()
        ratios[:, : math.ceil(2 * _FEWEST_CYCLES)] = ratios[:, math.ceil(2 * count / shortest_period) - 1 :] = 0
        together, alone = ratios.sum(0).max(0), ratios.amax(0).max(0)
        chances = (
            float(chdtrc(2 * len(values), 2 * float(together.values))),
            len(values) * math.exp(-float(alone.values)),
        )
        if min(chances) * count > _CHANCE:
            break
        peak = int(together.indices if chances[0] <= chances[1] else alone.indices)
        trials = math.pi / count * (peak + torch.linspace(-1, 1, _FINE + 1, dtype=values.dtype, device=values.device))
        powers = ((values + 0j) @ torch.polar(places.new_ones(()), places[:, None] * trials)).abs().square()
        lines.append(float(trials[(powers / background[:, peak // 2, None]).sum(0).argmax()]))
        waves = torch.stack([(lines[-1] * places).sin(), (lines[-1] * places).cos()])
        values = values - values @ torch.linalg.pinv(waves) @ waves
    return lines
