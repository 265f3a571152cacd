"""Moves among plants: a pole or a zero more or less, a dead time for a fast pole, a curve, a disturbance."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchtide.engine.path.inputs import input_signals
from torchtide.engine.path.problem import Problem
from torchtide.engine.plant.fit import PlantFit, climb, log_posterior, profiled
from torchtide.engine.plant.plant import Experiment, Plant, Static
from torchtide.engine.plant.response import arx_poles, section_logs
from torchtide.methods.auto.search import Move, Search, Starts
from torchtide.model.form import Form
from torchtide.model.model import bend_of
from torchtide.model.priors import Prior
from torchtide.terms.unknown import Curve

MOST_POLES = 6
MOST_SAMPLES = 6000  # beyond them, only the path engine's equations are weighed
_DEAD_TIMES, _STARTS = 30, 2  # tried across the range; and the starts of one form that are climbed
_REACH = 1.5  # nats behind the best of its side, within which a plant's neighbours are tried too
_SIDE_REACH = 200.0  # and by which a side may trail and still be climbed, beyond a fifth of what the leader gained
_RETRY = 10.0  # nats by which a parent must be better than the last, for a form to be started again
_RINGING = 0.2  # a damping ratio
_MOST_FITS = 70
_PROFILED = 5.0  # nats behind the best, within which a dead time gets its profile


@dataclass(frozen=True)
class Guess:
    form: Form
    poles: list[list[complex]]  # of each output, but for an integrator
    dead_times: list[float]  # of each input


class Plants:
    def __init__(self, search: Search) -> None:
        problem, smoothed = search.empty.problem, search.forms.smoothed(Form())
        data, grid = search.forms.data, problem.grid
        ends = [float(grid.times(record)[-1]) for record in range(len(grid.counts))]
        self.experiment, self.raw = (
            Experiment(data, signals, smoothed.outliers, smoothed.counts, ends, problem.radian)
            for signals in (problem.signals, input_signals(data.records, data.step, raw=True))
        )
        self.offset = -smoothed.log_constant - smoothed.outlier_cost
        self.slots, self.weighs, self.empty = problem.library.delay_count, search.settings.weighs, search.empty
        self.exact = (
            search.pool.best_evidence if search.pool.complete else -math.inf
        )  # of an equation that leaves only noise
        self.prior = problem.model.priors[problem.model.lags[0].name] if self.slots else Prior(0.0, 0.0)
        self.valves = {
            k: Static(Curve.over(at[:, None], bend_only=True), at, shapes)
            for k, own in enumerate(self.experiment.inputs)
            # A line takes two of the input's levels, and one is kept to check the curve.
            if (shapes := len((own / self.experiment.input_spread[k]).round(decimals=2).unique()) - 3) > 0
            for at in [torch.linspace(float(own.min()), float(own.max()), 100, dtype=own.dtype, device=own.device)]
        }
        self.bends = [self._bend(problem, output) for output in range(len(data.states))]
        self.fits, self.tried, self.count = dict[Form, PlantFit](), dict[Form, float](), 0

    @staticmethod
    def _bend(problem: Problem, output: int) -> Static:
        functions: Any = problem.library.functions
        levels, name = problem.levels[:, output], bend_of(problem.library.states[output]).name
        return Static(functions.setdefault(name, Curve.over(levels[:, None], bend_only=True)), levels)

    def _standard(self, plant: Plant, guess: Guess, parent: PlantFit | None) -> Tensor:
        (mean, sd), standard = plant.pole_prior, self.experiment.centre.new_zeros(1, plant.size)
        parts, before = plant.split(standard), parent.plant.split(parent.standard[None]) if parent else {}
        for name, part in before.items():
            if part.shape == parts[name].shape:
                parts[name].copy_(part)
        parts["poles"].copy_((mean.new_tensor([*map(section_logs, guess.poles)]) - mean) / sd)
        inside = (min(max(self.prior.standard(guess.dead_times[k]), -2.8), 2.8) for k in guess.form.dead_times)
        parts["dead_times"][0, :, 0] = mean.new_tensor([*inside])
        return standard

    def _best(self, like: Form) -> float:
        """The best evidence on this form's side: with a dead time, or without."""
        side = (fit for form, fit in self.fits.items() if bool(form.dead_times) == bool(like.dead_times))
        return max((fit.log_evidence for fit in side), default=-math.inf)

    def fit(self, guesses: list[Guess], parent: PlantFit | None) -> None:
        """Of each form's guesses, those that fit best as they are get climbed."""
        level = parent.log_evidence if parent else -math.inf
        for form in dict.fromkeys(guess.form for guess in guesses):
            if parent and self._best(parent.form) > level + 2 * _REACH:  # its other neighbours are as far behind
                break
            direct = form.zeros >= form.order  # only the plainest plant may pass an input on at once
            if form.zeros > form.order or (direct and (form.dead_times or form.valve or form.integrator)):
                continue
            if form in self.tried and level < self.tried[form] + _RETRY:
                continue
            experiment = self.raw if form.raw_inputs else self.experiment
            plant, self.tried[form] = Plant(experiment, form, self.prior, self.valves, self.bends), level
            starts = torch.cat([self._standard(plant, guess, parent) for guess in guesses if guess.form == form])
            if len(starts := starts.unique(dim=0) if plant.size else starts[:1]) > _STARTS:
                starts = starts[
                    torch.cat([log_posterior(plant, part) for part in starts.split(64)]).topk(_STARTS).indices
                ]
            found, self.count = climb(plant, starts, self.offset, self._best(form)), self.count + 1
            if found and (form not in self.fits or found.log_evidence > self.fits[form].log_evidence):
                self.fits[form] = found

    def _across_the_range(self, guess: Guess, k: int) -> list[Guess]:
        """With a dead time on input k."""
        form = replace(guess.form, dead_times=tuple(sorted({*guess.form.dead_times, k})))
        lengths = (self.prior.at((2 * n + 1) / _DEAD_TIMES - 1) for n in range(_DEAD_TIMES))
        found = (
            replace(guess, form=form, dead_times=[*guess.dead_times[:k], d, *guess.dead_times[k + 1 :]])
            for d in lengths
        )
        return [*found] if len(form.dead_times) <= self.slots else []

    def first(self) -> Iterator[Guess]:
        pace, outputs, inputs = self.experiment.pace, len(self.bends), len(self.experiment.inputs)
        for speed, free in itertools.product((0.1, 0.3, 1.0), {False, not self._starts_at_rest}):
            guess = Guess(Form(plant=True, free_start=free), [[-speed / pace]] * outputs, [0.0] * inputs)
            yield from [guess, *(own for k in range(inputs) if not free for own in self._across_the_range(guess, k))]

    def by_regression(self) -> Iterator[Guess]:
        """The poles of ARX models. No other start finds a resonance that rings for long."""
        experiment, free = self.experiment, not self._starts_at_rest
        inputs = torch.stack([drive.levels[1:] for drive in experiment.drives[0]])
        for order in range(2, MOST_POLES + 1 if self.weighs("second-order") else 0, 2):
            poles = [
                arx_poles(own[0], inputs, order, experiment.step)
                for own in map(experiment.samples, range(len(self.bends)))
            ]
            if all(own and min(-pole.real / abs(pole) for pole in own) < _RINGING for own in poles):
                for zeros in (order - 1, order):
                    yield Guess(Form(order - 1, plant=True, zeros=zeros, free_start=free), poles, [0.0] * len(inputs))

    @property
    def _starts_at_rest(self) -> bool:
        """A step at the very start tells what came before. With a free start, it would show no gain."""
        return len(self.experiment.signals) == 1 and any(own.first_step for own in self.experiment.signals[0])

    def _more_poles(self, guess: Guess) -> Iterator[Guess]:
        form, step, mean = guess.form, self.experiment.step, 1 / self.experiment.pace
        fastest = max((abs(pole) for own in guess.poles for pole in own), default=mean)
        slowest = min((abs(pole) for own in guess.poles for pole in own), default=mean)
        wider = replace(form, derivatives=form.derivatives + 1)
        longest = max(guess.dead_times)
        for lag in {0.1 / fastest, 0.4 / fastest, 1.3 / fastest, *(share * longest for share in (0.4, 0.9) if longest)}:
            poles = [
                [pole / max(1 - lag * abs(pole) / 2, 0.6) for pole in own] + [-1 / max(lag, step / 3)]
                for own in guess.poles
            ]
            yield Guess(wider, poles, [max(own - lag, 0.3 * own) for own in guess.dead_times])
            yield Guess(replace(wider, dead_times=()), poles, [0.0] * len(guess.dead_times))
        for rate in (slowest / 10, slowest / 3, 3 * slowest):  # a pole and a zero that nearly cancel
            yield replace(
                guess, form=replace(wider, zeros=form.zeros + 1), poles=[[*own, -rate] for own in guess.poles]
            )
        low, high = math.log(slowest / 2), math.log(3 / step)
        for share, damping in itertools.product(range(24) if form.order + 2 <= MOST_POLES else (), (0.03, 0.3)):
            pole = math.exp(low + (high - low) * (share / 23) ** 0.5) * complex(-damping, (1 - damping**2) ** 0.5)
            swinging = replace(form, derivatives=form.derivatives + 2, zeros=form.zeros + 2)
            yield replace(guess, form=swinging, poles=[[*own, pole, pole.conjugate()] for own in guess.poles])

    def _fewer_poles(self, guess: Guess) -> Iterator[Guess]:
        """The fastest goes, into the dead time or into the others; with zeros, any that one may cancel."""
        form, count = replace(guess.form, derivatives=guess.form.derivatives - 1), len(guess.poles[0])
        for out in range(count) if guess.form.zeros else [count - 1]:
            ranked = [sorted(own, key=abs) for own in guess.poles]
            rest = [
                [
                    p if p.conjugate() in own[:out] + own[out + 1 :] or abs(p.imag) < 1e-9 * abs(p) else -abs(p)
                    for p in own[:out] + own[out + 1 :]
                ]
                for own in ranked
            ]
            lag = -(1 / ranked[0][out]).real if out == count - 1 else 0.0
            zeros = min(form.zeros - (out < count - 1), form.order - 1)
            yield Guess(replace(form, zeros=zeros), rest, [own + lag for own in guess.dead_times])
            everywhere = tuple(range(len(guess.dead_times)))
            if len(everywhere) <= self.slots:
                yield Guess(
                    replace(form, zeros=zeros, dead_times=everywhere), rest, [own + lag for own in guess.dead_times]
                )

    def neighbours(self, fit: PlantFit) -> Iterator[Guess]:
        plant, form, standard = fit.plant, fit.form, fit.standard[None]
        poles = plant.poles(standard)[0][0, :, : form.order - form.integrator].tolist()
        poles = [
            [
                p
                if abs(p.imag) < 1e-9 * abs(p) or p.imag > 0
                else min((q.conjugate() for q in own), key=lambda q: abs(q - p))
                for p in own
            ]
            for own in poles
        ]
        guess = Guess(form, poles, plant.dead_times(standard)[0].tolist())
        switches = {"baseline": self.weighs("drift"), "free_start": not (self._starts_at_rest or form.integrator)}
        switches |= {"valve": self.weighs("curves") and bool(self.valves), "bend": self.weighs("curves")}
        switches["raw_inputs"] = not all(map(torch.equal, self.raw.inputs, self.experiment.inputs))
        flips: list[dict[str, Any]] = [{name: not getattr(form, name)} for name in switches if switches[name]]
        if len(poles[0]) > 1:
            yield from self._fewer_poles(guess)
        yield from (replace(guess, form=replace(form, zeros=z)) for z in (form.zeros - 1, form.zeros + 1) if z >= 0)
        yield from (replace(guess, form=replace(form, **flip)) for flip in flips)
        if form.order < MOST_POLES and self.weighs("second-order"):
            yield from self._more_poles(guess)
        for k in range(len(guess.dead_times)):
            yield from self._across_the_range(guess, k)
            yield replace(guess, form=replace(form, dead_times=tuple(j for j in form.dead_times if j != k)))
        slowest = [min(own, key=abs) for own in poles if own]
        if not form.integrator and all(not p.imag and abs(p) * self.experiment.data.longest_span < 5 for p in slowest):
            rest = [[pole for pole in own if pole is not out] for own, out in zip(poles, slowest, strict=True)]
            yield replace(guess, form=replace(form, integrator=True, free_start=True), poles=rest)

    def run(self) -> list[PlantFit]:
        """Best first."""
        self.fit([*self.first(), *self.by_regression()], None)
        expanded = set[PlantFit]()
        while fits := sorted(self.fits.values(), key=lambda fit: -fit.log_evidence):
            best = {bool(fit.lengths): fit.log_evidence for fit in reversed(fits)}
            floor = fits[0].log_evidence - _SIDE_REACH - max(fits[0].log_evidence - self.empty.log_evidence, 0) / 5
            due = [f for f in fits if f not in expanded and f.log_evidence > max(best[bool(f.lengths)] - _REACH, floor)]
            if self.count >= _MOST_FITS:  # the leader's own neighbours set the interval of its dead time
                due = [fit for fit in due if fit is fits[0] and self.count < 2 * _MOST_FITS]
            if not due or (self.count > _MOST_FITS / 4 and fits[0].log_evidence < self.exact - _RETRY):
                break
            # Each side's leader comes before any runner-up.
            expanded.add(parent := min(due, key=lambda fit: best[bool(fit.lengths)] - fit.log_evidence))
            self.fit([*self.neighbours(parent)], parent)
        best_evidence = -math.inf
        for k, fit in enumerate(fits):
            if fit.lengths and (fit.form.zeros or fit.form.order > 1) and fit.log_evidence > best_evidence - _PROFILED:
                fits[k] = profiled(fit)
            best_evidence = max(best_evidence, fits[k].log_evidence)
        return sorted(fits, key=lambda fit: -fit.log_evidence)


def plants(search: Search, _: list[Any]) -> Starts:
    search.plants = Plants(search).run()
    search.pool.outside = search.plants[0].log_evidence if search.plants else -math.inf
    return iter(())


def _suits(search: Search) -> bool:
    """A plant has no terms to require or forbid, and no known delay."""
    settings, data = search.settings, search.forms.data
    open_ended = "@default" in (settings.terms or ["@default"]) and not (
        settings.require or settings.forbid or settings.delays
    )
    return (
        bool(data.inputs)
        and open_ended
        and search.forms.whole
        and data.row_count <= MOST_SAMPLES
        and settings.scale != "log"
    )


PLANTS = Move(plants, lambda search: [search.empty] * _suits(search), lambda _: None, essential=True)
