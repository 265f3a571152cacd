"""From a survey's proposals to exact fits: many take a few cheap steps, and the better ones are then refined."""

import math
from collections.abc import Iterable
from dataclasses import replace

from torchtide.engine.path.pool import Pool, same_delays
from torchtide.engine.path.problem import Point, Problem
from torchtide.engine.path.refine import member_cost, refine
from torchtide.engine.path.starts import inflate_forcing
from torchtide.methods.auto.selection import Proposal
from torchtide.methods.auto.tuning import (
    CARRIES_WEIGHT,
    DOUBT_PER_TERM,
    IN_REACH,
    REFINED,
    ROUGH_REACH,
    SCREENED,
    SCREENING_STEPS,
    SURVEY_WORK,
)


def _extends(problem: Problem, longer: Point, point: Point) -> bool:
    """Whether it only adds terms to a point, whose linearised model will then predict it well."""
    alike = (longer.warm_up > 0) == (point.warm_up > 0) and longer.weights.keys() >= point.weights.keys()
    return alike and same_delays(problem, [*problem.delays(longer).values()], [*problem.delays(point).values()])


def _spread_out(problem: Problem, scored: Iterable[tuple[float, Point]], count: int, reach: float) -> list[Point]:
    """The best, where each that shares its delays with better ones counts for less. One is always undelayed."""
    ranked, families = list[tuple[float, float, Point]](), list[tuple[list[float], bool]]()
    for score, point in sorted(scored, key=lambda pair: -pair[0]):
        delays = [*problem.delays(point).values()]
        before = sum(free == (point.warm_up > 0) and same_delays(problem, delays, d) for d, free in families)
        families.append((delays, point.warm_up > 0))
        if not ranked or score > ranked[0][1] - reach or not (delays or before):
            ranked.append((score - before if delays or before else math.inf, score, point))
    return [point for _, _, point in sorted(ranked, key=lambda row: -row[0])[:count]]


def screen(problem: Problem, pool: Pool, ranked: list[Proposal], coloured: bool) -> list[Point]:
    """`ranked` is best first. The cheap steps keep the survey's variances."""
    to_beat, reach, distinct = pool.best_evidence, IN_REACH if pool.complete else ROUGH_REACH, Pool(lambda fit: None)
    fresh = [(p.score, p.point) for p in ranked if p.point.weights and distinct.admit(problem, p.point)]
    if pool.complete and pool.leader.problem is problem and fresh:
        fresh = [(s, p) for s, p in fresh if s > fresh[0][0] - reach and not _extends(problem, p, pool.leader.point)]
    if not fresh:
        return []
    count = min(max(int(SURVEY_WORK / member_cost(problem, fresh[0][1])), REFINED), SCREENED)
    reach = max(reach, DOUBT_PER_TERM * len(fresh[0][1].weights))
    # A survey from a better path may rank highly what an earlier start failed to reach.
    points = _spread_out(problem, fresh, count, reach)
    points = [
        point for point in points if pool.admit(problem, replace(point, coloured=coloured), to_beat - CARRIES_WEIGHT)
    ]
    for fit in filter(
        None, refine(problem, points, -math.inf, work=pool.work, hold_variances=True, steps=SCREENING_STEPS)
    ):
        distinct.add(fit)
    fits = distinct.fits
    lean = [f for k, f in enumerate(fits) if not any(_extends(problem, f.point, better.point) for better in fits[:k])]
    reach = max(reach, DOUBT_PER_TERM * len(fits[0].point.weights)) if fits else reach
    best = _spread_out(problem, ((fit.log_evidence, fit.point) for fit in lean), REFINED, reach)
    return [inflate_forcing(problem, point, True) if coloured else point for point in best]
