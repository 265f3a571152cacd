"""From the sampler's draws of each target to the outcome of a fit."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Generator, Tensor

from torchtide.config import Settings
from torchtide.data.records import Dataset
from torchtide.data.signals import from_samples
from torchtide.engine.network.draws import TargetDraws
from torchtide.engine.network.series import Series
from torchtide.engine.outcome import Bell, Component, Draws, Outcome, Path, StateForcing, Trace, estimate_from
from torchtide.methods.checks import Checks
from torchtide.methods.links.equations import Terms, kept_places, usual_rows
from torchtide.methods.links.fit import Searched, common_drivers
from torchtide.methods.links.remarks import doubts_about, note_on
from torchtide.model.model import Model
from torchtide.sampler import random
from torchtide.sampler.diagnostics import diagnose
from torchtide.terms import tree
from torchtide.terms.library import Library

_SPARE_NODES = 4  # of the path's end, beyond the longest delay


def _delayed_links(targets: Sequence[TargetDraws], usual: Sequence[Tensor]) -> list[tuple[int, int]]:
    """Each target, and the place of its source. Those of the leading equation come first, the strongest ahead."""
    keys = {
        (number, place): (not draws.delays[rows][0, place] > 0, -float(draws.strengths[place]))
        for number, (draws, rows) in enumerate(zip(targets, usual, strict=True))
        for place in kept_places(draws)
        if (draws.delays[:, place] > 0).any()
    }
    return sorted(keys, key=keys.__getitem__)


def _with_derivatives(series: Series, levels: Tensor, slopes: Tensor, second: list[int]) -> Tensor:
    """(..., states) in the user's units, from the standardised series and their changes in one sample."""
    measured, states = series.restore(levels), slice(series.states)
    relative = torch.where(series.is_log[states], measured + series.offset[states], 1.0)
    return torch.cat([measured, (slopes * series.spread[states] * relative / series.step)[..., second]], -1)


def _path(series: Series, targets: Sequence[TargetDraws], second: list[int]) -> tuple[Path, Tensor, Tensor]:
    """With the standardised series and their slopes, (nodes, measured states)."""
    inside, states = series.record >= 0, slice(series.states)
    levels, record = torch.stack([draws.path for draws in targets], 1)[inside], series.record[inside]
    parts = levels.split(record.bincount().tolist())
    slopes = torch.cat(
        [torch.gradient(p, dim=0, edge_order=1 + (len(p) > 2))[0] if len(p) > 1 else 0 * p for p in parts]
    )
    known = levels.new_tensor([draws.path_sd for draws in targets])
    sds = known.hypot(series.doubt[states, inside].T)
    mean, hidden = _with_derivatives(series, levels, slopes, second), (0, len(second))
    sd = _with_derivatives(series, levels + sds, slopes + sds, second) - mean
    is_log, offset = (torch.nn.functional.pad(values[states], hidden) for values in (series.is_log, series.offset))
    path = Path(series.step, record, series.times[inside], mean, sd.abs(), is_log, offset, torch.zeros_like(mean))
    return path, levels, slopes


def _tail(
    rng: Generator, series: Series, targets: Sequence[TargetDraws], levels: Tensor, slopes: Tensor, second: list[int]
) -> Tensor:
    """(draws, nodes, states). The newest level and slope are the least certain, since no later sample bears on them."""
    count, rows = len(targets[0].level), slice(series.rows - len(levels), None)
    sds = levels.new_tensor([draws.path_sd for draws in targets]).hypot(series.doubt[: series.states, rows].T)
    sds[-1] = sds[-1].square().add(levels.new_tensor([d.path_sd * d.noise_sd / 2 for d in targets])).sqrt()
    slope_sds = levels.new_tensor([math.hypot(draws.forcing_sd, draws.path_sd / 2) for draws in targets])
    errors = sds * random.normal(rng, levels, count, *levels.shape)
    return _with_derivatives(
        series, levels + errors, slopes + slope_sds * random.normal(rng, levels, count, 1, len(targets)), second
    )


def _links(data: Dataset, targets: Sequence[TargetDraws]) -> list[dict[str, Any]]:
    """Their probabilities and delays are those of all the sampler's visits."""
    columns, links = data.states + data.inputs, []
    for draws in targets:
        for place in kept_places(draws):
            visits = draws.visits[..., place].flatten()
            delay = estimate_from(visits[visits.isfinite()] * data.step)
            links.append(
                {
                    "source": columns[draws.sources[place]],
                    "target": columns[draws.equation.target],
                    "probability": float(visits.isfinite().double().mean()),
                    "delay": delay,
                    "peak": delay["mean"] + draws.rise * data.step,
                    "strength": float(draws.strengths[place]),
                    "sign": draws.signs[place],
                }
            )
    return links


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
    return Component(math.prod(shares), weights, bells, exact=False)


def outcome_of(
    rng: Generator, data: Dataset, best: Searched, targets: list[TargetDraws], settings: Settings
) -> Outcome:
    series, usual, like = best.context.series, [*map(usual_rows, targets)], targets[0].level
    delayed = _delayed_links(targets, usual)
    slots = {(targets[number].sources[place], number): slot for slot, (number, place) in enumerate(delayed, 1)}
    terms = Terms(best.context, data, slots)
    for target in targets:
        terms.add_equation(target, kept_places(target))
    second = [number for number, target in enumerate(targets) if target.equation.noise.order == 2]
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
    lags = torch.stack([like, *(targets[number].delays[:, place] for number, place in delayed)], 1)[:, 1:]

    # What is unexplained moves the highest derivative.
    forced = [series.states + second.index(k) if k in second else k for k in range(series.states)]
    forcing = {}
    for number, (row, target) in enumerate(zip(forced, targets, strict=True)):
        unit = float(series.spread[number]) / series.step**target.equation.noise.order
        parts = unit * target.forcing_sd, [target.equation.noise.memory, 0], [unit * target.last_forcing, 0]
        forcing[row] = StateForcing(*map(like.new_tensor, parts))
    noise = like.new_tensor([target.noise_sd for target in targets]) * series.spread[: series.states]
    path, levels, slopes = _path(series, targets, second)
    nodes = min(
        math.ceil(float(lags.nan_to_num(0).max()) if delayed else 0) + _SPARE_NODES,
        int((path.record == path.record[-1]).sum()),
    )
    draws = Draws.of(
        library,
        weights=weights,
        noise=noise,
        tail=_tail(rng, series, targets, levels[-nodes:], slopes[-nodes:], second),
        delays=lags.where(lags > 0, torch.nan) * series.step,
        coefficients={name: values for name, (_, values) in terms.curves.items()},
        forcing=forcing,
    )
    rows_of = {state: usual[number] for state, number in enumerate([*range(series.states), *second])}
    links, record = _links(data, targets), data.records[-1]
    # A link that is seldom visited has few visits to judge by, so the chains are judged by each target's link count
    # and by the delays of its probable links.
    watched = [target.visits.isfinite().sum(2, True).to(like) for target in targets]
    watched += [t.visits[..., t.visits.isfinite().double().mean((0, 1)) > 0.5].nan_to_num(0) for t in targets]
    unexplained = dict(zip(forced, (target.unexplained for target in targets), strict=True))
    in_steps, resolution = targets[0].equation.noise.in_steps, series.step / 2
    delayed_links = torch.stack([(target.visits > 0).sum(2).flatten() for target in targets], 1)
    probability_of_delay = (checks := Checks()).allow_for_links_tried(delayed_links)
    return Outcome(
        model=Model.measuring(library, ["lognormal" if log else "normal" for log in series.is_log[: series.states]]),
        components=[_leader(library, draws, rows_of, [usual[number] for number, _ in delayed])],
        draws=draws,
        path=path,
        trace=Trace.of(draws, settings.chains),
        signals=[from_samples(record.times, values) for values in record.inputs.T],
        delay_range=(best.context.prior.shortest * series.step, best.context.prior.longest * series.step),
        delay_resolution=resolution,
        noise=noise.tolist(),
        unexplained=[unexplained.get(state, 0.0) for state in range(len(library.states))],
        diagnostics={"sampler": "gibbs", "chains": settings.chains, "log_marginal": best.log_evidence}
        | diagnose(torch.cat(watched, 2)),
        warnings=doubts_about(links, best, data, len(like), settings),
        outliers=series.outliers,
        checks=checks.sentences,
        is_network=True,
        extras={
            "links": links,
            "common_drivers": [[data.states[target] for target in group] for group in common_drivers(best)],
            "delay_names": library.delay_names if delayed else [],
            "terms": library.names,
            "in_steps": in_steps,
            "probability_of_delay": probability_of_delay,
            "library_note": note_on(best),
            "free_past": True,
        },
    )
