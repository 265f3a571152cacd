"""Which experiment to run next: every candidate is simulated from draws of every rival, in as few batches as can be."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Generator, Tensor

from torchtide.config import make_settings
from torchtide.data.signals import Signal
from torchtide.data.sources import as_tensor
from torchtide.design import information
from torchtide.design.candidates import MAX_CANDIDATES, checked, proposals
from torchtide.design.result import Design
from torchtide.errors import InputError, shorten
from torchtide.forecast import what_if
from torchtide.forecast.drive import Drive, drive_of
from torchtide.forecast.rollout import Rollout
from torchtide.forecast.start import HistoryReader, Start, end_of_record, from_history
from torchtide.model import noise
from torchtide.posterior.run import Run
from torchtide.sampler import random
from torchtide.solve.history import is_sampled
from torchtide.system.build import drawn_system, leading_system
from torchtide.system.fitted import FittedSystem
from torchtide.system.stepping import reach_of
from torchtide.threads import one_thread

_RIVALS, _RARE = 5, 0.02  # the most that stand alone, and the least probability of one; the others are pooled
_APART = 0.2  # of a delay: a gap that separates two of its modes
_MEMBERS, _DRAWS = 2000, (32, 1000)  # of all candidates together; the fewest and the most of a rival
_CELLS = 20_000_000  # times x members x states in one batch
_FAR = 100.0  # times the range of the record and of the other draws: beyond it a draw has blown up
_EARLY = 4  # where the draws drift apart late, the first such part of an experiment gives the better estimate


def rivals_of(run: Run) -> list[Tensor]:
    """The rows of the draws that share their terms and the mode of their delays, the most probable first."""
    draws = run.draws
    flags = torch.cat([draws.weights.flatten(1) != 0, draws.delays.isfinite(), draws.spreads > 0], 1)
    labels = torch.cat([flags[:, :1], flags[:, flags.any(0) & ~flags.all(0)]], 1).unique(dim=0, return_inverse=True)[1]
    lengths, groups = draws.delays.nan_to_num(0).sum(1), list[Tensor]()
    for label in labels.bincount().argsort(descending=True, stable=True)[:_RIVALS]:
        rows = (rows := (labels == label).nonzero()[:, 0])[lengths[rows].argsort()]
        gaps = lengths[rows].diff() > (_APART * lengths[rows][1:]).clamp_min(run.path.step)
        groups += rows.tensor_split((gaps.nonzero()[:, 0] + 1).tolist())
    groups = [rows for rows in sorted(groups, key=len, reverse=True)[:_RIVALS] if len(rows) > _RARE * len(labels)]
    left = ~torch.isin(torch.arange(len(labels), device=labels.device), torch.cat([labels[:0], *groups]))
    pools = ((left & ((lengths > 0) == side)).nonzero()[:, 0] for side in (False, True))
    return sorted([*groups, *(rows for rows in pools if len(rows) > _RARE * len(labels))], key=len, reverse=True)


@dataclass(frozen=True)
class _Experiment:
    name: str
    times: Tensor
    start: Start
    drive: Drive
    values: dict[str, float]  # that are set
    kind: Hashable  # experiments of one kind can share a batch
    warnings: list[str]


@contextmanager
def _naming(name: Any) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"The candidate {shorten(name)} cannot be simulated. {error}") from None


def _experiment(run: Run, system: FittedSystem, rows: Tensor, name: str, candidate: Mapping[str, Any]) -> _Experiment:
    times, history, leading = candidate["times"], candidate.get("history"), leading_system(run)
    values = what_if.numbers_for(
        candidate.get("set") or {}, what_if.settable(leading), what_if.delay_names(leading.model)
    )
    begin, recorded = (run.end, run.signals) if history is None else (0.0, None)
    if is_sampled(history):
        begin = max(float(as_tensor(history[0], "The history", times.device)[-1]), 0.0)
    if times[0] < begin - 1e-6 * run.data.step:
        where = "the record ends: give a history to start anew at time 0" if history is None else "its history ends"
        raise InputError(f"Its times begin before {begin:g}, where {where}.")
    drive, warnings = drive_of(run, candidate.get("inputs"), run.data, recorded, begin, float(times[-1]))
    if drive.trajectories:
        raise InputError("Its inputs are a batch: give each trajectory as a candidate of its own.")
    if history is None:
        start = end_of_record(run, rows, bool(values))
    else:
        system = what_if.with_values(system, leading, values)
        reader = HistoryReader(system, drive.inputs, begin, leading.states, run.data.labels)
        start = from_history(reader, history)
    is_alone = callable(history) or is_sampled(history) or run.model.doses
    kind = name if is_alone else (history is None, *sorted(values))
    return _Experiment(
        name, times.clamp_min(start.time), start, drive, values, kind, warnings * ("inputs" in candidate)
    )


def _joined_inputs(system: FittedSystem, batch: Sequence[_Experiment], until: float) -> Drive:
    """Each input as a batch of trajectories. A held one has its mean over each cell, so its jumps may fall anywhere."""
    first, cell, inputs = batch[0], system.forcing.step / 2, {}
    back = reach_of(system, first.drive.inputs, of_inputs=True) + system.model.interval
    cells = torch.arange(-int(back / cell) - 4, int((until - first.start.time) / cell) + 4, device=first.times.device)
    times = first.start.time + cell * cells.to(first.times)
    for name in first.drive.inputs:
        held = name in first.drive.held
        at = times[:, None] + cell * held * torch.linspace(0.05, 0.95, 10 if held else 1).to(times)
        inputs[name] = Signal(times, torch.stack([one.drive.inputs[name](at).mean(1) for one in batch], 1), held)
    return replace(first.drive, inputs=inputs)


def _simulated(rng: Generator, run: Run, system: FittedSystem, batch: Sequence[_Experiment]) -> list[Tensor]:
    """(times, members, columns) for each experiment. In the batch, the experiments take turns."""
    first, count, every = batch[0], len(batch), torch.arange(system.members, device=system.like.device)
    times, places = torch.cat([one.times for one in batch]).unique(return_inverse=True)
    if count > 1 and len(times) * count * system.members * len(system.states) > _CELLS:
        halves = batch[: count // 2], batch[count // 2 :]
        return [paths for half in halves for paths in _simulated(rng, run, system, half)]
    values = {name: times.new_tensor([one.values[name] for one in batch]).repeat(len(every)) for name in first.values}
    members = what_if.with_values(system.take(every.repeat_interleave(count)), leading_system(run), values)
    start, drive, past = first.start, first.drive, first.start.history
    assert past
    if count > 1:
        drive = _joined_inputs(members, batch, float(times[-1]))
        if start.forcing is None:
            levels = torch.stack([one.start.history(every) for one in batch if one.start.history], 1).flatten(0, 1)
            start = Start(start.time, lambda rows: levels[rows])
        else:
            start = Start(start.time, lambda rows: past(rows // count), start.forcing.repeat_interleave(count, 0))
    paths = Rollout(members, start, drive, rough=True)(rng, times)[..., : len(system.columns)]
    return [paths[rows, k::count] for k, rows in enumerate(places.split([len(one.times) for one in batch]))]


def _judged(
    rng: Generator, system: FittedSystem, paths: Tensor, probabilities: Tensor, delays: Tensor
) -> dict[str, Any]:
    """A draw that blows up is held at a bound, as a sensor would be."""
    middle = paths[0].nanmedian(0).values.nan_to_num(0)
    far = _FAR * (system.domain.size.max().maximum(system.column_sds) + middle.abs())
    lost = ~((paths - middle).abs() < far).all(2).all(0)
    paths = paths.nan_to_num(torch.inf).clamp(middle - far, middle + far)
    columns = zip(system.model.readings, (paths + system.noise_offset).unbind(2), system.noise.T, strict=True)
    variances = torch.stack([noise.variance(r.law, means, scale, r.floor) for r, means, scale in columns], 2)
    variances, found = variances + (1e-4 * system.column_sds) ** 2, []
    for count in {len(paths), max(len(paths) // _EARLY, min(len(paths), _EARLY))}:
        parts = (part[:count].transpose(0, 1).reshape(*delays.shape[:2], -1) for part in (paths, variances))
        values, covariance = information.features(*parts)
        equation = information.about_the_equation(rng, values, covariance, probabilities)
        found.append((equation, information.about_the_delays(values, covariance, probabilities, delays)))
    equation, delay = map(max, zip(*found, strict=True))
    return {
        "about_equation": equation.value,
        "about_delay": delay.value,
        "error": max(equation.error, delay.error),
        "blown_up": float(lost.view(delays.shape[:2]).to(paths).mean(1) @ probabilities),
    }


def design(run: Run, candidates: Any = None, limits: Any = None, seed: int = 0) -> Design:
    if candidates is not None and limits is not None:
        raise InputError("The limits bound the experiments that are proposed: give either candidates or limits.")
    candidates = proposals(run, limits or {}) if candidates is None else candidates
    if not isinstance(candidates, Mapping) or not 0 < len(candidates) <= MAX_CANDIDATES:
        raise InputError(f"The candidates must map from 1 to {MAX_CANDIDATES:,} names to experiments.")
    rng, rivals = random.seeded(make_settings({"seed": seed}).seed, run.data.like), rivals_of(run)
    count = min(max(_MEMBERS // len(candidates) // len(rivals), _DRAWS[0]), _DRAWS[1])
    turns = torch.arange(count, device=rivals[0].device)
    rows = torch.cat([r[random.uniform(rng, run.data.like, len(r)).argsort()][turns % len(r)] for r in rivals])
    probabilities = run.data.like.new_tensor([*map(len, rivals)]) / sum(map(len, rivals))
    delays, batches, table = run.draws.delays[rows].unflatten(0, (-1, count)), dict[Hashable, list[_Experiment]](), []
    system = drawn_system(run, len(run.data.records) - 1, rows)
    with one_thread(), torch.inference_mode():
        for name, candidate in candidates.items():
            with _naming(name):
                one = _experiment(run, system, rows, name, checked(candidate, run.data.like))
            batches.setdefault(one.kind, []).append(one)
        for batch in batches.values():
            with _naming(max(batch, key=lambda one: float(one.times[-1])).name):
                simulated = _simulated(rng, run, system, batch)
            for one, paths in zip(batch, simulated, strict=True):
                row = {"name": one.name} | _judged(rng, system, paths, probabilities, delays)
                table.append(row | {"samples": len(one.times), "note": " ".join(one.warnings)})
    return Design.ranked(table, probabilities.tolist(), dict(candidates))
