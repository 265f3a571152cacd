"""Everything that `fit` accepts as data: tensors, arrays, frames, files, and lists of them."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtide.config import Settings
from torchtide.data.assemble import assemble, describe
from torchtide.data.files import as_table as as_table
from torchtide.data.files import columns_of
from torchtide.data.files import is_table as is_table
from torchtide.data.names import make_names
from torchtide.data.records import Dataset, Record, check, tidy
from torchtide.data.rows import refuse_timeless_doses
from torchtide.data.table import missing_codes
from torchtide.data.wanted import Wanted
from torchtide.errors import Caution, InputError, shorten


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
        raise InputError(f"{what} must be an array of real numbers; for dates, pass a pandas frame.") from None


def _matrix(value: Any, what: str, device: torch.device) -> tuple[Tensor, list[str]]:
    """(samples, columns), and the columns' labels if they have any."""
    if isinstance(value, Mapping) or hasattr(value, "columns"):
        pairs = value.items() if isinstance(value, Mapping) else columns_of(value, Settings(), with_index=False)
        columns = [as_tensor(column, what, device).flatten() for _, column in pairs]
        if len({len(column) for column in columns}) != 1:
            raise InputError(f"The columns of {what} must all have one length.")
        return torch.stack(columns, 1), [str(label) for label, _ in pairs]
    matrix = as_tensor(value, what, device)
    if matrix.dim() not in (1, 2):
        raise InputError(
            f"{what} must have the shape (samples,) or (samples, columns); pass several records as a list."
        )
    return (matrix[:, None] if matrix.dim() == 1 else matrix), []


def _labels(given: Sequence[str], found: list[str], count: int, letters: str) -> list[str]:
    if given and len(given) != count:
        raise InputError(f"There are {len(given)} names ({', '.join(given)}) for {count} column(s).")
    return (
        list(given)
        or found
        or (list(letters[:count]) if count <= len(letters) else [f"{letters[0]}{k + 1}" for k in range(count)])
    )


def _from_arrays(t: Any, x: Any, u: Any, settings: Settings, device: torch.device, least_rows: int) -> Dataset:
    several = is_records(x)
    states = list(x) if several else [x]
    times, inputs = (list(part) if several and is_records(part) else [part] * len(states) for part in (t, u))
    if len(times) != len(states) or len(inputs) != len(states):
        raise InputError("Times, states and inputs must be lists with one entry for each record.")
    records, state_labels, input_labels = [], list[str](), list[str]()
    timeless = 0
    for own_times, own_states, own_inputs in zip(times, states, inputs, strict=True):
        values, found = _matrix(own_states, "x", device)
        if found and (settings.states or state_labels) and set(settings.states or state_labels) <= set(found):
            keep = list(settings.states or state_labels)
            values, found = values[:, [found.index(label) for label in keep]], keep
        drive, driving = (values[:, :0], []) if own_inputs is None else _matrix(own_inputs, "inputs", device)
        if settings.missing:
            codes = values.new_tensor(missing_codes(settings))
            values, drive = (part.masked_fill(torch.isin(part, codes), torch.nan) for part in (values, drive))
        count = torch.arange(len(values), dtype=values.dtype, device=device)
        clock = count * (settings.dt or 1.0) if own_times is None else as_tensor(own_times, "t", device)
        clock = clock[:, 0] if clock.dim() == 2 and clock.shape[1] == 1 else clock
        if clock.shape != count.shape or len(drive) != len(values):
            raise InputError(
                f"t has the shape {tuple(clock.shape)} and x has {tuple(values.shape)}: "
                "x and any inputs need one row for each time."
            )
        state_labels = _labels(state_labels or settings.states, found, values.shape[1], "xyz")
        input_labels = _labels(input_labels or settings.inputs, driving, drive.shape[1], "u")
        if clock.isnan().any():
            columns = zip(state_labels + input_labels, torch.cat([values, drive], 1).T.numpy(force=True), strict=True)
            refuse_timeless_doses(clock.numpy(force=True), columns, Wanted.of(settings.model))
        records.append(tidy(Record(clock, values, drive), keep_empty=settings.model is not None))
        timeless += int((clock.isnan() & values.isfinite().any(1)).sum())
    names = make_names(["t", *state_labels, *input_labels])[1:]
    labels = dict(zip(names, state_labels + input_labels, strict=True))
    data = Dataset(tuple(records), tuple(names[: len(state_labels)]), tuple(names[len(state_labels) :]), labels)
    notes = [Caution(f"Left out {timeless} row(s) with no time.")] if timeless else []
    return describe(check(data, least_rows), "arrays", notes)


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
