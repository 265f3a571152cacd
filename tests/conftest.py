import gc

import pytest
import torch
from hypothesis import settings

import torchtide
from helpers import record, sparse_library

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=200)
settings.load_profile("seeded")
torch.set_num_threads(1)
gc.set_threshold(50_000)  # as the command line does: fits make many objects and few cycles


def pytest_collection_modifyitems(items):
    """The tutorials take longest, so they start the halves that two workers are dealt."""
    tutorials = [item for item in items if item.name.startswith("test_the_examples_of_a_page_run[tutorial")]
    for index, item in enumerate(tutorials):
        items.remove(item)
        items.insert(index * ((len(items) + 1) // len(tutorials)), item)


@pytest.fixture(autouse=True)
def reports_without_figures(request, monkeypatch):
    """They take seconds in every run folder, so only the tests that are marked `figures` draw them."""
    if not request.node.get_closest_marker("figures"):
        monkeypatch.setattr("torchtide.report.figures.render_all", lambda run: {})


@pytest.fixture(scope="session")
def exponential():
    return torchtide.fit(*record("exponential")[:2], **sparse_library("exponential"))


@pytest.fixture(scope="session")
def driven():
    times, states, inputs = record("dead-time")
    return torchtide.fit(times, states, inputs=inputs, delay_range=(0.3, 10))


@pytest.fixture
def run_cli(capsys, tmp_path, monkeypatch):
    from torchtide.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*words):
        code = main([str(word) for word in words])
        return code, *capsys.readouterr()

    return run
