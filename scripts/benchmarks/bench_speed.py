"""The time of a default fit on the paper's systems, beside PySINDy with a grid over the same delays.

One fit runs at a time, with torch's own choice of threads, after a small fit has paid for the imports.
PySINDy needs the extra `peers`; `--peer-seeds 0` goes without it.
"""

import argparse
import itertools
from statistics import median

from harness import NOISES, PAPER_SYSTEMS, mean, print_head, print_machine, print_row, recovery_trial, warm_up
from torchtide.systems import SYSTEMS


def peer_seconds(name: str, variant: str, runs: list[tuple[float, int, int]]) -> float:
    if not runs:
        return float("nan")
    from peer_sindy import grid_seconds

    return mean(grid_seconds(name, noise, seed, variant, count) for noise, seed, count in runs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--systems", nargs="+", default=PAPER_SYSTEMS, choices=SYSTEMS)
    parser.add_argument("--noise", nargs="+", type=float, default=NOISES)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--peer-seeds", type=int, default=2, help="PySINDy is timed on these, at the last noise level")
    args = parser.parse_args()
    print_machine()
    warm_up()
    print_head("system", "median, s", "longest, s", "delays", "plain, s", "weak, s", "weak / median")
    for name in args.systems:
        cases = itertools.product(args.noise, range(args.seeds))
        scores = {(noise, seed): recovery_trial(name, noise, seed, "auto") for noise, seed in cases}
        seconds = [score.seconds for score in scores.values()]
        runs = [
            (noise, seed, score.delays_scanned)
            for (noise, seed), score in scores.items()
            if noise == args.noise[-1] and seed < args.peer_seeds
        ]
        plain, weak = (peer_seconds(name, variant, runs) for variant in ("plain", "weak"))
        delays = scores[args.noise[-1], 0].delays_scanned
        print_row(name, median(seconds), max(seconds), delays, plain, weak, weak / median(seconds))


if __name__ == "__main__":
    main()
