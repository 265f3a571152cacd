import math

import numpy as np
import pytest
import torch

from helpers import clean, grid, normal, scipy_solution, tensor
from torchtide import InputError, ddeint

SOLVERS = [{"step": 0.02}, {"rtol": 1e-9, "atol": 1e-11}]


def decay(t, x, past):
    return -past[0]


def closed_form(times, delay):
    """x' = -x(t - delay) from the constant history 1."""
    terms = range(int(float(times[-1]) / delay) + 2)
    return sum((-1) ** k * (times - (k - 1) * delay).clamp_min(0) ** k / math.gamma(k + 1) for k in terms)


@pytest.mark.parametrize("delay", [1.0, 0.737])
def test_the_fixed_step_has_order_four_against_a_closed_form(delay):
    times = grid(0, 8, 131)
    errors = [
        float((ddeint(decay, tensor(1.0), times, [delay], step=h) - closed_form(times, delay)).abs().max())
        for h in (0.2, 0.1, 0.05, 0.025)
    ]
    assert math.log2(errors[0] / errors[-1]) / 3 > 3.7


def test_the_fixed_step_has_order_four_against_scipy_with_two_delays():
    times, delays = grid(0, 6, 61), [0.83, 1.31]
    truth = scipy_solution(lambda t, x, p: -x + 2 * np.sin(p[0]) - np.cos(p[1] + t), [0.5], delays, times)
    paths = [
        ddeint(lambda t, x, p: -x + 2 * p[0].sin() - (p[1] + t).cos(), tensor([0.5]), times, delays, step=h)
        for h in (0.1, 0.025)
    ]
    assert math.log2((paths[0] - truth).abs().max() / (paths[1] - truth).abs().max()) / 2 > 3.7


@pytest.mark.parametrize("rtol", [1e-4, 1e-7, 1e-10])
def test_the_adaptive_error_follows_the_tolerance(rtol):
    times = grid(0, 8, 131)
    assert (
        ddeint(decay, tensor(1.0), times, [0.737], rtol=rtol, atol=rtol / 100) - closed_form(times, 0.737)
    ).abs().max() < rtol


@pytest.mark.parametrize("solver", [{"step": 0.1}, {}])
def test_delays_of_zero_and_shorter_than_a_step_work_in_one_batch(solver):
    times = grid(0, 2, 21)
    paths = ddeint(decay, tensor([1.0, 1.0, 1.0]), times, [tensor([0.0, 0.03, 0.5])], **solver)
    truth = torch.stack([(-times).exp(), closed_form(times, 0.03), closed_form(times, 0.5)], 1)
    assert (paths - truth).abs().max() < 2e-6


def test_the_delayed_logistic_equation_is_solved_through_peaks_and_troughs():
    times, rates, delays = grid(0, 4, 81), [4.0, 6.0, 8.0, 8.0], [0.2, 0.3, 0.2, 0.4]
    paths = ddeint(
        lambda t, x, p: tensor(rates) * x * (1 - p[0]),
        tensor([0.5] * 4),
        times,
        [tensor(delays)],
        rtol=1e-6,
        atol=1e-13,
    )
    for path, rate, delay in zip(paths.T, rates, delays, strict=True):
        logs = scipy_solution(lambda t, z, p, rate=rate: rate * (1 - np.exp(p[0])), [math.log(0.5)], [delay], times)
        torch.testing.assert_close(path, logs[:, 0].exp(), rtol=1e-4, atol=1e-12)
    assert paths.min() < 1e-5 < 5 < paths.max()


def test_seven_states_with_different_delays_match_scipy():
    times, delays, start = grid(0, 4, 41), [0.5 + 0.137 * k for k in range(7)], np.linspace(-1, 1, 7)
    truth = scipy_solution(lambda t, x, p: -x + 2 * np.tanh([p[k][k - 1] for k in range(7)]), start, delays, times)
    path = ddeint(lambda t, x, p: -x + 2 * p.roll(1, 1).diagonal().tanh(), tensor(start), times, delays)
    assert (path - truth).abs().max() < 1e-6


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", ["function", "scalar function", "samples"])
def test_a_history_may_be_a_function_or_samples(solver, kind):
    knots, times, delays = grid(-9, 0, 400), grid(0, 3, 31), tensor([math.pi / 2, 5 * math.pi / 2])
    history = {"function": torch.sin, "scalar function": lambda t: math.sin(t), "samples": (knots, knots.sin())}[kind]
    assert (ddeint(decay, history, times, [delays], **solver) - times.sin()[:, None]).abs().max() < 1e-7


@pytest.mark.parametrize("solver", [{"step": 0.25}, {"rtol": 1e-10, "atol": 1e-12}])
def test_gradients_in_weights_delays_and_history_are_right(solver):
    def solve(weights, delays, history):
        def rate(t, x, past):
            return weights[0] * x + weights[1] * past[0].sin()

        return ddeint(rate, lambda t: history[0] + history[1] * t, grid(0, 1.5, 4), [delays], **solver)

    given = [tensor(values).requires_grad_() for values in ([-0.5, 1.2], [0.61, 0.87], [0.4, 0.3])]
    assert torch.autograd.gradcheck(solve, given, eps=1e-5, atol=1e-5, fast_mode="step" not in solver)


@pytest.mark.parametrize("solver", [{"step": 0.01}, {"rtol": 1e-4}])
def test_a_member_that_blows_up_leaves_the_others_alone(solver):
    times = grid(0, 2, 9)
    paths = ddeint(lambda t, x, p: x * x + 0 * p[0], tensor([0.9, -1.0]), times, [tensor([0.7, 0.9])], **solver)
    assert not paths[-1, 0].isfinite() and paths[3, 0] == pytest.approx(0.9 / (1 - 0.9 * 0.75), rel=1e-3)
    torch.testing.assert_close(paths[:, 1], -1 / (1 + times), rtol=1e-4, atol=0)


@pytest.mark.parametrize("solver", [{"step": 0.1}, {}])
def test_shape_and_dtype_follow_the_history(solver):
    history = normal(0, 4, 2, 3).float()
    path = ddeint(decay, history, [0, 0.5, 1], 0.4, **solver)
    assert (path.shape, path.dtype) == ((3, 4, 2, 3), torch.float32) and torch.equal(path[0], history)


def test_the_example_systems_match_scipy():
    times, states, _ = clean("exponential")
    assert (states - scipy_solution(lambda t, x, p: 10 * np.exp(-p[0]) - x, [1], [1], times)).abs().max() < 1e-7


@pytest.mark.parametrize(("times", "delay", "cause"), [([0, 1], -1, "not negative"), ([1, 0], 1, "rising")])
def test_bad_arguments_are_named(times, delay, cause):
    with pytest.raises(InputError, match=cause):
        ddeint(decay, 1.0, times, [delay])
