"""The Gibbs sampler over links. A step redraws a link's presence, delay and shape, in all targets and chains at once.

A source's delays are stood for by a few candidates: a stratified sample from a flattened copy of its scan, each with
the prior mass of its stratum. So they crowd where the posterior is, and still cover the whole range.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchtide.data.signals import interpolate
from torchtide.engine.linear.batch import Batch, Point, Posed, in_batches
from torchtide.engine.linear.conditional import cholesky, log_bayes_factors, with_joint_odds
from torchtide.engine.linear.disturbance import lasting_doubts
from torchtide.engine.linear.equation import Context, Link
from torchtide.engine.linear.priors import SHAPES, Pair
from torchtide.engine.linear.refit import log_evidences, lost_to_other_shapes
from torchtide.engine.linear.regression import Regression, regression_of
from torchtide.engine.linear.regressions import Regressions
from torchtide.engine.linear.search import OPEN, Found
from torchtide.sampler import random
from torchtide.sampler.diagnostics import NOT_MIXED, split_rhat

CANDIDATES = 24  # delays of each source; the first are zero and the known ones
_FEATURES = SHAPES[-1]
_FINE = 32  # cells between two nodes, on which the strata are laid out
_FLATTENING, _WIDENING = 0.4, 1.6  # the power of the scan; and the factor on the sd of a fitted delay
_FROM_THE_PRIOR, _NEAR_THE_FIT = 0.15, 0.6  # shares of the candidates
_SELDOM = 0.1

Bars = dict[Pair, Tensor]  # by link, (sweeps, chains): the delay under which it is barred


@dataclass(frozen=True)
class Candidates:
    """Each is (sources, CANDIDATES), in nodes."""

    delays: Tensor
    widths: Tensor  # of the stratum that each stands for, up to one node
    log_shares: Tensor  # their prior


def _strata(rng: Generator, context: Context, found: Found, row: int, count: int) -> tuple[Tensor, Tensor, Tensor]:
    equation, source, values = found.equation, found.sources[row], found.scan[row]
    pair, wholes = (source, equation.target), context.nodes.numbers[: len(values)]
    if equation.dynamics.in_steps:  # whole delays: the best, and a sample of the rest
        log_shares = context.prior.shares(pair, wholes + 0.5).log()
        noise = -(-random.uniform(rng, log_shares).log()).log()
        chosen = (values[1:] + log_shares + noise).topk(min(count, len(log_shares))).indices
        delays, log_shares = pad(chosen + 1, (0, count - len(chosen)), value=1), log_shares[chosen]
        return delays.to(values), values.new_zeros(count), pad(log_shares, (0, count - len(chosen)), value=-math.inf)
    edges = torch.arange((len(values) - 1) * _FINE + 1, dtype=values.dtype, device=values.device) / _FINE
    cells, shares = (edges[1:] + edges[:-1]) / 2, context.prior.shares(pair, edges)
    if not shares.any():
        return values.new_ones(count), values.new_zeros(count), values.new_full((count,), -math.inf)
    flattened = _FLATTENING * interpolate(wholes, values, cells)
    density = torch.lerp((flattened + shares.log()).softmax(0), shares / shares.sum(), _FROM_THE_PRIOR)
    for link in (link for link in equation.links if link.source == source):
        sd = (
            _WIDENING * math.sqrt(equation.dispersion * equation.misfit) * equation.delay_sds.get(source, 0.3)
            + 1 / _FINE
        )
        density = density.lerp((shares.log() - ((cells - link.delay) / sd).square() / 2).softmax(0), _NEAR_THE_FIT)
    levels = (torch.arange(count, dtype=values.dtype, device=values.device) + random.uniform(rng, values, 1)) / count
    picks = torch.searchsorted(density.cumsum(0), levels).clamp_max(len(cells) - 1)
    stands_for = 1 / (count * density[picks])  # cells
    return cells[picks], (stands_for / _FINE).clamp_max(1), (shares[picks] * stands_for).log()


def candidates_of(rng: Generator, context: Context, found: Found) -> Candidates:
    fixed = [context.prior.fixed_delays((source, found.equation.target)) for source in found.sources]
    known, shares = found.scan.new_tensor(fixed).unbind(2)
    strata = (_strata(rng, context, found, row, CANDIDATES - len(fixed[0])) for row in range(len(fixed)))
    parts = zip((known, 0 * known, shares.log()), map(torch.stack, zip(*strata, strict=True)), strict=True)
    return Candidates(*(torch.cat(pair, 1) for pair in parts))


def _under_their_own_filters(regression: Regression, link: Link, delays: Tensor) -> Tensor:
    """(delays,): the log evidence with the `link` at each, but for a constant."""
    context, equation, found = regression.context, regression.equation, []
    links = ([k._replace(delay=delay) if k == link else k for k in equation.links] for delay in delays.tolist())
    count = float(regression.counts([link.source]))
    for batch in in_batches([Posed(context, replace(equation, links=tuple(own))) for own in links]):
        fitted = Regressions(Batch.of(batch), Point.of([posed.equation for posed in batch]))
        white = torch.cat([fitted.tangents.parameters, fitted.innovations], 1) * fitted.inverse_sds[:, None]
        white *= equation.weights / math.sqrt(equation.dispersion)
        every = torch.ones_like(white[0, 1:, 0], dtype=torch.bool)
        evidences = torch.stack([log_evidences(gram, every, count) for gram in white @ white.mT])
        found.append(evidences + fitted.inverse_sds.log().sum(1) * count / regression.rows)
    return torch.cat(found)


class Table:
    """One target's Gram matrix of all its candidates, with what is always in the equation integrated out."""

    def __init__(self, rng: Generator, context: Context, found: Found) -> None:
        self.found, self.candidates, equation = found, candidates_of(rng, context, found), found.equation
        self.regression = regression = regression_of(context, equation)
        known = torch.cat([regression.white[:-1][~regression.columns_of(*equation.links)], regression.tangents])
        self.fixed, known = len(known), torch.cat([known, regression.earlier_errors()])
        self.known, width = len(known), CANDIDATES * _FEATURES
        columns = known.new_empty(len(known) + width * len(found.sources) + 1, regression.rows)
        columns[: len(known)], columns[-1] = known, regression.white[-1]
        responses = regression.link_responses(found.sources)
        for row, block in enumerate(columns[len(known) : -1].split(width)):
            one = slice(row, row + 1)
            block.copy_(
                regression.white_links(found.sources[one], responses[one], self.candidates.delays[one]).flatten(0, 2)
            )
        self.whole = columns.new_empty(len(columns), len(columns))
        for first in range(0, len(columns), width):  # it is symmetric, so half of the products are spared
            own, rest = slice(first, first + width), slice(first, None)
            self.whole[own, rest] = block = columns[own] @ columns[rest].T
            self.whole[rest, own] = block.T
        taken = torch.linalg.solve_triangular(
            cholesky(self.whole[: len(known), : len(known)]), self.whole[: len(known), len(known) :], upper=False
        )
        self.gram = self.whole[len(known) :, len(known) :].addmm(taken.T, taken, alpha=-1)
        batch = Batch.of([regression.posed])
        lasting = lasting_doubts(batch.dynamics, batch.rows, batch.doubts)[0].tolist() if equation.links else []
        for link in itertools.compress(equation.links, lasting):
            self._follow_the_gaps(link, columns)

    def _follow_the_gaps(self, link: Link, columns: Tensor) -> None:
        """The one filter expects a source's gaps at the fitted delay, and would only confirm that.

        So the link's probability is shared among its delays as each one's own filter has it.
        """
        regression, row = self.regression, self.found.sources.index(link.source)
        others = regression.white[:-1][regression.columns_of(*{*regression.equation.links} - {link})]
        own = columns[self.known : -1].view(-1, CANDIDATES, _FEATURES, regression.rows)[row, :, : SHAPES[link.shape]]
        whites = (torch.cat([columns[: self.known], others, one, columns[-1:]]) for one in own)
        count, shares = float(regression.counts([link.source])), self.candidates.log_shares[row]
        fixed = torch.stack([log_evidences(one @ one.T, torch.ones_like(one[1:, 0]), count) for one in whites])
        exact = _under_their_own_filters(regression, link, self.candidates.delays[row])
        gains = exact - fixed + (shares + fixed).logsumexp(0) - (shares + exact).logsumexp(0)
        # A hopeless delay would keep its gain where another link has taken this one's place.
        shares += gains.where(exact > exact.max() - OPEN, gains.clamp_max(0))


def columns_in(states: Tensor) -> tuple[Tensor, Tensor]:
    """From states (..., sources) to the columns of a `Table.gram` that they include, and which of those are real.

    A state is zero for no link, and else 1 + candidate * shapes + shape.
    """
    features, sizes = torch.arange(_FEATURES, device=states.device), states.new_tensor(SHAPES)
    candidates, shapes = (states - 1).clamp_min(0) // len(SHAPES), (states - 1) % len(SHAPES)
    sources = torch.arange(states.shape[-1], device=states.device)
    columns = ((sources * CANDIDATES + candidates)[..., None] * _FEATURES + features).flatten(-2)
    real = ((states > 0)[..., None] & (features < sizes[shapes, None])).flatten(-2)
    order = (~real).byte().argsort(dim=-1, stable=True)[..., : int(real.sum(-1).max())]
    return columns.gather(-1, order), real.gather(-1, order)


class Chains:
    """Of several targets, as one batch. A target with fewer sources has empty places."""

    def __init__(self, context: Context, tables: Sequence[Table], chains: int) -> None:
        prior, places = context.prior, max(len(table.found.sources) for table in tables)
        size, like = places * CANDIDATES * _FEATURES, tables[0].gram
        self.gram = like.new_zeros(len(tables), size + 1, size + 1)
        self.log_shares = like.new_full((len(tables), places, CANDIDATES), -math.inf)
        self.delays = torch.zeros_like(self.log_shares)
        self.states = like.new_zeros(len(tables), chains, places, dtype=torch.long)
        self.log_odds = like.new_zeros(len(tables), places, places)  # by the number of other links that count
        self.counted = like.new_zeros(len(tables), 1, places, dtype=torch.bool)
        self.counts = like.new_ones(len(tables), 1, places)
        self.groups = like.new_zeros(len(tables), places, 2, CANDIDATES, dtype=torch.bool)
        self.joint_odds = like.new_zeros(len(tables), places, 2) if context.drivers else None
        self.shape_log_shares = prior.shape_log_shares(like)
        for row, table in enumerate(tables):
            equation, sources, column_count = table.found.equation, table.found.sources, len(table.gram) - 1
            self.gram[row, :column_count, :column_count], self.gram[row, -1, -1] = (
                table.gram[:-1, :-1],
                table.gram[-1, -1],
            )
            self.gram[row, -1, :column_count] = self.gram[row, :column_count, -1] = table.gram[-1, :-1]
            self.log_shares[row, : len(sources)] = table.candidates.log_shares
            self.delays[row, : len(sources)] = table.candidates.delays
            self.counts[row, 0, : len(sources)] = table.regression.counts(sources)
            if self.joint_odds is not None:
                joint = context.joint_odds(sources, equation.target, table.candidates.delays, decided=False)
                self.groups[row, : len(sources)], self.joint_odds[row, : len(sources)] = joint
            lost = {**lost_to_other_shapes(table.regression), **table.found.refuted}
            odds = [
                [prior.log_odds(source, equation.target, k) - lost.get(source, 0.0) for k in range(places)]
                for source in sources
            ]
            self.log_odds[row, : len(sources)] = like.new_tensor(odds)
            self.counted[row, 0, : len(sources)] = like.new_tensor([prior.counts(k, equation.target) for k in sources])
            for link in equation.links:  # every other chain starts from the search's links, the rest from its drivers
                place = sources.index(link.source)
                gaps = (table.candidates.delays[place] - link.delay).abs()
                nearest = gaps.masked_fill(table.candidates.log_shares[place].isinf(), math.inf).argmin()
                self.states[row, :: 2 - prior.is_driver(link.source), place] = 1 + nearest * len(SHAPES) + link.shape
        blocks = self.gram[:, :-1, :-1].unflatten(1, (-1, _FEATURES)).unflatten(3, (-1, _FEATURES))
        self.candidate_grams = (
            blocks.diagonal(dim1=1, dim2=3).movedim(-1, 1).unflatten(1, (places, CANDIDATES)).contiguous()
        )

    def conditional(self, place: int, earliest: Tensor) -> Tensor:
        """(targets, chains, states): the log probabilities of one link's states given the others, up to a constant.

        `earliest`, (targets, chains), is the least delay that it may have.
        """
        others = self.states.index_fill(2, self.states.new_tensor([place]), 0)
        columns, real = columns_in(others)
        columns, real = pad(columns, (0, 1), value=self.gram.shape[1] - 1), pad(real, (0, 1), value=True)
        rows, width = torch.arange(len(columns), device=columns.device)[:, None, None], CANDIDATES * _FEATURES
        gram = (
            self.gram[rows[..., None], columns[..., None], columns[..., None, :]] * real[..., None] * real[..., None, :]
        )
        cross = self.gram[..., place * width : (place + 1) * width][rows, columns] * real[..., None]
        factors = log_bayes_factors(
            gram, cross.unflatten(-1, (CANDIDATES, -1)), self.candidate_grams[:, None, place], self.counts[..., place]
        )
        odds = self.log_odds[:, place].gather(1, ((others > 0) & self.counted).sum(2))
        priors = self.log_shares[:, None, place, :, None] + self.shape_log_shares + odds[..., None, None]
        log_odds = factors + priors
        if self.joint_odds is not None:
            log_odds = with_joint_odds(log_odds, self.groups[:, None, place], self.joint_odds[:, None, place])
        is_barred = self.delays[:, None, place] < earliest[..., None]
        return pad(log_odds.masked_fill(is_barred[..., None], -math.inf).flatten(2), (1, 0))

    def sweep(self, rng: Generator, earliest: Tensor) -> Tensor:
        """(targets, chains, sources)."""
        for place in range(self.states.shape[2]):
            self.states[:, :, place] = random.categorical(rng, self.conditional(place, earliest[..., place]))
        return self.states.clone()


def with_burn_in(sweeps: int) -> int:
    return sweeps + sweeps // 5


def sample(
    rng: Generator,
    context: Context,
    tables: Sequence[Table],
    bars: Bars,
    chains: int,
    sweeps: int,
    thinnings: Sequence[int],
    tell: Callable[[Tensor], None],
) -> Tensor:
    """(targets, sweeps, chains, sources), after the burn-in.

    Two links that stand in for each other change places only now and then. So while the chains disagree, they go on
    with the next of the `thinnings`: so many sweeps for each that is kept.
    """
    batch = Chains(context, tables, chains)
    earliest = batch.gram.new_zeros(with_burn_in(sweeps), *batch.states.shape)
    for row, found in enumerate(table.found for table in tables):
        for place, source in enumerate(found.sources):
            if (bar := bars.get((context.prior.column_of(source), found.equation.target))) is not None:
                earliest[:, row, :, place] = bar
    for thinning in thinnings:
        visits = []
        for delays in earliest:
            for _ in range(thinning):
                states = batch.sweep(rng, delays)
            visits.append(states)
            tell(states)
        kept = torch.stack(visits[-sweeps:], 1)
        if _have_mixed(kept):
            break
    return kept


def _have_mixed(visits: Tensor) -> bool:
    """A link that is seldom visited has too few visits to judge by."""
    present = (visits > 0).permute(1, 2, 0, 3).flatten(2).double()
    return bool((split_rhat(present) < NOT_MIXED)[present.mean((0, 1)) > _SELDOM].all())
