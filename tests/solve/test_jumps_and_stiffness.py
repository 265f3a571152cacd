"""Gradients through jumps and switches, the implicit solver, and checkpoints."""

import math
import subprocess
import sys
import warnings
from functools import partial

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

from helpers import grid, normal, tensor
from torchtide import InputError, Spread, ddeint
from torchtide.solve.ddeint import make_equation
from torchtide.solve.fixed import solve_fixed

SOLVERS = [{"rtol": 1e-9}, {"method": "bosh3", "rtol": 1e-7}, {"method": "stiff", "rtol": 1e-8}, {"step": 0.02}]
solvers = pytest.mark.parametrize("solver", SOLVERS, ids=["dopri5", "bosh3", "stiff", "rk4"])


def slopes(function, values):
    leaf = values.clone().requires_grad_()
    with warnings.catch_warnings(action="error"):
        return torch.autograd.grad(function(leaf), leaf)[0]


def differences(function, values, nudge=1e-4):
    with torch.inference_mode():
        moves = nudge * torch.eye(len(values), dtype=values.dtype)
        return torch.stack([function(values + move) - function(values - move) for move in moves]) / (2 * nudge)


@solvers
def test_a_jump_of_the_history_at_the_start_moves_with_the_delay(solver):
    def end(delay):  # on [d, 2d], x = 1 - (t - d)
        return ddeint(lambda t, x, past: -past[0], lambda t: 1.0 * (t >= 0), [0, 1.5], delay, **solver)[-1]

    assert float(slopes(end, tensor([1.0]))) == pytest.approx(1, abs=1e-6)


@solvers
def test_a_declared_switch_moves_with_the_delay_even_on_a_kink(solver):
    def end(delay):  # it turns at 1 + d, so x(3.3) = 2.3 - 2 d
        settings = {"switches": [lambda t, x, past: past[0]], **solver}
        return ddeint(lambda t, x, past: -past[0].sign(), tensor(1.0), [0, 3.3], delay, **settings)[-1]

    assert float(end(tensor([1.0]))) == pytest.approx(0.3, abs=1e-7)
    assert float(slopes(end, tensor([1.0]))) == pytest.approx(-2, abs=1e-5)


@pytest.mark.parametrize("seed", range(2))
def test_gradients_of_random_equations_with_jumps_and_switches_match_differences(seed):
    mixing, values = 0.4 * normal(seed, 2, 2), tensor([0.9, 0.2, 1.4, -0.4, 0.7]) + 0.05 * normal(seed + 9, 5)

    def total(values, **solver):
        delay, level, onset, step_in_the_past, gain = values

        def rate(t, x, past):
            return past[0] @ mixing - x - gain * (past[0].flip(0) - level).sign() + 0.5 * (t > onset)

        def history(t):
            return tensor([0.6, -0.5]) * (1 + (t > step_in_the_past) + (t >= 0))

        declared = {"switches": lambda t, x, past: past[0] - level, "jump_t": torch.stack([onset, step_in_the_past])}
        return ddeint(rate, history, [0, 2.1, 3.7], [delay], **declared, **solver).square().sum()

    expected = differences(lambda own: total(own, rtol=1e-9), values)
    for solver in SOLVERS:
        torch.testing.assert_close(slopes(partial(total, **solver), values), expected, rtol=2e-4, atol=2e-4)


def test_each_member_and_each_row_of_a_batch_has_its_own_switch():
    def ends(values, own_delays):
        start, delay = values[:2, None], values[2:] if own_delays else values[2]
        path = ddeint(lambda t, x, p: -p[0].sign(), start, [0, 2.5], [delay], switches=lambda t, x, p: p[0])
        return path[-1, :, 0] @ tensor([1, 10])  # each is 2.5 - start - 2 delay

    torch.testing.assert_close(slopes(lambda v: ends(v, True), tensor([1, 0.8, 0.9, 1.1])), tensor([-1, -10, -2, -20]))
    torch.testing.assert_close(slopes(lambda v: ends(v, False), tensor([1, 1, 0.9])), tensor([-1, -10, -22]))


def test_a_varying_delay_meets_the_jump_of_the_history():
    def end(values):
        delay = lambda t, x: values[0] + 0.2 * x  # noqa: E731
        return ddeint(lambda t, x, past: 0.3 - past[0], lambda t: (t >= 0).double(), [0, 1.8], [delay], rtol=1e-9)[-1]

    torch.testing.assert_close(slopes(end, tensor([0.8])), differences(end, tensor([0.8])), rtol=1e-4, atol=0)


@solvers
@pytest.mark.parametrize("start", [1.0, 0.77])
def test_an_undeclared_jump_is_warned_of_only_if_gradients_are_wanted(solver, start):
    def solve(delay):
        return ddeint(lambda t, x, past: -past[0].sign(), tensor(start), [0, 3.3], [delay], **solver)

    with pytest.warns(RuntimeWarning, match="switches"):
        solve(tensor(1.0).requires_grad_())
    with warnings.catch_warnings(action="error"):
        solve(tensor(1.0))


def test_a_solution_that_slides_ends_in_an_error():
    def history(t):
        return tensor(3.5 if t < -1 else -0.25)

    with pytest.raises(InputError, match="slides"):
        ddeint(lambda t, x, past: 4 - past[0], history, [0, 1.5], [lambda t, x: 2 + x**2])
    with pytest.raises(InputError, match="slides"):
        ddeint(lambda t, x, past: 0.3 - x.sign(), tensor(1.0), [0, 3], [], switches=lambda t, x, past: x)


def test_a_longest_step_finds_a_narrow_pulse():
    def rate(t, x, past):
        return torch.exp(-(((t - 40) / 0.05) ** 2)) / 0.05 / math.pi**0.5

    assert float(ddeint(rate, tensor(1.0), [0, 60], [], max_step=0.1)[-1]) == pytest.approx(2, abs=1e-5)


def test_the_implicit_method_has_order_five_at_its_nodes():
    def error(step):
        equation = make_equation(lambda t, x, past: -(x**2) * t.cos(), tensor([1.0]), tensor([0, 2]), [], None)
        return abs(float(solve_fixed(equation, tensor([0, 2]), step, stiff=True).path[0, -1]) - 1 / (1 + math.sin(2)))

    assert math.log2(error(0.125) / error(0.0625)) == pytest.approx(5, abs=0.4)


def test_the_steps_of_the_stiff_solver_do_not_grow_with_the_stiffness():
    def calls(speed):
        count, times = 0, grid(0, 10, 41)

        def rate(t, x, past):  # solved by sin t
            nonlocal count
            count += 1
            return -speed * (x - t.sin() + 0.5 * (past[0] - (t - 1).sin())) + t.cos()

        torch.testing.assert_close(
            ddeint(rate, torch.sin, times, [1.0], method="stiff", rtol=1e-5), times.sin(), rtol=0, atol=1e-4
        )
        return count

    assert calls(1e6) < 1.3 * calls(1e2) and calls(1e9) < 1.3 * calls(1e2)


def test_delayed_robertson_kinetics_match_scipys_radau():
    def rate(x, past):
        slow, back, fast = 0.04 * x[0], 1e4 * past[1] * x[2], 3e7 * x[1] ** 2
        return [back - slow, slow - back - fast, fast]

    pieces = [lambda t: np.array([1.0, 0, 0])]
    for k in range(10):
        before = pieces[-1]
        solved = solve_ivp(
            lambda t, x, before=before: rate(x, before(t - 0.01)), (k * 0.01, (k + 1) * 0.01), before(k * 0.01),
            "Radau", rtol=1e-10, atol=1e-16, dense_output=True,
        )  # fmt: skip
        pieces.append(solved.sol)
    times = grid(0, 0.1, 11)
    path = ddeint(
        lambda t, x, p: torch.stack(rate(x, p[0])), tensor([1, 0, 0]), times, [0.01], method="stiff", rtol=1e-6
    )
    expected = torch.as_tensor(np.array([own(float(t)) for own, t in zip(pieces, times, strict=True)]))
    torch.testing.assert_close(path, expected, rtol=1e-4, atol=1e-15)


@pytest.mark.parametrize("delay", [lambda v: v, lambda v: Spread(v, 0.3 * v), lambda v: lambda t, x: v + 0.1 * x[0]])
def test_the_stiff_solver_is_differentiable_for_every_kind_of_delay(delay):
    def end(values, **solver):
        def rate(t, x, past):
            return torch.stack([-past[0, 1], values[1] * 200 * (x[0] - x[1])])

        return ddeint(rate, tensor([1, 0.5]), [0, 1.5], [delay(values[0])], **solver)[-1].sum()

    values = tensor([0.7, 1.0])
    expected = differences(lambda own: end(own, rtol=1e-10), values)
    torch.testing.assert_close(
        slopes(lambda own: end(own, method="stiff", rtol=1e-5), values), expected, rtol=5e-3, atol=2e-5
    )


def test_the_stiff_solver_takes_rows_that_are_coupled_or_not():
    for coupling in (0.0, 300.0):
        matrix = tensor([[-1000, coupling], [coupling, -200]])
        path = ddeint(lambda t, x, p, m=matrix: m @ x + 1, tensor([[1], [2]]), [0, 3], [], method="stiff", rtol=1e-5)
        torch.testing.assert_close(path[-1], torch.linalg.solve(-matrix, tensor([[1], [1]])), rtol=1e-4, atol=0)


@pytest.mark.parametrize(
    "solver", [{"step": 0.02}, {"max_step": 0.03}, {"method": "stiff", "max_step": 0.03, "rtol": 1e-4}]
)
def test_checkpoints_change_no_gradient(solver):
    def total(values, checkpoint):
        weights, delay = values[:4].view(2, 2).tanh(), values[4:6].exp()
        path = ddeint(
            lambda t, x, p: (p[0] @ weights).sin() - x,
            values[6:] * tensor([[1], [2]]),
            grid(0, 7, 9),
            [delay],
            checkpoint=checkpoint,
            **solver,
        )
        return path.square().sum() + weights.sum()

    values = 0.5 * normal(0, 8)
    torch.testing.assert_close(*(slopes(lambda own, flag=flag: total(own, flag), values) for flag in (True, False)))


def test_a_first_solve_in_inference_mode_spoils_no_gradient():
    code = """
import torch, torchtide
one = torch.ones(1, dtype=torch.float64)
with torch.inference_mode():
    torchtide.ddeint(lambda t, x, past: -past[0], one, [0, 1], [1])
rate = one.clone().requires_grad_()
torchtide.ddeint(lambda t, x, past: -rate * past[0], one, [0, 1], [1])[-1].backward()
assert abs(rate.grad + 1) < 1e-9
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_noisy_history_is_not_taken_for_a_jump():
    times = torch.linspace(0, 5, 26, dtype=torch.float64)
    noise = torch.randn(26, 2000, 1, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    delay = times.new_tensor(4.93).requires_grad_()
    with warnings.catch_warnings(action="error"):
        path = ddeint(lambda t, x, past: past[0] - x, (times - 5, noise), times, [delay], step=0.2)
    assert path.requires_grad
