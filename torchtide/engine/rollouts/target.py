"""A given model on its data: from a batch of parameters to the means of all measurements."""

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchtide.data.quadrature import window_rule
from torchtide.data.records import Dataset
from torchtide.data.signals import Signal
from torchtide.engine.rollouts import shapes
from torchtide.engine.rollouts.knots import Knots
from torchtide.engine.rollouts.likelihood import Law, Likelihood, all_held_at, likelihoods_of
from torchtide.model.doses import Period, occasions_of, periods_of, timing_of
from torchtide.model.model import Model, forcing_name, forcing_term, record_name
from torchtide.model.rollout import Simulation
from torchtide.terms.tree import variable

_CELLS = 4_000_000  # members x times x states in one batch
_TOGETHER = 64  # records in one batch; each is read at the times of all


def _reads(name: str, records: Sequence[int]) -> bool:
    return "[" not in name or int(name.rpartition("[")[2][:-1]) - 1 in records


@dataclass(frozen=True)
class _Stacked:
    """One input of several records. The last axis of its times is the members'."""

    signals: Sequence[Signal]
    members: int

    def __call__(self, t: Tensor) -> Tensor:
        parts = (t + t.new_zeros(self.members)).chunk(len(self.signals), -1)
        return torch.cat([signal(part) for signal, part in zip(self.signals, parts, strict=True)], -1)

    @property
    def jumps(self) -> Tensor | None:
        steps = [jumps for signal in self.signals if (jumps := signal.jumps) is not None]
        if len(steps) < len(self.signals):
            return None
        return pad_sequence(steps, batch_first=True).repeat_interleave(self.members // len(steps), 0)


@dataclass(frozen=True)
class Target:
    """Parameters are (members, unknowns), as the places of `Prior.at`. The shocks of any `knots` follow them."""

    model: Model
    data: Dataset
    inputs: Sequence[Mapping[str, Signal]]  # for each record
    step: float
    knots: Knots | None = None  # of random forcing
    noise: Sequence[tuple[Law, float]] = ()  # each column's law and scale, if they are held

    @cached_property
    def likelihoods(self) -> list[Likelihood]:
        free = likelihoods_of(self.model, self.data)
        return all_held_at(free, self.noise) if self.noise else free

    @cached_property
    def owners(self) -> list[Tensor]:
        """(samples,) for each column: the record of each."""
        sizes = self.data.like.new_tensor([len(record.times) for record in self.data.records], dtype=torch.long)
        return [torch.repeat_interleave(sizes)[seen] for seen in self._seen]

    @cached_property
    def _seen(self) -> list[Tensor]:
        return [likelihood.rows for likelihood in self.likelihoods]

    @cached_property
    def periods(self) -> list[list[Period]]:
        return [periods_of(self.model, self.data, record) for record in self.data.records]

    def timing(self, record: int) -> Hashable:
        """Records that share this are solved as one batch."""
        return self.start(record), timing_of(self.periods[record])

    def start(self, record: int) -> float:
        return self.model.start_of(self.data.records[record].times[0])

    @cached_property
    def _groups(self) -> list[tuple[list[int], Tensor, Tensor, list[Tensor]]]:
        """Records that are solved as one batch; their rows' times, the times before those, and the rows of each."""
        by_start, groups = defaultdict[Hashable, list[int]](list), []
        for number in range(len(self.data.records)):
            by_start[self.timing(number)].append(number)
        for numbers in (
            group[k : k + _TOGETHER] for group in by_start.values() for k in range(0, len(group), _TOGETHER)
        ):
            times = [self.data.records[k].times.contiguous() for k in numbers]
            # Rows that share a time are sums over the same interval.
            since = [
                record_times[(torch.searchsorted(record_times, record_times) - 1).clamp_min(0)]
                for record_times in times
            ]
            pairs, rows = torch.stack([torch.cat(times), torch.cat(since)], 1).unique(dim=0, return_inverse=True)
            groups.append((numbers, pairs[:, 0].contiguous(), pairs[:, 1], list(rows.split([*map(len, times)]))))
        return groups

    @cached_property
    def bounded(self) -> Tensor:
        flags = [self.model.priors[name].bounded for name in self.model.unknowns]
        return self.data.like.new_tensor(flags + [False] * (self.knots.size if self.knots else 0), dtype=torch.bool)

    def places(self, standard: Tensor) -> Tensor:
        return torch.where(self.bounded, (standard * 0.5**0.5).erf(), standard)

    def delays_at(self, standard: Sequence[float]) -> list[float]:
        """At one point. One that is an expression is NaN."""
        values, priors = dict(zip(self.model.unknowns, standard, strict=False)), self.model.priors
        names = (lag.mean.name for lag in self.model.lags)
        return [priors[name].value(values.get(name, 0.0)) if name in priors else math.nan for name in names]

    def constants(self, places: Tensor) -> dict[str, Tensor]:
        count, zero = len(self.model.unknowns), places.new_zeros(len(places))
        free = dict(zip(self.model.unknowns, places[:, :count].T, strict=True))
        named = {name: prior.at(free.get(name, zero)) for name, prior in self.model.priors.items()}
        return named | (self.knots.constants(places[:, count:]) if self.knots else {})

    def simulation(self, constants: Mapping[str, Tensor], like: Tensor, *records: int) -> Simulation:
        """Of records with one start. Its members are those of `like` for each record in turn."""
        model, values = self.model, {name: value for name, value in constants.items() if "[" not in name}
        values = {name: value.repeat(len(records)) for name, value in values.items()}
        values |= {name: torch.cat([constants[record_name(name, k)] for k in records]) for name in model.per_record}
        values, like = values | shapes.coefficients(model, values), like.new_zeros(len(like) * len(records))
        signals = {name: [self.inputs[k][name] for k in records] for name in self.inputs[records[0]]}
        inputs: Any = {
            name: by_record[0] if len(by_record) == 1 else _Stacked(by_record, len(like))
            for name, by_record in signals.items()
        }
        if self.knots:
            library, pushes = model.library, self.knots.pushes(constants, records, self.start(records[0]))
            for state, is_relative, push in zip(self.knots.states, self.knots.is_relative, pushes, strict=True):
                name = library.states[state]
                terms = (*library.terms, forcing_term(name, variable(name) if is_relative else None))
                library = replace(library, terms=terms, fixed=library.fixed | {(state, len(terms) - 1)})
                inputs[forcing_name(name)] = push
            model = replace(model, library=library)
        occasions = occasions_of(model, [self.periods[k] for k in records], values, like)
        return replace(Simulation.of_given(model, values, inputs, self.start(records[0]), like), occasions=occasions)

    def at(self, places: Tensor, record: int) -> Simulation:
        return self.simulation(self.constants(places), places.new_zeros(len(places)), record)

    def means_of(self, constants: Mapping[str, Tensor], like: Tensor) -> list[Tensor]:
        """(members, samples) for each column."""
        found = dict[int, list[Tensor]]()
        for records, times, since, rows in self._groups:
            steps, states = self.data.longest_span / self.step, len(self.model.library.states)
            # Both ends of each window begin a panel, as each step does.
            points = len(times) + len(window_rule(steps + 2 * len(times))) * self.model.looks_back
            cells = max(points, steps) * states * len(records)
            for first in range(0, len(like), size := max(int(_CELLS / cells), 8)):
                part = {name: value[first : first + size] for name, value in constants.items() if _reads(name, records)}
                simulation = self.simulation(part, like[first : first + size], *records)
                means = simulation(times, self.start(records[0]), self.step, True, since)[0]
                for record, own_rows, record_means in zip(records, rows, means.chunk(len(records), 1), strict=True):
                    found.setdefault(record, []).append(record_means[own_rows])
        means = torch.cat([torch.cat(found[record], 1) for record in sorted(found)])
        return [means[seen, :, column].T for column, seen in enumerate(self._seen)]

    def means(self, places: Tensor) -> list[Tensor]:
        return self.means_of(self.constants(places), places.new_zeros(len(places)))

    def log_likelihood(self, places: Tensor) -> Tensor:
        """(members,), roughly: see `Scored`."""
        pairs = zip(self.likelihoods, self.means(places), strict=True)
        return torch.stack([likelihood.score(means).log_likelihood for likelihood, means in pairs]).sum(0)
