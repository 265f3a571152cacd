"""All columns on one even grid: each standardised on its own scale, with wild values out and empty cells filled."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import pad

from torchtide.data.records import Dataset
from torchtide.data.signals import interpolate, looks_held
from torchtide.errors import MAX_NETWORK_CELLS, InputError
from torchtide.terms.unknown import Curve

BENDS = 6  # shapes of a curved link beside its line, broadest first
_ORDER = 4  # of the autoregression that fills a series
_FILLING_STEPS = 40
_SHORT_GAP = 2  # samples from the nearest measurement, up to which a filled value still stands for one
_WILD = 5.0  # sds by which a value must miss what its neighbours say
_LOG_ODDS_OF_THE_LOG = -8.0  # far from zero the two scales differ little, and then the plain one is meant
_TAIL = 300  # samples over which a whitening filter dies out


@dataclass(frozen=True)
class Series:
    """The states, then the inputs. The records follow each other, with empty rows between them."""

    values: Tensor  # (columns, rows); zero outside the records
    observed: Tensor  # (columns, rows)
    doubt: Tensor  # (columns, rows): the sd of a value that was not measured
    usable: Tensor  # (columns, rows): measured, or in a short gap
    times: Tensor  # (rows,)
    record: Tensor  # (rows,): -1 between the records
    step: float
    longest: int  # delay, in samples
    states: int
    centre: Tensor  # (columns,)
    spread: Tensor
    is_log: Tensor
    offset: Tensor  # the log scale is log(x + offset)
    held: list[bool]
    outliers: list[tuple[int, float, int]]  # record, time, state
    log_jacobian: float  # from the density of the standardised states to that of the measurements
    smoothers: tuple[Tensor, ...] = ()  # for each state, the symmetric taps that take out its noise

    @property
    def rows(self) -> int:
        return self.values.shape[1]

    @cached_property
    def length(self) -> int:
        """Of a Fourier transform in which neither a delay nor a filter wraps around."""
        return next_fast_len(self.rows + self.longest + _TAIL, real=True)

    @cached_property
    def frequencies(self) -> Tensor:
        """In radians a sample."""
        return 2 * math.pi * torch.fft.rfftfreq(self.length, dtype=self.values.dtype, device=self.values.device)

    @cached_property
    def curves(self) -> list[Curve]:
        """For each column, on its scale: bends that have no mean and no slope over the record, and an sd of one."""
        curves = []
        for values, seen, centre, spread in zip(self.values, self.observed, self.centre, self.spread, strict=True):
            points = centre + spread * values[seen]
            curve = Curve.over(points[:, None], bend_only=True)
            basis = pad(curve.basis, (0, BENDS))[:, :BENDS]
            sds = pad(curve.columns(points, [points]), (0, BENDS))[:, :BENDS].std(0)
            basis = basis / sds.where(sds > 1e-7, math.inf)  # a column of few levels has few bends
            curves.append(Curve(curve.centre, curve.whitening, curve.knots, basis, curve.knee))
        return curves

    @cached_property
    def features(self) -> Tensor:
        """(columns, 1 + BENDS, rows): what a link may read of each column."""
        return torch.stack([self._features_of(column, row) for column, row in enumerate(self.denoised)])

    def _features_of(self, column: int, values: Tensor) -> Tensor:
        levels = self.centre[column] + self.spread[column] * values
        return torch.cat([values[None], self.curves[column].columns(levels, [levels]).T]) * (self.record >= 0)

    def raw_bends(self, column: int) -> Tensor:
        """(BENDS, rows), from no later sample."""
        return self._features_of(column, self.values[column])[1:]

    @property
    def smoothing_reach(self) -> list[int]:
        return [len(taps) // 2 for taps in self.smoothers] + [0] * (len(self.values) - len(self.smoothers))

    @property
    def denoised(self) -> list[Tensor]:
        """A noisy source would blur its link, and make a lag that smooths it look better than none."""
        rows = list(self.values)
        for column, taps in enumerate(self.smoothers):
            padded = pad(rows[column][None], (len(taps) // 2,) * 2, "replicate")[0]
            rows[column] = padded.unfold(0, len(taps), 1) @ taps
        return rows

    @cached_property
    def spectra(self) -> Tensor:
        return torch.fft.rfft(self.features, self.length)

    @cached_property
    def radians(self) -> list[float]:
        """The samples in which each column turns through one radian. Its noise is taken out by differences of two."""
        one, two = (self.values[:, lag:].sub(self.values[:, :-lag]).square().mean(1) for lag in (1, 2))
        return (((two - one) / 3).maximum(one / 30) / self.values.square().mean(1)).rsqrt().tolist()

    def restore(self, values: Tensor) -> Tensor:
        """From (..., states) standardised to the user's units."""
        levels, state_columns = self.centre[: self.states] + self.spread[: self.states] * values, slice(self.states)
        return torch.where(self.is_log[state_columns], levels.exp() - self.offset[state_columns], levels)


def lagged(values: Tensor, lag: int) -> Tensor:
    return pad(values, (lag, 0))[..., : values.shape[-1]]


def _autoregression(values: Tensor, seen: Tensor) -> Tensor:
    """(order + 1,): the filter that whitens a centred series, from its complete windows if those are enough."""
    windows, complete = values.unfold(0, _ORDER + 1, 1).flip(1), seen.unfold(0, _ORDER + 1, 1).all(1)
    windows = windows[complete] if complete.sum() > max(int(seen.sum()) / 4, 4 * _ORDER) else windows
    gram = windows.T @ windows
    ridge = 1e-9 * gram[0, 0] * torch.eye(_ORDER, dtype=gram.dtype, device=gram.device)
    return pad(-torch.linalg.solve_ex(gram[1:, 1:] + ridge, gram[1:, 0]).result.nan_to_num(0), (1, 0), value=1.0)


def _errors(taps: Tensor, values: Tensor) -> Tensor:
    return values.unfold(0, _ORDER + 1, 1) @ taps.flip(0)


def _pull(taps: Tensor, values: Tensor) -> Tensor:
    """The gradient of half the squared errors of the autoregression."""
    return _errors(taps.flip(0), pad(_errors(taps, values), (_ORDER, _ORDER)))


def _filled(values: Tensor, seen: Tensor) -> Tensor:
    """With the conditional mean under its own autoregression where it was not `seen`, by conjugate gradients."""
    if seen.all():
        return values
    rows = torch.arange(len(values), dtype=values.dtype, device=values.device)
    values = interpolate(rows[seen], values[seen], rows)
    taps = _autoregression(values, seen)
    direction = left = -_pull(taps, values) * ~seen
    for _ in range(_FILLING_STEPS):
        curved, size = _pull(taps, direction) * ~seen + 1e-6 * direction, left @ left + 1e-300
        length = size / (direction @ curved + 1e-300)
        values, left = values + length * direction, left - length * curved
        direction = left + (left @ left) / size * direction
    return values


def _wild(values: Tensor, seen: Tensor) -> Tensor:
    """Lone spikes. The scale leaves out only the largest hundredth, so that a series of bursts keeps them."""
    misses = _pull(_autoregression(values, seen), values).abs() * seen
    usual = misses[seen].square().sort().values[: math.ceil(0.99 * int(seen.sum()))].mean().sqrt()
    wide, rises = pad(misses, (1, 1)), pad(values.diff(), (1, 1))
    spike = (rises[:-1] * rises[1:] < 0) & (rises[:-1].abs().minimum(rises[1:].abs()) > rises.square().mean().sqrt())
    return (misses > _WILD * usual) & (misses >= wide[:-2].maximum(wide[2:])) & spike


def _log_density(values: Tensor, seen: Tensor) -> float:
    """Under its own autoregression, with Student's errors so that a few wild values do not choose the scale."""
    filled = _filled(values - values[seen].mean(), seen)
    errors = _errors(_autoregression(filled, seen), filled)[seen[_ORDER:]]
    scale = errors.abs().mean() + 1e-300
    return float(-(scale.log() + 3 * (1 + (errors / scale).square() / 5).log()).mean() * seen.sum())


def _log_offset(values: Tensor, seen: Tensor, scale: str) -> float | None:
    """None for the linear scale."""
    known = values[seen]
    if scale == "linear" or known.min() < 0 or known.max() <= 0:
        return None
    offset = 0.0 if known.min() > 0 else float(f"{known[known > 0].min().maximum(known.mean() / 100):.2g}")
    logs = (values.where(seen, known[0]) + offset).log()
    gain = _log_density(logs, seen) - float(logs[seen].sum()) - _log_density(values, seen)
    return offset if scale == "log" or gain + _LOG_ODDS_OF_THE_LOG > 0 else None


def _distance(seen: Tensor) -> Tensor:
    """From each row to the nearest that was seen."""
    rows = torch.arange(seen.shape[-1], device=seen.device).expand(seen.shape)
    before = rows - rows.masked_fill(~seen, -len(rows[0])).cummax(-1).values
    return before.minimum(rows.masked_fill(~seen, 2 * len(rows[0])).flip(-1).cummin(-1).values.flip(-1) - rows)


def _on_the_grid(data: Dataset, gap: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Values and whether each was seen, (columns, rows); the times; and the record of each row."""
    blocks, step = [], data.step
    for number, record in enumerate(data.records):
        count, table = round(record.span / step) + 1, torch.cat([record.states, record.inputs], 1)
        times = record.times[-1] + step * torch.arange(
            1 - count - gap * (number > 0), 1, dtype=record.times.dtype, device=record.times.device
        )
        block = table.new_full((table.shape[1] + 2, len(times)), torch.nan)
        for row, values in zip(block, table.T, strict=False):
            if (known := values.isfinite()).any():
                nearest = (
                    ((record.times[known] - times[0]) / step).round().long().clamp(len(times) - count, len(times) - 1)
                )
                row[nearest] = interpolate(record.times[known], values[known], times[nearest])
        block[-2], block[-1] = times, number
        block[-1, : len(times) - count] = -1
        blocks.append(block)
    whole = torch.cat(blocks, 1)
    return whole[:-2].nan_to_num(0), whole[:-2].isfinite(), whole[-2], whole[-1].long()


def prepare(data: Dataset, longest: int, scale: str) -> Series:
    names, states = data.states + data.inputs, len(data.states)
    cells = sum(record.span / data.step + longest for record in data.records) * len(names)
    if cells > MAX_NETWORK_CELLS:
        raise InputError(
            f"On even times these series have {cells:,.0f} values, more than the limit of {MAX_NETWORK_CELLS:,} "
            "for finding links: choose fewer with --states, or give a part of the record."
        )
    raw, observed, times, record = _on_the_grid(data, longest + _ORDER)
    held = [k >= states and looks_held(raw[k, observed[k]]) for k in range(len(names))]
    table, columns, outliers, log_jacobian = [], [], [], 0.0
    for column, (values, seen) in enumerate(zip(raw, observed, strict=True)):
        offset = _log_offset(values, seen, scale if column < states else "linear")
        values = values if offset is None else (values + offset).where(seen, 1.0).log()
        if column < states:
            wild = _wild(_filled(values - values[seen].mean(), seen), seen)
            outliers += [(int(record[row]), float(times[row]), column) for row in wild.nonzero()[:, 0]]
            seen &= ~wild
        centre, spread = values[seen].mean(), values[seen].std().clamp_min(1e-100)
        columns.append(_filled((values - centre) / spread, seen) * (record >= 0))
        table.append([float(centre), float(spread), offset is not None, offset or 0.0])
        if column < states:
            log_jacobian -= float(seen.sum() * spread.log() + (0 if offset is None else values[seen].sum()))
    values, distance, (centre, spread, is_log, offset) = (
        torch.stack(columns),
        _distance(observed),
        raw.new_tensor(table).T,
    )
    doubt = (values.diff().square().mean(1, True) * distance / 2).clamp_max(1).sqrt().masked_fill(record < 0, 1.0)
    return Series(
        values=values,
        observed=observed,
        doubt=doubt,
        usable=(distance <= _SHORT_GAP) & (record >= 0),
        times=times,
        record=record,
        step=data.step,
        longest=longest,
        states=states,
        centre=centre,
        spread=spread,
        is_log=is_log.bool(),
        offset=offset,
        held=held,
        outliers=sorted(outliers),
        log_jacobian=log_jacobian,
    )
