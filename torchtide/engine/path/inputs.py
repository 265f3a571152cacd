"""Measured inputs as functions of time, with their noise taken out where that can be done safely."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.data.records import Record
from torchtide.data.signals import Signal, from_samples, looks_held
from torchtide.engine.path.observations import sample_stencil
from torchtide.engine.path.smooth import Smooth, smooth
from torchtide.prepare.steps import Samples, Steps, centred, samples_of

_NOISE_RANGE = (0.01, 0.5)  # of the input's spread; above it, the "noise" is more likely the excitation itself
_FEWEST = 30  # samples from which noise can be told from motion
_WHITE = 0.25  # the correlation of neighbouring samples, under which they are hardly those of a smooth signal
_SMOOTH_RUN = 10  # moves in a row, each like its neighbours, that are no settings
_ALIKE = 3.0  # the factor within which two noise levels come from one sensor
AS_LINES = 4  # a reading of the inputs
Signals = Sequence[Sequence[Signal]]  # [record][input]


def input_signals(
    records: Sequence[Record], sample_step: float, raw: int = 0, controlled: Sequence[int] = ()
) -> list[list[Signal]]:
    """[record][input]. Smoothing a `controlled` input, or joining its samples, would put later outputs into it.

    A rough input may be a smooth one, or one that is set anew at every sample. Its likeliest reading has no noise.
    A `raw` of 1 keeps the noise and takes the less likely of the two, and one of 2 keeps it and takes the likelier.
    Steps between uneven samples are put in the middle of their gaps. If there are several, the data can show that they
    came at their samples instead, which is the `raw` reading. One of 3 keeps even a lone step at its sample.
    `AS_LINES` joins the samples of a rough input by straight lines.
    """
    columns = []
    for place in range(records[0].inputs.shape[1]):
        samples, held = _as_logged(records, sample_step, place, raw or int(place in controlled))
        steps = Steps.of(samples).in_doubt if held and place not in controlled else 0
        samples = centred(samples) if (steps and not raw) or (steps == 1 and raw != 3) else samples
        if raw == AS_LINES and place not in controlled and not held and _is_rough(torch.cat([v for _, v in samples])):
            samples = [_as_lines(*record) for record in samples]
        columns.append([from_samples(*record, held or place in controlled) for record in samples])
    return [[column[index] for column in columns] for index in range(len(records))]


def _as_logged(records: Sequence[Record], sample_step: float, place: int, raw: int = 0) -> tuple[list[Samples], bool]:
    """And whether they are held."""
    values = torch.cat([record.inputs[:, place] for record in records])
    if raw:
        known = values[values.isfinite()]
        held = looks_held(known) or (raw != AS_LINES and _is_rough(known) and _is_white(known) == (raw == 2))
    else:
        values, held = _denoise(records, values, sample_step)
    parts = values.split([len(record.times) for record in records])
    return [samples_of(record.times, part) for record, part in zip(records, parts, strict=True)], held


def _as_lines(times: Tensor, values: Tensor) -> Samples:
    """With a further sample in the middle of each line, so that a spline keeps close to the lines."""
    times, values = (torch.stack([part, (part + part.roll(-1)) / 2], 1).flatten()[:-1] for part in (times, values))
    return times, values


def lateness_of(records: Sequence[Record], sample_step: float, place: int) -> float:
    """The sd that the unknown times of this held input's steps add to its delays."""
    return Steps.of(_as_logged(records, sample_step, place)[0]).in_a_delay()[1]


def readings_of(
    records: Sequence[Record], sample_step: float, likeliest: Signals, controlled: Sequence[int] = (), last: int = 2
) -> dict[int, Signals]:
    """By their `raw`, as far as they differ from each other."""
    found = {0: likeliest}
    for raw in (*range(1, last + 1), AS_LINES):
        signals = input_signals(records, sample_step, raw, controlled)
        found |= {raw: signals} if all(read_otherwise(signals, other) for other in found.values()) else {}
    return found


def read_otherwise(first: Signals, second: Signals) -> set[int]:
    """The inputs in which two readings differ."""
    pairs = (enumerate(zip(*record, strict=True)) for record in zip(first, second, strict=True))
    return {k for record in pairs for k, (a, b) in record if a.held != b.held or not torch.equal(a.values, b.values)}


def like_the_recorded(future: Signal, raw: Signal, used: Signal, sample_step: float) -> Signal:
    """A new input that is as noisy as the `raw` one loses its noise too, if the one that the fit `used` did.

    The fit knows nothing of the response to what it smoothed away, and may have a resonance there.
    """
    if not (used.held or future.held) and len(used.times) > len(raw.times):
        return Signal(*_as_lines(future.times, future.values), False)
    if len(future.times) < _FEWEST or not (raw(used.times) - used.values).abs().median():
        return future
    if not (noise := _noise(raw.values)) / _ALIKE < _noise(future.values) < noise * _ALIKE:
        return future
    if used.held:
        return Signal(future.times, _segment(future.values, noise)[0], True)
    records = [Record(signal.times, signal.values[:, None], signal.values[:, None]) for signal in (raw, future)]
    curve = _smoothed(records, torch.cat([raw.values, future.values]), sample_step)[0]
    return Signal(future.times, curve[len(raw.times) :], False)


def _smoothed(records: Sequence[Record], values: Tensor, sample_step: float) -> tuple[Tensor, Smooth]:
    fitted = smooth(records, values, sample_step, "linear")
    return fitted.scale.restore(sample_stencil(fitted.grid, records)(fitted.fit.point.path))[:, 0], fitted


def _noise(values: Tensor) -> float:
    """Between steps both differences show only noise. On a smooth curve the first shows its slope too."""
    return 1.4826 * min(float(values.diff(n=n).abs().median()) / math.comb(2 * n, n) ** 0.5 for n in (1, 3))


def _is_rough(values: Tensor) -> bool:
    return len(values) >= _FEWEST and _noise(values) > _NOISE_RANGE[0] * float(values.std())


def _is_white(values: Tensor) -> bool:
    return bool(torch.corrcoef(torch.stack([values[1:], values[:-1]]))[0, 1] < _WHITE)


def _centred_where_smooth(values: Tensor) -> Tensor:
    """Holding a smooth part of an input that also steps would delay it by half a sample, so its means are held."""
    if len(values) <= _SMOOTH_RUN:
        return values
    moves = values.diff().unfold(0, _SMOOTH_RUN, 1)
    is_smooth = moves.ne(0).all(1) & (moves.diff(n=2).abs().amax(1) < moves.abs().amax(1) / 2)
    within = pad(is_smooth, (_SMOOTH_RUN - 1, _SMOOTH_RUN - 1)).unfold(0, _SMOOTH_RUN, 1).any(1)
    return values + pad(values.diff() / 2 * within, (0, 1))


def _denoise(records: Sequence[Record], values: Tensor, sample_step: float) -> tuple[Tensor, bool]:
    seen = values.isfinite()
    known, count = values[seen], int(seen.sum())
    if looks_held(known):
        return values.masked_scatter(seen, _centred_where_smooth(known)), True
    if count < _FEWEST:
        return values, False
    curve, fitted = _smoothed(records, values, sample_step)
    levels, segments = _segment(known, noise := _noise(known))
    if segments < count / 4 and (known - levels).std() < 1.15 * noise < _NOISE_RANGE[1] * known.std():
        as_steps = count * math.log(float((known - levels).square().mean()) + 1e-300) + 3 * segments * math.log(count)
        as_curve = count * math.log(float((known - curve[seen]).square().mean()) + 1e-300)
        dof = float(fitted.fit.fitted_dof)
        if as_steps < as_curve + dof * math.log(count) or dof > 0.7 * count:
            return values.masked_scatter(seen, levels), True
    noisy = _NOISE_RANGE[0] < math.exp(float(fitted.fit.point.log_noise)) < _NOISE_RANGE[1]
    return curve if noisy else values, _is_white(known)


def _segment(values: Tensor, noise: float) -> tuple[Tensor, int]:
    """Piecewise constant levels by binary segmentation, splitting all segments of a round at once."""
    count, sums = len(values), pad((values - values.mean()).cumsum(0), (1, 0))
    places = torch.arange(count, device=values.device)
    is_start = (places == 0) | pad(values.diff().abs() > 5 * math.sqrt(2) * noise, (1, 0))
    for _ in range(60):
        segment = is_start.cumsum(0) - 1
        edges = pad(places[is_start], (0, 1), value=count)
        low, high = edges[segment], edges[segment + 1]
        means = (sums[high] - sums[low]) / (high - low)
        excess = sums[:-1] - sums[low] - means * (places - low)
        gain = excess.square() * (high - low) / ((places - low) * (high - places)).clamp_min(1)
        best = gain.new_zeros(len(edges)).scatter_reduce(0, segment, gain, "amax")[segment]
        splits = (gain == best) & (gain > 3 * math.log(count) * noise**2) & ~is_start
        if not splits.any():
            break
        is_start = is_start | splits
    return means + values.mean(), len(edges) - 1
