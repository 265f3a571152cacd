"""The equations and tables that are printed."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import signal

from torchtide.posterior.higher_order import in_one_line
from torchtide.posterior.spelling import rate_lines
from torchtide.report import paper_table
from torchtide.report.plants import transfer_function


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_a_chain_with_inputs_along_it_has_the_transfer_function_of_its_one_line(order):
    decay, pushes = np.random.default_rng(order).standard_normal((2, order))
    names = ["y", "y_dot", "y_ddot", "y_dddot"][:order]
    rates = {name: {"u": push} for name, push in zip(names, pushes, strict=True)}
    for name, following in zip(names, names[1:], strict=False):
        rates[name][following] = 1.0
    rates[names[-1]] |= dict(zip(names, decay, strict=True))
    matrix = np.vstack([np.eye(order)[1:], decay])
    above, below = signal.ss2tf(matrix, pushes[:, None], np.eye(order)[:1], 0)
    ((state, found_order, weights),) = in_one_line(rates, str)
    assert (state, found_order) == ("y", order)
    assert [weights["u", k] for k in reversed(range(order))] == pytest.approx(above[0, 1:])
    assert [-weights[name, 0] for name in reversed(names)] == pytest.approx(below[1:])


def test_derivatives_are_written_with_primes_but_a_model_files_states_stay():
    rates = {"x": {"x_dot": 1.0}, "x_dot": {"x": -2.0, "x_dot_tau": 0.5, "x_dot**3": -1.5}}
    assert rate_lines(rates) == ["x'' = -2*x + 0.5*x'_tau - 1.5*x'**3"]
    assert rate_lines(rates, as_given=True)[0] == "dx/dt = x_dot"


def test_the_printed_transfer_function_has_the_roots_and_the_gain():
    path = {
        "input": "u",
        "state": "y",
        "gain": {"value": 2.0},
        "dead_time": {"value": 3.0},
        "time_constant": {"value": 8},
    }
    path |= {"poles": [[-0.125, 0], [-0.3, 0.4], [-0.3, -0.4]], "zeros": [[0.5, 0]]}
    s = 0.2 + 0.7j
    expected = 2 * (1 - 2 * s) * np.exp(-3 * s) / (1 + 8 * s) * 0.25 / ((s + 0.3) ** 2 + 0.16)
    printed = transfer_function(path).partition("G(s) = ")[2]
    assert eval(printed, {"s": s, "exp": np.exp}) == pytest.approx(expected, rel=1e-3)


def test_the_names_in_a_latex_table_stay_text():
    delay = {"mean": 2e-7, "sd": 1e-8, "lo": 1.8e-7, "hi": 2.2e-7}
    link = {"source": "a_1&b", "target": r"\x%", "probability": 1.0, "delay": delay, "peak": None, "strength": 0.5}
    table = paper_table.to_latex(SimpleNamespace(is_network=True, links=[link | {"sign": 1, "mean_lag": None}]))
    assert r"a\_1\&b $\to$ \textbackslash{}x\% & $1.000$ & $2 \times 10^{-7}$" in table
