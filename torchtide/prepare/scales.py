"""The scale on which a column's noise is even: the linear one, or the log scale about zero or about a floor."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import torch
from torch import Tensor

from torchtide.errors import InputError

LOG_SCALE_MARGIN = 5.0  # nats by which the log scale must win
_FLOORS = (0.03, 0.1, 0.3, 1.0)  # sds by which the zero of a log scale may lie under the least value
_INTERPOLATING = 0.4  # degrees of freedom for each sample, beyond which a smoother leaves no residuals to judge by


@dataclass(frozen=True)
class Scale:
    """z = (T(x) - centre) / spread for each state, where T(x) is x or log(x + offset)."""

    centre: Tensor
    spread: Tensor
    is_log: Tensor
    offset: Tensor

    @staticmethod
    def joined(scales: Sequence["Scale"]) -> "Scale":
        return Scale(*(torch.cat([getattr(scale, field.name) for scale in scales]) for field in fields(Scale)))

    @cached_property
    def logs(self) -> tuple[bool, ...]:
        return tuple(self.is_log.flatten().tolist())

    @property
    def any_log(self) -> bool:
        return any(self.logs)

    def standardise(self, x: Tensor) -> Tensor:
        return (torch.where(self.is_log, (x + self.offset).log(), x) - self.centre) / self.spread

    def restore(self, z: Tensor) -> Tensor:
        level = torch.addcmul(self.centre, z, self.spread)
        return torch.where(self.is_log, level.exp() - self.offset, level) if self.any_log else level

    def gain(self, x: Tensor) -> Tensor:
        """dx/dz."""
        return self.spread * torch.where(self.is_log, x + self.offset, 1.0) if self.any_log else self.spread


def make_scale(values: Tensor, log: bool, offset: Tensor | None = None) -> Scale:
    seen = values[values.isfinite()]
    if offset is None:  # counts of zero get half the smallest count
        offset = seen[seen > 0].min() / 2 if log and seen.min() <= 0 else seen.new_zeros(())
    levels = (seen + offset).log() if log else seen
    return Scale(levels.mean()[None], levels.std()[None], seen.new_full((1,), log, dtype=torch.bool), offset[None])


def _evening(errors: Tensor, levels: Tensor) -> Tensor:
    """The nats that errors gain if their sd is a multiple of the `levels`, (..., samples), and not constant."""
    levels = levels.maximum(0.05 * levels.mean(-1, True))
    return len(errors) * (errors.std().log() - (errors / levels).std(-1).log() - levels.log().mean(-1))


def floor_offsets(seen: Tensor) -> Tensor:
    """What may be added to the values, to put the zero of a log scale a little under the least."""
    return seen.std() * seen.new_tensor(_FLOORS) - seen.min()


def offset_for_logs(seen: Tensor, fitted: Tensor, dof: float) -> Tensor | None:
    """What to add to the values, if their errors grow with the height over a floor that is not zero.

    A smoother of that many `dof` may run through the samples, and then their changes stand for the errors.
    """
    errors, levels = (
        (seen.diff(), (seen[1:] + seen[:-1]) / 2) if dof > _INTERPOLATING * len(seen) else (seen - fitted, fitted)
    )
    offsets = floor_offsets(seen)
    gains = _evening(errors, levels + offsets[:, None]) - math.log(len(_FLOORS))
    at_zero = _evening(errors, levels).clamp_min(0) if seen.min() >= 0 else 0
    return offsets[gains.argmax()] if gains.max() > at_zero + LOG_SCALE_MARGIN else None


def log_offsets(seen: Tensor, fitted: Tensor, dof: float, floors: bool) -> list[Tensor | None]:
    """Of the log scales that are worth a fit, given a smoother on the linear one. None is for the true zero."""
    positive = seen.min() >= 0 and seen.max() >= 2 * seen.min() and (seen == 0).sum() <= 0.3 * len(seen)
    found: list[Tensor | None] = []
    if positive and (_evening(seen - fitted, fitted) > -2 * LOG_SCALE_MARGIN or dof > _INTERPOLATING * len(seen)):
        found.append(None)
    if floors and (offset := offset_for_logs(seen, fitted, dof)) is not None:
        found.append(offset)
    return found


def check_scale(name: str, values: Tensor, choice: str) -> None:
    if choice == "log" and (values < 0).any():
        raise InputError(f"Column {name} has negative values, so it cannot be fitted on the log scale.")
