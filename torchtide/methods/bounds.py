"""A fit whose noise is Gaussian reads each limit as a pseudo-measurement.

Those are the sites of expectation propagation (Minka, 2001). A site says nothing where the path is beyond the limit
anyway, and pushes it there where it is not. It stands for its bound only near the path that it was made for, so that
path is the one of a fit without the clipped values. A smoother's would miss the peaks, and bias the equations.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.data.limits import Limits, limits_of
from torchtide.data.records import Dataset, known_sd, looseness_of
from torchtide.data.signals import from_samples
from torchtide.engine.outcome import Outcome, Path
from torchtide.methods.given.fitted import Fitted
from torchtide.model import noise
from torchtide.model.censoring import Site, evened
from torchtide.prepare.error_bars import known_sds

_SWEEPS, _DAMPING = 60, 0.2
_LOOSEST = 10.0  # of the scatter that the fit predicts there: a site with a larger sd says nothing
_Fit = TypeVar("_Fit", Outcome, Fitted | None)


def _sites(limits: Limits, path: Tensor, sds: Tensor, scatter: Tensor, groups: Tensor) -> tuple[Tensor, ...]:
    """The value and the sd of each; and given the others, the path's mean and variance, and its log probability.

    Within each of the `groups` the path is taken to err as one, so that a run of bounds does not count many times over.
    """
    precision, pull, sds = torch.zeros_like(path), torch.zeros_like(path), sds.where(limits.upper.isinf(), -sds)

    def of_the_others(parts: Tensor) -> Tensor:
        return parts.new_zeros(int(groups.max()) + 1).index_add_(0, groups, parts)[groups] - parts

    for _ in range(_SWEEPS):
        known = 1 + of_the_others(sds.square() * precision)
        shift, variance = sds * of_the_others(sds * pull) / known, sds.square() / known
        site = Site.of(limits, path + shift, (variance + scatter.square()).sqrt())
        rest = scatter.square() + variance * (1 - site.shrink)
        precision = precision.lerp(site.shrink / rest, _DAMPING)
        pull = pull.lerp((site.shrink * shift + site.pull) / rest, _DAMPING)
    return path + pull / precision, precision.rsqrt(), path + shift, variance, site.log_probability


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


def _with_sites(data: Dataset, fit: Outcome | Fitted, state: str, vaguest: Tensor) -> tuple[Dataset, float]:
    """And what turns the log density of the pseudo-measurements into the log probability of the limits."""
    column, path, values, bars = data.states.index(state), fit.path, data.column(state), known_sds(data, state)
    law, offset, scale = fit.model.readings[column].law, path.offset[column], fit.draws.noise[:, column].median()
    mean, sd = (_at_the_rows(data, path, part[:, column]) for part in (path.mean, path.sd))
    scatter = noise.variance(law, mean, scale).sqrt() if law in noise.COUNTS else scale.expand_as(mean)
    if is_log := law == "lognormal":
        mean, sd = (mean + offset).log(), sd / (mean + offset)
    limits, seen = evened(law, limits_of(data, state), offset), values.isfinite()
    if not (at := limits.rows & (mean + sd).isfinite() & (scatter > 0)).any():
        return data, 0.0
    # Without forcing, the errors of the whole path come from a few parameters.
    runs, sd, scatter = pad(seen[:-1], (1, 0)).cumsum(0)[at] * any(fit.unexplained), sd[at].abs(), scatter[at]
    sites, sds, expected, variance, log_probabilities = _sites(limits.take(at), mean[at], sd, scatter, runs)
    read, gains = (sites.exp() - offset, sites.exp()) if is_log else (sites, torch.ones_like(sites))
    if law in noise.COUNTS:
        # A count has the weight of its law, so as many sites are kept as their weights add up to.
        used = pad((scatter / sds).square().cumsum(0).round(), (1, 0)).diff() > 0
        sites, sds = (read := read.round().relu()), scatter
    else:  # One that is vaguer than the whole column would only distort its scale. One under zero would bar its log.
        used = (sds < _LOOSEST * sd.hypot(scatter)) & (sds * gains < vaguest)
        used &= (read > 0) | (values < 0).any()
    densities = noise.log_density("normal", sites, expected, (variance + sds.square()).sqrt()) - gains.log()
    log_constant, rows = float(log_probabilities.sum() - densities[used].sum()), at.masked_scatter(at, used)
    if not used.any():
        return data, log_constant
    data = data.with_column(state, values.masked_scatter(rows, read[used]))
    if law not in noise.COUNTS:
        beyond = ((sds.square() - scatter.square()).relu() * gains.square() + bars[seen].square().mean()).sqrt()
        data = data.with_column(known_sd(state), bars.masked_scatter(rows, beyond[used]))
        data = data.with_column(looseness_of(state), (values * torch.nan).masked_scatter(rows, (sds / scatter)[used]))
    return data, log_constant


def _filled(data: Dataset, fit: Outcome | Fitted, state: str) -> tuple[Dataset, Tensor]:
    """If the path breaks most of the limits: with each as the mean and the sd that Tobin's model of the column gives.

    A fit that saw only the values on one side of a limit may take their level for that of the whole column, and sites
    that are made near its path would then hide what moves the column. Also the largest sd of a site: that of the
    column, or twice as much here, since limits that most values obey are so vague.
    """
    column, values, bars = data.states.index(state), data.column(state), known_sds(data, state)
    law, offset, limits = fit.model.readings[column].law, fit.path.offset[column], limits_of(data, state)
    path, at = _at_the_rows(data, fit.path, fit.path.mean[:, column]), limits.rows
    if law in noise.COUNTS or 2 * ((path < limits.lower) | (path > limits.upper))[at].sum() <= at.sum():
        return data, values[values.isfinite()].std()
    is_log, limits = law == "lognormal", evened(law, limits, offset).take(at)
    seen = ((values + offset).log() if is_log else values)[values.isfinite()]
    mean, sd = seen.mean(), seen.std()
    for _ in range(_SWEEPS):  # of expectation maximisation
        site = Site.of(limits, mean.expand_as(limits.lower), sd.expand_as(limits.lower))
        means, variances = mean + site.pull, sd.square() * (1 - site.shrink)
        mean, sd = (both := torch.cat([seen, means])).mean(), (both.var() + variances.sum() / len(both)).sqrt()
    read, gains = (means.exp() - offset, means.exp()) if is_log else (means, 1.0)
    values, sds = values.masked_scatter(at, read), variances.sqrt() * gains
    data = data.with_column(state, values).with_column(known_sd(state), bars.masked_scatter(at, sds))
    spread = (values[values.isfinite()].var() + sds.square().sum() / values.isfinite().sum()).sqrt()
    return data.with_column(looseness_of(state), (values * torch.nan).masked_fill(at, _LOOSEST)), 2 * spread


def with_bounds(data: Dataset, fit: Callable[[Dataset], _Fit]) -> _Fit:
    """The pseudo-measurements are for the engines alone: a result keeps the measurements and their limits."""
    first: _Fit = fit(data)
    bounded, filled, total, vaguest = data, data, 0.0, dict[str, Tensor]()
    if first is None or not (states := [state for state in data.states if limits_of(data, state).rows.any()]):
        return first
    for state in states:
        filled, vaguest[state] = _filled(filled, first, state)
    guide = first if filled is data else fit(filled) or first
    for state in states:
        bounded, log_constant = _with_sites(bounded, guide, state, vaguest[state])
        total += log_constant
    if (last := first if bounded is data else fit(bounded)) is None:
        return last
    # A site's sd is read as a multiple of the noise, so a fit with under half the noise has been far too sure of it.
    # Links alone read it as it is.
    is_network = isinstance(last, Outcome) and last.extras.get("is_network")
    if not is_network and any(2 * last.noise[k] < first.noise[k] for k in map(data.states.index, states)):
        note = f"The limits of {', '.join(states)} were left out, since a fit with them disagreed on the noise."
        return replace(first, warnings=[*first.warnings, f"{note} Do not rely on the model beyond those limits."])
    return replace(last, diagnostics=last.diagnostics | {"log_marginal": last.diagnostics["log_marginal"] + total})
