"""An endless supply of plants as they are logged: under feedback control, or with several inputs and outputs.

Nothing here touches torchtide. A sample is the unit of time, and every input is held over it.
"""

from dataclasses import dataclass

import numpy as np
from scipy.signal import cont2discrete, lfilter

Rng = np.random.Generator
FINE = 10  # steps in a sample, on which a dead time lies


@dataclass(frozen=True)
class Logged:
    columns: dict[str, np.ndarray]
    inputs: list[str]
    dead_times: dict[tuple[str, str], float]  # by input and output, of the paths that exist
    gains: dict[tuple[str, str], float]
    well_excited: bool = True


def _path(rng: Rng, count: int) -> tuple[np.ndarray, float, float, float]:
    """Its response at the samples to an input of one over the first; its gain, slowest lag and dead time."""
    lags = [rng.uniform(6, 25), rng.uniform(2, 5)][: rng.integers(1, 3)]
    gain, late = rng.choice([-1, 1]) * rng.uniform(0.5, 3), rng.integers(2 * FINE, 10 * FINE)
    above, below, _ = cont2discrete(([gain], np.poly(-1 / np.array(lags)) * np.prod(lags)), 1 / FINE)
    pulse = np.zeros(count * FINE)
    pulse[late : late + FINE] = 1
    return lfilter(above[0], below, pulse)[::FINE], gain, lags[0], late / FINE


def _settings(rng: Rng, count: int, hold: int) -> np.ndarray:
    values = np.repeat(rng.uniform(-1, 1, count // hold + 2), hold)[rng.integers(hold) :][:count]
    return np.where(np.arange(count) < 12, 0, values)


def _disturbance(rng: Rng, count: int, size: float) -> np.ndarray:
    memory = rng.uniform(0.9, 0.98)
    wander = lfilter([1], [1, -memory], rng.standard_normal(count)) * (1 - memory**2) ** 0.5
    return size * (rng.uniform(0.02, 0.15) * wander + rng.uniform(0.01, 0.04) * rng.standard_normal(count))


def closed_loop(rng: Rng, count: int = 1000) -> Logged:
    """Under P, PI or PID control, with steps of the setpoint, a test signal on the input, or hardly either."""
    pulse, gain, lag, dead_time = _path(rng, count)
    strength = rng.uniform(0.15, 0.4) * lag / (dead_time + 3) / gain
    integral, derivative = rng.choice([0, 1, 1, 1]) / lag, rng.choice([0, 0, 1.0])
    kind = rng.choice(["setpoint", "setpoint", "test signal", "none"], p=[0.35, 0.35, 0.2, 0.1])
    wanted = _settings(rng, count, rng.integers(60, 150)) * (kind == "setpoint")
    added = _settings(rng, count, rng.integers(8, 30)) * (kind == "test signal") / abs(gain)
    y, u, total = _disturbance(rng, count, 0.6), np.zeros(count), 0.0
    for k in range(count):
        total += wanted[k] - y[k]
        u[k] = strength * (wanted[k] - y[k] + integral * total - derivative * (y[k] - y[max(k - 1, 0)])) + added[k]
        y[k:] += u[k] * pulse[: count - k]
    columns = {"t": np.arange(float(count)), "u": np.round(u + 40, 4), "y": np.round(y + 70, 4)}
    return Logged(columns, ["u"], {("u", "y"): dead_time}, {("u", "y"): gain}, kind != "none")


def many_paths(rng: Rng, count: int = 600) -> Logged:
    """Two to four inputs and one to four outputs. One path in four is absent."""
    inputs = {f"u{k + 1}": _settings(rng, count, rng.integers(12, 40)) for k in range(rng.integers(2, 5))}
    columns, dead_times, gains = {"t": np.arange(float(count)), **inputs}, {}, {}
    for output in (f"y{k + 1}" for k in range(rng.integers(1, 5))):
        present, total = rng.random(len(inputs)) < 0.75, np.zeros(count)
        present[rng.integers(len(inputs))] = True
        for source in np.array([*inputs])[present].tolist():
            pulse, gains[source, output], _, dead_times[source, output] = _path(rng, count)
            total += np.convolve(inputs[source], pulse)[:count]
        columns[output] = total + _disturbance(rng, count, total.std() * rng.choice([0.3, 0.6]))
    return Logged(columns, [*inputs], dead_times, gains)


FAMILIES = {"closed-loop": closed_loop, "many-paths": many_paths}
