"""The disturbance that wanders on the output of a driven process.

Where a reading is steady at another level than the inputs call for, the disturbance is what holds it there.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchtide.data.signals import interpolate
from torchtide.model.form import BASELINE, GAIN
from torchtide.system.fitted import FittedSystem
from torchtide.terms.tree import variable


def _columns(system: FittedSystem) -> dict[int, int]:
    """For each state that may be a disturbance, the column that shows it."""
    roles = system.model.roles.items() if system.library.inputs else ()
    return {
        system.states.index(name): column
        for name, (role, column) in roles
        if role == BASELINE and not name.rstrip("_").endswith(GAIN)
    }


def _decay(system: FittedSystem, state: int) -> Tensor:
    """A plant's disturbance follows its forcing at this rate. At zero it adds its forcing up instead."""
    return -system.weights.get((state, system.library.index.get(variable(system.states[state]), -1)), system.like)


def disturbed_states(system: FittedSystem) -> Tensor:
    """(members, states): which are disturbances."""
    flags = torch.zeros_like(system.forcing.sd, dtype=torch.bool)
    flags[..., list(_columns(system))] = True
    return flags & (system.forcing.sd > 0)


def holding_forcing(system: FittedSystem, levels: Tensor) -> Tensor:
    """(members, states, 2): the last values of the forcing that keeps the disturbances at these levels; else NaN."""
    last = torch.full_like(levels, torch.nan)
    for state in _columns(system):
        last[:, state] = _decay(system, state) * levels[:, state]
    return last.where(disturbed_states(system), torch.nan)[..., None].expand(-1, -1, 2)


@dataclass(frozen=True)
class Fading:
    """The expected course of disturbances that have been steady, for an equation that does not have them as states."""

    step: float
    memory: dict[int, tuple[float, float]]  # by column: the AR coefficients over one step

    @staticmethod
    def of(system: FittedSystem) -> "Fading":
        """Of those that most members have."""
        flags, memory = disturbed_states(system), {}
        for state, column in _columns(system).items():
            if (rows := flags[:, state]).double().mean() > 0.5:
                first, second = system.forcing.memory[rows, state].mean(0).tolist()
                memory[column] = (first, second) if _decay(system, state)[rows].any() else (1.0, 0.0)
        return Fading(system.forcing.step, memory)

    def shares(self, elapsed: Tensor, columns: int) -> Tensor:
        """(*elapsed.shape, columns): what is left of each after so long."""
        nodes = torch.arange(int(elapsed.detach().max() / self.step) + 2).to(elapsed) * self.step
        found = [torch.zeros_like(elapsed)] * columns
        for column, (first, second) in self.memory.items():
            left = [1.0, 1.0]
            for _ in range(len(nodes) - 1):
                left.append(first * left[-1] + second * left[-2])
            found[column] = interpolate(nodes, nodes.new_tensor(left[1:]), elapsed.flatten()).view_as(elapsed)
        return torch.stack(found, -1)
