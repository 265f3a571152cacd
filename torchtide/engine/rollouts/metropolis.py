"""Draws for many records, by Metropolis within Gibbs in many chains at once.

The linearised model only proposes: every move is accepted or refused on the true one, and each record's by itself.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Generator, Tensor

from torchtide.engine.outcome import Monitor
from torchtide.engine.rollouts.records import Mode, Records, log_normal
from torchtide.host import to_lists
from torchtide.model.model import BETWEEN
from torchtide.sampler import random
from torchtide.sampler.diagnostics import NOT_MIXED, diagnose

_CHAINS, _SWEEPS, _MOST_SWEEPS = 16, 60, 120
_SPREADING = 4  # sweeps in which the records leave their modes, before their scatter and noise are drawn
_CHEAP_MOVES = 8  # in each sweep, of what needs no rollout


def _root(precision: Tensor) -> Tensor:
    """R with R R' the covariance. Where rounding spoils the precision, its diagonal serves."""
    root, failed = torch.linalg.cholesky_ex(precision)
    plain = torch.diag_embed(precision.diagonal(dim1=-2, dim2=-1).abs().sqrt())
    identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
    return torch.linalg.solve_triangular(root.where(failed[..., None, None] == 0, plain).mT, identity, upper=True)


@dataclass
class _Chains:
    rng: Generator
    records: Records
    mode: Mode
    shared: Tensor  # (chains, shared)
    individual: Tensor  # (chains, records, individual)
    hyper: Tensor  # (chains, 2, names): see `Records.population`
    scales: Tensor  # (chains, columns)
    means: list[Tensor]

    def _taken(self, gain: Tensor) -> Tensor:
        return random.uniform(self.rng, gain).log() < gain

    def _log_posteriors(self, individual: Tensor, means: list[Tensor], hyper: Tensor) -> Tensor:
        prior = log_normal(individual, *self.records.population(hyper)).sum(2)
        return self.records.log_likelihoods(self.mode.laws, means, self.scales) + prior

    def _proposal(self, here: Tensor, centre: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
        """Between a small step and a fresh draw of the Gaussian (Crank-Nicolson), and the log ratio that it needs."""
        white = torch.linalg.solve_triangular(root, (here - centre)[..., None], upper=True)
        size = (0.5 - 3 * random.uniform(self.rng, white[..., :1, :])).exp().clamp_max(1)
        plain = random.uniform(self.rng, size) < 0.4  # a random walk, which also leaves a place far out in a tail
        moved = torch.where(plain, 1.0, (1 - size**2).sqrt()) * white + size * random.normal(self.rng, white)
        return centre + (root @ moved)[..., 0], ((moved.square() - white.square()) * ~plain).sum((-2, -1)) / 2

    def move_individuals(self, from_the_prior: bool) -> None:
        mode, (centre, scatter) = self.mode, self.records.population(self.hyper)
        if from_the_prior:  # one unknown of each record, so that it may change its mode
            chosen, fresh = (
                random.uniform(self.rng, self.individual),
                centre + scatter * random.normal(self.rng, self.individual),
            )
            trial = fresh.where(chosen == chosen.amax(2, True), self.individual)
            ratio = (log_normal(self.individual, centre, scatter) - log_normal(trial, centre, scatter)).sum(2)
        else:
            precision, step, follow = mode.given_shared(centre, scatter)
            middle = mode.individual + step + (follow @ (self.shared - mode.shared)[:, None, :, None])[..., 0]
            trial, ratio = self._proposal(self.individual, middle, _root(precision))
        means = self.records.means(self.shared, trial)
        gain = self._log_posteriors(trial, means, self.hyper) - self._log_posteriors(
            self.individual, self.means, self.hyper
        )
        taken = self._taken(gain + ratio)
        self.individual = trial.where(taken[..., None], self.individual)
        columns = zip(means, self.means, self.records.target.owners, strict=True)
        self.means = [new.where(taken[:, owners], old) for new, old, owners in columns]

    def _move_all(self, shared: Tensor, individual: Tensor, hyper: Tensor, ratio: Tensor) -> None:
        means = self.records.means(shared, individual)
        gain = self._log_posteriors(individual, means, hyper) - self._log_posteriors(
            self.individual, self.means, self.hyper
        )
        prior = (self.shared.square() - shared.square()).sum(1) + (self.hyper.square() - hyper.square()).sum((1, 2))
        taken = self._taken(gain.sum(1) + prior / 2 + ratio)[:, None]
        self.shared, self.means = (
            shared.where(taken, self.shared),
            [*map(torch.where, [taken] * len(means), means, self.means)],
        )
        self.individual, self.hyper = (
            individual.where(taken[..., None], self.individual),
            hyper.where(taken[..., None], self.hyper),
        )

    def move_shared(self) -> None:
        """The individual unknowns follow, as far as the linearised model says that they must."""
        _, step, follow = self.mode.given_shared(*self.records.population(self.hyper))
        precision, shift = self.mode.marginal(step, follow)
        trial, ratio = self._proposal(self.shared, self.mode.shared + shift, _root(precision))
        self._move_all(
            trial, self.individual + (follow @ (trial - self.shared)[:, None, :, None])[..., 0], self.hyper, ratio
        )

    def _other_population(self) -> Tensor:
        """A random step in one typical value or scatter, of about the length that the records leave open."""
        chosen, shocks = random.uniform(self.rng, self.hyper), random.normal(self.rng, self.hyper)
        length = (1 - 3 * random.uniform(self.rng, self.hyper)).exp() / self.records.count**0.5
        return self.hyper + (chosen == chosen.amax((1, 2), True)) * shocks * length

    def move_population_with_individuals(self) -> None:
        """Where the data say little of each record, a population moves only if its members move along."""
        hyper, mode = self._other_population(), self.mode
        parts = []
        for population in (self.hyper, hyper):
            precision, step, follow = mode.given_shared(*self.records.population(population))
            parts += [
                mode.individual + step + (follow @ (self.shared - mode.shared)[:, None, :, None])[..., 0],
                _root(precision),
            ]
        white = torch.linalg.solve_triangular(parts[1], (self.individual - parts[0])[..., None], upper=True)
        stretch = (parts[3] / parts[1]).diagonal(dim1=2, dim2=3).log().sum((1, 2))
        self._move_all(self.shared, parts[2] + (parts[3] @ white)[..., 0], hyper, stretch)

    def move_population(self) -> None:
        def log_density(hyper: Tensor) -> Tensor:
            return (
                log_normal(self.individual, *self.records.population(hyper)).sum((1, 2))
                - hyper.square().sum((1, 2)) / 2
            )

        for _ in range(_CHEAP_MOVES * self.hyper.shape[2]):
            trial = self._other_population()
            self.hyper = trial.where(
                self._taken(log_density(trial) - log_density(self.hyper))[:, None, None], self.hyper
            )

    def draw_noise(self) -> None:
        columns = zip(self.records.target.likelihoods, self.mode.laws, self.means, strict=True)
        self.scales = torch.stack(
            [likelihood.integrate(self.rng, law, mean)[1] for likelihood, law, mean in columns], 1
        )

    def constants(self) -> dict[str, Tensor]:
        model, found = self.records.target.model, self.records.constants(self.shared, self.individual)
        for name, values in zip(model.population, self.hyper.unbind(2), strict=True):
            found |= {key: model.priors[key].value(u) for key, u in zip((name, BETWEEN + name), values.T, strict=True)}
        return found


def _started(rng: Generator, records: Records, mode: Mode) -> _Chains:
    model, hyper = records.target.model, mode.individual.new_zeros(_CHAINS, 2, len(records.scattered))
    for k, (name, place) in enumerate(zip(model.population, records.scattered, strict=True)):
        scale = model.priors[f"{name}[1]"]
        hyper[:, 0, k] = model.priors[name].standard(scale.at(float(mode.centre[0, 0, place])))
        hyper[:, 1, k] = model.priors[BETWEEN + name].standard(scale.width * float(mode.scatter[0, 0, place]))
    means = [mean.expand(_CHAINS, -1) for mean in records.means(mode.shared, mode.individual)]
    shared, individual, scales = (
        part.expand(_CHAINS, *part.shape[1:]) for part in (mode.shared, mode.individual, mode.scales)
    )
    return _Chains(rng, records, mode, shared, individual, hyper, scales, means)


def sample(
    rng: Generator, records: Records, mode: Mode, monitor: Monitor
) -> tuple[dict[str, Tensor], Tensor, dict[str, Any]]:
    """Draws of each constant, of the noise scales (draws, columns), and how well the chains have mixed."""
    chains, model, kept = _started(rng, records, mode), records.target.model, list[tuple[dict[str, Tensor], Tensor]]()
    watched = [name for name in model.unknowns if "[" not in name] or model.unknowns
    for sweep in range(1, _MOST_SWEEPS + 1):
        chains.move_individuals(sweep % 4 == 0)
        if records.shared_names:
            chains.move_shared()
        if sweep > _SPREADING:
            if records.scattered:
                if sweep % 2:
                    chains.move_population_with_individuals()
                chains.move_population()
            chains.draw_noise()
        kept.append((constants := chains.constants(), chains.scales))
        monitor.swept(dict(zip(map(model.label, watched), to_lists(*(constants[n] for n in watched)), strict=True)))
        if sweep % _SWEEPS == 0:
            later = kept[len(kept) // 3 :]
            mixing = diagnose(torch.stack([torch.stack([named[name] for name in watched], 1) for named, _ in later]))
            if mixing["rhat"] < NOT_MIXED:
                break
    return (
        {name: torch.cat([named[name] for named, _ in later]) for name in later[0][0]},
        torch.cat([s for _, s in later]),
        mixing | {"chains": _CHAINS},
    )
