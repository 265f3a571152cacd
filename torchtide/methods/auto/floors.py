"""Terms that need a true zero, for a state whose log scale has its zero elsewhere."""

import math
from collections.abc import Mapping
from dataclasses import replace

from torchtide.engine.path.problem import Problem
from torchtide.model.form import derivative_names
from torchtide.terms import tree
from torchtide.terms.families import Families
from torchtide.terms.library import Library, build_library
from torchtide.terms.tree import Node


def floors_of(problem: Problem) -> list[float | None]:
    """The level that each state stays above: that of its log scale, or else zero, if either. It is rounded down."""
    floors = list[float | None]()
    for levels, offset in zip(problem.levels.T, problem.scale.offset.tolist(), strict=True):
        digits = 1 - math.floor(math.log10(float(levels.std()) or 1.0))
        floor = math.floor(-offset * 10**digits) / 10**digits if abs(offset) > 10**-digits else 0.0
        floors.append(floor if levels.min() > floor else None)
    return floors


def _shape(term: Node) -> Node:
    """Whatever its constants are called."""
    return tree.rewrite(term, lambda leaf: leaf._replace(name="") if leaf.op == "constant" else leaf)


def with_curves_above_floors(problem: Problem, library: Library) -> Library:
    """The default curves that need a true zero get copies that are shifted to the floor of a log scale."""
    curved = {name for term in library.extra_costs if tree.constants(term) for name, _ in tree.variables(term)}
    families = Families(library.states, library.inputs, " ".join(library.names))
    floors = {s: floor for s, floor in zip(library.states, floors_of(problem), strict=True) if floor and s in curved}
    if not floors:
        return library

    speeds = dict(
        zip(library.states, derivative_names(library.states, library.states + library.inputs)[0], strict=True)
    )

    def curves(levels: Mapping[str, float]) -> tuple[Node, ...]:
        texts = [
            text for state, level in levels.items() for text in families.above_a_floor(state, speeds[state], level)
        ]
        columns = library.states, library.inputs
        return build_library(texts, *columns, library.delay_count, {}, {}, derivatives=[*speeds.values()]).terms

    shifted, originals = curves(floors), curves(dict.fromkeys(floors, 0.0))
    # A shifted copy is forbidden with its original, and where the user has forbidden all that reads the same variable.
    forbidden = {(state, _shape(library.terms[k])) for state, k in library.forbidden}
    readable = {(state, variable) for state, k in library.allowed for variable in library.variables[k]}
    barred = {
        (state, place)
        for state in range(len(library.states))
        for place, original in enumerate(originals, len(library.terms))
        if (state, _shape(original)) in forbidden or (state, tree.variables(original)[-1]) not in readable
    }
    usual = {_shape(term): cost for term, cost in library.higher_order_costs.items()}
    higher_order_costs = {
        copy: usual[_shape(term)] for copy, term in zip(shifted, originals, strict=True) if _shape(term) in usual
    }
    return replace(
        library,
        terms=(*library.terms, *shifted),
        extra_costs={**library.extra_costs, **dict.fromkeys(shifted, 0.0)},
        higher_order_costs={**library.higher_order_costs, **higher_order_costs},
        forbidden=library.forbidden | barred,
    )
