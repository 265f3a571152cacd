"""Solving in stretches, whose graphs may be dropped and built again in the backward pass."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable


class Solver(Protocol):
    """A stretch replaces attributes, and changes none in place: a shallow copy can then take it again."""

    @property
    def finished(self) -> bool: ...

    @property
    def carried(self) -> Sequence[Tensor]:
        """Whatever a gradient can pass through from one stretch to the next."""

    def carry(self, tensors: Sequence[Tensor]) -> None: ...

    def stretch(self) -> Tensor:
        """Take some steps, and return the outputs (members, times, features) that they pass."""


_Solver = TypeVar("_Solver", bound=Solver)


def leaves_of(tensors: Sequence[Tensor]) -> list[Tensor]:
    """The tensors that want a gradient, and that these were computed from."""
    waiting = [tensor.grad_fn for tensor in tensors if tensor.grad_fn]
    seen, found = set(waiting), []
    while waiting:
        for node, _ in waiting.pop().next_functions:
            if node is not None and node not in seen:
                seen.add(node)
                found.append(node.variable) if hasattr(node, "variable") else waiting.append(node)
    return found


def _fresh(tensors: Sequence[Tensor]) -> list[Tensor]:
    return [tensor.detach().requires_grad_(tensor.requires_grad) for tensor in tensors]


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, again: Callable[..., Any], outputs: list[Tensor], count: int, *inputs: Tensor) -> Any:
        context.again, context.leaves = again, inputs[count:]
        context.save_for_backward(*inputs[:count])
        return tuple(outputs)

    @staticmethod
    @once_differentiable
    def backward(context: Any, *gradients: Tensor) -> Any:
        with torch.enable_grad():
            carried = _fresh(context.saved_tensors)
            pairs = [pair for pair in zip(context.again(carried)[1], gradients, strict=True) if pair[0].requires_grad]
        wanted = [tensor for tensor in (*carried, *context.leaves) if tensor.requires_grad]
        # The graph is kept, since the part of it that lies outside the solve serves every stretch.
        found = iter(torch.autograd.grad([a for a, _ in pairs], wanted, [b for _, b in pairs], True, allow_unused=True))
        return (
            None,
            None,
            None,
            *(next(found) if tensor.requires_grad else None for tensor in (*carried, *context.leaves)),
        )


def _checkpointed(before: _Solver) -> tuple[_Solver, Tensor]:
    def again(carried: Sequence[Tensor]) -> tuple[_Solver, list[Tensor]]:
        solver = copy.copy(before)
        solver.carry(carried)
        return solver, [solver.stretch(), *solver.carried]

    inputs = before.carried
    before.carry(carried := _fresh(inputs))
    solver, outputs = again(carried)
    if any(output.requires_grad for output in outputs):
        leaves = [leaf for leaf in leaves_of(outputs) if all(leaf is not value for value in carried)]
        outputs = _Recomputed.apply(again, [output.detach() for output in outputs], len(inputs), *inputs, *leaves)
    solver.carry(outputs[1:])
    return solver, outputs[0]


def solve_in_stretches(solver: _Solver, checkpoint: bool) -> tuple[_Solver, Tensor]:
    """The solver at the end, and all its outputs."""
    outputs = []
    while not solver.finished:
        solver, output = _checkpointed(solver) if checkpoint and torch.is_grad_enabled() else (solver, solver.stretch())
        outputs.append(output)
    return solver, torch.cat(outputs, 1)
