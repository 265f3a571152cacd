"""The parameters that a new record has of its own, such as a new subject's, by sequential Monte Carlo (Chopin, 2002).

Each member keeps its draw of all that the records share. Only its own parameters are weighed, resampled and moved.
Random forcing has too many unknowns for that, so there an ensemble smoother moves them (Emerick and Reynolds, 2013).
"""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Generator, Tensor

from torchtide.data.records import Dataset, Record
from torchtide.engine.rollouts.likelihood import Law, likelihoods_of
from torchtide.errors import InputError
from torchtide.model.doses import occasions_of, periods_of
from torchtide.model.model import BETWEEN, HISTORY, record_name
from torchtide.model.rollout import Simulation
from torchtide.sampler import random
from torchtide.sampler.diagnostics import effective_size
from torchtide.solve.rates import Input
from torchtide.system.fitted import FittedSystem

_EFFECTIVE = 0.5  # the share of the members that each reweighting must leave effective
_MOVES, _MOST_STAGES = 3, 60
_SMOOTHING_STAGES = 4
_LATE = 5.0  # usual intervals


def starts_from_its_history(system: FittedSystem, record: Record) -> bool:
    """Whether a record of this system is a whole experiment, whose state follows from its parameters and forcing."""
    model = system.model
    of_its_own = any(not name.startswith(HISTORY) for name in model.per_record)
    # A record that has no rows for long after the start does not say what the inputs were until then.
    late = bool(system.library.inputs) and float(record.times[:2][-1] - record.times[0]) > _LATE * model.interval
    from_the_start = model.start is not None and not late and not system.forcing.sd.any()
    return bool(model.doses) or of_its_own or from_the_start


class Subject:
    """`data` has one record. `system` has the typical values of a population."""

    def __init__(self, rng: Generator, system: FittedSystem, data: Dataset, inputs: Mapping[str, Input]) -> None:
        model, record = system.model, data.records[0]
        self.rng, self.data, self.inputs, self.record = rng, data, inputs, record
        covariates = {name: data.column(name).nanmean() for name in data.annotations if name in system.constants}
        self.shared, self.start = system.with_values(covariates, {}), model.start_of(record.times[0])
        names = [*model.per_record, *(name for name in model.priors if name.startswith(HISTORY) and "[" not in name)]
        priors = {name: model.priors.get(record_name(name, 0)) or model.priors[name] for name in names}
        self.priors = {name: prior for name, prior in priors.items() if prior.width}
        # In the standard values of those priors, a population is normal about its typical value.
        self.centre = system.like.new_zeros(system.members, len(self.priors))
        self.scatter = torch.ones_like(self.centre)
        for place, (name, prior) in enumerate(self.priors.items()):
            if name in model.population:
                self.centre[:, place] = prior.place(system.constants[name])
                self.scatter[:, place] = system.constants[BETWEEN + name] / prior.width
        self.periods, self.likelihoods = (
            periods_of(model, data, record),
            likelihoods_of(model, data, system.usual_errors),
        )
        self.standard = self.centre + self.scatter * random.normal(rng, self.centre)
        forcing, span = system.forcing, float(record.times[-1]) - self.start
        self.forcing = forcing.drawn(rng, span) if forcing.sd.any() else None  # (steps, members, states)
        self.means, self.log_densities = self._solve(self.standard)
        self.powers, self.log_weights = torch.zeros_like(record.times), system.like

    def _system(self, standard: Tensor) -> FittedSystem:
        pairs = zip(self.priors.items(), standard.T, strict=True)
        return self.shared.with_values({name: prior.value(values) for (name, prior), values in pairs}, {})

    def _solve(self, standard: Tensor) -> tuple[Tensor, Tensor]:
        """The means (rows, members, columns), and the log density of each row (members, rows)."""
        system, times, inputs = self._system(standard), self.record.times, self.inputs
        if self.forcing is not None:
            every = torch.arange(system.members, device=times.device)
            system, pushes = system.with_forcing(system.forcing.held(self.forcing, self.start, every))
            inputs = {**inputs, **pushes}
        simulation = Simulation.of_given(system.model, system.constants, inputs, self.start, system.like)
        simulation = replace(simulation, weights=system.weights)
        occasions = occasions_of(system.model, [self.periods], system.constants, system.like)
        since = times[(torch.searchsorted(times, times) - 1).clamp_min(0)]
        means = replace(simulation, occasions=occasions)(times, self.start, system.forcing.step, True, since)[0]
        total = system.like.new_zeros(system.members, len(times))
        for column, (reading, likelihood) in enumerate(zip(system.model.readings, self.likelihoods, strict=True)):
            seen, law = likelihood.rows, Law(reading.law, reading.floor)
            total[:, seen] += likelihood.log_densities(law, means[seen, :, column].T, system.noise[:, column, None])
        return means, total.clamp_min(-1e30)

    def _log_posterior(self, standard: Tensor, log_densities: Tensor) -> Tensor:
        return log_densities @ self.powers - ((standard - self.centre) / self.scatter).square().sum(1) / 2

    def resampled(self, count: int) -> Tensor:
        return random.resampled(self.rng, self.log_weights, count)

    def _rejuvenate(self) -> None:
        """Members move by differences between others (ter Braak, 2006), at lengths of several scales."""
        count, size = self.standard.shape
        self.standard, self.log_weights = self.standard[self.resampled(count)], self.shared.like
        self.means, self.log_densities = self._solve(self.standard)
        for _ in range(_MOVES):
            first, second = (self.standard[self.resampled(count)] for _ in range(2))
            length = 2.4 / (2 * size) ** 0.5 * (-2 * random.uniform(self.rng, first, count, 1)).exp()
            trial = self.standard + length * (first - second)
            means, log_densities = self._solve(trial)
            gain = self._log_posterior(trial, log_densities) - self._log_posterior(self.standard, self.log_densities)
            taken = (random.uniform(self.rng, gain).log() < gain)[:, None]
            self.standard, self.means = trial.where(taken, self.standard), means.where(taken, self.means)
            self.log_densities = log_densities.where(taken, self.log_densities)

    def _smooth(self, rows: slice, stages: int) -> None:
        """One of so many Kalman updates of the forcing and the own parameters, each with that share of the data."""
        assert self.forcing is not None
        middle, wanted = self.means.nanmedian(1).values, torch.zeros_like(self.record.times, dtype=torch.bool)
        wanted[rows], errors = True, []
        for column, (reading, likelihood) in enumerate(zip(self.shared.model.readings, self.likelihoods, strict=True)):
            seen, scale = likelihood.rows, self.shared.noise[:, column].median()
            root, residual = likelihood.linearised(Law(reading.law, reading.floor), middle[seen, column][None], scale)
            errors.append((residual - root * (self.means[seen, :, column].T - middle[seen, column]))[:, wanted[seen]])
        white = torch.cat(errors, 1).nan_to_num(0, 0, 0) / stages**0.5
        apart = (white.mean(0) - white) / (len(white) - 1) ** 0.5
        # No update moves the shared parameters, so the forcing must make up for the scatter that they cause.
        model, constants = self.shared.model, self.shared.constants
        held = (constants[name] for name in model.unknowns if name in constants and "[" not in name)
        basis = torch.stack([torch.ones_like(white[:, 0]), *(values / values.norm() for values in held)], 1)
        apart = apart - basis.nan_to_num_(0) @ (torch.linalg.pinv(basis) @ apart)
        covariance = apart.T @ apart + torch.eye(white.shape[1], dtype=white.dtype, device=white.device)
        innovations = torch.linalg.solve(covariance, white + random.normal(self.rng, white), left=False)

        def moved(values: Tensor) -> Tensor:
            gain = torch.tensordot(apart.T, (values - values.nanmean(0)).nan_to_num(0, 0, 0), 1)
            return values + torch.tensordot(innovations, gain, 1) / (len(white) - 1) ** 0.5

        self.standard = moved(self.standard)
        self.forcing, self.means = (moved(part.transpose(0, 1)).transpose(0, 1) for part in (self.forcing, self.means))

    def take_in(self, rows: slice) -> None:
        """Their likelihood is raised to the power one in stages, each of which keeps half of the members."""
        if self.forcing is not None:
            # After one more sample the means have moved little, and the update's own line through them will do.
            stages = _SMOOTHING_STAGES if self.record.states[rows].isfinite().any(1).sum() > 1 else 1
            for _ in range(stages):
                self._smooth(rows, stages)
                self.means = self._solve(self.standard)[0] if stages > 1 else self.means
            return
        left = 1.0 if self.priors else 0.0
        for _ in range(_MOST_STAGES):
            if not left:
                return
            gains, share = self.log_densities[:, rows].sum(1), left
            alive = float((gains > -1e29).sum())
            while share > 1e-12 and effective_size(self.log_weights + share * gains) < _EFFECTIVE * alive:
                share /= 2
            self.powers[rows] += share
            self.log_weights, left = self.log_weights + share * gains, left - share
            if left or effective_size(self.log_weights) < 1.2 * _EFFECTIVE * len(gains):
                self._rejuvenate()
        raise InputError("No parameters of this model come near the new record: check its units and its doses.")

    def members(self, count: int) -> tuple[FittedSystem, Tensor | None]:
        """So many, given what has been taken in; and the forcing that each had over the record."""
        rows = self.resampled(count)
        return self._system(self.standard).take(rows), None if self.forcing is None else self.forcing[:, rows]
