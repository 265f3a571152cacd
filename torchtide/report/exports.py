"""A result in the forms of other tools: SymPy, LaTeX, MathML and ArviZ."""

import html
import math
import operator
from collections.abc import Callable, Collection
from typing import Any

from torchtide.engine.outcome import in_chains
from torchtide.errors import InputError
from torchtide.model.form import order_of_derivative
from torchtide.model.model import Reading
from torchtide.posterior.higher_order import HigherOrder, in_one_line
from torchtide.posterior.run import Run
from torchtide.system.build import leading_system
from torchtide.system.fitted import FittedSystem
from torchtide.terms import tree
from torchtide.terms.tree import Node

_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "neg": operator.neg,
}


def _expression(node: Node, variable: Callable[[Node], Any]) -> Any:
    import sympy

    args = [_expression(arg, variable) for arg in node.args]
    if node.op == "number" and node.number == math.pi:
        return sympy.pi
    if node.op == "number":
        return (
            sympy.Integer(node.number) if node.number.is_integer() and node.number < 1e4 else sympy.Float(node.number)
        )
    if node.op in ("variable", "constant"):
        return variable(node)
    if node.op == "call":
        return getattr(sympy, "Abs" if node.name == "abs" else node.name)(*args)
    return sympy.Function(tree.called(node))(*args) if node.op in tree.CALLS else _OPERATORS[node.op](*args)


def _printed(run: Run) -> tuple[FittedSystem, dict[str, list[tuple[float, Node]]], list[Reading]]:
    """The printed system, the weights and terms of each rate, and the readings that are not simply a state."""
    system = leading_system(run).take(0)
    rates: dict[str, list[tuple[float, Node]]] = {state: [] for state in system.visible_states}
    for (state, term), weight in system.weights.items():
        rates.get(system.states[state], []).append((float(weight), system.library.terms[term]))
    return system, rates, [reading for reading in system.model.readings if reading.column in system.readings_as_text()]


def to_sympy(run: Run) -> dict[str, Any]:
    import sympy

    system, rates, readings = _printed(run)

    def variable(node: Node) -> Any:
        if node.op == "constant" and node.name in system.constants:
            return sympy.Float(float(system.constants[node.name]))
        return sympy.Symbol(tree.variable_name(node.name, node.slot))

    def expression(node: Node) -> Any:
        return _expression(system.library.named(node), variable)

    found = {
        state: sympy.Add(*((1 if weight == 1 else weight) * expression(node) for weight, node in terms))
        for state, terms in rates.items()
    }
    for reading in readings:
        mean, name = expression(reading.mean), reading.column + ("_measured" if reading.column in rates else "")
        found[name] = sympy.Function(" ".join(reading.taken_as).replace(" ", "_"))(mean) if reading.looks_back else mean
    return found


class _Latex:
    times, pi, prime = r"\,", r"\pi", "'"

    def __init__(self, delays: list[str]) -> None:
        self.suffixes = [name.removeprefix("tau").lstrip("_") for name in delays]
        self.derivatives: Collection[str] = ()  # the states that are written as another's derivative

    def variable(self, name: str) -> str:
        state, order = order_of_derivative(name) if name in self.derivatives else (name, 0)
        return self.name(state) + self.prime * order

    def name(self, text: str) -> str:
        return text if len(text) == 1 else r"\mathrm{" + text.replace("_", r"\_") + "}"

    def number(self, text: str) -> str:
        return text

    def sign(self, text: str) -> str:
        return {"*": r" \cdot ", "x": r" \times "}.get(text, f" {text} ")

    def tau(self, suffix: str) -> str:
        if not suffix:
            return r"\tau"
        return rf"\tau_{suffix}" if suffix.isdigit() and len(suffix) == 1 else rf"\tau_{{{self.name(suffix)}}}"

    def brackets(self, inner: str) -> str:
        return rf"\left({inner}\right)"

    def fraction(self, top: str, bottom: str) -> str:
        return rf"\frac{{{top}}}{{{bottom}}}"

    def power(self, base: str, exponent: str) -> str:
        return f"{{{base}}}^{{{exponent}}}"


class _MathML(_Latex):
    times, pi, prime = '<mspace width="0.2em"/>', "<mi>&pi;</mi>", "<mo>&prime;</mo>"

    def name(self, text: str) -> str:
        return f"<mi>{html.escape(text)}</mi>"

    def number(self, text: str) -> str:
        return f"<mn>{text.replace('-', '&minus;')}</mn>"

    def sign(self, text: str) -> str:
        return f"<mo>{ {'*': '&middot;', '-': '&minus;', 'x': '&times;'}.get(text, text) }</mo>"

    def tau(self, suffix: str) -> str:
        return f"<msub><mi>&tau;</mi><mn>{html.escape(suffix)}</mn></msub>" if suffix else "<mi>&tau;</mi>"

    def brackets(self, inner: str) -> str:
        return f"<mrow><mo>(</mo>{inner}<mo>)</mo></mrow>"

    def fraction(self, top: str, bottom: str) -> str:
        return f"<mfrac><mrow>{top}</mrow><mrow>{bottom}</mrow></mfrac>"

    def power(self, base: str, exponent: str) -> str:
        return f"<msup><mrow>{base}</mrow><mrow>{exponent}</mrow></msup>"


def _number(value: float, style: _Latex, digits: int = 4) -> str:
    mantissa, _, exponent = f"{value:.{digits}g}".partition("e")
    return style.number(mantissa) + (
        style.sign("x") + style.power(style.number("10"), style.number(str(int(exponent)))) if exponent else ""
    )


def _typeset(node: Node, style: _Latex, bracket: tuple[str, ...] = ()) -> str:
    """`bracket` lists the operators that need brackets in this place."""
    sums = ("+", "-", "neg")
    match node.op:
        case "number":
            text = style.pi if node.number == math.pi else _number(node.number, style, 10)
        case "constant":
            text = style.name(node.name)
        case "variable":
            text = style.variable(node.name) + (
                style.brackets(style.name("t") + style.sign("-") + style.tau(style.suffixes[node.slot - 1]))
                if node.slot
                else ""
            )
        case "call" | "custom" | "unknown":
            text = style.name(tree.called(node)) + style.brackets(
                style.sign(",").join(_typeset(arg, style) for arg in node.args)
            )
        case "neg":
            text = style.sign("-") + _typeset(node.args[0], style, sums)
        case "/":
            text = style.fraction(*(_typeset(arg, style) for arg in node.args))
        case "**":
            text = style.power(_typeset(node.args[0], style, (*sums, "*", "/", "**")), _typeset(node.args[1], style))
        case _:
            left = _typeset(node.args[0], style, sums if node.op == "*" else ())
            text = left + style.sign(node.op) + _typeset(node.args[1], style, ("neg",) if node.op == "+" else sums)
    return style.brackets(text) if node.op in bracket else text


def _summand(node: Node, derivative: int, weight: float, style: _Latex) -> str:
    if node == tree.ONE:
        return _number(abs(weight), style)
    text = _typeset(node, style, ("+", "-", "neg") if weight != 1 or derivative else ())
    text = _derivative("", derivative, style) + text if derivative else text
    return text if weight == 1 else _number(abs(weight), style) + style.times + text


def _derivative(text: str, order: int, style: _Latex) -> str:
    d, t = style.name("d"), style.name("t")
    if order == 1:
        return style.fraction(d + text, d + t)
    return style.fraction(style.power(d, style.number(str(order))) + text, d + style.power(t, style.number(str(order))))


def _equations(run: Run, rates: dict[str, list[tuple[float, Node]]]) -> list[HigherOrder[Node]]:
    weights = {state: {node: weight for weight, node in terms} for state, terms in rates.items()}
    if run.is_given:
        return [HigherOrder(s, 1, {(node, 0): w for node, w in terms.items()}) for s, terms in weights.items()]
    return in_one_line(weights, tree.spell)


def _lines(run: Run, style: _Latex) -> list[tuple[str, str]]:
    (_, rates, readings), lines = _printed(run), []
    equations = _equations(run, rates)
    style.derivatives = rates.keys() - {equation.state for equation in equations}
    for state, order, weights in equations:
        text = ""
        for (node, count), weight in weights.items():
            text += style.sign("-") if weight < 0 else style.sign("+") if text else ""
            text += _summand(node, count, weight, style)
        lines.append((_derivative(style.name(state), order, style), text or style.number("0")))
    for reading in readings:
        mean = Node("call", (reading.mean,), reading.taken_as[0]) if reading.looks_back else reading.mean
        lines.append(
            (style.name(reading.column + ("_measured" if reading.column in rates else "")), _typeset(mean, style))
        )
    suffixes = dict(zip(run.library.delay_names, style.suffixes, strict=True))
    lines += [(style.tau(suffixes[name]), _number(row["mean"], style, 5)) for name, row in run.result.delays.items()]
    shared = ((name, row) for name, row in run.result.constants.items() if "[" not in name)
    return lines + [(style.name(name), _number(row["mean"], style)) for name, row in shared]


def to_latex(run: Run) -> str:
    body = " \\\\\n".join(f"{left} &= {right.strip()}" for left, right in _lines(run, _Latex(run.library.delay_names)))
    return f"\\begin{{aligned}}\n{body}\n\\end{{aligned}}"


def to_mathml(run: Run) -> str:
    return "\n".join(
        f'<math display="block">{left}<mo>=</mo>{right}</math>'
        for left, right in _lines(run, _MathML(run.library.delay_names))
    )


def to_arviz(run: Run) -> Any:
    try:
        import arviz
    except ImportError:
        raise InputError("This export needs ArviZ: pip install arviz.") from None
    draws, library, constants = run.draws, run.library, run.named_constants()
    groups = {"noise": draws.noise} | ({"weight": draws.weights} if library.allowed else {})
    groups |= dict(zip(library.delay_names, draws.delays.T, strict=True))
    groups |= {
        f"spread of {n}": spreads
        for n, spreads in zip(library.delay_names, draws.spreads.T, strict=True)
        if spreads.any()
    }
    for name in filter(run.model.is_inferred, run.model.priors or run.result.constants):
        # A constant must not take the name of an array or an axis.
        label = name + "_" if name in ("noise", "weight", "state", "column", "term", "chain", "draw") else name
        groups[run.model.label(label)] = constants[name]
    chains = run.result.diagnostics.get("chains", 1)
    posterior = {}
    for name, values in groups.items():
        label = name.replace("/", "_")  # NetCDF keeps the slash for paths
        while label != name and (label in groups or label in posterior):
            label += "_"
        posterior[label] = in_chains(values, chains).transpose(0, 1).cpu().numpy()
    axis = "state" if run.data.states == library.states else "column"
    layout: dict[str, Any] = {
        "coords": {"state": list(library.states), "term": library.names, axis: list(run.data.states)},
        "dims": {"weight": ["state", "term"], "noise": [axis]},
    }
    return (
        arviz.from_dict(posterior, **layout)
        if arviz.__version__.startswith("0.")
        else arviz.from_dict({"posterior": posterior}, **layout)
    )
