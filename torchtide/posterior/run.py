"""Everything that a finished fit consists of."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchtide.data.records import Dataset, Record
from torchtide.data.signals import Signal
from torchtide.engine.outcome import Draws, Path, Trace
from torchtide.model.model import Model
from torchtide.posterior.result import Result, Term
from torchtide.terms import tree
from torchtide.terms.evaluate import Evaluator, find_function
from torchtide.terms.library import Entry, Library
from torchtide.terms.network import Standardised
from torchtide.terms.tree import Node
from torchtide.terms.unknown import Unknown

_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Run:
    result: Result
    config: dict[str, Any]
    data: Dataset
    model: Model
    draws: Draws
    path: Path
    trace: Trace
    signals: Sequence[Signal]
    held_out: Record | None = None
    networks: Mapping[str, Standardised] = field(default_factory=dict)  # trained to their mean functions
    lacks: tuple[str, ...] = ()  # derived fields of the result that its stored format did not have
    ceiling: float = 1.0  # that the checks have put on every probability
    memo: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        """What is memoised is keyed by functions, which do not pickle, and can be worked out again."""
        return vars(self) | {"memo": {}}

    @property
    def library(self) -> Library:
        return self.model.library

    @property
    def end(self) -> float:
        return float(self.data.records[-1].times[-1])

    @property
    def is_given(self) -> bool:
        """Whether the model is the user's own, not a discovery."""
        return bool(self.result.model)

    @property
    def shown(self) -> tuple[str, ...]:
        """The names of the columns of the path."""
        return self.data.states + self.library.hidden

    @property
    def state_columns(self) -> list[int]:
        """Where the library's states are in the path."""
        measured = [self.data.states.index(state) for state in self.library.measured]
        return [*measured, *range(len(self.data.states), len(self.shown))]

    @property
    def state_path(self) -> Tensor:
        """(nodes, states): the fitted path of the library's states."""
        return (self.path.mean - self.path.distortion)[:, self.state_columns]

    def selected(self) -> dict[Entry, Term]:
        places = {name: place for place, name in reversed([*enumerate(self.library.names)])}
        return {
            (self.library.states.index(state), places[row["term"]]): row
            for state, rows in self.result.equations.items()
            for row in rows
            if row["selected"]
        }

    def named_constants(self) -> dict[str, Tensor]:
        """(draws,) for each constant, under its name inside the package."""
        return dict(zip(self.model.constant_names, self.draws.constants.T, strict=True))

    def coefficients(self, which: Tensor | slice) -> dict[str, Tensor]:
        """(draws, size) for each unknown function."""
        sizes = self.result.functions
        return (
            dict(zip(sizes, self.draws.coefficients[which].split([*sizes.values()], 1), strict=True)) if sizes else {}
        )

    def function(self, name: str) -> Unknown:
        return find_function(self.library.functions, name)

    def along_the_path(self, node: Node) -> Tensor:
        """(nodes,): an expression with every unknown at its estimate. One with inputs is taken in the last record."""
        path, library, medians = self.path, self.library, self.draws.constants.nanmedian(0).values
        values: dict[Any, Any] = self.model.in_record(
            dict(zip(self.model.constant_names, medians, strict=True)), len(self.data.records) - 1
        )
        values |= {name: coefficients.mean(0) for name, coefficients in self.coefficients(slice(None)).items()}
        nodes, delays = (
            torch.arange(len(path.times), device=medians.device),
            [0.0, *self.draws.delays.nanmedian(0).values.tolist()],
        )
        for name, slot in tree.variables(node):
            if name in library.states:
                rows = (nodes - round(delays[slot] / path.step)).clamp_min(0)
                values[name, slot] = self.state_path[rows, library.states.index(name)]
            else:
                values[name, slot] = (
                    path.times
                    if name == tree.TIME
                    else self.signals[library.inputs.index(name)](path.times - delays[slot])
                )
        return Evaluator(values, path.times, library.functions).column(node)


def once_per_run(work: Callable[[Run], _Value]) -> Callable[[Run], _Value]:
    """For what both the result and a figure need."""
    return lambda run: run.memo[work] if work in run.memo else run.memo.setdefault(work, work(run))
