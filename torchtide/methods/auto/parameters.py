"""A model's weights, free delays and constants as one vector, scaled so that each prior is N(0, 1)."""

from dataclasses import replace

import torch
from torch import Tensor

from torchtide.methods.auto.flow import Flow
from torchtide.methods.auto.model import Model, Problem
from torchtide.methods.auto.system import System

_NUDGE = 1e-6


class Parameters:
    def __init__(self, problem: Problem, model: Model) -> None:
        self.problem, self.model = problem, model
        self.entries, self.names = list(model.weights), list(model.constants)
        self.slots = [slot for slot, delay in enumerate(model.delays, 1) if delay not in problem.known_delays]
        priors = [problem.constant_priors[name] for name in self.names]
        delays = [model.delays[slot - 1] for slot in self.slots]
        self.units = [problem.slab[state][term] for state, term in self.entries]
        self.units += [*map(problem.delay_prior_sd, delays), *(prior.sd for prior in priors)]
        self.values = [*model.weights.values(), *delays, *model.constants.values()]
        centres = [0.0] * len(self.entries) + delays + [prior.centre for prior in priors]
        self.standard = model.path.new_tensor([(v - c) / u for v, c, u in zip(self.values, centres, self.units, strict=True)])
        self.delay_part = range(len(self.entries), len(self.entries) + len(self.slots))

    def columns(self, flow: Flow) -> Tensor:
        """(nodes, states, parameters): dr/d(parameter), not whitened."""
        columns = self.standard.new_zeros(*self.model.path.shape, len(self.units))
        for index, (state, node, _) in enumerate(flow.terms):
            columns[:, state, index] = flow.weight_column(state, node, flow.evaluator)
        others = [*map(flow.delay_column, self.slots), *map(flow.constant_column, self.names)]
        for index, column in enumerate(others, len(self.entries)):
            columns[..., index] = column
        return columns * columns.new_tensor(self.units)

    def volume_gradient(self, system: System) -> Tensor:
        flow, model = system.flow, self.model
        slopes = [system.volume_by_weight(state, node, flow.evaluator) for state, node, _ in flow.terms]
        nudge = _NUDGE * self.problem.grid.step
        for slot in self.slots:
            delays = tuple(d + nudge * (s == slot) for s, d in enumerate(model.delays, 1))
            slopes.append(system.volume_change(delays, model.constants) / nudge)
        for name in self.names:
            constants = model.constants | {name: model.constants[name] + _NUDGE}
            slopes.append(system.volume_change(model.delays, constants) / _NUDGE)
        return torch.stack(slopes) * self.standard.new_tensor(self.units) if slopes else self.standard

    def blocked(self, step: Tensor) -> list[int]:
        """The delays that sit at an end of the range and would leave it."""
        low, high = self.problem.delay_range
        moves = step.tolist()
        return [i for i in self.delay_part if (self.values[i] <= low and moves[i] < 0) or (self.values[i] >= high and moves[i] > 0)]

    def trusted_share(self, step: Tensor) -> float:
        """How much of a step stays where the linearisation holds, and inside the delay range."""
        share, (low, high) = 1.0, self.problem.delay_range
        for index, move in list(enumerate(step.tolist()))[len(self.entries) :]:
            limit = 0.7
            if index in self.delay_part:
                room = high - self.values[index] if move > 0 else self.values[index] - low
                limit = min(0.7 * self.problem.window * self.problem.grid.step, room * (1 + 1e-9))
            if move:
                share = min(share, limit / abs(move * self.units[index]))
        return share

    def moved(self, step: Tensor, path: Tensor) -> Model:
        values = iter([v + d * u for v, d, u in zip(self.values, step.tolist(), self.units, strict=True)])
        weights = {entry: next(values) for entry in self.entries}
        low, high = self.problem.delay_range
        delays = [min(max(next(values), low), high) if s in self.slots else d for s, d in enumerate(self.model.delays, 1)]
        constants = {name: min(max(next(values), -600.0), 600.0) for name in self.names}
        return replace(self.model, path=path, weights=weights, delays=tuple(delays), constants=constants)
