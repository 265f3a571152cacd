"""Where along a scan the regime changes, with an interval over the draws."""

from typing import Any

import torch
from torch import Tensor

from torchtide.engine.outcome import estimate_from
from torchtide.scan.members import Members
from torchtide.scan.orbits import Orbits
from torchtide.scan.regimes import REGIMES, STEADY

_REFINEMENTS = 8


def _where_a_root_crosses(members: Members, name: str, guesses: Tensor, resting: Tensor, moving: Tensor) -> Tensor:
    """(members,): the value between one at rest and one that is not, by the false position (its Illinois form).

    It is NaN where the steady state stays stable.
    """
    rows = torch.arange(len(guesses), device=guesses.device)

    def growth_at(values: Tensor) -> Tensor:
        return members.with_value(name, values).steady(rows, guesses)[1].real

    old, old_growth, new, growth = resting, growth_at(resting), moving, growth_at(moving)
    crosses = (old_growth <= 0) & (growth > 0)
    for _ in range(_REFINEMENTS):
        trial = torch.lerp(new, old, (growth / (growth - old_growth)).nan_to_num(0).clamp(0, 1))
        trial_growth = growth_at(trial)
        passed = trial_growth * growth < 0
        old, old_growth = new.where(passed, old), growth.where(passed, old_growth / 2)
        new, growth = trial, trial_growth
    return new.where(crosses, torch.nan)


def regime_changes(
    members: Members, orbits: Orbits, name: str, values: Tensor, regimes: Tensor
) -> list[dict[str, Any]]:
    """`values` rise, and `regimes` is (values, draws). A change is one of the commonest regime."""
    usual, draws, changes = regimes.mode(1).values.tolist(), regimes.shape[1], []
    gaps = torch.arange(len(values) - 1, device=values.device)[:, None]
    for gap, (before, after) in enumerate(zip(usual, usual[1:], strict=False)):
        if before == after:
            continue
        # Each draw has its own change of that kind, which is the nearest.
        alike = (regimes[:-1] == before) & (regimes[1:] == after)
        alike = alike | ~alike.any(0) & (regimes[:-1] != after) & (regimes[1:] == after)
        having = alike.any(0).nonzero()[:, 0]
        places = (gaps - gap).abs().where(alike, len(values)).argmin(0)[having]
        crossings = torch.full_like(values[places], torch.nan)
        if STEADY in (before, after) and not members.system.reads_time:
            resting, moving = (places, places + 1) if before == STEADY else (places + 1, places)
            rows = resting * draws + having
            crossings = _where_a_root_crosses(
                members.take(rows), name, orbits.means[rows], values[resting], values[moving]
            )
        # With no root to go by, it lies anywhere between the two values.
        early, middle, late = (
            crossings.where(crossings.isfinite(), torch.lerp(values[places], values[places + 1], share))
            for share in (0, 0.5, 1)
        )
        at = estimate_from(middle) | {"lo": estimate_from(early)["lo"], "hi": estimate_from(late)["hi"]}
        at["sd"] = max(at["sd"], (at["hi"] - at["lo"]) / 4)
        changes.append({"from": REGIMES[before], "to": REGIMES[after], "at": at})
    return changes
