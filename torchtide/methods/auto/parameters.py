"""A model's weights, free delays and constants as one vector, scaled so that each prior is N(0, 1)."""

import math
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
        self.standard = model.path.new_tensor(
            [(v - c) / u for v, c, u in zip(self.values, centres, self.units, strict=True)]
        )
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
            slopes.append(system.volume_change(delays) / nudge)
        for name in self.names:
            moved = flow.evaluator_with({name: flow.values[name] * math.exp(_NUDGE)})
            users = [i for i, (_, term) in enumerate(self.entries) if name in self.problem.library.constants[term]]
            changes = (
                flow.terms[i][2] * (system.volume_by_weight(*flow.terms[i][:2], moved) - slopes[i]) for i in users
            )
            slopes.append(torch.stack(list(changes)).sum() / _NUDGE)
        return torch.stack(slopes) * self.standard.new_tensor(self.units) if slopes else self.standard

    def limits(self) -> tuple[Tensor, Tensor]:
        """How far each may move in one step: to where the linearisation fails, or the delay range ends."""
        low, high = self.problem.delay_range
        reach = 0.7 * self.problem.window * self.problem.grid.step
        ends = [(-math.inf, math.inf)] * len(self.entries)
        ends += [(max(-reach, low - self.values[i]), min(reach, high - self.values[i])) for i in self.delay_part]
        ends += [(-0.5, 0.5)] * len(self.names)
        down, up = (self.standard.new_tensor(ends).view(-1, 2) / self.standard.new_tensor(self.units)[:, None]).unbind(
            1
        )
        return down, up

    def moved(self, step: Tensor, path: Tensor) -> Model:
        values = iter([v + d * u for v, d, u in zip(self.values, step.tolist(), self.units, strict=True)])
        weights = {entry: next(values) for entry in self.entries}
        low, high = self.problem.delay_range
        delays = [
            min(max(next(values), low), high) if s in self.slots else d for s, d in enumerate(self.model.delays, 1)
        ]
        constants = {name: min(max(next(values), -600.0), 600.0) for name in self.names}
        return replace(self.model, path=path, weights=weights, delays=tuple(delays), constants=constants)
