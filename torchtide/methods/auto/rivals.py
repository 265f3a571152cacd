"""What passes for a delay: further models of the same data, which the one evidence weighs beside the plain one."""

import math
from collections import defaultdict
from dataclasses import replace

import torch

from torchtide.engine.path.prepare import with_derivatives, with_slow_sensor
from torchtide.engine.path.problem import SHORT, Point, Problem
from torchtide.engine.path.refine import Fit, Work, refine
from torchtide.engine.path.starts import loosen
from torchtide.methods.auto.models import with_library
from torchtide.model.model import SECOND_ORDER, SPREAD, Lag
from torchtide.model.priors import Prior
from torchtide.terms import tree
from torchtide.terms.families import Families
from torchtide.terms.library import Entry, Library, build_library

_MOST_STATES = 2  # for which second order is tried
# A hidden derivative gets the good odds of a state's own decay a second time. This takes most of them back.
_SECOND_ORDER_ODDS = -2.5
_SPREAD_ODDS = -1.0  # log prior odds of a spread delay against a fixed one
_SLOW_SENSOR_ODDS = -3.0  # and of correlated noise, at one of these correlations
_MOST_SLOW_NOISE = 0.35  # of a state's sd; slow noise that is larger is part of the process, and forcing describes it
_MEMORIES = (0.5, 0.7, 0.85, 0.93, 0.97, 0.99)
_SPREADS = (0.15, 0.4)  # of the delay: where its fits start
_WIDE = 0.1  # of the delay


def derivative_name(state: str, taken: tuple[str, ...]) -> str:
    return next(name for name in (state + "_dot" + "_" * k for k in range(len(taken) + 1)) if name not in taken)


def second_order(problem: Problem) -> Problem | None:
    """Each measured state follows a hidden derivative, which has the equation."""
    plain = problem.library
    if len(plain.states) > _MOST_STATES or plain.required:
        return None
    hidden = tuple(derivative_name(state, plain.states + plain.inputs) for state in plain.states)
    positive = (problem.scale.restore(problem.smooth.path).amin(0) > 0).tolist()
    costs = Families(plain.states, plain.inputs, " ".join(plain.names)).second_order(hidden, positive)
    states, count = plain.states + hidden, len(hidden)
    library = build_library(list(costs), states, plain.inputs, plain.delay_count, {}, {}, costs)
    # What the user has forbidden for a state is forbidden for its derivative.
    barred = {
        (state + count, library.index[plain.terms[k]])
        for state, k in plain.forbidden
        if plain.terms[k] in library.index
    }
    barred |= {(state, term) for state in range(count) for term in range(len(library.terms))}
    fixed = frozenset((state, library.names.index(name)) for state, name in enumerate(hidden))
    library = replace(library, forbidden=frozenset(barred), fixed=fixed, hidden=hidden)
    delays = {lag.name: problem.model.priors[lag.name] for lag in problem.model.lags}
    model = replace(problem.model, library=library, kind=SECOND_ORDER, log_odds=_SECOND_ORDER_ODDS)
    wider = with_derivatives(replace(problem, model=model))
    return with_library(wider, library, {}, delays)[0]


def spread(problem: Problem, delay_range: tuple[float, float]) -> Problem | None:
    """The same terms, with the past averaged under a gamma density. In a driven process that is just a further lag."""
    library: Library = problem.library
    if library.inputs or library.delay_count != 1:
        return None
    lag = Lag.named(problem.model.lags[0].name, spread=True)
    prior = Prior.between(problem.grid.step / 2, max(delay_range[1] / 2, 2 * problem.grid.step))
    priors = {**problem.model.priors, lag.constants[1]: prior}
    return replace(
        problem,
        model=replace(
            problem.model, lags=(lag,), priors=priors, kind=SPREAD, log_odds=problem.model.log_odds + _SPREAD_ODDS
        ),
    )


def spread_starts(problem: Problem, fit: Fit) -> list[Point]:
    name, (delay,) = problem.model.lags[0].constants[1], fit.delays.values()
    least = math.log(0.03) + problem.motion.log() / 2  # forcing enough to leave the fixed delay's optimum
    loose = replace(
        fit.point, forcing=replace(fit.point.forcing, log_sd=torch.maximum(fit.point.forcing.log_sd, least))
    )
    standards = ({name: problem.model.priors[name].standard(share * delay)} for share in _SPREADS)
    return [problem.with_equation(loose, loose.weights, loose.standard | own, loose.lead > 0) for own in standards]


def plainer_starts(plain: Problem, fit: Fit) -> list[Point]:
    """A fit's equation with a fixed delay; and if that is short, with none. A delay must beat both."""
    library, point, undelayed = plain.library, fit.point, defaultdict[Entry, float](float)
    for (state, term), weight in point.weights.items():
        now = library.index.get(tree.move_slots(library.terms[term], dict.fromkeys(fit.delays, 0)))
        if now is not None and (state, now) not in library.forbidden:
            undelayed[state, now] += weight
    twins = [point.weights] * (fit.problem is not plain)
    twins += [dict(undelayed)] * bool(undelayed and max(fit.delays.values()) < SHORT * plain.radian)
    starts = (plain.with_equation(point, weights, point.standard, point.lead > 0) for weights in twins)
    return [loosen(plain, start, start.coloured, gently=True) for start in starts]


def is_wide(fit: Fit) -> bool:
    """Whether a spread delay has kept a spread that matters, or has shrunk toward a fixed one."""
    name, (delay,) = fit.problem.model.lags[0].constants[1], fit.delays.values()
    return fit.problem.model.priors[name].value(fit.point.standard[name]) > _WIDE * delay


def slow_sensor(leader: Fit, work: Work) -> tuple[Problem, Fit] | None:
    """The leader's model with correlated noise, at the correlation that suits the leader best; and that fit."""
    problem, best, count = leader.problem, None, len(leader.problem.library.measured)
    model = replace(problem.model, log_odds=problem.model.log_odds + _SLOW_SENSOR_ODDS)
    for memory in _MEMORIES:
        own, last = replace(with_slow_sensor(problem, memory), model=model), best.point if best else leader.point
        # Noise takes over from the forcing, and would never grow again from near zero.
        start = replace(last, log_noise=last.log_noise.maximum(problem.doubted_noise) + 0.4)
        (fit,) = refine(own, [start], work=work, tolerance=0.5, steps=10)
        if fit and fit.point.log_noise[:count].exp().max() > _MOST_SLOW_NOISE:
            break
        if fit and (best is None or fit.log_evidence > best.log_evidence):
            best = fit
        else:
            break
    if best is None or best.log_evidence < leader.log_evidence:
        return None
    noise = torch.cat([best.point.log_noise[:count], problem.smooth.log_noise[count:]])
    # A survey needs a smooth path under this noise. The fit's own is the best there is.
    smooth = replace(problem.smooth, path=best.point.path, log_noise=noise)
    own = replace(best.problem, smooth=smooth)
    return own, replace(best, problem=own)
