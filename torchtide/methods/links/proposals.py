"""From where each target's own search starts, when a move among networks has changed what all of them share."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch

from torchtide.engine.linear import paths
from torchtide.engine.linear.equation import Context, Equation, Kind, Link, Part
from torchtide.engine.linear.parts import log_odds_of
from torchtide.engine.linear.priors import LinkPrior
from torchtide.engine.linear.products import likeliest_late_product
from torchtide.engine.linear.refit import log_factors_of, refitted
from torchtide.engine.linear.regression import Regression, regression_of
from torchtide.engine.linear.search import OPEN, Found, best_of, best_order, search, with_order
from torchtide.methods.links.columns import Alone
from torchtide.methods.links.network import Network
from torchtide.methods.links.unmeasured import driven

_FOR_A_LINE = 2.0  # nats: most records have none
_SAME_STEP = 0.02  # of the nodes, in which an earlier search gave its delays
_MOVED = 0.05  # of the variance of a path's steps: a smaller change of it is no reason to search again


class _LineOdds(NamedTuple):
    """The log odds of a spectral line, which pays once for the choice of its frequency."""

    in_all: float
    in_one: float


def odds_of_lines(context: Context, equations: Sequence[Equation]) -> dict[float, _LineOdds]:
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


def beside_drivers(context: Context, alone: Alone) -> Found:
    return driven(context, (replace(alone.best, parts=()), alone))


def as_plain(context: Context, found: Found) -> list[dict[str, Any]]:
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


def first_start(context: Context, earlier: Mapping[str, Any]) -> Callable[[Context, Alone], Found]:
    """After an `earlier` search on the same nodes, each target keeps the order that it had there."""
    if math.isclose(earlier.get("step", 0.0), context.nodes.step, rel_tol=_SAME_STEP):
        return partial(_from_earlier, earlier["links"])
    return partial(_anew, context.lines)


def with_other_parts(context: Context, found: Found) -> Found:
    return search(refitted(context, replace(found.equation, parts=())))


def without_products_of_followers(context: Context, found: Found) -> Found:
    """As a factor, a series that follows the target would only stand in for the target's own past."""
    equation = found.equation
    factors = {k for part in equation.parts if part.kind == Kind.PRODUCT for k in part.factors}
    is_sound = all((factor, equation.target) not in context.prior.followers for factor in factors)
    return found if is_sound else with_other_parts(context, found)


def _late_product(context: Context, equation: Equation, plain: Equation) -> Part | None:
    """A second pole takes up most of a product that is missing, so then the `plain` equation's errors are tried too."""
    for one in [equation, replace(plain, links=equation.links, parts=equation.parts)][: equation.dynamics.poles]:
        part = likeliest_late_product(regression := regression_of(context, one))
        if part and log_factors_of(regression, [part]) + log_odds_of(context, part) > 0:
            return part
    return None


def with_late_products(context: Context, job: tuple[Found, Alone]) -> Found:
    """A higher order and shorter delays may have made up for one, so those are sought again."""
    found, alone = job
    while (equation := found.equation).dynamics.order and (
        part := _late_product(context, equation, alone.equations[0])
    ):
        parts = (*equation.parts, part)
        starts = (replace(start, links=equation.links, parts=parts) for start in alone.equations)
        better = best_order([refitted(context, start) for start in starts], may_be_a_copy=False)
        if better.log_evidence < found.log_evidence + OPEN or not any(one.is_late for one in better.equation.parts):
            break
        found = better
    return found


def with_other_paths(context: Context, found: Found) -> Found:
    columns, target = [source for source in found.sources if source < context.prior.columns], found.equation.target
    if all(context.source(source, target) is context.alone[source] for source in columns):
        return found
    return search(refitted(context, found.equation))


def with_linked_paths(network: Network) -> Context | None:
    """In which each series is read from the path that its links give it; None if that moves no path."""
    context, linked = network.context, list(network.context.alone)
    for equation in (equation for equation in network.equations if equation.links):
        new, old = paths.sources_of(regression_of(context, equation))[0], context.alone[equation.target].features[0]
        if (new.features[0] - old)[context.nodes.inside].square().mean() > _MOVED * old.diff().square().mean():
            linked[equation.target] = new
    if all(new is old for new, old in zip(linked, context.alone, strict=True)):
        return None
    links = {(context.prior.column_of(k.source), one.target) for one in network.equations for k in one.links}
    return replace(context, linked=linked, links=links)


def with_a_later_input(column: int, sooner: float, context: Context, found: Found) -> Found:
    """Its links act so much `sooner`."""
    prior = context.prior
    links = tuple(
        link._replace(delay=max(link.delay - sooner, 0.0)) if prior.column_of(link.source) == column else link
        for link in found.equation.links
    )
    return search(refitted(context, replace(found.equation, links=links))) if column in found.sources else found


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


def gain_in_steps(context: Context, found: Found) -> float:
    if not found.equation.links and found.equation.dynamics.poles == 1:
        return 0.0
    return _in_steps(context, found).equation.log_evidence - found.log_evidence


def searched_in_steps(context: Context, found: Found) -> Found:
    """What passed for a copy in a flow may have a lag of its own in steps."""
    ends = [search(_in_steps(context, found))]
    if not (equation := ends[0].equation).dynamics.order:
        ends.append(search(refitted(context, replace(with_order(equation, equation.dynamics.poles), links=()))))
    return best_of(context, ends)


def gain_from_delays(best: Network) -> float:
    """In nats for each measurement: of the links found, over every series acting on every other at once."""
    context, total = replace(best.context, prior=LinkPrior(best.context.prior.columns, 0.0, 1.0), drivers=None), 0.0
    for equation in best.equations:
        others = tuple(Link(source, 0.0, 1) for source in range(len(context.series)) if source != equation.target)
        total += equation.log_evidence - refitted(context, replace(equation, links=others)).equation.log_evidence
    return total / (context.usual_rows * context.states)
