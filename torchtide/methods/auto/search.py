"""The search: one queue of moves, and one budget.

A move proposes the neighbours of some fitted models, and a scorer gives them their evidence. The search always makes
the first move in the queue that is due, and ends when none is.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import Any, Generic, TypeVar

from torch import Generator, Tensor

from torchtide.data.signals import Signal
from torchtide.engine.outcome import Monitor
from torchtide.engine.path.family import Family
from torchtide.engine.path.linearised import Linearised, Structure
from torchtide.engine.path.pool import Pool, same_delays
from torchtide.engine.path.problem import Point, Problem
from torchtide.engine.path.refine import Fit
from torchtide.engine.plant.joint import PlantFamily, PlantSet
from torchtide.lockstep import in_lockstep
from torchtide.methods.auto.chains import visited_structures
from torchtide.methods.auto.forms import Forms
from torchtide.methods.auto.plants.scorer import PlantScorer
from torchtide.methods.auto.scorers import EquationScorer, Scored, Scorer
from torchtide.methods.auto.setup import Setup
from torchtide.methods.auto.tuning import ROUGH, ROUGH_REACH
from torchtide.methods.links.scorer import LinkScorer
from torchtide.methods.space import Space
from torchtide.model.form import Form
from torchtide.terms.library import Library

Starts = Iterator[tuple[Problem, list[Point]]]  # batches of equations
Joint = Fit | PlantSet  # a model of all outputs, by any scorer of the mixture,
JointFamily = Family | PlantFamily  # and its share of that
_Parent = TypeVar("_Parent", bound=Scored)


def signals_of(member: JointFamily) -> Sequence[Signal]:
    """Of the last record."""
    source = (member.end or member.linear).problem if isinstance(member, Family) else member.plants[0].experiment
    return source.signals[-1]


@dataclass(frozen=True)
class Move(Generic[_Parent]):
    starts: Callable[["Search", list[_Parent]], Iterator[Any]]  # each batch is scored before the next is asked for
    parents: Callable[["Search"], list[_Parent]]  # the models from which it might reach the leader, best first
    key: Callable[[_Parent], Hashable]  # it is made once from the models that share this,
    again: float = math.inf  # unless one is better by so many nats
    batch: int = 1  # of parents
    tolerance: float = ROUGH
    essential: bool = False  # whether it is made even beyond the budget
    share: float = 1.0  # of the budget, after which it is no longer made. Under one, the verdict does not wait for it
    scorer: Callable[["Search"], Scorer[Any, Any]] = attrgetter("equations")
    series: Callable[[_Parent], Hashable] = lambda _: None  # it is made side by side for parents that differ in this


class Search:
    # Of joint equations and plants, once `open` has been called:
    setup: Setup
    forms: Forms
    empty: Fit  # the equation with no terms
    pool: Pool
    equations: EquationScorer
    profile: tuple[Tensor, Tensor] | None  # delays, and the last survey's scores at them

    def __init__(self, space: Space, library: Library | None, rng: Generator, monitor: Monitor) -> None:
        self.space, self.settings, self.library, self.rng, self.monitor = space, space.settings, library, rng, monitor
        self.links, self.plants = LinkScorer(space, space.links, monitor), PlantScorer()
        self.is_open = False
        self.is_over = False  # whether a move has found that no other can matter
        self._made: dict[Hashable, float] = {}
        self._spent = defaultdict[Hashable, float](float)  # by account, as a share of its allowance
        self._before: dict[Hashable, float] = {}  # the moves that were made before it opened

    def _begin(self, setup: Setup) -> None:
        self.setup, self.forms, self.empty, self.is_open = setup, setup.forms, setup.forms.empty, True
        self.pool = Pool(lambda fit: self.monitor.fitted(fit.log_evidence, fit.lengths, len(fit.point.weights)))
        self.equations, self.plants = (
            EquationScorer(self.forms, self.pool),
            PlantScorer.beside_equations(self.forms, self.rng),
        )
        self.profile, self._expanded = None, dict[int, tuple[Point, Linearised, dict[Structure, float]]]()
        self._spent.clear()

    def open(self, longest_step: float = math.inf) -> None:
        """Begins with joint equations and plants, or begins them anew, on nodes that are at most so far apart."""
        assert self.library
        self._before = self._before if self.is_open else self._made
        self.monitor.stage("smoothing")
        self._begin(Setup.of(self.space, self.library, longest_step))
        self.monitor.stage("searching")
        self._made = dict(self._before)
        if not self.library.required:
            self.pool.add(self.empty)

    def of_one_fit(self, fit: Fit) -> "Search":
        """As if nothing else had been found."""
        alone = Search(self.space, self.library, self.rng, Monitor())
        alone._begin(self.setup.for_another_mixture())
        alone.profile = self.profile
        alone.pool.add(fit)
        return alone

    @property
    def models(self) -> list[Joint]:
        return [*self.pool.fits, *self.plants.sets]

    def family_of(self, model: Joint, log_weight: float, share: float = 0.0) -> JointFamily:
        """Of that model alone. `share` is its weight over the leader's."""
        if isinstance(model, Fit):
            return Family(linear := Linearised(model, rivals=False), {linear.anchor: log_weight})
        return self.plants.families.of(model, log_weight, share)

    @property
    def evidence_of_links(self) -> float:
        """On the scale of the fits. Those of one stretch of long data cannot be compared with it."""
        offset = self.empty.problem.model.log_prior_total - self.forms.smoothed(Form()).log_constant
        return self.links.log_evidence + offset if self.setup.is_one_stretch else -math.inf

    def expansion(self, fit: Fit) -> tuple[Linearised, dict[Structure, float]]:
        if id(fit.point) not in self._expanded:
            linear = Linearised(fit)
            self._expanded[id(fit.point)] = fit.point, linear, visited_structures(self.rng, linear)
        return self._expanded[id(fit.point)][1:]

    def leaders(self, reach: float = math.inf) -> list[Fit]:
        """The best fit with a delay and the best without, as far as they are within `reach` nats of the better."""
        fits = [
            fit for fit in self.pool.fits if fit.point.weights and fit.log_evidence > self.pool.best_evidence - reach
        ]
        return fits[:1] + [fit for fit in fits if bool(fit.delays) != bool(fits[0].delays)][:1]

    def modes(self, reach: float) -> list[Fit]:
        """The best fit of each form at each delay, within `reach` nats of the leader."""
        found, floor = list[Fit](), self.pool.best_evidence - reach
        for fit in (fit for fit in self.pool.fits if fit.point.weights and fit.log_evidence > floor):
            kin = (other for other in found if other.problem.model is fit.problem.model)
            if all(not same_delays(fit.problem, fit.lengths, other.lengths) for other in kin):
                found.append(fit)
        return found

    def _wanted(self, move: Move[Any]) -> list[Any]:
        """The parents from which it has not been made, or only when they were much worse."""
        made = ((parent, self._made.get((move.starts, move.key(parent)))) for parent in move.parents(self))
        return [parent for parent, last in made if last is None or parent.log_evidence > last + move.again]

    def _can_afford(self, move: Move[Any], parent: Scored) -> bool:
        return move.essential or self._spent[move.scorer(self).account(parent)] < move.share * self.settings.effort

    def _due(self, move: Move[Any]) -> list[list[Any]]:
        """The parents of each series."""
        due = defaultdict[Hashable, list[Any]](list)
        for parent in (parent for parent in self._wanted(move) if self._can_afford(move, parent)):
            due[move.series(parent)].append(parent)
        return [parents[: move.batch] for parents in due.values()]

    def cut_short(self, moves: Sequence[Move[Any]]) -> list[bool]:
        """The hypotheses (a delay, or none) whose budget ran out while they had moves left."""
        waiting = ((move, parent) for move in moves if move.share == 1 for parent in self._wanted(move))
        unmade = (parent for move, parent in waiting if not self._can_afford(move, parent))
        return sorted({bool(parent.lengths) for parent in unmade if not self._trails_a_plant(parent)})

    def leaves_ties(self, moves: Sequence[Move[Any]]) -> bool:
        """Whether runners-up are left, for which the verdict does not wait."""
        return any(self._wanted(move) for move in moves if move.share < 1)

    def _trails_a_plant(self, parent: Scored) -> bool:
        """An equation far behind a plant with the same verdict does not speak for that verdict, finished or not."""
        alike = (plant for plant in self.plants.sets if bool(plant.lengths) == bool(parent.lengths))
        return isinstance(parent, Fit) and any(one.log_evidence > parent.log_evidence + ROUGH_REACH for one in alike)

    def _make(self, move: Move[Any], parents: list[Any]) -> None:
        scorer = move.scorer(self)
        before = scorer.spent(parents[0])
        self._made |= {(move.starts, move.key(parent)): parent.log_evidence for parent in parents}
        for batch in move.starts(self, parents):
            scorer.score(batch, move.tolerance)
        if not move.essential:
            self._spent[scorer.account(parents[0])] += (scorer.spent(parents[0]) - before) / scorer.allowance

    def run(self, moves: Sequence[Move[Any]]) -> None:
        while not self.is_over and (due := next(((m, parents) for m in moves if (parents := self._due(m))), None)):
            in_lockstep([partial(self._make, due[0], parents) for parents in due[1]])
