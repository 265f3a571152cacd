"""Default fits of driven plants, against SciPy's simulations."""

import copy
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
import yaml
from scipy import fft, optimize, signal, stats

import torchtide
from helpers import FIRST_ORDER, NO_CURVES, normal, selected, tensor
from torchtide.analysis.process import process_models
from torchtide.config import make_settings
from torchtide.data.feedback import feedback_in
from torchtide.data.records import Record
from torchtide.data.signals import Signal
from torchtide.data.sources import load_data
from torchtide.engine import importance
from torchtide.engine.outcome import Monitor
from torchtide.engine.path.inputs import input_signals, like_the_recorded
from torchtide.engine.plant.disturbance import errors_of
from torchtide.engine.plant.pairings import copies
from torchtide.engine.plant.plant import Plant, Static
from torchtide.engine.plant.response import Drive, Passage, cosine_transform, responses_to, section_logs, section_poles
from torchtide.methods.auto.moves.plants import opened
from torchtide.methods.auto.search import Search
from torchtide.methods.space import Space
from torchtide.model import form
from torchtide.model.form import Form
from torchtide.terms.unknown import Curve

T = np.arange(240.0)


def steps(rng, hold=12):
    return np.repeat(np.r_[0, rng.uniform(-1, 1, len(T))], hold)[: len(T)]


def response(plant, u, dead_time=0.0):
    """To an input that is held between samples. The dead time is in tenths of one."""
    fine = np.r_[np.zeros(round(10 * dead_time)), np.repeat(u, 10)][: 10 * len(u)]
    return signal.lsim(plant, fine, np.arange(len(fine)) / 10, interp=False)[1][::10]


def is_within_three_sd(row, truth):
    """For a test with one record. Its 95% interval would miss once in twenty, and this bound once in three hundred."""
    return abs(row["value"] - truth) < 3 * (row["hi"] - row["lo"]) / (2 * 1.96)


def test_the_stated_intervals_hold_the_gain_and_the_dead_time():
    held = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        y = response(([2], [6, 1]), u := steps(rng), 3.4) + 0.03 * rng.standard_normal(len(T))
        (path,) = torchtide.fit({"t": T, "u": u, "y": y}, inputs="u", draws=400).to_dict()["process"]
        held += [path[name]["lo"] <= truth <= path[name]["hi"] for name, truth in (("gain", 2), ("dead_time", 3.4))]
    assert sum(held) >= 8  # right intervals hold fewer of the ten with a probability of 1%


@pytest.mark.figures
@pytest.mark.parametrize("dead_time", [0, 4])
def test_a_plant_of_third_order_with_a_zero(dead_time, tmp_path):
    rng, t = np.random.default_rng(0), np.arange(300.0)
    u, plant = np.repeat(rng.standard_normal(30), 10), signal.lti([-4, 2], np.polymul([8, 1], [9, 2.4, 1]))
    y = signal.lsim(plant, np.concatenate([np.zeros(dead_time), u])[:300], t, interp=False)[1]
    posterior = torchtide.fit({"t": t, "u": u, "y": y + 0.02 * rng.standard_normal(300)}, inputs=["u"], out=tmp_path)
    result = posterior.to_dict()
    assert (
        result["verdict"] == ("delay" if dead_time else "no delay")
        and "The Bode plot" in (tmp_path / "report.html").read_text()
    )
    (process,) = result["process"]
    assert process["dead_time"]["value"] == pytest.approx(dead_time, abs=0.3) and process["order"]["3"] > 0.5
    assert process["zeros"][0] == pytest.approx([0.5, 0], abs=0.1)
    for frequency in (0.01, 0.1, 0.4):
        expected = signal.freqresp(plant, [frequency])[1][0] * np.exp(-1j * frequency * dead_time)
        assert complex(np.squeeze(posterior.to_control()(1j * frequency))) == pytest.approx(expected, rel=0.05)
    module = copy.deepcopy(posterior.to_module()).float()
    assert module(t[:20], history=0.0).dtype == module.state_dict()["recorded.0.values"].dtype == torch.float32


def test_an_inverse_response_is_not_counted_as_dead_time():
    rng = np.random.default_rng(0)
    y = response(([-1.9, 1], np.polymul([6, 1], [2, 1])), u := steps(rng, 20), 3.1)
    posterior = torchtide.fit({"t": T, "u": u, "y": y + 0.005 * rng.standard_normal(len(T))}, inputs="u", draws=100)
    (process,) = posterior.to_dict()["process"]
    assert process["dead_time"]["value"] == pytest.approx(3.1, abs=0.1)
    assert process["zeros"] == [pytest.approx([1 / 1.9, 0], abs=0.03)]


def test_a_dead_time_under_one_sample_before_an_integrator():
    rng = np.random.default_rng(1)
    y = response(([0.5], [1, 0]), u := steps(rng, 4), 0.4) + 0.01 * rng.standard_normal(len(T))
    (process,) = torchtide.fit({"t": T, "u": u, "y": y}, inputs="u").to_dict()["process"]
    assert (
        process["poles"] == [[0, 0]]
        and is_within_three_sd(process["gain"], 0.5)
        and is_within_three_sd(process["dead_time"], 0.4)
    )


def test_a_nonlinear_valve_is_drawn_and_is_no_nonlinear_sensor():
    rng = np.random.default_rng(2)
    clean = response(([1], [6, 1]), np.expm1(u := steps(rng)), 3)
    posterior = torchtide.fit({"t": T, "u": u, "y": clean + 0.01 * rng.standard_normal(len(T))}, inputs="u")
    assert list(posterior.to_dict()["curves"]) == ["curve(u_tau)"]
    assert posterior.delays["tau"]["mean"] == pytest.approx(3, abs=0.1)
    rolled = posterior.to_module()(torch.as_tensor(T), history=0.0).detach()
    np.testing.assert_allclose(rolled[:, 0], clean, atol=0.03)


@pytest.mark.parametrize("seed", [2, 3])
def test_an_input_and_its_slight_curve_share_one_probability(seed):
    rng = np.random.default_rng(seed)
    u = steps(rng)
    y = response(([1], [6, 1]), u + 0.01 * np.sin(4 * u), 3) + 0.01 * rng.standard_normal(len(T))
    named = ["tanh(u_tau/K2)"]  # which fits so slight a curve better than a plant's valve does
    rows = torchtide.fit({"t": T, "u": u, "y": y}, inputs="u", draws=100, forbid=named).equations["y"]
    chances = [row["pip"] for row in rows if row["term"] in ("u_tau", "u_tau+curve(u_tau)")]
    assert max(chances) > 0.5 and (sum(chances) == pytest.approx(1, abs=0.01) or chances[0] > 0.99 > sum(chances[1:]))


def test_counts_that_follow_an_input_late():
    rng = np.random.default_rng(3)
    y = rng.poisson(response(([200], np.polymul([5, 1], [2, 1])), u := steps(rng, 20) ** 2, 8) + 2)
    result = torchtide.fit({"t": T, "u": u, "y": y}, inputs="u").to_dict()
    (process,) = result["process"]
    assert result["noise_law"] == {"y": "poisson"} and result["verdict"] == "delay"
    assert is_within_three_sd(process["gain"], 200) and is_within_three_sd(process["dead_time"], 8)


def test_a_plant_under_feedback_control():
    rng, decay = np.random.default_rng(4), np.exp(-1 / 8)
    wanted, x, y, u = steps(rng, 30), 0.0, np.zeros(len(T)), np.zeros(len(T))
    wander = signal.lfilter([0.01], [1, -0.95], rng.standard_normal(len(T)))
    for k in range(len(T)):
        y[k] = x + wander[k] + 0.02 * rng.standard_normal()
        u[k] = 0.5 * (wanted[k] - y[k]) + 0.05 * (wanted - y)[: k + 1].sum()
        x = decay * x + 2 * (1 - decay) * u[k - 5] * (k >= 5)
    result = torchtide.fit({"t": T, "u": u, "y": y}, inputs="u").to_dict()
    (process,) = result["process"]
    assert result["verdict"] == "delay"
    assert ("y", "u") in {(link["source"], link["target"]) for link in result["links"]}
    assert process["dead_time"]["value"] == pytest.approx(5, abs=0.15)
    assert process["gain"]["value"] == pytest.approx(2, rel=0.05)


def test_two_inputs_and_two_outputs():
    rng = np.random.default_rng(5)
    u, w, slow, fast = steps(rng), steps(rng, 17), ([1], [10, 1]), ([1], [4, 1])
    outputs = {"y": response(slow, 2 * u, 4) - response(slow, w), "z": response(fast, u, 4) + response(fast, 3 * w)}
    noisy = {name: own + 0.02 * rng.standard_normal(len(T)) for name, own in outputs.items()}
    result = torchtide.fit({"t": T, "u": u, "w": w, **noisy}, inputs=["u", "w"], draws=200, **FIRST_ORDER).to_dict()
    gains = {(own["input"], own["state"]): own["gain"]["value"] for own in result["process"]}
    assert gains == pytest.approx({("u", "y"): 2, ("w", "y"): -1, ("u", "z"): 1, ("w", "z"): 3}, rel=0.03)
    assert result["delays"]["tau"]["mean"] == pytest.approx(4, abs=0.2)


@pytest.mark.parametrize("held", [True, False])
def test_a_response_agrees_with_scipy(held):
    plant, fine = ([1, 0.3], np.poly([-0.2 + 0.5j, -0.2 - 0.5j, -0.1, -1e-7]).real), np.arange(0, len(T), 0.1)
    residues, poles, _ = signal.residue(*plant)
    u = steps(np.random.default_rng(6)) if held else np.sin(T / 20) ** 3
    drive = Drive(Signal(torch.as_tensor(T), torch.as_tensor(u), held), torch.as_tensor(T), 1.0)
    modes = torch.as_tensor(poles)[None], torch.as_tensor(residues)[None, None]
    found = responses_to([Passage(drive, drive.spectrum, *modes, tensor([2.7]))])[0][0, 0]
    smooth = signal.lsim(plant, np.sin((fine - 2.7).clip(0) / 20) ** 3, fine)[1][::10]
    np.testing.assert_allclose(
        found, response(plant, u, 2.7) if held else smooth, atol=1e-6 if held else 1e-3 * smooth.max()
    )


def test_a_new_input_is_smoothed_as_the_recorded_one_was_if_it_is_as_noisy():
    rng, t = np.random.default_rng(5), tensor(np.arange(600.0))
    clean = (t / 15).sin() + (t / 37).sin()
    noisy = clean + 0.1 * tensor(rng.standard_normal(600))
    raw, future, plan = (
        Signal(t[rows], u[rows], False)
        for rows, u in ((slice(400), noisy), (slice(400, None), noisy), (slice(400, None), clean))
    )
    ((used,),) = input_signals([Record(raw.times, raw.values[:, None], raw.values[:, None])], 1.0)
    assert (like_the_recorded(future, raw, used, 1.0).values - plan.values).std() < 0.05
    assert like_the_recorded(plan, raw, used, 1.0) is plan and like_the_recorded(future, raw, raw, 1.0) is future


def test_the_dead_time_before_equal_lags_is_no_surer_than_scipy_finds_it_knowing_the_order():
    rng, t = np.random.default_rng(6), np.arange(240.0)
    jumps = np.diff(u := steps(rng, 30), prepend=0)

    def model(_, gain, lag, dead_time):
        return gain * stats.gamma.cdf(t[:, None] - t - dead_time, 3, scale=lag) @ jumps

    y = model(t, 1, 5, 12) + 0.02 * rng.standard_normal(len(t))
    least = np.sqrt(optimize.curve_fit(model, t, y, [1, 5, 12])[1][2, 2])
    posterior = torchtide.fit({"t": t, "u": u, "y": y}, inputs="u", **NO_CURVES)
    found = posterior.delays["tau"]
    assert found["lo"] < 12 < found["hi"] and found["hi"] - found["lo"] > 2 * 1.96 * least


def test_a_rivals_baseline_is_not_added_to_the_leaders_path(monkeypatch):
    monkeypatch.setitem(form._PLANT_ODDS, "baseline", 1.0)  # which keeps that rival in the mixture
    rng = np.random.default_rng(7)
    y = response(([1], [6, 1]), u := steps(rng), 3)[:80] + 0.05 * rng.standard_normal(80)
    run = torchtide.fit({"t": T[:80], "u": u[:80], "y": y}, inputs="u", **FIRST_ORDER)._run
    assert "disturbance" not in run.result.explanation
    assert not run.state_path[:, run.library.states.index("y_base")].any()


def test_a_plant_with_a_disturbance_is_described_by_all_of_its_draws():
    rng = np.random.default_rng(8)
    wander = signal.lfilter([0.002], np.poly([0.96, 0.96]), rng.standard_normal(len(T)))
    y = response(([1], [6, 1]), u := steps(rng), 3) + wander + 0.01 * rng.standard_normal(len(T))
    run = torchtide.fit({"t": T, "u": u, "y": y}, inputs="u", **FIRST_ORDER)._run
    weights, base = run.draws.weights.clone(), run.library.states.index("y_base")
    assert weights[:, base].any(1).sum() > 0.9 * len(weights)
    weights[:10, base] = 0  # a few draws of a rival that has no disturbance, and is twice as fast
    weights[:10] *= 2
    (process,) = process_models(replace(run, draws=replace(run.draws, weights=weights)))
    assert process["time_constant"]["value"] == pytest.approx(6, rel=0.1)


def test_four_paths_have_four_dead_times_in_every_consumer(tmp_path):
    rng = np.random.default_rng(0)
    paths = {("u", "y"): (2, 6, 1.5), ("v", "y"): (-1, 10, 4), ("u", "z"): (1, 4, 9), ("v", "z"): (1.5, 8, 6.5)}
    columns = {"t": T, "u": steps(rng), "v": steps(rng, 17), "y": 0, "z": 0}
    for (source, output), (gain, lag, dead_time) in paths.items():
        columns[output] += response(([gain], [lag, 1]), columns[source], dead_time) + 0.01 * rng.standard_normal(len(T))
    torchtide.fit(columns, inputs=["u", "v"], draws=200, out=tmp_path)
    posterior = torchtide.load(tmp_path)
    assert "ended early" in posterior.to_dict()["verdict_note"]
    for process in posterior.to_dict()["process"]:
        gain, _, dead_time = paths[process["input"], process["state"]]
        assert (process["gain"]["value"], process["dead_time"]["value"]) == pytest.approx((gain, dead_time), abs=0.25)
    assert posterior.to_control().dcgain() == pytest.approx(np.array([[2, -1], [1, 1.5]]), abs=0.05)
    step = posterior.predict([8.5, 60.0], [0.0, 0.0], inputs={"u": ([0, 1e-6], [0, 1]), "v": 0}).median
    assert step[:, 1].tolist() == pytest.approx([0, 1], abs=0.05)
    assert (
        len(yaml.safe_load((tmp_path / "model.yaml").read_text())["parameters"].keys() & posterior.delays.keys()) == 4
    )


def test_a_long_record_is_still_a_plant():
    rng = np.random.default_rng(0)
    u = np.repeat(np.r_[0, rng.uniform(-1, 1, 400)], 20)
    y = response(([2], np.polymul([8, 1], [3, 1])), u, 5) + 0.03 * rng.standard_normal(len(u))
    posterior = torchtide.fit({"t": np.arange(float(len(u))), "u": u, "y": y}, inputs=["u"], draws=200, **NO_CURVES)
    assert posterior.to_dict()["process"][0]["dead_time"]["value"] == pytest.approx(5, abs=0.1)


def test_a_record_that_starts_in_mid_transient_holds_its_dead_time():
    rng = np.random.default_rng(0)
    y = response(([2], np.polymul([10, 1], [3, 1])), u := 2 * steps(rng, 25), 3) + 0.01 * rng.standard_normal(len(T))
    result = torchtide.fit({"t": T[33:], "u": u[33:], "y": y[33:]}, inputs=["u"], draws=200, **NO_CURVES).to_dict()
    assert is_within_three_sd(result["process"][0]["dead_time"], 3)


def test_a_dead_time_is_found_under_a_slow_disturbance_that_grows_with_the_level():
    rng = np.random.default_rng(1)
    u = np.abs(steps(rng, 25))
    clean = 0.3 + response(([4], [12, 1]), u, 3)
    y = clean * np.exp(0.02 * rng.standard_normal(len(T)).cumsum() + 0.04 * rng.standard_normal(len(T)))
    result = torchtide.fit({"t": T, "u": u, "y": y}, inputs=["u"], draws=200).to_dict()
    assert result["is_plant"] and result["noise_law"] == {"y": "lognormal"}
    assert result["verdict"] == "delay" and is_within_three_sd(result["process"][0]["dead_time"], 3)


def test_a_nonlinear_sensor_beside_a_disturbance_has_one_evidence_in_any_units():
    rng = np.random.default_rng(0)
    y = np.tanh(2 * response(([1], [8, 1]), u := steps(rng), 3))
    y += signal.lfilter([0.004], np.poly([0.95, 0.95]), rng.standard_normal(240)) + 0.002 * rng.standard_normal(240)
    plain, scaled = (
        torchtide.fit({"t": k * T, "u": k * u, "y": k * y}, inputs="u", draws=100, ignore=["second-order"]).to_dict()
        for k in (1, 37)
    )
    assert plain["has_bent_sensor"] and is_within_three_sd(plain["process"][0]["dead_time"], 3)
    assert plain["diagnostics"]["log_evidence"] == pytest.approx(scaled["diagnostics"]["log_evidence"], abs=0.02)
    assert "ended early" not in plain["verdict_note"]


def test_a_static_curve_and_its_slope_follow_the_curve_between_the_cells_of_its_table():
    points, standard = torch.linspace(-1, 2, 50).double(), tensor([[1.0, -0.5, 0.7, 2.0]])
    static, levels = Static(Curve.over(points[:, None], bend_only=True), points), torch.linspace(-1, 2, 5000).double()
    (values, slopes), coefficients = static(standard, levels[None]), static.coefficients(standard)[0]
    assert (values - static.curve.value(coefficients, [levels])).abs().max() < 1e-3
    assert (slopes - static.curve.slopes(coefficients, [levels])[:, 0]).abs().max() < 2e-3


def test_the_interval_of_a_dead_time_allows_for_many_lags():
    """Lags that are left out would count as dead time."""
    rng = np.random.default_rng(1)
    y = response(([1], np.poly([-0.5] * 5) * 2**5), u := steps(rng, 20), 4) + 0.03 * rng.standard_normal(len(T))
    dead_time = torchtide.fit({"t": T, "u": u, "y": y}, inputs="u").to_dict()["process"][0]["dead_time"]
    assert dead_time["lo"] - 0.5 < 4 < dead_time["hi"]  # that end scatters by 0.15 between seeds; third order has 5.7


def test_plants_that_ran_out_of_budget_leave_the_verdict_undecided():
    rng = np.random.default_rng(0)
    u = steps(rng)
    record = {"t": T, "u": u, "y": response(([2], [60, 47, 12, 1]), u, 2) + 0.01 * rng.standard_normal(len(T))}
    assert torchtide.fit(record, inputs=["u"], draws=50).to_dict()["out_of_budget"] == []
    result = torchtide.fit(record, inputs=["u"], draws=50, effort=0.1).to_dict()
    assert "no delay" in result["out_of_budget"] and result["verdict"] == "undecided"


@pytest.mark.parametrize("zero", [0.0, -40.0])
def test_a_plant_whose_noise_grows_with_its_level_is_fitted_on_the_log_scale(zero, tmp_path):
    rng = np.random.default_rng(0)
    u = np.abs(steps(rng, 25))
    y = zero + (0.1 + response(([4], [6, 1]), u, 3)) * np.exp(0.08 * rng.standard_normal(len(T)))
    torchtide.fit({"t": T, "u": u, "y": y}, inputs=["u"], draws=200).save(tmp_path / "run")
    result = (posterior := torchtide.load(tmp_path / "run")).to_dict()
    assert result["is_plant"] and result["noise_law"] == {"y": "lognormal"} and result["scale"] == {"y": "log"}
    assert is_within_three_sd(result["process"][0]["dead_time"], 3)
    assert result["process"][0]["gain"]["value"] == pytest.approx(4, rel=0.03)
    for level in (0.1, 1.0):
        forecast = posterior.predict([0.0, 80.0], zero + 0.1, inputs={"u": level}, measurement=True)
        assert float((forecast.measured_hi[-1] - zero) / (forecast.measured_lo[-1] - zero)) == pytest.approx(
            np.exp(3.92 * 0.08), rel=0.1
        )
    assert posterior.validate({"t": T, "u": u, "y": y}, [1]).to_dict()["states"]["y"]["leads"]["1"]["coverage"] > 0.9
    step = posterior.to_module()(tensor([0.0, 80.0]), zero + 0.1, inputs={"u": 1.0})
    assert float(step.detach()[-1, 0]) - zero == pytest.approx(4.1, rel=0.03)
    model = (tmp_path / "run" / "model.yaml").read_text()
    assert yaml.safe_load(model)["observe"]["y"] == ({} if zero else {"noise": "lognormal"})
    assert ("over a floor" in model) == bool(zero)


@pytest.mark.parametrize("level", [0, 1])
def test_where_the_leader_has_no_dead_time_its_interval_spans_the_rivals_that_have_one(level):
    rng = np.random.default_rng(1)
    y = response(([2], np.polymul([10, 1], [3, 1])), u := steps(rng, 25)) + 0.25 * rng.standard_normal(len(T))
    result = torchtide.fit({"t": T, "u": u, "y": level + y}, inputs=["u"], draws=400).to_dict()
    dead_time = result["process"][0]["dead_time"]
    assert not result["delays"] and dead_time["value"] == dead_time["lo"] == 0 <= dead_time["hi"] < 6
    assert (dead_time["hi"] > 0) == (result["probability_of_delay"] > 0.025)  # the share above a 95% interval


def test_a_proportional_controller_with_a_fixed_setpoint_is_not_taken_for_the_plant():
    y = np.round(70 + signal.lfilter([0.05], [1, -0.8], np.random.default_rng(0).standard_normal(len(T))), 4)
    data = {"t": T, "u": np.round(40 - 0.7 * (y - 70), 4), "y": y}
    result = torchtide.fit(data, inputs=["u"], draws=100, **FIRST_ORDER).to_dict()
    assert result["verdict"] == "undecided" and "too little excitation" in " ".join(result["warnings"])


@pytest.mark.parametrize("forbid", [[], ["sqrt(y)"]])
def test_a_draining_tank_has_a_root_or_else_a_nonlinear_rate(forbid, tmp_path):
    rng, level, levels = np.random.default_rng(0), 1.0, []
    u = 1 + 0.8 * steps(rng, 30)
    for inflow in np.r_[np.ones(30), np.repeat(u, 10)][: 10 * len(u)]:
        levels.append(level)
        level += 0.02 * (inflow - np.sqrt(level))
    clean = np.array(levels[::10])
    data = {"t": T, "u": u, "y": clean + 0.005 * rng.standard_normal(len(T))}
    posterior = torchtide.fit(data, inputs=["u"], draws=100, out=tmp_path, forbid=forbid)
    if forbid:
        assert "a rate that is nonlinear" in posterior.to_dict()["explanation"]
        assert "bend" in yaml.safe_load((tmp_path / "model.yaml").read_text())["functions"].values()
    else:
        assert selected(posterior).keys() == {"u_tau", "sqrt(y)"}
    assert posterior.delays["tau"]["mean"] == pytest.approx(3, abs=0.15)
    for fitted in (posterior, torchtide.load(tmp_path)):  # at rest the level is the square of the inflow
        ends = [float(fitted.predict([200.0], 1.0, inputs={"u": inflow}).median) for inflow in (0.7, 1.4)]
        assert ends == pytest.approx([0.49, 1.96], abs=0.06)
    np.testing.assert_allclose(posterior.to_module()(torch.as_tensor(T), history=1.0).detach()[:, 0], clean, atol=0.05)


def test_an_output_that_is_reached_through_another_has_the_gain_of_the_chain():
    rng = np.random.default_rng(0)
    wander = signal.lfilter([0.05], [1, -0.9], rng.standard_normal(len(T)))
    first = response(([2], [6, 1]), u := steps(rng, 20), 3) + wander
    second = signal.lsim(([1.5], [4, 1]), np.r_[np.zeros(5), first[:-5]], T)[1]
    noisy = {name: own + 0.01 * rng.standard_normal(len(T)) for name, own in (("y", first), ("z", second))}
    posterior = torchtide.fit({"t": T, "u": u, **noisy}, inputs=["u"], draws=100)
    links = {(link["source"], link["target"]): link for link in posterior.links if link["probability"] > 0.5}
    assert links.keys() == {("u", "y"), ("y", "z")} and links["y", "z"]["delay"]["mean"] == pytest.approx(5, abs=0.5)
    chain = next(path for path in posterior.to_dict()["process"] if path["state"] == "z")
    assert chain["gain"]["value"] == pytest.approx(3, rel=0.1) and chain["dead_time"]["value"] == pytest.approx(
        8, abs=0.6
    )
    ends = posterior.predict([100.0], [0.0, 0.0], inputs={"u": 1.0}).median[0]
    assert ends.tolist() == pytest.approx([2, 3], rel=0.15)
    assert posterior.rival(0).delays.keys() == posterior.delays.keys()


@pytest.mark.parametrize("order", [3, 4])
def test_a_sample_about_one_pairing_of_the_poles_has_the_evidence_of_all(order):
    rng, wanted = torch.Generator().manual_seed(0), tensor([-1.5, -0.5, 0.5, 1.5][:order])

    def log_likelihood(logs):
        poles = section_poles(logs, 0.0)
        misfit = (poles.abs().log().sort(1).values - wanted).square().sum(1)
        return -misfit / (2 * 0.2**2)

    def log_joint(logs):
        return log_likelihood(logs) - (logs.square() + np.log(2 * np.pi)).sum(1) / 2, logs[:, :0]

    from_the_prior = (
        log_likelihood(torch.randn(1_000_000, order, dtype=torch.float64, generator=rng)).exp().mean().log()
    )
    mode = tensor([section_logs((-wanted.exp() + 0j).tolist())])
    first = importance.Mixture(tensor([1.0]), mode, 0.1 * torch.eye(order).double()[None])
    alike = partial(copies, groups=[(slice(None), 0 * wanted, 0 * wanted + 1)])
    found = importance.sample(rng, log_joint, first, importance.Effort(2000, 3, 1e9), copies=alike)
    assert found.log_marginal == pytest.approx(float(from_the_prior), abs=0.15)


def patchy_plant(seed, kept):
    """A gain of one, a lag of 6 and a dead time of 4.3, beside a disturbance with lags of 25 and 4."""
    rng, decays = np.random.default_rng(seed), np.exp(-0.1 / np.array([6, 25, 4]))
    u = np.repeat(np.r_[0, rng.uniform(-1, 1, len(kept) // 20 - 1)], 200)
    y = signal.lfilter([0, 1 - decays[0]], [1, -decays[0]], np.r_[np.zeros(43), u[:-43]])
    wander = signal.lfilter([1], np.poly(decays[1:]), rng.standard_normal(len(u) + 2000))[2000:]
    y = (y + 0.25 * wander / wander.std())[::10] + 0.02 * rng.standard_normal(len(kept))
    return {"t": np.arange(float(len(kept))), "u": u[::10], "y": np.where(kept, y, np.nan)}


@torch.inference_mode()
def test_a_disturbance_at_uneven_times_has_the_dense_density_and_draws():
    record, settings = patchy_plant(0, np.arange(60) % 13 < 6), make_settings({"inputs": ["u"], "scale": "linear"})
    space = Space(load_data(record, None, None, settings), settings)
    (search := Search(space, space.library, torch.Generator(), Monitor())).open()
    setting = next(opened(search)).pool.setting
    plant = Plant(setting.experiment, Form(plant=True, baseline=True), setting.parts)
    law = errors_of(plant, standard := normal(0, 1, plant.size).expand(4000, -1), 0)
    ratio, (first, second) = (part[0, 0].numpy() for part in plant.disturbance_poles(standard))
    lags = np.abs(record["t"] - record["t"][:, None])
    covariance = ratio**2 * ((second * np.exp(first * lags) - first * np.exp(second * lags)) / (second - first)).real
    seen = np.isin(record["t"], law.times[0].numpy())
    errors, whole = normal(1, int(seen.sum())), covariance[seen][:, seen] + np.eye(seen.sum())
    terms = law.independent(errors.expand(4000, 1, -1))[0, 0]
    density = stats.norm(0, (law.log_variances[0] / 2).exp()).logpdf(terms).sum()
    assert density == pytest.approx(stats.multivariate_normal(cov=whole).logpdf(errors), abs=1e-4)
    drawn = law.disturbance(torch.Generator(), errors.expand(4000, -1), [torch.as_tensor(record["t"])]).numpy()
    gain = covariance[:, seen] @ np.linalg.inv(whole)
    assert drawn[0] == pytest.approx(gain @ errors.numpy(), abs=1e-4)
    assert drawn.std(0) == pytest.approx(np.diag(covariance - gain @ covariance[seen]) ** 0.5, rel=0.06)


def test_a_disturbance_that_moves_on_in_the_gaps_hides_no_dead_time():
    """With the samples taken as evenly spaced, a delay had the probability 0.00."""
    record = patchy_plant(3, np.arange(600) % 47 < 19)
    posterior = torchtide.fit(record, inputs="u", draws=50, effort=0.3, **NO_CURVES)
    (path,) = posterior.to_dict()["process"]
    assert posterior.to_dict()["probability_of_delay"] > 0.5 and path["dead_time"]["lo"] < 4.3 < path["dead_time"]["hi"]


@pytest.mark.parametrize("count", [1, 2, 7, 12])
def test_the_cosine_transform_is_scipys(count):
    series = np.random.default_rng(count).normal(size=(2, count))
    assert cosine_transform(torch.tensor(series)).numpy() == pytest.approx(fft.dct(series, norm="ortho"))


def test_chains_in_blocks_take_over_where_the_weights_of_many_paths_multiply():
    """Six independent pairs, each on a parabola: y = x**2 + noise, so y has the mean 1 and the variance 2.25."""

    def log_joint(places):
        x, y = places[:, ::2], places[:, 1::2]
        return -(x.square() + (y - x.square()).square() / 0.25).sum(1) / 2, places[:, :0]

    rng, wide = torch.Generator().manual_seed(0), torch.diag(tensor([1.0, 2.0] * 6))[None]
    first = importance.Mixture.of(tensor([1.0]), tensor([[0.0, 0.7] * 6]), wide)
    found = importance.sample(rng, log_joint, first, importance.Effort(400, 3, 400))
    blocks = [[k, k + 1] for k in range(0, 12, 2)]
    moved = importance.moved_in_blocks(rng, log_joint, first, found, blocks, importance.Effort(400, 30, 400))
    assert found.effective < 20 and moved.effective > 200
    y = moved.places[:, 1::2]
    assert float(y.mean()) == pytest.approx(1, abs=0.15) and float(y.var()) == pytest.approx(2.25, abs=0.7)


def test_a_result_says_so_where_the_search_left_plants_that_tie():
    rng = np.random.default_rng(1)
    wander = signal.lfilter([0.05], [1, -0.95], rng.standard_normal(len(T)))
    y = response(([1], np.poly([-0.2, -0.5, -0.7]) / 0.07), u := steps(rng, 30), 0) + wander
    record = {"t": T, "u": u, "y": y + 0.05 * rng.standard_normal(len(T))}
    checks = torchtide.fit(record, inputs=["u"], draws=50, effort=0.3).to_dict()["checks"]
    assert any("reached only some" in sentence for sentence in checks)


def test_a_loop_is_found_where_its_setpoint_is_logged_too():
    """The output then follows from the valve and the setpoint, by the inverse of the controller."""
    rng = np.random.default_rng(0)
    wanted, y, u, total = steps(rng, 24), np.zeros(len(T) + 1), np.zeros(len(T)), 0.0
    noise = 0.02 * rng.standard_normal(len(T))
    for k in range(len(T)):
        total += (error := wanted[k] - y[k] - noise[k])
        u[k] = 0.7 * error + 0.1 * total
        y[k + 1] = y[k] + 0.15 * (u[max(k - 3, 0)] - y[k] + 0.2 * rng.standard_normal())
    settings = make_settings({"inputs": ["wanted", "u"]})
    (loop,) = feedback_in(load_data({"t": T, "wanted": wanted, "u": u, "y": y[:-1] + noise}, None, None, settings))
    assert (loop.output, loop.input, loop.sign, loop.is_excited) == ("y", "u", -1, True)
