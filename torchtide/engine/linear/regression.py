"""One equation of a batch of regressions, with the columns that a search may add to it."""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from operator import attrgetter

import torch
from torch import Tensor

from torchtide.engine.linear.batch import Batch, Point, Posed, in_batches
from torchtide.engine.linear.equation import Context, Equation, Link, Part
from torchtide.engine.linear.parts import LEVEL, column_count
from torchtide.engine.linear.priors import SHAPES, slab
from torchtide.engine.linear.regressions import COPY_UNIT, Regressions, coefficients_of, errors_of
from torchtide.engine.linear.series import lagged, read_at, smoothed
from torchtide.lockstep import gathered

_MEMORY_SD = 0.04  # of the weights on earlier one-step errors
_MEMORIES = (3.0, 12.0)  # samples over which those are averaged
_SHAPE_SD = 0.3  # of the weights that change the shape of a link's response, in its own size
_SPREADS = (1.5, 4.0)  # samples over which they do


class Regression:
    """Its columns are those of each part, and then those of each link. It is the one of this `number` in `fitted`."""

    def __init__(self, posed: Posed, fitted: Regressions, number: int) -> None:
        (self.context, self.equation), self.posed, self._all, self._number = posed, posed, fitted, number
        equation, self.rows = self.equation, len(self.equation.series.places)
        self._blocks: list[Part | Link] = [p for p in (LEVEL, *equation.parts) for _ in range(column_count(p))]
        self._blocks += [link for link in equation.links for _ in range(SHAPES[link.shape])]
        self._forcing_unit = fitted.forcing_units[number]
        self.unit = self._forcing_unit if equation.dynamics.order else COPY_UNIT
        self.filter = fitted.filter.part(number, self.rows)
        own = [*range(len(self._blocks)), -1]
        self.raw, self.innovations = (part[number, own, : self.rows] for part in (fitted.raw, fitted.innovations))
        self._weigh()

    def _weigh(self) -> None:
        equation = self.equation
        self.count = self.rows / equation.dispersion  # of independent rows that would tell as much
        self.weights = (self.filter.precisions[0] / equation.dispersion).sqrt() * equation.weights
        self.white = self.innovations * self.weights  # (columns + 1, rows), with the target last
        self.coefficients = coefficients_of(self.white)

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

    def sds(self, source: int) -> Tensor:
        """(features,): of the prior of a link's weights."""
        return slab(self.unit if self.posed.is_direct(source) else self._forcing_unit, self.equation.parameters)

    def features(self, source: int) -> Tensor:
        return self.context.source(source, self.equation.target).features * self.sds(source)[:, None]

    def respond(self, signals: Tensor, sources: Sequence[int | None] = (None,)) -> Tensor:
        """(sources, ..., nodes): the `signals` through the target's poles."""
        if all(direct := [*map(self.posed.is_direct, sources)]):
            return signals
        length = self._all.batch.length
        spectra = torch.fft.rfft(signals, length) * self._all.transfers[self._number, 0]
        responses = torch.fft.irfft(spectra, length)[..., : signals.shape[-1]]
        if any(direct):
            return signals.where(signals.new_tensor(direct).bool().view(-1, *[1] * (signals.dim() - 1)), responses)
        return responses

    @cached_property
    def _fitted_responses(self) -> Tensor:
        """(blocks, nodes): of the parts together, and of each link."""
        blocks, responses = self._all.batch.block_of[self._number], self._all.responses[self._number]
        total, count = responses.new_zeros(self._all.lags.shape[1], responses.shape[1]), len(self.coefficients)
        return self.equation.series.averaged(
            total.index_add_(0, blocks[:count], self.coefficients[:, None] * responses[:count])
        )

    def fitted(self, places: Tensor, blocks: slice = slice(None)) -> Tensor:
        """What the parts and the links make of the series."""
        lags, widths = self._all.lags[self._number, blocks], self._all.batch.widths[self._number, blocks]
        return read_at(self._fitted_responses[blocks, None], places - lags[:, None], widths).sum((0, 1))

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
        lags, widths = delays.new_tensor([self.posed.reading(source) for source in sources]).T[..., None]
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
        return self.weights.new_tensor([block in blocks for block in self._blocks]).bool()

    @property
    def driver_columns(self) -> Tensor:
        """Without their echoes, which only make up for what a late link passes on of them."""
        prior = self.context.prior
        links = (link for link in self.equation.links if link.source not in prior.late_drivers)
        return self.columns_of(*(link for link in links if prior.is_driver(link.source)))

    def errors(self, columns: Tensor, without: Tensor | None = None) -> Tensor:
        """(rows,), of the raw or the white `columns`. What the columns `without` explain is left in."""
        return errors_of(columns, self.coefficients if without is None else self.coefficients * ~without)

    @property
    def tangents(self) -> Tensor:
        """(parameters, rows): white columns for one sd of each parameter's prior."""
        return self._all.tangents.parameters[self._number, :, : self.rows] * self.weights

    def other_shapes(self, link: Link) -> Tensor:
        """White columns by which its response may be moved, spread, skewed, or come sooner at a high level."""
        block, places, columns = 1 + self.equation.links.index(link), self.equation.series.places, []
        for width in _SPREADS:
            shifts = (k * width * self.equation.dynamics.gap for k in (2, 1, 0, -1))
            far, near, now, later = (self.fitted(places - k, slice(block, block + 1)) for k in shifts)
            level, slope = (now - now.mean()) / now.std().clamp_min(1e-300), (later - near) / 2
            columns += [slope, near - 2 * now + later, (far - 3 * near + 3 * now - later) / 2, level * slope]
        return _SHAPE_SD * self.whiten(torch.stack(columns))

    def earlier_errors(self) -> Tensor:
        """White columns that take up what the noise's model misses, as a link from a related series would."""
        errors = self.errors(self.white).clamp(-4, 4)
        columns = [lagged(errors, 1), lagged(errors, 2), *(smoothed(errors, memory) for memory in _MEMORIES)]
        return _MEMORY_SD * torch.stack(columns) * (self.weights / self.weights.median()).clamp_max(1)


def _regress_together(all_posed: list[Posed]) -> list[Regression]:
    regressions = []
    for batch in in_batches(all_posed):
        fitted = Regressions(Batch.of(batch), Point.of([posed.equation for posed in batch]))
        regressions += [Regression(posed, fitted, number) for number, posed in enumerate(batch)]
    return regressions


def regression_of(context: Context, equation: Equation) -> Regression:
    return gathered(_regress_together, attrgetter("kind"), Posed(context, equation))
