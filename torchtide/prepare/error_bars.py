"""Known errors of the measurements: a column of error bars, or one number.

In every fit, a value's variance is that of its known error plus that of a further noise, which may vanish.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchtide.data.names import is_error_of
from torchtide.data.records import Dataset, Record, known_sd
from torchtide.errors import Caution, InputError, shorten
from torchtide.model import noise
from torchtide.model.model import Reading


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
    return sds.where(sds.isfinite(), sds[measured.isfinite()].nanmedian()).where(measured.isfinite(), torch.nan)


def _placeholders(values: Tensor, sds: Tensor) -> Tensor:
    """The rows with the widest bar, if they hold one value and that bar is wider than the range of all others.

    A lone value that is further from the others than its bar is a measurement, as that of a pulse is.
    """
    widest = (seen := (values + sds).isfinite()) & (sds == sds.where(seen, 0).max())
    if len(codes := values[widest].unique()) != 1 or not (others := seen & ~widest).any():
        return torch.zeros_like(seen)
    bar, (low, high) = sds[widest][0], values[others].aminmax()
    is_void = sds[others].median() < high - low < bar
    return widest & is_void & bool(widest.sum() > 1 or low - bar <= codes[0] <= high + bar)


def without_placeholders(data: Dataset, state: str, bars: str) -> Dataset:
    """Such as 99 with an error of 999, which a table has where nothing was measured."""
    while (rows := _placeholders(values := data.column(state), sds := data.column(bars))).any():
        note = (
            f"Column {state} has {float(values[rows][0]):g} with an error of {float(sds[rows][0]):g}, which says "
            f"nothing, so {int(rows.sum())} of its values were left out."
        )
        data = data.with_column(state, values.masked_fill(rows, torch.nan))
        data = replace(data, notes=(*data.notes, Caution(note)))
    return data


def with_error_bars(
    data: Dataset, given: Mapping[str, str | float], states: Sequence[str], spare: Sequence[str]
) -> tuple[Dataset, set[str]]:
    """With an annotation for each, and the columns that they came from.

    Those of the `states` that are `given` none may find theirs by its name, among the `spare` columns.
    """
    bars, notes = _given(data, given), []
    for name in spare:
        for state in (state for state in states if state not in bars and is_error_of(name, state)):
            if not ((column := data.column(name)) < 0).any() and (column > 0).any():
                bars[state] = name
                notes.append(f"Took {name} as the known error of {state}. The fit may add noise of its own.")
    for state, sd in bars.items():
        data = without_placeholders(data, state, sd) if isinstance(sd, str) else data
        data = data.with_column(known_sd(state), _values(data, state, sd))
    return replace(data, notes=(*data.notes, *notes)), {sd for sd in bars.values() if isinstance(sd, str)}


def known_sds(data: Dataset, state: str) -> Tensor:
    """(rows,): the usual one in a row that has none, and zero in a column that has none."""
    if known_sd(state) not in data.annotations:
        return torch.zeros_like(data.column(state))
    sds = data.column(known_sd(state))
    return sds.where(sds.isfinite(), sds.nanmedian().nan_to_num(0))


def known_errors(
    record: Record, annotations: Sequence[str], column: int, reading: Reading, offset: Tensor | float = 0.0
) -> Tensor:
    """(rows,): on the scale of the reading's law, and NaN where none is known. A model's own key has that scale."""
    values, name = record.states[:, column], reading.sd or known_sd(reading.column)
    if not isinstance(name, str):
        return torch.full_like(values, name)
    if name not in annotations or reading.law not in noise.WITH_KNOWN_ERRORS:
        return values * math.nan
    sds = record.annotations[:, annotations.index(name)]
    return sds / (values + offset) if reading.law == "lognormal" and not reading.sd else sds


def all_known_errors(data: Dataset, column: int, reading: Reading, offset: Tensor | float = 0.0) -> Tensor:
    return torch.cat([known_errors(record, data.annotations, column, reading, offset) for record in data.records])


def usual_error(errors: Tensor, reading: Reading) -> float:
    """As `noise.with_known_errors` takes it. A model's own key gives all the noise."""
    return math.inf if reading.sd else float(errors[errors.isfinite()].square().mean().sqrt().nan_to_num(0))


def relative_sds(values: Tensor, sds: Tensor) -> Tensor:
    """(rows,): of each value's noise, over their root mean square. For engines that infer one level of noise.

    The further noise in these ratios is what the third differences show, and no less than they could hide.
    """
    if not sds[seen := values.isfinite()].any() or seen.sum() < 5:
        return torch.ones_like(values)
    variances, taps = sds[seen].square(), sds.new_tensor([1, 9, 9, 1]) / 20
    further = torch.maximum(
        *noise.further_variance(values[seen].diff(n=3).square() / 20, variances.unfold(0, 4, 1) @ taps)
    )
    return ((sds.square() + further) / (variances.mean() + further)).sqrt().clamp_min(1e-3).nan_to_num(1.0)
