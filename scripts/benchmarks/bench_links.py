"""The time and memory of finding links, as the series and the rows grow, beside PCMCI (the extra `peers`)."""

import argparse
import multiprocessing
import resource
import sys
from pathlib import Path

import numpy as np

from harness import print_head, print_machine, print_row, warm_up

SIZES = ((4, 1000), (4, 10_000), (20, 1000), (100, 1000))  # series and rows
_MOST_FOR_THE_PEER = 20


def trial(series: int, rows: int, seed: int, peer: bool) -> tuple[dict[str, float], float]:
    """The grader's counts, and the peak MB."""
    sys.path.append(str(Path(__file__).parent / "graders"))
    import grade_links

    warm_up()
    case = grade_links.FAMILIES["linear"](np.random.default_rng(seed), series, rows)
    counts = grade_links.judge(case, grade_links.by_pcmci if peer else grade_links.by_torchtide)
    return counts, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, default=len(SIZES), help="how many of the sizes to run")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--no-peer", action="store_true")
    args = parser.parse_args()
    print_machine()
    lines = []
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for series, rows in SIZES[: args.sizes]:
            counts, peak = pool.apply(trial, (series, rows, args.seed, False))
            compared = series <= _MOST_FOR_THE_PEER and rows == 1000 and not args.no_peer
            peer = pool.apply(trial, (series, rows, args.seed, True))[0]["seconds"] if compared else float("nan")
            found = f"{counts['found']} of {counts['links']}"
            lines.append(
                (series, rows, found, counts["false"], counts["seconds"], counts["seconds"] / peer, round(peak))
            )
    print_head("series", "rows", "found", "false", "seconds", "/ PCMCI's", "peak MB")
    for line in lines:
        print_row(*line)


if __name__ == "__main__":
    main()
