"""The most probable links of one target, by greedy steps. They give the sampler its noise model and its candidates.

Products of a column with the delayed copies of another are a cross-correlation, so one FFT gives them at every delay.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtide.engine.network.conditional import log_bayes_factors
from torchtide.engine.network.equation import Context, Equation, Link, Regression, read_at, refitted
from torchtide.engine.network.priors import SHAPES, slab

_RUNNERS_UP = 4  # absent sources that are weighed in full, beside the target's own past
_MOST_ROUNDS = 25
_SETTLED = 0.3  # samples by which a link may still move
_CELLS = 1_000_000  # of one batch of transforms


@dataclass(frozen=True)
class Profile:
    """For some sources of one target, each given the links from the others."""

    sources: list[int]
    log_factors: Tensor  # (sources, whole delays from zero, shapes), with the prior of the shapes
    log_shares: Tensor  # (sources, whole delays): their prior
    log_odds: Tensor  # (sources,): the prior of each link

    @property
    def log_posterior_odds(self) -> Tensor:
        return (self.log_factors + self.log_shares[..., None]).logsumexp((1, 2)) + self.log_odds


def _spectra(regression: Regression, sources: list[int] | slice, features: int) -> Tensor:
    """(sources, features, frequencies): whitened, and read as a link with no delay reads them."""
    series, equation = regression.context.series, regression.equation
    impulse = torch.nn.functional.pad(series.values.new_ones(1), (0, 3))
    taps = read_at(impulse, impulse.new_tensor([equation.integration]), equation.noise.in_steps)[0]
    response = regression.response * torch.fft.rfft(taps, series.length)
    return series.spectra[sources, :features] * (response * slab(equation.unit, impulse)[:features, None])


def _correlations(spectra: Tensor, columns: Tensor, length: int, longest: int) -> Tensor:
    """(spectra, columns, delays): the sum of each column times each signal, delayed."""
    others = torch.fft.rfft(columns, length)
    parts = spectra.conj()[:, None].split(max(_CELLS // others.numel(), 1))
    return torch.cat([torch.fft.irfft(part * others, length)[..., : longest + 1].clone() for part in parts])


def _shortlist(regression: Regression) -> list[int]:
    """The present sources, and those that correlate best with the errors at some delay."""
    series, prior, equation = regression.context.series, regression.context.prior, regression.equation
    kept = {equation.target, *(link.source for link in equation.links)}
    kept |= {source for source, target in prior.required if target == equation.target}
    if len(series.values) <= len(kept) + _RUNNERS_UP:
        return list(range(len(series.values)))
    spectra = _spectra(regression, slice(None), SHAPES[1])
    errors = regression.errors(regression.white) * regression.weights
    sums = _correlations(spectra.flatten(0, 1), errors[None], series.length, series.longest).view(
        *spectra.shape[:2], -1
    )
    norms = spectra.abs().square().mean(2) * regression.weights.square().mean()
    gains = (sums.square() / (norms[..., None] + 1) - (norms[..., None] + 1).log()).cumsum(1)[:, [0, -1]] / 2
    edges = torch.arange(series.longest + 2, dtype=gains.dtype, device=gains.device) - 0.5
    scores = (gains + prior.shares(-1, equation.target, edges).log()).logsumexp((1, 2))
    sources = torch.arange(len(scores), device=scores.device)
    scores = (scores + prior.log_odds(sources, equation.target, 0)).masked_fill(
        torch.isin(sources, sources[[*kept]]), -math.inf
    )
    return sorted(kept | {*scores.topk(_RUNNERS_UP).indices.tolist()})


def profile_of(context: Context, equation: Equation) -> Profile:
    regression, series, prior = Regression(context, equation), context.series, context.prior
    sources = _shortlist(regression)
    memory = torch.cat([regression.present_errors(sources), regression.memory_columns()])
    white = torch.cat([regression.white[:-1], memory, regression.white[-1:]])
    spectra, features = _spectra(regression, sources, SHAPES[-1]), SHAPES[-1]
    cross = _correlations(spectra.flatten(0, 1), white * regression.weights, series.length, series.longest)
    cross = cross.unflatten(0, (-1, features)).permute(0, 2, 3, 1)
    candidate_grams = cross.new_empty(len(sources), series.longest + 1, features, features)
    first, second = torch.tril_indices(features, features, device=candidate_grams.device)
    for block, signals in zip(candidate_grams, torch.fft.irfft(spectra, series.length), strict=True):
        products = torch.fft.rfft(signals[first] * signals[second])
        sums = _correlations(products, regression.weights[None].square(), series.length, series.longest)[:, 0].T
        block[:, first, second] = block[:, second, first] = sums
    others = [[link for link in equation.links if link.source != source] for source in sources]
    kept = torch.stack([~regression.columns_of(*{*equation.links} - {*links}) for links in others])
    kept = torch.nn.functional.pad(kept, (0, len(memory) + 1), value=True)
    gram = (white @ white.T) * kept[:, None] * kept[..., None]
    factors = log_bayes_factors(gram, cross * kept[..., None, None], candidate_grams, regression.count)
    edges = torch.arange(series.longest + 2, dtype=candidate_grams.dtype, device=candidate_grams.device) - 0.5
    shares = torch.stack([prior.shares(source, equation.target, edges) for source in sources])
    shares[:, 0] += shares.new_tensor([prior.at_once(source, equation.target) for source in sources])
    counts = shares.new_tensor([sum(link.source != equation.target for link in links) for links in others])
    log_odds = prior.log_odds(first.new_tensor(sources), equation.target, counts)
    return Profile(sources, factors + prior.shape_log_shares(candidate_grams), shares.log(), log_odds)


def _best_link(equation: Equation, profile: Profile, row: int) -> Link:
    """At the top of a parabola through the best whole delays."""
    table = profile.log_factors[row] + profile.log_shares[row, :, None]
    delay, shape = divmod(int(table.argmax()), len(SHAPES))
    values, shift = profile.log_factors[row, :, shape].tolist(), 0.0
    if 0 < delay < len(values) - 1 and not equation.noise.in_steps:
        below, top, above = values[delay - 1 : delay + 2]
        shift = min(max((above - below) / 2 / max(2 * top - below - above, 1e-9), -0.5), 0.5)
    return Link(profile.sources[row], delay + equation.integration + (shift if math.isfinite(shift) else 0.0), shape)


def _next_links(equation: Equation, profile: Profile) -> tuple[Link, ...]:
    """Every link moves to its best delay and shape.

    The weakest goes if it is improbable, and the best new one comes.
    """
    odds, present = profile.log_posterior_odds.tolist(), {link.source for link in equation.links}
    rows = sorted(range(len(odds)), key=lambda row: -odds[row])
    kept = [row for row in rows if profile.sources[row] in present]
    if kept and odds[kept[-1]] < 0:
        kept.pop()
    kept += [row for row in rows if profile.sources[row] not in present and odds[row] > 0][:1]
    return tuple(sorted(_best_link(equation, profile, row) for row in kept))


def _alike(first: tuple[Link, ...], second: tuple[Link, ...]) -> bool:
    pairs = zip(first, second, strict=False)
    same = all(
        a.source == b.source and a.shape == b.shape and abs(a.position - b.position) < _SETTLED for a, b in pairs
    )
    return same and len(first) == len(second)


@dataclass(frozen=True)
class Found:
    equation: Equation
    profile: Profile

    @property
    def log_evidence(self) -> float:
        """With each link's prior, and its delay summed over the peak."""
        total, profile = self.equation.log_evidence, self.profile
        for link in self.equation.links:
            row = profile.sources.index(link.source)
            factors = profile.log_factors[row]
            spread = float(profile.log_posterior_odds[row].clamp_max(1e5) - factors[:, link.shape].max())
            # Whole delays miss the top of a narrow peak, and its width is then less than one.
            total += min(spread, 0.0) + self._narrowness(factors[:, link.shape])
        return total

    def _narrowness(self, values: Tensor) -> float:
        top = int(values.argmax())
        if self.equation.noise.in_steps or not 0 < top < len(values) - 1:
            return 0.0
        curvature = float(2 * values[top] - values[top - 1] - values[top + 1])
        return min(math.log(2 * math.pi / curvature) / 2, 0.0) if 0 < curvature < math.inf else 0.0


def search(context: Context, equation: Equation, rounds: int = _MOST_ROUNDS, profile: Profile | None = None) -> Found:
    """From an equation that has been refitted. It ends where its links stay, or come back to an earlier set."""
    earlier, profile = [equation.links], profile or profile_of(context, equation)
    for _ in range(rounds):
        links = _next_links(equation, profile)
        if any(_alike(links, other) for other in earlier):
            break
        equation = refitted(context, replace(equation, links=links))
        earlier.append(links)
        profile = profile_of(context, equation)
    return Found(equation, profile)
