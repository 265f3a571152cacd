"""From the fitted series of a network to the outcome of a fit."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any

import torch
from torch import Generator

from torchtide.config import Settings
from torchtide.data.records import Dataset
from torchtide.engine.outcome import Component, Draws, Outcome, Trace
from torchtide.engine.side_by_side import SideBySide
from torchtide.methods.checks import Checks
from torchtide.methods.links.columns import signals_of
from torchtide.methods.links.fitted import FittedLinks
from torchtide.methods.links.fitted_plants import FittedPlants
from torchtide.methods.links.network import Network
from torchtide.methods.links.remarks import doubts_about, note_on
from torchtide.methods.links.table import pooled
from torchtide.model.form import Form
from torchtide.model.model import Model
from torchtide.sampler.diagnostics import diagnose
from torchtide.terms import tree
from torchtide.terms.library import Entry, Library

_SPARE_NODES = 4  # of the path's end, beyond the longest delay


Fitted = FittedLinks | FittedPlants


def _ranks(part: Fitted) -> list[tuple[bool, float]]:
    """The delays of the printed equation come first, the strongest ahead."""
    printed = part.printed().delays
    return [(slot not in printed, -strength) for slot, strength in enumerate(part.strengths, 1)]


def _mixing(parts: Sequence[FittedLinks]) -> dict[str, float]:
    """A link that is seldom visited has few visits to judge by, so the chains are judged by each target's link count
    and by the delays of its probable links."""
    visits = [part.sample.visits[..., : part.sample.measured] for part in parts]
    watched = [lags.isfinite().sum(2, True).to(lags) for lags in visits]
    watched += [lags[..., lags.isfinite().double().mean((0, 1)) > 0.5].nan_to_num(0) for lags in visits]
    return diagnose(torch.cat(watched, 2))


def _term_shares(library: Library, draws: Draws, leader: Component, parts: Sequence[Fitted]) -> dict[Entry, float]:
    """A plant's term counts in whichever derivative's equation it stands. Its disturbance is no part of those."""
    shares, plants = draws.term_shares, [part for part in parts if isinstance(part, FittedPlants)]
    for places in ([*map(library.states.index, part.states)] for part in plants):
        anywhere = draws.weights[:, places].ne(0).any(1).double().mean(0).tolist()
        shares |= {(state, term): anywhere[term] for state, term in leader.weights if state in places}
    wander = {name for part in plants for one in part.each for name in one.baselines}
    return {
        key: share for key, share in shares.items() if wander.isdisjoint(name for name, _ in library.variables[key[1]])
    }


def outcome_of(
    rng: Generator,
    data: Dataset,
    best: Network,
    each: Sequence[Sequence[tuple[float, Fitted]]],
    links: list[dict[str, Any]],
    settings: Settings,
    checks: Checks,
) -> Outcome:
    """`each` series has its equation of links, its plants, or both, with their probabilities."""
    context, step = best.context, best.context.nodes.step
    targets = [part for own in each for _, part in own if isinstance(part, FittedLinks)]
    parts = [max(own, key=itemgetter(0))[1] for own in each]
    of_links = [part for part in parts if isinstance(part, FittedLinks)]
    whole, count = SideBySide(parts, [*map(_ranks, parts)]), len(targets[0].delays)
    library = replace(whole.used(), own_delay_names=tuple(map(tree.delay_name, range(1, whole.delay_count + 1))))
    path = whole.path([*range(len(data.records))])
    nodes = math.ceil(max(part.longest_delay for part in parts) / step) + _SPARE_NODES
    nodes = min(nodes, int((path.record == path.record[-1]).sum()))
    draws = whole.draws(rng, count, library, library.constant_names, nodes)
    signals = [signals_of(data, *pair)[-1] for pair in zip(data.inputs, context.alone[len(parts) :], strict=True)]

    straight = tuple(k for k, part in enumerate(parts) if not part.form.bend)
    leader = replace(
        whole.component(library, math.prod(part.probability for part in parts)),
        form=Form(bend=len(straight) < len(parts), linear_sensors=straight),
        exact=False,
        explanation="links among the series, each with its own delay",
    )
    times, owners = torch.cat([one.times for one in data.records]), context.nodes.record[context.nodes.places.long()]
    outliers = [
        (int(owners[row]), float(times[row]), k)
        for k, one in enumerate(context.series[: len(parts)])
        for row in one.outliers.nonzero()
    ]
    visits = len(targets[0].delay_counts)
    counts = [pooled([k.delay_counts for _, k in own], [share for share, _ in own], visits) for own in each]
    probability_of_delay = checks.allow_for_links_tried(torch.stack(counts, 1))
    plants = [state for state, part in zip(data.states, parts, strict=True) if part.form.plant]
    return Outcome(
        model=Model.measuring(library, [part.law for part in parts]).series_by_series(),
        components=[leader],
        draws=draws,
        path=path,
        trace=Trace.of(draws, settings.chains),
        signals=signals,
        delay_range=(context.prior.shortest * step, context.prior.longest * step),
        delay_resolution=data.step / 2,
        noise=whole.noise.tolist(),
        unexplained=[*map(defaultdict(float, whole.unexplained).__getitem__, library.states)],
        diagnostics={"sampler": "gibbs", "chains": settings.chains, "log_marginal": best.log_evidence}
        | _mixing(of_links or targets),
        warnings=doubts_about(links, best, data, count, settings),
        outliers=sorted(outliers),
        checks=checks.sentences,
        term_shares=_term_shares(library, draws, leader, parts),
        delay_shares=dict(enumerate(draws.delay_shares)),
        extras={
            "is_network": True,
            "orders": {},
            "path_orders": {state: orders for part in parts for state, orders in part.path_orders.items()},
            "links": links,
            "common_drivers": [[data.states[target] for target in group] for group in best.driven_groups],
            "delay_names": library.delay_names if whole.delay_count else [],
            "terms": library.names,
            "in_steps": best.in_steps,
            "probability_of_delay": probability_of_delay,
            "library_note": (note := note_on(best, data, plants)),
            "verdict_note": note,
            "free_past": True,
        },
    )
