"""Which equations get an exact fit: those of a survey, then whatever each good fit suggests."""

import math
from dataclasses import replace

import torch
from torch import Generator, Tensor

from torchtide.engine.path.linearised import Linearised, Structure
from torchtide.engine.path.problem import SHORT, Point, Problem
from torchtide.engine.path.refine import Fit, member_cost, refine
from torchtide.engine.path.starts import loosen, regressor_error
from torchtide.methods.auto.neighbours import neighbours
from torchtide.methods.auto.pool import Pool, imitates_a_lag, same_delays, same_equation
from torchtide.methods.auto.screening import (
    DOUBT_PER_TERM,
    IN_REACH,
    REFINED,
    ROUGH,
    SURVEY_REACH,
    WORTH_A_FIT,
    screen,
    spread_out,
)
from torchtide.methods.auto.selection import Proposal
from torchtide.methods.auto.survey import Scanned, Survey

_PEAKS = 14
_PALE = 0.4  # memory under which forcing may as well be white
_HEAD_START = 5  # steps
_PARENTS, _CHILDREN = 6, 3  # fits whose neighbours are tried in one round, and how many of each
_ROUNDS, _SURVEYS, _POLISHED = 10, 3, 3
# A survey's forcing, in regressor errors. The smoother also rounds off what is sharp, which that error leaves out.
_SMOOTHER_ERROR, _LEADER_ERROR = 5.0, 0.25
_PARENT_REACH = 25.0  # nats behind a complete equation within which other delays are still climbed
_BUDGET, _BUDGET_STEPS = 1e6, 300  # of one stage: a fixed amount of work, and steps of the leader's size
_EXPANSION_WORK, _SURVEY_WORK = 15e3, 1e5


class Search:
    """Searches one model. Several searches may share a pool, and so a leader."""

    def __init__(self, problem: Problem, pool: Pool, rng: Generator, budget_bytes: float) -> None:
        self.problem, self.pool, self.rng, self.memory = problem, pool, rng, budget_bytes
        self.coloured = False
        self.profile: tuple[Tensor, Tensor] | None = None  # delays, and the last survey's scores at them
        self.survey: Survey | None = None
        self._expanded: dict[int, tuple[Point, Linearised, dict[Structure, float]]] = {}
        self._began = pool.work.spent

    @property
    def fits(self) -> list[Fit]:
        return [fit for fit in self.pool.fits if fit.problem is self.problem]

    @property
    def out_of_budget(self) -> bool:
        """Where no equation is exact, rivals are endless. Past this much work, only the leader is improved."""
        size = member_cost(self.problem, next(iter(self.fits)).point if self.fits else self.problem.smooth)
        return self.pool.work.spent - self._began > _BUDGET + _BUDGET_STEPS * size

    def _grids(self, survey: Survey, reference: Point) -> list[tuple[dict[int, Tensor], list[int]]]:
        """Rows of delays to survey, and the slots that vary in them. Each delay is sought beside the others."""
        model, held = self.problem.model, self.problem.delays(reference)
        slots = range(1, self.problem.library.delay_count + 1)
        known = {s: prior.value(0) for s in slots if not (prior := model.priors[model.lags[s - 1].name]).width}
        held, free = held | known, [slot for slot in slots if slot not in known]
        unused, grids = [slot for slot in free if slot not in held], []
        for slot in [slot for slot in free if slot in held] + unused[:1]:
            axis = survey.delay_grid(slot)
            grids.append(({s: torch.full_like(axis, d) for s, d in held.items()} | {slot: axis}, [slot]))
        # On a nearly periodic record, the best single delay can be an alias that belongs to no good pair.
        if len(unused) > 1 and not reference.weights and (pairs := survey.pairs((unused[0], unused[1]), held)):
            grids.append((pairs, unused[:2]))
        return grids + [({s: reference.path.new_tensor([d]) for s, d in known.items()}, [])] * bool(known)

    def _survey_from(self, fit: Fit | None, least: float = 0.0, timed: bool = False) -> Survey:
        problem, reference = self.problem, fit.point if fit else self.problem.smooth
        forcing = regressor_error(problem) * (_LEADER_ERROR if fit else _SMOOTHER_ERROR)
        if fit:
            forcing = forcing + reference.forcing.variance() * forcing.new_tensor(fit.forced)
        timed = timed or any(term in problem.model.seasonal for _, term in reference.weights)
        self.survey = Survey(problem, reference, forcing, self.memory, least, timed)
        return self.survey

    def explore(self, fit: Fit | None, timed: bool = False) -> None:
        """Survey the whole range from the path of a fit, or at first from the smoother's.

        On a fixed path, (x - x_tau) / tau explains any slow motion, and would hide every longer delay. Where such a
        difference leads, the longer delays get a survey of their own.
        """
        reference, short = fit.point if fit else self.problem.smooth, SHORT * self.problem.radian
        scanned = self._scan(survey := self._survey_from(fit, 0.0, timed), reference)
        if self.profile and short < self.profile[0][-1] and survey.leads_with_a_difference(scanned, short):
            (delays, scores), beyond = self.profile, self._survey_from(fit, short, timed)
            further = self._scan(beyond, reference)
            (longer, own), below = self.profile, delays < self.profile[0][0]
            self.profile = torch.cat([delays[below], longer]), torch.cat([scores[below].clamp_max(own[0]), own])
            self._screen(self._proposals(beyond, further) + beyond.propose(self.rng, {}))
            if not self._decisive():
                self._screen(self._proposals(survey, scanned))
        else:
            self._screen(self._proposals(survey, scanned) + survey.propose(self.rng, {}))

    def _scan(self, survey: Survey, reference: Point) -> list[Scanned]:
        self.pool.work.spent += _SURVEY_WORK
        scanned, used = [], len(self.problem.delays(reference))
        for rows, slots in self._grids(survey, reference):
            scanned.append(Scanned(rows, slots, survey.scores(rows) if slots else reference.path.new_zeros(1, 2)))
            if len(slots) == 1 and (len(rows) <= max(used, 1) or not self.profile):
                self.profile = rows[slots[0]], scanned[-1].scores.amax(1)
        return scanned

    def _proposals(self, survey: Survey, scanned: list[Scanned]) -> list[Proposal]:
        proposals = []
        for rows, slots, scores in scanned:
            if peaks := survey.peaks(rows, scores, _PEAKS) if slots else [0]:
                best = survey.sharpen({slot: values[peaks] for slot, values in rows.items()}, slots)
                proposals += survey.propose(self.rng, best)
        return proposals

    def without_delay(self) -> None:
        """Only the equations that have no delay: a cheap test of a model."""
        self._screen(self._survey_from(None).propose(self.rng, {}))
        self.climb()

    def _screen(self, proposals: list[Proposal]) -> None:
        ranked = sorted(proposals, key=lambda proposal: -proposal.score)
        first = [proposal for proposal in ranked if proposal.point.weights.keys() == ranked[0].point.weights.keys()]
        if (
            len(first) < len(ranked)
            and not self.pool.complete
            and self._stands_out(self.problem.delays(first[0].point))
        ):
            screen(
                self.problem, self.pool, first, self.coloured
            )  # if that leaves only noise, few others are worth a step
        screen(self.problem, self.pool, ranked, self.coloured)

    def expansion(self, fit: Fit) -> tuple[Linearised, dict[Structure, float]]:
        if id(fit.point) not in self._expanded:
            linear = Linearised(fit)
            self._expanded[id(fit.point)] = fit.point, linear, neighbours(linear)
            self.pool.work.spent += _EXPANSION_WORK
        return self._expanded[id(fit.point)][1:]

    def _parents(self) -> list[Fit]:
        """The best fit at each delay, as far as it is new and within reach."""
        fits, families = self.fits, list[list[float]]()
        doubt = DOUBT_PER_TERM * len(fits[0].point.weights) if fits else 0.0
        floor, parents = self.pool.bar - max(_PARENT_REACH * (1 if self.pool.complete else 1.5), doubt), list[Fit]()
        for fit in fits[:1] + [fit for fit in fits[1:] if fit.log_evidence > floor and not self.out_of_budget]:
            delays = [*fit.delays.values()]
            if fit.point.weights and not any(same_delays(self.problem, delays, other) for other in families):
                families.append(delays)
                parents += [fit] * (id(fit.point) not in self._expanded)
        return parents[:_PARENTS]

    def _children(self, fit: Fit, count: int, floor: float) -> list[Point]:
        """New starts among the structures that are predicted to pass `floor`; and the other past."""
        problem, (linear, predicted) = self.problem, self.expansion(fit)
        wanted = [structure for structure, value in predicted.items() if structure != linear.anchor and value > floor]
        children: list[Point] = []
        for structure, (point, near) in zip(wanted, linear.points(wanted[: 6 * count]) if wanted else (), strict=False):
            if not fit.leaves_only_noise and structure != wanted[0] and imitates_a_lag(problem, point):
                continue
            promised = predicted[structure] if fit.exact else -math.inf
            if len(children) < count and point.weights and self.pool.admit(problem, point, promised):
                close = near and linear.is_faithful(structure) and len({*structure} ^ {*linear.anchor}) <= 2
                children.append(point if close else loosen(problem, point, point.coloured, gently=True))
        if (
            fit.delays and fit.log_evidence > self.pool.bar - 2 * IN_REACH
        ):  # a wrong past must not be patched with terms
            other = problem.with_equation(fit.point, fit.point.weights, fit.point.standard, not fit.point.lead)
            if self.pool.admit(problem, other):
                children.append(other if other.lead else loosen(problem, other, other.coloured, gently=True))
        return children

    def _sharing_the_lead(self) -> list[Point]:
        """A long delay may win only by skipping a start that no equation fits. Let its rivals skip it too."""
        leader = self.pool.leader
        rivals = [f.point for f in self.fits if f.point.weights and f.point.lead < leader.point.lead - 3]
        skipping = [replace(point, lead=leader.point.lead, skip=leader.point.lead) for point in rivals[:2]]
        return [] if leader.exact else [point for point in skipping if self.pool.admit(self.problem, point)]

    def climb(self) -> None:
        """At each delay, change terms for as long as the evidence rises."""
        for _ in range(_ROUNDS):
            points = self._sharing_the_lead() if self.fits else []
            for fit in self._parents():
                # The further behind a fit is, the more a step must promise.
                points += self._children(fit, _CHILDREN, fit.log_evidence + (self.pool.bar - fit.log_evidence) / 10 - 1)
            if not points and not self._parents():
                return
            self.pool.fit(self.problem, points, ROUGH)

    def polish(self) -> None:
        """Finish the fits that will carry weight, and fit the rivals that they predict."""
        for _ in range(_ROUNDS):
            leader, floor = self.pool.leader, self.pool.bar - WORTH_A_FIT
            near = [fit for fit in self.fits if fit.log_evidence > floor and fit.point.weights]
            points = [fit.point for fit in near[:REFINED] if not fit.finished]
            points += [
                p
                for rank, fit in enumerate(near[:_POLISHED])
                for p in self._children(fit, 2 * _CHILDREN if rank else 3 * _CHILDREN, floor)
            ]
            self.pool.fit(self.problem, points)
            if self.pool.bar < leader.log_evidence + 1:
                return
            self.climb()

    def _survey_until_steady(self) -> None:
        """A better equation gives a better path, and that a better survey."""
        for _ in range(_SURVEYS + self.problem.library.delay_count - 1):
            leader = next((fit for fit in self.fits if fit.point.weights), None)
            if leader is None or leader.log_evidence < self.pool.bar - 3 * IN_REACH:
                return
            self.explore(leader)
            self.climb()
            best = self.fits[0]
            if best.log_evidence < leader.log_evidence + 1 or same_equation(best, leader) or self.out_of_budget:
                return

    def _stands_out(self, delays: dict[int, float]) -> bool:
        """Whether one delay is sought, and the survey saw nothing near the peak at this one."""
        if not self.profile or not len(delays) == self.problem.library.delay_count == 1:
            return False
        (axis, scores), (delay,) = self.profile, delays.values()
        away = (axis - delay).abs() > 3 * self.problem.resolution
        return bool(away.any()) and bool(scores[away].max() < scores.max() - 2 * SURVEY_REACH)

    def _decisive(self) -> bool:
        return self.pool.complete and self._stands_out(self.pool.leader.delays)

    def run(self) -> None:
        """With white forcing."""
        self._began = self.pool.work.spent
        if self.problem.library.allowed:
            self.explore(None)
            self.climb()
            if not self._decisive():
                self._survey_until_steady()
        # Sines can follow any cycle at any delay, so they are surveyed only now.
        if self.problem.model.seasonal:
            if self.pool.complete and self.survey:
                self.survey.select.timed = True
                self._screen(self.survey.propose(self.rng, {}))
                self.survey.select.timed = False
            else:
                self.explore(None, timed=True)
            self.climb()
            if any(term in self.problem.model.seasonal for _, term in self.pool.leader.point.weights):
                self._survey_until_steady()

    def try_shorter(self) -> None:
        """On a cycle, the best delayed equation may be an alias of one with a shorter delay."""
        best = next((fit for fit in self.fits if fit.delays), None)
        if best and len(best.delays) == 1 and best.point.lead and best.log_evidence > self.pool.bar - IN_REACH:
            # The fit's own path follows no equation where the long delay has no past, so the smoother's must serve.
            survey = Survey(
                self.problem, self.problem.smooth, regressor_error(self.problem) * _SMOOTHER_ERROR, self.memory
            )
            points = survey.aliases(best.point, _CHILDREN, longer=False)
            self.pool.fit(
                self.problem, [point for point in points if self.pool.admit(self.problem, point, math.inf)], ROUGH
            )
            self.climb()

    def try_standard(self, points: list[Point]) -> None:
        """Starts that no survey has vouched for take some steps before they must race."""
        fits = filter(None, refine(self.problem, points, work=self.pool.work, steps=_HEAD_START, tolerance=ROUGH))
        for fit in self.pool.fit(self.problem, [fit.point for fit in fits], ROUGH)[:_CHILDREN]:
            self.pool.fit(self.problem, self._children(fit, 2, fit.log_evidence), ROUGH)

    def start_from(self, points: list[Point]) -> None:
        """Without a survey, for a model that differs little from one that has been searched."""
        self._began = self.pool.work.spent
        self.pool.fit(self.problem, [point for point in points if self.pool.admit(self.problem, point)], ROUGH)
        self.climb()

    def colour(self) -> None:
        """Real forcing is smooth. Unless that is modelled, a short delay would pass for it."""
        self.coloured, self._began = True, self.pool.work.spent
        white = [(fit.log_evidence, fit.point) for fit in self.fits if fit.point.weights and not fit.point.coloured]
        points = [loosen(self.problem, point, True) for point in spread_out(self.problem, white, REFINED, math.inf)]
        self.pool.fit(self.problem, [point for point in points if self.pool.admit(self.problem, point)])
        self.climb()
        if not self.pool.complete and not self.out_of_budget:
            self._survey_until_steady()
        self.bleach()

    def bleach(self) -> None:
        """Where the forcing is none, or white after all, there is no memory to pay for."""
        near = [fit for fit in self.fits if fit.point.coloured and fit.log_evidence > self.pool.bar - IN_REACH]
        pale = [fit.point for fit in near if fit.exact or fit.point.forcing.memory.abs().max() < _PALE]
        white = [replace(p, forcing=replace(p.forcing, memory=0 * p.forcing.memory), coloured=False) for p in pale]
        self.pool.fit(self.problem, [point for point in white[:REFINED] if point.weights])
