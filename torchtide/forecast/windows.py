"""Stretches of a record for training in minibatches, each with the state and the inputs that it starts from."""

import bisect
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset

from torchtide.data.records import Record
from torchtide.data.signals import Signal
from torchtide.errors import InputError, shorten
from torchtide.forecast.drive import signals_of
from torchtide.forecast.new_record import read_new
from torchtide.forecast.origins import LONGEST_GAP
from torchtide.posterior.run import Run
from torchtide.sampler import random
from torchtide.solve.history import lagrange
from torchtide.system.build import leading_system
from torchtide.system.filter import Filter
from torchtide.system.fitted import FittedSystem
from torchtide.system.stepping import reach_of

_ROOM = 2.0  # the past is this many delays long, so that training may lengthen a delay


@dataclass(frozen=True)
class _Source:
    """One record, and the path that is known at the start of each of its windows."""

    record: Record
    signals: Sequence[Signal]
    rows: list[int]  # where windows start; the target is the rows after that
    knots: Tensor  # (nodes,): the times of each path, from its origin
    origins: Tensor  # (windows,)
    paths: Tensor  # (windows or 1, nodes, states)


def _starts(record: Record, length: int, reach: float) -> list[int]:
    """The rows that have a whole delay before them, and after them `length` rows that rise in time without a gap."""
    times = record.times
    if len(times) <= length:
        return []
    spans = times[length:] - times[:-length]
    usable = (times[:-length] >= times[0] + reach) & (spans <= LONGEST_GAP * spans.median())
    usable &= (times.diff() > 0).unfold(0, length, 1).all(1)
    usable &= record.states[1:].isfinite().any(1).unfold(0, length, 1).any(1)
    return usable.nonzero()[:, 0].tolist()


def _from_the_fit(run: Run, number: int, signals: Sequence[Signal], rows: list[int]) -> _Source:
    own = run.path.record == number
    times, path = run.path.times[own], leading_system(run).domain.path[own]
    origins, paths = times[0].expand(len(rows)), path[None]
    return _Source(run.data.records[number], signals, rows, times - times[0], origins, paths)


def _filtered(
    system: FittedSystem, record: Record, names: Sequence[str], signals: Sequence[Signal], rows: list[int], kept: float
) -> _Source:
    inputs = dict(zip(system.library.inputs, signals, strict=True))
    tracker, wanted = Filter(random.seeded(0, record.times), system, record, names, inputs, kept), set(rows)
    found = [
        (taken.row, tracker.begin + tracker.taken * tracker.step, tracker.stepper.past.mean(1))
        for taken in tracker
        if taken.row in wanted
    ]
    paths = torch.stack([path for *_, path in found]) if found else tracker.stepper.past[None, :, 0]
    knots = tracker.step * torch.arange(1 - paths.shape[1], 1, dtype=paths.dtype, device=paths.device)
    origins = paths.new_tensor([origin for _, origin, _ in found])
    return _Source(record, signals, [row for row, *_ in found], knots, origins, paths)


class Windows(Dataset[dict[str, Tensor]]):
    """Each item is a dict of tensors, whose times count from its "start".

    | key | shape | |
    | "start" | () | on the record's clock |
    | "past_times", "past" | (nodes,), (nodes, states) | the estimated states up to the start, hidden ones too |
    | "input_times", "inputs" | (points,), (points, inputs) | over the past and the window |
    | "times", "target" | (length,), (length, columns) | the samples after the start, with NaN where there is none |
    | "observed" | (length, columns) | where the target has a value |
    """

    def __init__(self, run: Run, length: int, data: Any = None) -> None:
        if not isinstance(length, int | Integral) or isinstance(length, bool) or length < 1:
            raise InputError(f"The length of a window must be a whole number of samples from 1, not {shorten(length)}.")
        if run.model.doses:
            raise InputError("The module gives no doses, so a model with doses has no windows to train on.")
        system, samples = leading_system(run), run.data if data is None else read_new(run, data)
        recorded = dict(zip(run.data.inputs, run.signals, strict=True))
        reach, like = reach_of(system, recorded, of_inputs=True), run.data.like
        kept = _ROOM * reach_of(system, recorded) + run.path.step
        self._length, self._sources = length, list[_Source]()
        for number, record in enumerate(samples.records):
            if rows := _starts(record, length, reach):
                signals = run.signals if record is run.data.records[-1] else signals_of(run, record)
                if data is None:
                    self._sources.append(_from_the_fit(run, number, signals, rows))
                else:
                    self._sources.append(_filtered(system, record, samples.annotations, signals, rows, kept))
        self._ends = [*itertools.accumulate(len(source.rows) for source in self._sources)]
        if not any(self._ends):
            raise InputError(
                f"No record has {length} samples in a row after its first {reach:.4g} time units, which the delay "
                "reads: choose a shorter length."
            )
        self._past_times = run.path.step * torch.arange(
            -math.ceil(kept / run.path.step), 1, dtype=like.dtype, device=like.device
        )
        longest = max(
            float((source.record.times[length:] - source.record.times[:-length])[source.rows].max())
            for source in self._sources
            if source.rows
        )
        self._step = samples.step
        first, last = -math.ceil(_ROOM * reach / self._step) - 1, math.ceil(longest / self._step) + 1
        self._input_times = self._step * torch.arange(first, last + 1, dtype=like.dtype, device=like.device)

    def __len__(self) -> int:
        return self._ends[-1]

    def _input(self, signal: Signal, times: Tensor) -> Tensor:
        """Of a held input its mean up to the next time, which is exact on an even clock."""
        return signal(times + self._step / 2, self._step) if signal.held else signal(times)

    def __getitem__(self, index: int) -> dict[str, Tensor]:
        return self.__getitems__([index])[0]

    def __getitems__(self, indices: Sequence[int]) -> list[dict[str, Tensor]]:
        """A `DataLoader` asks for a whole batch here, so the windows of one record are cut together."""
        indices, found = [range(len(self))[index] for index in indices], dict[int, dict[str, Tensor]]()
        for number, group in itertools.groupby(sorted(set(indices)), partial(bisect.bisect_right, self._ends)):
            source, own = self._sources[number], [*group]
            windows = self._cut(source, [index - self._ends[number] + len(source.rows) for index in own])
            items = zip(*(values.unbind() for values in windows.values()), strict=True)
            found |= {index: dict(zip(windows, item, strict=True)) for index, item in zip(own, items, strict=True)}
        return [found[index] for index in indices]

    def _cut(self, source: _Source, places: list[int]) -> dict[str, Tensor]:
        """Each value has an axis of windows first, and is a copy: changing an item must not change the record."""
        record, count = source.record, len(places)
        rows = source.knots.new_tensor([source.rows[place] for place in places], dtype=torch.long)[:, None]
        starts, ahead = record.times[rows], rows + torch.arange(1, self._length + 1, device=rows.device)
        paths = source.paths[places] if len(source.paths) > 1 else source.paths
        past = lagrange(
            source.knots, paths, (starts - source.origins[places, None] + self._past_times).view(len(paths), -1)
        )
        clock = starts + self._input_times
        return {
            "start": starts[:, 0],
            "past_times": self._past_times.repeat(count, 1),
            "past": past.reshape(count, len(self._past_times), -1),
            "input_times": self._input_times.repeat(count, 1),
            "inputs": torch.stack([clock, *(self._input(signal, clock) for signal in source.signals)], 2)[..., 1:],
            "times": record.times[ahead] - starts,
            "target": record.states[ahead],
            "observed": record.states[ahead].isfinite(),
        }
