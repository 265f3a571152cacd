"""The measurement model y = B z + noise, on the scale where the noise is even."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.data.records import Record
from torchtide.engine.path.grid import POINTS, Grid, Stencil
from torchtide.prepare.scales import Scale


def sample_stencil(grid: Grid, records: Sequence[Record]) -> Stencil:
    """B, for the rows of all records."""
    first = grid.starts.repeat_interleave(grid.starts.new_tensor([len(r.times) for r in records]))
    return grid.centred(first, torch.cat([r.times - r.times[0] for r in records]) / grid.step)


def _innovations(grid: Grid, stencil: Stencil, values: Tensor, memory: float) -> tuple[Stencil, Tensor, float]:
    """Each row less what the one before predicts of its noise, which leaves independent noise of the same sd."""
    places, first = (stencil.weights * stencil.index).sum(1), stencil.index[:, 0]
    gaps, seen = places - places.roll(1), values.isfinite()
    linked = (gaps > 1e-6) & (gaps < 1.5) & (grid.record[first] == grid.record[first].roll(1))
    linked &= (seen == seen.roll(1, 0)).all(1)
    share = (memory ** (gaps / gaps[linked].median()).clamp_min(0.1)).where(linked, 0.0)[:, None]
    gain = (1 - share.square()).rsqrt()
    before = grid.weights_at((places.roll(1) - first).where(linked, 0.0))
    rows = (values - share * values.roll(1, 0).nan_to_num(0)) * gain
    return Stencil(stencil.index, (stencil.weights - share * before) * gain), rows, float((gain.log() * seen).sum())


class Observations:
    """B'B, B'y and y'y for each state. After this, nothing costs anything in the number of samples."""

    def __init__(
        self, grid: Grid, stencil: Stencil, values: Tensor, weights: Tensor | float = 1.0, memory: float = 0.0
    ) -> None:
        """`memory` is the correlation of the noise over the usual time between samples."""
        self.stencil, self.values, self.weights, self.memory, seen = stencil, values, weights, memory, values.isfinite()
        self.log_jacobian = 0.0
        if memory:
            stencil, values, self.log_jacobian = _innovations(grid, stencil, values, memory)
        values, states = torch.where(seen, values, 0.0), values.shape[1]
        self._rows = stencil, values, seen * weights
        self.count, self.energy = seen.sum(0, dtype=values.dtype), (weights * values.square()).sum(0)
        self.moment = values.new_zeros(grid.size, states)
        self.band = values.new_zeros(grid.size, POINTS, states)  # B'B[j, j - POINTS + 1 + k]
        for k in range(POINTS):
            nodes, weight = stencil.index[:, k], stencil.weights[:, k, None] * seen * weights
            self.moment.index_add_(0, nodes, weight * values)
            self.band[:, POINTS - 1 - k :].index_add_(0, nodes, stencil.weights[:, : k + 1, None] * weight[:, None])
        above = [pad(self.band[k:, POINTS - 1 - k], (0, 0, 0, k)) for k in range(1, POINTS)]
        full = [*self.band.unbind(1), *above]
        self._full = torch.stack(full, -1)
        # Samples that lie on nodes fill the main diagonal alone.
        filled = (self._full.abs().amax((0, 1)) > 1e-11).tolist()
        self._diagonals = {k: part[..., None] for k, part in enumerate(full) if k == POINTS - 1 or filled[k]}

    @cached_property
    def jitter(self) -> float:
        """By how many nodes the time between samples usually varies; zero for even times, even with some gaps."""
        gaps = (self.stencil.weights * self.stencil.index).sum(1).diff()
        usual = 2 * float((gaps - gaps.median()).abs().median())
        return usual if usual > 1e-6 else 0.0

    def times(self, paths: Tensor) -> Tensor:
        """B'B paths, for paths of shape (members, nodes, states, columns)."""
        if len(self._diagonals) == 1:
            return paths * self._diagonals[POINTS - 1]
        padded = pad(paths, (0, 0, 0, 0, POINTS - 1, POINTS - 1))
        if paths.shape[-1] == 1:
            return (padded[..., 0].unfold(1, 2 * POINTS - 1, 1) * self._full).sum(-1, keepdim=True)
        total = torch.zeros_like(paths)
        for offset, diagonal in self._diagonals.items():
            total.addcmul_(padded.narrow(1, offset, paths.shape[1]), diagonal)
        return total

    def squared_errors(self, path: Tensor) -> Tensor:
        """(nodes, states): those of the samples, each at its nearest node."""
        stencil, values, weights = self._rows
        nodes = stencil.index.gather(1, stencil.weights.abs().argmax(1, True))[:, 0]
        return torch.zeros_like(path).index_add_(0, nodes, (values - stencil(path)).square() * weights)

    def misfit(self, path: Tensor) -> tuple[Tensor, Tensor]:
        """With e = y - B z: e'e as (members, states), and B'e."""
        pull = self.moment - self.times(path[..., None])[..., 0]
        return (self.energy - (path * (self.moment + pull)).sum(1)).clamp_min(0), pull


def noise_in_user_units(scale: Scale, log_noise: Tensor, path: Tensor) -> Tensor:
    """(states,): the noise's standard deviation; on the log scale, its root mean square along the path."""
    return log_noise.exp() * scale.gain(scale.restore(path)).expand(path.shape).square().mean(0).sqrt()
