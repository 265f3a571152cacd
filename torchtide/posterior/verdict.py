"""Is it a delay? The answer, and the strongest model that says otherwise."""

import math
from dataclasses import replace

from torchtide.engine.outcome import DELAY, NO_DELAY, UNDECIDED, Outcome, Rival
from torchtide.methods.checks import Checks
from torchtide.methods.excitation import Excitation, shape_of
from torchtide.posterior.explanations import NO_MECHANISM, kind_of
from torchtide.posterior.result import Result
from torchtide.posterior.spelling import equation_text
from torchtide.posterior.summary import SURE, alternative
from torchtide.sampler.diagnostics import has_not_converged

NEXT_EXPERIMENT = "To rank the experiments that could decide, run `torchtide design RUN` or call `design()`."


def verdict_of(probability: float) -> str:
    return DELAY if probability > SURE else NO_DELAY if probability < 1 - SURE else UNDECIDED


def only_weak_terms_are_in_doubt(result: Result) -> bool:
    """Whether, under random forcing, the printed equation and its rivals only lack some terms of one or add some.

    That is usual even for the true equation, and the probability of each term says all of it.
    """
    chances = dict[frozenset[tuple[str, str]], float]()
    for row in result.alternatives:  # the same terms at another delay are another answer
        chances.setdefault(
            frozenset((s, t) for s, terms in row["equations"].items() for t in terms), row["probability"]
        )
    own = next(iter(chances))
    nested = (sum(p for terms, p in chances.items() if terms <= one or terms > one) for one in chances if one >= own)
    return any(result.unexplained.values()) and chances[own] < SURE <= max(nested)


def _other_side(rival: Rival | None, best: float, excitation: Excitation, delayed: bool) -> str:
    side = "with a delay" if delayed else "without a delay"
    if rival is None:
        return f"No equation {side} came near enough to the data to be worth a full fit."
    shape = shape_of(rival.component, rival.library, excitation)
    kind, lengths = kind_of(rival.component, rival.library, shape), rival.component.delays
    what = "one that only describes the record's shape" if kind == NO_MECHANISM else kind
    what += f", tau = {', '.join(f'{bell.centre:.3g}' for bell in lengths)}" if lengths else ""
    return f"The best model {side} ({what}) {_behind(best - rival.log_evidence)}."


def _behind(nats: float) -> str:
    if nats < 1:
        return "has about the same evidence"
    if nats < 7:
        return f"has about {float(f'{math.exp(nats):.1g}'):.0f} times less evidence"
    return f"has far less evidence: its logarithm is lower by {nats:.0f}"


def _untested(result: Result, excitation: Excitation, verdict: str, order: int) -> list[str]:
    """Where a process that is none of the models would give the same record, the evidence cannot speak against it."""
    if excitation.own_terms or verdict == UNDECIDED:
        return []
    if excitation.one_orbit:
        return [
            "Much of the record is one repeated cycle, and a cycle cannot tell a delay from hidden stages or lags. "
            "So the verdict and the intervals hold only if the process is as simple as the printed equation. "
            "To test that, record how it recovers from a large disturbance."
        ]
    if verdict == NO_DELAY and order > 1 and any(link["target"] in result.inputs for link in result.links):
        return [
            "Under gentle control the record cannot tell a dead time from further lags, so this verdict does not rule "
            "one out. To test it, add a fast test signal to the input."
        ]
    return []


def judged(result: Result, outcome: Outcome, excitation: Excitation, checks: Checks) -> Result:
    """With its verdict. Its `description` is the best formula with the same answer, where the best model has none."""
    best, delayed = {bool(rival.component.delays): rival for rival in reversed(outcome.rivals)}, bool(result.delays)
    lead = max((rival.log_evidence for rival in outcome.rivals), default=0.0)
    if True in best and not (delayed or result.inputs or result.no_mechanism):
        gap, chance = lead - best[True].log_evidence, result.probability_of_delay
        chance = checks.allow_for_a_hidden_lag(chance, outcome.components, gap)
        chance = chance if result.hidden else checks.allow_for_ringing_forcing(chance, outcome.draws, gap)
        if result.sensitivity:
            ends = result.sensitivity["probability_of_delay"]
            ends[:] = [min(end + chance - result.probability_of_delay, 1.0) for end in ends]
        result = replace(result, probability_of_delay=chance)
    verdict = verdict_of(result.probability_of_delay)
    notes = [result.verdict_note] if result.verdict_note else []
    notes += [_other_side(best.get(not delayed), lead, excitation, not delayed)] if best else []
    if verdict in result.out_of_budget:
        notes.append("The search ran out of budget, so a larger --effort may find a better equation.")
    verdict = checks.within_budget(verdict, result.out_of_budget)
    notes += _untested(result, excitation, verdict, best[delayed].component.form.order) if delayed in best else []
    if result.has_formula and not result.is_plant and only_weak_terms_are_in_doubt(result):
        notes.append("The forcing leaves some terms in doubt, so rely only on those whose own probability is high.")
    # Shares of draws that have not converged may need more sweeps to decide, and not more data.
    if verdict == UNDECIDED and not (
        outcome.term_shares and has_not_converged(result.diagnostics, len(outcome.draws.noise))
    ):
        notes.append(NEXT_EXPERIMENT)
    if outcome.ended_early:
        notes.append("A linear plant fitted so well that the search for other equations was ended early.")
    if excitation.own_terms:
        notes.append("Only equations of the given terms were weighed.")
    formulas = (r for r in outcome.rivals if r.component.form.has_formula and bool(r.component.delays) == delayed)
    written = None if result.has_formula else next(formulas, None)
    description = alternative(written.component, written.library) if written else None
    if description:
        description["text"] = equation_text(description)
    return replace(result, verdict=verdict, verdict_note=" ".join(notes), description=description)
