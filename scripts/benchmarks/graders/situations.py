"""Records as real processes make them: hidden states, spread delays, seasons, counts, slow sensors.

    python situations.py two-lags --seed 3 > data.csv     # the truth goes to stderr

Each seed draws new parameters as well as new noise. Nothing here touches torchtide.
"""

import argparse
import sys
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

from systems import System, solve, write_csv

Rng = np.random.Generator


@dataclass(frozen=True)
class Situation:
    columns: dict[str, np.ndarray]
    equation: str  # for people to read
    truth: dict[str, float]  # with no "tau", the process has no delay
    inputs: list[str] = field(default_factory=list)


def _noisy(rng: Rng, clean: np.ndarray, share: float) -> np.ndarray:
    return clean + share * clean.std() * rng.standard_normal(len(clean))


def _ode(rate: Callable, start: list[float], times: np.ndarray) -> np.ndarray:
    step = (times[1] - times[0]) / 2
    return solve_ivp(rate, (0, times[-1]), start, "DOP853", times, rtol=1e-8, atol=1e-10, max_step=step).y


def _dde(equations: dict, delay: float, history: dict, times: np.ndarray, **inputs: Callable) -> np.ndarray:
    return solve(System(equations, {"tau": delay}, history, 0, 0, [], (0, 0), inputs=inputs), times).T


def _steps(rng: Rng, hold: float) -> Callable:
    """An operator's moves: a new level every `hold`, and rest before the first."""
    levels = np.r_[0, rng.uniform(-1, 1, 200)]
    return lambda t: levels[np.maximum(np.floor_divide(t, hold), 0).astype(int)]


def hidden_velocity(rng: Rng) -> Situation:
    mu, t = rng.uniform(0.7, 1.8), np.arange(300) * 0.15
    x, _ = _ode(lambda _, s: [s[1], mu * (1 - s[0] ** 2) * s[1] - s[0]], [0.1, 0], t)
    return Situation({"t": t, "x": _noisy(rng, x, 0.05)}, "x'' = mu*(1 - x**2)*x' - x", {"mu": mu})


def hidden_predator(rng: Rng) -> Situation:
    a, d, t = rng.uniform(0.8, 1.3), rng.uniform(0.5, 0.9), np.arange(200) * 0.2
    x, _ = _ode(lambda _, s: [s[0] * (a - s[1]), s[1] * (s[0] - d)], [2.2 * d, 0.7 * a], t)
    return Situation(
        {"t": t, "x": _noisy(rng, x, 0.05)}, "x' = x*(a - y), y' = y*(x - d); y is not measured", {"a": a, "d": d}
    )


def chatter(rng: Rng) -> Situation:
    tau, t = rng.uniform(3.8, 4.8), np.arange(400) * 0.3
    rates = {"x": {"v": 1}, "v": {"v": -0.2, "x": -1.5, "x_tau": 0.5, "x**3": -0.2, "u": 1}}
    u = lambda t: np.sin(0.37 * t) + np.sin(0.91 * t + 1) + np.sin(1.73 * t + 2)  # noqa: E731
    x, _ = _dde(rates, tau, {"x": 0, "v": 0}, t + 10, u=u)
    equation = "x'' = -0.2*x' - 1.5*x + 0.5*x_tau - 0.2*x**3 + u"
    return Situation({"t": t, "x": _noisy(rng, x, 0.05), "u": u(t + 10)}, equation, {"tau": tau}, ["u"])


def _lagged(rng: Rng, tau: float) -> Situation:
    gain, slow, fast = rng.uniform(0.5, 3), rng.uniform(25, 45), rng.uniform(7, 14)
    t, u = np.arange(600.0), _steps(rng, 60)
    _, y = _ode(lambda t, s: [(gain * u(t - tau) - s[0]) / fast, (s[0] - s[1]) / slow], [0, 0], t)
    truth = {"gain": gain, "slow": slow, "fast": fast} | ({"tau": tau} if tau else {})
    equation = "slow*fast*y'' + (slow + fast)*y' + y = gain*u_tau, about a level of 50"
    return Situation({"t": t, "y": 50 + _noisy(rng, y, 0.03), "u": u(t)}, equation, truth, ["u"])


def two_lags(rng: Rng) -> Situation:
    return _lagged(rng, rng.uniform(8, 20))


def two_lags_at_once(rng: Rng) -> Situation:
    return _lagged(rng, 0.0)


def two_pipes(rng: Rng) -> Situation:
    tau, tau2, t = rng.uniform(4, 9), rng.uniform(15, 28), np.arange(600.0)
    u, w = _steps(rng, 47), _steps(rng, 71)
    (y,) = _ode(lambda t, s: [(1.5 * u(t - tau) - w(t - tau2) - s[0]) / 18], [0], t)
    columns = {"t": t, "y": _noisy(rng, y, 0.05), "u": u(t), "w": w(t)}
    return Situation(columns, "18*y' = 1.5*u_tau - w_tau2 - y", {"tau": tau, "tau2": tau2}, ["u", "w"])


def spread_delay(rng: Rng) -> Situation:
    """A chain of k equal stages is a gamma kernel of shape k."""
    k, t = int(rng.integers(4, 13)), np.arange(300) * 0.25
    onset = k * np.tan(np.pi / 2 / k) / np.cos(np.pi / 2 / k) ** k  # the mean delay at which cycles begin
    tau = onset * rng.uniform(1.08, 1.2)
    x = _ode(lambda _, s: np.r_[s[0] * (1 - s[-1]), -np.diff(s) * k / tau], [0.7] * (k + 1), t)[0]
    equation = "x' = x - x*x_tau, where x_tau is a gamma-weighted mean of the past"
    return Situation({"t": t, "x": _noisy(rng, x, 0.05)}, equation, {"tau": tau, "spread": tau / k**0.5})


def seasons(rng: Rng) -> Situation:
    tau, phase, t = rng.uniform(0.5, 0.75), rng.uniform(0, 6.28), np.arange(360) / 12
    season = lambda t: np.cos(2 * np.pi * t + phase)  # noqa: E731
    (x,) = _dde({"x": {"x": 2, "x**3": -1, "x_tau": -3, "s": 2.5}}, tau, {"x": 0.5}, t, s=season)
    equation = "x' = 2*x - x**3 - 3*x_tau + 2.5*cos(2*pi*t + phase)"
    return Situation({"t": t, "x": _noisy(rng, x, 0.1)}, equation, {"tau": tau, "period": 1.0})


def _flies(rng: Rng) -> tuple[np.ndarray, np.ndarray, float]:
    tau, t = rng.uniform(12, 17), np.arange(180) * 2.0
    return t, _dde({"x": {"x": -0.2, "x_tau*exp(-x_tau)": 5}}, tau, {"x": 0.5}, t + 40)[0], tau


def counts(rng: Rng) -> Situation:
    t, x, tau = _flies(rng)
    seen = rng.poisson(3 * x * rng.gamma(20, 1 / 20, len(t))).astype(float)
    equation = "x' = 5*x_tau*exp(-x_tau/3) - 0.2*x, counted with a negative binomial of size 20"
    return Situation({"t": t, "x": seen}, equation, {"tau": tau})


def slow_sensor(rng: Rng) -> Situation:
    tau, t = rng.uniform(17, 25), np.arange(600.0)
    (x,) = _dde({"x": {"x": -0.1, "x_tau/(1+x_tau**10)": 0.2}}, tau, {"x": 0.5}, t + 100)
    wander = lfilter([0.6], [1, -0.8], rng.standard_normal(len(t)))
    equation = "x' = 0.2*x_tau/(1+x_tau**10) - 0.1*x, with noise correlated 0.8 from one sample to the next"
    return Situation({"t": t, "x": x + 0.15 * x.std() * wander}, equation, {"tau": tau})


def buffeted(rng: Rng) -> Situation:
    lag, step = int(rng.integers(120, 200)), 0.01
    x = [0.0] * (lag + 1)
    for kick in rng.standard_normal(25_000) * step**0.5:
        x.append(x[-1] + step * (-0.3 * x[-1] - 0.8 * x[-1 - lag]) + kick)
    seen = np.array(x[-20_000::25])
    columns = {"t": np.arange(len(seen)) * 0.25, "x": _noisy(rng, seen, 0.05)}
    return Situation(columns, "dx = (-0.3*x - 0.8*x_tau) dt + dW", {"tau": lag * step})


def protein_only(rng: Rng) -> Situation:
    tau, n, t = rng.uniform(18, 28), rng.uniform(4, 6), np.arange(61) * 8.0
    rates = {"m": {f"1/(1+(p_tau/100)**{n})": 1, "m": -0.03}, "p": {"m": 1, "p": -0.03}}
    _, p = _dde(rates, tau, {"m": 3, "p": 100}, t)
    equation = "m' = 1/(1+(p_tau/K)**n) - mu*m, p' = m - mu*p; m is not measured"
    return Situation({"t": t, "p": _noisy(rng, p, 0.08)}, equation, {"tau": tau, "n": n, "K": 100, "mu": 0.03})


def outbreak(rng: Rng) -> Situation:
    tau, beta, t = rng.uniform(3, 6), rng.uniform(0.6, 0.9), np.arange(90.0)
    rates = {"s": {"s*i": -beta / 5000}, "i": {"s_tau*i_tau": beta / 5000, "i": -0.25}}
    _, i = _dde(rates, tau, {"s": 5000, "i": 3}, t)
    equation = "s' = -beta*s*i/5000, i' = beta*s_tau*i_tau/5000 - g*i; cases is Poisson around 0.3*i"
    return Situation(
        {"t": t, "cases": rng.poisson(0.3 * i).astype(float)}, equation, {"tau": tau, "beta": beta, "g": 0.25}
    )


SITUATIONS = {
    make.__name__.replace("_", "-"): make
    for make in (
        hidden_velocity, hidden_predator, chatter, two_lags, two_lags_at_once, two_pipes, spread_delay, seasons,
        counts, slow_sensor, buffeted, protein_only, outbreak,
    )
}  # fmt: skip


def write_one(makers: dict) -> None:
    parser = argparse.ArgumentParser(description="Write a record as CSV.")
    parser.add_argument("name", choices=makers)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    situation = makers[args.name](np.random.default_rng(args.seed))
    print(situation.equation, situation.truth, file=sys.stderr)
    write_csv(situation.columns, sys.stdout)


if __name__ == "__main__":
    write_one(SITUATIONS)
