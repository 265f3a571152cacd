"""The prior that a process which has stayed in a range does not run far out of it."""

from functools import cache

import numpy as np
import pytest
import torch

import torchtide
from torchtide.data.records import Record
from torchtide.methods.auto.runaways import time_in_its_range

LEFT_OUT, KEPT = "run far out of it were left out", "runs far out of the range of its record"
STEP, PARTS = 0.25, 10


def forced(rate, sd, rows, seed, start=0.0):
    """Samples of x' = rate(x) + white forcing of the size sd(x), with a little noise."""
    rng, x, path = np.random.default_rng(seed), start, []
    for shocks in rng.normal(size=(rows, PARTS)):
        path.append(x)
        for shock in shocks:
            x += rate(x) * STEP / PARTS + sd(x) * shock * (STEP / PARTS) ** 0.5
    return STEP * np.arange(rows), np.array(path) * (1 + 0.01 * rng.normal(size=rows))


def skewed(seed):
    """It is pulled back harder from below than from above, so a square fits it, which has a threshold of escape."""
    return forced(lambda x: -x * (2.0 if x < 0 else 0.4), lambda _: 1.0, 300, seed)


@cache
def with_a_square():
    return torchtide.fit(*skewed(0), terms=["1", "x", "x**2"])


def test_draws_that_escape_are_left_out_and_the_band_stays_bounded():
    posterior, (t, x) = with_a_square(), skewed(0)
    assert any(LEFT_OUT in sentence for sentence in posterior.to_dict()["checks"])
    ahead = posterior.predict(t[-1] + t[::10])
    assert (ahead.hi - ahead.lo).max() < 2 * np.ptp(x)


def test_the_printed_probability_and_interval_are_those_of_the_draws_that_stay():
    run = with_a_square()._run
    square = next(row for row in run.result.equations["x"] if row["term"] == "x**2")
    weights = run.draws.weights[:, 0, run.library.names.index("x**2")]
    assert float(weights.ne(0).double().mean()) == pytest.approx(square["pip"], abs=0.01)
    assert float(weights[weights != 0].median()) == pytest.approx(square["mean"], abs=0.5 * square["sd"])


@cache
def very_skewed():
    return forced(lambda x: -x * (8.0 if x < 0 else 0.3), lambda _: 1.0, 1100, 1)


def test_where_the_leaders_run_away_one_that_stays_is_printed_with_a_warning():
    result = torchtide.fit(*very_skewed(), terms=["1", "x", "x**2"]).to_dict()
    assert "x**2" not in [row["term"] for row in result["equations"]["x"] if row["selected"]]
    assert any("the best that stays is printed" in warning for warning in result["warnings"])


def test_where_every_equation_runs_away_the_result_says_so():
    result = torchtide.fit(*very_skewed(), terms=["1", "x", "x**2"], require=["x**2"]).to_dict()
    assert any(KEPT in warning for warning in result["warnings"])


def test_an_unstable_plant_that_its_input_holds_stays_unstable():
    rng, (pole, gain), x, rows = np.random.default_rng(0), (np.exp(0.5 * STEP), np.expm1(0.5 * STEP) / 0.5), 0.0, []
    for dither, shock in rng.normal(size=(200, 2)):
        rows.append((x, u := dither - 1.5 * x))
        x = pole * x + gain * u + 0.1 * shock
    x, u = np.array(rows).T
    result = torchtide.fit(STEP * np.arange(200), x, inputs={"u": u}, terms=["x", "u"]).to_dict()
    growth = next(row for row in result["equations"]["x"] if row["term"] == "x")
    assert result["unexplained"]["x"] > 0 and growth["lo"] < 0.5 < growth["hi"]
    assert not any(KEPT in warning for warning in result["warnings"])


def test_a_record_that_grows_keeps_its_growth():
    t, x = forced(lambda x: 0.3 * x, lambda x: 0.2 * x, 120, 0, 1.0)
    result = torchtide.fit(t, x, terms=["1", "x", "x**2"]).to_dict()
    growth = next(row for row in result["equations"]["x"] if row["term"] == "x")
    assert growth["selected"] and growth["lo"] < 0.3 < growth["hi"]
    assert not any(KEPT in warning for warning in result["warnings"])


def test_a_record_has_been_in_its_range_since_it_covered_half_of_it():
    t = torch.linspace(0, 100, 1001, dtype=torch.float64)
    cycle, growth = (Record(t, x[:, None], t[:, None][:, :0]) for x in (t.sin(), 2 ** (t / 5)))
    assert time_in_its_range(cycle) > 100 - 2 * np.pi
    assert time_in_its_range(growth) == pytest.approx(5, abs=0.2)
