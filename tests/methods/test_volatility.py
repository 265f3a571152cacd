"""The size of a disturbance after its record."""

import numpy as np
import torch
from scipy.signal import lfilter

import torchtide
from torchtide.engine.plant.volatility import later_sizes


def test_errors_of_one_size_leave_it_nearly_as_it_is():
    rng = torch.Generator().manual_seed(0)
    sizes = torch.cat([later_sizes(rng, torch.randn(400, generator=rng).double(), 100) for _ in range(50)])
    assert 1 <= sizes.square().mean().sqrt() < 1.05


def test_a_disturbance_that_has_grown_keeps_its_late_size_in_the_band():
    rng, t = np.random.default_rng(0), np.arange(400.0)
    u, sizes = np.repeat(rng.uniform(-1, 1, 20), 20), np.where(t < 230, 0.02, 0.08)
    y = lfilter([0, 0, 0, 0.2], [1, -0.8], u) + lfilter([1], [1, -0.8], sizes * rng.normal(size=400))
    held = torchtide.fit(
        {"t": t, "u": u, "y": y}, inputs=["u"], holdout=0.3, effort=0.1, ignore=["curves", "second-order"]
    ).to_dict()["holdout"]
    assert held["states"]["y"]["coverage"] > 0.88
