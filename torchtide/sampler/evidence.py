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
    real, order = included.view(torch.uint8).sort(dim=-1, descending=True, stable=True)  # CUDA sorts no bool in 2.4
    width = max(int(included.sum(-1).max()), 1)
    return order[..., :width], real[..., :width].view(torch.bool)


class Conditional:
    """The posterior of each chain's weights, given its terms, delay and slab.

    `problem` has one delay for each chain. Padding rows and columns are the identity's.
    """

    def __init__(self, problem: Regression, prior: Prior, included: Tensor, slab: Tensor) -> None:
        self.problem, self.prior, self.included, self.slab = problem, prior, included, slab
        self.order, self.real = order, real = gather_included(included)
        self.ridge = slab.reciprocal()[..., None]
        terms, width = included.shape[-1], order.shape[-1]
        self.cross = problem.gram.gather(-2, order[..., None].expand(-1, -1, -1, terms)) * real[..., None]
        precision = self.cross.gather(-1, order[..., None, :].expand(-1, -1, width, -1)) * real[..., None, :]
        precision.diagonal(dim1=-2, dim2=-1).add_(torch.where(real, self.ridge, 1.0))
        self.factor, self.failed = torch.linalg.cholesky_ex(precision)
        identity = torch.eye(width, dtype=slab.dtype, device=slab.device)
        self.inverse_factor = torch.linalg.solve_triangular(self.factor, identity, upper=False)

    @cached_property
    def whitened(self) -> Tensor:
        """(chains, equations, width, 1): C^-1 L'y."""
        return self.inverse_factor @ (self.problem.moment.gather(-1, self.order) * self.real)[..., None]

    @cached_property
    def residual(self) -> Tensor:
        return self.problem.energy - self.whitened.square().sum((-2, -1))

    def weights(self, shock: Tensor | float = 0.0) -> Tensor:
        """(chains, equations, terms): the posterior mean, plus C^-T shock."""
        gathered = (self.inverse_factor.mT @ (self.whitened + shock))[..., 0]
        return torch.zeros_like(self.problem.moment).scatter_(-1, self.order, gathered) * self.included

    def log_occam(self) -> Tensor:
        """The price of the included terms: (r/2) log slab + sum(log diag C)."""
        log_det = self.factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return log_det.addcmul_(self.included.sum(-1), self.slab.log(), value=0.5)

    def log_evidence(self) -> Tensor:
        value = self.prior.misfit(self.residual, self.problem.rows) - self.log_occam()
        return value.masked_fill(self.failed != 0, -torch.inf)

    def log_bayes_factors(self) -> Tensor:
        """For every term at once: the log evidence with it minus without it, the others held."""
        # An absent term brings its own column. For an included one, a unit column reads off P^-1 and its weight.
        units = self.order[..., None] == torch.arange(self.included.shape[-1], device=self.order.device)
        projected = self.inverse_factor @ torch.where(self.included[..., None, :], units, self.cross)
        length, along = projected.square().sum(-2), (self.whitened * projected).sum(-2)
        spare = (self.problem.gram.diagonal(dim1=-2, dim2=-1) - length).clamp_min_(0).add_(self.ridge)
        pivot = torch.where(self.included, length.reciprocal(), spare)
        gain = torch.where(self.included, along * pivot, self.problem.moment - along).square_().div_(pivot)
        without = self.residual[..., None].addcmul(gain, self.included)
        inside, outside = self.prior.misfit(torch.stack([without - gain, without]), self.problem.rows).unbind()
        return (inside - outside).sub_((pivot / self.ridge).log_(), alpha=0.5)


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
    matrices.diagonal(dim1=2, dim2=3).add_(pad(torch.where(real, steady.ridge, 1.0), (0, 1))[:, :, None])
    cross = _block(problem, (steady.order, steady.real), moving)
    cross = (steady.inverse_factor @ cross.flatten(3)).view(cross.shape)
    for column, row in zip(cross[:, :, :, :, None].unbind(2), cross[:, :, :, None].unbind(2), strict=True):
        matrices.addcmul_(column, row, value=-1)
    factor, failed = torch.linalg.cholesky_ex(matrices.permute(0, 1, 4, 2, 3), upper=True)
    pivots = factor.diagonal(dim1=-2, dim2=-1).mT.contiguous()
    residual = torch.where(failed == 0, pivots[:, :, -1].square(), 0.0)  # a perfect fit can round below zero
    shared = steady.log_occam().addcmul_(real.sum(-1), slab.log(), value=0.5)
    occam = pivots[:, :, :-1].log().sum(2) + shared[..., None]
    return (prior.misfit(residual, problem.rows) - occam).sum(1).nan_to_num(-torch.inf)
