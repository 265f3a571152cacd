"""Moves among plants: the first ones, their neighbours, and the log scale."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any

from scipy.special import logsumexp

from torchtide.engine.path.refine import Fit
from torchtide.engine.plant.fit import PlantFit
from torchtide.engine.plant.joint import best_sets
from torchtide.errors import MAX_PLANT_ROWS
from torchtide.methods.auto.plants.log_scales import offsets_on_offer, on_the_log_scale
from torchtide.methods.auto.plants.pool import PlantPool, with_samples
from torchtide.methods.auto.plants.proposals import Proposals, guess_of
from torchtide.methods.auto.plants.scorer import Guesses, Outputs, PlantParent
from torchtide.methods.auto.plants.setting import Logged
from torchtide.methods.auto.search import Move, Search
from torchtide.methods.auto.tuning import (
    FEW_PLANT_FITS,
    IN_REACH,
    MOST_FITS,
    MOST_POLES,
    MOST_POLES_WITH_A_NONLINEAR_RATE,
    NEAR_PLANT,
    PLANT_REACH,
    PLANT_REACH_SHARE,
    ROUGH_REACH,
    RUNNERS_UP,
)
from torchtide.methods.links.plants import log_prior_total, needs_links, series_read
from torchtide.methods.links.scorer import LinkScorer
from torchtide.model.form import Form

_Choice = Callable[[Search, PlantPool], list[PlantFit]]


def opened(search: Search) -> Iterator[Outputs]:
    """Each group of outputs, with an empty pool."""
    offsets, needs_logs = offsets_on_offer(search.forms), search.settings.scale == "log"
    if needs_logs and not all(offsets):
        return
    logged = Logged.searched(search.forms)
    for group in logged.groups:
        pool = PlantPool(logged.setting(group))
        search.plants.outputs.append(Outputs(pool, [offsets[output] for output in group], needs_logs))
        yield search.plants.outputs[-1]


def first_plants(search: Search, _: list[Fit]) -> Iterator[Guesses]:
    return (Guesses(outputs.pool, Proposals(outputs.pool).first()) for outputs in opened(search))


def _if_plants_come_first(wanted: bool, search: Search) -> list[Fit]:
    """An exact equation shortens the search among plants, but none can have a delay for each of many paths."""
    data = search.forms.data
    has_many_paths = len(data.inputs) * len(data.states) > search.empty.problem.library.delay_count
    are_weighed = search.space.has_plants and data.row_count <= MAX_PLANT_ROWS
    return [search.empty] if are_weighed and has_many_paths == wanted else []


def carried(pool: PlantPool, fits: Sequence[PlantFit], **changes: Any) -> Iterator[Guesses]:
    """Fits of any pool as starts in this one, with these `changes` to their forms, however far behind they are."""
    for fit in fits:
        guess = guess_of(fit)
        yield Guesses(pool, [replace(guess, form=replace(guess.form, **changes))], replace(fit, log_evidence=math.inf))
    pool.tried |= {form: fit.log_evidence for form, fit in pool.fits.items()}


def plant_neighbours(search: Search, parents: list[PlantParent]) -> Iterator[Guesses]:
    _, pool, fit = parents[0]
    yield Guesses(pool, [*Proposals(pool).neighbours(fit)], fit)


def _is_beyond_plants(search: Search) -> bool:
    """Whether an exact and nonlinear equation leads. A linear one may only imitate a plant of higher order."""
    if not search.pool.complete:
        return False
    library, weights = search.pool.leader.problem.library, search.pool.leader.point.weights
    return any(library.terms[term].args and library.terms[term].op != "-" for _, term in weights)


def are_left_to_all_outputs(search: Search) -> bool:
    """Whether the best model of every target reads only inputs by now, so that the plants to come have it too."""
    if not search.plants.precede_all_outputs:
        return False
    network, data = search.links.leader, search.space.data
    ahead = (fit for one in search.plants.outputs for fit in one.pool.ranked[:1] if fit.log_evidence > one.rival)
    plants = {data.states.index(fit.plant.experiment.data.states[0]): fit for fit in ahead}
    return not any(
        series_read(data, plants[one.target]) if one.target in plants else needs_links(network.context, one)
        for one in network.equations
    )


def leave_to_all_outputs(search: Search, _: list[LinkScorer]) -> Iterator[Guesses]:
    search.plants.outputs.clear()
    return iter(())


def _in_reach(search: Search, pool: PlantPool) -> list[PlantFit]:
    """Best first. Only the plants of all outputs, on the rows that the equations have, can be compared with those."""
    fits, reach = pool.ranked, PLANT_REACH
    best = fits[0].log_evidence
    if not search.is_open:
        return [fit for fit in fits if fit.log_evidence > best - reach]
    offset = search.plants.log_offset
    data, searched = pool.experiment.data, search.forms.searched
    if (data.states, data.row_count) == (searched.states, searched.row_count) and not any(pool.experiment.log_scales):
        reach += PLANT_REACH_SHARE * max(best + offset - search.empty.log_evidence, 0)
        is_behind = best + offset < search.pool.best_evidence - IN_REACH
        if is_behind and pool.count > FEW_PLANT_FITS and _is_beyond_plants(search):
            return []
    return [fit for fit in fits if fit.log_evidence > best - reach]


def _leader(search: Search, pool: PlantPool) -> list[PlantFit]:
    return _in_reach(search, pool)[:1]


def _with_separate_paths(search: Search, pool: PlantPool) -> list[PlantFit]:
    """Shared poles may lead only because the orders of the separate paths are yet to be found."""
    return [fit for fit in pool.ranked if fit.form.paths][:1] if _in_reach(search, pool) else []


def _best_on_the_other_side(search: Search, pool: PlantPool) -> list[PlantFit]:
    fits = _in_reach(search, pool)
    return [fit for fit in fits if bool(fit.lengths) != bool(fits[0].lengths)][:1]


def _runners_up(search: Search, pool: PlantPool) -> list[PlantFit]:
    fits = _in_reach(search, pool)
    best = {bool(fit.lengths): fit.log_evidence for fit in reversed(fits)}
    behind = {fit: best[bool(fit.lengths)] - fit.log_evidence for fit in fits}
    return sorted((fit for fit in fits if behind[fit] < NEAR_PLANT), key=behind.__getitem__)


def nonlinear_rate(search: Search, parents: list[PlantParent]) -> Iterator[Guesses]:
    """It reads the measured output, so it can make up for poles that are still missing. Hence it comes after them."""
    pool = parents[0].pool
    best = {
        bool(fit.lengths): fit for fit in reversed(pool.ranked) if fit.form.order <= MOST_POLES_WITH_A_NONLINEAR_RATE
    }
    return carried(pool, [*best.values()] if search.settings.weighs("curves") else [], bend=False, nonlinear_rate=True)


def one_more_lag(search: Search, parents: list[PlantParent]) -> Iterator[Guesses]:
    _, pool, fit = parents[0]
    yield Guesses(pool, [guess for guess in Proposals(pool).one_more_lag(guess_of(fit)) if guess.form.dead_times], fit)


def _highest_plausible_order(search: Search, pool: PlantPool) -> list[PlantFit]:
    """An extra lag shortens the dead time. So one order above this is fitted too, and the interval includes it."""
    reach = pool.ranked[0].log_evidence - 2 * NEAR_PLANT
    near = [fit for fit in pool.ranked if fit.lengths and not fit.form.paths and fit.log_evidence > reach]
    highest = max(near, key=lambda fit: fit.form.order - fit.form.zeros, default=None)
    return [highest] if highest and highest.form.order < MOST_POLES and search.settings.weighs("second-order") else []


def log_scale(search: Search, parents: list[PlantParent]) -> Iterator[Guesses]:
    """The smoother's choice of that scale may only reflect a nonlinear response, so the plants decide."""
    outputs, linear, leader = parents[0]
    if not any(outputs.offsets):
        return
    setting, starts = on_the_log_scale(linear.setting, linear.ranked, outputs.offsets)
    yield from carried(pool := PlantPool(setting), starts)
    if outputs.needs_logs or (pool.fits and pool.ranked[0].log_evidence > leader.log_evidence):
        outputs.pool = pool


def weigh_plants(search: Search, _: list[Fit]) -> Iterator[Guesses]:
    """Their evidence comes from importance sampling now, and they join the equations."""
    plants, ranked = search.plants, [with_samples(search.rng, one.pool.ranked) for one in search.plants.outputs]
    plants.sets = best_sets(ranked, plants.log_offset, 2 * MOST_FITS)
    if plants.sets:
        total, whole = sum(map(log_prior_total, ranked)), search.empty.problem.model.log_prior_total
        mass = float(logsumexp([one.log_evidence for one in plants.sets])) + search.forms.smoothed(Form()).log_constant
        mass = mass if search.setup.is_one_stretch else -math.inf  # that of one stretch cannot be compared
        search.links.allow_for_plants_of_all_outputs(mass - total, min(total - whole, 0.0))
        leader, search.pool.outside = plants.sets[0], max(plants.sets[0].log_evidence, search.pool.outside)
        # A linear plant with more dead times than an equation may have delays leaves nothing to equations.
        is_linear = not (leader.form.valve or leader.form.bend or leader.form.nonlinear_rate)
        has_many = len(leader.lengths) > search.empty.problem.library.delay_count
        search.is_over = is_linear and has_many and not search.pool.complete
        # Nor does one that leaves only noise, once their surveys have ended far behind it.
        ahead = leader.log_evidence - search.pool.leader.log_evidence if search.profile else 0.0
        search.is_over |= leader.exact and ahead > 2 * ROUGH_REACH
    return iter(())


def _move(
    starts: Callable[..., Iterator[Guesses]], choose: _Choice, once_for: str, **options: Any
) -> Move[PlantParent]:
    """From the fits that are chosen in each pool. It is made once for each "fit", "pool" or group of "outputs"."""

    def parents(search: Search) -> list[PlantParent]:
        pools = ((outputs, outputs.pool) for outputs in search.plants.outputs if outputs.pool.fits)
        return [PlantParent(outputs, pool, fit) for outputs, pool in pools for fit in choose(search, pool)]

    return Move(
        starts, parents, attrgetter(once_for), scorer=attrgetter("plants"), series=attrgetter("outputs"), **options
    )


def _once(starts: Callable[..., Iterator[Guesses]], parents: Callable[[Search], list[Any]]) -> Move[Any]:
    return Move(starts, parents, lambda _: None, essential=True, scorer=attrgetter("plants"))


def _best(search: Search, pool: PlantPool) -> list[PlantFit]:
    return pool.ranked[:1]


FIRST_OF_MANY_PATHS = _once(first_plants, partial(_if_plants_come_first, True))
FIRST = _once(first_plants, partial(_if_plants_come_first, False))
OF_THE_LEADERS = (
    _move(plant_neighbours, _with_separate_paths, "fit"),
    _move(plant_neighbours, _leader, "fit", essential=True),
    _move(plant_neighbours, _best_on_the_other_side, "fit"),
)
_OTHER_PARTS = (
    _move(nonlinear_rate, _best, "pool", essential=True),
    _move(one_more_lag, _highest_plausible_order, "fit", essential=True),
    _move(log_scale, _best, "outputs", essential=True),
)
IMPROVING_THE_LEADERS = (*OF_THE_LEADERS, *_OTHER_PARTS)
_LEAVE = _once(leave_to_all_outputs, lambda search: [search.links] * are_left_to_all_outputs(search))
FROM_PLANTS = (_LEAVE, *OF_THE_LEADERS, _move(plant_neighbours, _runners_up, "fit", share=RUNNERS_UP), *_OTHER_PARTS)
NEAR_THE_LEADER = (_move(plant_neighbours, _leader, "fit", essential=True), *_OTHER_PARTS)
WEIGH = _once(weigh_plants, lambda search: [search.empty] if search.is_open and search.plants.outputs else [])
