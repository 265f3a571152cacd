"""Values of an input that lie far beyond all its others. The outputs tell a real pulse from a fault of the log."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.data.records import Dataset
from torchtide.data.signals import interpolate
from torchtide.errors import MIN_SAMPLES, Caution
from torchtide.prepare.outliers import LONGEST_ANSWER, NAMED, OUTLIER_COST, RARE, WILD, wild_values

_OWN_LAGS, _ROWS = 4, 4000  # of an output in its regression; and about the most rows of each kind in that


def _sets_apart(values: Tensor, trusted: int) -> list[Tensor]:
    """Masks of the few values that are wild beside all the rest, the widest first. The first `trusted` are in none."""
    distances = (values - values.nanmedian()).abs()
    rows = values.isfinite().nonzero()[:, 0]
    rows = rows[distances[rows].argsort()]
    widths = (values[rows].cummax(0).values - values[rows].cummin(0).values)[:-1]
    gaps = ((distances[rows].diff() > WILD * widths) & (widths > 0)).nonzero()[:, 0]
    masks = [distances > distances[rows[gap]] for gap in gaps if len(rows) - 1 - gap <= math.ceil(RARE * len(rows))]
    return [mask for mask in masks if not mask[:trusted].any()]


def _log_likelihoods(output: Tensor, readings: list[Tensor], firsts: Tensor, wild: Tensor) -> Tensor:
    """Of the output's regression on its own past and on each reading of the input; and last, on its own past alone.

    Each takes the number of the input's lags that is best by Akaike's criterion. `firsts` has each record's first row.
    """
    places = torch.arange(len(output), device=output.device)
    lags = places[: min(int(output.isfinite().sum()) // 4, LONGEST_ANSWER)]
    since = places - places.where(wild, -len(output)).cummax(0).values
    may_answer = (since > 0) & (since < len(lags))
    rows = (output.isfinite() & (may_answer | ~wild_values(output))).nonzero()[:, 0]
    starts, order = torch.searchsorted(rows, firsts[rows]), places[: len(rows)]
    usual = order % (1 + len(rows) // _ROWS) == 0
    order = order[(order > starts) & (usual | (may_answer[rows] & (may_answer[rows].cumsum(0) < _ROWS)))]
    if len(order) < 2 * (_OWN_LAGS + 1):
        return output.new_zeros(len(readings) + 1)
    values = output[rows] - output[rows].mean()
    own = pad(values[(order[:, None] - 1 - places[:_OWN_LAGS]).maximum(starts[order, None])], (1, 0), value=1.0)
    earlier = (rows[order, None] - lags[: len(order) // 4]).maximum(firsts[rows[order], None])
    scores = []
    for reading in readings:
        table = torch.cat([own, reading[earlier] - reading.median(), values[order, None]], 1)
        table = table / table.norm(dim=0).clamp_min(1e-300)
        ridge = 1e-10 * torch.eye(table.shape[1], dtype=table.dtype, device=table.device)
        # The factor's last row has what each column explains beyond those before it.
        parts = torch.linalg.cholesky(table.T @ table + ridge)[-1].square()
        left = parts.flip(0).cumsum(0).flip(0)[own.shape[1] :]
        scores.append(-len(order) / 2 * left.log() - places[: len(left)])
    return torch.stack([*(score.max() for score in scores), scores[0][0]])


def _are_answered(values: Tensor, wild: Tensor, apart: Tensor, outputs: Tensor, firsts: Tensor) -> bool | None:
    """None if the outputs answer neither the `wild` values nor the others. All that are `apart` are not yet trusted."""
    places, usual = torch.arange(len(values)).to(values), values[values.isfinite() & ~apart]
    low, high = usual.aminmax()

    def filled(known: Tensor) -> Tensor:
        return interpolate(places[known], values[known], places)

    logged, without = filled(values.isfinite() & (wild | ~apart)), filled(values.isfinite() & ~apart)
    saturated = logged.clamp(low - 2 * (high - low), high + 2 * (high - low))  # an answer need not be in proportion
    scores = outputs.new_zeros(4)
    for output in outputs.T[outputs.isfinite().sum(0) >= MIN_SAMPLES]:
        scores += _log_likelihoods(output, [logged, saturated, without], firsts, wild)
    if scores[:2].max() > scores[2] + OUTLIER_COST:
        return True
    return False if scores[2] > scores[3] + OUTLIER_COST else None


def _cells(data: Dataset, name: str, marked: Tensor) -> str:
    times, records = torch.cat([r.times for r in data.records]), zip(data.record_names, data.records, strict=True)
    owners = [f" in record {label}" * (len(data.records) > 1) for label, record in records for _ in record.times]
    rows = marked.nonzero()[:, 0].tolist()
    cells = [f"{float(data.column(name)[k]):.4g} at {float(times[k]):.10g}{owners[k]}" for k in rows[:NAMED]]
    return f"The input {name} is {', '.join(cells)}{', and more' * (len(rows) > NAMED)}, far beyond its other values."


def without_wild_inputs(data: Dataset, name: str, fitted: Dataset | None = None) -> Dataset:
    """With NaN for the wild values of this input that no output answers. `fitted` data show what is usual."""
    parts = [fitted, data] if fitted else [data]
    values, trusted = torch.cat([part.column(name) for part in parts]), fitted.row_count if fitted else 0
    if not (sets := _sets_apart(values, trusted)):
        return data
    records = [record for part in parts for record in part.records]
    sizes = values.new_tensor([len(record.times) for record in records]).long()
    firsts, outputs = (sizes.cumsum(0) - sizes).repeat_interleave(sizes), torch.cat([r.states for r in records])
    # A level that lasts to the end of its record is a step. One that is all a record has is that record's own.
    lasting = [
        (mask | part.isnan()).flip(0).cummin(0).values.flip(0) & mask
        for mask, part in zip(sets[0].split(sizes.tolist()), values.split(sizes.tolist()), strict=True)
    ]
    known = [int(part.isfinite().sum()) for part in values.split(sizes.tolist())]
    steps = torch.cat([run & (run.sum() >= min(2, count)) for run, count in zip(lasting, known, strict=True)])
    out, doubted = torch.zeros_like(steps), torch.zeros_like(steps)
    for apart, further in zip(sets, [*sets[1:], out.clone()], strict=True):
        if (wild := apart & ~further & ~steps).any():
            answered = _are_answered(values, wild, (apart & ~steps) | out, outputs, firsts)
            out, doubted = out | (wild & (answered is False)), doubted | (wild & (answered is None))
    fates = (
        (out[trusted:], "No output has answered that, so it was left out. Check the log."),
        (
            doubted[trusted:],
            "The outputs cannot show whether that is real, so it was kept. Empty the cell if it is not.",
        ),
    )
    notes = [Caution(f"{_cells(data, name, marked)} {fate}") for marked, fate in fates if marked.any()]
    data = data.with_column(name, values.masked_fill(out, torch.nan)[trusted:])
    return replace(data, notes=(*data.notes, *notes))
