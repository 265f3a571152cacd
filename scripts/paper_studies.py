"""Every study of the BayTiDe paper: its table of errors, and the figures of one run of each method.

Published figures are from Table 1 of Chowdhury and Chakraborty, "A Bayesian Approach for Discovering
Time-Delayed Differential Equation from Data". They pruned their libraries and tuned their filter by hand.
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


# The authors chose these by hand. Here they are chosen by the truth.
CUTOFF_PERIODS, CORRELATIONS = (12, 18, 27, 40, 60, 90), (0.999, 0.99, 0.95)  # the periods are in samples
SHORT_RUN, FINALISTS = 120, 3


def paper_error(name: str, noise: float, seeds: int, **settings: float) -> float:
    """The median error of `--method paper`."""
    system, records = SYSTEMS[name], [noisy_record(name, noise, seed)[:2] for seed in range(seeds)]
    fits = (fit_system(system, *record, method="paper", **settings) for record in records)
    return median(system.weight_error(fit.to_dict()) for fit in fits)


def tune_paper(name: str, noise: float, seeds: int) -> tuple[float, dict[str, float]]:
    """The least error, and its settings. A short run may sit at another delay, so it only picks the finalists."""
    choices = [
        {"cutoff": 1 / (period * SYSTEMS[name].dt), "max_correlation": limit}
        for period, limit in itertools.product(CUTOFF_PERIODS, CORRELATIONS)
    ]
    choices.sort(key=lambda choice: paper_error(name, noise, seeds, sweeps=SHORT_RUN, **choice))
    finals = [(paper_error(name, noise, seeds, **choice), choice) for choice in choices[:FINALISTS]]
    return min(finals, key=lambda final: final[0])


def paper_errors(name: str, noise: float, seeds: int) -> tuple[float, float]:
    return paper_error(name, noise, seeds), tune_paper(name, noise, seeds)[0]


def draw_study(name: str, method: str, folder: Path) -> str:
    """A run folder with its report, and the paper's rollout beside the truth."""
    system, (history, end) = SYSTEMS[name], ROLLOUTS[name]
    noise = 0.2 if name == "linear" else 0.15
    times, states, _ = noisy_record(name, noise, 0)
    tuned = tune_paper(name, noise, 1)[1] if method == "paper" else {}
    posterior = fit_system(system, times, states, method=method, out=folder, overwrite=True, **tuned)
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
    parser.add_argument("--paper-seeds", type=int, default=3)
    add_pool_options(parser)
    parser.add_argument("--out", type=Path, default=Path("runs/paper"))
    args = parser.parse_args()
    cases = list(itertools.product([name for name in args.systems if name in PUBLISHED], NOISES))
    pool = args.jobs, args.keep
    print_machine()
    papers = next(in_parallel(paper_errors, [[(*case, args.paper_seeds) for case in cases]], *pool))
    groups = [[(*case, seed, "auto") for seed in range(args.seeds)] for case in cases]
    print_head("system", "noise", "published", "`paper`", "`paper`, tuned", "`auto`", "bound", "`auto` reaches it")
    for (name, noise), paper, scores in zip(cases, papers, in_parallel(recovery_trial, groups, *pool), strict=True):
        published, bound = PUBLISHED[name][NOISES.index(noise)], cramer_rao(name) * noise**2
        ours = mean(s.error for s in scores)
        verdict = "yes" if ours <= published else "no: it is below the bound" if published < bound else "no"
        print_row(name, f"{noise:.0%}", published, *paper, ours, bound, verdict)
    studies = [(name, method, args.out / f"{name}-{method}") for name in args.systems for method in ("auto", "paper")]
    print("", *next(in_parallel(draw_study, [studies], args.jobs)), sep="\n")


if __name__ == "__main__":
    main()
