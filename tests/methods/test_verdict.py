"""Whether there is a delay, where no equation of the library made the record."""

import json

import numpy as np
import pytest
import torch
from scipy import integrate
from torch.utils.tensorboard import SummaryWriter

import torchtide
from helpers import scipy_solution, selected
from processes import PROCESSES
from torchtide.config import Settings
from torchtide.data.records import Record
from torchtide.data.sources import load_data
from torchtide.engine.outcome import Bell, Component
from torchtide.engine.path.prepare import smooth_states
from torchtide.engine.path.smooth import smooth
from torchtide.methods.auto.floors import with_curves_above_floors
from torchtide.methods.auto.seasons import _left_by, _lines
from torchtide.methods.excitation import _is_periodic
from torchtide.methods.space import Space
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
    result = (posterior := torchtide.fit(times, noisy(path, 0.04))).to_dict()
    far, near = (" ".join(posterior.predict([0.0, 1], level, draws=20).warnings) for level in (9.0, 0.7))
    assert "nothing is known of curve(x_tau)" in far and not near
    assert result["verdict"] == "delay" and result["delays"]["tau"]["mean"] == pytest.approx(3, rel=0.02)
    assert not result["has_formula"] and result["description"]["text"].startswith("dx/dt")
    band = result["curves"]["curve(x_tau)"]
    assert np.std(band["mean"] - feedback(np.array(band["at"]))) < 0.1


def test_a_forced_spring_in_chaos_gets_its_damping_and_period_and_no_delay():
    def duffing(t, s):
        return [s[1], s[0] - s[0] ** 3 - 0.25 * s[1] + 0.4 * np.cos(t)]

    times = np.linspace(40, 160, 300)
    path = integrate.solve_ivp(duffing, (0, 160), [1, 0.1], t_eval=times, rtol=1e-9).y[0]
    result = torchtide.fit(times, noisy(path, 0.03)).to_dict()
    assert result["verdict"] == "no delay" and "periodic forcing" in result["explanation"]
    assert result["alternatives"][0]["equations"]["x_dot"]["x_dot"] == pytest.approx(-0.25, abs=0.02)
    assert any(own["mean"] == pytest.approx(2 * np.pi, rel=0.01) for own in result["constants"].values())


def test_a_sum_of_waves_is_no_sign_of_a_delay():
    times = np.arange(260) * 0.4
    waves = sum(size * np.sin(rate * times) for size, rate in ((0.7, 1), (0.4, 1.618), (0.35, 0.37), (0.15, 2.2)))
    assert torchtide.fit(times, noisy(waves, 0.04)).to_dict()["verdict"] == "undecided"


def test_a_steady_cycle_of_two_chemicals_is_no_sign_of_a_delay():
    def brusselator(_, s):
        return [1 - 3.8 * s[0] + s[0] ** 2 * s[1], 2.8 * s[0] - s[0] ** 2 * s[1]]

    times = np.linspace(100, 190, 300)
    path = integrate.solve_ivp(brusselator, (0, 190), [1, 1], t_eval=times, rtol=1e-9).y[0]
    result = torchtide.fit(times, noisy(path, 0.02)).to_dict()
    assert result["verdict"] == "undecided" and "steady cycle" in " ".join(result["checks"])


def test_a_weak_line_is_found_beside_a_strong_one_and_only_a_cycle_is_periodic():
    phase = torch.arange(400, dtype=torch.float64)[:, None] * 2 * np.pi / 400
    cycle, weak = (20.3 * phase).sin(), 0.1 * (24.6 * phase).cos()
    left = _left_by(lines := _lines(cycle + weak), cycle + weak)
    assert lines[:2] == pytest.approx([20.3, 24.6], abs=0.1) and left < 0.01
    assert _is_periodic(cycle + 0.2 * phase) and not _is_periodic((20 * phase + 0.5 * phase**2).sin())


def test_plain_noise_is_saved_beside_the_users_own_log(tmp_path):
    SummaryWriter(tmp_path, filename_suffix=".mine").close()
    torchtide.fit({"t": np.arange(200), "x": np.random.default_rng(2).standard_normal(200)}, out=tmp_path)
    assert json.loads((tmp_path / "result.json").read_text())["verdict"] != "delay" and any(tmp_path.glob("*.mine"))


def test_the_delay_that_most_equations_share_leads():
    rows = [(0.4, 34.0), (0.35, 16.5), (0.25, 16.4)]
    equations = [Equation([Component(chance, {}, (Bell(delay, 0.2, 0.2),), {})]) for chance, delay in rows]
    assert [own.probability for own in _leader_first(equations, 2.0)] == [0.35, 0.4, 0.25]


def mackey_glass(times, delay=1.5):
    def rate(t, x, past):
        return 2 * past[0] / (1 + past[0] ** 10) - x

    return scipy_solution(rate, [0.7], [delay], np.r_[0, times])[1:, 0].numpy()


def test_a_cycle_behind_a_fading_sensor_is_not_its_own_echo(tmp_path):
    times = np.linspace(20, 60, 240)
    shown = mackey_glass(times) * np.exp(-(times - 20) / 50)
    torchtide.fit(times[:220], noisy(shown, 0.03)[:220], draws=100, out=tmp_path, ignore=["second-order", "memory"])
    result = (posterior := torchtide.load(tmp_path)).to_dict()
    assert "a drifting gain" in result["explanation"]
    assert result["delays"]["tau"]["mean"] == pytest.approx(1.5, rel=0.05)
    assert np.abs(posterior.predict(times[220:]).median[:, 0].numpy() - shown[220:]).max() < 0.1


@pytest.mark.parametrize("zero", [-50.0, 20.0])
def test_the_log_scale_finds_its_floor_wherever_zero_is(zero):
    t, rng = torch.arange(300.0).double(), np.random.default_rng(0)
    x = zero + (2 * (t / 5).sin() + 0.1 * torch.as_tensor(rng.standard_normal(300))).exp()
    scale = smooth([Record(t, x[:, None], x.new_zeros(300, 0))], x, 1.0, "auto", floors=True).scale
    assert scale.any_log and float(-scale.offset) == pytest.approx(zero, abs=0.15)


def test_a_side_that_ran_out_of_budget_leaves_the_verdict_undecided(monkeypatch):
    times, settings = np.linspace(0, 40, 200), {"terms": ["1", "x", "x_tau", "x_tau**2", "x_tau**3"], "draws": 50}
    x = noisy(mackey_glass(times + 1e-3, 3.0), 0.03)
    monkeypatch.setattr(
        "torchtide.methods.auto.search.Search._can_afford", lambda _, move, fit: move.essential or fit.lengths
    )
    result = torchtide.fit(times, x, **settings).to_dict()
    assert result["out_of_budget"] == ["no delay"] and result["verdict"] == "undecided"
    assert result["probability_of_delay"] > 0.9 and "ran out of budget" in result["checks"][-1]


def test_a_steep_decay_does_not_make_even_noise_grow_with_the_level():
    times = np.arange(256.0)
    clean = 0.035 + 0.77 * np.exp(-0.7 * times)
    posterior = torchtide.fit(times, noisy(clean, 0.05), draws=100)
    assert posterior.to_dict()["verdict"] == "no delay" and "log scale" not in str(posterior)
    assert selected(posterior)["x"]["mean"] == pytest.approx(-0.7, rel=0.03)


def test_a_curve_that_is_forbidden_gets_no_twin_about_the_floor():
    t, rng = torch.arange(300.0).double(), np.random.default_rng(0)
    x = 20 + (2 * (t / 5).sin() + 0.1 * torch.as_tensor(rng.standard_normal(300))).exp()
    data = load_data(t, x, None, Settings())
    hump = next(name for name in Space(data, Settings()).library.names if name.startswith("x_tau*exp"))
    library = Space(data, Settings(forbid={"x": (hump,)})).library
    wider = with_curves_above_floors(smooth_states(data, data.records, "auto", floors=True).problem, library)
    (barred,) = (wider.names[k] for _, k in wider.forbidden - library.forbidden)
    assert barred.startswith("(x_tau-") and ")*exp(" in barred


def test_a_hump_of_the_past_is_found_above_a_floor(tmp_path):
    times = np.linspace(0, 60, 300)
    clean = scipy_solution(lambda t, x, past: 25 * past[0] * np.exp(-past[0]) - x, [0.7], [3.0], times)[:, 0].numpy()
    x = clean * np.exp(0.1 * np.random.default_rng(0).standard_normal(300)) - 40
    torchtide.fit(times[:280], x[:280], draws=100, out=tmp_path, ignore=["second-order", "memory", "curves"])
    result = (posterior := torchtide.load(tmp_path)).to_dict()
    # The floor is found only roughly, so Hill's curve stands in for this hump, and its best delay is 2% longer.
    assert result["delays"]["tau"]["mean"] == pytest.approx(3, rel=0.03) and "repeated cycle" in result["verdict_note"]
    assert any("(x_tau+40" in term for term in selected(posterior)) and "(x_tau+40" in result["library_note"]
    assert np.abs(posterior.predict(times[280:]).median[:, 0].numpy() - clean[280:] + 40).max() < 0.8
    from_rest = posterior.predict(times[:20], -39.3).median[:, 0]
    assert (posterior.to_module()(torch.as_tensor(times[:20]), -39.3)[:, 0] - from_rest).abs().max() < 0.3
    assert "(x_tau+40" in (tmp_path / "model.yaml").read_text().replace(" ", "")


def test_a_second_lag_is_not_taken_for_a_longer_spread_delay():
    case = PROCESSES["feedback"](np.random.default_rng(1041))
    assert torchtide.fit(case.columns, draws=50).delays["tau"]["mean"] == pytest.approx(case.truth["tau"], rel=0.01)
