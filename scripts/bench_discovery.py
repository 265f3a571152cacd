"""Discovery beside PySINDy: plain, ensemble and weak form. Needs the extra `peers`.

PySINDy gets every advantage. Its smoothing, threshold and ridge are tuned for each system and noise
level by looking at the truth on the very seeds that are scored, and terms with a pole in the data are
removed for it. It runs once with the true delay, and once with a grid search that holds the true delay.
"""

import argparse
import itertools
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pysindy
import sympy

from bench_recovery import trial as our_trial
from harness import (
    PAPER_SYSTEMS,
    clean_record,
    in_parallel,
    mean,
    noisy_record,
    print_head,
    print_machine,
    print_row,
    timed,
)
from torchtide.systems import SYSTEMS

SMOOTHING = {"plain": (0.04, 0.1, 0.25), "weak": (0.25, 0.6, 1.5)}  # window lengths, in true delays
THRESHOLDS = (0.1, 0.3, 0.6)  # in smallest true weights
RIDGES = (1e-6, 1e-2)
GRID = 200


@dataclass(frozen=True)
class Tuning:
    variant: str
    smoothing: float
    threshold: float
    ridge: float


@cache
def library(name: str) -> tuple[list[str], list[Callable[..., Any]]]:
    system, clean = SYSTEMS[name], clean_record(name)[1]
    near_zero = bool((clean.amin(0) < 0.6 * clean.std(0)).any())
    terms = [term for term in system.terms if not (near_zero and term.startswith("1/"))]
    symbols = sympy.symbols([*system.equations, *(f"{state}_tau" for state in system.equations)])
    return terms, [sympy.lambdify(symbols, sympy.sympify(term)) for term in terms]


def regression(name: str, times: Any, states: Any, delay: float, variant: str, smoothing: float) -> tuple[Any, Any]:
    """PySINDy's library matrix and targets at one delay."""
    system, functions = SYSTEMS[name], library(name)[1]
    lag, length = round(delay / system.dt), smoothing * system.delays[0]
    features = pysindy.CustomLibrary(functions)
    if variant == "weak":
        np.random.seed(0)  # PySINDy places its test functions with the global generator
        weak = pysindy.WeakPDELibrary(
            features, spatiotemporal_grid=times[lag:], K=200, H_xt=min(length, np.ptp(times[lag:]) / 4) / 2
        )
        both = pysindy.AxesArray(np.hstack([states[lag:], states[:-lag]]), {"ax_time": 0, "ax_coord": 1})
        return np.asarray(weak.fit_transform([both])[0]), np.asarray(weak.convert_u_dot_integral(both))[
            :, : states.shape[1]
        ]
    window = max(round(length / system.dt) | 1, 5)
    derivative = pysindy.SmoothedFiniteDifference(smoother_kws={"window_length": window, "polyorder": 3})
    rates, smooth = derivative(states, times), derivative.smoothed_x_
    return np.asarray(features.fit_transform(np.hstack([smooth[lag:], smooth[:-lag]]))), rates[lag:]


def truth(name: str) -> Any:
    return np.array([[terms.get(term, 0.0) for term in library(name)[0]] for terms in SYSTEMS[name].equations.values()])


def solve(name: str, matrix: Any, targets: Any, tuning: Tuning) -> Any:
    threshold = tuning.threshold * np.abs(truth(name)[truth(name) != 0]).min()
    optimizer = pysindy.STLSQ(threshold=threshold, alpha=tuning.ridge * float(np.mean(targets**2)) * len(targets))
    if tuning.variant == "ensemble":
        np.random.seed(0)
        optimizer = pysindy.EnsembleOptimizer(optimizer, bagging=True, n_models=20)
    return optimizer.fit(matrix, targets).coef_


def judge(name: str, weights: Any) -> tuple[bool, float]:
    true = truth(name)
    return bool(np.array_equal(weights != 0, true != 0)), float(np.mean((weights - true)[true != 0] ** 2))


def _rank(results: list[tuple[bool, float]]) -> tuple[int, float]:
    return -sum(exact for exact, _ in results), mean(error for _, error in results)


def with_true_delay(name: str, noise: float, seeds: int) -> dict[Tuning, list[tuple[bool, float]]]:
    """Each variant under its best tuning."""
    warnings.simplefilter("ignore")
    records = [[part.numpy() for part in noisy_record(name, noise, seed)[:2]] for seed in range(seeds)]
    best: dict[Tuning, list[tuple[bool, float]]] = {}

    @cache
    def problems(variant: str, smoothing: float) -> list[tuple[Any, Any]]:
        return [
            regression(name, times, states, SYSTEMS[name].delays[0], variant, smoothing) for times, states in records
        ]

    for variant in ("plain", "ensemble", "weak"):
        if variant == "ensemble":  # twenty times the work, so it inherits the smoothing and ridge of the plain form
            plain = next(iter(best))
            tunings = [Tuning(variant, plain.smoothing, threshold, plain.ridge) for threshold in THRESHOLDS]
        else:
            tunings = [Tuning(variant, *values) for values in itertools.product(SMOOTHING[variant], THRESHOLDS, RIDGES)]
        form = "weak" if variant == "weak" else "plain"
        results = {
            t: [judge(name, solve(name, *problem, t)) for problem in problems(form, t.smoothing)] for t in tunings
        }
        winner = min(results, key=lambda tuning: _rank(results[tuning]))
        best[winner] = results[winner]
    return best


def with_grid(name: str, noise: float, seed: int, tuning: Tuning) -> tuple[bool, float, float]:
    """The delay with the best information criterion. The ensemble is run at the delay that the plain form picks."""
    warnings.simplefilter("ignore")
    system, (times, states) = SYSTEMS[name], (part.numpy() for part in noisy_record(name, noise, seed)[:2])
    grid = np.linspace(*system.delay_range, GRID)
    grid[np.abs(grid - system.delays[0]).argmin()] = system.delays[0]
    search = Tuning("weak" if tuning.variant == "weak" else "plain", tuning.smoothing, tuning.threshold, tuning.ridge)

    def criterion(delay: float) -> float:
        matrix, targets = regression(name, times, states, delay, search.variant, search.smoothing)
        weights = solve(name, matrix, targets, search)
        left = np.mean((targets - matrix @ weights.T) ** 2, 0) / np.mean(targets**2, 0)
        return float(np.log(left).sum() + np.count_nonzero(weights) * np.log(len(targets)) / len(targets))

    delay, seconds = timed(lambda: min(grid, key=criterion))
    exact, error = judge(
        name, solve(name, *regression(name, times, states, delay, search.variant, search.smoothing), tuning)
    )
    return exact and abs(delay / system.delays[0] - 1) < 0.03, error, seconds


def _cell(results: list[Any]) -> str:
    return f"{sum(r[0] for r in results)}/{len(results)}, {mean(r[1] for r in results):.2g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--systems",
        nargs="+",
        default=PAPER_SYSTEMS,
        choices=[n for n, s in SYSTEMS.items() if len(s.delays) == 1 and not s.inputs],
    )
    parser.add_argument("--noise", nargs="+", type=float, default=[0.05, 0.1, 0.15, 0.2])
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument(
        "--grid-seeds", type=int, default=2, help="the grid search is slow: it runs on these, at the last noise level"
    )
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    cases = list(itertools.product(args.systems, args.noise))
    print_machine()
    peers = dict(
        zip(
            cases,
            (group[0] for group in in_parallel(with_true_delay, [[(*c, args.seeds)] for c in cases], args.jobs)),
            strict=False,
        )
    )
    ours = dict(
        zip(
            cases,
            in_parallel(our_trial, [[(*c, seed) for seed in range(args.seeds)] for c in cases], args.jobs),
            strict=True,
        )
    )
    print("\nExact recoveries, and mean squared error over all seeds. PySINDy is given the true delay.")
    print_head("system", "noise", "torchtide", "plain", "ensemble", "weak")
    for name, noise in cases:
        print_row(
            name,
            f"{noise:.0%}",
            _cell([(s.exact, s.error) for s in ours[name, noise]]),
            *map(_cell, peers[name, noise].values()),
        )
    if args.grid_seeds:
        noise = args.noise[-1]
        print(f"\nAt {noise:.0%} noise, with PySINDy searching {GRID} delays.")
        print_head("system", "torchtide, s", "plain", "ensemble", "weak", "weak, s", "weak / torchtide")
        groups = [
            [(name, noise, seed, tuning) for tuning in peers[name, noise] for seed in range(args.grid_seeds)]
            for name in args.systems
        ]
        for name, results in zip(args.systems, in_parallel(with_grid, groups, args.jobs), strict=True):
            variants = [results[start : start + args.grid_seeds] for start in range(0, len(results), args.grid_seeds)]
            own, weak = mean(s.seconds for s in ours[name, noise]), mean(r[2] for r in variants[-1])
            print_row(name, own, *map(_cell, variants), weak, weak / own)


if __name__ == "__main__":
    main()
