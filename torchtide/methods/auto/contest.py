"""The order in which the kinds of model are searched. A rival that a cheap test rules out is not refined."""

from collections.abc import Callable
from dataclasses import replace

from torch import Generator, Tensor

from torchtide.config import Settings
from torchtide.engine.path.problem import MIN_LOG_NOISE, Problem
from torchtide.engine.path.refine import Fit, refine
from torchtide.errors import InputError
from torchtide.methods.auto import mixture, rivals, standard
from torchtide.methods.auto.pool import AS_GOOD, Pool
from torchtide.methods.auto.search import Search

_SPREAD_REACH = 30.0  # nats that spreading a delay might make up


class _Contest:
    def __init__(self, settings: Settings, rng: Generator, report: Callable[[Fit], None]) -> None:
        self.settings, self.rng, self.pool, self.searches = settings, rng, Pool(report), list[Search]()

    def begin(self, problem: Problem) -> Search:
        self.searches.append(Search(problem, self.pool, self.rng, self.settings.memory_mb * 2**20))
        return self.searches[-1]

    def second_order(self, problem: Problem) -> Search | None:
        """Returns the search if only its undelayed equations were tried."""
        pool = self.pool
        # An exact equation with no delay leaves nothing for a rival to explain.
        if not self.settings.weighs("second-order") or (pool.complete and not pool.leader.delays):
            return None
        if pool.complete:  # its path gives better derivatives than the smoother's
            problem = replace(problem, smooth=replace(problem.smooth, path=pool.leader.point.path))
        if not (own := rivals.second_order(problem)):
            return None
        search = self.begin(own)
        if pool.complete and not problem.library.inputs:
            search.without_delay()
            if not any(fit.log_evidence > pool.bar - AS_GOOD for fit in search.fits):
                return search
        self.finish_second_order(search)
        return None

    def finish_second_order(self, search: Search) -> None:
        search.run()
        if self.pool.complete and (delayed := next((fit for fit in self.searches[0].fits if fit.delays), None)):
            search.try_standard(standard.behind_a_second_lag(search.problem, delayed))

    def slow_sensor(self) -> Search | None:
        pool, plain = self.pool, self.searches[0].problem
        counted = isinstance(weights := plain.observations.weights, Tensor) and bool((weights != 1).any())
        clean = bool(plain.smooth.log_noise.min() < MIN_LOG_NOISE + 0.01)  # it would only get under that floor
        if not self.settings.weighs("slow-sensor") or counted or clean or pool.complete or not pool.fits:
            return None
        others = [fit.point for fit in pool.fits[1:4] if fit.problem is pool.leader.problem]
        if not pool.leader.point.weights or not (found := rivals.slow_sensor(pool.leader, pool.work)):
            return None
        search, fit = self.begin(found[0]), pool.add(found[1])
        search.start_from([replace(point, log_noise=fit.point.log_noise) for point in others])
        search.bleach()
        return search

    def spread(self, plain: Search, delay_range: tuple[float, float]) -> list[Fit]:
        pool = self.pool
        delayed = [fit for fit in plain.fits if fit.delays and fit.log_evidence > pool.bar - _SPREAD_REACH]
        if not (self.settings.weighs("spread") and delayed and (own := rivals.spread(plain.problem, delay_range))):
            return []
        search, count = self.begin(own), 1 if pool.complete and delayed[0].exact else 3
        search.start_from([point for fit in delayed[:count] for point in rivals.spread_starts(own, fit)])
        return search.fits


def search_all(
    problem: Problem,
    delay_range: tuple[float, float],
    settings: Settings,
    rng: Generator,
    report: Callable[[Fit], None],
) -> tuple[list[Search], float]:
    """The searches of each kind of model, the plain one first, and the evidence of the empty equation."""
    contest = _Contest(settings, rng, report)
    (idle,) = refine(problem, [replace(problem.smooth, forcing=problem.bounded(problem.smooth.forcing))], tolerance=1.0)
    if idle and problem.library.inputs:  # rows that an equation skips must not get a suppler forcing than its own
        problem = replace(problem, smooth=replace(problem.smooth, forcing=idle.point.forcing))
        idle = replace(idle, problem=problem)
    pool, plain = contest.pool, contest.begin(problem)
    if idle and not problem.library.required:
        pool.add(idle)
    plain.run()
    if not pool.complete:
        plain.try_standard(standard.linear_feedback(problem))
    plain.try_shorter()
    postponed = contest.second_order(problem)
    for search in contest.searches:
        if not pool.complete:
            search.colour()
    if not pool.complete and (delayed := next((fit for fit in plain.fits if fit.delays), None)):
        plain.try_standard(standard.decay_and_curve(problem, delayed.point))
    slow = contest.slow_sensor()
    first = slow if slow and not slow.problem.library.hidden else plain
    spread = contest.spread(first, delay_range)
    if pool.fits and pool.leader.delays and pool.leader.problem.library is first.problem.library:
        first.start_from(rivals.plainer_starts(first.problem, pool.leader))
    # A second lag acts much like a spread of the delay. Where the data allow the one, they may hide the other.
    if postponed and any(fit.log_evidence > pool.bar - 2 * AS_GOOD and rivals.is_wide(fit) for fit in spread):
        contest.finish_second_order(postponed)
    if not pool.fits:
        raise InputError("No equation with the required terms could be fitted: check --require and the delay range.")
    for search in contest.searches:
        search.polish()
    mixture.weigh_aliases(plain)
    return contest.searches, idle.log_evidence if idle else pool.bar
