"""What explains a target beside its links: a trend, seasons, its own last value, and products."""

import math

import torch
from torch import Tensor

from torchtide.engine.linear.equation import Context, Equation, Kind, Part
from torchtide.engine.linear.priors import slab
from torchtide.engine.linear.series import BENDS, lagged

LEVEL = Part(Kind.LEVEL)
OF_TIME = (Kind.TREND, Kind.WAVE)
_LOG_ODDS = {
    Kind.TREND: -1.0,
    Kind.WAVE: 0.0,
    Kind.SLOPE: -3.0,
    Kind.BEND: -3.0,
    Kind.PRODUCT: -6.0,  # shared among all pairs
}


def log_odds_of(context: Context, part: Part) -> float:
    return _LOG_ODDS[part.kind] - (math.log(math.comb(context.prior.columns, 2)) if part.kind == Kind.PRODUCT else 0.0)


def parts_for(context: Context, equation: Equation) -> list[Part]:
    """Those that it may have, but for products, which are too many to list."""
    parts = [Part(Kind.WAVE, number) for number in range(len(context.lines))] + [Part(Kind.TREND)] * context.trend
    if equation.dynamics.order:
        parts += [Part(Kind.SLOPE)] + [Part(Kind.BEND)] * context.prior.curves
    return parts


def present(context: Context, equation: Equation, column: int) -> Tensor:
    """(nodes,): a column during the step that ends at each node. Of the target, only earlier samples may be read."""
    if column == equation.target:
        return equation.series.own_features[0]
    source = context.source(column, equation.target)
    before = lagged(path := source.features[0], 1)
    return before if source.held or equation.dynamics.in_steps else (before + path) / 2


def column_count(part: Part) -> int:
    return {Kind.WAVE: 2, Kind.BEND: BENDS}.get(part.kind, 1)


def signals_of(context: Context, equation: Equation, part: Part) -> Tensor:
    """(columns, nodes), each times the prior sd of its weight, in the size of what links could explain."""
    nodes = context.nodes
    if part.kind == Kind.LEVEL:
        return torch.ones_like(nodes.times[None])
    if part.kind == Kind.TREND:
        return (nodes.times[None] - context.ramp[0]) / context.ramp[1] / 2
    if part.kind == Kind.WAVE:
        phase = context.lines[part.number] * nodes.times / nodes.step
        return torch.stack([phase.sin(), phase.cos()]) / 2
    if part.kind == Kind.SLOPE:
        return equation.series.own_features[:1] / 2
    if part.kind == Kind.BEND:
        return equation.series.own_features[1:] * slab(1.0, nodes.times)[1:, None]
    return (present(context, equation, part.number) * present(context, equation, part.other))[None] / 2
