"""A scan of a model file whose values are all given, with no data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch

from torchtide.model.file import ModelFile
from torchtide.model.simulate import with_known_values
from torchtide.sampler import random
from torchtide.scan.members import Members
from torchtide.scan.orbits import orbits_of
from torchtide.scan.result import Scan
from torchtide.scan.run import STARTS, check_names, checked_axes, scan_system
from torchtide.system.fitted import Domain, FittedSystem, Forcing
from torchtide.terms.evaluate import Evaluator

_MOSTLY = 30  # rows of the stand-in for a record that lie at the orbit's mean


def _about_its_orbit(system: FittedSystem, seed: int) -> FittedSystem:
    """With no data, the steady state that is meant is the one inside the orbit that the history leads to."""
    orbits, domain = orbits_of(random.seeded(seed, system.like), Members.of(system, {}, 1)), system.domain
    if orbits.ran_away[0]:
        return system
    path = torch.cat([domain.path[:1], orbits.means[:1].expand(_MOSTLY, -1), domain.path[1:]])
    times = -1e9 * torch.arange(len(path) - 1, -1, -1, dtype=path.dtype, device=path.device)
    return replace(system, domain=replace(domain, times=times, path=path))


def scan_file(
    file: ModelFile, axes: Mapping[str, Any], values: Mapping[str, float], seed: int, device: torch.device
) -> Scan:
    """`values` are its unknown parameters, and the histories of its states."""
    first = {name: float(given[0]) for name, given in axes.items() if name in file.constants and len(given)}
    like = torch.zeros(STARTS, dtype=torch.float64, device=device)
    check_names(axes, [*dict.fromkeys(n for n in (*file.constants, *(lag.name for lag in file.lags)) if " " not in n)])
    model, numbers, notes = with_known_values(file, {**first, **values}, [], 1.0)
    constants, states = {name: like + value for name, value in numbers.items()}, len(model.library.states)
    start = torch.stack([Evaluator(constants, like, {}).column(history[0])[0] for history in model.history])
    # The history stands for the record. Its first row only gives each state a size.
    path = torch.stack([(start == 0).to(start), start, start])
    domain = Domain(like.new_tensor([-2e9, -1e9, 0.0]), path, {}, start != start, 0 * start)
    noise = like.new_zeros(STARTS, len(model.readings))
    system = FittedSystem(
        model=model,
        weights=dict.fromkeys(sorted(model.library.fixed), like + 1),
        constants=constants,
        forcing=Forcing(1.0, like.new_zeros(STARTS, states), like.new_zeros(STARTS, states, 2)),
        noise=noise,
        noise_offset=noise[0],
        column_sds=noise[0] + 1,
        domain=domain,
    )
    checked = checked_axes(system, axes, STARTS)
    if len(axes) == 2:
        system = _about_its_orbit(system.take(slice(STARTS if system.reads_time else 1)), seed)
    result = scan_system(system, checked, {}, seed)
    return Scan(result | {"warnings": result["warnings"] + notes})
