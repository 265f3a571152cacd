"""One more delay, for the terms that need one of their own."""

from dataclasses import replace

import torch

from torchtide.engine.path.pool import misses_signal
from torchtide.engine.path.refine import Fit, refine
from torchtide.engine.path.starts import regressor_error
from torchtide.methods.auto.moves.surveys import proposals_from, screened
from torchtide.methods.auto.scan import Scan
from torchtide.methods.auto.search import Move, Search, Starts
from torchtide.methods.auto.survey import Survey
from torchtide.methods.auto.tuning import ROUGH, ROUGH_REACH, SMOOTHER_ERROR


def _with_every_delay_in_use(search: Search) -> list[Fit]:
    """The best with a delay, unless it is a plain formula and exact, or the user has set the number of delays.

    A derivative, a lag or a spread may each be how a fit has made up for a second delay.
    """
    if search.settings.max_delays is not None or not search.space.has_default_terms:
        return []
    fits = [fit for fit in search.leaders(ROUGH_REACH) if 0 < len(fit.delays) == fit.problem.library.delay_count]
    fits = [fit for fit in fits if fit.exact or fit.point.coloured]  # a term that is missing is no white forcing
    is_plain = search.pool.solved and replace(search.pool.leader.form, further_delays=0) == search.forms.simplest
    return [] if is_plain or search.pool.outside >= search.pool.best_evidence else fits


def further_delay(search: Search, fits: list[Fit]) -> Starts:
    """It is sought beside the fit's own. Several delays can imitate any flow roughly, so only exact fits are kept."""
    form, pool = replace(search.forms.simplest, further_delays=fits[0].form.further_delays + 1), search.pool
    problem, held = search.forms[form], fits[0].delays
    reference = replace(problem.smooth, path=search.forms.carry(fits[0], form).path)
    scan = Scan(problem, reference, regressor_error(problem) * SMOOTHER_ERROR)
    axis = (survey := Survey(scan, search.settings.memory_mb * 2**20, timed=False)).delay_grid(new := len(held) + 1)
    scanned = survey.scanned({slot: torch.full_like(axis, delay) for slot, delay in held.items()} | {new: axis}, [new])
    for _, starts in screened(search, survey, proposals_from(survey, [scanned])):
        found = refine(problem, starts, pool.best_evidence, work=pool.work, tolerance=ROUGH)
        yield problem, [fit.point for fit in found if fit and fit.exact and not misses_signal(fit).any()]


FURTHER_DELAY = Move(further_delay, _with_every_delay_in_use, lambda fit: fit.form.further_delays, essential=True)
