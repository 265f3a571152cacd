"""From a method's outcome to a finished run: its summary, its warnings, and what is derived from its draws."""

import itertools
import math
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

from torch import Tensor

from torchtide.analysis import curves, stability
from torchtide.analysis.links import links_of
from torchtide.analysis.process import process_models
from torchtide.change.check import check_for_change
from torchtide.engine.outcome import Outcome
from torchtide.errors import MAX_DELAYS, Caution, survives
from torchtide.forecast import holdout
from torchtide.methods.checks import Checks
from torchtide.methods.excitation import Excitation
from torchtide.methods.plan import Plan
from torchtide.model.model import NO_STATE
from torchtide.posterior import parameters
from torchtide.posterior.advice import limit_certainty, of_the_holdout, warnings_for
from torchtide.posterior.run import Run
from torchtide.posterior.sensitivity import bounds_of
from torchtide.posterior.summary import summarise
from torchtide.posterior.verdict import judge
from torchtide.system.build import leading_rows, leading_system

_DERIVED: dict[str, Callable[[Run], Any]] = {
    "readings": lambda run: leading_system(run).readings_as_text(),
    "links": links_of,
    "curves": curves.bands,
    "process": process_models,
    "steady_states": stability.steady_states,
    "steady_note": stability.steady_note,
    "holdout": holdout.score,
}


def _released(group: Any) -> Any:
    """A copy whose tensors can enter autograd, which those made in inference mode cannot."""
    values = {field.name: getattr(group, field.name) for field in fields(group)}
    return replace(group, **{name: value.clone() for name, value in values.items() if isinstance(value, Tensor)})


def _library_note(plan: Plan, outcome: Outcome) -> str:
    if plan.note and outcome.suggested_terms:
        return f"{plan.note} The record also suggested {', '.join(outcome.suggested_terms)}."
    return plan.note


def summarised(plan: Plan, outcome: Outcome) -> Run:
    data, settings, config = plan.data, plan.settings, plan.settings.as_plain()
    own_terms = bool(settings.terms) and "@default" not in settings.terms
    excitation, library = Excitation.of(data, outcome, own_terms), outcome.model.library
    checks = Checks([*outcome.checks])
    result: dict[str, Any] = summarise(outcome, excitation, checks) | {
        "method": settings.method,
        "seed": settings.seed,
        "library_note": _library_note(plan, outcome),
        "custom_terms": [name for name in library.functions if name not in library.unknowns],
        "functions": library.unknowns, "curves": {}, "direct": [*map(list, library.direct)],
        "data": {"rows": data.row_count, "records": len(data.records), "step": data.step, "time": data.time_label,
                 "dates": data.dates and list(data.dates), "labels": data.labels, "notes": list(data.notes),
                 "annotations": list(data.annotations), "record_labels": list(data.record_labels)},
        "networks": [], "stiff": False, "noise_floor": {r.column: r.floor for r in outcome.model.readings if r.floor},
        "model": settings.model, "parameters": {}, "process": [], "holdout": None, "steady_states": None,
        "readings": {}, "links": [], "common_drivers": [], "terms": [], "in_steps": False, "path_orders": {},
        "out_of_budget": [], "changing_delays": [], "starts": {},
        "delay_names": library.delay_names if library.delay_count > MAX_DELAYS and not settings.model else [],
    } | outcome.extras  # fmt: skip
    if outcome.is_network:
        result["sensitivity"]["probability_of_delay"] = bounds_of(result["probability_of_delay"])
    checks.say_if_limited(limit_certainty(result, settings.draws))
    result |= judge(outcome, result, excitation, checks) | {"checks": checks.sentences}
    draws, path, trace, *signals = map(_released, (outcome.draws, outcome.path, outcome.trace, *outcome.signals))
    run = Run(result, config, data, outcome.model, draws, path, trace, signals, plan.held_out)
    if run.is_given:
        result |= parameters.summary(run)
        result["hidden"] = [state for state in result["hidden"] if state != NO_STATE]
    elif run.library.delay_count and settings.terms:  # with none, links and equations each have their own default
        config["delay_range"] = list(outcome.delay_range)
    advice = parameters.doubts(run) if run.is_given else []
    cautions = [str(note) for note in data.notes if isinstance(note, Caution)]
    remembers = draws.forcing_memory[leading_rows(run)].any(2).double().mean(0) > 0.5
    white = [*itertools.compress(library.states, (~remembers).tolist())]
    result["warnings"] = warnings_for(result, outcome.misshapen, white, settings.draws)
    result["warnings"] += outcome.warnings + advice + cautions
    return run


def completed(run: Run) -> Run:
    """A loaded run, with what its format did not store yet. That needs any custom terms, and is left empty without."""
    for key, empty in (("readings", {}), ("links", [])):
        if key not in run.result:
            run.result[key] = empty
            with survives(key, lambda _: None):
                run.result[key] = _DERIVED[key](run)
    return run


def derived(run: Run) -> Run:
    """With the parts of the result that follow from its draws."""
    for key, derive in _DERIVED.items():
        with survives(f"The part {key} of the result", run.result["warnings"].append):
            run.result[key] = derive(run)
    return run


def finish(run: Run) -> Run:
    result, data = derived(run).result, run.data
    with survives("The check for a change along the record", result["warnings"].append):
        result["changing_delays"], warnings = check_for_change(run)
        result["warnings"] += warnings
    limit_certainty(result, len(run.draws.weights))
    ranges = {
        name: float(column.nan_to_num(-math.inf).max() - column.nan_to_num(math.inf).min())
        for name in data.states
        for column in [data.column(name)]
    }
    result["warnings"] += of_the_holdout(result, ranges)
    return run
