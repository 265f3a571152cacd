"""The libraries of all candidate delays, reduced to Gram matrices in chunks under a memory budget."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

_COPIES = 4  # the library itself, and the temporaries of evaluating it
_CACHE_BYTES = 32 << 20  # larger chunks than this only miss the processor's cache


def chunk_size(cells_per_delay: int, budget_bytes: float, like: Tensor) -> int:
    budget = min(budget_bytes, _CACHE_BYTES) if like.device.type == "cpu" else budget_bytes
    return max(int(budget // (_COPIES * like.element_size() * cells_per_delay)), 1)


def reduce_libraries(
    library_at: Callable[[Tensor, Tensor], Tensor], delays: Tensor, pieces: Sequence[tuple[Tensor, Tensor]], size: int
) -> tuple[Tensor, Tensor]:
    """L'L as (delays, terms, terms) and L'y as (delays, targets, terms), `size` delays at a time.

    Each piece is some rows and their targets; `library_at(delays, rows)` returns (delays, terms, as many as those).
    """
    grams, moments = [], []
    for part in delays.split(size):
        gram: Any = 0
        moment: Any = 0
        for rows, targets in pieces:
            library = library_at(part, rows)
            gram, moment = gram + library @ library.mT, moment + (library @ targets).mT
        grams.append(gram)
        moments.append(moment)
    return torch.cat(grams), torch.cat(moments)
