"""The figures of a run. They are drawn without pyplot, so they touch no global state and need no screen."""

import io
import warnings
from collections.abc import Callable
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchtide.data.records import Record
from torchtide.data.signals import Signal, interpolate
from torchtide.errors import InputError
from torchtide.posterior.forecast import Forecast, predict
from torchtide.posterior.holdout import forecast_held_out
from torchtide.posterior.run import Run
from torchtide.terms.tree import delay_name

_INK, _GREY, _ACCENT = "#1f5fa8", "#7d848c", "#d9730d"
_MAX_POINTS, _MAX_PANELS, _MAX_BARS = 6000, 6, 14


def _np(values: Tensor) -> Any:
    return values.detach().cpu().numpy()


def _plain(text: str) -> str:
    """Matplotlib would read $...$ in a heading as mathematics."""
    text = "".join(c if c.isprintable() else " " for c in text)
    return (text if len(text) < 45 else text[:42] + "...").replace("$", r"\$")


def _panels(rows: int, columns: int = 1, height: float = 2.6, width: float = 9.0) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width, height * rows + 0.3), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False)
    for axis in axes.flat:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _states(run: Run) -> list[tuple[int, str]]:
    return [
        (index, _plain(run.data.labels.get(name, name))) for index, name in enumerate(run.data.states[:_MAX_PANELS])
    ]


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


def _dots(axis: Any, times: Tensor, values: Tensor, colour: str, label: str | None) -> None:
    axis.plot(
        _np(times), _np(values), ".", ms=3 if len(times) > 400 else 5, color=colour, alpha=0.6, label=label, mew=0
    )


def _legend(axis: Any) -> None:
    axis.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=5, frameon=False, markerscale=2, borderaxespad=0)


def fit(run: Run) -> Figure:
    figure, axes = _panels(len(_states(run)))
    for (index, label), axis in zip(_states(run), axes[:, 0], strict=True):
        for number, (record, nodes) in enumerate(_shown(run)):
            times, mean, sd = (
                _np(run.path.times[nodes]),
                _np(run.path.mean[nodes, index]),
                _np(run.path.sd[nodes, index]),
            )
            _dots(axis, _thin(record).times, _thin(record).states[:, index], _GREY, None if number else "data")
            axis.fill_between(times, mean - 1.96 * sd, mean + 1.96 * sd, color=_INK, alpha=0.25, lw=0)
            axis.plot(times, mean, color=_INK, lw=1.2, label=None if number else "fitted path")
        axis.set_ylabel(label)
    axes[-1, 0].set_xlabel(_plain(run.data.time_label))
    _legend(axes[0, 0])
    return figure


def delay(run: Run) -> Figure:
    figure, axes = _panels(1, 2)
    whole, near = axes[0]
    delays, (low, high) = run.draws.delays, run.result["delay_range"]
    low, high = min([low, *delays[delays.isfinite()].tolist()]), max([high, *delays[delays.isfinite()].tolist()])
    for slot, (values, colour) in enumerate(zip(delays.T, (_INK, _ACCENT, _GREY), strict=False), 1):
        values = values[values.isfinite()]
        whole.hist(
            _np(values),
            80,
            range=(low - 0.02 * high, 1.02 * high),
            weights=[1 / len(delays)] * len(values),
            color=colour,
            histtype="stepfilled",
        )
        if (row := run.result["delays"].get(delay_name(slot))) and row["sd"] > 0 and slot == 1:
            window = (row["mean"] - 4.5 * row["sd"], row["mean"] + 4.5 * row["sd"])
            near.hist(
                _np(values),
                36,
                range=window,
                weights=[1 / len(delays)] * len(values),
                color=colour,
                histtype="stepfilled",
            )
            near.axvspan(row["lo"], row["hi"], color=_INK, alpha=0.12, lw=0)
            near.ticklabel_format(useOffset=False)
            near.locator_params(axis="x", nbins=5)
            near.set(title="close-up of tau, with its 95% interval", xlabel="delay")
    if not near.get_title():
        near.axis("off")
        near.text(
            0.5,
            0.5,
            "The delay was given." if run.result["delays"] else "The leading equation has no delay.",
            ha="center",
        )
    whole.set(title="the whole range searched", xlabel="delay", ylabel="probability", ylim=(0, 1))
    return figure


def _term_rows(run: Run) -> list[tuple[str, dict[str, Any]]]:
    several = len(run.data.states) > 1
    rows = [
        (f"{s}: {row['term']}" if several else row["term"], row)
        for s, own in run.result["equations"].items()
        for row in own
    ]
    return sorted(rows, key=lambda item: -item[1]["pip"])


def inclusion(run: Run) -> Figure:
    rows = _term_rows(run)[: max(_MAX_BARS, len(run.selected()) + 4)]
    figure, axes = _panels(1, height=0.7 + 0.22 * len(rows))
    axes[0, 0].barh(
        range(len(rows)), [row["pip"] for _, row in rows], color=[_INK if row["selected"] else _GREY for _, row in rows]
    )
    axes[0, 0].set_yticks(range(len(rows)), [_plain(name) for name, _ in rows])
    axes[0, 0].set(xlim=(0, 1), ylim=(len(rows) - 0.4, -0.6), xlabel="probability that the term is in the equation")
    return figure


def weights(run: Run) -> Figure:
    chosen = list(run.selected().items())[:12]
    columns = min(max(len(chosen), 1), 3)
    figure, axes = _panels(max(-(-len(chosen) // columns), 1), columns, height=1.8)
    for axis in axes.flat[len(chosen) :]:
        axis.axis("off")
    if not chosen:
        axes[0, 0].text(0.5, 0.5, "No term was selected.", ha="center")
    for ((state, term), row), axis in zip(chosen, axes.flat, strict=False):
        values, reach = run.draws.weights[:, state, term], max(0.6 * (row["hi"] - row["lo"]), 1e-9 * abs(row["mean"]))
        axis.hist(
            _np(values[values != 0]),
            30,
            range=(row["lo"] - reach, row["hi"] + reach),
            color=_INK,
            histtype="stepfilled",
        )
        axis.axvspan(row["lo"], row["hi"], color=_INK, alpha=0.12, lw=0)
        axis.set_title(_plain(f"{row['term']} in d{run.data.states[state]}/dt"), fontsize=10)
        axis.set_yticks([])
        axis.ticklabel_format(axis="x", useOffset=False)
        axis.locator_params(axis="x", nbins=3)
    return figure


def residuals(run: Run) -> Figure:
    figure, axes = _panels(len(_states(run)), 2, height=2.2)
    for (index, label), (over_time, by_lag) in zip(_states(run), axes, strict=True):
        parts = []
        for record, nodes in _shown(run):
            errors = record.states[:, index] - Signal(run.path.times[nodes], run.path.mean[nodes, index], False)(
                record.times
            )
            stride = 1 + len(errors) // _MAX_POINTS
            _dots(over_time, record.times[::stride], errors[::stride], _GREY, None)
            parts.append(errors[errors.isfinite()])
        errors = torch.cat(parts)
        errors, lags = errors - errors.mean(), range(1, min(40, len(errors) // 3) + 1)
        by_lag.bar(lags, [float(errors[lag:] @ errors[:-lag] / (errors @ errors + 1e-300)) for lag in lags], color=_INK)
        chance = 1.96 / max(len(errors), 1) ** 0.5
        by_lag.axhspan(-chance, chance, color=_GREY, alpha=0.3, lw=0)
        over_time.axhline(0, color=_INK, lw=1)
        over_time.set(xlabel=_plain(run.data.time_label), ylabel=f"residual of {label}")
        by_lag.set(xlabel="lag, in samples", ylabel="autocorrelation")
    return figure


def forecast(run: Run, given: Forecast | None = None) -> Figure:
    record, measured = run.data.records[-1], None
    if given is None and run.held_out:
        given, measured = forecast_held_out(run, run.held_out)
    elif given is None:
        ahead = min(0.4 * record.span, 250 * run.path.step)
        times = run.end + torch.linspace(0, ahead, 300, dtype=record.times.dtype, device=record.times.device)
        given = predict(run, times, None, None, min(300, len(run.draws.weights)), 0.95, False, 0)
    figure, axes = _panels(len(_states(run)))
    informative = given.times <= (torch.inf if given.informative_until is None else given.informative_until)
    recent = _thin(record.rows(record.times > run.end - 1.5 * (given.times[-1] - given.times[0])))
    for (index, label), axis in zip(_states(run), axes[:, 0], strict=True):
        if given.times[0] >= run.end:
            _dots(axis, recent.times, recent.states[:, index], _GREY, "data")
        if measured is not None:
            _dots(axis, given.times, measured[:, index], _ACCENT, "held out")
        median = given.median[:, index]
        usual = torch.cat([run.path.mean[:, index], median[informative & median.isfinite()]])
        low, high = float(2 * usual.min() - usual.max()), float(2 * usual.max() - usual.min())
        lo, hi = (_np(band[:, index].clamp(low, high)) for band in (given.lo, given.hi))
        median = median.masked_fill((median < low) | (median > high), torch.nan)  # a clamp would draw a false plateau
        axis.fill_between(_np(given.times), lo, hi, color=_INK, alpha=0.25, lw=0, label="band")
        axis.plot(_np(given.times), _np(median), color=_INK, lw=1.2, label="median forecast")
        if given.informative_until is not None:
            axis.axvline(given.informative_until, color=_ACCENT, ls=":", label="no longer informative")
        axis.set_ylabel(label)
    axes[-1, 0].set_xlabel(_plain(run.data.time_label))
    _legend(axes[0, 0])
    return figure


def phase(run: Run) -> Figure:
    figure, axes = _panels(1, height=4.2, width=5.2)
    axis, labels = axes[0, 0], _states(run)
    lag = run.result["delays"]["tau"]["mean"] if run.result["delays"] else 3 * run.path.step
    for record, nodes in _shown(run):
        times, record = run.path.times[nodes], _thin(record)
        fine = torch.linspace(float(times[0]), float(times[-1]), 4 * len(times), dtype=times.dtype, device=times.device)
        path = Signal(times, run.path.mean[nodes, 0], False)
        if len(labels) > 1:
            _dots(axis, record.states[:, 0], record.states[:, 1], _GREY, None)
            axis.plot(_np(path(fine)), _np(Signal(times, run.path.mean[nodes, 1], False)(fine)), color=_INK, lw=0.9)
        else:
            fine, later = fine[fine >= times[0] + lag], record.rows(record.times >= times[0] + lag)
            _dots(
                axis, later.states[:, 0], interpolate(record.times, record.states[:, 0], later.times - lag), _GREY, None
            )
            axis.plot(_np(path(fine)), _np(path(fine - lag)), color=_INK, lw=0.9)
    axis.set(xlabel=labels[0][1], ylabel=labels[1][1] if len(labels) > 1 else f"{labels[0][1]}, {lag:.4g} earlier")
    return figure


FIGURES: dict[str, Callable[[Run], Figure]] = {
    "fit": fit, "delay": delay, "inclusion": inclusion, "weights": weights,
    "residuals": residuals, "forecast": forecast, "phase": phase,
}  # fmt: skip


def render_all(run: Run) -> dict[str, bytes | str]:
    """Each figure as a PNG, or the reason why it cannot be drawn: a figure must never cost the user a result."""
    images: dict[str, bytes | str] = {}
    for name, draw in FIGURES.items():
        buffer = io.BytesIO()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # glyphs that the font lacks
                draw(run).savefig(buffer, format="png", dpi=110, metadata={"Software": None})
            images[name] = buffer.getvalue()
        except (InputError, ValueError, RuntimeError) as error:
            images[name] = f"This figure could not be drawn: {error}"
    return images
