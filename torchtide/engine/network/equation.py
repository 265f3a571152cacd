"""The equation of one target given the other series: its own dynamics, its links, and what else explains it.

Everything is a column of one regression, scaled by the sd of its weight's prior, so each weight is standard normal.
"""

import math
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.engine.network import noise as noise_model
from torchtide.engine.network.noise import Noise
from torchtide.engine.network.priors import SHAPES, LinkPrior, slab
from torchtide.engine.network.series import Series, lagged
from torchtide.engine.network.shared import SLOW, Drivers, smoothed

_LEAST_SCALE = 1e-3  # of the one-step errors, in sds of the series: below it, rounding would pass for links
_LOG_ODDS_OF_SECOND_ORDER = -1.0
_STRETCHES, _BY_CHANCE = 12, 2.5  # over which a weight's scatter is judged; and sds of it that chance may give
_MEMORY_SD = 0.04  # of the weights on earlier one-step errors


class Link(NamedTuple):
    source: int
    position: float  # samples back to the middle of what is read: the delay, and the time that the target integrates
    shape: int  # its place in SHAPES


class Kind(Enum):
    OWN = auto()  # the last samples, and a level
    TREND = auto()
    WAVE = auto()
    BEND = auto()  # of the target's own present value
    DRIVER = auto()
    EARLIER_DRIVER = auto()
    COVARIANCE = auto()  # with the other series' errors, beyond what the drivers give
    NOT_PASSED_ON = auto()  # what the drivers added to a source, which its link need not carry; numbered by source


_LOG_ODDS = {
    Kind.TREND: -1.0,
    Kind.WAVE: 0.0,
    Kind.BEND: -3.0,
    Kind.EARLIER_DRIVER: -1.0,
    Kind.DRIVER: 0.0,
    Kind.COVARIANCE: 0.0,
    Kind.NOT_PASSED_ON: -1.0,
}
UNMEASURED = (Kind.DRIVER, Kind.EARLIER_DRIVER, Kind.COVARIANCE, Kind.NOT_PASSED_ON)


class Part(NamedTuple):
    """Columns that are in or out together."""

    kind: Kind
    number: int = 0


@dataclass(frozen=True)
class Context:
    """What all targets share."""

    series: Series
    prior: LinkPrior
    lines: list[float]
    trend: bool
    drivers: Drivers | None = None

    @property
    def optional_parts(self) -> list[Part]:
        parts = [Part(Kind.BEND), *(Part(Kind.WAVE, k) for k in range(len(self.lines)))]
        parts += [Part(Kind.TREND)] if self.trend else []
        for number in range(len(self.drivers.loadings)) if self.drivers else ():
            parts += [Part(Kind.DRIVER, number)]
            parts += [Part(Kind.EARLIER_DRIVER, number)] if self.drivers and self.drivers.fast else []
        return parts + ([Part(Kind.COVARIANCE)] if self.drivers and self.drivers.fast else [])

    @cached_property
    def ramp(self) -> tuple[float, float]:
        """The trend's column is the time less the first of these, over the second."""
        times = self.series.times[self.series.record >= 0]
        return float(times.mean()), float(times.std())


@dataclass(frozen=True)
class Equation:
    target: int
    noise: Noise
    links: tuple[Link, ...]
    parts: frozenset[Part]
    weights: Tensor  # (rows,): by which each whitened row is multiplied, so that its error is standard normal
    unit: float  # the size of what links could explain: that of A(q) y
    log_evidence: float = -math.inf
    dispersion: float = 1.0  # by which the weights scatter between stretches more than chance would make them

    @property
    def integration(self) -> float:
        """The position of a link that acts at once."""
        return 0.0 if self.noise.in_steps else self.noise.order / 2


def read_at(features: Tensor, positions: Tensor, in_steps: bool) -> Tensor:
    """(positions, ..., rows): the features, (..., rows), so many samples back.

    In continuous time a source is a straight line between samples, and acts over a whole sample: a quadratic spline.
    """
    nearest, rows = positions.round().long(), features.shape[-1]
    longest, share = int(nearest.max()) + 1, (positions - nearest).view(-1, *[1] * features.dim())
    windows = pad(features, (longest, 1)).unfold(-1, rows, 1).movedim(-2, 0)
    if in_steps:
        return windows[longest - nearest]
    taps = (0.5 - share).square() / 2, 0.75 - share.square(), (0.5 + share).square() / 2
    total = windows[longest - nearest] * taps[1]
    return total.addcmul_(windows[longest - nearest + 1], taps[0]).addcmul_(windows[longest - nearest - 1], taps[2])


def part_columns(context: Context, equation: Equation, part: Part) -> Tensor:
    """(columns, rows)."""
    series, unit, target = context.series, equation.unit, equation.target
    inside = (series.record >= 0).to(series.values)
    if part.kind == Kind.OWN:
        return torch.stack(
            [*(lagged(series.values[target], lag + 1) for lag in range(equation.noise.order)), unit * inside]
        )
    if part.kind == Kind.TREND:
        return unit / 2 * inside * (series.times[None] - context.ramp[0]) / context.ramp[1]
    if part.kind == Kind.WAVE:
        phase = context.lines[part.number] * series.times / series.step
        return unit / 2 * inside * torch.stack([phase.sin(), phase.cos()])
    if part.kind == Kind.BEND:
        return lagged(series.raw_bends(target), 1) * slab(unit, series.values)[1:, None]
    assert context.drivers is not None
    if part.kind == Kind.COVARIANCE:
        return unit * context.drivers.expected_of(target)[None]
    if part.kind == Kind.NOT_PASSED_ON:
        positions = [link.position for link in equation.links if link.source == part.number]
        return unit * read_at(
            context.drivers.expected_of(part.number), inside.new_tensor(positions), equation.noise.in_steps
        )
    score = context.drivers.seen_by(target)[part.number]
    if part.kind == Kind.EARLIER_DRIVER:
        return unit / 3 * torch.stack([lagged(score, lag) for lag in (1, 2, 3)])
    if context.drivers.fast:
        return unit * torch.stack([score, smoothed(score, SLOW) / 5])
    return unit / 6 * torch.stack([score / 2, smoothed(score, SLOW / 2), smoothed(score, 2 * SLOW)])


def parts_for(context: Context, equation: Equation) -> list[Part]:
    """Those that it may have."""
    if not context.drivers or not context.drivers.fast:
        return context.optional_parts
    sources = {link.source for link in equation.links if link.position >= equation.integration + 1}
    return context.optional_parts + [Part(Kind.NOT_PASSED_ON, k) for k in sorted(sources) if k < context.series.states]


class Regression:
    """Of an equation: its own columns, then those of each optional part, then those of each link."""

    def __init__(self, context: Context, equation: Equation, offered: list[Part] | None = None) -> None:
        """The `offered` parts get columns too, but are out unless the equation has them."""
        self.context, self.equation, series = context, equation, context.series
        optional = [part for part in parts_for(context, equation) if part in (offered or equation.parts)]
        self.blocks: list[Part | Link] = [Part(Kind.OWN), *optional, *equation.links]
        columns = [part_columns(context, equation, part) for part in (Part(Kind.OWN), *optional)]
        for link in equation.links:
            features = (series.features[link.source] * slab(equation.unit, series.values)[:, None])[
                : SHAPES[link.shape]
            ]
            columns.append(read_at(features, features.new_tensor([link.position]), equation.noise.in_steps)[0])
        self.raw = torch.cat([*columns, series.values[equation.target, None]])
        self.block_of = torch.repeat_interleave(self.raw.new_tensor([*map(len, columns)]).long())
        self.response, self.innovation_variance = equation.noise.whitening(series)
        self.filtered = self.filter(self.raw)
        self.rows = float(series.observed[equation.target].sum())
        self.count = self.rows / equation.dispersion  # of independent rows that would tell as much
        self.weights = equation.weights / math.sqrt(equation.dispersion)

    def filter(self, columns: Tensor) -> Tensor:
        series = self.context.series
        return torch.fft.irfft(torch.fft.rfft(columns, series.length) * self.response, series.length)[
            ..., : series.rows
        ]

    def columns_of(self, *blocks: Part | Link) -> Tensor:
        """(columns,): which belong to these."""
        return self.block_of.new_tensor([block in blocks for block in self.blocks]).bool()[self.block_of]

    @cached_property
    def included(self) -> Tensor:
        return self.columns_of(Part(Kind.OWN), *self.equation.parts, *self.equation.links)

    @cached_property
    def white(self) -> Tensor:
        """(columns + 1, rows), with the target last."""
        return self.filtered * self.weights

    @cached_property
    def gram(self) -> Tensor:
        return self.white @ self.white.T

    def solved(self, included: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For sets of columns, (..., columns): the weights, Occam's factor, and the log evidence but for a constant."""
        gram, moment = self.gram[:-1, :-1] * included[..., None] * included[..., None, :], self.gram[-1, :-1] * included
        root = cholesky(gram)
        weights = torch.cholesky_solve(moment[..., None], root)[..., 0]
        left = (self.gram[-1, -1] - (weights * moment).sum(-1)).clamp_min(1e-12 * self.gram[-1, -1])
        volume = root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return weights, -volume - weights.square().sum(-1) / 2, -volume - self.count / 2 * left.log()

    @cached_property
    def coefficients(self) -> Tensor:
        return self.solved(self.included)[0]

    def errors(self, columns: Tensor, without: Tensor | None = None) -> Tensor:
        """(rows,), of the raw, the filtered or the white `columns`. What the columns `without` explain is left in."""
        return columns[-1] - (self.coefficients if without is None else self.coefficients * ~without) @ columns[:-1]

    def present_errors(self, sources: list[int]) -> Tensor:
        """White.

        Under a fast driver the errors go together anyway, so a link must show in what its source's past predicts.
        """
        drivers, target = self.context.drivers, self.equation.target
        if drivers is None or not drivers.fast:
            return self.white[:0]
        others = [source for source in sources if source != target and source < len(drivers.errors)]
        return self.filter(drivers.errors[others] * self.equation.unit / 4) * self.weights

    def memory_columns(self) -> Tensor:
        """White.

        Earlier one-step errors take up what the noise's model misses, which a related series otherwise would.
        """
        errors, weights = self.errors(self.white).clamp(-4, 4), self.equation.weights
        columns = [lagged(errors, 1), lagged(errors, 2), smoothed(errors, SLOW / 2), smoothed(errors, 2 * SLOW)]
        return _MEMORY_SD * torch.stack(columns) * (weights / weights[weights > 0].median()).clamp_max(1)


def cholesky(gram: Tensor) -> Tensor:
    """Of the posterior's precision. Rounding must not make collinear columns indefinite."""
    precision = gram.clone()
    precision.diagonal(dim1=-2, dim2=-1).mul_(1 + 1e-11).add_(1)
    return torch.linalg.cholesky_ex(precision).L


def _leaked_variance(regression: Regression) -> Tensor:
    """(rows,): of the one-step errors, from values that were not measured: before a record, and in its gaps."""
    series, equation = regression.context.series, regression.equation
    reach, length = series.length - series.rows, series.length

    def through(response: Tensor, doubt: Tensor, lag: int) -> Tensor:
        """The larger of what independent and what equal errors would give. The past before the first row is unknown."""
        doubt, taps = pad(doubt, (0, reach), value=1.0).roll(lag), torch.fft.irfft(response, length)
        pairs = torch.fft.rfft(torch.stack([taps.square(), taps])) * torch.fft.rfft(
            torch.stack([doubt.square(), doubt])
        )
        independent, equal = torch.fft.irfft(pairs, length)[:, : series.rows]
        return independent.maximum(equal.square())

    difference = regression.response * equation.noise.difference(series.frequencies)
    total = through(difference, series.doubt[equation.target] * ~series.usable[equation.target], 0)
    for link in equation.links:
        size = regression.coefficients[regression.columns_of(link)] * slab(equation.unit, total)[: SHAPES[link.shape]]
        total = total + size.square().sum() * through(
            regression.response, series.doubt[link.source], math.ceil(link.position)
        )
    return total


def log_prior(context: Context, equation: Equation) -> float:
    parts = sum(_LOG_ODDS[part.kind] for part in equation.parts)
    return parts + equation.noise.log_prior + _LOG_ODDS_OF_SECOND_ORDER * (equation.noise.order - 1)


def _reweighted(regression: Regression) -> Equation:
    """With the weights of its rows, and its evidence. That leaves out the links' own priors."""
    context, equation, series = regression.context, regression.equation, regression.context.series
    usable, observed, leaked = (
        series.usable[equation.target],
        series.observed[equation.target],
        _leaked_variance(regression),
    )
    errors = regression.errors(regression.filtered) * usable
    variance = (
        errors.square() * (equation.weights > 0) / (1 + leaked * equation.weights.square())
    ).sum() / regression.count
    plain = usable * (1 + leaked / variance.clamp_min(_LEAST_SCALE**2)).rsqrt()
    bursts, scale, density = noise_model.burst_weights(errors * plain, observed)
    density -= regression.count * math.log(max(_LEAST_SCALE / scale, 1.0))
    evidence = density + float(plain[observed].log().sum() + regression.solved(regression.included)[1])
    weights = plain * bursts.sqrt() / max(scale, _LEAST_SCALE)
    return replace(equation, weights=weights, log_evidence=evidence + log_prior(context, equation))


def _dispersion(regression: Regression) -> float:
    """The sandwich variance of the weights over the plain one, as far as chance does not explain it.

    Where a few bursts carry the evidence, or an equation is only roughly right, the rows tell less than their number.
    """
    columns, errors = regression.white[:-1], regression.errors(regression.white)
    standard = torch.linalg.solve_triangular(cholesky(regression.gram[:-1, :-1]), columns, upper=False)
    scores = torch.stack([part.sum(1) for part in (standard * errors).tensor_split(_STRETCHES, 1)])
    expected = standard.square().sum() * errors.square().sum() / regression.rows
    ratio = float((scores - scores.mean(0)).square().sum() / expected.clamp_min(1e-300)) * _STRETCHES / (_STRETCHES - 1)
    return max(ratio / (1 + _BY_CHANCE * math.sqrt(2 / (_STRETCHES - 1) / len(columns))), 1.0)


def log_factors_of(context: Context, equation: Equation, parts: list[Part]) -> Tensor:
    """(parts,): the log Bayes factor of each, given the rest of the equation."""
    regression = Regression(context, equation, context.optional_parts)
    blocks = torch.stack([regression.columns_of(part) for part in parts])
    return regression.solved(regression.included | blocks)[2] - regression.solved(regression.included & ~blocks)[2]


def _with_best_parts(regression: Regression) -> Equation:
    """Each optional part is put in or left out, the most useful change first."""
    optional = parts_for(regression.context, regression.equation)
    blocks, included = torch.stack([regression.columns_of(part) for part in optional]), regression.included
    odds = regression.gram.new_tensor([_LOG_ODDS[part.kind] for part in optional])
    for _ in range(2 * len(optional)):
        values = regression.solved(torch.cat([included ^ blocks, included[None]]))[2]
        gain, best = (values[:-1] - values[-1] + odds.where(~(included & blocks).any(1), -odds)).max(0)
        if not gain > 0:
            break
        included = included ^ blocks[best]
    flags = (included & blocks).any(1).tolist()
    return replace(
        regression.equation, parts=frozenset(part for part, flag in zip(optional, flags, strict=True) if flag)
    )


def refitted(context: Context, equation: Equation) -> Equation:
    """With the parts, the noise and the weights of the rows that suit its links."""
    series, order = context.series, equation.noise.order
    equation = replace(_with_best_parts(Regression(context, equation, parts_for(context, equation))), dispersion=1.0)
    regression = Regression(context, equation)
    raw, sound = regression.raw, series.usable[equation.target].clone()
    for lag in range(1, order + 1):
        sound &= lagged(series.usable[equation.target], lag)
    for link in equation.links if series.rows > 4 * max((link.position for link in equation.links), default=0) else ():
        sound &= lagged(series.record >= 0, math.ceil(link.position) + 1) | (series.record.max() > 0)
    signals = raw.new_zeros(len(regression.blocks), series.rows)
    signals.index_add_(0, regression.block_of, regression.coefficients[:, None] * raw[:-1])
    columns = torch.cat([raw[: order + 1], signals[1:], raw[-1:]]) * sound
    noise = noise_model.refitted(equation.noise, series, columns, regression.count)
    unit = float(
        (raw[-1] - raw.new_tensor(noise.autoregression) @ raw[:order])[sound].square().mean().sqrt().nan_to_num(1)
    )
    equation = replace(equation, noise=noise, unit=max(unit, _LEAST_SCALE))
    for _ in range(2):
        equation = _reweighted(Regression(context, equation))
    return replace(equation, dispersion=_dispersion(Regression(context, equation)))


def without_links(context: Context, target: int, order: int, in_steps: bool) -> Equation:
    series = context.series
    usable = series.usable[target] & lagged(series.usable[target], order)
    unit = max(float(series.values[target].diff()[usable[1:]].square().mean().sqrt().nan_to_num(1)), _LEAST_SCALE)
    noise = Noise(order, in_steps, (0.9, 0.0)[:order])
    return refitted(context, Equation(target, noise, (), frozenset(), usable / series.values.new_tensor(unit), unit))
