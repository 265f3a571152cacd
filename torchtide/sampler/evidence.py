"""Evidence of Gaussian linear models that are held as Gram matrices.

    y = L(delay) theta + e,   e ~ N(0, s2 I),   theta_k = 0 or ~ N(0, slab * s2)

With the included columns, P = L'L + I/slab = C C' and S = y'y - y'L P^-1 L'y, so that

    log p(y | included, delay, slab) = -(r/2) log slab - sum(log diag C) + misfit(S) + const.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad


@dataclass(frozen=True)
class Regression:
    """One regression for each equation at each candidate delay."""

    gram: Tensor  # (delays, equations, terms, terms): L'L
    moment: Tensor  # (delays, equations, terms): L'y
    energy: Tensor  # (equations,): y'y
    rows: int

    def at(self, delays: Tensor) -> "Regression":
        return Regression(self.gram[delays], self.moment[delays], self.energy, self.rows)

    @cached_property
    def steady(self) -> Tensor:
        """(terms,): which columns are the same at every delay."""
        signature = torch.cat([self.moment, self.gram.diagonal(dim1=-2, dim2=-1)], 1)
        return torch.isclose(signature, signature[:1], rtol=1e-12, atol=0).all(0).all(0)

    @cached_property
    def bordered(self) -> Tensor:
        """(equations, (terms + 1)**2, delays): the Gram matrices of [L y], laid out for fast gathers."""
        corner = self.energy[None, :, None].expand(len(self.gram), -1, 1)
        top = torch.cat([self.gram, self.moment[..., None]], -1)
        full = torch.cat([top, torch.cat([self.moment, corner], -1)[..., None, :]], -2)
        return full.flatten(2).permute(1, 2, 0).contiguous()


@dataclass(frozen=True)
class Prior:
    """Inverse-gamma priors are (shape, rate); None holds that variance at 1."""

    inclusion: tuple[float, float]  # Beta prior of the inclusion probability
    slab: tuple[float, float] | None
    noise: tuple[float, float] | None
    log_odds: Tensor  # (equations, terms): added to each term's odds; +inf requires it, -inf forbids it

    def misfit(self, residual: Tensor, rows: int) -> Tensor:
        if self.noise is None:
            return -0.5 * residual
        return -(self.noise[0] + rows / 2) * (self.noise[1] + residual.clamp_min(0) / 2).log()


def gather_included(included: Tensor) -> tuple[Tensor, Tensor]:
    """Indices of the included terms, padded to one width, and which of them are real."""
    real, order = included.sort(dim=-1, descending=True, stable=True)
    width = max(int(included.sum(-1).max()), 1)
    return order[..., :width], real[..., :width]


class Conditional:
    """The posterior of each chain's weights, given its terms, delay and slab.

    `problem` has one delay for each chain. Padding rows and columns are the identity's.
    """

    def __init__(self, problem: Regression, prior: Prior, included: Tensor, slab: Tensor) -> None:
        self.problem, self.prior, self.included, self.slab = problem, prior, included, slab
        self.order, real = gather_included(included)
        terms, width = included.shape[-1], self.order.shape[-1]
        self.cross = problem.gram.gather(-2, self.order[..., None].expand(-1, -1, -1, terms)) * real[..., None]
        precision = self.cross.gather(-1, self.order[..., None, :].expand(-1, -1, width, -1)) * real[..., None, :]
        precision.diagonal(dim1=-2, dim2=-1).add_(torch.where(real, 1 / slab[..., None], 1.0))
        self.factor, self.failed = torch.linalg.cholesky_ex(precision)
        identity = torch.eye(width, dtype=slab.dtype, device=slab.device)
        self.inverse_factor = torch.linalg.solve_triangular(self.factor, identity, upper=False)
        self.whitened = self.inverse_factor @ (problem.moment.gather(-1, self.order) * real)[..., None]
        self.residual = problem.energy - self.whitened.square().sum((-2, -1))

    def spread(self, values: Tensor) -> Tensor:
        """From the gathered layout back to (chains, equations, terms)."""
        return torch.zeros_like(self.problem.moment).scatter_(-1, self.order, values) * self.included

    def weights(self, shock: Tensor | float = 0.0) -> Tensor:
        """The posterior mean, plus C^-T shock."""
        return self.spread((self.inverse_factor.mT @ (self.whitened + shock))[..., 0])

    def log_evidence(self) -> Tensor:
        size = self.included.sum(-1)
        log_det = self.factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        value = self.prior.misfit(self.residual, self.problem.rows) - log_det - 0.5 * size * self.slab.log()
        return value.masked_fill(self.failed != 0, -torch.inf)

    def log_bayes_factors(self) -> Tensor:
        """For every term at once: the log evidence with it minus without it, the others held."""
        slab, residual = self.slab[..., None], self.residual[..., None]
        projected = self.inverse_factor @ self.cross
        pivot = (self.problem.gram.diagonal(dim1=-2, dim2=-1) - projected.square().sum(-2)).clamp_min(0) + 1 / slab
        score = self.problem.moment - (self.whitened.mT @ projected)[..., 0, :]
        pivot = torch.where(self.included, 1 / self.spread(self.inverse_factor.square().sum(-2)), pivot)
        gain = torch.where(self.included, self.weights().square() * pivot, score.square() / pivot)
        without = residual + gain * self.included
        rows = self.problem.rows
        return self.prior.misfit(without - gain, rows) - self.prior.misfit(without, rows) - 0.5 * (pivot * slab).log()


def _block(problem: Regression, rows: tuple[Tensor, Tensor], columns: tuple[Tensor, Tensor]) -> Tensor:
    """(chains, equations, rows, columns, delays) of the bordered Gram matrices; zero in the padding."""
    side = problem.moment.shape[-1] + 1
    cells = rows[0][..., :, None] * side + columns[0][..., None, :]
    cells += torch.arange(cells.shape[1], device=cells.device)[:, None, None] * side**2
    block = problem.bordered.flatten(0, 1).index_select(0, cells.flatten()).view(*cells.shape, -1)
    real = rows[1][..., :, None] & columns[1][..., None, :]
    return block if real.all() else block.mul_(real[..., None])


def log_evidence_of_delays(problem: Regression, prior: Prior, included: Tensor, slab: Tensor) -> Tensor:
    """(chains, delays), from one batched Cholesky factorisation over chains x equations x delays.

    Terms that read no delay are factored once and eliminated. What remains is bordered with y,
    so the last pivot of its factor is the square root of S.
    """
    local = problem.at(included.new_zeros(len(included), dtype=torch.long))
    steady = Conditional(local, prior, included & problem.steady, slab)
    order, real = gather_included(included & ~problem.steady)
    moving = pad(order, (0, 1), value=included.shape[-1]), pad(real, (0, 1), value=True)
    matrices = _block(problem, moving, moving)
    matrices.diagonal(dim1=2, dim2=3).add_(pad(torch.where(real, 1 / slab[..., None], 1.0), (0, 1))[:, :, None])
    cross = _block(problem, gather_included(steady.included), moving)
    for row in (steady.inverse_factor @ cross.flatten(3)).view(cross.shape).unbind(2):
        matrices.addcmul_(row[:, :, :, None], row[:, :, None], value=-1)
    factor, failed = torch.linalg.cholesky_ex(matrices.permute(0, 1, 4, 2, 3).contiguous())
    pivots = factor.diagonal(dim1=-2, dim2=-1)
    residual = torch.where(failed == 0, pivots[..., -1].square(), 0.0)  # a perfect fit can round below zero
    shared = steady.factor.diagonal(dim1=-2, dim2=-1).log().sum(-1) + 0.5 * included.sum(-1) * slab.log()
    occam = pivots[..., :-1].log().sum(-1) + shared[..., None]
    return (prior.misfit(residual, problem.rows) - occam).sum(1).nan_to_num(-torch.inf)
