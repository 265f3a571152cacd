"""The records as plants read them: outputs at their samples, and what drives them on even times."""

import copy
import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.data.quadrature import moving_mean
from torchtide.data.records import Dataset
from torchtide.data.signals import Signal, from_samples
from torchtide.engine.linear.batch import Rows
from torchtide.engine.path.counts import Working
from torchtide.engine.path.problem import MIN_LOG_NOISE
from torchtide.engine.plant.response import Drive
from torchtide.model import noise
from torchtide.prepare.measuring import Measuring

_JITTER = 0.01  # of a step or an error bar, as from the rounding of numbers that were written as text


def _predicted(times: Tensor, values: Tensor) -> Signal:
    """An output that bends its own rate. Each interval holds what the samples before it predict of its middle.

    No sample then acts on itself or on an earlier one, so the likelihood of the plant stays a true one.
    """
    if not values.isfinite().any():
        return Signal(times[[0, -1]] + times.new_tensor([0, 1]), times.new_zeros(2), True)
    signal = from_samples(times, values, True)
    gaps, changes = signal.times.diff(), signal.values.diff()
    ahead = (pad(gaps[1:], (0, 1)) / gaps).clamp_max(1) / 2
    return Signal(signal.times, signal.values + pad(changes * ahead, (1, 0)), True)


class LogScale(NamedTuple):
    """Of an output whose errors grow with its height over a floor."""

    heights: Tensor  # (rows,)
    offset: float  # what is added to the output to give its height


class Gaps(NamedTuple):
    """Where the fitted paths of other series stand among the inputs of one output, and some of those have gaps."""

    rows: Rows  # the output's samples, as the links have them
    step: float  # between their nodes
    errors: Tensor  # `errors_of_paths`, about as large as they act, over the usual variance of a one-step error


def _noise_shape(
    counts: Working | None, log_scale: LogScale | None, values: Tensor, measuring: Measuring
) -> tuple[Tensor, Tensor, float, float]:
    """Each sample's sd over their root mean square, the factor of that which its known error makes, the log density
    that scaled errors then leave out, and the least that the known errors leave of that root mean square."""
    seen = values.isfinite()
    if log_scale or counts is None:
        heights = log_scale.heights.where(seen, torch.nan) if log_scale else torch.ones_like(values)
        bars = measuring.relative_sds(heights.log() if log_scale else values, heights)[seen]
        shape = heights[seen] * bars / (height := float(heights[seen].square().mean().sqrt()))
        return shape, bars / bars.median(), -float(shape.log().sum()), height * measuring.least_noise(values, heights)
    values, mean, excess = values[seen], counts.mean[seen], values.new_tensor(counts.excess)
    # Below one count, a normal law of Poisson's variance would punish a miss far harder than Poisson's own does.
    sds = (noise.variance(counts.law, mean, excess) + 1).sqrt()
    gaps = noise.log_density(counts.law, values, mean, excess) - noise.log_density("normal", values, mean, sds)
    shape = sds / sds.square().mean().sqrt()
    return shape, torch.ones_like(shape), float((gaps - shape.log()).sum()), 0.0


class Experiment:
    """The even times reach `ends`."""

    def __init__(
        self,
        data: Dataset,
        signals: Sequence[Sequence[Signal]],
        outliers: Tensor,
        counts: Sequence[Working | None],
        ends: Sequence[float],
        time_scale: float,
        log_scales: Sequence[LogScale | None] = (),
        gaps: Gaps | None = None,
    ) -> None:
        """`time_scale` is the time of one radian of the outputs' motion."""
        self.gaps = gaps
        self.ends, self.log_scales = ends, log_scales or [None] * len(data.states)
        self.data, self.step, self.time_scale, self.signals, self.counts = data, data.step, time_scale, signals, counts
        values = torch.cat([record.states for record in data.records]).masked_fill(outliers, torch.nan)
        self.centre, self.spread = (
            values.nanmean(0),
            torch.stack([column[column.isfinite()].std() for column in values.T]),
        )
        self.values = ((values - self.centre) / self.spread).split([len(record.times) for record in data.records])
        self.times = [
            r.times[0]
            + self.step
            * torch.arange(
                math.ceil((end - float(r.times[0])) / self.step) + 2, dtype=values.dtype, device=values.device
            )
            for r, end in zip(data.records, ends, strict=True)
        ]
        self.drives = [
            [Drive(u, t, self.step) for u in record_signals]
            for record_signals, t in zip(signals, self.times, strict=True)
        ]
        self.inputs = [torch.cat([drives[k].levels for drives in self.drives]) for k in range(len(data.inputs))]
        self._seen = [[y[:, k].isfinite() for y in self.values] for k in range(values.shape[1])]
        self._samples = [
            [y[seen, k] for y, seen in zip(self.values, seen_by_record, strict=True)]
            for k, seen_by_record in enumerate(self._seen)
        ]
        self._times = [
            [r.times[seen] for r, seen in zip(data.records, seen_by_record, strict=True)]
            for seen_by_record in self._seen
        ]
        self._is_even = [
            [
                len(t) <= len(even) and bool((t - even[: len(t)]).abs().le(1e-6 * self.step).all())
                for t, even in zip(sample_times, self.times, strict=True)
            ]
            for sample_times in self._times
        ]
        between = (torch.cat([times.diff() for times in sample_times]) / self.step for sample_times in self._times)
        self._is_gapless = [bool((steps - 1).abs().le(_JITTER).all()) for steps in between]
        self._measuring = [Measuring.of(data, state) for state in data.states]
        self.cosines = [  # of the frequencies of each record's cosine transform
            torch.cat(
                [
                    (math.pi * torch.arange(len(t), dtype=t.dtype, device=t.device) / max(len(t), 1)).cos()
                    for t in sample_times
                ]
            )
            for sample_times in self._times
        ]
        shapes = map(_noise_shape, counts, self.log_scales, values.T, self._measuring)
        self.noise_shapes, self.bars, self.log_constants, least = zip(*shapes, strict=True)
        # A disturbance grows with the level as the noise does, but an error bar says nothing of it.
        self.disturbance_shapes = [shape / bars for shape, bars in zip(self.noise_shapes, self.bars, strict=True)]
        self._is_alike = [bool((bars - 1).abs().le(_JITTER).all()) for bars in self.bars]
        self.least_log_noise = (values.new_tensor(least) / self.spread).log().clamp_min(MIN_LOG_NOISE).tolist()
        self.noise_units = values.new_tensor(  # from the noise's sd to the scale of its law
            [float(scale.heights.square().nanmean().rsqrt()) if scale else 1.0 for scale in self.log_scales]
        )
        pairs = zip(counts, self.log_scales, strict=True)
        self.laws = [counted.law if counted else "lognormal" if scale else "normal" for counted, scale in pairs]
        self.offsets = [scale.offset if scale else 0.0 for scale in self.log_scales]
        self.input_centre = [float(levels.mean()) for levels in self.inputs]
        self.input_spread = [float((levels.amax() - levels.amin()) / 3) or 1.0 for levels in self.inputs]

    def on_log_scales(self, log_scales: Sequence[LogScale | None]) -> "Experiment":
        return self._changed(torch.cat(self.values).isnan(), log_scales)

    def with_noise_of_at_least(self, log_noise: float) -> "Experiment":
        changed = copy.copy(self)
        changed.least_log_noise = [max(least, log_noise) for least in self.least_log_noise]
        return changed

    @cached_property
    def own_drives(self) -> list[Drive]:
        """For each record, the first output as a source of itself."""
        rows = zip(self.data.records, self.values, self.times, strict=True)
        return [
            Drive(_predicted(record.times, self.centre[0] + self.spread[0] * values[:, 0]), times, self.step)
            for record, values, times in rows
        ]

    def _changed(self, outliers: Tensor, log_scales: Sequence[LogScale | None]) -> "Experiment":
        return Experiment(
            self.data, self.signals, outliers, self.counts, self.ends, self.time_scale, log_scales, self.gaps
        )

    def samples(self, output: int) -> list[Tensor]:
        return self._samples[output]

    def sample_times(self, output: int) -> list[Tensor]:
        return self._times[output]

    def is_even(self, output: int) -> bool:
        """Whether each sample comes one step after the one before, and has the same known error and doubt."""
        return self._is_gapless[output] and self._is_alike[output] and self.gaps is None

    def nearest_samples(self, output: int, nodes: list[Tensor]) -> Tensor:
        """For these times of each record, among the samples of all. One past the last, in a record that has none."""
        own, firsts = self._times[output], [0, *itertools.accumulate(map(len, self._times[output]))]
        return torch.cat(
            [
                first + torch.searchsorted(seen, times - self.step / 2).clamp_max(len(seen) - 1)
                if len(seen)
                else torch.full_like(times, firsts[-1], dtype=torch.long)
                for seen, times, first in zip(own, nodes, firsts, strict=False)
            ]
        )

    def at(self, record: int, series: Tensor, times: Tensor) -> Tensor:
        """Series (..., even times) at other times, by the cubic through the four nearest."""
        place = ((times - self.times[record][0]) / self.step + 1e-9).clamp(0, series.shape[-1] - 1)
        if not (place.frac() > 1e-6).any():
            return series.index_select(-1, place.long())
        first = (place.long() - 1).clamp(0, max(series.shape[-1] - 4, 0))
        nodes = range(min(4, series.shape[-1]))
        weights = (math.prod((place - first - j) / (k - j) for j in nodes if j != k) for k in nodes)
        return torch.stack([series[..., first + k] * weight for k, weight in enumerate(weights)]).sum(0)

    def sampled(self, output: int, series: list[Tensor]) -> list[Tensor]:
        """The series of each record as an output measures them."""
        series = [moving_mean(part, self._measuring[output].window / self.step) for part in series]
        rows = enumerate(zip(series, self._times[output], self._is_even[output], strict=True))
        return [values[..., : len(times)] if even else self.at(k, values, times) for k, (values, times, even) in rows]
