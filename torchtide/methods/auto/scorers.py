"""What the search asks of an engine, and the scorer of equations with a latent path."""

from collections.abc import Hashable
from typing import Protocol, TypeVar

from torchtide.engine.path.pool import Pool
from torchtide.engine.path.problem import Point, Problem
from torchtide.engine.path.refine import Fit, member_cost
from torchtide.methods.auto.forms import Forms
from torchtide.methods.auto.tuning import BUDGET, BUDGET_STEPS


class Scored(Protocol):
    """A model with its evidence."""

    @property
    def log_evidence(self) -> float: ...

    @property
    def lengths(self) -> list[float]:
        """Of its delays."""


_Batch = TypeVar("_Batch", contravariant=True)
_Parent = TypeVar("_Parent", bound=Scored, contravariant=True)


class Scorer(Protocol[_Batch, _Parent]):
    """Fits proposed models a batch at a time, and keeps them with their evidence."""

    allowance: float  # how much one account may spend at an effort of one, in units of the scorer's own

    def spent(self, parent: _Parent) -> float:
        """So far, on the series of this model."""

    def score(self, batch: _Batch, tolerance: float) -> None:
        """`tolerance` is in nats of evidence."""

    def account(self, parent: _Parent) -> Hashable:
        """What pays for the neighbours of this model. Models with a delay and without never share an account."""


class EquationScorer:
    def __init__(self, forms: Forms, pool: Pool) -> None:
        self.forms, self.pool = forms, pool
        self.allowance = BUDGET + BUDGET_STEPS * member_cost(forms.empty.problem, forms.empty.point)

    def score(self, batch: tuple[Problem, list[Point]], tolerance: float) -> None:
        problem, points = batch
        self.pool.fit(problem, [point for point in points if self.forms.admits(problem, point)], tolerance)

    def spent(self, parent: Fit) -> float:
        return self.pool.work.spent

    def account(self, parent: Fit) -> Hashable:
        return bool(parent.delays)
