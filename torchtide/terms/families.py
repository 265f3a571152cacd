"""Ready families of terms, and the library that is tried when the user gives none."""

import itertools
import re
from collections.abc import Sequence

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
_COST_OF_A_NONLINEAR_PROCESS = 5.0
_COST_OF_FEEDBACK_IN_A_PROCESS = 3.0


class Families:
    """Writes terms over the given columns, with a fresh name for every unknown constant."""

    def __init__(self, states: Sequence[str], inputs: Sequence[str], taken: str = "") -> None:
        self.states, self.inputs = list(states), list(inputs)
        used = {*states, *inputs, *re.findall(r"\w+", taken)}
        self._numbers = (i for i in itertools.count(1) if f"K{i}" not in used and f"n{i}" not in used)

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

    def default(self, positive: Sequence[bool], two_level: Sequence[bool], with_constants: bool) -> dict[str, float]:
        """Low powers, and feedback curves whose scales are inferred, so that units do not matter.

        Each comes with log prior odds against it: where the data are indifferent, the simpler term wins.
        """
        states, count = self.states, len(self.states)
        if self.inputs:
            graded = [u for u, flag in zip(self.inputs, two_level, strict=True) if not flag]
            terms = dict.fromkeys(["1", *states, *_with_delays(self.inputs)], 0.0)
            terms |= {f"{v}**2": _COST_OF_A_NONLINEAR_PROCESS for v in [*states, *_with_delays(graded)]}
            # A follower steers by a difference, and is late in both of its parts.
            terms |= {f"{u}_tau-{x}_tau": _COST_OF_FEEDBACK_IN_A_PROCESS for x in states for u in graded}
            # A driven process has its dead time in the input. Beside it, a delayed state mostly mimics a second lag.
            return terms | {f"{state}_tau": _COST_OF_FEEDBACK_IN_A_PROCESS for state in states}
        names = _with_delays(states)
        by_degree = [polynomial(names, 1), polynomial(names, 2) if count <= 6 else [f"{v}**2" for v in names]]
        if count <= 3:
            by_degree.append(polynomial(names, 3) if count == 1 else [f"{v}**3" for v in names] + polynomial(states, 3))
        terms = {}
        for extra, powers in enumerate(by_degree):
            terms |= {term: extra * _COST_PER_DEGREE for term in powers if term not in terms}
        curves = [] if with_constants else self._apply(_FIXED_FEEDBACK, _with_delays(states[:3]))
        for state, is_positive in zip(states, positive, strict=True) if with_constants and count <= 3 else ():
            curves += self._apply(_SIGNED_FEEDBACK, [f"{state}_tau"])
            if is_positive:
                curves += self._apply(_POSITIVE_FEEDBACK, [f"{state}_tau"]) + self._apply(_SATURATING, [state])
        # Whatever a delayed state may do, a present one may too. Else a delay would stand in for a missing curve.
        for state, is_positive in zip(states, positive, strict=True) if with_constants and count <= 3 else ():
            curves += self._apply(_SIGNED_FEEDBACK + _POSITIVE_FEEDBACK * is_positive, [state])
            for other in [other for other in states if other != state and is_positive]:
                terms |= dict.fromkeys(self._apply([f"{other}*{_SATURATING[0]}"], [state]), _COST_PER_DEGREE)
                terms[f"{other}/{state}"] = _COST_PER_DEGREE
        free = [f"curve({v})" for v in names] if with_constants and count <= 3 else []
        return terms | dict.fromkeys(curves + free, 0.0)

    def above_a_floor(self, state: str, floor: float) -> list[str]:
        """The default curves of a positive quantity, for one whose zero lies elsewhere."""
        return self._apply(_POSITIVE_FEEDBACK, [height(name, floor) for name in _with_delays([state])])

    def linear(self) -> dict[str, float]:
        return dict.fromkeys(_with_delays(self.states + self.inputs), 0.0)

    def second_order(self, derivatives: Sequence[str], floors: Sequence[float | None]) -> dict[str, float]:
        """Terms for the rates of the states' `derivatives`: those of plants and of the classic oscillators.

        A state that stays above a level, such as zero, has that among the `floors`.
        """
        terms = dict.fromkeys([*self.states, *derivatives, *_with_delays(self.inputs)], 0.0) | {"1": _COST_OF_A_LEVEL}
        bent = _COST_OF_A_NONLINEAR_PROCESS if self.inputs else _COST_PER_DEGREE
        for x, speed, floor in zip(self.states, derivatives, floors, strict=True):
            terms |= {
                f"{x}_tau": _COST_OF_FEEDBACK_IN_A_PROCESS if self.inputs else 0.0,
                f"{x}**2": bent,
                f"{x}**3": bent,
            }
            if not self.inputs:
                terms |= dict.fromkeys([f"{x}*{speed}", f"{x}**2*{speed}", f"{speed}**3"], bent)
                curves = self._apply(["sin(#/{K})"], [x])
                if floor is None:
                    curves += self._apply([_SIGNED_FEEDBACK[0]], [f"{x}_tau"])
                else:
                    terms[f"{speed}**2/{height(x, floor)}"] = bent  # it makes an oscillator of the logarithm
                    curves += self._apply([_TEMPLATES["hill"][1]], [height(f"{x}_tau", floor)])
                terms |= dict.fromkeys(curves, 0.0)
        return terms | {f"{u}_tau**2": bent for u in self.inputs}

    def _apply(self, templates: Sequence[str], names: Sequence[str]) -> list[str]:
        terms = []
        for name, template in itertools.product(names, templates):
            number = next(self._numbers) if "{" in template else 0
            terms.append(template.replace("#", name).format(K=f"K{number}", n=f"n{number}"))
        return terms


def polynomial(names: Sequence[str], degree: int) -> list[str]:
    products = (p for d in range(1, degree + 1) for p in itertools.combinations_with_replacement(names, d))
    powers = ([v if p.count(v) == 1 else f"{v}**{p.count(v)}" for v in dict.fromkeys(p)] for p in products)
    # Stop well past the limit on terms, so that a huge family is refused quickly.
    return ["1", *("*".join(factors) for factors in itertools.islice(powers, 5000))]


def height(name: str, floor: float) -> str:
    return f"({name}{-floor:+.15g})" if floor else name


def _with_delays(names: Sequence[str]) -> list[str]:
    return [v for name in names for v in (name, f"{name}_tau")]
