"""Where two scorers support one structure, they give its record one density."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from scipy import signal

from torchtide.config import make_settings
from torchtide.data.sources import load_data
from torchtide.engine.linear.equation import Link
from torchtide.engine.linear.refit import refitted
from torchtide.engine.outcome import Monitor
from torchtide.methods.auto.moves import plants, rough, surveys, terms
from torchtide.methods.auto.plants.paths import Guess
from torchtide.methods.auto.search import Search
from torchtide.methods.space import Space
from torchtide.model.form import Form

ROWS, FINE = 240, 20


def random_plant(seed, forced):
    """Its poles, its dead time, and a record in arbitrary units."""
    rng, count = np.random.default_rng(seed), ROWS * FINE
    lag, late = rng.uniform(3, 8), rng.integers(2 * FINE, 6 * FINE) * (seed % 4 < 2)
    denominator = [lag**2 / 4, rng.uniform(0.4, 0.8) * lag, 1] if seed % 2 else [lag, 1]
    u = np.repeat(np.r_[0, rng.uniform(-1, 1, ROWS // 10 - 1)], 10)
    drive = np.r_[np.zeros(late), u.repeat(FINE)][:count] + 0.7 * forced * rng.standard_normal(count)
    y = signal.lsim(([1], denominator), drive, np.arange(count) / FINE, interp=False)[1][::FINE]
    y = 10 ** rng.uniform(-2, 2) * (y + 0.03 * rng.standard_normal(ROWS) + rng.normal())
    return np.roots(denominator).astype(complex).tolist(), late / FINE, {"t": np.arange(ROWS), "u": u, "y": y}


def opened(record, **settings):
    settings = make_settings({"inputs": ["u"], "delay_range": (0, 20), "scale": "linear"} | settings)
    space = Space(load_data(record, None, None, settings), settings)
    search = Search(space, space.library, torch.Generator(), Monitor())
    search.open()
    return search


def by_a_path(poles, delay, record):
    own = ["1", "y", "y_dot"][: 1 + len(poles)] + ["u_tau" if delay else "u"]
    search = opened(record, terms=own, require=own)
    search.run([surveys.FIRST, terms.SETTLE, rough.ROUGHEN, terms.FINISH])
    fit = search.pool.leader
    return fit.log_evidence - fit.problem.model.log_prior(fit.point.weights) - search.plants.log_offset


@cache
def log_evidence(scorer, seed, forced, rows):
    poles, delay, record = random_plant(seed, forced)
    return scorer(poles, delay, {name: column[:rows] for name, column in record.items()})


def as_a_plant(poles, delay, record):
    pool = next(plants.opened(opened(record))).pool
    form = Form(plant=True, derivatives=len(poles) - 1, dead_times=(0,) * bool(delay), free_start=True)
    pool.fit([Guess(form, [poles], [delay])], None)
    return pool.fits[form].log_evidence - pool.fits[form].plant.log_odds


def as_a_link(poles, delay, record):
    links = opened(record, ignore=["curves", "trend", "seasons"]).links
    context, start = links.fit_each_column_alone(), links.alone[0].equations[len(poles) - 1]
    found = refitted(context, refitted(context, replace(start, links=(Link(1, delay, 0),))).equation).equation
    prior = context.prior
    of_the_link = prior.log_odds(1, 0, 0) + math.log(1 - prior.at_once if delay else prior.at_once)
    structure = found.dynamics.log_prior + math.log(1 - prior.copies) + of_the_link
    return found.log_evidence + found.series.log_constant - structure


@pytest.mark.parametrize(("other", "forced"), [(as_a_plant, False), (as_a_link, False), (as_a_link, True)])
@torch.inference_mode()
def test_two_scorers_give_one_evidence(other, forced):
    """Each has priors of its own on the parameters, which are worth a few nats. They nearly cancel in the density of
    a record's second half given its first, but not quite, since each is scaled by the record that it sees."""
    wholes, halves = (
        [log_evidence(other, seed, forced, rows) - log_evidence(by_a_path, seed, forced, rows) for seed in range(4)]
        for rows in (ROWS, ROWS // 2)
    )
    assert np.median(np.abs(np.subtract(wholes, halves))) < 1 and np.abs(wholes).max() < 5
