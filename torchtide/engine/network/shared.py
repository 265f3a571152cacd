"""What moves several series alike, and so imitates a link: seasons, and drivers that were not measured."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from scipy.special import chdtrc
from torch import Tensor
from torch.nn.functional import pad

from torchtide.engine.network.series import Series, lagged

_MOST_LINES, _MOST_DRIVERS = 8, 5
_CHANCE = 0.02  # of finding any line in a record that has none
_FEWEST_CYCLES, _NEIGHBOURS = 2.5, 20  # in the record; and frequencies on each side that give the background
_FINE = 32  # frequencies between two of the periodogram
SLOW = 6.0  # samples: the time constant over which a slow driver shows in the one-step errors
_FOLDS = 8
_BEYOND_CHANCE = 1.1  # times the largest eigenvalue of a correlation matrix of noise (Marchenko and Pastur)


def spectral_lines(series: Series) -> list[float]:
    """In radians a sample. A line stands out of its neighbourhood in one series, or in all of them together."""
    rows = (series.record == series.record[series.record >= 0].mode().values).nonzero()[:, 0]
    values, count = series.values[: series.states, rows], len(rows)
    if count < 4 * _NEIGHBOURS:
        return []
    slope = torch.linspace(-1, 1, count, dtype=values.dtype, device=values.device)
    values = values - values.mean(1, True) - (values @ slope)[:, None] * slope / (slope @ slope)
    # One step of whitening keeps the strong low frequencies from leaking into the rest.
    memory = (values[:, 1:] * values[:, :-1]).sum(1, True) / values.square().sum(1, True)
    values = values[:, 1:] - memory * values[:, :-1]
    power = torch.fft.rfft(values, count).abs().square()
    around = pad(power[None], (_NEIGHBOURS, _NEIGHBOURS), "reflect")[0].unfold(1, 2 * _NEIGHBOURS + 1, 1)
    background = torch.stack([windows.median(1).values for windows in around]).clamp_min(1e-300) / math.log(2)
    lines, places = list[float](), torch.arange(count - 1, dtype=values.dtype, device=values.device)
    for _ in range(_MOST_LINES):
        # A background from so few neighbours is itself uncertain, which lengthens the tail of the ratio.
        ratios = torch.fft.rfft(values, 2 * count).abs().square()[:, : 2 * len(power[0]) - 1]
        ratios = ratios / background.repeat_interleave(2, 1)[:, : ratios.shape[1]]
        ratios = _NEIGHBOURS * (ratios / _NEIGHBOURS).log1p()
        ratios[:, : math.ceil(2 * _FEWEST_CYCLES)] = ratios[:, -2:] = 0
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


def smoothed(values: Tensor, time_constant: float) -> Tensor:
    """The exponential mean of the rows before each one, scaled so that white noise keeps its variance."""
    rows, kept = values.shape[-1], math.exp(-1 / time_constant)
    taps = math.sqrt(1 - kept**2) * kept ** torch.arange(rows, dtype=values.dtype, device=values.device)
    return lagged(torch.fft.irfft(torch.fft.rfft(values, 2 * rows) * torch.fft.rfft(taps, 2 * rows))[..., :rows], 1)


@dataclass(frozen=True)
class Drivers:
    """Factors of the series' one-step errors. A fast one shows within a sample, and a slow one over several."""

    errors: Tensor  # (states, rows), standardised
    loadings: Tensor  # (factors, states)
    fast: bool

    def seen_by(self, target: int) -> Tensor:
        """(factors, rows), of sd one: as the other series show them, since the target's error is to be explained."""
        scores = self.loadings @ self.errors - self.loadings[:, target, None] * self.errors[target]
        return scores / scores.std(1, keepdim=True).clamp_min(1e-12)

    def expected_of(self, target: int) -> Tensor:
        """(rows,): the target's error as all the others' predict it, whatever factors that takes."""
        return self._expected[target]

    @cached_property
    def _expected(self) -> Tensor:
        """Each stretch is predicted by a regression on the rest, so that chance correlations explain nothing."""
        whole, parts = self.errors @ self.errors.T, []
        for part in self.errors.tensor_split(_FOLDS, 1):
            gram = whole - part @ part.T
            precision = torch.linalg.inv(gram + len(gram) * torch.eye(len(gram), dtype=gram.dtype, device=gram.device))
            parts.append(part - precision @ part / precision.diagonal()[:, None])
        return torch.cat(parts, 1)


def drivers_of(errors: Tensor, count: float) -> Drivers | None:
    """From `count` samples of the standardised one-step errors. None if they are as correlated as chance makes them."""
    for fast, values, effective in ((True, errors, count), (False, smoothed(errors, SLOW), count / SLOW)):
        variances, axes = torch.linalg.eigh(torch.corrcoef(values).nan_to_num(0))
        # Each is judged beside the mean of itself and the smaller ones, since a strong driver leaves little to the
        # rest.
        counts = torch.arange(1, len(variances) + 1, device=variances.device)
        edges = _BEYOND_CHANCE * (1 + (counts / effective).sqrt()).square() * variances.cumsum(0) / counts
        if found := min(int((variances > edges).flip(0).cumprod(0).sum()), _MOST_DRIVERS, len(errors) // 2):
            return Drivers(errors, axes[:, -found:].T.flip(0), fast)
    return None
