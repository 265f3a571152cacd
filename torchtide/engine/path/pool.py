"""The equations that have been fitted: the best fit of each, at each mode of its delays and each kind of past."""

import math
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from dataclasses import replace

from torch import Tensor

from torchtide.engine.path.batch import Batch
from torchtide.engine.path.flow import Flow
from torchtide.engine.path.problem import SHORT, Point, Problem
from torchtide.engine.path.refine import Fit, Work, refine
from torchtide.engine.path.starts import fading_start, is_difference, rough_starts
from torchtide.terms.tree import Node

AS_GOOD = 3.0  # nats
MOST_NODES = 4  # for each sample
_CANCELLING = 0.3
_MAX_TRIES = 3  # of one equation, from different starts
_MOST_FADING = 12  # equations that are fitted again under forcing that fades
_TIE = 1.0  # nats
_SAME_EVIDENCE, _ROUGH_EVIDENCE = 0.01, 0.49  # nats: the error of a finished fit, and of an unfinished one


def misses_signal(fit: Fit) -> Tensor:
    """(states,): whether a fit calls noise what the smoother saw as signal, as with a cycle of the wrong shape."""
    problem = fit.problem
    count, dof = problem.observations.count, problem.smooth_dof
    share = dof / (count - dof).clamp_min(1)
    spread = (share / (2 * count)).sqrt()
    # On a signal smoother than its prior, a smoother of order m takes up to share / 4m off the log noise. Ours has 3.
    allowance = 4 * spread + share / 12 + 0.002
    return (fit.point.log_noise - problem.smooth.log_noise > allowance) & (dof < 0.4 * count)


def settles_between_nodes(fit: Fit) -> bool:
    """Whether a state follows a step of an input within one interval.

    The kink is restored by a series in the state's rate times that interval (see kinks.py), which then fails.
    """
    if not any(signal.held for signals in fit.problem.signals for signal in signals):
        return False
    slopes = Flow(Batch.of(fit.problem, [fit.point])).sensitivities.get(0)
    return slopes is not None and bool(slopes[0].sum(1).diagonal(dim1=1, dim2=2).median(0).values.abs().max() > 1)


def _reads_a_state_twice(problem: Problem, point: Point, slots: Collection[int]) -> bool:
    """Whether a default term reads a state at one of these delays, in an equation that also reads it now."""
    library = problem.library
    now = {(s, name) for s, k in point.weights for name, slot in library.variables[k] if not slot}
    return any(
        slot in slots and name in library.states and (s, name) in now
        for s, k in point.weights
        if library.terms[k] in library.extra_costs
        for name, slot in library.variables[k]
    )


def imitates_a_lag(problem: Problem, point: Point, exact: bool) -> bool:
    """Whether a state's recent past only stands for a derivative, which shows no delay.

    Under forcing it does where it nearly cancels the present state; and in a driven process, whenever the term is not
    the user's own. Every real process has further small lags, so in a driven one, a default term that reads the recent
    past beside the present does even if the fit is `exact`.
    """
    library, delays, short = problem.library, problem.delays(point), SHORT * problem.radian
    if not (recent := [slot for slot, delay in delays.items() if delay < short]):
        return False
    if library.inputs and _reads_a_state_twice(problem, point, recent):
        return True
    if exact:
        return False
    linear = {
        (s, node.name, node.slot): w
        for (s, k), w in point.weights.items()
        if (node := library.terms[k]).op == "variable"
    }
    return any(
        slot and name in library.states and delays[slot] < short
        and (
            abs(weight + linear.get((state, name, 0), 0.0)) < _CANCELLING * abs(weight)
            or library.index[Node("variable", name=name, slot=slot)] in library.plant_feedback
        )
        for (state, name, slot), weight in linear.items()
    ) or is_difference(problem, point, short)  # fmt: skip


def _has_friction_that_drives(fit: Fit) -> bool:
    """Whether the default term sign(v) pushes v away from zero.

    Such an equation has several solutions from one state, and under forcing its evidence would count each in full.
    """
    library = fit.problem.library
    return any(
        weight > 0
        and library.names[term] == f"sign({library.states[state]})"
        and library.terms[term] in library.extra_costs
        for (state, term), weight in fit.point.weights.items()
    )


def equation_of(problem: Problem, point: Point) -> Hashable:
    return problem.model.form, frozenset(problem.by_length(point, point.weights).values())


def same_delays(problem: Problem, first: Sequence[float], second: Sequence[float]) -> bool:
    pairs = zip(sorted(first), sorted(second), strict=False)
    return len(first) == len(second) and all(abs(a - b) <= problem.resolution for a, b in pairs)


def by_problem(starts: Iterable[tuple[Problem, list[Point]]]) -> Iterator[tuple[Problem, list[Point]]]:
    """One batch for each."""
    batches = dict[int, tuple[Problem, list[Point]]]()
    for problem, points in starts:
        batches.setdefault(id(problem), (problem, []))[1].extend(points)
    return iter(batches.values())


def _replaces(fit: Fit, earlier: Fit) -> bool:
    """Of two fits of one equation, a finished one is kept even if it is a little lower, since it is more exact.

    So is one with straight lines between the nodes of a rough path. With little decay the two kinds tie, but only
    that one is right about the larger decays that the posterior also holds.
    """
    lead = fit.log_evidence - earlier.log_evidence + _TIE * (fit.problem.grid.is_rough - earlier.problem.grid.is_rough)
    return lead > (-_ROUGH_EVIDENCE if fit.finished and not earlier.finished else _SAME_EVIDENCE)


class Pool:
    def __init__(self, report: Callable[[Fit], None]) -> None:
        self.report, self.work = report, Work()
        self.fits: list[Fit] = []  # best first
        self.outside = -math.inf  # the best evidence of any fit that is kept elsewhere
        self._complete: bool | None = None
        self._fits: dict[Hashable, list[Fit]] = {}
        self._by_forcing: dict[tuple[Hashable, bool], Fit] = {}  # the best of each equation, if smooth and if white
        self._tried: dict[Hashable, list[list[float]]] = {}

    @property
    def leader(self) -> Fit:
        return self.fits[0]

    @property
    def best_evidence(self) -> float:
        return max(self.fits[0].log_evidence if self.fits else -math.inf, self.outside)

    @property
    def complete(self) -> bool:
        """Whether an equation as good as the leader leaves nothing but noise."""
        if self._complete is None:
            near = (fit for fit in self.fits if fit.log_evidence > self.best_evidence - AS_GOOD and fit.point.weights)
            self._complete = any(fit.exact and not misses_signal(fit).any() for fit in near)
        return self._complete

    @property
    def solved(self) -> bool:
        """Whether the leader is also a formula, which leaves nothing to a further part."""
        return self.complete and self.leader.form.has_formula

    @staticmethod
    def _key(problem: Problem, point: Point) -> Hashable:
        return equation_of(problem, point), point.warm_up > 0

    def was_coloured(self, fit: Fit) -> bool:
        """Whether its equation has been fitted under smooth forcing."""
        return (self._key(fit.problem, fit.point), True) in self._by_forcing

    def under_every_forcing(self, reach: float) -> list[Fit]:
        """`fits`, with those that lost their place to the same equation under another kind of forcing, best first.

        The kinds trade off against the decay and the delay, so a posterior needs all. Forcing that only fades is the
        plainest that is not white, but too small a part of all smooth forcing to get its due there. So the equations
        within `reach` of the best are now fitted under it too.
        """
        lost = [
            fit
            for fit in self._by_forcing.values()
            if (kept := self.earlier(fit.problem, fit.point)) and kept.point.coloured != fit.point.coloured
            if not (fit.exact or kept.exact)
        ]
        fading, best = Pool(lambda _: None), [] if self.complete else self.fits[:_MOST_FADING]
        fading.work = self.work
        near = (fit for fit in best if fit.log_evidence > self.best_evidence - reach and not fit.exact)
        starts = ((fit.problem.rough if rough_starts(fit) else fit.problem, [fading_start(fit)]) for fit in near)
        for problem, points in by_problem(starts):
            fading.fit(replace(problem, fades=True), points, rival=self.best_evidence)
        return sorted([*self.fits, *lost, *(f for f in fading.fits if not f.exact)], key=lambda fit: -fit.log_evidence)

    def earlier(self, problem: Problem, point: Point) -> Fit | None:
        delays, fits = [*problem.delays(point).values()], self._fits.get(self._key(problem, point), ())
        return next((fit for fit in fits if same_delays(problem, delays, [*fit.delays.values()])), None)

    def admit(self, problem: Problem, point: Point, promised: float = -math.inf) -> bool:
        """Note a start, unless it has been tried. An equation is tried again if its fit fell short of `promised`."""
        delays = [*problem.delays(point).values()]
        tries = self._tried.setdefault((self._key(problem, point), point.coloured, point.skip), [])
        count = sum(same_delays(problem, delays, other) for other in tries)
        earlier = self.earlier(problem, point)
        if count or (earlier and (earlier.point.coloured, earlier.point.skip) == (point.coloured, point.skip)):
            reached = earlier.log_evidence if earlier else self.best_evidence - AS_GOOD
            if count >= _MAX_TRIES or promised < reached + (1 if earlier and not earlier.finished else AS_GOOD):
                return False
        tries.append(delays)
        return problem.model.admits(point.weights)

    def fit(
        self, problem: Problem, points: Sequence[Point], tolerance: float = 0.03, rival: float = -math.inf
    ) -> list[Fit]:
        """A fit stops once it cannot reach the best; or until that is exact, the best with its own verdict."""
        sides = {bool(problem.delays(point)) for point in points}
        bests = (
            max((f.log_evidence for f in self.fits if bool(f.delays) == side), default=-math.inf) for side in sides
        )
        to_beat = self.best_evidence if self.complete else min(bests, default=-math.inf)
        fits = refine(problem, points, max(to_beat, rival), work=self.work, tolerance=tolerance)
        sound = (fit for fit in fits if fit and not imitates_a_lag(problem, fit.point, fit.leaves_only_noise))
        return [self.add(fit) for fit in sound if not (self._collides(fit) or _has_friction_that_drives(fit))]

    def add(self, fit: Fit) -> Fit:
        """Returns the fit that now stands for its equation."""
        kind = self._key(fit.problem, fit.point), fit.point.coloured
        if kind not in self._by_forcing or _replaces(fit, self._by_forcing[kind]):
            self._by_forcing[kind] = fit
        same_kind = self._fits.setdefault(self._key(fit.problem, fit.point), [])
        earlier = self.earlier(fit.problem, fit.point)
        if earlier is None or _replaces(fit, earlier):
            self.report(fit)
        elif fit.finished and not earlier.finished:
            fit = replace(earlier, finished=True)
        else:
            fit = earlier
        same_kind[:] = [*(other for other in same_kind if other is not earlier), fit]
        others = (other for other in self.fits if other is not earlier)
        self.fits = sorted([*others, fit], key=lambda one: -one.log_evidence)
        self._complete = None
        return fit

    @staticmethod
    def _collides(fit: Fit) -> bool:
        """Two delays this close that read one variable are one delay and its derivative."""
        library, model, delays = fit.problem.library, fit.problem.model, fit.delays
        reads = {variable for _, term in fit.point.weights for variable in library.variables[term] if variable[1]}
        return any(
            name == other and a < b and abs(delays[a] - delays[b]) < fit.problem.grid.step / 2
            and any(model.priors[model.lags[slot - 1].name].width for slot in (a, b))
            for name, a in reads for other, b in reads
        )  # fmt: skip
