"""Which column drives which, and after how long: read off the draws of any fitted system."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchtide.analysis.channels import Channel, channel_of
from torchtide.data.signals import interpolate
from torchtide.engine.outcome import centre_from, estimate_from, sign_of
from torchtide.posterior.run import Run
from torchtide.system.build import drawn_system
from torchtide.system.fitted import FittedSystem
from torchtide.system.linear import expand
from torchtide.terms import tree
from torchtide.terms.library import Entry

LISTED = 0.01  # the least probability of a link that is listed
_LEVELS = 32  # along the record, at which a link's sign is judged
_FINE, _MOST_TIMES = 4, 1024  # times in one sample at which the response to a pulse is found; and in all
_MEMBERS = 200  # draws from which a mean lag is estimated
_SOURCE = "the source"


@dataclass(frozen=True)
class Route:
    """From a source to a target, through hidden states alone."""

    entries: tuple[Entry, ...]
    slots: tuple[int, ...]  # of its delays


def owners_of(system: FittedSystem) -> dict[str, str]:
    """The column that each input and state stands for. A model file's hidden state does if a column reads it alone."""
    owners = {name: name for name in system.library.inputs}
    for reading in reversed(system.model.readings):
        if len(read := {name for name, _ in tree.variables(reading.mean) if name in system.states}) == 1:
            owners[read.pop()] = reading.column
    return owners | {state: column for state in system.states if (column := system.column_of(state))}


def _routes(system: FittedSystem, owners: dict[str, str]) -> dict[tuple[str, str], list[Route]]:
    terms, found = defaultdict[str, list[Entry]](list), defaultdict[tuple[str, str], list[Route]](list)
    for entry in system.weights:
        terms[system.states[entry[0]]].append(entry)

    def back_from(variables: list[tree.Variable], route: Route, passed: set[str]) -> Iterator[tuple[str, Route]]:
        for name, slot in variables:
            longer = replace(route, slots=(*route.slots, slot)) if slot else route
            if name in owners:
                yield owners[name], longer
            elif name not in passed:
                for entry in terms[name]:
                    further = replace(longer, entries=(*longer.entries, entry))
                    yield from back_from(system.library.variables[entry[1]], further, passed | {name})

    starts: list[tuple[str, list[tuple[str, int]], tuple[Entry, ...]]] = [
        (reading.column, tree.variables(reading.mean), ()) for reading in system.model.readings
    ]
    for state in (state for state in system.states if state in owners):
        starts += [(owners[state], system.library.variables[entry[1]], (entry,)) for entry in terms[state]]
    for target, variables, entries in starts:
        for source, route in back_from(variables, Route(entries, ()), set()):
            if source != target or (route.slots and route.entries):
                found[source, target].append(route)
    return found


def _delays(run: Run, system: FittedSystem, routes: list[Route]) -> Tensor:
    """(draws,), NaN where the link is absent. Of its routes in one draw, a delayed one counts before a prompt one."""
    delays = torch.full_like(system.like, torch.nan)
    for route in sorted(routes, key=lambda route: bool(route.slots)):
        present = torch.stack([system.like + 1, *(system.weights[entry] for entry in route.entries)]).ne(0).all(0)
        delays = run.draws.delays[:, [slot - 1 for slot in route.slots]].sum(1).where(present, delays)
    return delays


def _estimate(run: Run, routes: list[Route], delays: Tensor) -> dict[str, float]:
    """A delay of the printed equation has the printed estimate."""
    selected, names = run.selected().keys(), run.library.delay_names
    printed = {route.slots for route in routes if route.slots and {*route.entries} <= selected}
    if len(printed) == 1 and len(slots := printed.pop()) == 1 and names[slots[0] - 1] in run.result.delays:
        return {key: run.result.delays[names[slots[0] - 1]][key] for key in ("mean", "sd", "lo", "hi")}
    return estimate_from(delays)


def _channel(
    system: FittedSystem, owners: dict[str, str], source: str, target: str, levels: Tensor, is_open: bool
) -> Channel | None:
    """About these `levels`, with all other columns held. If `is_open`, the target's delayed feedback is held too."""
    through = [k for k, state in enumerate(system.states) if owners.get(state, target) == target]
    system = replace(system, weights={entry: weight for entry, weight in system.weights.items() if entry[0] in through})
    here, slopes = expand(system, levels), dict[tuple[int, str, int], Tensor]()
    for (row, name, slot), slope in here.slopes.items():
        echoes = bool(slot) and owners.get(name) == target and row < len(system.states)
        name = _SOURCE if (echoes if source == target else owners.get(name) == source) else name
        if name == _SOURCE or not (echoes and is_open):
            slopes[row, name, slot] = slopes.get((row, name, slot), 0) + slope
    return channel_of(system, replace(here, slopes=slopes), _SOURCE, target, through)


def _peak_and_sign(channel: Channel | None, step: float, span: float) -> tuple[float | None, int]:
    if channel is None:
        return None, 0
    slowest = min(channel.poles[0].abs().tolist(), default=math.inf)
    window = (
        float(channel.delays[0].sum() + 4 * channel.spreads[0].sum()) + min(3 / max(slowest, 1e-300), span) + 2 * step
    )
    gains = channel.transfer(channel.delays.new_tensor([1 / window]) + 0j)[:, 0].real.nan_to_num(0, 0, 0)
    fine = max(step / _FINE, window / _MOST_TIMES)
    strongest = channel.take(int(gains.abs().argsort()[len(gains) * 3 // 4]))  # the largest may be near a pole
    response = strongest.pulse(fine, math.ceil(window / fine) + _FINE)[0].cumsum(0)
    width = max(round(step / fine), 1)  # the pulse lasts one sample, and is timed from its middle
    response = (response - torch.nn.functional.pad(response, (width, 0))[:-width]).abs()
    peak = float((response >= 0.999 * response.max()).int().argmax()) * fine - (width - 1) * fine / 2
    return max(peak, 0.0), sign_of(gains)


def _mean_lag(channel: Channel | None, span: float) -> dict[str, float] | None:
    """Minus the slope of the log transfer function at zero. A response that does not die out has no centre."""
    if channel is None:
        return None
    slowest = 1e-3 / span
    gains = channel.response(channel.delays.new_tensor([slowest]))[:, 0]
    lags = -gains.imag / gains.real / slowest
    return centre_from(lags.where((channel.poles.real < slowest).all(1) & (lags.abs() < span), torch.nan))


def _strengths(
    run: Run, system: FittedSystem, routes: dict[tuple[str, str], list[Route]]
) -> dict[tuple[str, str], float]:
    """From a regression of each column on its last two samples, and on what each link reads along the fitted path."""
    record, last = run.data.records[-1], run.path.record == run.path.record[-1]
    found: dict[tuple[str, str], float] = {}
    for column, target in enumerate(run.data.states):
        times, values = record.times[record.states[:, column].isfinite()], record.states[:, column]
        values, blocks = values[values.isfinite()], dict[str, list[Tensor]]()
        for source in (source for source, other in routes if other == target):
            nodes = {system.library.terms[route.entries[-1][1]] for route in routes[source, target] if route.entries}
            for node in nodes or [system.model.readings[column].mean]:
                series = interpolate(run.path.times[last], run.along_the_path(node)[last], times).nan_to_num(0, 0, 0)
                blocks.setdefault(source, []).extend([series[2:], series[1:-1]])

        def left(without: str | None, values: Tensor = values, blocks: dict[str, list[Tensor]] = blocks) -> float:
            links = [series for source, block in blocks.items() if source != without for series in block]
            design = torch.stack([values[1:-1], values[:-2], *links], 1)
            design = torch.nn.functional.normalize(design - design.mean(0), dim=0)
            wanted = values[2:] - values[2:].mean()
            return float((wanted - design @ (torch.linalg.pinv(design, rtol=1e-9) @ wanted)).square().sum())

        if len(values) > 3:
            found |= {(source, target): max(1 - left(None) / max(left(source), 1e-300), 0.0) for source in blocks}
    return found


def _from_the_draws(run: Run) -> list[dict[str, Any]]:
    system = drawn_system(run)
    owners = owners_of(system)
    routes = _routes(system, owners)
    delays = {pair: _delays(run, system, ways) for pair, ways in routes.items()}
    routes = {pair: ways for pair, ways in routes.items() if delays[pair].isfinite().double().mean() > LISTED}
    strengths, links = _strengths(run, system, routes), []
    for (source, target), ways in routes.items():
        rows = delays[source, target].isfinite().nonzero()[:, 0]
        lengths = delays[source, target][rows]
        estimate = _estimate(run, ways, lengths)
        typical = system.take(rows[(lengths - estimate["mean"]).abs().argmin(0, True)])
        path, span, some = system.domain.path, run.data.longest_span, system.take(rows[:: 1 + len(rows) // _MEMBERS])
        along = _channel(typical, owners, source, target, path[:: 1 + len(path) // _LEVELS], is_open=True)
        usual = _channel(some, owners, source, target, path.median(0).values.expand(some.members, -1), is_open=False)
        peak, sign = _peak_and_sign(along, run.data.step, span)
        links.append(
            {
                "source": source,
                "target": target,
                "probability": len(rows) / system.members,
                "delay": estimate,
                "mean_lag": _mean_lag(usual, span),
                "peak": peak,
                "strength": strengths.get((source, target), 0.0),
                "sign": sign,
            }
        )
    return links


@torch.inference_mode()
def links_of(run: Run) -> list[dict[str, Any]]:
    """The strongest first, as far as they are probable.

    A method may have listed some: an output that drives an input, or all of them, from every visit of its sampler.
    """
    is_complete = any(link["target"] in run.data.states for link in run.result.links)
    links = run.result.links + ([] if is_complete else _from_the_draws(run))
    return sorted(links, key=lambda link: (link["probability"] <= 0.5, -link["probability"] * link["strength"]))
