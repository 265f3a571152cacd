"""The posterior as a mixture over forms, equations, delay modes and pasts, weighted by their evidence."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch

from torchtide.engine.outcome import Rival
from torchtide.engine.path.bagging import squared_errors
from torchtide.engine.path.family import NEGLIGIBLE, Family, Member, log_weight
from torchtide.engine.path.linearised import Linearised, Structure
from torchtide.engine.path.pool import AS_GOOD, imitates_a_lag, same_delays
from torchtide.engine.path.problem import Point
from torchtide.engine.path.refine import Fit, refine
from torchtide.methods.auto.moves.surveys import survey_of
from torchtide.methods.auto.search import Joint, JointFamily, Search
from torchtide.methods.auto.tuning import ALIASES, MOST_EDITS, MOST_FITS, ROUGH, SETTLING_STEPS
from torchtide.methods.checks import Checks
from torchtide.terms.library import Library


def _aliases(search: Search, leader: Fit) -> list[Fit]:
    """The exact fits of the leader's equation whose delays are whole periods longer."""
    if (
        leader.problem is not search.empty.problem
        or not leader.point.warm_up
        or not leader.exact
        or len(leader.delays) != 1
    ):
        return []
    starts = survey_of(search, leader.problem, leader).aliases(leader.point, ALIASES)
    fits = refine(leader.problem, starts, steps=SETTLING_STEPS, tolerance=ROUGH)
    return [fit for fit in fits if fit and fit.exact]


def weigh(search: Search, models: list[Joint], checks: Checks) -> dict[Joint, float]:
    """The log posterior weight of each model that has any, best first. Nothing after this changes one."""
    fits, others = [one for one in models if isinstance(one, Fit)], [one for one in models if not isinstance(one, Fit)]
    sides = [next((fit for fit in fits if bool(fit.delays) == side), fits[0]) for side in (False, True) if fits]
    found: dict[Joint, float] = {fit: log_weight(fit) for fit in [*fits[: 2 * MOST_FITS], *sides]}
    found |= {one: one.log_evidence for one in others[: 2 * MOST_FITS]}
    for alias, weight in checks.tie_aliases(fits[0], _aliases(search, fits[0])).items() if fits else ():
        found[search.pool.earlier(alias.problem, alias.point) or alias] = weight
    ranked, problem = sorted(found, key=lambda fit: -found[fit]), search.empty.problem
    if not (search.pool.complete or (ranked[0] in others and ranked[0].exact)):
        errors = [squared_errors(f) if isinstance(f, Fit) else f.squared_errors(problem.grid) for f in ranked]
        found = checks.bag(search.rng, problem, {fit: found[fit] for fit in ranked}, torch.stack(errors))
    ranked.sort(key=lambda fit: -found[fit])
    return {fit: found[fit] for fit in ranked[:MOST_FITS] if found[fit] > found[ranked[0]] - NEGLIGIBLE}


def families(search: Search, weights: dict[Joint, float], checks: Checks) -> list[JointFamily]:
    """The leader's first. The best fit at each delay also stands for the structures that were only predicted."""
    floor, found, expanded = max(weights.values()) - NEGLIGIBLE, list[JointFamily](), list[Fit]()
    for fit, weight in weights.items():
        if not isinstance(fit, Fit):  # each takes a sample of its own, which a share of one draw is not worth
            if weight > floor + AS_GOOD:
                found.append(search.family_of(fit, weight, math.exp(weight - floor - NEGLIGIBLE)))
            continue
        kin = any(
            other.problem.model is fit.problem.model
            and (other.point.warm_up > 0, other.point.standard.keys())
            == (fit.point.warm_up > 0, fit.point.standard.keys())
            and same_delays(fit.problem, fit.lengths, other.lengths)
            for other in expanded
        )
        if kin or fit.form.smooth or (found and weight < floor + AS_GOOD):
            found.append(search.family_of(fit, weight))
        else:
            expanded.append(fit)
            linear, predicted = search.expansion(fit)
            found.append(with_predicted(search, Family(linear, {linear.anchor: weight}), predicted))
    if not search.pool.complete:
        checks.widen([member.linear for member in found if isinstance(member, Family)], isinstance(found[0], Family))
    return found


def holding(linear: Linearised, structures: list[Structure]) -> dict[Structure, Point]:
    """Those of the `structures` that are models, and lie so near to the fit that their prediction holds."""
    fit, faithful = linear.fit, [structure for structure in structures if linear.is_faithful(structure)]
    return {
        structure: point
        for structure, (point, near) in zip(faithful, linear.points(faithful) if faithful else (), strict=True)
        if near and point.weights and fit.problem.model.admits(point.weights)
        if not imitates_a_lag(fit.problem, point, fit.leaves_only_noise)
    }


def with_predicted(search: Search, family: Family, predicted: dict[Structure, float]) -> Family:
    """And the structures that have no fit of their own, and lie so near that their prediction holds."""
    linear, members, fit = family.linear, dict(family.members), family.linear.fit
    fresh = [
        structure
        for structure, value in predicted.items()
        if structure not in members
        if fit.log_evidence - 2 * NEGLIGIBLE < value < fit.log_evidence
        if len({*structure} ^ {*linear.anchor}) <= MOST_EDITS
    ]
    for structure, point in holding(linear, fresh).items():
        if not search.pool.earlier(fit.problem, point):
            members[structure] = members[linear.anchor] + predicted[structure] - fit.log_evidence
    return replace(family, members=members)


def library_of(mixture: Sequence[Member], base: Library) -> Library:
    """The user's terms, and the states, terms and functions of the other forms that are in the mixture."""
    hidden, terms = dict.fromkeys(base.hidden), dict.fromkeys(base.terms)
    functions = {name: function for name, function in base.functions.items() if name not in base.unknowns}
    for used in (member.used() for member in mixture):
        hidden, terms, functions = (
            hidden | dict.fromkeys(used.hidden),
            terms | dict.fromkeys(used.terms),
            {**functions, **used.functions},
        )
    direct = tuple(dict.fromkeys(direct for member in mixture for direct in member.used().direct))
    states = (*base.measured, *hidden)
    whole = replace(base, states=states, terms=tuple(terms), hidden=tuple(hidden), functions=functions, direct=direct)
    return replace(
        whole, terms=tuple(whole.terms[k] for k in whole.readable), required=frozenset(), forbidden=frozenset()
    )


def has_terms(model: Joint) -> bool:
    return not isinstance(model, Fit) or bool(model.point.weights)


def rivals(search: Search, models: list[Joint]) -> list[Rival]:
    """With a delay and without: the best fit, and the best that has a formula."""
    ranked = [*filter(has_terms, models)]
    best = {(bool(fit.lengths), formula): fit for fit in reversed(ranked) for formula in (False, fit.form.has_formula)}
    found = []
    for fit in (fit for fit in ranked if fit in best.values()):
        library = library_of([member := search.family_of(fit, 0.0)], search.empty.problem.library)
        found.append(Rival(member.components(library, 0.0)[0], library, fit.log_evidence))
    return found


def delay_profile(search: Search) -> dict[str, list[float]]:
    """At each candidate delay, the best evidence against the empty equation: of a fit there, else from the survey."""
    if search.profile is None or not search.profile[1].isfinite().any():
        return {"delays": [], "log_evidence": []}
    (delays, scores), fits = search.profile, [fit for fit in search.models if fit.lengths]
    best = max((fit.log_evidence for fit in fits), default=search.pool.best_evidence - NEGLIGIBLE)
    values = (scores - scores.max()).clamp_min(-1e9) + best
    exact = torch.full_like(values, -math.inf)
    for fit in fits:
        for delay in fit.lengths:
            nearest, around = (delays - delay).abs().argmin(), (delays - delay).abs() <= search.empty.problem.resolution
            slope = (scores - scores[nearest]).nan_to_num(0).clamp(-1e9, 0)
            around[nearest] = True
            exact = torch.where(around, torch.maximum(exact, fit.log_evidence + slope), exact)
    values = torch.where(exact.isfinite(), exact, values.clamp_max(best - AS_GOOD))
    return {"delays": delays.tolist(), "log_evidence": (values - search.empty.log_evidence).tolist()}
