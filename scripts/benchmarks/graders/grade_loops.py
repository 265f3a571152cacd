"""Fits the plants of `loops.py` with no flag but their inputs.

    python grade_loops.py 0 60 [closed-loop] [many-paths]

decided  of the well-excited fits: the verdict is a delay, which all of them have
misled   the verdict is no delay; or it is a delay, and a dead time is two samples off and outside its interval,
         or a gain is 30% off and outside its own
inside   the dead times that their intervals hold; a path that is not found, or has none, counts against
extra    paths that do not exist, with a gain whose interval leaves out zero
closed   an output is said to drive an input
"""

import argparse
import time
from collections import Counter

import numpy as np

import torchtide
from loops import FAMILIES, Logged


def judge(case: Logged) -> Counter:
    start = time.process_time()
    result = torchtide.fit(case.columns, inputs=case.inputs).to_dict()
    found, wrong = {(p["input"], p["state"]): p for p in result["process"]}, result["verdict"] == "no delay"
    total = Counter(fits=1, paths=len(case.dead_times), excited=int(case.well_excited))
    for pair, true in case.dead_times.items():
        if pair in found and (said := found[pair]["dead_time"]):
            inside, gain = said["lo"] <= true <= said["hi"], found[pair]["gain"]
            total.update(inside=int(inside))
            off = abs(gain["value"] / case.gains[pair] - 1) > 0.3 and not gain["lo"] <= case.gains[pair] <= gain["hi"]
            wrong |= result["verdict"] == "delay" and (off or (not inside and abs(said["value"] - true) > 2))
    total.update(
        extra=sum(p["gain"]["lo"] * p["gain"]["hi"] > 0 for pair, p in found.items() if pair not in case.gains)
    )
    total.update(closed=int(any(link["target"] in case.inputs for link in result["links"])), misled=int(wrong))
    total.update(decided=int(case.well_excited and result["verdict"] == "delay"), seconds=time.process_time() - start)
    return total


def summary(total: Counter) -> str:
    counts = f"decided {total['decided']} of {total['excited']}, misled {total['misled']}, closed {total['closed']}"
    paths = f"inside {total['inside']} of {total['paths']}, extra {total['extra']}"
    return f"of {total['fits']}: {counts}; {paths}; {total['seconds'] / total['fits']:.0f} s a fit"


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("first", type=int)
    parser.add_argument("end", type=int)
    parser.add_argument("families", nargs="*", default=list(FAMILIES))
    args = parser.parse_args()
    for name in args.families:
        total: Counter = Counter()
        for seed in range(args.first, args.end):
            total.update(one := judge(FAMILIES[name](np.random.default_rng(seed))))
            print(f"    {seed} {summary(one)}", flush=True)
        print(name, summary(total), flush=True)
