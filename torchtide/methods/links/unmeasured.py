"""Whether something that was not measured moves several series, and which links are left beside it.

One likelihood of drivers and links proposes both. Each target is then searched beside the drivers, and the network
competes with the one that has none by its evidence at the series' own sample times.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property, reduce
from operator import attrgetter

import torch
from torch import Tensor

from torchtide.engine.linear.arrivals import CLEAR, fits_with_a_driver, lead_over_a_series, with_one_more_driver
from torchtide.engine.linear.drivers import Drivers
from torchtide.engine.linear.equation import Context, Equation, Link
from torchtide.engine.linear.joint_odds import JointOdds, odds_of_links, with_late_ones
from torchtide.engine.linear.loops import short_cycles
from torchtide.engine.linear.parts import OF_TIME
from torchtide.engine.linear.paths import unexplained
from torchtide.engine.linear.refit import refitted
from torchtide.engine.linear.regression import Regression, regression_of
from torchtide.engine.linear.search import OPEN, Found, best_of, best_order, search, with_memory
from torchtide.engine.linear.selection import Selection, first_fit
from torchtide.engine.linear.transforms import correlations_of, links_of, size_of, transform, transforms_of
from torchtide.methods.links.columns import Alone
from torchtide.methods.links.network import Network, Workers, joint_log_evidence, log_factor_of_a_share

_MOST_DRIVERS = 5
_LOG_ODDS_OF_A_DRIVER = -1.0
_WORTH_A_PASS = 12.0  # nats by which drivers may trail before their targets are searched
_MANY = 8  # series, among which links that stand in for a driver would take too long to find

_Links = list[tuple[int, Link]]  # each with its target


def _fits(context: Context, equations: Iterable[Equation]) -> list[Regression]:
    """Products and curves may have stood in for a driver."""
    plain = (replace(one, parts=tuple(part for part in one.parts if part.kind in OF_TIME)) for one in equations)
    return [regression_of(context, equation) for equation in plain]


def _between_series(context: Context, equations: Sequence[Equation]) -> _Links:
    """The strongest first."""
    links = ((one.target, link) for one in equations for link in one.links if context.joins_series(link, one.target))
    return sorted(links, key=lambda pair: -equations[pair[0]].sizes.get(pair[1].source, 0.0))


def _left_by(fit: Regression, filled: bool = False) -> tuple[Tensor, Tensor]:
    series, (path, doubt) = fit.equation.series, unexplained(fit, filled)
    return transform(series, path), doubt / size_of(series).square()


def _drivers(fit: Selection, fits: Sequence[Regression]) -> Drivers:
    errors, doubts = map(torch.stack, zip(*map(_left_by, fits), strict=True))
    levels = torch.stack([one.equation.series.own_features[0] for one in fits])
    return Drivers(fit, fit.model.residuals, doubts, levels, odds_of_links(fit, fits[0].context.nodes.longest))


def evident_drivers(context: Context, alone: Sequence[Alone]) -> Drivers | None:
    """Those that explain the correlations so much more briefly than links do that no network without them is sought.

    In it each series would read all the others, in loops without end. So many series show such a driver well enough
    to tell its past from theirs, so it may also act late. Otherwise links from all of them would stand in for that.
    """
    if len(alone) < _MANY:
        return None
    fits = _fits(context, (replace(one.best, parts=()) for one in alone))
    gains = correlations_of(fits).triu(1).square() * context.usual_rows / 2
    if (gains > math.log(context.usual_rows)).sum() < 2 * len(alone):  # no more pairs than a few links make
        return None
    fit = bare = first_fit(data := transforms_of(fits), links_of(data, fits, []), [])
    while fit.model.count < _MOST_DRIVERS and (more := next(iter(fits_with_a_driver([fit], 0)), None)):
        if more.log_evidence < fit.log_evidence + CLEAR or more.moved[:, -1].sum() < len(alone) / 2:
            break
        fit = more
    if not fit.model.count or (fit.model.count == 1 and lead_over_a_series(fit) < CLEAR):
        return None
    if _log_mass_of_a_fit(context, fit := fit.settled()) < _log_mass_of_a_fit(context, bare.settled()) + CLEAR:
        return None
    return replace(_drivers(fit, fits), echoes=True)


def beside(context: Context, drivers: Drivers) -> Context:
    late = {context.prior.first_driver + number for number in range(len(drivers), drivers.source_count)}
    return replace(context, drivers=drivers, prior=replace(context.prior, late_drivers=late))


def driven(context: Context, job: tuple[Equation, Alone]) -> Found:
    """From the links of this equation that were left beside the drivers. Its order may have made up for them."""
    assert context.drivers is not None
    (equation, alone), prior = job, context.prior
    lags = context.drivers.lags[equation.target].items()
    own = tuple(link for link in equation.links if not prior.is_driver(link.source))
    links = (*own, *(Link(prior.first_driver + number, float(min(lag, prior.longest)), 1) for number, lag in lags))
    if not lags:
        return search(refitted(context, replace(equation, links=links)))
    starts = [start for start in alone.equations if start.log_evidence > alone.equations[0].log_evidence - OPEN]
    ends = [best_order([refitted(context, replace(start, links=links, parts=())) for start in starts])]
    if own and all(equation.dynamics != start.dynamics for start in (ends[0].equation, *starts)):
        ends.append(search(refitted(context, replace(equation, links=links))))
    return best_of(context, ends) if ends[1:] else ends[0]


def _in_turn(context: Context, equation: Equation, is_first: bool) -> Regression:
    """What is not yet known of a driver is a forcing with a memory."""
    links = tuple(link for link in equation.links if not context.prior.is_driver(link.source))
    if links == equation.links:
        return regression_of(context, equation)
    starts = [equation := replace(equation, links=links) if is_first else equation]
    if equation.dynamics.order == equation.dynamics.poles == 1 and context.drivers and context.drivers.have_a_memory:
        starts.append(with_memory(equation))
        if is_first:  # it knows nothing of the driver, so the parameters that it had beside it may be far off
            dynamics = replace(equation.dynamics, order=2, poles=2)
            starts.append(replace(starts[-1], dynamics=dynamics, parameters=dynamics.prior_mean(equation.parameters)))
    return max((refitted(context, start) for start in starts), key=attrgetter("equation.log_evidence"))


def _at_its_best(context: Context, equation: Equation) -> Equation:
    """With the same links from other columns. Feedback may make up for its poles, as it may in a rival network."""
    prior, target = context.prior, equation.target

    def sources(one: Equation) -> set[int]:
        return {prior.column_of(link.source) for link in one.links if prior.counts(link.source, target)}

    barred = {(source, target) for source in {*range(prior.columns)} - {target} - sources(equation)}
    context = replace(context, prior=replace(prior, forbidden={*prior.forbidden, *barred}))
    other = search(regression_of(context, equation)).equation
    return other if other.log_evidence > equation.log_evidence and sources(other) == sources(equation) else equation


def network_of(context: Context, found: Sequence[Found]) -> Network:
    """For its evidence, each target knows the drivers only from the series before it.

    By the chain rule those densities multiply, where the conditional ones would count each correlation twice.
    """
    network = Network.of(context, found)
    if (drivers := context.drivers) is None:
        return network
    drivers = replace(drivers, errors=0 * drivers.errors, doubts=0 * drivers.doubts, in_turn=True)
    context, equations = replace(context, drivers=drivers), network.equations
    for target in drivers.turns:
        fit = _in_turn(context, equations[target], target == drivers.turns[0])
        equations[target] = _at_its_best(context, fit.equation)
        drivers.errors[target], drivers.doubts[target] = _left_by(fit, True)
    # The share of a driver that the first series shows is in no equation (Schwarz).
    log_odds = drivers.log_odds + len(drivers) * (_LOG_ODDS_OF_A_DRIVER - math.log(context.usual_rows) / 2)
    return replace(network, log_evidence=joint_log_evidence(context, equations) + log_odds)


class _Rivals:
    """Fits of one likelihood to the series of a network, in which its links and more or fewer drivers compete."""

    def __init__(self, network: Network) -> None:
        self.network, context = network, replace(network.context, linked=network.context.alone)
        self.links, self.fits = _between_series(context, network.equations), _fits(context, network.equations)
        self.data = transforms_of(self.fits)
        self.offered = links_of(self.data, self.fits, self.links)

    def _first_fit(self, links: Iterable[int]) -> Selection:
        drivers = self.network.context.drivers
        return first_fit(self.data, self.offered, [*links], drivers.fit.model if drivers else None)

    @cached_property
    def as_it_is(self) -> Selection:
        return self._first_fit(range(len(self.links))).settled()

    def with_one_more(self) -> list[Selection]:
        """Links that take time may hide a driver, and any link may stand in for one."""
        late = [number for number in range(len(self.links)) if self.offered.delays[number]]
        bases = [self._first_fit(links) for links in ([[], late] if late else [[]])]
        bases += [self.as_it_is] if self.as_it_is.chosen else []
        return [*filter(self._replaces_a_link, with_one_more_driver(bases, self.network.context.nodes.longest))]

    def _replaces_a_link(self, fit: Selection) -> bool:
        """A real driver has left links that stand in for it. One that keeps them all only mends their shapes."""
        pairs, moved = self.offered.pairs, fit.moved[:, -1].tolist()
        found = {*pairs[: len(self.links)]} & {*self.as_it_is.model.links.pairs}
        found = {(source, target) for source, target in found if moved[source] and moved[target]}
        return not found or bool(found - {*fit.model.links.pairs})

    def searched(self, fit: Selection, alone: Sequence[Alone], workers: Workers) -> Network:
        """From the links that are left in this fit. A path that was drawn from any other would bring it back."""
        context, kept = self.network.context, {link for number, link in enumerate(self.links) if number in fit.chosen}
        equations, linked = self.network.equations, [*context.linked]
        for target, one in enumerate(equations):
            links = tuple(k for k in one.links if (target, k) in kept or not context.joins_series(k, target))
            if links != one.links:
                equations[target], linked[target] = replace(one, links=links), context.alone[target]
        drivers = _drivers(fit, self.fits)
        if earlier := context.drivers:
            drivers = replace(drivers, echoes=earlier.echoes, odds=with_late_ones(drivers.odds, earlier.odds))
        context = beside(replace(context, linked=linked), drivers)
        return network_of(context, workers.search(context, driven, [*zip(equations, alone, strict=False)]))


def _ahead_by(lead: float, network: Network, other: Network) -> Network:
    assert (drivers := network.context.drivers)
    more = other.log_evidence + lead - network.log_evidence
    context = replace(network.context, drivers=replace(drivers, log_odds=drivers.log_odds + more))
    return replace(network, context=context, log_evidence=network.log_evidence + more)


def _has_loops(network: Network) -> bool:
    return any(short_cycles(network.context, network.equations))


def _has_a_shortcut(network: Network, series: set[int]) -> bool:
    """Whether one of these series has links from two others, or there is a short loop."""
    context = network.context
    pairs = {(context.prior.column_of(link.source), k) for k, link in _between_series(context, network.equations)}
    targets = [target for source, target in pairs if {source, target} <= series]
    return len(targets) > len({*targets}) or _has_loops(network)


def _polished(network: Network, alone: Sequence[Alone], workers: Workers) -> Network:
    """The drivers were fitted beside links that were found without them, so both are fitted again."""
    assert (drivers := network.context.drivers)
    if not (drivers.fit.chosen or _between_series(network.context, network.equations)):
        return network
    if not (rivals := _Rivals(network)).as_it_is.is_sound(network.context.nodes.longest):
        return network
    again = rivals.searched(rivals.as_it_is, alone, workers)
    assert (drivers := again.context.drivers)
    context, links = again.context, _between_series(again.context, again.equations)
    late = ((context.prior.column_of(link.source), target) for target, link in links if link.delay >= rivals.data.gap)
    if any(drivers.lags[pair[0]] and math.isnan(drivers.odds.get(pair, JointOdds()).late) for pair in late):
        # That search found new ones.
        odds = with_late_ones(drivers.odds, odds_of_links(_Rivals(again).as_it_is, context.nodes.longest))
        again = replace(again, context=replace(again.context, drivers=replace(drivers, odds=odds)))
    return _ahead_by(max(again.log_evidence - network.log_evidence, 0.0), again, network)


def _log_mass_beside(context: Context, delays: Sequence[float], fit: Selection | None) -> float:
    """What the evidence of one model, whose links have these `delays` in samples, lacks of that of its whole kind.

    A link within a sample has a reverse, and many of them show that such links are common. Drivers must choose the
    series that they move: the share of those is uniform.
    """
    prompt = sum(delay < 1 for delay in delays)
    total = prompt * math.log(2) + log_factor_of_a_share(context.prior.at_once, prompt, len(delays) - prompt)
    moved = fit.moved.sum(0).tolist() if fit else []
    return total - sum(math.log((context.states + 1) * math.comb(context.states, count)) for count in moved)


def _log_mass_of_a_fit(context: Context, fit: Selection) -> float:
    return fit.log_evidence + _log_mass_beside(context, (fit.model.links.delays / fit.model.data.gap).tolist(), fit)


def _log_mass(network: Network) -> float:
    context, drivers = network.context, network.context.drivers
    delays = [link.delay / context.series[k].gap for k, link in _between_series(context, network.equations)]
    return network.log_evidence + _log_mass_beside(context, delays, drivers.fit if drivers else None)


def _with_one_more(old: Network, alone: Sequence[Alone], workers: Workers) -> list[Network]:
    """Those that come near to the `old` one, or beat it."""
    context, drivers, networks = old.context, old.context.drivers, list[Network]()
    if len(drivers or ()) == _MOST_DRIVERS or not (fits := (rivals := _Rivals(old)).with_one_more()):
        return []
    jointly = max(_log_mass_of_a_fit(context, fit) for fit in fits) - _log_mass_of_a_fit(context, rivals.as_it_is)
    # Only links that have a shortcut leave room for a first driver that the shared likelihood does not prefer.
    if jointly < 0 and (drivers or not _has_a_shortcut(old, {*range(context.states)})):
        return []
    if jointly < -_WORTH_A_PASS:
        fits = [fit for fit in fits if not (fit.chosen or rivals.data.is_even)]
    own = _log_mass(old) - (drivers.log_odds if drivers else 0.0)
    least = jointly if _has_loops(old) else -math.inf  # the evidence has only a rough allowance for those
    for new in (rivals.searched(fit, alone, workers) for fit in fits):
        if max(_log_mass(new) - own, least) > -_WORTH_A_PASS:
            networks.append(_polished(new, alone, workers))
    leads = [(_log_mass(new) - own, new) for new in networks if new.driven_groups]
    allowance = max(least - max((lead for lead, _ in leads), default=least), 0.0)
    leads = [(min(lead + allowance, _most_lead(new, old)), new) for lead, new in leads if lead + allowance > -OPEN]
    return [_ahead_by(lead, new, old) for lead, new in leads if lead > -OPEN]


def _most_lead(network: Network, other: Network) -> float:
    """If a series is the last driver, links from it say the same, and only lack its path between samples.

    Akaike's price of that series' own forcing is one nat. Links that have no shortcut lack nothing.
    """
    assert (drivers := network.context.drivers)
    lead, moved = lead_over_a_series(drivers.fit) - 1, {*drivers.fit.moved[:, -1].nonzero()[:, 0].tolist()}
    return lead if lead > 0 or _has_a_shortcut(other, moved) else -math.inf


def with_drivers_weighed(best: Network, alone: Sequence[Alone], workers: Workers) -> Network:
    """With more drivers for as long as that raises its evidence. The next best stays as its rival if it is close."""
    best = _polished(best, alone, workers) if best.context.drivers else best
    while best.context.states > 1:
        old, best = best, reduce(Network.or_else, _with_one_more(best, alone, workers), best)
        if best.found is old.found:
            break
    return best
