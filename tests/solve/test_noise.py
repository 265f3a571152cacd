"""Random forcing in `ddeint`, against closed forms."""

import math

import pytest
import torch

from helpers import grid, tensor
from torchtide import InputError, ddeint


def forced(rate, size, start, times, delays, step, seed=0, **options):
    generator = torch.Generator().manual_seed(seed)
    return ddeint(rate, start, times, delays, step=step, noise=size, generator=generator, **options)


def test_the_stationary_variance_of_a_linear_delay_equation_has_its_closed_form():
    """Of dx = -b x(t - d) dt + s dW it is s^2 (1 + sin(b d)) / (2 b cos(b d)) (Kuechler and Mensch, 1992)."""
    start = torch.zeros(4000, dtype=torch.float64)
    path = forced(lambda t, x, past: -past[0], lambda t, x, past: 0.5 + 0 * x, start, grid(0, 40, 9), [0.9], 0.05)
    assert float(path[4:].var()) == pytest.approx(0.25 * (1 + math.sin(0.9)) / (2 * math.cos(0.9)), rel=0.03)


def test_the_noise_is_itos_and_its_weak_order_is_one():
    """For dx = x dW, the mean stays one. The mean square is exp(t), which each step of h raises by 1 + h."""
    start, errors = torch.ones(400_000, dtype=torch.float64), []
    for step in (0.25, 0.125):
        end = forced(lambda t, x, past: 0 * x, lambda t, x, past: x, start, [0, 1], [], step)[-1]
        assert float(end.mean()) == pytest.approx(1, abs=0.01)
        errors.append(math.e - float(end.square().mean()))
    assert math.log2(errors[0] / errors[1]) == pytest.approx(1, abs=0.35)


@pytest.mark.parametrize("checkpoint", [False, True])
def test_a_noisy_path_is_differentiable_in_the_drift_and_the_noise(checkpoint):
    def end(values):
        rate, size = (lambda t, x, past: -values[0] * past[0]), (lambda t, x, past: values[1] * torch.cos(x))
        return forced(rate, size, tensor([1.0, 0.5]), [0, 3], [0.4], 0.02, checkpoint=checkpoint)[-1]

    assert torch.autograd.gradcheck(end, tensor([1.2, 0.3]).requires_grad_())


def test_noise_needs_a_step_and_a_generator():
    arguments = lambda t, x, past: -x, 1.0, [0, 1], []  # noqa: E731
    with pytest.raises(InputError, match="fixed step"):
        ddeint(*arguments, noise=lambda t, x, past: x, generator=torch.Generator())
    with pytest.raises(InputError, match="Generator"):
        ddeint(*arguments, noise=lambda t, x, past: x, step=0.1)


def test_noise_has_its_whole_variance_between_steps():
    times, zeros = torch.tensor([0, 0.02, 0.05, 0.1, 0.13]).double(), torch.zeros(20_000).double()
    options = {"step": 0.1, "noise": lambda t, x, past: 1 + 0 * x, "generator": torch.Generator().manual_seed(0)}
    path = ddeint(lambda t, x, past: 0 * x, zeros, times, [1.0], **options)
    assert torch.allclose(path.diff(dim=0).var(1), times.diff(), rtol=0.05)
