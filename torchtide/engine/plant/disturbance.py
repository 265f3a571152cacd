"""The errors of a plant's output, and how they become independent. All are in units of the noise's sd."""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchtide.engine.linear.disturbance import with_pushes
from torchtide.engine.linear.dynamics import Dynamics
from torchtide.engine.linear.kalman import Filter, simulated
from torchtide.engine.plant.plant import Plant, ar_variance
from torchtide.engine.plant.response import cosine_transform, inverse_cosine_transform
from torchtide.lockstep import in_groups
from torchtide.sampler import random

_CELLS = 300_000  # members times rows in one filter
_TWO_POLES = Dynamics(order=2, poles=2, gap=1.0)


class Noise:
    """With no disturbance."""

    def __init__(self, plant: Plant, standard: Tensor, output: int) -> None:
        self.plant, self.standard, self.output = plant, standard, output
        self.times, self.bars = plant.experiment.sample_times(output), plant.experiment.bars[output]

    @cached_property
    def log_variances(self) -> Tensor:
        """(members, samples): of the independent terms."""
        return self.standard.new_zeros(len(self.standard), sum(map(len, self.times)))

    def independent(self, series: Tensor) -> Tensor:
        """(members, columns, samples)."""
        return series

    def in_time(self, terms: Tensor) -> Tensor:
        """Independent terms of equal variance, as one for each sample."""
        return terms

    def disturbance(self, rng: Generator, errors: Tensor, nodes: list[Tensor]) -> Tensor:
        """(members, nodes): a draw at those times of each record, given the `errors`. The first member has the mean."""
        return errors.new_zeros(len(errors), sum(map(len, nodes)))


class AtEvenTimes(Noise):
    """The cosine transform of each record nearly diagonalises the covariance, at a fraction of a filter's cost."""

    @cached_property
    def log_variances(self) -> Tensor:
        cosines = self.plant.experiment.cosines[self.output]
        ratio, first, second = (part[:, self.output, None] for part in self.plant.disturbances(self.standard))
        gain = ((1 - second) * cosines - first).square() + (1 + second).square() * (1 - cosines.square())
        return (ratio**2 / (gain * ar_variance(first, second))).log1p()

    def _by_record(self, series: Tensor) -> list[Tensor]:
        return [part for part in series.split([*map(len, self.times)], -1) if part.shape[-1]]

    def independent(self, series: Tensor) -> Tensor:
        return torch.cat([*map(cosine_transform, self._by_record(series))], -1)

    def in_time(self, terms: Tensor) -> Tensor:
        return torch.cat([*map(inverse_cosine_transform, self._by_record(terms))], -1)

    def disturbance(self, rng: Generator, errors: Tensor, nodes: list[Tensor]) -> Tensor:
        shares = -(-self.log_variances).expm1()
        scatter = pad(random.normal(rng, shares[1:]), (0, 0, 1, 0)) * shares.sqrt()
        drawn = pad(self.in_time(self.independent(errors) * shares + scatter), (0, 1))
        return drawn[:, self.plant.experiment.nearest_samples(self.output, nodes)]


class AtOwnTimes(Noise):
    """The same two poles in continuous time, by the Kalman filter of the links, which is exact at any times.

    The error bars belong to the noise alone. If they scaled the disturbance too, bars that were computed from the
    readings would let it take the shape of the signal.
    """

    @cached_property
    def _parameters(self) -> tuple[Tensor, Tensor]:
        """Its sd over the noise's, and (members, 4): its poles as `Dynamics` has them."""
        ratio, poles = (part[:, self.output] for part in self.plant.disturbance_poles(self.standard))
        frequency = poles.prod(1).real.sqrt()
        return ratio, pad(torch.stack([frequency, -poles.sum(1).real / (2 * frequency)], 1).log(), (0, 2))

    def _moves(self, times: list[Tensor], members: slice = slice(None)) -> tuple[Tensor, Tensor]:
        """The transitions and the covariances of the forcing, each (2, 2, members, 1, rows)."""
        ratio, logs = (part[members] for part in self._parameters)
        gaps = torch.cat([part.diff(prepend=part[:1] - torch.inf) for part in times]) / self.plant.experiment.step
        distinct, which = gaps.round(decimals=6).unique(return_inverse=True)  # the endless gap, to a start, is last
        transitions, added, _ = _TWO_POLES.moves(logs, distinct[:-1])
        forcing = added * (ratio.square() / added[0, 0, :, -1])[:, None]
        return transitions[..., None, which], forcing[..., None, which]

    @cached_property
    def _filter(self) -> Filter:
        transitions, forcing = self._moves(self.times)
        if gaps := self.plant.experiment.gaps:  # as among links, so that neither wins by its treatment of them
            rows = replace(gaps.rows, distinct_gaps=gaps.rows.distinct_gaps * gaps.step / self.plant.experiment.step)
            sizes = self.plant.doubt_sizes(self.standard) * (1 + forcing[0, 0].median(2).values)
            moves = (part.transpose(2, 3) for part in (transitions, forcing))
            pushed = with_pushes(_TWO_POLES, rows, self._parameters[1][None], sizes @ gaps.errors, *moves)
            transitions, forcing = (part.transpose(2, 3) for part in pushed)
        return Filter(transitions, forcing, self.bars.pow(-2).expand_as(forcing[0, 0]))

    @cached_property
    def log_variances(self) -> Tensor:
        return -(self._filter.precisions[:, 0] * self.bars.square()).log()

    def independent(self, series: Tensor) -> Tensor:
        return self._filter.innovations(series * self.bars) / self.bars

    def disturbance(self, rng: Generator, errors: Tensor, nodes: list[Tensor]) -> Tensor:
        """A draw of the prior, and the smoother's mean for what that misses (Durbin and Koopman, 2002)."""
        pairs = [
            (torch.cat([own, more]).sort(stable=True), len(own)) for own, more in zip(self.times, nodes, strict=True)
        ]
        measured, parts = torch.cat([order < count for (_, order), count in pairs]), []
        bars, errors = errors.new_ones(len(measured)).masked_scatter_(measured, self.bars), errors * self.bars
        for group in in_groups(range(len(errors)), [len(measured)] * len(errors), _CELLS):
            members = slice(group[0], group[-1] + 1)
            transitions, forcing = self._moves([times for (times, _), _ in pairs], members)
            shocks = random.normal(rng, errors, 3, *forcing.shape[2:])
            shocks[:, : group[0] == 0] = 0
            prior = simulated(transitions, forcing, shocks[:2])[0]
            missed = torch.zeros_like(prior).masked_scatter_(measured, errors[members]) - prior - shocks[2] * bars
            means = Filter(transitions, forcing, (measured / bars.square()).expand_as(prior)).means(missed)[0]
            parts.append((prior + means)[:, 0, ~measured])
        return torch.cat(parts)


def errors_of(plant: Plant, standard: Tensor, output: int) -> Noise:
    kind = Noise if not plant.form.baseline else AtEvenTimes if plant.experiment.is_even(output) else AtOwnTimes
    return kind(plant, standard, output)
