"""Moves to a neighbouring form: each adds or removes one part. Its prior odds are in `model/form.py`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torchtide.engine.path.inputs import AS_LINES, read_otherwise
from torchtide.engine.path.pool import AS_GOOD
from torchtide.engine.path.problem import MIN_LOG_NOISE, SHORT, Point, Problem
from torchtide.engine.path.refine import Fit
from torchtide.engine.path.regression import regress
from torchtide.engine.path.starts import inflate_forcing
from torchtide.methods.auto.moves.surveys import may_hide_states
from torchtide.methods.auto.moves.terms import mode
from torchtide.methods.auto.search import Move, Search, Starts
from torchtide.methods.auto.tuning import (
    FAST_LAG,
    IN_REACH,
    MOST_ORDER,
    MOST_SLOW_NOISE,
    NOISE_MEMORIES,
    NOISE_RESTART,
    ROOM,
    ROUGH_REACH,
)
from torchtide.model.form import Form
from torchtide.terms.library import Library


def with_linear_terms(problem: Problem, point: Point, delayed: bool = False) -> Point:
    library: Library = problem.library
    names = {"1", *library.states, *library.inputs, *(f"{state}_tau" for state in library.measured if delayed)}
    entries = [(s, k) for s, k in library.allowed if library.names[k] in names or (s, k) in library.required]
    return problem.with_equation(point, dict.fromkeys(entries, 0.0) | point.weights, point.standard, point.warm_up > 0)


def _with_room(problem: Problem, point: Point) -> Point:
    """With forcing enough to leave the optimum of the old form."""
    rise = (ROOM**2 * problem.motion / point.forcing.variance()).clamp_min(1).log() / 2
    rise[problem.library.baseline_states] = 0
    return replace(point, forcing=problem.bounded(replace(point.forcing, log_sd=point.forcing.log_sd + rise)))


def start_in(search: Search, fit: Fit, form: Form) -> Point:
    """What changes an equation is first regressed on the fit's path; what does not starts from the fit itself."""
    problem, point = search.forms[form], search.forms.carry(fit, form)
    lags = form.derivatives - form.anticipation - fit.form.derivatives + fit.form.anticipation
    if lags and fit.delays:  # a fit counts a lag that it lacks as part of its delay
        name, delay = problem.model.lags[0].name, fit.lengths[0]
        shifted = delay - lags * FAST_LAG * min(problem.radian, delay / 2)
        point = replace(point, standard=point.standard | {name: problem.model.priors[name].standard(shifted)})
    if replace(fit.form.with_sensor_of(form), spread=form.spread) != form:
        return inflate_forcing(
            problem,
            regress(
                problem,
                [with_linear_terms(problem, point, bool(fit.delays) and not problem.model.slots(point.weights))],
            )[0][0],
            True,
        )
    if form.other_scale != fit.form.other_scale or bool(form.drifts) > point.coloured:
        return _with_room(problem, inflate_forcing(problem, point, True))
    return _with_room(problem, inflate_forcing(problem, point, point.coloured, gently=True))


def _shortest_that_ties(search: Search, fit: Fit) -> Fit:
    """A cycle echoes itself at its period whatever drives it, so of delays that tie, the shortest gets the parts."""
    if len(fit.delays) != 1 or fit.exact or fit.problem.library.inputs:
        return fit
    least = SHORT * fit.problem.radian
    tied = (
        other
        for other in search.pool.fits
        if other.form == fit.form and other.log_evidence > fit.log_evidence - IN_REACH
    )
    return next((other for other in tied if other.delays and least < other.lengths[0] < fit.lengths[0] / 2), fit)


def _has_delayed_feedback(fit: Fit) -> bool:
    library = fit.problem.library
    return any(slot and name in library.states for _, k in fit.point.weights for name, slot in library.variables[k])


def _part(
    change: Callable[[Search, Fit], Form | None],
    reach: float = IN_REACH,
    exact_too: bool = False,
    by_form: bool = False,
    offered_to: Callable[[Search], list[Fit]] = Search.leaders,
) -> Move:
    """A move that offers some fits, by default the best with a delay and without, the form that `change` gives."""

    def parents(search: Search) -> list[Fit]:
        fits, pool = [_shortest_that_ties(search, fit) for fit in offered_to(search)], search.pool
        # A part may gain twice what the whole fit has gained so far; an exact fit leaves it nothing.
        gains = (max(fit.log_evidence - search.empty.log_evidence, 0) * (not pool.complete) for fit in fits)
        fits = [
            fit
            for fit, gain in zip(fits, gains, strict=True)
            if fit.log_evidence + reach + 2 * gain > fits[0].log_evidence
        ]
        fits = fits if exact_too or not pool.solved else []
        # Plants have these parts themselves, so only a delayed feedback that has shown its worth needs them.
        if search.plants.sets and pool.outside >= pool.best_evidence:
            without = next((fit for fit in pool.fits if not _has_delayed_feedback(fit)), search.empty)
            fits = [
                fit for fit in fits if fit.log_evidence > without.log_evidence + AS_GOOD and _has_delayed_feedback(fit)
            ]
        return [fit for fit in fits if change(search, fit) not in (None, fit.form) and (exact_too or not fit.exact)]

    def starts(search: Search, fits: list[Fit]) -> Starts:
        problem, start = search.forms[form := change(search, fits[0]) or fits[0].form], start_in(search, fits[0], form)
        if form.noise_memory > fits[0].form.noise_memory:
            start = replace(start, log_noise=start.log_noise.maximum(problem.doubted_noise) + NOISE_RESTART)
        yield problem, [start]

    starts.__name__ = change.__name__.lstrip("_")
    return Move(
        starts,
        parents,
        lambda fit: fit.form if by_form else (bool(fit.delays), fit.form.derivatives),
        ROUGH_REACH,
        essential=exact_too,
    )


def _as_a_curve(search: Search, fit: Fit) -> Form:
    """With a free curve for each variable of the past that a nonlinear term reads."""
    plain, fitted_library = search.empty.problem.library, fit.problem.library
    driven, terms = fitted_library.driven, [(s, k) for s, k in fit.point.weights if fitted_library.terms[k].args]
    read = {(driven.index(s), variable) for s, k in terms for variable in fitted_library.variables[k] if variable[1]}
    curves = {(s, plain.terms[k]) for s, k in search.setup.curves if (s, plain.variables[k][0]) in read}
    return replace(fit.form, curves=fit.form.curves | curves)


def _sensor_of_the_leader(search: Search, fit: Fit) -> Form:
    form = fit.form.with_sensor_of(search.pool.leader.form)
    return replace(form, baseline=form.baseline or fit.form.baseline, bend=form.bend or fit.form.bend)


def _baseline(search: Search, fit: Fit) -> Form | None:
    return replace(fit.form, baseline=True) if search.settings.weighs("drift") else None


def _bend(search: Search, fit: Fit) -> Form | None:
    return replace(fit.form, bend=True) if search.settings.weighs("curves") else None


def _other_scale(search: Search, fit: Fit) -> Form | None:
    possible = search.settings.scale == "auto" and search.forms.other_scale
    return replace(fit.form, other_scale=not fit.form.other_scale) if possible else None


def _linear_scale(search: Search, fit: Fit) -> Form | None:
    """A smoother likes the log scale for any spike or steep decay. Only an equation can tell whether the noise does."""
    return _other_scale(search, fit) if fit.exact and fit.problem.scale.any_log and not fit.form.other_scale else None


def _derivative(search: Search, fit: Fit) -> Form | None:
    has_room = fit.form.order < MOST_ORDER - 1  # the delay counts as one more lag
    if not (fit.delays and has_room and may_hide_states(search, "second-order")):
        return None
    # A spread may be how a fit has made up for that lag.
    return replace(_as_a_curve(search, fit), derivatives=fit.form.derivatives + 1, spread=False)


def _lag_within_the_delay(search: Search, fit: Fit) -> Form | None:
    """Even an exact fit may count a lag as part of its delay, if the record is too plain to show the difference."""
    return _derivative(search, fit) if fit.exact and fit.form.order == 1 else None


def _anticipation(search: Search, fit: Fit) -> Form | None:
    form = _as_a_curve(search, fit)
    possible = form.curves and len(fit.delays) == 1 and not form.spread and may_hide_states(search, "slow-sensor")
    return replace(form, anticipation=True, derivatives=max(fit.form.derivatives, 1)) if possible else None


def _filter(search: Search, fit: Fit) -> Form | None:
    full = fit.form.lag_chain or fit.form.order * len(fit.problem.library.measured) >= MOST_ORDER
    if full or not may_hide_states(search, "memory"):
        return None
    return replace(fit.form, filters=fit.form.filters + 1, filter_time=search.forms.filter_time)


def _curve_of_the_present(search: Search, fit: Fit) -> Form | None:
    library = search.empty.problem.library
    offered = [
        (s, library.terms[k])
        for s, k in search.setup.curves
        if not library.slots[k] and fit.forced[fit.problem.library.driven[s]]
    ]
    fresh = [offer for offer in offered if offer not in fit.form.curves and not fit.form.smooth]
    return replace(fit.form, curves=fit.form.curves | {fresh[0]}) if fresh else None


def spread(search: Search, fits: list[Fit]) -> Starts:
    for fit in fits:
        problem, start = search.forms[form := replace(fit.form, spread=True)], start_in(search, fit, form)
        prior = problem.model.priors[name := problem.model.lags[0].constants[1]]
        start = replace(start, standard=start.standard | {name: prior.standard(FAST_LAG * fit.lengths[0])})
        yield problem, [start]


def _fixed_delays(search: Search) -> list[Fit]:
    """The best formula, and the best of all. Behind further lags, or in a driven process, a spread is one more lag."""
    library = search.empty.problem.library
    if not search.settings.weighs("spread") or library.delay_count != 1 or library.inputs:
        return []
    fits = [fit for fit in search.modes(ROUGH_REACH) if fit.delays and fit.form.order == 1 and not fit.form.drifts]
    best = [*fits[:1], *[fit for fit in fits if fit.form == Form()][:1]]
    return [fit for fit in dict.fromkeys(best) if not (fit.form.spread or fit.form.further_delays)]


def _leader_and_slow_noise(search: Search) -> list[Fit]:
    """The first step of memory pays for the whole part, so it may trail the leader although a longer one will lead."""
    return [fit for fit in search.modes(AS_GOOD) if fit is search.pool.leader or fit.form.noise_memory][:2]


def _slower_noise(search: Search, fit: Fit) -> Form | None:
    problem, count = search.empty.problem, len(search.empty.problem.library.states)
    clean = bool(problem.smooth.log_noise.min() < MIN_LOG_NOISE + 0.01)  # it would only get under that floor
    small = bool(fit.point.log_noise[:count].exp().max() < MOST_SLOW_NOISE)
    if not search.settings.weighs("slow-sensor") or any(search.forms.smoothed(Form()).counts) or clean or not small:
        return None
    longer = (replace(fit.form, noise_memory=memory) for memory in NOISE_MEMORIES if memory > fit.form.noise_memory)
    return next(longer, None)


def _without(**parts: Any) -> Move:
    def without(search: Search, fit: Fit) -> Form | None:
        return replace(fit.form, **parts) if fit.delays else None

    return _part(without, AS_GOOD, exact_too=True, by_form=True)


def _read_as(raw: int) -> Move:
    """Even an exact fit needs it: an input that is held acts as a smooth one does, half a sample later."""

    def other_reading(search: Search, fit: Fit) -> Form | None:
        library, signals = fit.problem.library, fit.problem.signals
        doubtful = {library.inputs[k] for k in read_otherwise(signals, search.forms.readings.get(raw, signals))}
        terms = (term for _, term in (*fit.point.weights, *library.fixed))
        reads_one = any(name in doubtful for term in terms for name, _ in library.variables[term])
        return replace(fit.form, raw_inputs=raw) if reads_one else None

    return _part(other_reading, exact_too=True)


def _free_the_curve(search: Search, fit: Fit) -> Form | None:
    """Several terms of the past may together imitate one curve."""
    library = fit.problem.library
    return _as_a_curve(search, fit) if sum(bool(library.slots[k]) for _, k in fit.point.weights) > 1 else None


ADDITIONS = (
    *map(_read_as, (1, 2, AS_LINES, 0)),
    _part(_free_the_curve, exact_too=True),
    _part(_lag_within_the_delay, exact_too=True),
    _part(_linear_scale, exact_too=True),
    _part(_other_scale),
    _part(_bend),
    _part(_baseline),
    Move(spread, _fixed_delays, mode, ROUGH_REACH, batch=2, essential=True),
    _part(_anticipation),
    _part(_derivative),
    _part(_filter),
    _part(_slower_noise, by_form=True, offered_to=_leader_and_slow_noise),
    _part(_curve_of_the_present),
    _without(anticipation=False),
    _without(bend=False),
    _part(_sensor_of_the_leader, float("inf"), exact_too=True, by_form=True),
)
