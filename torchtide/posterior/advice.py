"""The warnings of a result: what is doubtful, and what to do about it."""

import math
from typing import Any

from torchtide.posterior.explanations import NO_MECHANISM
from torchtide.posterior.text import equation_text

_SURE = 0.9
_MUCH_UNEXPLAINED = 1e-3  # share of the squared rate of change
_MANY_TERMS = 6
_FEW_SAMPLES = 25


def _of_a_discovery(result: dict[str, Any], misshapen: list[str]) -> list[str]:
    selected = {state: [row["term"] for row in rows if row["selected"]] for state, rows in result["equations"].items()}
    warnings = []
    if result["explanation"] == NO_MECHANISM and any(set(terms) - {"1"} for terms in selected.values()):
        warnings.append(
            "The record is a single swing, a steady cycle, or the response to one sine. Many equations give that, "
            "with a delay or without, so the data do not decide among them and cannot show a delay, a gain or a time "
            "constant: the mechanism stays unexplained. Several swings with a transient, a step, or several "
            "frequencies could show it."
        )
    if result["data"]["rows"] < _FEW_SAMPLES:
        warnings.append(
            f"With {result['data']['rows']} rows the data show little: a term that is missing from the equation is not "
            "ruled out, and the intervals are rough."
        )
    for state, terms in selected.items():
        share = result["unexplained"].get(state, 0.0)
        if set(terms) <= {"1"}:
            warnings.append(
                f"Nothing in the library explains the changes of {state} "
                "better than noise does: they stay unexplained. "
                "Try other terms, a wider delay range, or a longer record."
            )
        elif share > _MUCH_UNEXPLAINED or state in misshapen:
            amount = (
                f"about {math.sqrt(share):.0%} of its rate of change"
                if share > _MUCH_UNEXPLAINED
                else "the residuals still hold a pattern"
            )
            warnings.append(
                f"The equation for {state} leaves much unexplained ({amount}). "
                "That is usual for real data, but a term, an input "
                "or a delay may be missing: read the terms as a description, and try a wider library or --max-delays 2."
            )
        elif len(terms) >= _MANY_TERMS:
            warnings.append(
                f"The equation for {state} needs {len(terms)} terms, which may "
                "together imitate one that is not in the library "
                "and so leave the mechanism unexplained. Try other families of terms."
            )
    leader, *rivals = result["alternatives"]
    if leader["probability"] < _SURE:
        named = "; ".join(f"{equation_text(rival)} ({rival['probability']:.0%})" for rival in rivals[:2])
        warnings.append(
            f"The data do not decide on one equation: the leading one has probability {leader['probability']:.0%}"
            + (f", and rivals are {named}" if named else "")
            + ". More data, a record with a transient, or a smaller library would help."
        )
    low, high = result["delay_range"]
    for name, delay in result["delays"].items():
        if (
            low < high
            and delay["sd"] > 0
            and min(delay["lo"] - low, high - delay["hi"]) < 0.5 * delay["sd"] + 1e-3 * delay["mean"]
        ):
            warnings.append(
                f"The delay {name} reaches an end of the range searched ({low:.4g} to "
                f"{high:.4g}) and may lie beyond it. Widen --delay-range."
            )
    return warnings


def warnings_for(result: dict[str, Any], misshapen: list[str]) -> list[str]:
    """`misshapen` names the states whose residuals still hold signal."""
    warnings = [] if result["model"] else _of_a_discovery(result, misshapen)
    if result["model"] and len(modes := result["alternatives"]) > 1 and modes[0]["probability"] < _SURE:
        warnings.append(f"The posterior has {len(modes)} separate modes, and the data do not decide among them.")
    if outliers := result["outliers"]:
        several = result["data"]["records"] > 1
        named = ", ".join(
            f"{o['state']} at {o['time']:.10g}" + (f" in record {o['record']}" if several else "") for o in outliers[:8]
        )
        more = ", and more in result.json" if len(outliers) > 8 else ""
        warnings.append(f"Left out {len(outliers)} outlier(s): {named}{more}. Check those measurements.")
    return warnings
