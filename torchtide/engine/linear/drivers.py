"""Drivers that were not measured, as sources.

A target reads a driver's path as the *other* series show it, by Wiener's filter, so that the target's equation is a
conditional density given them. That path is only a regressor: what the frequencies miss of uneven times may lose
evidence, but cannot invent any.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.engine.linear.joint_odds import JointOdds
from torchtide.engine.linear.priors import Pair
from torchtide.engine.linear.selection import Selection
from torchtide.engine.linear.series import Source, smoothed
from torchtide.engine.linear.whittle import BANDS, FactorModel

SIDE_BY_SIDE = 10  # targets that are fitted as one batch. It is fixed, so the number of processes changes no result.
_SDS = (1.0, 0.7, 1.2, 1.0, 0.7, 0.7, 0.5)  # of the features
_SPREADS = (3.0, 15.0)  # samples over which a response may linger


def _both_ways(values: Tensor, memory: float) -> Tensor:
    return values / memory**0.5 + smoothed(values, memory) + smoothed(values.flip(-1), memory).flip(-1)


def _times_level(path: Tensor, level: Tensor) -> Tensor:
    """It lets a response depend on that level, as that of a river to rain does."""
    return path * level.clamp(-3 * level.std(), 3 * level.std())


def _negative_pole(weights: Tensor) -> Tensor:
    """Of the last two nodes' `weights`, or zero. Sampling gives one to a response that starts between two samples."""
    half = weights[0] / 2
    return (half - (half.square() + weights[1].relu()).sqrt()).clamp(-0.9, 0)


@dataclass(frozen=True)
class Drivers:
    """Times are in nodes."""

    fit: Selection
    errors: Tensor  # (states, frequencies): each series without its links, as in the `fit`
    doubts: Tensor  # (states, nodes): the variance of that between its samples, in the same unit
    levels: Tensor  # (states, nodes): the last sample before each node, standardised
    odds: Mapping[Pair, JointOdds]  # of the links between series that they move
    log_odds: float = 0.0  # beyond their prior
    in_turn: bool = False  # whether a target reads only the series before it, so that the densities multiply
    echoes: bool = False  # whether each is a second source too, which comes later
    _paths: dict[int, list[Source]] = field(default_factory=dict, init=False, repr=False)

    def __len__(self) -> int:
        return self.fit.model.count

    @property
    def source_count(self) -> int:
        return len(self) * (1 + self.echoes)

    @property
    def have_a_memory(self) -> bool:
        return bool(self.fit.model.parameters.memories.exp().max() > self.fit.model.data.gap / 2)

    @cached_property
    def lags(self) -> list[dict[int, int]]:
        """For each state, of the drivers that move it."""
        rows = zip(self.fit.lags.round().long().tolist(), self.fit.moved.tolist(), strict=True)
        return [{number: lag for number, lag in enumerate(lags) if moved[number]} for lags, moved in rows]

    def move(self, first: int, second: int) -> bool:
        """Whether one of them moves both these columns."""
        return (
            first != second and max(first, second) < len(self.lags) and bool({*self.lags[first]} & {*self.lags[second]})
        )

    @cached_property
    def turns(self) -> list[int]:
        """The earliest come first, and then those that show the drivers best."""
        shown = self.fit.shown.sum(1).tolist()
        return sorted(range(len(shown)), key=lambda k: (not self.lags[k], sum(self.lags[k].values()), -shown[k]))

    @cached_property
    def _filled(self) -> FactorModel:
        model = self.fit.model
        return replace(model, data=replace(model.data, kept=torch.ones_like(model.data.kept)))

    def seen_by(self, target: int) -> list[Source]:
        if target not in self._paths:
            others = self.turns[: self.turns.index(target)] if self.in_turn else {*self.turns} - {target}
            readers = self.levels.new_tensor([state in others for state in range(len(self.turns))])
            if len(self._paths) >= SIDE_BY_SIDE:
                del self._paths[next(iter(self._paths))]
            filters = enumerate(self._filters(target, readers))
            self._paths[target] = [self._source(target, readers, *pair) for pair in filters] * (1 + self.echoes)
        return self._paths[target]

    def _filters(self, target: int, readers: Tensor) -> Tensor:
        """(drivers, states, frequencies): from the `errors` to each driver, as it arrives at the target.

        The whole nodes of its lag are left to the link, since reading it between nodes would blur it. It passes the
        target's negative pole, which no equation in continuous time has.
        """
        model, angles = self._filled, self._filled.data.angles
        gains = (model.gains(readers[:, None])[0].unflatten(1, (-1, BANDS)) * model.arrivals[target]).sum(2)
        late = 1 - _negative_pole(model.autoregression[target]) * model.data.steps_back[0]
        return (gains * (1j * angles * self.fit.lags[target, :, None].round()).exp() / late).transpose(0, 1)

    def _source(self, target: int, readers: Tensor, number: int, filters: Tensor) -> Source:
        """Its further features let a response grow with the level or with a burst, or be spread in time."""
        model, nodes, lags = self._filled, self.levels.shape[1], self.fit.lags[:, number].round().long().tolist()

        def on_nodes(transform: Tensor) -> Tensor:
            return torch.fft.irfft(pad(transform, (1, 0)), nodes)

        path = on_nodes((filters * self.errors).sum(0)) * nodes**0.5
        sd, loadings = float(path.std().clamp_min(1e-12)), readers * model.parameters.loadings[:, number]
        levels = torch.stack([level.roll(-lag) for level, lag in zip(self.levels, lags, strict=True)])
        rows = [path, _times_level(path, levels[target]), _times_level(path, loadings @ levels)]
        rows += [path * (path / sd).abs().clamp_max(3), _both_ways(path, model.data.gap)]
        table = torch.stack([*rows, *(smoothed(path, spread * model.data.gap) for spread in _SPREADS)])
        table = table * (table.new_tensor(_SDS) / table.std(1).clamp_min(1e-12))[:, None]
        # The readers' gaps leave a doubt in the target's response.
        squares = on_nodes(filters * model.responses[target]).square() / sd**2
        spectra = torch.fft.rfft(squares) * torch.fft.rfft(self.doubts)
        doubt = torch.fft.irfft(spectra.sum(0), nodes).relu()
        return Source(table, doubt, 0.0, float(squares.sum()), 0.0, of_the_response=True)
