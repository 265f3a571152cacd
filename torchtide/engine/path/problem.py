"""What stays fixed while a model is fitted (`Problem`), and one point of that fit (`Point`)."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchtide.data.signals import Signal
from torchtide.engine.path.forcing import Forcing
from torchtide.engine.path.grid import Grid
from torchtide.engine.path.observations import Observations
from torchtide.model.model import Model
from torchtide.prepare.scales import Scale
from torchtide.terms import tree
from torchtide.terms.evaluate import number_of
from torchtide.terms.library import Entry, Library

SHORT = 1.2  # radians of the motion: over less, x - x_tau is mostly the derivative
_BASELINE_MEMORY = (0.0, 2.5)  # from a random walk to a smooth drift; it never swings
MIN_FORCING = 1e-8  # of the motion
# Data without noise are treated as having this much, in standard deviations of the state.
# Below it, the errors of whatever solver made the data would pass for terms.
MIN_LOG_NOISE = math.log(1e-3)


class Coefficients(NamedTuple):
    """Of an unknown function."""

    values: Tensor  # (size,)
    log_scale: float  # of their prior


@dataclass(frozen=True)
class Point:
    """An equation with its parameters, and the path that goes with it."""

    path: Tensor  # (nodes, states), standardised
    log_noise: Tensor  # (states,)
    forcing: Forcing
    rounding: Tensor  # (nodes, states): variance allowed for discretisation error
    weights: dict[Entry, float] = field(default_factory=dict)  # in the user's units
    standard: dict[str, float] = field(default_factory=dict)  # of its delays and constants: see model/priors.py
    warm_up: int = 0  # intervals at a record's start where a delayed equation is not applied; 0 is a constant past
    skip: int = 0  # the least warm-up, however short the delays become
    coloured: bool = False  # whether the forcing's memory is inferred
    functions: dict[str, Coefficients] = field(default_factory=dict)


@dataclass(frozen=True)
class Problem:
    grid: Grid
    scale: Scale
    observations: Observations
    smooth: Point  # the empty equation, fitted
    smooth_dof: Tensor  # (states,)
    motion: Tensor  # (states,): mean squared increment of the smooth path
    model: Model
    signals: Sequence[Sequence[Signal]] = ()  # [record][input]
    fades: bool = False  # whether the forcing only fades, with one correlation time: see `variances.py::memory_law`
    memory_sd: float = 1.0  # prior sd of the forcing's memory
    forcing_unit: Tensor | None = None  # (nodes, states): where the forcing of a derivative grows with its state
    window: int = 3  # intervals for each degree of freedom of the smooth path
    least_log_noise: tuple[float, ...] = ()  # of the measured states: their known errors leave no less

    @property
    def library(self) -> Library:
        return self.model.library

    @property
    def resolution(self) -> float:
        """Delays closer than this belong to one mode."""
        return 0.5 * self.window * self.grid.step

    @cached_property
    def rough(self) -> "Problem":
        """The same, for paths that random forcing makes rough."""
        return self if self.grid.is_rough else replace(self, grid=self.grid.for_rough_paths())

    @cached_property
    def radian(self) -> float:
        """The time in which the slowest measured state turns through one radian."""
        return self.grid.step / float(self.motion[: len(self.library.measured)].min().sqrt())

    @cached_property
    def levels(self) -> Tensor:
        """(nodes, states): the smooth path, in the user's units."""
        return self.scale.restore(self.smooth.path)

    @cached_property
    def speed(self) -> Tensor:
        """(states,): the root mean square of each rate, in the user's units."""
        gain = self.scale.gain(self.levels).expand(self.levels.shape).square().mean(0).sqrt()
        return gain * self.motion.sqrt() / self.grid.step

    @cached_property
    def variance_bounds(self) -> tuple[Tensor, Tensor]:
        """(states, 4) twice: of log noise, log forcing and the two parameters of its memory.

        Very smooth forcing must be allowed wherever x - x_tau could pass for it. A driven process
        would only have the slow decay of its states hidden by it. A definition such as x' = x_dot has none.
        """
        library, least = self.library, (MIN_FORCING * self.motion).log() / 2
        ends = ((-1.2, -2.5), (2.5, 0.0)) if library.inputs else ((-4.0, -4.0), (4.0, 4.0))
        floor, ceiling = (least.new_tensor([math.inf, math.inf, *end]).repeat(len(least), 1) for end in ends)
        floor[:, 0], floor[:, 1] = MIN_LOG_NOISE, least
        floor[: len(self.least_log_noise), 0] = least.new_tensor(self.least_log_noise)
        floor[library.defined, 2:] = ceiling[library.defined, 2:] = 0
        if len(library.defined) > len(library.filters) and library.allowed and not library.inputs:
            floor[:, 3] = ceiling[:, 3] = 0  # a derivative takes one order of memory, so that all kinds are as flexible
        for state in library.baseline_states:
            floor[state, 2:], ceiling[state, 2:] = least.new_tensor(
                [[_BASELINE_MEMORY[0], 0], [_BASELINE_MEMORY[1], 0]]
            )
        ceiling[library.defined, 1] = least[library.defined]
        return floor, ceiling

    def bounded(self, forcing: Forcing) -> Forcing:
        floor, ceiling = self.variance_bounds
        return Forcing(
            forcing.log_sd.clamp(floor[:, 1], ceiling[:, 1]), forcing.memory.clamp(floor[:, 2:], ceiling[:, 2:])
        )

    def outside_at(self, first: Tensor, position: Tensor, width: Tensor | float, name: str) -> Tensor:
        """An input, or the time, at `position` steps into a record. `first` is its first node, along axis -2."""
        grid = self.grid
        sizes = grid.counts if first is grid.first else [len(first)]
        if len(sizes) < len(grid.counts):
            sizes = torch.bincount(grid.record[first], minlength=len(grid.counts)).tolist()
        times = [o + part * grid.step for o, part in zip(grid.origins, position.split(sizes, -2), strict=True)]
        if name != tree.TIME:
            column = self.library.inputs.index(name)
            times = [record_signals[column](t, width) for record_signals, t in zip(self.signals, times, strict=True)]
        return torch.cat(times, -2)

    def delays(self, point: Point) -> dict[int, float]:
        """By slot; of a spread delay, its mean."""
        model = self.model
        values = {name: model.priors[name].value(standard) for name, standard in point.standard.items()}
        slots = model.slots(point.weights)
        return {slot: number_of(model.lags[slot - 1].mean, values) for slot in slots}

    def with_equation(
        self, point: Point, weights: Mapping[Entry, float], standard: Mapping[str, float], free_past: bool
    ) -> Point:
        """A point with just the constants that its terms use, and the warm-up that its delays need."""
        used_constants = {name: standard.get(name, 0.0) for name in self.model.names(weights)}
        functions = {
            name: point.functions.get(name)
            or Coefficients(
                point.path.new_zeros(self.library.functions[name].size), math.log(self.model.amplitudes[name])
            )
            for name in self.model.unknown_functions
        }
        point = replace(point, weights=dict(sorted(weights.items())), standard=used_constants, functions=functions)
        needed, library = self.grid.rows_without_past(self.delays(point).values()), self.library
        if len(self.signals) == 1 and any(signal.first_step for signal in self.signals[0]):  # the inputs' past is known
            terms = [term for _, term in (*weights, *library.fixed)]
            free_past &= any(
                slot and name in library.states for term in terms for name, slot in library.variables[term]
            )
        return replace(point, warm_up=max(needed, point.skip) * free_past, skip=point.skip * free_past)

    def delayed_states(self, entries: Iterable[Entry]) -> set[int]:
        return {state for state, term in [*entries, *self.library.fixed] if self.library.slots[term]}

    def warm_ups(self, point: Point) -> list[int]:
        """For each state. An equation that reads no past holds from the first row on."""
        delayed = self.delayed_states(point.weights) if point.warm_up else set()
        return [
            point.warm_up if s in delayed else point.skip * (s not in self.library.defined)
            for s in range(len(self.motion))
        ]

    @cached_property
    def doubted_noise(self) -> Tensor:
        """(states,): the log noise that fits start from. A smoother that runs through every sample cannot see it."""
        path = self.smooth.path.diff(n=6, dim=0)[self.grid.local[6:] >= 6]
        return torch.maximum(self.smooth.log_noise, (path.square().mean(0) / math.comb(12, 6)).log() / 2)

    @cached_property
    def null_price(self) -> Tensor:
        """(states,): about what the empty equation pays for one interval, at two nats for a degree of freedom."""
        return 2 * self.smooth_dof / self.grid.size

    def slots_by_name(self, point: Point) -> list[int]:
        """Delays that have no names of their own are named shortest first."""
        delays = self.delays(point)
        return list(delays) if self.library.own_delay_names else sorted(delays, key=delays.__getitem__)

    def by_length(self, point: Point, entries: Iterable[Entry]) -> dict[Entry, Entry]:
        """Each entry as it is called when the point's delays are named shortest first."""
        mapping = {slot: rank for rank, slot in enumerate(self.slots_by_name(point), 1)}
        if all(slot == rank for slot, rank in mapping.items()):
            return {entry: entry for entry in entries}
        return {(state, term): (state, self.library.moved(term, mapping)) for state, term in entries}
