"""Intervals under forcing, sensitivity, rivals, and starts from rest or from new samples."""

import re

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

import torchtide
from torchtide.engine.path import family
from torchtide.engine.path.marginal import Marginal
from torchtide.errors import InputError, UnusedDataWarning
from torchtide.methods.auto import models
from torchtide.report.model_file import model_file
from torchtide.sampler import laplace

PLAIN = {"terms": ["x", "x_tau"], "delay_range": (1, 8), "ignore": ["second-order", "memory"], "draws": 400}


def kicked(seed, rows, memory=0.01, noise=0.02):
    """x' = -0.4 x - 0.25 x(t - 3.5) + noise that lasts for the time `memory`, by Euler's method."""
    rng, below = np.random.default_rng(seed), np.zeros(352)
    below[[0, 1, -1]] = 1, 0.004 - 1, 0.0025
    kicks = lfilter([0.01 / memory], [1, 0.01 / memory - 1], 0.1 * rng.standard_normal(100 * rows + 5000))
    x = lfilter([1], below, kicks)[5000::100]
    return {"t": np.arange(float(rows)), "x": x + noise * rng.standard_normal(rows)}


def test_white_forcing_weakens_no_decay_and_shortens_no_delay():
    posterior, x = torchtide.fit(kicked(0, 600), **PLAIN), kicked(0, 600)["x"]
    estimates = [posterior.delays["tau"], *posterior.equations["x"]]
    assert all(row["lo"] < true < row["hi"] for row, true in zip(estimates, (3.5, -0.4, -0.25), strict=True))
    # Over one sample the state shrinks by exp(decay), which least squares can tell since the noise is slight.
    shrinking = np.linalg.lstsq(np.c_[x[3:-1], x[:-4]], x[4:], rcond=None)[0][0]
    assert estimates[1]["mean"] == pytest.approx(np.log(shrinking), abs=0.04)
    diagnostics = posterior.to_dict()["diagnostics"]
    assert diagnostics["sampler"] == "metropolis" and diagnostics["rhat"] < 1.2


def test_smooth_forcing_weakens_no_decay():
    posterior = torchtide.fit(kicked(1, 1200, memory=2, noise=0.003), sweeps=16, **PLAIN)
    estimates = [posterior.delays["tau"], *posterior.equations["x"]]
    assert all(row["lo"] < true < row["hi"] for row, true in zip(estimates, (3.5, -0.4, -0.25), strict=True))
    assert not any("unexplained" in warning for warning in posterior.warnings)


def test_forcing_that_fades_gets_its_due_and_the_chains_follow_its_ridge(monkeypatch):
    fits, sampled = [], family.sampled
    monkeypatch.setattr(family, "sampled", lambda rng, fit, *more: fits.append(fit) or sampled(rng, fit, *more))
    posterior = torchtide.fit(kicked(1, 400, memory=2, noise=0.06), **PLAIN)
    assert posterior.delays["tau"]["probability"] > 0.9
    assert posterior.delays["tau"]["lo"] < 3.5 < posterior.delays["tau"]["hi"]
    assert not posterior.warnings and "A missing term or input can pass for" in " ".join(str(posterior).split())

    # With more decay, far less noise fits about as well.
    marginal = Marginal(fits[0])
    marginal.follow_the_variances()
    places = torch.zeros(2, len(marginal.root)).double()
    places[1, -1] = -4
    assert marginal.unpacked(places)[1][:, 0, 0].diff() < -np.log(5) and marginal(places)[0].diff() > -1.5


@pytest.mark.parametrize("noise", [0.02, 0.1])
def test_a_missing_term_does_not_pass_for_random_forcing(noise):
    t = torch.linspace(0, 30, 120).double()
    x = torchtide.ddeint(lambda t, x, past: 1.8 * x * (1 - past[0]), t.new_tensor([0.3]), t, [1.0], step=0.05)[:, 0]
    record = {"t": t.numpy(), "x": x.numpy() + noise * float(x.std()) * np.random.default_rng(0).standard_normal(120)}
    model = {"equations": {"x": "r*(1 - x_tau)"}, "parameters": {"r": [0.1, 5], "tau": [0.3, 3]}}
    assert any("does not fit well" in warning for warning in torchtide.fit(record, model=model, sweeps=16).warnings)


def test_a_weak_term_under_forcing_gets_a_note_and_no_warning():
    posterior = torchtide.fit(kicked(0, 300, noise=0.05), **PLAIN)
    assert posterior.to_dict()["alternatives"][0]["probability"] < 0.9 and not posterior.warnings
    assert "leaves some terms in doubt" in " ".join(str(posterior).split())


def test_chains_that_never_move_get_a_warning_and_no_certainty(monkeypatch):
    monkeypatch.setattr(laplace._Student, "proposal", lambda self, rng, places, step: places)
    posterior = torchtide.fit(kicked(0, 600), sweeps=16, **PLAIN)
    assert any("have not mixed" in warning for warning in posterior.warnings) and "1.000" not in str(posterior)
    assert any("did not converge" in sentence for sentence in posterior.to_dict()["checks"])


def slow_decay():
    """Its level of 0.012 is at the edge of what the record can show."""
    t = np.linspace(0, 10, 200)
    x = 0.012 + np.exp(-0.5 * t) + 0.01 * np.random.default_rng(1).standard_normal(200)
    return torchtide.fit({"t": t, "x": x}, terms=["1", "x"], require={"x": ["x"]})


@pytest.fixture(scope="module")
def undecided():
    return slow_decay()


def test_sensitivity_spans_the_fits_under_other_priors(undecided, monkeypatch):
    (level, _), found = undecided.equations["x"], []
    for terms, width in ((0.5, 2), (2, 0.5)):
        with monkeypatch.context() as patch:
            usual = torchtide.model.model.Model.inclusion
            patch.setattr(models, "_SLAB_WIDTH", width * models._SLAB_WIDTH)
            patch.setattr(torchtide.model.model.Model, "inclusion", lambda m, n, f=terms, b=usual: (1, b(m, n)[1] / f))
            found.append(slow_decay().equations["x"][0]["pip"])
    assert level["selected"] and found[1] - found[0] > 0.1
    assert undecided.to_dict()["sensitivity"]["pip"]["x"]["1"] == pytest.approx(found, abs=0.01)
    assert "rests on the priors" in str(undecided)


def test_a_rival_forecasts_and_exports_its_own_equation(undecided):
    rival, (_, alternative) = undecided.rival(1), undecided.to_dict()["alternatives"]
    (rate,) = alternative["equations"]["x"].values()
    assert [row["term"] for row in rival.to_table() if row["selected"]] == ["x"]
    assert float(rival.to_module()([0.0, 4], 1.0)[-1].detach()) == pytest.approx(np.exp(4 * rate), rel=1e-4)
    assert rival.predict([60.0], 1.0).median.abs() < 0.002 < undecided.rival(np.int64(0)).predict([60.0], 1.0).lo
    with pytest.raises(InputError, match="from 0 to 1"):
        undecided.rival(2)


def disturbed_plant(seed, rows):
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.standard_normal(rows // 20), 20)
    y = 2 * u[0] + lfilter([0, 0, 0.4], [1, -0.8], u - u[0]) + np.cumsum(0.05 * rng.standard_normal(rows))
    return {"t": np.arange(float(rows)), "u": u, "y": y + 0.02 * rng.standard_normal(rows)}


@pytest.fixture(scope="module")
def plant():
    return torchtide.fit(disturbed_plant(0, 240), inputs=["u"], ignore=["second-order", "memory", "curves"], draws=200)


def test_a_band_far_ahead_says_that_it_is_untested_or_that_it_failed_its_test(plant, monkeypatch):
    near, far = (plant.predict([time], inputs={"u": 0.0}, draws=20) for time in (245.0, 320.0))
    assert not near.note and "--holdout" in repr(far) and not far.warnings
    monkeypatch.setattr(plant._run.result, "holdout", {"states": {"y": {"coverage": 0.3}}})
    tested = plant.predict([320.0], inputs={"u": 0.0}, draws=20)
    assert not tested.note and "missed much of the held-out data" in tested.warnings[0]


def test_the_model_file_says_if_it_leaves_out_a_disturbance(plant, exponential):
    assert "that wandered" in model_file(plant._run) and "that wandered" not in model_file(exponential._run)


def test_a_disturbance_holds_a_steady_reading_and_a_step_moves_it_by_the_gain(plant):
    step = ([0.0, 0.001, 20], [0.0, 1, 1])
    for inputs, time, expected in (({"u": 0.0}, 5.0, 1.0), ({"u": step}, 11.0, 1 + 2 * (1 - 0.8**10))):
        forecast = float(plant.predict([time], 1.0, inputs=inputs).median)
        assert forecast == pytest.approx(expected, abs=0.35)
        with torch.no_grad():
            assert float(plant.to_module()([0, time], 1.0, inputs)[-1]) == pytest.approx(forecast, abs=0.1)


def test_new_samples_are_screened_for_outliers_and_other_units(plant):
    new, ahead = disturbed_plant(1, 60), {"times": [60.0], "draws": 50, "inputs": {"u": 0.0}}
    clean = plant.predict(after=new, **ahead)
    spoilt = new["y"].copy()
    spoilt[[30, -1]] += 1.5, 500
    with pytest.warns(UnusedDataWarning, match="y at 30, y at 59"):
        assert torch.allclose(plant.predict(after=new | {"y": spoilt}, **ahead).median, clean.median, atol=0.15)
    for name, factor in (("y", 1000), ("u", 0.001)):
        with pytest.warns(UnusedDataWarning) as said:
            plant.predict(after=new | {name: factor * new[name]}, **ahead)
        assert re.search(f"values of {name} .* same unit", str(said[0].message))
    assert not clean.warnings


def test_a_forecast_says_when_it_starts_from_samples_that_the_model_does_not_expect(plant):
    new, ahead = disturbed_plant(1, 60), {"times": [60.0], "draws": 50, "inputs": {"u": 0.0}}
    last = np.arange(60) == 59
    with pytest.warns(UnusedDataWarning, match="latest samples of y"):
        plant.predict(after=new | {"y": new["y"] + 2 * last}, **ahead)
    with pytest.warns(UnusedDataWarning, match="u goes to 50"):
        plant.predict(after=new | {"u": np.where(np.arange(60) > 57, 50, new["u"])}, **ahead)
    with pytest.warns(UnusedDataWarning, match="u is 50 at 59"):
        plant.predict(after=new | {"u": np.where(last, 50, new["u"])}, **ahead)


def test_the_solver_cuts_no_interval_short():
    t = np.arange(0, 1.6, 0.1)
    y = 2 * (np.exp(-t) - np.exp(-800 * t)) + 0.02 * np.random.default_rng(2).standard_normal(16)
    model = {
        "equations": {"g": "-ka*g", "y": "ka*g - y"},
        "parameters": {"ka": [10, 3000]},
        "history": {"g": 2, "y": 0},
        "observe": {"y": {"noise": "normal"}},
    }
    posterior, rates = torchtide.fit({"t": t, "y": y}, model=model), np.geomspace(10, 3000, 1000)[:, None]
    squares = np.square(y - 2 * rates / (rates - 1) * (np.exp(-t) - np.exp(-rates * t))).sum(1)
    below = np.cumsum(squares**-8) / np.sum(squares**-8)
    found = np.interp([posterior.parameters["ka"][end] for end in ("lo", "mean", "hi")], rates[:, 0], below)
    assert found == pytest.approx([0.025, 0.5, 0.975], abs=0.06) and "solver" not in " ".join(posterior.warnings)


def test_a_forecast_says_when_its_input_leaves_the_recorded_levels(plant):
    def warned(u):
        return any("recorded only from" in text for text in plant.predict([245.0], inputs={"u": u}, draws=8).warnings)

    assert warned(9.0) and warned(([240.0, 242, 250], [0.0, -9, -9])) and warned(lambda t: t - 236)
    assert not warned(0.5) and not warned(([240.0, 246, 250], [0.0, 0, 9]))


def test_a_verdict_on_a_steady_cycle_says_what_it_cannot_tell():
    """A ring of three genes has no delay, but on its cycle each gene follows its own past exactly."""
    t = np.linspace(60, 80, 150)
    x = solve_ivp(lambda t, x: 20 / (1 + np.roll(x, 1) ** 3) - x, (0, 80), [1, 2, 3.0], t_eval=t, rtol=1e-8).y[0]
    record = {"t": t, "x": x + 0.1 * np.random.default_rng(0).standard_normal(len(t))}
    assert "cannot tell a delay from hidden stages" in " ".join(str(torchtide.fit(record, draws=50)).split())


def test_lags_in_a_closed_loop_do_not_rule_out_a_dead_time():
    rng, first, second, total, rows = np.random.default_rng(0), 0.0, 0.0, 0.0, []
    for wanted in np.repeat(rng.standard_normal(8), 30):
        y = second + 0.003 * rng.standard_normal()
        total += 0.08 * (wanted - y)
        rows.append((u := 0.8 * (wanted - y) + total, y))
        for _ in range(50):
            first, second = first + (u - first) / 300, second + (first - second) / 150
    record = dict(zip("uy", np.array(rows).T, strict=True)) | {"t": np.arange(240.0)}
    result = torchtide.fit(record, inputs=["u"], ignore=["curves"], draws=50).to_dict()
    assert result["verdict"] == "no delay" and "does not rule one out" in result["verdict_note"]


@pytest.mark.filterwarnings("error:The rate jumps", "ignore:The module has only")
def test_rounding_in_a_module_at_rest_is_no_jump(plant):
    module = plant.to_module()
    for level in (0.1, 0.3, 0.5, 0.7, 1.0):
        assert module(np.arange(20.0), history=1.0, inputs={"u": level}).requires_grad
