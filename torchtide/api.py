"""`fit`: from data and settings to a posterior, with everything that watches it."""

import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from torchtide.config import Settings, merge_settings
from torchtide.data.records import Dataset
from torchtide.data.sources import load_data
from torchtide.engine.outcome import Monitor
from torchtide.finish import finish
from torchtide.methods.plan import make_plan
from torchtide.posterior import store
from torchtide.report.progress import Monitors, Progress
from torchtide.result import Posterior
from torchtide.sampler import random
from torchtide.terms.library import TermLike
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
    model: str | Path | Mapping[str, Any] | None = None,
    config: str | Path | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> Posterior:
    """Find the delay differential equation behind noisy samples.

    `t` is (samples,) and `x` is (samples,) or (samples, states), with NaN where nothing was measured;
    lists of them are several records. Or `t` alone is a file, a frame, or a list of those.
    `inputs` is an array or a mapping of arrays, or for a table the names of columns.

    `model` is a model file or its content, to be fitted in place of a search.
    Any other setting of docs/reference.md is a keyword, and overrides the `config` file. With
    `out=FOLDER` the fit logs to TensorBoard there and saves itself. `progress` shows a bar; by
    default it does on a terminal.
    """
    named = isinstance(inputs, str) or (
        isinstance(inputs, list | tuple) and all(isinstance(name, str) for name in inputs)
    )
    given = settings | {"terms": terms, "delay_range": delay_range, "seed": seed, "model": model}
    given["inputs"] = inputs if named else None
    if x is None and isinstance(t, str | Path):
        t, given["data"] = None, [t]
    chosen = merge_settings(config, given)
    return fit_data(load_data(t, x, None if named else inputs, chosen), chosen, progress)


def fit_data(
    data: Dataset, settings: Settings, progress: bool | None, announce: Callable[[Sequence[str]], None] | None = None
) -> Posterior:
    """`announce` hears what was read, once the settings have passed their checks."""
    plan = make_plan(data, replace(settings, data=tuple(str(Path(name).resolve()) for name in settings.data)))
    if settings.out:
        store.claim(Path(settings.out), settings.overwrite)
    if announce:
        announce(plan.data.notes)
    with ExitStack() as stack:
        monitors: list[Monitor] = []
        if sys.stderr.isatty() if progress is None else progress:
            monitors.append(stack.enter_context(closing(Progress())))
        if settings.out:
            from torchtide.report.folder import RunFolder  # slow to import, and a fit in memory does not need it

            monitors.append(folder := stack.enter_context(closing(RunFolder(Path(settings.out)))))
        with one_thread(len(data.states) < _STATES_FOR_THREADS):
            with torch.inference_mode():
                outcome = plan.run(random.seeded(settings.seed, data.like), monitor := Monitors(monitors))
            run = finish(plan, outcome)
        if settings.out:
            monitor.stage("writing the report")
            folder.write(run, settings.overwrite)
    return Posterior(run)
