"""An equation's right-hand side, in the form that `ddeint` calls.

Each rate is split once into factors that read the present state and factors that do not. The solvers know
the past and the inputs for many stages at a time, so the second kind is evaluated for all of them together.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import torch
from torch import Tensor

from torchtide.solve.equation import Rate, Stages
from torchtide.solve.fixed import Affine
from torchtide.solve.spread import Spread, gamma_nodes
from torchtide.terms import tree
from torchtide.terms.evaluate import Evaluator, compile_term
from torchtide.terms.library import Entry, Library
from torchtide.terms.tree import ONE, Node

Input = Callable[[Tensor], Tensor]
_ARRIVAL_STEPS = 16


@dataclass(frozen=True, eq=False)
class DrivenDelay:
    """A delay that varies with the inputs and the time alone, as transport does with a flow. It is known beforehand."""

    length: Input

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        return self.length(t[..., 0] if t.dim() else t) + torch.zeros_like(x[..., 0])

    def arrivals(self, departures: Tensor, like: Tensor) -> Tensor:
        """(*like.shape, departures): the times t at which t less the delay is each departure."""
        times = departures = departures.view(-1, *[1] * like.dim()) + torch.zeros_like(like)
        for _ in range(_ARRIVAL_STEPS):  # Newton's method, kept from long steps where the delay grows as fast as time
            lengths = self.length(times)
            nudge = 1e-6 * lengths.detach() + 1e-12
            growth = ((self.length(times + nudge) - lengths) / nudge).detach()
            times = times + (departures + lengths - times) / (1 - growth).clamp(0.3, 3)
        return times.movedim(0, -1)


_MAX_PARTS = 8  # a product of sums is not multiplied out beyond this


def _product(first: Node, second: Node) -> Node:
    return second if first == ONE else first if second == ONE else Node("*", (first, second))


@lru_cache(maxsize=4096)
def split(node: Node, states: tuple[str, ...]) -> tuple[tuple[Node, Node], ...]:
    """A term as a sum of products, each of a factor that reads no present state and a factor that does (or 1)."""
    if not any(name in states and not slot for name, slot in tree.variables(node)):
        return ((node, ONE),)
    parts = [split(arg, states) for arg in node.args]
    if node.op in ("+", "-", "neg"):
        signed = parts[-1] if node.op == "+" else tuple((Node("neg", (known,)), live) for known, live in parts[-1])
        return (*(parts[0] if node.op != "neg" else ()), *signed)
    if node.op == "*" and len(parts[0]) * len(parts[1]) <= _MAX_PARTS:
        return tuple((_product(a, c), _product(b, d)) for a, b in parts[0] for c, d in parts[1])
    if node.op == "/":
        (known, live), *more = parts[1]
        if not more and live == ONE:
            return tuple((Node("/", (a, known)), b) for a, b in parts[0])
        return tuple((a, Node("/", (b, node.args[1]))) for a, b in parts[0])
    return ((ONE, node),)


def _without(factor: Node, node: Node) -> Node | None:
    """The node over `factor`, if it is a multiple of it."""
    if node == factor:
        return ONE
    if node.op == "**" and node.args[0] == factor and node.args[1].op == "number" and node.args[1].number > 1:
        return node._replace(args=(factor, Node("number", number=node.args[1].number - 1)))
    for side in (0, 1) if node.op == "*" else (0,) if node.op == "/" else ():
        if (rest := _without(factor, node.args[side])) is not None:
            return _product(rest, node.args[1 - side]) if node.op == "*" else Node("/", (rest, node.args[1]))
    return None


def proportional_states(library: Library, entries: Sequence[Entry]) -> list[bool]:
    """Which states have a rate that is a multiple of themselves. They keep their sign, however small they become."""
    parts = [
        [live for s, k in entries if s == state for _, live in split(library.terms[k], library.states)]
        for state in range(len(library.states))
    ]
    return [
        bool(factors) and all(_without(Node("variable", name=name), live) is not None for live in factors)
        for name, factors in zip(library.states, parts, strict=True)
    ]


def averaged(signal: Input, t: Tensor, lag: Spread) -> Tensor:
    """An input's past under a gamma density. The input sees the axes of `t` last."""
    delays, shares = gamma_nodes(*(torch.as_tensor(v, dtype=t.dtype, device=t.device) for v in (lag.mean, lag.sd)))
    return (signal((t[..., None] - delays).movedim(-1, 0)).movedim(0, -1) * shares).sum(-1)


class Rates:
    """Weights, constants and delays are numbers, or tensors that broadcast against one state of the batch.

    A term is evaluated only where its weight is not zero, so that a term with no finite value cannot spoil
    the members that do not have it. `delays` are those of the terms' slots; `state_delays` is what `ddeint`
    must be given if `compact`. The states marked in `logs` must be proportional, and are solved for as logarithms.
    """

    def __init__(
        self,
        library: Library,
        weights: Mapping[Entry, Any],
        constants: Mapping[str, Any],
        delays: Sequence[Any],
        inputs: Mapping[str, Input],
        logs: Sequence[bool] = (),
        compact: bool = False,
    ) -> None:
        self.library, self.constants, self.inputs, self.lags = library, dict(constants), inputs, [0.0, *delays]
        self.logs = list(logs) or [False] * len(library.states)
        # For each state and each factor that reads the present: the weights and other factors that multiply it.
        self.parts: list[dict[Node, list[tuple[Any, Node, Tensor | None]]]] = [{} for _ in library.states]
        for (state, term), weight in weights.items():
            absent = weight == 0 if getattr(weight, "ndim", 0) and (weight == 0).any() else None
            for known, live in split(library.terms[term], library.states):
                live = (
                    (_without(Node("variable", name=library.states[state]), live) or ONE) if self.logs[state] else live
                )
                self.parts[state].setdefault(live, []).append((weight, known, absent))
        read = dict.fromkeys(variable for _, term in weights for variable in library.variables[term])
        self.state_reads = [(key, library.states.index(key[0])) for key in read if key[0] in library.states]
        self.outside_reads = [key for key in read if key[0] not in library.states]
        self.slots = (
            sorted({slot for (_, slot), _ in self.state_reads if slot}) if compact else list(range(1, len(self.lags)))
        )
        self.state_delays = [self.lags[slot] for slot in self.slots]
        # A factor that several rates have, as a plant's bend does, is evaluated once in a stage.
        compiled = {live: compile_term(live, library.functions) for factors in self.parts for live in factors}
        self._live = [[(live, compiled[live]) for live in factors] for factors in self.parts]
        self._mixed = {
            key
            for factors in self.parts
            for live in factors
            for key in tree.variables(live)
            if key[1] or key[0] not in library.states
        }

    def _level(self, values: Tensor, state: int) -> Tensor:
        return values.select(-1, state).exp() if self.logs[state] else values.select(-1, state)

    def _outside(self, name: str, slot: int, t: Tensor, x: Tensor | None) -> Tensor:
        lag = self.lags[slot]
        if isinstance(lag, Spread):
            return averaged(self.inputs[name], t, lag)
        if isinstance(lag, DrivenDelay):
            lag = lag.length(t)
        return t if name == tree.TIME else self.inputs[name](t - (lag(t[..., None], x) if callable(lag) else lag))

    def _known(self, t: Tensor, past: Tensor, x: Tensor | None) -> tuple[dict[Any, Any], list[list[Any]]]:
        delayed = {key: self._level(past[self.slots.index(key[1])], s) for key, s in self.state_reads if key[1]}
        return self._known_from(t, delayed, x, past)

    def _known_from(
        self, t: Tensor, delayed: Mapping[Any, Tensor], x: Tensor | None, like: Tensor
    ) -> tuple[dict[Any, Any], list[list[Any]]]:
        """The variables that are not the present state, and the whole multiplier of each live factor."""
        values: dict[Any, Any] = {**self.constants, **delayed}
        values |= {key: self._outside(*key, t, x) for key in self.outside_reads}
        evaluator = Evaluator(values, like, self.library.functions)

        def multiplier(terms: list[tuple[Any, Node, Tensor | None]]) -> Any:
            total: Any = None
            for weight, known, absent in terms:
                part = weight if known == ONE else weight * evaluator.value(known)
                part = part if absent is None or known == ONE else part.masked_fill(absent, 0.0)
                total = part if total is None else total + part
            return total if isinstance(total, Tensor) else like.new_full((), total)

        return values, [[*map(multiplier, factors.values())] for factors in self.parts]

    def _combine(self, values: dict[Any, Any], multipliers: Sequence[Sequence[Tensor]], x: Tensor) -> Tensor:
        values.update((key, self._level(x, state)) for key, state in self.state_reads if not key[1])
        rates, shared = [], dict[int, Tensor]()
        for state_multipliers, factors, parts in zip(multipliers, self._live, self.parts, strict=True):
            total = None
            for multiplier, (live, function) in zip(state_multipliers, factors, strict=True):
                if live is not ONE and live != ONE and id(function) not in shared:
                    shared[id(function)] = function(values, x)
                value = shared.get(id(function))
                if value is not None and live.args and parts[live][0][2] is not None:
                    value = value.masked_fill(multiplier == 0, 0.0)
                if value is None:
                    total = multiplier if total is None else total + multiplier
                else:
                    total = multiplier * value if total is None else total.addcmul(multiplier, value)
            total = x.new_zeros(()) if total is None else total
            rates.append(total if total.shape == x.shape[:-1] else total.expand(x.shape[:-1]))
        return rates[0].unsqueeze(-1) if len(rates) == 1 else torch.stack(rates, -1)

    def _signed(self) -> list[Node]:
        """The arguments of every `sign`."""
        nodes = (
            node for factors in self.parts for live, more in factors.items() for node in (live, *(m[1] for m in more))
        )
        return list(
            dict.fromkeys(n.args[0] for node in nodes for n in tree.walk(node) if (n.op, n.name) == ("call", "sign"))
        )

    def switches(self) -> list[Rate]:
        """For `ddeint`: what changes its sign where these rates jump."""

        def switch(node: Node, t: Tensor, x: Tensor, past: Tensor) -> Tensor:
            values = self._known(t[..., 0] if t.dim() else t, past, x)[0]
            values |= {key: self._level(x, state) for key, state in self.state_reads if not key[1]}
            return Evaluator(values, x[..., 0], self.library.functions).column(node)

        return [partial(switch, node) for node in self._signed() if tree.variables(node)]

    def jump_times(self, like: Tensor, most: float) -> Tensor:
        """(*like.shape, jumps): of each `sign` of a line in time, and of held inputs if those are at `most` so many."""
        times = [like.new_zeros(*like.shape, 0)]
        for name, lag in ((name, self.lags[slot]) for name, slot in self.outside_reads if name != tree.TIME):
            if (steps := getattr(self.inputs[name], "jumps", None)) is None:
                continue
            if isinstance(lag, DrivenDelay):
                times.append(lag.arrivals(steps.to(like), like))
            elif isinstance(lag, Tensor | float):
                times.append(steps.to(like) + (like * 0 + lag)[..., None])
        times = times[: 1 if sum(jumps.shape[-1] for jumps in times) > most else None]
        for node in (node for node in self._signed() if tree.variables(node) == [(tree.TIME, 0)]):
            a, b, c = (Evaluator({**self.constants, (tree.TIME, 0): t}, like, {}).column(node) for t in (0.0, 1.0, 2.0))
            if torch.allclose(c - b, b - a):
                times.append((a / (a - b)).nan_to_num(0, 0, 0)[..., None])
        return torch.cat(times, -1)

    def __call__(self, t: Tensor, x: Tensor, past: Tensor) -> Tensor:
        return self._combine(*self._known(t[..., 0] if t.dim() else t, past, x), x)

    def staged(self, times: Tensor, pasts: Tensor) -> Stages:
        """For `times` (stages, *shape of t) and `pasts` (stages, delays, *shape of x)."""
        lags = (self.lags[slot] for _, slot in self.outside_reads)
        if any(callable(lag) and not isinstance(lag, DrivenDelay) for lag in lags):
            return lambda stage, x: self(times[stage], x, pasts[stage])
        shape = (len(pasts), *pasts.shape[2:-1])
        t = times[..., 0] if times.dim() > 1 else times.view(-1, *[1] * (len(shape) - 1))
        return self._stages(*self._known(t, pasts.transpose(0, 1), None), shape, pasts)

    def staged_from(self, times: Tensor, delayed: Mapping[Any, Tensor], states: Tensor | None) -> Stages:
        """For `times` and each `delayed` variable as (stages, members). A delay that varies is judged at `states`."""
        return self._stages(*self._known_from(times, delayed, states, times), times.shape, times)

    def _stages(
        self, values: dict[Any, Any], multipliers: list[list[Any]], shape: Sequence[int], like: Tensor
    ) -> Stages:
        first_state = Node("variable", name=self.library.states[0])
        if len(self.parts) == 1 and self.parts[0].keys() <= ({ONE} if self.logs[0] else {ONE, first_state}):
            found = dict(zip(self.parts[0], multipliers[0], strict=True))
            return Affine(
                *(found.get(live, like.new_zeros(())).expand(shape)[..., None] for live in (ONE, first_state))
            )
        each = [[m.expand(shape).unbind() for m in row] for row in multipliers]
        mixed = {key: values[key].expand(shape).unbind() for key in self._mixed}

        def rate(stage: int, x: Tensor) -> Tensor:
            values.update((key, column[stage]) for key, column in mixed.items())
            return self._combine(values, [[m[stage] for m in row] for row in each], x)

        return rate
