"""An equation with given links: its best parts, its evidence, and how much its rows really tell."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.engine.linear.batch import Posed
from torchtide.engine.linear.climb import DELAY_SD, MOST_STEPS, climbed
from torchtide.engine.linear.conditional import cholesky
from torchtide.engine.linear.equation import Context, Equation, Kind, Link, Part
from torchtide.engine.linear.parts import log_odds_of, parts_for, signals_of
from torchtide.engine.linear.priors import SHAPE_LOG_SHARES, SURELY
from torchtide.engine.linear.products import at_its_best_delays, likely_products
from torchtide.engine.linear.regression import Regression

_STRETCHES, _BY_CHANCE = 12, 2.5  # over which a weight's scatter is judged; and sds of it that chance may give


def _log_prior(context: Context, equation: Equation) -> float:
    """Of its structure. A free delay has the mass of the widest peak, which its curvature then narrows."""
    prior, target, like = context.prior, equation.target, equation.parameters
    total = equation.dynamics.log_prior + sum(log_odds_of(context, part) for part in equation.parts)
    total -= SURELY * sum(last == target for _, last in prior.required)
    if any(prior.counts(link.source, target) for link in equation.links):
        total += math.log(1 - prior.copies if equation.dynamics.order else prior.copies)
    for others, link in enumerate(sorted(equation.links, key=lambda link: not prior.counts(link.source, target))):
        share = float(prior.shares((link.source, target), link.delay + like.new_tensor([-0.5, 0.5])))
        if Posed(context, equation).is_free(link):
            share *= math.sqrt(2 * math.pi) * DELAY_SD * equation.dynamics.gap
        else:
            share = dict(prior.fixed_delays((link.source, target))).get(link.delay, share)
        total += math.log(min(share, 1.0) + 1e-300) + SHAPE_LOG_SHARES[link.shape] * prior.curves
        total += prior.log_odds(link.source, target, others)
    return total


def _with_and_without(regression: Regression, parts: Sequence[Part]) -> tuple[Tensor, Tensor, Tensor]:
    """A Gram matrix of the equation and these parts; which columns each part has; and which the equation has."""
    context, equation = regression.context, regression.equation
    signals = [signals_of(context, equation, part) for part in parts]
    rest = regression.white[:-1][~regression.columns_of(*parts)]
    columns = [regression.white_parts(torch.cat(signals) * regression.unit), rest, regression.white[-1:]]
    owner = torch.repeat_interleave(rest.new_tensor([*map(len, signals), len(rest)]).long())
    included = owner.new_tensor([*(part in equation.parts for part in parts), True]).bool()[owner]
    white = torch.cat(columns)
    return white @ white.T, owner == torch.arange(len(parts), device=owner.device)[:, None], included


def log_evidences(gram: Tensor, included: Tensor, count: float) -> Tensor:
    """Of sets of columns, (..., columns), but for a constant."""
    root = cholesky(gram[:-1, :-1] * included[..., None] * included[..., None, :])
    fitted = torch.linalg.solve_triangular(root, (gram[-1, :-1] * included)[..., None], upper=False)
    left = (gram[-1, -1] - fitted.square().sum((-2, -1))).clamp_min(1e-12 * gram[-1, -1])
    return -root.diagonal(dim1=-2, dim2=-1).log().sum(-1) - count / 2 * left.log()


def log_factors_of(regression: Regression, parts: Sequence[Part]) -> Tensor:
    """(parts,): the log Bayes factor of each, given the rest of the equation."""
    gram, blocks, included = _with_and_without(regression, parts)
    having, lacking = log_evidences(gram, torch.stack([included | blocks, included & ~blocks]), regression.count)
    return having - lacking


def lost_to_other_shapes(regression: Regression) -> dict[int, float]:
    """By source: the nats of its link's Bayes factor that go, if stronger links may have responses of other shapes.

    Where a wave spreads between two gauges, a link from the gauge above both would make up for that.
    """
    equation, lost = regression.equation, {}
    links = [link for link in equation.links if regression.context.prior.counts(link.source, equation.target)]
    if len(links) < 2:
        return {}
    known = torch.cat([regression.white[:-1], regression.tangents, regression.earlier_errors()])

    def log_factor(link: Link, shapes: Sequence[Tensor] = ()) -> float:
        """The other `shapes` are as likely as not."""
        white = torch.cat([known, *shapes, regression.white[-1:]])
        plain = torch.arange(len(white) - 1, device=white.device) < len(known)
        rest = ~pad(regression.columns_of(link), (0, len(white) - len(regression.white)))
        included = torch.stack([plain, torch.ones_like(plain), plain & rest, rest])
        having, lacking = log_evidences(white @ white.T, included, float(regression.counts([link.source]))).chunk(2)
        return float(having.logsumexp(0) - lacking.logsumexp(0))

    factors, column_of = {link: log_factor(link) for link in links}, regression.context.prior.column_of
    ranked = sorted(links, key=factors.__getitem__, reverse=True)
    shapes = {link: regression.other_shapes(link) for link in ranked[:-1]}
    for place, link in enumerate(ranked):
        # A column and its difference from the target are one source, which cannot stand in for itself.
        if stronger := [shapes[k] for k in ranked[:place] if column_of(k.source) != column_of(link.source)]:
            lost[link.source] = max(factors[link] - log_factor(link, stronger), 0.0)
    return lost


def _best_parts(regression: Regression) -> tuple[Part, ...]:
    """Each is put in or left out, the most useful change first."""
    context, equation = regression.context, regression.equation
    products = [part for part in equation.parts if part.kind == Kind.PRODUCT] + likely_products(regression)
    if not (offered := [*parts_for(context, equation), *dict.fromkeys(products)]):
        return ()
    gram, blocks, included = _with_and_without(regression, offered)
    odds = gram.new_tensor([log_odds_of(context, part) for part in offered])
    for _ in range(2 * len(offered)):
        values = log_evidences(gram, torch.cat([included ^ blocks, included[None]]), regression.count)
        gain, best = (values[:-1] - values[-1] + odds.where(~(included & blocks).any(1), -odds)).max(0)
        if not gain > 0:
            break
        included = included ^ blocks[best]
    return tuple(part for part, flag in zip(offered, (included & blocks).any(1).tolist(), strict=True) if flag)


def _moved(regression: Regression, part: Part) -> Part:
    """A product stays as it is unless one of its delays would move by its sd."""
    moved = at_its_best_delays(regression, part) if part.is_late else part
    pairs = zip(part.late, moved.late, strict=True)
    return moved if any(abs(new.delay - old.delay) > new.sd for old, new in pairs) else part


def _dispersion(regression: Regression, weights: Tensor) -> float:
    """The sandwich variance of the weights over the plain one, as far as chance does not explain it.

    Where a few bursts carry the evidence, or an equation is only roughly right, the rows tell less than their number.
    """
    factors = weights / regression.equation.weights
    columns = torch.cat([regression.white[:-1], regression.tangents]) * factors
    errors = regression.errors(regression.white) * factors
    standard = torch.linalg.solve_triangular(cholesky(columns @ columns.T), columns, upper=False)
    scores = torch.stack([part.sum(1) for part in (standard * errors).tensor_split(_STRETCHES, 1)])
    expected = standard.square().sum() * errors.square().mean()
    ratio = float((scores - scores.mean(0)).square().sum() / expected.clamp_min(1e-300)) * _STRETCHES / (_STRETCHES - 1)
    return max(ratio / (1 + _BY_CHANCE * math.sqrt(2 / (_STRETCHES - 1) / len(columns))), 1.0)


def _beside_drivers(regression: Regression) -> tuple[Tensor, float]:
    """Even weights for the rows; and the variance of the errors with the drivers left in, over that without them.

    How a series answers a driver is known only roughly, and other series that it moves would make up for that. So a
    link must stand out of all that is unforeseen in the series, and not merely out of the calm between its bursts.
    """
    whole, left = (
        float((regression.errors(regression.innovations, without).square() * regression.filter.precisions[0]).mean())
        for without in (regression.driver_columns, None)
    )
    return torch.full_like(regression.weights, left**-0.5), max(whole / left, 1.0)


def _climbed(context: Context, equation: Equation, steps: int) -> Regression:
    regression = climbed(context, equation, steps)
    equation = regression.equation
    weights, misfit = _beside_drivers(regression) if regression.driver_columns.any() else (equation.weights, 1.0)
    evidence, dispersion = equation.log_evidence + _log_prior(context, equation), _dispersion(regression, weights)
    return regression.reweighted(
        replace(equation, log_evidence=evidence, weights=weights, misfit=misfit, dispersion=dispersion)
    )


def refitted(context: Context, equation: Equation, steps: int = MOST_STEPS) -> Regression:
    """With the parameters, the parts and the weights of the rows that suit its links."""
    allowed = parts_for(context, equation)
    kept = tuple(part for part in equation.parts if part in allowed or part.kind == Kind.PRODUCT)
    regression = _climbed(context, replace(equation, parts=kept), steps)
    for _ in range(2):
        parts = tuple(_moved(regression, part) for part in _best_parts(regression))
        if {*parts} == {*regression.equation.parts}:
            break
        regression = _climbed(context, replace(regression.equation, parts=parts), steps)
    return regression
