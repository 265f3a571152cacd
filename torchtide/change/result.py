"""A finished track: its printed form, and the model file of a delay that follows a column."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchtide.errors import InputError
from torchtide.forecast.bands import write_csv
from torchtide.outputs import write_file
from torchtide.posterior import spelling
from torchtide.posterior.run import Run
from torchtide.posterior.summary import SURE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_JUMPS = 3  # that a sentence lists


def law_text(law: Mapping[str, Any], level: str, exponent: str) -> str:
    column, reference = law["column"], law["reference"]
    if law["is_power"]:
        return f"{level}*({column}/{reference:.4g})**{exponent}"
    return f"{level}*exp({exponent}*({column} {'+' if reference < 0 else '-'} {abs(reference):.6g}))"


def how_it_changes(name: str, row: Mapping[str, Any]) -> str:
    times, median, jumps = row["times"], row["median"], row["jumps"]
    ends = sorted((median.index(min(median)), median.index(max(median))))
    first, second = (f"{median[k]:.4g}" for k in ends)
    if law := row["follows"]:
        formula = law_text(law, f"{law['level']['mean']:.4g}", f"{law['exponent']['mean']:.3g}")
        how = f"follows {law['column']}, as about {formula}, between {min(median):.4g} and {max(median):.4g}"
    elif 0 < len(jumps) <= _JUMPS:
        when = " and ".join(spelling.with_interval(jump["mean"], jump) for jump in jumps)
        how = f"jumps at time {when}, and goes from {first} to {second}"
    else:
        how = f"goes from {first} near time {times[ends[0]]:.6g} to {second} near time {times[ends[1]]:.6g}"
    which = f"{name} ({row['link']})" if name else f"of {row['link']}"
    return f"The delay {which} changes along the record: it {how}."


def _sentence(name: str, row: Mapping[str, Any]) -> str:
    chance = row["probability_of_change"]
    if chance > SURE:
        return how_it_changes(name, row)
    band = f"Its band stays within {min(row['lo']):.4g} to {max(row['hi']):.4g}."
    if chance < 1 - SURE:
        return f"The delay {name} ({row['link']}) shows no change. {band}"
    return f"The record does not decide whether the delay {name} ({row['link']}) changes. {band}"


@dataclass(frozen=True)
class Track:
    """Print it for whether each delay changes, and how."""

    result: dict[str, Any]
    _run: Run = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        return copy.deepcopy(self.result)

    def to_csv(self) -> str:
        """The time, and each delay with its band."""
        columns = dict[str, Any]()
        for name, row in self.result["delays"].items():
            columns |= {"t": row["times"], name: row["median"], f"{name}_lo": row["lo"], f"{name}_hi": row["hi"]}
        return write_csv({name: self._run.data.like.new_tensor(values) for name, values in columns.items()}, None)

    def plot(self) -> "Figure":
        from torchtide.report import change  # Matplotlib is slow to import

        return change.delays_over_time(self.result)

    @property
    def laws(self) -> dict[str, dict[str, Any]]:
        """Of the delays that follow a column."""
        return {name: row["follows"] for name, row in self.result["delays"].items() if row["follows"]}

    def model_file(self, path: str | Path | None = None) -> str:
        """The leading equation with the delays that follow a column, written to `path` if one is given."""
        from torchtide.report.change import model_with_laws

        if not self.laws:
            raise InputError("No delay follows a column, so the run's own model.yaml is the model file.")
        text = model_with_laws(self._run, self.laws)
        if path is not None:
            write_file(Path(path), text.encode())
        return text

    def __repr__(self) -> str:
        rows, notes = [["delay", "fitted", "probability of change", "at the start", "at the end"]], []
        for name, row in self.result["delays"].items():
            ends = (spelling.with_interval(row["median"][k], {"lo": row["lo"][k], "hi": row["hi"][k]}) for k in (0, -1))
            rows.append([name, f"{row['fitted']:.4g}", f"{row['probability_of_change']:.2f}", *ends])
            notes.append(_sentence(name, row))
        if self.laws:
            notes.append("To fit that law, use the model file that `torchtide track` saves, or `model_file()` gives.")
        notes += [f"Warning: {text}" for text in self.result["warnings"]]
        return "\n".join([*spelling.table(rows), "", *spelling.wrapped(notes)])
