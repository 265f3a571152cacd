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
            diagonal[:, :odd].sub_(update[..., :size, :size])
            diagonal[:, 1:].sub_(update[:, : count - odd - 1, size:, size:])
            below = pad(-update[..., size:, :size], (0, 0, 0, 0, 0, count % 2))
            self._levels.append((count, inverse, coupling))
        self._last = inverse_root(_dense(diagonal, below))
        self.log_det = (2 * torch.cat(pivots, 1).log().sum(1)).masked_fill(torch.cat(failures, 1).any(1), torch.nan)

    def solve(self, right: Tensor) -> Tensor:
        """H^-1 right, for `right` of shape (members, blocks, size, columns).

        The solution takes the place of a copy of `right`, in which each level has every so many blocks.
        Blocks of zeros follow, so that the last block of any level has a neighbour.
        """
        total, stride, eliminated = right.shape[1], 1, []
        cells = pad(right, (0, 0, 0, 0, 0, 1 << len(self._levels)))
        for count, inverse, coupling in self._levels:
            end = count // 2 * 2 * stride
            before, odd, after = (cells[:, k * stride : end + k * stride : 2 * stride] for k in range(3))
            whitened = inverse @ odd
            for neighbour, update in zip((before, after), (coupling.mT @ whitened).chunk(2, 2), strict=True):
                neighbour.sub_(update)
            eliminated.append((before, odd, after, whitened))
            stride *= 2
        left = cells[:, :total:stride]
        left.copy_((self._last.mT @ (self._last @ left.flatten(1, 2)[:, None])).view(left.shape))
        for (_, inverse, coupling), (before, odd, after, whitened) in zip(
            self._levels[::-1], eliminated[::-1], strict=True
        ):
            odd.copy_(inverse.mT @ whitened.sub_(coupling @ torch.cat([before, after], 2)))
        return cells[:, :total]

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
