"""A delay equation in the flat layout that both solvers use, and the times where its solution has kinks."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torchtide.solve.history import History

Rate = Callable[[Tensor, Tensor, Tensor], Tensor]
_MAX_KINKS = 150


@dataclass(frozen=True)
class Equation:
    f: Rate
    history: History
    delays: Tensor  # (members, delays)
    start: Tensor
    end: Tensor

    def initial(self) -> Tensor:
        return self.history(self.start.expand(self.history.members, 1))[:, 0]

    def rate(self, t: Tensor, x: Tensor, past: Tensor) -> Tensor:
        """`t` is (members,), `x` is (members, features) and `past` is (delays, members, features)."""
        shape = self.history.shape
        if x.shape == shape:  # the usual batch of states needs no reshaping
            return self.f(t.view(self.history.time_shape), x, past).expand(shape)
        value = self.f(t.view(self.history.time_shape), x.view(shape), past.view(len(past), *shape))
        return value.expand(shape).reshape(x.shape)

    def kinks(self, depth: int) -> Tensor:
        """(members, kinks): the slope jumps at the start, and each sum of delays echoes it one derivative higher."""
        count = self.delays.shape[1]
        sums: list[list[int]] = []
        for size in range(1, depth + 1):
            more = [
                [c.count(i) for i in range(count)] for c in itertools.combinations_with_replacement(range(count), size)
            ]
            if sums and len(sums) + len(more) > _MAX_KINKS:
                break
            sums += more
        return self.start + self.delays @ self.delays.new_tensor(sums).view(len(sums), count).T
