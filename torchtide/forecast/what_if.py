"""Values that the user sets in a fitted system: delays, parameters, constants and weights."""

import math
from collections.abc import Collection, Mapping
from typing import Any

from torch import Tensor

from torchtide.errors import InputError, shorten
from torchtide.model.file import likely
from torchtide.model.model import BETWEEN, HISTORY, Model
from torchtide.posterior.run import Run
from torchtide.system.build import leading_system
from torchtide.system.fitted import FittedSystem
from torchtide.terms.library import Entry


def numbers_for(values: Mapping[str, Any], known: Collection[str], delays: Collection[str]) -> dict[str, float]:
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


def delay_names(model: Model) -> list[str]:
    """All names that stand for a length of time by themselves."""
    nodes = [*(node for lag in model.lags for node in (lag.mean, lag.spread) if node), *(d.lag for d in model.doses)]
    return [*(lag.name for lag in model.lags), *(node.name for node in nodes if node.op == "constant")]


def settable(leading: FittedSystem) -> dict[str, Entry | None]:
    """The names that can be set, each with its entry if it is a weight. That is called by its state and term."""
    model, used = leading.model, leading.constant_names
    names: dict[str, Entry | None] = dict.fromkeys(lag.name for lag in model.lags)
    names |= {name: None for name in used if not name.startswith((HISTORY, BETWEEN))}
    for entry in leading.weights if not model.history else ():
        state, term = leading.states[entry[0]], leading.library.names[entry[1]]
        names |= dict.fromkeys([leading.weight_name(entry), f"{state}: {term}", f"{state}:{term}"], entry)
    return names


def with_values(system: FittedSystem, leading: FittedSystem, values: Mapping[str, Tensor | float]) -> FittedSystem:
    """The names are those of `leading`, whose states may be fewer."""
    names, weights, constants = settable(leading), {}, {}
    for name, value in values.items():
        if (entry := names[name]) is None:
            constants[name] = system.like + value
        else:
            weights[system.states.index(leading.states[entry[0]]), entry[1]] = system.like + value
    return system.with_values(constants, weights)


def in_draws(run: Run, system: FittedSystem, values: Mapping[str, Tensor | float]) -> FittedSystem:
    """For members that are draws. In a discovery, each one's delay keeps its distance from the printed one.

    A draw's weights suit its own delay, and with the printed one they may make another system altogether.
    The distance shrinks with a delay that is shortened, so that zero is zero in every draw.
    """
    if not values:
        return system
    moved = dict(values)
    for name in values.keys() & run.model.drawn_lags.keys() & run.result.delays.keys():
        value, estimate = system.like + values[name], run.result.delays[name]["mean"]
        moved[name] = value + (system.constants[name] - estimate) * (value / estimate).nan_to_num(1).clamp_max(1)
    return with_values(system, leading_system(run), moved)
