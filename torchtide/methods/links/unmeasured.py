"""Whether something that was not measured moves several series, and which links are left beside it."""

import itertools
import math
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from scipy.special import expit
from torch import Tensor

from torchtide.engine.linear.drivers import (
    Drivers,
    drivers_of,
    lags_among,
    log_odds_against_pairs,
    partial_correlations,
)
from torchtide.engine.linear.equation import Context, Equation, Link
from torchtide.engine.linear.priors import Pair
from torchtide.engine.linear.refit import refitted
from torchtide.engine.linear.regression import regression_of
from torchtide.engine.linear.search import OPEN, Found, best_order, search
from torchtide.methods.links.columns import Alone, reading
from torchtide.methods.links.network import Network, Workers, joint_log_evidence

_LOG_ODDS_OF_A_DRIVER = -1.0
_WORTH_A_PASS = 20.0  # nats by which drivers may trail after their first pass
ABOUT = 4.0  # samples by which two delays may differ


def _one_step_errors(context: Context, equation: Equation) -> Tensor:
    """(nodes,), standardised, with the drivers left in. Each is spread over the nodes since the sample before it."""
    regression, series, nodes = regression_of(context, equation), equation.series, context.nodes
    errors = (
        regression.errors(regression.innovations, regression.driver_columns) * regression.filter.precisions[0].sqrt()
    )
    following = torch.searchsorted(series.places, nodes.numbers - 0.5).clamp_max(len(errors) - 1)
    errors = (errors - errors.mean())[following] * (series.places[following] - nodes.numbers < series.gap)
    return errors / errors[nodes.inside].std().clamp_min(1e-300)


def _drivers_in(context: Context, equations: Sequence[Equation], lags: Sequence[int] | None) -> Drivers | None:
    """If no `lags` are given they are looked for, and some must be found."""
    errors = torch.stack([_one_step_errors(context, equation) for equation in equations])
    levels = torch.stack([equation.series.own_features[0] for equation in equations])
    gap = statistics.median(equation.series.gap for equation in equations)
    if lags is None:
        lags = lags_among(errors, context.nodes.longest, context.usual_rows)
        if max(lags) < gap:
            return None
    return drivers_of(errors, levels, lags, context.usual_rows, gap)


def _has_a_shortcut(network: Network) -> bool:
    """Whether some link takes about as long as a way over two others, as links do that stand in for a late driver."""
    links = {(k.source, one.target): k.delay for one in network.equations for k in one.links if k.source != one.target}
    return any(
        abs(links.get((first, last), math.inf) - delay - later) < ABOUT * network.context.series[last].gap
        for (first, middle), delay in links.items()
        for (source, last), later in links.items()
        if source == middle
    )


def _proposed(network: Network, alone: Sequence[Alone]) -> Iterator[Drivers | None]:
    """One that reaches all series at once shows once the delayed links are taken out. One that has a lag to each
    would have been taken for those too.
    """
    late = [replace(k, links=tuple(j for j in k.links if j.delay >= k.dynamics.gap)) for k in network.equations]
    yield _drivers_in(network.context, late, [0] * len(late))
    if _has_a_shortcut(network):
        unlinked = [replace(one.best, parts=()) for one in alone[: len(late)]]
        yield _drivers_in(network.context, [refitted(network.context, k, 1).equation for k in unlinked], None)


def evident_drivers(context: Context, alone: Sequence[Alone]) -> Drivers | None:
    """Those that explain the correlations so much more briefly than links do that no network without them is sought.

    In it each series would read all the others, in loops without end. So many series show such a driver well enough
    to tell its past from theirs, so it may also act late. Otherwise links from all of them would stand in for that.
    """
    equations = [replace(one.best, parts=()) for one in alone]
    drivers = _drivers_in(context, equations, [0] * len(alone)) if len(alone) > 1 else None
    if drivers and drivers.is_sudden and log_odds_against_pairs(drivers, context.usual_rows) > _WORTH_A_PASS:
        return replace(drivers, echoes=True)
    return None


def beside(context: Context, drivers: Drivers, alone: Sequence[Alone]) -> Context:
    """What a fast driver does within one sample, no link can be told from. So links read only earlier samples."""
    latest = max(drivers.lags) + ABOUT * drivers.gap if any(drivers.lags) else drivers.gap * bool(drivers.memory)
    late = {context.prior.first_driver + number for number in range(len(drivers), drivers.source_count)}
    context = replace(context, prior=replace(context.prior, latest_driver=latest, late_drivers=late))
    if drivers.memory:
        return replace(context, drivers=drivers)
    context = reading(context, [one.raw for one in alone])
    earliest = dict(context.prior.earliest)
    for pair in itertools.permutations(drivers.moved, 2):
        earliest[pair] = max(earliest.get(pair, 0.0), drivers.gap / 2)
    return replace(context, drivers=drivers, prior=replace(context.prior, earliest=earliest))


def driven(context: Context, job: tuple[Equation, Alone]) -> Found:
    """From none of the links that may imitate the drivers, since those would support each other."""
    assert context.drivers is not None
    drivers, equation, alone = context.drivers, job[0], job[1].equations
    delay, is_moved = float(drivers.lags[equation.target]), equation.target in drivers.moved
    links = tuple(Link(context.prior.first_driver + number, delay, 1) for number in range(len(drivers) * is_moved))
    if not is_moved or (
        drivers.memory and not any(drivers.lags) and equation.dynamics.order == equation.dynamics.poles
    ):
        late = (link for link in equation.links if not is_moved or link.delay > ABOUT * drivers.gap)
        return search(refitted(context, replace(equation, links=(*late, *links))))
    starts = [start for start in alone if start.log_evidence > alone[0].log_evidence - OPEN]
    fits = [refitted(context, replace(start, links=links, parts=())) for start in starts]
    return best_order(fits, may_be_a_copy=bool(drivers.memory))


def _again(context: Context, found: Found) -> Found:
    assert context.drivers
    last = context.prior.first_driver + context.drivers.source_count
    links = tuple(link for link in found.equation.links if link.source < last)
    return search(refitted(context, replace(found.equation, links=links)))


def network_of(context: Context, found: Sequence[Found]) -> Network:
    """For its evidence, each target knows the drivers only from the errors of the series before it.

    By the chain rule those densities multiply, where the conditional ones would count each correlation twice.
    """
    network = Network.of(context, found)
    if context.drivers is None:
        return network
    drivers = replace(context.drivers, errors=torch.zeros_like(context.drivers.errors), in_turn=True)
    context, equations = replace(context, drivers=drivers), network.equations
    for target in drivers.turns:
        links = tuple(link for link in equations[target].links if not context.prior.is_driver(link.source))
        if links != equations[target].links:
            start = equations[target] if target != drivers.turns[0] else replace(equations[target], links=links)
            equations[target] = refitted(context, start).equation
        drivers.errors[target] = _one_step_errors(context, equations[target])
    return replace(network, log_evidence=joint_log_evidence(context, equations) + _LOG_ODDS_OF_A_DRIVER * len(drivers))


def _shows_a_driver(network: Network) -> bool:
    """One that moves only two linked series merely makes up for what their link lacks."""
    links = {frozenset((link.source, equation.target)) for equation in network.equations for link in equation.links}
    return any(frozenset(group) not in links for group in network.driven_groups)


def with_drivers_again(plain: Context, first: Network, alone: Sequence[Alone], workers: Workers) -> list[Network]:
    """The errors that showed the drivers of the `first` held what links explain, so they are looked for again."""
    assert first.context.drivers
    if not (again := _drivers_in(first.context, first.equations, first.context.drivers.lags)):
        return [first]
    context = beside(plain, replace(again, echoes=first.context.drivers.echoes), alone)
    return [first, network_of(context, workers.search(context, _again, first.found))]


def with_drivers_weighed(plain: Network, alone: Sequence[Alone], workers: Workers) -> Network:
    """The better of this network and one with drivers. The other stays as its rival if it is close."""
    networks, unlinked = [], joint_log_evidence(plain.context, [one.best for one in alone[: plain.context.states]])
    for drivers in filter(None, _proposed(plain, alone) if plain.context.states > 1 else ()):
        if drivers.is_sudden:
            chance = float(expit(log_odds_against_pairs(drivers, plain.context.usual_rows)))
            plain = replace(plain, suddenly_moved=dict.fromkeys(drivers.moved, chance))
        context = beside(plain.context, drivers, alone)
        first = network_of(context, workers.search(context, driven, [*zip(plain.equations, alone, strict=False)]))
        if max(drivers.lags) > ABOUT * drivers.gap and first.log_evidence > (unlinked + plain.log_evidence) / 2:
            plain = replace(plain, moved_in_turn={*drivers.moved})
        if first.log_evidence >= plain.log_evidence - _WORTH_A_PASS:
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
    if drivers is None or drivers.memory or rows < 2 * len(drivers.errors):
        return {}
    partial = partial_correlations(drivers.errors)
    log_factors = -(rows - len(partial)) / 2 * (-partial.square()).log1p() - math.log(rows) / 2  # Schwarz's criterion
    share = (1 - float(expit(log_odds_against_pairs(drivers, rows))) / 3) / 2
    log_factors += math.log(2)  # the prior odds of a pair are those of its two directions together
    return {
        pair: (share * float((log_factors[pair] + prior.log_odds(*pair, 1)).sigmoid()), float(partial[pair]))
        for pair in itertools.permutations(drivers.moved, 2)
    }
