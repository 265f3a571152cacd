"""Does the verdict stay when a record's zero, its units, the order of its columns or the seed change?

Each record is fitted as it is, and once for each change. A verdict changes sides when it goes from 90% sure of a delay
to 90% sure of none, or back. The records are the graders' random processes, or with `--real` the public ones.
"""

import argparse
import sys
from pathlib import Path

import numpy as np

import torchtide
from harness import add_pool_options, in_parallel, print_head, print_machine, print_row

sys.path.append(str(Path(__file__).parent / "graders"))
from processes import PROCESSES
from real_records import RECORDS

AS_IT_IS = (0.0, 1.0, 0, False)
CHANGES = {  # sds that are added to each column but the time, a factor on all, the seed, and whether they are reversed
    "3 sds up": (3.0, 1.0, 0, False),
    "3 sds down": (-3.0, 1.0, 0, False),
    "other units": (0.0, 37.0, 0, False),
    "seed 1": (0.0, 1.0, 1, False),
    "seed 2, and columns reversed": (0.0, 1.0, 2, True),
}
_SURE, _MOVED = 0.9, 0.15


def _record(name: str, number: int) -> tuple[dict[str, np.ndarray], list[str]]:
    """Its columns, and the names of its inputs."""
    if name in PROCESSES:
        case = PROCESSES[name](np.random.default_rng(number))
        return case.columns, list(case.inputs)
    return RECORDS[name].columns()


def probability_of_delay(record: str, number: int, shift: float, factor: float, seed: int, reverse: bool) -> float:
    columns, inputs = _record(record, number)
    names = [name for name in columns if name != "t"][:: -1 if reverse else 1]
    changed = {name: factor * (columns[name] + shift * columns[name].std()) for name in names}
    posterior = torchtide.fit({"t": factor * columns["t"], **changed}, inputs=inputs, seed=seed)
    return posterior.to_dict()["probability_of_delay"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 8), metavar=("FIRST", "END"), help="of the records")
    parser.add_argument("--families", nargs="+", default=list(PROCESSES), choices=list(PROCESSES))
    parser.add_argument("--real", action="store_true")
    add_pool_options(parser)
    args = parser.parse_args()
    print_machine()
    records = [(family, number) for family in args.families for number in range(*args.seeds)]
    records = [(name, 0) for name in RECORDS] if args.real else records
    groups = [[(*record, *change) for record in records] for change in (AS_IT_IS, *CHANGES.values())]
    results = map(np.array, in_parallel(probability_of_delay, groups, args.jobs, args.keep))
    usual = next(results)
    print_head("change", "records", "change sides", f"move by over {_MOVED}", "which")
    for name, changed in zip(CHANGES, results, strict=True):
        crossed = (np.maximum(changed, usual) > _SURE) & (np.minimum(changed, usual) < 1 - _SURE)
        moved = np.flatnonzero(abs(changed - usual) > _MOVED)
        which = ", ".join("{} {}: {:.2f} to {:.2f}".format(*records[k], usual[k], changed[k]) for k in moved)
        print_row(name, len(records), int(crossed.sum()), len(moved), which)


if __name__ == "__main__":
    main()
