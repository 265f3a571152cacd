"""What a forecast rolls out: the draws' system, where it starts, and what drives it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Generator, Tensor

from torchtide.data.records import Dataset, Record
from torchtide.data.sources import as_tensor
from torchtide.engine.path.inputs import input_signals
from torchtide.errors import Caution, InputError, shorten
from torchtide.forecast import what_if
from torchtide.forecast.drive import Drive, drive_of, new_conditions, signals_of
from torchtide.forecast.start import HistoryReader, Start, end_of_record, from_history
from torchtide.model.file import likely
from torchtide.model.model import BETWEEN
from torchtide.posterior.run import Run
from torchtide.sampler import random
from torchtide.solve.history import is_sampled
from torchtide.system.build import drawn_system, leading_rows, leading_system
from torchtide.system.filter import Filter
from torchtide.system.fitted import FittedSystem
from torchtide.system.stepping import reach_of
from torchtide.system.subject import Subject, starts_from_its_history

NEW = "new"
FILTERED_DRAWS = 60  # each gets an ensemble of its own
PARTICLES = 1000  # for a new record's own parameters
_FILTERED_SAMPLES = 1000  # beyond the longest delay; earlier ones no longer bear on the present state


@dataclass(frozen=True)
class Scenario:
    system: FittedSystem
    start: Start
    drive: Drive
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Request:
    """What all kinds of start share."""

    rng: Generator
    run: Run
    times: Tensor
    inputs: Any
    draws: int | None
    values: Mapping[str, float]  # that are set

    @property
    def until(self) -> float:
        return float(self.times[-1])

    def count(self, drive: Drive) -> int:
        """One draw for each trajectory of a batch of inputs, unless more are asked for."""
        return self.draws or drive.trajectories or len(self.run.draws.weights)

    def rows(self, count: int) -> Tensor:
        """A weight is set in the draws of the leading equation, since a rival's other weights would not go with it."""
        rows, names = torch.arange(count, device=self.times.device), what_if.settable(leading_system(self.run))
        if any(names[name] for name in self.values):
            return leading_rows(self.run)[rows % len(leading_rows(self.run))]
        return rows % len(self.run.draws.weights)

    def with_values(self, system: FittedSystem) -> FittedSystem:
        return what_if.in_draws(self.run, system, self.values)

    def check_start(self, start: float, what: str) -> None:
        if self.times[0] < start - 1e-9 * (abs(start) + self.run.data.step):
            raise InputError(f"The forecast cannot begin before time {start:g}, where the {what}.")


def from_the_record(request: Request, held_out: Record | None = None) -> Scenario:
    """`held_out` has further doses."""
    run, last = request.run, request.run.data.records[-1]
    request.check_start(float(last.times[0]), "record does")
    drive, warnings = drive_of(run, request.inputs, run.data, run.signals, run.end, request.until)
    if held_out is not None and run.model.doses:
        whole = replace(run.data, records=(last.joined(held_out),))
        drive = replace(drive, periods=drive_of(run, None, whole, run.signals, run.end, run.end)[0].periods)
    rows = request.rows(request.count(drive))
    system = request.with_values(drawn_system(run, len(run.data.records) - 1, rows))
    return Scenario(system, end_of_record(run, rows, bool(request.values)), drive, warnings)


def record_number(run: Run, name: Any) -> int | None:
    """None for a new member of the population."""
    names, known = run.data.record_names, [*run.data.record_names, *([NEW] if run.model.population else [])]
    if not run.model.history or run.draws.forcing_sd.any() or not run.model.priors.keys() >= _history_names(run):
        raise InputError("Only a model file that was fitted without random forcing can forecast a named record.")
    spellings = {label.lstrip("0"): label for label in known if label.isdigit()} | {label: label for label in known}
    if str(name) not in spellings:
        raise InputError(f"There is no record {shorten(name)}{likely(str(name), known[:3] + known[3:][-5:])}.")
    return names.index(spellings[str(name)]) if spellings[str(name)] in names else None


def _history_names(run: Run) -> set[str]:
    """Those that all records share. A latent path takes their place."""
    nodes = (node for history in run.model.history for node in history)
    return {node.name for node in nodes if node.op == "constant" and node.name not in run.model.per_record}


def from_a_records_start(request: Request, name: Any) -> Scenario:
    """A new member of a population has the last one's doses, inputs and covariates."""
    run, number = request.run, record_number(request.run, name)
    index = -1 if number is None else number
    data = replace(run.data, records=(run.data.records[index],))
    first, start = float(data.like[0]), run.model.start_of(data.like[0])
    request.check_start(first, "record does")
    signals = input_signals(run.data.records, run.data.step)[index]
    drive, warnings = drive_of(run, request.inputs, data, signals, start, request.until)
    system = drawn_system(run, number, request.rows(request.count(drive)))
    for parameter in run.model.population if number is None else ():
        typical, shocks = (
            system.constants[parameter],
            system.constants[BETWEEN + parameter] * random.normal(request.rng, system.like),
        )
        system = system.with_values(
            {parameter: typical * shocks.exp() if run.model.priors[parameter].is_positive else typical + shocks}, {}
        )
    return Scenario(request.with_values(system), Start(start, None), drive, warnings)


def _filtered(request: Request, record: Record, names: tuple[str, ...], drive: Drive, warnings: list[str]) -> Scenario:
    """The values that are set hold from the end of the samples on: those came from the system as it was fitted."""
    count = request.count(drive)
    system = drawn_system(request.run, rows=request.rows(min(count, FILTERED_DRAWS)))
    if drive.trajectories and not all(hasattr(signal, "past") for signal in drive.inputs.values()):
        raise InputError("With a batch of inputs, give the samples and their own inputs as after=.")
    recorded = {name: getattr(signal, "past", signal) for name, signal in drive.inputs.items()}
    reach = reach_of(system, recorded, of_inputs=True)
    record = record.rows(record.times >= record.times[-_FILTERED_SAMPLES:][0] - reach)
    if record.span < reach_of(leading_system(request.run).take(slice(1)), recorded, of_inputs=True):
        warnings.append(
            Caution(
                f"The samples span {record.span:.4g}, which is less than the delay. What came before them is guessed, "
                "so the first part of the forecast is rough: give a longer record."
            )
        )
    longest = reach_of(request.with_values(system), recorded)
    ensemble = Filter(request.rng, system, record, names, recorded, longest)
    for _ in ensemble:
        pass
    if surprising := ", ".join(ensemble.surprising()):
        warnings.append(
            Caution(
                f"The latest samples of {surprising} are much further from what the model expects than its noise "
                "allows. The forecast starts from them, so its band is too narrow: check their values and units."
            )
        )
    # No sample shows yet what the inputs of the last delay will do.
    pending = record.times[record.times >= record.times[-1] - reach]
    unseen: dict[str, Any] = {name: partial(signal) for name, signal in recorded.items()}  # read only at those times
    warnings += map(Caution, new_conditions(request.run, replace(drive, inputs=unseen), pending))
    rows, end, stepper = ensemble.members(count), float(record.times[-1]), ensemble.stepper
    start = Start.on_nodes(end, ensemble.step, stepper.past[:, rows], stepper.forcing[rows])
    return Scenario(request.with_values(ensemble.system.take(rows)), start, drive, warnings)


def after_new_samples(request: Request, data: Dataset) -> Scenario:
    run, record = request.run, data.records[-1]
    warnings = [note for note in data.notes if isinstance(note, Caution)]
    if len(data.records) > 1:
        warnings.append(
            Caution(f"The new data have {len(data.records)} records. Only the last, {data.record_names[-1]}, was used.")
        )
    data, end, signals = replace(data, records=(record,)), float(record.times[-1]), signals_of(run, record)
    drive, notes = drive_of(run, request.inputs, data, signals, end, request.until)
    if not starts_from_its_history(drawn_system(run, rows=slice(1)), record):
        request.check_start(end, "new record ends")
        return _filtered(request, record, data.annotations, drive, warnings + notes)
    system = drawn_system(run, rows=request.rows(PARTICLES))
    subject = Subject(request.rng, system, data, dict(zip(run.data.inputs, signals, strict=True)))
    request.check_start(min(subject.start, float(record.times[0])), "new record begins")
    subject.take_in(slice(None))
    system, forcing = subject.members(request.count(drive))
    start = Start(subject.start, None, inferred_forcing=forcing)
    return Scenario(request.with_values(system), start, drive, warnings + notes)


def _samples_of(run: Run, history: tuple[Any, Any]) -> tuple[Tensor, Tensor]:
    times, values = (as_tensor(part, "The history", run.data.like.device) for part in history)
    if times.dim() != 1 or len(times) != len(values) or len(times) < 2 or not (times.diff() > 0).all():
        raise InputError("A sampled history is (times, values), with two or more rising times and a value for each.")
    return times, values


def from_a_history(request: Request, history: Any) -> Scenario:
    run, start, warnings = request.run, 0.0, list[str]()
    if is_sampled(history):
        times, values = _samples_of(run, history)
        if times[-1] > 0 and request.times[0] >= times[-1] - 1e-9 * run.data.step:
            start = float(times[-1])
        elif times[-1] > 0:
            warnings.append(
                Caution(
                    "The samples of the history after time 0 were not used, since the forecast is asked for "
                    "before they "
                    f"end. To go on from them, ask for times from {float(times[-1]):g} on."
                )
            )
    request.check_start(start, "rollout does")
    drive, notes = drive_of(run, request.inputs, run.data, None, start, request.until)
    system = request.with_values(drawn_system(run, rows=request.rows(request.count(drive))))
    reader = HistoryReader(
        system, drive.of_members(system.members), start, tuple(run.result.equations), run.data.labels
    )
    if is_sampled(history):
        used, values = times <= start, values[:, None] if values.dim() == 1 else values
        readings = values.shape[1:] == (len(system.columns),) and not reader.names_every_state(values.shape[1])
        if readings and used.any() and (not system.shows_its_states or not values.isfinite().all()):
            record = Record(times[used], values[used], values[used, :0])
            return _filtered(request, record, (), drive, warnings + notes)
        if start - times[0] < reach_of(leading_system(run).take(slice(1)), drive.of_members(1)) - run.data.step:
            warnings.append(
                Caution("The history is shorter than the delay, so its first value is taken to have held before it.")
            )
    return Scenario(system, from_history(reader, history), drive, warnings + notes)
