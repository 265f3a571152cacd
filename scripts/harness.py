"""What the benchmarks share: records, a pool of workers, the Cramer-Rao bound and Markdown tables."""

import multiprocessing
import platform
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

import torchtide
from torchtide.systems import SYSTEMS, System, add_noise

PAPER_SYSTEMS = list(SYSTEMS)[:5]
SINGLE_DELAY_SYSTEMS = [name for name, system in SYSTEMS.items() if len(system.delays) < 2 and not system.inputs]


@cache
def clean_record(name: str) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
    return SYSTEMS[name].clean_record()


def noisy_record(name: str, noise: float, seed: int) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
    times, clean, inputs = clean_record(name)
    return times, add_noise(clean, noise, seed), inputs


def fit_system(system: System, times: Any, states: Any, **settings: Any) -> torchtide.Posterior:
    """Default settings, with the system's unpruned library and its delay range."""
    given: dict[str, Any] = {
        "terms": system.terms,
        "delay_range": system.delay_range,
        "max_delays": max(len(system.delays), 1),
    }
    return torchtide.fit(times, states, states=list(system.equations), progress=False, **(given | settings))


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def warm_up() -> None:
    """A small fit, which pays for the imports."""
    times = torch.linspace(0, 10, 100, dtype=torch.float64)
    torchtide.fit(times, add_noise((-times / 5).exp(), 0.05, 0), terms=["x", "x_tau"], progress=False)


def _start_worker() -> None:
    torch.set_num_threads(1)
    warm_up()


def in_parallel(
    work: Callable[..., Any], groups: Sequence[Sequence[tuple[Any, ...]]], jobs: int
) -> Iterator[list[Any]]:
    """The results of each group of argument tuples, as they finish. Every worker has one thread."""
    with multiprocessing.get_context("spawn").Pool(jobs, _start_worker) as pool:
        pending = [pool.starmap_async(work, group, 1) for group in groups]
        for results in pending:
            yield results.get()


@dataclass(frozen=True)
class Score:
    exact: bool
    error: float
    covered: list[bool]  # for each weight and delay, if exact
    confident: list[bool]  # for each term with a probability above 0.95: whether it is true
    flagged: bool  # whether a warning doubts the equation
    seconds: float


def score(system: System, result: dict[str, Any], seconds: float) -> Score:
    exact = system.is_recovered(result)
    rows = [
        (row, system.equations[state].get(row["term"])) for state, own in result["equations"].items() for row in own
    ]
    truths = [(row, true) for row, true in rows if true is not None] + list(
        zip(result["delays"].values(), system.delays, strict=False)
    )
    return Score(
        exact,
        system.weight_error(result),
        [row["lo"] <= true <= row["hi"] for row, true in truths] if exact else [],
        [true is not None for row, true in rows if row["pip"] > 0.95],
        any("unexplained" in warning or "do not decide" in warning for warning in result["warnings"]),
        seconds,
    )


def mean(values: Iterable[float]) -> float:
    values = list(values)
    return fmean(values) if values else float("nan")


@cache
def cramer_rao(name: str) -> float:
    """The least mean squared error of the weights at 100% noise, for an unbiased estimator that knows the terms.

    Sensitivities to the weights, the delays and the constant history are central differences.
    It is NaN for a record that starts mid-flight, whose past is not a few numbers.
    """
    system, (times, clean, _) = SYSTEMS[name], clean_record(name)
    if system.warm_up:
        return float("nan")
    weights = [weight for terms in system.equations.values() for weight in terms.values()]
    truth = times.new_tensor([*weights, *system.delays, *system.history])
    nudges = torch.diag(1e-7 * truth.abs().clamp_min(0.1))
    varied, delays, history = torch.cat([truth + nudges, truth - nudges]).split(
        [len(weights), len(system.delays), clean.shape[1]], 1
    )
    paths = torchtide.ddeint(system.rates(times, list(varied.T)), history, times, list(delays.T), step=system.dt)
    up, down = (paths / clean.std(0)).transpose(0, 1).flatten(1).chunk(2)
    slopes = (up - down) / (2 * nudges.diagonal()[:, None])
    return float(torch.linalg.inv(slopes @ slopes.T).diagonal()[: len(weights)].mean())


def print_head(*columns: str) -> None:
    print(f"\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}", flush=True)


def print_row(*cells: Any) -> None:
    texts = ["-" if cell != cell else f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells]
    print(f"| {' | '.join(texts)} |", flush=True)


def print_machine() -> None:
    print(
        f"{platform.machine()}, {multiprocessing.cpu_count()} cores, torch "
        f"{torch.__version__}, torchtide {torchtide.__version__}"
    )
