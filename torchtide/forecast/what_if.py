"""A run with delays, parameters or constants replaced in every draw."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch

from torchtide.errors import MAX_BAND, InputError, shorten
from torchtide.model.file import likely
from torchtide.model.model import HISTORY
from torchtide.posterior.run import Run
from torchtide.terms.tree import Node

_MAX_PAST = MAX_BAND  # nodes: as far as any fitted delay can reach


def numbers_for(values: Mapping[str, Any], known: list[str], delays: list[str]) -> dict[str, float]:
    """Checked. `delays` are the names that cannot be negative."""
    numbers = {}
    for name, value in values.items():
        if name not in known:
            raise InputError(
                f"There is no delay, parameter or constant {shorten(name)} to set{likely(str(name), known)}."
            )
        try:
            numbers[name] = float(value)
        except (TypeError, ValueError):
            numbers[name] = math.nan
        if not math.isfinite(numbers[name]) or (name in delays and numbers[name] < 0):
            wanted = "a number that is not negative" if name in delays else "a finite number"
            raise InputError(f"{name} must be set to {wanted}, not {shorten(value)}.")
    return numbers


def with_values(run: Run, values: Mapping[str, Any]) -> Run:
    if not values:
        return run
    model, draws, names = run.model, run.draws, run.model.constant_names
    plain = [name.partition("[")[0] for name in names]
    shown = {name.partition("[")[0] for name in run.result["constants"] if not name.startswith(HISTORY)}
    in_lags = [node.name for lag in model.lags for node in (lag.mean, lag.spread) if node]
    numbers = numbers_for(values, [*run.result["delays"], *sorted(shown)], [*run.library.delay_names, *in_lags])
    constants, delays, lags = draws.constants.clone(), draws.delays.clone(), list(model.lags)
    for column, name in enumerate(plain):
        constants[:, column] = numbers.get(name, constants[:, column])
    for slot, lag in enumerate(lags):
        if lag.name in numbers:
            delays[:, slot], lags[slot] = numbers[lag.name], replace(lag, mean=Node("number", number=numbers[lag.name]))
    # A longer delay reads further back than the drawn past reaches. There the fitted path serves.
    path = run.state_path[run.path.record == run.path.record[-1]]
    earlier = path[: -draws.tail.shape[1]][-_MAX_PAST:].expand(len(draws.tail), -1, -1)
    changed = replace(draws, constants=constants, delays=delays, tail=torch.cat([earlier, draws.tail], 1))
    return replace(run, model=replace(model, lags=tuple(lags)), draws=changed, altered=True)
