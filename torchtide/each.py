"""`fit_each`: independent fits of many records, which advance side by side and share their steps."""

import math
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Unpack

from torch import nn
from tqdm import tqdm

from torchtide import lockstep, outputs, processes
from torchtide.api import fit_data, read_arguments
from torchtide.config import Settings
from torchtide.data.records import Dataset
from torchtide.data.sources import choose_device
from torchtide.engine.outcome import Monitor
from torchtide.errors import InputError
from torchtide.keywords import Keywords
from torchtide.parts import Part, parted
from torchtide.posteriors import Posteriors, claim, save_one
from torchtide.report.progress import Callback, Event
from torchtide.result import Posterior
from torchtide.terms.library import TermLike
from torchtide.threads import one_thread

_WAITING_BYTES = 800  # that a fit holds for each measurement and candidate term while it waits for the others
_FEWEST_TERMS, _DEFAULT_TERMS = 10, 100  # that it is counted with; the second stands for any family too
_MOST_SIDE_BY_SIDE = 32  # more fill no larger batch, since a step must fit the processor's cache


class _Interruptible(Monitor):
    def _news(self, *news: Any, **more: Any) -> None:
        lockstep.stop_if_cancelled()

    stage = fitted = sampled = swept = _news


def _cause(error: Exception) -> str:
    text = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return " ".join(text.split())


def _read(part: Part) -> Dataset | str:
    try:
        return part.read()
    except Exception as error:
        return _cause(error)


def _fitted(
    part: Part, data: Dataset | str, watchers: list[Monitor], modules: Mapping[str, nn.Module], bar: tqdm
) -> Posterior | str:
    """The posterior, or why there is none."""
    try:
        alone = replace(part.settings, out=None, distributed=False)
        return data if isinstance(data, str) else fit_data(data, alone, False, None, watchers, modules)
    except Exception as error:
        return _cause(error)
    finally:
        bar.update()


def _waiting_bytes(data: Dataset, settings: Settings) -> int:
    """An estimate, from fits of 150 samples."""
    has_family = any(str(term).startswith("@") for term in settings.terms)
    is_large = has_family or bool(settings.consider) or not (settings.terms or settings.model)
    terms = max(len(settings.terms), _DEFAULT_TERMS if is_large else _FEWEST_TERMS)
    return _WAITING_BYTES * terms * data.row_count * len(data.states)


def _fit_batch(
    modules: Mapping[str, nn.Module], bar: tqdm, budget: float, parts: Sequence[tuple[Part, list[Monitor]]]
) -> list[Posterior | str]:
    """As many side by side as the `budget` of bytes allows, and at least one."""
    found, works, held = list[Posterior | str](), list[Any](), 0
    for part, watchers in parts:
        data = _read(part)
        size = 0 if isinstance(data, str) else _waiting_bytes(data, part.settings)
        if works and held + size > budget:
            found, works, held = found + lockstep.in_lockstep(works), [], 0
        works.append(partial(_fitted, part, data, watchers, modules, bar))
        held += size
    return found + lockstep.in_lockstep(works)


def _batch_size(records: int) -> int:
    """It does not depend on the number of processes, so neither does the last digit of any result.

    From sixteen records on there are at least four batches, which leaves work for several processes.
    """
    return min(max(math.ceil(math.sqrt(records)), records // 4), _MOST_SIDE_BY_SIDE)


def fit_parts(
    parts: Sequence[Part],
    settings: Settings,
    progress: bool | None,
    modules: Mapping[str, nn.Module] | None = None,
    callback: Callable[[Event], Any] | None = None,
) -> Posteriors:
    """With `settings.out`, each run is saved as soon as its batch has finished."""
    names, found = [part.name for part in parts], list[Posterior | str]()
    is_first = processes.is_first() or not settings.distributed
    folder = Path(settings.out) if settings.out and is_first else None
    size = _batch_size(len(parts))
    watched: list[tuple[Part, list[Monitor]]] = [
        (part, [_Interruptible(), *([Callback(callback, record=number)] if callback else [])])
        for number, part in enumerate(parts)
    ]
    batches = [watched[first : first + size] for first in range(0, len(parts), size)]
    shown = is_first and (sys.stderr.isatty() if progress is None else progress)
    with (
        processes.joined(settings.distributed, choose_device(settings.device)),
        one_thread(),
        tqdm(total=len(parts), unit=" records", leave=False, disable=not shown) as bar,
    ):
        if folder:
            claim(folder, names, settings.overwrite)
        work = partial(_fit_batch, modules or {}, bar, settings.memory_mb * 2**20)
        at_once = processes.count() if settings.distributed else 1
        for first in range(0, len(batches), at_once):
            for results in processes.shared_out(work, batches[first : first + at_once], settings.distributed):
                for result in results:
                    if folder and isinstance(result, Posterior):
                        save_one(result, folder, names, len(found), settings.overwrite)
                    found.append(result)
            bar.update(len(found) - bar.n)
    if len(found) > 1 and isinstance(found[0], str) and all(result == found[0] for result in found):
        raise InputError(f"No record could be fitted. {found[0]}")
    posteriors = Posteriors(names, found)
    if folder:
        posteriors.write_summary(folder)
    return posteriors


@outputs.keeping_what_is_read()
def fit_each(
    t: Any = None,
    x: Any = None,
    *,
    each: str | bool | None = None,
    terms: Sequence[TermLike] | None = None,
    delay_range: tuple[float, float] | None = None,
    inputs: Any = None,
    seed: int | None = None,
    model: str | Path | Mapping[str, Any] | None = None,
    config: str | Path | None = None,
    progress: bool | None = None,
    functions: Mapping[str, nn.Module] | None = None,
    callback: Callable[[Event], Any] | None = None,
    **settings: Unpack[Keywords],
) -> Posteriors:
    """Fit every record alone, with the settings of `fit`, so that each has an equation and a delay of its own.

    `x` is (records, samples, states), (records, samples), or a list of arrays of any lengths. `t` and `inputs` are
    shared, or have an entry for each record. Or `t` alone is a list of files or frames, or one table: then
    `each=COLUMN` parts its rows by that column, and `each=True` takes every state alone.

    A record that cannot be fitted is None in the result, and its row of `to_table()` says why.

    The events of all records go to `callback`, and `values["record"]` is the index of each in the result. There is no
    `writer`, since a TensorBoard log holds one fit.
    """
    given: dict[str, Any] = {**settings} | {"terms": terms, "delay_range": delay_range, "seed": seed, "model": model}
    t, inputs, chosen = read_arguments(t, x, inputs, config, functions, given)
    parts = parted(t, x, inputs, each, chosen)
    placed = replace(chosen, device=str(choose_device(chosen.device, x, t)))
    return fit_parts(parts, placed, progress, functions, callback)
