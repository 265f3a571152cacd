"""Ready families of terms, and the library that is tried when the user gives none."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass

from torchtide.errors import InputError, shorten

_TEMPLATES = {
    "trigonometric": ["sin(#)", "cos(#)"],
    "exponential": ["exp(-#)", "exp(#)"],
    "reciprocal": ["1/#", "1/#**2"],
    "hill": ["#/(1+(#/{K})**{n})", "1/(1+(#/{K})**{n})"],
    "saturating": ["#/({K}+#)", "tanh(#/{K})"],
    "humped": ["#*exp(-#/{K})"],
}
FAMILIES = ("polynomial", *_TEMPLATES)
_POSITIVE_FEEDBACK = [*_TEMPLATES["hill"], *_TEMPLATES["humped"], "exp(-#/{K})"]
_FIXED_FEEDBACK = ["sin(#)", "#/(1+#**2)", "#/(1+#**4)", "#/(1+#**8)"]  # for a method that cannot infer constants
_SIGNED_FEEDBACK = ["tanh(#/{K})", "sin(#/{K})"]
_SATURATING = ["#/({K}+#)"]
_COST_PER_DEGREE = 1.5
_COST_OF_A_LEVEL = -2.0  # few swings are about zero, and a delayed term must not stand in for their level
_COST_OF_FEEDBACK_IN_A_PROCESS = 3.0
COST_OF_A_RARE_TERM = 5.0  # one that is seldom met in this kind of equation, such as a square in a driven process
_MOST_FOR_CURVES, _MOST_FOR_PRODUCTS = 3, 6  # states: with more, those terms would be too many to search


@dataclass(frozen=True)
class Column:
    """What the default library must know of a column's values."""

    name: str
    is_positive: bool = False
    has_two_levels: bool = False  # then every function of it is a line
    origin: float = 0.0  # its level, if that is so far from zero that its powers are all but lines


class Families:
    """Writes terms over the given columns, with a fresh name for every unknown constant."""

    def __init__(self, states: Sequence[str], inputs: Sequence[str], taken: str = "") -> None:
        self.states, self.inputs = list(states), list(inputs)
        used = {*states, *inputs, *re.findall(r"\w+", taken)}
        self._numbers = (i for i in itertools.count(1) if f"K{i}" not in used and f"n{i}" not in used)
        self._written: dict[tuple[str, str], str] = {}

    def expand(self, text: str) -> list[str]:
        """The terms of `@family`, `@polynomial:DEGREE` or `@hill:EXPONENT`."""
        name, _, option = text[1:].partition(":")
        names = _with_delays(self.states + self.inputs)
        if name not in FAMILIES:
            raise InputError(f"There is no family {shorten(text)}: choose from @{', @'.join(FAMILIES)}.")
        highest = {"polynomial": 5, "hill": 64}.get(name, 0)
        if option and not (re.fullmatch("[0-9]{1,2}", option) and 1 <= int(option) <= highest):
            allowed = f"a whole number from 1 to {highest}" if highest else "no number"
            raise InputError(f"The family @{name} takes {allowed} after the colon, not {shorten(option)}.")
        if name == "polynomial":
            return polynomial(names, int(option or 2))
        if option:
            return [f"{top}/(1+{v}**{option})" for v in names for top in (v, "1")]
        return self._apply(_TEMPLATES[name], names)

    def first_order(self, states: Sequence[Column], inputs: Sequence[Column], with_constants: bool) -> dict[str, float]:
        """The default terms: low powers, and curves whose scales are inferred, so that units do not matter.

        Each comes with log prior odds against it: where the data are indifferent, the simpler term wins.
        """
        if inputs:
            return self._driven(states, inputs, with_constants)
        present = [height(state.name, state.origin) for state in states]
        both = [height(name, state.origin) for state in states for name in _with_delays([state.name])]
        terms = dict.fromkeys(polynomial(_with_delays(self.states), 1), 0.0) | self._powers(present, both)
        if not with_constants:
            return terms | dict.fromkeys(
                self._apply(_FIXED_FEEDBACK, _with_delays(self.states[:_MOST_FOR_CURVES])), 0.0
            )
        return terms | (self._curves(states) if len(states) <= _MOST_FOR_CURVES else {})

    def _powers(self, present: Sequence[str], names: Sequence[str]) -> dict[str, float]:
        """`names` are the `present` states and their delayed copies."""
        count, terms = len(present), dict[str, float]()
        squares = polynomial(names, 2) if count <= _MOST_FOR_PRODUCTS else [f"{v}**2" for v in names]
        by_degree = [polynomial(names, 1), squares]
        if count <= _MOST_FOR_CURVES:
            by_degree.append(
                polynomial(names, 3) if count == 1 else [f"{v}**3" for v in names] + polynomial(present, 3)
            )
        for extra, powers in enumerate(by_degree):
            terms |= {term: extra * _COST_PER_DEGREE for term in powers if term not in terms}
        return terms

    def _curves(self, states: Sequence[Column]) -> dict[str, float]:
        terms, curves = dict[str, float](), list[str]()
        for state in states:
            curves += self._apply(_SIGNED_FEEDBACK + _POSITIVE_FEEDBACK * state.is_positive, [f"{state.name}_tau"])
            curves += self._apply(_SATURATING * state.is_positive, [state.name])
        # Whatever a delayed state may do, a present one may too. Else a delay would stand in for a missing curve.
        for state in states:
            curves += self._apply(_SIGNED_FEEDBACK + _POSITIVE_FEEDBACK * state.is_positive, [state.name])
            for other in [other.name for other in states if other != state and state.is_positive]:
                terms |= dict.fromkeys(self._apply([f"{other}*{_SATURATING[0]}"], [state.name]), _COST_PER_DEGREE)
                terms[f"{other}/{state.name}"] = _COST_PER_DEGREE
        return terms | dict.fromkeys(curves + [f"curve({v})" for v in _with_delays(self.states)], 0.0)

    def _driven(self, states: Sequence[Column], inputs: Sequence[Column], with_constants: bool) -> dict[str, float]:
        graded = [u.name for u in inputs if not u.has_two_levels]
        terms = dict.fromkeys(["1", *self.states, *_with_delays(self.inputs)], 0.0)
        nonlinear = [f"{v}**2" for v in [*self.states, *_with_delays(graded)]]
        if len(states) + len(inputs) <= _MOST_FOR_PRODUCTS:
            nonlinear += [f"{x}**3" for x in self.states] + [f"sqrt({x.name})" for x in states if x.is_positive]
            # A flow carries a temperature or a concentration: its own, which is another input, or a state.
            nonlinear += [f"{u}*{x}" for u in _with_delays(self.inputs) for x in self.states]
            nonlinear += [f"{u}*{v}" for u, v in itertools.combinations(self.inputs, 2)]
            nonlinear += [f"{u}_tau*{v}_tau" for u, v in itertools.combinations(self.inputs, 2)]
            nonlinear += self._apply(["tanh(#/{K})"] * with_constants, _with_delays(graded))
        terms |= dict.fromkeys(nonlinear, COST_OF_A_RARE_TERM)
        # A follower steers by a difference, and is late in both of its parts.
        ahead = [*graded, *self.states] if len(states) <= _MOST_FOR_CURVES else graded
        terms |= {f"{u}_tau-{x}_tau": COST_OF_A_RARE_TERM for x in self.states for u in ahead if u != x}
        # A driven process has its dead time in the input. Beside it, a delayed state mostly mimics a second lag.
        return terms | {f"{x}_tau": _COST_OF_FEEDBACK_IN_A_PROCESS for x in self.states}

    def higher_order(self, states: Sequence[Column], derivatives: Sequence[str]) -> dict[str, float]:
        """The usual terms in the rates of the states' `derivatives`: those of machines and of the classic oscillators.

        Every other default term may enter there too, as a rare one.
        """
        terms = dict.fromkeys([*self.states, *derivatives, *_with_delays(self.inputs)], 0.0) | {"1": _COST_OF_A_LEVEL}
        nonlinear = COST_OF_A_RARE_TERM if self.inputs else _COST_PER_DEGREE
        for state, speed in zip(states, derivatives, strict=True):
            x = state.name
            terms[f"{x}_tau"] = _COST_OF_FEEDBACK_IN_A_PROCESS if self.inputs else 0.0
            terms |= dict.fromkeys([f"{x}**2", f"{x}**3", f"{x}*{speed}", f"{x}**2*{speed}", f"{speed}**3"], nonlinear)
            friction = [f"sign({speed})", f"{speed}*abs({speed})"]
            regeneration = f"({x}_tau-{x})**3"  # as in a tool that cuts into its own earlier wave
            terms |= dict.fromkeys([*friction, regeneration], COST_OF_A_RARE_TERM)
            terms[f"{speed}_tau"] = nonlinear  # as under a controller that is late in its damping too
            terms |= dict.fromkeys(self._apply(["sin(#/{K})"], [x]), COST_OF_A_RARE_TERM if self.inputs else 0.0)
            if not self.inputs:
                feedback = _TEMPLATES["hill"][1] if state.is_positive else _SIGNED_FEEDBACK[0]
                terms |= dict.fromkeys(self._apply([feedback], [f"{x}_tau"]), 0.0)
                if state.is_positive:
                    terms[f"{speed}**2/{x}"] = nonlinear  # it makes an oscillator of the logarithm
        return terms

    def _apply(self, templates: Sequence[str], names: Sequence[str]) -> list[str]:
        """One curve of one variable always has the same constants."""
        for name, template in itertools.product(names, templates):
            if (name, template) not in self._written:
                number = next(self._numbers) if "{" in template else 0
                self._written[name, template] = template.replace("#", name).format(K=f"K{number}", n=f"n{number}")
        return [self._written[pair] for pair in itertools.product(names, templates)]

    def above_a_floor(self, state: str, speed: str, floor: float) -> list[str]:
        """The default terms of a positive quantity, for one whose zero lies elsewhere. `speed` is its derivative."""
        curves = self._apply(_POSITIVE_FEEDBACK, [height(name, floor) for name in _with_delays([state])])
        return [*curves, f"{speed}**2/{height(state, floor)}"]


def polynomial(names: Sequence[str], degree: int) -> list[str]:
    products = (p for d in range(1, degree + 1) for p in itertools.combinations_with_replacement(names, d))
    powers = ([v if p.count(v) == 1 else f"{v}**{p.count(v)}" for v in dict.fromkeys(p)] for p in products)
    # Stop well past the limit on terms, so that a huge family is refused quickly.
    return ["1", *("*".join(factors) for factors in itertools.islice(powers, 5000))]


def height(name: str, floor: float) -> str:
    return f"({name}{-floor:+.15g})" if floor else name


def _with_delays(names: Sequence[str]) -> list[str]:
    return [v for name in names for v in (name, f"{name}_tau")]
