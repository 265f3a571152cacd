"""Moves to whole forms that any answer must beat: a curve of the past, hidden states, and waves."""

import math
from dataclasses import replace

import torch

from torchtide.engine.path.problem import SHORT, Point, Problem
from torchtide.engine.path.refine import Fit
from torchtide.engine.path.regression import regress
from torchtide.engine.path.starts import inflate_forcing
from torchtide.methods.auto.forms import through_the_chain
from torchtide.methods.auto.moves.parts import start_in, with_linear_terms
from torchtide.methods.auto.moves.surveys import may_hide_states, once
from torchtide.methods.auto.moves.terms import change
from torchtide.methods.auto.search import Move, Search, Starts
from torchtide.methods.auto.tuning import COARSE_DELAYS, MOST_ORDER, ROUGH_REACH, STARTS, TEXTBOOK_DELAYS
from torchtide.model.form import Form
from torchtide.model.priors import EDGE
from torchtide.terms import tree


def _scan(search: Search, form: Form) -> tuple[float, Problem, list[Point]]:
    """The linear terms and the form's curves at every delay: the best score, and starts at the peaks."""
    problem, start = search.forms[form], replace(search.forms.carry(search.empty, form), warm_up=1)
    prior, like = problem.model.priors[name := problem.model.lags[0].name], start.path
    low, high = prior.value(-EDGE), prior.value(EDGE)
    count = min(int((high - low) / problem.grid.step), COARSE_DELAYS) + 1
    delays = torch.linspace(low, high, count, dtype=like.dtype, device=like.device)
    points = (replace(start, standard=start.standard | {name: prior.standard(delay)}) for delay in delays.tolist())
    found, scores = regress(problem, [with_linear_terms(problem, point, not form.curves) for point in points], True)
    search.pool.work.spent += 2 * count * like.numel()
    # On a path that is held still, x - x_tau at a short delay is the derivative itself.
    scores = scores.masked_fill(delays < min(SHORT * problem.radian, high / 2), -torch.inf)
    padded = torch.nn.functional.pad(scores, (1, 1), value=-torch.inf)
    peaks = (scores >= padded[:-2]) & (scores >= padded[2:]) & (scores > scores.max() - ROUGH_REACH)
    best = scores.masked_fill(~peaks, -torch.inf).topk(min(STARTS, int(peaks.sum()))).indices.tolist()
    if not form.derivatives:  # under strong forcing the ranking is poor, so the textbook delays are fitted too
        known = [fit.lengths[0] for fit in search.leaders() if fit.delays] + [
            turn * problem.radian for turn in TEXTBOOK_DELAYS
        ]
        for index in (int((delays - delay).abs().argmin()) for delay in known if delay > SHORT * problem.radian):
            if all(abs(delays[index] - delays[other]) > problem.radian / 2 for other in best):
                best.append(index)
    return float(scores.max()), problem, [inflate_forcing(problem, found[index], True) for index in best]


def _with_the_best_curve(search: Search, form: Form) -> tuple[Problem, list[Point]]:
    library = search.empty.problem.library
    curves = [frozenset([(s, library.terms[k])]) for s, k in search.setup.curves if library.slots[k] == [1]] or [
        frozenset()
    ]
    return max((_scan(search, replace(form, curves=chosen)) for chosen in curves), key=lambda scan: scan[0])[1:]


def curve_of_the_past(search: Search, _: list[Fit]) -> Starts:
    """The form of most delay models: a curve of the past, or failing that a line, through one lag or two."""
    for form in search.forms.sparse[: 1 + may_hide_states(search, "second-order")]:
        yield _with_the_best_curve(search, form)


def drifting_gain(search: Search, _: list[Fit]) -> Starts:
    """Through a sensor that fades, a record echoes itself at any of its periods, and no plain equation fits it."""
    yield _with_the_best_curve(search, Form(gain_drift=True))


def _may_be_an_echo(search: Search) -> list[Fit]:
    plain, leader = search.empty.problem, search.pool.leader
    alone = len(plain.library.states) == 1 and not plain.library.inputs and search.settings.weighs("drift")
    return [search.empty] if alone and leader.delays and leader.lengths[0] > 2 * math.pi * plain.radian else []


def lag_chain(search: Search, fits: list[Fit]) -> Starts:
    """The same terms, with a chain of lags in the place of the delay. A spread delay of whole shape is just that."""
    fit, library, delay = fits[0], fits[0].problem.library, fits[0].lengths[0]
    count = MOST_ORDER - 1
    if spread := fit.problem.model.lags[0].spread:
        sd = fit.problem.model.priors[spread.name].value(fit.point.standard[spread.name])
        count = min(max(round((delay / sd) ** 2), 1), MOST_ORDER + 1)
    time = float(f"{delay / count:.2g}")
    form = replace(fit.form, filters=count, filter_time=time, lag_chain=True, spread=False, anticipation=False)
    problem, start = search.forms[form], search.forms.carry(fit, form)
    terms = {entry: through_the_chain(library.terms[entry[1]], form, library.measured) for entry in fit.point.weights}
    weights = {(s, problem.library.index[term]): fit.point.weights[s, k] for (s, k), term in terms.items()}
    weights = {entry: weight for entry, weight in weights.items() if entry in problem.library.allowed}
    start = problem.with_equation(start, weights, fit.point.standard, False)
    yield problem, [inflate_forcing(problem, regress(problem, [start])[0][0], fit.point.coloured)]


def _short_or_spread_delay(search: Search) -> list[Fit]:
    """A fixed one of under a quarter of a cycle cannot itself make the cycle, so it may stand for hidden states."""
    plain, leader = search.empty.problem, search.pool.leader
    alone = len(plain.library.states) == len(leader.delays) == 1 and not plain.library.inputs
    if not alone or leader.form.filters or search.pool.solved or not may_hide_states(search, "memory"):
        return []
    return [leader] if leader.form.spread or leader.lengths[0] < math.pi / 2 * plain.radian else []


def _lacks_a_feedback(search: Search) -> list[Fit]:
    library = search.empty.problem.library
    delayed = [
        k for _, k in search.setup.curves if library.slots[k] == [1]
    ] or f"{library.states[0]}_tau" in library.names
    return [search.empty] if delayed and not library.inputs and not search.pool.solved else []


def memory(search: Search, _: list[Fit]) -> Starts:
    """A few hidden states under a smooth rate: what any process without a delay looks like, from one coordinate."""
    lone, time = len(search.empty.problem.library.states) == 1, search.forms.filter_time
    for derivatives, filters in ((1, 1), (0, 2)) if lone else ((0, 1),):
        form = Form(derivatives, filters=filters, filter_time=time, smooth=True)
        yield search.forms[form], [start_in(search, search.pool.leader if search.pool.complete else search.empty, form)]


def lag_for_the_delay(search: Search, fits: list[Fit]) -> Starts:
    """A delay must beat the same model without it, and with one more lag in its place."""
    fit, plain, time = fits[0], search.empty.problem.library, search.forms.filter_time
    undelayed_curves = frozenset(curve for curve in fit.form.curves if not tree.slots(curve[1]))
    undelayed_form = replace(fit.form, anticipation=False, spread=False, curves=undelayed_curves)
    forms = [undelayed_form]
    if undelayed_form.order < MOST_ORDER:
        forms.append(replace(undelayed_form, filters=undelayed_form.filters + 1, filter_time=time))
    if now := frozenset(
        (s, plain.terms[k]) for s, k in search.setup.curves if not plain.slots[k] and len(plain.states) == 1
    ):
        forms.append(
            replace(undelayed_form, curves=now, derivatives=2, filters=0, filter_time=0.0)
        )  # feedback through three lags
    for form in forms:
        problem, start = search.forms[form], search.forms.carry(fit, form)
        weights = {entry: w for entry, w in start.weights.items() if not problem.library.slots[entry[1]]}
        start = with_linear_terms(problem, problem.with_equation(start, weights, start.standard, False))
        yield problem, [inflate_forcing(problem, regress(problem, [start])[0][0], fit.point.coloured)]


def _doubtful_delay(search: Search) -> list[Fit]:
    leaders = search.leaders(ROUGH_REACH)
    fits = [fit for fit in leaders if fit.delays and not fit.exact]
    return fits if len(leaders) > 1 and may_hide_states(search, "memory") else []


def waves(search: Search, fits: list[Fit]) -> Starts:
    problem, start = search.forms[form := replace(fits[0].form, waves=True)], search.forms.carry(fits[0], form)
    entries = dict.fromkeys((entry for entry in problem.library.allowed if entry[1] in problem.model.seasonal), 0.0)
    start = problem.with_equation(start, entries | start.weights, start.standard, False)
    start = regress(problem, [with_linear_terms(problem, start) if form.derivatives else start])[0][0]
    yield problem, [inflate_forcing(problem, start, coloured) for coloured in (False, True)]
    if form.derivatives and search.pool.complete:  # it pays for many idle waves, and would be left behind with them
        yield from change(search, [fit for fit in search.pool.fits if fit.form == form][:1])


def _driven_by_waves(search: Search) -> list[Fit]:
    """What recurs echoes itself whatever drives it, so a delay must beat its waves.

    A spring may be forced, and then its past shows the forcing so well that a delayed spring can pass for exact.
    """
    leader, plain = search.pool.leader, search.empty.problem
    is_delayed_spring = leader.delays and leader.form.derivatives
    if (
        (leader.exact and leader.form.has_formula and not is_delayed_spring)
        or plain.library.inputs
        or not plain.model.seasonal
    ):
        return []
    springs = [fit for fit in search.pool.fits if fit.form == Form(derivatives=1) and not fit.delays]
    starts = [search.empty] if leader.delays else []
    return starts if search.forms.recurs else starts + springs[:1]


WAVES = Move(waves, _driven_by_waves, lambda fit: fit.form, essential=True)
LAG_FOR_THE_DELAY = Move(
    lag_for_the_delay, _doubtful_delay, lambda f: replace(f.form, curves=frozenset()), essential=True
)
LAG_CHAIN = Move(lag_chain, _short_or_spread_delay, once, ROUGH_REACH, essential=True)
DRIFTING_GAIN = Move(drifting_gain, _may_be_an_echo, once, essential=True)
CURVE_OF_THE_PAST = Move(curve_of_the_past, _lacks_a_feedback, once, essential=True)
MEMORY = Move(
    memory,
    lambda s: [s.empty] if may_hide_states(s, "memory") and not s.empty.problem.library.inputs else [],
    once,
    essential=True,
)
