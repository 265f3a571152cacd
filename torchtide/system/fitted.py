"""The fitted system: what any fit comes to, for a batch of members. Forecasts, exports and analyses read only this."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Generator, Tensor

from torchtide.data.records import Record
from torchtide.errors import InputError
from torchtide.model import noise
from torchtide.model.form import DERIVATIVE
from torchtide.model.model import NO_STATE, Lag, Model, forcing_name, forcing_term
from torchtide.model.rollout import delay_of
from torchtide.prepare.error_bars import known_errors
from torchtide.sampler import random
from torchtide.solve.rates import Input, Rates
from torchtide.solve.spread import Spread
from torchtide.terms import tree
from torchtide.terms.evaluate import Evaluator
from torchtide.terms.library import Entry, Library
from torchtide.terms.tree import Node

_WARM_UP = 100  # steps after which a forcing that started at zero is typical


@dataclass(frozen=True)
class Forcing:
    """What the rates leave unexplained: an AR(2) process for each state, held over each `step`."""

    step: float
    sd: Tensor  # (members, states): of the innovations
    memory: Tensor  # (members, states, 2)

    def advance(self, last: Tensor, shocks: Tensor) -> Tensor:
        """The latest two values, (members, states, 2), one step later. `shocks` are standard normal."""
        return torch.stack([(self.memory * last).sum(-1) + self.sd * shocks, last[..., 0]], -1)

    def stationary(self, rng: Generator) -> Tensor:
        """(members, states, 2): a draw of the latest two values, where nothing is known of them."""
        last = torch.zeros_like(self.memory)
        for shocks in random.normal(rng, self.sd, _WARM_UP, *self.sd.shape) if self.sd.any() else ():
            last = self.advance(last, shocks)
        return last

    def drawn(self, rng: Generator, span: float, last: Tensor | None = None) -> Tensor:
        """(steps, members, states): over at least this `span`, after the `last` two values, where those are known."""
        if last is None or last.isnan().any():
            last = self.stationary(rng) if last is None else last.where(~last.isnan(), self.stationary(rng))
        last = last * (self.sd > 0)[..., None]
        values = random.normal(rng, self.sd, math.ceil(span / self.step) + 1, *self.sd.shape)
        for shocks in values:
            shocks.copy_((last := self.advance(last, shocks))[..., 0])
        return values

    def held(self, values: Tensor, start: float, rows: Tensor) -> Callable[[int], Input]:
        """For each state, these `rows` of drawn `values` as an input that begins at `start`."""

        def push(state: int, t: Tensor) -> Tensor:
            return values[((t - start) / self.step).long().clamp(0, len(values) - 1), rows, state]

        return lambda state: partial(push, state)


@dataclass(frozen=True)
class Domain:
    """Where the record went. It gives the states their scales, and the operating point."""

    times: Tensor  # (nodes,)
    path: Tensor  # (nodes, states)
    inputs: Mapping[str, Tensor]  # the mean of each
    is_log: Tensor  # (states,): whether its forcing is relative to its level
    offset: Tensor  # (states,): that level is the state plus this

    @cached_property
    def size(self) -> Tensor:
        """(states,): the range of each."""
        return (self.path.amax(0) - self.path.amin(0)).maximum(1e-6 * self.path.abs().amax(0)).clamp_min(1e-100)


@dataclass(frozen=True)
class FittedSystem:
    """The rate of a state is the sum of its `weights` times their terms, and a column reads `model.readings`.

    Each value is (members,), or has no axis for one member alone. A term that a member lacks has the weight zero.
    """

    model: Model
    weights: Mapping[Entry, Tensor]
    constants: Mapping[str, Tensor]  # delays among them; of an unknown function, (members, coefficients)
    forcing: Forcing
    noise: Tensor  # (members, columns): the scale of each column's law
    noise_offset: Tensor  # (columns,): a lognormal law is that of the reading plus this
    column_sds: Tensor  # (columns,): along the record
    domain: Domain
    usual_errors: tuple[float, ...] = ()  # of each column: the known error that its `noise` includes

    @property
    def library(self) -> Library:
        return self.model.library

    @property
    def states(self) -> tuple[str, ...]:
        return self.library.states

    @property
    def visible_states(self) -> list[str]:
        return [state for state in self.states if state != NO_STATE]

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(reading.column for reading in self.model.readings)

    @property
    def like(self) -> Tensor:
        """Zeros, one for each member."""
        return torch.zeros_like(self.noise[..., 0])

    @property
    def members(self) -> int:
        return self.like.numel()

    @property
    def nodes(self) -> list[Node]:
        """The terms of all rates, and the readings."""
        terms = [self.library.terms[term] for term in dict.fromkeys(term for _, term in self.weights)]
        return [*terms, *(reading.mean for reading in self.model.readings)]

    @property
    def constant_names(self) -> list[str]:
        """Those that its rates, readings, delays, doses and history read."""
        model = self.model
        nodes = [*self.nodes, *(node for lag in model.lags for node in (lag.mean, lag.spread) if node)]
        nodes += [*(dose.lag for dose in model.doses), *(node for history in model.history for node in history)]
        used = {name for node in nodes for name in tree.constants(node)}
        return [name for name in self.constants if name in used]

    @property
    def reads_time(self) -> bool:
        return any((tree.TIME, 0) in tree.variables(node) for node in self.nodes)

    @property
    def is_linear(self) -> bool:
        """Whether the rates are affine in the states, whatever they make of the inputs and the time."""

        def degree(node: Node) -> int:
            if not node.args:
                return int(node.op == "variable" and node.name in self.states)
            parts = [*map(degree, node.args)]
            if node.op in ("+", "-", "neg") or (node.op == "/" and not parts[1]):
                return max(parts)
            return sum(parts) if node.op == "*" else 2 * max(parts)

        return not self.model.has_varying_delay and all(degree(self.library.terms[k]) <= 1 for _, k in self.weights)

    @property
    def shows_its_states(self) -> bool:
        """Whether the columns are the states, all of them and as they are."""
        return [reading.mean for reading in self.model.readings] == [*map(tree.variable, self.states)]

    def column_of(self, state: str) -> str | None:
        """The column that a state is, or that it belongs to by its role."""
        if state in self.library.measured:
            return state
        return self.library.measured[self.model.roles[state][1]] if state in self.model.roles else None

    def take(self, rows: Tensor | slice | int) -> "FittedSystem":
        """Some members, without the terms that none of them has."""
        weights = {entry: values[rows] for entry, values in self.weights.items()}
        used = torch.stack([self.like[rows], *weights.values()])[1:].reshape(len(weights), self.like[rows].numel())
        return replace(
            self,
            weights={entry: weights[entry] for entry, flag in zip(weights, used.any(1).tolist(), strict=True) if flag},
            constants={name: values[rows] for name, values in self.constants.items()},
            forcing=replace(self.forcing, sd=self.forcing.sd[rows], memory=self.forcing.memory[rows]),
            noise=self.noise[rows],
        )

    def delays(self, inputs: Mapping[str, Input]) -> list[Any]:
        """As `ddeint` takes them."""
        delays = (delay_of(lag, self.library, self.constants, inputs, self.like) for lag in self.model.lags)
        return [delay.mean if isinstance(delay, Spread) and not delay.sd.any() else delay for delay in delays]  # type: ignore[union-attr]

    def own_history(self, given: Collection[str] = ()) -> Tensor:
        """(members, states): the constant history of a model file. States that are `given` otherwise may lack one."""
        levels, evaluator = [], Evaluator(self.constants, self.like, {})
        for state, (level, *_) in zip(self.states, self.model.history, strict=True):
            if not (known := {*tree.constants(level)} <= self.constants.keys()) and state not in given:
                raise InputError(f"The history needs a value for {state}.")
            levels.append(evaluator.column(level) if known else self.like)
        return torch.stack(levels, -1)

    def rates(self, inputs: Mapping[str, Input]) -> Rates:
        return Rates(self.library, self.weights, self.constants, self.delays(inputs), inputs)

    def known_errors(self, record: Record, annotations: Sequence[str]) -> Tensor:
        """(rows, columns): on the scale of each law, and NaN where none is known."""
        columns = enumerate(zip(self.model.readings, self.noise_offset, strict=True))
        return torch.stack([known_errors(record, annotations, k, *column) for k, column in columns], 1)

    def noise_with(self, known: Tensor) -> Tensor:
        """(..., members, columns): the scale of each law, for values with these `known` errors, (..., 1, columns)."""
        return noise.with_known_errors(self.noise, known, self.noise.new_tensor(self.usual_errors or 0.0))

    def measurements(self, rng: Generator, paths: Tensor, known: Tensor | None = None) -> Tensor:
        """New measurements of `paths`, (times, members, columns), with the usual errors or with `known` ones."""
        scales = self.noise if known is None else self.noise_with(known[:, None])
        columns = zip(self.model.readings, paths.unbind(-1), scales.unbind(-1), self.noise_offset, strict=True)
        drawn = [
            noise.sample(rng, reading.law, mean + offset, scale, reading.floor) - offset
            for reading, mean, scale, offset in columns
        ]
        return torch.stack(drawn, -1)

    def weight_name(self, entry: Entry) -> str:
        """As the printout has it."""
        state, term = self.states[entry[0]], self.library.names[entry[1]]
        return f"{state}: {term}" if len(self.states) > 1 else term

    def with_values(self, values: Mapping[str, Tensor], weights: Mapping[Entry, Tensor]) -> "FittedSystem":
        """With these delays, constants and weights. A delay that was an expression becomes a constant."""
        lags = (replace(lag, mean=Lag.named(lag.name).mean) if lag.name in values else lag for lag in self.model.lags)
        return replace(
            self,
            model=replace(self.model, lags=tuple(lags)),
            constants={**self.constants, **{name: self.like + value for name, value in values.items()}},
            weights={**self.weights, **{entry: self.like + value for entry, value in weights.items()}},
        )

    def with_forcing(self, push: Callable[[int], Input]) -> tuple["FittedSystem", dict[str, Input]]:
        """With each forced state's `push` as one more term of its rate; and those as inputs, by name."""
        library, weights, inputs = self.library, dict(self.weights), dict[str, Input]()
        terms, offsets, is_log = list(library.terms), self.domain.offset.tolist(), self.domain.is_log.tolist()
        for state in self.forcing.sd.reshape(-1, len(self.states)).any(0).nonzero()[:, 0].tolist():
            role, owner = self.model.roles.get(name := self.states[state], ("", state))
            scaled_by = owner if role == DERIVATIVE else state
            level = tree.variable(self.states[scaled_by])
            if offsets[scaled_by]:
                level = Node("+", (level, Node("number", number=offsets[scaled_by])))
            weights[state, len(terms)], inputs[forcing_name(name)] = self.like + 1, push(state)
            terms.append(forcing_term(name, level if is_log[scaled_by] else None))
        model = replace(self.model, library=replace(library, terms=tuple(terms)))
        return replace(self, model=model, weights=weights), inputs

    def readings_as_text(self) -> dict[str, str]:
        """Of the columns that are not simply a state."""
        texts = {}
        for reading in self.model.readings:
            if reading.looks_back or reading.mean != tree.variable(reading.column):
                mean = tree.spell(self.library.named(reading.mean))
                texts[reading.column] = (
                    "the {1} of {0} {2}".format(mean, *reading.taken_as) if reading.looks_back else mean
                )
        return texts


def places_in(names: Sequence[str], wanted: Sequence[str]) -> list[int]:
    places = {name: place for place, name in enumerate(names)}
    return [places[name] for name in wanted]
