"""Exact recoveries, error against the Cramer-Rao bound, coverage and time, by system and noise level."""

import argparse
import json
from dataclasses import asdict
from pathlib import Path

from harness import (
    SINGLE_DELAY_SYSTEMS,
    Score,
    cramer_rao,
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
from torchtide.systems import SYSTEMS


def trial(name: str, noise: float, seed: int, method: str = "auto") -> Score:
    times, states, inputs = noisy_record(name, noise, seed)
    posterior, seconds = timed(
        lambda: fit_system(SYSTEMS[name], times, states, inputs=inputs or None, seed=seed, method=method)
    )
    return score(SYSTEMS[name], posterior.to_dict(), seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--systems", nargs="+", default=SINGLE_DELAY_SYSTEMS, choices=SYSTEMS)
    parser.add_argument("--noise", nargs="+", type=float, default=[0, 0.05, 0.1, 0.15, 0.2])
    parser.add_argument("--seeds", type=int, default=20, help="without noise all seeds give one record, so one is run")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--json", type=Path, help="also write every trial to this file")
    args = parser.parse_args()
    cases = [(name, noise) for name in args.systems for noise in args.noise]
    groups = [[(name, noise, seed) for seed in range(args.seeds if noise else 1)] for name, noise in cases]
    print_machine()
    print_head(
        "system", "noise", "exact", "wrong, no warning", "error", "error / bound", "coverage", "seconds", "longest"
    )
    noisy: list[Score] = []
    trials = {}
    for (name, noise), scores in zip(cases, in_parallel(trial, groups, args.jobs), strict=True):
        error = mean(s.error for s in scores if s.exact)
        print_row(
            name,
            f"{noise:.0%}",
            f"{sum(s.exact for s in scores)}/{len(scores)}",
            sum(not s.exact and not s.flagged for s in scores),
            error,
            error / (cramer_rao(name) * noise**2 or float("nan")),
            mean(c for s in scores for c in s.covered),
            mean(s.seconds for s in scores),
            max(s.seconds for s in scores),
        )
        noisy += scores if noise else []
        trials[f"{name} {noise:g}"] = [asdict(s) for s in scores]
    confident = [true for s in noisy for true in s.confident]
    print(f"\nPooled coverage with noise: {mean(c for s in noisy for c in s.covered):.3f}.")
    print(f"Of {len(confident)} terms with a probability above 0.95, {sum(confident)} are true.")
    if args.json:
        args.json.write_text(json.dumps(trials))


if __name__ == "__main__":
    main()
