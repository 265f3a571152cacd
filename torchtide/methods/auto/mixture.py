"""The posterior as a mixture over kinds of model, equations, delay modes and pasts, weighted by their evidence."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Generator

from torchtide.engine.outcome import Component, Draws
from torchtide.engine.path.draws import draw_columns, draw_ends
from torchtide.engine.path.linearised import Linearised, Structure
from torchtide.engine.path.refine import Fit, refine
from torchtide.methods.auto.pool import AS_GOOD, Pool, imitates_a_lag, same_delays
from torchtide.methods.auto.search import Search
from torchtide.sampler import random
from torchtide.terms.library import Library

NEGLIGIBLE = 8.0  # nats behind the leader
_MAX_FITS, _MAX_EXPANDED = 24, 5
_ALIASES = 4


@dataclass(frozen=True)
class Family:
    """Structures that one linearised model describes, with their log weights."""

    linear: Linearised
    members: dict[Structure, float]

    @property
    def log_mass(self) -> float:
        return float(self.linear.moment.new_tensor(list(self.members.values())).logsumexp(0))


def weigh_aliases(search: Search) -> None:
    """On a steady cycle, a delay plus a period fits as well, but leaves more of the record to the prior of the past.

    That prior is far too broad for a record that already follows its equation, and alone it would make the shortest
    alias certain. So it is trained on the rows that the longer delay cannot judge (a partial Bayes factor).
    """
    pool, problem, survey = search.pool, search.problem, search.survey
    leader = pool.leader
    if (
        leader.problem is not problem
        or not survey
        or not leader.point.lead
        or not leader.exact
        or len(leader.delays) != 1
    ):
        return
    aliases = survey.aliases(leader.point, _ALIASES)
    shortened = [replace(leader.point, lead=point.lead, skip=point.lead) for point in aliases]
    fits = refine(problem, aliases + shortened, steps=8, tolerance=0.2)
    for alias, short in zip(fits, fits[len(aliases) :], strict=False):
        if alias and short and alias.exact and alias.log_evidence > short.log_evidence - NEGLIGIBLE:
            # The leader did explain those rows too, so an alias can tie with it but not pass it.
            pool.add(
                replace(alias, log_evidence=leader.log_evidence + min(alias.log_evidence - short.log_evidence, -0.1))
            )


def log_weight(fit: Fit) -> float:
    """Each kind of past has half of the prior."""
    return fit.log_evidence - math.log(2) * bool(fit.delays)


def families(pool: Pool, searches: Sequence[Search]) -> list[Family]:
    """The leader's first. The best fit at each delay also stands for the structures that were only predicted."""
    floor, found, expanded = pool.bar - NEGLIGIBLE, list[Family](), list[Fit]()
    for fit in [fit for fit in pool.fits if fit.log_evidence > floor][:_MAX_FITS]:
        delays, search = [*fit.delays.values()], next(s for s in searches if s.problem is fit.problem)
        kin = any(
            other.problem is fit.problem
            and (other.point.lead > 0, other.point.standard.keys()) == (fit.point.lead > 0, fit.point.standard.keys())
            and same_delays(fit.problem, delays, [*other.delays.values()])
            for other in expanded
        )
        if kin or len(expanded) == _MAX_EXPANDED or (found and fit.log_evidence < floor + AS_GOOD):
            linear = Linearised(fit, rivals=False)
            found.append(Family(linear, {linear.anchor: log_weight(fit)}))
        else:
            expanded.append(fit)
            linear, predicted = search.expansion(fit)
            found.append(with_predicted(pool, Family(linear, {linear.anchor: log_weight(fit)}), predicted, fit))
    return found


def with_predicted(pool: Pool, family: Family, predicted: dict[Structure, float], fit: Fit) -> Family:
    linear, members, floor = family.linear, dict(family.members), pool.bar - 2 * NEGLIGIBLE
    fresh = [s for s, value in predicted.items() if s not in members and value > floor and linear.is_faithful(s)]
    for structure, (point, near) in zip(fresh, linear.points(fresh) if fresh else (), strict=True):
        earlier = pool.earlier(fit.problem, point)
        near = near and (fit.leaves_only_noise or not imitates_a_lag(fit.problem, point))
        if near and point.weights and (earlier is None or earlier.log_evidence <= pool.bar - NEGLIGIBLE):
            # A prediction holds less the further it reaches, so what was not fitted cannot lead.
            most = earlier.log_evidence if earlier else fit.log_evidence - len({*structure} ^ {*linear.anchor}) / 2
            members[structure] = min(predicted[structure], most) + log_weight(fit) - fit.log_evidence
    return Family(linear, members)


def library_of(mixture: Sequence[Family], base: Library) -> Library:
    """The user's terms, and those of other kinds of model that are in the mixture."""
    states, terms, hidden = base.states, dict.fromkeys(base.terms), base.hidden
    for family in mixture:
        own = family.linear.problem.library
        states, hidden = max((states, hidden), (own.states, own.hidden), key=lambda pair: len(pair[0]))
        entries = {entry for structure in family.members for entry in family.linear.entries(structure)}
        renamed = family.linear.problem.by_length(family.linear.fit.point, entries).values()
        terms |= dict.fromkeys(own.terms[term] for term in sorted({term for _, term in {*renamed, *own.fixed}}))
    return replace(base, states=states, terms=tuple(terms), hidden=hidden)


def components(mixture: Sequence[Family], library: Library) -> list[Component]:
    total = float(mixture[0].linear.moment.new_tensor([family.log_mass for family in mixture]).logsumexp(0))
    return [
        component
        for family in mixture
        for component in family.linear.components(
            list(family.members), [math.exp(value - total) for value in family.members.values()], library
        )
    ]


def draw(
    rng: Generator,
    mixture: Sequence[Family],
    count: int,
    library: Library,
    ends: dict[int, Linearised],
    names: list[str],
) -> Draws:
    """`ends` maps a family's linearised model to the one of the last stretch, where they differ.

    `names` are those of the constants to keep.
    """
    like = mixture[0].linear.moment
    counts = iter(
        random.shares(rng, like.new_tensor([v for f in mixture for v in f.members.values()]).softmax(0), count)
    )
    parts = []
    for family in mixture:
        if own := {structure: share for structure in family.members if (share := next(counts))}:
            values = draw_columns(rng, family.linear, list(own), list(own.values()))
            end = ends.get(id(family.linear), family.linear)
            parts.append(draw_ends(rng, family.linear, end, values, library, names))
    return Draws.joined(parts, torch.randperm(count, generator=rng, device=like.device))


def delay_profile(search: Search, idle: float) -> dict[str, list[float]]:
    """At each candidate delay, the best evidence against the empty equation: of a fit there, else from the survey."""
    if search.profile is None:
        return {"delays": [], "log_evidence": []}
    delays, scores = search.profile
    fits = [fit for fit in search.pool.fits if fit.delays]
    best = fits[0].log_evidence if fits else search.pool.bar - NEGLIGIBLE
    values = (scores - scores.max()).clamp_min(-1e9) + best
    exact = torch.full_like(values, -math.inf)
    for fit in fits:
        for delay in fit.delays.values():
            nearest, around = (delays - delay).abs().argmin(), (delays - delay).abs() <= search.problem.resolution
            slope = (scores - scores[nearest]).nan_to_num(0).clamp(-1e9, 0)
            around[nearest] = True
            exact = torch.where(around, torch.maximum(exact, fit.log_evidence + slope), exact)
    values = torch.where(exact.isfinite(), exact, values.clamp_max(best - AS_GOOD))
    return {"delays": delays.tolist(), "log_evidence": (values - idle).tolist()}
