"""Whether a link may pass through a series that its source drives too.

Where that series was not measured, all that is known of it is what the source makes of it. There a link from the source
and a link from the series are the same, so only the times about its measurements tell them apart.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtide.engine.linear.equation import Link
from torchtide.engine.linear.priors import SHAPES
from torchtide.engine.linear.refit import log_evidences
from torchtide.engine.linear.regression import Regression
from torchtide.engine.linear.series import Series

_SPLITS = 5  # of the link's delay, into the way to the series and the way from it


def _is_measured(series: Series, places: Tensor, reach: float) -> Tensor:
    """Whether a true measurement is within `reach` of each place. A value that it rests at may be a limit."""
    is_true = series.values != series.values.mode().values if series.has_ties else series.values.isfinite()
    own = series.places[is_true if series.looseness is None else is_true & series.looseness[series.rows].isnan()]
    return torch.searchsorted(own, places + reach) > torch.searchsorted(own, places - reach)


def log_factor_beside_a_route(regression: Regression, link: Link, middle: int, lags: tuple[float, float]) -> float:
    """For this link, given a route through the `middle` series, which follows the link's source within these `lags`."""
    context, series, nodes = regression.context, regression.equation.series, regression.context.nodes.numbers
    firsts = torch.linspace(*lags, _SPLITS, dtype=nodes.dtype, device=nodes.device).clamp_max(link.delay)
    reach = max(series.gap, context.series[middle].window) / 2

    def white(source: int, signals: Tensor, delays: Tensor) -> Tensor:
        """(splits, signals, rows), of `signals` that are (splits, signals, nodes)."""
        responses = series.averaged(regression.respond(signals, [source] * _SPLITS))
        return regression.white_links([source] * _SPLITS, responses, delays[:, None])[:, 0]

    path, sd = regression.features(middle)[0], regression.sds(middle)[0]
    seen = torch.stack([path, sd.expand_as(path)]) * _is_measured(context.series[middle], nodes, reach)
    is_unseen = ~_is_measured(context.series[middle], nodes + firsts[:, None], reach)
    unseen = regression.features(link.source)[: SHAPES[link.shape]] * is_unseen[:, None]
    parts = (
        white(middle, seen.expand(_SPLITS, -1, -1), link.delay - firsts),
        white(link.source, unseen, 0 * firsts + link.delay),
    )
    known = torch.cat([regression.white[:-1], regression.tangents, regression.earlier_errors()])
    whites = [torch.cat([known, *route, regression.white[-1:]]) for route in zip(*parts, strict=True)]
    rest = ~pad(regression.columns_of(link), (0, len(whites[0]) - len(regression.white)))
    included, count = torch.stack([torch.ones_like(rest), rest]), float(regression.counts([link.source]))
    having, lacking = torch.stack([log_evidences(one @ one.T, included, count) for one in whites]).logsumexp(0)
    return float(having - lacking)
