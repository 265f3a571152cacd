"""The measurement model y = B z + noise, on the scale where the noise is even."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.data.quadrature import window_rule
from torchtide.data.records import Record
from torchtide.engine.path.grid import POINTS, Grid, Stencil
from torchtide.prepare.scales import Scale

_LINKED = 1.5  # nodes, within which the noise of one sample may remember that of the last


def sample_stencil(grid: Grid, records: Sequence[Record]) -> Stencil:
    """B, for the rows of all records."""
    first = grid.starts.repeat_interleave(grid.starts.new_tensor([len(r.times) for r in records]))
    return grid.centred(first, torch.cat([r.times - r.times[0] for r in records]) / grid.step)


def _places(stencil: Stencil) -> Tensor:
    return (stencil.weights * stencil.index).sum(1)


def _widths(grid: Grid, stencil: Stencil, windows: Sequence[float]) -> Tensor:
    """(rows, states), in nodes: as much of each window as lies within its record, on both sides of its row alike."""
    first = grid.first[stencil.index[:, 0]]
    places = _places(stencil) - first
    return (2 * places.minimum(grid.count[first] - 1 - places).relu())[:, None].minimum(
        places.new_tensor(windows) / grid.step
    )


def _reach(grid: Grid, stencil: Stencil, width: float) -> Tensor:
    """(rows, taps): the nodes that a mean over `width` reads, about each row."""
    first = grid.first[stencil.index[:, 0]]
    starts = grid.centred(first, (_places(stencil) - first - width / 2).relu()).index[:, :1]
    return (starts + torch.arange(POINTS + math.ceil(width), device=starts.device)).clamp_max(grid.size - 1)


def _mean_taps(grid: Grid, index: Tensor, places: Tensor, widths: Tensor) -> Tensor:
    """(rows, taps, states): of the nodes `index`, for the means over `widths` about these `places` among all nodes."""
    first, taps = grid.first[index[:, :1]], widths.new_zeros(*widths.shape, index.shape[1])
    for at, share in window_rule(float(widths.max())):
        there = grid.centred(first, (places[:, None] - first + at * widths).relu())
        taps.scatter_add_(2, (there.index - index[:, :1, None]).clamp(0, index.shape[1] - 1), share * there.weights)
    return taps.mT


def _read(index: Tensor, taps: Tensor, path: Tensor) -> Tensor:
    return (path[index] * taps).sum(1)


def beyond_the_stencil(grid: Grid, stencil: Stencil, window: float, scale: Scale, path: Tensor) -> Tensor:
    """(rows,): what the means over a window show of a `path`, (nodes, 1), beyond what B reads of it.

    B is linear, so on the log scale it gives the geometric mean. It also lacks what lies outside a record.
    A window that reaches out of its record is judged at the nearest place where it does not.
    """
    first, width = grid.first[stencil.index[:, 0]], window / grid.step
    last = grid.count[first] - 1
    places = (_places(stencil) - first).clamp_min(width / 2).minimum(last - width / 2)
    means = path.new_zeros(len(places), 1)
    for at, share in window_rule(width):
        means += share * scale.restore(grid.centred(first, (places + at * width).clamp_min(0).minimum(last))(path))
    index = _reach(grid, grid.centred(first, places.relu()), width)
    taps = _mean_taps(grid, index, first + places.relu(), _widths(grid, stencil, [window]))
    return (scale.standardise(means) - _read(index, taps, path))[:, 0]


def _innovations(
    grid: Grid, stencil: Stencil, index: Tensor, taps: Tensor, widths: Tensor | None, values: Tensor, memory: float
) -> tuple[Tensor, Tensor, float]:
    """Each row less what the one before predicts of its noise, which leaves independent noise of the same sd."""
    places, first = _places(stencil), stencil.index[:, 0]
    gaps, seen = places - places.roll(1), values.isfinite()
    linked = (gaps > 1e-6) & (gaps < _LINKED) & (grid.record[first] == grid.record[first].roll(1))
    linked &= (seen == seen.roll(1, 0)).all(1)
    share = (memory ** (gaps / gaps[linked].median()).clamp_min(0.1)).where(linked, 0.0)[:, None]
    gain = (1 - share.square()).rsqrt()
    if widths is None:
        before = grid.weights_at((places.roll(1) - first).where(linked, 0.0))[..., None]
    else:
        before = _mean_taps(grid, index, places.roll(1).where(linked, places), widths.roll(1, 0))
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
        self._index, taps, widths = stencil.index, stencil.weights[..., None], None
        if any(windows):
            self._index = _reach(grid, stencil, max(windows) / grid.step + 2 * _LINKED * bool(memory))
            taps = _mean_taps(grid, self._index, _places(stencil), widths := _widths(grid, stencil, self.windows))
        self._taps, self.width = taps, (width := taps.shape[1])  # the nodes that one sample reads
        if memory:
            taps, values, self.log_jacobian = _innovations(grid, stencil, self._index, taps, widths, values, memory)
        values, states = torch.where(seen, values, 0.0), values.shape[1]
        self._rows = taps, values, seen * weights
        self.count, self.energy = seen.sum(0, dtype=values.dtype), (weights * values.square()).sum(0)
        self.moment = values.new_zeros(grid.size, states)
        self.band = values.new_zeros(grid.size, width, states)  # B'B[j, j - width + 1 + k]
        for k in range(width):
            nodes, weight = self._index[:, k], taps[:, k] * seen * weights
            self.moment.index_add_(0, nodes, weight * values)
            self.band[:, width - 1 - k :].index_add_(0, nodes, taps[:, : k + 1] * weight[:, None])
        above = [pad(self.band[:, width - 1 - k], (0, 0, 0, k))[k:] for k in range(1, width)]
        full = [*self.band.unbind(1), *above]
        self._full = torch.stack(full, -1)
        # Samples that lie on nodes fill the main diagonal alone.
        filled = (self._full.abs().amax((0, 1)) > 1e-11).tolist()
        self._diagonals = {k: part[..., None] for k, part in enumerate(full) if k == width - 1 or filled[k]}

    @cached_property
    def jitter(self) -> float:
        """By how many nodes the time between samples usually varies; zero for even times, even with some gaps."""
        gaps = _places(self.stencil).diff()
        usual = 2 * float((gaps - gaps.median()).abs().median())
        return usual if usual > 1e-6 else 0.0

    def read(self, path: Tensor) -> Tensor:
        """B path: (nodes, states) -> (rows, states)."""
        return _read(self._index, self._taps, path)

    def times(self, paths: Tensor) -> Tensor:
        """B'B paths, for paths of shape (members, nodes, states, columns)."""
        if len(self._diagonals) == 1:
            return paths * self._diagonals[self.width - 1]
        padded = pad(paths, (0, 0, 0, 0, self.width - 1, self.width - 1))
        if paths.shape[-1] == 1:
            return (padded[..., 0].unfold(1, 2 * self.width - 1, 1) * self._full).sum(-1, keepdim=True)
        total = torch.zeros_like(paths)
        for offset, diagonal in self._diagonals.items():
            total.addcmul_(padded.narrow(1, offset, paths.shape[1]), diagonal)
        return total

    def squared_errors(self, path: Tensor) -> Tensor:
        """(nodes, states): those of the samples, each at its nearest node."""
        (taps, values, weights), index = self._rows, self._index
        nodes = index.gather(1, taps[..., 0].abs().argmax(1, True))[:, 0]
        return torch.zeros_like(path).index_add_(0, nodes, (values - _read(index, taps, path)).square() * weights)

    def misfit(self, path: Tensor) -> tuple[Tensor, Tensor]:
        """With e = y - B z: e'e as (members, states), and B'e."""
        pull = self.moment - self.times(path[..., None])[..., 0]
        return (self.energy - (path * (self.moment + pull)).sum(1)).clamp_min(0), pull


def noise_in_user_units(scale: Scale, log_noise: Tensor, path: Tensor) -> Tensor:
    """(states,): the noise's standard deviation; on the log scale, its root mean square along the path."""
    return log_noise.exp() * scale.gain(scale.restore(path)).expand(path.shape).square().mean(0).sqrt()
