"""Random draws from an explicit generator, with the dtype and device of a given tensor."""

import torch
from torch import Generator, Tensor


def seeded(seed: int, like: Tensor) -> Generator:
    return torch.Generator(like.device).manual_seed(seed)


def uniform(rng: Generator, like: Tensor, *shape: int) -> Tensor:
    return like.new_empty(shape or like.shape).uniform_(generator=rng)


def normal(rng: Generator, like: Tensor, *shape: int) -> Tensor:
    return like.new_empty(shape or like.shape).normal_(generator=rng)


def gamma(rng: Generator, shape: Tensor) -> Tensor:
    # torch.distributions.Gamma calls the same function, but only with the global generator.
    return torch._standard_gamma(shape, generator=rng)


def scattered_sds(rng: Generator, sds: Tensor, dof: Tensor, count: int) -> Tensor:
    """(count, sds): posterior draws of standard deviations that were estimated from so many degrees of freedom."""
    half = (dof / 2).expand(count, -1).contiguous()
    return sds * (half / gamma(rng, half)).sqrt()


def categorical(rng: Generator, log_weights: Tensor) -> Tensor:
    """One index along the last axis, by the Gumbel maximum."""
    return (log_weights - (-uniform(rng, log_weights).log()).log()).argmax(-1)


def shares(rng: Generator, probabilities: Tensor, count: int) -> list[int]:
    """How many of `count` draws each outcome gets. Systematic sampling is right to within one."""
    edges = (probabilities.cumsum(0) / probabilities.sum() * count + uniform(rng, probabilities, 1)).floor()
    edges[-1] = count
    return edges.clamp_max(count).diff(prepend=edges.new_zeros(1)).long().tolist()


def resampled(rng: Generator, log_weights: Tensor, count: int) -> Tensor:
    """`count` rows, each as often as its weight says, in random order."""
    copies = log_weights.new_tensor(shares(rng, log_weights.softmax(0), count), dtype=torch.long)
    return torch.repeat_interleave(copies)[torch.randperm(count, generator=rng, device=copies.device)]
