"""A solution as piecewise polynomials, each member on its own steps."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Pieces:
    lefts: Tensor  # (members, pieces), rising; infinite where there is none yet
    scales: Tensor  # (members, pieces): one over the width
    powers: Tensor  # (members, pieces, degree + 1, features): coefficients in the share of the width

    def __call__(self, times: Tensor) -> Tensor:
        """(members, times) -> (members, times, features)."""
        members, count = self.lefts.shape
        index = torch.searchsorted(self.lefts.detach(), times.detach().contiguous()).sub_(1).clamp_min_(0)
        share = (
            ((times - self.lefts.gather(1, index)) * self.scales.gather(1, index)).to(self.powers.dtype).reshape(-1, 1)
        )
        if members > 1:
            index = index + torch.arange(0, members * count, count, device=index.device)[:, None]
        *lower, value = self.powers.flatten(0, 1).index_select(0, index.view(-1)).unbind(1)
        for coefficient in reversed(lower):
            value = coefficient.addcmul(share, value)
        return value.view(members, -1, self.powers.shape[-1])

    def joined(self, later: "Pieces", drop: int = 0) -> "Pieces":
        """Without the first `drop` pieces."""
        pairs = zip(vars(self).values(), vars(later).values(), strict=True)
        return Pieces(*(torch.cat([own[:, drop:], other], 1) for own, other in pairs))
