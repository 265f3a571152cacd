"""Other people's records with a published delay or graph: a default fit, beside the plain method of each field."""

import argparse
import csv
import sys
import time
from dataclasses import dataclass, field
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import torchtide
from harness import print_head, print_row
from torchtide.config import make_settings
from torchtide.data.sources import load_data

Pair = tuple[str, str]
Series = dict[str, np.ndarray]
_LAGS = 600  # at which a cross-correlation is tried


@dataclass(frozen=True)
class Delay:
    file: str
    pair: Pair
    published: str
    longest: float  # lag of the cross-correlation
    settings: dict[str, Any] = field(default_factory=dict)


DELAYS = (
    Delay("j1001.tsv", ("mag_A", "mag_B"), "119.3 ± 3.3 days", 240),
    Delay("ngc5548.csv", ("continuum", "hbeta"), "10 to 20 days", 100),
    Delay("hydropeaking.csv", ("S1", "S2"), "3,600 s", 20_000),
    Delay("hydropeaking.csv", ("S2", "S3"), "4,500 s", 20_000),
    Delay("hydropeaking.csv", ("S3", "S4"), "4,500 s", 20_000),
    Delay("gas-furnace.csv", ("InputGasRate", "CO2"), "27 s", 200, {"dt": 9, "inputs": ["InputGasRate"]}),
    Delay("dryer.dat", ("c1", "c2"), "0.16 to 0.24 s", 2, {"dt": 0.08, "inputs": ["c1"]}),
    Delay("bjsales.csv", ("lead", "sales"), "3 samples", 20, {"inputs": ["lead"]}),
    Delay("soi_rec.csv", ("soi", "rec"), "5 months", 12, {"time": "month", "inputs": ["soi"]}),
    Delay("carma_follower.csv", ("v0", "v1"), "0.1 to 1.5 s", 10, {"inputs": ["v0"]}),
    Delay("blowflies_pomp.csv", ("count", "count"), "14 days", 30, {"where": {"set": 4}}),
)
GRAPHS = {  # the links of the others are in NAME_links.csv
    "danube.csv": "iller12,iller11 iller11,donau6 lech21,donau6 donau6,donau2 regen25,donau2",
    "dairy.csv": "milk,butter milk,cheese",
    **dict.fromkeys(
        ["hydropeaking.csv", "grand_canyon.csv", "netsim2.csv", "netsim5.csv", "netsim19.csv", "finance.csv"], ""
    ),
}


def series_of(path: Path, settings: dict[str, Any]) -> tuple[np.ndarray, Series]:
    data = load_data(path, None, None, make_settings(settings))
    return data.records[0].times.numpy(), {name: data.column(name).numpy() for name in data.states + data.inputs}


def peak_of_cross_correlation(times: np.ndarray, source: np.ndarray, target: np.ndarray, longest: float) -> float:
    """With the source interpolated, as is usual for light curves."""
    known, seen, lags = np.isfinite(source), np.isfinite(target), np.linspace(0, longest, _LAGS + 1)

    def correlation(lag: float) -> float:
        rows = seen & (times - lag >= times[known][0])
        return abs(np.corrcoef(np.interp(times[rows] - lag, times[known], source[known]), target[rows])[0, 1])

    return max(lags, key=correlation)


def by_partial_correlations(series: Series) -> dict[frozenset[str], float]:
    """Over one half where Fisher's test finds one, at a false discovery rate of 5%."""
    precision, rows = np.linalg.inv(np.corrcoef([*series.values()])), len(next(iter(series.values())))
    sizes = np.abs(precision / np.sqrt(np.outer(*[precision.diagonal()] * 2)))[np.triu_indices(len(series), 1)]
    rates = stats.false_discovery_control(2 * stats.norm.sf(np.arctanh(sizes) * np.sqrt(rows - len(series) - 1)))
    return dict(zip(map(frozenset, combinations(series, 2)), (sizes + (rates < 0.05)) / 2, strict=True))


def judged(said: dict[Any, float], true: set[Any], possible: list[Any]) -> str:
    """Found, false, and the chance that a true link is given more than an absent one."""
    found = {link for link in possible if said.get(link, 0) > 0.5}
    leads = np.subtract.outer(*([said.get(k, 0) for k in possible if (k in true) == side] for side in (True, False)))
    return f"{len(found & true)}, {len(found - true)}, {(np.sign(leads) + 1).mean() / 2:.2f}"


def graph_row(path: Path, links: list[dict[str, Any]]) -> tuple[str, ...]:
    """Of a brain scan only the pairs are judged, since its links are far faster than a sample."""
    sys.path.insert(0, str(Path(__file__).parent / "graders"))
    from grade_links import Coupled, by_autoregression

    listed = GRAPHS[path.name].split() or path.with_name(f"{path.stem}_links.csv").read_text().splitlines()[1:]
    true, (times, series) = {(row[0], row[1]) for row in csv.reader(listed) if row[0] != row[1]}, series_of(path, {})
    ours = {(link["source"], link["target"]): link["probability"] for link in links}
    if path.name.startswith("netsim"):
        pairs, both = [*map(frozenset, combinations(series, 2))], {*map(frozenset, true)}
        summed = {frozenset((a, b)): ours.get((a, b), 0) + ours.get((b, a), 0) for a, b in combinations(series, 2)}
        return f"{len(both)} pairs", judged(summed, both, pairs), judged(by_partial_correlations(series), both, pairs)
    peer = {pair: link[0] for pair, link in by_autoregression(Coupled({"t": times, **series}, "", {}, 1.0)).items()}
    return f"{len(true)} links", judged(ours, true, [*peer]), judged(peer, true, [*peer])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with the records that docs/benchmarks.md lists")
    parser.add_argument("files", nargs="*", help="only these")
    args, fits = parser.parse_args(), dict[str, tuple[list[dict[str, Any]], float]]()

    def links_of(file: str, settings: dict[str, Any]) -> list[dict[str, Any]]:
        if file not in fits:
            start = time.process_time()
            fits[file] = (
                torchtide.fit(args.folder / file, progress=False, **settings).links,
                time.process_time() - start,
            )
        return fits[file][0]

    print_head("record", "link", "published", "probability", "delay", "mean lag", "cross-correlation", "seconds")
    for case in (case for case in DELAYS if case.file in (args.files or [case.file])):
        links, (source, target) = links_of(case.file, case.settings), case.pair
        found = (link for link in links if (link["source"], link["target"]) == case.pair)
        link: dict[str, Any] = next(found, {"probability": 0.0})
        lags = (
            "{mean:.4g} ({lo:.4g} to {hi:.4g})".format(**link[key]) if link.get(key) else ""
            for key in ("delay", "mean_lag")
        )
        times, series = series_of(args.folder / case.file, case.settings)
        plain = (
            ""
            if source == target
            else f"{peak_of_cross_correlation(times, series[source], series[target], case.longest):.4g}"
        )
        print_row(
            case.file, f"{source} -> {target}", case.published, link["probability"], *lags, plain, fits[case.file][1]
        )
    print_head("record", "published", "ours: found, false, ranked", "the plain method", "seconds")
    for file in (file for file in GRAPHS if file in (args.files or [file])):
        print_row(file, *graph_row(args.folder / file, links_of(file, {})), fits[file][1])


if __name__ == "__main__":
    main()
