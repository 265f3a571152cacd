"""Every study of the BayTiDe paper: its table of errors, and the figures of one run of each method.

Published figures are from Table 1 of Chowdhury and Chakraborty, "A Bayesian Approach for Discovering
Time-Delayed Differential Equation from Data". They pruned their libraries and tuned their filter by hand.
Here the libraries are whole, and every setting is the default.
"""

import argparse
import itertools
from pathlib import Path
from statistics import median

from harness import (
    NOISES,
    PAPER_SYSTEMS,
    add_pool_options,
    cramer_rao,
    fit_system,
    in_parallel,
    mean,
    noisy_record,
    print_head,
    print_machine,
    print_row,
    recovery_trial,
)
from torchtide.systems import SYSTEMS

PUBLISHED = {
    "exponential": (3.7e-5, 2e-4, 7.1e-4, 1e-3),
    "sprott": (1.6e-7, 1.6e-7, 1.6e-7, 2e-3),
    "mackey-glass": (2e-6, 2e-6, 5.8e-5, 6.9e-4),
}
# The rollouts that the paper shows: from which history, and until when.
ROLLOUTS: dict[str, tuple[list[float], float]] = {
    "exponential": ([-1.0], 20),
    "sprott": ([-6.0], 100),
    "mackey-glass": ([0.1], 1000),
    "mackey-glass-20": ([0.1], 10_000),
    "linear": ([10.0, 6.0], 20),
}


def draw_study(name: str, method: str, folder: Path) -> str:
    """A run folder with its report, and the paper's rollout beside the truth."""
    system, (history, end) = SYSTEMS[name], ROLLOUTS[name]
    noise = 0.2 if name == "linear" else 0.15
    times, states, _ = noisy_record(name, noise, 0)
    posterior = fit_system(system, times, states, method=method, out=folder, overwrite=True)
    ahead = times[:2001] * (end / times[:2001][-1])
    forecast, truth = posterior.predict(ahead, history, draws=200), system.solve(ahead, history)
    figure = posterior.plot_forecast(forecast)
    for axis, column in zip(figure.axes, truth.T, strict=True):
        if name == "mackey-glass-20":  # too long to follow, so the attractors are compared
            lag, path = round(system.delays[0] / float(ahead[1])), forecast.paths[:, 0, 0]
            axis.clear()
            axis.plot(path[lag:], path[:-lag], ".", ms=2, label="a posterior draw")
            axis.plot(column[lag:], column[:-lag], "k.", ms=1, label="truth")
            axis.set(xlabel="x", ylabel="x, one delay earlier")
        else:
            axis.plot(ahead, column, "k--", lw=0.8, label="truth")
    figure.axes[0].legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False)
    figure.savefig(folder / "rollout.png", dpi=110)
    return f"{folder}: " + "; ".join(line for line in str(posterior).splitlines() if line.startswith("d"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--systems", nargs="+", default=PAPER_SYSTEMS, choices=PAPER_SYSTEMS)
    parser.add_argument("--seeds", type=int, default=20)
    add_pool_options(parser)
    parser.add_argument("--out", type=Path, default=Path("runs/paper"))
    args = parser.parse_args()
    cases = list(itertools.product(args.systems, NOISES)) * bool(args.seeds)
    groups = [[(*case, seed, method) for seed in range(args.seeds)] for case in cases for method in ("paper", "auto")]
    print_machine()
    print_head("system", "noise", "`paper`: exact", "coverage", "median error", "published", "`auto`: median", "bound")
    results = in_parallel(recovery_trial, groups, args.jobs, args.keep)
    for (name, noise), paper, auto in zip(cases, results, results, strict=False):
        published = PUBLISHED[name][NOISES.index(noise)] if name in PUBLISHED else "-"
        quality = f"{sum(s.exact for s in paper)}/{len(paper)}", mean(c for s in paper for c in s.covered)
        errors = median(s.error for s in paper), published, median(s.error for s in auto)
        print_row(name, f"{noise:.0%}", *quality, *errors, cramer_rao(name) * noise**2)
    studies = [(name, method, args.out / f"{name}-{method}") for name in args.systems for method in ("auto", "paper")]
    print("", *next(in_parallel(draw_study, [studies], args.jobs)), sep="\n")


if __name__ == "__main__":
    main()
