"""What the plants of some outputs are fitted to, and which parts they may have."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchtide.data.records import Dataset
from torchtide.engine.path.counts import Working
from torchtide.engine.path.grid import Grid
from torchtide.engine.path.inputs import Signals, input_signals, readings_of
from torchtide.engine.path.problem import Problem
from torchtide.engine.plant.experiment import Experiment
from torchtide.engine.plant.plant import Parts, Static
from torchtide.methods.auto.forms import Forms
from torchtide.methods.auto.plants.paths import Guess
from torchtide.methods.space import Space
from torchtide.model.form import Form
from torchtide.model.model import bend_of
from torchtide.model.priors import Prior
from torchtide.prepare.outliers import table_of, wild_values
from torchtide.terms.tree import variable
from torchtide.terms.unknown import Curve

_VALVE_POINTS = 100


@dataclass(frozen=True)
class Setting:
    readings: Mapping[int, Experiment]  # of the inputs, by a form's `raw_inputs`
    parts: Parts
    slots: int  # the most dead times
    space: Space

    @property
    def experiment(self) -> Experiment:
        return self.readings[0]

    @property
    def is_controlled(self) -> bool:
        return bool(self.experiment.data.controlled)

    def changed(self, change: Callable[[Experiment], Experiment]) -> "Setting":
        return replace(self, readings={raw: change(experiment) for raw, experiment in self.readings.items()})

    def form_of(self, guess: Guess) -> Form:
        """With each dead time at the nearest one that is known, and no earlier step where none could show."""
        form, known = guess.form, self.space.settings.delays
        lengths = (guess.dead_times[k] for k in form.dead_times if known)
        return replace(
            form,
            known_dead_times=tuple(min(known, key=lambda delay: abs(delay - length)) for length in lengths),
            earlier_step=form.earlier_step and form.free_start and bool(form.dead_times),
        )

    @property
    def _outputs(self) -> list[int]:
        return [*map(self.space.data.states.index, self.experiment.data.states)]

    def allows_path(self, source: int, late: bool) -> bool:
        name, space = self.experiment.data.inputs[source], self.space
        return all(space.allows(output, variable(name, late)) for output in self._outputs) and bool(
            self.slots or not late
        )

    def admits(self, form: Form) -> bool:
        """Whether its equations keep the user's rules. A valve would change the term of an input that is required."""
        names, space = self.experiment.data.inputs, self.space
        reads = {
            variable(name, k in form.dead_times) for k, name in enumerate(names) if not form.paths or form.paths[k][0]
        }
        return all(
            space.admits(output, reads | space.linear_terms(output, form.order, decays=not form.integrator))
            and not (form.valve and space.required[output])
            for output in self._outputs
        )


def valves_of(experiment: Experiment) -> dict[int, Static]:
    valves = {}
    for k, levels in enumerate(experiment.inputs):
        # A line takes two of the input's levels, and one is kept to check the curve.
        if (shapes := len((levels / experiment.input_spread[k]).round(decimals=2).unique()) - 3) > 0:
            low, high = float(levels.min()), float(levels.max())
            at = torch.linspace(low, high, _VALVE_POINTS, dtype=levels.dtype, device=levels.device)
            valves[k] = Static(Curve.over(at[:, None], bend_only=True), at, shapes)
    return valves


def _bend(problem: Problem, output: int) -> Static:
    functions: Any = problem.library.functions
    levels, name = problem.levels[:, output], bend_of(problem.library.states[output]).name
    if name not in functions:
        functions[name] = Curve.over(levels[:, None], bend_only=True)
    return Static(functions[name], levels)


@dataclass(frozen=True)
class Logged:
    """All columns of the records, prepared once for the plants of every output."""

    forms: Forms
    data: Dataset
    grid: Grid
    signals: Signals  # [record][input], with their noise taken out
    outliers: Tensor  # (rows, outputs)
    counts: Sequence[Working | None]

    @staticmethod
    def searched(forms: Forms) -> "Logged":
        """The part of the record that the search for equations has too."""
        problem, smoothed = forms.empty.problem, forms.smoothed(Form())
        return Logged(forms, forms.searched, problem.grid, problem.signals, smoothed.outliers, smoothed.counts)

    @staticmethod
    def whole(forms: Forms) -> "Logged":
        """All rows of a long record."""
        data, step = forms.data, forms.empty.problem.grid.step
        outliers = torch.stack([wild_values(data.column(name), table_of(data.records)) for name in data.states], 1)
        signals = input_signals(data.records, data.step, controlled=data.controlled)
        return Logged(forms, data, Grid(data.records, step), signals, outliers, [None] * len(data.states))

    @property
    def groups(self) -> list[list[int]]:
        """The outputs that are fitted together: all, if they must share their dead times."""
        outputs = list(range(len(self.data.states)))
        return (
            [[output] for output in outputs] if self.forms.space.settings.has_a_dead_time_for_each_path else [outputs]
        )

    @cached_property
    def _readings(self) -> dict[int, Signals]:
        return readings_of(self.data.records, self.data.step, self.signals, self.data.controlled)

    def _experiment(self, signals: Signals, outputs: list[int]) -> Experiment:
        return Experiment(
            self.data.of_states(outputs),
            signals,
            self.outliers[:, outputs],
            [self.counts[output] for output in outputs],
            ends=[float(self.grid.times(record)[-1]) for record in range(len(self.data.records))],
            time_scale=self.forms.empty.problem.radian,
        )

    def setting(self, outputs: list[int]) -> Setting:
        problem, settings = self.forms.empty.problem, self.forms.space.settings
        readings = {raw: self._experiment(signals, outputs) for raw, signals in self._readings.items()}
        experiment = readings[0]
        slots = len(experiment.inputs) if settings.has_a_dead_time_for_each_path else problem.library.delay_count
        dead_time = problem.model.priors[problem.model.lags[0].name] if slots else Prior(0.0, 0.0)
        parts = Parts(dead_time, valves_of(experiment), [_bend(problem, k) for k in outputs])
        return Setting(readings, parts, slots, self.forms.space)
