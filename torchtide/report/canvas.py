"""What all figures share. They are drawn without pyplot, so they touch no global state and need no screen."""

from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

INK, GREY, ACCENT = "#1f5fa8", "#7d848c", "#d9730d"


def array(values: Tensor) -> Any:
    return values.detach().cpu().numpy()


def plain(text: str) -> str:
    """Matplotlib would read $...$ in a heading as mathematics."""
    text = "".join(c if c.isprintable() else " " for c in text)
    return (text if len(text) < 45 else text[:42] + "...").replace("$", r"\$")


def panels(rows: int, columns: int = 1, height: float = 2.6, width: float = 9.0) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width, height * rows + 0.3), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False)
    for axis in axes.flat:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def small_panels(count: int, nothing: str, height: float = 1.8, widest: int = 3) -> tuple[Figure, Any]:
    columns = min(max(count, 1), widest)
    figure, axes = panels(max(-(-count // columns), 1), columns, height=height)
    for axis in axes.flat[count:]:
        axis.axis("off")
    if not count:
        axes[0, 0].text(0.5, 0.5, nothing, ha="center")
    return figure, axes.flat


def dots(axis: Any, times: Tensor, values: Tensor, colour: str, label: str | None) -> None:
    axis.plot(
        array(times), array(values), ".", ms=3 if len(times) > 400 else 5, color=colour, alpha=0.6, label=label, mew=0
    )


def legend(axis: Any) -> None:
    axis.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=5, frameon=False, markerscale=2, borderaxespad=0)


def histogram_edges(values: Tensor, count: int = 40) -> Any:
    """Bins that differ even where all values are the same, however large."""
    margin = 1e-9 * float(values.abs().max()) or 0.5
    return array(
        torch.linspace(
            float(values.min()) - margin, float(values.max()) + margin, count + 1, dtype=torch.float64, device="cpu"
        )
    )


def shares(axis: Any, values: Tensor, edges: Any, colour: str = INK) -> None:
    """A histogram of the share of the draws in each bin. NaN counts as a draw that is in none."""
    axis.hist(array(values), edges, weights=[1 / len(values)] * len(values), color=colour, histtype="stepfilled")
