"""The weights that go with the sampler's visits, and with them one target's equation in continuous time."""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchtide.engine.network.equation import UNMEASURED, Equation, Kind, Link, Part, cholesky
from torchtide.engine.network.gibbs import CANDIDATES, Table, columns_in
from torchtide.engine.network.priors import SHAPES, slab
from torchtide.engine.network.series import Series, lagged
from torchtide.engine.outcome import sign_of
from torchtide.sampler import random

_FASTEST = 3.0  # a decay for each sample: a faster one leaves no trace in the next, and would only be stiff
_FASTEST_SWING = 2.6  # radians a sample
_LEVELS = 32  # of a source, between which its link's sign is judged
_LONGEST_RISE, _FINE = 200, 8  # samples; and times in each


@dataclass(frozen=True)
class TargetDraws:
    """Of a standardised series, with a sample as the unit of time:

    y^(order) = -decay . (y, y', ...) + level + parts + the weights of each link . its source's features, `delays` ago.
    """

    equation: Equation
    sources: list[int]
    visits: Tensor  # (sweeps, chains, sources): the delay of each link as it is reported; NaN where there is none
    delays: Tensor  # (draws, sources), in that equation; NaN where there is no link
    weights: Tensor  # (draws, sources, features)
    decay: Tensor  # (draws, order)
    level: Tensor  # (draws,)
    parts: dict[Part, Tensor]  # (draws, columns): of the trend's ramp, a wave's sine and cosine, or the own bends
    strengths: Tensor  # (sources,)
    signs: list[int]  # of each link: zero if it both raises and lowers
    rise: float  # from the arrival of a pulse to the largest response
    forcing_sd: float  # of its innovations, held over each sample
    noise_sd: float
    path: Tensor  # (rows,): the series without its noise
    path_sd: float
    last_forcing: float
    unexplained: float  # the forcing's share of the squared rate of change


def poles_of(autoregression: Tensor) -> tuple[Tensor, Tensor]:
    """From the weights of the last samples, (..., order): the nearest continuous poles, and whether they are exact."""
    if autoregression.shape[-1] == 1:
        roots = autoregression + 0j
    else:
        gap = (autoregression[..., :1].square() / 4 + autoregression[..., 1:] + 0j).sqrt()
        roots = autoregression[..., :1] / 2 + torch.cat([gap, -gap], -1)
    size = torch.where(roots.imag == 0, roots.real, roots.abs())
    angle = roots.angle() * (roots.imag != 0)
    poles = torch.complex(size.clamp_min(math.exp(-_FASTEST)).log(), angle.clamp(-_FASTEST_SWING, _FASTEST_SWING))
    return poles, ((size > math.exp(-_FASTEST)) & (angle.abs() < _FASTEST_SWING)).all(-1)


def _to_continuous(poles: Tensor, frequency: float = 0.0) -> Tensor:
    """(draws,), complex: a rate that has the effect of one in the difference equation, at that frequency."""
    gaps = poles - 1j * frequency
    gaps = gaps.where(gaps.abs() > 1e-8, 1e-8)
    return (gaps / gaps.expm1()).prod(-1)


def _integration(poles: Tensor) -> Tensor:
    """(draws,): the mean age of the input that makes one step, in samples."""
    rates = -poles.where(poles.abs() > 1e-4, 1e-4)
    return (1 / rates - 1 / rates.expm1()).sum(-1).real


def _regression_weights(rng: Generator, table: Table, states: Tensor) -> tuple[Tensor, Tensor]:
    """For states (draws, sources): the weights of the fixed columns, and (draws, sources, features) of the links.

    The columns of the earlier errors are left out, since the fitted system has only the noise model that they correct.
    """
    columns, real = columns_in(states)
    fixed, features = torch.arange(table.fixed, device=states.device).expand(len(states), -1), SHAPES[-1]
    places, real = torch.cat([fixed, table.known + columns], 1), pad(real, (table.fixed, 0), value=True)
    root = cholesky(table.whole[places[..., None], places[:, None]] * real[..., None] * real[:, None])
    fitted = torch.linalg.solve_triangular(root, (table.whole[-1, places] * real)[..., None], upper=False)
    left, half = (table.whole[-1, -1] - fitted.square().sum((1, 2))).clamp_min(0), table.regression.count / 2
    scales = (left / 2 / random.gamma(rng, torch.full_like(left, half))).sqrt()[:, None, None]
    weights = (
        torch.linalg.solve_triangular(root.mT, fitted + scales * random.normal(rng, fitted), upper=True)[..., 0] * real
    )
    slots = columns // (CANDIDATES * features) * features + columns % features
    links = weights.new_zeros(len(states), states.shape[1] * features).scatter_add_(1, slots, weights[:, table.fixed :])
    return weights[:, : table.fixed], links.view(len(states), -1, features)


def _strengths(table: Table, states: Tensor) -> Tensor:
    """(sources,): the share of the one-step error variance that each link removes, in the visits that have it."""

    def left(chosen: Tensor) -> Tensor:
        columns, real = columns_in(chosen)
        root = cholesky(table.gram[columns[..., None], columns[..., None, :]] * real[..., None] * real[..., None, :])
        fitted = torch.linalg.solve_triangular(root, (table.gram[-1, columns] * real)[..., None], upper=False)
        return table.gram[-1, -1] - fitted.square().sum((1, 2))

    strengths = table.gram.new_zeros(states.shape[1])
    for place in (states > 0).any(0).nonzero()[:, 0].tolist():
        having = states[states[:, place] > 0]
        having = having[:: 1 + len(having) // 16]
        strengths[place] = (1 - left(having) / left(having.index_fill(1, having.new_tensor([place]), 0))).mean()
    return strengths.clamp(0, 1)


def _sign(series: Series, source: int, weights: Tensor) -> int:
    """By the link's rises and falls over the usual values of its source."""
    features = series.features[source][:, series.usable[source]]
    ranks = torch.linspace(0.02, 0.98, _LEVELS, device=features.device) * (features.shape[1] - 1)
    changes = (weights @ features[:, features[0].argsort()[ranks.long()]]).diff()
    return sign_of(changes)


def _rise(autoregression: Tensor, in_steps: bool) -> float:
    """In samples, for a pulse that lasts one sample and is timed from its middle."""
    if len(autoregression) == 1:
        return 0.0 if in_steps else 0.5
    times = torch.arange(1, _LONGEST_RISE * _FINE, dtype=autoregression.dtype, device=autoregression.device) / _FINE
    first, second = poles_of(autoregression)[0]
    response = (((first * times).exp() - ((second + 1e-6) * times).exp()) / (first - second - 1e-6)).real
    response = response * (-1e-3 * times).exp()  # of equal swings, the first
    if in_steps:
        return float(response[_FINE - 1 :: _FINE].abs().argmax())
    pulse = response.cumsum(0) - lagged(response.cumsum(0), _FINE)
    return float(times[pulse.abs().argmax()]) - 0.5


def _noise_and_path(table: Table) -> tuple[float, float, Tensor, float, float, float]:
    """The sds of the forcing and the noise; the smoothed series and its sd; the last forcing; its share of the rate.

    A driver that was not measured is part of the forcing here.
    """
    regression, equation, series = table.regression, table.found.equation, table.regression.context.series
    drivers = regression.columns_of(*(part for part in equation.parts if part.kind in UNMEASURED))
    weights = equation.weights / equation.weights[equation.weights > 0].median()
    rows, noise = series.usable[equation.target], equation.noise
    # A burst counts in full, and a row that reads an unknown past does not count.
    innovations = regression.errors(regression.filtered, drivers) * rows
    settled = rows & (torch.nn.functional.max_pool1d(weights[None], 5, 1, 2)[0] > 0.5) & torch.roll(rows, noise.order)
    settled[: noise.order] = False
    variance = float(
        innovations[settled].square().sum() / (series.observed[equation.target] & settled).sum().clamp_min(1)
    )
    forcing = variance / regression.innovation_variance
    # The noise is what the errors say of it, by Wiener's filter.
    response = (
        (regression.response * noise.difference(series.frequencies)).conj()
        * noise.ratio
        / regression.innovation_variance
    )
    estimate = torch.fft.irfft(torch.fft.rfft(innovations * settled, series.length) * response, series.length)[
        : series.rows
    ]
    path, known = series.values[equation.target] - estimate, float(response.abs().square().mean()) * variance
    autoregression = estimate.new_tensor(noise.autoregression)
    last = float(
        regression.errors(regression.raw, drivers)[-1]
        - estimate[-1]
        + autoregression @ estimate[-1 - noise.order : -1].flip(0)
    )
    signal = (
        regression.raw[-1] - regression.errors(regression.raw, drivers) - autoregression @ regression.raw[: noise.order]
    )
    explained = float((signal - (1 - autoregression.sum()) * path)[settled].var().nan_to_num(0))
    whole = forcing / (1 - noise.memory**2)
    path_sd = math.sqrt(max(noise.ratio * forcing - known, 0.0))
    return (
        math.sqrt(forcing),
        math.sqrt(noise.ratio * forcing),
        path,
        path_sd,
        last,
        whole / (whole + explained + 1e-300),
    )


def draws_of(rng: Generator, table: Table, visits: Tensor, rows: Tensor) -> TargetDraws:
    """`visits` are (sweeps, chains, sources), and `rows` says which of them, sweep by sweep, are drawn for."""
    regression, equation, sources = table.regression, table.found.equation, table.found.profile.sources
    context, order, visits = regression.context, equation.noise.order, visits[..., : len(sources)]
    places, chosen = torch.arange(len(sources), device=visits.device), (visits - 1).clamp_min(0) // len(SHAPES)
    lags = table.candidates.delays[places, chosen]
    lags = (lags + table.candidates.widths[places, chosen] * (random.uniform(rng, lags) - 0.5)).abs()
    lags, states = lags.masked_fill(visits == 0, torch.nan), visits.flatten(0, 1)[rows]
    fixed, links = _regression_weights(rng, table, states)
    poles = poles_of(fixed[:, :order])[0]
    gain, age = _to_continuous(poles).real, _integration(poles)
    holds = lags.new_tensor([context.series.held[source] for source in sources]) / 2

    def in_the_equation(values: Tensor, ages: Tensor) -> Tensor:
        return (values + (equation.integration - ages - holds) * (values > 0)).clamp_min(0)

    parts = {}
    for part in (block for block in regression.blocks[1:] if not isinstance(block, Link)):
        weights = fixed[:, regression.columns_of(part).nonzero()[:, 0]] * equation.unit
        if part.kind == Kind.WAVE:
            turned = torch.complex(weights[:, 0], weights[:, 1]) / 2 * _to_continuous(poles, context.lines[part.number])
            parts[part] = torch.view_as_real(turned)
        elif part.kind == Kind.TREND:
            parts[part] = weights / 2 * gain[:, None]
        elif part.kind == Kind.BEND:
            parts[part] = weights * slab(1.0, weights)[1:] * gain[:, None]
    forcing_sd, noise_sd, path, path_sd, last, unexplained = _noise_and_path(table)
    # White forcing that is held over a sample spreads over two under second order, more evenly than it would unheld.
    typical, evenness = float(gain.median()), 1.0 if order == 1 else 1.5**0.5
    return TargetDraws(
        equation=equation,
        sources=sources,
        visits=lags if equation.noise.in_steps else in_the_equation(lags, age.median()),
        delays=in_the_equation(lags.flatten(0, 1)[rows], age[:, None]),
        weights=links * slab(equation.unit, links) * gain[:, None, None],
        decay=torch.stack([poles.prod(1) * (-1) ** order, -poles.sum(1)][:order], 1).real,
        level=fixed[:, order] * equation.unit * gain,
        parts=parts,
        strengths=_strengths(table, visits.flatten(0, 1)),
        signs=[_sign(context.series, *pair) for pair in zip(sources, (links * slab(1.0, links)).sum(0), strict=True)],
        rise=_rise(fixed[:, :order].median(0).values, equation.noise.in_steps),
        forcing_sd=forcing_sd * typical * evenness,
        noise_sd=noise_sd,
        path=path,
        path_sd=path_sd,
        last_forcing=last * typical,
        unexplained=unexplained,
    )
