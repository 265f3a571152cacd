"""The course of one delay, from a table of its log likelihood in each stretch at each length.

Three kinds of course are weighed by their evidence: a steady delay, a hidden Markov chain that wanders and jumps, and a
law in the time or in a column.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtide.terms.tree import TIME

_STEADY = 0.75  # the prior probability that it keeps one length
CHANGE_SD = 0.3  # the prior sd of a change, in the unit of its parameter; of a delay, also that of its level
_BLUR = 1.5  # cells of the grid by which each stretch may stray, so that a change of a hundredth counts as none
# Of each chain: how far it wanders over the record, as a share of the delay, and how many jumps it is expected to make.
_CHAINS = ((0.0, 1.0), (0.0, 5.0), (0.1, 0.1), (0.3, 0.1), (1.0, 0.1))
_LAW_POINTS, _LAW_ROUNDS = 15, 3  # of the grid over each of a law's two numbers, and how often it is laid


@dataclass(frozen=True)
class Law:
    """delay = level * exp(slope * z), for a standardised z."""

    log_evidence: float
    shares: Tensor  # (stretches, lengths)
    weights: Tensor  # (pairs,): the posterior of each level and slope
    levels: Tensor
    slopes: Tensor


@dataclass(frozen=True)
class Chain:
    probability_of_change: float
    lengths: Tensor  # an even grid
    shares: Tensor  # (stretches, lengths): the posterior of each stretch
    jumps: Tensor  # (stretches - 1,): the probability of a jump after each
    laws: dict[str, Law]
    gains: dict[str, float]  # in log evidence over a steady delay: of each law, and under "" of the best chain

    @property
    def is_cut_short(self) -> bool:
        """Whether the 95% band of a changing delay reaches, within its blur, an end of the grid other than zero."""
        (low, high), edge = self.quantiles(0.025, 0.975), math.ceil(2 * _BLUR)
        reaches = (high > self.lengths[-1 - edge]) | (low < self.lengths[edge]) & (self.lengths[0] > 0)
        return self.probability_of_change > 0.5 and bool(reaches.any())

    def quantiles(self, *levels: float, sd: float = 0.0) -> Tensor:
        """(levels, stretches), with a further error of this `sd`."""
        spacing = self.lengths[1] - self.lengths[0]
        kernel = _bell(self.lengths[:, None] - self.lengths, math.hypot(sd, float(spacing) / 2))
        totals = (self.shares @ kernel).cumsum(1)
        wanted = totals.new_tensor(levels).expand(len(totals), -1) * totals[:, -1:]
        cells = torch.searchsorted(totals, wanted.contiguous()).clamp(1, len(self.lengths) - 1)
        low, high = totals.gather(1, cells - 1), totals.gather(1, cells)
        return (self.lengths[cells] + spacing * (((wanted - low) / (high - low)).nan_to_num(0).clamp(0, 1) - 0.5)).T


def _bell(apart: Tensor, sd: Tensor | float) -> Tensor:
    return (-0.5 * (apart / sd).square()).clamp_min(-200).softmax(-1)


def forward_backward(first: Tensor, moves: Tensor, likelihoods: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For a batch of chains, with `moves` (chains, from, to) and `likelihoods` (stretches, states).

    Returns the log evidences, the filtered probabilities (stretches, chains, 1, states), and the factors that make
    those the smoothed ones.
    """
    ahead, totals, now = [], [], first.expand(len(moves), 1, -1)
    for row in likelihoods:
        now = now * row
        totals.append(now.sum(2, True))
        ahead.append(now := now / totals[-1])
        now = now @ moves
    behind, reverse = [torch.ones_like(now)], moves.mT.contiguous()
    for row, total in zip(likelihoods.flip(0)[:-1], totals[::-1], strict=False):
        behind.append((behind[-1] * row / total) @ reverse)
    return torch.cat(totals, 1).log().sum((1, 2)), torch.stack(ahead), torch.stack(behind[::-1])


def _law(table: Tensor, lengths: Tensor, z: Tensor, fitted: float, size: float) -> Law:
    """By quadrature, on a grid that closes in on the posterior."""
    spacing, prior = lengths[1] - lengths[0], table.new_tensor([[fitted, 0.0], [CHANGE_SD * size, CHANGE_SD / 2]])
    centre, width, steps = (
        prior[0],
        2.5 * prior[1],
        torch.linspace(-1, 1, _LAW_POINTS, dtype=table.dtype, device=table.device),
    )
    for _ in range(_LAW_ROUNDS):
        pairs, cell = centre + width * torch.cartesian_prod(steps, steps), width * (steps[1] - steps[0])
        places = ((pairs[:, 0] * (z[:, None] * pairs[:, 1]).exp() - lengths[0]) / spacing).clamp(0, len(lengths) - 1)
        cells = places.long().clamp_max(len(lengths) - 2)
        scores = torch.lerp(table.gather(1, cells), table.gather(1, cells + 1), places - cells).sum(0)
        scores += (-0.5 * ((pairs - prior[0]) / prior[1]).square() + (cell / prior[1] / math.tau**0.5).log()).sum(1)
        weights = scores.softmax(0)
        centre = weights @ pairs
        width = (4 * (weights @ (pairs - centre).square()).sqrt()).maximum(1.5 * cell).minimum(width)
    shares = torch.zeros_like(table).scatter_add_(1, places.round().long(), weights.expand(len(table), -1))
    return Law(float(scores.logsumexp(0)), shares, weights, *pairs.T)


def follow(table: Tensor, lengths: Tensor, fitted: float, size: float, drivers: Mapping[str, Tensor]) -> Chain:
    """`table` is (stretches, lengths). The prior is centred on the `fitted` delay, and has the scale `size`.

    `drivers` are standardised values of each stretch, of which the delay may be a function. One of them is the time.
    """
    count, apart, spacing = len(table), lengths - lengths[:, None], float(lengths[1] - lengths[0])
    likelihoods = table.softmax(1) @ _bell(apart, _BLUR * spacing) + 1e-30
    table, first = likelihoods.log(), _bell(lengths - fitted, CHANGE_SD * size)
    steady = first.log() + table.sum(0)

    wander, expected = table.new_tensor(_CHAINS).T[..., None, None]
    leaps = _bell(apart, CHANGE_SD * size) * apart.abs()  # a jump of no size is none
    chance = (expected / count).clamp_max(0.5)
    leaps = chance * leaps / leaps.sum(1, True)
    moves = leaps + (1 - chance) * _bell(apart, (wander * size / math.sqrt(count)).clamp_min(1e-3 * spacing))
    evidences, ahead, behind = forward_backward(first, moves, likelihoods)
    later = (behind * likelihoods[:, None, None])[1:, :, 0].transpose(0, 1)
    jumps, total = (((ahead[:-1, :, 0].transpose(0, 1) @ kernel) * later).sum(2) for kernel in (leaps, moves))

    laws = {name: _law(table, lengths, z, fitted, size) for name, z in drivers.items()}
    odds = [1.0] * len(_CHAINS) + [1.0 if name == TIME else 1 / (len(laws) - 1) for name in laws]
    priors = table.new_tensor([_STEADY, *((1 - _STEADY) * share / sum(odds) for share in odds)])
    gains = torch.cat([steady.logsumexp(0)[None], evidences, table.new_tensor([w.log_evidence for w in laws.values()])])
    gains = gains - gains[0]
    weights, chains = (priors.log() + gains).softmax(0), slice(1, 1 + len(_CHAINS))
    shares = [
        steady.softmax(0).expand(count, -1),
        *(ahead * behind)[:, :, 0].unbind(1),
        *(w.shares for w in laws.values()),
    ]
    # A chain that only jumps may happen not to.
    still = ((count - 1) * (1 - chance).log().flatten() - gains[chains]).clamp_max(0).exp() * (wander.flatten() == 0)
    return Chain(
        probability_of_change=float((1 - weights[0] - weights[chains] @ still).clamp(0, 1)),
        lengths=lengths,
        shares=(weights[:, None, None] * torch.stack(shares)).sum(0),
        jumps=weights[chains] @ (jumps / total),
        laws=laws,
        gains={"": float(gains[chains].max())} | dict(zip(laws, gains[chains.stop :].tolist(), strict=True)),
    )
