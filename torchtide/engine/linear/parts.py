"""What explains a target beside its links: a trend, seasons, its own last value, and products."""

import math

import torch
from torch import Tensor

from torchtide.engine.linear.equation import Context, Equation, Kind, Part
from torchtide.engine.linear.priors import slab
from torchtide.engine.linear.series import BENDS, lagged, read_at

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
    pairs = math.comb(context.prior.columns, 2) if part.kind == Kind.PRODUCT else 1
    return _LOG_ODDS[part.kind] - math.log(pairs) + sum(factor.log_share for factor in part.late)


def parts_for(context: Context, equation: Equation) -> list[Part]:
    """Those that it may have, but for products, which are too many to list."""
    parts = [Part(Kind.WAVE, number) for number in range(len(context.lines))] + [Part(Kind.TREND)] * context.trend
    if equation.dynamics.order:
        parts += [Part(Kind.SLOPE)] + [Part(Kind.BEND)] * context.prior.curves
    return parts


def factor_of(context: Context, equation: Equation, column: int, delays: Tensor | float = 0.0) -> Tensor:
    """(..., nodes): a column during the step that ends at each node, so much earlier.

    Of the target, only its last sample may be read.
    """
    if column == equation.target:
        return equation.series.own_features[0]
    source, numbers = context.source(column, equation.target), context.nodes.numbers
    width, path = float(not (source.held or equation.dynamics.in_steps)), source.features[0]
    if isinstance(delays, float) and not delays:
        return lagged(path, 1).lerp(path, width / 2)
    places = numbers - torch.as_tensor(delays, dtype=numbers.dtype, device=numbers.device)[..., None] - 1 + width / 2
    return read_at(path[None], places, numbers.new_tensor(width))[..., 0, :]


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
    first, second = (
        factor_of(context, equation, k, late.delay) for k, late in zip(part.factors, part.late, strict=True)
    )
    return (first * second)[None] / 2
