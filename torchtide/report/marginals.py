"""Figures of what was inferred: delays, terms, weights and parameters."""

import math

import torch
from matplotlib.figure import Figure

from torchtide.analysis.roots import growth_by_delay
from torchtide.analysis.stability import nearest_steady_state
from torchtide.posterior.result import Term
from torchtide.posterior.run import Run
from torchtide.report.canvas import (
    ACCENT,
    GREY,
    INK,
    array,
    histogram_edges,
    legend,
    panels,
    plain,
    shares,
    small_panels,
)

_MAX_BARS, _MAX_PANELS = 14, 12


def delay(run: Run) -> Figure:
    profile = run.result.delay_profile or {"delays": []}
    figure, axes = panels(1, 2 + (len(profile["delays"]) > 1))
    whole, near, delays = axes[0, 0], axes[0, -1], run.draws.delays
    edges = histogram_edges(torch.cat([delays.new_tensor(run.result.delay_range), delays[delays.isfinite()]]), 80)
    for values, colour in zip(delays.T, (INK, ACCENT, GREY), strict=False):
        shares(whole, values, edges, colour)
    whole.set(title="the whole range searched", xlabel="delay", ylabel="probability", ylim=(0, 1))
    if len(profile["delays"]) > 1:
        best = max(profile["log_evidence"])
        axes[0, 1].plot(profile["delays"], [value - best for value in profile["log_evidence"]], color=INK, lw=1)
        axes[0, 1].set_yscale("symlog", linthresh=10)
        axes[0, 1].set(title="the best equation at each delay", xlabel="delay", ylabel="log evidence, below the best")
    name, row = next(iter(run.result.delays.items()), ("", None))
    if row and row["sd"] > 0:
        shares(near, delays[:, 0], histogram_edges(row["mean"] + row["sd"] * delays.new_tensor([-4.5, 4.5])))
        near.axvspan(row["lo"], row["hi"], color=INK, alpha=0.12, lw=0)
        near.ticklabel_format(useOffset=False)
        near.locator_params(axis="x", nbins=4)
        near.set(title=plain(f"{name}, and its 95% interval"), xlabel="delay")
    else:
        near.axis("off")
        near.text(0.5, 0.5, "The delay was given." if row else "The leading equation has no delay.", ha="center")
    return figure


def curves(run: Run) -> Figure:
    figure, axes = small_panels(len(run.result.curves), "The leading model has no free curve.", 2.8)
    for (name, band), axis in zip(run.result.curves.items(), axes, strict=False):
        axis.fill_between(band["at"], band["lo"], band["hi"], color=INK, alpha=0.25, lw=0)
        axis.plot(band["at"], band["mean"], color=INK, lw=1.2)
        axis.set(xlabel=plain(band.get("argument", "")), ylabel=plain(name))
    return figure


def _term_rows(run: Run) -> list[tuple[str, Term]]:
    several = len(run.result.equations) > 1
    rows = [
        (f"{s}: {row['term']}" if several else row["term"], row)
        for s, equation in run.result.equations.items()
        for row in equation
    ]
    return sorted(rows, key=lambda item: -item[1]["pip"])


def inclusion(run: Run) -> Figure:
    rows = _term_rows(run)[: max(_MAX_BARS, len(run.selected()) + 4)]
    figure, axes = panels(1, height=0.7 + 0.22 * len(rows))
    axes[0, 0].barh(
        range(len(rows)), [row["pip"] for _, row in rows], color=[INK if row["selected"] else GREY for _, row in rows]
    )
    axes[0, 0].set_yticks(range(len(rows)), [plain(name) for name, _ in rows])
    axes[0, 0].set(xlim=(0, 1), ylim=(len(rows) - 0.4, -0.6), xlabel="probability that the term is in the equation")
    return figure


def weights(run: Run) -> Figure:
    chosen = [(entry, row) for entry, row in run.selected().items() if row["sd"]][:_MAX_PANELS]
    figure, axes = small_panels(len(chosen), "No weight was inferred.")
    for ((state, term), row), axis in zip(chosen, axes, strict=False):
        values, reach = run.draws.weights[:, state, term], 0.6 * (row["hi"] - row["lo"])
        shares(
            axis,
            values.masked_fill(values == 0, math.inf).nan_to_num(),
            histogram_edges(values.new_tensor([row["lo"] - reach, row["hi"] + reach]), 30),
        )
        axis.axvspan(row["lo"], row["hi"], color=INK, alpha=0.12, lw=0)
        axis.set_title(plain(f"{row['term']} in d{run.library.states[state]}/dt"), fontsize=10)
        axis.set_yticks([])
        axis.ticklabel_format(axis="x", useOffset=False)
        axis.locator_params(axis="x", nbins=3)
    return figure


def priors(run: Run) -> Figure:
    """On the scale on which each prior is flat or normal. Prior and posterior are drawn to the same height."""
    names = [name for name in run.model.unknowns if ", wave" not in name]
    names = [name for name in names if "[" not in name or name.partition("[")[0] not in run.model.population][
        : 2 * _MAX_PANELS
    ]
    figure, axes = small_panels(len(names), "Only a model file has parameters with priors of their own.")
    for name, axis in zip(names, axes, strict=False):
        prior = run.model.priors[name]
        places = prior.place(run.named_constants()[name])
        reach = 1.0 if prior.bounded else max(3.0, float(places.abs().max()))
        edges = torch.linspace(-reach, reach, 81, dtype=places.dtype, device=places.device)
        counts = places.histc(80, -reach, reach)
        density = torch.ones_like(edges) if prior.bounded else (-edges.square() / 2).exp()
        axis.fill_between(array(edges), array(density), color=GREY, alpha=0.3, lw=0, label="prior")
        axis.stairs(array(counts / counts.max()), array(edges), fill=True, color=INK, label="posterior")
        axis.set_xticks([-reach, 0, reach], [f"{prior.at(place):.3g}" for place in (-reach, 0.0, reach)])
        axis.set_yticks([])
        axis.set_title(plain(run.model.label(name)), fontsize=10)
    return figure


def stability(run: Run) -> Figure:
    """Of the steady state nearest to the data."""
    figure, axes = panels(1)
    axis, steady = axes[0, 0], nearest_steady_state(run)
    if not steady or not steady.linear or not run.result.delays:
        axis.axis("off")
        axis.text(0.5, 0.5, "This needs one to three delays, and a steady state near the data.", ha="center")
        return figure
    name, row = next(iter(run.result.delays.items()))
    critical = ((run.result.steady_states or [{}])[0].get("critical_delay") or row)["mean"]
    delays = torch.linspace(0.01, 1.5, 30, dtype=run.data.like.dtype, device=run.data.like.device) * (
        max(row["mean"], critical) or run.path.step
    )
    growth = growth_by_delay(steady.linear.take(slice(40)), delays).real
    axis.fill_between(array(delays), array(growth.amin(0)), array(growth.amax(0)), color=INK, alpha=0.25, lw=0)
    axis.plot(array(delays), array(growth[0]), color=INK, lw=1.2, label="growth rate, and its band")
    axis.axhline(0, color=GREY, lw=1)
    axis.axvline(row["mean"], color=ACCENT, ls=":", label="the fitted delay")
    level = ", ".join(f"{value:.4g}" for value in steady.levels[0].tolist())
    axis.set(xlabel=plain(name), ylabel=plain(f"at the level {level}"))
    legend(axis)
    return figure
