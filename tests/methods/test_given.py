import json

import numpy as np
import pytest
import torch
import yaml
from scipy import integrate, signal, special

import torchtide
from bench_given import MODEL, TRUTH, bound, record
from helpers import grid, scipy_solution, within_four_sds
from helpers import record as example
from torchtide import InputError


def noise(seed, count):
    return np.random.default_rng(seed).standard_normal(count)


def decay(parameters, rate="-k*x", **more):
    return {"equations": {"x": rate}, "parameters": parameters, "observe": {"x": {"noise": "normal"}}} | more


TIMES = np.linspace(0, 6, 40)
DECAYING = 2 * np.exp(-0.6 * TIMES) + 0.03 * noise(0, 40)


@pytest.fixture(scope="module")
def hutchinson():
    return torchtide.fit(*record(31, 0), model=MODEL)


def test_a_delay_is_found_without_starting_values_and_its_interval_is_at_the_bound(hutchinson):
    for (name, true), least in zip(TRUTH.items(), bound(31), strict=True):
        row = hutchinson.parameters[name]
        assert within_four_sds(row, true) and row["sd"] / true == pytest.approx(least, rel=0.35)
    assert hutchinson.delays["tau"]["mean"] == hutchinson.parameters["tau"]["mean"] and not hutchinson.warnings


def test_a_skewed_posterior_and_its_marginal_likelihood_match_quadrature():
    times = np.arange(6.0)
    counts = np.array([9.0, 2, 1, 0, 0, 0])
    model = decay({"k": [0.05, 8]}, history={"x": [1, 100]}, observe={"x": {"noise": "poisson"}})
    posterior = torchtide.fit(times, counts, model=model)
    rates, starts = np.geomspace(0.05, 8, 800), np.geomspace(1, 100, 800)
    means = starts[:, None, None] * np.exp(-rates[:, None] * times)
    density = np.exp((counts * np.log(means) - means - special.gammaln(counts + 1)).sum(-1))
    low, middle, high = np.interp([0.025, 0.5, 0.975], density.sum(0).cumsum() / density.sum(), rates)
    assert high - middle > 1.5 * (middle - low)
    row = posterior.parameters["k"]
    assert [row["lo"], row["mean"], row["hi"]] == pytest.approx([low, middle, high], rel=0.05)
    assert posterior.to_dict()["diagnostics"]["log_marginal"] == pytest.approx(np.log(density.mean()), abs=0.05)


@pytest.mark.figures
def test_hidden_states_are_fitted_through_counts_and_forecast(tmp_path):
    def rate(t, x, past):
        return np.array([-0.8 * x[0] * x[1] / 900, 0.8 * past[0][0] * past[0][1] / 900 - 0.3 * x[1]])

    times = np.arange(60.0)
    path = scipy_solution(rate, [900, 4], [2.5], times).numpy()
    model = {
        "equations": {"s": "-b*s*i/900", "i": "b*s_tau*i_tau/900 - 0.3*i"},
        "parameters": {"b": [0.1, 3], "tau": [0.3, 9]},
        "history": {"s": 900, "i": 4},
        "observe": {"ill": {"mean": "i/2", "noise": "poisson"}},
    }
    table = {"t": times[:45], "ill": np.random.default_rng(1).poisson(path[:45, 1] / 2)}
    fitted = torchtide.fit(table, model=model, out=tmp_path)
    posterior = torchtide.load(tmp_path)
    assert (
        within_four_sds(posterior.parameters["b"], 0.8)
        and within_four_sds(posterior.delays["tau"], 2.5)
        and str(posterior) == str(fitted)
    )
    assert (posterior.states, posterior.to_dict()["hidden"]) == (["ill"], ["s", "i"])
    forecast = posterior.predict(times[45:], measurement=True)
    assert forecast.hidden["s"]["median"].tolist() == pytest.approx(path[45:, 0], rel=0.25)
    assert forecast.measured_lo.min() >= 0 and not forecast.measured_hi.frac().any()
    np.testing.assert_allclose(posterior.to_module()(times).detach()[:, 0], path[:, 1] / 2, atol=4)
    assert {"b", "tau"} <= set(posterior.to_arviz().posterior) and not posterior.warnings
    assert "Priors" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("model", "warning"),
    [
        (decay({"a": [0.1, 5], "b": [0.1, 5]}, "-a*b*x"), "a, b are known only in combination"),
        (decay({"k": [0.1, 5], "c": [1e-6, 1e-4]}, "c - k*x"), "did not narrow c"),
        (decay({"k": [0.1, 0.58]}), "k presses on its upper bound"),
        (decay({"k": [0.01, 5]}, "-k"), "does not fit well"),
    ],
)
def test_what_the_data_leave_open_is_said(model, warning):
    assert any(warning in own for own in torchtide.fit(TIMES, DECAYING, model=model).warnings)


def test_a_rate_that_may_be_zero_gets_a_note_and_no_warning():
    posterior = torchtide.fit(TIMES, DECAYING, model=decay({"k": [0.1, 5], "c": [1e-5, 10]}, "c - k*x"))
    assert "hardly tell c from zero" in " ".join(posterior.to_dict()["checks"]) and not posterior.warnings


def test_separate_modes_are_kept():
    posterior = torchtide.fit(TIMES, DECAYING, model=decay({"k": [-2, 2]}, "-k**2*x"))
    modes = posterior.to_dict()["alternatives"]
    assert sorted(mode["constants"]["k"] for mode in modes) == pytest.approx([-(0.6**0.5), 0.6**0.5], abs=0.02)
    assert modes[0]["probability"] == pytest.approx(0.5, abs=0.06)


def test_each_record_may_have_its_own_parameter_and_a_name_left_out_gets_a_stated_prior():
    records = [2 * np.exp(-k * TIMES) + 0.02 * noise(seed, 40) for seed, k in enumerate((0.4, 1.1))]
    posterior = torchtide.fit([TIMES] * 2, records, model=decay({}, per_record=["k"]))
    assert within_four_sds(posterior.parameters["k[1]"], 0.4) and within_four_sds(posterior.parameters["k[2]"], 1.1)
    assert "wide priors" in str(posterior)


def test_a_delay_may_change_with_an_input():
    def flow(t):
        return 1 + 0.4 * np.sin(0.3 * np.maximum(t, 0))

    def feed(t):
        return np.sin(np.maximum(t, 0)) ** 2

    times = np.linspace(0, 30, 200)
    solved = integrate.solve_ivp(lambda t, x: feed(t - 2.5 / flow(t)) - x, (0, 30), [0], t_eval=times, rtol=1e-8)
    table = {"t": times, "x": solved.y[0] + 0.01 * noise(0, 200), "u": feed(times), "flow": flow(times)}
    model = decay({"k": [0.1, 5], "volume": [0.5, 8]}, "k*(u_tau - x)", delays={"tau": "volume/flow"})
    posterior = torchtide.fit(table, model=model)
    assert [posterior.parameters[name]["mean"] for name in ("k", "volume")] == pytest.approx([1, 2.5], rel=0.03)


def test_a_dead_time_behind_steps_is_found_between_the_samples():
    times = np.arange(80.0)
    y = 3 * -np.expm1(-(times - 14.4).clip(0) / 6) + np.expm1(-(times - 44.4).clip(0) / 6) + 0.03 * noise(0, 80)
    model = decay({"gain": [0.1, 10], "lag": [1, 50], "tau": [0.5, 30]}, "(gain*u_tau - x)/lag", history={"x": 0})
    posterior = torchtide.fit({"t": times, "x": y, "u": 3.0 * (times >= 10) - (times >= 40)}, model=model)
    assert within_four_sds(posterior.delays["tau"], 4.4) and within_four_sds(posterior.parameters["lag"], 6)


def test_a_chaotic_record_is_fitted_by_its_path():
    ranges = {"b": [0.05, 1], "g": [0.02, 0.5], "n": [2, 20], "tau": [5, 50]}
    model = {"equations": {"x": "b*x_tau/(1 + x_tau**n) - g*x"}, "parameters": ranges}
    posterior = torchtide.fit(*example("mackey-glass-20", 0.1)[:2], model=model)
    assert all(
        within_four_sds(posterior.parameters[name], true) for name, true in zip(ranges, (0.2, 0.1, 10, 20), strict=True)
    )
    assert posterior.to_dict()["engine"] == "path"


def test_random_forcing_is_allowed_for():
    path = signal.lfilter([1], [1, -np.exp(-0.2)], noise(2, 400))
    posterior = torchtide.fit(np.arange(400.0), path, model=decay({"k": [0.01, 3]}))
    assert within_four_sds(posterior.parameters["k"], 0.2) and posterior.parameters["k"]["sd"] > 0.02


def test_as_few_samples_as_unknowns_plus_two_will_do():
    assert within_four_sds(
        torchtide.fit(TIMES[::12], DECAYING[::12], model=decay({"k": [0.1, 5]})).parameters["k"], 0.6
    )
    with pytest.raises(InputError, match="too few samples"):
        torchtide.fit(TIMES[::15], DECAYING[::15], model=decay({"k": [0.1, 5]}))


def test_a_comparison_prefers_the_true_model_and_refuses_other_data(hutchinson):
    logistic = MODEL | {"parameters": MODEL["parameters"] | {"tau": 0}}
    discovery = torchtide.fit(*record(31, 0), terms=["x", "x*x_tau", "x**2"])
    rows = torchtide.compare(hutchinson, torchtide.fit(*record(31, 0), model=logistic), discovery)
    assert rows[0]["log_marginal"] > rows[1]["log_marginal"] + 20 and "prefer" in str(rows)
    assert 0 < rows[0]["log_marginal"] - rows[2]["log_marginal"] < 9  # a discovery pays for its search
    with pytest.raises(InputError, match="different data"):
        torchtide.compare(hutchinson, torchtide.fit(*record(31, 1), model=MODEL))


def test_a_model_is_simulated_discovered_and_fitted_again_from_the_file_of_that_discovery(run_cli, tmp_path):
    (tmp_path / "m.yaml").write_text(yaml.safe_dump(MODEL))
    values = ["r=0.8", "K=2000", "tau=3", "x=3500"]
    assert run_cli("simulate", "m.yaml", "--until", 30, "--dt", 0.5, "--set", *values, "--out", "clean.csv")[0] == 0
    clean = np.loadtxt(tmp_path / "clean.csv", delimiter=",", skiprows=1)
    truth = scipy_solution(lambda t, x, past: 0.8 * x * (1 - past[0] / 2000), [3500], [3], grid(0, 30, 61))
    torch.testing.assert_close(torch.as_tensor(clean[:, 1:]), truth, rtol=1e-4, atol=0)
    run_cli("simulate", "m.yaml", "--until", 30, "--dt", 0.5, "--set", *values, "--noise", 0.05, "--out", "d.csv")
    assert run_cli("fit", "d.csv", "--terms", "@polynomial", "--out", "found")[0] == 0
    assert run_cli("fit", "d.csv", "--model", "found/model.yaml", "--out", "again")[0] == 0
    assert within_four_sds(json.loads((tmp_path / "again/result.json").read_text())["parameters"]["tau"], 3)
    assert "log marginal" in run_cli("compare", "found", "again")[1]
    assert "leaves K" in run_cli("simulate", "m.yaml", "--until", 3, "--set", "r=1", "tau=1")[2]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"paramters": {}}, "did you mean parameters"),
        ({"parameters": {"rate": [1, 2]}, "equations": {"x": "-rtae*x"}}, "parameters.rate .*did you mean rtae"),
        ({"parameters": {"k": [2, 1]}}, "parameters.k has an empty range"),
        ({"parameters": {"k": {"lognormal": [1, 0.5]}}}, "factor above 1"),
        ({"observe": {"x": {"noise": "poison"}}}, "observe.x.noise .*did you mean poisson"),
        ({"observe": {"x": {"noise": "poisson"}}}, "fractional count"),
        ({"equations": {"x": "__import__('os').getcwd()"}}, "equations.x may hold only"),
        ({"equations": {"x": "-k*x" + "+x" * 300}}, "equations.x is longer than the limit"),
        ({"equations": {"x": "-k*y_tau"}}, "past of y"),
        ({"history": {"y": 1}}, "history has the unknown name 'y'"),
    ],
)
def test_a_wrong_model_gets_one_sentence_that_names_the_key(change, cause):
    with pytest.raises(InputError, match=cause):
        torchtide.fit(TIMES, DECAYING + 1, model=decay({"k": [0.1, 5]}) | change)
