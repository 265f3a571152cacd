"""The posterior density of a fit's parameters and variances, with the path integrated out by Laplace's method."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor
from torch.nn.functional import logsigmoid, normalize, pad, softplus

from torchtide.engine.outcome import Monitor
from torchtide.engine.path.batch import Batch, Variances
from torchtide.engine.path.flow import Flow
from torchtide.engine.path.linearised import Linearised
from torchtide.engine.path.problem import MIN_LOG_NOISE
from torchtide.engine.path.refine import member_cost
from torchtide.engine.path.system import System
from torchtide.engine.path.variances import joint_precision, memory_law, memory_prior
from torchtide.model.priors import EDGE, Prior
from torchtide.sampler import laplace, random
from torchtide.sampler.diagnostics import NOT_MIXED, RHAT_LIMIT, diagnose, effective_size

_STEPS, _ARRIVED = 6, 0.1  # of Gauss and Newton on one path; and the nats that a further one may still change
_CELLS = 300_000  # nodes x states x side of the paths in one batch
_BATCH_COST, _MEMBER_SHARE = 2500.0, 0.4  # of one such step, in the units of `member_cost`
_CHORD_STEPS, _CHORD_COST = 12, 0.15  # of steps that need no new factor; and for each number in their paths
_BROAD_SHAPES = 4  # of the unknown functions, whose coefficients are checked beside the weights and the constants
_CHAINS, _SWEEPS = 8, 16
_KNEE = 3.0  # times under the least noise that the data could show, its coordinate turns logarithmic
_VAGUE = 0.2  # e-folds: over less, a constant is nearly linear in its logarithm
_STRONG = 0.25  # of the samples that tell the noise: a forcing that fits so many numbers is nearly as well known
_FLATTEST = 0.03  # of the curvature across a ridge, that is assumed along it; chance can even make that negative
_BENDING = 3  # of the widest axes, along which a ridge may bend


@dataclass(frozen=True)
class Sampled:
    """Draws of one equation, which come sweep by sweep."""

    values: Tensor  # (draws, columns) of its linearised model
    variances: Tensor  # (draws, states, 4), as `Variances` has them
    tail: Tensor  # (draws, last nodes, states)
    last: Tensor  # (draws, 2, states): the forcing on the last two intervals, latest first
    mixing: dict[str, float]  # `rhat` and `ess`

    def take(self, rows: Tensor) -> "Sampled":
        return Sampled(self.values[rows], self.variances[rows], self.tail[rows], self.last[rows], self.mixing)


def tail_nodes(system: System) -> int:
    return min(system.block + 1, system.problem.grid.counts[-1])


def _products(places: Tensor) -> Tensor:
    """Of the widest axes with each other."""
    size = min(_BENDING, places.shape[1])
    first, second = torch.tril_indices(size, size, device=places.device)
    return places[:, first] * places[:, second]


def _root(precision: Tensor, least: float) -> Tensor:
    """Of its inverse, once no eigenvalue is under the `least`."""
    bends, axes = torch.linalg.eigh(precision)
    return axes * bends.clamp_min(least).rsqrt()


class Marginal:
    """Its places are in units in which Laplace's approximation is a standard normal.

    Under forcing they include the variances, which trade off against the weights and the delays. The data often bound
    the noise only from above. Its prior is then what matters, and is flat in the root of its sd.

    The size of a strong forcing is well known given the rest, but swings with it along a curved ridge, which chains
    cannot follow. So that size is held, and a factor of all sds is integrated out in its place, which moves no path.
    """

    def __init__(self, linear: Linearised) -> None:
        fit, problem = linear.fit, linear.problem
        self.linear, self.problem, self.spent = linear, problem, 0.0
        self.batch, self.variances = Batch.of(problem, [fit.point]), Variances.of([fit.point])
        self.system = system = System(flow := Flow(self.batch), self.variances)
        columns = torch.cat([flow.weight_columns(self.batch.own_weights), system.constant_columns()], -1)
        self.projection = system.with_residual(system.whiten(columns), *self._misfit(system, flow)[:2])
        floor, ceiling = problem.variance_bounds
        count, forced = problem.observations.count, floor.new_tensor(fit.forced).bool()
        self.free = (floor < ceiling) & forced[:, None]  # (states, 4)
        self.free[:, 0] = (count > 0) & (not fit.exact)
        self.free[:, 2:] &= fit.point.coloured
        dof, left = linear.system.forcing_dof[0] * self.free[:, 1], count - fit.fitted_dof
        self.has_factor = not fit.exact and bool(
            dof.max() > _STRONG * left.max() and floor[:, 0].max() <= MIN_LOG_NOISE
        )
        self.free[dof.argmax(), 1] &= not self.has_factor

        mean, root = (part[0] for part in linear.posteriors([linear.anchor]))
        root, self.size = root / linear.widening, len(linear.own_columns)
        self.width = self.size + (tail_nodes(system) + 2) * system.states + 1  # of what comes with a density
        memory = root[linear.parameter_count :].view(len(forced), 2 * fit.point.coloured, root.shape[1])
        memory = memory * memory_law(problem)[1][:, : memory.shape[1], None]
        rows = torch.cat([root[linear.own_columns], memory[self.free[:, 2:][:, : memory.shape[1]]]])
        # Only the samples that the path does not follow tell the noise: this is the relative error of its variance.
        doubt = (2 * count.clamp_min(1)).sqrt() / left.clamp_min(1e-9)
        self.mean = mean[linear.own_columns]
        self.vaguest: tuple[int, Prior, int] | None = None  # a constant's cell, its prior, and a power of it
        self._lay_axes(torch.block_diag(rows, (2 * dof[self.free[:, 1]]).rsqrt().diag()), doubt)

    def _lay_axes(self, rows: Tensor, doubt: Tensor) -> None:
        """The `rows` are a root of the covariance of the parameters, the memory and the sizes. The noise comes last."""
        self.knee, seen = doubt.sqrt() / _KNEE, self.free[:, 0]  # in units of the fitted noise
        level, sds = self.knee.reciprocal().clamp_min(1.5), doubt / (1 + doubt).sqrt() / 2 / self.knee
        axes, lengths, _ = torch.linalg.svd(rows, full_matrices=False)
        self.root = torch.block_diag(axes * lengths, sds[seen].diag())
        self.centre = torch.cat([self.mean, 0 * rows[self.size :, 0], (level + (-(-level).expm1()).log())[seen]])
        self.bends = rows.new_zeros(len(self.root), self._curves(self.centre[None]).shape[1])

    def _curves(self, places: Tensor) -> Tensor:
        """What the ridge of the posterior may follow: under forcing each noise's variance, in units of its error."""
        if self.linear.fit.exact:
            return _products(places)
        knee = self.knee[self.free[:, 0]]
        cells = (self.centre + places @ self.root.T)[:, len(self.root) - len(knee) :]
        return (softplus(cells).square() - knee**-2) / _KNEE**2

    def follow_the_variances(self) -> None:
        """From here on the axes are those of the parameters and the variances together, which are far longer.

        The others shift with the noise's variance, in which their ridge is straight.
        """
        system, size, width = self.system, self.size, 4 if self.variances.coloured else 2
        precision = joint_precision(system, *self._misfit(system, system.flow)[:2], self.projection)
        cells = torch.arange(len(precision), device=precision.device)
        own, free = cells[size:].view(-1, width), self.free[:, :width]
        order = torch.cat([cells[:size], own[:, 2:][free[:, 2:]], own[:, 1][free[:, 1]], own[:, 0][free[:, 0]]])
        moves = torch.eye(len(cells), dtype=precision.dtype, device=cells.device)[:, order]
        if self.has_factor:
            moves = torch.cat([moves, (cells[:, None] == own[:, :2].flatten()).sum(1, True)], 1)
        precision = moves.T @ precision.nan_to_num(0, 0, 0) @ moves
        sds = precision.diagonal().abs().clamp_min(1e-12).rsqrt()
        precision = sds[:, None] * precision * sds
        unit = torch.block_diag(_root(precision[:size, :size], 1e-9), _root(precision[size:, size:], _FLATTEST))
        root = (sds[:, None] * unit @ _root(unit.T @ precision @ unit, _FLATTEST))[: len(order)]
        rest, noise = root.tensor_split([len(order) - int(free[:, 0].sum())])
        slopes = torch.linalg.solve(noise @ noise.T, noise @ rest.T).T
        doubt = (_KNEE * self.knee).square().masked_scatter(free[:, 0], 2 * noise.norm(dim=1))
        self._lay_axes(rest - slopes @ noise, doubt)
        self.bends = torch.linalg.solve(self.root, pad(slopes * noise.norm(dim=1), (0, 0, 0, len(noise))))

    def follow_the_vaguest_constant(self) -> None:
        """A rate that is known only to a large factor has a logarithm for its coordinate, but trades off against the
        others in proportion to itself. From here on they shift with it, or with its reciprocal, if that fits better.
        """
        model, covariance, widths = self.problem.model, self.root @ self.root.T, {}
        for cell, name in enumerate(self.linear.names, self.batch.own_weights.shape[1]):
            if (prior := model.priors[name]).log and not prior.shift:
                widths[cell, prior] = prior.width * float(covariance[cell, cell].sqrt())
        if not widths or widths[vaguest := max(widths, key=widths.__getitem__)] < _VAGUE:
            return
        end, found = normalize(self.root[vaguest[0]], dim=0), {}
        self.bends = self.bends - end.outer(end @ self.bends)  # a shift of its logarithm would soon leave the ridge
        for self.vaguest in (None, (*vaguest, 1), (*vaguest, -1)):
            found[self.vaguest] = float(self(torch.stack([end, -end]))[0].clamp_min(-1e9).sum())
        self.vaguest = max(found, key=found.__getitem__)

    def _followed(self, cells: Tensor) -> tuple[Tensor, Tensor]:
        """The cells, shifted with the vaguest constant; and with its own too, as the linearised model sees it."""
        if not self.vaguest:
            return cells, cells
        (cell, prior, power), own = self.vaguest, cells[:, self.vaguest[0]]
        level, slope = prior.value(centre := float(self.centre[cell])), prior.slope(centre)
        excess = ((prior.value(own) / level) ** power - 1) * power * level / slope - (own - centre)
        seen = cells + excess[:, None] * (self.root @ self.root[cell]) / self.root[cell].square().sum()
        return seen.select_scatter(own, 1, cell), seen

    def straighten(self, places: Tensor, scores: Tensor) -> None:
        """From here on the places follow a curved ridge, as that of a long cycle whose period is known far better than
        the parameters. Each axis is shifted by a quadratic in wider ones, which keeps volumes as they are.

        The `scores` are the slopes of the misfit along the fit's own columns. On a straight ridge they are the places.
        """
        felt = scores @ self.root
        products = _products(felt)
        for axis in range(1, len(self.root)):
            wider = min(axis, _BENDING) * (min(axis, _BENDING) + 1) // 2
            design = torch.cat([products[:, :wider], torch.ones_like(felt[:, :1])], 1)
            self.bends[axis, :wider] = (torch.linalg.pinv(design) @ (places - felt)[:, axis])[:-1]

    def unpacked(self, places: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The standard values of the parameters, the variances (draws, states, 4), and the log prior of the noise."""
        cells, _ = self._followed(self.centre + (places + self._curves(places) @ self.bends.T) @ self.root.T)
        changes = places.new_zeros(len(places), *self.free.shape)
        groups = slice(2, 4), slice(1, 2), slice(1)  # the memory, the sizes and the noise
        standard, *parts = cells.split([self.size, *(int(self.free[:, group].sum()) for group in groups)], 1)
        for group, part in zip(groups, parts, strict=True):
            changes[..., group][:, self.free[:, group]] = part
        log_prior = (logsigmoid(changes[..., 0]) - softplus(changes[..., 0]).log() / 2).sum(1)
        changes[..., 0] = (self.knee * softplus(changes[..., 0])).log().where(self.free[:, 0], 0.0)
        values = self.variances.values + changes
        values[..., 0] = values[..., 0].maximum(self.problem.variance_bounds[0][:, 0])
        return standard, values, log_prior

    def _misfit(self, system: System, flow: Flow) -> tuple[Tensor, tuple[Tensor, Tensor], Tensor]:
        """The whitened residual, the errors of the measurements, and the squares of both together."""
        white, misfit = system.whiten(flow.residual[..., None])[..., 0], self.problem.observations.misfit(flow.measured)
        return white, misfit, white.square().sum((1, 2)) + (misfit[0] * system.noise_precision).sum(1)

    def _first_paths(self, standard: Tensor, straight: Tensor) -> Batch:
        """Where the linearised model has them for the parameters `straight`."""
        change = pad(straight - self.batch.standard, (0, 1), value=1.0)
        path = self.batch.path - (self.projection.shifts[0] @ change.T).permute(2, 0, 1)
        return self.batch.take(self.batch.own_weights.new_zeros(len(path))).moved(standard - self.batch.standard, path)

    def _ends(self, flow: Flow) -> Tensor:
        tail = flow.batch.path[:, -tail_nodes(self.system) :]
        return torch.cat([tail, flow.residual[:, -2:].flip(1)], 1).flatten(1)

    def _near_the_fit(self, batch: Batch, needed: Tensor) -> tuple[Tensor, Tensor]:
        """As `_at_the_best_path`, for an exact equation, by steps that all use the fit's own factor of H.

        They cost far less. They close in fast only where H, and so the volume, has hardly changed; elsewhere the result
        is NaN.
        """
        system, own, standard = self.system, self.projection, batch.standard
        rows, before = torch.arange(len(standard), device=standard.device), torch.full_like(standard[:, 0], math.inf)
        costs, gain, found = before * math.nan, before, standard.new_zeros(len(rows), self.width)
        volume = system.log_volume() - memory_prior(system)[0].sum(1)
        for _ in range(_CHORD_STEPS):
            flow = Flow(batch)
            self.spent += _BATCH_COST / 2 + _CHORD_COST * batch.path.numel()
            white = system.whiten(flow.residual.permute(1, 2, 0)[None])
            energy, pull = self.problem.observations.misfit(flow.measured)
            pulls = (pull * system.noise_precision).permute(1, 2, 0)[None]
            cost = (white[0].square().sum((0, 1)) + (energy * system.noise_precision).sum(1)) / 2
            gain, last_gain = before - cost, gain
            # While each step gains less than half of the last, all further ones gain less than it did.
            closing = (gain >= _ARRIVED) & (gain <= last_gain / 2)
            refused = closing & (volume - cost + gain < needed[rows])
            costs[rows] = cost.where((gain.abs() < _ARRIVED) | refused, math.nan)
            scores = sum(
                torch.tensordot(a[0], b[0], ([0, 1], [0, 1])) for a, b in ((white, own.left), (pulls, own.moved))
            )
            found[rows] = torch.cat(
                [(scores + pad(standard[rows], (0, 1)))[:, :-1], self._ends(flow), cost[:, None]], 1
            )
            if not len(going := (closing ^ refused).nonzero()[:, 0]):
                break
            shifts = system.shifts(white, system.flow.sensor.slopes.mT @ pulls if system.flow.sensor else pulls)
            batch = replace(batch, path=batch.path - shifts[0].permute(2, 0, 1).nan_to_num(0, 0, 0)).take(going)
            rows, before, gain = rows[going], cost[going], gain[going]
        return volume - costs, found

    def _at_the_best_path(self, batch: Batch, values: Tensor, needed: Tensor) -> tuple[Tensor, Tensor]:
        """The log likelihood with the prior of the memory; and in one row the scores, the path's end and the misfit."""
        linear, rows, standard = self.linear, torch.arange(len(values), device=values.device), batch.standard
        found, flow = torch.full_like(values[:, 0, 0], -math.inf), Flow(batch)
        scores, ends, costs = torch.zeros_like(standard), self._ends(flow), torch.zeros_like(found)
        half = self.problem.observations.count.sum() / 2
        for number in range(_STEPS):
            rounding = self.variances.rounding.expand(len(rows), -1, -1)
            system = System(flow, replace(self.variances, values=values[rows], rounding=rounding))
            self.spent += _BATCH_COST + _MEMBER_SHARE * len(rows) * member_cost(self.problem, linear.fit.point)
            white, misfit, _ = self._misfit(system, flow)
            projection = system.project(white[..., None], misfit, white.new_ones(system.states, 1))
            least = projection.gram[:, 0, 0]
            costs[rows] = cost = least / 2
            cost = half * (1 + (cost / half).log()) if self.has_factor else cost
            value = system.log_volume() - cost - memory_prior(system)[0].sum(1)
            flow = Flow(replace(flow.batch, path=flow.batch.path - projection.shifts[..., 0].nan_to_num(0, 0, 0)))
            doubt = torch.fmin((self._misfit(system, flow)[2] - least).abs() / 2, (value - found[rows]).abs())
            found[rows] = value if number + 1 < _STEPS else value.where(doubt < laplace.ROUGH, -math.inf)
            ends[rows] = self._ends(flow)
            scores[rows] = self.projection.products(projection)[:, :-1, 0] + standard[rows]
            is_open = (doubt > _ARRIVED) & value.isfinite() & (value + doubt + laplace.ROUGH > needed[rows])
            if not len(going := is_open.nonzero()[:, 0]):
                break
            flow, rows = flow if len(going) == len(rows) else Flow(flow.batch.take(going)), rows[going]
        return found.nan_to_num(-math.inf, -math.inf, -math.inf), torch.cat([scores, ends, costs[:, None]], 1)

    def is_inside(self, standard: Tensor, values: Tensor) -> Tensor:
        """Of the priors' bounds."""
        floor, ceiling = self.problem.variance_bounds
        inside = (((values >= floor) & (values <= ceiling)) | ~self.free)[..., 1:].flatten(1).all(1)
        constants = standard.narrow(1, self.batch.own_weights.shape[1], len(self.linear.names))
        return inside & (constants.abs() < EDGE).all(1)

    def __call__(self, places: Tensor, needed: Tensor | float = -math.inf) -> tuple[Tensor, Tensor]:
        standard, values, log_prior = self.unpacked(places)
        inside, log_prior = self.is_inside(standard, values), log_prior - standard.square().sum(1) / 2
        needed = needed - log_prior
        system, cells = self.system, self.batch.path.numel()
        joint = torch.full_like(places[:, 0], math.nan).where(inside, -math.inf)
        ends = places.new_zeros(len(places), self.width)
        straight = self._followed(self.centre + places @ self.root.T)[1][:, : self.size]

        def open_rows(width: int) -> Iterator[tuple[Tensor, Batch]]:
            for rows in joint.isnan().nonzero()[:, 0].split(max(_CELLS // (cells * width), 1)):
                if len(rows):
                    yield rows, self._first_paths(standard[rows], straight[rows])

        for rows, batch in open_rows(system.states) if self.linear.fit.exact else ():
            joint[rows], ends[rows] = self._near_the_fit(batch, needed[rows])
        for rows, batch in open_rows(system.side):
            joint[rows], ends[rows] = self._at_the_best_path(batch, values[rows], needed[rows])
        return joint + log_prior, ends

    def where_settled(self, places: Tensor, joint: Tensor | None = None) -> Tensor:
        """The log density, or NaN. In chaos the steps toward an exact path may not settle, which says nothing of it."""
        joint = self(places)[0] if joint is None else joint
        unsettled = ~joint.isfinite() & self.is_inside(*self.unpacked(places)[:2]) & self.linear.fit.exact
        return joint.masked_fill(unsettled, math.nan)


def _is_worth_more(spent: float, rhat: float) -> bool:
    """Whether chains go on that have `spent` this share of their allowance.

    They may take twice that while they fall short, and three times while they would get a warning. But they do not
    if their excess of R-hat would still be too large then, even if it fell with the square of the work.
    """
    has_hope = (rhat - 1) * spent**2 < (NOT_MIXED - 1) * 3**2
    return spent < 1 or (has_hope and spent < 1 + (rhat > RHAT_LIMIT) + (rhat > NOT_MIXED))


def sampled(
    rng: Generator,
    linear: Linearised,
    allowance: float,
    chains: int,
    sweeps: int | None,
    monitor: Monitor | None = None,
) -> Sampled | None:
    """None where Laplace's approximation holds.

    Unless the `sweeps` are given, they go on until the work reaches the `allowance`, or longer if they have not mixed.
    Chains that short do not mix among the coefficients of a smooth rate, and forecast no better than normal draws. So
    those stay, and count for as few as the check shows.
    """
    if not linear.own_columns:
        return None
    marginal = Marginal(linear)
    if sweeps:
        effort = laplace.Effort(chains, sweeps)
    else:
        effort = laplace.Effort(
            max(chains, _CHAINS), _SWEEPS, lambda rhat: _is_worth_more(marginal.spent / max(allowance, 1), rhat)
        )
    joint, found = marginal(places := laplace.trial_places(rng, marginal.root, len(marginal.root)))
    known = marginal.where_settled(places, joint)
    watched = marginal.root[: marginal.batch.own_weights.shape[1] + len(linear.names) + _BROAD_SHAPES]
    if (judged := ~known.isnan()).sum() >= len(places) / 2 and (
        laplace.is_normal(places[judged], known[judged])
        or (linear.fit.exact and laplace.has_normal_margins(marginal.where_settled, watched, places, known))
    ):
        return None
    if linear.fit.form.smooth and not sweeps:
        linear.effective_draws = effective_size(joint - laplace.log_trial_density(places))
        return None
    if linear.fit.exact and (sound := joint.isfinite()).sum() > len(places) / 2:
        marginal.straighten(places[sound], found[sound, : marginal.size])
    if not linear.fit.exact:
        marginal.follow_the_variances()
        marginal.follow_the_vaguest_constant()
    report = (lambda places: monitor.swept(linear.by_name(marginal.unpacked(places)[0]))) if monitor else None
    drawn = laplace.sample(rng, marginal, marginal.root[: marginal.size], effort, report)
    standard, variances, _ = marginal.unpacked(drawn.places.flatten(0, 1))
    values = standard.new_zeros(len(standard), len(linear.moment))
    values[:, linear.own_columns] = standard
    if marginal.has_factor:
        costs, half = drawn.integrated[..., -1].flatten(), linear.problem.observations.count.sum() / 2
        variances[..., :2] += (costs / random.gamma(rng, half.expand_as(costs))).log()[:, None, None] / 2
    ends = drawn.integrated[..., marginal.size : -1].reshape(len(values), -1, linear.system.states)
    values, ends = (part.mean(0).lerp(part, linear.widening) for part in (values, ends))
    mixing = diagnose(standard.unflatten(0, drawn.places.shape[:2]))
    return Sampled(values, variances, ends[:, :-2], ends[:, -2:], mixing)
