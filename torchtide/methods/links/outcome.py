"""From the sampler's draws of each target to the outcome of a fit."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Generator, Tensor

from torchtide.config import Settings
from torchtide.data.records import Dataset
from torchtide.data.signals import Signal, from_samples
from torchtide.engine.linear.draws import TargetDraws
from torchtide.engine.linear.series import Nodes, Source
from torchtide.engine.outcome import Bell, Component, Draws, Outcome, Path, StateForcing, Trace
from torchtide.methods.checks import Checks
from torchtide.methods.links.equations import Terms, kept_places, usual_rows
from torchtide.methods.links.network import Network
from torchtide.methods.links.remarks import doubts_about, note_on
from torchtide.model.model import Model
from torchtide.prepare.scales import Scale
from torchtide.prepare.steps import centred, samples_of
from torchtide.sampler import random
from torchtide.sampler.diagnostics import diagnose
from torchtide.terms import tree
from torchtide.terms.library import Library

_SPARE_NODES = 4  # of the path's end, beyond the longest delay


def _delays(targets: Sequence[TargetDraws], usual: Sequence[Tensor]) -> dict[tuple[Hashable, int], Tensor]:
    """(draws,) by source or factor, and target. Those of the leading equation come first, the strongest ahead."""
    found, ranks = dict[tuple[Hashable, int], Tensor](), dict[tuple[Hashable, int], tuple[bool, float]]()
    for number, (draws, rows) in enumerate(zip(targets, usual, strict=True)):
        for place in (place for place in kept_places(draws) if (draws.delays[:, place] > 0).any()):
            found[key := (draws.sources[place], number)] = draws.delays[:, place]
            ranks[key] = not draws.delays[rows][0, place] > 0, -float(draws.strengths[place])
        for factor, delays in draws.factor_delays.items():
            found[factor, number], ranks[factor, number] = delays, (False, 0.0)
    return {key: found[key] for key in sorted(ranks, key=ranks.__getitem__)}


def _with_derivatives(scale: Scale, step: float, levels: Tensor, slopes: Tensor, second: list[int]) -> Tensor:
    """(..., states) in the user's units, from the standardised series and their changes from one node to the next."""
    measured = scale.restore(levels)
    return torch.cat([measured, (slopes * scale.gain(measured) / step)[..., second]], -1)


def _path(nodes: Nodes, scale: Scale, targets: Sequence[TargetDraws], second: list[int]) -> tuple[Path, Tensor]:
    """With the standardised series, their sds and their slopes, (3, nodes, measured states)."""
    levels = torch.stack([draws.disturbance.path for draws in targets], 1)[nodes.inside]
    sds = torch.stack([draws.disturbance.path_sd for draws in targets], 1)[nodes.inside]
    parts = levels.split((record := nodes.record[nodes.inside]).bincount().tolist())
    slopes = torch.cat(
        [torch.gradient(p, dim=0, edge_order=1 + (len(p) > 2))[0] if len(p) > 1 else 0 * p for p in parts]
    )
    mean = _with_derivatives(scale, nodes.step, levels, slopes, second)
    sd = _with_derivatives(scale, nodes.step, levels + sds, slopes + sds, second) - mean
    is_log, offset = (torch.nn.functional.pad(values, (0, len(second))) for values in (scale.is_log, scale.offset))
    path = Path(nodes.step, record, nodes.times[nodes.inside], mean, sd.abs(), is_log, offset, torch.zeros_like(mean))
    return path, torch.stack([levels, sds, slopes])


def _tail(rng: Generator, targets: Sequence[TargetDraws], levels: Tensor, sds: Tensor, slopes: Tensor) -> list[Tensor]:
    """Draws of the last levels and slopes, each (draws, nodes, states)."""
    count = len(targets[0].level)
    slope_sds = levels.new_tensor([draws.disturbance.forcing_sd for draws in targets]).hypot(sds[-1] / 2)
    levels = levels + sds * random.normal(rng, levels, count, *levels.shape)
    return [levels, slopes + slope_sds * random.normal(rng, levels, count, 1, len(targets))]


def _leader(library: Library, draws: Draws, rows_of: dict[int, Tensor], delayed: Sequence[Tensor]) -> Component:
    """Each state's usual equation. The targets are independent, so their probabilities multiply."""
    weights = {}
    for state, rows in rows_of.items():
        for term in draws.weights[rows.nonzero()[0, 0], state].nonzero()[:, 0].tolist():
            values = draws.weights[rows, state, term]
            weights[state, term] = Bell.around(float(values.mean()), values)
    delays = (draws.delays[rows, slot] for slot, rows in enumerate(delayed))
    bells = tuple(Bell.around(float(values.median()), values) for values in delays if values[0] > 0)
    shares = (float(rows_of[state].double().mean()) for state in range(len(library.measured)))
    words = "links among the series, each with its own delay"
    return Component(math.prod(shares), weights, bells, exact=False, explanation=words)


def _signal(data: Dataset, name: str, source: Source) -> Signal:
    """An input of the last record, as the links read it."""
    samples = [*map(samples_of, (record.times for record in data.records), data.by_record(name))]
    return from_samples(*(centred(samples) if source.held and not source.at_samples else samples)[-1], source.held)


def outcome_of(
    rng: Generator,
    data: Dataset,
    best: Network,
    targets: list[TargetDraws],
    links: list[dict[str, Any]],
    settings: Settings,
    checks: Checks,
) -> Outcome:
    series, usual, like = best.context.series[: len(targets)], [*map(usual_rows, targets)], targets[0].level
    step, scale = best.context.nodes.step, Scale.joined([one.scale for one in series])
    delayed = _delays(targets, usual)
    slots = {key: slot for slot, key in enumerate(delayed, 1)}
    terms = Terms(best.context, data, slots)
    for target in targets:
        terms.add_equation(target, kept_places(target))
    second = [number for number, target in enumerate(targets) if target.order == 2]
    hidden = tuple(map(terms.derivative_of, second))
    library = Library(
        states=data.states + hidden,
        inputs=data.inputs,
        terms=tuple(dict.fromkeys(term for _, term in terms.weights)),
        functions={name: function for name, (function, _) in terms.curves.items()},
        hidden=hidden,
        own_delay_names=tuple(map(tree.delay_name, slots.values())),
    )
    weights = {(library.states.index(state), library.index[term]): w for (state, term), w in terms.weights.items()}
    lags = torch.stack([like, *delayed.values()], 1)[:, 1:]

    # What is unexplained moves the highest derivative.
    forced = [len(targets) + second.index(k) if k in second else k for k in range(len(targets))]
    forcing = {}
    for row, target, spread in zip(forced, targets, scale.spread.tolist(), strict=True):
        unit, left = spread / step**target.order, target.disturbance
        parts = unit * left.forcing_sd, left.memory, [unit * value for value in left.last_forcing]
        forcing[row] = StateForcing(*map(like.new_tensor, parts))
    noise = like.new_tensor([target.disturbance.noise_sd for target in targets]) * scale.spread
    path, standard = _path(best.context.nodes, scale, targets, second)
    nodes = min(
        math.ceil(float(lags.nan_to_num(0).max()) if delayed else 0) + _SPARE_NODES,
        int((path.record == path.record[-1]).sum()),
    )
    levels, slopes = _tail(rng, targets, *standard[:, -nodes:])
    draws = Draws.of(
        library,
        weights=weights,
        noise=noise,
        tail=_with_derivatives(scale, step, levels, slopes, second),
        delays=lags.where(lags > 0, torch.nan) * step,
        coefficients={name: values for name, (_, values) in terms.curves.items()},
        forcing=forcing,
    )
    rows_of = {state: usual[number] for state, number in enumerate([*range(len(targets)), *second])}
    inputs, times = best.context.alone[len(targets) :], torch.cat([one.times for one in data.records])
    owners = best.context.nodes.record[best.context.nodes.places.long()]
    outliers = [
        (int(owners[row]), float(times[row]), k) for k, one in enumerate(series) for row in one.outliers.nonzero()
    ]
    # A link that is seldom visited has few visits to judge by, so the chains are judged by each target's link count
    # and by the delays of its probable links.
    visits = [target.visits[..., : target.measured] for target in targets]
    watched = [lags.isfinite().sum(2, True).to(like) for lags in visits]
    watched += [lags[..., lags.isfinite().double().mean((0, 1)) > 0.5].nan_to_num(0) for lags in visits]
    unexplained = dict(zip(forced, (target.disturbance.unexplained for target in targets), strict=True))
    products = [len({part for part, _ in target.factor_delays}) for target in targets]
    delayed_links = torch.stack([(lags > 0).sum(2).flatten() + k for lags, k in zip(visits, products, strict=True)], 1)
    probability_of_delay = checks.allow_for_links_tried(delayed_links)
    model = Model.measuring(library, ["lognormal" if log else "normal" for log in scale.is_log])
    return Outcome(
        model=model.series_by_series(),
        components=[_leader(library, draws, rows_of, [usual[number] for _, number in delayed])],
        draws=draws,
        path=path,
        trace=Trace.of(draws, settings.chains),
        signals=[_signal(data, name, source) for name, source in zip(data.inputs, inputs, strict=True)],
        delay_range=(best.context.prior.shortest * step, best.context.prior.longest * step),
        delay_resolution=data.step / 2,
        noise=noise.tolist(),
        unexplained=[unexplained.get(state, 0.0) for state in range(len(library.states))],
        diagnostics={"sampler": "gibbs", "chains": settings.chains, "log_marginal": best.log_evidence}
        | diagnose(torch.cat(watched, 2)),
        warnings=doubts_about(links, best, data, len(like), settings),
        outliers=sorted(outliers),
        checks=checks.sentences,
        term_shares=draws.term_shares,
        delay_shares=dict(enumerate(draws.delay_shares)),
        extras={
            "is_network": True,
            "orders": {},
            "links": links,
            "common_drivers": [[data.states[target] for target in group] for group in best.driven_groups],
            "delay_names": library.delay_names if delayed else [],
            "terms": library.names,
            "in_steps": best.in_steps,
            "probability_of_delay": probability_of_delay,
            "library_note": (note := note_on(best, data)),
            "verdict_note": note,
            "free_past": True,
        },
    )
