"""The time and memory of default fits, beside those of another checkout of torchtide. They take turns on one core."""

import argparse
import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
FAMILIES = ("attractor", "oscillator", "feedback", "plant", "late-plant")
WORK = ("given library", *FAMILIES, "real records", "column", "6000 rows", "60000 rows")
# The distillation column of Wood and Berry (1973): the gain, lag and dead time from each input to each output.
COLUMN = {"top": ((12.8, 16.7, 1), (-18.9, 21.0, 3)), "bottom": ((6.6, 10.9, 7), (-19.4, 14.4, 3))}


def _plant(work: str) -> dict[str, Any]:
    """The column; or so many rows of one path of second order."""
    import numpy as np
    from scipy.signal import lfilter

    rng, rows = np.random.default_rng(0), 600 if work == "column" else int(work.split()[0])

    def lagged(u: Any, gain: float, lag: float, dead_time: int) -> Any:
        return lfilter([0] * (dead_time + 1) + [gain * -np.expm1(-1 / lag)], [1, -np.exp(-1 / lag)], u)

    u, v = (np.repeat(np.r_[0, rng.choice([-1, 1], rows)], hold)[:rows] for hold in (17, 23))
    if work != "column":
        y = lagged(lagged(u, 2, 8, 4), 1, 3, 0) + 0.03 * rng.standard_normal(rows)
        return {"t": np.arange(float(rows)), "u": u, "y": y}
    outputs = {name: lagged(u, *first) + lagged(v, *second) for name, (first, second) in COLUMN.items()}
    noisy = {name: y + 0.2 * rng.standard_normal(rows) for name, y in outputs.items()}
    return {"t": np.arange(float(rows)), "u": u, "v": v, **noisy}


def _fits(work: str, seeds: int) -> Iterator[tuple[tuple[Any, ...], dict[str, Any]]]:
    """The arguments of each. The imports are late, since each process has a torchtide of its own."""
    import numpy as np

    from processes import PROCESSES
    from real_records import RECORDS
    from torchtide.systems import SYSTEMS, add_noise

    if work in FAMILIES:
        for case in (PROCESSES[work](np.random.default_rng(seed)) for seed in range(seeds)):
            yield (case.columns,), {"inputs": case.inputs}
    elif work == "column" or work.endswith(" rows"):
        yield (table := _plant(work),), {"inputs": [name for name in "uv" if name in table]}
    elif work == "real records":
        for columns, inputs in (real.columns() for real in RECORDS.values()):
            yield (columns,), {"inputs": inputs, "holdout": 0.3}
    else:
        for system in map(SYSTEMS.__getitem__, ("exponential", "sprott", "mackey-glass", "linear", "hutchinson")):
            times, states, _ = system.clean_record()
            for seed in range(seeds):
                yield (times, add_noise(states, 0.15, seed)), {"terms": system.terms, "delay_range": system.delay_range}


def _measure(work: str, seeds: int) -> tuple[float, float]:
    """Seconds for each fit, and the peak MB."""
    import torchtide

    fits = list(_fits(work, seeds))
    torchtide.fit(list(range(20)), [k % 7 for k in range(20)], terms=["x"])  # pays for the imports
    start = time.process_time()
    for arguments, settings in fits:
        torchtide.fit(*arguments, **settings)
    return (time.process_time() - start) / len(fits), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def _in(checkout: Path, work: str, seeds: int) -> list[float]:
    paths = os.pathsep.join(map(str, (checkout, HERE / "graders")))
    command = [sys.executable, __file__, "--work", work, "--seeds", str(seeds)]
    env = os.environ | {"PYTHONPATH": paths, "OMP_NUM_THREADS": "1"}
    return json.loads(subprocess.run(command, env=env, check=True, stdout=subprocess.PIPE).stdout)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", nargs="?", type=Path, help="without it, the first work is measured alone")
    parser.add_argument("--work", nargs="+", default=WORK, choices=WORK)
    parser.add_argument("--seeds", type=int, default=6)
    args = parser.parse_args()
    if args.other is None:
        return print(json.dumps(_measure(args.work[0], args.seeds)))
    print("| work | seconds a fit | the other's | ratio | peak MB | the other's |\n" + "|---" * 6 + "|")
    for work in args.work:
        (own, peak), (other, other_peak) = (_in(root, work, args.seeds) for root in (HERE.parents[1], args.other))
        print(f"| {work} | {own:.3g} | {other:.3g} | {own / other:.2f} | {peak:.0f} | {other_peak:.0f} |", flush=True)


if __name__ == "__main__":
    main()
