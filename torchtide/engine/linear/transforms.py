"""From the fitted equations of a network to the Fourier transforms that Whittle's likelihood reads."""

import math
import statistics
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchtide.data.signals import interpolate
from torchtide.engine.linear.equation import Link
from torchtide.engine.linear.priors import SHAPES, SURELY, LinkPrior, Pair
from torchtide.engine.linear.regression import Regression
from torchtide.engine.linear.series import Series, lagged
from torchtide.engine.linear.whittle import Links, Transforms

_PAIRS_OF_A_SERIES = 3  # that are offered a link within a sample
_NORMAL_KURTOSIS = 3.5  # or what chance may make of three
_OF_A_BEND = 1.5  # nats, for the weight of each that a curve has

_Row = tuple[Tensor, int, int, bool, float, float]  # of `Links`


def _memory_of(series: Series) -> Tensor:
    """The correlation of neighbouring nodes."""
    return (series.moments[0, 1] / series.moments[0, 0]).clamp(1e-3, 0.999) ** (1 / round(series.gap))


def _angles(series: Series) -> Tensor:
    count = len(series.nodes)
    return series.nodes.numbers[1 : count // 2 + 1] * (2 * math.pi / count)


def size_of(series: Series) -> Tensor:
    """About the sd of its one-step errors."""
    return (1 - _memory_of(series).square()).sqrt()


def transform(series: Series, path: Tensor) -> Tensor:
    """(frequencies,): of a path on the nodes, in the series' size. Records fade in and out, so as not to leak."""
    inside, memory = series.nodes.inside, _memory_of(series)
    later, whitening = inside & inside.roll(1), 1 - memory * (-1j * _angles(series)).exp()
    steps = torch.fft.rfft((path - memory * lagged(path, 1)) * later)[1:]
    steps += torch.fft.rfft(path * (inside & ~later))[1:] * (1 - memory.square()) / whitening.conj()
    return steps / (whitening * size_of(series) * inside.sum().to(path).sqrt())


def _kept(series: Series) -> Tensor:
    """(frequencies,): the share of a wave that straight lines between its samples keep, by Fejér's kernel."""
    gaps, counts = series.times.gaps[~series.times.starts].round().clamp_min(1).unique(return_counts=True)
    turns = _angles(series) / (2 * math.pi)
    kept = (gaps * counts) @ ((gaps[:, None] * turns).sinc() / turns.sinc()).square() / (gaps * counts).sum()
    return kept.clamp_min(1e-3)


def _of_samples(series: Series, values: Tensor) -> Tensor:
    return transform(series, interpolate(series.places, values - values.mean(), series.nodes.numbers))


def _before_the_poles(fit: Regression, link: Link) -> Tensor:
    """Drivers are linear here. So a link that they could replace is a line too, unless it is mostly a curve."""
    equation, columns = fit.equation, fit.columns_of(link)
    parts = (fit.coefficients[:, None] * fit.raw[:-1])[columns]
    is_a_line = link.delay < equation.dynamics.gap and parts[0].var() > parts[1:].sum(0).var()
    response, angles = _of_samples(equation.series, parts[0] if is_a_line else parts.sum(0)), _angles(equation.series)
    weights = equation.dynamics.autoregression(equation.parameters[None])[0, : equation.dynamics.order]
    return response * (1 - sum(weight * (-1j * back * angles).exp() for back, weight in enumerate(weights, 1)))


def _shared_columns(fit: Regression) -> Tensor:
    links = (link for link in fit.equation.links if fit.context.joins_series(link, fit.equation.target))
    return fit.columns_of(*links) | fit.driver_columns


def _one_step_errors(fit: Regression, left_in: Tensor | None = None) -> Tensor:
    return fit.errors(fit.innovations, left_in) * fit.filter.precisions[0].sqrt()


def correlations_of(fits: Sequence[Regression]) -> Tensor:
    """(series, series): of the one-step errors, with what drivers and other series explain left in."""
    nodes = fits[0].context.nodes.numbers[fits[0].context.nodes.inside]
    errors = [interpolate(k.equation.series.places, _one_step_errors(k, _shared_columns(k)), nodes) for k in fits]
    return torch.corrcoef(torch.stack(errors)).nan_to_num(0)


def transforms_of(fits: Sequence[Regression]) -> Transforms:
    """What drivers and other series explain is left in each series."""
    context, squares = fits[0].context, (_one_step_errors(fit).square() for fit in fits)
    kurtosis = statistics.median(float(one.square().mean() / one.mean().square().clamp_min(1e-100)) for one in squares)
    worth = _NORMAL_KURTOSIS / max(kurtosis, _NORMAL_KURTOSIS)
    twins = {second for _, second in context.prior.second_sensors}
    return Transforms(
        series=torch.stack([_of_samples(k.equation.series, k.errors(k.raw, _shared_columns(k))) for k in fits]),
        kept=torch.stack([_kept(fit.equation.series) for fit in fits]),
        angles=_angles(fits[0].equation.series),
        rows=context.usual_rows * worth,
        gap=statistics.median(fit.equation.series.gap for fit in fits),
        inside=float(context.nodes.inside.double().mean()),
        is_sharp=context.nodes.inside.new_tensor(
            [k.equation.series.window < 1.5 * k.equation.series.gap for k in fits]
        ),
        is_twin=context.nodes.inside.new_tensor([fit.equation.target in twins for fit in fits]),
        worth=worth,
    )


def _most_correlated(fits: Sequence[Regression]) -> Iterator[Pair]:
    """By their partial correlations, and in both orders."""
    precision = torch.linalg.pinv(correlations_of(fits), hermitian=True)
    pairs = torch.triu_indices(len(fits), len(fits), 1, device=precision.device)
    sizes = precision[pairs[0], pairs[1]].square() / precision.diagonal()[pairs].prod(0)
    for first, second in pairs.T[sizes.argsort(descending=True)[: _PAIRS_OF_A_SERIES * len(fits)]].tolist():
        yield from ((first, second), (second, first))


def _as_fitted(fit: Regression, link: Link, gap: float) -> _Row:
    prior, equation, delay = fit.context.prior, fit.equation, link.delay * (link.delay >= gap / 2)
    pair, width = (link.source, equation.target), math.sqrt(2 * math.pi) * equation.delay_sds.get(link.source, 0.4)
    share = float(prior.shares(pair, delay + width * fit.weights.new_tensor([-0.5, 0.5]))) if delay else prior.at_once
    share = dict(prior.fixed_delays(pair)).get(link.delay) or share
    log_odds = prior.log_odds(*pair, 0) + math.log(min(share, 1.0) + 1e-9) - (SHAPES[link.shape] - 1) * _OF_A_BEND
    source, is_direct = prior.column_of(link.source), not equation.dynamics.order
    return _before_the_poles(fit, link), source, equation.target, is_direct, delay, log_odds


def _within_a_sample(data: Transforms, prior: LinkPrior, source: int, target: int) -> list[_Row]:
    """A copy, a flow that follows at once, and a flow that follows the sample before."""
    if not (share := prior.fixed_delays((source, target))[0][1]) or (source, target) in prior.forbidden:
        return []
    own, wanted = data.series[[source, target]].abs().square().mean(1).sqrt()
    path, back = data.series[source] / own, (-1j * data.gap * data.angles).exp()
    log_odds = prior.log_odds(source, target, 0) + math.log(share / 2)
    forms = (path * wanted, True, 0.0), (path * (1 + back) / 4, False, 0.0), (path * back / 2, False, data.gap / 2)
    return [(push, source, target, is_direct, delay, log_odds) for push, is_direct, delay in forms]


def links_of(data: Transforms, fits: Sequence[Regression], links: Sequence[tuple[int, Link]]) -> Links:
    """These `links`, each with its target; and then links within a sample between the most correlated series."""
    rows = [_as_fitted(fits[target], link, data.gap) for target, link in links]
    rows += [row for pair in _most_correlated(fits) for row in _within_a_sample(data, fits[0].context.prior, *pair)]
    sources, targets, direct, delays, odds = data.angles.new_tensor([row[1:] for row in rows]).view(-1, 5).T
    pushes = torch.stack([row[0] for row in rows]) if rows else data.series[:0]
    return Links(pushes, sources.long(), targets.long(), direct.bool(), delays, odds.clamp_min(-SURELY))
