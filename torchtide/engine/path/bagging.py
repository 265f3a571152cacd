"""What is left of a posterior's confidence where no model is exact (bagged posteriors: Huggins and Miller, 2023).

The record is cut into blocks, which are weighted at random. How much the answer moves says how sure it is.
"""

import math

from torch import Generator, Tensor

from torchtide.engine.path.batch import Batch, Variances
from torchtide.engine.path.flow import Flow
from torchtide.engine.path.problem import Problem
from torchtide.engine.path.refine import Fit
from torchtide.sampler import random

_FEWEST, _MOST = 8, 24  # blocks; between these, each is about one cycle of the motion
_REPLICATES = 8000


def by_block(problem: Problem, by_node: Tensor) -> Tensor:
    """(blocks, ...): sums over blocks of nodes, less their mean."""
    grid = problem.grid
    count = min(max(round(grid.size * grid.step / (2 * math.pi * problem.radian)), _FEWEST), _MOST, grid.size)
    sums = by_node.new_zeros(count, *by_node.shape[1:]).index_add_(0, grid.nodes * count // grid.size, by_node)
    return (sums - sums.mean(0)) * math.sqrt(count / (count - 1))


def squared_errors(fit: Fit) -> Tensor:
    """(nodes,): the squared standard errors of the equation and of the measurements."""
    flow, variances = Flow(Batch.of(fit.problem, [fit.point])), Variances.of([fit.point])
    white = variances.whitener(flow.batch)(flow.residual[..., None])[0]
    measured = fit.problem.observations.squared_errors(flow.measured[0]) * (-2 * fit.point.log_noise).exp()
    return white.square().sum((1, 2)) + measured.sum(1)


def bagged(rng: Generator, problem: Problem, errors: Tensor, log_weights: Tensor) -> Tensor:
    """The log probabilities of rival fits, best first, averaged over the random weights of the blocks.

    `errors` is (fits, nodes): see `squared_errors`. Even a true model's lead scatters, with a variance of twice itself.
    The evidence knows that much, so only the scatter beyond it is used.
    """
    costs = by_block(problem, errors.T).T / 2
    count = costs.shape[1]
    costs, behind = costs - costs[0], (log_weights[0] - log_weights).abs()
    excess = (1 - 2 * behind / costs.square().sum(1)).nan_to_num(0, 0, 0).clamp_min(0).sqrt()
    # Dirichlet weights, of the shape that gives a lead its whole variance. With normal ones, which can be negative, a
    # fit that is far worse in one block would often win by that block.
    shares = random.gamma(rng, costs.new_full((_REPLICATES, count), 1 - 2 / count))
    shares = shares / shares.sum(1, keepdim=True) * math.sqrt(count * (count - 1))
    shocks = shares @ (costs * excess[:, None]).T
    return (log_weights - shocks).log_softmax(1).logsumexp(0) - math.log(_REPLICATES)
