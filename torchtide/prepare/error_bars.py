"""Known errors of the measurements: a column of error bars, or one number."""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from torchtide.data.names import is_error_of
from torchtide.data.records import Dataset, known_sd
from torchtide.errors import InputError, shorten

_LEAST_ADDED = 0.1  # of the usual known variance, so that no one small error bar decides a fit


def _name_in(data: Dataset, wanted: str) -> str | None:
    return next((name for name in data.columns if wanted in (name, data.labels.get(name))), None)


def state_called(data: Dataset, wanted: str, setting: str) -> str:
    if (state := _name_in(data, wanted)) is None or state not in data.states:
        raise InputError(f"The setting {setting} names {shorten(wanted)}, which is none of the states.")
    return state


def _given(data: Dataset, given: Mapping[str, str | float]) -> dict[str, str | float]:
    """With the columns under their names in terms."""
    bars: dict[str, str | float] = {}
    for wanted, sd in given.items():
        if known_sd(state := state_called(data, wanted, "sd")) in data.annotations:  # as in the data of a run
            continue
        if isinstance(sd, str) and _name_in(data, sd) in (None, state, *data.inputs):
            raise InputError(f"The sd of {state} must be a number or a column of its own, not {shorten(sd)}.")
        bars[state] = str(_name_in(data, sd)) if isinstance(sd, str) else sd
    return bars


def _values(data: Dataset, state: str, sd: str | float) -> Tensor:
    """(rows,). A measurement whose error bar is empty gets the usual one."""
    measured = data.column(state)
    sds = data.column(sd) if isinstance(sd, str) else torch.full_like(measured, sd)
    if (sds < 0).any() or not (sds > 0).any() or sds.isinf().any():
        raise InputError(f"The sd of {state} is {shorten(sd)}, which must be positive and finite.")
    return sds.where(sds.isfinite(), sds.nanmedian()).where(measured.isfinite(), torch.nan)


def with_error_bars(data: Dataset, given: Mapping[str, str | float], named: bool) -> Dataset:
    """Each becomes an annotation of its state. States that the user has `named` are not taken for error bars."""
    bars, notes = _given(data, given), []
    prepared = [name for name in data.annotations if " " in name]  # no column of a file has such a name
    for name in [name for name in data.annotations if name not in prepared] + [*data.states] * (not named):
        for state in (state for state in data.states if state not in bars and is_error_of(name, state)):
            if not ((column := data.column(name)) < 0).any() and (column > 0).any():
                bars[state] = name
                notes.append(f"Took {name} as the known error of {state}. The fit may add noise of its own.")
    if not bars and len(prepared) == len(data.annotations):
        return data
    states = [state for state in data.states if state not in bars.values()]
    names = (*prepared, *map(known_sd, bars))
    sds = torch.stack(
        [data.column(states[0]), *map(data.column, prepared), *(_values(data, *pair) for pair in bars.items())], 1
    )[:, 1:]
    parts = sds.split([len(record.times) for record in data.records])
    records = (replace(record, annotations=part) for record, part in zip(data.records, parts, strict=True))
    data = replace(data, records=tuple(records), annotations=names, notes=(*data.notes, *notes))
    return data.with_roles(states, data.inputs, names)


def known_sds(data: Dataset, state: str) -> Tensor:
    """(rows,): zero where nothing is known."""
    if known_sd(state) in data.annotations:
        return data.column(known_sd(state)).nan_to_num(0)
    return torch.zeros_like(data.column(state))


def relative_sds(values: Tensor, sds: Tensor) -> Tensor:
    """(rows,): of each value's noise, over their root mean square. For fits that infer one level of noise.

    To the known `sds` is added what the third differences of the values show beyond them.
    """
    if not sds[seen := values.isfinite()].any() or seen.sum() < 5:
        return torch.ones_like(values)
    variances, taps = sds[seen].square(), sds.new_tensor([1, 9, 9, 1]) / 20
    expected = variances.unfold(0, 4, 1) @ taps
    weights = (expected + expected.median()).clamp_min(1e-12 * variances.mean()) ** -2  # large errors show little
    beyond = weights @ (values[seen].diff(n=3).square() / 20 - expected) / weights.sum()
    known, beyond = variances.mean(), beyond.maximum(_LEAST_ADDED * variances.median())
    return ((sds.square() + beyond) / (known + beyond)).sqrt().clamp_min(1e-3).nan_to_num(1.0)
