"""Which members of a climb go on, and which of their steps was the best. Every decision is a mask."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtide.engine.path.step import State

MAX_STEPS, _PATIENCE = 25, 5
_HOPELESS = 6.0  # nats behind the leader, beyond what further steps could make up
_FORCED_TOLERANCE = 0.15  # with forcing the evidence is only roughly Laplace's, so its last digits are not worth steps
_SMALLEST_FIELD = 6  # halving stops here


class Tally:
    """All tensors are (members,). Those of a member that has stopped mean nothing, but for its best and its end."""

    def __init__(self, log_prior: Tensor, tolerance: Tensor) -> None:
        self._log_prior, self._tolerance = log_prior, tolerance
        self.best = self.evidence = self._previous = self._highest = torch.full_like(log_prior, -math.inf)
        self._stalls = self._idle = torch.zeros_like(log_prior)  # steps in a row that were stuck, and without a rise
        self.running = self._idle == 0
        self.finished = self.settled = ~self.running

    def note(self, state: State, number: int) -> Tensor:
        """Returns for whom the step began at their best point so far."""
        evidence, self._promise, self._kept, self._gain, self._share = state.report.unbind(1)
        running = self.running & (evidence > -math.inf)
        self._previous, self.evidence = self.evidence, (evidence + self._log_prior).masked_fill_(~running, -math.inf)
        rise, lead, open_gain = self.evidence - self._previous, self.evidence - self.best, self._promise + self._gain
        stuck = ((self._share < 0.2) & (rise < 1)) | (rise.abs() < self._tolerance)
        self._stalls = (self._stalls + 1) * stuck
        near = open_gain < self._tolerance.add(state.forced.any(1), alpha=_FORCED_TOLERANCE)
        settled = near | ((self._stalls >= 2) & (open_gain < 1))
        # While the forcing tightens, each step leaves the equation.
        reached = self.evidence.addcmul(self._promise, self._kept)
        self._idle = (self._idle + 1).masked_fill_((reached > self._highest + _FORCED_TOLERANCE) | (lead > 1), 0)
        self._highest = self._highest.fmax(reached)
        improved = lead + settled > 0
        self.best = self.evidence.where(improved, self.best)
        done = running & (settled | (self._stalls >= 4) | (self._idle >= _PATIENCE) | (number + 1 >= MAX_STEPS))
        self.running, self.finished = running ^ done, self.finished | done
        self.settled = (open_gain < 5).where(done, self.settled)
        return improved

    def prospects(self) -> tuple[Tensor, Tensor]:
        """The evidence that is expected after the last step, and the most that further ones could reach."""
        landed = self.evidence.addcmul(self._promise, (self._share / 2).maximum(self._kept))
        hope = (landed + self._promise).add_(self._gain, alpha=8).add_((landed - self._previous).clamp_min_(0), alpha=2)
        return landed.add_(self._gain, alpha=2), hope


class Race:
    """The members of each field, which follow each other, must keep up with its rival and with their own best."""

    def __init__(self, sizes: Sequence[int], rivals: Tensor) -> None:
        self._rivals, self._largest = rivals, max(sizes)
        self._field = rivals.new_tensor([k for k, size in enumerate(sizes) for _ in range(size)], dtype=torch.long)

    def thin(self, tally: Tally, number: int) -> None:
        """Stops the hopeless, and at every other step the worse half of the rest."""
        (outlook, hope), field = tally.prospects(), self._field
        self._rivals.scatter_reduce_(0, field, tally.evidence, "amax")
        tally.running = running = tally.running & (hope + _HOPELESS > self._rivals[field])
        if number % 2 and number > 1 and self._largest > _SMALLEST_FIELD:
            order = outlook.where(running, -math.inf).argsort(descending=True, stable=True)
            rank = order[field[order].argsort(stable=True)].argsort() - torch.searchsorted(field, field)
            left = torch.zeros_like(field).index_add_(0, field, running.long())[field]
            tally.running = running & (rank < (left // 2).clamp_min(_SMALLEST_FIELD))
