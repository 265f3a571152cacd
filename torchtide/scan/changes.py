"""Where along a scan the regime changes, with an interval over the draws."""

from typing import Any

import torch
from torch import Tensor

from torchtide.engine.outcome import estimate_from
from torchtide.scan.members import Members
from torchtide.scan.orbits import Orbits
from torchtide.scan.regimes import REGIMES, STEADY

_BENT = 0.03  # of the gap between two values: the error of taking a root's path between them as straight


def _where_a_root_crosses(members: Members, orbits: Orbits, resting: Tensor, moving: Tensor) -> Tensor:
    """(draws,): the share of the way from a row at rest to one that is not; NaN if the steady state stays stable."""
    guesses = orbits.means[resting]
    before, after = (members.steady(rows, guesses)[1].real for rows in (resting, moving))
    return (before / (before - after)).where((before <= 0) & (after > 0), torch.nan)


def regime_changes(members: Members, orbits: Orbits, values: Tensor, regimes: Tensor) -> list[dict[str, Any]]:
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
        shares = torch.full_like(values[places], torch.nan)
        if STEADY in (before, after) and not members.system.reads_time:
            left, right = places * draws + having, (places + 1) * draws + having
            if before == STEADY:
                shares = _where_a_root_crosses(members, orbits, left, right)
            else:
                shares = 1 - _where_a_root_crosses(members, orbits, right, left)
        # With no root to go by, it lies anywhere between the two values.
        early, middle, late = (
            torch.lerp(values[places], values[places + 1], (shares + _BENT * (2 * s - 1)).nan_to_num(s))
            for s in (0, 0.5, 1)
        )
        at = estimate_from(middle) | {"lo": estimate_from(early)["lo"], "hi": estimate_from(late)["hi"]}
        at["sd"] = max(at["sd"], (at["hi"] - at["lo"]) / 4)
        changes.append({"from": REGIMES[before], "to": REGIMES[after], "at": at})
    return changes
