"""Delay systems with known equations, solved by SciPy alone.

Nothing here touches torchtide, so it is an independent source of truth.

    python systems.py mackey-glass --noise 0.15 --seed 0 > data.csv
"""

import argparse
import bisect
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TextIO

import numpy as np
import sympy
from scipy.integrate import solve_ivp


@dataclass(frozen=True)
class System:
    equations: dict[str, dict[str, float]]  # state -> term -> coefficient
    delays: dict[str, float]  # "tau", "tau2"; `x_tau2` is x(t - tau2)
    history: dict[str, float]  # constant before t = 0
    duration: float
    dt: float
    library: list[str]
    window: tuple[float, float]  # delay search range, in time units
    skip: float = 0.0  # time left out, so that the record starts mid-flight
    inputs: dict[str, Callable] = field(default_factory=dict)


def library(functions: str, names: str = "x", extra: str = "") -> list[str]:
    """Apply each function of `#` to every name and to its delayed copy."""
    variables = [v for n in names.split() for v in (n, f"{n}_tau")]
    return [f.replace("#", v) for v in variables for f in functions.split()] + extra.split()


def solve(system: System, times: np.ndarray) -> np.ndarray:
    """Method of steps with DOP853 and dense output, tolerance 1e-10."""
    states, inputs = list(system.equations), list(system.inputs)
    lags = [0.0, *system.delays.values()]
    suffixes = ["", *(f"_{d}" for d in system.delays)]
    symbols = {n + s: sympy.Symbol(n + s) for s in suffixes for n in states + inputs}
    rates = [sum(c * sympy.sympify(term, symbols) for term, c in terms.items()) for terms in system.equations.values()]
    rhs = sympy.lambdify(list(symbols.values()), rates, "math")
    start = np.array([system.history[s] for s in states], float)
    edges, pieces = [0.0], []

    def past(t: float) -> np.ndarray:
        if t <= 0 or not pieces:  # rounding can put the first span's end just past 0
            return start
        return pieces[min(bisect.bisect_left(edges, t), len(pieces)) - 1](t)

    def rate(t: float, x: np.ndarray) -> Any:
        values = []
        for lag in lags:
            values += [*(past(t - lag) if lag else x), *(u(t - lag) for u in system.inputs.values())]
        return rhs(*values)

    while edges[-1] < times[-1]:
        span = (edges[-1], edges[-1] + min(lags[1:], default=times[-1]))
        piece = solve_ivp(rate, span, past(span[0]), "DOP853", rtol=1e-10, atol=1e-12, dense_output=True)
        pieces.append(piece.sol)
        edges.append(span[1])
    return np.array([past(t) for t in times])


def record(system: System, noise: float, seed: int) -> dict[str, np.ndarray]:
    """Columns of one measurement; `noise` is a fraction of each state's standard deviation."""
    times = np.arange(round(system.duration / system.dt) + 1) * system.dt
    clean = solve(system, times + system.skip)
    noisy = clean + noise * clean.std(0) * np.random.default_rng(seed).standard_normal(clean.shape)
    inputs = {name: np.array([u(t) for t in times + system.skip]) for name, u in system.inputs.items()}
    return {"t": times, **dict(zip(system.equations, noisy.T, strict=False)), **inputs}


def write_csv(columns: dict[str, np.ndarray], file: TextIO) -> None:
    table = np.column_stack(list(columns.values()))
    np.savetxt(file, table, "%.10g", ",", header=",".join(columns), comments="")


GLASS = {"x": {"x": -0.1, "x_tau/(1+x_tau**10)": 0.2}}
GLASS_LIBRARY = library("# #**2 sin(#) cos(#) #/(1+#**10) #/(1+#**4) 1/# 1/#**2")
POLYNOMIAL = ["1", "x", "x_tau", "x**2", "x*x_tau", "x_tau**2", "x**3", "x**2*x_tau", "x*x_tau**2", "x_tau**3"]

SYSTEMS = {
    # The five studies of the BayTiDe paper, with its libraries unpruned.
    "exponential": System(
        {"x": {"exp(-x_tau)": 10, "x": -1}}, {"tau": 1}, {"x": 1}, 20, 0.01,
        library("# #**2 exp(-#) exp(#) sin(#) cos(#) 1/# 1/#**2", extra="x*x_tau"), (0.2, 10),
    ),
    "sprott": System(
        {"x": {"sin(x_tau)": 1}}, {"tau": 3}, {"x": 0.1}, 100, 0.05,
        library("# #**2 exp(-#) sin(#) cos(#) 1/# 1/#**2", extra="x*x_tau"), (1, 50),
    ),
    "mackey-glass": System(GLASS, {"tau": 40}, {"x": 0.1}, 1000, 0.2, GLASS_LIBRARY, (4, 200)),
    "mackey-glass-20": System(GLASS, {"tau": 20}, {"x": 0.1}, 1000, 0.5, GLASS_LIBRARY, (4, 200)),
    "linear": System(
        {"x": {"x_tau": -1}, "y": {"x": 1, "x_tau": -1, "y_tau": -1}}, {"tau": 1}, {"x": 10, "y": 6}, 20, 0.01,
        library("# #**2 exp(-#) exp(#) sin(#) cos(#)", "x y", "x*x_tau y*y_tau"), (0.2, 10),
    ),
    # Beyond it: a record that starts mid-flight, with a delay between two samples.
    "ikeda": System(
        {"x": {"x": -1, "sin(x_tau)": 6}}, {"tau": 1.59}, {"x": 0.3}, 60, 0.025,
        library("# #**2 sin(#) cos(#)", extra="1 x*x_tau"), (0.2, 8), skip=30,
    ),
    "hutchinson": System(
        {"x": {"x": 1.8, "x*x_tau": -1.8}}, {"tau": 1.013}, {"x": 0.1}, 30, 0.02, POLYNOMIAL, (0.2, 6),
    ),
    "two-delays": System(
        {"x": {"x": -1, "sin(x_tau)": 3, "sin(x_tau2)": -2}}, {"tau": 1.3, "tau2": 3.7}, {"x": 0.5}, 100, 0.025,
        library("# #**2 sin(#) cos(#)", extra="1"), (0.3, 8), skip=20,
    ),
    "dead-time": System(
        {"x": {"x": -0.5, "u_tau": 1.5}}, {"tau": 2.3}, {"x": 0}, 100, 0.05,
        library("# #**2", "x u", "1"), (0.3, 10), skip=10,
        inputs={"u": lambda t: np.sin(0.31 * t) + 0.7 * np.sin(0.83 * t + 1) + 0.5 * np.sin(1.9 * t + 2)},
    ),
    "no-delay": System(
        {"x": {"x": 1, "x*y": -0.5}, "y": {"y": -0.75, "x*y": 0.25}}, {}, {"x": 6, "y": 1}, 30, 0.02,
        library("# #**2", "x y", "1 x*y x_tau*y_tau"), (0.3, 5),
    ),
}  # fmt: skip

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Write a noisy record of a delay system as CSV.")
    parser.add_argument("system", choices=SYSTEMS)
    parser.add_argument("--noise", type=float, default=0.15)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    write_csv(record(SYSTEMS[args.system], args.noise, args.seed), sys.stdout)
