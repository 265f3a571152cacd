"""What drives a rollout from outside: its inputs and its doses, in any of the forms that users give."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.config import Settings
from torchtide.data.events import Event, in_order_of_the_file
from torchtide.data.files import is_series
from torchtide.data.records import Dataset, Record, tidy
from torchtide.data.rows import Rows, read_rows
from torchtide.data.signals import SharedBatch, Signal, from_samples, looks_held
from torchtide.data.sources import as_table, as_tensor
from torchtide.data.timing import Clock
from torchtide.data.wanted import Wanted
from torchtide.engine.path.inputs import like_the_recorded
from torchtide.errors import Caution, InputError
from torchtide.forecast.start import by_name
from torchtide.model.doses import Period, periods_of
from torchtide.posterior.run import Run
from torchtide.prepare.steps import Samples, Steps, centred, samples_of
from torchtide.solve.rates import Input

_SAME_INPUT = 0.1  # of its spread: a given input that is this near to the recorded one only repeats it
NEW_LEVEL = 0.25  # of its recorded range: an input that goes so far beyond it tries the model in new conditions


@dataclass(frozen=True)
class Drive:
    inputs: Mapping[str, Input]
    held: frozenset[str] = frozenset()  # the inputs that jump
    periods: Sequence[Period] = ()  # of the doses

    @property
    def trajectories(self) -> int:
        """How many the inputs have, if they are a batch; else zero."""
        return max(map(batch_size, self.inputs.values()), default=0)

    def of_members(self, count: int) -> dict[str, Input]:
        """The inputs, with the trajectories of a batch dealt out to so many members."""
        return {
            name: for_members(signal, slice(count), 0.0) if batch_size(signal) else signal
            for name, signal in self.inputs.items()
        }


@dataclass(frozen=True)
class Continued:
    """A recorded input, and from `switch` on a given one."""

    past: Signal
    future: Input
    switch: float

    def __call__(self, t: Tensor) -> Tensor:
        return torch.where(t < self.switch, self.past(t), self.future(t.clamp_min(self.switch)))


def batch_size(signal: Input) -> int:
    signal = signal.future if isinstance(signal, Continued) else signal
    return signal.values.shape[1] if isinstance(signal, Signal) and signal.values.dim() > 1 else 0


def for_members(signal: Input, rows: Tensor | slice, width: float) -> Input:
    """Of a batch, the trajectories of these members in turn. Held ones are averaged over `width`."""
    if isinstance(signal, Continued):
        return replace(signal, future=for_members(signal.future, rows, width))
    assert isinstance(signal, Signal)
    rows = torch.arange(rows.stop, device=signal.times.device) if isinstance(rows, slice) else rows
    chosen = SharedBatch(signal.times, signal.values, signal.held, rows % batch_size(signal))
    return lambda t: chosen(t, width)


def _read_table(data: Dataset, date_order: str | None, source: Any, model: Any = None) -> tuple[Rows, dict[str, Any]]:
    """Its rows, read as those of a fit are, and the samples of each input."""
    table = as_table(source, Settings())
    if model and (subjects := table.called("ID")) and len(np.unique(subjects.keys)) > 1:
        raise InputError(f"{table.source} has several values of {subjects.name}: a forecast takes one subject's doses.")
    present = [column.name for column in table.columns]
    columns = {name: table.find(name if name in present else data.labels[name]) for name in data.inputs}
    settings = Settings(inputs=tuple(column.name for column in columns.values()), date_order=date_order)
    rows = read_rows(table, settings, Wanted.of(model), data.dates and Clock(*data.dates))
    if not rows.time:
        raise InputError(f"{table.source} needs a time column, named t or time.")
    if rows.clock and not data.dates:
        raise InputError(f"{table.source} has dates or clock times, but the fit's time was a number: give the same.")
    return rows, {name: (rows.times, rows.table.numbers(rows.table.find(c.name))) for name, c in columns.items()}


def _is_a_table(given: Any) -> bool:
    if isinstance(given, Mapping) and not hasattr(given, "coords"):
        if given and all(map(is_series, given.values())):  # series, whose index is the time
            return True
        return len(given) > 1 and all(getattr(v, "ndim", isinstance(v, list)) == 1 for v in given.values())
    return not (callable(given) or isinstance(given, tuple | int | float))


def by_column(data: Dataset, date_order: str | None, given: Any, dose_columns: Sequence[str] = ()) -> dict[str, Any]:
    """What `inputs=` gives for each column: a number, a function of time, or (times, values)."""
    if not data.inputs and not dose_columns:
        raise InputError("This run has no inputs.")
    if _is_a_table(given):
        return _read_table(data, date_order, given)[1]
    return dict(given) if isinstance(given, Mapping) else {[*data.inputs, *dose_columns][0]: given}


def as_input(value: Any, name: str, like: Tensor, held: bool) -> Input:
    """Samples are held if they look so, or if `held`. Values of the shape (times, batch) are so many trajectories."""
    if callable(value):
        return value if isinstance(value, torch.nn.Module) else _vectorised(value, like)

    def tensor(part: Any) -> Tensor:  # a tensor keeps its gradient
        return part.to(like) if isinstance(part, Tensor) else as_tensor(part, f"The input {name}", like.device).to(like)

    if not isinstance(value, tuple) or len(value) != 2:
        if (level := tensor(value)).numel() != 1 or not level.isfinite():
            raise InputError(f"The input {name} must be a number, a function of time, or (times, values).")
        return lambda t: level.reshape(()).expand(t.shape)
    times, values = tensor(value[0]).flatten(), tensor(value[1]).squeeze()
    if values.dim() == 2 and len(values) == len(times) > 1 and values.isfinite().all() and (times.diff() > 0).all():
        return Signal(times, values, held or looks_held(values[:, 0].detach()))
    if values.dim() > 1:
        raise InputError(
            f"A batch for the input {name} needs rising times, and finite values of the shape (times, batch)."
        )
    if len(times) != values.numel() or not (known := times.isfinite() & values.isfinite()).any():
        raise InputError(f"The input {name} needs a value for each time.")
    order = times[known].argsort(stable=True)
    return from_samples(times[known][order], values.view(-1)[known][order], True if held else None)


def _vectorised(function: Callable[[Any], Any], like: Tensor) -> Input:
    def tensor(value: Any) -> Tensor:
        return torch.as_tensor(value, dtype=like.dtype, device=like.device)

    try:
        if (shape := tensor(function(like.new_tensor([[0.0], [1.0], [2.0]]))).shape) == () or shape[0] == 3:
            return lambda t: tensor(function(t)) + torch.zeros_like(t)
    except (RuntimeError, TypeError, ValueError):
        pass  # written for one number at a time
    return lambda t: tensor([float(function(time)) for time in t.flatten().tolist()]).view(t.shape)


def _as_the_fit_read_it(run: Run, name: str, signal: Input) -> Input:
    index, last = run.data.inputs.index(name), run.data.records[-1]
    if not isinstance(signal, Signal) or batch_size(signal):
        return signal
    return like_the_recorded(signal, from_samples(last.times, last.inputs[:, index]), run.signals[index], run.data.step)


def _with_steps_as_fitted(run: Run, record: Record, index: int) -> Samples:
    """In the middle of their gaps, unless the fit has kept its own at their samples."""
    last, fitted = run.data.records[-1], run.signals[index]
    old, new = (samples_of(one.times, one.inputs[:, index]) for one in (last, record))
    if not fitted.held or (Steps.of([old]).in_doubt and len(fitted.times) == len(from_samples(*old).times)):
        return new
    return centred([new])[0] if len(new[0]) else new


def signals_of(run: Run, record: Record) -> list[Signal]:
    """The inputs of a new record."""
    rows = enumerate(zip(run.data.inputs, run.signals, strict=True))
    signals = (as_input(_with_steps_as_fitted(run, record, k), name, record.times, old.held) for k, (name, old) in rows)
    return [_as_the_fit_read_it(run, *pair) for pair in zip(run.data.inputs, signals, strict=True)]  # type: ignore[misc]


def _overrides_the_record(given: Input, recorded: Signal, end: float, until: float) -> bool:
    if until <= end:
        return True
    if not isinstance(given, Signal) or batch_size(given):
        return False
    early = given.times[(given.times < end) & (given.times >= recorded.times[0])]
    scale = recorded.values.std() + 1e-9 * recorded.values.abs().max()
    return bool(len(early) and (given(early) - recorded(early)).abs().mean() > _SAME_INPUT * scale)


def _inputs(
    run: Run, given: Mapping[str, Any], recorded: Sequence[Signal] | None, end: float, until: float, warnings: list[str]
) -> dict[str, Input]:
    names = run.data.inputs
    if not given:
        if names and recorded is None:
            raise InputError(f"A forecast from a new history needs the inputs {', '.join(names)}: give --inputs FILE.")
        if names and until > end:
            warnings.append(
                f"No future inputs were given, so {', '.join(names)} stay at their last values. "
                "Give --inputs FILE to change that."
            )
        return dict(zip(names, recorded or (), strict=True))
    functions = {}
    for index, (name, value) in enumerate(zip(names, by_name(given, names, run.data.labels, "input"), strict=True)):
        future = _as_the_fit_read_it(run, name, as_input(value, name, run.data.like, run.signals[index].held))
        if isinstance(future, Signal) and float(future.times[-1]) < until - run.data.step:
            warnings.append(
                f"The input {name} ends at time {float(future.times[-1]):g} and "
                "is held from there. Extend it if it goes on changing."
            )
        if recorded is not None:
            if _overrides_the_record(future, recorded[index], end, until):
                warnings.append(
                    Caution(
                        f"The input {name} was not used before time {end:g}, where the record ends: the recorded "
                        "one was. "
                        "To start anew on another clock, give a history."
                    )
                )
            begins = max(end, float(future.times[0])) if isinstance(future, Signal) else end
            future = Continued(recorded[index], future, begins)
        functions[name] = future
    return functions


def new_conditions(run: Run, drive: Drive, times: Tensor) -> list[str]:
    """A warning for each input that leaves the levels at which the equation was discovered."""
    warnings = []
    for name, signal in drive.inputs.items() if not run.is_given else ():
        signal, recorded = signal.future if isinstance(signal, Continued) else signal, run.data.column(name)
        low, high = map(float, recorded[recorded.isfinite()].aminmax())
        if isinstance(signal, Signal):
            values = signal.values[: max(int((signal.times <= times[-1]).sum()), 1)].flatten()
        else:
            values = torch.as_tensor(signal(times)).flatten()
        beyond, place = (values - values.clamp(low, high)).abs().max(0)
        if beyond > NEW_LEVEL * (high - low):
            warnings.append(
                f"The input {name} goes to {float(values[place]):.4g}, but was recorded only from {low:.4g} to "
                f"{high:.4g}. The band cannot tell whether the equation holds there: record such levels to be sure."
            )
    return warnings


def _like_the_last_dose(data: Dataset, name: str, value: Any) -> tuple[Tensor, dict[str, Any]]:
    """Doses that are given as (times, amounts) go where the last of that column went, and take as long."""
    if not isinstance(value, tuple) or len(value) != 2:
        raise InputError(f"Further doses are given as {name}: (times, amounts).")
    times, amounts = (as_tensor(part, f"The doses {name}", data.like.device).flatten() for part in value)
    if len(amounts) not in (1, len(times)) or not times.isfinite().all():
        raise InputError(f"The doses {name} need a finite time for each amount.")
    amounts, last = amounts.nan_to_num(0).expand(len(times)), data.column(name).nan_to_num(0).nonzero()[-1:, 0]
    events = (event for event in (Event.COMPARTMENT, Event.DURATION) if event in data.columns and len(last))
    return times[amounts != 0], {name: amounts[amounts != 0]} | {event: data.column(event)[last] for event in events}


def _with_further_doses(data: Dataset, times: Tensor, columns: Mapping[str, Any], start: float, step: float) -> Dataset:
    """`data` has one record. It gets a row for each time, with these annotations."""
    if len(early := times[times < start]):
        raise InputError(
            f"The further dose at time {float(early[0]):g} comes before the forecast starts, at {start:g}."
        )
    record, new = data.records[0], tuple(name for name in columns if name not in data.columns)
    data = replace(data, annotations=data.annotations + new)
    table = times.new_full((len(times), len(data.columns)), torch.nan)
    for name, values in columns.items():
        table[:, data.columns.index(name)] = torch.as_tensor(values).to(table)
    # A dose at the very start is still to come.
    times = times.clamp_min(start + 1e-12 * (abs(start) + step))
    further = Record(times, *table.split([len(data.states), len(data.inputs), len(data.annotations)], 1))
    record = replace(record, annotations=pad(record.annotations, (0, len(new))))
    return replace(data, records=(tidy(record.joined(further), keep_empty=True),))


def _with_doses_of_a_table(dosed: Dataset, rows: Rows, start: float, step: float, warnings: list[str]) -> Dataset:
    warnings += [note for note in rows.table.notes if isinstance(note, Caution)]
    if not len(acts := rows.events.acts.nonzero()[0]):
        return dosed
    times = dosed.like.new_tensor(in_order_of_the_file(rows.times, acts, rows.events, warnings))
    columns = {name: values[acts] for name, values in rows.events.annotations.items()}
    return _with_further_doses(dosed, times, columns, start, step)


def drive_of(
    run: Run, given: Any, data: Dataset, recorded: Sequence[Signal] | None, start: float, until: float
) -> tuple[Drive, list[str]]:
    """And warnings. It goes on from the last record of `data`, whose inputs are `recorded`; if None, from nothing."""
    columns, record, warnings = [dose.amount for dose in run.model.doses], data.records[-1], list[str]()
    order, end = run.config.get("date_order"), float(record.times[-1])
    dosed = replace(data, records=(record.rows(slice(0)) if recorded is None else record,))
    if columns and given is not None and _is_a_table(given):
        rows, values = _read_table(run.data, order, given, run.result.model)
        if not rows.events.annotations and not values:
            raise InputError(f"{rows.table.source} has no column {columns[0]}, so it gives no doses.")
        dosed = _with_doses_of_a_table(dosed, rows, start, data.step, warnings)
    else:
        values = {} if given is None else by_column(run.data, order, given, columns)
        for name in dict.fromkeys(name for name in columns if name in values):
            dosed = _with_further_doses(dosed, *_like_the_last_dose(dosed, name, values.pop(name)), start, data.step)
    inputs = _inputs(run, values, recorded, end, until, warnings)
    held = frozenset(name for name, signal in zip(run.data.inputs, run.signals, strict=True) if signal.held)
    if len({size for signal in inputs.values() if (size := batch_size(signal))}) > 1:
        raise InputError("The batches of all inputs must have as many trajectories.")
    return Drive(
        inputs, held, periods_of(run.model, replace(data, annotations=dosed.annotations), dosed.records[0])
    ), warnings
