"""The problem of each form, built on the plain one; and a fit carried from one form to another."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch

from torchtide.data.records import Dataset
from torchtide.engine.path import prepare
from torchtide.engine.path.forcing import Forcing
from torchtide.engine.path.inputs import Signals, readings_of
from torchtide.engine.path.problem import Point, Problem
from torchtide.engine.path.refine import Fit, refine
from torchtide.errors import InputError
from torchtide.methods.auto.models import with_library
from torchtide.methods.auto.seasons import every_wave
from torchtide.methods.auto.tuning import FAST_LAG
from torchtide.methods.space import Space
from torchtide.model.form import BASELINE, DERIVATIVE, FILTER, Form, role_of
from torchtide.model.model import Lag, Reading, bend_of, shown
from torchtide.model.priors import Prior
from torchtide.terms import tree
from torchtide.terms.families import COST_OF_A_RARE_TERM
from torchtide.terms.library import Library, offers_of
from torchtide.terms.parse import curve_for, parse
from torchtide.terms.tree import Node, variable
from torchtide.terms.unknown import Curve

_BEND = 0.5  # the usual scale of a sensor's curve, in sds of its state
SENSOR_TIME, LAG_TIME = "T_sensor", "T_lag"


def through_the_chain(node: Node, form: Form, measured: tuple[str, ...]) -> Node:
    """A term as a form with a chain of lags has it: the last of them stands for the past."""
    last = dict(zip(measured, form.hidden(measured, measured)[FILTER][-1], strict=True))
    return tree.rewrite(node, lambda part: variable(last[part.name]) if part.slot and part.name in last else part)


class Forms:
    def __init__(
        self,
        data: Dataset,
        searched: Dataset,
        smoothed: prepare.Smoothed,
        plain: Problem,
        longest_delay: float,
        space: Space,
    ) -> None:
        """Of long data, only one stretch is `searched`."""
        self.space, self.simplest = space, space.simplest_form
        start = replace(plain.smooth, forcing=plain.bounded(plain.smooth.forcing))
        if (empty := refine(plain, [start], tolerance=1.0)[0]) is None:
            raise InputError("No smooth path fits the data: check the time column and the values.")
        if plain.library.inputs:  # rows that an equation skips must not get a more flexible forcing than its own
            plain = replace(plain, smooth=replace(plain.smooth, forcing=empty.point.forcing))
        self.empty = replace(empty, problem=plain)  # the equation with no terms
        self.data, self.searched, self.plain, self.longest_delay = data, searched, plain, longest_delay
        self.waves, self.recurs = every_wave(plain)
        self.filter_time = float(f"{plain.radian:.3g}")  # of each hidden lag; rounded, as the equation shows it
        self._smoothed, self._built = smoothed, {Form(): plain}

    @cached_property
    def other_scale(self) -> prepare.Smoothed | None:
        return prepare.on_other_scale(self.data, self._smoothed)

    @cached_property
    def readings(self) -> dict[int, Signals]:
        """Of the inputs."""
        return readings_of(self.searched.records, self.data.step, self.plain.signals, self.data.controlled)

    @cached_property
    def sparse(self) -> tuple[Form, Form]:
        """The forms that are nothing but terms, and that surveys search: the simplest, and one order higher."""
        return self.simplest, replace(self.simplest, derivatives=self.simplest.derivatives + 1)

    def admits(self, problem: Problem, point: Point) -> bool:
        """Whether a start has the derivatives that the user has named, and the terms that are required."""
        form, library, count = problem.model.form, problem.library, len(self.plain.library.states)
        orders = zip(form.derivative_counts(count), self.simplest.derivative_counts(count), strict=True)
        kept = all(library.terms[k] == self.plain.library.terms[k] for _, k in library.required)
        return all(has >= needs for has, needs in orders) and kept and library.required <= point.weights.keys()

    def smoothed(self, form: Form) -> prepare.Smoothed:
        return (form.other_scale and self.other_scale) or self._smoothed

    def __getitem__(self, form: Form) -> Problem:
        if form not in self._built:
            self._built[form] = self._build(form)
        return self._built[form]

    def _offered(self, form: Form, hidden: Sequence[str]) -> tuple[list[Node], dict[Node, float]]:
        """The terms that this form's equations may have, and their costs. They may read these `hidden` states."""
        plain = self.plain.library
        offered, costs = list(plain.terms), dict(plain.extra_costs)
        if form.derivatives or form.waves:  # waves take the place of the seasons
            offered = [t for t in offered if t not in costs or (tree.TIME, 0) not in tree.variables(t)]
        if form.smooth:
            offered = [tree.ONE, *map(variable, plain.measured)]
            costs |= dict.fromkeys(offered, 0.0)
        elif form.derivatives:
            costs = {term: plain.higher_order_costs.get(term, COST_OF_A_RARE_TERM) for term in costs}
        elif form.waves or (form.filters and not form.lag_chain):  # these are rivals to a formula, and stay linear
            offered = [term for term in offered if term not in costs or not term.args]
        added = {variable(name): 0.0 for name in hidden}
        if form.waves:
            added |= {parse(text, plain.states): cost for text, cost in self.waves.terms.items()}
        if form.further_delays:
            count = plain.delay_count + form.further_delays
            offered = [offer for term in offered for offer in offers_of(term, count)]
            costs = {offer: cost for term, cost in costs.items() for offer in offers_of(term, count)}
        required = [plain.terms[term] for _, term in plain.required]
        return [*offered, *required, *added], costs | {t: cost for t, cost in added.items() if t not in plain.index}

    def _fixed(self, form: Form, chains: Sequence[Sequence[str]], filters: list[list[str]]) -> list[tuple[str, Node]]:
        """The states and terms that have the weight one: definitions, lags and unknown functions."""
        measured = self.plain.library.states
        fixed = [(state, variable(rate)) for chain in chains for state, rate in itertools.pairwise(chain)]
        time = Node("constant", name=LAG_TIME) if form.lag_chain else Node("number", number=form.filter_time)
        for lagged in zip(measured, *filters, strict=True):
            gaps = ((h, Node("-", (variable(s), variable(h)))) for s, h in itertools.pairwise(lagged))
            fixed += [(state, Node("/", (gap, time))) for state, gap in gaps]
        for state, (_, (arg, *others), name, *_) in sorted(form.curves):
            if form.anticipation and arg.slot and arg.name in measured:
                rate = variable(chains[measured.index(arg.name)][1], arg.slot)
                arg = Node("+", (arg, Node("*", (Node("constant", name=SENSOR_TIME), rate))))
            arg = through_the_chain(arg, form, measured) if form.lag_chain else arg
            own_name = name.isidentifier()  # a network's
            call = Node("unknown", (arg, *others), name) if own_name else curve_for(state, arg, *others)
            fixed.append((chains[state][-1], call))
        return fixed

    def _library(self, form: Form) -> Library:
        """Each term keeps its place in the plain library, so the rules that hold there hold at any order."""
        plain, measured = self.plain.library, self.plain.library.states
        hidden = form.hidden(measured, measured + plain.inputs)
        derivatives, filters, baselines = ([*itertools.chain(*hidden[role])] for role in (DERIVATIVE, FILTER, BASELINE))
        chains = [
            [state, *(name for name in derivatives if role_of(name, measured)[1] == number)]
            for number, state in enumerate(measured)
        ]
        states = (*measured, *derivatives, *filters, *baselines)
        driven = [states.index(chain[-1]) for chain in chains]

        only_named = form.derivatives == self.simplest.derivatives and not self.space.weighs("second-order")
        offered, costs = self._offered(form, ([] if only_named else derivatives) + ([] if form.lag_chain else filters))
        terms = list(dict.fromkeys([*plain.terms, *offered]))
        open_terms = {*map(terms.index, offered)}
        if form.lag_chain:
            terms = [through_the_chain(term, form, measured) for term in terms]
            costs = {through_the_chain(term, form, measured): cost for term, cost in costs.items()}
            open_terms = {k for k in open_terms if not tree.slots(terms[k])}

        fixed = self._fixed(form, chains, hidden[FILTER])
        if form.smooth:
            moving = [*map(variable, [*measured, *derivatives, *filters])]
            fixed += [(chain[-1], curve_for(state, *moving)) for state, chain in enumerate(chains)]
        terms += [node for node in dict.fromkeys(node for _, node in fixed) if node not in terms]

        barred = {(driven[state], term) for state, term in plain.forbidden}
        for state, term in plain.forbidden if form.further_delays else ():
            offers = offers_of(plain.terms[term], plain.delay_count + form.further_delays)
            barred |= {(driven[state], terms.index(offer)) for offer in offers if offer in terms[len(plain.terms) :]}
        barred |= {
            (s, k) for s in range(len(states)) for k in range(len(terms)) if s not in driven or k not in open_terms
        }
        for state, node in form.curves:  # it has a level and a slope of its own
            barred |= {
                (driven[state], k) for k, t in enumerate(terms) if {*tree.variables(t)} <= {*tree.variables(node)}
            }
        required = frozenset((driven[state], term) for state, term in plain.required)
        return replace(
            plain,
            states=states,
            terms=tuple(terms),
            required=required,
            forbidden=frozenset(barred - required),
            extra_costs=costs,
            fixed=frozenset((states.index(state), terms.index(node)) for state, node in fixed),
            hidden=states[len(measured) :],
            filters=tuple(filters),
            baselines=tuple(baselines),
        )

    def _build(self, form: Form) -> Problem:
        library, model, grid, smoothed = self._library(form), self.plain.model, self.plain.grid, self.smoothed(form)
        base = smoothed.problem if form.other_scale else self.plain
        base = replace(base, signals=self.readings.get(form.raw_inputs, base.signals)) if form.raw_inputs else base
        problem = prepare.with_parts(replace(base, model=replace(model, library=library)), form)
        amplitudes = {n: float(problem.speed[s]) for s, k in library.fixed for n in tree.unknowns(library.terms[k])}
        functions: Any = library.functions
        for state, levels in zip(library.measured if form.bend else (), self.plain.levels.T, strict=False):
            if bend_of(state).name not in functions:
                functions[bend_of(state).name] = Curve.over(levels[:, None], bend_only=True)
            amplitudes[bend_of(state).name] = _BEND * float(levels.std())
        readings = [Reading(state, shown(library, state, form.bend), "") for state in library.measured]
        priors, lags = dict(model.priors), model.lags
        if form.waves:
            priors |= self.waves.priors
            problem = replace(problem, model=replace(problem.model, constant_costs=self.waves.costs))
        if form.anticipation:
            priors[SENSOR_TIME] = Prior(math.log(problem.radian * FAST_LAG), 1.0, log=True)
        if form.lag_chain:
            priors[LAG_TIME] = Prior(math.log(form.filter_time), 1.0, log=True)
        for slot in range(len(lags) + 1, len(lags) + form.further_delays + 1):
            lags += (Lag.named(tree.delay_name(slot)),)
            priors[lags[-1].name] = priors[lags[-2].name]
        if form.spread:
            lags = (Lag.named(lags[0].name, spread=True),)
            priors[lags[0].constants[1]] = Prior.between(grid.step / 2, max(self.longest_delay / 2, 2 * grid.step))
        changes: dict[str, Any] = {"lags": lags, "readings": tuple(readings), "amplitudes": amplitudes, "form": form}
        model = replace(problem.model, log_offset=smoothed.log_constant - self._smoothed.log_constant, **changes)
        return with_library(replace(problem, model=model), library, {}, priors)[0]

    def carry(self, fit: Fit, form: Form) -> Point:
        """As much of a fit as another form can take. An equation that moves to another state starts anew."""
        old, new, point, was = fit.problem, self[form], fit.point, fit.problem.model.form
        states, count = new.library.states, len(new.library.measured)
        known = dict(zip(old.library.states, old.scale.restore(point.path).T, strict=True))
        levels = torch.stack([known[name] for name in states[:count]], 1)
        lost = was.bend > form.bend or was.baseline > form.baseline
        if lost or (was.other_scale, was.gain_drift) != (form.other_scale, form.gain_drift):
            levels, known = new.levels[:, :count], {}
        guesses = torch.cat([levels, prepare.hidden_levels(new.grid, levels, form)], 1)
        guesses[:, new.library.baseline_states] = new.levels[:, new.library.baseline_states]
        path = new.scale.standardise(torch.stack([known.get(*pair) for pair in zip(states, guesses.T, strict=True)], 1))
        same, allowed = was.derivative_counts(count) == form.derivative_counts(count), set(new.library.allowed)
        log_noise, log_sd, memory = (
            values.clone() for values in (new.smooth.log_noise, new.smooth.forcing.log_sd, new.smooth.forcing.memory)
        )
        for state, name in enumerate(states):
            if name in old.library.states and was.other_scale == form.other_scale:
                log_noise[state] = point.log_noise[old_state := old.library.states.index(name)]
                if same or name in new.library.baselines:
                    log_sd[state], memory[state] = point.forcing.log_sd[old_state], point.forcing.memory[old_state]
        entries = (((s, new.library.index.get(old.library.terms[k], -1)), w) for (s, k), w in point.weights.items())
        start = replace(
            point,
            path=path.where(path.isfinite(), new.smooth.path),
            log_noise=log_noise,
            rounding=torch.zeros_like(path),
            forcing=new.bounded(Forcing(log_sd, memory)),
            functions={n: function for n, function in point.functions.items() if same or n.startswith("bend(")},
        )
        weights = {entry: weight for entry, weight in entries if same and entry in allowed}
        return new.with_equation(start, weights, point.standard, point.warm_up > 0 or not fit.delays)
