"""Many records with unknowns of their own. Given what they share, each is a small problem, and all go in one batch.

Coordinates are standard: `shared` is (members, shared), and `individual` is (members, records, individual). The prior
of the individual ones is N(centre, scatter^2), which for a population's parameters is inferred, and else is N(0, 1).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Generator, Tensor

from torchtide.engine.outcome import Monitor
from torchtide.engine.rollouts.likelihood import Law
from torchtide.engine.rollouts.target import Target
from torchtide.model.model import BETWEEN, record_name
from torchtide.sampler import random

_NUDGE = 1e-5
_STEPS, _LENGTHS = 30, (1.0, 0.5, 0.2, 0.06, 0.015)  # of the climb; and the shares of each step that are tried
_TRIALS, _SEARCHES = 48, (0, 2, 5, 9, 14)  # draws for each record from its prior; and the steps before which they come
_SETTLED = 0.01  # nats for each record


@dataclass(frozen=True)
class Records:
    target: Target

    @cached_property
    def own_names(self) -> list[str]:
        model = self.target.model
        return [name for name in model.per_record if model.priors[record_name(name, 0)].width]

    @cached_property
    def shared_names(self) -> list[str]:
        model = self.target.model
        return [n for n in model.unknowns if "[" not in n and n.removeprefix(BETWEEN) not in model.population]

    @cached_property
    def scattered(self) -> list[int]:
        """Which of the individual unknowns are a population's."""
        return [*map(self.own_names.index, self.target.model.population)]

    @property
    def count(self) -> int:
        return len(self.target.data.records)

    def constants(self, shared: Tensor, individual: Tensor) -> dict[str, Tensor]:
        free, zero = dict(zip(self.shared_names, shared.T, strict=True)), individual.new_zeros(len(individual))
        free |= {
            record_name(n, r): individual[:, r, k] for k, n in enumerate(self.own_names) for r in range(self.count)
        }
        return {name: prior.value(free.get(name, zero)) for name, prior in self.target.model.priors.items()}

    def means(self, shared: Tensor, individual: Tensor) -> list[Tensor]:
        return self.target.means_of(self.constants(shared, individual), individual[:, 0, 0])

    def log_likelihoods(self, laws: list[Law], means: list[Tensor], scales: Tensor) -> Tensor:
        """(members, records), for `scales` that are (members, columns)."""
        total, target = scales.new_zeros(len(means[0]), self.count), self.target
        for likelihood, law, mean, scale, owners in zip(
            target.likelihoods, laws, means, scales.T, target.owners, strict=True
        ):
            total.index_add_(1, owners, likelihood.log_densities(law, mean, scale[:, None]).clamp_min(-1e30))
        return total

    def population(self, hyper: Tensor) -> tuple[Tensor, Tensor]:
        """Centre, scatter (members, 1, individual), from standard typical values and scatters (members, 2, names)."""
        priors, centre = self.target.model.priors, hyper.new_zeros(len(hyper), 1, len(self.own_names))
        scatter = torch.ones_like(centre)
        for k, (name, place) in enumerate(zip(self.target.model.population, self.scattered, strict=True)):
            record_prior = priors[record_name(name, 0)]
            centre[:, 0, place] = record_prior.place(priors[name].value(hyper[:, 0, k])).nan_to_num(-1e3, 1e3, -1e3)
            scatter[:, 0, place] = priors[BETWEEN + name].value(hyper[:, 1, k]) / record_prior.width
        return centre, scatter


def log_normal(individual: Tensor, centre: Tensor, scatter: Tensor) -> Tensor:
    """(members, records, individual)."""
    return -((individual - centre) / scatter).square() / 2 - scatter.log()


@dataclass(frozen=True)
class Mode:
    """A point, and the Gaussians of its linearised model: of the shared unknowns, and of each record's given those."""

    shared: Tensor  # (1, shared)
    individual: Tensor  # (1, records, individual)
    centre: Tensor  # (1, 1, individual)
    scatter: Tensor
    laws: list[Law]
    scales: Tensor  # (1, columns)
    information: Tensor  # (records, shared + individual, shared + individual): of the data alone
    gradient: Tensor  # (records, shared + individual)
    log_likelihood: Tensor  # (records,)

    def given_shared(self, centre: Tensor, scatter: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For each member and record: the precision of its own, their step, and how they follow the shared ones."""
        p = self.shared.shape[1]
        precision = self.information[:, p:, p:] + torch.diag_embed(scatter**-2)
        pull = self.gradient[:, p:] - (self.individual - centre) / scatter**2
        sides = torch.cat([pull[..., None], -self.information[:, p:, :p].expand(len(pull), -1, -1, -1)], -1)
        solved = torch.linalg.solve_ex(precision, sides).result.nan_to_num(0, 0, 0)
        return precision, solved[..., 0], solved[..., 1:]

    def marginal(self, step: Tensor, follow: Tensor) -> tuple[Tensor, Tensor]:
        """For each member: the precision and step of the shared unknowns, with the individual ones integrated out."""
        p = self.shared.shape[1]
        cross, identity = self.information[:, :p, p:], torch.eye(p, dtype=step.dtype, device=step.device)
        precision = (self.information[:, :p, :p] + cross @ follow).sum(1) + identity
        pull = (self.gradient[:, :p] - (cross @ step[..., None])[..., 0]).sum(1) - self.shared
        return precision, torch.linalg.solve_ex(precision, pull[..., None]).result[..., 0].nan_to_num(0, 0, 0)

    @property
    def log_mass(self) -> Tensor:
        """By Laplace's method, at this population and this noise."""
        precision, step, follow = self.given_shared(self.centre, self.scatter)
        volume = precision.logdet().sum() + self.marginal(step, follow)[0].logdet().sum() + self.shared.square().sum()
        return self.log_likelihood.sum() + log_normal(self.individual, self.centre, self.scatter).sum() - volume / 2


def _linearise(
    records: Records, shared: Tensor, individual: Tensor, centre: Tensor, scatter: Tensor, dof: Tensor
) -> Mode:
    """The noise is what the residuals show once the individual unknowns have taken up `dof` samples."""
    target, p, size = records.target, shared.shape[1], shared.shape[1] + individual.shape[2]
    nudges = _NUDGE * torch.eye(size + 1, dtype=individual.dtype, device=individual.device)[:, 1:]
    means = records.means(shared + nudges[:, :p], individual + nudges[:, None, p:])
    information, gradient = individual.new_zeros(records.count, size, size), individual.new_zeros(records.count, size)
    laws, scales, left = [], [], (1 - dof / sum(part.count for part in target.likelihoods)).clamp_min(0.1)
    for likelihood, mean, owners in zip(target.likelihoods, means, target.owners, strict=True):
        plain = mean[:1].nan_to_num(0, 0, 0)
        laws.append(law := likelihood.laws[int(likelihood.score(plain).law)])
        scales.append(likelihood.best_scale(law, plain)[0] / (1 if likelihood.is_fixed(law) else left.sqrt()))
        root, residual = likelihood.linearised(law, plain, scales[-1])
        slopes = ((mean[1:] - mean[:1]) * root / _NUDGE).nan_to_num(0, 0, 0).clamp(-1e6, 1e6).T
        information.index_add_(0, owners, slopes[..., None] * slopes[:, None])
        gradient.index_add_(0, owners, slopes * residual.nan_to_num(0, 0, 0).T)
    total = records.log_likelihoods(laws, [mean[:1] for mean in means], noise := torch.cat(scales, 1))[0]
    return Mode(shared, individual, centre, scatter, laws, noise, information, gradient, total)


def _log_posteriors(records: Records, mode: Mode, shared: Tensor, individual: Tensor) -> Tensor:
    """(members, records)."""
    total = records.log_likelihoods(
        mode.laws, records.means(shared, individual), mode.scales.expand(len(individual), -1)
    )
    return total + log_normal(individual, mode.centre, mode.scatter).sum(2)


def _searched(rng: Generator, records: Records, mode: Mode) -> Tensor:
    """Each record's best of some draws. Half of them redraw one unknown alone, as a lag with several modes needs."""
    trials = mode.centre + 1.5 * mode.scatter * random.normal(rng, mode.individual, _TRIALS, *mode.individual.shape[1:])
    kept = random.uniform(rng, trials[_TRIALS // 2 :])
    trials[_TRIALS // 2 :] = trials[_TRIALS // 2 :].where(kept == kept.amax(2, True), mode.individual)
    trials = torch.cat([mode.individual, trials])
    best = _log_posteriors(records, mode, mode.shared.expand(len(trials), -1), trials).argmax(0)
    return trials[best, torch.arange(records.count, device=best.device)][None]


def _stepped(records: Records, mode: Mode) -> tuple[Tensor, Tensor, Tensor]:
    """The best of some lengths of the shared step, each with every record's best length of its own; and the gain."""
    _, step, follow = mode.given_shared(mode.centre, mode.scatter)
    lengths = step.new_tensor([*_LENGTHS, 0.0])
    moves = mode.marginal(step, follow)[1]
    moves = lengths[[0, 2, 4, 5] if moves.numel() else [5], None] * moves / moves.norm().clamp_min(1)
    step = step / (step / mode.scatter).norm(dim=2, keepdim=True).div(3).clamp_min(1)
    individual = (mode.individual + (follow @ moves[:, None, :, None])[..., 0])[:, None] + lengths[:, None, None] * step
    shared = mode.shared + moves
    values = _log_posteriors(records, mode, shared.repeat_interleave(len(lengths), 0), individual.flatten(0, 1))
    values, picks = values.unflatten(0, individual.shape[:2]).max(1)
    total, best = (values.sum(1) - shared.square().sum(1) / 2).max(0, True)
    before = mode.log_likelihood.sum() + log_normal(mode.individual, mode.centre, mode.scatter).sum()
    own = individual[best[:, None], picks[best], torch.arange(records.count, device=individual.device)]
    return shared[best], own, total[0] - before + mode.shared.square().sum() / 2


def _with_population(records: Records, mode: Mode) -> tuple[Mode, Tensor]:
    """By EM on the linearised model; and the degrees of freedom that the individual unknowns take."""
    centre, scatter, which = mode.centre.clone(), mode.scatter.clone(), records.scattered
    for _ in range(3):
        precision, step, _ = mode.given_shared(centre, scatter)
        variance = torch.linalg.inv_ex(precision).inverse.diagonal(dim1=2, dim2=3).nan_to_num(0, 0, 0)
        individual = mode.individual + 0.5 * step.clamp(-scatter, scatter)
        spread = ((individual - individual.mean(1, True)).square() + variance).sum(
            1, True
        ) + 0.1  # which keeps it from zero
        centre[..., which], scatter[..., which] = (
            individual.mean(1, True)[..., which],
            (spread / records.count).sqrt()[..., which],
        )
    return replace(mode, centre=centre, scatter=scatter), (1 - variance / scatter**2).clamp(0, 1).sum()


def climb(
    rng: Generator, records: Records, shared: Tensor, individual: Tensor, monitor: Monitor, steps: int = _STEPS
) -> Mode:
    centre, scatter, dof = torch.zeros_like(individual[:, :1]), torch.ones_like(individual[:, :1]), shared.new_zeros(())
    centre[..., records.scattered], scatter[..., records.scattered] = (
        individual.mean(1, True)[..., records.scattered],
        0.5,
    )
    for number in range(steps):
        mode = _linearise(records, shared, individual, centre, scatter, dof)
        if number in _SEARCHES:
            mode = _linearise(records, shared, _searched(rng, records, mode), centre, scatter, dof)
        if number > 2:
            mode, dof = _with_population(records, mode)
        (shared, individual, gain), centre, scatter = _stepped(records, mode), mode.centre, mode.scatter
        evidence, gained = torch.stack([mode.log_mass, gain]).tolist()
        monitor.fitted(evidence, [], shared.shape[1] + individual[0].numel())
        if number > _SEARCHES[-1] and gained < _SETTLED * records.count:
            break
    return _linearise(records, shared, individual, centre, scatter, dof)
