"""How the time of a fit grows with a regimen: daily doses, written as one row, for a month and for a year."""

import argparse
from functools import partial

import numpy as np

import torchtide
from harness import print_head, print_machine, print_row, timed, warm_up

MODEL = {
    "equations": {"body": "-CL/V*body"},
    "doses": {"body": {"amount": "AMT"}},
    "parameters": {"CL": [0.05, 5], "V": [1, 100]},
    "observe": {"DV": {"mean": "body/V", "noise": "lognormal"}},
}
_AMOUNT, _CLEARANCE, _VOLUME, _SAMPLES = 100.0, 0.5, 10.0, 24


def regimen(days: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, 24 * days, _SAMPLES))
    since = times[:, None] - 24 * np.arange(days)
    levels = _AMOUNT / _VOLUME * (np.exp(-_CLEARANCE / _VOLUME * since.clip(0)) * (since > 0)).sum(1)
    first_row = np.r_[1, np.zeros(_SAMPLES)]
    return {
        "TIME": np.r_[0, times],
        "AMT": _AMOUNT * first_row,
        "ADDL": (days - 1) * first_row,
        "II": 24 * first_row,
        "DV": np.r_[np.nan, levels * np.exp(0.05 * rng.standard_normal(_SAMPLES))],
    }


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    print_machine()
    warm_up()
    print_head("days", f"clearance, truly {_CLEARANCE}", f"volume, truly {_VOLUME}", "seconds", "ratio")
    seconds: list[float] = []
    for days in (30, 365):
        posterior, taken = timed(partial(torchtide.fit, regimen(days), model=MODEL))
        seconds.append(taken)
        print_row(days, *(posterior.parameters[name]["mean"] for name in ("CL", "V")), taken, taken / seconds[0])


if __name__ == "__main__":
    main()
