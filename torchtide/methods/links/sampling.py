"""Draws of all links about the most probable network."""

from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from torchtide.config import Settings
from torchtide.engine.linear import gibbs
from torchtide.engine.linear.draws import TargetDraws, draws_of
from torchtide.engine.linear.drivers import SIDE_BY_SIDE
from torchtide.engine.linear.search import Found
from torchtide.engine.outcome import Monitor
from torchtide.methods.links.network import Network, with_learned_prior
from torchtide.processes import shared_out
from torchtide.sampler import random
from torchtide.sampler.diagnostics import evenly_thinned

SWEEPS = 60
_THINNINGS = (1, 4, 16)  # the last is the budget of all batches together


def _bars(network: Network, settings: Settings, sweeps: int) -> gibbs.Bars:
    """For each sweep, the link of each loop that is not there is drawn from the odds."""
    like, bars = network.context.nodes.times, gibbs.Bars()
    rng = random.seeded(settings.seed, like)
    for loop in network.loops:
        way = random.categorical(rng, like.new_tensor(loop.log_odds).expand(sweeps, settings.chains, -1))
        for place, (pair, delay) in enumerate(zip(loop.pairs, loop.earliest, strict=True)):
            bars[pair] = (delay * (way == place).to(like)).maximum(bars.get(pair, like.new_zeros(())))
    return bars


def sampled(
    network: Network, targets: Sequence[Found], settings: Settings, draws: int, monitor: Monitor
) -> list[TargetDraws]:
    """Where most targets have shown no link, the others' links are the less probable for it."""
    density = min((1 + sum(len(equation.links) for equation in network.equations)) / len(network.found), 1.0)
    context = replace(network.context, prior=replace(network.context.prior, density=density))
    context, sweeps, like = with_learned_prior(context, network.found), settings.sweeps or SWEEPS, context.nodes.times
    rows = evenly_thinned(sweeps * settings.chains, settings.chains, draws, like)
    firsts, bars = range(0, len(targets), SIDE_BY_SIDE), _bars(network, settings, gibbs.with_burn_in(sweeps))
    most = 1 if settings.sweeps else max(settings.effort * _THINNINGS[-1] / len(firsts), 1)
    thinnings = [thinning for thinning in _THINNINGS if thinning <= most]
    monitor.stage("sampling links", len(firsts) * gibbs.with_burn_in(sweeps))

    def of_batch(first: int) -> list[TargetDraws]:
        rng = random.seeded((settings.seed * len(targets) + first + 1) % 2**63, like)
        tables = [gibbs.Table(rng, context, found) for found in targets[first : first + SIDE_BY_SIDE]]
        name = f"links into series {first + 1} to {first + len(tables)}"

        def tell(states: Tensor) -> None:
            monitor.swept({name: (states > 0).sum((0, 2)).tolist()})

        visits = gibbs.sample(rng, context, tables, bars, settings.chains, sweeps, thinnings, tell)
        return [draws_of(rng, table, states, rows) for table, states in zip(tables, visits, strict=True)]

    return [target for batch in shared_out(of_batch, firsts, settings.distributed) for target in batch]
