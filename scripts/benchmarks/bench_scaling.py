"""Time and memory of a default fit against samples, record length, delays, terms and states.

Every case runs in a fresh process. Memory is its peak, less what the imports and a tiny fit took. It needs Linux.
"""

import argparse
import multiprocessing
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from harness import Score, fit_system, print_head, print_machine, print_row, score, timed, warm_up
from torchtide.systems import SYSTEMS, System, add_noise

GLASS = SYSTEMS["mackey-glass"]


def ring(count: int) -> System:
    """Each state is driven by the delayed sine of its neighbour; six candidates for each state."""
    names = [f"x{k + 1}" for k in range(count)]
    equations = {name: {name: -1 - 0.03 * k, f"sin({names[k - 1]}_tau)": 4 + 0.2 * k} for k, name in enumerate(names)}
    terms = [
        shape.replace("v", v) for name in names for v in (name, f"{name}_tau") for shape in ("v", "v**2", "sin(v)")
    ]
    return System(
        equations, (1.3,), tuple(0.3 + 0.37 * k for k in range(count)), 50, 0.025, terms, (0.2, 5), warm_up=10
    )


def _more_terms(count: int) -> System:
    extra = [f"{f}({k / 2 + 1}*{v})" for k in range(1, 40) for f in ("sin", "cos") for v in ("x", "x_tau")]
    return replace(GLASS, terms=(GLASS.terms + extra)[:count])


AXES: dict[str, tuple[list[int], Callable[[int], System]]] = {
    "samples, same length": ([5000, 50_000, 1_000_000], lambda n: replace(GLASS, dt=GLASS.duration / n)),
    "samples, longer record": ([5000, 50_000, 1_000_000], lambda n: replace(GLASS, duration=GLASS.dt * n)),
    "longest delay searched": ([50, 200, 600], lambda n: replace(GLASS, delay_range=(4, n))),
    "terms": ([16, 48, 144], _more_terms),
    "states": ([2, 5, 10], ring),
}


def _peak_megabytes() -> float:
    """Not from getrusage, whose peak a new process inherits from its parent."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def simulate(axis: str, size: int) -> tuple[object, object]:
    system = AXES[axis][1](size)
    times = system.times()
    coarse = replace(system, dt=1.0) if system.delays[0] > 10 else system  # the step of the solver alone
    return times.numpy(), add_noise(coarse.solve(times + system.warm_up), 0.15, 0).numpy()


def trial(axis: str, size: int, times: object, states: object) -> tuple[Score, float, float]:
    warm_up()
    system, before = AXES[axis][1](size), _peak_megabytes()
    posterior, seconds = timed(lambda: fit_system(system, times, states))
    return score(system, posterior.to_dict(), seconds), _peak_megabytes() - before, _peak_megabytes()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--axes", nargs="+", default=list(AXES), choices=AXES, metavar="AXIS")
    parser.add_argument("--points", type=int, default=3, help="how many sizes of each axis to run")
    args = parser.parse_args()
    print_machine()
    print_head("axis", "size", "delays", "exact", "seconds", "time / first", "MB added", "peak MB")
    for axis in args.axes:
        first = 0.0
        for size in AXES[axis][0][: args.points]:
            with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
                own, added, peak = pool.apply(trial, (axis, size, *pool.apply(simulate, (axis, size))))
            first = first or own.seconds
            cost = own.seconds, own.seconds / first, round(added), round(peak)
            print_row(axis, f"{size:,}", own.delays_scanned, "yes" if own.exact else "no", *cost)


if __name__ == "__main__":
    main()
