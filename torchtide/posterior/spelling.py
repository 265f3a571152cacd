"""Numbers, equations and tables as plain text."""

import math
import re
import textwrap
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from torchtide.model.form import order_of_derivative
from torchtide.model.model import NO_STATE
from torchtide.posterior.higher_order import in_one_line
from torchtide.posterior.result import Result


def _known(value: float | None) -> bool:
    """A stored run has null for what was not finite."""
    return value is not None and math.isfinite(value)


def rounded(value: float, sd: float) -> str:
    """With the digits that its uncertainty supports."""
    if not _known(value) or not _known(sd):
        return f"{value:.3g}" if _known(value) else "unknown"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(sd)) + 2 if value and sd > 0 else 6
    whole = math.floor(math.log10(abs(value))) + 1 if 1 <= abs(value) < 1e6 else 0
    return f"{value:.{max(min(digits, 15), 2, whole)}g}"


def interval(row: Mapping[str, Any]) -> str:
    """With enough digits for its ends to differ."""
    if not _known(row["lo"]) or not _known(row["hi"]):
        return "no finite interval"
    sd = min(row.get("sd") or math.inf, (row["hi"] - row["lo"]) / 3)
    return f"{rounded(row['lo'], sd)} to {rounded(row['hi'], sd)}"


def with_interval(value: float, row: Mapping[str, Any]) -> str:
    if not _known(row["lo"]) or not _known(row["hi"]):
        return f"{rounded(value, math.inf)} ({interval(row)})"
    return (
        f"{rounded(value, (row['hi'] - row['lo']) / 4)} ({interval(row)})" if row["hi"] > row["lo"] else f"{value:z.6g}"
    )


def _product(weight: float, term: str) -> str:
    if term == "1" or weight == 1:
        return f"{weight:.4g}" if term == "1" else term
    depth, bare = 0, term.startswith("-")
    for before, character in zip(" " + term, term, strict=False):
        depth += (character == "(") - (character == ")")
        bare |= depth == 0 and character in "+-" and before not in "*/"
    if bare:
        return f"{weight:.4g}*({term})"
    return f"{weight:.4g}{term[1:]}" if term.startswith("1/") else f"{weight:.4g}*{term}"


def right_side(weights: Mapping[str, float]) -> str:
    return " + ".join(_product(weight, term) for term, weight in weights.items()).replace(" + -", " - ") or "0"


def primed(text: str, derivatives: Collection[str]) -> str:
    """With x' for x_dot and x'_tau for x_dot_tau, for each of these hidden `derivatives`."""
    for name in derivatives:
        state, order = order_of_derivative(name)
        text = re.sub(rf"\b{re.escape(name)}(?=\b|_tau)", state + "'" * order, text)
    return text


def _differentiated(term: str, count: int) -> str:
    if count and term.isidentifier():
        name, mark, slot = term.partition("_tau")
        return name + "'" * count + mark + slot
    return f"({term})" + "'" * count if count else term


def derivatives_in(rates: Mapping[str, Mapping[str, float]]) -> list[str]:
    """The states that one equation of higher order writes with primes."""
    written = {equation.state for equation in in_one_line(rates, str)}
    return [state for state in rates if state not in written]


def rate_lines(rates: Mapping[str, Mapping[str, float]], as_given: bool = False) -> list[str]:
    """A discovery's hidden derivatives are eliminated. The equations of a model file stay `as_given`."""
    if as_given:
        return [f"d{state}/dt = {right_side(weights)}" for state, weights in rates.items() if state != NO_STATE]
    lines = []
    for state, order, weights in in_one_line(rates, str):
        left = state + "'" * order if order > 1 else f"d{state}/dt"
        right = right_side({_differentiated(*term): weight for term, weight in weights.items()})
        lines.append(f"{left} = {primed(right, derivatives_in(rates))}")
    return lines


def equation_text(alternative: Mapping[str, Any], as_given: bool = False) -> str:
    spreads = {f"spread of {name}": value for name, value in alternative.get("spreads", {}).items()}
    constants = alternative["constants"]
    values = alternative["delays"] | spreads | {name: constants[name] for name in constants if "[" not in name}
    numbers = (f"{name} = {value:.4g}" for name, value in values.items() if ", wave" not in name)
    return ", ".join([*rate_lines(alternative["equations"], as_given), *numbers])


def selected_rates(result: Result) -> dict[str, dict[str, float]]:
    equations = result.equations.items()
    return {state: {row["term"]: row["mean"] for row in rows if row["selected"]} for state, rows in equations}


def equation_lines(result: Result) -> list[str]:
    readings = (reading_line(column, mean, result.equations) for column, mean in result.readings.items())
    return [*rate_lines(selected_rates(result), bool(result.model)), *readings]


def reading_line(column: str, mean: str, states: Collection[str]) -> str:
    return f"{'measured ' if column in states else ''}{column} = {mean}"


def wrapped(notes: Iterable[str], indent: str = "") -> list[str]:
    wrapper = textwrap.TextWrapper(100, indent, indent + "  ", break_long_words=False, break_on_hyphens=False)
    return [wrapper.fill(note) for note in notes if note]


def table(rows: list[list[str]]) -> list[str]:
    widths = [max(len(row[column]) for row in rows) for column in range(len(rows[0]))]
    return [
        "  " + "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows
    ]
