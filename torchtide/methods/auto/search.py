"""One search by moves. A move gives starts for the neighbours of a fit; the search ends when none is in reach."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass

from torch import Generator, Tensor

from torchtide.config import Settings
from torchtide.engine.path.linearised import Linearised, Structure
from torchtide.engine.path.pool import Pool, same_delays
from torchtide.engine.path.problem import Point, Problem
from torchtide.engine.path.refine import Fit, member_cost
from torchtide.engine.plant.joint import PlantFamilies, PlantSet
from torchtide.methods.auto.forms import Forms
from torchtide.methods.auto.neighbours import neighbours
from torchtide.methods.auto.tuning import BUDGET, BUDGET_STEPS, ROUGH
from torchtide.terms.library import Entry

Starts = Iterator[tuple[Problem, list[Point]]]  # each batch is fitted before the next is asked for


@dataclass(frozen=True)
class Move:
    starts: Callable[["Search", list[Fit]], Starts]
    parents: Callable[["Search"], list[Fit]]  # the fits from which it might reach the leader, best first
    key: Callable[[Fit], Hashable]  # it is made once from fits that share this,
    again: float = math.inf  # unless one is better by so many nats
    batch: int = 1
    tolerance: float = ROUGH
    essential: bool = False  # whether it is made even beyond the budget


class Search:
    def __init__(self, forms: Forms, curves: list[Entry], pool: Pool, settings: Settings, rng: Generator) -> None:
        """`curves` are the free curves on offer, in the plain library."""
        self.forms, self.empty, self.curves, self.pool, self.settings, self.rng = (
            forms,
            forms.empty,
            curves,
            pool,
            settings,
            rng,
        )
        self.profile: tuple[Tensor, Tensor] | None = None  # delays, and the last survey's scores at them
        self.plants: list[PlantSet] = []  # best first
        self.plants_cut_short = set[bool]()  # as `cut_short`, for the searches among plants
        self.is_over = False  # whether a move has found that no other can matter
        self.needs_finer_nodes = False
        self.plant_families = PlantFamilies(forms.empty.problem.grid, rng, forms.data.columns)
        self._expanded: dict[int, tuple[Point, Linearised, dict[Structure, float]]] = {}
        self._made: dict[tuple[Move, Hashable], float] = {}
        self._spent = {False: 0.0, True: 0.0}  # by whether the side has a delay

    def expansion(self, fit: Fit) -> tuple[Linearised, dict[Structure, float]]:
        if id(fit.point) not in self._expanded:
            linear = Linearised(fit)
            self._expanded[id(fit.point)] = fit.point, linear, neighbours(linear)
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
            kin = (other for other in found if other.problem is fit.problem)
            if all(not same_delays(fit.problem, fit.lengths, other.lengths) for other in kin):
                found.append(fit)
        return found

    def _wanted(self, move: Move) -> list[Fit]:
        """The fits from which it has not been made, or only when they were much worse."""
        made = ((fit, self._made.get((move, move.key(fit)))) for fit in move.parents(self))
        return [fit for fit, last in made if last is None or fit.log_evidence > last + move.again]

    def _has_budget(self, delayed: bool) -> bool:
        usual = BUDGET + BUDGET_STEPS * member_cost(self.empty.problem, self.empty.point)
        return self._spent[delayed] < self.settings.effort * usual

    def _due(self, move: Move) -> list[Fit]:
        return [fit for fit in self._wanted(move) if move.essential or self._has_budget(bool(fit.delays))][: move.batch]

    def cut_short(self, moves: Sequence[Move]) -> list[bool]:
        """The sides, by whether they have a delay, whose budget ran out while they had moves left."""
        spent = [side for side in (False, True) if not self._has_budget(side)]
        waiting = {bool(fit.delays) for move in moves if spent for fit in self._wanted(move)}
        return sorted(waiting.intersection(spent) | self.plants_cut_short)

    def run(self, moves: Sequence[Move]) -> None:
        """Always the first of the `moves` that is due."""
        while not self.is_over and (due := next(((m, fits) for m in moves if (fits := self._due(m))), None)):
            (move, fits), before = due, self.pool.work.spent
            self._made |= {(move, move.key(fit)): fit.log_evidence for fit in fits}
            for problem, points in move.starts(self, fits):
                self.pool.fit(problem, [point for point in points if self.forms.admits(problem, point)], move.tolerance)
            self._spent[bool(fits[0].delays)] += (self.pool.work.spent - before) * (not move.essential)
