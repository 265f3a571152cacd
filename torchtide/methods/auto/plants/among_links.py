"""One target of a network as the output of plants, whose inputs are the sources that its links have found."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import torch

from torchtide.data.signals import Signal
from torchtide.engine.linear.batch import Batch, Point, Posed
from torchtide.engine.linear.disturbance import errors_of_paths, lasting_doubts
from torchtide.engine.linear.draws import blur_of
from torchtide.engine.linear.equation import Context, Equation, Link
from torchtide.engine.linear.refit import refitted
from torchtide.engine.linear.regression import regression_of
from torchtide.engine.linear.search import search, with_order
from torchtide.engine.linear.series import Source
from torchtide.engine.plant.experiment import Experiment, Gaps
from torchtide.engine.plant.plant import Parts, Static
from torchtide.methods.auto.plants.paths import Guess, separate
from torchtide.methods.auto.plants.setting import Setting, valves_of
from torchtide.methods.links.columns import signals_of
from torchtide.methods.links.network import Network
from torchtide.methods.space import Space
from torchtide.model.form import Form
from torchtide.model.priors import Prior
from torchtide.terms.unknown import Curve


def _sources(context: Context, equation: Equation) -> set[int]:
    links = (link for link in equation.links if context.prior.counts(link.source, equation.target))
    return {context.prior.column_of(link.source) for link in links}


def _followers(network: Network, target: int) -> set[int]:
    """The target, and all that it drives so soon that their paths know its present errors, as links allow for."""
    context, lags = network.context, {target: 0.0}
    pairs = ((link, one.target) for one in network.equations for link in one.links)
    links = [(context.prior.column_of(link.source), last, link.delay) for link, last in pairs]
    for _ in range(context.states):  # Bellman and Ford's shortest routes
        before = dict(lags)
        for first, last, delay in links:
            if lags.get(first, math.inf) + delay < lags.get(last, math.inf):
                lags[last] = lags[first] + delay
        if lags == before:
            break
    return {k for k, lag in lags.items() if lag < 2 * (context.alone[k].reach + context.alone[target].reach)}


def _barred(network: Network, target: int) -> set[int]:
    """Its followers, and series of overlapping means: what drove it may have been anywhere in their windows."""
    context = network.context
    return _followers(network, target) | {k for k in range(context.prior.columns) if blur_of(context, k, target)}


def may_be_a_plant(network: Network, target: int) -> bool:
    """Whether it has a source that a plant may read, and nothing unmeasured moves it."""
    context, equation = network.context, network.equations[target]
    is_driven = any(context.prior.is_driver(link.source) for link in equation.links)
    return bool(_sources(context, equation) - _barred(network, target)) and not is_driven


def nearest_equation(network: Network, target: int) -> Equation:
    """Of links, with those that a plant can have. Its own past may have stood in for poles, and hidden a source."""
    context, equation, barred = network.context, network.equations[target], _barred(network, target)
    prior = replace(context.prior, forbidden={*context.prior.forbidden, *((k, target) for k in barred)})
    kept = tuple(link for link in equation.links if prior.column_of(link.source) not in barred)
    if kept != equation.links:
        equation = search(refitted(replace(context, prior=prior), replace(equation, links=kept))).equation
    # A source may act twice, by itself and by its difference from the target. Its dead time ends at the first.
    every = [link for own in (kept, equation.links) for link in sorted(own, key=lambda link: -link.delay)]
    links = {prior.column_of(link.source): link for link in every if prior.counts(link.source, target)}
    shapes = {link.source: link.shape for link in kept}
    sizes = {k: sum(size for source, size in equation.sizes.items() if prior.column_of(source) == k) for k in links}
    plain = tuple(Link(k, link.delay, shapes.get(k, 0)) for k, link in sorted(links.items(), reverse=True))
    return replace(equation, links=plain, sizes=sizes)


def reads_its_past(context: Context, equation: Equation) -> bool:
    """Linearly, which is how links make up for poles and zeros that they lack."""
    return any(
        context.prior.is_difference(k.source) or (k.source, k.shape) == (equation.target, 0) for k in equation.links
    )


def _paths(context: Context, column: int, source: Source) -> list[Signal]:
    """Of each record, in the user's units."""
    levels, nodes = context.series[column].scale.restore(source.features[0]), context.nodes
    sizes = nodes.record.bincount().tolist()
    return [Signal(*pair, False) for pair in zip(nodes.times.split(sizes), levels.split(sizes), strict=True)]


def _gaps(context: Context, equation: Equation) -> Gaps | None:
    """Of the sources whose doubt lasts. Any other is a part of the disturbance, or a free start takes it up."""
    equation = with_order(equation, equation.dynamics.order or 1)
    batch, point = Batch.of([Posed(context, equation)]), Point.of([equation])
    if not (lasts := lasting_doubts(batch.dynamics, batch.rows, batch.doubts)[0]).any():
        return None
    sizes = point.sizes[0] * regression_of(context, equation).filter.precisions[0].median()
    errors = errors_of_paths(batch.dynamics, batch.rows, batch.doubts, point.delays) * sizes[:, None]
    return Gaps(batch.rows, context.nodes.step, errors[..., lasts, :])


def setting_of(space: Space, context: Context, equation: Equation, raw: Sequence[Source]) -> Setting:
    """What looks like the noise of a series may drive the target too. So its `raw` path is a second reading."""
    data, target, series, step = space.data, equation.target, equation.series, context.nodes.step
    sources, prior, gaps = [link.source for link in equation.links], context.prior, _gaps(context, equation)
    records = (replace(one, states=one.states[:, [target]], inputs=one.table[:, sources]) for one in data.records)
    own = replace(
        data, records=tuple(records), states=(data.states[target],), inputs=tuple(data.columns[k] for k in sources)
    )

    def reading(source: Callable[[int], Source]) -> Experiment:
        signals = [
            _paths(context, k, source(k)) if k < context.states else signals_of(data, data.columns[k], context.alone[k])
            for k in sources
        ]
        return Experiment(
            own,
            [*zip(*signals, strict=True)],
            series.outliers[:, None],
            [None],
            ends=[float(record.times[-1]) for record in data.records],
            time_scale=series.radian * step,
            gaps=gaps,
        )

    readings = {0: (experiment := reading(partial(context.source, target=target)))}
    readings |= {1: reading(raw.__getitem__)} if min(sources) < context.states else {}
    levels = series.measured[series.rows]
    parts = Parts(
        Prior.between(prior.shortest * step, prior.longest * step, experiment.time_scale),
        {
            k: valve
            for k, valve in valves_of(experiment).items()
            if sources[k] >= context.states or equation.links[k].shape
        },
        [Static(Curve.over(levels[:, None], bend_only=True), levels)],
    )
    slots = sum(bool(link.delay) or space.settings.max_delays is None for link in equation.links)
    return Setting(readings, parts, slots, space)


def guesses_from(equation: Equation, step: float) -> list[Guess]:
    """With its poles and delays. A copy has a lag of one sample."""
    dynamics, lengths = equation.dynamics, [link.delay * step for link in equation.links]
    roots = dynamics.roots(equation.parameters[None])[0, : dynamics.order].to(torch.complex128)
    poles = (roots / step).tolist() or [-1 / (dynamics.gap * step)]
    late = tuple(k for k, length in enumerate(lengths) if length)
    guess = Guess(Form(len(poles) - 1, plant=True, dead_times=late, baseline=True, free_start=True), [poles], lengths)
    return [guess, separate(guess)] if lengths[1:] else [guess]
