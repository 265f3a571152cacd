"""What an equation leaves open, as a state-space model: forcing, noise, and the doubt about its sources' paths."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.engine.linear.equation import Context, Equation
from torchtide.engine.linear.kalman import Filter
from torchtide.engine.linear.series import Source, Times, read_at

LEAST_NOISE = 1e-3  # in sds of the series: below it, rounding would pass for links


def filter_at(
    context: Context, equation: Equation, times: Times, parameters: Tensor, measured: Tensor | None = None
) -> Filter:
    """At the target's samples; or at more `times`, of which those are the ones that are `measured`."""
    dynamics, known = equation.dynamics, equation.series.known_variances
    distinct, which = times.distinct_gaps
    transitions, added, intensity = dynamics.moves(parameters, distinct.round() if dynamics.in_steps else distinct)
    unknown = parameters.new_tensor([1.0, equation.series.radian**-2][: dynamics.poles]).diag()
    forcing = intensity * added
    forcing[..., -1] += unknown[..., None]
    transitions, forcing = transitions[..., which], forcing[..., which]
    if doubts := _doubtful(context, equation):
        if dynamics.order == dynamics.poles:
            forcing.addcmul_(added[..., which], _doubt_as_forcing(doubts, times, dynamics.gap))
        elif dynamics.order:
            lasting = times.gaps.minimum((-parameters[:, :1]).exp() / 2)
            forcing[0, 0] += lasting * _doubt_as_forcing(doubts, times, dynamics.gap)
        elif dynamics.poles == 1:
            transitions, forcing = _with_doubt_as_a_state(doubts, times, transitions, forcing)
        else:  # no state is left for it
            known = known + _copied_doubt(doubts, equation.series.places)
    precisions = 1 / ((2 * parameters[:, -1:]).exp() + known + LEAST_NOISE**2)
    if measured is not None:
        precisions = precisions.new_zeros(len(parameters), len(measured)).masked_scatter_(measured, precisions)
    return Filter(transitions, forcing, precisions)


_Doubts = list[tuple[Source, float, float]]  # each link's source, size and delay


def _doubtful(context: Context, equation: Equation) -> _Doubts:
    return [
        (context.source(link.source, equation.target), equation.sizes[link.source], link.delay)
        for link in equation.links
        if link.source in equation.sizes and not context.prior.is_driver(link.source)
    ]


def _doubt_as_forcing(doubts: _Doubts, times: Times, gap: float) -> Tensor:
    """(places,): the intensity since the place before. It is that of the sources' gaps and of their unknown past."""
    total = torch.zeros_like(times.places)
    for source, size, delay in doubts:
        ends = (times.places - round(delay)).long().clamp_min(1)
        starts = ends.roll(1).minimum(ends - 1)
        lasting = min(gap, max(1 / source.change, 1.0))
        total += size * lasting * (source.summed_doubt[ends] - source.summed_doubt[starts]) / (ends - starts)
    return total


def _copied_doubt(doubts: _Doubts, places: Tensor) -> Tensor:
    zero = places.new_zeros(())
    return sum((size * read_at(one.doubt[None], places - delay, zero)[0] for one, size, delay in doubts), zero + 1e-12)


def _with_doubt_as_a_state(
    doubts: _Doubts, times: Times, transitions: Tensor, forcing: Tensor
) -> tuple[Tensor, Tensor]:
    """At order zero the errors of the sources' paths are copied too. Between samples each is a Brownian bridge.

    The states become the baseline plus those errors, and those errors.
    """
    variance = _copied_doubt(doubts, times.places)
    before, change = pad(variance[:-1], (1, 0), value=1.0), sum(size * source.change for source, size, _ in doubts)
    moved = change * times.gaps + (variance - before).abs()
    correlation = (-moved / (2 * (variance * before).sqrt())).clamp_min(-40).exp() * ~times.starts
    kept, added = correlation * (variance / before).sqrt(), variance * (1 - correlation.square())
    own, forced = transitions[0, 0], forcing[0, 0]
    kept, added = kept.expand_as(own), added.expand_as(own)
    parts = [own, kept - own, 0 * own, kept], [forced + added, added, added, added]
    return torch.stack(parts[0]).unflatten(0, (2, 2)), torch.stack(parts[1]).unflatten(0, (2, 2))
