"""Each column at its own sample times, and the even nodes on which the paths of all columns are kept."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import pad

from torchtide.data.quadrature import moving_mean
from torchtide.data.records import Dataset
from torchtide.data.signals import interpolate
from torchtide.errors import MAX_NETWORK_CELLS, InputError
from torchtide.prepare.measuring import true_measurements
from torchtide.prepare.outliers import log_density_of_outliers
from torchtide.prepare.scales import Scale
from torchtide.prepare.steps import Samples
from torchtide.terms.unknown import Curve

BENDS = 6  # shapes of a curved link beside its line, broadest first
_TIED = 0.25  # of the samples
_SPARE = 4  # nodes before a record, beyond the longest delay
_ON_A_NODE = 0.1  # of the usual step: times that are further off get nodes that are half as far apart


def lagged(values: Tensor, lag: int) -> Tensor:
    return pad(values, (lag, 0))[..., : values.shape[-1]]


def smoothed(values: Tensor, time_constant: float) -> Tensor:
    """The exponential mean of the rows before each one, scaled so that white noise keeps its variance."""
    rows, length = values.shape[-1], next_fast_len(values.shape[-1] + math.ceil(20 * time_constant), real=True)
    ages = torch.arange(math.ceil(20 * time_constant), dtype=values.dtype, device=values.device)
    taps = math.sqrt(-math.expm1(-2 / time_constant)) * (-ages / time_constant).exp()
    return lagged(torch.fft.irfft(torch.fft.rfft(values, length) * torch.fft.rfft(taps, length), length)[..., :rows], 1)


def read_at(signals: Tensor, places: Tensor, widths: Tensor) -> Tensor:
    """(..., channels, rows): the `signals`, (..., channels, nodes), at `places`, (..., rows), counted in nodes.

    A signal is a straight line between nodes, and is averaged over its `widths`, (...), of at most one node.
    """
    nearest, half = places.round(), widths.clamp_min(1e-4)[..., None] / 2
    offset, index, last = places - nearest, nearest.long()[..., None, :], signals.shape[-1] - 1
    shape = (*torch.broadcast_tensors(signals[..., :1], index[..., :1])[0].shape[:-1], -1)

    def at(shift: int) -> Tensor:
        return signals.expand(shape).gather(-1, (index + shift).clamp_(0, last).expand(shape))

    # The line to the earlier node holds throughout, but for what lies beyond the bend at the nearest one.
    beyond = ((offset + half).relu_().square_() - (offset - half).relu_().square_()).div_(4 * half)[..., None, :]
    middle = at(0)
    earlier, later = at(-1).sub_(middle), at(1).sub_(middle)
    return middle.addcmul_(later, beyond).addcmul_(earlier, beyond - offset[..., None, :])


@dataclass(frozen=True)
class Nodes:
    """The records follow each other. Each has nodes before its start, in which a delay reads its unknown past."""

    times: Tensor  # (nodes,)
    record: Tensor  # (nodes,)
    inside: Tensor  # (nodes,): from the first row of a record to its last
    places: Tensor  # (rows,): of the data's rows, in nodes
    step: float
    longest: int  # delay, in nodes
    hold_the_rows: bool  # whether the rows lie on nodes, as those of a series that moves in steps must

    @staticmethod
    def of(data: Dataset, longest_delay: float) -> "Nodes":
        ages = [record.times[-1] - record.times for record in data.records]
        steps = torch.cat(ages) / data.step
        is_even = bool((steps - steps.round()).abs().max() < _ON_A_NODE)
        step = data.step if is_even else data.step / 2
        longest = max(math.ceil(longest_delay / step), 3)
        counts = [math.ceil(float(age[0]) / step - _ON_A_NODE) + 1 for age in ages]
        if (cells := sum(count + longest for count in counts) * len(data.states + data.inputs)) > MAX_NETWORK_CELLS:
            raise InputError(
                f"The paths of these series have {cells:,.0f} nodes, more than the limit of {MAX_NETWORK_CELLS:,} "
                "for finding links: choose fewer with --states, or give a part of the record."
            )
        sizes = steps.new_tensor(counts).long() + longest + _SPARE
        record, ends = torch.repeat_interleave(sizes), sizes.cumsum(0) - 1
        back = ends[record] - torch.arange(len(record), device=record.device)
        times = torch.stack([one.times[-1] for one in data.records])[record] - step * back.to(steps)
        places = torch.cat([end - (age / step).round(decimals=6) for end, age in zip(ends, ages, strict=True)])
        return Nodes(times, record, back < (sizes - longest - _SPARE)[record], places, step, longest, is_even)

    def __len__(self) -> int:
        return len(self.times)

    @cached_property
    def numbers(self) -> Tensor:
        return torch.arange(len(self), dtype=self.times.dtype, device=self.times.device)


@dataclass(frozen=True)
class Times:
    """Rising places among the nodes."""

    nodes: Nodes
    places: Tensor

    @cached_property
    def starts(self) -> Tensor:
        """Which are the first of their record."""
        return pad(self.nodes.record[self.places.floor().long()].diff() > 0, (1, 0), value=True)

    @cached_property
    def gaps(self) -> Tensor:
        """Since the place before."""
        return pad(self.places.diff(), (1, 0))

    @cached_property
    def distinct_gaps(self) -> tuple[Tensor, Tensor]:
        """With the index of each place's gap among them."""
        return self.gaps.unique(return_inverse=True)


@dataclass(frozen=True)
class Series:
    """The measurements of one column, without its outliers."""

    nodes: Nodes
    measured: Tensor  # (rows of the data,), in the user's units, with NaN where there is none
    known_sds: Tensor  # (rows of the data,)
    scale: Scale
    outliers: Tensor  # (rows of the data,)
    window: float = 0.0  # nodes over which each measurement is a mean; its time is their middle
    looseness: Tensor | None = None  # (rows of the data,): NaN but for the pseudo-measurements of bounds

    @cached_property
    def rows(self) -> Tensor:
        return (self.measured.isfinite() & ~self.outliers).nonzero()[:, 0]

    @cached_property
    def places(self) -> Tensor:
        return self.nodes.places[self.rows]

    @cached_property
    def times(self) -> Times:
        return Times(self.nodes, self.places)

    @cached_property
    def by_record(self) -> list[Samples]:
        """The places and the values."""
        firsts = self.times.starts.nonzero()[1:, 0].tolist()
        return [*zip(self.places.tensor_split(firsts), self.values.tensor_split(firsts), strict=True)]

    def averaged(self, signals: Tensor) -> Tensor:
        """(..., nodes): over its window."""
        return moving_mean(signals, self.window)

    @cached_property
    def has_ties(self) -> bool:
        """Whether it often rests at exactly one value, as events and rain do."""
        return bool(self.values.unique(return_counts=True)[1].max() > _TIED * len(self.values))

    @cached_property
    def values(self) -> Tensor:
        """Standardised."""
        return self.scale.standardise(self.measured[self.rows])

    @cached_property
    def known_variances(self) -> Tensor:
        return (self.known_sds[self.rows] / self.scale.gain(self.measured[self.rows])).square()

    @cached_property
    def is_true(self) -> Tensor:
        """(rows of the data,)."""
        return true_measurements(self.measured, self.looseness)

    @property
    def usual_known_variance(self) -> Tensor:
        return self.known_variances[self.is_true[self.rows]].mean()

    @cached_property
    def log_constant(self) -> float:
        """From the log density of the standardised values to that of all the measurements, in their own units."""
        kept = self.measured[self.rows]
        log_jacobian = -float(self.scale.gain(kept).expand(kept.shape).log().sum())
        return log_jacobian + log_density_of_outliers(int(self.outliers.sum()), kept)

    @cached_property
    def gap(self) -> float:
        """The usual time between its samples, in nodes."""
        gaps = self.times.gaps[~self.times.starts]
        return max(float(gaps[gaps > 0].median().nan_to_num(1)), 1.0)

    @cached_property
    def interpolated(self) -> Tensor:
        return interpolate(self.places, self.values, self.nodes.numbers)

    @cached_property
    def moments(self) -> Tensor:
        """The mean products of its values now, one usual gap earlier, and two."""
        values = torch.stack([lagged(self.interpolated, k * round(self.gap)) for k in range(3)])[:, self.nodes.inside]
        return values @ values.T / values.shape[1]

    @cached_property
    def newest(self) -> Tensor:
        """(nodes,): the last sample up to each. A mean counts from its window's end, or it would explain itself."""
        ends = self.places + self.window / 2
        return self.values[(torch.searchsorted(ends, self.nodes.numbers + 1e-3) - 1).clamp_min(0)]

    @cached_property
    def radian(self) -> float:
        """The nodes in which it turns through one radian. Its noise is taken out by differences of two samples."""
        one, two = (self.values[lag:].sub(self.values[:-lag]).square().mean().nan_to_num(1) for lag in (1, 2))
        return self.gap * float(((two - one) / 3).maximum(one / 30).clamp_min(1e-12).rsqrt())

    @cached_property
    def curve(self) -> Curve:
        """On its scale: bends that have no mean and no slope over the record, and an sd of one."""
        points = self.scale.centre + self.scale.spread * self.values
        curve = Curve.over(points[:, None], bend_only=True)
        sds = pad(curve.columns(points, [points]), (0, BENDS))[:, :BENDS].std(0).nan_to_num(0)
        basis = pad(curve.basis, (0, BENDS))[:, :BENDS] / sds.where(sds > 1e-7, math.inf)  # few levels have few bends
        return Curve(curve.centre, curve.whitening, curve.knots, basis, curve.knee)

    def features(self, path: Tensor) -> Tensor:
        """(1 + BENDS, nodes): what a link may read of a standardised path."""
        levels = self.scale.centre + self.scale.spread * path
        return torch.cat([path[None], self.curve.columns(levels, [levels]).T])

    @cached_property
    def own_features(self) -> Tensor:
        return self.features(lagged(self.newest, 1))


@dataclass(frozen=True)
class Source:
    """A column as links read it: by its path, which is the mean given the measurements, and that path's doubt."""

    features: Tensor  # (1 + BENDS, nodes); the first is the path
    doubt: Tensor  # (nodes,): the variance about the path
    least_doubt: float  # as at a sample
    change: float  # the variance that its forcing adds in one node
    reach: float  # nodes by which a later sample still moves the path
    held: bool = False  # from each node to the next
    at_samples: bool = False  # whether its steps came at the samples that show them, and not in the gaps before
    of_the_response: bool = False  # whether its doubt and its change are those of the target's response to it

    @cached_property
    def summed_doubt(self) -> Tensor:
        """(nodes,): of the doubt beyond the least, up to each, as far as it acts as a forcing."""
        return (self.doubt - self.least_doubt).relu().cumsum(0) * (not self.of_the_response)
