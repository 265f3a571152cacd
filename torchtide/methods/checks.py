"""Every rule that changes a weight, an interval or the verdict after the evidence has been computed.

The evidence is right only if the true model is among those that were fitted, and if the record can tell them apart.
Each rule covers one way in which that fails. The result lists those that acted, under `checks`.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import torch
from torch import Generator, Tensor

from torchtide.data.records import Dataset
from torchtide.data.signals import Signal
from torchtide.data.spectrum import ar_roots
from torchtide.engine.outcome import DELAY, UNDECIDED, Z95, Bell, Component, Draws, Outcome
from torchtide.engine.path.bagging import bagged
from torchtide.engine.path.family import log_weight
from torchtide.engine.path.inputs import lateness_of
from torchtide.engine.path.linearised import Linearised
from torchtide.engine.path.problem import Problem
from torchtide.engine.path.refine import Fit, promised_evidence
from torchtide.methods.excitation import Shape
from torchtide.model.model import Model
from torchtide.posterior.result import Result
from torchtide.sampler import random
from torchtide.sampler.diagnostics import has_not_converged
from torchtide.terms import tree

PRIOR_OF_A_DELAY = 0.5  # what is left where the data say nothing
_NOTICEABLE = 0.01  # a change of a probability, or a relative one of a width, that is worth a sentence
_ROUGHLY_SURE, _UNDECIDED = 0.99, 0.8
_CLEAR_LEAD = 7.0  # in log evidence, where that is only an estimate
_Model = TypeVar("_Model")


def _evidence_after(fit: Fit, rows: int) -> float:
    """If no equation had to hold on the first `rows`. It is that of the linearised model, as a climb is slow there."""
    return promised_evidence(fit.problem, replace(fit.point, warm_up=rows, skip=rows))


def limit(result: Result, most: float) -> None:
    """No probability is left above this."""
    result.probability_of_delay = min(max(result.probability_of_delay, 1 - most), most)
    for row in (*result.links, *result.alternatives):
        row["probability"] = min(row["probability"], most)
    for delay in result.delays.values():
        delay["probability"] = min(delay["probability"], most)
    for term in (term for terms in result.equations.values() for term in terms):
        term["pip"] = min(term["pip"], most)
    if ranges := result.sensitivity:
        ranges["probability_of_delay"] = [min(max(end, 1 - most), most) for end in ranges["probability_of_delay"]]
        for ends in (ends for terms in ranges["pip"].values() for ends in terms.values()):
            ends[:] = [min(end, most) for end in ends]


def share_that_shows_a_delay(shape: Shape | None) -> float:
    """Of the probability of a model with a delay.

    A model that only describes its record, such as a steady cycle, could be written with a delay or without. So its
    probability is divided between the two answers as the prior is.
    """
    return PRIOR_OF_A_DELAY if shape else 1.0


def _by_slot(model: Model, terms: Collection[int], of_inputs: Mapping[str, float]) -> list[float]:
    """The least of these amounts among all that each delay reads. One that reads a state too is known from that."""
    library = model.library
    nodes = [*(library.terms[term] for term in terms), *(reading.mean for reading in model.readings)]
    reads, slots = {variable for node in nodes for variable in tree.variables(node)}, range(library.delay_count)
    each = ([of_inputs.get(name, 0.0) for name, at in reads if at == slot + 1] for slot in slots)
    return [min(amounts, key=abs, default=0.0) for amounts in each]


def restated(model: Model, draws: Draws, own: Sequence[Signal], leading: Sequence[Signal], step: float) -> Draws:
    """For forecasts, which have only the `leading` reading of the inputs. Holding one delays it by half a sample."""
    late = {u: (a.held - b.held) * step / 2 for u, a, b in zip(model.library.inputs, own, leading, strict=True)}
    if not any(late.values()):
        return draws
    shifts = draws.delays.new_tensor(_by_slot(model, {term for _, term in draws.term_shares}, late))
    return replace(draws, shifts=(draws.shifts + shifts).maximum(-draws.delays).nan_to_num(0))


def with_step_times(rng: Generator, data: Dataset, outcome: Outcome) -> Outcome:
    """A step between uneven samples is put in the middle of its gap. A delay takes up the error, so no fit can show it.

    Its known sd is added to the delays of that input.
    """
    sparsest, other = (
        one and (with_step_times(rng, data, one[0]), one[1]) for one in (outcome.sparsest, outcome.other)
    )
    outcome = replace(outcome, sparsest=sparsest, other=other)
    held = (place for place, signal in enumerate(outcome.signals) if signal.held)
    found = {data.inputs[place]: lateness_of(data.records, data.step, place) for place in held}
    if not (late := {name: sd for name, sd in found.items() if sd}):
        return outcome
    model, draws, checks = outcome.model, outcome.draws, Checks([*outcome.checks])
    names = [lag.mean.name for lag in model.lags]

    def widened(component: Component) -> Component:
        sds = _by_slot(model, {term for _, term in component.weights}, late)
        delays = tuple(
            Bell(centre, math.hypot(below, sd), math.hypot(above, sd)) if above else Bell(centre, below, above)
            for (centre, below, above), sd in zip(component.delays, sds, strict=False)
        )
        named = {name: bell for name, bell in zip(names, delays, strict=False) if name in component.constants}
        return replace(component, delays=delays, constants=component.constants | named)

    used, rows = draws.weights.ne(0).any(1).unique(dim=0, return_inverse=True)
    sds = draws.delays.new_tensor([_by_slot(model, terms.nonzero()[:, 0].tolist(), late) for terms in used])[rows]
    moved = (draws.delays + sds * random.normal(rng, draws.delays)).abs()
    is_free = ((draws.delays - draws.delays.nanmedian(0).values).abs() > 0).any(0)
    delays, constants = moved.where(is_free, draws.delays), draws.constants.clone()
    for slot, name in enumerate(names):
        if name in model.constant_names:
            constants[:, model.constant_names.index(name)] = delays[:, slot]
    extras, components = dict(outcome.extras), [*map(widened, outcome.components)]
    for link in (link for link in extras.get("links", ()) if link["source"] in late):
        for row in filter(None, (link["delay"], link["mean_lag"])):
            sd, centre = late[link["source"]], row["mean"]
            below, above = (math.hypot(row[end] - centre, Z95 * sd) for end in ("lo", "hi"))
            row |= {
                "lo": max(centre - below, min(row["lo"], 0.0)),
                "hi": centre + above,
                "sd": math.hypot(row["sd"], sd),
            }
    before, after = (max(group, key=lambda one: one.probability).delays for group in (outcome.components, components))
    if any(new.sd > (1 + _NOTICEABLE) * old.sd for old, new in zip(before, after, strict=True)):
        checks.say_that_steps_were_centred([*late])
        if outcome.rivals and all(bell.centre < Z95 * bell.below for bell in after):
            plain = sum(component.probability for component in components if component.delays)
            extras["probability_of_delay"] = checks.allow_for_a_late_step(plain)
    draws = replace(draws, delays=delays, constants=constants)
    return replace(outcome, components=components, draws=draws, checks=checks.sentences, extras=extras)


@dataclass
class Checks:
    """Applies the rules, and keeps a sentence for each that changed something."""

    sentences: list[str] = field(default_factory=list)
    ceiling: float = 1.0  # of every probability, also of those that are derived later

    def _say(self, acted: bool, sentence: str) -> None:
        if acted and sentence not in self.sentences:
            self.sentences.append(sentence)

    def _limit(self, result: Result, most: float) -> None:
        self.ceiling = min(self.ceiling, most)
        limit(result, most)

    def _count_half(self, probability: float, imitations: float, gap: float, sentence: str) -> float:
        """The probability of a delay, with half that of its `imitations`, unless they lead by a clear `gap`."""
        share = PRIOR_OF_A_DELAY * imitations * (gap < _CLEAR_LEAD)
        self._say(share > _NOTICEABLE, sentence)
        return min(probability + share, 1.0) if share > _NOTICEABLE else probability

    def tie_aliases(self, leader: Fit, aliases: Sequence[Fit]) -> dict[Fit, float]:
        """The log weights of the fits whose delay is the leader's plus whole periods.

        On a steady cycle they fit as well, but leave more of the record to the prior of the past. That prior is far too
        broad for a record that already follows its equation, and would make the shortest delay certain. So they are
        compared on the rows that both can judge (a partial Bayes factor). An alias cannot truly fit those rows better
        than the leader, which explains the others too, so any lead that it has there is noise and counts as a tie.
        """
        found = {}
        for alias in aliases:
            own, leaders = (_evidence_after(fit, alias.point.warm_up) for fit in (alias, leader))
            if math.isfinite(own - leaders):
                found[alias] = log_weight(leader) + min(own - leaders, -_NOTICEABLE)
        self._say(
            any(weight > log_weight(leader) + math.log(_NOTICEABLE) for weight in found.values()),
            "On a periodic record, a delay and that delay plus one period fit equally well, so they were compared "
            "only on the rows that both can explain.",
        )
        return found

    def bag(
        self, rng: Generator, problem: Problem, log_weights: Mapping[_Model, float], errors: Tensor
    ) -> dict[_Model, float]:
        """The log weights, best first, where no model is exact. `errors` is (models, nodes): their squared errors.

        The evidence then soon makes one wrong model certain, though another record would choose another. Bagging
        averages the probabilities over random weights of the record's blocks (Huggins and Miller, 2023).
        """
        before = errors.new_tensor([*log_weights.values()])
        after = bagged(rng, problem, errors, before)
        self._say(
            bool((after.exp() - before.softmax(0)).abs().max() > _NOTICEABLE),
            "No model explains the record exactly, so the probabilities were averaged over resamplings of its blocks.",
        )
        return dict(zip(log_weights, (after + before.logsumexp(0)).tolist(), strict=True))

    def widen(self, fits: Sequence[Linearised], first_leads: bool) -> None:
        """Where no model is exact, the curvature understates the error, so the scatter between blocks is added."""
        for linear in fits:
            linear.widen()
        factor = fits[0].widening if first_leads else 1.0
        self._say(
            factor > 1 + _NOTICEABLE,
            f"No model explains the record exactly, so the intervals were made {factor:.2f} times as wide, to allow "
            "for the scatter of the estimates between its blocks.",
        )

    def probability_of_delay(self, models: Sequence[tuple[float, bool, Shape | None]]) -> float:
        """From each model's probability, whether it has a delay, and why it may only describe its record."""
        plain = sum(chance for chance, has_delay, _ in models if has_delay)
        checked = sum(chance * (PRIOR_OF_A_DELAY if shape else has_delay) for chance, has_delay, shape in models)
        reason = next((shape for *_, shape in models if shape), "")
        self._say(
            abs(checked - plain) > _NOTICEABLE,
            f"{reason} Such a record cannot show whether there is a delay, so the models that only describe it count "
            "half for a delay and half against.",
        )
        return min(checked, 1.0)

    def say_that_draws_ran_away(self, share: float) -> bool:
        """Whether that `share` is worth a sentence. See `auto/runaways.py`."""
        self._say(
            share > _NOTICEABLE,
            "The record stays in a bounded range, so equations and values that run far out of it were left out. They "
            f"had {min(share, 0.99):.0%}{' or more' * (share > 0.99)} of the probability by the evidence alone.",
        )
        return share > _NOTICEABLE

    def allow_for_runaways(self, probability: float, by_evidence: float | None) -> float:
        """An equation that runs away may only lack a term that limits it, and still be right about the delay.

        So leaving it out can make the verdict less certain than it is `by_evidence`, but not more.
        """
        checked = probability if by_evidence is None else sorted([probability, by_evidence, PRIOR_OF_A_DELAY])[1]
        self._say(
            abs(checked - probability) > _NOTICEABLE,
            "An equation that runs away may still be right about the delay, so the verdict is no surer for leaving "
            "it out.",
        )
        return checked

    def allow_for_ringing_forcing(self, probability: float, draws: Draws, gap: float) -> float:
        """The probability of a delay, where the best model with one is `gap` nats behind a first order without.

        Forcing with a resonance can carry an oscillation that a short delay has made, and is the cheaper model of it.
        A draw with such forcing says nothing of where the oscillation comes from.
        """
        first, poles = draws.forcing_memory[..., 0], ar_roots(draws.forcing_memory)[..., 0].log()
        rings = ((poles.imag > -poles.real) & (first > 0)).any(1) & draws.delays.isnan().all(1)
        sentence = (
            "Without a delay, the record's oscillation is left to the random forcing. A short delay could have made it "
            "too, so those models count half for a delay and half against."
        )
        return self._count_half(probability, float(rings.double().mean()), gap, sentence)

    def allow_for_a_hidden_lag(self, probability: float, components: Sequence[Component], gap: float) -> float:
        """The probability of a delay, where the best model with one is `gap` nats behind.

        Under forcing, feedback through a hidden lag has nearly the spectrum of feedback after a delay. It is the
        cheaper of the two only because its time is taken from the record, where a delay pays for its whole range.
        """
        lagging = (c for c in components if c.form.filters and c.form.has_formula and not (c.exact or c.delays))
        sentence = (
            "Under random forcing, feedback through a hidden lag looks much like feedback after a delay, so those "
            "models count half for a delay and half against."
        )
        return self._count_half(probability, sum(component.probability for component in lagging), gap, sentence)

    def allow_for_links_tried(self, delayed_links: Tensor) -> float:
        """The probability of any delay, from the number of delayed links into each series, (draws, series).

        The prior expects a link into each series, so among many some delayed link is certain before any data are seen.
        For the verdict, the prior odds of each are therefore divided by the number of series. Given their sources the
        series are independent, so the probability of no such link is a product.
        """
        weights = torch.full_like(delayed_links, delayed_links.shape[1], dtype=torch.float64) ** -delayed_links
        none = (delayed_links == 0).double().mean(0)
        plain, checked = (1 - float(shares.prod()) for shares in (none, none / weights.mean(0).clamp_min(1e-300)))
        self._say(
            plain - checked > _NOTICEABLE,
            f"Among {delayed_links.shape[1]} series some links appear by chance, so the probability of a delay "
            f"allows for how many were tried. It would be {plain:.3f} otherwise.",
        )
        return checked

    def allow_for_a_proxy(self, probability: float) -> float:
        """Of a link from a series that is tied to a stronger link of the same target.

        A gauge that is further up, or one that follows the target, shows what that link reads badly: between samples,
        or through a sensor with errors of its own. It would help the fit whether it acts or not.
        """
        self._say(
            probability > 2 * _NOTICEABLE,
            "A link that skips a series on the way, or runs against a stronger link, may only make up for what that "
            "one misses. The data cannot tell, so its probability was halved.",
        )
        return probability / 2

    def allow_for_a_route(self, share: float) -> float:
        """Of a link's probability, which goes to a route through another series. See `links/routes.py`."""
        self._say(
            share > _NOTICEABLE,
            "A series has too few measurements to show whether a link passes through it or goes past it. So the "
            "probability was divided between that link and one from the series.",
        )
        return share

    def allow_for_one_quantity(self, probability: float) -> float:
        """Of each direction of a link between two columns that differ only by noise. The third account is no link."""
        self._say(
            True,
            "Two columns differ only by noise, so the probability of their link was divided among that link, its "
            "reverse, and one quantity that both measure.",
        )
        return probability / 3

    def clip(self, low: float, high: float, limits: tuple[float, float]) -> tuple[float, float]:
        """A normal approximation may reach beyond the range of delays, where the prior has no mass."""
        clipped = max(low, limits[0]), min(high, limits[1])
        self._say(
            clipped[1] - clipped[0] < (1 - _NOTICEABLE) * (high - low),
            "The interval of a delay was cut at the end of the range that was searched.",
        )
        return clipped

    def say_that_steps_were_centred(self, inputs: Sequence[str]) -> None:
        """See `with_step_times`."""
        self._say(
            True,
            f"The input {', '.join(inputs)} steps between uneven samples. Each step may have come at any time in its "
            "gap, and the delays allow for that. If you know the time of a step, give two rows at that time: one with "
            "the old value and one with the new.",
        )

    def allow_for_a_late_step(self, probability: float) -> float:
        """Of a delay that is so short that steps which came late in their gaps would look the same."""
        self._say(
            probability > PRIOR_OF_A_DELAY + _NOTICEABLE,
            "The delay is within the doubt about when the input stepped, so the record cannot show that there is one.",
        )
        return min(probability, PRIOR_OF_A_DELAY)

    def say_that_ties_are_left(self, gap: float) -> None:
        """Where many plants nearly tie, chance decides which the budget reaches. That matters if the `gap` between the
        best with a dead time and the best without is small."""
        self._say(
            gap < _CLEAR_LEAD,
            "Many plants fit about equally well, and the search reached only some of them. So the probability of a "
            "dead time is rough. A larger --effort weighs more.",
        )

    def say_that_free_runs_decided(self) -> None:
        """See `auto/plants/free_runs.py`."""
        self._say(
            True,
            "The plant that best predicts one step ahead runs free badly, so no plant is exact. The plants were "
            "weighed again with errors of one step counting for less. The reported noise includes that allowance.",
        )

    def prefer_a_changing_delay(self, gain: float, handicap: float) -> bool:
        """Whether the shortest delay equation, which will `gain` so much on the leader by a change, then leads clearly.

        The search weighs only steady delays. More terms, or hidden states and no delay at all, can imitate a change.
        """
        leads = gain > handicap + _CLEAR_LEAD
        self._say(
            leads,
            f"With a steady delay, this equation has a log evidence lower by {handicap:.0f} than a more elaborate one. "
            f"With a delay that changes along the record it is higher by about {gain - handicap:.0f}, so it is given "
            "in the place of that.",
        )
        return leads

    def limit_certainty(self, result: Result, draws: int) -> None:
        """Lowers the probabilities that a sampler which has not converged cannot support.

        Gibbs chains count them, so the most is that of a success in every effective draw (Laplace's rule of
        succession). Otherwise they come from the evidence, which holds only roughly then.
        """
        diagnostics = result.diagnostics
        if result.model or not has_not_converged(diagnostics, draws):
            return
        counted = (diagnostics["ess"] + 1) / (diagnostics["ess"] + 2) if diagnostics["sampler"] == "gibbs" else 1.0
        most = min(counted, _ROUGHLY_SURE)
        self._say(True, f"The sampler did not converge, so no probability is above {most:.2f}.")
        self._limit(result, most)

    def doubt(self, result: Result, reason: str) -> None:
        """Where the record breaks what every model assumes, the evidence only ranks the ways of being wrong."""
        if reason:
            self._say(True, f"No probability is above {_UNDECIDED:.2f}, since the record breaks an assumption.")
            result.warnings.append(reason)
            self._limit(result, _UNDECIDED)

    def within_budget(self, verdict: str, unfinished: Collection[str]) -> str:
        """No answer is given while the search for the opposite one is unfinished: a better model may lie there."""
        opposite = sorted({*unfinished} - {verdict}) if verdict != UNDECIDED else []
        for side in opposite:
            self._say(
                True,
                f"The search among equations {'with' if side == DELAY else 'without'} a delay ran out of budget, so "
                "the verdict is undecided whatever the probability. A larger --effort lets it go on.",
            )
        return UNDECIDED if opposite else verdict
