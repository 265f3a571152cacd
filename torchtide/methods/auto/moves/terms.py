"""Moves within a form: other terms, the other past, another delay, another kind of forcing."""

from collections import defaultdict
from dataclasses import replace

import torch

from torchtide.engine.path.finer import halved, node_error
from torchtide.engine.path.grid import POINTS
from torchtide.engine.path.linearised import Linearised, Structure
from torchtide.engine.path.pool import AS_GOOD, MOST_NODES, by_problem, imitates_a_lag, settles_between_nodes
from torchtide.engine.path.problem import SHORT, Point
from torchtide.engine.path.refine import Fit, refine
from torchtide.engine.path.regression import regress
from torchtide.engine.path.starts import inflate_forcing
from torchtide.errors import MAX_BAND
from torchtide.methods.auto.moves.surveys import survey_of
from torchtide.methods.auto.search import Move, Search, Starts
from torchtide.methods.auto.tuning import (
    CARRIES_WEIGHT,
    CATCHING_UP,
    COARSE_GRID,
    DOUBT_PER_TERM,
    FEW,
    FINE,
    IN_REACH,
    MOST_EDITS,
    NAMING_VARIANTS,
    PLANT_REACH,
    REFINED,
    ROUGH,
    ROUGH_REACH,
    SCREENED,
    SETTLING_STEPS,
)
from torchtide.terms import tree
from torchtide.terms.library import Entry


def _gain_of_idle_constants(linear: Linearised, structure: Structure) -> float:
    """What a prediction owes to the constants of the terms that it drops, whose columns stay in the linear model.

    It is the ratio of Savage and Dickey, for holding them where they are.
    """
    used, count = linear.problem.model.names(linear.entries(structure)), len(linear.candidates)
    if not (idle := [count + k for k, name in enumerate(linear.names) if name not in used]):
        return 0.0
    mean, root = (part[0, idle] for part in linear.posteriors([structure]))
    covariance, held = root @ root.T, linear.origin[idle]
    distance = (held - mean) @ torch.linalg.solve_ex(covariance, held - mean).result
    return float((distance + covariance.logdet() - held @ held).nan_to_num(0)) / 2


def _children(search: Search, fit: Fit, count: int, floor: float) -> list[Point]:
    """New starts among the structures that are predicted to pass `floor`; and the other past."""
    problem, pool, (linear, predicted) = fit.problem, search.pool, search.expansion(fit)
    wanted = [structure for structure, value in predicted.items() if structure != linear.anchor and value > floor]
    wanted = sorted(wanted[:SCREENED], key=lambda one: _gain_of_idle_constants(linear, one) - predicted[one])
    children: list[Point] = []
    for structure, (point, near) in zip(wanted, linear.points(wanted) if wanted else (), strict=True):
        if structure != wanted[0] and imitates_a_lag(problem, point, fit.leaves_only_noise):
            continue
        if fit.exact:
            promised = predicted[structure]
        else:
            promised = predicted[structure] + IN_REACH if fit is pool.leader else -float("inf")
        if len(children) < count and point.weights and pool.admit(problem, point, promised):
            close = near and linear.is_faithful(structure) and len({*structure} ^ {*linear.anchor}) <= MOST_EDITS
            children.append(point if close else inflate_forcing(problem, point, point.coloured, gently=True))
    # A wrong past must not be patched with terms.
    if fit.delays and fit.log_evidence > pool.best_evidence - ROUGH_REACH:
        other = problem.with_equation(fit.point, fit.point.weights, fit.point.standard, not fit.point.warm_up)
        if pool.admit(problem, other):
            children.append(other if other.warm_up else inflate_forcing(problem, other, other.coloured, gently=True))
    return children


def _climbing(search: Search) -> list[Fit]:
    """A function's own flexibility leaves little to terms, so only formulas and the best fits are climbed."""
    pool = search.pool
    if not (fits := [fit for fit in search.modes(float("inf")) if fit.form.has_formula]):
        return []
    # Forcing that needs memory is real, and then a rival's terms will hardly make it exact.
    hopeful = pool.complete or not pool.leader.point.coloured or not pool.leader.point.weights
    reach = max(ROUGH_REACH + IN_REACH * (not pool.complete), DOUBT_PER_TERM * len(fits[0].point.weights))
    best = {bool(fit.delays): fit for fit in reversed(fits)}.values()
    # A part that did not pay for itself will hardly do so with other terms.
    forms = {*search.forms.sparse, *(fit.form for fit in best)} if hopeful else set()
    return [
        fit
        for fit in fits
        if fit.log_evidence > pool.best_evidence - (reach if replace(fit.form, further_delays=0) in forms else AS_GOOD)
        or (fit in best and not pool.complete)
    ]


def change(search: Search, fits: list[Fit]) -> Starts:
    floors = (fit.log_evidence + CATCHING_UP * (search.pool.best_evidence - fit.log_evidence) - 1 for fit in fits)
    return by_problem((f.problem, _children(search, f, FEW, floor)) for f, floor in zip(fits, floors, strict=True))


def finish(search: Search, _: list[Fit]) -> Starts:
    """Finish the fits that will carry weight, and fit the rivals that they predict."""
    floor = search.pool.best_evidence - CARRIES_WEIGHT
    near = [fit for fit in search.pool.fits if fit.log_evidence > floor and fit.point.weights][:REFINED]
    counts = (REFINED,) * FEW if search.pool.complete else (FEW,)
    # A prediction holds the noise and the forcing as they are, so it understates a term that could take their place.
    children = [
        (fit.problem, _children(search, fit, count, floor if fit.exact else search.pool.best_evidence - IN_REACH))
        for fit, count in zip(near, counts, strict=False)
        if not fit.form.smooth
    ]
    return by_problem([(fit.problem, [fit.point]) for fit in near if not fit.finished] + children)


def settle(search: Search, fits: list[Fit]) -> Starts:
    """Path and variances can chase each other without end. So the path arrives first, and the climb goes on."""
    problem, work = fits[0].problem, search.pool.work
    arrived = refine(problem, [fits[0].point], work=work, tolerance=ROUGH, hold_variances=True, steps=SETTLING_STEPS)
    yield problem, [fit.point for fit in arrived if fit]


def _unsettled(search: Search) -> list[Fit]:
    return [fit for fit in search.leaders(PLANT_REACH) if not fit.settled and not search.pool.complete]


def skip_the_start(search: Search, fits: list[Fit]) -> Starts:
    """A long delay may win only by skipping a start that no equation fits. Its rivals may skip that too."""
    warm_up = search.pool.leader.point.warm_up
    return by_problem((fit.problem, [replace(fit.point, warm_up=warm_up, skip=warm_up)]) for fit in fits)


def _judged_on_more_rows(search: Search) -> list[Fit]:
    leader = search.pool.leader
    return (
        []
        if leader.exact
        else [f for f in search.modes(ROUGH_REACH) if f.point.warm_up < leader.point.warm_up - POINTS][:2]
    )


def correlate_forcing(search: Search, fits: list[Fit]) -> Starts:
    """Real forcing is smooth. Unless that is modelled, a short delay would pass for it."""
    starts = ((fit, inflate_forcing(fit.problem, fit.point, True)) for fit in fits)
    return by_problem((fit.problem, [start]) for fit, start in starts if search.pool.admit(fit.problem, start))


def _white(search: Search) -> list[Fit]:
    fits = [] if search.pool.complete else search.modes(float("inf"))
    best = {(fit.form, bool(fit.delays)): fit for fit in reversed(fits)}.values()
    near = [fit for fit in fits if fit in best or fit.log_evidence > search.pool.best_evidence - ROUGH_REACH]
    return [fit for fit in near if not search.pool.was_coloured(fit)]


def whiten(search: Search, fits: list[Fit]) -> Starts:
    """Where the forcing is none, or white after all, there is no memory to pay for."""
    forcings = ((fit, replace(fit.point.forcing, memory=0 * fit.point.forcing.memory)) for fit in fits)
    return by_problem((fit.problem, [replace(fit.point, forcing=white, coloured=False)]) for fit, white in forcings)


def _coloured(search: Search) -> list[Fit]:
    near = search.modes(IN_REACH) if search.pool.complete else [*search.leaders(IN_REACH), *search.modes(AS_GOOD)]
    return [fit for fit in dict.fromkeys(near) if fit.point.coloured and not fit.form.drifts]


def name_the_curve(search: Search, fits: list[Fit]) -> Starts:
    """In the place of a free curve, each term of the same variable."""
    for free in sorted(fits[0].form.curves):
        form = replace(fits[0].form, curves=fits[0].form.curves - {free}, anticipation=False)
        problem, start = search.forms[form], search.forms.carry(fits[0], form)
        library, state = problem.library, problem.library.driven[free[0]]
        level = {(s, k): 0.0 for s, k in library.allowed if s == state and library.names[k] == "1"}
        points = [
            problem.with_equation(
                start, weights | {(s, k): 0.0}, fits[0].point.standard | variant, fits[0].point.warm_up > 0
            )
            for s, k in library.allowed
            if s == state and library.variables[k] == tree.variables(free[1])
            for variant in problem.model.variants(k, NAMING_VARIANTS)
            for weights in (start.weights, start.weights | level)
        ]
        points, scores = regress(problem, points) if points else ([], start.path.new_zeros(0))
        best = {frozenset(points[k].weights): k for k in scores.argsort().tolist()}
        ranked = [points[k] for k in sorted(best.values(), key=lambda k: -float(scores[k]))]
        count = FEW * (1 + 2 * search.pool.complete)  # regression ranks exact rivals poorly
        yield problem, [inflate_forcing(problem, point, point.coloured, gently=True) for point in ranked[:count]]


def _with_a_curve(search: Search) -> list[Fit]:
    """A name saves a curve's many numbers, which is worth up to some nats each."""
    return [fit for fit in search.modes(ROUGH_REACH) if fit.form.curves]


def shorter(search: Search, fits: list[Fit]) -> Starts:
    """On a cycle, the best delayed equation may be an alias of one with a shorter delay.

    The fit's own path follows no equation where the long delay has no past, so the smoother's is surveyed.
    """
    points = survey_of(search, problem := fits[0].problem, None).aliases(fits[0].point, FEW, longer=False)
    yield problem, [point for point in points if search.pool.admit(problem, point, float("inf"))]


def _may_be_an_alias(search: Search) -> list[Fit]:
    fits = [fit for fit in search.leaders(IN_REACH) if fit.problem.model is search.empty.problem.model]
    return [fit for fit in fits if len(fit.delays) == 1 and fit.point.warm_up]


def remove_the_delay(search: Search, fits: list[Fit]) -> Starts:
    """A short delay must beat the same equation with none."""
    fit, weights = fits[0], defaultdict[Entry, float](float)
    problem = search.forms[form := replace(fit.form, spread=False)]
    for (state, term), weight in fit.point.weights.items():
        now = problem.library.index.get(tree.move_slots(problem.library.terms[term], dict.fromkeys(fit.delays, 0)))
        if now is not None and (state, now) not in problem.library.forbidden:
            weights[state, now] += weight
    start = problem.with_equation(search.forms.carry(fit, form), weights, fit.point.standard, False)
    yield problem, [inflate_forcing(problem, start, start.coloured, gently=True)] if weights and not form.curves else []


def _short_delay(search: Search) -> list[Fit]:
    return [fit for fit in search.leaders(1) if fit.delays and max(fit.lengths) < SHORT * fit.problem.radian]


def finer_nodes(search: Search, fits: list[Fit]) -> Starts:
    """Where finer nodes gain this much, terms may have been chosen to fit their error, so the search starts again."""
    if _outruns_its_nodes(search, fits[0]) or halved(fits[0], search.forms.searched.records, COARSE_GRID):
        search.open(search.empty.problem.grid.step / 2)
    return iter(())


def _outruns_its_nodes(search: Search, fit: Fit) -> bool:
    return not search.forms.space.has_plants and settles_between_nodes(fit)  # a plant has no nodes to outrun


def _limited_by_its_nodes(search: Search) -> list[Fit]:
    leader, step = search.pool.leader if search.pool.fits else search.empty, search.empty.problem.grid.step
    band = 2 * search.forms.longest_delay / step * len(search.forms.data.states)
    if round(search.forms.data.step / step, 2) >= MOST_NODES or band > MAX_BAND:
        return []
    is_in_doubt = leader.settled and (
        leader.exact or not search.forms.space.has_plants
    )  # a plant may yet be far better
    return [leader] if _outruns_its_nodes(search, leader) or (is_in_doubt and node_error(leader) > 1) else []


def itself(fit: Fit) -> Fit:
    return fit


def mode(fit: Fit) -> tuple[object, ...]:
    return fit.form, *(round(length / fit.problem.resolution / 2) for length in fit.lengths)


FINER_NODES = Move(finer_nodes, _limited_by_its_nodes, lambda fit: fit.exact, IN_REACH, essential=True)
CHANGE = Move(change, _climbing, itself, batch=REFINED)
FINISH = Move(finish, lambda search: search.pool.fits[:1], lambda _: None, 1.0, tolerance=FINE, essential=True)
SETTLE = Move(settle, _unsettled, mode, IN_REACH, essential=True)
SKIP_THE_START = Move(skip_the_start, _judged_on_more_rows, mode, IN_REACH, batch=2)
CORRELATE_FORCING = Move(correlate_forcing, _white, mode, IN_REACH, REFINED, FINE, essential=True)
WHITEN = Move(whiten, _coloured, itself, batch=REFINED, essential=True)
NAME_THE_CURVE = Move(
    name_the_curve, _with_a_curve, lambda f: (f.form.order, f.form.curves, mode(f)[1:]), IN_REACH, essential=True
)
SHORTER = Move(shorter, _may_be_an_alias, mode, essential=True)
REMOVE_THE_DELAY = Move(remove_the_delay, _short_delay, mode, 1.0, essential=True)
