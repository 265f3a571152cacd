"""The likelihood that unmeasured drivers share with links, against dense densities and simulated records."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

from torchtide.engine.linear.arrivals import with_one_more_driver
from torchtide.engine.linear.selection import first_fit
from torchtide.engine.linear.whittle import FactorModel, Links, Parameters, Transforms


def transforms(values):
    series = torch.fft.rfft(torch.tensor(values), norm="ortho")[:, 1:]
    angles = 2 * math.pi * torch.fft.rfftfreq(values.shape[1], dtype=torch.float64)[1:]
    every = torch.ones(len(values), dtype=torch.bool)
    return Transforms(series, torch.ones_like(series.real), angles, values.shape[1], 1.0, 1.0, every, ~every, 1.0)


def links(data, *rows):
    """Each row has a source, a target, a delay, and whether the link passes no pole."""
    sources, targets, delays, direct = torch.tensor(rows, dtype=torch.float64).view(-1, 4).T
    pushes = data.series[sources.long()] * (-1j * delays[:, None] * data.angles).exp()
    return Links(pushes, sources.long(), targets.long(), direct.bool(), delays, torch.zeros_like(delays))


def random_model(seed):
    """Four series with gaps, two drivers and two links."""
    rng = np.random.default_rng(seed)
    data = transforms(rng.standard_normal((4, 24)))
    data = replace(data, kept=torch.tensor(rng.uniform(0.5, 1, (4, 12))))
    parts = (torch.tensor(rng.normal(0, 0.5, shape)) for shape in [(4, 5), (4, 2), (4, 2), (2, 2), (2, 2)])
    return FactorModel(data, links(data, (0, 1, 2.5, 0), (1, 3, 0, 1)), Parameters(*parts), (False, False))


@pytest.mark.parametrize("seed", range(3))
def test_the_likelihood_is_that_of_dense_normal_densities(seed):
    model, total = random_model(seed), 0.0
    for factors, own, values in zip(model.factors.permute(2, 0, 1), model.own.T, model.residuals.T, strict=True):
        whole = (factors @ factors.mH + own.diag()).numpy()
        real = np.block([[whole.real, -whole.imag], [whole.imag, whole.real]]) / 2
        total += multivariate_normal(cov=real).logpdf(torch.cat([values.real, values.imag])) + 4 * math.log(math.pi)
    assert float(model.log_likelihood) == pytest.approx(total)


@pytest.mark.parametrize("seed", range(3))
def test_the_scores_are_the_slopes_of_the_likelihood(seed):
    model = random_model(seed)
    flat = model.parameters.flat()

    def at(point):
        return float(replace(model, parameters=model.parameters.like(point)).log_likelihood)

    slopes = [(at(flat + step) - at(flat - step)) / 2e-6 for step in 1e-6 * torch.eye(len(flat), dtype=flat.dtype)]
    assert model.scores().sum(1).tolist() == pytest.approx(slopes, rel=1e-3, abs=1e-3)


def test_lags_that_differ_by_less_than_a_sample_are_measured():
    rng = np.random.default_rng(0)
    driver, *own = rng.standard_normal((4, 3 * 3000))
    forcings = [np.roll(driver, thirds) + kicks / 2 for thirds, kicks in zip((0, 2, 13), own, strict=True)]
    data = transforms(lfilter([0.6], [1, -0.9], forcings)[:, ::3])
    fit, *_ = with_one_more_driver([first_fit(data, links(data), [])], 20)
    assert fit.lags[:, 0].tolist() == pytest.approx([0, 2 / 3, 13 / 3], abs=0.15)


def test_a_link_between_smooth_series_is_sure_though_its_factor_trades_against_the_poles():
    rng = np.random.default_rng(0)
    source = lfilter([1], [1, -0.9], rng.standard_normal(400))
    target = lfilter([1], [1, -0.9], 0.3 * np.roll(source, 7) + rng.standard_normal(400)) + rng.standard_normal(400)
    data = transforms(np.array([source, target]))
    offered = links(data, (0, 1, 7, 0))
    with_it, without = (first_fit(data, offered._replace(pushes=0.3 * offered.pushes), wanted) for wanted in ([0], []))
    assert with_it.log_odds[0] > (with_it.log_evidence - without.log_evidence) / 2 > 20
