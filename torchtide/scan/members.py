"""A fitted system at every value of a scan and every draw, as one batch."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchtide.analysis.stability import rightmost_roots
from torchtide.forecast import what_if
from torchtide.solve.rates import Input
from torchtide.system.fitted import FittedSystem
from torchtide.system.linear import expand
from torchtide.system.rest import settle

_ROOTS_AT_ONCE = 400  # members, for one state: their matrices take the most memory


@dataclass(frozen=True)
class Members:
    system: FittedSystem
    levels: Mapping[str, Tensor]  # (members,): each input is held

    @staticmethod
    def of(draws: FittedSystem, values: Mapping[str, Tensor | float], count: int) -> "Members":
        """Each of `values` is a number, or (count,). The draws of one value follow each other."""
        system = draws.take(torch.arange(draws.members, device=draws.like.device).repeat(count))
        each = {name: (draws.like[:1] + v).expand(count).repeat_interleave(draws.members) for name, v in values.items()}
        levels = {name: each.pop(name, system.like + mean) for name, mean in draws.domain.inputs.items()}
        return Members(what_if.with_values(system, draws, each), levels)

    def take(self, rows: Tensor) -> "Members":
        return replace(self, system=self.system.take(rows), levels={name: v[rows] for name, v in self.levels.items()})

    def with_value(self, name: str, values: Tensor) -> "Members":
        if name in self.levels:
            return replace(self, levels={**self.levels, name: values})
        return replace(self, system=what_if.with_values(self.system, self.system, {name: values}))

    @property
    def inputs(self) -> dict[str, Input]:
        def held(level: Tensor) -> Any:
            return lambda t: level.expand(t.shape)

        return {name: held(level) for name, level in self.levels.items()}

    def steady(self, rows: Tensor, guesses: Tensor) -> tuple[Tensor, Tensor]:
        """For these rows, the steady state near each guess and its leading root. NaN where there is none."""
        levels, roots = guesses * torch.nan, torch.full_like(guesses[:, 0], torch.nan) + 0j
        places = torch.arange(len(rows), device=rows.device)
        for part in places.split(max(_ROOTS_AT_ONCE // len(self.system.states), 8)) if len(rows) else ():
            members = self.take(rows[part])
            found, solved, _ = settle(members.system, guesses[part], members.levels)
            if solved.any():
                members, part = members.take(solved.nonzero()[:, 0]), part[solved]
                levels[part] = found[solved]
                roots[part] = rightmost_roots(
                    members.system, expand(members.system, found[solved], members.levels), True
                )
        return levels, roots
