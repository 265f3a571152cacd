"""Switches off each move of the search, and halves and doubles each of its numbers, on the graders' random records.

A variant matters on a record if it moves the probability of the true answer by over 0.15. Few do, so they are tried
several together, and a group that matters is halved until single variants are left (Dorfman's group testing).
Each fit has a fresh process, since a module reads the numbers as it is imported.
"""

import argparse
import multiprocessing
import os
import random
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import torchtide
from torchtide.methods.auto import tuning

sys.path.append(str(Path(__file__).parent / "graders"))
from grade import entries
from grade_situations import near
from processes import PROCESSES
from random_systems import draw
from systems import record

Variant = tuple[str, float]  # the name of a number and its factor, or of a move and zero
Case = tuple[str, int]  # a family of processes or SYSTEMS, and a seed
SYSTEMS = "system"
_MATTERS = 0.15


def _scaled(value: Any, factor: float) -> Any:
    if isinstance(value, tuple):
        return tuple(_scaled(item, factor) for item in value)
    return max(round(value * factor), 1) if isinstance(value, int) else value * factor


def _moves() -> dict[str, Any]:
    from torchtide.methods.auto.moves import MOVES

    return {f"move {place}, {move.starts.__name__}": move for place, move in enumerate(MOVES, 1)}


def _of_the_true_verdict(family: str, seed: int) -> float:
    """A delay counts only if it is within a tenth, or in its interval."""
    case = PROCESSES[family](np.random.default_rng(seed))
    result = torchtide.fit(case.columns, inputs=case.inputs).to_dict()
    true, found = case.truth.get("tau"), result["delays"].get("tau")
    if not true:
        return 1 - result["probability_of_delay"]
    return result["probability_of_delay"] if found and near(found, true, 0.1) else 0.0


def _of_the_true_terms(seed: int) -> float:
    system, noise = draw(seed)
    settings = {"terms": system.library, "inputs": list(system.inputs), "delay_range": system.window}
    rivals = torchtide.fit(record(system, noise, seed), **settings).to_dict()["alternatives"]
    return sum(rival["probability"] for rival in rivals if entries(rival["equations"]) == entries(system.equations))


def probability_of_the_truth(case: Case, variants: list[Variant]) -> float:
    """A fit that fails has none, and is named."""
    for name, factor in variants:
        if factor:
            setattr(tuning, name, _scaled(getattr(tuning, name), factor))
    from torchtide.methods.auto import run

    run.MOVES = tuple(move for name, move in _moves().items() if (name, 0.0) not in variants)
    try:
        return _of_the_true_terms(case[1]) if case[0] == SYSTEMS else _of_the_true_verdict(*case)
    except Exception as error:
        print(*case, f"fails with {variants}: {error!r}", file=sys.stderr, flush=True)
        return 0.0


def _that_matter(change: Callable[[list[Variant]], float], group: list[Variant]) -> Iterator[tuple[Variant, float]]:
    if abs(moved := change(group)) <= _MATTERS:
        return
    if len(group) == 1:
        yield group[0], moved
        return
    for half in (group[: len(group) // 2], group[len(group) // 2 :]):
        yield from _that_matter(change, half)


def _groups(variants: list[Variant], size: int, case: Case) -> Iterator[list[Variant]]:
    """Each case has groups of its own, so that two variants cannot always hide each other."""
    for factor in sorted({factor for _, factor in variants}):
        alike = [variant for variant in variants if variant[1] == factor]
        random.Random(str(case)).shuffle(alike)
        yield from (alike[first : first + size] for first in range(0, len(alike), size))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 2), metavar=("FIRST", "END"), help="of processes")
    parser.add_argument("--systems", type=int, nargs=2, default=(0, 10), metavar=("FIRST", "END"))
    parser.add_argument("--families", nargs="+", default=list(PROCESSES), choices=list(PROCESSES))
    parser.add_argument("--only", nargs="+", default=[""], help="the variants whose names hold one of these texts")
    parser.add_argument("--together", type=int, default=16, help="variants in a first group")
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    variants: list[Variant] = [(name, 0.0) for name in _moves()]
    variants += [(name, factor) for name in vars(tuning) if name.isupper() for factor in (0.5, 2.0)]
    variants = [variant for variant in variants if any(text in variant[0] for text in args.only)]
    cases = [(family, seed) for seed in range(*args.seeds) for family in args.families]
    cases += [(SYSTEMS, seed) for seed in range(*args.systems)]

    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torch", "sympy", "scipy.signal", "scipy.integrate"])
    with context.Pool(args.jobs, maxtasksperchild=1) as pool, ThreadPoolExecutor(args.jobs) as threads:

        def ablate(case: Case) -> list[tuple[Variant, float]]:
            usual = pool.apply(probability_of_the_truth, (case, []))

            def change(group: list[Variant]) -> float:
                return pool.apply(probability_of_the_truth, (case, group)) - usual

            found = [pair for group in _groups(variants, args.together, case) for pair in _that_matter(change, group)]
            print(*case, f"{usual:.2f}", *(f"{name} x{k:g}: {moved:+.2f};" for (name, k), moved in found), flush=True)
            return found

        changes = defaultdict[Variant, list[float]](list)
        for variant, moved in (pair for found in threads.map(ablate, cases) for pair in found):
            changes[variant].append(moved)

    from harness import print_head, print_row

    print_head("variant", f"worse, of {len(cases)} records", "better")
    for (name, factor), moves in sorted(changes.items()):
        label = f"{name} times {factor:g}" if factor else f"without {name}"
        print_row(label, sum(moved < 0 for moved in moves), sum(moved > 0 for moved in moves))
    print(f"\nThe other {len(variants) - len(changes)} variants mattered on no record.")


if __name__ == "__main__":
    main()
