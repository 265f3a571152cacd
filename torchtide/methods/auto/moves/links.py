"""The best network of links as a rival of the equations."""

from torchtide.engine.path.refine import Fit
from torchtide.methods.auto.moves.surveys import once
from torchtide.methods.auto.search import Move, Search, Starts


def join(search: Search, _: list[Fit]) -> Starts:
    """From here on, a fit is refined only if it can reach the links. Earlier, its terms were yet to be found."""
    search.pool.outside = max(search.pool.outside, search.links)
    return iter(())


JOIN = Move(join, lambda search: [search.empty], once, essential=True)
