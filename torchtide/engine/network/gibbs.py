"""The Gibbs sampler over links. A step redraws a link's presence, delay and shape, in all targets and chains at once.

A source's delays are stood for by a few candidates: a stratified sample from a flattened copy of its profile, each with
the prior mass of its stratum. So they crowd where the posterior is, and still cover the whole range.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchtide.engine.network.conditional import log_bayes_factors
from torchtide.engine.network.directions import Bars, barred_in
from torchtide.engine.network.equation import Context, Regression, cholesky, read_at
from torchtide.engine.network.priors import SHAPES, slab
from torchtide.engine.network.search import Found
from torchtide.sampler import random

CANDIDATES = 24  # delays of each source; the first is zero
_FEATURES = SHAPES[-1]
_FINE = 16  # cells in one sample, on which the strata are laid out
_FLATTENING, _NARROWEST = 0.4, 0.25  # the power of the profile; and the least sd, in samples, that it leaves a peak
_FROM_THE_PRIOR = 0.15  # the share of the candidates
_ROWS_AT_ONCE = 4000


@dataclass(frozen=True)
class Candidates:
    """Each is (sources, CANDIDATES), in samples."""

    delays: Tensor
    widths: Tensor  # of the stratum that each stands for, up to one sample
    log_shares: Tensor  # their prior


def _between_whole_delays(values: Tensor, cells: Tensor) -> Tensor:
    """By the parabola through the three nearest."""
    nearest = cells.round().long().clamp(1, len(values) - 2)
    below, middle, above, share = values[nearest - 1], values[nearest], values[nearest + 1], cells - nearest
    return middle + share * (above - below) / 2 + share.square() * (above + below - 2 * middle) / 2


def _strata(rng: Generator, context: Context, found: Found, row: int) -> tuple[Tensor, Tensor, Tensor]:
    equation, source, prior = found.equation, found.profile.sources[row], context.prior
    values, count = found.profile.log_factors[row].logsumexp(1).clamp_min(-1e9), CANDIDATES - 1
    if equation.noise.in_steps:  # whole delays: the best, and a sample of the rest
        log_shares = found.profile.log_shares[row, 1:]
        noise = -(-random.uniform(rng, log_shares).log()).log()
        chosen = (values[1:] + log_shares + noise).topk(min(count, len(log_shares))).indices
        delays, log_shares = pad(chosen + 1, (0, count - len(chosen)), value=1), log_shares[chosen]
        return delays.to(values), values.new_zeros(count), pad(log_shares, (0, count - len(chosen)), value=-math.inf)
    edges = torch.arange((len(values) - 1) * _FINE + 1, dtype=values.dtype, device=values.device) / _FINE
    cells, shares = (edges[1:] + edges[:-1]) / 2, prior.shares(source, equation.target, edges)
    if not shares.any():
        return values.new_ones(count), values.new_zeros(count), values.new_full((count,), -math.inf)
    top = int((values + found.profile.log_shares[row]).argmax().clamp(1, len(values) - 2))
    curvature = max(float(2 * values[top] - values[top - 1] - values[top + 1]), 1e-9)
    power = min(_FLATTENING, _NARROWEST**-2 / curvature)
    density = torch.lerp(
        (power * _between_whole_delays(values, cells) + shares.log()).softmax(0), shares / shares.sum(), _FROM_THE_PRIOR
    )
    picks = torch.searchsorted(
        density.cumsum(0),
        (torch.arange(count, dtype=values.dtype, device=values.device) + random.uniform(rng, values, 1)) / count,
    )
    picks = picks.clamp_max(len(cells) - 1)
    stands_for = 1 / (count * density[picks])  # cells
    return cells[picks], (stands_for / _FINE).clamp_max(1), (shares[picks] * stands_for).log()


def candidates_of(rng: Generator, context: Context, found: Found) -> Candidates:
    rows = range(len(found.profile.sources))
    delays, widths, log_shares = map(
        torch.stack, zip(*(_strata(rng, context, found, row) for row in rows), strict=True)
    )
    at_once = delays.new_tensor(
        [context.prior.at_once(source, found.equation.target) for source in found.profile.sources]
    )
    return Candidates(pad(delays, (1, 0)), pad(widths, (1, 0)), torch.cat([at_once.log()[:, None], log_shares], 1))


class Table:
    """One target's Gram matrix of all its candidates, with what is always in the equation integrated out."""

    def __init__(self, rng: Generator, context: Context, found: Found) -> None:
        self.found, self.candidates, equation = found, candidates_of(rng, context, found), found.equation
        self.regression = regression = Regression(context, equation)
        always = ~regression.columns_of(*equation.links)
        known = torch.cat([regression.white[:-1][always], regression.present_errors(found.profile.sources)])
        self.fixed, known = len(known), torch.cat([known, regression.memory_columns()])
        signals = regression.filter(
            context.series.features[found.profile.sources] * slab(equation.unit, known)[:, None]
        )
        positions, reach = self.candidates.delays + equation.integration, context.series.longest + 4
        self.whole = known.new_zeros(())
        for first in range(0, context.series.rows, _ROWS_AT_ONCE):  # so that memory does not grow with the rows
            early, rows = min(first, reach), slice(first, first + _ROWS_AT_ONCE)
            window = signals[..., first - early : rows.stop]
            read = [
                read_at(*pair, equation.noise.in_steps).flatten(0, 1) for pair in zip(window, positions, strict=True)
            ]
            columns = torch.cat(read)[:, early:] * regression.weights[rows]
            columns = torch.cat([known[:, rows], columns, regression.white[-1:, rows]])
            self.whole = self.whole + columns @ columns.T
        self.known = len(known)
        taken = torch.linalg.solve_triangular(
            cholesky(self.whole[: len(known), : len(known)]), self.whole[: len(known), len(known) :], upper=False
        )
        self.gram = self.whole[len(known) :, len(known) :] - taken.T @ taken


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
        self.prior, places = context.prior, max(len(table.found.profile.sources) for table in tables)
        size, like = places * CANDIDATES * _FEATURES, tables[0].gram
        self.gram = like.new_zeros(len(tables), size + 1, size + 1)
        self.log_shares = like.new_full((len(tables), places, CANDIDATES), -math.inf)
        self.prompt = torch.zeros_like(self.log_shares, dtype=torch.bool)
        self.sources = like.new_zeros(len(tables), places, dtype=torch.long)
        self.states = self.sources.new_zeros(len(tables), chains, places)
        for row, table in enumerate(tables):
            equation, sources, column_count = table.found.equation, table.found.profile.sources, len(table.gram) - 1
            self.gram[row, :column_count, :column_count], self.gram[row, -1, -1] = (
                table.gram[:-1, :-1],
                table.gram[-1, -1],
            )
            self.gram[row, -1, :column_count] = self.gram[row, :column_count, -1] = table.gram[-1, :-1]
            self.log_shares[row, : len(sources)] = table.candidates.log_shares
            self.prompt[row, : len(sources)] = table.candidates.delays < 1
            self.sources[row, : len(sources)] = self.sources.new_tensor(sources)
            for link in equation.links:  # every other chain starts from the search's links, and the rest from none
                place = sources.index(link.source)
                gaps = (table.candidates.delays[place] + equation.integration - link.position).abs()
                nearest = gaps.masked_fill(table.candidates.log_shares[place].isinf(), math.inf).argmin()
                self.states[row, ::2, place] = 1 + nearest * len(SHAPES) + link.shape
        self.targets = self.sources.new_tensor([table.found.equation.target for table in tables])[:, None]
        self.counts = like.new_tensor([table.regression.count for table in tables])[:, None]
        blocks = self.gram[:, :-1, :-1].unflatten(1, (-1, _FEATURES)).unflatten(3, (-1, _FEATURES))
        self.candidate_grams = (
            blocks.diagonal(dim1=1, dim2=3).movedim(-1, 1).unflatten(1, (places, CANDIDATES)).contiguous()
        )

    def conditional(self, place: int, barred: Tensor) -> Tensor:
        """(targets, chains, states): the log probabilities of one link's states given the others, up to a constant.

        `barred`, (targets, chains), says where it may not act within one sample.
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
            gram, cross.unflatten(-1, (CANDIDATES, -1)), self.candidate_grams[:, None, place], self.counts
        )
        count = ((others > 0) & (self.sources != self.targets)[:, None]).sum(2)
        odds = self.prior.log_odds(self.sources[:, place, None], self.targets, count)
        priors = self.log_shares[:, None, place, :, None] + self.prior.shape_log_shares(factors) + odds[..., None, None]
        priors = priors.masked_fill((barred[..., None] & self.prompt[:, None, place])[..., None], -math.inf)
        return pad((factors + priors).flatten(2), (1, 0))

    def sweep(self, rng: Generator, barred: Tensor) -> Tensor:
        """(targets, chains, sources)."""
        for place in range(self.states.shape[2]):
            self.states[:, :, place] = random.categorical(rng, self.conditional(place, barred[..., place]))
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
    tell: Callable[[Tensor], None],
) -> Tensor:
    """(targets, sweeps, chains, sources), after the burn-in."""
    batch, visits, found = Chains(context, tables, chains), [], [table.found for table in tables]
    targets, sources = [one.equation.target for one in found], [one.profile.sources for one in found]
    for barred in barred_in(bars, targets, sources, batch.states.expand(with_burn_in(sweeps), -1, -1, -1)):
        visits.append(batch.sweep(rng, barred))
        tell(visits[-1])
    return torch.stack(visits[-sweeps:], 1)
