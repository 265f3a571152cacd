"""Is it a delay? The kinds of explanation in a mixture, in plain words."""

from collections.abc import Sequence

from torchtide.engine.outcome import Component
from torchtide.model.model import GIVEN, SECOND_ORDER
from torchtide.terms import tree
from torchtide.terms.library import Library

NO_MECHANISM = "no mechanism"
PRIOR_OF_A_DELAY = 0.5  # what is left where the data say nothing


def kind_of(component: Component, library: Library, mute_inputs: Sequence[str] = ()) -> str:
    """`mute_inputs` are single sines: a response to one is a gain and a phase, which any mechanism can give."""
    if component.kind == GIVEN:
        return "the given model"
    terms = [(library.states[state], library.terms[term], library.variables[term]) for state, term in component.weights]
    read = {name for _, _, variables in terms for name, _ in variables}
    waves = any(node.name in ("sin", "cos") and variables == [(tree.TIME, 0)] for _, node, variables in terms)
    # A lag behind a wave is still a wave.
    passive = all(
        {name for name, _ in variables} <= {tree.TIME, *mute_inputs}
        or (node.op == "variable" and node.name in library.states and (not node.slot or read & {*mute_inputs}))
        for _, node, variables in terms
    )
    if not read - {tree.TIME} or (passive and (waves or read & {*mute_inputs})):
        return NO_MECHANISM
    count = len(component.delays)
    delay = "a spread delay" if component.spreads else {0: "no delay", 1: "a delay"}.get(count, f"{count} delays")
    order = SECOND_ORDER if component.kind == SECOND_ORDER else "first order"
    return f"{order} with {delay}" + (
        ", and periodic forcing" if waves else ", and a trend" if tree.TIME in read else ""
    )


def explanations(components: Sequence[Component], kinds: Sequence[str]) -> tuple[dict[str, float], float]:
    """The probability of each kind, most probable first, and that of a delay."""
    totals, delay = dict[str, float](), 0.0
    for component, kind in zip(components, kinds, strict=True):
        totals[kind] = min(totals.get(kind, 0.0) + component.probability, 1.0)
        delay += component.probability * (
            PRIOR_OF_A_DELAY if kind == NO_MECHANISM else any(d.centre for d in component.delays)
        )
    return dict(sorted(totals.items(), key=lambda item: -item[1])), min(delay, 1.0)
