"""What the benchmarks share: records, a pool of workers, the Cramer-Rao bound and Markdown tables."""

import argparse
import hashlib
import multiprocessing
import os
import pickle
import platform
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

import torchtide
from torchtide.systems import SYSTEMS, System, add_noise

NOISES = (0.05, 0.1, 0.15, 0.2)
PAPER_SYSTEMS = list(SYSTEMS)[:5]
SINGLE_DELAY_SYSTEMS = [name for name, system in SYSTEMS.items() if len(system.delays) < 2 and not system.inputs]


def noisy_record(name: str, noise: float, seed: int) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
    times, clean, inputs = SYSTEMS[name].clean_record()
    return times, add_noise(clean, noise, seed), inputs


def fit_system(system: System, times: Any, states: Any, **settings: Any) -> torchtide.Posterior:
    return torchtide.fit(times, states, progress=False, **(system.fit_settings() | settings))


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


def add_pool_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--jobs", type=int, default=1, help="processes, each with one thread")
    parser.add_argument(
        "--keep",
        type=Path,
        metavar="FOLDER",
        help="keep each trial there and never repeat it, so a long run resumes. Empty it when the code changes.",
    )


def _kept(work: Callable[..., Any], folder: Path | None, *arguments: Any) -> Any:
    if folder is None:
        return work(*arguments)
    file = folder / f"{work.__name__}-{hashlib.sha256(repr(arguments).encode()).hexdigest()[:16]}"
    if not file.exists():
        folder.mkdir(parents=True, exist_ok=True)
        draft = folder / f"draft-{uuid.uuid4().hex}"
        draft.write_bytes(pickle.dumps(work(*arguments)))
        draft.replace(file)
    return pickle.loads(file.read_bytes())


def in_parallel(
    work: Callable[..., Any], groups: Sequence[Sequence[tuple[Any, ...]]], jobs: int, keep: Path | None = None
) -> Iterator[list[Any]]:
    """The results of each group of argument tuples, as they finish. Every worker has one thread."""
    # The workers inherit these. Without them, the threads of NumPy and SciPy fight over the cores.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with multiprocessing.get_context("spawn").Pool(jobs, _start_worker) as pool:
        pending = [pool.starmap_async(partial(_kept, work, keep), group, 1) for group in groups]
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
    delays_scanned: int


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
        result["diagnostics"].get("delays_scanned", 0),
    )


def recovery_trial(name: str, noise: float, seed: int, method: str, told_delays: bool = False) -> Score:
    times, states, inputs = noisy_record(name, noise, seed)
    system = SYSTEMS[name]
    settings = {"inputs": inputs or None, "seed": seed, "method": method, "delays": system.delays * told_delays}
    posterior, seconds = timed(lambda: fit_system(system, times, states, **settings))
    return score(system, posterior.to_dict(), seconds)


def mean(values: Iterable[float]) -> float:
    values = list(values)
    return fmean(values) if values else float("nan")


@cache
def cramer_rao(name: str) -> float:
    """The least mean squared error of the weights at 100% noise, for an unbiased estimator that knows the terms.

    Sensitivities to the weights, the delays and the constant history are central differences.
    It is NaN for a record that starts mid-flight and reads its own past, which is then not a few numbers.
    """
    system, (times, clean, _) = SYSTEMS[name], SYSTEMS[name].clean_record()
    if system.warm_up and any(slot for (_, slot), _ in system.rates(times).state_reads):
        return float("nan")
    times = times + system.warm_up
    weights = [weight for terms in system.equations.values() for weight in terms.values()]
    truth = times.new_tensor([*weights, *system.delays, *clean[0].tolist()])
    nudges = torch.diag(1e-7 * truth.abs().clamp_min(0.1))
    varied, delays, history = torch.cat([truth + nudges, truth - nudges]).split(
        [len(weights), len(system.delays), clean.shape[1]], 1
    )
    rates = replace(system, delays=tuple(delays.T)).rates(times, list(varied.T))  # inputs are read at these delays
    paths = torchtide.ddeint(rates, history, times, list(delays.T), step=system.dt)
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
