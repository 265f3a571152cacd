"""Proposals from the whole range of delays: a beam at each, then tempered Gibbs chains over delay and terms."""

import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from torchtide.engine.path.forcing import Forcing
from torchtide.engine.path.problem import Point, Problem
from torchtide.engine.path.starts import is_difference
from torchtide.methods.auto.curves import Tuned, Tuner
from torchtide.methods.auto.scan import Column, Scan, Table
from torchtide.methods.grams import chunk_size
from torchtide.sampler import gibbs
from torchtide.sampler.beam import grow
from torchtide.sampler.evidence import Conditional, Prior, Regression

_MAX_DELAYS, _MAX_PAIRED = 1500, 90  # on the grid of one delay, and on each axis of the grid of two
_DEPTH = 5  # terms in one equation; more come later, one at a time
_FEW_VARIANTS, _ALL_VARIANTS = 5, 48  # of a term's constants: over all delays, and at the best
_ZOOM = (0.0, -0.2, 0.2, -0.4, 0.4)  # of the grid's spacing
_REACH = 25.0  # nats behind the best, within which a score may still hide the best fit
_RIVAL_REACH = 7.0  # and within which another equation at the same delay is worth a fit
_TUNED = 24  # curves that each get an equation of their own
_HEAT, _SWEEPS = 2.0, 5
_MILD = 2.5  # a temperature up to this changes the scale of the scores, but hardly the choice of terms
_MUST = 1e6  # the bonus that puts a term first


@dataclass(frozen=True)
class Proposal:
    score: float
    point: Point


class Scanned(NamedTuple):
    rows: dict[int, Tensor]  # of delays, by slot
    slots: list[int]  # that vary among the rows
    scores: Tensor  # (rows, 2)


@dataclass(frozen=True)
class _Found:
    """The best sets of each size. Scores are log evidences, up to a constant, of one state's regression."""

    score: Tensor  # (cells, states, sets)
    chosen: Tensor  # (cells, states, sets, depth), padded with -1


def _picked(values: Tensor, picks: Tensor) -> Tensor:
    """Of (cells, states, sets, last), one set for each cell and state."""
    return values.gather(2, picks[..., None, None].expand(-1, -1, 1, values.shape[3]))[:, :, 0]


class Survey:
    def __init__(
        self,
        problem: Problem,
        reference: Point,
        forcing: Tensor,
        budget_bytes: float,
        least: float = 0.0,
        timed: bool = True,
    ) -> None:
        """Delays under `least` are left out, and unless `timed` so are the seasons that a search adds."""
        self.least, self.timed = least, timed
        self.problem, self.scan, self.budget = problem, Scan(problem, reference, forcing), budget_bytes
        self.temperature = forcing.new_ones(len(self.scan.states))  # above one where no equation fits to the noise
        self._tempered = False

    def delay_grid(self, slot: int) -> Tensor:
        problem, path = self.problem, self.scan.bare.path
        prior = problem.model.priors[problem.model.lags[slot - 1].name]
        low, high = prior.value(-4), prior.value(4)
        low = max(low, self.least) if self.least < high else low
        spacing = problem.grid.step * max(problem.window / 5, 0.5)
        count = min(max(math.ceil((high - low) / spacing), 16), _MAX_DELAYS) if prior.width else 0
        return torch.linspace(low, high, count + 1, dtype=path.dtype, device=path.device)

    def _columns(self, slots: Iterable[int], variants: int) -> list[Column]:
        model, library = self.problem.model, self.problem.library
        terms = [k for k in dict.fromkeys(term for _, term in library.allowed) if {*library.slots[k]} <= {*slots}]
        terms = [term for term in terms if self.timed or term not in model.seasonal]
        return [(term, variant) for term in terms for variant in model.variants(term, variants)]

    def _odds(self, columns: list[Column]) -> Tensor:
        """(states, columns). A term's variants share its prior."""
        library, terms = self.problem.library, [term for term, _ in columns]

        def odds(entry: tuple[int, int]) -> float:
            if entry in library.required or entry in library.forbidden:
                return math.inf if entry in library.required else -math.inf
            return -library.cost(entry)

        return self.temperature.new_tensor([[odds((state, term)) for term in terms] for state in self.scan.states])

    def _delayed(self, columns: list[Column]) -> Tensor:
        """(columns + 1,): which read the past. The last stands for padding."""
        return self.scan.first.new_tensor([*(bool(self.problem.library.slots[k]) for k, _ in columns), False]).bool()

    def _price(self, slots: int) -> float:
        """Of a term, in a sparse equation."""
        return math.log(max(self.problem.model.free_count(slots) / len(self.scan.states) / 2, 2))

    def _cooled(self, table: Table) -> Table:
        heat = self.temperature
        return Table(table.gram / heat[:, None, None], table.moment / heat[:, None], table.energy / heat, table.fee)

    def _search(
        self, table: Table, columns: list[Column], slots: int, width: int, first: Tensor | None = None
    ) -> _Found:
        """`first` is (cells, states, columns): terms that go in before all others."""
        library, (cells, states, count) = self.problem.library, table.moment.shape
        odds = self._odds(columns).expand(cells, -1, -1)
        early = (odds == math.inf) if first is None else (odds == math.inf) | first
        bonus = (odds.nan_to_num(0, 0, -math.inf) + _MUST * early).flatten(0, 1)
        # Curves with free constants can imitate each other, so an equation starts with one of them at most.
        required = {term for _, term in library.required}
        rivalling = [k for k in {k for k, _ in columns} - required if sum(k == other for other, _ in columns) > 1]
        groups = self.scan.first.new_tensor([-1 if term in rivalling else term for term, _ in columns])
        musts = table.fee.new_tensor([sum(s == state for s, _ in library.required) for state in self.scan.states])
        musts = (musts + (0 if first is None else first.any(-1))).expand(cells, -1).flatten()[:, None]
        precision = (table.gram + torch.eye(count, dtype=bonus.dtype, device=bonus.device)).flatten(0, 1)
        depth = min(_DEPTH + int(musts.max()), count)
        scores, chosen = (
            [torch.zeros_like(musts).masked_fill(musts > 0, -math.inf)],
            [groups.new_full((len(bonus), 1, depth), -1)],
        )
        for size, level in enumerate(
            itertools.islice(grow(precision, table.moment.flatten(0, 1), bonus, groups, width), depth), 1
        ):
            score = level.score - _MUST * musts - self._price(slots) * (size - musts)
            scores.append(score.masked_fill(size < musts, -math.inf))
            chosen.append(torch.nn.functional.pad(level.chosen, (0, depth - size), value=-1))
        score = torch.cat(scores, 1).view(cells, states, -1) - table.energy[..., None] / 2
        sets = torch.cat(chosen, 1).view(cells, states, -1, depth)
        # An equation that reads no past must explain every row, as it does in the cell with a constant past.
        delayed, whole = self._delayed(columns)[sets].any(-1), torch.arange(cells, device=sets.device) | 1
        both = (
            (score - table.fee[..., None]).masked_fill(~delayed, -math.inf),
            score.masked_fill(delayed, -math.inf)[whole],
        )
        return _Found(torch.cat(both, 2), torch.cat([sets, sets[whole]], 2))

    def _best(self, found: _Found, columns: list[Column], slots: Iterable[int]) -> tuple[Tensor, Tensor]:
        """The best score (cells,) and each state's set, among equations that read every one of `slots`."""
        (score, picks), library = found.score.max(-1), self.problem.library
        for slot in slots:
            reads = picks.new_tensor([*(slot in library.slots[term] for term, _ in columns), False], dtype=torch.bool)
            reading, which = found.score.masked_fill(~reads[found.chosen].any(-1), -math.inf).max(-1)
            forced = torch.zeros_like(picks, dtype=torch.bool).scatter_(1, (reading - score).argmax(1, True), True)
            score, picks = torch.where(forced, reading, score), torch.where(forced, which, picks)
        return score.sum(1), picks

    def scores(self, delays: Mapping[int, Tensor], width: int = 6) -> Tensor:
        """(rows of delays, 2): of the best equation with a free and with a constant past."""
        columns, rows = self._columns(delays, _FEW_VARIANTS), len(next(iter(delays.values())))
        size = chunk_size(
            len(columns) * len(self.scan.states) * (len(columns) + len(self.scan.points)), self.budget, self.temperature
        )
        parts = []
        for first in range(0, rows, size):
            table = self.scan.table({slot: own[first : first + size] for slot, own in delays.items()}, columns)
            parts.append(self._best(self._search(self._cooled(table), columns, len(delays), width), columns, delays)[0])
        scores = torch.cat(parts).view(rows, 2).nan_to_num(-math.inf, None, -math.inf)
        if not self._tempered:
            best = scores.amax(1).topk(min(rows, 3)).indices
            self._temper({slot: own[best] for slot, own in delays.items()}, columns)
            mild = self.temperature.max() < _MILD
            return scores / self.temperature.mean() if mild else self.scores(delays, width)
        return scores

    def _temper(self, delays: Mapping[int, Tensor], columns: list[Column], width: int = 1) -> None:
        """Scale each state's noise to what the best equation leaves."""
        table = self.scan.table(dict(delays), columns)
        left = -2 * self._search(replace(table, fee=0 * table.fee), columns, len(delays), width).score.amax(-1)
        best = (left.clamp_min(1).log().sum(1) * len(self.scan.points) / 2 + table.fee.sum(1)).argmin()
        self.temperature, self._tempered = (left[best] / len(self.scan.points)).nan_to_num(1, 1).clamp_min(1), True

    def leads_with_a_difference(self, scanned: list[Scanned], short: float) -> bool:
        rows, _, scores = max(scanned, key=lambda own: float(own.scores.max()))
        delays = {slot: values[scores.amax(1).argmax(0, True)] for slot, values in rows.items()}
        if min(map(float, delays.values())) >= short:
            return False
        columns = self._columns(delays, _FEW_VARIANTS)
        table = self._cooled(self.scan.table(delays, columns))
        masks, picks = self._masks(self._search(table, columns, len(delays), 6), columns, delays)
        found = self._proposals(table, columns, delays, torch.arange(2, device=picks.device), _picked(masks, picks))
        return any(is_difference(self.problem, proposal.point, short) for proposal in found)

    def _masks(self, found: _Found, columns: list[Column], slots: Iterable[int]) -> tuple[Tensor, Tensor]:
        """Every set as a mask (cells, states, sets, columns), and the best set of each state."""
        masks = torch.zeros_like(found.score, dtype=torch.bool)[..., None].repeat(1, 1, 1, len(columns) + 1)
        return masks.scatter_(3, found.chosen % (len(columns) + 1), True)[..., :-1], self._best(found, columns, slots)[
            1
        ]

    def peaks(self, delays: Mapping[int, Tensor], scores: Tensor, count: int, reach: float = _REACH) -> list[int]:
        """The best rows that lie apart, from each other and in their own delays."""
        rows, apart = torch.stack(list(delays.values()), 1), self.problem.resolution / 2
        best = scores.amax(1)
        for first, second in itertools.combinations(rows.T, 2):
            best = best.masked_fill((first - second).abs() < self.problem.grid.step, -math.inf)
        top, kept = float(best.max()), list[int]()
        while len(kept) < count and best.max() > top - reach - (math.inf if len(kept) < 2 else 0):
            kept.append(int(best.argmax()))
            best = best.masked_fill((rows - rows[kept[-1]]).abs().amax(1) < apart, -math.inf)
        return kept

    def pairs(self, slots: tuple[int, int], held: Mapping[int, float]) -> dict[int, Tensor]:
        """The grid of two delays; empty if it would be too coarse to find them."""
        axis = self.delay_grid(slots[0])
        if len(axis) > 2 * _MAX_PAIRED:
            return {}
        axis = axis[:: math.ceil(len(axis) / _MAX_PAIRED)]
        both = dict(zip(slots, axis[torch.triu_indices(len(axis), len(axis), 1, device=axis.device)], strict=True))
        return both | {slot: torch.full_like(both[slots[0]], delay) for slot, delay in held.items()}

    def sharpen(self, delays: dict[int, Tensor], slots: Iterable[int]) -> dict[int, Tensor]:
        """Each row, moved to the best of a finer grid around it."""
        for slot in slots:
            axis = self.delay_grid(slot)
            if len(axis) > 1:
                fine = {own: values.repeat_interleave(len(_ZOOM)) for own, values in delays.items()}
                fine[slot] = (
                    (delays[slot][:, None] + (axis[1] - axis[0]) * axis.new_tensor(_ZOOM))
                    .flatten()
                    .clamp(axis[0], axis[-1])
                )
                best = self.scores(fine).amax(1).view(-1, len(_ZOOM)).argmax(1, True)
                delays = {own: values.view(-1, len(_ZOOM)).gather(1, best)[:, 0] for own, values in fine.items()}
        return delays

    def propose(self, rng: Generator, delays: dict[int, Tensor]) -> list[Proposal]:
        """At each row of delays and each past: the best equation, its near rivals, and what the chains visit."""
        if not (columns := self._columns(delays, _ALL_VARIANTS)):
            return []
        if not self._tempered:
            self._temper(delays, columns)
        columns, tuned = self._tuned(delays, columns)
        if tuned and self.temperature.max() > 1:  # with the right constants, less may be left
            before = self.temperature
            self._temper(delays, columns, 4)
            self.temperature = self.temperature.minimum(before)
        table = self._cooled(self.scan.table(delays, columns))
        found = self._search(table, columns, len(delays), 24)
        masks, picks = self._masks(found, columns, delays)
        cells, best = torch.arange(len(picks), device=picks.device), _picked(masks, picks)
        sets = [(cells, best)]
        # Near rivals differ from the best in one state.
        behind = (found.score - found.score.gather(2, picks[..., None])).scatter(2, picks[..., None], -math.inf)
        for index in behind.flatten(1).topk(min(2 + len(self.scan.states), behind[0].numel())).indices.T:
            state, rival = index // behind.shape[2], best.clone()
            rival[cells, state] = masks.flatten(1, 2)[cells, index]
            near = behind.flatten(1)[cells, index] > -_RIVAL_REACH
            sets.append((cells[near], rival[near]))
        sets += self._on_each_curve(table, columns, len(delays), tuned)
        sets += self._chains(rng, table, columns, best, len(delays))
        return self._proposals(table, columns, delays, *map(torch.cat, zip(*sets, strict=True)))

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
        table = self._cooled(self.scan.table({slot: axis}, columns))
        table = replace(table, fee=0 * table.fee)
        masks = axis.new_tensor([[(s, k) in point.weights for k, _ in columns] for s in self.scan.states]).bool()
        cells = 2 * torch.arange(len(axis), device=axis.device)
        found = self._proposals(table, columns, {slot: axis}, cells, masks.expand(len(axis), -1, -1))
        scores = [p.score for p in found]
        peaks = [
            i
            for i in range(2, len(found) - 1)
            if scores[i - 1] < scores[i] >= max(scores[i + 1], scores[0] - 2 * _REACH)
        ]
        return [found[index].point for index in peaks[:count]]

    def _tuned(self, delays: dict[int, Tensor], columns: list[Column]) -> tuple[list[Column], list[Tuned]]:
        """The columns with only the best constants of each curve, and the leading curves."""
        plain, curves = ([column for column in columns if bool(column[1]) == kind] for kind in (False, True))
        if not curves:
            return columns, []

        def table(rows: slice, own: list[Column]) -> Table:
            return self._cooled(self.scan.table({slot: values[rows] for slot, values in delays.items()}, own))

        whole = table(slice(None), plain or curves[:1])
        without = self._search(whole, plain or curves[:1], len(delays), 2).score.amax(-1)
        without = without.maximum(-whole.energy / 2).unflatten(0, (-1, 2)).amax(1)
        widths = {name: prior.width for name, prior in self.problem.model.priors.items()}
        found = Tuner(table, lambda own: self._odds(own) - self._price(len(delays)), plain, widths).tune(
            curves, without
        )
        # Terms that share a constant, as a sine and its cosine do, must be offered at the same values of it.
        constants, kept = self.problem.library.constants, dict[Any, Column]()
        for rank, (_, _, _, (term, variant)) in enumerate(found):
            if rank < _TUNED or sum(term == other for other, _ in kept) < 2:
                twins = {other for other, _ in curves if constants[other] == constants[term]}
                kept |= {(other, tuple(variant.values())): (other, variant) for other in sorted(twins)}
        return plain + list(kept.values()), found[:_TUNED]

    def _on_each_curve(
        self, table: Table, columns: list[Column], slots: int, tuned: list[Tuned]
    ) -> list[tuple[Tensor, Tensor]]:
        """An equation built on each leading curve, with each past."""
        if not tuned:
            return []
        cells = self.scan.first.new_tensor([2 * own.row + past for own in tuned for past in (0, 1)])
        first = torch.zeros_like(table.moment[cells], dtype=torch.bool)
        for pair, own in zip(first.split(2), tuned, strict=True):
            pair[:, own.state, columns.index(own.column)] = True
        found = self._search(Table(*(part[cells] for part in vars(table).values())), columns, slots, 4, first)
        return [(cells, _picked(*self._masks(found, columns, ())))]

    def _chains(
        self, rng: Generator, table: Table, columns: list[Column], start: Tensor, slots: int
    ) -> list[tuple[Tensor, Tensor]]:
        """One chain from each cell, moving over delay and terms together. Constants stay where the beam put them."""
        movable = start.new_tensor([not variant for _, variant in columns])
        if not slots or not movable.any():
            return []
        energy, kept = table.energy.amax(0), (movable | start.flatten(0, 1).any(0)).nonzero()[:, 0]
        hot = Regression(
            table.gram[..., kept[:, None], kept] / _HEAT, table.moment[..., kept] / _HEAT, energy / _HEAT, 0
        )
        prior = Prior((1.0, len(kept) / 2), None, None, self._odds(columns)[:, kept])
        offsets = (((energy - table.energy) / 2 - table.fee).sum(1) / _HEAT).expand(len(start), -1)
        state, visits = gibbs.start_from(rng, prior, torch.arange(len(start), device=kept.device), start[..., kept]), []
        for _ in range(_SWEEPS):
            state, _ = gibbs.sweep(rng, hot, prior, replace(state, delay_log_prior=offsets))
            visits.append((state.delay, torch.zeros_like(start).index_copy_(2, kept, state.included)))
        return visits

    def _proposals(
        self, table: Table, columns: list[Column], delays: dict[int, Tensor], cells: Tensor, masks: Tensor
    ) -> list[Proposal]:
        problem, model, bare, states = self.problem, self.problem.model, self.scan.bare, self.scan.states
        own = (
            cells[:, None] | ~(masks & self._delayed(columns)[:-1]).any(-1),
            torch.arange(len(states), dtype=cells.dtype, device=cells.device),
        )
        local = Regression(table.gram[own], table.moment[own], table.energy[own], 0)
        conditional = Conditional(local, Prior((1, 1), None, None, table.fee), masks, torch.ones_like(local.energy))
        scores, means = (conditional.log_evidence() - table.fee[own]).sum(1).tolist(), conditional.weights().tolist()
        log_sd = bare.forcing.log_sd.index_add(0, cells.new_tensor(states), (self.temperature / 2).log() / 2)
        start, listed = (
            replace(bare, forcing=Forcing(log_sd, bare.forcing.memory)),
            {slot: values.tolist() for slot, values in delays.items()},
        )
        proposals = []
        for cell, score, mean, mask in zip(cells.tolist(), scores, means, masks.tolist(), strict=True):
            names = {model.lags[slot - 1].name: values[cell // 2] for slot, values in listed.items()}
            standard, weights, count = {name: model.priors[name].standard(d) for name, d in names.items()}, {}, 0
            for state, row, inside in zip(states, mean, mask, strict=True):
                for (term, variant), weight in itertools.compress(zip(columns, row, strict=True), inside):
                    if weight or (state, term) in model.library.required:  # a chain may take in a blank column
                        weights[state, term], count = weight * model.slab[state][term], count + 1
                        standard |= variant
            if math.isfinite(score) and count == len(weights):
                point = problem.with_equation(start, weights, standard, cell % 2 == 0)
                proposals.append(Proposal(score + model.log_prior(weights), point))
        return proposals
