"""Fits series that drive each other with no flag, and judges what is said of each link between two of them.

    python grade_links.py 0 10 [FAMILY...] [--size 4] [--damaged]  # seeds 0 to 9 of `coupled.py`
    python grade_links.py --file hydropeaking.csv                  # its true links, in samples, are in NAME_links.csv

found    a true link has a probability over one half
timed    and its delay is within one sample of the truth, or inside an interval that is under four samples wide
false    a link that does not exist has a probability over one half
misled   over 0.9 for a link that does not exist, or for a delay that is two samples off and outside its interval
covers   of the links that are found and have a delay: the interval holds it
ranked   the chance that a true link is given more than an absent one (the area under the ROC curve)

`--damaged` logs each series in one of the ways of `damage.py`. `--peer` judges PCMCI (the package tigramite, with
partial correlations) instead, and `--peer var` a vector autoregression; both at a false discovery rate of 5%.
"""

import argparse
import csv
import time
from collections import Counter
from collections.abc import Callable, Iterable
from itertools import permutations
from pathlib import Path

import numpy as np
from scipy import stats

from coupled import FAMILIES, Coupled
from damage import damaged

Links = dict[tuple[str, str], tuple[float, float, float, float]]  # probability; the delay, and its interval
Method = Callable[[Coupled], Links]


def by_torchtide(case: Coupled) -> Links:
    import torchtide

    return {
        (link["source"], link["target"]): (link["probability"], *(link["delay"][key] for key in ("mean", "lo", "hi")))
        for link in torchtide.fit(case.columns).links
    }


def by_pcmci(case: Coupled, longest: int = 30) -> Links:
    """A link's delay is its strongest lag, less the half sample that a sampled flow adds."""
    from tigramite.data_processing import DataFrame
    from tigramite.independence_tests.parcorr import ParCorr
    from tigramite.pcmci import PCMCI

    names = list(case.columns)[1:]
    search = PCMCI(
        DataFrame(np.nan_to_num(np.column_stack([case.columns[n] for n in names]), nan=-9e99), missing_flag=-9e99),
        ParCorr(),
    )
    found = search.run_pcmci(tau_min=1, tau_max=longest, pc_alpha=0.05, fdr_method="fdr_bh")
    links: Links = {}
    for a, b in permutations(range(len(names)), 2):
        strength = np.abs(found["val_matrix"][a, b, 1:])
        delay, significant = (strength.argmax() + 0.5) * case.step, found["p_matrix"][a, b, 1:].min() < 0.05
        links[names[a], names[b]] = (
            0.9 * significant + 0.1 * strength.max(),
            delay,
            delay - case.step / 2,
            delay + case.step / 2,
        )
    return links


def filled(values: np.ndarray) -> np.ndarray:
    """Empty cells by straight lines, as the plain methods need."""
    rows = np.arange(len(values))
    return np.interp(rows, rows[np.isfinite(values)], values[np.isfinite(values)])


def by_autoregression(case: Coupled, longest: int = 30) -> Links:
    """Granger's F tests, at the order that Akaike's criterion chooses. A link's delay is read as for PCMCI."""
    names = list(case.columns)[1:]
    series = stats.zscore(np.column_stack([filled(case.columns[name]) for name in names]))
    longest = max(min(longest, len(series) // (4 * len(names))), 1)
    present = series[longest:]
    past = np.column_stack([np.ones(len(present)), *(series[longest - lag : -lag] for lag in range(1, longest + 1))])

    def fitted(order: int) -> tuple[float, np.ndarray, np.ndarray]:
        weights = np.linalg.lstsq(design := past[:, : 1 + order * len(names)], present, rcond=None)[0]
        errors = present - design @ weights
        return len(errors) * np.linalg.slogdet(errors.T @ errors)[1] + 2 * weights.size, weights, errors

    _, weights, errors = min(map(fitted, range(1, longest + 1)), key=lambda fit: fit[0])
    inverse, free = np.linalg.pinv(past[:, : len(weights)].T @ past[:, : len(weights)]), len(errors) - len(weights)
    tests = {}
    for a, b in permutations(range(len(names)), 2):
        own = slice(1 + a, None, len(names))
        lags, block = weights[own, b], inverse[own, own]
        ratio = lags @ np.linalg.solve(block, lags) / len(lags) / (errors[:, b] @ errors[:, b] / free)
        tests[names[a], names[b]] = stats.f.sf(ratio, len(lags), free), ratio, (lags**2 / block.diagonal()).argmax()
    rates = stats.false_discovery_control([chance for chance, *_ in tests.values()])
    return {
        pair: (0.9 * (rate < 0.05) + 0.1 * ratio / (1 + ratio), *(case.step * (lag + np.array([0.5, 0, 1]))))
        for rate, (pair, (_, ratio, lag)) in zip(rates, tests.items(), strict=True)
    }


def from_file(path: Path) -> Coupled:
    """Rows are evenly spaced. A column of dates is left out, and the time is the row's number."""
    with path.open() as rows, path.with_name(f"{path.stem}_links.csv").open() as truth:
        table, links = (
            list(csv.DictReader(rows)),
            {(k["source"], k["target"]): float(k["delay"]) for k in csv.DictReader(truth)},
        )
    columns = {
        name: np.array([float(row[name] or "nan") for row in table]) for name in table[0] if name.lower() != "time"
    }
    return Coupled({"t": np.arange(float(len(table))), **columns}, path.stem, links, 1.0)


def judge(case: Coupled, method: Method) -> Counter:
    start, true = time.process_time(), {pair: delay for pair, delay in case.links.items() if pair[0] != pair[1]}
    total = Counter(fits=1, links=len(true))
    try:
        said = {pair: link for pair, link in method(case).items() if pair[0] != pair[1]}
    except Exception as error:
        print("   ", repr(error)[:100])
        return total + Counter(crashed=1)
    for pair, (probability, delay, lo, hi) in said.items():
        if probability > 0.5 and pair not in true:
            total.update(false=1, misled=int(probability > 0.9))
        elif probability > 0.5:
            off, covers = abs(delay - true[pair]) / case.step, bool(lo <= true[pair] <= hi)
            total.update(
                found=1,
                timed=int(off <= 1 or (covers and hi - lo < 4 * case.step)),
                misled=int(probability > 0.9 and off > 2 and not covers),
            )
            total.update(delayed=int(true[pair] > 0), covers=int(covers and true[pair] > 0))
    given = {pair: said.get(pair, (0,))[0] for pair in permutations(list(case.columns)[1:], 2)}
    leads = np.subtract.outer([given[pair] for pair in true], [p for pair, p in given.items() if pair not in true])
    total.update(pairs=leads.size, ranked=float((np.sign(leads) + 1).sum() / 2), seconds=time.process_time() - start)
    print(f"    {case.words}: {summary(total)}", flush=True)
    return total


def grade(cases: Iterable[Coupled], method: Method = by_torchtide) -> Counter:
    return sum((judge(case, method) for case in cases), Counter())


def summary(total: Counter) -> str:
    counts = ", ".join(f"{key} {total[key]}" for key in ("found", "timed", "false", "misled", "crashed"))
    rest = f"covers {total['covers']} of {total['delayed']}; ranked {total['ranked'] / max(total['pairs'], 1):.2f}"
    return f"of {total['links']} links: {counts}; {rest}; {total['seconds'] / total['fits']:.0f} s a fit"


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("first", type=int, nargs="?")
    parser.add_argument("end", type=int, nargs="?")
    parser.add_argument("families", nargs="*", default=list(FAMILIES))
    parser.add_argument("--size", type=int, default=4)
    parser.add_argument("--file", type=Path)
    parser.add_argument("--peer", nargs="?", const="pcmci", choices=("pcmci", "var"))
    parser.add_argument("--damaged", action="store_true")
    args = parser.parse_args()
    method = {None: by_torchtide, "pcmci": by_pcmci, "var": by_autoregression}[args.peer]
    if args.file:
        judge(from_file(args.file), method)
    for name in [] if args.file else args.families:
        cases = (FAMILIES[name](np.random.default_rng(seed), args.size) for seed in range(args.first, args.end))
        if args.damaged:
            cases = (
                damaged(np.random.default_rng([seed, *name.encode()]), case)
                for seed, case in enumerate(cases, args.first)
            )
        print(name, summary(grade(cases, method)), flush=True)
