"""A complex state is solved as pairs of real numbers, on one more axis."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchtide.solve.equation import Rate
from torchtide.solve.history import is_sampled


def is_complex(history: Any, start: Tensor) -> bool:
    first = history[1] if is_sampled(history) else history(start) if callable(history) else history
    return torch.as_tensor(first).is_complex()


def _paired(value: Any) -> Tensor:
    value = value if isinstance(value, Tensor) else torch.as_tensor(value, dtype=torch.complex128)
    return torch.view_as_real((value + 0j).resolve_conj())


def _of_pairs(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of the time and of complex tensors, as one of their pairs."""

    def call(t: Tensor, *pairs: Tensor) -> Any:
        return function(t[..., 0] if t.dim() else t, *(torch.complex(*pair.unbind(-1)) for pair in pairs))

    return call


def as_pairs(
    f: Rate, history: Any, delays: Sequence[Any], switches: Sequence[Rate], noise: Rate | None
) -> tuple[Rate, Any, list[Any], list[Rate], Rate | None]:
    """The arguments of `ddeint` for the real equation. Each part of the state gets half of the noise's variance."""

    def rate(t: Tensor, x: Tensor, past: Tensor) -> Tensor:
        return _paired(_of_pairs(f)(t, x, past))

    def size(t: Tensor, x: Tensor, past: Tensor) -> Tensor:
        assert noise is not None
        return _paired(_of_pairs(noise)(t, x, past)).norm(dim=-1, keepdim=True) * 0.5**0.5

    def past_of(t: Tensor) -> Tensor:
        return _paired(_of_pairs(history)(t))

    past = (
        past_of if callable(history) else (history[0], _paired(history[1])) if is_sampled(history) else _paired(history)
    )
    lags = [_of_pairs(delay) if callable(delay) else delay for delay in delays]
    return rate, past, lags, [*map(_of_pairs, switches)], None if noise is None else size
