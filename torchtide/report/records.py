"""The fits of many records as one table: in rows, as text, as a CSV file and as a page."""

import csv
import io
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from torchtide.engine.outcome import DELAY, NO_DELAY
from torchtide.posterior import spelling
from torchtide.posterior.result import Estimate, Result
from torchtide.report import page

Row = dict[str, Any]
_FIRST = ("record", "verdict", "probability_of_delay", "tau", "tau_lo", "tau_hi")
_LAST = ("equation", "warnings", "error")
_PRINTED = 40  # rows


def _delays(result: Result) -> Mapping[str, Estimate]:
    """Of a network, those of its table of links: its equations number them by strength, and may be only a near flow."""
    if not result.is_network:
        return result.delays
    links = [link for link in result.links if link["probability"] > 0.5 and link["delay"]["mean"] > 0]
    named = {f"tau {link['source']}->{link['target']}": link["delay"] for link in links}
    return {"tau": max(links, key=lambda link: link["strength"])["delay"], **named} if links else {}


def _row(name: str, result: Result | str) -> Row:
    if isinstance(result, str):
        return {"record": name, "error": result}
    row = {"record": name, "verdict": result.verdict, "probability_of_delay": result.probability_of_delay}
    for quantity, estimate in {**_delays(result), **result.parameters}.items():
        key = f"{quantity}_" if quantity in (*_FIRST[:3], *_LAST, "run") else quantity
        if "[" not in key:
            row |= {key: estimate["mean"], f"{key}_lo": estimate["lo"], f"{key}_hi": estimate["hi"]}
    return row | {"equation": "; ".join(spelling.equation_lines(result)), "warnings": " ".join(result.warnings)}


def rows(names: Sequence[str], results: Sequence[Result | str]) -> list[Row]:
    """Each result is the content of result.json, or an error. All rows have the same keys, with None for no value."""
    found = [*map(_row, names, results)]
    keys = [*dict.fromkeys([*_FIRST, *(key for row in found for key in row if key not in _LAST)]), *_LAST]
    return [{key: row.get(key) for key in keys} for row in found]


def delay_names(table: Sequence[Row]) -> list[str]:
    return [key for key in (table[0] if table else ()) if key.startswith("tau") and f"{key}_lo" in table[0]]


def _headline(table: Sequence[Row]) -> str:
    counts = Counter("not fitted" if row["error"] else row["verdict"] or "fitted" for row in table)
    said = {DELAY: "with a delay", NO_DELAY: "with no delay"}
    kinds = (f"{count} {said.get(kind, kind)}" for kind, count in counts.most_common())
    return f"{len(table)} record(s): {', '.join(kinds)}."


def _cells(table: Sequence[Row]) -> list[list[str]]:
    def delay(row: Row, name: str) -> str:
        ends = {"lo": row[f"{name}_lo"], "hi": row[f"{name}_hi"]}
        return "" if row[name] is None else spelling.with_interval(row[name], ends)

    names = delay_names(table)
    lines = [["record", "verdict", "chance of a delay", *(f"{name} (95% interval)" for name in names), "equation"]]
    for row in table:
        chance = "" if row["probability_of_delay"] is None else page.percent(row["probability_of_delay"])
        verdict = "not fitted" if row["error"] else row["verdict"] or ""
        lines.append([row["record"], verdict, chance, *(delay(row, n) for n in names), row["error"] or row["equation"]])
    return lines


def describe(table: Sequence[Row]) -> str:
    notes = [f"{len(table) - _PRINTED} more rows are in to_table() and summary.csv."] if len(table) > _PRINTED else []
    if warned := sum(bool(row["warnings"]) for row in table):
        notes.append(f"{warned} of the fits have warnings, which to_table() and summary.csv give.")
    return "\n".join([_headline(table), "", *spelling.table(_cells(table)[: _PRINTED + 1]), "", *notes]).rstrip()


def as_csv(table: Sequence[Row]) -> bytes:
    def cell(value: Any) -> Any:
        """A spreadsheet must not run the user's text as a formula."""
        return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(tuple("=+-@")) else value

    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows([[*table[0]], *([*map(cell, row.values())] for row in table)])
    return buffer.getvalue().encode()


def is_a_summary(content: bytes) -> bool:
    return content.startswith(",".join(_FIRST).encode())


def summary_page(table: Sequence[Row], image: bytes | str) -> str:
    """Each row names the folder of its `run`."""
    head, *cells = _cells(table)
    lines = zip(table, cells, strict=True)
    return page.render("records.html", headline=_headline(table), image=image, head=head, lines=lines)
