"""Limits, windows and known errors mean the same in every kind of fit. The records are made in NumPy and SciPy."""

import json
from functools import cache

import numpy as np
import pytest
import torch
from scipy.interpolate import CubicSpline
from scipy.signal import lfilter

import torchtide
from helpers import scipy_solution, selected, within_four_sds
from torchtide.methods.given import run as given

HUTCHINSON = {"terms": ["x", "x*x_tau"], "delay_range": (0.5, 2), "draws": 100}


def lag(values, time_constant):
    kept = np.exp(-1 / time_constant)
    return lfilter([1 - kept], [1, -kept], values)


@cache
def hutchinson():
    """A hundred rows in each unit of time. The delay is 1, and the weights are 1.8 and -1.8."""
    times = torch.arange(3001, dtype=torch.float64) / 100
    return scipy_solution(lambda t, x, past: 1.8 * x * (1 - past[0]), [0.5], [1.0], times)[:, 0].numpy()


def clipped_and_dropped(columns, name, limit, **settings):
    values = columns[name]
    both = np.minimum(values, limit), np.where(values < limit, values, np.nan)
    return [torchtide.fit(columns | {name: one}, **settings) for one in both]


def test_clipped_peaks_count_as_bounds_in_an_equation():
    x = hutchinson()[::20] + 0.15 * np.random.default_rng(0).standard_normal(151)
    bounded, dropped = clipped_and_dropped({"t": np.arange(151) / 5, "x": x}, "x", 1.3, **HUTCHINSON)
    rows = [bounded.delays["tau"], *selected(bounded).values()]
    assert all(row["lo"] < true < row["hi"] for row, true in zip(rows, (1, 1.8, -1.8), strict=True))
    assert rows[2]["sd"] < selected(dropped)["x*x_tau"]["sd"]
    assert any("only as bounds" in warning for warning in bounded.to_dict()["warnings"])


def test_a_plant_that_settles_at_the_limit_keeps_its_gain():
    """Leaving out the clipped values would keep only the samples whose noise is negative."""
    u = np.tile([0.0, 1.0], 4).repeat(40)
    y = 1 + 2 * lag(np.r_[np.zeros(4), u[:-4]], 3) + 0.15 * np.random.default_rng(1).standard_normal(len(u))
    settings = {"inputs": ["u"], "terms": ["1", "y", "u_tau"], "draws": 100}
    fits = clipped_and_dropped({"t": np.arange(320.0), "u": u, "y": y}, "y", 3.0, **settings)
    bounded, dropped = (fit.to_dict()["process"][0]["gain"] for fit in fits)
    assert bounded["lo"] < 2 < bounded["hi"] and dropped["hi"] < 2


def test_the_bounds_of_a_clipped_target_sharpen_its_link():
    rng = np.random.default_rng(2)
    a, *others = (lag(kicks, 3) for kicks in rng.standard_normal((3, 400)))
    b = lag(np.roll(a, 7), 3) + 0.1 * lag(rng.standard_normal(400), 3) + 0.03 * rng.standard_normal(400)
    columns = {"t": np.arange(400), "a": a, "b": b, "c": others[0], "d": others[1]}
    fits = clipped_and_dropped(columns, "b", np.quantile(b, 0.6), draws=200)
    (bounded,), (dropped,) = ([link for link in fit.links if link["probability"] > 0.5] for fit in fits)
    assert (bounded["source"], bounded["target"]) == ("a", "b")
    assert within_four_sds(bounded["mean_lag"], 7 + 1 / np.expm1(1 / 3))
    assert bounded["mean_lag"]["sd"] < dropped["mean_lag"]["sd"]


def hutchinson_means(rows, every, seed, error=0.01):
    """Over so many of the fine `rows`, with a relative `error`."""
    x, ends = hutchinson(), np.arange(rows, 3001, every)
    areas = np.r_[0, np.cumsum(x[1:] + x[:-1]) / 2]
    errors = np.exp(error * np.random.default_rng(seed).standard_normal(len(ends)))
    return {"t": ends / 100, "x": (areas[ends] - areas[ends - rows]) / rows * errors}


@pytest.mark.parametrize("every", [10, 25])
def test_an_equation_reads_the_mean_over_a_window(every):
    """The level at the middle of each window would put the estimates many sds off."""
    posterior = torchtide.fit(hutchinson_means(50, every, 3), window={"x": 0.5}, **HUTCHINSON)
    rows = [posterior.delays["tau"], *selected(posterior).values()]
    assert all(within_four_sds(row, true) and row["sd"] < 0.003 for row, true in zip(rows, (1, 1.8, -1.8), strict=True))
    assert not any("window" in warning for warning in posterior.warnings)


@pytest.mark.parametrize(("rows", "every"), [(150, 50), (200, 25)])
def test_an_equation_resolves_a_cycle_behind_windows_of_up_to_half_of_it(rows, every):
    posterior = torchtide.fit(hutchinson_means(rows, every, 3), window={"x": rows / 100}, **HUTCHINSON)
    for row, true in zip([posterior.delays["tau"], *selected(posterior).values()], (1, 1.8, -1.8), strict=True):
        assert row["lo"] < true < row["hi"] and row["sd"] < 0.006


def test_counts_are_means_over_their_window_too():
    """Read at an instant, the growth rate would be many sds too low."""
    means = hutchinson_means(80, 20, 0, error=0.0)
    means["x"] = np.random.default_rng(0).poisson(300 * means["x"])
    posterior = torchtide.fit(means, window={"x": 0.8}, consider=["counts"], **HUTCHINSON)
    assert posterior.to_dict()["noise_law"] == {"x": "poisson"} and within_four_sds(selected(posterior)["x"], 1.8)


LOGISTIC = {
    "equations": {"x": "r*x*(1 - x_tau)"},
    "parameters": {"r": [1, 2.5], "tau": [0.5, 1.5]},
    "history": {"x": 0.5},
}


def test_a_model_file_takes_the_settings_for_windows_and_known_errors(tmp_path):
    columns = {name: values[:40] for name, values in hutchinson_means(100, 25, 4).items()}
    columns["bar"] = 0.01 * columns["x"]
    posterior = torchtide.fit(columns, model=LOGISTIC, window={"x": 1}, sd={"x": "bar"}, draws=100)
    for name, true in (("tau", 1), ("r", 1.8)):
        assert within_four_sds(row := posterior.parameters[name], true) and row["sd"] < 0.005
    assert posterior.to_dict()["model"]["observe"] == {"x": {"window": 1}}
    posterior.save(tmp_path / "run")
    fresh, loaded = (fit.predict([12.0, 13.0]).median for fit in (posterior, torchtide.load(tmp_path / "run")))
    np.testing.assert_allclose(loaded, fresh)
    with pytest.raises(torchtide.InputError, match="not with the model's own observe.x.sd"):
        torchtide.fit(columns, model=LOGISTIC | {"observe": {"x": {"sd": 0.1}}}, sd={"x": 0.2})


def after_one_step(step, dead, logged=False):
    """The samples beside it are at 14 and 16."""
    rng = np.random.default_rng(5)
    times = np.sort(np.r_[rng.uniform(0, 14, 15), 14, [step] * 2 * logged, 16, rng.uniform(16, 60, 45)])
    y = -2 * np.expm1(-(times - step - dead).clip(0) / 5) + 0.01 * rng.standard_normal(len(times))
    return {"t": times, "u": 1.0 * (np.arange(len(times)) > 15 + logged), "y": y}


def is_said(posterior):
    return "steps between uneven samples" in " ".join(repr(posterior).split())


LAG = {"equations": {"y": "(2*u_tau - y)/T"}, "parameters": {"T": [1, 20], "tau": [0.1, 8]}, "history": {"y": 0}}


@pytest.mark.parametrize("settings", [{}, {"model": LAG}])
def test_a_step_between_uneven_samples_is_uniform_in_its_gap(settings):
    posterior = torchtide.fit(after_one_step(15, 3), inputs=["u"], draws=400, **settings)
    delay, draws, sd = posterior.delays["tau"], posterior.draws["delays"], 2 / 12**0.5
    assert is_said(posterior) and (delay["mean"], delay["sd"]) == pytest.approx((3, sd), abs=0.1)
    assert (float(draws.nanmean()), float(draws[draws.isfinite()].std())) == pytest.approx((3, sd), abs=0.15)


def test_a_step_whose_time_is_logged_leaves_no_doubt():
    posterior = torchtide.fit(after_one_step(15, 3, logged=True), inputs=["u"], draws=100)
    assert not is_said(posterior) and within_four_sds(delay := posterior.delays["tau"], 3) and delay["sd"] < 0.2


def test_a_step_that_came_late_in_its_gap_is_no_sure_delay():
    assert torchtide.fit(after_one_step(15.7, 0), inputs=["u"], draws=100).to_dict()["verdict"] == "undecided"


def test_a_model_with_no_delay_finds_a_lone_step_at_its_sample():
    model = LAG | {"equations": {"y": "(2*u - y)/T"}, "parameters": {"T": [1, 20]}}
    time = torchtide.fit(after_one_step(16, 0), model=model, draws=100).parameters["T"]
    assert within_four_sds(time, 5) and time["sd"] < 0.05


@pytest.mark.parametrize("at_samples", [False, True])
def test_many_steps_show_whether_they_came_at_their_samples(at_samples):
    rng = np.random.default_rng(6)
    times, steps = np.sort(rng.uniform(0, 200, 200)), np.arange(10.0, 200, 16)
    steps, sizes = times[np.searchsorted(times, steps)] if at_samples else steps, (-1) ** np.arange(12)
    u, y = (times[:, None] >= steps) @ sizes, -2 * np.expm1(-(times[:, None] - steps - 3).clip(0) / 5) @ sizes
    posterior = torchtide.fit({"t": times, "u": u, "y": y + 0.02 * rng.standard_normal(200)}, inputs=["u"], model=LAG)
    assert (delay := posterior.delays["tau"])["lo"] < 3 < delay["hi"] and delay["sd"] < 0.35


@pytest.mark.parametrize("at_samples", [False, True])
def test_links_read_steps_in_their_gaps_unless_the_record_shows_otherwise(at_samples):
    rng = np.random.default_rng(6)
    times, steps = np.sort(rng.uniform(0, 200, 200)), np.arange(10.0, 200, 16)
    steps, sizes = times[np.searchsorted(times, steps)] if at_samples else steps, (-1) ** np.arange(12)
    u, y = (times[:, None] >= steps) @ sizes, -2 * np.expm1(-(times[:, None] - steps - 3).clip(0) / 5) @ sizes
    columns = {"t": times, "u": u, "y": y + 0.02 * rng.standard_normal(200), "z": lag(rng.standard_normal(200), 3)}
    posterior = torchtide.fit(columns, inputs=["u"], require=["u->y"], draws=100)
    assert (delay := posterior.links[0]["delay"])["lo"] < 3 < delay["hi"] and delay["sd"] < 0.35
    assert np.isin(posterior._run.signals[0].jumps, times).all() == at_samples


def driven(is_held):
    """By a rough input, with a dead time of three samples."""
    rng, fine = np.random.default_rng(0), (np.arange(2380) + 0.5) / 20
    u = 3 * lag(rng.standard_normal(120), 4.5)
    y = lag(u[fine.astype(int)] if is_held else CubicSpline(np.arange(120), u)(fine), 60)
    return {"t": np.arange(100.0), "u": u[20:], "y": 2 * y[339:2339:20] + 0.02 * rng.standard_normal(100)}


@pytest.mark.parametrize("is_held", [False, True])
@pytest.mark.parametrize(
    "settings", [{"terms": ["y", "y**3", "u_tau"], "delay_range": (1, 6)}, {"model": LAG | {"history": {}}}]
)
def test_an_input_that_changes_at_every_sample_is_weighed_as_held_and_as_smooth(is_held, settings):
    delay = torchtide.fit(driven(is_held), inputs=["u"], draws=200, **settings).delays["tau"]
    assert delay["lo"] - 0.05 < 3 < delay["hi"] + 0.05 and delay["hi"] - delay["lo"] < 0.7


@pytest.mark.parametrize(("is_held", "widest"), [(False, 0.1), (True, 0.6)])
@pytest.mark.parametrize("settings", [{}, {"model": LAG | {"history": {}}}])
def test_an_input_may_run_in_straight_lines_and_readings_that_tie_forecast_alike(is_held, widest, settings):
    """Behind one lag, a held input with a dead time of 3.4 acts almost as lines with one of 3.9 do."""
    rng, t = np.random.default_rng(6), np.arange(260.0)
    u = 2 * lag(rng.standard_normal(260) * (t > 1), 2)
    acting = u.repeat(10) if is_held else np.interp(np.arange(2600) / 10 + 0.05, t, u)
    columns = {"t": t, "u": u, "y": 2 * lag(np.r_[np.zeros(35), acting[:-35]], 40)[::10] + rng.normal(0, 0.05, 260)}
    old, new = ({name: values[rows] for name, values in columns.items()} for rows in (slice(200), slice(200, None)))
    posterior = torchtide.fit(old, inputs=["u"], draws=100, **settings)
    assert (delay := posterior.delays["tau"])["lo"] - 0.03 < 3.4 < delay["hi"] + 0.03
    assert delay["hi"] - delay["lo"] < widest
    assert posterior.validate(new, leads=[1]).to_dict()["states"]["y"]["leads"]["1"]["rmse"] < 0.065


@cache
def clipped_cycle():
    x = hutchinson()[::20] + 0.15 * np.random.default_rng(0).standard_normal(151)
    return {"t": np.arange(151) / 5, "x": np.minimum(x, 1.3)}


def test_a_discovery_reads_a_written_limit_as_it_does_a_recognised_one():
    cells = [f"{value:.17g}" if value < 1.3 else ">=1.3" for value in clipped_cycle()["x"]]
    written, recognised = (torchtide.fit(clipped_cycle() | new, **HUTCHINSON) for new in ({"x": cells}, {}))
    assert written.delays["tau"] == pytest.approx(recognised.delays["tau"])


def test_both_engines_of_a_model_file_read_a_recognised_limit(monkeypatch):
    """Rollouts have its exact probability, so they check the sites of the path, and the evidence that those give."""
    model = LOGISTIC | {"observe": {"x": {"noise": "normal"}}}
    exact = torchtide.fit(clipped_cycle(), model=model, draws=100).to_dict()
    monkeypatch.setattr(given, "_LONG_RECORD", 0)
    by_sites = torchtide.fit(clipped_cycle(), model=model, draws=100).to_dict()
    assert (exact["engine"], by_sites["engine"]) == ("rollouts", "path")
    for result in (exact, by_sites):
        assert within_four_sds(result["parameters"]["r"], 1.8) and result["parameters"]["r"]["sd"] < 0.017
    # Without limits they differ by three to six, since the path has no known history.
    assert 2 < exact["diagnostics"]["log_marginal"] - by_sites["diagnostics"]["log_marginal"] < 7


def test_clipped_counts_are_bounds_too():
    counts = np.random.default_rng(1).poisson(20 * hutchinson()[::20]).astype(float)
    fits = clipped_and_dropped({"t": np.arange(151) / 5, "x": counts}, "x", 25, consider=["counts"], **HUTCHINSON)
    assert fits[0].to_dict()["noise_law"] == {"x": "poisson"}
    bounded, dropped = (selected(fit)["x*x_tau"] for fit in fits)
    assert bounded["lo"] < -0.09 < bounded["hi"] and dropped["mean"] < bounded["mean"] - 1.5 * bounded["sd"]


def test_a_new_record_keeps_its_limits():
    """After six clipped samples the state is above the limit, and a right model holds on a clipped record."""
    rng = np.random.default_rng(3)
    x = lfilter([0.3], [1, -0.9], rng.standard_normal(800)) + 0.05 * rng.standard_normal(800)
    old, new = ({"t": np.arange(400.0), "x": np.minimum(part, 0.5)} for part in x.reshape(2, -1))
    posterior = torchtide.fit(old, terms=["1", "x"], draws=200)
    recent = {"t": np.arange(12.0), "x": np.r_[-0.2, -0.1, 0.1, 0.0, 0.2, 0.3, [0.5] * 6]}
    left_out = recent | {"t": np.arange(13.0), "x": np.r_[recent["x"][:6], [np.nan] * 7]}
    assert posterior.predict([12.0], after=recent).median[0, 0] > 0.65
    assert posterior.predict([12.0], after=left_out).median[0, 0] < 0.3
    assert posterior.validate(new, [1]).to_dict()["holds"]
    both = posterior.update(new)._run.data
    assert both.column("lower limit of x").isfinite().sum() == (x >= 0.5).sum()


def test_a_stored_run_with_limits_as_sides_has_them_as_ranges(tmp_path):
    torchtide.fit(clipped_cycle(), model=LOGISTIC, draws=100, out=tmp_path)
    expected, result = torchtide.load(tmp_path)._run.data, json.loads((tmp_path / "result.json").read_text())
    result["data"]["annotations"], x = ["limit of x"], clipped_cycle()["x"][:, None]
    (tmp_path / "result.json").write_text(json.dumps(result))
    arrays = {**np.load(tmp_path / "data.npz"), "record0.states": x, "record0.annotations": 1.0 * (x == 1.3)}
    np.savez(tmp_path / "data.npz", **arrays)
    for name in expected.columns:
        found = torchtide.load(tmp_path)._run.data.column(name)
        torch.testing.assert_close(found, expected.column(name), equal_nan=True)
