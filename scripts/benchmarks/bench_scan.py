"""Scans beside jitcdde_lyap: the largest exponents of chaotic systems, and the time of 200 values.

Needs the extra `peers` and a C compiler.
"""

import argparse
import resource
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

import torchtide
from harness import noisy_record, print_head, print_machine, print_row, timed
from torchtide.model.file import parse_model
from torchtide.scan.of_a_file import scan_file
from torchtide.systems import SYSTEMS


@dataclass(frozen=True)
class Chaotic:
    rate: str
    for_jitcdde: Callable[[Any, Any, Any], Any]  # from symengine, the state and its past
    delay: float
    history: float


CHAOTIC = {
    "Mackey-Glass": Chaotic(
        "0.2*x_tau/(1 + x_tau**10) - 0.1*x", lambda _, x, past: 0.2 * past / (1 + past**10) - 0.1 * x, 30, 0.9
    ),
    "Ikeda": Chaotic("4*sin(x_tau) - x", lambda maths, x, past: 4 * maths.sin(past) - x, 5, 0.5),
    "Nicholson's blowflies": Chaotic(
        "30*x_tau*exp(-x_tau) - x", lambda maths, x, past: 30 * past * maths.exp(-past) - x, 6, 0.5
    ),
}


def scanned(system: Chaotic, delays: Any) -> list[dict[str, Any]]:
    model = {"equations": {"x": system.rate}, "parameters": {"tau": system.delay}, "history": {"x": system.history}}
    return scan_file(parse_model(model, ()), {"tau": delays}, {}, 0, torch.device("cpu")).to_dict()["points"]


def by_jitcdde(system: Chaotic, delay: float, delays: int) -> tuple[float, float]:
    """The exponent over the second half of so many delays, and the seconds that it took after compilation.

    Each delay is compiled anew: as a control parameter it gives jitcdde_lyap 1.8.3 a wrong exponent.
    """
    import jitcdde
    import symengine

    rate = system.for_jitcdde(symengine, jitcdde.y(0), jitcdde.y(0, jitcdde.t - delay))
    solver = jitcdde.jitcdde_lyap([rate], verbose=False)
    solver.compile_C()
    solver.constant_past([system.history])
    solver.integrate_blindly(delay, delay / 100)
    local, seconds = timed(lambda: [solver.integrate(delay * k)[1:] for k in range(2, delays + 2)][delays // 2 :])
    return float(np.average([rates[0] for rates, _ in local], weights=[weight for _, weight in local])), seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--delays", type=int, default=400, help="the length of each of the peer's timed runs")
    args = parser.parse_args()
    print_machine()
    warnings.simplefilter("ignore")
    times, states, _ = noisy_record("mackey-glass-20", 0.1, 0)
    posterior = torchtide.fit(times, states, **SYSTEMS["mackey-glass-20"].fit_settings())
    values = np.linspace(2, 30, 200)
    scan, with_draws = timed(lambda: posterior.scan("tau", values))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(scan)

    print_head("system", "exponent", "sd of one run", "jitcdde_lyap", "ratio")
    for name, system in CHAOTIC.items():
        # The exponent of one finite run scatters, so a few neighbouring delays are averaged.
        near = system.delay * (1 + 1e-4 * np.arange(8))
        exponents = [point["lyapunov"]["mean"] for point in scanned(system, near)]
        reference = by_jitcdde(system, system.delay, 20_000)[0]
        print_row(name, ours := float(np.mean(exponents)), float(np.std(exponents)), reference, ours / reference)

    glass, few = CHAOTIC["Mackey-Glass"], values[5::10]
    seconds, scale = timed(lambda: scanned(glass, values))[1], len(values) / len(few)
    runs, compiling = timed(lambda: [by_jitcdde(glass, float(value), args.delays)[1] for value in few])
    print_head("200 delays of Mackey-Glass", "seconds", "ratio")
    print_row("a scan of the model file", seconds, 1)
    print_row(f"a scan of the fit, with 24 draws of each; {peak:.0f} MB", with_draws, with_draws / seconds)
    for name, taken in (("with its compilations", compiling), ("without them", sum(runs))):
        print_row(f"a loop over jitcdde_lyap, {name}", scale * taken, scale * taken / seconds)


if __name__ == "__main__":
    main()
