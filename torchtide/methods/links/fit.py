"""The search for the most probable network: the choices that hold for all targets, around each target's own search."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch

from torchtide.config import Settings
from torchtide.engine.linear import paths
from torchtide.engine.linear.drivers import SIDE_BY_SIDE
from torchtide.engine.linear.equation import Context, Equation, Kind, Link, Part
from torchtide.engine.linear.priors import LinkPrior
from torchtide.engine.linear.refit import log_factors_of, refitted
from torchtide.engine.linear.regression import Regression, regression_of
from torchtide.engine.linear.search import Found, best_of, best_order, search, with_order
from torchtide.engine.outcome import Monitor
from torchtide.methods.links.columns import Alone, fitted_alone, reading
from torchtide.methods.links.network import Network, Workers, with_learned_prior
from torchtide.methods.links.unmeasured import (
    beside,
    driven,
    evident_drivers,
    network_of,
    with_drivers_again,
    with_drivers_weighed,
)
from torchtide.prepare.steps import Steps

_SURELY_IN_STEPS = 5.0  # nats: a flow is the safer reading, since its intervals span the samples on both sides
_FOR_A_LINE = 2.0  # nats: most records have none
_SAME_STEP = 0.02  # of the nodes, in which an earlier search gave its delays
_MOVED = 0.05  # of the variance of a path's steps: a smaller change of it is no reason to search again


class _LineOdds(NamedTuple):
    """The log odds of a spectral line, which pays once for the choice of its frequency."""

    in_all: float
    in_one: float


def _odds_of_lines(context: Context, equations: Sequence[Equation]) -> dict[float, _LineOdds]:
    if not (waves := [Part(Kind.WAVE, number) for number in range(len(context.lines))]):
        return {}
    factors = torch.stack([log_factors_of(regression_of(context, equation), waves) for equation in equations])
    in_all = (factors.logaddexp(factors.new_zeros(())) - math.log(2)).sum(0)
    in_one = factors.amax(0) - math.log(len(equations))
    odds = torch.stack([in_all, in_one], 1) - math.log(int(context.nodes.inside.sum())) - _FOR_A_LINE
    return {line: _LineOdds(*pair) for line, pair in zip(context.lines, odds.tolist(), strict=True)}


def _anew(lines: Sequence[float], context: Context, alone: Alone) -> Found:
    """It was fitted alone with these `lines`."""
    if lines == context.lines:
        return best_order([regression_of(context, equation) for equation in alone.equations])
    return best_order([refitted(context, replace(equation, parts=())) for equation in alone.equations])


def _beside_drivers(context: Context, alone: Alone) -> Found:
    return driven(context, (replace(alone.best, parts=()), alone))


def _plain(context: Context, found: Found) -> list[dict[str, Any]]:
    """A target's equation and any close rival, from which a search on more samples can start."""
    return [
        {
            "order": k.dynamics.order,
            "poles": k.dynamics.poles,
            "parameters": k.parameters.tolist(),
            "links": [list(link) for link in k.links if not context.prior.is_driver(link.source)],
        }
        for k in (one.equation for one in (found, found.runner_up) if one)
    ]


def _from_earlier(earlier: Sequence[Sequence[Mapping[str, Any]]], context: Context, alone: Alone) -> Found:
    base, ends = alone.equations[0], []
    for one in earlier[base.target]:
        dynamics = replace(base.dynamics, order=one["order"], poles=one["poles"])
        parameters, links = base.parameters.new_tensor(one["parameters"]), tuple(Link(*link) for link in one["links"])
        ends.append(
            search(refitted(context, replace(base, dynamics=dynamics, parameters=parameters, links=links, parts=())))
        )
    if any(found.equation.dynamics.order or found.has_links(context) for found in ends):
        return best_of(context, ends)
    return _anew((), context, alone)


def _with_other_parts(context: Context, found: Found) -> Found:
    return search(refitted(context, replace(found.equation, parts=())))


def _without_products_of_followers(context: Context, found: Found) -> Found:
    """As a factor, a series that follows the target would only stand in for the target's own past."""
    equation = found.equation
    factors = {k for part in equation.parts if part.kind == Kind.PRODUCT for k in (part.number, part.other)}
    is_sound = all((factor, equation.target) not in context.prior.followers for factor in factors)
    return found if is_sound else _with_other_parts(context, found)


def _with_other_paths(context: Context, found: Found) -> Found:
    columns, target = [source for source in found.sources if source < context.prior.columns], found.equation.target
    if all(context.source(source, target) is context.alone[source] for source in columns):
        return found
    return search(refitted(context, found.equation))


def _with_linked_paths(context: Context, found: list[Found], workers: Workers) -> Network:
    """A series that is slow, patchy or noisy is known far better from its sources than from its own samples."""
    network, linked = Network.of(context, found), list(context.alone)
    for equation in (equation for equation in network.equations if equation.links):
        new, old = paths.sources_of(regression_of(context, equation))[0], context.alone[equation.target].features[0]
        if (new.features[0] - old)[context.nodes.inside].square().mean() > _MOVED * old.diff().square().mean():
            linked[equation.target] = new
    if all(new is old for new, old in zip(linked, context.alone, strict=True)):
        return network
    links = {(context.prior.column_of(k.source), one.target) for one in network.equations for k in one.links}
    context = replace(context, linked=linked, links=links)
    return Network.of(context, workers.search(context, _with_other_paths, found))


def _with_a_later_input(column: int, sooner: float, context: Context, found: Found) -> Found:
    """Its links act so much `sooner`."""
    prior = context.prior
    links = tuple(
        link._replace(delay=max(link.delay - sooner, 0.0)) if prior.column_of(link.source) == column else link
        for link in found.equation.links
    )
    return search(refitted(context, replace(found.equation, links=links))) if column in found.sources else found


def _with_the_inputs_weighed(best: Network, workers: Workers) -> Network:
    """An input that changes at every sample may have been held in between. The smoother it is, the less likely.

    Several steps between uneven samples can show that each came at its sample.
    """
    used = {best.context.prior.column_of(link.source) for one in best.equations for link in one.links}
    for column in sorted(used & {*range(best.context.states, best.context.prior.columns)}):
        context, series = best.context, best.context.series[column]
        later, log_odds = series.gap / 2, -2 * math.log(max(series.radian / series.gap, 1.0))
        if context.is_held(column):
            if (steps := Steps.of(series.by_record)).in_doubt < 2:
                continue
            later, log_odds = steps.in_a_delay()[0], 0.0
        alone, linked, source = [*context.alone], [*context.linked], paths.held_source(series, at_samples=True)
        alone[column] = linked[column] = source
        context = replace(context, alone=alone, linked=linked)
        held = network_of(context, workers.search(context, partial(_with_a_later_input, column, later), best.found))
        best = best.or_else(
            replace(held, log_evidence=held.log_evidence + log_odds, suddenly_moved=best.suddenly_moved)
        )
    return best


def _in_steps(context: Context, found: Found) -> Regression:
    """A flow's link at once lies halfway between the present sample and the one before, so both are tried."""
    equation, dynamics = found.equation, replace(found.equation.dynamics, in_steps=True)

    def rounded(link: Link, upwards: float) -> Link:
        is_driver = context.prior.is_driver(link.source)
        half = 0 if is_driver else (dynamics.order + context.is_held(link.source)) / 2
        return link._replace(delay=min(link.delay + half + upwards, context.prior.longest) // 1)

    choices = dict.fromkeys(tuple(rounded(link, upwards) for link in equation.links) for upwards in (0.49, 0.51))
    fits = (refitted(context, replace(equation, dynamics=dynamics, links=links), 3) for links in choices)
    return max(fits, key=lambda fit: fit.equation.log_evidence)


def _gain_in_steps(context: Context, found: Found) -> float:
    if not found.equation.links and found.equation.dynamics.poles == 1:
        return 0.0
    return _in_steps(context, found).equation.log_evidence - found.log_evidence


def _searched_in_steps(context: Context, found: Found) -> Found:
    """What passed for a copy in a flow may have a lag of its own in steps."""
    ends = [search(_in_steps(context, found))]
    if not (equation := ends[0].equation).dynamics.order:
        ends.append(search(refitted(context, replace(with_order(equation, equation.dynamics.poles), links=()))))
    return best_of(context, ends)


def _with_the_clock_weighed(flow: Network, alone: Sequence[Alone], workers: Workers) -> Network:
    context = reading(flow.context, [one.raw for one in alone])
    if not context.nodes.hold_the_rows or context.prior.known_delays:
        return flow
    # The first targets show whether the others are worth a try.
    if sum(workers.each(partial(_gain_in_steps, context), flow.found[:SIDE_BY_SIDE], context)) <= 0:
        return flow
    steps = network_of(context, workers.search(context, _searched_in_steps, flow.found))
    # A copy of a series' very samples gains much in steps, but says nothing of how the others move.
    pairs = zip(steps.equations, flow.equations, strict=True)
    gain = sum(new.log_evidence - old.log_evidence for new, old in pairs if new.dynamics.order)
    return steps if steps.log_evidence > flow.log_evidence + _SURELY_IN_STEPS and round(gain) >= 0 else flow


def searched(context: Context, settings: Settings, monitor: Monitor, starts: Mapping[str, Any]) -> Network:
    """A flow with no common driver, unless steps or drivers have more evidence over all targets.

    With the `starts` of an earlier search on the same nodes, each target keeps the order that it had there.
    """
    workers, table = Workers(settings.distributed, monitor), torch.stack([one.measured for one in context.series], 1)
    alone = workers.each(partial(fitted_alone, context, settings, table), range(table.shape[1]), context)
    series = [one.best.series if one.equations else old for one, old in zip(alone, context.series, strict=True)]
    states = alone[: context.states]
    anew: Callable[[Context, Alone], Found] = partial(_anew, context.lines)
    if math.isclose(starts.get("step", 0.0), context.nodes.step, rel_tol=_SAME_STEP):
        anew = partial(_from_earlier, starts["links"])
    context = reading(replace(context, series=series), [one.smooth for one in alone])
    odds_alone = _odds_of_lines(context, [one.best for one in states])
    context = replace(context, lines=[line for line in odds_alone if max(odds_alone[line]) > 0])
    if drivers := evident_drivers(context, states):
        context, anew = beside(context, drivers, alone), _beside_drivers
    found = workers.search(context, anew, states)
    # A chance peak of one series is passed on by its links, and so counted again in every series that it reaches.
    # Only what one series shows alone is safe from that. The sum over all must be taken given the links.
    odds_linked = _odds_of_lines(context, [one.equation for one in found])
    log_odds = {line: max(*odds, odds_alone[line].in_one) for line, odds in odds_linked.items()}
    if (lines := [line for line in log_odds if log_odds[line] > 0]) != context.lines:
        found = workers.search(context := replace(context, lines=lines), _with_other_parts, found)
    links = {(context.prior.column_of(k.source), one.equation.target) for one in found for k in one.equation.links}
    context = replace(context, prior=replace(context.prior, followers={pair[::-1] for pair in links} - links))
    found = workers.search(context, _without_products_of_followers, found)
    learned = with_learned_prior(context, found)
    if min(learned.prior.copies, learned.prior.at_once) > 0.5:  # then the first prior was far off
        found = workers.search(context := learned, anew, states)
    if drivers:
        networks = with_drivers_again(context, network_of(context, found), alone, workers)
        best = max(networks, key=lambda network: network.log_evidence)
    else:
        best = with_drivers_weighed(_with_linked_paths(context, found, workers), alone, workers)
    best = _with_the_inputs_weighed(best, workers)
    starts = {"step": context.nodes.step, "links": [_plain(context, one) for one in found]}
    return replace(_with_the_clock_weighed(best, alone, workers), log_odds_of_lines=log_odds, starts=starts)


def gain_from_delays(best: Network) -> float:
    """In nats for each measurement: of the links found, over every series acting on every other at once."""
    context, total = replace(best.context, prior=LinkPrior(best.context.prior.columns, 0.0, 1.0), drivers=None), 0.0
    for equation in best.equations:
        others = tuple(Link(source, 0.0, 1) for source in range(len(context.series)) if source != equation.target)
        total += equation.log_evidence - refitted(context, replace(equation, links=others)).equation.log_evidence
    return total / (context.usual_rows * context.states)
