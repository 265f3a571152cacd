"""Exact recoveries and error beside PySINDy, which is given the true delay once and searches for it once.

Needs the extra `peers`. See peer_sindy.py for how PySINDy is tuned, and bench_speed.py for the time.
"""

import argparse
import itertools
from collections.abc import Collection, Sequence
from typing import Any

from harness import (
    NOISES,
    add_pool_options,
    cramer_rao,
    in_parallel,
    mean,
    print_head,
    print_machine,
    print_row,
    recovery_trial,
)
from peer_sindy import with_grid, with_true_delay
from torchtide.systems import SYSTEMS

VARIANTS = ("plain", "ensemble", "weak")


def _exact(results: Sequence[Any]) -> int:
    return sum(result.exact for result in results)


def _error(results: Sequence[Any]) -> float:
    return mean(result.error for result in results)


def _cell(results: Sequence[Any]) -> str:
    return f"{_exact(results)}, {_error(results):.1e}"


def _verdict(own: Sequence[Any], rivals: Collection[Sequence[Any]]) -> str:
    return "yes" if _exact(own) >= max(map(_exact, rivals)) and _error(own) < min(map(_error, rivals)) else "no"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--systems", nargs="+", default=list(SYSTEMS), choices=SYSTEMS)
    parser.add_argument("--noise", nargs="+", type=float, default=NOISES)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--grid-noise", type=float, default=0.15, help="the grid search is slow: it runs at this level")
    parser.add_argument("--grid-seeds", type=int, default=5)
    add_pool_options(parser)
    args = parser.parse_args()
    cases, pool = list(itertools.product(args.systems, args.noise)), (args.jobs, args.keep)
    print_machine()
    tuned = next(in_parallel(with_true_delay, [[(*case, args.seeds) for case in cases]], *pool))
    trials = [[(*case, seed, "auto") for seed in range(args.seeds)] for case in cases]
    peers = dict(zip(cases, tuned, strict=True))
    ours = dict(zip(cases, in_parallel(recovery_trial, trials, *pool), strict=True))

    print(f"\nExact recoveries of {args.seeds}, and the mean error over all seeds. PySINDy is given the true delay.")
    print_head("system", "noise", "torchtide", *VARIANTS, "least error of PySINDy / ours", "ahead")
    for (name, noise), own in ours.items():
        rivals = peers[name, noise].values()
        ratio = min(map(_error, rivals)) / _error(own)
        print_row(name, f"{noise:.0%}", _cell(own), *map(_cell, rivals), ratio, _verdict(own, rivals))

    behind = [case for case in cases if _verdict(ours[case], peers[case].values()) == "no"]
    told = [[(*case, seed, "auto", True) for seed in range(args.seeds)] for case in behind]
    print("\nWhere torchtide is not ahead, it is given the true delay too. The bound is for an unknown delay.")
    print_head("system", "noise", "bound", "torchtide, given the delay", "ahead")
    for (name, noise), own in zip(behind, in_parallel(recovery_trial, told, *pool), strict=True):
        verdict = _verdict(own, peers[name, noise].values())
        print_row(name, f"{noise:.0%}", f"{cramer_rao(name) * noise**2:.1e}", _cell(own), verdict)

    searched = [c for c in cases if c[1] == args.grid_noise and len(SYSTEMS[c[0]].delays) == 1 and args.grid_seeds]
    groups = [[(*c, list(peers[c]), [s.delays_scanned for s in ours[c][: args.grid_seeds]])] for c in searched]
    print(f"\nOf {args.grid_seeds} seeds at {args.grid_noise:.0%} noise. PySINDy searches as many delays as torchtide.")
    print_head("system", "torchtide", *VARIANTS)
    for case, (rivals,) in zip(searched, in_parallel(with_grid, groups, *pool), strict=True):
        print_row(case[0], _cell(ours[case][: args.grid_seeds]), *map(_cell, rivals))


if __name__ == "__main__":
    main()
