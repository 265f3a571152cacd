"""Which stretches of the records are fitted, and whether they hold enough."""

from dataclasses import replace

import torch
from torch.nn.functional import pad

from torchtide.data.records import Dataset, Record, check, too_few
from torchtide.errors import MIN_SAMPLES, Caution, InputError


def check_states(data: Dataset, least: int) -> None:
    """Once the roles of the columns are settled: each state must move, and have `least` samples."""
    for name in data.states:
        values = (column := data.column(name))[~column.isnan()]
        if len(values) < least:
            raise too_few(f"Column {name} has", len(values))
        if values.std() <= 1e-13 * values.abs().max() + 1e-100:
            raise InputError(f"Column {name} is constant, so it has no dynamics: leave it out with --states.")


def split_at_voids(data: Dataset) -> Dataset:
    """No path can be carried across a gap that is most of the record, so each side becomes a record."""
    records, waiting, notes = [], list(data.records), []
    while waiting:
        record = waiting.pop(0)
        gaps = record.times.diff()
        if len(gaps) < MIN_SAMPLES or gaps.max() < max(record.span / 2, 200 * float(gaps[gaps > 0].median())):
            records.append(record)
            continue
        cut = int(gaps.argmax()) + 1
        sides = [record.rows(slice(cut)), record.rows(slice(cut, None))]
        usable = [side for side in sides if side.span > 0 and side.inputs.isfinite().any(0).all()]
        outcome = "split the record there" if len(usable) == 2 else "left out the stray time"
        notes.append(
            f"Found no sample between times {float(sides[0].times[-1]):.10g} "
            f"and {float(sides[1].times[0]):.10g}, and {outcome}."
        )
        waiting = usable + waiting
    return check(replace(data, records=tuple(records), notes=(*data.notes, *notes))) if notes else data


def with_first_steps(data: Dataset) -> Dataset:
    """An input that never changes in a single record can only have been switched on at its start."""
    record, low = data.records[0], data.records[0].inputs.nan_to_num(torch.inf).amin(0)
    steady = (low == record.inputs.nan_to_num(-torch.inf).amax(0)) & (low != 0)
    if len(data.records) > 1 or not steady.any():
        return data
    inputs = torch.cat([record.inputs[:1].masked_fill(steady, 0.0), torch.where(steady, low, record.inputs)])
    states, annotations = (pad(part, (0, 0, 1, 0), value=torch.nan) for part in (record.states, record.annotations))
    before = Record(torch.cat([record.times[:1], record.times]), states, inputs, annotations)
    notes = [
        Caution(f"The input {name} is constant, so it was read as a step from 0 to {level:g} at the first row.")
        for name, level, flag in zip(data.inputs, low.tolist(), steady.tolist(), strict=True)
        if flag
    ]
    return replace(data, records=(before,), notes=(*data.notes, *notes))


def hold_out(data: Dataset, share: float) -> tuple[Dataset, Record]:
    """The last `share` of the last record is held out."""
    last = data.records[-1]
    early = last.times <= last.times[-1] - share * last.span
    held = last.rows(~early)
    if not held.states.isfinite().any(0).all():
        raise InputError("The held-out part has no sample of some state: raise --holdout.")
    note = f"Held out the last {len(held.times)} rows, from time {float(held.times[0]):g}."
    return check(replace(data, records=(*data.records[:-1], last.rows(early)), notes=(*data.notes, note))), held
