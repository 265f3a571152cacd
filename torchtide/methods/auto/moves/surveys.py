"""Moves that survey the whole range of delays for sparse equations, from the smoother's path or from a fit's."""

from dataclasses import replace

import torch
from torch import Tensor

from torchtide.engine.path.pool import AS_GOOD, equation_of
from torchtide.engine.path.problem import SHORT, Point, Problem
from torchtide.engine.path.refine import Fit
from torchtide.engine.path.regression import regress
from torchtide.engine.path.starts import regressor_error
from torchtide.methods.auto.scan import Scan
from torchtide.methods.auto.screening import screen
from torchtide.methods.auto.search import Move, Search, Starts
from torchtide.methods.auto.selection import Proposal
from torchtide.methods.auto.survey import Scanned, Survey
from torchtide.methods.auto.tuning import (
    FIT_ERROR,
    IN_REACH,
    ROUGH_REACH,
    SMOOTHER_ERROR,
    SURVEY_WORK,
)
from torchtide.model.form import MOST_WITH_HIDDEN_STATES


def survey_of(search: Search, problem: Problem, fit: Fit | None, timed: bool = False) -> Survey:
    reference, forcing = fit.point if fit else problem.smooth, regressor_error(problem)
    fitted_forcing = reference.forcing.variance() * forcing.new_tensor(fit.forced) if fit else 0
    forcing = forcing * (FIT_ERROR if fit else SMOOTHER_ERROR) + fitted_forcing
    timed = timed or any(term in problem.model.seasonal for _, term in reference.weights)
    return Survey(search.rng, Scan(problem, reference, forcing), search.settings.memory_mb * 2**20, timed)


def scan_delays(search: Search, survey: Survey, reference: Point) -> list[Scanned]:
    """Each delay is sought beside the others."""
    problem, scanned = survey.problem, list[Scanned]()
    model, held = problem.model, problem.delays(reference)
    slots = sorted({slot for _, term in problem.library.allowed for slot in problem.library.slots[term]})
    known = {s: prior.value(0) for s in slots if not (prior := model.priors[model.lags[s - 1].name]).width}
    used, held, free = len(held), held | known, [slot for slot in slots if slot not in known]
    unused, search.pool.work.spent = [slot for slot in free if slot not in held], search.pool.work.spent + SURVEY_WORK
    for slot in [slot for slot in free if slot in held] + unused[:1]:
        axis = survey.delay_grid(slot)
        rows = {s: torch.full_like(axis, d) for s, d in held.items()} | {slot: axis}
        scanned.append(survey.scanned(rows, [slot]))
        if not search.profile or (len(rows) <= max(used, 1) and problem is search.empty.problem):
            search.profile = axis, scanned[-1].scores.amax(1)
    # On a nearly periodic record, the best single delay can be an alias that belongs to no good pair.
    if len(unused) > 1 and not reference.weights and (pairs := survey.pairs((unused[0], unused[1]), held)):
        scanned.append(survey.scanned(pairs, unused[:2]))
    given: dict[int, Tensor] = {s: reference.path.new_tensor([d]) for s, d in known.items()}
    if known:
        return [*scanned, Scanned(given, [], reference.path.new_zeros(1, 2), survey.scan.first.new_zeros(1))]
    return scanned


def proposals_from(survey: Survey, scanned: list[Scanned]) -> list[Proposal]:
    visited = ((survey.visited(part), part.slots) for part in scanned)
    sharp = (survey.sharpen(rows, slots) for rows, slots in visited if all(map(len, rows.values())))
    return [proposal for rows in sharp for proposal in survey.propose(rows)]


def _stands_out(search: Search, delays: dict[int, float]) -> bool:
    """Whether one delay is sought, and the survey saw nothing near the peak at this one."""
    if not search.profile or not len(delays) == search.empty.problem.library.delay_count == 1:
        return False
    (axis, scores), (delay,) = search.profile, delays.values()
    away = (axis - delay).abs() > 2 * search.empty.problem.resolution
    return bool(away.any()) and bool(scores[away].max() < scores.max() - 2 * ROUGH_REACH)


def _decisive(search: Search) -> bool:
    return search.pool.solved and _stands_out(search, search.pool.leader.delays)


def screened(search: Search, survey: Survey, proposals: list[Proposal], coloured: bool = False) -> Starts:
    problem, ranked = survey.problem, sorted(proposals, key=lambda proposal: -proposal.score)
    first = [proposal for proposal in ranked if proposal.point.weights.keys() == ranked[0].point.weights.keys()]
    hopeful = len(first) < len(ranked) and survey.fits_closely and not search.pool.complete
    if hopeful and _stands_out(search, problem.delays(first[0].point)):
        # If that is exact, few others are worth a step.
        yield problem, screen(problem, search.pool, first, coloured)
    yield problem, screen(problem, search.pool, ranked, coloured)


def _beyond_a_difference(
    search: Search, survey: Survey, scanned: list[Scanned], short: float
) -> tuple[Survey, list[Proposal]] | None:
    """On a fixed path, (x - x_tau) / tau explains any slow motion, and would hide every longer delay.

    Where such a difference leads, the longer delays get a survey of their own.
    """
    if not (scanned and search.profile and short < search.profile[0][-1]):
        return None
    if not survey.leads_with_a_difference(scanned, short):
        return None
    (delays, scores), beyond = search.profile, Survey(search.rng, survey.scan, survey.budget, survey.select.timed)
    further = []
    for part in scanned:
        further += [rest] if (rest := beyond.beyond(part, short)) else []
        if rest and any(axis is delays for axis in part.rows.values()):
            later = rest.scores.amax(1)
            search.profile = delays, torch.cat([scores[delays < short].clamp_max(later[0]), later])
    return beyond, proposals_from(beyond, further)


def _explore(search: Search, problem: Problem, fit: Fit | None, timed: bool = False) -> Starts:
    reference = fit.point if fit else problem.smooth
    scanned = scan_delays(search, survey := survey_of(search, problem, fit, timed), reference)
    undelayed, coloured = survey.propose({}), reference.coloured and bool(fit)
    longer = _beyond_a_difference(search, survey, scanned, SHORT * problem.radian)
    scanned = [part._replace(tables=None) for part in scanned]  # which are most of what a waiting fit would hold
    if longer:
        yield from screened(search, longer[0], longer[1] + undelayed, coloured)
        scanned, undelayed = [] if _decisive(search) else scanned, []
    yield from screened(search, survey, proposals_from(survey, scanned) + undelayed, coloured)


def first(search: Search, _: list[Fit]) -> Starts:
    return _explore(search, search.forms[search.forms.simplest], None)


def again(search: Search, fits: list[Fit]) -> Starts:
    """A better equation gives a better path, and that a better survey."""
    fit, form = fits[0], replace(fits[0].form, curves=frozenset())
    in_form = replace(fit, problem=search.forms[form], point=search.forms.carry(fit, form)) if fit.form.curves else fit
    return _explore(search, in_form.problem, in_form)


def _worth_surveying(search: Search) -> list[Fit]:
    """The best formula in reach; or an exact curve, which may stand for a formula that no survey has seen."""
    pool, leader = search.pool, search.pool.leader
    reach = AS_GOOD if leader.point.coloured and leader.point.weights else ROUGH_REACH
    fits = [
        fit
        for fit in search.modes(reach)
        if (replace(fit.form, curves=frozenset()) if fit.exact else fit.form) in search.forms.sparse
    ][:1]
    if search.settings.weighs("curves") and not pool.complete and not search.empty.problem.library.inputs:
        # Free curves have searched the delays of a forced record already, unless a formula has gained much on it.
        fits = [
            fit
            for fit in fits
            if not fit.form.derivatives and fit.log_evidence > search.empty.log_evidence + ROUGH_REACH
        ]
    return [] if _decisive(search) else fits


def may_hide_states(search: Search, rival: str) -> bool:
    """An exact formula with no delay leaves nothing for them to explain."""
    pool, library = search.pool, search.empty.problem.library
    settled = pool.solved and not pool.leader.delays
    return search.settings.weighs(rival) and len(library.states) <= MOST_WITH_HIDDEN_STATES and not settled


def second_order(search: Search, _: list[Fit]) -> Starts:
    """Without inputs only the undelayed default terms are surveyed: delayed ones grow from those, and from curves."""
    problem, leader = search.forms[form := search.forms.sparse[1]], search.pool.leader
    if problem.library.inputs or not search.space.has_default_terms:
        return _explore(search, problem, None)
    # An exact equation's path gives better derivatives than the smoother's.
    path = search.forms.carry(leader, form).path if search.pool.complete else problem.smooth.path
    forcing = regressor_error(problem) * SMOOTHER_ERROR
    survey = Survey(
        search.rng, Scan(problem, replace(problem.smooth, path=path), forcing), search.settings.memory_mb * 2**20
    )
    return screened(search, survey, survey.propose({}))


def seasons(search: Search, _: list[Fit]) -> Starts:
    """Sines can follow any cycle at any delay, so they come last: alone, and beside the best delayed equation.

    Where they help that, the whole range is surveyed with them.
    """
    problem, pool = search.empty.problem, search.pool
    yield from screened(search, survey := survey_of(search, problem, None, timed=True), survey.propose({}))
    # Two waves pass for a delayed spring, or for a smooth rate of hidden states.
    is_a_spring = pool.complete and pool.leader.delays and pool.leader.form.order > 1
    if is_a_spring or (pool.leader.form.smooth and search.forms.recurs):
        yield from _explore(search, problem, None, timed=True)
    elif not pool.complete and (best := next((fit for fit in pool.fits if fit.delays and fit.form.order == 1), None)):
        terms, best_library = problem.library.terms, best.problem.library
        waves = {terms[k] for k in problem.model.seasonal}
        entries = dict.fromkeys((entry for entry in best_library.allowed if best_library.terms[entry[1]] in waves), 0.0)
        start = best.problem.with_equation(best.point, entries | best.point.weights, best.point.standard, True)
        gain = (
            regress(best.problem, [start])[1] - regress(best.problem, [replace(best.point, warm_up=start.warm_up)])[1]
        )
        if gain > IN_REACH and best.log_evidence + 2 * gain > pool.best_evidence:
            yield from _explore(search, problem, None, timed=True)


def once(fit: Fit) -> None:
    return None


FIRST = Move(first, lambda s: [s.empty] if s.forms[s.forms.simplest].library.allowed else [], once, essential=True)
AGAIN = Move(again, _worth_surveying, lambda fit: (equation_of(fit.problem, fit.point), fit.point.coloured), IN_REACH)
SECOND_ORDER = Move(
    second_order, lambda s: [s.empty] if may_hide_states(s, "second-order") else [], once, essential=True
)
SEASONS = Move(seasons, lambda s: [s.empty] if s.empty.problem.model.seasonal else [], once, essential=True)
