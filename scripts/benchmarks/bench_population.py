"""Simulated studies of subjects that follow Hutchinson's equation, each with its own rate and capacity."""

import argparse
import resource
from typing import Any

import torch

import torchtide
from harness import add_pool_options, in_parallel, mean, print_head, print_machine, print_row, timed

TRUTH, SCATTER = {"r": 0.6, "K": 10.0, "tau": 2.0}, {"r": 0.2, "K": 0.3}
MODEL = {
    "equations": {"x": "r*x*(1 - x_tau/K)"},
    "parameters": {"r": [0.1, 2], "K": [1, 100], "tau": [0.5, 5]},
    "history": {"x": 1},
    "population": list(SCATTER),
}


def study(subjects: int, seed: int) -> dict[str, Any]:
    rng, t = torch.Generator().manual_seed(seed), torch.linspace(0, 18, 13, dtype=torch.float64)
    r, k = (TRUTH[name] * (sd * torch.randn(subjects, generator=rng).double()).exp() for name, sd in SCATTER.items())
    x = torchtide.ddeint(lambda t, x, past: r * x * (1 - past[0] / k), torch.ones_like(r), t, [TRUTH["tau"]], step=0.05)
    noisy = x.T.flatten() * (0.1 * torch.randn(x.numel(), generator=rng)).exp()
    return {"id": torch.arange(subjects).repeat_interleave(len(t)), "t": t.repeat(subjects), "x": noisy}


def trial(subjects: int, seed: int) -> tuple[list[bool], float, float]:
    """Whether each interval holds the truth, the seconds, and the process's peak memory in MB."""
    table = study(subjects, seed)
    result, seconds = timed(lambda: torchtide.fit(table, record="id", model=MODEL, progress=False).to_dict())
    pairs = [
        (result[key][name], true)
        for key, own in (("parameters", TRUTH), ("between", SCATTER))
        for name, true in own.items()
    ]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return [row["lo"] <= true <= row["hi"] for row, true in pairs], seconds, peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--large", type=int, default=200, help="subjects of one more study")
    add_pool_options(parser)
    args = parser.parse_args()
    print_machine()
    print_head("subjects", "studies", "coverage", "seconds", "peak MB")
    groups = [[(20, seed) for seed in range(args.seeds)], [(args.large, 0)]]
    for group, rows in zip(groups, in_parallel(trial, groups, args.jobs, args.keep), strict=True):
        covered, seconds, peaks = zip(*rows, strict=True)
        print_row(group[0][0], len(rows), mean(map(mean, covered)), mean(seconds), round(max(peaks)))


if __name__ == "__main__":
    main()
