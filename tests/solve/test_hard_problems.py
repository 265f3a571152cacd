"""Tiny states, jumps, and delays that vary or are spread."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats

from helpers import grid, scipy_solution, tensor
from torchtide import InputError, Spread, ddeint
from torchtide.solve.rates import Rates, proportional_states
from torchtide.terms.library import build_library


def logistic(rate, times):
    return ddeint(lambda t, x, past: rate * x * (1 - past[0]), tensor(0.5), times, [1.0])


@pytest.mark.parametrize("rate", [4.0, 5.0])
def test_a_state_that_becomes_tiny_keeps_its_relative_accuracy(rate):
    times = grid(0, 20, 201)
    logs = scipy_solution(lambda t, z, past: rate * (1 - np.exp(past[0])), [math.log(0.5)], [1.0], times)[:, 0]
    assert logs.min() < -40 and (logistic(rate, times).log() - logs).abs().max() < 1e-3


def test_a_state_that_underflows_and_returns_is_refused():
    with pytest.raises(InputError, match="underflowed|stiff"):
        logistic(8.0, grid(0, 30, 21))


def test_decay_into_underflow_or_rounding_noise_is_no_failure():
    assert 0 <= ddeint(lambda t, x, past: -x, torch.tensor(1.0), [0, 150], [], rtol=1e-3)[-1] < 1e-25
    assert abs(ddeint(lambda t, x, past: 1 - x.exp(), tensor(1.0), [0, 60], [])[-1]) < 1e-12


def test_a_stiff_equation_is_refused_and_a_stiff_member_warned_of():
    with pytest.raises(InputError, match="stiff"):
        ddeint(lambda t, x, past: -1e6 * (x - past[0].cos()), tensor(0.0), [0, 10], [1.0])
    with pytest.warns(RuntimeWarning, match="1 of 2 members"):
        path = ddeint(lambda t, x, p: tensor([1, 1e6]) * (1 - x), tensor([0, 0]), [0, 10], [tensor([1, 2])])
    assert path[-1, 0] == pytest.approx(1 - math.exp(-10)) and path[-1, 1].isnan()
    with pytest.warns(RuntimeWarning, match="too long"):
        ddeint(lambda t, x, past: -40 * x, tensor(1.0), [0, 1], [0.5], step=0.1)


@pytest.mark.parametrize(("dtype", "start", "error"), [(torch.float32, 0, 1e-3), (torch.float64, 1.7e9, 1e-4)])
@pytest.mark.parametrize("solver", ["unknown", "known", "known, fixed"])
def test_a_jump_in_the_rate_is_passed(dtype, start, error, solver):
    settings = {"jump_t": [start + 0.7]} if solver != "unknown" else {}
    settings |= {"step": 0.25} if "fixed" in solver else {}
    rate, times = lambda t, x, past: -past[0] + 10 * (t > start + 0.7), start + grid(0, 2.5, 6)
    since = (times - start - 0.7).clamp_min(0)
    truth = 10 * since - 5 * (since - 1).clamp_min(0) ** 2
    assert (ddeint(rate, torch.zeros((), dtype=dtype), times, [1.0], **settings) - truth).abs().max() < error


def test_overflow_and_a_zero_state_raise_nothing():
    path = ddeint(lambda t, x, past: 40 * x, torch.tensor([1.0, 0.0]), [0, 1, 3], [torch.tensor([1.0, 2.0])])
    assert path[1, 0] == pytest.approx(math.exp(40), rel=1e-3) and not path[2, 0].isfinite() and path[2, 1] == 0
    assert ddeint(lambda t, x, past: -past[0], tensor(0.0), [0, 3], [1.0], atol=0)[-1] == 0


@pytest.mark.parametrize("method", ["dopri8", "bosh3", "fehlberg2", "adaptive_heun"])
def test_every_method_meets_its_tolerance(method):
    times, rtol = grid(0, 3, 31), 1e-8 if method == "dopri8" else 1e-4
    path = ddeint(lambda t, x, past: -past[0], lambda t: 2 * t.cos(), times, [math.pi / 2], method=method, rtol=rtol)
    assert (path - 2 * times.cos()).abs().max() < 30 * rtol


# Problems of Enright and Hayashi (1997), "A delay differential equation solver based on a continuous Runge-Kutta
# method with defect control".
@pytest.mark.parametrize("solver", [{}, {"step": 0.01}])
def test_problem_b1_whose_delay_vanishes(solver):
    times = grid(0.1, 10, 34)
    path = ddeint(lambda t, x, past: 1 - past[0], torch.log, times, [lambda t, x: t - (1 - 1 / t).exp()], **solver)
    assert (path - times.log()).abs().max() < 1e-5


def test_problem_b2_whose_rate_jumps():
    times = grid(0, 2 * math.log(66), 50)
    path = ddeint(lambda t, x, past: -1 - x + 2 * (past[0] < 0), tensor(1.0), times, [lambda t, x: t / 2])
    decay, middle = (-times).exp(), (times > 2 * math.log(2)) & (times < 2 * math.log(6))
    truth = torch.where(middle, 1 - 6 * decay, torch.where(times < 2, 2, 66) * decay - 1)
    assert (path - truth).abs().max() < 1e-5


def test_problem_d1_whose_delay_depends_on_the_state():
    def rate(t, x, past):
        return torch.stack([x[1], -past[0, 1] * x[1] ** 2 * (1 - x[1]).exp()])

    times = grid(0.1, 5, 50)
    path = ddeint(rate, lambda t: torch.stack([t.log(), 1 / t], -1), times, [lambda t, x: t - (1 - x[1]).exp()])
    assert (path - torch.stack([times.log(), 1 / times], 1)).abs().max() < 1e-5


def test_members_may_have_their_own_varying_delays_and_a_negative_one_is_named():
    rate, delay, times = lambda t, x, past: -past[0], lambda t, x: 1 + x.abs() / 2, grid(0, 4, 9)
    apart = torch.stack([ddeint(rate, tensor(start), times, [delay]) for start in (0.5, -1.0)], 1)
    torch.testing.assert_close(ddeint(rate, tensor([0.5, -1.0]), times, [delay]), apart, rtol=0, atol=1e-6)
    with pytest.raises(InputError, match="negative at time"):
        ddeint(rate, tensor(1.0), times, [lambda t, x: 1 - t])


@pytest.mark.parametrize("solver", [{}, {"step": 0.05}])
def test_spread_delays_of_whole_shape_equal_their_chains(solver):
    shapes, times = [1, 3, 12], grid(0, 15, 31)
    spread = Spread(1.5, 1.5 / tensor(shapes).sqrt())
    paths = ddeint(lambda t, x, past: 1.2 * x * (1 - past[0]), tensor([0.3] * 3), times, [spread], **solver)
    for path, k in zip(paths.T, shapes, strict=True):
        chain = lambda _, s, k=k: np.r_[1.2 * s[0] * (1 - s[-1]), -np.diff(s) * k / 1.5]  # noqa: E731
        truth = integrate.solve_ivp(chain, (0, 15), [0.3] * (k + 1), "DOP853", times, rtol=1e-11, atol=1e-13).y[0]
        assert np.abs(path.numpy() - truth).max() < 1e-5


@pytest.mark.parametrize("shape", [0.4, 2.6])
def test_a_spread_of_any_shape_keeps_the_growth_that_its_transform_gives(shape):
    gain = 0.3 / stats.gamma(shape, scale=1 / shape).expect(lambda s: np.exp(-0.3 * s))
    times, spread = grid(0, 1, 5), Spread(1.0, shape**-0.5)
    path = ddeint(lambda t, x, past: gain * past[0], lambda t: (0.3 * t).exp(), times, [spread], step=0.125)
    assert (path - (0.3 * times).exp()).abs().max() < 1e-6


@pytest.mark.parametrize("solver", [{"step": 0.25}, {"rtol": 1e-9}])
@pytest.mark.parametrize("kind", ["varying", "spread"])
def test_gradients_reach_delays_that_vary_or_are_spread(solver, kind):
    def solve(weight, first, second, history):
        delay = Spread(first, second) if kind == "spread" else lambda t, x: first + second * x.square()
        return ddeint(lambda t, x, past: weight * past[0].sin(), history, grid(0, 1.5, 3), [delay], **solver)

    given = [tensor(value).requires_grad_() for value in (-1.1, 0.63, 0.29, 0.8)]
    assert torch.autograd.gradcheck(solve, given, eps=1e-4, atol=1e-4, fast_mode=True)


@pytest.mark.parametrize("terms", [["x*(1 - x_tau)"], ["x", "x_tau/(1+x_tau**4)"], ["x**2*(t - x_tau)/(2+x)", "x"]])
def test_prepared_expressions_give_the_path_of_the_plain_function_in_either_coordinate(terms):
    library, weights = build_library(terms, ["x"], [], 1, {}, {}), tensor([[-0.7, 0.0], [0.9, 0.4]])
    entries, times, start = {(0, k): weights[k] for k in range(len(terms))}, grid(0, 3, 7), tensor([[0.4], [1.3]])

    def plain(t, x, past):
        names = {"t": t, "x": x, "x_tau": past[0]}
        return sum(weight[:, None] * eval(term, names) for weight, term in zip(weights, terms, strict=False))

    truth = ddeint(plain, start, times, [0.8], step=0.02)
    torch.testing.assert_close(ddeint(Rates(library, entries, {}, [0.8], {}), start, times, [0.8], step=0.02), truth)
    (proportional,) = proportional_states(library, list(entries))
    assert proportional == ("x_tau/(1+x_tau**4)" not in terms)
    if proportional:
        logs = ddeint(Rates(library, entries, {}, [0.8], {}, [True]), start.log(), times, [0.8], step=0.02)
        torch.testing.assert_close(logs.exp(), truth, rtol=1e-6, atol=0)


def test_problems_c1_and_c2_whose_delays_depend_on_the_state():
    """The values are jitcdde's, at a tolerance of 1e-11."""

    def second(t, x, past):
        late = past[0][0]
        return torch.stack([-2 * late, (late.abs() - x[0].abs()) / (1 + late.abs())])

    delays = [lambda t, x: 1 + x.abs()]
    path = ddeint(lambda t, x, past: -2 * past[0] * (1 - x**2), tensor(0.5), [0, 10, 20], delays, rtol=1e-8)
    assert path[1:].tolist() == pytest.approx([-0.99632938, 0.52470767], abs=1e-5)
    path = ddeint(second, tensor([1, 0.5]), [0, 10], [lambda t, x: x[1]], rtol=1e-8)
    assert path[1].tolist() == pytest.approx([-0.22849306, 0.65049418], abs=1e-5)
