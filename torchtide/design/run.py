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
_IMPROBABLE = 0.1  # the probability of a term of a network
_MEMBERS, _FEWEST_DRAWS = 2000, 32  # of all candidates together, and of one rival
_CELLS = 20_000_000  # times x members x states in one batch
_MOST_STEPS = 20_000  # of the fit, in one experiment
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
    goes_on: bool  # from the end of the record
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
    if times[-1] > (latest := begin + _MOST_STEPS * run.path.step):
        raise InputError(f"It is longer than the limit of {_MOST_STEPS:,} steps, which reaches time {latest:.6g}.")
    drive, warnings = drive_of(run, candidate.get("inputs"), run.data, recorded, begin, float(times[-1]))
    if drive.trajectories:
        raise InputError("Its inputs are a batch: give each trajectory as a candidate of its own.")
    if history is None:
        start = end_of_record(run, rows, bool(values))
    else:
        system = what_if.in_draws(run, system, values)
        reader = HistoryReader(system, drive.inputs, begin, leading.states, run.data.labels)
        start = from_history(reader, history)
    is_alone = callable(history) or is_sampled(history) or run.model.doses
    kind = name if is_alone else (history is None, *sorted(values))
    return _Experiment(
        name,
        times.clamp_min(start.time),
        start,
        drive,
        values,
        history is None,
        kind,
        warnings * ("inputs" in candidate),
    )


def _joined_inputs(system: FittedSystem, batch: Sequence[_Experiment], until: float) -> Drive:
    """Each input as a batch of trajectories. A held one has its mean over each cell, so its jumps may fall anywhere."""
    first, cell, inputs = batch[0], system.forcing.step / 2, {}
    back = reach_of(system, first.drive.inputs, of_inputs=True) + system.model.interval
    cells = torch.arange(-int(back / cell) - 4, int((until - first.start.time) / cell) + 4, device=first.times.device)
    times = first.start.time + cell * cells.to(first.times)
    for name in first.drive.inputs:
        held = name in first.drive.held
        at = times[:, None] + cell * held * torch.linspace(
            0.05, 0.95, 10 if held else 1, dtype=times.dtype, device=times.device
        )
        inputs[name] = Signal(times, torch.stack([one.drive.inputs[name](at).mean(1) for one in batch], 1), held)
    return replace(first.drive, inputs=inputs)


def _simulated(seed: int, run: Run, system: FittedSystem, batch: Sequence[_Experiment]) -> list[Tensor]:
    """(times, members, columns) for each experiment. In the batch, the experiments take turns.

    All get the same random forcing, so that chance does not decide their order.
    """
    first, count, every = batch[0], len(batch), torch.arange(system.members, device=system.like.device)
    times, places = torch.cat([one.times for one in batch]).unique(return_inverse=True)
    nodes = max(len(times), (float(times[-1]) - first.start.time) / system.forcing.step)
    if count > 1 and nodes * count * system.members * len(system.states) > _CELLS:
        halves = batch[: count // 2], batch[count // 2 :]
        return [paths for half in halves for paths in _simulated(seed, run, system, half)]
    values = {name: times.new_tensor([one.values[name] for one in batch]).repeat(len(every)) for name in first.values}
    members = what_if.in_draws(run, system.take(every.repeat_interleave(count)), values)
    start, drive, past, rng = first.start, first.drive, first.start.history, random.seeded(seed, times)
    assert past
    if count > 1:
        drive = _joined_inputs(members, batch, float(times[-1]))
        if not first.goes_on:
            levels = torch.stack([one.start.history(every) for one in batch if one.start.history], 1).flatten(0, 1)
            start = Start(start.time, lambda rows: levels[rows])
        else:
            start = Start(start.time, lambda rows: past(rows // count))
    if system.forcing.sd.any():
        span = float(times[-1]) - start.time + system.forcing.step
        forcing = system.forcing.drawn(rng, span, first.start.forcing).repeat_interleave(count, 1)
        lasts = [one.start.forcing for one in batch if one.start.forcing is not None]
        if len(lasts) > 1 and (apart := torch.stack([last - lasts[0] for last in lasts], 1).nan_to_num(0)).any():
            # Forcing is linear, so what each start has beyond the first dies away with no shocks of its own.
            calm = replace(members.forcing, sd=members.forcing.sd * torch.finfo(times.dtype).eps)
            forcing += calm.drawn(rng, span, apart.flatten(0, 1))
        start = replace(start, inferred_forcing=forcing)
    paths = Rollout(members, start, drive, rough=True)(rng, times)[..., : len(system.columns)]
    return [paths[rows, k::count] for k, rows in enumerate(places.split([len(one.times) for one in batch]))]


@dataclass(frozen=True)
class _Ensemble:
    """As many draws of each rival, without forcing. Where there is any, the first of each come again with it."""

    system: FittedSystem
    rows: Tensor  # of the run's draws, for each member
    probabilities: Tensor  # (rivals,)
    delays: Tensor  # (rivals, draws, delays)

    @staticmethod
    def of(rng: Generator, run: Run, candidates: int) -> "_Ensemble":
        rivals, like = rivals_of(run), run.data.like
        count = max(min(_MEMBERS // candidates // len(rivals), len(rivals[0])), _FEWEST_DRAWS)
        turns = torch.arange(count, device=like.device)
        rows = torch.stack([r[random.uniform(rng, like, len(r)).argsort()][turns % len(r)] for r in rivals])
        is_forced = bool(run.draws.forcing_sd[rows].any())
        rows = torch.cat([rows, rows[:, : count // 2 * is_forced]], 1)
        system = drawn_system(run, len(run.data.records) - 1, rows.flatten())
        # The others get no new shocks, but their sd stays over zero, so that a forcing known at the start dies away.
        shares = like.new_ones(rows.shape).index_fill(1, turns, torch.finfo(like.dtype).eps).view(-1, 1)
        system = replace(system, forcing=replace(system.forcing, sd=system.forcing.sd * shares))
        probabilities = like.new_tensor([*map(len, rivals)]) / sum(map(len, rivals))
        return _Ensemble(system, rows.flatten(), probabilities, run.draws.delays[rows[:, :count]])

    def _by_rival(self, values: Tensor) -> Tensor:
        """From (times, members, columns) to (rivals, draws, times, columns)."""
        return values.transpose(0, 1).unflatten(0, (len(self.delays), -1))

    def judge(self, rng: Generator, paths: Tensor) -> dict[str, Any]:
        """A draw that blows up is held at a bound, as a sensor would be."""
        system, draws, middle = self.system, self.delays.shape[1], paths[0].nanmedian(0).values.nan_to_num(0)
        far = _FAR * (system.domain.size.max().maximum(system.column_sds) + middle.abs())
        lost = self._by_rival(~((paths - middle).abs() < far)).flatten(2).any(2)
        paths = paths.nan_to_num(torch.inf).clamp(middle - far, middle + far)
        columns = zip(system.model.readings, (paths + system.noise_offset).unbind(2), system.noise.T, strict=True)
        variances = torch.stack([noise.variance(r.law, means, scale, r.floor) for r, means, scale in columns], 2)
        paths, variances = map(self._by_rival, (paths, variances + (1e-4 * system.column_sds) ** 2))
        paths, forced = paths[:, :draws], paths[:, draws:]
        measured, found = forced + variances[:, draws:].sqrt() * random.normal(rng, forced, *forced.shape), []
        for count in sorted({paths.shape[2], max(paths.shape[2] // _EARLY, min(paths.shape[2], _EARLY))}):
            if measured.numel():
                values, covariance = information.forced_features(paths[:, :, :count], measured[:, :, :count])
            else:
                values, covariance = information.features(paths[:, :, :count], variances[:, :, :count])
            equation = information.about_the_equation(rng, values, covariance, self.probabilities)
            found.append((equation, information.about_the_delays(values, covariance, self.probabilities, self.delays)))
        equation, delay = map(max, zip(*found, strict=True))
        return {
            "about_equation": equation.value,
            "about_delay": delay.value,
            "error": max(equation.error, delay.error),
            "blown_up": float(lost.to(paths).mean(1) @ self.probabilities),
        }


def _without_improbable_terms(run: Run) -> Run:
    """Where series were drawn one by one, those are many and each has a delay, so they would take most of the time."""
    draws, slots = run.draws, run.library.slots
    weights = draws.weights * (draws.weights.ne(0).double().mean(0) > _IMPROBABLE)
    read = {slot - 1 for term in weights.flatten(0, 1).any(0).nonzero()[:, 0].tolist() for slot in slots[term]}
    delays = draws.delays.clone()
    delays[:, [slot for slot in range(delays.shape[1]) if slot not in read]] = torch.nan
    return replace(run, draws=replace(draws, weights=weights, delays=delays))


def design(run: Run, candidates: Any = None, limits: Any = None, seed: int = 0) -> Design:
    if candidates is not None and limits is not None:
        raise InputError("The limits bound the experiments that are proposed: give either candidates or limits.")
    candidates = proposals(run, limits or {}) if candidates is None else candidates
    if not isinstance(candidates, Mapping) or not 0 < len(candidates) <= MAX_CANDIDATES:
        raise InputError(f"The candidates must map from 1 to {MAX_CANDIDATES:,} names to experiments.")
    seed, like, batches, table = (
        make_settings({"seed": seed}).seed,
        run.data.like,
        dict[Hashable, list[_Experiment]](),
        [],
    )
    drawn = _without_improbable_terms(run) if run.model.independent else run
    ensemble = _Ensemble.of(random.seeded(seed, like), drawn, len(candidates))
    with one_thread(), torch.inference_mode():
        for name, candidate in candidates.items():
            with _naming(name):
                one = _experiment(run, ensemble.system, ensemble.rows, name, checked(candidate, like))
            batches.setdefault(one.kind, []).append(one)
        for batch in batches.values():
            with _naming(max(batch, key=lambda one: float(one.times[-1])).name):
                simulated = _simulated(seed + 1, run, ensemble.system, batch)
            for one, paths in zip(batch, simulated, strict=True):
                row = {"name": one.name} | ensemble.judge(random.seeded(seed + 2, like), paths)
                table.append(row | {"samples": len(one.times), "note": " ".join(one.warnings)})
    is_forced = bool(leading_system(run).forcing.sd.any())
    return Design.ranked(table, ensemble.probabilities.tolist(), dict(candidates), is_forced)
