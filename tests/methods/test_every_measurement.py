"""Each kind of measurement in each kind of fit, and in what reads a fit afterwards.

One process has them all: y follows the steps of u after a dead time of 4.4, with a gain of 2 and a time constant of 3.
"""

import json

import numpy as np
import pytest

import torchtide
from torchtide.config import Settings
from torchtide.data.sources import load_data
from torchtide.prepare.error_bars import without_placeholders
from torchtide.prepare.windows import at_the_middles

ROWS, DEAD, NOISE, WINDOW, LIMIT = 150, 4.4, 0.05, 4.0, 1.2
LAG = {"equations": {"y": "(K*u_tau - y)/T"}, "parameters": {"K": [1, 4], "T": [1, 9], "tau": [2, 7]}}
FITS = {
    "links": {"require": ["u->y"], "forbid": ["u->z", "y->z"]},
    "plant": {},
    "equation": {"terms": ["y", "y**3", "u_tau"], "delay_range": (2, 7)},
    "model file": {"model": LAG | {"history": {"y": 0}}},
}


def level(times, sizes):
    return -2 * np.expm1(-(times[..., None] - 10 * np.arange(1, len(sizes) + 1) - DEAD).clip(0) / 3) @ sizes


def means(times, sizes):
    return level(times[:, None] - WINDOW * (np.arange(40) + 0.5) / 40, sizes).mean(1)


def logged(kind, seed):
    """The columns, and the settings that describe them."""
    rng, times = np.random.default_rng(seed), np.arange(float(ROWS))
    if kind == "own time":
        times = np.sort(np.r_[times, rng.uniform(0, ROWS - 1, ROWS)])
    sizes = np.diff(rng.permutation(np.linspace(-1, 1, ROWS // 10 - 1)), prepend=0)
    u, y, sds = (times[:, None] >= 10 * np.arange(1, ROWS // 10)) @ sizes, level(times, sizes), NOISE
    columns, settings = {"t": times, "u": u}, {}
    if kind == "own time":
        columns["u"], y = np.where(times % 1, np.nan, u), np.where(times % 1, y, np.nan)
    if kind == "window":
        y = means(times, sizes)
        settings = {"window": {"y": WINDOW}}
    if kind == "sd":
        columns["y_err"] = rng.choice([0.03, 0.5], ROWS)
        sds = np.hypot(columns["y_err"], 0.04)
    y = y + sds * rng.standard_normal(len(y))
    if kind == "limit":
        y = [f"{value:.17g}" if value < LIMIT else f">{LIMIT}" for value in y]
    return columns | {"y": y}, settings


def fitted(columns, fit, **settings):
    if fit == "links":
        columns = with_a_bystander(columns)
    return torchtide.fit(columns, inputs=["u"], draws=100, **FITS[fit], **settings)


def with_a_bystander(columns):
    return columns | {
        "z": np.interp(columns["t"], np.arange(ROWS), np.random.default_rng(9).standard_normal(ROWS).cumsum())
    }


@pytest.mark.parametrize("fit", FITS)
@pytest.mark.parametrize("kind", ["own time", "sd", "limit", "window"])
def test_each_measurement_means_the_same_in_each_fit(kind, fit):
    columns, settings = logged(kind, 0)
    posterior, new = fitted(columns, fit, **settings), logged(kind, 1)[0]
    new = with_a_bystander(new) if fit == "links" else new
    result, delay = posterior.to_dict(), posterior.links[0]["delay"]
    assert abs(delay["mean"] - DEAD) < max(3 * delay["sd"], 0.05) and delay["sd"] < 0.3
    usual = np.sqrt(np.mean(columns["y_err"] ** 2) + 0.04**2) if kind == "sd" else NOISE
    assert result["noise"]["y"] == pytest.approx(usual, rel=0.25) and not result["changing_delays"]
    scores = posterior.validate(new, leads=[1]).to_dict()["states"]["y"]["leads"]["1"]
    assert scores["rmse"] < 1.4 * usual and scores["coverage"] > 0.88
    (track,) = posterior.track(new).to_dict()["delays"].values()
    assert track["probability_of_change"] < 0.5 and np.abs(np.array(track["median"]) - DEAD).max() < 0.3


@pytest.mark.parametrize("fit", FITS)
def test_the_noise_is_never_less_than_the_known_error(fit):
    columns = {name: values[:80] for name, values in logged("", 0)[0].items()}
    assert fitted(columns, fit, sd={"y": 0.2}).to_dict()["noise"]["y"] == pytest.approx(0.2, rel=0.1)


@pytest.mark.parametrize("fit", ["equation", "model file"])
def test_a_column_of_means_is_shown_and_forecast_at_its_rows(fit, tmp_path):
    columns, settings = logged("window", 0)
    fitted(columns, fit, **settings).save(tmp_path / "run")
    posterior, sizes = torchtide.load(tmp_path / "run"), np.diff(columns["u"][::10])
    assert posterior.to_dict()["readings"] == {"y": "the mean of y over the last 4"}
    np.testing.assert_array_equal(posterior._run.data.column("y")[-ROWS:], columns["y"])
    times = np.arange(100.0, 160.0)
    np.testing.assert_allclose(posterior.predict(times).median[:, 0], means(times, sizes), atol=NOISE)
    again = posterior.update({"t": times[-10:], "u": np.full(10, columns["u"][-1]), "y": means(times, sizes)[-10:]})
    assert again.delays["tau"]["mean"] == pytest.approx(DEAD, abs=0.15)


def test_only_the_key_of_a_model_file_says_that_there_is_no_further_noise():
    columns, model = logged("", 0)[0], FITS["model file"]["model"] | {"observe": {"y": {"sd": 0.02}}}
    assert fitted(columns, "model file", sd={"y": 0.02}).to_dict()["noise"]["y"] == pytest.approx(NOISE, rel=0.15)
    first = {name: values[:40] for name, values in columns.items()}
    assert torchtide.fit(first, model=model, draws=100).to_dict()["noise"]["y"] == pytest.approx(0.02)


def test_bars_that_were_computed_from_the_readings_do_not_pass_for_the_signal():
    columns = logged("", 0)[0]
    y = (columns["y"] + 6) * (1 + 0.03 * np.random.default_rng(1).standard_normal(ROWS))
    posterior = fitted(columns | {"y": y, "y_err": 0.03 * y}, "plant")
    assert posterior.links[0]["delay"]["mean"] == pytest.approx(DEAD, abs=0.4)
    assert not posterior.to_dict()["unexplained"]["y"] > 0.1


@pytest.mark.parametrize("observe", [{}, {"y": {"sd": "y_err"}}], ids=["by name", "by key"])
def test_placeholders_are_neither_limits_nor_noise(observe):
    columns, rows = logged("", 0)[0], np.arange(ROWS) % 10 == 3
    columns |= {"y": np.where(rows, 99, columns["y"]), "y_err": np.where(rows, 999, NOISE)}
    posterior = torchtide.fit(columns, model=FITS["model file"]["model"] | {"observe": observe}, draws=100)
    (warning,) = posterior.warnings
    assert "99 with an error of 999" in warning and "15 of its values" in warning
    assert posterior.to_dict()["noise"]["y"] == pytest.approx(NOISE, rel=0.15)
    assert posterior.delays["tau"]["mean"] == pytest.approx(DEAD, abs=0.15)


def test_a_pulse_with_a_large_relative_bar_is_no_placeholder():
    y = np.r_[np.linspace(1, 2, 40), 100.0]
    data = load_data({"t": np.arange(41), "y": y, "y_err": y / 10}, None, None, Settings())
    assert without_placeholders(data, "y", "y_err").column("y").isfinite().all()


def test_values_within_their_large_bars_neither_fail_a_right_model_nor_pass_a_wrong_one():
    posterior = fitted(logged("", 0)[0] | {"y_err": np.full(ROWS, NOISE)}, "model file")
    new, rows = logged("", 1)[0], np.isin(np.arange(ROWS), [70, ROWS - 3, ROWS - 2, ROWS - 1])
    new |= {"y": new["y"] + 20 * rows, "y_err": np.where(rows, 30, NOISE)}
    result = posterior.validate(new, leads=[1]).to_dict()
    scores = result["states"]["y"]
    assert result["holds"] and scores["fit"] > 90 and scores["leads"]["1"]["rmse"] < 1.4 * NOISE
    faults = posterior.validate(new | {"u": new["u"] / 2}, leads=[1]).to_dict()["faults"]
    assert any("loses to the last value" in fault for fault in faults)


def test_means_of_a_cycle_that_began_long_ago_get_a_latent_path():
    """No rollout from a constant history follows them."""
    fine, rng = np.full(6000, 0.5), np.random.default_rng(0)
    for k in range(201, len(fine)):  # dx/dt = 0.18 x (1 - x(t - 10)), in steps of 0.05
        fine[k] = fine[k - 1] * np.exp(0.009 * (1 - (fine[k - 201] + fine[k - 200]) / 2))
    times = np.r_[np.sort(rng.uniform(130, 260, 100)), np.arange(262.0, 280, 4)]
    true = np.interp(times[:, None] - 8 * (np.arange(40) + 0.5) / 40, 0.05 * np.arange(6000), fine).mean(1)
    x = true[:100] + 0.03 * rng.standard_normal(100) + 1.5 * (np.arange(100) == 50)
    model = {"equations": {"x": "r*x*(1 - x_tau)"}, "parameters": {"r": [0.1, 0.3], "tau": [7, 13]}}
    posterior = torchtide.fit({"t": times[:100], "x": x}, model=model, window={"x": 8}, draws=100)
    result = posterior.to_dict()
    assert result["engine"] == "path" and [o["time"] for o in result["outliers"]] == pytest.approx([times[50]])
    assert posterior.delays["tau"]["mean"] == pytest.approx(10, abs=0.05)
    np.testing.assert_allclose(posterior.predict(times[80:]).median[:, 0], true[80:], atol=0.05)


def test_a_stored_run_with_means_at_their_middles_has_them_at_their_rows(tmp_path):
    """Such a run had the length of the window as an annotation, and the level as its path."""
    columns, settings = logged("window", 0)
    fitted({name: values[:80] for name, values in columns.items()}, "equation", **settings).save(tmp_path / "run")
    expected, folder = torchtide.load(tmp_path / "run"), tmp_path / "run"
    path, old = expected._run.path, at_the_middles(expected._run.data, [WINDOW])
    changed = {
        f"record0.{name}": getattr(old.records[0], name) for name in ("times", "states", "inputs", "annotations")
    }
    changed |= {"path.mean": path.mean - path.distortion, "path.distortion": 0 * path.distortion}
    for file in folder.glob("*.npz"):
        np.savez(file, **{name: np.asarray(changed.pop(name, values)) for name, values in np.load(file).items()})
    assert not changed
    result = json.loads((folder / "result.json").read_text())
    result["data"]["annotations"] = list(old.annotations)
    (folder / "result.json").write_text(json.dumps(result))
    found = torchtide.load(folder)
    record, times = found._run.data.records[0], np.arange(60.0, 90.0)
    assert found._run.data.annotations == () and found._run.model.window == WINDOW
    np.testing.assert_allclose(record.times[record.states[:, 0].isfinite()], columns["t"][:80])
    np.testing.assert_array_equal(record.states[record.states.isfinite()], columns["y"][:80])
    np.testing.assert_allclose(found._run.path.mean, path.mean, atol=1e-9)
    np.testing.assert_allclose(found.predict(times).median, expected.predict(times).median, atol=0.2 * NOISE)


def test_an_outlier_among_means_is_named_by_its_row():
    columns, settings = logged("window", 0)
    columns["y"][45] += 3
    posterior = fitted({name: values[:80] for name, values in columns.items()}, "equation", **settings)
    assert [outlier["time"] for outlier in posterior.to_dict()["outliers"]] == [45]
