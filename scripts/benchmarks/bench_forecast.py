"""Coverage and width of forecast bands at 15% noise, how long a chaotic rollout holds, and its attractor."""

import argparse
from statistics import median

import torch
from torch import Tensor

from harness import (
    PAPER_SYSTEMS,
    fit_system,
    in_parallel,
    mean,
    noisy_record,
    print_head,
    print_machine,
    print_row,
    timed,
)
from torchtide.systems import SYSTEMS

UNSEEN = {"exponential": -1.0, "sprott": -6.0}


def _band(lo: Tensor, hi: Tensor, truth: Tensor, extent: Tensor) -> tuple[float, float]:
    return float(((lo <= truth) & (truth <= hi)).double().mean()), float(((hi - lo) / extent).median())


def trial(name: str, seed: int) -> dict[str, tuple[float, ...]]:
    system, (times, clean, _) = SYSTEMS[name], SYSTEMS[name].clean_record()
    posterior, extent = (
        fit_system(system, *noisy_record(name, 0.15, seed)[:2], seed=seed),
        clean.amax(0) - clean.amin(0),
    )
    ahead = system.duration + times[5 : len(times) // 2 : 5]
    forecast = posterior.predict(ahead, seed=seed)
    found: dict[str, tuple[float, ...]] = {
        "the record's end": _band(forecast.lo, forecast.hi, system.solve(ahead), extent)
    }
    if name in UNSEEN:
        forecast = posterior.predict(times[1::5], UNSEEN[name], seed=seed)
        found[f"history {UNSEEN[name]:g}"] = _band(
            forecast.lo, forecast.hi, system.solve(times[1::5], [UNSEEN[name]]), extent
        )
    if name == "mackey-glass":
        forecast, seconds = timed(lambda: posterior.predict(times, system.history[0], seed=seed))
        strays = ((forecast.median - clean).abs() > 0.1 * extent)[:, 0]
        found["hold"] = (float(times[strays][0] if strays.any() else times[-1]), seconds)
    return found


def portrait_distance(first: Tensor, second: Tensor, lag: int) -> float:
    """Sliced Wasserstein distance between two clouds (x, x delayed), over 64 directions, in sds of x."""
    angles = torch.linspace(0, torch.pi, 65, dtype=first.dtype)[:-1, None]
    shadows = [(angles.cos() * x[lag:] + angles.sin() * x[:-lag]).sort().values for x in (first, second)]
    return float((shadows[0] - shadows[1]).abs().mean() / first.std())


def attractor(seeds: int) -> None:
    system = SYSTEMS["mackey-glass-20"]
    times = torch.arange(1000, 10_000.5, 1.0, dtype=torch.float64)
    lag, truth = round(system.delays[0]), system.solve(times)[:, 0]
    fitted, true = [], []
    for seed in range(seeds):
        posterior = fit_system(system, *noisy_record("mackey-glass-20", 0.15, seed)[:2], seed=seed)
        fitted.append(portrait_distance(truth, posterior.predict(times, draws=1, seed=seed).paths[:, 0, 0], lag))
        true.append(portrait_distance(truth, system.solve(times, [0.3 + 0.11 * seed])[:, 0], lag))
    print(
        f"\nAttractor distance over {seeds} runs: a posterior draw "
        f"{mean(fitted):.4f}, a second true run {mean(true):.4f}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--systems", nargs="+", default=PAPER_SYSTEMS, choices=PAPER_SYSTEMS)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--attractor-runs", type=int, default=5)
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    print_machine()
    print_head("system", "from", "coverage", "median width / range")
    holds: list[tuple[float, ...]] = []
    for name, trials in zip(
        args.systems,
        in_parallel(trial, [[(n, s) for s in range(args.seeds)] for n in args.systems], args.jobs),
        strict=True,
    ):
        holds += [found.pop("hold") for found in trials if "hold" in found]
        for start in trials[0]:
            print_row(name, start, mean(t[start][0] for t in trials), f"{median(t[start][1] for t in trials):.2%}")
    if holds:
        print(
            "\nMackey-Glass from its true history: the median rollout holds to t "
            f"= {median(h[0] for h in holds):.0f} in the median seed."
        )
        print(f"1,000 draws over 1,000 time units, with their quantiles: {median(h[1] for h in holds):.2f} s.")
    if args.attractor_runs:
        attractor(args.attractor_runs)


if __name__ == "__main__":
    main()
