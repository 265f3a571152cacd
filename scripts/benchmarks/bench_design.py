"""Closes the loop on undecided fits: the advised experiment is simulated from the truth, and the fit is updated.

It is compared with an equally long continuation of the record. Half of the systems have a delay.
"""

import argparse
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

import torchtide
from changing import Array, solve
from harness import add_pool_options, in_parallel, print_head, print_machine, print_row
from torchtide.data.signals import from_samples

KINDS = ("decay", "growth", "driven", "forced")
_PARTS = 10  # steps of the simulation in one sample


@dataclass(frozen=True)
class System:
    rate: Callable[[float, float], float]  # of the state and its delayed copy
    delay: float
    past: float
    noise: float
    rows: int
    terms: list[str]
    drive: Callable[[Array], Array] | None = None  # the input, unless an experiment changes it
    gain: float = 0.0
    forcing: float = 0.0

    @staticmethod
    def drawn(kind: str, rng: np.random.Generator, delayed: bool) -> "System":
        delay, speed, noise = delayed * rng.uniform(1.5, 3), rng.uniform(0.1, 0.2), rng.uniform(0.04, 0.15)
        linear = ["1", "x", "x_tau"]
        if kind == "decay":
            return System(lambda x, late: -speed * late, delay, 1.0, noise, 60, linear)
        if kind == "growth":
            return System(lambda x, late: speed * x * (1 - late), delay, 0.1, noise / 3, 80, ["x", "x**2", "x*x_tau"])
        if kind == "forced":
            return System(lambda x, late: -speed * late, delay, 0.0, noise, 100, linear, forcing=0.2)
        period = rng.uniform(60, 120)

        def drive(times: Array) -> Array:
            return np.sin(2 * np.pi * times / period) + 0.5 * np.sin(2 * np.pi * times / period / 0.6)

        return System(lambda x, late: -speed * x, delay, 0.0, noise, 100, ["1", "x", "u", "u_tau"], drive, speed)

    def record(self, seed: Any, times: Array, past: float, drive: Any) -> dict[str, Array]:
        """One seed gives one forcing, so a longer record continues a shorter one."""
        fine = np.arange(round(times[-1] * _PARTS) + 2) / _PARTS
        pushes = self.forcing * _PARTS**0.5 * np.random.default_rng(seed).normal(size=len(fine))
        pushes += self.gain * drive(fine + 0.5 / _PARTS - self.delay) if drive else 0.0
        x: Array = np.interp(times, fine, solve(self.rate, past, fine, self.delay + 0 * fine, pushes))
        x += self.noise * np.random.default_rng([*seed, round(times[0])]).normal(size=len(x))
        return {"t": times, "x": x} | ({"u": drive(times)} if drive else {})

    def experiment(self, seed: Any, candidate: dict[str, Any]) -> dict[str, Array]:
        times, given = candidate["times"].numpy(), candidate.get("inputs", {}).get("u")
        usual: Any = self.drive

        def drive(at: Array) -> Array:
            new = given + 0 * at if isinstance(given, float) else from_samples(*given)(torch.as_tensor(at)).numpy()
            return new if "history" in candidate else np.where(at < self.rows - 1, usual(at), new)

        if "history" in candidate:
            return self.record([*seed, 1], times, candidate["history"]["x"], usual and drive)
        return self.record(seed, times, self.past, usual and drive)


def trial(kind: str, number: int, reach: float) -> tuple[str, ...]:
    """The true verdict, and those after the experiment and the continuation. Systems are drawn until one is open."""
    for attempt in itertools.count():
        seed = [KINDS.index(kind), number, attempt]
        system = System.drawn(kind, np.random.default_rng([*seed, 2]), delayed=number % 2 == 0)
        table = system.record(seed, np.arange(float(system.rows)), system.past, system.drive)
        inputs = ["u"] if system.drive else None
        posterior = torchtide.fit(table, terms=system.terms, inputs=inputs, delay_range=(1, 8), progress=False)
        if posterior.to_dict()["verdict"] == "undecided":
            break
    column = table[name := "u" if inputs else "x"]
    design = posterior.design(limits={name: (column.min(), column.min() + reach * np.ptp(column))} if reach else None)
    advised = system.experiment(seed, design.candidates[design.to_table()[0]["name"]])
    continued = system.record(seed, system.rows + np.arange(float(len(advised["t"]))), system.past, system.drive)
    verdicts = [posterior.update(new, progress=False).to_dict()["verdict"] for new in (advised, continued)]
    return "delay" if system.delay else "no delay", *verdicts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", default=KINDS, choices=KINDS)
    parser.add_argument("--fits", type=int, default=8, help="undecided ones of each kind")
    parser.add_argument("--first", type=int, default=200, help="the first seed")
    parser.add_argument("--reach", type=float, default=0, help="limits that span so many times the record's range")
    add_pool_options(parser)
    args = parser.parse_args()
    print_machine()
    print_head("kind", "undecided fits", "advised: right", "wrong", "continued: right", "wrong")
    groups = [[(kind, args.first + number, args.reach) for number in range(args.fits)] for kind in args.kinds]
    for kind, found in zip(args.kinds, in_parallel(trial, groups, args.jobs, args.keep), strict=True):
        right = [sum(row[way] == row[0] for row in found) for way in (1, 2)]
        wrong = [sum(row[way] not in (row[0], "undecided") for row in found) for way in (1, 2)]
        print_row(kind, len(found), right[0], wrong[0], right[1], wrong[1])


if __name__ == "__main__":
    main()
