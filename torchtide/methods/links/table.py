"""The table of links: from the sampler's visits, averaged over the models that the data leave open."""

import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any

import torch
from scipy.special import expit
from torch import Tensor

from torchtide.engine.linear.draws import TargetDraws
from torchtide.engine.linear.equation import Context, Link
from torchtide.engine.linear.loops import closes_a_loop
from torchtide.engine.linear.priors import Pair
from torchtide.engine.linear.search import Found
from torchtide.engine.outcome import centre_from, estimate_from
from torchtide.methods.checks import Checks
from torchtide.methods.links.equations import KEPT, kept_places
from torchtide.methods.links.network import Network
from torchtide.methods.links.routes import share_of_a_route

_POOLED = 400  # draws
_ABOUT = 4.0  # samples by which the delays of a link and a route may differ


@dataclass(frozen=True)
class Way:
    """One model's account of a link. Times are in nodes."""

    pair: Pair
    probability: float
    delays: Tensor  # (draws,)
    mean_lags: Tensor  # (draws,), NaN where the response has no centre
    rise: float
    strength: float
    sign: int


def _ways_into(context: Context, draws: TargetDraws) -> list[Way]:
    """Their probabilities and delays are those of all the sampler's visits. A product is a link from each factor."""
    ways, places_of, target = dict[int, Way](), defaultdict[int, list[int]](list), draws.equation.target
    for place in kept_places(draws):  # a column may act by itself, or by its difference from the target
        places_of[context.prior.column_of(draws.sources[place])].append(place)
    for source, places in places_of.items():
        place = max(places, key=lambda place: int(draws.visits[..., place].isfinite().sum()))
        visits, chance = draws.visits[..., place], float(draws.visits[..., places].isfinite().any(2).double().mean())
        lags = draws.mean_lags[draws.delays[:, place].isfinite(), place]
        lags = lags if len(lags) else visits.new_full((1,), torch.nan)
        strength, sign = float(draws.strengths[place]), draws.signs[place]
        ways[source] = Way((source, target), chance, visits[visits.isfinite()], lags, draws.rise, strength, sign)
    for source, (chance, strength, delay) in draws.products.items():
        if chance > (ways[source].probability if source in ways else KEPT):
            ways[source] = Way((source, target), chance, delay, delay * torch.nan, draws.rise, strength, 0)
    return list(ways.values())


def runners_up(network: Network) -> list[Found]:
    """Equations of another order that are about as good as the best, with other links."""
    others = (found.runner_up for found in network.found if found.runner_up)
    return [found for found in others if not closes_a_loop(network.context, network.equations, found.equation)]


def weighted(ways: Sequence[Way], share: float) -> list[Way]:
    return [replace(way, probability=share * way.probability) for way in ways]


def _of_one_quantity(network: Network, way: Way, checks: Checks) -> list[Way]:
    if way.pair not in network.context.prior.second_sensors:
        return [way]
    third = checks.allow_for_one_quantity(way.probability)
    return [replace(way, probability=third), replace(way, pair=way.pair[::-1], probability=third)]


def _at_any_time_within_a_sample(network: Network, way: Way) -> Way:
    """A driver of both series hides how soon such a link acts."""
    drivers, gap = network.context.drivers, network.context.series[way.pair[1]].gap
    if network.in_steps or not (drivers and drivers.move(*way.pair) and way.delays.median() < gap):
        return way
    spread = torch.linspace(0, gap, _POOLED).to(way.delays)
    return replace(way, delays=spread, rise=way.rise + float(way.delays.median() - spread.median()))


def _is_a_proxy(network: Network, way: Way, probable: Sequence[Way]) -> bool:
    """Whether its source shows what a stronger link reads: from above that link's source, at about the same time; or,
    where the equation is only roughly right, because it follows the target."""
    (source, target), lags = way.pair, {other.pair: float(other.delays.median()) for other in probable}
    strengths = {other.pair: other.strength for other in probable if other.pair[0] != other.pair[1]}
    # The last link of a route and the link that skips it share what they explain, so either may be a little stronger.
    middles = [k for (k, last), its in strengths.items() if last == target and k != source and 2 * its > way.strength]
    routes = {k: lags[source, k] + lags[k, target] for k in middles if source != target and (source, k) in strengths}
    gap, own = network.context.series[target].gap, float(way.delays.median())
    follows = strengths.get((target, source), 0.0) > way.strength and network.equations[target].dispersion > 1
    # Short delays would all match by chance. But no sample shows a route that takes less than one.
    skips = any(
        abs(route - own) < _ABOUT * gap < route or (max(route, own) < gap and strengths[source, k] > way.strength)
        for k, route in routes.items()
    )
    return (follows or skips) and way.pair not in network.context.prior.required


def _with_proxies_in_doubt(network: Network, ways: Sequence[Way], checks: Checks) -> list[Way]:
    probable = [way for way in ways if way.probability > 0.5]
    return [
        replace(way, probability=checks.allow_for_a_proxy(way.probability))
        if _is_a_proxy(network, way, probable)
        else way
        for way in ways
    ]


def _total(ways: Sequence[Way], pair: Pair) -> float:
    return sum(way.probability for way in ways if way.pair == pair)


def _with_a_route(network: Network, ways: list[Way], link: Link, direct: Way, first: Way, checks: Checks) -> list[Way]:
    """The `direct` link shares its probability with one from the series that the `first` leads to."""
    (_, target), (_, middle), delays = direct.pair, first.pair, first.delays[first.delays < link.delay]
    chance = _total(ways, first.pair) * len(delays) / max(len(first.delays), 1)
    if chance <= KEPT or middle == target or (middle, target) in network.context.prior.forbidden:
        return ways
    lags = float(delays.median()), float(first.mean_lags.nanmedian().nan_to_num(0).maximum(delays.max()))
    share = checks.allow_for_a_route(chance * share_of_a_route(network, target, link, middle, lags))
    moved = share * _total(ways, direct.pair) * (1 - _total(ways, (middle, target)))
    rest = link.delay - delays, direct.mean_lags.nanmedian() - first.mean_lags
    route = Way((middle, target), moved, *rest, direct.rise, direct.strength, direct.sign * first.sign)
    return [*(weighted([way], 1 - share)[0] if way.pair == direct.pair else way for way in ways), route]


def _with_routes_weighed(network: Network, ways: list[Way], checks: Checks) -> list[Way]:
    prior = network.context.prior
    usual = {way.pair: way for way in sorted(ways, key=attrgetter("probability")) if way.pair[0] != way.pair[1]}
    for target, link in ((one.target, link) for one in network.equations for link in one.links):
        direct = usual.get((source := prior.column_of(link.source), target))
        if direct and direct.pair not in prior.required and _total(ways, direct.pair) > 0.5:
            for first in (way for way in usual.values() if way.pair[0] == source):
                ways = _with_a_route(network, ways, link, direct, first, checks)
    return ways


def ways_of(
    network: Network,
    targets: Sequence[TargetDraws],
    shares: Mapping[int, float],
    of_plants: Sequence[Way],
    checks: Checks,
) -> list[Way]:
    """The `targets` are the draws of the network's equations and their runners-up. Plants have the `shares`."""
    evidences, ways = defaultdict[int, list[float]](list), [*of_plants]
    for draws in targets:
        evidences[draws.equation.target].append(draws.equation.log_evidence)
    for draws in targets:
        own, both = draws.equation.log_evidence, evidences[draws.equation.target]
        share = (1 - shares.get(draws.equation.target, 0.0)) * (float(expit(2 * own - sum(both))) if both[1:] else 1.0)
        ways += weighted(_ways_into(network.context, draws), share)
    ways = _with_routes_weighed(network, _with_proxies_in_doubt(network, ways, checks), checks)
    ways = [_at_any_time_within_a_sample(network, way) for way in ways]
    return [part for way in ways for part in _of_one_quantity(network, way, checks) if part.probability > 0]


def pooled(draws: Sequence[Tensor], shares: Sequence[float], size: int | None = None) -> Tensor:
    """So many quantiles of their mixture. With no `size`, one set of draws stays as it is."""
    if len(draws) == 1 and size in (None, len(draws[0])):
        return draws[0]
    ends = [round((size or _POOLED) * share / sum(shares)) for share in itertools.accumulate(shares, initial=0)]
    counts = (last - first for first, last in itertools.pairwise(ends))
    levels = (torch.arange(count, device=draws[0].device).add(0.5) / count for count in counts)
    return torch.cat([one.sort().values[(len(one) * at).long()] for one, at in zip(draws, levels, strict=True)])


def by_pair(ways: Sequence[Way]) -> list[Way]:
    """One for each pair, with the draws of all its accounts, and the rest of the likeliest."""
    accounts, found = defaultdict[Pair, list[Way]](list), []
    for way in (way for way in ways if way.probability > 0):
        accounts[way.pair].append(way)
    for own in accounts.values():
        shares = [way.probability for way in own]
        delays, lags = (pooled([getattr(way, name) for way in own], shares) for name in ("delays", "mean_lags"))
        usual = max(own, key=attrgetter("probability"))
        rise = usual.rise + float(usual.delays.quantile(0.5) - delays.quantile(0.5))
        probability = min(round(sum(shares), 12), 1.0)  # the shares of a certain link must add up to one
        found.append(replace(usual, probability=probability, delays=delays, mean_lags=lags, rise=rise))
    return found


def table_of(ways: Sequence[Way], columns: Sequence[str], step: float) -> list[dict[str, Any]]:
    return [
        {
            "source": columns[way.pair[0]],
            "target": columns[way.pair[1]],
            "probability": way.probability,
            "delay": (delay := estimate_from(way.delays * step)),
            "mean_lag": centre_from(way.mean_lags * step),
            "peak": delay["mean"] + way.rise * step,
            "strength": way.strength,
            "sign": way.sign,
        }
        for way in by_pair(ways)
        if way.probability > KEPT
    ]
