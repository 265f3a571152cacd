"""What a fit of the old and the new samples together starts from."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from torchtide.config import make_settings
from torchtide.data.limits import filled, limit_names
from torchtide.data.records import Dataset, Record, check, tidy
from torchtide.engine.outcome import Outcome
from torchtide.errors import InputError
from torchtide.forecast.new_record import read_new
from torchtide.methods.plan import Earlier
from torchtide.networks import guesses_of
from torchtide.posterior.run import Run
from torchtide.posterior.verdict import UNDECIDED
from torchtide.terms.custom import CustomTerm
from torchtide.terms.evaluate import find_function

_SURPRISE = 3.0  # standard deviations
_A_NEW_START = 5.0  # nats that the unknown start of a further record may cost


def _unseen(old: Record, new: Record) -> Record:
    """A file that has grown repeats the old rows, which must not count twice."""
    places = torch.searchsorted(old.times, new.times - 1e-9 * old.span).clamp_max(len(old.times) - 1)
    shared = (old.times[places] - new.times).abs() <= 1e-9 * old.span
    same = torch.isclose(old.states[places], new.states, rtol=1e-5, atol=0, equal_nan=True).all(1)
    overlaps = shared.sum() >= min(3, len(new.times)) or new.times[0] >= old.times[-2:][0]
    repeats = overlaps and same[shared].double().mean() > 0.9
    return new.rows(~shared) if repeats else new


def joined(run: Run, source: Any) -> Dataset:
    """Samples that come after the last record continue it. Others are a record of their own."""
    old, new = run.data, read_new(run, source)
    limits = {name for state in old.states for name in limit_names(state)}
    further = (name for name in new.annotations if name in limits or new.column(name).nan_to_num(0).any())
    names = tuple(dict.fromkeys([*old.annotations, *further]))
    records = [*old.records[:-1], old.records[-1].joined(run.held_out) if run.held_out else old.records[-1]]
    records = [record.annotated(old.annotations, names) for record in records]
    labels, rows = old.record_names, sum(len(record.times) for record in records)
    for label, record in zip(new.record_names, new.records, strict=True):
        record = tidy(record).annotated(new.annotations, names)  # a model's start has given it an empty row
        for earlier in records:
            record = _unseen(earlier, record) if len(record.times) else record
        is_named = bool(old.record_labels and new.record_labels)
        number = (labels.index(label) if label in labels else None) if is_named else len(records) - 1
        if number is not None and (record.times >= records[number].times[-1]).all():
            records[number] = records[number].joined(record)
        elif len(record.times):
            records.append(record)
            labels.append(label if is_named and label not in labels else str(len(records)))
    if not (added := sum(len(record.times) for record in records) - rows):
        raise InputError("The new data have no row that the fit has not seen.")
    note = f"Added {added} rows to the {rows} of an earlier fit, which makes {len(records)} record(s)."
    labelled = tuple(labels) if old.record_labels else ()
    return check(
        replace(old, records=tuple(records), annotations=names, record_labels=labelled, notes=(note, *new.notes))
    )


def _with_its_code(run: Run, term: str) -> str | CustomTerm:
    """A config has only the name of a term that is a Python function or a network."""
    name, _, variables = term.removesuffix(")").partition("(")
    if name in run.result.networks:
        return CustomTerm(name, find_function(run.networks, name), variables.replace(" ", "").split(","), train=True)
    if name in run.result.custom_terms:
        return CustomTerm(name, run.function(name), variables.replace(" ", "").split(","))  # type: ignore[arg-type]
    return term


def _count(data: Dataset) -> int:
    return sum(int(filled(data, state).isfinite().sum()) for state in data.states)


def _is_no_surprise(run: Run, data: Dataset, outcome: Outcome) -> bool:
    """Whether the new samples are about as probable as the old were, and need no forcing where those needed none."""
    if any(outcome.unexplained) and not any(run.result.unexplained.values()):
        return False
    before, after = run.result.diagnostics.get("log_marginal"), outcome.diagnostics.get("log_marginal")
    if before is None or after is None:
        return True
    old, added = _count(run.data), max(_count(data) - _count(run.data), 1)
    # The log density of one normal sample has the variance one half.
    return after - before > before * added / old - _SURPRISE * math.sqrt(added * (1 + added / old) / 2) - _A_NEW_START


def _earlier(run: Run, data: Dataset) -> Earlier:
    """The present models cover the space too poorly if they left the verdict open, or saw under half of the rows."""
    starts = run.result.starts
    is_enough = run.result.verdict != UNDECIDED and data.row_count <= 2 * starts.get("searched_rows", 0)
    if not ((guesses := guesses_of(run)) or is_enough):
        return Earlier({}, {})
    return Earlier({}, guesses, starts, partial(_is_no_surprise, run, data))


def plan_of_update(run: Run, source: Any) -> dict[str, Any]:
    """The arguments of `fit_data`. Nothing is held out, or it would be the new samples."""
    config = {key: value for key, value in run.config.items() if key not in ("data", "holdout")}
    config |= {"terms": [_with_its_code(run, term) for term in config.get("terms", ())] or None}
    of_terms = {term.name for term in config["terms"] or () if isinstance(term, CustomTerm)}
    return {
        "data": (data := joined(run, source)),
        "settings": make_settings(config | {"device": run.data.like.device}),
        "modules": {name: network for name, network in run.networks.items() if name not in of_terms},
        "earlier": _earlier(run, data),
    }
