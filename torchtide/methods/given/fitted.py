"""What either engine makes of a given model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from torchtide.data.signals import Signal
from torchtide.engine.outcome import Draws, Path
from torchtide.model.model import Model


@dataclass(frozen=True)
class Fitted:
    engine: str
    model: Model  # with a law for every column
    draws: Draws
    path: Path
    signals: Sequence[Signal]
    noise: list[float]
    unexplained: list[float]
    diagnostics: dict[str, Any]
    misfits: list[str]  # why the model does not fit, if it does not
    warnings: list[str] = field(default_factory=list)
    outliers: list[tuple[int, float, int]] = field(default_factory=list)

    @property
    def log_marginal(self) -> float:
        return self.diagnostics["log_marginal"]


def forcing_misfits(states: Sequence[str], unexplained: Sequence[float], too_smooth: Sequence[bool]) -> list[str]:
    """Of forcing that is smoother than one that only fades, as that of a missing term is."""
    return [
        f"about {math.sqrt(share):.0%} of the rate of change of {state} is left to very smooth forcing"
        for state, share, flag in zip(states, unexplained, too_smooth, strict=True)
        if share > 1e-3 and flag
    ]
