"""What a method takes and what it hands back. Nothing here knows of files or terminals."""

import itertools
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.data.signals import Signal
from torchtide.model.form import Form
from torchtide.model.model import Model
from torchtide.posterior.result import Result
from torchtide.terms.library import Entry, Library

DELAY, NO_DELAY, UNDECIDED = "delay", "no delay", "undecided"  # the verdicts
Z95 = 1.959964
# The factors on the expected number of terms and on the weights' prior sd, by which a result's sensitivity is judged.
OTHER_PRIORS = tuple(itertools.product((0.5, 1.0, 2.0), repeat=2))
_ONE_SIGN = 0.7  # a link's mean slope over its mean absolute slope


class Bell(NamedTuple):
    """A normal density that may be wider on one side of its median than on the other."""

    centre: float
    below: float
    above: float

    @staticmethod
    def through(function: Callable[[float], float], mean: float, sd: float) -> "Bell":
        """With the median and the central 95% of a rising function of a normal variable."""
        low, centre, high = (function(mean + side * Z95 * sd) for side in (-1, 0, 1))
        return Bell(centre, (centre - low) / Z95, (high - centre) / Z95)

    @staticmethod
    def around(centre: float, draws: Tensor) -> "Bell":
        low, high = draws.quantile(draws.new_tensor([0.025, 0.975])).tolist()
        return Bell(centre, max(centre - low, 0) / Z95, max(high - centre, 0) / Z95)

    @property
    def sd(self) -> float:
        return (self.below + self.above) / 2


def estimate_from(draws: Tensor) -> dict[str, float]:
    """As a result has it. The median stands for the mean, which a far mode would drag to where no draw is."""
    lo, middle, hi = draws.quantile(draws.new_tensor([0.025, 0.5, 0.975])).tolist()
    return {"mean": middle, "sd": float(draws.std(correction=0)), "lo": lo, "hi": hi}


def centre_from(lags: Tensor) -> dict[str, float] | None:
    """From draws of a mean lag, which are NaN where the response has no centre. Nearly all must have one."""
    return estimate_from(lags[lags.isfinite()]) if lags.isfinite().double().mean() > 0.9 else None


def sign_of(slopes: Tensor) -> int:
    """Of a link with these slopes along the record: zero if it both raises and lowers."""
    balance = float(slopes.sum() / slopes.abs().sum().clamp_min(1e-300))
    return (balance > _ONE_SIGN) - (balance < -_ONE_SIGN)


@dataclass(frozen=True)
class Component:
    """One equation at one mode of its delays, which are named shortest first."""

    probability: float
    weights: dict[Entry, Bell]
    delays: tuple[Bell, ...]
    constants: dict[str, Bell] = field(default_factory=dict)
    spreads: tuple[Bell, ...] = ()  # of the delays, if they are spread
    form: Form = field(default_factory=Form)
    exact: bool = True  # whether it needs no forcing
    prior_factors: Sequence[float] = ()  # the log of the factor on its evidence, under each of the `OTHER_PRIORS`
    explanation: str = ""  # in words, where that does not follow from its form and the shape of the record
    solution: int = 0  # numbers the modes that its method has told apart, by any of the parameters


class Rival(NamedTuple):
    """The best fit of some kind, however improbable."""

    component: Component
    library: Library
    log_evidence: float


class StateForcing(NamedTuple):
    """Of one state, as `Draws` has it. Each part is for every draw, or the same for all."""

    sd: Tensor
    memory: Tensor
    last: Tensor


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
    spreads: Tensor  # (draws, delays): the sd of each delay's gamma density; zero for a fixed delay
    coefficients: Tensor  # (draws, coefficients): of the library's unknown functions in turn; zero where one is out
    shifts: Tensor  # (draws, delays): added in forecasts, where a draw has read an input otherwise than they do

    @staticmethod
    def of(
        library: Library,
        *,
        weights: Tensor | Mapping[Entry, Tensor | float],
        noise: Tensor,
        tail: Tensor,
        delays: Tensor,
        spreads: Tensor | None = None,
        constants: Mapping[str, Tensor] | None = None,
        constant_names: Sequence[str] = (),
        coefficients: Mapping[str, Tensor] | None = None,
        forcing: Mapping[int, "StateForcing"] | None = None,
    ) -> "Draws":
        """What an engine has drawn, in the places of a library. All that it leaves out is marked as absent.

        The `delays` and their `spreads` take the first slots. `forcing` is by state.
        """
        count, states = len(tail), len(library.states)
        if not isinstance(weights, Tensor):
            entries, weights = weights, tail.new_zeros(count, states, len(library.terms))
            for (state, term), values in entries.items():
                weights[:, state, term] = values
        named = tail.new_full((count, len(constant_names)), torch.nan)
        # A sensor that passes no input on has that gain at zero, where any other constant is simply not used.
        known: dict[str, Tensor | float] = {**{d.name: 0.0 for d in library.direct}, **(constants or {})}
        for name, constant in known.items():
            if name in constant_names:
                named[:, constant_names.index(name)] = constant
        sd, memory, last = (tail.new_zeros(count, states, *more) for more in ((), (2,), (2,)))
        for state, drawn in (forcing or {}).items():
            sd[:, state], memory[:, state], last[:, state] = drawn
        sizes, unused = library.unknowns.items(), (0, library.delay_count - delays.shape[1])
        functions = ((coefficients or {}).get(name, tail.new_zeros(count, size)) for name, size in sizes)
        return Draws(
            weights=weights,
            delays=pad(delays, unused, value=torch.nan),
            constants=named,
            noise=noise.expand(count, -1),
            tail=tail,
            forcing_sd=sd,
            forcing_memory=memory,
            forcing_last=last,
            spreads=pad(torch.zeros_like(delays) if spreads is None else spreads, unused),
            coefficients=torch.cat([tail.new_zeros(count, 0), *functions], 1),
            shifts=tail.new_zeros(count, library.delay_count),
        )

    @property
    def term_shares(self) -> dict[Entry, float]:
        """Of each term that any draw has, the share that do."""
        shares = self.weights.ne(0).double().mean(0)
        return {(state, term): float(shares[state, term]) for state, term in shares.nonzero().tolist()}

    @property
    def delay_shares(self) -> list[float]:
        return self.delays.isfinite().double().mean(0).tolist()

    def take(self, rows: Tensor | slice) -> "Draws":
        return Draws(*(part[rows] for part in vars(self).values()))

    @staticmethod
    def joined(parts: Sequence["Draws"], order: Tensor) -> "Draws":
        nodes = max(part.tail.shape[1] for part in parts)
        fields = {name: [getattr(part, name) for part in parts] for name in Draws.__dataclass_fields__}
        fields["tail"] = [torch.cat([t[:, :1].expand(-1, nodes - t.shape[1], -1), t], 1) for t in fields["tail"]]
        return Draws(**{name: torch.cat(values)[order] for name, values in fields.items()})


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
    distortion: Tensor  # (nodes, states): what a sensor adds to its state; `mean` includes it


def in_chains(values: Tensor, chains: int) -> Tensor:
    """(sweeps, chains, ...), of draws that come sweep by sweep."""
    chains = chains if len(values) >= chains else 1
    return values[: len(values) // chains * chains].unflatten(0, (len(values) // chains, chains))


@dataclass(frozen=True)
class Trace:
    """Consecutive sweeps of the sampler whose draws are reported."""

    delays: Tensor  # (sweeps, chains, delays)
    weights: Tensor  # (sweeps, chains, states, terms)
    noise: Tensor  # (sweeps, chains, columns)
    constants: Tensor  # (sweeps, chains, constants)

    @staticmethod
    def of(draws: Draws, chains: int = 1) -> "Trace":
        """Independent draws are one chain."""
        return Trace(*(in_chains(part, chains) for part in (draws.delays, draws.weights, draws.noise, draws.constants)))

    @property
    def quantities(self) -> Tensor:
        """(sweeps, chains, quantities): all that are ever in the model; zero where one is not."""
        weights = self.weights[..., self.weights.flatten(0, 1).ne(0).any(0)]
        return torch.cat([self.delays, weights, self.noise, self.constants], -1).nan_to_num(0)


@dataclass(frozen=True, kw_only=True)
class Outcome:
    model: Model
    components: list[Component]
    draws: Draws
    path: Path
    trace: Trace
    signals: Sequence[Signal]  # the inputs of the last record
    delay_range: tuple[float, float]
    delay_resolution: float  # delays closer than this belong to one mode
    noise: list[float]
    unexplained: list[float]  # share of each state's squared rate of change
    diagnostics: dict[str, Any]  # with `sampler`, `rhat` and `ess`, which are of the draws
    warnings: list[str]
    checks: list[str] = field(default_factory=list)  # a sentence for each rule of `methods/checks.py` that has acted
    outliers: list[tuple[int, float, int]] = field(default_factory=list)  # record, time, state
    autocorrelated: list[str] = field(default_factory=list)  # states whose residuals still hold signal
    idle_inputs: list[str] = field(default_factory=list)  # that hardly anything but a controller moves
    selected: Collection[Entry] | None = None  # the printed terms, if they are not simply the leader's
    # Probabilities that take the place of the sums over the components, as where the equations are too many to list.
    term_shares: Mapping[Entry, float] = field(default_factory=dict)  # if there are any, no other term is listed
    delay_shares: Mapping[int, float] = field(default_factory=dict)  # by place
    profile: dict[str, list[float]] | None = None  # `delays`, and the best `log_evidence` at each
    rivals: list[Rival] = field(default_factory=list)  # best first
    weighed: list[tuple[Form, int]] = field(default_factory=list)  # each form that was fitted, with so many delays
    suggested_terms: list[str] = field(default_factory=list)  # added to the library for the record's seasons or floor
    cost_of_runaways: float = 0.0  # the log evidence that it has lost with the draws that run away
    delay_by_evidence: float | None = None  # its probability before draws that run away were left out, if any were
    ended_early: bool = False  # whether a plant left so little to other equations that their search was ended
    # That of the shortest delay equation alone, and by how much its log evidence falls short while its delay is steady.
    sparsest: "tuple[Outcome, float] | None" = None
    other: "tuple[Outcome, float] | None" = None  # of links beside equations, or the reverse, and its probability
    extras: dict[str, Any] = field(default_factory=dict)  # further fields of the result


class Monitor:
    """Hears how a fit is going. This one ignores it."""

    def stage(self, name: str, steps: int | None = None) -> None:
        """A new part of the work begins."""

    def fitted(self, log_evidence: float, delays: Sequence[float], size: int) -> None:
        """The search has fitted one more equation."""

    def sampled(self, first_sweep: int, trace: Trace, model: Model) -> None:
        """The sampler has made some more sweeps."""

    def swept(self, values: Mapping[str, Sequence[float]]) -> None:
        """A sampler has made one more sweep, which leaves these values in each chain."""

    def done(self, result: Result) -> None:
        """The fit has this result."""
