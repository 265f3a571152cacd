"""A first path for one column: the empty equation, with its noise and forcing chosen by evidence.

The same fit picks the spacing of the nodes, the outliers, and the linear or the log scale.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.data.records import Record
from torchtide.data.signals import interpolate
from torchtide.data.spectrum import whittaker
from torchtide.engine.path.counts import Working, working_values
from torchtide.engine.path.forcing import Forcing
from torchtide.engine.path.grid import Grid, Stencil
from torchtide.engine.path.observations import Observations, beyond_the_stencil, noise_in_user_units, sample_stencil
from torchtide.engine.path.problem import MIN_LOG_NOISE, Point, Problem
from torchtide.engine.path.refine import Fit, refine
from torchtide.errors import InputError
from torchtide.model import noise
from torchtide.model.model import Model
from torchtide.model.priors import log_noise_volume
from torchtide.prepare.measuring import Measuring
from torchtide.prepare.outliers import cost_of_outliers, log_density_of_outliers, outliers_among, table_of, wild_values
from torchtide.prepare.scales import LOG_SCALE_MARGIN, Scale, log_offsets, make_scale
from torchtide.terms.library import Library

_MOST_TURN = 0.4  # radians of the motion between two nodes: some 16 nodes in a cycle
WIDEST_WINDOW = 32  # nodes: finer detail hardly shows in a mean, and the cost grows with their square
_PLAIN = Measuring()


@dataclass(frozen=True)
class Smooth:
    grid: Grid
    scale: Scale
    fit: Fit
    outliers: Tensor  # (samples,)
    log_constant: float  # what turns an evidence into the log density of the values in the user's units
    outlier_cost: float  # which that includes
    counts: Working | None = None

    @property
    def log_evidence(self) -> float:
        return self.fit.log_evidence + self.log_constant


def _quick_smooth(records: Sequence[Record], values: Tensor) -> tuple[Tensor, float]:
    """A curve through the values that are not NaN, as if they were evenly spaced, and its degrees of freedom."""
    seen = values.isfinite()
    if len(records) == 1:
        return whittaker(values[seen])
    # Without each record's own straight line, the joins between records would pass for fast motion.
    owner = torch.repeat_interleave(seen.new_tensor([len(r.times) for r in records], dtype=torch.long))[seen]
    values, times = values[seen], torch.cat([r.times - r.times[0] for r in records])[seen]

    def average(series: Tensor) -> Tensor:
        return (series.new_zeros(len(records)).index_add_(0, owner, series) / owner.bincount(minlength=len(records)))[
            owner
        ]

    times = times - average(times)
    lines = average(values) + times * (average(times * values) / average(times.square())).nan_to_num(0, 0, 0)
    curve, dof = whittaker(values - lines)
    return lines + curve, dof + len(records)


def guess_step(records: Sequence[Record], values: Tensor, sample_step: float) -> float:
    """A first spacing of nodes."""
    values = values.masked_fill(wild_values(values), torch.nan)
    (curve, dof), seen = _quick_smooth(records, values), values[values.isfinite()]
    log_noise = ((seen - curve).std() / seen.std()).nan_to_num(1).clamp_min(1e-9).log()
    return step_for(records, 0.8 * dof, float(log_noise), sample_step)


def _first_point(grid: Grid, records: Sequence[Record], values: Tensor) -> Point:
    seen = values.isfinite()
    rough = _quick_smooth(records, values)[0] if seen.sum() > 3 else values.nan_to_num(0)
    seen = seen if seen.sum() > 3 else torch.ones_like(seen)
    places = torch.cat(
        [first + (r.times - r.times[0]) / grid.step for first, r in zip(grid.starts, records, strict=True)]
    )
    path = interpolate(places[seen], rough, grid.nodes.to(values.dtype))[:, None]
    log_noise = (values[seen].nan_to_num(0) - rough).std().clamp_min(0.01).log()[None]
    forcing = guess_forcing(grid, path)
    return Point(path, log_noise, forcing, torch.zeros_like(path), coloured=True)


def guess_forcing(grid: Grid, path: Tensor) -> Forcing:
    """Burg's estimate on the increments, held back because a smoothed path is smoother than the truth."""
    ahead = behind = pad(path[:, 0].diff(), (1, 0))
    memory = []
    for lag, limit in enumerate((0.995, 0.93), 1):
        inside = (grid.local > lag) & (grid.local < grid.count - 1)
        ahead, behind = ahead * inside, behind.roll(1) * inside
        partial = (2 * ahead @ behind / (ahead @ ahead + behind @ behind + 1e-300)).clamp(-limit, limit)
        ahead, behind = ahead - partial * behind, behind - partial * ahead
        memory.append(partial.atanh())
    memories = torch.stack(memory)[None]
    return Forcing((motion(grid, path).sqrt() / memories.cosh().prod()).log(), memories)


def motion(grid: Grid, path: Tensor) -> Tensor:
    """The mean squared increment of each state; never less than a slow drift over the whole record."""
    return path.diff(dim=0)[grid.local[1:] > 0].square().mean(0).clamp_min((0.3 / grid.size) ** 2)


def resampled(old: Grid, new: Grid, path: Tensor) -> Tensor:
    """A path on other nodes of the same records."""
    return old.centred(old.starts[new.record], new.local.to(path.dtype) * new.step / old.step)(path)


def smooth_on(
    records: Sequence[Record],
    values: Tensor,
    grid: Grid,
    scale: Scale,
    outliers: Tensor,
    measuring: Measuring,
    start: Point | Smooth | None = None,
) -> Smooth:
    """Fit `values`, the rows of all records, on one grid and scale; refit while the outliers change.

    A `start` is a point whose variances suit this grid, or a fit of the same values on another.
    """
    stencil: Stencil = sample_stencil(grid, records)
    read, gains = scale.standardise(values), scale.gain(values).expand_as(values)
    known, window, standard = measuring.sds / gains, measuring.window, read
    if isinstance(start, Smooth):
        path = resampled(start.grid, grid, start.fit.point.path)
        point = replace(start.fit.point, path=path, forcing=guess_forcing(grid, path), rounding=0 * path)
    else:
        point = _first_point(grid, records, standard.masked_fill(outliers, torch.nan))
        point = replace(start, path=point.path, rounding=point.rounding) if start else point
    for attempt in range(4):
        kept = standard.masked_fill(outliers, torch.nan)
        shape = measuring.relative_sds(kept, gains)
        observations = Observations(grid, stencil, kept[:, None], shape[:, None] ** -2, windows=[window])
        least = math.log(max(measuring.least_noise(kept, gains), math.exp(MIN_LOG_NOISE)))
        point = replace(point, log_noise=point.log_noise.clamp_min(least))
        problem = Problem(
            grid,
            scale,
            observations,
            point,
            observations.count,
            motion(grid, point.path),
            Model(Library(("x",), (), (), {})),
            memory_sd=2.5,
            least_log_noise=(least,),
        )
        if (refined := refine(problem, [point], tolerance=0.5)[0]) is None:
            raise InputError("No smooth path fits the data: check the time column and the values.")
        fit = refined
        errors = standard - observations.read(fit.point.path)[:, 0]
        pulled = max(1 - float(fit.fitted_dof / observations.count), 0.05)  # a sample draws the path toward itself
        found = outliers_among(standard, errors.where(outliers, errors / pulled), table_of(records), known)
        if attempt == 3 or (torch.equal(found, outliers) and not window):
            break
        if window:
            standard = read - beyond_the_stencil(grid, stencil, window, scale, fit.point.path)
        outliers, point = found, fit.point
    used = values[values.isfinite() & ~outliers]
    jacobian = float(scale.gain(used).expand(used.shape).log().sum()) + len(used) * math.log(2 * math.pi) / 2
    jacobian += float(shape[values.isfinite() & ~outliers].log().sum())
    cost = -log_density_of_outliers(int(outliers.sum()), used)
    return Smooth(grid, scale, fit, outliers, log_noise_volume(len(used)) - jacobian - cost, cost)


def step_for(
    records: Sequence[Record], dof: float, log_noise: float, sample_step: float, radian: float = math.inf
) -> float:
    """The spacing of nodes for a signal with `dof` degrees of freedom: a whole number of samples where that is few.

    Noise hides detail that the dynamics still need. Without noise, the degrees of freedom count it all.
    A steady cycle has few of them however fast it is, so the time of one `radian` sets a limit too.
    """
    nodes_per_dof = min(max(1.5 + 0.6 * (log_noise - MIN_LOG_NOISE), 1.5), 4.2)
    spans = sorted(record.span for record in records)
    step = min(sum(spans) / max(nodes_per_dof * dof, 60), spans[len(spans) // 2] / 6, _MOST_TURN * radian)
    return sample_step * max(round(step / sample_step), 1) if step < 4 * sample_step else step


def smooth(
    records: Sequence[Record],
    values: Tensor,
    sample_step: float,
    scale_choice: str,
    floors: bool = False,
    measuring: Measuring = _PLAIN,
) -> Smooth:
    """`scale_choice` is auto, linear or log. With `floors`, the first may put the zero of a log scale elsewhere."""
    wild = wild_values(values, table_of(records))
    tame = values.masked_fill(wild, torch.nan)
    scale = make_scale(tame, scale_choice == "log")
    least = measuring.window / WIDEST_WINDOW
    grid = Grid(records, max(guess_step(records, scale.standardise(tame), sample_step), least))
    best = smooth_on(records, values, grid, scale, wild, measuring)
    clean = max(best.fit.point.log_noise, best.fit.point.forcing.log_sd - 2) < MIN_LOG_NOISE + 1
    to_beat, read = best.log_evidence, values
    for offset in _log_offsets(records, values, best, floors) if scale_choice == "auto" and not clean else ():
        # Only an outlier can lie under the zero here; the log scale cannot take it.
        under = read < 0 if offset is None else read <= -offset
        log_scale = make_scale(tame.masked_fill(under, torch.nan), True, offset)
        rival = smooth_on(records, read.masked_fill(under, torch.nan), grid, log_scale, wild & ~under, measuring)
        evidence = rival.log_evidence - cost_of_outliers(int(under.sum()), 4 * float(scale.spread))
        if evidence > to_beat + LOG_SCALE_MARGIN:
            best, values, to_beat = rival, read.masked_fill(under, torch.nan), evidence
    for _ in range(3):
        point = best.fit.point
        radian = best.grid.step * float(point.path.std() / motion(best.grid, point.path).sqrt())
        step = step_for(records, float(best.fit.fitted_dof), float(point.log_noise), sample_step, radian)
        if scale_choice == "auto" and best.scale.any_log:  # equations may yet prefer the linear scale, on these nodes
            step = min(step, grid.step)
        if 0.85 < (step := max(step, least)) / best.grid.step < 1.3:
            break
        best = smooth_on(records, values, Grid(records, step), best.scale, best.outliers, measuring)
    return best


def as_counts(records: Sequence[Record], values: Tensor, other: Smooth) -> Smooth:
    """Under a count likelihood, starting from another fit of the same column."""
    grid, stencil, part = other.grid, sample_stencil(other.grid, records), other
    level = other.scale.restore(other.fit.point.path).clamp_min(0.3).log()
    scale = Scale(level.mean(0), level.std(0).clamp_min(0.01), torch.ones_like(other.scale.is_log), 0 * level[0])
    path, values = (level - scale.centre) / scale.spread, values.masked_fill(other.outliers, torch.nan)
    point = replace(other.fit.point, path=path, forcing=guess_forcing(grid, path))
    observations, (window,) = other.fit.problem.observations, other.fit.problem.observations.windows
    for _ in range(3):
        beyond = beyond_the_stencil(grid, stencil, window, scale, point.path)[:, None] if window else 0.0
        means = scale.restore(observations.read(point.path) + beyond)[:, 0]
        working = working_values(values, means, float(part.fit.fitted_dof))
        logs = (working.logs[:, None] - scale.centre) / scale.spread - beyond
        observations = Observations(grid, stencil, logs, working.weights[:, None], windows=[window])
        problem = replace(
            other.fit.problem, scale=scale, observations=observations, smooth=point, motion=motion(grid, point.path)
        )
        if (fit := refine(replace(problem, least_log_noise=(MIN_LOG_NOISE,)), [point], tolerance=0.5)[0]) is None:
            return other
        count, lost = float(observations.count), int(other.outliers.sum())
        constant = (
            working.log_constant
            - count * float((scale.spread * math.sqrt(2 * math.pi)).log())
            + log_noise_volume(int(count))
        )
        cost = cost_of_outliers(lost, float(values.nan_to_num(0).max()) + 1)
        point, part = fit.point, Smooth(grid, scale, fit, other.outliers, constant - cost, cost, working)
    return part


def may_be_counts(values: Tensor, best: Smooth) -> bool:
    """Whole numbers whose noise is not far below Poisson's, as that of rounded readings is."""
    seen = values[values.isfinite()]
    sd = noise_in_user_units(best.scale, best.fit.point.log_noise, best.fit.point.path)
    return noise.suits("poisson", seen) and bool(sd.square() > 0.3 * seen.mean())


def _log_offsets(records: Sequence[Record], values: Tensor, linear: Smooth, floors: bool) -> list[Tensor | None]:
    keep = values.isfinite() & ~linear.outliers
    fitted = linear.scale.restore(sample_stencil(linear.grid, records)(linear.fit.point.path))[keep, 0]
    return log_offsets(values[keep], fitted, float(linear.fit.fitted_dof), floors)
