"""An equation's right-hand side, in the form that `ddeint` calls."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchtide.terms import tree
from torchtide.terms.evaluate import compile_term
from torchtide.terms.library import Entry, Library

Input = Callable[[Tensor], Tensor]


class Rates:
    """Weights, constants and delays are numbers, or tensors that broadcast against one state of the batch.

    A term is evaluated only where its weight is not zero, so that a term with no finite value
    cannot spoil the members that do not have it.
    """

    def __init__(
        self,
        library: Library,
        weights: Mapping[Entry, Tensor],
        constants: Mapping[str, Any],
        delays: Sequence[Any],
        inputs: Mapping[str, Input],
    ) -> None:
        self.constants, self.inputs = dict(constants), inputs
        self.lags = [0.0, *delays]
        self.terms: list[list[tuple[Callable[..., Any], Tensor, Tensor | None]]] = [[] for _ in library.states]
        for (state, term), weight in weights.items():
            absent = weight == 0
            self.terms[state].append(
                (
                    compile_term(library.terms[term], library.functions),
                    weight,
                    absent if weight.dim() and absent.any() else None,
                )
            )
        used = dict.fromkeys(variable for _, term in weights for variable in tree.variables(library.terms[term]))
        self.state_reads = [(key, library.states.index(key[0])) for key in used if key[0] in library.states]
        self.input_reads = [key for key in used if key[0] in library.inputs]

    def __call__(self, t: Tensor, x: Tensor, past: Tensor) -> Tensor:
        values: dict[Any, Any] = dict(self.constants)
        for key, column in self.state_reads:
            values[key] = (past.select(0, key[1] - 1) if key[1] else x).select(-1, column)
        for name, slot in self.input_reads:
            values[name, slot] = self.inputs[name]((t[..., 0] if t.dim() else t) - self.lags[slot])
        rates = []
        for terms in self.terms:
            total = None
            for term, weight, absent in terms:
                part = weight * term(values, x)
                part = part if absent is None else part.masked_fill(absent, 0.0)
                total = part if total is None else total + part
            rates.append(x.new_zeros(()) if total is None else total)
        if len(rates) == 1 and rates[0].shape == x.shape[:-1]:
            return rates[0].unsqueeze(-1)
        return torch.stack([rate.expand(x.shape[:-1]) for rate in rates], -1)
