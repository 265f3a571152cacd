"""The most promising sets of terms in a linearised model: beams from scratch, then add, drop and swap."""

import itertools
import math

import torch

from torchtide.methods.auto.linearised import Linearised, Structure
from torchtide.sampler.beam import grow

MAX_TERMS_PER_STATE = 10
_BEAM = 12
_PATIENCE = 2  # sizes tried beyond the best so far


def _beam(linear: Linearised, base: Structure, barred: set[int], dropped: list[int]) -> dict[Structure, float]:
    """Grow `base` without the `barred` candidates and the `dropped` delay or constant columns."""
    count, size = len(linear.candidates), len(linear.moment)
    given = [*base, *(c for c in range(count, size) if c not in dropped)]
    taken = {linear.candidates[column].entry for column in base}
    free = [c for c in range(count) if c not in barred and linear.candidates[c].entry not in taken]
    precision = linear.gram + torch.eye(size, dtype=linear.gram.dtype, device=linear.gram.device)
    root = torch.linalg.cholesky_ex(precision[given][:, given]).L
    solved = torch.linalg.solve_triangular(
        root, torch.cat([precision[given][:, free], linear.moment[given, None]], 1), upper=False
    )
    cross, whitened = solved[:, :-1], solved[:, -1]
    start = float(whitened.square().sum() / 2 - root.diagonal().log().sum())
    found = {base: start + linear.log_prior(base)}
    if not free:
        return found
    terms = len(linear.problem.library.terms)
    groups = root.new_tensor(
        [-1 if c.variant else c.entry[0] * terms + c.entry[1] for c in map(linear.candidates.__getitem__, free)],
        dtype=torch.long,
    )
    reduced, moment = precision[free][:, free] - cross.T @ cross, linear.moment[free] - whitened @ cross
    levels = grow(reduced[None], moment[None], linear.prior.log_odds[:, free], groups, _BEAM)
    best, idle = found[base], 0
    for level in itertools.islice(levels, MAX_TERMS_PER_STATE * linear.system.states):
        added = level.chosen.shape[-1] + sum(linear.candidates[c].log_odds < math.inf for c in base)
        scores = [s + start + linear.problem.log_size_prior(added) for s in level.score[0].tolist()]
        for chosen, score in zip(level.chosen[0].tolist(), scores, strict=True):
            if math.isfinite(score):
                found[tuple(sorted([*base, *(free[c] for c in chosen)]))] = score
        best, idle = max(best, scores[0]), 0 if scores[0] > best else idle + 1
        if idle >= _PATIENCE:
            break
    return found


def _descend(linear: Linearised, structure: Structure, found: dict[Structure, float]) -> None:
    """Move to the best neighbour until there is none better, noting the good ones on the way."""
    count, limit = len(linear.candidates), MAX_TERMS_PER_STATE * linear.system.states
    for _ in range(3 * limit):
        droppable = [c for c in structure if linear.candidates[c].log_odds < math.inf]
        rests = [structure, *(tuple(c for c in structure if c != out) for out in droppable)]
        masks = linear.masks(rests)
        gains = (linear.conditional(masks).log_bayes_factors() + linear.prior.log_odds).masked_fill(masks, -torch.inf)
        gains, additions = gains[:, 0, :count].nan_to_num(-math.inf, None, -math.inf).topk(min(3, count))
        neighbours = list(rests)
        for rest, columns, values in zip(rests, additions.tolist(), gains.tolist(), strict=True):
            entries = {linear.candidates[c].entry for c in rest}
            has_new_curve = any(
                linear.candidates[c].variant for c in rest
            )  # one at a time: their constants are guesses
            for column, value in zip(columns, values, strict=True):
                candidate = linear.candidates[column]
                if (
                    value > -math.inf
                    and len(rest) < limit
                    and candidate.entry not in entries
                    and not (has_new_curve and candidate.variant)
                ):
                    neighbours.append(tuple(sorted((*rest, column))))
        scores = dict(zip(neighbours, linear.log_evidences(neighbours), strict=True))
        found |= scores
        best = max(scores, key=scores.__getitem__)
        if scores[best] <= scores[structure] + 1e-6:
            return
        structure = best


def _best(found: dict[Structure, float], count: int) -> list[Structure]:
    return sorted(found, key=found.__getitem__, reverse=True)[:count]


def propose(linear: Linearised) -> dict[Structure, float]:
    """Structures with their predicted log evidence, best first."""
    problem, candidates = linear.problem, linear.candidates
    if not candidates:
        return {(): linear.fit.log_evidence}
    required = tuple(c for c, candidate in enumerate(candidates) if candidate.log_odds == math.inf)
    intercepts = [c for c, candidate in enumerate(candidates) if candidate.entry[1] == problem.intercept]
    found: dict[Structure, float] = {}
    _descend(linear, linear.anchor, found)
    for base in {required, tuple(sorted({*required, *intercepts}))}:
        leaders = _best(_beam(linear, base, set(), []), 12)
        known = leaders[0] in found
        found |= zip(leaders, linear.log_evidences(leaders), strict=True)
        if not known:
            _descend(linear, leaders[0], found)
    faithful = {s: v for s, v in found.items() if linear.is_faithful(s) or any(candidates[c].variant for c in s)}

    # A structure without one of the delays, or without the constants, must also go without their columns.
    library, parameters, count = problem.library, linear.parameters, len(candidates)
    removals = [
        (
            {c for c in range(count) if slot in library.slots[candidates[c].entry[1]]},
            [count + i for i, s in enumerate(parameters.slots) if s == slot],
        )
        for slot in range(1, len(linear.fit.model.delays) + 1)
    ]
    for index, name in enumerate(parameters.names):
        users = {c for c in range(count) if name in library.constants[candidates[c].entry[1]]}
        names = {n for c in users for n in library.constants[candidates[c].entry[1]]}
        dropped = [count + len(parameters.slots) + i for i, n in enumerate(parameters.names) if n in names]
        if dropped[0] == count + len(parameters.slots) + index:
            removals.append((users, dropped))
    if removals:
        anchor_score = _beam(linear, linear.anchor, set(range(count)), [])[linear.anchor]
    for barred, dropped in removals:
        if not barred & set(required):
            scores: dict[Structure, float] = {}
            for base in {
                required,
                tuple(sorted({*required, *intercepts})),
                tuple(c for c in linear.anchor if c not in barred),
            }:
                scores |= _beam(linear, base, barred, dropped)
            faithful |= {s: scores[s] - anchor_score + linear.fit.log_evidence for s in _best(scores, 2)}
    return {structure: faithful[structure] for structure in _best(faithful, 200)}
