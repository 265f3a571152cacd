"""Draws of a run's unknown functions, and their bands over the range of the data."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchtide.analysis.formulas import nearest_formula
from torchtide.data.sources import as_tensor
from torchtide.errors import InputError
from torchtide.posterior.run import Run
from torchtide.terms import tree
from torchtide.terms.tree import Node

_POINTS = 61  # of a band
_CELLS = 20_000  # draws x points in one batch


def calls(run: Run, leading: bool) -> dict[str, Node]:
    """Where each unknown function is called: in the leading equation, or in any."""
    terms = [run.library.terms[term] for _, term in run.selected()] if leading else run.library.terms
    nodes = (
        node
        for expression in (*terms, *(reading.mean for reading in run.model.readings))
        for node in tree.walk(expression)
    )
    return {node.name: node for node in nodes if node.op == "unknown" and node.name in run.result.functions}


def draws_at(run: Run, name: str, points: Any) -> Tensor:
    """(draws, points), of the draws whose model has the function."""
    count, points = len(calls(run, False)[name].args), as_tensor(points, "The points", run.data.like.device)
    points = points.reshape(-1, 1) if count == 1 and points.shape[1:] in ((), (1,)) else points
    if points.dim() != 2 or points.shape[1] != count:
        raise InputError(f"The function {name} has {count} argument(s), so its points must be (points, {count}).")
    coefficients, function = run.coefficients(slice(None))[name], run.function(name)
    parts = coefficients[coefficients.any(1), None].split(max(_CELLS // max(len(points), 1), 1))
    return torch.cat([function.value(part, points.unbind(1)) for part in parts])


def functions(run: Run) -> dict[str, Callable[[Any], Tensor]]:
    return {name: partial(draws_at, run, name) for name in calls(run, False)}


def arguments(run: Run, call: Node) -> Tensor:
    """(nodes, arguments) along the fitted path."""
    return torch.stack([*map(run.along_the_path, call.args)], 1)


def bands(run: Run) -> dict[str, dict[str, Any]]:
    """Of each function of one argument that the leading model has."""
    found = dict[str, dict[str, Any]]()
    for name, call in calls(run, True).items():
        if len(call.args) == 1 and (not name.startswith("bend(") or call.args[0].name in run.result.bent_sensors):
            seen = arguments(run, call)
            at = torch.linspace(float(seen.min()), float(seen.max()), _POINTS, dtype=seen.dtype, device=seen.device)
            values = draws_at(run, name, at)
            lo, hi = values.quantile(at.new_tensor([0.025, 0.975]), 0).tolist()
            found[name] = {"at": at.tolist(), "mean": values.mean(0).tolist(), "lo": lo, "hi": hi}
            found[name]["argument"] = tree.spell(run.library.named(call.args[0]))
            found[name]["formula"] = nearest_formula(found[name], found[name]["argument"])
    return found
