"""A series of a network may follow its sources as a plant."""

import itertools

import numpy as np
import pytest
import torch
from scipy import signal

import torchtide
from helpers import searched_links
from torchtide.config import Settings
from torchtide.data.sources import load_data
from torchtide.engine.outcome import Monitor
from torchtide.methods.auto.moves import MOVES
from torchtide.methods.auto.search import Search
from torchtide.methods.links.plants import given_one_linked
from torchtide.methods.space import Space

ROWS, FINE = 600, 10


def through(lags, source, delay=0):
    above, below, _ = signal.cont2discrete(([1], lags), 1 / FINE)
    return signal.lfilter(np.r_[np.zeros(round(delay * FINE)), above[0]], below, source)


def two_sources(seed):
    """b follows a slowly, and c through a resonance. With one set of poles, b seems to feed back on itself."""
    rng = np.random.default_rng(seed)
    a, c, e, own = (through([6, 1], 11 * rng.standard_normal(ROWS * FINE)) for _ in range(4))
    b = through([14, 1], a, 6) + 0.5 * through([4, 1.2, 1], c, 3) + 0.1 * own
    columns = {"a": a, "b": b, "c": c, "e": e}
    return {"t": np.arange(ROWS)} | {name: x[::FINE] + 0.03 * rng.standard_normal(ROWS) for name, x in columns.items()}


@pytest.mark.parametrize("gaps", [False, True])
def test_each_source_has_poles_of_its_own(gaps):
    record = two_sources(2)
    record["a"][(np.arange(ROWS) % 130 > 100) & gaps] = np.nan
    posterior = torchtide.fit(record, draws=200)
    links = {(k["source"], k["target"]): k for k in posterior.links if k["probability"] > 0.9}
    assert links.keys() == {("a", "b"), ("c", "b")} and "as plants" in posterior.to_dict()["verdict_note"]
    for source, delay, lag in (("a", 6, 14), ("c", 3, 1.2)):
        link = links[source, "b"]
        assert abs(link["delay"]["mean"] - delay) < 3 * link["delay"]["sd"] < 1.5 and link["sign"] == 1
        assert abs(link["mean_lag"]["mean"] - delay - lag) < 3 * link["mean_lag"]["sd"]


def test_gaps_in_both_sources_make_no_feedback():
    """Links followed the sources' errors through the gaps and plants did not, so b seemed to read its own past."""
    record, rows = two_sources(11), np.arange(ROWS)
    record["a"][rows % 130 > 100] = record["c"][(rows + 50) % 110 > 85] = np.nan
    links = {k["source"]: k for k in torchtide.fit(record, draws=50, effort=0.1).links if k["target"] == "b"}
    assert {source for source, link in links.items() if link["probability"] > 0.1} == {"a", "c"}
    assert links["a"]["delay"]["lo"] < 6 < links["a"]["delay"]["hi"]


@pytest.mark.parametrize("seed", range(3))
def test_the_product_over_the_series_is_that_of_an_enumeration(seed):
    rng = np.random.default_rng(seed)
    log_masses, linked = rng.normal(0, 2, (3, 4)), rng.random((3, 4)) < [[0.5], [0.0], [0.5]]
    linked[0, 0], sums = True, np.zeros((3, 4))
    for picks in itertools.product(range(4), repeat=3):
        sums[range(3), picks] += np.exp(log_masses[range(3), picks].sum()) * linked[range(3), picks].any()
    chances, log_mass = given_one_linked(log_masses, linked)
    assert log_mass == pytest.approx(np.log(sums[0].sum())) and np.array(chances) == pytest.approx(sums / sums[0].sum())


def test_a_source_loses_no_evidence_to_its_own_difference_from_the_target():
    """Without the plants, those two imitate a second pole. Each took the other for a proxy, and the link was lost."""
    data = load_data(two_sources(5), None, None, settings := Settings(draws=50, sweeps=20))
    with torch.inference_mode():
        table = searched_links(data, settings).outcome(torch.Generator(), Monitor()).extras["links"]
    assert {(link["source"], link["target"]) for link in table if link["probability"] > 0.9} >= {(*"ab",), (*"cb",)}


def test_no_link_stands_in_for_another_path_or_for_a_step_before_the_record():
    """One set of poles cannot follow both inputs of z, so its links read y too. And y shows what u was at first."""
    rng = np.random.default_rng(0)
    u, v = (np.repeat(rng.uniform(-1, 1, 20), 15 * FINE) for _ in range(2))
    y, z = through([4, 1], u, 3), through([12, 1], v, 5) + through([3, 1], u, 7)
    outputs = {name: x[::FINE] + 0.02 * rng.standard_normal(300) for name, x in (("y", y), ("z", z))}
    posterior = torchtide.fit(
        {"t": np.arange(300), "u": u[::FINE], "v": v[::FINE]} | outputs, inputs=["u", "v"], draws=50
    )
    found = {(link["source"], link["target"]) for link in posterior.links if link["probability"] > 0.2}
    assert posterior.to_dict()["is_plant"] and found == {(*"uy",), (*"uz",), (*"vz",)}


def test_an_inverse_response_is_not_taken_for_steps():
    rng = np.random.default_rng(0)
    a, own, more = (through([4, 1], 9 * rng.standard_normal(ROWS * FINE)) for _ in range(3))
    b = 3 * through([5, 1], a, 4.3) - 2 * through([2, 1], a, 4.3) + 0.15 * own
    columns = {"a": a, "b": b, "c": through([2, 1], b, 2.5) + 0.4 * more}
    record = {"t": np.arange(ROWS)} | {name: x[::FINE] + 0.1 * rng.standard_normal(ROWS) for name, x in columns.items()}
    search = Search(
        Space(load_data(record, None, None, settings := Settings()), settings), None, torch.Generator(), Monitor()
    )
    with torch.inference_mode():
        assert searched_links(search.space.data, settings).leader.in_steps  # against equations of links alone
        search.run(MOVES)
    assert not search.links.leader.in_steps
