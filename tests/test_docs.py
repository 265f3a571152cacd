"""Runs every command and snippet of the README and the docs, and every script at its smallest size."""

import contextlib
import importlib
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
DATA = os.environ.get("TORCHTIDE_DATA")
# Published dead times and delays, with room for the roughness of real data.
EXPECTED = {"gas-furnace": (22, 32), "dryer": (0.1, 0.3), "blowflies": (13, 16.5), "tclab": (2, 25)}


def blocks(page):
    return re.findall(r"^```(bash|python|yaml|text)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def run_line(line, run_cli):
    words = shlex.split(line, comments=True)
    words = words[1:] if words[0] == "scripts/env.sh" else words
    if words[0] == "pytest" or words[:2] == ["pip", "install"]:
        return ""  # how this very test came to run
    if words[0] != "torchtide":
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        subprocess.run(line, shell=True, check=True, env=os.environ | {"PATH": path}, capture_output=True)
        return ""
    code, printed, message = run_cli(*words[1:])
    assert code == 0, message
    for name, (low, high) in EXPECTED.items():
        if f"fit data/{name}" in line:
            assert low < float(re.search(r"The (?:delay|dead time) tau\d* is (\S+)", printed)[1]) < high
    return printed


NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?"


def is_printed(line, printed):
    """Word for word, and each number to within 5%: draws differ between machines."""
    words = (r"\s+".join(map(re.escape, re.split(r"\s+", part))) for part in re.split(NUMBER, line.strip()))
    shown = pytest.approx([*map(float, re.findall(NUMBER, line))], rel=0.05)
    return any([*map(float, found.groups())] == shown for found in re.finditer(f"({NUMBER})".join(words), printed))


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_examples_of_a_page_run(page, run_cli, tmp_path):
    if " data/" in page.read_text():
        if not DATA:
            pytest.skip("TORCHTIDE_DATA does not name a folder with the tutorial's records")
        (tmp_path / "data").symlink_to(DATA)
    (tmp_path / "configs").symlink_to(ROOT / "configs")
    names, printed = {}, ""
    for language, code in blocks(page):
        if language == "python":
            exec(code, names)
        elif language == "yaml":  # its first line is a comment with the name of its file
            (tmp_path / code.split()[1]).write_text(code)
        elif language == "text":
            code, printed = (re.sub(r"-\d{8}-\d{6}", "", text) for text in (code, printed))  # a run's date
            assert [line for line in code.splitlines() if not is_printed(line, printed)] == [], printed
            if page.name == "README.md":  # which leaves nothing out
                assert re.sub(NUMBER, "0", code).split() == re.sub(NUMBER, "0", printed).split()
        else:
            printed = "".join(run_line(line, run_cli) for line in code.splitlines())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_what_a_page_links_to_exists(page):
    text = page.read_text()
    assert all((page.parent / target).exists() for target in re.findall(r"(?<!\")\]\(([^)#]+)", text))
    assert all((ROOT / script).exists() for script in re.findall(r"scripts/[\w/]+\.\w+", text))


def test_every_benchmark_serves_a_published_figure():
    listing = subprocess.run([sys.executable, ROOT / "scripts/benchmarks"], capture_output=True, text=True, check=True)
    named = {
        name for page in PAGES for name in re.findall(r"python scripts/benchmarks ([a-z][\w-]+)", page.read_text())
    }
    assert named == set(re.findall(r"^  (\S+)", listing.stdout, re.MULTILINE))


SMALLEST = {
    "train": ("--steps 2", "What the hybrid has learned"),
    "neural_feedback": ("--steps 2", "Trained further"),
    "neural_surrogate": ("--steps 2", "posterior rollouts"),
    "bench_recovery": ("--systems mackey-glass --noise 0.1 --seeds 1", "1/1"),
    "bench_records": ("--cases dead-time --seeds 1", "1/1"),
    "bench_forecast": ("--systems exponential --seeds 1 --attractor-runs 0", "history -1"),
    "bench_given": ("--samples 31 --seeds 1", "| 31 |"),
    "bench_sampler": ("--sweeps 3 --loop-sweeps 1", "mackey-glass"),
}


@pytest.mark.parametrize(
    "name",
    sorted(
        path.stem
        for path in (ROOT / "scripts").rglob("*.py")
        if "def main" in path.read_text() and path.stem != "__main__"
    ),
)
def test_a_script_runs(name, monkeypatch, tmp_path, capsys):
    """The scripts that take minutes at any size only have their imports and flags checked."""
    if name == "bench_discovery":
        pytest.importorskip("pysindy")
    words, expected = SMALLEST.get(name, ("--help", "usage:"))
    script = importlib.import_module(name)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name, *words.split()])
    monkeypatch.setattr(
        script, "in_parallel", lambda work, groups, *_: ([work(*a) for a in g] for g in groups), raising=False
    )
    with contextlib.suppress(SystemExit):
        script.main()
    assert expected in capsys.readouterr().out
