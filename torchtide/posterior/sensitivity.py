"""How far the probabilities of a result rest on the priors."""

import math
from collections.abc import Mapping, Sequence

from scipy.special import softmax

from torchtide.engine.outcome import OTHER_PRIORS, Component
from torchtide.model.form import order_of_derivative
from torchtide.posterior.result import Result
from torchtide.posterior.spelling import derivatives_in, primed, selected_rates

# Twice as many terms double the odds of each, and half the prior sd of its weight doubles them at most.
_MOST_ODDS = 4.0


class Reweighting:
    """The probabilities of the components under each of the other priors."""

    def __init__(self, components: Sequence[Component]) -> None:
        self._known = all(component.prior_factors for component in components)
        self._ratios = dict[int, Sequence[float]]()
        if self._known:
            before = [max(component.probability, 1e-300) for component in components]
            logs = [
                [factor + math.log(p) for factor in c.prior_factors] for c, p in zip(components, before, strict=True)
            ]
            rows = zip(components, softmax(logs, axis=0), before, strict=True)
            self._ratios = {id(component): (after / p).tolist() for component, after, p in rows}

    def range_of(self, probability: float, masses: Mapping[int, float]) -> list[float]:
        """The lowest and highest of a `probability` that is the sum of these `masses`, by the id of their component.

        Where a sampler counted the probability instead, they are bounds for one term.
        """
        if self._known:
            found = [sum(m * self._ratios[c][k] for c, m in masses.items()) for k in range(len(OTHER_PRIORS))]
        else:
            found = [probability * odds / (1 + probability * (odds - 1)) for odds in (1 / _MOST_ODDS, _MOST_ODDS)]
        return [min(probability, *found), min(max(probability, *found), 1.0)]


def remarks_on_priors(result: Result, sure: float) -> list[str]:
    """Where the priors decide whether a probability is `sure` either way, or a term likelier in than out."""
    if not (found := result.sensitivity):
        return []

    def spans(ends: Sequence[float], *levels: float) -> bool:
        return any(ends[0] < level < ends[1] for level in levels)

    parts = []
    if spans(ends := found["probability_of_delay"], sure, 1 - sure):
        parts.append(f"a delay from {ends[0]:.2f} to {ends[1]:.2f}")
    derivatives = derivatives_in(selected_rates(result))
    # The table of a plant or a network has no terms.
    for state, terms in found["pip"].items() if not (result.is_network or result.is_plant) else ():
        for term, ends in terms.items():
            name = "the constant" if term == "1" else primed(term, derivatives)
            name += f" in the equation of {order_of_derivative(state)[0]}" * (len(result.states) > 1)
            parts += [f"{name} from {ends[0]:.2f} to {ends[1]:.2f}"] * spans(ends, sure, 0.5)
    if not parts:
        return []
    return [
        "The result rests on the priors. If the expected number of terms and the prior sd of the weights are halved or "
        f"doubled, these probabilities run: {'; '.join(dict.fromkeys(parts))}."
    ]
