"""Links and joint equations as one posterior, where the record leaves the choice between them open."""

import copy
import itertools
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.analysis.links import LISTED, links_of
from torchtide.data.signals import interpolate
from torchtide.data.spectrum import ar_roots
from torchtide.engine.outcome import Draws, Path, StateForcing, Trace
from torchtide.errors import MAX_DELAYS
from torchtide.model.model import Model
from torchtide.posterior.result import Result
from torchtide.posterior.run import Run
from torchtide.posterior.verdict import verdict_of
from torchtide.sampler import random
from torchtide.system.fitted import places_in
from torchtide.terms import tree
from torchtide.terms.library import Library
from torchtide.terms.tree import Node

_BEYOND_THE_INTERVAL = 0.025


def _forcing_at(ratio: float, sd: Tensor, memory: Tensor, last: Tensor) -> StateForcing:
    """On nodes that are `ratio` times as far apart, with the same poles and the same power at low frequencies."""
    poles = ar_roots(memory)
    poles = (poles**ratio).where((poles.imag != 0) | (poles.real > 0), 0)  # one that alternates has no other step
    moved = torch.stack([poles.sum(1), -poles.prod(1)], 1).real
    gain = ((1 - moved.sum(1)) / (1 - memory.sum(1))).nan_to_num(ratio, ratio, ratio)
    return StateForcing(sd * gain / ratio**0.5, moved, torch.stack([last[:, 0], last[:, 0].lerp(last[:, 1], ratio)], 1))


def _in_the_places_of(library: Library, step: float, run: Run, terms: list[Node], names: dict[str, str]) -> Draws:
    """Its draws in a wider library and on other nodes. There it has these `terms`, and these `names` of functions."""
    draws, own, ratio = run.draws, run.library, step / run.path.step
    states, nodes = [*map(library.states.index, own.states)], draws.tail.shape[1]
    back = torch.arange(max(round((nodes - 1) / ratio), 1), -1, -1, device=draws.tail.device).to(draws.tail)
    places = (nodes - 1 - ratio * back).relu()
    tail = draws.tail.new_zeros(len(draws.tail), len(places), len(library.states))
    tail[..., states] = draws.tail[:, places.long()].lerp(draws.tail[:, places.ceil().long()], places.frac()[:, None])
    forcings = zip(
        *(part.unbind(1) for part in (draws.forcing_sd, draws.forcing_memory, draws.forcing_last)), strict=True
    )
    moved = Draws.of(
        library,
        weights={(states[s], library.index[terms[k]]): draws.weights[:, s, k] for s, k in draws.term_shares},
        noise=draws.noise,
        tail=tail,
        delays=draws.delays,
        spreads=draws.spreads,
        constants=run.named_constants(),
        constant_names=library.constant_names,
        coefficients={names.get(name, name): values for name, values in run.coefficients(slice(None)).items()},
        forcing={
            state: StateForcing(*parts) if ratio == 1 else _forcing_at(ratio, *parts)
            for state, parts in zip(states, forcings, strict=True)
        },
    )
    moved.shifts[:, : draws.shifts.shape[1]] = draws.shifts
    return moved


def _with_states_of(path: Path, other: Path, columns: list[int]) -> Path:
    """The hidden states in these `columns` of the `other` path follow its own."""
    means = pad(path.mean, (0, len(columns)))
    for number, (place, column) in itertools.product(path.record.unique(), enumerate(columns, path.mean.shape[1])):
        own, its = path.record == number, other.record == number
        means[own, place] = interpolate(other.times[its], other.mean[its, column], path.times[own])
    sd, is_log, offset, distortion = (
        pad(k, (0, len(columns))) for k in (path.sd, path.is_log, path.offset, path.distortion)
    )
    return Path(path.step, path.record, path.times, means, sd, is_log, offset, distortion)


def _with_draws_of(run: Run, other: Run, share: float) -> Run:
    """The leader's states, terms and delays keep their places."""
    own, step, count = run.library, run.path.step, len(run.draws.noise)
    names = {name: f"other_{name}" for name in other.library.unknowns if name in own.unknowns}
    terms = [tree.rewrite(term, lambda n: n._replace(name=names.get(n.name, n.name))) for term in other.library.terms]
    added = [state for state in other.library.states if state not in own.states]
    slots = range(1, max(own.delay_count, other.library.delay_count) + 1)
    library = replace(
        own,
        states=(*own.states, *added),
        hidden=(*own.hidden, *added),
        terms=tuple(dict.fromkeys([*own.terms, *terms])),
        functions={**own.functions, **{names.get(name, name): f for name, f in other.library.functions.items()}},
        direct=(*own.direct, *other.library.direct),
        own_delay_names=tuple(map(tree.delay_name, slots)) if own.own_delay_names or len(slots) > MAX_DELAYS else (),
    )
    rng, rows = random.seeded(run.result.seed, run.data.like), torch.arange(count, device=run.draws.noise.device)
    taken = torch.randperm(count, generator=rng, device=rows.device)[: round(share * count)]
    rows[taken] = count + taken % len(other.draws.noise)
    parts = [_in_the_places_of(library, step, *part) for part in ((run, [*own.terms], {}), (other, terms, names))]
    draws, path = (
        Draws.joined(parts, rows),
        _with_states_of(run.path, other.path, places_in(other.library.states, added)),
    )
    model = replace(Model.measuring(library, [*run.result.noise_law.values()]), independent=run.model.independent)
    model = model.with_windows([reading.window for reading in run.model.readings])
    result = replace(
        run.result,
        terms=library.names,
        library_states=list(library.states),
        delay_names=list(library.own_delay_names),
        functions=library.unknowns,
        direct=[*map(list, library.direct)],
    )
    trace = Trace.of(draws, result.diagnostics.get("chains", 1))
    return replace(run, result=result, model=model, draws=draws, path=path, trace=trace)


def _mixed_links(tables: list[tuple[float, list[dict[str, Any]]]]) -> list[dict[str, Any]]:
    """Each has the estimates of the table that gives it most, and an interval of its delay that spans both."""
    rows = [link | {"probability": share * link["probability"]} for share, table in tables for link in table]
    found = dict[tuple[str, str], dict[str, Any]]()
    for link in sorted(rows, key=lambda link: -link["probability"]):
        if (first := found.setdefault((link["source"], link["target"]), link)) is not link:
            first["probability"] = min(first["probability"] + link["probability"], 1.0)
            if link["probability"] > _BEYOND_THE_INTERVAL * first["probability"]:
                delay, its = first["delay"], link["delay"]
                first["delay"] = delay | {"lo": min(delay["lo"], its["lo"]), "hi": max(delay["hi"], its["hi"])}
    return [link for link in found.values() if link["probability"] > LISTED]


def _share_with_the_term(run: Run, column: str, term: Node) -> float:
    """Of its draws in which that column's equation has the term, at any order and after any delay."""
    library, owners = run.library, run.model.roles
    states = [k for k, name in enumerate(library.states) if library.states[owners.get(name, ("", k))[1]] == column]
    terms = [k for k, own in enumerate(library.terms) if tree.at_any_delay(own) == tree.at_any_delay(term)]
    return float(run.draws.weights[:, states][..., terms].ne(0).flatten(1).any(1).double().mean())


def _mix_the_printed(result: Result, run: Run, other: Run, share: float) -> None:
    """The probabilities of the leader's equations, terms and delays become those of the whole posterior."""
    library, delays = run.library, other.draws.delays
    for alternative in result.alternatives:
        alternative["probability"] *= 1 - share
    for delay in result.delays.values():
        alike = (delays - delay["mean"]).abs() <= max(delay["hi"] - delay["lo"], run.data.step)
        delay["probability"] += share * (float(alike.any(1).double().mean()) - delay["probability"])
    for state, rows in result.equations.items():
        column = library.states[run.model.roles[state][1]] if state in run.model.roles else state
        ranges = result.sensitivity["pip"].get(state, {}) if result.sensitivity else {}
        for row in rows:
            its = (
                _share_with_the_term(other, column, library.terms[library.names.index(row["term"])])
                if row["selected"]
                else 0.0
            )
            row["pip"] += share * (its - row["pip"])
            if row["term"] in ranges:
                ranges[row["term"]] = [end + share * (its - end) for end in ranges[row["term"]]]


def mixed(run: Run, other: Run, share: float) -> Run:
    """The `other` has this `share` of the posterior. Draws can join only if they read the noise on one scale."""
    first, second, measured = copy.deepcopy(run.result), other.result, slice(len(run.data.states))
    chance = (1 - share) * first.probability_of_delay + share * second.probability_of_delay
    kinds = [
        (kind, weight * p)
        for weight, one in ((1 - share, first), (share, second))
        for kind, p in one.explanations.items()
    ]
    is_alike = first.noise_law == second.noise_law and all(
        torch.equal(getattr(run.path, name)[measured], getattr(other.path, name)[measured])
        for name in ("is_log", "offset")
    )
    sentence = (
        f"Models of another class ({second.explanation}) have the probability {share:.2f}. They count in every "
        f"probability{' and in forecasts' * is_alike}, but the printed equations and their intervals leave them out."
    )
    result = replace(
        first,
        probability_of_delay=chance,
        verdict=verdict_of(chance) if first.verdict == verdict_of(first.probability_of_delay) else first.verdict,
        explanations=dict(sorted(kinds, key=lambda kind: -kind[1])),
        links=_mixed_links([(1 - share, links_of(run)), (share, links_of(other))]),
        checks=[*first.checks, sentence],
    )
    if result.sensitivity and second.sensitivity:
        ends = zip(result.sensitivity["probability_of_delay"], second.sensitivity["probability_of_delay"], strict=True)
        result.sensitivity["probability_of_delay"] = [(1 - share) * own + share * its for own, its in ends]
    _mix_the_printed(result, run, other, share)
    run = replace(run, result=result)
    return _with_draws_of(run, other, share) if is_alike else run
