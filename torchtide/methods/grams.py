"""The libraries of all candidate delays, reduced to Gram matrices in chunks under a memory budget."""

from collections.abc import Callable

import torch
from torch import Tensor

_COPIES = 4  # the library itself, and the temporaries of evaluating it
_CACHE_BYTES = 32 << 20  # larger chunks than this only miss the processor's cache


def chunk_size(cells_per_delay: int, budget_bytes: float, like: Tensor) -> int:
    budget = min(budget_bytes, _CACHE_BYTES) if like.device.type == "cpu" else budget_bytes
    return max(int(budget // (_COPIES * like.element_size() * cells_per_delay)), 1)


def reduce_libraries(
    library_at: Callable[[Tensor, slice], Tensor], delays: Tensor, targets: Tensor, terms: int, budget_bytes: float
) -> tuple[Tensor, Tensor]:
    """L'L as (delays, terms, terms) and L'y as (delays, targets, terms).

    `library_at(delays, rows)` returns (delays, terms, rows); `targets` is (rows, targets).
    """
    gram = targets.new_zeros(len(delays), terms, terms)
    moment = targets.new_zeros(len(delays), targets.shape[1], terms)
    row_chunk = min(chunk_size(terms, budget_bytes, targets), len(targets))
    delay_chunk = chunk_size(terms * row_chunk, budget_bytes, targets)
    for first_row in range(0, len(targets), row_chunk):
        rows = slice(first_row, first_row + row_chunk)
        for first in range(0, len(delays), delay_chunk):
            part = slice(first, first + delay_chunk)
            library = library_at(delays[part], rows)
            gram[part] += library @ library.mT
            moment[part] += torch.matmul(library, targets[rows]).mT
    return gram, moment
