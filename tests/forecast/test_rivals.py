"""What-ifs and the module of a fit whose printed equation has a strong rival."""

import warnings

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

import torchtide
from torchtide.forecast import what_if
from torchtide.system.build import drawn_system


@pytest.fixture(scope="module")
def posterior():
    """x' = -x - 0.8 x(t - 1.5) + white noise. No decay and a shorter delay explain it about as well."""
    rng, below = np.random.default_rng(0), np.zeros(62)
    below[[0, 1, -1]] = 1, 0.025 - 1, 0.02
    x = lfilter([1], below, 0.3 * 0.025**0.5 * rng.standard_normal(7000))[1000::20]
    x += 0.1 * x.std() * rng.standard_normal(300)
    return torchtide.fit(0.5 * np.arange(300), x, terms=["x", "x_tau"], draws=400)


def test_a_delay_set_to_its_estimate_leaves_the_band(posterior):
    times, estimate = [200.0, 250, 300], posterior.delays["tau"]["mean"]
    plain, same = (posterior.predict(times, set=values) for values in (None, {"tau": estimate}))
    assert (same.hi - same.lo).numpy() == pytest.approx((plain.hi - plain.lo).numpy(), rel=0.05)


def test_a_set_delay_moves_every_draws_own(posterior):
    run, estimate = posterior._run, posterior.delays["tau"]["mean"]
    own = (system := drawn_system(run)).constants["tau"]
    for value, expected in ((estimate + 1, own + 1), (estimate / 2, own / 2), (0.0, 0 * own)):
        assert torch.allclose(what_if.in_draws(run, system, {"tau": value}).constants["tau"], expected)


def test_the_module_says_that_it_lacks_the_rivals_and_matches_the_leaders_forecast(posterior):
    with pytest.warns(UserWarning, match=r"only the printed equation.*rival\(0\)"):
        module = posterior.to_module(draws=200)
    leader = posterior.rival(0)
    with warnings.catch_warnings(action="error"), torch.no_grad():
        leader.to_module()
        paths = module([0.0, 1, 2], 10.0)
    assert paths.median(1).values.numpy() == pytest.approx(leader.predict([0.0, 1, 2], 10.0).median.numpy(), abs=0.15)
