"""What an equation leaves open, as a state-space model: forcing, noise, and the doubt about its sources' paths."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.engine.linear.batch import Doubts, Point, Rows
from torchtide.engine.linear.dynamics import Dynamics
from torchtide.engine.linear.kalman import Filter, product
from torchtide.engine.linear.series import read_at

LEAST_NOISE = 1e-3  # in sds of the series: below it, rounding would pass for links
_PARTS = 3  # of the step between two rows, in each of which a source's doubt is taken to be constant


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
        lasts, sizes = lasting_doubts(dynamics, rows, doubts), point.sizes
        point = replace(point, sizes=sizes * ~lasts)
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
        if lasts.any():
            pushes = (sizes * lasts)[:, None] @ errors_of_paths(dynamics, rows, doubts, point.delays)
            transitions, forcing = with_pushes(dynamics, rows, parameters, pushes, transitions, forcing)
    precisions = rows.measured[:, None] / ((2 * parameters[..., -1:]).exp() + known + LEAST_NOISE**2)
    return Filter(transitions, forcing, precisions)


def _mean_doubts(doubts: Doubts, delays: Tensor, rows: Rows) -> Tensor:
    """(equations, links, rows): since the row before, from the sources' gaps and their unknown past."""
    reads = rows.places[:, None] - (delays + doubts.lags)[..., None]
    before = reads.roll(1, -1).where(~rows.starts[:, None], reads).minimum(reads - 1)
    first, last = read_at(doubts.summed[:, :, None], torch.stack([before, reads]), reads.new_ones(()))[..., 0, :]
    return ((last - first) / (reads - before)).relu()


def _doubt_as_forcing(doubts: Doubts, point: Point, rows: Rows, gap: float) -> Tensor:
    """(equations, 1, rows): its intensity."""
    sizes = point.sizes * doubts.changes.reciprocal().clamp(1.0, gap)
    return sizes[:, None] @ _mean_doubts(doubts, point.delays, rows)


def lasting_doubts(dynamics: Dynamics, rows: Rows, doubts: Doubts) -> Tensor:
    """(equations, links): whether a source has gaps in which the error of its path outlasts a row of the target.

    Elsewhere white forcing stands for that error, at less cost. The doubt peaks in a gap, or else takes over at an end.
    """
    means = _mean_doubts(doubts, torch.zeros_like(doubts.lags), rows).masked_fill(rows.starts[:, None], torch.nan)
    peaks = (means > means.roll(1, 2)) & (means >= means.roll(-1, 2)) & (means > means.roll(-2, 2))  # rows may coincide
    in_a_gap = peaks | ((means > 0.5) & rows.measured[:, None])
    return (in_a_gap & (2 * means > doubts.changes[..., None] * dynamics.gap)).any(2) & bool(dynamics.order)


def _diffusions(doubts: Doubts) -> Tensor:
    """(equations, links, nodes): the steepest slope of the doubt in each gap. A smooth path's error grows faster than
    by its forcing alone."""
    slopes = pad(doubts.variances.diff(), (0, 1))
    gaps = pad((slopes[..., 1:] > 0) & (slopes[..., :-1] <= 0), (1, 0)).cumsum(2)
    steepest = torch.zeros_like(slopes).scatter_reduce_(2, gaps, slopes.abs(), "amax")
    return steepest.gather(2, gaps).maximum(doubts.changes[..., None]).clamp_min(1e-12)


def errors_of_paths(dynamics: Dynamics, rows: Rows, doubts: Doubts, delays: Tensor) -> Tensor:
    """(2, parts, equations, links, rows): their variances in each part of the step to a row, and those times their
    correlation times, in such parts. As in a Brownian bridge, that time is twice the variance over its diffusion."""
    width = (rows.gaps[:, None] / _PARTS).clamp_min(1e-9)
    ages = width * (torch.arange(_PARTS, 0, -1).to(width) - 0.5)[:, None, None, None]
    reads = rows.places[:, None] - (delays + doubts.lags - dynamics.order / 2)[..., None] - ages
    paths = torch.stack([doubts.variances, _diffusions(doubts)], 2)
    variances, diffusions = read_at(paths, reads, reads.new_zeros(())).relu().unbind(3)
    return torch.stack([variances, 2 * variances**2 / (diffusions * width)])


def with_pushes(
    dynamics: Dynamics, rows: Rows, parameters: Tensor, pushes: Tensor, transitions: Tensor, forcing: Tensor
) -> tuple[Tensor, Tensor]:
    """The `pushes` are the `errors_of_paths`, summed as the links weigh them. They pass through the poles of a link.

    A last state is added, which is the push over its sd.
    """
    shape, members, poles = parameters.shape[:2], parameters.flatten(0, 1), dynamics.poles
    (variance, power), goes_on = pushes + 1e-30, ~rows.starts[:, None]
    half = (variance / power / 2).clamp_min(1e-9)  # of the decay in a part
    correlations = (-half - torch.cat([half[-1:].roll(1, -1), half[:-1]])).clamp_min(-40).exp() * goes_on
    sds = (
        variance * half.tanh() / half
    ).sqrt()  # it is held through a part, and must keep its power at low frequencies
    part = dynamics.moves(members, rows.distinct_gaps.repeat_interleave(shape[1], 0) / _PARTS)[0].unflatten(-2, shape)
    part = part.gather(-1, rows.which_gap[:, None].expand(*part.shape[:-1], -1))
    # The rest under a push of one. Where the forcing has a memory, the second state is the slope less the push.
    level = 1 / (1 - dynamics.autoregression(members).sum(1))
    rest = torch.stack([level, level * members[:, 0].exp() * (dynamics.order - poles)][:poles]).view(-1, 1, *shape, 1)
    response, part = (rest - product(part, rest)) * goes_on, torch.cat([part, 0 * part[:1]])
    columns = [torch.cat([response * sd, torch.ones_like(response[:1])]) for sd in sds]
    moved, shocks = columns[0] * correlations[0], columns[0] * (1 - correlations[0] ** 2).sqrt()
    for column, kept in zip(columns[1:], correlations[1:], strict=True):
        move = torch.cat([part, column * kept], 1)
        moved, shocks = product(move, moved), torch.cat([product(move, shocks), column * (1 - kept**2).sqrt()], 1)
    wider, places = (0, 0, 0, 0, 0, 0, 0, 1, 0, 1), rows.which_gap.new_tensor([*range(poles), len(forcing)])
    transitions, forcing = pad(transitions, wider), pad(forcing, wider)
    transitions[places, -1] = moved[:, 0]
    forcing[places[:, None], places] += product(shocks, shocks.transpose(0, 1))
    return transitions, forcing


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
