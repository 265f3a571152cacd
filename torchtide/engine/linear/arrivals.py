"""A further unmeasured driver: when it reaches each series, and whether it is only one of those series."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from operator import attrgetter

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.engine.linear.selection import Selection
from torchtide.engine.linear.whittle import BANDS, FactorModel, climbed

CLEAR = 20.0  # nats by which one account leads, for the other not to be searched
_SHORT = 2.0  # samples: a lag that shows no order
_SURE_PEAKS = (4.0, 2.5)  # sds of a cross-correlation that give a start: at any lag, and at none
_EVIDENCE = attrgetter("log_evidence")
_SLOW = 3.0  # samples: the time constant of a driver that shows only at low frequencies
_OWN_AT_FIRST = 0.7  # of the sd of a series' forcing, once a new driver shares it
_NONE = -8.0  # the log sd of a forcing that is not there


def _cross_correlations(model: FactorModel, hub: int, shifts: Tensor) -> Tensor:
    """(2, series, shifts): the score, in sds, for one more driver that moves the `hub` and each other series so much
    later. The first is for one that is white, and the second for a slow one."""
    angles, responses = model.data.angles, model.responses * model.data.kept
    shapes = torch.stack([torch.ones_like(angles), 1 / (1 + (_SLOW * model.data.gap * angles).square())])[:, None]
    cross, variances = (
        model.surplus_with(hub) * responses.conj() * responses[hub],
        model.precisions * responses.abs() ** 2,
    )
    sums = torch.fft.irfft(pad(cross * shapes, (1, 0)), round(2 * math.pi / float(angles[0])), norm="forward")
    scores = (
        sums[..., shifts] / (2 * (variances * variances[hub] * shapes.square()).sum(2, True) / model.data.share).sqrt()
    )
    is_out = model.data.is_twin.index_fill(0, shifts.new_tensor([hub]), True) | model.data.is_twin[hub]
    return scores.masked_fill(is_out[:, None], 0).nan_to_num(0)


def with_a_driver(model: FactorModel, lags: Tensor, signs: Tensor, memory: float, at_once: bool) -> FactorModel:
    own, loadings, old_lags, memories, _ = model.parameters
    sds, own = 1 / (model.precisions * model.responses.abs().square()).mean(1).sqrt(), own.clone()
    own[:, 2] = own[:, 2].minimum((_OWN_AT_FIRST * sds).log()).where(signs != 0, own[:, 2])
    return replace(model, at_once=(*model.at_once, at_once)).having(
        own=own,
        loadings=torch.cat([loadings, (_OWN_AT_FIRST * sds * signs)[:, None]], 1),
        lags=torch.cat([old_lags, lags.to(old_lags)[:, None]], 1),
        memories=torch.cat([memories, memories.new_tensor([[memory, 0.2]]).log()]),
    )


def _starts_beside(model: FactorModel, longest: int) -> Iterator[FactorModel]:
    """With one more driver: at the sure peaks of the best connected series' cross-correlations, and at no lag."""
    shifts, seen = torch.arange(-longest, longest + 1, device=model.data.angles.device), set[tuple[int, ...]]()
    peaks, gap = [], model.data.gap
    for hub in range(len(model.data.series)):
        scores = _cross_correlations(model, hub, shifts)
        places = scores.abs().argmax(2, True)
        heights = torch.stack([scores.gather(2, places)[..., 0], scores[..., longest]])
        peaks.append(
            (heights * (heights.abs() > heights.new_tensor(_SURE_PEAKS)[:, None, None]), shifts[places[..., 0]])
        )
    heights, lags = (torch.stack(part, -2) for part in zip(*peaks, strict=True))  # (2, memories, hubs, series)
    for own, late in zip(heights, (lags, 0 * lags), strict=True):
        slow, hub = divmod(int(own.square().sum(2).argmax()), own.shape[1])
        signs, chosen = own[slow, hub].sign(), late[slow, hub] * (own[slow, hub] != 0)
        if int(signs.abs().sum()) > int(chosen.abs().max() > gap):
            signs[hub] = 1
            if (key := (*chosen.tolist(),)) not in seen:
                seen.add(key)
                yield with_a_driver(model, chosen, signs, gap * (_SLOW if slow else 1 / _SLOW), at_once=not longest)


def _in_place_of_links(fit: Selection) -> Selection:
    """A late link from a series that the last driver moves may only stand in for that driver's own arrival."""
    for target in {*fit.model.links.targets.tolist()}:
        model, links = fit.model, fit.model.links
        imitates = (links.targets == target) & (links.delays > 0) & fit.moved[links.sources, -1]
        if not imitates.any():
            continue
        link, start = int(fit.log_odds[fit.chosen].masked_fill(~imitates, -math.inf).argmax()), model.parameters.clone()
        start.lags[target, -1] = start.lags[links.sources[link], -1] + links.delays[link]
        start.loadings[target, -1] = 1
        arriving = (replace(model, parameters=start).factors[target] * model.means)[-BANDS:].sum(0)
        wanted = model.residuals[target] + (model.brought * start.links[:, :1])[imitates].sum(0)
        weighted = arriving.conj() / model.own[target]
        start.loadings[target, -1] = (weighted @ wanted).real / (weighted @ arriving).real.clamp_min(1e-12)
        others = [*itertools.compress(fit.chosen, (~imitates).tolist())]
        fit = max(fit, fit.refitted(others, replace(model, parameters=start)), key=_EVIDENCE)
    return fit


def fits_with_a_driver(bases: Sequence[Selection], longest: int) -> list[Selection]:
    """With one more than each of the `bases` has, and with its links. Sound fits are preferred."""
    fits = list[Selection]()
    for base in bases:
        own = [base.refitted(base.chosen, start) for start in _starts_beside(base.model, longest)]
        best = max(own, key=lambda fit: (fit.is_sound(longest), fit.log_evidence), default=None)
        if best and all(abs(best.mode.log_posterior - other.mode.log_posterior) > 1 for other in fits):
            fits.append(best)
    return fits


def _best_with_links(starts: Sequence[Selection], longest: int) -> Selection | None:
    """No link comes in until the driver has been fitted, or it would take the driver's part."""
    sound = (fit for start in starts for fit in (start.settled(), start) if fit.is_sound(longest))
    best = max(sound, key=_EVIDENCE, default=None)
    if best and longest and (other := _in_place_of_links(best)) is not best:
        return other if (other := other.settled()).is_sound(longest) else best
    return best


def with_one_more_driver(bases: Sequence[Selection], longest: int) -> list[Selection]:
    """The best fit. Of a first driver there are two more that this likelihood may underrate.

    One holds the driver to arrive at once, since short lags can take the place of links that bend. The other has no
    links, since a link knows where its source has gaps and a driver here does not.
    """
    starts = fits_with_a_driver(bases, longest)
    fits = [best] if (best := _best_with_links(starts, longest)) else []
    if bases[0].model.count:
        return fits
    if best and 0 < best.lags[:, -1].max() < _SHORT * best.model.data.gap:
        at_once = _best_with_links(fits_with_a_driver(bases, 0), 0)
        fits += [at_once] if at_once and at_once.log_evidence > best.log_evidence - CLEAR else []
    bare = next((fit for fit in starts if not fit.chosen and fit.is_sound(longest)), None)
    if (
        bare
        and not bare.model.data.is_even
        and (not best or best.model.links.delays.any())
        and lead_over_a_series(bare) > 1
    ):
        fits.append(bare)
    return fits


def lead_over_a_series(fit: Selection) -> float:
    """In nats, over the same model in which the series that shows the last driver best *is* that driver.

    One other series may come before it, as the start of a chain does. Beside other drivers, it is only left with no
    forcing of its own, since its path is in part theirs.
    """
    model, moved, lags = fit.model, fit.moved[:, -1], fit.lags[:, -1]
    powers = model.factors[:, -BANDS:].abs().square().sum(1)
    earlier = ((lags < lags[:, None] - _SHORT * model.data.gap) & moved).sum(1)
    series = int(((powers / model.own).log1p().sum(1) * (moved & (earlier <= 1))).argmax())
    start, held = model.parameters.clone(), model.parameters.like(0 * model.parameters.flat())
    start.own[series, 2], held.own[series, 2] = _NONE, 1
    if model.count == 1:  # the driver takes its poles, and the others give them up
        first, second = model.autoregression[series].tolist()
        lag = max((first + 2 * second) / max(1 - first - second, 1e-3), 0.0)
        start.memories[0, 0] = start.memories[0, 0].exp().add(lag).log()
        start.own[series, :2], held.own[series, :2] = 0, 1
        after = replace(model, parameters=start).factors.abs().square().sum(1)
        start.loadings.mul_((powers.mean(1, True) / after.mean(1, True)).sqrt().nan_to_num(1))
    other = climbed(replace(model, parameters=start), held).model
    # No filter can take much noise out of a series that has little memory, so its links would pass that noise on.
    spectrum = model.data.series[series].abs().square()
    memory = (spectrum @ (model.data.gap * model.data.angles).cos() / spectrum.sum()).clamp_min(1e-2)
    if (start := other.parameters.clone()).own[series, 3] > (most := (memory * spectrum.mean().sqrt()).log()):
        start.own[series, 3], held.own[series, 3] = most, 1
        other = climbed(replace(model, parameters=start), held).model
    return float(model.log_likelihood - other.log_likelihood)
