import copy
import json
import re

import pytest
import sympy
import torch
from scipy import stats
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchtide
from helpers import ROOT, record, selected, sparse_library
from torchtide import InputError
from torchtide.engine.outcome import Bell
from torchtide.forecast.bands import write_csv
from torchtide.posterior.result import FORMAT
from torchtide.posterior.summary import describe

HOSTILE = '=cmd|<script>alert(1)</script> $\\frac$ "x"'


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, (times, states, _) = tmp_path_factory.mktemp("run"), record("exponential")
    terms = [re.sub(r"\bx", "cmd_script_alert_script_frac_x", term) for term in sparse_library("exponential")["terms"]]
    torchtide.fit({"t": times, HOSTILE: states[:, 0]}, terms=terms, delay_range=(0.5, 2), out=folder)
    return folder


def test_a_run_loads_whole(driven, tmp_path):
    driven.save(tmp_path / "a")
    loaded = torchtide.load(tmp_path / "a")
    assert loaded.to_dict() == driven.to_dict() and str(loaded) == str(driven)
    assert torch.equal(loaded.predict([101.0, 105.0]).paths, driven.predict([101.0, 105.0]).paths)


def test_a_stored_run_of_format_1_still_opens():
    posterior = torchtide.load(ROOT / "tests" / "stored" / "format1")
    assert posterior.delays["tau"]["mean"] == pytest.approx(2.3, abs=0.1)
    assert posterior.predict([0.0, 40.0], 0.0, inputs={"u": 1.0}).median[-1] == pytest.approx(3, rel=0.1)


def test_a_stored_run_of_format_2_still_opens():
    posterior = torchtide.load(ROOT / "tests" / "stored" / "format2")
    assert posterior.to_dict()["hidden"] == ["y"] and posterior.parameters["k"]["mean"] == pytest.approx(0.5, rel=0.1)
    assert float(posterior.predict([0.0, 60.0], [0.0, 0.0]).median[-1]) == pytest.approx(2, rel=0.1)


def test_a_stored_run_of_format_3_still_opens():
    posterior = torchtide.load(ROOT / "tests" / "stored" / "format3")
    assert posterior.functions["f"]([1.0]).mean() == pytest.approx(1, abs=0.1)  # x' = 2 / (1 + x_tau**4) - x
    assert float(posterior.predict([0.0, 1.0], 0.0).median[-1]) == pytest.approx(2 * 0.632, rel=0.15)


def test_a_stored_run_of_format_4_still_opens():
    posterior = torchtide.load(ROOT / "tests" / "stored" / "format4")  # b' = 0.6 a(t - 6) - 0.3 b, with forcing
    link = max(posterior.links, key=lambda link: link["strength"])
    assert (link["source"], link["target"]) == ("a", "b") and link["delay"]["mean"] == pytest.approx(6, abs=0.5)
    assert float(posterior.predict([0.0, 5.0], [3.0, 0.0]).median[-1, 1]) == pytest.approx(6 * 0.777, rel=0.25)


def test_headings_stay_text_and_apart():
    one = torch.ones(1)
    assert write_csv({"=1+1": one, "a,b": one}, None) == '\'=1+1,"a,b"\n1,1\n'
    band = torch.ones(1, 2)
    head = torchtide.Forecast(("x", "x_measured"), one, *[band] * 6, 0, None, []).to_csv().splitlines()[0].split(",")
    assert len(set(head)) == len(head) == 11


def test_a_run_and_its_data_can_move_together(run_cli, tmp_path):
    run_cli("simulate", "sprott", "--out", "a/d.csv")
    assert run_cli("fit", "a/d.csv", "--terms", "sin(x_tau)", "--out", "a/run")[0] == 0
    (tmp_path / "a").rename(tmp_path / "b")
    assert run_cli("fit", "--config", "b/run/config.yaml", "--out", "again")[0] == 0


@pytest.mark.figures
def test_awkward_names_and_sizes_cost_no_export(tmp_path):
    times, states, _ = record("exponential")
    terms = ["x/(1+x/state)", "exp(-x_tau/noise)"]
    settings = {"terms": terms, "require": [f"x:{term}" for term in terms], "delays": [3e14], "out": tmp_path}
    posterior = torchtide.fit(3e14 * times, states, **settings)
    assert {"noise", "noise_", "state_"} <= set(posterior.to_arviz().posterior) and "dx/dt" in repr(
        posterior.to_module()
    )
    assert not any("could not be made" in warning for warning in posterior.warnings)


@pytest.mark.figures
def test_a_figure_that_fails_does_not_cost_the_fit(exponential, tmp_path, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.draw", lambda *_, **__: 1 / 0)
    exponential.save(tmp_path)
    assert "could not be made" in (tmp_path / "report.html").read_text()
    assert torchtide.load(tmp_path).delays == exponential.delays


def test_draws_with_no_delay_are_in_no_bin_of_its_histogram(exponential):
    posterior = copy.deepcopy(exponential)
    posterior._run.result.delays["tau"]["sd"] = 1.0  # so that the bins reach under zero
    posterior._run.draws.delays[::2] = torch.nan
    (outline, _) = posterior.plot_delay().axes[-1].patches
    delays, heights = outline.get_xy().T
    assert delays.min() < -1 and heights[delays < 0].max() == 0
    assert heights.sum() / 2 == pytest.approx(0.5)


def test_result_json_is_strict_and_follows_the_interface(folder):
    result = json.loads((folder / "result.json").read_text(), parse_constant=pytest.fail)
    assert result["format"] == FORMAT and {"states", "delays", "equations", "noise", "warnings"} <= result.keys()
    for row in result["equations"][result["states"][0]]:
        assert {"term", "pip", "selected", "mean", "sd", "lo", "hi"} <= row.keys() and sympy.sympify(
            row["term"]
        ).free_symbols


def test_a_run_is_not_overwritten_by_accident(exponential, folder):
    before = (folder / "result.json").read_bytes()
    with pytest.raises(InputError, match="already holds a run"):
        exponential.save(folder)
    assert (folder / "result.json").read_bytes() == before


def test_tensorboard_gets_traces_histograms_figures_and_text(folder):
    tags = EventAccumulator(str(folder)).Reload().Tags()
    assert {"delay/tau/chain_0", "model_size/chain_0"} <= set(tags["scalars"])
    assert {"weights", "noise", "inclusion"} <= {tag.split("/")[0] for tag in tags["scalars"]}
    assert "delay_posterior/tau" in tags["histograms"] and len(tags["images"]) == 9
    assert {"equation/text_summary", "settings/text_summary"} <= set(tags["tensors"])


def test_the_report_is_self_contained_and_a_heading_stays_text(folder):
    page = (folder / "report.html").read_text()
    assert (
        page.count("data:image/png") == 9
        and "<math" in page
        and "http" not in re.sub(r'src="data[^"]*"|http-equiv', "", page)
    )
    assert "<script" not in page and "&lt;script&gt;" in page
    assert torchtide.load(folder).predict([21.0]).to_csv().startswith("t,cmd_")


def test_exports_say_what_the_result_says(exponential):
    weights = {term: row["mean"] for term, row in selected(exponential).items()}
    assert (
        sympy.simplify(exponential.to_sympy()["x"] - sum(w * sympy.sympify(term) for term, w in weights.items())) == 0
    )
    assert r"\mathrm{exp}\left( - x\left(t - \tau\right)\right)" in exponential.to_latex()
    assert float(exponential.to_arviz().posterior["weight"].sel(term="x").mean()) == pytest.approx(
        weights["x"], rel=1e-3
    )
    assert "<math" in exponential._repr_html_() and exponential.plot_fit().axes[0].get_ylabel() == "x"


def test_a_summary_never_averages_two_modes_but_its_interval_spans_both():
    row = describe([(0.6, Bell(1.0, 0.1, 0.1)), (0.4, Bell(5.0, 0.1, 0.1))])
    assert (row["mean"], row["sd"]) == pytest.approx((1, 0.1))
    assert (row["lo"], row["hi"]) == pytest.approx(
        (stats.norm(1, 0.1).ppf(0.025 / 0.6), stats.norm(5, 0.1).isf(0.025 / 0.4))
    )


@pytest.mark.figures
def test_the_report_of_a_network_opens_with_its_picture_and_has_every_figure(tmp_path):
    torchtide.load(ROOT / "tests" / "stored" / "format4").save(tmp_path / "run")
    page = (tmp_path / "run" / "report.html").read_text()
    assert "could not be made" not in page and page.index("data:image/png") < page.index("<table")
