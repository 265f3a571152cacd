"""The evidence for one more link, at many delays and in each shape, with the weights and the noise integrated out.

With the included columns' precision P = I + X'X = C C' and S = y'y - |C^-1 X'y|^2, a candidate's columns Z have the
Schur complement Q = I + Z'Z - |C^-1 X'Z|^2 = D D' and the moment r = Z'y - Z'X P^-1 X'y. Its log Bayes factor is

    -sum(log diag D) - (n / 2) log(1 - |D^-1 r|^2 / S).

The shapes are nested, so one factor D serves them all.
"""

import math

import torch
from torch import Tensor

from torchtide.engine.linear.priors import SHAPES


def cholesky(gram: Tensor) -> Tensor:
    """Of the posterior's precision. Rounding must not make collinear columns indefinite."""
    precision = gram.clone()
    precision.diagonal(dim1=-2, dim2=-1).mul_(1 + 1e-11).add_(1)
    return torch.linalg.cholesky_ex(precision).L


def log_bayes_factors(gram: Tensor, cross: Tensor, candidate_gram: Tensor, count: Tensor | float) -> Tensor:
    """(..., candidates, shapes).

    `gram` is (..., included + 1, included + 1) with the target last, and zero in the rows of any column that is out.
    `cross` is (..., included + 1, candidates, features), and `candidate_gram` is (..., candidates, features, features).
    """
    root, sides = cholesky(gram[..., :-1, :-1]), torch.cat([gram[..., :-1, -1:], cross[..., :-1, :, :].flatten(-2)], -1)
    solved = torch.linalg.solve_triangular(root, sides, upper=False)
    fitted, taken = solved[..., :1], solved[..., 1:]
    left = (gram[..., -1, -1] - fitted.square().sum((-2, -1))).clamp_min(1e-12 * gram[..., -1, -1])
    moment = cross[..., -1, :, :] - (fitted.mT @ taken)[..., 0, :].unflatten(-1, cross.shape[-2:])
    taken = taken.unflatten(-1, cross.shape[-2:]).movedim(-2, -3)
    factor = cholesky(candidate_gram - taken.mT @ taken)
    explained = torch.linalg.solve_triangular(factor, moment[..., None], upper=False)[..., 0].square().cumsum(-1)
    volume = factor.diagonal(dim1=-2, dim2=-1).log().cumsum(-1)
    shares = (explained / left[..., None, None]).clamp_max(1 - 1e-12)
    factors = -volume - torch.as_tensor(count).to(left)[..., None, None] / 2 * (-shares).log1p()
    return factors[..., [size - 1 for size in SHAPES]].nan_to_num(-math.inf, -math.inf, -math.inf)


def with_joint_odds(log_odds: Tensor, groups: Tensor, joint: Tensor) -> Tensor:
    """A regression takes the paths of unmeasured drivers as given, and is too sure of a link that they might replace.

    So the candidates, (..., candidates, shapes), of each of two `groups`, (..., 2, candidates), share the `joint` log
    odds, (..., 2), of a fit of all series. The first group acts within a sample. The second can only lose by it.
    """
    own = log_odds.logsumexp(-1)[..., None, :].masked_fill(~groups, -math.inf).logsumexp(-1)
    shifts = (joint - own).masked_fill(own.isinf(), 0).minimum(joint.new_tensor([math.inf, 0]))
    return log_odds + shifts[..., None].where(groups, 0).sum(-2)[..., None]
