"""The choice of terms in a scan's tables, under the prior of the model."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from torchtide.engine.path.forcing import Forcing
from torchtide.engine.path.problem import Point
from torchtide.methods.auto.scan import Column, Scan, Table
from torchtide.methods.auto.tuning import SURVEY_TERMS
from torchtide.sampler.evidence import Conditional, Prior, Regression
from torchtide.sampler.subsets import Subsets, over_delays


@dataclass(frozen=True)
class Proposal:
    score: float
    point: Point


@dataclass(frozen=True)
class Found:
    """The sets that the chains have scored. Scores are log evidences, up to a constant, of one state's regression."""

    score: Tensor  # (cells, states, sets)
    chosen: Tensor  # (cells, states, sets, places); the column after the last is none
    ends: Tensor  # (chains,): the cells in which they ended

    def distinct(self) -> Tensor:
        """The scores, with -inf for every further visit to a set."""
        score, order = self.score.sort(descending=True)
        score[..., 1:].masked_fill_(torch.isclose(score[..., 1:], score[..., :-1], rtol=1e-9, atol=1e-7), -math.inf)
        return score.scatter(2, order, score)


def picked(values: Tensor, picks: Tensor) -> Tensor:
    """Of (cells, states, sets, last), one set for each cell and state."""
    return values.gather(2, picks[..., None, None].expand(-1, -1, 1, values.shape[3]))[:, :, 0]


class Selector:
    def __init__(self, rng: Generator, scan: Scan, timed: bool) -> None:
        """Unless `timed`, the seasons that a search adds are left out."""
        self.rng, self.problem, self.scan, self.timed, self.tempered = rng, scan.problem, scan, timed, False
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

    def search(
        self,
        table: Table,
        columns: list[Column],
        slots: int,
        chains: int,
        rows: int = 1,
        rounds: int = 2,
        most: int = SURVEY_TERMS,
        first: Tensor | None = None,
    ) -> Found:
        """So many `chains` start in each cell, and each moves among so many `rows` of delays, for so many `rounds`.

        A set has at `most` so many terms beside the required ones. Those in `first`, (cells, states, columns), count as
        required.
        """
        library, (cells, _, count) = self.problem.library, table.moment.shape
        odds = (self.odds(columns) - self.price(slots)).expand(cells, -1, -1)
        odds = odds if first is None else odds.masked_fill(first, math.inf)
        # Curves with free constants can imitate each other, so an equation starts with one of them at most.
        required = {term for _, term in library.required}
        rivalling = {k for k, copies in Counter(k for k, _ in columns).items() if copies > 1} - required
        groups = self.scan.first.new_tensor([-1 if term in rivalling else term for term, _ in columns])
        own = max(Counter(state for state, _ in library.required).values(), default=0) + (first is not None)
        subsets = Subsets(table.gram.flatten(0, 1), table.moment.flatten(0, 1), odds.flatten(0, 1), groups)
        base, places = -table.energy / 2 - table.fee, min(most + own, count)
        (score, sets), ends = over_delays(self.rng, subsets, base, 2 * rows, chains, places, rounds)
        score = score.sub_(table.energy[..., None], alpha=0.5)
        # An equation that reads no past must explain every row, as it does in the cell with a constant past.
        delayed, whole = self._delayed(columns)[sets].any(-1), torch.arange(cells, device=sets.device) | 1
        both = (
            (score - table.fee[..., None]).masked_fill(~delayed, -math.inf),
            score.masked_fill(delayed, -math.inf)[whole],
        )
        return Found(torch.cat(both, 2), torch.cat([sets, sets[whole]], 2), ends)

    def best(self, found: Found, columns: list[Column], slots: Iterable[int]) -> tuple[Tensor, Tensor]:
        """The best score (cells,) and each state's set, among equations that read every one of `slots`."""
        (score, picks), library = found.score.max(-1), self.problem.library
        for slot in slots:
            reads = picks.new_tensor([*(slot in library.slots[term] for term, _ in columns), False], dtype=torch.bool)
            reading, which = found.score.masked_fill(~reads[found.chosen].any(-1), -math.inf).max(-1)
            forced = torch.zeros_like(picks, dtype=torch.bool).scatter_(1, (reading - score).argmax(1, True), True)
            score, picks = torch.where(forced, reading, score), torch.where(forced, which, picks)
        return score.sum(1), picks

    def temper(self, delays: Mapping[int, Tensor], columns: list[Column], chains: int = 1) -> None:
        """Scale each state's noise to what the best equation leaves."""
        table = self.scan.table(dict(delays), columns)
        found = self.search(replace(table, fee=0 * table.fee), columns, len(delays), chains, rounds=0)
        left = -2 * found.score.amax(-1)
        best = (left.clamp_min(1).log().sum(1) * len(self.scan.points) / 2 + table.fee.sum(1)).argmin()
        self.temperature, self.tempered = (left[best] / len(self.scan.points)).nan_to_num(1, 1).clamp_min(1), True

    def masks(self, found: Found, columns: list[Column], slots: Iterable[int]) -> tuple[Tensor, Tensor]:
        """Every set as a mask (cells, states, sets, columns), and the best set of each state."""
        masks = torch.zeros_like(found.score, dtype=torch.bool)[..., None].repeat(1, 1, 1, len(columns) + 1)
        return masks.scatter_(3, found.chosen, True)[..., :-1], self.best(found, columns, slots)[1]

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
