"""Does the verdict stay when a record's zero, its units or the seed change?

Each of the graders' random processes is fitted as it is, and once for each change. A verdict changes sides when it
goes from 90% sure of a delay to 90% sure of none, or back.
"""

import argparse
import sys
from pathlib import Path

import numpy as np

import torchtide
from harness import add_pool_options, in_parallel, print_head, print_machine, print_row

sys.path.append(str(Path(__file__).parent / "graders"))
from processes import PROCESSES

AS_IT_IS = (0.0, 1.0, 0)
CHANGES = {  # sds that are added to each column but the time, a factor on all columns, and the seed
    "3 sds up": (3.0, 1.0, 0),
    "3 sds down": (-3.0, 1.0, 0),
    "other units": (0.0, 37.0, 0),
    "seed 1": (0.0, 1.0, 1),
    "seed 2": (0.0, 1.0, 2),
}
_SURE, _MOVED = 0.9, 0.15


def probability_of_delay(family: str, number: int, shift: float, factor: float, seed: int) -> float:
    case = PROCESSES[family](np.random.default_rng(number))
    columns = {name: factor * (values + shift * values.std() * (name != "t")) for name, values in case.columns.items()}
    return torchtide.fit(columns, inputs=case.inputs, seed=seed).to_dict()["probability_of_delay"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 8), metavar=("FIRST", "END"), help="of the records")
    parser.add_argument("--families", nargs="+", default=list(PROCESSES), choices=list(PROCESSES))
    add_pool_options(parser)
    args = parser.parse_args()
    print_machine()
    records = [(family, number) for family in args.families for number in range(*args.seeds)]
    groups = [[(*record, *change) for record in records] for change in (AS_IT_IS, *CHANGES.values())]
    results = map(np.array, in_parallel(probability_of_delay, groups, args.jobs, args.keep))
    usual = next(results)
    print_head("change", "records", "change sides", f"move by over {_MOVED}", "largest move", "of the record")
    for name, changed in zip(CHANGES, results, strict=True):
        moves = abs(changed - usual)
        crossed = (np.maximum(changed, usual) > _SURE) & (np.minimum(changed, usual) < 1 - _SURE)
        worst = "{} {}".format(*records[moves.argmax()])
        print_row(name, len(records), int(crossed.sum()), int((moves > _MOVED).sum()), float(moves.max()), worst)


if __name__ == "__main__":
    main()
