"""One more delay, for the terms that need one of their own."""

from collections.abc import Mapping, Set
from dataclasses import replace

import torch
from torch import Tensor

from torchtide.engine.path.pool import misses_signal
from torchtide.engine.path.problem import Problem
from torchtide.engine.path.refine import Fit, refine
from torchtide.engine.path.starts import inflate_forcing, regressor_error
from torchtide.errors import MAX_DELAYS
from torchtide.methods.auto.moves.surveys import may_hide_states, once, proposals_from, screened
from torchtide.methods.auto.plants.proposals import guess_of
from torchtide.methods.auto.scan import Scan
from torchtide.methods.auto.search import Move, Search, Starts
from torchtide.methods.auto.survey import Survey
from torchtide.methods.auto.tuning import FEW, ROUGH, ROUGH_REACH, SMOOTHER_ERROR


def _with_every_delay_in_use(search: Search) -> list[Fit]:
    """The best with a delay, unless it is a plain formula and exact, or the user has set the number of delays.

    A derivative, a lag or a spread may each be how a fit has made up for a second delay.
    """
    if search.settings.max_delays is not None or not search.space.has_default_terms:
        return []
    fits = [fit for fit in search.leaders(ROUGH_REACH) if 0 < len(fit.delays) == fit.problem.library.delay_count]
    fits = [fit for fit in fits if fit.exact or fit.point.coloured]  # a term that is missing is no white forcing
    is_plain = search.pool.solved and (
        (form := search.pool.leader.form).further_delays or form == search.forms.simplest
    )
    return [] if is_plain or search.pool.outside >= search.pool.best_evidence else fits


def _refined(search: Search, batches: Starts) -> list[Fit]:
    """Best first. They do not join the pool."""
    found = (refine(*batch, search.pool.best_evidence, work=search.pool.work, tolerance=ROUGH) for batch in batches)
    return sorted((fit for fits in found for fit in fits if fit), key=lambda fit: -fit.log_evidence)


def _surveyed(
    search: Search, problem: Problem, path: Tensor, held: Mapping[int, float], slots: list[int], left_out: Set[int]
) -> list[Fit]:
    """Best first. Each of the `slots` is sought beside the other delays that are `held`."""
    scan = Scan(problem, replace(problem.smooth, path=path), regressor_error(problem) * SMOOTHER_ERROR)
    survey, scanned = Survey(search.rng, scan, search.settings.memory_mb * 2**20, timed=False), []
    survey.select.left_out |= left_out
    for slot, axis in ((slot, survey.delay_grid(slot)) for slot in slots):
        others = {other: torch.full_like(axis, delay) for other, delay in held.items()}
        scanned.append(survey.scanned(others | {slot: axis}, [slot]))
    fits = _refined(search, screened(search, survey, proposals_from(survey, scanned)))
    if fits and fits[0].exact:  # a survey's equation may have a spare term, with which it would pass for a lag
        linear, predicted = search.expansion(fits[0])
        likeliest = sorted(predicted.keys() - {linear.anchor}, key=predicted.__getitem__)[-FEW:]
        points = linear.points(likeliest) if likeliest else []
        starts = [inflate_forcing(problem, point, False, gently=True) for point, _ in points]
        fits += _refined(search, iter([(problem, [start for start in starts if problem.model.admits(start.weights)])]))
    return sorted(fits, key=lambda fit: -fit.log_evidence)


def _sought_beside(
    search: Search, problem: Problem, path: Tensor, held: Mapping[int, float], left_out: Set[int] = frozenset()
) -> Starts:
    """Several delays can imitate any flow roughly, so only exact fits are kept.

    An inexact one that is far ahead of all others has a better path, along which each delay is sought again.
    """
    slots, to_beat = [len(held) + 1], max(search.pool.best_evidence, search.plants.best_evidence)
    for _ in range(2 * FEW):
        fits = _surveyed(search, problem, path, held, slots, left_out)
        yield problem, [fit.point for fit in fits if fit.exact and not misses_signal(fit).any()]
        if search.pool.complete or not fits or fits[0].log_evidence < to_beat + ROUGH_REACH:
            return
        path, held, slots, to_beat = fits[0].point.path, fits[0].delays, [*fits[0].delays], fits[0].log_evidence


def further_delay(search: Search, fits: list[Fit]) -> Starts:
    form = replace(search.forms.simplest, further_delays=fits[0].form.further_delays + 1)
    return _sought_beside(search, search.forms[form], search.forms.carry(fits[0], form).path, fits[0].delays)


def _dead_times(search: Search) -> list[float]:
    """Of the best plant of each output that has any."""
    best = (next((fit for fit in outputs.pool.ranked if fit.lengths), None) for outputs in search.plants.outputs)
    return sorted(length for fit in best if fit for length in fit.lengths)


def _if_a_plant_may_imitate_feedback(search: Search) -> list[Fit]:
    """Delayed feedback has endless poles, which a plant makes up for by resonances, zeros or a disturbance."""
    leaders = [fit for outputs in search.plants.outputs for fit in outputs.pool.ranked[:1]]
    if search.settings.max_delays is not None or search.pool.solved or not leaders:
        return []
    rings = (any(pole.imag for poles in guess_of(fit).poles for pole in poles) for fit in leaders)
    has_a_slot = search.empty.problem.library.delay_count <= len(_dead_times(search)) < MAX_DELAYS
    return [search.empty] if has_a_slot and (any(rings) or any(fit.form.zeros for fit in leaders)) else []


def feedback_beside_dead_times(search: Search, _: list[Fit]) -> Starts:
    """An imitation's dead times are only roughly right, and the new delay is not to be spent on mending them."""
    held, pool = dict(enumerate(_dead_times(search), 1)), search.pool
    further = len(held) + 1 - search.empty.problem.library.delay_count
    for form in search.forms.sparse[: 1 + may_hide_states(search, "second-order")]:
        if pool.solved and pool.best_evidence > search.plants.best_evidence:
            return
        library = (problem := search.forms[replace(form, further_delays=further)]).library
        misplaced = {
            term
            for term, reads in enumerate(library.variables)
            if any(slot and (name in library.inputs) != (slot in held) for name, slot in reads)
        }
        yield from _sought_beside(search, problem, problem.smooth.path, held, misplaced)


FURTHER_DELAY = Move(further_delay, _with_every_delay_in_use, lambda fit: fit.form.further_delays, essential=True)
BESIDE_DEAD_TIMES = Move(feedback_beside_dead_times, _if_a_plant_may_imitate_feedback, once, essential=True)
