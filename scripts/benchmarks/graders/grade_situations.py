"""Fits the records of `situations.py` with no flag but the inputs, and judges what is said about the delay.

    python grade_situations.py 0 10 [NAME...]        # seeds 0 to 9

right    with a delay: it is more likely than not, and in its interval or within 3%. Without: it is unlikely
misled   90% sure of a delay where there is none, of none, or of one a tenth off and outside its interval
"""

import sys
import time
from collections import Counter

import numpy as np

import torchtide
from situations import SITUATIONS, Situation


def near(found: dict, value: float, share: float) -> bool:
    return found["lo"] <= value <= found["hi"] or abs(found["mean"] / value - 1) < share


def verdict(result: dict, truth: dict[str, float]) -> dict[str, bool]:
    some, true = result["probability_of_delay"], {name: truth[name] for name in ("tau", "tau2") if name in truth}
    if not true:
        return {"right": some < 0.5, "misled": some > 0.9}
    if not result["delays"].keys() >= true.keys():
        return {"right": False, "misled": some < 0.1 or any(d["probability"] > 0.9 for d in result["delays"].values())}

    pairs = [(result["delays"][name], value) for name, value in true.items()]
    return {
        "right": some > 0.5 and all(near(found, value, 0.03) for found, value in pairs),
        "misled": any(found["probability"] > 0.9 and not near(found, value, 0.1) for found, value in pairs),
    }


def fitted(case: Situation) -> dict | None:
    try:
        return torchtide.fit(case.columns, inputs=case.inputs).to_dict()
    except Exception as error:
        print("   ", repr(error)[:100])
        return None


def judge(case: Situation) -> dict:
    start = time.process_time()
    if (result := fitted(case)) is None:
        return {"crashed": 1, "fits": 1}
    return {**verdict(result, case.truth), "seconds": time.process_time() - start, "fits": 1}


def summary(total: Counter) -> str:
    counts = ", ".join(f"{key} {total[key]:d}" for key in ("right", "misled", "crashed"))
    return f"of {total['fits']}: {counts}; {total['seconds'] / total['fits']:.0f} s a fit"


def grade(seeds: range, names: list[str]) -> Counter:
    total: Counter = Counter()
    for name in names:
        own: Counter = Counter()
        for seed in seeds:
            own.update(judge(SITUATIONS[name](np.random.default_rng(seed))))
        print(name, summary(own), flush=True)
        total.update(own)
    return total


if __name__ == "__main__":
    print("all", summary(grade(range(int(sys.argv[1]), int(sys.argv[2])), sys.argv[3:] or list(SITUATIONS))))
