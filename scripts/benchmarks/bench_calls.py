"""The time of each public call and command, on a small and a large record, in CPU seconds on one core.

The record is a predator and its prey with a delay, which no other benchmark or test uses.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml

import torchtide
from harness import print_head, print_machine, print_row, warm_up

_STEP, _DELAY = 0.1, 0.9
_TERMS = ["x", "y", "x*y", "x*x_tau", "x**2", "y**2", "y_tau"]
_MODEL = {
    "equations": {"x": "r*x*(1 - x_tau) - a*x*y", "y": "y*(b*x - 0.3 - 0.2*y)"},
    "parameters": {"r": [0.5, 8], "a": [0.05, 2], "b": [0.05, 2], "tau": [0.2, 3]},
}


def _rate(t: Any, now: torch.Tensor, late: Any) -> torch.Tensor:
    (x, y), x_late = now.unbind(-1), late[0][..., 0]
    return torch.stack([2.6 * x * (1 - x_late) - 0.5 * x * y, y * (0.4 * x - 0.3 - 0.2 * y)], -1)


def _solved(times: torch.Tensor) -> torch.Tensor:
    return torchtide.ddeint(_rate, times.new_tensor([0.4, 0.3]), times, [_DELAY], step=_STEP / 2)


def _calls(rows: int, folder: Path) -> Iterator[tuple[str, Callable[[], Any]]]:
    times = _STEP * torch.arange(rows + rows // 4, dtype=torch.float64)
    noisy = (clean := _solved(times).numpy()) + 0.05 * clean.std(0) * np.random.default_rng(7).normal(size=clean.shape)
    old, new = ({"t": times.numpy()[part], "x": noisy[part, 0], "y": noisy[part, 1]} for part in np.s_[:rows, rows:])
    for name, table in (("old", old), ("new", new)):
        np.savetxt(folder / f"{name}.csv", np.c_[*table.values()], delimiter=",", header="t,x,y", comments="")
    terms: dict[str, Any] = {"terms": _TERMS, "delay_range": (0.2, 3), "progress": False}
    fit, ahead = torchtide.fit(old, **terms), times[rows:]
    yield "`fit`, given terms", lambda: torchtide.fit(old, **terms)
    yield "`fit`, no settings", lambda: torchtide.fit(old, progress=False)
    yield "`fit`, a model file", lambda: torchtide.fit(old, model=_MODEL, progress=False)
    yield "`fit_each`, 4 records", lambda: torchtide.fit_each([old] * 4, **terms)
    yield "`predict`", lambda: fit.predict(ahead)
    yield "`predict(after=...)`", lambda: fit.predict(ahead[-1] + times[:20], after=new)
    yield "`validate`", lambda: fit.validate(new)
    yield "`track`", fit.track
    yield "`update`", lambda: fit.update(new, progress=False)
    yield "`design`", fit.design
    yield "`scan`, 20 delays", lambda: fit.scan("tau", np.linspace(0.3, 1.0, 20))
    yield "`to_module`, forward and backward", lambda: fit.to_module()(times[:rows], [0.4, 0.3]).sum().backward()
    yield "`windows`", lambda: fit.windows(20)[0]
    yield "`ddeint`", lambda: _solved(times[:rows])
    yield "`to_sympy`, `to_latex`, `to_table`", lambda: (fit.to_sympy(), fit.to_latex(), fit.to_table())
    yield "`save`, with the report", lambda: fit.save(folder / "run")
    yield "`load`", lambda: torchtide.load(folder / "run")
    yield "`compare`", lambda: torchtide.compare(fit, fit)

    sweep = {"sweep": {"files": ["old.csv"]}, "terms": terms["terms"], "delay_range": [0.2, 3]}
    (folder / "sweep.yaml").write_text(yaml.safe_dump(sweep))
    commands = (
        "--help",
        "simulate hutchinson --out simulated.csv",
        f"fit old.csv --terms {' '.join(terms['terms'])} --delay-range 0.2 3 --out again",
        f"predict run --until {float(times[-1])} --out forecast.csv",
        "validate run new.csv",
        "track run",
        "update run new.csv --out updated",
        "design run",
        "scan run --vary tau 0.3 1 --points 20 --out scan.csv",
        "compare run again",
        "sweep sweep.yaml --out swept",
    )
    for words in map(str.split, commands):
        command = [sys.executable, "-m", "torchtide", *words]
        yield f"`torchtide {words[0]}`", partial(subprocess.run, command, cwd=folder, check=True, capture_output=True)


def _cpu_seconds() -> float:
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def _seconds(rows: int, only: list[str]) -> dict[str, float]:
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, call in _calls(rows, Path(folder)):
            if not only or any(word in name for word in only):
                start = _cpu_seconds()
                call()
                found[name] = _cpu_seconds() - start
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", type=int, default=[500, 10_000])
    parser.add_argument("--only", nargs="+", default=[], help="the calls whose names hold one of these words")
    args = parser.parse_args()
    os.environ.update(OMP_NUM_THREADS="1", PYTHONDONTWRITEBYTECODE="")  # an installed package is compiled
    torch.set_num_threads(1)
    print_machine()
    warm_up()
    columns = [_seconds(rows, args.only) for rows in args.rows]
    print_head("call", *(f"{rows:,} rows, s" for rows in args.rows))
    for name in columns[0]:
        print_row(name, *(float(f"{column[name]:.2g}") for column in columns))


if __name__ == "__main__":
    main()
