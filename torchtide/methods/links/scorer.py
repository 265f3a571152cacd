"""The scorer of networks of links. Given its sources, each series is scored alone."""

import math
from collections.abc import Callable, Hashable, Sequence, Set
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Generator

from torchtide.engine.linear.draws import TargetDraws, disturbance_of
from torchtide.engine.linear.equation import Context, Equation
from torchtide.engine.linear.regression import regression_of
from torchtide.engine.linear.search import Found
from torchtide.engine.outcome import Monitor, Outcome
from torchtide.engine.plant.fit import PlantFit
from torchtide.methods.auto.tuning import IN_REACH
from torchtide.methods.checks import Checks
from torchtide.methods.links.columns import Alone, context_of, fitted_alone, reading
from torchtide.methods.links.equations import KEPT
from torchtide.methods.links.fitted import FittedLinks
from torchtide.methods.links.fitted_plants import FittedPlants
from torchtide.methods.links.network import Network, Workers
from torchtide.methods.links.outcome import Fitted, outcome_of
from torchtide.methods.links.plants import Product, needs_links
from torchtide.methods.links.proposals import as_plain
from torchtide.methods.links.rules import Rules
from torchtide.methods.links.sampling import sampled
from torchtide.methods.links.table import Way, runners_up, table_of, ways_of, weighted
from torchtide.methods.links.unmeasured import network_of
from torchtide.methods.space import Space

_CELLS = 30_000_000  # of the draws' weights and last nodes
_TERMS_OF_A_SERIES = 6  # about so many, its improbable links included


class Targets(NamedTuple):
    """A batch with one job for each series, from which `work` finds its equation in this context."""

    context: Context
    work: Callable[[Context, Any], Found]
    jobs: Sequence[Any]


class LinkScorer:
    """It keeps the equations of its last batch, and the best network. Each move is made once, so none has a budget."""

    allowance = math.inf
    alone: list[Alone]  # each column, with no links
    start: Callable[[Context, Alone], Found]  # how a target's search starts from that
    context: Context
    found: list[Found]

    def __init__(self, space: Space, rules: Rules, monitor: Monitor) -> None:
        self.space, self.rules, self._monitor, self._checks = space, rules, monitor, Checks()
        self.workers, self.log_odds_of_lines = Workers(space.settings.distributed, monitor), dict[float, float]()
        self.best: Network | None = None
        self._product: Product | None = None  # if some targets may be plants
        self._log_gain = 0.0  # by that

    def score(self, batch: Targets, tolerance: float) -> None:
        self.context, self.found = batch.context, self.workers.search(*batch)

    def spent(self, parent: "LinkScorer") -> float:
        return 0.0

    def account(self, parent: "LinkScorer") -> Hashable:
        return self

    def fit_each_column_alone(self) -> Context:
        """Returns the context in which links read those paths."""
        self._monitor.stage("searching for links")
        context = context_of(self.space.data, settings := self.space.link_settings, self.rules)
        table = torch.stack([one.measured for one in context.series], 1)
        self.alone = self.workers.each(partial(fitted_alone, context, settings, table), range(table.shape[1]), context)
        pairs = zip(self.alone, context.series, strict=True)
        series = [one.best.series if one.equations else old for one, old in pairs]
        return reading(replace(context, series=series), [one.smooth for one in self.alone])

    def network(self) -> Network:
        """Of the last batch."""
        return network_of(self.context, self.found)

    def remember(self) -> None:
        """The last batch, as the start of a search on more samples."""
        self._starts = {
            "searched_rows": self.space.starts.get("searched_rows", self.space.data.row_count),
            "step": self.context.nodes.step,
            "links": [as_plain(self.context, one) for one in self.found],
        }

    @property
    def leader(self) -> Network:
        assert self.best
        return self.best

    @property
    def log_evidence(self) -> float:
        """The log density of the measurements, in their own units."""
        return self.best.log_evidence + self._log_gain if self.best else -math.inf

    @property
    def needs_links(self) -> bool:
        """Whether some series reads more than the inputs."""
        return any(needs_links(self.leader.context, equation) for equation in self.leader.equations)

    def take_plants(self, ranked: Sequence[Sequence[PlantFit]]) -> None:
        """Those of some targets, as rivals of their equations."""
        self._product = Product(self.leader, self.space.data, ranked) if ranked else None
        self._log_gain = self._product.log_mass if self._product else 0.0

    def allow_for_plants_of_all_outputs(self, evidence: float, log_share: float) -> None:
        """Those have this `evidence` by the prior of the product, and only a share of that among joint equations.

        The plants of a network get no more. If they have found what it has where no series reads another, that is
        left to them, so that its links do not win by a mere difference between two searches.
        """
        if self.best and (product := self._product):
            if (lead := self.best.log_evidence + product.log_mass_of_inputs_alone - evidence) < IN_REACH:
                product.leave_out_inputs_alone()
                log_share -= max(lead, 0.0)
            self._log_gain = max(product.log_mass + log_share, 0.0)

    @property
    def lengths(self) -> list[float]:
        links = (link for one in self.best.equations for link in one.links) if self.best else ()
        return sorted(link.delay * self.context.nodes.step for link in links if link.delay)

    @property
    def have_a_late_copy(self) -> bool:
        """Whether some series may follow a source after a delay, with no lag of its own."""
        equations = (found.equation for found in (*self.leader.found, *runners_up(self.leader)))
        return any(
            link.delay >= one.dynamics.gap / 2 for one in equations if not one.dynamics.order for link in one.links
        )

    @cached_property
    def unexplained(self) -> list[float]:
        """The forcing's share of each series' squared rate of change, once the leader is settled.

        A copy has no rate for forcing to be a share of, and no joint equation stands for it.
        """

        context = self.leader.context

        def share(equation: Equation) -> float:
            return disturbance_of(regression_of(context, equation)).unexplained if equation.dynamics.order else 1.0

        return self.workers.each(share, self.leader.equations, context)

    def _sampled(self, network: Network, spared: Set[int], monitor: Monitor) -> list[TargetDraws]:
        """Of all targets but the `spared`, and then of their runners-up."""
        best, settings, count = self.leader, self.space.link_settings, len(self.space.data.states)
        states = count + sum(one.dynamics.order == 2 for one in best.equations)
        most = _CELLS // (states * (_TERMS_OF_A_SERIES * count + best.context.nodes.longest))
        draws = min(settings.draws, max(most // 20, 1) * 20)
        found = [one for one in network.found + runners_up(network) if one.equation.target not in spared]
        return sampled(network, found, settings, draws, monitor)

    def outcome(self, rng: Generator, monitor: Monitor) -> Outcome:
        best, data = replace(self.leader, log_odds_of_lines=self.log_odds_of_lines), self.space.data
        chances = self._product.plants if self._product else {}
        shares = {target: sum(own.values()) for target, own in chances.items()}
        spared = {*[target for target, share in shares.items() if share > 1 - KEPT][: len(data.states) - 1]}
        each: list[list[tuple[float, Fitted]]] = [[] for _ in data.states]
        targets, of_plants = self._sampled(best, spared, self._monitor), list[Way]()
        for target, draws in ((draws.equation.target, draws) for draws in targets[: len(each) - len(spared)]):
            each[target].append((1 - shares.get(target, 0.0), FittedLinks(best.context, data, draws)))
        for target, share in shares.items():
            own = {fit: chance / share for fit, chance in chances[target].items()}
            each[target].append((share, plants := FittedPlants(best.context, data, own, rng)))
            of_plants += weighted(plants.ways, share)
        ways = weighted(ways_of(best, targets, shares, of_plants, self._checks), 1 - best.share_of_rival)
        if rival := best.rival:
            ways += weighted(
                ways_of(rival, self._sampled(rival, spared, monitor), shares, of_plants, self._checks),
                best.share_of_rival,
            )
        links = table_of(ways, data.states + data.inputs, best.context.nodes.step)
        best = replace(best, log_evidence=self.log_evidence)
        outcome = outcome_of(rng, data, best, each, links, self.space.link_settings, self._checks)
        monitor.stage("sampling", len(outcome.trace.weights))
        monitor.sampled(0, outcome.trace, outcome.model)
        return replace(outcome, extras=outcome.extras | {"starts": self._starts})
