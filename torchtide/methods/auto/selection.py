"""The choice of terms in a scan's tables, under the prior of the model."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtide.engine.path.forcing import Forcing
from torchtide.engine.path.problem import Point
from torchtide.methods.auto.scan import Column, Scan, Table
from torchtide.methods.auto.tuning import SURVEY_TERMS
from torchtide.sampler.beam import levels
from torchtide.sampler.evidence import Conditional, Prior, Regression

_MUST = 1e6  # the bonus that puts a term first


@dataclass(frozen=True)
class Proposal:
    score: float
    point: Point


@dataclass(frozen=True)
class Found:
    """The best sets of each size. Scores are log evidences, up to a constant, of one state's regression."""

    score: Tensor  # (cells, states, sets)
    chosen: Tensor  # (cells, states, sets, depth), padded with -1


def picked(values: Tensor, picks: Tensor) -> Tensor:
    """Of (cells, states, sets, last), one set for each cell and state."""
    return values.gather(2, picks[..., None, None].expand(-1, -1, 1, values.shape[3]))[:, :, 0]


class Selector:
    def __init__(self, scan: Scan, timed: bool) -> None:
        """Unless `timed`, the seasons that a search adds are left out."""
        self.problem, self.scan, self.timed, self.tempered = scan.problem, scan, timed, False
        self.left_out = set() if timed else {*scan.problem.model.seasonal}  # terms
        self.temperature = scan.points.new_ones(len(scan.states))  # above one where no equation fits to the noise

    def columns(self, slots: Iterable[int], variants: int) -> list[Column]:
        model, library = self.problem.model, self.problem.library
        terms = [k for k in dict.fromkeys(term for _, term in library.allowed) if {*library.slots[k]} <= {*slots}]
        terms = [term for term in terms if term not in self.left_out]
        return [(term, variant) for term in terms for variant in model.variants(term, variants)]

    def odds(self, columns: list[Column]) -> Tensor:
        """(states, columns). A term's variants share its prior."""
        library, terms = self.problem.library, [term for term, _ in columns]

        def odds(entry: tuple[int, int]) -> float:
            if entry in library.required or entry in library.forbidden:
                return math.inf if entry in library.required else -math.inf
            return -library.cost(entry)

        rows = ({term: odds((state, term)) for term in set(terms)} for state in self.scan.states)
        return self.temperature.new_tensor([[row[term] for term in terms] for row in rows])

    def _delayed(self, columns: list[Column]) -> Tensor:
        """(columns + 1,): which read the past. The last stands for padding."""
        return self.scan.first.new_tensor([*(bool(self.problem.library.slots[k]) for k, _ in columns), False]).bool()

    def price(self, slots: int) -> float:
        """Of a term, in a sparse equation."""
        return math.log(max(self.problem.model.free_count(slots) / len(self.scan.states) / 2, 2))

    def cooled(self, table: Table) -> Table:
        if not self.tempered:
            return table
        heat = self.temperature
        return Table(table.gram / heat[:, None, None], table.moment / heat[:, None], table.energy / heat, table.fee)

    def search(self, table: Table, columns: list[Column], slots: int, width: int, first: Tensor | None = None) -> Found:
        """`first` is (cells, states, columns): terms that go in before all others."""
        library, (cells, states, count) = self.problem.library, table.moment.shape
        odds = self.odds(columns).expand(cells, -1, -1)
        early = (odds == math.inf) if first is None else (odds == math.inf) | first
        bonus = (odds.nan_to_num(0, 0, -math.inf) + _MUST * early).flatten(0, 1)
        # Curves with free constants can imitate each other, so an equation starts with one of them at most.
        required = {term for _, term in library.required}
        rivalling = {k for k, copies in Counter(k for k, _ in columns).items() if copies > 1} - required
        groups = [-1 if term in rivalling else term for term, _ in columns]
        own = [sum(s == state for s, _ in library.required) for state in self.scan.states]
        musts = table.fee.new_tensor(own) if first is None else table.fee.new_tensor(own) + first.any(-1)
        depth = min(SURVEY_TERMS + (max(own) if first is None else int(musts.max())), count)
        grown = levels(table.gram.flatten(0, 1), table.moment.flatten(0, 1), bonus, groups, width, depth)
        sizes = [0, *(size for size, level in enumerate(grown, 1) for _ in range(level.score.shape[1]))]
        score = torch.cat([bonus.new_zeros(cells * states, 1), *(level.score for level in grown)], 1)
        free = bonus.new_tensor(sizes) - musts[..., None]
        score = score.view(cells, states, -1) - _MUST * musts[..., None] - self.price(slots) * free
        score = score.masked_fill_(free < 0, -math.inf).sub_(table.energy[..., None], alpha=0.5)
        chosen = (torch.constant_pad_nd(level.chosen, (0, depth - size), -1) for size, level in enumerate(grown, 1))
        sets = torch.cat([self.scan.first.new_full((cells * states, 1, depth), -1), *chosen], 1)
        sets = sets.view(cells, states, -1, depth)
        # An equation that reads no past must explain every row, as it does in the cell with a constant past.
        delayed, whole = self._delayed(columns)[sets].any(-1), torch.arange(cells, device=sets.device) | 1
        both = (
            (score - table.fee[..., None]).masked_fill(~delayed, -math.inf),
            score.masked_fill(delayed, -math.inf)[whole],
        )
        return Found(torch.cat(both, 2), torch.cat([sets, sets[whole]], 2))

    def best(self, found: Found, columns: list[Column], slots: Iterable[int]) -> tuple[Tensor, Tensor]:
        """The best score (cells,) and each state's set, among equations that read every one of `slots`."""
        (score, picks), library = found.score.max(-1), self.problem.library
        for slot in slots:
            reads = picks.new_tensor([*(slot in library.slots[term] for term, _ in columns), False], dtype=torch.bool)
            reading, which = found.score.masked_fill(~reads[found.chosen].any(-1), -math.inf).max(-1)
            forced = torch.zeros_like(picks, dtype=torch.bool).scatter_(1, (reading - score).argmax(1, True), True)
            score, picks = torch.where(forced, reading, score), torch.where(forced, which, picks)
        return score.sum(1), picks

    def temper(self, delays: Mapping[int, Tensor], columns: list[Column], width: int = 1) -> None:
        """Scale each state's noise to what the best equation leaves."""
        table = self.scan.table(dict(delays), columns)
        left = -2 * self.search(replace(table, fee=0 * table.fee), columns, len(delays), width).score.amax(-1)
        best = (left.clamp_min(1).log().sum(1) * len(self.scan.points) / 2 + table.fee.sum(1)).argmin()
        self.temperature, self.tempered = (left[best] / len(self.scan.points)).nan_to_num(1, 1).clamp_min(1), True

    def masks(self, found: Found, columns: list[Column], slots: Iterable[int]) -> tuple[Tensor, Tensor]:
        """Every set as a mask (cells, states, sets, columns), and the best set of each state."""
        masks = torch.zeros_like(found.score, dtype=torch.bool)[..., None].repeat(1, 1, 1, len(columns) + 1)
        return masks.scatter_(3, found.chosen % (len(columns) + 1), True)[..., :-1], self.best(found, columns, slots)[1]

    def proposals(
        self, table: Table, columns: list[Column], delays: dict[int, Tensor], cells: Tensor, masks: Tensor
    ) -> list[Proposal]:
        problem, model, bare, states = self.problem, self.problem.model, self.scan.bare, self.scan.states
        places = (
            cells[:, None] | ~(masks & self._delayed(columns)[:-1]).any(-1),
            torch.arange(len(states), dtype=cells.dtype, device=cells.device),
        )
        local = Regression(table.gram[places], table.moment[places], table.energy[places], 0)
        conditional = Conditional(local, Prior((1, 1), None, None, table.fee), masks, torch.ones_like(local.energy))
        scores, means = (conditional.log_evidence() - table.fee[places]).sum(1).tolist(), conditional.weights().tolist()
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
                    if weight or (state, term) in model.library.required:  # a column may be blank
                        weights[state, term], count = weight * model.slab[state][term], count + 1
                        standard |= variant
            if math.isfinite(score) and count == len(weights):
                point = problem.with_equation(start, weights, standard, cell % 2 == 0)
                proposals.append(Proposal(score + model.log_prior(weights), point))
        return proposals
