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
from torchtide.engine.linear.regression import regression_of
from torchtide.engine.linear.series import Series
from torchtide.methods.links.network import Network

_SPLITS = 5  # of the link's delay, into the way to the series and the way from it


def _is_measured(series: Series, places: Tensor, reach: float) -> Tensor:
    """Whether a true measurement is within `reach` of each place. A value that it rests at may be a limit."""
    is_true = series.is_true
    if series.has_ties:
        is_true = is_true & (series.measured != series.measured[series.rows].mode().values)
    own = series.nodes.places[is_true]
    return torch.searchsorted(own, places + reach, right=True) > torch.searchsorted(own, places - reach)


def share_of_a_route(network: Network, target: int, link: Link, middle: int, lags: tuple[float, float]) -> float:
    """Of this link's probability, if the `middle` series follows the link's source within these `lags`.

    The link and the route are equally likely before the data. The sampler has weighed what was measured of the series,
    so only what the route gains from the rest counts.
    """
    context, series, nodes = network.context, network.equations[target].series, network.context.nodes.numbers
    firsts = torch.linspace(*lags, _SPLITS, dtype=nodes.dtype, device=nodes.device).clamp_max(link.delay)
    reach = max(series.gap, context.series[middle].window) / 2

    is_inside = context.nodes.inside[(later := nodes + firsts[:, None]).round().long().clamp_max(len(nodes) - 1)]
    if not (is_unseen := is_inside & ~_is_measured(context.series[middle], later, reach)).any():
        return 0.0
    regression = regression_of(context, network.equations[target])

    def white(source: int, signals: Tensor, delays: Tensor) -> Tensor:
        """(splits, signals, rows), of `signals` that are (splits, signals, nodes)."""
        responses = series.averaged(regression.respond(signals, [source] * _SPLITS))
        return regression.white_links([source] * _SPLITS, responses, delays[:, None])[:, 0]

    path, sd = regression.features(middle)[0], regression.sds(middle)[0]
    seen = torch.stack([path, sd.expand_as(path)]) * _is_measured(context.series[middle], nodes, reach)
    unseen = regression.features(link.source)[: SHAPES[link.shape]] * is_unseen[:, None]
    parts = (
        white(middle, seen.expand(_SPLITS, -1, -1), link.delay - firsts),
        white(link.source, unseen, 0 * firsts + link.delay),
    )
    known = torch.cat([regression.white[:-1], regression.tangents, regression.earlier_errors()])
    whites = [torch.cat([known, *route, regression.white[-1:]]) for route in zip(*parts, strict=True)]
    rest = ~pad(regression.columns_of(link), (0, len(whites[0]) - len(regression.white)))
    measured = torch.arange(len(rest), device=rest.device) < len(known) + len(seen)
    included = torch.stack([torch.ones_like(rest), rest, measured, measured & rest])
    evidences = [log_evidences(one @ one.T, included, float(regression.counts([link.source]))) for one in whites]
    whole, as_measured = torch.stack(evidences).logsumexp(0).view(2, 2).softmax(1)[:, 1].tolist()
    return max(whole - as_measured, 0.0)
