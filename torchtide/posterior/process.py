"""A linear equation with inputs, as control engineers read it: gain, time constants and dead time."""

from typing import Any

import torch
from torch import Tensor

from torchtide.posterior.run import Run
from torchtide.terms import tree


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
        weights = weights[(weights[:, list(terms)] != 0).all(1)]
        reading = {
            source: [k for k, node in terms.items() if node.name == source]
            for source in (name, derivative, *library.inputs)
        }
        stiffness = -weights[:, reading[name]].sum(1)
        if len(stiffness) < 5 or not reading[name] or stiffness.median() <= 0:
            continue
        dynamics = _dynamics(stiffness, -weights[:, reading[derivative]].sum(1) if derivative else None)
        if any(terms[term].slot for term in reading[name]):  # with delayed feedback no such number describes the lag
            dynamics = {"time_constant": None}
        for source in filter(reading.__getitem__, library.inputs):
            own = reading[source]
            delay = run.result["delays"].get(
                tree.delay_name(terms[own[0]].slot), dict.fromkeys(("mean", "lo", "hi"), 0.0)
            )
            dead_time = None if len(own) > 1 else {"value": delay["mean"], "lo": delay["lo"], "hi": delay["hi"]}
            gain = _interval(weights[:, own].sum(1) / stiffness)
            models.append({"state": name, "input": source, "gain": gain, **dynamics, "dead_time": dead_time})
    return models
