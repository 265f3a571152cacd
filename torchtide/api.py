"""`fit`: from data and settings to a posterior, with everything that watches it."""

import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

import torch
from torch import nn

from torchtide import networks, outputs
from torchtide.config import Settings, merge_settings
from torchtide.data.records import Dataset
from torchtide.data.sources import load_data
from torchtide.engine.outcome import Monitor
from torchtide.errors import survives
from torchtide.finish import finish, summarised
from torchtide.keywords import Keywords
from torchtide.methods.plan import Earlier, make_plan
from torchtide.posterior import store
from torchtide.posterior.run import Run
from torchtide.processes import is_first, joined
from torchtide.report.progress import Callback, Event, Monitors, Progress
from torchtide.result import Posterior
from torchtide.sampler import random
from torchtide.terms.library import TermLike
from torchtide.threads import one_thread

_STATES_FOR_THREADS = 5


@outputs.keeping_what_is_read()
def fit(
    t: Any = None,
    x: Any = None,
    *,
    terms: Sequence[TermLike] | None = None,
    delay_range: tuple[float, float] | None = None,
    inputs: Any = None,
    seed: int | None = None,
    model: str | Path | Mapping[str, Any] | None = None,
    config: str | Path | None = None,
    progress: bool | None = None,
    functions: Mapping[str, nn.Module] | None = None,
    writer: Any = None,
    callback: Callable[[Event], Any] | None = None,
    **settings: Unpack[Keywords],
) -> Posterior:
    """Find the delay differential equation behind noisy samples.

    `t` is (samples,) and `x` is (samples,) or (samples, states), with NaN where nothing was measured;
    lists of them are several records. Or `t` alone is a file, a frame, or a list of those.
    `inputs` is an array or a mapping of arrays, or for a table the names of columns.

    `model` is a model file or its content, to be fitted in place of a search.
    Any other setting of docs/reference.md is a keyword, and overrides the `config` file. With
    `out=FOLDER` the fit logs to TensorBoard there and saves itself. `progress` shows a bar; by
    default it does on a terminal.

    `functions` gives a module for unknown functions of the model; a copy of each is trained. A TensorBoard `writer`
    gets the log, and is left open. `callback` is called with an `Event` at every step.
    """
    given: dict[str, Any] = {**settings} | {"terms": terms, "delay_range": delay_range, "seed": seed, "model": model}
    t, inputs, chosen = read_arguments(t, x, inputs, config, functions, given)
    watchers: list[Monitor] = [Callback(callback)] if callback else []
    if writer is not None:
        from torchtide.report.board import Board  # slow to import

        watchers.append(Board(writer))
    data = load_data(t, x, inputs, chosen)
    return fit_data(data, chosen, progress, watchers=watchers, modules=functions or {})


def read_arguments(
    t: Any,
    x: Any,
    inputs: Any,
    config: str | Path | None,
    functions: Mapping[str, nn.Module] | None,
    given: dict[str, Any],
) -> tuple[Any, Any, Settings]:
    """`t` and `inputs`, unless they only name a file or columns; and the settings, which then have those names."""
    if isinstance(inputs, str) or (isinstance(inputs, list | tuple) and all(isinstance(name, str) for name in inputs)):
        inputs, given = None, given | {"inputs": inputs}
    if x is None and isinstance(t, str | Path):
        t, given = None, given | {"data": [t]}
    return t, inputs, networks.declare(merge_settings(config, given), functions or {})


def fit_data(
    data: Dataset,
    settings: Settings,
    progress: bool | None,
    announce: Callable[[Sequence[str]], None] | None = None,
    watchers: Sequence[Monitor] = (),
    modules: Mapping[str, nn.Module] | None = None,
    earlier: Earlier | None = None,
) -> Posterior:
    """`announce` hears what was read, once the settings have passed their checks."""
    plan = make_plan(data, replace(settings, data=tuple(str(Path(name).resolve()) for name in settings.data)))
    copies = networks.copies(settings, modules or {}, plan.data)
    settings = replace(settings, out=None) if settings.distributed and not is_first() else settings
    if settings.out:
        store.claim(Path(settings.out), settings.overwrite)
    if announce:
        announce(plan.data.notes)
    with ExitStack() as stack:
        stack.enter_context(joined(settings.distributed, data.like.device))
        monitors = list(watchers)
        if sys.stderr.isatty() if progress is None else progress:
            monitors.append(stack.enter_context(closing(Progress())))
        if settings.out:
            from torchtide.report.folder import RunFolder  # slow to import, and a fit in memory does not need it

            monitors.append(folder := stack.enter_context(closing(RunFolder(Path(settings.out)))))
        monitor = Monitors(monitors)

        def fit_once(earlier: Earlier) -> Run:
            with torch.inference_mode():
                outcome = plan.run(earlier, random.seeded(settings.seed, data.like), monitor)
                if not earlier.suffices(outcome):
                    outcome = plan.run(Earlier({}, {}), random.seeded(settings.seed, data.like), monitor)
            return summarised(plan, outcome)

        with one_thread(len(data.states) < _STATES_FOR_THREADS or plan.finds_links):
            run = finish(networks.fit_with(copies, fit_once, earlier))
        if settings.out:
            monitor.stage("writing the report")
            folder.write(run, settings.overwrite)
    for watcher in watchers:
        with survives("The log of the fit"):
            watcher.done(run.result)
    return Posterior(run)
