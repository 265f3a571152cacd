"""The mathematics of one series' equation, against dense Gaussian densities."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from scipy import integrate, linalg, stats

from torchtide.config import Settings
from torchtide.data.sources import load_data
from torchtide.engine.linear import climb
from torchtide.engine.linear.disturbance import LEAST_NOISE
from torchtide.engine.linear.dynamics import Dynamics
from torchtide.engine.linear.equation import Equation, Link
from torchtide.engine.linear.paths import alone, sources_of
from torchtide.engine.linear.refit import refitted
from torchtide.engine.linear.regression import regression_of
from torchtide.engine.linear.series import read_at
from torchtide.lockstep import in_lockstep
from torchtide.methods.links.columns import context_of, reading
from torchtide.methods.links.rules import Rules


def uneven_context(rng, rows=37):
    columns = {"t": rng.uniform(0.1, 3, rows).cumsum(), "a": rng.normal(size=rows), "b": rng.normal(size=rows)}
    data = load_data(columns, None, None, Settings())
    return context_of(data, Settings(), Rules(frozenset(), frozenset()))


def dense_covariance(drift, places, gap, added_sd, unknown):
    """Of the first state, under white forcing of the last, from a start that is wider than the stationary law."""
    stationary = linalg.solve_continuous_lyapunov(drift, -np.diag(np.eye(len(drift))[-1]))
    step = linalg.expm(drift * gap)
    stationary *= added_sd**2 / (stationary - step @ stationary @ step.T)[0, 0]
    since_the_start = np.array([linalg.expm(drift * (place - places[0]))[0] for place in places])
    own = [[(linalg.expm(drift * abs(one - other)) @ stationary)[0, 0] for one in places] for other in places]
    return np.array(own) + since_the_start * unknown @ since_the_start.T


@pytest.mark.parametrize(
    ("order", "rates", "drift"),
    [
        (1, [0.2], [[-0.2]]),
        (2, [0.3, 0.4], [[0, 1], [-0.09, -0.24]]),
        (2, [0.3, 1.5], [[0, 1], [-0.09, -0.9]]),
        (1, [0.2, 0.5], [[0, 1], [-0.1, -0.7]]),
    ],
)
def test_the_filter_and_the_smoother_are_exact_at_uneven_times(order, rates, drift):
    series = (context := uneven_context(np.random.default_rng(order))).series[0]
    parameters = series.values.new_tensor([*rates, 0.5, 0.3]).log()
    equation = Equation(0, series, Dynamics(order, len(rates), series.gap), parameters, torch.ones_like(series.values))
    found = regression_of(context, equation).filter
    unknown = np.array([1, series.radian**-2][: len(rates)])
    signal = dense_covariance(np.array(drift, float), series.places.numpy(), series.gap, 0.5, unknown)
    whole, values = signal + (0.3**2 + LEAST_NOISE**2) * np.eye(len(signal)), series.values.numpy()
    innovations, precisions = found.innovations(series.values[None])[0], found.precisions[0]
    density = stats.norm(0, precisions.rsqrt()).logpdf(innovations).sum()
    assert density == pytest.approx(stats.multivariate_normal(cov=whole).logpdf(values), abs=1e-6)
    means, variances = found.smoothed(series.values)
    assert means[0].numpy() == pytest.approx(signal @ np.linalg.solve(whole, values), abs=1e-6)
    assert variances.numpy() == pytest.approx((signal - signal @ np.linalg.solve(whole, signal)).diagonal(), abs=1e-6)
    identity = torch.eye(len(values), dtype=torch.float64)
    torch.testing.assert_close(found.transposed(identity), found.innovations(identity).T)


@pytest.mark.parametrize("width", [0.3, 1.0])
def test_a_signal_is_read_as_the_mean_of_its_broken_line(width):
    rng = np.random.default_rng(0)
    signal, places = rng.normal(size=12), rng.uniform(1, 10, 8)
    times = places[:, None] + width * np.linspace(-0.5, 0.5, 2001)
    expected = integrate.trapezoid(np.interp(times, np.arange(12), signal), times) / width
    found = read_at(torch.tensor(signal)[None], torch.tensor(places), torch.tensor(width, dtype=torch.float64))
    assert found[0].numpy() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("order", [0, 1, 2])
def test_targets_that_climb_as_one_batch_end_where_each_would_alone(order, monkeypatch):
    rng = np.random.default_rng(order)
    values = rng.standard_t(3, (3, 120)).cumsum(1) + rng.normal(size=(3, 120))
    values[1, 40:55] = values[2, :7] = np.nan
    data = load_data({"t": np.arange(120.0)} | dict(zip("abc", values, strict=True)), None, None, Settings())
    context = context_of(data, Settings(), Rules(frozenset(), frozenset()))
    fits = [alone(context, k, series, None, False, 2)[order == 2] for k, series in enumerate(context.series)]
    context = reading(context, [sources_of(fit)[0] for fit in fits])
    links = [(), (Link(0, 2.3, 1),), (Link(0, 0.0, 0), Link(1, 4.6, 2))]
    starts = [
        replace(fit.equation, dynamics=replace(fit.equation.dynamics, order=order), links=own, parts=())
        for fit, own in zip(fits, links, strict=True)
    ]
    works, sizes, serve = [partial(refitted, context, start) for start in starts], [], climb._climb_together
    expected = [work().equation for work in works]
    monkeypatch.setattr(climb, "_climb_together", lambda requests: sizes.append(len(requests)) or serve(requests))
    for found, single in zip((fit.equation for fit in in_lockstep(works)), expected, strict=True):
        assert found.log_evidence == pytest.approx(single.log_evidence, abs=1e-4)
        assert [link.delay for link in found.links] == pytest.approx([link.delay for link in single.links], abs=1e-4)
    assert sizes[0] == 3
