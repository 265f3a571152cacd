"""A search for one more delay, too weak to show in the smooth path, in what a fit leaves over."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchtide.methods.auto.flow import Flow
from torchtide.methods.auto.model import Model, Problem
from torchtide.methods.auto.parameters import Parameters
from torchtide.methods.auto.refine import Fit
from torchtide.methods.auto.system import System
from torchtide.terms import tree
from torchtide.terms.library import Entry

_MAX_CELLS = 3e6  # nodes x states x columns, over all delays
_KEEP = 2


def _entries(problem: Problem, slot: int) -> list[Entry]:
    """The terms that could bring the delay in, simplest first."""
    library = problem.library
    terms = [k for k, slots in enumerate(library.slots) if max(slots, default=0) == slot and not library.constants[k]]
    terms.sort(key=lambda term: len(list(tree.walk(library.terms[term]))))
    return [(s, k) for k in terms for s in range(len(library.states)) if (s, k) not in library.forbidden]


def weak_delay_starts(problem: Problem, fit: Fit, delays: Tensor) -> list[Model]:
    """The fit plus one term at a new delay, wherever that is predicted to be nearly worth its price."""
    model, slot = fit.model, len(fit.model.delays) + 1
    trials = delays[:: 2 if len(delays) > 20 else 1].tolist()
    trials = [d for d in trials if all(abs(d - other) > problem.grid.step for other in model.delays)]
    if len(problem.known_delays) >= problem.library.delay_count:
        trials = [delay for delay in problem.known_delays if delay not in model.delays]
    entries = _entries(problem, slot)[: max(int(_MAX_CELLS / (model.path.numel() * max(len(trials), 1))), 1)]
    if not entries or not trials:
        return []
    system, parameters = System(Flow(problem, model)), Parameters(problem, model)
    flow, grid, library = system.flow, problem.grid, problem.library
    own = system.whiten(torch.cat([parameters.columns(flow), flow.residual[..., None]], -1))
    mix = own.new_zeros(own.shape[1:])
    mix[:, -1] = 1
    misfit = problem.observations.misfit(model.path)
    slab = own.new_tensor([problem.slab[state][term] for state, term in entries])
    gains, weights, size = [], [], own.shape[-1]
    for part in own.new_tensor(trials).split(max(200 // len(entries), 1)):
        position = grid.points - part[:, None, None] / grid.step
        levels = problem.scale.restore(grid.centred(grid.first[:, None], position.clamp_min(0))(model.path))
        found = [*levels.unbind(-1), *problem.inputs_at(grid.first, position, grid.step / 2)]
        values: dict[Any, Any] = {
            (name, slot): v for name, v in zip(library.states + library.inputs, found, strict=True)
        }
        evaluator = flow.evaluator_with(values)
        columns = own.new_zeros(*model.path.shape, len(part), len(entries))
        for index, (state, term) in enumerate(entries):
            columns[:, state, :, index] = (
                (evaluator.value(library.terms[term]) * flow.point_weights[..., state]).sum(-1).T
            )
        columns = system.whiten((columns * slab).nan_to_num_(0, 0, 0).flatten(2))
        gram = system.project(
            torch.cat([own, columns], -1), misfit, torch.nn.functional.pad(mix, (0, columns.shape[-1]))
        ).gram
        cross = gram[: size - 1, size:]
        pivot = (gram.diagonal()[size:] - (cross * (fit.covariance @ cross)).sum(0)).clamp_min(0) + 1
        score = -gram[size - 1, size:]
        gains.append((0.5 * (score.square() / pivot - pivot.log())).view(len(part), -1))
        weights.append((score / pivot).view(len(part), -1) * slab)
    gain, which = torch.cat(gains).nan_to_num(-math.inf).max(1)
    starts: list[Model] = []
    for index in gain.argsort(descending=True).tolist():
        if gain[index] < 2 or len(starts) == _KEEP:
            break
        if all(abs(trials[index] - start.delays[-1]) > 2 * problem.window * grid.step for start in starts):
            added = {entries[int(which[index])]: float(torch.cat(weights)[index, which[index]])}
            start = replace(model, weights=model.weights | added, delays=(*model.delays, trials[index]))
            lead = grid.rows_without_past(start.delays) if model.lead or not model.delays else 0
            starts.append(problem.tidy(replace(start, lead=lead)))
    return starts
