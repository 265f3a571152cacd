"""Candidate experiments: those that the user gives, checked, and those that are proposed where none is given."""

import itertools
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchtide.data.sources import as_tensor
from torchtide.errors import InputError, shorten
from torchtide.model.file import likely
from torchtide.posterior.run import Run
from torchtide.posterior.summary import SURE
from torchtide.system.build import leading_system
from torchtide.textfiles import read_mapping

KEYS = ("times", "history", "inputs", "set")
MAX_CANDIDATES, MAX_TIMES = 1000, 20_000
_PROPOSED = 50
_STEPS, _DELAYS = (100, 400), 8  # a proposal lasts a quarter of the record within so many steps, and so many delays
_MOST_SAMPLES = 1000  # of a proposal
_PULSES, _SINES = (30, 8), (2, 5, 12)  # how many of their lengths or periods make up the experiment
_KNOWN = 0.1  # the scatter of a doubtful delay, over its length, at which it counts; one that is chance has any
_LEVELS = (0.0, 1.0, 0.25, 0.75, 0.5)  # of a start, between the limits


def checked(candidate: Any, like: Tensor) -> dict[str, Any]:
    """With its times as a tensor."""
    if not isinstance(candidate, Mapping) or candidate.get("times") is None:
        raise InputError("It needs times, and may have a history, inputs and set, as a forecast takes them.")
    for key in candidate.keys() - set(KEYS):
        raise InputError(f"There is no key {shorten(key)}{likely(str(key), KEYS)}.")
    times = as_tensor(candidate["times"], "The times", like.device).flatten()
    if not 0 < len(times) <= MAX_TIMES or not times.isfinite().all() or (times.diff() < 0).any():
        raise InputError(f"Its times must be finite and rising, and at most the limit of {MAX_TIMES:,}.")
    if not isinstance(candidate.get("set") or {}, Mapping):
        raise InputError("Its set must map names to numbers.")
    return {**candidate, "times": times}


def read_candidates(path: str | Path) -> dict[str, Any]:
    """From YAML, which has no tuples: two lists are (times, values). A file of inputs is looked for beside it."""

    def paired(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: paired(item) for key, item in value.items()}
        is_pair = isinstance(value, list) and len(value) == 2 and all(isinstance(part, list) for part in value)
        return (
            tuple(as_tensor(part, "A list of a candidate", torch.device("cpu")) for part in value) if is_pair else value
        )

    candidates = paired(read_mapping(path, "file of candidates"))
    for candidate in candidates.values():
        if isinstance(candidate, dict) and isinstance(candidate.get("inputs"), str):
            candidate["inputs"] = Path(path).parent / candidate["inputs"]
    return candidates


def _ranges(run: Run, limits: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
    """The fitted path stands for the samples, whose extremes are noise."""
    levels = dict(zip(run.data.states, run.path.mean.T, strict=False))
    levels |= {name: (values := run.data.column(name))[values.isfinite()] for name in run.data.inputs}
    ranges = {name: (float(values.min()), float(values.max())) for name, values in levels.items()}
    if not isinstance(limits, Mapping):
        raise InputError("The limits must map each column to its lowest and its highest level.")
    for name, ends in limits.items():
        if name not in ranges:
            raise InputError(f"There is no column {shorten(name)} to limit{likely(str(name), ranges)}.")
        try:
            low, high = map(float, ends)
        except (TypeError, ValueError):
            low = high = math.nan
        if not -math.inf < low <= high < math.inf:
            raise InputError(f"The limits of {name} must be two numbers, the lower first, not {shorten(ends)}.")
        ranges[name] = low, high
    return ranges


def _signals(elapsed: Tensor, last: float, low: float, high: float) -> Iterator[tuple[str, Tensor]]:
    """Values at each of the times `elapsed`, which begin at zero."""
    duration, far = float(elapsed[-1]), low if last - low > high - last else high
    for level in (low, high):
        yield f"step to {level:.4g}", torch.full_like(elapsed, level)
    for count in _PULSES:
        length = float(elapsed[max(len(elapsed) // count, 1)])
        yield f"pulse to {far:.4g} for {length:.4g}", torch.full_like(elapsed, last).masked_fill(elapsed < length, far)
    for count in _SINES:
        wave, words = (math.tau * count * elapsed / duration).sin(), f"from {low:.4g} to {high:.4g}"
        yield f"sine {words}, period {duration / count:.4g}", low + (high - low) * (1 + wave) / 2
        yield f"steps {words} and back, period {duration / count:.4g}", (0 * wave + low).masked_fill(wave >= 0, high)


def proposals(run: Run, limits: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """All last equally long. An input is changed from the end of the record on; a start has a clock of its own."""
    data, ranges, delays = run.data, _ranges(run, limits), run.draws.delays.nanmedian(0).values.nan_to_num(0)
    duration = min(max(data.longest_span / 4, _STEPS[0] * run.path.step), _STEPS[1] * run.path.step)
    shares, scatter = delays.new_tensor(run.draws.delay_shares), (run.draws.delays - delays).abs().nanmedian(0).values
    usual = (delays * ((shares > SURE) | ((shares > 1 - SURE) & (scatter < _KNOWN * delays)))).tolist()
    duration = min(max([duration, *(_DELAYS * delay for delay in usual)]), data.longest_span)
    step = data.step * math.ceil(duration / data.step / _MOST_SAMPLES)
    elapsed = step * torch.arange(max(round(duration / step), 2) + 1).to(data.like)

    def within(name: str, level: Tensor) -> float:
        return min(max(float(level), ranges[name][0]), ranges[name][1])

    last = {name: within(name, signal.values[-1]) for name, signal in zip(data.inputs, run.signals, strict=True)}
    means = {name: within(name, data.column(name).nanmean()) for name in ranges}
    going_on = {"times": run.end + elapsed[1:]} | ({"inputs": last} if last else {})
    resting = {"times": elapsed} | ({"inputs": {name: means[name] for name in last}} if last else {})

    # Of a linear system only the furthest starts matter, and an input shows all that a start of its output would.
    is_linear = leading_system(run).is_linear
    starts, driven = _LEVELS[: 2 if is_linear else None], {path["state"] for path in run.result.process if is_linear}

    def of_column(name: str) -> Iterator[tuple[str, dict[str, Any]]]:
        low, high = ranges[name]
        for words, values in _signals(elapsed, last[name], low, high) if name in last else ():
            yield f"{name}: {words}", going_on | {"inputs": last | {name: (run.end + elapsed, values)}}
        for level in (low + share * (high - low) for share in starts if name not in {*last, *driven}):
            history = {state: means[state] for state in data.states} | {name: level}
            yield f"start from {name} = {level:.4g}", resting | {"history": history}

    turns = itertools.zip_longest(*(of_column(name) for name in ranges if ranges[name][0] < ranges[name][1]))
    return {"go on as before": going_on} | dict(itertools.islice(filter(None, itertools.chain(*turns)), _PROPOSED - 1))
