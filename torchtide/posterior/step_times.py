"""Between uneven samples, the time of an input's step is only known to lie in the gap.

A fit puts the step at the first sample that shows it, which is right if the logger wrote a row because of it. If the
step came earlier, each delay of that input is longer by as much. So their intervals reach up by what the gaps allow.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch

from torchtide.data.records import Dataset
from torchtide.data.signals import looks_held
from torchtide.engine.outcome import Z95
from torchtide.posterior.run import Run
from torchtide.terms import tree

_JITTER = 0.15  # of the usual gap, by which the rows of an even record may miss their times
_MOSTLY = 0.9  # of the gaps
_NOTICEABLE = 0.05  # of an interval's width


class Lateness(NamedTuple):
    """Of the logged steps, averaged as a fit weighs them: by their squared sizes."""

    mean: float
    sd: float

    def widen(self, row: dict[str, Any]) -> bool:
        """Whether that changes the interval enough to be done. The lateness is at most twice its mean."""
        centre = row["mean" if "mean" in row else "value"]
        reach = centre + self.mean + math.hypot(row["hi"] - centre, Z95 * self.sd)
        hi = min(reach, row["hi"] + 2 * self.mean)
        if row["lo"] == row["hi"] != 0 or hi - row["hi"] <= _NOTICEABLE * (row["hi"] - row["lo"]):  # it may be given
            return False
        row |= {"hi": hi} | ({"sd": math.hypot(row["sd"], self.mean, self.sd)} if "sd" in row else {})
        return True


def _lateness(data: Dataset, name: str) -> Lateness:
    """On even times an input is taken to be set at its samples, so only the rows that are missing leave doubt."""
    pairs = [(r.times[u.isfinite()], u[u.isfinite()]) for r, u in zip(data.records, data.by_record(name), strict=True)]
    gaps, changes = (torch.cat([part.diff() for part in parts]) for parts in zip(*pairs, strict=True))
    if not (gaps > 0).any() or not changes.any():
        return Lateness(0.0, 0.0)
    counts = gaps / (usual := gaps[gaps > 0].median())
    if ((counts - counts.round()).abs() < _JITTER).double().mean() > _MOSTLY:
        gaps = (counts.round() - 1).relu() * usual
    doubts = gaps * changes.square() / changes.square().sum()
    return Lateness(float(doubts.sum()) / 2, float(doubts.norm()) / math.sqrt(12))


def _times_from(run: Run, name: str) -> Iterator[dict[str, Any] | None]:
    """Every estimate in the result of a time that counts from this input."""
    result, library = run.result, run.library
    terms = [*(library.terms[term] for _, term in run.selected()), *(reading.mean for reading in run.model.readings)]
    for slot in {slot for term in terms for read, slot in tree.variables(term) if read == name and slot}:
        delay = library.delay_names[slot - 1]
        yield from (result.delays.get(delay), result.parameters.get(delay))  # type: ignore[misc]
    for link in (link for link in result.links if link["source"] == name):
        yield from (link["delay"], link["mean_lag"])
    for path in (path for path in result.process if path["input"] == name):
        yield from (path["dead_time"], (path["apparent"] or {}).get("dead_time"))


def allow_for_step_times(run: Run) -> None:
    for name, signal in zip(run.data.inputs, run.signals, strict=False):
        if not (signal.held and looks_held(signal.values) and (late := _lateness(run.data, name)).mean):
            continue
        rows, seen = {id(row): row for row in _times_from(run, name) if row}, f"The input {name} steps between uneven"
        is_done = any(warning.startswith(seen) for warning in run.result.warnings)  # as in the copy of a result
        if not is_done and sum(map(late.widen, rows.values())):
            run.result.warnings.append(
                f"{seen} samples. Each step was put at the first sample that shows it. "
                f"If it came at any time in the gap, the delays of {name} are longer by about {late.mean:.2g}, and "
                "their intervals allow for that. If you know the time of a step, give two rows at that time: one with "
                "the old value and one with the new."
            )
