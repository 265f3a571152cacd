"""Two series that each seem to drive the other within one sample.

Each target is fitted given the others, so both equations would claim the same correlation. The joint density has the
Jacobian |1 - b12 b21| in each row, where b is the weight on the other's present sample. That removes the double count.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Generator, Tensor

from torchtide.engine.network.equation import Context, Equation, Link, Regression, read_at, refitted
from torchtide.engine.network.priors import slab
from torchtide.engine.network.search import Found, search
from torchtide.sampler import random

Bars = dict[tuple[int, int], Tensor]  # by source and target, (sweeps, chains): where the link may not act at once


def prompt_links(equation: Equation) -> list[Link]:
    return [
        link for link in equation.links if link.position < equation.integration + 1 and link.source != equation.target
    ]


def _present_weight(context: Context, equation: Equation, link: Link) -> float:
    regression, impulse = Regression(context, equation), equation.weights.new_tensor([1.0, 0.0, 0.0, 0.0])
    tap = read_at(impulse, impulse.new_tensor([link.position]), equation.noise.in_steps)[0, 0]
    return float(regression.coefficients[regression.columns_of(link)][0] * slab(equation.unit, impulse)[0] * tap)


def _without_it_at_once(context: Context, found: Found, link: Link) -> Found:
    """The target's best equation if that link is absent or later."""
    context = replace(context, prior=replace(context.prior, late={(link.source, found.equation.target)}))
    others = tuple(other for other in found.equation.links if other != link)
    return search(context, refitted(context, replace(found.equation, links=others)))


def draw_directions(
    rng: Generator, context: Context, found: Sequence[Found], sweeps: int, chains: int
) -> tuple[Bars, list[Found]]:
    """For each sweep, one way, the other or both are drawn from their odds. The sampler then decides the rest.

    A target whose link loses gets the noise model of its equation without it.
    """
    prompt = {(link.source, one.equation.target): link for one in found for link in prompt_links(one.equation)}
    bars, series, settled = Bars(), context.series, list(found)
    for (first, second), forward in prompt.items():
        if first < second and (backward := prompt.get((second, first))):
            ways = (found[second], forward), (found[first], backward)
            loop = math.prod(_present_weight(context, one.equation, link) for one, link in ways)
            rows = float((series.observed[first] & series.observed[second]).sum())
            rivals = [_without_it_at_once(context, *way) for way in ways]
            odds = [one.log_evidence - rival.log_evidence for (one, _), rival in zip(ways, rivals, strict=True)]
            both = sum(odds) + rows * math.log(max(abs(1 - loop), 1e-300))
            chosen = random.categorical(rng, series.values.new_tensor([*odds, both]).expand(sweeps, chains, -1))
            bars[first, second], bars[second, first] = chosen == 1, chosen == 0
            for pair, rival in zip(((first, second), (second, first)), rivals, strict=True):
                if bars[pair].all():
                    settled[pair[1]] = rival
    return bars, settled


def barred_in(bars: Bars, targets: Sequence[int], sources: Sequence[Sequence[int]], like: Tensor) -> Tensor:
    """(sweeps, targets, chains, sources), shaped as `like`."""
    barred = torch.zeros_like(like, dtype=torch.bool)
    for row, (target, listed) in enumerate(zip(targets, sources, strict=True)):
        for place, source in enumerate(listed):
            if (source, target) in bars:
                barred[:, row, :, place] = bars[source, target]
    return barred
