"""Each rule that acts after the evidence: what it changes, and that the result says so."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy import signal

import torchtide
from helpers import grid, normal, scipy_solution
from torchtide.methods.checks import Checks
from torchtide.methods.excitation import Shape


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
    times = grid(60, 100, 200)
    cycle = scipy_solution(lambda t, x, past: 1.9 * x * (1 - past[0]), [0.5], [1.0], times)
    noisy = cycle + 0.02 * normal(0, 200, 1)
    result = torchtide.fit(times, noisy, terms=["x", "x*x_tau"], delay_range=(0.2, 7), draws=50).to_dict()
    shortest, other = sorted(result["alternatives"][:2], key=lambda rival: rival["delays"]["tau"])
    assert shortest["delays"]["tau"] == pytest.approx(1, abs=0.02) and other["delays"]["tau"] > 5
    assert other["probability"] > 0.1 and "plus one period" in " ".join(result["checks"])


def test_where_no_equation_is_exact_the_intervals_are_widened_and_the_result_says_so():
    times = grid(0, 60, 300)
    path = scipy_solution(lambda t, x, past: 2 * past[0] / (1 + past[0] ** 10) - x, [0.7], [2.0], times)
    wrong_terms = ["1", "x", "x_tau"]
    result = torchtide.fit(times, path + 0.01 * normal(1, 300, 1), terms=wrong_terms, draws=50).to_dict()
    assert "times as wide" in " ".join(result["checks"]) and math.isfinite(result["delays"]["tau"]["sd"])
