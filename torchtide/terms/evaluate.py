"""Values and first derivatives of terms, on tensors of any shape."""

import operator
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchtide.errors import InputError
from torchtide.terms.tree import Node, Variable, unknowns, variables

Value = Any  # a tensor, or a float where a part of the term is a plain number
Functions = Mapping[str, Any]  # a callable for a custom term, an `Unknown` for an unknown function

_SLOPES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {  # from the argument and the value
    "sin": lambda a, _: a.cos(),
    "cos": lambda a, _: -a.sin(),
    "tan": lambda _, v: 1 + v * v,
    "exp": lambda _, v: v,
    "log": lambda a, _: 1 / a,
    "sqrt": lambda _, v: 0.5 / v,
    "abs": lambda a, _: a.sign(),
    "tanh": lambda _, v: 1 - v * v,
    "sinh": lambda a, _: a.cosh(),
    "cosh": lambda a, _: a.sinh(),
    "atan": lambda a, _: 1 / (1 + a * a),
    "sign": lambda a, _: torch.zeros_like(a),
}
_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_TINY = 1e-300


def _whole_power(base: Tensor, exponent: int) -> Tensor:
    """By repeated squaring, which is many times faster than `pow`."""
    if not 3 < exponent <= 64:
        return base if exponent == 1 else base**exponent
    half = _whole_power(base, exponent // 2)
    return half * half * base if exponent % 2 else half * half


def _is_whole(exponent: Value) -> bool:
    return isinstance(exponent, float) and abs(exponent) < 1e6 and exponent.is_integer()


def _as_tensor(value: Value, like: Tensor) -> Tensor:
    return value if isinstance(value, Tensor) else like.new_full((), value)


def find_function(functions: Functions, name: str) -> Any:
    if name not in functions:
        raise InputError(
            f"The term {name} is Python code, which a run folder does not store: "
            f"pass it again with torchtide.load(folder, functions={{'{name}': ...}})."
        )
    return functions[name]


def _together(args: list[Value], like: Tensor) -> list[Tensor]:
    return list(torch.broadcast_tensors(*(_as_tensor(arg, like) for arg in args)))


def _apply(node: Node, args: list[Value], like: Tensor, functions: Functions, values: Mapping[Any, Value]) -> Value:
    if node.op == "neg":
        return -args[0]
    if node.op == "call":
        return getattr(torch, node.name)(_as_tensor(args[0], like))
    if node.op in ("custom", "unknown"):
        function = find_function(functions, node.name)
        if node.op == "unknown":  # its coefficients go by its name
            return function.value(values[node.name], _together(args, like))
        return function(*_together(args, like))
    left, right = args
    if node.op == "**":
        if _is_whole(right) and node.args[1].op != "constant":
            return _whole_power(_as_tensor(left, like), int(right))
        # A path that grazes zero from noise must not turn a Hill term into NaN.
        return (_as_tensor(left, like).clamp_min(_TINY).log() * right).exp()
    if node.op == "/" and not isinstance(right, Tensor):
        left = _as_tensor(left, like)  # division by zero gives inf, not an exception
    return _ARITHMETIC[node.op](left, right)


def compile_term(node: Node, functions: Functions) -> Callable[[Mapping[Any, Value], Tensor], Value]:
    """For integrators, which call a term often: a function of the values, and of a tensor that gives the device."""
    if node.op == "number":
        return lambda values, like: node.number
    if not node.args:
        key = node.name if node.op == "constant" else (node.name, node.slot)
        return lambda values, like: values[key]
    parts = [compile_term(arg, functions) for arg in node.args]
    if node.op in _ARITHMETIC and variables(node):
        combine, (left, right) = _ARITHMETIC[node.op], parts
        return lambda values, like: combine(left(values, like), right(values, like))
    return lambda values, like: _apply(node, [part(values, like) for part in parts], like, functions, values)


def number_of(node: Node, constants: Mapping[str, float]) -> float:
    """The value of an expression that has no variable."""
    if node.op == "constant":
        return constants[node.name]
    return float(Evaluator(constants, torch.zeros((), dtype=torch.float64, device="cpu"), {}).column(node))


class Evaluator:
    """Evaluates terms at one set of values, sharing common parts between them."""

    def __init__(self, values: Mapping[Any, Value], like: Tensor, functions: Functions) -> None:
        self._values, self._like, self._functions = values, like, functions
        self._known: dict[Node, Value] = {}
        self._known_slopes: dict[Node, dict[Variable, Value]] = {}
        self._gradients: dict[Node, Tensor] = {}

    def column(self, node: Node) -> Tensor:
        """The term's value, broadcast to the shape of `like`."""
        return self._tensor(self.value(node)).expand(self._like.shape)

    def value(self, node: Node) -> Value:
        if node.op == "number":
            return node.number
        if node.op == "variable":
            return self._values[node.name, node.slot]
        if node.op == "constant":
            return self._values[node.name]
        if (known := self._known.get(node)) is None:
            args = [self.value(a) for a in node.args]
            known = self._known[node] = _apply(node, args, self._like, self._functions, self._values)
        return known

    def slopes(self, node: Node) -> dict[Variable, Value]:
        """The derivative with respect to each variable in the term."""
        if not node.args:
            return {(node.name, node.slot): 1.0} if node.op == "variable" else {}
        if node not in self._known_slopes:
            total: dict[Variable, Value] = {}
            for position, arg in enumerate(node.args):
                if inner := self.slopes(arg):
                    outer = self._partial(node, position)
                    for key, slope in inner.items():
                        part = outer if isinstance(slope, float) and slope == 1 else outer * slope
                        total[key] = total[key] + part if key in total else part
            self._known_slopes[node] = total
        return self._known_slopes[node]

    def by_coefficients(self, node: Node, name: str) -> Value:
        """(..., size): the derivative by the coefficients of an unknown function that the term has."""
        total: Value = 0.0
        if node.op == "unknown" and node.name == name:
            args = _together([self.value(a) for a in node.args], self._like)
            total = self._functions[name].columns(self._values[name], args)
        for position, arg in enumerate(node.args):
            if name in unknowns(arg):
                total = total + self._tensor(self._partial(node, position))[..., None] * self.by_coefficients(arg, name)
        return total

    def _tensor(self, value: Value) -> Tensor:
        return _as_tensor(value, self._like)

    def _partial(self, node: Node, position: int) -> Value:
        args = [self.value(a) for a in node.args]
        match node.op:
            case "+":
                return 1.0
            case "-" | "neg":
                return 1.0 if node.op == "-" and position == 0 else -1.0
            case "*":
                return args[1 - position]
            case "/":
                return 1 / self._tensor(args[1]) if position == 0 else -self.value(node) / args[1]
            case "call":
                return _SLOPES[node.name](self._tensor(args[0]), self.value(node))
            case "unknown":
                if node not in self._gradients:
                    function, coefficients = self._functions[node.name], self._values[node.name]
                    self._gradients[node] = function.slopes(coefficients, _together(args, self._like))
                return self._gradients[node][..., position]
            case "**":
                base = self._tensor(args[0])
                if position == 1:
                    return self.value(node) * base.clamp_min(_TINY).log()
                if _is_whole(args[1]) and node.args[1].op != "constant":
                    return args[1] * _whole_power(base, int(args[1]) - 1)
                return torch.where(base > _TINY, args[1] * self.value(node) / base, 0.0)
        with torch.inference_mode(False), torch.enable_grad():
            leaves = [a.detach().clone().requires_grad_() for a in _together(args, self._like)]
            total = self._functions[node.name](*leaves).sum()
            if not total.requires_grad:
                raise InputError(f"The term {node.name} must be differentiable by torch in its arguments.")
            return torch.autograd.grad(total, leaves[position], materialize_grads=True)[0]
