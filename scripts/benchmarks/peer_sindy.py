"""PySINDy on an example system: plain, ensemble and weak form, with a delay that is given or searched.

It gets every advantage. Its window, threshold and ridge are tuned for each system and noise level by
looking at the truth on the very seeds that are scored. Terms with a pole in the data are removed for it,
and so are all delayed terms where there is no delay.
"""

import itertools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pysindy
import sympy
from scipy import sparse

from harness import mean, noisy_record, timed
from torchtide.systems import SYSTEMS

SMOOTHING, WINDOWS = (9, 21, 41, 71), (20, 40, 80, 160)
THRESHOLDS = (0.1, 0.3, 0.6)  # in smallest true weights
RIDGES = (1e-7, 1e-4, 1e-2)  # in sums of squared targets
PRICES = (1, 4, 16, 64, 256, 1024)  # of a term in the choice of the delay, in units of the BIC
# The weak form gets many test functions for accuracy, and PySINDy's default while it is timed.
TEST_FUNCTIONS, TIMED_TEST_FUNCTIONS = 2000, 100


@dataclass(frozen=True)
class Tuning:
    variant: str
    smoothing: int  # samples in the Savitzky-Golay filter; the weak form may go without
    window: int  # samples under a test function of the weak form
    threshold: float
    ridge: float


@dataclass(frozen=True)
class Result:
    exact: bool
    error: float


@cache
def _library(name: str) -> tuple[list[str], list[Callable[..., Any]]]:
    system, clean = SYSTEMS[name], SYSTEMS[name].clean_record()[1]
    near_zero = bool((clean.amin(0) < 0.6 * clean.std(0)).any())
    suffixes = ["", "_tau", "_tau2"][: len(system.delays) + 1]
    terms = [term for term in system.terms if not (near_zero and term.startswith("1/x"))]
    terms = list(dict.fromkeys(term.replace("_tau", suffix) for suffix in suffixes[1:] for term in terms)) or [
        term for term in terms if "_tau" not in term
    ]
    symbols = [column + suffix for suffix in suffixes for column in (*system.equations, *system.inputs)]
    # PySINDy wants a column from every function, the constant too.
    return terms, [
        sympy.lambdify(symbols, f"{symbols[0]}**0" if term == "1" else term, "numpy", docstring_limit=0)
        for term in terms
    ]


@cache
def _truth(name: str) -> Any:
    return np.array([[own.get(term, 0.0) for term in _library(name)[0]] for own in SYSTEMS[name].equations.values()])


class WeakForm:
    """Its weights take long to set up, so one serves all seeds and delays, and the set-up is not timed."""

    def __init__(self, name: str, window: int, count: int) -> None:
        np.random.seed(0)  # PySINDy places its test functions with the global generator
        self.times = SYSTEMS[name].times().numpy()
        self.library = pysindy.WeakPDELibrary(
            pysindy.CustomLibrary(_library(name)[1]),
            spatiotemporal_grid=self.times,
            K=count,
            H_xt=window * SYSTEMS[name].dt / 2,
        )
        self.samples = [np.asarray(rows[0]) for rows in self.library.inds_k]
        self.starts = self.times[[rows[0] for rows in self.samples]]
        self.integrals = self._matrix(self.library.fullweights0)
        self.rates = -self._matrix(self.library.fulltweights)

    def _matrix(self, weights: list[Any]) -> Any:
        """PySINDy applies its weights in a loop. As a matrix they give the same numbers, and make tuning quick."""
        edges = np.cumsum([0, *map(len, self.samples)])
        cells = np.concatenate([np.asarray(row) for row in weights])
        return sparse.csr_array((cells, np.concatenate(self.samples), edges), (len(weights), len(self.times)))


_weak_form = cache(WeakForm)


class Record:
    """One noisy record, with what does not depend on the delay worked out once."""

    def __init__(self, name: str, noise: float, seed: int, tuning: Tuning, count: int = TEST_FUNCTIONS) -> None:
        times, noisy, inputs = noisy_record(name, noise, seed)
        self.times, states = times.numpy(), noisy.numpy()
        self.features = pysindy.CustomLibrary(_library(name)[1])
        self.weak = _weak_form(name, tuning.window, count) if tuning.variant == "weak" else None
        if tuning.smoothing:
            options = {"window_length": tuning.smoothing, "polyorder": 3}
            derivative = pysindy.SmoothedFiniteDifference(smoother_kws=options)
            self.targets, self.starts = derivative(states, self.times), self.times
        if self.weak:
            self.targets, self.starts = self.weak.rates @ states, self.weak.starts
        states = derivative.smoothed_x_ if tuning.smoothing else states
        self.columns = [*states.T, *(u.numpy() for u in inputs.values())]

    def regression(self, delays: Sequence[float], own_loop: bool = False) -> tuple[Any, Any]:
        """The library matrix and the targets, on the rows whose past is in the record."""
        columns = [np.interp(self.times - delay, self.times, c) for delay in (0, *delays) for c in self.columns]
        values = pysindy.AxesArray(np.column_stack(columns), {"ax_time": 0, "ax_coord": 1})
        features = self.weak.library if self.weak and own_loop else self.features
        matrix = np.asarray(features.fit_transform([values])[0])
        rows = self.starts >= max(delays, default=0)
        return (self.weak.integrals @ matrix if self.weak and not own_loop else matrix)[rows], self.targets[rows]


def _weights(name: str, matrix: Any, targets: Any, tuning: Tuning) -> Any:
    threshold = tuning.threshold * np.abs(_truth(name)[_truth(name) != 0]).min()
    optimizer = pysindy.STLSQ(threshold=threshold, alpha=tuning.ridge * float(np.mean(targets**2)) * len(targets))
    if tuning.variant == "ensemble":
        np.random.seed(0)
        optimizer = pysindy.EnsembleOptimizer(optimizer, bagging=True, n_models=20)
    return optimizer.fit(matrix, targets).coef_


def _judge(name: str, weights: Any) -> Result:
    true = _truth(name)
    return Result(bool(np.array_equal(weights != 0, true != 0)), float(np.mean((weights - true)[true != 0] ** 2)))


def _rank(results: Sequence[Result]) -> tuple[int, float]:
    return -sum(r.exact for r in results), mean(r.error for r in results)


def with_true_delay(name: str, noise: float, seeds: int) -> dict[Tuning, list[Result]]:
    """Plain, ensemble and weak, each under its best tuning: the most exact recoveries, then the least error."""
    warnings.simplefilter("ignore")

    @cache
    def problems(tuning: Tuning) -> list[tuple[Any, Any]]:
        return [Record(name, noise, seed, tuning).regression(SYSTEMS[name].delays) for seed in range(seeds)]

    @cache
    def results(tuning: Tuning) -> list[Result]:
        own = problems(replace(tuning, threshold=0, ridge=0))
        return [_judge(name, _weights(name, *problem, tuning)) for problem in own]

    def best(variant: str, *axes: Sequence[Any]) -> Tuning:
        return min((Tuning(variant, *values) for values in itertools.product(*axes)), key=lambda t: _rank(results(t)))

    plain = best("plain", SMOOTHING, [0], THRESHOLDS, RIDGES)
    # The ensemble is twenty times the work, so it inherits the filter and the ridge of the plain form.
    ensemble = best("ensemble", [plain.smoothing], [0], THRESHOLDS, [plain.ridge])
    weak = best("weak", [0, plain.smoothing], WINDOWS, THRESHOLDS, RIDGES)
    return {tuning: results(tuning) for tuning in (plain, ensemble, weak)}


def _search(name: str, record: Record, tuning: Tuning, delays: Sequence[float], own_loop: bool = False) -> list[float]:
    """The delay with the best information criterion, at each of the prices."""

    def criteria(delay: float) -> list[float]:
        matrix, targets = record.regression([delay], own_loop)
        weights = _weights(name, matrix, targets, replace(tuning, variant="plain"))
        misfit = np.log(np.mean((targets - matrix @ weights.T) ** 2, 0) / np.mean(targets**2, 0)).sum()
        return [misfit + price * np.count_nonzero(weights) * np.log(len(targets)) / len(targets) for price in PRICES]

    return [delays[index] for index in np.argmin([criteria(delay) for delay in delays], 0)]


def with_grid(name: str, noise: float, tunings: Sequence[Tuning], counts: Sequence[int]) -> list[list[Result]]:
    """For each tuning, a search over `counts[seed]` delays, one of them moved onto the true delay.

    The price of a term is tuned by the truth. The ensemble is run at the delay that the plain form picks.
    """
    warnings.simplefilter("ignore")
    true = SYSTEMS[name].delays[0]

    @cache
    def choices(seed: int, tuning: Tuning) -> list[float]:
        delays = np.linspace(*SYSTEMS[name].delay_range, counts[seed])
        delays[np.abs(delays - true).argmin()] = true
        return _search(name, Record(name, noise, seed, tuning), tuning, delays.tolist())

    def by_price(seed: int, tuning: Tuning) -> list[Result]:
        record, delays = Record(name, noise, seed, tuning), choices(seed, tuning if tuning.window else tunings[0])
        found = {delay: _judge(name, _weights(name, *record.regression([delay]), tuning)) for delay in set(delays)}
        return [replace(found[delay], exact=found[delay].exact and abs(delay / true - 1) < 0.03) for delay in delays]

    return [
        list(min(zip(*(by_price(seed, tuning) for seed in range(len(counts))), strict=True), key=_rank))
        for tuning in tunings
    ]


def grid_seconds(name: str, noise: float, seed: int, variant: str, count: int) -> float:
    """The time of one search over `count` delays with PySINDy's own code, under one middling tuning."""
    warnings.simplefilter("ignore")
    weak = variant == "weak"
    tuning = Tuning(variant, 0 if weak else SMOOTHING[1], WINDOWS[2] * weak, THRESHOLDS[1], RIDGES[1])
    record, true = Record(name, noise, seed, tuning, TIMED_TEST_FUNCTIONS), SYSTEMS[name].delays
    np.testing.assert_allclose(record.regression(true)[0], record.regression(true, own_loop=True)[0], 1e-6, 1e-9)
    delays = np.linspace(*SYSTEMS[name].delay_range, count).tolist()
    return timed(lambda: _search(name, record, tuning, delays, own_loop=True))[1]
