"""What a method takes and what it hands back. Nothing here knows of files or terminals."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from torch import Tensor

from torchtide.data.signals import Signal
from torchtide.terms.library import Entry, Library

Normal = tuple[float, float]  # mean and standard deviation


@dataclass(frozen=True)
class Component:
    """One equation at one mode of its delays, which are named shortest first."""

    probability: float
    weights: dict[Entry, Normal]
    delays: tuple[Normal, ...]
    log_constants: dict[str, Normal] = field(default_factory=dict)


@dataclass(frozen=True)
class Draws:
    """Joint posterior draws, in the user's units. On the log scale, noise and forcing are relative."""

    weights: Tensor  # (draws, states, terms), zero where a term is out
    delays: Tensor  # (draws, delays), NaN where a draw has fewer
    constants: Tensor  # (draws, constants), NaN where a draw does not use one
    noise: Tensor  # (draws, states)
    tail: Tensor  # (draws, nodes, states): the path at the last nodes of the last record
    forcing_sd: Tensor  # (draws, states): of the innovations of the unexplained rate
    forcing_memory: Tensor  # (draws, states, 2): its AR coefficients
    forcing_last: Tensor  # (draws, states, 2): its last two values, latest first


@dataclass(frozen=True)
class Path:
    """The fitted path of all records, on nodes `step` apart."""

    step: float
    record: Tensor  # (nodes,)
    times: Tensor  # (nodes,)
    mean: Tensor  # (nodes, states)
    sd: Tensor  # (nodes, states)
    is_log: Tensor  # (states,)
    offset: Tensor  # (states,): the log scale is log(x + offset)


@dataclass(frozen=True)
class Trace:
    """Consecutive sweeps of the sampler."""

    delays: Tensor  # (sweeps, chains, delays)
    weights: Tensor  # (sweeps, chains, states, terms)
    noise: Tensor  # (sweeps, chains, states)


@dataclass(frozen=True)
class Outcome:
    library: Library
    components: list[Component]
    draws: Draws
    path: Path
    trace: Trace
    signals: Sequence[Signal]  # the inputs of the last record
    delay_range: tuple[float, float]
    delay_resolution: float  # delays closer than this belong to one mode
    noise: list[float]
    unexplained: list[float]  # share of each state's squared rate of change
    diagnostics: dict[str, float]
    warnings: list[str]
    outliers: list[tuple[int, float, int]] = field(default_factory=list)  # record, time, state
    misshapen: list[str] = field(default_factory=list)  # states whose residuals still hold signal
    median_model: bool = False  # select every term with a probability above one half, as the paper does


class Monitor:
    """Hears how a fit is going. This one ignores it."""

    def stage(self, name: str, steps: int | None = None) -> None:
        """A new part of the work begins."""

    def fitted(self, log_evidence: float, delays: Sequence[float], size: int) -> None:
        """The search has fitted one more equation."""

    def sampled(self, first_sweep: int, trace: Trace, library: Library) -> None:
        """The sampler has made some more sweeps."""
