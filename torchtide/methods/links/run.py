"""A default fit of several series: their links, unless equations that the series follow together have more evidence."""

import statistics
from collections.abc import Callable

from torch import Generator

from torchtide.config import Settings
from torchtide.data.records import Dataset
from torchtide.engine.network.draws import TargetDraws
from torchtide.engine.outcome import Monitor, Outcome
from torchtide.errors import MAX_DELAYS, MAX_STATES
from torchtide.methods.links import fit
from torchtide.methods.links.outcome import outcome_of
from torchtide.methods.links.rules import Rules, terms_only

_FEWEST_ROWS = 50  # with fewer, a series' forcing cannot be told from its noise one equation at a time
_PLANT_COLUMNS = 8  # with inputs and no more columns than this, a record is a plant's
_FEW, MOST_FOR_EQUATIONS = 3, 10  # series
_LONG = 300  # rows
_NEARLY_EXACT, _MOSTLY_FORCED = 0.1, 0.3  # the forcing's share of the squared rate of change
_NEEDED = 0.15  # nats for each measurement that many delays must gain: on a smooth orbit a few come by chance
_CELLS = 30_000_000  # of the draws' weights and last nodes
_TERMS_OF_A_SERIES = 6  # about so many, its improbable links included


def applies(data: Dataset, settings: Settings) -> bool:
    """Settings that speak of terms, or of delays that all series share, ask for equations."""
    of_equations = (settings.terms, settings.delays, settings.constants, settings.consider, settings.model)
    if any(of_equations) or terms_only(settings.require) or terms_only(settings.forbid):
        return False
    columns = len(data.states) + len(data.inputs)
    if settings.method != "auto" or settings.max_delays is not None or len(data.states) < 2:
        return False
    return columns > MAX_STATES or (data.row_count >= _FEWEST_ROWS and (not data.inputs or columns > _PLANT_COLUMNS))


def _may_follow_equations(best: fit.Searched, targets: list[TargetDraws], data: Dataset) -> bool:
    """The search for joint equations takes many times as long, so it runs where the links leave it a chance."""
    shares = [target.unexplained for target in targets]
    if len(targets) <= _FEW and (data.row_count < _LONG or min(shares) < _MOSTLY_FORCED):
        return True
    if best.found[0].equation.noise.in_steps:
        return False
    lags = (link.position - found.equation.integration for found in best.found for link in found.equation.links)
    delays = {round(lag / 2) for lag in lags if lag > 1}
    if statistics.median(shares) < _NEARLY_EXACT and (
        len(delays) <= MAX_DELAYS or fit.gain_from_delays(best) < _NEEDED
    ):
        return True
    return fit.products_matter(best)


def run(
    data: Dataset,
    settings: Settings,
    rules: Rules,
    equations: Callable[[], Outcome] | None,
    rng: Generator,
    monitor: Monitor,
) -> Outcome:
    """`equations` searches for joint ones, if they could keep the rules."""
    monitor.stage("searching for links")
    best = fit.searched(context := fit.context_of(data, settings, rules), settings, monitor)
    states = len(data.states) + sum(found.equation.noise.order - 1 for found in best.found)
    most = _CELLS // (states * (_TERMS_OF_A_SERIES * len(data.states) + context.series.longest))
    targets = fit.sampled(best, settings, min(settings.draws, max(most // 20, 1) * 20), monitor)
    if equations is not None and _may_follow_equations(best, targets, data):
        joint = equations()
        if joint.diagnostics["log_marginal"] > best.log_evidence:
            return joint
    outcome = outcome_of(rng, data, best, targets, settings)
    monitor.stage("sampling", len(outcome.trace.weights))
    monitor.sampled(0, outcome.trace, outcome.model)
    return outcome
