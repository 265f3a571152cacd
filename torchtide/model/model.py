"""What a model is: states and their rates, delays, and priors. A discovery's model leaves open which terms are in."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

from torchtide.model.form import BASELINE, GAIN, Form, role_of
from torchtide.model.priors import Prior
from torchtide.terms import tree
from torchtide.terms.families import COST_OF_A_RARE_TERM
from torchtide.terms.library import Entry, Library
from torchtide.terms.tree import Node

_USUAL_SIZE = 2  # terms that an equation is expected to have
_SECOND_PATH_COST = 3.0  # most inputs have one dead time; a second reading of one mostly imitates a further lag
_LEAST_SPARSITY = 3.0  # even in a tiny library, one term is likelier than two that look alike
HISTORY = "history of "  # begins the name of a constant that describes a state's past

BETWEEN = "scatter of "  # and of one that is the sd of a parameter, or of its logarithm, between records
NO_STATE = "_none"  # stands still in a model that has no equations


def forcing_name(state: str) -> str:
    """Of the input that stands for a state's random forcing."""
    return f"forcing of {state}"


def forcing_term(state: str, level: Node | None) -> Node:
    """With a `level`, the forcing is relative to it."""
    push = tree.variable(forcing_name(state))
    return Node("*", (push, level)) if level else push


def record_name(name: str, record: int) -> str:
    """By position, inside the package. `Model.label` gives the name that users see."""
    return f"{name}[{record + 1}]"


@dataclass(frozen=True)
class Lag:
    """A delay, as expressions. With a `spread`, the past is averaged under the gamma density of that mean and sd."""

    name: str
    mean: Node
    spread: Node | None = None

    @staticmethod
    def named(name: str, spread: bool = False) -> "Lag":
        """A delay that is a parameter itself."""
        return Lag(name, Node("constant", name=name), Node("constant", name=f"spread of {name}") if spread else None)

    @cached_property
    def constants(self) -> list[str]:
        return list(dict.fromkeys(name for node in (self.mean, self.spread) if node for name in tree.constants(node)))


@dataclass(frozen=True)
class Reading:
    column: str
    mean: Node
    law: str  # one of noise.LAWS; empty while the evidence is still to choose
    sd: str | float | None = None  # of the noise, where it is known: a column or a number
    summed: bool = False  # whether a value is the integral of the mean since the row before
    floor: float = 0.0  # of combined noise: the level at which its two parts are equal
    window: float = 0.0  # if any, a value is the average of the mean over this time before its row

    @property
    def looks_back(self) -> bool:
        return self.summed or bool(self.window)

    @property
    def taken_as(self) -> tuple[str, str]:
        """Of a column that looks back, in words: what is taken, and over what time."""
        return ("sum", "since the row before") if self.summed else ("mean", f"over the last {self.window:g}")


class Dose(NamedTuple):
    state: str
    amount: str  # a column
    lag: Node
    compartment: int | None = None  # the value of CMT that goes to this state


def bend_of(state: str) -> Node:
    return Node("unknown", (tree.variable(state),), f"bend({state})")


def shown(library: Library, state: str, bent: bool | None = None) -> Node:
    """What a discovery's column shows of its state: that, its sensor's bend, and its baseline and drifting gain."""
    mean, role = tree.variable(state), (BASELINE, library.measured.index(state))
    is_nonlinear = bend_of(state).name in library.functions if bent is None else bent
    parts = [bend_of(state)] if is_nonlinear else []
    parts += [
        Node("*", (Node("constant", name=d.name), tree.variable(d.input))) for d in library.direct if d.column == state
    ]
    for name in (name for name in library.hidden if role_of(name, library.measured) == role):
        drift = tree.variable(name)
        parts.append(Node("*", (drift, tree.variable(state))) if name.rstrip("_").endswith(GAIN) else drift)
    for part in parts:
        mean = Node("+", (mean, part))
    return mean


@dataclass(frozen=True)
class Model:
    library: Library
    priors: Mapping[str, Prior] = field(default_factory=dict)  # of every constant, the delays' among them
    lags: tuple[Lag, ...] = ()  # slot 1 is the first
    slab: Sequence[Sequence[float]] = ()  # [state][term]: prior sd of a weight
    amplitudes: Mapping[str, float] = field(default_factory=dict)  # the usual scale of each unknown function's prior
    form: Form = field(default_factory=Form)  # of a discovery
    log_offset: float = 0.0  # puts the evidence on the scale of the plain model's, if this reads the data otherwise
    constant_costs: Mapping[str, float] = field(default_factory=dict)  # log prior odds against using a constant at all
    readings: tuple[Reading, ...] = ()  # what each column measures
    history: tuple[tuple[Node, ...], ...] = ()  # of a given model's states: a level, and for a free past its waves
    per_record: tuple[str, ...] = ()  # constants that have a prior for each record, under `record_name`
    population: tuple[str, ...] = ()  # those of them that scatter about a typical value, which has the plain name
    record_names: Sequence[str] = ()
    start: float | None = None  # where a given model's history ends, if not at each record's first row
    doses: tuple[Dose, ...] = ()
    step: float = 0.0  # between samples: what a sum covers where no row comes before
    stiff: bool = False  # whether it needs the implicit solver
    guesses: Mapping[str, Sequence[float]] = field(default_factory=dict)  # of constants: where a search starts
    roles: Mapping[str, tuple[str, int]] = field(default_factory=dict)  # of the hidden states that have one: `role_of`
    independent: tuple[tuple[str, ...], ...] = ()  # groups of states, if their draws do not depend on each other

    @staticmethod
    def measuring(library: Library, laws: Sequence[str]) -> "Model":
        """A discovered model: each measured state is a column."""
        lags = tuple(Lag.named(name) for name in library.delay_names)
        readings = (Reading(s, shown(library, s), law) for s, law in zip(library.measured, laws, strict=True))
        roles = {name: role_of(name, library.measured) for name in library.hidden}
        return Model(library, lags=lags, readings=tuple(readings), roles=roles)

    def series_by_series(self) -> "Model":
        """Where the equation of each measured state, with its hidden ones, was drawn by itself."""
        groups = [[state] for state in self.library.measured]
        for name, (_, owner) in self.roles.items():
            groups[owner].append(name)
        return replace(self, independent=tuple(map(tuple, groups)))

    def in_record(self, constants: Mapping[str, Any], record: int) -> dict[str, Any]:
        """With the values of one record under their plain names."""
        return {**constants, **{name: constants[record_name(name, record)] for name in self.per_record}}

    def is_inferred(self, name: str) -> bool:
        """Of a constant under its plain name. A history that has no prior was left to a latent path."""
        prior = self.priors.get(name) or self.priors.get(record_name(name, 0))
        return prior is None or bool(prior.width)

    def label(self, name: str) -> str:
        """As users see a constant: k[NAME] is its value in the record called NAME."""
        plain, _, number = name.partition("[")
        return f"{plain}[{self.record_names[int(number[:-1]) - 1]}]" if number and self.record_names else name

    @property
    def window(self) -> float:
        """The longest of its columns of means; zero if it has none."""
        return max((reading.window for reading in self.readings), default=0.0)

    @property
    def interval(self) -> float:
        """No sum or mean reaches further back."""
        return max(self.window, self.step)

    def covered_by(self, column: int) -> float:
        """The time over which it is summed or averaged; zero if it is read at an instant."""
        return self.step if self.readings[column].summed else self.readings[column].window

    def gain_of(self, column: int) -> float:
        """From the average of its mean over that time to its value."""
        return self.step if self.readings[column].summed else 1.0

    @property
    def looks_back(self) -> bool:
        return any(reading.looks_back for reading in self.readings)

    def with_windows(self, windows: Sequence[float]) -> "Model":
        return replace(self, readings=tuple(replace(r, window=w) for r, w in zip(self.readings, windows, strict=True)))

    def start_of(self, first_time: Any) -> float:
        return float(first_time if self.start is None else self.start)

    @cached_property
    def seasonal(self) -> set[int]:
        """The terms that were added for seasons."""
        return {term for term, names in enumerate(self.library.constants) if self.constant_costs.keys() & names}

    @cached_property
    def unknowns(self) -> list[str]:
        return [name for name, prior in self.priors.items() if prior.width]

    @cached_property
    def constant_names(self) -> list[str]:
        """Those of which a result keeps draws."""
        return list(self.priors or self.library.constant_names)

    @cached_property
    def drawn_lags(self) -> dict[str, int]:
        """The lags that are no expressions of those constants, each with its place among the draws of the delays."""
        known = {*self.constant_names, *self.per_record}
        return {lag.name: k for k, lag in enumerate(self.lags) if lag.mean.name == lag.name and lag.name not in known}

    @cached_property
    def unknown_functions(self) -> list[str]:
        """Those that every equation of this model has."""
        nodes = [
            *(self.library.terms[term] for _, term in sorted(self.library.fixed)),
            *(r.mean for r in self.readings),
        ]
        return list(dict.fromkeys(name for node in nodes for name in tree.unknowns(node)))

    @cached_property
    def reads_states(self) -> bool:
        """Whether each column is its state as it is."""
        return all(r.mean == Node("variable", name=s) for r, s in zip(self.readings, self.library.states, strict=False))

    @property
    def has_varying_delay(self) -> bool:
        return any(tree.variables(lag.mean) for lag in self.lags)

    def admits(self, entries: Iterable[Entry]) -> bool:
        """One with no delay to spread, that reads no filter or leaves a further delay idle, is a simpler form's."""
        entries, library = set(entries), self.library
        read = {name for _, term in entries for name, _ in library.variables[term]}
        if self.form.filters and not self.form.smooth and library.filters[-1] not in read:
            return False
        if self.form.further_delays and len(self.slots(entries)) < library.delay_count:
            return False
        return library.required <= entries and (not self.form.spread or bool(self.slots(entries)))

    def slots(self, entries: Iterable[Entry]) -> list[int]:
        """The delays that an equation reads."""
        return sorted({slot for _, term in (*entries, *self.library.fixed) for slot in self.library.slots[term]})

    def names(self, entries: Iterable[Entry]) -> list[str]:
        """The constants of an equation's delays and terms."""
        entries = [*entries, *self.library.fixed]
        names = [name for slot in self.slots(entries) for name in self.lags[slot - 1].constants]
        names += [name for reading in self.readings for name in tree.constants(reading.mean)]
        return list(dict.fromkeys([*names, *(name for _, term in entries for name in self.library.constants[term])]))

    def variants(self, term: int, limit: int) -> list[dict[str, float]]:
        """At most `limit` standard trial values for the constants of a term."""
        names = self.library.constants[term]
        trials = list(itertools.islice(itertools.product(*(self.priors[name].starts for name in names)), 20_000))
        # The golden ratio spreads a few picks over every axis of the grid.
        picks = (
            range(len(trials))
            if len(trials) <= limit
            else [(0.5 + 0.618034 * k) % 1 * len(trials) for k in range(limit)]
        )
        return [dict(zip(names, trials[index], strict=True)) for index in sorted(set(map(int, picks)))]

    @cached_property
    def _costs(self) -> list[list[float]]:
        """For each number of delays, the costs of the terms that are then free to be in or out."""
        library = self.library
        free = [entry for entry in library.allowed if entry not in library.required]
        return [
            [library.cost(entry) for entry in free if max(library.slots[entry[1]], default=0) <= count]
            for count in range(library.delay_count + 1)
        ]

    def free_count(self, delay_count: int) -> int:
        return self._free_counts[delay_count]

    @cached_property
    def _free_counts(self) -> list[int]:
        """Rare terms pay for themselves. If they counted here, offering them would make every usual term dearer."""
        library = self.library
        usual = [
            term
            for state, term in library.allowed
            if (state, term) not in library.required
            and library.extra_costs.get(library.terms[term], 0.0) < COST_OF_A_RARE_TERM
        ]
        longest = [max(library.slots[term], default=0) for term in usual]
        return [sum(slot <= count for slot in longest) for count in range(library.delay_count + 1)]

    def inclusion(self, delay_count: int) -> tuple[float, float]:
        """The beta prior of the share of terms that are in.

        An undelayed equation is priced among the undelayed terms alone. Otherwise its many spellings with a
        delay too short to matter would outvote it.
        """
        return 1.0, max(self.free_count(delay_count) / (_USUAL_SIZE * len(self.library.measured)), _LEAST_SPARSITY)

    def log_size_prior(self, size: int, delay_count: int, more: float = 1.0) -> float:
        """Of one set of that size, against the empty set, if so many times `more` terms are expected."""
        places = self.inclusion(delay_count)[1] / more + max(self.free_count(delay_count), size)
        return math.lgamma(1 + size) + math.lgamma(places - size) - math.lgamma(places)

    def log_prior(self, entries: Iterable[Entry]) -> float:
        entries = list(entries)
        free = [entry for entry in entries if entry not in self.library.required]
        size = self.log_size_prior(len(free), len(self.slots(entries)))
        costs = sum(self.constant_costs.get(name, 0.0) for name in self.names(entries)) if self.constant_costs else 0
        return (
            self.form.log_odds
            + self.log_offset
            + size
            - sum(map(self.library.cost, free))
            - costs
            - _SECOND_PATH_COST * self._extra_paths(free)
        )

    def _extra_paths(self, entries: Iterable[Entry]) -> int:
        """How often an input reaches one state again, at another delay. Only the default terms count."""
        library = self.library
        terms = [(state, library.terms[k]) for state, k in entries if library.inputs]
        reads = [
            (state, node.name) for state, node in terms if node.name in library.inputs and node in library.extra_costs
        ]
        return len(reads) - len(set(reads))

    @cached_property
    def log_prior_total(self) -> float:
        """The sum of the prior over all equations, by the elementary symmetric polynomials of the terms' odds."""
        total, fewer = 0.0, [0.0]
        for count, costs in enumerate(self._costs):
            sums = [1.0] + [0.0] * min(len(costs), 40)
            for odds in (math.exp(-cost) for cost in costs):
                sums[1:] = [total + odds * smaller for total, smaller in zip(sums[1:], sums, strict=False)]
            pairs = itertools.zip_longest(sums, fewer, fillvalue=0.0)
            total += sum((new - old) * math.exp(self.log_size_prior(k, count)) for k, (new, old) in enumerate(pairs))
            fewer = sums
        return self.form.log_odds + math.log(total)
