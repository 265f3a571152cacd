"""The kinds of explanation in a mixture, in plain words."""

from collections.abc import Sequence

from torchtide.engine.outcome import Component
from torchtide.methods.excitation import Shape, has_waves, names_read
from torchtide.model.form import Form
from torchtide.terms import tree
from torchtide.terms.library import Library

NO_MECHANISM = "no mechanism"
_ORDERS = ("first", "second", "third", "fourth", "fifth", "sixth", "seventh", "eighth")
_WORDS = {
    "smooth": "a rate that is any smooth function",
    "curves": "a free curve",
    "anticipation": "a sensor that lags",
    "lag_chain": "a chain of lags in the place of a delay",
    "integrator": "an integrator",
    "zeros": "a zero",
    "valve": "a nonlinear actuator",
    "nonlinear_rate": "a rate that is nonlinear in the state",
    "bend": "a nonlinear sensor",
    "baseline": "a drifting baseline",
    "gain_drift": "a drifting gain",
}


def words(form: Form, delays: int, forcing: str = "") -> str:
    delay = "a spread delay" if form.spread else {0: "no delay", 1: "a delay"}.get(delays, f"{delays} delays")
    order = f"{_ORDERS[form.order - 1]} order"
    names = _WORDS | ({"baseline": "a disturbance"} if form.plant else {})
    parts = [text for part, text in names.items() if getattr(form, part)]
    if forcing:
        parts.insert(0, forcing)
    return ", ".join([f"{order} with {delay}", *parts[:-1], *(f"and {text}" for text in parts[-1:])])


def kind_of(component: Component, library: Library, shape: Shape | None) -> str:
    if component.explanation:
        return component.explanation
    if shape:
        return NO_MECHANISM
    forcing = "a trend" if tree.TIME in names_read(component, library) else ""
    return words(
        component.form, len(component.delays), "periodic forcing" if has_waves(component, library) else forcing
    )


def explanations(components: Sequence[Component], kinds: Sequence[str]) -> dict[str, float]:
    """The probability of each kind, most probable first."""
    totals = dict[str, float]()
    for component, kind in zip(components, kinds, strict=True):
        totals[kind] = min(totals.get(kind, 0.0) + component.probability, 1.0)
    return dict(sorted(totals.items(), key=lambda item: -item[1]))
