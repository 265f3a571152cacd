"""Symmetric block-tridiagonal systems by cyclic reduction: linear cost, in log2(blocks) batched steps."""

import torch
from torch import Tensor
from torch.nn.functional import pad

_DENSE_WORK = 72**3  # members times size cubed, under which one dense factor costs less than the calls of more levels


def _following(blocks: Tensor) -> Tensor:
    return pad(blocks[:, 1:], (0, 0, 0, 0, 0, 1))


def pair_matrices(first: Tensor, below: Tensor, second: Tensor) -> Tensor:
    """[[first, below'], [below, second]] for each block."""
    size = first.shape[-1]
    whole = first.new_empty(*first.shape[:-2], 2 * size, 2 * size)
    whole[..., :size, :size], whole[..., :size, size:] = first, below.mT
    whole[..., size:, :size], whole[..., size:, size:] = below, second
    return whole


def _dense(diagonal: Tensor, below: Tensor) -> Tensor:
    """(members, 1, blocks x size, blocks x size): the lower half of a block-tridiagonal matrix, as one block."""
    members, count, size, _ = diagonal.shape
    whole = diagonal.new_zeros(members, count, size, count, size)
    whole.diagonal(0, 1, 3).copy_(diagonal.permute(0, 2, 3, 1))
    whole.diagonal(-1, 1, 3).copy_(below[:, :-1].permute(0, 2, 3, 1))
    return whole.view(members, 1, count * size, count * size)


class BlockCholesky:
    """Factors H, given H[k, k] as `diagonal` and H[k + 1, k] as `below`, (members, blocks, size, size) each.

    The last block of `below` is zero. Each level eliminates the odd blocks, which leaves a system of the
    same form on the even ones, until that is small enough to be factored whole. A member's `log_det` is not finite if
    its H is not positive definite.
    """

    def __init__(self, diagonal: Tensor, below: Tensor) -> None:
        size = diagonal.shape[-1]
        self._size = size
        self._levels: list[tuple[int, Tensor, Tensor]] = []
        pivots, failures = [], []

        def inverse_root(blocks: Tensor) -> Tensor:
            root, failed = torch.linalg.cholesky_ex(blocks)
            pivots.append(root.diagonal(dim1=-2, dim2=-1).flatten(1))
            failures.append(failed)
            identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
            return torch.linalg.solve_triangular(root, identity, upper=False)

        while (count := diagonal.shape[1]) > 1 and len(diagonal) * (count * size) ** 3 > _DENSE_WORK:
            odd = count // 2
            inverse = inverse_root(diagonal[:, 1::2])
            coupling = inverse @ torch.cat([below[:, : 2 * odd : 2], below[:, 1::2].mT], 3)
            update = coupling.mT @ coupling
            diagonal = diagonal[:, ::2].clone()
            diagonal[:, :odd] -= update[..., :size, :size]
            diagonal[:, 1:] -= update[:, : count - odd - 1, size:, size:]
            below = pad(-update[..., size:, :size], (0, 0, 0, 0, 0, count % 2))
            self._levels.append((count, inverse, coupling))
        self._last = inverse_root(_dense(diagonal, below))
        self.log_det = (2 * torch.cat(pivots, 1).log().sum(1)).masked_fill(torch.cat(failures, 1).any(1), torch.nan)

    def solve(self, right: Tensor) -> Tensor:
        """H^-1 right, for `right` of shape (members, blocks, size, columns)."""
        size, whitened = right.shape[2], []
        for count, inverse, coupling in self._levels:
            whitened.append(inverse @ right[:, 1::2])
            update = coupling.mT @ whitened[-1]
            right = right[:, ::2].clone()
            right[:, : count // 2] -= update[:, :, :size]
            right[:, 1:] -= update[:, : right.shape[1] - 1, size:]
        solution = (self._last.mT @ (self._last @ right.flatten(1, 2)[:, None])).view(right.shape)
        for count, inverse, coupling in reversed(self._levels):
            around = torch.cat([solution, _following(solution)], 2)[:, : count // 2]
            merged = solution.new_empty(len(solution), count, *solution.shape[2:])
            merged[:, ::2], merged[:, 1::2] = solution, inverse.mT @ (whitened.pop() - coupling @ around)
            solution = merged
        return solution

    def selected_inverse(self) -> tuple[Tensor, Tensor]:
        """The blocks of H^-1 where H has its own: (diagonal, below)."""
        size, last = self._size, self._last[:, 0]
        whole = (last.mT @ last).unflatten(2, (-1, size)).unflatten(1, (-1, size))
        diagonal, below = (whole.diagonal(offset, 1, 3).permute(0, 3, 1, 2) for offset in (0, -1))
        below = pad(below, (0, 0, 0, 0, 0, 1))
        for count, inverse, coupling in reversed(self._levels):
            odd = count // 2
            transfer = inverse.mT @ coupling
            cross = (transfer @ pair_matrices(diagonal[:, :odd], below[:, :odd], _following(diagonal)[:, :odd])).neg_()
            merged = diagonal.new_empty(len(diagonal), count, size, size)
            merged[:, ::2], merged[:, 1::2] = diagonal, inverse.mT @ inverse - cross @ transfer.mT
            diagonal, below = merged, torch.zeros_like(merged)
            below[:, : 2 * odd : 2], below[:, 1::2] = cross[..., :size], cross[..., size:].mT
        return diagonal, below
