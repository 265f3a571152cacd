"""An unknown function and its delay, as a curve and as a network of 16 hidden units; and Adam through ddeint.

Each record has 800 samples with 10% noise. The delay lies anywhere in a tenfold range.
"""

import argparse
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

import torchtide
from harness import add_pool_options, in_parallel, mean, print_head, print_machine, print_row, timed
from torchtide.data.signals import interpolate
from torchtide.systems import add_noise

TIMES, DELAYS = torch.linspace(0, 159.8, 800, dtype=torch.float64), (0.8, 8.0)


@dataclass(frozen=True)
class Case:
    function: Callable[..., Tensor]
    rate: Callable[[Callable[..., Tensor], Tensor, Tensor], Tensor]  # of the function, the state and its past
    equations: dict[str, str]
    delays: tuple[float, float]  # from which the true one is drawn


def _hump(x: Tensor) -> Tensor:
    return 0.3 + 2.6 * (-((x - 0.5) ** 2) / 0.35).exp() + 0.15 * (3 * x).sin()


def _fall(x: Tensor) -> Tensor:
    return 1.3 - 0.8 * (4 * (x - 1.2)).atan() + 0.1 * (2 * x).cos()


PLAIN = {"x": "f(x_tau) - g*x"}
CASES = {
    "cycle": Case(_fall, lambda f, x, late: f(late) - x, PLAIN, (1.1, 7.5)),
    "chaos": Case(_hump, lambda f, x, late: f(late) - 1.5 * x, PLAIN, (2.5, 4)),
    "hidden": Case(
        _fall,
        lambda f, x, late: torch.stack([x[1] - x[0], f(late[0]) - x[1]]),
        {"x": "m - x", "m": "f(x_tau) - g*m"},
        (2, 6),
    ),
    "two arguments": Case(
        lambda x, late: _hump(late) / (1 + 0.1 * x) - 1.4 * x,
        lambda f, x, late: f(x, late),
        {"x": "f(x, x_tau)"},
        (2.5, 4),  # chaotic: on one closed orbit, a function of two arguments would fit at any delay
    ),
}


def record(name: str, seed: int) -> tuple[Tensor, float, Tensor]:
    """The noisy samples, the delay, and the function's arguments along the true path."""
    case, rng = CASES[name], torch.Generator().manual_seed(seed)
    delay = case.delays[0] * (case.delays[1] / case.delays[0]) ** float(torch.rand((), generator=rng))
    start = TIMES.new_full((len(case.equations),), 0.7)
    clean = torchtide.ddeint(lambda t, x, past: case.rate(case.function, x, past[0]), start, TIMES, [delay], step=0.1)
    late = interpolate(TIMES, clean[:, 0], TIMES - delay)
    points = torch.stack([clean[:, 0], late], 1) if name == "two arguments" else late[:, None]
    return add_noise(clean[:, :1], 0.1, seed), delay, points[2 * delay < TIMES]


def network(arguments: int, seed: int) -> nn.Module:
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        return nn.Sequential(nn.Linear(arguments, 16), nn.Tanh(), nn.Linear(16, 1))


def _error(values: Tensor, truth: Tensor) -> float:
    return float((values - truth).square().mean().sqrt() / (truth.max() - truth.min()))


def trial(name: str, kind: str, seed: int) -> tuple[float, float, float, float]:
    """The errors of the delay and of the function, the share of it in the band, and the seconds."""
    (samples, delay, points), case = record(name, seed), CASES[name]
    parameters: dict[str, Any] = {"tau": DELAYS} | ({} if name == "two arguments" else {"g": [0.1, 10]})
    model = {"equations": case.equations, "functions": {"f": "curve"}, "parameters": parameters}
    modules = {"f": network(points.shape[1], seed)} if kind == "network" else None
    posterior, seconds = timed(lambda: torchtide.fit(TIMES, samples, model=model, functions=modules, progress=False))
    draws, truth = posterior.functions["f"](points), case.function(*points.T)
    lo, hi = draws.quantile(draws.new_tensor([0.025, 0.975]), 0)
    inside = float(((lo <= truth) & (truth <= hi)).double().mean())
    return abs(posterior.delays["tau"]["mean"] / delay - 1), _error(draws.mean(0), truth), inside, seconds


def adam_trial(seed: int, steps: int) -> tuple[float, float, float, float]:
    """Short rollouts from the data, with the delay started in the middle of its range."""
    (samples, delay, points), net = record("cycle", seed), network(1, seed).double()
    logs = nn.Parameter(TIMES.new_tensor([math.log(math.prod(DELAYS)) / 2, 0.0]))
    optimizer, rng = torch.optim.Adam([*net.parameters(), logs], 0.02), torch.Generator().manual_seed(seed)

    def train() -> None:
        for _ in range(steps):
            rows = torch.randint(45, 770, (32,), generator=rng) + torch.arange(-45, 26)[:, None]
            tau = logs[0].exp()
            path = torchtide.ddeint(
                lambda t, x, past: net(past[0]) - logs[1].exp() * x,
                (TIMES[:46] - TIMES[45], samples[rows[:46]]), TIMES[:26], [tau.clamp(*DELAYS)], step=0.2,
            )  # fmt: skip
            optimizer.zero_grad()
            (path - samples[rows[45:]]).square().mean().backward()
            optimizer.step()

    seconds = timed(train)[1]
    with torch.no_grad():
        error = _error(net(points)[:, 0], _fall(points[:, 0]))
        return abs(float(logs[0].exp().clamp(*DELAYS)) / delay - 1), error, math.nan, seconds


def _print(name: str, kind: str, rows: list[tuple[float, ...]]) -> None:
    delays, errors, inside, seconds = zip(*rows, strict=True)
    good = [f"{sum(own < bound for own in column)}/{len(rows)}" for column, bound in ((delays, 0.01), (errors, 0.03))]
    print_row(name, kind, *good, sorted(errors)[len(rows) // 2], mean(inside), mean(seconds))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="*", default=list(CASES), choices=CASES)
    parser.add_argument("--kinds", nargs="+", default=["curve", "network"], choices=["curve", "network"])
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--adam-seeds", type=int, default=3)
    parser.add_argument("--adam-steps", type=int, default=1000)
    add_pool_options(parser)
    args = parser.parse_args()
    print_machine()
    print_head("case", "as", "delay within 1%", "f within 3%", "median error of f", "f in the band", "seconds")
    cells = [(name, kind) for name in args.cases for kind in args.kinds]
    groups = [[(*cell, seed) for seed in range(args.seeds)] for cell in cells]
    for cell, rows in zip(cells, in_parallel(trial, groups, args.jobs, args.keep), strict=True):
        _print(*cell, rows)
    if seeds := [(seed, args.adam_steps) for seed in range(args.adam_seeds)]:
        _print("cycle", "Adam", next(in_parallel(adam_trial, [seeds], args.jobs, args.keep)))


if __name__ == "__main__":
    main()
