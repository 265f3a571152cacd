"""Each rule that acts after the evidence: what it changes, and that the result says so."""

import itertools
import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import signal

import torchtide
from helpers import grid, normal, scipy_solution
from torchtide.config import Settings
from torchtide.data.records import Record
from torchtide.data.sources import load_data
from torchtide.engine.outcome import Bell, Component, Rival
from torchtide.engine.path.grid import Grid
from torchtide.methods.checks import Checks
from torchtide.methods.excitation import Excitation, Shape, shape_of
from torchtide.systems import add_noise
from torchtide.terms.library import build_library


def test_a_model_that_only_describes_its_record_counts_half_for_a_delay():
    checks = Checks()
    assert checks.probability_of_delay([(0.7, True, None), (0.3, False, None)]) == 0.7 and not checks.sentences
    assert checks.probability_of_delay([(0.8, True, Shape.STEADY_CYCLE), (0.2, False, None)]) == pytest.approx(0.4)
    assert "steady cycle" in checks.sentences[0]


def test_the_allowance_for_many_links_is_that_of_a_prior_with_lower_odds():
    """Three series with two possible links each, all independent, enumerated under both priors."""
    patterns = torch.tensor([*itertools.product((0, 1, 1, 1), (0, 0, 0, 1))])  # odds of 3 and of 1/3
    counts = patterns.sum(1, True).expand(-1, 3)
    none = (1 / (1 + 3 / 3) / (1 + 1 / 3 / 3)) ** 3
    assert (checks := Checks()).allow_for_links_tried(counts) == pytest.approx(1 - none)
    assert "Among 3 series" in checks.sentences[0]
    assert Checks().allow_for_links_tried(counts + torch.tensor([1, 0, 0])) == 1


def test_many_unrelated_series_do_not_get_a_delay():
    x = signal.lfilter([1], [1, -0.6], np.random.default_rng(5).standard_normal((120, 8)), axis=0)
    result = torchtide.fit(np.arange(120.0), x, draws=200).to_dict()
    assert result["verdict"] != "delay" and "how many were tried" in " ".join(result["checks"])


def test_an_interval_ends_where_the_range_does():
    checks = Checks()
    assert checks.clip(1.0, 2.0, (0.0, 5.0)) == (1.0, 2.0) and not checks.sentences
    assert checks.clip(-0.5, 2.0, (0.0, 5.0)) == (0.0, 2.0) and checks.sentences


@pytest.mark.parametrize(("unfinished", "expected"), [([], "delay"), (["delay"], "delay"), (["no delay"], "undecided")])
def test_a_verdict_waits_only_for_the_search_of_the_opposite_answer(unfinished, expected):
    assert (checks := Checks()).within_budget("delay", unfinished) == expected
    assert bool(checks.sentences) == (expected == "undecided")


def test_a_steady_cycle_ties_its_delay_with_that_a_period_longer():
    def rate(t, x, past):
        return np.array([-x[0] - 2 * np.tanh(past[0][1]), 2 * (x[0] - x[1])])

    times = grid(35, 70, 140)
    x, y = add_noise(scipy_solution(rate, [0.5, 0.5], [2.5], times), 0.1, 3).T
    record, terms = {"t": times, "x": x, "y": y}, ["x", "y", "tanh(y_tau)"]
    result = torchtide.fit(record, terms=terms, delay_range=(1, 12), draws=50).to_dict()
    later = sum(rival["probability"] for rival in result["alternatives"] if rival["delays"]["tau"] > 5)
    assert result["delays"]["tau"]["mean"] < 3 and later > 0.05 and "plus one period" in " ".join(result["checks"])


def test_a_fit_that_is_far_worse_in_one_block_gets_no_weight_from_bagging():
    nodes = Grid([Record(torch.arange(80.0).double(), torch.zeros(80, 1), torch.zeros(80, 0))], 1.0)
    problem, errors = SimpleNamespace(grid=nodes, radian=100.0), torch.ones(3, 80, dtype=torch.float64)
    errors[1, 5] += 2e5
    errors[2] += 10 * (-1) ** (torch.arange(80) // 10)  # better in every other block, and as good in all
    rng, checks = torch.Generator().manual_seed(0), Checks()
    weights = checks.bag(rng, problem, {"best": 0, "spoilt": -1e5, "uneven": -3}, errors)
    shares = torch.tensor([*weights.values()]).softmax(0)
    assert shares.tolist() == pytest.approx([0.5, 0, 0.5], abs=0.05) and "resamplings" in checks.sentences[0]


def test_where_the_estimates_differ_between_blocks_the_intervals_are_widened():
    times = grid(0, 60, 300)
    hurried = scipy_solution(lambda t, x, past: 1.8 * x * (1 - past[0]), [0.5], [1.0], times * (1 + times / 400))
    settings = {"terms": ["x", "x*x_tau"], "delay_range": (0.2, 2), "draws": 50}
    result = torchtide.fit(times, hurried + 0.02 * normal(1, 300, 1), **settings).to_dict()
    assert float(re.search(r"made (\S+) times as wide", " ".join(result["checks"]))[1]) > 1.1


@pytest.mark.parametrize("damping", [0.0, 0.15])
def test_two_shifted_sines_show_no_mechanism_unless_they_fade(damping):
    t, noise = np.arange(120) / 8, 0.03 * np.random.default_rng(4).normal(size=(2, 120))
    x, y = np.exp(-damping * t) * np.sin([t + 0.9, t]) + noise
    result = torchtide.fit({"t": t, "x": x, "y": y}, terms=["x", "y", "x_tau", "y_tau"], draws=100).to_dict()
    assert (result["no_mechanism"] is None) == bool(damping) and (damping or result["verdict"] == "undecided")


def _shape(period, delay, terms, exact, lead):
    """Of an equation for one sine, whose log evidence leads that of one without a delay by `lead`."""
    times, library = grid(0, 399, 400), build_library(terms, ["x"], [], 1, {}, {})
    x, bell = (2 * torch.pi * times / period).sin()[:, None] * (1 + times / 200).cos()[:, None], Bell(1.0, 0.1, 0.1)
    delayed = Component(1.0, {(0, k): bell for k in range(len(terms))}, (Bell(delay, 0.1, 0.1),), {}, exact=exact)
    rivals = [Rival(delayed, library, lead), Rival(replace(delayed, delays=()), library, 0.0)]
    path = SimpleNamespace(mean=x, step=1.0, record=0 * times)
    outcome, data = SimpleNamespace(path=path, rivals=rivals, idle_inputs=[]), load_data(times, x, None, Settings())
    return shape_of(delayed, library, replace(Excitation.of(data, outcome, False), one_orbit=False))


def test_a_small_gain_from_reading_an_echo_shows_no_delay():
    assert _shape(20, 26, ["x", "x_tau"], exact=False, lead=8) == Shape.NEAR_ECHO
    assert _shape(20, 26, ["x", "x_tau"], exact=False, lead=80) is None
    assert _shape(20, 26, ["x", "x_tau"], exact=True, lead=8) is None
    assert _shape(20, 7, ["x", "x_tau"], exact=False, lead=8) is None


def test_one_coordinate_of_a_coarsely_sampled_flow_gets_no_delay_of_a_few_samples():
    def lorenz(t, x, _):
        return np.array([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])

    times = grid(0, 12, 121)
    x = add_noise(scipy_solution(lorenz, [-8, 7, 27], [12.0], times)[:, :1], 0.03, 0)
    result = torchtide.fit(times, x, ignore=["second-order", "memory", "curves", "drift"], draws=50).to_dict()
    assert result["verdict"] == "undecided" and result["no_mechanism"] == Shape.FEW_SAMPLES


@pytest.mark.parametrize("size", [0, 3])
def test_jumps_withhold_the_verdict_and_normal_forcing_does_not(size):
    kicks = 0.1 * np.random.default_rng(0).standard_normal(200) + size * (np.arange(200) % 45 == 30)
    x = signal.lfilter([1], [1, -0.8], kicks)
    result = torchtide.fit(np.arange(200.0), x, terms=["x", "x_tau"], delay_range=(2, 8), draws=50).to_dict()
    assert ("4 time(s), first at 30" in " ".join(result["warnings"])) == bool(size)
    assert not size or (result["verdict"] == "undecided" and result["alternatives"][0]["probability"] < 0.9)


def test_own_terms_of_a_state_far_from_zero_get_no_verdict():
    """They give a delay of 1.752, with an interval of 0.001."""
    times = grid(0, 60, 300)
    x = add_noise(scipy_solution(lambda t, x, past: -0.2 * x - 0.9 * past[0], [1.0], [2.0], times), 0.05, 0)
    result = torchtide.fit(times, 1e5 + x / x.std(), terms=["1", "x", "x_tau", "x*x_tau"], draws=50).to_dict()
    assert result["verdict"] == "undecided" and "Subtract 100000 from it" in " ".join(result["warnings"])
    assert [link["probability"] for link in result["links"]] == [0.8]


def test_a_short_delay_is_not_ruled_out_by_forcing_that_rings():
    """x' = -0.15 x - 0.5 x(t - 2) + smooth forcing, by Euler's method. Forcing with two poles fits it as well."""
    rng, below = np.random.default_rng(0), np.zeros(42)
    below[[0, 1, -1]] = 1, 0.15 / 20 - 1, 0.5 / 20
    x = signal.lfilter([1], np.polymul(below, [1, -0.975]), rng.standard_normal(8000))[2000::20]
    x = x / x.std() + 0.1 * rng.standard_normal(300)
    result = torchtide.fit(np.arange(300.0), x, terms=["x", "x_tau"], delay_range=(0.5, 12), draws=100).to_dict()
    assert result["probability_of_delay"] > 0.3 and any("oscillation" in sentence for sentence in result["checks"])


def test_forcing_that_makes_a_single_swing_does_not_rule_out_a_delay():
    library = build_library(["x"], ["x"], [], 1, {}, {})
    decay, one_swing = (
        Component(1.0, {(0, 0): Bell(-0.01, 0.1, 0.1)}, ()),
        Excitation(one_swing=True),
    )
    assert shape_of(decay, library, one_swing) is None
    assert shape_of(replace(decay, exact=False), library, one_swing) == Shape.ONE_SWING


def test_a_forced_delay_is_not_ruled_out_by_a_hidden_lag():
    """x' = -0.1 x - 0.2 x(t - 5) + white forcing, by Euler's method."""
    rng, below = np.random.default_rng(0), np.zeros(102)
    below[[0, 1, -1]] = 1, 0.1 / 20 - 1, 0.2 / 20
    x = signal.lfilter([1], below, rng.standard_normal(7000))[1000::20]
    record = np.arange(300.0), x / x.std() + 0.1 * rng.standard_normal(300)
    result = torchtide.fit(*record, draws=50, ignore=["curves", "seasons", "drift"]).to_dict()
    assert result["verdict"] == "undecided" and "through a hidden lag" in " ".join(result["checks"])
