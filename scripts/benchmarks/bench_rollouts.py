"""Mackey-Glass rollouts beside jitcdde, torchdde and ddeint, at equal accuracy.

Needs the extra `peers` and a C compiler.
torchtide runs three ways: with fixed steps on parsed terms or on a Python function, and adaptively on that function.
Each solver runs at its cheapest setting whose largest error over 1,000 time units is under the target, or
at its finest if none is. Solvers that take one parameter set at a time are timed on a few and scaled.
"""

import argparse
import contextlib
import io
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import torch

import torchtide
from harness import print_head, print_machine, print_row, timed
from torchtide.systems import SYSTEMS

END, HISTORY, TARGET = 1000, 0.1, 1e-3
STEPS = (2.5, 1.25, 1, 0.625, 0.5, 0.25)
TIMES = np.arange(0.0, END + 1, 5.0)
Solver = Callable[[Any, float], Any]  # (sets, 3) of decay, gain and delay; a setting -> (sets, times)


def ours(sets: Any, step: float | None, **solver: Any) -> Any:
    decay, gain, delay = torch.as_tensor(sets).T.contiguous()

    def rate(t: torch.Tensor, x: torch.Tensor, past: torch.Tensor) -> torch.Tensor:
        late = past[0]
        fifth = late.square().square() * late
        return (gain * late / (1 + fifth * fifth)).addcmul(decay, x, value=-1)

    with torch.inference_mode():
        return torchtide.ddeint(
            rate, torch.full_like(decay, HISTORY), torch.as_tensor(TIMES), [delay], step=step, **solver
        ).T.numpy()


def ours_from_terms(sets: Any, step: float) -> Any:
    """As forecasts and fits of a model file solve it: the terms are known, as they are to jitcdde."""
    decay, gain, delay = torch.as_tensor(sets).T.contiguous()
    with torch.inference_mode():
        rates = replace(SYSTEMS["mackey-glass"], delays=(delay,)).rates(decay, [-decay, gain])
        start = torch.full_like(decay, HISTORY)[:, None]
        return torchtide.ddeint(rates, start, torch.as_tensor(TIMES), [delay], step=step)[..., 0].T.numpy()


def ours_adaptive(sets: Any, tolerance: float) -> Any:
    return ours(sets, None, rtol=tolerance, atol=tolerance / 100)


@cache
def _compiled() -> Any:
    import jitcdde
    import symengine

    decay, gain, delay = parameters = symengine.symbols("decay gain delay")
    late = jitcdde.y(0, jitcdde.t - delay)
    solver = jitcdde.jitcdde(
        [gain * late / (1 + late**10) - decay * jitcdde.y(0)], control_pars=parameters, max_delay=45, verbose=False
    )
    solver.compile_C()
    return solver


def with_jitcdde(sets: Any, tolerance: float) -> Any:
    solver, paths = _compiled(), []
    for parameters in sets:
        solver.purge_past()
        solver.constant_past([HISTORY])
        solver.set_parameters(*parameters)
        solver.set_integration_parameters(rtol=tolerance, atol=tolerance / 100)
        solver.adjust_diff()
        paths.append([HISTORY, *(solver.integrate(time)[0] for time in TIMES[1:])])
    return np.array(paths)


def with_torchdde(sets: Any, step: float) -> Any:
    """Its batch shares one delay, so it is spared the spread of delays."""
    import torchdde

    decay, gain = torch.as_tensor(sets).T[:2, :, None]
    times = torch.arange(0, END + step / 2, step, dtype=torch.float64)

    def rate(t: Any, x: Any, args: Any, history: Any) -> Any:
        return gain * history[0] / (1 + history[0] ** 10) - decay * x

    with torch.no_grad():
        path = torchdde.integrate(
            rate, torchdde.RK4(), times[0], times[-1], times, lambda t: torch.full_like(decay, HISTORY), None,
            dt0=times[1], delays=torch.as_tensor(sets[:1, 2]), discretize_then_optimize=True, max_steps=len(times) + 1,
        )  # fmt: skip
    return path[:, :: round(5 / step), 0].numpy()


def with_ddeint(sets: Any, step: float) -> Any:
    import ddeint

    def rate(x: Any, t: float, decay: float, gain: float, delay: float) -> Any:
        return gain * x(t - delay) / (1 + x(t - delay) ** 10) - decay * x(t)

    times = np.arange(0, END + step / 2, step)
    return np.array([ddeint.ddeint(rate, lambda t: HISTORY, times, tuple(row))[:: round(5 / step), 0] for row in sets])


# name -> solver, settings from coarse to fine, and how many sets it is timed on
SOLVERS: dict[str, tuple[Solver, Sequence[float], int]] = {
    "terms": (ours_from_terms, STEPS, 1000),
    "function": (ours, STEPS, 1000),
    "adaptive": (ours_adaptive, (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8), 1000),
    "jitcdde": (with_jitcdde, (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 5e-8, 2e-8, 1e-8), 200),
    "torchdde": (with_torchdde, (1, 0.5), 1000),
    "ddeint": (with_ddeint, (1, 0.25), 1),
}


def _best_time(solver: Solver, sets: Any, setting: float) -> float:
    return min(timed(lambda: solver(sets, setting))[1] for _ in range(3))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvers", nargs="+", default=list(SOLVERS), choices=SOLVERS)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    sets = np.array([0.1, 0.2, 40]) * (1 + 1e-3 * np.random.default_rng(0).standard_normal((1000, 3)))
    reference = ours(sets[:9], 0.05)
    print_machine()
    if "jitcdde" in args.solvers:
        with contextlib.redirect_stdout(io.StringIO()):
            compiling = timed(_compiled)[1]
        agreement = np.abs(with_jitcdde(sets[:1], 1e-11) - reference[:1]).max()
        print(f"At a tolerance of 1e-11, jitcdde meets the reference to {agreement:.1g}.")
    print_head("solver", "setting", "error", "1 set, s", "1,000 sets, s", "against the first")
    base = None
    for name in args.solvers:
        solver, settings, count = SOLVERS[name]
        checked = 1 if name in ("torchdde", "ddeint") else 9
        for setting in settings:
            error = float(np.median(np.abs(solver(sets[:checked], setting) - reference[:checked]).max(1)))
            if error < TARGET:
                break
        one = _best_time(solver, sets[:1], setting)
        many = (one if count == 1 else _best_time(solver, sets[:count], setting)) * 1000 / count
        base = base or many
        print_row(name, f"{setting:g}", error, one, many, many / base)
        if name == "jitcdde":
            one, many = one + compiling, many + compiling
            print_row("jitcdde and its compilation", f"{setting:g}", error, one, many, many / base)


if __name__ == "__main__":
    main()
