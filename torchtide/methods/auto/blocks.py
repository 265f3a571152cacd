"""Symmetric block-tridiagonal systems by cyclic reduction: linear cost, in log2(blocks) batched steps."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def _following(blocks: Tensor) -> Tensor:
    return pad(blocks[1:], (0, 0, 0, 0, 0, 1))


def pair_matrices(first: Tensor, below: Tensor, second: Tensor) -> Tensor:
    """[[first, below'], [below, second]] for each block."""
    return torch.cat([torch.cat([first, below.mT], 2), torch.cat([below, second], 2)], 1)


class BlockCholesky:
    """Factors H, given H[k, k] as `diagonal` and H[k + 1, k] as `below` (whose last block is zero).

    Each level eliminates the odd blocks, which leaves a system of the same form on the even ones.
    `log_det` is not finite if H is not positive definite.
    """

    def __init__(self, diagonal: Tensor, below: Tensor) -> None:
        size = diagonal.shape[-1]
        identity = torch.eye(size, dtype=diagonal.dtype, device=diagonal.device)
        self._levels: list[tuple[int, Tensor, Tensor]] = []
        pivots, failures = [], []

        def inverse_root(blocks: Tensor) -> Tensor:
            root, failed = torch.linalg.cholesky_ex(blocks)
            pivots.append(root.diagonal(dim1=-2, dim2=-1).flatten())
            failures.append(failed)
            return torch.linalg.solve_triangular(root, identity, upper=False)

        while (count := len(diagonal)) > 1:
            odd = count // 2
            inverse = inverse_root(diagonal[1::2])
            coupling = inverse @ torch.cat([below[: 2 * odd : 2], below[1::2].mT], 2)
            update = coupling.mT @ coupling
            diagonal = diagonal[::2].clone()
            diagonal[:odd] -= update[:, :size, :size]
            diagonal[1:] -= update[: len(diagonal) - 1, size:, size:]
            below = pad(-update[:, size:, :size], (0, 0, 0, 0, 0, count % 2))
            self._levels.append((count, inverse, coupling))
        self._last = inverse_root(diagonal)
        self.log_det = torch.nan if torch.cat(failures).any() else 2 * float(torch.cat(pivots).log().sum())

    def solve(self, right: Tensor) -> Tensor:
        """H^-1 right, for `right` of shape (blocks, size, columns)."""
        size, whitened = right.shape[1], []
        for count, inverse, coupling in self._levels:
            whitened.append(inverse @ right[1::2])
            update = coupling.mT @ whitened[-1]
            right = right[::2].clone()
            right[: count // 2] -= update[:, :size]
            right[1:] -= update[: len(right) - 1, size:]
        solution = self._last.mT @ (self._last @ right)
        for count, inverse, coupling in reversed(self._levels):
            around = torch.cat([solution, _following(solution)], 1)[: count // 2]
            merged = solution.new_empty(count, *solution.shape[1:])
            merged[::2], merged[1::2] = solution, inverse.mT @ (whitened.pop() - coupling @ around)
            solution = merged
        return solution

    def selected_inverse(self) -> tuple[Tensor, Tensor]:
        """The blocks of H^-1 where H has its own: (diagonal, below)."""
        diagonal = self._last.mT @ self._last
        below, size = torch.zeros_like(diagonal), diagonal.shape[-1]
        for count, inverse, coupling in reversed(self._levels):
            odd = count // 2
            transfer = inverse.mT @ coupling
            cross = -(transfer @ pair_matrices(diagonal, below, _following(diagonal))[:odd])
            merged = diagonal.new_empty(count, size, size)
            merged[::2], merged[1::2] = diagonal, inverse.mT @ inverse - cross @ transfer.mT
            diagonal, below = merged, torch.zeros_like(merged)
            below[: 2 * odd : 2], below[1::2] = cross[..., :size], cross[..., size:].mT
        return diagonal, below
