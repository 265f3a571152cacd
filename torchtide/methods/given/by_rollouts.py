"""A given model fitted as an exact equation: its solutions are compared with the measurements."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch
from scipy.special import chdtrc
from torch import Generator, Tensor

from torchtide.engine import importance
from torchtide.engine.outcome import Z95, Draws, Monitor, Path, StateForcing
from torchtide.engine.rollouts import joint, shapes
from torchtide.engine.rollouts.likelihood import Law
from torchtide.engine.rollouts.modes import Modes, climb
from torchtide.engine.rollouts.target import Target
from torchtide.errors import InputError
from torchtide.methods.given.fitted import Fitted
from torchtide.model import noise
from torchtide.sampler import random
from torchtide.sampler.diagnostics import BEYOND_CHANCE, diagnose
from torchtide.solve.spread import Spread

_STEP_ERROR = 0.3  # of the noise: the solver's error over all measurements together
MAX_HALVINGS, _RETRIES = 5, 2
_CHANCE = 1e-3  # of counts that scatter as much as they do
_EFFORT = importance.Effort(batch=900, rounds=18, enough=1500)
_FEW_DRAWS = 100  # effective ones
_PATH_DRAWS, _PATH_NODES, _PATH_RECORDS = 400, 200, 16


@dataclass(frozen=True)
class Found:
    target: Target
    modes: Modes

    @property
    def log_mass(self) -> float:
        return float(self.modes.log_mass.logsumexp(0)) if len(self.modes.standard) else -math.inf

    @property
    def laws(self) -> list[Law]:
        return [
            likelihood.laws[law]
            for likelihood, law in zip(self.target.likelihoods, self.modes.laws[0].tolist(), strict=True)
        ]

    @cached_property
    def misfits(self) -> list[str]:
        """What is wrong with the residuals of the best mode."""
        if not len(self.modes.standard):
            return ["no solution was finite"]
        return _misfits(self.target, self.laws, self.target.means(self.target.places(self.modes.standard[:1])))


def _misfits(target: Target, laws: list[Law], means: list[Tensor]) -> list[str]:
    causes = []
    for name, likelihood, law, mean in zip(target.data.states, target.likelihoods, laws, means, strict=True):
        errors, count = likelihood.score(mean).residual[0] * likelihood.exact, likelihood.count
        correlation = float(errors[1:] @ errors[:-1] / (errors @ errors + 1e-300))
        left = ((likelihood.values - mean[0]) * likelihood.exact).square().mean() / likelihood.values.var()
        if correlation * math.sqrt(count) > BEYOND_CHANCE and left > 1e-5:
            causes.append(f"the residuals of {name} hold a pattern (autocorrelation {correlation:.2f})")
        elif likelihood.is_fixed(law) and law.name != "student" and chdtrc(count, float(errors @ errors)) < _CHANCE:
            causes.append(
                f"{name} scatters more than {'Poisson counts do' if law.name == 'poisson' else 'its sd says'}"
            )
        elif left > 0.5:
            causes.append(f"it explains only {max(1 - float(left), 0):.0%} of the variance of {name}")
    return causes


def settle(target: Target, starts: Tensor, monitor: Monitor) -> Found:
    """Climb, and halve the solver's step until its error no longer matters at the best mode."""
    modes = climb(target, starts, monitor)
    for _ in range(MAX_HALVINGS if len(modes.standard) else 0):
        finer, best = replace(target, step=target.step / 2), target.places(modes.standard[:1])
        columns = zip(target.likelihoods, target.means(best), finer.means(best), strict=True)
        # An error that the parameters take up shifts them by at most its length, in posterior standard deviations.
        if torch.cat([likelihood.score(a).root * (a - b) for likelihood, a, b in columns], 1).norm() < _STEP_ERROR:
            break
        if not len((again := climb(finer, modes.standard, monitor)).standard):
            break
        target, modes = finer, again
    return Found(target, modes)


def _cut_short(found: Found, places: Tensor, other: Target) -> list[str]:
    """The solver suits the best mode. Just beyond the draws, it may rule out values that this `other` one allows."""
    target, best = found.target, found.target.places(found.modes.standard[:1])
    if not (names := target.model.unknowns):
        return []
    ends = torch.stack([places.amin(0) - places.std(0) / 2, places.amax(0) + places.std(0) / 2])
    ends = ends.where(~target.bounded, ends.clamp(-1, 1))
    probes = torch.cat([best, *(best + torch.diag(end - best[0]) for end in ends)])
    coarse, fine = target.log_likelihood(probes), other.log_likelihood(probes)
    nats = BEYOND_CHANCE**2 / 2
    lost = ((fine > fine[0] - nats) & ~(coarse - coarse[0] > fine - fine[0] - nats))[1:].view(2, -1)
    return [
        f"The solver cannot follow the model at {('lower', 'higher')[side]} values of {target.model.label(names[k])}, "
        "though the data allow them, so its interval is cut short on that side. If it makes a state far faster than "
        "the samples, replace that state by its steady value."
        for side, k in lost.nonzero().tolist()
    ]


def _path(target: Target, places: Tensor, step: float) -> Path:
    parts, constants, records = [], target.constants(places), target.data.records
    together = len(records) > 1 and len({*map(target.timing, range(len(records)))}) == 1
    for first in range(0, len(records), size := _PATH_RECORDS if together else 1):
        numbers = range(first, min(first + size, len(records)))
        record = max((records[k] for k in numbers), key=lambda record: record.span)
        times = record.times[0] + step * torch.arange(
            math.ceil(record.span / step - 1e-6) + 1, dtype=places.dtype, device=places.device
        )
        simulation = target.simulation(constants, places.new_zeros(len(places)), *numbers)
        values = simulation.shown(*simulation(times, target.start(first), target.step, True))
        for number, record_values in zip(numbers, values.chunk(len(numbers), 1), strict=True):
            nodes = int((times < records[number].times[-1] + step * (1 - 1e-6)).sum())
            low, middle, high = (
                record_values[:nodes].nanquantile(places.new_tensor([0.025, 0.5, 0.975]), 1).nan_to_num(0, 0, 0)
            )
            parts.append((times.new_full((nodes,), number).long(), times[:nodes], middle, (high - low) / (2 * Z95)))
    record_of, times, mean, sd = map(torch.cat, zip(*parts, strict=True))
    none = torch.zeros_like(mean)
    return Path(step, record_of, times, mean, sd, none[0].bool(), none[0], none)


def _draws(
    target: Target, places: Tensor, scales: Tensor, step: float, forcing: Mapping[int, StateForcing] | None
) -> Draws:
    record, library = target.data.records[-1], target.model.library
    simulation = target.at(places, len(target.data.records) - 1)
    zero, start = places.new_zeros(len(places)), target.start(-1)
    spreads = torch.stack([zero, *(d.sd + zero if isinstance(d, Spread) else zero for d in simulation.delays)], 1)[
        :, 1:
    ]
    times = torch.linspace(
        start,
        float(record.times[-1]),
        50 if target.model.has_varying_delay else 1,
        dtype=places.dtype,
        device=places.device,
    )
    lengths = simulation.lengths(times, simulation.states(times, start, target.step, True)).nan_to_num(0, 0, 0)
    reach = float(torch.nn.functional.pad(lengths.amax(0) + 8 * spreads, (0, 1)).max())
    reach = min(reach * (2 if target.model.has_varying_delay else 1), 2 * record.span)
    reach += target.model.interval * target.model.looks_back
    back = record.times[-1] - step * torch.arange(
        math.ceil(reach / step) + 5, -1, -1, dtype=places.dtype, device=places.device
    )
    named = target.constants(places)
    distinct, copies = places.unique(dim=0, return_inverse=True) if places.shape[1] else (places, slice(None))
    ends = target.at(distinct, len(target.data.records) - 1).states(back, start, target.step, True)
    return Draws.of(
        library,
        weights=dict.fromkeys(library.fixed, 1.0),
        noise=scales,
        tail=ends.transpose(0, 1)[copies],
        delays=lengths.mean(0),
        spreads=spreads,
        constants=named,
        constant_names=[name for name in target.model.priors if not shapes.is_shape(name)],
        coefficients=shapes.coefficients(target.model, named),
        forcing=forcing,
    )


def check_finite(finite: bool) -> None:
    if not finite:
        raise InputError(
            "No values within the priors give a finite solution over the record: check the equations and the ranges."
        )


def path_step(target: Target) -> float:
    """Of the reported path, whose last node is the last sample."""
    span = target.data.records[-1].span
    return span / math.ceil(span / min(target.step, target.data.longest_span / _PATH_NODES))


def fitted(
    target: Target, laws: list[Law], places: Tensor, scales: Tensor, means: list[Tensor],
    diagnostics: dict[str, Any], warnings: list[str], forcing: Mapping[int, StateForcing] | None = None,
) -> Fitted:  # fmt: skip
    """From draws of equal weight, and the `means` of the best mode."""
    model, step = target.model, path_step(target)
    columns = zip(laws, means, scales.median(0).values, strict=True)
    readings = tuple(replace(r, law=law.name, floor=law.floor) for r, law in zip(model.readings, laws, strict=True))
    return Fitted(
        "rollouts",
        replace(model, readings=readings, priors={n: p for n, p in model.priors.items() if not shapes.is_shape(n)}),
        _draws(target, places, scales, step, forcing),
        _path(target, places[: _PATH_DRAWS // min(len(target.data.records), 4)], step),
        list(target.inputs[-1].values()),
        [float(noise.variance(law.name, mean, scale, law.floor).mean().sqrt()) for law, mean, scale in columns],
        [0.0] * len(model.library.states),
        diagnostics,
        _misfits(target, laws, means),
        warnings,
    )


def posterior(rng: Generator, found: Found, count: int, monitor: Monitor, retries: int = _RETRIES) -> Fitted:
    """Where the solver cuts an interval short, the implicit one takes over, and then a shorter step."""
    check_finite(found.log_mass > -math.inf)
    target, laws = found.target, found.laws
    log_joint = partial(joint.log_joint, rng, target, laws)

    def report(so_far: importance.Sample) -> None:
        monitor.fitted(so_far.log_marginal, target.delays_at(found.modes.standard[0].tolist()), so_far.places.shape[1])

    def report_sweep(places: Tensor) -> None:
        constants = target.constants(places)
        monitor.swept({target.model.label(name): constants[name].tolist() for name in target.model.unknowns})

    sample = importance.sample(rng, log_joint, joint.at_modes(target, found.modes), _EFFORT, report)
    check_finite(math.isfinite(sample.log_marginal))
    places, scales, log_weights = sample.places, sample.integrated, sample.log_weights
    mixing: dict[str, Any] = {"sampler": "importance", "ess": sample.effective}
    if mixing["ess"] < _FEW_DRAWS:
        places, scales = importance.rejuvenated(rng, log_joint, sample, report_sweep)
        mixing = {"sampler": "metropolis", **diagnose(places)}
        places, scales = places.flatten(0, 1), scales.flatten(0, 1)
        log_weights = torch.zeros_like(scales[:, 0])
    rows = random.resampled(rng, log_weights, count)
    finer = replace(target, step=target.step / 2)
    better = finer if target.model.stiff else replace(target, model=replace(target.model, stiff=True))
    cuts = _cut_short(found, places[rows], finer) or _cut_short(found, places[rows], better)
    if cuts and retries and (again := settle(better, found.modes.standard, monitor)).log_mass > -math.inf:
        return posterior(rng, again, count, monitor, retries - 1)
    odds = sum(
        likelihood.log_odds[likelihood.laws.index(law)]
        for likelihood, law in zip(target.likelihoods, laws, strict=True)
    )
    means = target.means(target.places(found.modes.standard[:1]))
    diagnostics = {**mixing, "log_marginal": sample.log_marginal + odds}
    return fitted(target, laws, places[rows], scales[rows], means, diagnostics, cuts)
