"""A model of the user's own, from records to an outcome. The evidence chooses the engine."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Generator, Tensor

from torchtide.config import Settings
from torchtide.data.records import Dataset
from torchtide.engine.outcome import Z95, Bell, Component, Draws, Monitor, Outcome, Trace
from torchtide.engine.path.inputs import input_signals
from torchtide.engine.path.smooth import guess_step
from torchtide.engine.rollouts.forced import fit_forced, why_not_forced
from torchtide.engine.rollouts.modes import prior_starts
from torchtide.engine.rollouts.shapes import with_shapes
from torchtide.engine.rollouts.target import Target
from torchtide.errors import MIN_SAMPLES
from torchtide.methods.given import by_path, by_records, by_rollouts, factors, under_forcing
from torchtide.methods.given.fitted import Fitted
from torchtide.methods.given.readings import under_each
from torchtide.model.model import Model
from torchtide.sampler import random
from torchtide.sampler.diagnostics import diagnose, evenly_thinned

_LEAST_DRAWS = 2000  # behind the intervals, however few are kept
_LEAST_STEPS = 45  # of a rollout over the longest record
_LONG_RECORD = 250  # steps; beyond them a rollout seldom keeps in phase from a random start
_PROBES = 16
_SMALLEST_MODE = 0.005


def _target(model: Model, data: Dataset) -> Target:
    columns = [data.column(name) for name in data.states]
    steps = [
        2 * guess_step(data.records, column, data.step) for column in columns if column.isfinite().sum() >= MIN_SAMPLES
    ]
    inputs = [dict(zip(data.inputs, signals, strict=True)) for signals in input_signals(data.records, data.step)]
    return Target(with_shapes(model), data, inputs, min([*steps, data.longest_span / _LEAST_STEPS]))


def _with_a_stable_solver(rng: Generator, target: Target) -> Target:
    """The implicit one, if most draws of the prior run away under short explicit steps, and not under that."""
    rng = random.seeded(rng.initial_seed(), target.data.like)
    places = target.places(random.normal(rng, target.data.like, _PROBES, len(target.model.unknowns)))

    def lost(candidate: Target) -> float:
        path = candidate.at(places, 0).states(candidate.data.records[0].times, candidate.start(0), candidate.step, True)
        return float((~(path.abs() < 1e30)).any(2).any(0).double().mean())

    if lost(target) < 0.5 or (explicit := lost(replace(target, step=target.step / 8))) < 0.5:
        return target
    stiff = replace(target, model=replace(target.model, stiff=True))
    return stiff if lost(stiff) < explicit / 2 else target


def _without_forcing(fitted: Fitted, reason: str) -> Fitted:
    note = (
        f"Random forcing was not weighed for this model, since {reason}. If the system has some, the intervals are "
        "too narrow: take them as a lower limit."
    )
    return replace(fitted, warnings=[*fitted.warnings, note]) if fitted.misfits else fitted


def _fit(rng: Generator, target: Target, settings: Settings, monitor: Monitor) -> Fitted:
    data, latent, count = target.data, None, max(settings.draws, _LEAST_DRAWS)
    path_suits = by_path.suits(target) and all(one.exact.sum() >= 2 * MIN_SAMPLES for one in target.likelihoods)

    def on_a_path() -> Fitted | None:
        return by_path.posterior(rng, target, count, monitor, settings)

    if path_first := path_suits and (data.longest_span > _LONG_RECORD * target.step or bool(target.model.amplitudes)):
        monitor.stage("fitting a path")
        if latent := on_a_path():
            return latent
    if by_records.suits(target.model):
        exact = by_records.posterior(rng, target, count, monitor)
        latent = on_a_path() if exact.misfits and path_suits else None
        if latent and latent.log_marginal > exact.log_marginal:
            return latent
        return exact if path_suits else _without_forcing(exact, "its records have too many unknowns of their own")
    monitor.stage("searching the priors")
    found = by_rollouts.settle(target, prior_starts(rng, target), monitor)
    if found.misfits and path_suits and not path_first:
        monitor.stage("fitting a path")
        latent = on_a_path()
    if found.misfits and (latent is None or not any(latent.unexplained)):  # the search may be at fault
        monitor.stage("searching again")
        finer = replace(target, step=target.step / 2)
        found = max(found, by_rollouts.settle(finer, prior_starts(rng, finer, 3), monitor), key=lambda f: f.log_mass)
    if latent and latent.log_marginal > found.log_mass:
        return latent
    refusal = None if path_suits else why_not_forced(target)
    if found.misfits and not (path_suits or refusal) and len(found.modes.standard):
        monitor.stage("fitting random forcing")
        if (forced := fit_forced(found.target, found.modes.standard[0])) is None:
            refusal = "no solution under it was finite"
        elif forced.log_mass > found.log_mass:
            return under_forcing.posterior(rng, forced, count)
    monitor.stage("sampling")
    exact = by_rollouts.posterior(rng, found, count, monitor)
    return _without_forcing(exact, refusal) if refusal else exact


def _modes(places: Tensor, rows: Tensor) -> list[Tensor]:
    """The rows of each mode: draws part wherever a gap in one parameter is wider than the spread on both sides."""
    least = max(int(_SMALLEST_MODE * len(places)), 2)
    for values in places[rows].T if len(rows) > 2 * least else ():
        ordered, order = values.sort()
        cut = int(ordered.diff()[least - 1 : len(rows) - least].argmax()) + least
        low, high = ordered[:cut], ordered[cut:]
        if high[0] - low[-1] > 1.5 * (low.std() + high.std()) and min(len(low.unique()), len(high.unique())) > 2:
            return _modes(places, rows[order[:cut]]) + _modes(places, rows[order[cut:]])
    return [rows]


def _bells(values: Tensor) -> list[Bell]:
    ends = values.quantile(values.new_tensor([0.025, 0.5, 0.975]), 0).T.tolist() if values.shape[1] else []
    return [Bell(middle, (middle - low) / Z95, (high - middle) / Z95) for low, middle, high in ends]


def _components(model: Model, draws: Draws) -> list[Component]:
    names, weights = model.constant_names, dict.fromkeys(model.library.fixed, Bell(1.0, 0.0, 0.0))
    many = by_records.suits(model)  # each record may have modes of its own
    # Readings of an input that tie are one solution.
    shifts = {lag.mean.name: shift for lag, shift in zip(model.lags, draws.shifts.T, strict=False)}
    values = {name: draws.constants[:, names.index(name)] + shifts.get(name, 0) for name in model.unknowns}
    places = [model.priors[name].place(values[name]) for name in model.unknowns]
    places = [place for name, place in zip(model.unknowns, places, strict=True) if "[" not in name or not many]
    rows = torch.arange(len(draws.weights), device=draws.weights.device)
    found = []
    for number, mode_rows in enumerate(_modes(torch.stack(places, 1), rows) if places else [rows]):
        constants = dict(zip(names, _bells(draws.constants[mode_rows]), strict=True))
        spreads = tuple(_bells(draws.spreads[mode_rows])) if draws.spreads.any() else ()
        delays, share = tuple(_bells(draws.delays[mode_rows])), len(mode_rows) / len(rows)
        found.append(
            Component(share, weights, delays, constants, spreads, explanation="the given model", solution=number)
        )
    return found


def _diagnostics(fitted: Fitted, trace: Trace, count: int) -> dict[str, Any]:
    """Chains are judged on all their sweeps.

    Independent draws are as effective as their weights, and no more than they are.
    """
    found = {"rhat": diagnose(trace.quantities)["rhat"]} if "rhat" not in fitted.diagnostics else {}
    kept = count / len(fitted.draws.noise) if fitted.diagnostics["sampler"] == "laplace" else 1.0
    return fitted.diagnostics | found | {"ess": max(min(fitted.diagnostics["ess"] * kept, count), 1.0)}


def _misfit_warnings(fitted: Fitted) -> list[str]:
    if not fitted.misfits:
        return []
    intervals = "allow for random forcing" if any(fitted.unexplained) else "are too narrow"
    return [
        f"The model does not fit well: {'; '.join(fitted.misfits)}. The intervals {intervals}. "
        "Look for a missing term, state or input, or widen the ranges of the parameters."
    ]


def run(data: Dataset, model: Model, settings: Settings, rng: Generator, monitor: Monitor) -> Outcome:
    target = _with_a_stable_solver(rng, _target(factors.held(model), data))
    fitted = factors.released(
        rng, model, under_each(rng, target, lambda one: _fit(rng, one, settings, monitor), monitor)
    )
    chains, like = fitted.diagnostics.get("chains", 1), fitted.draws.noise
    rows = evenly_thinned(len(like), chains, settings.draws, like) if chains > 1 else slice(settings.draws)
    draws = fitted.draws.take(rows)
    monitor.stage("sampling", len((trace := Trace.of(draws, chains)).noise))
    monitor.sampled(0, trace, fitted.model)
    priors = [model.priors[lag.mean.name] for lag in model.lags if lag.mean.name in model.priors]
    ends = [max(prior.value(end), 0.0) for prior in priors for end in (-4, 4)]
    ends += [float(draws.delays.min()), float(draws.delays.max())] if model.lags else [0.0]
    return Outcome(
        model=fitted.model,
        components=_components(fitted.model, fitted.draws),
        draws=draws,
        path=fitted.path,
        trace=trace,
        signals=fitted.signals,
        delay_range=(min(ends), max(ends)),
        delay_resolution=math.inf,
        noise=fitted.noise,
        unexplained=fitted.unexplained,
        diagnostics=_diagnostics(fitted, trace, settings.draws),
        warnings=_misfit_warnings(fitted) + fitted.warnings,
        outliers=fitted.outliers,
        term_shares=dict.fromkeys(model.library.fixed, 1.0),
        extras={
            "engine": fitted.engine,
            "stiff": fitted.model.stiff,
            "verdict_note": "Only the given model was fitted.",
        },
    )
