"""Which links are left beside unmeasured drivers, in the likelihood that they share.

Links come and go by Laplace's approximation with all parameters free, so that a link gains nothing by what a driver
could explain as well. Drivers pay for their parameters by Schwarz's criterion.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.engine.linear.whittle import LAG_SD, FactorModel, Links, Mode, Parameters, Transforms, climbed

_SHORT_LOOP = 4.0  # samples within which the likelihood of a loop would need its Jacobian
_MOST_REFITS = 6  # for one purpose
_WORK = 1_500_000  # that those may take: parameters times frequencies times factors


def _routes(links: Links, series: int) -> Tensor:
    """(series, series): the shortest delay from each to each (Floyd and Warshall)."""
    routes = links.delays.new_full((series, series), math.inf)
    routes[links.sources, links.targets] = links.delays
    for middle in {*links.sources.tolist()} & {*links.targets.tolist()}:
        routes = routes.minimum(routes[:, middle, None] + routes[middle])
    return routes


def _fit_beside(links: Links, others: Links, data: Transforms) -> Tensor:
    """(links,): whether each would neither close a short loop, nor join a pair that the `others` join."""
    is_new = ((links.sources[:, None] != others.sources) | (links.targets[:, None] != others.targets)).all(1)
    back = _routes(others, len(data.series))[links.targets, links.sources]
    return is_new & (back + links.delays > _SHORT_LOOP * data.gap)


@dataclass(frozen=True)
class Selection:
    mode: Mode
    offered: Links
    chosen: list[int]  # of those

    @property
    def model(self) -> FactorModel:
        return self.mode.model

    @property
    def refits(self) -> int:
        """How many it can afford for one purpose."""
        return min(_MOST_REFITS, _WORK // (self.mode.scores.numel() * (1 + self.model.count)))

    @cached_property
    def _price(self) -> float:
        """Of a parameter."""
        return math.log(self.model.data.rows) / 2

    @cached_property
    def shown(self) -> Tensor:
        """(series, drivers): the nats that each loading gains, given all else."""
        return self.model.parameters.like(self.mode.precision.diagonal() * self.mode.standard.square() / 2).loadings

    @cached_property
    def moved(self) -> Tensor:
        """(series, drivers). A series that follows another late must show its loading with that link left free."""
        parameters, links = self.model.parameters, self.model.links
        alone = parameters.like(self.mode.standard.square() / self._covariance.diagonal() / 2).loadings
        follows = links.targets[links.delays >= self.model.data.gap]
        return self.shown.index_copy(0, follows, alone[follows]) > self._price

    @cached_property
    def _staggered(self) -> Tensor:
        """(series, drivers): the nats that each lag gains over the mean lag of its driver."""
        parameters, weights = self.model.parameters, self.moved / self.moved.sum(0).clamp_min(1)
        places = parameters.like(torch.arange(len(self._covariance), device=weights.device)).lags
        covariances = self._covariance[places.T[..., None], places.T[:, None]] * LAG_SD**2
        with_mean = (covariances * weights.T[:, None]).sum(2).T
        variances = covariances.diagonal(0, 1, 2).T - 2 * with_mean + (weights * with_mean).sum(0)
        return self.moved * (parameters.lags - (weights * parameters.lags).sum(0)).square() / (2 * variances + 1e-9)

    @cached_property
    def lags(self) -> Tensor:
        """(series, drivers): behind the first that each driver moves. They are zero unless the data show one."""
        lags, is_shown = self.model.parameters.lags, (self._staggered > self._price).any(0)
        return (lags - lags.masked_fill(~self.moved, math.inf).amin(0)).relu() * (self.moved & is_shown)

    @cached_property
    def _covariance(self) -> Tensor:
        return torch.linalg.inv_ex(self.mode.precision).inverse

    @cached_property
    def _of_weights(self) -> Tensor:
        """(chosen, chosen): the covariance of the links' sizes, in the unit of their factors.

        Other poles can make up for a smaller factor. So the factor alone may be in doubt where the link is not.
        """
        model, slopes = self.model, self._covariance.new_zeros(len(self.chosen), len(self._covariance))
        places = model.parameters.like(torch.arange(len(self._covariance), device=slopes.device))
        slopes.scatter_(1, places.links[:, :1], 1).scatter_(
            1, places.own[model.links.targets, :2], model.slopes_of_links()
        )
        return slopes @ self._covariance @ slopes.T

    @cached_property
    def log_evidence(self) -> float:
        drivers = (
            torch.stack([self.shown, self._staggered]).clamp_max(self._price).sum() + self._price * self.model.count
        )
        links = self.model.links.log_odds.clamp_max(0) + self._of_weights.diagonal().log() / 2
        return self.mode.log_posterior + float(links.sum() - drivers)

    @cached_property
    def _log_odds_of_all(self) -> Tensor:
        """(offered,): of each link, given the chosen ones. They are Savage and Dickey's ratio, or else a score test."""
        model, share, rows = self.model, self.model.data.share, self.offered.targets.new_tensor(self.chosen)
        scores = model.scores_of(self.offered)
        cross = share * scores @ self.mode.scores.T
        variances = 1 / (1 + (share * scores.square().sum(1) - (cross @ self._covariance * cross).sum(1)).relu())
        unsettled = self._covariance @ (share * self.mode.scores.sum(1) - self.mode.standard)
        weights = (share * scores.sum(1) - cross @ unsettled) * variances
        weights[rows], variances[rows] = model.parameters.links[:, 0], self._of_weights.diagonal()
        return _log_odds(weights, variances, self.offered)

    @cached_property
    def log_odds(self) -> Tensor:
        """(offered,): minus infinity for a link that cannot join the chosen ones."""
        is_open = _fit_beside(self.offered, self.model.links, self.model.data)
        is_open[self.chosen] = True
        return self._log_odds_of_all.masked_fill(~is_open, -math.inf)

    def refitted(self, chosen: list[int], start: FactorModel | None = None) -> "Selection":
        """Links that it did not have start from nothing."""
        model, old = start or self.model, self.model.parameters.links
        places = [self.chosen.index(link) if link in self.chosen else -1 for link in chosen]
        links = self.offered.take(self.offered.targets.new_tensor(chosen))
        model = replace(model, links=links).having(links=pad(old, (0, 0, 0, 1))[places])
        return Selection(climbed(model), self.offered, chosen)

    def _without_weak_links(self) -> list[int]:
        """The weakest goes first, and the others then take up what they can of its part."""
        weights, covariance, left = self.model.parameters.links[:, 0], self._of_weights, [*range(len(self.chosen))]
        while left:
            odds, place = _log_odds(weights, covariance.diagonal(), self.model.links)[left].min(0)
            if odds > 0:
                break
            slopes = covariance[link := left.pop(int(place))] / covariance[link, link]
            weights, covariance = weights - slopes * weights[link], covariance - slopes[:, None] * covariance[link]
        return [self.chosen[link] for link in left]

    def _with_strong_links(self, tried: set[int]) -> list[int]:
        """The best new one into each series, unless a better one touches its series."""
        chosen, touched = [*self.chosen], set[int]()
        for link in self.log_odds.argsort(descending=True)[: int((self.log_odds > 0).sum())].tolist():
            ends = {int(self.offered.sources[link]), int(self.offered.targets[link])}
            beside = self.offered.take(self.offered.targets.new_tensor(chosen))
            if link not in tried and not ends & touched and _fit_beside(self.offered, beside, self.model.data)[link]:
                chosen.append(link)
                touched |= ends
        return chosen

    def _with_another_form(self, tried: set[int]) -> list[int]:
        """The best link that would add something to a chosen one between the same series takes that one's place."""
        odds, pairs = self._log_odds_of_all, self.offered.pairs
        for link in odds.argsort(descending=True)[: int((odds > 0).sum())].tolist():
            others = [other for other in self.chosen if pairs[other] != pairs[link]]
            beside = self.offered.take(self.offered.targets.new_tensor(others))
            if link not in tried and others != self.chosen and _fit_beside(self.offered, beside, self.model.data)[link]:
                return [*others, link]
        return self.chosen

    def _pruned(self) -> "Selection":
        chosen = self._without_weak_links()
        return self if chosen == self.chosen else self.refitted(chosen)._pruned()

    def settled(self) -> "Selection":
        """Each link is tried once."""
        fit, tried = self._pruned(), set[int]()
        for _ in range(max(self.refits, _MOST_REFITS // 2)):
            tried |= {*fit.chosen}
            moves = (move(tried) for move in (fit._with_strong_links, fit._with_another_form))
            if not (chosen := next((links for links in moves if links != fit.chosen), None)):
                break
            fit, tried = max(fit, fit.refitted(chosen)._pruned(), key=attrgetter("log_evidence")), tried | {*chosen}
        return fit

    def is_sound(self, longest: int) -> bool:
        """A driver that reaches only two series, and one after the other, would be a freer kind of link."""
        spans, gap, moved = self.lags.amax(0), self.model.data.gap, self.moved[self.model.data.is_sharp].sum(0)
        return bool(((moved > 1 + (spans > gap)) & (spans <= max(longest, _SHORT_LOOP * gap))).all())


def _log_odds(weights: Tensor, variances: Tensor, links: Links) -> Tensor:
    return (weights.square() / variances + variances.log()).nan_to_num(0) / 2 + links.log_odds


def first_fit(data: Transforms, offered: Links, wanted: Sequence[int], drivers: FactorModel | None = None) -> Selection:
    """With those `wanted` links that close no short loop, and any `drivers` of an earlier fit."""
    chosen = list[int]()
    for link in wanted:
        if _fit_beside(offered, offered.take(offered.targets.new_tensor(chosen)), data)[link]:
            chosen.append(link)
    none, weights = data.angles.new_zeros(len(data.series), 5), data.angles.new_tensor([1, 0]).repeat(len(chosen), 1)
    start = drivers.parameters if drivers else Parameters(none, none[:, :0], none[:, :0], none[:0, :2], weights)
    model = FactorModel(
        data,
        offered.take(offered.targets.new_tensor(chosen)),
        start._replace(links=weights),
        drivers.at_once if drivers else (),
    )
    for _ in range(0 if drivers else 2):  # by Yule and Walker's equations; twice, since the links pass those poles too
        powers = model.residuals.abs().square() / data.kept
        whole, (one, two) = powers.mean(1), data.steps_back.real @ powers.T / powers.shape[1]
        second = (whole * two - one.square()) / (whole.square() - one.square())
        size = (whole - one / whole * (1 - second) * one - second * two).clamp_min(1e-12).log() / 2
        own = torch.stack([(one / whole).atanh(), second.atanh(), size, size - 1.5, 0 * size], 1)
        model = model.having(own=own.nan_to_num(0))
    return Selection(climbed(model), offered, chosen)
