"""A fit put to the test on a record that it has not seen."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from torchtide import convert
from torchtide.errors import Caution, InputError, shorten
from torchtide.forecast import skill
from torchtide.forecast.new_record import read_new
from torchtide.forecast.origins import Hindcast, hindcast
from torchtide.posterior import spelling
from torchtide.posterior.run import Run
from torchtide.sampler import random
from torchtide.threads import one_thread

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LEADS = (1, 5, 20)
_LEVEL = 0.01  # of all tests together
_CLEARLY = 1.1  # times the naive forecast's error


def _misses_too_often(score: dict[str, Any], lead: int) -> bool:
    """Forecasts that overlap err together, so a lead of n samples leaves one independent look in n."""
    return 0.95 - score["coverage"] > 0.02 + 3 * math.sqrt(0.05 * 0.95 * lead / score["origins"])


def _faults(states: dict[str, Any]) -> list[str]:
    level, faults = _LEVEL / sum(1 + len(state["independent"]) for state in states.values()), []
    for name, state in states.items():
        if state["white"] is not None and state["white"] < level:
            faults.append(
                f"the one-step errors of {name} are correlated, so its dynamics or its noise are not as fitted"
            )
        for source, chance in state["independent"].items():
            if chance is not None and chance < level:
                faults.append(f"the errors of {name} follow {source}, so that gain, lag or dead time is off")
        scores = {int(lead): score for lead, score in state["leads"].items() if score["origins"]}
        if narrow := [lead for lead, score in scores.items() if _misses_too_often(score, lead)]:
            share = scores[narrow[0]]["coverage"]
            faults.append(f"the 95% band of {name} holds only {share:.0%} at a lead of {narrow[0]}")
        losing = [
            lead for lead, s in scores.items() if (s["rmse"] or math.inf) > _CLEARLY * (s["last_value"] or math.inf)
        ]
        if losing:
            faults.append(f"the forecast of {name} loses to the last value at a lead of {losing[0]}")
    return faults


def _sentence(states: dict[str, Any], faults: list[str]) -> str:
    if faults:
        more = f"; and {len(faults) - 4} more" if len(faults) > 4 else ""
        return f"The model does not hold in full on these data: {'; '.join(faults[:4])}{more}."
    if any(state["white"] is None for state in states.values()):
        return "Nothing speaks against the model, but these data are too few to test its errors."
    return "The model holds on these data: its errors look like noise, and its bands cover."


def _text(value: float | None, form: str) -> str:
    return "none" if value is None else format(value, form)


@dataclass(frozen=True)
class Validation:
    """Print it for the scores and the conclusion."""

    result: dict[str, Any]
    hindcasts: Sequence[Hindcast]

    def to_dict(self) -> dict[str, Any]:
        return copy.deepcopy(self.result)

    def plot(self) -> "Figure":
        from torchtide.report import skill as figures  # Matplotlib is slow to import

        return figures.validation(self.result, self.hindcasts)

    def lead_rows(self) -> list[list[str]]:
        rows = [["", "lead", "rms error", "of the last value", "95% band holds"]]
        for name, state in self.result["states"].items():
            for lead, score in state["leads"].items():
                errors = (_text(score[key], ".3g") for key in ("rmse", "last_value"))
                rows.append([name, lead, *errors, _text(score["coverage"], ".0%")])
        return rows

    def test_lines(self) -> list[str]:
        lines = []
        for name, state in self.result["states"].items():
            tests = [f"white {_text(state['white'], '.2g')}"]
            tests += [f"independent of {source} {_text(p, '.2g')}" for source, p in state["independent"].items()]
            fit = "runs away" if state["fit"] is None else f"fits {state['fit']:.1f}%"
            lines.append(f"{name}: the free run {fit}. P-values of the one-step errors: {', '.join(tests)}.")
        return lines

    def __repr__(self) -> str:
        notes = [*self.test_lines(), *(f"Warning: {warning}" for warning in self.result["warnings"])]
        lines = [*spelling.table(self.lead_rows()), "", *spelling.wrapped(notes), ""]
        return "\n".join(lines + spelling.wrapped([self.result["conclusion"]]))


def checked_leads(leads: Any) -> list[int]:
    try:
        chosen = sorted({convert.whole(1, 100_000)(lead) for lead in convert.listed(leads)})
    except ValueError:
        chosen = []
    if not chosen:
        raise InputError(f"The leads must be whole numbers of samples from 1, not {shorten(leads)}.")
    return chosen


def validate(run: Run, source: Any, leads: Any = None, seed: int = 0) -> Validation:
    chosen, data = checked_leads(LEADS if leads is None else leads), read_new(run, source)
    rng = random.seeded(seed, data.like)
    with one_thread():
        parts = [hindcast(rng, run, data, number, chosen) for number in range(len(data.records))]
    if (most := max(len(part.origins) for part in parts)) < chosen[-1]:
        if leads is not None:
            raise InputError(f"The new record has too few rows for a lead of {chosen[-1]}: the longest can be {most}.")
        chosen = [lead for lead in chosen if lead <= most]
    reach = math.ceil(max((row["mean"] for row in run.result.delays.values()), default=0) / (data.step or 1))
    states = {
        name: {
            "fit": skill.free_run_fit(parts, column),
            "leads": {str(lead): skill.lead_scores(parts, column, lead) for lead in chosen},
            "white": skill.whiteness(skill.one_step_errors(parts, column)[0]),
            "independent": {u: skill.independence(parts, column, k, reach) for k, u in enumerate(data.inputs)},
        }
        for column, name in enumerate(data.states)
    }
    faults = _faults(states)
    result = {
        "states": states,
        "holds": not faults,
        "faults": faults,
        "conclusion": _sentence(states, faults),
        "time": data.time_label,
        "notes": [str(note) for note in data.notes],
        "warnings": [str(note) for note in data.notes if isinstance(note, Caution)],
    }
    return Validation(result, parts)
