"""What a user should know about a network: what was weighed, and what the data leave open."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch

from torchtide.config import Settings
from torchtide.data.limits import limits_of
from torchtide.data.records import Dataset
from torchtide.engine.linear.equation import Kind
from torchtide.methods.links.equations import period_of
from torchtide.methods.links.network import Network
from torchtide.prepare.sensors import ALIKE

_NAMED = 5  # pairs in one warning
_POSSIBLE = 0.1
_SCARCE = 0.2  # of the most measurements that any series has
_SURE = 0.99  # of a season, which every draw has: below it, the forecasts are surer than the data


def _used_lines(best: Network) -> list[int]:
    return sorted({part.number for found in best.found for part in found.equation.parts if part.kind == Kind.WAVE})


def _seasons(best: Network) -> dict[float, float]:
    """The period of each that some equation has, and its probability."""
    lines, step = [best.context.lines[number] for number in _used_lines(best)], best.context.nodes.step
    return {period_of(line, step): 1 / (1 + math.exp(-best.log_odds_of_lines[line])) for line in lines}


def note_on(best: Network, data: Dataset, plants: Sequence[str]) -> str:
    """Those series are `plants` in the place of their equations of links."""
    context, step = best.context, best.context.nodes.step
    periods = ", ".join(f"{period_of(context.lines[number], step):g}" for number in _used_lines(best))
    note = (
        f"Each link was weighed with delays from 0 to {context.prior.longest * step:.6g}, as linear and as nonlinear."
    )
    if len(data.states) + len(data.inputs) == 2:
        note += " Two series alone cannot tell a link from something unmeasured that reaches them at different times."
    else:
        note += " Each link has one delay, and a wide spread of delays can show as a further link."
    if periods:
        note += f" Seasons with the period(s) {periods} are part of the model."
    if best.in_steps:
        note += " The series move in steps, so the delays are whole samples; the equations are the nearest flow."
    if plants:
        note += f" These follow their sources as plants, which may have any order: {_listed(plants)}."
    if copies := [
        data.states[found.equation.target]
        for found in best.found
        if not found.equation.dynamics.order
        and found.has_links(context)
        and data.states[found.equation.target] not in plants
    ]:
        note += (
            f" These follow their sources with no lag of their own, on a drifting baseline: {_listed(copies)}. "
            "Their equations have a very short lag instead, and a delay that is shorter by as much."
        )
    return note


def _listed(names: Sequence[str]) -> str:
    return "; ".join(names[:_NAMED]) + (f"; and {len(names) - _NAMED} more" if len(names) > _NAMED else "")


def doubts_about(
    links: Sequence[Mapping[str, Any]], best: Network, data: Dataset, draws: int, settings: Settings
) -> list[str]:
    warnings, longest = [], best.context.prior.longest * best.context.nodes.step
    named = {(data.states[first], data.states[second]) for first, second in best.context.prior.second_sensors}
    prompt = {
        (link["source"], link["target"]): link["probability"]
        for link in links
        if link["delay"]["mean"] < data.step and link["probability"] > _POSSIBLE
    }
    if pairs := [
        f"{source} and {target}"
        for (source, target), chance in prompt.items()
        if source < target and not {(source, target), (target, source)} & named
        if 0.5 < chance + prompt.get((target, source), -1) < 2 - 2 * _POSSIBLE
    ]:
        warnings.append(
            f"These move together within one sample, and the data do not tell which drives which, or whether "
            f"something unmeasured drives both: {_listed(pairs)}. "
            "Sample faster, or rule out one direction with --forbid SOURCE->TARGET."
        )
    probable = [link for link in links if link["probability"] > 0.5]
    if seconds := [
        f"{data.states[k]} and {data.states[second]}" for k, second in sorted(best.context.prior.second_sensors)
    ]:
        warnings.append(
            f"These differ only by noise, so they were taken for two sensors of one quantity: {_listed(seconds)}. The "
            "second of each is the noisier, and is fitted as a copy. The links of the first hold for both."
        )
    paths = {
        name: series.interpolated[best.context.nodes.inside]
        for name, series in zip(data.states, best.context.series, strict=False)
    }
    if twins := [
        f"{link['source']} and {link['target']}"
        for link in probable
        if link["source"] in paths.keys() - {link["target"]} and link["delay"]["mean"] < data.step
        if torch.corrcoef(torch.stack([paths[link["source"]], paths[link["target"]]]))[0, 1].abs() > ALIKE
    ]:
        warnings.append(
            f"These may be two sensors of one quantity: {_listed(twins)}. Then their link is none, and links into them "
            "may be lost or get a wrong delay. If so, fit only one of them, or their mean."
        )
    counts = {name: int((data.column(name).isfinite() & ~limits_of(data, name).rows).sum()) for name in data.states}
    alone = counts.keys() - {link["target"] for link in probable}
    if probable and (
        scarce := [name for name in counts if name in alone and counts[name] < _SCARCE * max(counts.values())]
    ):
        warnings.append(
            f"These have too few measurements to rule out a link into them: {_listed(scarce)}. So any link that was "
            "found may pass through them."
        )
    if far := [f"{k['source']} -> {k['target']}" for k in probable if k["delay"]["mean"] > longest - data.step]:
        warnings.append(
            f"The delay of {_listed(far)} is at the end of the range searched ({longest:.4g}) and may lie beyond it. "
            "Widen --delay-range."
        )
    if seasons := [f"{period:g} ({chance:.2f})" for period, chance in _seasons(best).items() if chance < _SURE]:
        warnings.append(
            f"The equations and forecasts take their seasons as sure, but these periods, with their probabilities, "
            f"may be chance: {_listed(seasons)}. To compare, fit again with --ignore seasons."
        )
    if draws < settings.draws:
        warnings.append(
            f"To bound the memory, only {draws} of the {settings.draws} draws were kept, so the ends of the bands are "
            "rougher. Fit fewer series if you need more."
        )
    return warnings
