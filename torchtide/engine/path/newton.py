"""A Newton step that stays inside bounds."""

import torch
from torch import Tensor


def box_newton(curvature: Tensor, gradient: Tensor, low: Tensor, high: Tensor, rounds: int) -> Tensor:
    """Maximise a batch of quadratics inside a box, by pinning the worst offender and solving again.

    Masks decide, so the host is told nothing. The `rounds` must let every bound bind, and then the rest follow.
    """
    step, pinned, size = torch.zeros_like(gradient), high <= low, gradient.shape[-1]
    identity = torch.eye(size, dtype=gradient.dtype, device=gradient.device)
    for left in reversed(range(min(rounds, size))):
        matrix = torch.where(pinned.unsqueeze(-1), identity, curvature)
        wanted = torch.linalg.solve_ex(matrix, torch.where(pinned, step, gradient)).result.nan_to_num_(0)
        step = torch.where(pinned, step, wanted).clamp_(low, high)  # callers ask whether it lies on a bound exactly
        if left:
            excess = wanted.sub_(step).abs_().masked_fill_(pinned, 0)
            pinned |= (excess == excess.amax(-1, True)).logical_and_(excess)
    return step
