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
from torchtide.change.check import check_for_change, gain_of_a_change
from torchtide.data.records import Dataset
from torchtide.engine.outcome import Outcome
from torchtide.engine.path.forcing import is_too_smooth_to_fade
from torchtide.errors import MAX_DELAYS, Caution, survives
from torchtide.forecast import holdout
from torchtide.methods.assumptions import broken_assumption
from torchtide.methods.checks import Checks, limit
from torchtide.methods.excitation import Excitation
from torchtide.methods.plan import Plan
from torchtide.posterior import parameters
from torchtide.posterior.advice import of_the_holdout, warnings_for
from torchtide.posterior.means import with_means
from torchtide.posterior.mixed import mixed
from torchtide.posterior.result import DataRead, Result
from torchtide.posterior.run import Run
from torchtide.posterior.summary import summarise
from torchtide.posterior.verdict import judged
from torchtide.system.build import leading_system

_CHECK_FOR_CHANGE = "The check for a change along the record"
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


def _data_read(data: Dataset) -> DataRead:
    return DataRead(
        rows=data.row_count,
        records=len(data.records),
        step=data.step,
        time=data.time_label,
        dates=list(data.dates) if data.dates else None,
        labels=dict(data.labels),
        notes=list(data.notes),
        annotations=list(data.annotations),
        record_labels=list(data.record_labels),
    )


def _judged(plan: Plan, outcome: Outcome, checks: Checks) -> Result:
    """The summary of the mixture, with the checks that act on it and the verdict."""
    settings, library = plan.settings, outcome.model.library
    own_terms = bool(settings.terms) and "@default" not in settings.terms
    excitation = Excitation.of(plan.data, outcome, own_terms)
    result = Result(
        **summarise(outcome, excitation, checks),
        method=settings.method,
        seed=settings.seed,
        data=_data_read(plan.data),
        model=settings.model,
        library_note=_library_note(plan, outcome),
        custom_terms=[name for name in library.functions if name not in library.unknowns],
        functions=library.unknowns,
        direct=[*map(list, library.direct)],
        noise_floor={reading.column: reading.floor for reading in outcome.model.readings if reading.floor},
        delay_names=library.delay_names if library.delay_count > MAX_DELAYS and not settings.model else [],
    )
    result = replace(result, **outcome.extras)
    checks.limit_certainty(result, settings.draws)
    checks.doubt(result, broken_assumption(plan.data, outcome, bool(settings.terms)))
    return replace(judged(result, outcome, excitation, checks), checks=checks.sentences)


def _or_with_a_changing_delay(run: Run, shorter: Run, handicap: float) -> Run:
    """Each of the two may change in the way that suits it best. The leader's is dearer to find, so it comes last."""
    with survives(_CHECK_FOR_CHANGE, run.result.warnings.append):
        gain, checks = gain_of_a_change(shorter), Checks(shorter.result.checks)
        if gain > handicap and checks.prefer_a_changing_delay(gain - gain_of_a_change(run), handicap):
            return shorter
    return run


def summarised(plan: Plan, outcome: Outcome) -> Run:
    data, settings, config = plan.data, plan.settings, plan.settings.as_plain()
    draws, path, trace, *signals = map(_released, (outcome.draws, outcome.path, outcome.trace, *outcome.signals))
    result = _judged(plan, outcome, checks := Checks([*outcome.checks]))
    run = Run(result, config, data, outcome.model, draws, path, trace, signals, plan.held_out, ceiling=checks.ceiling)
    run = parameters.with_parameters(with_means(run, plan.windows))
    if run.library.delay_count and settings.terms:  # with none, links and equations each have their own default
        config["delay_range"] = list(outcome.delay_range)
    cautions = [str(note) for note in data.notes if isinstance(note, Caution)]
    too_smooth = is_too_smooth_to_fade(draws.forcing_sd, draws.forcing_memory).tolist()
    suspect = [*itertools.compress(run.library.states, too_smooth)]
    run.result.warnings += warnings_for(run.result, outcome.autocorrelated, suspect, settings.draws)
    run.result.warnings += outcome.warnings + parameters.doubts(run) + cautions
    if outcome.other:
        run = mixed(run, summarised(plan, outcome.other[0]), outcome.other[1])
    if outcome.sparsest:
        shorter, handicap = outcome.sparsest
        return _or_with_a_changing_delay(run, summarised(plan, shorter), handicap)
    return run


def completed(run: Run) -> Run:
    """A loaded run, with what its format did not store yet. That needs any custom terms, and is left empty without."""
    for name in run.lacks:
        with survives(name, lambda _: None):
            setattr(run.result, name, _DERIVED[name](run))
    return run


def derived(run: Run) -> Run:
    """With the parts of the result that follow from its draws."""
    for key, derive in _DERIVED.items():
        with survives(f"The part {key} of the result", run.result.warnings.append):
            setattr(run.result, key, derive(run))
    return run


def finish(run: Run) -> Run:
    result, data = derived(run).result, run.data
    with survives(_CHECK_FOR_CHANGE, result.warnings.append):
        result.changing_delays, warnings = check_for_change(run)
        result.warnings += warnings
    limit(result, run.ceiling)  # the links are new, and another class of models may have joined
    ranges = {
        name: float(column.nan_to_num(-math.inf).max() - column.nan_to_num(math.inf).min())
        for name in data.states
        for column in [data.column(name)]
    }
    result.warnings += of_the_holdout(result, ranges)
    return run
