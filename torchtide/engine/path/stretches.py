"""Long data are searched on one stretch. The others then add their Gram matrices, in linear time and fixed memory."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.data.records import Dataset, Record
from torchtide.engine.outcome import Path
from torchtide.engine.path.family import Family
from torchtide.engine.path.linearised import Linearised
from torchtide.engine.path.prepare import Smoothed, as_model, smooth_like
from torchtide.engine.path.problem import Problem
from torchtide.engine.path.refine import Fit, refine
from torchtide.engine.path.smooth import guess_step
from torchtide.engine.path.starts import inflate_forcing
from torchtide.errors import InputError
from torchtide.lockstep import in_lockstep
from torchtide.model.form import BASELINE, role_of

_NODES = 1500
_DELAYS_PER_STRETCH = 8
_SIDE_BY_SIDE = 16  # stretches, which is about as many as one batch has room for


@dataclass(frozen=True)
class Stretch:
    records: list[Record]
    numbers: list[int]  # which record of the data each is part of
    whole: bool  # whether all of them start where their record does

    def liveliness(self) -> float:
        """How much the least active state moves."""
        values = torch.cat([record.states for record in self.records])
        spread = (values - values.nanmedian(0).values).abs().nanmedian(0).values.nan_to_num(0)
        return float((spread + 1e-300).log().mean())


def split(data: Dataset, longest_delay: float, longest_step: float) -> list[Stretch]:
    columns = torch.cat([record.states for record in data.records]).T
    step = min(longest_step, *(guess_step(data.records, column, data.step) for column in columns))
    length = max(_NODES * step, _DELAYS_PER_STRETCH * longest_delay)
    if sum(record.span for record in data.records) < 2 * length:
        return [Stretch(list(data.records), list(range(len(data.records))), True)]
    stretches: list[Stretch] = []
    filled = math.inf
    for number, record in enumerate(data.records):
        parts = max(round(record.span / length), 1)
        index = ((record.times - record.times[0]) / record.span * parts).long().clamp_max(parts - 1)
        sizes = index.unique_consecutive(return_counts=True)[1].tolist()
        start = 0
        for size in sizes:
            part, start = record.rows(slice(start, start + size)), start + size
            if parts > 1 and (part.span <= 0 or part.inputs.isnan().all(0).any()):
                continue
            if filled >= 0.7 * length:
                stretches.append(Stretch([], [], True))
                filled = 0
            last = stretches[-1]
            stretches[-1] = Stretch([*last.records, part], [*last.numbers, number], last.whole and start == size)
            filled += part.span
    return stretches


def _carry_over(fit: Fit, problem: Problem, stretch: Stretch) -> Fit | None:
    """Fit the path of another stretch under the same parameters."""
    smooth, point = problem.smooth, fit.point
    warm_up = point.warm_up if stretch.whole else problem.grid.rows_without_past(fit.delays.values())
    start = loose = inflate_forcing(
        problem, replace(point, path=smooth.path, rounding=smooth.rounding, warm_up=warm_up), point.coloured
    )
    # The forcing is known already, so the path is led down to it without estimating anything on the way.
    for share in (0.0, 0.4, 0.8) if fit.exact else ():
        log_sd = torch.lerp(loose.forcing.log_sd, point.forcing.log_sd, share)
        tight = replace(start, forcing=replace(loose.forcing, log_sd=log_sd))
        (stepped,) = refine(problem, [tight], hold_parameters=True, hold_variances=True, steps=1)
        start = replace(stepped.point if stepped else start, forcing=point.forcing)
    (carried,) = refine(problem, [start], tolerance=1.0, hold_parameters=True)
    if fit.exact and not (carried and carried.settled):  # this stretch is not so exact: start loose after all
        (carried,) = refine(problem, [loose], tolerance=1.0, hold_parameters=True)
    return carried


class Traced(Protocol):
    """A fit, as far as it describes the record."""

    @property
    def states(self) -> tuple[str, ...]: ...

    @property
    def noise(self) -> Tensor:
        """(measured states,): its sd, in the user's units."""

    @property
    def unexplained(self) -> dict[str, float]:
        """The share of each state's squared rate of change."""

    def path(self, numbers: list[int]) -> Path: ...


class Stretches:
    """The stretches of the data, and what is kept of each: its path under the leading equation, and its variances."""

    def __init__(self, data: Dataset, longest_delay: float, longest_step: float = math.inf) -> None:
        self.data, self.all = data, split(data, longest_delay, longest_step)
        scores = [stretch.liveliness() for stretch in self.all]
        self.main = next(s for s, score in zip(self.all, scores, strict=True) if score >= max(scores) - 0.5)
        self.ends: dict[int, Linearised] = {}  # by the id of a linearised model: the same on the last stretch
        self.outliers: list[tuple[int, float, int]] = []
        self.log_density = 0.0  # of the other stretches, given the leading equation
        self._paths: dict[int, list[tuple[tuple[str, ...], Path]]] = {}  # by the id of a stretch
        self._noise: list[Tensor] = []
        self._unexplained: list[dict[str, float]] = []

    def as_one(self) -> Stretch:
        """From here on, the data are one stretch."""
        self.main = Stretch(list(self.data.records), list(range(len(self.data.records))), True)
        self.all = [self.main]
        return self.main

    def gather(self, stretch: Stretch, outliers: Tensor, fits: Sequence[Traced]) -> None:
        """The first is the leader. The others give the paths of the hidden states that it lacks.

        But not of a baseline: the leader's own states hold that already, and a rollout would add it again.
        """
        paths, states = [(fits[0].states, fits[0].path(stretch.numbers))], {*fits[0].states}
        for fit in fits[1:]:
            names = tuple("" if n in states or role_of(n, self.data.states)[0] == BASELINE else n for n in fit.states)
            paths += [(names, fit.path(stretch.numbers))] if any(names) else []
            states |= {*names}
        self._paths[id(stretch)] = paths
        self._noise.append(fits[0].noise)
        self._unexplained.append(fits[0].unexplained)
        rows, states = outliers.nonzero().T
        record = rows.new_tensor(stretch.numbers).repeat_interleave(
            rows.new_tensor([len(r.times) for r in stretch.records])
        )
        times = torch.cat([r.times for r in stretch.records])
        self.outliers += zip(record[rows].tolist(), times[rows].tolist(), states.tolist(), strict=True)

    def _others(self, plain: Problem, fits: Sequence[Fit]) -> Iterator[tuple[Stretch, Smoothed, list[Fit | None]]]:
        """Each stretch but the main one, with the fits carried over to it. Some at a time share their climbs."""

        def carried(stretch: Stretch) -> tuple[Stretch, Smoothed, list[Fit | None]]:
            other = smooth_like(self.data, stretch.records, plain, fits[0].problem.grid.step)
            return stretch, other, [_carry_over(fit, as_model(self.data, other, fit.problem), stretch) for fit in fits]

        works = [partial(carried, stretch) for stretch in self.all if stretch is not self.main]
        for first in range(0, len(works), _SIDE_BY_SIDE):
            yield from in_lockstep(works[first : first + _SIDE_BY_SIDE])

    def add_others(self, plain: Problem, linears: list[Linearised]) -> None:
        """Each linearised model absorbs all stretches but the main one. The first is the leader."""
        for stretch, other, fits in self._others(plain, [linear.fit for linear in linears]):
            here = []
            for linear, fit in zip(linears, fits, strict=True):
                if fit is None:
                    start = float(stretch.records[0].times[0])
                    raise InputError(
                        f"The equation cannot be evaluated on the data after time {start:g}: fit that part alone."
                    )
                linear.absorb(carried := Linearised(fit, linear.rivals))
                if stretch is self.all[-1]:
                    self.ends[id(linear)] = carried
                here.append(Family(carried, {}))
            self.gather(stretch, other.outliers, here)
            self.log_density += here[0].linear.log_likelihood() + other.log_constant

    def path(self, states: tuple[str, ...]) -> Path:
        parts = [self._paths[id(stretch)] for stretch in self.all]

        def columns(stretches: list[tuple[tuple[str, ...], Path]], field: str) -> Tensor:
            found = {
                n: getattr(path, field)[..., k] for names, path in reversed(stretches) for k, n in enumerate(names)
            }
            return torch.stack([found.get(name, torch.zeros_like(found[states[0]])) for name in states], -1)

        record, times = (
            torch.cat([getattr(stretches[0][1], field) for stretches in parts]) for field in ("record", "times")
        )
        # A stretch's last node may lie beyond the first of the next.
        keep = pad((times.diff() > 0) | (record.diff() > 0), (0, 1), value=True)
        mean, sd, distortion = (
            torch.cat([columns(stretches, f) for stretches in parts])[keep] for f in ("mean", "sd", "distortion")
        )
        scale = columns(parts[0], "is_log"), columns(parts[0], "offset")
        return Path(parts[0][0][1].step, record[keep], times[keep], mean, sd, *scale, distortion)

    def noise(self) -> list[float]:
        return torch.stack(self._noise).square().mean(0).sqrt().tolist()

    def unexplained(self, states: tuple[str, ...]) -> list[float]:
        return [sum(shares.get(name, 0.0) for shares in self._unexplained) / len(self._unexplained) for name in states]
