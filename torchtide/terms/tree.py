"""A term as a tree, and its spelling."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

Variable = tuple[str, int]  # column and slot: 0 is now, 1 is tau, 2 is tau2
TIME = "t"  # a variable of every term; a column of that name is called t_
FUNCTIONS = ("sin", "cos", "tan", "exp", "log", "sqrt", "abs", "tanh", "sinh", "cosh", "atan", "sign")
CALLS = ("call", "custom", "unknown")


class Node(NamedTuple):
    """`op` is number, variable, constant, call, custom, unknown, neg, or a binary operator's symbol.

    The name of an unknown function may go on after a bracket, as `curve(x)` does, to tell it from `curve(x_tau)`.
    """

    op: str
    args: tuple["Node", ...] = ()
    name: str = ""
    slot: int = 0
    number: float = 0.0


ONE = Node("number", number=1.0)


def variable(name: str, slot: int = 0) -> Node:
    return Node("variable", name=name, slot=slot)


def walk(node: Node) -> Iterator[Node]:
    yield node
    for arg in node.args:
        yield from walk(arg)


def variables(node: Node) -> list[Variable]:
    return list(dict.fromkeys((n.name, n.slot) for n in walk(node) if n.op == "variable"))


def constants(node: Node) -> list[str]:
    return list(dict.fromkeys(n.name for n in walk(node) if n.op == "constant"))


def unknowns(node: Node) -> list[str]:
    return list(dict.fromkeys(n.name for n in walk(node) if n.op == "unknown"))


def called(node: Node) -> str:
    """A function's name as it is written."""
    return node.name.partition("(")[0]


def slots(node: Node) -> list[int]:
    """The delays that a term reads."""
    return sorted({slot for _, slot in variables(node) if slot})


def rewrite(node: Node, leaf: Callable[[Node], Node]) -> Node:
    return node._replace(args=tuple(rewrite(a, leaf) for a in node.args)) if node.args else leaf(node)


def move_slots(node: Node, mapping: Mapping[int, int]) -> Node:
    return rewrite(node, lambda n: n._replace(slot=mapping.get(n.slot, n.slot)))


def at_any_delay(node: Node) -> Node:
    """The same for terms that differ only in which delays they read."""
    return move_slots(node, dict.fromkeys(slots(node), 1))


def fill_constants(node: Node, values: dict[str, float]) -> Node:
    return rewrite(node, lambda n: Node("number", number=values[n.name]) if n.op == "constant" else n)


def delay_name(slot: int) -> str:
    return "tau" if slot == 1 else f"tau{slot}"


def variable_name(name: str, slot: int) -> str:
    return f"{name}_{delay_name(slot)}" if slot else name


_BINDING = {"+": 1, "-": 1, "*": 2, "/": 2, "neg": 3, "**": 4}


def spell(node: Node, context: int = 0) -> str:
    """Python syntax with no spaces; `context` is how tightly the surroundings bind."""
    if node.op == "number":
        return "pi" if node.number == math.pi else repr(node.number).removesuffix(".0")
    if not node.args:
        return variable_name(node.name, node.slot)
    if node.op in CALLS:
        return f"{called(node)}({','.join(spell(a) for a in node.args)})"
    binding = _BINDING[node.op]
    if node.op == "neg":
        text = "-" + spell(node.args[0], binding)
    else:
        left, right = (binding + 1, binding) if node.op == "**" else (binding, binding + 1)
        text = spell(node.args[0], left) + node.op + spell(node.args[1], right)
    return f"({text})" if binding < context else text
