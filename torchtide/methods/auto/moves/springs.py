"""Moves from an oscillator of second order. It remembers a push for many cycles, so weak terms of the past matter."""

import math

from torchtide.data.spectrum import autocovariance
from torchtide.engine.path.problem import SHORT
from torchtide.engine.path.refine import Fit
from torchtide.engine.path.regression import regress
from torchtide.engine.path.starts import inflate_forcing
from torchtide.methods.auto.moves.surveys import once, proposals_from, scan_delays, screened
from torchtide.methods.auto.moves.terms import mode
from torchtide.methods.auto.scan import Scan
from torchtide.methods.auto.search import Move, Search, Starts
from torchtide.methods.auto.survey import Survey
from torchtide.methods.auto.tuning import DELAY_SHARES, IN_REACH, RINGING, ROUGH_REACH
from torchtide.model.priors import EDGE
from torchtide.terms.tree import variable


def _springs(search: Search) -> list[Fit]:
    """The inexact formulas of second order, best first."""
    library = search.empty.problem.library
    if search.pool.complete or library.inputs or len(library.states) > 1 or library.delay_count != 1:
        return []
    return [fit for fit in search.pool.fits if fit.form in search.forms.sparse and fit.form.derivatives == 1]


def _rings(fit: Fit) -> bool:
    """Whether its linear friction leaves it many cycles."""
    library = fit.problem.library
    friction = fit.point.weights.get((library.driven[0], library.index[variable(library.hidden[0])]), 0.0)
    return abs(friction) * fit.problem.radian < 2 * RINGING


def echoes(search: Search, fits: list[Fit]) -> Starts:
    """A survey of all delays, about the best spring that has none. Under half a cycle it would only find lags."""
    for problem, point in ((fit.problem, fit.point) for fit in fits):
        scan = Scan(problem, point, point.forcing.variance(), linearised=True)
        survey = Survey(search.rng, scan, search.settings.memory_mb * 2**20, timed=False)
        later = (survey.beyond(part, math.pi * problem.radian) for part in scan_delays(search, survey, point))
        yield from screened(search, survey, proposals_from(survey, [part for part in later if part]))


def _undelayed_spring(search: Search) -> list[Fit]:
    """The best, if it explains much of the record and about as much as any formula does.

    Its nonlinear terms may stand for the echo, and so hide it. Then the best linear spring follows.
    """
    formulas = (fit.log_evidence - IN_REACH for fit in search.pool.fits if fit.form.has_formula)
    floor = max([search.empty.log_evidence + ROUGH_REACH, *formulas])
    springs = [fit for fit in _springs(search) if not fit.delays and _rings(fit)]
    linear = [fit for fit in springs if not any(fit.problem.library.terms[k].args for _, k in fit.point.weights)]
    return [*dict.fromkeys(springs[:1] + linear[:1])] if springs and springs[0].log_evidence > floor else []


def _period(fit: Fit) -> float:
    """The lag, of about one cycle, at which the path is most like itself."""
    path, step, cycle = fit.point.path[:, 0], fit.problem.grid.step, 2 * math.pi * fit.problem.radian
    products = autocovariance(path)
    first, last = math.ceil(cycle / 2 / step), math.ceil(3 * cycle / 2 / step)
    return step * (first + int(products[first : last + 1].argmax())) if first < len(path) else math.inf


def other_cycles(search: Search, fits: list[Fit]) -> Starts:
    """A delay one cycle longer or shorter fits a steady swing as well. Only the transient can choose."""
    fit, problem, period = fits[0], fits[0].problem, _period(fits[0])
    prior = problem.model.priors[name := problem.model.lags[0].name]
    least, most = max(prior.value(-EDGE), SHORT * problem.radian), prior.value(EDGE)
    delays = [delay for delay in (fit.lengths[0] - period, fit.lengths[0] + period) if least < delay < most]
    standards = (fit.point.standard | {name: prior.standard(delay)} for delay in delays)
    points = (problem.with_equation(fit.point, fit.point.weights, one, fit.point.warm_up > 0) for one in standards)
    starts = (inflate_forcing(problem, point, point.coloured, gently=True) for point in points)
    yield problem, [start for start in starts if search.pool.admit(problem, start)]


def _delayed_spring(search: Search) -> list[Fit]:
    return [
        fit for fit in _springs(search)[:1] if fit.delays and fit.log_evidence > search.pool.best_evidence - IN_REACH
    ]


def delayed_damping(search: Search, fits: list[Fit]) -> Starts:
    """Over a short delay, the past speed can do what the past position does, at another delay that fits as well."""
    fit, problem = fits[0], fits[0].problem
    library, prior = problem.library, problem.model.priors[name := problem.model.lags[0].name]
    row, speed = library.driven[0], library.hidden[0]
    now, late = ((row, library.index.get(variable(speed, slot), -1)) for slot in (0, 1))
    if late not in library.allowed or late in fit.point.weights:
        return
    weights = {entry: weight for entry, weight in fit.point.weights.items() if entry != now} | {late: 0.0}
    standards = [fit.point.standard | {name: prior.standard(share * fit.lengths[0])} for share in DELAY_SHARES]
    points = [problem.with_equation(fit.point, weights, one, fit.point.warm_up > 0) for one in standards]
    starts = (inflate_forcing(problem, point, point.coloured, gently=True) for point in regress(problem, points)[0])
    yield problem, [start for start in starts if search.pool.admit(problem, start)]


def _leads_with_a_short_delay(search: Search) -> list[Fit]:
    fit = search.pool.leader if search.pool.fits else search.empty
    is_a_spring = fit.form in search.forms.sparse and len(fit.problem.library.hidden) == len(fit.delays) == 1
    return [fit] if is_a_spring and fit.lengths[0] < math.pi * fit.problem.radian else []


DELAYED_DAMPING = Move(delayed_damping, _leads_with_a_short_delay, once, IN_REACH, essential=True)
ECHOES = Move(echoes, _undelayed_spring, once, batch=2, essential=True)
OTHER_CYCLES = Move(other_cycles, _delayed_spring, mode, IN_REACH, essential=True)
