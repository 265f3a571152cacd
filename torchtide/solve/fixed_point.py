"""Fixed points of a batch of maps, by Anderson's acceleration. A linear map of n numbers needs n + 2 calls."""

from collections.abc import Callable

import torch
from torch import Tensor

_SOLVED, _UNSOLVED = 1e-10, 1e-3  # relative changes: at which to stop, and beyond which there is no fixed point
_SPARE_CALLS = 10


def fixed_point(function: Callable[[Tensor], Tensor], start: Tensor) -> Tensor:
    """(members, size), NaN for a member that has none."""
    point, images, changes = start, list[Tensor](), list[Tensor]()
    for _ in range(start.shape[1] + _SPARE_CALLS):
        images.append(image := function(point))
        changes.append(image - point)
        size = image.abs().maximum(1e-3 * image.abs().amax(1, True)).clamp_min(1e-300)
        if not ((error := (changes[-1] / size).abs().amax(1)) > _SOLVED).any():
            break
        point = image
        if len(images) > 1:
            recent = slice(-start.shape[1] - 1, None)
            slopes = (torch.stack(changes[recent], 2).diff() / size[..., None]).nan_to_num(0, 0, 0)
            shares = torch.linalg.pinv(slopes, rtol=1e-12) @ (changes[-1] / size).nan_to_num(0, 0, 0)[..., None]
            point = image - (torch.stack(images[recent], 2).diff() @ shares)[..., 0]
            point = point.where(point * image >= 0, image)  # an amount must not be carried across zero
    return image.masked_fill((error > _UNSOLVED)[:, None], torch.nan)
