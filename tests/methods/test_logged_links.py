"""Links in series as they are logged, on records made in NumPy."""

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

import torchtide
from helpers import searched_links
from torchtide.config import Settings
from torchtide.data.sources import load_data
from torchtide.engine.outcome import Monitor
from torchtide.prepare.columns import prepared
from torchtide.prepare.sensors import second_sensors

ROWS = 700


def lag(values, time_constant):
    kept = np.exp(-1 / time_constant)
    return lfilter([1 - kept], [1, -kept], values)


def noisy(rng, values, share=0.05):
    return values + share * values.std() * rng.standard_normal(len(values))


def fine_chain(seed):
    """Ten rows in a unit of time. b follows a after 6 with a time constant of 3, and c follows b after 9."""
    rng = np.random.default_rng(seed)
    kicks = 8 * rng.standard_normal((3, 10 * ROWS + 500))
    a = lag(kicks[0], 30)
    b = lag(1.5 * np.roll(a, 60) + kicks[1] / 2, 30)
    c = lag(1.2 * np.roll(b, 90) + kicks[2] / 2, 30)
    return {"t": np.arange(10 * ROWS) / 10, **{k: noisy(rng, v[500:]) for k, v in zip("abc", (a, b, c), strict=True)}}


def links_in(columns, above=0.5, **settings):
    links = torchtide.fit(columns, draws=100, **settings).links
    return {(k["source"], k["target"]): k for k in links if k["probability"] > above and k["source"] != k["target"]}


def assert_is_the_chain(links, slack=0.5):
    assert links.keys() == {("a", "b"), ("b", "c")}
    assert [links[pair]["delay"]["mean"] for pair in sorted(links)] == pytest.approx([6, 9], abs=slack)


def test_a_column_that_repeats_between_slow_measurements_keeps_its_links():
    columns = {name: values[::10] for name, values in fine_chain(0).items()}
    links = links_in(columns | {"b": columns["b"][::4].repeat(4)})
    assert_is_the_chain(links)
    assert links["a", "b"]["mean_lag"]["mean"] == pytest.approx(6 + 3, abs=0.7)


def of_rough_sources(rate, mean, seed=0):
    """c' = rate(a(t - 8), b(t - 3)) - c / 2, with little forcing. a and b are rough, and about this mean."""
    rng = np.random.default_rng(seed)
    a, b, d = mean + lag(8 * rng.standard_normal((3, 5400)), 50)
    c = np.roll(lag(2 * rate(np.roll(a, 80), np.roll(b, 30)) + rng.standard_normal(5400), 20), 1)
    return {"t": np.arange(500.0), **{k: noisy(rng, v[400::10]) for k, v in zip("abcd", (a, b, c, d), strict=True)}}


def test_a_lag_that_is_too_short_to_show_is_not_taken_from_the_delay():
    """The sources' motion between their samples passes for a second lag, and the delays came out 0.3 short."""
    links = links_in(of_rough_sources(np.add, 0), effort=0.1)
    for pair, delay in {("a", "c"): 8, ("b", "c"): 3}.items():
        assert links[pair]["delay"]["lo"] - 0.05 < delay < links[pair]["delay"]["hi"] + 0.05


@pytest.mark.parametrize("mean", [0, 2])
def test_each_factor_of_a_product_has_its_own_delay(mean, tmp_path):
    """About zero, neither factor is correlated with the target."""
    columns = of_rough_sources(np.multiply, mean)
    torchtide.fit({name: values[:-20] for name, values in columns.items()}, draws=100, effort=0.1).save(
        tmp_path / "run"
    )
    posterior = torchtide.load(tmp_path / "run")
    found = {(k["source"], k["target"]): k["delay"]["mean"] for k in posterior.links if k["probability"] > 0.5}
    assert found == pytest.approx({("a", "c"): 8, ("b", "c"): 3}, abs=0.3)
    # For three samples, both factors have been seen already.
    ahead = posterior.predict(torch.arange(480.0, 483.0)).median[:, 2].numpy()
    assert ahead == pytest.approx(columns["c"][480:483], abs=0.25 * columns["c"].std())


def under_a_driver(memory, seed, rows=500):
    """Ten rows in a unit of time. It reaches a, b and c after 0, 4.3 and 9, and each has a forcing of its own."""
    rng = np.random.default_rng(seed)
    driver, own = lag(rng.standard_normal(10 * rows + 600), memory), rng.standard_normal((3, 10 * rows + 600))
    columns = {"t": np.arange(10 * rows) / 10}
    for name, late, time, kicks in zip("abc", (0, 43, 90), (20, 50, 30), own, strict=True):
        parts = lag(np.roll(driver, late), time), lag(kicks, time)
        columns[name] = noisy(rng, parts[0] / parts[0].std() + parts[1] / parts[1].std() / 2)[600:]
    return columns


@pytest.mark.parametrize(("memory", "times"), [(50, "even"), (0.1, "patchy"), (0.1, "uneven")])
def test_a_driver_that_reaches_three_series_in_turn_is_named_and_leaves_no_link(memory, times):
    rng = np.random.default_rng(0)
    rows = np.sort(rng.choice(5000, 500, replace=False)) if times == "uneven" else slice(None, None, 10)
    columns = {name: values[rows] for name, values in under_a_driver(memory, 0).items()}
    if times == "patchy":
        columns |= {name: np.where(rng.random(500) < 0.2, np.nan, columns[name]) for name in "abc"}
    posterior = torchtide.fit(columns, draws=100, effort=0.1)
    assert not [link for link in posterior.links if link["probability"] > 0.2 and link["source"] != link["target"]]
    assert posterior.to_dict()["common_drivers"] == [["a", "b", "c"]]


def test_two_drivers_with_different_lags_leave_no_link():
    rng = np.random.default_rng(0)
    first, second, *own = rng.standard_normal((7, 400))
    arrivals = zip((0, 6, 2, 9, 4), (1, -1, 1, 1, -1), own, strict=True)
    series = (lag(np.roll(first, late) + sign * 0.7 * second + 0.7 * kicks, 3) for late, sign, kicks in arrivals)
    columns = {"t": np.arange(400)} | {f"s{k}": noisy(rng, values) for k, values in enumerate(series)}
    assert not links_in(columns, effort=0.1)


def test_a_very_smooth_driver_is_named_though_the_record_starts_far_from_rest():
    rng = np.random.default_rng(0)
    driver = lag(lag(rng.standard_normal(8000), 30), 30)
    start = 1000 + np.abs(driver[950:1950]).argmax()
    columns = {"t": np.arange(600.0)}
    for name, late, time in zip("abc", (0, 24, 57), (20, 40, 30), strict=True):
        shared, own = lag(np.roll(driver, late), time), lag(rng.standard_normal(8000), time)
        columns[name] = noisy(rng, shared / shared.std() + 0.3 * own / own.std(), 0.1)[start : start + 6000 : 10]
    posterior = torchtide.fit(columns, draws=100, effort=0.1)
    assert not [link for link in posterior.links if link["probability"] > 0.5 and link["source"] != link["target"]]
    assert posterior.to_dict()["common_drivers"] == [["a", "b", "c"]]


@pytest.mark.parametrize("through_b", [0, 1], ids=["fork", "shortcut"])
def test_links_whose_delays_a_driver_could_have_stay_probable(through_b):
    rng = np.random.default_rng(0)
    kicks = 8 * rng.standard_normal((3, 5500))
    b = lag(1.5 * np.roll(a := lag(kicks[0], 30), 40) + kicks[1] / 2, 30)
    c = lag(through_b * np.roll(b, 50) + 1.2 * np.roll(a, 90) + kicks[2] / 2, 30)
    columns = {"t": np.arange(500.0), **{k: noisy(rng, v[500::10]) for k, v in zip("abc", (a, b, c), strict=True)}}
    links = links_in(columns, 0.45, effort=0.1)
    assert links.keys() == {("a", "b"), ("a", "c"), *[("b", "c")] * through_b}
    assert links["a", "b"]["probability"] > 0.9


def test_events_may_last_until_the_next_sample():
    """Read as pulses about their samples, they gave 6.8 with an interval of 0.06."""
    rng = np.random.default_rng(5)
    events = 1.0 * (rng.random(300) < 0.06)
    y = noisy(rng, lag(np.r_[np.zeros(64), events.repeat(10)], 40)[:3000:10])
    others = dict(zip("cd", lag(rng.standard_normal((2, 300)), 3), strict=True))
    links = links_in({"t": np.arange(300.0), "events": events, "y": y, **others}, effort=0.1)
    assert links["events", "y"]["delay"]["mean"] == pytest.approx(6.3, abs=0.1)


def test_a_source_of_overlapping_means_leaves_its_delay_open_within_the_window():
    fine = fine_chain(2)
    columns = {name: values[:3600:10] for name, values in fine.items()}
    columns["a"] = lfilter(np.ones(120) / 120, [1], fine["a"])[:3600:10]
    delay = links_in({name: values[12:] for name, values in columns.items()}, window={"a": 12})["a", "b"]["delay"]
    assert delay["lo"] < 6 < delay["hi"] < 18


def even_chain(seed, rows=300):
    return {name: values[: 10 * rows : 10] for name, values in fine_chain(seed).items()}


def as_prepared(columns):
    return prepared(load_data(columns, None, None, Settings()), Settings())


@pytest.mark.parametrize(
    "made_of",
    [
        lambda b: np.minimum(2 * b, b.std()),
        lambda b: b[::5].repeat(5),
        lambda b: np.where(np.arange(len(b)) % 7, (b + 20).reshape(3, -1).cumsum(1).ravel(), np.nan),
    ],
    ids=["clipped copy", "held copy", "patchy total with resets"],
)
def test_a_derived_column_is_left_out_though_its_logger_has_damaged_it(made_of):
    columns = even_chain(0)
    assert as_prepared({"t": columns["t"], "d": made_of(columns["b"])} | columns).states == ("a", "b", "c")


@pytest.mark.parametrize("decimals", [3, 16])
def test_only_the_corners_of_an_interpolated_column_are_measurements(decimals):
    t = (columns := even_chain(0, 296))["t"]
    smooth, counts = np.sin(t / 30).round(decimals), np.random.default_rng(0).poisson(np.exp(7 * np.sin(t / 25) ** 4))
    columns |= {"e": counts, "f": np.exp(-(t % 74) / 3).round(decimals)}
    data = as_prepared(columns | {"b": np.interp(t, t[::5], columns["b"][::5]).round(decimals), "d": smooth})
    kept = data.column("b").isfinite().nonzero()[:, 0]
    assert len(kept) > 55 and not (kept % 5).any() and all(data.column(name).isfinite().all() for name in "acde")
    assert sum("interpolated" in note for note in data.notes) == 1


def test_an_angle_that_moves_fast_is_unwrapped():
    angle = even_chain(0, ROWS)["a"]
    angle = 60 * angle / angle.std()
    found = as_prepared({"t": np.arange(ROWS), "a": angle % 360}).column("a").numpy()
    assert np.mean(np.isclose(np.diff(found), np.diff(angle))) > 0.99


@pytest.mark.parametrize("first_side", [1, -1])
def test_new_samples_of_an_angle_are_on_the_turn_of_the_fitted_ones(first_side):
    columns = even_chain(0, 400)
    angle, first = 20 * columns["b"] / columns["b"].std(), 300 + np.argmax(first_side * columns["b"][300:] > 0)
    rows = (slice(300), slice(first, None))
    old, new = ({name: values[part] for name, values in (columns | {"b": angle % 360}).items()} for part in rows)
    scores = torchtide.fit(old, require=["a->b"], draws=40).validate(new, leads=[1]).to_dict()
    assert scores["states"]["b"]["leads"]["1"]["rmse"] < 20


def with_two_sensors(seed):
    rng = np.random.default_rng(seed)
    a = lag(rng.standard_normal(4500), 50)
    b = lag(np.roll(a, 60), 20) + lag(rng.standard_normal(4500), 20) / 6
    c = lag(np.roll(b, 90), 30) + lag(rng.standard_normal(4500), 30) / 6
    return {"t": np.arange(400)} | {k: noisy(rng, v[500::10]) for k, v in zip("abcd", (a, b, c, b), strict=True)}


@pytest.mark.parametrize("seed", [2, 5])
def test_a_second_sensor_is_named_and_spoils_no_link(seed):
    posterior = torchtide.fit(with_two_sensors(seed), draws=100)
    into, out = sorted((k for k in posterior.links if k["probability"] > 0.5), key=lambda link: link["source"])
    assert (into["source"], into["target"], out["target"]) == ("a", out["source"], "c")
    assert into["delay"]["lo"] < 6 < into["delay"]["hi"] and out["delay"]["mean"] == pytest.approx(9, abs=0.3)
    assert any("taken for two sensors of one quantity" in warning for warning in posterior.warnings)


def test_a_slightly_later_copy_or_one_whose_own_part_acts_is_no_second_sensor():
    rng = np.random.default_rng(0)
    fine, own = lag(lag(rng.standard_normal(10 * ROWS), 60), 20), 0.01 * rng.standard_normal(ROWS)
    a, other = noisy(rng, fine[5::10]), lag(rng.standard_normal(ROWS), 3)

    def found(b, c=other):
        return second_sensors(as_prepared({"t": np.arange(ROWS), "a": a, "b": b, "c": c}))

    assert found(3 - 2 * fine[5::10] + 2 * own) == [(0, 1)]
    assert not found(noisy(rng, fine[2::10])) and not found(fine[5::10] + own, other + 50 * lag(np.roll(own, 6), 3))


def with_little_of_b(columns, kind):
    b = columns["b"]
    return columns | {
        "b": np.where(np.arange(len(b)) % 25, np.nan, b) if kind == "sparse" else b.clip(np.quantile(b, 0.8))
    }


@pytest.mark.parametrize("kind", ["sparse", "censored"])
def test_a_middle_series_that_is_seldom_measured_leaves_no_sure_link_past_it(kind):
    links = links_in(with_little_of_b(even_chain(0, ROWS), kind), 0.0)
    assert links["b", "c"]["probability"] > 0.3 and links.get(("a", "c"), {"probability": 0})["probability"] < 0.7


def test_a_middle_series_with_nine_in_ten_values_at_its_limit_keeps_its_links():
    """Its true values alone show no link into it, and the one past it was sure."""
    columns = even_chain(7, ROWS)
    links = links_in(columns | {"b": columns["b"].clip(np.quantile(columns["b"], 0.9))}, effort=0.1)
    assert_is_the_chain(links, slack=1.2)


def test_a_series_that_is_too_sparse_to_show_its_source_is_named():
    columns = even_chain(0, ROWS)
    posterior = torchtide.fit(columns | {"b": np.where(np.arange(ROWS) % 80, np.nan, columns["b"])}, draws=100)
    assert any("too few measurements to rule out a link into them: b" in warning for warning in posterior.warnings)


def test_a_link_past_a_slow_series_stays_sure_where_its_samples_show_that():
    rng = np.random.default_rng(1)
    a = lag(rng.standard_normal(ROWS), 3)
    b, c = (lag(np.roll(a, delay) + 0.3 * rng.standard_normal(ROWS), 3) for delay in (5, 14))
    columns = {"t": np.arange(ROWS), "a": a, "b": np.where(np.arange(ROWS) % 4, np.nan, b), "c": c}
    assert links_in(columns, 0.99).keys() == {("a", "b"), ("a", "c")}


def test_random_times_keep_the_delays():
    rows = np.sort(np.random.default_rng(1).choice(10 * ROWS, ROWS, replace=False))
    assert_is_the_chain(links_in({name: values[rows] for name, values in fine_chain(1).items()}))


def test_a_mean_over_a_window_is_not_taken_for_a_later_value():
    fine = fine_chain(2)
    columns = {name: values[9::10] for name, values in fine.items()} | {"b": np.full(ROWS, np.nan)}
    columns["b"][3::4] = fine["b"].reshape(-1, 40).mean(1)
    assert_is_the_chain(links_in(columns, window={"b": 4}))


def test_a_later_copy_on_a_drift_is_timed_with_its_error_bars():
    rng = np.random.default_rng(3)
    light, rows = (
        lag(lag(rng.standard_normal(9000), 60), 10),
        np.sort(rng.choice(np.arange(1000, 9000), ROWS, replace=False)),
    )
    sds = light.std() * rng.choice([0.03, 0.5], (2, ROWS))
    drift = light.std() * np.sin(rows / 3000)
    a, b = np.array([light[rows], light[rows - 234] + drift]) + sds * rng.standard_normal((2, ROWS))
    posterior = torchtide.fit({"t": rows, "a": a, "a_err": sds[0], "b": b, "b_err": sds[1]}, draws=100)
    (link,) = (link for link in posterior.links if link["probability"] > 0.9)
    assert (link["source"], link["target"]) == ("a", "b") and list(posterior.states) == ["a", "b"]
    assert link["mean_lag"]["mean"] == pytest.approx(234, abs=3)


def test_events_set_off_events():
    rng = np.random.default_rng(4)
    cause = rng.random(ROWS + 7) < 0.1
    effect = rng.random(ROWS) < np.where(cause[:ROWS], 0.6, 0.04)
    links = links_in({"t": np.arange(ROWS), "x": 1.0 * cause[7:], "y": 1.0 * effect}, 0.9)
    assert links.keys() == {("x", "y")} and links["x", "y"]["delay"]["mean"] == pytest.approx(7, abs=0.3)


def test_a_driver_with_its_own_lag_to_each_series_leaves_only_the_true_link():
    rng = np.random.default_rng(5)
    driver, own = rng.standard_normal(ROWS), 0.7 * rng.standard_normal((4, ROWS))
    a, b, c = (lag(np.roll(driver, k) + own[n], time) for n, (k, time) in enumerate([(0, 2), (4, 3), (9, 5)]))
    d = lag(2 * np.roll(b, 12) + own[3], 3)
    posterior = torchtide.fit({"t": np.arange(ROWS), "a": a, "b": b, "c": c, "d": d}, draws=100)
    assert {(k["source"], k["target"]) for k in posterior.links if k["probability"] > 0.5} == {("b", "d")}
    assert posterior.to_dict()["common_drivers"] == [["a", "b", "c"]]


def test_a_fast_link_beside_a_fast_driver_is_not_taken_for_a_whole_step():
    rng = np.random.default_rng(1)
    driver, *own = rng.standard_normal((4, 10 * ROWS))
    a, c = lag(driver + 0.6 * own[0], 20), lag(driver + 0.6 * own[2], 40)
    b = lag(driver, 30) + lag(np.roll(a, 4) + 0.25 * own[1], 10)
    columns = {name: noisy(rng, values[::10], 0.1) for name, values in zip("abc", (a, b, c), strict=True)}
    links = links_in({"t": np.arange(ROWS), **columns}, effort=0.1)
    assert links.keys() == {("a", "b")} and links["a", "b"]["delay"]["lo"] < 0.4 < links["a", "b"]["delay"]["hi"]


def test_one_rain_on_separate_rivers_makes_no_probable_link():
    rng = np.random.default_rng(6)
    storms = (rng.random(12 * ROWS) < 0.02) * rng.exponential(1, 12 * ROWS)
    flows = (0.02 + lag(storms * rng.lognormal(0, 0.4, len(storms)), time) for time in (12, 25, 45))
    daily = (flow.reshape(-1, 12).mean(1) * rng.lognormal(0, 0.03, ROWS) for flow in flows)
    assert not links_in({"t": np.arange(ROWS), **dict(zip("abc", daily, strict=True))})


def test_a_car_follows_the_difference_of_speeds_after_its_reaction_time():
    rng = np.random.default_rng(7)
    lead, speed = 30 * lag(lag(rng.standard_normal(10 * ROWS), 80), 40), np.zeros(10 * ROWS)
    for k, kick in enumerate(0.02 * rng.standard_normal(10 * ROWS - 51), 50):
        speed[k + 1] = speed[k] + 0.02 * (lead[k - 50] - speed[k - 50]) + kick
    others = {name: lag(rng.standard_normal(ROWS), 4) for name in "cd"}
    links = links_in(
        {"t": np.arange(ROWS), "a": noisy(rng, lead[::10], 0.02), "b": noisy(rng, speed[::10], 0.02)} | others
    )
    assert links.keys() == {("a", "b")} and links["a", "b"]["delay"]["mean"] == pytest.approx(5.05, abs=0.3)
    assert links["a", "b"]["mean_lag"]["mean"] == pytest.approx(1 / 0.2, abs=0.3)


def test_a_plant_has_the_mean_lag_of_its_dead_time_and_its_lag_and_heeds_error_bars():
    rng = np.random.default_rng(8)
    u, sds = rng.standard_normal(15).repeat(20) * (np.arange(300) >= 20), rng.choice([0.01, 0.4], 300)
    y = lag(np.r_[np.zeros(4), u[:-4]], 5) + sds * rng.standard_normal(300)
    posterior = torchtide.fit(
        {"t": np.arange(300.0), "u": u, "y": y, "bar": sds}, inputs=["u"], sd={"y": "bar"}, draws=100
    )
    (link,) = (link for link in posterior.links if link["probability"] > 0.5)
    assert link["mean_lag"]["lo"] - 0.1 < 3 + 5 < link["mean_lag"]["hi"] + 0.1 and link["mean_lag"]["sd"] < 0.15


def test_the_mean_of_a_plant_over_a_window_keeps_its_dead_time():
    """The fine lag starts one row before its 63, and the fine mean is half a row early."""
    rng = np.random.default_rng(9)
    u = rng.standard_normal(12).repeat(150) * (np.arange(1800) >= 150)
    means = np.convolve(lag(np.r_[np.zeros(63), u[:-63]], 20), np.ones(40) / 40)[:1800:10]
    columns = {"t": np.arange(180.0), "u": u[::10], "y": noisy(rng, means, 0.01)}
    (path,) = torchtide.fit(columns, inputs=["u"], window={"y": 4}, draws=100).to_dict()["process"]
    assert len(path["poles"]) == 1 and path["dead_time"]["value"] == pytest.approx(6.15, abs=0.1)


def test_a_value_within_its_error_bar_is_no_outlier():
    rng, times = np.random.default_rng(10), np.arange(150.0)
    sds = np.where((times % 20 == 7), 0.6, 0.01)
    x = np.exp(-times / 80) * np.sin(times / 8) + sds * rng.standard_normal(150)
    x[60] += 0.6
    posterior = torchtide.fit({"t": times, "x": x, "x_err": sds}, terms=["x", "x_tau"], draws=100)
    assert [outlier["time"] for outlier in posterior.to_dict()["outliers"]] == [60]


def test_an_output_may_be_a_later_copy_of_its_input():
    rng = np.random.default_rng(11)
    u = rng.standard_normal(155)
    columns = {"t": np.arange(150.0), "u": u[5:], "y": noisy(rng, 2 * u[:-5], 0.1)}
    (path,) = torchtide.fit(columns, inputs=["u"], draws=100).to_dict()["process"]
    assert path["poles"] == [] and path["dead_time"]["value"] == pytest.approx(5, abs=0.1)
    assert path["gain"]["value"] == pytest.approx(2, rel=0.05)


def test_a_wave_that_spreads_on_its_way_makes_no_link_that_skips_a_gauge():
    rng = np.random.default_rng(12)
    top = lag(lag(rng.standard_normal(ROWS + 60), 3), 3)
    middle = noisy(rng, np.roll(top, 8), 0.1)
    bottom = noisy(rng, np.convolve(middle, np.r_[np.zeros(5), np.bartlett(15)])[: len(top)], 0.02)
    others = {name: lag(rng.standard_normal(ROWS), 3) for name in "defg"}  # so that the links are all that is weighed
    gauges = {"a": noisy(rng, top, 0.02)[60:], "b": middle[60:], "c": bottom[60:]}
    links = links_in({"t": np.arange(ROWS)} | gauges | others, sweeps=60)
    assert {pair for pair in links if {*pair} <= gauges.keys()} == {("a", "b"), ("b", "c")}


@pytest.mark.parametrize("held", [True, False])
def test_an_input_that_changes_at_every_sample_is_read_as_it_acted(held):
    rng, fine = np.random.default_rng(3), np.arange(10 * ROWS) / 10
    u = lag(rng.standard_normal(ROWS), 1)
    acting = u.repeat(10) if held else np.interp(fine + 0.05, np.arange(ROWS), u)
    a = np.roll(lag(np.roll(acting, 43) + 0.1 * rng.standard_normal(len(fine)), 20), 1)
    b = lag(np.roll(a, 70) + 0.3 * rng.standard_normal(len(fine)), 30)
    columns = {"t": np.arange(ROWS), "u": u, "a": noisy(rng, a[::10], 0.01), "b": noisy(rng, b[::10], 0.01)}
    data = load_data(columns, None, None, settings := Settings(inputs=("u",)))
    best = searched_links(data, settings).best
    assert best.context.is_held(2) == held
    assert [link.delay for link in best.equations[0].links] == pytest.approx([4.3], abs=0.15)


def test_common_factors_of_many_series_leave_only_the_links_between_their_own_parts():
    rng = np.random.default_rng(0)
    own = rng.standard_normal((10, ROWS))
    own[1] += np.roll(own[0], 2)
    own[6] += np.roll(own[4], 3)
    values = own + rng.uniform(0.7, 2, (10, 1)) * rng.standard_normal(ROWS)
    columns = {"t": np.arange(ROWS)} | {f"s{k}": series for k, series in enumerate(values)}
    assert links_in(columns).keys() == {("s0", "s1"), ("s4", "s6")}


def test_what_a_series_does_between_its_samples_makes_no_sure_link_that_skips_it():
    rng = np.random.default_rng(3)
    u = lag(rng.standard_normal(ROWS), 1)
    a = lag(np.roll(u.repeat(10), 43) + 0.1 * rng.standard_normal(10 * ROWS), 20)
    b = lag(np.roll(a, 70) + 0.3 * rng.standard_normal(10 * ROWS), 30)
    columns = {"t": np.arange(ROWS), "u": u, "a": noisy(rng, a[::10], 0.01), "b": noisy(rng, b[::10], 0.01)}
    data = load_data(columns, None, None, settings := Settings(inputs=("u",), draws=100))
    links = searched_links(data, settings)
    table = links.outcome(torch.Generator(), Monitor()).extras["links"]
    chances = {(k["source"], k["target"]): k["probability"] for k in table}
    assert chances["u", "a"] > 0.99 and chances["a", "b"] > 0.99 and 0.1 < chances["u", "b"] <= 0.5


def test_two_sensors_that_drift_apart_get_a_warning():
    columns = {name: values[::10] for name, values in fine_chain(4).items()}
    twin = noisy(np.random.default_rng(0), 2 * columns["b"] + np.sin(columns["t"] / 90), 0.1)
    warnings = torchtide.fit(columns | {"b2": twin}, draws=100).warnings
    assert any("may be two sensors of one quantity: b" in warning for warning in warnings)


def test_two_sensors_may_be_the_only_states():
    rng = np.random.default_rng(0)
    level = lag(rng.standard_normal(300), 20)
    columns = {"t": np.arange(300), "a": noisy(rng, level, 0.1), "b": noisy(rng, level)}
    assert second_sensors(as_prepared(columns)) == [(1, 0)]
