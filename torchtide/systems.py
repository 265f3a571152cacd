"""Example systems with known equations, for `simulate`, `demo`, the tests and the benchmarks."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchtide.errors import InputError, shorten
from torchtide.sampler import random
from torchtide.solve.ddeint import ddeint
from torchtide.solve.rates import Rates
from torchtide.terms.library import build_library
from torchtide.threads import one_thread


@dataclass(frozen=True)
class System:
    equations: dict[str, dict[str, float]]  # state -> term -> weight
    delays: tuple[float, ...]
    history: tuple[float, ...]  # constant before t = 0
    duration: float
    dt: float
    terms: list[str]  # a candidate library that holds the true terms
    delay_range: tuple[float, float]
    warm_up: float = 0.0  # time dropped from the start, so that the record begins mid-flight
    inputs: dict[str, Callable[[Tensor], Tensor]] = field(default_factory=dict)

    def times(self) -> Tensor:
        return torch.arange(round(self.duration / self.dt) + 1, dtype=torch.float64, device="cpu") * self.dt

    def rates(self, like: Tensor, weights: Sequence[Tensor] | None = None) -> Rates:
        """The true right-hand side, or the same terms with other weights."""
        texts = [term for terms in self.equations.values() for term in terms]
        library = build_library(texts, list(self.equations), list(self.inputs), len(self.delays), {}, {})
        entries = [(s, library.names.index(term)) for s, terms in enumerate(self.equations.values()) for term in terms]
        true = [like.new_tensor(weight) for terms in self.equations.values() for weight in terms.values()]
        return Rates(library, dict(zip(entries, weights or true, strict=True)), {}, self.delays, self.inputs)

    def solve(self, times: Tensor, history: Sequence[float] | None = None) -> Tensor:
        """(times, states), without noise. `times` count from the end of the constant history."""
        padded = times if times[0] == 0 else torch.cat([times.new_zeros(1), times])
        step = min([self.dt, *(delay / 40 for delay in self.delays)])
        with torch.inference_mode(), one_thread():
            path = ddeint(self.rates(times), times.new_tensor(history or self.history), padded, self.delays, step=step)
        return path[-len(times) :].clone()

    @cached_property
    @torch.inference_mode(False)
    def _clean_states(self) -> Tensor:
        return self.solve(self.times() + self.warm_up)

    def clean_record(self) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        times = self.times()
        return times, self._clean_states.clone(), {name: u(times + self.warm_up) for name, u in self.inputs.items()}

    def fit_settings(self) -> dict[str, Any]:
        """The unpruned library and the wide delay range; all else is left at its default."""
        return {
            "terms": self.terms,
            "delay_range": self.delay_range,
            "max_delays": max(len(self.delays), 1),
            "states": list(self.equations),
        }

    def is_recovered(self, result: Mapping[str, Any]) -> bool:
        """Whether a result has exactly the true terms, and each delay to within 3%."""
        found = {state: {row["term"] for row in rows if row["selected"]} for state, rows in result["equations"].items()}
        delays = [row["mean"] for row in result["delays"].values()]
        same_terms = found == {state: set(terms) for state, terms in self.equations.items()}
        return same_terms and all(abs(mean / true - 1) < 0.03 for mean, true in zip(delays, self.delays, strict=True))

    def weight_error(self, result: Mapping[str, Any]) -> float:
        """The mean squared error over the true weights; a term that was not selected counts as zero."""
        found = {
            (state, row["term"]): row["mean"]
            for state, rows in result["equations"].items()
            for row in rows
            if row["selected"]
        }
        errors = [
            found.get((state, term), 0.0) - true
            for state, terms in self.equations.items()
            for term, true in terms.items()
        ]
        return sum(error**2 for error in errors) / len(errors)


def find_system(name: str) -> System:
    if name not in SYSTEMS:
        raise InputError(f"There is no example system {shorten(name)}: choose from {', '.join(SYSTEMS)}.")
    return SYSTEMS[name]


def add_noise(clean: Tensor, noise: float, seed: int) -> Tensor:
    """`noise` is a fraction of each state's standard deviation."""
    return clean + noise * clean.std(0) * random.normal(random.seeded(seed, clean), clean)


def _each(shapes: str, columns: str = "x", more: str = "") -> list[str]:
    """Every shape of `v`, for each column and its delayed copy."""
    names = [column + suffix for column in columns.split() for suffix in ("", "_tau")]
    return [shape.replace("v", name) for name in names for shape in shapes.split()] + more.split()


def _three_tones(t: Tensor) -> Tensor:
    return (0.31 * t).sin() + 0.7 * (0.83 * t + 1).sin() + 0.5 * (1.9 * t + 2).sin()


def _mackey_glass(delay: float, dt: float) -> System:
    terms = _each("v v**2 sin(v) cos(v) v/(1+v**10) v/(1+v**4) 1/v 1/v**2")
    return System({"x": {"x": -0.1, "x_tau/(1+x_tau**10)": 0.2}}, (delay,), (0.1,), 1000, dt, terms, (4, 200))


_CUBIC = ["1", *_each("v v**2 v**3"), "x*x_tau", "x**2*x_tau", "x*x_tau**2"]
_WAVES = "v v**2 sin(v) cos(v)"

# The first five are the studies of Chowdhury and Chakraborty, with no term pruned from their libraries.
SYSTEMS: Mapping[str, System] = {
    "exponential": System(
        {"x": {"exp(-x_tau)": 10, "x": -1}}, (1,), (1,), 20, 0.01,
        _each(_WAVES + " exp(-v) exp(v) 1/v 1/v**2", more="x*x_tau"), (0.2, 10),
    ),
    "sprott": System(
        {"x": {"sin(x_tau)": 1}}, (3,), (0.1,), 100, 0.05,
        _each(_WAVES + " exp(-v) 1/v 1/v**2", more="x*x_tau"), (1, 50),
    ),
    "mackey-glass": _mackey_glass(40, 0.2),
    "mackey-glass-20": _mackey_glass(20, 0.5),
    "linear": System(
        {"x": {"x_tau": -1}, "y": {"x": 1, "x_tau": -1, "y_tau": -1}}, (1,), (10, 6), 20, 0.01,
        _each(_WAVES + " exp(-v) exp(v)", "x y", "x*x_tau y*y_tau"), (0.2, 10),
    ),
    "ikeda": System(
        {"x": {"x": -1, "sin(x_tau)": 6}}, (1.59,), (0.3,), 60, 0.025,
        _each(_WAVES, more="1 x*x_tau"), (0.2, 8), warm_up=30,
    ),
    "hutchinson": System({"x": {"x": 1.8, "x*x_tau": -1.8}}, (1.013,), (0.1,), 30, 0.02, _CUBIC, (0.2, 6)),
    "no-delay": System(
        {"x": {"x": 1, "x*y": -0.5}, "y": {"y": -0.75, "x*y": 0.25}}, (), (6, 1), 30, 0.02,
        _each("v v**2", "x y", "1 x*y x_tau*y_tau"), (0.3, 5),
    ),
    "blowflies": System(
        {"x": {"x": -0.175, "x_tau*exp(-x_tau)": 6}}, (14.8,), (0.5,), 400, 0.25,
        _each("v v**2 exp(-v) v*exp(-v) sin(v)", more="1 x*x_tau"), (3, 60),
    ),
    "el-nino": System({"x": {"x": 1, "x**3": -1, "x_tau": -0.75}}, (4.3,), (0.55,), 80, 0.04, _CUBIC, (0.5, 15)),
    "gene": System(
        {"x": {"x": -0.3, "1/(1+y_tau**4)": 1.5}, "y": {"x": 0.8, "y": -0.4}}, (5.2,), (0.2, 0.1), 120, 0.1,
        _each("v v**2 1/(1+v**4)", "x y", "1 x*y"), (1, 20),
    ),
    "two-delays": System(
        {"x": {"x": -1, "sin(x_tau)": 3, "sin(x_tau2)": -2}}, (1.3, 3.7), (0.5,), 100, 0.025,
        _each(_WAVES, more="1"), (0.3, 8), warm_up=20,
    ),
    "dead-time": System(
        {"x": {"x": -0.5, "u_tau": 1.5}}, (2.3,), (0,), 100, 0.05,
        _each("v v**2", "x u", "1"), (0.3, 10), warm_up=10, inputs={"u": _three_tones},
    ),
}  # fmt: skip
