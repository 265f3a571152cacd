"""Where a rollout starts: at the end of the record, or from a history that the user gives."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchtide.data.sources import as_tensor
from torchtide.errors import MAX_BAND, InputError, shorten
from torchtide.model.form import DERIVATIVE
from torchtide.posterior.run import Run
from torchtide.solve.history import is_sampled
from torchtide.solve.rates import Input
from torchtide.system.disturbance import holding_forcing
from torchtide.system.fitted import FittedSystem, places_in
from torchtide.system.linear import expand
from torchtide.system.rest import at_rest


@dataclass(frozen=True)
class Start:
    time: float
    # From the rows of some members to their history for `ddeint`; None for a model file's own.
    history: Callable[[Tensor], Any] | None
    forcing: Tensor | None = None  # (members, states, 2): its last two values; NaN where they are not known
    inferred_forcing: Tensor | None = None  # (steps, members, states): its next values, where samples have shown them

    @staticmethod
    def on_nodes(time: float, step: float, tail: Tensor, forcing: Tensor) -> "Start":
        """`tail` is (nodes, members, states), and ends at `time`."""
        times = time + step * torch.arange(1 - len(tail), 1, dtype=tail.dtype, device=tail.device)
        return Start(time, lambda rows: (times, tail[:, rows]), forcing)


def end_of_record(run: Run, rows: Tensor, further_back: bool) -> Start:
    """At the last node of the fitted path. For a longer delay than the fitted one, that path serves `further_back`."""
    tail = run.draws.tail[rows].transpose(0, 1)
    if further_back or run.model.window:
        earlier = run.state_path[run.path.record == run.path.record[-1]][: -len(tail)][-MAX_BAND:]
        tail = torch.cat([earlier[:, None].expand(-1, len(rows), -1), tail])
    return Start.on_nodes(float(run.path.times[-1]), run.path.step, tail, run.draws.forcing_last[rows])


def by_name(given: Mapping[str, Any], names: tuple[str, ...], labels: Mapping[str, str], what: str) -> list[Any]:
    """The values in the order of `names`. A key is a name, or the column's heading."""
    headings = {label: name for name, label in labels.items()}
    values = {key if key in names else headings.get(key, key): value for key, value in given.items()}
    for key in values.keys() - set(names):
        raise InputError(f"There is no {what} {shorten(key)} (the run has {', '.join(names) or 'none'}).")
    for name in [name for name in names if name not in values]:
        raise InputError(f"No value is given for the {what} {name}.")
    return [values[name] for name in names]


@dataclass(frozen=True)
class HistoryReader:
    """Gives a history its one meaning: the readings of the columns held steady, or else the value of every state."""

    system: FittedSystem
    inputs: Mapping[str, Input]
    time: float
    printed: tuple[str, ...]  # the states of the printed equation; the system may have those of rivals too
    labels: Mapping[str, str]
    disturbed: Collection[int] | None = None  # see `at_rest`; it is for readings that have been steady

    def names_every_state(self, count: int) -> bool:
        """With as many columns as states, a model file's list is its states and a discovery's its readings."""
        is_discovery = not self.system.model.history
        return count in (len(self.printed), len(self.system.states)) and not (
            is_discovery and count == len(self.system.columns)
        )

    def _now(self, like: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        now = like.new_tensor(self.time)
        return {name: signal(now) for name, signal in self.inputs.items()}, now

    def _of_readings(self, readings: Tensor, all_steady: bool = True) -> Tensor:
        return at_rest(self.system, readings, *self._now(readings), self.disturbed if all_steady else None)

    def readings(self, levels: Tensor) -> Tensor:
        """(..., columns), of states that have been constant."""
        return expand(self.system, levels, *self._now(levels)).values[..., len(self.system.states) :]

    def _of_states(self, values: Tensor) -> Tensor:
        system = self.system
        values = values + system.like[..., None]
        if values.shape[-1] == len(system.states):
            return values
        # A rival has other hidden states, or gives them another meaning, so only the leader's kind takes them as given.
        resting, places = (
            self._of_readings(values[..., : len(system.columns)], False),
            places_in(system.states, self.printed),
        )
        moves = torch.zeros_like(resting, dtype=torch.bool)
        for (state, _), weight in system.weights.items():
            moves[..., state] |= weight != 0
        given = resting.index_copy(-1, torch.as_tensor(places, device=values.device), values)
        return given.where(moves[..., places].all(-1, True), resting)

    def _of_names(self, given: Mapping[str, Any], convert: Callable[[Any], Tensor]) -> Tensor:
        system, plain = self.system, {name: value for name, value in given.items() if name in self.system.states}
        hidden = {name for name in plain if name in system.library.hidden and name not in system.columns}
        if len(plain) == len(given) and {*self.printed} <= plain.keys() and (hidden or system.model.history):
            names = system.states if len(plain) > len(self.printed) else self.printed
            return self._of_states(_stacked([*map(convert, by_name(given, names, self.labels, "state"))]))
        columns = {name: value for name, value in given.items() if name not in hidden}
        if system.model.history and len(plain) == len(given) and not {*system.columns} <= given.keys():
            levels = system.own_history(given)  # some states of a model file; the others are as it says
        else:
            levels = self._of_readings(
                _stacked([*map(convert, by_name(columns, system.columns, self.labels, "state"))]), not hidden
            )
            plain = {name: plain[name] for name in hidden}
        pairs = zip(system.states, levels.unbind(-1), strict=True)
        return _stacked([convert(plain[name]) if name in plain else level for name, level in pairs])

    def states(self, value: Any, convert: Callable[[Any], Tensor]) -> Tensor:
        """(..., states), of a constant history."""
        if isinstance(value, Mapping):
            return self._of_names(value, convert)
        value, columns = convert(value), self.system.columns
        if value.dim() and self.names_every_state(value.shape[-1]):
            return self._of_states(value)
        if value.shape[-1:] not in ((), (1,), (len(columns),)):
            every = f", or for each of {', '.join(self.printed)}" if self.printed != columns else ""
            raise InputError(f"The history needs one finite value for each of {', '.join(columns)}{every}.")
        return self._of_readings(value.expand(*value.shape[:-1], len(columns)))

    def sampled(self, times: Tensor, values: Tensor, members: int) -> Tensor:
        """(times, ..., states), of samples that are taken as exact. A hidden derivative follows their slopes."""
        values = values[:, None].expand(-1, members, -1) if members and values.dim() == 2 else values
        states, library = self.states(values, lambda value: value), self.system.library
        if self.names_every_state(values.shape[-1]) or len(times) < 3:
            return states
        columns, slopes = list(states.unbind(-1)), list(states.unbind(-1)[: len(library.measured)])
        for name, (role, owner) in self.system.model.roles.items():
            if role == DERIVATIVE:
                slopes[owner] = torch.gradient(slopes[owner], spacing=(times,), dim=0, edge_order=2)[0]
                columns[library.states.index(name)] = columns[library.states.index(name)] + slopes[owner]
        return torch.stack(columns, -1)


def _stacked(values: list[Tensor]) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*values), -1)


def from_history(reader: HistoryReader, history: Any) -> Start:
    """A constant, a function of time, or samples that are taken as exact."""
    system = reader.system

    def convert(value: Any) -> Tensor:
        value = as_tensor(value, "The history", system.like.device)
        if not value.isfinite().all() or value.shape[:-1] not in ((), (1,), (system.members,)):
            raise InputError(f"The history needs one finite value for each of {', '.join(system.columns)}.")
        return value

    if callable(history):
        return Start(reader.time, lambda rows: _at_any_time(reader, history, rows))
    if is_sampled(history):
        times = as_tensor(history[0], "The history", system.like.device)
        values = torch.stack([*map(convert, history[1])])
        values = values.view(len(values), *[1] * (3 - values.dim()), *values.shape[1:])
        samples = reader.states(values, lambda value: value)
        return Start(reader.time, lambda rows: (times, samples[:, rows]))
    levels = replace(reader, disturbed=()).states(history, convert)
    return Start(reader.time, lambda rows: levels[rows], holding_forcing(system, levels))


def _at_any_time(reader: HistoryReader, function: Callable[[Any], Any], rows: Tensor) -> Callable[[Tensor], Tensor]:
    part = HistoryReader(reader.system.take(rows), reader.inputs, reader.time, reader.printed, reader.labels)

    def convert(value: Any) -> Tensor:
        value = as_tensor(value, "The history", rows.device)
        if not value.isfinite().all():
            raise InputError(f"The history needs one finite value for each of {', '.join(part.system.columns)}.")
        return value[rows] if value.dim() == 2 and len(value) == reader.system.members != len(rows) else value

    return lambda t: part.states(function(t), convert)
