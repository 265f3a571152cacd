"""A given model on its data: from a batch of parameters to the means of all measurements."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchtide.data.records import Dataset
from torchtide.data.signals import Signal
from torchtide.engine.rollouts.likelihood import Likelihood
from torchtide.model.model import Model
from torchtide.model.rollout import Simulation
from torchtide.terms import tree

_CELLS = 4_000_000  # members x times x states in one batch


@dataclass(frozen=True)
class Target:
    """Parameters are (members, unknowns), as the places of `Prior.at`."""

    model: Model
    data: Dataset
    inputs: Sequence[Mapping[str, Signal]]  # for each record
    step: float

    @cached_property
    def likelihoods(self) -> list[Likelihood]:
        columns = ((self.data.column(reading.column), reading.law) for reading in self.model.readings)
        return [Likelihood(values[values.isfinite()], law) for values, law in columns]

    @cached_property
    def bounded(self) -> Tensor:
        return self.data.like.new_tensor([self.model.priors[n].bounded for n in self.model.unknowns], dtype=torch.bool)

    def places(self, standard: Tensor) -> Tensor:
        return torch.where(self.bounded, (standard * 0.5**0.5).erf(), standard)

    def constants(self, places: Tensor) -> dict[str, Tensor]:
        free, zero = dict(zip(self.model.unknowns, places.T, strict=True)), places.new_zeros(len(places))
        return {name: prior.at(free.get(name, zero)) for name, prior in self.model.priors.items()}

    def simulation(self, places: Tensor, record: int) -> Simulation:
        constants, own = self.model.in_record(self.constants(places), record), self.data.records[record]
        like, start = places.new_zeros(len(places)), float(own.times[0])
        simulation = Simulation.of_given(self.model, constants, self.inputs[record], start, like)
        # Steps end on the jumps of a held input, so that the path is smooth in its dead time.
        jumps = [like.new_zeros(len(like), 0)]
        for name, slot in {variable for term in self.model.library.terms for variable in tree.variables(term)}:
            signal, delay = self.inputs[record].get(name), simulation.delays[slot - 1] if slot else like
            if signal and signal.held and isinstance(delay, Tensor):
                jumps.append(signal.times[1:][signal.values.diff() != 0] + delay[:, None])
        times = torch.cat(jumps, 1)
        return replace(simulation, jumps=times) if 0 < times.shape[1] <= 2 * own.span / self.step else simulation

    def _means(self, places: Tensor) -> Tensor:
        records = enumerate(self.data.records)
        return torch.cat(
            [self.simulation(places, k)(r.times, float(r.times[0]), self.step, True)[0] for k, r in records]
        )

    def means(self, places: Tensor) -> list[Tensor]:
        """(members, samples) for each column."""
        rows = max(self.data.row_count, self.data.longest_span / self.step) * len(self.model.library.states)
        means = torch.cat([self._means(part) for part in places.split(max(int(_CELLS / rows), 8))], 1)
        return [means[self.data.column(name).isfinite(), :, k].T for k, name in enumerate(self.data.states)]

    def log_likelihood(self, places: Tensor) -> Tensor:
        """(members,), roughly: see `Scored`."""
        pairs = zip(self.likelihoods, self.means(places), strict=True)
        return torch.stack([likelihood.score(means).log_likelihood for likelihood, means in pairs]).sum(0)
