"""The odds of the links between series that unmeasured drivers move, from the likelihood that they share."""

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchtide.engine.linear.arrivals import fits_with_a_driver, with_a_driver
from torchtide.engine.linear.priors import Pair
from torchtide.engine.linear.selection import Selection, first_fit
from torchtide.engine.linear.whittle import climbed

_IMPROBABLE = -1.5  # log odds


class JointOdds(NamedTuple):
    """The log odds of the links from one series to another. NaN stands for one that was not weighed."""

    at_once: float = math.nan
    within: float = math.nan  # the delay under which a link is that one
    chosen: bool = False  # whether the likeliest model has it
    late: float = math.nan
    delay: float = math.nan  # of the late one


def _lead_of_a_local_driver(fit: Selection, without: Selection, link: int) -> float:
    """Over this link, of a driver that moves its two series at once and no other. The two have the same prior odds."""
    source, target, model = fit.offered.sources[link], fit.offered.targets[link], without.model
    signs = torch.zeros_like(model.own[:, 0])
    signs[source], signs[target] = 1, model.surplus_with(int(source))[target].real.sum().sign()
    start = with_a_driver(model, 0 * signs, signs, model.data.gap, at_once=True)
    held = start.parameters.like(0 * start.parameters.flat())
    held.loadings[:, -1] = signs == 0
    return climbed(start, held).log_posterior - fit.mode.log_posterior - 1  # Akaike's price of its memory


def _share_with_rivals(fit: Selection, link: int, odds: Tensor, is_refitted: bool) -> None:
    """A chosen link at once shares its `odds` with its reverse and with a driver of its two series.

    That driver can imitate the link, and fits better where the source moves between its samples. So it ties at best.
    Rivals that are not refitted tie too.
    """
    offered, others = fit.offered, [other for other in fit.chosen if other != link]
    back = (offered.sources == offered.targets[link]) & (offered.targets == offered.sources[link])
    back &= offered.delays == 0
    reverse, none, local, rival = 0.0 if back.any() else -math.inf, -float(odds[link]), 0.0, int(back.long().argmax())
    if is_refitted:
        none = max(none, (without := fit.refitted(others)).log_evidence - fit.log_evidence)
        rival = int((its_odds := without.log_odds.masked_fill(~back, -math.inf)).argmax())
        is_open = bool(its_odds[rival].isfinite())
        reverse = without.refitted([*others, rival]).log_evidence - fit.log_evidence if is_open else -math.inf
        local = min(_lead_of_a_local_driver(fit, without, link), max(reverse, 0.0))
    leads = odds.new_tensor([0.0, reverse, none, local])
    odds[rival] = odds[rival].maximum(leads.softmax(0)[1].logit())
    odds[link] = leads[0] - leads[1:].logsumexp(0)


def _lead_over_no_links(fit: Selection, longest: int) -> float:
    """Without all its links, a single driver may be quite another one, which no refit from this one would reach."""
    if fit.model.count > 1 or not fit.chosen:
        return math.inf
    others = fits_with_a_driver([first_fit(fit.model.data, fit.offered, [])], longest)
    return fit.log_evidence - others[0].log_evidence if others and others[0].is_sound(longest) else math.inf


def odds_of_links(fit: Selection, longest: int) -> dict[Pair, JointOdds]:
    """A score test is too hopeful along a ridge, so the best links that were not chosen are fitted."""
    offered, odds, delays, gap = fit.offered, fit.log_odds.clone(), fit.offered.delays.clone(), fit.model.data.gap
    is_moved, chosen, refits = fit.moved.any(1), {*fit.chosen}, fit.refits
    counts = (is_moved[offered.sources] & (is_moved[offered.targets] | (delays >= gap))).tolist()
    hopeful = (k for k in odds.argsort(descending=True).tolist() if counts[k] and odds[k] > _IMPROBABLE)
    for rank, link in enumerate([k for k in hopeful if k not in chosen]):
        odds[link] = _IMPROBABLE
        if rank < refits:
            more = fit.refitted([*fit.chosen, link])
            odds[link] = min(more.log_evidence - fit.log_evidence, float(more.log_odds[link]))
    # Responses to bursts bend. A link within a sample has the same bursts as its target, and makes up for that.
    odds = offered.log_odds.lerp(odds, fit.model.data.worth).where((delays < gap) & (odds > offered.log_odds), odds)
    odds[fit.chosen] = odds[fit.chosen].clamp_max(_lead_over_no_links(fit, longest) if refits else math.inf)
    delays[fit.chosen] += fit.model.parameters.links[:, 1]
    at_once = [link for link in fit.chosen if counts[link] and delays[link] < gap / 4]
    for rank, link in enumerate(sorted(at_once, key=lambda link: -float(odds[link]))):
        _share_with_rivals(fit, link, odds, rank < refits)
    found = dict.fromkeys(itertools.permutations(is_moved.nonzero()[:, 0].tolist(), 2), JointOdds(-math.inf, gap / 2))
    rows = zip(offered.sources.tolist(), offered.targets.tolist(), delays.tolist(), odds.tolist(), strict=True)
    for link, (source, target, delay, value) in itertools.compress(enumerate(rows), counts):
        own = found.get((source, target), JointOdds())
        if delay >= gap:  # a driver with lags could have been a link, so that is never ruled out
            own = own._replace(late=max(value, _IMPROBABLE), delay=delay)
        elif link in chosen:
            own = own._replace(at_once=value, within=gap, chosen=True)
        elif not own.chosen:
            own = own._replace(at_once=max(own.at_once, value))
        found[source, target] = own
    return found


def with_late_ones(odds: Mapping[Pair, JointOdds], others: Mapping[Pair, JointOdds]) -> dict[Pair, JointOdds]:
    """Of the `others`, where these have weighed none."""
    both = {**odds}
    for pair, other in others.items():
        if math.isnan((own := odds.get(pair, JointOdds())).late):
            both[pair] = own._replace(late=other.late, delay=other.delay)
    return both
