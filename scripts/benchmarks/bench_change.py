"""Whether the check in a fit, and `track`, tell a steady delay from one that changes; and what they cost."""

import argparse
import time
from collections.abc import Callable
from statistics import median
from typing import Any, NamedTuple

import numpy as np

import changing
import torchtide
from harness import add_pool_options, in_parallel, mean, print_head, print_machine, print_row
from torchtide.change.check import check_for_change
from torchtide.posterior.summary import SURE

_FIRST_SEED = 1000  # those below served to develop the method
_CANDIDATES, _SAMPLES = 50, 100


class Tracked(NamedTuple):
    warned: bool  # by the fit. On a steady record, any delay or weight counts
    found: bool  # by the track. On a steady record, any delay counts
    coverage: float
    check: float  # its time over that of the rest of the fit


def cpu_time(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return work(), time.process_time() - start


def trial(kind: str, shape: str, seed: int) -> Tracked:
    table, truth, settings = changing.record(kind, shape, seed)
    posterior, whole = cpu_time(lambda: torchtide.fit(table, progress=False, **settings))
    (names, warnings), check = cpu_time(lambda: check_for_change(posterior._run))
    rows = posterior.track().to_dict()["delays"] if posterior.delays else {}
    own = {name: row for name, row in rows.items() if kind != "links" or row["link"] == "a -> b"}
    true = {name: np.interp(row["times"], table["t"], truth) for name, row in own.items()}
    return Tracked(
        warned=bool(warnings if shape == "steady" else own.keys() & names),
        found=any(row["probability_of_change"] > SURE for row in (rows if shape == "steady" else own).values()),
        coverage=max((np.mean((own[k]["lo"] <= at) & (at <= own[k]["hi"])) for k, at in true.items()), default=0.0),
        check=check / (whole - check),
    )


def costs(kind: str, rows: int) -> tuple[float, ...]:
    """The seconds of a fit; then of its check, its track, an update by a quarter more rows, and a design."""
    table, _, settings = changing.record(kind, "steady", _FIRST_SEED, rows=rows + rows // 4)
    old, new = ({name: values[part] for name, values in table.items()} for part in (slice(rows), slice(rows, None)))
    posterior, fit = cpu_time(lambda: torchtide.fit(old, progress=False, **settings))
    times, levels = table["t"][:_SAMPLES], np.linspace(0.2, 1.5, _CANDIDATES).tolist()
    candidates = {
        f"level {level}": {"times": new["t"][0] + times, "inputs": {"u": level}}
        if "u" in table
        else {"times": times, "history": level}
        for level in levels
    }
    works = (
        lambda: check_for_change(posterior._run),
        posterior.track,
        lambda: posterior.update(new, progress=False),
        lambda: posterior.design(candidates),
    )
    return fit, *(cpu_time(work)[1] for work in works)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", default=changing.KINDS, choices=changing.KINDS)
    parser.add_argument("--shapes", nargs="*", default=changing.SHAPES, choices=changing.SHAPES)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first", type=int, default=_FIRST_SEED, help="the first seed")
    parser.add_argument("--rows", type=int, nargs="*", default=[], help="time everything on records so long")
    add_pool_options(parser)
    args = parser.parse_args()
    print_machine()
    cases = [(kind, shape) for kind in args.kinds for shape in args.shapes]
    groups = [[(*case, args.first + seed) for seed in range(args.seeds)] for case in cases]
    print_head("kind", "delay", "records", "the fit warns", "the track is sure", "the band holds", "check / fit")
    for case, found in zip(cases, in_parallel(trial, groups, args.jobs, args.keep), strict=True):
        warned, sure, coverage, check = zip(*found, strict=True)
        print_row(*case, len(found), sum(warned), sum(sure), mean(coverage), median(check))
    if sizes := [(kind, rows) for kind in args.kinds for rows in args.rows]:
        print_head("kind", "rows", "fit, s", "check", "track", "update", "design")
        for size, (seconds,) in zip(sizes, in_parallel(costs, [[size] for size in sizes], 1), strict=True):
            print_row(*size, *seconds)


if __name__ == "__main__":
    main()
