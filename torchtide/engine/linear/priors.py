"""What is assumed of a link before the data: that it exists, its delay, its shape and its size. Times are in nodes."""

import math
from collections.abc import Mapping, Set
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchtide.engine.linear.series import BENDS

SHAPES = (1, 3, 1 + BENDS)  # the features that a link reads: a line, a broad curve, or a fine one
SHAPE_LOG_SHARES = tuple(map(math.log, (0.7, 0.2, 0.1)))
SURELY = 1e4  # the log odds of a required link
_EVEN_UP_TO = 5.0  # the density of a delay is about even below this, and log-uniform above
_DRIVEN_AT_ONCE = 0.6  # the share of the series that an unmeasured driver reaches with no delay
_LOG_ODDS_OF_A_DIFFERENCE = -2.0
_OWN_FEEDBACK = 0.1  # the probability that a series feeds back on itself after a delay
_LINE_SD, _BEND_SD = 0.5, 0.3  # of the weights, in the size of what links could explain; the k-th bend has 1 / k of it

Pair = tuple[int, int]  # a source and a target


def slab(unit: Tensor | float, like: Tensor) -> Tensor:
    """(features,): the prior sd of each weight of a link."""
    return unit * like.new_tensor([_LINE_SD, *(_BEND_SD / k for k in range(1, BENDS + 1))])


@dataclass(frozen=True)
class LinkPrior:
    """The sources are numbered: first the columns, then each column less the target, and then unmeasured drivers."""

    columns: int
    shortest: float  # delay
    longest: float
    required: Set[Pair] = frozenset()
    forbidden: Set[Pair] = frozenset()
    prompt: Set[Pair] = frozenset()  # links that may have no delay
    earliest: Mapping[Pair, float] = field(default_factory=dict)  # links that may not act at once, or sooner than this
    known_delays: tuple[float, ...] = ()
    free_delays: bool = True
    curves: bool = True
    gaps: tuple[float, ...] = ()  # between the usual samples of each target
    late_drivers: Set[int] = frozenset()  # sources that are the echo of a driver, and may have any delay but none
    followers: Set[Pair] = frozenset()  # a series and one that it only follows, which may have no product of it
    echoes: Set[Pair] = frozenset()  # from a copy to its original, which makes the original's own feedback
    second_sensors: Set[Pair] = frozenset()  # from a series to one that shows the same, with more noise
    density: float = 1.0  # the links that a target is expected to have
    at_once: float = 0.2  # the share of the links between two series that have no delay
    copies: float = 0.25  # the share of the targets with links that are of order zero

    @property
    def first_driver(self) -> int:
        return 2 * self.columns

    def is_driver(self, source: int) -> bool:
        return source >= self.first_driver

    def is_difference(self, source: int) -> bool:
        return self.columns <= source < self.first_driver

    def column_of(self, source: int) -> int:
        """A driver keeps its number."""
        return source - self.columns * self.is_difference(source)

    def counts(self, source: int, target: int) -> bool:
        """Whether it is a link from another column."""
        return source != target and not self.is_driver(source)

    def log_odds(self, source: int, target: int, others: int) -> float:
        """That a link exists, given how many `others` the target has from other columns.

        The share of the possible sources that drive a target is beta distributed.
        """
        if (source, target) in self.required:
            return SURELY
        if (self.column_of(source), target) in self.forbidden:
            return -math.inf
        if self.is_driver(source) and source not in self.late_drivers:
            return 0.0
        if source == target or (source, target) in self.echoes or source in self.late_drivers:
            return math.log(self.density * _OWN_FEEDBACK / (1 - _OWN_FEEDBACK))
        sources = self.columns - 1
        odds = (1 + others) / max(max(sources - 1, 2) + sources - 1 - others, 1)
        return math.log(self.density * odds) + _LOG_ODDS_OF_A_DIFFERENCE * self.is_difference(source)

    def shape_log_shares(self, like: Tensor) -> Tensor:
        return like.new_tensor(SHAPE_LOG_SHARES if self.curves else (0.0, -math.inf, -math.inf))

    def _earliest(self, pair: Pair) -> float:
        """Negative if the link may act at once. A difference must not read the sample that it is to explain."""
        if pair[0] in self.late_drivers:
            return self.gaps[pair[1]] / 2
        earliest = self.earliest.get((self.column_of(pair[0]), pair[1]), -1.0)
        return max(earliest, self.gaps[pair[1]]) if self.is_difference(pair[0]) else earliest

    def _is_prompt(self, pair: Pair) -> bool:
        return (self.column_of(pair[0]), pair[1]) in self.prompt

    def range_of(self, pair: Pair) -> tuple[float, float]:
        """Of the delays that are neither zero nor known. It may be empty."""
        if pair[0] in self.late_drivers:
            return self._earliest(pair), self.longest
        if self.is_driver(pair[0]):
            return 0.0, self.longest
        return max(self.shortest, self._earliest(pair)), self.longest * (self.free_delays and not self._is_prompt(pair))

    def fixed_delays(self, pair: Pair) -> list[tuple[float, float]]:
        """Zero and each known delay, with its probability given the link."""
        earliest, (low, high) = self._earliest(pair), self.range_of(pair)
        at_once = _DRIVEN_AT_ONCE if self.is_driver(pair[0]) else self.at_once
        known = [float(delay >= earliest and not self._is_prompt(pair)) for delay in self.known_delays]
        delayed = (1 - at_once) / max(sum(known) + (high > low), 1)
        shares = [at_once * (earliest < 0), *(delayed * allowed for allowed in known)]
        whole = sum(shares) + delayed * (high > low) or 1.0
        return [(delay, share / whole) for delay, share in zip((0.0, *self.known_delays), shares, strict=True)]

    def shares(self, pair: Pair, edges: Tensor) -> Tensor:
        """The probability of any other delay between each two `edges`, given the link."""
        low, high = self.range_of(pair)
        if high <= low:
            return torch.zeros_like(edges[..., 1:])
        shares = (edges.clamp(low, high) + _EVEN_UP_TO).log().diff() / math.log1p((high - low) / (low + _EVEN_UP_TO))
        return shares * (1 - sum(share for _, share in self.fixed_delays(pair)))
