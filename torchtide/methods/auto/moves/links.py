"""Moves among networks of links. They are cheap, so they come first, and show how much is left to joint equations."""

import math
import statistics
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from operator import attrgetter

from torchtide.data.feedback import feedback_in
from torchtide.engine.linear import paths
from torchtide.engine.linear.drivers import SIDE_BY_SIDE
from torchtide.engine.linear.equation import Kind
from torchtide.engine.path.refine import Fit
from torchtide.errors import MAX_DELAYS, MAX_PLANT_ROWS
from torchtide.methods.auto.moves.plants import are_left_to_all_outputs
from torchtide.methods.auto.plants.among_links import (
    guesses_from,
    may_be_a_plant,
    nearest_equation,
    reads_its_past,
    setting_of,
)
from torchtide.methods.auto.plants.pool import PlantPool, with_samples
from torchtide.methods.auto.plants.proposals import Proposals
from torchtide.methods.auto.plants.scorer import Guesses, Outputs
from torchtide.methods.auto.search import Move, Search, Starts
from torchtide.methods.auto.tuning import (
    CHEAP_PATH,
    CHEAP_PLANTS,
    FEW_SERIES,
    GAIN_FROM_DELAYS,
    IN_REACH,
    MOSTLY_FORCED,
    NEARLY_UNFORCED,
    PATH_FOR_PRODUCTS,
    SURELY_IN_STEPS,
)
from torchtide.methods.links import proposals
from torchtide.methods.links.columns import reading
from torchtide.methods.links.network import with_learned_prior
from torchtide.methods.links.plants import of_its_samples
from torchtide.methods.links.scorer import LinkScorer, Targets
from torchtide.methods.links.unmeasured import (
    beside,
    evident_drivers,
    with_drivers_weighed,
)
from torchtide.prepare.steps import Steps


def first_links(links: LinkScorer) -> Iterator[Targets]:
    """With the seasons that some series shows alone, and beside any drivers that are evident."""
    context, states = links.fit_each_column_alone(), links.alone[: len(links.space.data.states)]
    odds_alone = proposals.odds_of_lines(context, [one.best for one in states])
    links.start = proposals.first_start(context, links.space.starts)
    context = replace(context, lines=[line for line in odds_alone if max(odds_alone[line]) > 0])
    if drivers := evident_drivers(context, states):
        context, links.start = beside(context, drivers), proposals.beside_drivers
    yield Targets(context, links.start, states)
    # A chance peak of one series is passed on by its links, and so counted again in every series that it reaches.
    # Only what one series shows alone is safe from that. The sum over all must be taken given the links.
    odds_linked = proposals.odds_of_lines(context, [one.equation for one in links.found])
    links.log_odds_of_lines = {line: max(*odds, odds_alone[line].in_one) for line, odds in odds_linked.items()}
    if (lines := [line for line, odds in links.log_odds_of_lines.items() if odds > 0]) != context.lines:
        yield Targets(replace(context, lines=lines), proposals.with_other_parts, links.found)


def no_products_of_followers(links: LinkScorer) -> Iterator[Targets]:
    prior, equations = links.context.prior, (one.equation for one in links.found)
    pairs = {(prior.column_of(link.source), one.target) for one in equations for link in one.links}
    context = replace(links.context, prior=replace(prior, followers={pair[::-1] for pair in pairs} - pairs))
    yield Targets(context, proposals.without_products_of_followers, links.found)


def learned_prior(links: LinkScorer) -> Iterator[Targets]:
    learned = with_learned_prior(links.context, links.found)
    if min(learned.prior.copies, learned.prior.at_once) > 0.5:  # then the first prior was far off
        yield Targets(learned, links.start, links.alone[: learned.states])
    links.remember()


def linked_paths(links: LinkScorer) -> Iterator[Targets]:
    """A series that is slow, patchy or noisy is known far better from its sources than from its own samples."""
    found, links.best = links.found, links.network()
    if not links.context.drivers and (context := proposals.with_linked_paths(links.best)):
        yield Targets(context, proposals.with_other_paths, found)
        links.best = links.network()


def unmeasured_drivers(links: LinkScorer) -> Iterator[Targets]:
    links.best = with_drivers_weighed(links.leader, links.alone, links.workers)
    return iter(())


def held_inputs(links: LinkScorer) -> Iterator[Targets]:
    """An input, or a column of events, may have been held between its samples. The smoother it is, the less likely.

    Several steps between uneven samples can show that each came at its sample.
    """
    prior, states = links.leader.context.prior, links.leader.context.states
    used = {prior.column_of(link.source) for one in links.leader.equations for link in one.links}
    events = {column for column, series in enumerate(links.leader.context.series) if series.has_ties}
    for column in sorted(used & {*events, *range(states, prior.columns)}):
        best, context, series = links.leader, links.leader.context, links.leader.context.series[column]
        later, log_odds = series.gap / 2, -2 * math.log(max(series.radian / series.gap, 1.0))
        if context.is_held(column):
            if (steps := Steps.of(series.by_record)).in_doubt < 2:
                continue
            later, log_odds = steps.in_a_delay()[0], 0.0
        alone, linked = [*context.alone], [*context.linked]
        alone[column] = linked[column] = paths.held_source(series, at_samples=True)
        context = replace(context, alone=alone, linked=linked)
        yield Targets(context, partial(proposals.with_a_later_input, column, later), best.found)
        held = links.network()
        links.best = best.or_else(replace(held, log_evidence=held.log_evidence + log_odds))


def late_products(links: LinkScorer) -> Iterator[Targets]:
    """Each factor would take a delay, so none is tried where the user has set their number."""
    best = links.leader
    if links.space.settings.max_delays is not None:
        return
    yield Targets(best.context, proposals.with_late_products, [*zip(best.found, links.alone, strict=False)])
    if any(new.log_evidence > old.log_evidence for new, old in zip(links.found, best.found, strict=True)):
        links.best = best.or_else(links.network())


def discrete_time(links: LinkScorer) -> Iterator[Targets]:
    """Steps can imitate zeros and fast poles, so they must beat the flow with its plants."""
    flow, context = links.leader, reading(links.leader.context, [one.raw for one in links.alone])
    if not context.nodes.hold_the_rows or context.prior.known_delays:
        return
    # The first targets show whether the others are worth a try.
    if sum(links.workers.each(partial(proposals.gain_in_steps, context), flow.found[:SIDE_BY_SIDE], context)) <= 0:
        return
    yield Targets(context, proposals.searched_in_steps, flow.found)
    # A copy of a series' very samples gains much in steps, but says nothing of how the others move.
    steps = links.network()
    silent = {target for _, target in context.prior.second_sensors}
    gains = [new.log_evidence - old.log_evidence for new, old in zip(steps.equations, flow.equations, strict=True)]
    lead = steps.log_evidence - links.log_evidence - sum(gains[target] for target in silent)
    own = sum(gains[one.target] for one in steps.equations if one.dynamics.order and one.target not in silent)
    if lead > SURELY_IN_STEPS and round(own) >= 0:
        links.best = steps
        links.take_plants([])


def fewer_delays(search: Search, _: list[LinkScorer]) -> Iterator[Targets]:
    """Only as many links as `max_delays` may have one: those with the longest. All moves are then made anew."""
    best, rules = search.links.leader, search.links.rules
    prior = best.context.prior
    late = [
        (link.delay, (prior.column_of(link.source), one.target))
        for one in best.equations
        for link in one.links
        if not prior.is_driver(link.source)
    ]
    pairs = {(source, target) for source in range(prior.columns) for target in range(len(best.found))}
    kept = {pair for _, pair in sorted(late, reverse=True)[: search.settings.max_delays]}
    anew = replace(search.space, starts={name: value for name, value in search.space.starts.items() if name != "step"})
    search.links = LinkScorer(anew, replace(rules, prompt=rules.prompt | pairs - kept), search.monitor)
    return iter(())


def _leaves_room(links: LinkScorer) -> bool:
    """Whether series are so free of forcing, or so far from a sum of links, that a joint path may do better."""
    shares, best, data = links.unexplained, links.leader, links.space.data
    if len(shares) <= FEW_SERIES and min(shares) < MOSTLY_FORCED:
        return True
    if best.in_steps:
        return False
    lags = (link.delay * best.context.nodes.step / data.step for one in best.equations for link in one.links)
    delays = {round(lag / 2) for lag in lags if lag > 1}
    if statistics.median(shares) < NEARLY_UNFORCED and (
        len(delays) <= MAX_DELAYS or proposals.gain_from_delays(best) < GAIN_FROM_DELAYS
    ):
        return True
    is_in_reach = data.row_count * len(shares) ** 2 < links.space.settings.effort * PATH_FOR_PRODUCTS
    return is_in_reach and any(part.kind == Kind.PRODUCT for one in best.equations for part in one.parts)


def _is_cheap(search: Search) -> bool:
    data, effort = search.space.data, search.settings.effort
    paths = len(data.inputs) * len(data.states)
    return data.row_count * len(data.states) ** 2 < effort * CHEAP_PATH or 0 < paths <= effort * CHEAP_PLANTS


def plants_of_the_targets(search: Search, _: list[LinkScorer]) -> Iterator[Guesses]:
    """Of any order, and with poles of their own on each path. In a closed loop one might invert the controller.

    They are pursued where the nearest one beats the links at once, where those may only imitate a plant, and where
    plants of the inputs are weighed in any case.
    """
    network, space, context = search.links.leader, search.space, search.links.leader.context
    equations = [one for one in network.equations if may_be_a_plant(network, one.target)]
    if not (equations and search.links.needs_links) or feedback_in(space.data):
        return
    search.plants.precede_all_outputs = bool(
        search.library and space.has_plants and _is_cheap(search) and not space.starts
    )
    equations.sort(key=lambda one: search.links.alone[one.target].best.log_evidence - one.log_evidence)
    for equation in equations[
        : math.ceil(space.settings.effort * min(SIDE_BY_SIDE, MAX_PLANT_ROWS // space.data.row_count))
    ]:
        nearest, scale, rival = (
            nearest_equation(network, equation.target),
            equation.series.scale,
            of_its_samples(equation),
        )
        pool = PlantPool(setting_of(space, context, nearest, [one.raw for one in search.links.alone]))
        yield Guesses(pool, guesses_from(nearest, context.nodes.step))
        is_ahead = any(fit.log_evidence > rival for fit in pool.ranked)
        if is_ahead or reads_its_past(context, equation) or search.plants.precede_all_outputs:
            offsets = [float(scale.offset)] * scale.any_log
            search.plants.outputs.append(Outputs(pool, [offsets], space.settings.scale == "log", rival))
            yield Guesses(pool, Proposals(pool).first())


def weigh_the_targets(search: Search, _: list[LinkScorer]) -> Iterator[Guesses]:
    near = (one for one in search.plants.outputs if any(k.log_evidence > one.rival - IN_REACH for k in one.pool.ranked))
    if not are_left_to_all_outputs(search):
        search.links.take_plants([with_samples(search.rng, one.pool.ranked) for one in near])
    return iter(())


def on_to_joint_equations(search: Search, _: list[LinkScorer]) -> Iterator[Targets]:
    """The search ends here if the links leave them no room. An update keeps to what has won."""
    links, space = search.links, search.space
    # Of one output, the plants and equations hold every model but a delayed copy.
    if links.best and not (space.has_links or links.have_a_late_copy or "links" in space.starts):
        links.best = None
    if search.library and (
        not links.best
        or ("links" not in space.starts and (space.settings.terms or _is_cheap(search) or _leaves_room(links)))
    ):
        search.open()
    else:
        search.is_over = True
    return iter(())


def join(search: Search, _: list[Fit]) -> Starts:
    """From here on, a fit is refined only if it can reach the links. Earlier, its terms were yet to be found."""
    search.pool.outside = max(search.pool.outside, search.evidence_of_links)
    return iter(())


def _if_weighed(search: Search) -> list[LinkScorer]:
    space = search.space
    return [search.links] if (space.has_links or space.may_be_a_copy) and "equations" not in space.starts else []


def _if_several_series(search: Search) -> list[LinkScorer]:
    return _if_weighed(search) if search.space.has_links else []


def _if_delays_are_limited(search: Search) -> list[LinkScorer]:
    return _if_weighed(search) if search.settings.max_delays is not None and search.links.rules.free_delays else []


def _once_for_each_prior(starts: Callable[[LinkScorer], Iterator[Targets]]) -> Move[LinkScorer]:
    return Move(
        lambda _, links: starts(links[0]), _if_weighed, lambda links: links, essential=True, scorer=attrgetter("links")
    )


_STEPS = (
    first_links,
    no_products_of_followers,
    learned_prior,
    linked_paths,
    unmeasured_drivers,
    held_inputs,
    late_products,
)
AMONG_LINKS = (
    *map(_once_for_each_prior, _STEPS),
    Move(fewer_delays, _if_delays_are_limited, lambda _: None, essential=True, scorer=attrgetter("links")),
)
IN_STEPS = _once_for_each_prior(discrete_time)
PLANTS_OF_THE_TARGETS, WEIGH_THE_TARGETS = (
    Move(starts, _if_several_series, lambda _: None, essential=True, scorer=attrgetter("plants"))
    for starts in (plants_of_the_targets, weigh_the_targets)
)
ON_TO_JOINT_EQUATIONS = Move(
    on_to_joint_equations, lambda search: [search.links], lambda _: None, essential=True, scorer=attrgetter("links")
)
JOIN = Move(join, lambda search: [search.empty], lambda _: None, essential=True)
