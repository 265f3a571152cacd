"""The measurement model y = B z + noise, on the scale where the noise is even."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.data.quadrature import window_rule
from torchtide.data.records import Record
from torchtide.engine.path.grid import POINTS, Grid, Stencil
from torchtide.prepare.scales import Scale


def sample_stencil(grid: Grid, records: Sequence[Record]) -> Stencil:
    """B, for the rows of all records."""
    first = grid.starts.repeat_interleave(grid.starts.new_tensor([len(r.times) for r in records]))
    return grid.centred(first, torch.cat([r.times - r.times[0] for r in records]) / grid.step)


def _places(stencil: Stencil) -> Tensor:
    return (stencil.weights * stencil.index).sum(1)


def _widths(grid: Grid, stencil: Stencil, windows: Sequence[float]) -> Tensor:
    """(rows, states), in nodes: as much of each window as lies within the stencil of its row."""
    offsets = _places(stencil) - stencil.index[:, 0]
    room = 2 * offsets.minimum(POINTS - 1 - offsets).clamp_min(0)
    return room[:, None].minimum(offsets.new_tensor(windows) / grid.step)


def _mean_weights(grid: Grid, offsets: Tensor, widths: Tensor) -> Tensor:
    """(rows, POINTS, states): of a stencil's nodes, for the means over `widths` about these `offsets`."""
    rule = window_rule(1)  # one panel is exact for the polynomial of a stencil
    return torch.stack([share * grid.weights_at(offsets[:, None] + at * widths) for at, share in rule]).sum(0).mT


def _read(index: Tensor, taps: Tensor, path: Tensor) -> Tensor:
    return (path[index] * taps).sum(1)


def beyond_the_stencil(grid: Grid, stencil: Stencil, window: float, scale: Scale, path: Tensor) -> Tensor:
    """(rows,): what the means over a window show of a `path`, (nodes, 1), beyond what B reads of it.

    B is linear and banded. So it lacks the ends of a long window, and on the log scale it gives the geometric mean.
    A window that reaches out of its record is judged at the nearest place where it does not.
    """
    first, width = grid.first[stencil.index[:, 0]], window / grid.step
    last = grid.count[first] - 1
    places = (_places(stencil) - first).clamp_min(width / 2).minimum(last - width / 2)
    means = path.new_zeros(len(places), 1)
    for at, share in window_rule(width):
        means += share * scale.restore(grid.centred(first, (places + at * width).clamp_min(0).minimum(last))(path))
    there = grid.centred(first, places.clamp_min(0))
    taps = _mean_weights(grid, _places(there) - there.index[:, 0], _widths(grid, stencil, [window]))
    return (scale.standardise(means) - _read(there.index, taps, path))[:, 0]


def _innovations(
    grid: Grid, stencil: Stencil, taps: Tensor, widths: Tensor | None, values: Tensor, memory: float
) -> tuple[Tensor, Tensor, float]:
    """Each row less what the one before predicts of its noise, which leaves independent noise of the same sd."""
    places, first = _places(stencil), stencil.index[:, 0]
    gaps, seen = places - places.roll(1), values.isfinite()
    linked = (gaps > 1e-6) & (gaps < 1.5) & (grid.record[first] == grid.record[first].roll(1))
    linked &= (seen == seen.roll(1, 0)).all(1)
    share = (memory ** (gaps / gaps[linked].median()).clamp_min(0.1)).where(linked, 0.0)[:, None]
    gain = (1 - share.square()).rsqrt()
    offsets = (places.roll(1) - first).where(linked, 0.0)
    before = grid.weights_at(offsets)[..., None] if widths is None else _mean_weights(grid, offsets, widths.roll(1, 0))
    rows = (values - share * values.roll(1, 0).nan_to_num(0)) * gain
    return (taps - share[..., None] * before) * gain[..., None], rows, float((gain.log() * seen).sum())


class Observations:
    """B'B, B'y and y'y for each state. After this, nothing costs anything in the number of samples."""

    def __init__(
        self,
        grid: Grid,
        stencil: Stencil,
        values: Tensor,
        weights: Tensor | float = 1.0,
        memory: float = 0.0,
        windows: Sequence[float] = (),
    ) -> None:
        """`memory` is the correlation of the noise over the usual time between samples.

        Each state's values are means over its one of the `windows`, about their times.
        """
        self.stencil, self.values, self.weights, self.memory, seen = stencil, values, weights, memory, values.isfinite()
        self.log_jacobian, self.windows = 0.0, (*windows, *[0.0] * (values.shape[1] - len(windows)))
        taps, widths = stencil.weights[..., None], _widths(grid, stencil, self.windows) if any(windows) else None
        if widths is not None:
            taps = _mean_weights(grid, _places(stencil) - stencil.index[:, 0], widths)
        self._taps = taps
        if memory:
            taps, values, self.log_jacobian = _innovations(grid, stencil, taps, widths, values, memory)
        values, states = torch.where(seen, values, 0.0), values.shape[1]
        self._rows = taps, values, seen * weights
        self.count, self.energy = seen.sum(0, dtype=values.dtype), (weights * values.square()).sum(0)
        self.moment = values.new_zeros(grid.size, states)
        self.band = values.new_zeros(grid.size, POINTS, states)  # B'B[j, j - POINTS + 1 + k]
        for k in range(POINTS):
            nodes, weight = stencil.index[:, k], taps[:, k] * seen * weights
            self.moment.index_add_(0, nodes, weight * values)
            self.band[:, POINTS - 1 - k :].index_add_(0, nodes, taps[:, : k + 1] * weight[:, None])
        above = [pad(self.band[k:, POINTS - 1 - k], (0, 0, 0, k)) for k in range(1, POINTS)]
        full = [*self.band.unbind(1), *above]
        self._full = torch.stack(full, -1)
        # Samples that lie on nodes fill the main diagonal alone.
        filled = (self._full.abs().amax((0, 1)) > 1e-11).tolist()
        self._diagonals = {k: part[..., None] for k, part in enumerate(full) if k == POINTS - 1 or filled[k]}

    @cached_property
    def jitter(self) -> float:
        """By how many nodes the time between samples usually varies; zero for even times, even with some gaps."""
        gaps = _places(self.stencil).diff()
        usual = 2 * float((gaps - gaps.median()).abs().median())
        return usual if usual > 1e-6 else 0.0

    def read(self, path: Tensor) -> Tensor:
        """B path: (nodes, states) -> (rows, states)."""
        return _read(self.stencil.index, self._taps, path)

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
        (taps, values, weights), index = self._rows, self.stencil.index
        nodes = index.gather(1, taps[..., 0].abs().argmax(1, True))[:, 0]
        return torch.zeros_like(path).index_add_(0, nodes, (values - _read(index, taps, path)).square() * weights)

    def misfit(self, path: Tensor) -> tuple[Tensor, Tensor]:
        """With e = y - B z: e'e as (members, states), and B'e."""
        pull = self.moment - self.times(path[..., None])[..., 0]
        return (self.energy - (path * (self.moment + pull)).sum(1)).clamp_min(0), pull


def noise_in_user_units(scale: Scale, log_noise: Tensor, path: Tensor) -> Tensor:
    """(states,): the noise's standard deviation; on the log scale, its root mean square along the path."""
    return log_noise.exp() * scale.gain(scale.restore(path)).expand(path.shape).square().mean(0).sqrt()
