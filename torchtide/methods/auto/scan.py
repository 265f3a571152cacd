"""The library at every delay, regressed on one path: the Gram matrices that a survey searches.

Rows are windows of the path. They are whitened for the measurement noise, with the path integrated out, and
for a forcing that stands for the error of the regressors. That makes each state a regression with unit noise.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from numpy.polynomial.legendre import leggauss
from torch import Tensor

from torchtide.engine.path.batch import Batch, Variances
from torchtide.engine.path.flow import Flow
from torchtide.engine.path.forcing import Forcing
from torchtide.engine.path.problem import SHORT, Point, Problem
from torchtide.engine.path.system import System
from torchtide.methods.auto.tuning import GAUSS_POINTS, MOST_WINDOWS, OVERSAMPLING, WINDOWS
from torchtide.terms.evaluate import Evaluator

_INFLATION = 1 + 1e-10  # of a Gram matrix's diagonal: rounding must not make collinear columns indefinite

Column = tuple[int, dict[str, float]]  # a term, and standard values for its constants


@dataclass(frozen=True)
class Table:
    """The first axis holds each row of delays twice: with a free past, then with a constant one."""

    gram: Tensor  # (cells, states, columns, columns), in units of the weights' priors
    moment: Tensor  # (cells, states, columns)
    energy: Tensor  # (cells, states)
    fee: Tensor  # (cells, states): what the windows without a past cost under the empty equation

    def __getitem__(self, cells: Tensor) -> "Table":
        return Table(self.gram[cells], self.moment[cells], self.energy[cells], self.fee[cells])


def _by_cell(early: Tensor, late: Tensor) -> Tensor:
    """(cells, states, ...): the sums over all windows."""
    return early.add_(late).flatten(0, 1)


class Scan:
    def __init__(self, problem: Problem, reference: Point, forcing: Tensor, linearised: bool = False) -> None:
        """`forcing` is (states,): its variance on one interval.

        If `linearised`, the path answers a change of terms as the reference's equation would have it. A spring then
        remembers a push for many cycles, and shows terms far too weak for a regression on a still path.
        """
        self.problem, grid, path, library = problem, problem.grid, reference.path, problem.library
        white = problem.bounded(Forcing(forcing.log() / 2, torch.zeros_like(reference.forcing.memory)))
        self.bare = Point(path, problem.doubted_noise, white, torch.zeros_like(path))
        self.states = sorted({state for state, _ in library.allowed})
        self.window = window = min(max(grid.size // WINDOWS, 1), problem.window)
        if linearised:  # a window that is left out would break that memory
            self.window = window = max(window, math.ceil(grid.size / MOST_WINDOWS))
        ends = grid.nodes[(grid.local >= window) & (grid.local % window == 0)]
        ends = ends[:: 1 + len(ends) // (MOST_WINDOWS + linearised)]
        self.first, self.begin = grid.first[ends], (grid.local[ends] - window).to(path.dtype)
        places, shares = map(path.new_tensor, leggauss(GAUSS_POINTS))
        self.points = self.begin[:, None] + window * (places + 1) / 2
        self.weights = shares / 2 * window * grid.step
        between = grid.local[:, None] + torch.arange(OVERSAMPLING, device=path.device, dtype=path.dtype) / OVERSAMPLING
        between = torch.minimum(between, grid.count[:, None] - 1)
        self.fine = problem.scale.restore(grid.centred(grid.first[:, None], between)(path)).flatten(0, 1).T.contiguous()
        levels = torch.stack([self._read(name, self.points) for name in library.states], -1)
        self.gain = problem.scale.gain(levels).expand(levels.shape)[..., self.states]
        self._whiten(ends, replace(reference, forcing=white, coloured=False) if linearised else self.bare)
        null = self._null_energy(path)[ends[:, None] - torch.arange(window, device=ends.device)].sum(1)
        # The price holds half a nat for each degree of freedom on average; a lively start pays more of it.
        self.fees = (0.75 * problem.null_price * window + null / 2)[:, self.states]

    def _null_energy(self, path: Tensor) -> Tensor:
        smooth = replace(self.problem.smooth, path=path)
        flow = Flow(Batch.of(self.problem, [smooth]))
        return Variances.of([smooth]).whitener(flow.batch)(flow.residual[..., None])[0].square().sum(2)

    def _whiten(self, ends: Tensor, about: Point) -> None:
        """Sets `root` (states, windows, windows) and `pull`, so that a residual r costs |root r + pull|^2 / 2."""
        system = System(Flow(Batch.of(self.problem, [about])), Variances.of([about]))
        residual, back = Flow(Batch.of(self.problem, [self.bare])).residual, ends - self.problem.grid.nodes[:, None]
        inside = ((back >= 0) & (back < self.window)).to(residual.dtype)
        self.targets = residual[0, :, self.states].T @ inside
        spread, rest = residual.new_zeros(*residual.shape, len(ends)), residual.clone()
        spread[0, :, self.states], rest[..., self.states] = inside[:, None] / self.window, 0
        columns, pull = (
            system.whiten(torch.cat([spread, rest[..., None]], -1)),
            self.problem.observations.misfit(system.batch.path)[1],
        )
        extra = torch.nn.functional.pad((pull * system.noise_precision[:, None])[..., None], (len(ends), 0))
        left = columns - system.times_jacobian(system.shifts(columns, extra))
        products = columns[0, :, self.states, :-1].permute(1, 2, 0) @ left[0, :, self.states].transpose(0, 1)
        precision = (products[..., :-1] + products[..., :-1].mT) / 2
        diagonal = precision.diagonal(dim1=1, dim2=2)
        diagonal += 1e-7 * diagonal.amax(1, True) + 1e-300  # gaps in the data leave directions that nothing sees
        lower, failed = torch.linalg.cholesky_ex(precision)
        identity = torch.eye(lower.shape[-1], dtype=lower.dtype, device=lower.device)
        lower = lower.where(failed[..., None, None] == 0, identity)  # where rounding spoils it, the prior stands
        self.root = lower.mT
        self.pull = torch.linalg.solve_triangular(lower, products[..., -1:], upper=False)[..., 0].nan_to_num(0, 0, 0)

    def _read(self, name: str, position: Tensor) -> Tensor:
        states = self.problem.library.states
        if name not in states:
            return self.problem.outside_at(self.first, position, self.weights, name)
        place, row = (self.first[:, None] + position.clamp_min(0)) * OVERSAMPLING, self.fine[states.index(name)]
        left = place.long()
        return torch.lerp(row.take(left), row.take(left + 1), place - left)

    def _design(self, delays: dict[int, Tensor], columns: list[Column], count: int) -> Tensor:
        """(rows of delays, scales, columns, windows): one scale for all linear states, or one for each."""
        model, library, step = self.problem.model, self.problem.library, self.problem.grid.step
        values: dict[Any, Any] = {}
        variables = {variable for term in {term for term, _ in columns} for variable in library.variables[term]}
        for slot in {slot for _, slot in variables}:
            position = self.points[None]
            if slot:
                is_held = len(delays) > 1 and count > 1 and not delays[slot].diff().any()
                lengths = delays[slot][:1] if is_held else delays[slot]
                position = position - (lengths / step)[:, None, None]
            values |= {(name, slot): self._read(name, position) for name, own in variables if own == slot}
        weights = (self.weights[:, None] / self.gain).permute(2, 0, 1) if self.problem.scale.any_log else None
        shared, parts = Evaluator(values, self.points, library.functions), []
        for term, run in itertools.groupby(columns, lambda column: column[0]):
            # The variants of a term's constants lie along a first axis, so that the term is evaluated once.
            variants, evaluator = [variant for _, variant in run], shared
            if names := [*variants[0]]:
                numbers = [[model.priors[name].value(variant[name]) for variant in variants] for name in names]
                constants = zip(names, self.points.new_tensor(numbers)[..., None, None, None].unbind(), strict=True)
                evaluator = Evaluator(values | dict(constants), self.points, library.functions)
            value = evaluator.value(library.terms[term])
            value = value if library.variables[term] else value * torch.ones_like(self.points[None])
            value = (value @ self.weights).unsqueeze(-2) if weights is None else (value.unsqueeze(-3) * weights).sum(-1)
            parts.append(value.expand(len(variants), count, -1, -1))
        return torch.cat(parts).nan_to_num_(0, 0, 0).clamp_(-1e100, 1e100).permute(1, 2, 0, 3)

    def _whitened(self, delays: dict[int, Tensor], columns: list[Column]) -> tuple[Tensor, Tensor, Tensor]:
        """The columns and then the target, as (rows, pasts, states, columns + 1, windows); and the fees.

        The early windows come for each past, and the late ones once for both.
        """
        longest = torch.stack(list(delays.values())).amax(0) if delays else self.points.new_zeros(1)
        design, slab = self._design(delays, columns, len(longest)), self.problem.model.slab
        library = self.problem.library
        for index, (term, _) in enumerate(columns):
            if term in library.plant_feedback:  # at a short delay it would only imitate a second lag
                design[:, :, index] *= (delays[library.slots[term][0]] > SHORT * self.problem.radian)[:, None, None]
        units = design.new_tensor([[slab[state][term] for term, _ in columns] for state in self.states])
        units = units if self.problem.scale.any_log else units / self.gain[0, 0, :, None]
        rows = design.new_empty(len(self.states), len(design), len(columns) + 1, len(self.points))
        torch.mul(design.transpose(0, 1), units[:, None, :, None], out=rows[:, :, :-1])
        rows[:, :, -1] = self.targets[:, None]
        lacking = (self.begin < longest[:, None] / self.problem.grid.step - 1e-6).to(design.dtype)
        head = [window for window, lacks in enumerate(lacking.any(0).tolist()) if lacks]
        white = (rows.flatten(1, 2) @ self.root.mT).view_as(rows)
        white[:, :, -1].add_(self.pull[:, None])
        # The whitening is triangular, so the two pasts differ only up to the last window that lacks one.
        reach = head[-1] + 1 if head else 0
        early, late = white.transpose(0, 1).split([reach, len(self.points) - reach], 3)
        places = slice(reach) if len(head) == reach else head  # with several records they lie apart
        unexplained = (rows[..., places] * lacking[:, None, places]).flatten(1, 2) @ self.root.mT[:, places, :reach]
        pasts = torch.stack([early - unexplained.unflatten(1, rows.shape[1:3]).transpose(0, 1), early], 1)
        fee = torch.constant_pad_nd((lacking @ self.fees)[:, None], (0, 0, 0, 1)).flatten(0, 1)
        return pasts, late[:, None].contiguous(), fee

    def table(self, delays: dict[int, Tensor], columns: list[Column]) -> Table:
        """`delays` holds a value for each row, by slot."""
        *parts, fee = self._whitened(delays, columns)
        gram = _by_cell(*(part @ part.mT for part in parts))
        gram.diagonal(dim1=-2, dim2=-1).mul_(_INFLATION)
        return Table(gram[..., :-1, :-1], gram[..., :-1, -1], gram[..., -1, -1], fee)

    def table_of_each(self, delays: dict[int, Tensor], plain: list[Column], curves: list[Column]) -> Table:
        """For equations with one curve. The columns are the curves and then the plain ones.

        Of the Gram matrix there are only the rows of the plain columns, and then its diagonal.
        """
        *parts, fee = self._whitened(delays, curves + plain)
        products = _by_cell(*(part[..., len(curves) :, :] @ part.mT for part in parts))
        squares = _by_cell(*(torch.linalg.vector_norm(part, dim=-1).square_() for part in parts)) * _INFLATION
        products.diagonal(len(curves), 2, 3).mul_(_INFLATION)
        moment = products[:, :, -1].clone()
        products[:, :, -1] = squares
        return Table(products[..., :-1], moment[..., :-1], moment[..., -1], fee)
