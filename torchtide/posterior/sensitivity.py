"""How far the probabilities of a result rest on the priors."""

import math
from collections.abc import Mapping, Sequence

from scipy.special import softmax

from torchtide.engine.outcome import OTHER_PRIORS, Component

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
