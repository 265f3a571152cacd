"""The most probable links of one target, by greedy steps. They give the sampler its noise model and its candidates.

Products of a column with the delayed copies of another are a cross-correlation, so one FFT scans every delay. The scan
only proposes: its peaks are then scored exactly.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.engine.linear.climb import MOST_STEPS
from torchtide.engine.linear.conditional import cholesky, log_bayes_factors, with_joint_odds
from torchtide.engine.linear.equation import Context, Equation, Link
from torchtide.engine.linear.parts import OF_TIME
from torchtide.engine.linear.priors import SHAPES
from torchtide.engine.linear.refit import refitted
from torchtide.engine.linear.regression import Regression, regression_of
from torchtide.engine.linear.series import read_at
from torchtide.lockstep import in_shared_memory

OPEN = 4.0  # nats within which the data leave a choice open
_SHORTLISTED = 4  # absent sources that are weighed in full, beside the target's own past
_PEAKS = 2  # of each source's scan
_LEAST_NEW = 0.1  # the share of a candidate that the scan takes to be unlike the columns already in
_MOST_ROUNDS = 25
_AS_GOOD = 0.6  # of the best log odds of a link through the poles, which a copy must reach to be fitted
_FIRST_STEPS = 4  # of a climb that only shows whether an order is worth more
_HOPELESS = 25.0  # nats by which one order trails another, once each has its first link


@dataclass(frozen=True)
class Found:
    """An equation, and for some sources what each would add to the links from the others."""

    equation: Equation
    sources: list[int]
    scan: Tensor  # (sources, whole delays from zero): about their log Bayes factors
    best: list[Link]  # of each source
    log_odds: list[float]  # that each is a link
    refuted: Mapping[int, float] = field(
        default_factory=dict
    )  # by source: nats by which a full fit fell short of those
    runner_up: "Found | None" = None  # of another order and with other sources, if the data leave that open

    @property
    def log_evidence(self) -> float:
        return self.equation.log_evidence

    def has_links(self, context: Context) -> bool:
        """From other columns."""
        return any(context.prior.counts(link.source, self.equation.target) for link in self.equation.links)


def _scan(regression: Regression, sources: list[int], white: Tensor, kept: Tensor, responses: Tensor) -> Tensor:
    """(sources, whole delays). `white` has the known columns and then the target, of which each source has `kept`.

    The cross products are exact. A candidate's own products are taken to be those that it has at no delay.
    """
    nodes, zeros, features = regression.context.nodes, white.new_zeros(len(sources), 1), responses.shape[1]
    gram = (white @ white.T) * kept[:, None] * kept[..., None]
    root = cholesky(gram[:, :-1, :-1])
    solved = torch.linalg.solve_triangular(root, gram[:, :-1, -1:], upper=False)
    left = (gram[:, -1, -1] - solved.square().sum((1, 2))).clamp_min(1e-12 * gram[:, -1, -1])
    own = regression.white_links(sources, responses, zeros)[:, 0]
    factor = cholesky(own @ own.mT)
    lags, widths = white.new_tensor([regression.posed.reading(source) for source in sources]).T
    signals = torch.linalg.solve_triangular(factor, responses, upper=False)
    length = regression.context.length
    spectra = torch.fft.rfft(read_at(signals, nodes.numbers - lags[:, None], widths), length).conj()
    pulls = torch.fft.rfft(regression.on_nodes(white), length)
    cross = torch.stack([torch.fft.irfft(pulls[:, None] * one, length)[..., : nodes.longest + 1] for one in spectra])
    cross = (cross * kept[..., None, None]).flatten(2)
    taken = torch.linalg.solve_triangular(root, cross[:, :-1], upper=False)
    moment = (cross[:, -1] - (solved * taken).sum(1)).view(len(sources), features, -1)
    new = (1 - taken.square().sum(1)).clamp_min(_LEAST_NEW).view_as(moment)
    explained = ((moment.square() / new).cumsum(1) / left[:, None, None]).clamp_max(1e3)
    volume = (factor.diagonal(dim1=1, dim2=2).log()[..., None] + new.log() / 2).cumsum(1)
    shapes = [size - 1 for size in SHAPES if size <= features]
    factors = (regression.counts(sources)[:, None, None] / 2 * explained - volume)[:, shapes]
    return (
        (factors + regression.context.prior.shape_log_shares(white)[: len(shapes), None]).logsumexp(1).nan_to_num(-1e9)
    )


def _whole_shares(regression: Regression, source: int) -> Tensor:
    edges = regression.context.nodes.numbers[: regression.context.nodes.longest + 2] - 0.5
    return regression.context.prior.shares((source, regression.equation.target), edges)


def _shortlist(regression: Regression) -> list[int]:
    """The present sources, and those that correlate best with the errors at some delay."""
    context, equation, prior = regression.context, regression.equation, regression.context.prior
    kept = {source for link in equation.links for source in (link.source, prior.column_of(link.source))}
    if equation.dynamics.order:
        kept |= {k + prior.columns for k in kept if k < prior.columns and context.are_alike(k, equation.target)}
    kept |= {equation.target, *(source for source, target in prior.required if target == equation.target)}
    kept |= {prior.first_driver + number for number in range(context.drivers.source_count if context.drivers else 0)}
    others = [k for k in range(prior.columns) if k not in kept and (k, equation.target) not in prior.forbidden]
    if len(others) > _SHORTLISTED:
        pull = regression.pull()
        length, spectra = context.length, context.spectra[others]
        sums = torch.fft.irfft(spectra.conj() * (power := torch.fft.rfft(pull, length)), length)
        # By chance the sums scatter as much as the two spectra overlap.
        variances = 2 * spectra.abs().square() @ power.abs().square() / length**2
        gains = (sums[..., : context.nodes.longest + 2].square() / (variances[..., None] + 1e-300) - 3).cumsum(1) / 2
        shares = _whole_shares(regression, -1) + 1e-3
        scores = (gains[:, [0, -1], :-1] + shares.log()).logsumexp((1, 2))
        others = [others[place] for place in scores.topk(_SHORTLISTED).indices.tolist()]
    sources = {*kept, *others}  # a copy has no feedback
    return sorted(sources if equation.dynamics.order else sources - {equation.target} or sources)


def _candidates(regression: Regression, source: int, scan: Tensor) -> list[tuple[float, float]]:
    """Delays, each with the prior mass that it stands for: the fixed ones, the scan's peaks, and the present one."""
    prior, equation, shares = regression.context.prior, regression.equation, _whole_shares(regression, source)
    pair, in_steps = (source, equation.target), equation.dynamics.in_steps
    table = pad(scan + shares.log(), (1, 1), value=-math.inf)
    peaks = table[1:-1].where((table[1:-1] >= table[:-2]) & (table[1:-1] > table[2:]), -math.inf).topk(_PEAKS + 1)
    values, masses, (low, high), found = scan.tolist(), shares.tolist(), prior.range_of(pair), []
    for height, whole in zip(peaks.values.tolist(), peaks.indices.tolist(), strict=True):
        shift, width = 0.0, 1.0
        if 0 < whole < len(values) - 1 and not in_steps:  # by the parabola through three whole delays
            below, top, above = values[whole - 1 : whole + 2]
            curvature = max(2 * top - below - above, 0.1)
            shift, width = min(max((above - below) / 2 / curvature, -0.5), 0.5), math.sqrt(2 * math.pi / curvature)
        delay = float(whole) if in_steps else min(max(whole + shift, low), high)
        found.append((delay, masses[whole] * width * math.isfinite(height)))
    for link in (link for link in equation.links if link.source == source and source in equation.delay_sds):
        found[-1] = link.delay, masses[round(link.delay)] * math.sqrt(2 * math.pi) * equation.delay_sds[source]
    return prior.fixed_delays(pair) + found


@in_shared_memory
def weighed(regression: Regression) -> Found:
    equation, prior, sources = regression.equation, regression.context.prior, _shortlist(regression)
    rivals = torch.cat([regression.tangents, regression.earlier_errors()])
    white = torch.cat([regression.white[:-1], rivals, regression.white[-1:]])
    kept = torch.stack([~regression.columns_of(*(k for k in equation.links if k.source == s)) for s in sources])
    kept = pad(kept, (0, len(rivals) + 1), value=True)
    responses = regression.link_responses(sources)
    scan = _scan(regression, sources, white, kept, responses[:, : SHAPES[1]])
    delays, shares = white.new_tensor(
        [_candidates(regression, *pair) for pair in zip(sources, scan, strict=True)]
    ).unbind(2)
    columns = regression.white_links(sources, responses, delays)
    cross = (columns @ white.T).permute(0, 3, 1, 2) * kept[..., None, None]
    gram = (white @ white.T) * kept[:, None] * kept[..., None]
    factors = log_bayes_factors(gram, cross, columns @ columns.mT, regression.counts(sources))
    factors = factors + shares.log()[..., None] + prior.shape_log_shares(white)
    present = {link.source for link in equation.links if prior.counts(link.source, equation.target)}
    log_odds = white.new_tensor([prior.log_odds(s, equation.target, len(present - {s})) for s in sources])
    factors = factors + log_odds[:, None, None]
    if regression.context.drivers:
        joint = regression.context.joint_odds(sources, equation.target, delays, decided=True)
        factors = with_joint_odds(factors, *joint)
    places = [divmod(place, len(SHAPES)) for place in factors.flatten(1).argmax(1).tolist()]
    best = [Link(s, float(row[k]), shape) for s, row, (k, shape) in zip(sources, delays, places, strict=True)]
    return Found(equation, sources, scan, best, factors.logsumexp(2).amax(1).tolist())


def _next_links(found: Found) -> tuple[Link, ...]:
    """Every link moves to its best delay and shape. The weakest goes if it is improbable; the best new one comes."""
    odds, present = found.log_odds, {link.source for link in found.equation.links}
    rows = sorted(range(len(odds)), key=lambda row: -odds[row])
    kept = [row for row in rows if found.sources[row] in present]
    if kept and odds[kept[-1]] < 0:
        kept.pop()
    kept += [row for row in rows if found.sources[row] not in present and odds[row] > 0][:1]
    return tuple(sorted(found.best[row] for row in kept))


def _alike(first: tuple[Link, ...], second: tuple[Link, ...]) -> bool:
    pairs = zip(first, second, strict=False)
    same = all((a.source, a.shape) == (b.source, b.shape) and abs(a.delay - b.delay) < 0.5 for a, b in pairs)
    return same and len(first) == len(second)


def _rounds(context: Context, found: Found, rounds: int, steps: int) -> Found:
    """It ends where the links stay or come back to an earlier set, or where more of them bring no more evidence."""
    earlier = [found.equation.links]
    for _ in range(rounds):
        links = _next_links(found)
        if any(_alike(links, other) for other in earlier):
            break
        earlier.append(links)
        regression = refitted(context, replace(found.equation, links=links), steps)
        if regression.equation.log_evidence < found.log_evidence and len(links) >= len(found.equation.links):
            # The odds left out the doubt about a new source's path, and took the equation as linear in its parameters.
            new = {link.source for link in links} - {link.source for link in found.equation.links}
            gain = regression.equation.log_evidence - found.log_evidence
            return replace(found, refuted={k: found.log_odds[found.sources.index(k)] - gain for k in new})
        found = weighed(regression)
    return found


def search(regression: Regression) -> Found:
    return _rounds(regression.context, weighed(regression), _MOST_ROUNDS, MOST_STEPS)


def with_order(equation: Equation, order: int) -> Equation:
    parts = tuple(part for part in equation.parts if part.kind in OF_TIME)
    return replace(equation, dynamics=replace(equation.dynamics, order=order), parts=parts)


def _as_a_copy(starts: Sequence[Regression], others: Sequence[Found]) -> list[Found]:
    """With its first link, if one looks about as good as a link through the poles."""
    context, plain = starts[0].context, starts[0].equation
    base = max((start.equation for start in starts), key=lambda equation: equation.log_evidence)

    def best_odds(found: Found) -> float:
        pairs = zip(found.sources, found.log_odds, strict=True)
        return max((odds for source, odds in pairs if context.prior.counts(source, plain.target)), default=0.0)

    rival = next(found for found in others if found.equation is base)
    if best_odds(found := weighed(regression_of(context, with_order(base, 0)))) <= max(_AS_GOOD * best_odds(rival), 0):
        return []
    links = _next_links(found)
    equations = [replace(with_order(one, 0), links=links) for one in ([base] if base is plain else [base, plain])]
    fits = [refitted(context, equation, _FIRST_STEPS) for equation in equations]
    return [weighed(max(fits, key=lambda fit: fit.equation.log_evidence))]


def with_memory(equation: Equation) -> Equation:
    """Of first order. A copy's baseline becomes the memory, and half of its delay becomes a lag."""
    dynamics, parameters, links = equation.dynamics, equation.parameters, equation.links
    lag = dynamics.gap if dynamics.order else max(min(link.delay for link in links), dynamics.gap) / 2
    rates = [parameters[:1], parameters.new_tensor([-math.log(lag)])][:: 1 if dynamics.order else -1]
    links = links if dynamics.order else tuple(link._replace(delay=max(link.delay - lag, 0.0)) for link in links)
    parameters, dynamics = torch.cat([*rates, parameters[1:]]), replace(dynamics, order=1, poles=2)
    return replace(equation, dynamics=dynamics, parameters=parameters, links=links, sizes={})


def _without_its_lag(context: Context, equation: Equation) -> Equation | None:
    """A lag that is shorter than a sample may stand for a copy, whose delays are longer by as much."""
    dynamics, lag = equation.dynamics, math.exp(-float(equation.parameters[0]))
    if dynamics.order != 1 or lag > dynamics.gap:
        return None
    target, prior = equation.target, context.prior
    links = tuple(
        link._replace(delay=min(link.delay + lag, prior.longest)) if link.source in equation.delay_sds else link
        for link in equation.links
        if link.source != target and not prior.is_difference(link.source)
    )
    parameters, dynamics = equation.parameters[-3:], replace(dynamics, poles=1)
    return with_order(replace(equation, dynamics=dynamics, parameters=parameters, links=links, sizes={}), 0)


def best_of(context: Context, ends: Sequence[Found]) -> Found:
    """Of one target's searches at several orders. A copy must have something to copy."""
    ends = [found for found in ends if found.equation.dynamics.order or found.has_links(context)]
    best, *others = sorted(ends, key=lambda found: -found.log_evidence)
    others = [found for found in others if found.log_evidence > best.log_evidence - OPEN]

    def differs(found: Found) -> bool:
        pairs = zip(found.equation.links, best.equation.links, strict=False)
        apart = any(a.source != b.source or abs(a.delay - b.delay) > found.equation.dynamics.gap for a, b in pairs)
        one_is_a_copy = bool(found.equation.dynamics.order) != bool(best.equation.dynamics.order)
        return apart or one_is_a_copy or len(found.equation.links) != len(best.equation.links)

    return replace(best, runner_up=next(filter(differs, others), None))


def best_order(starts: Sequence[Regression], may_be_a_copy: bool = True) -> Found:
    """From equations of first and perhaps second order. Order zero and forcing with a memory are tried too."""
    context, lead = starts[0].context, starts[-1].equation.log_evidence - starts[0].equation.log_evidence
    starts = starts if lead > -_HOPELESS / 5 else starts[:1]
    unlinked = [weighed(start) for start in starts]
    first = [_rounds(context, found, 1, _FIRST_STEPS) for found in unlinked]
    first += _as_a_copy(starts, unlinked) if may_be_a_copy else []
    floor = max(found.log_evidence for found in first) - _HOPELESS
    alive = [found for found in first if found.log_evidence > floor or found is first[0]]
    ends = [_rounds(context, found, _MOST_ROUNDS, MOST_STEPS) for found in alive]
    best = best_of(context, ends)
    start = next(
        (found for found in ends if (found.equation.dynamics.order, found.equation.dynamics.poles) == (0, 1)), ends[0]
    )
    if start.equation.links and len(ends) > 1:  # it lies between the orders that were worth a search
        fit = refitted(context, with_memory(start.equation), _FIRST_STEPS if start is ends[0] else MOST_STEPS)
        if fit.equation.log_evidence > best.log_evidence - OPEN:
            best = best_of(context, ends := [*ends, search(refitted(context, fit.equation))])
    if may_be_a_copy and best.has_links(context) and (copy := _without_its_lag(context, best.equation)):
        best = best_of(context, [*ends, search(refitted(context, copy))])
    return best
