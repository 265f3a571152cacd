"""The posterior as a mixture over equations and delay modes, weighted by their evidence."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Generator

from torchtide.methods.auto.chains import run_chains
from torchtide.methods.auto.linearised import Linearised, Structure
from torchtide.methods.auto.model import Model
from torchtide.methods.auto.propose import propose
from torchtide.methods.auto.refine import Fit, refine
from torchtide.methods.auto.search import Search
from torchtide.methods.auto.starts import same_delays
from torchtide.methods.outcome import Component, Monitor, Trace

_NEGLIGIBLE = 9.0  # nats behind the leader
_WORTH_A_FIT = 4.0
_REFITS = 5  # in each round
_MAX_FAMILIES = 8


@dataclass(frozen=True)
class Member:
    """One structure, described by a linearised model that has its delays and constants."""

    linear: Linearised
    structure: Structure
    log_weight: float

    def component(self, probability: float) -> Component:
        linear = self.linear
        mean, root = linear.posterior(self.structure)
        centres = linear.in_user_units(mean)
        shifted = linear.in_user_units(mean + root.T)
        weights, delays, constants = (
            torch.stack([centre, (moved - centre).square().sum(0).sqrt()], -1).tolist()
            for centre, moved in zip(centres, shifted, strict=True)
        )
        entries = linear.problem.by_length(linear.fit.model, (linear.candidates[c].entry for c in self.structure))
        return Component(
            probability,
            {(state, term): tuple(weights[state][term]) for state, term in entries.values()},
            tuple(map(tuple, delays)),
            dict(zip(linear.parameters.names, map(tuple, constants), strict=True)),
        )


def _same_family(search: Search, first: Model, second: Model) -> bool:
    """Whether one linearisation serves both."""
    alike = (first.lead == 0, first.coloured, first.constants.keys()) == (
        second.lead == 0,
        second.coloured,
        second.constants.keys(),
    )
    return alike and same_delays(search.problem, first.delays, second.delays)


def _handicaps(search: Search) -> dict[int, float]:
    """What each fit's evidence is owed for using less of the record than the leader.

    A longer delay with a free past leaves more of the record to the broad prior. On a periodic
    record that alone would make the shortest alias certain, so rivals are judged on the same rows.
    """
    leader, problem, owed = search.leader, search.problem, {}
    if not leader.model.lead or not leader.exact:
        return {}
    per_row = max(leader.log_evidence - search.idle_evidence, 0) / (
        problem.grid.size / len(problem.grid.counts) - leader.model.lead
    )
    at_lead: dict[int, float] = {}
    for fit in sorted(search.fits, key=lambda fit: -fit.log_evidence):
        extra = fit.model.lead - leader.model.lead
        if extra < 2 or fit.log_evidence + 1.5 * per_row * extra + _NEGLIGIBLE < leader.log_evidence:
            continue
        if not fit.settled:
            finished = refine(problem, fit.model, leader.log_evidence - 1.5 * per_row * extra)
            owed[id(fit)] = max(finished.log_evidence - fit.log_evidence, 0) if finished else 0.0
        if fit.model.lead not in at_lead and len(at_lead) < 6:
            shortened = refine(problem, replace(leader.model, lead=fit.model.lead))
            at_lead[fit.model.lead] = shortened.log_evidence if shortened else leader.log_evidence
        credit = leader.log_evidence - at_lead.get(fit.model.lead, leader.log_evidence)
        # Equal footing can make a tie, but the leader did explain more, so it is never overtaken.
        owed[id(fit)] = min(owed.get(id(fit), 0.0) + max(credit, 0), leader.log_evidence - fit.log_evidence - 0.1)
    return owed


class Mixture:
    def __init__(self, search: Search, rng: Generator, chains: int, sweeps: int, monitor: Monitor) -> None:
        self.search, self.rng, self.chains, self.sweeps, self.monitor = search, rng, chains, sweeps, monitor
        self._linear: dict[int, tuple[Fit, Linearised]] = {}
        self._predicted: dict[int, dict[Structure, float]] = {}

    def linearised(self, fit: Fit) -> Linearised:
        if id(fit) not in self._linear:
            self._linear[id(fit)] = fit, Linearised(self.search.problem, fit)
        return self._linear[id(fit)][1]

    def sample(self, linear: Linearised, known: dict[Structure, float], monitor: Monitor, sweeps: int) -> Trace:
        """Add what the sampler visits to `known`."""
        starts = [s for s in known if linear.is_faithful(s)][: self.chains] or [linear.anchor]
        visited, trace = run_chains(self.rng, linear, starts, self.chains, sweeps, monitor)
        fresh = sorted(s for s in visited - known.keys() if linear.is_faithful(s))
        if fresh:
            known.update(zip(fresh, linear.log_evidences(fresh), strict=True))
        return trace

    def _families(self, owed: dict[int, float]) -> list[list[Fit]]:
        families: list[list[Fit]] = []
        for fit in sorted(self.search.fits, key=lambda fit: -fit.log_evidence - owed.get(id(fit), 0.0)):
            family = next((f for f in families if _same_family(self.search, f[0].model, fit.model)), None)
            if family is not None:
                family.append(fit)
            elif fit.log_evidence + owed.get(id(fit), 0.0) > self.search.leader.log_evidence - _NEGLIGIBLE:
                families.append([fit])
        return families[:_MAX_FAMILIES]

    def _refit_leading(self, families: list[list[Fit]]) -> None:
        search, wishes = self.search, []
        for anchor, *_ in families:
            linear = self.linearised(anchor)
            if id(anchor) not in self._predicted:
                self._predicted[id(anchor)] = propose(linear)
            wishes += [(value, linear, s) for s, value in self._predicted[id(anchor)].items() if s != linear.anchor]
        for value, linear, structure in sorted(wishes, key=lambda wish: -wish[0])[:_REFITS]:
            if value > search.leader.log_evidence - _WORTH_A_FIT:
                search.fit(search.moved(linear, structure), value if linear.fit.exact else -math.inf)

    def build(self) -> tuple[list[list[Member]], Trace]:
        """Families of members, the leader's first, and the trace of the sampler on it."""
        search = self.search
        for _ in range(4):
            leader = search.leader
            self._refit_leading(self._families({}))
            if search.leader is leader:
                self.monitor.stage("sampling", self.sweeps)
                trace = self.sample(self.linearised(leader), self._predicted[id(leader)], self.monitor, self.sweeps)
                self._refit_leading([[leader]])
                if search.leader is leader:
                    break
            search.climb(search.leader)
        else:
            self._predicted[id(search.leader)] = propose(self.linearised(search.leader))
            trace = self.sample(
                self.linearised(search.leader), self._predicted[id(search.leader)], self.monitor, self.sweeps
            )
        owed = _handicaps(search)
        return [self._members(family, owed.get(id(family[0]), 0.0)) for family in self._families(owed)], trace

    def _members(self, family: list[Fit], owed: float) -> list[Member]:
        anchor, search = family[0], self.search
        linear = self.linearised(anchor)
        if id(anchor) not in self._predicted:
            self._predicted[id(anchor)] = propose(linear)
        owed -= math.log(2) * bool(anchor.model.delays)  # each kind of past has half of the prior
        floor = search.leader.log_evidence - _NEGLIGIBLE - owed
        members = [
            Member(self.linearised(fit), self.linearised(fit).anchor, fit.log_evidence + owed)
            for fit in family
            if fit is anchor or fit.log_evidence > floor
        ]
        fitted = {frozenset(search.problem.by_length(fit.model).values()) for fit in family}
        for structure, value in self._predicted[id(anchor)].items():
            entries = search.problem.by_length(anchor.model, (linear.candidates[c].entry for c in structure))
            if (
                linear.is_faithful(structure)
                and frozenset(entries.values()) not in fitted
                and value > floor - 8
                and linear.is_near(structure)
            ):
                # A structure that was not fitted cannot lead, and the further it is, the less its prediction holds.
                distance = len(set(structure) ^ set(linear.anchor)) / 2
                members.append(Member(linear, structure, min(value, anchor.log_evidence - distance) + owed))
        return members
