"""The paper's data reduction: filter, differentiate, and evaluate the library at every delay on the sample grid."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchtide.config import Settings
from torchtide.data.records import Dataset, Record
from torchtide.data.spectrum import butterworth, whittaker
from torchtide.errors import InputError
from torchtide.methods.grams import reduce_libraries
from torchtide.methods.ranges import default_range
from torchtide.model import screen
from torchtide.sampler.evidence import Regression
from torchtide.terms.evaluate import Evaluator
from torchtide.terms.library import Library
from torchtide.terms.tree import TIME

_MAX_GRAM_CELLS = 1e8


@dataclass(frozen=True)
class Reduced:
    """Columns and targets have a root mean square of one; a weight in the user's units is theta * unit."""

    library: Library
    regression: Regression
    narrowed: Callable[[Tensor], Regression]  # for some of the delays, on all the rows that those allow
    delays: Tensor  # (delays,)
    unit: Tensor  # (states, terms)
    rate_scale: Tensor  # (states,)
    filtered: list[Tensor]  # for each record, (samples, states)
    warnings: list[str]


def check_suitable(data: Dataset, library: Library, settings: Settings) -> None:
    needs = None
    if library.delay_count > 1:
        needs = "one delay"
    elif library.constant_names:
        needs = f"terms without unknown constants such as {library.constant_names[0]}"
    elif any(r.states.isnan().any() or r.inputs.isnan().any() for r in data.records):
        needs = "a value in every cell"
    elif any(((r.times.diff() / data.step - 1).abs() > 0.1).any() or len(r.times) < 8 for r in data.records):
        needs = "evenly spaced samples, eight or more in each record"
    elif settings.scale == "log":
        needs = "the linear scale"
    elif settings.cutoff and settings.cutoff * data.step > 0.5:
        needs = f"a cutoff of at most {0.5 / data.step:g}, half the sampling rate"
    if needs:
        raise InputError(f"The paper's method needs {needs}; --method auto has no such limit.")


def _low_pass(record: Record, step: float, cutoff: float | None) -> Tensor:
    """By default the pass band holds as many degrees of freedom as cross-validation finds in the signal."""
    columns = []
    for values in record.states.T:
        share = 2 * cutoff * step if cutoff else 1.2 * whittaker(values)[1] / len(values)
        columns.append(butterworth(values, share) if share < 0.8 else values)
    return torch.stack(columns, 1)


def _lags(data: Dataset, settings: Settings) -> Tensor:
    low, high = settings.delays * 2 or settings.delay_range or default_range(data, 4 * data.step)
    first, last = max(math.ceil(low / data.step - 1e-6), 1), math.floor(high / data.step + 1e-6)
    if last < first:
        first = last = max(round((low + high) / 2 / data.step), 1)
    return torch.arange(first, last + 1, device=data.like.device)


def reduce_data(data: Dataset, library: Library, settings: Settings) -> Reduced:
    filtered = [_low_pass(record, data.step, settings.cutoff) for record in data.records]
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
    edge = max(min(map(len, filtered)) // 50, 2)  # the filter and the stencil need samples on both sides
    rates = (8 * (states.roll(-1, 0) - states.roll(1, 0)) - states.roll(-2, 0) + states.roll(2, 0)) / (12 * data.step)
    inner = (place >= edge) & (left >= edge)
    rate_scale = rates[inner].square().mean(0).sqrt().clamp_min(1e-150)
    evaluator = Evaluator(probe, next(iter(probe.values())), library.functions)
    probed = torch.stack([evaluator.column(term) for term in library.terms]).nan_to_num(1, 1, 1).clamp(-1e100, 1e100)
    size = probed.square().mean(1).sqrt().clamp_min(1e-150)
    if settings.max_correlation:
        library, warnings = _prune(library, probed, settings.max_correlation, warnings)

    def regression(window: Tensor, from_rest: bool) -> Regression:
        """All delays are judged on the same rows: every row if the past is constant, else those with a past for all."""
        rows = (inner if from_rest else inner & (place >= lags[window].max())).nonzero()[:, 0]
        if len(rows) < 8:
            raise InputError("The delay range leaves too few samples that have a past: give a shorter range.")

        def library_at(part: Tensor, chosen: slice) -> Tensor:
            index = rows[chosen] - torch.minimum(part[:, None], place[rows[chosen]])
            values: dict[Any, Tensor] = {(name, 0): column[rows[chosen]] for name, column in columns.items()}
            values |= {(name, 1): column.take(index) for name, column in columns.items()}
            evaluator = Evaluator(values, table.new_empty(()).expand(index.shape), library.functions)
            stacked = torch.stack([evaluator.column(term) for term in library.terms], 1)
            return stacked.nan_to_num_(0, 0, 0).clamp_(-1e100, 1e100).div_(size[:, None])

        targets = rates[rows] / rate_scale
        gram, moment = reduce_libraries(library_at, lags[window], targets, len(size), settings.memory_mb * 2**20)
        return Regression(
            gram[:, None].expand(-1, len(data.states), -1, -1), moment, targets.square().sum(0), len(rows)
        )

    # A record may or may not start from rest. Take the reading under which the library explains more.
    whole = {rest: regression(torch.arange(len(lags), device=lags.device), rest) for rest in (False, True)}
    from_rest = min(whole, key=lambda rest: _least_unexplained(whole[rest]))
    delays = lags.to(states.dtype) * data.step
    return Reduced(
        library,
        whole[from_rest],
        partial(regression, from_rest=from_rest),
        delays,
        rate_scale[:, None] / size,
        rate_scale,
        filtered,
        warnings,
    )


def _least_unexplained(problem: Regression) -> float:
    ridge = torch.diag_embed(torch.full_like(problem.moment[:1], 1e-6 * problem.rows))
    explained = (torch.linalg.solve_ex(problem.gram + ridge, problem.moment).result * problem.moment).sum(-1)
    return float((1 - explained / problem.energy).mean(1).nan_to_num(1).min())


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
