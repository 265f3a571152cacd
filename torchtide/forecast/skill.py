"""Scores of forecasts from many origins, and tests of their one-step errors."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from scipy.special import chdtrc, fdtrc
from torch import Tensor

from torchtide.forecast.origins import Hindcast

_LAGS, _SAMPLES_FOR_A_LAG = 20, 5


def _number(value: Tensor) -> float | None:
    return float(value) if value.isfinite() else None


def _rms(errors: Tensor, variances: Tensor) -> Tensor:
    return ((errors.square() / variances).sum() / variances.reciprocal().sum()).sqrt()


def lead_scores(parts: Sequence[Hindcast], column: int, lead: int) -> dict[str, Any]:
    """Over the origins whose target was measured. A forecast that ran away counts as a miss.

    Both forecasts are weighed alike, by the noise of the target and of the last value.
    """
    tables = []
    for part in parts:
        values, ahead = part.record.states[:, column], part.leads[lead]
        rows = torch.arange(len(values), device=values.device)
        both = torch.stack([values, part.variances[:, column]])
        last, before = both[:, (rows * values.isfinite()).cummax(0).values[part.origins]]
        truth, own = torch.nn.functional.pad(both, (0, lead), value=torch.nan)[:, part.origins + lead]
        table = torch.stack(
            [truth, last, own + before, *(band[:, column] for band in (ahead.mean, ahead.lo, ahead.hi))]
        )
        tables.append(table[:, truth.isfinite() & ~ahead.lo[:, column].isnan()])
    truth, last, variances, mean, lo, hi = torch.cat(tables, 1)
    return {
        "rmse": _number(_rms(mean - truth, variances)),
        "coverage": _number(((lo <= truth) & (truth <= hi)).double().mean()),
        "last_value": _number(_rms((last - truth)[last.isfinite()], variances[last.isfinite()])),
        "origins": len(truth),
    }


def free_run_fit(parts: Sequence[Hindcast], column: int) -> float | None:
    tables = (
        torch.stack([p.record.states, p.free_run, p.variances])[:, int(p.origins[0]) + 1 :, column] for p in parts
    )
    table = torch.cat([*tables], 1)
    truth, run, variances = table[:, table[0].isfinite()]
    mean = (truth / variances).sum() / variances.reciprocal().sum()
    return _number(100 * (1 - _rms(run - truth, variances) / _rms(truth - mean, variances)))


def _decorrelated(errors: Tensor, columns: Tensor) -> Tensor:
    """`columns`, (samples, any), rid of the correlation that the doubt in the parameters gives `errors`, (samples,
    draws).

    All one-step errors share the error of the parameters. A test that ignored this would reject a right model.
    """
    apart = (errors - errors.mean(1, True)) / math.sqrt(max(errors.shape[1] - 1, 1))
    directions, sizes, _ = torch.linalg.svd(apart, full_matrices=False)
    return columns - directions @ ((1 - (1 + sizes.square()).rsqrt())[:, None] * (directions.T @ columns))


def one_step_errors(parts: Sequence[Hindcast], column: int) -> tuple[Tensor, Tensor]:
    """(samples, draws), and which rows of the records those are."""
    errors = torch.cat([part.errors[..., column] for part in parts])
    seen = errors.isfinite().all(1)
    return errors[seen], seen


def autocorrelations(errors: Tensor) -> Tensor:
    """At the lags from one on. The mean is not taken out, so that a bias shows."""
    white = _decorrelated(errors, errors.mean(1, True))[:, 0]
    lags = range(1, min(_LAGS, len(white) // _SAMPLES_FOR_A_LAG) + 1)
    return white.new_tensor([float(white[lag:] @ white[:-lag] / (white @ white)) for lag in lags])


def whiteness(errors: Tensor) -> float | None:
    """The p-value of the test of Ljung and Box; None if the samples are too few."""
    if len(errors) < 2 * _SAMPLES_FOR_A_LAG:
        return None
    count, correlations = len(errors), autocorrelations(errors)
    lags = torch.arange(1, len(correlations) + 1, device=errors.device)
    return float(chdtrc(len(lags), float(count * (count + 2) * (correlations.square() / (count - lags)).sum())))


def independence(parts: Sequence[Hindcast], column: int, index: int, reach: int) -> float | None:
    """The p-value of the F test that the past of an input predicts the errors, over a delay of `reach` samples and
    more.

    The present input is left out, since a controller makes that from the present error.
    """
    errors, seen = one_step_errors(parts, column)
    count = min(_LAGS + reach, len(errors) // _SAMPLES_FOR_A_LAG)
    if count < 2:
        return None
    blocks = []
    for values in (part.record.inputs[:, index] for part in parts):
        rows, known = torch.arange(len(values), device=values.device), values.isfinite()
        held = values[(rows * known).cummax(0).values].nan_to_num(float(values[known][0]))
        blocks.append(held[(rows[:, None] - torch.arange(1, count + 1, device=rows.device)).clamp_min(0)])
    design = torch.cat(blocks)[seen]
    table = _decorrelated(errors, torch.cat([errors.mean(1, True), design - design.mean(0)], 1))
    directions, sizes, _ = torch.linalg.svd(table[:, 1:], full_matrices=False)
    if not (rank := int((sizes > 1e-8 * sizes[0]).sum())):
        return None
    explained, total = float((table[:, 0] @ directions[:, :rank]).square().sum()), float(table[:, 0].square().sum())
    spare = len(errors) - rank
    return float(fdtrc(rank, spare, explained / rank / max((total - explained) / spare, 1e-300)))
