"""A linear equation with inputs, as control engineers read it: gain, time constants and dead time."""

from typing import Any

import torch
from torch import Tensor

from torchtide.posterior.run import Run
from torchtide.sampler import random
from torchtide.terms import tree

_FEW_DRAWS = 5
_MAIN_PATH = 0.8  # of an input's weights, for its delay to be the dead time


def _interval(values: Tensor) -> dict[str, float]:
    lo, median, hi = values.nanquantile(values.new_tensor([0.025, 0.5, 0.975])).tolist()
    return {"value": median, "lo": lo, "hi": hi}


def _dynamics(stiffness: Tensor, friction: Tensor | None) -> dict[str, Any]:
    """Of x' = -stiffness x, or of x'' = -stiffness x - friction x'."""
    if friction is None:
        return {"time_constant": _interval(torch.reciprocal(stiffness))}
    frequency = stiffness.abs().sqrt()
    damping = friction / (2 * frequency)
    if damping.median() < 1:
        return {"time_constant": None, "frequency": _interval(frequency), "damping": _interval(damping)}
    root = (damping.square() - 1).clamp_min(0).sqrt()
    return {
        "time_constant": _interval((damping + root) / frequency),
        "second_time_constant": _interval((damping - root) / frequency),
    }


def _is_step_test(run: Run) -> bool:
    """Whether the only input makes one step, at the very start. The equation cannot tell it from a constant term."""
    (signal, *others), alone = run.signals, len(run.data.records) == 1
    return alone and not others and bool(signal.first_step) and bool((signal.values[1:] == signal.values[1]).all())


def _first_rate(run: Run, terms: dict[int, tree.Node], weights: Tensor) -> Tensor:
    """(draws,): the rate that the step adds, if the process was at rest before it."""
    shocks = random.normal(random.seeded(0, weights), weights, len(weights), len(run.data.states))
    starts = run.path.mean[0, : shocks.shape[1]] + run.path.sd[0, : shocks.shape[1]] * shocks
    levels = dict(zip(run.data.states, starts.T, strict=True)) | {run.data.inputs[0]: run.signals[0].values[1]}
    parts = (weights[:, k] * (1.0 if node == tree.ONE else levels.get(node.name, 0.0)) for k, node in terms.items())
    return torch.stack(list(parts)).sum(0)


def process_models(run: Run) -> list[dict[str, Any]]:
    """One entry for each input of each linear, decaying equation. Other states count as held still."""
    library, selected, models = run.library, run.selected(), []
    for state, name in enumerate(() if run.is_given else run.data.states):
        derivative = next(
            (library.names[k] for s, k in selected if s == state and library.names[k] in library.hidden), None
        )
        row = library.states.index(derivative) if derivative else state
        terms = {term: library.terms[term] for own, term in selected if own == row}
        if any(
            node.op not in ("variable", "number") and tree.variables(node) != [(tree.TIME, 0)]
            for node in terms.values()
        ):
            continue
        weights = run.draws.weights[:, row]
        inside = (weights[:, list(terms)] != 0).all(1)
        exact = inside & ((weights != 0).sum(1) == len(terms))
        weights = weights[exact if exact.sum() >= _FEW_DRAWS else inside]
        reading = {
            source: [k for k, node in terms.items() if node.name == source]
            for source in (name, derivative, *library.inputs)
        }
        stiffness = -weights[:, reading[name]].sum(1)
        if len(stiffness) < _FEW_DRAWS or not reading[name] or stiffness.median() <= 0:
            continue
        dynamics = _dynamics(stiffness, -weights[:, reading[derivative]].sum(1) if derivative else None)
        if any(terms[term].slot for term in reading[name]):  # with delayed feedback no such number describes the lag
            dynamics = {"time_constant": None}
        for source, signal in zip(library.inputs, run.signals, strict=True):
            own, push = reading[source], weights[:, reading[source]].sum(1)
            if _is_step_test(run) and (own or len(run.data.states) == 1):
                push = _first_rate(run, terms, weights) / signal.first_step
            elif not own:
                continue
            sizes = weights[:, own].median(0).values.abs()
            slot = terms[own[int(sizes.argmax())]].slot if own else 0
            delay = run.result["delays"].get(tree.delay_name(slot), dict.fromkeys(("mean", "lo", "hi"), 0.0))
            single = not own or sizes.max() > _MAIN_PATH * sizes.sum()
            dead_time = {"value": delay["mean"], "lo": delay["lo"], "hi": delay["hi"]} if single else None
            models.append(
                {
                    "state": name,
                    "input": source,
                    "gain": _interval(push / stiffness),
                    **dynamics,
                    "dead_time": dead_time,
                }
            )
    return models
