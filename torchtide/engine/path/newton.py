"""A Newton step that stays inside bounds."""

import torch
from torch import Tensor


def box_newton(curvature: Tensor, gradient: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Maximise a batch of quadratics inside a box, by pinning the worst offender and solving again."""
    step, pinned = torch.zeros_like(gradient), high <= low
    identity = torch.eye(gradient.shape[-1], dtype=gradient.dtype, device=gradient.device)
    for _ in range(gradient.shape[-1]):
        matrix = torch.where(pinned[..., None], identity, curvature)
        step = torch.linalg.solve_ex(matrix, torch.where(pinned, step, gradient)).result.nan_to_num(0)
        inside = step.clamp(low, high)
        excess = (step - inside).abs() * ~pinned
        step = inside
        if not (excess > 0).any():
            break
        pinned = pinned | ((excess == excess.amax(-1, keepdim=True)) & (excess > 0))
    return step
