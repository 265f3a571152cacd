"""The check of Laplace's approximation and the chains, on densities whose quantiles SciPy knows."""

import numpy as np
import pytest
import torch
from scipy import stats

from torchtide.sampler import laplace, random
from torchtide.sampler.diagnostics import diagnose

LIKE = torch.zeros(()).double()


@pytest.mark.parametrize(("mean", "sd", "passes"), [(0, 1, 20), (0.1, 1.05, 20), (1, 1, 0), (0, 0.6, 0)])
def test_the_check_passes_a_standard_normal_and_fails_a_shifted_or_narrow_one(mean, sd, passes):
    def log_density(places):
        return -(((places[:, 0] - mean) / sd).square() + places[:, 1:].square().sum(1)) / 2

    trials = [laplace.trial_places(random.seeded(seed, LIKE), LIKE, 5) for seed in range(20)]
    assert sum(laplace.is_normal(places, log_density(places)) for places in trials) == passes


@pytest.mark.parametrize(("every", "one", "passes"), [(0.1, 0, True), (0, 0.5, False)])
def test_many_slight_bends_leave_the_margins_normal_and_one_curved_ridge_does_not(every, one, passes):
    def log_density(places):
        twists = (places * places.roll(1, 1) * places.roll(2, 1)).sum(1)
        ridge = places[:, 1] - one * places[:, 0].square()
        return every * twists - (places.square().sum(1) - places[:, 1].square() + ridge.square()) / 2

    places = laplace.trial_places(random.seeded(0, LIKE), LIKE, 12)
    assert not laplace.is_normal(places, log_density(places))
    assert laplace.has_normal_margins(log_density, torch.eye(12).double(), places, log_density(places)) == passes


def test_the_chains_draw_from_a_skewed_and_correlated_density():
    def log_joint(places, _):  # the logarithm of a gamma variable, and a normal one about twice that
        first, second = places.T
        return 2 * first - first.exp() - (second - 2 * first).square() / 2, 3 * places

    chains = laplace.sample(random.seeded(0, LIKE), log_joint, torch.eye(2).double(), laplace.Effort(16, 400))
    first, second = chains.places.flatten(0, 1).T.numpy()
    levels = [0.025, 0.25, 0.5, 0.75, 0.975]
    assert stats.loggamma(2).cdf(np.quantile(first, levels)) == pytest.approx(levels, abs=0.025)
    assert stats.norm.cdf(np.quantile(second - 2 * first, levels)) == pytest.approx(levels, abs=0.025)
    assert diagnose(chains.places)["rhat"] < 1.05 and torch.equal(chains.integrated, 3 * chains.places)


def test_chains_mix_in_a_tail_that_laplaces_density_lacks():
    def log_joint(places, _):  # a Gumbel variable, whose upper tail takes the others along
        first, others = places[:, 0], places[:, 1:] - places[:, :1].clamp_min(1) + 1
        return -first - (-first).exp() - others.square().sum(1) / 2, places

    runs = (
        laplace.sample(random.seeded(seed, LIKE), log_joint, torch.eye(5).double(), laplace.Effort(8, 64))
        for seed in range(12)
    )
    found = [diagnose(chains.places) for chains in runs]
    assert max(one["rhat"] for one in found) < 1.2 and np.median([one["ess"] for one in found]) > 80
