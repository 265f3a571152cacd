"""The paper's data reduction: filter, differentiate, and evaluate the library at every delay on the sample grid."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchtide.config import Settings
from torchtide.data.records import Dataset, Record
from torchtide.errors import InputError
from torchtide.methods.grams import reduce_libraries
from torchtide.methods.ranges import default_range
from torchtide.methods.spectrum import butterworth, whittaker
from torchtide.sampler.evidence import Regression
from torchtide.terms import screen
from torchtide.terms.evaluate import Evaluator
from torchtide.terms.library import Library

_MAX_GRAM_CELLS = 1e8


@dataclass(frozen=True)
class Reduced:
    """Columns and targets have a root mean square of one; a weight in the user's units is theta * unit."""

    library: Library
    regression: Regression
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
    check_suitable(data, library, settings)
    filtered = [_low_pass(record, data.step, settings.cutoff) for record in data.records]
    states = torch.cat(filtered)
    table = torch.cat([states, torch.cat([record.inputs for record in data.records])], 1)
    columns = dict(zip(data.states + data.inputs, table.T.contiguous(), strict=True))
    probe = screen.probe_values(columns, 1)
    library, warnings = screen.set_aside(library, screen.unusable_terms(library, [probe]))
    lags = _lags(data, settings) if library.delay_count else _lags(data, settings)[:1] * 0
    if len(lags) * len(library.terms) ** 2 * len(data.states) > _MAX_GRAM_CELLS:
        raise InputError(f"{len(lags):,} candidate delays are too many for the paper's method: narrow --delay-range.")

    # Every delay is judged on the same rows: those that have a past for the longest.
    place = torch.cat([torch.arange(len(part), device=lags.device) for part in filtered])
    left = torch.cat([torch.arange(len(part), device=lags.device).flip(0) for part in filtered])
    rows = ((place >= max(int(lags[-1]), 2)) & (left >= 2)).nonzero()[:, 0]
    if len(rows) < 8:
        raise InputError("The delay range leaves too few samples that have a past: give a shorter range.")
    rates = (8 * (states[rows + 1] - states[rows - 1]) - states[rows + 2] + states[rows - 2]) / (12 * data.step)
    rate_scale = rates.square().mean(0).sqrt().clamp_min(1e-150)

    def library_at(part: Tensor, chosen: slice) -> Tensor:
        index = rows[chosen] - part[:, None]
        values: dict[Any, Tensor] = {(name, 0): column[rows[chosen]] for name, column in columns.items()}
        values |= {(name, 1): column.take(index) for name, column in columns.items()}
        evaluator = Evaluator(values, table.new_empty(()).expand(index.shape), library.functions)
        return (
            torch.stack([evaluator.column(term) for term in library.terms], 1)
            .nan_to_num_(0, 0, 0)
            .clamp_(-1e100, 1e100)
        )

    gram, moment = reduce_libraries(
        library_at, lags, rates / rate_scale, len(library.terms), settings.memory_mb * 2**20
    )
    size = (gram.diagonal(dim1=1, dim2=2).mean(0) / len(rows)).sqrt().clamp_min(1e-150)
    gram = (gram / size / size[:, None])[:, None].expand(-1, len(data.states), -1, -1)
    regression = Regression(gram, moment / size, (rates / rate_scale).square().sum(0), len(rows))
    if settings.max_correlation:
        library, warnings = _prune(
            library, library_at(lags[len(lags) // 2, None], slice(None))[0], settings.max_correlation, warnings
        )
    return Reduced(
        library,
        regression,
        lags.to(states.dtype) * data.step,
        rate_scale[:, None] / size,
        rate_scale,
        filtered,
        warnings,
    )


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
