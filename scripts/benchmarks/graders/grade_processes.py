"""Fits the records of `processes.py` with no flag but the inputs, and judges what is said about the delay.

    python grade_processes.py 0 40 [FAMILY...]        # seeds 0 to 39

decided  with a delay: 90% sure of one, and the truth is in its interval or within 5%. Without: 90% sure of none
misled   90% sure of a delay where there is none, of none, or of one a tenth off and outside its interval
covers   of the delays that are reported as more likely than not, and exist: the interval holds the truth
score    the mean squared error of `probability_of_delay`; always answering one half gives 0.25
"""

import sys
import time
from collections import Counter
from collections.abc import Iterable

import numpy as np

from grade_situations import fitted, verdict
from processes import PROCESSES
from situations import Situation


def judge(case: Situation) -> dict:
    start = time.process_time()
    if (result := fitted(case)) is None:
        return {"crashed": 1, "fits": 1}
    some, true, found = result["probability_of_delay"], case.truth.get("tau"), result["delays"].get("tau")
    reported = bool(true and found and some > 0.5)
    covers = reported and found["lo"] <= true <= found["hi"]
    decided = reported and some > 0.9 and (covers or abs(found["mean"] / true - 1) < 0.05) if true else some < 0.1
    misled = verdict(result, case.truth)["misled"]
    said = f"{found['mean']:.3g} ({found['lo']:.3g} to {found['hi']:.3g})" if found else "none"
    word = "MISLED" if misled else "decided" if decided else "open"
    print(f"    {word:8}true {true or 0:.3g}, found {said}, probability {some:.2f}: {case.equation}", flush=True)
    counts = {"decided": decided, "misled": misled, "reported": reported, "covers": covers, "fits": 1}
    return {**counts, "probability": some, "score": (some - bool(true)) ** 2, "seconds": time.process_time() - start}


def grade(cases: Iterable[Situation]) -> Counter:
    total: Counter = Counter()
    for case in cases:
        total.update(judge(case))
    return total


def summary(total: Counter) -> str:
    fits, counts = total["fits"], ", ".join(f"{key} {total[key]:d}" for key in ("decided", "misled", "crashed"))
    covers = f", covers {total['covers']:d} of {total['reported']:d}" if total["reported"] else ""
    return f"of {fits}: {counts}{covers}; score {total['score'] / fits:.2f}; {total['seconds'] / fits:.0f} s a fit"


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]), int(sys.argv[2]))
    for name in sys.argv[3:] or PROCESSES:
        print(name, summary(grade(PROCESSES[name](np.random.default_rng(seed)) for seed in seeds)), flush=True)
