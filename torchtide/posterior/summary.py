"""From a mixture of components to the fields of a result."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

from torchtide.engine.outcome import Bell, Component, Outcome, estimate_from
from torchtide.methods.checks import PRIOR_OF_A_DELAY, Checks, share_that_shows_a_delay
from torchtide.methods.excitation import Excitation, shape_of
from torchtide.model.form import DERIVATIVE
from torchtide.model.model import Model
from torchtide.posterior.explanations import explanations, kind_of, words
from torchtide.posterior.sensitivity import Reweighting
from torchtide.terms import tree
from torchtide.terms.library import Entry, Library
from torchtide.terms.tree import Node

SURE = 0.9  # a probability above this is stated as a finding
_MAX_ALTERNATIVES = 24
_APART = 4.0  # joint standard deviations between two modes
_SAME_DELAY = 0.25  # a lag more or less shifts a delay by up to this share, and its interval must span such rivals
_NEVER = dict.fromkeys(("mean", "sd", "lo", "hi"))


@dataclass(eq=False)
class Equation:
    """Components with the same terms at the same mode of the delays."""

    components: list[Component]

    @property
    def probability(self) -> float:
        return min(sum(component.probability for component in self.components), 1.0)


def _close(first: Bell, second: Bell, slack: float = 0.0) -> bool:
    return abs(first.centre - second.centre) <= _APART * math.hypot(first.sd, second.sd) + slack


def same_mode(first: Component, second: Component, resolution: float, share: float = 1e-6) -> bool:
    """Their delays may differ by chance, and by this `share` of themselves."""
    if len(first.delays) != len(second.delays):
        return False
    # Wide neighbours overlap by chance, so a mode also has a greatest width.
    return all(
        _close(a, b, share * b.centre) and abs(a.centre - b.centre) <= max(3 * resolution, share * b.centre)
        for a, b in zip(first.delays, second.delays, strict=True)
    )


def _rivals_at_one_delay(first: Component, second: Component, resolution: float) -> bool:
    return first.solution == second.solution and same_mode(first, second, resolution, _SAME_DELAY)


def rank_equations(outcome: Outcome) -> list[Equation]:
    groups: dict[tuple[frozenset[Entry], int], list[Equation]] = {}
    for component in sorted(outcome.components, key=lambda c: -c.probability):
        group = groups.setdefault((frozenset(component.weights), component.solution), [])
        same = next((e for e in group if same_mode(e.components[0], component, outcome.delay_resolution)), None)
        if same:
            same.components.append(component)
        else:
            group.append(Equation([component]))
    return sorted((equation for group in groups.values() for equation in group), key=lambda e: -e.probability)


def _quantile(parts: Sequence[tuple[float, Bell]], level: float) -> float:
    z = NormalDist().inv_cdf(level)
    ends = [bell.centre + z * (bell.above if z > 0 else bell.below) for _, bell in parts]
    low, high, target = min(ends), max(ends), level * sum(p for p, _ in parts)

    def share_below(bell: Bell, value: float) -> float:
        sd = bell.above if value > bell.centre else bell.below
        return 0.5 * math.erfc((bell.centre - value) / (sd * math.sqrt(2))) if sd else value >= bell.centre

    for _ in range(24 if high > low else 0):
        middle = (low + high) / 2
        low, high = (
            (middle, high) if sum(p * share_below(bell, middle) for p, bell in parts) < target else (low, middle)
        )
    return (low + high) / 2


def describe(parts: Sequence[tuple[float, Bell]], pool: bool = False) -> dict[str, Any]:
    """A mixture. The mean is the first part's, unless `pool`; the sd is of its mode, and the interval spans all."""
    parts = [(max(p, 1e-300), bell) for p, bell in parts]
    parts = [part for part in parts if part[0] > 1e-4 * parts[0][0]]
    near = [(p, bell) for p, bell in parts if pool or _close(bell, parts[0][1])]
    total = sum(p for p, _ in near)
    mean = sum(p / total * bell.centre for p, bell in near) if pool else parts[0][1].centre
    sd = math.sqrt(sum(p / total * (bell.sd**2 + (bell.centre - mean) ** 2) for p, bell in near))
    return {"mean": mean, "sd": sd, "lo": min(_quantile(parts, 0.025), mean), "hi": max(_quantile(parts, 0.975), mean)}


def alternative(best: Component, library: Library) -> dict[str, Any]:
    return {
        "delays": {name: bell.centre for name, bell in zip(library.delay_names, best.delays, strict=False)},
        "spreads": {
            name: bell.centre for name, bell in zip(library.delay_names, best.spreads, strict=False) if bell.centre
        },
        "constants": {name: bell.centre for name, bell in best.constants.items() if name not in library.delay_names},
        "equations": {
            state: {
                library.names[term]: bell.centre
                for (row_state, term), bell in sorted(best.weights.items())
                if row_state == index
            }
            for index, state in enumerate(library.states)
            if state not in library.hidden or any(row_state == index for row_state, _ in best.weights)
        },
    }


def _leader_first(equations: list[Equation], resolution: float) -> list[Equation]:
    """Many small rivals together may outweigh the most probable equation: with the other verdict, or another delay."""
    leader = equations[0]
    for side in (False, True):
        on_that_side = [equation for equation in equations if bool(equation.components[0].delays) == side]
        leader = on_that_side[0] if sum(equation.probability for equation in on_that_side) > SURE else leader

    def at_the_delay_of(other: Equation) -> list[Equation]:
        return [e for e in equations if _rivals_at_one_delay(e.components[0], other.components[0], resolution)]

    if leader.components[0].delays:
        near = at_the_delay_of(leader)
        others = [e for e in equations[:_MAX_ALTERNATIVES] if e.components[0].delays and e not in near]
        leader = max([near, *map(at_the_delay_of, others)], key=lambda mode: sum(e.probability for e in mode))[0]
    return sorted(equations, key=lambda equation: equation is not leader)


def _role(model: Model, entry: Entry) -> tuple[int, Node]:
    """A term acts on its column in whichever derivative's equation it stands."""
    kind, owner = model.roles.get(model.library.states[entry[0]], (DERIVATIVE, entry[0]))
    return owner if kind == DERIVATIVE else entry[0], model.library.terms[entry[1]]


def _roles(model: Model, component: Component) -> set[tuple[int, Node]]:
    """A model with a nonlinear valve has the input that passes through it, too."""
    roles = {_role(model, entry) for entry in component.weights}
    return roles | {(state, node.args[0]) for state, node in roles if _is_valve(node)}


def _is_valve(node: Node) -> bool:
    return node.op == "+" and node.args[1].op == "unknown" and node.args[1].args == node.args[:1]


def summarise(outcome: Outcome, excitation: Excitation, checks: Checks) -> dict[str, Any]:
    """The selected terms are those of the most probable equation, so they always belong together."""
    model, library, resolution = outcome.model, outcome.model.library, outcome.delay_resolution
    equations = _leader_first(rank_equations(outcome), resolution)
    ordered = [component for equation in equations for component in equation.components]
    leader = ordered[0]
    selected = set(leader.weights if outcome.selected is None else outcome.selected)
    if selected != set(leader.weights):
        delayed = any(library.slots[term] for _, term in selected)
        leader = next((c for c in ordered if bool(c.delays) == delayed), leader)
    pooled = selected != set(leader.weights)  # no one equation then has the selected terms
    in_mode = [c for c in ordered if same_mode(c, leader, resolution) or _rivals_at_one_delay(c, leader, resolution)]
    shapes = {id(c): shape_of(c, library, excitation) for c in ordered}
    kinds = [kind_of(c, library, shapes[id(c)]) for c in ordered]
    delayed_mass = {id(c): c.probability * share_that_shows_a_delay(shapes[id(c)]) for c in ordered}
    sides = [(c.probability, any(delay.centre for delay in c.delays), shapes[id(c)]) for c in ordered]
    delays = {}
    for slot, (mean, _, _) in enumerate(leader.delays):
        delay = describe([(c.probability, c.delays[slot]) for c in in_mode])
        if outcome.delay_range[0] <= mean <= outcome.delay_range[1]:
            delay["lo"], delay["hi"] = checks.clip(delay["lo"], delay["hi"], outcome.delay_range)
        if leader.spreads and leader.spreads[slot].centre:
            delay["spread"] = describe([(c.probability, c.spreads[slot]) for c in in_mode if c.spreads])
        chance = outcome.delay_shares.get(slot, min(sum(delayed_mass[id(c)] for c in in_mode), 1.0))
        delays[library.delay_names[slot]] = delay | {"probability": chance}
    constants = {
        name: describe([(c.probability, c.constants[name]) for c in in_mode if name in c.constants])
        for name in leader.constants
    }

    by_role = any(c.form.plant or c.form.derivatives for c in ordered)
    roles = {id(c): _roles(model, c) for c in ordered if by_role}

    reweighting, pip_ranges = Reweighting(ordered), dict[str, dict[str, list[float]]]()

    def row(entry: Entry) -> dict[str, Any]:
        having = [c for c in ordered if entry in c.weights]
        alike = [c for c in ordered if _role(model, entry) in roles[id(c)]] if entry in selected and roles else having
        masses = {id(c): delayed_mass[id(c)] if library.slots[entry[1]] else c.probability for c in alike}
        pip, term = outcome.term_shares.get(entry, float(min(sum(masses.values()), 1.0))), library.names[entry[1]]
        cells = {"term": term, "pip": pip, "selected": entry in selected}
        if entry in selected:
            pip_ranges.setdefault(library.states[entry[0]], {})[term] = reweighting.range_of(pip, masses)
        if not having:
            values = outcome.draws.weights[:, entry[0], entry[1]]
            return cells | (estimate_from(values[values != 0]) if pip else _NEVER)
        local = [c for c in having if same_mode(c, having[0], resolution)]
        cells |= describe([(c.probability, c.weights[entry]) for c in local], pooled)
        if cells["selected"] and library.constants[entry[1]] and constants.keys() >= {*library.constants[entry[1]]}:
            means = {name: float(f"{constant['mean']:.10g}") for name, constant in constants.items()}
            cells["fitted"] = tree.spell(library.named(tree.fill_constants(library.terms[entry[1]], means)))
        return cells

    measured = library.measured
    states = [
        s
        for i, s in enumerate(library.states)
        if s in measured or any(row_state == i for row_state, _ in leader.weights)
    ]
    columns = [reading.column for reading in model.readings]
    listed = [e for e in equations[:_MAX_ALTERNATIVES] if e is equations[0] or e.probability >= 0.005]
    candidates = outcome.term_shares or {*itertools.product(range(len(library.states)), range(len(library.terms)))}
    chance = checks.probability_of_delay(sides) if library.delay_count else 0.0
    chance = checks.allow_for_runaways(outcome.extras.get("probability_of_delay", chance), outcome.delay_by_evidence)
    for_a_delay = {
        id(c): p * (PRIOR_OF_A_DELAY if shape else late) for c, (p, late, shape) in zip(ordered, sides, strict=True)
    }

    def of_its_kind(best: Component) -> dict[str, Any]:
        form = best.form
        return {
            "explanation": kinds[ordered.index(best)],
            "is_plant": form.plant,
            "has_bent_sensor": form.bend,
            "bent_sensors": [c for k, c in enumerate(columns) if form.bend and k not in form.linear_sensors],
            "has_formula": form.has_formula,
        }

    return {
        "states": columns,
        "hidden": [state for state in states if state not in measured],
        "inputs": list(library.inputs),
        "delays": delays,
        "constants": constants,
        "equations": {
            s: [row((i, term)) for term in range(len(library.terms)) if (i, term) in candidates]
            for i, s in enumerate(library.states)
            if s in states
        },
        "noise_law": {reading.column: reading.law for reading in model.readings},
        "noise": dict(zip(columns, outcome.noise, strict=True)),
        "scale": {
            reading.column: "log" if is_log or reading.law == "lognormal" else "linear"
            for reading, is_log in zip(model.readings, outcome.path.is_log.tolist(), strict=False)
        },
        "unexplained": {s: share for s, share in zip(library.states, outcome.unexplained, strict=True) if s in states},
        "probability_of_delay": chance,
        "sensitivity": {
            "probability_of_delay": reweighting.range_of(chance, for_a_delay if library.delay_count else {}),
            "pip": pip_ranges,
        },
        "no_mechanism": (shape := shapes[id(leader)]) and str(shape),
        "explanations": explanations(ordered, kinds),
        "weighed": list(dict.fromkeys(words(form, count) for form, count in outcome.weighed)),
        "orders": {
            str(order): min(sum(c.probability for c in ordered if c.form.order == order), 1.0)
            for order in sorted({component.form.order for component in ordered})
        },
        **of_its_kind(leader),
        "library_states": list(library.states),
        "alternatives": [
            {"probability": e.probability} | alternative(e.components[0], library) | of_its_kind(e.components[0])
            for e in listed
        ],
        "delay_profile": outcome.profile,
        "delay_range": list(outcome.delay_range),
        "outliers": [{"record": r + 1, "time": t, "state": columns[s]} for r, t, s in outcome.outliers],
        "diagnostics": {
            name: value for name, value in outcome.diagnostics.items() if isinstance(value, str) or math.isfinite(value)
        },
    }
