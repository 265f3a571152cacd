"""Fits random systems with torchtide's public interface, and counts what it got right and what it was wrongly sure of.

    python grade.py 0 120        # systems 0 to 119, one line each, then the totals

exact       the selected terms are the true ones, and the delay is within a tenth or inside its interval
listed      the true terms are among `alternatives`, at a probability of 1% or more
misled      the leading equation has a probability of 90% or more, and is not exact
overlooked  told the true terms, the fit beats the search's evidence by `MARGIN` after the prior's price
"""

import json
import math
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import sympy

import torchtide
from random_systems import draw
from systems import System, record

MARGIN = 3.0  # nats


def fitted(columns: dict, **settings: object) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        torchtide.fit(columns, seed=0, **settings).save(Path(folder, "run"))
        return json.loads(Path(folder, "run/result.json").read_text())


def entries(equations: dict) -> set:
    return {(state, sympy.sympify(term)) for state, terms in equations.items() for term in terms}


def price(system: System) -> float:
    """What a sparse prior charges for the true terms, in nats. A fit that is told them does not pay it."""
    offered = len(system.library) * len(system.equations)
    return math.log(math.comb(3 * offered, len(entries(system.equations))))


def judge(system: System, columns: dict) -> dict:
    settings = {"inputs": list(system.inputs), "delay_range": system.window}
    start = time.process_time()
    result = fitted(columns, terms=system.library, **settings)
    seconds = time.process_time() - start
    rows = {(s, sympy.sympify(row["term"])): row for s, rows in result["equations"].items() for row in rows}
    true = {(s, sympy.sympify(term)): c for s, terms in system.equations.items() for term, c in terms.items()}
    pairs = [(result["delays"].get(name), value) for name, value in system.delays.items()]
    exact = {key for key, row in rows.items() if row["selected"]} == true.keys() and all(
        d and (abs(d["mean"] / value - 1) < 0.1 or d["lo"] <= value <= d["hi"]) for d, value in pairs
    )
    rivals, overlooked = result["alternatives"], False
    if not exact:
        terms = sorted({term for terms in system.equations.values() for term in terms})
        require = {state: list(own) for state, own in system.equations.items()}
        forbid = {state: [term for term in terms if term not in own] for state, own in system.equations.items()}
        told = fitted(columns, terms=terms, require=require, forbid=forbid, **settings)
        overlooked = (
            told["diagnostics"]["log_evidence"] - price(system) > result["diagnostics"]["log_evidence"] + MARGIN
        )
    covers = [
        row["lo"] <= value <= row["hi"] for row, value in pairs + [(rows[k], c) for k, c in true.items()] if exact
    ]
    return {
        "exact": exact,
        "listed": exact or any(r["probability"] >= 0.01 and entries(r["equations"]) == true.keys() for r in rivals),
        "misled": not exact and rivals[0]["probability"] >= 0.9,
        "overlooked": overlooked,
        "false delay": not system.delays and result["probability_of_delay"] > 0.9,
        "intervals": len(covers),
        "covered": sum(covers),
        "seconds": round(seconds, 1),
        "fits": 1,
    }


def summary(total: Counter) -> str:
    shares = ", ".join(f"{key} {total[key]}" for key in ("exact", "listed", "misled", "overlooked", "false delay"))
    coverage = total["covered"] / max(total["intervals"], 1)
    return f"of {total['fits']}: {shares}; coverage {coverage:.2f}; {total['seconds'] / total['fits']:.1f} s a fit"


def grade(numbers: range) -> Counter:
    total: Counter = Counter()
    for number in numbers:
        system, noise = draw(number)
        verdict = judge(system, record(system, noise, number))
        total.update(verdict)
        marks = [key for key, value in verdict.items() if value is True]
        print(number, f"{len(system.equations)} states, {verdict['seconds']} s:", ", ".join(marks), flush=True)
    return total


if __name__ == "__main__":
    print(summary(grade(range(int(sys.argv[1]), int(sys.argv[2])))))
