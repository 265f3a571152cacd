"""The ways in which a logger or a sensor spoils a column."""

from dataclasses import replace

import numpy as np

from coupled import Coupled, Rng


def whole(rng: Rng, values: np.ndarray) -> np.ndarray:
    return values


def slow(rng: Rng, values: np.ndarray) -> np.ndarray:
    """Present in every second to fifth row."""
    every = rng.integers(2, 6)
    return np.where(np.arange(len(values)) % every == rng.integers(every), values, np.nan)


def held(rng: Rng, values: np.ndarray) -> np.ndarray:
    """As slow, with the last value repeated."""
    every = rng.integers(2, 6)
    return values[::every].repeat(every)[: len(values)]


def uneven(rng: Rng, values: np.ndarray) -> np.ndarray:
    """Present in 40 to 80% of the rows, at random."""
    return np.where(rng.random(len(values)) < rng.uniform(0.4, 0.8), values, np.nan)


def clipped(rng: Rng, values: np.ndarray) -> np.ndarray:
    """At its upper limit for 5 to 15% of the time."""
    return np.minimum(values, np.nanquantile(values, rng.uniform(0.85, 0.95)))


def coarse(rng: Rng, values: np.ndarray) -> np.ndarray:
    """In steps of 0.2 to 0.6 of its sd."""
    step = rng.uniform(0.2, 0.6) * np.nanstd(values)
    return step * (values / step).round()


def frozen(rng: Rng, values: np.ndarray) -> np.ndarray:
    """Stuck three times, for 20 to 60 rows."""
    values = values.copy()
    for first in rng.integers(len(values), size=3):
        values[first : first + rng.integers(20, 61)] = values[first]
    return values


WAYS = (whole, slow, held, uneven, clipped, coarse, frozen)


def damaged(rng: Rng, case: Coupled) -> Coupled:
    """Each series is logged in a way of its own."""
    (time, times), *series = case.columns.items()
    ways = [WAYS[place] for place in rng.integers(len(WAYS), size=len(series))]
    columns = {name: way(rng, values) for way, (name, values) in zip(ways, series, strict=True)}
    words = f"{case.words} ({', '.join(way.__name__ for way in ways)})"
    return replace(case, columns={time: times, **columns}, words=words)
