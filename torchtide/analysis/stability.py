"""What the leading equation means: its steady states, whether they are stable, and the delay that would change that."""

import math
from typing import Any

import torch
from torch import Tensor

from torchtide.analysis.linear import Equation, Linear
from torchtide.analysis.roots import critical_delays, leading_roots
from torchtide.model.model import NO_STATE
from torchtide.posterior.run import Run, once_per_run

_DRAWS = 160  # for one state; more states get fewer, since their roots cost far more
_MOST = 6  # steady states


@once_per_run
def _analysis(run: Run) -> tuple[Equation, list[tuple[Tensor, Linear]], bool]:
    """The equation, each steady state's levels and linear model, and whether there is a continuum."""
    equation, found = Equation(run, max(_DRAWS // len(run.result["equations"]), 40)), []
    levels, continuum = equation.steady_levels()
    for level in levels[:_MOST]:
        own, solved, _ = equation.settle(level.expand(equation.members, -1), slice(None))
        members = solved.nonzero()[:, 0]
        found.append((own[members], equation.linear(own[members], members)[0]))
    return equation, found, continuum


def linear_models(run: Run) -> list[tuple[Tensor, Linear]]:
    return _analysis(run)[1]


def _estimate(values: Tensor | None) -> dict[str, float] | None:
    """Of member 0, with the spread of the others; None unless most of them have a value."""
    if values is None or not values[0].isfinite() or values.isfinite().sum() < len(values) / 2:
        return None
    values = values[values.isfinite()]
    mean, sd = float(values[0]), float(values.std().nan_to_num(0))
    # The k-th of n sorted draws has k / (n + 1) of the mass below it.
    tail = max(0.025 - 0.95 / len(values), 0.0)
    low, high = values.quantile(values.new_tensor([tail, 1 - tail])).tolist()
    return {"mean": mean, "sd": sd, "lo": min(low, mean), "hi": max(high, mean)}


@torch.inference_mode()
def steady_states(run: Run) -> list[dict[str, Any]]:
    equation, found, _ = _analysis(run)
    entries = []
    for levels, linear in found:
        roots, levels = leading_roots(linear), levels.masked_fill(levels.abs() < 1e-7 * equation.size, 0)
        entries.append({
            "state": {name: _estimate(own) for name, own in zip(equation.states, levels.T, strict=True)},
            "probability_stable": float((roots.real < -1e-9 * roots.abs()).double().mean()),
            "growth_rate": _estimate(roots.real.masked_fill(roots.real.abs() < 1e-9 * roots.abs(), 0)),
            "period": _estimate(2 * math.pi / roots.imag),
            "critical_delay": _estimate(critical_delays(linear)),
        })  # fmt: skip
    return entries


def steady_note(run: Run) -> str:
    """What the list of steady states cannot say."""
    equation, found, continuum = _analysis(run)
    if NO_STATE in run.library.states:
        return ""
    held = ["inputs"] * bool(equation.inputs) + ["forcing in time"] * equation.timed
    if continuum:
        return "The equation has a continuum of steady states, so where it comes to rest depends on its past."
    if not found:
        return "The equation has no steady state in or near the range of the data."
    return f"Steady states are those with the {' and the '.join(held)} held at the mean." * bool(held)
