"""A model's equations solved for a batch of parameters, and what its columns then read."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchtide.data.quadrature import Integrals
from torchtide.model.doses import Doses, Occasion, less_doses, sum_name
from torchtide.model.model import Lag, Model
from torchtide.solve.ddeint import make_equation
from torchtide.solve.fixed import solve_fixed
from torchtide.solve.fixed_point import fixed_point
from torchtide.solve.history import History, is_sampled, lagrange
from torchtide.solve.rates import DrivenDelay, Input, Rates, averaged, proportional_states
from torchtide.solve.spread import Spread
from torchtide.terms import tree
from torchtide.terms.evaluate import Evaluator
from torchtide.terms.library import Entry, Library
from torchtide.terms.tree import Node


def delay_of(
    lag: Lag, library: Library, constants: Mapping[str, Tensor], inputs: Mapping[str, Input], like: Tensor
) -> Any:
    """As `ddeint` takes it. `like` has the shape of one state of the batch."""
    if not (read := tree.variables(lag.mean)):
        evaluator = Evaluator(constants, like, {})
        mean = evaluator.column(lag.mean).nan_to_num(0, 0, 0).clamp_min(0)
        return Spread(mean, evaluator.column(lag.spread).nan_to_num(0, 0, 0).abs()) if lag.spread else mean

    def length(now: Tensor, x: Tensor | None = None) -> Tensor:
        values: dict[Any, Any] = dict(constants)
        for name, _ in read:
            if x is not None and name in library.states:
                values[name, 0] = x[..., library.states.index(name)]
            else:
                values[name, 0] = now if name == tree.TIME else inputs[name](now)
        shape = now + torch.zeros_like(like) if x is None else x[..., 0]
        return Evaluator(values, shape, {}).column(lag.mean).nan_to_num(0, 0, 0).clamp_min(0)

    if any(name in library.states for name, _ in read):
        return lambda t, x: length(t[..., 0] if t.dim() else t, x)
    return DrivenDelay(length)


def roll_out(
    library: Library,
    weights: Mapping[Entry, Any],
    constants: Mapping[str, Tensor],
    delays: Sequence[Any],
    inputs: Mapping[str, Input],
    history: Any,
    times: Tensor,
    step: float,
    doses: Mapping[str, Doses] | None = None,
    quick: bool = False,
    stiff: bool = False,
) -> Tensor:
    """(times, members, states), from a history of the shape (members, states).

    A positive state whose rate is a multiple of itself is solved for as its logarithm, so that it keeps its sign
    and its relative accuracy however small it becomes.
    """
    past = history[1] if is_sampled(history) else history
    logs, doses = [False] * len(library.states), doses or {}
    if doses:
        library, inputs = less_doses(library, list(doses)), {**inputs, **{sum_name(s): doses[s] for s in doses}}
    if isinstance(past, Tensor) and all(isinstance(delay, Tensor | float) for delay in delays):
        positive = (past > 0).reshape(-1, len(logs)).all(0).tolist()
        logs = [a and b for a, b in zip(proportional_states(library, list(weights)), positive, strict=True)]
    which = times.new_tensor(logs, dtype=torch.bool)
    if any(logs):
        past = torch.where(which, past.log(), past)
        history = (history[0], past) if is_sampled(history) else past
    rates = Rates(library, weights, constants, delays, inputs, logs, compact=True)
    equation, elapsed = make_equation(rates, history, times, rates.state_delays, None, quick), times - times[0]
    # Steps end on the jumps of the rate, so that the path is smooth in their times.
    like = times.new_zeros(equation.history.shape[:-1])
    jumps = torch.cat([rates.jump_times(like, 2 * equation.length / step), *(d.changes for d in doses.values())], -1)
    jumps = (
        jumps[..., ((jumps > times[0]) & (jumps < times[-1]) | bool(delays)).flatten(0, -2).any(0)] if doses else jumps
    )
    if jumps.shape[-1]:
        equation = make_equation(rates, history, times, rates.state_delays, jumps, quick)
    path = equation.initial()[:, None] if len(times) == 1 else solve_fixed(equation, elapsed, step, quick, stiff).path
    path = path.transpose(0, 1).reshape(len(times), *equation.history.shape)
    path = torch.where(which, path.exp(), path) if any(logs) else path
    given = [doses[s](times[:, None]) if s in doses else 0 * path[..., 0] for s in library.states if doses]
    return path + torch.stack(given, -1) if doses else path


@dataclass(frozen=True)
class Simulation:
    """A batch of one model's parameters, with what drives it."""

    model: Model
    weights: Mapping[Entry, Any]
    constants: Mapping[str, Tensor]
    delays: Sequence[Any]
    inputs: Mapping[str, Input]
    history: Any  # as for `ddeint`, of the shape (members, states)
    occasions: Sequence[Occasion] = ()  # the first goes on from the history, and each other from a reset

    @staticmethod
    def of_given(
        model: Model, constants: Mapping[str, Tensor], inputs: Mapping[str, Input], start: float, like: Tensor
    ) -> "Simulation":
        """From the model's own history, which ends at `start`. `like` has the shape of each constant."""
        delays = [delay_of(lag, model.library, constants, inputs, like) for lag in model.lags]
        evaluator = Evaluator(constants, like, {})
        level = torch.stack([evaluator.column(history[0]) for history in model.history], 1)
        simulation = Simulation(model, dict.fromkeys(model.library.fixed, 1.0), constants, delays, inputs, level)
        if all(len(history) == 1 for history in model.history):
            return simulation
        count = max(map(len, model.history))
        nodes = [[*history[1:], *[Node("number")] * (count - len(history))] for history in model.history]
        waves = torch.stack([torch.stack([evaluator.column(node) for node in knots], 1) for knots in nodes], 1)
        reach = simulation.lengths(like.new_tensor([start]), level[None])[0].amax(1).clamp_min(1e-100)
        turns = math.pi * torch.arange(1, count, dtype=like.dtype, device=like.device) / reach[:, None, None]
        return replace(
            simulation, history=lambda t: level + (waves * ((turns * (start - t)[..., None]).cos() - 1)).sum(-1)
        )

    def lengths(self, times: Tensor, path: Tensor) -> Tensor:
        """(times, members, delays): each delay along a path; of a spread one, its mean."""
        now, like = times[:, None, None].expand(*path.shape[:2], 1), path[..., 0]
        values = (d.mean if isinstance(d, Spread) else d(now, path) if callable(d) else d for d in self.delays)
        return torch.stack([like, *(value + torch.zeros_like(like) for value in values)], -1)[..., 1:]

    def states(self, times: Tensor, start: float, step: float, quick: bool = False) -> Tensor:
        """(times, members, states). The times do not fall, and may begin before the `start`."""
        resets = times.new_tensor([occasion.reset for occasion in self.occasions[1:]])
        first, *later = times.tensor_split(torch.searchsorted(times.contiguous(), resets).tolist())
        doses = self.occasions[0].doses if self.occasions else {}
        parts = [self._solved(self.history, doses, first, start, step, quick)] if len(first) else []
        for occasion, part in zip(self.occasions[1:], later, strict=True):
            if len(part):
                begin = occasion.reset - occasion.run_in
                level, doses = self._after_reset(occasion, step, quick), occasion.since(begin, True).doses
                parts.append(self._solved(level, doses, part, begin, step, quick))
        return torch.cat(parts) if len(parts) > 1 else parts[0]

    def _after_reset(self, occasion: Occasion, step: float, quick: bool) -> Tensor:
        """(members, states): the model's history, or the level to which the repeated doses lead from it."""
        library, like = self.model.library, next(iter(occasion.doses.values())).times.sum(1)
        level = torch.stack(
            [Evaluator(self.constants, like, {}).column(history[0]) for history in self.model.history], 1
        )
        if not occasion.interval:
            return level
        end = occasion.reset - occasion.run_in
        begin, times = end - (occasion.run_in or occasion.interval), like.new_tensor([end])
        doses, later = occasion.since(begin, True).doses, occasion.since(end, True).doses
        at_the_end = torch.stack([later[s](times) if s in later else 0 * like for s in library.states], 1)
        read = {name for _, term in library.fixed for name, _ in library.variables[term]}
        settles = like.new_tensor([state in read for state in library.states]).bool()  # a running total never does

        def after_a_cycle(before: Tensor) -> Tensor:
            return (self._solved(before, doses, times, begin, step, quick)[0] - at_the_end).where(settles, level)

        return fixed_point(after_a_cycle, level)

    def _solved(
        self, history: Any, doses: Mapping[str, Doses], times: Tensor, start: float, step: float, quick: bool
    ) -> Tensor:
        early, origin = int((times < start).sum()), times.new_tensor([start])
        arguments = self.weights, self.constants, self.delays, self.inputs, history
        later = times[early:] if early < len(times) and times[early] == start else torch.cat([origin, times[early:]])
        path = roll_out(self.model.library, *arguments, later, step, doses, quick, self.model.stiff)
        path = path[len(later) + early - len(times) :]
        if not early:
            return path
        before = History(history, origin[0], torch.Size())(times[None, :early])[0]
        return torch.cat([before.view(early, *path.shape[1:]), path])

    def read(self, times: Tensor, path: Tensor, start: float, step: float, solve: Callable[[Tensor], Tensor]) -> Tensor:
        """(times, ..., columns): each column's mean along a path. `solve` gives the path at other times."""
        library, like, values = self.model.library, path[..., 0], dict[Any, Any](self.constants)
        now = times.view(-1, *[1] * (like.dim() - 1))
        for name, slot in {variable for reading in self.model.readings for variable in tree.variables(reading.mean)}:
            if slot and isinstance(lag := self.delays[slot - 1], Spread):
                values[name, slot] = averaged(self.inputs[name], now, lag)
                continue
            then = now - self.delays[slot - 1] if slot else now
            if name not in library.states:
                values[name, slot] = then if name == tree.TIME else self.inputs[name](then)
            elif slot:
                state, at = library.states.index(name), then.expand(like.shape).reshape(len(times), -1).T
                knots = start + step * torch.arange(
                    max(float(times[-1]) - start, 0) / step + 3, dtype=times.dtype, device=times.device
                )
                later = lagrange(knots, solve(knots)[..., state].reshape(len(knots), -1).T[..., None], at)[..., 0]
                earlier = History(self.history, knots[0], like.shape[1:])(at.clamp_max(start))[..., state]
                values[name, slot] = torch.where(at > start, later, earlier).T.reshape(like.shape)
            else:
                values[name, slot] = path[..., library.states.index(name)]
        evaluator = Evaluator(values, like, library.functions)
        return torch.stack([evaluator.column(reading.mean) for reading in self.model.readings], -1)

    def __call__(
        self, times: Tensor, start: float, step: float, quick: bool = False, since: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """(times, members, columns) and (times, members, states): each column's mean, and the states.

        A summed column is its integral from the times `since`; by default, over the data's usual interval.
        """
        solve = partial(self.states, start=start, step=step, quick=quick)
        if self.model.looks_back:
            return self._summed(times, start, step, solve, since)
        path = solve(times)
        return self.read(times, path, start, step, solve), path

    def with_sums(self, times: Tensor, start: float, step: float, solve: Callable[[Tensor], Tensor]) -> Tensor:
        """The columns, for a `solve` that takes only times from the `start` on. Before it the states stand still."""

        def from_any_time(at: Tensor) -> Tensor:
            later, rows = torch.cat([at.new_tensor([start]), at.clamp_min(start)]).unique(return_inverse=True)
            return solve(later)[rows[1:]]

        return self._summed(times, start, step, from_any_time, None)[0]

    def _summed(
        self, times: Tensor, start: float, step: float, solve: Callable[[Tensor], Tensor], since: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        since = times - self.model.step if since is None else since
        windows = dict.fromkeys(reading.window for reading in self.model.readings if reading.looks_back)
        integrals = [Integrals(times - window if window else since, times, step) for window in windows]
        wanted = [times, *(one.times for one in integrals)]
        at, rows = torch.cat(wanted).unique(return_inverse=True)
        path = solve(at)
        means, *parts = self.read(at, path, start, step, solve)[rows].split([*map(len, wanted)])
        for window, one, part in zip(windows, integrals, parts, strict=True):
            sums = one.of(part.movedim(0, -1)).movedim(-1, 0) / (window or 1)
            has_it = [reading.looks_back and reading.window == window for reading in self.model.readings]
            means = torch.where(times.new_tensor(has_it, dtype=torch.bool), sums, means)
        return means, path[rows[: len(times)]]

    def shown(self, columns: Tensor, path: Tensor) -> Tensor:
        """The columns, then the hidden states."""
        return torch.cat([columns, path[..., len(self.model.library.measured) :]], -1)
