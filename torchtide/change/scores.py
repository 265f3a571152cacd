"""How well each stretch of the records is fitted at other delays and parameters, with the path integrated out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.change.course import Course, Part
from torchtide.data.signals import Signal
from torchtide.engine.path.blocks import BlockCholesky, pair_matrices

_NODES = 3  # in a block: forcing with a memory of two steps ties each node to the three before it
_FIRST_FORCING = 0.03  # of its rate: what a state gets that the fit left unforced, since its delayed copy has errors
_SCALES = (0.1, 1e3)  # between which the sds of the forcing and of the noise may be multiplied
_SMOOTHINGS, _SETTLED = 5, 0.15  # the most in a row, and the change of a log sd at which they end
_PRIOR_DOF = 10.0  # with which the variance of a stretch is that of the whole record
_MOST_OFFSETS = 30  # on each side of a delay
_NUDGE = 1e-6  # of its unit, for a derivative
_CELLS = 4_000_000  # nodes x trials that are evaluated at once


def _earlier(values: Tensor, count: int = 1) -> Tensor:
    """Along the third axis from the end, which is that of the nodes or of the blocks."""
    return pad(values, (0, 0, 0, 0, count, -count))


def _later(values: Tensor) -> Tensor:
    return _earlier(values, -1)


def _in_blocks(values: Tensor) -> Tensor:
    return pad(values, (0, 0, 0, 0, 0, -values.shape[-3] % _NODES)).unflatten(-3, (-1, _NODES)).flatten(-3, -2)


class Smoother:
    """The least-squares problem of a part's path, linearised about the present one.

    What is left of any residuals, once the path has taken up what it can, has their Gaussian misfit as its sum of
    squares. Each square belongs to one time, so the misfit can be split among the stretches.
    """

    def __init__(self, course: Course, part: Part, scales: Tensor) -> None:
        """`scales` multiply the fitted sds: of each state's forcing, then of each column's noise."""
        system, states, count = course.system, part.states, len(part.states)
        self.course, self.part, self.scales, self._judged = course, part, scales, course.judged(part)
        self._weighed = [*map(course.weighed, part.columns, scales[count:])]
        size, levels = system.domain.size[states], course.path[:, states] + system.domain.offset[states]
        self._units = levels.abs().clamp_min(1e-3 * size).where(system.domain.is_log[states], 1.0)[..., None]
        motion = (course.path[:, states].diff(dim=0).abs().maximum(1e-6 * size) / self._units[1:, :, 0]).mean(0)
        sd = system.forcing.sd[states]
        self._memory = (system.forcing.memory[states] * (sd > 0)[:, None])[..., None]
        sd = sd.where(sd > 0, _FIRST_FORCING * motion / course.step)
        self._weights = (pad(self._judged[:, None] / sd, (0, len(part.columns)), value=1.0) / scales)[..., None]

        slopes = course.slopes(part, self._weighed, {})[0]
        self._slopes = slopes
        self._shares = torch.stack([*map(course.counts, part.columns, self._weighed)], 1)
        self.counts = (slopes[:, count:].ne(0).any(2) * self._shares).sum(1) * self._judged  # of the measurements
        self._change = torch.eye(count, dtype=sd.dtype, device=sd.device) / course.step
        self._rows, half = self._matrix(slopes), _NODES * count
        gram = self._rows.mT @ self._rows
        diagonal = gram[:, half:, half:] + _later(gram)[:, :half, :half]
        # A weak prior holds the nodes that nothing else does.
        prior = (3 * size).repeat(_NODES) ** -2 + 1e-12 * diagonal.diagonal(0, 1, 2)
        self._factor = BlockCholesky((diagonal + prior.diag_embed())[None], _later(gram)[None, :, half:, :half])

    def _matrix(self, slopes: Tensor) -> Tensor:
        """(..., blocks, rows, the states of the block before and of its own), by the trapezoidal rule."""
        count = len(self._change)
        rates, readings = slopes.split([count, len(self.part.columns)], -2)
        taps = pad(torch.cat([-self._change - rates / 2, self._change - rates / 2], -1) / self._units, (2 * count, 0))
        taps = taps - sum(self._memory[:, k - 1] * pad(_earlier(taps, k), (-k * count, k * count)) for k in (1, 2))
        taps = _in_blocks(torch.cat([taps, pad(readings, (_NODES * count, 0))], -2) * self._weights)
        rows = enumerate(taps.chunk(_NODES, -2))
        return torch.cat([pad(row, (k * count, (_NODES - 1 - k) * count)) for k, row in rows], -2)

    def _by_slopes(self, values: Tensor) -> Tensor:
        """The adjoint of `_matrix`: the derivative by the slopes of its inner product with these `values`."""
        count, rows = len(self._change), enumerate(values.chunk(_NODES, 1))
        taps = torch.cat([row[..., k * count : (k + _NODES + 1) * count] for k, row in rows], 1)
        rates, readings = (self._by_node(taps) * self._weights).split([count, len(self.part.columns)], 1)
        later = (self._memory[:, k - 1] * _earlier(rates, -k)[..., (2 - k) * count : (4 - k) * count] for k in (1, 2))
        before, own = (rates[..., 2 * count :] - sum(later)).chunk(2, -1)
        return torch.cat([-(before + own) / 2 / self._units, readings[..., _NODES * count :]], 1)

    def _by_node(self, values: Tensor) -> Tensor:
        return values.unflatten(1, (_NODES, -1)).flatten(0, 1)[: len(self.course.times)]

    @cached_property
    def _spread(self) -> Tensor:
        """The rows times the covariance of the path."""
        diagonal, below = (blocks[0] for blocks in self._factor.selected_inverse())
        return self._rows @ pair_matrices(_earlier(diagonal), _earlier(below), diagonal)

    def left(self, *trials: Mapping[Any, Tensor]) -> tuple[Tensor, Tensor]:
        """What is left of the residuals, (nodes, rows, trials), and the change of the path, (nodes, states, trials)."""
        residuals = torch.cat([self.course.residuals(self.part, self._weighed, trial) for trial in trials], 2)
        count = len(self.part.states)
        rates = residuals[:, :count] / self._units
        residuals[:, :count] = rates - self._memory[:, 0] * _earlier(rates) - self._memory[:, 1] * _earlier(rates, 2)
        residuals = _in_blocks(residuals * self._weights)
        before, own = (self._rows.mT @ residuals).chunk(2, 1)
        change = -self._factor.solve((own + _later(before))[None])[0]
        residuals = residuals + self._rows @ torch.cat([_earlier(change), change], 1)
        return self._by_node(residuals).nan_to_num(0, 0, 0), self._by_node(change).nan_to_num(0, 0, 0)

    def _log_steps(self, slopes: Tensor) -> Tensor:
        """(..., nodes): the log determinant of each step."""
        return torch.linalg.slogdet(self._change - slopes[..., : len(self._change), :] / 2)[1] * self._judged

    def log_normaliser(self) -> float:
        """What the log evidence has beside the misfit, up to a constant."""
        count = len(self._change)
        forcing = (self._weights[:, :count] / self._units)[self._judged].log().sum()
        noise = sum(weighed.log_normaliser for weighed in self._weighed)
        return float(forcing + noise + self._log_steps(self._slopes).sum() - self._factor.log_det[0] / 2)

    def log_volumes(self, trial: Mapping[Any, Tensor]) -> Tensor:
        """(nodes, trials): to first order, what the log likelihood has beside the misfit.

        Those are the determinants of the path's precision and of each step. Without them a decay would be biased.
        """
        slopes = self.course.slopes(self.part, self._weighed, trial)
        return (self._log_steps(slopes) - (slopes * self._by_slopes(self._spread)).sum((2, 3))).T

    def smooth(self) -> Tensor:
        """Moves the path to its best place, and returns better `scales`, by MacKay's rule."""
        left, change = self.left({})
        self.course.move(self.part, change[..., 0])
        whole = self._by_node(self._rows.ne(0).any(2)) * pad(self._shares, (len(self.part.states), 0), value=1.0)
        dof = (whole - self._by_node((self._spread * self._rows).sum(2))).sum(0).nan_to_num(0).clamp_min(0)
        return (self.scales * ((left[..., 0].square().sum(0) + 1) / (dof + 1)).sqrt()).clamp(*_SCALES)


def smoothed(course: Course, part: Part, scales: Tensor | None = None) -> Smoother:
    """Smooths the path until the variances suit it. What limits say changes with the path, so they get every turn."""
    scales = course.times.new_ones(len(part.states) + len(part.columns)) if scales is None else scales
    for _ in range(_SMOOTHINGS):
        smoother = Smoother(course, part, scales)
        scales = smoother.smooth()
        if (scales / smoother.scales).log().abs().max() < _SETTLED and not course.has_limits(part):
            break
    return smoother


@dataclass(frozen=True)
class Stretches:
    """Equal runs of nodes."""

    of_nodes: Tensor
    count: int

    @staticmethod
    def of(course: Course, samples: int, most: int) -> "Stretches":
        """With about so many samples each."""
        count = max(min(len(course.sample_nodes.unique_consecutive()) // samples, most), 2)
        return Stretches(
            torch.arange(len(course.times), device=course.times.device) * count // len(course.times), count
        )

    def sums(self, values: Tensor) -> Tensor:
        return values.new_zeros(self.count, *values.shape[1:]).index_add_(0, self.of_nodes, values)

    def means(self, values: Tensor) -> Tensor:
        return self.sums(values) / self.sums(torch.ones_like(values))

    def products(self, values: Tensor) -> Tensor:
        """(stretches, columns, columns), of `values` that are (nodes, rows, columns)."""
        places = torch.arange(len(values), device=values.device) - torch.searchsorted(self.of_nodes, self.of_nodes)
        table = values.new_zeros(self.count, int(places.max()) + 1, *values.shape[1:])
        table[self.of_nodes, places] = values
        return table.flatten(1, 2).mT @ table.flatten(1, 2)


class _Misfit:
    """One part's misfit in each stretch, to second order in its parameters and its delays."""

    def __init__(self, smoother: Smoother, stretches: Stretches, units: Mapping[Any, float]) -> None:
        course, self.smoother, self.keys = smoother.course, smoother, [*smoother.part.parameters, *smoother.part.slots]

        def nudged(keys: Sequence[Any], first: int) -> dict[Any, Tensor]:
            """Each in turn, after so many trials with none."""
            nudges = _NUDGE * pad(torch.diag(course.times.new_tensor([units[key] for key in keys])), (first, 0))
            return {key: course.values.get(key, 0) + row for key, row in zip(keys, nudges, strict=True)}

        # The weights go apart from the rest, since no term needs evaluating again for them.
        count = sum(isinstance(key, tuple) for key in self.keys)
        weights, others = nudged(self.keys[:count], 1), nudged(self.keys[count:], 0)
        left = smoother.left(weights, *[others] * bool(others))[0]
        self.slopes = (left[..., 1:] - left[..., :1]) / _NUDGE  # by each key, in its unit
        self.log_evidence = smoother.log_normaliser() - float(left[..., 0].square().sum()) / 2

        products = stretches.products(torch.cat([left[..., :1], self.slopes], 2))
        self.dof = _PRIOR_DOF + stretches.sums(smoother.counts.to(left))
        self.usual = _PRIOR_DOF * products[:, 0, 0].sum() / smoother.counts.sum().clamp_min(1) + 1e-12
        products = products * (self.dof / (self.usual + products[:, 0, 0]))[:, None, None]
        self.information, self.gradients = products[:, 1:, 1:], -products[:, 0, 1:]
        changing = course.changing_slopes(smoother.part)
        places = [place for place, key in enumerate(self.keys) if key in changing]
        volumes = stretches.sums(smoother.log_volumes(nudged([self.keys[k] for k in places], 1))).nan_to_num(0, 0, 0)
        self.gradients[:, places] += (volumes[:, 1:] - volumes[:, :1]) / _NUDGE


class Scores:
    """The log likelihood of some parts in each stretch, to second order in their parameters and their delays."""

    def __init__(self, smoothers: Sequence[Smoother], stretches: Stretches) -> None:
        self.course = course = smoothers[0].course
        fitted: dict[Any, Tensor] = {**course.system.constants, **course.system.weights}  # type: ignore[dict-item]
        self.parameters = [*dict.fromkeys(key for one in smoothers for key in one.part.parameters)]
        units: dict[Any, float] = {key: abs(float(fitted[key])) + 10 * course.sds[key] for key in self.parameters}
        units |= {slot: course.reach(slot) for one in smoothers for slot in one.part.slots}
        self.stretches, self.keys, self.units = stretches, [*units], course.times.new_tensor([*units.values()])
        self._misfits = [_Misfit(one, stretches, units) for one in smoothers if one.part.parameters or one.part.slots]
        self.log_evidence = sum(misfit.log_evidence for misfit in self._misfits)

        self.information = self.units.new_zeros(stretches.count, len(units), len(units))
        gradients = self.units.new_zeros(stretches.count, len(units))
        for misfit in self._misfits:
            places = self._places(misfit)
            self.information[:, places[:, None], places] += misfit.information
            gradients[:, places] += misfit.gradients
        # Each unit is also the sd of a weak prior about the fitted value.
        moved = [float(course.values[key] - fitted[key]) if key in self.parameters else 0.0 for key in units]
        self.covariance = torch.linalg.inv(self.information.sum(0) + torch.diag(torch.ones_like(self.units)))
        self.step = self.covariance @ (gradients.sum(0) - self.units.new_tensor(moved) / self.units)  # Gauss-Newton's
        self.gradients = gradients - self.information @ self.step

        # A model that is only roughly right makes neighbouring stretches disagree by more than their errors allow.
        variances = 1 / self.information.diagonal(0, 1, 2)
        squares = (self.gradients * variances).diff(dim=0).square() / (variances[1:] + variances[:-1])
        self.dispersion = (squares.nanquantile(0.75, 0) / 1.32).nan_to_num(1).clamp_min(1)  # 1.32 is chi-square's

    def _places(self, misfit: _Misfit) -> Tensor:
        return self.stretches.of_nodes.new_tensor([*map(self.keys.index, misfit.keys)])

    def sd(self, slot: int) -> float:
        """Of a delay that is steady."""
        place = self.keys.index(slot)
        return float(self.units[place] * (self.covariance[place, place] * self.dispersion[place]).sqrt())

    def table(self, slot: int, offsets: Tensor, reach: float) -> Tensor:
        """The log likelihood of each stretch at these `offsets` from the present delay, (offsets, stretches).

        It is level beyond `reach`. The parameters have taken their `step`, and the variances are integrated out.
        """
        course, place, total = self.course, self.keys.index(slot), torch.zeros_like(offsets)
        count = min(max(round(reach / course.step), 6), _MOST_OFFSETS)
        tried = torch.arange(-count, count + 1, dtype=offsets.dtype, device=offsets.device) * (reach / count)
        step = self.step.index_fill(0, self.stretches.of_nodes.new_tensor(place), 0)
        for misfit in (misfit for misfit in self._misfits if slot in misfit.keys):
            others = misfit.slopes @ step[self._places(misfit), None]
            squares = [
                self.stretches.sums((misfit.smoother.left({slot: chunk})[0] + others).square().sum(1))
                for chunk in tried.split(max(_CELLS // max(len(course.times), len(course.sample_times)), 1))
            ]
            between = Signal(tried, torch.cat(squares, 1).T, False)(offsets).clamp_min(0)
            total -= misfit.dof / 2 * (misfit.usual + between).log()
        return total / self.dispersion[place]
