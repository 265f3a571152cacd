"""Limits, windows and known errors mean the same in every kind of fit. The records are made in NumPy and SciPy."""

from functools import cache

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

import torchtide
from helpers import scipy_solution, selected, within_four_sds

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


def hutchinson_means(rows, every, seed):
    """Over so many of the fine `rows`, with an error of 1%."""
    x, ends = hutchinson(), np.arange(rows, 3001, every)
    areas = np.r_[0, np.cumsum(x[1:] + x[:-1]) / 2]
    errors = np.exp(0.01 * np.random.default_rng(seed).standard_normal(len(ends)))
    return {"t": ends / 100, "x": (areas[ends] - areas[ends - rows]) / rows * errors}


@pytest.mark.parametrize("every", [10, 25])
def test_an_equation_reads_the_mean_over_a_window(every):
    """The level at the middle of each window would put the estimates many sds off."""
    posterior = torchtide.fit(hutchinson_means(50, every, 3), window={"x": 0.5}, **HUTCHINSON)
    rows = [posterior.delays["tau"], *selected(posterior).values()]
    assert all(within_four_sds(row, true) and row["sd"] < 0.003 for row, true in zip(rows, (1, 1.8, -1.8), strict=True))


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
    assert posterior.to_dict()["model"]["observe"] == {"x": {"sd": "bar", "window": 1}}
    posterior.save(tmp_path / "run")
    fresh, loaded = (fit.predict([12.0, 13.0]).median for fit in (posterior, torchtide.load(tmp_path / "run")))
    np.testing.assert_allclose(loaded, fresh)
    with pytest.raises(torchtide.InputError, match="differs from the model's observe.x.sd"):
        torchtide.fit(columns, model=LOGISTIC | {"observe": {"x": {"sd": 0.1}}}, sd={"x": 0.2})


def test_a_dead_time_allows_for_a_step_between_uneven_samples_unless_its_time_is_logged():
    rng = np.random.default_rng(5)
    times = np.sort(np.r_[rng.uniform(0, 14.5, 15), rng.uniform(16, 60, 45)])

    def fitted(times, u):
        y = -2 * np.expm1(-(times - 15 - 3).clip(0) / 5) + 0.02 * rng.standard_normal(len(times))
        posterior = torchtide.fit({"t": times, "u": u, "y": y}, inputs=["u"], draws=100)
        assert len(posterior.rival(0).links) == 1
        return posterior.delays["tau"], any("steps between uneven samples" in text for text in posterior.warnings)

    delay, is_said = fitted(times, 1.0 * (times > 15))
    assert is_said and delay["mean"] < 2.2 and 3 < delay["hi"] < 4.5
    delay, is_said = fitted(np.insert(times, 15, [15, 15]), 1.0 * (np.arange(62) > 15))
    assert not is_said and within_four_sds(delay, 3) and delay["hi"] - delay["lo"] < 0.7
