"""The paper's data reduction: filter, differentiate, and evaluate the library at every delay on the sample grid."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchtide.config import Settings
from torchtide.data.records import Dataset
from torchtide.errors import InputError
from torchtide.methods.grams import chunk_size, reduce_libraries
from torchtide.methods.paper.filters import Filters, make_filters
from torchtide.methods.ranges import default_range
from torchtide.model import screen
from torchtide.sampler.beam import grow
from torchtide.sampler.evidence import Regression
from torchtide.terms.evaluate import Evaluator
from torchtide.terms.library import Library
from torchtide.terms.tree import TIME

_MAX_GRAM_CELLS = 1e8
_PROPORTION = 100.0
_LEAST_ROWS, _FEW_TERMS = 10, 4
_CHANCE = 2.0  # standard errors of a log variance


@dataclass(frozen=True)
class Reduced:
    """Targets and the median column have a root mean square of one; a weight in the user's units is theta * unit.

    One more column follows the terms, and is always in: it marks the rows that read a constant past, whose level
    is known only from one noisy sample.
    """

    library: Library
    regression: Regression
    narrowed: Callable[[Tensor], Regression]  # for some of the delays, on all the rows that those allow
    for_weights: Callable[[Tensor], Regression] | None  # the same under a narrower filter
    delays: Tensor  # (delays,)
    unit: Tensor  # (states, terms)
    slopes: Tensor  # (states, terms, 2): the mean derivative of each term by the state, now and delayed
    rate_scale: Tensor  # (states,)
    filtered: list[Tensor]  # for each record, (samples, states)
    warnings: list[str]


def check_suitable(data: Dataset, library: Library, settings: Settings) -> None:
    needs = None
    if library.delay_count > 1:
        needs = "one delay"
    elif len(library.readable) < len(library.terms):
        needs = "terms that name no derivative"
    elif library.constant_names:
        needs = f"terms without unknown constants such as {library.constant_names[0]}"
    elif any(r.states.isnan().any() or r.inputs.isnan().any() for r in data.records):
        needs = "a value in every cell"
    elif any(((r.times.diff() / data.step - 1).abs() > 0.1).any() or len(r.times) < 8 for r in data.records):
        needs = "evenly spaced samples, eight or more in each record"
    elif settings.scale == "log":
        needs = "the linear scale"
    elif max(settings.cutoff or 0, settings.band or 0) * data.step > 0.5:
        needs = f"a cutoff of at most {0.5 / data.step:g}, half the sampling rate"
    if needs:
        raise InputError(f"The paper's method needs {needs}; --method auto has no such limit.")


def _lags(data: Dataset, settings: Settings) -> Tensor:
    low, high = settings.delays * 2 or settings.delay_range or default_range(data, 4 * data.step)
    first, last = max(math.ceil(low / data.step - 1e-6), 1), math.floor(high / data.step + 1e-6)
    if last < first:
        first = last = max(round((low + high) / 2 / data.step), 1)
    return torch.arange(first, last + 1, device=data.like.device)


def reduce_data(data: Dataset, library: Library, settings: Settings) -> Reduced:
    filters, narrow = make_filters(data, settings)
    filtered, rates = filters.states, filters.rates
    states = torch.cat(filtered)
    table = torch.cat([states, torch.cat([record.inputs for record in data.records])], 1)
    columns = dict(zip(data.states + data.inputs, table.T.contiguous(), strict=True))
    columns[TIME] = torch.cat([record.times for record in data.records])
    probe = screen.probe_values(columns, 1, [len(part) for part in filtered])
    library, warnings = screen.set_aside(library, screen.unusable_terms(library, [probe]))
    lags = _lags(data, settings) if library.delay_count else _lags(data, settings)[:1] * 0
    if len(lags) * len(library.terms) ** 2 * len(data.states) > _MAX_GRAM_CELLS:
        raise InputError(f"{len(lags):,} candidate delays are too many for the paper's method: narrow --delay-range.")

    place = torch.cat([torch.arange(len(part), device=lags.device) for part in filtered])
    left = torch.cat([torch.arange(len(part), device=lags.device).flip(0) for part in filtered])
    edge = max(
        min(map(len, filtered)) // 50 * (filters.stride == 1), 3
    )  # the filter and the stencil need samples on both sides
    inner = (place >= edge) & (left >= edge)
    rate_scale = rates[inner].square().mean(0).sqrt().clamp_min(1e-150)
    evaluator = Evaluator(probe, next(iter(probe.values())), library.functions)
    probed = torch.stack([evaluator.column(term) for term in library.terms]).nan_to_num(1, 1, 1).clamp(-1e100, 1e100)
    sizes = probed.square().mean(1).sqrt().clamp_min(1e-150)
    # The paper's slab is one for all weights, in their own units. Only a column far out of proportion is rescaled.
    size = sizes.median().expand_as(sizes).clamp(sizes / _PROPORTION, sizes * _PROPORTION)
    if settings.max_correlation:
        library, warnings = _prune(library, probed, settings.max_correlation, warnings)

    def regression(window: Tensor, from_rest: bool, filters: Filters) -> Regression:
        """All delays are judged on the same rows: every row if the past is constant, else those with a past for all."""
        rows = (inner if from_rest else inner & (place >= lags[window].max())).nonzero()[:, 0]

        def library_at(part: Tensor, run_rows: Tensor) -> Tensor:
            index = run_rows - torch.minimum(part[:, None], place[run_rows])
            values: dict[Any, Tensor] = {(name, 0): column[run_rows] for name, column in columns.items()}
            values |= {(name, 1): column.take(index) for name, column in columns.items()}
            evaluator = Evaluator(values, table.new_empty(()).expand(index.shape), library.functions)
            unknown = ((place[run_rows] < part[:, None]) & from_rest & (filters.stride > 1)).to(table.dtype)
            stacked = torch.stack([*(evaluator.column(term) for term in library.terms), unknown], 1).nan_to_num_(
                0, 0, 0
            )
            stacked[:, :-1] /= size[:, None]
            return filters.shared(stacked.clamp_(-1e100, 1e100))

        budget, breaks = settings.memory_mb * 2**20, (rows.diff() > 1).nonzero()[:, 0] + 1
        length = max(chunk_size(len(size), budget, table), 10 * len(filters.kernel))
        runs = [part for run in rows.tensor_split(breaks.tolist()) for part in run.split(length)]
        pieces = [(run_rows, filters.shared((rates[run_rows] / rate_scale).T).T) for run_rows in runs]
        together, targets = (
            chunk_size(len(size) * max(map(len, runs)), budget, table),
            torch.cat([y for _, y in pieces]),
        )
        gram, moment = reduce_libraries(library_at, lags[window], pieces, together)
        gram.diagonal(dim1=1, dim2=2).mul_(1 + 1e-10)  # rounding must not make collinear columns indefinite
        grams = gram[:, None].expand(-1, len(data.states), -1, -1)
        return Regression(grams, moment, targets.square().sum(0), len(targets))

    def best_reading(window: Tensor, narrowly: bool = False) -> Regression:
        """A record may or may not start from rest. That gives more rows, so it counts unless they fit worse."""
        best, from_rest = regression(window, True, filters), True
        if (inner & (place >= lags[window].max())).sum() >= _LEAST_ROWS * filters.stride:
            free = regression(window, False, filters)
            from_rest = bool((_noise(best) < _noise(free) * math.exp(_CHANCE * math.sqrt(2 / free.rows))).all())
            best = best if from_rest else free
        return regression(window, from_rest, narrow) if narrowly else best

    whole, delays = best_reading(torch.arange(len(lags), device=lags.device)), lags.to(states.dtype) * data.step
    by_term = [evaluator.slopes(term) for term in library.terms]
    means = [
        [[float((table.new_zeros(()) + by_read.get((s, slot), 0.0)).mean()) for slot in (0, 1)] for by_read in by_term]
        for s in data.states
    ]
    slopes = table.new_tensor(means).nan_to_num(0, 0, 0)
    again, unit = None if narrow is filters else partial(best_reading, narrowly=True), rate_scale[:, None] / size
    return Reduced(library, whole, best_reading, again, delays, unit, slopes, rate_scale, filtered, warnings)


def _noise(problem: Regression) -> Tensor:
    """(equations,): the residual variance under the best few terms at the best delay."""
    count, equations, terms = problem.moment.shape
    precision = problem.gram.flatten(0, 1) + 1e-9 * problem.rows * torch.eye(
        terms, dtype=problem.gram.dtype, device=problem.gram.device
    )
    moment, groups = problem.moment.flatten(0, 1), torch.arange(terms, device=precision.device)
    *_, level = itertools.islice(grow(precision, 1e3 * moment, torch.zeros_like(moment), groups, 3), _FEW_TERMS)
    explained = level.explained[:, 0].view(count, equations).nan_to_num(0) / 1e6
    return (problem.energy - explained.amax(0)) / max(problem.rows - _FEW_TERMS - 1, 1)


def _prune(library: Library, columns: Tensor, limit: float, warnings: list[str]) -> tuple[Library, list[str]]:
    """Of two terms that are correlated above the limit, keep the one that is listed first."""
    close = (torch.corrcoef(columns).view(len(columns), -1).abs() > limit).tolist()
    required, dropped = {term for _, term in library.required}, set[int]()
    for term in range(len(close)):
        if term not in required and any(close[term][other] and other not in dropped for other in range(term)):
            dropped.add(term)
    names = ", ".join(library.names[term] for term in sorted(dropped))
    note = [
        f"Set aside {names}: correlated above {limit:g} with an earlier term. Raise --max-correlation to keep them."
    ]
    return library.without(dropped), warnings + (note if dropped else [])
