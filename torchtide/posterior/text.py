"""A result as plain text."""

import math
import textwrap
from collections.abc import Mapping
from typing import Any

BASELINES = {"model": "this model", "last_value": "last value", "mean": "mean", "last_cycle": "last cycle repeated"}


def rounded(value: float, sd: float) -> str:
    """With the digits that its uncertainty supports."""
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(sd)) + 2 if value and sd > 0 else 6
    whole = math.floor(math.log10(abs(value))) + 1 if 1 <= abs(value) < 1e6 else 0
    return f"{value:.{max(min(digits, 8), 2, whole)}g}"


def interval(row: Mapping[str, Any]) -> str:
    return f"{rounded(row['lo'], row['sd'])} to {rounded(row['hi'], row['sd'])}"


def _product(weight: float, term: str) -> str:
    if term == "1":
        return f"{weight:.4g}"
    depth, bare = 0, term.startswith("-")
    for before, character in zip(" " + term, term, strict=False):
        depth += (character == "(") - (character == ")")
        bare |= depth == 0 and character in "+-" and before not in "*/"
    return (
        f"{weight:.4g}*({term})"
        if bare
        else f"{weight:.4g}{term[1:]}"
        if term.startswith("1/")
        else f"{weight:.4g}*{term}"
    )


def right_side(weights: Mapping[str, float]) -> str:
    return " + ".join(_product(weight, term) for term, weight in weights.items()).replace(" + -", " - ") or "0"


def equation_text(alternative: Mapping[str, Any]) -> str:
    parts = [f"d{state}/dt = {right_side(weights)}" for state, weights in alternative["equations"].items()]
    return ", ".join(
        [
            *parts,
            *(f"{name} = {value:.4g}" for name, value in (alternative["delays"] | alternative["constants"]).items()),
        ]
    )


def equation_lines(result: Mapping[str, Any]) -> list[str]:
    return [
        f"d{state}/dt = " + right_side({row["term"]: row["mean"] for row in rows if row["selected"]})
        for state, rows in result["equations"].items()
    ]


def process_line(model: Mapping[str, Any]) -> str:
    parts = [
        f"{key.replace('_', ' ')} {part['value']:.4g} ({part['lo']:.4g} to {part['hi']:.4g})"
        for key in ("gain", "time_constant", "dead_time")
        if (part := model[key])
    ]
    return f"{model['input']} -> {model['state']}: {', '.join(parts)}"


def _table(rows: list[list[str]]) -> list[str]:
    widths = [max(len(row[column]) for row in rows) for column in range(len(rows[0]))]
    return [
        "  " + "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows
    ]


def describe(result: Mapping[str, Any]) -> str:
    lines = [*equation_lines(result), ""]
    rows = [["", "estimate", "95% interval", "probability"]]
    for name, row in (result["delays"] | result["constants"]).items():
        rows.append(
            [
                name,
                rounded(row["mean"], row["sd"]),
                interval(row),
                f"{row['probability']:.3f}" if "probability" in row else "",
            ]
        )
    for state, terms in result["equations"].items():
        for row in terms:
            if row["selected"] or row["pip"] >= 0.2:
                name = (
                    (f"{state}: " if len(result["states"]) > 1 else "")
                    + row["term"]
                    + ("" if row["selected"] else "  (not selected)")
                )
                rows.append([name, rounded(row["mean"], row["sd"]), interval(row), f"{row['pip']:.3f}"])
    lines += [*_table(rows), ""] if len(rows) > 1 else []
    if not result["delays"]:
        lines.append(f"No delay (probability {1 - result['probability_of_delay']:.3f}).")
    scales = {
        state: " (grows with the level: fitted on the log scale)" if scale == "log" else ""
        for state, scale in result["scale"].items()
    }
    lines.append("Noise sd: " + ", ".join(f"{state} {sd:.3g}{scales[state]}" for state, sd in result["noise"].items()))
    lines += map(process_line, result["process"])
    if result["alternatives"][0]["probability"] < 0.95:
        lines += [
            "Leading equations:",
            *(f"  {a['probability']:.3f}  {equation_text(a)}" for a in result["alternatives"][:4]),
        ]
    for state, score in (result.get("holdout") or {"states": {}})["states"].items():
        errors = ", ".join(
            f"{BASELINES[name]} {math.inf if error is None else error:.3g}" for name, error in score["rmse"].items()
        )
        lines.append(f"Held-out {state}: RMS error of {errors}; the 95% band covers {score['coverage']:.0%}.")
    notes = [
        *([result["library_note"]] if result["library_note"] else []),
        *(f"Warning: {w}" for w in result["warnings"]),
    ]
    lines += [
        textwrap.fill(note, 100, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)
        for note in notes
    ]
    return "\n".join(lines)
