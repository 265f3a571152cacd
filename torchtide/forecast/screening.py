"""New samples are screened as fitted ones are, and their sizes are held against those of the fitted record."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.data.limits import limits_of, with_limits
from torchtide.data.records import Dataset, turn_of
from torchtide.data.signals import interpolate
from torchtide.errors import Caution
from torchtide.posterior.run import Run
from torchtide.prepare.columns import as_measured
from torchtide.prepare.error_bars import known_sds
from torchtide.prepare.loggers import unwrapped
from torchtide.prepare.outliers import NAMED, outliers_among, table_of, wild_values
from torchtide.prepare.steps import samples_of
from torchtide.prepare.wild_inputs import without_wild_inputs

_FAR, _TINY = 10.0, 0.01  # fitted ranges by which most new values lie outside; and their size over the fitted ones'


def _is_too_small(fitted: Tensor, new: Tensor, is_state: bool) -> bool:
    """A state is, if it is nearer to a tenth of the fitted record's smallest stretch of its length than to all of that.

    An input may be as small as the user likes.
    """
    sums, count = pad(fitted.square().cumsum(0), (1, 0)), min(len(new), len(fitted))
    least = (sums[count:] - sums[:-count]).min() / count
    return bool(
        new.any()
        and (new.abs().max() < _TINY * fitted.abs().median() or (is_state and 10 * new.square().mean() < least))
    )


def _note_on_units(name: str, fitted: Tensor, new: Tensor, is_state: bool) -> str | None:
    fitted, new = fitted[fitted.isfinite()], new[new.isfinite()]
    if len(new) < 2 or not len(fitted):
        return None
    low, high = float(fitted.min()), float(fitted.max())
    outside = (new - new.clamp(low, high)).abs() > _FAR * (high - low or abs(high))
    if outside.double().mean() <= 0.5 and not _is_too_small(fitted, new, is_state):
        return None
    return Caution(
        f"The new values of {name} run from {float(new.min()):.4g} to {float(new.max()):.4g}, but the fitted ones from "
        f"{low:.4g} to {high:.4g}. The model may not hold there: check that they have the same unit."
    )


def _outliers(run: Run, column: int, values: Tensor, sds: Tensor, table: Tensor) -> Tensor:
    """The last sample has no later one to show whether a jump is real, so it is left out only if it is wild."""
    fitted = run.data.column(run.data.states[column])
    both = torch.cat([fitted, values])
    wild = wild_values(both, torch.cat([table_of(run.data.records)[:, : table.shape[1]], table]))[len(fitted) :]
    law, seen = run.model.readings[column].law, values.isfinite() & ~wild
    if run.result.engine == "rollouts" or law not in ("normal", "lognormal") or seen.sum() < 3:
        return wild
    if law == "lognormal":
        both, sds = (both + run.path.offset[column]).log(), sds / (values + run.path.offset[column])
    spread = both[: len(fitted)][both[: len(fitted)].isfinite()].std()
    standard = both[len(fitted) :] / spread
    seen &= standard.isfinite()
    kept, errors = standard[seen], torch.zeros_like(standard)
    errors[seen.nonzero()[1:-1, 0]] = kept[1:-1] - (kept[:-2] + kept[2:]) / 2
    return wild | outliers_among(standard.where(seen, torch.nan), errors, table, sds / spread)


def _with_the_fitted_limits(run: Run, data: Dataset) -> Dataset:
    """A few new samples cannot show that a sensor stops somewhere, but the fitted ones may have."""
    for name in data.states:
        (lower, upper), fitted, new = limits_of(run.data, name), run.data.column(name), data.column(name)
        low, high = fitted[fitted.isfinite()].aminmax()
        data = with_limits(data, name, torch.isin(new, lower[lower > high]), torch.isin(new, upper[upper < low]))
    return data


def _on_the_fitted_turns(run: Run, data: Dataset) -> Dataset:
    """Each record of an angle begins within half a turn of the fitted one, whether or not it wraps itself."""
    for name in (name for name in data.states + data.inputs if turn_of(name) in run.data.annotations):
        period, parts = float(run.data.column(turn_of(name)).nanmedian()), []
        records = zip(run.data.records, run.data.by_record(name), strict=True)
        fitted = [samples_of(record.times, values) for record, values in records if values.isfinite().any()][-1]
        for record, values in zip(data.records, data.by_record(name), strict=True):
            times, known = samples_of(record.times, values)
            known = unwrapped(torch.cat([interpolate(*fitted, times[:1]), known]), period)[1:]
            parts.append(values.masked_scatter(values.isfinite(), known))
        data = data.with_column(name, torch.cat(parts))
    return data


def screened(run: Run, data: Dataset) -> Dataset:
    """With NaN for the values that are no measurements, and a note on each thing that was seen."""
    data = _with_the_fitted_limits(run, _on_the_fitted_turns(run, as_measured(data)))
    names = run.data.states + run.data.inputs
    units = {
        name: _note_on_units(name, run.data.column(name), data.column(name), name in data.states) for name in names
    }
    for name in (name for name in run.data.inputs if not units[name]):
        data = without_wild_inputs(data, name, run.data)
    table = table_of(data.records)[:, : len(names)]
    states, times = table[:, : len(data.states)].clone(), torch.cat([record.times for record in data.records])
    named = []
    for column, name in enumerate(data.states):
        if not units[name] and (out := _outliers(run, column, states[:, column], known_sds(data, name), table)).any():
            states[out, column] = torch.nan
            named += [f"{name} at {time:.10g}" for time in times[out].tolist()]
    notes = [note for note in units.values() if note]
    if named:
        listed = ", ".join(named[:NAMED]) + ", and more" * (len(named) > NAMED)
        notes.append(Caution(f"Left out {len(named)} outlier(s) of the new data: {listed}. Check those measurements."))
    parts = zip(data.records, states.split([len(record.times) for record in data.records]), strict=True)
    return replace(data, records=tuple(replace(r, states=part) for r, part in parts), notes=(*data.notes, *notes))
