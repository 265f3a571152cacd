"""Everything that a finished fit consists of."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchtide.data.records import Dataset, Record
from torchtide.data.signals import Signal
from torchtide.engine.outcome import Draws, Path, Trace
from torchtide.model.model import GIVEN, Model
from torchtide.model.rollout import delay_of
from torchtide.solve.rates import Input
from torchtide.solve.spread import Spread
from torchtide.terms import tree
from torchtide.terms.evaluate import Evaluator, find_function
from torchtide.terms.library import Entry, Library
from torchtide.terms.network import Standardised
from torchtide.terms.tree import Node
from torchtide.terms.unknown import Unknown

_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Run:
    result: dict[str, Any]  # the content of result.json
    config: dict[str, Any]
    data: Dataset
    model: Model
    draws: Draws
    path: Path
    trace: Trace
    signals: Sequence[Signal]
    held_out: Record | None = None
    altered: bool = False  # whether values were set, to ask what if
    networks: Mapping[str, Standardised] = field(default_factory=dict)  # trained to their mean functions
    memo: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def library(self) -> Library:
        return self.model.library

    @property
    def end(self) -> float:
        return float(self.data.records[-1].times[-1])

    @property
    def is_given(self) -> bool:
        """Whether the model is the user's own, not a discovery."""
        return self.model.kind == GIVEN

    @property
    def shown(self) -> tuple[str, ...]:
        """The names of the columns of the path."""
        return self.data.states + self.library.hidden

    @property
    def state_path(self) -> Tensor:
        """(nodes, states): the fitted path of the library's states."""
        measured = [self.data.states.index(state) for state in self.library.measured]
        return (self.path.mean - self.path.distortion)[:, [*measured, *range(len(self.data.states), len(self.shown))]]

    def selected(self) -> dict[Entry, dict[str, Any]]:
        return {
            (self.library.states.index(state), self.library.names.index(row["term"])): row
            for state, rows in self.result["equations"].items()
            for row in rows
            if row["selected"]
        }

    def coefficients(self, which: Tensor | slice) -> dict[str, Tensor]:
        """(draws, size) for each unknown function."""
        sizes: dict[str, int] = self.result["functions"]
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
        values |= {name: own.mean(0) for name, own in self.coefficients(slice(None)).items()}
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

    def equations(
        self, which: Tensor, inputs: Mapping[str, Input]
    ) -> tuple[dict[Entry, Any], dict[str, Tensor], list[Any]]:
        """The weights, constants and delays of some draws, as `Rates` takes them."""
        draws, model = self.draws, self.model
        weights, delays, spreads = draws.weights[which], draws.delays[which], draws.spreads[which]
        entries = (weights != 0).any(0).nonzero().tolist()
        constants = dict(zip(model.constant_names, draws.constants[which].nan_to_num(1).unbind(1), strict=True))
        constants |= self.coefficients(which)
        if self.is_given:
            constants = model.in_record(constants, len(self.data.records) - 1)
            lags = [delay_of(lag, self.library, constants, inputs, weights[:, 0, 0]) for lag in model.lags]
            return dict.fromkeys(self.library.fixed, 1.0), constants, lags
        # A draw that lacks a delay may have any; a long one does not shorten the solver's runs.
        delays = delays.nan_to_num(max(float(delays.nan_to_num(0).sum(1).max()), self.path.step))
        lags = [Spread(mean, sd) if sd.any() else mean for mean, sd in zip(delays.T, spreads.T, strict=True)]
        return {(s, k): weights[:, s, k].contiguous() for s, k in entries}, constants, lags


def once_per_run(work: Callable[[Run], _Value]) -> Callable[[Run], _Value]:
    """For what both the result and a figure need."""
    return lambda run: run.memo[work] if work in run.memo else run.memo.setdefault(work, work(run))
