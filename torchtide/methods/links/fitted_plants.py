"""One series of a network as a mixture of its plants."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchtide.data.records import Dataset
from torchtide.engine.linear.equation import Context
from torchtide.engine.outcome import Bell, Path, StateForcing
from torchtide.engine.plant.family import PlantDraws
from torchtide.engine.plant.fit import PlantFit
from torchtide.engine.plant.joint import orders_by_path
from torchtide.engine.plant.timing import timings
from torchtide.engine.side_by_side import OF_EACH_STATE, Drawn, Printed, in_slots
from torchtide.methods.links.table import Way, by_pair, pooled
from torchtide.sampler import random
from torchtide.terms import tree
from torchtide.terms.library import Library

_Key = TypeVar("_Key")


def _in_their_rows(parts: Sequence[Mapping[_Key, Tensor]], rows: Sequence[Tensor]) -> dict[_Key, Tensor]:
    """What a part lacks is zero in its rows."""
    whole, count = dict[_Key, Tensor](), sum(map(len, rows))
    for part, own in zip(parts, rows, strict=True):
        for key, values in part.items():
            whole.setdefault(key, values.new_zeros(count, *values.shape[1:]))[own] = values
    return whole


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
        each = [one.used() for one in self.each]
        terms = (tree.move_slots(term, own) for one, own in zip(each, self.slots, strict=True) for term in one.terms)
        return replace(
            each[0],
            states=self.states,
            inputs=self.inputs,
            terms=tuple(dict.fromkeys(terms)),
            functions={name: function for one in each for name, function in one.functions.items()},
            hidden=self.states[1:],
            direct=tuple(dict.fromkeys(direct for one in each for direct in one.direct)),
        )

    def printed(self) -> Printed:
        """The leader's. The interval of a dead time spans the rivals that have one."""
        (weights, delays, constants), spanning = self.each[0].printed(), {}
        for slot, k in enumerate(self.each[0].delayed, 1):
            shares = [share * (k in one.delayed) for one, share in zip(self.each, self.shares, strict=True)]
            lengths = pooled([one.dead_times[:, k] for one in self.each], shares)
            spanning[self.slots[0][slot]] = Bell.around(delays[slot].centre, lengths)
        return Printed(in_slots(weights, self.slots[0]), spanning, constants)

    def draws(self, rng: Generator, count: int, nodes: int) -> Drawn:
        sizes = random.shares(rng, self.noise.new_tensor(self.shares), count)
        rows = [own for own in torch.randperm(count, generator=rng, device=rng.device).split(sizes) if len(own)]
        each = [one.draws(rng, size, nodes) for one, size in zip(self.each, sizes, strict=True) if size]
        slots = [*itertools.compress(self.slots, sizes)]
        delays, noise = self.noise.new_full((count, len(self.late)), torch.nan), self.noise.new_zeros(count, 1)
        for drawn, places, own in zip(each, slots, rows, strict=True):
            delays[own[:, None], own.new_tensor([*places.values()]) - 1], noise[own] = drawn.delays, drawn.noise
        forcing = [_in_their_rows([{s: f[k] for s, f in one.forcing.items()} for one in each], rows) for k in range(3)]
        return Drawn(
            weights=_in_their_rows([*map(in_slots, (one.weights for one in each), slots)], rows),
            delays=delays,
            noise=noise,
            tails=_in_their_rows([one.tails for one in each], rows),
            constants=_in_their_rows([one.constants for one in each], rows),
            coefficients=_in_their_rows([one.coefficients for one in each], rows),
            forcing={state: StateForcing(*(part[state] for part in forcing)) for state in forcing[0]},
        )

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


def _ways(data: Dataset, plant: PlantDraws, share: float) -> list[Way]:
    target, step, ways = data.states.index(plant.data.states[0]), plant.step, []
    for k, lags, rise, strength, sign in timings(plant.plant, plant.members):
        centres = (plant.plant.dead_times(plant.members.standard)[:, k] + lags) / step
        ways.append(
            Way(
                (data.columns.index(plant.data.inputs[k]), target),
                share,
                plant.dead_times[:, k] / step,
                centres,
                rise / step,
                strength,
                sign,
            )
        )
    return ways
