"""The leading equation along a path through the records: by how much it misses the path, and the path the samples."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtide.data.limits import Limits, filled, limits_of
from torchtide.data.quadrature import window_rule
from torchtide.data.records import Dataset
from torchtide.data.signals import Signal, from_samples, interpolate
from torchtide.errors import InputError
from torchtide.forecast.drive import signals_of
from torchtide.model import censoring, noise
from torchtide.model.form import BASELINE
from torchtide.model.model import NO_STATE
from torchtide.posterior.result import Term
from torchtide.posterior.run import Run
from torchtide.solve.rates import averaged
from torchtide.solve.spread import Spread
from torchtide.system.build import leading_system
from torchtide.system.rest import at_rest
from torchtide.terms import tree
from torchtide.terms.evaluate import Evaluator
from torchtide.terms.library import Entry
from torchtide.terms.tree import Node
from torchtide.terms.unknown import Curve

Parameter = Entry | str  # a weight, or a constant
_SHARES = (0.25, 0.75)  # of a step, at which its mean rate is read
_BETWEEN_KNOTS = 32  # points of a table
_OUTLIER = 4.0  # sds of the noise, beyond which a sample loses weight


@dataclass(frozen=True)
class Part:
    """Some states with the columns that show them. Whatever else their equations read is taken from the path."""

    states: list[int]
    columns: list[int]
    entries: list[Entry]
    slots: list[int]
    parameters: list[Parameter]  # those that the fit inferred, but for the delays


@dataclass(frozen=True)
class _Samples:
    """The rows that say something of one column. Its level is read at the middle of the time that a value covers."""

    times: Tensor  # (samples,): those middles
    nodes: Tensor  # (samples,): the nearest to each
    values: Tensor  # (samples, 1), as are all below; NaN for a limit
    limits: Limits
    scales: Tensor  # of the noise's law
    beyond: Tensor | float = 0.0  # what the path's curvature adds to a sum or a mean


class Weighed(NamedTuple):
    """A column's samples as Gaussian measurements, each (samples, 1). A limit is the one that says as much."""

    values: Tensor
    precisions: Tensor
    shares: Tensor  # of a whole measurement
    log_normaliser: Tensor  # (): what the log likelihood has beside their squared errors


class _Tabulated:
    """A fitted curve of one argument. It is read at many delays, and a table is far quicker than its kernels."""

    def __init__(self, curve: Curve, coefficients: Tensor) -> None:
        knots = curve.places[:, 0].unique()
        knots = torch.cat([2 * knots[:1] - knots[-1:], knots, 2 * knots[-1:] - knots[:1]])
        self.points = torch.lerp(
            knots[:-1, None],
            knots[1:, None],
            torch.arange(_BETWEEN_KNOTS, dtype=knots.dtype, device=knots.device) / _BETWEEN_KNOTS,
        ).flatten()
        self._values, self._slopes = curve.value(coefficients, [self.points]), curve.slopes(coefficients, [self.points])

    def value(self, _: Tensor, args: Sequence[Tensor]) -> Tensor:
        return interpolate(self.points, self._values, args[0])

    def slopes(self, _: Tensor, args: Sequence[Tensor]) -> Tensor:
        return interpolate(self.points, self._slopes[:, 0], args[0])[..., None]


@dataclass
class _Reader:
    """The values of an `Evaluator`, at the times `at`: (points, 1). Trial values add a last axis."""

    course: "Course"
    at: Tensor
    nodes: Tensor | slice  # the nearest to each time
    width: float  # over which a held input is averaged
    trial: Mapping[Any, Tensor]  # by parameter; by slot, what is added to that delay
    known: dict[Any, Tensor] = field(default_factory=dict)

    def __getitem__(self, key: Any) -> Tensor:
        course = self.course
        if isinstance(key, str):
            return self.trial.get(key, course.values[key]) + self._by_record(key)
        if key not in self.known:
            self.known[key] = self._variable(*key)
        return self.known[key]

    def _by_record(self, name: str) -> Tensor | float:
        return self.course.by_record[name][self.nodes, None] if name in self.course.by_record else 0.0

    def value(self, node: Node) -> Tensor:
        return Evaluator(self, self.at, {}).value(node)  # type: ignore[arg-type]

    def _variable(self, name: str, slot: int) -> Tensor:
        course = self.course
        if name == tree.TIME:
            return self.at - course.offsets[self.nodes, None]
        signal = course.signal(name)
        if not slot:
            return signal(self.at, self.width)
        lag = course.system.model.lags[slot - 1]
        delay = (self.value(lag.mean) + course.shifts[slot][self.nodes, None] + self.trial.get(slot, 0)).clamp_min(0)
        if lag.spread:
            delay, spread = torch.broadcast_tensors(delay, self.value(lag.spread) + 0 * delay)
            return averaged(signal, self.at, Spread(delay, spread.abs()))
        return signal(self.at - delay, self.width)


def _with_wandering_sensors(run: Run) -> Run:
    """The printed equation leaves out a sensor's drifting baseline and gain, but the samples have them."""
    equations = run.result.equations
    unprinted = (name for name, (role, _) in run.model.roles.items() if role == BASELINE and name not in equations)
    more: dict[str, list[Term]] = {name: [] for name in unprinted if run.path.mean[:, run.shown.index(name)].any()}
    return replace(run, result=replace(run.result, equations=equations | more)) if more else run


class Course:
    """The records lie one after another on one clock. Its path, parameters and delays are changed in place."""

    def __init__(self, run: Run, data: Dataset) -> None:
        if run.model.doses:
            raise InputError("A model with doses cannot be tracked, since its states jump at each dose.")
        drawn = leading_system(_with_wandering_sensors(run), len(run.draws.weights))
        self.system, self.data, self.step = drawn.take(0), data, drawn.forcing.step
        self.is_fitted, self._estimates = data is run.data, run.result.delays
        self._lay_out(run)
        named: dict[Parameter, Tensor] = {name: drawn.constants[name] for name in drawn.constant_names}
        named |= drawn.weights.items()
        self.values: dict[Any, Tensor] = {**self.system.constants, **self.system.weights}  # type: ignore[dict-item]
        self.sds = {key: float(values.std()) for key, values in named.items() if values.dim() == 1}
        self.by_record = self._own_values(run) if self.is_fitted else {}
        self._functions: dict[str, Any] = dict(self.system.library.functions)
        for name in {name for node in self.system.nodes for name in tree.unknowns(node)}:
            if isinstance(curve := self._functions[name], Curve) and len(curve.centre) == 1:
                self._functions[name] = _Tabulated(curve, self.values[name])
        self.slots = sorted({slot for node in self.system.nodes for slot in tree.slots(node)})
        self.shifts = {slot: torch.zeros_like(self.times) for slot in self.slots}  # from the fitted delays
        reader, lags = _Reader(self, self.times[:, None], slice(None), 0.0, {}), self.system.model.lags
        self.fitted = {k: (reader.value(lags[k - 1].mean) + 0 * reader.at)[:, 0] for k in self.slots}
        self.lengths = {slot: float(delays.mean()) for slot, delays in self.fitted.items()}
        self.samples = [*map(self._samples_of, range(len(data.states)))]
        if self.is_fitted:
            self.allow_for_curvature()

    def _lay_out(self, run: Run) -> None:
        system, step, is_fitted = self.system, self.step, self.is_fitted
        pieces, signals, end, count = list[tuple[Tensor, ...]](), [], -math.inf, 0
        for number, record in enumerate(self.data.records):
            first, places = float(record.times[0]), ((record.times - record.times[0]) / step).round().long()
            ages = step * torch.arange(max(int(places[-1]) + 1, 2), dtype=record.times.dtype, device=places.device)
            offset, is_last = max(end + step - first, 0.0), is_fitted and number == len(self.data.records) - 1
            # A run keeps the inputs of its last record, and of a long one only the end.
            is_kept = is_last and all(signal.times[0] < first + self.data.step for signal in run.signals)
            inputs = run.signals if is_kept else signals_of(run, record)
            if is_fitted:
                rows = run.path.record == number
                path = Signal(run.path.times[rows], system.domain.path[rows], False)((first + ages)[:, None])
            else:
                own = replace(self.data, records=(record,))
                levels = [
                    from_samples(record.times - system.model.covered_by(k) / 2, filled(own, name))
                    for k, name in enumerate(own.states)
                ]
                readings = torch.stack([interpolate(x.times, x.values, first + ages) for x in levels], 1)
                means = {name: u.values.mean() for name, u in zip(self.data.inputs, inputs, strict=True)}
                path = at_rest(system, readings, means, record.times[0])
            numbers = torch.full_like(ages, number).long()
            pieces.append((first + offset + ages, ages, 0 * ages + offset, numbers, path, record.times + offset))
            pieces[-1] += (places + count,)
            signals.append([(u.times + offset, u.values) for u in inputs])
            end, count = max(float(pieces[-1][0][-1]), float(record.times[-1]) + offset), count + len(ages)
        joined = [*map(torch.cat, zip(*pieces, strict=True))]
        self.times, self.ages, self.offsets, self.records, self.path = joined[:5]
        self.sample_times, self.sample_nodes = joined[5:]
        self._signals = {}
        for name, fitted, parts in zip(self.data.inputs, run.signals, zip(*signals, strict=True), strict=True):
            times, values = map(torch.cat, zip(*parts, strict=True))
            self._signals[name] = from_samples(times, values, fitted.held)

    def _samples_of(self, column: int) -> _Samples:
        """Without those that reach back before their record."""
        data, system, name = self.data, self.system, self.data.states[column]
        length, (values, limits) = system.model.covered_by(column), (data.column(name), limits_of(data, name))
        ages = torch.cat([record.times - record.times[0] for record in data.records])
        rows = (values.isfinite() | limits.rows) & (ages >= system.model.readings[column].window - self.step / 2)
        back = (ages / self.step).round() - ((ages - length / 2).relu() / self.step).round()
        known = torch.cat([system.known_errors(record, data.annotations) for record in data.records])
        return _Samples(
            (self.sample_times - length / 2 + 1e-6 * self.step)[rows],
            (self.sample_nodes - back.long())[rows],
            values[rows, None],
            Limits(*(end[rows, None] for end in limits)),
            system.noise_with(known)[rows, column, None],
        )

    def allow_for_curvature(self) -> None:
        """Along the present path. It is then held, since a path that chased it would sharpen the noise without end."""
        for column, samples in enumerate(self.samples):
            if length := self.system.model.covered_by(column):
                means = (share * self._shown(column, {}, at * length) for at, share in window_rule(length / self.step))
                self.samples[column] = replace(samples, beyond=sum(means) - self._shown(column, {}))

    def _own_values(self, run: Run) -> dict[str, Tensor]:
        """(nodes,): what each record adds to the parameters of which it has its own."""
        medians = dict(zip(run.model.constant_names, run.draws.constants.nanmedian(0).values, strict=True))
        each = [run.model.in_record(medians, number) for number in range(len(self.data.records))]
        names = (name for name in run.model.per_record if name in self.sds)
        return {name: torch.stack([one[name] for one in each])[self.records] - self.values[name] for name in names}

    def signal(self, name: str) -> Signal:
        if name not in self._signals:
            self._signals[name] = Signal(self.times, self.path[:, self.system.states.index(name)].clone(), False)
        return self._signals[name]

    def column(self, name: str) -> Tensor:
        """(nodes,): an input, or the samples of a column joined by lines."""
        if name in self.data.inputs:
            return self.signal(name)(self.times)
        rows = (values := filled(self.data, name)).isfinite()
        return interpolate(self.sample_times[rows], values[rows], self.times)

    def move(self, part: Part, change: Tensor) -> None:
        """A state on the log scale moves by a factor, so that it stays over its floor."""
        domain, levels = self.system.domain, self.path[:, part.states]
        heights = levels + domain.offset[part.states]
        relative = heights * (change / heights).clamp(-1, 1).expm1()
        self.place(part.states, levels + relative.where(domain.is_log[part.states] & (heights > 0), change))

    def place(self, states: list[int], levels: Tensor) -> None:
        self.path[:, states] = levels
        for state in states:
            self._signals.pop(self.system.states[state], None)

    def parts(self) -> list[Part]:
        """One for each column; or one for all, where the model does not say which column a state belongs to."""
        system, model = self.system, self.system.model
        owners = [system.column_of(state) for state in system.states]
        places = range(len(system.columns))
        groups = [([k for k, owner in enumerate(owners) if owner == system.columns[c]], [c]) for c in places]
        if None in owners or not all(states for states, _ in groups):
            groups = [([*range(len(owners))], [*places])]
        lengths, parts = {name for lag in model.lags for name in tree.constants(lag.mean)}, []
        for states, columns in groups:
            entries = [entry for entry in system.weights if entry[0] in states]
            nodes = [*(system.library.terms[k] for _, k in entries), *(model.readings[c].mean for c in columns)]
            slots = sorted({slot for node in nodes for slot in tree.slots(node)})
            nodes += [spread for slot in slots if (spread := model.lags[slot - 1].spread)]
            names = dict.fromkeys(name for node in nodes for name in tree.constants(node) if name not in lengths)
            keys: list[Parameter] = [*entries, *names]
            inferred = [key for key in keys if self.sds.get(key, 0) > 1e-9 * abs(float(self.values[key]))]
            parts.append(Part(states, columns, entries, slots, inferred))
        return parts

    def groups(self) -> list[list[Part]]:
        """The parts that share a delay are followed together."""
        groups: list[list[Part]] = []
        for part in self.parts():
            kin = [group for group in groups if any({*part.slots} & {*other.slots} for other in group)]
            groups = [*(group for group in groups if group not in kin), [*itertools.chain(*kin), part]]
        return groups

    def interval(self, slot: int) -> tuple[float, float]:
        """How far the fit's interval of a delay reaches below it, and above."""
        row = self._estimates.get(self.system.model.lags[slot - 1].name)
        return (row["mean"] - row["lo"], row["hi"] - row["mean"]) if row else (0.0, 0.0)

    def reach(self, slot: int) -> float:
        """How far from its present value a delay is looked for."""
        return self.lengths[slot] / 2 + 2 * self.step

    def judged(self, part: Part) -> Tensor:
        """(nodes,): whether the step that ends there has a known past. A setting is taken to have held before."""
        known, terms = self.ages > 2.5 * self.step, (self.system.library.terms[k] for _, k in part.entries)
        for name, slot in {variable for term in terms for variable in tree.variables(term) if variable[1]}:
            is_setting = name in self.data.inputs and self.signal(name).held
            known &= (self.ages > self.lengths[slot] + self.reach(slot)) | (self.records == 0) & is_setting
        return known

    def _evaluator(self, at: Tensor, nodes: Tensor | slice, width: float, trial: Mapping[Any, Tensor]) -> Evaluator:
        reader: Any = _Reader(self, at[:, None], nodes, width, trial)
        return Evaluator(reader, reader.at, self._functions)

    def _within_steps(self, trial: Mapping[Any, Tensor]) -> Evaluator:
        nodes = torch.arange(len(self.times), device=self.times.device).repeat(len(_SHARES))
        at = torch.cat([self.times - share * self.step for share in _SHARES])
        return self._evaluator(at, nodes, self.step / len(_SHARES), trial)

    def _mean_of_steps(self, values: Tensor | float) -> Tensor:
        return (
            (self.times.new_zeros(len(_SHARES) * len(self.times), 1) + values).unflatten(0, (len(_SHARES), -1)).mean(0)
        )

    def _at_samples(self, column: int, trial: Mapping[Any, Tensor], later: float = 0.0) -> Evaluator:
        return self._evaluator(self.samples[column].times + later, self.samples[column].nodes, 0.0, trial)

    def _shown(self, column: int, trial: Mapping[Any, Tensor], later: float = 0.0) -> Tensor:
        """(samples, trials): the column's values, were its level steady at what it is so much `later`."""
        model, samples = self.system.model, self.samples[column]
        levels = self._at_samples(column, trial, later).value(model.readings[column].mean)
        return model.gain_of(column) * levels + 0 * samples.times[:, None]

    def _at_nodes(self, nodes: Tensor, values: Tensor) -> Tensor:
        return values.new_zeros(len(self.times), values.shape[1]).index_add_(0, nodes, values)

    def _heights(self, column: int, means: Tensor) -> Tensor:
        """Over the zero of a log scale."""
        return (means + self.system.noise_offset[column]).clamp_min(1e-6 * self.system.column_sds[column])

    def _errors(self, column: int, means: Tensor, values: Tensor) -> Tensor:
        """In the column's own units, even where its noise is a factor."""
        if self.system.model.readings[column].law != "lognormal":
            return means - values
        heights = self._heights(column, means)
        return heights * (heights / (values + self.system.noise_offset[column])).log()

    def weighed(self, column: int, factor: Tensor) -> Weighed:
        """Near the present path, with this `factor` on the fitted noise. An outlier has little precision."""
        system, reading, samples = self.system, self.system.model.readings[column], self.samples[column]
        means, offset = self._shown(column, {}) + samples.beyond, system.noise_offset[column]
        variance = noise.variance(reading.law, means + offset, samples.scales, reading.floor)
        variance = variance + 0.25 * (reading.law in noise.COUNTS) + (1e-4 * system.column_sds[column]) ** 2
        sds, values, shares = factor * variance.sqrt(), samples.values, torch.ones_like(means)
        log_densities = -sds.log()
        if (bounded := values.isnan()).any():
            limits, heights = censoring.evened(reading.law, samples.limits, offset), self._heights(column, means)
            is_log = reading.law == "lognormal"
            site = censoring.Site.of(limits, *((heights.log(), sds / heights) if is_log else (means, sds)))
            error = site.pull / site.shrink
            values = values.where(~bounded, heights * error.exp() - offset if is_log else means + error)
            shares = shares.where(~bounded, site.shrink)
            squares = shares * (self._errors(column, means, values) / sds).square()
            log_densities = log_densities.where(~bounded, site.log_probability + squares / 2)
        excess = (shares * self._errors(column, means, values).square() / variance / _OUTLIER**2).clamp_min(1)
        precisions = (shares / variance / excess.square()).nan_to_num(0)
        return Weighed(values, precisions, shares, (log_densities - excess.log())[precisions > 0].sum())

    def has_limits(self, part: Part) -> bool:
        return any(self.samples[column].values.isnan().any() for column in part.columns)

    def counts(self, column: int, weighed: Weighed) -> Tensor:
        """(nodes,): of the whole measurements at each, which are pooled into one."""
        return self._at_nodes(self.samples[column].nodes, weighed.shares)[:, 0].clamp_max(1)

    def changing_slopes(self, part: Part) -> set[Any]:
        """The parameters and delays on which `slopes` depends."""
        library, present = self.system.library, {(self.system.states[state], 0) for state in part.states}
        entries = [entry for entry in part.entries if present & {*library.variables[entry[1]]}]
        nodes = [*(library.terms[k] for _, k in entries), *(self.system.model.readings[c].mean for c in part.columns)]
        spreads = (
            lag.spread for node in nodes for k in tree.slots(node) if (lag := self.system.model.lags[k - 1]).spread
        )
        return {*entries, *(key for node in [*nodes, *spreads] for key in (*tree.constants(node), *tree.slots(node)))}

    def slopes(self, part: Part, weighed: Sequence[Weighed], trial: Mapping[Any, Tensor]) -> Tensor:
        """(trials, nodes, rows, states): of the rates, and of the samples' errors, by the part's present states."""
        system, places = self.system, {(self.system.states[s], 0): k for k, s in enumerate(part.states)}
        count, evaluator = max(map(len, trial.values()), default=1), self._within_steps(trial)
        found = self.times.new_zeros(len(self.times), len(places) + len(part.columns), len(places), count)
        for entry in (entry for entry in part.entries if places.keys() & system.library.variables[entry[1]]):
            slopes, weight = evaluator.slopes(system.library.terms[entry[1]]), trial.get(entry, self.values[entry])
            for key in places.keys() & slopes:
                found[:, part.states.index(entry[0]), places[key]] += self._mean_of_steps(slopes[key] * weight)
        for row, (column, one) in enumerate(zip(part.columns, weighed, strict=True), len(places)):
            slopes, gain = (
                self._at_samples(column, trial).slopes(system.model.readings[column].mean),
                system.model.gain_of(column),
            )
            for key in places.keys() & slopes:
                found[:, row, places[key]] = self._pooled(
                    self.samples[column].nodes, one.precisions, gain * slopes[key]
                )
        return found.nan_to_num(0, 0, 0).movedim(-1, 0)

    def _pooled(self, nodes: Tensor, precisions: Tensor, values: Tensor | float) -> Tensor:
        """The weighted mean of the samples at each node, over its standard error."""
        sums = self._at_nodes(nodes, (precisions * values).nan_to_num(0, 0, 0))
        return sums / self._at_nodes(nodes, precisions).sqrt().clamp_min(1e-300)

    def residuals(self, part: Part, weighed: Sequence[Weighed], trial: Mapping[Any, Tensor]) -> Tensor:
        """(nodes, states + columns, trials): each step's slope less its rate, then the samples' standard errors."""
        evaluator, rows = self._within_steps(trial), []
        for state in part.states:
            terms = ((entry, self.system.library.terms[entry[1]]) for entry in part.entries if entry[0] == state)
            rate = sum(trial.get(entry, self.values[entry]) * evaluator.value(term) for entry, term in terms)
            slope = self.path[:, state].diff(prepend=self.path[:1, state])[:, None] / self.step
            rows.append((slope - self._mean_of_steps(rate)) * (self.system.states[state] != NO_STATE))
        for column, one in zip(part.columns, weighed, strict=True):
            errors = self._errors(column, self._shown(column, trial) + self.samples[column].beyond, one.values)
            rows.append(self._pooled(self.samples[column].nodes, one.precisions, errors))
        return torch.stack(torch.broadcast_tensors(*rows), 1).nan_to_num(0, 0, 0)
