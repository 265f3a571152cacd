"""Python functions and networks as candidate terms."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchtide.errors import InputError
from torchtide.terms.parse import DELAYED


@dataclass(frozen=True)
class CustomTerm:
    """A named, pointwise, differentiable function of `variables`, such as `["x", "x_tau"]`.

    A function gets one tensor for each variable. So does a module whose `forward` has that many
    arguments, unless it has just one: then it gets the variables stacked as (points, variables).

    With `train`, a copy of the module is fitted with the equation. It takes (points, variables) to (points, 1).
    """

    name: str
    function: Callable[..., Tensor]
    variables: Sequence[str]
    train: bool = False

    @property
    def text(self) -> str:
        return f"{self.name}({','.join(self.variables)})"


def _argument_names(function: Callable[..., Tensor]) -> list[str]:
    try:
        signature = inspect.signature(function.forward if isinstance(function, nn.Module) else function)
    except (TypeError, ValueError):
        return []
    return [p.name for p in signature.parameters.values() if p.default is p.empty]


def describe(
    function: Callable[..., Tensor], columns: Sequence[str], derivatives: Sequence[str], number: int
) -> CustomTerm:
    """Read the variables off the names of the arguments; a plain network gets all the columns."""
    names = _argument_names(function)
    name = getattr(function, "__name__", "")
    if not name.isidentifier():
        name = f"{'net' if isinstance(function, nn.Module) else 'f'}{number}"
    if names and all((m[1] if (m := DELAYED.fullmatch(n)) else n) in (*columns, *derivatives) for n in names):
        return CustomTerm(name, function, names)
    if isinstance(function, nn.Module):
        return CustomTerm(name, function, [*columns, *(f"{c}_tau" for c in columns)])
    raise InputError(
        f"The arguments of the term {name} must be named after columns, such as {columns[0]}_tau, "
        "or be listed in a torchtide.CustomTerm."
    )


class Pointwise:
    """Calls a user's function on flat tensors of its own dtype, and checks what comes back."""

    def __init__(self, name: str, function: Callable[..., Tensor]) -> None:
        self.name, self.function = name, function
        self._stacked = isinstance(function, nn.Module) and len(_argument_names(function)) == 1

    def __call__(self, *args: Tensor) -> Tensor:
        weight = next(self.function.parameters(), args[0]) if isinstance(self.function, nn.Module) else args[0]
        flat = [a.reshape(-1).to(weight.dtype) for a in args]
        try:
            value = self.function(torch.stack(flat, -1)) if self._stacked else self.function(*flat)
        except (RuntimeError, TypeError) as error:
            raise InputError(f"The term {self.name} failed on {len(args)} variable(s): {error}") from error
        if not isinstance(value, Tensor) or value.numel() != args[0].numel():
            raise InputError(f"The term {self.name} must return a tensor with one value for each point.")
        return value.reshape(args[0].shape).to(args[0].dtype)
