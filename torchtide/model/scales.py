"""Wide priors for the names that a model file leaves out, from the sizes of the data.

Whatever is added must be of like size, a rate is about its state over the record's time scale, and the argument
of a function is about one. In logarithms these are linear equations, which least squares solves.
"""

import math
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from torchtide.model.file import ModelFile
from torchtide.model.model import HISTORY
from torchtide.model.priors import Prior
from torchtide.terms import tree
from torchtide.terms.tree import Node

FACTOR = 8.0  # one sd of a wide prior multiplies a size by this
_EXPONENT = Prior(math.log(2.5), 0.8, log=True)
_Form = dict[str, float]  # a log size: coefficients of the unknown log sizes, and under "" a number


def _mix(first: _Form, second: _Form, factor: float) -> _Form:
    total = defaultdict(float, first)
    for name, value in second.items():
        total[name] += factor * value
    return total


class Scales:
    def __init__(self, file: ModelFile, sizes: Mapping[str, float], step: float, span: float) -> None:
        """`sizes` are those of the columns."""
        self.file, self.step, self.span, self._equal = file, step, span, list[_Form]()
        time = math.log(step * span) / 2 - math.log(2)
        self.known = {name: math.log(size) for name, size in sizes.items() if size and name not in file.readings}
        self.known |= {n: math.log(size) for n, p in file.priors.items() if (size := abs(p.value(0)) or p.width)}
        self.known[tree.TIME] = math.log(span / 2)
        self._exponents, self._positive = set[str](), set[str]()
        for state, rate in file.rates.items():
            self._tie(self._size(rate), _mix(self._of(state), {"": time}, -1))
            if past := file.history.get(state):
                self._tie(self._size(past), self._of(state))
        for column, reading in file.readings.items():
            self._tie(self._size(reading.mean), {"": math.log(sizes.get(column) or 1)})
        self._delays = {node.name for lag in file.lags for node in (lag.mean, lag.spread) if node}
        self._delays |= {dose.lag.name for dose in file.doses}
        for dose in file.doses:
            self._tie(self._of(dose.state), self._of(dose.amount))
        for node in (node for lag in file.lags for node in (lag.mean, lag.spread) if node):
            self._tie(self._size(node, True), {"": time})
        names = sorted({name for form in self._equal for name in form} - {""})
        table = np.array([[form.get(name, 0.0) for name in ["", *names]] for form in self._equal])
        self.known |= zip(names, np.linalg.lstsq(table[:, 1:], -table[:, 0], rcond=None)[0].tolist(), strict=True)

    def _of(self, name: str) -> _Form:
        return {"": self.known[name]} if name in self.known else {name: 1.0}

    def _tie(self, first: _Form, second: _Form) -> None:
        self._equal.append(_mix(first, second, -1))

    def _size(self, node: Node, inside: bool = False) -> _Form:
        """`inside` marks a divisor or a base, where a constant is a positive scale."""
        if node.op == "number":
            return {"": math.log(abs(node.number) or 1)}
        if not node.args:
            self._positive |= {node.name} if inside else set()
            return self._of(node.name)
        if node.op == "unknown":
            return self._of(node.name)
        if node.op == "**":
            power = node.args[1]
            self._exponents |= set(tree.constants(power))
            return _mix({}, self._size(node.args[0], True), power.number if power.op == "number" else 2.0)
        parts = [self._size(arg, inside or (node.op, place) == ("/", 1)) for place, arg in enumerate(node.args)]
        if node.op in ("*", "/"):
            return _mix(parts[0], parts[1], 1 if node.op == "*" else -1)
        if node.op in ("+", "-"):
            self._tie(*parts)
        elif node.op == "call" and node.name != "abs":
            if node.name == "sqrt":
                return _mix({}, parts[0], 0.5)
            self._tie(parts[0], {})
            return {}
        return parts[0]

    def size(self, name: str) -> float:
        return math.exp(min(max(self.known.get(name, 0.0), -200), 200))

    def prior(self, name: str) -> Prior:
        if name in self._delays:
            return Prior.between(self.step / 4, self.span / 2)
        if name in self._exponents:
            return _EXPONENT
        size = self.size(name.removeprefix(HISTORY))
        if name in self._positive:
            return Prior(math.log(size), math.log(FACTOR), log=True)
        return Prior(math.log(size / 2), 1.3 * math.log(FACTOR), signed=True)
