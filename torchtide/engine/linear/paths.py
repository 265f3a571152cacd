"""Each column alone: its scale, its outliers and its dynamics. And the path of a series, as others read it."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchtide.data.signals import from_samples
from torchtide.engine.linear.batch import Doubts, Point, Posed, Rows
from torchtide.engine.linear.disturbance import LEAST_NOISE, filter_at
from torchtide.engine.linear.dynamics import Dynamics
from torchtide.engine.linear.equation import Context, Equation
from torchtide.engine.linear.refit import refitted
from torchtide.engine.linear.regression import Regression
from torchtide.engine.linear.series import Series, Source, Times
from torchtide.prepare.outliers import outliers_among
from torchtide.prepare.scales import LOG_SCALE_MARGIN, log_offsets, make_scale
from torchtide.prepare.steps import centred

_MOSTLY_NOISE = 0.4  # of a series' variance: then what looks like noise may well be what drives others


class Smoothed(NamedTuple):
    path: Tensor  # (nodes,)
    variance: Tensor  # (nodes,)
    last_state: Tensor  # of the disturbance, at the last node
    residuals: Tensor  # (rows,): the samples less the path
    leverage: Tensor  # (rows,): the share of each sample in the path at its time


def _disturbance(regression: Regression, errors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Given these `errors` at the samples: its means and variances at nodes and samples, and which are samples."""
    context, equation, count = regression.context, regression.equation, len(regression.context.nodes)
    places, order = torch.cat([context.nodes.numbers, equation.series.places]).sort(stable=True)
    measured = order >= count
    rows, point = Rows.of([equation.series], [Times(context.nodes, places)], [measured]), Point.of([equation])
    whole = filter_at(equation.dynamics, rows, Doubts.of([Posed(context, equation)]), point, point.parameters[None])
    whole = whole.part(0, len(places))
    return *whole.smoothed(torch.zeros_like(places).masked_scatter_(measured, errors)), measured


def smoothed(regression: Regression) -> Smoothed:
    context, equation, errors = regression.context, regression.equation, regression.errors(regression.raw)
    means, variances, measured = _disturbance(regression, errors)
    noise = (2 * equation.parameters[-1]).exp() + equation.series.known_variances + LEAST_NOISE**2
    reach = equation.series.values.abs().max() + 1  # a slope is not followed far into a gap
    path = (regression.fitted(context.nodes.numbers) + means[0, ~measured]).clamp(-reach, reach)
    leverage = (variances[measured] / noise).clamp(1e-3, 1)
    return Smoothed(path, variances[~measured].clamp_max(1), means[:, -1], errors - means[0, measured], leverage)


def _through(series: Series, path: Tensor, variance: Tensor, residuals: Tensor) -> tuple[Tensor, Tensor]:
    """A path that passes through the samples, and its variance between them."""
    nearest = series.places.round().long()
    through = path.index_add(0, nearest, residuals / nearest.bincount()[nearest])
    return through, (variance - variance[nearest].median()).relu()


def unexplained(regression: Regression, filled: bool) -> tuple[Tensor, Tensor]:
    """(nodes,): a series less its parts and its links from columns, and the variance of that between its samples.

    Its gaps may be `filled` from the drivers as it reads them.
    """
    equation, context = regression.equation, regression.context
    errors = regression.errors(regression.raw, None if filled else regression.driver_columns)
    means, variances, measured = _disturbance(regression, errors)
    path = means[0, ~measured]
    for block, link in enumerate(equation.links, 1):
        if filled and context.prior.is_driver(link.source):
            path = path + regression.fitted(context.nodes.numbers, slice(block, block + 1))
    variances = variances[~measured] * (1.0 if filled else equation.misfit)
    return _through(equation.series, path, variances.clamp_max(1), errors - means[0, measured])


def sources_of(regression: Regression) -> tuple[Source, Source]:
    """Without its noise, which would blur a link and favour a cleaner neighbour; and through its samples.

    The second is for series that move in steps, where a neighbouring sample is another delay.
    """
    equation, series, fit = regression.equation, regression.equation.series, smoothed(regression)
    nearest, change = series.places.round().long(), float((2 * equation.parameters[-2]).exp()) / series.gap
    least = float(fit.variance[nearest].median())
    through, doubt = _through(series, fit.path, fit.variance, fit.residuals)
    raw = Source(series.features(through), doubt, 0.0, change, series.gap)
    if (2 * equation.parameters[-1]).exp() > _MOSTLY_NOISE:
        return raw, raw
    return Source(
        series.features(fit.path), fit.variance, least, change, series.gap / float(fit.leverage.median())
    ), raw


def held_source(series: Series, at_samples: bool = False) -> Source:
    """Of a setting, which keeps its value between its steps. Before a record it is taken to have been at rest."""
    nodes, starts = series.nodes, series.times.starts
    places, values = map(torch.cat, zip(*(series.by_record if at_samples else centred(series.by_record)), strict=True))
    firsts = (nodes.record.diff(prepend=nodes.record[:1] - 1) > 0).nonzero()[:, 0].to(places)
    places = places.masked_scatter(Times(nodes, places).starts, firsts)
    path = from_samples(places, values, True)(nodes.numbers + 0.5, nodes.numbers.new_ones(()))
    change = float(path.diff().square().mean()) + LEAST_NOISE**2
    back = (series.places[starts][nodes.record.clamp_max(int(starts.sum()) - 1)] - nodes.numbers).relu()
    return Source(series.features(path), (change * back).clamp_max(1), 0.0, change, 1.0, True, at_samples)


def _alone(context: Context, target: int, series: Series, order: int) -> Regression:
    """From what its differences say."""
    first, second, third = (
        float(series.values.diff(n=n).square().mean().nan_to_num(1).sqrt()) + 1e-9 for n in (1, 2, 3)
    )
    rates = [first**2 / 2 / series.gap] if order == 1 else [1 / series.radian, 0.8]
    start = series.values.new_tensor([*rates, first if order == 1 else second / 2, 0.7 * third / math.sqrt(20)]).log()
    dynamics = Dynamics(order, order, series.gap)
    return refitted(
        context, Equation(target, series, dynamics, dynamics.bounded(start), torch.ones_like(series.values))
    )


def _on_its_scale(context: Context, target: int, series: Series) -> Regression:
    linear = _alone(context, target, series, 1)
    seen, errors = series.measured[series.rows], linear.errors(linear.white) / linear.weights
    if not log_offsets(seen, seen - errors * series.scale.spread, 0.0, floors=False):
        return linear
    log = _alone(context, target, replace(series, scale=make_scale(seen, True)), 1)
    log_density, plain = (one.equation.log_evidence + one.equation.series.log_constant for one in (log, linear))
    return log if log_density > plain + LOG_SCALE_MARGIN else linear


def alone(
    context: Context, target: int, series: Series, table: Tensor | None, may_be_log: bool, orders: int
) -> list[Regression]:
    """At each order, with no links. Outliers are looked for if there is a `table` of all columns to judge them by."""
    first = _on_its_scale(context, target, series) if may_be_log else _alone(context, target, series, 1)
    series = first.equation.series
    if table is not None:
        fit, empty = smoothed(first), torch.full_like(series.measured, torch.nan)
        errors = fit.residuals / (1 - fit.leverage).clamp_min(1e-9)  # of each sample, as the others predict it
        values, misses, sds = (
            empty.index_put((series.rows,), part) for part in (series.values, errors, series.known_variances.sqrt())
        )
        values = values.where(series.is_true, torch.nan)  # what stands for limits is too smooth to judge by
        found = outliers_among(values, misses, table, sds)
        # A burst of the forcing surprises only the filter. A faulty value also surprises it in the next row.
        surprises = first.errors(first.innovations).square() * first.filter.precisions[0]
        misfit = (
            errors
            * fit.residuals
            / ((2 * first.equation.parameters[-1]).exp() + series.known_variances + LEAST_NOISE**2)
        )
        found[series.rows] &= misfit > surprises.maximum(surprises.roll(-1))
        if found.any():
            series = replace(series, outliers=series.outliers | found)
            first = _alone(context, target, series, 1)
    return [first, _alone(context, target, series, 2)] if orders > 1 else [first]
