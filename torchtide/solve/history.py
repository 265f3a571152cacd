"""The state before the start: a constant, a function of time, or samples."""

from collections.abc import Callable
from typing import Any, TypeGuard

import torch
from torch import Tensor

from torchtide.errors import InputError

HistoryLike = Tensor | float | Callable[[Tensor], Any] | tuple[Tensor, Tensor]


def is_sampled(history: Any) -> TypeGuard[tuple[Tensor, Tensor]]:
    """Whether a history is (times, values), and not a constant for two states."""
    return isinstance(history, tuple) and len(history) == 2 and all(getattr(part, "ndim", 0) for part in history)


class History:
    """Gives the past of a batch of members, each at its own times, as (members, times, features).

    A member is one combination of delays. The state's shape starts with the members' shape.
    """

    def __init__(self, history: HistoryLike, start: Tensor, batch: torch.Size) -> None:
        self._function = history if callable(history) else None
        self._samples = None
        if is_sampled(history):
            times, values = (torch.as_tensor(part, device=start.device) for part in history)
            if times.dim() != 1 or len(times) != len(values) or len(times) < 2 or not (times.diff() > 0).all():
                raise InputError(
                    "A sampled history is (times, values), with two or more rising times and a value for each."
                )
            first: Any = values[-1]
            self._samples = times, values
        else:
            first = self._function(start) if self._function else history
        plain = not hasattr(first, "dtype")
        first = torch.as_tensor(first, device=start.device, dtype=start.dtype if plain else None)
        self.dtype = first.dtype if first.is_floating_point() else start.dtype
        self.batch, self.members = batch, batch.numel()
        self.shape = first.shape if first.shape[: len(batch)] == batch else batch + first.shape
        self.time_shape = (*batch, *[1] * (len(self.shape) - len(batch))) if batch else ()
        self._constant = self._flat(first)
        self.is_constant = self._function is None and self._samples is None
        self.is_sampled = self._samples is not None
        self._takes_batches: bool | None = None if batch else True
        if self._samples:
            times, values = self._samples
            self._samples = times.to(start.dtype).contiguous(), torch.stack([self._flat(v) for v in values], 1)

    def _flat(self, value: Any) -> Tensor:
        device = value.device if isinstance(value, Tensor) else self._constant.device
        return torch.as_tensor(value, dtype=self.dtype, device=device).expand(self.shape).reshape(self.members, -1)

    def __call__(self, times: Tensor) -> Tensor:
        if self._samples:
            return lagrange(*self._samples, times)
        if self._function:
            return torch.stack([self._call(self._function, column) for column in times.to(self.dtype).unbind(1)], 1)
        return self._constant[:, None].expand(-1, times.shape[1], -1)

    def _call(self, function: Callable[[Tensor], Any], times: Tensor) -> Tensor:
        if self._takes_batches is None and (times != times[0]).any():
            # A function written for one time may fail on many, or quietly do something else.
            try:
                together = self._flat(function(times.reshape(self.time_shape)))
                self._takes_batches = all(
                    torch.allclose(together[m], self._flat(function(times[m]))[m]) for m in (0, -1)
                )
            except (RuntimeError, TypeError, ValueError):
                self._takes_batches = False
        if self._takes_batches:
            return self._flat(function(times.reshape(self.time_shape)))
        if not times.requires_grad and (times == times[0]).all():
            return self._flat(function(times[0]))
        return torch.stack([self._flat(function(time))[member] for member, time in enumerate(times)])


def lagrange(knots: Tensor, values: Tensor, times: Tensor) -> Tensor:
    """Through the six nearest samples; constant outside them. `values` is (members, knots, features)."""
    order = min(6, len(knots))
    times = times.clamp(knots[0], knots[-1])
    first = (torch.searchsorted(knots, times.detach().contiguous()) - order // 2).clamp(0, len(knots) - order)
    rows = torch.arange(len(values), device=values.device)[:, None]
    near = [knots[first + k] for k in range(order)]
    total = values.new_zeros(())
    for k, knot in enumerate(near):
        weight = torch.ones_like(times)
        for other in near[:k] + near[k + 1 :]:
            weight = weight * (times - other) / (knot - other)
        total = total + weight[..., None].to(values.dtype) * values[rows, first + k]
    return total
