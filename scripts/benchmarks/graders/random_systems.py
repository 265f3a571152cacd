"""An endless supply of sparse delay systems, at the sizes people measure: 3 to 12 swings, 50 to 400 samples.

    python random_systems.py 17        # prints system 17

Nothing here touches torchtide. Every term of a system matters, and is in the library that comes with it.
One system in six has no delay.
"""

import sys

import numpy as np
import sympy

from systems import System

CURVES = ["#**2", "#**3", "tanh(#)", "sin(#)", "1/(1+#**4)", "#*exp(-#)", "#/(1+#**2)"]
STEP, STEPS = 0.05, 3000


def draw(number: int) -> tuple[System, float]:
    """System `number`, and its noise as a fraction of each state's standard deviation."""
    rng = np.random.default_rng([20261222, number])
    states = ["x", "y", "z"][: rng.choice([1, 2, 3], p=[0.4, 0.45, 0.15])]
    delayed = number % 6 != 5
    if not delayed and len(states) == 1:
        states = ["x", "y"]  # one undelayed state cannot swing
    while True:
        library = _library(rng, states)
        usable = [term for term in library if delayed or "_tau" not in term]
        equations = {state: _equation(rng, state, usable) for state in states}
        if delayed != any("_tau" in term for terms in equations.values() for term in terms):
            continue
        delay = round(float(np.exp(rng.uniform(np.log(0.5), np.log(5)))), 3)
        history = {state: round(rng.uniform(0.2, 2), 2) for state in states}
        if system := _measured(rng, equations, delay, history, library, delayed):
            return system, float(rng.choice([0.05, 0.1, 0.2]))


def _library(rng: np.random.Generator, states: list[str]) -> list[str]:
    names = [name for state in states for name in (state, f"{state}_tau")]
    curves = rng.choice(CURVES, 4 - len(states), replace=False)
    products = [f"{a}*{b}" for i, a in enumerate(names) for b in names[i + 1 :]]
    products = rng.choice(products, min(len(products), 5), replace=False)
    return ["1", *names, *(curve.replace("#", name) for name in names for curve in curves), *map(str, products)]


def _equation(rng: np.random.Generator, state: str, usable: list[str]) -> dict[str, float]:
    terms = {state: -round(rng.uniform(0.15, 1.2), 2)} if rng.random() < 0.7 else {}
    for term in rng.choice(usable, rng.integers(1, 3), replace=False):
        terms[str(term)] = round(float(rng.choice([-1, 1]) * np.exp(rng.uniform(np.log(0.3), np.log(3)))), 2)
    return terms


def _rough_path(equations: dict, delay: float, history: dict) -> tuple[np.ndarray, list[np.ndarray]] | None:
    """A quick two-step Adams solution and each state's terms along it. None if it blows up."""
    symbols = [sympy.Symbol(name + suffix) for suffix in ("", "_tau") for name in equations]
    parts = [[c * sympy.sympify(term) for term, c in terms.items()] for terms in equations.values()]
    evaluate = sympy.lambdify(symbols, parts, "math")
    path, values, last, lag = [list(history.values())], [], None, round(delay / STEP)
    for i in range(STEPS):
        values.append(evaluate(*path[i], *path[max(i - lag, 0)]))
        rate = [sum(terms) for terms in values[-1]]
        path.append([x + STEP * (1.5 * a - 0.5 * b) for x, a, b in zip(path[i], rate, last or rate, strict=False)])
        last = rate
        if max(map(abs, path[-1])) > 12:
            return None
    return np.array(path[:-1]), [np.array(column, float) for column in zip(*values, strict=False)]


def _measured(
    rng: np.random.Generator, equations: dict, delay: float, history: dict, library: list[str], delayed: bool
) -> System | None:
    """A record's length, step and delay range; None if the system is too dull, or too sharp, to learn from."""
    if (rough := _rough_path(equations, delay, history)) is None:
        return None
    path, terms = rough
    first = int(rng.choice([0, rng.integers(100, 400)]))
    slope = np.diff(path[first:, 0])
    turns = np.flatnonzero(slope[1:] * slope[:-1] < 0)
    swings = int(rng.integers(3, 13))
    if len(turns) <= 2 * swings:
        return None
    span = slice(first, first + int(turns[2 * swings]))
    duration, kept = (span.stop - first) * STEP, path[span]
    late = kept[len(kept) // 3 : 2 * len(kept) // 3]
    if duration < 6 * delay or (kept.std(0) < 0.1).any() or (late.std(0) < 0.25 * kept.std(0)).any():
        return None
    for columns in terms:
        sizes = np.where(np.ptp(columns[span], axis=0) > 0, columns[span].std(0), abs(columns[span][0]))
        if sizes.min() < 0.25 * columns[span].sum(1).std():
            return None
    samples = int(np.clip(swings * rng.uniform(12, 40), 50, 400))
    every = max(len(kept) // samples, 1)
    if (np.diff(kept[::every], 4, axis=0).std(0) > 0.5 * kept.std(0)).any():
        return None
    window = round(delay / rng.uniform(2, 6), 2), round(min(delay * rng.uniform(2, 6), duration / 3), 2)
    dt = round(duration / samples, 3)
    return System(
        equations, {"tau": delay} if delayed else {}, history, samples * dt, dt, library, window, first * STEP
    )


if __name__ == "__main__":
    print(*draw(int(sys.argv[1])), sep="\nnoise ")
