"""Whether something that was not measured moves several series, and which links are left beside it."""

import itertools
import math
import statistics
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from operator import attrgetter
from typing import TypeGuard

import torch
from scipy.special import expit
from torch import Tensor

from torchtide.engine.linear.drivers import (
    AtOnce,
    Drivers,
    Staggered,
    arrivals_in,
    drivers_of,
    log_odds_against_pairs,
    partial_correlations,
)
from torchtide.engine.linear.equation import Context, Equation, Link
from torchtide.engine.linear.paths import unexplained
from torchtide.engine.linear.priors import LinkPrior, Pair
from torchtide.engine.linear.refit import refitted
from torchtide.engine.linear.regression import Regression, regression_of
from torchtide.engine.linear.search import OPEN, Found, best_order, search, with_memory
from torchtide.engine.linear.wiener import Arrival, Wiener, transform
from torchtide.methods.links.columns import Alone, reading
from torchtide.methods.links.network import Network, Workers, joint_log_evidence

_LOG_ODDS_OF_A_DRIVER = -1.0
_WORTH_A_PASS = 20.0  # nats by which drivers may trail after their first pass
ABOUT = 4.0  # samples by which two delays may differ


def _one_step_errors(regression: Regression) -> Tensor:
    """(nodes,), standardised, with the drivers left in. Each is spread over the nodes since the sample before it."""
    series, nodes = regression.equation.series, regression.context.nodes
    errors = (
        regression.errors(regression.innovations, regression.driver_columns) * regression.filter.precisions[0].sqrt()
    )
    following = torch.searchsorted(series.places, nodes.numbers - 0.5).clamp_max(len(errors) - 1)
    errors = (errors - errors.mean())[following] * (series.places[following] - nodes.numbers < series.gap)
    return errors / errors[nodes.inside].std().clamp_min(1e-300)


def _transform(regression: Regression, filled: bool = False) -> Tensor:
    return transform(regression.equation.series, *unexplained(regression, filled))


def _levels_and_gap(fits: Sequence[Regression]) -> tuple[Tensor, float]:
    series = [fit.equation.series for fit in fits]
    return torch.stack([one.own_features[0] for one in series]), statistics.median(one.gap for one in series)


def _are_apart(lags: Sequence[float], gap: float) -> bool:
    """Whether a driver with these is staggered. Two series show only a link, and neighbouring samples show no order.

    If it reaches all but one of many at once, it is a sudden driver with a chance peak, and would swallow their links.
    """
    if len(lags := sorted(lags)) > 3 and min(lags[-1] - lags[1], lags[-2] - lags[0]) < gap:
        return False
    return len(lags) > 2 and lags[-1] - lags[0] >= 2 * gap


def _staggered(fits: Sequence[Regression], starts: Mapping[int, Arrival]) -> Staggered | None:
    if len(starts) < 3:
        return None
    errors, (levels, gap) = torch.stack([*map(_transform, fits)]), _levels_and_gap(fits)
    wiener = Wiener.fitted(fits[0].context.series, errors, starts)
    lags = {state: round(arrival.lag) for state, arrival in wiener.arrivals.items()}
    return Staggered(errors=errors, levels=levels, lags=lags, gap=gap, wiener=wiener)


def _at_once(fits: Sequence[Regression]) -> AtOnce | None:
    errors, (levels, gap) = torch.stack([*map(_one_step_errors, fits)]), _levels_and_gap(fits)
    return drivers_of(errors, levels, fits[0].context.usual_rows, gap)


def _fits(context: Context, equations: Iterable[Equation]) -> list[Regression]:
    return [regression_of(context, equation) for equation in equations]


def _has_a_shortcut(network: Network) -> bool:
    """Whether some link takes about as long as a way over two others, as links do that stand in for a late driver."""
    links = {(k.source, one.target): k.delay for one in network.equations for k in one.links if k.source != one.target}
    return any(
        abs(links.get((first, last), math.inf) - delay - later) < ABOUT * network.context.series[last].gap
        for (first, middle), delay in links.items()
        for (source, last), later in links.items()
        if source == middle
    )


def _log_odds_of_a_staggered_one(context: Context, moved: int) -> float:
    """Beyond what the equations pay for, if it moves so many series.

    One series that drives the others looks just like a driver that it shows exactly. So each link from the driver has
    the odds of one from a column. The share of it that the first series shows is one more parameter (Schwarz).
    """
    of_a_link = LinkPrior(context.prior.columns, 0.0, 0.0).log_odds(0, 1, 0)
    return (moved - 1) * of_a_link - math.log(context.usual_rows) / 2


def _in_place_of_links(network: Network, alone: Sequence[Alone]) -> Staggered | None:
    """One that may explain three series or more as well as their links do. One of them may merely follow another."""
    context, unlinked = network.context, [one.best for one in alone[: network.context.states]]
    fits = [refitted(context, replace(k, parts=()), 1) if k.parts else regression_of(context, k) for k in unlinked]
    gap = _levels_and_gap(fits)[1]
    starts = arrivals_in(torch.stack([*map(_one_step_errors, fits)]), context.nodes.longest, gap)
    if not _are_apart([one.lag for one in starts.values()], gap) or not (drivers := _staggered(fits, starts)):
        return None
    gains, price = drivers.wiener.gains(), math.log(context.usual_rows)  # of a weight and a lag, by Schwarz's criterion
    if sum(gains[-1] - without > price for without in gains[:-1]) < 3:  # it would only be a freer link between two
        return None
    # If one series shows it exactly, links from that one say the same. Akaike's price of a parameter is one nat.
    return drivers if _has_a_shortcut(network) or drivers.wiener.lead_over_a_series() > 1 else None


def _proposed(network: Network, alone: Sequence[Alone]) -> Iterator[Drivers | None]:
    """One that reaches all series at once shows once the delayed links are taken out. One that has a lag to each
    would have been taken for those too.
    """
    late = (replace(k, links=tuple(j for j in k.links if j.delay >= k.dynamics.gap)) for k in network.equations)
    yield _at_once(_fits(network.context, late))
    if network.context.states > 2:
        yield _in_place_of_links(network, alone)


def _are_sudden(drivers: Drivers | None) -> TypeGuard[AtOnce]:
    return isinstance(drivers, AtOnce) and not drivers.memory


def evident_drivers(context: Context, alone: Sequence[Alone]) -> Drivers | None:
    """Those that explain the correlations so much more briefly than links do that no network without them is sought.

    In it each series would read all the others, in loops without end. So many series show such a driver well enough
    to tell its past from theirs, so it may also act late. Otherwise links from all of them would stand in for that.
    """
    drivers = _at_once(_fits(context, (replace(one.best, parts=()) for one in alone))) if len(alone) > 1 else None
    if _are_sudden(drivers) and log_odds_against_pairs(drivers, context.usual_rows) > _WORTH_A_PASS:
        return replace(drivers, echoes=True)
    return None


def beside(context: Context, drivers: Drivers, alone: Sequence[Alone]) -> Context:
    """What a sudden driver does within one sample, no link can be told from. So links read only earlier samples."""
    if not _are_sudden(drivers):
        latest = context.prior.longest if isinstance(drivers, Staggered) else drivers.gap
        return replace(context, drivers=drivers, prior=replace(context.prior, latest_driver=latest, late_drivers=set()))
    late = {context.prior.first_driver + number for number in range(len(drivers), drivers.source_count)}
    context = reading(context, [one.raw for one in alone])
    earliest = dict(context.prior.earliest)
    for pair in itertools.permutations(drivers.lags, 2):
        earliest[pair] = max(earliest.get(pair, 0.0), drivers.gap / 2)
    prior = replace(context.prior, earliest=earliest, latest_driver=0.0, late_drivers=late)
    return replace(context, drivers=drivers, prior=prior)


def soonest_links(network: Network) -> set[Pair]:
    """Beside a sudden driver: those that act within a sample. That driver hides how soon.

    The samples of such a flow are just those of steps with a delay of one.
    """
    drivers, column_of = network.context.drivers, network.context.prior.column_of
    if not _are_sudden(drivers):
        return set()
    soon = {(column_of(k.source), one.target) for one in network.equations for k in one.links if k.delay < drivers.gap}
    return soon & {*itertools.permutations(drivers.lags, 2)}


def _without_imitations(context: Context, equation: Equation, lags: Mapping[int, float]) -> Equation:
    """Without the links that take no longer than a driver does, with these `lags`, from their source to the target."""

    def imitates(link: Link) -> bool:
        source, target = context.prior.column_of(link.source), equation.target
        lead = lags[target] - lags[source] if {source, target} <= lags.keys() else -math.inf
        return link.delay <= lead + ABOUT * equation.dynamics.gap

    return replace(equation, links=tuple(itertools.filterfalse(imitates, equation.links)))


def driven(context: Context, job: tuple[Equation, Alone]) -> Found:
    """From none of the links that may imitate the drivers, since those would support each other."""
    assert context.drivers is not None
    drivers, equation, alone, prior = context.drivers, job[0], job[1].equations, context.prior
    own = replace(equation, links=tuple(link for link in equation.links if not prior.is_driver(link.source)))
    if equation.target not in drivers.lags:
        return search(refitted(context, own))
    delay, is_staggered = float(min(drivers.lags[equation.target], prior.longest)), isinstance(drivers, Staggered)
    links = tuple(Link(prior.first_driver + number, delay, int(not is_staggered)) for number in range(len(drivers)))
    if not (is_staggered or _are_sudden(drivers)) and equation.dynamics.order == equation.dynamics.poles:
        late = (link for link in equation.links if link.delay > ABOUT * drivers.gap)
        return search(refitted(context, replace(equation, links=(*late, *links))))
    starts = [start for start in alone if start.log_evidence > alone[0].log_evidence - OPEN]
    fits = [refitted(context, replace(start, links=links, parts=())) for start in starts]
    found = best_order(fits, may_be_a_copy=not _are_sudden(drivers))
    sources = {prior.column_of(link.source) for link in equation.links} - {equation.target}
    may_follow = is_staggered and own.links == equation.links and len(sources) == 1  # several may add up to the driver
    if may_follow and equation.log_evidence > found.log_evidence + OPEN:
        return search(refitted(context, equation))  # it merely follows a series that the driver moves
    return found


def _again(context: Context, found: Found) -> Found:
    assert context.drivers
    last = context.prior.first_driver + context.drivers.source_count
    links = tuple(link for link in found.equation.links if link.source < last)
    return search(refitted(context, replace(found.equation, links=links)))


def _in_turn(context: Context, equation: Equation, is_first: bool) -> Regression:
    """What is not yet known of a staggered driver is a forcing with a memory."""
    links = tuple(link for link in equation.links if not context.prior.is_driver(link.source))
    if links == equation.links:
        return regression_of(context, equation)
    starts = [equation := replace(equation, links=links) if is_first else equation]
    if isinstance(context.drivers, Staggered) and equation.dynamics.order == equation.dynamics.poles == 1:
        starts.append(with_memory(equation))
        if is_first:  # it knows nothing of the driver, so the parameters that it had beside it may be far off
            dynamics = replace(equation.dynamics, order=2, poles=2)
            starts.append(replace(starts[-1], dynamics=dynamics, parameters=dynamics.prior_mean(equation.parameters)))
    return max((refitted(context, start) for start in starts), key=attrgetter("equation.log_evidence"))


def _at_its_best(context: Context, equation: Equation) -> Equation:
    """With the same links from other columns. Feedback may make up for its poles, as it may in a rival network."""
    prior, target = context.prior, equation.target

    def sources(one: Equation) -> set[int]:
        return {prior.column_of(link.source) for link in one.links if prior.counts(link.source, target)}

    barred = {(source, target) for source in {*range(prior.columns)} - {target} - sources(equation)}
    context = replace(context, prior=replace(prior, forbidden={*prior.forbidden, *barred}))
    other = search(regression_of(context, equation)).equation
    return other if other.log_evidence > equation.log_evidence and sources(other) == sources(equation) else equation


def network_of(context: Context, found: Sequence[Found]) -> Network:
    """For its evidence, each target knows the drivers only from the series before it.

    By the chain rule those densities multiply, where the conditional ones would count each correlation twice.
    """
    network = Network.of(context, found)
    if context.drivers is None:
        return network
    drivers = replace(context.drivers, errors=torch.zeros_like(context.drivers.errors), in_turn=True)
    context, equations = replace(context, drivers=drivers), network.equations
    log_odds = _LOG_ODDS_OF_A_DRIVER * len(drivers)
    for target in drivers.turns:
        fit = _in_turn(context, equations[target], target == drivers.turns[0])
        if isinstance(drivers, Staggered):
            equations[target], drivers.errors[target] = _at_its_best(context, fit.equation), _transform(fit, True)
        else:
            equations[target], drivers.errors[target] = fit.equation, _one_step_errors(fit)
    if isinstance(drivers, Staggered):
        log_odds += _log_odds_of_a_staggered_one(context, max(map(len, network.driven_groups), default=1))
    return replace(network, log_evidence=joint_log_evidence(context, equations) + log_odds)


def _shows_a_driver(network: Network) -> bool:
    """One that moves only two linked series merely makes up for what their link lacks."""
    if isinstance(drivers := network.context.drivers, Staggered):
        lags = [k.delay for one in network.equations for k in one.links if network.context.prior.is_driver(k.source)]
        return _are_apart(lags, drivers.gap)
    links = {frozenset((link.source, equation.target)) for equation in network.equations for link in equation.links}
    return any(frozenset(group) not in links for group in network.driven_groups)


def _arrivals(fits: Sequence[Regression], drivers: Staggered) -> dict[int, Arrival]:
    """At the targets that have kept their link from it, or have found one."""
    return {
        fit.equation.target: drivers.wiener.arrivals.get(fit.equation.target)
        or Arrival(link.delay, float(fit.coefficients[fit.columns_of(link)][0]))
        for fit in fits
        for link in fit.equation.links
        if fit.context.prior.is_driver(link.source)
    }


def with_drivers_again(plain: Context, first: Network, alone: Sequence[Alone], workers: Workers) -> list[Network]:
    """The errors that showed the drivers of the `first` held what links explain, so they are looked for again.

    A link may only have made up for a poor first path of a staggered one, and would now hide it. So both are tried.
    """
    drivers, fits, networks = first.context.drivers, _fits(first.context, first.equations), [first]
    again: Drivers | None
    if isinstance(drivers, Staggered):
        starts = _arrivals(fits, drivers)
        if starts.keys() == drivers.lags.keys() and not any(found.has_links(plain) for found in first.found):
            return networks
        again, lags = _staggered(fits, starts), {state: arrival.lag for state, arrival in starts.items()}
        bare = [_without_imitations(plain, equation, lags) for equation in first.equations]
        has_fewer = [one.links for one in bare] != [one.links for one in first.equations]
        if has_fewer and (other := _staggered(_fits(first.context, bare), starts)):
            context = beside(plain, other, alone)
            networks.append(network_of(context, workers.search(context, driven, [*zip(bare, alone, strict=False)])))
    else:
        again = _at_once(fits)
    if drivers and again:
        context = beside(plain, replace(again, echoes=drivers.echoes), alone)
        networks.append(network_of(context, workers.search(context, _again, first.found)))
    return networks


def with_drivers_weighed(plain: Network, alone: Sequence[Alone], workers: Workers) -> Network:
    """The better of this network and one with drivers. The other stays as its rival if it is close."""
    networks = []
    for drivers in filter(None, _proposed(plain, alone) if plain.context.states > 1 else ()):
        if _are_sudden(drivers):
            chance = float(expit(log_odds_against_pairs(drivers, plain.context.usual_rows)))
            plain = replace(plain, suddenly_moved=dict.fromkeys(drivers.lags, chance))
        context = beside(plain.context, drivers, alone)
        first = network_of(context, workers.search(context, driven, [*zip(plain.equations, alone, strict=False)]))
        is_void = isinstance(drivers, Staggered) and not _shows_a_driver(first)
        if first.log_evidence >= plain.log_evidence - _WORTH_A_PASS and not is_void:
            networks += with_drivers_again(plain.context, first, alone, workers)
    if not (networks := [network for network in networks if _shows_a_driver(network)]):
        return plain
    return plain.or_else(max(networks, key=lambda network: network.log_evidence))


def open_pairs(network: Network) -> dict[Pair, tuple[float, float]]:
    """Under a fast driver: the probability of a link within one sample, and the partial correlation that suggests it.

    Such a correlation may come from a link either way or from the driver. Those three are equally likely, as far as
    a driver explains all the correlations as briefly as links between pairs do.
    """
    drivers, prior, rows = network.context.drivers, network.context.prior, network.context.usual_rows
    if not _are_sudden(drivers) or rows < 2 * len(drivers.errors):
        return {}
    partial = partial_correlations(drivers.errors)
    log_factors = -(rows - len(partial)) / 2 * (-partial.square()).log1p() - math.log(rows) / 2  # Schwarz's criterion
    share = (1 - float(expit(log_odds_against_pairs(drivers, rows))) / 3) / 2
    log_factors += math.log(2)  # the prior odds of a pair are those of its two directions together
    return {
        pair: (share * float((log_factors[pair] + prior.log_odds(*pair, 1)).sigmoid()), float(partial[pair]))
        for pair in itertools.permutations(drivers.lags, 2)
    }
