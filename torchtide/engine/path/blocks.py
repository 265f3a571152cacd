"""Symmetric block-tridiagonal systems at linear cost: by cyclic reduction, or block by block where those are large."""

import torch
from torch import Tensor

_DENSE_WORK = 100**3  # members times size cubed, under which one dense factor costs less than the calls of more levels
_CALL_WORK = 32**3  # and over which one block costs a processor more than the calls for it


def with_zero_blocks(blocks: Tensor, before: int, after: int) -> Tensor:
    """Along the second of four axes. A negative count drops blocks."""
    return torch.constant_pad_nd(blocks, (0, 0, 0, 0, before, after))


def pair_matrices(first: Tensor, below: Tensor, second: Tensor) -> Tensor:
    """[[first, below'], [below, second]] for each block."""
    return torch.cat([torch.cat([first, below.mT], -1), torch.cat([below, second], -1)], -2)


def _dense(diagonal: Tensor, below: Tensor) -> Tensor:
    """(members, blocks x size, blocks x size): the lower half of a block-tridiagonal matrix, as one block."""
    members, count, size, _ = diagonal.shape
    whole = diagonal.new_zeros(members, count, size, count, size)
    whole.diagonal(0, 1, 3).copy_(diagonal.permute(0, 2, 3, 1))
    whole.diagonal(-1, 1, 3).copy_(below[:, :-1].permute(0, 2, 3, 1))
    return whole.view(members, count * size, count * size)


class BlockCholesky:
    """Factors H, given H[k, k] as `diagonal` and H[k + 1, k] as `below`, (members, blocks, size, size) each.

    The last block of `below` is zero. Each level eliminates the odd blocks, which leaves a system of the
    same form on the even ones, until that is small enough to be factored whole. Large blocks are eliminated one after
    another instead, which takes more calls but half the arithmetic. A member's `log_det` is not finite if its H is not
    positive definite.
    """

    def __init__(self, diagonal: Tensor, below: Tensor) -> None:
        members, count, size, _ = diagonal.shape
        self._size = size
        self._levels: list[tuple[int, Tensor, Tensor, Tensor, Tensor]] = []  # each matrix beside its transpose
        pivots, failures = [], []

        def inverse_root(blocks: Tensor, identity: Tensor) -> Tensor:
            root, failed = torch.linalg.cholesky_ex(blocks)
            pivots.append(root.diagonal(0, -2, -1).flatten(1))
            failures.append(failed.view(members, -1))
            return torch.linalg.solve_triangular(root, identity, upper=False)

        identity = torch.eye(size, dtype=diagonal.dtype, device=diagonal.device)
        in_turn = diagonal.is_cpu and members * size**3 > _CALL_WORK
        while not in_turn and count > 1 and members * (count * size) ** 3 > _DENSE_WORK:
            odd = count // 2
            inverse = inverse_root(diagonal[:, 1::2], identity)
            coupling = inverse @ torch.cat([below[:, : 2 * odd : 2], below[:, 1::2].mT], 3)
            upper, lower = ((transposed := coupling.mT) @ coupling).chunk(2, 2)
            between, following = lower.chunk(2, 3)
            diagonal = diagonal[:, ::2] - with_zero_blocks(following, 1, count % 2 - 1)
            diagonal.narrow(1, 0, odd).sub_(upper.narrow(3, 0, size))
            below = with_zero_blocks(between, 0, count % 2).neg_()
            self._levels.append((count, inverse, inverse.mT, coupling, transposed))
            count -= odd
        last, *later = diagonal.unbind(1) if in_turn else [_dense(diagonal, below)]
        self._turns = list[tuple[Tensor, Tensor]]()
        for following, under in zip(later, below.mT.unbind(1), strict=False):
            coupling = (inverse := inverse_root(last, identity)).bmm(under)
            last = following.baddbmm(coupling.mT, coupling, alpha=-1)
            self._turns.append((inverse, coupling))
        self._last = inverse_root(last, identity.new_ones(last.shape[1]).diag())
        self.log_det = torch.cat(pivots, 1).log_().sum(1).mul_(2).masked_fill_(torch.cat(failures, 1).any(1), torch.nan)

    def solve(self, right: Tensor) -> Tensor:
        """H^-1 right, for `right` of shape (members, blocks, size, columns).

        The solution takes the place of a copy of `right`, in which each level has every so many blocks.
        Blocks of zeros follow, so that the last block of any level has a neighbour. The copy is transposed: a
        product with few rows is several times faster than one with few columns.
        """
        (members, total, size, columns), stride, eliminated = right.shape, 1, []
        cells, block = with_zero_blocks(right.mT, 0, 1 << len(self._levels)).contiguous(), size * columns
        whole = cells.stride(0)
        for count, inverse, root, coupling, transposed in self._levels:
            # Each odd block of the level, and its two neighbours, of which the second is the next one's first.
            shape, steps = (members, count // 2, columns, size), (whole, 2 * stride * block, size, 1)
            before, odd, after = (cells.as_strided(shape, steps, place * stride * block) for place in range(3))
            whitened = odd @ root
            first, second = (whitened @ coupling).chunk(2, 3)
            before.sub_(first)
            after.sub_(second)
            eliminated.append((inverse, transposed, odd, (before, after), whitened))
            stride *= 2
        blocks = cells.unbind(1) if self._turns else ()
        turns = [*zip(self._turns, blocks, blocks[1:], strict=False)]
        for (inverse, coupling), own, following in turns:
            following.sub_(own.copy_(own.bmm(inverse.mT)).bmm(coupling))
        left = cells[:, len(turns) : total : stride].transpose(1, 2)
        left.copy_(left.reshape(members, columns, -1).bmm(self._last.mT).bmm(self._last).view_as(left))
        for (inverse, coupling), own, following in reversed(turns):
            own.copy_(own.sub_(following.bmm(coupling.mT)).bmm(inverse))
        for inverse, transposed, odd, sides, whitened in reversed(eliminated):
            odd.copy_(whitened.sub_(torch.cat(sides, 3) @ transposed) @ inverse)
        return cells.narrow(1, 0, total).mT

    def selected_inverse(self) -> tuple[Tensor, Tensor]:
        """The blocks of H^-1 where H has its own: (diagonal, below)."""
        size, last = self._size, self._last.mT @ self._last
        whole = last.unflatten(2, (-1, size)).unflatten(1, (-1, size))
        diagonal, below = (whole.diagonal(offset, 1, 3).permute(0, 3, 1, 2) for offset in (0, -1))
        diagonal, below = (with_zero_blocks(part, len(self._turns), k) for k, part in enumerate((diagonal, below)))
        for k, (inverse, coupling) in reversed([*enumerate(self._turns)]):
            transfer = inverse.mT.bmm(coupling)
            below[:, k] = cross = last.bmm(transfer.mT).neg_()
            diagonal[:, k] = last = inverse.mT.bmm(inverse).baddbmm_(transfer, cross, alpha=-1)
        for count, inverse, root, coupling, _ in reversed(self._levels):
            odd, spare = divmod(count, 2)
            transfer, following = root @ coupling, with_zero_blocks(diagonal, -1, 1 - spare)
            cross = transfer @ pair_matrices(diagonal.narrow(1, 0, odd), below.narrow(1, 0, odd), following)
            own = (root @ inverse).add_(cross @ transfer.mT)
            before, after = cross.neg_().chunk(2, 3)
            merged = torch.stack([diagonal, with_zero_blocks(own, 0, spare) if spare else own], 2)
            diagonal = merged.flatten(1, 2).narrow(1, 0, count)
            below = torch.stack([before, after.mT], 2).flatten(1, 2)
            below = with_zero_blocks(below, 0, 1) if spare else below
        return diagonal, below
