"""What an equation leaves open, as a state-space model: forcing, noise, and the doubt about its sources' paths."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.engine.linear.batch import Doubts, Point, Rows
from torchtide.engine.linear.dynamics import Dynamics
from torchtide.engine.linear.kalman import Filter
from torchtide.engine.linear.series import read_at

LEAST_NOISE = 1e-3  # in sds of the series: below it, rounding would pass for links


def filter_at(dynamics: Dynamics, rows: Rows, doubts: Doubts, point: Point, parameters: Tensor) -> Filter:
    """Of each equation under each of its `parameters`, (equations, members, parameters)."""
    shape, known = parameters.shape[:2], rows.known_variances[:, None]
    gaps = (rows.distinct_gaps.round() if dynamics.in_steps else rows.distinct_gaps).repeat_interleave(shape[1], 0)
    transitions, added, intensity = (
        part.unflatten(-2, shape) for part in dynamics.moves(parameters.flatten(0, 1), gaps)
    )
    forcing = intensity * added
    for state in range(dynamics.poles):  # a record starts anywhere, with any slope that the series has
        forcing[state, state, ..., -1] += rows.radians[:, None] ** (-2 * state)
    which = rows.which_gap[:, None].expand(*forcing.shape[:-1], -1)
    transitions, forcing = transitions.gather(-1, which), forcing.gather(-1, which)
    if point.delays.shape[1]:
        if dynamics.order == dynamics.poles:
            forcing.addcmul_(added.gather(-1, which), _doubt_as_forcing(doubts, point, rows, dynamics.gap))
        elif dynamics.order:
            lasting = rows.gaps[:, None].minimum((-parameters[..., :1]).exp() / 2)
            forcing[0, 0] += lasting * _doubt_as_forcing(doubts, point, rows, dynamics.gap)
        elif dynamics.poles == 1:
            transitions, forcing = _with_doubt_as_a_state(doubts, point, rows, transitions, forcing)
        else:  # no state is left for it
            known = known + _copied_doubt(doubts, point, rows)
        if dynamics.order == dynamics.poles == 1 and doubts.any_of_a_response:  # with two poles, no state is left
            point = replace(point, sizes=point.sizes * doubts.of_responses)
            transitions, forcing = _with_doubt_as_a_state(doubts, point, rows, transitions, forcing)
    precisions = rows.measured[:, None] / ((2 * parameters[..., -1:]).exp() + known + LEAST_NOISE**2)
    return Filter(transitions, forcing, precisions)


def _doubt_as_forcing(doubts: Doubts, point: Point, rows: Rows, gap: float) -> Tensor:
    """(equations, 1, rows): the intensity since the row before, from the sources' gaps and their unknown past."""
    reads = rows.places[:, None] - (point.delays + doubts.lags)[..., None]
    ends, before = reads.ceil().long().clamp_min(1), reads.roll(1, -1).where(~rows.starts[:, None], reads)
    starts = before.floor().long().clamp_min(0).minimum(ends - 1)
    means = (doubts.summed.gather(2, ends) - doubts.summed.gather(2, starts)) / (ends - starts)
    return (point.sizes * doubts.changes.reciprocal().clamp(1.0, gap))[:, None] @ means


def _copied_doubt(doubts: Doubts, point: Point, rows: Rows) -> Tensor:
    """(equations, 1, rows)."""
    places = rows.places[:, None] - point.delays[..., None]
    return point.sizes[:, None] @ read_at(doubts.variances[:, :, None], places, places.new_zeros(()))[:, :, 0] + 1e-12


def _with_doubt_as_a_state(
    doubts: Doubts, point: Point, rows: Rows, transitions: Tensor, forcing: Tensor
) -> tuple[Tensor, Tensor]:
    """At order zero the errors of the sources' paths are copied too. Between samples each is a Brownian bridge.

    The states become the baseline plus those errors, and those errors.
    """
    variance, change = _copied_doubt(doubts, point, rows), (point.sizes * doubts.changes).sum(1, True)
    before = pad(variance[..., :-1], (1, 0), value=1.0)
    moved = (change * rows.gaps)[:, None] + (variance - before).abs()
    correlation = (-moved / (2 * (variance * before).sqrt())).clamp_min(-40).exp() * ~rows.starts[:, None]
    kept, added = correlation * (variance / before).sqrt(), variance * (1 - correlation.square())
    own, forced = transitions[0, 0], forcing[0, 0]
    kept, added = kept.expand_as(own), added.expand_as(own)
    parts = [own, kept - own, 0 * own, kept], [forced + added, added, added, added]
    return torch.stack(parts[0]).unflatten(0, (2, 2)), torch.stack(parts[1]).unflatten(0, (2, 2))
