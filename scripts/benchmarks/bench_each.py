"""`fit_each` beside a loop over `fit`, on one core. Each record has 150 samples of Hutchinson's equation.

The loop is timed on some of the records, and scaled to all.
"""

import argparse
import resource
import time
from typing import Any

import torch

import torchtide
from harness import print_head, print_machine, print_row, warm_up
from torchtide.systems import add_noise

TERMS = ["x", "x_tau", "x*x_tau", "x**2"]


def compare(count: int, looped: int, seed: int, **settings: Any) -> None:
    times, delays = torch.arange(150).double() / 10, torch.linspace(0.8, 1.2, count).double()
    start = times.new_full((count,), 0.3)
    clean = torchtide.ddeint(lambda t, x, past: 1.8 * x * (1 - past[0]), start, times, [delays], step=0.02)
    states, rows = add_noise(clean, 0.05, seed).T, range(0, count, max(count // looped, 1))
    first = time.process_time()
    together = torchtide.fit_each(times, states, progress=False, **settings).to_table()
    second = time.process_time()
    alone = [torchtide.fit(times, states[row], progress=False, **settings).delays["tau"] for row in rows]
    batch, loop = second - first, (time.process_time() - second) * count / len(rows)
    apart = max(abs(together[row]["tau"] - tau["mean"]) / tau["sd"] for row, tau in zip(rows, alone, strict=True))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print_row("given" if settings else "default", count, batch, loop, loop / batch, apart, peak)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--given", type=int, nargs="*", default=[256], help="numbers of records, with four terms")
    parser.add_argument("--default", type=int, nargs="*", default=[64], help="and with the default library")
    parser.add_argument("--looped", type=int, default=16, help="records on which the loop is timed")
    parser.add_argument("--seed", type=int, default=0, help="of the noise")
    args = parser.parse_args()
    torch.set_num_threads(1)
    print_machine()
    warm_up()
    print_head("library", "records", "CPU seconds", "the loop's", "ratio", "delays apart, in sds", "peak MB so far")
    for count in args.given:
        compare(count, args.looped, args.seed, terms=TERMS)
    for count in args.default:
        compare(count, args.looped, args.seed)


if __name__ == "__main__":
    main()
