import csv
import pickle
import socket
import subprocess
import sys
import threading
from collections import Counter
from functools import cached_property, partial

import numpy as np
import pytest
import torch

import torchtide
from helpers import grid, normal, scipy_solution
from torchtide import InputError, lockstep
from torchtide.config import Settings
from torchtide.engine.path import refine
from torchtide.parts import parted

DELAYS, LENGTHS = (0.8, 1.0, 1.2), (90, 81, 70)
SETTINGS = {"terms": ["x", "x*x_tau"], "delay_range": (0.5, 1.5), "draws": 100, "sweeps": 16}


@pytest.fixture(scope="module")
def records():
    """Of Hutchinson's equation. Each has a delay, a length and a sampling interval of its own."""
    times = [grid(0, 12, length) for length in LENGTHS]
    paths = [
        scipy_solution(lambda t, x, past: 1.7 * x * (1 - past[0]), [0.3], [delay], own)[:, 0]
        for delay, own in zip(DELAYS, times, strict=True)
    ]
    return times, [path + 0.03 * normal(k, len(path)) for k, path in enumerate(paths)]


@pytest.fixture(scope="module")
def table(records, tmp_path_factory):
    path = tmp_path_factory.mktemp("each") / "cells.csv"
    rows = [
        f"{name},{t!r},{x!r}\n"
        for name, times, states in zip(("=a", "<b>", "c"), *records, strict=True)
        for t, x in zip(times.tolist(), states.tolist(), strict=True)
    ]
    path.write_text("".join(["cell,t,x\n", *rows, "short,0,1\n", "short,1,2\n"]))
    return path


def summary(folder):
    return [*csv.DictReader((folder / "summary.csv").read_text().splitlines())]


@pytest.fixture
def stacked(monkeypatch):
    """Holds the first shared climbs of each kind to those of their fits alone, and lists the kinds."""
    kinds, climb = Counter(), refine._climb_together

    def checked(requests):
        try:
            found = climb(requests)
        except Exception as error:
            pytest.fail(f"A climb failed: {error}")  # which no fit takes for the error of a record
        if len({request.points[0].path.shape for request in requests}) > 1:
            model, point = requests[0].problem.model, requests[0].points[0]
            kinds[kind := (bool(model.unknown_functions), len(model.slab), point.coloured, requests[0].plan)] += 1
            for row in (0, -1) if kinds[kind] < 2 else ():
                alone, shared = (
                    [work, *(fit.log_evidence for fit in fits if fit)]
                    for fits, work in (*climb([requests[row]]), found[row])
                )
                if shared != pytest.approx(alone, abs=0.01):
                    pytest.fail(f"The work and the evidences are {shared}, but alone {alone}.")
        return found

    monkeypatch.setattr(refine, "_climb_together", checked)
    return kinds


def test_records_of_any_lengths_share_their_steps_and_each_gets_the_result_that_it_has_alone(records, stacked):
    times, states = records
    events, empty = [], torch.full_like(states[0], torch.nan)
    found = torchtide.fit_each([times[0], *times], [empty, *states], callback=events.append, **SETTINGS)
    told = {event.values["record"]: event.values["tau"] for event in events if event.stage == "done"}
    assert told == {number: found[number].delays["tau"]["mean"] for number in (1, 2, 3)}
    assert found[0] is None and "too few" in found.to_table()[0]["error"] and stacked
    assert str(found).startswith("4 record(s): 3 with a delay, 1 not fitted.")
    for posterior, row, delay, *record in zip(found[1:], found.to_table()[1:], DELAYS, *records, strict=True):
        alone = torchtide.fit(*record, **SETTINGS).delays["tau"]
        assert posterior.delays["tau"] == pytest.approx(alone, rel=1e-4)
        assert row["tau"] == pytest.approx(delay, abs=4 * alone["sd"]) and row["verdict"] == "delay"
    assert pickle.loads(pickle.dumps(found)).to_table() == found.to_table()


def test_records_with_their_own_curves_inputs_and_uneven_times_share_their_steps(records, stacked):
    times = [own + 0.02 * normal(k, len(own)) for k, own in enumerate(records[0][:2])]
    inputs = [(k * own).sin().sign() for k, own in enumerate(times, 1)]
    terms = ["x*x_tau", "curve(x)", "u_tau", "t"]
    found = torchtide.fit_each(times, records[1][:2], inputs=inputs, **SETTINGS | {"terms": terms, "require": terms})
    assert all(found) and any(has_curves for has_curves, *_ in stacked)


def test_networks_are_fitted_as_alone_and_the_table_has_the_delays_of_their_links():
    states = [normal(k, 700 - 50 * k, 4) for k in range(2)]
    for lag, x in zip((3, 5), states, strict=True):
        for row in range(lag, len(x)):
            x[row] += 0.6 * x[row - 1]
            x[row, 1] += 0.8 * x[row - lag, 0]
    found = torchtide.fit_each([*states, None], dt=1, draws=100)
    alone, table = torchtide.fit(states[1], dt=1, draws=100), found.to_table()
    assert found[1].delays["tau"] == pytest.approx(alone.delays["tau"], rel=1e-6) and table[2]["error"]
    assert [row["tau"] for row in table] == [row["tau x1->x2"] for row in table] == [3, 5, None]
    assert len(alone.draws["delays"].T) > 1 and alone.to_module().delay_names == ["tau"]  # the others are of rivals


def test_the_command_writes_a_table_a_page_and_a_run_for_each_and_torchrun_gives_the_same(table, run_cli, tmp_path):
    words = ["fit", table, "--each", "cell", "--terms", "x", "x*x_tau", "--delay-range", 0.5, 1.5, "--sweeps", 16]
    code, printed, _ = run_cli(*words, "--out", "one")
    rows, page = summary(tmp_path / "one"), (tmp_path / "one" / "report.html").read_text()
    assert code == 0 and "1 not fitted" in printed
    assert [row["record"] for row in rows] == ["'=a", "<b>", "c", "short"] and rows[3]["error"]
    assert "&lt;b&gt;" in page and "<b>" not in page and page.count("data:image/png") == 1
    assert torchtide.load(tmp_path / "one" / rows[1]["run"]).delays["tau"]["mean"] == float(rows[1]["tau"])
    assert "already holds" in run_cli(*words, "--out", "one")[2]
    with pytest.raises(InputError, match="holds other runs: open one of them"):
        torchtide.load(tmp_path / "one")

    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    launch = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    command = [*launch, f"--master-port={port}", "-m", "torchtide", *map(str, words), "--out", "two"]
    subprocess.run(command, check=True, capture_output=True, timeout=300)
    assert summary(tmp_path / "two") == rows


@pytest.mark.parametrize(
    ("arguments", "keywords", "names", "rows"),
    [
        ((np.arange(9.0), np.ones((2, 9, 3)).cumsum(1)), {}, ["1", "2"], 9),
        ((np.arange(18.0).reshape(2, 9), np.ones((2, 9)).cumsum(1)), {}, ["1", "2"], 9),
        ((np.arange(9.0), np.ones((9, 3)).cumsum(0)), {"each": True}, ["1", "2", "3"], 9),
        (
            ({"t": range(6), "a": [3, 1, 4, 1, 5, 9], "a_sd": [1] * 6, "b c": [2, 7, 1, 8, 2, 8]}, None),
            {"each": True},
            ["a", "b c"],
            6,
        ),
        (({"index": [0, 1, 2, 0, 1, 2], "t": range(6), "a": [3, 1, 4, 1, 5, 9]}, None), {"each": True}, ["a"], 6),
    ],
)
def test_arrays_and_tables_are_parted_into_records(arguments, keywords, names, rows):
    parts = parted(*arguments, None, keywords.get("each"), Settings())
    assert {part.read().states[0] for part in parts} == {"x"}
    assert [part.name for part in parts] == names and {part.read().row_count for part in parts} == {rows}


def test_what_is_wrong_with_every_record_is_one_error(records, table, monkeypatch):
    with pytest.raises(InputError, match="No record could be fitted.*nowhere"):
        torchtide.fit_each(*records, terms=["nowhere"])
    with pytest.raises(InputError, match="say what a record is"):
        torchtide.fit_each(table)
    monkeypatch.setenv("WORLD_SIZE", "2")
    with pytest.raises(InputError, match="RANK is not set"):
        torchtide.fit_each(*records, distributed=True)


def test_a_request_that_fails_spoils_only_its_own_job():
    batches = []

    def serve(requests):
        batches.append(requests)
        return [6 / request for request in requests]

    def job(number):
        try:
            return lockstep.gathered(serve, lambda request: request > 2, number)
        except ZeroDivisionError:
            return None

    assert lockstep.in_lockstep([lambda k=k: job(k) for k in (0, 1, 2, 3, 6)]) == [None, 6, 3, 2, 1]
    assert batches[0] == [0, 1, 2] and [3, 6] in batches


def test_jobs_that_are_ahead_wait_for_the_others_so_that_each_stage_takes_as_many_calls_as_its_longest_stay():
    calls, threads = [], set()

    def serve(requests):
        calls.append(requests[0])
        return requests

    def job(stages):
        for stage in stages:
            lockstep.gathered(serve, str, stage)
            lockstep.in_shared_memory(lambda: threads.add(threading.current_thread()))()

    lockstep.in_lockstep([partial(job, stages) for stages in ("abbbcc", "aaaabc", "aabccc", "ac")])
    assert "".join(calls) == "aaaabbbccc" and threads == {threading.current_thread()}


def test_the_series_of_several_fits_share_a_batch():
    batches = []

    def serve(requests):
        batches.append(requests)
        return [-request for request in requests]

    def fit(series):
        return lockstep.in_lockstep([partial(lockstep.gathered, serve, type, number) for number in series])

    assert lockstep.in_lockstep([partial(fit, series) for series in ([1, 2], [3], [4, 5])]) == [
        [-1, -2],
        [-3],
        [-4, -5],
    ]
    assert batches == [[1, 2, 3, 4, 5]]


def test_jobs_that_ask_inside_a_cached_property_do_not_block_each_other():
    class Lazy:
        @cached_property
        def value(self):
            return lockstep.gathered(lambda requests: requests, type, 7)

    assert lockstep.in_lockstep([lambda: Lazy().value] * 2) == [7, 7]


@pytest.mark.parametrize(
    ("settings", "sizes"), [({"terms": ["x"]}, [4] * 4), ({}, [2] * 8), ({"memory_mb": 1}, [1] * 16)]
)
def test_no_more_records_are_side_by_side_than_the_memory_allows(settings, sizes, monkeypatch):
    batches = []
    monkeypatch.setattr(lockstep, "in_lockstep", lambda works: batches.append(len(works)) or [*map(str, works)])
    torchtide.fit_each(grid(0, 1, 300), normal(0, 16, 300), **{"memory_mb": 50} | settings)
    assert batches == sizes
