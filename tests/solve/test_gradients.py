"""Gradients where the state's own error says nothing of them, and the solver on awkward clocks and states."""

import math
import warnings

import numpy as np
import pytest
import torch

from helpers import grid, tensor
from torchtide import InputError, Spread, ddeint

SOLVERS = {"dopri5": {}, "bosh3": {"method": "bosh3", "rtol": 1e-6}, "dopri8": {"method": "dopri8"}}
SOLVERS |= {"stiff": {"method": "stiff"}, "rk4": {"step": 0.02}}
solvers = pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)


def slope(function, value):
    leaf = tensor(value).requires_grad_()
    return torch.autograd.grad(function(leaf).sum(), leaf)[0]


@solvers
def test_the_gradient_at_a_steady_state_follows_the_linearised_equation(solver):
    exact = sum((-1) ** k * (13 - k) ** k / math.factorial(k) for k in range(14))  # y' = -y(t - 1) at t = 12
    found = slope(
        lambda start: ddeint(lambda t, x, past: x * (1 - past[0]), start, [0, 12], [1.0], **solver)[-1], [1.0]
    )
    assert float(found) == pytest.approx(exact, abs=1e-5)


@solvers
def test_a_weight_of_zero_on_a_fast_input_has_its_gradient(solver):
    def end(weight):
        return ddeint(lambda t, x, past: weight * torch.sin(9 * t), tensor([1.0]), [0, 4], [], **solver)[-1]

    assert float(slope(end, 0.0)) == pytest.approx((1 - math.cos(36)) / 9, abs=1e-4)


@solvers
def test_a_spring_at_rest_has_the_gradient_of_its_swing(solver):
    def end(start):
        return ddeint(lambda t, x, past: torch.stack([x[1], -9 * x[0]]), start, [0, 5], [], **solver)[-1, 0]

    assert slope(end, [0.0, 0.0]).tolist() == pytest.approx([math.cos(15), math.sin(15) / 3], abs=5e-4)


@solvers
def test_the_gradient_in_a_delay_of_zero_is_that_from_above(solver):
    """x' = -a x(t - d) decays at the rate a + a^2 d + O(d^2)."""
    found = slope(lambda d: ddeint(lambda t, x, past: -1.3 * past[0], tensor([0.8]), [0, 3], [d], **solver)[-1], 0.0)
    assert float(found) == pytest.approx(-0.8 * math.exp(-3.9) * 3 * 1.3**2, rel=1e-4)


def random_equation(rng):
    """Parameters to a path. With `rest`, the history is a steady state whatever the parameters are."""
    rest, kind = rng.random() < 0.5, rng.choice(["constant", "two", "state", "time", "spread"])
    switched = kind in ("constant", "two") and not rest and rng.random() < 0.6
    now, late = tensor(rng.normal(0, 0.5, (2, 2)) - np.eye(2)), tensor(rng.normal(0, 0.8, (2, 2)))
    away = tensor(rng.uniform(0.4, 0.9, 2)) * (not rest)

    def path(values, **solver):
        gain, delay, nudge = values
        delays = {
            "constant": [delay],
            "two": [delay, 0.37 * delay],
            "state": [lambda t, x: delay + 0.2 * torch.tanh(x[0])],
            "time": [lambda t, x: delay * (1 + 0.3 * torch.sin(t))],
            "spread": [Spread(delay, 0.3 * delay)],
        }[kind]

        def rate(t, x, past):
            return now @ x + gain * late @ torch.sin(past.mean(0)) - 0.3 * switched * (x[0] < 0.35)

        switches = [lambda t, x, past: x[0] - 0.35] if switched else []
        return ddeint(rate, away + nudge, [0, 1.1, 2.6], delays, switches=switches, **solver)[1:].sum()

    return path, [rng.uniform(0.7, 1.3), rng.uniform(0.5, 1.0), 0.0]


@pytest.mark.parametrize("seed", range(15))
def test_gradients_of_random_equations_match_finite_differences(seed):
    path, values = random_equation(np.random.default_rng(seed))
    found = slope(lambda leaf: path(leaf, **list(SOLVERS.values())[seed % len(SOLVERS)]), values)
    moves = 1e-4 * torch.eye(3, dtype=torch.float64)
    with torch.inference_mode():
        right = [
            (path(tensor(values) + move, step=0.05) - path(tensor(values) - move, step=0.05)) / 2e-4 for move in moves
        ]
    assert found.tolist() == pytest.approx([*map(float, right)], rel=2e-3, abs=2e-4)


@pytest.mark.parametrize("history", [0.8, lambda t: 0.8 + 0 * t], ids=["constant", "function"])
def test_a_unix_clock_gives_the_path_of_a_clock_at_zero(history):
    def path(origin):
        return ddeint(lambda t, x, past: torch.sin(t - origin) - 2.3 * past[0], history, origin + grid(0, 4, 9), [0.45])

    assert torch.allclose(path(1.7e9), path(0.0), atol=1e-4)


@solvers
def test_a_complex_state_turns_as_its_characteristic_root_says(solver):
    """exp(i t) solves x' = i exp(i d) x(t - d)."""
    weight, times = 1j * np.exp(0.7j), grid(0, 3, 4)
    path = ddeint(lambda t, x, past: weight * past[0], lambda t: torch.exp(1j * t), times, [0.7], **solver)
    assert torch.allclose(path, torch.exp(1j * times), atol=1e-5)


# State-dependent delays with closed forms, from the test sets of Paul (1994) and of Enright and Hayashi (1997).
CLOSED_FORMS = {
    "touches the start": (lambda t, x, p: torch.cos(t) * p[0], 1.0, 0, lambda t, x: t - x + 2, 9, 1 + math.sin(9)),
    "logarithm": (lambda t, x, p: x * p[0] / t, 1.0, 1, lambda t, x: t - x.log(), 7, math.exp(7 / math.e)),
    "square root": (lambda t, x, p: p[0] / (2 * t.sqrt()), 1.0, 1, lambda t, x: t - x + 2**0.5 - 1, 2, 2**0.5),
    "touches a jump": (
        lambda t, x, p: torch.cos(t) * p[0],
        lambda t: torch.where(t < -0.5, 1.0, 1.5).double(),
        0,
        lambda t, x: t - x + 3,
        6,
        1.5 + math.sin(6),
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_a_state_dependent_delay_has_its_closed_form(name):
    rate, history, start, delay, end, exact = CLOSED_FORMS[name]
    jumps = [-0.5] if callable(history) else None
    assert float(ddeint(rate, history, [start, end], [delay], jump_t=jumps)[-1]) == pytest.approx(exact, rel=1e-5)


def test_a_state_that_decays_past_the_smallest_number_reads_zero():
    path = ddeint(lambda t, x, past: -40 * x, tensor([1.0]), [0, 10, 20], [], rtol=1e-3)
    assert float(path[1].log()) == pytest.approx(-400, rel=1e-2) and path[2] == 0


def test_vmap_is_refused_with_advice_and_compiled_code_may_call_the_solver():
    def end(start):
        return ddeint(lambda t, x, past: -past[0], 2 * start, [0, 1], [1.0])[-1] + 1

    with pytest.raises(InputError, match="leading axis"):
        torch.vmap(end)(tensor([[1.0], [2.0]]))
    with warnings.catch_warnings(action="ignore"):
        assert float(torch.compile(end, backend="eager")(tensor([3.0]))) == pytest.approx(1)
