"""From records to each target's draws: first the choices that hold for all targets, and then the sampler."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchtide.config import Settings
from torchtide.data.records import Dataset
from torchtide.engine.network import gibbs
from torchtide.engine.network.conditional import log_bayes_factors
from torchtide.engine.network.directions import draw_directions, prompt_links
from torchtide.engine.network.draws import TargetDraws, draws_of, poles_of
from torchtide.engine.network.equation import (
    Context,
    Equation,
    Kind,
    Link,
    Regression,
    log_factors_of,
    read_at,
    refitted,
    without_links,
)
from torchtide.engine.network.noise import smoother_of
from torchtide.engine.network.priors import LinkPrior
from torchtide.engine.network.search import Found, search
from torchtide.engine.network.series import Series, prepare
from torchtide.engine.network.shared import drivers_of, spectral_lines
from torchtide.engine.outcome import Monitor
from torchtide.methods.links.equations import period_of
from torchtide.methods.links.rules import Rules
from torchtide.methods.ranges import default_range
from torchtide.processes import shared_out
from torchtide.sampler import random
from torchtide.sampler.diagnostics import evenly_thinned

SWEEPS = 100
_BATCH = 10  # targets that are sampled together. It is fixed, so that the number of processes changes no result.
_LOG_ODDS_OF_DRIVERS = -2.0
_SURELY_IN_STEPS = 5.0  # nats: a flow is the safer reading, since its intervals span the samples on both sides
_FOR_A_LINE = 2.0  # nats: most records have none
_FOR_A_PRODUCT = 8.0  # nats
_PASSES = 2
_HOPELESS = 40.0  # nats by which one order trails the other, once each has its first link


@dataclass(frozen=True)
class Searched:
    context: Context
    found: list[Found]
    log_odds_of_lines: dict[float, float] = field(default_factory=dict)

    @property
    def log_evidence(self) -> float:
        """Of the measurements in their own units."""
        return sum(found.log_evidence for found in self.found) + self.context.series.log_jacobian


def _has_poles(equation: Equation) -> bool:
    """A second-order difference equation need not be that of any flow."""
    return equation.noise.order == 1 or bool(poles_of(equation.weights.new_tensor(equation.noise.autoregression))[1])


def _best_order(context: Context, starts: Sequence[Equation]) -> Found:
    first = [search(context, start, rounds=1) for start in starts]
    best = max(found.log_evidence for found in first if _has_poles(found.equation))
    alive = [found for found in first if found.log_evidence > best - _HOPELESS or found.equation.noise.order == 1]
    ends = [search(context, found.equation, profile=found.profile) for found in alive]
    return max((found for found in ends if _has_poles(found.equation)), key=lambda found: found.log_evidence)


def _alone(context: Context, second_order: bool, target: int) -> list[Equation]:
    """With no links, at each order."""
    return [without_links(context, target, order, False) for order in (1, 2)[: 1 + second_order]]


def _with_series(context: Context, series: Series) -> Context:
    return replace(context, series=series, prior=replace(context.prior, series=series))


class _LineOdds(NamedTuple):
    """The log odds of a spectral line, which pays once for the choice of its frequency."""

    in_all: float
    in_one: float


def _odds_of_lines(context: Context, equations: Sequence[Equation]) -> dict[float, _LineOdds]:
    if not (waves := [part for part in context.optional_parts if part.kind == Kind.WAVE]):
        return {}
    factors = torch.stack([log_factors_of(context, equation, waves) for equation in equations])
    in_all = (factors.logaddexp(factors.new_zeros(())) - math.log(2)).sum(0)
    in_one = factors.amax(0) - math.log(len(equations))
    odds = torch.stack([in_all, in_one], 1) - math.log(context.series.rows) - _FOR_A_LINE
    return {line: _LineOdds(*pair) for line, pair in zip(context.lines, odds.tolist(), strict=True)}


def _informed(context: Context, alone: list[list[Equation]]) -> tuple[Context, dict[float, _LineOdds]]:
    """With what the series say alone: how to take out their noise, and which lines are more than their ringing."""
    best = [max(filter(_has_poles, orders), key=lambda equation: equation.log_evidence) for orders in alone]
    series = replace(context.series, smoothers=tuple(smoother_of(equation.noise, context.series) for equation in best))
    odds = _odds_of_lines(context, best)
    return replace(_with_series(context, series), lines=[line for line in odds if max(odds[line]) > 0]), odds


def _anew(context: Context, lines_stay: bool, alone: list[Equation]) -> Found:
    starts = alone if lines_stay else [refitted(context, replace(equation, parts=frozenset())) for equation in alone]
    return _best_order(context, starts)


def _in_steps(context: Context, found: Found) -> Found:
    equation = found.equation
    links = tuple(link._replace(position=float(math.floor(link.position + 0.49))) for link in equation.links)
    return search(
        context, refitted(context, replace(equation, noise=replace(equation.noise, in_steps=True), links=links))
    )


def _one_step_errors(context: Context, found: Found) -> Tensor:
    """As they are without the links that act at once, since a common driver would have been taken for those."""
    links = tuple(sorted({*found.equation.links} - {*prompt_links(found.equation)}))
    parts = frozenset(part for part in found.equation.parts if part.kind not in (Kind.DRIVER, Kind.COVARIANCE))
    regression = Regression(context, replace(found.equation, links=links, parts=parts))
    errors = regression.errors(regression.white)
    return (errors - errors.mean()) / errors.std().clamp_min(1e-300)


def _with_drivers(context: Context, found: Found) -> Found:
    """From no links, since those that imitate a driver support each other."""
    return search(context, refitted(context, replace(found.equation, links=(), parts=frozenset())))


def _shows_a_driver(fitted: Searched) -> bool:
    """A fast one needs three series. For two, it is the same as a link that acts at once, in a direction unknown."""
    drivers = fitted.context.drivers
    return drivers is not None and (not drivers.fast or any(len(group) > 2 for group in common_drivers(fitted)))


def context_of(data: Dataset, settings: Settings, rules: Rules) -> Context:
    low, high = settings.delay_range or (0.0, default_range(data, data.step)[1])
    series = prepare(data, max(math.ceil(high / data.step), 3), settings.scale)
    prior = LinkPrior(
        series, low / data.step, high / data.step, rules.required, rules.forbidden, settings.weighs("curves")
    )
    lines = spectral_lines(series) if settings.weighs("seasons") else []
    lines = [2 * math.pi * data.step / period_of(line, data.step) for line in lines]
    return Context(series, prior, lines, settings.weighs("trend"))


def searched(context: Context, settings: Settings, monitor: Monitor) -> Searched:
    """A flow with no common driver, unless steps or drivers have more evidence over all targets."""

    def for_all(work: Callable[..., Found], jobs: Sequence[object], shared: Context) -> Searched:
        def told(job: object) -> Found:
            found = work(job)
            monitor.fitted(found.log_evidence, [], len(found.equation.links))
            return found

        return Searched(shared, shared_out(told, jobs, settings.distributed))

    alone = shared_out(
        partial(_alone, context, settings.weighs("second-order")), range(context.series.states), settings.distributed
    )
    offered = context.lines
    context, odds_alone = _informed(context, alone)
    best = for_all(partial(_anew, context, context.lines == offered), alone, context)
    # A chance peak of one series is passed on by its links, and so counted again in every series that it reaches.
    # Only what one series shows alone is safe from that. The sum over all must be taken given the links.
    odds_linked = _odds_of_lines(context, [found.equation for found in best.found])
    log_odds = {line: max(*odds, odds_alone[line].in_one) for line, odds in odds_linked.items()}
    if (lines := [line for line in log_odds if log_odds[line] > 0]) != context.lines:
        context = replace(context, lines=lines)
        best = for_all(partial(_anew, context, False), [[found.equation] for found in best.found], context)

    def with_drivers(fitted: Searched) -> Searched | None:
        errors = torch.stack([_one_step_errors(fitted.context, found) for found in fitted.found])
        if not (drivers := drivers_of(errors, float(context.series.observed.sum(1).double().mean()))):
            return None
        driven = replace(fitted.context, drivers=drivers)
        return for_all(partial(_with_drivers, driven), fitted.found, driven)

    rival = with_drivers(best)
    if rival and _shows_a_driver(rival) and rival.log_evidence + _LOG_ODDS_OF_DRIVERS > best.log_evidence:
        best = rival
    # In steps, a neighbouring sample is another delay, and must not be averaged in.
    stepping = _with_series(best.context, replace(context.series, smoothers=()))
    rival = for_all(partial(_in_steps, stepping), best.found, stepping)
    best = rival if rival.log_evidence > best.log_evidence + _SURELY_IN_STEPS else best
    # The errors that showed the drivers were those of links that imitated them, so they are looked for again.
    for _ in range(_PASSES if best.context.drivers and best.context.drivers.fast else 0):
        best = with_drivers(best) or best
    return replace(best, log_odds_of_lines=log_odds)


def sampled(best: Searched, settings: Settings, draws: int, monitor: Monitor) -> list[TargetDraws]:
    context, sweeps, like = best.context, settings.sweeps or SWEEPS, best.context.series.values
    rows = evenly_thinned(sweeps * settings.chains, settings.chains, draws, like)
    firsts = range(0, len(best.found), _BATCH)
    monitor.stage("sampling links", len(firsts) * gibbs.with_burn_in(sweeps))
    bars, settled = draw_directions(
        random.seeded(settings.seed, like), context, best.found, gibbs.with_burn_in(sweeps), settings.chains
    )

    def of_batch(first: int) -> list[TargetDraws]:
        rng = random.seeded((settings.seed * len(best.found) + first + 1) % 2**63, like)
        tables = [gibbs.Table(rng, context, found) for found in settled[first : first + _BATCH]]
        name = f"links into series {first + 1} to {first + len(tables)}"

        def tell(states: Tensor) -> None:
            monitor.swept({name: (states > 0).sum((0, 2)).tolist()})

        visits = gibbs.sample(rng, context, tables, bars, settings.chains, sweeps, tell)
        return [draws_of(rng, table, states, rows) for table, states in zip(tables, visits, strict=True)]

    return [target for batch in shared_out(of_batch, firsts, settings.distributed) for target in batch]


def common_drivers(best: Searched) -> list[list[int]]:
    """For each unmeasured driver, the targets that it moves. A group within another is not named again."""
    groups = dict[int, set[int]]()
    for equation in (found.equation for found in best.found):
        for part in (part for part in equation.parts if part.kind in (Kind.DRIVER, Kind.COVARIANCE)):
            groups.setdefault(part.number, set()).add(equation.target)
    distinct = {frozenset(group) for group in groups.values() if len(group) > 1}
    return sorted(sorted(group) for group in distinct if not any(group < other for other in distinct))


def products_matter(best: Searched) -> bool:
    """Whether products of two series, which no link can stand for, explain much of some series' errors."""
    present = torch.stack(best.context.series.denoised[: best.context.series.states])
    first, second = torch.triu_indices(len(present), len(present), 1, device=present.device)
    for equation in (found.equation for found in best.found):
        regression = Regression(best.context, equation)
        products = read_at(
            present[first] * present[second], present.new_tensor([max(equation.integration, 1.0)]), False
        )[0]
        white = regression.filter(products * equation.unit / 2) * equation.weights
        cross, squares = regression.white @ white.T, white.square().sum(1)
        factors = log_bayes_factors(regression.gram, cross[..., None], squares[:, None, None], regression.count, (1,))
        if factors.max() > _FOR_A_PRODUCT + math.log(len(first)):
            return True
    return False


def gain_from_delays(best: Searched) -> float:
    """In nats for each measurement: of the links found, over every series acting on every other at once."""
    context, total = best.context, 0.0
    for equation in (found.equation for found in best.found):
        others = (source for source in range(len(context.series.values)) if source != equation.target)
        prompt = replace(equation, links=tuple(Link(source, equation.integration, 1) for source in others))
        total += equation.log_evidence - refitted(context, refitted(context, prompt)).log_evidence
    return total / float(context.series.observed[: context.series.states].sum())
