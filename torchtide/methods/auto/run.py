"""The default method, from records to an outcome."""

from dataclasses import replace

import torch
from torch import Generator

from torchtide.config import Settings
from torchtide.data.records import Dataset
from torchtide.engine.outcome import Monitor, Outcome
from torchtide.engine.path import prepare, stretches
from torchtide.engine.path.problem import Problem
from torchtide.engine.path.refine import Fit
from torchtide.methods.auto import mixture, models
from torchtide.methods.auto.chains import run_chains
from torchtide.methods.auto.contest import search_all
from torchtide.methods.auto.mixture import Family
from torchtide.methods.auto.neighbours import neighbours
from torchtide.methods.auto.pool import misses_signal
from torchtide.model.model import FIRST_ORDER, SECOND_ORDER, SPREAD, Model
from torchtide.sampler.diagnostics import diagnose
from torchtide.terms.library import Library

SWEEPS = 60
KINDS = {order: [f"{order} with a delay", f"{order} with no delay"] for order in (FIRST_ORDER, SECOND_ORDER)}
KINDS[SPREAD] = [f"{FIRST_ORDER} with a spread delay"]
_CARRIED_REACH, _CARRIED = 3.0, 4  # families that the rest of a long record is added to: nats behind, and how many


def _with_all_data(families: list[Family], parts: stretches.Stretches, plain: Problem) -> list[Family]:
    """The leading families, once the other stretches have joined their linearised models. Their masses stay."""
    leading = [f for f in families if f.linear.rivals and f.log_mass > families[0].log_mass - _CARRIED_REACH][:_CARRIED]
    parts.add_others(plain, [family.linear for family in leading])
    kept = []
    for family in leading:
        linear = family.linear
        known = {s: value for s, value in neighbours(linear).items() if linear.is_faithful(s)} or {linear.anchor: 0.0}
        shift, best = family.log_mass - Family(linear, known).log_mass, max(known.values())
        kept.append(Family(linear, {s: v + shift for s, v in known.items() if v > best - 2 * mixture.NEGLIGIBLE}))
    return kept


def _warnings(fit: Fit) -> list[str]:
    warnings, grid = [], fit.problem.grid
    if not fit.settled:
        warnings.append(
            "The leading fit did not fully converge, so treat its intervals as rough. A smaller library may help."
        )
    if fit.point.lead > grid.rows_without_past(fit.delays.values()) + 3:
        warnings.append(
            f"The first {fit.point.lead * grid.step:.4g} time units do not follow the equation, which was "
            "fitted to the rest. Check whether the system was still settling, or ran under other conditions."
        )
    return warnings


def run(data: Dataset, library: Library, settings: Settings, rng: Generator, monitor: Monitor) -> Outcome:
    monitor.stage("smoothing")
    parts = stretches.Stretches(data, max([*(settings.delay_range or ()), *settings.delays], default=0.0))
    smoothed = prepare.smooth_states(
        data, parts.main.records, settings.scale, settings.weighs("counts") and len(parts.all) == 1
    )
    problem, delay_range, warnings = models.plain(
        smoothed.problem, replace(data, records=tuple(parts.main.records)), library, settings
    )

    monitor.stage("searching")
    searches, idle = search_all(
        problem,
        delay_range,
        settings,
        rng,
        lambda fit: monitor.fitted(fit.log_evidence, sorted(fit.delays.values()), len(fit.point.weights)),
    )
    pool = searches[0].pool
    families = mixture.families(pool, searches)
    lead, single = families[0].linear, len(parts.all) == 1
    parts.gather(parts.main, smoothed, lead)
    if not single:
        monitor.stage("adding the other stretches")
        families = _with_all_data(families, parts, problem)

    monitor.stage("sampling", sweeps := settings.sweeps or SWEEPS)
    starts, library = [*families[0].members] * settings.chains, mixture.library_of(families, problem.library)
    visited, trace = run_chains(rng, lead, starts[: settings.chains], sweeps, library, monitor)
    places, settled = lead.places(library), slice(len(trace.weights) // 4, None)
    if single and (fresh := sorted(s for s in visited if all(places[column][1] >= 0 for column in s))):
        predicted = dict(zip(fresh, lead.log_evidences(fresh), strict=True))
        families[0] = mixture.with_predicted(pool, families[0], predicted, lead.fit)
    mass = float(data.like.new_tensor([family.log_mass for family in families]).logsumexp(0))
    prior = float(data.like.new_tensor([search.problem.model.log_prior_total for search in searches]).logsumexp(0))
    profile = mixture.delay_profile(searches[0], idle)
    draws = mixture.draw(rng, families, settings.draws, library, parts.ends, library.constant_names)
    return Outcome(
        Model.measuring(library, smoothed.laws),
        mixture.components(families, library),
        smoothed.with_count_noise(draws),
        parts.path(len(library.states)),
        trace,
        parts.ends.get(id(lead), lead).problem.signals[-1],
        delay_range,
        problem.resolution,
        parts.noise()[: len(data.states)],
        parts.unexplained(),
        diagnose(torch.cat([trace.delays, trace.weights.flatten(2)], -1)[settled])
        | {
            "log_evidence": lead.fit.log_evidence - idle,
            "log_marginal": mass - prior + smoothed.log_constant + parts.log_density,
            "equations_fitted": len(pool.fits),
            "delays_scanned": len(profile["delays"]),
        },
        warnings + _warnings(lead.fit),
        sorted(parts.outliers),
        [state for state, missed in zip(data.states, misses_signal(lead.fit).tolist(), strict=False) if missed],
        profile=profile,
        extras={
            "free_past": lead.fit.point.lead > 0,
            "noise_memory": lead.problem.observations.memory,
            "weighed": [kind for search in searches for kind in KINDS[search.problem.model.kind]],
        },
    )
