import pytest
import torch
from scipy.interpolate import CubicSpline

from torchtide.data.quadrature import Integrals, moving_mean, window_rule
from torchtide.data.signals import Signal, from_samples


def test_a_smooth_signal_is_the_natural_spline_through_its_samples():
    rng = torch.Generator().manual_seed(0)
    times = (torch.rand(40, generator=rng, dtype=torch.float64) + 0.1).cumsum(0)
    values, at = torch.randn(40, 3, generator=rng, dtype=torch.float64), torch.linspace(2, 20, 200, dtype=torch.float64)
    expected = torch.as_tensor(CubicSpline(times, values, bc_type="natural")(at))
    torch.testing.assert_close(Signal(times, values, False)(at[:, None]), expected, atol=1e-6, rtol=0)


def test_a_step_at_the_very_start_makes_no_swing():
    times = torch.arange(-1.0, 20, dtype=torch.float64).relu()
    values = torch.cat([times.new_zeros(1), 1 + times[1:] / 10])
    torch.testing.assert_close(from_samples(times, values, False)(times[1:-1] + 0.5), values[1:-1] + 0.05)


@pytest.mark.parametrize("width", [0.4, 1, 4, 7.3])
def test_the_mean_of_a_wave_over_a_window_is_damped_by_a_sinc(width):
    nodes = torch.arange(60, dtype=torch.float64)
    expected = 0.1 * nodes + (0.3 * nodes).sin() * torch.tensor(0.15 * width / torch.pi, dtype=torch.float64).sinc()
    by_rule = 0.1 * nodes + sum(share * (0.3 * (nodes + at * width)).sin() for at, share in window_rule(width))
    torch.testing.assert_close(by_rule, expected, atol=1e-8, rtol=0)
    on_nodes = moving_mean(0.1 * nodes + (0.3 * nodes).sin(), width)
    torch.testing.assert_close(on_nodes[:-6], expected[:-6], atol=2e-4, rtol=0)


@pytest.mark.parametrize("width", [0, 0.4, 7.3, 40])
def test_windows_that_share_their_panels_have_the_integrals_of_each_alone(width):
    def signal(t):  # it falls by 26 orders of magnitude
        return (-0.3 * t).exp() * (2 + (0.3 * t).sin())

    ends = torch.cat([torch.arange(50), torch.arange(150, 200), torch.tensor([199])]).double()
    integrals = Integrals(ends - width, ends, 1.0)
    alone = width * sum(share * signal(ends - width * (0.5 - at)) for at, share in window_rule(width))
    torch.testing.assert_close(integrals.of(signal(integrals.times)), alone, atol=0, rtol=1e-7)
    assert len(integrals.times) <= 6 * (len(ends) + width)
