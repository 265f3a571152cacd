"""The textbook equations, which are fitted whatever a survey says: under strong forcing its ranking is poor."""

from dataclasses import replace

from torchtide.engine.path.problem import Point, Problem
from torchtide.engine.path.refine import Fit
from torchtide.engine.path.starts import loosen
from torchtide.terms.library import Entry

_LADDER = (1.3, 2.0, 3.0)  # radians of the motion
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


def decay_and_curve(fit: Fit) -> list[Point]:
    """At the delay of a fit of one state: its decay, and each curve of its past in turn."""
    problem, library, point = fit.problem, fit.problem.library, fit.point
    if len(library.states) > 1 or library.inputs:
        return []
    curves = [(0, k) for _, k in library.allowed if library.constants[k] and library.slots[k] == [*fit.delays]]
    points = (
        problem.with_equation(
            point, dict.fromkeys({*_own(problem, "#"), curve}, 0.0), point.standard | own, point.lead > 0
        )
        for curve in curves[:_MOST_CURVES]
        for own in problem.model.variants(curve[1], _VARIANTS)
    )
    return [loosen(problem, own, own.coloured) for own in points]
