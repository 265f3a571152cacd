"""Guesses of plants: the first ones, and neighbours with one part more or less."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch

from torchtide.engine.plant.fit import PlantFit
from torchtide.engine.plant.response import arx_poles
from torchtide.methods.auto.plants.paths import Guess, changed_paths, separate, with_path
from torchtide.methods.auto.plants.pool import PlantPool
from torchtide.methods.auto.tuning import (
    CANCELLED_SPEEDS,
    DAMPINGS,
    FIRST_SPEEDS,
    MOST_POLES,
    MOST_POLES_OF_A_PATH,
    RINGING,
    SCANNED,
    SHARES_OF_A_DEAD_TIME,
)
from torchtide.model.form import Form


def _in_exact_pairs(poles: list[complex]) -> list[complex]:
    """Each in the lower half-plane becomes the very conjugate of its partner."""
    mirrored = [pole.conjugate() for pole in poles]
    return [p if abs(p.imag) < 1e-9 * abs(p) or p.imag > 0 else min(mirrored, key=lambda q: abs(q - p)) for p in poles]


def guess_of(fit: PlantFit) -> Guess:
    plant, form, standard = fit.plant, fit.form, fit.standard[None]
    found = {
        block.inputs[0]: plant.poles(standard, block)[0][0, :, : block.order - form.integrator].tolist()
        for block in plant.blocks
    }
    poles = [found.get(k, [[]])[0] for k in range(len(form.paths))] if form.paths else found[0]
    return Guess(form, [*map(_in_exact_pairs, poles)], plant.dead_times(standard)[0].tolist())


class Proposals:
    def __init__(self, pool: PlantPool) -> None:
        self.pool, self.setting, self.experiment, self.prior = pool, pool.setting, pool.experiment, pool.prior
        self.slots, self.weighs, self.controlled = (
            self.setting.slots,
            self.setting.space.weighs,
            self.setting.is_controlled,
        )
        self.has_paths = len(self.experiment.data.states) == 1 < len(self.experiment.data.inputs)

    def first(self) -> list[Guess]:
        return [*(self._by_path() if self.has_paths else ()), *self._one_lag(), *self._by_regression()]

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
            path = Guess(Form(plant=True), [[-speed / self.experiment.time_scale]], [0.0])
            yield from [path, *self._across_the_range(path, 0)]

    def _with_a_first_path(self, guess: Guess, k: int) -> Guess:
        """One lag from input k, with its time and dead time at the best of a grid, as far as the rules allow them."""
        late = self.setting.allows_path(k, late=True)
        if not late and not self.setting.allows_path(k, late=False):
            return with_path(guess, k, None)
        trials = [with_path(guess, k, path) for path in self._first_paths() if bool(path.form.dead_times) == late]
        return self.pool.likeliest(trials)

    def _by_path(self) -> Iterator[Guess]:
        """One lag for each input in turn."""
        inputs = len(self.experiment.inputs)
        for free in {False, not self.starts_at_rest}:
            guess = separate(Guess(Form(plant=True), [[-FIRST_SPEEDS[1] / self.experiment.time_scale]], [0.0] * inputs))
            guess = replace(guess, form=replace(guess.form, baseline=self.controlled, free_start=free))
            for k in range(inputs):
                guess = self._with_a_first_path(guess, k)
            yield guess

    def _one_lag(self) -> Iterator[Guess]:
        time_scale, outputs, inputs = (
            self.experiment.time_scale,
            len(self.experiment.data.states),
            len(self.experiment.inputs),
        )
        for speed, free in itertools.product(FIRST_SPEEDS, {False, not self.starts_at_rest}):
            # In a closed loop, a fit that ignores the disturbance is drawn to the controller.
            guess = Guess(
                Form(plant=True, free_start=free, baseline=self.controlled),
                [[-speed / time_scale]] * outputs,
                [0.0] * inputs,
            )
            yield guess
            for k in range(0 if self.has_paths else inputs):
                yield from self._across_the_range(guess, k)

    def _by_regression(self) -> Iterator[Guess]:
        """The poles of ARX models. No other start finds a resonance that rings for long."""
        experiment, free = self.experiment, not self.starts_at_rest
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
    def starts_at_rest(self) -> bool:
        """A step at the very start tells what came before. With a free start, it would show no gain."""
        return len(self.experiment.signals) == 1 and any(signal.first_step for signal in self.experiment.signals[0])

    def _rates(self, guess: Guess) -> list[float]:
        return [abs(pole) for poles in guess.poles for pole in poles] or [1 / self.experiment.time_scale]

    def one_more_lag(self, guess: Guess) -> Iterator[Guess]:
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
        yield from self.one_more_lag(guess)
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

    def _read_otherwise(self, guess: Guess) -> Iterator[Guess]:
        """Holding delays an input by half a sample, and a fast pole may have rounded its corners."""
        own = guess.form.raw_inputs
        held = {raw: [signal.held for signal in one.signals[0]] for raw, one in self.setting.readings.items()}
        for raw in (raw for raw in held if raw != own):
            rows = zip(guess.dead_times, held.get(own, held[0]), held[raw], strict=True)
            dead_times = [max(time + (old - new) * self.experiment.step / 2, time / 2) for time, old, new in rows]
            yield (other := Guess(replace(guess.form, raw_inputs=raw), guess.poles, dead_times))
            if len(guess.poles[0]) > 1 and not guess.form.paths and dead_times != guess.dead_times:
                yield next(self._fewer_poles(other))

    def neighbours(self, fit: PlantFit) -> Iterator[Guess]:
        form, guess = fit.form, guess_of(fit)
        switches = {"baseline": self.weighs("drift"), "free_start": not (self.starts_at_rest or form.integrator)}
        switches |= {"earlier_step": form.free_start and bool(form.dead_times)}
        switches |= {"valve": self.weighs("curves") and bool(self.setting.parts.valves)}
        switches |= {"bend": self.weighs("curves"), "nonlinear_rate": form.nonlinear_rate}
        changes: list[dict[str, Any]] = [{name: not getattr(form, name)} for name in switches if switches[name]]
        flips = [*(replace(guess, form=replace(form, **change)) for change in changes), *self._read_otherwise(guess)]
        if form.paths:
            yield from [*flips, *changed_paths(guess, self._other_dynamics, self._first_paths)]
            if len({*form.paths}) == 1:  # they may have the same poles after all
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
