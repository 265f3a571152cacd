"""What reading a million rows costs, as a multiple of what `pandas.read_csv` takes for the same file.

python scripts/benchmarks/bench_reading.py

Each reading has a process of its own, which has read a small file before. Memory is the rise of its peak.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from torchtide.config import Settings
from torchtide.data.sources import load_data

ROWS, REPEATS = 1_000_000, 3
FORMS = ("plain", "semicolons", "timestamps")


def write(form: str, rows: int, path: Path) -> None:
    times = pd.date_range("2020-01-01", periods=rows, freq="s") if form == "timestamps" else np.arange(rows) / 8
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(rows, 2)), pd.Index(times, name="t"), ["x", "y"])
    frame.to_csv(path, **options(form))


def options(form: str) -> dict[str, str]:
    return {"sep": ";", "decimal": ","} if form == "semicolons" else {}


def kilobytes(key: str) -> int:
    """From Linux's account of this process."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(key))


def measure(reader: str, form: str, folder: Path) -> tuple[float, float]:
    def read(path: Path) -> None:
        if reader == "pandas":
            pd.read_csv(path, parse_dates=["t"] if form == "timestamps" else False, **options(form))
        else:
            load_data(path, None, None, Settings())

    read(folder / "small.csv")
    before, seconds, peaks = kilobytes("VmRSS"), [], []
    for _ in range(REPEATS):
        start = time.process_time()
        read(folder / "large.csv")
        seconds.append(time.process_time() - start)
        peaks.append(kilobytes("VmHWM") - before)
    return min(seconds), peaks[0] / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--one", nargs=3, help=argparse.SUPPRESS)
    if one := parser.parse_args().one:
        print(json.dumps(measure(one[0], one[1], Path(one[2]))))
        return
    print("| file | pandas, s | pandas, MB | time / pandas's | memory / pandas's |\n|---|---|---|---|---|")
    for form in FORMS:
        with tempfile.TemporaryDirectory() as folder:
            write(form, 100, Path(folder, "small.csv"))
            write(form, ROWS, Path(folder, "large.csv"))
            commands = ([sys.executable, __file__, "--one", reader, form, folder] for reader in ("pandas", "torchtide"))
            one_thread = os.environ | {"OMP_NUM_THREADS": "1"}
            theirs, ours = (json.loads(subprocess.check_output(command, env=one_thread)) for command in commands)
        print(f"| {form} | {theirs[0]:.2f} | {theirs[1]:.0f} | {ours[0] / theirs[0]:.2f} | {ours[1] / theirs[1]:.2f} |")


if __name__ == "__main__":
    main()
