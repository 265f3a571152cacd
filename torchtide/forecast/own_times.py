"""Members of a batch that each have their own times. All are solved together, on the time since each one's start."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchtide.errors import InputError
from torchtide.model.model import Model
from torchtide.solve.history import is_sampled, lagrange
from torchtide.terms import tree
from torchtide.terms.tree import Node

START = "the member's start"  # a constant, whose name no user can write
_KNOTS_IN_A_STEP = 16  # a straight line between knots this close is as good as the solver


def on_elapsed_time(model: Model) -> Model:
    """The model with `t + START` wherever it reads the time."""

    def shifted(node: Node) -> Node:
        def leaf(part: Node) -> Node:
            is_time = part.op == "variable" and part.name == tree.TIME
            return Node("+", (part, Node("constant", name=START))) if is_time else part

        return tree.rewrite(node, leaf)

    return replace(
        model,
        library=replace(model.library, terms=tuple(map(shifted, model.library.terms))),
        lags=tuple(replace(lag, mean=shifted(lag.mean)) for lag in model.lags),
        readings=tuple(replace(reading, mean=shifted(reading.mean)) for reading in model.readings),
    )


def elapsed_history(history: Any, starts: Tensor, like: Tensor) -> Any:
    """A history on each member's own clock, as one on the time since its start. `starts` is (members,)."""
    if callable(history):
        return lambda t: history(t + starts[:, None].to(like))
    if not is_sampled(history):
        return history
    times, values = torch.as_tensor(history[0]).to(starts), torch.as_tensor(history[1]).to(like)
    if times.shape[1:] not in ((), starts.shape) or len(times) != len(values) or not (times.diff(dim=0) > 0).all():
        raise InputError(
            "A sampled history is (times, values), with rising times of the shape (samples,) or (samples, members)."
        )
    elapsed = (times.view(len(times), -1) - starts).to(like)
    values = values.view(len(values), *[1] * (3 - values.dim()), *values.shape[1:]).expand(-1, len(starts), -1)
    if torch.allclose(elapsed, elapsed[:, :1]):
        return elapsed[:, 0], values
    earliest, step = float(elapsed.min()), float(elapsed.diff(dim=0).median())
    knots = step * torch.arange(min(math.floor(earliest / step), -1), 1).to(like)
    members = zip(elapsed.T.contiguous(), values.unbind(1), strict=True)
    return knots, torch.stack([lagrange(own, samples[None], knots[None])[0] for own, samples in members], 1)


def at_own_times(solve: Callable[[Tensor], Tensor], elapsed: Tensor, step: float) -> Tensor:
    """(times, ..., members, columns) for `elapsed` of the shape (times, members). `solve` takes shared times from 0."""
    if not elapsed.isfinite().all() or not (elapsed.diff(dim=0) > 0).all():
        raise InputError("The times of each member must be finite and strictly rising.")
    knots = torch.nn.functional.pad(elapsed.detach().flatten(), (1, 0)).unique()
    if len(knots) == 1:
        return solve(knots)
    if len(knots) > (most := math.ceil(_KNOTS_IN_A_STEP * float(knots[-1]) / step) + 1):
        knots = knots[-1] * torch.linspace(0, 1, most, dtype=knots.dtype, device=knots.device)
    paths = solve(knots).movedim(-2, 1)
    left = (torch.searchsorted(knots, elapsed.detach().contiguous(), right=True) - 1).clamp_max(len(knots) - 2)
    members = torch.arange(elapsed.shape[1], device=knots.device)
    share = ((elapsed - knots[left]) / knots.diff()[left]).view(*left.shape, *[1] * (paths.dim() - 2))
    return torch.lerp(paths[left, members], paths[left + 1, members], share).movedim(1, -2)
