"""Reading tensors to the host. Each read stalls a GPU, so those of one step go together."""

from typing import Any

import numpy as np
import torch
from torch import Tensor


def to_lists(*parts: Tensor) -> list[Any]:
    """`tolist` of each, in one read."""
    if all(part.device.type == "cpu" for part in parts):
        return [part.tolist() for part in parts]
    flat = torch.cat([part.flatten().double() for part in parts]).detach().cpu().numpy()
    pieces = np.split(flat, np.cumsum([part.numel() for part in parts[:-1]], dtype=int))
    kinds = (float if part.is_floating_point() else bool if part.dtype == torch.bool else int for part in parts)
    return [
        piece.reshape(part.shape).astype(kind).tolist() for piece, part, kind in zip(pieces, parts, kinds, strict=True)
    ]
