"""The weights that go with the sampler's visits, and with them one target's equation in continuous time."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchtide.data.spectrum import ar_roots
from torchtide.engine.linear.conditional import cholesky
from torchtide.engine.linear.dynamics import PRIOR_SD
from torchtide.engine.linear.equation import Context, Equation, Kind, Part
from torchtide.engine.linear.gibbs import CANDIDATES, Table, columns_in
from torchtide.engine.linear.parts import log_odds_of
from torchtide.engine.linear.paths import smoothed
from torchtide.engine.linear.priors import SHAPES, slab
from torchtide.engine.linear.refit import log_factors_of
from torchtide.engine.linear.regression import Regression
from torchtide.engine.linear.series import lagged
from torchtide.engine.outcome import sign_of
from torchtide.sampler import random

_FASTEST = 3.0  # a decay for each sample: a faster one leaves no trace in the next, and would only be stiff
_AT_ONCE = 100.0  # a decay that stands for no lag at all
_FASTEST_SWING = 2.6  # radians a sample
_LEVELS = 32  # of a source, between which its link's sign is judged
_LONGEST_RISE, _FINE = 200, 8  # samples; and times in each


@dataclass(frozen=True)
class Disturbance:
    """With a node as the unit of time."""

    forcing_sd: float  # of its innovations, held from one node to the next
    memory: tuple[float, float]  # the weights of its last two values
    last_forcing: tuple[float, float]
    noise_sd: float
    path: Tensor  # (nodes,): the series without its noise
    path_sd: Tensor
    unexplained: float  # the forcing's share of the squared rate of change


class Factor(NamedTuple):
    probability: float
    strength: float
    delays: Tensor  # (draws,), as they are reported


@dataclass(frozen=True)
class TargetDraws:
    """Of a standardised series, with a node as the unit of time:

    y^(order) = -decay . (y, y', ...) + level + parts + the weights of each link . its source's features, `delays` ago.

    A series of order zero is given as one of first order that follows its sources as fast as the nodes can show.
    """

    equation: Equation
    sources: list[int]
    measured: int  # so many of them are, and the rest are drivers that were not
    visits: Tensor  # (sweeps, chains, sources): the delay of each link as it is reported; NaN where there is none
    delays: Tensor  # (draws, sources), in that equation; NaN where there is no link
    mean_lags: Tensor  # (draws, sources); NaN where there is no link, or its response has no centre
    weights: Tensor  # (draws, sources, features)
    decay: Tensor  # (draws, order)
    level: Tensor  # (draws,)
    parts: dict[Part, Tensor]  # (draws, columns): of the trend's ramp, a wave's sine and cosine, and so on
    products: dict[int, Factor]  # by column: as a factor of its likeliest product
    factor_delays: dict[tuple[Part, int], Tensor]  # (draws,), in that equation: of each factor that has one
    strengths: Tensor  # (sources,)
    signs: list[int]  # of each link: zero if it both raises and lowers
    rise: float  # from the arrival of a pulse to the largest response
    disturbance: Disturbance

    @property
    def order(self) -> int:
        return self.decay.shape[1]


def poles_of(autoregression: Tensor) -> Tensor:
    """From the weights of the last nodes, (..., order): the nearest continuous poles."""
    roots = autoregression + 0j if autoregression.shape[-1] == 1 else ar_roots(autoregression)
    size = torch.where(roots.imag == 0, roots.real, roots.abs())
    angle = roots.angle() * (roots.imag != 0)
    return torch.complex(size.clamp_min(math.exp(-_FASTEST)).log(), angle.clamp(-_FASTEST_SWING, _FASTEST_SWING))


def _resolved(poles: Tensor) -> Tensor:
    """A lag that is too short to show counts as a part of the delay that is reported, though an equation keeps it."""
    return poles.where(poles.real > 1e-9 - _FASTEST, -_AT_ONCE)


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


def _sign(regression: Regression, source: int, weights: Tensor) -> int:
    """By the link's rises and falls over the usual values of its source."""
    features = regression.features(source)[:, regression.context.nodes.inside]
    ranks = torch.linspace(0.02, 0.98, _LEVELS, device=features.device) * (features.shape[1] - 1)
    changes = (weights @ features[:, features[0].argsort()[ranks.long()]]).diff()
    return sign_of(changes)


def _rise(autoregression: Tensor, in_steps: bool) -> float:
    """In samples, for a pulse that lasts one sample and is timed from its middle."""
    if len(autoregression) < 2:
        return 0.0 if in_steps else len(autoregression) / 2
    times = torch.arange(1, _LONGEST_RISE * _FINE, dtype=autoregression.dtype, device=autoregression.device) / _FINE
    first, second = _resolved(poles_of(autoregression))
    response = (((first * times).exp() - ((second + 1e-6) * times).exp()) / (first - second - 1e-6)).real
    response = response * (-1e-3 * times).exp()  # of equal swings, the first
    if in_steps:
        return float(response[_FINE - 1 :: _FINE].abs().argmax())
    pulse = response.cumsum(0) - lagged(response.cumsum(0), _FINE)
    return float(times[pulse.abs().argmax()]) - 0.5


def disturbance_of(regression: Regression) -> Disturbance:
    """A burst counts in full here, and a driver that was not measured is part of the forcing."""
    equation, nodes, fit = regression.equation, regression.context.nodes, smoothed(regression)
    dynamics, parameters = equation.dynamics, equation.parameters[None]
    errors = regression.errors(regression.white, regression.driver_columns) / equation.weights
    scale = math.sqrt(float(errors.square().mean()) * equation.dispersion)
    transitions, added, intensity = dynamics.moves(parameters, parameters.new_ones(1))
    sd, memory, last = scale * math.sqrt(intensity), (0.0, 0.0), (0.0, 0.0)
    weights, signal = dynamics.autoregression(parameters)[0], regression.fitted(nodes.numbers)
    if not dynamics.order:  # the baseline is the forcing of a very short lag
        first, second = pad(weights, (0, 2 - dynamics.poles)).tolist()
        one = float(transitions[0, 0, 0, 0])  # its correlation over one node
        sd *= _FASTEST * math.sqrt(added[0, 0, 0, -1] * max(1 - first * one - second * (first * one + second), 0))
        level, slope = float(fit.last_state[0]), float(fit.last_state[-1]) * (dynamics.poles - 1)
        memory, last = (first, second), (_FASTEST * level, _FASTEST * (level - slope))
    elif dynamics.poles > dynamics.order:  # the forcing has a pole of its own, and keeps its power at low frequencies
        decay, rate = (-dynamics.roots(parameters)[0]).tolist()
        memory, last = (math.exp(-rate), 0.0), (float(fit.last_state[1] + decay * fit.last_state[0]), 0.0)
        sd *= (1 - memory[0]) / rate
    if dynamics.order:
        pushes = signal - sum(weight * lagged(signal, lag) for lag, weight in enumerate(weights, 1))
        explained = pushes - (1 - weights.sum()) * fit.path
        forced = (sd / float(_to_continuous(poles_of(weights)).real)) ** 2 / (1 - memory[0] ** 2)
    else:
        explained, forced = signal - lagged(signal, 1), scale**2 * float(intensity * added[0, 0, 0, 0])
    noise = scale**2 * (2 * parameters[0, -1]).exp() + equation.series.usual_known_variance
    share = forced / (forced + float(explained[nodes.inside].var().nan_to_num(0)) + 1e-300)
    return Disturbance(sd, memory, last, math.sqrt(noise), fit.path, fit.variance.sqrt(), share)


def _autoregressions(equation: Equation, shifts: Tensor) -> Tensor:
    """(draws, order), for `shifts` of the parameters in prior sds. The likelihood is nearly normal in these."""
    if not equation.dynamics.order:
        return shifts[:, :0]
    nudges = 1e-4 * torch.ones_like(equation.parameters).diag()
    weights = equation.dynamics.autoregression(equation.parameters + pad(nudges, (0, 0, 1, 0)))
    return weights[0] + shifts @ (weights[1:] - weights[0]) * PRIOR_SD / 1e-4


def _mean_lags(delays: Tensor, decay: Tensor, feedback: Tensor, span: float) -> Tensor:
    """(draws, sources): minus the slope of the log transfer function at zero.

    `feedback` is the weight that each link puts on the target's own past.
    """
    restoring, lag = decay[:, 0], decay[:, 1] if decay.shape[1] > 1 else torch.ones_like(decay[:, 0])
    restoring, lag = restoring - feedback.sum(1), lag + (feedback * delays.nan_to_num(0)).sum(1)
    lag = lag / restoring
    return delays + lag.where((restoring > 0) & (lag.abs() < span), torch.nan)[:, None]


def _factor_delays(rng: Generator, regression: Regression, age: Tensor) -> dict[tuple[Part, int], Tensor]:
    """A factor is read in the middle of a step, or at its start, and the poles add their `age` to that."""
    found, in_steps = {}, regression.equation.dynamics.in_steps
    for part in regression.equation.parts:
        for column, (delay, sd, _) in zip(part.factors, part.late, strict=True):
            if delay:
                back = 1.0 if in_steps and not regression.context.is_held(column) else 0.5
                found[part, column] = (delay + sd * random.normal(rng, age) + back - age).abs()
    return found


def _products(regression: Regression, delays: Mapping[tuple[Part, int], Tensor]) -> dict[int, Factor]:
    equation, found = regression.equation, dict[int, Factor]()
    parts, in_steps = [part for part in equation.parts if part.kind == Kind.PRODUCT], equation.dynamics.in_steps
    for part, log_factor in zip(parts, log_factors_of(regression, parts) if parts else (), strict=True):
        chance = float((log_factor + log_odds_of(regression.context, part)).sigmoid())
        strength = -math.expm1(-2 * float(log_factor) / regression.count)
        for column, late in zip(part.factors, part.late, strict=True):
            if column != equation.target and (column not in found or (chance, strength) > found[column][:2]):
                whole = log_factor.new_tensor([late.delay + in_steps])
                found[column] = Factor(chance, strength, whole if in_steps else delays.get((part, column), whole))
    return found


def blur_of(context: Context, source: int, target: int) -> float:
    """The path of a source of overlapping means is smoother than what drove the target, which may have been anywhere in
    its window. That doubt is beyond the fit, but for as much of the window as the target shares."""
    if context.prior.is_driver(source):
        return 0.0
    series = context.series[context.prior.column_of(source)]
    return math.sqrt(max(series.window**2 - max(context.series[target].window, series.gap) ** 2, 0.0))


def draws_of(rng: Generator, table: Table, visits: Tensor, rows: Tensor) -> TargetDraws:
    """`visits` are (sweeps, chains, sources), and `rows` says which of them, sweep by sweep, are drawn for."""
    regression, equation, sources = table.regression, table.found.equation, table.found.sources
    context, dynamics, visits = regression.context, equation.dynamics, visits[..., : len(sources)]
    places, chosen = torch.arange(len(sources), device=visits.device), (visits - 1).clamp_min(0) // len(SHAPES)
    lags, widths = table.candidates.delays[places, chosen], table.candidates.widths[places, chosen]
    lags = (lags + widths * (random.uniform(rng, lags) - 0.5)).abs().masked_fill(visits == 0, torch.nan)
    fixed, links = _regression_weights(rng, table, visits.flatten(0, 1)[rows])
    autoregression = _autoregressions(equation, fixed[:, -len(equation.parameters) :])
    poles = poles_of(autoregression if dynamics.order else torch.zeros_like(fixed[:, :1]))
    # A pole that is too fast to show is made slower, and must keep the steady gain that it had.
    steady = (1 - poles.exp()).prod(1).real / (1 - autoregression.sum(1))
    gain, age = _to_continuous(poles).real * steady.where(steady.isfinite() & (steady > 0), 1.0), _integration(poles)
    offsets = lags.new_tensor([regression.posed.reading(s)[0] - context.is_held(s) / 2 for s in sources])
    movable = (widths > 0) | (dynamics.in_steps & (lags > 0))
    in_the_equation = (lags.flatten(0, 1)[rows] + (offsets - age[:, None]) * movable.flatten(0, 1)[rows]).clamp_min(0)
    own_age = _integration(_resolved(poles))
    if dynamics.order and not dynamics.in_steps:
        turns = torch.arange(lags.shape[:2].numel(), device=lags.device).view(*lags.shape[:2], 1) % len(own_age)
        lags = (lags + (offsets - own_age[turns]) * movable).clamp_min(0)

    if (blurs := lags.new_tensor([blur_of(context, source, equation.target) for source in sources])).any():
        lags = (lags + blurs * (random.uniform(rng, lags) - 0.5)).clamp_min(0)

    parts, factor_delays = {}, _factor_delays(rng, regression, age)
    for part in equation.parts:
        weights = fixed[:, regression.columns_of(part).nonzero()[:, 0]] * regression.unit * gain[:, None]
        if part.kind == Kind.WAVE:
            turn = _to_continuous(poles, context.lines[part.number]) / _to_continuous(poles)
            parts[part] = torch.view_as_real(torch.complex(weights[:, 0], weights[:, 1]) / 2 * turn)
        else:
            parts[part] = weights * (slab(1.0, weights)[1:] if part.kind == Kind.BEND else 0.5)
    weights = links * torch.stack([*map(regression.sds, sources)]) * gain[:, None, None]
    decay = torch.stack([poles.prod(1) * (-1) ** poles.shape[1], -poles.sum(1)][: poles.shape[1]], 1).real
    decay[:, 0] -= parts.pop(Part(Kind.SLOPE), 0 * decay)[:, 0]
    own = lags.new_tensor([(s == equation.target) - context.own_share(s, equation.target) for s in sources])
    mean_lags = _mean_lags(in_the_equation, decay, weights[..., 0] * own, len(context.nodes))
    return TargetDraws(
        equation=equation,
        sources=sources,
        measured=sum(not context.prior.is_driver(source) for source in sources),
        visits=lags,
        delays=in_the_equation,
        mean_lags=mean_lags if dynamics.order else lags.flatten(0, 1)[rows],
        weights=weights,
        decay=decay,
        level=fixed[:, 0] * regression.unit * gain,
        parts=parts,
        products=_products(regression, {key: late + age - own_age for key, late in factor_delays.items()}),
        factor_delays=factor_delays,
        strengths=_strengths(table, visits.flatten(0, 1)),
        signs=[_sign(regression, *pair) for pair in zip(sources, links.sum(0), strict=True)],
        rise=_rise(autoregression.median(0).values if dynamics.order else autoregression[0], dynamics.in_steps),
        disturbance=disturbance_of(regression),
    )
