"""What stays fixed during a search (`Problem`), and one point of it (`Model`)."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from torchtide.data.signals import Signal
from torchtide.methods.auto.forcing import Forcing
from torchtide.methods.auto.grid import Grid
from torchtide.methods.auto.observations import Observations, Scale
from torchtide.terms import tree
from torchtide.terms.library import Entry, Library
from torchtide.terms.screen import ConstantPrior

_MAX_VARIANTS = 64


@dataclass(frozen=True)
class Model:
    """An equation with its parameters, and the path that goes with it."""

    path: Tensor  # (nodes, states), standardised
    log_noise: Tensor  # (states,)
    forcing: Forcing
    rounding: Tensor  # (nodes, states): variance allowed for discretisation error
    weights: dict[Entry, float] = field(default_factory=dict)  # in the user's units
    delays: tuple[float, ...] = ()  # by slot, in no particular order
    constants: dict[str, float] = field(default_factory=dict)  # logarithms
    lead: int = 0  # intervals at a record's start where the equation is not applied; 0 is a constant past
    coloured: bool = False  # whether the forcing's memory is inferred


@dataclass(frozen=True)
class Problem:
    grid: Grid
    scale: Scale
    observations: Observations
    smooth: Model  # the empty equation, fitted
    smooth_dof: Tensor  # (states,)
    motion: Tensor  # (states,): mean squared increment of the smooth path
    library: Library
    signals: Sequence[Sequence[Signal]] = ()  # [record][input]
    slab: Sequence[Sequence[float]] = ()  # [state][term]: prior sd of a weight
    constant_priors: dict[str, ConstantPrior] = field(default_factory=dict)
    delay_range: tuple[float, float] = (1.0, 2.0)
    known_delays: tuple[float, ...] = ()
    memory_sd: float = 1.0  # prior sd of the forcing's memory
    window: int = 3  # intervals for each degree of freedom of the smooth path

    @cached_property
    def memory_bounds(self) -> tuple[tuple[float, float], tuple[float, float]]:
        """Lower and upper bounds on the forcing's two memory parameters.

        Very smooth forcing must be allowed wherever x - x_tau could pass for it. A driven process with
        no delayed state has no such rival, and there it would only hide the slow decay of the states.
        """
        library = self.library
        allowed = [
            t
            for k, t in enumerate(library.terms)
            if any((s, k) not in library.forbidden for s in range(len(library.states)))
        ]
        delayed_state = any(slot and name in library.states for term in allowed for name, slot in tree.variables(term))
        return ((-1.2, -0.7), (1.2, 0.0)) if library.inputs and not delayed_state else ((-4.0, -4.0), (4.0, 4.0))

    def delay_prior_sd(self, delay: float) -> float:
        """The sd of the normal whose peak is as high as the log-uniform prior's density at `delay`."""
        low, high = self.delay_range
        shift = self.grid.step / 4  # keeps the density finite at zero
        return (delay + shift) * max(math.log((high + shift) / (low + shift)), 1e-9) / math.sqrt(2 * math.pi)

    def log_prior(self, entries: Iterable[Entry]) -> float:
        """Beta-binomial(1, 1 + 2K) over the free terms, up to a constant."""
        free = [entry for entry in entries if entry not in self.library.required]
        cost = sum(map(self.library.cost, free))
        return self.log_size_prior(len(free)) - cost

    def log_size_prior(self, size: int) -> float:
        return (
            math.lgamma(1 + size) + math.lgamma(1 + 3 * self.free_count - size) - math.lgamma(1 + 3 * self.free_count)
        )

    @cached_property
    def free_count(self) -> int:
        library = self.library
        return len(library.states) * len(library.terms) - len(library.required) - len(library.forbidden)

    @cached_property
    def intercept(self) -> int | None:
        return self.library.names.index("1") if "1" in self.library.names else None

    def variants(self, term: int, known: dict[str, float]) -> list[dict[str, float]]:
        """Trial values for those constants of a term that are not `known`."""
        names = [name for name in self.library.constants[term] if name not in known]
        trials = list(itertools.islice(itertools.product(*(self.constant_priors[n].starts for n in names)), 20_000))
        return [dict(zip(names, values, strict=True)) for values in trials[:: 1 + len(trials) // _MAX_VARIANTS]]

    def inputs_at(self, first: Tensor, position: Tensor, width: Tensor | float, slope: bool = False) -> list[Tensor]:
        """Each input at `position` steps into a record. `first` is that record's first node, along axis -2."""
        grid = self.grid
        sizes = torch.bincount(grid.record[first], minlength=len(grid.counts)).tolist()
        times = [o + part * grid.step for o, part in zip(grid.origins, position.split(sizes, -2), strict=True)]
        return [
            torch.cat([s.slope(t, float(width)) if slope else s(t, width) for s, t in zip(own, times, strict=True)], -2)
            for own in zip(*self.signals, strict=True)
        ]

    def tidy(self, model: Model) -> Model:
        """Drop the delays and constants that no term uses."""
        library = self.library
        used = sorted({slot for _, term in model.weights for slot in library.slots[term]})
        mapping = {slot: new for new, slot in enumerate(used, 1)}
        weights = {(state, library.moved(term, mapping)): w for (state, term), w in model.weights.items()}
        names = {name for _, term in weights for name in library.constants[term]}
        return replace(
            model,
            weights=dict(sorted(weights.items())),
            delays=tuple(model.delays[slot - 1] for slot in used),
            constants={name: value for name, value in sorted(model.constants.items()) if name in names},
        )

    def by_length(self, model: Model, entries: Iterable[Entry] | None = None) -> dict[Entry, Entry]:
        """Each entry, by default of the model, as it is called when the model's delays are named shortest first."""
        order = sorted(range(len(model.delays)), key=model.delays.__getitem__)
        mapping = {slot + 1: rank + 1 for rank, slot in enumerate(order)}
        entries = model.weights if entries is None else entries
        return {(state, term): (state, self.library.moved(term, mapping)) for state, term in entries}
