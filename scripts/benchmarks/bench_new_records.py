"""A fit on data that it has not seen: coverage by lead, the error beside a Kalman filter and ARX, and the tests."""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import signal

import torchtide
from harness import add_pool_options, in_parallel, mean, print_head, print_machine, print_row, timed
from torchtide.systems import SYSTEMS

Table = dict[str, np.ndarray]
Rng = np.random.Generator
LEADS = (1, 5, 20)
_ORIGINS = 12  # new records from whose end each fit forecasts


def _part(table: Table, rows: slice) -> Table:
    return {name: column[rows] for name, column in table.items()}


class Plant:
    """One or two lags behind a dead time, under an AR(1) disturbance and white noise."""

    def __init__(self, rng: Rng) -> None:
        lags = np.array([rng.uniform(5, 15), rng.uniform(2, 4)][: rng.integers(1, 3)])
        above, self.below, _ = signal.cont2discrete(([rng.uniform(1, 3)], np.poly(-1 / lags) * lags.prod()), 1)
        self.above, self.dead_time = above[0], int(rng.integers(2, 9))
        self.memory, self.kick, self.noise = rng.uniform(0.85, 0.97), rng.uniform(0.01, 0.04), rng.uniform(0.02, 0.05)

    def record(self, rng: Rng, rows: int, later: int = 0) -> tuple[Table, np.ndarray]:
        """With what the plant itself does not explain."""
        u = np.repeat(rng.uniform(-1, 1, rows // 10 + 21), 10)[: rows + 200]
        y = signal.lfilter(np.r_[np.zeros(self.dead_time + later), self.above], self.below, u)
        rest = signal.lfilter([self.kick], [1, -self.memory], rng.standard_normal(len(u)))
        rest += self.noise * rng.standard_normal(len(u))
        return {"t": np.arange(float(rows)), "u": u[200:], "y": (y + rest)[200:]}, rest[200:]

    def kalman_error(self, rest: np.ndarray, lead: int) -> float:
        """Of the filter that knows the plant, its state and the disturbance's law."""
        level, variance, levels = 0.0, self.kick**2 / (1 - self.memory**2), []
        for value in rest:
            gain = variance / (variance + self.noise**2)
            levels.append(level + gain * (value - level))
            level, variance = self.memory * levels[-1], self.memory**2 * variance * (1 - gain) + self.kick**2
        return float(np.sqrt(np.mean((rest[lead:] - self.memory**lead * np.array(levels[:-lead])) ** 2)))


Problem = tuple[torchtide.Posterior, Callable[[], Table], int]  # the fit; new records; the rows of them that it sees


def _plant(rng: Rng) -> Problem:
    plant = Plant(rng)
    return torchtide.fit(plant.record(rng, 1000)[0], inputs=["u"]), lambda: plant.record(rng, 120)[0], 100


def _chaos(rng: Rng) -> Problem:
    system, times = SYSTEMS["mackey-glass-20"], np.arange(0, 6000.0, 2)
    clean = system.solve(torch.as_tensor(times), [rng.uniform(0.5, 1.2)])[:, 0].numpy()
    table = {"t": times, "x": clean + 0.1 * clean.std() * rng.standard_normal(len(times))}
    posterior = torchtide.fit(_part(table, slice(100, 700)), **system.fit_settings())
    return posterior, lambda: _part(table, slice(first := int(rng.integers(700, 2880)), first + 120)), 100


def _network(rng: Rng) -> Problem:
    fine, lags, x = 10, rng.integers(30, 150, 3), np.zeros((50_000, 4))
    kicks = 0.5 * rng.standard_normal(x.shape) / fine**0.5
    for k in range(len(x) - 1):
        pushes = np.r_[0, x[np.maximum(k - lags, 0), [0, 1, 1]] * [1, -1, 0.8]]
        x[k + 1] = x[k] + 0.2 * (pushes - x[k]) / fine + kicks[k]
    seen = x[::fine] + 0.1 * rng.standard_normal((5000, 4))
    table = {"t": np.arange(5000.0), **dict(zip("abcd", seen.T, strict=True))}
    posterior = torchtide.fit(_part(table, slice(1000)))
    return posterior, lambda: _part(table, slice(first := int(rng.integers(1000, 4880)), first + 120)), 100


def _population(rng: Rng) -> Problem:
    times = np.arange(26.0)

    def subject() -> Table:
        rate, level = np.array([0.15, 5]) * np.exp(0.3 * rng.standard_normal(2))
        return {"t": times, "x": level + (1 - level) * np.exp(-rate * times) + 0.1 * rng.standard_normal(len(times))}

    subjects = [subject() for _ in range(20)]
    table = {name: np.concatenate([one[name] for one in subjects]) for name in "tx"}
    model = {
        "equations": {"x": "k*(level - x)"},
        "parameters": {"k": [0.01, 2], "level": [0.5, 50]},
        "history": {"x": 1},
        "observe": {"x": {"noise": "normal"}},
        "population": ["k", "level"],
    }
    return torchtide.fit(table | {"id": np.repeat(np.arange(20), len(times))}, record="id", model=model), subject, 6


KINDS = {"plant": _plant, "chaos": _chaos, "network": _network, "population": _population}


def coverage_trial(kind: str, seed: int) -> list[float]:
    """At each lead, the share of measurements in the 95% band of `predict(after=...)`."""
    posterior, new_record, seen = KINDS[kind](np.random.default_rng(seed))
    inside, rows = [], seen - 1 + np.array(LEADS)
    for number in range(_ORIGINS):
        table = new_record()
        forecast = posterior.predict(
            table["t"][rows],
            after=_part(table, slice(seen)),
            inputs=table if "u" in table else None,
            measurement=True,
            draws=400,
            seed=number,
        )
        truth = np.column_stack([table[name][rows] for name in posterior.states])
        bands: Any = (forecast.measured_lo, forecast.measured_hi)
        inside.append(((bands[0].numpy() < truth) & (truth < bands[1].numpy())).mean(1))
    return np.mean(inside, 0).tolist()


def plant_trial(seed: int) -> dict[str, Any]:
    plant = Plant(rng := np.random.default_rng(seed))
    posterior, fitting = timed(lambda: torchtide.fit(plant.record(rng, 1000)[0], inputs=["u"]))
    table, rest = plant.record(rng, 1000)
    validation, validating = timed(lambda: posterior.validate(table, LEADS))
    scores = validation.to_dict()["states"]["y"]["leads"]

    def whiteness(later: int) -> float:
        return posterior.validate(plant.record(rng, 300, later)[0], [1]).to_dict()["states"]["y"]["white"]

    return {
        "ratios": [scores[str(lead)]["rmse"] / plant.kalman_error(rest, lead) for lead in LEADS],
        "right": [whiteness(0) for _ in range(6)],
        "wrong": [whiteness(3) for _ in range(2)],
        "time": validating / fitting,
        "growth": timed(lambda: posterior.validate(plant.record(rng, 4000)[0], LEADS))[1] / validating,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 16), metavar=("FIRST", "END"))
    parser.add_argument("--kinds", nargs="*", default=list(KINDS), choices=KINDS)
    parser.add_argument("--no-plants", action="store_true", help="leave out the Kalman filter and the tests")
    add_pool_options(parser)
    args = parser.parse_args()
    print_machine()
    seeds = range(*args.seeds)
    print_head("the 95% band holds, at a lead of", *map(str, LEADS))
    groups = [[(kind, seed) for seed in seeds] for kind in args.kinds]
    for kind, shares in zip(args.kinds, in_parallel(coverage_trial, groups, args.jobs, args.keep), strict=True):
        print_row(kind, *np.mean(shares, 0).tolist())
    if args.no_plants:
        return
    (trials,) = in_parallel(plant_trial, [[(seed,) for seed in seeds]], args.jobs, args.keep)
    ratios = np.array([trial["ratios"] for trial in trials])
    print_head("error / Kalman filter's, at a lead of", *map(str, LEADS))
    print_row("mean", *ratios.mean(0).tolist())
    print_row("worst", *ratios.max(0).tolist())
    print_head("plants", "")
    for key, words in (("right", "a right model"), ("wrong", "a dead time three samples off")):
        print_row(f"whiteness rejects {words} at 5%", mean(p < 0.05 for trial in trials for p in trial[key]))
    print_row("validating 1,000 samples / fitting them", mean(trial["time"] for trial in trials))
    print_row("validating 4,000 samples / 1,000", mean(trial["growth"] for trial in trials))


if __name__ == "__main__":
    main()
