"""Records whose delay is steady, steps, drifts or swings. They are simulated with NumPy alone."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator

Array = Any
Shape = Callable[[Array], Array]
Simulated = tuple[Array, Array, dict[str, Array], dict[str, Any]]  # fine times, their delays, the columns, the settings

KINDS = ("feedback", "plant", "links")
SHAPES = ("steady", "step", "drift", "wave")
_PARTS = 10  # steps of the simulation in one sample


def factor(shape: str, rng: Generator, size: float = 0.15) -> Shape:
    """From the share of the record that has passed to the delay over its first value."""
    when, change = rng.uniform(0.3, 0.7), size * rng.choice([-1, 1])
    return {
        "steady": lambda share: 1 + 0 * share,
        "step": lambda share: 1 + change * (share > when),
        "drift": lambda share: 1 + change * share,
        "wave": lambda share: 1 + change * np.sin(2 * np.pi * share / when),
    }[shape]


def solve(
    rate: Callable[[float, float], float], past: float, times: Array, delays: Array, pushes: Array = 0.0
) -> Array:
    """Heun's method for x' = rate(x, x(t - delay)) + push, from a constant `past`."""
    x, step, pushes = np.full(len(times) + 1, float(past)), times[1] - times[0], pushes + 0 * times
    places = np.maximum(np.arange(len(times)) - delays / step, 0)
    left, share = places.astype(int), places % 1

    def late(k: int) -> float:
        return x[left[k]] + share[k] * (x[left[k] + 1] - x[left[k]])

    for k in range(len(times) - 1):
        slope = rate(x[k], late(k)) + pushes[k]
        x[k + 1] = x[k] + step * slope
        x[k + 1] = x[k] + step / 2 * (slope + rate(x[k + 1], late(k + 1)) + pushes[k])
    return x[:-1]


def lagged(times: Array, lag: float, drive: Array) -> Array:
    """The response of a first-order lag, from rest."""
    x, kept = np.full(len(times), drive[0]), np.exp(-(times[1] - times[0]) / lag)
    for k in range(len(times) - 1):
        x[k + 1] = kept * x[k] + (1 - kept) * drive[k]
    return x


def feedback(rng: Generator, shape: Shape, rows: int = 400) -> Simulated:
    if rng.random() < 0.5:
        growth, tau, step = rng.uniform(1.7, 2.0), 1.0, 0.1
        rate, terms = (lambda x, late: growth * x * (1 - late)), ["1", "x", "x_tau", "x**2", "x*x_tau"]
    else:
        tau, step = rng.uniform(17, 25), 1.5
        rate, terms = (
            (lambda x, late: 0.2 * late / (1 + late**10) - 0.1 * x),
            ["1", "x", "x_tau", "x_tau/(1+x_tau**10)"],
        )
    times = np.arange(rows * _PARTS) * step / _PARTS
    delays = tau * shape(times / times[-1])
    x = solve(rate, rng.uniform(0.3, 0.7), times, delays)[::_PARTS]
    return times, delays, {"x": x + 0.05 * x.std() * rng.normal(size=len(x))}, {"terms": terms}


def plant(rng: Generator, shape: Shape, rows: int = 600) -> Simulated:
    times = np.arange(rows * _PARTS) / _PARTS
    delays, switches = rng.uniform(8, 16) * shape(times / times[-1]), rng.integers(6, 30, rows).cumsum()
    levels = rng.normal(size=rows + 1)
    u, late = (levels[np.searchsorted(switches, at, "right")] for at in (times, times + 0.05 - delays))
    y = lagged(times, rng.uniform(3, 10), late)
    y = lagged(times, rng.uniform(1, 3), y) if rng.random() < 0.5 else y
    y = y + rng.choice([0, 1.5]) * lagged(times, 20, np.r_[0, rng.normal(size=len(times) - 1)])
    y = y[::_PARTS] + 0.05 * y.std() * rng.normal(size=rows)
    return times, delays, {"u": u[::_PARTS], "y": y}, {"inputs": ["u"]}


def links(rng: Generator, shape: Shape, rows: int = 800) -> Simulated:
    times = np.arange(rows * _PARTS) / _PARTS
    delays = rng.uniform(8, 16) * shape(times / times[-1])
    shocks = np.c_[np.zeros(3), rng.normal(size=(3, len(times) - 1))]
    a = lagged(times, rng.uniform(2, 5), 8 * shocks[0])
    b = lagged(times, rng.uniform(1.5, 4), np.interp(times + 0.05 - delays, times, a) + 2 * shocks[1])
    c = lagged(times, rng.uniform(1.5, 4), np.interp(times + 0.05 - 5, times, b) + 2 * shocks[2])
    columns = {
        name: x[::_PARTS] + 0.05 * x.std() * rng.normal(size=rows) for name, x in zip("abc", (a, b, c), strict=True)
    }
    return times, delays, columns, {}


def record(kind: str, shape: str, seed: int, **sizes: int) -> tuple[dict[str, Array], Array, dict[str, Any]]:
    """The table, the true delay at its times, and the settings of its fit. Of the links, that from a to b changes."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    times, delays, columns, settings = globals()[kind](rng, factor(shape, rng), **sizes)
    return {"t": times[::_PARTS]} | columns, delays[::_PARTS], settings
