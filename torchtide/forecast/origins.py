"""Forecasts of a record from each of its own samples, with all origins as one batch."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from torchtide.data.limits import filled
from torchtide.data.records import Dataset, Record
from torchtide.errors import InputError
from torchtide.forecast.drive import Drive, signals_of
from torchtide.forecast.rollout import Rollout
from torchtide.forecast.scenario import FILTERED_DRAWS, PARTICLES
from torchtide.forecast.start import Start
from torchtide.posterior.run import Run
from torchtide.sampler import random
from torchtide.solve.rates import Input
from torchtide.system.build import drawn_system
from torchtide.system.filter import Filter
from torchtide.system.fitted import FittedSystem
from torchtide.system.stepping import ForcedStepper
from torchtide.system.subject import Subject, starts_from_its_history

_MEMBERS = 79  # from each origin: the second lowest and the second highest then bound a band of 95% exactly
_CELLS = 4_000_000  # nodes x members x states of the origins in one batch
_SETTLING, _SETTLING_SHARE = 20, 0.2  # samples, but at most this share, in which the filter finds the hidden states
LONGEST_GAP = 5.0  # a lead or a window that lasts so many times longer than usual spans a gap in the record


@dataclass(frozen=True)
class Ahead:
    """Forecasts at one lead. Each is (origins, columns), and NaN where there is none."""

    mean: Tensor
    lo: Tensor  # of a measurement
    hi: Tensor


@dataclass(frozen=True)
class Hindcast:
    record: Record
    origins: Tensor  # rows
    leads: dict[int, Ahead]
    errors: Tensor  # (rows, draws, columns): of one step, over their sds; NaN where there is none
    free_run: Tensor  # (rows, columns), from the first origin on
    variances: Tensor  # (rows, columns): of each value's noise over the median's, but no less than one


def _relative_variances(system: FittedSystem, known: Tensor, values: Tensor) -> Tensor:
    """Small bars earn no more weight than the usual ones, since a forecast has an error of its own."""
    variances = system.noise_with(known[:, None]).square().mean(1).where(values.isfinite(), torch.nan)
    return (variances / variances.nanmedian(0).values).nan_to_num(1, 1).clamp_min(1)


def _summarised(rng: Generator, system: FittedSystem, paths: Tensor, known: Tensor) -> Tensor:
    """(3, origins, columns), from `paths` that are (origins, members, columns), and their rows' `known` errors."""
    paths = paths.where(paths.abs() < 1e30, torch.nan)
    measured = system.measurements(rng, paths, known)
    lo = measured.nan_to_num(-torch.inf).kthvalue(2, 1).values
    hi = measured.nan_to_num(torch.inf).kthvalue(paths.shape[1] - 1, 1).values
    # The mean has the least squared error, but not where a few members run away.
    middle, spread = paths.nanmedian(1, True).values, 3 * system.column_sds
    return torch.stack([paths.clamp(middle - spread, middle + spread).nanmean(1), lo, hi])


@dataclass(frozen=True)
class _Origin:
    row: int
    steps: int  # that the filter had taken
    past: Tensor
    forcing: Tensor


def _from_origins(
    rng: Generator, tracker: Filter, inputs: Mapping[str, Input], origins: list[_Origin], leads: Sequence[int]
) -> Tensor:
    """(leads, 3, origins, columns)."""
    times, members = tracker.record.times, tracker.system.take(tracker.members(_MEMBERS))
    rows, steps = (times.new_tensor(values).long() for values in zip(*((o.row, o.steps) for o in origins), strict=True))
    system = members.take(torch.arange(_MEMBERS, device=times.device).repeat(len(origins)))
    now = tracker.begin + steps * times.new_tensor(tracker.step)
    past, forcing = torch.cat([o.past for o in origins], 1), torch.cat([o.forcing for o in origins])
    stepper = ForcedStepper(system, inputs, tracker.parts, past, now.repeat_interleave(_MEMBERS), forcing)
    lengths = rows.new_tensor(leads)[:, None]
    targets = times[(rows + lengths).clamp_max(len(times) - 1)]
    usual = times.diff().mean().maximum(times.diff().median()) * lengths
    due = ((targets - now) / tracker.step - 1e-6).ceil().clamp_min(0).long()
    due = due.masked_fill((rows + lengths >= len(times)) | (targets - times[rows] > LONGEST_GAP * usual), -1)
    paths = times.new_full((*due.shape, _MEMBERS, len(system.columns)), torch.nan)
    for taken in range(int(due.max()) + 1):
        for lead in (due == taken).any(1).nonzero()[:, 0].tolist():
            ago = (now + taken * tracker.step - targets[lead]).clamp(0, tracker.step).repeat_interleave(_MEMBERS)
            reached = stepper.readings(ago if ago.max() > 1e-6 * tracker.step else 0.0).unflatten(0, (-1, _MEMBERS))
            paths[lead] = reached.where((due[lead] == taken)[:, None, None], paths[lead])
        if taken < due.max():
            if len(tracker.forced):
                begins = ((steps + taken) % tracker.parts == 0).repeat_interleave(_MEMBERS)
                stepper.force(random.normal(rng, system.forcing.sd), begins)
            stepper.advance()
    known = tracker.known[(rows + lengths).clamp_max(len(times) - 1)]
    parts = [_summarised(rng, members, *at_lead) for at_lead in zip(paths, known, strict=True)]
    return torch.stack(parts).masked_fill((due < 0)[:, None, :, None], torch.nan)


def _free_run(rng: Generator, tracker: Filter, inputs: Mapping[str, Input], origin: _Origin) -> Tensor:
    times, system = tracker.record.times, tracker.system.take(tracker.members(_MEMBERS))
    start = Start.on_nodes(tracker.begin + origin.steps * tracker.step, tracker.step, origin.past, origin.forcing)
    held = frozenset(name for name, signal in inputs.items() if getattr(signal, "held", False))
    later, rows = times[origin.row + 1 :].clamp_min(start.time).unique(return_inverse=True)
    paths = Rollout(system, start, Drive(inputs, held))(rng, later, forced=False)[rows, :, : len(system.columns)]
    return torch.cat([tracker.record.states[: origin.row + 1] * torch.nan, paths.nanmedian(1).values])


def _by_filter(
    rng: Generator, run: Run, data: Dataset, inputs: Mapping[str, Input], leads: Sequence[int], first: int, free: bool
) -> Hindcast:
    record = data.records[0]
    rows = torch.arange(min(FILTERED_DRAWS, len(run.draws.weights)), device=record.times.device)
    tracker = Filter(rng, drawn_system(run, rows=rows), record, data.annotations, inputs)
    begin = int((record.times <= tracker.begin + 1e-6 * tracker.step).sum())
    first = max(first, begin + min(_SETTLING, int(_SETTLING_SHARE * (len(record.times) - begin))))
    if first + 2 >= len(record.times):
        raise InputError(
            f"The new record has too few rows: {len(record.times)}, where the first {first + 1} are needed to find "
            "its state, the longest delay included."
        )
    errors = record.times.new_full((len(record.times), tracker.draws.members, record.states.shape[1]), torch.nan)
    waiting, parts, free_run = list[_Origin](), list[Tensor](), record.states * torch.nan
    for prediction in tracker:
        if prediction.row > first:
            errors[prediction.row] = prediction.errors / prediction.variances.nanmean(0).sqrt()
        if first <= prediction.row < len(record.times) - 1:
            chosen, stepper = tracker.members(_MEMBERS, prediction.row), tracker.stepper
            waiting.append(_Origin(prediction.row, tracker.taken, stepper.past[:, chosen], stepper.forcing[chosen]))
            if free and prediction.row == first:
                free_run = _free_run(rng, tracker, inputs, waiting[0])
            if len(waiting) * waiting[0].past.numel() > _CELLS or prediction.row == len(record.times) - 2:
                parts.append(_from_origins(rng, tracker, inputs, waiting, leads))
                waiting = []
    aheads = {lead: Ahead(*table) for lead, table in zip(leads, torch.cat(parts, 2), strict=True)}
    origins = torch.arange(first, len(record.times) - 1, device=rows.device)
    variances = _relative_variances(tracker.draws, tracker.known, record.states)
    return Hindcast(record, origins, aheads, errors, free_run, variances)


def _by_own_parameters(
    rng: Generator, run: Run, data: Dataset, inputs: Mapping[str, Input], leads: Sequence[int], first: int
) -> Hindcast:
    """Rows that measure nothing are no samples here, so that a dose does not count as a lead."""
    record, device = data.records[0], data.like.device
    system = drawn_system(run, rows=torch.arange(PARTICLES, device=device) % len(run.draws.weights))
    subject, rows = Subject(rng, system, data, inputs), record.states.isfinite().any(1).nonzero()[:, 0].tolist()
    samples, first = record.rows(record.states.isfinite().any(1)), sum(row < first for row in rows)
    if first + 1 >= len(rows):
        raise InputError(f"The new record has too few rows: {len(rows)} measurement(s), where a test needs two.")
    tables = record.times.new_full((len(leads), 3, len(rows) - 1 - first, len(system.columns)), torch.nan)
    errors, free_run = samples.states[:, None] * torch.nan, samples.states * torch.nan
    known = system.known_errors(samples, data.annotations)
    for number in range(first, len(rows) - 1):
        subject.take_in(slice(rows[number - 1] + 1 if number > first else 0, rows[number] + 1))
        chosen = subject.resampled(PARTICLES if number == first else _MEMBERS)
        if number == first:
            free_run[number + 1 :] = subject.means[rows[number + 1 :]][:, chosen].nanmedian(1).values
        members, means = system.take(chosen[:_MEMBERS]), subject.means[:, chosen[:_MEMBERS]]
        for table, lead in zip(tables, leads, strict=True):
            if number + lead < len(rows):
                ahead = means[[rows[number + lead]]], known[[number + lead]]
                table[:, number - first] = _summarised(rng, members, *ahead)[:, 0]
        measured = members.measurements(rng, means[[rows[number + 1]]].expand(8, -1, -1), known[[number + 1]]).flatten(
            0, 1
        )
        errors[number + 1, 0] = (samples.states[number + 1] - measured.nanmean(0)) / measured.nan_to_num(0).std(0)
    aheads = {lead: Ahead(*table) for lead, table in zip(leads, tables, strict=True)}
    variances = _relative_variances(system.take(chosen[:_MEMBERS]), known, samples.states)
    return Hindcast(samples, torch.arange(first, len(rows) - 1, device=device), aheads, errors, free_run, variances)


@torch.inference_mode()
def hindcast(rng: Generator, run: Run, data: Dataset, number: int, leads: Sequence[int], first: int = 0) -> Hindcast:
    """Of that record of `data`. With a `first` row that may be an origin, the free run is left out."""
    data = replace(data, records=(record := data.records[number],))
    inputs = dict(zip(run.data.inputs, signals_of(run, record), strict=True))
    for name in data.states:
        if not filled(data, name).isfinite().any():
            raise InputError(f"The new record has no value of {name}.")
    if starts_from_its_history(drawn_system(run, rows=slice(1)), record):
        return _by_own_parameters(rng, run, data, inputs, leads, first)
    return _by_filter(rng, run, data, inputs, leads, first, not first)
