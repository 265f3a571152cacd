"""The equation of one target: its own dynamics, its links, and what else explains it."""

import math
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import pad

from torchtide.engine.linear.drivers import Drivers
from torchtide.engine.linear.dynamics import Dynamics
from torchtide.engine.linear.joint_odds import JointOdds
from torchtide.engine.linear.priors import SHAPES, LinkPrior, Pair
from torchtide.engine.linear.series import Nodes, Series, Source

_ABOUT = 2.0  # samples by which the delays of one link may differ between two fits


class Link(NamedTuple):
    source: int
    delay: float  # in nodes
    shape: int  # its place in SHAPES


class Kind(Enum):
    LEVEL = auto()
    TREND = auto()
    WAVE = auto()
    SLOPE = auto()  # of the target's last sample, beyond what stable poles can give
    BEND = auto()  # of that sample
    PRODUCT = auto()  # of two series


class Late(NamedTuple):
    """The delay of a product's factor, in nodes. It has none unless one is given."""

    delay: float = 0.0
    sd: float = 0.0
    log_share: float = 0.0  # of the delay's prior, that its posterior keeps


class Part(NamedTuple):
    """Columns beside the links that are in or out together."""

    kind: Kind
    number: int = 0
    other: int = 0
    late: tuple[Late, Late] = (Late(), Late())

    @property
    def factors(self) -> tuple[int, int]:
        """The columns of a product."""
        return self.number, self.other

    @property
    def is_late(self) -> bool:
        return any(factor.delay for factor in self.late)


@dataclass(frozen=True)
class Context:
    """What all targets share. The states come first among the series, and then the inputs."""

    nodes: Nodes
    prior: LinkPrior
    states: int
    lines: Sequence[float] = ()  # of the spectrum, in radians a node
    trend: bool = False
    series: Sequence[Series] = ()
    alone: Sequence[Source] = ()  # each from its own samples
    linked: Sequence[Source] = ()  # each from its sources too
    links: Set[Pair] = frozenset()  # those that `linked` has
    drivers: Drivers | None = None

    def source(self, source: int, target: int) -> Source:
        """A path that was drawn from the target would hand the target its own samples."""
        if self.prior.is_driver(source):
            assert self.drivers is not None
            return self.drivers.seen_by(target)[source - self.prior.first_driver]
        column = self.prior.column_of(source)
        path = (self.alone if column == target or (target, column) in self.links else self.linked)[column]
        if source == column:
            return path
        difference = path.features[0] - self.own_share(source, target) * self.series[target].newest
        return replace(path, features=pad(difference[None], (0, 0, 0, SHAPES[-1] - 1)))

    def own_share(self, source: int, target: int) -> float:
        """How much of the standardised target a source subtracts: as much as makes a difference in the user's units."""
        if not self.prior.is_difference(source):
            return 0.0
        return float(self.series[target].scale.spread / self.series[self.prior.column_of(source)].scale.spread)

    def are_alike(self, column: int, target: int) -> bool:
        """Whether two columns have about the same level and size, so that one may follow their difference."""
        one, other = self.series[column].scale, self.series[target].scale
        if column == target or one.any_log or other.any_log:
            return False
        return bool(
            (one.centre - other.centre).abs() + (one.spread - other.spread).abs() < one.spread.minimum(other.spread)
        )

    def joins_series(self, link: Link, target: int) -> bool:
        """Whether it comes from another state, of which the target is not just a second sensor."""
        pair = self.prior.column_of(link.source), target
        return link.source != target and pair[0] < self.states and pair not in self.prior.second_sensors

    def joint_odds(self, sources: Sequence[int], target: int, delays: Tensor, decided: bool) -> tuple[Tensor, Tensor]:
        """For `conditional.with_joint_odds`, at the `delays`, (sources, candidates).

        A search takes the links at once as `decided`: of several accounts that nearly tie, it must have one.
        """
        known = self.drivers.odds if self.drivers else {}
        rows = [known.get((self.prior.column_of(source), target), JointOdds()) for source in sources]
        at_once, within, chosen, late, delay = delays.new_tensor(rows).T
        at_once = at_once.where(at_once.isnan(), 2 * chosen - 1) if decided else at_once
        is_prompt, gap = delays < within[:, None], self.prior.gaps[target]
        groups = torch.stack([is_prompt, ~is_prompt & ((delays - delay[:, None]).abs() < _ABOUT * gap)], 1)
        joint = torch.stack([at_once, late], 1)
        return groups & ~joint.isnan()[..., None], joint

    def is_held(self, source: int) -> bool:
        return not self.prior.is_driver(source) and self.alone[self.prior.column_of(source)].held

    @property
    def usual_rows(self) -> float:
        return sum(len(series.rows) for series in self.series[: self.states]) / self.states

    @property
    def length(self) -> int:
        """Of a Fourier transform of the nodes. No delay wraps around, since a record has nodes before its start."""
        return next_fast_len(len(self.nodes), real=True)

    @cached_property
    def spectra(self) -> Tensor:
        """(series, the features of a broad curve, frequencies)."""
        return torch.fft.rfft(torch.stack([source.features[: SHAPES[1]] for source in self.alone]), self.length)

    @cached_property
    def ramp(self) -> tuple[float, float]:
        """The trend's column is the time less the first of these, over the second."""
        times = self.nodes.times[self.nodes.inside]
        return float(times.mean()), float(times.std())


@dataclass(frozen=True)
class Equation:
    target: int
    series: Series
    dynamics: Dynamics
    parameters: Tensor
    weights: Tensor  # (rows,): by which each standardised innovation is multiplied; small in a burst
    links: tuple[Link, ...] = ()
    parts: tuple[Part, ...] = ()
    sizes: Mapping[int, float] = field(default_factory=dict)  # by source: the mean squared slope of its link
    log_evidence: float = -math.inf  # of the standardised series, with all priors
    delay_sds: Mapping[int, float] = field(default_factory=dict)  # by source
    dispersion: float = 1.0  # by which the weights scatter between stretches more than chance would make them
    misfit: float = 1.0  # by which the rows tell less of a link from a column, since unmeasured drivers move the target
