"""The figures of a track and of a design, and the model file of a delay that follows a column."""

from collections.abc import Mapping, Sequence
from typing import Any

import yaml
from matplotlib.figure import Figure

from torchtide.change.result import law_text
from torchtide.change.track import DRAWN, delays_to_draw, track
from torchtide.posterior.run import Run
from torchtide.report.canvas import ACCENT, GREY, INK, legend, panels, plain
from torchtide.report.model_file import model_file

_EXPERIMENTS = 20  # that are drawn


def delays_over_time(result: Mapping[str, Any]) -> Figure:
    """Of many delays, those that are the likeliest to change."""
    shown = sorted(result["delays"].items(), key=lambda pair: -pair[1]["probability_of_change"])[:DRAWN]
    figure, axes = panels(len(shown))
    for axis, (name, row) in zip(axes[:, 0], shown, strict=True):
        axis.fill_between(row["times"], row["lo"], row["hi"], color=INK, alpha=0.25, lw=0, label="95%")
        axis.plot(row["times"], row["median"], color=INK, label="median")
        axis.axhline(row["fitted"], color=GREY, ls="--", lw=1, label="as fitted")
        for number, jump in enumerate(row["jumps"]):
            axis.axvspan(jump["lo"], jump["hi"], color=ACCENT, alpha=0.3, lw=0, label=None if number else "jump")
        axis.set_title(f"probability of change {row['probability_of_change']:.2f}", loc="right", fontsize=10)
        axis.set_ylabel(plain(f"{name} ({row['link']})"))
    axes[-1, 0].set_xlabel(plain(result["time"]))
    legend(axes[0, 0])
    return figure


def of_a_run(run: Run) -> Figure:
    return delays_over_time(track(run, names=delays_to_draw(run)).result)


def ranked_experiments(rows: Sequence[Mapping[str, Any]], entropy: float) -> Figure:
    rows = rows[:_EXPERIMENTS]
    figure, axes = panels(1, 2, height=1 + 0.3 * len(rows))
    for axis, key in zip(axes[0], ("equation", "delay"), strict=True):
        values, errors = ([row[name] for row in rows] for name in (f"about_{key}", "error"))
        axis.barh(range(len(rows)), values, xerr=errors, color=INK, ecolor=GREY)
        axis.set(xlabel=f"nats about the {key}", xlim=(0, None), ylim=(len(rows) - 0.5, -0.5), yticks=[])
    axes[0, 0].set_yticks(range(len(rows)), [plain(str(row["name"])) for row in rows])
    axes[0, 0].axvline(entropy, color=ACCENT, ls="--", lw=1, label="all there is to know")
    legend(axes[0, 0])
    return figure


def model_with_laws(run: Run, laws: Mapping[str, Mapping[str, Any]]) -> str:
    content = yaml.safe_load(model_file(run))
    parameters, delays = content.setdefault("parameters", {}), content.setdefault("delays", {})
    for number, (name, law) in enumerate(laws.items(), 1):
        level, exponent, usual = f"usual_delay{number}", f"exponent_of_delay{number}", law["level"]["mean"]
        formula, earlier = law_text(law, level, exponent), delays.get(name)
        parameters.pop(earlier["mean"] if isinstance(earlier, dict) else name, None)
        delays[name] = earlier | {"mean": formula} if isinstance(earlier, dict) else formula
        parameters[level] = [float(f"{usual * factor:.3g}") for factor in (0.5, 1.5)]
        parameters[exponent] = {
            "normal": [float(f"{(size := law['exponent']['mean']):.3g}"), float(f"{abs(size) / 2:.3g}")]
        }
    head = "# The leading equation, with delays that follow a column. Fit it with --model.\n"
    return head + yaml.safe_dump(content, default_flow_style=None, sort_keys=False, allow_unicode=True, width=10_000)
