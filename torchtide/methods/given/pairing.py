"""The path engine pairs each column with a state of like size. This states a model in that form, and its fit back."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtide.engine.outcome import Draws, Path
from torchtide.model.model import Model
from torchtide.terms import tree
from torchtide.terms.tree import Node


def partners(model: Model) -> list[str] | None:
    """For each column, a state of its own that it reads; None unless each reads the present states alone."""
    found, states = list[str](), model.library.states
    for reading in model.readings:
        read = tree.variables(reading.mean)
        free = [n for n, _ in read if n not in found and (n == reading.column or n not in model.library.measured)]
        if not free or any(slot or name not in states for name, slot in read):
            return None
        found.append(free[0])
    return found


@dataclass(frozen=True)
class Pairing:
    """A state is its shift plus its gain times the path engine's."""

    model: Model
    order: list[int]  # the model's states, as the path engine has them
    shift: Tensor  # (states,), in that order
    gain: Tensor

    @staticmethod
    def of(model: Model, columns: Tensor, states: Tensor, is_log: Tensor) -> "Pairing":
        """From a guess of the `columns` and `states`, (nodes, each)."""
        paired, names = partners(model) or [], model.library.states
        order = [*map(names.index, paired), *(k for k, name in enumerate(names) if name not in paired)]
        shift, gain = torch.zeros_like(states[0]), torch.ones_like(states[0])
        for k, (reading, column) in enumerate(zip(model.readings, columns.T, strict=True)):
            if reading.mean.args and (state := states[:, order[k]]).std() > 0:
                gain[k] = state.mean() / column.mean() if is_log[k] else state.std() / column.std()
                shift[k] = state.mean() - gain[k] * column.mean()
        return Pairing(model, order, shift, gain)

    def inner(self) -> Model:
        library, count = self.model.library, len(self.model.readings)
        states = tuple(library.states[k] for k in self.order)
        scales = dict(zip(states, zip(self.shift.tolist(), self.gain.tolist(), strict=True), strict=True))

        def leaf(node: Node) -> Node:
            shift, gain = scales.get(node.name, (0.0, 1.0)) if node.op == "variable" else (0.0, 1.0)
            scaled = Node("*", (Node("number", number=gain), node))
            return node if (shift, gain) == (0, 1) else Node("+", (Node("number", number=shift), scaled))

        rates = [tree.rewrite(library.terms[dict(library.fixed)[k]], leaf) for k in self.order]
        pairs = zip(rates, self.gain.tolist(), strict=True)
        terms = tuple(rate if gain == 1 else Node("/", (rate, Node("number", number=gain))) for rate, gain in pairs)
        fixed = frozenset((k, k) for k in range(len(terms)))
        others = frozenset((s, k) for s in range(len(terms)) for k in range(len(terms))) - fixed
        library = replace(library, states=states, hidden=states[count:], terms=terms, fixed=fixed, forbidden=others)
        readings = tuple(replace(reading, mean=tree.rewrite(reading.mean, leaf)) for reading in self.model.readings)
        return replace(self.model, library=library, readings=readings, slab=[[1.0] * len(terms)] * len(terms))

    def inward(self, states: Tensor) -> Tensor:
        return (states[..., self.order] - self.shift) / self.gain

    @property
    def back(self) -> list[int]:
        return [*map(self.order.index, range(len(self.order)))]

    def draws(self, draws: Draws, is_log: Tensor) -> Draws:
        library, back, unit = self.model.library, self.back, self.gain.where(~is_log, 1.0)
        weights = draws.noise.new_zeros(len(draws.noise), len(library.states), len(library.terms))
        for state, term in library.fixed:
            weights[:, state, term] = 1
        return replace(
            draws,
            weights=weights,
            tail=(self.shift + self.gain * draws.tail)[..., back],
            forcing_sd=(draws.forcing_sd * unit.abs())[:, back],
            forcing_memory=draws.forcing_memory[:, back],
            forcing_last=(draws.forcing_last * unit[:, None])[:, back],
        )

    def path(self, path: Path) -> Path:
        """The columns, then the model's hidden states."""
        columns, library = [*range(len(self.model.readings))], self.model.library
        hidden = self.back[len(library.measured) :]

        def shown(readings: Tensor, states: Tensor) -> Tensor:
            return torch.cat([readings[..., columns], states[..., hidden]], -1)

        return replace(
            path,
            mean=shown(path.mean, self.shift + self.gain * (path.mean - path.distortion)),
            sd=shown(path.sd, path.sd * self.gain.abs()),
            is_log=path.is_log[columns + hidden],
            offset=shown(path.offset, path.offset * self.gain),
            distortion=shown(0 * path.mean, 0 * path.mean),
        )
