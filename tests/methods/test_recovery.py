import numpy as np
import pytest
import torch

import torchtide
from bench_records import CASES, null_trial
from bench_scaling import ring
from harness import cramer_rao, fit_system
from helpers import clean, full_library, grid, normal, record, scipy_solution, selected, sparse_library, within_four_sds
from torchtide.systems import SYSTEMS, add_noise


def assert_recovered(system, posterior):
    assert system.is_recovered(posterior.to_dict()), str(posterior)
    for row in posterior.to_table():
        assert not row["selected"] or within_four_sds(row, system.equations[row["state"]][row["term"]])
    assert all(within_four_sds(row, true) for row, true in zip(posterior.delays.values(), system.delays, strict=True))


@pytest.mark.parametrize(
    ("name", "noise"),
    [("mackey-glass", 0.15), ("linear", 0.15), ("ikeda", 0.2), ("no-delay", 0.15), ("hutchinson", 0.0)],
)
def test_the_true_equation_is_found_in_an_unpruned_library(name, noise):
    assert_recovered(SYSTEMS[name], torchtide.fit(*record(name, noise)[:2], **full_library(name)))


@pytest.mark.parametrize("case", [name for name in CASES if name not in ("dead-time", "ikeda, two delays allowed")])
def test_awkward_records_are_recovered(case):
    system, times, states, settings = CASES[case](0)
    posterior = fit_system(system, times, states, **settings)
    assert_recovered(system, posterior)
    result = posterior.to_dict()
    assert all(within_four_sds(row, {"K": 37, "n": 10}[name]) for name, row in result["constants"].items())
    assert (result["scale"]["x"] == "log") == (case == "noise that grows")
    assert (len(result["outliers"]) > 20) == (case == "1% outliers")


def test_the_reported_variance_is_near_the_cramer_rao_bound(exponential):
    assert cramer_rao("exponential") * 0.15**2 == pytest.approx(1.8e-4, rel=0.3)
    variance = sum(row["sd"] ** 2 for row in selected(exponential).values()) / 2
    assert 0.8 < variance / (cramer_rao("exponential") * 0.15**2) < 1.5


def test_results_do_not_depend_on_units():
    times, states, _ = record("hutchinson")
    terms = ["1", "x", "x_tau", "x*x_tau", "x**2"]
    plain, scaled = (
        torchtide.fit(times, states, terms=terms),
        torchtide.fit(1e9 + times * 3600, states * 1e-6, terms=terms),
    )
    assert scaled.delays["tau"]["mean"] / 3600 == pytest.approx(plain.delays["tau"]["mean"], rel=1e-5)
    assert selected(scaled)["x*x_tau"]["sd"] * 3600e-6 == pytest.approx(selected(plain)["x*x_tau"]["sd"], rel=1e-3)


def test_the_default_library_holds_the_mackey_glass_equation_in_any_units():
    times, states, _ = record("mackey-glass-20", 0.1)
    result = torchtide.fit(times, 37 * states).to_dict()
    assert [row["term"] for row in result["equations"]["x"] if row["selected"]] == ["x", "x_tau/(1+(x_tau/K3)**n3)"]
    assert within_four_sds(result["constants"]["K3"], 37) and "x_tau**2" in result["library_note"]


@pytest.mark.parametrize("name", ["white noise", "random walk", "decay with smooth forcing"])
def test_noise_gives_no_confident_delayed_term(name):
    assert null_trial(name, 0) == (False, True)


def test_a_missing_term_is_warned_of():
    assert null_trial("ikeda without sin(x_tau)", 0)[1]


@pytest.mark.parametrize("seed", [3, 5])
def test_the_true_equation_at_low_noise_leaves_nothing_unexplained(seed):
    posterior = fit_system(SYSTEMS["mackey-glass-20"], *record("mackey-glass-20", 0.01, seed)[:2])
    assert not any("unexplained" in warning for warning in posterior.warnings)


@pytest.mark.parametrize("seed", [0, 4])
def test_two_delays_are_found_where_each_alone_points_to_an_alias(seed):
    assert_recovered(SYSTEMS["two-delays"], fit_system(SYSTEMS["two-delays"], *record("two-delays", 0.2, seed)[:2]))


def test_the_aliases_of_a_periodic_record_are_all_kept_and_never_averaged():
    times = grid(0, 120, 1500)
    states = add_noise(clean_cycle(times), 0.05, 0)
    posterior = torchtide.fit(times, states, terms=["x", "x*x_tau"], delay_range=(0.3, 7))
    delays = [a["delays"]["tau"] for a in posterior.to_dict()["alternatives"]]
    assert any(abs(delay - 1.013) < 0.02 for delay in delays)
    assert posterior.delays["tau"]["sd"] < 0.02 and min(abs(posterior.delays["tau"]["mean"] - d) for d in delays) < 0.01


def test_a_long_alias_gains_nothing_from_the_rows_of_a_state_that_reads_no_past():
    times = np.linspace(0, 70, 280)
    clean = scipy_solution(
        lambda t, x, past: np.array([-x[0] - 2 * np.tanh(past[0][1]), 2 * (x[0] - x[1])]), [0.5, 0.5], [2.5], times
    )
    rivals = []
    for x, y in (add_noise(clean[140:], 0.1, seed).T for seed in (3, 4, 5)):
        posterior = torchtide.fit(
            {"t": times[140:], "x": x, "y": y}, terms=["x", "y", "tanh(y_tau)"], delay_range=(1, 12)
        )
        rivals += posterior.to_dict()["alternatives"]
    true, longest = (sum(r["probability"] for r in rivals if abs(r["delays"]["tau"] - d) < 0.5) for d in (2.5, 10))
    assert true > 4 * longest > 0  # its prior alone is four times as dense


def clean_cycle(times):
    return SYSTEMS["hutchinson"].solve(times + 100)


def test_terms_that_the_data_cannot_tell_apart_are_named_as_rivals():
    times = grid(0, 10, 300)
    posterior = torchtide.fit(times, 0.05 * (-0.5 * times).exp() + 1e-3 * normal(0, 300), terms=["x", "sin(x)"])
    assert all(0.3 < row["pip"] < 0.7 for row in posterior.to_table())
    assert any("do not decide" in warning for warning in posterior.warnings)


def test_a_term_with_a_pole_is_set_aside():
    posterior = torchtide.fit(*record("ikeda")[:2], terms=["x", "sin(x_tau)", "1/x", "log(x)"], delay_range=(1, 2))
    assert sum("Set aside" in warning for warning in posterior.warnings) == 2 and set(selected(posterior)) == {
        "x",
        "sin(x_tau)",
    }


def test_prior_knowledge_is_obeyed():
    settings = sparse_library("exponential") | {"require": {"x": ["x**2"]}, "forbid": {"x": ["x_tau"]}, "delays": [1.0]}
    posterior = torchtide.fit(*record("exponential")[:2], **settings)
    pips = {row["term"]: row["pip"] for row in posterior.to_table()}
    assert (pips["x**2"], pips["x_tau"], posterior.delays["tau"]["mean"], posterior.delays["tau"]["sd"]) == (
        pytest.approx(1),
        0,
        1,
        0,
    )


def test_states_may_be_measured_at_different_times():
    times, states, _ = record("gene", 0.1)
    states[::2, 0] = states[1::2, 1] = torch.nan
    assert_recovered(SYSTEMS["gene"], torchtide.fit(times, states, **full_library("gene")))


def test_a_long_record_is_used_whole():
    system, times = SYSTEMS["mackey-glass-20"], grid(0, 7000, 7001)
    states = add_noise(system.solve(times), 0.15, 0)
    short, long = (torchtide.fit(times[:n], states[:n], **sparse_library("mackey-glass-20")) for n in (1750, 7001))
    assert_recovered(system, long)
    assert long.delays["tau"]["sd"] < 0.65 * short.delays["tau"]["sd"]
    ahead = grid(7001, 7020, 5)
    assert (long.predict(ahead, draws=50).median - system.solve(ahead)).abs().max() < 0.05


def test_the_papers_method_finds_the_delay_and_the_weights_of_clean_data():
    posterior = torchtide.fit(*clean("exponential")[:2], method="paper", sweeps=200, **sparse_library("exponential"))
    assert posterior.delays["tau"]["mean"] == pytest.approx(1, abs=0.005)
    assert selected(posterior)["exp(-x_tau)"]["mean"] == pytest.approx(10, rel=0.01)


@pytest.mark.parametrize("name", ["exponential", "sprott", "linear"])
def test_the_papers_method_picks_just_the_true_terms_from_noisy_data(name):
    posterior = fit_system(SYSTEMS[name], *record(name, 0.1)[:2], method="paper", sweeps=200)
    assert SYSTEMS[name].is_recovered(posterior.to_dict()), str(posterior)


def test_the_recipe_as_published_can_be_run_and_warns():
    settings = {"method": "paper", "sweeps": 40, "as_published": True, "filter_order": 2, "stencil": 7}
    posterior = torchtide.fit(*record("exponential", 0.02)[:2], **settings, **sparse_library("exponential"))
    assert posterior.delays["tau"]["mean"] == pytest.approx(1, abs=0.03) and "As published" in str(posterior)


def test_the_papers_method_can_prune_correlated_terms():
    posterior = torchtide.fit(
        *record("sprott", 0.02)[:2],
        method="paper",
        sweeps=40,
        max_correlation=0.999,
        terms=["sin(x_tau)", "x", "2*x"],
        delay_range=(2, 4),
    )
    assert any("Set aside 2*x" in warning for warning in posterior.warnings)


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_one_seed_gives_one_result_on_the_chosen_device_and_global_state_is_untouched(method, tmp_path):
    times, states, inputs = record("dead-time")
    settings = {
        "inputs": inputs["u"][:600].numpy(),
        "terms": ["x", "u_tau", "x**2"],
        "method": method,
        "sweeps": 40,
        "device": "cpu",
        "holdout": 0.1,
    }
    arrays, before, threads = (
        (times[:600].numpy(), states[:600].numpy()),
        torch.get_rng_state(),
        torch.get_num_threads(),
    )
    first = torchtide.fit(*arrays, seed=3, **settings)
    with torch.device("meta"):
        again = torchtide.fit(*arrays, seed=3, out=tmp_path, **settings)
        forecast = torchtide.load(tmp_path).predict([28.0, 29.0], draws=20)
        path = again.to_module()([0.0, 1.0], 0.0, method="dopri5")
    assert first.to_dict() == again.to_dict() and torch.equal(first.draws["weights"], again.draws["weights"])
    assert not torch.equal(first.draws["weights"], torchtide.fit(*arrays, seed=4, **settings).draws["weights"])
    assert forecast.median.device.type == path.device.type == "cpu"
    assert torch.equal(before, torch.get_rng_state()) and torch.get_num_threads() == threads


def test_an_exact_chaotic_equation_keeps_laplaces_approximation():
    system = ring(2)
    times, clean, _ = system.clean_record()
    result = torchtide.fit(times, add_noise(clean, 0.15, 0), **system.fit_settings()).to_dict()
    assert system.is_recovered(result) and result["diagnostics"]["sampler"] == "laplace" and not result["warnings"]
