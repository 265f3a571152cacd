"""From the equations and plants that a search has fitted to an outcome."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from scipy.special import logsumexp
from torch import Generator

from torchtide.engine.outcome import DELAY, NO_DELAY, Draws, Monitor, Outcome, Trace
from torchtide.engine.path import family, prepare, stretches
from torchtide.engine.path.family import Family, Member
from torchtide.engine.path.finer import on_nodes_that_suffice
from torchtide.engine.path.grid import POINTS
from torchtide.engine.path.pool import AS_GOOD, settles_between_nodes
from torchtide.engine.path.problem import Problem
from torchtide.engine.path.refine import Fit
from torchtide.engine.path.residuals import holds_a_pattern
from torchtide.engine.plant.joint import PlantFamily, PlantSet, orders_by_path
from torchtide.errors import InputError
from torchtide.methods.auto import mixture, remarks
from torchtide.methods.auto.chains import visited_from, visited_structures
from torchtide.methods.auto.moves import MOVES
from torchtide.methods.auto.moves.earlier import NEAR_THE_EARLIER, remembered
from torchtide.methods.auto.plants.free_runs import running_free
from torchtide.methods.auto.plants.long_records import on_the_whole_record
from torchtide.methods.auto.runaways import Runaways
from torchtide.methods.auto.search import Joint, JointFamily, Move, Search, signals_of
from torchtide.methods.auto.sparsest import sparsest
from torchtide.methods.auto.tuning import CARRIED
from torchtide.methods.checks import Checks, restated
from torchtide.methods.space import Space
from torchtide.model.form import Form
from torchtide.model.model import Model
from torchtide.terms import tree
from torchtide.terms.library import Library

SWEEPS = 60


def _with_all_data(
    rng: Generator, families: Sequence[Member], parts: stretches.Stretches, plain: Problem
) -> list[Family]:
    """The leading families, once the other stretches have joined their linearised models. Their masses stay."""
    floor = families[0].log_mass - AS_GOOD
    leading, kept = [f for f in families if isinstance(f, Family) and f.log_mass > floor][:CARRIED], []
    parts.add_others(plain, [member.linear for member in leading])
    for member in leading:
        linear = member.linear
        predicted = visited_structures(rng, linear)
        known = {s: predicted[s] for s in (linear.anchor, *mixture.holding(linear, [*predicted]))}
        shift, best = Family(linear, member.members).log_mass - Family(linear, known).log_mass, max(known.values())
        members = {s: v + shift for s, v in known.items() if v > best - 2 * family.NEGLIGIBLE}
        kept.append(Family(linear, members, parts.ends.get(id(linear))))
    return kept


def _unbiased(weights: dict[Joint, float], parts: stretches.Stretches) -> dict[Joint, float]:
    """By the error of the nodes. All draws must end on the same nodes, so beside a plant they stay as they are.

    A smooth rate has no estimate that could show a bias.
    """
    fits = {fit: weight for fit, weight in weights.items() if isinstance(fit, Fit)}
    if len(fits) < len(weights) or next(iter(fits)).form.smooth:
        return weights
    return dict(on_nodes_that_suffice(fits, parts.main.records, 1 / len(parts.all)).items())


def _warnings(fit: Fit, is_sampled: bool) -> list[str]:
    """Chains do not need the mode, and have a warning of their own."""
    warnings, grid = [], fit.problem.grid
    if not (fit.settled or is_sampled):
        warnings.append(
            "The fit of the printed equation did not fully converge, so its intervals are rough. Try fewer terms."
        )
    if settles_between_nodes(fit):
        warnings.append(
            "A state follows the steps of an input faster than this fit can resolve, so its weights and the delay may "
            "lie outside their intervals. Sample faster, or fit the equation as a model file."
        )
    if fit.point.warm_up > grid.rows_without_past(fit.delays.values()) + POINTS:
        warnings.append(
            f"The first {fit.point.warm_up * grid.step:.4g} time units do not follow the equation, which was "
            "fitted to the rest. Check whether the system was still settling, or ran under other conditions."
        )
    return warnings


def moves_of(space: Space) -> Sequence[Move[Any]]:
    return NEAR_THE_EARLIER if space.starts else MOVES


def _on_one_scale(search: Search, library: Library) -> tuple[list[Joint], list[str]]:
    """The models that have the required curves and the leader's noise laws, best first; and those laws."""
    required = {(s, library.terms[k]) for s, k in library.required if tree.unknowns(library.terms[k])}
    if not (fits := [fit for fit in search.pool.under_every_forcing(family.NEGLIGIBLE) if fit.form.curves >= required]):
        raise InputError("No equation with the required terms could be fitted: check --require and the delay range.")
    others = [one for one in search.models if not isinstance(one, Fit)]
    models: list[Joint] = sorted([*fits, *others], key=lambda one: -one.log_evidence)

    def scale_of(model: Joint) -> tuple[list[str], list[float]]:
        source = search.forms.smoothed(model.form) if isinstance(model, Fit) else model
        return source.laws, source.offsets

    scale = scale_of(models[0])
    return [one for one in models if scale_of(one) == scale], scale[0]


def _with_visited(search: Search, leader: Family, library: Library, monitor: Monitor) -> Family:
    """Gibbs chains run on the leader's linearised model. The equations that they visit join its family."""
    settings, places = search.settings, leader.linear.places(library)
    visited = visited_from(
        search.rng, leader.linear, [*leader.members], settings.chains, settings.sweeps or SWEEPS, monitor
    )
    known = {s: value for s, value in visited.items() if all(places[column][1] >= 0 for column in s)}
    return mixture.with_predicted(search, leader, known)


def _outcome(search: Search, is_checked: bool = True) -> Outcome:
    setup, space, settings, rng, monitor = search.setup, search.space, search.settings, search.rng, search.monitor
    library, parts, loops, single = setup.library, setup.parts, setup.loops, setup.is_one_stretch
    problem, data, ended_early = search.empty.problem, parts.data, search.is_over
    suggested = [name for name in problem.library.names if name not in library.names]
    models, laws = _on_one_scale(search, library)
    plants = [one for one in models if isinstance(one, PlantSet)]
    checks, plants_lead = Checks(), models[0] in plants
    if better := running_free(search, plants[0]) if single and plants_lead else []:
        models, plants = [*better], better
        checks.say_that_free_runs_decided()
    if plants_lead and not plants[0].exact and search.leaves_ties(moves_of(space)):
        others = (one.log_evidence for one in plants if bool(one.lengths) != bool(plants[0].lengths))
        checks.say_that_ties_are_left(plants[0].log_evidence - max(others, default=-math.inf))
    runaways = Runaways(search, laws)
    leader, families = runaways.mixture(models, checks, lambda weights: _unbiased(weights, parts))
    smoothed = search.forms.smoothed(next((one.form for one in models if isinstance(one, Fit)), Form()))
    if single or isinstance(leader, Fit):
        # Of long data, only models of the leader's engine are carried on.
        families = families if single else [member for member in families if isinstance(member, Family)]
        parts.gather(parts.main, smoothed.outliers, families)
    if not single:
        monitor.stage("adding the other stretches")
        if isinstance(leader, Fit):
            families = [*_with_all_data(rng, families, parts, smoothed.problem)]
        else:
            families = [*on_the_whole_record(search, families, parts)]

    monitor.stage("sampling")
    library = mixture.library_of(families, problem.library)
    if isinstance(families[0], Family):
        families[0] = _with_visited(search, families[0], library, monitor) if single else families[0]
    if is_checked:
        work = settings.effort * search.pool.work.spent / 2
        families = family.checked(rng, families, work, settings.chains, settings.sweeps, monitor)
    families = runaways.final(families, checks)
    model, signals = Model.measuring(library, laws), signals_of(families[0])[: len(data.inputs)]

    def draws_of(member: JointFamily, count: int) -> Draws:
        drawn = member.draws(rng, count, library, library.constant_names)
        return restated(model, drawn, signals_of(member)[: len(data.inputs)], signals, data.step)

    draws = prepare.with_count_noise(family.draw(rng, families, settings.draws, draws_of), smoothed.counts)
    monitor.stage("sampling", settings.draws)
    monitor.sampled(0, trace := Trace.of(draws), model)

    totals = {fit.form: fit.problem.model.log_prior_total for fit in [search.empty, *search.pool.fits]}
    others = (one.form.log_odds for one in search.models if not isinstance(one, Fit))
    prior = float(logsumexp([*totals.values(), *others]))
    log_constant = search.forms.smoothed(Form()).log_constant + parts.log_density
    profile, latent = mixture.delay_profile(search), leader if isinstance(leader, Fit) else None
    return Outcome(
        model=model,
        components=family.components(families, library),
        draws=draws,
        path=parts.path(library.states),
        trace=trace,
        signals=signals,
        delay_range=setup.delay_range,
        delay_resolution=problem.resolution,
        noise=families[0].noise.tolist() if single else parts.noise(),
        unexplained=parts.unexplained(library.states),
        diagnostics={
            **family.mixing(families, rng, settings.draws),
            "log_evidence": leader.log_evidence - search.empty.log_evidence,
            "log_marginal": family.log_mass(families) - runaways.handicap - prior + log_constant,
            "equations_fitted": len(search.models),
            "delays_scanned": len(profile["delays"]),
        },
        warnings=setup.warnings
        + (_warnings(latent, families[0].sampler != "laplace") if latent else [])
        + remarks.on_plants(space, loops)
        + runaways.warnings,
        checks=checks.sentences,
        outliers=sorted(parts.outliers),
        autocorrelated=[*itertools.compress(data.states, holds_a_pattern(latent).tolist())] if latent else [],
        idle_inputs=[loop.input for loop in loops if not loop.is_excited],
        profile=profile,
        rivals=mixture.rivals(search, models),
        extras={
            "free_past": latent.point.warm_up > 0 if latent else leader.form.free_start,
            "noise_memory": leader.form.noise_memory,
            "path_orders": orders_by_path(
                (part, math.exp(one.log_mass - family.log_mass(families)))
                for one in families
                if isinstance(one, PlantFamily)
                for part in one.fit.parts
            ),
            "links": [*map(remarks.link_of, loops)],
            "out_of_budget": [DELAY if side else NO_DELAY for side in search.cut_short(moves_of(space))],
            "starts": remembered(search),
        },
        weighed=list(dict.fromkeys((fit.form, len(fit.lengths)) for fit in search.models if mixture.has_terms(fit))),
        suggested_terms=suggested,
        cost_of_runaways=runaways.cost,
        delay_by_evidence=runaways.delay_by_evidence,
        ended_early=ended_early,
    )


def outcome_of(search: Search) -> Outcome | None:
    """None if it has fitted none, or if all are far behind its links."""
    if not search.is_open:
        return None
    floor = search.evidence_of_links - 2 * family.NEGLIGIBLE
    if all(one.log_evidence < floor for one in [search.empty, *search.models]):
        return None
    outcome = _outcome(search)
    if not (search.setup.is_one_stretch and (fit := sparsest(search))):
        return outcome
    # It is given only if its delay changes, and then no sampler of a steady one could mend its intervals.
    shorter = replace(_outcome(search.of_one_fit(fit), is_checked=bool(search.settings.sweeps)), rivals=[])
    handicap = search.pool.best_evidence - outcome.cost_of_runaways - fit.log_evidence + shorter.cost_of_runaways
    return replace(outcome, sparsest=(shorter, handicap))
