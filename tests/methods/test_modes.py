"""A linear equation of higher order is a rival to a delay."""

import numpy as np
import pytest
import torch

import torchtide
from torchtide.methods.auto.moves.modes import decaying_modes

TIMES = np.arange(0, 60, 0.2)


def test_the_matrix_pencil_finds_the_poles_of_decaying_modes_and_no_lasting_ones():
    path = torch.as_tensor(5 + np.exp(-0.1 * TIMES) + np.exp(-0.05 * TIMES) * np.cos(1.3 * TIMES))
    modes = decaying_modes(path, 0.2, 1e-6)
    assert sorted(modes.poles.tolist(), key=lambda p: p.imag) == pytest.approx([-0.05 - 1.3j, -0.1, -0.05 + 1.3j])
    assert float(modes.level) == pytest.approx(5)
    assert decaying_modes(torch.as_tensor(np.sin(TIMES) + 0.3 * np.sin(2 * TIMES)), 0.2, 0.01) is None


def test_two_coupled_springs_are_no_sure_delay():
    x = np.exp(-0.04 * TIMES) * np.cos(0.9 * TIMES) + 0.8 * np.exp(-0.05 * TIMES) * np.cos(1.5 * TIMES)
    x += 0.01 * np.random.default_rng(0).standard_normal(len(x))
    posterior = torchtide.fit({"t": TIMES, "x": x}, draws=200)
    assert posterior.to_dict()["probability_of_delay"] < 0.9
    later = np.array([62.0, 65.0])
    truth = np.exp(-0.04 * later) * np.cos(0.9 * later) + 0.8 * np.exp(-0.05 * later) * np.cos(1.5 * later)
    assert posterior.predict(later).median[:, 0].tolist() == pytest.approx(truth, abs=0.01)
