"""A model of one's own on Hutchinson's equation: error against the bound and beside SciPy, coverage, and time.

The setting is that of Zhao and Wong (arXiv 2406.15170): r 0.8, K 2000, tau 3, a past of 3500, even samples from
0 to 30, and noise of 0.1 on log x. SciPy's least squares starts at random within the same ranges, again and again,
until it has had as much time as torchtide took. Its last start may finish.
"""

import argparse
import math
import time
from statistics import median
from typing import Any

import numpy as np
from scipy.optimize import least_squares

import torchtide
from harness import in_parallel, mean, noisy_record, print_head, print_machine, print_row, timed, warm_up

TRUTH = {"r": 0.8, "K": 2000.0, "tau": 3.0}
RANGES = {"r": [0.1, 5], "K": [200, 20000], "tau": [0.5, 10]}
MODEL = {"equations": {"x": "r*x*(1 - x_tau/K)"}, "parameters": RANGES, "observe": {"x": {"noise": "lognormal"}}}
PAST, END, NOISE = 3500.0, 30.0, 0.1
LOG_TRUTH = np.log([*TRUTH.values(), PAST])


def log_path(logs: Any, times: Any, steps: int = 40) -> Any:
    """log x, from the logarithms of r, K, tau and the past. Each delay's worth is an integral of the one before."""
    r, capacity, delay, past = np.exp(logs)
    path = [np.full(steps + 1, math.log(past))]
    for _ in range(math.ceil(times[-1] / delay)):
        rates = r * (1 - np.exp(np.minimum(path[-1], 50)) / capacity)
        path.append(path[-1][-1] + np.r_[0, np.cumsum(rates[1:] + rates[:-1])] * delay / steps / 2)
    values = np.concatenate([path[0][-1:], *(piece[1:] for piece in path[1:])])
    return np.interp(times, np.arange(len(values)) * delay / steps, values)


def record(samples: int, seed: int) -> tuple[Any, Any]:
    times = np.linspace(0, END, samples)
    return times, np.exp(
        log_path(LOG_TRUTH, times, 4000) + NOISE * np.random.default_rng(seed).standard_normal(samples)
    )


def bound(samples: int) -> Any:
    """The least relative sd of each parameter."""
    times = np.linspace(0, END, samples)
    slopes = [log_path(LOG_TRUTH + d, times, 4000) - log_path(LOG_TRUTH - d, times, 4000) for d in 1e-4 * np.eye(4)]
    slopes = np.array(slopes) / (2e-4 * NOISE)
    return np.sqrt(np.diag(np.linalg.inv(slopes @ slopes.T)))[:3]


def with_scipy(times: Any, values: Any, seconds: float, seed: int) -> Any:
    low, high = np.log(np.array([*RANGES.values(), [values[0] / 8, values[0] * 8]])).T
    rng, stop, fits = np.random.default_rng(seed), time.perf_counter() + seconds, list[Any]()
    while not fits or time.perf_counter() < stop:
        start = np.r_[rng.uniform(low, high)[:3], math.log(values[0])]
        fits.append(
            least_squares(lambda p: log_path(p, times).clip(-50, 50) - np.log(values), start, bounds=(low, high))
        )
    return np.exp(min(fits, key=lambda fit: fit.cost).x[:3])


def trial(samples: int, seed: int) -> tuple[Any, Any, list[bool], float]:
    times, values = record(samples, seed)
    posterior, seconds = timed(lambda: torchtide.fit(times, values, model=MODEL, progress=False))
    rows, truth = [posterior.parameters[name] for name in TRUTH], np.array([*TRUTH.values()])
    covered = [row["lo"] <= true <= row["hi"] for row, true in zip(rows, truth, strict=True)]
    ours = np.array([row["mean"] for row in rows])
    return ours / truth - 1, with_scipy(times, values, seconds, seed) / truth - 1, covered, seconds


def print_times() -> None:
    def seconds(times: Any, values: Any, **settings: Any) -> float:
        return median(timed(lambda: torchtide.fit(times, values, progress=False, **settings))[1] for _ in range(3))

    warm_up()
    discovery = seconds(*noisy_record("mackey-glass", 0.15, 0)[:2])
    print_head("samples", "seconds", "against a default discovery of mackey-glass")
    for samples in (31, 310, 3100):
        print_row(samples, own := seconds(*record(samples, 0), model=MODEL), own / discovery)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", nargs="+", type=int, default=[16, 31, 61, 121])
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--times", action="store_true", help="also time it, beside a discovery")
    args = parser.parse_args()
    print_machine()
    print_head("samples", "error / bound: r, K, tau", "coverage", "wrong delay", "SciPy: error / bound", "wrong delay")
    groups = [[(samples, seed) for seed in range(args.seeds)] for samples in args.samples]
    for samples, trials in zip(args.samples, in_parallel(trial, groups, args.jobs), strict=True):
        errors = [np.array([own[method] for own in trials]) for method in (0, 1)]
        ratios = [", ".join(f"{v:.3g}" for v in np.sqrt((own**2).mean(0)) / bound(samples)) for own in errors]
        lost = [int((abs(own[:, 2]) > 0.1).sum()) for own in errors]
        print_row(samples, ratios[0], mean(c for own in trials for c in own[2]), lost[0], ratios[1], lost[1])
    if args.times:
        print_times()


if __name__ == "__main__":
    main()
