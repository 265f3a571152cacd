"""Random fits of every kind against every consumer of a fit: how often do two of them disagree?"""

import argparse

from crossing import FACTS, disagreements
from harness import add_pool_options, in_parallel, print_head, print_machine, print_row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 200), metavar=("FIRST", "END"))
    add_pool_options(parser)
    args = parser.parse_args()
    print_machine()
    seeds, faults = range(*args.seeds), []
    for seed, [(words, found)] in zip(
        seeds, in_parallel(disagreements, [[(s,)] for s in seeds], args.jobs, args.keep), strict=True
    ):
        faults += found
        for fault in found:
            print(f"Seed {seed}, {words}: {fault}", flush=True)
    print_head("fact", "fits", "disagreements")
    for fact in FACTS:
        print_row(fact.__name__.replace("_", " "), len(seeds), sum(f.startswith(fact.__name__) for f in faults))


if __name__ == "__main__":
    main()
