"""Links among several series, on records from Euler's method in NumPy."""

import itertools
import json
import math
import subprocess
import sys

import numpy as np
import pytest
import torch
from scipy import signal, stats

import crossing
import torchtide
from helpers import normal, searched_links
from torchtide import InputError
from torchtide.config import Settings
from torchtide.data.sources import load_data
from torchtide.engine.linear import gibbs
from torchtide.engine.linear.conditional import log_bayes_factors
from torchtide.engine.linear.priors import SHAPES
from torchtide.sampler import random

FINE = 10
CHAIN = {("a", "b"): (6.5, 1.0), ("b", "c"): (14.0, -1.0)}  # the delay in samples, and the weight


def coupled(links, names="abcd", rows=700, seed=0, step=1.0):
    rng, x = np.random.default_rng(seed), np.zeros(((rows + 50) * FINE, len(names)))
    kicks = 0.5 * rng.standard_normal(x.shape) / math.sqrt(FINE)
    for k in range(len(x) - 1):
        push = np.zeros(len(names))
        for (source, target), (delay, weight) in links.items():
            push[names.index(target)] += weight * x[max(k - round(delay * FINE), 0), names.index(source)]
        x[k + 1] = x[k] + 0.25 * (push - x[k]) / FINE + kicks[k]
    seen = x[50 * FINE :: FINE] + 0.05 * rng.standard_normal((rows, len(names)))
    return {"t": step * np.arange(rows), **dict(zip(names, seen.T, strict=True))}


def probable(posterior):
    return {(link["source"], link["target"]): link for link in posterior.links if link["probability"] > 0.5}


def write(path, columns):
    np.savetxt(path, np.column_stack([*columns.values()]), delimiter=",", header=",".join(columns), comments="")


def test_each_link_has_its_own_delay_and_sign(run_cli, tmp_path):
    write(tmp_path / "chain.csv", coupled(CHAIN, step=0.5))
    code, printed, _ = run_cli("fit", "chain.csv", "--out", "run")
    links = probable(posterior := torchtide.load(tmp_path / "run"))
    assert code == 0 and links.keys() == CHAIN.keys() and "a -> b" in printed
    for pair, (delay, weight) in CHAIN.items():
        assert links[pair]["delay"]["mean"] == pytest.approx(0.5 * delay, abs=0.5) and links[pair]["sign"] == weight
        assert links[pair]["peak"] >= links[pair]["delay"]["lo"] and 0 < links[pair]["strength"] < 1
    assert (tmp_path / "run" / "links.csv").read_text().count("\n") == len(posterior.links) + 1
    assert posterior.to_dict()["diagnostics"]["sampler"] == "gibbs" and not posterior.warnings


def test_series_that_only_share_a_season_have_no_link():
    columns = coupled({}, "abc", seed=1)
    for phase, name in enumerate("abc"):
        columns[name] += np.sin(2 * np.pi * columns["t"] / 40 + phase)
    assert not probable(torchtide.fit(columns, draws=200))


def test_series_in_steps_have_whole_lags():
    x = np.random.default_rng(2).standard_normal((600, 4))
    for k in range(3, len(x)):
        x[k, 1:3] += 0.6 * x[k - 1, 0], -0.6 * x[k - 3, 1]
    links = probable(torchtide.fit({"t": np.arange(600.0), **dict(zip("abcd", x.T, strict=True))}, draws=200))
    assert {pair: round(link["delay"]["mean"], 1) for pair, link in links.items()} == {("a", "b"): 1, ("b", "c"): 3}


def test_a_valve_between_two_tanks_in_steps_passes_on_no_input(monkeypatch):
    monkeypatch.setattr("torchtide.methods.space.Space.joint_library", None)  # only links know steps
    rng, levels = np.random.default_rng(5), np.zeros((600, 2))
    valve, feed = (np.cumsum(rng.random((2, 600)) < 0.1, 1) % 2).astype(float)
    for k in range(599):
        flow = 0.3 * valve[k] * (levels[k, 1] - levels[k, 0])
        levels[k + 1] = 0.9 * levels[k] + [flow, feed[k] - flow] + rng.normal(0, 0.05, 2)
    table = {"t": np.arange(600.0), "a": levels[:, 0], "b": levels[:, 1], "valve": valve, "feed": feed}
    links = probable(torchtide.fit(table, inputs=["valve", "feed"], draws=200))
    assert links.keys() == {("a", "b"), ("b", "a"), ("valve", "a"), ("valve", "b"), ("feed", "b")}


def test_chains_go_on_until_two_sources_that_stand_in_for_each_other_have_changed_places():
    rng = np.random.default_rng(3)  # on which the first 60 sweeps leave an R-hat of 1.7
    shared = rng.normal(size=303)
    a, b = shared[3:] + 0.3 * rng.normal(size=(2, 300))
    table = {
        "t": np.arange(300.0),
        "a": a,
        "b": b,
        "c": 0.4 * shared[:-3] + rng.normal(size=300),
        "d": rng.normal(size=300),
    }
    posterior = torchtide.fit(table, draws=200)
    into = [link["probability"] for link in posterior.links if link["target"] == "c" and link["source"] in "ab"]
    assert posterior.to_dict()["diagnostics"]["rhat"] < 1.1 and sum(into) == pytest.approx(1, abs=0.15)


def test_empty_cells_and_wild_values_change_no_link():
    columns, rng = coupled(CHAIN, seed=3), np.random.default_rng(3)
    for name in "abcd":
        columns[name][rng.integers(700, size=3)] += 8
        columns[name][rng.random(700) < 0.1] = np.nan
    links = probable(torchtide.fit(columns, draws=200))
    assert {pair for pair, link in links.items() if link["probability"] > 0.9} == CHAIN.keys()


def test_links_can_be_required_and_forbidden():
    columns = coupled(CHAIN, rows=400)
    posterior = torchtide.fit(columns, require=["d->a"], forbid=["a->b"], draws=200)
    assert probable(posterior)["d", "a"]["probability"] == 1
    assert ("a", "b") not in {(link["source"], link["target"]) for link in posterior.links}
    with pytest.raises(InputError, match="both required and forbidden"):
        torchtide.fit(columns, require=["a->b"], forbid=["a->b"])


def test_too_many_series_are_refused_by_the_limit():
    with pytest.raises(InputError, match="200"):
        torchtide.fit(torch.arange(60.0), normal(0, 60, 201))


def test_two_processes_give_the_result_of_one(tmp_path):
    write(tmp_path / "chain.csv", coupled(CHAIN, rows=300))
    launcher = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr", "127.0.0.1"]
    command = ["--nproc-per-node", "2", "-m", "torchtide", "fit", "chain.csv", "--draws", "200", "--out", "run"]
    subprocess.run(launcher + command, cwd=tmp_path, check=True, capture_output=True, timeout=200)
    shared = json.loads((tmp_path / "run" / "result.json").read_text())
    assert shared["links"] == torchtide.fit(tmp_path / "chain.csv", draws=200).links


def test_the_bayes_factor_of_a_link_is_a_ratio_of_student_densities():
    """With standard normal weights, and the noise's scale under Jeffreys' prior, y is Student with 0 degrees."""
    rows, features = 30, SHAPES[-1]
    known, candidate, y = normal(0, 2, rows), normal(1, features, rows), normal(2, rows)

    def log_density(columns):
        shape = torch.eye(rows) + columns.T @ columns
        return stats.multivariate_t(shape=shape.numpy(), df=1e-7).logpdf(y.numpy())

    with_y = torch.cat([known, y[None]])
    found = log_bayes_factors(with_y @ with_y.T, (with_y @ candidate.T)[:, None], (candidate @ candidate.T)[None], rows)
    expected = [log_density(torch.cat([known, candidate[:size]])) - log_density(known) for size in SHAPES]
    assert found[0].tolist() == pytest.approx(expected, abs=1e-5)


def test_the_visits_of_the_sampler_match_exact_enumeration():
    """Of one target with two sources, which are weak and alike, so that each link's odds depend on the other."""
    columns = coupled({("a", "b"): (0, 2.0), ("a", "c"): (4, 0.3)}, "abc", rows=150, seed=4)
    settings = Settings(delay_range=(0, 8), forbid={"": ("c->c",)})
    data = load_data(columns, None, None, settings)
    best = searched_links(data, settings).best
    rng = random.seeded(0, data.like)
    table = gibbs.Table(rng, best.context, best.found[2])
    places = [table.found.sources.index(source) for source in (0, 1)]
    gram, shapes = table.gram.numpy(), best.context.prior.shape_log_shares(data.like).tolist()

    def states_of(place):
        yield [], 0.0
        for candidate, shape in itertools.product(range(gibbs.CANDIDATES), range(len(SHAPES))):
            first = (place * gibbs.CANDIDATES + candidate) * SHAPES[-1]
            yield (
                [*range(first, first + SHAPES[shape])],
                float(table.candidates.log_shares[place, candidate]) + shapes[shape],
            )

    mass = np.full((2, 2), -np.inf)
    for (first, first_prior), (second, second_prior) in itertools.product(*map(states_of, places)):
        included, present = first + second, (int(bool(first)), int(bool(second)))
        precision, moment = np.eye(len(included)) + gram[np.ix_(included, included)], gram[-1, included]
        left = gram[-1, -1] - moment @ np.linalg.solve(precision, moment)
        evidence = -np.linalg.slogdet(precision)[1] / 2 - table.regression.count / 2 * np.log(left)
        prior = stats.betabinom(2, 1, 2).logpmf(sum(present)) - np.log(math.comb(2, sum(present)))
        mass[present] = np.logaddexp(mass[present], evidence + prior + first_prior + second_prior)
    exact = np.exp(mass - mass.max()) / np.exp(mass - mass.max()).sum()
    visits = (
        gibbs.sample(rng, best.context, [table], {}, 16, 300, [1], lambda _: None)[0][..., places].flatten(0, 1) > 0
    )
    counted = np.histogram2d(*visits.double().numpy().T, bins=2, range=[(0, 1)] * 2)[0] / len(visits)
    assert exact.max() < 0.9 and counted == pytest.approx(exact, abs=0.03)


def test_a_sampler_that_never_moves_gets_the_warning(monkeypatch):
    table = coupled(CHAIN, "abc", rows=400)
    assert not any("not mixed" in warning for warning in torchtide.fit(table, draws=200).warnings)
    monkeypatch.setattr(gibbs.Chains, "sweep", lambda chains, *_: chains.states.clone())
    assert any("not mixed" in warning for warning in torchtide.fit(table, draws=200).warnings)


def test_a_chance_peak_that_links_pass_on_is_no_season():
    rng = np.random.default_rng(98)
    rng.random()
    assert "Seasons" not in str(torchtide.fit(crossing._network(rng, 0.0), draws=100))


def test_pulses_at_one_time_of_day_stay_a_season_once_the_links_are_known():
    rng, t = np.random.default_rng(0), np.arange(1200.0)
    pulses = 3 * (t % 24 == rng.integers(4, 12, 50).repeat(24)) + 0.1 * rng.standard_normal(len(t))
    upstream = signal.lfilter([1], [1, -0.8], pulses)
    downstream = signal.lfilter([0] * 3 + [0.075] * 4, [1, -0.7], upstream) + 0.3 * rng.standard_normal(len(t))
    data = load_data({"t": t, "a": upstream, "b": downstream}, None, None, Settings())
    best = searched_links(data, Settings()).best
    assert [2 * math.pi / line for line in best.context.lines] == pytest.approx([24], abs=0.1)
    assert [[link.source for link in equation.links] for equation in best.equations] == [[], [0]]


def test_a_season_that_may_be_chance_is_named_with_its_probability():
    columns = coupled({}, "abc", seed=6)
    columns["a"] += 0.42 * np.sin(2 * np.pi * columns["t"] / 20)
    [warning] = torchtide.fit(columns, draws=200).warnings
    assert "may be chance: 19.96" in warning and "(0.9" in warning


def test_a_chain_within_one_sample_has_no_sure_link_that_skips_its_middle():
    """The first series shows what the second did between its samples."""
    rng, fine = np.random.default_rng(0), 20

    def follower(source, lag, delay):
        kept = np.exp(-1 / lag / fine)
        driven, own = (
            signal.lfilter([1], [1, -kept], x) for x in (np.roll(source, delay), rng.standard_normal(len(source)))
        )
        return driven / driven.std() + 0.5 * own / own.std()

    a = follower(rng.standard_normal(700 * fine), 3, 0)
    b = follower(a, 0.5, 4)
    columns = {
        name: x[::fine] + 0.1 * rng.standard_normal(700)
        for name, x in zip("abc", (a, b, follower(b, 1, 6)), strict=True)
    }
    links = torchtide.fit({"t": np.arange(700), **columns}, draws=100, effort=0.1).links
    chances = {(link["source"], link["target"]): link["probability"] for link in links}
    assert chances.get(("a", "c"), 0) <= 0.5 < chances["b", "c"]
