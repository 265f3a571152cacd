"""Terms that need a true zero, for a state whose log scale has its zero elsewhere."""

import math
from dataclasses import replace

from torchtide.engine.path.problem import Problem
from torchtide.terms import tree
from torchtide.terms.families import Families
from torchtide.terms.library import Library, build_library


def floors_of(problem: Problem) -> list[float | None]:
    """The level that each state stays above: that of its log scale, or else zero, if either. It is rounded down."""
    floors = list[float | None]()
    for levels, offset in zip(problem.levels.T, problem.scale.offset.tolist(), strict=True):
        digits = 1 - math.floor(math.log10(float(levels.std()) or 1.0))
        floor = math.floor(-offset * 10**digits) / 10**digits if abs(offset) > 10**-digits else 0.0
        floors.append(floor if levels.min() > floor else None)
    return floors


def with_curves_above_floors(problem: Problem, library: Library) -> Library:
    """The default curves that need a true zero get twins about the floor of a log scale."""
    curved = {name for term in library.extra_costs if tree.constants(term) for name, _ in tree.variables(term)}
    families, texts = Families(library.states, library.inputs, " ".join(library.names)), list[str]()
    for state, floor in zip(library.states, floors_of(problem), strict=True):
        texts += families.above_a_floor(state, floor) if floor and state in curved else []
    if not texts:
        return library
    twins = build_library(texts, library.states, library.inputs, library.delay_count, {}, {}).terms
    # What the user has forbidden a state to read stays forbidden.
    reads = [{*tree.variables(term)} for term in twins]
    barred = {
        (state, place)
        for state in range(len(library.states))
        for place, read in enumerate(reads, len(library.terms))
        if not any(s == state and {*library.variables[k]} == read for s, k in library.allowed)
    }
    extra_costs = {**library.extra_costs, **dict.fromkeys(twins, 0.0)}
    return replace(
        library, terms=(*library.terms, *twins), extra_costs=extra_costs, forbidden=library.forbidden | barred
    )
