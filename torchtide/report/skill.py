"""Figures of how well a fit forecasts: by lead, and on a new record."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

from torchtide.forecast import skill
from torchtide.forecast.origins import Hindcast
from torchtide.posterior.run import Run
from torchtide.report.canvas import ACCENT, GREY, INK, array, dots, legend, panels, plain
from torchtide.report.paths import MAX_PANELS


def _by_lead(axis: Any, leads: Mapping[str, Mapping[str, Any]]) -> None:
    for key, colour, label in (("rmse", INK, "model"), ("last_value", ACCENT, "last value")):
        errors = [math.nan if score[key] is None else score[key] for score in leads.values()]
        axis.plot([*map(int, leads)], errors, "o-", ms=4, color=colour, label=label)
    axis.set(xlabel="lead, in samples", ylim=(0, None))


def of_the_holdout(run: Run) -> Figure:
    states = list((run.result.holdout or {"states": {}})["states"].items())[:MAX_PANELS]
    figure, axes = panels(1, max(len(states), 1))
    for (name, score), axis in zip(states, axes[0], strict=False):
        axis.axhline(score["rmse"]["mean"], color=GREY, ls=":", label="mean")
        _by_lead(axis, score.get("leads", {}))
        axis.set_ylabel(plain(f"rms error of {name}"))
    if not states:
        axes[0, 0].text(0.5, 0.5, "Nothing was held out.", ha="center")
    else:
        legend(axes[0, 0])
    return figure


def validation(result: Mapping[str, Any], parts: Sequence[Hindcast]) -> Figure:
    """For each column: the first record's free run, the error by lead, and the one-step errors' autocorrelation."""
    states, record = list(result["states"].items())[:MAX_PANELS], parts[0].record
    figure, axes = panels(len(states), 3, width=11.0)
    axes[0, 0].get_gridspec().set_width_ratios([2.2, 1, 1])
    for column, ((name, state), (over_time, by_lead, by_lag)) in enumerate(zip(states, axes, strict=True)):
        dots(over_time, record.times, record.states[:, column], GREY, "new data")
        over_time.set(xlabel=plain(result["time"]), ylabel=plain(name), ylim=over_time.get_ylim())
        over_time.plot(array(record.times), array(parts[0].free_run[:, column]), color=INK, lw=1.2, label="free run")
        _by_lead(by_lead, state["leads"])
        by_lead.set_ylabel("rms error")
        if state["white"] is not None:
            errors = skill.one_step_errors(parts, column)[0]
            correlations, chance = array(skill.autocorrelations(errors)), 1.96 / len(errors) ** 0.5
            by_lag.bar(range(1, len(correlations) + 1), correlations, color=INK)
            by_lag.axhspan(-chance, chance, color=GREY, alpha=0.3, lw=0)
        by_lag.set(xlabel="lag, in samples", ylabel="autocorrelation of errors")
    legend(axes[0, 0])
    legend(axes[0, 1])
    return figure
