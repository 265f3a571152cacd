import csv
import dataclasses
import inspect
import json
import subprocess
import sys

import numpy as np
import pytest

import torchtide
from helpers import ROOT
from torchtide.cli import build_parser
from torchtide.config import Settings, make_settings, read_config
from torchtide.keywords import Keywords
from torchtide.systems import SYSTEMS


@pytest.fixture
def data(run_cli):
    assert run_cli("simulate", "exponential", "--out", "d.csv")[0] == 0
    return "d.csv"


def test_simulate_fit_and_predict_work_together_and_a_flag_overrides_the_config(run_cli, data, tmp_path):
    code, printed, _ = run_cli(
        "fit", data, "--config", ROOT / "configs/exponential.yaml", "--terms", "-x", "exp(-x_tau)", "--out", "r"
    )
    assert code == 0 and "Read 2001 rows" in printed
    result = json.loads((tmp_path / "r/result.json").read_text())
    assert [row["term"] for row in result["equations"]["x"]] == ["-x", "exp(-x_tau)"] and result["delay_range"] == [
        0.2,
        10,
    ]
    assert run_cli("predict", "r", "--history", "x=-1", "--until", 2, "--dt", 0.5, "--out", "f.csv")[0] == 0
    rows = list(csv.reader((tmp_path / "f.csv").read_text().splitlines()))
    assert rows[:2] == [["t", "x", "x_lo", "x_hi"], ["0", "-1", "-1", "-1"]] and rows[-1][0] == "2"
    assert run_cli("predict", "r", "--until", 21)[1].splitlines()[1].startswith("20,")
    assert run_cli("fit", "--config", "r/config.yaml", "--out", "again")[0] == 0
    assert json.loads((tmp_path / "again/result.json").read_text())["equations"] == result["equations"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("fit nothing.csv", "nothing.csv does not exist"),
        ("fit d.csv --terms sin(x", "malformed"),
        ("fit d.csv --terms x*q", "unknown column 'q'"),
        ("fit d.csv --states z", "no column 'z'"),
        ("fit d.csv --config bad.yaml", "did you mean delay_range"),
        ("fit d.csv --delay-range 1 50", "only 20 long"),
        ("fit d.csv --delay-range 3 1", "the lower first"),
        ("fit d.csv --device nowhere", "not available"),
        ("fit d.csv --max-delays 9", "from 0 to 3"),
        ("fit d.csv --method paper --max-delays 2", "needs one delay"),
        ("fit d.csv --out d.csv", "cannot be made"),
        ("fit d.csv --wrong", "--wrong"),
        ("predict nowhere --until 3", "does not exist"),
        ("simulate unknown", "mackey-glass"),
    ],
)
def test_bad_input_gives_one_sentence_and_exit_2(run_cli, data, tmp_path, words, cause):
    (tmp_path / "bad.yaml").write_text("delay_rang: [1, 2]\n")
    code, _, message = run_cli(*words.split())
    assert code == 2 and cause in message and message.count("\n") == 1
    assert not list(tmp_path.glob("runs/*"))


def test_help_does_not_import_torch():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "torchtide", "--help"], capture_output=True, text=True, check=True
    )
    assert "predict" in done.stdout and "numpy" not in done.stderr and " torch\n" not in done.stderr


@pytest.mark.parametrize("name", list(SYSTEMS)[:5])
def test_each_study_has_its_config(name):
    settings = make_settings(read_config(ROOT / "configs" / f"{name}.yaml"))
    assert (list(settings.terms), settings.delay_range) == (SYSTEMS[name].terms, SYSTEMS[name].delay_range)


def test_a_sweep_runs_in_two_processes_and_resumes(run_cli, data, tmp_path):
    (tmp_path / "in").mkdir()
    for name in ("a.csv", "=b.csv"):
        (tmp_path / "in" / name).write_text((tmp_path / data).read_text())
    np.savez_compressed(tmp_path / "in/c.npz", x=np.arange(500.0))
    whole = (tmp_path / "in/c.npz").read_bytes()
    (tmp_path / "in/c.npz").write_bytes(whole[:60] + b"\xff" * 40 + whole[100:])
    (tmp_path / "s.yaml").write_text("terms: [x, exp(-x_tau)]\nsweep:\n  files: [in]\n")
    launch = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--rdzv-backend=c10d",
        "--rdzv-endpoint=127.0.0.1:0",
    ]
    subprocess.run(
        [*launch, "--local-addr=127.0.0.1", "-m", "torchtide", "sweep", "s.yaml", "--out", "o"],
        check=True,
        capture_output=True,
    )
    first = (tmp_path / "o/summary.csv").read_text()
    rows = list(csv.DictReader(first.splitlines()))
    assert [(row["job"], row["status"][:6]) for row in rows] == [
        ("'=b.csv-seed0", "done"),
        ("a.csv-seed0", "done"),
        ("c.npz-seed0", "failed"),
    ]
    (tmp_path / "o/a.csv-seed0/result.json").unlink()
    printed = run_cli("sweep", "s.yaml", "--out", "o")[1]
    assert (
        "a.csv-seed0: done" in printed and "b.csv" not in printed and (tmp_path / "o/summary.csv").read_text() == first
    )


def test_an_unforeseen_error_fails_one_job_alone(run_cli, tmp_path, monkeypatch):
    def fit_data(data, settings, progress):
        raise RuntimeError(f"seed {settings.seed}\nran out of memory")

    monkeypatch.setattr("torchtide.sweeps.fit_data", fit_data)
    (tmp_path / "s.yaml").write_text("sweep: {systems: [sprott], seeds: 2}")
    assert run_cli("sweep", "s.yaml", "--out", "o")[0] == 0
    statuses = [row["status"] for row in csv.DictReader((tmp_path / "o/summary.csv").read_text().splitlines())]
    assert statuses == [f"failed: RuntimeError: seed {seed} ran out of memory" for seed in (0, 1)]


def test_every_setting_is_a_typed_keyword_and_a_flag():
    settings = {field.name for field in dataclasses.fields(Settings)}
    assert settings <= {*Keywords.__annotations__, *inspect.signature(torchtide.fit).parameters}
    assert Keywords.__annotations__.keys() <= settings <= vars(build_parser().parse_args(["fit"])).keys()
