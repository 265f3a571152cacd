"""The constants of a survey's curves. A grid of them is too coarse to choose among curves, so each is zoomed in on."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchtide.methods.auto.scan import Column, Table
from torchtide.methods.auto.tuning import (
    ALL_VARIANTS,
    COMPANIONS,
    FEW,
    NARROW_PRIOR,
    STARTS,
    TUNED_CURVES,
    TUNING_STEPS,
)
from torchtide.sampler.beam import levels


class Tuned(NamedTuple):
    gain: float  # over the best equation of its row that has no curve
    row: int
    state: int  # among those of the survey
    column: Column


class Tuner:
    """`table` gives that of each curve at some rows of delays, and `odds` those of columns, less a term's price."""

    def __init__(
        self,
        table: Callable[[slice, list[Column]], Table],
        odds: Callable[[list[Column]], Tensor],
        plain: list[Column],
        widths: dict[str, float],
    ) -> None:
        self.table, self.odds, self.plain, self.widths = table, odds, plain, widths

    def _scores(self, rows: slice, curves: list[Column]) -> Tensor:
        """(rows, 2 states, curves): the best equation on each curve, under the better past.

        Each state comes first with one companion, then with several, which can make up for the wrong constants.
        """
        table, sizes = self.table(rows, curves), [len(curves), len(self.plain)]
        (cross, gram), (own, moment) = table.gram[:, :, :-1].split(sizes, 3), table.moment.split(sizes, 2)
        odds, bonus = self.odds(curves + self.plain).nan_to_num(0, 0, -math.inf).split(sizes, 1)
        # Each curve goes in first, which leaves a search among the plain columns alone.
        root = (table.gram[:, :, -1, : len(curves)] + 1).rsqrt()
        given, own = cross.mT * root[..., None], own * root
        alone = odds + own.square() / 2 + root.log() - (table.energy / 2 + table.fee)[..., None]
        left = moment[:, :, None].addcmul(given, own[..., None], value=-1)
        left, bonus, given = (part.flatten(0, 2) for part in (left, bonus[:, None].expand_as(left), given))
        grown = levels(gram.flatten(0, 1), left, bonus, [*range(len(self.plain))], STARTS, COMPANIONS, given)
        best = torch.stack([alone, *(alone + level.score[:, 0].view_as(alone) for level in grown)])
        return torch.cat([best[:2].amax(0), best.amax(0)], 1).unflatten(0, (-1, 2)).amax(1)

    def _around(self, column: Column, step: float) -> list[Column]:
        term, variant = column
        moves = itertools.islice(itertools.product((0, -step, step), repeat=len(variant)), ALL_VARIANTS)
        units = {name: max(self.widths[name], NARROW_PRIOR) for name in variant}
        return [
            (term, {name: variant[name] + shift / units[name] for name, shift in zip(variant, move, strict=True)})
            for move in moves
        ]

    def tune(self, curves: list[Column], without: Tensor) -> list[Tuned]:
        """The best constants of each curve in each row and state, best first. `without` is (rows, states)."""
        scores, found = self._scores(slice(None), curves), list[Tuned]()
        states, others, without = without.shape[1], without.sum(1).tolist(), without.repeat(1, 2)
        gains = (scores - without[..., None]).nan_to_num(-math.inf, None, -math.inf).tolist()
        for term in dict.fromkeys(term for term, _ in curves):
            variants = [index for index, (other, _) in enumerate(curves) if other == term]
            for row, by_state in enumerate(gains):
                for state, own in enumerate(by_state):
                    if math.isfinite(own[pick := max(variants, key=own.__getitem__)]):
                        found.append(Tuned(own[pick], row, state, curves[pick]))
        found.sort(key=lambda tuned: -tuned.gain - others[tuned.row])
        for rank, row in enumerate(list(dict.fromkeys(tuned.row for tuned in found))[:FEW]):
            places = [place for place, tuned in enumerate(found) if tuned.row == row]
            places = places[: math.ceil(TUNED_CURVES / (1 + rank) ** 2)]
            for step in TUNING_STEPS:
                trials = [self._around(found[place].column, step) for place in places]
                tried = [*itertools.chain(*trials)]
                scores = self._scores(slice(row, row + 1), tried)[0] - without[row, :, None]
                gains = scores.nan_to_num(-math.inf, None, -math.inf).tolist()
                ends = itertools.pairwise([0, *itertools.accumulate(map(len, trials))])
                for place, span in zip(places, ends, strict=True):
                    pick = max(range(*span), key=(own := gains[found[place].state]).__getitem__)
                    found[place] = found[place]._replace(gain=own[pick], column=tried[pick])
        found.sort(key=lambda tuned: -tuned.gain - others[tuned.row])
        # Of one curve in one place, only the better start is kept.
        best = {(tuned.row, tuned.state % states, tuned.column[0]): tuned for tuned in reversed(found)}
        kept = {*map(id, best.values())}
        return [tuned._replace(state=tuned.state % states) for tuned in found if id(tuned) in kept]
