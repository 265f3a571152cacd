"""An endless supply of processes, put together at random from parts. Half of the families have no delay.

    python processes.py feedback --seed 3 > data.csv     # the truth goes to stderr

The parts are examples of what real processes have, not a list to match. Nothing here touches torchtide.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import signal

from records_folder import DATA
from situations import Rng, Situation, write_one

ATTRACTORS = DATA / "attractors.npz"
FINE = 20  # solver steps in one sample


def _pick(rng: Rng, parts: dict) -> tuple:
    name = list(parts)[rng.integers(len(parts))]
    return name, parts[name]


def _unit(x: np.ndarray) -> np.ndarray:
    return (x - x.mean()) / x.std()


def _wander(rng: Rng, size: int, pole: float) -> np.ndarray:
    return _unit(signal.lfilter([1], np.poly([pole, pole]), rng.standard_normal(size + 300))[300:])


def _measured(rng: Rng, t: np.ndarray, x: np.ndarray, words: str, truth: dict[str, float]) -> Situation:
    """The record that a sensor gives, in units of its own."""
    x = _unit(x)
    sensors = {
        "as it is": lambda: x,
        "in other units": lambda: 3 * x,
        "through a slow sensor": lambda: signal.lfilter([0.4], [1, -0.6], x - x[0]),
        "through a curved sensor": lambda: np.exp(0.4 * x),
        "on a drifting baseline": lambda: x + 0.3 * _wander(rng, len(x), 0.985),
    }
    name, sensor = _pick(rng, sensors)
    y = sensor()
    y = y + rng.uniform(0.02, 0.08) * y.std() * rng.standard_normal(len(y)) + rng.uniform(0, 5)
    return Situation({"t": t, "x": y}, f"{words}, measured {name}", truth)


def attractor(rng: Rng, path: Path = ATTRACTORS) -> Situation:
    """One coordinate of a published chaotic flow."""
    name, (t, x) = _pick(rng, dict(np.load(path)))
    return _measured(rng, np.arange(len(t)) * float(t[1]), x.astype(float), f"the first coordinate of {name}", {})


def _poles(rng: Rng, order: int, slowest: float) -> list[complex]:
    poles: list[complex] = []
    while len(poles) < order:
        speed = rng.uniform(1, 4) / slowest if poles else 1 / slowest
        if order - len(poles) > 1 and rng.random() < 0.3:
            damping = rng.uniform(0.3, 0.8)
            poles += [2 * speed * complex(-damping, sign * (1 - damping**2) ** 0.5) for sign in (1, -1)]
        else:
            poles.append(-speed)
    return poles


def oscillator(rng: Rng) -> Situation:
    """One or two modes under random forcing, or a limit cycle that noise keeps off its track."""
    t, h = np.arange(500) * 0.3, 0.3 / FINE
    kicks = rng.standard_normal((len(t) + 100) * FINE) * h**0.5
    first, second, mu = rng.uniform(0.6, 1), rng.uniform(1.3, 2), rng.uniform(0.3, 1.5)
    kinds = {
        "one mode": lambda x, v, y, w: (v, -0.2 * v - first**2 * x, 0, 0),
        "two coupled modes": lambda x, v, y, w: (
            v,
            -0.15 * v - first**2 * x + 0.3 * y,
            w,
            -0.1 * w - second**2 * y + x,
        ),
        "a hardening spring": lambda x, v, y, w: (v, -0.2 * v - first**2 * x - 0.5 * x**3, 0, 0),
        "a relaxation cycle": lambda x, v, y, w: (v, mu * (1 - x**2) * v - first**2 * x, 0, 0),
        "a ring of three stages": lambda x, v, y, w: (0.5 * (y - x), 0.5 * (-12 * np.tanh(x) - v), 0.5 * (v - y), 0),
    }
    name, rate = _pick(rng, kinds)
    state, path = np.array([0.5, 0, 0, 0]), []
    for kick in kicks:
        state = state + h * np.array(rate(*(state + h / 2 * np.array(rate(*state))))) + [0, 0.5 * kick, 0, 0]
        path.append(state[0])
    return _measured(rng, t, np.array(path[100 * FINE :: FINE]), f"{name} under random forcing", {})


def _loop(block: tuple, curve: Callable, lag: int, h: float, forcing: np.ndarray) -> np.ndarray:
    """x = block(curve(x delayed) + forcing), one delay at a time."""
    top, bottom, _ = signal.cont2discrete(block, h, "bilinear")
    x, memory = [np.full(lag, 0.3)], np.zeros(len(bottom) - 1)
    for start in range(0, len(forcing) - lag, lag):
        piece, memory = signal.lfilter(top[0], bottom, curve(x[-1]) + forcing[start : start + lag], zi=memory)
        x.append(piece)
    return np.concatenate(x)


def feedback(rng: Rng) -> Situation:
    """A curve of the past, through a linear block: the form of most delay models."""
    while True:
        a, tau, step = rng.uniform(0.8, 1.25), rng.uniform(3, 7), rng.uniform(0.2, 0.3)
        curves = {
            "a Hill hump": lambda x, a=a: 2 * x / (1 + np.abs(x) ** (10 * a)),
            "an exponential hump": lambda x, a=a: 25 * a * np.abs(x) * np.exp(-np.abs(x)),
            "a shifted sine": lambda x, a=a: 3.5 * a * np.sin(x - 0.5),
            "a squared cosine": lambda x, a=a: 3.5 * a * np.cos(x + 0.7) ** 2,
            "a tent": lambda x, a=a: np.maximum(0.2, np.minimum(2.5 * x, 6 * a * (1 - x))),
            "a bell": lambda x, a=a: 0.2 + 3 * a * np.exp(-((x - 1.2) ** 2) * 2),
            "a saturating pull": lambda x, a=a: -1.1 * a * np.tanh(x),
        }
        blocks = {
            "one lag": ([1], [1, 1]),
            "a faster lag": ([1], [0.7, 1]),
            "two lags": ([1], np.polymul([0.9, 1], [0.4, 1])),
            "a resonance": ([1], [0.5, 0.9, 1]),
            "a band-pass": ([20, 0], np.polymul([1, 1], [20, 1])),
        }
        (curve_name, curve), (block_name, block) = _pick(rng, curves), _pick(rng, blocks)
        h, size = step / FINE, 700 * FINE
        strength = 0.3 if "pull" in curve_name else rng.choice([0, 0, 0.1])
        x = _loop(block, curve, lag := round(tau / h), h, strength * rng.standard_normal(size) / h**0.5)[
            150 * FINE :: FINE
        ][:500]
        repeats = max(np.corrcoef(x[k:], x[:-k])[0, 1] for k in range(10, 200)) if x[-100:].std() > 0.05 else 1
        if repeats < 0.95:  # a record that only repeats cannot show its mechanism
            words = f"{curve_name} of the past through {block_name}" + (" under random forcing" if strength else "")
            return _measured(rng, np.arange(500) * step, x, words, {"tau": lag * h})


def respond(
    rng: Rng, plant: tuple, tau: float, hold: int, valve: Callable = np.asarray
) -> tuple[np.ndarray, np.ndarray]:
    """An operator's moves over 600 samples, and the response of a transfer function with dead time."""
    moves = np.r_[0, rng.uniform(-1, 1, 600)][np.cumsum(np.arange(600) % hold == hold // 2)]
    top, bottom, gain = signal.tf2zpk(*plant)
    sections = signal.zpk2sos(*signal.bilinear_zpk(top, bottom, gain, FINE))
    late = np.r_[np.zeros(round(tau * FINE)), np.repeat(valve(moves) - valve(0.0), FINE)][: 600 * FINE]
    return moves, signal.sosfilt(sections, late)[::FINE]


def _plant(rng: Rng, tau: float) -> Situation:
    order, slowest = int(rng.integers(1, 5)), rng.uniform(12, 30)
    bottom = np.poly(_poles(rng, order, slowest)).real
    zero = rng.choice([-0.5, 1.8]) * slowest if order > 1 and rng.random() < 0.3 else 0
    plant = np.trim_zeros(np.array([zero, 1]), "f") * bottom[-1], bottom
    extra = ["nothing else", "nothing else", "a curved valve", "a curved sensor", "a slow disturbance"][rng.integers(5)]
    u, y = respond(
        rng, plant, tau, int(rng.integers(30, 70)), (lambda u: np.exp(1.5 * u)) if "valve" in extra else np.asarray
    )
    y = _unit(np.tanh(0.6 * _unit(y) + 0.3) if "sensor" in extra else y)
    y = (
        y
        + 0.25 * _wander(rng, 600, 0.96) * ("disturbance" in extra)
        + rng.uniform(0.01, 0.05) * rng.standard_normal(600)
    )
    words = f"a plant of order {order}{' with a zero' if zero else ''}, and {extra}"
    return Situation({"t": np.arange(600.0), "y": 50 + 4 * y, "u": u}, words, {"tau": tau} if tau else {}, ["u"])


def plant(rng: Rng) -> Situation:
    return _plant(rng, 0.0)


def late_plant(rng: Rng) -> Situation:
    return _plant(rng, round(rng.uniform(8, 25) * FINE) / FINE)


PROCESSES = {make.__name__.replace("_", "-"): make for make in (attractor, oscillator, feedback, plant, late_plant)}

if __name__ == "__main__":
    write_one(PROCESSES)
