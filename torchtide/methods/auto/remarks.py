"""What a discovery says of its inputs: closed loops, and plants that were not weighed."""

import math
from collections.abc import Sequence
from typing import Any

from scipy.special import logsumexp

from torchtide.data.feedback import Feedback
from torchtide.errors import MAX_PLANT_ROWS
from torchtide.methods.space import Space


def link_of(loop: Feedback) -> dict[str, Any]:
    return {
        "source": loop.output,
        "target": loop.input,
        "probability": math.exp(loop.log_odds - logsumexp([0.0, loop.log_odds])),
        "delay": {"mean": loop.lag, "sd": 0.0, "lo": loop.lag, "hi": loop.lag},
        "mean_lag": {"mean": loop.lag, "sd": 0.0, "lo": loop.lag, "hi": loop.lag},
        "peak": loop.lag,
        "strength": loop.strength,
        "sign": loop.sign,
    }


def on_plants(space: Space, loops: Sequence[Feedback]) -> list[str]:
    warnings = []
    if loops:
        pairs = ", ".join(f"{loop.output} drives {loop.input}" for loop in loops)
        warnings.append(
            f"The loop is closed: {pairs}. The printed model is the plant's and not the controller's, and it takes "
            "the input as held between samples. To forecast, give the input's future values."
        )
    if idle := sorted({loop.input for loop in loops if not loop.is_excited}):
        warnings.append(
            f"Hardly anything but the controller moves {', '.join(idle)}, which is too little excitation to tell the "
            "plant from the disturbance. Record changes of the setpoint, or add a test signal to the input."
        )
    if space.has_plants and space.data.row_count > MAX_PLANT_ROWS:
        warnings.append(
            f"With more than {MAX_PLANT_ROWS:,} rows, plants of higher order were not weighed, so further lags count "
            "as dead time. Fit a part of the record to weigh them."
        )
    return warnings
