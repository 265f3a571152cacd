"""Whether a record is rich enough to show a mechanism, or a model only describes its shape."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum

import torch
from torch import Tensor

from torchtide.data.records import Dataset
from torchtide.data.spectrum import autocovariance
from torchtide.engine.outcome import Z95, Component, Outcome, Path, Rival
from torchtide.engine.path.grid import POINTS
from torchtide.engine.path.problem import SHORT
from torchtide.methods.auto.tuning import ROUGH_REACH
from torchtide.model.form import DERIVATIVE
from torchtide.terms import tree
from torchtide.terms.library import Library

_FAST, _BALANCED = 20.0, 0.05  # decay times in one delay; and how near to equal the two weights are
_COMPARED, _SAME_SHAPE = 1000, 0.98  # nodes; and a correlation that chaos, even of steady phase, does not keep up
_RECURS = 0.5  # an autocorrelation
_ONE_LINE = 0.995  # of the power


class Shape(StrEnum):
    """Why a model may only describe its record."""

    UNRESOLVED = (
        "Most of the record is read as noise around one slow swing. If it has cycles, they have too few samples each "
        "(about eight are needed)."
    )
    ONE_SWING = "The record is a single swing."
    STEADY_CYCLE = "The record is a steady cycle."
    WAVES = "The record is described as well by a few sines."
    ECHO = "The equation only says that the record repeats itself."
    NEAR_ECHO = "The record nearly repeats itself, and an inexact equation gains a little by reading that echo."
    FEW_SAMPLES = "The delay is only a few samples long, and its terms may stand for a derivative or a hidden state."
    ONE_SINE = "The record is the response to one sine."
    IDLE_LOOP = "The inputs only answer the output, so the record shows the loop and not the plant."
    NO_TERMS = "No term reads a state or an input."


@dataclass(frozen=True)
class Excitation:
    """Where it is as poor as this, a record fits any mechanism."""

    inputs: Sequence[str] = ()  # single sines: a response to one is only a gain and a phase
    one_swing: bool = False  # a hidden state can give one pulse any shape, and so could a delay
    one_orbit: bool = False  # a free function follows any closed orbit, whatever drives it
    own_terms: bool = False  # the user has ruled out every other mechanism
    mostly_noise: bool = False  # the fitted path has less than half of the variance of every column
    idle_loop: bool = False  # nothing but a controller moves the inputs, so a disturbance can pass for any plant
    short_delay: float = 0.0  # up to this, a lone state's past is little but its present and its derivatives
    echo_delay: float = math.inf  # from this on, its past may help only as the record comes round again

    @staticmethod
    def of(data: Dataset, outcome: Outcome, own_terms: bool) -> "Excitation":
        path, idle_loop = outcome.path, bool(data.inputs) and {*data.inputs} <= {*outcome.idle_inputs}
        above = path.mean[:, : len(data.states)] > path.mean[:, : len(data.states)].mean(0)
        undriven = len(data.records) == 1 and not data.inputs
        one_swing = undriven and int(above.diff(dim=0).sum(0).max()) <= 2
        columns = zip(map(data.column, data.states), path.mean.T, strict=False)
        mostly_noise = all(2 * fitted.var() < values[values.isfinite()].var() for values, fitted in columns)
        found = Excitation(_single_sines(data), one_swing, is_one_orbit(data, path), own_terms, mostly_noise, idle_loop)
        if own_terms or data.inputs or len(data.states) > 1:
            return found
        levels = path.mean[:, 0]
        radian = path.step * float(levels.std() / levels.diff()[path.record.diff() == 0].square().mean().sqrt())
        # A negative feedback takes at most half of the cycle that it makes.
        echo = path.step * _recurrence(levels) / 2 if _leads_narrowly(outcome.rivals) else math.inf
        return replace(found, short_delay=min(SHORT * radian, POINTS / 2 * data.step), echo_delay=echo)


def _leads_narrowly(rivals: Sequence[Rival]) -> bool:
    """Whether an equation without a delay is so near that the hidden states which it lacks could make up for it."""
    return any(r.log_evidence > rivals[0].log_evidence - ROUGH_REACH for r in rivals if not r.component.delays)


def _recurrence(levels: Tensor) -> float:
    """The nodes after which a path is first much like itself again."""
    power = autocovariance(levels)
    again = ((power < 0).cumsum(0) > 0) & (power > _RECURS * power[0]) & (power > power.roll(-1))
    return float(again.nonzero()[0]) if again.any() else math.inf


def is_one_orbit(data: Dataset, path: Path) -> bool:
    return len(data.records) == 1 and not data.inputs and _is_periodic(path.mean[:, : len(data.states)])


def _is_periodic(path: Tensor) -> bool:
    """Whether the first half of the motion comes again in the second. Its slopes are compared, which ignore a drift."""
    if len(path) < 10:
        return False
    slopes = (path[2:] - path[:-2])[-2 * _COMPARED :]
    windows = (slopes / slopes.std(0).clamp_min(1e-300)).unfold(0, len(slopes) // 2, 1).flatten(1)
    later = windows[len(windows) // 3 :]
    # A period is no whole number of nodes, and that shows where a cycle has spikes.
    between = (torch.lerp(later[:-1], later[1:], share) for share in (0.0, 0.25, 0.5, 0.75))
    return bool(torch.cat([torch.cosine_similarity(windows[:1], window) for window in between]).max() > _SAME_SHAPE)


def _single_sines(data: Dataset) -> list[str]:
    """The inputs that are one sine, to within a few percent."""
    record, names = data.records[0], []
    for name, values in zip(data.inputs, record.inputs.T, strict=True) if len(data.records) == 1 else ():
        values = values[values.isfinite()]
        tapered = (values - values.mean()) * torch.hann_window(len(values), device=values.device)
        peak = int((power := torch.fft.rfft(tapered).abs().square()).argmax())
        if peak > 2 and power[peak - 2 : peak + 3].sum() > _ONE_LINE * power.sum():
            names.append(name)
    return names


def _only_repeats(component: Component, library: Library) -> bool:
    """Whether x follows its own past quickly and at full size, perhaps upside down: any record that recurs does."""
    weights = {(s, library.terms[k]): bell.centre for (s, k), bell in component.weights.items()}
    name = library.measured[0]
    rows = [s for s, term in weights if term == tree.variable(name, 1)]
    if len(library.measured) > 1 or len(component.delays) != 1 or not rows:
        return False
    present, past = (weights.get((rows[0], tree.variable(name, slot)), 0.0) for slot in (0, 1))
    rates = component.form.hidden(library.measured, library.measured + library.inputs)[DERIVATIVE]
    damping = weights.get((rows[0], tree.variable(rates[0][0])), 0.0) if rates else -1.0  # over `present`, the lag
    fast = present * component.delays[0].centre < _FAST * damping < 0
    return fast and abs(abs(past / present) - 1) < _BALANCED


def _embeds_the_orbit(component: Component, library: Library) -> bool:
    """Whether the past may only stand for a hidden state.

    A lone state and its past at almost any delay fix the phase of an orbit (Takens), so a function of both can follow
    it. One term of the past and one curve could fail to, as each level is passed twice. Several hardly can, and
    neither can a free curve with further lags to shape its phase.
    """
    form, rows = component.form, {state for state, term in component.weights if library.slots[term]}
    terms = [k for s, k in component.weights if s in rows and any(n in library.states for n, _ in library.variables[k])]
    delayed, curved = sum(bool(library.slots[k]) for k in terms), sum(bool(library.terms[k].args) for k in terms)
    shaped = bool(form.curves) and (form.order > 1 or form.spread)
    return len(library.measured) == 1 and (delayed > 1 or curved + form.bend > 1 or shaped)


def has_waves(component: Component, library: Library) -> bool:
    parts = (part for _, term in component.weights for part in tree.walk(library.terms[term]))
    return any(part.name in ("sin", "cos") and tree.variables(part) == [(tree.TIME, 0)] for part in parts)


def names_read(component: Component, library: Library) -> set[str]:
    return {name for _, term in component.weights for name, _ in library.variables[term]}


def _is_a_wave(component: Component, library: Library, excitation: Excitation) -> bool:
    """A lag behind a wave is still a wave. So is a spring with no friction, unless something keeps kicking it."""
    terms = [(library.terms[term], library.variables[term]) for _, term in component.weights]
    passive = all(
        {name for name, _ in variables} <= {tree.TIME, *excitation.inputs}
        or (node.op == "variable" and node.name in library.states and (not node.slot or excitation.inputs))
        for node, variables in terms
    )
    # Two states, measured or hidden, swing for ever if the trace of their matrix is zero.
    own = [bell for (s, k), bell in component.weights.items() if library.terms[k] == tree.variable(library.states[s])]
    is_undamped = abs(sum(bell.centre for bell in own)) <= Z95 * sum(bell.sd for bell in own)
    spring = len(library.measured) * component.form.order == 2 and is_undamped and component.exact
    return passive and (has_waves(component, library) or spring or bool(excitation.inputs))


def shape_of(component: Component, library: Library, excitation: Excitation) -> Shape | None:
    """A model that describes the record by the clock, or as one swing or wave, holds with a delay or without."""
    form = component.form
    if component.explanation:
        return None
    if excitation.idle_loop:
        return Shape.IDLE_LOOP
    if excitation.one_swing and (form.order > 1 or not form.has_formula or not component.exact):
        return Shape.UNRESOLVED if excitation.mostly_noise else Shape.ONE_SWING
    is_flexible = form.smooth or form.lag_chain
    if excitation.one_orbit and (is_flexible or (not excitation.own_terms and _embeds_the_orbit(component, library))):
        return Shape.STEADY_CYCLE
    if form.waves and not form.derivatives:
        return Shape.WAVES
    if _only_repeats(component, library):
        return Shape.ECHO
    delays = [bell.centre for bell in component.delays]
    if delays and min(delays) > excitation.echo_delay and not component.exact:
        return Shape.NEAR_ECHO
    if delays and min(delays) < excitation.short_delay and _embeds_the_orbit(component, library):
        return Shape.FEW_SAMPLES
    if names_read(component, library) <= {tree.TIME}:
        return Shape.NO_TERMS
    if _is_a_wave(component, library, excitation):
        return Shape.ONE_SINE if excitation.inputs else Shape.WAVES
    return None
