import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats

import bench_design
import changing
import torchtide
from helpers import normal, tensor
from torchtide import InputError
from torchtide.design import information
from torchtide.design.candidates import read_candidates

RNG = torch.Generator().manual_seed(0)
TIMES = np.arange(60.0)


def about_one_delay(values, noise, delays):
    return information.about_the_delays(values, noise, tensor([1.0]), delays)


@pytest.fixture(scope="module")
def undecided():
    system = bench_design.System(lambda x, late: -0.15 * late, 2.0, 1.0, 0.05, 60, ["x", "x_tau"])
    return torchtide.fit(system.record([0], TIMES, 1.0, None), terms=system.terms, delay_range=(1, 8))


def test_the_information_about_a_delay_matches_the_linear_gaussian_formula():
    slopes, parameters = normal(0, 3, 40) / 3, normal(1, 1, 2000, 3)
    paths = (parameters @ slopes)[..., None]
    found = about_one_delay(*information.features(paths, 0.25 + 0 * paths), parameters[..., :1])
    exact = -math.log(torch.linalg.inv(torch.eye(3) + slopes @ slopes.T / 0.25)[0, 0]) / 2
    assert abs(found.value - exact) < 3 * found.error < 0.1


def test_under_correlated_forcing_it_matches_generalised_least_squares():
    slope, delays, lags = normal(0, 60) / 4, normal(1, 1, 2000, 1), torch.arange(60.0).double()
    covariance = 0.9 ** (lags[:, None] - lags).abs()
    paths = (delays * slope)[..., None]
    measured = paths[:, :1000] + (normal(2, 1, 1000, 60) @ torch.linalg.cholesky(covariance).T)[..., None]
    found = about_one_delay(*information.forced_features(paths + 1e-3 * normal(3, *paths.shape), measured), delays)
    assert found.value == pytest.approx(math.log(1 + slope @ torch.linalg.solve(covariance, slope)) / 2, abs=0.1)


@pytest.mark.parametrize("apart", [0.0, 2.0, 100.0])
def test_the_information_about_two_normal_rivals_matches_quadrature_and_stays_under_their_entropy(apart):
    chances, values = [0.3, 0.7], 0.6 * normal(0, 2, 2000, 1) + tensor([0, apart])[:, None, None]
    found = information.about_the_equation(RNG, values, 0.64 + 0 * values[:, :1], tensor(chances))
    grid = np.linspace(-8, apart + 8, 4000)
    mixture = 0.3 * stats.norm.pdf(grid) + 0.7 * stats.norm.pdf(grid, apart) + 1e-300
    exact = -integrate.trapezoid(mixture * np.log(mixture), grid) - stats.norm.entropy()
    assert found.value == pytest.approx(exact, abs=0.02) and found.value <= stats.entropy(chances) + 1e-12


def test_a_fitted_dead_time_gains_what_as_many_samples_of_a_ramp_give():
    """y = u(t - tau) is linear in tau on a ramp, so each sample adds the same precision."""
    times = np.arange(30.0, 50)
    table = {"t": np.arange(50.0), "u": np.arange(50.0), "y": np.r_[np.full(30, np.nan), times - 5]}
    table["y"] += 0.5 * np.random.default_rng(0).normal(size=50)
    model = {"parameters": {"tau": [1, 10]}, "observe": {"y": {"mean": "u_tau", "noise": "normal", "sd": 0.5}}}
    candidates = {count: {"times": 50.0 + np.arange(count), "inputs": {"u": lambda t: t}} for count in (20, 300)}
    for row in torchtide.fit(table, model=model).design(candidates).to_table():
        assert row["about_delay"] == pytest.approx(math.log(1 + row["name"] / 20) / 2, abs=0.1)


def test_an_undecided_fit_points_to_a_design_that_prefers_a_start_far_from_rest(undecided):
    assert undecided.to_dict()["verdict"] == "undecided" and "torchtide design RUN" in " ".join(str(undecided).split())
    design = undecided.design(limits={"x": (0, 10)})
    rows = {row["name"]: row["about_equation"] for row in design.to_table()}
    assert rows["go on as before"] < 0.05 and 0.3 < rows["start from x = 10"] <= design.entropy
    assert design.to_table()[0]["name"] in ("start from x = 10", "start from x = 7.5") and design.plot().axes


def test_candidates_are_judged_in_one_batch_as_they_are_alone(driven):
    end = driven._run.end
    steps = {k: {"times": end + TIMES[1:30] / 2, "inputs": {"u": k}} for k in (0.0, 3.0)}
    starts = {f"from {k}": {"times": TIMES[:30] / 2, "history": k, "inputs": {"u": k + 1}} for k in (0.0, 3.0)}
    together = {row["name"]: row for row in driven.design(steps | starts).to_table()}
    for name, candidate in (steps | starts).items():
        (alone,) = driven.design({name: candidate}).to_table()
        assert alone["about_delay"] == pytest.approx(
            together[name]["about_delay"], abs=0.05 + 3 * together[name]["error"]
        )


def test_starts_that_hold_a_forcing_share_a_batch_and_are_judged_as_they_are_apart():
    table, _, _ = changing.record("links", "steady", 1000, rows=600)
    posterior, times = torchtide.fit(table, draws=200), table["t"][:60]
    starts = {level: {"times": times, "history": level} for level in (1.0, 15.0)}
    together = {row["name"]: row for row in posterior.design(starts).to_table()}
    (alone,) = posterior.design({15.0: starts[15.0]}).to_table()
    assert together[15.0]["about_delay"] == pytest.approx(alone["about_delay"], abs=1e-6)
    assert together[15.0]["about_delay"] > together[1.0]["about_delay"]


def test_a_candidate_that_blows_up_is_marked_and_comes_last(undecided):
    calm = {"times": TIMES, "history": 1.0}
    term = next(row["term"] for row in undecided.to_table() if row["selected"])
    design = undecided.design({"wild": calm | {"set": {term: 3}}, "calm": calm})
    assert [row["name"] for row in design.to_table()] == ["calm", "wild"] and "wild: It blows up" in str(design)


@pytest.mark.parametrize(
    ("candidate", "message"),
    [
        ({"times": TIMES, "history": {"y": 1}}, "no state 'y'"),
        ({"times": TIMES, "history": 1, "set": {"k": 1}}, "no delay, parameter or constant 'k'"),
        ({"times": TIMES, "histroy": 1}, "no key 'histroy'"),
        ({"times": TIMES + 100, "inputs": {"u": 1}}, "no inputs"),
        ({"times": TIMES}, "where the record ends"),
        ({"times": [1e12], "history": 1}, "longer than the limit"),
        ({"history": 1}, "needs times"),
    ],
)
def test_a_bad_candidate_is_named_with_its_fault(undecided, candidate, message):
    with pytest.raises(InputError, match=f"candidate 'odd'.*{message}"):
        undecided.design({"odd": candidate})


def test_candidates_come_from_a_file_and_a_name_stays_text_in_the_table(undecided, tmp_path):
    (tmp_path / "plan.yaml").write_text("=kick: {times: [1, 2, 3], history: [[-8, -1, 0], [0, 0, 2]]}\n")
    assert undecided.design(read_candidates(tmp_path / "plan.yaml")).to_csv().splitlines()[1].startswith("'=kick,")
