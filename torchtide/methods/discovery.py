"""A discovery: every model of the space that the search reaches, weighed by the density of the same measurements."""

import math
from dataclasses import replace

from scipy.special import expit
from torch import Generator

from torchtide.engine.outcome import Monitor, Outcome
from torchtide.methods.auto.run import moves_of, outcome_of
from torchtide.methods.auto.search import Search
from torchtide.methods.space import Space
from torchtide.terms.library import Library

_NEGLIGIBLE = 0.01  # of the posterior


def discover(space: Space, library: Library | None, rng: Generator, monitor: Monitor) -> Outcome:
    """The `library` has the terms of joint equations, if there are to be any."""
    search = Search(space, library, rng, monitor)
    search.run(moves_of(space))
    links, equations = search.links, outcome_of(search)
    lead = links.log_evidence - (equations.diagnostics["log_marginal"] if equations else -math.inf)
    share = float(expit(-abs(lead)))
    if equations and lead <= 0:
        return replace(equations, other=(links.outcome(rng, Monitor()), share) if share > _NEGLIGIBLE else None)
    return replace(links.outcome(rng, monitor), other=(equations, share) if equations and share > _NEGLIGIBLE else None)
