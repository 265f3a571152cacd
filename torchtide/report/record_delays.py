"""The delays of many records in one figure."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from torchtide.engine.outcome import DELAY
from torchtide.report.canvas import GREY, INK, legend, panels, plain
from torchtide.report.records import Row, delay_names

_NAMED = 60  # records; more are shown by their numbers


def delays(table: Sequence[Row]) -> Figure:
    """A line for each record, with its 95% interval; a panel for each delay."""
    names, is_named = delay_names(table) or ["tau"], len(table) <= _NAMED
    figure, axes = panels(1, len(names), height=1.2 + 0.2 * min(len(table), _NAMED))
    for name, axis in zip(names, axes[0], strict=True):
        for sure, colour, label in ((True, INK, "a delay"), (False, GREY, "a delay is not established")):
            found = [
                (place, row[name], row[f"{name}_lo"], row[f"{name}_hi"])
                for place, row in enumerate(table, 1)
                if row[name] is not None and (row["verdict"] in (DELAY, None)) == sure
            ]
            if found:
                places, means, lows, highs = zip(*found, strict=True)
                axis.hlines(places, lows, highs, color=colour, lw=1.5 if is_named else 0.5)
                axis.plot(means, places, "o", color=colour, ms=4 if is_named else 1.5, label=label)
        for place, row in enumerate(table if is_named else (), 1):
            if row[name] is None:
                note = "not fitted" if row["error"] else f"no {name} in the leading equation"
                axis.text(0.01, place, note, color=GREY, va="center", size=8, transform=axis.get_yaxis_transform())
        axis.set(xlabel=f"{name}, with its 95% interval", ylim=(len(table) + 0.7, 0.3))
        if is_named:
            axis.set_yticks(range(1, len(table) + 1), [plain(row["record"]) * (name == names[0]) for row in table])
    axes[0, 0].set_ylabel("record")
    if axes[0, 0].lines:
        legend(axes[0, 0])
    return figure
