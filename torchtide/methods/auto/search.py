"""Which equations get an exact fit: the scan's peaks, then whatever each fit suggests."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchtide.methods.auto.linearised import Linearised, Structure
from torchtide.methods.auto.model import Model, Problem
from torchtide.methods.auto.parameters import Parameters
from torchtide.methods.auto.propose import propose
from torchtide.methods.auto.refine import Fit, refine
from torchtide.methods.auto.scan import Scanner, Start, loosen
from torchtide.methods.auto.starts import find_starts, is_short, same_delays
from torchtide.methods.auto.weak_delay import weak_delay_starts

_SCAN_REACH = 40.0
_CLIMB_STEPS = 8
_VAGUE_DELAY_COST = 5.0  # in full within two standard deviations of zero, and gone at four
_STEP_CELLS = 1e6  # a step on a band of this much arithmetic takes twice as long as a small one
_STEPS = 170  # of Gauss-Newton, for white and again for smooth forcing
_AS_GOOD = 3.0  # nats
_IN_REACH = 12.0  # nats behind the leader, within which a fit is worth more work


def misses_signal(problem: Problem, fit: Fit) -> Tensor:
    """(states,): whether a fit calls noise what the smoother saw as signal, as with a misshapen cycle."""
    count, dof = problem.observations.count, problem.smooth_dof
    share = dof / (count - dof).clamp_min(1)
    spread = (share / (2 * count)).sqrt()
    # On a signal smoother than its prior, a smoother of order m takes up to share / 4m off the log noise. Ours has 3.
    allowance = 4 * spread + share / 12 + 0.002
    return (fit.model.log_noise - problem.smooth.log_noise > allowance) & (dof < 0.4 * count)


class Search:
    """`fits` holds the best fit of each equation tried: its terms, its delays' mode and its kind of past."""

    def __init__(self, problem: Problem, budget_bytes: float, report: Callable[[Fit], None]) -> None:
        self.problem, self.budget, self.report = problem, budget_bytes, report
        self.fits: list[Fit] = []
        self.scanner = Scanner(problem, problem.smooth.path, budget_bytes)
        forcing = problem.smooth.forcing
        bounded = replace(forcing, memory=forcing.memory.clamp(*forcing.memory.new_tensor(problem.memory_bounds)))
        idle = refine(problem, replace(problem.smooth, forcing=bounded), tolerance=3.0)
        self.idle_evidence = idle.log_evidence if idle else -math.inf
        if idle and not problem.library.required:
            self.fits.append(idle)
        self._tried: list[Model] = []
        self._tuned: list[tuple[float, ...]] = []
        self._climbed: list[Model] = []
        self._coloured, self._steps = False, 0.0

    @property
    def leader(self) -> Fit:
        return max(self.fits, key=lambda fit: fit.log_evidence)

    @property
    def _bar(self) -> float:
        return self.leader.log_evidence if self.fits else -math.inf

    @property
    def complete(self) -> bool:
        """Whether the leading equation leaves nothing but noise, in its best fit or in one that is as good."""
        return any(
            fit.exact
            and fit.log_evidence > self._bar - _AS_GOOD
            and self.same_equation(fit.model, self.leader.model)
            and not misses_signal(self.problem, fit).any()
            for fit in self.fits
        )

    @property
    def _tired(self) -> bool:
        """Where no equation is exact, rivals are endless. Past this much work, only the leader is improved."""
        return self._steps > _STEPS

    def same_equation(self, first: Model, second: Model) -> bool:
        if len(first.weights) != len(second.weights) or not same_delays(self.problem, first.delays, second.delays):
            return False
        return set(self.problem.by_length(first).values()) == set(self.problem.by_length(second).values())

    def _same(self, first: Model, second: Model) -> bool:
        alike = (first.lead == 0) == (second.lead == 0) and first.coloured == second.coloured
        return alike and self.same_equation(first, second)

    def fit(self, model: Model | None, promised: float = -math.inf, patient: bool = False) -> Fit | None:
        """Refine a model. A `patient` fit is finished even if it trails.

        An equation gets a second and third try only from a new start, if its fit fell well short of `promised`.
        """
        if model is None:
            return None
        tries = [tried for tried in self._tried if self._same(model, tried)]
        earlier = next((fit for fit in self.fits if self._same(model, fit.model)), None)
        spent = len(tries) >= 3 or (promised < math.inf and any(tried.weights == model.weights for tried in tries))
        if (tries or earlier) and (spent or promised < (earlier.log_evidence if earlier else self._bar) + _AS_GOOD):
            return earlier
        if not self.problem.library.required <= model.weights.keys():
            return None
        self._tried.append(model)
        fit = refine(self.problem, model, -math.inf if patient else self._bar)
        side = (self.problem.grid.rows_without_past(model.delays) + 6) * len(model.log_noise)
        self._steps += (fit.steps if fit else 1) * (
            1 + model.path.numel() * side**2 / _STEP_CELLS / len(model.log_noise) ** 3
        )
        if fit is None or self._delays_collide(fit.model):
            return None
        fit = replace(fit, log_evidence=fit.log_evidence - self._vagueness(fit))
        twin = next((other for other in self.fits if self._same(fit.model, other.model)), None)
        if twin and twin.log_evidence >= fit.log_evidence - 0.01 + 0.5 * (fit.settled > twin.settled):
            return twin
        self.fits = [other for other in self.fits if other is not twin] + [fit]
        self.report(fit)
        return fit

    def _vagueness(self, fit: Fit) -> float:
        """A price for each delay that cannot be told from zero.

        Such an equation is the undelayed one in disguise, and its many disguises would outvote the plain one.
        """
        parameters, variances = Parameters(self.problem, fit.model), fit.covariance.diagonal().tolist()
        clarities = [
            parameters.values[i] / (parameters.units[i] * math.sqrt(variances[i])) for i in parameters.delay_part
        ]
        return sum(_VAGUE_DELAY_COST * min(max(2 - clarity / 2, 0), 1) for clarity in clarities)

    def _delays_collide(self, model: Model) -> bool:
        """Two delays this close are one delay and its derivative."""
        ordered = sorted(model.delays)
        unknown = set(ordered) - set(self.problem.known_delays)
        return bool(unknown) and any(
            b - a < self.problem.grid.step / 2 for a, b in zip(ordered, ordered[1:], strict=False)
        )

    def climb(self, fit: Fit | None) -> Fit | None:
        """Change terms for as long as the evidence rises and the leader is within reach."""
        for _ in range(_CLIMB_STEPS):
            if fit is None or any(fit.model is model for model in self._climbed):
                break
            self._climbed.append(fit.model)
            near = fit.log_evidence > self._bar - _IN_REACH
            if self._tired and fit.log_evidence < self._bar - _IN_REACH / 2:
                break
            if near and not fit.settled:
                fit = self.fit(fit.model, math.inf, patient=True) or fit
            linear = Linearised(self.problem, fit, variants=near)
            better = None
            for structure, predicted in list(propose(linear).items())[: 3 if near else 1]:
                # With a term missing, the forcing is large, and the gain of adding it is underrated.
                gain = predicted - fit.log_evidence
                if gain < 0.3 or predicted + (0 if fit.exact else 3 * gain) < self._bar - _IN_REACH:
                    break
                trial = self.fit(self.moved(linear, structure), predicted)
                if trial and trial.log_evidence > fit.log_evidence + (
                    0 if near else 0.2 * (self._bar - fit.log_evidence)
                ):
                    better = trial
                    break
            if better is None:
                break
            fit = better
        return fit

    def moved(self, linear: Linearised, structure: Structure) -> Model | None:
        """A start for the exact fit of a structure that `linear` suggests, unless it is far worse than no equation."""
        model, parent = linear.model(structure), linear.fit.model
        if parent.lead and len(model.delays) < len(parent.delays):  # it can use more of the record now
            model = replace(model, lead=self.problem.grid.rows_without_past(model.delays))
        elif linear.is_faithful(structure) and len(set(structure) ^ set(linear.anchor)) <= 2:
            return model
        # After a long jump, tight forcing would pin the fit to a poor guess.
        loose = loosen(self.problem, model, model.coloured)
        if (loose.forcing.variance() > 10 * torch.maximum(self.problem.motion, parent.forcing.variance())).any():
            return None
        return loose if (loose.forcing.variance() > 4 * model.forcing.variance()).any() else model

    def other_past(self, fit: Fit) -> Fit | None:
        model = fit.model
        if not model.delays:
            return None
        lead = 0 if model.lead else self.problem.grid.rows_without_past(model.delays)
        model = replace(model, lead=lead)
        return self.fit(model if lead else loosen(self.problem, model, model.coloured))

    def _visit(self, starts: list[Start], scanner: Scanner) -> None:
        """Fit the starts, then change terms from the best fit down."""
        fits = []
        top = next((start for start in starts if not is_short(self.problem, start)), starts[0]).score
        for rank, start in enumerate(starts):
            if rank > 3 and self._tired and start.delays:
                continue
            # Beside a complete equation, only one that explains the smooth path nearly as well has a chance.
            if self.complete and start.delays and start.score < start.coverage * top - _SCAN_REACH:
                continue
            fit = self.fit(scanner.model(start, self._coloured))
            if fit and not fit.exact and not fit.model.lead and fit.log_evidence > self._bar - 3 * _IN_REACH:
                fits.append(self.other_past(fit))  # a wrong past must not be patched with terms
            fits.append(fit)
        for rank, fit in enumerate(sorted(filter(None, fits), key=lambda fit: -fit.log_evidence)):
            if (
                rank < (2 if self.complete else 6)
                or fit.log_evidence > self._bar - 3 * _IN_REACH
                or not fit.model.delays
            ):
                self.climb(fit)

    def _try_constants(self) -> None:
        """Give each term with unknown constants a fit of its own: a grid of them is too coarse to judge by."""
        model = self.leader.model
        if not self.problem.library.constant_names or any(
            same_delays(self.problem, model.delays, d) for d in self._tuned
        ):
            return
        self._tuned.append(model.delays)
        scanner = Scanner(self.problem, model.path, self.budget)
        starts = scanner.tuned(model.delays, model.lead == 0)
        for start in starts[:8]:
            if start.score > starts[0].score - _SCAN_REACH and not (self._tired and start is not starts[0]):
                self.climb(self.fit(scanner.model(start, self._coloured and not self.leader.exact)))

    def _share_lead(self) -> None:
        """A long delay may win only by skipping a start that no equation fits. Let its rivals skip it too."""
        leader = self.leader
        rivals = [fit for fit in self.fits if fit.model.weights and fit.model.lead < leader.model.lead - 3]
        for fit in sorted(rivals, key=lambda fit: -fit.log_evidence)[: 0 if leader.exact else 2]:
            self.climb(self.fit(replace(fit.model, lead=leader.model.lead), math.inf))

    def _polish(self) -> None:
        self._try_constants()
        for _ in range(3):
            leader = self.leader
            other = self.climb(self.other_past(leader))
            if other and not self.same_equation(other.model, leader.model):  # found in spite of its past, perhaps
                self.climb(self.other_past(other))
            self._share_lead()
            self.climb(self.leader)
            if self.leader is leader:
                break

    def run(self, exact_only: bool = False) -> None:
        starts = find_starts(self.scanner)
        self._visit(starts, self.scanner)
        if self.fits:
            self._polish()
        if not self.complete:
            if exact_only:
                return
            # Real forcing is smooth. Unless that is modelled, a short delay would pass for it.
            self._coloured, self._tuned, self._steps = True, [], 0.0
            for rank, fit in enumerate(sorted(self.fits, key=lambda fit: -fit.log_evidence)[:3]):
                self.climb(
                    fit if fit.model.coloured else self.fit(loosen(self.problem, fit.model, True), patient=rank == 0)
                )
            if not self.complete:
                self._visit(starts, self.scanner)
            if self.fits and not self.complete and self.leader.model.weights and not self._tired:
                # The leader's path is better than the smoother's.
                scanner = Scanner(self.problem, self.leader.model.path, self.budget)
                self._visit(find_starts(scanner)[:5], scanner)
            if not self.fits:
                return
            self._polish()
        for _ in range(self.problem.library.delay_count):
            leader = self.leader
            for model in weak_delay_starts(self.problem, leader, self.scanner.candidate_delays()):
                self.climb(self.fit(model))
            if self.leader is leader:
                break
            self._polish()
        if self._coloured and self.leader.exact:  # with no forcing, there is no memory to pay for
            for fit in [fit for fit in self.fits if fit.model.coloured and fit.log_evidence > self._bar - _IN_REACH]:
                white = replace(fit.model.forcing, memory=torch.zeros_like(fit.model.forcing.memory))
                self.climb(self.fit(replace(fit.model, forcing=white, coloured=False)))
