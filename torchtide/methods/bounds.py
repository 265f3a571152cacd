"""A value at a sensor's limit is a bound. Every scorer reads it as a Gaussian pseudo-measurement.

Those are the sites of expectation propagation (Minka, 2001). A site says nothing where the path is beyond the limit
anyway, and pushes it there where it is not. It stands for its bound only near the path that it was made for, so that
path is the one of a fit without the clipped values. A smoother's would miss the peaks, and bias the equations.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.data.records import Dataset, bound_of, known_sd, looseness_of
from torchtide.data.signals import from_samples
from torchtide.engine.outcome import Outcome, Path
from torchtide.model.noise import COUNTS
from torchtide.prepare.error_bars import known_sds

_SWEEPS, _DAMPING = 60, 0.2
_LOOSEST = 10.0  # of the scatter that the fit predicts there: a site with a larger sd says nothing


def _sites(gaps: Tensor, sds: Tensor, noise: float, groups: Tensor) -> tuple[Tensor, Tensor]:
    """The shift from the path and the sd of each, where the path lies `gaps` beyond its limit, with these `sds`.

    Within each of the `groups` the path is taken to err as one, so that a run of bounds does not count many times over.
    """
    precision, pull = torch.zeros_like(gaps), torch.zeros_like(gaps)

    def of_the_others(parts: Tensor) -> Tensor:
        return parts.new_zeros(int(groups.max()) + 1).index_add_(0, groups, parts)[groups] - parts

    for _ in range(_SWEEPS):
        known = 1 + of_the_others(sds.square() * precision)
        mean, variance = sds * of_the_others(sds * pull) / known, sds.square() / known
        sd = (variance + noise**2).sqrt()
        z = ((gaps + mean) / sd).clamp_max(30)
        hazard = math.sqrt(2 / math.pi) / torch.special.erfcx(-z / math.sqrt(2))
        shrink = (hazard * (hazard + z)).clamp(0, 1)
        new = shrink / (noise**2 + variance * (1 - shrink))
        precision, pull = precision.lerp(new, _DAMPING), pull.lerp(new * (mean + sd / (hazard + z)), _DAMPING)
    return pull / precision, precision.rsqrt()


def _at_the_rows(data: Dataset, path: Path, values: Tensor) -> Tensor:
    """Of `values` at the nodes. NaN where the path does not reach."""
    parts = []
    for number, record in enumerate(data.records):
        times, found = path.times[own := path.record == number], torch.full_like(record.times, torch.nan)
        if own.any():
            after = times[torch.searchsorted(times, record.times.contiguous() - path.step).clamp_max(len(times) - 1)]
            is_near = (after - record.times).abs() <= 1.01 * path.step
            found = from_samples(times, values[own], False)(record.times).where(is_near, torch.nan)
        parts.append(found)
    return torch.cat(parts)


def _with_sites(data: Dataset, outcome: Outcome, state: str) -> Dataset:
    column, path = data.states.index(state), outcome.path
    values, bounds, bars = data.column(state), data.column(bound_of(state)), known_sds(data, state)
    law, offset = outcome.model.readings[column].law, path.offset[column]
    mean, sd = (_at_the_rows(data, path, part[:, column]) for part in (path.mean, path.sd))
    sides, noise = (bounds - values.nanmedian()).sign(), float(outcome.draws.noise[:, column].median())
    if is_log := law == "lognormal":
        mean, sd, bounds = (mean + offset).log(), sd / (mean + offset), (bounds + offset).log()
    if law in COUNTS or not (at := (bounds + mean + sd).isfinite()).any():
        return data
    # Without forcing, the errors of the whole path come from a few parameters.
    runs = pad(values.isfinite()[:-1], (1, 0)).cumsum(0)[at] * any(outcome.unexplained)
    shifts, sds = _sites((sides * (mean - bounds))[at], sd[at].abs(), noise, runs)
    shifts, sds = (torch.full_like(values, torch.nan).masked_scatter_(at, part) for part in (shifts, sds))
    sites = (mean + sides * shifts).exp() - offset if is_log else mean + sides * shifts
    gains = sites + offset if is_log else torch.ones_like(sites)
    # One that is vaguer than the whole column would only distort its scale. One under zero would rule out its log.
    used = (sds < _LOOSEST * (sd.square() + noise**2).sqrt()) & (sds * gains < values[values.isfinite()].std())
    if not (used := used & ((sites > 0) | (values < 0).any())).any():
        return data
    beyond = ((sds.square() - noise**2).relu() * gains.square() + bars[values.isfinite()].square().mean()).sqrt()
    data = data.with_column(state, sites.where(used, values)).with_column(known_sd(state), beyond.where(used, bars))
    return data.with_column(looseness_of(state), (sds / noise).where(used, torch.nan))


def with_bounds(data: Dataset, fit: Callable[[Dataset], Outcome]) -> Outcome:
    """The pseudo-measurements are for the scorers alone: a result keeps the measurements and their bounds."""
    outcome, bounded = fit(data), data
    if outcome.noise_is_raised:  # sites that are made for that noise would be read with the sensor's, and so too surely
        return outcome
    for state in (state for state in data.states if bound_of(state) in data.annotations):
        bounded = _with_sites(bounded, outcome, state)
    return outcome if bounded is data else fit(bounded)
