"""Fits series that something unmeasured moves, and series that only look so, and judges the links that are left.

    python grade_drivers.py 0 10 [KIND...]  # seeds 0 to 9

A link that is faster than a sample is judged as a pair, with the probabilities of its two directions added.

found    a true link has a probability over one half
denied   it has less than 0.05
false    a link that does not exist has a probability over one half
misled   it has over 0.9
named    the fit names a common driver
"""

import argparse
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

import torchtide

Rng = np.random.Generator
FINE, SKIP = 10, 150  # steps in one sample; samples dropped at the start


class Case(NamedTuple):
    series: np.ndarray  # (series, samples)
    links: dict[tuple[int, int], float]  # the delay of each, in samples


def lag(values: np.ndarray, samples: float) -> np.ndarray:
    """With an sd of one."""
    lagged = lfilter([1], [1, -np.exp(-1 / (FINE * samples))], values)
    return lagged / lagged.std()


def later(values: np.ndarray, samples: float) -> np.ndarray:
    return np.roll(values, round(FINE * samples))


def coupled(rng: Rng, latest: tuple[float, ...], delays: tuple[float, float] | None = None) -> Case:
    """Each driver reaches the series after up to its `latest` lag. With none, the links form a tree."""
    size, steps = rng.integers(3, 7) + 2 * (len(latest) > 1), (rng.choice([400, 800]) + SKIP) * FINE
    drivers = [lag(rng.standard_normal(steps), rng.choice([0.01, 0.01, 1, 4])) for _ in latest]
    targets = [] if not delays else [rng.integers(1, size)] if latest else range(1, size)
    links, series = {(int(rng.integers(k)), int(k)): rng.uniform(*delays or ()) for k in targets}, list[np.ndarray]()
    for target in range(size):
        causes = [later(driver, rng.uniform(0, most)) for driver, most in zip(drivers, latest, strict=True)]
        causes += [later(series[source], delay) for (source, k), delay in links.items() if k == target]
        own = rng.uniform(0.2, 2) if delays and delays[1] <= 1 and target in targets else rng.uniform(1.5, 6)
        total = rng.uniform(0.3, 0.8) * lag(rng.standard_normal(steps), own)
        total += sum(rng.choice([-1, 1, 1]) * rng.uniform(0.6, 1.2) * lag(cause, own) for cause in causes)
        series.append(total / total.std())
    sampled = np.array(series)[:, SKIP * FINE :: FINE]
    return Case(sampled + rng.uniform(0.02, 0.12, (size, 1)) * rng.standard_normal(sampled.shape), links)


def rain(rng: Rng, latest: float) -> Case:
    """Daily means of separate rivers, and in half of the cases a further gauge less than a day below the first."""
    size, steps = rng.integers(3, 6), (800 + SKIP) * FINE
    storms = (rng.random(steps) < rng.uniform(0.01, 0.04)) * rng.exponential(1, steps)
    own = (later(storms, rng.uniform(0, latest)) * rng.lognormal(0, 0.5, steps) for _ in range(size))
    flows = [rng.uniform(0.3, 2) + lag(water, rng.uniform(1, 4)) for water in own]
    links = {(0, size - 1): rng.uniform(0.2, 0.9)} if rng.random() < 0.5 else {}
    for (source, target), delay in links.items():
        flows[target] = flows[target] / 2 + later(flows[source], delay)
    daily = np.array(flows).reshape(size, -1, FINE).mean(2)[:, SKIP:]
    return Case(daily * rng.lognormal(0, 0.02, daily.shape), links)


KINDS: dict[str, Callable[[Rng], Case]] = {
    "at-once": partial(coupled, latest=(0,)),
    "within-a-sample": partial(coupled, latest=(1,)),
    "lagged": partial(coupled, latest=(12,)),
    "two-drivers": partial(coupled, latest=(0, 8)),
    "at-once-and-fast-link": partial(coupled, latest=(0,), delays=(0, 0.6)),
    "lagged-and-fast-link": partial(coupled, latest=(12,), delays=(0, 0.6)),
    "lagged-and-slow-link": partial(coupled, latest=(12,), delays=(3, 20)),
    "rain": partial(rain, latest=0),
    "moving-rain": partial(rain, latest=3),
    "only-fast-links": partial(coupled, latest=(), delays=(0, 0.6)),
    "only-slow-links": partial(coupled, latest=(), delays=(2, 12)),
}


def case_of(kind: str, seed: int) -> Case:
    return KINDS[kind](np.random.default_rng([seed, *kind.encode()]))


def judge(case: Case) -> Counter:
    columns = {"t": np.arange(case.series.shape[1]), **{f"s{k}": one for k, one in enumerate(case.series)}}
    start, posterior, said = time.process_time(), torchtide.fit(columns, draws=100, progress=False), Counter()
    for link in posterior.links:
        source, target = int(link["source"][1:]), int(link["target"][1:])
        said[(target, source) if case.links.get((target, source), 1) < 1 else (source, target)] += link["probability"]
    true = [said[pair] for pair in case.links]
    absent = [chance for pair, chance in said.items() if pair not in case.links and pair[0] != pair[1]]
    total = Counter(fits=1, links=len(true), seconds=time.process_time() - start)
    total.update(found=sum(p > 0.5 for p in true), denied=sum(p < 0.05 for p in true))
    total.update(false=sum(p > 0.5 for p in absent), misled=sum(p > 0.9 for p in absent))
    return total + Counter(named=bool(posterior.to_dict()["common_drivers"]))


def summary(total: Counter) -> str:
    counts = ", ".join(f"{key} {total[key]}" for key in ("found", "denied", "false", "misled", "named"))
    return f"{total['fits']} fits, {total['links']} links: {counts}; {total['seconds'] / total['fits']:.1f} s a fit"


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("first", type=int)
    parser.add_argument("end", type=int)
    parser.add_argument("kinds", nargs="*", default=[*KINDS])
    args, totals = parser.parse_args(), list[Counter]()
    for kind in args.kinds:
        totals.append(sum((judge(case_of(kind, seed)) for seed in range(args.first, args.end)), Counter()))
        print(kind, summary(totals[-1]), flush=True)
    print("all", summary(sum(totals, Counter())))
