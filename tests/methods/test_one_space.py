"""Settings only edit the prior, and any term may enter at any order."""

import warnings

import numpy as np
import pytest
import torch
from scipy import integrate, signal, special

import torchtide
from helpers import grid, normal, scipy_solution, selected, tensor, within_four_sds
from torchtide import finish
from torchtide.methods import discovery
from torchtide.methods.links.scorer import LinkScorer
from torchtide.posterior.mixed import _forcing_at, mixed


def lagged_plant(seed):
    """Of order one or two, with a dead time or none."""
    rng, t = np.random.default_rng(seed), np.arange(160.0)
    u, late = np.repeat(np.r_[0, rng.uniform(-1, 1, 15)], 10), 3 * (seed % 2)
    lags = np.polymul([rng.uniform(4, 8), 1], [2, 1] if seed > 0 else [1])
    y = signal.lsim(([1], lags), np.r_[np.zeros(late), u][:160], t, interp=False)[1]
    return {"t": t, "u": u, "y": y + 0.02 * rng.standard_normal(160)}


@pytest.mark.parametrize("seed", range(2))
def test_forbidding_an_idle_term_or_dropping_a_row_moves_no_probability(seed):
    def probabilities(record, **settings):
        result = torchtide.fit(record, inputs=["u"], draws=50, **settings).to_dict()
        return [result["probability_of_delay"], *(result["orders"].get(order, 0) for order in "123")]

    whole = probabilities(record := lagged_plant(seed))
    assert probabilities(record, forbid=["y**2"]) == pytest.approx(whole, abs=0.15)
    assert probabilities({name: column[:-1] for name, column in record.items()}) == pytest.approx(whole, abs=0.15)


def test_a_known_dead_time_is_kept_and_so_is_the_order():
    result = torchtide.fit(lagged_plant(1), inputs=["u"], delays=[3], draws=50).to_dict()
    assert result["delays"]["tau"]["mean"] == 3 and len(result["process"][0]["poles"]) == 2


@pytest.mark.parametrize("setting", [{"terms": ["@default"]}, {"forbid": ["a**2"]}, {"max_delays": 3}])
def test_no_setting_of_the_prior_turns_the_links_off(setting):
    rng, x = np.random.default_rng(3), np.zeros((420, 4))
    for k in range(8, 420):
        x[k] = 0.5 * x[k - 1] + rng.standard_normal(4) + [0, 0.8 * x[k - 3, 0], 0.8 * x[k - 6, 1], 0]
    posterior = torchtide.fit({"t": np.arange(400.0), **dict(zip("abcd", x[20:].T, strict=True))}, draws=100, **setting)
    found = {(link["source"], link["target"]) for link in posterior.links if link["probability"] > 0.9}
    assert found == {("a", "b"), ("b", "c")}


def test_a_term_may_name_a_delayed_derivative():
    def rate(t, x, past):
        return [x[1], -4 * x[0] + 0.5 * past[0][1] - 0.8 * x[1]]

    times = grid(0, 20, 250)
    x = scipy_solution(rate, [1.0, 0.0], [2.0], times)[:, 0] + 0.003 * normal(0, 250)
    posterior = torchtide.fit(times, x, terms=["x", "x_tau", "x_dot", "x_dot_tau", "x**3"], draws=50)
    assert selected(posterior).keys() == {"x", "x_dot", "x_dot_tau"} and within_four_sds(posterior.delays["tau"], 2)
    assert "x'' = " in str(posterior) and "x'_tau" in str(posterior)


def test_a_default_fit_gives_each_term_the_delay_that_it_needs(tmp_path):
    """With one delay, a second order imitates the late decay, and the delay comes out as 21.1."""

    fine, times = [1.2] * 441, grid(0, 700, 351)
    for _ in range(14_000):  # the midpoint rule, at a step of 0.05
        early, late = (fine[-81] + fine[-80]) / 2, (fine[-441] + fine[-440]) / 2
        fine.append(fine[-1] + 0.05 * (-0.1 * early + 0.2 * late / (1 + late**10)))
    x = torch.tensor(fine[440::40], dtype=torch.float64) + 0.015 * normal(0, 351)
    torchtide.fit(times, x, draws=50).save(tmp_path / "run")
    posterior = torchtide.load(tmp_path / "run")
    assert within_four_sds(posterior.delays["tau"], 4) and within_four_sds(posterior.delays["tau2"], 22)
    assert len(selected(posterior)) == 2 and posterior.predict(grid(700, 720, 5)).median.isfinite().all()


@pytest.mark.parametrize("order", [1, 2])
def test_feedback_has_a_delay_of_its_own_beside_a_dead_time(order):
    """With one delay, a plant of sixth order imitates it. The record is the exact solution of a fine recursion."""
    u, lags = np.repeat(np.random.default_rng(1).uniform(-1, 1, 20), 12), [2.5, 1] if order == 1 else [6, 2.5, 1]
    above, below, _ = signal.cont2discrete(([1], lags), 0.02)
    loop = np.r_[below, np.zeros(600)] + 0.4 * np.r_[np.zeros(600), above[0]]
    y = signal.lfilter(np.r_[np.zeros(250), above[0]], loop, u.repeat(50))[::50]
    record = {"t": np.arange(240.0), "u": u, "y": torch.as_tensor(y) + 0.01 * normal(0, 240)}
    posterior = torchtide.fit(record, inputs="u", draws=50, ignore=["curves", "memory", "seasons"])
    assert selected(posterior).keys() == {"y", "u_tau", "y_tau2", *["y_dot"] * (order - 1)}
    assert within_four_sds(posterior.delays["tau"], 5) and within_four_sds(posterior.delays["tau2"], 12)


def test_a_driven_cubic_spring_is_not_taken_for_a_long_linear_plant():
    def force(t):
        return np.sin(0.7 * t) + np.sin(1.3 * t + 1) + 0.7 * np.sin(0.31 * t + 2)

    def rate(t, x):
        return [x[1], force(t) - x[0] - 0.4 * x[1] - 0.6 * x[0] ** 3]

    t = np.arange(400) * 0.25
    y = integrate.solve_ivp(rate, (0, t[-1]), [0, 0], t_eval=t, rtol=1e-9, atol=1e-9).y[0]
    record = {"t": t, "u": force(t), "y": torch.as_tensor(y) + 0.02 * normal(0, 400)}
    posterior = torchtide.fit(record, inputs=["u"], draws=50)
    assert posterior.to_dict()["verdict"] == "no delay" and selected(posterior).keys() == {"y", "y_dot", "u", "y**3"}
    assert within_four_sds(selected(posterior)["y**3"], -0.6)


def test_a_record_far_from_zero_keeps_its_equation():
    times = grid(0, 25, 250)
    x = scipy_solution(lambda t, x, past: 1.8 * x * (1 - past[0]), [0.1], [1.0], times)[:, 0]
    posterior = torchtide.fit(times, 500 + x + 0.03 * normal(0, 250), draws=50)
    assert selected(posterior).keys() == {"x_tau-501", "(x-501)*(x_tau-501)"}  # the equation about its steady state
    assert within_four_sds(posterior.delays["tau"], 1)
    assert max(posterior.to_dict()["unexplained"].values()) < 1e-3


def test_a_delayed_damping_is_among_the_rivals_of_a_default_fit():
    """A few swings of one damped mode are explained as well by the past position, the past speed, or neither."""

    def rate(t, x, past):
        return [x[1], 4 * np.sin(x[0]) - 6 * past[0][0] - 2.4 * past[0][1]]

    times = grid(0, 12, 250)
    x = scipy_solution(rate, [0.8, 0.0], [0.3], times)[:, 0] + 0.01 * normal(2, 250)
    result = torchtide.fit(times, x, draws=50, ignore=["memory", "curves", "seasons"]).to_dict()
    assert any("x_dot_tau" in rival["equations"].get("x_dot", ()) for rival in result["alternatives"])
    assert result["verdict"] == "undecided"


def test_beside_an_input_each_follower_has_its_own_source_and_delay():
    fine = np.arange(0, 60, 0.005)
    speeds = np.c_[5 + np.sin(0.4 * fine) + np.sin(1.1 * fine) * 0.7, np.full((len(fine), 2), 5.0)]
    for k in range(len(fine) - 1):
        for car, gain, lag in ((1, 0.6, 120), (2, 0.35, 300)):
            seen = speeds[max(k - lag, 0)]
            speeds[k + 1, car] = speeds[k, car] + 0.005 * gain * (seen[car - 1] - seen[car])
    lead, first, second = (speeds[::40] + np.random.default_rng(0).normal(size=(300, 3)) * [0, 0.03, 0.03]).T
    table = {"t": fine[::40], "lead": lead, "a": first, "b": second}
    posterior = torchtide.fit(table, inputs="lead", ignore=["second-order"], draws=200)
    found = {(k["source"], k["target"]): k["delay"]["mean"] for k in posterior.links if k["probability"] > 0.5}
    assert found == pytest.approx({("lead", "a"): 0.6, ("a", "a"): 0.6, ("a", "b"): 1.5, ("b", "b"): 1.5}, abs=0.05)


@pytest.mark.parametrize("share_of_links", [0.3, 0.7])
def test_links_and_equations_that_tie_share_the_verdict_the_links_and_the_draws(share_of_links, monkeypatch, tmp_path):
    rng, x = np.random.default_rng(0), np.zeros((140, 2))
    for k in range(4, 140):
        x[k] = 0.8 * x[k - 1] + rng.standard_normal(2) + [0, 0.6 * x[k - 4, 0]]
    record, apart, run = {"t": np.arange(120.0), "a": x[20:, 0], "b": x[20:, 1]}, [], discovery.outcome_of

    def tied(search):
        outcome = run(search)
        evidence = outcome.diagnostics["log_marginal"] + special.logit(share_of_links)
        monkeypatch.setattr(LinkScorer, "log_evidence", evidence)
        return outcome

    monkeypatch.setattr(LinkScorer, "log_evidence", -np.inf)
    monkeypatch.setattr(discovery, "outcome_of", tied)
    monkeypatch.setattr(finish, "mixed", lambda *parts: apart.extend(parts[:2]) or mixed(*parts))
    torchtide.fit(record, draws=400, effort=0.4, ignore=["curves", "memory"]).save(tmp_path / "run")
    posterior, (leader, other) = (
        torchtide.load(tmp_path / "run"),
        (torchtide.Posterior(finish.finish(k)) for k in apart),
    )
    assert posterior.to_dict()["is_network"] == (share_of_links > 0.5)

    def of_the_link(one):
        return sum(link["probability"] for link in one.links if (link["source"], link["target"]) == ("a", "b"))

    for value in (of_the_link, lambda one: one.to_dict()["probability_of_delay"]):
        assert value(posterior) == pytest.approx(0.7 * value(leader) + 0.3 * value(other), abs=0.02)
    whole, first, second = (one.predict(grid(120, 126, 4)).median for one in (posterior, leader, other))
    assert ((whole > first.minimum(second) - 0.4) & (whole < first.maximum(second) + 0.4)).all()
    assert "0.30. They count in every probability and in forecasts" in " ".join(str(posterior).split())
    mixed_result, own = posterior.to_dict(), leader.to_dict()
    assert mixed_result["alternatives"][0]["probability"] == pytest.approx(0.7 * own["alternatives"][0]["probability"])
    pips = {row["term"]: row["pip"] for row in mixed_result["equations"]["b"] if row["selected"]}
    assert pips["a_tau"] == pytest.approx(of_the_link(posterior), abs=0.1)
    with warnings.catch_warnings(action="ignore"):  # that it has only the printed equation
        assert posterior.to_module() is not None


def test_forcing_keeps_its_slow_power_and_its_memory_on_other_nodes():
    sd, memory, _ = _forcing_at(2.0, tensor([1.0, 1.0]), tensor([[0.0, 0.0], [0.9, 0.0]]), tensor([[0.0, 0.0]] * 2))
    assert memory.numpy() == pytest.approx(np.array([[0, 0], [0.81, 0]]))
    assert (2 * (sd / (1 - memory.sum(1))).square()).tolist() == pytest.approx([1, 100])
