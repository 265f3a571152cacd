"""Forecasts: rollouts of posterior draws, reduced to a median and bands."""

import csv
import io
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from warnings import warn

import torch
from torch import Generator, Tensor

from torchtide.data.records import Dataset, Record
from torchtide.data.signals import interpolate
from torchtide.data.sources import as_tensor
from torchtide.errors import MAX_FORECAST_POINTS, Caution, InputError, UnusedDataWarning
from torchtide.forecast import scenario, what_if
from torchtide.forecast.drive import NEW_LEVEL, new_conditions
from torchtide.forecast.new_record import read_new
from torchtide.forecast.rollout import Rollout
from torchtide.outputs import write_file
from torchtide.posterior.advice import MISSES
from torchtide.posterior.run import Run
from torchtide.sampler import random
from torchtide.system.build import leading_system
from torchtide.system.fitted import FittedSystem
from torchtide.threads import one_thread

MAX_CELLS = 100_000_000  # times x draws x states
_BLOWN_UP = 1e12  # times the size of the data
_FAR_AHEAD = 0.1  # of the record, which then holds fewer than ten such stretches to judge a band by
_UNINFORMATIVE = 0.8  # of the range that the state keeps to anyway


@dataclass(frozen=True)
class Forecast:
    """`median`, `lo` and `hi` are (times, states), for the state without measurement noise.

    A draw that blows up stays in `paths` as NaN. It counts against both ends of the band, so it never vanishes.
    """

    states: tuple[str, ...]
    times: Tensor
    median: Tensor
    lo: Tensor
    hi: Tensor
    measured_lo: Tensor | None  # the band of a new measurement, if it was asked for
    measured_hi: Tensor | None
    paths: Tensor  # (times, draws, states)
    blown_up: int
    informative_until: float | None  # None if the band is still informative at the last time
    warnings: list[str]
    hidden: dict[str, dict[str, Tensor]] = field(default_factory=dict)  # `median`, `lo`, `hi` and `paths` of each
    note: str = ""  # what the band assumes, where the record cannot test that

    def __repr__(self) -> str:
        first, last, count = float(self.times[0]), float(self.times[-1]), self.paths.shape[1]
        reach = "all the way" if self.informative_until is None else f"until t = {self.informative_until:.6g}"
        head = (
            f"Forecast from t = {first:.6g} to {last:.6g}: informative "
            f"{reach}; {self.blown_up} of {count} draws blew up."
        )
        return "\n".join([head, *filter(None, [self.note]), *(f"Warning: {warning}" for warning in self.warnings)])

    def to_csv(self, path: str | Path | None = None) -> str:
        """The table as text, written to `path` if one is given."""
        bands = {
            "": self.median,
            "_lo": self.lo,
            "_hi": self.hi,
            "_measured_lo": self.measured_lo,
            "_measured_hi": self.measured_hi,
        }
        columns = {"t": self.times}
        for index, state in enumerate(self.states):
            for suffix, band in ((suffix, band) for suffix, band in bands.items() if band is not None):
                name = state + suffix
                while name in columns or (suffix and name in self.states):  # a state may be named like another's band
                    name += "_"
                columns[name] = band[:, index]
        return write_csv(columns, path)


def write_csv(columns: dict[str, Tensor], path: str | Path | None) -> str:
    """A heading that a spreadsheet would take for a formula gets an apostrophe."""
    csv.writer(head := io.StringIO()).writerow("'" * name.lstrip().startswith((*"=+-@",)) + name for name in columns)
    rows = torch.stack(list(columns.values()), 1).tolist()
    text = "\n".join(
        [head.getvalue().removesuffix("\r\n"), *(",".join(f"{value:.14g}" for value in row) for row in rows), ""]
    )
    if path is not None:
        write_file(Path(path), text.encode())
    return text


def central_band(paths: Tensor, level: float) -> tuple[Tensor, Tensor]:
    rows, rank = paths.transpose(1, 2), max(math.floor((1 - level) / 2 * (paths.shape[1] + 1)), 1)
    lo = rows.nan_to_num(-math.inf).contiguous().topk(rank, largest=False, sorted=False).values.amax(-1)
    return lo, rows.nan_to_num(math.inf).contiguous().topk(rank, sorted=False).values.amin(-1)


def _summary(paths: Tensor, level: float) -> tuple[Tensor, Tensor, Tensor]:
    return paths.transpose(1, 2).contiguous().nanmedian(-1).values, *central_band(paths, level)


def _mark_blow_ups(run: Run, paths: Tensor) -> tuple[Tensor, int]:
    bound = _BLOWN_UP * (run.path.mean.abs().amax(0) + paths[0].nan_to_num(0, 0, 0).abs().amax(0) + 1e-300)
    bound = bound.masked_fill(~run.path.mean.any(0), torch.inf)  # a hidden state that only rivals have
    lost = ~(paths.abs() < bound).all(-1)
    if lost.any():
        lost = lost.cummax(0).values
    return paths.masked_fill(lost[..., None], torch.nan), int(lost[-1].sum())


def _inside_the_record(rng: Generator, run: Run, times: Tensor, count: int) -> Tensor:
    """The fitted path with its uncertainty."""
    path, last = run.path, run.path.record == run.path.record[-1]
    mean, sd = (
        torch.stack([interpolate(path.times[last], column, times) for column in part[last].T], 1)
        for part in (path.mean, path.sd)
    )
    return mean[:, None] + sd[:, None] * random.normal(rng, mean, count, mean.shape[1])


def _check_size(run: Run, times: Tensor, count: int) -> None:
    if len(times) > MAX_FORECAST_POINTS or len(times) * count * len(run.data.states) > MAX_CELLS:
        raise InputError(
            f"The forecast is past the limit of {MAX_FORECAST_POINTS:,} times or "
            f"{MAX_CELLS:,} values: use a longer step or fewer draws."
        )


def _paths(request: scenario.Request, chosen: scenario.Scenario, from_the_record: bool) -> Tensor:
    """(times, draws, columns): the measured ones, then the hidden states."""
    times, start = request.times, chosen.start.time
    early = int((times < start).sum()) if from_the_record else 0
    parts = [_inside_the_record(request.rng, request.run, times[:early], chosen.system.members)] if early else []
    if early < len(times):
        later = times[early:] if chosen.start.history is None else times[early:].clamp_min(start)
        parts.append(Rollout(chosen.system, chosen.start, chosen.drive)(request.rng, later))
    return torch.cat(parts)


def _hidden_bands(run: Run, paths: Tensor, level: float) -> dict[str, dict[str, Tensor]]:
    bands = {}
    for name, values in zip(run.library.hidden, paths.unbind(-1), strict=True):
        if name in run.result.hidden:
            median, lo, hi = (part[:, 0] for part in _summary(values[..., None], level))
            bands[name] = {"median": median, "lo": lo, "hi": hi, "paths": values}
    return bands


def _doubts(run: Run, median: Tensor, is_filtered: bool) -> list[str]:
    """What the fit has found, or where the forecast goes, that the band does not allow for."""
    result, warnings = run.result, []
    if result.changing_delays:
        warnings.append(
            "A delay changed along the record, but the forecast holds it constant, so the band may be too narrow. "
            "Fit only the latest part of the record."
        )
    scores = result.holdout["states"] if result.holdout else {}
    if missed := [state for state, score in scores.items() if score["coverage"] < MISSES]:
        warnings.append(
            f"The band of {', '.join(missed)} missed much of the held-out data, so it is too narrow that far ahead."
        )
    if is_filtered and result.noise_memory:
        warnings.append(
            "The noise is correlated from one sample to the next, but that of the new samples is taken to be "
            "independent. So the band is too narrow just after them."
        )
    low, high = run.path.mean[:, : median.shape[1]].aminmax(dim=0)
    if result.curves and ((median - median.clamp(low, high)).abs() > NEW_LEVEL * (high - low)).any():
        warnings.append(
            f"The forecast leaves the recorded levels, where nothing is known of {', '.join(result.curves)}, which "
            "simply levels off. The band cannot tell whether that holds: record such levels to be sure."
        )
    return warnings


def _untested(run: Run, system: FittedSystem, reach: float) -> str:
    """Smooth forcing is sized to the record's own errors, so no run over that record can show a band to be narrow."""
    remembers = (system.forcing.memory.any(-1) & (system.forcing.sd > 0)).any(-1).double().mean() > 0.5
    if run.result.holdout or not remembers or reach < _FAR_AHEAD * run.data.longest_span:
        return ""
    return (
        "The band takes what the model leaves unexplained to stay as large as it was in the record. That is untested "
        "this far ahead: a fit with --holdout tests it."
    )


def predict(
    run: Run,
    times: Any,
    *,
    history: Any = None,
    after: Any = None,
    record: Any = None,
    inputs: Any = None,
    values: Mapping[str, Any] | None = None,
    draws: int | None = None,
    level: float = 0.95,
    measurement: bool = False,
    seed: int = 0,
    held_out: Record | None = None,
) -> Forecast:
    times = as_tensor(times, "The times", run.data.like.device).flatten()
    if not len(times) or not times.isfinite().all() or not (times.diff() > 0).all():
        raise InputError("The times of a forecast must be finite and strictly rising.")
    if not 0 < level < 1 or (draws is not None and draws < 1):
        raise InputError("A forecast needs a level between 0 and 1, and at least one draw.")
    if sum(start is not None for start in (history, after, record)) > 1:
        raise InputError("A named record, or a new one, has its own history: give only one of the three.")
    after = after if after is None or isinstance(after, Dataset) else read_new(run, after)
    _check_size(run, times, draws or len(run.draws.weights))
    leading, rng, columns = leading_system(run), random.seeded(seed, times), len(run.data.states)
    numbers = what_if.numbers_for(values or {}, what_if.settable(leading), what_if.delay_names(leading.model))
    request = scenario.Request(rng, run, times, inputs, draws, numbers)
    with one_thread((draws or len(run.draws.weights)) * columns < 20_000):
        with torch.inference_mode():
            if history is not None:
                chosen = scenario.from_a_history(request, history)
            elif after is not None:
                chosen = scenario.after_new_samples(request, after)
            elif record is not None:
                chosen = scenario.from_a_records_start(request, record)
            else:
                chosen = scenario.from_the_record(request, held_out)
            count = chosen.system.members
            _check_size(run, times, count)
            paths = _paths(request, chosen, history is None and after is None and record is None)
            untried = new_conditions(run, chosen.drive, times)
        paths, blown_up = _mark_blow_ups(run, paths)
        paths, unseen = paths[..., :columns], paths[..., columns:]
        median, lo, hi = _summary(paths, level)
    known = None
    if held_out is not None:  # the times are its own
        known = chosen.system.known_errors(held_out, run.data.annotations)[torch.searchsorted(held_out.times, times)]
    measured = central_band(chosen.system.measurements(rng, paths, known), level) if measurement else (None, None)
    warnings = [*dict.fromkeys([*map(str, chosen.warnings), *untried]), *_doubts(run, median, after is not None)]
    for caution in (note for note in chosen.warnings if isinstance(note, Caution)):  # something given went unused
        warn(caution, UnusedDataWarning, 3)
    if blown_up:
        warnings.append(
            f"{blown_up} of {count} draws blew up, and they widen the band. The equation may not hold this far from "
            "the data: forecast a shorter time, or stay nearer to the recorded levels."
        )
    usual_lo, usual_hi = central_band(run.path.mean[None, :, :columns], level)
    vague = ~(hi - lo < _UNINFORMATIVE * (usual_hi - usual_lo)).all(1)
    return Forecast(
        states=run.data.states,
        times=times,
        median=median,
        lo=lo,
        hi=hi,
        measured_lo=measured[0],
        measured_hi=measured[1],
        paths=paths,
        blown_up=blown_up,
        informative_until=float(times[vague][0]) if vague.any() else None,
        warnings=warnings,
        note=_untested(run, chosen.system, float(times[-1]) - chosen.start.time),
        hidden=_hidden_bands(run, unseen, level),
    )
