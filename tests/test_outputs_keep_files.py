"""No command replaces a file that it reads or that was not named, and a failed save leaves nothing behind."""

import errno
import shutil
import threading
import warnings
from pathlib import Path

import pytest
from matplotlib.figure import Figure

import torchtide
from torchtide import InputError
from torchtide.report.figures import as_png


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture(scope="module")
def stored(exponential, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torchtide.report.figures.render_all", lambda run: {})
        exponential.save(folder / "run")
    rows = "".join(f"{k / 100},{(k % 17) / 17}\n" for k in range(1500))
    for name in ("new.csv", "links.csv", "summary.csv"):
        (folder / name).write_text("t,x\n" + rows)
    (folder / "short.csv").write_text("t,x\n" + "".join(rows.splitlines(True)[:160]))
    (folder / "mine").mkdir()
    (folder / "mine/report.html").write_text("mine")
    (folder / "known.yaml").write_text("equations: {x: -x}\nhistory: {x: 1}\n")
    (folder / "here.yaml").write_text("out: .\nsweep: {files: [new.csv]}\n")
    (folder / "many.yaml").write_text("sweep: {files: [new.csv]}\n")
    return folder


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("fit links.csv --out . --overwrite", "is read"),
        ("fit new.csv --out . --overwrite", "not named"),
        ("fit new.csv --out mine --overwrite", "not named"),
        ("fit new.csv --config run/config.yaml --out run --overwrite", "is read"),
        ("fit new.csv --model run/model.yaml --out mine/../run --overwrite", "is read"),
        ("predict run --until 21 --out run/draws.npz", "is read"),
        ("predict run --after short.csv --until 2 --out short.csv", "is read"),
        ("validate run short.csv --out short.csv", "is read"),
        ("simulate known.yaml --until 1 --out known.yaml", "is read"),
        ("sweep many.yaml --out .", "not named"),
        ("sweep here.yaml", "not named"),
        ("update run short.csv --out run --overwrite", "is read"),
    ],
)
def test_a_command_keeps_the_files_that_it_reads_or_was_not_given(run_cli, stored, tmp_path, words, cause):
    shutil.copytree(stored, tmp_path, dirs_exist_ok=True)
    before = contents(tmp_path)
    code, _, message = run_cli(*words.split())
    assert code == 2 and cause in message and contents(tmp_path) == before


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize(("fails", "said"), [(True, "torchtide: No room.\n"), (False, "Warning: No log.\n")])
def test_a_failure_is_one_sentence_and_a_warning_is_one_line(run_cli, monkeypatch, fails, said):
    def demo(out):
        warnings.warn("No log.", stacklevel=1)
        if fails:
            raise InputError("No room.")

    monkeypatch.setattr("torchtide.commands.demo", demo)
    assert run_cli("demo")[2] == said


def test_matplotlib_does_not_warn_while_a_figure_is_drawn():
    def draw():
        (figure := Figure()).subplots().set_xlim(1, 1)
        return figure

    with warnings.catch_warnings(record=True, action="always") as said:
        assert as_png(draw)[1:4] == b"PNG" and not said


def test_a_scan_puts_its_picture_beside_one_that_is_there(run_cli, tmp_path):
    (tmp_path / "m.yaml").write_text("equations: {x: 1 - k*x}\nhistory: {x: 1}\nparameters: {k: [1, 2]}\n")
    (tmp_path / "scan.png").write_text("mine")
    assert run_cli("scan", "m.yaml", "--vary", "k", 1, 2, "--points", 2, "--out", "scan.csv")[0] == 0
    assert (tmp_path / "scan.png").read_text() == "mine" and (tmp_path / "scan-2.png").read_bytes()[1:4] == b"PNG"


@pytest.mark.parametrize("step", ["write_bytes", "replace"])
@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left on device")])
def test_a_failed_save_leaves_the_folder_as_it_was(exponential, stored, tmp_path, monkeypatch, step, failure):
    shutil.copytree(stored / "run", tmp_path / "old")
    before, works, failures = contents(tmp_path), getattr(Path, step), []

    def fails_once(path, other):
        if path.name.startswith(".report.html") and not failures:
            failures.append(failure)
            raise failure
        return works(path, other)

    monkeypatch.setattr(Path, step, fails_once)
    for name in ("old", "new"):
        failures.clear()
        with pytest.raises(InputError if isinstance(failure, OSError) else KeyboardInterrupt):
            exponential.save(tmp_path / name, overwrite=True)
        assert contents(tmp_path) == before


@pytest.mark.filterwarnings("ignore:The log")
@pytest.mark.parametrize("room", [0, 1000])
def test_a_full_disk_gives_one_sentence(exponential, tmp_path, monkeypatch, room):
    resource, tracebacks = pytest.importorskip("resource"), []
    monkeypatch.setattr(threading, "excepthook", tracebacks.append)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(InputError, match="cannot be written"):
            exponential.save(tmp_path / "run")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not tracebacks and not contents(tmp_path)


def test_the_next_save_clears_what_a_killed_one_left(exponential, tmp_path):
    (tmp_path / f".result.json.{'0' * 32}.part").write_text("{")
    (tmp_path / "config.yaml").write_text("seed:")
    exponential.save(tmp_path)
    assert not list(tmp_path.glob(".*")) and torchtide.load(tmp_path).delays == exponential.delays
