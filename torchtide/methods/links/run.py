"""The links among several series: each series is scored alone, given its sources."""

import statistics
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

from torch import Generator

from torchtide.config import Settings
from torchtide.data.records import Dataset
from torchtide.engine.linear.draws import TargetDraws
from torchtide.engine.linear.equation import Kind
from torchtide.engine.outcome import Monitor, Outcome
from torchtide.errors import MAX_DELAYS
from torchtide.methods.checks import Checks
from torchtide.methods.links import fit
from torchtide.methods.links.columns import context_of
from torchtide.methods.links.network import Network
from torchtide.methods.links.outcome import outcome_of
from torchtide.methods.links.rules import Rules
from torchtide.methods.links.sampling import sampled
from torchtide.methods.links.table import Way, runners_up, table_of, ways_of, weighted

_NEARLY_EXACT, _MOSTLY_FORCED = 0.1, 0.3  # the forcing's share of the squared rate of change
_FEW = 3  # series, of which one that is little forced may follow the others exactly
_NEEDED = 0.15  # nats for each measurement that many delays must gain: on a smooth orbit a few come by chance
_FOR_PRODUCTS = 30_000  # rows times squared states
_CELLS = 30_000_000  # of the draws' weights and last nodes
_TERMS_OF_A_SERIES = 6  # about so many, its improbable links included


class Links:
    """The most probable links, and draws of all links about them."""

    def __init__(
        self, data: Dataset, settings: Settings, rules: Rules, monitor: Monitor, starts: Mapping[str, Any]
    ) -> None:
        self.data, self.settings, self._checks = data, settings, Checks()
        self._searched_rows = starts.get("searched_rows", data.row_count)
        monitor.stage("searching for links")
        best = fit.searched(context := context_of(data, settings, rules), settings, monitor, starts)
        if settings.max_delays is not None and rules.free_delays:
            best = fit.searched(context_of(data, settings, self._with_few_delays(best, rules)), settings, monitor, {})
        states = len(data.states) + sum(found.equation.dynamics.order == 2 for found in best.found)
        most = _CELLS // (states * (_TERMS_OF_A_SERIES * len(data.states) + context.nodes.longest))
        self._best, self._draws = best, min(settings.draws, max(most // 20, 1) * 20)
        self._monitor = monitor

    @cached_property
    def _own_sample(self) -> tuple[list[TargetDraws], list[Way]]:
        return self._sampled(self._best, self._monitor)

    @property
    def _targets(self) -> list[TargetDraws]:
        return self._own_sample[0]

    def _sampled(self, network: Network, monitor: Monitor) -> tuple[list[TargetDraws], list[Way]]:
        targets = sampled(network, network.found + runners_up(network), self.settings, self._draws, monitor)
        return targets[: len(network.found)], ways_of(network, targets, self._checks)

    def _with_few_delays(self, best: Network, rules: Rules) -> Rules:
        """Only as many links as `max_delays` may have one: those with the longest."""
        late = sorted(
            (
                (link.delay, (best.context.prior.column_of(link.source), found.equation.target))
                for found in best.found
                for link in found.equation.links
                if not best.context.prior.is_driver(link.source)
            ),
            reverse=True,
        )
        pairs = {(source, target) for source in range(best.context.prior.columns) for target in range(len(best.found))}
        return replace(rules, prompt=rules.prompt | pairs - {pair for _, pair in late[: self.settings.max_delays]})

    @property
    def log_evidence(self) -> float:
        """The log density of the measurements, in their own units."""
        return self._best.log_evidence

    @property
    def have_a_late_copy(self) -> bool:
        """Whether some series may follow a source after a delay, with no lag of its own."""
        equations = (found.equation for found in (*self._best.found, *runners_up(self._best)))
        return any(
            link.delay >= one.dynamics.gap / 2 for one in equations if not one.dynamics.order for link in one.links
        )

    def leaves_room_for_joint_equations(self) -> bool:
        """Whether series are so free of forcing, or so far from a sum of links, that a joint path may do better."""
        # A copy has no rate for forcing to be a share of, and no joint equation stands for it.
        best, shares = (
            self._best,
            [k.disturbance.unexplained if k.equation.dynamics.order else 1.0 for k in self._targets],
        )
        if len(shares) <= _FEW and min(shares) < _MOSTLY_FORCED:
            return True
        if best.in_steps:
            return False
        lags = (
            link.delay * best.context.nodes.step / self.data.step
            for found in best.found
            for link in found.equation.links
        )
        delays = {round(lag / 2) for lag in lags if lag > 1}
        if statistics.median(shares) < _NEARLY_EXACT and (
            len(delays) <= MAX_DELAYS or fit.gain_from_delays(best) < _NEEDED
        ):
            return True
        # The links have products too, so those alone are worth only a search of moderate size.
        is_in_reach = self.data.row_count * len(shares) ** 2 < self.settings.effort * _FOR_PRODUCTS
        return is_in_reach and any(part.kind == Kind.PRODUCT for one in best.equations for part in one.parts)

    def outcome(self, rng: Generator, monitor: Monitor) -> Outcome:
        best, ways = self._best, weighted(self._own_sample[1], 1 - self._best.share_of_rival)
        if best.rival:
            ways += weighted(self._sampled(best.rival, monitor)[1], best.share_of_rival)
        links = table_of(ways, self.data.states + self.data.inputs, best.context.nodes.step)
        outcome = outcome_of(rng, self.data, best, self._targets, links, self.settings, self._checks)
        monitor.stage("sampling", len(outcome.trace.weights))
        monitor.sampled(0, outcome.trace, outcome.model)
        return replace(
            outcome, extras=outcome.extras | {"starts": {"searched_rows": self._searched_rows, **best.starts}}
        )
