"""What is known of how each value of a column was measured."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchtide.data.records import Dataset, looseness_of
from torchtide.prepare.error_bars import known_sds, relative_sds
from torchtide.prepare.windows import window_length


def true_measurements(values: Tensor, looseness: Tensor | None) -> Tensor:
    """(rows,): which hold a value that does not merely stand for a limit."""
    return values.isfinite() if looseness is None else values.isfinite() & looseness.isnan()


@dataclass(frozen=True)
class Measuring:
    sds: Tensor | float = 0.0  # (rows,): the known errors
    looseness: Tensor | None = None  # (rows,): the sd of a pseudo-measurement over the noise's, and NaN for a true one
    window: float = 0.0

    @staticmethod
    def of(data: Dataset, state: str) -> "Measuring":
        looseness = data.column(looseness_of(state)) if looseness_of(state) in data.annotations else None
        return Measuring(known_sds(data, state), looseness, window_length(data, state))

    def least_noise(self, values: Tensor, gains: Tensor) -> float:
        """The root mean square of the true measurements' known errors, in the unit of the `values`."""
        is_true = true_measurements(values, self.looseness)
        return float((self.sds / gains)[is_true].square().mean().sqrt().nan_to_num(0))

    def relative_sds(self, values: Tensor, gains: Tensor) -> Tensor:
        """(rows,): over the noise of the true measurements. The `gains` lead from the `values` to the user's units."""
        if self.looseness is None:
            return relative_sds(values, self.sds / gains)
        is_true = self.looseness.isnan()
        return relative_sds(values.where(is_true, torch.nan), self.sds / gains).where(is_true, self.looseness)
