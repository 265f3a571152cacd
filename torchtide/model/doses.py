"""Doses, infusions and resets. The solver takes each dosed state less all its doses so far, which is continuous."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from torchtide.data.events import Event
from torchtide.data.records import Dataset, Record
from torchtide.model.model import Dose, Model
from torchtide.terms import tree
from torchtide.terms.evaluate import Evaluator
from torchtide.terms.library import Library
from torchtide.terms.tree import Node

# A model that reads its past forgets that it started from a constant one over so many intervals, and so many delays.
_RUN_IN, _RUN_IN_DELAYS = 6, 20
_MOST_PENDING = 200  # earlier doses of a steady state that may still be on their way
_STEADY_PARTS = 10  # a steady infusion is taken for repeated ones, each as long as this part of the record


@dataclass(frozen=True)
class Doses:
    """Into one state. Each is (members, doses). A dose with no duration is given at once."""

    times: Tensor
    amounts: Tensor
    durations: Tensor

    @cached_property
    def _table(self) -> tuple[Tensor, Tensor, Tensor]:
        """The rising times at which the sum jumps or bends, and from each its level and slope."""
        rates = self.amounts / self.durations.where(self.durations > 0, math.inf)
        times, jumps, bends = self.times, self.amounts * (self.durations == 0), rates
        if self.durations.any():
            times = torch.cat([times, times + self.durations], 1)
            jumps, bends = pad(jumps, (0, jumps.shape[1])), torch.cat([rates, -rates], 1)
        times, order = times.sort()
        slopes = bends.gather(1, order).cumsum(1)
        levels = (jumps.gather(1, order) + pad(slopes[:, :-1] * times.diff(), (1, 0))[:, : times.shape[1]]).cumsum(1)
        return times.contiguous(), pad(levels, (1, 0)), pad(slopes, (1, 0))

    @property
    def changes(self) -> Tensor:
        return self._table[0]

    def __call__(self, t: Tensor) -> Tensor:
        """The sum so far. The last axis of `t` is the members', or has one entry."""
        (times, levels, slopes), shape = self._table, (*t.shape[:-1], len(self.times))
        at = t.expand(shape).reshape(-1, len(times)).T.contiguous()
        passed = torch.searchsorted(times, at, right=True)
        total = levels.gather(1, passed)
        if times.shape[1] > self.times.shape[1]:
            total = total + slopes.gather(1, passed) * (at - times.gather(1, (passed - 1).clamp_min(0)))
        return total.T.reshape(shape)

    def since(self, start: float, inclusive: bool) -> "Doses":
        """What is still to come. A dose at that very time is, if `inclusive`."""
        times = self.times.clamp_min(start)
        durations = (self.times + self.durations - times).clamp_min(0)
        at_once = self.times >= start if inclusive else self.times > start
        shares = torch.where(self.durations > 0, durations / self.durations, at_once)
        return Doses(times, self.amounts * shares, durations)


@dataclass(frozen=True)
class Period:
    """The rows of one record from its start or from a reset on. A table is (doses, 3): time, amount and duration."""

    reset: float  # its time; minus infinity for the first period
    interval: float  # of the steady state that it starts in; zero if it starts from the history
    doses: dict[str, Tensor]
    steady: dict[str, Tensor]  # the doses that have come at every interval before


@dataclass(frozen=True)
class Occasion:
    """A period for a batch of members."""

    reset: float
    interval: float
    run_in: float  # how long before its reset it is solved from
    doses: dict[str, Doses]

    def since(self, start: float, inclusive: bool) -> "Occasion":
        doses = {state: doses.since(start, inclusive) for state, doses in self.doses.items()}
        return Occasion(-math.inf, 0.0, 0.0, doses)


def periods_of(model: Model, data: Dataset, record: Record) -> list[Period]:
    if not model.doses:
        return []

    def column(name: str) -> Tensor:
        return record.table[:, data.columns.index(name)].nan_to_num(0) if name in data.columns else 0 * record.times

    def goes_to(dose: Dose) -> Tensor:
        compartments, named = column(Event.COMPARTMENT), [other.compartment or 0 for other in model.doses]
        if dose.compartment is None:
            by_number = ~torch.isin(compartments, compartments.new_tensor([number for number in named if number]))
        else:
            by_number = (compartments == dose.compartment) | (compartments == 0) & (dose.compartment == named[0])
        return torch.where(compartments < 0, compartments == -1 - model.doses.index(dose), by_number)

    steady, rates = column(Event.STEADY) != 0, column(Event.STEADY_RATE)
    begins = steady | (column(Event.RESET) != 0)
    intervals = torch.where(rates > 0, data.longest_span / _STEADY_PARTS, column(Event.INTERVAL))
    periods, number = [], begins.cumsum(0)
    for index, first in enumerate([None, *begins.nonzero()[:, 0].tolist()]):
        doses, before = {}, {}
        for dose in model.doses:
            table = torch.stack([record.times, column(dose.amount) * goes_to(dose), column(Event.DURATION)], 1)
            rows = (number == index) & (table[:, 1] != 0)
            counts = 1 + column(Event.REPEATS)[rows].long()
            doses[dose.state] = given = table[rows].repeat_interleave(counts, 0)
            turns = torch.arange(len(given), device=given.device) - (counts.cumsum(0) - counts).repeat_interleave(
                counts
            )
            given[:, 0] += turns * intervals[rows].repeat_interleave(counts)
            infused = torch.stack([record.times, rates * intervals * goes_to(dose), intervals], 1)
            before[dose.state] = table.where(rates[:, None] == 0, infused)[[] if first is None else [first]]
        if first is None:
            periods.append(Period(-math.inf, 0.0, doses, before))
        else:
            periods.append(Period(float(record.times[first]), float(intervals[first] * steady[first]), doses, before))
    return periods


def timing_of(periods: Sequence[Period]) -> tuple[tuple[float, float], ...]:
    """Records can be solved as one batch if this is the same."""
    return tuple((period.reset, period.interval) for period in periods)


def _cycles_to_run_in(model: Model, evaluator: Evaluator, interval: float) -> int:
    means = (model.lags[slot - 1].mean for slot in model.library.state_slots if slot)
    delays = (float(evaluator.column(mean).nan_to_num(0, 0).max()) for mean in means if not tree.variables(mean))
    return min(max(math.ceil(_RUN_IN_DELAYS * max(delays, default=0.0) / interval), _RUN_IN), _MOST_PENDING)


def occasions_of(
    model: Model, records: Sequence[Sequence[Period]], constants: Mapping[str, Any], like: Tensor
) -> list[Occasion]:
    """The members, which `like` counts, are those of each record in turn."""
    evaluator, occasions = Evaluator(constants, like, {}), []
    lags = {dose.state: evaluator.column(dose.lag).clamp_min(0)[:, None] for dose in model.doses}
    for periods in zip(*records, strict=True):
        reset, interval, doses = periods[0].reset, periods[0].interval, {}
        cycles = _cycles_to_run_in(model, evaluator, interval) if interval and model.library.state_slots else 0
        for state, lag in lags.items():
            tables = [period.doses[state] for period in periods]
            if interval:
                late = float(lag.nan_to_num(0).max()) + max(float(period.steady[state][0, 2]) for period in periods)
                turns = torch.arange(
                    1,
                    2 + 2 * cycles + min(math.ceil(late / interval), _MOST_PENDING),
                    dtype=like.dtype,
                    device=like.device,
                )
                shifts = pad(interval * turns[:, None], (0, 2))
                tables = [torch.cat([p.steady[state] - shifts, t]) for p, t in zip(periods, tables, strict=True)]
            table = pad_sequence(tables, batch_first=True).repeat_interleave(len(like) // len(records), 0)
            doses[state] = Doses(table[..., 0] + lag, table[..., 1], table[..., 2])
        occasions.append(Occasion(reset, interval, cycles * interval, doses))
    return occasions


def occasions_from(occasions: Sequence[Occasion], start: float) -> list[Occasion]:
    """For a rollout whose history holds all that has happened up to `start`."""
    passed = sum(occasion.reset <= start for occasion in occasions)
    return [occasions[passed - 1].since(start, False), *occasions[passed:]] if occasions else []


def sum_name(state: str) -> str:
    return f"doses of {state}"


def less_doses(library: Library, states: Sequence[str]) -> Library:
    """The library of the continuous parts of these states. Their doses so far are inputs."""

    def whole(node: Node) -> Node:
        dosed = node.op == "variable" and node.name in states
        return Node("+", (node, node._replace(name=sum_name(node.name)))) if dosed else node

    return replace(library, terms=tuple(tree.rewrite(term, whole) for term in library.terms))
