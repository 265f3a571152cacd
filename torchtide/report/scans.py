"""The figures of a scan."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

from torchtide.report.canvas import ACCENT, GREY, INK, legend, panels, plain

_COLOURS = {"steady": "#9cc3e6", "cycle": INK, "chaos": ACCENT, "unbounded": GREY}


def _band(axis: Any, points: Sequence[Mapping[str, Any]], key: str, label: str | None) -> None:
    values = [point["value"] for point in points]
    lo, mean, hi = ([point[key][end] if point[key] else math.nan for point in points] for end in ("lo", "mean", "hi"))
    axis.fill_between(values, lo, hi, color=INK, alpha=0.25, lw=0, label=label)
    axis.plot(values, mean, color=INK, lw=1)


def orbit_diagram(result: Mapping[str, Any]) -> Figure:
    name, points = result["names"][0], sorted(result["points"], key=lambda point: point["value"])
    figure, axes = panels(3, height=2.3)
    (orbit, exponent, regimes), values = axes[:, 0], [point["value"] for point in points]
    axes[0, 0].get_gridspec().set_height_ratios([3, 1.3, 1])
    turns = [(point["value"], level) for point in points for level in point["turning_points"]]
    orbit.plot([t[0] for t in turns], [t[1] for t in turns], ".", ms=2, mew=0, color="#1d2129", label="turning points")
    _band(orbit, points, "low", "extremes, 95%")
    _band(orbit, points, "high", None)
    _band(exponent, points, "lyapunov", None)
    exponent.axhline(0, color=GREY, lw=0.8)
    shares = ([point["regimes"][regime] for point in points] for regime in _COLOURS)
    regimes.stackplot(values, *shares, labels=list(_COLOURS), colors=list(_COLOURS.values()), lw=0)
    if any(far := [point["extrapolation"] for point in points]):
        style = {"color": GREY, "alpha": 0.12, "lw": 0, "transform": orbit.get_xaxis_transform()}
        orbit.fill_between(values, 0, 1, where=far, label="extrapolation", **style)
    for axis in axes[:, 0]:
        if fitted := result["fitted"].get(name):
            axis.axvline(fitted["mean"], color=ACCENT, ls="--", lw=1, label="fitted" if axis is orbit else None)
        if values[0] < values[-1]:
            axis.set_xlim(values[0], values[-1])
    orbit.set_ylabel(plain(result["state"]))
    exponent.set_ylabel("largest exponent")
    regimes.set(xlabel=plain(name), ylabel="probability", ylim=(0, 1))
    legend(orbit)
    legend(regimes)
    return figure


def stability_chart(result: Mapping[str, Any]) -> Figure:
    figure, axes = panels(1, height=4.5, width=6.5)
    axis, (first, second) = axes[0, 0], result["names"]
    across, up = (sorted(range(len(values)), key=values.__getitem__) for values in result["values"].values())
    table = [[result["probability_stable"][i][j] for i in across] for j in up]
    mesh = axis.pcolormesh(
        *map(sorted, result["values"].values()), table, vmin=0, vmax=1, cmap="Blues", shading="nearest"
    )
    figure.colorbar(mesh, label="probability of stability")
    if all(fitted := [result["fitted"].get(name) for name in (first, second)]):
        axis.plot(*(row["mean"] for row in fitted), "o", color=ACCENT, label="fitted")
        legend(axis)
    axis.set(xlabel=plain(first), ylabel=plain(second))
    return figure
