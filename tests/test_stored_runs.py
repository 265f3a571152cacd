"""A run of every format can be fitted again from its own config, and gives about what an earlier method gave."""

import numpy as np
import pytest

import torchtide
from helpers import ROOT
from torchtide.posterior.result import FORMAT


def as_csv(run):
    """The rows that the run was given, with those that it held out."""
    record = run.data.records[0].joined(run.held_out) if run.held_out else run.data.records[0]
    rows = np.column_stack([record.times, record.states, record.inputs]).tolist()
    return "\n".join(",".join(map(str, row)) for row in [["t", *run.data.states, *run.data.inputs], *rows])


@pytest.mark.parametrize("number", range(1, FORMAT + 1))
def test_a_stored_run_repeats_from_its_own_config(number, run_cli, tmp_path):
    stored, words = torchtide.load(folder := ROOT / "tests" / "stored" / f"format{number}"), []
    if "data" not in (run := stored._run).config:  # it was fitted to arrays, which the config cannot name
        (tmp_path / "data.csv").write_text(as_csv(run))
        words = ["data.csv", *(["--inputs", *run.data.inputs] if run.data.inputs else [])]
    code, _, errors = run_cli("fit", *words, "--config", folder / "config.yaml", "--out", "again")
    assert code == 0, errors
    again = torchtide.load(tmp_path / "again")
    assert again._run.data.row_count == run.data.row_count
    for name, then in (stored.delays | stored.parameters).items():
        now = (again.delays | again.parameters)[name]
        assert now["mean"] == pytest.approx(then["mean"], rel=0.1, abs=3 * then["sd"]), name


@pytest.mark.parametrize("folder", sorted((ROOT / "tests" / "stored").iterdir()), ids=lambda folder: folder.name)
def test_a_stored_run_prints_and_exports(folder):
    stored = torchtide.load(folder)
    assert "95% interval" in str(stored) and "<table" in stored._repr_html_()
    assert stored.to_latex(intervals=True).startswith(r"\begin{tabular}")


def test_a_run_of_the_first_format_has_rivals():
    stored = torchtide.load(ROOT / "tests" / "stored" / "format1")
    assert stored.rival(0).delays["tau"]["mean"] == stored.to_dict()["alternatives"][0]["delays"]["tau"]
