"""`fit`: from data and settings to a posterior, with everything that watches it."""

import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchtide.config import Settings, make_settings, read_config
from torchtide.data.names import respell
from torchtide.data.records import Dataset, Record, split_at_voids, with_first_steps
from torchtide.data.sources import load_data
from torchtide.engine.outcome import Monitor, Outcome
from torchtide.errors import MAX_DELAYS, Caution, InputError
from torchtide.methods.auto import run as auto
from torchtide.methods.paper import run as paper
from torchtide.methods.paper.regression import check_suitable
from torchtide.methods.ranges import check_delays
from torchtide.posterior import holdout, store
from torchtide.posterior.advice import single_sines, warnings_for
from torchtide.posterior.drift import measure_drift
from torchtide.posterior.process import process_models
from torchtide.posterior.run import Run
from torchtide.posterior.summary import summarise
from torchtide.report import page
from torchtide.report.progress import Monitors, Progress
from torchtide.result import Posterior
from torchtide.sampler import random
from torchtide.terms.families import Families
from torchtide.terms.library import Library, TermLike, build_library
from torchtide.threads import one_thread

_STATES_FOR_THREADS = 5


def fit(
    t: Any = None,
    x: Any = None,
    *,
    terms: Sequence[TermLike] | None = None,
    delay_range: tuple[float, float] | None = None,
    inputs: Any = None,
    seed: int | None = None,
    config: str | Path | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> Posterior:
    """Find the delay differential equation behind noisy samples.

    `t` is (samples,) and `x` is (samples,) or (samples, states), with NaN where nothing was measured;
    lists of them are several records. Or `t` alone is a file, a frame, or a list of those.
    `inputs` is an array or a mapping of arrays, or for a table the names of columns.

    Any other setting of docs/reference.md is a keyword, and overrides the `config` file. With
    `out=FOLDER` the fit logs to TensorBoard there and saves itself. `progress` shows a bar; by
    default it does on a terminal.
    """
    named = isinstance(inputs, str) or (
        isinstance(inputs, list | tuple) and all(isinstance(name, str) for name in inputs)
    )
    given = settings | {"terms": terms, "delay_range": delay_range, "seed": seed, "inputs": inputs if named else None}
    if x is None and isinstance(t, str | Path):
        t, given["data"] = None, [t]
    chosen = merge_settings(config, given)
    return fit_data(load_data(t, x, None if named else inputs, chosen), chosen, progress)


def merge_settings(config: str | Path | None, given: dict[str, Any]) -> Settings:
    """What is given overrides the file; `time` and `dt` override each other."""
    given = {name: value for name, value in given.items() if value is not None}
    stored = read_config(config) if config else {}
    if given.keys() & {"time", "dt"}:
        stored = {name: value for name, value in stored.items() if name not in ("time", "dt")}
    return make_settings(stored | given)


def _default_terms(data: Dataset, settings: Settings) -> dict[str, float]:
    states = torch.cat([record.states for record in data.records])
    columns = [column[column.isfinite()].sort().values for column in states.T]
    # Noise may push a positive quantity a little below zero.
    positive = [bool(c[len(c) // 50] > -0.25 * c[-1 - len(c) // 50]) for c in columns]
    levels = [len(column[column.isfinite()].unique()) for column in torch.cat([r.inputs for r in data.records]).T]
    varying = [name for name, count in zip(data.inputs, levels, strict=True) if count > 1]
    families = Families(
        data.states, varying, " ".join([*data.inputs, *(t for t in settings.terms if isinstance(t, str))])
    )
    return families.default(positive, [count <= 2 for count in levels if count > 1], settings.method == "auto")


def _library(data: Dataset, settings: Settings) -> tuple[Library, str]:
    """The library, and a sentence that lists it if the user did not."""
    given = [respell(term, data.labels) if isinstance(term, str) else term for term in settings.terms or ["@default"]]
    defaults = _default_terms(data, settings) if "@default" in given else {}
    terms = [part for term in given for part in (defaults if term == "@default" else [term])]
    costs = {term: cost for term, cost in defaults.items() if term not in given}
    names = {label: name for name, label in data.labels.items() if label not in data.labels}

    def rules(given: dict[str, tuple[str, ...]]) -> dict[str, list[str]]:
        resolved: dict[str, list[str]] = {}
        for state, listed in given.items():  # no state means every state
            for name in [names.get(state, state)] if state else data.states:
                resolved.setdefault(name, []).extend(respell(term, data.labels) for term in listed)
        return resolved

    library = build_library(
        terms,
        data.states,
        data.inputs,
        settings.max_delays or 0,
        rules(settings.require),
        rules(settings.forbid),
        costs,
    )
    if settings.terms:
        return library, ""
    return library, f"No library was given, so these terms were tried: {', '.join(dict.fromkeys(terms))}."


def _released(group: Any) -> Any:
    """A copy whose tensors can enter autograd, which those made in inference mode cannot."""
    values = {field.name: getattr(group, field.name) for field in fields(group)}
    return replace(group, **{name: value.clone() for name, value in values.items() if isinstance(value, Tensor)})


def _finish(
    outcome: Outcome, data: Dataset, settings: Settings, config: dict[str, Any], note: str, held: Record | None
) -> Run:
    result: dict[str, Any] = summarise(outcome, single_sines(data)) | {
        "method": settings.method,
        "seed": settings.seed,
        "library_note": note,
        "custom_terms": list(outcome.model.library.functions),
        "data": {"rows": data.row_count, "records": len(data.records), "step": data.step, "time": data.time_label,
                 "dates": data.dates and list(data.dates), "labels": data.labels, "notes": list(data.notes)},
    }  # fmt: skip
    result["warnings"] = warnings_for(result, outcome.misshapen) + outcome.warnings
    result["warnings"] += [str(note) for note in data.notes if isinstance(note, Caution)]
    config = config | ({"delay_range": list(outcome.delay_range)} if outcome.model.library.delay_count else {})
    draws, path, trace = map(_released, (outcome.draws, outcome.path, outcome.trace))
    run = Run(
        result,
        config,
        data,
        outcome.model,
        draws,
        path,
        trace,
        [*map(_released, outcome.signals)],
        held,
    )
    result["process"] = process_models(run)
    result["drift"] = measure_drift(run)
    result["holdout"] = holdout.score(run, held, *holdout.forecast_held_out(run, held)) if held else None
    return run


def fit_data(
    data: Dataset, settings: Settings, progress: bool | None, announce: Callable[[Sequence[str]], None] | None = None
) -> Posterior:
    """`announce` hears what was read, once the settings have passed their checks."""
    data = with_first_steps(split_at_voids(data))
    data, held = holdout.split_off(data, settings.holdout) if settings.holdout else (data, None)
    check_delays(data, settings.delay_range, settings.delays)
    if settings.method == "auto" and (settings.cutoff or settings.max_correlation):
        raise InputError("The settings cutoff and max_correlation belong to --method paper.")
    if settings.max_delays is None:
        several = settings.method == "auto" and not settings.terms
        settings = replace(settings, max_delays=min(max(len(data.inputs), 1), MAX_DELAYS) if several else 1)
    library, note = _library(data, settings)
    if settings.method == "paper":
        check_suitable(data, library, settings)
    paths = tuple(str(Path(name).resolve()) for name in settings.data)
    # The default library is stored by name, because its terms alone would lose their prior odds.
    texts = settings.terms or ("@default",)
    config = replace(
        settings, terms=texts if all(isinstance(t, str) for t in texts) else tuple(library.names), data=paths
    ).as_plain()
    if settings.out:
        store.claim(Path(settings.out), settings.overwrite)
    if announce:
        announce(data.notes)
    with ExitStack() as stack:
        monitors: list[Monitor] = []
        if sys.stderr.isatty() if progress is None else progress:
            monitors.append(stack.enter_context(closing(Progress())))
        if settings.out:
            from torchtide.report import board, figures  # slow to import, and a fit in memory needs neither

            monitors.append(log := stack.enter_context(closing(board.Board(Path(settings.out), config))))
        method, monitor = auto if settings.method == "auto" else paper, Monitors(monitors)
        with torch.inference_mode(), one_thread(len(data.states) < _STATES_FOR_THREADS):
            outcome = method.run(data, library, settings, random.seeded(settings.seed, data.like), monitor)
        run = _finish(outcome, data, settings, config, note, held)
        if settings.out:
            monitor.stage("writing the report")
            images = figures.render_all(run)
            store.save(run, Path(settings.out), settings.overwrite, page.page(run, images))
            log.finish(run, images)
    return Posterior(run)
