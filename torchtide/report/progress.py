"""A progress bar for terminals, and a way to tell several monitors at once."""

from collections.abc import Callable, Sequence

from tqdm import tqdm

from torchtide.engine.outcome import Monitor, Trace
from torchtide.errors import survives
from torchtide.terms.library import Library


class Progress(Monitor):
    def __init__(self) -> None:
        self._bar: tqdm | None = None

    def stage(self, name: str, steps: int | None = None) -> None:
        self.close()
        self._bar = tqdm(desc=name, total=steps, unit=" sweeps" if steps else " fits", leave=False)

    def fitted(self, log_evidence: float, delays: Sequence[float], size: int) -> None:
        if self._bar is not None and not self._bar.total:
            self._bar.update()

    def sampled(self, first_sweep: int, trace: Trace, library: Library) -> None:
        if self._bar is not None:
            self._bar.update(len(trace.weights))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


class Monitors(Monitor):
    """One that fails is dropped, with a warning."""

    def __init__(self, monitors: Sequence[Monitor]) -> None:
        self._monitors = list(monitors)

    def _tell(self, news: Callable[[Monitor], None]) -> None:
        listening, self._monitors = self._monitors, []
        for monitor in listening:
            with survives("The log of the fit"):
                news(monitor)
                self._monitors.append(monitor)

    def stage(self, name: str, steps: int | None = None) -> None:
        self._tell(lambda monitor: monitor.stage(name, steps))

    def fitted(self, log_evidence: float, delays: Sequence[float], size: int) -> None:
        self._tell(lambda monitor: monitor.fitted(log_evidence, delays, size))

    def sampled(self, first_sweep: int, trace: Trace, library: Library) -> None:
        self._tell(lambda monitor: monitor.sampled(first_sweep, trace, library))
