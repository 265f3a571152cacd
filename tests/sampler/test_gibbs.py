import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import special, stats

from helpers import normal, tensor
from torchtide.sampler import diagnostics, gibbs, random
from torchtide.sampler.beam import grow
from torchtide.sampler.evidence import Conditional, Prior, Regression, log_evidence_of_delays

DELAYS, ROWS, TERMS = 3, 8, 3
LIBRARY = normal(0, DELAYS, ROWS, TERMS)
LIBRARY[..., 2] = LIBRARY[0, :, 2].clone()  # a term that reads no delay
LIBRARY[..., 1] = 0.8 * LIBRARY[..., 0] + 0.4 * LIBRARY[..., 1]
TARGET = LIBRARY[1, :, 0] * 0.7 + normal(1, ROWS)
PRIOR = Prior((1.5, 2.0), (3.0, 2.0), (3.0, 2.0), torch.zeros(1, TERMS, dtype=torch.float64))
PROBLEM = Regression((LIBRARY.mT @ LIBRARY)[:, None], (LIBRARY.mT @ TARGET)[:, None], TARGET.square().sum()[None], ROWS)
MODELS = list(itertools.product([False, True], repeat=TERMS))


def student_evidence(delay, model, slab):
    """With weights and noise integrated out, y is multivariate Student."""
    columns, (shape, rate) = LIBRARY[delay][:, list(model)].numpy(), PRIOR.noise
    return stats.multivariate_t(shape=rate / shape * (np.eye(ROWS) + slab * columns @ columns.T), df=2 * shape).logpdf(
        TARGET.numpy()
    )


def prior_state(rng, chains):
    ones = torch.ones(chains, 1, dtype=torch.float64)
    log_odds = random.gamma(rng, ones * PRIOR.inclusion[0]).log() - random.gamma(rng, ones * PRIOR.inclusion[1]).log()
    included = random.uniform(rng, ones, chains, 1, TERMS) < log_odds.sigmoid()[..., None]
    slab, noise = (rate / random.gamma(rng, ones * shape) for shape, rate in (PRIOR.slab, PRIOR.noise))
    weights = random.normal(rng, ones, chains, 1, TERMS) * (slab * noise).sqrt()[..., None] * included
    log_prior = random.gamma(rng, ones.repeat(1, DELAYS)).log()
    return gibbs.State(random.categorical(rng, log_prior), log_prior, included, weights, noise, slab, log_odds)


def test_evidences_and_bayes_factors_match_the_student_density():
    included, slab = torch.tensor(MODELS)[:, None], torch.full((len(MODELS), 1), 0.7, dtype=torch.float64)
    exact = tensor([[student_evidence(d, model, 0.7) for d in range(DELAYS)] for model in MODELS])
    ours = log_evidence_of_delays(PROBLEM, PRIOR, included, slab)
    torch.testing.assert_close(ours - ours[0, 0], exact - exact[0, 0])
    factors = Conditional(
        PROBLEM.at(torch.ones(len(MODELS), dtype=torch.long)), PRIOR, included, slab
    ).log_bayes_factors()
    for (row, model), term in itertools.product(enumerate(MODELS), range(TERMS)):
        inside, outside = (MODELS.index((*model[:term], flag, *model[term + 1 :])) for flag in (True, False))
        assert float(factors[row, 0, term]) == pytest.approx(float(exact[inside, 1] - exact[outside, 1]))


def test_model_and_delay_probabilities_match_exact_enumeration():
    slabs = stats.invgamma(PRIOR.slab[0], scale=PRIOR.slab[1]).ppf((np.arange(100) + 0.5) / 100)
    exact = tensor(
        [
            [
                special.logsumexp([student_evidence(delay, model, slab) for slab in slabs])
                + special.betaln(PRIOR.inclusion[0] + sum(model), PRIOR.inclusion[1] + TERMS - sum(model))
                for delay in range(DELAYS)
            ]
            for model in MODELS
        ]
    )
    rng = torch.Generator().manual_seed(0)
    state, counts = prior_state(rng, 2000), torch.zeros(len(MODELS) * DELAYS)
    for sweep in range(70):
        state, _ = gibbs.sweep(rng, PROBLEM, PRIOR, state, joint=sweep % 2 == 0)
        cells = (state.included[:, 0] * torch.tensor([4, 2, 1])).sum(1) * DELAYS + state.delay
        counts += cells.bincount(minlength=len(counts)) * (sweep >= 20)
    assert (counts / counts.sum() - exact.flatten().softmax(0)).abs().max() < 0.005


def geweke_scores():
    """Alternate fresh data and a sweep. If every conditional is right, the parameters keep their prior."""
    rng = torch.Generator().manual_seed(1)

    def features(state):
        size = state.included.sum((1, 2)).double()
        own_mass = state.delay_log_prior.softmax(1).gather(1, state.delay[:, None])[:, 0]
        spread = (state.weights.square().sum(-1) / state.slab / state.noise)[:, 0]
        return torch.stack(
            [
                size,
                state.noise[:, 0].log(),
                state.slab[:, 0].log(),
                state.log_odds[:, 0] * (size - 1),
                spread,
                own_mass,
                state.delay == 1,
            ],
            1,
        )

    chains, kept = 200, []
    for _ in range(chains):
        state = prior_state(rng, 1)
        for sweep in range(3):
            target = LIBRARY[state.delay[0]] @ state.weights[0, 0] + state.noise[0].sqrt() * random.normal(rng, TARGET)
            problem = replace(PROBLEM, moment=(LIBRARY.mT @ target)[:, None], energy=target.square().sum()[None])
            state, _ = gibbs.sweep(rng, problem, PRIOR, state, joint=sweep % 2 == 0)
        kept.append(features(state))
    after, before = torch.cat(kept), features(prior_state(rng, 100_000))
    return ((after.mean(0) - before.mean(0)) / before.std(0) * chains**0.5).abs()


def test_the_joint_distribution_is_kept():
    assert geweke_scores().max() < 3.5


@pytest.mark.parametrize("name", ["draw_noise", "draw_slab"])
def test_the_joint_distribution_test_catches_a_wrong_conditional(monkeypatch, name):
    right = getattr(gibbs, name)
    monkeypatch.setattr(gibbs, name, lambda *args: 1.5 * right(*args))
    assert geweke_scores().max() > 5


def test_required_terms_stay_in_and_forbidden_ones_out():
    rng, prior = torch.Generator().manual_seed(0), replace(PRIOR, log_odds=tensor([[-torch.inf, 0, torch.inf]]))
    state = replace(prior_state(rng, 200), included=torch.tensor([False, False, True]).expand(200, 1, 3))
    for _ in range(10):
        state, _ = gibbs.sweep(rng, PROBLEM, prior, state, joint=True)
        assert state.included[..., 2].all() and not state.included[..., 0].any()


def test_diagnostics_agree_with_arviz_and_see_a_stray_chain():
    import arviz  # its first import of a day writes a file, which fails if all workers do so at once

    draws = normal(0, 2000, 4, 1)
    for step in range(1, len(draws)):
        draws[step] += 0.8 * draws[step - 1]
    chains = draws[..., 0].T.numpy()
    assert float(diagnostics.split_rhat(draws)) == pytest.approx(arviz.rhat(chains, method="split"))
    assert float(diagnostics.effective_sample_size(draws)) == pytest.approx(arviz.ess(chains, method="mean"), rel=0.1)
    draws[:, 0] += 3
    assert diagnostics.split_rhat(draws) > diagnostics.RHAT_LIMIT


def test_a_wide_beam_finds_the_best_subset_of_each_size():
    library, target = normal(2, 30, 6), normal(3, 30)
    precision, moment = library.T @ library + torch.eye(6), library.T @ target

    def score(subset):
        block = precision[subset][:, subset]
        return float(moment[subset] @ torch.linalg.solve(block, moment[subset]) - block.logdet()) / 2

    for size, level in enumerate(grow(precision[None], moment[None], 0 * moment[None], torch.arange(6), 20), 1):
        assert float(level.score[0, 0]) == pytest.approx(
            max(score(list(s)) for s in itertools.combinations(range(6), size))
        )
    # Two searches among the first four terms share their precision. One is given the fifth term, and one the sixth.
    roots = precision.diagonal()[4:, None].rsqrt()
    given = precision[4:, :4] * roots
    left = moment[:4] - given * moment[4:, None] * roots
    for size, level in enumerate(grow(precision[None, :4, :4], left, 0 * left, torch.arange(4), 6, 0.0, given), 1):
        best = [max(score([*s, k]) for s in itertools.combinations(range(4), size)) - score([k]) for k in (4, 5)]
        assert level.score[:, 0].tolist() == pytest.approx(best)
