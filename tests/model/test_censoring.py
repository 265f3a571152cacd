"""The probability of a limit and its Gaussian site, against SciPy."""

import numpy as np
import pytest
import torch
from scipy import stats

from torchtide.data.limits import Limits
from torchtide.model.censoring import Site, drawn_error, log_probability


def tensors(*values):
    return torch.tensor(np.array(np.broadcast_arrays(*values)), dtype=torch.float64)


@pytest.mark.parametrize("excess", [0.0, 0.1, 0.5, 2.0])
@pytest.mark.parametrize("limit", [0, 1, 7, 300, 20_000])
def test_the_tails_of_counts(limit, excess):
    means = (limit + 1) * np.exp(np.linspace(-3.5, 3.5, 15) * np.hypot(excess, (limit + 1) ** -0.5))
    law = "negative-binomial" if excess else "poisson"
    reference = stats.nbinom(excess**-2, 1 / (1 + means * excess**2)) if excess else stats.poisson(means)
    ranges = {
        (-np.inf, limit): reference.logcdf(limit),
        (limit, np.inf): reference.logsf(limit - 1),
        (np.nextafter(limit, np.inf), np.inf): reference.logsf(limit),
        (limit, limit + 1): np.logaddexp(reference.logpmf(limit), reference.logpmf(limit + 1)),
    }
    for ends, expected in ranges.items():
        lower, upper, mean, scale = tensors(*ends, means, excess)
        np.testing.assert_allclose(log_probability(law, Limits(lower, upper), mean, scale), expected, 1e-3, 1e-4)


def test_a_site_has_the_moments_of_the_truncated_normal():
    a, b = np.array([[-np.inf, -np.inf, 0.5, 12, -1, 6, -60], [0.3, -9, np.inf, np.inf, 2, 7, np.inf]])
    lower, upper, mean, sd, uniform = tensors(1 + 2 * a, 1 + 2 * b, 1, 2, 0.3)
    site, reference = Site.of(Limits(lower, upper), mean, sd), stats.truncnorm(a, b, scale=2)
    np.testing.assert_allclose(site.pull, reference.mean(), 1e-6, 1e-9)
    np.testing.assert_allclose(site.shrink, 1 - reference.var() / 4, 1e-6, 1e-9)
    np.testing.assert_allclose(drawn_error(Limits(lower, upper), mean, sd, uniform), reference.ppf(0.3), 0.02)
