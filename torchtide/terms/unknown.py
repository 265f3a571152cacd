"""Unknown functions: their values are set by coefficients that are inferred with the rest of a model.

Coefficients are (..., size) and broadcast against the arguments. Their prior is N(0, scale^2 I), and the scale is
chosen by the evidence.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, runtime_checkable

import torch
from torch import Tensor

_KNOTS = (17, 48, 64, 80)  # for one, two, three and more arguments
_LENGTH = 3.0  # of the kernel, in sds of the arguments; the scale of the prior sets how much finer detail shows
_LEAST_VARIANCE = 0.02  # of standardised arguments in any direction: thinner ones are mostly the error of the path
_LEVEL = 3.0  # the least sd of a curve's mean, in sds of its variation
_SKEW = 0.5  # less is no reason to change the scale
_ROOT_5 = 5**0.5


@runtime_checkable
class Unknown(Protocol):
    @property
    def size(self) -> int: ...

    def value(self, coefficients: Tensor, args: Sequence[Tensor]) -> Tensor: ...

    def slopes(self, coefficients: Tensor, args: Sequence[Tensor]) -> Tensor:
        """(..., arguments)."""

    def columns(self, coefficients: Tensor, args: Sequence[Tensor]) -> Tensor:
        """(..., size): the derivatives by the coefficients."""


def _decay(distance: Tensor) -> Tensor:
    return (distance * (-1 / math.log(2))).exp2_()  # which takes a quarter of the time of `exp`


def _matern(distance: Tensor) -> Tensor:
    """These tensors have a number for each point and knot, so they are changed in place where autograd allows."""
    return distance.addcmul(distance, distance, value=1 / 3).add_(1).mul_(_decay(distance))


def _warped(points: Tensor, knee: Tensor) -> Tensor:
    return torch.where(knee > 0, (points / knee.where(knee > 0, 1.0)).asinh(), points)


def _skewness(points: Tensor) -> Tensor:
    return (((points - points.mean(0)) / points.std(0)) ** 3).mean(0).nan_to_num(0)


def _spread_out(points: Tensor, count: int) -> Tensor:
    """Each next one is the point furthest from those before."""
    chosen, gaps = [points[points.norm(dim=1).argmax(0, True)]], torch.full_like(points[:, 0], torch.inf)
    for _ in range(count - 1):
        gaps = gaps.minimum((points - chosen[-1]).norm(dim=1))
        chosen.append(points[gaps.argmax(0, True)])
    return torch.cat(chosen)


@dataclass(frozen=True)
class Curve:
    """A Gaussian process with a Matern 5/2 kernel, through its values at knots. Far from them it levels off."""

    centre: Tensor  # (arguments,)
    whitening: Tensor  # (arguments, arguments)
    knots: Tensor  # (knots, arguments), whitened
    basis: Tensor  # (knots + 1, size): from coefficients to the weights of the kernels, and of a constant
    knee: Tensor  # (arguments,): beyond it an argument counts by its logarithm; zero where it never does

    @staticmethod
    def over(points: Tensor, bend_only: bool = False, knots: int = 0, by_ratios: bool = False) -> "Curve":
        """For arguments like `points`, (points, arguments).

        A curve that is `bend_only` has neither a mean nor a slope over the points. Its largest shapes come first.
        With `by_ratios`, a positive argument that is skewed gets as much detail in each decade.
        """
        points = points[:: 1 + len(points) // 2000]
        knee = points.quantile(0.1, 0).maximum(points.mean(0) / 30)
        skewed = (_skewness(points) > _skewness(_warped(points, knee)).abs().clamp_min(_SKEW)) & (points.amin(0) >= 0)
        points = _warped(points, knee := knee * (skewed & by_ratios))
        centre, sd = points.mean(0), points.std(0).maximum(1e-6 * points.abs().mean(0)).clamp_min(1e-100)
        standard = (points - centre) / sd
        variances, axes = torch.linalg.eigh(standard.T @ standard / len(points))
        whitening = axes / (variances + _LEAST_VARIANCE).sqrt() / sd[:, None] * _ROOT_5 / _LENGTH
        white = (points - centre) @ whitening
        at = _spread_out(white, min(knots or _KNOTS[min(points.shape[1], len(_KNOTS)) - 1], len(points)))
        variances, axes = torch.linalg.eigh(_matern(torch.cdist(at, at)))
        kept = variances > 1e-11 * variances[-1]  # knots coincide where an argument takes few values
        level = _LEVEL * (centre.abs() / sd).max().clamp_min(1)  # far from zero, it may have to cancel a large decay
        basis = torch.block_diag(axes[:, kept] / variances[kept].sqrt(), level.view(1, 1))
        if bend_only:
            features = torch.nn.functional.pad(_matern(torch.cdist(white, at)), (0, 1), value=1.0) @ basis
            lines = torch.nn.functional.pad(standard, (0, 1), value=1.0)
            basis = basis @ torch.linalg.svd(lines.T @ features).Vh[lines.shape[1] :].T
            features = torch.nn.functional.pad(_matern(torch.cdist(white, at)), (0, 1), value=1.0) @ basis
            basis = basis @ torch.linalg.eigh(features.T @ features).eigenvectors.flip(1)
        with torch.inference_mode(False):  # they enter autograd
            return Curve(*(part.clone() for part in (centre, whitening, at, basis, knee)))

    @property
    def size(self) -> int:
        return self.basis.shape[1]

    @cached_property
    def _is_warped(self) -> bool:
        return bool(self.knee.any())

    @property
    def places(self) -> Tensor:
        """(knots, arguments): the arguments at the knots."""
        warped = self.knots @ self.whitening.inverse() + self.centre
        return torch.where(self.knee > 0, self.knee * warped.sinh(), warped)

    def _distances(self, args: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """The whitened arguments (..., arguments), and their distances from the knots."""
        points = torch.stack(list(args), -1)
        white = (
            (_warped(points, self.knee.to(points)) if self._is_warped else points) - self.centre.to(args[0])
        ) @ self.whitening.to(args[0])
        knots = self.knots.to(white)
        if len(args) == 1:
            return white, (white - knots[:, 0]).abs_()
        # One product gives |x|^2 + |k|^2 - 2 x'k.
        left = torch.cat([white, white.square().sum(-1, True), torch.ones_like(white[..., :1])], -1)
        right = torch.cat([-2 * knots, torch.ones_like(knots[:, :1]), knots.square().sum(1, True)], 1)
        return white, (left @ right.T).clamp_min_(1e-12).sqrt_()

    def value(self, coefficients: Tensor, args: Sequence[Tensor]) -> Tensor:
        weights = coefficients @ self.basis.T.to(coefficients)
        return (_matern(self._distances(args)[1]) * weights[..., :-1]).sum(-1) + weights[..., -1]

    def slopes(self, coefficients: Tensor, args: Sequence[Tensor]) -> Tensor:
        white, distance = self._distances(args)
        pulls = (distance + 1).mul_(_decay(distance)) * (coefficients @ self.basis[:-1].T / 3)
        slopes = (pulls @ self.knots - pulls.sum(-1, True) * white) @ self.whitening.T
        return (
            slopes / torch.stack(list(args), -1).hypot(self.knee).where(self.knee > 0, 1.0)
            if self._is_warped
            else slopes
        )

    def columns(self, coefficients: Tensor, args: Sequence[Tensor]) -> Tensor:
        return _matern(self._distances(args)[1]) @ self.basis[:-1] + self.basis[-1]
