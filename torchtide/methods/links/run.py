"""The links among several series: each series is scored alone, given its sources."""

import statistics
from dataclasses import replace

from torch import Generator

from torchtide.config import Settings
from torchtide.data.records import Dataset
from torchtide.engine.outcome import Monitor, Outcome
from torchtide.errors import MAX_DELAYS
from torchtide.methods.links import fit
from torchtide.methods.links.outcome import outcome_of
from torchtide.methods.links.rules import Rules

_NEARLY_EXACT, _MOSTLY_FORCED = 0.1, 0.3  # the forcing's share of the squared rate of change
_FEW = 3  # series, of which one that is little forced may follow the others exactly
_NEEDED = 0.15  # nats for each measurement that many delays must gain: on a smooth orbit a few come by chance
_CELLS = 30_000_000  # of the draws' weights and last nodes
_TERMS_OF_A_SERIES = 6  # about so many, its improbable links included


class Links:
    """The most probable links, and draws of all links about them."""

    def __init__(self, data: Dataset, settings: Settings, rules: Rules, monitor: Monitor) -> None:
        self.data, self.settings = data, settings
        monitor.stage("searching for links")
        best = fit.searched(context := fit.context_of(data, settings, rules), settings, monitor)
        if settings.max_delays is not None and rules.free_delays:
            best = fit.searched(fit.context_of(data, settings, self._with_few_delays(best, rules)), settings, monitor)
        states = len(data.states) + sum(found.equation.noise.order - 1 for found in best.found)
        most = _CELLS // (states * (_TERMS_OF_A_SERIES * len(data.states) + context.series.longest))
        self._best = best
        self._targets = fit.sampled(best, settings, min(settings.draws, max(most // 20, 1) * 20), monitor)

    def _with_few_delays(self, best: fit.Searched, rules: Rules) -> Rules:
        """Only as many links as `max_delays` may have one: those with the longest."""
        late = sorted(
            (
                (link.position, (link.source, found.equation.target))
                for found in best.found
                for link in found.equation.links
            ),
            reverse=True,
        )
        pairs = {(source, target) for source in range(len(self.data.columns)) for target in range(len(best.found))}
        return replace(rules, prompt=rules.prompt | pairs - {pair for _, pair in late[: self.settings.max_delays]})

    @property
    def log_evidence(self) -> float:
        """The log density of the measurements, in their own units."""
        return self._best.log_evidence

    def leaves_room_for_joint_equations(self) -> bool:
        """Whether series are so free of forcing, or so far from a sum of links, that a joint path may do better."""
        best, shares = self._best, [target.unexplained for target in self._targets]
        if len(shares) <= _FEW and min(shares) < _MOSTLY_FORCED:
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

    def outcome(self, rng: Generator, monitor: Monitor) -> Outcome:
        outcome = outcome_of(rng, self.data, self._best, self._targets, self.settings)
        monitor.stage("sampling", len(outcome.trace.weights))
        monitor.sampled(0, outcome.trace, outcome.model)
        return outcome
