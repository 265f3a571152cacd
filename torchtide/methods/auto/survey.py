"""Proposals from the whole range of delays: the delays and terms that Gibbs chains visit."""

import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from torchtide.engine.path.problem import Point
from torchtide.engine.path.starts import is_difference
from torchtide.lockstep import in_shared_memory
from torchtide.methods.auto.curves import Tuned, Tuner
from torchtide.methods.auto.scan import Column, Scan, Table
from torchtide.methods.auto.selection import Proposal, Selector, picked
from torchtide.methods.auto.tuning import (
    ALL_VARIANTS,
    CHAINS,
    COARSE_DELAYS,
    FEW,
    FEW_VARIANTS,
    IN_REACH,
    MILD_MISFIT,
    ROUGH_REACH,
    SURVEY_DELAYS,
    TUNED_CURVES,
    ZOOM,
)
from torchtide.methods.grams import chunk_size
from torchtide.model.priors import EDGE


class Scanned(NamedTuple):
    rows: dict[int, Tensor]  # of delays, by slot
    slots: list[int]  # that vary among the rows
    scores: Tensor  # (rows, 2)
    ends: Tensor  # the rows in which chains have ended
    tables: list[Table] | None = None  # of all the rows in turn, if the budget of memory holds them


class Survey:
    def __init__(self, rng: Generator, scan: Scan, budget_bytes: float, timed: bool = True) -> None:
        """Unless `timed`, the seasons that a search adds are left out."""
        self.problem, self.scan, self.budget = scan.problem, scan, budget_bytes
        self.select = Selector(rng, scan, timed)

    @property
    def fits_closely(self) -> bool:
        """Whether its best equation leaves little more than the noise."""
        return bool(self.select.temperature.max() < MILD_MISFIT)

    def delay_grid(self, slot: int) -> Tensor:
        problem, path = self.problem, self.scan.bare.path
        prior = problem.model.priors[problem.model.lags[slot - 1].name]
        low, high = prior.value(-EDGE), prior.value(EDGE)
        spacing = problem.grid.step * max(problem.window / 5, 0.5)
        count = math.ceil((high - low) / spacing) if prior.width else 0
        return torch.linspace(low, high, count + 1, dtype=path.dtype, device=path.device)

    @in_shared_memory
    def scanned(
        self, rows: dict[int, Tensor], slots: list[int], rounds: int = 1, tables: list[Table] | None = None
    ) -> Scanned:
        """The scores of the best equation at each row of delays, with a free and with a constant past.

        A chain moves among as many rows as `sharpen` has about one delay.
        """
        columns, count = self.select.columns(rows, FEW_VARIANTS), len(next(iter(rows.values())))
        cells, like = len(columns) * len(self.scan.states) * (len(columns) + len(self.scan.points)), self.scan.points
        size = math.ceil(chunk_size(cells, self.budget, like) / len(ZOOM)) * len(ZOOM)
        chunks = ({slot: rows[slot][first : first + size] for slot in rows} for first in range(0, count, size))
        fresh, parts, ends = (self.scan.table(chunk, columns) for chunk in chunks), list[Tensor](), []
        if tables is None and count <= chunk_size(len(columns) ** 2 * len(self.scan.states), self.budget, like):
            tables = list(fresh)
        for part in tables or fresh:
            found = self.select.search(self.select.cooled(part), columns, len(rows), 1, len(ZOOM), rounds)
            ends.append((found.ends + sum(map(len, parts))) // 2)
            parts.append(self.select.best(found, columns, rows)[0])
        scores = torch.cat(parts).view(count, 2).nan_to_num(-math.inf, None, -math.inf)
        if not self.select.tempered:
            best = scores.amax(1).topk(min(count, FEW)).indices
            self.select.temper({slot: lengths[best] for slot, lengths in rows.items()}, columns)
            if not self.fits_closely:
                return self.scanned(rows, slots, rounds, tables)
            scores = scores / self.select.temperature.mean()
        return Scanned(rows, slots, scores, torch.cat(ends).unique(), tables)

    def beyond(self, scanned: Scanned, least: float) -> Scanned | None:
        """Another survey's scan, without the rows in which it seeks a delay under `least`; None if all do."""
        if not scanned.slots:
            return scanned
        kept = torch.stack([scanned.rows[slot] for slot in scanned.slots]).amin(0) >= least
        if not kept.any():
            return None
        rows = {slot: lengths[kept] for slot, lengths in scanned.rows.items()}
        if scanned.tables is None:
            return self.scanned(rows, scanned.slots)
        cells = kept.repeat_interleave(2).split([len(table.fee) for table in scanned.tables])
        tables = [table[own] for table, own in zip(scanned.tables, cells, strict=True) if own.any()]
        return self.scanned(rows, scanned.slots, tables=tables)

    def leads_with_a_difference(self, scanned: list[Scanned], short: float) -> bool:
        rows, _, scores, *_ = max(scanned, key=lambda survey: float(survey.scores.max()))
        delays = {slot: values[scores.amax(1).argmax(0, True)] for slot, values in rows.items()}
        if min(map(float, delays.values())) >= short:
            return False
        columns = self.select.columns(delays, FEW_VARIANTS)
        table = self.select.cooled(self.scan.table(delays, columns))
        masks, picks = self.select.masks(self.select.search(table, columns, len(delays), CHAINS), columns, delays)
        found = self.select.proposals(
            table, columns, delays, torch.arange(2, device=picks.device), picked(masks, picks)
        )
        return any(is_difference(self.problem, proposal.point, short) for proposal in found)

    def visited(self, scanned: Scanned) -> dict[int, Tensor]:
        """The best rows in which chains have ended. Two delays that read the same node are one."""
        rows, best = {slot: values[scanned.ends] for slot, values in scanned.rows.items()}, scanned.scores[scanned.ends]
        best = best.amax(1)
        for first, second in itertools.combinations(rows.values(), 2) if scanned.slots else ():
            best = best.masked_fill((first - second).abs() < self.problem.grid.step, -math.inf)
        best, order = best.topk(min(SURVEY_DELAYS, len(best)))
        kept = order[best.isfinite() & (best >= best[:FEW][-1].minimum(best[0] - ROUGH_REACH))]
        return {slot: values[kept] for slot, values in rows.items()}

    def pairs(self, slots: tuple[int, int], held: Mapping[int, float]) -> dict[int, Tensor]:
        """The grid of two delays; empty if it would be too coarse to find them."""
        axis = self.delay_grid(slots[0])
        if len(axis) > 2 * COARSE_DELAYS:
            return {}
        axis = axis[:: math.ceil(len(axis) / COARSE_DELAYS)]
        both = dict(zip(slots, axis[torch.triu_indices(len(axis), len(axis), 1, device=axis.device)], strict=True))
        return both | {slot: torch.full_like(both[slots[0]], delay) for slot, delay in held.items()}

    def sharpen(self, delays: dict[int, Tensor], slots: Iterable[int]) -> dict[int, Tensor]:
        """Each row, moved to the best of a finer grid around it."""
        for slot in slots:
            axis = self.delay_grid(slot)
            if len(axis) > 1:
                fine = {other_slot: values.repeat_interleave(len(ZOOM)) for other_slot, values in delays.items()}
                fine[slot] = (
                    (delays[slot][:, None] + (axis[1] - axis[0]) * axis.new_tensor(ZOOM))
                    .flatten()
                    .clamp(axis[0], axis[-1])
                )
                best = self.scanned(fine, [slot]).scores.amax(1).view(-1, len(ZOOM)).argmax(1, True)
                delays = {
                    other_slot: values.view(-1, len(ZOOM)).gather(1, best)[:, 0] for other_slot, values in fine.items()
                }
        return delays

    @in_shared_memory
    def propose(self, delays: dict[int, Tensor]) -> list[Proposal]:
        """At each row of delays and each past: the best equations that the chains visit, and the best on each curve."""
        if not (columns := self.select.columns(delays, ALL_VARIANTS)):
            return []
        if not self.select.tempered:
            self.select.temper(delays, columns)
        columns, tuned = self._tuned(delays, columns)
        if tuned and self.select.temperature.max() > 1:  # with the right constants, less may be left
            before = self.select.temperature
            self.select.temper(delays, columns, CHAINS)
            self.select.temperature = self.select.temperature.minimum(before)
        table = self.select.cooled(self.scan.table(delays, columns))
        found = self.select.search(table, columns, len(delays), CHAINS)
        masks, picks = self.select.masks(found, columns, delays)
        cells, best = torch.arange(len(picks), device=picks.device), picked(masks, picks)
        sets = [(cells, best)]
        # The states are independent at one delay, so a rival differs from the best in one of them.
        is_best = (masks == best[:, :, None]).all(3)
        behind = (found.distinct() - found.score.gather(2, picks[..., None])).masked_fill(is_best, -math.inf)
        for index in behind.flatten(1).topk(min(2 + len(self.scan.states), behind[0].numel())).indices.T:
            state, rival = index // behind.shape[2], best.clone()
            rival[cells, state] = masks.flatten(1, 2)[cells, index]
            near = behind.flatten(1)[cells, index] > -IN_REACH
            sets.append((cells[near], rival[near]))
        sets += self._on_each_curve(table, columns, len(delays), tuned)
        return self.select.proposals(table, columns, delays, *map(torch.cat, zip(*sets, strict=True)))

    def aliases(self, point: Point, count: int, longer: bool = True) -> list[Point]:
        """The point at those longer, or shorter, delays where its own terms fit about as well."""
        problem, ((slot, delay),) = self.problem, self.problem.delays(point).items()
        axis, library = self.delay_grid(slot), problem.library
        columns = [
            (k, {name: point.standard[name] for name in library.constants[k]})
            for k in dict.fromkeys(k for _, k in point.weights)
        ]
        if len(axis) == 1:
            return []
        axis = torch.cat(
            [axis.new_tensor([delay]), axis[(axis - delay) * (1 if longer else -1) > 2 * problem.resolution]]
        )
        table = self.select.cooled(self.scan.table({slot: axis}, columns))
        table = replace(table, fee=0 * table.fee)
        masks = axis.new_tensor([[(s, k) in point.weights for k, _ in columns] for s in self.scan.states]).bool()
        cells = 2 * torch.arange(len(axis), device=axis.device)
        found = self.select.proposals(table, columns, {slot: axis}, cells, masks.expand(len(axis), -1, -1))
        scores = [p.score for p in found]
        peaks = [
            i
            for i in range(2, len(found) - 1)
            if scores[i - 1] < scores[i] >= max(scores[i + 1], scores[0] - 2 * ROUGH_REACH)
        ]
        return [found[index].point for index in peaks[:count]]

    def _tuned(self, delays: dict[int, Tensor], columns: list[Column]) -> tuple[list[Column], list[Tuned]]:
        """The columns with only the best constants of each curve, and the leading curves."""
        plain, curves = ([column for column in columns if bool(column[1]) == kind] for kind in (False, True))
        if not curves:
            return columns, []

        def table(rows: slice, tried: list[Column]) -> Table:
            chosen = {slot: values[rows] for slot, values in delays.items()}
            return self.select.cooled(self.scan.table_of_each(chosen, plain, tried))

        whole = self.select.cooled(self.scan.table(delays, plain or curves[:1]))
        without = self.select.search(whole, plain or curves[:1], len(delays), 2, rounds=0).score.amax(-1)
        without = without.maximum(-whole.energy / 2).unflatten(0, (-1, 2)).amax(1)
        widths = {name: prior.width for name, prior in self.problem.model.priors.items()}
        found = Tuner(
            table, lambda structure: self.select.odds(structure) - self.select.price(len(delays)), plain, widths
        ).tune(curves, without)
        # Terms that share a constant, as a sine and its cosine do, must be offered at the same values of it.
        constants, kept = self.problem.library.constants, dict[Any, Column]()
        for rank, (_, _, _, (term, variant)) in enumerate(found):
            if rank < TUNED_CURVES or sum(term == other for other, _ in kept) < 2:
                sharing = {other for other, _ in curves if constants[other] == constants[term]}
                kept |= {(other, tuple(variant.values())): (other, variant) for other in sorted(sharing)}
        return plain + list(kept.values()), found[:TUNED_CURVES]

    def _on_each_curve(
        self, table: Table, columns: list[Column], slots: int, tuned: list[Tuned]
    ) -> list[tuple[Tensor, Tensor]]:
        """An equation built on each leading curve, with each past."""
        if not tuned:
            return []
        cells = self.scan.first.new_tensor([2 * curve.row + past for curve in tuned for past in (0, 1)])
        first = torch.zeros_like(table.moment[cells], dtype=torch.bool)
        for pair, curve in zip(first.split(2), tuned, strict=True):
            pair[:, curve.state, columns.index(curve.column)] = True
        found = self.select.search(table[cells], columns, slots, CHAINS, first=first)
        return [(cells, picked(*self.select.masks(found, columns, ())))]
