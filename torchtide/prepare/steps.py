"""Between uneven samples, an input's step may have come at any time in the gap. Its middle is unbiased."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtide.data.signals import keeps_its_levels

_JITTER = 0.15  # of the usual gap, by which the rows of an even record may miss their times
_MOSTLY = 0.9  # of the gaps
Samples = tuple[Tensor, Tensor]  # the times and the values of one record, with no NaN


def samples_of(times: Tensor, values: Tensor) -> Samples:
    return times[values.isfinite()], values[values.isfinite()]


class Steps(NamedTuple):
    """Of one held input, for each gap between its samples in all records."""

    sizes: Tensor
    lateness: Tensor  # of the sample that shows the step, on average
    variances: Tensor  # of that

    @staticmethod
    def of(records: Sequence[Samples]) -> "Steps":
        """An input that is logged only when it changes is set at its samples.

        So is one on even times, where only the rows that are missing leave doubt.
        """
        gaps, sizes = (torch.cat([part.diff() for part in parts]) for parts in zip(*records, strict=True))
        counts, least = gaps / (usual := gaps[gaps > 0].median()), 0 * usual
        if ((counts - counts.round()).abs() < _JITTER).double().mean() > _MOSTLY:
            gaps, least = counts.round() * usual, usual
        is_open = (sizes != 0) & (gaps > least) & keeps_its_levels(sizes)
        lateness, variances = (gaps - least) / 2, (gaps.square() - least.square()) / 12
        return Steps(sizes, lateness.where(is_open, 0.0), variances.where(is_open, 0.0))

    @property
    def in_doubt(self) -> int:
        """How many steps have no known time."""
        return int(self.lateness.count_nonzero())

    def in_a_delay(self) -> tuple[float, float]:
        """The mean and the sd of the lateness, averaged as a fit weighs the steps: by their squared sizes."""
        weights = (self.sizes.square() / self.sizes.square().sum()).nan_to_num(0)
        return float(weights @ self.lateness), float((weights.square() @ self.variances).sqrt())


def centred(records: Sequence[Samples]) -> list[Samples]:
    """With a further sample in the middle of each gap that has such a step."""
    found, parts = [], Steps.of(records).lateness.split([len(times) - 1 for times, _ in records])
    for (times, values), late in zip(records, parts, strict=True):
        times, order = torch.cat([times, (times[1:] - late)[late > 0]]).sort(stable=True)
        found.append((times, torch.cat([values, values[1:][late > 0]])[order]))
    return found
