"""What a fit of the old and the new samples together starts from."""

from dataclasses import replace
from typing import Any

import torch

from torchtide.config import make_settings
from torchtide.data.records import Dataset, Record, check
from torchtide.errors import InputError
from torchtide.forecast.new_record import read_new
from torchtide.methods.plan import Earlier
from torchtide.networks import guesses_of
from torchtide.posterior.run import Run
from torchtide.terms.custom import CustomTerm
from torchtide.terms.evaluate import find_function


def _unseen(old: Record, new: Record) -> Record:
    """A file that has grown repeats the old rows, which must not count twice."""
    places = torch.searchsorted(old.times, new.times - 1e-9 * old.span).clamp_max(len(old.times) - 1)
    shared = (old.times[places] - new.times).abs() <= 1e-9 * old.span
    same = torch.isclose(old.states[places], new.states, rtol=1e-5, atol=0, equal_nan=True).all(1)
    repeats = shared.sum() >= min(3, len(new.times)) and same[shared].double().mean() > 0.9
    return new.rows(~shared) if repeats else new


def joined(run: Run, source: Any) -> Dataset:
    """Samples that come after the last record continue it. Others are a record of their own."""
    old, new = run.data, read_new(run, source)
    records = [*old.records[:-1], old.records[-1].joined(run.held_out) if run.held_out else old.records[-1]]
    labels, rows = old.record_names, sum(len(record.times) for record in records)
    if missing := [name for name in new.annotations if name not in old.annotations]:
        raise InputError(f"The new data have {missing[0]}, which the fitted data lack: fit both files together.")
    for label, record in zip(new.record_names, new.records, strict=True):
        columns = dict(zip(new.annotations, record.annotations.T, strict=True))
        annotations = [columns.get(name, record.times * torch.nan) for name in old.annotations]
        record = replace(record, annotations=torch.stack([record.times, *annotations], 1)[:, 1:])
        for earlier in records:
            record = _unseen(earlier, record) if len(record.times) else record
        is_named = bool(old.record_labels and new.record_labels)
        number = (labels.index(label) if label in labels else None) if is_named else len(records) - 1
        if number is not None and (record.times > records[number].times[-1]).all():
            records[number] = records[number].joined(record)
        elif len(record.times):
            records.append(record)
            labels.append(label if is_named and label not in labels else str(len(records)))
    if not (added := sum(len(record.times) for record in records) - rows):
        raise InputError("The new data have no row that the fit has not seen.")
    note = f"Added {added} rows to the {rows} of an earlier fit, which makes {len(records)} record(s)."
    labelled = tuple(labels) if old.record_labels else ()
    return check(replace(old, records=tuple(records), record_labels=labelled, notes=(note, *new.notes)))


def _with_its_code(run: Run, term: str) -> str | CustomTerm:
    """A config has only the name of a term that is a Python function or a network."""
    name, _, variables = term.removesuffix(")").partition("(")
    if name in run.result["networks"]:
        return CustomTerm(name, find_function(run.networks, name), variables.replace(" ", "").split(","), train=True)
    if name in run.result["custom_terms"]:
        return CustomTerm(name, run.function(name), variables.replace(" ", "").split(","))  # type: ignore[arg-type]
    return term


def plan_of_update(run: Run, source: Any) -> dict[str, Any]:
    """The arguments of `fit_data`. Nothing is held out, or it would be the new samples."""
    config = {key: value for key, value in run.config.items() if key not in ("data", "holdout")}
    config |= {"terms": [_with_its_code(run, term) for term in config.get("terms", ())] or None}
    return {
        "data": joined(run, source),
        "settings": make_settings(config | {"device": run.data.like.device}),
        "modules": run.networks if run.is_given else {},
        "earlier": Earlier({}, guesses_of(run)),
    }
