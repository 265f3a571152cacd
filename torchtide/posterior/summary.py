"""From a mixture of components to the content of result.json."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

from torchtide.methods.outcome import Component, Normal, Outcome
from torchtide.terms import tree
from torchtide.terms.library import Entry, Library

FORMAT = 1
_MAX_ALTERNATIVES = 8
_APART = 4.0  # joint standard deviations between two modes
_NEVER = dict.fromkeys(("mean", "sd", "lo", "hi"))


@dataclass
class Equation:
    """Components with the same terms at the same mode of the delays."""

    components: list[Component]

    @property
    def probability(self) -> float:
        return min(sum(component.probability for component in self.components), 1.0)


def _close(first: Normal, second: Normal, slack: float = 0.0) -> bool:
    return abs(first[0] - second[0]) <= _APART * math.hypot(first[1], second[1]) + slack


def same_mode(first: Component, second: Component, resolution: float) -> bool:
    if len(first.delays) != len(second.delays):
        return False
    # Wide neighbours overlap by chance, so a mode also has a greatest width.
    return all(
        _close(a, b, 1e-6 * resolution) and abs(a[0] - b[0]) <= 3 * resolution
        for a, b in zip(first.delays, second.delays, strict=True)
    )


def rank_equations(outcome: Outcome) -> list[Equation]:
    groups: dict[frozenset[Entry], list[Equation]] = {}
    for component in sorted(outcome.components, key=lambda c: -c.probability):
        group = groups.setdefault(frozenset(component.weights), [])
        twin = next((e for e in group if same_mode(e.components[0], component, outcome.delay_resolution)), None)
        if twin:
            twin.components.append(component)
        else:
            group.append(Equation([component]))
    return sorted((equation for group in groups.values() for equation in group), key=lambda e: -e.probability)


def _quantile(parts: Sequence[tuple[float, Normal]], level: float) -> float:
    z = NormalDist().inv_cdf(level)
    low, high = min(m + z * s for _, (m, s) in parts), max(m + z * s for _, (m, s) in parts)
    target = level * sum(p for p, _ in parts)
    for _ in range(30 if high > low else 0):
        middle = (low + high) / 2
        below = sum(
            p * (0.5 * math.erfc((m - middle) / (s * math.sqrt(2))) if s else middle >= m) for p, (m, s) in parts
        )
        low, high = (middle, high) if below < target else (low, middle)
    return (low + high) / 2


def describe(parts: Sequence[tuple[float, Normal]], pool: bool = False) -> dict[str, Any]:
    """A mixture of normals. Mean and sd are of the first part's mode, unless `pool`; the interval spans all."""
    parts = [(max(p, 1e-300), normal) for p, normal in parts]
    parts = [part for part in parts if part[0] > 1e-5 * parts[0][0]]
    near = [(p, normal) for p, normal in parts if pool or _close(normal, parts[0][1])]
    total = sum(p for p, _ in near)
    mean = parts[0][1][0] + sum(p / total * (m - parts[0][1][0]) for p, (m, _) in near)
    sd = math.sqrt(sum(p / total * (s * s + (m - mean) ** 2) for p, (m, s) in near))
    return {"mean": mean, "sd": sd, "lo": _quantile(parts, 0.025), "hi": _quantile(parts, 0.975)}


def _describe_constant(parts: Sequence[tuple[float, Normal]]) -> dict[str, float]:
    logs = describe(parts)
    value = math.exp(logs["mean"])
    return {"mean": value, "sd": value * logs["sd"], "lo": math.exp(logs["lo"]), "hi": math.exp(min(logs["hi"], 700))}


def _alternative(equation: Equation, library: Library) -> dict[str, Any]:
    best = equation.components[0]
    return {
        "probability": equation.probability,
        "delays": {tree.delay_name(slot): mean for slot, (mean, _) in enumerate(best.delays, 1)},
        "constants": {name: math.exp(mean) for name, (mean, _) in best.log_constants.items()},
        "equations": {
            state: {
                library.names[term]: mean for (own, term), (mean, _) in sorted(best.weights.items()) if own == index
            }
            for index, state in enumerate(library.states)
        },
    }


def summarise(outcome: Outcome) -> dict[str, Any]:
    """The selected terms are those of the most probable equation, so they always belong together."""
    library, equations = outcome.library, rank_equations(outcome)
    ordered = [component for equation in equations for component in equation.components]
    leader = ordered[0]
    selected = set(leader.weights)
    if outcome.median_model:
        entries = {entry for component in ordered for entry in component.weights}
        selected = {entry for entry in entries if sum(c.probability for c in ordered if entry in c.weights) > 0.5}
        delayed = any(library.slots[term] for _, term in selected)
        leader = next((c for c in ordered if bool(c.delays) == delayed), leader)
    in_mode = [c for c in ordered if same_mode(c, leader, outcome.delay_resolution)]
    delays = {}
    for slot, (mean, _) in enumerate(leader.delays):
        delay = describe([(c.probability, c.delays[slot]) for c in in_mode])
        if outcome.delay_range[0] <= mean <= outcome.delay_range[1]:
            delay.update(lo=max(delay["lo"], outcome.delay_range[0]), hi=min(delay["hi"], outcome.delay_range[1]))
        delays[tree.delay_name(slot + 1)] = delay | {"probability": min(sum(c.probability for c in in_mode), 1.0)}
    constants = {
        name: _describe_constant([(c.probability, c.log_constants[name]) for c in in_mode if name in c.log_constants])
        for name in leader.log_constants
    }

    def row(entry: Entry) -> dict[str, Any]:
        having = [c for c in ordered if entry in c.weights]
        pip = min(sum(c.probability for c in having), 1.0)
        cells = {"term": library.names[entry[1]], "pip": float(pip), "selected": entry in selected}
        local = [c for c in having if same_mode(c, having[0], outcome.delay_resolution)]
        cells |= (
            describe([(c.probability, c.weights[entry]) for c in local], outcome.median_model) if having else _NEVER
        )
        if cells["selected"] and library.constants[entry[1]]:
            values = {name: float(f"{constant['mean']:.10g}") for name, constant in constants.items()}
            cells["fitted"] = tree.spell(tree.fill_constants(library.terms[entry[1]], values))
        return cells

    listed = [e for e in equations[:_MAX_ALTERNATIVES] if e is equations[0] or e.probability >= 0.005]
    return {
        "format": FORMAT,
        "states": list(library.states),
        "inputs": list(library.inputs),
        "delays": delays,
        "constants": constants,
        "equations": {s: [row((i, term)) for term in range(len(library.terms))] for i, s in enumerate(library.states)},
        "noise": dict(zip(library.states, outcome.noise, strict=True)),
        "scale": {
            s: "log" if log else "linear" for s, log in zip(library.states, outcome.path.is_log.tolist(), strict=True)
        },
        "unexplained": dict(zip(library.states, outcome.unexplained, strict=True)),
        "probability_of_delay": min(sum((c.probability for c in ordered if c.delays), 0.0), 1.0),
        "alternatives": [_alternative(equation, library) for equation in listed],
        "delay_range": list(outcome.delay_range),
        "outliers": [{"record": r + 1, "time": t, "state": library.states[s]} for r, t, s in outcome.outliers],
        "diagnostics": {name: value for name, value in outcome.diagnostics.items() if math.isfinite(value)},
    }
