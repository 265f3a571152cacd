"""Switches off each move of the search, and halves and doubles each of its numbers, on the graders' random processes.

A row gives what changed from the default: fits that are decided or misled, the largest change of a probability of a
delay, and the time. Each variant runs in a fresh process, since a module reads the numbers as it is imported.
"""

import argparse
import contextlib
import multiprocessing
import os
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

from torchtide.methods.auto import tuning

Variant = tuple[str, float]  # the name of a number and its factor, or of a move and zero
Verdict = tuple[bool, bool, float]  # decided, misled, and the probability of a delay


def _scaled(value: Any, factor: float) -> Any:
    if isinstance(value, tuple):
        return tuple(_scaled(item, factor) for item in value)
    return max(round(value * factor), 1) if isinstance(value, int) else value * factor


def _moves() -> dict[str, Any]:
    from torchtide.methods.auto.moves import MOVES

    return {f"move {place}, {move.starts.__name__}": move for place, move in enumerate(MOVES, 1)}


def trial(variant: Variant, families: list[str], seeds: range) -> tuple[list[Verdict], float]:
    name, factor = variant
    if factor and name:
        setattr(tuning, name, _scaled(getattr(tuning, name), factor))
    sys.path.insert(0, str(Path(__file__).parent / "graders"))
    from grade_processes import judge
    from processes import PROCESSES
    from torchtide.methods.auto import run

    run.MOVES = tuple(move for own, move in _moves().items() if own != name)
    verdicts, start = [], time.process_time()
    for case in (PROCESSES[family](np.random.default_rng(seed)) for family in families for seed in seeds):
        with contextlib.redirect_stdout(None):
            marks = {"decided": False, "misled": False, "probability": 0.5} | judge(case)  # a crash decides nothing
        verdicts.append((bool(marks["decided"]), bool(marks["misled"]), marks["probability"]))
    return verdicts, time.process_time() - start


def main() -> None:
    from harness import print_head, print_machine, print_row

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 4), metavar=("FIRST", "END"))
    parser.add_argument("--families", nargs="+", default=["attractor", "oscillator", "feedback", "plant", "late-plant"])
    parser.add_argument("--only", nargs="+", default=[""], help="the variants whose names hold one of these texts")
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    variants: list[Variant] = [(name, 0.0) for name in _moves()]
    variants += [(name, factor) for name in vars(tuning) if name.isupper() for factor in (0.5, 2.0)]
    variants = [variant for variant in variants if any(text in variant[0] for text in args.only)]
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    print_machine()
    print_head("variant", "decided", "misled", "largest change of a probability", "time / the default's")
    with multiprocessing.get_context("spawn").Pool(args.jobs, maxtasksperchild=1) as pool:
        default, *pending = (
            pool.apply_async(trial, (variant, args.families, range(*args.seeds))) for variant in [("", 1.0), *variants]
        )
        usual, seconds = default.get()
        for (name, factor), result in zip(variants, pending, strict=True):
            verdicts, own_seconds = result.get()
            decided, misled, chances = (np.array(verdicts, float) - np.array(usual, float)).T
            label = f"{name} times {factor:g}" if factor else f"without {name}"
            print_row(label, f"{decided.sum():+.0f}", f"{misled.sum():+.0f}", abs(chances).max(), own_seconds / seconds)


if __name__ == "__main__":
    main()
