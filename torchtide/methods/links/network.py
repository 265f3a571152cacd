"""The equations of all targets as one model, and the work of finding them, which processes may share."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

from scipy.special import betaln, expit

from torchtide.engine.linear.batch import BATCH_NODES
from torchtide.engine.linear.drivers import SIDE_BY_SIDE
from torchtide.engine.linear.equation import Context, Equation
from torchtide.engine.linear.loops import Loop, log_jacobian_of, with_directions
from torchtide.engine.linear.priors import LinkPrior
from torchtide.engine.linear.search import OPEN, Found
from torchtide.engine.outcome import Monitor
from torchtide.lockstep import in_lockstep
from torchtide.processes import shared_out

_Job = TypeVar("_Job")
_Result = TypeVar("_Result")
_PRIOR_LINKS = 5  # that the prior shares of links at once and of copies are worth


@dataclass(frozen=True)
class Network:
    context: Context
    found: list[Found]
    loops: Sequence[Loop]
    log_evidence: float  # of the measurements in their own units
    log_odds_of_lines: Mapping[float, float] = field(default_factory=dict)
    rival: "Network | None" = None  # with other drivers, or another reading of an input, if the data leave that open

    @staticmethod
    def of(context: Context, found: Sequence[Found]) -> "Network":
        """With each loop settled."""
        found, loops = with_directions(context, found)
        return Network(context, found, loops, joint_log_evidence(context, [one.equation for one in found]))

    def or_else(self, other: "Network") -> "Network":
        """The better of the two, with the next best of all as its rival if that is close."""
        every = filter(None, (self, other, self.rival))
        best, rival, *_ = sorted(every, key=lambda network: -network.log_evidence)
        return replace(best, rival=rival if rival.log_evidence > best.log_evidence - OPEN else None)

    @property
    def equations(self) -> list[Equation]:
        return [one.equation for one in self.found]

    @property
    def share_of_rival(self) -> float:
        return float(expit(self.rival.log_evidence - self.log_evidence)) if self.rival else 0.0

    @property
    def in_steps(self) -> bool:
        return self.found[0].equation.dynamics.in_steps

    @property
    def driven_groups(self) -> list[list[int]]:
        """For each unmeasured driver, the targets that it moves. A group within another is not named again."""
        groups = dict[int, set[int]]()
        for equation in self.equations:
            for link in (link for link in equation.links if self.context.prior.is_driver(link.source)):
                groups.setdefault(link.source, set()).add(equation.target)
        distinct = {frozenset(group) for group in groups.values() if len(group) > 1}
        return sorted(sorted(group) for group in distinct if not any(group < other for other in distinct))


def joint_log_evidence(context: Context, equations: Sequence[Equation]) -> float:
    total = sum(equation.log_evidence + equation.series.log_constant for equation in equations)
    return total + log_jacobian_of(context, equations)


def log_factor_of_a_share(expected: float, hits: int, misses: int) -> float:
    """The Bayes factor of a share that is beta distributed about the `expected` one, over exactly that share."""
    first, second = _PRIOR_LINKS * expected, _PRIOR_LINKS * (1 - expected)
    fixed = hits * math.log(expected) + misses * math.log1p(-expected)
    return float(betaln(first + hits, second + misses) - betaln(first, second)) - fixed


def with_learned_prior(context: Context, found: Sequence[Found]) -> Context:
    """With the shares of links at once and of copies that these equations show, and with which those copies are."""
    prior, linked = context.prior, [one.equation for one in found if one.has_links(context)]
    prompt = [k.delay < one.dynamics.gap / 2 for one in linked for k in one.links if prior.counts(k.source, one.target)]
    copies = [not one.dynamics.order for one in linked]

    def share(expected: float, flags: list[bool]) -> float:
        return (_PRIOR_LINKS * expected + sum(flags)) / (_PRIOR_LINKS + len(flags))

    late = [(one, k) for one in linked for k in one.links if k.delay > one.dynamics.gap]
    echoes = {(one.target, link.source) for one, link in late if not one.dynamics.order}
    prior = replace(
        prior, at_once=share(LinkPrior.at_once, prompt), copies=share(LinkPrior.copies, copies), echoes=echoes
    )
    return replace(context, prior=prior)


@dataclass(frozen=True)
class Workers:
    distributed: bool
    monitor: Monitor

    def each(self, work: Callable[[_Job], _Result], jobs: Sequence[_Job], context: Context) -> list[_Result]:
        """The jobs of a group run side by side, so that their fits form one batch. Long series fill one alone."""
        size = min(max(BATCH_NODES // len(context.nodes), 1), SIDE_BY_SIDE)
        groups = [[partial(work, job) for job in jobs[first : first + size]] for first in range(0, len(jobs), size)]
        return [result for group in shared_out(in_lockstep, groups, self.distributed) for result in group]

    def search(self, context: Context, work: Callable[[Context, _Job], Found], jobs: Sequence[_Job]) -> list[Found]:
        def told(job: _Job) -> Found:
            found = work(context, job)
            self.monitor.fitted(found.log_evidence, [], len(found.equation.links))
            return found

        return self.each(told, jobs, context)
