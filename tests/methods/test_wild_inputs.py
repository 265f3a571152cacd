"""A wild value of an input is a fault of the log, unless an output answers it."""

import numpy as np
import pytest
from scipy.signal import lfilter

from torchtide.config import Settings
from torchtide.data.sources import load_data
from torchtide.errors import Caution
from torchtide.prepare.columns import prepared


def screened(seed, real=None, false=None, size=1.0, gain=2.0, lag=8, limit=np.inf, spoilt=None):
    """The rows of the input that were left out, and the warnings. The plant gets the `real` values, by row."""
    rng, settings = np.random.default_rng(seed), Settings(inputs=("u",))
    u = size * np.repeat(rng.uniform(-1, 1, 40), 10)
    u[list(real or {})] = list((real or {}).values())
    pole = np.exp(-1 / lag)
    y = lfilter([0] * 5 + [gain * (1 - pole)], [1, -pole], u.clip(-limit, limit))
    y += lfilter([0.05], [1, -0.95], rng.standard_normal(400)) + 0.05 * rng.standard_normal(400)
    u[list(false or {})], y[list(spoilt or {})] = list((false or {}).values()), list((spoilt or {}).values())
    data = prepared(load_data({"t": np.arange(400.0), "u": u, "y": y}, None, None, settings), settings)
    return data.column("u").isnan().nonzero()[:, 0].tolist(), [n for n in data.notes if isinstance(n, Caution)]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    "case",
    [
        {"false": {92: 500}},
        {"false": {92: 20, 200: -700}},
        {"false": {92: 50, 93: 50, 94: 50}},
        {"false": {397: 50}},
        {"false": {92: 500}, "spoilt": {92: 500}},
        {"false": {92: 900}, "real": {40: 30, 250: 30}},
    ],
)
def test_a_wild_input_that_no_output_answers_is_named_and_left_out(seed, case):
    rows, (warning,) = screened(seed, **case)
    assert rows == list(case["false"])
    assert all(f"{value} at {row}" in warning for row, value in case["false"].items())


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    "case",
    [
        {"real": {92: 50}},
        {"real": {92: 50}, "lag": 0.1},
        {"real": {92: 30}, "lag": 60},
        {"real": {92: 5, 300: 4}, "size": 0.01},
        {"real": dict.fromkeys(range(92, 98), 50), "limit": 5},
        {"real": {92: 50}, "spoilt": {20: 500}},
        {"real": {398: 50, 399: 50}},
    ],
)
def test_a_real_pulse_or_step_stays(seed, case):
    assert screened(seed, **case) == ([], [])


def test_a_wild_input_that_the_outputs_cannot_judge_is_named_and_kept():
    rows, (warning,) = screened(0, false={92: 500}, gain=0)
    assert not rows and "500 at 92" in warning and "kept" in warning
