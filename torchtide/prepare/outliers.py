"""Lone values that are faults of the measurement, and no part of the signal."""

import math
from collections.abc import Sequence

import torch
from scipy.special import bdtrc
from torch import Tensor
from torch.nn.functional import pad

from torchtide.data.records import Record

OUTLIER_COST = math.log(100)  # one sample in a hundred, a priori
LONGEST_ANSWER = 250  # rows between a spike and its cause or effect in some column
WILD, RARE = 5, 0.03  # widths of the other values by which a wild one lies out; and the most that do, as a share
NAMED = 8  # in a warning
BY_CHANCE = 1e-3  # the probability with which a test on the columns may find a pattern that is not there


def table_of(records: Sequence[Record]) -> Tensor:
    """(rows, states and inputs)."""
    return torch.cat([torch.cat([record.states, record.inputs], 1) for record in records])


def _local_median(values: Tensor, reach: int = 2) -> Tensor:
    if len(values) <= reach:
        return values
    return pad(values[None], (reach, reach), mode="reflect")[0].unfold(0, 2 * reach + 1, 1).median(1).values


def cost_of_outliers(count: int, span: float) -> float:
    """Minus the log density of so many, if each may fall anywhere in this `span`."""
    return count * (OUTLIER_COST + math.log(span))


def log_density_of_outliers(count: int, kept: Tensor) -> float:
    """Each is taken to fall anywhere in the range of the `kept` values. Every scorer pays this for them."""
    return -cost_of_outliers(count, float(kept.max() - kept.min()) or 1.0) if len(kept) else 0.0


def _are_events(spikes: Tensor, table: Tensor) -> bool:
    """Whether some column of the `table`, (rows, columns), jumps at one lag before or after most of these rows.

    A lag of zero does not count, since one fault of a logger can spoil a whole row.
    """
    rows, reach = spikes.nonzero()[:, 0], min(len(table) // 4, LONGEST_ANSWER)
    if len(rows) < 3 or reach < 1:
        return False
    before = pad(table.T[None], (3, 0), mode="replicate")[0].unfold(1, 3, 1)[:, :-1].nanmedian(2).values
    jumps = (table.T - before).abs().nan_to_num(0)
    large = jumps > jumps.topk(min(3 * len(rows), len(table))).values[:, -1:]
    hits = pad(large, (reach, reach)).unfold(1, 2 * reach + 1, 1)[:, rows].sum(1)
    hits[:, reach] = 0
    chance = bdtrc(int(hits.max()) - 1, len(rows), min(3 * len(rows) / len(table), 1.0)) * hits.numel()
    return bool(chance < BY_CHANCE and 2 * hits.max() > len(rows))


def _unless_events(spikes: Tensor, values: Tensor, table: Tensor) -> Tensor:
    """In a column that mostly rests at exactly one value, the spikes are all the signal that there is."""
    seen = values[values.isfinite()]
    rests = (seen == seen.median()).double().mean() > 0.5
    return spikes & ~(rests | _are_events(spikes, table))


def wild_values(values: Tensor, table: Tensor | None = None) -> Tensor:
    """Lone values so far out that they would wreck even the first estimate of the scale.

    The `table` has all columns in the same rows. Without it, only this column can show its spikes to be events.
    """
    seen = values.isfinite()
    ordered = values[seen].sort().values
    width = ordered[int((1 - RARE) * (len(ordered) - 1))] - ordered[math.ceil(RARE * (len(ordered) - 1))]
    far = (values[seen] - _local_median(values[seen])).abs() > WILD * width
    spikes = torch.zeros_like(seen).masked_scatter_(seen, far & (width > 0))
    return _unless_events(spikes, values, values[:, None] if table is None else table)


def outliers_among(values: Tensor, errors: Tensor, table: Tensor, sds: Tensor | None = None) -> Tensor:
    """Lone values far from what the other samples predict, where the signal itself is not moving as fast.

    The `values` are standardised, and the `errors` are those of that prediction. No value is an outlier that is as
    near as its known error, in `sds`, lets one expect.
    """
    seen = values.isfinite()
    if seen.sum() < 10:
        return torch.zeros_like(seen)
    errors = errors[seen]
    spread = (1.4826 * errors.abs().median()).maximum(errors.new_zeros(()) if sds is None else sds[seen])
    speed = _local_median(pad(values[seen].diff().abs(), (0, 1)), 4)
    threshold = torch.maximum(spread * max(4.5, math.sqrt(2 * math.log(len(errors))) + 0.8), 3 * speed).clamp_min(0.1)
    lone = (errors.abs() > threshold) & ((errors - _local_median(errors)).abs() > 0.75 * threshold)
    spike = (values[seen] - _local_median(values[seen])).abs() > 0.4 * threshold
    return _unless_events(torch.zeros_like(seen).masked_scatter_(seen, lone & spike), values, table)
