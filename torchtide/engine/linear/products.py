"""Products of two series that may drive a target. Each factor is read at once, or after a delay of its own."""

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchtide.engine.linear.conditional import cholesky
from torchtide.engine.linear.equation import Kind, Late, Part
from torchtide.engine.linear.parts import factor_of, log_odds_of
from torchtide.engine.linear.regression import Regression

_PRODUCTS = 3  # of present values, that are weighed in full
_BY_THEIR_SIZE = 2  # first factors that are tried because their squares go with the squared errors
_OFFSETS, _REACH = 31, 3.0  # at which a delay is weighed, crowded about it; and usual gaps that they span on each side
_UNDERSTATED = 4.0  # nats, by a score that allows for bursts and whose first factor is not yet at its best delay


def _columns(regression: Regression) -> list[int]:
    """Those that the rules allow as a factor. A series that follows the target would stand in for its own past."""
    prior, target = regression.context.prior, regression.equation.target
    if not (regression.equation.dynamics.order and prior.curves):
        return []
    barred = {source for source, other in (*prior.forbidden, *prior.followers) if other == target != source}
    return [column for column in range(len(regression.context.alone)) if column not in barred]


def likely_products(regression: Regression) -> list[Part]:
    """Of present values: those that correlate best with the errors."""
    context, equation, late = regression.context, regression.equation, regression.context.prior.earliest
    columns = [k for k in _columns(regression) if k == equation.target or (k, equation.target) not in late]
    if len(columns) < 2:
        return []
    pull = regression.pull()
    values = torch.stack([factor_of(context, equation, column) for column in columns])
    scores = (values * pull @ values.T).square() / (values.square() * pull.square() @ values.square().T + 1e-300)
    best = scores.triu(1).flatten().topk(min(_PRODUCTS, math.comb(len(columns), 2))).indices.tolist()
    pairs = (divmod(place, len(columns)) for place in best)
    return [Part(Kind.PRODUCT, columns[first], columns[second]) for first, second in pairs if first < second]


def _log_shares(regression: Regression, column: int, delays: Tensor) -> Tensor:
    """Of the prior, in one node about each delay. Under one sample, a factor counts as present."""
    pair, gap = (column, regression.equation.target), regression.equation.dynamics.gap
    shares = regression.context.prior.shares(pair, delays[:, None] + delays.new_tensor([-0.5, 0.5]))[:, 0]
    return (shares * (delays >= gap) * (column != pair[1])).log()


def likeliest_late_product(regression: Regression) -> Part | None:
    """With a delay in one factor or both; None if none stands out of the errors.

    Given its first factor, a product's correlations at all delays of the second are one Fourier transform. The first is
    the target itself, one of its links, or a series that is large whenever the errors are.
    """
    context, equation, columns = regression.context, regression.equation, _columns(regression)
    if len(columns) < 2:
        return None
    delays, pull = context.nodes.numbers[: context.nodes.longest + 1], regression.pull()
    values = torch.stack([factor_of(context, equation, column) for column in columns])
    log_shares = torch.stack([_log_shares(regression, column, delays) for column in columns])

    def correlated(signal: Tensor, others: Tensor) -> Tensor:
        spectra = torch.fft.rfft(others, context.length).conj() * torch.fft.rfft(signal, context.length)
        return torch.fft.irfft(spectra, context.length)[:, : len(delays)]

    sizes = normalize(values.square() - values.square().mean(1, True))
    heights, places = correlated(pull.square(), sizes).where(log_shares.isfinite(), -math.inf).max(1)
    large = ((columns[row], float(places[row])) for row in heights.topk(_BY_THEIR_SIZE).indices.tolist())
    linked = ((link.source, link.delay) for link in equation.links if link.source in {*columns} - {equation.target})
    best, found = -_UNDERSTATED, None
    for first, delay in [(equation.target, 0.0), *linked, *large]:
        own = float(_log_shares(regression, first, delays.new_tensor([delay])))
        if math.isinf(own) and first != equation.target and (first, equation.target) in context.prior.earliest:
            continue
        delay, own = (delay, own) if math.isfinite(own) else (0.0, 0.0)
        weighted, shares = pull * factor_of(context, equation, first, delay), log_shares.clone()
        if delay:  # the second may then be present
            shares[:, 0] = shares.new_tensor(
                [(k, equation.target) not in context.prior.earliest for k in columns]
            ).log()
            shares[columns.index(equation.target), 0] = 0
        shares[columns.index(first)] = -math.inf
        variances = correlated(weighted.square(), values.square()).clamp_min(1e-300) * equation.misfit
        score, place = (correlated(weighted, values).square() / variances / 2 + shares + own).flatten().max(0)
        row, second = divmod(int(place), len(delays))
        part = Part(Kind.PRODUCT, first, columns[row], (Late(delay), Late(float(second))))
        if (odds := float(score) + log_odds_of(context, part)) > best:
            best, found = odds, part
    return found and at_its_best_delays(regression, found)


def _log_factors(regression: Regression, known: Tensor, signals: Tensor) -> Tensor:
    """Of each of the `signals`, as a product's, beside the `known` white columns."""
    columns = torch.cat([regression.white_parts(signals * regression.unit / 2), regression.white[-1:]])
    taken = torch.linalg.solve_triangular(cholesky(known @ known.T), known @ columns.T, upper=False)
    gram = columns @ columns.T - taken.T @ taken
    own = 1 + gram.diagonal()[:-1]
    explained = (gram[-1, :-1].square() / own / gram[-1, -1]).clamp(0, 1 - 1e-12)
    return -own.log() / 2 - regression.count / 2 * (-explained).log1p()


def at_its_best_delays(regression: Regression, part: Part) -> Part:
    """Each delay in turn gets the mean and the sd of its posterior, with the poles free to follow."""
    context, equation, late = regression.context, regression.equation, list(part.late)
    known = torch.cat([regression.white[:-1][~regression.columns_of(part)], regression.tangents])
    offsets = torch.linspace(-1.5 * _REACH, 1.5 * _REACH, _OFFSETS, dtype=known.dtype, device=known.device).sinh()
    offsets = offsets * _REACH * equation.dynamics.gap / offsets[-1]
    for place in [k for k in (0, 1, 0, 1) if late[k].delay]:
        (column, other), delays = part.factors[:: 1 - 2 * place], late[place].delay + offsets
        delays = delays.round().unique() if equation.dynamics.in_steps else delays
        signals = factor_of(context, equation, column, delays) * factor_of(
            context, equation, other, late[1 - place].delay
        )
        log_priors = _log_shares(regression, column, delays) + torch.gradient(delays)[0].log()
        factors = _log_factors(regression, known, signals)
        chances, best = (factors + log_priors).softmax(0), int(factors.where(log_priors.isfinite(), -math.inf).argmax())
        mean = delays[best] if equation.dynamics.in_steps else chances @ delays
        log_share = (factors + log_priors).logsumexp(0) - factors[best]
        late[place] = Late(*torch.stack([mean, (chances @ (delays - mean).square()).sqrt(), log_share]).tolist())
    return part._replace(late=(late[0], late[1]))
