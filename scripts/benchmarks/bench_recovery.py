"""Exact recoveries, error against the Cramer-Rao bound, coverage and time, by system and noise level."""

import argparse
import json
from dataclasses import asdict
from pathlib import Path

from harness import (
    NOISES,
    SINGLE_DELAY_SYSTEMS,
    Score,
    add_pool_options,
    cramer_rao,
    in_parallel,
    mean,
    print_head,
    print_machine,
    print_row,
    recovery_trial,
)
from torchtide.systems import SYSTEMS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--systems", nargs="+", default=SINGLE_DELAY_SYSTEMS, choices=SYSTEMS)
    parser.add_argument("--noise", nargs="+", type=float, default=[0, *NOISES])
    parser.add_argument("--seeds", type=int, default=20, help="without noise all seeds give one record, so one is run")
    add_pool_options(parser)
    parser.add_argument("--json", type=Path, help="also write every trial to this file")
    args = parser.parse_args()
    cases = [(name, noise) for name in args.systems for noise in args.noise]
    groups = [[(name, noise, seed, "auto") for seed in range(args.seeds if noise else 1)] for name, noise in cases]
    print_machine()
    print_head(
        "system", "noise", "exact", "wrong, no warning", "error", "error / bound", "coverage", "seconds", "longest"
    )
    noisy: list[Score] = []
    trials = {}
    for (name, noise), scores in zip(cases, in_parallel(recovery_trial, groups, args.jobs, args.keep), strict=True):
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
