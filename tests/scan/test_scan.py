"""Scans, against what is known in closed form."""

import csv
import math
import re

import numpy as np
import pytest
import yaml
from scipy.special import lambertw

from torchtide import InputError

HUTCHINSON = {"equations": {"x": "r*x*(1 - x_tau)"}, "parameters": {"r": 1.0, "tau": 1.0}, "history": {"x": 0.5}}


@pytest.fixture
def scan_file(run_cli, tmp_path):
    def scan(model, *words):
        (tmp_path / "model.yaml").write_text(yaml.safe_dump(model))
        code, printed, message = run_cli("scan", "model.yaml", *words, "--out", "scan.csv")
        assert code == 0 and (tmp_path / "scan.png").exists(), message
        with (tmp_path / "scan.csv").open() as table:
            return [{key: float(cell or "nan") for key, cell in row.items()} for row in csv.DictReader(table)], printed

    return scan


def test_the_delayed_logistic_starts_to_cycle_at_half_pi(scan_file):
    rows, printed = scan_file(HUTCHINSON, "--vary", "tau", 0.5, 2, "--points", 16)
    assert [row["steady"] for row in rows] == [row["tau"] < math.pi / 2 for row in rows]
    assert float(re.search(r"At tau = ([\d.]+)", printed)[1]) == pytest.approx(math.pi / 2, abs=0.001)
    for row in (row for row in rows if row["steady"]):
        assert row["lyapunov"] == pytest.approx(lambertw(-row["tau"]).real / row["tau"], rel=1e-3)
        assert row["low"] == row["high"] == pytest.approx(1)
    first_cycle = next(row for row in rows if row["cycle"])
    assert first_cycle["period"] == pytest.approx(4 * first_cycle["tau"], rel=0.02)


def test_the_chart_of_stability_has_its_edge_at_half_pi(scan_file):
    rows, _ = scan_file(HUTCHINSON, "--vary", "tau", 0.5, 2, "--vary", "r", 0.5, 2, "--points", 6)
    assert [row["probability_stable"] for row in rows] == [row["r"] * row["tau"] < math.pi / 2 for row in rows]


def test_mackey_glass_is_chaotic_at_a_delay_of_30(scan_file):
    """Its largest exponent there is about 0.007 (Farmer, 1982)."""
    model = {"equations": {"x": "0.2*x_tau/(1 + x_tau**10) - 0.1*x"}, "parameters": {"tau": 30}, "history": {"x": 0.9}}
    (cycling, chaotic), _ = scan_file(model, "--vary", "tau", 10, 30, "--points", 2)
    assert cycling["cycle"] == chaotic["chaos"] == 1 and chaotic["lyapunov"] == pytest.approx(0.007, rel=0.25)


def test_a_blow_up_is_a_regime(scan_file):
    model = {"equations": {"x": "c + x**2 - x_tau"}, "parameters": {"c": 0, "tau": 0.5}, "history": {"x": 0.1}}
    (resting, growing), _ = scan_file(model, "--vary", "c", 0.1, 1, "--points", 2)
    assert resting["low"] == pytest.approx(0.5 - math.sqrt(0.15)) and growing["unbounded"] == 1


def test_a_forced_model_is_judged_with_its_forcing(scan_file):
    model = {"equations": {"x": "a*sin(t) - x + 0*x_tau"}, "parameters": {"a": 1, "tau": 1}, "history": {"x": 0}}
    rows, _ = scan_file(model, "--vary", "a", 1, 2, "--points", 2)
    for row in rows:
        assert (row["high"], row["period"]) == pytest.approx((row["a"] / math.sqrt(2), 2 * math.pi), rel=0.01)


def test_a_fit_is_scanned_over_its_input_and_marks_extrapolation(driven):
    points = driven.scan("u", [0.0, 0.5, 100.0], draws=8).to_dict()["points"]
    gain = driven.to_dict()["process"][0]["gain"]["value"]
    assert points[1]["low"]["mean"] - points[0]["low"]["mean"] == pytest.approx(gain / 2, rel=0.02)
    assert [point["extrapolation"] for point in points[1:]] == [False, True]


@pytest.mark.parametrize(
    ("name", "values", "cause"),
    [("tua", [1, 2], "tua"), ("tau", [], "values"), ("tau", np.linspace(1, 2, 200_000), "limit")],
)
def test_a_scan_that_cannot_be_made_says_why(exponential, name, values, cause):
    with pytest.raises(InputError, match=cause):
        exponential.scan(name, values)
