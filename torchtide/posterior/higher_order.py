"""A chain of first-order equations as the one equation of higher order that people write."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping
from typing import Generic, NamedTuple, TypeVar

from torchtide.model.form import order_of_derivative

_Term = TypeVar("_Term", bound=Hashable)


class HigherOrder(NamedTuple, Generic[_Term]):
    """The derivative of this `order` of the `state` is the sum of the `weights` times their terms."""

    state: str
    order: int
    weights: dict[tuple[_Term, int], float]  # by the term, and how often that is differentiated


def _chain(state: str, rates: Mapping[str, Mapping[_Term, float]], spell: Callable[[_Term], str]) -> list[str]:
    """The state and its hidden derivatives. Each has the weight one in the rate of the one before."""
    chain = [state]
    while True:
        names = (spell(term) for term, weight in rates[chain[-1]].items() if weight == 1)
        following = [name for name in names if name in rates and order_of_derivative(name) == (state, len(chain))]
        if not following:
            return chain
        chain.append(following[0])


def in_one_line(rates: Mapping[str, Mapping[_Term, float]], spell: Callable[[_Term], str]) -> list[HigherOrder[_Term]]:
    """An equation for each state that is no derivative of another.

    A plant with zeros has inputs g[j] along its chain: z[j]' = z[j+1] + g[j]. Then z[k] is the k-th derivative of the
    state less the (k-1-j)-th of each earlier g[j], and the last equation is linear in it.
    """
    chains = {state: _chain(state, rates, spell) for state in rates}
    derivatives = {name for chain in chains.values() for name in chain[1:]}
    found = []
    for state, chain in (item for item in chains.items() if item[0] not in derivatives):
        weights = defaultdict[tuple[_Term, int], float](float, {(t, 0): w for t, w in rates[chain[-1]].items()})
        own = {spell(term): weight for term, weight in rates[chain[-1]].items()}
        factors = [*(-own.get(name, 0.0) for name in chain), 1.0]
        for j, name in enumerate(chain[:-1]):
            for term, weight in (item for item in rates[name].items() if spell(item[0]) != chain[j + 1]):
                for k in range(j + 1, j + 2 if spell(term) == "1" else len(factors)):
                    weights[term, k - 1 - j] += factors[k] * weight
        found.append(HigherOrder(state, len(chain), dict(weights)))
    return found
