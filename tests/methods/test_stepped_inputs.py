"""The latent path has a kink after every step of an input. Its error must not move the dead time, or add a term."""

import numpy as np
import pytest

import torchtide
from helpers import selected, within_four_sds

TIMES = np.arange(600.0)


def settings_of(seed, hold):
    u = np.repeat(np.random.default_rng(seed).uniform(0, 2, len(TIMES) // hold), hold)
    return np.r_[np.full(12, u[12]), u[12:]]


def lagged(push, dead_time, lag):
    """The closed form: one exponential for each step."""
    since = np.maximum(TIMES[:, None] - TIMES[1:] - dead_time, 0)
    return push[0] - np.expm1(-since / lag) @ np.diff(push)


def measured(u, y):
    return {"t": TIMES, "u": u, "y": y + 0.01 * y.std() * np.random.default_rng(0).standard_normal(len(y))}


@pytest.mark.parametrize(("term", "hold", "dead_time"), [("u_tau", 20, 5.8), ("u_tau", 3, 4.2), ("u_tau**2", 20, 6.2)])
def test_a_discovery_has_the_true_dead_time_and_no_further_term(term, hold, dead_time):
    u = settings_of(1, hold)
    data = measured(u, lagged(1.5 * (u if term == "u_tau" else u**2), dead_time, 2.0))
    terms = ["1", "y", "y**2", "y_tau", "u_tau", "u_tau**2"]
    posterior = torchtide.fit(data, inputs=["u"], terms=terms, delay_range=(1, 10), draws=200)
    assert selected(posterior).keys() == {"y", term}
    assert within_four_sds(delay := posterior.to_dict()["delays"]["tau"], dead_time) and delay["sd"] < 0.02


QUICK_LAG = {"equations": {"y": "a*y + b*u_tau"}, "parameters": {"a": [-10, 0], "b": [0.5, 20], "tau": [1, 6]}}


@pytest.mark.parametrize("given", [{"terms": ["y", "u_tau"], "inputs": ["u"]}, {"model": QUICK_LAG}])
def test_a_lag_that_is_shorter_than_a_sample_keeps_its_weights(given):
    u = settings_of(1, 10)
    data = {name: column[:300] for name, column in measured(u, lagged(2 * u, 2.5, 0.6)).items()}
    posterior = torchtide.fit(data, draws=100, **given)
    weights = [posterior.parameters[name] for name in "ab"] if "model" in given else posterior.equations["y"]
    rows = zip([posterior.delays["tau"], *weights], (2.5, -1 / 0.6, 2 / 0.6), strict=True)
    assert all(within_four_sds(row, true) and row["sd"] < 0.03 * abs(true) for row, true in rows)


def test_a_model_file_with_a_hidden_state_has_the_true_dead_time():
    u = settings_of(2, 20)
    model = {
        "equations": {"y": "z - c*u_tau", "z": "g*u_tau - 0.1*y - 0.7*z"},
        "parameters": {"c": [0.1, 1], "g": [0.1, 1], "tau": [4, 7]},
        "observe": {"y": {"noise": "normal"}},
    }
    # 1.5 (1 - 3 s) / (1 + 5 s) / (1 + 2 s), in partial fractions
    result = torchtide.fit(measured(u, 4 * lagged(u, 5.3, 5.0) - 2.5 * lagged(u, 5.3, 2.0)), model=model, draws=200)
    assert result.to_dict()["engine"] == "path"
    assert within_four_sds(delay := result.to_dict()["delays"]["tau"], 5.3) and delay["sd"] < 0.04
