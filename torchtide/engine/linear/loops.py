"""Series that each seem to drive the next within about one sample, around a loop.

Each target is fitted given the others, so several equations would claim the same correlation. The joint density has the
Jacobian |1 - g| in each row, where g is the weight with which a sample comes back to itself around the loop. That
removes the double count.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchtide.engine.linear.equation import Context, Equation, Link
from torchtide.engine.linear.priors import Pair
from torchtide.engine.linear.refit import refitted
from torchtide.engine.linear.regression import regression_of
from torchtide.engine.linear.search import OPEN, Found, search, with_order
from torchtide.engine.linear.series import read_at
from torchtide.lockstep import in_lockstep

_MOST_LINKS = 4  # of a loop: the gain of a longer one is slight
_TAPS = 64  # samples of a link's response to one sample of its source, of which a quarter come before it
_SLIGHT = 0.5  # nats of a Jacobian

_Cycle = tuple[tuple[Link, int], ...]  # each link with its target


class Loop(NamedTuple):
    pairs: tuple[Pair, ...]
    earliest: tuple[float, ...]  # the delay from which each link is no longer at odds with the others
    log_odds: tuple[float, ...]  # that each link is not there, and last that all are


def short_cycles(context: Context, equations: Sequence[Equation]) -> Iterator[_Cycle]:
    """Those whose delays are not much longer than the time by which a later sample moves a path."""

    def back_from(first: int, cycle: _Cycle, target: int, slack: float) -> Iterator[_Cycle]:
        for link in equations[target].links:
            if (source := context.prior.column_of(link.source)) >= context.states:
                continue
            longer, left = (*cycle, (link, target)), slack + 2 * context.alone[source].reach - link.delay
            if source == first and cycle and left > 0:
                yield longer
            elif source > first and len(longer) < _MOST_LINKS and all(source != k for _, k in longer):
                yield from back_from(first, longer, source, left)

    return (cycle for first in range(len(equations)) for cycle in back_from(first, (), first, 0.0))


def closes_a_loop(context: Context, equations: Sequence[Equation], other: Equation) -> bool:
    """Whether there are more short loops with this equation in its target's place."""
    changed = [other if equation.target == other.target else equation for equation in equations]
    return len([*short_cycles(context, changed)]) > len([*short_cycles(context, equations)])


def _gain(context: Context, equation: Equation, link: Link, gap: float) -> Tensor:
    """(frequencies,): from samples of the source, `gap` nodes apart, to what the link makes of the target's."""
    regression, source = regression_of(context, equation), context.source(link.source, equation.target)
    samples = equation.parameters.new_tensor(range(_TAPS)) - _TAPS // 4
    pulse = (1 - (context.nodes.numbers / gap - 1).abs()).relu()
    lag, width = regression.posed.reading(link.source)
    places = gap * (samples + 1) - lag - link.delay
    taps = read_at(regression.respond(pulse[None], [link.source]), places, samples.new_tensor(width))[0]
    taps = taps * (places > -1) * (places < len(pulse))
    slope = regression.coefficients[regression.columns_of(link)][0] * regression.sds(link.source)[0]
    # Wiener's smoother for a random walk in noise, with the leverage that the source's samples have
    roughness = (max(source.reach / gap, 1.0) ** 2 - 1) / 2
    smoother = 1 / (1 + roughness * (1 - (2 * math.pi * samples / _TAPS).roll(-_TAPS // 4).cos()))
    return slope * torch.fft.fft(taps.roll(-_TAPS // 4)) * smoother


def _log_jacobian(context: Context, equations: Sequence[Equation], cycle: _Cycle) -> float:
    """The first form is exact for a causal loop, and the second for a stable one."""
    series = [context.series[target] for _, target in cycle]
    gap = max(one.gap for one in series)
    left = 1 - torch.stack([_gain(context, equations[target], link, gap) for link, target in cycle]).prod(0)
    each = torch.minimum(left.mean().abs().clamp_min(1e-9).log(), left.abs().clamp_min(1e-9).log().mean())
    return min(len(one.rows) for one in series) * float(each)


def log_jacobian_of(context: Context, equations: Sequence[Equation]) -> float:
    """Of all loops together, as if they did not touch."""
    return sum(_log_jacobian(context, equations, cycle) for cycle in short_cycles(context, equations))


def _without(context: Context, found: Found, link: Link) -> Found:
    """The target's best equation, under a prior that bars this link. A copy may have a lag behind its other sources."""
    equation = replace(found.equation, links=tuple(other for other in found.equation.links if other != link))
    ends = [search(refitted(context, equation))]
    if not equation.dynamics.order and ends[0].has_links(context):
        ends.append(search(refitted(context, replace(with_order(equation, equation.dynamics.poles), links=()))))
    return max(ends, key=lambda end: end.log_evidence)


def with_directions(context: Context, found: Sequence[Found]) -> tuple[list[Found], list[Loop]]:
    """The equations with the likeliest way of each loop, and the odds of all ways."""
    settled, loops, barred = list(found), list[Loop](), dict(context.prior.earliest)
    equations, weighed = [one.equation for one in found], set[tuple[Pair, ...]]()

    def pairs_of(cycle: _Cycle) -> tuple[Pair, ...]:
        return tuple((context.prior.column_of(link.source), target) for link, target in cycle)

    def barring(more: dict[Pair, float]) -> Context:
        return replace(context, prior=replace(context.prior, earliest=barred | more))

    while new := [cycle for cycle in short_cycles(context, equations) if pairs_of(cycle) not in weighed]:
        weighed.add(pairs := pairs_of(cycle := min(new, key=len)))
        if (jacobian := _log_jacobian(context, equations, cycle)) > -_SLIGHT:
            continue
        reach = sum(context.alone[source].reach for source, _ in pairs)
        earliest = tuple(link.delay + max(reach - sum(k.delay for k, _ in cycle), reach / 2) for link, _ in cycle)
        ways = zip(pairs, earliest, cycle, strict=True)
        rivals = in_lockstep([partial(_without, barring({pair: at}), settled[k], link) for pair, at, (link, k) in ways])
        odds = [rival.log_evidence - settled[pair[1]].log_evidence for rival, pair in zip(rivals, pairs, strict=True)]
        loops.append(Loop(pairs, earliest, (*odds, jacobian)))
        if max(odds) > jacobian:
            loser = odds.index(max(odds))
            barred[pairs[loser]], rival = earliest[loser], rivals[loser]
            is_open = sorted([*odds, jacobian])[-2] > odds[loser] - OPEN
            if not (is_open or rival.equation.dynamics.order or rival.has_links(context)):  # it is a copy of nothing
                rival = search(refitted(barring({}), with_order(rival.equation, rival.equation.dynamics.poles)))
            settled[pairs[loser][1]], equations[pairs[loser][1]] = rival, rival.equation
    return settled, loops
