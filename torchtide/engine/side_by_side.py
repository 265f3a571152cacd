"""Series that are fitted one by one, given their sources, as one system of equations.

Each series has its delays in slots of its own, and names its states and terms. Here they get their places in a library.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import torch
from torch import Generator, Tensor

from torchtide.engine.outcome import Bell, Component, Draws, Path, StateForcing
from torchtide.model.form import BASELINE, role_of
from torchtide.terms import tree
from torchtide.terms.library import Library
from torchtide.terms.tree import Node

Named = tuple[str, Node]  # a state, and a term of its rate
OF_EACH_STATE = ("mean", "sd", "is_log", "offset", "distortion")  # the fields of a path


class Printed(NamedTuple):
    """The most probable equation of one series."""

    weights: dict[Named, Bell]
    delays: dict[int, Bell]  # by slot
    constants: dict[str, Bell]


class Drawn(NamedTuple):
    """The draws of one series. See `Draws`."""

    weights: dict[Named, Tensor]
    delays: Tensor  # (draws, its slots)
    noise: Tensor  # (draws, its measured states)
    tails: dict[str, Tensor]  # (draws, last nodes)
    constants: dict[str, Tensor]
    coefficients: dict[str, Tensor]
    forcing: dict[str, StateForcing]


class FittedSeries(Protocol):
    """One measured series, or several that share their delays, with their hidden states."""

    def used(self) -> Library:
        """Its states, and the terms and functions that its draws have."""

    def printed(self) -> Printed: ...

    def draws(self, rng: Generator, count: int, nodes: int) -> Drawn:
        """With so many of the last `nodes` of the path."""

    def path(self, numbers: list[int]) -> Path: ...

    @property
    def noise(self) -> Tensor: ...

    @property
    def unexplained(self) -> dict[str, float]: ...


def in_slots(weights: Mapping[Named, Any], slots: Mapping[int, int]) -> dict[Named, Any]:
    return {(state, tree.move_slots(term, slots)): weight for (state, term), weight in weights.items()}


def as_one(libraries: Sequence[Library], slots: Sequence[Mapping[int, int]]) -> Library:
    """All that any of them has, with each one's delays in its `slots`. The hidden states come last."""
    hidden = tuple(dict.fromkeys(state for one in libraries for state in one.hidden))
    terms = (tree.move_slots(term, own) for one, own in zip(libraries, slots, strict=True) for term in one.terms)
    return replace(
        libraries[0],
        states=(*dict.fromkeys(state for one in libraries for state in one.measured), *hidden),
        terms=tuple(dict.fromkeys(terms)),
        functions={name: function for one in libraries for name, function in one.functions.items()},
        hidden=hidden,
        direct=tuple(dict.fromkeys(direct for one in libraries for direct in one.direct)),
    )


def _on_the_disturbances(term: Node, baselines: Mapping[str, str]) -> Node | None:
    """What a term gains if it reads each column with its disturbance; None if nothing. A curve reads only the state."""

    def whole(node: Node) -> Node:
        return Node("+", (node, node._replace(name=baselines[node.name]))) if node.name in baselines else node

    if tree.unknowns(term) or (changed := tree.rewrite(term, whole)) == term:
        return None
    return Node("-", (changed, term)) if term.args else changed.args[1]


class SideBySide:
    def __init__(self, parts: Sequence[FittedSeries], ranks: Sequence[Sequence[Any]]) -> None:
        """The `ranks` are of each part's own slots, and the lowest of all takes the first slot."""
        self.parts, self._used = parts, [part.used() for part in parts]
        order = sorted((rank, k, slot) for k, own in enumerate(ranks) for slot, rank in enumerate(own, 1))
        self.slots, self.delay_count = [dict[int, int]() for _ in parts], len(order)
        for place, (_, k, slot) in enumerate(order, 1):
            self.slots[k][slot] = place
        self._whole = as_one(self._used, self.slots)
        self.measured, self.states = self._whole.measured, self._whole.states

    @cached_property
    def passed_on(self) -> dict[Named, Node]:
        """A link was fitted to the path of a whole column, so it passes on that column's disturbance too."""
        roles = {name: role_of(name, self.measured) for name in self.states[len(self.measured) :]}
        baselines = {self.measured[owner]: name for name, (role, owner) in roles.items() if role == BASELINE}
        found = dict[Named, Node]()
        for one, slots in zip(self._used, self.slots, strict=True) if baselines else ():
            others = {state: name for state, name in baselines.items() if state not in one.states}
            for term in (tree.move_slots(term, slots) for term in one.terms):
                if extra := _on_the_disturbances(term, others):
                    found |= {(state, term): extra for state in one.states}
        return found

    def used(self) -> Library:
        return replace(self._whole, terms=tuple(dict.fromkeys([*self._whole.terms, *self.passed_on.values()])))

    def component(self, library: Library, probability: float) -> Component:
        each = [*zip((part.printed() for part in self.parts), self.slots, strict=True)]
        places = {state: place for place, state in enumerate(library.states)}
        weights = (pair for one, slots in each for pair in in_slots(one.weights, slots).items())
        delays = {slots[slot]: bell for one, slots in each for slot, bell in one.delays.items()}
        return Component(
            probability,
            {(places[state], library.index[term]): bell for (state, term), bell in weights},
            tuple(bell for _, bell in sorted(delays.items())),
            {name: bell for one, _ in each for name, bell in one.constants.items()},
        )

    def draws(self, rng: Generator, count: int, library: Library, names: list[str], nodes: int = 2) -> Draws:
        each = [part.draws(rng, count, nodes) for part in self.parts]
        places, like = {state: place for place, state in enumerate(library.states)}, each[0].noise
        tail, delays = like.new_zeros(count, nodes, len(places)), like.new_zeros(count, self.delay_count)
        weights = dict[tuple[int, int], Tensor]()
        for drawn, slots in zip(each, self.slots, strict=True):
            tail[..., [*map(places.__getitem__, drawn.tails)]] = torch.stack([*drawn.tails.values()], 2)
            delays[:, [slots[slot] - 1 for slot in sorted(slots)]] = drawn.delays
            for (state, term), values in in_slots(drawn.weights, slots).items():
                terms = filter(None, (term, self.passed_on.get((state, term))))
                weights |= {(places[state], library.index[one]): values for one in terms}
        return Draws.of(
            library,
            weights=weights,
            noise=torch.cat([drawn.noise for drawn in each], 1),
            tail=tail,
            delays=delays,
            constants={name: values for drawn in each for name, values in drawn.constants.items()},
            constant_names=names,
            coefficients={name: values for drawn in each for name, values in drawn.coefficients.items()},
            forcing={places[name]: one for drawn in each for name, one in drawn.forcing.items()},
        )

    def path(self, numbers: list[int]) -> Path:
        each, names = [part.path(numbers) for part in self.parts], [name for one in self._used for name in one.states]
        order = [*map(names.index, self.states)]
        joined: dict[str, Any] = {
            name: torch.cat([getattr(one, name) for one in each], -1)[..., order] for name in OF_EACH_STATE
        }
        return replace(each[0], **joined)

    @property
    def noise(self) -> Tensor:
        return torch.cat([part.noise for part in self.parts])

    @property
    def unexplained(self) -> dict[str, float]:
        return {state: share for part in self.parts for state, share in part.unexplained.items()}
