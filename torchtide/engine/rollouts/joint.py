"""A given model's posterior as the importance sampler takes it.

It works on the places of the priors, in which a ridge such as a * b = c is straight.
"""

import math

import torch
from torch import Generator, Tensor

from torchtide.engine.importance import Mixture
from torchtide.engine.rollouts.likelihood import Law
from torchtide.engine.rollouts.modes import Modes
from torchtide.engine.rollouts.target import Target
from torchtide.model.priors import EDGE

_MAX_MODES = 12


def at_modes(target: Target, modes: Modes) -> Mixture:
    modes = modes.take(torch.arange(min(len(modes.standard), _MAX_MODES), device=modes.standard.device))
    slopes = torch.where(target.bounded, (2 / math.pi) ** 0.5 * (-modes.standard.square() / 2).exp(), 1.0)
    prior = torch.diag(torch.where(target.bounded, 3.0, 1.0)).to(slopes)
    scales = torch.linalg.inv_ex(modes.information / slopes[:, None] / slopes[..., None] + prior).inverse
    return Mixture.of((modes.log_mass / 2).softmax(0) + 0.01, target.places(modes.standard), (scales + scales.mT) / 2)


def log_joint(rng: Generator, target: Target, laws: list[Law], places: Tensor) -> tuple[Tensor, Tensor]:
    """And a draw of the noise scales."""
    inside = (places.abs() < torch.where(target.bounded, 1.0, EDGE)).all(1)
    log_prior = torch.where(target.bounded, -math.log(2), -(places.square() + math.log(2 * math.pi)) / 2).sum(1)
    joint, scales = torch.full_like(log_prior, -math.inf), places.new_zeros(len(places), len(laws))
    if inside.any():
        columns = zip(target.likelihoods, laws, target.means(places[inside]), strict=True)
        totals, drawn = map(
            torch.stack, zip(*(likelihood.integrate(rng, law, m) for likelihood, law, m in columns), strict=True)
        )
        joint[inside], scales[inside] = log_prior[inside] + totals.sum(0), drawn.T
    return joint, scales
