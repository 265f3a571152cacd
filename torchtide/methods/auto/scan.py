"""A cheap look at every delay: increments of the smooth path, regressed on the integrated library.

The scores are rough, because the regressors are noisy and the errors correlated. They only choose
where the exact fits start.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchtide.methods.auto.flow import Flow
from torchtide.methods.auto.forcing import Forcing
from torchtide.methods.auto.model import Model, Problem
from torchtide.methods.grams import chunk_size
from torchtide.sampler.beam import grow
from torchtide.terms.evaluate import Evaluator

_GAUSS = ((0.5 - math.sqrt(0.15), 0.5, 0.5 + math.sqrt(0.15)), (5 / 18, 8 / 18, 5 / 18))
_OVERSAMPLING = 8
_MAX_DELAYS, _MAX_ROWS = 3000, 400
_DEPTH, _BEAM, _WIDE_BEAM = 6, 3, 32
_ENERGY = 1e8  # targets are scaled to this, so that the beam ranks by fit alone
_THRIFT = 0.1  # in the thrifty score, a term must cut the residual by about twice this share

Column = tuple[int, dict[str, float]]  # a term, and values for its constants


@dataclass(frozen=True)
class Start:
    """Where an exact fit may begin."""

    score: float
    delays: tuple[float, ...]
    constant_past: bool
    columns: list[list[Column]]  # for each state
    coverage: float = 1.0  # share of the rows that the score is from


@dataclass(frozen=True)
class _Scores:
    score: Tensor  # (delays, pasts, styles): a style is thrifty or generous with terms
    chosen: Tensor  # (delays, pasts, styles, states, depth), padded with -1


class Scanner:
    def __init__(self, problem: Problem, path: Tensor, budget_bytes: float) -> None:
        self.problem, self.path, self.budget = problem, path, budget_bytes
        self.delays_scanned = 0
        grid, window = problem.grid, problem.window
        ends = grid.nodes[(grid.local >= window) & (grid.local % window == 0)]
        ends = ends[:: 1 + len(ends) // _MAX_ROWS]
        if len(ends) < 60:  # overlapping windows waste none of a short record
            ends = grid.nodes[grid.local >= window]
        self.overlap = max(len(ends) * window / (grid.size - len(grid.counts)), 1.0)
        self.first, self.begin = grid.first[ends], (grid.local[ends] - window).to(path.dtype)
        self.targets = (path[ends] - path[ends - window]).T
        # The variance of a target: a window holds about one of the smoother's degrees of freedom.
        self.error = (2 * problem.smooth.log_noise).exp() * grid.size / window / problem.observations.count.clamp_min(1)
        self.points = self.begin[:, None] + window * path.new_tensor(_GAUSS[0])
        self.weights = path.new_tensor(_GAUSS[1]) * window * grid.step
        between = grid.local[:, None] + torch.arange(_OVERSAMPLING, device=path.device).to(path.dtype) / _OVERSAMPLING
        between = torch.minimum(between, grid.count[:, None] - 1)
        self.fine = problem.scale.restore(grid.centred(grid.first[:, None], between)(path)).flatten(0, 1).T.contiguous()
        self.now = self._values(self.points, 0)
        levels = torch.stack([self.now[name, 0] for name in problem.library.states], -1)
        self.gain = problem.scale.gain(levels).expand(levels.shape)

    def _values(self, position: Tensor, slot: int) -> dict[Any, Tensor]:
        library = self.problem.library
        place = (self.first[:, None] + position.clamp_min(0)) * _OVERSAMPLING
        left = place.long()
        share = place - left
        columns = [torch.lerp(row.take(left), row.take(left + 1), share) for row in self.fine]
        columns += self.problem.inputs_at(self.first, position, self.weights) if library.inputs else []
        return {(name, slot): column for name, column in zip(library.states + library.inputs, columns, strict=True)}

    def columns(self, delay_count: int) -> list[Column]:
        library, states = self.problem.library, range(len(self.problem.library.states))
        return [
            (term, variant)
            for term, slots in enumerate(library.slots)
            if max(slots, default=0) <= delay_count and any((s, term) not in library.forbidden for s in states)
            for variant in self.problem.variants(term, {})
        ]

    def _design(self, delays: Tensor, columns: list[Column]) -> Tensor:
        """(rows of delays, scales, columns, windows): one scale for all linear states, or one for each."""
        library, step = self.problem.library, self.problem.grid.step
        values: dict[Any, Any] = dict(self.now)
        for slot, column in enumerate(delays.T, 1):
            column = column[:1] if (column == column[0]).all() else column
            values |= self._values(self.points - column[:, None, None] / step, slot)
        gain = self.gain if self.problem.scale.any_log else torch.ones_like(self.gain[..., :1])
        weights = (self.weights[:, None] / gain).permute(2, 0, 1)
        shared = Evaluator(values, self.points, library.functions)
        design = self.path.new_empty(len(delays), len(weights), len(columns), len(self.points))
        for index, (term, variant) in enumerate(columns):
            constants = {name: math.exp(value) for name, value in variant.items()}
            evaluator = Evaluator(values | constants, self.points, library.functions) if variant else shared
            value = torch.as_tensor(evaluator.value(library.terms[term]), dtype=design.dtype, device=design.device)
            if value.dim() == 3 and len(weights) == 1 and not self.problem.scale.any_log:
                design[:, 0, index] = value @ self.weights
            else:
                design[:, :, index] = ((value[:, None] if value.dim() == 3 else value) * weights).sum(-1)
        return design.nan_to_num_(0, 0, 0)

    def _regressions(self, delays: Tensor, columns: list[Column]) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """Gram matrices with unit diagonal, moments, energies, rows and column norms, by (delays, pasts, ...)."""
        design = self._design(delays, columns)
        longest = delays.amax(1) if delays.shape[1] else delays.new_zeros(len(delays))
        has_past = (self.begin >= longest[:, None] / self.problem.grid.step - 1e-6).to(design.dtype)
        head = (has_past.amin(0) == 0).nonzero()[:, 0]
        without = design[..., head] * (1 - has_past[:, None, None, head])
        design *= has_past[:, None, None]
        gram = design @ design.mT
        gram = torch.stack([gram, gram + without @ without.mT], 1)

        def moments(part: Tensor, targets: Tensor) -> Tensor:
            return (part @ targets[..., None])[..., 0] if part.shape[1] > 1 else (part[:, 0] @ targets.T).mT

        moment = moments(design, self.targets)
        moment = torch.stack([moment, moment + moments(without, self.targets[:, head])], 1)
        rows = torch.stack([has_past, torch.ones_like(has_past)], 1)
        norms = gram.diagonal(dim1=-2, dim2=-1).sqrt().clamp_min(1e-150)
        gram /= norms[..., None] * norms[..., None, :]
        gram.diagonal(dim1=-2, dim2=-1).fill_(1 + 1e-10)
        return (
            gram,
            moment / norms,
            (rows @ self.targets.square().T).clamp_min(1e-300),
            rows.sum(-1) / self.overlap,
            norms,
        )

    def _bonus(self, columns: list[Column], favourite: tuple[int, int] | None) -> Tensor:
        """(states, columns). The intercept goes in first: far from zero, no other term helps without it."""
        library = self.problem.library

        def bonus(entry: tuple[int, int]) -> float:
            if entry in library.forbidden:
                return -math.inf
            return (
                10 * _ENERGY * (entry in library.required or entry == favourite or entry[1] == self.problem.intercept)
            )

        return self.path.new_tensor([[bonus((s, term)) for term, _ in columns] for s in range(len(library.states))])

    def _score(
        self, delays: Tensor, columns: list[Column], bonus: Tensor, depth: int = _DEPTH, width: int = _BEAM
    ) -> _Scores:
        gram, moment, energy, rows, _ = self._regressions(delays, columns)
        shape, groups = moment.shape, self.first.new_tensor([term for term, _ in columns])
        precision = gram.expand(*shape, -1).flatten(0, 2)
        moment = (moment * (_ENERGY / energy).sqrt()[..., None]).flatten(0, 2)
        floor = (self.error * self.overlap * rows[..., None] / energy).flatten().clamp(1e-3, 1)
        rows = rows[..., None].expand(shape[:3]).flatten()
        generous = 0.5 * rows.clamp_min(1).log() + math.log(len(groups.unique()) + 1)
        price = torch.stack([torch.maximum(generous, _THRIFT * rows), generous], 1)
        forced = rows.new_tensor([len(groups[row > 0].unique()) for row in bonus]).repeat(shape[0] * shape[1])
        depth += int(forced.max())
        # Curves with free constants can imitate each other, so an equation starts with one of them at most.
        groups = self.first.new_tensor(
            [-1 if variant and not self._is_required(term) else term for term, variant in columns]
        )
        best = torch.where(forced > 0, -torch.inf, 0.0).to(rows.dtype)[:, None].repeat(1, 2)
        chosen = groups.new_full((len(rows), 2, depth), -1)
        levels = grow(precision, moment, bonus.expand(shape).flatten(0, 2), groups, width)
        for size, level in enumerate(itertools.islice(levels, depth), 1):
            # Fitting the smooth path more closely than it is known is no merit.
            left = (1 - level.explained[:, 0] / _ENERGY).clamp_min(0)
            left = ((left.square() + floor.square()) / (1 + floor.square())).sqrt()
            score = (-0.5 * (rows - size).clamp_min(0) * left.log())[:, None] - price * size
            better = (score > best) & ((size >= forced) & level.score[:, 0].isfinite())[:, None]
            best = torch.where(better, score, best)
            chosen[..., :size] = torch.where(better[..., None], level.chosen[:, :1], chosen[..., :size])
        return _Scores(best.view(*shape[:3], 2).sum(2), chosen.view(*shape[:3], 2, depth).transpose(2, 3))

    def _start(self, scores: _Scores, delays: Tensor, columns: list[Column], index: tuple[int, int, int]) -> Start:
        picks = [[columns[c] for c in row if c >= 0] for row in scores.chosen[index].tolist()]
        own = tuple(delays[index[0]].tolist())
        coverage = (
            1.0 if index[1] else float((self.begin * self.problem.grid.step >= max(own, default=0)).double().mean())
        )
        return Start(float(scores.score[index[0], index[1], 1]), own, index[1] == 1, picks, coverage)

    def at(self, delays: tuple[float, ...], constant_past: bool) -> Start:
        """The thrifty equation at given delays."""
        columns, row = self.columns(len(delays)), self.path.new_tensor([delays])
        if not columns:
            return Start(0.0, (), True, [[] for _ in self.problem.library.states])
        return self._start(
            self._score(row, columns, self._bonus(columns, None), width=_WIDE_BEAM),
            row,
            columns,
            (0, int(constant_past), 0),
        )

    def tuned(self, delays: tuple[float, ...], constant_past: bool) -> list[Start]:
        """For each term with unknown constants, an equation built on it, best first.

        A coarse grid of constants leaves a misfit that other terms would patch, so the grid is zoomed first.
        """
        columns, row, library = self.columns(len(delays)), self.path.new_tensor([delays]), self.problem.library
        index, starts = (0, int(constant_past), 0), []
        for term in dict.fromkeys(term for term, variant in columns if variant):
            others = [(k, variant) for k, variant in columns if k != term and (not variant or self._is_required(k))]
            for state in (s for s in range(len(library.states)) if (s, term) not in library.forbidden):
                variants = self.problem.variants(term, {})
                for spacing in (0.15, 0.04, 0.0):
                    trial = others + [(term, variant) for variant in variants]
                    scores = self._score(
                        row, trial, self._bonus(trial, (state, term)), 2 if spacing else _DEPTH, _WIDE_BEAM
                    )
                    start = self._start(scores, row, trial, index)
                    best = next((variant for k, variant in start.columns[state] if k == term), variants[0])
                    offsets = itertools.product(*[(-2, -1, 0, 1, 2) if len(best) < 3 else (0, -1, 1)] * len(best))
                    variants = [
                        {n: v + spacing * o for (n, v), o in zip(best.items(), own, strict=True)}
                        for own in itertools.islice(offsets, 81)
                    ]
                starts.append(start)
        return sorted(starts, key=lambda start: -start.score)

    def _is_required(self, term: int) -> bool:
        return any(term == required for _, required in self.problem.library.required)

    def candidate_delays(self) -> Tensor:
        low, high = self.problem.delay_range
        count = min(
            max(math.ceil((high - low) / (self.problem.grid.step * max(self.problem.window / 5, 0.5))), 8), _MAX_DELAYS
        )
        return torch.linspace(low, high, count + 1, dtype=self.path.dtype, device=self.path.device)

    def survey(self, fixed: tuple[float, ...], free: Tensor) -> tuple[Tensor, Callable[[int, int, int], Start]]:
        """Scores of rows of `free` delays beside `fixed`, and the start at an index of them.

        A score counts only if its equation uses each free delay, and no two delays coincide.
        """
        if free.shape[1] == 1:
            self.delays_scanned = len(free)
        delays = torch.cat([free.new_tensor(fixed).expand(len(free), -1), free], 1)
        columns = self.columns(delays.shape[1])
        cells = len(columns) * len(self.targets) * len(columns) + len(columns) * len(self.points) // 2
        bonus = self._bonus(columns, None)
        parts = [self._score(part, columns, bonus) for part in delays.split(chunk_size(cells, self.budget, self.path))]
        scores = _Scores(torch.cat([p.score for p in parts]), torch.cat([p.chosen for p in parts]))
        counts = torch.ones_like(scores.score, dtype=torch.bool)
        for slot in range(len(fixed), delays.shape[1]):
            has_slot = [slot + 1 in self.problem.library.slots[term] for term, _ in columns]
            counts &= counts.new_tensor([*has_slot, False])[scores.chosen].flatten(3).any(-1)
            counts &= ((delays[:, :slot] - delays[:, slot, None]).abs() > self.problem.grid.step).all(1)[:, None, None]

        def start(row: int, past: int, style: int) -> Start:
            return self._start(scores, delays, columns, (row, past, 0 if counts[row, past, 0] else style))

        return scores.score.masked_fill(~counts, -torch.inf), start

    def model(self, start: Start, coloured: bool) -> Model:
        """Least-squares weights for a start, on this path, with as much forcing as they leave."""
        problem, smooth = self.problem, self.problem.smooth
        weights, constants = {}, dict[str, float]()
        for state, columns in enumerate(start.columns):
            if not columns:
                continue
            gram, moment, energy, rows, norms = self._regressions(self.path.new_tensor([start.delays]), columns)
            past, own = int(start.constant_past), state if gram.shape[2] > 1 else 0
            unit = 1.0 if problem.scale.any_log else float(problem.scale.spread[state])
            # The slab keeps collinear terms from starting with huge weights that cancel.
            widths = norms[0, past, own] * gram.new_tensor([problem.slab[state][term] for term, _ in columns]) / unit
            ridge = 0.01 * energy[0, past, state] / rows[0, past].clamp_min(1) / widths.square().clamp_min(1e-200)
            solution = torch.linalg.solve_ex(gram[0, past, own] + ridge.diag(), moment[0, past, state]).result
            for (term, variant), weight in zip(columns, (solution * unit / norms[0, past, own]).tolist(), strict=True):
                weights[state, term] = weight
                constants |= variant
        model = problem.tidy(replace(smooth, path=self.path, weights=weights, delays=start.delays, constants=constants))
        model = replace(model, lead=0 if start.constant_past else problem.grid.rows_without_past(model.delays))
        return loosen(problem, model, coloured)


def loosen(problem: Problem, model: Model, coloured: bool) -> Model:
    """Give a model the forcing that its residual shows, so that a fit can start from a poor guess."""
    residual = Flow(problem, model).residual[problem.grid.local > model.lead]
    variance = residual.square().mean(0).nan_to_num(1, 1).clamp_min(1e-5 * problem.motion)
    memory = torch.zeros_like(model.forcing.memory)
    if coloured:
        memory[:, 0] = (0.8 * (residual[1:] * residual[:-1]).mean(0) / variance).nan_to_num(0).clamp(-0.8, 0.8).atanh()
    forcing = Forcing((variance.sqrt() / memory[:, 0].cosh()).log(), memory)
    return replace(
        model,
        forcing=forcing,
        coloured=coloured,
        log_noise=problem.smooth.log_noise.clamp_min(-5.0 if coloured else -7.0),
    )
