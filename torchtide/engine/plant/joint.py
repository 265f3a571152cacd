"""The plants of all outputs as one member of a mixture.

Given the inputs they are independent, so each is fitted alone.
"""

import heapq
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Generator, Tensor

from torchtide.engine.outcome import Component, Draws, Path
from torchtide.engine.path.grid import Grid
from torchtide.engine.plant.family import PlantDraws
from torchtide.engine.plant.fit import PlantFit
from torchtide.model.form import Form
from torchtide.terms import tree
from torchtide.terms.library import Library
from torchtide.terms.tree import Node

_SPARE_NODES = 6  # of the path, beyond the longest dead time that reads it
_SHARED_PARTS = ("baseline", "valve", "bend", "nonlinear_rate", "cascades", "integrator", "raw_inputs", "free_start")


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
        experiments = (part.plant.experiment for part in self.parts)
        columns = (pair for one in experiments for pair in zip(one.counts, one.log_scales, strict=True))
        return [counts.law if counts else "lognormal" if log_scale else "normal" for counts, log_scale in columns]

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


class PlantFamily:
    """The dead times of all paths take the slots, shortest first."""

    sampler = "importance"

    def __init__(self, parts: Sequence[PlantDraws], fit: PlantSet, log_mass: float) -> None:
        self.parts, self.fit, self.log_mass = parts, fit, log_mass
        lengths = [(length, k, slot) for k, part in enumerate(fit.parts) for slot, length in enumerate(part.lengths, 1)]
        places = {(k, slot): place for place, (_, k, slot) in enumerate(sorted(lengths), 1)}
        self.slots = [
            {slot: place for (output, slot), place in places.items() if output == k} for k in range(len(parts))
        ]
        self.measured = tuple(state for part in parts for state in part.data.states)
        self.states = (
            *self.measured,
            *(state for part in parts for state in part.states if state not in self.measured),
        )

    @cached_property
    def _cascaded_disturbances(self) -> dict[Node, Node]:
        """A path from another output was fitted to its measurements, so it passes on that one's disturbance too."""
        baselines = {s: name for part in self.parts for s, name in zip(part.data.states, part.baselines, strict=False)}
        reads = (
            tree.move_slots(term, slots)
            for part, slots in zip(self.parts, self.slots, strict=True)
            for _, term in part.weights
            if term in part.reads and term.name in baselines
        )
        return {read: read._replace(name=baselines[read.name]) for read in reads}

    def used(self) -> Library:
        each = [part.used() for part in self.parts]
        terms = (
            tree.move_slots(term, slots) for one, slots in zip(each, self.slots, strict=True) for term in one.terms
        )
        return replace(
            each[0],
            states=self.states,
            terms=tuple(dict.fromkeys([*terms, *self._cascaded_disturbances.values()])),
            functions={name: function for one in each for name, function in one.functions.items()},
            hidden=self.states[len(self.measured) :],
            direct=tuple(direct for one in each for direct in one.direct),
        )

    def components(self, library: Library, total: float) -> list[Component]:
        each = [part.component(library, slots) for part, slots in zip(self.parts, self.slots, strict=True)]
        delays = {
            slots[k]: bell for one, slots in zip(each, self.slots, strict=True) for k, bell in enumerate(one.delays, 1)
        }
        return [
            Component(
                math.exp(self.log_mass - total),
                {entry: bell for one in each for entry, bell in one.weights.items()},
                tuple(bell for _, bell in sorted(delays.items())),
                {name: bell for one in each for name, bell in one.constants.items()},
                form=self.fit.form,
                exact=self.fit.exact,
                prior_factors=torch.stack([part.prior_factors() for part in self.parts]).sum(0).tolist(),
            )
        ]

    def draws(self, rng: Generator, count: int, library: Library, names: list[str]) -> Draws:
        grid, cascades = self.parts[0].grid, self.fit.form.cascades
        reach = 2 * grid.rows_without_past(self.fit.lengths) + _SPARE_NODES if cascades else 2
        each = [part.draws(rng, count, min(reach, grid.counts[-1])) for part in self.parts]
        tail = grid.like.new_zeros(*each[0].path.shape[:2], len(library.states))
        delays, weights = grid.like.new_zeros(count, len(self.fit.lengths)), dict[tuple[int, int], Tensor]()
        for part, slots, drawn in zip(self.parts, self.slots, each, strict=True):
            tail[..., [*map(library.states.index, part.states)]] = drawn.path
            delays[:, [slots[k] - 1 for k in sorted(slots)]] = drawn.delays
            for (state, term), values in drawn.weights.items():
                moved = tree.move_slots(term, slots)
                cascaded = self._cascaded_disturbances.get(moved) if term in part.reads else None
                weights |= {(library.states.index(state), library.index[t]): values for t in (moved, cascaded) if t}
        return Draws.of(
            library,
            weights=weights,
            noise=torch.cat([drawn.noise for drawn in each], 1),
            tail=tail,
            delays=delays,
            constants={name: values for drawn in each for name, values in drawn.constants.items()},
            constant_names=names,
            coefficients={name: values for drawn in each for name, values in drawn.coefficients.items()},
            forcing={library.states.index(name): one for drawn in each for name, one in drawn.forcing.items()},
        )

    def path(self, numbers: list[int]) -> Path:
        each, names = [part.path(numbers) for part in self.parts], [name for part in self.parts for name in part.states]
        order, fields = [*map(names.index, self.states)], ("mean", "sd", "is_log", "offset", "distortion")
        joined: dict[str, Any] = {
            name: torch.cat([getattr(one, name) for one in each], -1)[..., order] for name in fields
        }
        return replace(each[0], **joined)

    @property
    def noise(self) -> Tensor:
        return torch.cat([part.noise for part in self.parts])

    @property
    def unexplained(self) -> dict[str, float]:
        return {state: share for part in self.parts for state, share in part.unexplained.items()}

    def effective_draws(self, rng: Generator, count: int) -> float:
        return min(part.effective_draws(count) for part in self.parts)


class PlantFamilies:
    """Makes them on one grid. Sets that share an output's fit share its draws too."""

    def __init__(self, grid: Grid, rng: Generator, columns: Sequence[str]) -> None:
        self.grid, self.rng, self.columns, self._draws = grid, rng, columns, dict[PlantFit, PlantDraws]()

    def of(self, fit: PlantSet, log_mass: float, share: float = 0.0) -> PlantFamily:
        """`share` is its weight over the leader's."""
        for part in (part for part in fit.parts if part not in self._draws):
            self._draws[part] = PlantDraws(part, self.grid, self.rng, self.columns, share)
        return PlantFamily([self._draws[part] for part in fit.parts], fit, log_mass)


def orders_by_path(families: Sequence[PlantFamily], total: float) -> dict[str, dict[str, dict[str, float]]]:
    """For each output and input, the probability of each order. `total` is the log mass of the whole mixture."""
    found = dict[str, dict[str, dict[str, float]]]()
    for log_mass, part in ((family.log_mass, part) for family in families for part in family.parts):
        for output, block in ((output, block) for output in part.data.states for block in part.plant.blocks):
            for source in (part.data.inputs[k] for k in block.inputs):
                orders = found.setdefault(output, {}).setdefault(source, {})
                orders[str(block.order)] = orders.get(str(block.order), 0.0) + math.exp(log_mass - total)
    return found
