"""The parts that a discovery builds its models from, and the one table of their prior odds."""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from torchtide.terms.tree import Node

# Log prior odds of each part against its absence; of a count, for each one. Those of single terms are in `terms/`.
LOG_ODDS = {
    "derivatives": -2.5,  # the hidden one gets the good odds of a state's own decay a second time
    "filters": -1.0,
    "smooth": -1.0,
    "lag_chain": 0.0,  # its lags are paid for as filters
    "curves": -6.0,  # it stands for a level and a named curve, which cost as much and fit fewer numbers: they win a tie
    "anticipation": -1.5,
    "spread": -1.0,
    "further_delays": -3.0,
    "waves": -1.0,
    "bend": -2.0,
    "baseline": -2.0,
    "gain_drift": -3.0,
    "noise_memory": -3.0,
    "other_scale": 0.0,
    "zeros": -1.5,
    "valve": -2.0,
    "nonlinear_rate": -2.0,
    "integrator": -1.0,
    "earlier_step": -1.0,
    "raw_inputs": 0.0,
}
_PLANT_ODDS = LOG_ODDS | {"derivatives": 0.0}  # every order is as likely: a lag that is left out counts as dead time
SHARED_POLES = -2.0  # for each further input that has the same poles: it must enter the process at the same place
MOST_NAMED_DERIVATIVES = 3
MOST_WITH_HIDDEN_STATES = 2  # measured states, for which hidden ones are weighed
DERIVATIVE, FILTER, BASELINE = "derivative", "filter", "baseline"
GAIN = "_gain"  # ends the name of a state that wanders as a baseline does, but multiplies its reading
_OF_THE_SENSOR = ("bend", "baseline", "gain_drift", "noise_memory", "other_scale", "raw_inputs")


@dataclass(frozen=True)
class Form:
    """What a model has beside its sparse terms. The empty form is a first-order equation, measured as it is."""

    derivatives: int = 0  # hidden ones of each measured state; the last has the equation
    fewer_derivatives: tuple[int, ...] = ()  # where the states differ in their order: how many of those each lacks
    filters: int = 0  # hidden states in a chain of equal lags behind each measured one
    filter_time: float = 0.0  # of each of those lags
    lag_chain: bool = False  # the terms read the last filter in the place of the past, and its time is inferred
    smooth: bool = False  # each rate has an unknown smooth function of all the present states
    curves: frozenset[tuple[int, Node]] = frozenset()  # free curves, each with the measured state that it drives
    anticipation: bool = False  # the curves read the state ahead of a slow sensor: x + K x_dot
    spread: bool = False  # of the delay, under a gamma density
    further_delays: int = 0  # beyond those that the terms of the plain library share; its equations use them all
    waves: bool = False  # its library has a sine for every line of the spectrum
    bend: bool = False  # each sensor has an unknown curve
    baseline: bool = False  # and a level that wanders
    gain_drift: bool = False  # and a gain that wanders
    noise_memory: float = 0.0  # the correlation of the noise from one sample to the next
    other_scale: bool = False  # linear where the empty equation chose the log scale, and the reverse
    raw_inputs: int = 0  # their reading, if what looks like their noise does drive it: see `engine/path/inputs.py`
    plant: bool = False  # a linear block of the inputs, which has no sparse terms, but may have these:
    zeros: int = 0
    dead_times: tuple[int, ...] = ()  # the inputs that have one
    known_dead_times: tuple[float, ...] = ()  # their lengths, if the user has given them
    paths: tuple[
        tuple[int, int], ...
    ] = ()  # each input's order and zeros, where they share no poles; order 0 is no path
    linear_sensors: tuple[int, ...] = ()  # the outputs that lack the `bend`
    valve: bool = False  # each input acts through an unknown curve
    nonlinear_rate: bool = False  # and the output's own level does, as in a tank that drains
    integrator: bool = False
    free_start: bool = False  # else it starts at rest
    earlier_step: bool = False  # and in a free start, each delayed input had another level before the record

    @property
    def log_odds(self) -> float:
        counts = vars(self) | {"curves": len(self.curves), "noise_memory": bool(self.noise_memory)}
        if self.paths:
            counts["derivatives"] = sum(order - 1 for order, _ in self.paths if order)
            counts["zeros"] = sum(zeros for _, zeros in self.paths)
        table, either_start = (_PLANT_ODDS, math.log(2)) if self.plant else (LOG_ODDS, 0.0)
        return sum(odds * counts[part] for part, odds in table.items()) - either_start

    @property
    def has_formula(self) -> bool:
        return self.plant or not (self.smooth or self.curves or self.bend)

    @property
    def drifts(self) -> int:
        """How many states of each sensor wander."""
        return self.baseline + self.gain_drift

    @property
    def order(self) -> int:
        """How many states move for each measured one."""
        return 1 + self.derivatives + self.filters

    def with_sensor_of(self, other: "Form") -> "Form":
        return replace(self, **{name: getattr(other, name) for name in _OF_THE_SENSOR})

    def hidden(self, measured: Sequence[str], taken: Collection[str]) -> dict[str, list[list[str]]]:
        """The names of the hidden states: for each role, rows with one for each measured state that has it."""
        suffixes = {
            DERIVATIVE: [f"_{'d' * (k + 1)}ot" for k in range(self.derivatives)],
            FILTER: [f"_lag{k + 1}" for k in range(self.filters)],
            BASELINE: ["_base"] * self.baseline + [GAIN] * self.gain_drift,
        }

        def free(name: str) -> str:
            return free(name + "_") if name in taken else name

        rows = {role: [[free(state + end) for state in measured] for end in ends] for role, ends in suffixes.items()}
        counts = self.derivative_counts(len(measured))
        rows[DERIVATIVE] = [
            [n for n, count in zip(row, counts, strict=True) if k < count] for k, row in enumerate(rows[DERIVATIVE])
        ]
        return rows

    def derivative_counts(self, states: int) -> list[int]:
        return [self.derivatives - fewer for fewer in self.fewer_derivatives or [0] * states]


def derivative_names(measured: Sequence[str], taken: Collection[str]) -> list[list[str]]:
    """Those that a term may name: rows of first, second and third derivatives."""
    return Form(derivatives=MOST_NAMED_DERIVATIVES).hidden(measured, taken)[DERIVATIVE]


def order_of_derivative(name: str) -> tuple[str, int]:
    """The state and the order that a name such as x_ddot stands for; the name and zero if it is no such name."""
    found = re.fullmatch(r"(.+)_(d+)ot_*", name)
    return (found[1], len(found[2])) if found else (name, 0)


def role_of(hidden: str, measured: Sequence[str]) -> tuple[str, int]:
    """What a discovery's hidden state is, and of which measured one."""
    state, _, suffix = hidden.rstrip("_").rpartition("_")
    return {"d": DERIVATIVE, "l": FILTER, "b": BASELINE, "g": BASELINE}[suffix[0]], measured.index(state)
