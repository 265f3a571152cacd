"""Simulation-based calibration: over records drawn from a prior, how often do the intervals hold the truth?

Two model files are fitted under the very prior that drew them. The truths of the others come from ranges well inside
their priors, which a library and a plant take from the scales of the data.
"""

import argparse
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import signal, stats

import torchtide
from harness import add_pool_options, in_parallel, print_head, print_machine, print_row

Rng = np.random.Generator
Ranks = dict[str, float]  # for each quantity, the share of the draws under the truth
Trial = tuple[torchtide.Posterior, Ranks]


def _log_uniform(rng: Rng, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _rank(draws: Any, truth: float) -> float:
    return float(np.mean(np.asarray(draws) < truth))


def _logistic(rng: Rng, rows: int, rate: float, capacity: float, delay: float) -> dict[str, Any]:
    times = torch.linspace(0, 20, rows, dtype=torch.float64)
    path = torchtide.ddeint(
        lambda t, x, past: rate * x * (1 - past[0] / capacity), times.new_tensor([0.3]), times, [delay], step=0.05
    )[:, 0].numpy()
    return {"t": times.numpy(), "x": path + _log_uniform(rng, 0.02, 0.1) * rng.standard_normal(rows)}


def model_file(rng: Rng) -> Trial:
    ranges = {"r": [0.5, 1.2], "K": [0.8, 2], "tau": [0.5, 1.5]}
    truth = {name: _log_uniform(rng, *ends) for name, ends in ranges.items()}
    model = {
        "equations": {"x": "r*x*(1 - x_tau/K)"},
        "parameters": ranges,
        "history": {"x": 0.3},
        "observe": {"x": {"noise": "normal"}},
    }
    posterior = torchtide.fit(_logistic(rng, 40, *truth.values()), model=model, draws=400)
    return posterior, {name: _rank(posterior.draws[name], value) for name, value in truth.items()}


def given_library(rng: Rng) -> Trial:
    rate, capacity, delay = rng.uniform(1, 1.3), rng.uniform(0.8, 2), rng.uniform(1, 1.5)
    terms = ["1", "x", "x_tau", "x**2", "x*x_tau"]
    posterior = torchtide.fit(_logistic(rng, 200, rate, capacity, delay), terms=terms, delay_range=(0.3, 3), draws=400)
    weights = dict(zip(posterior.terms, posterior.draws["weights"][:, 0].T, strict=True))
    ranks = {"x": _rank(weights["x"], rate), "x*x_tau": _rank(weights["x*x_tau"], -rate / capacity)}
    return posterior, ranks | {"tau": _rank(posterior.draws["delays"][:, 0], delay)}


def plant(rng: Rng, disturbed: bool = False) -> Trial:
    gain, lag, dead_time = rng.uniform(0.5, 3), _log_uniform(rng, 4, 15), round(rng.uniform(2, 8), 2)
    u = np.repeat(np.r_[0, rng.uniform(-1, 1, 19)], 12)
    decay, fine = np.exp(-0.01 / lag), np.r_[np.zeros(round(100 * dead_time)), np.repeat(u, 100)]
    y = signal.lfilter([0, gain * (1 - decay)], [1, -decay], fine)[: 100 * len(u) : 100]
    y += gain * _log_uniform(rng, 0.01, 0.05) * rng.standard_normal(len(u))
    if disturbed:
        y += signal.lfilter([0.02 * gain], [1, -rng.uniform(0.85, 0.97)], rng.standard_normal(len(u) + 200))[200:]
    posterior = torchtide.fit({"t": np.arange(float(len(u))), "u": u, "y": y}, inputs=["u"], draws=400)
    gains = [system.dcgain() for system in posterior.to_control(order=2, draws=200)]
    return posterior, {
        "gain": _rank(gains, gain),
        "dead time": _rank(posterior.draws["delays"][:, 0].nan_to_num(0), dead_time),
    }


def network(rng: Rng) -> Trial:
    """The rank of the true function among the draws of a fitted network's, at three levels that the record visits."""
    height, power, delay = rng.uniform(1.6, 2.4), rng.uniform(7, 10), rng.uniform(1.8, 2.4)
    times = torch.linspace(0, 40, 200, dtype=torch.float64)

    def hump(x: Any) -> Any:
        return height * x / (1 + abs(x) ** power)

    x = torchtide.ddeint(lambda t, x, past: hump(past[0]) - x, times.new_tensor([0.5]), times, [delay], step=0.05)[:, 0]
    model = {"equations": {"x": "f(x_tau) - x"}, "parameters": {"tau": [1.5, 3]}, "history": {"x": 0.5}}
    torch.manual_seed(int(rng.integers(2**31)))
    layers = torch.nn.Sequential(torch.nn.Linear(1, 16), torch.nn.Tanh(), torch.nn.Linear(16, 1))
    data = {"t": times.numpy(), "x": x.numpy() + 0.02 * rng.standard_normal(len(x))}
    posterior = torchtide.fit(data, model=model, functions={"f": layers}, draws=400)
    band, ranks = posterior.to_dict()["curves"]["f"], {}
    for share in (0.2, 0.5, 0.8):
        k = round(share * (len(band["at"]) - 1))
        gap = hump(band["at"][k]) - band["mean"][k]
        sd = abs(band["hi" if gap > 0 else "lo"][k] - band["mean"][k]) / 1.96
        ranks[f"at {share:.0%} of its range"] = float(stats.norm.cdf(gap / sd))
    return posterior, ranks


def _forced(rng: Rng, decay: float, gain: float, delay: float, memory: float = 0.0) -> dict[str, Any]:
    """400 samples of x' = -decay x - gain x(t - delay) + forcing, by Euler's method with 100 steps to each."""
    below, kicks = np.zeros(round(100 * delay) + 2), 0.1 * rng.standard_normal(50_000)
    below[[0, 1, -1]] = 1, decay / 100 - 1, gain / 100
    kicks = signal.lfilter([1], [1, 0.01 / memory - 1], kicks) if memory else kicks
    x = signal.lfilter([1], below, kicks)[10_000::100]
    return {"t": np.arange(400.0), "x": x + _log_uniform(rng, 0.02, 0.2) * x.std() * rng.standard_normal(400)}


def _of_a_discovery(data: dict[str, Any], delay: float, **settings: Any) -> Trial:
    posterior = torchtide.fit(data, draws=400, **settings)
    draws = posterior.draws["delays"][:, 0].nan_to_num(0)
    given = _rank(draws[draws > 0], delay) if draws.any() else 1.0
    return posterior, {"tau, with no delay as zero": _rank(draws, delay), "tau, if there is a delay": given}


def forced_delay(rng: Rng, memory: float = 0.0) -> Trial:
    delay = rng.uniform(3, 5)
    data = _forced(rng, rng.uniform(0.1, 0.3), rng.uniform(0.2, 0.3), delay, memory)
    return _of_a_discovery(data, delay, terms=["x", "x_tau"], delay_range=(1, 12))


def _saturating(rng: Rng, decay: float, gain: float, delay: float) -> dict[str, Any]:
    """300 samples of x' = -decay x - gain tanh(x(t - delay)) + forcing that lasts for 0.3 to 6 samples."""
    memory, back = np.exp(-0.02 / _log_uniform(rng, 0.3, 6)), round(50 * delay)
    pushes = signal.lfilter([0.25 * (1 - memory**2) ** 0.5], [1, -memory], rng.standard_normal(20_000))
    x = [0.0] * (back + 1)
    for push in pushes.tolist():
        x.append(x[-1] + (push - decay * x[-1] - gain * math.tanh(x[-1 - back])) / 50)
    seen = np.array(x[-15_000::50])
    return {"t": np.arange(300.0), "x": seen + _log_uniform(rng, 0.02, 0.2) * seen.std() * rng.standard_normal(300)}


def nonlinear_delay(rng: Rng) -> Trial:
    data = _saturating(rng, rng.uniform(0.1, 0.4), rng.uniform(0.3, 0.6), delay := rng.uniform(5, 9))
    return _of_a_discovery(data, delay, terms=["x", "x_tau", "tanh(x_tau)"], delay_range=(2, 20))


def nonlinear_model_file(rng: Rng) -> Trial:
    ranges = {"a": [0.05, 0.8], "b": [0.2, 1], "tau": [3.0, 12]}
    truth = {name: _log_uniform(rng, *ends) for name, ends in ranges.items()}
    model = {"equations": {"x": "-a*x - b*tanh(x_tau)"}, "parameters": ranges}
    posterior = torchtide.fit(_saturating(rng, truth["a"], truth["b"], truth["tau"]), model=model, draws=400)
    return posterior, {name: _rank(posterior.draws[name], value) for name, value in truth.items()}


def model_file_on_knots(rng: Rng) -> Trial:
    """80 samples of a lag behind an input. No latent path can take a model with a `start`."""
    rate, delay, memory = _log_uniform(rng, 0.1, 0.5), rng.uniform(2, 6), np.exp(-0.02 / _log_uniform(rng, 0.5, 6))
    u = np.repeat(np.r_[0, rng.uniform(-1, 1, 7)], 10)
    pushes = signal.lfilter([0.05 * (1 - memory**2) ** 0.5], [1, -memory], rng.standard_normal(5000))[1000:]
    late = np.r_[np.zeros(round(50 * delay)), np.repeat(u, 50)][:4000]
    x = signal.lfilter([0, 0.02], [1, 0.02 * rate - 1], rate * late + pushes)[::50]
    data = {"t": np.arange(80.0), "u": u, "x": x + _log_uniform(rng, 0.01, 0.05) * rng.standard_normal(80)}
    model = {"equations": {"x": "k*(u_tau - x)"}, "parameters": {"k": [0.02, 2], "tau": [1, 10]}, "history": {"x": 0}}
    posterior = torchtide.fit(data, model=model | {"start": 0}, draws=400)
    return posterior, {"k": _rank(posterior.draws["k"], rate), "tau": _rank(posterior.draws["tau"], delay)}


def forced_model_file(rng: Rng, memory: float = 0.0) -> Trial:
    truth = {"a": rng.uniform(0.1, 0.3), "b": rng.uniform(0.2, 0.3), "tau": rng.uniform(3, 5)}
    model = {"equations": {"x": "-a*x - b*x_tau"}, "parameters": {"a": [0.01, 2], "b": [0.01, 2], "tau": [1, 12]}}
    posterior = torchtide.fit(_forced(rng, truth["a"], truth["b"], truth["tau"], memory), model=model, draws=400)
    return posterior, {name: _rank(posterior.draws[name], value) for name, value in truth.items()}


def links(rng: Rng) -> Trial:
    """A chain of three series. Only a link's interval is given, so the ranks take its density to be normal."""
    delays, series, push = rng.uniform(2, 8, 2), [], np.zeros(50_000)
    for delay in (*delays, 0):
        pushes = push / 100 + 0.05 * rng.standard_normal(len(push))
        series.append(signal.lfilter([0, 1], [1, 0.01 / rng.uniform(2, 4) - 1], pushes))
        push = rng.uniform(0.4, 0.6) * np.roll(series[-1], round(100 * delay))
    seen = (x[10_000::100] + 0.05 * x.std() * rng.standard_normal(400) for x in series)
    posterior = torchtide.fit({"t": np.arange(400.0), **dict(zip("abc", seen, strict=True))}, draws=400)
    found, ranks = {link["source"] + link["target"]: link["delay"] for link in posterior.links}, {}
    for pair, delay in zip(("ab", "bc"), delays, strict=True):
        row = found.get(pair, {"mean": 0.0, "hi": 0.0})
        width = abs(row["hi" if delay > row["mean"] else "lo"] - row["mean"]) + 1e-9
        ranks[f"delay from {pair[0]} to {pair[1]}"] = float(stats.norm.cdf(1.96 * (delay - row["mean"]) / width))
    return posterior, ranks


KINDS: dict[str, Callable[[Rng], Trial]] = {
    "model file": model_file,
    "given library": given_library,
    "plant": plant,
    "network": network,
    "white forcing": forced_delay,
    "smooth forcing": partial(forced_delay, memory=2.0),
    "forced model file": forced_model_file,
    "smoothly forced model file": partial(forced_model_file, memory=2.0),
    "nonlinear": nonlinear_delay,
    "nonlinear model file": nonlinear_model_file,
    "model file on knots": model_file_on_knots,
    "links": links,
    "disturbed plant": partial(plant, disturbed=True),
}


def trial(kind: str, seed: int) -> tuple[Ranks, list[str]]:
    """With the fit's warnings."""
    posterior, ranks = KINDS[kind](np.random.default_rng(seed))
    return ranks, posterior.warnings


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--kinds", nargs="+", default=list(KINDS), choices=KINDS)
    add_pool_options(parser)
    args = parser.parse_args()
    print_machine()
    chance = [1.96 * (level * (1 - level) / args.records) ** 0.5 for level in (0.5, 0.95)]
    intervals = (f"in the {level} interval, ± {error:.2f}" for level, error in zip(("50%", "95%"), chance, strict=True))
    print_head("fit", "quantity", *intervals, "mean rank", "fits with a warning", "with one of the sampler")
    groups = [[(kind, seed) for seed in range(args.first, args.first + args.records)] for kind in args.kinds]
    for kind, trials in zip(args.kinds, in_parallel(trial, groups, args.jobs, args.keep), strict=True):
        warned = float(np.mean([bool(warnings) for _, warnings in trials]))
        unmixed = float(np.mean(["effective sample size" in " ".join(warnings) for _, warnings in trials]))
        for name in trials[0][0]:
            ranks = np.array([rank[name] for rank, _ in trials])
            held = (float(np.mean(np.abs(ranks - 0.5) <= level / 2)) for level in (0.5, 0.95))
            print_row(kind, name, *held, float(ranks.mean()), warned, unmixed)


if __name__ == "__main__":
    main()
