"""Whether there is a delay, where no equation of the library made the record."""

import json

import numpy as np
import pytest
from scipy import integrate
from torch.utils.tensorboard import SummaryWriter

import torchtide
from helpers import scipy_solution
from torchtide.engine.outcome import Bell, Component
from torchtide.posterior.summary import Equation, _leader_first


def noisy(clean, share):
    return clean + share * clean.std() * np.random.default_rng(0).standard_normal(len(clean))


def test_one_coordinate_of_a_chaotic_flow_has_no_delay():
    def lorenz(_, s):
        return [10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]]

    times = np.linspace(5, 17, 300)
    path = integrate.solve_ivp(lorenz, (0, 17), [1, 1, 20], t_eval=times, rtol=1e-9).y[0]
    posterior = torchtide.fit(times, noisy(path, 0.03))
    assert posterior.to_dict()["verdict"] == "no delay" and str(posterior).startswith("Verdict: no delay")
    assert "with a delay" in posterior.to_dict()["verdict_note"]


def test_a_feedback_with_no_name_is_a_free_curve():
    def feedback(x):
        return 2.5 * np.exp(-((x - 0.6) ** 2) / 0.2) + 0.4 * np.sin(2 * x) ** 2

    times = np.linspace(0, 60, 300)
    path = scipy_solution(lambda t, x, past: feedback(past[0]) - 1.2 * x, [0.7], [3.0], times)[:, 0].numpy()
    result = torchtide.fit(times, noisy(path, 0.04)).to_dict()
    assert result["verdict"] == "delay" and result["delays"]["tau"]["mean"] == pytest.approx(3, rel=0.02)
    assert not result["has_formula"] and result["description"]["text"].startswith("dx/dt")
    band = result["curves"]["curve(x_tau)"]
    assert np.std(band["mean"] - feedback(np.array(band["at"]))) < 0.1


def test_plain_noise_is_saved_beside_the_users_own_log(tmp_path):
    SummaryWriter(tmp_path, filename_suffix=".mine").close()
    torchtide.fit({"t": np.arange(200), "x": np.random.default_rng(2).standard_normal(200)}, out=tmp_path)
    assert json.loads((tmp_path / "result.json").read_text())["verdict"] != "delay" and any(tmp_path.glob("*.mine"))


def test_the_delay_that_most_equations_share_leads():
    rows = [(0.4, 34.0), (0.35, 16.5), (0.25, 16.4)]
    equations = [Equation([Component(chance, {}, (Bell(delay, 0.2, 0.2),), {})]) for chance, delay in rows]
    assert [own.probability for own in _leader_first(equations, 2.0)] == [0.35, 0.4, 0.25]
