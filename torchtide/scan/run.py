"""Scans over one name or two: what is asked for is checked, and the result is gathered over the draws."""

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Generator, Tensor

from torchtide import convert
from torchtide.data.sources import as_tensor
from torchtide.engine.outcome import estimate_from
from torchtide.errors import MAX_SCAN_MEMBERS, InputError, shorten
from torchtide.forecast import what_if
from torchtide.model.file import likely
from torchtide.model.model import NO_STATE
from torchtide.posterior.run import Run
from torchtide.posterior.summary import SURE
from torchtide.sampler import random
from torchtide.scan.changes import regime_changes
from torchtide.scan.members import Members
from torchtide.scan.orbits import Orbits, orbits_of
from torchtide.scan.regimes import REGIMES, UNBOUNDED, long_run
from torchtide.scan.result import Scan
from torchtide.system.build import leading_system
from torchtide.system.fitted import FittedSystem
from torchtide.system.rest import operating_point
from torchtide.threads import one_thread

DRAWS, STARTS = 24, 6  # of a fit; and for a model with known values, which may have several attractors
_FAR = 0.25  # of the fitted value, or of the record's range, beyond which a value or an orbit is extrapolation
_TURNS = 40  # of one orbit that are kept for the diagram


def names_of(system: FittedSystem) -> list[str]:
    return [*what_if.settable(system), *system.domain.inputs]


def check_names(names: Iterable[str], known: list[str]) -> None:
    for name in (name for name in names if name not in known):
        raise InputError(
            f"There is no delay, parameter, weight or input {shorten(name)} to scan{likely(str(name), known)}."
        )


def checked_axes(system: FittedSystem, axes: Mapping[str, Any], draws: int) -> dict[str, Tensor]:
    if NO_STATE in system.states:
        raise InputError("This model has no equations, so there is nothing to scan.")
    if not 1 <= len(axes) <= 2:
        raise InputError(f"A scan varies one name or two, not {len(axes)}.")
    check_names(axes, known := names_of(system))
    checked, members = {}, draws
    for name, given in axes.items():
        values = as_tensor([] if given is None else given, f"The values of {name}", system.like.device)
        if values.dim() > 1 or not values.numel() or not values.isfinite().all():
            raise InputError(f"The values of {name} must be a list of one or more finite numbers.")
        what_if.numbers_for({name: float(values.min())}, known, what_if.delay_names(system.model))
        checked[name], members = values.flatten(), members * values.numel()
    if members > MAX_SCAN_MEMBERS:
        raise InputError(
            f"That is {members:,} values times draws, over the limit of {MAX_SCAN_MEMBERS:,}: give fewer of either."
        )
    return checked


def _estimate(values: Tensor) -> dict[str, float] | None:
    """None unless most draws have a value."""
    return estimate_from(values[values.isfinite()]) if 2 * values.isfinite().sum() >= len(values) else None


def _turning_points(samples: Tensor) -> list[float]:
    rises = samples.diff()
    return samples[1:-1][rises[:-1] * rises[1:] < 0][-_TURNS:].tolist()


def _warnings(system: FittedSystem, orbits: Orbits | None) -> list[str]:
    warnings = []
    if system.model.doses:
        warnings.append("The scan gives no doses.")
    if system.forcing.sd.any():
        warnings.append("The scan is of the equation alone, without its random forcing.")
    if orbits is not None and orbits.is_cut_short:
        warnings.append("The delay is so long beside the fastest rate that the runs may still hold a transient.")
    return warnings


def _over_one(
    rng: Generator, draws: FittedSystem, name: str, given: Tensor, fixed: Mapping[str, float]
) -> dict[str, Any]:
    values, places = given.unique(return_inverse=True)
    members = Members.of(draws, {**fixed, name: values}, len(values))
    found = long_run(members, orbits := orbits_of(rng, members))
    table = {key: column.view(len(values), -1) for key, column in vars(found).items()}
    regimes, points = table.pop("regime"), []
    for row in places.tolist():
        shares = regimes[row].bincount(minlength=len(REGIMES)).to(values) / draws.members
        point = {"value": float(values[row]), "regimes": dict(zip(REGIMES, shares.tolist(), strict=True))}
        point |= {key: _estimate(column[row]) for key, column in table.items()}
        turns = _turning_points(orbits.samples[:, row * draws.members]) if 0 < regimes[row, 0] < UNBOUNDED else []
        points.append(point | {"turning_points": turns, "extrapolation": False})
    changes = regime_changes(members, orbits, name, values, regimes)
    return {"points": points, "changes": changes, "state": draws.states[0], "warnings": _warnings(draws, orbits)}


def _over_two(
    rng: Generator, draws: FittedSystem, axes: Mapping[str, Tensor], fixed: Mapping[str, float]
) -> dict[str, Any]:
    """Stable is the steady state nearest to the data; under forcing in time, the response to that forcing."""
    grid, orbits = torch.cartesian_prod(*axes.values()), None
    members = Members.of(draws, {**fixed, **dict(zip(axes, grid.T, strict=True))}, len(grid))
    if draws.reads_time:
        rates = long_run(members, orbits := orbits_of(rng, members)).lyapunov
    else:
        rows = torch.arange(members.system.members, device=grid.device)
        rates = members.steady(rows, operating_point(draws).repeat(len(grid), 1))[1].real
    table = (rates < 0).to(grid).view(*map(len, axes.values()), -1).mean(2)
    return {"probability_stable": table.tolist(), "warnings": _warnings(draws, orbits)}


@torch.inference_mode()
def scan_system(
    draws: FittedSystem, axes: Mapping[str, Tensor], fixed: Mapping[str, float], seed: int
) -> dict[str, Any]:
    rng, result = random.seeded(seed, draws.like), {"names": list(axes), "draws": draws.members, "fitted": {}}
    result["values"] = {name: values.tolist() for name, values in axes.items()}
    with one_thread():
        if len(axes) == 2:
            return result | _over_two(rng, draws, axes, fixed)
        return result | _over_one(rng, draws, *next(iter(axes.items())), fixed)


def _fitted(run: Run, leading: FittedSystem, name: str) -> dict[str, float] | None:
    """Of an input, the interval is its range in the record. A delay that is an expression has none."""
    if name in leading.domain.inputs:
        column = run.data.column(name)
        levels = column[column.isfinite()]
        return estimate_from(levels) | {"lo": float(levels.min()), "hi": float(levels.max())}
    entry = what_if.settable(leading)[name]
    values = leading.constants.get(name) if entry is None else leading.weights[entry]
    return None if values is None or values.dim() > 1 else estimate_from(values) | {"mean": float(values[0])}


def _is_extrapolation(
    point: Mapping[str, Any], fitted: Mapping[str, float] | None, is_input: bool, seen: Tensor
) -> bool:
    """Whether the value is far from the fitted one, or the orbit leaves the levels that the record has."""
    margin = _FAR * float(seen.max() - seen.min())
    if not point["low"] or point["low"]["mean"] < seen.min() - margin or point["high"]["mean"] > seen.max() + margin:
        return True
    if fitted is None:
        return False
    margin = 0.0 if is_input else _FAR * abs(fitted["mean"])
    return (
        not min(fitted["lo"], fitted["mean"] - margin) <= point["value"] <= max(fitted["hi"], fitted["mean"] + margin)
    )


def scan_run(run: Run, axes: Mapping[str, Any], fixed: Mapping[str, Any] | None, draws: int | None, seed: int) -> Scan:
    """Of the leading equation: its estimates, and draws of it."""
    try:
        count = DRAWS if draws is None else convert.whole(1, MAX_SCAN_MEMBERS)(draws)
    except ValueError as error:
        raise InputError(f"The number of draws must be {error}, not {shorten(draws)}.") from None
    every = leading_system(run, len(run.draws.weights))
    system = every.take(torch.linspace(0, every.members - 1, count, device=every.like.device).long())
    checked = checked_axes(system, axes, count)
    numbers = what_if.numbers_for(fixed or {}, names_of(system), what_if.delay_names(system.model))
    result = scan_system(system, checked, numbers, seed)
    result["fitted"] = {name: _fitted(run, every, name) for name in checked}
    for point in result.get("points", ()):
        name = result["names"][0]
        point["extrapolation"] = _is_extrapolation(
            point, result["fitted"][name], name in run.data.inputs, system.domain.path[:, 0]
        )
    if (chance := run.result.alternatives[0]["probability"]) < SURE:
        result["warnings"].append(f"The scan is of the leading equation, whose probability is {chance:.2f}.")
    return Scan(result)
