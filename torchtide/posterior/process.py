"""A linear equation with inputs, as control engineers read it: gain, time constant and dead time."""

from typing import Any

import torch
from torch import Tensor

from torchtide.posterior.run import Run
from torchtide.terms import tree


def _interval(values: Tensor) -> dict[str, float]:
    lo, median, hi = values.quantile(values.new_tensor([0.025, 0.5, 0.975])).tolist()
    return {"value": median, "lo": lo, "hi": hi}


def first_order_models(run: Run) -> list[dict[str, Any]]:
    """One entry for each input of each linear, decaying equation. Other states count as held still."""
    library, selected, models = run.library, run.selected(), []
    for state, name in enumerate(library.states):
        terms = {term: library.terms[term] for own, term in selected if own == state}
        if any(node.op not in ("variable", "number") for node in terms.values()):
            continue
        weights = run.draws.weights[:, state]
        weights = weights[(weights[:, list(terms)] != 0).all(1)]
        feedback = [term for term, node in terms.items() if node.name == name]
        decay = -weights[:, feedback].sum(1)
        if len(decay) < 5 or not feedback or decay.median() <= 0:
            continue
        for source in library.inputs:
            own = [term for term, node in terms.items() if node.name == source]
            if not own:
                continue
            delay = run.result["delays"].get(
                tree.delay_name(terms[own[0]].slot), dict.fromkeys(("mean", "lo", "hi"), 0.0)
            )
            models.append(
                {
                    "state": name,
                    "input": source,
                    "gain": _interval(weights[:, own].sum(1) / decay),
                    # With delayed feedback, or an input at two delays, no single number describes the lag.
                    "time_constant": None
                    if any(terms[term].slot for term in feedback)
                    else _interval(torch.reciprocal(decay)),
                    "dead_time": None
                    if len(own) > 1
                    else {"value": delay["mean"], "lo": delay["lo"], "hi": delay["hi"]},
                }
            )
    return models
