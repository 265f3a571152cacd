"""An equation as one regression, which is exact at the target's own sample times.

What drives the target is kept on the nodes. It passes through the target's poles, is read at its samples, and is
whitened by the Kalman filter of its forcing and noise. Each column is scaled by the sd of its weight's prior.
"""

import math
from collections.abc import Sequence
from copy import copy
from functools import cached_property

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from torchtide.engine.linear.conditional import cholesky
from torchtide.engine.linear.disturbance import LEAST_NOISE, filter_at
from torchtide.engine.linear.dynamics import PRIOR_SD
from torchtide.engine.linear.equation import Context, Equation, Link, Part
from torchtide.engine.linear.parts import LEVEL, signals_of
from torchtide.engine.linear.priors import SHAPES, slab
from torchtide.engine.linear.series import lagged, read_at, smoothed

_COPY_UNIT = 2.0  # at order zero: a copy has a weight of about one
_MEMORY_SD = 0.04  # of the weights on earlier one-step errors
_MEMORIES = (3.0, 12.0)  # samples over which those are averaged
_SHAPE_SD = 0.3  # of the weights that change the shape of a link's response, in its own size
_SPREADS = (1.5, 4.0)  # samples over which they do
_NUDGE = 1e-3  # of a parameter or a delay, for a derivative


def _forcing_unit(equation: Equation) -> float:
    """The size of what links could explain: that of the difference equation's errors, for each node."""
    dynamics, moments = equation.dynamics, equation.series.moments
    roots = [complex(root) for root in dynamics.roots(equation.parameters[None])[0, : dynamics.forced].tolist()]
    first, second = [math.e ** (root * round(dynamics.gap)) for root in roots] + [0j] * (2 - len(roots))
    taps = 1.0, -(first + second).real, (first * second).real
    variance = sum(
        a * b * moment for a, row in zip(taps, moments, strict=True) for b, moment in zip(taps, row, strict=True)
    )
    steps = math.prod(sum(math.e ** (root * k) for k in range(round(dynamics.gap))) for root in roots)
    return max(math.sqrt(max(variance, 0.0)) / max(abs(steps), 1.0), LEAST_NOISE)


class Regression:
    """Its columns are those of each part, and then those of each link.

    The first member of its filter has the equation's parameters, and each other has one of them nudged.
    """

    def __init__(self, context: Context, equation: Equation) -> None:
        self.context, self.equation, like = context, equation, equation.parameters
        self._forcing_unit, self.rows = _forcing_unit(equation), len(equation.series.places)
        self.unit = self._forcing_unit if equation.dynamics.order else _COPY_UNIT
        self.blocks: list[Part | Link] = [LEVEL, *equation.parts, *equation.links]
        signals = [signals_of(context, equation, part) * self.unit for part in (LEVEL, *equation.parts)]
        signals += [self.features(link.source)[: SHAPES[link.shape]] for link in equation.links]
        self._block_of = [number for number, block in enumerate(signals) for _ in range(len(block))]
        self._signals, self.block_of = torch.cat(signals), like.new_tensor(self._block_of).long()
        readings = [(0.0, 0.0)] * (1 + len(equation.parts))
        readings += [self.reading(link.source, link.delay) for link in equation.links]
        self._lags, self._widths = like.new_tensor(readings).T
        self._sources = [None] * (1 + len(equation.parts)) + [link.source for link in equation.links]
        self._members = like + _NUDGE * torch.ones_like(like).diag(-1)[:, :-1]
        self._length = next_fast_len(2 * len(context.nodes), real=True)
        self.responses = self.respond(self._signals, [self._sources[block] for block in self._block_of])
        self.filter = filter_at(context, equation, equation.series.times, self._members)
        raw = self._read(self.responses, equation.series.places, self.block_of)
        self.raw = torch.cat([raw, equation.series.values[None]])
        self.innovations = self.filter.innovations(self.raw)
        self._weigh()

    def _weigh(self) -> None:
        equation = self.equation
        self.count = self.rows / equation.dispersion  # of independent rows that would tell as much
        self.weights = (self.filter.precisions[0] / equation.dispersion).sqrt() * equation.weights
        self.white = self.innovations * self.weights  # (columns + 1, rows), with the target last
        self.gram = self.white @ self.white.T
        self.coefficients = torch.cholesky_solve(self.gram[:-1, -1:], cholesky(self.gram[:-1, :-1]))[:, 0]

    def reweighted(self, equation: Equation) -> "Regression":
        """For an equation that differs only in the weights of its rows."""
        other = copy(self)
        other.equation = equation
        other._weigh()
        return other

    def counts(self, sources: Sequence[int]) -> Tensor:
        """(sources,): of the independent rows that would tell as much of a link from each."""
        misfits = [1.0 if self.context.prior.is_driver(source) else self.equation.misfit for source in sources]
        return self.count / self.weights.new_tensor(misfits)

    def is_direct(self, source: int | None) -> bool:
        """Whether it passes no pole. None stands for a part. An unmeasured driver enters as the forcing does."""
        return not self.equation.dynamics.order and (source is None or not self.context.prior.is_driver(source))

    def sds(self, source: int) -> Tensor:
        """(features,): of the prior of a link's weights."""
        return slab(self.unit if self.is_direct(source) else self._forcing_unit, self.equation.parameters)

    def features(self, source: int) -> Tensor:
        return self.context.source(source, self.equation.target).features * self.sds(source)[:, None]

    def reading(self, source: int, delay: float = 0.0) -> tuple[float, float]:
        """How far back the response to a source is read, and over what width.

        In continuous time a source acts all through the step from one node to the next.
        """
        if self.equation.dynamics.in_steps or self.context.prior.is_driver(source):
            return delay, 0.0
        order = self.equation.dynamics.order
        held = self.context.is_held(source) * min(order, 1)
        return delay + (order + held) / 2, min(order - held, 1)

    @cached_property
    def _transfers(self) -> Tensor:
        """(1 + forced, frequencies)."""
        dynamics = self.equation.dynamics
        responses = dynamics.response(self._members[: 1 + dynamics.forced], len(self.context.nodes))
        return torch.fft.rfft(responses, self._length)

    def respond(self, signals: Tensor, sources: Sequence[int | None] = (None,), nudged: bool = False) -> Tensor:
        """(sources, ..., nodes): the `signals` through the target's poles. If `nudged`, for each pole that is."""
        if all(direct := [*map(self.is_direct, sources)]):
            return signals.expand(self.equation.dynamics.forced, *signals.shape) if nudged else signals
        spectra = torch.fft.rfft(signals, self._length) * (self._transfers[1:, None] if nudged else self._transfers[0])
        responses = torch.fft.irfft(spectra, self._length)[..., : signals.shape[-1]]
        if any(direct):
            return signals.where(signals.new_tensor(direct).bool().view(-1, *[1] * (signals.dim() - 1)), responses)
        return responses

    def _read(self, responses: Tensor, places: Tensor, blocks: Tensor | slice = slice(None)) -> Tensor:
        responses = self.equation.series.averaged(responses)
        return read_at(responses[..., None, :], places - self._lags[blocks, None], self._widths[blocks])[..., 0, :]

    def _by_block(self, columns: Tensor) -> Tensor:
        """(blocks, ...): their sums, with the fitted weights."""
        total = columns.new_zeros(len(self.blocks), columns.shape[1])
        return total.index_add_(0, self.block_of, self.coefficients[:, None] * columns)

    def fitted(self, places: Tensor) -> Tensor:
        """What the parts and the links make of the series."""
        return self._read(self._by_block(self.responses), places).sum(0)

    def whiten(self, columns: Tensor) -> Tensor:
        """(..., rows)."""
        return self.filter.innovations(columns.reshape(-1, self.rows)).view(columns.shape) * self.weights

    def white_parts(self, signals: Tensor) -> Tensor:
        """Of signals that act as a part's do."""
        series = self.equation.series
        responses = series.averaged(self.respond(signals))
        return self.whiten(read_at(responses, series.places, series.places.new_zeros(())))

    def link_responses(self, sources: Sequence[int]) -> Tensor:
        """(sources, features, nodes)."""
        return self.equation.series.averaged(self.respond(torch.stack([*map(self.features, sources)]), sources))

    def white_links(self, sources: Sequence[int], responses: Tensor, delays: Tensor) -> Tensor:
        """(sources, delays, features, rows), for `delays` of the shape (sources, delays)."""
        lags, widths = delays.new_tensor([self.reading(source) for source in sources]).T[..., None]
        return self.whiten(
            read_at(responses[:, None], self.equation.series.places - (delays + lags)[..., None], widths)
        )

    def on_nodes(self, white: Tensor) -> Tensor:
        """(columns, nodes): the transpose of reading a response at the samples and whitening it."""
        pulls, places = self.filter.transposed(white * self.weights), self.equation.series.places
        total = white.new_zeros(len(white), len(self.context.nodes))
        total.index_add_(1, places.floor().long(), pulls * (1 - places.frac()))
        return total.index_add_(1, places.ceil().long(), pulls * places.frac())

    def pull(self) -> Tensor:
        """(nodes,): the gradient of the log likelihood with respect to a part's signal."""
        return self.respond(self.on_nodes(self.errors(self.white)[None]).flip(1))[0].flip(0)

    def columns_of(self, *blocks: Part | Link) -> Tensor:
        """(columns,): which belong to these."""
        return self.block_of.new_tensor([self.blocks[block] in blocks for block in self._block_of]).bool()

    @property
    def driver_columns(self) -> Tensor:
        return self.columns_of(*(link for link in self.equation.links if self.context.prior.is_driver(link.source)))

    def errors(self, columns: Tensor, without: Tensor | None = None) -> Tensor:
        """(rows,), of the raw or the white `columns`. What the columns `without` explain is left in."""
        return columns[-1] - (self.coefficients if without is None else self.coefficients * ~without) @ columns[:-1]

    @cached_property
    def _derivatives(self) -> Tensor:
        """(parameters + links, rows): of the innovations, with respect to each parameter and then each delay."""
        equation, places, count = self.equation, self.equation.series.places, len(self.equation.parameters)
        errors = self.errors(self.raw).repeat(count + len(equation.links), 1)
        responses = self.respond(self._by_block(self._signals), self._sources, nudged=True)
        errors[: len(responses)] = equation.series.values - self._read(responses, places).sum(1)
        if links := len(equation.links):
            later = self._read(self._by_block(self.responses)[-links:], places - _NUDGE, slice(-links, None))
            errors[count:] += self._by_block(self.raw[:-1])[-links:] - later
        members = self.block_of.new_tensor([*range(1, count + 1), *[0] * links])
        return (self.errors(self.innovations) - self.filter.innovations(errors, members)) / _NUDGE

    @property
    def tangents(self) -> Tensor:
        """(parameters, rows): white columns for one sd of each parameter's prior."""
        return self._derivatives[: len(self.equation.parameters)] * (PRIOR_SD * self.weights)

    @property
    def delay_tangents(self) -> Tensor:
        """(links, rows): white columns for one node more of each delay."""
        return self._derivatives[len(self.equation.parameters) :] * self.weights

    @property
    def variance_tangents(self) -> Tensor:
        """(parameters, rows): the changes of the innovations' log variances, for one sd of each parameter's prior."""
        return (self.filter.precisions[0] / self.filter.precisions[1:]).log() * (PRIOR_SD / _NUDGE)

    def other_shapes(self, link: Link) -> Tensor:
        """White columns by which its response may be moved, spread, skewed, or come sooner at a high level."""
        block, places, columns = self.blocks.index(link), self.equation.series.places, []
        response = self._by_block(self.responses)[block, None]
        for width in _SPREADS:
            shifts = (k * width * self.equation.dynamics.gap for k in (2, 1, 0, -1))
            far, near, now, later = (self._read(response, places - k, slice(block, block + 1)) for k in shifts)
            level, slope = (now - now.mean()) / now.std().clamp_min(1e-300), (later - near) / 2
            columns += [slope, near - 2 * now + later, (far - 3 * near + 3 * now - later) / 2, level * slope]
        return _SHAPE_SD * self.whiten(torch.cat(columns))

    def earlier_errors(self) -> Tensor:
        """White columns that take up what the noise's model misses, as a link from a related series would."""
        errors = self.errors(self.white).clamp(-4, 4)
        columns = [lagged(errors, 1), lagged(errors, 2), *(smoothed(errors, memory) for memory in _MEMORIES)]
        return _MEMORY_SD * torch.stack(columns) * (self.weights / self.weights.median()).clamp_max(1)
