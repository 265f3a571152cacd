"""What is known before any link: each column's samples, the prior, and each series fitted alone."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchtide.config import Settings
from torchtide.data.records import Dataset
from torchtide.data.signals import Signal, from_samples, looks_held
from torchtide.engine.linear import paths
from torchtide.engine.linear.dynamics import Dynamics
from torchtide.engine.linear.equation import Context, Equation
from torchtide.engine.linear.priors import LinkPrior
from torchtide.engine.linear.refit import refitted
from torchtide.engine.linear.regression import Regression
from torchtide.engine.linear.search import OPEN
from torchtide.engine.linear.series import Nodes, Series, Source
from torchtide.methods.links.equations import period_of
from torchtide.methods.links.rules import Rules
from torchtide.methods.ranges import default_range
from torchtide.prepare.derived import derived_columns
from torchtide.prepare.measuring import Measuring
from torchtide.prepare.outliers import table_of, wild_values
from torchtide.prepare.scales import check_scale, make_scale
from torchtide.prepare.seasons import spectral_lines
from torchtide.prepare.sensors import second_sensors
from torchtide.prepare.steps import centred, samples_of

_OWN_RADIANS = 1.2  # a shorter feedback of a series on itself only stands for a derivative


def context_of(data: Dataset, settings: Settings, rules: Rules) -> Context:
    """With each column on the scale that was asked for, or else on the linear one, and with no path yet."""
    low, high = settings.delay_range or (0.0, default_range(data, data.step)[1])
    nodes, table, series = Nodes.of(data, max([high, *rules.known_delays])), table_of(data.records), []
    for name, values in zip(data.states + data.inputs, table.T, strict=True):
        scale = settings.scale if name in data.states else "linear"
        check_scale(name, values, scale)
        wild = wild_values(values, table) & (name in data.states)
        tame = values.masked_fill(wild, torch.nan)
        how, own = Measuring.of(data, name), make_scale(tame, scale == "log")
        series.append(
            Series(nodes, values, torch.as_tensor(how.sds), own, wild, how.window / nodes.step, how.looseness)
        )
    computed = [data.states.index(name) for name, _ in derived_columns(data)]
    twins = {
        pair
        for pair in second_sensors(data)
        if pair not in rules.forbidden and pair[1] not in {*sum(rules.required, ())}
    }
    barred = {(source, target) for source in (*computed, *(k for _, k in twins)) for target in range(len(data.states))}
    barred |= {(source, second) for first, second in twins for source in range(len(series)) if source != first}
    prior = LinkPrior(
        columns=len(series),
        shortest=low / nodes.step,
        longest=high / nodes.step,
        required=rules.required,
        forbidden=rules.forbidden | (barred - rules.required),
        second_sensors=twins,
        prompt=rules.prompt,
        earliest=dict.fromkeys(rules.late, 0.0),
        known_delays=tuple(delay / nodes.step for delay in rules.known_delays),
        free_delays=rules.free_delays,
        curves=settings.weighs("curves"),
        gaps=tuple(one.gap for one in series),
    )
    longest = nodes.inside & (nodes.record == nodes.record[nodes.inside].mode().values)
    even = torch.stack([one.interpolated[longest] for one in series[: len(data.states)]])
    lines = spectral_lines(even) if settings.weighs("seasons") else []
    lines = [2 * math.pi * nodes.step / period_of(line, nodes.step) for line in lines]
    return Context(nodes, prior, len(data.states), lines, settings.weighs("trend"), series)


class Alone(NamedTuple):
    equations: list[Equation]  # at each order; none for a held input
    smooth: Source
    raw: Source

    @property
    def best(self) -> Equation:
        return max(self.equations, key=lambda equation: equation.log_evidence)


def _as_others_read_it(context: Context, best: Regression) -> Regression:
    """Sparse samples may not tell noise from motion that is faster than they are. Then it is taken for motion.

    As noise it would leave the path between them too flat and too sure, and a target would make up for that with
    further poles and a shorter delay.
    """
    equation, series = best.equation, best.equation.series
    dynamics, errors = Dynamics(1, 1, series.gap), best.errors(best.raw)
    usual_noise = dynamics.prior_mean(errors)[-1]
    if series.gap <= min(one.gap for one in context.series[: context.states]) or equation.parameters[-1] < usual_noise:
        return best
    # A correlation under its own standard error only shows that the motion is at least so fast.
    kept = (1 - errors.diff().square().mean() / (2 * errors.var())).clamp_min(len(errors) ** -0.5)
    start = torch.stack([-kept.log() / series.gap, errors.std() * (1 - kept**2).sqrt(), usual_noise.exp()]).log()
    moving = refitted(context, replace(equation, dynamics=dynamics, parameters=dynamics.bounded(start)), steps=1)
    return moving if moving.equation.log_evidence > equation.log_evidence - OPEN else best


def fitted_alone(context: Context, settings: Settings, table: Tensor, column: int) -> Alone:
    """An input is taken as it was recorded, since what looks like its noise may be what drives the states."""
    series, is_state = context.series[column], column < context.states
    if not is_state and looks_held(series.values):
        return Alone([], *[paths.held_source(series)] * 2)
    orders, may_be_log = 1 + settings.weighs("second-order"), is_state and settings.scale == "auto"
    fits = paths.alone(context, column, series, table if is_state else None, may_be_log, orders)
    smooth, raw = paths.sources_of(_as_others_read_it(context, max(fits, key=lambda fit: fit.equation.log_evidence)))
    return Alone([fit.equation for fit in fits], smooth if is_state else raw, raw)


def signals_of(data: Dataset, name: str, source: Source) -> list[Signal]:
    """An input in each record, as the links read it."""
    samples = [*map(samples_of, (record.times for record in data.records), data.by_record(name))]
    return [
        from_samples(*one, source.held)
        for one in (centred(samples) if source.held and not source.at_samples else samples)
    ]


def reading(context: Context, sources: Sequence[Source]) -> Context:
    """With these paths. A series' own past must be older than the samples that reach back into its path."""
    earliest = dict(context.prior.earliest)
    for k, series in enumerate(context.series[: context.states]):
        earliest[k, k] = max(sources[k].reach + series.gap + series.window / 2, _OWN_RADIANS * series.radian)
    prior = replace(context.prior, earliest=earliest)
    return replace(context, prior=prior, alone=sources, linked=sources, links=frozenset())
