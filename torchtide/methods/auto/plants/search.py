"""The search among plants: a pole or a zero more or less, a dead time for a fast pole, a curve, a disturbance."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Generator, Tensor

from torchtide.engine.importance import Effort
from torchtide.engine.plant.fit import PlantFit, climb, log_posterior, sampled
from torchtide.engine.plant.plant import Plant
from torchtide.engine.plant.response import arx_poles, section_logs
from torchtide.methods.auto.plants.paths import Guess, changed_paths, separate, with_path
from torchtide.methods.auto.plants.setting import Setting
from torchtide.methods.auto.tuning import (
    CANCELLED_SPEEDS,
    CARRIES_WEIGHT,
    DAMPINGS,
    DRAW_ROUNDS,
    FEW_DRAWS,
    FEW_PLANT_FITS,
    FIRST_SPEEDS,
    IN_REACH,
    MOST_BENT_POLES,
    MOST_POLES,
    MOST_POLES_OF_A_PATH,
    NEAR_PLANT,
    PLANT_DRAWS,
    PLANT_FITS,
    RINGING,
    SAMPLED_CELLS,
    SCANNED,
    SHARES_OF_A_DEAD_TIME,
    SIDE_REACH,
    SIDE_SHARE,
    STARTS,
)
from torchtide.model.form import Form
from torchtide.model.priors import EDGE

EFFORT = Effort(batch=PLANT_DRAWS, rounds=DRAW_ROUNDS, enough=PLANT_DRAWS)


class Plants:
    def __init__(self, setting: Setting, empty: float = math.inf, exact: float = -math.inf) -> None:
        """`empty` and `exact` are the evidences of the equation with no terms, and of one that leaves only noise."""
        self.setting, self.experiment, self.empty, self.exact = setting, setting.experiment, empty, exact
        self.prior, self.slots, self.weighs = setting.parts.dead_time, setting.slots, setting.space.weighs
        self.controlled = bool(self.experiment.data.controlled)
        self.has_paths = len(self.experiment.data.states) == 1 < len(self.experiment.data.inputs)
        self.fits, self.tried, self.count = dict[Form, PlantFit](), dict[Form, float](), 0
        self.cut_short = set[bool]()  # the sides, by whether they have a dead time, whose best had no turn

    def _plant(self, form: Form) -> Plant:
        return Plant(self.setting.raw if form.raw_inputs else self.experiment, form, self.setting.parts)

    def _is_allowed(self, form: Form) -> bool:
        # Only the plainest plant may pass an input on at once. In a closed loop that would be the controller's inverse.
        plain = not (form.dead_times or form.valve or form.bent_rate or form.integrator or self.controlled)
        if form.zeros > form.order or (form.zeros == form.order and not plain):
            return False
        # A bent rate reads the measured output for the state, and enters one set of poles.
        several = form.paths or len(self.experiment.data.states) > 1
        if form.bent_rate and (form.bend or several or form.order > MOST_BENT_POLES):
            return False
        return len({*form.known_dead_times} or form.dead_times) <= self.slots and self.setting.admits(form)

    def _starts(self, plant: Plant, guesses: Sequence[Guess], parent: PlantFit | None) -> Tensor:
        """(guesses, size): their standard values. What a guess does not say is as in the `parent`."""
        (mean, sd), standard = plant.pole_prior, self.experiment.centre.new_zeros(len(guesses), plant.size)
        parts, before = plant.split(standard), parent.plant.split(parent.standard[None]) if parent else {}
        for name, part in before.items():
            if part.shape[1:] == parts[name].shape[1:]:
                parts[name].copy_(part)
        logs = mean.new_tensor([[value for poles in one.poles for value in section_logs(poles)] for one in guesses])
        parts["poles"].copy_((logs.view(parts["poles"].shape) - mean) / sd)
        lengths = [[self.prior.standard(one.dead_times[k]) for k in plant.form.dead_times] for one in guesses]
        parts["dead_times"][..., 0] = mean.new_tensor(lengths).clamp(-EDGE / 2, EDGE / 2)  # a prior is flat at its edge
        return standard

    def _best(self, like: Form) -> float:
        """The best evidence on this form's side: with a dead time, or without.

        Shared poles may lead only because the paths' own orders are yet to be found, so paths do not race them.
        """
        side = [fit for form, fit in self.fits.items() if bool(form.dead_times) == bool(like.dead_times)]
        return max((fit.log_evidence for fit in side if fit.form.paths or not like.paths), default=-math.inf)

    def fit(self, guesses: list[Guess], parent: PlantFit | None, rival: float = -math.inf) -> None:
        """Of each form's guesses, those that fit best as they are get climbed. They race their side, and a `rival`."""
        level = parent.log_evidence if parent else -math.inf
        by_form = defaultdict[Form, list[Guess]](list)
        for guess in guesses:
            by_form[self.setting.form_of(guess)].append(guess)
        for form in by_form:
            if parent and self._best(parent.form) > level + 2 * NEAR_PLANT:  # its other neighbours are as far behind
                break
            if not self._is_allowed(form) or (form in self.tried and level < self.tried[form] + IN_REACH):
                continue
            plant, self.tried[form] = self._plant(form), level
            starts = self._starts(plant, by_form[form], parent)
            if len(starts := starts.unique(dim=0) if plant.size else starts[:1]) > STARTS:
                starts = starts[log_posterior(plant, starts).topk(STARTS).indices]
            found, self.count = climb(plant, starts, max(self._best(form), rival)), self.count + 1
            if found and (form not in self.fits or found.log_evidence > self.fits[form].log_evidence):
                self.fits[form] = found

    def _across_the_range(self, guess: Guess, k: int) -> list[Guess]:
        """With a dead time on input k."""
        form = replace(guess.form, dead_times=tuple(sorted({*guess.form.dead_times, k})))
        known = self.setting.space.settings.delays
        lengths = known or [self.prior.at((2 * n + 1) / SCANNED - 1) for n in range(SCANNED)]
        return [
            replace(guess, form=form, dead_times=[*guess.dead_times[:k], d, *guess.dead_times[k + 1 :]])
            for d in lengths
        ]

    def _first_paths(self) -> Iterator[Guess]:
        for speed in FIRST_SPEEDS:
            path = Guess(Form(plant=True), [[-speed / self.experiment.pace]], [0.0])
            yield from [path, *self._across_the_range(path, 0)]

    def _with_a_first_path(self, guess: Guess, k: int) -> Guess:
        """One lag from input k, with its time and dead time at the best of a grid, as far as the rules allow them."""
        late = self.setting.allows_path(k, late=True)
        if not late and not self.setting.allows_path(k, late=False):
            return with_path(guess, k, None)
        trials = [with_path(guess, k, path) for path in self._first_paths() if bool(path.form.dead_times) == late]
        plant = self._plant(trials[0].form)
        return trials[int(log_posterior(plant, self._starts(plant, trials, None)).argmax())]

    def by_path(self) -> Iterator[Guess]:
        """One lag for each input in turn."""
        inputs = len(self.experiment.inputs)
        for free in {False, not self._starts_at_rest}:
            guess = separate(Guess(Form(plant=True), [[-FIRST_SPEEDS[1] / self.experiment.pace]], [0.0] * inputs))
            guess = replace(guess, form=replace(guess.form, baseline=self.controlled, free_start=free))
            for k in range(inputs):
                guess = self._with_a_first_path(guess, k)
            yield guess

    def first(self) -> Iterator[Guess]:
        pace, outputs, inputs = self.experiment.pace, len(self.experiment.data.states), len(self.experiment.inputs)
        for speed, free in itertools.product(FIRST_SPEEDS, {False, not self._starts_at_rest}):
            # In a closed loop, a fit that ignores the disturbance is drawn to the controller.
            guess = Guess(
                Form(plant=True, free_start=free, baseline=self.controlled), [[-speed / pace]] * outputs, [0.0] * inputs
            )
            yield guess
            for k in range(0 if self.has_paths else inputs):
                yield from self._across_the_range(guess, k)

    def by_regression(self) -> Iterator[Guess]:
        """The poles of ARX models. No other start finds a resonance that rings for long."""
        experiment, free = self.experiment, not self._starts_at_rest
        inputs = torch.stack([drive.levels[1:] for drive in experiment.drives[0]])
        for order in range(2, MOST_POLES + 1 if self.weighs("second-order") else 0, 2):
            poles = [
                arx_poles(samples[0], inputs, order, experiment.step)
                for samples in map(experiment.samples, range(len(self.experiment.data.states)))
            ]
            if all(
                output_poles and min(-pole.real / abs(pole) for pole in output_poles) < RINGING
                for output_poles in poles
            ):
                for zeros in (order - 1, order):
                    yield Guess(Form(order - 1, plant=True, zeros=zeros, free_start=free), poles, [0.0] * len(inputs))

    @property
    def _starts_at_rest(self) -> bool:
        """A step at the very start tells what came before. With a free start, it would show no gain."""
        return len(self.experiment.signals) == 1 and any(signal.first_step for signal in self.experiment.signals[0])

    def _rates(self, guess: Guess) -> list[float]:
        return [abs(pole) for poles in guess.poles for pole in poles] or [1 / self.experiment.pace]

    def _one_more_lag(self, guess: Guess) -> Iterator[Guess]:
        wider, fastest = replace(guess.form, derivatives=guess.form.derivatives + 1), max(self._rates(guess))
        longest = max(guess.dead_times)
        lags = [ratio / fastest for ratio in FIRST_SPEEDS]
        lags += [(1 - share) * longest for share in SHARES_OF_A_DEAD_TIME if share < 1 and longest]
        for lag in lags:  # its time comes out of the other poles, and of the dead times
            poles = [[pole * (1 + lag * abs(pole) / 2) for pole in poles] + [-1 / lag] for poles in guess.poles]
            left = [max(dead_time - lag, SHARES_OF_A_DEAD_TIME[-1] * dead_time) for dead_time in guess.dead_times]
            yield Guess(wider, poles, left)
            yield Guess(replace(wider, dead_times=()), poles, [0.0] * len(guess.dead_times))

    def _more_poles(self, guess: Guess) -> Iterator[Guess]:
        yield from self._one_more_lag(guess)
        form, step, slowest = guess.form, self.experiment.step, min(self._rates(guess))
        wider = replace(form, derivatives=form.derivatives + 1)
        for rate in (ratio * slowest for ratio in CANCELLED_SPEEDS):
            yield replace(
                guess, form=replace(wider, zeros=form.zeros + 1), poles=[[*poles, -rate] for poles in guess.poles]
            )
        low, high = math.log(slowest / 2), math.log(math.pi / step)
        for place, damping in itertools.product(range(SCANNED) if form.order + 2 <= MOST_POLES else (), DAMPINGS):
            frequency = math.exp(low + (high - low) * math.sqrt(place / SCANNED))  # fast resonances are the narrow ones
            pole = frequency * complex(-damping, math.sqrt(1 - damping**2))
            swinging = replace(form, derivatives=form.derivatives + 2, zeros=form.zeros + 2)
            yield replace(guess, form=swinging, poles=[[*poles, pole, pole.conjugate()] for poles in guess.poles])

    def _more_zeros(self, guess: Guess) -> Iterator[Guess]:
        """Without its zero, an inverse response passes for dead time. No climb leads from the one to the other."""
        form = replace(guess.form, zeros=guess.form.zeros + 1)
        for share in SHARES_OF_A_DEAD_TIME:
            yield Guess(form, guess.poles, [share * dead_time for dead_time in guess.dead_times])

    def _fewer_poles(self, guess: Guess) -> Iterator[Guess]:
        """The fastest goes, into the dead time or into the others; with zeros, any that one may cancel."""
        form, count = replace(guess.form, derivatives=guess.form.derivatives - 1), len(guess.poles[0])
        for out in range(count) if guess.form.zeros else [count - 1]:
            ranked = [sorted(poles, key=abs) for poles in guess.poles]
            rest = [
                [
                    p if p.conjugate() in poles[:out] + poles[out + 1 :] or abs(p.imag) < 1e-9 * abs(p) else -abs(p)
                    for p in poles[:out] + poles[out + 1 :]
                ]
                for poles in ranked
            ]
            lag = -(1 / ranked[0][out]).real if out == count - 1 else 0.0
            zeros = min(form.zeros - (out < count - 1), form.order - 1)
            yield Guess(replace(form, zeros=zeros), rest, [dead_time + lag for dead_time in guess.dead_times])
            everywhere = tuple(range(len(guess.dead_times)))
            if len(everywhere) <= self.slots:
                yield Guess(
                    replace(form, zeros=zeros, dead_times=everywhere),
                    rest,
                    [dead_time + lag for dead_time in guess.dead_times],
                )

    def _guess_of(self, fit: PlantFit) -> Guess:
        plant, form, standard = fit.plant, fit.form, fit.standard[None]
        found = {
            block.inputs[0]: plant.poles(standard, block)[0][0, :, : block.order - form.integrator].tolist()
            for block in plant.blocks
        }
        poles = [found.get(k, [[]])[0] for k in range(len(form.paths))] if form.paths else found[0]
        return Guess(form, [*map(_in_exact_pairs, poles)], plant.dead_times(standard)[0].tolist())

    def _other_dynamics(self, guess: Guess, flips: Sequence[Guess] = ()) -> Iterator[Guess]:
        """The `flips` of other parts come where they are likeliest to spare the rest."""
        form = guess.form
        if len(guess.poles[0]) > 1:
            yield from self._fewer_poles(guess)
        if form.zeros:
            yield replace(guess, form=replace(form, zeros=form.zeros - 1))
        yield from self._more_zeros(guess)
        yield from flips
        if form.order < MOST_POLES and self.weighs("second-order"):
            yield from self._more_poles(guess)
        for k in range(len(guess.dead_times)):
            yield from self._across_the_range(guess, k)
            yield replace(guess, form=replace(form, dead_times=tuple(j for j in form.dead_times if j != k)))

    def neighbours(self, fit: PlantFit) -> Iterator[Guess]:
        form, guess = fit.form, self._guess_of(fit)
        switches = {"baseline": self.weighs("drift"), "free_start": not (self._starts_at_rest or form.integrator)}
        switches |= {"valve": self.weighs("curves") and bool(self.setting.parts.valves)}
        switches |= {"bend": self.weighs("curves"), "bent_rate": form.bent_rate}
        switches["raw_inputs"] = not self.setting.raw.reads_inputs_as(self.experiment)
        changes: list[dict[str, Any]] = [{name: not getattr(form, name)} for name in switches if switches[name]]
        flips = [replace(guess, form=replace(form, **change)) for change in changes]
        if form.paths:
            yield from [*flips, *changed_paths(guess, self._other_dynamics, self._first_paths)]
            if len({*form.paths}) == 1 and not form.relays:  # they may have the same poles after all
                order, zeros = form.paths[0]
                shared = replace(form, paths=(), derivatives=order - 1, zeros=zeros)
                yield from (Guess(shared, [poles], guess.dead_times) for poles in guess.poles)
            return
        yield from self._other_dynamics(guess, flips)
        if self.has_paths and not form.integrator and form.zeros < form.order <= MOST_POLES_OF_A_PATH:
            yield separate(guess)
        slowest = [min(poles, key=abs) for poles in guess.poles if poles]
        one_cycle = 2 * math.pi / self.experiment.data.longest_span  # under which a lag is all but an integrator
        if not form.integrator and all(not pole.imag and abs(pole) < one_cycle for pole in slowest):
            rest = [
                [pole for pole in poles if pole is not out] for poles, out in zip(guess.poles, slowest, strict=True)
            ]
            yield replace(guess, form=replace(form, integrator=True, free_start=True), poles=rest)

    @property
    def ranked(self) -> list[PlantFit]:
        return sorted(self.fits.values(), key=lambda fit: -fit.log_evidence)

    def start(self) -> None:
        self.fit([*(self.by_path() if self.has_paths else ()), *self.first(), *self.by_regression()], None)

    def _refit(self, fit: PlantFit, **changes: Any) -> None:
        """With these `changes` to its form, however far behind it is."""
        guess = self._guess_of(fit)
        self.fit([replace(guess, form=replace(guess.form, **changes))], replace(fit, log_evidence=math.inf))

    def start_from(self, fits: Sequence[PlantFit], **changes: Any) -> None:
        """From fits in another setting, with these `changes` to their forms."""
        for fit in fits:
            self._refit(fit, **changes)
        self.tried = {form: fit.log_evidence for form, fit in self.fits.items()}

    def start_from_a_part(self, fits: Sequence[PlantFit]) -> None:
        """From fits to a part of this experiment. Its start may be another, so both kinds are tried."""
        self.start_from([fit for fit in fits if not fit.form.integrator], free_start=False)
        self.start_from([fit for fit in fits if fit.form.integrator or not self._starts_at_rest], free_start=True)

    def start_with_relays(self, fit: PlantFit) -> None:
        """From a fit to the inputs alone: a path from each other output, beside its paths and in their place."""
        guess, relays = self._guess_of(fit), len(self.experiment.inputs) - self.setting.input_count
        form = replace(guess.form, bent_rate=False)
        if form.integrator or form.zeros >= form.order:
            return
        guess = replace(guess, form=form) if form.paths else separate(replace(guess, form=form))
        form = replace(guess.form, paths=guess.form.paths + ((0, 0),) * relays)
        beside = Guess(form, guess.poles + [[]] * relays, guess.dead_times + [0.0] * relays)
        none = replace(form, paths=((0, 0),) * len(form.paths), dead_times=(), valve=False)
        alone = Guess(none, [[]] * len(form.paths), [0.0] * len(form.paths))
        sources = range(self.setting.input_count, len(self.experiment.inputs))
        for start, k in itertools.product((alone, beside), sources):
            self.fit([self._with_a_first_path(start, k)], None, fit.log_evidence)

    def improve(self, budget: int = PLANT_FITS) -> list[PlantFit]:
        """Best first. Beyond so many fits, only the neighbours of each side's best are tried.

        A bent rate comes last. It reads the measured output, so it can make up for any poles that are still missing.
        """
        expanded = set[PlantFit]()
        fits = self._climb_on(budget, expanded)
        if fits and self.weighs("curves"):
            for fit in {bool(f.lengths): f for f in reversed(fits) if f.form.order <= MOST_BENT_POLES}.values():
                self._refit(fit, bend=False, bent_rate=True)
            fits = self._climb_on(budget, expanded)
        while fits and (parent := self._longest_chain(fits)) and parent not in expanded:
            expanded.add(parent)
            self.fit([guess for guess in self._one_more_lag(self._guess_of(parent)) if guess.form.dead_times], parent)
            fits = self.ranked
        return fits

    def _longest_chain(self, fits: Sequence[PlantFit]) -> PlantFit | None:
        """Of the plants that set a dead time's interval, the one with most poles, if it may have another.

        Each further lag takes its time from the dead time, so the interval's lower end rests on the highest orders.
        """
        reach = fits[0].log_evidence - 2 * NEAR_PLANT
        near = [fit for fit in fits if fit.lengths and not fit.form.paths and fit.log_evidence > reach]
        longest = max(near, key=lambda fit: fit.form.order - fit.form.zeros, default=None)
        return longest if longest and longest.form.order < MOST_POLES and self.weighs("second-order") else None

    def _climb_on(self, budget: int, expanded: set[PlantFit]) -> list[PlantFit]:
        while fits := self.ranked:
            best = {bool(fit.lengths): fit.log_evidence for fit in reversed(fits)}
            floor = fits[0].log_evidence - SIDE_REACH - SIDE_SHARE * max(fits[0].log_evidence - self.empty, 0)
            due = [
                f for f in fits if f not in expanded and f.log_evidence > max(best[bool(f.lengths)] - NEAR_PLANT, floor)
            ]
            if self.count >= budget:  # the verdict, and the interval of a dead time, rest on each side's best
                leading = (fit for fit in due if fit.log_evidence == best[bool(fit.lengths)])
                due = [*leading] if self.count < budget + PLANT_FITS else []
            separate = next((fit for fit in fits if fit.form.paths), None)
            if separate and separate not in expanded and self.count < budget + PLANT_FITS:
                due = [separate]
            if self.count > FEW_PLANT_FITS and fits[0].log_evidence < self.exact - IN_REACH:
                break
            if not due:
                leaders = {bool(fit.lengths): fit for fit in reversed(fits) if fit.log_evidence > floor}
                waiting = {side for side, fit in leaders.items() if fit not in expanded}
                self.cut_short = waiting if fits[0] in expanded else {False, True}  # its neighbours are on both
                break
            # Each side's leader comes before any runner-up.
            expanded.add(parent := min(due, key=lambda fit: best[bool(fit.lengths)] - fit.log_evidence))
            self.fit([*self.neighbours(parent)], parent)
        return fits


def with_samples(rng: Generator, fits: Sequence[PlantFit]) -> list[PlantFit]:
    """Best first, once all that may carry weight have their evidence from a sample. Slight ones get fewer rounds."""
    found, best = [], -math.inf
    for fit in sorted(fits, key=lambda fit: -fit.log_evidence):
        if (behind := max(best - fit.log_evidence, 0)) < CARRIES_WEIGHT:
            batch = max(min(EFFORT.batch, SAMPLED_CELLS // fit.plant.experiment.data.row_count), 2 * FEW_DRAWS)
            rounds = math.ceil(EFFORT.rounds * (1 - behind / CARRIES_WEIGHT))
            mode, fit = fit, sampled(rng, fit, Effort(batch, rounds, batch * math.exp(-behind)))
            # One lucky weight must not give a plant the lead.
            if fit.sample and fit.sample.effective < FEW_DRAWS and fit.log_evidence > best - NEAR_PLANT:
                fit = sampled(rng, mode, Effort(batch, 2 * EFFORT.rounds, 2 * FEW_DRAWS))
        found.append(fit)
        best = max(best, fit.log_evidence)
    return sorted(found, key=lambda fit: -fit.log_evidence)


def _in_exact_pairs(poles: list[complex]) -> list[complex]:
    """Each in the lower half-plane becomes the very conjugate of its partner."""
    mirrored = [pole.conjugate() for pole in poles]
    return [p if abs(p.imag) < 1e-9 * abs(p) or p.imag > 0 else min(mirrored, key=lambda q: abs(q - p)) for p in poles]
