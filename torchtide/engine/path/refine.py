"""Many equations climb to their Laplace evidence together. Those that fall behind are left where they are."""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from torchtide.engine.path.problem import Point, Problem
from torchtide.engine.path.stack import Stack, shape_of
from torchtide.engine.path.step import Report, StepMemory, take_step
from torchtide.lockstep import gathered
from torchtide.model.form import Form

_MAX_STEPS, _PATIENCE = 25, 5
_HOPELESS = 6.0  # nats behind the leader, beyond what further steps could make up
_FORCED_TOLERANCE = 0.15  # with forcing the evidence is only roughly Laplace's, so its last digits are not worth steps
_SMALLEST_FIELD = 6  # halving stops here
_WARM_UP_FOLLOWS = 8  # steps during which the warm-up may shrink with the delay; after that it could swing for ever
_BATCH_COST = 7000.0  # of a step, whatever its size, in the units of `member_cost`
_BATCH_CELLS = 300_000  # nodes x states x side of all members; more only misses the processor's cache


@dataclass(frozen=True, eq=False)
class Fit:
    problem: Problem
    point: Point
    log_evidence: float  # includes the prior of the terms
    forced: list[bool]  # for each state, whether the data demand any forcing
    fitted_dof: Tensor  # (states,)
    settled: bool
    finished: bool = False  # whether it was climbed as far as it would go

    @property
    def exact(self) -> bool:
        return not any(self.forced)

    @property
    def leaves_only_noise(self) -> bool:
        """Independent noise, that is: slow noise can hide as much as forcing can."""
        return self.exact and not self.problem.observations.memory

    @cached_property
    def delays(self) -> dict[int, float]:
        return self.problem.delays(self.point)

    @property
    def lengths(self) -> list[float]:
        return sorted(self.delays.values())

    @property
    def form(self) -> Form:
        return self.problem.model.form


@dataclass
class Work:
    """Counts arithmetic, roughly in microseconds of one core, so that budgets do not depend on the machine."""

    spent: float = 0.0


def _side(problem: Problem, point: Point, delays: dict[int, float]) -> int:
    reach = 3 if any(lag.spread for lag in problem.model.lags) else 1
    read = [reach * delay for slot, delay in delays.items() if slot in problem.library.state_slots]
    return (problem.grid.rows_without_past(read) + 7) * point.path.shape[1]


def _cost(point: Point, side: int) -> float:
    coefficients = sum(len(function.values) for function in point.functions.values())
    return point.path.shape.numel() * (2 + side**2 / 370 + coefficients * (side + 40) / 500)


def member_cost(problem: Problem, point: Point) -> float:
    return _cost(point, _side(problem, point, problem.delays(point)))


class _Climb:
    def __init__(self, problem: Problem, point: Point, tolerance: float) -> None:
        self.problem, self.point, self.tolerance, self.step_memory = problem, point, tolerance, StepMemory()
        self.log_prior = problem.model.log_prior(point.weights)
        self.best: Fit | None = None
        self.evidence = self.outlook = self.hope = self.highest = -math.inf
        self.stalls, self.last_rise, self.done = 0, 0, False
        self._measure(problem.delays(point))

    def _measure(self, delays: dict[int, float]) -> None:
        self.side = _side(self.problem, self.point, delays)
        self.cost = _cost(self.point, self.side)

    def note(self, report: Report) -> None:
        evidence, previous, number = report.log_evidence + self.log_prior, self.evidence, self.step_memory.number
        if evidence == -math.inf:
            self.done = True
            return
        open_gain = report.promise + report.gain
        is_stuck = report.share < 0.2 and evidence < previous + 1
        self.stalls = self.stalls + 1 if is_stuck or abs(evidence - previous) < self.tolerance else 0
        near = open_gain < self.tolerance + _FORCED_TOLERANCE * any(report.forced)
        settled = near or (self.stalls >= 2 and open_gain < 1)
        reached = evidence + report.promise * report.kept  # while the forcing tightens, each step leaves the equation
        if reached > self.highest + _FORCED_TOLERANCE or not self.best or evidence > self.best.log_evidence + 1:
            self.last_rise = number
        self.highest = max(self.highest, reached)
        if self.best is None or evidence > self.best.log_evidence - settled:
            self.best = Fit(self.problem, report.point, evidence, report.forced, report.fitted_dof, settled)
        self.done = settled or self.stalls >= 4 or number - self.last_rise >= _PATIENCE or number + 1 >= _MAX_STEPS
        if self.done:
            self.best = replace(self.best, settled=open_gain < 5, finished=True)
        self.evidence, self.outlook = evidence, evidence + report.promise * (1.0 if report.kept else report.share / 2)
        self.hope = self.outlook + 8 * report.gain + report.promise + 2 * max(self.outlook - previous, 0.0)
        self.outlook += 2 * report.gain
        self.point, self.step_memory = report.after, report.step_memory
        self._measure(delays := self.problem.delays(self.point))
        if self.point.warm_up:
            needed = max(self.problem.grid.rows_without_past(delays.values()), self.point.skip, 1)
            if needed > self.point.warm_up or (
                needed < self.point.warm_up and number < _WARM_UP_FOLLOWS and not self.done
            ):
                self.point = replace(self.point, warm_up=needed)


def _groups(climbs: list[_Climb]) -> Iterator[list[_Climb]]:
    """A batch is as wide as its longest delay, so short ones go apart where that saves more than a batch costs."""
    for coloured in (False, True):
        left = sorted((climb for climb in climbs if climb.point.coloured == coloured), key=lambda climb: -climb.cost)
        while left:
            widest = left[0]
            room = max(_BATCH_CELLS // (widest.point.path.shape.numel() * widest.side), 1)
            savings = [(widest.cost - c.cost) * (len(left) - index) for index, c in enumerate(left[: room + 1])]
            size = savings.index(max(savings)) if max(savings) > _BATCH_COST else room
            yield left[:size]
            left = left[size:]


class _Request(NamedTuple):
    """For one step of each of the climbs of a fit."""

    climbs: list[_Climb]
    hold_parameters: bool
    hold_variances: bool


def _kind_of(request: _Request) -> Hashable:
    return shape_of(request.climbs[0].problem), request[1:]


def _step_together(requests: list[_Request]) -> list[list[Report]]:
    """The requests have problems of one shape, and hold the same things."""
    reports, (_, *held) = dict[_Climb, Report](), requests[0]
    owners = {climb: number for number, request in enumerate(requests) for climb in request.climbs}
    for group in _groups([*owners]):
        group.sort(key=owners.__getitem__)
        points = [climb.point for climb in group]
        found = take_step(Stack.of([c.problem for c in group], points), points, [c.step_memory for c in group], *held)
        reports.update(zip(group, found, strict=True))
    return [[reports[climb] for climb in request.climbs] for request in requests]


def refine(
    problem: Problem,
    points: Sequence[Point],
    rival: float | None = None,
    *,
    work: Work | None = None,
    tolerance: float = 0.03,
    hold_parameters: bool = False,
    hold_variances: bool = False,
    steps: int = _MAX_STEPS,
) -> list[Fit | None]:
    """The fit of each point; None where it breaks down.

    With a `rival` evidence, a fit that cannot reach that or the best of the batch stops, and so does
    the worse half of the rest at every other step. If `steps` run out, a fit is where the last of them led.
    """
    climbs = running = [_Climb(problem, point, tolerance) for point in points]
    for number in range(steps):
        if not running:
            break
        if work:  # as if it were alone, so that its budget does not depend on the fits beside it
            work.spent += sum(_BATCH_COST + len(group) * group[0].cost for group in _groups(running)) / (
                1 + hold_variances
            )
        reports = gathered(_step_together, _kind_of, _Request(running, hold_parameters, hold_variances))
        for climb, report in zip(running, reports, strict=True):
            climb.note(report)
        running = [climb for climb in running if not climb.done]
        if rival is not None:
            rival = max([rival, *(climb.evidence for climb in climbs)])
            running = sorted((c for c in running if c.hope + _HOPELESS > rival), key=lambda climb: -climb.outlook)
            running = running[: max(len(running) // 2, _SMALLEST_FIELD) if number % 2 and number > 1 else None]
    for climb in running:
        climb.best = climb.best and replace(climb.best, point=climb.point, log_evidence=climb.outlook)
    return [climb.best for climb in climbs]
