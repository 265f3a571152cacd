"""How much error a step may make. By default it is relative, however small a state becomes."""

from dataclasses import dataclass

import torch
from torch import Tensor

_FROM_ZERO = 1e-2  # times rtol: the absolute tolerance of a step that starts at exactly zero
_GENTLE = 1e-3  # a smooth state that changes by less than this share in a step is never what limits the step


@dataclass
class Tolerance:
    rtol: float
    atol: float | None
    floor: float  # smaller values lose digits
    noise: Tensor  # of each rate, where rounding is known to drown its relative accuracy
    noisy: bool = False

    @staticmethod
    def of(rtol: float, atol: float | None, x: Tensor) -> "Tolerance":
        finfo = torch.finfo(x.dtype)
        return Tolerance(max(rtol, 4 * finfo.eps), atol, finfo.tiny / finfo.eps, torch.zeros_like(x))

    def ratio(self, error: Tensor, x: Tensor, after: Tensor, width: Tensor) -> Tensor:
        """(members,): the error over what is allowed."""
        size, error = torch.maximum(x.abs(), after.abs()), error.abs()
        if self.atol:
            return (error / size.mul_(self.rtol).add_(self.atol)).amax(1).nan_to_num_(torch.inf, torch.inf)
        allowed = size.add(x == 0, alpha=_FROM_ZERO).mul_(self.rtol).add_(self.floor)
        ratios = error / (allowed.addcmul(self.noise, width) if self.noisy else allowed)
        if self.noisy or ratios.max() > 1:
            # A rate such as 1 - exp(x) has rounding errors that do not shrink with x: no step is short enough.
            drowned = (ratios > 1) & ((after - x).abs() < _GENTLE * size) & (error < _FROM_ZERO * self.rtol)
            rate = (error / width).nan_to_num_(0, 0)
            self.noise = torch.where(drowned, 10 * rate, torch.minimum(self.noise, 100 * rate))
            self.noisy = bool(self.noise.any())
        return ratios.amax(1).nan_to_num_(torch.inf, torch.inf)
