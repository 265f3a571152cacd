"""The links of a run: as a table, and as a picture of the network."""

import csv
import io
import math
from typing import Any

from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch

from torchtide.posterior.result import Result
from torchtide.posterior.run import Run
from torchtide.report.canvas import ACCENT, GREY, INK, panels, plain
from torchtide.report.text import NOTABLE

_LABELLED = 30  # links; with more, their delays would hide them
_COLOURS = {1: INK, -1: ACCENT, 0: GREY}


def links_csv(result: Result) -> str:
    writer = csv.writer(table := io.StringIO(), lineterminator="\n")
    writer.writerow(
        ["source", "target", "probability", "delay", "delay_lo", "delay_hi", "peak", "strength", "sign", "mean_lag"]
    )
    for link in result.links:
        delay = [link["delay"][key] for key in ("mean", "lo", "hi")]
        numbers = [link["probability"], *delay, link["peak"], link["strength"], link["sign"]]
        numbers.append((link.get("mean_lag") or {"mean": None})["mean"])
        writer.writerow(
            [link["source"], link["target"], *("" if value is None else f"{value:.6g}" for value in numbers)]
        )
    return table.getvalue()


def _circle(names: list[str], links: list[dict[str, Any]]) -> dict[str, complex]:
    """Each series follows the one that it is most strongly linked with, so that few arrows cross."""
    neighbours: dict[str, list[str]] = {name: [] for name in names}
    for link in links:
        neighbours[link["source"]].append(link["target"])
        neighbours[link["target"]].append(link["source"])
    order, waiting = dict[str, None](), names[::-1]
    while waiting:
        if (name := waiting.pop()) not in order:
            order[name] = None
            waiting += neighbours[name][::-1]
    turns = (2 * math.pi * place / len(names) for place in range(len(names)))
    return {name: complex(-math.cos(turn), math.sin(turn)) for name, turn in zip(order, turns, strict=True)}


def picture(run: Run) -> Figure:
    names, links = [*run.data.inputs, *run.data.states], [k for k in run.result.links if k["probability"] > NOTABLE]
    side = min(4.2 + 0.08 * len(names), 10.0) if len(names) > 2 else 2.4
    figure, axes = panels(1, height=side, width=max(side, 4.2) + 2.2)
    axis, places, size = axes[0, 0], _circle(names, links), max(11 - len(names) // 8, 5)
    for name, place in places.items():
        axis.plot(place.real, place.imag, "s" if name in run.data.inputs else "o", color="#1d2129", ms=size - 2)
        label, align = place * 1.13, "center" if abs(place.real) < 0.05 else "left" if place.real > 0 else "right"
        axis.text(label.real, label.imag, plain(name), ha=align, va="center", fontsize=size)
    for link in links:
        first, last, colour = places[link["source"]], places[link["target"]], _COLOURS[link["sign"]]
        middle, bend = (first + last) / 2 - 0.075j * (last - first), 0.15
        if first == last:  # a loop toward the centre
            first, last, middle, bend = first * (0.95 - 0.06j), first * (0.95 + 0.06j), first * 0.7, -2.6
        style = {
            "color": colour,
            "lw": 1 + 4 * link["strength"] ** 0.5,
            "ls": "-" if link["probability"] > 0.9 else "--",
        }
        ends = ((end.real, end.imag) for end in (first, last))
        gap = size * (bend > 0)
        axis.add_patch(
            FancyArrowPatch(
                *ends, connectionstyle=f"arc3,rad={bend}", arrowstyle="-|>", mutation_scale=14,
                shrinkA=gap, shrinkB=gap, alpha=link["probability"], **style,
            )
        )  # fmt: skip
        if len(links) <= _LABELLED:
            delay = link["delay"]["mean"]
            text, box = f"{float(f'{delay:.3g}'):g}", {"fc": "white", "ec": "none", "pad": 1}
            axis.text(middle.real, middle.imag, text, color=colour, ha="center", va="center", fontsize=9, bbox=box)
    for sign, effect in ((1, "raises"), (-1, "lowers"), (0, "both")):
        axis.plot([], [], color=_COLOURS[sign], label=effect)
    axis.plot([], [], color="#1d2129", ls="--", lw=1, label="under 90% sure")
    unit = run.data.time_label.partition(" from ")[0]  # a delay has no first date
    figure.legend(loc="outside right upper", frameon=False, title=plain(f"delays in {unit}"))
    axis.set(xlim=(-1.4, 1.4), ylim=(-1.2, 1.2) if len(names) > 2 else (-0.55, 0.55), aspect="equal")
    axis.axis("off")
    return figure
