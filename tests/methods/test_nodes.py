"""Samples that are far apart: the error of the path's nodes must neither bias a delay nor pass for one."""

import numpy as np
import pytest

import torchtide
from helpers import grid, scipy_solution
from torchtide.systems import add_noise


@pytest.mark.parametrize("step", [3, 6, 8])
def test_samples_that_are_far_apart_get_nodes_between_them(step):
    """With a node for each sample, the delay is about 17.01, 17.2 and 16.3."""
    times = grid(0, 888, 888 // step + 1)
    x = scipy_solution(lambda t, x, past: 0.2 * past[0] / (1 + past[0] ** 10) - 0.1 * x, [1.2], [17.0], times)
    terms = ["x", "x_tau/(1+x_tau**10)"]
    fit = torchtide.fit(times, add_noise(x, 0.08, 6), terms=terms, delay_range=(10, 25), draws=100)
    error, sd = abs(fit.delays["tau"]["mean"] - 17), fit.delays["tau"]["sd"]
    assert error < min(0.01, 3 * sd) and sd < 0.015
    assert not fit.warnings


def test_a_sharp_cycle_gets_no_delay_from_the_error_of_its_nodes():
    times = grid(0, 50, 201)
    x = scipy_solution(lambda t, x, _: np.array([x[1], 2 * (1 - x[0] ** 2) * x[1] - x[0]]), [0.1, 0], [50.0], times)
    record = dict(zip("txy", (times, *add_noise(x, 0.03, 0).T), strict=True))
    fit = torchtide.fit(record, terms=["x", "y", "x**2*y", "x_tau", "y_tau"], delay_range=(0.3, 2), draws=50)
    assert fit.to_dict()["verdict"] == "no delay"
