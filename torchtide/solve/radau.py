"""Steps of the implicit Radau IIA method of order five, for stiff equations (Hairer and Wanner, 1996)."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchtide.solve.equation import Stages

NODES = ((4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1.0)
PROBE = 0.38  # the share of a step at which its polynomial strays about furthest from the solution
_POWERS = np.linalg.inv(np.vander(NODES, 4, increasing=True)[:, 1:])  # from the stages' rises to the polynomial
_INTEGRALS = np.linalg.inv(np.vander(NODES, 3, increasing=True) * [1, 2, 3] @ _POWERS)  # from their rates to the rises
_MAX_ITERATIONS = 12
_SLOW = 0.1  # Newton's steps shrink by less than this only where the Jacobian is stale


@dataclass(frozen=True)
class Collocated:
    powers: Tensor  # (members, 3, features): of the share of the step, from the first on
    jacobian: Tensor  # (members, blocks, size, size)
    converged: Tensor  # (members,)


class Radau:
    """`stages` gives the rate at the `NODES` of a step, from the stage `first` on. States are (members, features)."""

    def __init__(self, shape: torch.Size, tolerance: float) -> None:
        self.shape, self.tolerance, self.size = shape, tolerance, 0

    def _rate(self, stages: Stages, stage: int, x: Tensor) -> Tensor:
        return stages(stage, x.view(self.shape)).expand(self.shape).reshape(x.shape)

    def _jacobian(self, stages: Stages, stage: int, x: Tensor, rate: Tensor) -> Tensor:
        """By differences, in all blocks at once."""
        blocks, columns = x.view(len(x), -1, self.size), []
        nudges = torch.finfo(x.dtype).eps ** 0.5 * (blocks.abs() + 1e-3 * blocks.abs().amax(2, True))
        nudges = nudges.masked_fill(nudges == 0, torch.finfo(x.dtype).eps ** 0.5)
        for unit, nudge in zip(torch.eye(self.size, dtype=x.dtype, device=x.device), nudges.split(1, 2), strict=True):
            moved = self._rate(stages, stage, blocks.addcmul(nudge, unit).view(x.shape))
            columns.append((moved - rate).view(blocks.shape) / nudge)
        return torch.stack(columns, -1).nan_to_num(0, 0, 0)

    def _block_size(self, stages: Stages, stage: int, x: Tensor) -> int:
        """The last axis of the state, if the rate of one row reads no other; else all of a member's features."""
        last = self.shape[-1] if self.shape and x.shape[1] % self.shape[-1] == 0 else 1
        rows = torch.arange(x.shape[1], device=x.device) // last
        base = x + 0.01 * (x.abs() + x.abs().amax(1, True) + (x == 0)) * (1 + rows / (rows[-1] + 1)).to(x.dtype)
        rate = self._rate(stages, stage, base)
        for bit in range(int(rows[-1]).bit_length()):
            for moved in ((rows >> bit) % 2 == 0, (rows >> bit) % 2 == 1):
                if ((self._rate(stages, stage, base * (1 + 0.01 * moved)) - rate).abs() > 0)[:, ~moved].any():
                    return x.shape[1]
        return last

    def _factor(self, jacobians: list[Tensor], width: Tensor) -> tuple[Tensor, Tensor]:
        """Of I - h (A x J), whose unknowns are a block's rises at the three stages."""
        matrix = torch.einsum("m,ij,jmbst->mbisjt", -width, width.new_tensor(_INTEGRALS), torch.stack(jacobians))
        matrix = matrix.reshape(*matrix.shape[:2], 3 * self.size, 3 * self.size)
        matrix.diagonal(dim1=2, dim2=3).add_(1)
        return torch.linalg.lu_factor_ex(matrix)[:2]

    def _newton(self, factor: tuple[Tensor, Tensor], rises: Tensor, rates: list[Tensor], width: Tensor) -> Tensor:
        defect = width[:, None, None] * (width.new_tensor(_INTEGRALS) @ torch.stack(rates, 1)) - rises
        right = defect.view(len(defect), 3, -1, self.size).transpose(1, 2).reshape(len(defect), -1, 3 * self.size, 1)
        return torch.linalg.lu_solve(*factor, right).view(len(defect), -1, 3, self.size).transpose(1, 2).flatten(2)

    def step(self, stages: Stages, first: int, x: Tensor, width: Tensor) -> Collocated:
        def rates_at(start: Tensor, rises: Tensor) -> list[Tensor]:
            return [self._rate(stages, first + k, start + rises[:, k]) for k in range(3)]

        def jacobians_at(rises: Tensor, rates: list[Tensor]) -> list[Tensor]:
            return [self._jacobian(stages, first + k, start + rises[:, k], rates[k]) for k in range(3)]

        start, rises = x.detach(), x.new_zeros(len(x), 3, x.shape[1])
        rates = rates_at(x, rises)
        differentiable = rates[0].requires_grad or width.requires_grad
        with torch.no_grad():
            self.size = self.size or self._block_size(stages, first, start)
            jacobians, before = [self._jacobian(stages, first + 2, start, rates[2])] * 3, start.new_full((), torch.inf)
            factor = self._factor(jacobians, width)
            for _ in range(_MAX_ITERATIONS):
                rises = rises + (change := self._newton(factor, rises, rates, width))
                size = start.abs()[:, None] + rises.abs()
                error = (change.abs() / (size + 1e-6 * size.amax(2, True)).clamp_min(1e-300)).amax((1, 2))
                if not (unsettled := error > self.tolerance).any():
                    break
                rates = rates_at(start, rises)
                if (unsettled & ((error > _SLOW * before) | (error > 0.5))).any():
                    factor = self._factor(jacobians := jacobians_at(rises, rates), width)
                before = error
        if differentiable:  # by the implicit function theorem: one exact Newton step from the solution
            rises = rises.nan_to_num(0, 0, 0)
            rates = rates_at(x, rises)
            with torch.no_grad():
                factor = self._factor(jacobians_at(rises, rates), width)
            rises = rises + self._newton(factor, rises, rates, width)
        return Collocated(x.new_tensor(_POWERS) @ rises, jacobians[2], error <= self.tolerance**0.5)

    @torch.no_grad()
    def error(self, stages: Stages, stage: int, x: Tensor, width: Tensor, step: Collocated) -> Tensor:
        """Of the polynomial, from how far it misses the equation at the `PROBE`. Fast decay damps that."""
        value, slope = (x.new_tensor([[PROBE, PROBE**2, PROBE**3], [1, 2 * PROBE, 3 * PROBE**2]]) @ step.powers).unbind(
            1
        )
        defect = (slope - width[:, None] * self._rate(stages, stage, x + value)) / 4
        matrix = torch.eye(self.size, dtype=x.dtype, device=x.device) - step.jacobian * width[:, None, None, None] / 4
        error = torch.linalg.solve_ex(matrix, defect.view(len(x), -1, self.size, 1)).result.view(x.shape)
        return error.masked_fill(~step.converged[:, None], torch.inf)
