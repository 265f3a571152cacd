"""The equations of several targets as tensors, so that they are fitted together.

The first axis of each tensor is that of the equations. One that has fewer rows, columns or links is padded.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import NamedTuple, Self

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchtide.engine.linear.dynamics import Dynamics
from torchtide.engine.linear.equation import Context, Equation, Link
from torchtide.engine.linear.parts import LEVEL, signals_of
from torchtide.engine.linear.priors import SHAPES, slab
from torchtide.engine.linear.series import Series, Times
from torchtide.lockstep import in_groups

BATCH_NODES = 25_000  # of all its targets: more would only outgrow the caches


class Posed(NamedTuple):
    """An equation among the series that it reads."""

    context: Context
    equation: Equation

    @property
    def kind(self) -> Hashable:
        """Equations of one kind can share a batch."""
        return self.equation.dynamics, self.equation.series.window, len(self.context.nodes)

    def is_direct(self, source: int | None) -> bool:
        """Whether it passes no pole. None stands for a part. An unmeasured driver enters as the forcing does."""
        return not self.equation.dynamics.order and (source is None or not self.context.prior.is_driver(source))

    def is_free(self, link: Link) -> bool:
        """Whether its delay is fitted."""
        return not self.equation.dynamics.in_steps and link.delay not in (0.0, *self.context.prior.known_delays)

    def reading(self, source: int) -> tuple[float, float]:
        """How much further back than its delay the response to a source is read, and over what width.

        In continuous time a source acts all through the step from one node to the next.
        """
        if self.equation.dynamics.in_steps or self.context.prior.is_driver(source):
            return 0.0, 0.0
        order = self.equation.dynamics.order
        held = self.context.is_held(source) * min(order, 1)
        return (order + held) / 2, min(order - held, 1)


def in_batches(all_posed: Sequence[Posed]) -> Iterator[list[Posed]]:
    return in_groups(all_posed, (len(posed.context.nodes) for posed in all_posed), BATCH_NODES)


def _padded(parts: Sequence[Tensor], value: float = 0.0) -> Tensor:
    return parts[0][None] if len(parts) == 1 else pad_sequence([*parts], True, value)


def _transform_length(nodes: int) -> int:
    """Twice the record at least, so that a convolution does not wrap around."""
    return next_fast_len(2 * nodes, real=True)


def _table(like: Tensor, lists: Sequence[Sequence[Sequence[float]]], blank: Sequence[float]) -> tuple[Tensor, ...]:
    """For each entry of the `blank`, which pads the shorter `lists`: (equations, places)."""
    width = max(map(len, lists))
    rows = [[*one, *[blank] * (width - len(one))] for one in lists]
    return like.new_tensor(rows).view(len(lists), width, len(blank)).unbind(2)


@dataclass(frozen=True)
class Stacked:
    def take(self, rows: Tensor) -> Self:
        parts = {field.name: getattr(self, field.name) for field in fields(self)}
        tensors = {name: part.index_select(0, rows) for name, part in parts.items() if isinstance(part, Tensor)}
        return replace(
            self, **tensors, **{n: part.take(rows) for n, part in parts.items() if isinstance(part, Stacked)}
        )


@dataclass(frozen=True)
class Rows(Stacked):
    """The places at which a filter stops, each (equations, rows)."""

    places: Tensor
    gaps: Tensor  # since the place before
    starts: Tensor  # of a record
    measured: Tensor
    known_variances: Tensor
    distinct_gaps: Tensor  # (equations, gaps)
    which_gap: Tensor  # one past the last at the start of a record
    radians: Tensor  # (equations,): the nodes in which each series turns through one

    @staticmethod
    def of(series: Sequence[Series], times: Sequence[Times], measured: Sequence[Tensor]) -> "Rows":
        """The samples of each series lie at those of its `times` that are `measured`."""
        distinct, which = (_padded(part) for part in zip(*(one.distinct_gaps for one in times), strict=True))
        places, starts = _padded([one.places for one in times]), _padded([one.starts for one in times], True)
        seen, variances = _padded(measured), torch.cat([one.known_variances for one in series])
        known, radians = torch.zeros_like(places).masked_scatter_(seen, variances), [one.radian for one in series]
        which, gaps = which.masked_fill(starts, distinct.shape[1]), _padded([one.gaps for one in times])
        return Rows(places, gaps, starts, seen, known, distinct, which, places.new_tensor(radians))


@dataclass(frozen=True)
class Doubts(Stacked):
    """About the paths that the links read. See `Source`."""

    variances: Tensor  # (equations, links, nodes)
    summed: Tensor  # (equations, links, nodes)
    changes: Tensor  # (equations, links)
    lags: Tensor  # (equations, links): by which each is read further back than its delay
    of_responses: Tensor  # (equations, links)
    any_of_a_response: bool

    @staticmethod
    def of(all_posed: Sequence[Posed]) -> "Doubts":
        like, paths, changes = all_posed[0].context.nodes.times, [], []
        for posed in all_posed:
            sources = [posed.context.source(link.source, posed.equation.target) for link in posed.equation.links]
            lags = [posed.reading(link.source)[0] for link in posed.equation.links]
            parts = [torch.stack([source.doubt, source.summed_doubt]) for source in sources]
            paths.append(torch.stack(parts) if parts else like.new_zeros(0, 2, len(like)))
            changes.append(
                [(source.change, lag, source.of_the_response) for source, lag in zip(sources, lags, strict=True)]
            )
        (variances, summed), (change, lag, flags) = _padded(paths).unbind(2), _table(like, changes, (0.0, 0.0, False))
        return Doubts(variances, summed, change, lag, flags, any(flag for links in changes for *_, flag in links))


@dataclass(frozen=True)
class Point(Stacked):
    """All that a climb moves. See `Equation`."""

    parameters: Tensor  # (equations, parameters)
    delays: Tensor  # (equations, links)
    sizes: Tensor  # (equations, links)
    weights: Tensor  # (equations, rows)

    @staticmethod
    def of(equations: Sequence[Equation]) -> "Point":
        parameters = torch.stack([one.parameters for one in equations])
        links = [[(link.delay, one.sizes.get(link.source, 0.0)) for link in one.links] for one in equations]
        delays, sizes = _table(parameters, links, (0.0, 0.0))
        return Point(parameters, delays, sizes, _padded([k.weights for k in equations], 1.0))


@dataclass(frozen=True)
class Batch(Stacked):
    """All that a climb leaves as it is. The parts are the first block of columns, and each link is a further one."""

    dynamics: Dynamics
    first: Series  # whose window all share
    passes_poles: bool  # whether any block does
    rows: Rows
    doubts: Doubts
    values: Tensor  # (equations, rows)
    moments: Tensor  # (equations, 3, 3): see `Series`
    has_ties: Tensor  # (equations,)
    signals: Tensor  # (equations, columns, nodes), each times the prior sd of its weight, in its block's unit
    spectra: Tensor  # of those
    block_of: Tensor  # (equations, columns)
    slabs: Tensor  # (equations, columns): those sds
    lags: Tensor  # (equations, blocks), beyond the delay
    widths: Tensor  # (equations, blocks)
    direct: Tensor  # (equations, blocks)
    linked: Tensor  # (equations, links): false where one only pads
    free: Tensor  # (equations, links)
    shortest: Tensor  # (equations, links): of each delay
    longest: Tensor

    @property
    def length(self) -> int:
        """Of the Fourier transforms."""
        return _transform_length(len(self.first.nodes))

    @staticmethod
    def of(all_posed: Sequence[Posed]) -> "Batch":
        like, series = all_posed[0].equation.parameters, [posed.equation.series for posed in all_posed]
        signals, columns, blocks, links, sds = [], [], [], [], slab(1.0, like)
        for posed in all_posed:
            context, equation = posed
            parts = torch.cat([signals_of(context, equation, part) for part in (LEVEL, *equation.parts)])
            read = [context.source(k.source, equation.target).features[: SHAPES[k.shape]] for k in equation.links]
            signals.append(torch.cat([parts, *read]))
            columns.append([(0, 0)] * len(parts) + [(b, k) for b, one in enumerate(read, 1) for k in range(len(one))])
            own = [(*posed.reading(link.source), posed.is_direct(link.source)) for link in equation.links]
            blocks.append([(0.0, 0.0, posed.is_direct(None)), *own])
            ranges = (context.prior.range_of((link.source, equation.target)) for link in equation.links)
            links.append([(1, posed.is_free(link), *ends) for link, ends in zip(equation.links, ranges, strict=True)])
        block_of, feature = (part.long() for part in _table(like, columns, (0, 0)))
        lags, widths, direct = _table(like, blocks, (0.0, 0.0, True))
        linked, free, shortest, longest = _table(like, links, (0, 0, 0.0, 0.0))
        slabs = sds[feature].masked_fill(block_of == 0, 1.0)
        scaled, passes_poles = _padded(signals) * slabs[..., None], not all(b[2] for own in blocks for b in own)
        length = _transform_length(scaled.shape[2])
        return Batch(
            dynamics=all_posed[0].equation.dynamics,
            first=series[0],
            passes_poles=passes_poles,
            rows=Rows.of(series, [one.times for one in series], [one.places.isfinite() for one in series]),
            doubts=Doubts.of(all_posed),
            values=_padded([one.values for one in series]),
            moments=torch.stack([one.moments for one in series]),
            has_ties=like.new_tensor([one.has_ties for one in series]).bool(),
            signals=scaled,
            spectra=torch.fft.rfft(scaled, length) if passes_poles else scaled,
            block_of=block_of,
            slabs=slabs,
            lags=lags,
            widths=widths,
            direct=direct.bool(),
            linked=linked.bool(),
            free=free.bool(),
            shortest=shortest,
            longest=longest,
        )
