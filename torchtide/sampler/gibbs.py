"""The spike-and-slab Gibbs sweep, for a batch of chains. One function for each conditional."""

from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from torchtide.sampler import random
from torchtide.sampler.evidence import Conditional, Prior, Regression, log_evidence_of_delays


@dataclass(frozen=True)
class State:
    delay: Tensor  # (chains,): index of the candidate delay
    delay_log_prior: Tensor  # (chains, delays): log g
    included: Tensor  # (chains, equations, terms): z
    weights: Tensor  # (chains, equations, terms): theta
    noise: Tensor  # (chains, equations): s2
    slab: Tensor  # (chains, equations): nu
    log_odds: Tensor  # (chains, equations): log(p0 / (1 - p0))


def sweep(
    rng: Generator, problem: Regression, prior: Prior, state: State, joint: bool = False
) -> tuple[State, Tensor | None]:
    """Update everything once. Also returns the delay's log conditional probabilities, if it moved."""
    log_probability = None
    if len(problem.gram) > 1:
        state, log_probability = draw_delay(rng, problem, prior, state, joint)
    local = problem.at(state.delay)
    conditional = draw_terms(rng, local, prior, state, draw_swap(rng, local, prior, state))
    noise = draw_noise(rng, prior, conditional)
    weights = draw_weights(rng, conditional, noise)
    included = conditional.included
    slab = draw_slab(rng, prior, state, included, weights, noise)
    log_odds = draw_log_odds(rng, prior, included)
    return State(state.delay, state.delay_log_prior, included, weights, noise, slab, log_odds), log_probability


def draw_delay(rng: Generator, problem: Regression, prior: Prior, state: State, joint: bool) -> tuple[State, Tensor]:
    """The delay with weights and noise integrated out, then g ~ Dirichlet(1 + onehot).

    With `joint`, a swap of terms is first accepted or refused with the delay summed out,
    so that a chain can change both at once.
    """
    included = state.included
    log_weight = state.delay_log_prior + log_evidence_of_delays(problem, prior, included, state.slab)
    if joint:
        proposal = _random_swap(rng, prior, included)
        proposed = state.delay_log_prior + log_evidence_of_delays(problem, prior, proposal, state.slab)
        offsets = prior.log_odds.nan_to_num(0, 0, 0)
        ratio = (
            proposed.logsumexp(-1) - log_weight.logsumexp(-1) + (offsets * proposal - offsets * included).sum((1, 2))
        )
        accept = random.uniform(rng, ratio).log() < ratio
        included = torch.where(accept[:, None, None], proposal, included)
        log_weight = torch.where(accept[:, None], proposed, log_weight)
    delay = random.categorical(rng, log_weight)
    # Gamma(1) is an exponential draw, and Gamma(2) the sum of two. Only ratios of g matter.
    mass = -random.uniform(rng, log_weight).log()
    mass.scatter_add_(1, delay[:, None], -random.uniform(rng, mass, len(mass), 1).log())
    return replace(state, delay=delay, included=included, delay_log_prior=mass.log()), log_weight.log_softmax(-1)


def _pick(rng: Generator, among: Tensor, like: Tensor) -> Tensor:
    """One of the true entries along the last axis, as a mask; all false where there is none."""
    index = (random.uniform(rng, like, *among.shape) + among).argmax(-1, keepdim=True)
    return torch.zeros_like(among).scatter_(-1, index, True) & among


def _random_swap(rng: Generator, prior: Prior, included: Tensor) -> Tensor:
    free = prior.log_odds.isfinite()
    leaving, entering = _pick(rng, included & free, prior.log_odds), _pick(rng, ~included & free, prior.log_odds)
    return included ^ ((leaving | entering) & leaving.any(-1, keepdim=True) & entering.any(-1, keepdim=True))


def draw_swap(rng: Generator, local: Regression, prior: Prior, state: State) -> Tensor:
    """Take a random term out and redraw it among all absent ones, which crosses between collinear terms."""
    leaving = _pick(rng, state.included & prior.log_odds.isfinite(), prior.log_odds)
    rest = state.included ^ leaving
    log_weight = Conditional(local, prior, rest, state.slab).log_bayes_factors() + prior.log_odds
    entering = random.categorical(rng, log_weight.masked_fill(rest, -torch.inf))
    return rest | torch.zeros_like(rest).scatter_(-1, entering[..., None], leaving.any(-1, keepdim=True))


def draw_terms(rng: Generator, local: Regression, prior: Prior, state: State, included: Tensor) -> Conditional:
    """Draw z_1, ..., z_K in turn.

    One factorisation gives every term's conditional, and those stay right until a term flips.
    So the scan jumps from flip to flip, and costs one factorisation for each.
    """
    threshold = random.uniform(rng, state.weights).logit() - state.log_odds[..., None] - prior.log_odds
    pending = torch.ones_like(included)
    while True:
        conditional = Conditional(local, prior, included, state.slab)
        flips = ((conditional.log_bayes_factors() > threshold) != included) & pending
        if not flips.any():
            return conditional
        earlier_flips = flips.cumsum(-1) - flips.long()
        included = included ^ (flips & (earlier_flips == 0))
        pending = earlier_flips > 0


def draw_noise(rng: Generator, prior: Prior, conditional: Conditional) -> Tensor:
    """s2 ~ IG(a + n/2, b + S/2)."""
    residual = conditional.residual.clamp_min(0)
    if prior.noise is None:
        return torch.ones_like(residual)
    shape = torch.full_like(residual, prior.noise[0] + conditional.problem.rows / 2)
    return (prior.noise[1] + residual / 2) / random.gamma(rng, shape)


def draw_weights(rng: Generator, conditional: Conditional, noise: Tensor) -> Tensor:
    """theta ~ N(mu, s2 P^-1)."""
    return conditional.weights(random.normal(rng, conditional.whitened) * noise.sqrt()[..., None, None])


def draw_slab(rng: Generator, prior: Prior, state: State, included: Tensor, weights: Tensor, noise: Tensor) -> Tensor:
    """nu ~ IG(a + r/2, b + theta'theta / (2 s2))."""
    if prior.slab is None:
        return state.slab
    shape = prior.slab[0] + included.sum(-1, dtype=noise.dtype) / 2
    return (prior.slab[1] + weights.square().sum(-1) / (2 * noise)) / random.gamma(rng, shape)


def draw_log_odds(rng: Generator, prior: Prior, included: Tensor) -> Tensor:
    """p0 ~ Beta(a + r, b + K - r) over the terms that are free, as log odds."""
    free, dtype = prior.log_odds.isfinite(), prior.log_odds.dtype
    inside, outside = (included & free).sum(-1, dtype=dtype), (~included & free).sum(-1, dtype=dtype)
    return random.gamma(rng, prior.inclusion[0] + inside).log() - random.gamma(rng, prior.inclusion[1] + outside).log()
