"""A solution as piecewise polynomials, each member on its own steps."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Pieces:
    lefts: Tensor  # (members, pieces), rising; infinite where there is none yet
    scales: Tensor  # (members, pieces): one over the width; zero where there is none
    powers: Tensor  # (members, pieces, degree + 1, features): coefficients in the share of the width

    def __call__(self, times: Tensor) -> Tensor:
        """(members, times) -> (members, times, features)."""
        members, count = self.lefts.shape
        index = torch.searchsorted(self.lefts.detach().contiguous(), times.detach().contiguous()).sub_(1).clamp_min_(0)
        share = (
            ((times - self.lefts.gather(1, index)) * self.scales.gather(1, index)).to(self.powers.dtype).reshape(-1, 1)
        )
        if members > 1:
            index = index + torch.arange(0, members * count, count, device=index.device)[:, None]
        *lower, value = self.powers.flatten(0, 1).index_select(0, index.view(-1)).unbind(1)
        for coefficient in reversed(lower):
            value = coefficient.addcmul(share, value)
        return value.view(members, times.shape[1], self.powers.shape[-1])

    @staticmethod
    def of(parts: Sequence["Pieces"]) -> "Pieces":
        return Pieces(*(torch.cat(field, 1) for field in zip(*(vars(part).values() for part in parts), strict=True)))

    def part(self, first: int, stop: int | None = None) -> "Pieces":
        return Pieces(*(field[:, first:stop] for field in vars(self).values()))

    def end_rates(self) -> "Pieces":
        """In place of the powers, the rates at both ends. A whole solve's are kept, so in few bytes."""
        powers, scales = self.powers.detach(), self.scales.detach().clone()
        last = torch.arange(powers.shape[2], dtype=powers.dtype, device=powers.device) @ powers
        rates = torch.stack([powers[:, :, 1], last], 2) * scales[..., None, None]
        return Pieces(self.lefts.detach().clone(), scales, rates.float())

    def needless(self, oldest: Tensor) -> int:
        """How many of the first pieces no member reads, from its `oldest` time on."""
        return max(int((self.lefts.detach() < oldest[:, None]).sum(1).min()) - 1, 0)

    def joined(self, later: "Pieces") -> "Pieces":
        return Pieces.of([self, later])
