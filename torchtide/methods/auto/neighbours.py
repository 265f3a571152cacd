"""The most promising sets of terms in a linearised model: each equation grown anew, then add, drop and swap."""

import itertools
import math

import torch
from torch.nn.functional import pad

from torchtide.engine.path.linearised import Linearised, Structure
from torchtide.methods.auto.tuning import BEAM, CARRIES_WEIGHT, FEW, MOST_TERMS, REFINED
from torchtide.sampler.beam import grow


def _regrow(linear: Linearised, structure: Structure) -> list[Structure]:
    """For each state, the best equations from scratch while the other states keep theirs."""
    count, size, entries = len(linear.candidates), len(linear.moment), linear.candidates
    intercept = linear.problem.library.names.index("1") if "1" in linear.problem.library.names else -1
    bases: dict[tuple[Structure, int], None] = {}
    for state in sorted({state for state, _ in entries}):
        base = tuple(c for c in structure if entries[c][0] != state or linear.log_odds[c] == math.inf)
        bases[base, state] = None
        if (state, intercept) in entries:  # far from zero, no other term helps without it
            bases[tuple(sorted({*base, entries.index((state, intercept))})), state] = None
    masks = linear.masks(base for base, _ in bases)
    given = linear.conditional(masks)
    cross = (given.inverse_factor @ given.cross)[:, 0, :, :count]
    precision = linear.gram[:count, :count] - cross.mT @ cross
    precision.diagonal(dim1=1, dim2=2).clamp_min_(0).add_(1)
    moment = linear.moment[:count] - (given.whitened[:, 0] * cross).sum(1)
    owners = masks.new_tensor([[entry_state == state for entry_state, _ in entries] for _, state in bases])
    price = math.log(max(count / linear.system.states / 2, 2))
    bonus = (linear.prior.log_odds[:, :count] - price).masked_fill(masks[:, 0, :count] | ~owners, -math.inf)
    scores, sets, best = [], [], moment.new_zeros(len(bases))
    for level in itertools.islice(
        grow(precision, moment, bonus, torch.arange(count, device=bonus.device), BEAM), MOST_TERMS
    ):
        scores.append(level.score)
        sets.append(pad(level.chosen, (0, MOST_TERMS - level.chosen.shape[-1]), value=size))
        best = torch.maximum(best, level.score[:, 0])
        if (level.score[:, 0] < best - CARRIES_WEIGHT).all():
            break
    values, order = torch.cat(scores, 1).topk(min(REFINED, sum(score.shape[1] for score in scores)))
    leading: list[list[list[int]]] = torch.cat(sets, 1).gather(1, order[..., None].expand(-1, -1, MOST_TERMS)).tolist()
    return [
        tuple(sorted([*base, *(column for column in chosen if column < size)]))
        for (base, _), row, gains in zip(bases, leading, values.tolist(), strict=True)
        for chosen, value in zip([[], *row], [0.0, *gains], strict=True)
        if math.isfinite(value)
    ]


def _one_move_away(linear: Linearised, structure: Structure) -> list[Structure]:
    count, limit = len(linear.candidates), MOST_TERMS * linear.system.states
    droppable = [column for column in structure if linear.log_odds[column] < math.inf]
    rests = [structure, *(tuple(c for c in structure if c != out) for out in droppable)]
    masks = linear.masks(rests)
    gains = (linear.conditional(masks).log_bayes_factors() + linear.prior.log_odds).masked_fill(masks, -torch.inf)
    gains, additions = gains[:, 0, :count].nan_to_num(-math.inf, None, -math.inf).topk(min(FEW, count))
    return rests + [
        tuple(sorted((*rest, column)))
        for rest, columns, values in zip(rests, additions.tolist(), gains.tolist(), strict=True)
        for column, value in zip(columns, values, strict=True)
        if value > -math.inf and len(rest) < limit
    ]


def neighbours(linear: Linearised) -> dict[Structure, float]:
    """Structures with their predicted log evidence, best first."""
    found, current = {linear.anchor: linear.fit.log_evidence}, linear.anchor
    for number in range(MOST_TERMS if linear.candidates else 0):
        tried = _one_move_away(linear, current) + (_regrow(linear, current) if number < linear.system.states else [])
        if fresh := [structure for structure in dict.fromkeys(tried) if structure not in found]:
            found.update(zip(fresh, linear.log_evidences(fresh), strict=True))
        if (best := max(found, key=found.__getitem__)) == current:
            break
        current = best
    return dict(sorted(found.items(), key=lambda item: -item[1]))
