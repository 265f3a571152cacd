"""Unknown functions in rollouts, which take differences by every unknown: only their broadest shapes are fitted."""

import math
from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.model.model import Model
from torchtide.model.priors import Prior

_SHAPES = (9, 16)  # for one argument, and for two
_SCALE = 5.0  # of the prior, in the sizes that balance the equation: a hump needs far more than a line


def is_shape(name: str) -> bool:
    return ", shape " in name


def with_shapes(model: Model) -> Model:
    """With a constant for each shape, and one for their common scale."""
    priors = dict(model.priors)
    for name, curve in model.library.functions.items():
        count = min(_SHAPES[min(len(curve.centre), 2) - 1], curve.size)
        priors[f"{name}, shape scale"] = Prior(math.log(_SCALE * model.amplitudes[name]), 1.0, log=True)
        priors |= {f"{name}, shape {k}": Prior(0.0, 1.0) for k in range(count)}
    return replace(model, priors=priors)


def coefficients(model: Model, constants: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """(members, size) for each function. A curve has its broadest shapes last."""
    found = {}
    for name, size in model.library.unknowns.items():
        shapes = torch.stack([constants[key] for k in range(size) if (key := f"{name}, shape {k}") in constants], 1)
        found[name] = pad(shapes * constants[f"{name}, shape scale"][:, None], (size - shapes.shape[1], 0))
    return found
