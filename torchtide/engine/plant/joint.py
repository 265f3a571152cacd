"""The plants of all outputs as one member of a mixture.

Given the inputs they are independent, so each is fitted alone.
"""

import heapq
import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Generator, Tensor

from torchtide.engine.outcome import Component
from torchtide.engine.path.grid import Grid
from torchtide.engine.plant.family import PlantDraws
from torchtide.engine.plant.fit import PlantFit
from torchtide.engine.side_by_side import SideBySide
from torchtide.model.form import Form
from torchtide.terms.library import Library

_SHARED_PARTS = ("baseline", "valve", "bend", "nonlinear_rate", "integrator", "raw_inputs", "free_start")


@dataclass(frozen=True, eq=False)
class PlantSet:
    parts: tuple[PlantFit, ...]  # in the order of the outputs
    log_evidence: float

    @cached_property
    def form(self) -> Form:
        """Of several, a description: the highest order of a path, and the parts that any has."""
        forms = [part.form for part in self.parts]
        if len(forms) == 1 and not forms[0].paths:
            return forms[0]
        paths = [path for form in forms for path in form.paths or [(form.order, form.zeros)]]
        shared: dict[str, Any] = {name: max(getattr(form, name) for form in forms) for name in _SHARED_PARTS}
        return replace(
            Form(plant=True, **shared),
            derivatives=max(order for order, _ in paths) - 1,
            zeros=max(zeros for _, zeros in paths),
            dead_times=tuple(sorted({k for form in forms for k in form.dead_times})),
            linear_sensors=tuple(k for k, form in enumerate(forms) if not form.bend) if len(forms) > 1 else (),
        )

    @property
    def exact(self) -> bool:
        return all(part.exact for part in self.parts)

    @property
    def laws(self) -> list[str]:
        return [law for part in self.parts for law in part.plant.experiment.laws]

    @property
    def offsets(self) -> list[float]:
        """Of each output's log scale."""
        return [offset for part in self.parts for offset in part.plant.experiment.offsets]

    @cached_property
    def lengths(self) -> list[float]:
        return sorted(length for part in self.parts for length in part.lengths)

    def squared_errors(self, grid: Grid) -> Tensor:
        return torch.stack([part.squared_errors(grid) for part in self.parts]).sum(0)


def best_sets(ranked: Sequence[Sequence[PlantFit]], offset: float, count: int) -> list[PlantSet]:
    """Of one fit for each output: the best `count`, and the best with and without a dead time."""

    def evidence(parts: tuple[PlantFit, ...]) -> float:
        return sum(part.log_evidence for part in parts)

    if not all(ranked):
        return []
    chosen: list[tuple[PlantFit, ...]] = [()]
    for fits in ranked:
        chosen = heapq.nlargest(count, ((*parts, fit) for parts in chosen for fit in fits[:count]), key=evidence)
    for side in (False, True):
        parts = tuple(next((fit for fit in fits if bool(fit.lengths) == side), fits[0]) for fits in ranked)
        chosen += [parts] if parts not in chosen else []
    return [PlantSet(parts, evidence(parts) + offset) for parts in sorted(chosen, key=evidence, reverse=True)]


class PlantFamily(SideBySide):
    """The dead times of all paths take the slots, shortest first."""

    sampler = "importance"

    def __init__(self, plants: Sequence[PlantDraws], fit: PlantSet, log_mass: float) -> None:
        super().__init__(plants, [part.lengths for part in fit.parts])
        self.plants, self.fit, self.log_mass = plants, fit, log_mass

    def components(self, library: Library, total: float) -> list[Component]:
        component = self.component(library, math.exp(self.log_mass - total))
        factors = torch.stack([plant.prior_factors() for plant in self.plants]).sum(0).tolist()
        return [replace(component, form=self.fit.form, exact=self.fit.exact, prior_factors=factors)]

    def effective_draws(self, rng: Generator, count: int) -> float:
        return min(plant.effective_draws(count) for plant in self.plants)


class PlantFamilies:
    """Makes them on one grid. Sets that share an output's fit share its draws too."""

    def __init__(self, grid: Grid, rng: Generator, columns: Sequence[str]) -> None:
        self.nodes, self.step = [*map(grid.times, range(len(grid.counts)))], grid.step
        self.rng, self.columns, self._draws = rng, columns, dict[PlantFit, PlantDraws]()

    def of(self, fit: PlantSet, log_mass: float, share: float = 0.0) -> PlantFamily:
        """`share` is its weight over the leader's."""
        for part in (part for part in fit.parts if part not in self._draws):
            self._draws[part] = PlantDraws(part, self.nodes, self.step, self.rng, self.columns, share)
        return PlantFamily([self._draws[part] for part in fit.parts], fit, log_mass)


def orders_by_path(plants: Iterable[tuple[PlantFit, float]]) -> dict[str, dict[str, dict[str, float]]]:
    """For each output and input, the probability of each order, from that of each plant."""
    found = dict[str, dict[str, dict[str, float]]]()
    for fit, chance in plants:
        data = fit.plant.experiment.data
        for output, block in itertools.product(data.states, fit.plant.blocks):
            for source in (data.inputs[k] for k in block.inputs):
                orders = found.setdefault(output, {}).setdefault(source, {})
                orders[str(block.order)] = orders.get(str(block.order), 0.0) + chance
    return found
