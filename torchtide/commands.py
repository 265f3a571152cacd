"""What each command does. The arguments are those that cli.py declares."""

import math
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from torchtide import sweeps
from torchtide.api import fit_data, merge_settings
from torchtide.config import Settings, make_settings
from torchtide.data.records import Dataset
from torchtide.data.sources import choose_device, load_data
from torchtide.errors import MAX_FORECAST_POINTS, InputError, shorten
from torchtide.posterior import forecast, store, text
from torchtide.systems import add_noise, find_system


def _pairs(words: Sequence[str] | None, flag: str, form: str) -> dict[str, str] | None:
    for word in words or ():
        if "=" not in word:
            raise InputError(f"{flag} takes {form}, not {shorten(word)}.")
    return {word.rpartition("=")[0].strip(): word.rpartition("=")[2] for word in words} if words else None


def _rules(words: Sequence[str] | None) -> dict[str, list[str]] | None:
    rules: dict[str, list[str]] = {}
    for word in words or ():
        state, _, term = word.rpartition(":")
        rules.setdefault(state.strip(), []).append(term)
    return rules or None


@contextmanager
def _folder(settings: Settings, stem: str) -> Iterator[Settings]:
    """Settings with a run folder. One that was made here is removed again if nothing got into it."""
    made = None if settings.out else store.new_folder(stem)
    try:
        yield replace(settings, out=str(made)) if made else settings
    finally:
        if made and not any(made.iterdir()):
            made.rmdir()


def _fit_and_print(data: Dataset, settings: Settings, stem: str) -> None:
    with _folder(settings, stem) as placed:
        posterior = fit_data(data, placed, None, announce=lambda notes: print("\n".join(notes), flush=True))
    print(f"\n{posterior}\n\nSaved in {placed.out}: open report.html, or run tensorboard --logdir {placed.out}")


def fit(config: str | None, **flags: Any) -> None:
    while len(flags["time"] or ()) > 1 and Path(flags["time"][-1]).is_file():  # as in: fit --time t data.csv
        flags["data"].insert(0, flags["time"].pop())
    ranges = _pairs(flags["constants"], "--constants", "NAME=LO:HI")
    flags |= {
        "data": flags["data"] or None,
        "where": _pairs(flags["where"], "--where", "COL=VALUE"),
        "constants": {name: ends.split(":") for name, ends in ranges.items()} if ranges else None,
        "require": _rules(flags["require"]),
        "forbid": _rules(flags["forbid"]),
    }
    settings = merge_settings(config, flags)
    data = load_data(None, None, None, settings)
    _fit_and_print(data, settings, Path(settings.data[0]).stem)


def predict(
    run: str, until: float, history: list[str] | None, dt: float | None, inputs: str | None,
    measurement: bool, draws: int | None, seed: int, device: str, out: str | None,
) -> None:  # fmt: skip
    loaded = store.load(Path(run), choose_device(device), {})
    if history and len(history) == len(loaded.data.states) == 1 and "=" not in history[0]:
        history = [f"{loaded.data.states[0]}={history[0]}"]
    given = _pairs(history, "--history", "STATE=VALUE")
    try:
        levels = {state: float(value) for state, value in given.items()} if given else None
    except ValueError:
        raise InputError(f"--history takes a number for each state, not {shorten(' '.join(history or ()))}.") from None
    start, step = 0.0 if levels else loaded.end, loaded.data.step if dt is None else dt
    if not until > start or not 0 < step < math.inf:
        raise InputError(
            f"--until must be later than {start:.10g}, where the forecast starts, and --dt must be positive."
        )
    if (until - start) / step > MAX_FORECAST_POINTS:
        raise InputError(
            f"The forecast has more than the limit of {MAX_FORECAST_POINTS:,} rows: lower --until or raise --dt."
        )
    like = loaded.data.like
    times = start + step * torch.arange(
        math.ceil((until - start) / step - 1e-6) + 1, dtype=like.dtype, device=like.device
    )
    times[-1] = until
    if draws is None:
        draws = max(min(len(loaded.draws.weights), forecast.MAX_CELLS // (len(times) * len(loaded.data.states))), 100)
    result = forecast.predict(
        loaded, times, levels, inputs, draws, 0.95, measurement, make_settings({"seed": seed}).seed
    )
    table = result.to_csv(out)
    print(result, file=sys.stdout if out else sys.stderr)
    print(f"Saved in {out}\n" if out else table, end="")


def simulate(system: str, noise: float, seed: int, out: str | None) -> None:
    if not 0 <= noise < math.inf:
        raise InputError(f"--noise must be zero or a positive number, not {noise:g}.")
    chosen = find_system(system)
    times, clean, inputs = chosen.clean_record()
    noisy = add_noise(clean, noise, make_settings({"seed": seed}).seed)
    table = forecast.write_csv({"t": times, **dict(zip(chosen.equations, noisy.T, strict=True)), **inputs}, out)
    print(f"Saved {len(times)} rows in {out}\n" if out else table, end="")


def demo(out: str | None) -> None:
    system = find_system("mackey-glass-20")
    times, clean, _ = system.clean_record()
    print(
        f"Simulated dx/dt = {text.right_side(system.equations['x'])} "
        f"with tau = {system.delays[0]}, and added 15% noise."
    )
    settings = make_settings({"terms": system.terms, "delay_range": system.delay_range, "out": out})
    _fit_and_print(load_data(times, add_noise(clean, 0.15, 0), None, settings), settings, "demo")


def sweep(config: str, out: str | None) -> None:
    sweeps.run_sweep(Path(config), Path(out) if out else Path("runs", Path(config).stem))
