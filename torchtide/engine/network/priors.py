"""What is assumed of a link before the data: that it exists, its delay, its shape and its size."""

import math
from collections.abc import Set
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtide.engine.network.series import BENDS, Series

SHAPES = (1, 3, 1 + BENDS)  # the features that a link reads: a line, a broad curve, or a fine one
SHAPE_LOG_SHARES = tuple(map(math.log, (0.7, 0.2, 0.1)))
AT_ONCE = 0.2  # the share of the links between two series that have no delay
_EVEN_UP_TO = 5.0  # samples: the density of a delay is about even below this, and log-uniform above
_OWN_FEEDBACK = 0.1  # the probability that a series feeds back on itself after a delay
_OWN_SHORTEST, _OWN_RADIANS = 2.0, 1.2  # samples and radians: a shorter feedback only stands for a derivative
_LINE_SD, _BEND_SD = 0.4, 0.3  # of the weights, in the size of what links could explain; the k-th bend has 1 / k of it


def slab(unit: float, like: Tensor) -> Tensor:
    """(features,): the prior sd of each weight of a link."""
    return unit * like.new_tensor([_LINE_SD, *(_BEND_SD / k for k in range(1, BENDS + 1))])


@dataclass(frozen=True)
class LinkPrior:
    series: Series
    shortest: float  # delay that is allowed, in samples
    longest: float
    required: Set[tuple[int, int]] = frozenset()  # source and target
    forbidden: Set[tuple[int, int]] = frozenset()
    curves: bool = True
    late: Set[tuple[int, int]] = frozenset()  # links that may not act within one sample

    def log_odds(self, source: Tensor, target: Tensor | int, others: Tensor | int) -> Tensor:
        """That a link exists, given how many `others` the target has from other series.

        The share of the possible sources that drive a target is beta distributed, with about one source expected.
        """
        sources = len(self.series.values) - 1
        odds = torch.as_tensor(
            (1 + others) / (max(sources - 1, 1) + sources - 1 - others + 1e-9),
            dtype=torch.float64,
            device=source.device,
        ).log()
        odds = torch.where(source == target, math.log(_OWN_FEEDBACK / (1 - _OWN_FEEDBACK)), odds)
        for pairs, value in ((self.required, 1e6), (self.forbidden, -math.inf)):
            for first, last in pairs:
                odds = odds.masked_fill((source == first) & (last == target), value)
        return odds

    def shape_log_shares(self, like: Tensor) -> Tensor:
        return like.new_tensor(SHAPE_LOG_SHARES if self.curves else (0.0, -math.inf, -math.inf))

    def range_of(self, source: int, target: int) -> tuple[float, float]:
        """Of the delays that are not zero."""
        if source != target:
            return max(self.shortest, float((source, target) in self.late)), self.longest
        unseen = _OWN_SHORTEST + self.series.smoothing_reach[target]  # its smoothed past must not hold its present
        return max(self.shortest, unseen, _OWN_RADIANS * self.series.radians[target]), self.longest

    def at_once(self, source: int, target: int) -> float:
        return AT_ONCE if source != target and (source, target) not in self.late else 0.0

    def shares(self, source: int, target: int, edges: Tensor) -> Tensor:
        """The probability of a delay between each two `edges`, given the link. That of no delay is apart."""
        low, high = self.range_of(source, target)
        if high <= low:
            return torch.zeros_like(edges[1:])
        shares = (edges.clamp(low, high) + _EVEN_UP_TO).log().diff() / math.log(
            (high + _EVEN_UP_TO) / (low + _EVEN_UP_TO)
        )
        return shares * (1 - self.at_once(source, target))
