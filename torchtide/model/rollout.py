"""A model's equations solved for a batch of parameters, and what its columns then read."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchtide.model.model import Lag, Model
from torchtide.solve.ddeint import make_equation
from torchtide.solve.fixed import solve_fixed
from torchtide.solve.history import is_sampled, lagrange
from torchtide.solve.rates import Input, Rates, proportional_states
from torchtide.solve.spread import Spread
from torchtide.terms import tree
from torchtide.terms.evaluate import Evaluator
from torchtide.terms.library import Entry, Library


def delay_of(
    lag: Lag, library: Library, constants: Mapping[str, Tensor], inputs: Mapping[str, Input], like: Tensor
) -> Any:
    """As `ddeint` takes it. `like` has the shape of one state of the batch."""
    if not (read := tree.variables(lag.mean)):
        evaluator = Evaluator(constants, like, {})
        mean = evaluator.column(lag.mean).nan_to_num(0, 0, 0).clamp_min(0)
        return Spread(mean, evaluator.column(lag.spread).nan_to_num(0, 0, 0).abs()) if lag.spread else mean

    def delay(t: Tensor, x: Tensor) -> Tensor:
        now = t[..., 0] if t.dim() else t
        values: dict[Any, Any] = dict(constants)
        for name, _ in read:
            is_state = name in library.states
            values[name, 0] = (
                x[..., library.states.index(name)] if is_state else now if name == tree.TIME else inputs[name](now)
            )
        return Evaluator(values, like, {}).column(lag.mean).nan_to_num(0, 0, 0).clamp_min(0)

    return delay


def roll_out(
    library: Library,
    weights: Mapping[Entry, Any],
    constants: Mapping[str, Tensor],
    delays: Sequence[Any],
    inputs: Mapping[str, Input],
    history: Any,
    times: Tensor,
    step: float,
    jumps: Tensor | None = None,
    quick: bool = False,
) -> Tensor:
    """(times, members, states), from a history of the shape (members, states).

    A positive state whose rate is a multiple of itself is solved for as its logarithm, so that it keeps its sign
    and its relative accuracy however small it becomes.
    """
    past = history[1] if is_sampled(history) else history
    logs = [False] * len(library.states)
    if isinstance(past, Tensor) and all(isinstance(delay, Tensor | float) for delay in delays):
        positive = (past > 0).reshape(-1, len(logs)).all(0).tolist()
        logs = [a and b for a, b in zip(proportional_states(library, list(weights)), positive, strict=True)]
    which = times.new_tensor(logs, dtype=torch.bool)
    if any(logs):
        past = torch.where(which, past.log(), past)
        history = (history[0], past) if is_sampled(history) else past
    rates = Rates(library, weights, constants, delays, inputs, logs, compact=True)
    equation = make_equation(rates, history, times, rates.state_delays, jumps, quick)
    path = equation.initial()[:, None] if len(times) == 1 else solve_fixed(equation, times - times[0], step, quick)[0]
    path = path.transpose(0, 1).reshape(len(times), *equation.history.shape)
    return torch.where(which, path.exp(), path) if any(logs) else path


def read_columns(
    model: Model,
    times: Tensor,
    path: Tensor,
    constants: Mapping[str, Tensor],
    delays: Sequence[Any],
    inputs: Mapping[str, Input],
    dense: tuple[Tensor, Tensor] | None = None,
) -> Tensor:
    """(times, members, columns): each column's mean. A column that reads a past state needs the `dense` path."""
    library, now = model.library, times[:, None]
    values: dict[Any, Any] = dict(constants)
    for name, slot in {variable for reading in model.readings for variable in tree.variables(reading.mean)}:
        then = now - delays[slot - 1] if slot else now
        if name not in library.states:
            values[name, slot] = then if name == tree.TIME else inputs[name](then)
        elif slot and dense:
            knots, states = dense[0], dense[1][..., library.states.index(name)].T[..., None]
            values[name, slot] = lagrange(knots, states, then.expand(path.shape[:2]).T)[..., 0].T
        else:
            values[name, slot] = path[..., library.states.index(name)]
    evaluator = Evaluator(values, path[..., 0], library.functions)
    return torch.stack([evaluator.column(reading.mean) for reading in model.readings], -1)
