"""One series of a network as a mixture of its plants."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchtide.data.records import Dataset
from torchtide.engine.linear.equation import Context
from torchtide.engine.outcome import Bell, Path
from torchtide.engine.plant.family import PlantDraws
from torchtide.engine.plant.fit import PlantFit, solve
from torchtide.engine.plant.joint import orders_by_path
from torchtide.engine.side_by_side import OF_EACH_STATE, Drawn, Printed, as_one, in_slots
from torchtide.methods.links.table import Way, by_pair, pooled
from torchtide.sampler import random
from torchtide.terms.library import Library

_TIMES = 1024  # at which the response to a pulse is found


def _joined(parts: Sequence[Any], sizes: Sequence[int], order: Tensor) -> Any:
    """Draws, or any field of theirs, as `Draws.joined` has them. What a part lacks is zero in its rows."""
    like = next(part for part in parts if part is not None)
    if isinstance(like, Tensor):
        pairs = zip(parts, sizes, strict=True)
        return torch.cat([like.new_zeros(size, *like.shape[1:]) if part is None else part for part, size in pairs])[
            order
        ]
    if isinstance(like, dict):
        return {key: _joined([part.get(key) for part in parts], sizes, order) for one in parts for key in one}
    return type(like)(*(_joined([part and part[k] for part in parts], sizes, order) for k in range(len(like))))


class FittedPlants:
    """On the nodes of the links. Each source with a dead time has a slot."""

    def __init__(self, context: Context, data: Dataset, plants: Mapping[PlantFit, float], rng: Generator) -> None:
        """The `plants` come with their probabilities, best first."""
        nodes, (leader, self.probability) = context.nodes, next(iter(plants.items()))
        times = [*nodes.times[nodes.inside].split(nodes.record[nodes.inside].bincount().tolist())]
        self.shares, self.inputs, self.form = [*plants.values()], data.inputs, leader.form
        self.each = [
            PlantDraws(fit, times, nodes.step, rng, data.columns, share / self.probability)
            for fit, share in plants.items()
        ]
        self.late = sorted({k for one in self.each for k in one.delayed})
        self.slots = [{slot: self.late.index(k) + 1 for slot, k in enumerate(one.delayed, 1)} for one in self.each]
        self.longest_delay = max(float(one.dead_times.max()) for one in self.each)
        self.states = tuple(dict.fromkeys(state for one in self.each for state in one.states))
        self.law, self.path_orders = leader.plant.experiment.laws[0], orders_by_path(plants.items())
        self.ways = by_pair([way for pair in zip(self.each, self.shares, strict=True) for way in _ways(data, *pair)])
        strengths = {data.columns[way.pair[0]]: way.strength for way in self.ways}
        self.strengths = [strengths[self.each[0].data.inputs[k]] for k in self.late]

    def used(self) -> Library:
        return replace(as_one([one.used() for one in self.each], self.slots), inputs=self.inputs)

    def printed(self) -> Printed:
        """The leader's. The interval of a dead time spans the rivals that have one."""
        (weights, delays, constants), spanning = self.each[0].printed(), {}
        for slot, k in enumerate(self.each[0].delayed, 1):
            shares = [share * (k in one.delayed) for one, share in zip(self.each, self.shares, strict=True)]
            lengths = pooled([one.dead_times[:, k] for one in self.each], shares)
            spanning[self.slots[0][slot]] = Bell.around(delays[slot].centre, lengths)
        return Printed(in_slots(weights, self.slots[0]), spanning, constants)

    def draws(self, rng: Generator, count: int, nodes: int) -> Drawn:
        sizes, each = random.shares(rng, self.noise.new_tensor(self.shares), count), list[Drawn]()
        order = torch.randperm(count, generator=rng, device=rng.device).argsort()
        for one, slots, size in itertools.compress(zip(self.each, self.slots, sizes, strict=True), sizes):
            drawn, delays = one.draws(rng, size, nodes), self.noise.new_full((size, len(self.late)), torch.nan)
            delays[:, [slot - 1 for slot in slots.values()]] = drawn.delays
            each.append(drawn._replace(weights=in_slots(drawn.weights, slots), delays=delays))
        return _joined(each, [*filter(None, sizes)], order)

    def path(self, numbers: list[int]) -> Path:
        """The leader's. A state that it lacks is zero there."""
        path, hidden = self.each[0].path(numbers), (0, len(self.states) - len(self.each[0].states))
        return replace(path, **{name: pad(getattr(path, name), hidden) for name in OF_EACH_STATE})  # type: ignore[arg-type]

    @property
    def noise(self) -> Tensor:
        return self.each[0].noise

    @property
    def unexplained(self) -> dict[str, float]:
        return self.each[0].unexplained

    @property
    def delay_counts(self) -> Tensor:
        """(draws,): how many dead times each has."""
        return pooled([self.noise.new_tensor([len(one.delayed)]) for one in self.each], self.shares).long()


def _ways(data: Dataset, draws: PlantDraws, share: float) -> Iterator[Way]:
    """Each path as the table of links describes it."""
    plant, (standard, (linear,), _), taken = draws.plant, draws.members, 1
    solved, step, span = solve(plant, standard[:1], 0), plant.experiment.step, data.longest_span
    covariance, left = torch.cholesky_inverse(solved.root[0]), solved.white.square().sum()
    for block in plant.blocks:
        poles, residues, _ = plant.modes(standard, 0, block)
        times = torch.linspace(0, min(3 / float(poles[0].abs().min()), span) + 2 * step, _TIMES).to(standard)
        for k in block.inputs:
            own, taken = slice(taken, taken + block.zeros + 1), taken + block.zeros + 1
            weights, best = (linear[:, own, None] * residues).sum(1) / poles, solved.linear[0, own]
            gains = -weights.sum(1).real
            lags = (weights / poles).sum(1).real / gains
            on, off = (
                (weights[0] * (poles[0] * t[:, None]).expm1()).sum(1).real for t in (times, (times - step).relu())
            )
            removed = best @ torch.linalg.solve(covariance[own, own], best)
            yield Way(
                (data.columns.index(draws.data.inputs[k]), data.states.index(draws.data.states[0])),
                share,
                draws.dead_times[:, k] / draws.step,
                (plant.dead_times(standard)[:, k] + lags.where(lags.abs() < span, torch.nan)) / draws.step,
                max(float(times[(on - off).abs().argmax()]) - step / 2, 0.0) / draws.step,
                float(removed / (removed + left)),
                int(gains[0].sign()),
            )
