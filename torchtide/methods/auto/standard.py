"""The textbook equations, which are fitted whatever a survey says: under strong forcing its ranking is poor."""

from dataclasses import replace

from torchtide.engine.path.problem import Point, Problem
from torchtide.engine.path.refine import Fit
from torchtide.engine.path.starts import loosen
from torchtide.terms.library import Entry

_LADDER = (1.3, 2.0, 3.0)  # radians of the motion
_DELAY_LEFT = 0.7
_MOST_CURVES, _VARIANTS = 8, 3


def _own(problem: Problem, *forms: str) -> set[Entry]:
    """In every equation, these terms of its own state `#`; and those that are required."""
    library = problem.library
    wanted = [{form.replace("#", state) for form in forms} for state in library.states]
    return {(state, term) for state, term in library.allowed if library.names[term] in wanted[state]} | library.required


def linear_feedback(problem: Problem) -> list[Point]:
    """At a ladder of delays, since a survey leans to short ones."""
    entries, start = _own(problem, "1", "#", "#_tau"), problem.smooth
    if problem.library.inputs or not problem.model.slots(entries) or not (prior := problem.model.priors["tau"]).width:
        return []
    delays = ({"tau": prior.standard(problem.radian * turn)} for turn in _LADDER)
    points = (problem.with_equation(start, dict.fromkeys(entries, 0.0), own, True) for own in delays)
    return [replace(loosen(problem, point, False), log_noise=start.log_noise - 1) for point in points]


def decay_and_curve(problem: Problem, start: Point) -> list[Point]:
    """For one measured state: its decay through one lag or two, and each curve of its past in turn."""
    library, state, slots = problem.library, len(problem.library.states) - 1, problem.model.slots(start.weights) or [1]
    if len(library.measured) > 1 or library.inputs:
        return []
    curves = [(s, k) for s, k in library.allowed if s == state and library.constants[k] and library.slots[k] == slots]
    decay = _own(problem, "#", library.states[0])
    points = (
        problem.with_equation(start, dict.fromkeys({*decay, curve}, 0.0), start.standard | own, start.lead > 0)
        for curve in curves[:_MOST_CURVES]
        for own in problem.model.variants(curve[1], _VARIANTS)
    )
    return [loosen(problem, own, own.coloured) for own in points]


def behind_a_second_lag(second: Problem, fit: Fit) -> list[Point]:
    """A first-order fit has counted that lag as part of its delay."""
    standard = {"tau": second.model.priors["tau"].standard(_DELAY_LEFT * min(fit.delays.values()))}
    starts = (replace(second.smooth, standard=standard, coloured=False, lead=lead) for lead in (0, 1))
    return [point for start in starts for point in decay_and_curve(second, start)]
