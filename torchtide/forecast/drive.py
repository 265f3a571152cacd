"""What drives a rollout from outside: its history, and its inputs."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchtide.config import Settings
from torchtide.data.signals import Signal, from_samples
from torchtide.data.sources import as_table, as_tensor
from torchtide.data.timing import Clock, find_time, numbers, read_time
from torchtide.engine.path.inputs import like_the_recorded
from torchtide.errors import InputError, shorten
from torchtide.model.form import FILTER, role_of
from torchtide.posterior.run import Run
from torchtide.solve.history import is_sampled
from torchtide.solve.rates import Input


def _by_name(run: Run, given: Mapping[str, Any], names: tuple[str, ...], what: str) -> list[Any]:
    """The values in the order of `names`. A key is a name, or the column's heading."""
    headings = {label: name for name, label in run.data.labels.items()}
    values = {key if key in names else headings.get(key, key): value for key, value in given.items()}
    for key in values.keys() - set(names):
        raise InputError(f"There is no {what} {shorten(key)} (the run has {', '.join(names) or 'none'}).")
    for name in [name for name in names if name not in values]:
        raise InputError(f"No value is given for the {what} {name}.")
    return [values[name] for name in names]


def at_rest(levels: Tensor, measured: Sequence[str], hidden: Sequence[str]) -> Tensor:
    """With a discovery's hidden states: a filter equals its state, and the others are zero."""
    roles = (role_of(name, measured) for name in hidden)
    return torch.cat([levels, *(levels[..., owner, None] * (role == FILTER) for role, owner in roles)], -1)


def history_of(run: Run, history: Any, count: int) -> Any:
    """A history for `ddeint` whose state has the shape (count, states)."""
    like, states = run.data.like, len(run.library.states)

    # The hidden states of a discovery may be left out: then it starts from rest.
    names = run.library.states if run.is_given else run.data.states

    def state(value: Any) -> Tensor:
        value = as_tensor(value, "The history", like.device)
        if len(names) < states and value.shape[-1:] in ((), (1,), (len(names),)):
            value = at_rest(value.expand(*value.shape[:-1], len(names)), names, run.library.hidden)
        if (
            value.shape[-1:] not in ((), (1,), (states,))
            or value.shape[:-1] not in ((), (1,), (count,))
            or not value.isfinite().all()
        ):
            raise InputError(f"The history needs one finite value for each of {', '.join(names)}.")
        return value.expand(count, states)

    if callable(history):
        return lambda t: state(history(t))
    if is_sampled(history):
        return as_tensor(history[0], "The history", like.device), torch.stack([state(row) for row in history[1]])
    if isinstance(history, Mapping):
        history = _by_name(
            run, history, run.library.states if history.keys() & {*run.library.hidden} else names, "state"
        )
    return state(history)


def _from_table(run: Run, source: Any) -> dict[str, Any]:
    table = as_table(source, Settings())
    columns = {
        name: table.find(name if name in [c.name for c in table.columns] else run.data.labels[name])
        for name in run.data.inputs
    }
    time = find_time(table, Settings(inputs=tuple(column.name for column in columns.values())))
    if not time:
        raise InputError(f"{table.source} needs a time column, named t or time.")
    times = read_time(
        table, time, Settings(date_order=run.config.get("date_order")), run.data.dates and Clock(*run.data.dates)
    )[0]
    return {name: (times, numbers(column, table.source)) for name, column in columns.items()}


def _as_input(value: Any, name: str, recorded: Signal) -> Input:
    like = recorded.times
    if callable(value):
        return _vectorised(value, like)
    if not isinstance(value, tuple):
        level = as_tensor(value, f"The input {name}", like.device)
        if level.numel() != 1 or not level.isfinite():
            raise InputError(f"The input {name} must be a number, a function of time, or (times, values).")
        return lambda t: level.reshape(()).expand(t.shape)
    times, values = (as_tensor(part, f"The input {name}", like.device).flatten() for part in value)
    if len(times) != len(values) or not (known := times.isfinite() & values.isfinite()).any():
        raise InputError(f"The input {name} needs a value for each time.")
    order = times[known].argsort(stable=True)
    return from_samples(times[known][order], values[known][order], True if recorded.held else None)


def _vectorised(function: Callable[[Any], Any], like: Tensor) -> Input:
    def tensor(value: Any) -> Tensor:
        return torch.as_tensor(value, dtype=like.dtype, device=like.device)

    try:
        if tensor(function(like[:2])).shape in ((), (2,)):
            return lambda t: tensor(function(t)).expand(t.shape)
    except (RuntimeError, TypeError, ValueError):
        pass  # written for one number at a time
    return lambda t: tensor([float(function(time)) for time in t.flatten().tolist()]).view(t.shape)


def inputs_of(run: Run, given: Any, continuing: bool, until: float) -> tuple[dict[str, Input], list[str]]:
    """Each input as a function of time, and warnings. A forecast from the record reads the recorded past."""
    names = run.data.inputs
    if given is None:
        if names and not continuing:
            raise InputError(f"A forecast from a new history needs the inputs {', '.join(names)}: give --inputs FILE.")
        note = (
            f"No future inputs were given, so {', '.join(names)} stay at "
            "their last values. Give --inputs FILE to change that."
        )
        return dict(zip(names, run.signals, strict=True)), [note] if names and until > run.end else []
    if not names:
        raise InputError("This run has no inputs.")
    by_name = isinstance(given, Mapping) and len(given) <= len(names)
    if callable(given) or isinstance(given, tuple | int | float):
        given = {names[0]: given}
    elif not by_name:
        given = _from_table(run, given)
    functions, warnings = {}, []
    last, values = run.data.records[-1], _by_name(run, given, names, "input")
    for name, value, recorded, raw in zip(names, values, run.signals, last.inputs.T, strict=True):
        future = _as_input(value, name, recorded)
        if isinstance(future, Signal):
            future = like_the_recorded(future, from_samples(last.times, raw), recorded, run.data.step)
        if isinstance(future, Signal) and float(future.times[-1]) < until - run.data.step:
            warnings.append(
                f"The input {name} ends at time {float(future.times[-1]):g} and "
                "is held from there. Extend it if it goes on changing."
            )
        begins = max(run.end, float(future.times[0])) if isinstance(future, Signal) else run.end
        functions[name] = _joined(recorded, future, begins) if continuing else future
    return functions, warnings


def _joined(past: Input, future: Input, switch: float) -> Input:
    return lambda t: torch.where(t < switch, past(t), future(t.clamp_min(switch)))
