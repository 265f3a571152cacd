"""A run turned toward one of its records, or toward a new member of its population."""

from dataclasses import replace
from typing import Any

import torch
from torch import Generator

from torchtide.engine.path.inputs import input_signals
from torchtide.errors import InputError, shorten
from torchtide.model.file import likely
from torchtide.model.model import BETWEEN, record_name
from torchtide.posterior.run import Run
from torchtide.sampler import random

NEW = "new"


def for_record(rng: Generator, run: Run, name: Any) -> Run:
    """With that record in the place of the last. A new one has the last one's doses, inputs and covariates."""
    data, model, names = run.data, run.model, run.data.record_names
    if run.result.get("engine") != "rollouts":
        raise InputError("Only a model file that was fitted without random forcing can forecast a named record.")
    if str(name) not in (known := [*names, *[NEW] * bool(model.population)]):
        raise InputError(f"There is no record {shorten(name)}{likely(str(name), known[:3] + known[3:][-5:])}.")
    last, number = len(names) - 1, names.index(str(name)) if str(name) in names else len(names) - 1
    values = dict(zip(model.constant_names, run.draws.constants.T, strict=True))
    values |= {record_name(own, last): values[record_name(own, number)] for own in model.per_record}
    for own in model.population if str(name) not in names else ():
        shocks = values[BETWEEN + own] * random.normal(rng, values[own])
        values[record_name(own, last)] = (
            values[own] * shocks.exp() if model.priors[own].is_positive else values[own] + shocks
        )
    return replace(
        run,
        data=replace(data, records=(*data.records[:-1], data.records[number])),
        draws=replace(run.draws, constants=torch.stack([*values.values()], 1)),
        signals=input_signals(data.records, data.step)[number],
    )
