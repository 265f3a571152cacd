"""Ranked experiments: their table and their printed form."""

import copy
import csv
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from torchtide.posterior import spelling
from torchtide.posterior.summary import SURE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS = 10  # that are printed
_LITTLE = 0.03  # nats
_UNSAFE = 0.05  # the probability of blowing up from which a candidate is marked
_FORCED = (
    "The system is under random forcing. The figures count its response to the experiment, but not what its random "
    "swings would show, so they are on the low side."
)


@dataclass(frozen=True)
class Design:
    """Print it for the best experiments. `candidates` holds each by its name, as `predict` takes its parts."""

    _rows: list[dict[str, Any]]
    candidates: dict[str, Any]
    entropy: float  # of the rival equations, in nats: no experiment can tell more about them
    ranked_by: str  # the key of the table
    _is_forced: bool

    @staticmethod
    def ranked(
        rows: list[dict[str, Any]], probabilities: Sequence[float], candidates: dict[str, Any], is_forced: bool
    ) -> "Design":
        """By the equation while that is in doubt and an experiment can tell, and else by the delay.

        Those that may blow up come last.
        """
        keys = ["about_equation", "about_delay"]
        most = {key: max(row[key] for row in rows) for key in keys}
        is_no_question = max(probabilities) > SURE or most["about_equation"] < _LITTLE
        if is_no_question and most["about_delay"] > min(most["about_equation"], _LITTLE):
            keys.reverse()
        for row in (row for row in rows if row["blown_up"] > _UNSAFE):
            row["note"] = f"It blows up in {row['blown_up']:.0%} of the draws. {row['note']}".strip()
        rows = sorted(rows, key=lambda row: (row["blown_up"] > _UNSAFE, *(-row[key] for key in (*keys, "samples"))))
        return Design(rows, candidates, sum(p * math.log(1 / p) for p in probabilities), keys[0], is_forced)

    def to_table(self) -> list[dict[str, Any]]:
        """Best first. `error` is the larger of the two standard errors that the simulation leaves."""
        return copy.deepcopy(self._rows)

    def to_csv(self) -> str:
        """A name that a spreadsheet would take for a formula gets an apostrophe."""
        writer = csv.DictWriter(text := io.StringIO(), list(self._rows[0]), lineterminator="\n")
        writer.writeheader()
        for row, name in ((row, str(row["name"])) for row in self._rows):
            writer.writerow(row | {"name": "'" * name.lstrip().startswith((*"=+-@",)) + name})
        return text.getvalue()

    def plot(self) -> "Figure":
        from torchtide.report import change  # Matplotlib is slow to import

        return change.ranked_experiments(self._rows, self.entropy)

    def __repr__(self) -> str:
        keys, shown = ("about_equation", "about_delay", "error"), self._rows[:_ROWS]
        rows = [["experiment", "samples", "about the equation", "about the delay", "error"]]
        rows += [[str(row["name"]), str(row["samples"]), *(f"{row[key]:.2f}" for key in keys)] for row in shown]
        notes = [
            f"These are the best {len(shown)} of {len(self._rows)}." * (len(shown) < len(self._rows)),
            f"Each figure is the information to be expected, in nats, and the order is by that about the "
            f"{self.ranked_by.removeprefix('about_')}. Each 0.69 about the delay halves its interval."
            + f" Knowing the equation for sure would give {self.entropy:.2f}."
            * (self.entropy > 0),
            self._is_forced * _FORCED,
            *[f"Warning: {row['name']}: {row['note']}" for row in self._rows if row["note"]][:_ROWS],
        ]
        return "\n".join([*spelling.table(rows), "", *spelling.wrapped(notes)])
