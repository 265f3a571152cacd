"""A progress bar for terminals, and a way to tell several monitors at once."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from tqdm import tqdm

from torchtide.engine.outcome import Monitor, Trace
from torchtide.errors import InputError, survives
from torchtide.model.model import Model
from torchtide.posterior.result import Result
from torchtide.terms.tree import delay_name


class Progress(Monitor):
    def __init__(self) -> None:
        self._bar: tqdm | None = None

    def stage(self, name: str, steps: int | None = None) -> None:
        self.close()
        self._bar = tqdm(desc=name, total=steps, unit=" sweeps" if steps else " fits", leave=False)

    def fitted(self, log_evidence: float, delays: Sequence[float], size: int) -> None:
        if self._bar is not None and not self._bar.total:
            self._bar.update()

    def sampled(self, first_sweep: int, trace: Trace, model: Model) -> None:
        if self._bar is not None:
            self._bar.update(len(trace.weights))

    def swept(self, values: Mapping[str, Sequence[float]]) -> None:
        if self._bar is not None:
            self._bar.update()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


class Event(NamedTuple):
    """What a fit's `callback` is told. Steps count up over the whole fit, and the last stage is "done"."""

    stage: str
    step: int
    values: Mapping[str, float]


class Callback(Monitor):
    def __init__(self, function: Callable[[Event], Any], **labels: float) -> None:
        """The `labels` join the values of every event."""
        if not callable(function):
            raise InputError("The callback must be a function of one event.")
        self._function, self._stage, self._steps, self._labels = function, "", itertools.count(), labels

    def _tell(self, values: Mapping[str, float]) -> None:
        self._function(Event(self._stage, next(self._steps), {**values, **self._labels}))

    def stage(self, name: str, steps: int | None = None) -> None:
        self._stage = name
        self._tell({})

    def fitted(self, log_evidence: float, delays: Sequence[float], size: int) -> None:
        self._tell({"log_evidence": log_evidence, "size": size} | {delay_name(k): d for k, d in enumerate(delays, 1)})

    def sampled(self, first_sweep: int, trace: Trace, model: Model) -> None:
        means = zip(model.library.delay_names, trace.delays.nanmean((0, 1)).tolist(), strict=False)
        self._tell({"sweep": first_sweep + len(trace.weights), **dict(means)})

    def swept(self, values: Mapping[str, Sequence[float]]) -> None:
        self._tell({name: sum(chains) / len(chains) for name, chains in values.items()})

    def done(self, result: Result) -> None:
        self._stage = "done"
        numbers = {name: value for name, value in result.diagnostics.items() if name != "sampler"}
        self._tell(numbers | {name: row["mean"] for name, row in result.delays.items()})


class Monitors(Monitor):
    """One that fails is dropped, with a warning."""

    def __init__(self, monitors: Sequence[Monitor]) -> None:
        self._monitors = list(monitors)

    def _tell(self, news: Callable[[Monitor], None]) -> None:
        listening, self._monitors = self._monitors, []
        for monitor in listening:
            with survives("Further calls of the callback" if isinstance(monitor, Callback) else "The log of the fit"):
                news(monitor)
                self._monitors.append(monitor)

    def stage(self, name: str, steps: int | None = None) -> None:
        self._tell(lambda monitor: monitor.stage(name, steps))

    def fitted(self, log_evidence: float, delays: Sequence[float], size: int) -> None:
        self._tell(lambda monitor: monitor.fitted(log_evidence, delays, size))

    def sampled(self, first_sweep: int, trace: Trace, model: Model) -> None:
        self._tell(lambda monitor: monitor.sampled(first_sweep, trace, model))

    def swept(self, values: Mapping[str, Sequence[float]]) -> None:
        self._tell(lambda monitor: monitor.swept(values))
