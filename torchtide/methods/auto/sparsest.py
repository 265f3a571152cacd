"""The shortest delay equation that explains most of a record.

Where a delay changes along the record, more terms or hidden states make up for it, and the search settles on those.
The short equation then fits worse at any steady delay, but is the one that shows the change.
"""

import math

import torch

from torchtide.engine.path.refine import Fit, refine
from torchtide.engine.path.starts import inflate_forcing
from torchtide.methods.auto.moves.surveys import survey_of
from torchtide.methods.auto.search import Search
from torchtide.methods.auto.tuning import CHAINS, FEW_VARIANTS, ROUGH
from torchtide.model.form import Form

_MOST_TERMS, _PROPOSED = 3, 24  # the second is of each size, at any of the delays
_MOST_OF_THE_GAIN = 0.5  # of the leader's log evidence over the empty equation
_NEAR, _DELAYS = 1.5, 16  # the factor from the best delayed fit within which so many delays are tried


def sparsest(search: Search) -> Fit | None:
    """Of one series with no inputs. None if the leader is as short, or is a short and exact formula with no delay."""
    pool, plain = search.pool, search.empty.problem.library
    leader, delayed = pool.leader, next((fit for fit in pool.fits if fit.lengths and fit.form.order == 1), None)
    most = min(len(leader.point.weights) - 1 if leader.form.has_formula else _MOST_TERMS, _MOST_TERMS)
    is_settled = pool.solved and not leader.delays and len(leader.point.weights) <= _MOST_TERMS
    is_free = len(plain.states) == plain.delay_count == 1 and not (plain.inputs or plain.required)
    if not (is_free and delayed and search.forms.simplest == Form()) or most < 2 or is_settled:
        return None
    problem = search.forms[Form(other_scale=leader.form.other_scale)]
    survey = survey_of(search, problem, None)
    axis = survey.delay_grid(1)
    axis = axis[(axis / delayed.lengths[0]).log().abs() < math.log(_NEAR)]
    if not len(axis):
        return None
    delays = {1: axis[:: math.ceil(len(axis) / _DELAYS)]}
    table = survey.scan.table(delays, columns := survey.select.columns(delays, FEW_VARIANTS))
    is_delayed = table.fee.new_tensor([bool(problem.library.slots[k]) for k, _ in columns]).bool()
    floor = search.empty.log_evidence + _MOST_OF_THE_GAIN * (leader.log_evidence - search.empty.log_evidence)
    for size in range(2, most + 1):
        found = survey.select.search(table, columns, 1, CHAINS, most=size)
        masks = survey.select.masks(found, columns, delays)[0][:, 0]  # (cells, sets, columns)
        scores = found.distinct()[:, 0].where((masks & is_delayed).any(2) & (masks.sum(2) == size), -math.inf)
        best = scores.flatten().argsort(descending=True)[: min(int(scores.isfinite().sum()), _PROPOSED)]
        cells, sets = torch.unravel_index(best, scores.shape)
        proposals = (
            survey.select.proposals(table, columns, delays, cells, masks[cells, sets, None]) if len(best) else []
        )
        distinct = {frozenset(proposal.point.weights): proposal.point for proposal in reversed(proposals)}
        starts = [inflate_forcing(problem, point, True) for point in distinct.values()]
        fits = [fit for fit in refine(problem, starts, floor, tolerance=ROUGH) if fit and fit.log_evidence > floor]
        if fits:
            return max(fits, key=lambda fit: fit.log_evidence)
    return None
