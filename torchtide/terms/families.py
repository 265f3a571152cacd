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
_SIGNED_FEEDBACK = ["tanh(#/{K})", "sin(#/{K})"]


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

    def default(self, positive: Sequence[bool], two_level: Sequence[bool], with_constants: bool) -> list[str]:
        """Low powers, and feedback curves whose scales are inferred, so that units do not matter."""
        states, count = self.states, len(self.states)
        if self.inputs:
            graded = [u for u, flag in zip(self.inputs, two_level, strict=True) if not flag]
            return ["1", *_with_delays(states + self.inputs), *(f"{v}**2" for v in _with_delays(states + graded))]
        if count > 6:
            return ["1", *_with_delays(states), *(f"{v}**2" for v in _with_delays(states))]
        terms = polynomial(_with_delays(states), 3 if count == 1 else 2)
        if 1 < count <= 3:
            terms += [f"{v}**3" for v in _with_delays(states)] + polynomial(states, 3)
        if not with_constants:
            return terms + [f"sin({s}_tau)" for s in states]
        for state, is_positive in zip(states, positive, strict=True) if count <= 3 else ():
            terms += self._apply(_SIGNED_FEEDBACK, [f"{state}_tau"])
            if is_positive:
                terms += self._apply(_POSITIVE_FEEDBACK, [f"{state}_tau"]) + self._apply(["#/({K}+#)"], [state])
        return terms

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


def _with_delays(names: Sequence[str]) -> list[str]:
    return [v for name in names for v in (name, f"{name}_tau")]
