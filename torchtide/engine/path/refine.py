"""Many equations climb to their Laplace evidence together. Those that fall behind are left where they are."""

import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtide.engine.path.batch import Batch, Variances
from torchtide.engine.path.flow import Flow
from torchtide.engine.path.problem import Point, Problem
from torchtide.engine.path.stack import Stack, shape_of
from torchtide.engine.path.step import Plan, State, by_member, take_step
from torchtide.engine.path.tally import MAX_STEPS, Race, Tally
from torchtide.lockstep import gathered
from torchtide.model.form import Form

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


class _Member(NamedTuple):
    """What the host knows of one that is still climbing: enough to lay out its next step."""

    row: int
    problem: Problem
    start: Point
    side: int
    cost: float
    longest: dict[int, float]  # for each slot, how many nodes back it reads
    warm_up: float
    tightening: float
    loose: float


def _groups(members: Sequence[_Member]) -> Iterator[list[_Member]]:
    """A batch is as wide as its longest delay, so short ones go apart where that saves more than a batch costs."""
    for coloured in (False, True):
        left = sorted((m for m in members if m.start.coloured == coloured), key=lambda member: -member.cost)
        while left:
            widest = left[0]
            room = max(_BATCH_CELLS // (widest.start.path.shape.numel() * widest.side), 1)
            savings = [(widest.cost - m.cost) * (len(left) - index) for index, m in enumerate(left[: room + 1])]
            size = savings.index(max(savings)) if max(savings) > _BATCH_COST else room
            yield left[:size]
            left = left[size:]


class _Group:
    """Members that step as one batch, which has only their terms, parameters and nodes. It lasts while they all do."""

    def __init__(self, members: Sequence[_Member], whole: Batch) -> None:
        self._batch, self._cells = whole, dict[str, Any]()  # where its part lies in each field of the whole state
        self.landed: Flow | None = None  # where the last step led
        self._warm_ups = list[float]()
        if len(members) < len(whole.path):
            points = [member.start for member in members]
            self._batch = batch = Batch.of(Stack.of([member.problem for member in members], points), points)
            weights, names = whole.own_weights.shape[1], whole.own_names.shape[1]
            own = [*range(batch.own_weights.shape[1]), *range(weights, weights + batch.own_names.shape[1])]
            columns = batch.warm_up.new_tensor([*own, *range(weights + names, whole.standard.shape[1])])
            rows = batch.warm_up.new_tensor([member.row for member in members])
            self._cells = dict.fromkeys(State._fields, rows)
            self._cells |= dict.fromkeys(("standard", "step"), (rows[:, None], columns))
            self._cells |= dict.fromkeys(("path", "rounding"), (rows, slice(batch.path.shape[1])))

    def step(self, members: Sequence[_Member], whole: Batch, state: State, plan: Plan) -> State:
        """The state of all, in which these have moved. If they are not all, it is changed in place."""
        own, batch = state, whole
        if self._cells:
            own = State(*(part[cells] for part, cells in zip(state, self._cells.values(), strict=True)))
            batch = self._batch.changed(
                standard=own.standard, log_scales=own.log_scales, path=own.path, warm_up=own.warm_up
            )
        longest = {slot: max(member.longest[slot] for member in members) for slot in members[0].longest}
        batch, warm_ups = batch.changed(longest=longest), [member.warm_up for member in members]
        flow = (self.landed and warm_ups == self._warm_ups and self.landed.passed_to(batch)) or Flow(batch)
        plan = plan._replace(
            coloured=members[0].start.coloured,
            any_tightening=any(member.tightening for member in members),
            any_loose=any(member.loose for member in members),
        )
        (own, self.landed), self._warm_ups = take_step(flow, own, plan), warm_ups
        for part, cells, moved in zip(state, self._cells.values(), own, strict=False):
            part[cells] = moved
        return state if self._cells else own


class _Climb:
    """Of points of one problem, or of several problems of one shape. They are packed once, and stay on the device."""

    def __init__(self, problems: Sequence[Problem], points: Sequence[Point], plan: Plan) -> None:
        self._problems, self._starts, self._plan = problems, points, plan
        self._batch = batch = Batch.of(Stack.of(problems, points), points)
        self.state = State.first(batch, Variances.of(points), plan)
        self._groups = dict[tuple[int, ...], _Group]()
        slots, states, rows = [*batch.lags], range(batch.path.shape[2]), []
        for problem, point in zip(problems, points, strict=True):
            read = problem.model.slots(point.weights)
            delayed = problem.delayed_states(point.weights) if point.warm_up else ()
            rows.append(
                [point.warm_up, max(point.skip, 1), *(k in read for k in slots), *(s in delayed for s in states)]
            )
        self.warm_up, self._least, self._reads, waits = batch.path.new_tensor(rows).split(
            [1, 1, len(slots), len(states)], 1
        )
        self._waits = waits.bool() if any(point.warm_up for point in points) else None
        self._measure()

    def _measure(self) -> None:
        """Each member's delays, and then the longest parts of those that are spread. Zero for any that it lacks."""
        lags = self._batch.lags.values()
        longest = [lag.mean if lag.shares is None else lag.parts.amax(1, True) for lag in lags]
        self._delays = [torch.cat(parts, 1) * self._reads for parts in ([lag.mean for lag in lags], longest) if lags]

    def members(self, running: Tensor) -> list[_Member]:
        """Those that are running. This is the one read of the device between two steps."""
        flags = torch.stack([running, self.state.tightening, self.state.loose], 1)
        found, slots = [], self._batch.lags
        for row, numbers in enumerate(torch.cat([flags, self.warm_up, *self._delays], 1).tolist()):
            is_running, tightening, loose, warm_up, *delays = numbers
            if is_running:
                problem, start = self._problems[row], self._starts[row]
                side = _side(problem, start, dict(zip(slots, delays, strict=False)))
                longest = {k: d / problem.grid.step for k, d in zip(slots, delays[len(slots) :], strict=True)}
                found.append(
                    _Member(row, problem, start, side, _cost(start, side), longest, warm_up, tightening, loose)
                )
        return found

    def step(self, members: Sequence[_Member], number: int) -> None:
        groups = {tuple(m.row for m in group): group for group in map(sorted, _groups(members))}
        self._groups = {rows: self._groups.get(rows) or _Group(group, self._batch) for rows, group in groups.items()}
        is_whole = len(groups) == 1 and len(members) == len(self._starts)
        state = self.state if is_whole else State(*map(torch.clone, self.state))
        for rows, group in groups.items():
            state = self._groups[rows].step(group, self._batch, state, self._plan._replace(number=number))
            if len(groups) > 1:  # one group may take all the memory that there is room for
                self._groups[rows].landed = None
        landed = self._groups[rows].landed
        batch = landed.batch if landed and is_whole else self._batch  # which has worked out its delays already
        self._batch = batch.changed(standard=state.standard, log_scales=state.log_scales, path=state.path)
        self._measure()
        if self._waits is not None:
            steps = self._delays[0].amax(1, True) / self._batch.problem.grid.spacing if self._delays else self._least
            needed = (steps - 1e-6).ceil_().maximum(self._least if number < _WARM_UP_FOLLOWS else self.warm_up)
            self.warm_up = needed * self.warm_up.sign()
            state = state._replace(warm_up=self.warm_up.long().where(self._waits, state.warm_up))
            self._batch = self._batch.changed(warm_up=state.warm_up)
        self.state = state

    def place(self) -> list[Tensor]:
        return [self.state.standard, self.state.log_scales, self.state.path, self.state.variances, self.warm_up]

    def points(self, place: Sequence[Tensor], rounding: Tensor) -> list[Point]:
        standard, log_scales, path, variances, warm_up = place
        points = self._batch.changed(standard=standard, log_scales=log_scales, path=path).points(self._starts)
        points = Variances(variances, rounding, False).applied(points)
        if self._waits is None:
            return points
        return [replace(point, warm_up=int(rows)) for point, (rows,) in zip(points, warm_up.tolist(), strict=True)]


class _Request(NamedTuple):
    problem: Problem
    points: Sequence[Point]
    rival: float | None
    tolerance: float
    steps: int
    plan: Plan


def _kind_of(request: _Request) -> Hashable:
    return shape_of(request.problem), request.rival is None, request.steps, request.plan


def _climb_together(requests: list[_Request]) -> list[tuple[list[Fit | None], float]]:
    """For each of some requests of one kind: its fits, and its work as if it were alone."""
    owners, first = [k for k, request in enumerate(requests) for _ in request.points], requests[0]
    problems, starts = [requests[k].problem for k in owners], [p for request in requests for p in request.points]
    climb, like = _Climb(problems, starts, first.plan), starts[0].path
    priors = [problem.model.log_prior(point.weights) for problem, point in zip(problems, starts, strict=True)]
    tally = Tally(*like.new_tensor([priors, [requests[k].tolerance for k in owners]]))
    sizes, rivals = [len(request.points) for request in requests], [request.rival for request in requests]
    race = None if first.rival is None else Race(sizes, like.new_tensor(rivals))
    best, spent = list[Tensor](), [0.0] * len(requests)
    for number in range(first.steps):
        if not (members := climb.members(tally.running)):
            break
        for owner, own in itertools.groupby(members, lambda member: owners[member.row]):
            spent[owner] += sum(_BATCH_COST + len(group) * group[0].cost for group in _groups([*own]))
        began = climb.place()
        climb.step(members, number)
        here = [*began, climb.state.rounding, climb.state.forced, climb.state.fitted_dof]
        improved = tally.note(climb.state, number)
        best = by_member(improved, here, best) if best else here
        if race:
            race.thin(tally, number)
    *place, rounding, forced, fitted_dof = best
    evidence = tally.best
    if members:
        *place, rounding, evidence = by_member(
            tally.running, [*climb.place(), climb.state.rounding, tally.prospects()[0]], [*place, rounding, evidence]
        )
    rows = torch.cat([torch.stack([evidence, tally.settled, tally.finished], 1), forced], 1).tolist()
    fits = (
        Fit(problem, point, value, [*map(bool, flags)], dof, bool(settled), bool(finished))
        if value > -math.inf
        else None
        for problem, point, dof, (value, settled, finished, *flags) in zip(
            problems, climb.points(place, rounding), fitted_dof.unbind(), rows, strict=True
        )
    )
    return [([*itertools.islice(fits, size)], work) for size, work in zip(sizes, spent, strict=True)]


def promised_evidence(problem: Problem, point: Point) -> float:
    """That of the linearised model about a point, at its optimum and without the prior of the terms."""
    batch = Batch.of(problem, [point])
    plan = Plan(coloured=point.coloured)
    state, _ = take_step(Flow(batch), State.first(batch, Variances.of([point]), plan), plan)
    return float(state.report[0, :2].sum())


def refine(
    problem: Problem,
    points: Sequence[Point],
    rival: float | None = None,
    *,
    work: Work | None = None,
    tolerance: float = 0.03,
    hold_parameters: bool = False,
    hold_variances: bool = False,
    steps: int = MAX_STEPS,
) -> list[Fit | None]:
    """The fit of each point; None where it breaks down.

    With a `rival` evidence, a fit that cannot reach that or the best of the batch stops, and so does
    the worse half of the rest at every other step. If `steps` run out, a fit is where the last of them led.
    """
    if not points:
        return []
    request = _Request(problem, points, rival, tolerance, steps, Plan(hold_parameters, hold_variances))
    fits, spent = gathered(_climb_together, _kind_of, request)
    if work:
        work.spent += spent / (1 + hold_variances)
    return fits
