"""The posterior that users hold."""

import copy
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch import Tensor, nn

from torchtide.analysis import curves
from torchtide.analysis.comparison import Comparison, compare_runs
from torchtide.change.result import Track
from torchtide.change.track import track
from torchtide.change.update import plan_of_update
from torchtide.data.sources import choose_device
from torchtide.design.result import Design
from torchtide.design.run import design
from torchtide.errors import InputError, shorten
from torchtide.finish import completed, derived
from torchtide.forecast.bands import Forecast, predict
from torchtide.forecast.module import DelayEquation
from torchtide.forecast.validation import Validation, validate
from torchtide.forecast.windows import Windows
from torchtide.posterior import store
from torchtide.posterior.result import Delay, Estimate, Term
from torchtide.posterior.rivals import rival_of
from torchtide.posterior.run import Run
from torchtide.report import exports, page, paper_table, text
from torchtide.report.progress import Monitors
from torchtide.scan.result import Scan
from torchtide.scan.run import scan_run
from torchtide.system.build import estimates_and_draws

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Posterior:
    """What `fit` and `load` return. Print it for the equation, the delay and their intervals."""

    def __init__(self, run: Run) -> None:
        self._run = run

    def __repr__(self) -> str:
        return text.describe(self._run.result)

    def _repr_html_(self) -> str:
        return page.summary(self._run)

    def to_dict(self) -> dict[str, Any]:
        """The content of result.json."""
        return asdict(self._run.result)

    @property
    def states(self) -> list[str]:
        return list(self._run.data.states)

    @property
    def terms(self) -> list[str]:
        """All candidates, in the order of the last axis of `draws["weights"]`."""
        return list(self._run.library.names)

    @property
    def delays(self) -> dict[str, Delay]:
        """Mean, sd and 95% interval of each delay, as in result.json."""
        return copy.deepcopy(self._run.result.delays)

    @property
    def parameters(self) -> dict[str, Estimate]:
        """Of a model file: the same for each unknown parameter."""
        return copy.deepcopy(self._run.result.parameters)

    @property
    def equations(self) -> dict[str, list[Term]]:
        """For each state, a row for every candidate term, as in result.json."""
        return copy.deepcopy(self._run.result.equations)

    @property
    def warnings(self) -> list[str]:
        return list(self._run.result.warnings)

    @property
    def draws(self) -> dict[str, Tensor]:
        """Joint draws: weights (draws, states, terms), delays (draws, delays), and each constant by name."""
        draws, model = self._run.draws, self._run.model
        named = {model.label(name): values for name, values in self._run.named_constants().items()}
        named |= {"weights": draws.weights, "delays": draws.delays}
        return {name: values.clone() for name, values in named.items()}

    @property
    def links(self) -> list[dict[str, Any]]:
        """Which column drives which, with its probability and its delay, as in result.json."""
        return copy.deepcopy(self._run.result.links)

    @property
    def functions(self) -> dict[str, Callable[[Any], Tensor]]:
        """Each unknown function: from (points,) or (points, arguments) to its draws there, (draws, points)."""
        return curves.functions(self._run)

    def predict(
        self,
        times: Any,
        history: Any = None,
        *,
        inputs: Any = None,
        draws: int | None = None,
        level: float = 0.95,
        measurement: bool = False,
        seed: int = 0,
        set: Mapping[str, float] | None = None,
        record: str | int | None = None,
        after: Any = None,
    ) -> Forecast:
        """Roll out the posterior draws as one batch.

        By default the forecast goes on from the end of the (last) record, on its clock. With `after`, it goes on from
        the end of those new samples, from which the present state is inferred. With a `history` it starts at t = 0:
        the readings held steady, a value for each state, a mapping, a function of t, or (times, values).
        `inputs` is a file, a frame, or a mapping from each input to a number, a function or (times, values); values of
        the shape (times, batch) give each draw a trajectory. A column of doses there gives further doses.
        `measurement` adds the band of a new measurement. `set` replaces delays, parameters, constants or weights.
        `record` names one to forecast from its start, with its own parameters and doses; or "new", of a population.
        """
        return predict(
            self._run, times, history=history, after=after, record=record, inputs=inputs, values=set, draws=draws,
            level=level, measurement=measurement, seed=seed,
        )  # fmt: skip

    def validate(self, data: Any, leads: Sequence[int] | None = None, *, seed: int = 0) -> Validation:
        """Test the fit on new data: a free run, forecasts at `leads` (in samples) from every origin, and tests."""
        return validate(self._run, data, leads, seed)

    def scan(
        self,
        name: str | Mapping[str, Any],
        values: Any = None,
        *,
        set: Mapping[str, float] | None = None,
        draws: int | None = None,
        seed: int = 0,
    ) -> Scan:
        """What the leading equation does in the long run as a delay, parameter, weight or input takes these `values`.

        A mapping of two names to their values gives the probability of stability over both. `set` holds other names.
        """
        axes = name if isinstance(name, Mapping) else {str(name): values}
        return scan_run(self._run, axes, set, draws, seed)

    def to_module(self, *, draws: int | None = None, residual: nn.Module | None = None) -> DelayEquation:
        """The selected equation as a module: `module(times, history)` is differentiable in weights and delays.

        With `draws` it gives a path for each of so many draws of that equation, and of none of its rivals.
        A `residual` network is added to the rate.
        """
        return DelayEquation(self._run, draws, residual)

    def windows(self, length: int, *, data: Any = None) -> Windows:
        """Stretches of `length` samples for a `DataLoader` and `module.rollout`, from the fitted record or `data`."""
        return Windows(self._run, length, data)

    def rival(self, number: int) -> "Posterior":
        """Entry `number` of `alternatives` as a posterior of its own, to forecast and export. The leader is 0."""
        return Posterior(derived(rival_of(self._run, number)))

    def track(self, data: Any = None) -> Track:
        """Each delay over time, and whether it changes: along the fitted records, or along new `data`."""
        return track(self._run, data)

    def update(self, data: Any, *, progress: bool | None = None) -> "Posterior":
        """The fit of the old samples and these new ones together, started from the present models."""
        from torchtide.api import fit_data  # which imports this file

        return fit_data(progress=progress, **plan_of_update(self._run, data))

    def design(
        self,
        candidates: Mapping[str, Mapping[str, Any]] | None = None,
        *,
        limits: Mapping[str, tuple[float, float]] | None = None,
        seed: int = 0,
    ) -> Design:
        """Rank experiments by the information that each is expected to give about the equation and the delay.

        `candidates` maps a name to `times`, and to `history`, `inputs` and `set` as `predict` takes them. With none,
        steps, pulses, sines and new starts are proposed, within each column's `limits` or else its recorded levels.
        """
        return design(self._run, candidates, limits, seed)

    def to_sympy(self) -> dict[str, Any]:
        """Each state's right-hand side, over symbols such as x and x_tau."""
        return exports.to_sympy(self._run)

    def to_latex(self, *, intervals: bool = False) -> str:
        """The equations, for math mode. With `intervals`, a table of the estimates, intervals and probabilities."""
        return paper_table.to_latex(self._run.result) if intervals else exports.to_latex(self._run)

    def to_table(self) -> list[dict[str, Any]]:
        """A row for each state and candidate term, ready for `pandas.DataFrame` or `csv.DictWriter`."""
        rows = ({"state": state, **row} for state, terms in self.equations.items() for row in terms)
        keys = ("state", "term", "pip", "selected", "mean", "sd", "lo", "hi")
        return [{key: row[key] for key in keys} for row in rows]

    def to_arviz(self) -> Any:
        """The draws in their chains for ArviZ, which must be installed."""
        return exports.to_arviz(self._run)

    def to_control(self, order: int = 16, *, draws: int | None = None) -> Any:
        """The plant as a python-control system, in deviations from the steady state nearest to the data.

        Each delay is the Pade approximant with a denominator of this order, and a numerator of one less.
        Without inputs, a push on each state's rate takes their place. With `draws`, a list of so many systems.
        """
        from torchtide.analysis.control import to_control

        estimated, *drawn = to_control(estimates_and_draws(self._run, draws), order)
        return drawn or estimated

    def _plot(self, name: str, *args: Any) -> "Figure":
        from torchtide.report import figures  # Matplotlib is slow to import

        return figures.FIGURES[name].draw(self._run, *args)

    def plot_fit(self) -> "Figure":
        return self._plot("fit")

    def plot_links(self) -> "Figure":
        return self._plot("links")

    def plot_skill(self) -> "Figure":
        return self._plot("skill")

    def plot_delay(self) -> "Figure":
        return self._plot("delay")

    def plot_inclusion(self) -> "Figure":
        return self._plot("inclusion")

    def plot_weights(self) -> "Figure":
        return self._plot("weights")

    def plot_residuals(self) -> "Figure":
        return self._plot("residuals")

    def plot_forecast(self, forecast: Forecast | None = None) -> "Figure":
        return self._plot("forecast", forecast)

    def plot_phase(self) -> "Figure":
        return self._plot("phase")

    def plot_stability(self) -> "Figure":
        return self._plot("stability")

    def plot_curves(self) -> "Figure":
        return self._plot("curves")

    def plot_step_response(self) -> "Figure":
        return self._plot("step_response")

    def plot_bode(self) -> "Figure":
        return self._plot("bode")

    def plot_records(self) -> "Figure":
        return self._plot("records")

    def plot_priors(self) -> "Figure":
        return self._plot("priors")

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write a run folder with its report. Custom terms are stored by name only: give them to `load` again."""
        from torchtide.report.folder import RunFolder

        store.claim(Path(folder), overwrite)
        with closing(RunFolder(Path(folder))) as target:
            log = Monitors([target])
            log.stage("sampling", len(self._run.trace.weights))
            log.sampled(0, self._run.trace, self._run.model)
            target.write(self._run, overwrite)


def load(
    folder: str | Path, *, device: Any = "cpu", functions: Mapping[str, Callable[..., Tensor]] | None = None
) -> Posterior:
    """Open a run folder. `functions` names the custom terms, which forecasts need, and trained modules."""
    return Posterior(completed(store.load(Path(folder), choose_device(str(device)), functions or {})))


def compare(*posteriors: Posterior | str | Path) -> Comparison:
    """Weigh runs on the same data by their marginal likelihoods. Each is a posterior or a run folder."""
    if len(posteriors) == 1 and isinstance(posteriors[0], list | tuple):
        return compare(*posteriors[0])
    for posterior in posteriors:
        if not isinstance(posterior, Posterior | str | Path):
            raise InputError(f"Only posteriors and run folders can be compared, not {shorten(posterior)}.")
    names = [f"run {k}" if isinstance(item, Posterior) else str(item) for k, item in enumerate(posteriors, 1)]
    return compare_runs(names, [(item if isinstance(item, Posterior) else load(item))._run for item in posteriors])
