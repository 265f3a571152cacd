"""Figures of the record in time."""

import contextlib
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchtide.data.records import Record
from torchtide.data.signals import Signal, interpolate
from torchtide.errors import InputError
from torchtide.forecast.bands import Forecast, predict
from torchtide.forecast.free_run import free_run
from torchtide.forecast.holdout import forecast_held_out
from torchtide.posterior.run import Run
from torchtide.report.canvas import ACCENT, GREY, INK, array, dots, legend, panels, plain, small_panels
from torchtide.sampler import random

_MAX_POINTS, MAX_PANELS, _MAX_RECORD_PANELS = 6000, 6, 36


def _states(run: Run) -> list[tuple[int, str]]:
    return [(index, plain(run.data.labels.get(name, name))) for index, name in enumerate(run.data.states[:MAX_PANELS])]


def _shown(run: Run) -> list[tuple[Record, Tensor]]:
    """The first records, each with its nodes of the path. A long one is cut where its cycles would blur."""
    shown = []
    for number, record in enumerate(run.data.records[:12]):
        record = record.rows(record.times <= record.times[0] + 1500 * run.path.step)
        nodes = (run.path.record == number) & (run.path.times <= record.times[-1] + run.path.step)
        if nodes.sum() > 1:
            shown.append((record, nodes))
    return shown


def _thin(record: Record) -> Record:
    return record.rows(slice(None, None, 1 + len(record.times) // _MAX_POINTS))


def _add_path(run: Run, axis: Any, nodes: Tensor, column: int, **style: Any) -> None:
    times, mean, sd = (array(v[nodes]) for v in (run.path.times, run.path.mean[:, column], run.path.sd[:, column]))
    axis.fill_between(times, mean - 1.96 * sd, mean + 1.96 * sd, color=INK, alpha=0.25, lw=0)
    axis.plot(times, mean, color=INK, **style)


def _add_free_run(run: Run, axes: Any) -> None:
    """The fitted path hugs the data whatever the equation. The equation alone, from the record's start, does not."""
    times, paths = free_run(random.seeded(0, run.data.like), run, 20)
    for (index, _), axis in zip(_states(run), axes, strict=False):
        axis.set_ylim(axis.get_ylim())
        axis.plot(
            array(times), array(paths[..., index].nanmedian(1).values), color=ACCENT, lw=1, label="equation alone"
        )


def fit(run: Run) -> Figure:
    hidden = [(len(run.data.states) + run.library.hidden.index(s), plain(f"{s} (hidden)")) for s in run.result.hidden]
    rows, inputs = _states(run) + hidden[:MAX_PANELS], run.data.inputs[:MAX_PANELS]
    figure, axes = panels(len(rows) + len(inputs), height=2.6 if len(rows) + len(inputs) < 3 else 1.9)
    for number, (record, nodes) in enumerate(_shown(run)):
        record = _thin(record)
        for (index, label), axis in zip(rows, axes[:, 0], strict=False):
            if index < len(run.data.states):
                dots(axis, record.times, record.states[:, index], GREY, None if number else "data")
            _add_path(run, axis, nodes, index, lw=1.2, label=None if number else "fitted path")
            axis.set_ylabel(label)
        for name, values, axis in zip(inputs, record.inputs.T, axes[len(rows) :, 0], strict=False):
            seen = values.isfinite()
            axis.plot(array(record.times[seen]), array(values[seen]), color=GREY, lw=1, drawstyle="steps-post")
            axis.set_ylabel(plain(f"{run.data.labels.get(name, name)} (input)"))
    if run.result.engine != "rollouts":  # there the fitted path is the equation's own
        with contextlib.suppress(InputError):  # a custom term that was not loaded
            _add_free_run(run, axes[:, 0])
    axes[-1, 0].set_xlabel(plain(run.data.time_label))
    legend(axes[0, 0])
    return figure


def records(run: Run) -> Figure:
    """A small panel for each record and column."""
    shown = [(number, *state) for number in range(len(run.data.records)) for state in _states(run)][:_MAX_RECORD_PANELS]
    figure, axes = small_panels(len(shown), "", 1.35, 6)
    for (number, index, label), axis in zip(shown, axes, strict=False):
        record, nodes = _thin(run.data.records[number]), run.path.record == number
        dots(axis, record.times, record.states[:, index], GREY, None)
        _add_path(run, axis, nodes, index, lw=1)
        axis.set_title(f"{plain(run.data.record_names[number])}: {label}", fontsize=8)
        axis.tick_params(labelsize=7)
    return figure


def residuals(run: Run) -> Figure:
    figure, axes = panels(len(_states(run)), 2, height=2.2)
    for (index, label), (over_time, by_lag) in zip(_states(run), axes, strict=True):
        parts = []
        for record, nodes in _shown(run):
            errors = record.states[:, index] - Signal(run.path.times[nodes], run.path.mean[nodes, index], False)(
                record.times
            )
            stride = 1 + len(errors) // _MAX_POINTS
            dots(over_time, record.times[::stride], errors[::stride], GREY, None)
            parts.append(errors[errors.isfinite()])
        errors = torch.cat(parts)
        errors, lags = errors - errors.mean(), range(1, min(40, len(errors) // 3) + 1)
        by_lag.bar(lags, [float(errors[lag:] @ errors[:-lag] / (errors @ errors + 1e-300)) for lag in lags], color=INK)
        chance = 1.96 / max(len(errors), 1) ** 0.5
        by_lag.axhspan(-chance, chance, color=GREY, alpha=0.3, lw=0)
        over_time.axhline(0, color=INK, lw=1)
        over_time.set(xlabel=plain(run.data.time_label), ylabel=f"residual of {label}")
        by_lag.set(xlabel="lag, in samples", ylabel="autocorrelation")
    return figure


def forecast(run: Run, given: Forecast | None = None) -> Figure:
    record, measured = run.data.records[-1], None
    if given is None and run.held_out:
        given, measured = forecast_held_out(run)
    elif given is None:
        ahead = min(0.4 * record.span, 250 * run.path.step)
        times = run.end + torch.linspace(0, ahead, 300, dtype=record.times.dtype, device=record.times.device)
        given = predict(run, times, draws=min(300, len(run.draws.weights)))
    figure, axes = panels(len(_states(run)))
    informative = given.times <= (torch.inf if given.informative_until is None else given.informative_until)
    recent = _thin(record.rows(record.times > run.end - 1.5 * (given.times[-1] - given.times[0])))
    for (index, label), axis in zip(_states(run), axes[:, 0], strict=True):
        if given.times[0] >= run.end:
            dots(axis, recent.times, recent.states[:, index], GREY, "data")
        if measured is not None:
            dots(axis, given.times, measured[:, index], ACCENT, "held out")
        median = given.median[:, index]
        usual = torch.cat([run.path.mean[:, index], median[informative & median.isfinite()]])
        low, high = float(2 * usual.min() - usual.max()), float(2 * usual.max() - usual.min())
        lo, hi = (array(band[:, index].clamp(low, high)) for band in (given.lo, given.hi))
        median = median.masked_fill((median < low) | (median > high), torch.nan)  # a clamp would draw a false plateau
        axis.fill_between(array(given.times), lo, hi, color=INK, alpha=0.25, lw=0, label="band")
        axis.plot(array(given.times), array(median), color=INK, lw=1.2, label="median forecast")
        if given.informative_until is not None:
            axis.axvline(given.informative_until, color=ACCENT, ls=":", label="no longer informative")
        axis.set_ylabel(label)
    axes[-1, 0].set_xlabel(plain(run.data.time_label))
    legend(axes[0, 0])
    return figure


def phase(run: Run) -> Figure:
    figure, axes = panels(1, height=4.2, width=5.2)
    axis, labels = axes[0, 0], _states(run)
    lag = next((row["mean"] for row in run.result.delays.values()), 0) or 3 * run.path.step
    for record, nodes in _shown(run):
        times, record = run.path.times[nodes], _thin(record)
        fine = torch.linspace(float(times[0]), float(times[-1]), 4 * len(times), dtype=times.dtype, device=times.device)
        path = Signal(times, run.path.mean[nodes, 0], False)
        if len(labels) > 1:
            dots(axis, record.states[:, 0], record.states[:, 1], GREY, None)
            axis.plot(array(path(fine)), array(Signal(times, run.path.mean[nodes, 1], False)(fine)), color=INK, lw=0.9)
        else:
            fine, later = fine[fine >= times[0] + lag], record.rows(record.times >= times[0] + lag)
            dots(
                axis, later.states[:, 0], interpolate(record.times, record.states[:, 0], later.times - lag), GREY, None
            )
            axis.plot(array(path(fine)), array(path(fine - lag)), color=INK, lw=0.9)
    axis.set(xlabel=labels[0][1], ylabel=labels[1][1] if len(labels) > 1 else f"{labels[0][1]}, {lag:.4g} earlier")
    return figure
