"""Damped Gauss-Newton steps on a batch of starts: the one climb for every posterior with a dense curvature.

Coordinates are standard, so the prior is N(0, I) and a step's length is in its standard deviations.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import torch
from torch import Tensor

from torchtide.model.priors import EDGE

_LONGEST_STEP = 1.0
_SETTLED = 0.03  # nats that a further step promises
_TRUSTED = 0.25  # the share of its promise that a step must keep, for the damping to fall
_FIRST_DAMPING = 1e-2  # of the gradient's length
_STRAIGHT_STEPS = 3  # before a failed step gets a second try from where it landed


@dataclass
class Quadratic:
    """A log posterior to second order, at each of some points."""

    standard: Tensor  # (points, unknowns)
    log_posterior: Tensor  # (points,)
    gradient: Tensor  # (points, unknowns)
    information: Tensor  # (points, unknowns, unknowns): of the data alone

    def take(self, rows: Tensor) -> Self:
        return replace(self, **{name: part[rows] for name, part in vars(self).items()})

    @property
    def precision(self) -> Tensor:
        return self.information + torch.diag_embed(torch.ones_like(self.standard))

    @property
    def log_mass(self) -> Tensor:
        """Laplace's evidence, if these are modes."""
        root, failed = torch.linalg.cholesky_ex(self.precision)
        mass = (self.log_posterior - root.diagonal(dim1=1, dim2=2).log().sum(1)).masked_fill(failed != 0, -math.inf)
        return mass.nan_to_num(-math.inf, -math.inf, -math.inf)

    def step(self, damping: Tensor) -> tuple[Tensor, Tensor]:
        """The step, and the gain that it promises."""
        precision = self.precision
        ridge = torch.diag_embed(damping[:, None].expand_as(self.gradient))
        step = torch.linalg.solve_ex(precision + ridge, self.gradient).result.nan_to_num(0, 0, 0)
        step = step * (_LONGEST_STEP / step.norm(dim=1, keepdim=True)).clamp_max(1)
        return step, ((self.gradient - (precision @ step[..., None])[..., 0] / 2) * step).sum(1)


_Points = TypeVar("_Points", bound=Quadratic)
# From the step's number, the points, what their steps promise and which still climb, to those that should go on.
Pruning = Callable[[int, _Points, Tensor, Tensor], Tensor]


def ascend(expand: Callable[[Tensor], _Points], starts: Tensor, steps: int, prune: Pruning | None = None) -> _Points:
    """Where each start has got to when it has settled, is dropped by `prune`, or has run out of `steps`."""
    here = expand(starts.clamp(1 - EDGE, EDGE - 1))
    damping, running = _FIRST_DAMPING * here.gradient.norm(dim=1), here.log_posterior.isfinite()
    aside, astray = starts.clone(), torch.zeros_like(running)
    for number in range(1, steps + 1 if starts.shape[1] else 0):
        moves, promise = here.step(damping)
        running &= promise > _SETTLED
        running = prune(number, here, promise, running) if prune else running
        if not len(rows := running.nonzero()[:, 0]):  # the one read of the device; masks decide all else
            break
        # In a curved valley a long step lands on the side. One more step from there, and it may be a good one.
        places = torch.where(astray[:, None], aside, here.standard + moves)
        trial = expand(places[rows].clamp(1 - EDGE, EDGE - 1))
        share = ((trial.log_posterior - here.log_posterior[rows]) / promise[rows]).nan_to_num(-1)
        again = (share <= 0) & ~astray[rows] & trial.log_posterior.isfinite() & (number > _STRAIGHT_STEPS)
        astray[rows] = again
        if number > _STRAIGHT_STEPS:
            aside[rows] = trial.standard + trial.step(damping[rows])[0]
        # After a failure, enough damping to halve the step.
        halving = (here.gradient * moves).sum(1)[rows] / moves[rows].square().sum(1)
        raised = torch.where(again, damping[rows], 2 * damping[rows] + halving)
        damping[rows] = torch.where(share > _TRUSTED, damping[rows] / 5, raised)
        better = share > 0
        for name, part in vars(here).items():
            part[rows] = getattr(trial, name).where(better.view(-1, *[1] * (part.dim() - 1)), part[rows])
    return here
