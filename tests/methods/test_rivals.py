"""Default fits of records that pass for a plain delay, or that once defeated the search."""

import numpy as np
import pytest
from scipy import integrate, signal

import torchtide
from helpers import NO_CURVES, scipy_solution, selected, within_four_sds


def noisy(clean, share, seed=0):
    return clean + share * clean.std() * np.random.default_rng(seed).standard_normal(len(clean))


def solve(rate, start, times):
    step = times[1] - times[0]
    return integrate.solve_ivp(rate, (0, times[-1]), start, t_eval=times, rtol=1e-8, atol=1e-10, max_step=step).y


def moves(seed, hold):
    levels = np.r_[0, np.random.default_rng(seed).uniform(-1, 1, 99)]
    return lambda t: levels[np.maximum(t // hold, 0).astype(int)]


def in_doubled_interval(row, truth):
    return row["lo"] - (row["hi"] - row["lo"]) / 2 < truth < row["hi"] + (row["hi"] - row["lo"]) / 2


def test_a_damped_spring_gets_no_delay_unless_second_order_is_ignored():
    times = np.linspace(0, 25, 250)
    path = noisy(solve(lambda t, s: [s[1], -2.5 * s[0] - 0.3 * s[1] - s[0] ** 3], [1.5, 0], times)[0], 0.02)
    posterior = torchtide.fit(times, path)
    assert posterior.to_dict()["explanation"] == "second order with no delay"
    assert posterior.to_dict()["probability_of_delay"] < 0.2 and posterior.to_dict()["hidden"] == ["x_dot"]
    truth = solve(lambda t, s: [s[1], -2.5 * s[0] - 0.3 * s[1] - s[0] ** 3], [1.5, 0], np.linspace(0, 28, 281))[0]
    np.testing.assert_allclose(posterior.predict([26.0, 28.0]).median[:, 0], truth[[260, 280]], atol=0.01)
    assert not torchtide.fit(times, path, terms=["x", "x_tau"]).to_dict()["hidden"]


@pytest.mark.parametrize("dead_time", [0.0, 6.5])
def test_a_second_lag_is_not_counted_as_dead_time(dead_time):
    times, u = np.arange(400.0), moves(1, 40)
    y = solve(lambda t, s: [(2 * u(np.array(t - dead_time)) - s[0]) / 6, (s[0] - s[1]) / 20], [0, 0], times)[1]
    result = torchtide.fit({"t": times, "y": 20 + noisy(y, 0.02), "u": u(times)}, inputs="u", **NO_CURVES).to_dict()
    (plant,) = result["process"]
    assert (
        in_doubled_interval(plant["gain"], 2)
        and in_doubled_interval(plant["time_constant"], 20)
        and in_doubled_interval(plant["second_time_constant"], 6)
    )
    assert in_doubled_interval(plant["dead_time"], dead_time) if dead_time else result["probability_of_delay"] < 0.5


def test_each_input_has_its_own_dead_time():
    times, u, w = np.arange(400.0), moves(1, 33), moves(2, 52)
    (y,) = solve(lambda t, s: (u(np.array(t - 4.4)) - 2 * w(np.array(t - 17.3)) - s) / 12, [0], times)
    record = {"t": times, "y": noisy(y, 0.03), "u": u(times), "w": w(times)}
    posterior = torchtide.fit(record, inputs=["u", "w"], draws=200, ignore=["curves", "second-order"])
    assert within_four_sds(posterior.delays["tau"], 4.4) and within_four_sds(posterior.delays["tau2"], 17.3)


@pytest.mark.parametrize("dead_time", [3.0, 21.0])
def test_a_constant_input_is_a_step_at_the_start_and_a_late_response_widens_the_range(dead_time):
    times = np.linspace(0, 60, 200)
    y = 30 - 4 * 1.5 * np.expm1(-(times - dead_time).clip(0) / 7)
    posterior = torchtide.fit(
        {"t": times, "y": noisy(y, 0.02), "u": 4 + 0 * times}, inputs="u", ignore=["curves", "second-order"]
    )
    (plant,) = posterior.to_dict()["process"]
    assert (
        in_doubled_interval(plant["gain"], 1.5)
        and in_doubled_interval(plant["time_constant"], 7)
        and in_doubled_interval(plant["dead_time"], dead_time)
    )
    assert any("read as a step" in warning for warning in posterior.warnings)


def test_a_spread_delay_is_given_with_its_mean_and_spread():
    times = np.arange(300) * 0.25
    path = solve(lambda t, s: np.r_[s[0] * (1 - s[-1]), -np.diff(s) * 6 / 2.3], [0.6] * 7, times)[0]
    delay = torchtide.fit(times, noisy(path, 0.04), draws=200, ignore=["curves", "seasons"]).delays["tau"]
    assert within_four_sds(delay, 2.3) and within_four_sds(delay["spread"], 2.3 / 6**0.5)


def test_seasons_are_found_beside_the_delay_and_the_time_may_be_in_a_term():
    times = np.linspace(0, 60, 400)
    path = scipy_solution(lambda t, x, past: -0.8 * past[0] + np.cos(0.6 * t + 1), [2.0], [1.6], times)[:, 0].numpy()
    result = torchtide.fit(times, noisy(path, 0.03), draws=200, ignore=["curves", "memory"]).to_dict()
    assert within_four_sds(result["delays"]["tau"], 1.6) and within_four_sds(
        result["constants"]["period"], 2 * np.pi / 0.6
    )
    assert "periodic forcing" in result["explanation"]
    fading = solve(lambda t, x: 3 * np.exp(-0.1 * t) - 0.4 * x, [0], times)[0]
    assert within_four_sds(
        torchtide.fit(times, noisy(fading, 0.02), terms=["1", "x", "exp(-k*t)"]).to_dict()["constants"]["k"], 0.1
    )


def test_small_counts_get_a_count_likelihood():
    times = np.arange(120) * 0.25
    path = scipy_solution(lambda t, x, past: x * (1 - past[0] / 6), [1.0], [1.9], times)[:, 0].numpy()
    counts = np.random.default_rng(1).poisson(path).astype(float)
    result = torchtide.fit(times, counts, draws=200, ignore=["curves", "memory", "second-order"]).to_dict()
    assert result["noise_law"]["x"] == "poisson" and within_four_sds(result["delays"]["tau"], 1.9)


def test_a_slow_sensor_is_not_taken_for_dynamics():
    times = np.arange(400) * 0.1
    path = scipy_solution(lambda t, x, past: x * (1 - past[0]), [0.2], [1.9], times)[:, 0].numpy()
    wander = signal.lfilter([0.6], [1, -0.8], np.random.default_rng(0).standard_normal(400))
    posterior = torchtide.fit(times, path + 0.1 * wander, terms=["@polynomial"], consider="slow-sensor")
    assert set(selected(posterior)) == {"x", "x*x_tau"} and within_four_sds(posterior.delays["tau"], 1.9)
    assert 0.6 < posterior.to_dict()["noise_memory"] < 0.9
    ahead = posterior.predict([7.0], after={"t": times[:60], "x": path[:60]}, draws=20)
    assert "taken to be independent" in " ".join(ahead.warnings)


def test_a_smooth_noisy_input_is_not_cut_into_steps():
    def u(t):
        return 1 + 3 * np.exp(-((t - 9) ** 2) / 9) + 2 * np.exp(-((t - 30) ** 2) / 25)

    times = np.arange(50.0)
    (x,) = solve(lambda t, x: u(t - 5) - 0.5 * x, [2], times)
    posterior = torchtide.fit({"t": times, "x": noisy(x, 0.02), "u": noisy(u(times), 0.03, 1)}, inputs="u")
    assert posterior.delays["tau"]["mean"] == pytest.approx(5, abs=0.2)


@pytest.mark.parametrize("record", ["one sine", "one pulse", "noise"])
def test_a_record_that_cannot_show_a_delay_says_so(record):
    times = np.linspace(0, 90, 200)
    columns = {
        "one sine": {"x": noisy(np.sin(0.4 * times - 1.7), 0.05), "u": np.sin(0.4 * times)},
        "one pulse": {"x": noisy(np.cosh((times - 40) / 9) ** -2, 0.02)},
        "noise": {"x": noisy(times, 1e6)},
    }[record]
    posterior = torchtide.fit({"t": times} | columns, inputs=list(columns)[1:])
    assert 0.2 < posterior.to_dict()["probability_of_delay"] < 0.8 and "do not tell" in str(posterior)
    cause = {"one sine": "response to one sine", "one pulse": "a single swing"}.get(record)
    assert cause is None or any(cause in warning for warning in posterior.warnings)


def test_a_short_transient_at_uneven_times_is_not_skipped_by_a_long_delay():
    def rate(t, x, past):
        return np.array([x[0] * (1 - 0.3 * x[0] - x[1]), 0.5 * past[0][0] * past[0][1] - 0.6 * x[1]])

    times = np.sort(np.random.default_rng(3).uniform(0, 70, 300))
    path = np.stack(
        [noisy(own, 0.04, k) for k, own in enumerate(scipy_solution(rate, [0.9, 0.4], [1.1], times).numpy().T)], 1
    )
    path[::2, 0] = path[1::2, 1] = np.nan
    posterior = torchtide.fit(times, path, terms=["x", "y", "x**2", "x*y", "x_tau*y_tau"])
    assert within_four_sds(posterior.delays["tau"], 1.1)
    profile = posterior.to_dict()["delay_profile"]
    assert profile["delays"][np.argmax(profile["log_evidence"])] == pytest.approx(1.1, abs=0.3)


def test_ten_samples_are_fitted_with_a_warning():
    times = np.arange(10.0)
    posterior = torchtide.fit(times, noisy(8 / (1 + 30 * np.exp(-0.9 * times)), 0.01))
    assert set(selected(posterior)) == {"x", "x**2"} and "With 10 rows" in " ".join(posterior.warnings)


def test_rounding_the_data_or_reordering_the_terms_changes_nothing():
    times = np.linspace(0, 20, 80)
    path = noisy(scipy_solution(lambda t, x, past: -1.2 * np.tanh(past[0]), [1.0], [1.5], times)[:, 0].numpy(), 0.15)
    terms = ["1", "x", "x_tau", "tanh(x_tau)", "sin(x_tau)", "x_tau**3"]
    first, second = (
        {row["term"]: row["pip"] for row in torchtide.fit(times, values, terms=own).to_table()}
        for values, own in ((path, terms), (path.round(6), terms[::-1]))
    )
    assert first == pytest.approx(second, abs=0.02)


def test_a_smooth_rate_keeps_its_normal_draws_and_says_that_they_failed_their_check():
    """One coordinate of Roessler's flow."""
    times = np.linspace(0, 90, 300)

    def rate(_, x):
        return [-x[1] - x[2], x[0] + 0.2 * x[1], 0.2 + x[2] * (x[0] - 5.7)]

    x = integrate.solve_ivp(rate, (0, 90), [-6, 3, 0], t_eval=times, rtol=1e-9).y[0]
    fit = torchtide.fit(times, x + 0.1 * np.random.default_rng(0).standard_normal(300), draws=200)
    result = fit.to_dict()
    assert "any smooth function" in result["explanation"] and result["diagnostics"]["sampler"] == "laplace"
    assert any("did not converge" in warning for warning in fit.warnings)
    assert 0.0099 < result["probability_of_delay"] < 0.1
