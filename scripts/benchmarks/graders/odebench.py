"""ODEBench (d'Ascoli et al.): textbook equations with no delay, at 5% noise, fitted with no flag.

    python odebench.py

`exact` counts only equations that are polynomials of degree 3 at most. `false delay` is a probability above 90%.
"""

import json
import time
from collections import Counter

import numpy as np
import sympy
from scipy.integrate import solve_ivp

import torchtide
from records_folder import DATA

TIMES = np.linspace(0, 10, 256)


def monomials(rate: sympy.Expr, states: tuple) -> set | None:
    rate = sympy.expand(rate)
    plain = rate.is_polynomial() and sympy.Poly(rate, *states).total_degree() <= 3
    return set(rate.as_coefficients_dict()) if plain else None


def judge(case: dict) -> dict:
    states, rates = sympy.symbols(f"x_:{len(case['start'])}"), [sympy.sympify(rate) for rate in case["rates"]]
    slope = sympy.lambdify([states], rates)
    x = solve_ivp(lambda _, x: slope(x), TIMES[[0, -1]], case["start"], "LSODA", TIMES, rtol=1e-9, atol=1e-11).y.T
    x = x + 0.05 * x.std(0) * np.random.default_rng(case["id"]).standard_normal(x.shape)
    true, start = [monomials(rate, states) for rate in rates], time.process_time()
    try:
        result = torchtide.fit(TIMES, x, states=list(map(str, states))).to_dict()
    except Exception as error:
        print("   ", repr(error)[:100])
        return {"crashed": True, "fits": 1}
    found = [{sympy.sympify(row["term"]) for row in result["equations"][str(s)] if row["selected"]} for s in states]
    return {
        "polynomial": None not in true,
        "exact": found == true,
        "false delay": result["probability_of_delay"] > 0.9,
        "seconds": time.process_time() - start,
        "fits": 1,
    }


def summary(total: Counter) -> str:
    faults = f"false delay {total['false delay']:d}, crashed {total['crashed']:d}"
    exact, seconds = f"{total['exact']:d} of {total['polynomial']:d}", total["seconds"] / total["fits"]
    return f"of {total['fits']}: {faults}; exact {exact}; {seconds:.0f} s a fit"


def grade(cases: list[dict]) -> Counter:
    total: Counter = Counter()
    for case in cases:
        total.update(verdict := judge(case))
        print(case["id"], ", ".join(key for key, value in verdict.items() if value is True), flush=True)
    return total


if __name__ == "__main__":
    print(summary(grade(json.loads((DATA / "odebench.json").read_text()))))
