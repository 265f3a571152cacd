"""Records and checks that many tests share."""

import bisect
from pathlib import Path

import numpy as np
import torch
from scipy.integrate import solve_ivp

from torchtide.engine.outcome import Monitor
from torchtide.methods.auto.moves.links import AMONG_LINKS, IN_STEPS
from torchtide.methods.auto.search import Search
from torchtide.methods.space import Space
from torchtide.systems import SYSTEMS, add_noise

ROOT = Path(__file__).parent.parent
# Most of a fit's time goes to rivals. A test that is not about them leaves out those that its plant cannot pass for.
NO_CURVES = {"ignore": ["curves", "seasons", "trend"], "delay_range": (0, 20)}
FIRST_ORDER = NO_CURVES | {"ignore": [*NO_CURVES["ignore"], "second-order"]}


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def grid(start, end, count):
    return torch.linspace(start, end, count, dtype=torch.float64)


def normal(seed, *shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def clean(name):
    return SYSTEMS[name].clean_record()


def record(name, noise=0.15, seed=0):
    times, states, inputs = clean(name)
    return times, add_noise(states, noise, seed), inputs


def full_library(name):
    return {"terms": SYSTEMS[name].terms, "delay_range": SYSTEMS[name].delay_range}


def sparse_library(name):
    true = [term for terms in SYSTEMS[name].equations.values() for term in terms]
    return full_library(name) | {"terms": [*true, "x", "x_tau", "x**2"]}


def selected(posterior):
    return {row["term"]: row for row in posterior.to_table() if row["selected"]}


def within_four_sds(row, truth):
    """One record cannot test a 95% interval, so this only catches a wrong estimate. The benchmarks measure coverage."""
    return abs(row["mean"] - truth) < 4 * row["sd"]


def searched_links(data, settings):
    """The scorer of links, after all its moves."""
    search = Search(Space(data, settings), None, torch.Generator(), Monitor())
    search.run([*AMONG_LINKS, IN_STEPS])
    return search.links


def scipy_solution(rate, history, delays, times):
    """The method of steps on SciPy's DOP853. `rate(t, x, past)` works on arrays; the history is constant."""
    edges, pieces, history = [0.0], [], np.asarray(history, float)

    def at(t):
        return history if t <= 0 else pieces[min(bisect.bisect_left(edges, t), len(pieces)) - 1](t)

    while edges[-1] < times[-1]:
        span = (edges[-1], edges[-1] + min(delays))
        solved = solve_ivp(
            lambda t, x: rate(t, x, [at(t - d) for d in delays]),
            span,
            at(span[0]),
            "DOP853",
            rtol=1e-12,
            atol=1e-14,
            dense_output=True,
        )
        pieces.append(solved.sol)
        edges.append(span[1])
    return torch.as_tensor(np.array([at(float(t)) for t in times]))
