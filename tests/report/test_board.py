import re
from collections import defaultdict

import pytest

import torchtide
from helpers import ROOT, record, sparse_library
from torchtide.report.board import Board


class Writer:
    """Keeps the scalars, and the order in which they came."""

    def __init__(self):
        self.scalars, self.layout, self.order = defaultdict(list), {}, []

    def add_scalar(self, tag, value, step):
        self.scalars[tag].append((step, value))
        self.order.append(tag)

    def add_custom_scalars(self, layout):
        self.layout = layout

    def __getattr__(self, name):
        return lambda *arguments, **keywords: None


def test_each_term_of_a_network_is_logged_under_its_own_name():
    stored = torchtide.load(ROOT / "tests" / "stored" / "format4")
    Board(writer := Writer()).finish(stored._run, {})
    logged = {tag: values[0][1] for tag, values in writer.scalars.items() if tag.startswith("inclusion/")}
    assert logged == {f"inclusion/{row['state']}: {row['term']}": row["pip"] for row in stored.to_table()}


def test_the_leader_ends_at_the_answer_and_every_chain_is_traced_as_it_is_drawn(monkeypatch):
    for check in ("is_normal", "has_normal_margins"):  # so that chains are needed
        monkeypatch.setattr(f"torchtide.sampler.laplace.{check}", lambda *_: False)
    times, states, _ = record("exponential")
    settings = sparse_library("exponential") | {"sweeps": 16, "chains": 3}
    delay = torchtide.fit(times[::8], states[::8], writer=(writer := Writer()), **settings).delays["tau"]
    scalars = writer.scalars
    assert scalars["search/tau"][-1][1] == delay["mean"]
    evidences = [value for _, value in scalars["search/log_evidence"]]
    assert evidences == sorted(evidences) and [tag for tag in scalars if tag.endswith("log_evidence")] == [
        "search/log_evidence"
    ]
    for chain in range(3):
        steps, values = zip(*scalars[f"sweeps/tau/chain_{chain}"], strict=True)
        assert steps == tuple(range(16)) == tuple(step for step, _ in scalars[f"sweeps/model_size/chain_{chain}"])
        assert values == pytest.approx([delay["mean"]] * 16, abs=6 * delay["sd"])
    assert writer.order.index("sweeps/tau/chain_2") < writer.order.index("delay/tau/chain_0")
    patterns = [own[1] for charts in writer.layout.values() for own in charts.values()]
    assert all(any(re.match(pattern, tag) for pattern in own for tag in scalars) for own in patterns)
