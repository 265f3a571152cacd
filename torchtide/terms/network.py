"""A network as an unknown function: trained to a curve, and then linearised in its weights.

The linearised network is tabulated as a `Curve`, so that fits, draws and forecasts treat both alike.
"""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn
from torch.func import functional_call, jacrev

from torchtide.errors import InputError, shorten
from torchtide.terms.unknown import Curve

_MOST_WEIGHTS = 20_000  # that are trained; of a larger network, the last layers
_KNOTS, _SHAPES = (30, 200), (18, 64)  # of the table, and the shapes that it keeps: for one argument, and for more
_STEPS, _CLOSE = 150, 2e-3  # of the training, and the error at which it ends, in sds of the function
_MARGIN = 1.2  # the table reaches this far beyond the data, about their centre


class Standardised(nn.Module):
    """A copy of the user's module, which sees its arguments and its value in their standard deviations."""

    moments: Tensor  # (2, arguments + 1): means and sds

    def __init__(self, name: str, module: nn.Module, arguments: int, like: Tensor) -> None:
        super().__init__()
        if not isinstance(module, nn.Module):
            raise InputError(f"The function {name} must be an nn.Module, not {shorten(module)}.")
        try:
            self.module = copy.deepcopy(module).to(like).eval()
        except (RuntimeError, TypeError) as error:
            raise InputError(
                f"The module for {name} cannot be copied ({str(error).split('.')[0]}). "
                "For a weight norm, use torch.nn.utils.parametrizations.weight_norm."
            ) from None
        self.register_buffer("moments", like.new_tensor([[0.0], [1.0]]).repeat(1, arguments + 1))
        points = torch.linspace(-1, 1.5, 7 * arguments, dtype=like.dtype, device=like.device).view(7, -1)
        wanted = f"The module for {name} must take (points, {arguments}) to (points, 1)"
        try:
            values, fewer = self.module(points), self.module(points.flip(0)[:3])
        except (RuntimeError, TypeError, ValueError, IndexError) as error:
            raise InputError(f"{wanted}, but it failed: {str(error).splitlines()[0]}") from None
        if not isinstance(values, Tensor) or values.shape not in ((7,), (7, 1)):
            raise InputError(f"{wanted}, but it gives {shorten(tuple(getattr(values, 'shape', ())))} for 7 points.")
        if fewer.shape != values[:3].shape or not torch.allclose(values.flip(0)[:3], fewer):
            raise InputError(f"The module for {name} is not pointwise: its value at one point depends on the others.")
        if not any(weight.requires_grad for weight in self.parameters()):
            raise InputError(f"The module for {name} has no weights to train.")

    def forward(self, points: Tensor) -> Tensor:
        mean, sd = self.moments
        return self.module((points - mean[:-1]) / sd[:-1]).reshape(-1, 1) * sd[-1] + mean[-1]

    def restore(self, name: str, arrays: Mapping[str, Tensor]) -> None:
        try:
            extra = {key: value for key, value in self.state_dict().items() if not isinstance(value, Tensor)}
            self.load_state_dict({**extra, **arrays})
        except RuntimeError:
            raise InputError(f"The module for {name} has another shape than the one that was fitted.") from None


@dataclass(frozen=True)
class _Weights:
    """Those that are trained, as one vector."""

    network: Standardised
    parts: dict[str, Tensor]

    @staticmethod
    def of(network: Standardised) -> "_Weights":
        parts = [(name, parameter) for name, parameter in network.named_parameters() if parameter.requires_grad]
        while len(parts) > 1 and sum(parameter.numel() for _, parameter in parts) > _MOST_WEIGHTS:
            parts.pop(0)
        return _Weights(network, dict(parts))

    def vector(self) -> Tensor:
        return nn.utils.parameters_to_vector(self.parts.values()).detach()

    def values(self, vector: Tensor, points: Tensor) -> Tensor:
        pieces = zip(
            self.parts.items(), vector.split([parameter.numel() for parameter in self.parts.values()]), strict=True
        )
        weights = {name: piece.view(parameter.shape) for (name, parameter), piece in pieces}
        return functional_call(self.network, weights, (points,))[:, 0] / self.network.moments[1, -1]

    def slopes(self, vector: Tensor, points: Tensor) -> Tensor:
        """(points, weights)."""
        return jacrev(self.values)(vector, points).detach()


@torch.no_grad()
def train(network: Standardised, points: Tensor, values: Tensor, anew: bool) -> None:
    """By Levenberg-Marquardt steps, solved among the points, so that their cost is linear in the weights."""
    points, values = (array[:: 1 + len(array) // _KNOTS[1]] for array in (points, values))
    if anew:
        table = torch.cat([points, values[:, None]], 1)
        network.moments.copy_(torch.stack([table.mean(0), table.std(0).clamp_min(1e-100)]))
    weights, target, damping = _Weights.of(network), values / network.moments[1, -1], 1.0
    errors, better = target - weights.values(vector := weights.vector(), points), True
    for _ in range(_STEPS):
        if errors.square().mean().sqrt() < _CLOSE or damping > 1e8:
            break
        if better:
            slopes = weights.slopes(vector, points)
        gram = slopes @ slopes.T + damping * torch.eye(len(points), dtype=slopes.dtype, device=slopes.device)
        trial = vector + torch.linalg.solve_ex(gram, errors).result @ slopes
        better = bool((left := target - weights.values(trial, points)).norm() < errors.norm())
        vector, errors, damping = (trial, left, max(damping / 3, 1e-8)) if better else (vector, errors, damping * 4)
    nn.utils.vector_to_parameters(vector.clone(), weights.parts.values())


@torch.no_grad()
def linearised(network: Standardised, points: Tensor) -> Curve:
    """Its shapes are the principal ones under weights that are all equally uncertain, and the function itself.

    Those have been trained on the data, and are stiffer than a network whose weights may move far: alone they give
    too narrow a band. So the shapes of a free curve have an equal share.
    """
    many, centre, weights = points.shape[1] > 1, points.mean(0), _Weights.of(network)
    beyond = centre + _MARGIN * (points - centre)
    beyond = beyond.where((beyond > 0) | (points.amin(0) < 0), points)
    curve = Curve.over(torch.cat([points, beyond]), knots=_KNOTS[many], by_ratios=True)
    knots, vector = curve.places, weights.vector()
    features = torch.cat([weights.slopes(vector, knots), weights.values(vector, knots)[:, None]], 1)
    centred = (part - part.mean(0) for part in (features, curve.columns(vector, knots.unbind(1))))
    shapes, sizes, _ = torch.linalg.svd(torch.cat([part / part.norm() for part in centred], 1), full_matrices=False)
    kept = min(int((sizes > 1e-7 * sizes[0]).sum()), _SHAPES[many])
    values = (shapes * sizes / sizes.norm() * len(knots) ** 0.5)[:, :kept].flip(1)
    kernels = curve.basis[:-1, :-1]
    return replace(curve, basis=torch.block_diag(kernels @ (kernels.T @ values), curve.basis[-1:, -1:]))


@dataclass(frozen=True)
class Whole:
    """The network itself as a term, for a module that is trained further."""

    network: Standardised

    def __call__(self, *args: Tensor) -> Tensor:
        return self.network(torch.stack(args, -1).flatten(0, -2) if args[0].dim() else torch.stack(args)[None]).view(
            args[0].shape
        )
