"""Recovery from awkward records at 15% noise, and the answers to data that hold no delay equation."""

import argparse
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import torch
from torch import Tensor

import torchtide
from harness import (
    Score,
    fit_system,
    in_parallel,
    mean,
    noisy_record,
    print_head,
    print_machine,
    print_row,
    score,
    timed,
)
from torchtide.sampler.random import normal, seeded, uniform
from torchtide.systems import SYSTEMS, System, add_noise

NOISE = 0.15
GLASS = SYSTEMS["mackey-glass"]
Case = tuple[System, Any, Any, dict[str, Any]]  # the truth, times, states and settings


def _rng(seed: int) -> torch.Generator:
    return seeded(10_000 + seed, torch.zeros(()))  # apart from the stream of the noise


def as_given(name: str, **settings: Any) -> Callable[[int], Case]:
    def make(seed: int) -> Case:
        times, states, inputs = noisy_record(name, NOISE, seed)
        return SYSTEMS[name], times, states, {"inputs": inputs or None} | settings

    return make


def noisy_input(seed: int) -> Case:
    system, times, states, settings = as_given("dead-time")(seed)
    return system, times, states, {"inputs": add_noise(settings["inputs"]["u"], 0.1, seed + 500)}


def step_input(seed: int) -> Case:
    levels = normal(_rng(seed), torch.zeros((), dtype=torch.float64), 16)
    system = replace(SYSTEMS["dead-time"], inputs={"u": lambda t: levels[(t / 8 + 1e-12).long().clamp(0, 15)]})
    times, clean, inputs = system.clean_record()
    return system, times, add_noise(clean, NOISE, seed), {"inputs": inputs}


def empty_cells(seed: int) -> Case:
    times, states, _ = noisy_record("mackey-glass", NOISE, seed)
    return GLASS, times, states.masked_fill(uniform(_rng(seed), states) < 0.3, torch.nan), {}


def random_times(seed: int) -> Case:
    times = (uniform(_rng(seed), GLASS.times()) * GLASS.duration).sort().values
    return GLASS, times, add_noise(GLASS.solve(times), NOISE, seed), {}


def outliers(seed: int) -> Case:
    times, states, _ = noisy_record("mackey-glass", NOISE, seed)
    rng = _rng(seed)
    wild = states.mean() + states.std() * 10 * (uniform(rng, states) - 0.5)
    return GLASS, times, torch.where(uniform(rng, states) < 0.01, wild, states), {}


def growing_noise(seed: int) -> Case:
    times, clean, _ = SYSTEMS["blowflies"].clean_record()
    return SYSTEMS["blowflies"], times, clean * (NOISE * normal(_rng(seed), clean)).exp(), {}


def _records(system: System, histories: Tensor, samples: int, seed: int) -> tuple[list[Tensor], list[Tensor]]:
    times = system.times()[:samples]
    paths = torchtide.ddeint(system.rates(times), histories, times, system.delays, step=system.dt).transpose(0, 1)
    return [times] * len(paths), list(add_noise(paths.flatten(0, 1), NOISE, seed).view(paths.shape))


def ten_short_records(seed: int) -> Case:
    system = SYSTEMS["hutchinson"]
    return (
        system,
        *_records(system, 0.1 + 2 * uniform(_rng(seed), system.times(), 10, 1), 151, seed),
        {"delay_range": (0.2, 2)},
    )


def hundred_snippets(seed: int) -> Case:
    system = SYSTEMS["no-delay"]
    return (
        system,
        *_records(system, 0.5 + 6 * uniform(_rng(seed), system.times(), 100, 2), 20, seed),
        {"delay_range": None},
    )


@cache
def _hill_system() -> System:
    hill = "x_tau/(1+(x_tau/K)**n)"
    return replace(
        GLASS, equations={"x": {"x": -0.1, hill: 0.2}}, terms=["1", "x", "x_tau", "x**2", "x_tau**2", "x*x_tau", hill]
    )


def unknown_constants(seed: int) -> Case:
    times, states, _ = noisy_record("mackey-glass", NOISE, seed)
    return _hill_system(), times, 37 * states, {}


CASES: dict[str, Callable[[int], Case]] = {
    "dead-time": as_given("dead-time"),
    "dead-time, steps": step_input,
    "dead-time, noisy input": noisy_input,
    "two-delays": as_given("two-delays"),
    "mackey-glass-20, two delays allowed": as_given("mackey-glass-20", max_delays=2),
    "ikeda, two delays allowed": as_given("ikeda", max_delays=2),
    "30% empty cells": empty_cells,
    "random times": random_times,
    "1% outliers": outliers,
    "noise that grows": growing_noise,
    "ten short records": ten_short_records,
    "100 records of 20 samples": hundred_snippets,
    "unknown Hill constants": unknown_constants,
}


def trial(name: str, seed: int) -> Score:
    system, times, states, settings = CASES[name](seed)
    posterior, seconds = timed(lambda: fit_system(system, times, states, seed=seed, **settings))
    result = posterior.to_dict()
    scored = score(system, result, seconds)
    constants = [row["lo"] <= {"K": 37, "n": 10}[key] <= row["hi"] for key, row in result["constants"].items()]
    return replace(scored, covered=scored.covered + constants)


def _filtered(shocks: Tensor, *memories: float) -> Tensor:
    """White noise through a first-order lag for each memory."""
    values = shocks.tolist()
    for memory in memories:
        for index in range(1, len(values)):
            values[index] += memory * values[index - 1]
    return shocks.new_tensor(values)


NULLS = {"white noise": (), "random walk": (1.0,), "decay with smooth forcing": (0.97, 0.8, 0.8)}


def null_trial(name: str, seed: int) -> tuple[bool, bool]:
    """Whether a delayed term is held with confidence, and whether a warning says that much is unexplained."""
    if name in NULLS:
        path = _filtered(normal(_rng(seed), GLASS.times(), 1000), *NULLS[name])
        states = add_noise(path, 0.05, seed) if len(NULLS[name]) > 1 else path
        posterior = torchtide.fit(None, states, terms=SYSTEMS["ikeda"].terms, seed=seed, progress=False)
    else:
        system, missing = SYSTEMS[name.split()[0]], name.split()[-1]
        posterior = fit_system(
            system, *noisy_record(name.split()[0], NOISE, seed)[:2], terms=[t for t in system.terms if t != missing]
        )
    return any("_tau" in row["term"] and row["pip"] > 0.9 for row in posterior.to_table()), any(
        "unexplained" in w for w in posterior.warnings
    )


def main() -> None:
    nulls = [
        *NULLS,
        "mackey-glass without x_tau/(1+x_tau**10)",
        "ikeda without sin(x_tau)",
        "hutchinson without x*x_tau",
    ]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=[*CASES, *nulls], choices=[*CASES, *nulls], metavar="CASE")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--null-seeds", type=int, default=10)
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    print_machine()
    if names := [name for name in args.cases if name in CASES]:
        print_head("record", "exact", "wrong, no warning", "coverage", "seconds")
        for name, scores in zip(
            names, in_parallel(trial, [[(n, s) for s in range(args.seeds)] for n in names], args.jobs), strict=True
        ):
            exact, silent = sum(s.exact for s in scores), sum(not s.exact and not s.flagged for s in scores)
            print_row(
                name,
                f"{exact}/{len(scores)}",
                silent,
                mean(c for s in scores for c in s.covered),
                mean(s.seconds for s in scores),
            )
    if names := [name for name in args.cases if name in nulls]:
        print_head("data", "a delayed term above 0.9", "warned of what is unexplained")
        for name, answers in zip(
            names,
            in_parallel(null_trial, [[(n, s) for s in range(args.null_seeds)] for n in names], args.jobs),
            strict=True,
        ):
            print_row(name, *(f"{sum(column)}/{len(answers)}" for column in zip(*answers, strict=True)))


if __name__ == "__main__":
    main()
