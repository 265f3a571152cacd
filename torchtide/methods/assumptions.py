"""Records that break what every equation of a search assumes. Each finding is the text of a warning."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.data.records import Dataset
from torchtide.engine.outcome import Z95, Component, Outcome

_JUMP = 6.0  # times the usual change between samples; a normal one is never so large
_SUDDEN = 3.0  # times the changes just before and after it
_MATERIAL = 0.1  # of all squared changes
_FAR_FROM_ZERO = 3000.0  # sds, beyond which rounding in the Gram matrix of the terms begins to show


def _jump_times(times: Tensor, values: Tensor, step: float) -> Tensor:
    """Of the changes that are complete within one sample, and stay. An outlier comes back, and a swing takes time."""
    times, values = times[values.isfinite()], values[values.isfinite()]
    if len(values) < 2:
        return times[:0]
    sizes = values.diff().abs()
    around, usual = pad(sizes, (1, 1), value=torch.inf), sizes.quantile(0.95) / Z95
    is_jump = (sizes > _JUMP * usual) & (sizes > _SUDDEN * around[:-2].maximum(around[2:])) & (times.diff() < 2 * step)
    return times[1:][is_jump & (sizes[is_jump].square().sum() > _MATERIAL * sizes.square().sum())]


def _jumps(data: Dataset, leader: Component) -> str:
    """Normal forcing cannot make a jump, so a model that bends to fit a few of them wins by far."""
    if leader.exact or leader.form.plant:  # an input may reach a plant's output at once
        return ""
    for column, state in enumerate(data.states):
        times = torch.cat([_jump_times(record.times, record.states[:, column], data.step) for record in data.records])
        if len(times):
            return (
                f"{state} jumps from one sample to the next {len(times)} time(s), first at {float(times[0]):.10g}. No "
                "equation that was weighed can jump, so the terms may only imitate that, and the verdict is withheld. "
                "Give the cause of the jumps as an input, or fit the parts between them as separate records."
            )
    return ""


def _far_from_zero(data: Dataset, own_terms: bool) -> str:
    """The default terms are written about the record's level."""
    for state in data.states if own_terms else ():
        values = data.column(state)
        if (level := values[values.isfinite()].mean()).abs() > _FAR_FROM_ZERO * values[values.isfinite()].std():
            return (
                f"{state} lies so far from zero, beside its swings, that your terms cannot be told apart. The weights "
                f"and delays are unreliable, and the verdict is withheld. Subtract {float(level):.6g} from it first."
            )
    return ""


def broken_assumption(data: Dataset, outcome: Outcome, own_terms: bool) -> str:
    if not outcome.weighed:  # only a search among equations and plants has any
        return ""
    leader = max(outcome.components, key=lambda component: component.probability)
    return _far_from_zero(data, own_terms) or _jumps(data, leader)
