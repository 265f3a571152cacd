"""Everything that `fit` accepts as data: tensors, arrays, frames, files, and lists of them."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtide.config import Settings
from torchtide.data.assemble import assemble
from torchtide.data.cells import Floats
from torchtide.data.files import as_table as as_table
from torchtide.data.files import columns_of, is_frame
from torchtide.data.files import is_table as is_table
from torchtide.data.records import Dataset
from torchtide.data.table import Column, Table, check_size, with_columns
from torchtide.errors import InputError, shorten

_CPU = torch.device("cpu")


def is_records(value: Any) -> bool:
    """A list of arrays is several records; a list of numbers or of plain lists is one."""
    return isinstance(value, list | tuple) and bool(value) and all(getattr(v, "ndim", 0) or is_table(v) for v in value)


def choose_device(name: str | None, *given: Any) -> torch.device:
    if name is None:
        flat = [part for value in given for part in (value if is_records(value) else [value])]
        return next((value.device for value in flat if isinstance(value, Tensor)), torch.device("cpu"))
    if name == "cuda" and "LOCAL_RANK" in os.environ:  # torchrun gives each process of a machine its own GPU
        name = f"cuda:{int(os.environ['LOCAL_RANK']) % max(torch.cuda.device_count(), 1)}"
    try:
        float(torch.zeros((), dtype=torch.float64, device=name))
    except (RuntimeError, AssertionError, TypeError, ImportError):
        raise InputError(f"The device {shorten(name)} is not available, or has no float64.") from None
    return torch.device(name)


def as_tensor(value: Any, what: str, device: torch.device) -> Tensor:
    try:
        if not isinstance(value, Tensor):
            value = np.ma.filled(value.astype(float), np.nan) if np.ma.isMaskedArray(value) else np.array(value)
            if value.dtype.kind in "cMm":
                raise TypeError
            value = value.astype(np.float64)
        elif value.is_complex():
            raise TypeError
        return torch.as_tensor(value, dtype=torch.float64, device=device).detach().clone()
    except (TypeError, ValueError):
        raise InputError(f"{what} must be an array of real numbers; for a table, pass its path or a frame.") from None


def _columns(value: Any, what: str, names: Sequence[str], letters: str) -> list[tuple[str, Floats]]:
    """Labels and values. `names` choose among columns that have labels, or else they are the labels."""
    if isinstance(value, Mapping) or is_frame(value):
        pairs = value.items() if isinstance(value, Mapping) else columns_of(value, Settings(), with_index=False)
        labels, arrays = [str(label) for label, _ in pairs], [as_tensor(a, what, _CPU).flatten() for _, a in pairs]
        if names and {*names} <= {*labels}:
            arrays = [arrays[labels.index(name)] for name in names]
    elif (matrix := as_tensor(value, what, _CPU)).dim() in (1, 2):
        arrays = [matrix] if matrix.dim() == 1 else [*matrix.T]
        labels = [letters[k] if len(arrays) <= len(letters) else f"{letters[0]}{k + 1}" for k in range(len(arrays))]
    else:
        raise InputError(f"{what} needs the shape (samples,) or (samples, columns); pass several records as a list.")
    if names and len(names) != len(arrays):
        raise InputError(f"There are {len(names)} names ({', '.join(names)}) for {len(arrays)} column(s).")
    return [(label, array.numpy()) for label, array in zip(names or labels, arrays, strict=True)]


def _table_of_arrays(t: Any, x: Any, u: Any, settings: Settings) -> Table:
    """Its columns are the time, the states and the inputs."""
    states = _columns(x, "x", settings.states, "xyz")
    inputs = _columns({} if u is None else u, "inputs", settings.inputs, "u")
    if not states or not (count := len(states[0][1])):
        raise InputError("There is nothing in x.")
    check_size("x", count, len(states))
    times = np.arange(count) * (settings.dt or 1.0) if t is None else as_tensor(t, "t", _CPU).numpy()
    if times.shape not in ((count,), (count, 1)) or any(len(array) != count for _, array in states + inputs):
        raise InputError(
            f"t has the shape {times.shape} and x has {(count, len(states))}: "
            "x and any inputs need one row for each time."
        )
    table = Table("arrays", [Column("t", np.asarray(times, float).ravel())], True, [], range(1, count + 1))
    table = with_columns(table, states + inputs, set(), settings)
    return replace(table, given_states=tuple(column.name for column in table.columns[1 : 1 + len(states)]))


def _from_arrays(t: Any, x: Any, u: Any, settings: Settings, device: torch.device, least_rows: int) -> Dataset:
    states = list(x) if is_records(x) else [x]
    times, inputs = (list(part) if is_records(x) and is_records(part) else [part] * len(states) for part in (t, u))
    if len(times) != len(states) or len(inputs) != len(states):
        raise InputError("Times, states and inputs must be lists with one entry for each record.")
    tables = list[Table]()
    for arrays in zip(times, states, inputs, strict=True):
        tables.append(table := _table_of_arrays(*arrays, settings))
        given, driving = table.columns[1 : 1 + len(table.given_states)], table.columns[1 + len(table.given_states) :]
        settings = replace(settings, states=tuple(c.label for c in given), inputs=tuple(c.label for c in driving))
    roles: dict[str, Any] = {"time": ("t",), "states": (), "inputs": tuple(column.name for column in driving)}
    return assemble(tables, replace(settings, dt=None, record=None, where={}, long=None, **roles), device, least_rows)


def load_data(t: Any, x: Any, input_values: Any, settings: Settings, least_rows: int = 3) -> Dataset:
    device = choose_device(settings.device, x, t)
    if settings.time and settings.dt:
        raise InputError("Give either --time or --dt, not both.")
    if x is None:
        given: list[Any] = [*settings.data] if t is None else list(t) if is_records(t) else [t]
        if not given:
            raise InputError("No data were given: name a file, or pass times and states.")
        if all(map(is_table, given)):
            if input_values is not None:
                raise InputError("With a table, inputs must be the names of columns.")
            if len(given) > 1 and all(getattr(value, "ndim", 0) == 1 for value in given):  # series of one state
                given = [series.rename((*settings.states, "x")[0]) for series in given]
            return assemble([as_table(value, settings) for value in given], settings, device)
        t, x = None, t
    return _from_arrays(t, x, input_values, settings, device, least_rows)
