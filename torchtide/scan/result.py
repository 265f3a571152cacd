"""A finished scan: its printed form and its table."""

import copy
import csv
import io
import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from torchtide.posterior import spelling

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS, _CHANGES = 12, 6  # that are printed
_QUANTITIES = ("low", "high", "period", "lyapunov")
_WORDS = {"steady": "rest", "cycle": "a cycle", "chaos": "chaos", "unbounded": "growth without bound"}


def _cell(estimate: Mapping[str, float] | None) -> str:
    return "" if estimate is None else f"{estimate['mean']:.4g}"


@dataclass(frozen=True)
class Scan:
    """Print it for the regimes, and where they change."""

    result: dict[str, Any]

    def to_dict(self) -> dict[str, Any]:
        return copy.deepcopy(self.result)

    def plot(self) -> "Figure":
        from torchtide.report import scans  # Matplotlib is slow to import

        return scans.orbit_diagram(self.result) if "points" in self.result else scans.stability_chart(self.result)

    def table(self) -> str:
        """As CSV. A weight's name may begin like a formula, so the names of the values stand in brackets."""
        writer = csv.writer(text := io.StringIO(), lineterminator="\n")
        names = [name if name.isidentifier() else f"[{name}]" for name in self.result["names"]]
        if "points" not in self.result:
            writer.writerow([*names, "probability_stable"])
            chances = itertools.chain.from_iterable(self.result["probability_stable"])
            pairs = itertools.product(*self.result["values"].values())
            writer.writerows((*pair, chance) for pair, chance in zip(pairs, chances, strict=True))
            return text.getvalue()
        ends = {"mean": "", "lo": "_lo", "hi": "_hi"}
        writer.writerow(
            [*names, *_WORDS, *(key + end for key in _QUANTITIES for end in ends.values()), "extrapolation"]
        )
        for point in self.result["points"]:
            cells = (point[key][end] if point[key] else "" for key in _QUANTITIES for end in ends)
            writer.writerow([point["value"], *point["regimes"].values(), *cells, int(point["extrapolation"])])
        return text.getvalue()

    def _lines_of_one(self) -> list[str]:
        name, points, changes = self.result["names"][0], self.result["points"], self.result["changes"]
        rows, count = (
            [[name, "regime", "probability", "low", "high", "period", "exponent", ""]],
            min(_ROWS, len(points)),
        )
        for point in (points[round(k * (len(points) - 1) / max(count - 1, 1))] for k in range(count)):
            regime, chance = max(point["regimes"].items(), key=lambda pair: pair[1])
            cells = (_cell(point[key]) for key in _QUANTITIES)
            rows.append(
                [
                    f"{point['value']:.4g}",
                    regime,
                    f"{chance:.2f}",
                    *cells,
                    "extrapolation" if point["extrapolation"] else "",
                ]
            )
        notes = [
            f"At {name} = {spelling.with_interval(change['at']['mean'], change['at'])}, "
            f"{_WORDS[change['from']]} gives way to {_WORDS[change['to']]}."
            for change in changes[:_CHANGES]
        ]
        if len(changes) > _CHANGES:
            notes.append(f"The regime changes {len(changes) - _CHANGES} more time(s).")
        return [
            *spelling.table(rows),
            "",
            *spelling.wrapped(notes or ["The regime does not change over these values."]),
        ]

    def _lines_of_two(self) -> list[str]:
        chances = [*itertools.chain.from_iterable(self.result["probability_stable"])]
        stable, unstable = sum(chance > 0.9 for chance in chances), sum(chance < 0.1 for chance in chances)
        return spelling.wrapped(
            [
                f"Of {len(chances)} pairs of {' and '.join(self.result['names'])}, {stable} are stable with a "
                f"probability over 0.9, {unstable} under 0.1, and {len(chances) - stable - unstable} lie between."
            ]
        )

    def __repr__(self) -> str:
        lines = self._lines_of_one() if "points" in self.result else self._lines_of_two()
        fitted = ((name, row) for name, row in self.result["fitted"].items() if row)
        notes = [f"In the record, {name} = {spelling.with_interval(row['mean'], row)}." for name, row in fitted]
        return "\n".join(lines + spelling.wrapped([*notes, *(f"Warning: {text}" for text in self.result["warnings"])]))
