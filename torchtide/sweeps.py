"""Many fits from one config. Processes share the work through the output folder alone.

Under torchrun, process RANK of WORLD_SIZE takes every WORLD_SIZE-th job. A job is done when its
folder has result.json, so an interrupted sweep resumes, with any number of processes.
"""

import csv
import glob
import io
import itertools
import json
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import torch

from torchtide import outputs
from torchtide.api import fit_data
from torchtide.config import make_settings, read_config
from torchtide.data.sources import load_data
from torchtide.errors import InputError, shorten
from torchtide.posterior import spelling, store
from torchtide.systems import System, add_noise, find_system

_MAX_JOBS = 100_000
_COLUMNS = ("job", "status", "equation", "probability", "tau", "tau_lo", "tau_hi", "warnings", "exact", "error")


@dataclass(frozen=True)
class Job:
    name: str
    seed: int
    file: str | None = None
    system: str | None = None
    noise: float = 0.0


def _jobs(plan: Any, base: Path) -> list[Job]:
    if not isinstance(plan, dict) or ("files" in plan) == ("systems" in plan):
        raise InputError("A sweep's config needs a section `sweep` with either `files` or `systems`.")
    for key in plan.keys() - {"files", "systems", "noise", "seeds"}:
        raise InputError(f"There is no sweep setting {shorten(key)}: use files, systems, noise or seeds.")
    lists = {key: value if isinstance(value, list) else [value] for key, value in plan.items()}
    try:
        seeds = [*map(int, lists["seeds"])] if isinstance(plan.get("seeds"), list) else range(int(plan.get("seeds", 1)))
        noises = [*map(float, lists.get("noise", [0.15]))]
        if not seeds or min(seeds[0], *noises) < 0 or len(seeds) * len(noises) > _MAX_JOBS:
            raise ValueError
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            "In a sweep, seeds is a count or a list of whole numbers and "
            f"noise a list of levels, for 1 to {_MAX_JOBS:,} jobs."
        ) from None
    if "systems" in plan:
        names = [str(name) for name in lists["systems"] if find_system(str(name))]
        return [
            Job(f"{name}-noise{noise:g}-seed{seed}", seed, None, name, noise)
            for name, noise, seed in itertools.product(names, noises, seeds)
        ]
    files: list[Path] = []
    for pattern in map(str, lists["files"]):
        places = [Path(root, pattern) for root in (base, "")]
        matches = next((m for p in places if (m := sorted(glob.glob(str(p / "*" if p.is_dir() else p))))), None)
        if not matches:
            raise InputError(f"No file matches {shorten(pattern)}.")
        files += [Path(match).resolve() for match in matches if Path(match).is_file()]
    files = list(dict.fromkeys(files))
    root = os.path.commonpath([file.parent for file in files]) if files else ""
    return [
        Job(f"{'__'.join(file.relative_to(root).parts)}-seed{seed}", seed, str(file))
        for file in files
        for seed in seeds
    ]


def _run_job(job: Job, values: dict[str, Any], folder: Path) -> None:
    values = values | {"seed": job.seed, "out": str(folder), "overwrite": True}
    if job.system:
        system = find_system(job.system)
        times, clean, inputs = system.clean_record()
        settings = make_settings(system.fit_settings() | values | {"states": list(system.equations)})
        data = load_data(times, add_noise(clean, job.noise, job.seed), inputs or None, settings)
    else:
        settings = replace(make_settings(values), data=(str(job.file),))
        data = load_data(None, None, None, settings)
    fit_data(data, settings, False)


def _row(job: Job, folder: Path) -> dict[str, Any]:
    if not (folder / "result.json").exists():
        failed = folder / "error.txt"
        return {
            "job": job.name,
            "status": f"failed: {failed.read_text('utf-8', 'replace')}" if failed.exists() else "pending",
        }
    result = store.load(folder, torch.device("cpu"), {}).result
    delay: Mapping[str, Any] = result.delays.get("tau", {})
    row: dict[str, Any] = {
        "job": job.name,
        "status": "done",
        "equation": "; ".join(spelling.equation_lines(result)),
        "warnings": len(result.warnings),
    }
    row |= {
        "probability": result.alternatives[0]["probability"],
        "tau": delay.get("mean"),
        "tau_lo": delay.get("lo"),
        "tau_hi": delay.get("hi"),
    }
    if job.system:
        system: System = find_system(job.system)
        plain = asdict(result)
        row |= {"exact": system.is_recovered(plain), "error": system.weight_error(plain)}
    return row


def _write_summary(jobs: list[Job], out: Path) -> int:
    """Returns how many jobs are still pending."""
    rows, buffer = [_row(job, out / job.name) for job in jobs], io.StringIO()
    writer = csv.DictWriter(buffer, _COLUMNS, lineterminator="\n")
    writer.writeheader()
    # A file's name is the user's text: a spreadsheet must not run it as a formula.
    writer.writerows(
        row | {"job": f"'{row['job']}" if row["job"].lstrip()[:1] in "=+-@" else row["job"]} for row in rows
    )
    outputs.write_file(out / "summary.csv", buffer.getvalue().encode())
    return sum(row["status"] == "pending" for row in rows)


def run_sweep(config: Path, place: str | None) -> None:
    values = read_config(config)
    out = Path(place or make_settings({"out": values.get("out")}).out or Path("runs", config.stem))
    jobs = _jobs(values.pop("sweep", None), config.parent)
    settings = json.dumps(make_settings(values).as_plain(), sort_keys=True, default=str).encode()
    outputs.mark_as_read(job.file for job in jobs if job.file)
    has_summary, resumes = (out / "summary.csv").exists(), (out / "sweep.json").exists()
    if has_summary:  # it is ours only if a sweep has begun here, which writes sweep.json first
        outputs.check_outputs([out / "summary.csv"], [out / "summary.csv"] if resumes else ())
    if resumes and (out / "sweep.json").read_bytes() != settings:
        raise InputError(f"The folder {out} holds a sweep with other settings: choose another with --out.")
    outputs.write_file(out / "sweep.json", settings)
    rank, world = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
    for job in jobs[rank::world]:
        folder = out / job.name
        if (folder / "result.json").exists():
            continue
        try:
            (folder / "error.txt").unlink(missing_ok=True)
            _run_job(job, values, folder)
        except Exception as error:  # whatever it is, the other jobs go on
            cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
            outputs.write_file(folder / "error.txt", " ".join(cause.split()).encode(errors="replace"))
        print(f"{job.name}: {_row(job, folder)['status']}", flush=True)
    # Another process may finish while this one writes, and its table must not be replaced by an older one.
    pending = _write_summary(jobs, out)
    while pending != _pending(jobs, out):
        pending = _write_summary(jobs, out)
    print(f"{len(jobs) - pending} of {len(jobs)} jobs are finished: see {out / 'summary.csv'}")


def _pending(jobs: list[Job], out: Path) -> int:
    return sum(
        not (out / job.name / "result.json").exists() and not (out / job.name / "error.txt").exists() for job in jobs
    )
