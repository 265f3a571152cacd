"""Text to tree. Python's parser reads the syntax; nothing is ever run."""

import ast
import math
import re
import warnings
from collections.abc import Callable, Collection, Sequence

from torchtide.errors import MAX_DELAYS, MAX_TERM_DEPTH, MAX_TERM_LENGTH, InputError, shorten
from torchtide.terms.tree import FUNCTIONS, TIME, Node, at_any_delay, constants, spell, variables

_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_LAMBDA = "_lambda_"  # a common name for a rate, but a keyword of Python
DELAYED = re.compile(r"(.+)_tau([2-9]?)")
_DERIVATIVE = re.compile(r".+_d+ot_*")
_CURVE = re.compile(r"(curve|rate_bend)\d*")


def curve(name: str, *args: Node) -> Node:
    """One function of these arguments, at whichever delay they are read."""
    node = Node("unknown", args, name)
    return node._replace(name=spell(at_any_delay(node)))


def curve_for(state: int, *args: Node) -> Node:
    """Each equation has unknown functions of its own."""
    return curve(f"curve{state + 1 if state else ''}", *args)


def with_unknowns(node: Node, names: Collection[str]) -> Node:
    """Calls of these names are of unknown functions."""
    op = "unknown" if node.op == "custom" and node.name in names else node.op
    return node._replace(op=op, args=tuple(with_unknowns(arg, names) for arg in node.args))


def parse(
    text: str,
    columns: Collection[str],
    custom: Collection[str] = (),
    unknown: Collection[str] = (),
    delays: Sequence[str] = (),
) -> Node:
    """Read one term over `columns`. Other names inside a nonlinear part are unknown constants.

    `delays` are the names of the slots, if they are more than a user's terms can have.
    """

    def resolve(name: str) -> Node:
        column, _, suffix = name.rpartition("_")
        if name not in columns and column in columns and suffix in delays:
            return Node("variable", name=column, slot=delays.index(suffix) + 1)
        return _name(name, columns)

    try:
        node = parse_expression(text, resolve, [*custom, *unknown])
        node = with_unknowns(node, unknown)
        _check_constants(node, columns)
    except InputError as error:
        raise InputError(f"The term {shorten(text)} {error}.") from None
    return node


def parse_expression(text: str, resolve: Callable[[str], Node], custom: Collection[str] = ()) -> Node:
    """`resolve` says what a name is. The message of an error is the end of a sentence about the text."""
    if len(text) > MAX_TERM_LENGTH:
        raise InputError(f"is longer than the limit of {MAX_TERM_LENGTH} characters")
    try:
        if "#" in text:
            raise SyntaxError
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            syntax = ast.parse(re.sub(r"\blambda\b", _LAMBDA, text.strip().replace("^", "**")), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError("is malformed: write it like sin(x_tau) or x*y**2") from None
    return _convert(syntax, resolve, custom, 0)


def _convert(syntax: ast.expr, resolve: Callable[[str], Node], custom: Collection[str], depth: int) -> Node:
    if depth > MAX_TERM_DEPTH:
        raise InputError(f"is nested deeper than the limit of {MAX_TERM_DEPTH} levels")

    def inner(*parts: ast.expr) -> tuple[Node, ...]:
        return tuple(_convert(part, resolve, custom, depth + 1) for part in parts)

    match syntax:
        case ast.Constant(value=int(value) | float(value)) if not isinstance(value, bool):
            if value > 1e300:
                raise InputError("holds a number that is too large")
            return Node("number", number=float(value))
        case ast.Name(id=name):
            return resolve("lambda" if name == _LAMBDA else name)
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return Node("neg", inner(operand))
        case ast.UnaryOp(op=ast.UAdd(), operand=operand):
            return inner(operand)[0]
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            # A long sum or product is a chain to the parser, and nobody would call it nested.
            chained = isinstance(left, ast.BinOp) and not isinstance(left.op, ast.Pow)
            return Node(_OPERATORS[type(op)], (_convert(left, resolve, custom, depth + (not chained)), *inner(right)))
        case ast.Call(func=ast.Name(id=name), args=[_, *_] as args, keywords=[]):
            if name in custom:
                return Node("custom", inner(*args), name)
            if _CURVE.fullmatch(name):
                return curve(name, *inner(*args))
            if name not in FUNCTIONS:
                raise InputError(f"calls {shorten(name)}, which is not one of {', '.join(FUNCTIONS)}")
            if len(args) != 1:
                raise InputError(f"gives {name} more than one argument")
            return Node("call", inner(*args), name)
    raise InputError("may hold only numbers, columns, + - * / ** and functions such as sin")


def _name(name: str, columns: Collection[str]) -> Node:
    if name in columns or name == TIME:
        return Node("variable", name=name)
    if name == "pi":
        return Node("number", number=math.pi)
    if delayed := DELAYED.fullmatch(name):
        slot = int(delayed[2] or 1)
        if delayed[1] not in columns:
            raise InputError(_unknown(delayed[1], columns))
        if slot > MAX_DELAYS:
            raise InputError(f"uses more than the limit of {MAX_DELAYS} delays")
        return Node("variable", name=delayed[1], slot=slot)
    if name in FUNCTIONS or name.startswith("_") or re.fullmatch(r"tau\d?", name) or "_tau" in name:
        raise InputError(_unknown(name, columns))
    return Node("constant", name=name)


def _check_constants(node: Node, columns: Collection[str]) -> None:
    """A name that only scales or shifts the term cannot be told from a weight: it is a mistyped column."""
    if not variables(node):
        if names := constants(node):
            raise InputError(_unknown(names[0], columns))
    elif node.op in ("+", "-", "neg", "*"):
        for arg in node.args:
            _check_constants(arg, columns)
    elif node.op == "/":
        if not variables(node.args[1]):
            _check_constants(node.args[1], columns)
        if node.args[0].op == "constant":
            raise InputError(_unknown(node.args[0].name, columns))


def _unknown(name: str, columns: Collection[str]) -> str:
    measured = [column for column in columns if not _DERIVATIVE.fullmatch(column)]
    return f"uses the unknown column {shorten(name)} (the columns are {', '.join(measured)})"
