"""What each command does. The arguments are those that cli.py declares."""

import math
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchtide import outputs, processes, result, sweeps
from torchtide.api import fit_data
from torchtide.change.update import plan_of_update
from torchtide.config import Settings, make_settings, merge_settings
from torchtide.data.records import Dataset
from torchtide.data.signals import from_samples
from torchtide.data.sources import choose_device, load_data
from torchtide.design.candidates import read_candidates
from torchtide.each import fit_parts
from torchtide.errors import MAX_FORECAST_POINTS, MAX_SCAN_MEMBERS, InputError, shorten
from torchtide.forecast import bands
from torchtide.forecast.new_record import read_new
from torchtide.forecast.scenario import record_number
from torchtide.forecast.what_if import numbers_for
from torchtide.model.file import ModelFile, parse_model
from torchtide.model.simulate import simulate_model
from torchtide.parts import parted
from torchtide.posterior import spelling, store
from torchtide.sampler import random
from torchtide.scan.of_a_file import scan_file
from torchtide.systems import SYSTEMS, add_noise, find_system

_SCAN_POINTS = (100, 30)  # of each name, for one and for two
_ROWS = 200  # steps of a simulated model file, unless --dt says otherwise


def _pairs(words: Sequence[str] | None, flag: str, form: str) -> dict[str, str] | None:
    for word in words or ():
        if "=" not in word:
            raise InputError(f"{flag} takes {form}, not {shorten(word)}.")
    return {word.rpartition("=")[0].strip(): word.rpartition("=")[2] for word in words} if words else None


@contextmanager
def _folder(settings: Settings, stem: str) -> Iterator[Settings]:
    """Settings with a run folder. One that was made here is removed again if nothing got into it."""
    made = None if settings.out else store.new_folder(stem)
    try:
        yield replace(settings, out=str(made)) if made else settings
    finally:
        if made:
            outputs.remove_if_empty(made)


def _fit_and_print(data: Dataset, settings: Settings, stem: str, **more: Any) -> None:
    with _folder(settings, stem) as placed:
        posterior = fit_data(data, placed, None, announce=lambda notes: print("\n".join(notes), flush=True), **more)
    print(f"\n{posterior}\n\nSaved in {placed.out}: open report.html, or run tensorboard --logdir {placed.out}")


def _fit_each_and_print(each: str | bool, settings: Settings) -> None:
    parts = parted(None, None, None, each, settings)
    if settings.distributed and not processes.is_first():
        fit_parts(parts, settings, False)
        return
    with _folder(settings, Path(settings.data[0]).stem) as placed:
        posteriors = fit_parts(parts, placed, None)
    print(f"{posteriors}\n\nSaved in {placed.out}: open report.html or summary.csv.")


def fit(config: str | None, each: str | bool | None, **flags: Any) -> None:
    if isinstance(each, str) and Path(each).is_file():  # as in: fit --each data.csv
        each, flags["data"] = True, [each, *flags["data"]]
    while len(flags["time"] or ()) > 1 and Path(flags["time"][-1]).is_file():  # as in: fit --time t data.csv
        flags["data"].insert(0, flags["time"].pop())
    ranges = _pairs(flags["constants"], "--constants", "NAME=LO:HI")
    flags |= {
        "data": flags["data"] or None,
        "where": _pairs(flags["where"], "--where", "COL=VALUE"),
        "constants": {name: ends.split(":") for name, ends in ranges.items()} if ranges else None,
    }
    settings = merge_settings(config, flags)
    if flags["distributed"] is None:
        settings = replace(settings, distributed=processes.under_torchrun())
    if each is not None:
        _fit_each_and_print(each, settings)
        return
    data = load_data(None, None, None, settings)
    if settings.distributed and not processes.is_first():  # it only shares the work; the first process writes the run
        fit_data(data, settings, False)
    else:
        _fit_and_print(data, settings, Path(settings.data[0]).stem)


def _times(start: float, until: float, step: float, like: Tensor) -> Tensor:
    if not until > start or not 0 < step < math.inf:
        raise InputError(f"--until must be later than {start:.10g}, where the rows start, and --dt must be positive.")
    if (until - start) / step > MAX_FORECAST_POINTS:
        raise InputError(f"That is more than the limit of {MAX_FORECAST_POINTS:,} rows: lower --until or raise --dt.")
    times = start + step * torch.arange(
        math.ceil((until - start) / step - 1e-6) + 1, dtype=like.dtype, device=like.device
    )
    times[-1] = until
    return times


def predict(
    run: str, until: float, history: list[str] | None, dt: float | None, inputs: str | None,
    measurement: bool, draws: int | None, seed: int, device: str, out: str | None, values: list[str] | None,
    record: str | None, after: str | None,
) -> None:  # fmt: skip
    loaded, changes = result.load(run, device=device)._run, _pairs(values, "--set", "NAME=VALUE")
    start, new = loaded.end, read_new(loaded, after) if after else None
    if record is not None:
        number = record_number(loaded, record)
        start = float(loaded.data.records[-1 if number is None else number].times[0])
    if new is not None:
        start = float(new.records[-1].times[-1])
        print(new.notes[0], file=sys.stderr)
    if history and len(history) == len(loaded.data.states) == 1 and "=" not in history[0]:
        history = [f"{loaded.data.states[0]}={history[0]}"]
    given = _pairs(history, "--history", "STATE=VALUE")
    try:
        levels = {state: float(value) for state, value in given.items()} if given else None
    except ValueError:
        raise InputError(f"--history takes a number for each state, not {shorten(' '.join(history or ()))}.") from None
    times = _times(0.0 if levels else start, until, loaded.data.step if dt is None else dt, loaded.data.like)
    if draws is None:
        draws = max(min(len(loaded.draws.weights), bands.MAX_CELLS // (len(times) * len(loaded.data.states))), 100)
    ahead = bands.predict(
        loaded, times, history=levels, after=new, record=record, inputs=inputs, values=changes, draws=draws,
        measurement=measurement, seed=make_settings({"seed": seed}).seed,
    )  # fmt: skip
    table = ahead.to_csv(out)
    print(ahead, file=sys.stdout if out else sys.stderr)
    print(f"Saved in {out}\n" if out else table, end="")


def validate(run: str, data: list[str], leads: list[str] | None, seed: int, device: str, out: str | None) -> None:
    from torchtide.report import figures, page  # Matplotlib is slow to import

    found = result.load(run, device=device).validate(data, leads, seed=make_settings({"seed": seed}).seed)  # type: ignore[arg-type]
    print(found.result["notes"][0], "", found, sep="\n")
    target = Path(out) if out else outputs.unused(_folder_of(run), f"validation-{Path(data[0]).stem}", ".html")
    outputs.write_file(target, page.validation_page(found, figures.as_png(found.plot)).encode())
    print(f"\nSaved in {target}")


def _axes(vary: list[list[str]], points: int | None) -> dict[str, Tensor]:
    count, axes = _SCAN_POINTS[len(vary) > 1] if points is None else points, {}
    if not 2 <= count <= MAX_SCAN_MEMBERS:
        raise InputError(f"--points must be from 2 to the limit of {MAX_SCAN_MEMBERS:,}, not {count}.")
    for name, *ends in vary:
        try:
            low, high = map(float, ends)
        except ValueError:
            low = high = math.nan
        if not -math.inf < low < high < math.inf:
            raise InputError(
                f"--vary {name.strip()} takes two numbers, the lower first: {shorten(' '.join(ends))} is no range."
            )
        if name.strip() in axes:
            raise InputError(f"--vary names {name.strip()} twice.")
        axes[name.strip()] = torch.linspace(low, high, count, dtype=torch.float64)
    return axes


def scan(
    run: str, vary: list[list[str]], points: int | None, values: list[str] | None, draws: int | None, seed: int,
    device: str, out: str | None,
) -> None:  # fmt: skip
    axes, seed = _axes(vary, points), make_settings({"seed": seed}).seed
    if Path(run).is_file() and Path(run).name != "result.json":
        file = parse_model(make_settings({"model": run}).model or {}, ())
        found = scan_file(file, axes, _known_values(file, values), seed, choose_device(device))
    else:
        changes: Any = _pairs(values, "--set", "NAME=VALUE")
        found = result.load(run, device=device).scan(axes, set=changes, draws=draws, seed=seed)
    print(found)
    _save_table(run, re.sub(r"\W+", "-", " ".join(["scan", *axes]))[:60], out, found.table(), found.plot)


def _save_table(run: str, stem: str, out: str | None, text: str, draw: Any, model: str = "") -> None:
    """With its figure beside it, and any model file."""
    from torchtide.report import figures  # Matplotlib is slow to import

    beside = {".png": figures.as_png(draw)} | ({".yaml": model.encode()} if model else {})
    table = Path(out) if out else outputs.unused(_folder_of(run), stem, ".csv", *beside)
    files = {outputs.unused(table.parent, table.name.removesuffix(".csv"), end): data for end, data in beside.items()}
    outputs.write_files({table: text.encode()} | files, may_replace=[table])
    print(f"\nSaved in {' and '.join(map(str, [table, *files]))}")


def track(run: str, data: list[str], device: str, out: str | None) -> None:
    print(found := result.load(run, device=device).track(data or None))
    _save_table(run, "track", out, found.to_csv(), found.plot, found.model_file() if found.laws else "")


def update(run: str, data: list[str], device: str, out: str | None, overwrite: bool) -> None:
    plan = plan_of_update(result.load(run, device=device)._run, data)
    settings = replace(plan["settings"], out=out, overwrite=overwrite)
    _fit_and_print(**plan | {"settings": settings}, stem=Path(data[0]).stem)


def design(
    run: str, candidates: str | None, limits: list[list[str]] | None, seed: int, device: str, out: str | None
) -> None:
    given = read_candidates(candidates) if candidates else None
    levels: Any = limits and {name.strip(): ends for name, *ends in limits}
    print(found := result.load(run, device=device).design(given, limits=levels, seed=seed))
    _save_table(run, "design", out, found.to_csv(), found.plot)


def _known_values(file: ModelFile, values: list[str] | None) -> dict[str, float]:
    delays = [node.name for lag in file.lags for node in (lag.mean, lag.spread) if node]
    known = [*(name for name in file.constants if " " not in name), *file.rates]
    return numbers_for(_pairs(values, "--set", "NAME=VALUE") or {}, known, delays)


def _folder_of(run: str) -> Path:
    return Path(run) if Path(run).is_dir() else Path(run).parent


def _simulate_file(
    name: str, times: Tensor, values: list[str] | None, inputs: str | None, noise: float, seed: int
) -> dict[str, Tensor]:
    table = load_data(None, None, None, make_settings({"data": inputs})) if inputs else None
    file = parse_model(make_settings({"model": name}).model or {}, table.states if table else ())
    drive = {u: from_samples(table.like, table.column(u)) for u in sorted(file.inputs) if table}
    columns, notes = simulate_model(random.seeded(seed, times), file, _known_values(file, values), drive, times, noise)
    for note in notes:
        print(note, file=sys.stderr)
    return {"t": times, **columns, **{name: signal(times) for name, signal in drive.items()}}


def simulate(
    system: str, noise: float | None, seed: int, out: str | None,
    until: float | None, dt: float | None, values: list[str] | None, inputs: str | None,
) -> None:  # fmt: skip
    if not 0 <= (noise or 0) < math.inf:
        raise InputError(f"--noise must be zero or a positive number, not {noise:g}.")
    seed = make_settings({"seed": seed}).seed
    if system not in SYSTEMS and (Path(system).suffix or Path(system).is_file()):
        if until is None:
            raise InputError("To simulate a model file, say for how long with --until.")
        times = _times(0.0, until, until / _ROWS if dt is None else dt, torch.zeros((), dtype=torch.float64))
        columns = _simulate_file(system, times, values, inputs, noise or 0.0, seed)
    else:
        chosen = find_system(system)
        if until or dt or values or inputs:
            raise InputError("--until, --dt, --set and --inputs belong to a model file, not to an example system.")
        times, clean, drive = chosen.clean_record()
        noisy = add_noise(clean, 0.15 if noise is None else noise, seed)
        columns = {"t": times, **dict(zip(chosen.equations, noisy.T, strict=True)), **drive}
    table = bands.write_csv(columns, out)
    print(f"Saved {len(times)} rows in {out}\n" if out else table, end="")


def compare(runs: list[str]) -> None:
    print(result.compare(*runs))


def demo(out: str | None) -> None:
    system = find_system("mackey-glass-20")
    times, clean, _ = system.clean_record()
    print(
        f"Simulated dx/dt = {spelling.right_side(system.equations['x'])} "
        f"with tau = {system.delays[0]}, and added 15% noise."
    )
    settings = make_settings({"out": out})
    _fit_and_print(load_data(times, add_noise(clean, 0.15, 0), None, settings), settings, "demo")


def sweep(config: str, out: str | None) -> None:
    sweeps.run_sweep(Path(config), out)
