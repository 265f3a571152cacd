"""What the leading equation means: its steady states, whether they are stable, and the delay that would change that."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtide.analysis.roots import critical_delays, leading_roots
from torchtide.errors import MAX_DELAYS
from torchtide.model.model import NO_STATE
from torchtide.posterior.run import Run, once_per_run
from torchtide.system.build import leading_system
from torchtide.system.fitted import FittedSystem
from torchtide.system.linear import Expansion, Linear, expand
from torchtide.system.rest import settle, steady_levels

_DRAWS, _FEWEST_DRAWS = 160, 20  # for one state; more states get fewer, since their roots cost far more
_MOST = 6  # steady states
_LARGEST_LOOP = 16  # states; the roots of a larger loop are found for the estimates alone


@dataclass(frozen=True)
class SteadyState:
    system: FittedSystem  # the members that have it
    levels: Tensor  # (members, states)
    expansion: Expansion

    @property
    def linear(self) -> Linear | None:
        """Of the whole system, unless each of many links has a delay of its own."""
        slots = range(len(self.system.model.lags) + 1)
        return (
            self.expansion.linear(self.system, range(len(self.system.states)), slots)
            if len(slots) <= MAX_DELAYS + 1
            else None
        )


def loops(system: FittedSystem) -> list[list[int]]:
    """The sets of states that feed back on each other. The roots of the system are those of its loops."""
    from scipy.sparse import coo_array  # slow to import
    from scipy.sparse.csgraph import connected_components

    places, pairs = {name: k for k, name in enumerate(system.states)}, [(k, k) for k in range(len(system.states))]
    for state, term in system.weights:
        pairs += [(state, places[name]) for name, _ in system.library.variables[term] if name in places]
    graph = coo_array(([1] * len(pairs), tuple(zip(*pairs, strict=True))))
    count, labels = connected_components(graph, connection="strong")
    return [(labels == label).nonzero()[0].tolist() for label in range(count)]


def rightmost_roots(system: FittedSystem, expansion: Expansion, of_each: bool = False) -> Tensor:
    """(members,). Unless it must be `of_each`, the first member's root of a large loop stands for all."""
    roots = []
    for states in loops(system):
        linear = expansion.linear(system, states)
        roots.append(leading_roots(linear if of_each or len(states) <= _LARGEST_LOOP else linear.take(slice(1))))
    stacked = torch.stack([root.expand(len(expansion.values)) for root in roots], 1)
    return stacked.gather(1, stacked.real.argmax(1, True))[:, 0]


def _is_smooth(system: FittedSystem, level: Tensor) -> bool:
    """Whether difference quotients approach the slopes. At a jump or a corner they do not, and roots say nothing."""
    count, steps = len(level), level.new_tensor([0, 1e-5, -1e-5, 1e-7, -1e-7])[:, None]
    way = system.domain.size * torch.linspace(1, 2, count, dtype=level.dtype, device=level.device)
    near = expand(system.take(slice(1)), level + steps * way)
    rates, slopes = near.values[:, :count], near.matrices(range(count), system.states, None)[0, 0] * way
    far, close = ((rates[1:] - rates[0]) / steps[1:] - slopes.sum(1)).abs().chunk(2)
    return not ((close > far / 2) & (close > 1e-3 * slopes.abs().sum(1))).any()


@once_per_run
def _analysis(run: Run) -> tuple[FittedSystem, list[SteadyState], bool, list[Tensor]]:
    """The leading system, its steady states, whether there is a continuum, and those at which it is not smooth."""
    count = len(run.result.equations)
    system, found = leading_system(run, max(_DRAWS // count, _FEWEST_DRAWS * (1 + (count <= 4)))), []
    levels, continuum = steady_levels(system)
    corners = []
    for level in levels[:_MOST]:
        if not _is_smooth(system, level):
            corners.append(level)
            continue
        settled, solved, _ = settle(system, level.expand(system.members, -1))
        having = system.take(solved.nonzero()[:, 0])
        found.append(SteadyState(having, settled[solved], expand(having, settled[solved])))
    return system, found, continuum, corners


def nearest_steady_state(run: Run) -> SteadyState | None:
    return next(iter(_analysis(run)[1]), None)


def estimate_of(values: Tensor | None) -> dict[str, float] | None:
    """Of member 0, with the spread of the others; None unless most of them have a value."""
    if values is None:
        return None
    listed = values.tolist()
    finite = np.array([*filter(math.isfinite, listed)])
    if not math.isfinite(mean := listed[0]) or len(finite) < len(listed) / 2:
        return None
    sd = float(finite.std(ddof=1)) if len(finite) > 1 else 0.0
    # The k-th of n sorted draws has k / (n + 1) of the mass below it.
    tail = max(0.025 - 0.95 / len(finite), 0.0)
    low, high = np.quantile(finite, [tail, 1 - tail]).tolist()
    return {"mean": mean, "sd": sd, "lo": min(low, mean), "hi": max(high, mean)}


def _entry(steady: SteadyState) -> dict[str, Any]:
    system, linear = steady.system, steady.linear
    roots = rightmost_roots(system, steady.expansion)
    levels = steady.levels.masked_fill(steady.levels.abs() < 1e-7 * system.domain.size, 0)
    return {
        "state": {name: estimate_of(level) for name, level in zip(system.states, levels.T, strict=True)},
        "probability_stable": float((roots.real < -1e-9 * roots.abs()).double().mean()),
        "growth_rate": estimate_of(roots.real.masked_fill(roots.real.abs() < 1e-9 * roots.abs(), 0)),
        "period": estimate_of(2 * math.pi / roots.imag),
        "critical_delay": estimate_of(critical_delays(linear)) if linear else None,
    }


@torch.inference_mode()
def steady_states(run: Run) -> list[dict[str, Any]]:
    return [*map(_entry, _analysis(run)[1])]


def steady_note(run: Run) -> str:
    """What the list of steady states cannot say."""
    system, found, continuum, corners = _analysis(run)
    if NO_STATE in system.states:
        return ""
    if continuum:
        return "The equation has a continuum of steady states, so where it comes to rest depends on its past."
    if not found and not corners:
        return "The equation has no steady state in or near the range of the data."
    held = [
        what for what, there in (("inputs", system.library.inputs), ("forcing in time", system.reads_time)) if there
    ]
    notes = [f"Steady states are those with the {' and the '.join(held)} held at the mean."] if held else []
    for level in corners:
        where = ", ".join(f"{name} = {value:.4g}" for name, value in zip(system.states, level.tolist(), strict=True))
        notes.append(f"The rate has a jump or a corner at the steady state {where}, so its stability is not judged.")
    if system.reads_time:
        notes.append("To judge it with its forcing, use a scan.")
    if max(map(len, loops(system))) > _LARGEST_LOOP:
        notes.append(f"The stability of a loop of over {_LARGEST_LOOP} states is that of the estimates alone.")
    return " ".join(notes)
